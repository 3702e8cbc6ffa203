"""The true Hessian at the end of a search, from differences of the gradient.

The differences run along axes in which the approximate Hessian is the identity, so each is well
scaled. Flat axes keep their approximate curvature, which differences would drown in rounding.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.inference.laplace.newton import (
    FLAT_REACH,
    Objective,
    Point,
    made_positive,
    principal_axes,
)
from cpgbayes.progress import progress

# In standard errors.
_DIFFERENCE_STEP = 1e-3
# A refined Hessian stands if each of some random directions finds its relative error, in the
# Frobenius norm, under this. Standard errors are then within half of it.
_PROBES = 3
_PROBE_TOLERANCE = 2e-3


class Measured(NamedTuple):
    """The Hessian, and a direction in which it curves down if there is one."""

    hessian: np.ndarray
    downhill: np.ndarray | None


class _Axes(NamedTuple):
    """Axes as columns, their inverse transposed, and how many of the first need no measuring."""

    columns: np.ndarray
    dual: np.ndarray
    known: int


def true_hessian(objective: Objective, point: Point, approximate: np.ndarray) -> Measured:
    """Measure the Hessian, given the objective's `approximate` curvature at the point."""
    axes, dual, known = _axes(objective, point, approximate)
    size = len(approximate)
    whitened = np.eye(size)
    is_measured = np.arange(size) < known
    with progress("Standard errors", size - known) as advance:
        for index in range(known, size):
            column = _difference(objective, point, axes[:, index])
            if column is not None:
                whitened[index] = axes.T @ column
                is_measured[index] = True
            advance()
    whitened[:known, known:] = whitened[known:, :known].T
    both_measured = is_measured[:, None] & is_measured
    symmetric = np.where(both_measured, (whitened + whitened.T) / 2, np.eye(size))

    curvatures, directions = np.linalg.eigh(symmetric)
    # Each bound that holds the point may hide one direction that curves down.
    on_bound = (point.x <= objective.lower) | (point.x >= objective.upper)
    is_saddle = (curvatures < -1e-3).sum() > on_bound.sum()
    return Measured(dual @ symmetric @ dual.T, axes @ directions[:, 0] if is_saddle else None)


def _axes(objective: Objective, point: Point, hessian: np.ndarray) -> _Axes:
    metric = objective.metric
    refinement = objective.refinement(point)
    if refinement is not None:
        added, is_refined = refinement
        refined = hessian + added
        identity = np.eye(len(hessian))
        block = np.ix_(is_refined, is_refined)
        basis, curvatures = principal_axes(refined[block], metric[block])
        first = identity[:, is_refined] @ basis / np.sqrt(made_positive(curvatures))
        if _passes_probes(objective, point, first):
            # The other coordinates, each with the refined ones at their best.
            rest = identity[:, ~is_refined] - first @ (first.T @ refined[:, ~is_refined])
            basis, curvatures = principal_axes(rest.T @ refined @ rest, rest.T @ metric @ rest)
            axes = np.hstack([first, rest @ basis / np.sqrt(made_positive(curvatures))])
            return _Axes(axes, np.linalg.inv(axes).T, int(is_refined.sum()))
    basis, curvatures = principal_axes(hessian, metric)
    scales = np.sqrt(made_positive(curvatures))
    return _Axes(basis / scales, metric @ basis * scales, 0)


def _passes_probes(objective: Objective, point: Point, axes: np.ndarray) -> bool:
    """Say whether the true Hessian is the identity among these axes."""
    length = axes.shape[1] ** 0.5
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, axes.shape[1])):
        column = _difference(objective, point, axes @ signs / length, FLAT_REACH / length)
        if column is None:
            return False
        if not np.linalg.norm(axes.T @ column * length - signs) < _PROBE_TOLERANCE:
            return False
    return True


def _difference(
    objective: Objective, point: Point, axis: np.ndarray, flat_reach: float = FLAT_REACH
) -> np.ndarray | None:
    """Return the Hessian times an axis, or None if the axis is flat."""
    reach = objective.reach(axis)
    if not reach <= flat_reach:
        return None
    for sign in (1, -1):
        step = sign * _DIFFERENCE_STEP / max(1.0, reach)
        moved = objective.evaluate(point.x + step * axis)
        if moved is not None:
            return (moved.gradient - point.gradient) / step
    return None
