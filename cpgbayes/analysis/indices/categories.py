"""Categories, such as ages: which columns hold them, and taking every cell at each of them.

In a model with categories a tow has a row for each age, and its whole catch is the sum of those.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import name_labels
from cpgbayes.analysis.indices.bins import levels_by_size
from cpgbayes.analysis.indices.cells import (
    CellCategories,
    Cells,
    combined_codes,
    decides,
    find_rows,
    is_factor,
    least_catch,
    model_columns,
    row_positions,
)
from cpgbayes.analysis.space import fields_of, position_columns
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.terms import SpatialTerm

MOST_CATEGORIES = 500
# A number that has this many values can tell one tow from another.
_FEWEST_TOWS = 20
_ENOUGH_ROWS = 2_000
# The share of the rows that must be one of a tow's several categories, and its only row of that.
_NEARLY_ALL = 0.8
# Areas that differ by less than this share were only rounded differently.
_ROUNDING = 1e-4


class Crossing(NamedTuple):
    """Cells at each of their categories.

    `levels` has a row for each category. For each new cell, `source` is its row among the old ones
    and `category` its row in `levels`.
    """

    levels: pd.DataFrame
    source: np.ndarray
    category: np.ndarray


def group_columns(field: SpatialTerm) -> tuple[str, ...]:
    """Return the columns of a field's ``group``, if it has one."""
    return () if field.categories is None else field.categories.node.columns


def field_groups(structure: Structure) -> list[str]:
    """Return the `group_columns` of all the model's fields."""
    return list(dict.fromkeys(x for field in fields_of(structure) for x in group_columns(field)))


def require_field_groups(structure: Structure, chosen: Collection[str]) -> None:
    """Refuse cells that have a field's positions, but do not say which of its groups is meant."""
    for field in fields_of(structure):
        unset = [name for name in group_columns(field) if name not in chosen]
        if unset and set(field.space.columns) <= set(chosen):
            name = unset[0]
            example = level_label(levels_by_size(structure.table[name])[0])
            raise InputError(
                f"The model has a field for each {name}, and the grid does not say which is meant. "
                f"For one, pass at={{{name!r}: {example if example.isdigit() else repr(example)}}}"
                f", or for a series of each, stratum={name!r}. If they are parts of one catch, as "
                f"ages are, an index adds them up with sum_over={name!r}, and fit.composition "
                f"gives their shares (in the command, --sum-over {name} or --composition {name})."
            )


def splits_tows(structure: Structure, name: str, by: str) -> bool:
    """Say whether the data look as if each tow had a row for each level of a column."""
    return tows_of_rows(structure, _first_years(structure.table, by), [name], by) is not None


