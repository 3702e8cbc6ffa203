"""One draw of the no-U-turn sampler, and a run of them.

The sampler is that of Hoffman & Gelman (2014), with the multinomial choice of a point from its path
(Betancourt 2017). A path is doubled, forwards or backwards in time, until it turns back on itself.
Its steps differ from the usual leapfrog in two ways:

- A step follows a standard normal exactly, by a rotation, between two kicks from whatever departs
  from that (Shahbaba, Lan, Johnson & Neal 2014).
- A step that loses its accuracy is taken again in 2, 4, 8 or more pieces, as in WALNUTS
  (Bou-Rabee, Carpenter, Kleppe & Liu 2025). So one stiff corner of a posterior does not force
  small steps everywhere else.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from cpgbayes import native
from cpgbayes.jit import kernel

# Three such steps turn a normal value by more than half a circle, which ends a path. Longer ones
# would land each draw opposite the last, and leave the variances unexplored.
LONGEST_STEP = 1.3
# Each draw's step is up to this share longer or shorter, so that no path keeps to one period.
_JITTER = 0.1
# A step is divided if it changes the energy by more than this, but into at most 2⁶ pieces.
_TOLERANCE = 5.0
_MOST_HALVINGS = 6

# What is recorded of each draw, by ArviZ's names.
STATISTICS = (
    "diverging",
    "energy",
    "lp",
    "tree_depth",
    "n_steps",
    "step_size",
    "acceptance_rate",
    "reached_max_treedepth",
)

# The outcomes of a step. One that is *divided* has needed pieces. One that is *one-way* would be
# divided differently on the way back, so it cannot be part of a path that may start anywhere.
_WHOLE, _DIVIDED, _ONE_WAY, _DIVERGED = range(4)

# The point from which a path starts. Numba would compile a kernel anew for a plain 0.
_START = cast(int, np.int64(0))

_kernel = kernel(no_cpython_wrapper=True)
_vector_kernel = kernel(no_cpython_wrapper=True, fastmath={"contract", "reassoc"})


class Dynamics(NamedTuple):
    """A log-density of z, and how to move in it. Paths are in ``position = (z - centre) / scale``.

    Attributes
    ----------
    density : tuple of int
        The addresses of a `native.Routine` that gives its value and gradient.
    centre, scale : numpy.ndarray, shape (size,)
    longest_path : float
        A path is not doubled once it has lasted this long; a standard normal's period is 2π.
    most_doublings : int
        Nor more often than this.
    stop : numpy.ndarray, shape (1,)
        Another thread sets it to end a run early, whose draws are then worthless.
    """

    density: tuple[int, int]
    centre: np.ndarray
    scale: np.ndarray
    longest_path: float
    most_doublings: int
    stop: np.ndarray


class _Points(NamedTuple):
    """The points of a path, in the order in which they are made, and last a spare one.

    `force` is the gradient of the log-density less that of a standard normal. `work` is room for
    one z, and `gradients` counts the evaluations.
    """

    position: np.ndarray
    momentum: np.ndarray
    force: np.ndarray
    log_density: np.ndarray
    energy: np.ndarray
    work: np.ndarray
    gradients: np.ndarray


@_vector_kernel
def _evaluate(dynamics: Dynamics, points: _Points, at: int) -> None:
    """Find the log-density and the force at a point's position."""
    position = points.position[at]
    force = points.force[at]
    for i in range(len(position)):
        points.work[i] = dynamics.centre[i] + dynamics.scale[i] * position[i]
    points.log_density[at] = native.call(dynamics.density, points.work, force)
    for i in range(len(position)):
        force[i] = force[i] * dynamics.scale[i] + position[i]
    points.gradients[0] += 1


@_vector_kernel
def _kick(points: _Points, at: int, weight: float) -> None:
    """Add a multiple of the force to a point's momentum, and find its energy."""
    momentum = points.momentum[at]
    force = points.force[at]
    squares = 0.0
    for i in range(len(momentum)):
        momentum[i] += weight * force[i]
        squares += momentum[i] * momentum[i]
    points.energy[at] = squares / 2 - points.log_density[at]


