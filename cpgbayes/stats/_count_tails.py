"""Log tail probabilities of counts and of the gamma distribution, however far out.

Counts take the logs of the untruncated mean and of the size; no size means the Poisson.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cpgbayes.stats import _counts

# Below this probability a continued fraction converges quickly, and it cannot underflow.
_FAR_GAMMA = 1e-4
_FAR_BETA = 1e-200
_MOST_STEPS = 1000

Pair = tuple[np.ndarray, np.ndarray]


def _log_fraction(first: np.ndarray, step: Callable[[int], tuple[Any, Any]]) -> np.ndarray:
    """Return log(first + a1 / (b1 + a2 / (b2 + ...))) by Lentz's method; `step` gives a and b."""
    value, ahead, behind = first, first, np.zeros_like(first)
    for k in range(1, _MOST_STEPS):
        a, b = step(k)
        ahead, behind = b + a / ahead, 1 / (b + a * behind)
        value = value * ahead * behind
        if k % 2 and not (np.abs(ahead * behind - 1) > 1e-15).any():
            break
    return np.log(value)


def _log_beta_fraction(a: np.ndarray, x: np.ndarray, bx: np.ndarray) -> np.ndarray:
    """Return the log of I_x(a, b) over its leading term; with x = 0, that of P(a, bx)."""

    def step(k: int) -> tuple[Any, Any]:
        m = k // 2
        top = -(a + m) * (bx + (a + m) * x) if k % 2 else m * (bx - m * x)
        return top / ((a + k - 1) * (a + k)), 1.0

    return -_log_fraction(np.ones_like(a), step)


def _complete(lower: np.ndarray, upper: np.ndarray) -> Pair:
    """Replace the larger of two complementary log-probabilities, which lacks relative accuracy."""
    return (
        np.where(lower > upper, np.log1p(-np.exp(upper)), lower),
        np.where(upper > lower, np.log1p(-np.exp(lower)), upper),
    )


@np.errstate(all="ignore")
def gamma_tails(shape: Any, log_x: Any) -> Pair:
    """Return log P(X < x) and log P(X > x) for a gamma variable of unit scale."""
    shape, log_x = np.broadcast_arrays(shape, log_x)
    x = np.asarray(np.exp(log_x))
    lower, upper = np.array(special.gammainc(shape, x)), np.array(special.gammaincc(shape, x))
    far_left, far_right = lower < _FAR_GAMMA, (upper < _FAR_GAMMA) & (x > shape + 1) & (x < np.inf)
    np.log(lower, out=lower)
    np.log(upper, out=upper)
    if far_left.any():
        a, at = shape[far_left], x[far_left]
        leading = _counts.POISSON.broadcast(a, [log_x[far_left]])[0]
        lower[far_left] = leading + _log_beta_fraction(a, np.zeros_like(a), at)
    if far_right.any():
        a, at = shape[far_right], x[far_right]
        leading = _counts.POISSON.broadcast(a, [log_x[far_right]])[0] + np.log(a)
        fraction = _log_fraction(at + 1 - a, lambda k: (k * (a - k), at + 2 * k + 1 - a))
        upper[far_right] = leading - fraction
    return _complete(lower, upper)


def _negbinomial_tails(y: np.ndarray, log_mean: Any, log_size: Any) -> Pair:
    count, log_mean, log_size = np.broadcast_arrays(y + 1, log_mean, log_size)
    size = np.asarray(np.exp(log_size))
    q, p = (np.asarray(special.expit(sign * (log_mean - log_size))) for sign in (1, -1))
    # Of q and p = 1 - q, only the smaller is known to full precision.
    by_q = q < p
    arguments = np.where(by_q, count, size), np.where(by_q, size, count), np.minimum(q, p)
    left, right = np.log(special.betainc(*arguments)), np.log(special.betaincc(*arguments))
    lower, upper = np.where(by_q, right, left), np.where(by_q, left, right)
    for tail, a, b, x in ((lower, size, count, p), (upper, count, size, q)):
        far = tail < np.log(_FAR_BETA)
        if far.any():
            leading = _counts.NEGBINOMIAL.broadcast(count[far], [log_mean[far], log_size[far]])[0]
            fraction = _log_beta_fraction(a[far], x[far], b[far] * x[far])
            tail[far] = leading + np.log(count[far] / a[far]) + fraction
    return _complete(lower, upper)


@np.errstate(all="ignore")
def count_tails(y: Any, log_mean: Any, log_size: Any = None) -> Pair:
    """Return log P(Y <= y) and log P(Y > y) for whole numbers y."""
    count = np.maximum(y, 0.0)
    if log_size is None:
        upper, lower = gamma_tails(count + 1, log_mean)
    else:
        lower, upper = _negbinomial_tails(count, log_mean, log_size)
    return np.where(y < 0, -np.inf, lower), np.where(y < 0, 0.0, upper)


@np.errstate(all="ignore")
def zero_rate(log_mean: Any, log_size: Any = None) -> np.ndarray:
    """Return -log P(Y = 0)."""
    if log_size is None:
        return np.exp(log_mean)
    return np.exp(log_size) * np.logaddexp(0.0, log_mean - log_size)


@np.errstate(all="ignore")
def truncated_tails(y: Any, log_mean: Any, log_size: Any = None) -> Pair:
    """Return log P(Y <= y | Y > 0) and log P(Y > y | Y > 0) for whole numbers y."""
    lower, upper = count_tails(y, log_mean, log_size)
    rate = zero_rate(log_mean, log_size)
    log_positive = np.log(-np.expm1(-rate))
    upper = np.minimum(upper - log_positive, 0.0)
    # Where zeros are common, taking them out of the lower tail would cancel; nor is it small then.
    without_zeros = lower + np.log(-np.expm1(-rate - lower)) - log_positive
    lower, upper = _complete(np.where(rate < 1, np.log(-np.expm1(upper)), without_zeros), upper)
    return np.where(y < 1, -np.inf, lower), np.where(y < 1, 0.0, upper)
