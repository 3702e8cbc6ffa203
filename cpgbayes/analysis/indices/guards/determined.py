"""The second question: how much of an index comes from cells that the data do not determine."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import least_catch
from cpgbayes.analysis.indices.doubts import (
    Doubt,
    FarFromTows,
    GridDisagrees,
    GridRescaled,
    ImplausibleValues,
    NoCatch,
    NotEstimable,
    Overcorrected,
    ThinLevels,
    Undetermined,
)
from cpgbayes.analysis.indices.guards.codes import CODES, missing_codes
from cpgbayes.analysis.indices.guards.ground import FEWEST_CELLS
from cpgbayes.analysis.indices.guards.tows import TowsOnGrid
from cpgbayes.analysis.indices.guards.units import ENDS, unit_ratio
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.indices.sources import WILD, Sources
from cpgbayes.analysis.indices.sparse_levels import THIN
from cpgbayes.analysis.indices.support import MARGIN
from cpgbayes.formulas import numeric_column

# The largest shares of a value of the index that pass without a word.
_UNDETERMINED_SHARE = 0.1
_FAR_SHARE = 0.5
_OVERCORRECTED_SHARE = 0.2
_THIN_EXCESS = 0.02
# Unsampled cells can also be wrongly low, and then only their share of the area shows it.
_UNSAMPLED_AREA = 0.5
# In ranges of the data: how far past them a value is a mistake, and how far past zero.
_ABSURDLY_FAR = 10.0
_WRONG_SIGN = 0.25
# The fewest tows to compare with the grid, and the share of them at which it may disagree.
_FEWEST_TOWS = 30
_DISAGREEING_SHARE = 0.15
_CELLS_NAMED = 5


def judge_determined(plan: IndexPlan, sources: Sources, tows: TowsOnGrid | None) -> list[Doubt]:
    """Return the doubts about where an index comes from."""
    found = []
    for name in sources.support.names:
        found.append(_undetermined(plan, sources, name))
        if plan.cells.grid is not None and name in plan.cells.table.columns:
            mismatch = _rescaled(plan, name) if tows is None else _disagreement(plan, tows, name)
            # The two would describe one mistake twice.
            found.append(_implausible(plan, sources, name) or mismatch)
    found.append(_not_estimable(plan, sources))
    found.append(_far(plan, sources))
    found.append(_overcorrected(plan, sources))
    found.append(_thin(sources))
    found.append(_no_catch(plan, sources))
    return [doubt for doubt in found if doubt is not None]


def _shares(part: np.ndarray, sources: Sources) -> np.ndarray:
    """Return a part of each value over the whole; 0 where the value rests on no catch anyway."""
    counts = (sources.total > 0) & sources.rests_on_catch
    return np.divide(part, sources.total, out=np.zeros(len(part)), where=counts)


def _undetermined(plan: IndexPlan, sources: Sources, name: str) -> Doubt | None:
    cells = plan.cells
    part = sources.undetermined[name]
    shares = _shares(part.amount, sources)
    areas = cells.areas().ravel()
    flagged = (shares > _UNDETERMINED_SHARE) | (part.unsampled_area / areas > _UNSAMPLED_AREA)
    if not flagged.any():
        return None
    rows = pd.Index([])
    if name in cells.held:
        values = numeric_column(pd.DataFrame([cells.held]), name)
    else:
        largest_first = np.argsort(-part.by_cell, kind="stable")
        doubtful = largest_first[: np.count_nonzero(part.by_cell >= 0)]
        values = numeric_column(cells.table, name)[doubtful[:_CELLS_NAMED]]
        rows = rows if cells.grid is None else cells.table.index[doubtful]
    return Undetermined(
        covariate=name,
        labels=cells.labels[flagged],
        share=float(shares[flagged].max()),
        area_share=float((part.area / areas)[flagged].max()),
        rows=rows,
        in_cells=(values.min(), values.max()),
        in_data=sources.support.data_range(name),
    )


def _not_estimable(plan: IndexPlan, sources: Sources) -> Doubt | None:
    """Find the values that rest on a combination, such as of a year and a gear, with no records."""
    if not sources.not_estimable_area.any():
        return None
    # An arbitrary prediction can also be far too low, and then only its area shows it.
    areas = plan.cells.areas().ravel()
    of_area = np.divide(sources.not_estimable_area, areas, np.zeros(len(areas)), where=areas > 0)
    shares = np.maximum(_shares(sources.not_estimable, sources), of_area)
    flagged = shares > _UNDETERMINED_SHARE
    if not flagged.any():
        return None
    dropped = dict.fromkeys(name for design in sources.aliased_designs for name in design.aliased)
    return NotEstimable(plan.cells.labels[flagged], float(shares.max()), list(dropped))


def _implausible(plan: IndexPlan, sources: Sources, name: str) -> Doubt | None:
    """Find values in the grid that are mistakes, however little their cells add."""
    table = plan.cells.table
    values = numeric_column(table, name)
    lowest, highest = sources.support.data_range(name)
    span = highest - lowest
    # A depth that is not known is often left at 0, which a real grid would only creep up to.
    with_data = np.r_[values, lowest, highest]
    is_odd = missing_codes(with_data, MARGIN, np.r_[CODES, 0.0])[: len(values)]
    is_odd |= (values < lowest - _ABSURDLY_FAR * span) | (values > highest + _ABSURDLY_FAR * span)
    if lowest >= 0:
        is_odd |= values < -_WRONG_SIGN * span
    if highest <= 0:
        is_odd |= values > _WRONG_SIGN * span
    is_odd &= sources.support.is_outside(name, values)
    if not is_odd.any():
        return None
    odd_values = np.unique(values[is_odd]).tolist()
    return ImplausibleValues(name, "grid", odd_values, table.index[is_odd], (lowest, highest))


def _disagreement(plan: IndexPlan, tows: TowsOnGrid, name: str) -> Doubt | None:
    """Compare a covariate at the tows with the grid's there, which shows fathoms among metres."""
    if name in tows.coordinates:
        return None
    matched = tows.cell >= 0
    if matched.sum() < _FEWEST_TOWS:
        return None
    at_tows = numeric_column(plan.structure.table, name)[matched]
    in_grid = numeric_column(plan.cells.table, name)[tows.cell[matched]]
    if np.ptp(at_tows) == 0 or np.ptp(in_grid) == 0:
        return None
    # A covariate that is no property of the place, such as the hour, has no reason to agree.
    if abs(pd.Series(at_tows).corr(pd.Series(in_grid), "spearman")) < 0.7:
        return None

    # Noise, as from a steep slope within a cell, goes both ways. A wrong unit goes one way.
    lower, upper = np.quantile(at_tows, [0.25, 0.75])
    tolerance = 0.3 * (upper - lower) or np.inf
    too_high = in_grid > at_tows + tolerance
    too_low = in_grid < at_tows - tolerance
    if abs(too_high.mean() - too_low.mean()) <= _DISAGREEING_SHARE:
        return None
    differs = too_high if too_high.mean() > too_low.mean() else too_low
    return GridDisagrees(
        covariate=name,
        share=float(differs.mean()),
        in_grid=float(np.median(in_grid[differs])),
        at_tows=float(np.median(at_tows[differs])),
    )


