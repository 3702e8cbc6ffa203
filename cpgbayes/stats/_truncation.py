"""Moments and draws of zero-truncated counts, and the way back to the untruncated mean.

Functions take the logs of the untruncated mean and of the size; no size means the Poisson.
"""

import math
from typing import Any

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import truncated_mean_parts, untruncate
from cpgbayes.stats._rowwise import map_pairs

# NumPy refuses Poisson means near 2**63, and its sampler loses precision well before that.
_LARGEST_POISSON_MEAN = 1e12


@kernel
def _convert(given: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        first, log_size, inverse = given[0, i], given[1, i], given[2, i] > 0
        if inverse:
            out[0, i], out[1, i] = untruncate(first, log_size)[:2]
        else:
            out[0, i], out[1, i] = truncated_mean_parts(first, log_size, math.exp(log_size))[:2]


def _converted(given: Any, log_size: Any, inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    value, slope = map_pairs(_convert, given, np.inf if log_size is None else log_size, inverse)
    # A mean of zero is the limit in which every count is one, and mu_t - 1 is proportional to mu.
    at_zero = np.isneginf(given)
    return np.where(at_zero, -np.inf, value), np.where(at_zero, float(inverse), slope)


def zero_rate(log_mean: Any, log_size: Any = None) -> np.ndarray:
    """Return -log P(Y = 0) before truncation."""
    if log_size is None:
        return np.exp(log_mean)
    return np.exp(log_size) * np.logaddexp(0.0, log_mean - log_size)


def log_excess(log_mean: Any, log_size: Any = None) -> np.ndarray:
    """Return log(mu_t - 1), where mu_t is the truncated mean."""
    return _converted(log_mean, log_size, inverse=False)[0]


def log_untruncated(log_excess: Any, log_size: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return log(mu) given log(mu_t - 1), and the slope of the first in the second."""
    return _converted(log_excess, log_size, inverse=True)


def truncated_variance(log_mean: Any, log_size: Any = None) -> np.ndarray:
    """Return the variance, as the slope of the truncated mean in the canonical parameter."""
    excess, slope = _converted(log_mean, log_size, inverse=False)
    odds = 0.0 if log_size is None else np.exp(log_mean - log_size)
    return (1 + np.exp(excess)) * slope * (1 + odds)


def draw_poisson(mean: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    """Return Poisson draws as floats, for means of any magnitude."""
    mean = np.asarray(mean) if size is None else np.broadcast_to(mean, size)
    usual = mean < _LARGEST_POISSON_MEAN
    draws = np.array(rng.poisson(np.where(usual, mean, 0.0)), dtype=float)
    if not usual.all():
        huge = mean[~usual]
        draws[~usual] = np.rint(huge * (1 + rng.standard_normal(huge.size) / np.sqrt(huge)))
    return draws


def draw_truncated(rng: np.random.Generator, log_mean: Any, log_size: Any = None) -> np.ndarray:
    """Return exact draws, as floats, with no rejection step.

    A count is the number of events of a mixed Poisson process in unit time. Draw the time of the
    first event given that there is one, then the intensity given that time, then the other events.
    """
    rate = zero_rate(log_mean, log_size)
    left = np.maximum(rate + np.log1p(rng.random(np.shape(rate)) * np.expm1(-rate)), 0.0)
    if log_size is not None:
        size = np.exp(log_size)
        left = rng.gamma(size + 1, size=np.shape(rate)) * np.expm1(left / size)
    return 1 + draw_poisson(left, rng)
