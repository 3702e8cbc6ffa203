"""What an index says about the stock, in the sentences that open a verdict."""

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL
from cpgbayes.reporting.chances import in_time_order
from cpgbayes.reporting.fitted_analysis import FittedAnalysis


def statements(analysis: FittedAnalysis) -> list[str]:
    """Return those of the sentences that apply."""
    sentences = [change(analysis), chances(analysis), recovery(analysis)]
    return [sentence for sentence in sentences if sentence]


def chances(analysis: FittedAnalysis) -> str | None:
    """Give the chances that the last year is low, unless they need a table of strata."""
    low_stock = analysis.low_stock
    return low_stock.sentences() if low_stock and low_stock.strata is None else None


def chances_by_stratum(analysis: FittedAnalysis) -> pd.DataFrame | None:
    """Return those chances for an index that has a series in each stratum."""
    low_stock = analysis.low_stock
    return low_stock.table() if low_stock and low_stock.strata is not None else None


def change(analysis: FittedAnalysis) -> str | None:
    """Say how the index changed from its first surveyed level with a catch to its last."""
    if not analysis.is_positive_series or analysis.index.index.dtype.kind not in "iuf":
        return None
    index = analysis.indices[0]
    is_surveyed = ~index.labels.isin(index.unsurveyed)  # the others are predictions
    with_catch = in_time_order(index.labels, is_surveyed & ~index.empty)
    if analysis.main.structure.stratum_column or len(with_catch) < 2:
        return None
    ends = with_catch[[0, -1]]
    first, last = index.labels[ends].tolist()
    try:
        lower, upper = index.relative_to(first).table(LEVEL).loc[last, ["lower", "upper"]]
    except InputError:
        return None
    # The ratio is of the table's own numbers: a posterior's mean ratio can be far from it.
    by_median = index.unstable[ends].any()
    before, after = analysis.index["median" if by_median else "estimate"].iloc[ends]
    if not (before > 0 and np.isfinite([after, lower, upper]).all()):
        return None

    trend = "too uncertain to call a change"
    if upper < 1:
        trend = "a fall"
    elif lower > 1:
        trend = "a rise"
    sentence = (
        f"In {level_label(last)} the index{' (its median)' if by_median else ''} is "
        f"{after / before:,.0%} of what it was in {level_label(first)} (95% interval "
        f"{lower:,.0%} to {upper:,.0%}): {trend}."
    )
    if index.empty[in_time_order(index.labels, is_surveyed)[[0, -1]]].any():
        sentence += " Those are the first and the last whose catches show the stock's level."
    return sentence


def recovery(analysis: FittedAnalysis) -> str | None:
    """Say how well the true index of simulated data was found."""
    if analysis.by is None or analysis.truth is None:
        return None
    table = analysis.index
    rows = table[table["lower"] < table["upper"]]  # a base year has no interval
    inside = rows["truth"].between(rows["lower"], rows["upper"]).sum()
    return f"The simulation's true index is inside {inside} of the {len(rows)} intervals."
