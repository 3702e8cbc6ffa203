"""Tail probabilities and quantiles of the compound Poisson-gamma law.

Each tail is a Poisson mixture of gamma tails, summed in logs outwards from its largest terms. The
parameters come as the logs of lam, of the mean summand and of the gamma shape alpha, and the
symbols s, n and d are those of `_density`. Kernels for rows take vectors of one length.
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
# The central difference of fourth order: each point's distance in steps, and twelve times its
# weight.
_FOURTH_ORDER = ((-2.0, 1.0), (-1.0, -8.0), (1.0, 8.0), (2.0, -1.0))


@kernel
def _exp_remainder_anywhere(x: float) -> float:
    return exp_remainder(x) if abs(x) < SMALL_EXPONENT else math.expm1(x) - x


@kernel
def _saddlepoint(s: float, d: float, alpha: float, upper: bool) -> float:
    """Return the log of a tail by Barndorff-Nielsen's modified signed root of the deviance."""
    n = math.exp(s)
    size_exponent = -d / (1 + alpha)
    count_part = _exp_remainder_anywhere(d * alpha / (1 + alpha))
    size_part = _exp_remainder_anywhere(size_exponent)
    root = math.copysign(math.sqrt(2 * n * (count_part + alpha * size_part)), -d)
    scale = math.sqrt(n * alpha) * math.sqrt(1 + alpha)
    if abs(root) < 1e-3:
        root += (alpha + 2) / (6 * scale)  # the limit of the correction at the mean
    elif abs(root) < 1e100:
        root += math.log(math.expm1(size_exponent) * scale / root) / root
    log_tail = math.log(0.5 * scaled_erfc(abs(root) / math.sqrt(2))) - 0.5 * root * root
    return log_tail if (root > 0) == upper else log_complement(log_tail)


@kernel
def _log_tail(
    log_y: float, log_lam: float, log_summand: float, log_alpha: float, upper: bool
) -> float:
    """Return log P(Y > y) if `upper`, or else log P(Y <= y), for finite arguments."""
    alpha = math.exp(log_alpha)
    lam = math.exp(log_lam)
    log_x = log_y - log_summand + log_alpha  # x is y in units of the gamma's scale
    x = math.exp(log_x)
    s = (log_lam + alpha * (log_y - log_summand)) / (1 + alpha)
    n = math.exp(s)
    spread = math.sqrt(n / (1 + alpha))
    nearly_normal = n * alpha / (1 + alpha) > _SADDLEPOINT_FROM and spread > 2
    if nearly_normal or min(n, n * alpha) > _MOST_SUMMANDS:
        return _saddlepoint(s, log_lam + log_summand - log_y, alpha, upper)
    if n > _MOST_SUMMANDS:
        # The shape is under 1e-8, and the sum is a gamma variable.
        return log_gamma_tail(math.exp(log_lam + log_alpha), x, log_x, upper)

    stride = max(1.0, np.floor(spread / 2))
    start = stride * max(1.0, np.floor(n / stride + 0.5))
    # The sum is `total` times exp(`log_largest`). The lower tail starts with the mass at zero.
    log_largest = -math.inf if upper else -lam
    total = 0.0 if upper else 1.0
    for step in (stride, -stride):
        j = start + min(step, 0.0)
        log_previous = -math.inf
        for _ in range(_MOST_STEPS):
            if j < 1:
                break
            log_gamma = log_gamma_tail(j * alpha, x, log_x, upper)
            # Once the gamma tail has reached 1, the terms still to come make a Poisson tail.
            rest_is_poisson = stride == 1 and (step > 0) == upper and log_gamma > -1e-17
            if not rest_is_poisson:
                log_term = log_poisson(j, lam, log_lam) + log_gamma
            else:
                log_term = log_gamma_tail(j if upper else j + 1, lam, log_lam, not upper)
                if log_largest > -math.inf and not upper:
                    # That tail holds the mass at zero, which is already in the sum.
                    total -= math.exp(-lam - log_largest)
            if log_term > log_largest:
                total = 1 + total * math.exp(log_largest - log_term)
                log_largest = log_term
            elif log_term > -math.inf:
                total += math.exp(log_term - log_largest)
            matters = log_term > log_previous or log_term - log_largest > _LOG_NEGLIGIBLE
            if rest_is_poisson or not matters:
                break
            j += step
            log_previous = log_term
    return min(0.0, log_largest + math.log(total * stride))


@kernel
def log_tails(
    log_y: float, log_lam: float, log_summand: float, log_alpha: float
) -> tuple[float, float]:
    """Return log P(Y <= y) and log P(Y > y); `log_y` is -inf at zero."""
    if math.isnan(log_y) or math.isnan(log_lam) or math.isnan(log_summand):
        return math.nan, math.nan
    if not abs(log_alpha) <= 700:
        return math.nan, math.nan
    if log_y == math.inf or log_lam == -math.inf:
        return 0.0, -math.inf
    if log_y == -math.inf or log_summand == math.inf:
        log_zero = -math.exp(log_lam)
        return log_zero, log_lam if log_lam < -40 else log_complement(log_zero)
    if log_lam == math.inf:
        return -math.inf, 0.0
    if log_summand == -math.inf:
        return 0.0, -math.inf
    upper = log_y > log_lam + log_summand
    summed = 0.0
    # The tail away from the mean is nearly always the one to sum, but skew can make it near 1.
    for attempt in range(2):
        summed = _log_tail(log_y, log_lam, log_summand, log_alpha, upper)
        if attempt or summed < -0.05:
            break
        upper = not upper
    return (log_complement(summed), summed) if upper else (summed, log_complement(summed))


