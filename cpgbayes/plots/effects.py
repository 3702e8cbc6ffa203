"""Random effects (Candy 2004, Figures 4 and 10 to 12)."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from cpgbayes.analysis.fitted import FitLike, as_fitted
from cpgbayes.analysis.records import levels_of
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots import style
from cpgbayes.terms.grouped import Grouped

_MOST_NAMED = 16


@style.styled
def random_effects(fit: FitLike, term: str | None = None) -> Figure:
    """Plot the effects of one term, or of each, against normal quantiles and with intervals."""
    fit = as_fitted(fit)
    table, terms = fit.random_effects(), fit.structure.terms
    linked = [] if fit.strata else [x.name for x in terms if not x.is_exchangeable]
    names = [name for name in table.index.unique("term") if name not in linked]
    if term in linked or (linked and not names):
        raise InputError(
            f"The effects of {term or listing(linked)} are no independent levels. Use plots.effect "
            "for a smooth or a time series, and plots.map for a field."
        )
    if not names:
        raise InputError("This model has no random effects.")
    if term is not None:
        names = [_find(term, names)]
    figure, axes = style.panels(2 * len(names), height=2.9, width_ratios=(1, 2))
    for name, normal, ordered in zip(names, axes[::2], axes[1::2], strict=True):
        effects = table.loc[name].sort_values("estimate", kind="stable")
        values = effects["estimate"].to_numpy()
        quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
        style.cloud(normal, quantiles, values)
        normal.plot(quantiles, values.mean() + values.std() * quantiles, color=style.GREY, lw=0.8)
        normal.set(title=name, xlabel="Normal quantile", ylabel="Effect")
        x = np.arange(1.0, len(effects) + 1)
        ordered.set(xlabel="Levels, in order of their effects", ylabel="Effect, with 95% interval")
        if len(effects) <= 40:
            x = style.level_axis(
                ordered.xaxis, effects.index.rename(name.rpartition("|")[2]), most=40
            )
            ordered.tick_params("x", labelrotation=90)
        size = 4 if len(effects) <= 60 else 1.5
        style.intervals(ordered, x, effects, markersize=size, **style.look(0))
        ordered.collections[0].set(alpha=0.5, rasterized=len(effects) > 500)
        style.reference_line(ordered, 0)
    return figure


@style.styled
def cell_effects(fit: FitLike, by: str, term: str | None = None) -> Figure:
    """Trace stratum-by-year effects over `by`, the year. A cell that nobody fished is a gap."""
    fit = as_fitted(fit)
    crossed = {
        item.effect_names[0]: item
        for item in fit.structure.terms
        if isinstance(item, Grouped) and by in item.variables and len(item.variables) > 1
    }
    if not crossed:
        raise InputError(f"The model has no random term such as (1|stratum:{by}).")
    name = next(iter(crossed)) if term is None else _find(term, list(crossed))
    cells, values = crossed[name].group.level_table, fit.random_effects().loc[name, "estimate"]
    strata = cells.drop(columns=by).map(level_label).agg(":".join, axis=1)
    levels = levels_of(fit.structure, by)
    places = levels.get_indexer(pd.Index(cells[by].tolist()))
    figure, (traces, counts) = style.panels(2, height=4, width_ratios=(4, 1), sharey=True)
    x = style.level_axis(traces.xaxis, levels)
    for number, stratum in enumerate(strata.unique()):
        series, own = np.full(len(levels), np.nan), (strata == stratum).to_numpy()
        series[places[own]] = values.to_numpy()[own]
        traces.plot(x, series, label=stratum, linewidth=0.8, markersize=3, **style.look(number))
    style.reference_line(traces, 0)
    traces.set_ylabel(f"Effect of {name}")
    counts.hist(values, 20, orientation="horizontal", color=style.BLUE)
    counts.set_xlabel("Cells")
    if strata.nunique() <= _MOST_NAMED:
        style.legend(figure, traces, columns=8)
    return figure


def _find(term: str, names: list[str]) -> str:
    bare = str(term).replace(" ", "").strip("()")
    found = next((name for name in names if name in (term, bare, f"1|{bare}")), term)
    check_choice("random term", found, names)
    return found
