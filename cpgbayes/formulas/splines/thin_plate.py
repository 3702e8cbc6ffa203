"""Thin plate regression splines in one and two dimensions (Wood 2003)."""

from dataclasses import dataclass

import numpy as np

from cpgbayes.formulas.splines.cubic import Curves, Splines
from cpgbayes.formulas.splines.eigen import leading_eigenpairs

MOST_KNOTS = 2_000
_CACHED_ROWS = 16  # of the kernel, which then stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Surfaces:
    """A constant, the two coordinates, and then sums of r² log r about the knots."""

    knots: np.ndarray
    weights: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate each surface at points given as rows."""
        bends = _kernel(points, self.knots) @ self.weights
        return np.column_stack([np.ones(len(points)), points - self.knots.mean(axis=0), bends])


def thin_plate_curves(values: np.ndarray, k: int) -> Splines:
    """Return `k` splines for sorted distinct values: a constant, a line, and the rest."""
    if len(values) > MOST_KNOTS:
        values = values[np.linspace(0, len(values) - 1, MOST_KNOTS).round().astype(int)]
    width = values[-1] - values[0]
    x = (values - values[0]) / width
    _, vectors = leading_eigenpairs(lambda weights: _cubes(x, weights)[0], len(x), k, block=3)
    line = np.column_stack([np.ones(len(x)), x])
    heights, slopes, curvatures = _cubes(x, vectors @ _orthogonal_to(vectors.T @ line))
    slopes = np.hstack([np.broadcast_to([0.0, 1.0], line.shape), slopes]) / width
    curvatures = np.hstack([np.zeros_like(line), curvatures]) / width**2
    curves = Curves(values, np.hstack([line, heights]), slopes, cyclic=False)
    return Splines(curves, curvatures, np.eye(k, 2))


def thin_plate_surfaces(points: np.ndarray, k: int) -> tuple[Surfaces, np.ndarray]:
    """Return `k` surfaces for sorted distinct points, and their diagonal penalty."""
    if len(points) > MOST_KNOTS:  # one of each run, at random lest it fall in step with a grid
        starts = np.linspace(0, len(points), MOST_KNOTS + 1).astype(int)
        points = points[np.random.default_rng(0).integers(starts[:-1], starts[1:])]
    kernel = _kernel(points, points)
    values, vectors = leading_eigenpairs(
        lambda block: (block.T @ kernel).T, len(points), k, block=8
    )
    plane = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])
    allowed = _orthogonal_to(vectors.T @ plane)
    penalty, rotation = np.linalg.eigh(allowed.T * values @ allowed)
    penalty = np.maximum(penalty / penalty[-1], np.finfo(float).eps)
    return Surfaces(points, vectors @ (allowed @ rotation)), np.concatenate([np.zeros(3), penalty])


def _orthogonal_to(columns: np.ndarray) -> np.ndarray:
    return np.linalg.qr(columns, "complete")[0][:, columns.shape[1] :]


def _cubes(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sum of weights times |x - knot|³, with two derivatives, at knots that rise from 0.

    The third derivative is a step function, so integrating it takes linear time.
    """
    steps = np.diff(x)[:, None]
    third = 6 * (2 * weights[:-1].cumsum(axis=0) - weights.sum(axis=0))
    second = np.vstack([6 * x @ weights, steps * third]).cumsum(axis=0)
    gains = steps * (second[:-1] + second[1:]) / 2
    first = np.vstack([-3 * x**2 @ weights, gains]).cumsum(axis=0)
    gains = steps * (first[:-1] + steps * (second[:-1] / 3 + second[1:] / 6))
    return np.vstack([x * x * x @ weights, gains]).cumsum(axis=0), first, second


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return r² log r² between each point and each knot."""
    kernel = np.empty((len(points), len(knots)))
    across, up = np.ascontiguousarray(knots.T)
    for start in range(0, len(points), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        squares = (points[rows, :1] - across) ** 2 + (points[rows, 1:] - up) ** 2
        np.multiply(squares, np.log(squares + np.finfo(float).tiny), out=kernel[rows])
    return kernel
