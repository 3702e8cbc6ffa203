"""From the options of an index to its cells."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import (
    Cells,
    covariates,
    groupings,
    is_factor,
    positions,
    reference_value,
)
from cpgbayes.analysis.indices.followers import find_followers
from cpgbayes.analysis.records import levels_of
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice, listing, name_rows, suggestion, warn
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_table, check_table, get_column

_MOST_LEVELS = 2_000


def choose_cells(
    structure: Structure,
    by: str,
    at: Mapping[str, Any] | None = None,
    stratum: str | None = None,
    areas: Any = None,
    grid: pd.DataFrame | None = None,
    weights: str | None = None,
    wanted: Any = None,
) -> Cells:
    """Check the options of `Fit.index`, and lay out its cells."""
    known = list(dict.fromkeys(covariates(structure) + groupings(structure)))
    if not (isinstance(by, str) and by in known):
        raise InputError(
            f"An index is by a column of the formula ({listing(known, most=12) or 'it has none'}), "
            f"and {by!r} is not one. {suggestion(by, known)}"
        )
    grid = as_table(grid)
    levels = _with_gaps(structure, by) if wanted is None else _chosen_levels(structure, by, wanted)
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"{by!r} has {len(levels):,} values, too many for an index. Use predict()."
        )
    if at is not None and not isinstance(at, Mapping):
        raise InputError("`at` must be a dict of values by column, such as {'depth': 200}.")
    if grid is not None and areas is not None:
        raise InputError("Give `areas` or `grid`, not both; a grid's areas go in `weights`.")
    if weights is not None and grid is None:
        raise InputError("`weights` names a column of `grid`, which was not given.")
    others = [name for name in known if name != by]
    for name, value in (at or {}).items():
        check_choice(f"column of the model besides {by!r}:", name, others)
        if not pd.api.types.is_scalar(value):
            raise InputError(
                f"`at` takes one value for {name}, not {type(value).__name__!r}. For a series at "
                f"each of several, pass grid=pd.DataFrame({{{name!r}: values}}), stratum={name!r}."
            )
    if grid is not None:
        check_table(grid)
    if stratum is not None:
        regions = [] if grid is None else [name for name in grid.columns if name != by]
        owner = "model" if grid is None else "model or the grid"
        check_choice(f"column of the {owner} besides {by!r}:", stratum, others + regions)

    if areas is not None:
        table, area = _area_cells(structure, others, stratum, areas)
        scope, stratum = (
            f"summed over {len(table)} levels of {table.columns[0]} times their areas",
            None,
        )
    elif grid is not None:
        table, area = _grid_cells(grid, known, weights, stratum)
        scope = f"summed over {len(table):,} grid cells" + (f" times {weights}" if weights else "")
    else:
        table = (
            pd.DataFrame(index=[0])
            if stratum is None
            else levels_of(structure, stratum).to_frame(index=False)
        )
        area, scope = np.ones(len(table)), ""
    if both := [name for name in at or {} if name in table.columns]:
        raise InputError(f"{listing(both)} cannot be in `at` and vary over the cells too.")

    own_level = None
    if by in table.columns:
        if wanted is not None:
            raise InputError(f"The grid has its own {by}, so leave out `levels`, or that column.")
        codes, values = pd.factorize(get_column(table, by))
        levels = _chosen_levels(structure, by, values, "The grid")
        own_level = positions(levels, values)[codes]
    labels, series = levels, np.zeros(len(table), dtype=int)
    if stratum is not None:
        series, strata = pd.factorize(get_column(table, stratum))
        labels = pd.MultiIndex.from_product([strata, levels], names=[stratum, by])
        scope = f"{scope}, " * bool(scope) + f"in each {stratum}"
        if own_level is not None and len(set(zip(series, own_level, strict=True))) < len(labels):
            raise InputError(f"The grid lacks cells for some pairs of {stratum} and {by}.")
    asked = [name for name in known if name in (by, *table.columns, *(at or {}))]
    followers = find_followers(structure, by, asked)
    given = {*asked, *(follower.name for follower in followers)}
    if grid is not None:
        wanting = [name for name in known if name not in given] + [by] * (own_level is None)
        spare = [x for x in grid.columns if x not in (*structure.table.columns, weights, stratum)]
        _warn_of_near_misses(wanting, spare, by, covariates(structure))
    unset = [name for name in covariates(structure) if name not in given]
    held = {**{name: reference_value(structure, name) for name in unset}, **(at or {})}
    return Cells(
        labels, levels, table, area, series, own_level, held, scope, followers, frozenset(asked)
    )


def at_each_level(structure: Structure, by: str, grid: pd.DataFrame) -> pd.DataFrame:
    """Repeat a grid for the data's levels of `by`, so that it suits a model that reads no more."""
    if by in (grid := as_table(grid)).columns:
        return grid
    repeated = grid.merge(levels_of(structure, by).to_frame(index=False), how="cross")
    repeated.attrs = grid.attrs
    return repeated


