"""Kernels for the generalised gamma of Prentice (1974), exact through its lognormal case q = 0.

With k = 1/q², d Stirling's remainder and w = (log y - m) / sigma, the density of w has the log

    -log(2 pi) / 2 - d(k) - w² E(q w),    E(x) = (exp(x) - 1 - x) / x²

and, with u = sigma q, the log of the mean lies above m by

    sigma² B(u) - log(1 + u) / 2 + d(k (1 + u)) - d(k),    B(u) = ((1 + u) log(1 + u) - u) / u²

That difference is called the `gap`, and the log-density of log(y) at its mode m the `peak`. Near
zero, E, B and d(1/t) are power series. In names, `a` stands for a derivative in the log of the
mean, `s` for one in log(sigma), and `q` for one in q.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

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
_EXP_REACH = 0.5
_LOG_REACH = 0.1
_STIRLING_REACH = 0.1
# Nearer to zero than this, 1/q² is too large a shape for a gamma's tails and draws.
LEAST_Q = 1e-5


@kernel(forceinline=True)
def _series(coefficients: Floats, x: float) -> Floats:
    """Return a polynomial with two derivatives, by Horner's rule."""
    value = first = second = 0.0
    for coefficient in coefficients:
        second = second * x + 2.0 * first
        first = first * x + value
        value = value * x + coefficient
    return value, first, second


@kernel(forceinline=True)
def _exp_ratio(x: float) -> Floats:
    """Return E(x) with two derivatives."""
    if abs(x) < _EXP_REACH:
        return _series(EXP_SERIES, x)
    exp_x = math.exp(x)
    inverse_square = 1.0 / (x * x)
    value = (exp_x - 1.0 - x) * inverse_square
    first = (exp_x - 1.0 - 2.0 * x * value) * inverse_square
    second = (exp_x - 2.0 * value - 4.0 * x * first) * inverse_square
    return value, first, second


@kernel
def _log_ratio(u: float) -> Floats:
    """Return B(u) with two derivatives."""
    if abs(u) < _LOG_REACH:
        return _series(LOG_SERIES, u)
    log1p_u = math.log1p(u)
    inverse_square = 1.0 / (u * u)
    value = ((1.0 + u) * log1p_u - u) * inverse_square
    first = (log1p_u - 2.0 * u * value) * inverse_square
    second = (1.0 / (1.0 + u) - 2.0 * value - 4.0 * u * first) * inverse_square
    return value, first, second


@kernel
def _remainder(t: float) -> Floats:
    """Return d(1/t) with two derivatives in t."""
    if t < _STIRLING_REACH:
        return _series(STIRLING_SERIES, t)
    value, first, second = stirling_terms(1.0 / t)
    return value, -first / t, (2.0 * first + second) / (t * t)


@kernel
def gengamma_terms(_: float, shape: Floats) -> Floats:
    """Return what depends on log(sigma) and q alone.

    That is 1/sigma, q, the peak with two derivatives in q, and the gap with its gradient and
    Hessian. Where there is no mean, the density is zero.
    """
    log_sigma, q = shape
    sigma = math.exp(log_sigma)
    u = sigma * q
    sigma_squared = sigma * sigma
    if u <= -1.0:
        return 0.0, q, -math.inf, 0.0, 0.0, math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    p = 1.0 / (1.0 + u)
    share = u * p
    t = q * q * p  # 1 / (k (1 + u))
    t_s = -t * share
    t_q = (2.0 * q - t * sigma) * p
    # B(u), d(k (1 + u)) and d(k), each with two derivatives.
    b, b1, b2 = _log_ratio(u)
    r, r1, r2 = _remainder(t)
    d, d1, d2 = _remainder(q * q)
    d_q = 2.0 * q * d1
    d_qq = 2.0 * d1 + 4.0 * q * q * d2

    peak = -0.5 * LOG_2PI - d - log_sigma
    gap = sigma_squared * b - 0.5 * math.log1p(u) + r - d
    gap_s = sigma_squared * (2.0 * b + u * b1) - 0.5 * share + r1 * t_s
    gap_q = sigma * (sigma_squared * b1 - 0.5 * p) + r1 * t_q - d_q
    gap_ss = (
        sigma_squared * (4.0 * b + u * (5.0 * b1 + u * b2))
        - 0.5 * share * p
        + t_s * (r2 * t_s + r1 * (1.0 - 2.0 * share))
    )
    gap_sq = sigma * (
        sigma_squared * (3.0 * b1 + u * b2) - 0.5 * p * p + r1 * t * p * (2.0 * share - 3.0)
    )
    gap_sq += r2 * t_s * t_q
    gap_qq = (
        sigma_squared * (sigma_squared * b2 + 0.5 * p * p)
        + r2 * t_q * t_q
        + 2.0 * r1 * p * p * p
        - d_qq
    )
    return 1.0 / sigma, q, peak, -d_q, -d_qq, gap, gap_s, gap_q, gap_ss, gap_sq, gap_qq


@kernel
def gengamma_parts(y: float, log_mean: float, terms: Floats) -> Floats:
    """Return the log-density, then its derivatives in a, s, q, aa, as, aq, ss, sq and qq."""
    per_sigma, q, peak, peak_q, peak_qq, gap, gap_s, gap_q, gap_ss, gap_sq, gap_qq = terms
    if peak == -math.inf:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    log_y = math.log(y)
    w = (log_y - log_mean + gap) * per_sigma
    x = q * w
    w_squared = w * w
    e, e1, e2 = _exp_ratio(x)
    # Derivatives of the drop from the peak, w² E(q w), as a function of w and q.
    drop_w = w * (1.0 + x * e)
    drop_ww = 1.0 + x * (1.0 + x * e)
    drop_wq = w_squared * (e + x * e1)
    w_s = gap_s * per_sigma - w
    w_q = gap_q * per_sigma
    total_wq = drop_ww * w_q + drop_wq  # with w moving as q does
    return (
        peak - w_squared * e - log_y,
        drop_w * per_sigma,
        -1.0 - drop_w * w_s,
        peak_q - drop_w * w_q - w_squared * w * e1,
        -drop_ww * per_sigma * per_sigma,
        (drop_ww * w_s - drop_w) * per_sigma,
        total_wq * per_sigma,
        -drop_ww * w_s * w_s - drop_w * ((gap_ss - gap_s) * per_sigma - w_s),
        -total_wq * w_s - drop_w * (gap_sq - gap_q) * per_sigma,
        peak_qq
        - (total_wq + drop_wq) * w_q
        - drop_w * gap_qq * per_sigma
        - w_squared * w_squared * e2,
    )


@kernel
def _gap_rows(given: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        terms = gengamma_terms(1.0, (given[0, i], given[1, i]))
        out[0, i] = terms[5]
        out[1, i] = terms[2]


def gap_and_peak(log_sigma: ArrayLike, q: ArrayLike) -> np.ndarray:
    """Return log E(y) - m, which may be infinite, and the log-density of log(y) at m, stacked."""
    return map_pairs(_gap_rows, log_sigma, q)
