"""The infinite series in the compound Poisson-gamma density.

With gamma shape a = exp(b), and n = exp(s) the number of summands at which the terms peak,

    G(s, b) = log(a) / 2 - log(2 pi) + log sum_j exp(T_j),      j = 1, 2, ...
    T_j     = -(1 + a) bd0(j, n) - stirling(j) - stirling(j a).

No term is large, so nothing cancels. The terms are proportional to P(N = j | y), which makes each
derivative of G a moment under them. Results come in the order G, G_s, G_b, G_ss, G_sb, G_bb.

Summing outwards from the peak is the method of Dunn and Smyth (2005), "Series evaluation of Tweedie
exponential dispersion model densities". Here a wide peak is also sampled at a stride.
"""

import math

import numpy as np
from numba.extending import register_jitable

from cpgbayes.jit import kernel
from cpgbayes.stats.special import LOG_2PI, bd0, stirling_terms

SeriesParts = tuple[float, float, float, float, float, float]

# A term this small beside the peak changes neither the sum nor its second moments.
_NEGLIGIBLE = 1e-18
# A walk with a stride ends within 60 steps; the cap only stops one that is fed nonsense.
_MOST_STEPS = 200
# Above this n, Laplace's expansion errs by about 1e-13.
_EXPANSION_FROM = 1e6
# The table's reach. Beyond it a stride is quicker, or the ratios of terms overflow.
_TABLE_PEAK = 300.0
_TABLE_SHAPE = 90.0
_TABLE_ROWS = 500
# Its columns, for each j.
_RATIO_TO_BELOW = 0  # the term over the one before it, at n = 1
_RATIO_TO_ABOVE = 1  # the term over the one after it, at n = 1
_TERM_B = 2  # dT/db at n = 1, up to a constant
_STIRLING_SECOND = 3  # x^2 stirling''(x) at x = j a
_REMAINDERS = 4  # stirling(j) + stirling(j a)
_STIRLING_FIRST = 5  # x stirling'(x) at x = j a
# For helpers that only kernels call: a wrapper for Python would double their time to compile.
_inner = kernel(no_cpython_wrapper=True)


@_inner
def _from_moments(
    b: float, a: float, n: float, peak: float, log_peak: float, peak_b: float, sums: tuple
) -> SeriesParts:
    """Turn sums over the terms into G and its derivatives.

    With k and h the changes in j and in dT/db from their values `peak` and `peak_b` at the peak,
    the sums are of 1, k, h, k^2, k h, and h^2 - x^2 stirling''(x) at x = j a.
    """
    total, sum_k, sum_h, sum_kk, sum_kh, sum_hh = sums
    inverse_total = 1 / total
    mean_k = sum_k * inverse_total
    mean_h = sum_h * inverse_total
    excess = peak - n + mean_k  # the expected number of summands, less n
    return (
        0.5 * b - LOG_2PI + log_peak + math.log(total),
        (1 + a) * excess,
        0.5 + peak_b + mean_h,
        (1 + a) * ((1 + a) * (sum_kk * inverse_total - mean_k * mean_k) - n),
        (1 + a) * (sum_kh * inverse_total - mean_k * mean_h) + a * excess,
        sum_hh * inverse_total - mean_h * mean_h + peak_b + mean_h,
    )


@_inner
def _expansion(s: float, b: float, a: float, n: float) -> SeriesParts:
    """Return G and its derivatives by Laplace's method, to order 1 / n."""
    q = a / (1 + a)
    c = 1 / (1 + a)
    remainder, first, second = stirling_terms(n * a)
    correction = -(2 + c) / (24 * n)
    correction_b = q * c / (24 * n)
    # Under 1e-10 unless a < 0.001, and so left out of the derivatives.
    skew = 0.5 * c * (first * first - first - second) / n
    curvature = -first - second  # of -stirling(n a), in s or b
    return (
        0.5 * (s + b - math.log1p(a) - LOG_2PI) - remainder + correction + skew,
        0.5 - first - correction,
        0.5 * c - first + correction_b,
        curvature + correction,
        curvature - correction_b,
        curvature - 0.5 * q * c + correction_b * (c - q),
    )


@kernel
def series_at(s: float, b: float) -> SeriesParts:
    """Return G and its derivatives at one point, in bounded time whatever the point."""
    a = math.exp(b)
    n = math.exp(s)
    if not (0 < a < math.inf and n < math.inf):
        return math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    spread = math.sqrt(n / (1 + a))
    if n > _EXPANSION_FROM and spread > 2:
        return _expansion(s, b, a, n)
    # A smooth peak sampled at half its spread sums to the same, to rounding.
    stride = max(1.0, np.floor(spread / 2))
    peak = max(1.0, np.floor(n))
    if bd0(peak + 1, n) < bd0(peak, n):
        peak += 1
    log_peak = peak_b = 0.0
    total = sum_k = sum_h = sum_kk = sum_kh = sum_hh = 0.0
    for step in (stride, -stride):
        k = min(step, 0.0)  # the upward walk takes the peak itself
        for _ in range(_MOST_STEPS):
            j = peak + k
            if j < 1:
                break
            # Where n underflows, its log still serves.
            half_deviance = bd0(j, n) if s > -700 else j * (math.log(j) - s - 1)
            remainder, first, second = stirling_terms(j * a)
            log_term = -(1 + a) * half_deviance - stirling_terms(j)[0] - remainder
            term_b = -a * half_deviance - first
            if k == 0:
                log_peak = log_term
                peak_b = term_b
            term = math.exp(log_term - log_peak)
            h = term_b - peak_b
            if not term > _NEGLIGIBLE:
                break
            total += term
            sum_k += term * k
            sum_h += term * h
            sum_kk += term * k * k
            sum_kh += term * k * h
            sum_hh += term * (h * h - second)
            k += step
    sums = (total, sum_k, sum_h, sum_kk, sum_kh, sum_hh)
    return _from_moments(b, a, n, peak, log_peak + math.log(stride), peak_b, sums)


