"""Slips in the fitted table. The model fits them faithfully, so the index looks sound."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import combined_codes, effort_columns, is_factor, row_positions
from cpgbayes.analysis.indices.doubts import (
    Doubt,
    EffortJumps,
    ImplausibleValues,
    RepeatedRecords,
    SplitLongitudes,
)
from cpgbayes.analysis.indices.guards.codes import missing_codes
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.records import effort, levels_of
from cpgbayes.analysis.space import joined_longitudes
from cpgbayes.description import Structure
from cpgbayes.formulas import numeric_column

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
    doubts: list[Doubt] = []
    for name in _measured_columns(structure):
        values = numeric_column(table, name)
        is_code = missing_codes(values, _CODE_GAP)
        if is_code.any():
            codes = np.unique(values[is_code]).tolist()
            others = (values[~is_code].min(), values[~is_code].max())
            doubts.append(ImplausibleValues(name, "data", codes, table.index[is_code], others))
        if joined_longitudes(name, values) is not None:
            doubts.append(SplitLongitudes(name))

    levels = levels_of(structure, plan.cells.by)
    level = row_positions(levels, table[plan.cells.by])
    found = [_repeated(structure, levels, level), _effort_jumps(structure, levels, level)]
    return doubts + [doubt for doubt in found if doubt is not None]


def _measured_columns(structure: Structure) -> list[str]:
    """Return the columns that hold amounts: the response, the effort and numeric covariates."""
    names = effort_columns(structure)
    for design in structure.designs:
        names += design.formula.columns
    # Vessel 999 is only a name.
    labels = {name for term in structure.terms if term.is_exchangeable for name in term.variables}
    names = [name for name in dict.fromkeys(names) if name not in labels]
    return [name for name in names if not is_factor(structure, name)]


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
    return EffortJumps(levels[odd.index], float(np.exp(odd[odd.abs().idxmax()])))
