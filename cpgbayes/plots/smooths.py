"""A smooth's curve or surface, and a time series, on the scale of its predictor."""

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from cpgbayes.analysis.curves.terms import (
    LevelValues,
    first_parts,
    records_of,
    term_curve,
    term_values,
)
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.errors import InputError
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style

_SURFACE_SIDE = 50
_MOST_LEVELS = 12
_MOST_DOTTED_TIMES = 60
_TOO_FAR = 0.1  # of a surface's width, from any record


def term_plot(fits: dict[str, Fitted], name: str) -> Figure:
    """Plot a term in each fit that has it, a panel for each level; a surface in the first only."""
    fits = {label: fit for label, fit in fits.items() if name in first_parts(fit.structure)}
    first = next(iter(fits.values()))
    term, display = first_parts(first.structure)[name]
    columns = display.columns
    is_over_time = term.process is not None
    if len(columns) > (1 if is_over_time else 2):
        raise InputError(f"{name} reads {len(columns)} columns. Plot the effect of one at a time.")
    all_levels = [{}] if display.group is None else display.group.level_table.to_dict("records")
    levels = all_levels[:_MOST_LEVELS]

    if len(columns) == 2:
        figure, axes = style.panels(2 * len(levels), 2, 3.4, sharex=True, sharey=True)
        for level, left, right in zip(levels, axes[::2], axes[1::2], strict=True):
            _draw_surface(first, name, level, left, right)
        return figure

    height = 3.4 if len(levels) <= 3 else 2.2
    figure, axes = style.panels(len(levels), 3, height, sharex=True, sharey=True)
    for level, panel in zip(levels, axes, strict=True):
        for number, (label, fit) in enumerate(fits.items()):
            observed = numeric_column(records_of(fit.structure, level), columns[0])
            curved = first_parts(fit.structure)[name]
            x, values = term_curve(fit.structure, fit.result, curved, level, observed)
            line = ".-" if is_over_time and len(x) <= _MOST_DOTTED_TIMES else "-"
            colour = style.colour(number)
            panel.plot(x, values["estimate"], line, color=colour, label=label)
            style.band(panel, x, values["lower"], values["upper"], colour)
        if is_over_time:
            style.level_axis(panel.xaxis, pd.Index(x))
        style.rug(panel, observed)
        style.reference_line(panel, 0)
        panel.set(xlabel=columns[0], title=_level_title(level))
    y_label = f"{name}, with 95% interval"
    if len(levels) < len(all_levels):
        y_label += f"; the first {len(levels)} of {len(all_levels)}"
    figure.supylabel(y_label, fontsize="medium")
    style.legend(figure, axes[0])
    return figure


def _draw_surface(fit: Fitted, name: str, level: LevelValues, left: Axes, right: Axes) -> None:
    """Draw a surface and its standard error, both left blank far from any record."""
    curved = first_parts(fit.structure)[name]
    x_column, y_column = curved.display.columns
    records = records_of(fit.structure, level)
    observed = np.column_stack([numeric_column(records, name) for name in (x_column, y_column)])
    low = observed.min(axis=0)
    size = np.ptp(observed, axis=0)

    # A grid on the unit square, shaped (side, side, 2), and the same over the records' ranges.
    side = np.linspace(0, 1, _SURFACE_SIDE)
    unit_grid = np.stack(np.meshgrid(side, side), axis=-1)
    x, y = np.moveaxis(low + size * unit_grid, -1, 0)
    values = term_values(
        fit.structure, fit.result, curved, {**level, x_column: x.ravel(), y_column: y.ravel()}
    )
    unit_observed = (observed - low) / np.where(size > 0, size, 1)
    is_far = KDTree(unit_observed).query(unit_grid)[0] > _TOO_FAR
    estimate = np.ma.array(values["estimate"].to_numpy().reshape(x.shape), mask=is_far)
    se = np.ma.array(values["se"].to_numpy().reshape(x.shape), mask=is_far)

    for axes, shown, title, palette, norm in (
        (left, estimate, name, "RdBu_r", colors.CenteredNorm()),
        (right, se, "Standard error", "magma_r", None),
    ):
        image = axes.pcolormesh(x, y, shown, rasterized=True, cmap=palette, norm=norm)
        axes.figure.colorbar(image, ax=axes)
        axes.set(xlabel=x_column, title=f"{title} {_level_title(level)}", facecolor="0.88")
    left.contour(x, y, estimate, colors="0.3", linewidths=0.5)
    style.cloud(right, observed[:, 0], observed[:, 1], color="black")
    left.set_ylabel(y_column)


def _level_title(level: LevelValues) -> str:
    return ", ".join(f"{name} {level_label(value)}" for name, value in level.items())
