"""The infinite series in the compound Poisson-gamma density.

With gamma shape a = exp(b), and n = exp(s) the number of summands at which the terms peak,

    G(s, b) = log(a) / 2 - log(2 pi) + log sum_j exp(T_j),      j = 1, 2, ...
    T_j     = -(1 + a) bd0(j, n) - stirling(j) - stirling(j a).

No term is large, so nothing cancels. The terms are proportional to P(N = j | y), which makes each
derivative of G a moment under them. Results come in the order G, G_s, G_b, G_ss, G_sb, G_bb.
"""

import math

import numpy as np
from numba.extending import register_jitable

from cpgbayes.jit import kernel
from cpgbayes.stats.special import LOG_2PI, bd0, stirling_terms

Six = tuple[float, float, float, float, float, float]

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
# For helpers that only kernels call: a wrapper for Python would double their time to compile.
_inner = kernel(no_cpython_wrapper=True)


@_inner
def _from_moments(
    b: float, a: float, n: float, peak: float, log_peak: float, peak_b: float, sums: tuple
) -> Six:
    """Turn sums over the terms into G and its derivatives.

    With k and h the changes in j and in dT/db from their values `peak` and `peak_b` at the peak,
    the sums are of 1, k, h, k^2, k h, and h^2 - x^2 stirling''(x) at x = j a.
    """
    share = 1 / sums[0]
    k, h = sums[1] * share, sums[2] * share
    excess = peak - n + k
    return (
        0.5 * b - LOG_2PI + log_peak + math.log(sums[0]),
        (1 + a) * excess,
        0.5 + peak_b + h,
        (1 + a) * ((1 + a) * (sums[3] * share - k * k) - n),
        (1 + a) * (sums[4] * share - k * h) + a * excess,
        sums[5] * share - h * h + peak_b + h,
    )


@_inner
def _expansion(s: float, b: float, a: float, n: float) -> Six:
    """Return G by Laplace's method, to order 1 / n."""
    q, c = a / (1 + a), 1 / (1 + a)
    value, slope, curve = stirling_terms(n * a)
    first = -(2 + c) / (24 * n)
    first_b = q * c / (24 * n)
    # Under 1e-10 unless a < 0.001, and so left out of the derivatives.
    skew = 0.5 * c * (slope * slope - slope - curve) / n
    bend = -slope - curve
    return (
        0.5 * (s + b - math.log1p(a) - LOG_2PI) - value + first + skew,
        0.5 - slope - first,
        0.5 * c - slope + first_b,
        bend + first,
        bend - first_b,
        bend - 0.5 * q * c + first_b * (c - q),
    )


@kernel
def series_at(s: float, b: float) -> Six:
    """Return G and its derivatives at one point, in bounded time whatever the point."""
    a, n = math.exp(b), math.exp(s)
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
    log_peak = peak_b = total = sum_k = sum_h = sum_kk = sum_kh = sum_hh = 0.0
    for step in (stride, -stride):
        k = min(step, 0.0)
        for _ in range(_MOST_STEPS):
            j = peak + k
            if j < 1:
                break
            half_deviance = bd0(j, n) if s > -700 else j * (math.log(j) - s - 1)
            value, slope, curve = stirling_terms(j * a)
            log_term = -(1 + a) * half_deviance - stirling_terms(j)[0] - value
            term_b = -a * half_deviance - slope
            if k == 0:
                log_peak, peak_b = log_term, term_b
            term, h = math.exp(log_term - log_peak), term_b - peak_b
            if not term > _NEGLIGIBLE:
                break
            total += term
            sum_k += term * k
            sum_h += term * h
            sum_kk += term * k * k
            sum_kh += term * k * h
            sum_hh += term * (h * h - curve)
            k += step
    sums = (total, sum_k, sum_h, sum_kk, sum_kh, sum_hh)
    return _from_moments(b, a, n, peak, log_peak + math.log(stride), peak_b, sums)


