"""Tail probabilities and quantiles of the compound Poisson-gamma law.

The arguments u, v and b are the logs of lam, of the mean summand and of the gamma shape a. Each
tail is a Poisson mixture of gamma tails, summed in logs outwards from its largest terms.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._incomplete_gamma import (
    log_complement,
    log_gamma_tail,
    log_poisson,
    scaled_erfc,
)
from cpgbayes.stats._short_sums import short_sums
from cpgbayes.stats.special import SMALL_EXPONENT, exp_remainder

_LOG_NEGLIGIBLE = -38.0
# Short of the saddlepoint's range, the longest walk takes some 15,000 steps.
_MOST_STEPS = 30_000
# From this many summands on, the saddlepoint formula errs by under 1e-10.
_SADDLEPOINT_FROM = 1e7
# Past this, whole numbers are too sparse among floats to walk over.
_MOST_SUMMANDS = 1e15


@kernel
def _saddlepoint(s: float, d: float, a: float, upper: bool) -> float:
    """Return the log of a tail by Barndorff-Nielsen's modified signed root of the deviance."""
    n, up, down = math.exp(s), d * a / (1 + a), -d / (1 + a)
    above = exp_remainder(up) if abs(up) < SMALL_EXPONENT else math.expm1(up) - up
    below = exp_remainder(down) if abs(down) < SMALL_EXPONENT else math.expm1(down) - down
    root = math.copysign(math.sqrt(2 * n * (above + a * below)), -d)
    scale = math.sqrt(n * a) * math.sqrt(1 + a)
    if abs(root) < 1e-3:
        root += (a + 2) / (6 * scale)
    elif abs(root) < 1e100:
        root += math.log(math.expm1(down) * scale / root) / root
    log_tail = math.log(0.5 * scaled_erfc(abs(root) / math.sqrt(2))) - 0.5 * root * root
    return log_tail if (root > 0) == upper else log_complement(log_tail)


@kernel
def _log_tail(log_y: float, u: float, v: float, b: float, upper: bool) -> float:
    """Return log P(Y > y) if `upper`, or else log P(Y <= y), for finite arguments."""
    a, lam = math.exp(b), math.exp(u)
    log_x = log_y - v + b
    x = math.exp(log_x)
    s = (u + a * (log_y - v)) / (1 + a)
    n = math.exp(s)
    spread = math.sqrt(n / (1 + a))
    if (n * a / (1 + a) > _SADDLEPOINT_FROM and spread > 2) or min(n, n * a) > _MOST_SUMMANDS:
        return _saddlepoint(s, u + v - log_y, a, upper)
    if n > _MOST_SUMMANDS:
        # The shape is under 1e-8, and the sum is a gamma variable.
        return log_gamma_tail(math.exp(u + b), x, log_x, upper)
    stride = max(1.0, np.floor(spread / 2))
    start = stride * max(1.0, np.floor(n / stride + 0.5))
    # The sum is `total` times exp(`top`). It starts with the term j = 0, the mass at zero.
    top, total = (-math.inf, 0.0) if upper else (-lam, 1.0)
    for step in (stride, -stride):
        j, last = start + min(step, 0.0), -math.inf
        for _ in range(_MOST_STEPS):
            if j < 1:
                break
            log_gamma = log_gamma_tail(j * a, x, log_x, upper)
            # Once the gamma tail has reached 1, the terms still to come make a Poisson tail.
            closed = stride == 1 and (step > 0) == upper and log_gamma > -1e-17
            if not closed:
                log_term = log_poisson(j, lam, u) + log_gamma
            else:
                log_term = log_gamma_tail(j if upper else j + 1, lam, u, not upper)
                total -= math.exp(-lam - top) if top > -math.inf and not upper else 0.0
            if log_term > top:
                top, total = log_term, 1 + total * math.exp(top - log_term)
            elif log_term > -math.inf:
                total += math.exp(log_term - top)
            if closed or not (log_term > last or log_term - top > _LOG_NEGLIGIBLE):
                break
            j, last = j + step, log_term
    return min(0.0, top + math.log(total * stride))


@kernel
def log_tails(log_y: float, u: float, v: float, b: float) -> tuple[float, float]:
    """Return log P(Y <= y) and log P(Y > y); `log_y` is -inf at zero."""
    if math.isnan(log_y + 0 * b) or math.isnan(u) or math.isnan(v) or abs(b) > 700:
        return math.nan, math.nan
    if log_y == math.inf or u == -math.inf:
        return 0.0, -math.inf
    if log_y == -math.inf or v == math.inf:
        return -math.exp(u), u if u < -40 else log_complement(-math.exp(u))
    if u == math.inf:
        return -math.inf, 0.0
    if v == -math.inf:
        return 0.0, -math.inf
    upper = log_y > u + v
    direct = 0.0
    # The tail away from the mean is nearly always the one to sum, but skew can make it near 1.
    for attempt in range(2):
        direct = _log_tail(log_y, u, v, b, upper)
        if attempt or direct < -0.05:
            break
        upper = not upper
    return (log_complement(direct), direct) if upper else (direct, log_complement(direct))


