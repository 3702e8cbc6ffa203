"""The quick fits: the maximum of a marginal likelihood or posterior, and a Gaussian around it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.walls import bounded_coefficients
from cpgbayes.errors import InputError
from cpgbayes.findings import warning
from cpgbayes.inference.laplace.diagnostics import Determination, diagnose
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.modes import rival_findings
from cpgbayes.inference.laplace.objective import MarginalLikelihood, Target
from cpgbayes.inference.laplace.profile import Profile
from cpgbayes.inference.laplace.separation import split_flat
from cpgbayes.inference.result import LEVEL, Gaussian, Result, normal_quantile

# Past this standard error on a log or logit scale, a Wald interval means little.
_WEAK = 1.0
_HIGHER = 0.05
# A profile takes some twenty fits, so there is none where one factorisation takes more than this.
_MOST_PROFILED = 3e8


def fit_mle(structure: Structure, reml: bool = False) -> Result:
    """Maximise the Laplace likelihood; with `reml`, that of the dispersion and variances."""
    return fit_laplace(Marginal(structure, bool(reml)), priors=False)


def fit_map(structure: Structure) -> Result:
    """Find the mode of the posterior, random effects integrated out."""
    return fit_laplace(Marginal(structure), priors=True)


def fit_laplace(
    marginal: MarginalLikelihood, *, priors: bool, start: np.ndarray | None = None
) -> Result:
    """Fit by maximum likelihood or, with `priors`, find the posterior mode.

    Intervals are Wald intervals on each parameter's working scale. In a likelihood fit, a
    parameter that is weakly determined or near its boundary gets a profile interval instead.
    """
    structure = marginal.structure
    if not priors:
        _check_enough_rows(structure)
    target = Target(marginal, priors=priors, start=start)
    optimum = target.minimise()
    mode = optimum.point.detail
    point = marginal.state(mode)
    gaussian = marginal.gaussian(mode, target.working_root(optimum), target.bounds)
    if not priors:
        gaussian = split_flat(marginal, gaussian, point)
    standing = determination(structure, point, gaussian, priors)
    if not priors:
        lower = np.where(_is_role(structure, "sd") & ~standing.doubtful, 0.0, -np.inf)
        gaussian = replace(gaussian, bounds=Bounds(lower, np.full(len(lower), np.inf)))

    summary = wald_summary(structure, point, gaussian)
    # Draws of a slope on a log or logit scale would leave its ridge with the intercept.
    gaussian = replace(gaussian, bounds=gaussian.bounds.without(bounded_coefficients(structure)))
    profiled, gain = [], 0.0
    if not priors and optimum.converged:
        for index in np.flatnonzero(standing.doubtful & _worth_profiling(marginal)):
            profile = Profile(marginal, mode.working, mode.value, int(index))
            se = np.inf if standing.unbounded[index] else standing.se[index]
            summary.loc[structure.names[index], ["lower", "upper"]] = profile.interval(se)
            profiled.append(structure.names[index])
            gain = max(gain, profile.gain)
    findings = list(
        diagnose(structure, point, gaussian, standing, optimum.converged, priors, profiled)
    )
    if optimum.converged:
        findings += rival_findings(structure, optimum)
    if gain > _HIGHER:
        message = (
            f"This is only a local maximum: elsewhere the log-likelihood is {gain:.2g} higher."
        )
        advice = "The data are too few for this model. Simplify it, or use fit('nuts')."
        findings.insert(0, warning("local-maximum", message, advice, gain=gain))
    return Result(
        "map" if priors else "mle",
        point,
        summary,
        optimum.converged,
        -float(mode.value),
        tuple(findings),
        gaussian,
        info={
            "reml": bool(len(marginal.integrated)),
            "uses_priors": priors,
            "steps": optimum.steps,
            "profiled": profiled,
        },
    )


def _worth_profiling(marginal: MarginalLikelihood) -> np.ndarray:
    """Mark what gets a profile interval if it is doubtful.

    A smooth's size is of no interest, and a weak field's has no bound as its range shrinks.
    """
    structure = marginal.structure
    worth = _is_role(structure, "scalar", "sd", "law") & (marginal.operations < _MOST_PROFILED)
    for term in structure.terms:
        worth[term.parameters] &= not term.is_structural and term.within is None
    return worth


def wald_summary(structure: Structure, point: np.ndarray, gaussian: Gaussian) -> pd.DataFrame:
    """Return the estimate, standard error and Wald interval of each free parameter."""
    count, z = len(structure.parameters), normal_quantile(LEVEL)
    working, (se, loose, sign) = point[:count], _spread(structure, gaussian)
    with np.errstate(all="ignore"):
        ends = [
            np.where(se > 0, gaussian.bounds.move(working, side * z * se), working)
            for side in (-1, 1)
        ]
    table = np.empty((count, 4))
    for index, parameter in enumerate(structure.parameters):
        scale = parameter.scale
        low, high = parameter.working_range(-np.inf, np.inf)
        interval = np.array([min(max(end[index], low), high) for end in ends])
        estimate = scale.natural(working[index])
        table[index] = (
            estimate,
            abs(scale.slope(working[index])) * se[index],
            *scale.natural(interval),
        )
        if loose[index]:
            runs_off = sign[index] and parameter.role == "coefficient"
            estimate = sign[index] * np.inf if runs_off else estimate
            table[index] = estimate, np.inf, scale.lower, scale.upper
    _summarise_correlations(structure, point, gaussian, loose, table)
    columns = ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(table[structure.free], structure.free_names, columns)


def _summarise_correlations(
    structure: Structure,
    point: np.ndarray,
    gaussian: Gaussian,
    loose: np.ndarray,
    table: np.ndarray,
) -> None:
    """Turn partial correlations, which terms of three effects or more have, into ordinary ones."""
    for term in structure.terms:
        law, own = term.covariance, term.parameters[: term.covariance.count]
        if law.correlated and law.size > 2:
            noise = np.random.default_rng(0).standard_normal((2000, gaussian.factor.shape[1]))
            change = noise @ gaussian.factor[: len(table)].T
            draws = law.correlations(gaussian.bounds.move(point[: len(table)], change)[:, own])
            rows = own[law.size :]
            estimate = law.correlations(point[None, own])[0]
            ends = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
            ends = np.array([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])
            table[rows] = np.column_stack([estimate, draws.std(axis=0), *ends])
            table[rows[loose[rows]], 1:] = np.inf, -1, 1


def _spread(structure: Structure, gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each parameter's working standard error, if it has no bound, and on which side."""
    count = len(structure.parameters)
    se = np.linalg.norm(gaussian.factor[:count], axis=1)
    if gaussian.flat is None:
        return se, np.zeros(count, dtype=bool), np.zeros(count)
    units = [parameter.unit for parameter in structure.parameters]
    in_units = sparse.diags_array(1 / np.array(units), shape=(count, structure.size), format="csr")
    return se, *gaussian.unbounded(in_units * 10)