@kernel
def _single_rows(pending: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` by `series_at` wherever `pending` is not -inf."""
    for i in range(len(pending)):
        if pending[i] != -math.inf:
            result = series_at(pending[i], b[i] if len(b) > 1 else b[0])
            for part in range(len(out)):
                out[part, i] = result[part]


@register_jitable
def last_term(n: float, a: float) -> float:
    """Return a j past which the terms are negligible."""
    return n + 9.5 * math.sqrt(n / (1 + a)) + 18 / (1 + a) + 3


_STIRLING = np.array([stirling_terms.py_func(float(j))[0] for j in range(_TABLE_ROWS)])


@_inner
def _tabulate(a: float, size: int, table: np.ndarray) -> None:
    """Write, for each j up to `size`, what its term needs that does not depend on n."""
    log_previous = 0.0
    for j in range(1, size + 1):
        remainder, first, second = stirling_terms(j * a)
        log_j = math.log(j)
        table[j, _TERM_B] = -a * j * (log_j - 1) - first
        table[j, _STIRLING_SECOND] = second
        table[j, _REMAINDERS] = remainder + _STIRLING[j]
        table[j, _STIRLING_FIRST] = first
        if j > 1:
            # bd0(j, 1) - bd0(j - 1, 1), in a form that does not cancel.
            deviance_step = log_previous + j * math.log1p(1 / (j - 1)) - 1
            log_ratio = table[j - 1, _REMAINDERS] - table[j, _REMAINDERS] - (1 + a) * deviance_step
            table[j, _RATIO_TO_BELOW] = math.exp(log_ratio)
            table[j - 1, _RATIO_TO_ABOVE] = 1 / table[j, _RATIO_TO_BELOW]
        log_previous = log_j


@kernel(fastmath={"contract"})
def _table_rows(
    pending: np.ndarray, log_shapes: np.ndarray, out: np.ndarray, table: np.ndarray
) -> int:
    """Fill `out` where a table serves, set those points of `pending` -inf, and count the rest.

    Neighbours that share b share the ratios of successive terms, so a term costs a multiplication.
    """
    largest_s = math.log(_TABLE_PEAK)
    n_left = 0
    run_end = 0
    size = 0  # of the table; zero if this run has none
    a = b = math.nan
    for i in range(len(pending)):
        s = pending[i]
        if s == -math.inf:
            continue
        if i >= run_end:
            # A new run of equal shapes. Find its end, and the points that a table could serve.
            b = log_shapes[i] if len(log_shapes) > 1 else log_shapes[0]
            a = math.exp(b)
            highest_s = -math.inf
            count = 0
            run_end = i
            while run_end < len(pending) and (len(log_shapes) == 1 or log_shapes[run_end] == b):
                if -600 < pending[run_end] < largest_s:
                    highest_s = pending[run_end] if pending[run_end] > highest_s else highest_s
                    count += 1
                run_end += 1
            size = 0
            # A few stragglers among many rows get a table too, which spares compiling `series_at`.
            if (count > 3 or len(pending) > 3 * len(log_shapes)) and 1e-100 < a < _TABLE_SHAPE:
                size = int(last_term(math.exp(highest_s), a))
                _tabulate(a, size, table)
        if not (size and -600 < s < largest_s):
            n_left += 1
            continue

        n = math.exp(s)
        peak = int(n + 0.5) if n > 1 else 1
        h_per_step = a * s  # what n adds to dT/db for each step in j
        peak_term_b = table[peak, _TERM_B]
        total = 1.0
        sum_hh = -table[peak, _STIRLING_SECOND]
        sum_k = sum_h = sum_kk = sum_kh = 0.0
        factor = math.exp((1 + a) * s)  # what n does to the ratio of two terms
        # Walk up with the column `_RATIO_TO_BELOW`, then down with `_RATIO_TO_ABOVE`.
        for ratio_column in range(2):
            step = 1 - 2 * ratio_column
            j = peak + step
            k = float(step)
            term = 1.0
            while 1 <= j <= size and term > _NEGLIGIBLE:
                row = np.uint64(j)
                term *= factor * table[row, ratio_column]
                h = table[row, _TERM_B] - peak_term_b + h_per_step * k
                total += term
                sum_k += term * k
                sum_h += term * h
                if len(out) > 3:
                    sum_kk += term * k * k
                    sum_kh += term * k * h
                    sum_hh += term * (h * h - table[row, _STIRLING_SECOND])
                j += step
                k += step
            factor = 1 / factor
        half_deviance = bd0(float(peak), n)
        log_peak = -(1 + a) * half_deviance - table[peak, _REMAINDERS]
        peak_b = -a * half_deviance - table[peak, _STIRLING_FIRST]
        sums = (total, sum_k, sum_h, sum_kk, sum_kh, sum_hh)
        result = _from_moments(b, a, n, float(peak), log_peak, peak_b, sums)
        for part in range(len(out)):
            out[part, i] = result[part]
        pending[i] = -math.inf
    return n_left


@register_jitable
def series_rows(pending: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with G and its derivatives. From Python, only the kernels needed are compiled.

    Parameters
    ----------
    pending : ndarray of shape (n_points,)
        The values of s, with -inf for a point to skip. It is overwritten, to mark those done.
    b : ndarray of shape (1,) or (n_points,)
    out : ndarray of shape (1, 3 or 6, n_points)
    """
    if _table_rows(pending, b, out, np.empty((_TABLE_ROWS, 6))):
        _single_rows(pending, b, out)
