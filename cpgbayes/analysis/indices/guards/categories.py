"""What goes wrong when a tow has a row for each age: one stands for all, or rows are missing."""

import numpy as np

from cpgbayes.analysis.indices.categories import unset_categories
from cpgbayes.analysis.indices.cells import Cells, model_columns
from cpgbayes.analysis.indices.doubts import CategoryUnset, Doubt, NoRows, UnevenRows
from cpgbayes.analysis.indices.plan import IndexPlan

# A category may lack this share of the rows that another has in its year, as to a missing value.
_ROWS_MISSING = 0.05


def judge_categories(plan: IndexPlan) -> list[Doubt]:
    """Return the doubts about the categories that a plan sums over, and any that it does not."""
    found = [_unset(plan), _no_rows(plan.cells), _uneven_rows(plan.cells)]
    return [doubt for doubt in found if doubt is not None]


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
