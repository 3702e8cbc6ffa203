"""Kernels that sum over each stratum's number of clumps N.

The laws of the effects are an exponential family in theta = (a, b, c, d), with the *statistics*
log mu, -mu, log rho, -rho; for counts the last two are log p and log(1 - p). The gradient of the
likelihood, its Hessian and the EM algorithm need only their means and covariances.

The kernels share these arrays:

totals : shape (strata, 4)
    A row per stratum, with the columns that are named below.
ratios, weights : shape (terms,)
    Values by N, for one stratum after another.
starts : shape (strata + 1,)
    Where each stratum's values begin. Its first has N equal to its number of positive tows.
spans : shape (strata, 2)
    The start and the stop, in `weights`, of the values that are not negligible.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats.special import digamma, stirling, trigamma

# The columns of `totals`: the number of positive tows, the effort, the catch, and the square of
# the sum over tows of sqrt(effort * catch), which N² C(N + 1) / C(N) approaches.
POSITIVES, EFFORT, CATCH, GROWTH = range(4)

# The share of a stratum's likelihood that its sum may leave out.
CUT = 1e-15
# Terms are scaled down when they pass this, lest they overflow.
_RESCALE = 1e100


@kernel
def _log_rising(x: float, n: float) -> float:
    """Return log Gamma(x + n) / Gamma(x), without cancelling when x is large."""
    leading = n * (math.log(x) - 1) + (x + n - 0.5) * math.log1p(n / x)
    return leading + stirling(x + n) - stirling(x)


@kernel
def log_mixing(n: float, theta: np.ndarray, effort: float, catch: float, discrete: bool) -> float:
    """Return the log of what multiplies C(n) once a stratum's effects are integrated out."""
    a, b, c, d = theta[0], theta[1], theta[2], theta[3]
    value = _log_rising(a, n) - a * math.log1p(effort / b) - n * math.log(b + effort)
    value += _log_rising(c, n)
    if discrete:
        return value + _log_rising(d, catch - n) - _log_rising(c + d, catch)
    return value - c * math.log1p(catch / d) - n * math.log(d + catch)


