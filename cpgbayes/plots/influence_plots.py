"""Who fished when, and how that moved the catch rate (Bentley et al. 2012)."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cpgbayes.analysis.fitted import FitLike, as_fitted
from cpgbayes.analysis.indices.influence import Influence
from cpgbayes.analysis.records import level_codes
from cpgbayes.inference.result import LEVEL
from cpgbayes.plots import style


@style.styled
def coverage(fit: FitLike, by: str, group: str) -> Figure:
    """Plot the number of records of each vessel, or other `group`, at each level of `by`."""
    fit = as_fitted(fit)
    structure = fit.structure
    (times, levels), (members, groups) = (level_codes(structure, name) for name in (by, group))
    cells, cell = np.unique(members * len(levels) + times, return_inverse=True)
    counts, (member, time) = np.bincount(cell, structure.weights), np.divmod(cells, len(levels))
    order = np.argsort(
        np.bincount(member, counts * time) / np.bincount(member, counts), kind="stable"
    )
    height = float(np.clip(1.2 + 0.16 * len(groups), 2.5, 8))
    figure, (axes,) = style.panels(height=height)
    x = style.level_axis(axes.xaxis, levels)
    y = style.level_axis(axes.yaxis, groups[order], most=50, numbers=False)[np.argsort(order)]
    room = min(72 * (height - 1) / len(groups), 500 / len(levels), 18)
    _bubbles(axes, x[time], y[member], counts, room)
    axes.set_title(f"Area shows the number of records; the largest is {counts.max():,.0f}")
    return figure


@style.styled
def influence(fit: FitLike, by: str) -> Figure:
    """Plot the factor by which each term moves the catch rate; see `Fit.influence`."""
    fit = as_fitted(fit)
    table = fit.influence(by)
    figure, (axes,) = style.panels()
    x = style.level_axis(axes.xaxis, table.index)
    for number, (name, values) in enumerate(table.items()):
        label = f"{name} ({table.attrs['overall'][name]:.1%})"
        axes.plot(x, values, label=label, **style.look(number))
    style.reference_line(axes, 1)
    axes.set_ylabel("Influence")
    style.legend(figure, axes)
    return figure


@style.styled
def cdi(fit: FitLike, by: str, term: str) -> Figure:
    """Plot a term's coefficients, the distribution of records over its levels, and its influence.

    `term` is named as in the formula, or by its column.
    """
    fit = as_fitted(fit)
    terms = Influence(fit.structure, fit.result, by)
    name = terms.find(term)
    effects, shares = terms.parts(name, LEVEL)
    if terms.terms[name].labels:
        order = np.argsort(effects["estimate"].to_numpy(), kind="stable")
        effects, shares = effects.iloc[order], shares.iloc[:, order]
    figure = style.Plot(figsize=(style.WIDTH, 6), layout="constrained")
    (top, corner), (middle, side) = figure.subplots(
        2, 2, sharex="col", sharey="row", width_ratios=(4, 1), height_ratios=(1, 2)
    )
    corner.remove()
    x = style.level_axis(middle.xaxis, effects.index, most=36)
    y = style.level_axis(middle.yaxis, shares.index, most=25)
    style.intervals(top, x, effects, **style.look(0))
    style.reference_line(top, 1)
    if effects["upper"].max() > 5 * effects["lower"].min():
        style.log_axis(top, "y")
    top.set(title=name, ylabel="Centred effect")
    row, column = np.nonzero(shares.fillna(0).to_numpy())
    room = min(max(420 / len(x), 6), 1.6 * 220 / len(y), 20)
    _bubbles(middle, x[column], y[row], shares.to_numpy()[row, column], room)
    middle.set_title(f"Share of each {by}'s records")
    side.plot(terms.table()[name], y, **style.look(3))
    side.axvline(1, color=style.GREY, linewidth=0.8, zorder=0)
    side.set_xlabel("Influence")
    return figure


def _bubbles(axes: Any, x: np.ndarray, y: np.ndarray, sizes: np.ndarray, room: float) -> None:
    areas = 1 + room**2 * sizes / sizes.max()
    axes.scatter(x, y, areas, style.BLUE, alpha=0.6, linewidths=0, rasterized=len(x) > 500)
