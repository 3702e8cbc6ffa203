"""What is doubtful about a quick fit.

A finding that is about one parameter has its name in ``details["parameter"]``, and one that may be
about several has theirs in ``details["parameters"]``.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.laplace.separation import describe_cause
from cpgbayes.inference.result import Gaussian
from cpgbayes.terms import Term

_RECORDS_PER_PARAMETER = 3
# Of its unit: a standard deviation this large is not close to zero, however uncertain it is.
_SIZEABLE = 0.5
# A correlation this small is as good as none, and one this large makes a covariance singular.
_FADED = 0.01
_PERFECT = 0.9999
# An estimate that is this correlated with a barely determined one shares its doubts.
_TIED = 0.7
_USE_NUTS = "Use fit('nuts'), whose intervals need no approximation."


class Determination(NamedTuple):
    """How well each parameter is determined. Every array has shape (parameters,).

    Attributes
    ----------
    se : numpy.ndarray
        On the working scale.
    unbounded : numpy.ndarray of bool
        The likelihood sets it no bound.
    limit_side : numpy.ndarray of int
        -1 or 1 for a parameter that ran to its lower or upper limit, and otherwise 0.
    weak : numpy.ndarray of bool
        A family's scalar that is known only to within a large factor.
    near_zero : numpy.ndarray of bool
        A standard deviation within two standard errors of zero.
    at_zero : numpy.ndarray of bool
        One that is estimated at zero.
    """

    se: np.ndarray
    unbounded: np.ndarray
    limit_side: np.ndarray
    weak: np.ndarray
    near_zero: np.ndarray
    at_zero: np.ndarray

    @property
    def doubtful(self) -> np.ndarray:
        """Whether a Wald interval would mislead."""
        return self.unbounded | (self.limit_side != 0) | self.weak | self.near_zero


def diagnose(
    structure: Structure,
    point: np.ndarray,
    gaussian: Gaussian,
    determined: Determination,
    converged: bool,
    priors: bool,
    profiled: Collection[str] = (),
) -> Iterator[Finding]:
    """Yield the findings of a quick fit at the state `point`, the gravest first.

    `profiled` names the parameters whose intervals come from the profile likelihood.
    """
    if not converged:
        remedy = "use fit('nuts')" if priors else "add priors with fit('map')"
        yield warning(
            "not-converged",
            "The fit did not converge, so its estimates and intervals cannot be trusted.",
            f"Simplify the model, look for extreme rows, or {remedy}.",
        )
    records = structure.weights.sum()
    count = len(structure.free)
    if records < _RECORDS_PER_PARAMETER * count:
        yield warning(
            "too-many-parameters",
            f"The model has {count} parameters for {records:g} rows, more than they can bear: "
            "dispersion comes out too small, and intervals too narrow.",
            f"Use fewer terms. {_USE_NUTS}",
            count=count,
            records=records,
        )
    # These two explain some doubts, which the later findings then leave alone.
    unresolved, determined = _unresolved_by_mesh(structure, point, determined)
    yield from unresolved
    uncorrelated, determined = _uncorrelated_in_time(structure, point, determined)
    yield from uncorrelated
    yield from _scalars_at_limits(structure, point, determined)
    yield from _separation(structure, gaussian, determined)
    yield from _undetermined_terms(structure, determined)
    yield from _weak_scalars(structure, gaussian, determined)
    yield from _small_standard_deviations(structure, point, determined, profiled)
    yield from _singular_covariances(structure, point, determined)
    yield from _dependence_at_limits(structure, point, determined)


def _unresolved_by_mesh(
    structure: Structure, point: np.ndarray, determined: Determination
) -> tuple[list[Finding], Determination]:
    """Blame a mesh that is too coarse for the doubts that it causes; return the doubts left."""
    # Fields that share a range give the same finding, which is grave if it is for any of them.
    is_grave: dict[Finding, bool] = {}
    is_explained = np.zeros(len(structure.parameters), dtype=bool)
    for term in structure.terms:
        indices = term.parameters
        if determined.at_zero[indices[0]] or not determined.doubtful[indices].any():
            continue
        finding = term.unresolved(point[indices])
        if finding is not None:
            has_no_bound = bool(determined.unbounded[indices].any())
            is_grave[finding] = is_grave.get(finding, False) or has_no_bound
            is_explained[indices] = True
    # A correlation over time has nothing to do with the mesh.
    is_explained &= [parameter.scale.kind != "arcsine" for parameter in structure.parameters]
    remaining = determined._replace(
        unbounded=determined.unbounded & ~is_explained,
        limit_side=determined.limit_side * ~is_explained,
        near_zero=determined.near_zero & ~is_explained,
    )
    findings = [_as_warning(finding) if grave else finding for finding, grave in is_grave.items()]
    return findings, remaining


def _as_warning(finding: Finding) -> Finding:
    return finding._replace(severity="warning").coded(finding.code, finding.details)


def _uncorrelated_in_time(
    structure: Structure, point: np.ndarray, determined: Determination
) -> tuple[list[Finding], Determination]:
    """Explain a rho that has no bound only because it fades to nothing between observed times."""
    findings = []
    unbounded = determined.unbounded.copy()
    for term in structure.terms:
        if term.process is None or term.process.kind != "ar1":
            continue
        rho_index = term.parameters[term.covariance.count]
        gap = term.process.spacing
        has_faded = abs(np.sin(point[rho_index])) ** gap < _FADED
        if unbounded[rho_index] and has_faded and not determined.at_zero[term.parameters[0]]:
            unbounded[rho_index] = False
            name = structure.names[rho_index]
            finding = note(
                "no-correlation-in-time",
                f"The effects of {term.text} show no correlation over the usual gap of {gap:g} in "
                f"{term.process.time.text}, so the data cannot say how small {name} is.",
                "Independent effects would serve.",
                parameter=name,
                gap=gap,
            )
            findings.append(finding)
    return findings, determined._replace(unbounded=unbounded)


def _scalars_at_limits(
    structure: Structure, point: np.ndarray, determined: Determination
) -> Iterator[Finding]:
    at_limit = np.flatnonzero(determined.limit_side)
    for index in np.setdiff1d(at_limit, structure.with_role("dependence")):
        parameter = structure.parameters[index]
        is_upper = bool(determined.limit_side[index] > 0)
        limit = parameter.scale.upper if is_upper else parameter.scale.lower
        value = parameter.scale.natural(point[index])
        advice = structure.family.advice_at_limits(parameter.name) or (_USE_NUTS, _USE_NUTS)
        yield warning(
            "parameter-at-limit",
            f"{parameter.name} runs to its limit of {limit:g}; the fit stopped at {value:.4g}.",
            advice[is_upper],
            parameter=parameter.name,
            side="upper" if is_upper else "lower",
            value=value,
        )


def _separation(
    structure: Structure, gaussian: Gaussian, determined: Determination
) -> Iterator[Finding]:
    coefficients = structure.with_role("coefficient")
    names = [structure.names[index] for index in coefficients if determined.unbounded[index]]
    if not names:
        return
    cause = describe_cause(structure, gaussian)
    if cause:
        because = f", because {cause}"
        advice = "For a finite interval use fit('nuts'), or merge the level with a neighbour."
    else:
        because = ""
        advice = "For a finite interval use fit('nuts'), with priors that you can defend."
    yield warning(
        "separation",
        f"The likelihood sets no bound on {listing(names)}{because}. "
        "Such a coefficient has no usable estimate or error; the others are not affected.",
        advice,
        **_named(names),
    )


def _undetermined_terms(structure: Structure, determined: Determination) -> Iterator[Finding]:
    # What describes an effect whose size is zero cannot be known, and does no harm.
    irrelevant = _irrelevant_parameters(structure, determined)
    unknown = [
        index
        for index in structure.term_parameters
        if determined.unbounded[index] and index not in irrelevant
    ]
    if not unknown:
        return
    if set(unknown) & set(structure.with_role("correlation")):
        advice = "Simplify the random terms; (x||g) drops a correlation."
    else:
        advice = "Simplify the terms, or use fit('map'), whose priors settle it."
    names = [structure.names[index] for index in unknown]
    yield warning(
        "undetermined-term",
        f"The data say nothing about {listing(names)}. Where the search stopped is arbitrary, and "
        "so are predictions for new levels or places.",
        advice,
        **_named(names),
    )


def _named(names: list[str]) -> dict[str, object]:
    """Return the details that name some parameters."""
    if len(names) == 1:
        return {"parameters": names, "parameter": names[0]}
    return {"parameters": names}


def _irrelevant_parameters(structure: Structure, determined: Determination) -> set[int]:
    """Return the correlations and the like that belong only to terms with a sigma of zero."""
    shapes = set(structure.with_role("correlation", "dependence"))
    present = [term for term in structure.terms if not determined.at_zero[term.parameters].any()]
    return shapes.difference(index for term in present for index in term.parameters)


def _weak_scalars(
    structure: Structure, gaussian: Gaussian, determined: Determination
) -> Iterator[Finding]:
    se = determined.se
    root = gaussian.factor[: len(se)]
    for index in np.flatnonzero(determined.weak):
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = root @ root[index] / (se * se[index])
        is_tied = np.abs(correlation) > _TIED
        is_tied[index] = False
        tied = [structure.names[other] for other in np.flatnonzero(is_tied)]
        parameter = structure.parameters[index]
        yield warning(
            "barely-determined",
            f"{parameter.name} is barely determined (standard error {se[index]:.2g} on "
            f"the {parameter.scale.kind} scale), so the likelihood is far from Gaussian and the "
            f"quick intervals of {listing([parameter.name, *tied])} are not to be trusted.",
            _USE_NUTS,
            parameter=parameter.name,
            se=se[index],
            tied=tied,
        )


def _small_standard_deviations(
    structure: Structure, point: np.ndarray, determined: Determination, profiled: Collection[str]
) -> Iterator[Finding]:
    is_small = determined.near_zero & ~determined.unbounded
    for term in structure.terms:
        for index in term.parameters[is_small[term.parameters]]:
            name = structure.names[index]
            if not term.is_structural:
                yield _small_sd(structure, term, index, point[index], determined, name in profiled)
            elif determined.at_zero[index]:
                # A smooth's wiggliness has no interval that matters, so only zero is worth a word.
                message = f"{name} is zero. {term.vanished(name)}"
                yield note("sd-at-zero", message, parameter=name)


def _small_sd(
    structure: Structure,
    term: Term,
    index: int,
    value: float,
    determined: Determination,
    is_profiled: bool,
) -> Finding:
    """Describe a standard deviation that is within two standard errors of zero."""
    name = structure.names[index]
    if determined.at_zero[index]:
        code = "sd-at-zero"
        message = f"{name} is estimated at zero, its boundary. {term.vanished(name)}".strip()
        irrelevant = _irrelevant_parameters(structure, determined)
        unknown = [
            structure.names[other]
            for other in term.parameters
            if other in irrelevant and determined.unbounded[other]
        ]
        if unknown:
            message += f" So the data say nothing about {listing(unknown)}."
    elif value > _SIZEABLE * structure.parameters[index].unit:
        code = "sd-near-zero"
        message = f"{name} is {value:.3g}, but barely determined."
    else:
        code = "sd-near-zero"
        message = f"{name} is close to zero."
    message += " Its interval is from the profile likelihood; other" if is_profiled else " Other"
    message += " intervals take the estimate as known and may be too narrow."
    advice = "fit('nuts') carries that uncertainty through."
    return note(code, message, advice, parameter=name, value=value, profiled=is_profiled)


def _singular_covariances(
    structure: Structure, point: np.ndarray, determined: Determination
) -> Iterator[Finding]:
    for index in structure.with_role("correlation"):
        parameter = structure.parameters[index]
        is_estimated = parameter.fixed is None and not determined.unbounded[index]
        if is_estimated and abs(np.sin(point[index])) > _PERFECT:
            yield note(
                "singular-covariance",
                f"{parameter.name} is at its boundary, so the covariance is singular.",
                "Drop the correlation with (x||g), or use fit('nuts').",
                parameter=parameter.name,
            )


def _dependence_at_limits(
    structure: Structure, point: np.ndarray, determined: Determination
) -> Iterator[Finding]:
    irrelevant = _irrelevant_parameters(structure, determined)
    for index in structure.with_role("dependence"):
        if determined.limit_side[index] and index not in irrelevant:
            parameter = structure.parameters[index]
            value = parameter.scale.natural(point[index])
            yield note(
                "dependence-at-limit",
                f"{parameter.name} runs to its limit; the fit stopped at {value:.4g}.",
                f"A simpler term may serve. {_USE_NUTS}",
                parameter=parameter.name,
                side="upper" if determined.limit_side[index] > 0 else "lower",
                value=value,
            )
