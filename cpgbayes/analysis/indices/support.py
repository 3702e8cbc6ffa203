"""Which cells lie beyond what the data determine, one numeric covariate at a time.

A cell does if its covariate is outside the data's range. It also does if the error of the
covariate's coefficients leaves it far less certain than the records that caught something, which
is hidden extrapolation (Cook 1975) with the fit's own covariance in place of the hat matrix. That
second test knows nothing of the kind of term, so it serves for polynomials, smooths, interactions,
and a delta model's size at depths where nothing was caught.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.averaging import Abundance
from cpgbayes.analysis.indices.cells import covariates, is_factor, least_catch
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.prediction.delta_method import jacobian, predictor_derivatives, predictors_at
from cpgbayes.description import Rows, Structure
from cpgbayes.formulas import numeric_column
from cpgbayes.inference.result import Result

# How far past the data a covariate may go, as a share of their range.
MARGIN = 0.05
# A cell is undetermined if the error of its log exceeds both this many times the error at nearly
# all the catches, and an error that would not matter anyway.
_ERROR_RATIO = 2.0
_NEARLY_ALL = 0.99
_SMALL_ERROR = 0.5
_MOST_RECORDS = 20_000


class Beyond(NamedTuple):
    """Masks of the rows where a covariate's effect is `undetermined`, and of those `unsampled`.

    The unsampled lie beyond the empty tows too. The rest are where tows caught nothing, so a low
    value is right there, however uncertain its log.
    """

    undetermined: np.ndarray
    unsampled: np.ndarray


@dataclass(frozen=True, eq=False)
class _Covariate:
    """What the data say of one covariate.

    `root` is shaped (state, directions): ``root @ root.T`` is the part of the covariance of the
    coefficients and smooths that the covariate's own explain. None where the fit has no such.
    """

    lowest: float
    highest: float
    root: np.ndarray | None


class Support:
    """Tells, for a fit, which of a plan's cells its data do not determine."""

    def __init__(self, plan: IndexPlan, result: Result) -> None:
        structure = plan.structure
        self._structure = structure
        self._point = result.point
        self._abundance = Abundance(structure)
        self._covariates: dict[str, _Covariate] = {}
        for name in varied_measures(plan):
            values = numeric_column(structure.table, name)
            root = _explained_root(structure, result, name) if plan.is_positive else None
            self._covariates[name] = _Covariate(values.min(), values.max(), root)

        self._limits_at_catches = self._error_limits(structure.y != least_catch(structure))
        self._limits_at_tows = self._error_limits(np.ones(len(structure.y), dtype=bool))

    @property
    def names(self) -> list[str]:
        """The covariates that it looks at."""
        return list(self._covariates)

    def data_range(self, name: str) -> tuple[float, float]:
        """Return a covariate's lowest and highest value in the data."""
        return self._covariates[name].lowest, self._covariates[name].highest

    def is_outside(self, name: str, values: np.ndarray) -> np.ndarray:
        """Say which values of a covariate lie clearly outside the data's range."""
        lowest, highest = self.data_range(name)
        margin = MARGIN * (highest - lowest)
        return (values < lowest - margin) | (values > highest + margin)

    def beyond(self, table: pd.DataFrame, rows: Rows) -> dict[str, Beyond]:
        """Return, by covariate, which of some rows lie beyond the data."""
        errors = self._errors(rows)
        found = {}
        for name in self._covariates:
            is_outside = self.is_outside(name, numeric_column(table, name))
            error = errors.get(name, 0.0)
            undetermined = is_outside | (error > self._limits_at_catches.get(name, np.inf))
            unsampled = is_outside | (error > self._limits_at_tows.get(name, np.inf))
            found[name] = Beyond(undetermined, undetermined & unsampled)
        return found

    def _error_limits(self, records: np.ndarray) -> dict[str, float]:
        """Return, by covariate, the largest error that is like those of the masked `records`."""
        chosen = np.flatnonzero(records)
        if not self._covariates or not len(chosen):
            return {}
        thinned = chosen[:: math.ceil(len(chosen) / _MOST_RECORDS)]
        return {
            name: max(_ERROR_RATIO * np.quantile(errors, _NEARLY_ALL), _SMALL_ERROR)
            for name, errors in self._errors(self._structure.training[thinned]).items()
        }

    def _errors(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the standard error that each covariate gives the log of each row's mean."""
        roots = {name: x.root for name, x in self._covariates.items() if x.root is not None}
        if not roots:
            return {}
        errors = {name: np.empty(len(rows)) for name in roots}
        for chosen, chunk in rows.chunks(max(root.shape[1] for root in roots.values())):

            def log_mean(linear: list[np.ndarray], chunk: Rows = chunk) -> np.ndarray:
                return np.log(self._abundance.at(chunk, linear))

            linear = predictors_at(self._structure, chunk, self._point)
            with np.errstate(all="ignore"):
                derivatives = predictor_derivatives(self._structure, log_mean, linear)
                is_finite = np.isfinite([log_mean(linear), *derivatives]).all(axis=0)
            # Where the mean has overflowed or vanished, the predictors' own errors stand in.
            derivatives = [np.where(is_finite, x, 1.0) for x in derivatives]
            matrix = jacobian(list(chunk.matrices), derivatives)
            for name, root in roots.items():
                errors[name][chosen] = np.linalg.norm(matrix @ root, axis=1)
        return errors


def varied_measures(plan: IndexPlan) -> list[str]:
    """Return the numeric covariates that a grid or `at` sets.

    The year is not among them, since an index says which years are predictions. Nor is an age or
    length that is summed over, since it takes only the data's values.
    """
    structure = plan.structure
    cells = plan.cells
    varied = cells.asked - cells.moving
    if cells.categories is not None:
        varied -= set(cells.categories.columns)
    return [x for x in covariates(structure) if x in varied and not is_factor(structure, x)]


def _explained_root(structure: Structure, result: Result, name: str) -> np.ndarray | None:
    """Return `_Covariate.root`, which regresses the model's mean on one covariate's coefficients.

    The regression takes out the error of the intercept and the years, which no covariate causes.
    """
    in_mean = np.zeros(structure.size, dtype=bool)
    of_covariate = np.zeros(structure.size, dtype=bool)
    for predictor in structure.predictors:
        if predictor.design is None:
            continue
        in_mean[predictor.columns] = True
        for fixed_term in predictor.design.terms.values():
            of_covariate[predictor.columns.start + fixed_term.columns] = (
                name in fixed_term.variables
            )
    for term in structure.terms:
        in_mean[term.effects] = term.is_structural
        of_covariate[term.effects] = term.is_structural and name in term.slope_variables

    places = np.flatnonzero(of_covariate)
    if not len(places):
        return None
    cross = _cross_covariance(structure, result, np.flatnonzero(in_mean), places)
    variances = cross[places, np.arange(len(places))]
    varies = variances > 0
    if not varies.any() or not np.isfinite(cross).all():
        return None
    # On the scale of correlations, so that the units of the coefficients do not decide the rank.
    sd = np.sqrt(variances[varies])
    cross = cross[:, varies] / sd
    eigenvalues, axes = np.linalg.eigh(cross[places[varies]] / sd[:, None])
    kept = eigenvalues > 1e-12
    return cross @ (axes[:, kept] / np.sqrt(eigenvalues[kept]))


def _cross_covariance(
    structure: Structure, result: Result, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return some `columns` of the state's covariance, with zeros outside the given `rows`."""
    cross = np.zeros((structure.size, len(columns)))
    if result.draws is not None:
        states = result.draws.reshape(-1, structure.size)
        left = states[:, rows] - states[:, rows].mean(axis=0)
        right = states[:, columns] - states[:, columns].mean(axis=0)
        cross[rows] = left.T @ right / len(states)
        return cross
    gaussian = result.gaussian
    assert gaussian is not None
    cross[rows] = gaussian.factor[rows] @ gaussian.factor[columns].T
    effects = gaussian.effects
    if effects.precision is None:  # the identity, which has no factor to solve with
        cross[rows] += (effects.transform[rows] @ effects.transform[columns].T).toarray()
    else:
        cross[rows] += effects.columns(columns)[rows]
    return cross