@kernel
def tail_rows(log_y: np.ndarray, u: np.ndarray, v: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the rows log P(Y <= y) and log P(Y > y)."""
    out = short_sums(log_y, u, v, b)
    for i in range(len(log_y)):
        if math.isnan(out[0, i]):
            out[0, i], out[1, i] = log_tails(log_y[i], u[i], v[i], b[i])
    return out


@kernel
def tail_pullback(
    log_y: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    b: np.ndarray,
    by_lower: np.ndarray,
    by_upper: np.ndarray,
) -> np.ndarray:
    """Return the derivatives in u, v and b of the two log tails, weighted and added.

    The derivative of a gamma tail in its shape has no closed form, so these are differences of
    fourth order. Rows of no weight cost nothing, which in a censored model is most of them.
    """
    out = np.zeros((3, len(log_y)))
    for i in range(len(log_y)):
        if by_lower[i] == 0 and by_upper[i] == 0:
            continue
        a = math.exp(b[i])
        n = math.exp((u[i] + a * (log_y[i] - v[i])) / (1 + a))
        # The changes of u, v and b over which a tail bends.
        near = min(n, math.exp(u[i]))
        widths = (1 / math.sqrt(1 + near * a / (1 + a)), 1 / math.sqrt(1 + near * a + a), 1.0)
        for k in range(3):
            step = 2e-3 * widths[k]
            for move, weight in ((-2.0, 1.0), (-1.0, -8.0), (1.0, 8.0), (2.0, -1.0)):
                h = move * step
                lower, upper = log_tails(
                    log_y[i], u[i] + h * (k == 0), v[i] + h * (k == 1), b[i] + h * (k == 2)
                )
                change = by_lower[i] * lower if by_lower[i] else 0.0
                change += by_upper[i] * upper if by_upper[i] else 0.0
                out[k, i] += weight * change / (12 * step)
    return out


@kernel
def _overshoot(log_y: float, log_p: float, upper: bool, u: float, v: float, b: float) -> float:
    """Return a number that rises with y, and is zero where the tail's log is `log_p`."""
    tails = log_tails(log_y, u, v, b)
    return log_p - tails[1] if upper else tails[0] - log_p


@kernel
def quantile_rows(
    log_lower: np.ndarray, log_upper: np.ndarray, u: np.ndarray, v: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Return, as one row, the least y whose tails have these logs; the smaller tail decides."""
    out = np.empty((1, len(u)))
    for i in range(len(u)):
        if math.isnan(log_lower[i] + log_upper[i]) or math.isnan(u[i] + v[i] + b[i]):
            out[0, i] = math.nan
            continue
        upper = log_upper[i] < log_lower[i]
        target = (log_upper[i] if upper else log_lower[i], upper, u[i], v[i], b[i])
        at_zero = _overshoot(-math.inf, *target)
        if log_upper[i] == -math.inf or log_lower[i] == -math.inf or not at_zero < 0:
            out[0, i] = math.inf if log_upper[i] == -math.inf else 0.0
            continue
        # Step away from the typical positive value until the root is bracketed, then close in by
        # the Illinois method, with a bisection whenever that is slow.
        low, high, at_low, at_high = -math.inf, math.inf, -math.inf, math.inf
        place = v[i] + max(u[i], 0.0)
        reach = min(1.0, math.sqrt((1 + math.exp(-b[i])) * math.exp(-u[i])) + 1e-12)
        side, width = 0, math.inf
        for attempt in range(300):
            gap = _overshoot(place, *target)
            if gap == 0 or math.isnan(gap):
                place += gap
                break
            if gap < 0:
                at_high *= 0.5 if side < 0 else 1.0
                low, at_low, side = place, gap, -1
            else:
                at_low *= 0.5 if side > 0 else 1.0
                high, at_high, side = place, gap, 1
            if high - low < 4e-16 * max(1.0, abs(place)) or high < -746 or low > 710:
                break
            if high - low == math.inf:
                place -= side * reach
                reach *= 2
                continue
            place = low - at_low * (high - low) / (at_high - at_low)
            if not low < place < high or (attempt % 4 == 0 and high - low > 0.25 * width):
                place = 0.5 * (low + high)
            if attempt % 4 == 0:
                width = high - low
        out[0, i] = math.exp(place)
    return out
