"""The compound Poisson-gamma log-density and its derivatives, in both parameterisations.

The inputs are log mu, log phi and logit(p - 1) for a Tweedie, and otherwise the logs of lam, of
the mean summand and of the gamma shape a. With q = a / (1 + a) = 2 - p and c = 1 - q, both map to

    s = log of n, the number of summands at which the series peaks,
    d = log(mu / y),        b = log a,

    log f(y) = -log y + G(s, b) - D,        D = n E(q d) + a n E(-c d),

where E(x) = exp(x) - 1 - x, so that D is the deviance over 2 phi. A zero has n = 0 and D = lam.

Kernels take log y, which is -inf at zero, and inputs with one element or one for each row.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._gather import gather_slopes
from cpgbayes.stats._interpolant import series
from cpgbayes.stats.special import SMALL_EXPONENT, exp_remainder, vector_exp

# By the order of derivative: the rows that the series needs, and the rows of the result, which
# holds the value, then the gradient, then the Hessian row by row.
SERIES_PARTS = (1, 3, 6)
RESULT_PARTS = (1, 4, 13)

# Rows are worked through in blocks, in a scratch matrix of constant shape. LLVM can then tell that
# its rows do not overlap, and vectorises loops that read and write a dozen of them.
_BLOCK = 128
# Its rows: the 13 results, the inputs, what follows from them, and the 6 parts of the series.
_LOG_Y, _FIRST, _SECOND, _THIRD, _WEIGHT = range(13, 18)
_Q, _C, _LOG_Q, _S, _D, _LOG_LAM, _N, _ABOVE, _BELOW, _A_BELOW, _DEVIANCE, _G = range(18, 30)
_one_row = kernel(fastmath={"contract"}, forceinline=True, no_cpython_wrapper=True)


@_one_row
def _place(tweedie: bool, work: np.ndarray, i: int) -> None:
    """Write s, d and log lam."""
    log_y, x0, x1, q = work[_LOG_Y, i], work[_FIRST, i], work[_SECOND, i], work[_Q, i]
    known = 0.0 if log_y == -math.inf else log_y
    scale, log_n = x1 + work[_LOG_Q, i], work[_C, i] * x0 + q * (log_y - x1)
    work[_S, i] = q * log_y - scale if tweedie else log_n
    work[_D, i] = x0 - known if tweedie else x0 + x1 - known
    work[_LOG_LAM, i] = q * x0 - scale if tweedie else x0


@_one_row
def _value(work: np.ndarray, i: int) -> None:
    """Write n, n E(q d), n E(-c d), a times the last, D and the log-density."""
    log_y, s, d, q, c = work[_LOG_Y, i], work[_S, i], work[_D, i], work[_Q, i], work[_C, i]
    zero = log_y == -math.inf
    n, up, down = vector_exp(s), q * d, -c * d
    above, below = vector_exp(work[_LOG_LAM, i]), vector_exp(s + down)
    above = above if n == 0 else above - n * (1 + up)
    below = below if n == 0 else below - n * (1 + down)
    near_above, near_below = n * exp_remainder(up), n * exp_remainder(down)
    above = near_above if (abs(up) < SMALL_EXPONENT) & (n > 0) else above
    below = 0.0 if zero else near_below if abs(down) < SMALL_EXPONENT else below
    a_below = 0.0 if zero else below * q / c
    work[_N, i], work[_ABOVE, i], work[_BELOW, i], work[_A_BELOW, i] = n, above, below, a_below
    work[_DEVIANCE, i] = above + a_below
    value = work[_WEIGHT, i] * (work[_G, i] - (above + a_below) - (0.0 if zero else log_y))
    work[0, i] = -math.inf if (s == -math.inf) & (not zero) else value


@_one_row
def _derivatives(tweedie: bool, work: np.ndarray, i: int) -> None:
    """Write the gradient and the Hessian, by way of those in s, d and b."""
    log_y, w, d, q, c = work[_LOG_Y, i], work[_WEIGHT, i], work[_D, i], work[_Q, i], work[_C, i]
    n, a_below, dev = work[_N, i], work[_A_BELOW, i], work[_DEVIANCE, i]
    known, qc = 0.0 if log_y == -math.inf else log_y, q * c
    rise, fall = work[_ABOVE, i] + n * q * d, work[_BELOW, i] - n * c * d
    dev_d, dev_b = q * (rise - fall), qc * d * dev + a_below
    f_s, f_b = work[_G + 1, i] - dev, work[_G + 2, i] - dev_b
    f_ss, f_sd, f_sb = work[_G + 3, i] - dev, -dev_d, work[_G + 4, i] - dev_b
    f_dd = -q * (n + q * rise + c * fall)
    f_db = q * fall - qc * (dev + d * dev_d)
    f_bb = work[_G + 5, i] - qc * d * ((c - q) * dev + dev_b) - a_below - q * q * d * fall
    # The same derivatives in b, with s moving as b does.
    s_b = qc * known - c if tweedie else -qc * d
    s_bb = qc * ((c - q) * known + 1) if tweedie else (c - q) * s_b
    along_s, along_d = f_sb + f_ss * s_b, f_db + f_sd * s_b
    h22 = f_bb + (f_sb + along_s) * s_b + f_s * s_bb
    if tweedie:
        g0, g1, g2 = -dev_d, -f_s, -(f_b + f_s * s_b)
        h00, h01, h11, h02, h12 = f_dd, -f_sd, f_ss, -along_d, along_s
    elif log_y == -math.inf:
        g0 = h00 = -dev
        g1 = g2 = h01 = h11 = h02 = h12 = h22 = 0.0
    else:
        g0, g1, g2 = c * f_s - dev_d, -(q * f_s + dev_d), f_b + f_s * s_b
        h00 = c * (c * f_ss + 2 * f_sd) + f_dd
        h01 = (c - q) * f_sd - qc * f_ss + f_dd
        h11 = q * (q * f_ss - 2 * f_sd) + f_dd
        h02 = c * along_s + along_d - qc * f_s
        h12 = along_d - q * along_s - qc * f_s
    work[1, i], work[2, i], work[3, i] = w * g0, w * g1, w * g2
    work[4, i], work[8, i], work[12, i] = w * h00, w * h11, w * h22
    work[5, i] = work[7, i] = w * h01
    work[6, i] = work[10, i] = w * h02
    work[9, i] = work[11, i] = w * h12


@kernel(no_cpython_wrapper=True)
def _load(values: np.ndarray, start: int, size: int, row: np.ndarray) -> None:
    """Copy a block of an input to a row of the scratch matrix; a single value only once."""
    if len(values) > 1:
        for i in range(size):
            row[i] = values[np.uint64(start + i)]
    elif start == 0:
        for i in range(size):
            row[i] = values[0]


@kernel(fastmath={"contract"})
def assemble(
    tweedie: bool,
    log_y: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    weights: np.ndarray,
    g: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the 1, 4 or 13 rows of `out` with the weighted log-density and its derivatives.

    `g` holds the 1, 3 or 6 rows of the series. If it has none, `out` gets s, and D if it has room.
    """
    work = np.empty((_G + 6, _BLOCK))
    q = c = log_q = last = math.nan
    for start in range(0, len(log_y), _BLOCK):
        size = len(log_y) - start if len(log_y) - start < _BLOCK else _BLOCK
        for k, values in enumerate((log_y, first, second, third, weights)):
            _load(values, start, size, work[_LOG_Y + k])
        for k in range(len(g)):
            _load(g[k], start, size, work[_G + k])
        for i in range(size if len(third) > 1 or start == 0 else 0):
            if work[_THIRD, i] != last:
                last = work[_THIRD, i]
                a = math.exp(-last if tweedie else last)
                q, c = a / (1 + a), 1 / (1 + a)
                log_q = math.log(q)
            work[_Q, i], work[_C, i], work[_LOG_Q, i] = q, c, log_q
        for i in range(size):
            _place(tweedie, work, i)
        if len(g) or len(out) > 1:
            for i in range(size):
                _value(work, i)
        if len(g) > 1:
            for i in range(size):
                _derivatives(tweedie, work, i)
        for k in range(len(out)):
            source = k if len(g) else _DEVIANCE if k else _S
            for i in range(size):
                out[k, np.uint64(start + i)] = work[source, i]


