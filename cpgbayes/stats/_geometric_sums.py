"""Kernels for a Poisson number of geometric clumps, from log lam and logit p.

Lay the animals in a row, and let each end its clump with chance p. Then Y <= y exactly when the
number of clumps N is at most the number B of ends among y animals, which is binomial. So the
mass function and both tails are sums over k of P(B = k) times something about N. Kernels
for rows take vectors of one length, and return a matrix with a row for each result.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._incomplete_gamma import log_complement, log_gamma_tail, log_poisson

# What is summed: P(Y = y), P(N = B), P(Y <= y) or P(Y > y).
_MASS, _TIE, _LOWER, _UPPER = range(4)
# Terms are taken at least two to a standard deviation, and die out within ten of those.
_MOST_TERMS = 200
_NEGLIGIBLE = 1e-18
# How many numbers a function of two inputs has, with its derivatives up to each order.
_OUTPUTS = (1, 3, 7)


@kernel(fastmath=False)
def _log_poisson(count: float, log_mean: float) -> float:
    mean = math.exp(log_mean)
    return log_poisson(count, mean, log_mean) if count > 0 else -mean


@kernel(fastmath=False)
def _log_term(kind: int, k: float, y: float, log_lam: float, log_p: float, log_q: float) -> float:
    """Return the log of term k in a sum of this kind; q is 1 - p."""
    if k == 0 or k == y:
        log_binomial = y * (log_q if k == 0 else log_p)
    else:
        # As a ratio of Poisson probabilities, whose saddle-point form does not cancel.
        log_y = math.log(y)
        log_binomial = _log_poisson(k, log_y + log_p) + _log_poisson(y - k, log_y + log_q)
        log_binomial -= log_poisson(y, y, log_y)
    if kind >= _LOWER:
        return log_binomial + log_gamma_tail(k + 1, math.exp(log_lam), log_lam, kind == _LOWER)
    return log_binomial + _log_poisson(k, log_lam) + (math.log(k / y) if kind == _MASS else 0.0)


@kernel(fastmath=False)
def _log_sum(kind: int, y: float, log_lam: float, logit: float) -> tuple[float, float, float]:
    """Return, for y >= 1, the log of a sum over k, and the mean and variance of k in it."""
    log_p = -np.logaddexp(0.0, -logit)
    log_q = -np.logaddexp(0.0, logit)
    first = 1.0 if kind == _MASS else 0.0
    # Where P(B = k) P(N = k) peaks. Where a tail of N is near 1, P(B = k) alone decides.
    peak = 2 * y / (1 + math.sqrt(1 + 4 * math.exp(math.log(y) - log_lam - logit)))
    if kind == _LOWER:
        peak = max(peak, y * math.exp(log_p))
    elif kind == _UPPER:
        peak = min(peak, y * math.exp(log_p))
    peak = max(np.rint(peak), first)
    # Summing a wide peak at every half standard deviation is exact to rounding.
    stride = max(1.0, np.floor(0.5 / math.sqrt(2 / (peak + 1) + 1 / (y - peak + 1))))
    log_peak = _log_term(kind, peak, y, log_lam, log_p, log_q)
    total = 1.0
    first_moment = 0.0
    second_moment = 0.0
    for step in (stride, -stride):
        for j in range(1, _MOST_TERMS):
            k = peak + j * step
            if not first <= k <= y:
                break
            term = math.exp(min(_log_term(kind, k, y, log_lam, log_p, log_q) - log_peak, 600.0))
            if not term > _NEGLIGIBLE * total:
                break
            total += term
            first_moment += term * j * step
            second_moment += term * (j * step) ** 2
    shift = first_moment / total
    variance = second_moment / total - shift * shift
    return log_peak + math.log(total * stride), peak + shift, variance


@kernel(fastmath=False)
def density_rows(y: np.ndarray, log_lam: np.ndarray, logit: np.ndarray, order: int) -> np.ndarray:
    """Return the log-probability, then up to `order` its gradient and its Hessian's rows."""
    out = np.zeros((7, len(y)))
    for i in range(len(y)):
        lam = math.exp(log_lam[i])
        p = 1 / (1 + math.exp(-logit[i]))
        if math.isnan(y[i]) or math.isnan(lam + p):
            out[:, i] = math.nan
        elif y[i] == 0:
            out[0, i] = out[1, i] = out[3, i] = -lam
        elif y[i] < 0 or y[i] == math.inf or y[i] != np.floor(y[i]) or math.isinf(log_lam[i]):
            out[0, i] = -math.inf
        else:
            # The derivatives are moments of the number of clumps, given y.
            log_mass, mean, variance = _log_sum(_MASS, y[i], log_lam[i], logit[i])
            out[0, i] = log_mass
            out[1, i] = mean - lam
            out[2, i] = mean - y[i] * p
            out[3, i] = variance - lam
            out[4, i] = out[5, i] = variance
            out[6, i] = variance - y[i] * p / (1 + math.exp(logit[i]))
    return out[: _OUTPUTS[order]]