@kernel
def tail_rows(
    log_y: np.ndarray, log_lam: np.ndarray, log_summand: np.ndarray, log_alpha: np.ndarray
) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y), in shape (2, n_rows)."""
    out = short_sums(log_y, log_lam, log_summand, log_alpha)
    for i in range(len(log_y)):
        if math.isnan(out[0, i]):
            out[0, i], out[1, i] = log_tails(log_y[i], log_lam[i], log_summand[i], log_alpha[i])
    return out


@kernel
def tail_pullback(
    log_y: np.ndarray,
    log_lam: np.ndarray,
    log_summand: np.ndarray,
    log_alpha: np.ndarray,
    lower_weight: np.ndarray,
    upper_weight: np.ndarray,
) -> np.ndarray:
    """Return the gradient of a weighted sum of the two log tails, in shape (3, n_rows).

    The derivative of a gamma tail in its shape has no closed form, so these are differences of
    fourth order. Rows of no weight cost nothing, which in a censored model is most of them.
    """
    out = np.zeros((3, len(log_y)))
    for i in range(len(log_y)):
        if lower_weight[i] == 0 and upper_weight[i] == 0:
            continue
        alpha = math.exp(log_alpha[i])
        n = math.exp((log_lam[i] + alpha * (log_y[i] - log_summand[i])) / (1 + alpha))
        summands = min(n, math.exp(log_lam[i]))
        # The change in each parameter over which a log tail is far from linear.
        widths = (
            1 / math.sqrt(1 + summands * alpha / (1 + alpha)),
            1 / math.sqrt(1 + summands * alpha + alpha),
            1.0,
        )
        for k in range(3):
            step = 2e-3 * widths[k]
            for distance, weight in _FOURTH_ORDER:
                shift = distance * step
                lower, upper = log_tails(
                    log_y[i],
                    log_lam[i] + shift * (k == 0),
                    log_summand[i] + shift * (k == 1),
                    log_alpha[i] + shift * (k == 2),
                )
                # A tail of no weight may be infinite.
                weighted = lower_weight[i] * lower if lower_weight[i] else 0.0
                weighted += upper_weight[i] * upper if upper_weight[i] else 0.0
                out[k, i] += weight * weighted / (12 * step)
    return out


@kernel
def _overshoot(
    log_y: float, log_p: float, upper: bool, log_lam: float, log_summand: float, log_alpha: float
) -> float:
    """Return a number that rises with y, and is zero where the tail's log is `log_p`."""
    log_lower, log_upper = log_tails(log_y, log_lam, log_summand, log_alpha)
    return log_p - log_upper if upper else log_lower - log_p


@kernel
def _log_quantile(
    log_p: float, upper: bool, log_lam: float, log_summand: float, log_alpha: float
) -> float:
    """Return the root of `_overshoot` in log y, for a quantile above zero.

    Step away from the typical positive value until the root is bracketed, then close in by the
    Illinois variant of false position, with a bisection whenever that is slow.
    """
    low = at_low = -math.inf
    high = at_high = math.inf
    log_y = log_summand + max(log_lam, 0.0)
    variation = math.sqrt((1 + math.exp(-log_alpha)) * math.exp(-log_lam))
    step = min(1.0, variation + 1e-12)
    last_side = 0
    earlier_width = math.inf
    for attempt in range(300):
        overshoot = _overshoot(log_y, log_p, upper, log_lam, log_summand, log_alpha)
        if overshoot == 0:
            return log_y
        if math.isnan(overshoot):
            return math.nan
        # The Illinois rule: an end that is kept twice running has its value halved.
        if overshoot < 0:
            at_high *= 0.5 if last_side < 0 else 1.0
            low = log_y
            at_low = overshoot
            last_side = -1
        else:
            at_low *= 0.5 if last_side > 0 else 1.0
            high = log_y
            at_high = overshoot
            last_side = 1
        width = high - low
        beyond_floats = high < -746 or low > 710
        if width < 4e-16 * max(1.0, abs(log_y)) or beyond_floats:
            break
        if width == math.inf:
            log_y -= last_side * step
            step *= 2
            continue
        log_y = low - at_low * width / (at_high - at_low)
        is_slow = attempt % 4 == 0 and width > 0.25 * earlier_width
        if not low < log_y < high or is_slow:
            log_y = 0.5 * (low + high)
        if attempt % 4 == 0:
            earlier_width = width
    return log_y


@kernel
def quantile_rows(
    log_lower: np.ndarray,
    log_upper: np.ndarray,
    log_lam: np.ndarray,
    log_summand: np.ndarray,
    log_alpha: np.ndarray,
) -> np.ndarray:
    """Return the least y whose tails have these logs, in shape (1, n_rows)."""
    out = np.empty((1, len(log_lam)))
    for i in range(len(log_lam)):
        is_invalid = math.isnan(log_lam[i] + log_summand[i] + log_alpha[i])
        if math.isnan(log_lower[i] + log_upper[i]) or is_invalid:
            out[0, i] = math.nan
            continue
        # The smaller tail is the one that is known to more digits.
        upper = log_upper[i] < log_lower[i]
        log_p = log_upper[i] if upper else log_lower[i]
        problem = (log_p, upper, log_lam[i], log_summand[i], log_alpha[i])
        if log_upper[i] == -math.inf:
            out[0, i] = math.inf
        elif log_lower[i] == -math.inf or not _overshoot(-math.inf, *problem) < 0:
            out[0, i] = 0.0
        else:
            out[0, i] = math.exp(_log_quantile(*problem))
    return out
