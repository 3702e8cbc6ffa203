"""Observed and expected frequencies of each count."""

from numbers import Integral

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError
from cpgbayes.inference.result import Result

_DEFAULT_LARGEST = 60
_MOST_COUNTS = 10_000
# States are drawn for about this many probabilities in all, within these numbers of draws.
_PROBABILITIES = 2e7
_DRAWS = (40, 400)


def rootogram(
    structure: Structure, result: Result, largest: int | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Return ``observed``, ``expected`` and ``sd`` by count; the last row pools all above it."""
    family, y, weights = structure.family, structure.y, structure.weights
    if family.measure not in ("count", "positive count"):
        raise InputError(
            f"A rootogram is for counts, and the {family.name} family is not. "
            "Look at the quantile residuals instead."
        )
    smallest = int(family.measure == "positive count")
    if largest is None:
        largest = int(min(y.max() + 1, _DEFAULT_LARGEST))
    elif not (isinstance(largest, Integral) and smallest < largest <= _MOST_COUNTS):
        raise InputError(
            f"`largest` must be a whole number from {smallest + 1} to {_MOST_COUNTS:,}, "
            f"not {largest!r}."
        )
    counts = np.arange(smallest, largest + 1)

    varies = structure.terms or result.draws is not None
    kept = int(np.clip(_PROBABILITIES / (len(y) * len(counts)), *_DRAWS)) if varies else 1
    states = drawn_states(structure, result, kept, rng)
    expected, variance = np.zeros((2, len(counts), len(states)))
    for chosen, rows in structure.training.chunks(len(states)):
        inputs = structure.inputs(rows, states)
        left = np.ones((len(states), len(rows)))
        for k, count in enumerate(counts):
            if count < largest:
                chance = np.exp(family.logpdf(np.full(len(rows), float(count)), inputs))
                left -= chance
            else:
                chance = np.maximum(left, 0.0)
            expected[k] += chance @ weights[chosen]
            variance[k] += (chance * (1 - chance)) @ weights[chosen]

    bins = np.minimum(y, largest).astype(int) - smallest
    columns = {
        "observed": np.bincount(bins, weights, len(counts)),
        "expected": expected.mean(axis=1),
        "sd": np.sqrt(variance.mean(axis=1) + expected.var(axis=1)),
    }
    return pd.DataFrame(columns, index=pd.Index(counts, name="count"))
