"""The levels, usually years, at which an index is given."""

from collections.abc import Hashable, Iterable
from itertools import islice

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import (
    Follower,
    has_fixed_levels,
    is_factor,
    model_columns,
    positions,
    series_times,
)
from cpgbayes.analysis.records import levels_of
from cpgbayes.analysis.space import time_column
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_floats

MOST_LEVELS = 2_000
# A list may repeat its levels, as a table's column does.
_MOST_LISTED = 2_000_000


def are_calendar_years(values: np.ndarray) -> bool:
    """Say whether there are some values, and all could be the years of a survey."""
    return len(values) > 0 and bool(((values % 1 == 0) & (values > 1800) & (values < 2200)).all())


def time_order(levels: pd.Index) -> np.ndarray:
    """Return the positions that put years or dates in order; other levels keep their own.

    A categorical column's levels come in its own order, often with the reference year first.
    """
    if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex):
        return levels.argsort()
    numbers = as_floats(levels)
    return numbers.argsort() if are_calendar_years(numbers) else np.arange(len(levels))


def likely_year(structure: Structure, grid: pd.DataFrame | None) -> str:
    """Return the column by which to index over a grid when the user has named none.

    That is the fields' time; else a column of calendar years, the time of a series, or the first
    column that the grid lacks.
    """
    columns = model_columns(structure)
    years = [
        x for x in columns if are_calendar_years(as_floats(structure.table[x].drop_duplicates()))
    ]
    lacking = [name for name in columns if grid is None or name not in grid]
    candidates = [*years, *series_times(structure), *lacking, *columns, ""]
    return time_column(structure) or candidates[0]


def evident_year(structure: Structure) -> str | None:
    """Return the column that is plainly the model's time, or None if it has no such column."""
    by = likely_year(structure, None)
    if by and (by == time_column(structure) or by in series_times(structure)):
        return by
    if by and are_calendar_years(as_floats(structure.table[by].drop_duplicates())):
        return by
    return next((name for name in model_columns(structure) if "year" in name.casefold()), None)


def default_levels(structure: Structure, by: str, followers: tuple[Follower, ...]) -> pd.Index:
    """Return the levels in the data, with any times between them that a time series bridges."""
    levels = levels_of(structure, by)
    times = series_times(structure)
    # A time such as t = year - 2014 bridges the same years as the year itself would.
    clocks = [x for x in followers if x.name in times and x.sources == (by,) and x.degree == 1]
    numbers = as_floats(levels)
    is_whole = (numbers % 1 == 0).all()
    if not (by in times or clocks) or not is_whole or _factor_of(structure, by, followers):
        return levels
    span = int(np.ptp(numbers)) + 1
    if span > MOST_LEVELS:
        return levels
    first = levels.min() if levels.dtype.kind in "iuf" else int(numbers.min())
    bridged = pd.Index(first + np.arange(span), name=by)
    for clock in clocks:
        bridged = bridged[clock.values(bridged.to_frame(index=False)) % 1 == 0]
    return bridged if len(bridged) > len(levels) else levels


def chosen_levels(
    structure: Structure,
    by: str,
    values: Iterable[Hashable],
    followers: tuple[Follower, ...],
    source: str,
) -> pd.Index:
    """Put some values of `by` in order. Only a number or a time can have values that the data lack.

    `source` says in an error where the values came from.
    """
    is_listed = np.iterable(values) and not isinstance(values, str)
    # A slip in a range can ask for more values than memory holds.
    wanted = list(islice(values, _MOST_LISTED + 1)) if is_listed else []
    if len(wanted) > _MOST_LISTED:
        raise InputError(
            f"{source} has over {_MOST_LISTED:,} values of {by}, too many for an index. Check the "
            "ends of its range."
        )
    if not wanted:
        raise InputError(f"`levels` must list values of {by}, such as range(2003, 2026).")
    levels = levels_of(structure, by)
    found = positions(levels, wanted)
    if (found >= 0).all():
        return levels[np.unique(found)]

    factor = _factor_of(structure, by, followers)
    if factor is not None:
        absent = listing(value for value, place in zip(wanted, found, strict=True) if place < 0)
        raise InputError(
            f"{source} has {by} {absent}, which the data lack. The factor {factor} says nothing of "
            f"such a level; in its place, a time series such as ar1({by}) or rw({by}) would."
        )
    numbers = np.unique(numeric_column(pd.DataFrame({by: wanted}), by))
    return pd.Index(numbers if (numbers % 1).any() else numbers.astype(np.int64), name=by)


def _factor_of(structure: Structure, by: str, followers: tuple[Follower, ...]) -> str | None:
    """Return the factor that ties the index to the data's levels: `by`, a copy of it, or None."""
    if has_fixed_levels(structure, by):
        return by
    count = structure.table[by].nunique()
    following = [x for x in followers if x.sources == (by,)]
    for follower in following:
        is_copy = structure.table[follower.name].nunique() == count
        if is_copy and has_fixed_levels(structure, follower.name):
            return follower.name
    # Years that are stored as categories or text are still times if a series runs over them.
    times = series_times(structure)
    is_time = by in times or any(x.name in times and x.degree == 1 for x in following)
    return by if is_factor(structure, by) and not is_time else None
