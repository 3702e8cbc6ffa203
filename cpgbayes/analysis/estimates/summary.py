"""The table of parameters with intervals of any width. A result stores those of 95%."""

from dataclasses import replace

import pandas as pd

from cpgbayes.analysis.estimates.profiles import FittedProfile
from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.inference.laplace.wald import wald_summary
from cpgbayes.inference.methods import find_method, marginal_likelihood
from cpgbayes.inference.result import LEVEL, Result, describe_draws, normal_quantile
from cpgbayes.threads import single_blas_thread

_ENDS = ["lower", "upper"]


def summary_at(structure: Structure, result: Result, level: float) -> pd.DataFrame:
    """Return a result's summary, each interval found at `level` as it was found at 95%."""
    normal_quantile(level)
    summary = result.summary.copy()
    if level == LEVEL:
        return summary
    if result.draws is None:
        with single_blas_thread():
            summary[_ENDS] = _quick_intervals(structure, result, level)
        return summary
    parameters = result.draws[..., : len(structure.parameters)]
    natural = structure.natural(parameters.reshape(-1, len(structure.parameters)))
    described = describe_draws(natural[:, structure.free], level)
    return summary.assign(lower=described["lower"], upper=described["upper"])


def _quick_intervals(structure: Structure, result: Result, level: float) -> pd.DataFrame:
    """Return Wald intervals, and profile intervals for the parameters that had them."""
    refit = find_method(structure, result.method).refit_at_level
    if refit is not None:
        return refit(structure, level).summary[_ENDS]
    gaussian = result.gaussian
    assert gaussian is not None
    if result.uses_priors:
        # Every interval of a posterior's mode stays within its prior's bounds.
        gaussian = replace(gaussian, bounds=Bounds.of_priors(structure.parameters))
    table = wald_summary(structure, result.point, gaussian, level)

    for name in result.info.get("profiled", []):
        marginal = marginal_likelihood(structure, result.info.get("reml", False))
        table.loc[name, _ENDS] = FittedProfile(marginal, result, name).interval(level)
    return table[_ENDS]
