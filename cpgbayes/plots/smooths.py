"""A smooth's curve or surface, and a time series, on the scale of its predictor."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.cells import covariates, reference_value
from cpgbayes.analysis.indices.influence import terms_of
from cpgbayes.analysis.prediction.partial import effects_at, part_of_predictor
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style
from cpgbayes.terms import Display, Term

# The value of each column that picks out one level of a term's group; empty if it has no group.
LevelValues = dict[str, object]

_CURVE_POINTS = 100
_SURFACE_SIDE = 50
_MOST_LEVELS = 12
_MOST_DOTTED_TIMES = 60
_TOO_FAR = 0.1  # of a surface's width, from any record


class CurvedTerm(NamedTuple):
    """A term that can be drawn by itself. For a smooth by a factor, it is the first level's."""

    term: Term
    display: Display


def curved_terms(structure: Structure) -> dict[str, list[Term]]:
    """Return, by name, the terms that have a `display`; a smooth by a factor has one per level."""
    found: dict[str, list[Term]] = {}
    for term in structure.terms:
        if term.display is not None:
            found.setdefault(term.prefix + term.whole_label, []).append(term)
    return found


def _first_parts(structure: Structure) -> dict[str, CurvedTerm]:
    """Return the first of each name's `curved_terms`, which stands for them all."""
    found = {}
    for name, (term, *_) in curved_terms(structure).items():
        assert term.display is not None
        found[name] = CurvedTerm(term, term.display)
    return found


def find_term(structure: Structure, wanted: str | tuple[str, str]) -> str | None:
    """Return the name of the term that is meant by its name, its text, two columns, or a time."""
    terms = _first_parts(structure)
    if isinstance(wanted, tuple | list):
        for name, (_, display) in terms.items():
            if set(display.columns) == set(wanted):
                return name
        raise InputError(f"The model has no smooth of {wanted}, such as te(x, y).")
    if wanted in covariates(structure):
        return None
    without_spaces = str(wanted).replace(" ", "")
    for name, (term, display) in terms.items():
        spellings = (name.replace(" ", ""), term.text.replace(" ", ""))
        if without_spaces in spellings or display.columns == (wanted,):
            return name
    return None


def term_plot(fits: dict[str, Fitted], name: str) -> Figure:
    """Plot a term in each fit that has it, a panel for each level; a surface in the first only."""
    fits = {label: fit for label, fit in fits.items() if name in _first_parts(fit.structure)}
    first = next(iter(fits.values()))
    term, display = _first_parts(first.structure)[name]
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
            observed = numeric_column(_records(fit, level), columns[0])
            x, values = _curve(fit, _first_parts(fit.structure)[name], level, observed)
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


def _curve(
    fit: Fitted, curved: CurvedTerm, level: LevelValues, observed: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return points along a term's one column, and its estimate and interval at each."""
    structure = fit.structure
    term = curved.term
    (column,) = curved.display.columns
    if term.process is None:
        x = np.linspace(observed.min(), observed.max(), _CURVE_POINTS)
        return x, _values_at(fit, curved, {**level, column: x})
    x = np.unique(numeric_column(structure.table, column))
    if term.process.time.kind == "column":
        x = np.arange(x[0], x[-1] + 1)  # the series has effects in the gaps too
    table = pd.DataFrame({**level, column: x})
    located = term.locate(table, structure.designs[0].training, required=True)
    return x, effects_at(structure, fit.result, term, located)


def _draw_surface(fit: Fitted, name: str, level: LevelValues, left: Axes, right: Axes) -> None:
    """Draw a surface and its standard error, both left blank far from any record."""
    curved = _first_parts(fit.structure)[name]
    x_column, y_column = curved.display.columns
    records = _records(fit, level)
    observed = np.column_stack([numeric_column(records, name) for name in (x_column, y_column)])
    low = observed.min(axis=0)
    size = np.ptp(observed, axis=0)

    # A grid on the unit square, shaped (side, side, 2), and the same over the records' ranges.
    side = np.linspace(0, 1, _SURFACE_SIDE)
    unit_grid = np.stack(np.meshgrid(side, side), axis=-1)
    x, y = np.moveaxis(low + size * unit_grid, -1, 0)
    values = _values_at(fit, curved, {**level, x_column: x.ravel(), y_column: y.ravel()})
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


def _values_at(fit: Fitted, curved: CurvedTerm, columns: dict[str, object]) -> pd.DataFrame:
    """Return a term with its unpenalised part; one that multiplies a column is per unit of it."""
    structure = fit.structure
    term, display = curved
    held = {name: reference_value(structure, name) for name in covariates(structure)}
    if display.multiplier is not None:
        held[display.multiplier] = 1.0
    indices = terms_of(structure)[term.whole_label].places[term.slot]
    table = pd.DataFrame({**held, **columns})
    with held_findings():  # of other terms' values
        return part_of_predictor(structure, fit.result, table, term.slot, indices)


def _records(fit: Fitted, level: LevelValues) -> pd.DataFrame:
    """Return the rows of one level, or all rows if this fit has none in it."""
    table = fit.structure.table
    for name, value in level.items():
        table = table[table[name] == value]
    return table if len(table) else fit.structure.table


def _level_title(level: LevelValues) -> str:
    return ", ".join(f"{name} {level_label(value)}" for name, value in level.items())