def series_of(
    tweedie: bool,
    log_y: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    parts: int,
) -> np.ndarray:
    """Return the first `parts` of G and its derivatives, for each row."""
    s = np.empty((1, len(log_y)))
    assemble(tweedie, log_y, first, second, third, third, s[:0], s)
    return series(s[0], -third if tweedie else third, parts)


def log_density(
    tweedie: bool,
    log_y: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    order: int,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the weighted log-density of each row, above its derivatives up to `order`."""
    g = series_of(tweedie, log_y, first, second, third, SERIES_PARTS[order])
    out = np.empty((RESULT_PARTS[order], len(log_y)))
    assemble(tweedie, log_y, first, second, third, weights, g, out)
    return out


@kernel
def poisson_gamma_rows(
    log_y: np.ndarray, u: np.ndarray, v: np.ndarray, b: np.ndarray, order: int
) -> np.ndarray:
    """Return `log_density`, compiled whole for the PyTensor Op."""
    # The cast keeps Numba from compiling the kernel again for a literal argument.
    tweedie, s, weights = np.bool_(False), np.empty((1, len(log_y))), np.empty(1)
    weights[0] = 1.0
    assemble(tweedie, log_y, u, v, b, weights, s[:0], s)
    out = np.empty((RESULT_PARTS[order], len(log_y)))
    assemble(tweedie, log_y, u, v, b, weights, series(s[0], b, SERIES_PARTS[order]), out)
    return out


@kernel(no_cpython_wrapper=True)
def summed_rows(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Return the sum of `log_density` and fill its gradient, as a `Routine`."""
    tweedie, log_y, weights, starts = data[0] > 0, data[1], data[2], data[3]
    first, second, third = inputs[: starts[1]], inputs[starts[1] : starts[2]], inputs[starts[2] :]
    s, b, out = np.empty((1, len(log_y))), np.empty(len(third)), np.empty((4, len(log_y)))
    for i in range(len(b)):
        b[i] = -third[i] if tweedie else third[i]
    assemble(tweedie, log_y, first, second, third, weights, s[:0], s)
    assemble(tweedie, log_y, first, second, third, weights, series(s[0], b, np.int64(3)), out)
    return gather_slopes(out, starts, gradient)
