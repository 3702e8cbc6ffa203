"""Plane geometry of triangles, each given by its corners in an array of shape (count, 3, 2)."""

import numpy as np


def sides(corners: np.ndarray) -> np.ndarray:
    """Return the side opposite each corner, as a vector that follows the corners' order."""
    return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]


def side_lengths(corners: np.ndarray) -> np.ndarray:
    """Return the length of the side opposite each corner."""
    return np.linalg.norm(sides(corners), axis=2)


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Return the areas, positive where the corners run anticlockwise."""
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 0]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def is_flat(corners: np.ndarray) -> np.ndarray:
    """Say which triangles have their corners on a line, but for rounding."""
    return np.abs(signed_areas(corners)) <= 1e-10 * side_lengths(corners).max(axis=1) ** 2


def gradients(corners: np.ndarray) -> np.ndarray:
    """Return the gradient of the plane that is one at each corner and zero at the other two.

    It is the opposite side turned by a right angle, over twice the area. The shape is that of
    `corners`.
    """
    return sides(corners)[..., ::-1] * [-0.5, 0.5] / signed_areas(corners)[:, None, None]


def circumcentre_offsets(corners: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the vector from each first corner to the circumcentre, given the `side_lengths`."""
    # The centre's offset c has c . e = |e|² / 2 for both sides e that leave the first corner.
    # Those are opposite the third and the second corner, and the gradients are their dual basis.
    squared_lengths = lengths[:, :0:-1] ** 2
    return np.einsum("tc,tcx->tx", squared_lengths, gradients(corners)[:, 1:]) / 2
