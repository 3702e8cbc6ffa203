"""The posterior: against the quick fit, whether its chains mixed, and whether it is calibrated."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from cpgbayes.analysis.checks.ranks import BINS, RANKS, Calibration
from cpgbayes.analysis.comparison.uncertainty import compare_uncertainty
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.verdict import agreement
from cpgbayes.errors import InputError
from cpgbayes.inference.result import LEVEL
from cpgbayes.plots import style

# Intervals are cut off at this many posterior standard deviations, and coverages here.
_MOST_SDS = 6.0
_LEAST_COVERAGE_SHOWN = 0.7
_PARAMETERS_TRACED = 3


@style.styled
def comparison(*fits: Any, most: int = 45, **options: Any) -> Figure:
    """Plot quick intervals against the posterior's, and how much of the posterior each holds.

    Parameters
    ----------
    *fits : Fit or pandas.DataFrame
        Fits of one model, as for `compare_uncertainty`; or the table that it returns.
    most : int, default 45
        Of more rows than this, those that differ most are shown.
    **options
        Those of `compare_uncertainty`, if fits are given.

    Returns
    -------
    matplotlib.figure.Figure
        The intervals on the left, and their coverage on the right, over the band that agrees.
        Those that differ are in red. An arrow marks a coverage below 70%.

    Examples
    --------
    With `tows` from the example in `cpgbayes.plots`:

    >>> model = cpg.glmm("catch_kg ~ 1 + offset(log(swept_km2))", tows[:60])
    >>> posterior = model.fit("ep", seed=1, draws=400, progressbar=False)
    >>> figure = cpg.plots.comparison(model.fit("mle"), posterior)
    """
    is_table = len(fits) == 1 and isinstance(fits[0], pd.DataFrame)
    table = fits[0] if is_table else compare_uncertainty(*fits, **options)
    quick_label = table.attrs.get("quick", "Quick fit")
    posterior_label = table.attrs.get("posterior", "Posterior")
    count = len(table)
    # Those that disagree come first, and among them those whose intervals cover least.
    is_cleared = table["verdict"] == agreement.AGREES
    worst = np.lexsort((table["coverage"], is_cleared, table["agrees"]))[:most]
    table = table.iloc[np.sort(worst)]

    height = 1.4 + 0.19 * len(table)
    figure, (ranges, coverages) = style.panels(2, height=height, sharey=True, width_ratios=(2, 1))
    _draw_intervals(ranges, table, posterior_label, quick_label)
    ranges.set_title(f"The {len(table)} of {count:,} that differ most" if count > most else "")
    _draw_coverages(coverages, table, ranges)
    style.legend(figure, ranges)
    return figure


def _draw_intervals(
    axes: Axes, table: pd.DataFrame, posterior_label: str, quick_label: str
) -> None:
    """Draw both fits' intervals, in posterior standard deviations from the posterior mean."""
    y = np.arange(len(table))
    # Where the posterior has no mean or standard deviation, its interval stands in.
    low = table["posterior_lower"]
    high = table["posterior_upper"]
    centre = table["posterior_estimate"].fillna((low + high) / 2)
    unit = table["posterior_se"].fillna((high - low) / 4)

    def standardised(column: str) -> pd.Series:
        return ((table[column] - centre) / unit).clip(-_MOST_SDS, _MOST_SDS)

    for number, (fit, label) in enumerate((("posterior", posterior_label), ("quick", quick_label))):
        dodged = y + 0.36 * number - 0.18
        lower = standardised(f"{fit}_lower")
        upper = standardised(f"{fit}_upper")
        estimate = standardised(f"{fit}_estimate")
        axes.hlines(dodged, lower, upper, color=style.colour(number), linewidth=1.2)
        axes.plot(estimate, dodged, linestyle="", label=label, markersize=3, **style.look(number))
    axes.set_yticks(y, table.index, fontsize="small")
    axes.set(
        ylim=(len(table) - 0.4, -0.6), xlabel="95% intervals, in posterior standard deviations"
    )
    for tick, verdict in zip(axes.get_yticklabels(), table["verdict"], strict=True):
        if verdict == agreement.DIFFERS:
            tick.set(color=style.RED, fontweight="bold")


