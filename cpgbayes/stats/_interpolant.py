"""The series for many rows at once, from Chebyshev interpolants where those are exact enough.

For one gamma shape a, the series is a smooth function of s. Its nearest singularities lie
pi / (1 + a) off the real line, which sets the width of a panel. A panel that holds many rows gets
a polynomial through the exact series at its Chebyshev nodes, if the last coefficients are small.

`slots` has an entry for each panel: 0 if it has no polynomial, or else the polynomial's index in
`powers`, which has shape (1 + n_polynomials, n_parts, ORDER) and holds the coefficients of x^k.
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
# So many rows wait for a panel's polynomial to be evaluated for all of them at once.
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
    s: np.ndarray, panels_per_unit: float, slots: np.ndarray, nodes: np.ndarray
) -> tuple[float, int]:
    """Number the crowded panels in `slots`, from 1, and write their nodes.

    Return where the first panel starts, in panel widths, and the number of nodes.
    """
    stride = len(s) // _SAMPLE + 1
    total = count = 0.0
    for i in range(0, len(s), stride):
        if abs(s[i]) < 700:
            total += s[i]
            count += 1
    # The panels are centred on the mean of s. At first `slots` counts their rows.
    origin = np.floor(total / count * panels_per_unit) - len(slots) // 2
    for i in range(0, len(s), stride):
        position = s[i] * panels_per_unit - origin
        if 0 <= position < len(slots):
            slots[int(position)] += stride
    n_nodes = 0
    for panel in range(len(slots)):
        if slots[panel] < _FEWEST_ROWS:
            slots[panel] = 0
            continue
        for node in range(ORDER):
            nodes[n_nodes] = (origin + panel + 0.5 * (1 + NODES[node])) / panels_per_unit
            n_nodes += 1
        slots[panel] = n_nodes // ORDER
    return origin, n_nodes


@kernel(fastmath={"contract"})
def _fit_panels(values: np.ndarray, slots: np.ndarray, powers: np.ndarray) -> None:
    """Write each part's polynomial through its nodes, and strike out panels that fall short."""
    # Loops of a length that LLVM does not know are not unrolled, and compile much faster.
    order = powers.shape[2]
    for panel in range(len(slots)):
        slot = np.int64(slots[panel]) - 1
        for part in range(len(values) if slot >= 0 else 0):
            size = 1.0
            tail = 0.0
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
def _evaluate_queue(
    queues: np.ndarray, slot: int, length: int, powers: np.ndarray, out: np.ndarray
) -> None:
    """Evaluate a queue by Horner's rule. Its thirds hold x, columns of `out`, and scratch space."""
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
    pending: np.ndarray,
    panels_per_unit: float,
    origin: float,
    slots: np.ndarray,
    queue_lengths: np.ndarray,
    powers: np.ndarray,
    out: np.ndarray,
    start: int,
) -> None:
    """Fill `out` from column `start` on where panels serve, and mark those points as done."""
    # Rows queue by panel, so that a polynomial is evaluated for many at once, in vectors.
    queues = np.empty((len(powers), 3 * _QUEUE))
    for i in range(len(pending)):
        scaled = pending[i] * panels_per_unit
        whole = np.floor(scaled)
        if not 0 <= whole - origin < len(slots):
            continue
        slot = slots[np.uint64(np.int64(whole - origin))]
        if slot == 0:
            continue
        length = queue_lengths[slot]
        queues[slot, length] = 2 * (scaled - whole) - 1  # x runs from -1 to 1 over the panel
        queues[slot, _QUEUE + np.int64(length)] = start + i
        pending[i] = -math.inf
        queue_lengths[slot] = length + 1
        if length == _QUEUE - 1:
            _evaluate_queue(queues, np.int64(slot), np.int64(_QUEUE), powers, out)
            queue_lengths[slot] = 0
    for unfinished in range(1, len(powers)):
        _evaluate_queue(queues, unfinished, np.int64(queue_lengths[unfinished]), powers, out)


@register_jitable
def series(pending: np.ndarray, b: np.ndarray, parts: int) -> np.ndarray:
    """Return G and its derivatives, in shape (parts, n_rows); zeros where s is -inf.

    `pending` holds s, and is overwritten. `b` has one element, or one for each row. Neighbours that
    share it share the work.
    """
    out = np.zeros((parts, len(pending)))
    stop = 0
    while len(pending) - stop >= _FEWEST_IN_ALL:
        start, stop = (0, len(pending)) if len(b) == 1 else _long_run(b, np.int64(stop))
        if start == stop or not b[start] < _STEEPEST:
            continue
        panels_per_unit = 1 + math.exp(b[start]) if b[start] > 0 else 2.0
        slots = np.zeros(_MOST_PANELS, np.uint32)
        nodes = np.empty(_MOST_PANELS * ORDER)
        origin, n_nodes = _lay_panels(pending[start:stop], panels_per_unit, slots, nodes)
        values = np.empty((parts, n_nodes))
        powers = np.zeros((n_nodes // ORDER + 1, parts, ORDER))
        series_rows(nodes[:n_nodes], b[start : start + 1], values)
        _fit_panels(values, slots, powers)
        queue_lengths = np.zeros(len(powers), np.uint32)
        _read_panels(
            pending[start:stop], panels_per_unit, origin, slots, queue_lengths, powers, out, start
        )
    # The rows that no polynomial served.
    series_rows(pending, b, out)
    return out
