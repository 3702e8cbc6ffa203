"""Maps of density, its uncertainty, fields and residuals; the centre of gravity and the area."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.path import Path

from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.surfaces import MapOptions, Surface, density_surface, field_surface
from cpgbayes.analysis.records import level_codes
from cpgbayes.analysis.space import (
    category_column,
    fields_by_name,
    fields_of,
    positions_in,
    time_column,
)
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.columns import as_table, check_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.meshes import Land, projected_land, projection_of
from cpgbayes.plots import style
from cpgbayes.plots.land import draw_land, land_path
from cpgbayes.plots.sheets import Sheet, rasterise, sheet
from cpgbayes.terms import SpatialTerm

MOST_PANELS = 36
# A logarithmic colour scale spans at most this many powers of ten.
_DECADES = 3
_OF_DENSITY = ("density", "se", "cv")


@style.styled
def map(
    fit: Fitted,
    cells: pd.DataFrame | None = None,
    by: str | None = None,
    kind: str = "density",
    *,
    levels: Iterable[object] | None = None,
    at: Mapping[str, object] | None = None,
    coordinates: tuple[str, str] | None = None,
    land: Land | None = None,
    tows: bool = False,
) -> Figure:
    """Map a fit over the cells of a grid, with a panel for each level of `by`, on one scale.

    Parameters
    ----------
    fit : Fit
    cells : pandas.DataFrame
        A grid, as for `Fit.index`. Residuals need none.
    by : str, optional
        By default the time of the model's fields or, if `at` sets that or there is none, their
        ``group``. Fields that have both need one of the two in `at`.
    kind : str, default "density"
        ``"density"``, the expected response per unit of effort; its ``"se"`` or ``"cv"``;
        ``"residuals"``, the quantile residuals where the tows were; or the name of a field, such as
        ``"field"`` or ``"field:year"``.
    levels, at : optional
        As in `Fit.index`.
    coordinates : tuple of str, optional
        The columns to plot by; by default those of the model's fields, or else ``X`` and ``Y``.
    land : optional
        Land to draw, as `Mesh.with_barrier` takes it. By default that of the mesh's barrier.
    tows : bool, default False
        Mark where the data are, each in the panel of its own level of `by`.

    Returns
    -------
    matplotlib.figure.Figure
        With at most 36 maps, and one colour bar.

    Examples
    --------
    With `fit` and `cells` from the example in `cpgbayes.plots`:

    >>> density = cpg.plots.map(fit, cells, "year", levels=[2015, 2018])
    >>> residuals = cpg.plots.map(fit, kind="residuals")
    """
    fit = as_fitted(fit)
    structure = fit.structure
    structure.require("positions")
    fields = fields_by_name(structure)
    check_choice("kind of map", kind, [*_OF_DENSITY, "residuals", *fields])
    by = _default_panels(fit, fields.get(kind), at or {}) if by is None else by
    if kind == "residuals":
        return _residuals(fit, by, levels, coordinates, land)
    cells = as_table(cells)
    if cells is None:
        raise InputError(f"A map of {kind} needs a grid of cells, as in plots.map(fit, cells).")
    check_table(cells)
    options = MapOptions(at, levels, coordinates)
    if kind in fields:
        surface = field_surface(structure, fit.result, fields[kind], cells, by, options)
    else:
        surface = density_surface(structure, fit.result, cells, by, options)
    return surface_map(fit, surface, kind, land, tows)


def _default_panels(
    fit: Fitted, field: list[SpatialTerm] | None, at: Mapping[str, object]
) -> str | None:
    """Return the column that gets a panel for each level, if the user has named none."""
    time = time_column(fit.structure)
    category = category_column(fit.structure)
    if category is None or category in at:
        return time
    is_lasting = field is not None and field[0].time is None
    return category if time is None or time in at or is_lasting else time


@style.styled
def surface_map(
    fit: Fitted, surface: Surface, kind: str, land: Land | None = None, tows: bool = False
) -> Figure:
    """Draw cells whose values are known already."""
    estimate = surface.values["estimate"].to_numpy()
    se = surface.values["se"].to_numpy()
    values = {"se": se, "cv": se / np.abs(estimate)}.get(kind, estimate)
    if pd.Index(surface.panels * len(surface.points) + surface.cells).has_duplicates:
        warn(
            warning(
                "cells-overlap",
                "Several rows of the grid share a position and a panel, and only the last is "
                "shown.",
            )
        )
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise InputError(f"No cell has a finite {kind}. See check() for the cause.")
    label, palette, norm = _colour_scale(kind, surface.subject, finite)
    if isinstance(norm, colors.LogNorm):
        assert norm.vmin is not None
        values = values.clip(norm.vmin / 2)  # so that zeros get the lowest colour, and not none

    shown, titles = _panels(surface.levels)
    page = sheet(surface.points, surface.names, titles, _unit(fit, surface.names))
    raster = rasterise(surface.points)
    coast = _coast(fit, land, surface.names, raster.extent.reshape(2, 2).T)
    for panel, (axes, shift) in zip(shown, page.panels, strict=True):
        in_panel = surface.panels == panel
        # The extra, last value is for pixels that lie in no cell.
        by_cell = np.full(len(surface.points) + 1, np.nan)
        by_cell[surface.cells[in_panel]] = values[in_panel]
        west, east, south, north = raster.extent
        image = axes.imshow(
            by_cell.astype(np.float32)[raster.cells],
            palette,
            norm,
            interpolation="nearest",
            origin="lower",
            extent=(west + shift, east + shift, south, north),
        )
        draw_land(axes, coast, shift)
        if tows:
            x, y = _tows_in(fit, surface, panel).T
            axes.scatter(x + shift, y, 2, "black", linewidths=0, rasterized=True, zorder=3)
        if kind not in _OF_DENSITY:
            axes.set_facecolor("0.88")  # white is zero
    return _with_key(page, image, label)


def _coast(
    fit: Fitted, land: Land | None, names: Iterable[str], corners: np.ndarray
) -> Path | None:
    """Return the outline of the land between a map's lower left and upper right `corners`."""
    space = next((field.space for field in fields_of(fit.structure)), None)
    projected = ("X", "Y") if space is None else tuple(node.label for node in space.coordinates)
    is_projected = tuple(names) == projected
    if land is None:
        barrier = space.mesh.barrier if space and is_projected else None
        return None if barrier is None else land_path(barrier.land, *corners)
    crs = space.crs if space else projection_of(fit.structure.table)
    if crs is None or not is_projected:
        raise InputError(
            "Land is drawn only on X and Y in a known projection. Make them with cpg.add_xy, or "
            "give the model a mesh that has a crs."
        )
    return land_path(projected_land(land, crs, corners), *corners)


