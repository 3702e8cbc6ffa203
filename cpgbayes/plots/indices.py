"""Indices: several fits together, against the raw catch rate, and step by step."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgbayes.analysis import records
from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.describe import plain_labels
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.indices.categories import rows_of_stated_category
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.design_beside import Design, design_beside, scaled_like
from cpgbayes.analysis.indices.kinds import index_subject
from cpgbayes.analysis.indices.relative import is_absolute
from cpgbayes.analysis.indices.standardise import checked_options
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.columns import as_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style


@style.styled
def index(
    fits: Fits, by: str, *, truth: pd.Series | None = None, design: Design = True, **options: Any
) -> Figure:
    """Plot the index of each fit with its interval.

    A value that rests on no catch or on a few draws, or is not estimable, is ringed. For a
    posterior it is then the median.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict's keys become the legend.
    by : str
        The index's column, such as the year.
    truth : pandas.Series, optional
        Known values to draw too, labelled and scaled as the index is.
    design : bool, str or pandas.DataFrame, default True
        Given `areas`, or a grid's `weights` and `stratum`, the design-based index is drawn too,
        unless this is False. For a total over a grid, it names the strata's column in both the tows
        and the grid. It may also be the table of `design_index`.
    **options
        Those of `Fit.index`. Fits of different responses or efforts share a scale with
        ``relative="geometric"``.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each stratum, if the index has strata.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.index(fit, "year", relative="geometric")
    """
    named = named_fits(fits)
    checked_options({key: value for key, value in options.items() if key != "level"})
    tables = {name: _to_draw(fit.index(by, **options)) for name, fit in named.items()}
    if truth is not None and not isinstance(truth, pd.Series):
        raise InputError(f"`truth` must be a Series of values by {by}.")
    labels = next(iter(tables.values())).index
    first = next(iter(named.values()))
    survey = _design_index(list(named.values()), by, options, design, labels)

    strata = labels.unique(0).tolist() if labels.nlevels > 1 else [None]
    height = 3.8 if len(strata) == 1 else 3.0 if len(strata) <= 3 else 2.0
    figure, axes = style.panels(len(strata), 3, height, sharex=True)
    for stratum, panel in zip(strata, axes, strict=True):
        series = {name: _in_stratum(table, stratum) for name, table in tables.items()}
        levels = pd.concat(series.values()).index.unique()
        most_labels = 40 // min(len(strata), 3)
        x = pd.Series(style.level_axis(panel.xaxis, levels, most_labels), levels)
        dodges = _dodges(x, len(series) + (survey is not None))
        for number, (name, table) in enumerate(series.items()):
            line = "-" if levels.dtype.kind in "iuf" and number == 0 else ""
            dodged = x[table.index].to_numpy() + dodges[number]
            style.intervals(panel, dodged, table, label=name, linestyle=line, **style.look(number))
            _ring(panel, dodged, table)
        if survey is not None and (stratum is None or stratum in survey.index):
            first_index = next(iter(series.values()))
            scaled = scaled_like(_in_stratum(survey, stratum), first_index, options.get("relative"))
            _draw_design_index(panel, x + dodges[-1], scaled)
        if truth is not None:
            known = _in_stratum(truth, stratum).reindex(levels)
            panel.plot(x, known, "x--", color="black", linewidth=0.9, label="True index")
        if all((table["lower"] >= 0).all() for table in series.values()):
            panel.set_ylim(bottom=0)
        if stratum is not None:
            panel.set_title(f"{labels.names[0]} {level_label(stratum)}")

    response = index_subject(first.structure, options.get("at"), as_table(options.get("grid")))
    if not is_absolute(options.get("relative")):
        label = "Relative index"
    elif options.get("weights") is not None or options.get("areas") is not None:
        label = "Total over the area"
    else:
        label = f"Standardised {response}"
    label += f", with {options.get('level', 0.95):.0%} interval"
    if len(axes) > 1:
        figure.supylabel(label, fontsize="medium")
    else:
        axes[0].set_ylabel(label)
    style.legend(figure, axes[0])
    return figure


def _design_index(
    fits: list[Fitted], by: str, options: dict[str, Any], design: Design, labels: pd.Index
) -> pd.DataFrame | None:
    """Return the design-based index to draw beside an index with these `labels`, if any."""
    first = fits[0]
    # No one design-based index belongs beside fits of different catches.
    if design is True and not all(np.array_equal(first.structure.y, x.structure.y) for x in fits):
        design = False
    survey = design_beside(first.specification, by, options, design)
    if survey is None:
        return None
    if survey.index.nlevels != labels.nlevels:
        raise InputError(f"`design` must be labelled as the index is, by {listing(labels.names)}.")
    if survey is not design:  # the user's own table gave its warnings when it was made
        for message in survey.attrs["gaps"]:
            warn(warning("design-gap", message))
    return survey


def _draw_design_index(axes: Axes, x: pd.Series, table: pd.DataFrame) -> None:
    """Draw the rows of a design-based index whose levels have a position in `x`."""
    found = positions(x.index, table.index)
    is_shown = found >= 0
    style.intervals(
        axes,
        x.to_numpy()[found[is_shown]],
        table[is_shown],
        label="Design-based",
        color=style.GREY,
        marker="D",
        markerfacecolor="white",
    )


def _in_stratum(table: pd.DataFrame | pd.Series, stratum: object) -> pd.DataFrame | pd.Series:
    return table if stratum is None else table.loc[stratum]


def _dodges(x: pd.Series, count: int) -> np.ndarray:
    """Return how far to move each of several series, so that their intervals lie side by side."""
    gap = np.diff(np.sort(x)).min(initial=np.inf) if len(x) > 1 else 1.0
    return (np.arange(count) - (count - 1) / 2) * gap * min(0.2, 0.6 / count)


def _to_draw(index: pd.DataFrame) -> pd.DataFrame:
    """Mark the flagged rows, and put any medians in place of their means."""
    flagged = [label in index.attrs["flagged"] for label in plain_labels(index.index)]
    table = pd.DataFrame(index).assign(flagged=flagged)
    if "median" in index.attrs:
        medians = np.array(list(index.attrs["median"].values()))
        table["estimate"] = table["estimate"].mask(table["flagged"], medians)
    return table


def _ring(axes: Axes, x: np.ndarray, table: pd.DataFrame) -> None:
    """Ring the flagged estimates."""
    flagged = table["flagged"].to_numpy()
    if not flagged.any():
        return
    label = "No catch, not estimable, or a median for an unstable mean"
    is_in_legend = label in axes.get_legend_handles_labels()[1]
    axes.plot(
        x[flagged],
        table["estimate"][flagged],
        "o",
        label="" if is_in_legend else label,
        markersize=9,
        fillstyle="none",
        color=style.RED,
        clip_on=False,
    )


@style.styled
def nominal(fit: Fitted, by: str, **options: Any) -> Figure:
    """Plot the standardised index against the raw catch rate, each over its geometric mean.

    The gap between them is what the standardisation changed; `influence` shows which terms did it.

    Parameters
    ----------
    fit : Fit
    by : str
        The index's column, such as the year.
    **options
        Those of `Fit.index`, apart from `relative`.

    Returns
    -------
    matplotlib.figure.Figure
        With the interval of the standardised index.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.nominal(fit, "year")
    """
    fit = as_fitted(fit)
    table = _to_draw(fit.index(by, **{**options, "relative": "geometric"}))
    grid = as_table(options.get("grid"))
    is_counted = rows_of_stated_category(fit.structure, by, options.get("at"), grid)
    rates = records.nominal(fit.structure, by, is_counted)["rate"]
    by_label = {"Nominal": rates}
    if rates.index.nlevels > 1:
        by_label = {f"Nominal, {kind}": rates[kind] for kind in rates.index.unique(0)}
    figure, (axes,) = style.panels()
    x = style.level_axis(axes.xaxis, table.index)
    style.intervals(axes, x, table, label="Standardised", linestyle="-", **style.look(0))
    _ring(axes, x, table)
    for number, (label, rate) in enumerate(by_label.items(), start=1):
        rate = rate.reindex(table.index)
        geometric_mean = np.exp(np.log(rate[rate > 0]).mean())
        axes.plot(x, rate / geometric_mean, label=label, linestyle="--", **style.look(number))
    axes.set(ylabel="Over the geometric mean", ylim=(0, None))
    style.legend(figure, axes)
    return figure


@style.styled
def steps(table: pd.DataFrame) -> Figure:
    """Plot how the index changes as terms are added to the model one at a time.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cpgbayes.step_indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each step, with its index over those of the steps before.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> table = cpg.step_indices(fit.model, "year")
    >>> figure = cpg.plots.steps(table)
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError("Give the table that step_indices returns.")
    figure, axes = style.panels(table.shape[1], 2, 2.0, sharex=True, sharey=True)
    for number, panel in enumerate(axes):
        x = style.level_axis(panel.xaxis, table.index, most=20)
        if number:
            panel.plot(x, table.iloc[:, : number - 1], color="0.8", linewidth=0.8)
            panel.plot(x, table.iloc[:, number - 1], "--", color=style.ORANGE, label="Step before")
        panel.plot(x, table.iloc[:, number], label="This step", **style.look(0))
        panel.set(title=table.columns[number], ylabel="Relative index")
    axes[0].set_ylim(bottom=0)
    style.legend(figure, axes[-1])
    return figure
