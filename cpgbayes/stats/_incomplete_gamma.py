"""Logs of the regularised incomplete gamma functions, accurate where the functions underflow."""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats.special import LOG_2PI, bd0, stirling_terms

# Temme's (1979) uniform asymptotic expansion serves from this shape on, for x within this share of
# it. Elsewhere the series or the continued fraction converges within some 120 terms.
_UNIFORM_FROM = 50.0
_UNIFORM_WITHIN = 0.3
_MOST_TERMS = 400


def _temme_coefficients(orders: int = 8, powers: int = 15) -> np.ndarray:
    """Return the Taylor coefficients in eta of the c_k in Temme's uniform expansion."""
    size = powers + 2 * orders
    # The series of m(eta), where m - log(1 + m) = eta^2 / 2, from m m' = eta (1 + m).
    m = [0.0, 1.0]
    for k in range(2, size + 2):
        m.append(m[k - 1] / (k + 1) - 0.5 * sum(m[i] * m[k + 1 - i] for i in range(2, k)))
    eta_over_m = [1.0]
    for k in range(1, size + 1):
        eta_over_m.append(-sum(m[i + 1] * eta_over_m[k - i] for i in range(1, k + 1)))
    rows = [eta_over_m[1:]]
    for _ in range(1, orders):
        last = rows[-1]
        rows.append([(k + 2) * last[k + 2] - last[1] * rows[0][k] for k in range(len(last) - 2)])
    return np.array([row[:powers] for row in rows])


_TEMME = _temme_coefficients()


@kernel
def log_complement(log_p: float) -> float:
    """Return log(1 - p)."""
    return math.log1p(-math.exp(log_p)) if log_p < -0.7 else math.log(-math.expm1(log_p))


@kernel
def scaled_erfc(z: float) -> float:
    """Return exp(z^2) erfc(z), for z >= 0."""
    if z < 20:
        return math.exp(z * z) * math.erfc(z)
    # The asymptotic series, by Horner's rule.
    total = 1.0
    for k in range(8, 0, -1):
        total = 1 - total * (k - 0.5) / (z * z)
    return total / (z * math.sqrt(math.pi))


@kernel
def log_poisson(count: float, mean: float, log_mean: float) -> float:
    """Return log(mean^count exp(-mean) / Gamma(count + 1)), for count > 0."""
    if count < 50 or mean < 1e-300:
        return count * log_mean - mean - math.lgamma(count + 1)
    # Loader's saddle-point form, whose terms do not cancel.
    return -bd0(count, mean) - stirling_terms(count)[0] - 0.5 * (LOG_2PI + math.log(count))


@kernel(fastmath={"contract"})
def _direct_tail(shape: float, x: float, log_x: float) -> tuple[float, bool]:
    """Return the log of the tail that is found without cancellation, and whether it is upper."""
    if x == math.inf:
        return -math.inf, True
    if shape >= _UNIFORM_FROM and abs(x - shape) < _UNIFORM_WITHIN * shape:
        # Temme's expansion: a normal tail, and a double series in eta and 1 / shape.
        half_deviance = bd0(shape, x)
        sign = 1.0 if x > shape else -1.0
        eta = sign * math.sqrt(2 * half_deviance / shape)
        total = 0.0
        for k in range(_TEMME.shape[0] - 1, -1, -1):
            term = 0.0
            for power in range(_TEMME.shape[1] - 1, -1, -1):
                term = term * eta + _TEMME[k, power]
            total = total / shape + term
        total *= sign / math.sqrt(2 * math.pi * shape)
        scaled_tail = 0.5 * scaled_erfc(math.sqrt(half_deviance)) + total
        return math.log(scaled_tail) - half_deviance, sign > 0
    if shape < 0.1 and x < 2:
        # The lower tail is near 1, so its log is built from parts that all vanish with the shape.
        term = 1.0
        total = 0.0
        for k in range(1, 26):
            term *= -x / k
            total += term / (shape + k)
        log_gamma = math.lgamma(1 + shape)
        if shape < 1e-4:
            # 1 + shape has lost digits, so use Taylor's series. The constant is zeta(3) / 3.
            log_gamma = shape * (shape * (math.pi**2 / 12 - shape * 0.4006856344) - np.euler_gamma)
        return shape * log_x - log_gamma + math.log1p(shape * total), False
    log_leading_term = log_poisson(shape, x, log_x)
    if x < shape + 2:
        # The lower tail's series of positive terms.
        term = total = 1.0
        for k in range(1, _MOST_TERMS):
            term *= x / (shape + k)
            total += term
            if term < 1e-17 * total:
                break
        return log_leading_term + math.log(total), False
    # Legendre's continued fraction, summed as a series of the differences of its convergents.
    base = x + 1 - shape
    ratio = term = total = 1 / base
    for k in range(1, _MOST_TERMS):
        numerator = k * (shape - k) * ratio
        ratio = 1 / (base + 2 * k + numerator)
        term *= -numerator * ratio
        total += term
        if abs(term) < 1e-17 * total:
            break
    return log_leading_term + math.log(shape * total), True


@kernel
def log_gamma_tail(shape: float, x: float, log_x: float, upper: bool) -> float:
    """Return log P(X > x) if `upper`, or else log P(X < x), for a gamma variable of unit scale."""
    log_tail, is_upper = _direct_tail(shape, x, log_x)
    return log_tail if is_upper == upper else log_complement(log_tail)