def _first_years(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Return enough whole levels of `by` to show how a table is laid out."""
    level = pd.factorize(table[by])[0]
    return table[level <= np.searchsorted(np.bincount(level).cumsum(), _ENOUGH_ROWS)]


def tows_of_rows(
    structure: Structure, table: pd.DataFrame, columns: Sequence[str], by: str
) -> np.ndarray | None:
    """Number the tow of each of a model's rows; None unless tows have a row for each category.

    A tow is known by its level of `by` and its measurements, such as its position and effort.
    """
    category = combined_codes([table[name].array for name in columns])
    if not 1 < category.max() + 1 <= min(MOST_CATEGORIES, len(table) / _FEWEST_TOWS):
        return None
    left_sides = [design.formula.left for design in structure.designs if design.formula.left]
    response = [name for left in left_sides for name in left.columns]
    others = [name for name in table.columns if name not in (*columns, by, *response)]
    # A tow's own measurement has many values, and each is repeated in all of its rows.
    counts = [table[name].nunique() for name in others if not is_factor(structure, name)]
    if not _FEWEST_TOWS <= max(counts, default=0) <= _NEARLY_ALL * len(table):
        return None

    # The columns that follow from the category, such as a cohort, differ within a tow.
    pair = combined_codes([table[by].array, category])
    of_tow = [table[x].array for x in others if not decides(pair, pd.factorize(table[x])[0])]
    tow = combined_codes([table[by].array, *of_tow])
    tow_and_category = combined_codes([tow, category])
    has_other_rows = np.bincount(tow)[tow] > 1
    is_only_row = np.bincount(tow_and_category)[tow_and_category] == 1
    is_split = tow.max() >= _FEWEST_TOWS and np.mean(has_other_rows & is_only_row) > _NEARLY_ALL
    return tow if is_split else None


def category_columns(structure: Structure, by: str, cells: pd.DataFrame | None) -> list[str]:
    """Return the columns that seem to hold categories, among those that the `cells` lack."""
    given = [by] if cells is None else [by, *cells.columns]
    return unset_categories(structure, by, [x for x in model_columns(structure) if x not in given])


def unset_categories(structure: Structure, by: str, unset: Sequence[str]) -> list[str]:
    """Return those of some columns that group the fields, or else one that `splits_tows`."""
    groups = [name for name in field_groups(structure) if name in unset]
    if groups or not unset:
        return groups
    table = _first_years(structure.table, by)
    candidates = [name for name in unset if name != structure.family.kind_column]
    # The column with most levels comes first: the others may only mark some of its levels.
    for name in sorted(candidates, key=lambda name: -table[name].nunique()):
        if tows_of_rows(structure, table, [name], by) is not None:
            return [name]
    return []


def rows_of_stated_category(
    structure: Structure, by: str, at: Mapping[str, object] | None, grid: pd.DataFrame | None
) -> np.ndarray:
    """Mark the rows with which to compare an index: all, unless it is of one category.

    A category is stated in `at`, or by a column of the grid with one value. A factor is a category
    if it groups the fields, if each of its levels has its own trend, or if it `splits_tows`.
    """
    columns = {} if grid is None else {x: grid[x] for x in model_columns(structure) if x in grid}
    stated = {name: column.iloc[0] for name, column in columns.items() if column.nunique() == 1}
    stated.update(at or {})
    terms = [term.variables for design in structure.designs for term in design.terms.values()]
    is_kept = np.ones(len(structure.table), dtype=bool)
    for name, value in stated.items():
        if name in (by, structure.family.kind_column) or name not in structure.table:
            continue
        has_trend = is_factor(structure, name) and any({by, name} <= set(x) for x in terms)
        if name in field_groups(structure) or has_trend or splits_tows(structure, name, by):
            is_kept &= row_positions(pd.Index([value]), structure.table[name]) == 0
    return is_kept


def cross(structure: Structure, by: str, columns: Sequence[str], cells: pd.DataFrame) -> Crossing:
    """Take each cell at every category in the data. A cell that names its own keeps that."""
    levels = _levels_in_data(structure, columns)
    named = [name for name in columns if name in cells.columns]
    if len(named) < len(columns):
        _refuse_stand_ins(structure, by, columns, cells)
    matches = np.ones((len(levels), len(cells)), dtype=bool)
    if named:
        choices = levels[named].drop_duplicates()
        of_cell = find_rows(choices, cells)
        if (of_cell < 0).any():
            unknown = as_labels(cells[named][of_cell < 0].drop_duplicates())
            raise InputError(
                f"The grid has {name_labels(unknown)}, which the data lack. Drop those rows, or "
                f"give each cell once and without {listing(named)}."
            )
        matches = find_rows(choices, levels)[:, None] == of_cell
    category, source = np.nonzero(matches)
    return Crossing(levels, source, category)


def as_labels(levels: pd.DataFrame) -> pd.Index:
    """Return the rows of a table as labels: a MultiIndex, if it has several columns."""
    columns = [pd.Index(column.tolist(), name=name) for name, column in levels.items()]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def tally(structure: Structure, crossing: Crossing, levels: pd.Index) -> CellCategories:
    """Count the records and the catches of each category, at each of the index's `levels`."""
    category = find_rows(crossing.levels, structure.table)
    level = row_positions(levels, structure.table[levels.name])
    is_asked = level >= 0
    pairs = (category[is_asked], level[is_asked])
    records = np.zeros((len(crossing.levels), len(levels)))
    np.add.at(records, pairs, structure.weights[is_asked])
    has_catch = np.zeros(records.shape, dtype=bool)
    np.logical_or.at(has_catch, pairs, structure.y[is_asked] != least_catch(structure))
    return CellCategories(as_labels(crossing.levels), crossing.category, records, has_catch)


def require_same_ground(structure: Structure, cells: Cells) -> None:
    """Refuse a grid that names its own categories, unless it gives each of them the same cells."""
    categories = cells.categories
    assert categories is not None
    table = cells.table if cells.grid is None else cells.grid
    keys = [table[name].array for name in position_columns(structure, table)]
    keys += [] if cells.own_level is None else [cells.own_level]
    place = combined_codes([np.zeros(len(table)), *keys])
    areas = np.zeros((len(categories.labels), place.max() + 1))
    np.add.at(areas, (categories.of_cell, place), cells.weights)
    is_short = (areas < (1 - _ROUNDING) * areas.max(axis=0)).any(axis=1)
    if is_short.any():
        names = " and ".join(categories.columns)
        raise InputError(
            f"The grid has its own {names}, and some or all of its ground is missing for "
            f"{name_labels(categories.labels[is_short])}, whose totals would be too low. Give each "
            f"cell once and without that column: it is then taken at every {names}. For regions "
            "of a grid, use `stratum`."
        )


def _levels_in_data(structure: Structure, columns: Sequence[str]) -> pd.DataFrame:
    """Return a row for each category that the data have, in order."""
    levels = structure.table[list(columns)].drop_duplicates()
    names = " and ".join(columns)
    if len(levels) > MOST_CATEGORIES:
        raise InputError(
            f"{names} has {len(levels):,} values, too many to be categories. Put it in bins, as "
            "with pd.cut, and give each tow a row for every bin."
        )
    ranks = [row_positions(levels_by_size(column), column) for _, column in levels.items()]
    # Values that have one label, such as 1 and "1", are one category.
    first_rows = np.unique(np.column_stack(ranks), axis=0, return_index=True)[1]
    return levels.iloc[first_rows].reset_index(drop=True)


def _refuse_stand_ins(
    structure: Structure, by: str, columns: Sequence[str], cells: pd.DataFrame
) -> None:
    """Refuse a column of the cells that in the data changes with the category, as a cohort does."""
    table = structure.table
    named = [name for name in columns if name in cells.columns]
    known = combined_codes([table[name].array for name in (by, *named)])
    with_category = combined_codes([known, *(table[name].array for name in columns)])
    for name in model_columns(structure):
        if name not in cells.columns or name in columns:
            continue
        codes = pd.factorize(table[name])[0]
        if decides(with_category, codes) and not decides(known, codes):
            names = " and ".join(columns)
            raise InputError(
                f"In the data {name} goes with {names}, but the grid sets {name} alone, so every "
                f"{names} would get the same one. Give each cell once, and without {name}."
            )
