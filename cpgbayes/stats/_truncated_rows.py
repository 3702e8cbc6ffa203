"""Zero-truncated counts over vectors of one length, in the form that the PyTensor Ops call.

Inputs are the logs of the untruncated mean and of the size; an infinite size gives the Poisson.
Each kernel returns a matrix with one row per output.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._count_tails import tail_pair
from cpgbayes.stats._counts import (
    negbinomial_terms,
    poisson_terms,
    truncated_negbinomial_row,
    truncated_poisson_row,
    untruncate,
)

_exact = kernel(fastmath=False)
# How many numbers a function of two inputs has, with its derivatives up to each order.
_OUTPUTS = (1, 3, 7)
# NumPy's exp and Numba's can differ in the last place.
_ROUNDING = 1 - 5e-16
# The central difference of fourth order: each point's distance in steps, and twelve times its
# weight.
_FOURTH_ORDER = ((-2.0, 1.0), (-1.0, -8.0), (1.0, 8.0), (2.0, -1.0))


@_exact
def density_rows(
    y: np.ndarray, log_mean: np.ndarray, log_size: np.ndarray, order: int
) -> np.ndarray:
    """Return the log-probability, with derivatives up to `order` where y is a positive count."""
    out = np.zeros((_OUTPUTS[order], len(y)))
    for i in range(len(y)):
        if not (1.0 <= y[i] < math.inf and y[i] == np.floor(y[i])):
            out[0, i] = math.nan if math.isnan(y[i]) else -math.inf
            continue
        inputs = (log_mean[i], log_size[i], log_size[i])
        if log_size[i] == math.inf:
            terms = poisson_terms(y[i], 0.0)
            value, by_mean, mean_mean = truncated_poisson_row(y[i], inputs, terms)
            parts: tuple[float, ...] = (value, by_mean, 0.0, mean_mean, 0.0, 0.0, 0.0)
        else:
            parts = truncated_negbinomial_row(y[i], inputs, negbinomial_terms(y[i], log_size[i]))
        for k in range(len(out)):
            out[k, i] = parts[k]
    return out


@_exact
def untruncated_rows(
    _: np.ndarray, log_excess: np.ndarray, log_size: np.ndarray, order: int
) -> np.ndarray:
    """Return log(mu) given log(mu_t - 1), with derivatives up to `order`."""
    out = np.empty((_OUTPUTS[order], len(log_excess)))
    for i in range(len(log_excess)):
        parts = untruncate(log_excess[i], log_size[i])
        for k in range(len(out)):
            out[k, i] = parts[k]
    return out


@_exact
def _tails(y: float, log_mean: float, log_size: float) -> tuple[float, ...]:
    if math.isnan(y) or math.isnan(log_mean) or math.isnan(log_size):
        return math.nan, math.nan
    return tail_pair(np.floor(y), log_mean, log_size, np.bool_(True))


@_exact
def tail_rows(y: np.ndarray, log_mean: np.ndarray, log_size: np.ndarray) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y)."""
    out = np.empty((2, len(y)))
    for i in range(len(y)):
        out[0, i], out[1, i] = _tails(y[i], log_mean[i], log_size[i])
    return out


@_exact
def tail_pullback(
    y: np.ndarray,
    log_mean: np.ndarray,
    log_size: np.ndarray,
    lower_weight: np.ndarray,
    upper_weight: np.ndarray,
) -> np.ndarray:
    """Return the derivatives in the two inputs of the two log tails, weighted and added.

    The derivative in the size has no closed form, so these are differences of fourth order.
    """
    out = np.zeros((2, len(y)))
    for i in range(len(y)):
        if (lower_weight[i] == 0 and upper_weight[i] == 0) or not 1.0 <= y[i] < math.inf:
            continue
        # A log tail is far from linear over about one coefficient of variation of the log mean.
        mean_step = 2e-3 / math.sqrt(1 + min(y[i], math.exp(min(log_mean[i], log_size[i]))))
        for k in range(1 if log_size[i] == math.inf else 2):
            step = 2e-3 if k else mean_step
            for distance, weight in _FOURTH_ORDER:
                shift = distance * step
                lower, upper = _tails(y[i], log_mean[i] + shift * (1 - k), log_size[i] + shift * k)
                weighted = lower_weight[i] * lower + upper_weight[i] * upper
                out[k, i] += weight * weighted / (12 * step)
    return out


@_exact
def quantile_rows(
    chance: np.ndarray, log_mean: np.ndarray, log_size: np.ndarray, upper: int
) -> np.ndarray:
    """Return the least count with P(Y <= y) >= `chance` or, if `upper`, P(Y > y) <= `chance`."""
    out = np.full((1, len(chance)), math.nan)
    for i in range(len(chance)):
        if not 0.0 <= chance[i] <= 1.0 or math.isnan(log_mean[i]) or math.isnan(log_size[i]):
            continue
        too_few = 0.0
        enough = math.inf
        # Double until a count is enough, then halve the gap for as long as floats can.
        y = math.inf if chance[i] == 1 - upper else 1.0
        while too_few < y < enough:
            # Comparing probabilities, not their logs, makes this the exact inverse of the CDF.
            tail = math.exp(_tails(y, log_mean[i], log_size[i])[upper])
            reached = tail * _ROUNDING <= chance[i] if upper else tail >= chance[i] * _ROUNDING
            if reached:
                enough = y
            else:
                too_few = y
            y = 2 * y if enough == math.inf else np.floor(too_few / 2 + enough / 2)
        out[0, i] = enough
    return out
