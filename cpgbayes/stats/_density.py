"""The compound Poisson-gamma log-density and its derivatives, in both parameterisations.

The three inputs, `first`, `second` and `third`, are log mu, log phi and logit(p - 1) for a Tweedie.
Otherwise they are the logs of lam, of the mean summand and of the gamma shape a. With
q = a / (1 + a) = 2 - p and c = 1 - q = p - 1, both map to

    s = log of n, the number of summands at which the series peaks,
    d = log(mu / y),
    b = log a,

in which the log-density is

    f = -log y + G(s, b) - D,        D = n E(q d) + a n E(-c d).

G is the series of `_series`, and E(x) = exp(x) - 1 - x, so that D is the deviance over 2 phi. A
zero has n = 0 and D = lam. A suffix names a derivative: `f_sb` is that of f in s and b.

Kernels take `log_y`, of shape (n_rows,) and -inf at zero. Each input, and `weights`, has one
element or one for each row.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._gather import gather_gradient
from cpgbayes.stats._interpolant import series
from cpgbayes.stats.special import SMALL_EXPONENT, exp_remainder, vector_exp

# By the order of derivative: the rows that the series needs, and the rows of the result, which
# holds the value, then the gradient, then the Hessian row by row.
SERIES_PARTS = (1, 3, 6)
RESULT_PARTS = (1, 4, 13)

# Rows of data are worked through in blocks, in a scratch matrix `work` of constant shape, with a
# column for each. LLVM can then tell that its rows do not overlap, and vectorises loops that read
# and write a dozen of them. For that reason too, the steps below choose by `x if c else y`, and
# never return early.
_BLOCK = 128
# Rows 0 to 12 of `work` are the results. Then come the arguments,
_LOG_Y, _FIRST, _SECOND, _THIRD, _WEIGHT = range(13, 18)
# the symbols of the formula above,
_Q, _C, _LOG_Q, _S, _D, _LOG_LAM, _N = range(18, 25)
# n E(q d), n E(-c d), a n E(-c d) and D,
_COUNT_PART, _SIZE_PART, _SCALED_SIZE_PART, _DEVIANCE = range(25, 29)
# and the six parts of the series.
_G = 29
_one_row = kernel(fastmath={"contract"}, forceinline=True, no_cpython_wrapper=True)


@_one_row
def _coordinates(tweedie: bool, work: np.ndarray, i: int) -> None:
    """Write s, d and log lam."""
    log_y = work[_LOG_Y, i]
    first = work[_FIRST, i]
    second = work[_SECOND, i]
    q = work[_Q, i]
    finite_log_y = 0.0 if log_y == -math.inf else log_y
    log_phi_q = second + work[_LOG_Q, i]  # serves the Tweedie
    log_n = work[_C, i] * first + q * (log_y - second)  # serves the Poisson-Gamma
    work[_S, i] = q * log_y - log_phi_q if tweedie else log_n
    work[_D, i] = first - finite_log_y if tweedie else first + second - finite_log_y
    work[_LOG_LAM, i] = q * first - log_phi_q if tweedie else first


@_one_row
def _value(work: np.ndarray, i: int) -> None:
    """Write n, the parts of D, D itself and the weighted log-density."""
    log_y = work[_LOG_Y, i]
    s = work[_S, i]
    d = work[_D, i]
    q = work[_Q, i]
    c = work[_C, i]
    is_zero = log_y == -math.inf
    n = vector_exp(s)
    count_exponent = q * d
    size_exponent = -c * d

    # n E(x) as n exp(x) - n (1 + x), where n exp(q d) is lam.
    count_part = vector_exp(work[_LOG_LAM, i])
    size_part = vector_exp(s + size_exponent)
    count_part = count_part if n == 0 else count_part - n * (1 + count_exponent)
    size_part = size_part if n == 0 else size_part - n * (1 + size_exponent)
    # That cancels for a small x, where the power series of E takes over.
    small_count_part = n * exp_remainder(count_exponent)
    small_size_part = n * exp_remainder(size_exponent)
    count_is_small = (abs(count_exponent) < SMALL_EXPONENT) & (n > 0)
    count_part = small_count_part if count_is_small else count_part
    size_is_small = abs(size_exponent) < SMALL_EXPONENT
    size_part = 0.0 if is_zero else small_size_part if size_is_small else size_part
    scaled_size_part = 0.0 if is_zero else size_part * q / c

    work[_N, i] = n
    work[_COUNT_PART, i] = count_part
    work[_SIZE_PART, i] = size_part
    work[_SCALED_SIZE_PART, i] = scaled_size_part
    deviance = count_part + scaled_size_part
    work[_DEVIANCE, i] = deviance
    value = work[_WEIGHT, i] * (work[_G, i] - deviance - (0.0 if is_zero else log_y))
    work[0, i] = -math.inf if (s == -math.inf) & (not is_zero) else value


@_one_row
def _derivatives(tweedie: bool, work: np.ndarray, i: int) -> None:
    """Write the weighted gradient and Hessian, by way of those in s, d and b."""
    log_y = work[_LOG_Y, i]
    weight = work[_WEIGHT, i]
    d = work[_D, i]
    q = work[_Q, i]
    c = work[_C, i]
    n = work[_N, i]
    scaled_size_part = work[_SCALED_SIZE_PART, i]
    deviance = work[_DEVIANCE, i]
    finite_log_y = 0.0 if log_y == -math.inf else log_y
    qc = q * c

    # Derivatives in s, d and b. D is proportional to n, so it is its own derivative in s.
    count_change = work[_COUNT_PART, i] + n * q * d  # n (exp(q d) - 1)
    size_change = work[_SIZE_PART, i] - n * c * d  # n (exp(-c d) - 1)
    deviance_d = q * (count_change - size_change)
    deviance_b = qc * d * deviance + scaled_size_part
    f_s = work[_G + 1, i] - deviance
    f_b = work[_G + 2, i] - deviance_b
    f_ss = work[_G + 3, i] - deviance
    f_sd = -deviance_d
    f_sb = work[_G + 4, i] - deviance_b
    f_dd = -q * (n + q * count_change + c * size_change)
    f_db = q * size_change - qc * (deviance + d * deviance_d)
    f_bb = (
        work[_G + 5, i]
        - qc * d * ((c - q) * deviance + deviance_b)
        - scaled_size_part
        - q * q * d * size_change
    )

    # With the other inputs held, s moves as b does. These derivatives in b include that.
    s_b = qc * finite_log_y - c if tweedie else -qc * d
    s_bb = qc * ((c - q) * finite_log_y + 1) if tweedie else (c - q) * s_b
    total_sb = f_sb + f_ss * s_b
    total_db = f_db + f_sd * s_b
    h22 = f_bb + (f_sb + total_sb) * s_b + f_s * s_bb

    # The chain rule gives the gradient g and the Hessian h in inputs 0, 1 and 2.
    if tweedie:
        g0 = -deviance_d
        g1 = -f_s
        g2 = -(f_b + f_s * s_b)
        h00 = f_dd
        h01 = -f_sd
        h11 = f_ss
        h02 = -total_db
        h12 = total_sb
    elif log_y == -math.inf:
        g0 = h00 = -deviance
        g1 = g2 = h01 = h11 = h02 = h12 = h22 = 0.0
    else:
        g0 = c * f_s - deviance_d
        g1 = -(q * f_s + deviance_d)
        g2 = f_b + f_s * s_b
        h00 = c * (c * f_ss + 2 * f_sd) + f_dd
        h01 = (c - q) * f_sd - qc * f_ss + f_dd
        h11 = q * (q * f_ss - 2 * f_sd) + f_dd
        h02 = c * total_sb + total_db - qc * f_s
        h12 = total_db - q * total_sb - qc * f_s
    work[1, i] = weight * g0
    work[2, i] = weight * g1
    work[3, i] = weight * g2
    work[4, i] = weight * h00
    work[8, i] = weight * h11
    work[12, i] = weight * h22
    work[5, i] = work[7, i] = weight * h01
    work[6, i] = work[10, i] = weight * h02
    work[9, i] = work[11, i] = weight * h12


@kernel(no_cpython_wrapper=True)
def _load(values: np.ndarray, start: int, size: int, row: np.ndarray) -> None:
    """Copy a block of an input to a row of the scratch matrix; a single value only once."""
    if len(values) > 1:
        for i in range(size):
            # An unsigned index spares the test for a negative one, which would stop vectorisation.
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

    `g` holds the 1, 3 or 6 rows of the series, and like `out` has a column for each row of data.
    The series needs s, so a first pass is made with no rows in `g`. Then `out` gets s, and D if
    it has a second row.
    """
    work = np.empty((_G + 6, _BLOCK))
    q = c = log_q = last_third = math.nan
    for start in range(0, len(log_y), _BLOCK):
        size = len(log_y) - start if len(log_y) - start < _BLOCK else _BLOCK
        for k, values in enumerate((log_y, first, second, third, weights)):
            _load(values, start, size, work[_LOG_Y + k])
        for k in range(len(g)):
            _load(g[k], start, size, work[_G + k])
        # What follows from the shape is worked out only when that changes.
        for i in range(size if len(third) > 1 or start == 0 else 0):
            if work[_THIRD, i] != last_third:
                last_third = work[_THIRD, i]
                a = math.exp(-last_third if tweedie else last_third)
                q = a / (1 + a)
                c = 1 / (1 + a)
                log_q = math.log(q)
            work[_Q, i] = q
            work[_C, i] = c
            work[_LOG_Q, i] = log_q
        for i in range(size):
            _coordinates(tweedie, work, i)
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
    """Return G and its derivatives, in shape (parts, n_rows)."""
    s = np.empty((1, len(log_y)))
    unused_weights = third
    assemble(tweedie, log_y, first, second, third, unused_weights, s[:0], s)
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
    """Return the weighted log-density and its derivatives, in shape (1, 4 or 13, n_rows)."""
    g = series_of(tweedie, log_y, first, second, third, SERIES_PARTS[order])
    out = np.empty((RESULT_PARTS[order], len(log_y)))
    assemble(tweedie, log_y, first, second, third, weights, g, out)
    return out


