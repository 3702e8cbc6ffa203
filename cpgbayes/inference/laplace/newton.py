"""Newton's method within bounds, for objectives that may be flat in some directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from cpgbayes.progress import progress
from cpgbayes.sparse import inverse_root

_MAX_STEPS = 300
# On the squared distance to the optimum, in standard errors.
TOLERANCE = 1e-9
_ROUNDING_TOLERANCE = 1e-5
_SECANT_MEMORY = 4
_DAMPED_STEP, _DAMPING = 0.7, 1e-3
_APPROXIMATE_STEPS = 50
_TRUE_HESSIANS = 25
_DIFFERENCE_STEP = 1e-3
# A refined Hessian stands if each of some random directions finds its relative error, in the
# Frobenius norm, under this. Standard errors are then within half of it.
_PROBES, _PROBE_TOLERANCE = 3, 2e-3
# A direction whose standard error moves a predictor this many units is not estimated at all.
FLAT_REACH = 100.0


class Point(NamedTuple):
    """An objective's value and gradient at `x`, with whatever else it worked out there."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    detail: Any = None


class Objective(Protocol):
    """A function to minimise.

    Attributes
    ----------
    exact : bool
        Whether `curvature` is the Hessian. If not, the last one is found by differences.
    metric : numpy.ndarray
        Positive definite; a change of length 1 in it is a large one.
    lower, upper : numpy.ndarray
        Bounds on x.
    damped : numpy.ndarray
        Marks coordinates that may cease to matter, such as the range of a field that vanishes.
        Their steps are kept short, lest they hold back the rest.
    tolerance : float
        The squared distance to the optimum, in standard errors, at which the search stops.
    """

    exact: bool
    metric: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    damped: np.ndarray
    tolerance: float

    def evaluate(self, x: np.ndarray) -> Point | None:
        """Return None where the objective is not finite."""

    def curvature(self, point: Point) -> np.ndarray:
        """Return the Hessian or an approximation."""

    def refinement(self, point: Point) -> tuple[np.ndarray, np.ndarray] | None:
        """Return what makes `curvature` nearly exact among some coordinates, and a mask of them."""

    def reach(self, change: np.ndarray) -> float:
        """Return the largest effect of a change, where 1 is large."""

    def canonical(self, x: np.ndarray) -> np.ndarray:
        """Return the preferred one of the points that are equivalent to x."""


class Descent(NamedTuple):
    """Where a run of Newton steps stopped, and why."""

    point: Point
    steps: int
    converged: bool
    gave_up: bool = False


class Rival(NamedTuple):
    """Another mode that is nearly as high as the best.

    Attributes
    ----------
    working : numpy.ndarray
        The working values of all parameters there.
    places : numpy.ndarray
        The parameters that tell it from the best.
    gap : float
        How much lower it is, in log units.
    """

    working: np.ndarray
    places: np.ndarray
    gap: float


@dataclass(frozen=True)
class Optimum:
    """Where the search ended; ``root @ root.T`` is the inverse Hessian there."""

    point: Point
    root: np.ndarray
    converged: bool
    steps: int
    rivals: tuple[Rival, ...] = ()


def descend(
    objective: Objective, start: Point, give_up: Callable[[Point, float], bool] | None = None
) -> Descent:
    """Go downhill from `start`.

    `give_up` is shown each point, with the gain that the next step promises, and may end it there.
    """
    with progress("Fitting") as advance:
        return _descend(objective, start, advance, give_up)


def finish(objective: Objective, descent: Descent, polish: bool) -> Optimum:
    """Find the Hessian at the end of a descent, and go on if it shows that to be no minimum.

    Without `polish`, the true Hessian is found only if the descent did not converge.
    """
    point, steps, converged, _ = descent
    hessian = objective.curvature(point)
    if not objective.exact and (polish or not converged):
        for _ in range(_TRUE_HESSIANS):
            hessian, downhill = _true_hessian(objective, point, hessian)
            step = _damped_step(objective, point, hessian)
            decrement = -point.gradient @ step
            converged = decrement < _ROUNDING_TOLERANCE and downhill is None
            if converged:
                break
            trial = _search(objective, point, step, 2.0) if downhill is None else None
            for change in () if downhill is None else (step, downhill, -downhill):
                trial = trial or _search(objective, point, change, 1.0, strict=True)
            if trial is None:
                break
            point, steps = trial, steps + 1
            hessian = objective.curvature(point)
    basis, curvatures = _principal_axes(hessian, objective.metric)
    if objective.exact and _is_saddle(objective, point, basis, curvatures):
        converged = False
    return Optimum(point, basis / np.sqrt(_positive(curvatures)), converged, steps)