@_vector_kernel
def _copy_point(points: _Points, source: int, target: int) -> None:
    for rows in (points.position, points.momentum, points.force):
        source_row = rows[source]
        target_row = rows[target]
        for i in range(len(source_row)):
            target_row[i] = source_row[i]
    points.log_density[target] = points.log_density[source]
    points.energy[target] = points.energy[source]


@_vector_kernel
def _kick_and_rotate(points: _Points, at: int, weight: float, angle: float) -> None:
    position = points.position[at]
    momentum = points.momentum[at]
    force = points.force[at]
    cosine = math.cos(angle)
    sine = math.sin(angle)
    for i in range(len(position)):
        kicked = momentum[i] + weight * force[i]
        momentum[i] = cosine * kicked - sine * position[i]
        position[i] = cosine * position[i] + sine * kicked


@_kernel
def _is_accurate(
    dynamics: Dynamics, points: _Points, start: int, end: int, step: float, halvings: int
) -> bool:
    """Go from one point to another in 2^`halvings` pieces, and say if the energy has held."""
    piece = step / 2**halvings
    # With this weight in place of piece / 2, a constant force is also followed exactly.
    weight = math.tan(piece / 2)
    _copy_point(points, start, end)
    for _ in range(2**halvings):
        _kick_and_rotate(points, end, weight, piece)
        _evaluate(dynamics, points, end)
        _kick(points, end, weight)
        if not math.isfinite(points.energy[end]):
            return False
    return abs(points.energy[end] - points.energy[start]) < _TOLERANCE


@_kernel
def _take_step(dynamics: Dynamics, points: _Points, start: int, end: int, step: float) -> int:
    """Make a new point in the fewest pieces that are accurate, and return the outcome."""
    spare = len(points.energy) - 1
    for halvings in range(_MOST_HALVINGS + 1):
        if _is_accurate(dynamics, points, start, end, step, halvings):
            for fewer in range(halvings):
                if _is_accurate(dynamics, points, end, spare, -step, fewer):
                    return _ONE_WAY
            return _DIVIDED if halvings else _WHOLE
    return _DIVERGED


@_vector_kernel
def _is_closing(points: _Points, first: int, last: int, direction: float) -> bool:
    """Say if either of two points is moving towards the other, as the path grows past both."""
    at_first = 0.0
    at_last = 0.0
    for i in range(points.position.shape[1]):
        gap = points.position[last, i] - points.position[first, i]
        at_first += gap * points.momentum[first, i]
        at_last += gap * points.momentum[last, i]
    return direction * at_first < 0 or direction * at_last < 0


@_kernel
def _has_turned(
    points: _Points, first: int, before_join: int, after_join: int, last: int, direction: float
) -> bool:
    """Say if a path of two equal halves has made a U-turn.

    Its ends alone would miss a whole circle, so each half is also tried with one more point.
    """
    if _is_closing(points, first, last, direction):
        return True
    if first == before_join:
        return False
    if _is_closing(points, first, after_join, direction):
        return True
    return _is_closing(points, before_join, last, direction)


@_kernel
def _ends_a_turn(points: _Points, last: int, direction: float) -> bool:
    """Say if a U-turn is made by any stretch of 2, 4, 8, ... new points that ends with this one.

    A path of n points is doubled by the points numbered from n to 2n - 1.
    """
    length = 2
    while length <= last and (last + 1) % length == 0 and last + 1 > length:
        first = last + 1 - length
        middle = first + length // 2
        if _has_turned(points, first, middle - 1, middle, last, direction):
            return True
        length *= 2
    return False


class _Draw(NamedTuple):
    """The `point` that a path gave, how often it was doubled, and how well it kept its energy."""

    point: int
    doublings: int
    acceptance: float
    has_diverged: bool


