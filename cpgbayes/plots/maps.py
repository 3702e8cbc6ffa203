"""Maps of density, its uncertainty, fields and residuals; the centre of gravity and the area."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from cpgbayes.analysis.fitted import FitLike, Fitted, as_fitted
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.surfaces import Surface, density_surface, field_surface
from cpgbayes.analysis.records import level_codes
from cpgbayes.analysis.space import fields_of, positions_in, time_column
from cpgbayes.errors import InputError, check_choice, listing, warn
from cpgbayes.formulas.columns import as_table, check_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style
from cpgbayes.plots.sheets import Sheet, rasterise, sheet

MOST_PANELS = 36
_DECADES = 3
_OF_DENSITY = ("density", "se", "cv")


@style.styled
def map(
    fit: FitLike,
    cells: pd.DataFrame | None = None,
    by: str | None = None,
    kind: str = "density",
    *,
    levels: Iterable[Any] | None = None,
    at: Mapping[str, Any] | None = None,
    coordinates: tuple[str, str] | None = None,
) -> Figure:
    """Map a fit over the cells of a grid, with a panel for each level of `by`, on one scale.

    Parameters
    ----------
    fit : Fit
    cells : pandas.DataFrame
        A grid, as for `Fit.index`. Residuals need none.
    by : str, optional
        By default the time of the model's fields.
    kind : str, default "density"
        ``"density"``, the expected response per unit of effort; its ``"se"`` or ``"cv"``;
        ``"residuals"``, the quantile residuals where the tows were; or the name of a field, such
        as ``"field"`` or ``"field:year"``.
    levels, at : optional
        As in `Fit.index`.
    coordinates : tuple of str, optional
        The columns to plot by; by default those of the model's fields, or else ``X`` and ``Y``.
    """
    fit = as_fitted(fit)
    structure = fit.structure
    if fit.strata is not None:
        raise InputError("RLOL and RDLOL have strata, and no positions. Use plots.strata.")
    fields = {term.name: term for term in fields_of(structure)}
    check_choice("kind of map", kind, [*_OF_DENSITY, "residuals", *fields])
    by = time_column(structure) if by is None else by
    if kind == "residuals":
        return _residuals(fit, by, levels, coordinates)
    if (cells := as_table(cells)) is None:
        raise InputError(f"A map of {kind} needs a grid of cells, as in plots.map(fit, cells).")
    check_table(cells)
    options = {"levels": levels, "at": at, "coordinates": coordinates}
    if kind in fields:
        surface = field_surface(structure, fit.result, fields[kind], cells, by, **options)
    else:
        surface = density_surface(structure, fit.result, cells, by, **options)
    return surface_map(fit, surface, kind)


@style.styled
def surface_map(fit: Fitted, surface: Surface, kind: str) -> Figure:
    """Draw cells whose values are known already."""
    estimate, se = (surface.values[name].to_numpy() for name in ("estimate", "se"))
    values = {"se": se, "cv": se / np.abs(estimate)}.get(kind, estimate)
    if pd.Index(surface.panels * len(surface.points) + surface.cells).has_duplicates:
        warn("Several rows of the grid share a position and a panel, and only the last is shown.")
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise InputError(f"No cell has a finite {kind}. See check() for the cause.")
    response, norm = fit.structure.response, colors.Normalize(*np.quantile(finite, [0.005, 0.995]))
    if kind not in _OF_DENSITY:
        label, palette = f"Effect of {kind}", "RdBu_r"
        norm = colors.CenteredNorm(halfrange=np.quantile(np.abs(finite), 0.999) or 1.0)
    elif kind == "cv":
        label, palette = "Standard error over density", "magma_r"
    else:
        label, palette = f"{response} per unit of effort", "viridis"
        label = f"Standard error of {label}" if kind == "se" else f"Expected {label}"
        least = finite[finite != 0].min(initial=np.inf)
        if 0 < 10 * least < (top := np.quantile(finite, 0.999)):
            bottom = max(least, top / 10**_DECADES)
            norm, values = colors.LogNorm(bottom, top), values.clip(bottom / 2)
    shown, titles = _panels(surface.levels)
    page, raster = (
        sheet(surface.points, surface.names, titles, _unit(fit, surface.names)),
        rasterise(surface.points),
    )
    for panel, (axes, shift) in zip(shown, page.panels, strict=True):
        own, painted = surface.panels == panel, np.full(len(surface.points) + 1, np.nan)
        painted[surface.cells[own]] = values[own]
        image = axes.imshow(
            painted.astype(np.float32)[raster.cells],
            palette,
            norm,
            interpolation="nearest",
            origin="lower",
            extent=raster.extent + shift * np.array([1, 1, 0, 0]),
        )
        if kind not in _OF_DENSITY:
            axes.set_facecolor("0.88")  # white is zero
    return _with_key(page, image, label)


def _residuals(fit: Fitted, by: str | None, wanted: Any, coordinates: Any) -> Figure:
    names, points = positions_in(fit.structure, fit.model.whole_table(), coordinates)
    values, codes, levels = fit.residuals().to_numpy(), np.zeros(len(points), dtype=int), None
    if by is not None:
        codes, levels = level_codes(fit.model.structure_with(by), by)
        if wanted is not None:
            if not len(found := np.setdiff1d(positions(levels, wanted), -1)):
                raise InputError(f"There are residuals only for {by} {listing(levels, 12)}.")
            codes, levels = pd.Index(found).get_indexer(codes), levels[found]
    shown, titles = _panels(levels)
    page, norm = sheet(points, names, titles, _unit(fit, names)), colors.CenteredNorm(halfrange=3)
    room = 72**2 * page.scale**2 * np.ptp(points, axis=0).prod() * len(titles) / (codes >= 0).sum()
    for panel, (axes, shift) in zip(shown, page.panels, strict=True):
        own = np.flatnonzero(codes == panel)
        own = own[np.argsort(np.abs(values[own]))]  # the largest on top
        x, y = points[own].T
        look = {"cmap": "RdBu_r", "norm": norm, "linewidths": 0, "rasterized": True}
        dots = axes.scatter(
            x + shift, y, np.clip(room / 10, 3, 25), values[own].clip(-9, 9), **look
        )
        axes.set_facecolor("0.88")
    return _with_key(page, dots, "Quantile residual")


def _panels(levels: pd.Index | None) -> tuple[np.ndarray, list[str]]:
    if levels is None:
        return np.zeros(1, dtype=int), [""]
    shown = np.arange(len(levels))[:: -(-len(levels) // MOST_PANELS)]
    if len(shown) < len(levels):
        warn(f"The map shows {len(shown)} of {len(levels)} values of {levels.name}; see `levels`.")
    return shown, [level_label(value) for value in levels[shown].tolist()]


def _unit(fit: Fitted, names: Iterable[str]) -> str:
    known = any(term.space.crs for term in fields_of(fit.structure))
    return " (km)" * (known and set(names) <= {"X", "Y"})


def _with_key(page: Sheet, painted: Any, label: str) -> Figure:
    rows = len({axes.get_subplotspec().rowspan for axes, _ in page.panels})
    key = page.figure.colorbar(
        painted,
        ax=page.figure.axes,
        label=label,
        extend="both",
        shrink=0.6 if rows > 1 else 0.9,
        aspect=30,
    )
    if isinstance(painted.norm, colors.LogNorm):
        key.ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        key.ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        key.ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    return page.figure


@style.styled
def centre_of_gravity(fit: FitLike, by: str, **options: Any) -> Figure:
    """Plot each coordinate of the centre of gravity, and the area occupied, with intervals.

    `options` are those of `Fit.centre_of_gravity`.
    """
    fit, level = as_fitted(fit), options.pop("level", 0.95)
    found = fit.distribution(by, **options)
    centre = found.centre_of_gravity(level)
    tables = {f"Mean {name}{_unit(fit, [name])}": centre.xs(name) for name in found.centre}
    tables["Effective area occupied"] = found.area_occupied(level)
    figure, axes = style.panels(3, 1, 1.9, sharex=True)
    for panel, (label, table) in zip(axes, tables.items(), strict=True):
        x = style.level_axis(panel.xaxis, found.area.levels)
        strata = table.index.unique(0).tolist() if table.index.nlevels > 1 else [None]
        gap = np.diff(x).min(initial=np.inf) if len(x) > 1 else 1.0
        for number, stratum in enumerate(strata):
            own = table if stratum is None else table.xs(stratum)
            name = "" if stratum is None else f"{table.index.names[0]} {level_label(stratum)}"
            dodge = (number - (len(strata) - 1) / 2) * gap * min(0.1, 0.6 / len(strata))
            style.intervals(panel, x + dodge, own, label=name, linestyle="-", **style.look(number))
        panel.set_ylabel(label)
    axes[-1].set_ylim(bottom=0)
    style.legend(figure, axes[0])
    return figure
