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
    """Rows sorted into classes.

    Attributes
    ----------
    codes : numpy.ndarray of int, shape (rows,)
        Each row's position among the levels, or -1 for a row that has no class.
    levels : pandas.Index
    words : str
        What a reader should know of how the classes were made.
    """

    codes: np.ndarray
    levels: pd.Index
    words: str = ""


def tenths(values: np.ndarray, name: str) -> Classes:
    """Sort rows into tenths of the values, or coarser classes if few, labelled by their means."""
    count = np.clip(len(values) // _LEAST_IN_CLASS, 1, _TENTHS)
    edges = np.quantile(values, np.linspace(0, 1, count + 1)[1:-1])
    # Tied values can leave a class empty, so the classes are numbered again.
    _, codes = np.unique(np.searchsorted(edges, values), return_inverse=True)
    means = pd.Index(np.bincount(codes, values) / np.bincount(codes), name=name)
    words = f"The rows are in {len(means)} classes of {name}, each at its mean."
    return Classes(codes, means, words)


def column_classes(structure: Structure, column: pd.Series) -> Classes:
    """Return a column's levels or, for a measurement that the model leaves out, its tenths."""
    name = "by" if column.name is None else str(column.name)
    is_known = column.notna().to_numpy()
    if not is_known.any():
        raise InputError(f"{name!r} has no value in the rows used.")
    classes = _classes_of_values(structure, column[is_known], name)

    codes = np.full(len(is_known), -1)
    codes[is_known] = classes.codes
    words = classes.words
    if not is_known.all():
        words += f" Rows with no {name} are left out: {(~is_known).sum():,}."
    return Classes(codes, classes.levels, words.strip())


def _classes_of_values(structure: Structure, values: pd.Series, name: str) -> Classes:
    _, distinct_values = distinct(values)
    count = len(distinct_values)
    is_too_many = count > _MOST_LEVELS
    if holds_numbers(values):
        is_left_out = name not in structure.table
        if is_too_many or (is_left_out and _is_measurement(values, count)):
            return tenths(column_numbers(values), name)
    if is_too_many:
        raise InputError(f"{name!r} has {count:,} values, too many to check one by one.")
    codes, levels = level_codes(replace(structure, table=values.to_frame(name)), name)
    return Classes(codes, levels)


def _is_measurement(values: pd.Series, count: int) -> bool:
    """Tell a depth from a year or a vessel's number, which is whole and shared by many rows."""
    if count <= _FEW_VALUES:
        return False
    is_rarely_shared = count * _LEAST_IN_CLASS > len(values)
    has_fractions = bool((column_numbers(values) % 1).any())
    return is_rarely_shared or has_fractions