def _tows_in(fit: Fitted, surface: Surface, panel: int) -> np.ndarray:
    """Return the positions of the fitted rows that belong to one panel."""
    table = fit.specification.whole_table()
    fields = fields_of(fit.structure)
    is_of_fields = fields and surface.names == tuple(x.label for x in fields[0].space.coordinates)
    points = positions_in(fit.structure, table, None if is_of_fields else surface.names).points
    if surface.levels is None:
        return points
    return points[positions(surface.levels, table[surface.levels.name]) == panel]


def _colour_scale(kind: str, density: str, values: np.ndarray) -> tuple[str, str, colors.Normalize]:
    """Return the key's label, the palette and its scale, which a few wild cells cannot stretch."""
    if kind not in _OF_DENSITY:
        halfrange = np.quantile(np.abs(values), 0.999) or 1.0
        return f"Effect of {kind}", "RdBu_r", colors.CenteredNorm(halfrange=halfrange)
    linear = colors.Normalize(*np.quantile(values, [0.005, 0.995]))
    if kind == "cv":
        return "Standard error over density", "magma_r", linear
    label = f"Standard error of {density}" if kind == "se" else f"Expected {density}"
    least = values[values != 0].min(initial=np.inf)
    top = np.quantile(values, 0.999)
    if 0 < 10 * least < top:
        return label, "viridis", colors.LogNorm(max(least, top / 10**_DECADES), top)
    return label, "viridis", linear


