"""Moments and draws of zero-truncated counts, and the way back to the untruncated mean.

Functions take the logs of the untruncated mean and of the size; no size means the Poisson.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import truncated_mean_parts, untruncate
from cpgbayes.stats._rowwise import Numbers, map_pairs

# NumPy refuses Poisson means near 2**63, and its sampler loses precision well before that.
_LARGEST_POISSON_MEAN = 1e12


@kernel
def _convert(given: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        first = given[0, i]  # log(mu_t - 1) if `inverse`, or else log(mu)
        log_size = given[1, i]
        inverse = given[2, i] > 0
        if inverse:
            out[0, i], out[1, i] = untruncate(first, log_size)[:2]
        else:
            out[0, i], out[1, i] = truncated_mean_parts(first, log_size, math.exp(log_size))[:2]


def _converted(
    given: Numbers, log_size: Numbers | None, inverse: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first two results of `untruncate` if `inverse`, or of `truncated_mean_parts`."""
    log_size = np.inf if log_size is None else log_size
    value, derivative = map_pairs(_convert, given, log_size, inverse)
    # A mean of zero is the limit in which every count is one, and mu_t - 1 is proportional to mu.
    at_zero = np.isneginf(given)
    return np.where(at_zero, -np.inf, value), np.where(at_zero, float(inverse), derivative)


def zero_rate(log_mean: Numbers, log_size: Numbers | None = None) -> np.ndarray:
    """Return -log P(Y = 0) before truncation."""
    if log_size is None:
        return np.exp(log_mean)
    return np.exp(log_size) * np.logaddexp(0.0, log_mean - log_size)


def log_excess(log_mean: Numbers, log_size: Numbers | None = None) -> np.ndarray:
    """Return log(mu_t - 1), where mu_t is the truncated mean."""
    return _converted(log_mean, log_size, inverse=False)[0]


def log_untruncated(
    log_excess: Numbers, log_size: Numbers | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return log(mu) given log(mu_t - 1), and the derivative of the first in the second."""
    return _converted(log_excess, log_size, inverse=True)


def truncated_variance(log_mean: Numbers, log_size: Numbers | None = None) -> np.ndarray:
    """Return the variance, as the derivative of the truncated mean in the canonical parameter."""
    log_excess, derivative = _converted(log_mean, log_size, inverse=False)
    odds = 0.0 if log_size is None else np.exp(log_mean - log_size)
    return (1 + np.exp(log_excess)) * derivative * (1 + odds)


def draw_poisson(
    mean: ArrayLike, rng: np.random.Generator, size: int | tuple[int, ...] | None = None
) -> np.ndarray:
    """Return Poisson draws as floats, for means of any magnitude."""
    mean = np.asarray(mean) if size is None else np.broadcast_to(mean, size)
    usual = mean < _LARGEST_POISSON_MEAN
    draws = np.array(rng.poisson(np.where(usual, mean, 0.0)), dtype=float)
    if not usual.all():
        # The normal approximation, whose skewness is here wrong by under 1e-6.
        huge = mean[~usual]
        draws[~usual] = np.rint(huge * (1 + rng.standard_normal(huge.size) / np.sqrt(huge)))
    return draws


def draw_truncated(
    rng: np.random.Generator, log_mean: Numbers, log_size: Numbers | None = None
) -> np.ndarray:
    """Return exact draws, as floats, with no rejection step.

    A count is the number of events of a mixed Poisson process in unit time. Draw the time of the
    first event given that there is one, then the intensity given that time, then the other events.
    """
    rate = zero_rate(log_mean, log_size)
    uniform = rng.random(np.shape(rate))
    # The expected number of events after the first.
    later_events = np.maximum(rate + np.log1p(uniform * np.expm1(-rate)), 0.0)
    if log_size is not None:
        size = np.exp(log_size)
        later_events = rng.gamma(size + 1, size=np.shape(rate)) * np.expm1(later_events / size)
    return 1 + draw_poisson(later_events, rng)
