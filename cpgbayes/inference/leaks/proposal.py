"""Importance sampling of the numbers of clumps in one stratum's tows.

Given the stratum's effects the tows are independent, and tow i holds n clumps with a chance
proportional to f_i(n) x^n, where x is mu rho, or mu p / (1 - p) for counts. The proposal mixes
such laws over a grid of x. Every f_i then cancels against the target, so a particle's weight
depends on its total N alone, and does not degenerate however many tows there are.
"""

import math

import numpy as np

from cpgbayes.inference.leaks.coefficients import tow_peak, tow_ratio
from cpgbayes.inference.leaks.sums import log_mixing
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
    first, last = max(1.0, peak - width), min(peak + width, y if discrete else math.inf)
    chances = np.ones(int(last - first) + 1)
    for k in range(1, len(chances)):
        chances[k] = chances[k - 1] * x * tow_ratio(first + k - 1, y, effort, discrete)
    start = first * math.log(x * effort) - math.lgamma(first + 1) - math.lgamma(first)
    start += math.lgamma(y) - math.lgamma(y - first + 1) if discrete else (first - 1) * math.log(y)
    total = chances.sum()
    return first, chances / total, start + math.log(total)


@kernel
def mixture(
    theta: np.ndarray, totals: np.ndarray, y: np.ndarray, effort: np.ndarray, discrete: bool
) -> np.ndarray:
    """Return a row per component: log x, the log of its normalising sum, and its log share.

    The shares follow a saddlepoint approximation to the posterior of N. `totals` is the
    stratum's row, as in `sums`.
    """
    grid = np.empty((_MOST_COMPONENTS, 3))
    log_x, best, count = math.log(0.01 / np.sum(y * effort)), -math.inf, 0
    while count < _MOST_COMPONENTS:
        log_sum = mean = variance = 0.0
        for i in range(len(y)):
            first, chances, part = _tow_law(math.exp(log_x), y[i], effort[i], discrete)
            moment = square = 0.0
            for k in range(len(chances)):
                moment += k * chances[k]
                square += k * k * chances[k]
            log_sum, mean = log_sum + part, mean + first + moment
            variance += max(square - moment * moment, 0.0)
        mean = min(mean, totals[2]) if discrete else mean
        step = _SPACING / math.sqrt(max(variance, 1.0))
        share = log_sum - mean * log_x + log_mixing(mean, theta, totals[1], totals[2], discrete)
        grid[count, 0], grid[count, 1], grid[count, 2] = log_x, log_sum, _FLATTENING * share
        best, count, log_x = max(best, share), count + 1, log_x + step
        if share < best - _DEPTH or (discrete and mean > totals[2] - 0.01):
            break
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
            k, left = 0, rng.random() - chances[0]
            while left > 0 and k + 1 < len(chances):
                k += 1
                left -= chances[k]
            totals[particle] += int(first) + k
    return totals