def _descend(
    objective: Objective,
    point: Point,
    advance: Callable[[], None],
    give_up: Callable[[Point, float], bool] | None,
) -> Descent:
    """Step by the objective's own curvature, corrected by recent gradients if it is inexact."""
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    radius, near = 3.0, 0
    for steps in range(_MAX_STEPS):
        hessian = objective.curvature(point)
        for move, change in secants[-_SECANT_MEMORY:]:
            implied = hessian @ move
            if min(move @ change, move @ implied) > 0:
                hessian = hessian + np.outer(change, change) / (move @ change)
                hessian -= np.outer(implied, implied) / (move @ implied)
        step = _damped_step(objective, point, hessian)
        decrement = -point.gradient @ step
        advance()
        if give_up is not None and give_up(point, decrement / 2):
            return Descent(point, steps, converged=False, gave_up=True)
        near += decrement < 1 and not objective.exact
        if decrement < objective.tolerance:
            return Descent(point, steps, converged=True)
        if near > _APPROXIMATE_STEPS:
            return Descent(point, steps, bool(decrement < _ROUNDING_TOLERANCE))
        trial = _search(objective, point, step, radius)
        if trial is None:
            if not secants:
                return Descent(point, steps, bool(decrement < _ROUNDING_TOLERANCE))
            secants = []
            continue
        move = trial.x - point.x
        reach = objective.reach(move)
        radius = min(2 * radius, 50.0) if reach > 0.99 * radius else max(reach, 3.0)
        # Gradients from far apart say little about the curvature here.
        if not objective.exact and reach < 0.3 and (trial.x == objective.canonical(trial.x)).all():
            secants.append((move, trial.gradient - point.gradient))
        else:
            secants = []
        point = trial
    return Descent(point, _MAX_STEPS, converged=False)


def _held(objective: Objective, point: Point, pull: np.ndarray) -> np.ndarray:
    """Return which coordinates sit on a bound that `pull` points beyond."""
    return ((point.x <= objective.lower) & (pull < 0)) | ((point.x >= objective.upper) & (pull > 0))


def _damped_step(objective: Objective, point: Point, hessian: np.ndarray) -> np.ndarray:
    per_unit = np.sqrt(np.diag(objective.metric))
    least = np.abs(point.gradient) * per_unit / _DAMPED_STEP - np.diag(hessian)
    extra = objective.damped * (least.clip(0) + _DAMPING * per_unit**2)
    return _newton_step(objective, point, hessian + np.diag(extra))


def _newton_step(objective: Objective, point: Point, hessian: np.ndarray) -> np.ndarray:
    """Return a downhill step that leaves alone the coordinates it would push out of bounds."""
    held = np.zeros(len(point.x), dtype=bool)
    while True:
        step, moving = np.zeros(len(held)), np.flatnonzero(~held)
        block = np.ix_(moving, moving)
        root = _safe_root(hessian[block], objective.metric[block])
        step[moving] = -root @ (root.T @ point.gradient[moving])
        pushing = _held(objective, point, step)
        if not pushing.any():
            return step
        held |= pushing


