"""What is doubtful about a quick fit, in words."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.findings import Finding
from cpgbayes.inference.laplace.separation import describe_cause
from cpgbayes.inference.result import Gaussian

_RECORDS_PER_PARAMETER = 3
# Of its unit: a standard deviation this large is not close to zero, however uncertain it is.
_SIZEABLE = 0.5
# A correlation this small is as good as none.
_FADED = 0.01
_USE_NUTS = "Use fit('nuts'), whose intervals need no approximation."


class Determination(NamedTuple):
    """How well each parameter is determined.

    Attributes
    ----------
    se : numpy.ndarray
        On the working scale.
    loose : numpy.ndarray
        The likelihood sets it no bound.
    side : numpy.ndarray
        -1 or 1 for a parameter that ran to its lower or upper limit.
    weak : numpy.ndarray
        A scalar known only to within a large factor.
    near_zero : numpy.ndarray
        A standard deviation within two standard errors of zero.
    at_zero : numpy.ndarray
        One that is estimated at zero.
    """

    se: np.ndarray
    loose: np.ndarray
    side: np.ndarray
    weak: np.ndarray
    near_zero: np.ndarray
    at_zero: np.ndarray

    @property
    def doubtful(self) -> np.ndarray:
        """Whether a Wald interval would mislead."""
        return self.loose | (self.side != 0) | self.weak | self.near_zero


def diagnose(
    structure: Structure,
    point: np.ndarray,
    gaussian: Gaussian,
    standing: Determination,
    converged: bool,
    priors: bool,
    profiled: Collection[str] = (),
) -> Iterator[Finding]:
    """Yield the findings of a quick fit, the gravest first."""
    if not converged:
        yield Finding(
            "warning",
            "convergence",
            "The fit did not converge, so its estimates and intervals cannot be trusted.",
            "Simplify the model, look for extreme rows"
            + (", or use fit('nuts')." if priors else ", or add priors with fit('map')."),
        )
    records, count = structure.weights.sum(), len(structure.free)
    if records < _RECORDS_PER_PARAMETER * count:
        yield Finding(
            "warning",
            "size",
            f"The model has {count} parameters for {records:g} rows, more than they can bear: "
            "dispersion comes out too small, and intervals too narrow.",
            f"Use fewer terms. {_USE_NUTS}",
        )
    unresolved, standing = _unresolved(structure, point, standing)
    yield from unresolved
    uncorrelated, standing = _uncorrelated(structure, point, standing)
    yield from uncorrelated
    yield from _limits(structure, point, standing)
    yield from _unbounded(structure, gaussian, standing)
    yield from _weak(structure, gaussian, standing)
    yield from _boundaries(structure, point, standing, profiled)


def _unresolved(
    structure: Structure, point: np.ndarray, standing: Determination
) -> tuple[list[Finding], Determination]:
    """Blame a mesh that is too coarse for the doubts that it causes; return the doubts left."""
    findings: dict[Finding, bool] = {}
    explained = np.zeros(len(structure.parameters), dtype=bool)
    for term in structure.terms:
        own = term.parameters
        if standing.at_zero[own[0]] or not standing.doubtful[own].any():
            continue
        if (finding := term.unresolved(point[own])) is not None:
            is_grave = bool(standing.loose[own].any())
            findings[finding] = findings.get(finding, False) or is_grave
            explained[own] = True
    # A correlation over time has nothing to do with the mesh.
    explained &= [parameter.scale.kind != "arcsine" for parameter in structure.parameters]
    left = standing._replace(
        loose=standing.loose & ~explained,
        side=standing.side * ~explained,
        near_zero=standing.near_zero & ~explained,
    )
    graded = [x._replace(severity="warning") if grave else x for x, grave in findings.items()]
    return graded, left


def _uncorrelated(
    structure: Structure, point: np.ndarray, standing: Determination
) -> tuple[list[Finding], Determination]:
    """Explain a rho that has no bound only because it fades to nothing between observed times."""
    findings = []
    loose = standing.loose.copy()
    for term in structure.terms:
        if term.process is None or term.process.kind != "ar1":
            continue
        place = term.parameters[term.covariance.count]
        gap = term.process.spacing
        has_faded = abs(np.sin(point[place])) ** gap < _FADED
        if loose[place] and has_faded and not standing.at_zero[term.parameters[0]]:
            loose[place] = False
            message = (
                f"The effects of {term.text} show no correlation over the usual gap of {gap:g} in "
                f"{term.process.time.text}, so the data cannot say how small "
                f"{structure.names[place]} is."
            )
            findings.append(
                Finding("note", "boundary", message, "Independent effects would serve.")
            )
    return findings, standing._replace(loose=loose)


def _limits(structure: Structure, point: np.ndarray, standing: Determination) -> Iterator[Finding]:
    for index in np.setdiff1d(np.flatnonzero(standing.side), structure.with_role("dependence")):
        parameter, upper = structure.parameters[index], bool(standing.side[index] > 0)
        end = parameter.scale.upper if upper else parameter.scale.lower
        advice = structure.family.limit_advice.get(parameter.name, (_USE_NUTS, _USE_NUTS))
        yield Finding(
            "warning",
            "limit",
            f"{parameter.name} runs to its limit of {end:g}; "
            f"the fit stopped at {parameter.scale.natural(point[index]):.4g}.",
            advice[upper],
        )


def _unbounded(
    structure: Structure, gaussian: Gaussian, standing: Determination
) -> Iterator[Finding]:
    names = [structure.names[i] for i in structure.with_role("coefficient") if standing.loose[i]]
    if names:
        cause = describe_cause(structure, gaussian)
        yield Finding(
            "warning",
            "separation",
            f"The likelihood sets no bound on {listing(names)}"
            + (f", because {cause}." if cause else ".")
            + " The summary gives the limit; the other parameters are not affected.",
            "For a finite interval use fit('nuts'), or merge the level with a neighbour."
            if cause
            else "For a finite interval use fit('nuts'), with priors that you can defend.",
        )
    # What describes an effect whose size is zero cannot be known, and does no harm.
    idle = _idle(structure, standing)
    own = structure.with_role("sd", "correlation", "dependence")
    unknown = [i for i in own if standing.loose[i] and i not in idle]
    if names := [structure.names[i] for i in unknown]:
        yield Finding(
            "warning",
            "boundary",
            f"The data say nothing about {listing(names)}.",
            "Simplify the random terms; (x||g) drops a correlation."
            if set(unknown) & set(structure.with_role("correlation"))
            else "Simplify the terms, or use fit('map'), whose priors settle it.",
        )


def _idle(structure: Structure, standing: Determination) -> set[int]:
    """Return the correlations and the like of terms that have a standard deviation of zero."""
    shapes = set(structure.with_role("correlation", "dependence"))
    vanished = (term for term in structure.terms if standing.at_zero[term.parameters].any())
    return shapes.intersection(place for term in vanished for place in term.parameters)


def _weak(structure: Structure, gaussian: Gaussian, standing: Determination) -> Iterator[Finding]:
    own = gaussian.factor[: len(standing.se)]
    for index in np.flatnonzero(standing.weak):
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = own @ own[index] / (standing.se * standing.se[index])
        tied = [structure.names[i] for i in np.flatnonzero(np.abs(correlation) > 0.7) if i != index]
        parameter = structure.parameters[index]
        yield Finding(
            "warning",
            "approximation",
            f"{parameter.name} is barely determined (standard error {standing.se[index]:.2g} on "
            f"the {parameter.scale.kind} scale), so the likelihood is far from Gaussian and the "
            f"quick intervals of {listing([parameter.name, *tied])} are not to be trusted.",
            _USE_NUTS,
        )


def _boundaries(
    structure: Structure, point: np.ndarray, standing: Determination, profiled: Collection[str]
) -> Iterator[Finding]:
    idle, names = _idle(structure, standing), structure.names
    for term in structure.terms:
        for index in term.parameters[(standing.near_zero & ~standing.loose)[term.parameters]]:
            name, at_zero = names[index], standing.at_zero[index]
            if term.is_structural:
                if at_zero:
                    yield Finding("note", "boundary", f"{name} is zero. {term.vanished(name)}", "")
                continue
            message = f"{name} is close to zero."
            if point[index] > _SIZEABLE * structure.parameters[index].unit:
                message = f"{name} is {point[index]:.3g}, but barely determined."
            if at_zero:
                message = (
                    f"{name} is estimated at zero, its boundary. {term.vanished(name)}".strip()
                )
                if unknown := [
                    names[i] for i in term.parameters if i in idle and standing.loose[i]
                ]:
                    message += f" So the data say nothing about {listing(unknown)}."
            message += (
                " Its interval is from the profile likelihood; other"
                if name in profiled
                else " Other"
            )
            message += " intervals take the estimate as known and may be too narrow."
            yield Finding(
                "note", "boundary", message, "fit('nuts') carries that uncertainty through."
            )
    for index in structure.with_role("correlation"):
        free = structure.parameters[index].fixed is None
        if free and not standing.loose[index] and abs(np.sin(point[index])) > 0.9999:
            yield Finding(
                "note",
                "boundary",
                f"{names[index]} is at its boundary, so the covariance is singular.",
                "Drop the correlation with (x||g), or use fit('nuts').",
            )
    for index in structure.with_role("dependence"):
        if standing.side[index] and index not in idle:
            value = structure.parameters[index].scale.natural(point[index])
            message = f"{names[index]} runs to its limit; the fit stopped at {value:.4g}."
            yield Finding("note", "boundary", message, "A simpler term may serve. " + _USE_NUTS)
