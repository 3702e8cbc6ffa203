"""Thin plate regression splines in one and two dimensions (Wood 2003).

A full thin plate spline has a radial function about every distinct point. The regression spline
keeps the `k` leading eigenvectors of their matrix, and requires the radial functions' weights to
be orthogonal to the unpenalised line or plane.
"""

from dataclasses import dataclass

import numpy as np

from cpgbayes.formulas.splines.cubic import Curves, Splines
from cpgbayes.formulas.splines.eigen import leading_eigenpairs

MOST_KNOTS = 2_000
_CACHED_ROWS = 16  # of the kernel, which then stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Surfaces:
    """A constant, the two coordinates, and then sums of r² log r about the knots.

    Attributes
    ----------
    knots : ndarray, shape (knots, 2)
    weights : ndarray, shape (knots, surfaces - 3)
        The weight of each knot in each sum.
    """

    knots: np.ndarray
    weights: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the surfaces, shape (points, surfaces), at points of shape (points, 2)."""
        centred = points - self.knots.mean(axis=0)
        radial = _kernel(points, self.knots) @ self.weights
        return np.column_stack([np.ones(len(points)), centred, radial])


def thin_plate_curves(values: np.ndarray, k: int) -> Splines:
    """Return `k` splines for sorted distinct values: a constant, a line, and the rest.

    In one dimension the radial function is |r|³, so these are cubic splines.
    """
    if len(values) > MOST_KNOTS:
        values = values[np.linspace(0, len(values) - 1, MOST_KNOTS).round().astype(int)]
    width = values[-1] - values[0]
    x = (values - values[0]) / width
    _, vectors = leading_eigenpairs(lambda weights: _cubes(x, weights)[0], len(x), k, block=3)
    line = np.column_stack([np.ones(len(x)), x])
    knot_weights = vectors @ _orthogonal_to(vectors.T @ line)
    heights, slopes, curvatures = _cubes(x, knot_weights)

    # Put the constant and the line first, and return from x to the variable's own units.
    heights = np.hstack([line, heights])
    slopes = np.hstack([np.broadcast_to([0.0, 1.0], line.shape), slopes]) / width
    curvatures = np.hstack([np.zeros_like(line), curvatures]) / width**2
    curves = Curves(values, heights, slopes, cyclic=False)
    return Splines(curves, curvatures, null_space=np.eye(k, 2))


def thin_plate_surfaces(points: np.ndarray, k: int) -> tuple[Surfaces, np.ndarray]:
    """Return `k` surfaces for sorted distinct points, and their diagonal penalty."""
    if len(points) > MOST_KNOTS:
        # Take one point from each of that many runs, at random so as not to keep step with a grid.
        starts = np.linspace(0, len(points), MOST_KNOTS + 1).astype(int)
        points = points[np.random.default_rng(0).integers(starts[:-1], starts[1:])]
    kernel = _kernel(points, points)
    values, vectors = leading_eigenpairs(
        lambda block: (block.T @ kernel).T, len(points), k, block=8
    )
    plane = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])
    allowed = _orthogonal_to(vectors.T @ plane)  # (k, k - 3)
    penalty, rotation = np.linalg.eigh((allowed.T * values) @ allowed)
    penalty = np.maximum(penalty / penalty[-1], np.finfo(float).eps)
    knot_weights = vectors @ (allowed @ rotation)
    return Surfaces(points, knot_weights), np.concatenate([np.zeros(3), penalty])


def _orthogonal_to(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the vectors that are orthogonal to the columns."""
    return np.linalg.qr(columns, "complete").Q[:, columns.shape[1] :]


def _cubes(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sum of weights times |x - knot|³, and its first two derivatives, at the knots.

    The knots `x` rise from 0. `weights` and each result have shape (knots, curves). The third
    derivative is a step function, so integrating it three times takes linear time, where the
    direct sum would take quadratic.
    """
    widths = np.diff(x)[:, None]
    # Within an interval, the knots to its left add 6 times their weight, and the rest subtract it.
    third = 6 * (2 * weights[:-1].cumsum(axis=0) - weights.sum(axis=0))
    # Each integral is its value at 0, plus its increase over each interval.
    second = np.vstack([6 * x @ weights, widths * third]).cumsum(axis=0)
    slope_increases = widths * (second[:-1] + second[1:]) / 2
    first = np.vstack([-3 * x**2 @ weights, slope_increases]).cumsum(axis=0)
    height_increases = widths * (first[:-1] + widths * (second[:-1] / 3 + second[1:] / 6))
    heights = np.vstack([x * x * x @ weights, height_increases]).cumsum(axis=0)
    return heights, first, second


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return r² log r² between each point and each knot."""
    kernel = np.empty((len(points), len(knots)))
    knot_x, knot_y = np.ascontiguousarray(knots.T)
    for start in range(0, len(points), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        squares = (points[rows, :1] - knot_x) ** 2 + (points[rows, 1:] - knot_y) ** 2
        # Adding `tiny` gives 0, and not NaN, at a knot itself.
        np.multiply(squares, np.log(squares + np.finfo(float).tiny), out=kernel[rows])
    return kernel