def _residuals(
    fit: Fitted,
    by: str | None,
    wanted: Iterable[object] | None,
    coordinates: tuple[str, str] | None,
    land: Land | None,
) -> Figure:
    """Map the quantile residuals where the tows were, for the `wanted` levels of `by`."""
    names, points = positions_in(fit.structure, fit.specification.whole_table(), coordinates)
    values = fit.residuals().to_numpy()
    panel_of_row = np.zeros(len(points), dtype=int)  # -1 for a row that is not shown
    levels = None
    if by is not None:
        panel_of_row, levels = level_codes(fit.specification.structure_with(by), by)
        if wanted is not None:
            found = np.setdiff1d(positions(levels, wanted), -1)
            if not len(found):
                raise InputError(f"There are residuals only for {by} {listing(levels, 12)}.")
            panel_of_row = pd.Index(found).get_indexer(panel_of_row)
            levels = levels[found]

    shown, titles = _panels(levels)
    page = sheet(points, names, titles, _unit(fit, names))
    coast = _coast(fit, land, names, np.array([points.min(axis=0), points.max(axis=0)]))
    norm = colors.CenteredNorm(halfrange=3)
    # In square points, of which there are 72 to an inch. The dots cover about a tenth of it.
    total_area = 72**2 * page.scale**2 * np.ptp(points, axis=0).prod() * len(titles)
    dot_area = np.clip(total_area / (panel_of_row >= 0).sum() / 10, 3, 25)
    for panel, (axes, shift) in zip(shown, page.panels, strict=True):
        rows = np.flatnonzero(panel_of_row == panel)
        rows = rows[np.argsort(np.abs(values[rows]))]  # the largest on top
        x, y = points[rows].T
        dots = axes.scatter(
            x + shift,
            y,
            dot_area,
            values[rows].clip(-9, 9),
            cmap="RdBu_r",
            norm=norm,
            linewidths=0,
            rasterized=True,
        )
        draw_land(axes, coast, shift)
        axes.set_facecolor("0.88")
    return _with_key(page, dots, "Quantile residual")


def _panels(levels: pd.Index | None) -> tuple[np.ndarray, list[str]]:
    """Return the numbers of the levels that get a map, evenly thinned, and their titles."""
    if levels is None:
        return np.zeros(1, dtype=int), [""]
    shown = np.arange(len(levels))[:: math.ceil(len(levels) / MOST_PANELS)]
    if len(shown) < len(levels):
        warn(
            warning(
                "panels-thinned",
                f"The map shows {len(shown)} of {len(levels)} values of {levels.name}; see "
                "`levels`.",
                shown=len(shown),
                levels=len(levels),
            )
        )
    titles = [level_label(value) for value in levels[shown].tolist()]
    # A year speaks for itself, but an age such as 3 does not.
    if all(len(title) < 4 for title in titles):
        titles = [f"{levels.name} {title}" for title in titles]
    return shown, titles


def _unit(fit: Fitted, names: Iterable[str]) -> str:
    """Return the unit for an axis label. It is known only for the X and Y of `add_xy`."""
    is_projected = any(term.space.crs for term in fields_of(fit.structure))
    return " (km)" if is_projected and set(names) <= {"X", "Y"} else ""


def _with_key(page: Sheet, painted: ScalarMappable, label: str) -> Figure:
    """Add one colour bar for all the maps."""
    key = page.figure.colorbar(
        painted,
        ax=page.figure.axes,
        label=label,
        extend="both",
        shrink=0.6 if page.rows > 1 else 0.9,
        aspect=30,
    )
    if isinstance(painted.norm, colors.LogNorm):
        key.ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        key.ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        key.ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    return page.figure


@style.styled
def centre_of_gravity(fit: Fitted, by: str, **options: Any) -> Figure:
    """Plot each coordinate of the centre of gravity, and the area occupied, with intervals.

    Parameters
    ----------
    fit : Fit
    by : str
        The index's column, such as the year.
    **options
        Those of `Fit.centre_of_gravity`, of which `grid` is required.

    Returns
    -------
    matplotlib.figure.Figure
        Three panels, each with a line for every stratum.

    Examples
    --------
    With `fit` and `cells` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.centre_of_gravity(fit, "year", grid=cells, weights="km2")
    """
    fit = as_fitted(fit)
    level = options.pop("level", 0.95)
    found = fit.computed_distribution(by, **options)
    centre = found.centre_of_gravity(level)
    tables = {f"Mean {name}{_unit(fit, [name])}": centre.xs(name) for name in found.centre}
    tables["Effective area occupied"] = found.area_occupied(level)
    figure, axes = style.panels(3, 1, 1.9, sharex=True)
    for panel, (label, table) in zip(axes, tables.items(), strict=True):
        x = style.level_axis(panel.xaxis, found.area.levels)
        strata = table.index.unique(0).tolist() if table.index.nlevels > 1 else [None]
        gap = np.diff(x).min(initial=np.inf) if len(x) > 1 else 1.0
        for number, stratum in enumerate(strata):
            series = table if stratum is None else table.xs(stratum)
            name = "" if stratum is None else f"{table.index.names[0]} {level_label(stratum)}"
            dodge = (number - (len(strata) - 1) / 2) * gap * min(0.1, 0.6 / len(strata))
            look = style.look(number)
            style.intervals(panel, x + dodge, series, label=name, linestyle="-", **look)
        panel.set_ylabel(label)
    axes[-1].set_ylim(bottom=0)
    style.legend(figure, axes[0])
    return figure
