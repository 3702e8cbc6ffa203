"""The series for many rows at once, from Chebyshev interpolants where those are exact enough.

For one gamma shape a, the series is a smooth function of s. Its nearest singularities lie
pi / (1 + a) off the real line, which sets the width of a panel.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from cpgbayes.jit import kernel
from cpgbayes.stats._series import series_rows

ORDER = 14
NODES = chebyshev.chebpts1(ORDER)
# From values at the nodes to Chebyshev coefficients, and from those to powers of x.
TO_CHEBYSHEV = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1)))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, ORDER - 1 - k)) for k, row in enumerate(np.eye(ORDER))]
)
# What the last two coefficients may reach, beside the largest value: for G, for its derivatives.
_TOLERANCE = 1e-12
_DERIVATIVE_TOLERANCE = 1e-9
# A panel with fewer rows than this does not repay its nodes.
_FEWEST_ROWS = 2 * ORDER
_FEWEST_IN_ALL = 400


@kernel(fastmath={"contract"})
def _fit_panel(values: np.ndarray, first: int, powers: np.ndarray) -> bool:
    """Write each part's polynomial through its nodes, and say whether all have converged."""
    for part in range(len(values)):
        size, tail = 1.0, 0.0
        for node in range(ORDER):
            size = max(size, abs(values[part, first + node]))
        for degree in range(ORDER):
            coefficient = 0.0
            for node in range(ORDER):
                coefficient += TO_CHEBYSHEV[degree, node] * values[part, first + node]
            for power in range(ORDER):
                powers[part, power] += coefficient * _TO_POWERS[degree, power]
            if degree >= ORDER - 2:
                tail += abs(coefficient)
        if not tail < size * (_DERIVATIVE_TOLERANCE if part else _TOLERANCE):
            return False
    return True


@kernel(fastmath={"contract"})
def _interpolate(s: np.ndarray, b: float, out: np.ndarray, first: int, left: np.ndarray) -> None:
    """Fill `out` from column `first` on where panels serve, and set those points of `left` -inf."""
    per_unit = max(2.0, 1 + math.exp(b))
    low, high = math.inf, -math.inf
    for i in range(len(s)):
        if abs(s[i]) < 700:
            low, high = min(low, s[i]), max(high, s[i])
    if not 0 <= (high - low) * per_unit < len(s) or per_unit > 1e6:
        return
    origin = np.floor(low * per_unit)
    panels = int(high * per_unit - origin) + 2
    slots = np.zeros(panels, np.int64)
    for i in range(len(s)):
        if abs(s[i]) < 700:
            slots[int(s[i] * per_unit - origin)] += 1
    used = 0
    for panel in range(panels):
        crowded = slots[panel] >= _FEWEST_ROWS
        slots[panel] = used if crowded else -1
        used += crowded
    nodes = np.empty(used * ORDER)
    for panel in range(panels):
        if slots[panel] >= 0:
            for node in range(ORDER):
                place = origin + panel + 0.5 * (1 + NODES[node])
                nodes[slots[panel] * ORDER + node] = place / per_unit
    values = np.empty((len(out), len(nodes)))
    series_rows(nodes, b, values)
    powers = np.zeros((used, len(out), ORDER))
    for panel in range(panels):
        slot = slots[panel]
        if slot >= 0 and not _fit_panel(values, slot * ORDER, powers[slot]):
            slots[panel] = -1
    for i in range(len(s)):
        if not abs(s[i]) < 700:
            continue
        place = s[i] * per_unit - origin
        panel = int(place)
        if slots[panel] < 0:
            continue
        row = np.uint64(slots[panel])
        x = 2 * (place - panel) - 1
        square = x * x
        for part in range(len(out)):
            even = odd = 0.0
            for pair in range(ORDER // 2):
                even = even * square + powers[row, part, ORDER - 2 - 2 * pair]
                odd = odd * square + powers[row, part, ORDER - 1 - 2 * pair]
            out[part, np.uint64(first + i)] = even + x * odd
        left[i] = -math.inf


@kernel
def series(s: np.ndarray, b: np.ndarray, parts: int) -> np.ndarray:
    """Return the first 1, 3 or 6 of G and its derivatives, by row; zeros where s is -inf.

    `b` has one element, or one for each row. Neighbours that share it share the work.
    """
    out = np.zeros((parts, len(s)))
    start = 0
    while start < len(s):
        stop = len(s) if len(b) == 1 else start + 1
        while stop < len(s) and b[stop] == b[start]:
            stop += 1
        left = s[start:stop].copy()
        if stop - start >= _FEWEST_IN_ALL:
            _interpolate(s[start:stop], b[start], out, start, left)
        exact = out if stop - start == len(s) else np.empty((parts, stop - start))
        series_rows(left, b[start], exact)
        if stop - start < len(s):
            for i in range(stop - start):
                if left[i] != -math.inf:
                    for part in range(parts):
                        out[part, start + i] = exact[part, i]
        start = stop
    return out
