"""From the options of an index to its cells."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.categories import (
    Crossing,
    as_labels,
    cross,
    field_groups,
    require_same_ground,
    splits_tows,
    tally,
)
from cpgbayes.analysis.indices.cells import (
    Cells,
    covariates,
    effort_columns,
    find_rows,
    label_product,
    model_columns,
    positions,
    row_positions,
)
from cpgbayes.analysis.indices.doubts import Doubt, NearMiss, UnusedEffort
from cpgbayes.analysis.indices.followers import find_followers
from cpgbayes.analysis.indices.grids import (
    LevelColumn,
    at_each_level,
    level_column,
    positive_areas,
    similar_name,
    with_area,
)
from cpgbayes.analysis.indices.kinds import reference_values
from cpgbayes.analysis.indices.levels import MOST_LEVELS, chosen_levels, default_levels
from cpgbayes.analysis.indices.options import IndexOptions
from cpgbayes.analysis.records import levels_of
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice, listing, suggestion
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import get_column

__all__ = ["at_each_level", "choose_cells", "with_area"]


class _Ground(NamedTuple):
    """The cells before any level or held value is added; see `Cells` for the fields."""

    kind: Literal["reference", "areas", "grid"]
    table: pd.DataFrame
    weights: np.ndarray
    grid: pd.DataFrame | None = None
    level_column: LevelColumn | None = None

    def at_each(self, crossing: Crossing) -> "_Ground":
        """Return the cells at each of their categories."""
        rows = crossing.source
        values = {name: x.array[crossing.category] for name, x in crossing.levels.items()}
        own = self.level_column
        return _Ground(
            self.kind,
            self.table.iloc[rows].assign(**values),
            self.weights[rows],
            None if self.grid is None else self.grid.iloc[rows].assign(**values),
            None if own is None else own._replace(values=own.values.iloc[rows]),
        )


def choose_cells(
    structure: Structure, options: IndexOptions, series_by: Sequence[str] = ()
) -> Cells:
    """Check the options against the model, and lay out the cells that they ask for.

    `series_by` names those columns of ``sum_over`` whose levels each keep a series of their own.
    """
    _check_columns(structure, options)
    by = options.by
    at = options.at or {}
    ground = _ground(structure, options)
    summed = options.summed_columns
    category_columns = list(summed)
    stratum = options.stratum
    if stratum is not None and stratum not in ground.table.columns and stratum not in summed:
        _require_category(structure, stratum, by)
        ground = ground.at_each(cross(structure, by, [stratum], ground.table))
        category_columns.append(stratum)
    names_categories = any(name in ground.table.columns for name in summed)
    crossing = cross(structure, by, summed, ground.table) if summed else None
    if crossing is not None:
        ground = ground.at_each(crossing)
    table = ground.table
    both = [name for name in at if name in table.columns]
    if both:
        raise InputError(
            f"{listing(both)} cannot be in `at` and vary over the cells too. To use the value in "
            "`at`, give each cell once and without that column, and leave it out of `stratum` and "
            "`sum_over`. To use the cells' own values, leave it out of `at`."
        )

    asked = [name for name in model_columns(structure) if name in (by, *table.columns, *at)]
    followers, open_questions = find_followers(structure, by, asked, category_columns)
    given = {*asked, *(follower.name for follower in followers)}
    unset = [name for name in covariates(structure) if name not in given]
    held = reference_values(structure, unset, at, table) | _at(structure, at)

    own_level = None
    if ground.level_column is not None:
        name, values = ground.level_column
        if options.levels is not None:
            raise InputError(f"The grid has its own {name}, so leave out `levels`, or that column.")
        levels = chosen_levels(structure, by, values.unique(), followers, "The grid")
        own_level = row_positions(levels, values)
    elif options.levels is not None:
        levels = chosen_levels(structure, by, options.levels, followers, "`levels`")
    else:
        levels = default_levels(structure, by, followers)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{by!r} has {len(levels):,} values, too many for an index. Use predict()."
        )

    series = np.zeros(len(table), dtype=int)
    strata = None
    if options.stratum is not None and ground.kind != "areas":
        series, strata = pd.factorize(get_column(table, options.stratum))
        strata = strata.rename(options.stratum)
    if crossing is not None and series_by:
        kept_apart = crossing.levels[list(series_by)].drop_duplicates()
        series = (
            series * len(kept_apart) + find_rows(kept_apart, crossing.levels)[crossing.category]
        )
        labels = as_labels(kept_apart)
        strata = labels if strata is None else label_product(strata, labels)

    doubts: list[Doubt] = [*open_questions]
    if ground.grid is not None:
        doubts += _unread_columns(structure, options, ground, given)
    cells = Cells(
        kind=ground.kind,
        levels=levels,
        strata=strata,
        table=table,
        weights=ground.weights,
        series=series,
        own_level=own_level,
        held=held,
        followers=followers,
        asked=frozenset(asked),
        grid=ground.grid,
        area_column=options.weights,
        level_column=ground.level_column.name if ground.level_column else None,
        categories=None if crossing is None else tally(structure, crossing, levels),
        doubts=tuple(doubts),
    )
    if names_categories:
        require_same_ground(structure, cells)
    if not cells.areas().all():
        raise InputError(f"The grid lacks cells for some pairs of {options.stratum} and {by}.")
    return cells


def _check_columns(structure: Structure, options: IndexOptions) -> None:
    """Refuse a `by`, an `at` or a `stratum` that names no column which it can."""
    by = options.by
    known = model_columns(structure)
    if not (isinstance(by, str) and by in known):
        raise InputError(
            f"An index is by a column of the formula ({listing(known, most=12) or 'it has none'}), "
            f"and {by!r} is not one. {suggestion(by, known)}"
        )
    others = [name for name in known if name != by]
    settable = others + effort_columns(structure)
    for name, value in (options.at or {}).items():
        check_choice(f"column of the model besides {by!r}:", name, settable)
        if not pd.api.types.is_scalar(value):
            raise InputError(
                f"`at` takes one value for {name}, not {type(value).__name__!r}. For a series at "
                f"each of several, pass grid=pd.DataFrame({{{name!r}: values}}), stratum={name!r}."
            )
    for name in options.summed_columns:
        if name not in others:
            raise InputError(
                f"The categories must be a column of the formula besides {by!r} "
                f"({listing(others, most=12) or 'it has none'}), and {name!r} is not one. Give "
                f"each tow a row for every category, and the formula a term such as "
                f"C({by}) * C({name}). {suggestion(name, others)}"
            )
        if name in (options.at or {}):
            raise InputError(f"Every {name} is taken in turn, so `at` cannot hold it at one.")
    if options.stratum is not None:
        grid = options.grid
        regions = [] if grid is None else [name for name in grid.columns if name != by]
        owner = "model" if grid is None else "model or the grid"
        check_choice(f"column of the {owner} besides {by!r}:", options.stratum, others + regions)


def _require_category(structure: Structure, stratum: str, by: str) -> None:
    """Refuse a `stratum` that the grid lacks, unless each of its levels is found in every cell."""
    if stratum not in field_groups(structure) and not splits_tows(structure, stratum, by):
        raise InputError(
            f"The grid has no column {stratum!r}, so it does not say which cells are in each "
            f"{stratum}. Add that column."
        )


def _at(structure: Structure, at: Mapping[str, object]) -> dict[str, object]:
    """Return the values in `at`, with all else that an effort among them needs."""
    efforts = effort_columns(structure)
    given = [name for name in efforts if name in at]
    if not given:
        return dict(at)
    lacking = [name for name in efforts if name not in at]
    if lacking:
        raise InputError(
            f"`at` sets the effort by {listing(given)}, but the offset also reads "
            f"{listing(lacking)}. Set those too."
        )
    if structure.precision is None or structure.precision in at:
        return dict(at)
    # Precision weights can move the mean, so they stay typical, as they do when no effort is given.
    logs = np.log(numeric_column(structure.table, structure.precision))
    return {structure.precision: float(np.exp(np.average(logs, weights=structure.weights))), **at}


def _ground(structure: Structure, options: IndexOptions) -> _Ground:
    if options.areas is not None:
        return _strata_with_areas(structure, options)
    if options.grid is not None:
        return _grid_cells(structure, options, with_area(options.grid, options.weights))
    if options.stratum is None:
        return _Ground("reference", pd.DataFrame(index=[0]), np.ones(1))
    table = levels_of(structure, options.stratum).to_frame(index=False)
    return _Ground("reference", table, np.ones(len(table)))


def _strata_with_areas(structure: Structure, options: IndexOptions) -> _Ground:
    if not isinstance(options.areas, Mapping | pd.Series) or not len(options.areas):
        raise InputError("`areas` must be a dict or Series of areas by stratum.")
    areas = pd.Series(options.areas)
    stratum = options.stratum or _column_of_areas(structure, options.by, areas)
    strata = levels_of(structure, stratum)
    found = positions(strata, areas.index)
    if (found < 0).any() and stratum in covariates(structure):
        name = areas.index[found < 0][0]
        raise InputError(
            f"`areas` has {stratum} {name!r}, which the data lack. {suggestion(name, strata)}"
        )
    absent = strata.delete(found[found >= 0])
    if len(absent):
        raise InputError(
            f"`areas` lacks {stratum} {listing(absent)}. To leave one out, give it an area of 0."
        )
    # 415 and "415" are one stratum.
    if areas.index.has_duplicates or pd.Index(found[found >= 0]).has_duplicates:
        raise InputError(f"`areas` lists a {stratum} twice.")
    table = pd.DataFrame({stratum: areas.index}, areas.index.rename(None))
    weights = numeric_column(areas.to_frame("areas"), "areas")
    kept = positive_areas(table, weights)
    return _Ground("areas", table[kept], weights[kept])


def _column_of_areas(structure: Structure, by: str, areas: pd.Series) -> str:
    """Return the model's column whose levels the `areas` are labelled with."""
    columns = [name for name in model_columns(structure) if name != by]
    if areas.index.name in columns:
        return areas.index.name
    fitting = [x for x in columns if (positions(levels_of(structure, x), areas.index) >= 0).all()]
    if len(fitting) != 1:
        raise InputError("Say which column `areas` belongs to, as in stratum='region'.")
    return fitting[0]


