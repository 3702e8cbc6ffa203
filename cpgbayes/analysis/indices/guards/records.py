"""Slips in the fitted table. The model fits them faithfully, so the index looks sound."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import combined_codes, covariates, is_factor, row_positions
from cpgbayes.analysis.indices.doubts import (
    Doubt,
    ImplausibleValues,
    RepeatedRecords,
    SplitLongitudes,
    UnitJumps,
)
from cpgbayes.analysis.indices.guards.codes import missing_codes
from cpgbayes.analysis.indices.guards.units import ENDS, unit_ratio
from cpgbayes.analysis.indices.levels import are_calendar_years
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.records import effort, levels_of
from cpgbayes.analysis.space import joined_longitudes
from cpgbayes.description import Structure
from cpgbayes.formulas.columns import as_floats

# A code must lie this many ranges beyond the other values: real catches have long tails.
_CODE_GAP = 0.5
# Fewer distinct records than this may all repeat by chance.
_FEWEST_RECORDS = 20
# Hectares for square kilometres, or seconds for minutes, exceed this. A change of gear does not.
_EFFORT_RATIO = 20.0


def judge_records(plan: IndexPlan) -> list[Doubt]:
    """Return the doubts about the rows that the model was fitted to."""
    structure = plan.structure
    table = structure.table
    levels = levels_of(structure, plan.cells.by)
    level = row_positions(levels, table[plan.cells.by])
    found = [_repeated(structure, levels, level), _effort_jumps(structure, levels, level)]
    if are_calendar_years(as_floats(levels)[1:-1]):
        found.append(_codes(table, plan.cells.by, as_floats(levels)[level]))
    for name in _measured_columns(structure):
        values = as_floats(table[name])
        # A user's own function may read a column that is no plain number, such as a duration.
        if name in plan.cells.moving or not np.isfinite(values).all():
            continue
        found.append(_codes(table, name, values))
        if joined_longitudes(name, values) is not None:
            found.append(SplitLongitudes(name))
        if name in covariates(structure):
            found.append(_covariate_jumps(name, values, levels, level))
    return [doubt for doubt in found if doubt is not None]


def _measured_columns(structure: Structure) -> list[str]:
    """Return the columns that hold amounts: the response, the effort and numeric covariates."""
    names = dict.fromkeys(name for design in structure.designs for name in design.formula.columns)
    # Vessel 999 is only a name.
    labels = {name for term in structure.terms if term.is_exchangeable for name in term.variables}
    return [name for name in names if name not in labels and not is_factor(structure, name)]


def _codes(table: pd.DataFrame, name: str, values: np.ndarray) -> Doubt | None:
    is_code = missing_codes(values, _CODE_GAP)
    if not is_code.any():
        return None
    codes = np.unique(values[is_code]).tolist()
    others = (values[~is_code].min(), values[~is_code].max())
    return ImplausibleValues(name, "data", codes, table.index[is_code], others)


def _covariate_jumps(
    name: str, values: np.ndarray, levels: pd.Index, level: np.ndarray
) -> Doubt | None:
    """Find the few levels in which a covariate is stretched or flipped."""
    well_sampled = np.bincount(level) >= _FEWEST_RECORDS
    if well_sampled.sum() < 3:
        return None
    by_level = pd.Series(values).groupby(level)
    ends = by_level.quantile(ENDS).to_numpy().reshape(-1, 2)[well_sampled]  # (levels, 2)
    usual = np.median(ends, axis=0)
    ratios = [unit_ratio(of_level, usual) for of_level in ends]
    is_odd = np.array([ratio is not None for ratio in ratios])
    # A covariate that swings in many years, as a temperature may, is just variable.
    if not 0 < is_odd.mean() <= 1 / 3:
        return None
    return UnitJumps(name, levels[well_sampled][is_odd], next(filter(None, ratios)))


def _repeated(structure: Structure, levels: pd.Index, level: np.ndarray) -> Doubt | None:
    """Find the levels in which every record is repeated, as when a file was appended twice."""
    # The catches alone nearly always settle it, which spares comparing whole rows.
    if len(_levels_of_copies(level, [structure.y], fewest=1)) == 0:
        return None
    columns = [column.array for _, column in structure.table.items()]
    copied = _levels_of_copies(level, columns, _FEWEST_RECORDS)
    return RepeatedRecords(levels[copied]) if len(copied) else None


def _levels_of_copies(level: np.ndarray, columns: list[np.ndarray], fewest: int) -> np.ndarray:
    """Return the levels whose distinct rows, `fewest` or more, all come in twos, or threes..."""
    record = combined_codes([level, *columns])
    counts = np.bincount(record)
    level_of_record = np.empty(len(counts), dtype=int)
    level_of_record[record] = level
    copies = np.zeros(level.max() + 1, dtype=int)
    np.gcd.at(copies, level_of_record, counts)
    return np.flatnonzero((copies > 1) & (np.bincount(level_of_record) >= fewest))


def _effort_jumps(structure: Structure, levels: pd.Index, level: np.ndarray) -> Doubt | None:
    """Find the levels whose effort seems to be in another unit."""
    logs = np.log(effort(structure))
    if not logs.any():
        return None
    typical = pd.Series(logs).groupby(level).median()
    shifts = typical - typical.quantile(0.5, interpolation="lower")
    odd = shifts[shifts.abs() > np.log(_EFFORT_RATIO)]
    if odd.empty:
        return None
    return UnitJumps(None, levels[odd.index], float(np.exp(odd[odd.abs().idxmax()])))
