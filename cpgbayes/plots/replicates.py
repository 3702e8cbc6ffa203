"""The data against replicates from the priors or from a fit."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgbayes.analysis.checks.classes import Classes
from cpgbayes.analysis.checks.predictive import Statistics
from cpgbayes.analysis.checks.rootogram import kinds_with_counts
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.description import Structure
from cpgbayes.description.kinds import by_kind, label_of
from cpgbayes.errors import check_seed
from cpgbayes.plots import style

_BINS = 30
# The most replicates whose variances are drawn against their means.
_MOST_SCATTERED = 100
# Axes stop this factor from the data's mean, and its square from their variance. Some replicates
# from a prior lie so far out that the rest would shrink to a dot.
_REACH = {"mean": 1e4, "variance": 1e8}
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
    *,
    only: object = None,
) -> Figure:
    """Plot the data against replicates from a fit or, given a model, from its priors.

    Parameters
    ----------
    source : Fit or Model
    by : str or pandas.Series, optional
        A column, at each of whose levels to check, as in `Fit.predictive_check`.
    n : int, default 200
        The number of replicates.
    seed : int, optional
        For a fit, by default its own.
    random_effects : {"keep", "new"}
        For a fit: draw each replicate's effects given the data, or afresh.
    only : optional
        In a model of several kinds of record, the one to show. By default each has its panels.

    Returns
    -------
    matplotlib.figure.Figure
        The panels are the share of zeros, the positive values on a log scale, the tail, and the
        variance against the mean. With `by`, they are the statistics of `Fit.predictive_check`.
        Presence and absence have the share of zeros, overall and by the fitted chance.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> overall = cpg.plots.predictive(fit, n=50)
    >>> by_year = cpg.plots.predictive(fit, "year", n=50)
    """
    fit = as_fitted(source) if isinstance(source, Fitted) else None
    model = as_specification(source)
    parts = by_kind(model.structure, only)
    if by is not None:
        check: Callable[..., pd.DataFrame] = model.predictive_check
        if fit is not None:
            check = partial(fit.predictive_check, random_effects=random_effects)
        return _by_level([(part, check(by, n, seed, only=label_of(part))) for part in parts])

    counts = [2 if part.is_presence else 4 for part in parts]
    figure, axes = style.panels(sum(counts), height=2.7)
    for part, count, end in zip(parts, counts, accumulate(counts), strict=True):
        by_mean = None
        if fit is None:
            simulated = model.replicates(n, np.random.default_rng(check_seed(seed)), part)
        else:
            simulator = fit.simulator.of(part)
            simulated = simulator.replicates(n, simulator.generator(seed), random_effects)
            by_mean = simulator.replicates_by_mean(min(n, _MOST_SCATTERED), seed, random_effects)
        draw = _presence if part.is_presence else _overall
        draw(axes[end - count : end], part, simulated, by_mean)
        axes[end - count].set_title(label_of(part) or "")
    style.legend(figure, axes[1])
    return figure


def _by_level(tables: list[tuple[Structure, pd.DataFrame]]) -> Figure:
    """Draw each kind's table of `Fit.predictive_check`, with a panel for each statistic."""
    shown = [
        (part, name, table.loc[name])
        for part, table in tables
        for name in table.index.unique(0)
        if name in _LABELS
    ]
    # Kinds may have been sampled at different levels.
    figure, axes = style.panels(len(shown), height=2.2, sharex=len(tables) == 1)
    for (part, name, rows), panel in zip(shown, axes, strict=True):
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
        panel.set(ylabel=_LABELS[name], title=label_of(part) if len(tables) > 1 else "")
        if name in ("mean", "variance") and rows["upper"].max() > 30 * rows["observed"].min() > 0:
            style.log_axis(panel, "y")
            drawn = rows[["lower", "upper"]].to_numpy()
            panel.set_ylim(_limits(rows["observed"].to_numpy(), drawn, _REACH[name]))
    style.legend(figure, axes[0])
    return figure


class _Summary(NamedTuple):
    """What the panels show of some sets of responses; each array has a row for each set."""

    zero_share: np.ndarray  # or the share of ones, where zeros are never recorded
    bin_shares: np.ndarray
    shares_above: np.ndarray  # each edge of the bins
    means: np.ndarray  # a column for each class of rows
    variances: np.ndarray