def determination(
    structure: Structure, point: np.ndarray, gaussian: Gaussian, priors: bool
) -> Determination:
    """Say how well each parameter is determined."""
    se, loose, _ = _spread(structure, gaussian)
    parameters, working = structure.parameters, point[: len(se)]
    limits = np.array([item.working_range(*item.limits) for item in parameters])
    free = np.array([item.fixed is None for item in parameters])
    scalar = _is_role(structure, "scalar", "law") & free
    side = (working >= limits[:, 1] - 1e-6).astype(int) - (working <= limits[:, 0] + 1e-6)
    # A likelihood that flattens out stops the search before the limit does.
    side = np.where(loose & scalar, np.where(working > structure.start, 1, -1), side)
    has_limit = np.isfinite([item.limits for item in parameters])[
        np.arange(len(se)), (side + 1) // 2
    ]
    side *= scalar | _is_role(structure, "dependence") & free & has_limit
    weak = scalar & (se > _WEAK * np.array([item.unit for item in parameters]))
    near_zero = _is_role(structure, "sd") & free & (working < 2 * se) & (not priors)
    units = np.array([item.unit for item in parameters])
    at_zero = near_zero & (working < 0.01 * np.minimum(se, units))
    return Determination(se, loose, side, weak & (side == 0), near_zero, at_zero)


def _is_role(structure: Structure, *roles: str) -> np.ndarray:
    return np.array([parameter.role in roles for parameter in structure.parameters])


def _check_enough_rows(structure: Structure) -> None:
    records, count = structure.weights.sum(), len(structure.free)
    if count > max(records, len(structure.y)):
        raise InputError(
            f"The model has {count} parameters and only {records:g} rows, so its likelihood has "
            "no maximum. Use fewer terms, or a fit with priors: 'map' or 'nuts'."
        )
