"""What goes wrong when a tow has a row for each age: one stands for all, or rows are missing."""

import numpy as np

from cpgbayes.analysis.checks.residuals import residuals
from cpgbayes.analysis.indices.categories import tows_of_rows, unset_categories
from cpgbayes.analysis.indices.cells import Cells, model_columns
from cpgbayes.analysis.indices.doubts import (
    CategoryUnset,
    CaughtTogether,
    Doubt,
    NoRows,
    UnevenRows,
)
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.prediction.draws import generator
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.inference.result import Result
from cpgbayes.streams import Stream

# A category may lack this share of the rows that another has in its year, as to a missing value.
_ROWS_MISSING = 0.05
# The residuals of a tow may be correlated by this much, or by this many standard errors.
_SMALL_CORRELATION = 0.1
_BY_CHANCE = 4.0
_LARGEST_RESIDUAL = 4.0


def judge_categories(plan: IndexPlan) -> list[Doubt]:
    """Return the doubts about the categories that a plan sums over, and any that it does not."""
    found = [_unset(plan), _no_rows(plan.cells), _uneven_rows(plan.cells)]
    return [doubt for doubt in found if doubt is not None]


def judge_independence(plan: IndexPlan, result: Result) -> list[Doubt]:
    """Return a doubt if a tow that is high in one category tends to be high in the others.

    The measure is the intraclass correlation of the quantile residuals within tows.
    """
    structure = plan.structure
    categories = plan.cells.categories
    if categories is None:
        return []
    tow = tows_of_rows(structure, structure.table, categories.columns, plan.cells.by)
    if tow is None:
        return []
    rng = generator(result, stream=Stream.RESIDUALS)
    inputs = fitted_inputs(structure, result.point)
    scores = residuals(structure.family, structure.y, inputs, "quantile", rng)
    scores = np.nan_to_num(scores).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    scores = (scores - scores.mean()) / (scores.std() or 1.0)

    # A sum's square, less the squares of its terms, is the sum of their products in both orders.
    sizes = np.bincount(tow)
    ordered_pairs = np.sum(sizes * (sizes - 1))
    correlation = (np.sum(np.bincount(tow, scores) ** 2) - np.sum(scores**2)) / ordered_pairs
    if correlation <= max(_SMALL_CORRELATION, _BY_CHANCE * np.sqrt(2 / ordered_pairs)):
        return []
    is_sum = not set(categories.columns) <= set(plan.cells.labels.names)
    return [CaughtTogether(categories.columns, float(correlation), is_sum)]


def _unset(plan: IndexPlan) -> Doubt | None:
    """Find a column of categories that the index holds at one level, or leaves out."""
    structure = plan.structure
    cells = plan.cells
    following = {follower.name for follower in cells.followers}
    unset = [name for name in model_columns(structure) if name not in cells.asked | following]
    found = unset_categories(structure, cells.by, unset)
    return CategoryUnset(found[0], cells.held.get(found[0])) if found else None


def _no_rows(cells: Cells) -> Doubt | None:
    if cells.categories is None or not cells.categories.is_absent.any():
        return None
    return NoRows(cells.categories.pairs(cells.levels, cells.categories.is_absent))


def _uneven_rows(cells: Cells) -> Doubt | None:
    """Find the categories that lack some tows of their year, as when zeros were left out."""
    if cells.categories is None:
        return None
    records = cells.categories.records
    most = records.max(axis=0)
    shares = np.divide(records, most, out=np.ones(records.shape), where=records > 0)
    is_short = shares < 1 - _ROWS_MISSING
    if not is_short.any():
        return None
    return UnevenRows(cells.categories.pairs(cells.levels, is_short), float(shares.min()))
