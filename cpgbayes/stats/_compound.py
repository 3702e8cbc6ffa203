"""The compound Poisson-gamma law on broadcast arrays, from inputs on their working scales.

`inputs` are three arrays that broadcast with y: log mu, log phi and logit(p - 1) where `tweedie`
is true, and otherwise the logs of lam, of the mean summand and of alpha.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._density import RESULT_PARTS, assemble, log_density
from cpgbayes.stats._rowwise import Numbers
from cpgbayes.stats._tails import quantile_rows, tail_rows

UNWEIGHTED = np.ones(1)
# Rows per call of the kernels, which keeps their scratch space small.
_BLOCK = 1 << 15
# NumPy's Poisson sampler stops near 9e18. From here on its skewness is under 1e-7.
NORMAL_FROM = 1e15
# With a small alpha a sum can underflow. It is raised to this, lest it pass for an empty one.
TINY = np.finfo(float).tiny


def as_rows(value: ArrayLike) -> np.ndarray:
    """Return a flat, writable float array: the one type for which the kernels are compiled."""
    rows = np.asarray(value, dtype=float).ravel()
    return rows if rows.flags.writeable else rows.copy()


def flatten(
    y: ArrayLike, inputs: Sequence[Numbers]
) -> tuple[tuple[int, ...], np.ndarray, list[np.ndarray]]:
    """Return the broadcast shape, log y with a row for each element, and the inputs as rows."""
    shape = np.broadcast(y, *inputs).shape
    with np.errstate(divide="ignore", invalid="ignore"):
        log_y = np.log(np.asarray(y, dtype=float))

    def spread(value: ArrayLike) -> np.ndarray:
        return as_rows(value if np.shape(value) == shape else np.broadcast_to(value, shape))

    rows = [as_rows(x) if np.size(x) == 1 else spread(x) for x in inputs]
    return shape, spread(log_y), rows


def evaluate(tweedie: bool, y: ArrayLike, inputs: Sequence[Numbers], order: int) -> np.ndarray:
    """Return the log-density and its derivatives up to `order`, stacked along a first axis."""
    shape, log_y, rows = flatten(y, inputs)
    out = np.empty((RESULT_PARTS[order], len(log_y)))
    for start in range(0, len(log_y), _BLOCK):
        block = slice(start, start + _BLOCK)
        first, second, third = (x if len(x) == 1 else x[block] for x in rows)
        out[:, block] = log_density(tweedie, log_y[block], first, second, third, order, UNWEIGHTED)
    return out.reshape(len(out), *shape)


def logpdf(tweedie: bool, y: ArrayLike, inputs: Sequence[Numbers]) -> np.ndarray:
    """Return the log-density, which at zero is the log-probability of zero."""
    y = np.asarray(y, dtype=float)
    value = evaluate(tweedie, y, inputs, 0)[0, ...]
    np.copyto(value, -math.inf, where=(y < 0) | (y == math.inf))
    return value


def scaled_deviance(tweedie: bool, y: ArrayLike, inputs: Sequence[Numbers]) -> np.ndarray:
    """Return the Tweedie unit deviance over phi."""
    shape, log_y, rows = flatten(y, inputs)
    out = np.empty((2, len(log_y)))
    no_series = out[:0]
    assemble(tweedie, log_y, *rows, UNWEIGHTED, no_series, out)
    return 2 * out[1].reshape(shape)


def by_element(rows_kernel: Callable[..., np.ndarray], *arguments: ArrayLike) -> np.ndarray:
    """Run a kernel for vectors on arrays that broadcast; its results lie along a first axis."""
    arrays = np.broadcast_arrays(*arguments)
    out = rows_kernel(*(np.array(x, dtype=float, order="C").ravel() for x in arrays))
    return out.reshape(len(out), *arrays[0].shape)


def log_tails(y: ArrayLike, inputs: Sequence[Numbers]) -> tuple[np.ndarray, np.ndarray]:
    """Return log P(Y <= y) and log P(Y > y), given the logs of lam, the mean summand and alpha."""
    y = np.asarray(y, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = by_element(tail_rows, np.log(y), *inputs)
    return np.where(y < 0, -math.inf, lower), np.where(y < 0, 0.0, upper)


def quantile(log_lower: ArrayLike, log_upper: ArrayLike, inputs: Sequence[Numbers]) -> np.ndarray:
    """Return the least y at which the two `log_tails` reach these values."""
    return by_element(quantile_rows, log_lower, log_upper, *inputs)[0]


def tweedie_as_compound(inputs: Sequence[Numbers]) -> tuple[Numbers, Numbers, Numbers]:
    """Turn log mu, log phi and logit(p - 1) into the logs of lam, the mean summand and alpha."""
    log_mu, log_phi, logit = inputs
    with np.errstate(invalid="ignore"):
        log_q = -np.logaddexp(0, logit)  # q = 2 - p
        log_c = -np.logaddexp(0, -logit)  # c = p - 1
    log_lam = np.exp(log_q) * log_mu - log_phi - log_q
    log_summand = np.exp(log_c) * log_mu + log_phi + log_q
    return log_lam, log_summand, -logit


def variance(inputs: Sequence[Numbers]) -> np.ndarray:
    """Return the variance, given the logs of lam, the mean summand and alpha."""
    log_lam, log_summand, log_alpha = inputs
    return np.exp(log_lam + 2 * log_summand) * (1 + np.exp(-log_alpha))


def draw(inputs: Sequence[Numbers], rng: np.random.Generator) -> np.ndarray:
    """Draw once for each element of the logs of lam, the mean summand and alpha; NaN stays NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        lam, summand_mean, alpha = np.broadcast_arrays(*(np.exp(x) for x in inputs))
        countable = lam < NORMAL_FROM
        count = np.array(rng.poisson(np.where(countable, lam, 0.0)), dtype=float)
        huge = lam[~countable]
        count[~countable] = huge * (1 + rng.standard_normal(huge.shape) / np.sqrt(huge))
        total = rng.standard_gamma(count * alpha) * (summand_mean / alpha)
    # Zero times the mean is NaN where that is.
    return np.where(count == 0, 0 * summand_mean, np.maximum(total, TINY))
