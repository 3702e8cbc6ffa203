"""Who fished when, and how that moved the catch rate (Bentley et al. 2012)."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.indices.influence import Influence
from cpgbayes.analysis.records import level_codes
from cpgbayes.inference.result import LEVEL
from cpgbayes.plots import style


@style.styled
def coverage(fit: Fitted, by: str, group: str) -> Figure:
    """Plot the number of records of each vessel, or other group, in each year.

    Years can be compared only through the vessels that they share, so look for breaks in the fleet.

    Parameters
    ----------
    fit : Fit
    by : str
        The index's column, such as the year.
    group : str
        Another column, such as the vessel or the stratum.

    Returns
    -------
    matplotlib.figure.Figure
        A disc for each group and year, whose area shows its records.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.coverage(fit, "year", "region")
    """
    fit = as_fitted(fit)
    structure = fit.structure
    time_of_row, levels = level_codes(structure, by)
    member_of_row, groups = level_codes(structure, group)
    # A cell is one member of the group at one time. Only those with records are kept.
    cells, cell_of_row = np.unique(member_of_row * len(levels) + time_of_row, return_inverse=True)
    counts = np.bincount(cell_of_row, structure.weights)
    member, time = np.divmod(cells, len(levels))
    # In order of when they fished, a fleet's turnover shows as a diagonal.
    mean_time = np.bincount(member, counts * time) / np.bincount(member, counts)
    order = np.argsort(mean_time, kind="stable")

    height = float(np.clip(1.2 + 0.16 * len(groups), 2.5, 8))
    figure, (axes,) = style.panels(height=height)
    x = style.level_axis(axes.xaxis, levels)
    y = style.level_axis(axes.yaxis, groups[order], most=50, numbers=False)[np.argsort(order)]
    diameter = min(72 * (height - 1) / len(groups), 500 / len(levels), 18)
    _bubbles(axes, x[time], y[member], counts, diameter)
    axes.set_title(f"Area shows the number of records; the largest is {counts.max():,.0f}")
    return figure


@style.styled
def influence(fit: Fitted, by: str) -> Figure:
    """Plot the factor by which each term moves each year's raw catch rate.

    A value above 1 says that the year's fishing was, in that respect, of a kind that catches more
    than usual. See `Fit.influence`.

    Parameters
    ----------
    fit : Fit
    by : str
        The index's column, such as the year.

    Returns
    -------
    matplotlib.figure.Figure
        A line for each term, with its overall influence in the legend.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.influence(fit, "year")
    """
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
def cdi(fit: Fitted, by: str, term: str) -> Figure:
    """Plot a term's coefficients, the distribution of records over its levels, and its influence.

    This is the coefficient-distribution-influence plot of Bentley et al. (2012).

    Parameters
    ----------
    fit : Fit
    by : str
        The index's column, such as the year.
    term : str
        Named as in the formula, or by its column.

    Returns
    -------
    matplotlib.figure.Figure
        The effects above, each year's records below, and the influence to the right.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.cdi(fit, "year", "depth")
    """
    fit = as_fitted(fit)
    fit.result.require_data("The influence of a term")
    terms = Influence(fit.structure, fit.result, by)
    name = terms.find(term)
    effects, shares = terms.parts(name, LEVEL)
    if terms.terms[name].labels:  # a factor's levels have no order of their own
        order = np.argsort(effects["estimate"].to_numpy(), kind="stable")
        effects = effects.iloc[order]
        shares = shares.iloc[:, order]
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
    diameter = min(max(420 / len(x), 6), 1.6 * 220 / len(y), 20)
    _bubbles(middle, x[column], y[row], shares.to_numpy()[row, column], diameter)
    middle.set_title(f"Share of each {by}'s records")
    side.plot(terms.table()[name], y, **style.look(3))
    side.axvline(1, color=style.GREY, linewidth=0.8, zorder=0)
    side.set_xlabel("Influence")
    return figure


def _bubbles(axes: Axes, x: np.ndarray, y: np.ndarray, sizes: np.ndarray, diameter: float) -> None:
    """Draw discs whose areas follow `sizes`; the largest has this `diameter`, in points."""
    areas = 1 + diameter**2 * sizes / sizes.max()
    many = len(x) > style.MOST_VECTOR_POINTS
    axes.scatter(x, y, areas, style.BLUE, alpha=0.6, linewidths=0, rasterized=many)
