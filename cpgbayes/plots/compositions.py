"""Compositions: each year's shares with their intervals, or all the years as bubbles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.describe import plain_labels
from cpgbayes.analysis.indices.options import column_names
from cpgbayes.errors import InputError, check_choice
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL
from cpgbayes.plots import style

MOST_PANELS = 60
_POINTS_TO_AN_INCH = 72
# The width of the largest bubble, in points.
_WIDEST_BUBBLE = 34


@style.styled
def composition(
    fits: Fits,
    by: str,
    category: str | Sequence[str],
    kind: str = "shares",
    *,
    truth: pd.Series | None = None,
    level: float = LEVEL,
    **options: Any,
) -> Figure:
    """Plot the share of each age or length in each year.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict's keys become the legend. The sample sizes and the bubbles are the first fit's.
    by, category
        As in `Fit.composition`.
    kind : {"shares", "bubbles"}
        A panel for each year, with intervals and the sample size; a share that rests on no catch
        is ringed. Or all the years in one panel, where strong cohorts run up the diagonals.
    truth : pandas.Series, optional
        Known shares to draw beside the intervals, labelled as the composition is.
    level : float, default 0.95
        The share of the uncertainty that the intervals cover.
    **options
        Those of `Fit.composition`.

    Returns
    -------
    matplotlib.figure.Figure
        With at most 60 panels.

    Examples
    --------
    >>> aged = cpg.datasets.aged_survey(tows=120, years=3, ages=4)  # simulated
    >>> by_age = cpg.glmm("count ~ C(year) * C(age)", aged, family="negbinomial").fit("mle")
    >>> figure = cpg.plots.composition(by_age, "year", "age")
    >>> bubbles = cpg.plots.composition(by_age, "year", "age", "bubbles")
    """
    check_choice("kind of plot", kind, ("shares", "bubbles"))
    tables = {
        name: fit.computed_composition(by, category, **options).warned().table(level)
        for name, fit in named_fits(fits).items()
    }
    first = next(iter(tables.values()))
    if any(plain_labels(table.index) != plain_labels(first.index) for table in tables.values()):
        raise InputError("These fits have different years or categories. Plot each by itself.")
    if truth is not None and not (
        isinstance(truth, pd.Series) and truth.index.nlevels == first.index.nlevels
    ):
        raise InputError("`truth` must be a Series of shares, labelled as the composition is.")
    columns = list(column_names(category, "category"))
    if kind == "bubbles":
        return bubble_plot(first, columns)
    return share_plot(tables, columns, level, truth)


@style.styled
def share_plot(
    tables: dict[str, pd.DataFrame],
    columns: list[str],
    level: float = LEVEL,
    truth: pd.Series | None = None,
) -> Figure:
    """Draw the tables of some fits, which have the same labels, with a panel for each year."""
    first = next(iter(tables.values()))
    compositions, categories = _axes_of(first, columns)
    if len(compositions) > MOST_PANELS:
        raise InputError(
            f"There are {len(compositions)} compositions, too many for a panel each. Choose some "
            "with `levels`, or use kind='bubbles'."
        )
    across = 2 if len(compositions) == 4 else 3 if len(compositions) <= 12 else 4
    rows = math.ceil(len(compositions) / across)
    height = 3.0 if rows == 1 else 2.1 if rows <= 4 else 1.4
    figure, axes = style.panels(len(compositions), across, height, sharex=True, sharey=True)
    is_flagged = np.isin(plain_labels(first.index), first.attrs["flagged"])

    for number, panel in enumerate(axes):
        chosen = slice(number * len(categories), (number + 1) * len(categories))
        x = style.level_axis(panel.xaxis, categories, most=48 // across)
        gap = np.diff(np.sort(x)).min()
        shares = first["estimate"].to_numpy()[chosen]
        panel.bar(x, shares, 0.8 * gap, color=style.BLUE, alpha=0.15, linewidth=0)
        for place, (name, table) in enumerate(tables.items()):
            dodge = (place - (len(tables) - 1) / 2) * gap * min(0.3, 0.7 / len(tables))
            look = style.look(place)
            style.intervals(panel, x + dodge, table.iloc[chosen], label=name, markersize=3, **look)
        if truth is not None:
            known = truth.reindex(first.index).to_numpy()[chosen]
            panel.plot(x, known, "x", color="black", label="True share")
        ringed = is_flagged[chosen]
        if is_flagged.any():
            ring: dict[str, Any] = {"markersize": 8, "fillstyle": "none", "color": style.RED}
            (marks,) = panel.plot(x[ringed], shares[ringed], "o", label="None caught", **ring)
            # A ring at 0 lies half outside the panel.
            marks.set(clip_on=False, in_layout=False)
        panel.set_title(
            _title(compositions[number], first, first["sample_size"].iloc[chosen.start])
        )
    axes[0].set_ylim(bottom=0)
    figure.supylabel(f"Share, with {level:.0%} interval", fontsize="medium")
    style.legend(figure, axes[0])
    return figure


@style.styled
def bubble_plot(table: pd.DataFrame, columns: list[str]) -> Figure:
    """Draw one fit's table as circles whose areas are the shares, in a panel for each stratum."""
    compositions, categories = _axes_of(table, columns)
    has_strata = compositions.nlevels > 1
    years = compositions.unique(-1) if has_strata else compositions
    shares = table["estimate"].to_numpy().reshape(-1, len(years), len(categories))
    height = float(np.clip(1.2 + 0.24 * len(categories), 3.0, 8.0))
    figure, axes = style.panels(len(shares), 1, height, sharex=True)
    is_predicted = np.isin(plain_labels(years), table.attrs["unsurveyed"])

    # The largest bubble is a little wider than the room between two years or two categories.
    room = min((style.WIDTH - 1) / len(years), (height - 1) / len(categories))
    widest = min(1.5 * _POINTS_TO_AN_INCH * room, _WIDEST_BUBBLE)
    largest = np.nanmax(shares, initial=1e-12)
    area_per_share = widest**2 / largest
    for number, panel in enumerate(axes):
        x = style.level_axis(panel.xaxis, years)
        y = style.level_axis(panel.yaxis, categories, most=30)
        across, up = np.meshgrid(x, y, indexing="ij")
        areas = area_per_share * np.nan_to_num(shares[number])
        for rows, fill in ((~is_predicted, style.BLUE), (is_predicted, "none")):
            look: dict[str, Any] = {"facecolors": fill, "edgecolors": style.BLUE, "alpha": 0.6}
            panel.scatter(across[rows], up[rows], areas[rows], linewidths=0.6, **look)
        panel.margins(0.6 / len(years), 0.8 / len(categories))
        if has_strata:
            stratum = compositions[number * len(years)][0]
            panel.set_title(f"{compositions.names[0]} {level_label(stratum)}")

    for share in [x for x in (0.01, 0.05, 0.1, 0.25, 0.5) if x <= largest][-3:]:
        area = area_per_share * share
        axes[0].scatter([], [], area, style.BLUE, alpha=0.6, label=f"Share of {share:.0%}")
    if is_predicted.any():
        axes[0].scatter([], [], 60, facecolors="none", edgecolors=style.BLUE, label="No survey")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper left", ncols=4, borderpad=1, handletextpad=1.5
    )
    return figure


def _axes_of(table: pd.DataFrame, columns: list[str]) -> tuple[pd.Index, pd.Index]:
    """Return a table's compositions, and its categories as one level that an axis can show."""
    compositions = table.index.droplevel(columns).unique()
    categories = table.index.droplevel(list(compositions.names)).unique()
    if categories.nlevels > 1:
        categories = pd.Index(plain_labels(categories), name=":".join(columns))
    return compositions, categories


def _title(composition: object, table: pd.DataFrame, sample_size: float) -> str:
    parts = composition if isinstance(composition, tuple) else (composition,)
    title = " ".join(map(level_label, parts))
    if level_label(parts[-1]) in map(level_label, table.attrs["unsurveyed"]):
        return f"{title}: no survey"
    return f"{title}: sample size {sample_size:,.0f}" if np.isfinite(sample_size) else title
