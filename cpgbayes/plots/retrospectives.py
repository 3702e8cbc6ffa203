"""How the index was revised as each year's data came in."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgbayes.analysis.comparison.retrospective import Retrospective
from cpgbayes.analysis.indices.levels import time_order
from cpgbayes.errors import InputError
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style


@style.styled
def retrospective(result: Retrospective) -> Figure:
    """Plot the index refitted without its last years, and how that differs from the full fit.

    Each refit is a *peel*, and a dot marks its last year. Dots that keep to one side of the full
    fit show an index whose latest value is usually revised the same way.

    Parameters
    ----------
    result : Retrospective
        From `cpgbayes.retrospective`.

    Returns
    -------
    matplotlib.figure.Figure
        With a row of two panels for each stratum, and Mohn's rho in the title.

    Examples
    --------
    With `fit` from the example in `cpgbayes.plots`:

    >>> result = cpg.retrospective(fit, "year", peels=1, workers=1)
    >>> figure = cpg.plots.retrospective(result)
    """
    if not isinstance(result, Retrospective):
        raise InputError("Give the result of cpg.retrospective.")
    index = result.index
    has_strata = isinstance(result.rho, pd.Series)
    rhos = dict(result.rho) if isinstance(result.rho, pd.Series) else {None: result.rho}
    figure, axes = style.panels(2 * len(rhos), 2, 2.4 if has_strata else 3.4, sharex=True)
    peels = index.index.unique("peel").tolist()[1:]  # peel 0 is the full fit
    for (stratum, rho), left, right in zip(rhos.items(), axes[::2], axes[1::2], strict=True):
        _draw_peels(index.xs(stratum, level=1) if has_strata else index, peels, left, right)
        right.set(title=f"Mohn's rho {rho:.3f}", ylabel="Against all the data")
        left.set_ylabel("Relative index" if index.attrs["relative"] else "Index")
        left.set_title(f"{index.index.names[1]} {level_label(stratum)}" if has_strata else "")
    style.legend(figure, axes[0], columns=6)
    return figure


def _draw_peels(index: pd.DataFrame, peels: list[int], left: Axes, right: Axes) -> None:
    """Draw one series' peels on the left, and their differences from the full fit on the right."""
    full = index.loc[0]
    full = full.iloc[time_order(full.index)]
    x = pd.Series(style.level_axis(left.xaxis, full.index, most=20), full.index)
    style.level_axis(right.xaxis, full.index, most=20)
    is_bounded = np.isfinite(full["upper"])
    style.band(left, x, full["lower"], full["upper"].where(is_bounded), style.GREY)
    left.plot(x, full["estimate"], color="black", label="All the data")

    colours = mpl.colormaps["viridis"](np.linspace(0.1, 0.85, len(peels)))
    for peel, colour in zip(peels, colours, strict=True):
        estimate = index.loc[peel]["estimate"]
        estimate = estimate.iloc[time_order(estimate.index)]
        years = estimate.index
        label = f"To {level_label(years[-1])}"
        left.plot(x[years], estimate, label=label, color=colour, marker="o", markevery=[-1])
        difference = (estimate / full["estimate"][years] - 1).where(is_bounded[years])
        right.plot(x[years], difference, color=colour, marker="o", markevery=[-1])

    style.reference_line(right, 0)
    right.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    # At least 2% each way, so that a trifling revision does not fill the panel.
    bottom, top = right.get_ylim()
    right.set_ylim(min(bottom, -0.02), max(top, 0.02))
    if (full["lower"] >= 0).all():
        left.set_ylim(bottom=0)
