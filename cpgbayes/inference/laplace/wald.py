"""Wald intervals for a quick fit, and the judgement of where they would mislead."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.inference.laplace.diagnostics import Determination
from cpgbayes.inference.result import LEVEL, Gaussian, normal_quantile

# Past this standard error on a log or logit scale, a Wald interval means little.
_WEAK = 1.0
# A working value this near a limit has run to it.
_AT_LIMIT = 1e-6
# A standard deviation is zero under this share of both its standard error and its unit.
_AT_ZERO = 0.01
_CORRELATION_DRAWS = 2000


class _Spread(NamedTuple):
    """For each parameter: its working error, whether it has no bound, and on which side it ran."""

    se: np.ndarray
    unbounded: np.ndarray
    side: np.ndarray


def wald_summary(
    structure: Structure, point: np.ndarray, gaussian: Gaussian, level: float = LEVEL
) -> pd.DataFrame:
    """Return the estimate, standard error and Wald interval of each free parameter."""
    count = len(structure.parameters)
    working = point[:count]
    se, unbounded, side = _spread(structure, gaussian)
    z = normal_quantile(level)
    with np.errstate(all="ignore"):
        moved = [gaussian.bounds.move(working, sign * z * se) for sign in (-1, 1)]
    ends = np.where(se > 0, moved, working)  # (2, parameters)

    table = np.empty((count, 4))
    for index, parameter in enumerate(structure.parameters):
        scale = parameter.scale
        estimate = scale.natural(working[index])
        if unbounded[index]:
            if side[index] and parameter.role == "coefficient":
                estimate = side[index] * np.inf
            table[index] = estimate, np.inf, scale.lower, scale.upper
        else:
            natural_se = abs(scale.slope(working[index])) * se[index]
            interval = ends[:, index].clip(*parameter.working_range(-np.inf, np.inf))
            table[index] = estimate, natural_se, *scale.natural(interval)
    _summarise_correlations(structure, working, gaussian, unbounded, table, level)
    columns = ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(table[structure.free], structure.free_names, columns)


def _summarise_correlations(
    structure: Structure,
    working: np.ndarray,
    gaussian: Gaussian,
    unbounded: np.ndarray,
    table: np.ndarray,
    level: float,
) -> None:
    """Turn partial correlations, which terms of three effects or more have, into ordinary ones."""
    root = gaussian.factor[: len(working)]
    for term in structure.terms:
        covariance = term.covariance
        if not (covariance.correlated and covariance.size > 2):
            continue
        indices = term.parameters[: covariance.count]
        noise = np.random.default_rng(0).standard_normal((_CORRELATION_DRAWS, root.shape[1]))
        parameter_draws = gaussian.bounds.move(working, noise @ root.T)
        draws = covariance.correlations(parameter_draws[:, indices])
        estimate = covariance.correlations(working[None, indices])[0]
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        lower = np.minimum(lower, estimate)
        upper = np.maximum(upper, estimate)
        rows = indices[covariance.size :]
        table[rows] = np.column_stack([estimate, draws.std(axis=0), lower, upper])
        table[rows[unbounded[rows]], 1:] = np.inf, -1, 1


def _spread(structure: Structure, gaussian: Gaussian) -> _Spread:
    count = len(structure.parameters)
    se = np.linalg.norm(gaussian.factor[:count], axis=1)
    if gaussian.flat is None:
        return _Spread(se, np.zeros(count, dtype=bool), np.zeros(count))
    units = np.array([parameter.unit for parameter in structure.parameters])
    in_units = sparse.diags_array(1 / units, shape=(count, structure.size), format="csr")
    # A parameter has no bound even if a flat direction moves it by only a small part of a unit.
    return _Spread(se, *gaussian.unbounded(in_units * 10))


def determination(
    structure: Structure, point: np.ndarray, gaussian: Gaussian, priors: bool
) -> Determination:
    """Say how well each parameter is determined."""
    parameters = structure.parameters
    working = point[: len(parameters)]
    se, unbounded, _ = _spread(structure, gaussian)
    units = np.array([parameter.unit for parameter in parameters])
    is_free = np.array([parameter.fixed is None for parameter in parameters])
    is_scalar = has_role(structure, "scalar", "law") & is_free

    lower, upper = np.array([item.working_range(*item.limits) for item in parameters]).T
    side = (working >= upper - _AT_LIMIT).astype(int) - (working <= lower + _AT_LIMIT)
    # A likelihood that flattens out stops the search before the limit does.
    side = np.where(unbounded & is_scalar, np.where(working > structure.start, 1, -1), side)
    has_lower, has_upper = np.isfinite([parameter.limits for parameter in parameters]).T
    has_limit = np.where(side > 0, has_upper, has_lower)
    side *= is_scalar | (has_role(structure, "dependence") & is_free & has_limit)

    weak = is_scalar & (se > _WEAK * units) & (side == 0)
    near_zero = has_role(structure, "sd") & is_free & (working < 2 * se) & (not priors)
    at_zero = near_zero & (working < _AT_ZERO * np.minimum(se, units))
    return Determination(se, unbounded, side, weak, near_zero, at_zero)


def has_role(structure: Structure, *roles: str) -> np.ndarray:
    """Mark the parameters that have one of these roles."""
    return np.array([parameter.role in roles for parameter in structure.parameters])
