"""The series for many rows at once, from Chebyshev interpolants where those are exact enough.

For one gamma shape a, the series is a smooth function of s. Its nearest singularities lie
pi / (1 + a) off the real line, which sets the width of a panel.
"""

import math

import numpy as np
from numba.extending import register_jitable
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
# What the last two coefficients may reach, beside the first two: for G, for its derivatives.
_TOLERANCE = 1e-12
_DERIVATIVE_TOLERANCE = 1e-9
# A panel with fewer rows than this does not repay its nodes.
_FEWEST_ROWS = 2 * ORDER
_FEWEST_IN_ALL = 400
_MOST_PANELS = 1024
_QUEUE = 64
# Past this log shape, panels are too narrow to hold many rows.
_STEEPEST = 10.0
# So many rows, evenly spread, decide where panels are laid. Rows that they miss are summed singly.
_SAMPLE = 2000


@kernel
def _long_run(b: np.ndarray, start: int) -> tuple[int, int]:
    """Return the ends of the next run of equal elements that is long enough to interpolate."""
    stop = start
    while stop < len(b):
        stop += 1
        if stop == len(b) or b[stop] != b[start]:
            if stop - start >= _FEWEST_IN_ALL:
                break
            start = stop
    return start, stop


@kernel
def _lay_panels(
    s: np.ndarray, per_unit: float, slots: np.ndarray, nodes: np.ndarray
) -> tuple[float, int]:
    """Number the crowded panels in `slots`, from 1, and write their nodes.

    Return the place of the first panel, in panel widths, and the number of nodes.
    """
    stride = len(s) // _SAMPLE + 1
    total = count = 0.0
    for i in range(0, len(s), stride):
        if abs(s[i]) < 700:
            total, count = total + s[i], count + 1
    origin = np.floor(total / count * per_unit) - len(slots) // 2
    for i in range(0, len(s), stride):
        place = s[i] * per_unit - origin
        if 0 <= place < len(slots):
            slots[int(place)] += stride
    used = 0
    for panel in range(len(slots)):
        if slots[panel] < _FEWEST_ROWS:
            slots[panel] = 0
            continue
        for node in range(ORDER):
            nodes[used] = (origin + panel + 0.5 * (1 + NODES[node])) / per_unit
            used += 1
        slots[panel] = used // ORDER
    return origin, used


@kernel(fastmath={"contract"})
def _fit_panels(values: np.ndarray, slots: np.ndarray, powers: np.ndarray) -> None:
    """Write each part's polynomial through its nodes, and strike out panels that fall short."""
    # Loops of a length that LLVM does not know are not unrolled, and compile much faster.
    order = powers.shape[2]
    for panel in range(len(slots)):
        slot = np.int64(slots[panel]) - 1
        for part in range(len(values) if slot >= 0 else 0):
            size, tail = 1.0, 0.0
            for degree in range(order):
                coefficient = 0.0
                for node in range(order):
                    coefficient += TO_CHEBYSHEV[degree, node] * values[part, slot * order + node]
                for power in range(degree, -1, -2):
                    powers[slot + 1, part, power] += coefficient * _TO_POWERS[degree, power]
                size += abs(coefficient) if degree < 2 else 0.0
                tail += abs(coefficient) if degree >= order - 2 else 0.0
            if not tail < size * (_DERIVATIVE_TOLERANCE if part else _TOLERANCE):
                slots[panel] = 0


@kernel(fastmath={"contract"}, no_cpython_wrapper=True)
def _serve(queues: np.ndarray, slot: int, length: int, powers: np.ndarray, out: np.ndarray) -> None:
    """Evaluate a panel's queue, whose thirds hold x, the columns of `out`, and scratch space."""
    for part in range(len(out)):
        for k in range(length):
            value = powers[slot, part, ORDER - 1]
            for power in range(ORDER - 2, -1, -1):
                value = value * queues[slot, k] + powers[slot, part, power]
            queues[slot, 2 * _QUEUE + k] = value
        for k in range(length):
            out[part, np.uint64(np.int64(queues[slot, _QUEUE + k]))] = queues[slot, 2 * _QUEUE + k]


@kernel(fastmath={"contract"})
def _read_panels(
    left: np.ndarray,
    per_unit: float,
    origin: float,
    slots: np.ndarray,
    lengths: np.ndarray,
    powers: np.ndarray,
    out: np.ndarray,
    start: int,
) -> None:
    """Fill `out` from column `start` on where panels serve, and set those points of `left` -inf."""
    # Rows queue by panel, so that a polynomial is evaluated for many at once, in vectors.
    queues = np.empty((len(powers), 3 * _QUEUE))
    for i in range(len(left)):
        scaled = left[i] * per_unit
        whole = np.floor(scaled)
        if not 0 <= whole - origin < len(slots):
            continue
        slot = slots[np.uint64(np.int64(whole - origin))]
        if slot == 0:
            continue
        length = lengths[slot]
        queues[slot, length] = 2 * (scaled - whole) - 1
        queues[slot, _QUEUE + np.int64(length)] = start + i
        left[i], lengths[slot] = -math.inf, length + 1
        if length == _QUEUE - 1:
            _serve(queues, np.int64(slot), np.int64(_QUEUE), powers, out)
            lengths[slot] = 0
    for each in range(1, len(powers)):
        _serve(queues, each, np.int64(lengths[each]), powers, out)


@register_jitable
def series(left: np.ndarray, b: np.ndarray, parts: int) -> np.ndarray:
    """Return the first 1, 3 or 6 of G and its derivatives, by row; zeros where s is -inf.

    `left` holds s, and is used up. `b` has one element, or one for each row. Neighbours that share
    it share the work.
    """
    out = np.zeros((parts, len(left)))
    stop = 0
    while len(left) - stop >= _FEWEST_IN_ALL:
        start, stop = (0, len(left)) if len(b) == 1 else _long_run(b, np.int64(stop))
        if start == stop or not b[start] < _STEEPEST:
            continue
        per_unit = 1 + math.exp(b[start]) if b[start] > 0 else 2.0
        slots, nodes = np.zeros(_MOST_PANELS, np.uint32), np.empty(_MOST_PANELS * ORDER)
        origin, used = _lay_panels(left[start:stop], per_unit, slots, nodes)
        values, powers = np.empty((parts, used)), np.zeros((used // ORDER + 1, parts, ORDER))
        series_rows(nodes[:used], b[start : start + 1], values)
        _fit_panels(values, slots, powers)
        lengths = np.zeros(len(powers), np.uint32)
        _read_panels(left[start:stop], per_unit, origin, slots, lengths, powers, out, start)
    series_rows(left, b, out)
    return out
