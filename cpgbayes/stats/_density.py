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
from numba.extending import register_jitable

from cpgbayes.jit import kernel
from cpgbayes.stats._interpolant import series
from cpgbayes.stats.special import SMALL_EXPONENT, exp_remainder, vector_exp

# By the order of derivative: the rows that the series needs, and the rows of the result, which
# holds the value, then the gradient, then the Hessian row by row.
SERIES_PARTS = (1, 3, 6)
RESULT_PARTS = (1, 4, 13)


@kernel(fastmath={"contract"})
def coordinates(
    tweedie: bool, log_y: np.ndarray, first: np.ndarray, second: np.ndarray, third: np.ndarray
) -> np.ndarray:
    """Return the rows s, d, q, c, n, n E(q d) and n E(-c d)."""
    rows = len(log_y)
    out = np.empty((7, rows))
    s, d, qs, cs, ns, above, below = out[0], out[1], out[2], out[3], out[4], out[5], out[6]
    q = c = log_q = last = math.nan
    for i in range(rows):
        x0 = first[i] if len(first) > 1 else first[0]
        x1 = second[i] if len(second) > 1 else second[0]
        x2 = third[i] if len(third) > 1 else third[0]
        if x2 != last:
            a = math.exp(-x2 if tweedie else x2)
            q, c, last = a / (1 + a), 1 / (1 + a), x2
            log_q = math.log(q)
        known = 0.0 if log_y[i] == -math.inf else log_y[i]
        if tweedie:
            s[i], d[i], above[i] = q * log_y[i] - x1 - log_q, x0 - known, q * x0 - x1 - log_q
        else:
            s[i], d[i], above[i] = c * x0 + q * (log_y[i] - x1), x0 + x1 - known, x0
        qs[i], cs[i] = q, c
    # A loop of its own, free of calls and branches, so that it vectorises.
    for i in range(rows):
        n, up, down = vector_exp(s[i]), qs[i] * d[i], -cs[i] * d[i]
        far_up = vector_exp(above[i])
        far_down = vector_exp(s[i] + down)
        far_up = far_up if n == 0 else far_up - n * (1 + up)
        far_down = far_down if n == 0 else far_down - n * (1 + down)
        ns[i] = n
        above[i] = n * exp_remainder(up) if (abs(up) < SMALL_EXPONENT) & (n > 0) else far_up
        below[i] = n * exp_remainder(down) if abs(down) < SMALL_EXPONENT else far_down
    return out


@kernel(fastmath={"contract"})
def assemble(
    tweedie: bool, log_y: np.ndarray, place: np.ndarray, g: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Join `coordinates` and the series into the weighted log-density and its derivatives.

    The number of rows of `g` sets the order of the derivatives.
    """
    order = len(g) // 3
    out = np.empty((RESULT_PARTS[order], len(log_y)))
    for i in range(len(log_y)):
        w = weights[i] if len(weights) > 1 else weights[0]
        d, q, c, n = place[1, i], place[2, i], place[3, i], place[4, i]
        zero = log_y[i] == -math.inf
        known = 0.0 if zero else log_y[i]
        above, below = place[5, i], 0.0 if zero else place[6, i]
        a_below = 0.0 if zero else below * q / c
        dev = above + a_below
        impossible = not zero and place[0, i] == -math.inf
        out[0, i] = -math.inf if impossible else w * (g[0, i] - dev - known)
        if order == 0:
            continue
        if zero and not tweedie:
            for part in range(1, len(out)):
                out[part, i] = -w * dev if part == 1 or part == 4 else 0.0
            continue
        qc = q * c
        rise, fall = above + n * q * d, below - n * c * d
        dev_d, dev_b = q * (rise - fall), qc * d * dev + a_below
        f_s, f_b = g[1, i] - dev, g[2, i] - dev_b
        s_b = qc * known - c if tweedie else -qc * d
        if tweedie:
            out[1, i], out[2, i], out[3, i] = -w * dev_d, -w * f_s, -w * (f_b + f_s * s_b)
        else:
            out[1, i], out[2, i] = w * (c * f_s - dev_d), -w * (q * f_s + dev_d)
            out[3, i] = w * (f_b + f_s * s_b)
        if order == 1:
            continue
        f_ss, f_sd, f_sb = g[3, i] - dev, -dev_d, g[4, i] - dev_b
        f_dd = -q * (n + q * rise + c * fall)
        f_db = q * fall - qc * (dev + d * dev_d)
        f_bb = g[5, i] - qc * d * ((c - q) * dev + dev_b) - a_below - q * q * d * fall
        # The same derivatives in b, with s moving as b does.
        along_s, along_d = f_sb + f_ss * s_b, f_db + f_sd * s_b
        s_bb = qc * ((c - q) * known + 1) if tweedie else (c - q) * s_b
        h22 = f_bb + (f_sb + along_s) * s_b + f_s * s_bb
        if tweedie:
            h00, h01, h11, h02, h12 = f_dd, -f_sd, f_ss, -along_d, along_s
        else:
            h00 = c * (c * f_ss + 2 * f_sd) + f_dd
            h01 = (c - q) * f_sd - qc * f_ss + f_dd
            h11 = q * (q * f_ss - 2 * f_sd) + f_dd
            h02 = c * along_s + along_d - qc * f_s
            h12 = along_d - q * along_s - qc * f_s
        out[4, i], out[8, i], out[12, i] = w * h00, w * h11, w * h22
        out[5, i] = out[7, i] = w * h01
        out[6, i] = out[10, i] = w * h02
        out[9, i] = out[11, i] = w * h12
    return out


@register_jitable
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
    place = coordinates(tweedie, log_y, first, second, third)
    g = series(place[0], -third if tweedie else third, SERIES_PARTS[order])
    return assemble(tweedie, log_y, place, g, weights)


@kernel
def poisson_gamma_rows(
    log_y: np.ndarray, u: np.ndarray, v: np.ndarray, b: np.ndarray, order: int
) -> np.ndarray:
    """Return `log_density` in the form that the PyTensor Op calls."""
    # The cast keeps Numba from compiling the kernels again for a literal argument.
    return log_density(np.bool_(False), log_y, u, v, b, order, np.ones(1))
