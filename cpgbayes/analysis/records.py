"""The records that a table stands for, and what they say before any model is fitted."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.kinds import table_by_kind
from cpgbayes.description import Structure
from cpgbayes.description.kinds import positions_of
from cpgbayes.errors import InputError, check_choice

_MOST_RECORDS = 5_000_000


def record_rows(structure: Structure) -> np.ndarray:
    """Return the row of each record, so that each one can be simulated by itself."""
    rows = np.arange(len(structure.y))
    frequency = structure.frequency
    if frequency is None:
        return rows
    if (frequency % 1).any() or frequency.sum() > _MOST_RECORDS:
        raise InputError(
            "This simulates each record, so the frequencies must be whole numbers that add up to "
            f"at most {_MOST_RECORDS:,}."
        )
    return np.repeat(rows, frequency.astype(int))


def levels_of(structure: Structure, name: str) -> pd.Index:
    """Return the distinct values of one of a model's columns, in their natural order."""
    return ordered_levels(structure.table[name])


def ordered_levels(column: pd.Series) -> pd.Index:
    """Return a column's distinct values in their natural order."""
    values = column.drop_duplicates()
    name = column.name
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Index(values.sort_values().tolist(), name=name)
    # Text that is all numbers is put in their order, so that "10" follows "9".
    numbers = pd.to_numeric(values, errors="coerce") if values.dtype.kind == "O" else values
    keys = numbers if numbers.notna().all() else values.astype(str)
    return pd.Index(values.iloc[np.argsort(keys.to_numpy(), kind="stable")], name=name)


def level_codes(structure: Structure, by: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's place among the levels of a column, and those levels."""
    check_choice("column of the model", by, list(structure.table.columns))
    levels = levels_of(structure, by)
    return levels.get_indexer(pd.Index(structure.table[by].tolist())), levels


def records_with_catch(structure: Structure, by: str) -> pd.Series:
    """Return how many records at each level of `by` are not zero."""
    codes, levels = level_codes(structure, by)
    return pd.Series(np.bincount(codes, structure.weights * (structure.y != 0)), levels)


def effort(structure: Structure, table: pd.DataFrame | None = None) -> np.ndarray:
    """Return what the offset multiplies each row's mean by; 1 where there is none.

    The rows are the model's own, unless a `table` is given.
    """
    family = structure.family
    # With the Gaussian's identity link an offset is added to the mean, and is no effort.
    offset_adds = family.slots[0].scale.lower < 0 and structure.link is None
    for slot, predictor in enumerate(structure.predictors):
        design = predictor.design
        if design and design.formula.offsets and slot != family.dispersion_slot and not offset_adds:
            return np.exp(design.training.offset if table is None else design.offset(table))
    return np.ones(len(structure.y) if table is None else len(table))


def effort_or_trials(structure: Structure) -> np.ndarray:
    """Return what a raw rate divides each row's response by: its trials, or else its effort."""
    trials = structure.trials
    return np.where(np.isnan(trials), effort(structure), trials)


def nominal(structure: Structure, by: str, is_counted: np.ndarray | None = None) -> pd.DataFrame:
    """Return the records, zeros, catch, effort and raw catch rate at each level of `by`.

    `is_counted` marks the rows to use; by default all. A level with none of them has no rate.
    """
    spent = effort_or_trials(structure)
    counted = np.ones(len(spent), dtype=bool) if is_counted is None else is_counted

    def of_kind(part: Structure) -> pd.DataFrame:
        rows = positions_of(part)
        with np.errstate(invalid="ignore"):
            return _nominal(part, by, spent[rows], part.weights * counted[rows])

    return table_by_kind(structure, of_kind)


def _nominal(
    structure: Structure, by: str, by_row: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    codes, levels = level_codes(structure, by)
    records = np.bincount(codes, weights)
    zeros = np.bincount(codes, weights * (structure.y == 0))
    catch = np.bincount(codes, weights * structure.y)
    spent = np.bincount(codes, weights * by_row)
    columns = {
        "records": records,
        "zero_share": zeros / records,
        "catch": catch,
        "effort": spent,
        "rate": catch / spent,
    }
    words = f"The nominal rate is the total of {structure.response} over the total effort."
    if not np.isnan(structure.trials).any():
        words = "The nominal rate is the share of successes, and the effort the number of trials."
    return described(pd.DataFrame(columns, levels), words)
