"""Predictive checks: statistics of the data against those of simulated replicates."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.checks.classes import Classes
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.analysis.records import record_rows
from cpgbayes.description import Rows, Structure
from cpgbayes.errors import check_choice, listing
from cpgbayes.inference.result import normal_quantile

_CELLS_AT_ONCE = 2_000_000
_TAIL = 0.95


def fresh_terms(structure: Structure, random_effects: str) -> list[str]:
    """Return the terms whose effects are to be drawn afresh."""
    check_choice("value of `random_effects`", random_effects, ("keep", "new"))
    if random_effects == "keep":
        return []
    return [term.name for term in structure.terms]


def replicates(
    structure: Structure,
    rows: Rows,
    states: Callable[[np.ndarray], np.ndarray],
    n: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield `n` responses for each row, in batches shaped (some replicates, rows).

    `states` is given the numbers of a batch's replicates, and returns a state for each.
    """
    batch_size = max(1, _CELLS_AT_ONCE // max(len(rows), structure.size))
    for start in range(0, n, batch_size):
        numbers = np.arange(start, min(start + batch_size, n))
        yield simulate(structure, rows, states(numbers), rng)


class Statistics:
    """Computes, by class, the statistics that suit a family.

    Parameters
    ----------
    structure : Structure
    classes : Classes, optional
        By default all the rows are in one.
    rows : numpy.ndarray of int, optional
        The row of each record that is simulated; by default of all records.
    """

    def __init__(
        self, structure: Structure, classes: Classes | None = None, rows: np.ndarray | None = None
    ) -> None:
        if rows is None:
            rows = record_rows(structure)
        self.observed = structure.y[rows]
        self.measure = structure.family.measure
        self.is_presence = structure.is_presence
        self.threshold = float(np.quantile(self.observed, _TAIL))

        codes = np.zeros(len(rows), dtype=int) if classes is None else classes.codes[rows]
        classed = np.flatnonzero(codes >= 0)
        # Shaped (classes, records), with a 1 where a record is in a class.
        self._membership = sparse.csr_array(
            (np.ones(len(classed)), (codes[classed], classed)), (codes.max() + 1, len(rows))
        )

    def __call__(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Turn responses shaped (replicates, records) into statistics, (replicates, classes)."""
        values = {}
        with np.errstate(all="ignore"):
            count = self._sum(np.ones_like(y[:1]))
            if self.measure == "positive count":
                values["one_share"] = self._sum(y == 1) / count
            elif self.measure != "continuous":
                values["zero_share"] = self._sum(y == 0) / count
            if self.is_presence:
                return values  # every other statistic follows from that share
            values["mean"], values["variance"] = self._moments(y, count)
            if (self.observed >= 0).all():
                is_positive = y > 0
                # A zero gets a log of 0, and so adds nothing to the sums.
                logs = np.log(np.where(is_positive, y, 1))
                values["log_mean"], log_variance = self._moments(logs, self._sum(is_positive))
                values["log_sd"] = np.sqrt(log_variance)
            values["tail_share"] = self._sum(y > self.threshold) / count
            values["maximum"] = self._maximum(y)
        return values

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return (self._membership @ values.T.astype(float)).T

    def _maximum(self, values: np.ndarray) -> np.ndarray:
        sorted_by_class = values[:, self._membership.indices]
        class_starts = self._membership.indptr[:-1]
        return np.maximum.reduceat(sorted_by_class, class_starts, axis=1)

    def _moments(self, values: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance."""
        mean = self._sum(values) / count
        sum_of_squares = np.maximum(self._sum(values**2) - count * mean**2, 0)
        return mean, np.where(count > 1, sum_of_squares / (count - 1), np.nan)


def predictive_check(
    structure: Structure,
    simulated: Iterator[np.ndarray],
    classes: Classes | None,
    level: float,
    source: str,
) -> pd.DataFrame:
    """Set the data's statistics against those of the replicates, which `source` describes."""
    normal_quantile(level)  # refuses a bad level
    levels = pd.Index(["all"]) if classes is None else classes.levels
    statistics = Statistics(structure, classes)
    observed = statistics(statistics.observed[None])
    batches = [statistics(batch) for batch in simulated]

    tables = {}
    for name, of_data in observed.items():
        of_replicates = np.vstack([batch[name] for batch in batches])
        tables[name] = _compare(of_data[0], of_replicates, levels, level)
    table = pd.concat(tables, names=["statistic"])
    if classes is None:
        table = table.droplevel(1)

    verdict = _verdict(table, level)
    words = f"{len(of_replicates):,} replicates {source}. {verdict} "
    if not statistics.is_presence:
        words += (
            "log_mean and log_sd are of the logs of the positive values, and tail_share is the "
            f"share above {statistics.threshold:.4g}. "
        )
    words += classes.words if classes else ""
    return described(table, words.strip(), verdict=verdict)


def _verdict(table: pd.DataFrame, level: float) -> str:
    is_by_class = table.index.nlevels > 1
    if is_by_class:
        return (
            f"{table['outside'].sum():,} of {table['p_value'].count():,} values lie outside their "
            f"{level:.0%} range; chance alone would put up to {1 - level:.0%} there."
        )
    if outside := list(table.index[table["outside"]]):
        return f"The data lie outside the {level:.0%} range for {listing(outside, 8)}."
    return f"The data lie inside every {level:.0%} range."


def _compare(
    observed: np.ndarray, simulated: np.ndarray, levels: pd.Index, level: float
) -> pd.DataFrame:
    """Return the range of the replicates that have a value, and a two-sided p-value.

    `observed` is shaped (classes,), and `simulated` (replicates, classes).
    """
    frame = pd.DataFrame(simulated)
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    median, lower, upper = frame.quantile(probabilities, interpolation="nearest").to_numpy()

    # Ties count on both sides, and the data count as one more replicate.
    at_or_below = (simulated <= observed).sum(axis=0)
    at_or_above = (simulated >= observed).sum(axis=0)
    in_smaller_tail = np.minimum(at_or_below, at_or_above)
    p_value = np.minimum(2 * (in_smaller_tail + 1) / (frame.count().to_numpy() + 1), 1)
    p_value[np.isnan(observed)] = np.nan

    columns = {
        "observed": observed,
        "expected": median,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "outside": (observed < lower) | (observed > upper),
    }
    return pd.DataFrame(columns, levels)
