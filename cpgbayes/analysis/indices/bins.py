"""The ages or lengths that a category's label stands for, such as 3, "15+" or [10, 20)."""

import math
import re
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.records import ordered_levels

_NUMBER = r"(\d+(?:\.\d+)?)"
# A word before the numbers, as in "age 3", and a unit after them, as in "10-20 cm".
_WORD = r"[^\W\d]*[\s.-]*"
_UNIT = r"\s*(?:[cm]m|y(?:ea)?rs?)?"
_SINGLE = re.compile(rf"{_WORD}{_NUMBER}{_UNIT}")
_PLUS = re.compile(rf"{_WORD}(?:{_NUMBER}{_UNIT}[\s_]*(?:\+|plus)|(?:>=|≥)\s*{_NUMBER}){_UNIT}")
_UNDER = re.compile(rf"{_WORD}<\s*{_NUMBER}{_UNIT}")
_RANGE = re.compile(rf"{_WORD}{_NUMBER}\s*(?:-|–|_|to)\s*{_NUMBER}{_UNIT}")
# As pandas and R write the results of `cut`.
_INTERVAL = re.compile(r"[\[(]\s*(-?[\d.]+|-inf)\s*,\s*([\d.]+|inf)\s*([\])])")


class Bin(NamedTuple):
    """The ends of a bin. `upper` is None for a plain number, and infinite for a plus group."""

    lower: float
    upper: float | None = None
    is_closed_above: bool = False


def read_bin(label: object) -> Bin | None:
    """Return the bin that a label names, or None if it names none."""
    if isinstance(label, Real) and not isinstance(label, bool):
        return Bin(float(label))
    if not isinstance(label, str | pd.Interval):
        return None
    text = str(label).strip().casefold()
    if found := _INTERVAL.fullmatch(text):
        lower, upper = pd.to_numeric([found[1], found[2]], errors="coerce")
        is_closed_above = found[3] == "]" and math.isfinite(upper)
        return Bin(max(float(lower), 0.0), float(upper), is_closed_above) if lower < upper else None
    if found := _SINGLE.fullmatch(text):
        return Bin(float(found[1]))
    if found := _PLUS.fullmatch(text):
        return Bin(float(found[1] or found[2]), math.inf)
    if found := _UNDER.fullmatch(text):
        return Bin(0.0, float(found[1]))
    if found := _RANGE.fullmatch(text):
        return Bin(float(found[1]), float(found[2]))
    return None


def levels_by_size(column: pd.Series) -> pd.Index:
    """Return a column's distinct values, with "9" before "10" and "15+" last.

    An ordered categorical column keeps its own order, as do labels that name no sizes.
    """
    levels = ordered_levels(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return levels
    edges = [found.lower for label in levels.tolist() if (found := read_bin(label))]
    return levels[np.argsort(edges, kind="stable")] if len(edges) == len(levels) else levels
