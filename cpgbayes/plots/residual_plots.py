"""Residuals, at one draw of the random effects given the data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpgbayes.analysis.checks.residuals import residuals as compute_residuals
from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.fitted import FitLike, Fitted, as_fitted
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.plots import style

_CLASSES = 20
_MOST_POINTS = 50_000


@style.styled
def residuals(fits: Fits, kind: str = "quantile", seed: int | None = None) -> Figure:
    """Plot residuals against normal quantiles and against the fitted mean, a row per fit.

    The band holds 95% of the residuals of responses simulated from the fit, rank by rank. With
    random terms, the residuals and the mean are at one draw of the effects given the data.
    """
    named = named_fits(fits)
    figure, axes = style.panels(2 * len(named), height=3.0)
    for (name, fit), ranks, scatter in zip(named.items(), axes[::2], axes[1::2], strict=True):
        label = f"{kind.capitalize()} residual"
        _ranks(ranks, fit.envelope(kind, seed=seed), "normal")
        ranks.set(xlabel="Normal quantile", ylabel=label, title=name * (len(named) > 1))
        values = fit.residuals(kind, seed, random_effects="drawn").to_numpy()
        _against_fitted(scatter, fit, fit.mean_at(fit.one_state(seed)), values, label)
    style.legend(figure, axes[0])
    return figure


@style.styled
def envelope(fit: FitLike, kind: str = "response", n: int = 100, seed: int | None = None) -> Figure:
    """Plot residuals beside those of simulated responses (Candy 2004, Figures 6 and 7)."""
    fit = as_fitted(fit)
    figure, (observed, simulated, ranks) = style.panels(3, 3, 2.9)
    table, label = fit.envelope(kind, n, seed), f"{kind.capitalize()} residual"
    structure, rng = fit.structure, fit.generator(seed)
    state = fit.one_state(seed)
    mean, replicate = (
        fit.mean_at(state),
        simulate(structure, structure.training, state[None], rng)[0],
    )
    values = compute_residuals(
        structure.family, replicate, fitted_inputs(structure, state), kind, rng
    )
    own = fit.residuals(kind, seed, random_effects="drawn").to_numpy()
    _against_fitted(observed, fit, mean, own, label)
    _against_fitted(simulated, fit, mean, values, label)
    simulated.sharey(observed)
    observed.autoscale()
    observed.set_title("Observed")
    simulated.set_title("Simulated once")
    _ranks(ranks, table, "expected")
    ranks.set(title="Sorted", xlabel=f"Mean of {n} simulations", ylabel="Observed")
    style.legend(figure, ranks)
    return figure


def _ranks(axes: Any, table: pd.DataFrame, across: str) -> None:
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
    axes: Any, fit: Fitted, mean: np.ndarray, values: np.ndarray, label: str
) -> None:
    order = np.argsort(mean, kind="stable")
    # A level of only zeros has a fitted mean that runs to zero, and would flatten the axis.
    if positive := (mean >= 0).all():
        order = order[mean[order] > 1e-6 * mean.mean()]
    shown = order[:: -(-len(order) // _MOST_POINTS)]
    style.cloud(axes, mean[shown], values[shown])
    groups = np.array_split(order, max(1, min(_CLASSES, len(order) // 50)))
    weights = fit.structure.weights
    means = [
        [np.average(x[group], weights=weights[group]) for group in groups] for x in (mean, values)
    ]
    axes.plot(*means, color=style.RED)
    style.reference_line(axes, 0)
    if positive and mean[order[-1]] > 10 * mean[order[0]] > 0:
        style.log_axis(axes, "x")
    drawn = ",\nat drawn effects" * bool(fit.structure.terms)
    axes.set(xlabel=f"Fitted {fit.structure.response}{drawn}", ylabel=label)
