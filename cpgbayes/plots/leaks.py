"""Plots of RLOL and RDLOL fits (Etienne et al.)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.plots import style


@style.styled
def strata(fit: Fitted) -> Figure:
    """Plot each stratum's median biomass, clump density and clump size, with intervals.

    Parameters
    ----------
    fit : Fit
        Of `rlol` or `rdlol`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each, in which the strata with no catch have their own colour.

    Examples
    --------
    >>> survey = cpg.datasets.strata(strata=15, tows=8)
    >>> leaks = cpg.rlol("weight_kg", survey, effort="effort").fit("mle", seed=1)
    >>> figure = cpg.plots.strata(leaks)
    """
    fit = as_fitted(fit)
    table = fit.strata()
    rates = fit.nominal(str(fit.structure.stratum_column))["rate"]
    figure, axes = style.panels(3, 1, 2.0, sharex=True)
    for name, panel in zip(table.index.unique(0), axes, strict=True):
        rows = table.loc[name].assign(estimate=lambda rows: rows["median"])
        x = style.level_axis(panel.xaxis, rows.index, numbers=False)
        empty = (rates[rows.index] == 0).to_numpy()
        style.intervals(panel, x[~empty], rows[~empty], label="With a catch", **style.look(0))
        if empty.any():
            style.intervals(panel, x[empty], rows[empty], label="Empty", **style.look(1))
        style.log_axis(panel, "y")
        panel.set_ylabel(name.replace("_", " ").capitalize())
    style.legend(figure, axes[0])
    return figure


@style.styled
def catch_histogram(fit: Fitted, **options: Any) -> Figure:
    """Plot the number of zeros and the histogram of catches against simulated surveys.

    Parameters
    ----------
    fit : Fit
        Of `rlol` or `rdlol`.
    **options
        Those of `Fit.catch_histogram`.

    Returns
    -------
    matplotlib.figure.Figure
        The observed tows as bars, and the simulated as points with their ranges.

    Examples
    --------
    >>> survey = cpg.datasets.strata(strata=15, tows=8)
    >>> leaks = cpg.rlol("weight_kg", survey, effort="effort").fit("mle", seed=1)
    >>> figure = cpg.plots.catch_histogram(leaks, n=50)
    """
    fit = as_fitted(fit)
    table = fit.catch_histogram(**options)
    figure, (axes,) = style.panels(height=3.6)
    x = style.level_axis(axes.xaxis, table.index.rename(fit.structure.response))
    axes.bar(x, table["observed"], color=style.BLUE, alpha=0.5, label="Observed")
    simulated = table.rename(columns={"expected": "estimate"})
    style.intervals(axes, x, simulated, label="Simulated, with its range", **style.look(3))
    axes.set_ylabel("Tows")
    style.legend(figure, axes)
    return figure


@style.styled
def pp(fit: Fitted, min_positive: int = 2) -> Figure:
    """Plot the strata's own estimates against the fitted gamma and beta distributions.

    The points lie near the diagonal if those suit the strata; see `Fit.pp_points`.

    Parameters
    ----------
    fit : Fit
        Of `rlol` or `rdlol`.
    min_positive : int, default 2
        The fewest positive tows from which a stratum's clump size is estimated.

    Returns
    -------
    matplotlib.figure.Figure
        A pp-plot for each of a stratum's two effects.

    Examples
    --------
    >>> survey = cpg.datasets.strata(strata=15, tows=8)
    >>> leaks = cpg.rlol("weight_kg", survey, effort="effort").fit("mle", seed=1)
    >>> figure = cpg.plots.pp(leaks)
    """
    fit = as_fitted(fit)
    table = fit.pp_points(min_positive)
    names = table.index.unique(0)
    figure, axes = style.panels(len(names), height=3.6)
    for name, panel in zip(names, axes, strict=True):
        rows = table.loc[name]
        panel.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
        panel.plot(rows["fitted"], rows["empirical"], linestyle="", **style.look(0))
        panel.set(title=name, xlabel="Fitted probability", ylabel="Empirical probability")
    return figure


@style.styled
def ellipses(
    fit: Fitted, pairs: Sequence[Sequence[str]] = (("a", "b"), ("c", "d")), **options: Any
) -> Figure:
    """Plot the asymptotic and the calibrated confidence regions of pairs of parameters.

    Parameters
    ----------
    fit : Fit
        Of `rlol` or `rdlol`.
    pairs : sequence of pairs of str, default (("a", "b"), ("c", "d"))
    **options
        Those of `Fit.ellipses`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each pair, on logarithmic axes.

    Examples
    --------
    >>> survey = cpg.datasets.strata(strata=15, tows=8)
    >>> leaks = cpg.rlol("weight_kg", survey, effort="effort").fit("mle", seed=1)
    >>> figure = cpg.plots.ellipses(leaks, [("a", "b")], n=40)
    """
    fit = as_fitted(fit)
    figure, axes = style.panels(len(pairs), height=3.6)
    for (first, second), panel in zip(pairs, axes, strict=True):
        outlines = fit.ellipses((first, second), **options)
        for number, (region, line) in enumerate((("asymptotic", "-"), ("calibrated", "--"))):
            points = outlines.loc[region].replace(np.inf, np.nan)
            colour = style.colour(number)
            panel.plot(points[first], points[second], line, color=colour, label=region.capitalize())
        panel.plot(*fit.summary().loc[[first, second], "estimate"], "k+", ms=8, label="Estimate")
        style.log_axis(panel, "xy")
        panel.set(xlabel=first, ylabel=second)
    style.legend(figure, axes[0])
    return figure
