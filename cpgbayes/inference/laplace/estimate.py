"""The quick fits: the maximum of a marginal likelihood or posterior, and a Gaussian around it."""

from dataclasses import replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.walls import bounded_coefficients
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, warning
from cpgbayes.inference.laplace.diagnostics import diagnose
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.modes import rival_findings
from cpgbayes.inference.laplace.objective import MarginalLikelihood, Target
from cpgbayes.inference.laplace.profile import MOST_PROFILED, Profile
from cpgbayes.inference.laplace.separation import split_flat
from cpgbayes.inference.laplace.wald import determination, has_role, wald_summary
from cpgbayes.inference.result import LEVEL, Result

# In log units: a profile that rises this far above the estimate has found another maximum.
_HIGHER = 0.05


def fit_mle(structure: Structure, reml: bool = False) -> Result:
    """Maximise the Laplace likelihood; with `reml`, that of the dispersion and variances."""
    return fit_laplace(Marginal(structure, bool(reml)), priors=False)


def fit_map(structure: Structure) -> Result:
    """Find the mode of the posterior, random effects integrated out."""
    return fit_laplace(Marginal(structure), priors=True)


def fit_laplace(
    marginal: MarginalLikelihood,
    *,
    priors: bool,
    start: np.ndarray | None = None,
    level: float = LEVEL,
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
    determined = determination(structure, point, gaussian, priors)
    if not priors:
        # A standard deviation that is clear of zero gets its interval on the log scale.
        lower = np.where(has_role(structure, "sd") & ~determined.doubtful, 0.0, -np.inf)
        gaussian = replace(gaussian, bounds=Bounds(lower, np.full(len(lower), np.inf)))
    summary = wald_summary(structure, point, gaussian, level)
    # Draws of a slope on a log or logit scale would leave its ridge with the intercept.
    gaussian = replace(gaussian, bounds=gaussian.bounds.without(bounded_coefficients(structure)))

    profiled = []
    gain = 0.0
    if not priors and optimum.converged:
        for index in np.flatnonzero(determined.doubtful & _worth_profiling(marginal)):
            profile = Profile(marginal, mode.working, mode.value, int(index))
            se = np.inf if determined.unbounded[index] else determined.se[index]
            summary.loc[structure.names[index], ["lower", "upper"]] = profile.interval(se, level)
            profiled.append(structure.names[index])
            gain = max(gain, profile.gain)

    findings = [_local_maximum(gain)] if gain > _HIGHER else []
    converged = optimum.converged
    findings += diagnose(structure, point, gaussian, determined, converged, priors, profiled)
    if converged:
        findings += rival_findings(structure, optimum)
    return Result(
        "map" if priors else "mle",
        point,
        summary,
        converged,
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


def _local_maximum(gain: float) -> Finding:
    return warning(
        "local-maximum",
        f"This is only a local maximum: elsewhere the log-likelihood is {gain:.2g} higher.",
        "The data are too few for this model. Simplify it, or use fit('nuts').",
        gain=gain,
    )


def _worth_profiling(marginal: MarginalLikelihood) -> np.ndarray:
    """Mark what gets a profile interval if it is doubtful.

    A smooth's size is of no interest, and a weak field's has no bound as its range shrinks.
    """
    structure = marginal.structure
    is_worth = has_role(structure, "scalar", "sd", "law") & (marginal.operations < MOST_PROFILED)
    for term in structure.terms:
        is_worth[term.parameters] &= not term.is_structural and term.within is None
    return is_worth


def _check_enough_rows(structure: Structure) -> None:
    records = structure.weights.sum()
    count = len(structure.free)
    if count > max(records, len(structure.y)):
        raise InputError(
            f"The model has {count} parameters and only {records:g} rows, so its likelihood has "
            "no maximum. Use fewer terms, or a fit with priors: 'map' or 'nuts'."
        )
