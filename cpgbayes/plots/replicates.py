"""The data against replicates from the priors or from a fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpgbayes.analysis.checks.classes import Classes
from cpgbayes.analysis.checks.predictive import Statistics
from cpgbayes.analysis.fitted import FitLike, as_fitted, is_fit
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.description import Structure
from cpgbayes.errors import check_seed
from cpgbayes.plots import style

_BINS, _CLOUD = 30, 100
_LABELS = {
    "zero_share": "Share of zeros",
    "one_share": "Share of ones",
    "mean": "Mean",
    "variance": "Variance",
    "log_mean": "Mean log of positives",
    "log_sd": "SD of log of positives",
    "tail_share": "Share in the top 5%",
}


@style.styled
def predictive(
    source: ModelLike,
    by: str | pd.Series | None = None,
    n: int = 200,
    seed: int | None = None,
    random_effects: str = "keep",
) -> Figure:
    """Plot a predictive check of a fit or, given a model, of its priors.

    The panels are the share of zeros, the positive values on a log scale, the tail, and the
    variance against the mean. With `by`, they are the statistics of `Fit.predictive_check` at each
    level of that column.
    """
    if is_fit(source):
        fit = as_fitted(source)
        if by is not None:
            return _by_level(fit.predictive_check(by, n, seed, random_effects=random_effects))
        simulated = fit.replicates(n, fit.generator(seed), random_effects)
        by_mean = fit.replicates_by_mean(min(n, _CLOUD), seed, random_effects)
        return _overall(fit.structure, simulated, by_mean)
    source = as_specification(source)
    if by is not None:
        return _by_level(source.predictive_check(by, n, seed))
    simulated = source.replicates(n, np.random.default_rng(check_seed(seed)))
    return _overall(source.structure, simulated, None)


def _by_level(table: pd.DataFrame) -> Figure:
    names = [name for name in table.index.unique(0) if name in _LABELS]
    figure, axes = style.panels(len(names), height=2.2, sharex=True)
    for name, panel in zip(names, axes, strict=True):
        rows = table.loc[name]
        x = style.level_axis(panel.xaxis, rows.index, most=20)
        panel.vlines(
            x,
            rows["lower"],
            rows["upper"],
            style.ORANGE,
            alpha=0.6,
            label="95% of replicates",
            linewidth=float(np.clip(120 / len(x), 0.5, 5)),
        )
        outside = rows["outside"].to_numpy()
        panel.plot(x[~outside], rows["observed"][~outside], "o", color=style.BLUE, label="Observed")
        panel.plot(
            x[outside], rows["observed"][outside], "X", color=style.RED, label="Outside", ms=6
        )
        panel.set_ylabel(_LABELS[name])
        if name in ("mean", "variance") and rows["upper"].max() > 30 * rows["observed"].min() > 0:
            style.log_axis(panel, "y")
    style.legend(figure, axes[0])
    return figure


def _overall(
    structure: Structure,
    simulated: Iterator[np.ndarray],
    by_mean: tuple[Iterator[np.ndarray], Classes] | None,
) -> Figure:
    whole = Statistics(structure)
    parts = whole if by_mean is None else Statistics(structure, by_mean[1])
    y, edges = whole.observed, _edges(whole.observed, "count" in structure.family.measure)
    first = next(iter(whole(y[None])))

    def summarise(values: np.ndarray) -> list[np.ndarray]:
        below = np.array([np.searchsorted(np.sort(row), edges, "right") for row in values]) / len(y)
        moments = parts(values)
        return [
            whole(values)[first],
            np.diff(below),
            1 - below,
            moments["mean"],
            moments["variance"],
        ]

    observed = [values[0] for values in summarise(y[None])]
    drawn = [np.vstack(values) for values in zip(*map(summarise, simulated), strict=True)]
    if by_mean is not None:
        batches = list(map(parts, by_mean[0]))
        drawn[3:] = (np.vstack([batch[name] for batch in batches]) for name in ("mean", "variance"))
    figure, (zeros, body, tail, spread) = style.panels(4, height=2.7)
    zeros.hist(drawn[0][:, 0], 20, color=style.ORANGE, alpha=0.5)
    zeros.axvline(observed[0][0], color=style.BLUE, linewidth=2)
    zeros.set(xlabel=_LABELS[first], ylabel="Replicates")
    logged = edges[0] > 0
    middles = np.sqrt(edges[1:] * edges[:-1]) if logged else (edges[1:] + edges[:-1]) / 2
    _against_range(body, middles, observed[1], drawn[1])
    body.set(xlabel=f"{'Positive ' * bool(logged)}{structure.response}", ylabel="Share of records")
    top = observed[2] <= 0.5
    _against_range(tail, edges[top], observed[2][top], drawn[2][:, top])
    style.log_axis(tail, "y")
    tail.set(xlabel=structure.response, ylabel="Share above", ylim=(0.5 / len(y), 1))
    spread.plot(
        drawn[3][:_CLOUD].ravel(),
        drawn[4][:_CLOUD].ravel(),
        ".",
        color=style.ORANGE,
        alpha=0.3,
        mew=0,
        rasterized=True,
    )
    spread.plot(observed[3], observed[4], linestyle="", **style.look(0))
    spread.set(
        xlabel="Mean" + ", in classes of the fitted mean" * (by_mean is not None), ylabel="Variance"
    )
    if logged:
        for panel, which in ((body, "x"), (tail, "x"), (spread, "xy")):
            style.log_axis(panel, which)
    style.legend(figure, body)
    return figure


def _edges(y: np.ndarray, counts: bool) -> np.ndarray:
    """Return the bins of the positive values; of all, if some are negative."""
    if (y < 0).any():
        return np.linspace(y.min(), y.max(), _BINS + 1)
    if counts:
        return np.unique(np.rint(np.geomspace(1, 2 * y.max() + 1, _BINS))) - 0.5
    return np.geomspace(np.quantile(y[y > 0], 0.002) / 2, 2 * y.max(), _BINS + 1)


def _against_range(axes: Any, x: np.ndarray, observed: np.ndarray, drawn: np.ndarray) -> None:
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
    axes.fill_between(
        x, lower, upper, color=style.ORANGE, alpha=0.4, lw=0, label="95% of replicates"
    )
    axes.plot(x, observed, label="Observed", markersize=3, **style.look(0))


@style.styled
def rootogram(fit: FitLike, largest: int | None = None) -> Figure:
    """Hang each count's frequency from its expected one; bars that end near zero fit well."""
    fit = as_fitted(fit)
    table = fit.rootogram(largest)
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    figure, (axes,) = style.panels()
    x = style.level_axis(axes.xaxis, table.index)
    axes.bar(x, observed, bottom=expected - observed, color=style.BLUE, alpha=0.5, label="Observed")
    axes.plot(x, expected, label="Expected", **style.look(1))
    high, low = (np.sqrt((table["expected"] + z * table["sd"]).clip(0)) for z in (1.96, -1.96))
    style.band(axes, x, expected - high, expected - low, style.GREY, label="95% range of the ends")
    style.reference_line(axes, 0)
    label = f"{fit.structure.response}; the last bar is {table.index[-1]} or more"
    axes.set(xlabel=label, ylabel="Square root of the frequency")
    style.legend(figure, axes)
    return figure
