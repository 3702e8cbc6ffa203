"""The chance that the stock is low: that an index's last year is below the mean of its series."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described, name_labels
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.cells import series_times
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.levels import are_calendar_years, time_order
from cpgbayes.analysis.prediction.draws import APPROXIMATE_DRAWS
from cpgbayes.analysis.space import time_column
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.formulas.columns import as_floats
from cpgbayes.formulas.factors import level_label
from cpgbayes.streams import Stream

# A chance is rounded to the first of these percentages that is two Monte Carlo errors or more.
_STEPS = (1, 5, 10, 25)
# What is never seen in n independent draws has a chance below 3 / n, with 95% confidence.
_RULE_OF_THREE = 3


@dataclass(frozen=True)
class Chance:
    """The share of the draws in which something holds; they are worth `effective_draws`."""

    share: float
    effective_draws: float

    def __str__(self) -> str:
        """Give no more digits than the draws do, and never call anything certain."""
        percent = 100 * self.share
        error = 100 * math.sqrt(self.share * (1 - self.share) / self.effective_draws)
        step = next((step for step in _STEPS if step >= 2 * error), _STEPS[-1])
        rounded = step * round(percent / step)
        unseen = 100 * _RULE_OF_THREE / self.effective_draws
        nearest_end = min(percent, 100 - percent)
        if 0 < rounded < 100 and nearest_end > unseen:
            return f"about {rounded}%"
        bound = min(math.ceil(nearest_end + max(2 * error, unseen)), 99)
        return f"under {bound}%" if percent < 50 else f"over {100 - bound}%"


@dataclass(frozen=True)
class LastYear:
    """One series's chances in its last surveyed year; None where the data set no bound on it."""

    below_mean: Chance | None
    below_half: Chance | None
    lacks_catch: bool


@dataclass(frozen=True)
class LowStock:
    """The chances for each series of an index.

    Attributes
    ----------
    series : list of LastYear
        One for each of the `strata`, or just one if that is None.
    last, mean, source : str
        In words: the last surveyed year, what it is set against, and whose draws these are.
    remarks : list of str
        What was left out, and why.
    """

    series: list[LastYear]
    strata: pd.Index | None
    last: str
    mean: str
    source: str
    remarks: list[str]

    def sentences(self) -> str:
        """Give the chances of an index that has no strata."""
        (year,) = self.series
        if year.below_mean is None:
            return (
                f"The likelihood sets no bound on the index in {self.last}, as when nothing is "
                "caught, so it gives no chance that the stock is below its mean. A posterior does."
            )
        text = (
            f"The chance that the index in {self.last} is below {self.mean} is {year.below_mean}, "
            f"and that it is below half of that mean, {year.below_half}. {self.source}"
        )
        if year.lacks_catch:
            text += (
                f" No catch of {self.last} shows the stock's level, so they rest on the priors and "
                "the other years."
            )
        return " ".join([text, *self.remarks])

    def table(self) -> pd.DataFrame:
        """Give the chances by stratum, as text."""
        columns = {
            "below its mean": [str(year.below_mean or "–") for year in self.series],
            "below half of it": [str(year.below_half or "–") for year in self.series],
        }
        table = pd.DataFrame(columns, self.strata)
        sentences = [
            f"The chance that each index in {self.last} is below {self.mean}.",
            self.source,
        ]
        if any(year.below_mean is None for year in self.series):
            sentences.append("A dash marks a value on which the likelihood sets no bound.")
        lacking = [year.lacks_catch and year.below_mean is not None for year in self.series]
        if any(lacking):
            sentences.append(
                f"In {name_labels(table.index[lacking])}, no catch of {self.last} shows the "
                "stock's level, so the chances rest on the priors and the other records."
            )
        return described(table, " ".join([*sentences, *self.remarks]))