def _draw_coverages(axes: Axes, table: pd.DataFrame, legend_axes: Axes) -> None:
    """Draw each quick interval's coverage, marked by its verdict, over the band that agrees."""
    y = np.arange(len(table))
    percent = 100 * table["coverage"].clip(lower=_LEAST_COVERAGE_SHOWN).to_numpy()
    is_cut_off = (table["coverage"] < _LEAST_COVERAGE_SHOWN).to_numpy()
    band = 100 * agreement.LEAST_COVERAGE, 100 * agreement.MOST_COVERAGE
    axes.axvspan(*band, color="0.9", linewidth=0)
    axes.axvline(100 * LEVEL, color=style.GREY, linewidth=0.8)

    looks: dict[str, dict[str, Any]] = {
        agreement.AGREES: {"marker": "o", "color": style.GREY},
        agreement.UNDECIDED: {"marker": "o", "color": style.GREY, "fillstyle": "none"},
        agreement.DIFFERS: {"marker": "X", "color": style.RED, "markersize": 6},
    }
    for verdict, look in looks.items():
        has_verdict = (table["verdict"] == verdict).to_numpy()
        is_shown = has_verdict & ~is_cut_off
        is_beyond = has_verdict & is_cut_off
        axes.plot(percent[is_shown], y[is_shown], linestyle="", **look)
        axes.plot(percent[is_beyond], y[is_beyond], linestyle="", **{**look, "marker": "<"})
        if has_verdict.any():
            # An empty line puts the mark in the legend.
            legend_axes.plot([], [], linestyle="", label=verdict.capitalize(), **look)
    axes.set(xlim=(min(percent.min(), 85) - 2, 102), xlabel="Posterior in the quick interval, %")


@style.styled
def convergence(fit: Fitted) -> Figure:
    """Plot the chains of the three parameters that mixed worst, with their distributions.

    Chains that have converged overlap, and have no trend.

    Parameters
    ----------
    fit : Fit
        By ``"nuts"``.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each parameter, with its effective sample size and R-hat.

    Examples
    --------
    With `tows` from the example in `cpgbayes.plots`:

    >>> model = cpg.glmm("catch_kg ~ 1 + offset(log(swept_km2))", tows[:60])
    >>> sampled = model.fit("nuts", seed=1, draws=200, tune=200, chains=2, progressbar=False)
    >>> figure = cpg.plots.convergence(sampled)
    """
    fit = as_fitted(fit)
    draws = fit.result.draws
    if draws is None or not fit.result.has_chains:
        raise InputError("Only a fit by 'nuts' has chains to plot.")
    summary = fit.summary().sort_values("ess_bulk", kind="stable").head(_PARAMETERS_TRACED)
    # Shaped (chains, draws, parameters).
    natural = fit.structure.natural(np.concatenate(draws)).reshape(*draws.shape[:2], -1)
    figure, axes = style.panels(2 * len(summary), height=1.7, width_ratios=(4, 1), sharey="row")
    for (name, row), trace, spread in zip(summary.iterrows(), axes[::2], axes[1::2], strict=True):
        values = natural[..., fit.structure.names.index(name)]
        edges = np.histogram_bin_edges(values, 30).tolist()
        for number, chain in enumerate(values):
            colour = style.colour(number)
            trace.plot(chain, color=colour, linewidth=0.3, alpha=0.7, rasterized=True)
            spread.hist(chain, edges, histtype="step", orientation="horizontal", color=colour)
        title = f"{name}: effective sample size {row['ess_bulk']:,.0f}, R-hat {row['r_hat']:.3f}"
        trace.set(title=title, xlabel="Draw, in each chain", ylabel="Value")
        spread.set_xlabel("Draws")
    return figure


@style.styled
def calibration(result: Calibration) -> Figure:
    """Plot the ranks of the true values among the draws, which are uniform for a right posterior.

    A bar of uniform ranks stays in the grey band 99% of the time. A U shape shows intervals that
    are too narrow, and a slope shows bias.

    Parameters
    ----------
    result : Calibration
        From `cpgbayes.calibrate`.

    Returns
    -------
    matplotlib.figure.Figure
        A histogram for each parameter.

    Examples
    --------
    With `tows` from the example in `cpgbayes.plots`:

    >>> model = cpg.glmm("depth ~ 1", tows[:30], family="gamma")
    >>> result = cpg.calibrate(model, 10, method="map", workers=1, progressbar=False)
    >>> figure = cpg.plots.calibration(result)
    """
    ranks = result.ranks
    figure, axes = style.panels(ranks.shape[1], 4, 1.9, sharey=True)
    limits = stats.binom.ppf([0.005, 0.995], len(ranks), 1 / BINS)
    for (name, values), panel in zip(ranks.items(), axes, strict=True):
        panel.axhspan(*limits, color="0.88", linewidth=0)
        panel.hist(values, np.linspace(0, RANKS, BINS + 1).tolist(), color=style.BLUE, alpha=0.8)
        panel.set(title=name, xlabel="Rank of the truth", ylabel="Replicates")
    return figure
