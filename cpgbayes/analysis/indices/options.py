"""What a user asks of an index, whether by a call, a flag or a model file."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, check_choice
from cpgbayes.formulas.columns import align_rows, as_table, check_table

# The areas of a grid's cells: a column's name, one number for all, or a value for each cell.
type Weights = str | float | Iterable[float] | None
# The area of each stratum, by its label.
type Areas = Mapping[Hashable, float] | pd.Series
# The option `relative`: None, "geometric", "mean", one level, or the levels of a period.
type Relative = Hashable | Sequence[Hashable]

# The column that holds areas which were given as values.
_AREA_COLUMN = "cell area"


@dataclass(frozen=True, eq=False)
class IndexOptions:
    """The arguments of `Fit.index`, which documents them. Make one with `index_options`.

    Here `grid` is a pandas table, and `weights` always names one of its columns.
    """

    by: str
    at: Mapping[str, object] | None = None
    average: str = "subject"
    stratum: str | None = None
    areas: Areas | None = None
    grid: pd.DataFrame | None = None
    weights: str | None = None
    relative: Relative = None
    bias_correct: bool | str = True
    levels: Iterable[Hashable] | None = None
    sum_over: str | Sequence[str] | None = None

    @property
    def summed_columns(self) -> tuple[str, ...]:
        """The columns that `sum_over` names."""
        return column_names(self.sum_over, "sum_over")


class CompositionKeywords(TypedDict, total=False):
    """The options that a composition takes too, as keywords for the functions that pass them on."""

    at: Mapping[str, object] | None
    average: str
    stratum: str | None
    areas: Areas | None
    grid: pd.DataFrame | None
    weights: Weights
    bias_correct: bool | str
    levels: Iterable[Hashable] | None
    sum_over: str | Sequence[str] | None


class IndexKeywords(CompositionKeywords, total=False):
    """All the options of an index as keywords."""

    relative: Relative


OPTION_NAMES = tuple(field.name for field in fields(IndexOptions) if field.name != "by")


def index_options(by: str, given: Mapping[str, Any]) -> IndexOptions:
    """Check what can be checked without a model, and return the options as one object."""
    options = IndexOptions(by, **checked_options(given))
    check_choice("value of `average`", options.average, ("subject", "population"))
    if isinstance(options.bias_correct, str) and options.bias_correct != "epsilon":
        raise InputError(
            f"`bias_correct` must be True, False or 'epsilon', not {options.bias_correct!r}."
        )
    if options.at is not None and not isinstance(options.at, Mapping):
        raise InputError("`at` must be a dict of values by column, such as {'depth': 200}.")
    if options.grid is not None and options.areas is not None:
        raise InputError("Give `areas` or `grid`, not both; a grid's areas go in `weights`.")
    if options.weights is not None and options.grid is None:
        raise InputError("`weights` gives the areas of the cells of `grid`, which was not given.")
    return options


def column_names(given: object, argument: str) -> tuple[str, ...]:
    """Return the distinct names in an `argument` that takes one column, several, or None."""
    if given is None:
        return ()
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"`{argument}` must be the name of a column, such as 'age', or a list of names, not "
            f"{given!r:.60}."
        )
    return tuple(dict.fromkeys(map(str, names)))


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the names in a dict of options, and put any areas into a column of the grid."""
    checked = dict(options or {})
    for name in checked:
        check_choice("option of the index", name, OPTION_NAMES)
    if checked.get("grid") is not None:
        checked["grid"], column = with_area_column(checked["grid"], checked.get("weights"))
        if column is not None:
            checked["weights"] = column
    return checked


def with_area_column(grid: pd.DataFrame, weights: Weights) -> tuple[pd.DataFrame, str | None]:
    """Return the grid as a pandas table, and the name of its column of areas, if it has any."""
    grid = as_table(grid)
    check_table(grid)
    if weights is None:
        return grid, None
    if isinstance(weights, str):
        # The command gives `--grid-weights 4` as text.
        if weights in grid.columns or not np.isfinite(pd.to_numeric(weights, errors="coerce")):
            return grid, weights
        weights = float(weights)
    return grid.assign(**{_AREA_COLUMN: _areas_of_cells(grid, weights)}), _AREA_COLUMN


def _areas_of_cells(grid: pd.DataFrame, weights: Weights) -> np.ndarray:
    """Return one area for each row of the grid. A Series is matched to the rows by label."""
    aligned = align_rows(weights, grid, "`weights`")
    try:
        areas = np.asarray(aligned, dtype=float)
    except (TypeError, ValueError):
        areas = None
    if areas is None or areas.ndim > 1 or isinstance(weights, bool | np.bool_):
        raise InputError(
            "`weights` must be the name of the grid's column of areas, one number for every "
            f"cell, or a number for each cell, not {weights!r:.60}."
        )
    if areas.ndim == 1 and len(areas) != len(grid):
        raise InputError(
            f"`weights` has {len(areas):,} values, but the grid has {len(grid):,} rows. Give an "
            "area for each row, or the name of the column that holds them."
        )
    return np.broadcast_to(areas, len(grid)).copy()
