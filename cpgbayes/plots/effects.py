"""Random effects (Candy 2004, Figures 4 and 10 to 12)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.records import levels_of
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style

_MOST_STRATA_IN_LEGEND = 16
_MOST_LEVELS_LABELLED = 40


@style.styled
def random_effects(fit: Fitted, term: str | None = None) -> Figure:
    """Plot the effects of one term, or of each, against normal quantiles and with intervals.

    Points far from the line are levels, such as vessels, that a normal distribution fits badly.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        Such as ``"1|vessel"`` or ``"vessel"``. By default every term whose levels are independent.
        For a smooth or a time series use `effect`, and for a field `map`.

    Returns
    -------
    matplotlib.figure.Figure
        With a row of two panels for each term.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.random_effects(fit, "region:year")
    """
    fit = as_fitted(fit)
    table = fit.random_effects()
    terms = fit.structure.terms
    linked = [x.name for x in terms if not x.is_exchangeable]
    names = [name for name in table.index.unique("term") if name not in linked]
    if term in linked or (linked and not names):
        raise InputError(
            f"The effects of {term or listing(linked)} are not independent levels. Use "
            "plots.effect for a smooth or a time series, and plots.map for a field."
        )
    if not names:
        raise InputError("This model has no random effects.")
    if term is not None:
        names = [_find(term, names)]
    figure, axes = style.panels(2 * len(names), height=2.9, width_ratios=(1, 2))
    for name, normal, ordered in zip(names, axes[::2], axes[1::2], strict=True):
        effects = table.loc[name].sort_values("estimate", kind="stable")
        _draw_normal_quantiles(normal, name, effects["estimate"].to_numpy())
        _draw_in_order(ordered, name, effects)
    return figure


def _draw_normal_quantiles(axes: Axes, name: str, values: np.ndarray) -> None:
    """Draw sorted effects against normal quantiles, with the line of their own mean and sd."""
    quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
    style.cloud(axes, quantiles, values)
    axes.plot(quantiles, values.mean() + values.std() * quantiles, color=style.GREY, lw=0.8)
    axes.set(title=name, xlabel="Normal quantile", ylabel="Effect")


def _draw_in_order(axes: Axes, name: str, effects: pd.DataFrame) -> None:
    """Draw sorted effects with their intervals, and name the levels if there is room."""
    x = np.arange(1.0, len(effects) + 1)
    axes.set(xlabel="Levels, in order of their effects", ylabel="Effect, with 95% interval")
    if len(effects) <= _MOST_LEVELS_LABELLED:
        factor = name.rpartition("|")[2]
        x = style.level_axis(axes.xaxis, effects.index.rename(factor), _MOST_LEVELS_LABELLED)
        axes.tick_params("x", labelrotation=90)
    size = 4 if len(effects) <= 60 else 1.5
    style.intervals(axes, x, effects, markersize=size, **style.look(0))
    axes.collections[0].set(alpha=0.5, rasterized=len(effects) > style.MOST_VECTOR_POINTS)
    style.reference_line(axes, 0)


@style.styled
def cell_effects(fit: Fitted, by: str, term: str | None = None) -> Figure:
    """Trace each stratum's stratum-by-year effects over the years.

    The model takes these effects to be independent, so a stratum that drifts steadily is a trend
    that it misses. A cell that nobody fished is a gap.

    Parameters
    ----------
    fit : Fit
        With a term such as ``(1|stratum:year)``.
    by : str
        The year's column.
    term : str, optional
        By default the first term that crosses `by` with another factor.

    Returns
    -------
    matplotlib.figure.Figure
        The traces, and a histogram of all the effects.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.cell_effects(fit, "year")
    """
    fit = as_fitted(fit)
    # The grouping factors that cross `by` with something else, by the name of their first effect.
    crossed = {}
    for candidate in fit.structure.terms:
        is_crossed = by in candidate.variables and len(candidate.variables) > 1
        if is_crossed and candidate.is_exchangeable and candidate.group is not None:
            crossed[candidate.effect_names[0]] = candidate.group
    if not crossed:
        raise InputError(f"The model has no random term such as (1|stratum:{by}).")
    name = next(iter(crossed)) if term is None else _find(term, list(crossed))
    cells = crossed[name].level_table
    values = fit.random_effects().loc[name, "estimate"]
    strata = cells.drop(columns=by).map(level_label).agg(":".join, axis=1)
    levels = levels_of(fit.structure, by)
    level_of_cell = levels.get_indexer(pd.Index(cells[by].tolist()))
    figure, (traces, counts) = style.panels(2, height=4, width_ratios=(4, 1), sharey=True)
    x = style.level_axis(traces.xaxis, levels)
    for number, stratum in enumerate(strata.unique()):
        in_stratum = (strata == stratum).to_numpy()
        series = np.full(len(levels), np.nan)
        series[level_of_cell[in_stratum]] = values.to_numpy()[in_stratum]
        traces.plot(x, series, label=stratum, linewidth=0.8, markersize=3, **style.look(number))
    style.reference_line(traces, 0)
    traces.set_ylabel(f"Effect of {name}")
    counts.hist(values, 20, orientation="horizontal", color=style.BLUE)
    counts.set_xlabel("Cells")
    if strata.nunique() <= _MOST_STRATA_IN_LEGEND:
        style.legend(figure, traces, columns=8)
    return figure


def _find(term: str, names: list[str]) -> str:
    """Return the name that is meant by ``1|vessel``, ``(1 | vessel)`` or ``vessel``."""
    bare = str(term).replace(" ", "").strip("()")
    found = next((name for name in names if name in (term, bare, f"1|{bare}")), term)
    check_choice("random term", found, names)
    return found
