"""Scalar special functions for Numba kernels, in forms that do not cancel."""

import math

import numpy as np

from cpgbayes.jit import kernel

LOG_2PI = math.log(2 * math.pi)
# The largest |x| that `exp_remainder` takes.
SMALL_EXPONENT = 0.35

# From here on, seven terms of Stirling's series are exact to rounding.
_STIRLING_FROM = 10.0
# Its coefficients of 1 / x, 1 / x^3 and so on.
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LOG2_E = 1 / math.log(2)
# log(2) in two parts, of which the first times a whole number is exact (Cody and Waite).
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# Set explicitly, because a kernel otherwise inherits its caller's licence to reorder sums.
_vectorisable = kernel(fastmath={"contract"}, forceinline=True)


@kernel(fastmath=False)
def stirling_terms(x: float) -> tuple[float, float, float]:
    """Return Stirling's remainder d(x), x d'(x) and x^2 d''(x), for x > 0.

    The remainder is log Gamma(x + 1) - (x + 1/2) log x + x - log(2 pi) / 2. Scaled so, its
    derivatives stay finite as x nears zero.
    """
    if not x > 0:
        return (math.inf, -0.5, 0.5) if x == 0 else (math.nan, math.nan, math.nan)
    # Raise x to a z at which the series holds, keeping what Gamma(z + 1) = z Gamma(z) will need.
    z = x
    product = 1.0
    reciprocals = 0.0
    squared_reciprocals = 0.0
    while z < _STIRLING_FROM:
        z += 1.0
        product *= z
        reciprocals += 1 / z
        squared_reciprocals += 1 / (z * z)

    # At z, the remainder is `value`, and its derivatives are -t `first` and r t `second`.
    r = 1 / z
    t = r * r
    a, b, c, d, e, f, g = _STIRLING_SERIES
    value = r * (a + t * (b + t * (c + t * (d + t * (e + t * (f + t * g))))))
    first = a + t * (3 * b + t * (5 * c + t * (7 * d + t * (9 * e + t * (11 * f + t * 13 * g)))))
    second = 56 * d + t * (90 * e + t * (132 * f + t * 182 * g))
    second = 2 * a + t * (12 * b + t * (30 * c + t * second))
    if z == x:
        return value, -r * first, r * second
    log_ratio = math.log(z) - math.log(x)
    return (
        value + (x + 0.5) * log_ratio - (z - x) - math.log(product * r ** round(z - x)),
        x * (log_ratio + 0.5 * r - t * first - reciprocals) - 0.5,
        x * x * (r - 0.5 * t + r * t * second + squared_reciprocals) - x + 0.5,
    )


@kernel
def stirling(x: float) -> float:
    """Return log Gamma(x + 1) less Stirling's formula for it."""
    return stirling_terms(x)[0]


@kernel
def digamma(x: float) -> float:
    """Return the derivative of log Gamma, for x > 0."""
    return math.log(x) + (stirling_terms(x)[1] - 0.5) / x


@kernel
def trigamma(x: float) -> float:
    """Return the second derivative of log Gamma, for x > 0."""
    return (1 + (stirling_terms(x)[2] + 0.5) / x) / x


@kernel(fastmath=False)
def bd0(x: float, mean: float) -> float:
    """Return x log(x / mean) + mean - x, half the Poisson deviance, also where x is near mean.

    The name and the series are from Loader (2000), "Fast and accurate computation of binomial
    probabilities".
    """
    gap = x - mean
    if abs(gap) < 0.1 * (x + mean):
        v = gap / (x + mean)
        t = v * v
        tail = 1 / 11 + t * (1 / 13 + t * (1 / 15 + t / 17))
        return v * (gap + x * 2 * t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * tail)))))
    if x == 0 or mean == math.inf:
        return mean
    ratio = x / mean
    return x * (math.log(ratio) if 1e-300 < ratio < 1e300 else math.log(x) - math.log(mean)) - gap


@_vectorisable
def exp_remainder(x: float) -> float:
    """Return exp(x) - 1 - x, for |x| up to `SMALL_EXPONENT`."""
    # Even and odd powers apart: two short chains run faster than one long one.
    t = x * x
    even = 1 / 40320 + t * (1 / 3628800 + t * (1 / 479001600))
    odd = 1 / 362880 + t * (1 / 39916800 + t * (1 / 6227020800))
    even = 1 / 2 + t * (1 / 24 + t * (1 / 720 + t * even))
    odd = 1 / 6 + t * (1 / 120 + t * (1 / 5040 + t * odd))
    return t * (even + x * odd)


@_vectorisable
def vector_exp(x: float) -> float:
    """Return exp(x) to one unit in the last place, in a form that LLVM vectorises in a loop.

    Overflow gives infinity and NaN gives NaN. Results under 4e-308 become zero.
    """
    # exp(x) = 2^whole exp(rest), with |rest| at most log(2) / 2.
    shifted = x * _LOG2_E + _ROUNDER
    whole = shifted - _ROUNDER
    rest = x - whole * _LN2_HIGH - whole * _LN2_LOW
    # Half the power of two, so that the top of the range does not overflow early.
    half = np.int64((np.float64(shifted).view(np.int64) + 1022) << 52).view(np.float64)
    result = (2.0 + 2.0 * (rest + exp_remainder(rest))) * half
    result = 0.0 if x < -708.0 else result
    return math.inf if x > 710.0 else float(result)
