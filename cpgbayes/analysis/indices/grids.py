"""Reading a user's grid: which rows count, and which column says their year."""

import difflib
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import (
    combined_codes,
    model_columns,
    positions,
    row_positions,
)
from cpgbayes.analysis.indices.options import Weights, with_area_column
from cpgbayes.analysis.records import levels_of
from cpgbayes.analysis.space import position_columns
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_table, find_column, get_column, rows_where


class LevelColumn(NamedTuple):
    """The `name` of a grid's column that stands for `by`, and each row's value of `by`."""

    name: str
    values: pd.Series


def positive_areas(table: pd.DataFrame, areas: np.ndarray) -> np.ndarray:
    """Return which rows have an area, and refuse areas that cannot be."""
    if (areas < 0).any():
        raise InputError(f"An area is negative: {rows_where(table, areas < 0)}.")
    if not areas.any():
        raise InputError("Every area is zero.")
    return areas > 0


def with_area(grid: pd.DataFrame, weights: Weights) -> pd.DataFrame:
    """Return the rows of a grid that an index sums over."""
    grid, column = with_area_column(grid, weights)
    return grid if column is None else grid[positive_areas(grid, numeric_column(grid, column))]


def level_column(
    structure: Structure, by: str, grid: pd.DataFrame, taken: tuple[str | None, ...] = ()
) -> LevelColumn | None:
    """Find the column that gives each row of a grid its own level of `by`, under whatever name.

    It is `by` itself or the model's copy of it. Failing those, it is a column whose values stand
    for levels, and over which the grid's cells repeat. The columns `taken` have other uses.
    """
    if by in grid.columns:
        return LevelColumn(by, get_column(grid, by))
    in_model = [name for name in model_columns(structure) if name in grid.columns]
    for name in in_model:
        if name not in taken and is_copy_of(structure, name, by):
            return LevelColumn(name, get_column(grid, name))

    coordinates = position_columns(structure, grid)
    for name in grid.columns.drop_duplicates(keep=False):
        if name in taken or name in coordinates:
            continue
        if name in in_model:
            values = _levels_by_lookup(structure, by, name, grid[name])
        else:
            values = _levels_by_label(structure, by, grid[name])
        ground = coordinates or [other for other in in_model if other != name]
        if values is not None and _cells_repeat(grid, list(ground), values):
            return LevelColumn(name, values)
    return None


def is_copy_of(structure: Structure, name: str, by: str) -> bool:
    """Say whether a column holds the same labels as `by` in every fitted row, as `fyear` does."""
    table = structure.table
    if table[name].nunique() != table[by].nunique():
        return False
    levels = levels_of(structure, by)
    return bool((row_positions(levels, table[name]) == row_positions(levels, table[by])).all())


def _levels_by_lookup(
    structure: Structure, by: str, name: str, column: pd.Series
) -> pd.Series | None:
    """Translate a model's column that has a value of its own for each level of `by`."""
    pairs = structure.table[[name, by]].drop_duplicates()
    if pairs[name].duplicated().any() or pairs[by].duplicated().any():
        return None
    found = row_positions(pd.Index(pairs[name].tolist()), column)
    return pairs[by].iloc[found] if (found >= 0).all() else None


def _levels_by_label(structure: Structure, by: str, column: pd.Series) -> pd.Series | None:
    """Return a column that the model does not read, if its values look like levels of `by`."""
    levels = levels_of(structure, by)
    try:
        values = column.unique()
        # A grid may run on to years that the data lack, but not by far.
        if column.isna().any() or len(values) > 3 * len(levels):
            return None
    except (TypeError, NotImplementedError):  # a column of lists or shapes
        return None
    known = np.count_nonzero(positions(levels, values) >= 0)
    return column if known >= 2 and known > min(len(values), len(levels)) / 2 else None


def _cells_repeat(grid: pd.DataFrame, ground: list[str], values: pd.Series) -> bool:
    """Say whether most rows are of cells, told by the columns `ground`, with several `values`."""
    parts = [find_column(grid, name).to_numpy() for name in ground]
    cell = combined_codes([np.zeros(len(grid)), *parts])
    counts = pd.Series(pd.factorize(values)[0]).groupby(cell).transform("nunique")
    return bool((counts > 1).mean() > 0.5)


def at_each_level(structure: Structure, by: str, grid: pd.DataFrame) -> pd.DataFrame:
    """Repeat a grid for the data's levels of `by`, so that it suits a model that reads no more."""
    grid = as_table(grid)
    own = level_column(structure, by, grid)
    if own is not None:
        return grid.assign(**{by: own.values.array})
    levels = levels_of(structure, by)
    cell, level = np.divmod(np.arange(len(grid) * len(levels)), len(levels))
    return grid.iloc[cell].assign(**{by: levels[level]})


def similar_name(name: str, columns: list[Hashable]) -> str | None:
    """Return a column that differs from `name` only by case, a slip, or a word such as the unit."""
    words = _words(name)
    for column in map(str, columns):
        other = _words(column)
        shares_words = set(words) <= set(other) or set(other) <= set(words)
        likeness = difflib.SequenceMatcher(None, "".join(words), "".join(other)).ratio()
        if (words and other and shares_words) or likeness >= 0.75:
            return column
    return None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())