@_kernel
def _draw(dynamics: Dynamics, points: _Points, step: float, rng: np.random.Generator) -> _Draw:
    """Follow a path through point 0, and choose a point of it with a weight of exp(-energy)."""
    momentum = points.momentum[0]
    for i in range(len(momentum)):
        momentum[i] = rng.standard_normal()
    chosen = _START
    _kick(points, chosen, 0.0)
    earliest = latest = chosen
    weight = 1.0
    accepted = 0.0
    doublings = 0
    while True:
        count = 2**doublings
        is_forward = rng.random() < 0.5
        direction = 1.0 if is_forward else -1.0
        far_end = earliest if is_forward else latest
        near_end = latest if is_forward else earliest

        # The new half. If it fails or turns within itself, none of it can be chosen.
        new_weight = 0.0
        candidate = chosen
        for new in range(count, 2 * count):
            previous = near_end if new == count else new - 1
            outcome = _take_step(dynamics, points, previous, new, direction * step)
            if outcome in (_ONE_WAY, _DIVERGED) or dynamics.stop[0]:
                return _Draw(chosen, doublings, accepted / new, outcome == _DIVERGED)
            own_weight = math.exp(min(points.energy[0] - points.energy[new], 600.0))
            # A divided step counts as refused, so that tuning keeps them rare.
            accepted += min(own_weight, 1.0) if outcome == _WHOLE else 0.0
            new_weight += own_weight
            if rng.random() * new_weight < own_weight:
                candidate = new
            if _ends_a_turn(points, new, direction):
                return _Draw(chosen, doublings, accepted / new, False)

        # Preferring the new half moves the chain further, and leaves its law unchanged.
        if rng.random() * weight < new_weight:
            chosen = candidate
        weight += new_weight
        doublings += 1
        last = 2 * count - 1
        if is_forward:
            latest = last
        else:
            earliest = last
        is_long = doublings == dynamics.most_doublings or last * step >= dynamics.longest_path
        if is_long or _has_turned(points, far_end, near_end, count, last, direction):
            return _Draw(chosen, doublings, accepted / last, False)


@kernel
def run_chain(
    dynamics: Dynamics,
    start: np.ndarray,
    step: float,
    rng: np.random.Generator,
    tuning_rates: np.ndarray,
    target_accept: float,
    draws: np.ndarray,
    gradients: np.ndarray,
    statistics: np.ndarray,
    done: np.ndarray,
) -> float:
    """Make a run of draws from `start`, and return the step with which to go on.

    Parameters
    ----------
    dynamics, start, step, rng
    tuning_rates : numpy.ndarray, shape (draws,)
        After each draw, the step's log moves by this times its acceptance less `target_accept`
        (Robbins & Monro 1951). They are zeros once tuning is over.
    target_accept : float
    draws : numpy.ndarray, shape (draws, size)
        Filled with each z.
    gradients : numpy.ndarray, shape (draws or 0, size)
        Filled with the log-density's gradient there.
    statistics : numpy.ndarray, shape (draws, len(STATISTICS))
    done : numpy.ndarray, shape (1,)
        Counts the draws, for another thread to watch.
    """
    size = len(start)
    # Only the rows that a path reaches ever take up memory.
    room = 2**dynamics.most_doublings + 1
    points = _Points(
        np.empty((room, size)),
        np.empty((room, size)),
        np.empty((room, size)),
        np.empty(room),
        np.empty(room),
        np.empty(size),
        np.zeros(1, dtype=np.int64),
    )
    current = _START
    position = points.position[current]
    for i in range(size):
        position[i] = (start[i] - dynamics.centre[i]) / dynamics.scale[i]
    _evaluate(dynamics, points, current)

    for k in range(len(draws)):
        if dynamics.stop[0]:
            break
        points.gradients[0] = 0
        jittered = step * (1 + _JITTER * (2 * rng.random() - 1))
        draw = _draw(dynamics, points, jittered, rng)
        _copy_point(points, draw.point, current)
        for i in range(size):
            draws[k, i] = dynamics.centre[i] + dynamics.scale[i] * position[i]
        for i in range(size if len(gradients) else 0):
            gradients[k, i] = (points.force[current, i] - position[i]) / dynamics.scale[i]
        statistics[k, 0] = draw.has_diverged
        statistics[k, 1] = points.energy[current]
        statistics[k, 2] = points.log_density[current]
        statistics[k, 3] = draw.doublings
        statistics[k, 4] = points.gradients[0]
        statistics[k, 5] = jittered
        statistics[k, 6] = draw.acceptance
        statistics[k, 7] = draw.doublings == dynamics.most_doublings
        step *= math.exp(tuning_rates[k] * (draw.acceptance - target_accept))
        step = min(step, LONGEST_STEP)
        done[0] += 1
    return step