def is_by_time(structure: Structure, levels: pd.Index) -> bool:
    """Say whether an index's levels are times, and not vessels, depths or months of the year."""
    name = str(levels.name)
    if name == structure.stratum_column and "year" not in name.casefold():
        return False  # a stratum's code may look like a year
    if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    numbers = as_floats(levels)
    is_named_as_time = name in (time_column(structure), *series_times(structure))
    is_named_as_time |= "year" in name.casefold() or name.casefold() in ("yr", "time")
    return are_calendar_years(numbers) or (is_named_as_time and bool(np.isfinite(numbers).all()))


def in_time_order(levels: pd.Index, chosen: np.ndarray) -> np.ndarray:
    """Return the positions of the `chosen` times, earliest first."""
    order = time_order(levels)
    return order[chosen[order]]


def low_stock(fit: Fitted, index: Index) -> LowStock | None:
    """Return the chances for a fit's unscaled index, if it is a positive series over time.

    Years without a survey are predictions, so they count neither as the last nor in the mean.
    """
    levels = index.levels
    is_surveyed = ~levels.isin(index.unsurveyed)
    is_series = index.positive and is_by_time(fit.structure, levels) and is_surveyed.sum() > 1
    if not (is_series and fit.result.is_usable):
        return None
    try:
        relative = index.relative_to("mean", among=is_surveyed)
    except InputError:
        return None
    assert relative.base is not None

    # The same draws as those of `Fit.index_draws`, shaped (draws, strata, levels).
    rng = fit.simulator.generator(stream=Stream.INDEX_APPROXIMATION)
    draws = relative.sample(APPROXIMATE_DRAWS, rng)
    ratios = draws.reshape(len(draws), -1, len(levels))
    first, last = in_time_order(levels, is_surveyed)[[0, -1]]
    is_unbounded = relative.unbounded()[0].reshape(-1, len(levels))
    is_empty = index.empty.reshape(-1, len(levels))
    series = []
    for stratum in range(ratios.shape[1]):
        ratio = ratios[:, stratum, last]
        lacks_catch = bool(is_empty[stratum, last])
        if is_unbounded[stratum, last] or not np.isfinite(ratio).all():
            series.append(LastYear(None, None, lacks_catch))
        else:
            effective = _effective_draws(fit, ratio)
            below_mean = Chance(float(np.mean(ratio < 1)), effective)
            below_half = Chance(float(np.mean(ratio < 0.5)), effective)
            series.append(LastYear(below_mean, below_half, lacks_catch))

    remarks = []
    if not is_surveyed.all():
        remarks.append(f"Predictions ({name_labels(levels[~is_surveyed])}) are left out.")
    is_in_mean = relative.base.shares.any(axis=0)
    is_left_out = ~is_in_mean & np.tile(is_surveyed, len(series))
    if is_left_out.any():
        remarks.append(f"The mean leaves out {index.name(is_left_out)}, which has no bound.")
    if any(finding.is_warning for finding in index.findings):
        remarks.append("The warnings on the index hold for these chances too.")
    return LowStock(
        series=series,
        strata=index.labels.unique(0) if index.labels.nlevels > 1 else None,
        last=level_label(levels[last]),
        mean=f"its mean over {level_label(levels[first])} to {level_label(levels[last])}",
        source=_source(fit, len(ratios)),
        remarks=remarks,
    )


def _effective_draws(fit: Fitted, values: np.ndarray) -> float:
    """Return how many independent draws these are worth, at most as many as there are."""
    if not fit.result.has_chains:
        return len(values)
    from arviz_stats.base import array_stats

    assert fit.result.draws is not None
    by_chain = values.reshape(len(fit.result.draws), -1)
    return float(np.fmin(array_stats.ess(by_chain, method="bulk"), len(values)))


def _source(fit: Fitted, count: int) -> str:
    if not fit.result.has_draws:
        law = "logit-normal" if fit.structure.family.is_of_chances else "lognormal"
        return (
            f"These are from {count:,} draws of a quick fit's {law} approximation "
            f"({fit.label}), which can be too sure."
        )
    doubt = "" if fit.converged else ", which did not converge, so they are unreliable"
    return f"These are from the {count:,} draws of this fit: {fit.label}{doubt}."
