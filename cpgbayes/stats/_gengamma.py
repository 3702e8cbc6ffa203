"""Kernels for the generalised gamma of Prentice (1974), exact through its lognormal case q = 0.

With k = 1/q², d Stirling's remainder and w = (log y - m) / sigma, the density of w has the log

    -log(2 pi) / 2 - d(k) - w² E(q w),    E(x) = (exp(x) - 1 - x) / x²

and, with u = sigma q, the log of the mean lies above m by

    sigma² B(u) - log(1 + u) / 2 + d(k (1 + u)) - d(k),    B(u) = ((1 + u) log(1 + u) - u) / u²

Near zero, E, B and d(1/t) are power series. In names, `a` stands for a derivative in the log of
the mean, `s` for one in log(sigma), and `q` for one in q.
"""

import math
from typing import Any

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import map_pairs
from cpgbayes.stats.special import LOG_2PI, stirling_terms

# Each series, highest power first, and how far from zero it is used.
EXP_SERIES = tuple(1 / math.factorial(n + 2) for n in range(14, -1, -1))
LOG_SERIES = tuple((-1) ** n / ((n + 1) * (n + 2)) for n in range(19, -1, -1))
STIRLING_SERIES = tuple(
    x
    for odd in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
    for x in (odd, 0.0)
)
_EXP_REACH, _LOG_REACH, _STIRLING_REACH = 0.5, 0.1, 0.1
# Nearer to zero than this, 1/q² is too large a shape for a gamma's tails and draws.
LEAST_Q = 1e-5


@kernel(forceinline=True)
def _series(coefficients: Floats, x: float) -> Floats:
    value = slope = bend = 0.0
    for coefficient in coefficients:
        value, slope, bend = value * x + coefficient, slope * x + value, bend * x + 2.0 * slope
    return value, slope, bend


@kernel(forceinline=True)
def _exp_ratio(x: float) -> Floats:
    """Return E(x) with two derivatives."""
    if abs(x) < _EXP_REACH:
        return _series(EXP_SERIES, x)
    grown, inverse = math.exp(x), 1.0 / (x * x)
    value = (grown - 1.0 - x) * inverse
    slope = (grown - 1.0 - 2.0 * x * value) * inverse
    return value, slope, (grown - 2.0 * value - 4.0 * x * slope) * inverse


@kernel
def _log_ratio(u: float) -> Floats:
    """Return B(u) with two derivatives."""
    if abs(u) < _LOG_REACH:
        return _series(LOG_SERIES, u)
    log, inverse = math.log1p(u), 1.0 / (u * u)
    value = ((1.0 + u) * log - u) * inverse
    slope = (log - 2.0 * u * value) * inverse
    return value, slope, (1.0 / (1.0 + u) - 2.0 * value - 4.0 * u * slope) * inverse


@kernel
def _remainder(t: float) -> Floats:
    """Return d(1/t) with two derivatives in t."""
    if t < _STIRLING_REACH:
        return _series(STIRLING_SERIES, t)
    value, slope, bend = stirling_terms(1.0 / t)
    return value, -slope / t, (2.0 * slope + bend) / (t * t)


@kernel
def gengamma_terms(_: float, shape: Floats) -> Floats:
    """Return what depends on log(sigma) and q alone.

    That is 1/sigma, q, the log-density of log(y) at m with two derivatives in q, and the log of
    the mean less m, with its gradient and Hessian. Where there is no mean, the density is zero.
    """
    log_sigma, q = shape
    sigma = math.exp(log_sigma)
    u, square = sigma * q, sigma * sigma
    if u <= -1.0:
        return 0.0, q, -math.inf, 0.0, 0.0, math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    p = 1.0 / (1.0 + u)
    t, share = q * q * p, u * p
    t_s, t_q = -t * share, (2.0 * q - t * sigma) * p
    b, b1, b2 = _log_ratio(u)
    r, r1, r2 = _remainder(t)
    d, d1, d2 = _remainder(q * q)
    d_q, d_qq = 2.0 * q * d1, 2.0 * d1 + 4.0 * q * q * d2
    return (
        1.0 / sigma,
        q,
        -0.5 * LOG_2PI - d - log_sigma,
        -d_q,
        -d_qq,
        square * b - 0.5 * math.log1p(u) + r - d,
        square * (2.0 * b + u * b1) - 0.5 * share + r1 * t_s,
        sigma * (square * b1 - 0.5 * p) + r1 * t_q - d_q,
        square * (4.0 * b + u * (5.0 * b1 + u * b2))
        - 0.5 * share * p
        + t_s * (r2 * t_s + r1 * (1.0 - 2.0 * share)),
        sigma * (square * (3.0 * b1 + u * b2) - 0.5 * p * p + r1 * t * p * (2.0 * share - 3.0))
        + r2 * t_s * t_q,
        square * (square * b2 + 0.5 * p * p) + r2 * t_q * t_q + 2.0 * r1 * p * p * p - d_qq,
    )


@kernel
def gengamma_parts(y: float, log_mean: float, terms: Floats) -> Floats:
    """Return the log-density, then its derivatives in a, s, q, aa, as, aq, ss, sq and qq."""
    inverse, q, peak, peak_q, peak_qq, gap, gap_s, gap_q, gap_ss, gap_sq, gap_qq = terms
    if peak == -math.inf:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    log_y = math.log(y)
    w = (log_y - log_mean + gap) * inverse
    x, square = q * w, w * w
    e, e1, e2 = _exp_ratio(x)
    # Derivatives of the drop w² E(q w), as a function of w and q.
    by_w, by_ww, by_wq = w * (1.0 + x * e), 1.0 + x * (1.0 + x * e), square * (e + x * e1)
    w_s, w_q = gap_s * inverse - w, gap_q * inverse
    along_q = by_ww * w_q + by_wq
    return (
        peak - square * e - log_y,
        by_w * inverse,
        -1.0 - by_w * w_s,
        peak_q - by_w * w_q - square * w * e1,
        -by_ww * inverse * inverse,
        (by_ww * w_s - by_w) * inverse,
        along_q * inverse,
        -by_ww * w_s * w_s - by_w * ((gap_ss - gap_s) * inverse - w_s),
        -along_q * w_s - by_w * (gap_sq - gap_q) * inverse,
        peak_qq - (along_q + by_wq) * w_q - by_w * gap_qq * inverse - square * square * e2,
    )


@kernel
def _gap_rows(given: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        terms = gengamma_terms(1.0, (given[0, i], given[1, i]))
        out[0, i], out[1, i] = terms[5], terms[2]


def gap_and_peak(log_sigma: Any, q: Any) -> np.ndarray:
    """Return log E(y) - m, which may be infinite, and the log-density of log(y) at m, stacked."""
    return map_pairs(_gap_rows, log_sigma, q)