def _grid_cells(structure: Structure, options: IndexOptions, grid: pd.DataFrame) -> _Ground:
    known = model_columns(structure)
    columns = [name for name in known if name in grid.columns]
    if not columns:
        raise InputError(
            f"The grid has none of the model's columns: {listing(known)}. Its own are "
            f"{listing(grid.columns)}."
        )
    if options.stratum in grid.columns and options.stratum not in columns:
        columns.append(str(options.stratum))
    taken = (options.stratum, options.weights, *options.summed_columns)
    own = level_column(structure, options.by, grid, taken)
    table = grid[columns]
    areas = np.ones(len(grid)) if options.weights is None else numeric_column(grid, options.weights)
    return _Ground("grid", table, areas, grid, own)


def _unread_columns(
    structure: Structure, options: IndexOptions, ground: _Ground, given: set[str]
) -> list[Doubt]:
    """Find the grid's columns that the user may expect to be read, and that are not."""
    assert ground.grid is not None
    used = [options.weights, options.stratum, ground.level_column and ground.level_column.name]
    unread = [name for name in ground.grid.columns if name not in used]
    spare = [name for name in unread if name not in structure.table.columns]
    doubts: list[Doubt] = []
    for name in model_columns(structure):
        is_lacking = ground.level_column is None if name == options.by else name not in given
        alike = similar_name(name, spare) if is_lacking else None
        if alike is None:
            continue
        if name == options.by:
            doubts.append(NearMiss(name, alike, "index"))
        elif name in covariates(structure):
            doubts.append(NearMiss(name, alike, "covariate"))
        else:
            doubts.append(NearMiss(name, alike, "grouping"))
    efforts = [name for name in effort_columns(structure) if name in unread]
    if efforts:
        doubts.append(UnusedEffort(efforts))
    return doubts
