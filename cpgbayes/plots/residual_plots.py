"""Residuals, at one draw of the random effects given the data."""

import math
from itertools import batched

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgbayes.analysis.checks.residuals import residuals as compute_residuals
from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.description.kinds import by_kind, label_of, positions_of
from cpgbayes.plots import style

# The line through the residuals joins their means in up to this many classes of the fitted mean.
_CLASSES = 20
_MOST_POINTS = 50_000


@style.styled
def residuals(fits: Fits, kind: str = "quantile", seed: int | None = None) -> Figure:
    """Plot residuals against normal quantiles and against the fitted mean.

    The band holds 95% of the residuals of responses simulated from the fit, rank by rank. With
    random terms, the residuals and the mean are at one draw of the effects given the data.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict's keys become the titles.
    kind : str, default "quantile"
        ``"quantile"``, ``"pearson"``, ``"deviance"`` or ``"response"``; see `Fit.residuals`.
    seed : int, optional
        By default the fit's own.

    Returns
    -------
    matplotlib.figure.Figure
        With a row of two panels for each fit, and for each of its kinds of record.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.residuals(fit)
    """
    named = named_fits(fits)
    shown = [(name, fit, part) for name, fit in named.items() for part in by_kind(fit.structure)]
    figure, axes = style.panels(2 * len(shown), height=3.0)
    label = f"{kind.capitalize()} residual"
    for (name, fit, part), ranks, scatter in zip(shown, axes[::2], axes[1::2], strict=True):
        _ranks(ranks, fit.envelope(kind, seed=seed, only=label_of(part)), "normal")
        title = ", ".join(filter(None, [name if len(named) > 1 else "", label_of(part)]))
        ranks.set(xlabel="Normal quantile", ylabel=label, title=title)
        values = fit.residuals(kind, seed, random_effects="drawn").to_numpy()
        mean = fit.simulator.mean_at(fit.simulator.one_state(seed))
        rows = positions_of(part)
        _against_fitted(scatter, part, mean[rows], values[rows], label)
    style.legend(figure, axes[0])
    return figure


@style.styled
def envelope(fit: Fitted, kind: str = "response", n: int = 100, seed: int | None = None) -> Figure:
    """Plot residuals beside those of simulated responses (Candy 2004, Figures 6 and 7).

    Zeros and skew give residuals a pattern even under the true model. The simulated ones show which
    pattern to expect.

    Parameters
    ----------
    fit : Fit
    kind : str, default "response"
        ``"quantile"``, ``"pearson"``, ``"deviance"`` or ``"response"``; see `Fit.residuals`.
    n : int, default 100
        The number of simulations.
    seed : int, optional
        By default the fit's own.

    Returns
    -------
    matplotlib.figure.Figure
        The observed residuals, those of one simulation, and the sorted residuals in the band of all
        the simulations. Each kind of record has a row of these.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.envelope(fit, "deviance", n=20)
    """
    fit = as_fitted(fit)
    parts = by_kind(fit.structure)
    figure, axes = style.panels(3 * len(parts), 3, 2.9)
    label = f"{kind.capitalize()} residual"
    structure = fit.structure
    rng = fit.simulator.generator(seed)
    state = fit.simulator.one_state(seed)
    mean = fit.simulator.mean_at(state)
    replicate = simulate(structure, structure.training, state[None], rng)[0]
    inputs = fitted_inputs(structure, state)
    of_replicate = compute_residuals(structure.family, replicate, inputs, kind, rng)
    of_data = fit.residuals(kind, seed, random_effects="drawn").to_numpy()

    for part, (observed, simulated, ranks) in zip(parts, batched(axes, 3), strict=True):
        rows = positions_of(part)
        _against_fitted(observed, part, mean[rows], of_data[rows], label)
        _against_fitted(simulated, part, mean[rows], of_replicate[rows], label)
        simulated.sharey(observed)
        observed.autoscale()
        observed.set_title("Observed")
        simulated.set_title("Simulated once")
        _ranks(ranks, fit.envelope(kind, n, seed, only=label_of(part)), "expected")
        ranks.set(title="Sorted", xlabel=f"Mean of {n} simulations", ylabel="Observed")
    style.legend(figure, axes[2])
    return figure


def _ranks(axes: Axes, table: pd.DataFrame, across: str) -> None:
    """Draw the sorted residuals of `Fit.envelope` and their band, against the column `across`."""
    style.band(
        axes,
        table[across],
        table["lower"],
        table["upper"],
        style.ORANGE,
        label="95% of simulations",
    )
    axes.plot(table[across], table["expected"], color=style.ORANGE, linewidth=0.8)
    axes.plot(
        table[across],
        table["observed"],
        ".",
        color=style.BLUE,
        markersize=3,
        label="Observed",
        rasterized=True,
    )


def _against_fitted(
    axes: Axes, structure: Structure, mean: np.ndarray, values: np.ndarray, label: str
) -> None:
    """Scatter residuals against the fitted mean, with a line through their means by class."""
    order = np.argsort(mean, kind="stable")
    # A level of only zeros has a fitted mean that runs to zero, and would flatten the axis.
    positive = (mean >= 0).all()
    if positive:
        order = order[mean[order] > 1e-6 * mean.mean()]
    shown = order[:: math.ceil(len(order) / _MOST_POINTS)]
    style.cloud(axes, mean[shown], values[shown])
    groups = np.array_split(order, max(1, min(_CLASSES, len(order) // 50)))
    weights = structure.weights
    class_means = [np.average(mean[group], weights=weights[group]) for group in groups]
    class_residuals = [np.average(values[group], weights=weights[group]) for group in groups]
    axes.plot(class_means, class_residuals, color=style.RED)
    style.reference_line(axes, 0)
    if positive and mean[order[-1]] > 10 * mean[order[0]] > 0:
        style.log_axis(axes, "x")
    drawn = ",\nat drawn effects" if structure.terms else ""
    axes.set(xlabel=f"Fitted {structure.response}{drawn}", ylabel=label)