def _presence(
    axes: list[Axes],
    structure: Structure,
    simulated: Iterator[np.ndarray],
    by_mean: tuple[Iterator[np.ndarray], Classes] | None,
) -> None:
    """Draw the two panels for a response of zeros and ones; see `_overall`."""
    zeros, calibration = axes
    overall = Statistics(structure)
    y = overall.observed[None]
    shares = np.vstack([overall(batch)["zero_share"] for batch in simulated])
    _against_histogram(zeros, overall(y)["zero_share"].item(), shares[:, 0], "zero_share")
    if by_mean is None:
        calibration.set_axis_off()  # the priors give no fitted chances
        return
    replicates, classes = by_mean
    by_class = Statistics(structure, classes)
    drawn = np.vstack([1 - by_class(batch)["zero_share"] for batch in replicates])
    _against_range(calibration, classes.levels.to_numpy(), 1 - by_class(y)["zero_share"][0], drawn)
    calibration.set(xlabel="Fitted chance, in classes", ylabel="Share of ones")


def _against_histogram(axes: Axes, observed: float, drawn: np.ndarray, statistic: str) -> None:
    axes.hist(drawn, 20, color=style.ORANGE, alpha=0.5)
    axes.axvline(observed, color=style.BLUE, linewidth=2)
    axes.set(xlabel=_LABELS[statistic], ylabel="Replicates")


def _overall(
    axes: list[Axes],
    structure: Structure,
    simulated: Iterator[np.ndarray],
    by_mean: tuple[Iterator[np.ndarray], Classes] | None,
) -> None:
    """Draw the four panels of a check of all rows together.

    `simulated` yields batches shaped (replicates, rows). For a fit, `by_mean` has other replicates
    for the panel of variances, and the rows' classes by their fitted mean.
    """
    overall = Statistics(structure)
    by_class = overall if by_mean is None else Statistics(structure, by_mean[1])
    y = overall.observed
    edges = _edges(y, "count" in structure.family.measure)
    share_name = next(iter(overall(y[None])))

    def summarise(batch: np.ndarray) -> _Summary:
        counts_below = np.array([np.searchsorted(np.sort(row), edges, "right") for row in batch])
        below = counts_below / len(y)
        moments = by_class(batch)
        share = overall(batch)[share_name]
        return _Summary(share, np.diff(below), 1 - below, moments["mean"], moments["variance"])

    observed = summarise(y[None])
    summaries = [summarise(batch) for batch in simulated]
    drawn = _Summary(*(np.vstack(batches) for batches in zip(*summaries, strict=True)))
    if by_mean is not None:
        moments = [by_class(batch) for batch in by_mean[0]]
        drawn = drawn._replace(
            means=np.vstack([batch["mean"] for batch in moments]),
            variances=np.vstack([batch["variance"] for batch in moments]),
        )

    zeros, body, tail, spread = axes
    _against_histogram(zeros, observed.zero_share[0, 0], drawn.zero_share[:, 0], share_name)

    logged = edges[0] > 0
    middles = np.sqrt(edges[1:] * edges[:-1]) if logged else (edges[1:] + edges[:-1]) / 2
    _against_range(body, middles, observed.bin_shares[0], drawn.bin_shares)
    response = structure.response
    body.set(xlabel=f"Positive {response}" if logged else response, ylabel="Share of records")

    top = observed.shares_above[0] <= 0.5
    _against_range(tail, edges[top], observed.shares_above[0, top], drawn.shares_above[:, top])
    style.log_axis(tail, "y")
    tail.set(xlabel=response, ylabel="Share above", ylim=(0.5 / len(y), 1))

    means = drawn.means[:_MOST_SCATTERED].ravel()
    variances = drawn.variances[:_MOST_SCATTERED].ravel()
    # Without classes there is one point for each replicate, and so room for larger ones.
    marker = "o" if by_mean is None else "."
    spread.plot(means, variances, marker, color=style.ORANGE, alpha=0.4, mew=0, rasterized=True)
    spread.plot(observed.means[0], observed.variances[0], linestyle="", **style.look(0))
    x_label = "Mean" if by_mean is None else "Mean, in classes of the fitted mean"
    spread.set(xlabel=x_label, ylabel="Variance")

    if logged:
        style.log_axis(body, "x")
        style.log_axis(tail, "x")
        style.log_axis(spread, "xy")
        if spread.get_xscale() == spread.get_yscale() == "log":
            _keep_in_reach(spread, observed, means, variances)


