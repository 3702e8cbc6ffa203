"""The generalised gamma on broadcast arrays; `inputs` are log mu, log sigma and q.

The symbols are those of `_gengamma`. With k = 1/q², k exp(q w) is a gamma variable of shape k.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from cpgbayes.stats._count_tails import gamma_tails
from cpgbayes.stats._gengamma import EXP_SERIES, LEAST_Q, gap_and_peak
from cpgbayes.stats._rowwise import Numbers

# Up to here the power series of E(x) is exact to rounding.
_SERIES_REACH = 0.5


def standardise(log_y: Numbers, inputs: Sequence[Numbers]) -> np.ndarray:
    """Return w, which is log y less its mode, over sigma."""
    log_mean, log_sigma, q = inputs
    gap, _ = gap_and_peak(log_sigma, q)
    return (log_y - log_mean + gap) * np.exp(-log_sigma)


def logpdf(log_y: Numbers, inputs: Sequence[Numbers]) -> np.ndarray:
    """Return the log-density of y, for a finite log y."""
    _, log_sigma, q = inputs
    _, peak = gap_and_peak(log_sigma, q)
    w = standardise(log_y, inputs)
    x = q * w
    with np.errstate(all="ignore"):
        near = np.abs(x) < _SERIES_REACH
        ratio = np.where(near, np.polyval(EXP_SERIES, x), (np.expm1(x) - x) / x**2)
        return peak - w**2 * ratio - log_y


def log_tails(w: np.ndarray, q: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Return log P(Y <= y) and log P(Y > y), given the finite w that `standardise` made of y."""
    is_lognormal = np.abs(q) < LEAST_Q
    shape = 1 / np.where(is_lognormal, 1.0, q) ** 2
    lower, upper = gamma_tails(shape, q * w + np.log(shape))
    z = w + q * (w**2 + 2) / 6  # standard normal, to first order in q
    # With a negative q, the gamma variable falls as y rises.
    below = np.where(is_lognormal, special.log_ndtr(z), np.where(q > 0, lower, upper))
    above = np.where(is_lognormal, special.log_ndtr(-z), np.where(q > 0, upper, lower))
    return below, above


def variance(inputs: Sequence[Numbers]) -> np.ndarray:
    """Return the variance, which is infinite unless sigma q > -1/2."""
    log_mean, log_sigma, q = inputs
    # The square of the response is generalised gamma too, with twice the sigma.
    gap, _ = gap_and_peak(log_sigma, q)
    gap_of_square, _ = gap_and_peak(log_sigma + math.log(2), q)
    finite_gap = np.where(np.isinf(gap), 0, gap)
    return np.exp(2 * log_mean) * np.expm1(gap_of_square - 2 * finite_gap)


def draw(inputs: Sequence[Numbers], rng: np.random.Generator) -> np.ndarray:
    """Draw once for each element of the inputs; NaN where there is no mean."""
    log_mean, log_sigma, q = np.broadcast_arrays(*inputs)
    gap, _ = gap_and_peak(log_sigma, q)
    q = np.where(np.abs(q) < LEAST_Q, LEAST_Q, q)
    # A gamma of shape k is one of shape k + 1 times U^(1/k), whose log cannot underflow.
    w = np.log(rng.gamma(1 + 1 / q**2) * q**2) / q - q * rng.exponential(size=q.shape)
    draws = np.maximum(np.exp(log_mean - gap + np.exp(log_sigma) * w), np.finfo(float).tiny)
    return np.where(np.isfinite(gap), draws, np.nan)
