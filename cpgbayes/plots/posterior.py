"""The posterior: against the quick fit, whether its chains mixed, and whether it is calibrated."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from cpgbayes.analysis.checks.agreement import RATIO_LIMITS
from cpgbayes.analysis.checks.ranks import BINS, RANKS, Calibration
from cpgbayes.analysis.comparison.uncertainty import compare_uncertainty
from cpgbayes.analysis.fitted import FitLike, as_fitted
from cpgbayes.errors import InputError
from cpgbayes.plots import style

_REACH = 6.0
_RATIO_RANGE = (0.25, 4.0)
_TRACED = 3


@style.styled
def comparison(*fits: Any, most: int = 45, **options: Any) -> Figure:
    """Plot quick intervals against the posterior's, and the ratio of their standard errors.

    Takes the table of `compare_uncertainty`, or its arguments. Of more than `most` rows, those
    that differ most are shown.
    """
    is_table = len(fits) == 1 and isinstance(fits[0], pd.DataFrame)
    table = fits[0] if is_table else compare_uncertainty(*fits, **options)
    quick, count = table.attrs.get("quick", "Quick fit"), len(table)
    posterior = table.attrs.get("posterior", "Posterior")
    worst = np.lexsort((table["coverage"], table["agrees"]))[:most]
    table = table.iloc[np.sort(worst)]
    figure, (ranges, ratios) = style.panels(
        2, height=1.4 + 0.19 * len(table), sharey=True, width_ratios=(2, 1)
    )
    y = np.arange(len(table))
    ends = table["posterior_lower"], table["posterior_upper"]
    centre = table["posterior_estimate"].fillna((ends[0] + ends[1]) / 2)
    unit = table["posterior_se"].fillna((ends[1] - ends[0]) / 4)
    for number, (prefix, label) in enumerate((("posterior", posterior), ("quick", quick))):
        estimate, lower, upper = (
            ((table[f"{prefix}_{name}"] - centre) / unit).clip(-_REACH, _REACH)
            for name in ("estimate", "lower", "upper")
        )
        place, look = y + 0.36 * number - 0.18, style.look(number)
        ranges.hlines(place, lower, upper, color=look["color"], linewidth=1.2)
        ranges.plot(estimate, place, linestyle="", label=label, markersize=3, **look)
    ranges.set_yticks(y, table.index, fontsize="small")
    ranges.set(
        ylim=(len(table) - 0.4, -0.6), xlabel="95% intervals, in posterior standard deviations"
    )
    ranges.set_title(f"The {len(table)} of {count:,} that differ most" * (count > most))
    differs, ratio = ~table["agrees"].to_numpy(), table["sd_ratio"].clip(*_RATIO_RANGE).to_numpy()
    for tick in np.array(ranges.get_yticklabels())[differs]:
        tick.set(color=style.RED, fontweight="bold")
    ratios.axvspan(*RATIO_LIMITS, color="0.9", linewidth=0)
    ratios.axvline(1, color=style.GREY, linewidth=0.8)
    close = (table["verdict"] == "borderline").to_numpy()
    ratios.plot(ratio[~differs & ~close], y[~differs & ~close], "o", color=style.GREY)
    ratios.plot(ratio[close], y[close], "o", color=style.GREY, fillstyle="none")
    if close.any():
        ranges.plot([], [], "o", color=style.GREY, fillstyle="none", label="Borderline")
    ratios.plot(ratio[differs], y[differs], "X", color=style.RED, markersize=6)
    if differs.any():
        ranges.plot([], [], "X", color=style.RED, markersize=6, label="Differs")
    ratios.set_xlabel("Ratio of standard errors")
    style.legend(figure, ranges)
    return figure


@style.styled
def convergence(fit: FitLike) -> Figure:
    """Plot the chains of the parameters that mixed worst, with their distributions."""
    fit = as_fitted(fit)
    draws = fit.result.draws
    if draws is None or not fit.result.has_chains:
        raise InputError("Only a fit by 'nuts' has chains to plot.")
    summary = fit.summary().sort_values("ess_bulk", kind="stable").head(_TRACED)
    natural = fit.structure.natural(np.concatenate(draws)).reshape(*draws.shape[:2], -1)
    figure, axes = style.panels(2 * len(summary), height=1.7, width_ratios=(4, 1), sharey="row")
    for (name, row), trace, spread in zip(summary.iterrows(), axes[::2], axes[1::2], strict=True):
        values = natural[..., fit.structure.names.index(name)]
        edges = np.histogram_bin_edges(values, 30)
        for number, chain in enumerate(values):
            colour = style.look(number)["color"]
            trace.plot(chain, color=colour, linewidth=0.3, alpha=0.7, rasterized=True)
            spread.hist(chain, edges, histtype="step", orientation="horizontal", color=colour)
        title = f"{name}: effective sample size {row['ess_bulk']:,.0f}, R-hat {row['r_hat']:.3f}"
        trace.set(title=title, xlabel="Draw, in each chain", ylabel="Value")
        spread.set_xlabel("Draws")
    return figure


@style.styled
def calibration(result: Calibration) -> Figure:
    """Plot the ranks from `calibrate`; a uniform bar stays in the band 99% of the time."""
    ranks = result.ranks
    figure, axes = style.panels(ranks.shape[1], 4, 1.9, sharey=True)
    limits = stats.binom.ppf([0.005, 0.995], len(ranks), 1 / BINS)
    for (name, values), panel in zip(ranks.items(), axes, strict=True):
        panel.axhspan(*limits, color="0.88", linewidth=0)
        panel.hist(values, np.linspace(0, RANKS, BINS + 1), color=style.BLUE, alpha=0.8)
        panel.set(title=name, xlabel="Rank of the truth", ylabel="Replicates")
    return figure