@kernel
def poisson_gamma_rows(
    log_y: np.ndarray,
    log_lam: np.ndarray,
    log_summand: np.ndarray,
    log_alpha: np.ndarray,
    order: int,
) -> np.ndarray:
    """Return `log_density`, compiled whole for the PyTensor Op."""
    # The cast keeps Numba from compiling `assemble` again for a literal argument.
    tweedie = np.bool_(False)
    s = np.empty((1, len(log_y)))
    weights = np.empty(1)
    weights[0] = 1.0
    assemble(tweedie, log_y, log_lam, log_summand, log_alpha, weights, s[:0], s)
    out = np.empty((RESULT_PARTS[order], len(log_y)))
    g = series(s[0], log_alpha, SERIES_PARTS[order])
    assemble(tweedie, log_y, log_lam, log_summand, log_alpha, weights, g, out)
    return out


@kernel(no_cpython_wrapper=True)
def summed_rows(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Return the sum of `log_density` and fill its gradient, as a `Routine`."""
    tweedie = data[0] > 0
    log_y = data[1]
    weights = data[2]
    starts = data[3]
    first = inputs[: starts[1]]
    second = inputs[starts[1] : starts[2]]
    third = inputs[starts[2] :]
    s = np.empty((1, len(log_y)))
    b = np.empty(len(third))
    out = np.empty((4, len(log_y)))
    for i in range(len(b)):
        b[i] = -third[i] if tweedie else third[i]
    assemble(tweedie, log_y, first, second, third, weights, s[:0], s)
    g = series(s[0], b, np.int64(3))
    assemble(tweedie, log_y, first, second, third, weights, g, out)
    return gather_gradient(out, starts, gradient)
