"""Finding the triangle that holds each of many points.

A grid is laid over the triangles, and each of its cells lists those that may meet it. Every point
then tries the triangles of its cell in turn, all the points at once.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.meshes import geometry

_SLACK = 1e-9  # of a weight, so that rounding cannot put a point on an edge outside
_MOST_PAIRS = 2_000_000  # of a cell and a triangle


def find_triangles(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's triangle and barycentric weights.

    Parameters
    ----------
    corners : ndarray, shape (triangles, 3, 2)
    points : ndarray, shape (points, 2)

    Returns
    -------
    found : ndarray of int, shape (points,)
        -1 for a point that is in no triangle, or is missing.
    weights : ndarray, shape (points, 3)
        Zeros for such a point.
    """
    barycentric = _Barycentric(corners)
    grid, cells, candidates = _overlaps(corners)
    # Within a cell, try first the triangle in which the cell's centre lies deepest.
    depth = barycentric.weights(candidates, *grid.centres(cells)).min(axis=0)
    candidates = candidates[np.lexsort((-depth, cells))]
    first_candidate = np.r_[0, np.bincount(cells, minlength=grid.size**2).cumsum()]

    found = np.full(len(points), -1)
    weights = np.zeros((len(points), 3))
    x, y = np.ascontiguousarray(points.T)
    pending = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    cell = grid.cell(x[pending], y[pending])
    # Each pending point has yet to try candidates[cursor:stop].
    cursor = first_candidate[cell]
    stop = first_candidate[cell + 1]
    while (has_more := cursor < stop).any():
        pending = pending[has_more]
        cursor = cursor[has_more]
        stop = stop[has_more]
        trial = barycentric.weights(candidates[cursor], x[pending], y[pending])
        inside = trial.min(axis=0) >= -_SLACK
        accepted = trial[:, inside]
        accepted[accepted < 1e-12] = 0  # on an edge, but for rounding
        found[pending[inside]] = candidates[cursor[inside]]
        weights[pending[inside]] = (accepted / accepted.sum(axis=0)).T
        cursor = np.where(inside, stop, cursor + 1)
    return found, weights


class _Barycentric:
    """The maps from x and y to the weights on each triangle's corners."""

    def __init__(self, corners: np.ndarray) -> None:
        gradients = geometry.gradients(corners)[:, 1:].reshape(-1, 4)
        # A column per triangle: its first corner, and the gradients of the other two weights.
        self._planes = np.ascontiguousarray(np.hstack([corners[:, 0], gradients]).T)

    def weights(self, triangles: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the weights, shape (3, points), of each point in the triangle paired with it."""
        x0, y0, second_x, second_y, third_x, third_y = self._planes.take(triangles, axis=1)
        dx = x - x0
        dy = y - y0
        second = second_x * dx + second_y * dy
        third = third_x * dx + third_y * dy
        return np.array([1 - second - third, second, third])


class _SearchGrid(NamedTuple):
    """A grid of `size` by `size` cells, numbered up each column. The outer cells have no end."""

    x_lines: np.ndarray
    y_lines: np.ndarray

    @property
    def size(self) -> int:
        return len(self.x_lines) - 1

    def column(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.x_lines[1:-1], x)

    def row(self, y: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.y_lines[1:-1], y)

    def cell(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.column(x) * self.size + self.row(y)

    def centres(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x_middles = (self.x_lines[:-1] + self.x_lines[1:]) / 2
        y_middles = (self.y_lines[:-1] + self.y_lines[1:]) / 2
        return x_middles[cells // self.size], y_middles[cells % self.size]


def _overlaps(corners: np.ndarray) -> tuple[_SearchGrid, np.ndarray, np.ndarray]:
    """Return a grid, and the cell and triangle of every pair whose bounding boxes overlap."""
    padding = 2 * _SLACK * np.ptp(corners, axis=1)
    # The shape is (lower and upper, triangles, x and y).
    boxes = np.array([corners.min(axis=1) - padding, corners.max(axis=1) + padding])
    size = 2 * int(np.sqrt(len(corners)))
    while True:
        # Lines at quantiles are close together where the triangles are small.
        lines = np.quantile(corners.reshape(-1, 2), np.linspace(0, 1, size + 1), axis=0)
        grid = _SearchGrid(x_lines=lines[:, 0], y_lines=lines[:, 1])
        west, east = grid.column(boxes[..., 0])
        south, north = grid.row(boxes[..., 1])
        box_heights = north - south + 1
        cells_per_box = (east - west + 1) * box_heights
        if cells_per_box.sum() <= max(_MOST_PAIRS, 20 * len(corners)):
            break
        size //= 2

    triangles = np.repeat(np.arange(len(corners)), cells_per_box)
    first_pair = cells_per_box.cumsum() - cells_per_box
    number_in_box = np.arange(len(triangles)) - first_pair[triangles]
    column_in_box, row_in_box = np.divmod(number_in_box, box_heights[triangles])
    cells = (west[triangles] + column_in_box) * size + south[triangles] + row_in_box
    return grid, cells, triangles
