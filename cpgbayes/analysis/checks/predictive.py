"""Predictive checks: statistics of the data against those of simulated replicates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.analysis.records import level_codes, record_rows
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.inference.result import normal_quantile

FITTED = "fitted"
_FITTED_CLASSES = 10
_LEAST_IN_CLASS = 5
_MOST_LEVELS = 2_000
_CELLS_AT_ONCE = 2_000_000
_TAIL = 0.95


def fresh_terms(structure: Structure, random_effects: str) -> list[str]:
    """Return the terms whose effects are to be drawn afresh."""
    check_choice("value of `random_effects`", random_effects, ("keep", "new"))
    return [term.name for term in structure.terms if random_effects == "new"]


def replicates(
    structure: Structure, states: np.ndarray, random_effects: str, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield a response for every record under each state, a few states at a time."""
    rows = structure.rows(fresh=fresh_terms(structure, random_effects))[record_rows(structure)]
    batch = max(1, _CELLS_AT_ONCE // len(rows))
    for start in range(0, len(states), batch):
        yield simulate(structure, rows, states[start : start + batch], rng)


def fitted_classes(fitted: np.ndarray) -> np.ndarray:
    """Return the tenth of the fitted means in which each lies, or a coarser class if few."""
    count = np.clip(len(fitted) // _LEAST_IN_CLASS, 1, _FITTED_CLASSES)
    edges = np.quantile(fitted, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(np.searchsorted(edges, fitted), return_inverse=True)[1]


def _classes(
    structure: Structure, by: str | None, fitted: np.ndarray | None
) -> tuple[np.ndarray, pd.Index]:
    """Return each row's class, and the classes: one, a column's levels, or tenths of the mean."""
    if by is None:
        return np.zeros(len(structure.y), dtype=int), pd.Index(["all"])
    if by == FITTED and by not in structure.table and fitted is not None:
        codes = fitted_classes(fitted)
        return codes, pd.Index(np.bincount(codes, fitted) / np.bincount(codes), name=FITTED)
    codes, levels = level_codes(structure, by)
    if len(levels) > _MOST_LEVELS:
        raise InputError(f"{by!r} has {len(levels):,} values, too many to check one by one.")
    return codes, levels


class Statistics:
    """Computes, by class, the statistics that suit a family."""

    def __init__(self, structure: Structure, codes: np.ndarray) -> None:
        rows = record_rows(structure)
        self.observed, codes = structure.y[rows], codes[rows]
        self.measure = structure.family.measure
        self.threshold = float(np.quantile(self.observed, _TAIL))
        self._adder = sparse.csr_array((np.ones(len(rows)), (codes, np.arange(len(rows)))))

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
    by: str | None,
    fitted: np.ndarray | None,
    level: float,
    source: str,
) -> pd.DataFrame:
    """Set the data's statistics against those of the replicates, which `source` describes."""
    normal_quantile(level)
    codes, levels = _classes(structure, by, fitted)
    statistics = Statistics(structure, codes)
    observed, batches = statistics(statistics.observed[None]), list(map(statistics, simulated))
    tables = {
        name: _compare(values[0], np.vstack([batch[name] for batch in batches]), levels, level)
        for name, values in observed.items()
    }
    table = pd.concat(tables, names=["statistic"])
    if by is None:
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
        f"and the tail lies above {statistics.threshold:.4g}."
    )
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