def _safe_root(hessian: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the root of the inverse, taking negative curvature as positive."""
    try:
        root = inverse_root(hessian)
        if (np.diag(root) ** 2 * np.diag(hessian) < 1e13).all():
            return root
    except np.linalg.LinAlgError:
        pass
    basis, curvatures = _principal_axes(hessian, metric)
    return basis / np.sqrt(_positive(curvatures))


def _principal_axes(hessian: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return directions of unit length in the metric that diagonalise the Hessian."""
    whiten = inverse_root(metric)
    curvatures, rotation = np.linalg.eigh(np.nan_to_num(whiten.T @ hessian @ whiten))
    return whiten @ rotation, curvatures


def _positive(curvatures: np.ndarray) -> np.ndarray:
    size = np.abs(curvatures)
    return np.maximum(size, max(1e-15 * size.max(initial=0), 1e-14))


def _is_saddle(
    objective: Objective, point: Point, basis: np.ndarray, curvatures: np.ndarray
) -> bool:
    on_bound = (point.x <= objective.lower) | (point.x >= objective.upper)
    negative = curvatures < -max(FLAT_REACH**-2, 1e-12 * np.abs(curvatures).max(initial=0))
    return bool(negative.sum() > on_bound.sum())


def _search(
    objective: Objective, point: Point, step: np.ndarray, radius: float, strict: bool = False
) -> Point | None:
    """Shorten the step until it lowers the objective, or (unless strict) is lost in rounding."""
    size = min(1.0, radius / max(objective.reach(step), 1e-300))
    with np.errstate(divide="ignore", invalid="ignore"):
        room = (np.where(step > 0, objective.upper, objective.lower) - point.x) / step
    # Stopping at the bound, not sliding along it, keeps a step on its ridge.
    size = min(size, 1.000001 * room[room > 0].min(initial=np.inf))
    noise = 1e-13 * abs(point.value) + 1e-11
    for attempt in range(25):
        x = objective.canonical(np.clip(point.x + size * step, objective.lower, objective.upper))
        trial = objective.evaluate(x)
        if trial is not None:
            gain = point.value - trial.value
            slope = -point.gradient @ step
            if gain > max(1e-4 * size * slope, noise * strict, 0):
                # A step that nearly reaches the same height beyond would be undone by the next.
                if not objective.exact and noise < 1e-3 * gain < 2e-4 * size * slope:
                    half = objective.evaluate(objective.canonical(point.x + size / 2 * step))
                    return half if half is not None and half.value < trial.value else trial
                return trial
            flatter = abs(trial.gradient @ step) < 0.9 * abs(slope)
            if not strict and attempt == 0 and gain > -noise and flatter:
                return trial
        size *= 0.4
    return None


def _true_hessian(
    objective: Objective, point: Point, approximate: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the Hessian by differences of the gradient, and any direction that curves down.

    The differences run along axes in which the approximation is the identity, so each is well
    scaled. Flat axes keep their approximate curvature, which differences would drown in rounding.
    """
    axes, inverse_axes, known = _axes(objective, point, approximate)
    whitened, measured = np.eye(len(approximate)), np.arange(len(approximate)) < known
    with progress("Standard errors", len(approximate) - known) as advance:
        for index in range(known, len(approximate)):
            if (column := _difference(objective, point, axes[:, index])) is not None:
                whitened[index], measured[index] = axes.T @ column, True
            advance()
    whitened[:known, known:] = whitened[known:, :known].T
    symmetric = np.where(
        measured[:, None] & measured, (whitened + whitened.T) / 2, np.eye(len(axes))
    )
    values, vectors = np.linalg.eigh(symmetric)
    on_bound = (point.x <= objective.lower) | (point.x >= objective.upper)
    downhill = axes @ vectors[:, 0] if (values < -1e-3).sum() > on_bound.sum() else None
    return inverse_axes @ symmetric @ inverse_axes.T, downhill


def _axes(
    objective: Objective, point: Point, hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the axes, their inverse transposed, and how many of the first need no measuring."""
    metric, refinement = objective.metric, objective.refinement(point)
    if refinement is not None:
        refined, known = hessian + refinement[0], refinement[1]
        identity = np.eye(len(known))
        basis, curvatures = _principal_axes(*(x[np.ix_(known, known)] for x in (refined, metric)))
        first = identity[:, known] @ basis / np.sqrt(_positive(curvatures))
        if _passes_probes(objective, point, first):
            rest = identity[:, ~known] - first @ (first.T @ refined[:, ~known])
            basis, curvatures = _principal_axes(*(rest.T @ x @ rest for x in (refined, metric)))
            axes = np.hstack([first, rest @ basis / np.sqrt(_positive(curvatures))])
            return axes, np.linalg.inv(axes).T, int(known.sum())
    basis, curvatures = _principal_axes(hessian, metric)
    scales = np.sqrt(_positive(curvatures))
    return basis / scales, metric @ basis * scales, 0


def _passes_probes(objective: Objective, point: Point, axes: np.ndarray) -> bool:
    """Say whether the true Hessian is the identity among these axes."""
    count = axes.shape[1]
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, count)):
        column = _difference(objective, point, axes @ signs / count**0.5, FLAT_REACH / count**0.5)
        if column is None:
            return False
        if not np.linalg.norm(axes.T @ column * count**0.5 - signs) < _PROBE_TOLERANCE:
            return False
    return True


def _difference(
    objective: Objective, point: Point, axis: np.ndarray, flat: float = FLAT_REACH
) -> np.ndarray | None:
    """Return the Hessian times an axis, or None if the axis is flat."""
    if (reach := objective.reach(axis)) <= flat:
        for size in np.array([1, -1]) * _DIFFERENCE_STEP / max(1.0, reach):
            if (moved := objective.evaluate(point.x + size * axis)) is not None:
                return (moved.gradient - point.gradient) / size
    return None
