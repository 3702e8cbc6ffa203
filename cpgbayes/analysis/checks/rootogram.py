"""Observed and expected frequencies of each count."""

from numbers import Integral

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.description.kinds import by_kind
from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError
from cpgbayes.inference.result import Result

_DEFAULT_LARGEST = 60
_MOST_COUNTS = 10_000
# States are drawn for about this many probabilities in all, in between so many draws.
_PROBABILITIES = 2e7
_LEAST_DRAWS = 40
_MOST_DRAWS = 400


def rootogram(
    structure: Structure, result: Result, largest: int | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Return ``observed``, ``expected`` and ``sd`` by count; the last row pools all above it."""
    counts = _counts_shown(structure, largest)
    draws = 1
    if structure.terms or result.has_draws:
        affordable = _PROBABILITIES / (len(structure.y) * len(counts))
        draws = int(np.clip(affordable, _LEAST_DRAWS, _MOST_DRAWS))
    states = drawn_states(structure, result, draws, rng)
    expected, variance = _frequency_moments(structure, states, counts)

    bins = np.minimum(structure.y, counts[-1]).astype(int) - counts[0]
    columns = {
        "observed": np.bincount(bins, structure.weights, len(counts)),
        "expected": expected.mean(axis=1),
        # The law of total variance, over the states.
        "sd": np.sqrt(variance.mean(axis=1) + expected.var(axis=1)),
    }
    return pd.DataFrame(columns, index=pd.Index(counts, name="count"))


def kinds_with_counts(structure: Structure) -> list[Structure]:
    """Return the parts of a model that are worth a rootogram: counts, but not mere presence."""
    parts = by_kind(structure)
    return [part for part in parts if "count" in part.family.measure and not part.is_presence]


def _counts_shown(structure: Structure, largest: int | None) -> np.ndarray:
    family = structure.family
    if family.measure not in ("count", "positive count"):
        raise InputError(
            f"A rootogram is for counts, and the {family.name} family is not. "
            "Look at the quantile residuals instead."
        )
    smallest = 1 if family.measure == "positive count" else 0
    if largest is None:
        largest = int(min(structure.y.max() + 1, _DEFAULT_LARGEST))
    elif not (isinstance(largest, Integral) and smallest < largest <= _MOST_COUNTS):
        raise InputError(
            f"`largest` must be a whole number from {smallest + 1} to {_MOST_COUNTS:,}, "
            f"not {largest!r}."
        )
    return np.arange(smallest, largest + 1)


def _frequency_moments(
    structure: Structure, states: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each count's frequency, shaped (counts, states)."""
    expected = np.zeros((len(counts), len(states)))
    variance = np.zeros((len(counts), len(states)))
    for chosen, rows in structure.training.chunks(len(states)):
        inputs = structure.inputs(rows, states)
        records = structure.weights[chosen]
        remaining = np.ones((len(states), len(rows)))
        for position, count in enumerate(counts):
            if count < counts[-1]:
                y = np.full(len(rows), float(count))
                probability = np.exp(structure.family.logpdf(y, inputs))
                remaining -= probability
            else:
                probability = np.maximum(remaining, 0.0)
            expected[position] += probability @ records
            variance[position] += (probability * (1 - probability)) @ records
    return expected, variance
