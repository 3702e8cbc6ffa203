"""Plane geometry of triangles, each given by its corners in an array of shape (count, 3, 2)."""

import numpy as np

_SLACK = 1e-9  # of a weight, so that rounding cannot put a point on an edge outside
_MOST_PAIRS = 2_000_000


def sides(corners: np.ndarray) -> np.ndarray:
    """Return the side opposite each corner, as a vector that follows the corners' order."""
    return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]


def side_lengths(corners: np.ndarray) -> np.ndarray:
    """Return the length of the side opposite each corner."""
    return np.linalg.norm(sides(corners), axis=2)


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Return the areas, positive where the corners run anticlockwise."""
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def is_flat(corners: np.ndarray) -> np.ndarray:
    """Say which triangles have their corners on a line, but for rounding."""
    return np.abs(signed_areas(corners)) <= 1e-10 * side_lengths(corners).max(axis=1) ** 2


def gradients(corners: np.ndarray) -> np.ndarray:
    """Return the gradient of the plane that is one at each corner and zero at the other two."""
    return sides(corners)[..., ::-1] * [-0.5, 0.5] / signed_areas(corners)[:, None, None]


def find_triangles(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's triangle and barycentric weights; -1 and zeros if it is in none."""
    slopes = gradients(corners)[:, 1:].reshape(-1, 4)
    planes = np.ascontiguousarray(np.hstack([corners[:, 0], slopes]).T)

    def weigh(triangles: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x0, y0, second_x, second_y, third_x, third_y = planes.take(triangles, axis=1)
        x, y = x - x0, y - y0
        second, third = second_x * x + second_y * y, third_x * x + third_y * y
        return np.array([1 - second - third, second, third])

    # Each cell of a grid lists the triangles that may meet it, the most central one first.
    lines, cells, candidates = _overlaps(corners)
    middles = [(line[:-1] + line[1:]) / 2 for line in lines]
    height = len(middles[1])
    depth = weigh(candidates, middles[0][cells // height], middles[1][cells % height]).min(axis=0)
    candidates = candidates[np.lexsort((-depth, cells))]
    starts = np.r_[0, np.bincount(cells, minlength=len(middles[0]) * height).cumsum()]

    found, weights = np.full(len(points), -1), np.zeros((len(points), 3))
    pending = np.flatnonzero(np.isfinite(points[:, 0]) & np.isfinite(points[:, 1]))
    x, y = np.ascontiguousarray(points.T)
    cell = _cell(lines[0], x[pending]) * height + _cell(lines[1], y[pending])
    turn, stop = starts[cell], starts[cell + 1]
    while (left := turn < stop).any():
        pending, turn, stop = pending[left], turn[left], stop[left]
        trial = weigh(candidates[turn], x[pending], y[pending])
        hit = trial.min(axis=0) >= -_SLACK
        trial = trial[:, hit]
        trial[trial < 1e-12] = 0
        found[pending[hit]] = candidates[turn[hit]]
        weights[pending[hit]] = (trial / trial.sum(axis=0)).T
        turn = np.where(hit, stop, turn + 1)
    return found, weights


def _cell(line: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(line[1:-1], values)


def _overlaps(corners: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return a grid's lines, and the pairs of cell and triangle whose boxes overlap."""
    padding = 2 * _SLACK * np.ptp(corners, axis=1)
    boxes = np.array([corners.min(axis=1) - padding, corners.max(axis=1) + padding])
    count = 2 * int(np.sqrt(len(corners)))
    while True:
        # Lines at quantiles are close together where the triangles are small.
        lines = list(np.quantile(corners.reshape(-1, 2), np.linspace(0, 1, count + 1), axis=0).T)
        (west, east), (south, north) = (_cell(lines[axis], boxes[..., axis]) for axis in (0, 1))
        heights = north - south + 1
        sizes = (east - west + 1) * heights
        if sizes.sum() <= max(_MOST_PAIRS, 20 * len(corners)):
            break
        count //= 2
    triangles = np.repeat(np.arange(len(corners)), sizes)
    across, up = np.divmod(
        np.arange(sizes.sum()) - (sizes.cumsum() - sizes)[triangles], heights[triangles]
    )
    return lines, (west[triangles] + across) * count + south[triangles] + up, triangles
