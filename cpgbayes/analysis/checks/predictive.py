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
    return [term.name for term in structure.terms if random_effects == "new"]


def replicates(
    structure: Structure,
    rows: Rows,
    states: Callable[[np.ndarray], np.ndarray],
    n: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield `n` responses for each row, a few at a time; `states` is given their numbers."""
    batch = max(1, _CELLS_AT_ONCE // max(len(rows), structure.size))
    for start in range(0, n, batch):
        yield simulate(structure, rows, states(np.arange(start, min(start + batch, n))), rng)


class Statistics:
    """Computes, by class, the statistics that suit a family.

    `rows` are those of the records that are simulated; by default all.
    """

    def __init__(
        self, structure: Structure, classes: Classes | None = None, rows: np.ndarray | None = None
    ) -> None:
        rows = record_rows(structure) if rows is None else rows
        codes = np.zeros(len(rows), dtype=int) if classes is None else classes.codes[rows]
        self.observed, places = structure.y[rows], np.flatnonzero(codes >= 0)
        self.measure = structure.family.measure
        self.threshold = float(np.quantile(self.observed, _TAIL))
        self._adder = sparse.csr_array(
            (np.ones(len(places)), (codes[places], places)), (codes.max() + 1, len(rows))
        )

    def __call__(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Return each statistic of responses shaped (replicates, records), by class."""
        with np.errstate(all="ignore"):
            count, positive = self._sum(np.ones_like(y[:1])), y > 0
            values = {}
            if self.measure == "positive count":
                values["one_share"] = self._sum(y == 1) / count
            elif self.measure != "continuous":
                values["zero_share"] = self._sum(y == 0) / count
            values["mean"], values["variance"] = self._moments(y, count)
            if (self.observed >= 0).all():
                logs = np.log(np.where(positive, y, 1))
                values["log_mean"], log_variance = self._moments(logs, self._sum(positive))
                values["log_sd"] = np.sqrt(log_variance)
            values["tail_share"] = self._sum(y > self.threshold) / count
            adder = self._adder
            values["maximum"] = np.maximum.reduceat(y[:, adder.indices], adder.indptr[:-1], axis=1)
        return values

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return (self._adder @ values.T.astype(float)).T

    def _moments(self, values: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._sum(values) / count
        squares = np.maximum(self._sum(values**2) - count * mean**2, 0)
        return mean, np.where(count > 1, squares / (count - 1), np.nan)


def predictive_check(
    structure: Structure,
    simulated: Iterator[np.ndarray],
    classes: Classes | None,
    level: float,
    source: str,
) -> pd.DataFrame:
    """Set the data's statistics against those of the replicates, which `source` describes."""
    normal_quantile(level)
    levels = pd.Index(["all"]) if classes is None else classes.levels
    statistics = Statistics(structure, classes)
    observed, batches = statistics(statistics.observed[None]), list(map(statistics, simulated))
    tables = {
        name: _compare(values[0], np.vstack([batch[name] for batch in batches]), levels, level)
        for name, values in observed.items()
    }
    table = pd.concat(tables, names=["statistic"])
    if classes is None:
        table = table.droplevel(1)
        outside = list(table.index[table["outside"]])
        verdict = f"The data lie outside the {level:.0%} range for {listing(outside, 8)}."
        verdict = verdict if outside else f"The data lie inside every {level:.0%} range."
    else:
        verdict = (
            f"{table['outside'].sum():,} of {table['p_value'].count():,} values lie outside their "
            f"{level:.0%} range; chance alone would put up to {1 - level:.0%} there."
        )
    count = sum(len(batch["mean"]) for batch in batches)
    words = (
        f"{count:,} replicates {source}. {verdict} The log statistics are of the positive values, "
        f"and the tail lies above {statistics.threshold:.4g}. {classes.words if classes else ''}"
    ).strip()
    return described(table, words, verdict=verdict)


def _compare(
    observed: np.ndarray, simulated: np.ndarray, levels: pd.Index, level: float
) -> pd.DataFrame:
    """Return the range of the replicates that have a value, and a two-sided p-value."""
    frame = pd.DataFrame(simulated)
    ends = frame.quantile([0.5, (1 - level) / 2, (1 + level) / 2], interpolation="nearest")
    # Ties count on both sides, and the data count as one more replicate.
    nearer = np.minimum((simulated <= observed).sum(axis=0), (simulated >= observed).sum(axis=0))
    p_value = np.minimum(2 * (nearer + 1) / (frame.count().to_numpy() + 1), 1)
    p_value[np.isnan(observed)] = np.nan
    columns = dict(zip(("expected", "lower", "upper"), ends.to_numpy(), strict=True))
    outside = (observed < columns["lower"]) | (observed > columns["upper"])
    return pd.DataFrame(
        {"observed": observed, **columns, "p_value": p_value, "outside": outside}, levels
    )
