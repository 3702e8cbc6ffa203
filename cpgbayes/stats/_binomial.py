"""Kernels for a number of successes, under the logit link or the complementary log-log.

With p the chance of a success and q = 1 - p, a row's log-probability is a constant plus
``successes * log(p) + failures * log(q)``. Both logs come straight from the predictor, so neither
is lost when the other chance rounds to one.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, truncated_rate

# At a larger rate, exp(-rate) is zero in double precision.
_LARGEST_RATE = 1e3


@kernel
def _logit_success(eta: float) -> Floats:
    """Return log(p) and its first three derivatives, where eta is the logit of p."""
    # The odds of the less likely outcome are at most 1, and so cannot overflow.
    odds = math.exp(-abs(eta))
    likelier = 1.0 / (1.0 + odds)
    rarer = odds * likelier
    p = likelier if eta > 0.0 else rarer
    q = rarer if eta > 0.0 else likelier
    log_p = min(eta, 0.0) - math.log1p(odds)
    return log_p, q, -p * q, p * q * (p - q)


@kernel
def _cloglog_success(eta: float) -> Floats:
    """Return log(p) and its first three derivatives, where p = 1 - exp(-exp(eta)).

    A success is a Poisson count above zero, whose mean before truncation is the `rate`.
    """
    rate = math.exp(eta)
    if rate > _LARGEST_RATE:
        return 0.0, 0.0, 0.0, 0.0
    excess, just_one, _ = truncated_rate(rate)
    log_p = eta - math.log1p(excess) if rate < 1.0 else math.log1p(-math.exp(-rate))
    second = -just_one * excess
    third = -second * excess - just_one * (rate + second)
    return log_p, just_one, second, third


@kernel
def _row(is_cloglog: bool, successes: float, failures: float, eta: float) -> Floats:
    """Return a row's log-probability, less its constant, and three derivatives."""
    value = 0.0
    first = 0.0
    second = 0.0
    third = 0.0
    # An outcome that did not happen adds nothing, even where its log-probability is -inf.
    if successes > 0.0:
        of_success = _cloglog_success(eta) if is_cloglog else _logit_success(eta)
        value += successes * of_success[0]
        first += successes * of_success[1]
        second += successes * of_success[2]
        third += successes * of_success[3]
    if failures > 0.0 and is_cloglog:
        # log(q) is -exp(eta), and so is each of its derivatives.
        of_failures = -failures * math.exp(eta)
        value += of_failures
        first += of_failures
        second += of_failures
        third += of_failures
    elif failures > 0.0:
        # A failure at eta is a success at -eta.
        of_failure = _logit_success(-eta)
        value += failures * of_failure[0]
        first -= failures * of_failure[1]
        second += failures * of_failure[2]
        third -= failures * of_failure[3]
    return value, first, second, third


@kernel
def binomial_rows(
    is_cloglog: bool, successes: np.ndarray, failures: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """Return each row's log-probability, less its constant, and three derivatives: (4, rows)."""
    out = np.empty((4, len(eta)))
    for i in range(len(eta)):
        parts = _row(is_cloglog, successes[i], failures[i], eta[i])
        for order in range(4):
            out[order, i] = parts[order]
    return out


@kernel(no_cpython_wrapper=True)
def binomial_total(data: tuple, eta: np.ndarray, gradient: np.ndarray) -> float:
    """Return the log-likelihood and fill its gradient, as a `Routine`. One eta may serve all."""
    is_cloglog, successes, failures, total = data
    gradient[:] = 0.0
    for i in range(len(successes)):
        position = min(i, len(eta) - 1)
        value, first, _, _ = _row(is_cloglog > 0, successes[i], failures[i], eta[position])
        total += value
        gradient[position] += first
    return total
