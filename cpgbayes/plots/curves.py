"""Curves: a covariate's effect, variance against mean, and profiles."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.curves.covariates import (
    along_curve,
    changing_slopes,
    levels_with_curves,
    varying,
)
from cpgbayes.analysis.curves.terms import find_term, refuse_options
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.indices.cells import is_factor
from cpgbayes.description.kinds import one_kind
from cpgbayes.errors import InputError
from cpgbayes.formulas import numeric_column
from cpgbayes.inference.result import LEVEL, normal_quantile
from cpgbayes.plots import style
from cpgbayes.plots.smooths import term_plot

_LINES = ("-", "--", "-.", ":")
_PROFILES = {"deviance": "Full likelihood", "quasi_deviance": "Quasi-deviance"}


@style.styled
def effect(
    fits: Fits,
    variable: str | tuple[str, str],
    kind: str = "mean",
    at: dict[str, object] | None = None,
) -> Figure:
    """Plot each fit's prediction, with its interval, as one covariate varies; or one term.

    Unless set in `at`, other numbers (effort too) are at their means, factors at their most common
    levels, and random effects at zero. A smooth by a factor gives a curve for each level, and a
    slope that changes over time one for each of up to seven years.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict's keys become the legend.
    variable : str or tuple of str
        A covariate. Or name a smooth or a time series, such as ``"s(depth)"`` or ``"ar1(year)"``,
        or the two columns of a surface. That shows the term alone, on the scale of its linear
        predictor, as mgcv's plots do.
    kind : str, default "mean"
        What to predict, as in `Fit.predict`. Not for a term alone.
    at : dict, optional
        Values at which to hold other columns. Not for a term alone.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for a covariate. A term has one for each level of its factor, and a surface has
        its standard error beside it.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> catch = cpg.plots.effect(fit, "depth", at={"swept_km2": 1.0})
    >>> smooth = cpg.plots.effect(fit, "s(depth)")
    """
    named = named_fits(fits)
    for fit in named.values():
        term = find_term(fit.structure, variable)
        if term is not None:
            refuse_options(term, kind, at)
            return term_plot(named, term)
    assert isinstance(variable, str)
    table = varying([fit.structure for fit in named.values()], variable, at)
    first = next(iter(named.values())).structure
    figure, (axes,) = style.panels(height=3.6)
    discrete = is_factor(first, variable)
    x = style.level_axis(axes.xaxis, pd.Index(table[variable]))
    levels = levels_with_curves(first, variable, at or {})
    if changing_slopes(first, variable, at or {}):
        # Evenly spread over the years, with a colour for each.
        names = list(levels)
        shown = np.unique(np.linspace(0, len(names) - 1, len(style.COLOURS)).round().astype(int))
        levels = {names[place]: levels[names[place]] for place in shown}
    curves = {}
    for fit_name, fit in named.items():
        for level_name, level in levels.items():
            if not level_name:
                label = fit_name
            elif len(named) == 1:
                label = level_name
            else:
                label = f"{fit_name}, {level_name}"
            curves[label] = (fit, level)

    if not discrete and variable in first.table:
        style.rug(axes, numeric_column(first.table, variable))
    for number, (label, (fit, level)) in enumerate(curves.items()):
        values = along_curve(fit.answers, table.assign(**level), variable, at or {}, kind, LEVEL)
        if discrete:
            dodge = 0.12 * (number - (len(named) - 1) / 2)
            style.intervals(axes, x + dodge, values, label=label, **style.look(number))
        else:
            colour = style.colour(number)
            axes.plot(x, values["estimate"], _line(number), color=colour, label=label)
            style.band(axes, x, values["lower"], values["upper"], colour)
            # Bands overlap, so they are fainter the more there are.
            axes.collections[-1].set_alpha(0.25 / np.sqrt(len(curves) + 1))
    response = first.response
    kind_column = first.family.kind_column
    if kind_column is not None and kind_column != variable:
        response = one_kind(first, table[kind_column].iloc[0]).response
    what = f"Expected {response}" if kind == "mean" else kind.replace("_", " ").capitalize()
    axes.set_ylabel(f"{what}, with 95% interval")
    style.legend(figure, axes)
    return figure


@style.styled
def mean_variance(fits: Fits, variable: str, at: dict[str, object] | None = None) -> Figure:
    """Plot each fit's variance against its mean as one covariate varies.

    A loop shows a variance that depends on more than the mean (Foster & Bravington, Figure 3).

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict's keys become the legend.
    variable : str
        The covariate that varies.
    at : dict, optional
        Values at which to hold other columns; the rest are held as in `effect`.

    Returns
    -------
    matplotlib.figure.Figure
        With a curve for each fit.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.mean_variance(fit, "depth")
    """
    named = named_fits(fits)
    table = varying([fit.structure for fit in named.values()], variable, at)
    figure, (axes,) = style.panels(height=3.6)
    for number, (name, fit) in enumerate(named.items()):
        mean = fit.predict(table, "mean", random_effects=False)["estimate"]
        variance = fit.predict(table, "variance", random_effects=False)["estimate"]
        axes.plot(mean, variance, _line(number), color=style.colour(number), label=name)
    axes.set(xlabel=f"Mean of {fit.structure.response}, as {variable} varies", ylabel="Variance")
    style.legend(figure, axes)
    return figure


def _line(number: int) -> str:
    return _LINES[number % len(_LINES)]


@style.styled
def profile(source: Fitted | pd.DataFrame, name: str = "p") -> Figure:
    """Plot a profile likelihood with its 95% and 99% limits, as in Smyth (1996).

    The values whose deviance lies under a limit make up that confidence interval.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit by ``"mle"``, or the table of `Fit.profile`, `power_profile` or `link_profile`.
    name : str, default "p"
        The parameter to profile, if `source` is a fit.

    Returns
    -------
    matplotlib.figure.Figure
        The deviance above its minimum, against the parameter.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> table = fit.profile("p", [1.4, 1.5, 1.6, 1.7])
    >>> figure = cpg.plots.profile(table)
    """
    table = as_fitted(source).profile(name) if isinstance(source, Fitted) else source
    if not isinstance(table, pd.DataFrame) or "deviance" not in table:
        raise InputError("Give a fit and a parameter's name, or the table of a profile.")
    figure, (axes,) = style.panels()
    for number, column in enumerate(column for column in _PROFILES if column in table):
        axes.plot(table.index, table[column], label=_PROFILES[column], **style.look(number))
    for level, line in ((0.95, "--"), (0.99, ":")):
        limit = normal_quantile(level) ** 2  # of a chi-squared with one degree of freedom
        axes.axhline(
            limit, color=style.GREY, linestyle=line, linewidth=1, label=f"{level:.0%} limit"
        )
    if table["deviance"].max() > 100:
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.set(xlabel=table.index.name, ylabel="Deviance above the minimum", ylim=(-0.5, None))
    style.legend(figure, axes)
    return figure


@style.styled
def taylor(table: pd.DataFrame) -> Figure:
    """Plot each group's variance against its mean, with the line of Taylor's power law.

    The line's slope is a rough estimate of the Tweedie power.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cpgbayes.taylor`.

    Returns
    -------
    matplotlib.figure.Figure
        On logarithmic axes.

    Examples
    --------
    With `tows` from the example in `cpgbayes.plots`:

    >>> table = cpg.taylor(tows, "catch_kg", ["year", "region"])
    >>> figure = cpg.plots.taylor(table)
    """
    if "slope" not in getattr(table, "attrs", ()):
        raise InputError("Give the table that cpgbayes.taylor returns.")
    usable = table.dropna().sort_values("mean")
    figure, (axes,) = style.panels(height=3.6)
    axes.plot(usable["mean"], usable["variance"], linestyle="", label="Groups", **style.look(0))
    label = f"Slope {table.attrs['slope']:.2f}"
    axes.plot(usable["mean"], usable["fitted"], color=style.ORANGE, label=label)
    style.log_axis(axes, "xy")
    axes.set(xlabel="Mean", ylabel="Variance")
    style.legend(figure, axes)
    return figure
