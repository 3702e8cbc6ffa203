"""Newton's method within bounds, for objectives that may be flat in some directions.

Distances to the optimum are Newton's *decrement*, gᵀH⁻¹g: the squared distance in standard errors,
and twice what the next step promises to gain. The length of a step is its *reach*: the most that it
moves a predictor or a covariance, where 1 is a large move.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cpgbayes.progress import progress
from cpgbayes.sparse import inverse_root

# On the decrement. The second is for a search that rounding has stopped.
TOLERANCE = 1e-9
ROUNDING_TOLERANCE = 1e-5
# A direction whose standard error has this reach is not estimated at all.
FLAT_REACH = 100.0

_MOST_STEPS = 300
# Within a standard error of the optimum, an inexact curvature gets this many steps.
_MOST_NEAR_STEPS = 50
_MOST_SHORTENINGS = 25
# Bounds on the trust radius, which limits a step's reach.
_LEAST_RADIUS = 3.0
_MOST_RADIUS = 50.0
# So many of the latest steps correct an inexact curvature, if none had more than this reach.
_SECANT_MEMORY = 4
_SECANT_REACH = 0.3
_SECANT_DECREMENT = 10.0
# A damped coordinate moves at most about this many of its units, and has this least curvature.
_DAMPED_STEP = 0.7
_DAMPING = 1e-3
# What is left to gain by a coordinate that runs off is a few times its gradient.
_NOTHING_LEFT = 1e-8


class Point[Detail](NamedTuple):
    """An objective's value and gradient at `x`, with whatever else it worked out there."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    detail: Detail


class Refinement(NamedTuple):
    """What makes an objective's curvature nearly exact among some coordinates.

    Given a number of sketches, `estimate` returns what to add among those that `is_refined` marks.
    More sketches give a better estimate.
    """

    is_refined: np.ndarray
    estimate: Callable[[int], np.ndarray]


class Objective[Detail](Protocol):
    """A function to minimise.

    Attributes
    ----------
    exact : bool
        Whether `curvature` is the Hessian. If not, the last one is found by differences.
    metric : numpy.ndarray, shape (size, size)
        Positive definite; a change of length 1 in it is a large one.
    lower, upper : numpy.ndarray, shape (size,)
        Bounds on x.
    damped : numpy.ndarray of bool, shape (size,)
        Marks coordinates that may cease to matter, such as the range of a field that vanishes.
        Their steps are kept short, lest they hold back the rest.
    runs_off : numpy.ndarray of bool, shape (size,)
        Marks coordinates whose optimum is known to be infinite. They rest once nothing is left to
        gain by them, for their steps never get shorter.
    parts : numpy.ndarray of int, shape (size,)
        The objective is a sum of functions, each of the coordinates that share one number here.
    blocks : numpy.ndarray of int, shape (size,)
        For a term's parameter that reaches only one block of the model, such as one age, the
        number of that block. It is negative for every other coordinate.
    is_slow : bool
        Whether an evaluation takes so long that it pays to spare some, and to use threads.
    tolerance : float
        The decrement at which the search stops.
    """

    exact: bool
    metric: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    damped: np.ndarray
    runs_off: np.ndarray
    parts: np.ndarray
    blocks: np.ndarray
    is_slow: bool
    tolerance: float

    def evaluate(self, x: np.ndarray) -> Point[Detail] | None:
        """Return None where the objective is not finite."""

    def value(self, x: np.ndarray, accuracy: float) -> float:
        """Return the value alone, to about this accuracy, or infinity."""

    def curvature(self, point: Point[Detail]) -> np.ndarray:
        """Return the Hessian or an approximation."""

    def refinement(self, point: Point[Detail]) -> Refinement | None:
        """Return what `curvature` leaves out, if that can be worked out for many coordinates."""

    def change_from_block(
        self, before: Point[Detail], after: Point[Detail], block: int
    ) -> np.ndarray:
        """Return what one block's move did to the gradient, where only `blocks` have moved.

        The result is zero in the terms' parameters that blocks share, where it is not known.
        """

    def reach(self, change: np.ndarray) -> float:
        """Return the largest effect of a change, where 1 is large."""

    def canonical(self, x: np.ndarray) -> np.ndarray:
        """Return the preferred one of the points that are equivalent to x."""


class Descent[Detail](NamedTuple):
    """Where a run of Newton steps stopped, and why."""

    point: Point[Detail]
    steps: int
    converged: bool
    gave_up: bool = False


class _Secant(NamedTuple):
    """A step, and the change of the gradient over it."""

    move: np.ndarray
    gradient_change: np.ndarray


# Is shown each point, with the gain that the next step promises, and may end the search there.
type GiveUp = Callable[[Point, float], bool]


