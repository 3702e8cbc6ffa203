"""Why a quick fit differs from the posterior. A cause is named only once a refit has shown it.

| Cause           | What shows it                                                              |
|-----------------|----------------------------------------------------------------------------|
| low variances   | Maximum likelihood has a lower standard deviation than the posterior, and  |
|                 | REML mends the interval, or the mode does with no help from the priors.    |
| prior           | The posterior's mode mends the interval, and power-scaling shows that the  |
|                 | priors move the value in that direction.                                   |
| approximation   | The mode has the posterior's priors and data, and still differs from it.   |
| both            | The same, and the priors also move the value a long way.                   |
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.describe import prior_table
from cpgbayes.analysis.power_scaling.influence import bounds_in_reach, quadratic_priors
from cpgbayes.analysis.power_scaling.review import conflict_finding, find_conflicts
from cpgbayes.analysis.verdict.agreement import DIFFERS, Agreement
from cpgbayes.analysis.verdict.reference import Reference
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, held_findings
from cpgbayes.inference.methods import run_method
from cpgbayes.inference.result import LEVEL

PRIOR = "prior"
LOW_VARIANCES = "low variances"
APPROXIMATION = "approximation"
BOTH = "both"
UNKNOWN = "unknown"

# Priors that move a value by this many posterior standard deviations, or change its variance by
# this share, can account for an interval's failing.
_TELLING_DISPLACEMENT = 0.3
_TELLING_SHARE = 0.2
_PINNING_SHARE = 0.5
# Beside a failure of the approximation, they must do this many times as much to be named too.
_BESIDE_APPROXIMATION = 2.5
# A standard deviation is low if it is under this share of the posterior's median.
_LOW_SD = 0.95


class LowSd(NamedTuple):
    """A standard deviation's `name`, the quick fit's `estimate` and the posterior's `median`."""

    name: str
    estimate: float
    median: float


@dataclass(frozen=True)
class Diagnosis:
    """The causes of a quick fit's differences, and what bears on their remedies.

    Attributes
    ----------
    causes : numpy.ndarray of str
        For each row; empty where it is not known to differ.
    by_reml : Agreement or None
        Of the same model fitted by REML, if that was tried.
    low_sds : list of LowSd
        The lowest first.
    conflicts : list of Finding
        Between the priors and the data.
    """

    causes: np.ndarray
    by_reml: Agreement | None = None
    low_sds: list[LowSd] = field(default_factory=list)
    conflicts: list[Finding] = field(default_factory=list)


def diagnose(
    quick: Answers, agreement: Agreement, reference: Reference, mode: Answers | None = None
) -> Diagnosis:
    """Find the cause of each difference. That takes a fit by REML, and the `mode` if not given."""
    differs = agreement.verdict == DIFFERS
    if not differs.any() or quick.result.has_draws or not quick.result.converged:
        # EP has the posterior's priors, so whatever it gets wrong is its approximation.
        is_ep = quick.result.has_draws and _has_same_priors(quick, reference.posterior)
        return Diagnosis(np.where(differs, APPROXIMATION if is_ep else UNKNOWN, ""))

    structure = reference.posterior.structure
    priors = quadratic_priors(structure, reference.posterior.result)
    conflicts = find_conflicts(structure, priors)
    findings = [conflict_finding(structure, conflicts)] if conflicts else []
    if _is_mode_of(quick, reference.posterior):
        return Diagnosis(np.where(differs, APPROXIMATION, ""), conflicts=findings)

    low_sds = _low_sds(quick, reference)
    can_be_low = agreement.is_short & bool(low_sds)
    by_reml = None
    if (differs & can_be_low).any():
        by_reml = _judge_refit(reference, "mle", reml=True)
    if mode is not None and _is_mode_of(mode, reference.posterior) and mode.result.converged:
        by_mode: Agreement | None = reference.judge(reference.quantities.table(mode))
    else:
        by_mode = _judge_refit(reference, "map")
    reml_mends = _mends(by_reml, agreement)
    mode_mends = _mends(by_mode, agreement)
    mode_fails = np.zeros_like(differs) if by_mode is None else ~by_mode.seems_to_agree
    mode_fails &= ~mode_mends

    weight_of_priors = _weight_of_priors(quick, agreement, reference)
    # Power-scaling sees only small changes of the posterior's own priors. It misses a bound, the
    # far reach of a conflict, and the other priors of a quick fit by MAP.
    is_beyond_scaling = (
        bool(conflicts) or bounds_in_reach(structure, priors).any() or quick.result.uses_priors
    )
    priors_tell = (weight_of_priors >= 1) | is_beyond_scaling
    # Nor does a prior that has already pinned a coefficient do much more when it is raised.
    if priors.greatest_influence().share >= _PINNING_SHARE:
        priors_tell |= ~can_be_low
    tests = [
        (~differs, ""),
        (can_be_low & reml_mends & ~priors_tell, LOW_VARIANCES),
        (mode_mends & priors_tell, PRIOR),
        (mode_mends & can_be_low, LOW_VARIANCES),
        (mode_fails & (weight_of_priors >= _BESIDE_APPROXIMATION), BOTH),
        (mode_fails, APPROXIMATION),
    ]
    causes = np.select([holds for holds, _ in tests], [cause for _, cause in tests], UNKNOWN)
    return Diagnosis(causes, by_reml, low_sds, findings)


