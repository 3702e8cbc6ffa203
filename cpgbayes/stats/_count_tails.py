"""Log tail probabilities of counts and of the gamma distribution, however far out.

Counts take the logs of the untruncated mean and of the size; an infinite size gives the Poisson.
A Poisson tail is an incomplete gamma function, and a negative binomial one an incomplete beta.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, negbinomial_row, negbinomial_terms, split_odds
from cpgbayes.stats._incomplete_gamma import log_complement, log_gamma_tail
from cpgbayes.stats._rowwise import map_pairs
from cpgbayes.stats.special import digamma, trigamma

# The continued fraction takes about the cube root of the smaller shape, times ten, at the median.
_MOST_TERMS = 100_000
_TINY_SIZE = 1e-4
_ZETA_3 = 1.2020569031595942


@kernel(fastmath=False)
def _beta_fraction(a: float, b: float, x: float, rest: float) -> float:
    """Return x^a rest^b / (B(a, b) I_x(a, b)), where rest = 1 - x, for x not far above the mean.

    This is the even part of the usual continued fraction, which does not cancel when x is near 1.
    It is evaluated forwards, by Lentz's method.
    """
    gap = a * rest - b * x + 1.0
    value = a * gap / (a + 1.0)
    # Ratios of the successive numerators, and of the denominators, of the convergents.
    numerator_ratio = value
    denominator_ratio = 0.0
    for m in range(1, _MOST_TERMS):
        shared = m * (b - m) * x / (a + (2 * m - 1))
        numerator = shared * x * (a + (m - 1)) * (a + b + (m - 1)) / (a + (2 * m - 1))
        denominator = m + shared + (a + m) * (gap + m * (1.0 + rest)) / (a + (2 * m + 1))
        numerator_ratio = denominator + numerator / numerator_ratio
        denominator_ratio = 1.0 / (denominator + numerator * denominator_ratio)
        change = numerator_ratio * denominator_ratio
        value *= change
        if not abs(change - 1.0) > 3e-16:
            return value
    return math.nan


@kernel(fastmath=False)
def _log_beta_near_one(a: float, b: float, x: float) -> float:
    """Return log I_x(a, b) for a tiny a and b x < 1, from parts that all vanish with a."""
    term = 1.0
    total = 0.0
    for k in range(1, 40):
        term *= (k - b) * x / k
        total += term / (a + k)
    trigamma_b = trigamma(b)
    # Taylor's series of -log(a B(a, b)); in its last term, -trigamma^2 stands in for tetragamma.
    series = (trigamma_b - math.pi**2 / 6) / 2 + a * (2 * _ZETA_3 - trigamma_b * trigamma_b) / 6
    return a * (math.log(x) + digamma(b) + np.euler_gamma + a * series) + math.log1p(a * total)


@kernel(fastmath=False)
def _untruncated_tails(y: float, log_mean: float, log_size: float) -> Floats:
    """Return log P(Y <= y), log P(Y > y) and -log P(Y = 0)."""
    count = y + 1.0
    if log_size == math.inf:
        mean = math.exp(log_mean)
        smaller = log_gamma_tail(count, mean, log_mean, mean > count)
        larger = log_complement(smaller)
        return (smaller, larger, mean) if mean > count else (larger, smaller, mean)
    terms = negbinomial_terms(count, log_size)
    size = terms[0]
    q, p, minus_log_p, _ = split_odds(math.exp(log_mean - log_size))
    rate = size * minus_log_p
    if y == 0.0:
        return -rate, log_complement(-rate), rate
    log_leading_term = (
        math.log(count) + negbinomial_row(count, (log_mean, log_size, log_size), terms)[0]
    )
    # The fraction converges for the tail that lies away from the mean.
    if count * p > (size + 0.5) * q:
        upper = log_leading_term - math.log(_beta_fraction(count, size, q, p))
        return log_complement(upper), upper, rate
    if size < _TINY_SIZE:
        lower = _log_beta_near_one(size, count, p)
    else:
        lower = log_leading_term - math.log(_beta_fraction(size, count, p, q))
    return lower, log_complement(lower), rate


@kernel(fastmath=False)
def tail_pair(y: float, log_mean: float, log_size: float, truncated: bool) -> Floats:
    """Return log P(Y <= y) and log P(Y > y) for a whole y, given Y > 0 if `truncated`."""
    if y < (1.0 if truncated else 0.0):
        return -math.inf, 0.0
    if y == math.inf or log_mean == -math.inf:
        return 0.0, -math.inf
    lower, upper, rate = _untruncated_tails(y, log_mean, log_size)
    if not truncated:
        return lower, upper
    log_positive = log_complement(-rate)
    # Where zeros are common, taking them out of the lower tail would cancel; nor is it small then.
    if rate < 1.0 or upper < lower:
        upper -= log_positive
        return log_complement(upper), upper
    lower += log_complement(-rate - lower) - log_positive
    return lower, log_complement(lower)


@kernel
def _count_rows(given: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = tail_pair(given[0, i], given[1, i], given[2, i], given[3, i] > 0)


@kernel
def _gamma_rows(given: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        shape = given[0, i]
        log_x = given[1, i]
        x = math.exp(log_x)
        beyond_mean = x > shape
        far_tail = log_gamma_tail(shape, x, log_x, beyond_mean)
        near_tail = log_complement(far_tail)
        out[0, i] = near_tail if beyond_mean else far_tail
        out[1, i] = far_tail if beyond_mean else near_tail


def count_tails(
    y: ArrayLike, log_mean: ArrayLike, log_size: ArrayLike = np.inf, *, truncated: bool = False
) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y), stacked, for whole numbers y."""
    return map_pairs(_count_rows, y, log_mean, log_size, truncated)


def gamma_tails(shape: ArrayLike, log_x: ArrayLike) -> np.ndarray:
    """Return log P(X < x) and log P(X > x), stacked, for a gamma variable of unit scale."""
    return map_pairs(_gamma_rows, shape, log_x)