def _limits(observed: np.ndarray, drawn: np.ndarray, reach: float) -> tuple[float, float]:
    """Return the ends of a log axis for the data, and for replicates within `reach` of them."""
    observed = observed[observed > 0]
    drawn = drawn[drawn > 0].clip(observed.min() / reach, observed.max() * reach)
    shown = np.concatenate([observed, drawn])
    margin = max(shown.max() / shown.min(), 2) ** 0.05
    return shown.min() / margin, shown.max() * margin


def _keep_in_reach(
    axes: Axes, observed: _Summary, means: np.ndarray, variances: np.ndarray
) -> None:
    """Limit the panel of variances against means, and say what share of points that leaves out."""
    if not (observed.variances > 0).any():
        return
    left, right = _limits(observed.means, means, _REACH["mean"])
    bottom, top = _limits(observed.variances, variances, _REACH["variance"])
    axes.set(xlim=(left, right), ylim=(bottom, top))
    beyond = np.mean((means > right) | (variances > top))
    if beyond >= 0.005:
        words = f"{beyond:.0%} lie beyond the top or right"
        axes.text(0.03, 0.97, words, transform=axes.transAxes, va="top", fontsize="small")


def _edges(y: np.ndarray, counts: bool) -> np.ndarray:
    """Return the bins of the positive values; of all, if some are negative."""
    if (y < 0).any():
        return np.linspace(y.min(), y.max(), _BINS + 1)
    if counts:
        return np.unique(np.rint(np.geomspace(1, 2 * y.max() + 1, _BINS))) - 0.5
    return np.geomspace(np.quantile(y[y > 0], 0.002) / 2, 2 * y.max(), _BINS + 1)


def _against_range(axes: Axes, x: np.ndarray, observed: np.ndarray, drawn: np.ndarray) -> None:
    """Draw a curve of the data over the range of those of the replicates, the rows of `drawn`."""
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
    axes.fill_between(
        x, lower, upper, color=style.ORANGE, alpha=0.4, lw=0, label="95% of replicates"
    )
    axes.plot(x, observed, label="Observed", markersize=3, **style.look(0))


@style.styled
def rootogram(fit: Fitted, largest: int | None = None) -> Figure:
    """Hang each count's frequency from its expected one; bars that end near zero fit well.

    Parameters
    ----------
    fit : Fit
        Of counts. Each kind of record that is a count gets a panel.
    largest : int, optional
        The last bar, which pools that count and all above it; see `Fit.rootogram`.

    Returns
    -------
    matplotlib.figure.Figure
        On the scale of the frequencies' square roots.

    Examples
    --------
    >>> survey = cpg.datasets.strata(discrete=True, strata=10)
    >>> counts = cpg.glmm("count ~ offset(log(effort))", survey, family="negbinomial")
    >>> figure = cpg.plots.rootogram(counts.fit("mle"), largest=15)
    """
    fit = as_fitted(fit)
    # Without any kind of count, the first kind's refusal says why there is no rootogram.
    parts = kinds_with_counts(fit.structure) or by_kind(fit.structure)
    figure, axes = style.panels(len(parts), 1)
    for part, panel in zip(parts, axes, strict=True):
        _hang(panel, fit.rootogram(largest, only=label_of(part)), part.response)
    style.legend(figure, axes[0])
    return figure


def _hang(axes: Axes, table: pd.DataFrame, response: str) -> None:
    """Draw the table of `Fit.rootogram`."""
    observed = np.sqrt(table["observed"])
    expected = np.sqrt(table["expected"])
    x = style.level_axis(axes.xaxis, table.index)
    axes.bar(x, observed, bottom=expected - observed, color=style.BLUE, alpha=0.5, label="Observed")
    axes.plot(x, expected, label="Expected", **style.look(1))
    high = np.sqrt((table["expected"] + 1.96 * table["sd"]).clip(0))
    low = np.sqrt((table["expected"] - 1.96 * table["sd"]).clip(0))
    style.band(axes, x, expected - high, expected - low, style.GREY, label="95% range of the ends")
    style.reference_line(axes, 0)
    label = f"{response}; the last bar is {table.index[-1]} or more"
    axes.set(xlabel=label, ylabel="Square root of the frequency")
