"""How the index was revised as each year's data came in."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from cpgbayes.analysis.comparison.retrospective import Retrospective
from cpgbayes.errors import InputError
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style


@style.styled
def retrospective(result: Retrospective) -> Figure:
    """Plot each peel's index, and its difference from the full fit's; dots mark its last year."""
    if not isinstance(result, Retrospective):
        raise InputError("Give the result of cpg.retrospective.")
    index, several = result.index, isinstance(result.rho, pd.Series)
    rhos = dict(result.rho) if isinstance(result.rho, pd.Series) else {None: result.rho}
    figure, axes = style.panels(2 * len(rhos), 2, 2.4 if several else 3.4, sharex=True)
    peels = index.index.unique("peel").tolist()[1:]
    colours = mpl.colormaps["viridis"](np.linspace(0.1, 0.85, len(peels)))
    for (stratum, rho), left, right in zip(rhos.items(), axes[::2], axes[1::2], strict=True):
        own = index.xs(stratum, level=1) if several else index
        full = own.loc[0]
        for panel in (left, right):
            x = pd.Series(style.level_axis(panel.xaxis, full.index, most=20), full.index)
        upper = full["upper"].where(np.isfinite(full["upper"]))
        style.band(left, x, full["lower"], upper, style.GREY)
        left.plot(x, full["estimate"], color="black", label="All the data")
        for peel, colour in zip(peels, colours, strict=True):
            estimate = own.loc[peel]["estimate"]
            look = {"color": colour, "marker": "o", "markevery": [-1]}
            label = f"To {level_label(estimate.index[-1])}"
            left.plot(x[estimate.index], estimate, label=label, **look)
            whole = full["estimate"][estimate.index]
            known = np.isfinite(full["upper"][estimate.index])
            right.plot(x[estimate.index], (estimate / whole - 1).where(known), **look)
        style.reference_line(right, 0)
        right.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        right.set_ylim(min(right.get_ylim()[0], -0.02), max(right.get_ylim()[1], 0.02))
        right.set(title=f"Mohn's rho {rho:.3f}", ylabel="Against all the data")
        left.set_ylabel("Relative index" if index.attrs["relative"] else "Index")
        left.set_title(f"{index.index.names[1]} {level_label(stratum)}" * several)
        if (full["lower"] >= 0).all():
            left.set_ylim(bottom=0)
    style.legend(figure, axes[0], columns=6)
    return figure