def _warn_of_near_misses(wanting: list[str], spare: list[Any], by: str, held: list[str]) -> None:
    """Warn of the model's columns that a grid seems to have under another name."""
    for name in wanting:
        if close := [column for column in spare if _alike(name, str(column))]:
            fate = "it is held at one value" if name in held else "its random effects are left out"
            fate = f"every row is summed in every {by}" if name == by else fate
            warn(
                f"The grid has no column {name!r}, so {fate}. It has {close[0]!r}: if that is the "
                "same thing in the same unit, rename it."
            )


def _alike(one: str, other: str) -> bool:
    """Say whether two names differ only by case, a slip, or a word such as the unit."""
    first, second = (re.findall(r"[^\W_]+", name.casefold()) for name in (one, other))
    if first and second and (set(first) <= set(second) or set(second) <= set(first)):
        return True
    return difflib.SequenceMatcher(None, "".join(first), "".join(second)).ratio() >= 0.75


def _with_gaps(structure: Structure, by: str) -> pd.Index:
    """Return a column's levels, with any times between them that a time series bridges."""
    levels = levels_of(structure, by)
    times = (term.process.time for term in structure.terms if term.process is not None)
    if is_factor(structure, by) or not any(x.kind == "column" and x.value == by for x in times):
        return levels
    span = int(levels[-1] - levels[0]) + 1
    return levels if span > _MOST_LEVELS else pd.Index(levels[0] + np.arange(span), name=by)


def _chosen_levels(
    structure: Structure, by: str, values: Any, source: str = "`levels`"
) -> pd.Index:
    """Put some values of a column in order. Only a number can have values that the data lack."""
    if isinstance(values, str) or not np.iterable(values) or not len(values := list(values)):
        raise InputError(f"`levels` must list values of {by}, such as range(2003, 2026).")
    levels = levels_of(structure, by)
    found = positions(levels, values)
    if (found >= 0).all():
        return levels[np.unique(found)]
    if is_factor(structure, by):
        absent = listing(value for value, place in zip(values, found, strict=True) if place < 0)
        raise InputError(
            f"{source} has {by} {absent}, which the data lack. A factor says nothing of such a "
            f"level; a time series such as ar1({by}) or rw({by}) does."
        )
    numbers = np.unique(numeric_column(pd.DataFrame({by: values}), by))
    return pd.Index(numbers if (numbers % 1).any() else numbers.astype(np.int64), name=by)


def _area_cells(
    structure: Structure, columns: list[str], stratum: str | None, areas: Any
) -> tuple[pd.DataFrame, np.ndarray]:
    if not isinstance(areas, Mapping | pd.Series) or not len(areas):
        raise InputError("`areas` must be a dict or Series of areas by stratum.")
    areas = pd.Series(areas)
    if stratum is None:
        fitting = [
            n for n in columns if (positions(levels_of(structure, n), areas.index) >= 0).all()
        ]
        if areas.index.name not in columns and len(fitting) != 1:
            raise InputError("Say which column `areas` belongs to, as in stratum='region'.")
        stratum = areas.index.name if areas.index.name in columns else fitting[0]
    strata = levels_of(structure, stratum)
    found = positions(strata, areas.index)
    if (found < 0).any() and stratum in covariates(structure):
        name = areas.index[found < 0][0]
        raise InputError(
            f"`areas` has {stratum} {name!r}, which the data lack. {suggestion(name, strata)}"
        )
    if len(absent := strata.delete(found[found >= 0])):
        raise InputError(
            f"`areas` lacks {stratum} {listing(absent)}. To leave one out, give it an area of 0."
        )
    if areas.index.has_duplicates:
        raise InputError(f"`areas` lists a {stratum} twice.")
    table = pd.DataFrame({stratum: areas.index}, areas.index.rename(None))
    return _with_areas(table, numeric_column(areas.to_frame("areas"), "areas"))


def _grid_cells(
    grid: pd.DataFrame, columns: list[str], weights: str | None, stratum: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    if not (shared := [name for name in columns if name in grid.columns]):
        raise InputError(
            f"The grid has none of the model's columns: {listing(columns)}. Its own are "
            f"{listing(grid.columns)}."
        )
    shared += [stratum] if stratum is not None and stratum not in shared else []
    table = grid[shared]
    return _with_areas(
        table, np.ones(len(grid)) if weights is None else numeric_column(grid, weights)
    )


def with_area(grid: pd.DataFrame, weights: str | None) -> pd.DataFrame:
    """Return the rows of a grid that an index sums over."""
    return grid if weights is None else grid[numeric_column(grid, weights) > 0]


def _with_areas(table: pd.DataFrame, areas: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    if (areas < 0).any():
        raise InputError(f"An area is negative: {name_rows(table.index[areas < 0])}.")
    if not areas.any():
        raise InputError("Every area is zero.")
    return table[areas > 0], areas[areas > 0]