@kernel
def _single_rows(left: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` by `series_at` wherever `left` is not -inf."""
    for i in range(len(left)):
        if left[i] != -math.inf:
            result = series_at(left[i], b[i] if len(b) > 1 else b[0])
            for part in range(len(out)):
                out[part, i] = result[part]


@register_jitable
def last_term(n: float, a: float) -> float:
    """Return a j past which the terms are negligible."""
    return n + 9.5 * math.sqrt(n / (1 + a)) + 18 / (1 + a) + 3


_STIRLING = np.array([stirling_terms.py_func(float(j))[0] for j in range(_TABLE_ROWS)])


@_inner
def _tabulate(a: float, size: int, table: np.ndarray) -> None:
    """Write, for each j, what its term needs that does not depend on n.

    The columns: the term's ratio to the one below and to the one above, at n = 1; dT/db at n = 1,
    up to a constant; x^2 stirling''(x); the sum of both remainders; x stirling'(x).
    """
    log_below = 0.0
    for j in range(1, size + 1):
        value, slope, curve = stirling_terms(j * a)
        log_j = math.log(j)
        table[j, 2] = -a * j * (log_j - 1) - slope
        table[j, 3] = curve
        table[j, 4] = value + _STIRLING[j]
        table[j, 5] = slope
        if j > 1:
            rise = log_below + j * math.log1p(1 / (j - 1)) - 1
            table[j, 0] = math.exp(table[j - 1, 4] - table[j, 4] - (1 + a) * rise)
            table[j - 1, 1] = 1 / table[j, 0]
        log_below = log_j


@kernel(fastmath={"contract"})
def _table_rows(left: np.ndarray, bs: np.ndarray, out: np.ndarray, table: np.ndarray) -> int:
    """Fill `out` where a table serves, set those points of `left` -inf, and count the rest.

    Neighbours that share b share the ratios of successive terms, so a term costs a multiplication.
    """
    reach = math.log(_TABLE_PEAK)
    rest = stop = size = 0
    a = b = math.nan
    for i in range(len(left)):
        s = left[i]
        if s == -math.inf:
            continue
        if i >= stop:
            b = bs[i] if len(bs) > 1 else bs[0]
            a, top, count, stop = math.exp(b), -math.inf, 0, i
            while stop < len(left) and (len(bs) == 1 or bs[stop] == b):
                if -600 < left[stop] < reach:
                    top, count = left[stop] if left[stop] > top else top, count + 1
                stop += 1
            size = 0
            # A few stragglers among many rows get a table too, which spares compiling `series_at`.
            if (count > 3 or len(left) > 3 * len(bs)) and 1e-100 < a < _TABLE_SHAPE:
                size = int(last_term(math.exp(top), a))
                _tabulate(a, size, table)
        if not (size and -600 < s < reach):
            rest += 1
            continue
        n = math.exp(s)
        peak = int(n + 0.5) if n > 1 else 1
        tilt, peak_part = a * s, table[peak, 2]
        total, sum_hh = 1.0, -table[peak, 3]
        sum_k = sum_h = sum_kk = sum_kh = 0.0
        factor = math.exp((1 + a) * s)
        for side in range(2):
            step = 1 - 2 * side
            j, k, term = peak + step, float(step), 1.0
            while 1 <= j <= size and term > _NEGLIGIBLE:
                row = np.uint64(j)
                term *= factor * table[row, side]
                h = table[row, 2] - peak_part + tilt * k
                total += term
                sum_k += term * k
                sum_h += term * h
                if len(out) > 3:
                    sum_kk += term * k * k
                    sum_kh += term * k * h
                    sum_hh += term * (h * h - table[row, 3])
                j += step
                k += step
            factor = 1 / factor
        half_deviance = bd0(float(peak), n)
        result = _from_moments(
            b,
            a,
            n,
            float(peak),
            -(1 + a) * half_deviance - table[peak, 4],
            -a * half_deviance - table[peak, 5],
            (total, sum_k, sum_h, sum_kk, sum_kh, sum_hh),
        )
        for part in range(len(out)):
            out[part, i] = result[part]
        left[i] = -math.inf
    return rest


@register_jitable
def series_rows(left: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Fill the 1, 3 or 6 rows of `out` wherever `left`, which holds s and is used up, is not -inf.

    `b` has one element, or one for each point. Called from Python, this compiles only the kernels
    that the points need.
    """
    if _table_rows(left, b, out, np.empty((_TABLE_ROWS, 6))):
        _single_rows(left, b, out)
