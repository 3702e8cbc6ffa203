"""The classes of rows within which a predictive check compares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.records import level_codes
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.formulas.columns import column_numbers, distinct, holds_numbers

FITTED = "fitted"
_TENTHS = 10
_LEAST_IN_CLASS = 5
_MOST_LEVELS = 2_000
_FEW_VALUES = 30


class Classes(NamedTuple):
    """Each row's class, or -1 for a row that has none; their labels; and a word on them."""

    codes: np.ndarray
    levels: pd.Index
    words: str = ""


def tenths(values: np.ndarray, name: str) -> Classes:
    """Sort rows into tenths of the values, or coarser classes if few, labelled by their means."""
    count = np.clip(len(values) // _LEAST_IN_CLASS, 1, _TENTHS)
    edges = np.quantile(values, np.linspace(0, 1, count + 1)[1:-1])
    codes = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    means = pd.Index(np.bincount(codes, values) / np.bincount(codes), name=name)
    return Classes(
        codes, means, f"The rows are in {len(means)} classes of {name}, each at its mean."
    )


def column_classes(structure: Structure, column: pd.Series) -> Classes:
    """Return a column's levels or, for a measurement that the model leaves out, its tenths."""
    name, known = "by" if column.name is None else str(column.name), column.notna().to_numpy()
    if not known.any():
        raise InputError(f"{name!r} has no value in the rows used.")
    values = column[known]
    count = len(distinct(values)[1])
    if holds_numbers(values) and (
        count > _MOST_LEVELS or (name not in structure.table and _is_measurement(values, count))
    ):
        found = tenths(column_numbers(values), name)
    elif count > _MOST_LEVELS:
        raise InputError(f"{name!r} has {count:,} values, too many to check one by one.")
    else:
        found = Classes(*level_codes(replace(structure, table=values.to_frame(name)), name))
    codes = np.full(len(known), -1)
    codes[known] = found.codes
    left_out = f" Rows with no {name} are left out: {(~known).sum():,}." * (not known.all())
    return Classes(codes, found.levels, (found.words + left_out).strip())


def _is_measurement(values: pd.Series, count: int) -> bool:
    """Tell a depth from a year or a vessel's number, which is whole and shared by many rows."""
    return count > _FEW_VALUES and (
        count * _LEAST_IN_CLASS > len(values) or bool((column_numbers(values) % 1).any())
    )
