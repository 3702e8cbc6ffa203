"""The cells that an index sums over, and the values at which everything else is held."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice, listing, name_rows, suggestion
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.algebra import term_columns
from cpgbayes.formulas.columns import check_table, get_column, holds_numbers
from cpgbayes.formulas.factors import Levels, level_label

_BLOCK_ROWS = 50_000
_MOST_LEVELS = 2_000


def covariates(structure: Structure) -> list[str]:
    """Return the columns that enter a predictor other than as an offset or a grouping alone."""
    names: list[str] = []
    for design in structure.designs:
        names += term_columns(*design.formula.fixed)
        names += [name for group in design.groups for name in group.slope_variables]
    return list(dict.fromkeys(names))


def groupings(structure: Structure) -> list[str]:
    """Return the columns that group the rows in a random term."""
    return list(dict.fromkeys(name for term in structure.terms for name in term.variables))


def is_factor(structure: Structure, name: str) -> bool:
    """Say whether the model gives each value of a column its own fixed effect."""
    in_design = any(name in design.factors for design in structure.designs)
    return in_design or not holds_numbers(structure.table[name])


def levels_of(structure: Structure, name: str) -> pd.Index:
    """Return a column's distinct values in their natural order."""
    column = structure.table[name]
    values = column.drop_duplicates()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Index(values.sort_values().tolist(), name=name)
    numbers = pd.to_numeric(values, errors="coerce") if values.dtype.kind == "O" else values
    keys = numbers if numbers.notna().all() else values.astype(str)
    return pd.Index(values.iloc[np.argsort(keys.to_numpy(), kind="stable")], name=name)


def positions(levels: pd.Index, values: Any) -> np.ndarray:
    """Find values among levels, where 2004 and "2004" are the same; -1 for one that is absent."""
    known = Levels(str(levels.name), levels, [level_label(value) for value in levels.tolist()])
    return known.find(pd.Index(list(values), dtype=object))


def reference_value(structure: Structure, name: str) -> Any:
    """Return a number's mean, or a factor's most common level among those that have catches.

    Ties go by the total response, so that no name or order of the levels decides.
    """
    column, weights, y = structure.table[name], structure.weights, structure.y
    if not is_factor(structure, name):
        return float(np.average(numeric_column(structure.table, name), weights=weights))
    codes, values = pd.factorize(column)
    informative = np.bincount(codes, y > y.min()) > 0
    keys = np.bincount(codes, weights * y), np.bincount(codes, weights), informative
    return values[np.lexsort(keys)[-1]]


@dataclass(frozen=True)
class Cells:
    """What an index adds up.

    Attributes
    ----------
    labels : pandas.Index
        The rows of the index: the levels of `by`, within strata if there is a series for each.
    levels : pandas.Index
        The levels of `by`.
    table : pandas.DataFrame
        The cells. They are repeated for every level, unless `own_level` gives each its own.
    weights, series : numpy.ndarray
        Each cell's area, and the series to which it adds.
    held : dict
        The columns that have one value throughout.
    scope : str
        The cells, in words.
    """

    labels: pd.Index
    levels: pd.Index
    table: pd.DataFrame
    weights: np.ndarray
    series: np.ndarray
    own_level: np.ndarray | None
    held: dict[str, Any]
    scope: str

    @property
    def columns(self) -> set[str]:
        """Every column that is set."""
        return {str(self.levels.name), *self.table.columns, *self.held}

    def blocks(self) -> Iterator[tuple[pd.DataFrame, np.ndarray, np.ndarray]]:
        """Yield a bounded number of rows at a time, with their weights and places in `labels`."""
        count, levels = len(self.table), len(self.levels)
        total = count * (levels if self.own_level is None else 1)
        for start in range(0, total, _BLOCK_ROWS):
            level, cell = np.divmod(np.arange(start, min(start + _BLOCK_ROWS, total)), count)
            level = level if self.own_level is None else self.own_level[cell]
            table = self.table.iloc[cell].copy()
            for name, value in {**self.held, self.levels.name: self.levels[level]}.items():
                table[name] = value
            yield table, self.weights[cell], self.series[cell] * levels + level


def choose_cells(
    structure: Structure,
    by: str,
    at: Mapping[str, Any] | None,
    stratum: str | None,
    areas: Any,
    grid: pd.DataFrame | None,
    weights: str | None,
) -> Cells:
    """Check the options of `Fit.index`, and lay out its cells."""
    known = list(dict.fromkeys(covariates(structure) + groupings(structure)))
    check_choice("column of the model to index by", by, known)
    levels = levels_of(structure, by)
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
    for name in [*(at or {}), *([] if stratum is None else [stratum])]:
        check_choice(f"column of the model besides {by!r}:", name, others)

    if areas is not None:
        table, area = _area_cells(structure, others, stratum, areas)
        scope, stratum = (
            f"summed over {len(table)} levels of {table.columns[0]} times their areas",
            None,
        )
    elif grid is not None:
        table, area = _grid_cells(grid, known, weights)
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
        own_level, levels = _own_levels(get_column(table, by), levels)
    labels, series = levels, np.zeros(len(table), dtype=int)
    if stratum is not None:
        series, strata = pd.factorize(get_column(table, stratum))
        labels = pd.MultiIndex.from_product([strata, levels], names=[stratum, by])
        scope = f"{scope}, " * bool(scope) + f"in each {stratum}"
        if own_level is not None and len(set(zip(series, own_level, strict=True))) < len(labels):
            raise InputError(f"The grid lacks cells for some pairs of {stratum} and {by}.")
    unset = [name for name in covariates(structure) if name != by and name not in table.columns]
    held = {**{name: reference_value(structure, name) for name in unset}, **(at or {})}
    return Cells(labels, levels, table, area, series, own_level, held, scope)


def _own_levels(column: pd.Series, levels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    codes, values = pd.factorize(column)
    found = positions(levels, values)
    if (found < 0).any():
        raise InputError(
            f"The grid has {levels.name} {listing(values[found < 0])}, which the data lack."
        )
    used, place = np.unique(found, return_inverse=True)
    return place[codes], levels[used]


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
    grid: pd.DataFrame, columns: list[str], weights: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    check_table(grid)
    table = grid[[name for name in columns if name in grid.columns]]
    if not len(table.columns):
        raise InputError(f"The grid has none of the model's columns: {listing(columns)}.")
    return _with_areas(
        table, np.ones(len(grid)) if weights is None else numeric_column(grid, weights)
    )


def _with_areas(table: pd.DataFrame, areas: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    if (areas < 0).any():
        raise InputError(f"An area is negative: {name_rows(table.index[areas < 0])}.")
    if not areas.any():
        raise InputError("Every area is zero.")
    return table[areas > 0], areas[areas > 0]
