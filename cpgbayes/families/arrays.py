"""Averages over rows, and broadcasting, as many families need them."""

from typing import cast

import numpy as np

from cpgbayes.families.base import Input, Inputs


def average(values: Input, frequency: np.ndarray) -> float:
    """Return the mean over rows, each counted as often as its frequency says."""
    return float(np.sum(values * frequency) / np.sum(frequency))


def log_rate(y: Input, offset: Input, frequency: np.ndarray) -> float:
    """Return the constant that, added to `offset` on the log scale, gives the mean of `y`."""
    # Effort is taken relative to the largest, so that it cannot overflow.
    largest = np.max(offset)
    mean_effort = average(np.exp(offset - largest), frequency)
    return float(np.log(average(y, frequency) / mean_effort) - largest)


def broadcast_like(values: Input, inputs: Inputs) -> np.ndarray:
    """Give `values` the shape of all the inputs together, though it depends on only some."""
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    if np.shape(values) == shape:
        return cast(np.ndarray, values)  # NumPy's scalars behave as arrays without axes
    return values + np.zeros(shape)


def by_node(values: Input, count: int) -> np.ndarray:
    """Lay an input of `Likelihood.at_nodes` out flat, node after node; a scalar has length 1."""
    if np.ndim(values) == 1:
        return np.tile(values, count)
    return np.ravel(values)
