"""A smooth's curve or surface, and a time series, on the scale of its predictor."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.cells import covariates, reference_value
from cpgbayes.analysis.indices.influence import terms_of
from cpgbayes.analysis.prediction.partial import effects_at, part_of_predictor
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, held_warnings
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.algebra import term_columns
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style
from cpgbayes.terms.smooth import Smooth
from cpgbayes.terms.time_series import TimeSeries

Curved = Smooth | TimeSeries

_POINTS = 100
_SIDE = 50
_MOST_SERIES = 12
_TOO_FAR = 0.1  # of a surface's width, from any record


def curved_terms(structure: Structure) -> dict[str, list[Curved]]:
    """Return the smooths and time series by name; a smooth by a factor has one for each level."""
    found: dict[str, list[Curved]] = {}
    for term in structure.terms:
        if isinstance(term, Smooth | TimeSeries):
            found.setdefault(term.prefix + term.whole_label, []).append(term)
    return found


def columns_of(term: Curved) -> tuple[str, ...]:
    """Return the columns along which a term varies."""
    if isinstance(term, TimeSeries):
        return tuple(term.process.time.columns)
    return tuple(term_columns(tuple(term.curve.call.positional)))


def find_term(structure: Structure, wanted: Any) -> str | None:
    """Return the name of the term that is meant by its name, its text, two columns, or a time."""
    terms = {name: parts[0] for name, parts in curved_terms(structure).items()}
    if isinstance(wanted, tuple | list):
        for name, term in terms.items():
            if set(columns_of(term)) == set(wanted):
                return name
        raise InputError(f"The model has no smooth of {wanted}, such as te(x, y).")
    if wanted in covariates(structure):
        return None
    bare = str(wanted).replace(" ", "")
    for name, term in terms.items():
        if bare in (name.replace(" ", ""), term.text.replace(" ", "")) or columns_of(term) == (
            wanted,
        ):
            return name
    return None


def term_plot(fits: dict[str, Fitted], name: str) -> Figure:
    """Plot a term in each fit that has it, a panel for each level; a surface in the first only."""
    fits = {label: fit for label, fit in fits.items() if name in curved_terms(fit.structure)}
    first = next(iter(fits.values()))
    term = curved_terms(first.structure)[name][0]
    columns, group = (
        columns_of(term),
        term.group if isinstance(term, TimeSeries) else term.curve.group,
    )
    if len(columns) > 1 + isinstance(term, Smooth):
        raise InputError(f"{name} reads {len(columns)} columns. Plot the effect of one at a time.")
    settings = [{}] if group is None else group.level_table.to_dict("records")
    more = f"; the first {_MOST_SERIES} of {len(settings)}" * (len(settings) > _MOST_SERIES)
    settings = settings[:_MOST_SERIES]
    if len(columns) == 2:
        figure, axes = style.panels(2 * len(settings), 2, 3.4, sharex=True, sharey=True)
        for setting, left, right in zip(settings, axes[::2], axes[1::2], strict=True):
            _surface(first, name, setting, left, right)
        return figure
    height = 3.4 if len(settings) <= 3 else 2.2
    figure, axes = style.panels(len(settings), 3, height, sharex=True, sharey=True)
    for setting, panel in zip(settings, axes, strict=True):
        for number, (label, fit) in enumerate(fits.items()):
            own, colour = curved_terms(fit.structure)[name][0], style.look(number)["color"]
            seen = numeric_column(_records(fit, setting), columns[0])
            x, values = _curve(fit, own, setting, seen)
            marker = "." * (isinstance(own, TimeSeries) and len(x) <= 60)
            panel.plot(x, values["estimate"], marker + "-", color=colour, label=label)
            style.band(panel, x, values["lower"], values["upper"], colour)
        if isinstance(term, TimeSeries):
            style.level_axis(panel.xaxis, pd.Index(x))
            panel.locator_params("x", nbins=10 // min(len(settings), 3))
        style.rug(panel, seen)
        style.reference_line(panel, 0)
        panel.set(xlabel=columns[0], title=_words(setting))
    figure.supylabel(f"{name}, with 95% interval{more}", fontsize="medium")
    style.legend(figure, axes[0])
    return figure


def _curve(
    fit: Fitted, term: Curved, setting: dict[str, Any], seen: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    structure, (column,) = fit.structure, columns_of(term)
    if isinstance(term, Smooth):
        x = np.linspace(seen.min(), seen.max(), _POINTS)
        return x, _smooth_at(fit, term, {**setting, column: x})
    x = np.unique(numeric_column(structure.table, column))
    if term.process.time.kind == "column":
        x = np.arange(x[0], x[-1] + 1)
    table = pd.DataFrame({**setting, column: x})
    located = term.locate(table, structure.designs[0].training, required=True)
    return x, effects_at(structure, fit.result, term, located)


def _surface(fit: Fitted, name: str, setting: dict[str, Any], left: Any, right: Any) -> None:
    term = curved_terms(fit.structure)[name][0]
    assert isinstance(term, Smooth)
    columns, records = columns_of(term), _records(fit, setting)
    seen = np.column_stack([numeric_column(records, column) for column in columns])
    low, size = seen.min(axis=0), np.ptp(seen, axis=0)
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, _SIDE)] * 2), axis=-1)
    x, y = np.moveaxis(low + size * shares, -1, 0)
    values = _smooth_at(fit, term, {**setting, columns[0]: x.ravel(), columns[1]: y.ravel()})
    far = KDTree((seen - low) / np.where(size > 0, size, 1)).query(shares)[0] > _TOO_FAR
    estimate, se = (
        np.ma.array(values[key].to_numpy().reshape(x.shape), mask=far) for key in ("estimate", "se")
    )
    for axes, shown, title, look in (
        (left, estimate, name, {"cmap": "RdBu_r", "norm": colors.CenteredNorm()}),
        (right, se, "Standard error", {"cmap": "magma_r"}),
    ):
        axes.figure.colorbar(axes.pcolormesh(x, y, shown, rasterized=True, **look), ax=axes)
        axes.set(xlabel=columns[0], title=f"{title} {_words(setting)}", facecolor="0.88")
    left.contour(x, y, estimate, colors="0.3", linewidths=0.5)
    style.cloud(right, seen[:, 0], seen[:, 1], color="black")
    left.set_ylabel(columns[1])


def _smooth_at(fit: Fitted, term: Smooth, values: dict[str, Any]) -> pd.DataFrame:
    """Return a smooth with its straight part; one that multiplies a column is per unit of it."""
    structure, by = fit.structure, term.curve.by
    held = {name: reference_value(structure, name) for name in covariates(structure)}
    if by is not None and term.curve.group is None and by.kind == "column":
        held[by.value] = 1.0
    places = terms_of(structure)[term.whole_label].places[term.slot]
    table = pd.DataFrame({**held, **values})
    with held_warnings():  # of other terms' values
        return part_of_predictor(structure, fit.result, table, term.slot, places)


def _records(fit: Fitted, setting: dict[str, Any]) -> pd.DataFrame:
    table = fit.structure.table
    for name, value in setting.items():
        table = table[table[name] == value]
    return table if len(table) else fit.structure.table


def _words(setting: dict[str, Any]) -> str:
    return ", ".join(f"{name} {level_label(value)}" for name, value in setting.items())
