"""Kernels that sum over each stratum's number of clumps N.

The laws of the effects are an exponential family in theta = (a, b, c, d), with the *statistics*
log mu, -mu, log rho, -rho; for counts the last two are log p and log(1 - p). The gradient of the
likelihood, its Hessian and the EM algorithm need only their means and covariances.

`totals` has a row per stratum: its positive tows, its effort, its catch, and the square of the
sum of sqrt(effort * catch) over its tows. Values by N lie in one flat array, in which the
stratum's part begins at ``starts[stratum]`` with N equal to its number of positive tows.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats.special import digamma, stirling, trigamma

# The share of a stratum's likelihood that its sum may leave out.
CUT = 1e-15
_RESCALE = 1e100


@kernel
def _log_rising(x: float, n: float) -> float:
    """Return log Gamma(x + n) / Gamma(x), without cancelling when x is large."""
    main = n * (math.log(x) - 1) + (x + n - 0.5) * math.log1p(n / x)
    return main + stirling(x + n) - stirling(x)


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
    weights, spans = np.empty(len(ratios)), np.full((len(totals), 2), -1)
    loglik = 0.0
    for s in range(len(totals)):
        n, effort, catch = totals[s, 0], totals[s, 1], totals[s, 2]
        loglik += log_mixing(n, theta, effort, catch, discrete)
        # The ratio of successive terms falls at first, and rises again to no more than this.
        final = totals[s, 3] / ((b + effort) * (catch + (max(d - 1, 0.0) if discrete else d)))
        # A beta law with d < 1 has a pole at p = 1, which lifts the last terms by at most this.
        lift = catch / d if discrete and d < 1 else 1.0
        low, term, total = starts[s], 1.0, 0.0
        for k in range(starts[s], starts[s + 1]):
            weights[k] = term
            total += term
            ratio = bound = 0.0
            if ratios[k] > 0:
                rest = d + (catch - n - 1 if discrete else catch)
                ratio = ratios[k] * (a + n) * (c + n) / ((b + effort) * rest)
                bound = max(ratio, final)
            if term * bound * lift < CUT * total * (1 - bound):
                while weights[low] < 1e-5 * CUT * total:
                    low += 1
                for j in range(low, k + 1):
                    weights[j] /= total
                spans[s, 0], spans[s, 1] = low, k + 1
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
                total, term = total / term, 1.0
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
    Each stratum's `weights` sum to one.
    """
    a, b, c, d = theta[0], theta[1], theta[2], theta[3]
    means = np.zeros((len(totals), 4))
    within, between = np.zeros((len(totals), 4, 4)), np.zeros((len(totals), 4, 4))
    given = np.empty(4)
    for s in range(len(totals)):
        first = totals[s, 0] + spans[s, 0] - starts[s]
        rate, catch = b + totals[s, 1], totals[s, 2]
        whole = digamma(c + d + catch) if discrete else math.log(d + catch)
        for sweep in range(1 + covariances):
            # The polygamma functions at each N follow from those at the first.
            rest = d + (catch - first) if discrete else 1.0
            log_mu, log_mark = digamma(a + first) - math.log(rate), digamma(c + first) - whole
            log_rest = digamma(rest) - whole
            var_mu, var_mark, var_rest = trigamma(a + first), trigamma(c + first), trigamma(rest)
            n = first
            for k in range(spans[s, 0], spans[s, 1]):
                given[0], given[1], given[2] = log_mu, -(a + n) / rate, log_mark
                given[3] = log_rest if discrete else -(c + n) / (d + catch)
                weight = weights[k]
                to_mu, to_mark = 1 / (a + n), 1 / (c + n)
                to_rest = 1 / (d + (catch - n - 1)) if discrete else 0.0
                if sweep == 0:
                    for i in range(4):
                        means[s, i] += weight * given[i]
                else:
                    for i in range(4):
                        for j in range(4):
                            spread = (given[i] - means[s, i]) * (given[j] - means[s, j])
                            between[s, i, j] += weight * spread
                    within[s, 0, 0] += weight * var_mu
                    within[s, 2, 2] += weight * var_mark
                    within[s, 3, 3] += weight * var_rest
                    var_mu, var_mark = var_mu - to_mu**2, var_mark - to_mark**2
                    var_rest += to_rest**2
                log_mu, log_mark, log_rest = log_mu + to_mu, log_mark + to_mark, log_rest - to_rest
                n += 1
        within[s, 0, 1] = within[s, 1, 0] = -1 / rate
        within[s, 1, 1] = -means[s, 1] / rate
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
    """Return a place in each span, drawn by its weights."""
    places = spans[:, 0].copy()
    for s in range(len(spans)):
        left = uniform[s] - weights[places[s]]
        while left > 0 and places[s] + 1 < spans[s, 1]:
            places[s] += 1
            left -= weights[places[s]]
    return places