@kernel
def clump_posterior(
    theta: np.ndarray, totals: np.ndarray, discrete: bool, ratios: np.ndarray, starts: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Sum over N, given `ratios`, the values of C(N + 1) / C(N).

    Returns the log-likelihood less the logs of each stratum's first C, the posterior of N laid
    out like `ratios`, and the span of each stratum's part that is not negligible. A span ends at
    -1 if the ratios ran out before the rest of the sum was under `CUT`.
    """
    a, b, c, d = theta[0], theta[1], theta[2], theta[3]
    weights = np.empty(len(ratios))
    spans = np.full((len(totals), 2), -1)
    loglik = 0.0
    for s in range(len(totals)):
        n = totals[s, POSITIVES]
        effort = totals[s, EFFORT]
        catch = totals[s, CATCH]
        loglik += log_mixing(n, theta, effort, catch, discrete)
        # The ratio of successive terms falls at first, and rises again to no more than this.
        least_d = max(d - 1, 0.0) if discrete else d
        final_ratio = totals[s, GROWTH] / ((b + effort) * (catch + least_d))
        # A beta law with d < 1 has a pole at p = 1, which lifts the last terms by at most this.
        lift = catch / d if discrete and d < 1 else 1.0
        low = starts[s]
        term = 1.0
        total = 0.0
        for k in range(starts[s], starts[s + 1]):
            weights[k] = term
            total += term
            ratio = largest_ratio = 0.0
            if ratios[k] > 0:
                mark_rate = d + (catch - n - 1 if discrete else catch)
                ratio = ratios[k] * (a + n) * (c + n) / ((b + effort) * mark_rate)
                largest_ratio = max(ratio, final_ratio)
            # A geometric series bounds the rest of the sum. Stop once that is negligible.
            if term * largest_ratio * lift < CUT * total * (1 - largest_ratio):
                while weights[low] < 1e-5 * CUT * total:
                    low += 1
                for j in range(low, k + 1):
                    weights[j] /= total
                spans[s, 0] = low
                spans[s, 1] = k + 1
                loglik += math.log(total)
                break
            term *= ratio
            n += 1
            if term > _RESCALE:
                for j in range(low, k + 1):
                    weights[j] /= term
                while low < k and weights[low] < 1 / _RESCALE:
                    low += 1
                loglik += math.log(term)
                total /= term
                term = 1.0
    return loglik, weights, spans


@kernel
def statistic_moments(
    theta: np.ndarray,
    totals: np.ndarray,
    discrete: bool,
    weights: np.ndarray,
    starts: np.ndarray,
    spans: np.ndarray,
    covariances: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return by stratum the statistics' mean and, if asked, their covariance in two parts.

    The parts are the mean of the covariance given N, and the covariance of the mean given N.
    The shapes are (strata, 4), and (strata, 4, 4) twice. Each stratum's `weights` sum to one.

    Given N, mu is gamma(a + N, b + effort), and the mark is gamma(c + N, d + catch) or
    beta(c + N, d + catch - N). The means and variances of their logs are digamma and trigamma
    functions, which are found at the first N, and from there on by their recurrences. In the
    names, the *complement* is 1 - p.
    """
    a, b, c, d = theta[0], theta[1], theta[2], theta[3]
    means = np.zeros((len(totals), 4))
    within = np.zeros((len(totals), 4, 4))
    between = np.zeros((len(totals), 4, 4))
    mean_given_n = np.empty(4)
    for s in range(len(totals)):
        first_n = totals[s, POSITIVES] + spans[s, 0] - starts[s]
        mu_rate = b + totals[s, EFFORT]
        catch = totals[s, CATCH]
        mark_shift = digamma(c + d + catch) if discrete else math.log(d + catch)
        # The first pass finds the means, and the second the covariances around them.
        for pass_number in range(1 + covariances):
            n = first_n
            complement_shape = d + (catch - n) if discrete else 1.0
            log_mu = digamma(a + n) - math.log(mu_rate)
            log_mark = digamma(c + n) - mark_shift
            log_complement = digamma(complement_shape) - mark_shift
            var_log_mu = trigamma(a + n)
            var_log_mark = trigamma(c + n)
            var_log_complement = trigamma(complement_shape)
            for k in range(spans[s, 0], spans[s, 1]):
                mean_given_n[0] = log_mu
                mean_given_n[1] = -(a + n) / mu_rate
                mean_given_n[2] = log_mark
                mean_given_n[3] = log_complement if discrete else -(c + n) / (d + catch)
                weight = weights[k]
                # digamma(x + 1) = digamma(x) + 1 / x, and trigamma(x + 1) = trigamma(x) - 1 / x².
                mu_step = 1 / (a + n)
                mark_step = 1 / (c + n)
                complement_step = 1 / (d + (catch - n - 1)) if discrete else 0.0
                if pass_number == 0:
                    for i in range(4):
                        means[s, i] += weight * mean_given_n[i]
                else:
                    for i in range(4):
                        deviation = mean_given_n[i] - means[s, i]
                        for j in range(4):
                            product = deviation * (mean_given_n[j] - means[s, j])
                            between[s, i, j] += weight * product
                    within[s, 0, 0] += weight * var_log_mu
                    within[s, 2, 2] += weight * var_log_mark
                    within[s, 3, 3] += weight * var_log_complement
                    var_log_mu -= mu_step**2
                    var_log_mark -= mark_step**2
                    var_log_complement += complement_step**2
                log_mu += mu_step
                log_mark += mark_step
                log_complement -= complement_step
                n += 1
        # The other covariances given N are constant, or linear in the means.
        within[s, 0, 1] = within[s, 1, 0] = -1 / mu_rate
        within[s, 1, 1] = -means[s, 1] / mu_rate
        if discrete:
            shared = trigamma(c + d + catch)
            within[s, 2, 2] -= shared
            within[s, 3, 3] -= shared
            within[s, 2, 3] = within[s, 3, 2] = -shared
        else:
            within[s, 2, 3] = within[s, 3, 2] = -1 / (d + catch)
            within[s, 3, 3] = -means[s, 3] / (d + catch)
    return means, within, between


@kernel
def pick_clumps(weights: np.ndarray, spans: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Draw a position in each span by its weights, inverting one uniform number for each."""
    positions = spans[:, 0].copy()
    for s in range(len(spans)):
        remaining = uniform[s] - weights[positions[s]]
        while remaining > 0 and positions[s] + 1 < spans[s, 1]:
            positions[s] += 1
            remaining -= weights[positions[s]]
    return positions