@kernel(fastmath=False)
def _log_tails(y: float, log_lam: float, logit: float) -> tuple[float, float]:
    if math.isnan(y) or math.isnan(log_lam) or math.isnan(logit):
        return math.nan, math.nan
    if y < 0:
        return -math.inf, 0.0
    if y == math.inf:
        return 0.0, -math.inf
    if y < 1:
        return -math.exp(log_lam), log_complement(-math.exp(log_lam))
    lower = _log_sum(_LOWER, np.floor(y), log_lam, logit)[0]
    if lower < -0.7:
        return lower, log_complement(lower)
    upper = _log_sum(_UPPER, np.floor(y), log_lam, logit)[0]
    return log_complement(upper), upper


@kernel(fastmath=False)
def tail_rows(y: np.ndarray, log_lam: np.ndarray, logit: np.ndarray) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y)."""
    out = np.empty((2, len(y)))
    for i in range(len(y)):
        out[0, i], out[1, i] = _log_tails(y[i], log_lam[i], logit[i])
    return out


@kernel(fastmath=False)
def tail_derivative_rows(y: np.ndarray, log_lam: np.ndarray, logit: np.ndarray) -> np.ndarray:
    """Return the logs of how fast P(Y <= y) falls with log lam and rises with logit p."""
    out = np.full((2, len(y)), -math.inf)
    for i in range(len(y)):
        whole = np.floor(y[i])
        if whole == 0:
            out[0, i] = log_lam[i] - math.exp(log_lam[i])
        elif 0 < whole < math.inf:
            out[0, i] = log_lam[i] + _log_sum(_TIE, whole, log_lam[i], logit[i])[0]
            mass = _log_sum(_MASS, whole, log_lam[i], logit[i])[0]
            out[1, i] = mass + math.log(whole) - np.logaddexp(0.0, logit[i])
    return out


@kernel(fastmath=False)
def _reaches(y: float, log_lower: float, log_upper: float, log_lam: float, logit: float) -> bool:
    lower, upper = _log_tails(y, log_lam, logit)
    # The slack lets a probability that came from the CDF lead back to its own count.
    if log_lower < log_upper:
        return lower >= log_lower - 1e-14
    return upper <= log_upper + 1e-14 + min(2e-16 / math.exp(log_upper), 1e-6)


@kernel(fastmath=False)
def quantile_rows(
    log_lower: np.ndarray, log_upper: np.ndarray, log_lam: np.ndarray, logit: np.ndarray
) -> np.ndarray:
    """Return the least count at which the two log tails reach these values."""
    out = np.full((1, len(log_lower)), math.nan)
    for i in range(len(log_lower)):
        given = log_lower[i], log_upper[i], log_lam[i], logit[i]
        if math.isnan(given[0] + given[1]) or math.isnan(given[2]) or math.isnan(given[3]):
            continue
        # Double until a count is enough, then halve the gap for as long as floats can.
        low = -1.0
        high = math.inf if log_upper[i] == -math.inf else 0.0
        while high < math.inf and not _reaches(high, *given):
            low = high
            high = 2 * high + 1
        middle = np.floor((low + high) / 2)
        while low < middle < high:
            if _reaches(middle, *given):
                high = middle
            else:
                low = middle
            middle = np.floor((low + high) / 2)
        out[0, i] = high
    return out
