"""The design-based index of a model's own tows, over the area of the model's index."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.categories import rows_of_stated_category
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.design import Tows, stratified
from cpgbayes.analysis.indices.grids import level_column
from cpgbayes.analysis.indices.kinds import stated_kind
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import Areas, IndexOptions, Relative, with_area_column
from cpgbayes.analysis.indices.relative import is_absolute, is_arithmetic, named_levels
from cpgbayes.analysis.records import effort_or_trials, record_rows
from cpgbayes.analysis.specification import Specification
from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_table, get_column
from cpgbayes.inference.result import LEVEL

type Design = bool | str | pd.DataFrame


def design_beside(
    model: Specification, by: str | None, options: Mapping[str, Any], design: Design = True
) -> pd.DataFrame | None:
    """Return the design-based index that goes with the `options` of a model's index, if any.

    `design` is True to make one wherever they give strata and areas, False for none, the name of
    the column of strata in both the tows and the grid, or a table from `design_index`.
    """
    if isinstance(design, pd.DataFrame) and {"estimate", "lower", "upper"} <= set(design.columns):
        return design
    if options.get("sum_over") and isinstance(design, bool | str):
        # The model's rows are not whole tows, and nothing says which of them make up one.
        if isinstance(design, str):
            raise InputError(
                "The design-based index needs a row for each tow, and this model has one for each "
                "category. Add them up, and pass the table of design_index as `design`."
            )
        return None
    if isinstance(design, str):
        if options.get("grid") is None or options.get("weights") is None:
            raise InputError(
                "`design` names the strata of a grid, so it needs `grid` and `weights`. With "
                "`areas`, the design-based index is made unasked."
            )
        return _over_grid(model, by, options, design)
    if not isinstance(design, bool):
        raise InputError("`design` takes True, False, a column of strata or design_index's table.")
    stratum = options.get("stratum")
    try:
        if design and options.get("areas") is not None:
            return _over_areas(model, by, options)
        has_areas = options.get("weights") is not None
        if design and stratum and has_areas and model.has_column(stratum):
            return _over_grid(model, by, options, stratum)
    except InputError as error:
        warn(warning("no-design-index", f"There is no design-based index. {error}"))
    return None


def scaled_like(design: pd.DataFrame, index: pd.DataFrame, relative: Relative) -> pd.DataFrame:
    """Put one design-based series on the scale of a model's series, which may be `relative`.

    A mean is matched over the years that both have, since either may lack some.
    """
    design = design[["estimate", "lower", "upper"]]
    if is_absolute(relative):
        return design
    surveyed = design["estimate"].to_numpy()
    modelled = np.append(index["estimate"].to_numpy(), np.nan)[positions(index.index, design.index)]
    in_base = np.isfinite(surveyed) & np.isfinite(modelled)
    named = named_levels(relative, index.index)
    if named is not None:
        in_base &= np.isin(np.arange(len(design)), positions(design.index, named))

    if is_arithmetic(relative, index.index):
        total = surveyed[in_base].sum()
        return design * (modelled[in_base].sum() / total if total > 0 else np.nan)
    in_base &= (surveyed > 0) & (modelled > 0)
    if not in_base.any():
        return design * np.nan
    return design * np.exp(np.log(modelled[in_base] / surveyed[in_base]).mean())


def _over_areas(model: Specification, by: str | None, options: Mapping[str, Any]) -> pd.DataFrame:
    structure, stratum, areas = model.structure, options.get("stratum"), options["areas"]
    if structure.stratum_column is not None:
        # The model is of one survey, which has one total.
        by = None
        stratum = structure.stratum_column
    elif stratum is None:
        stratum = choose_cells(structure, IndexOptions(str(by), areas=areas)).table.columns[0]
    return _estimate(model, by, stratum, areas, options)


def _over_grid(
    model: Specification, by: str | None, options: Mapping[str, Any], stratum: str
) -> pd.DataFrame:
    grid, weights = with_area_column(options["grid"], options["weights"])
    region = options.get("stratum")
    options = {**options, "weights": weights}
    if by is not None:
        years = level_column(model.structure, by, grid, (stratum, region, weights))
        grid = grid if years is None else grid.assign(**{by: years.values.array})
    if stratum not in grid:
        raise InputError(f"The grid has no column {stratum!r} from which to add up the areas.")
    if region is None:
        return _estimate(model, by, stratum, _grid_areas(grid, by, stratum, options), options)
    regions = get_column(grid, region)
    codes, names = pd.factorize(regions)
    own = positions(pd.Index(names), model.column(region))
    parts = {
        name: _estimate(
            model, by, stratum, _grid_areas(cells, by, stratum, options), options, own == place
        )
        for place, name in enumerate(names)
        if numeric_column(cells := grid[codes == place], options["weights"]).any()
    }
    gaps = [gap for part in parts.values() for gap in part.attrs["gaps"]]
    words = f"Design-based, in each {region}: every {stratum} is taken to be sampled at random."
    table = pd.concat({name: pd.DataFrame(part) for name, part in parts.items()}, names=[region])
    return described(table, "\n".join([words, *gaps]), gaps=gaps)


def _grid_areas(
    grid: pd.DataFrame, by: str | None, stratum: str, options: Mapping[str, Any]
) -> pd.Series:
    years = get_column(grid, by).to_numpy() if by is not None and by in grid else np.ones(len(grid))
    cells = pd.Series(numeric_column(grid, options["weights"]))
    areas = cells.groupby([get_column(grid, stratum).to_numpy(), years]).sum().unstack(fill_value=0)
    if not np.allclose(areas, areas.iloc[:, :1]):
        raise InputError(f"The grid's strata have different areas in each {by}.")
    return areas.iloc[:, 0]


def _estimate(
    model: Specification,
    by: str | None,
    stratum: str,
    areas: Areas | None,
    options: Mapping[str, Any],
    chosen: np.ndarray | None = None,
) -> pd.DataFrame:
    structure = model.structure
    if structure.family.measure == "positive count":
        raise InputError("It needs the tows that caught nothing, which this model lacks.")
    rows = record_rows(structure)
    grid = as_table(options.get("grid"))
    if by is not None:
        rows = rows[rows_of_stated_category(structure, by, options.get("at"), grid)[rows]]
        if not len(rows):
            raise InputError("The data have no rows of the category that the index is of.")
    kind = stated_kind(structure, options.get("at"), grid)
    if kind is not None:
        if kind.kind.has_trials:
            raise InputError("Encounters alone give no estimate of a density.")
        rows = rows[np.isin(rows, kind.chosen)]
    if not len(rows := rows if chosen is None else rows[chosen[rows]]):
        raise InputError("A region of the grid has no tow.")
    table = pd.DataFrame({name: model.column(name) for name in (by, stratum) if name is not None})
    years, strata = (None if x is None else get_column(table.iloc[rows], x) for x in (by, stratum))
    tows = Tows((structure.y / effort_or_trials(structure))[rows], years, strata)
    unit = "unit of effort" if np.isnan(structure.trials[rows]).any() else "trial"
    what = f"{(kind or structure).response} per {unit}"
    return stratified(tows, areas, what, options.get("level", LEVEL))
