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
    line_search,
    made_positive,
    principal_axes,
)

_MOST_TRUE_HESSIANS = 25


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
    point, steps, converged, _ = descent
    hessian = objective.curvature(point)
    if not objective.exact and (polish or not converged):
        for _ in range(_MOST_TRUE_HESSIANS):
            hessian, downhill = true_hessian(objective, point, hessian)
            step = damped_step(objective, point, hessian)
            converged = -point.gradient @ step < ROUNDING_TOLERANCE and downhill is None
            if converged:
                break
            if downhill is None:
                trial = line_search(objective, point, step, radius=2.0)
            else:
                trial = _leave_saddle(objective, point, (step, downhill, -downhill))
            if trial is None:
                break
            point = trial
            steps += 1
            hessian = objective.curvature(point)
    axes, curvatures = principal_axes(hessian, objective.metric)
    if objective.exact and _is_saddle(objective, point, curvatures):
        converged = False
    return Optimum(point, axes / np.sqrt(made_positive(curvatures)), converged, steps)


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
