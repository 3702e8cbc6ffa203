"""Importance sampling of the numbers of clumps in one stratum's tows.

Given the stratum's effects the tows are independent, and tow i holds n clumps with a chance
proportional to f_i(n) x^n, where x is mu rho, or mu p / (1 - p) for counts. The proposal mixes
such laws over a grid of x. Every f_i then cancels against the target, so a particle's weight
depends on its total N alone, and does not degenerate however many tows there are.
"""

import math

import numpy as np

from cpgbayes.inference.leaks.coefficients import tow_peak, tow_ratio
from cpgbayes.inference.leaks.sums import CATCH, EFFORT, log_mixing
from cpgbayes.jit import kernel

# Neighbouring components lie this many standard deviations of N apart.
_SPACING = 1.5
# The grid ends where the log of a component's share has fallen this far.
_DEPTH = 25.0
# Flattening the shares keeps the weights bounded while the parameters move.
_FLATTENING = 0.7
_MOST_COMPONENTS = 2000


@kernel
def _tow_law(x: float, y: float, effort: float, discrete: bool) -> tuple[float, np.ndarray, float]:
    """Return the first n that matters, the chances from it on, and log sum f(n) x^n."""
    peak = max(np.ceil(tow_peak(x, y, effort, discrete)), 1.0)
    width = np.ceil(8 * math.sqrt(peak)) + 8
    first = max(1.0, peak - width)
    last = min(peak + width, y if discrete else math.inf)
    # The terms f(n) x^n, relative to the first.
    terms = np.ones(int(last - first) + 1)
    for k in range(1, len(terms)):
        terms[k] = terms[k - 1] * x * tow_ratio(first + k - 1, y, effort, discrete)
    log_first_term = first * math.log(x * effort) - math.lgamma(first + 1) - math.lgamma(first)
    if discrete:
        log_first_term += math.lgamma(y) - math.lgamma(y - first + 1)
    else:
        log_first_term += (first - 1) * math.log(y)
    total = terms.sum()
    return first, terms / total, log_first_term + math.log(total)


@kernel
def mixture(
    theta: np.ndarray, totals: np.ndarray, y: np.ndarray, effort: np.ndarray, discrete: bool
) -> np.ndarray:
    """Return a row per component: log x, the log of its normalising sum, and its log share.

    The shares follow a saddlepoint approximation to the posterior of N. `totals` is the
    stratum's row, as in `sums`.
    """
    total_effort = totals[EFFORT]
    total_catch = totals[CATCH]
    grid = np.empty((_MOST_COMPONENTS, 3))
    # The grid starts where nearly every tow holds a single clump.
    log_x = math.log(0.01 / np.sum(y * effort))
    best_log_share = -math.inf
    count = 0
    while count < _MOST_COMPONENTS:
        # The component's normalising sum, and its mean and variance of N, add up over the tows.
        log_sum = mean = variance = 0.0
        for i in range(len(y)):
            first, chances, tow_log_sum = _tow_law(math.exp(log_x), y[i], effort[i], discrete)
            mean_beyond = mean_square = 0.0
            for k in range(len(chances)):
                mean_beyond += k * chances[k]
                mean_square += k * k * chances[k]
            log_sum += tow_log_sum
            mean = mean + first + mean_beyond
            variance += max(mean_square - mean_beyond * mean_beyond, 0.0)
        if discrete:
            mean = min(mean, total_catch)
        log_coefficient = log_sum - mean * log_x
        log_share = log_coefficient + log_mixing(mean, theta, total_effort, total_catch, discrete)
        grid[count, 0] = log_x
        grid[count, 1] = log_sum
        grid[count, 2] = _FLATTENING * log_share
        count += 1
        best_log_share = max(best_log_share, log_share)
        every_animal_is_a_clump = discrete and mean > total_catch - 0.01
        if log_share < best_log_share - _DEPTH or every_animal_is_a_clump:
            break
        log_x += _SPACING / math.sqrt(max(variance, 1.0))
    return grid[:count]


@kernel
def draw_totals(
    log_x: float,
    count: int,
    y: np.ndarray,
    effort: np.ndarray,
    discrete: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw `count` particles from one component, and return each one's total of clumps."""
    totals = np.zeros(count, dtype=np.int64)
    for i in range(len(y)):
        first, chances, _ = _tow_law(math.exp(log_x), y[i], effort[i], discrete)
        for particle in range(count):
            # Invert the distribution function.
            k = 0
            remaining = rng.random() - chances[0]
            while remaining > 0 and k + 1 < len(chances):
                k += 1
                remaining -= chances[k]
            totals[particle] += int(first) + k
    return totals
