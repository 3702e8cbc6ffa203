"""How an index moves on coarser and finer meshes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpgbayes.analysis.comparison.mesh_sensitivity import MeshSensitivity
from cpgbayes.errors import InputError
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style


@style.styled
def mesh_sensitivity(result: MeshSensitivity) -> Figure:
    """Plot the index on each mesh, and its shift from that on the model's own.

    The grey bands are the interval on the model's own mesh, and one of its standard errors.

    Parameters
    ----------
    result : MeshSensitivity
        From `cpgbayes.mesh_sensitivity`.

    Returns
    -------
    matplotlib.figure.Figure
        With a row of panels for each stratum, if the index has strata.

    Examples
    --------
    With `tows` and `cells` from the example in `cpgbayes.plots`:

    >>> formula = "catch_kg ~ C(year) + field(X, Y) + offset(log(swept_km2))"
    >>> spatial = cpg.glmm(formula, tows, mesh=cpg.mesh(tows, vertices=60)).fit("mle")
    >>> found = cpg.mesh_sensitivity(
    ...     spatial, "year", grid=cells, weights="km2", vertices=[30], workers=1
    ... )
    >>> figure = cpg.plots.mesh_sensitivity(found)
    """
    if not isinstance(result, MeshSensitivity):
        raise InputError("Give the result of cpg.mesh_sensitivity.")
    index = result.index
    series = {"": index}
    if index.index.nlevels > 2:
        strata = index.index.unique(1)
        series = {f"{strata.name} {level_label(x)}": index.xs(x, level=1) for x in strata}
    figure, axes = style.panels(2 * len(series), 2, 3.4 if len(series) == 1 else 2.4, sharex=True)
    for (title, table), left, right in zip(series.items(), axes[::2], axes[1::2], strict=True):
        _draw_series(table, result.own, left, right)
        left.set(title=title, ylabel="Relative index" if index.attrs["relative"] else "Index")
    style.legend(figure, axes[0], columns=4)
    return figure


def _draw_series(table: pd.DataFrame, own_vertices: int, left: Axes, right: Axes) -> None:
    base = table.loc[own_vertices]
    x = style.level_axis(left.xaxis, base.index, most=20)
    style.level_axis(right.xaxis, base.index, most=20)
    style.band(left, x, base["lower"], base["upper"].where(np.isfinite(base["upper"])), style.GREY)
    for number, count in enumerate(table.index.unique("vertices")):
        refit = table.loc[count]
        label = f"{count:,} vertices"
        if count == own_vertices:
            left.plot(x, refit["estimate"], color="black", label=f"{label} (its own)")
            continue
        line = "--" if count < own_vertices else "-"
        left.plot(x, refit["estimate"], label=label, linestyle=line, **style.look(number))
        right.plot(x, refit["shift"], linestyle=line, **style.look(number))
    right.axhspan(-1, 1, color=style.GREY, alpha=0.2, linewidth=0)
    style.reference_line(right, 0)
    limit = max(1.5, *np.abs(right.get_ylim()))
    right.set(ylim=(-limit, limit), ylabel="Shift, in standard errors")
    if (base["lower"] >= 0).all():
        left.set_ylim(bottom=0)