def main_cause(causes: pd.Series) -> str:
    """Return the cause of at least half of the differences, or "" if there are none."""
    counts = causes[causes != ""].value_counts()
    if counts.empty:
        return ""
    # Values with two causes count for the commoner of the two.
    if BOTH in counts and (single := counts.index.intersection([PRIOR, APPROXIMATION])).size:
        commoner = counts[single].idxmax()
        if counts[commoner] >= counts[BOTH]:
            counts[commoner] += counts.pop(BOTH)
    return str(counts.idxmax()) if 2 * counts.max() >= counts.sum() else UNKNOWN


def _has_same_priors(fit: Answers, posterior: Answers) -> bool:
    return prior_table(fit.structure) == prior_table(posterior.structure)


def _is_mode_of(fit: Answers, posterior: Answers) -> bool:
    return fit.result.uses_priors and _has_same_priors(fit, posterior)


def _judge_refit(reference: Reference, method: str, **options: object) -> Agreement | None:
    """Fit the posterior's model by a quick method, and judge that; None if it cannot be had."""
    posterior = reference.posterior
    seed = posterior.result.info.get("seed", 0)
    try:
        with held_findings():
            result = run_method(posterior.structure, method, seed, **options)
            if not result.converged:
                return None
            table = reference.quantities.table(type(posterior)(posterior.structure, result))
    except InputError:
        return None
    return reference.judge(table)


def _mends(refit: Agreement | None, quick: Agreement) -> np.ndarray:
    """Say where a refit removes most of what is wrong with the quick fit's interval."""
    if refit is None:
        return np.zeros(len(quick.coverage), dtype=bool)
    # Both are measured on the same draws, so most of the Monte Carlo error cancels.
    halves_the_gap = LEVEL - refit.coverage <= (LEVEL - quick.coverage) / 2
    return ~refit.is_wide & np.where(quick.is_short, halves_the_gap, ~refit.is_short)


def _low_sds(quick: Answers, reference: Reference) -> list[LowSd]:
    """Return the standard deviations that plain maximum likelihood puts below the posterior's."""
    result = quick.result
    if result.loglik is None or result.uses_priors or result.info.get("reml"):
        return []
    structure = quick.structure
    low = []
    for index in np.intersect1d(structure.with_role("sd"), structure.free):
        estimate = float(result.point[index])
        median = float(np.median(reference.states[:, index]))
        if estimate < _LOW_SD * median:
            low.append(LowSd(structure.names[index], estimate, median))
    return sorted(low, key=lambda sd: sd.estimate / sd.median)


def _weight_of_priors(quick: Answers, agreement: Agreement, reference: Reference) -> np.ndarray:
    """Return how much the priors do towards each difference; 1 is enough to account for it."""
    influence = reference.prior_influence()
    shift = reference.distance(reference.quantities.table(quick)).shift
    # They count only if they move the posterior away from the quick estimate.
    displacement = -np.sign(np.nan_to_num(shift)) * influence.displacement
    # They explain a wide interval by narrowing the posterior, and a short one by widening it.
    share = np.where(agreement.is_wide, influence.share, -influence.share)
    return np.maximum(displacement / _TELLING_DISPLACEMENT, share / _TELLING_SHARE)
