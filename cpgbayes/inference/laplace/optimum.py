"""The end of a search: its Hessian, and the test that it is a minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgbayes.inference.laplace.hessian import true_hessian
from cpgbayes.inference.laplace.newton import (
    FLAT_REACH,
    ROUNDING_TOLERANCE,
    Descent,
    Objective,
    Point,
    damped_step,
    descend,
    line_search,
    made_positive,
    principal_axes,
)

_MOST_TRUE_HESSIANS = 25
_MOST_LAST_STEPS = 4


class Rival(NamedTuple):
    """Another mode that is nearly as high as the best.

    Attributes
    ----------
    working : numpy.ndarray
        The working values of all parameters there.
    places : numpy.ndarray
        Where a state holds the parameters that tell it from the best.
    gap : float
        How much lower it is, in log units.
    """

    working: np.ndarray
    places: np.ndarray
    gap: float


@dataclass(frozen=True)
class Optimum[Detail]:
    """Where the search ended; ``root @ root.T`` is the inverse Hessian there."""

    point: Point[Detail]
    root: np.ndarray
    converged: bool
    steps: int
    rivals: tuple[Rival, ...] = ()


def finish[Detail](
    objective: Objective[Detail], descent: Descent[Detail], polish: bool
) -> Optimum[Detail]:
    """Find the Hessian at the end of a descent, and go on if it shows that to be no minimum.

    Without `polish`, the true Hessian is found only if the descent did not converge.
    """
    if objective.exact or (descent.converged and not polish):
        hessian = objective.curvature(descent.point)
    else:
        descent, hessian = _polished(objective, descent)
        if descent.converged:
            descent, hessian = _settled(objective, descent, hessian)
    point, steps, converged, _ = descent
    axes, curvatures = principal_axes(hessian, objective.metric)
    if objective.exact and _is_saddle(objective, point, curvatures):
        converged = False
    return Optimum(point, axes / np.sqrt(made_positive(curvatures)), converged, steps)


def _polished[Detail](
    objective: Objective[Detail], descent: Descent[Detail]
) -> tuple[Descent[Detail], np.ndarray]:
    """Step by the true Hessian until it shows a minimum; return the end, and its Hessian."""
    point = descent.point
    steps = descent.steps
    for _ in range(_MOST_TRUE_HESSIANS):
        hessian, downhill = true_hessian(objective, point, objective.curvature(point))
        step = damped_step(objective, point, hessian)
        if downhill is not None:
            trial = _leave_saddle(objective, point, (step, downhill, -downhill))
        elif -point.gradient @ step < ROUNDING_TOLERANCE:
            return Descent(point, steps, converged=True), hessian
        else:
            trial = line_search(objective, point, step, radius=2.0)
        if trial is None:
            return Descent(point, steps, converged=False), hessian
        point = trial
        steps += 1
    return Descent(point, steps, converged=False), objective.curvature(point)


def _settled[Detail](
    objective: Objective[Detail], descent: Descent[Detail], hessian: np.ndarray
) -> tuple[Descent[Detail], np.ndarray]:
    """Take the last steps of a search that stopped a little short, by the true Hessian."""
    point = descent.point
    for steps in range(descent.steps, descent.steps + _MOST_LAST_STEPS):
        step = damped_step(objective, point, hessian)
        is_there = -point.gradient @ step < objective.tolerance
        trial = None if is_there else line_search(objective, point, step, radius=2.0)
        if trial is None:
            return Descent(point, steps, converged=True), hessian
        point = trial
    # The objective is far from quadratic, as on a ridge, so that Hessian may not be the optimum's.
    rest = descend(objective, point)
    return _polished(objective, rest._replace(steps=steps + 1 + rest.steps))


def _leave_saddle[Detail](
    objective: Objective[Detail], point: Point[Detail], directions: tuple[np.ndarray, ...]
) -> Point[Detail] | None:
    """Return a lower point in the first of the directions that has one."""
    for direction in directions:
        trial = line_search(objective, point, direction, radius=1.0, strict=True)
        if trial is not None:
            return trial
    return None


def _is_saddle(objective: Objective, point: Point, curvatures: np.ndarray) -> bool:
    on_bound = (point.x <= objective.lower) | (point.x >= objective.upper)
    negligible = max(FLAT_REACH**-2, 1e-12 * np.abs(curvatures).max(initial=0))
    return bool((curvatures < -negligible).sum() > on_bound.sum())