def _rescaled(plan: IndexPlan, name: str) -> Doubt | None:
    """Without positions to match them by, compare the grid's values with the data's."""
    in_grid = numeric_column(plan.cells.table, name)
    if len(np.unique(in_grid)) < FEWEST_CELLS:
        return None
    in_data = numeric_column(plan.structure.table, name)
    ratio = unit_ratio(np.quantile(in_grid, ENDS), np.quantile(in_data, ENDS))
    return None if ratio is None else GridRescaled(name, ratio)


def _far(plan: IndexPlan, sources: Sources) -> Doubt | None:
    shares = _shares(sources.far, sources)
    flagged = shares > _FAR_SHARE
    if not (plan.is_positive and flagged.any()):
        return None
    return FarFromTows(plan.cells.labels[flagged], float(shares.max()), sources.far_distance)


def _overcorrected(plan: IndexPlan, sources: Sources) -> Doubt | None:
    flagged = _shares(sources.overcorrected, sources) > _OVERCORRECTED_SHARE
    return Overcorrected(plan.cells.labels[flagged], WILD) if flagged.any() else None


def _thin(sources: Sources) -> Doubt | None:
    """Name the thin levels, the worst first, whose skew raises a posterior's mean."""
    excess = pd.Series(sources.thin_excess, dtype=float) / sources.total.sum()
    excess = excess[excess > 0].sort_values(ascending=False)
    if excess.sum() <= _THIN_EXCESS:
        return None
    return ThinLevels(excess.index.tolist(), THIN, float(excess.sum()))


def _no_catch(plan: IndexPlan, sources: Sources) -> Doubt | None:
    if not sources.empty_names:
        return None
    # In a total, the share says whether the empty strata matter.
    is_total = plan.cells.kind != "reference" and sources.rests_on_catch.all()
    share = float(_shares(sources.from_empty, sources).max()) if is_total else None
    return NoCatch(sorted(sources.empty_names), bool(least_catch(plan.structure)), share)
