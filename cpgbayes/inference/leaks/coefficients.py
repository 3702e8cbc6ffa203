"""The ways C(N) in which N clumps can make up a stratum's catches, which no parameter affects.

C(N) is the coefficient of x^N in a product of one power series per positive tow. A tow with
catch y and effort D has the coefficients f(1) = D and f(n + 1) / f(n) = D z / (n (n + 1)), where
z is y for a weight and y - n for a count. All these sequences are log-concave.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats.special import vector_exp

# A term this small beside the largest adds nothing to a sum of floats.
_NEGLIGIBLE = 1e-17
# From this standard deviation on, a peak is cheaper to sum at intervals than term by term.
_WIDE = 16.0
_BISECTIONS = 15


@kernel
def tow_ratio(n: float, y: float, effort: float, discrete: bool) -> float:
    """Return f(n + 1) / f(n)."""
    return effort * (y - n if discrete else y) / (n * (n + 1.0))


@kernel
def tow_peak(x: float, y: float, effort: float, discrete: bool) -> float:
    """Return the real n at which f(n) x^n stops rising; its mean is at most 1 higher."""
    linear = 1 + (x * effort if discrete else 0.0)
    return 2 * x * effort * y / (linear + math.sqrt(linear * linear + 4 * x * effort * y))


@kernel
def _tow_shares(y: np.ndarray, effort: np.ndarray, discrete: bool, size: int) -> np.ndarray:
    """Return about how many clumps each tow holds when they hold `size` beyond one each."""
    shares = np.empty(len(y))
    # Bisect for the x at which the tows' peaks add up to that many.
    log_x = -math.log(np.mean(y * effort))
    step = 32.0
    for attempt in range(_BISECTIONS + 2):
        for i in range(len(y)):
            shares[i] = tow_peak(math.exp(log_x), y[i], effort[i], discrete)
        if attempt >= _BISECTIONS:
            # The last step is upward, so that the shares are not too small.
            log_x += 2 * step
        elif shares.sum() >= size + len(y):
            log_x -= step
        else:
            log_x += step
        step /= 2
    return shares


@kernel
def _length_needed(share: float, size: int) -> int:
    """Return how many coefficients of a group of tows can matter, given their share of clumps."""
    # Their number of clumps varies less than a Poisson's, so this is ten standard deviations.
    return int(min(share + 10 * math.sqrt(share) + 25, size))


@kernel(fastmath={"contract"})
def _term_ratios(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio of each term to the one before, and its inverse."""
    up = np.empty(len(logs) - 1)
    down = np.empty(len(logs) - 1)
    for k in range(len(up)):
        up[k] = vector_exp(logs[k + 1] - logs[k])
        down[k] = 1 / up[k]
    return up, down


@kernel
def _convolve(left: np.ndarray, right: np.ndarray, size: int) -> np.ndarray:
    """Multiply two log-concave series given in logs, and return the first `size` coefficients.

    Coefficient n is the sum over k of left[k] right[n - k]. Those products have a single peak in
    k, which never moves down as n grows, so each sum runs outward from it until the rest is lost
    in rounding.
    """
    out = np.empty(min(size, len(left) + len(right) - 1))
    left_up, left_down = _term_ratios(left)
    right_up, right_down = _term_ratios(right)
    peak = 0
    for n in range(len(out)):
        low = max(0, n - len(right) + 1)
        high = min(n, len(left) - 1)
        peak = max(peak, low)
        while peak < high and left_up[peak] > right_up[n - peak - 1]:
            peak += 1
        log_largest = left[peak] + right[n - peak]

        # The curvature of the log of the products is one over the peak's variance.
        curvature = 1.0
        if low < peak < high:
            curvature = left_up[peak - 1] * left_down[peak] - 1
            curvature += right_up[n - peak - 1] * right_down[n - peak] - 1

        total = 1.0  # in units of the largest product
        if 0 < curvature < _WIDE**-2:
            # The trapezoid rule, at every half standard deviation, is exact to rounding.
            stride = int(0.5 / math.sqrt(curvature))
            for step in (stride, -stride):
                k = peak + step
                term = 1.0
                while low <= k <= high and term > _NEGLIGIBLE:
                    term = math.exp(left[k] + right[n - k] - log_largest)
                    total += term
                    k += step
            total *= stride
        else:
            k = peak
            term = 1.0
            while k < high and term > _NEGLIGIBLE:
                term *= left_up[k] * right_down[n - k - 1]
                total += term
                k += 1
            k = peak
            term = 1.0
            while k > low and term > _NEGLIGIBLE:
                term *= left_down[k - 1] * right_up[n - k]
                total += term
                k -= 1
        out[n] = log_largest + math.log(total)
    return out


@kernel
def log_coefficients(y: np.ndarray, effort: np.ndarray, discrete: bool, size: int) -> np.ndarray:
    """Return log C(m + k) / C(m) for k below `size`, given a stratum's m positive tows.

    Tows are multiplied in pairs, then pairs of pairs. Each partial product keeps only the powers
    that can matter to the last coefficient asked for, so the work grows as `size` log m. For
    counts the result ends early, where every animal is its own clump.
    """
    shares = _tow_shares(y, effort, discrete, size)
    series = []
    for i in range(len(y)):
        length = _length_needed(shares[i], size)
        logs = np.zeros(int(min(length, y[i])) if discrete else length)
        for n in range(1, len(logs)):
            logs[n] = logs[n - 1] + math.log(tow_ratio(n, y[i], effort[i], discrete))
        series.append(logs)
    freed = np.zeros(0)
    gap = 1
    while gap < len(y):
        for i in range(0, len(y) - gap, 2 * gap):
            shares[i] += shares[i + gap]
            series[i] = _convolve(series[i], series[i + gap], _length_needed(shares[i], size))
            series[i + gap] = freed
        gap *= 2
    return series[0]