def descend[Detail](
    objective: Objective[Detail],
    start: Point[Detail],
    give_up: GiveUp | None = None,
    tolerance: float = 0.0,
) -> Descent[Detail]:
    """Go downhill by the objective's own curvature, corrected by recent gradients if inexact.

    A `tolerance` above the objective's own stops the search sooner.
    """
    point = start
    secants: list[_Secant] = []
    radius = _LEAST_RADIUS
    near_steps = 0
    parts = [objective.parts == part for part in np.unique(objective.parts)]
    with progress("Fitting") as advance:
        for steps in range(_MOST_STEPS):
            hessian = _corrected(objective.curvature(point), secants)
            step = damped_step(objective, point, hessian)
            decrement = float(-point.gradient @ step)
            advance()
            if give_up is not None and give_up(point, decrement / 2):
                return Descent(point, steps, converged=False, gave_up=True)
            if decrement < max(tolerance, objective.tolerance):
                return Descent(point, steps, converged=True)
            if decrement < 1 and not objective.exact:
                near_steps += 1
            if near_steps > _MOST_NEAR_STEPS:
                return Descent(point, steps, converged=decrement < ROUNDING_TOLERANCE)

            trial = line_search(objective, point, step, radius)
            if trial is None:
                if not secants:
                    return Descent(point, steps, converged=decrement < ROUNDING_TOLERANCE)
                secants = []
                continue
            move = trial.x - point.x
            reach = objective.reach(move)
            if reach > 0.99 * radius:
                radius = min(2 * radius, _MOST_RADIUS)
            else:
                radius = max(reach, _LEAST_RADIUS)
            # Gradients from far apart say little about the curvature here. But a long step along
            # a weak direction is short in standard errors.
            is_near = reach < _SECANT_REACH or decrement < _SECANT_DECREMENT
            is_short = is_near and not objective.exact
            if is_short and (trial.x == objective.canonical(trial.x)).all():
                # Each independent part learns from its own share of the step.
                change = trial.gradient - point.gradient
                secants += [_Secant(move * in_part, change * in_part) for in_part in parts]
                secants = secants[-_SECANT_MEMORY * len(parts) :]
            else:
                secants = []
            point = trial
    return Descent(point, _MOST_STEPS, converged=False)


def _corrected(hessian: np.ndarray, secants: list[_Secant]) -> np.ndarray:
    """Apply the BFGS update for each secant along which both curvatures are positive."""
    for move, change in secants:
        implied = hessian @ move
        if min(move @ change, move @ implied) > 0:
            hessian = hessian + np.outer(change, change) / (move @ change)
            hessian -= np.outer(implied, implied) / (move @ implied)
    return hessian


def damped_step(objective: Objective, point: Point, hessian: np.ndarray) -> np.ndarray:
    """Return Newton's step, with enough curvature added to keep the damped coordinates' short."""
    per_unit = np.sqrt(np.diag(objective.metric))
    shortfall = np.abs(point.gradient) * per_unit / _DAMPED_STEP - np.diag(hessian)
    added = objective.damped * (shortfall.clip(0) + _DAMPING * per_unit**2)
    return _newton_step(objective, point, hessian + np.diag(added))


def _newton_step(objective: Objective, point: Point, hessian: np.ndarray) -> np.ndarray:
    """Return a downhill step that leaves alone the coordinates it would push out of bounds."""
    at_lower = point.x <= objective.lower
    at_upper = point.x >= objective.upper
    is_held = objective.runs_off & (np.abs(point.gradient) < _NOTHING_LEFT)
    while True:
        moving = np.flatnonzero(~is_held)
        block = np.ix_(moving, moving)
        root = _safe_root(hessian[block], objective.metric[block])
        step = np.zeros(len(point.x))
        step[moving] = -root @ (root.T @ point.gradient[moving])
        pushes_out = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not pushes_out.any():
            return step
        is_held |= pushes_out


def _safe_root(hessian: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the root of the inverse, taking negative curvature as positive."""
    try:
        root = inverse_root(hessian)
        # Unless a pivot has lost nearly all of its digits.
        if (np.diag(root) ** 2 * np.diag(hessian) < 1e13).all():
            return root
    except np.linalg.LinAlgError:
        pass
    axes, curvatures = principal_axes(hessian, metric)
    return axes / np.sqrt(made_positive(curvatures))


def principal_axes(hessian: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return axes of unit length in the metric that diagonalise the Hessian, and its diagonal."""
    whiten = inverse_root(metric)
    curvatures, rotation = np.linalg.eigh(np.nan_to_num(whiten.T @ hessian @ whiten))
    return whiten @ rotation, curvatures


def made_positive(curvatures: np.ndarray) -> np.ndarray:
    """Return the curvatures' sizes, with none so small that it is only rounding."""
    sizes = np.abs(curvatures)
    return np.maximum(sizes, max(1e-15 * sizes.max(initial=0), 1e-14))


def line_search[Detail](
    objective: Objective[Detail],
    point: Point[Detail],
    step: np.ndarray,
    radius: float,
    strict: bool = False,
) -> Point[Detail] | None:
    """Shorten the step until it lowers the objective, or (unless strict) is lost in rounding."""
    share = min(1.0, radius / max(objective.reach(step), 1e-300))
    with np.errstate(divide="ignore", invalid="ignore"):
        share_to_bound = (np.where(step > 0, objective.upper, objective.lower) - point.x) / step
    # Stopping at the bound, not sliding along it, keeps a step on its ridge.
    share = min(share, 1.000001 * share_to_bound[share_to_bound > 0].min(initial=np.inf))
    noise = 1e-13 * abs(point.value) + 1e-11
    descent_rate = -point.gradient @ step
    for attempt in range(_MOST_SHORTENINGS):
        x = np.clip(point.x + share * step, objective.lower, objective.upper)
        trial = objective.evaluate(objective.canonical(x))
        if trial is not None:
            gain = point.value - trial.value
            # Armijo's condition.
            if gain > max(1e-4 * share * descent_rate, noise * strict, 0):
                # A step that nearly reaches the same height beyond would be undone by the next.
                if not objective.exact and noise < 1e-3 * gain < 2e-4 * share * descent_rate:
                    half = objective.evaluate(objective.canonical(point.x + share / 2 * step))
                    if half is not None and half.value < trial.value:
                        return half
                return trial
            is_flatter = abs(trial.gradient @ step) < 0.9 * abs(descent_rate)
            if not strict and attempt == 0 and gain > -noise and is_flatter:
                return trial
        share *= 0.4
    return None
