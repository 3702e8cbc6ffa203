"""Symmetric matrices whose leading block is block-diagonal, as the largest random term's is.

Eliminating that block first leaves a small dense remainder.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cpgbayes.inference.entries import Entries
from cpgbayes.jit import kernel


class Arrow(NamedTuple):
    """The matrix [[block_diagonal(blocks), border], [border.T, corner]]."""

    blocks: np.ndarray
    border: np.ndarray
    corner: np.ndarray

    @classmethod
    def information(
        cls, entries: Entries, hessian: np.ndarray, shape: tuple[int, int], size: int
    ) -> "Arrow":
        """Return minus the Hessian in x, given each row's Hessian in the predictors.

        The first entries of each row belong to the leading term, of `shape` (levels, effects).
        """
        levels, width = shape
        rest = size - levels * width
        blocks, border = np.zeros((levels, width, width)), np.zeros((levels * width, rest))
        corner = np.zeros((rest, rest))
        _accumulate(*entries, np.ascontiguousarray(hessian), blocks, border, corner)
        return cls(blocks, border, corner + corner.T)


class Cholesky:
    """A positive definite `Arrow`, factorised; raises `numpy.linalg.LinAlgError` if it is not."""

    def __init__(self, matrix: Arrow) -> None:
        blocks, border, corner = matrix
        if blocks.shape[1] == 1 and (blocks > 0).all():
            self.block_root = 1 / np.sqrt(blocks)
        else:
            self.block_root = np.linalg.inv(np.linalg.cholesky(blocks)).transpose(0, 2, 1)
        reduced = _by_blocks(self.block_root.transpose(0, 2, 1), border)
        self.corner_root = inverse_root(corner - reduced.T @ reduced)
        self.coupling = _by_blocks(self.block_root, reduced)
        diagonals = np.diagonal(self.block_root, axis1=1, axis2=2), np.diag(self.corner_root)
        self.log_determinant = -2 * sum(float(np.log(part).sum()) for part in diagonals)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the matrix is not finite")

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the inverse times a vector or matrix."""
        lead, rest = np.split(right.reshape(len(right), -1), [len(self.coupling)])
        rest = self.corner_root @ (self.corner_root.T @ (rest - self.coupling.T @ lead))
        lead = _by_blocks(self.block_root, _by_blocks(self.block_root.transpose(0, 2, 1), lead))
        return np.vstack([lead - self.coupling @ rest, rest]).reshape(right.shape)

    def dense_root(self) -> np.ndarray:
        """Return F such that the inverse is F F' plus, in the blocks, block_root block_root'."""
        return np.vstack([-self.coupling @ self.corner_root, self.corner_root])

    def leverages(self, entries: Entries, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the derivative of the log-determinant needs from each row.

        With A the row's design and H this matrix, these are A H⁻¹ A', shaped like `hessian`, and
        the elements of -hessian A H⁻¹ at the row's entries.
        """
        corner = self.corner_root @ self.corner_root.T
        border = -self.coupling @ corner
        shape = (*self.block_root.shape[:2], len(corner))
        blocks = self.block_root @ self.block_root.transpose(0, 2, 1)
        blocks -= border.reshape(shape) @ self.coupling.reshape(shape).transpose(0, 2, 1)
        return _leverages(*entries, np.ascontiguousarray(hessian), blocks, border, corner)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangular R with R R' the inverse of a positive definite matrix."""
    if not len(matrix):
        return matrix
    upper, failed = lapack.dpotrf(matrix)
    if failed or not np.isfinite(upper).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lapack.dtrtri(upper)[0]


def _by_blocks(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    levels, width, _ = blocks.shape
    if width == 1:
        return blocks[:, 0] * matrix
    return (blocks @ matrix.reshape(levels, width, matrix.shape[1])).reshape(matrix.shape)


@kernel
def _accumulate(
    columns: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    hessian: np.ndarray,
    blocks: np.ndarray,
    border: np.ndarray,
    corner: np.ndarray,
) -> None:
    """Fill the blocks and the border, and half of the corner: it still needs its transpose."""
    width, lead, count = blocks.shape[1], border.shape[0], values.shape[1]
    for i in range(values.shape[0]):
        for e in range(width):
            column, value, slot = np.int64(columns[i, e]), values[i, e], slots[e]
            level = column if width == 1 else column // width
            for f in range(width):
                blocks[level, e, f] -= value * values[i, f] * hessian[slot, slot, i]
            for f in range(width, count):
                weight = value * values[i, f] * hessian[slot, slots[f], i]
                border[column, np.int64(columns[i, f]) - lead] -= weight
        for e in range(width, count):
            column, value, slot = np.int64(columns[i, e]) - lead, values[i, e], slots[e]
            corner[column, column] -= 0.5 * value * value * hessian[slot, slot, i]
            for f in range(e + 1, count):
                weight = value * values[i, f] * hessian[slot, slots[f], i]
                corner[column, np.int64(columns[i, f]) - lead] -= weight


@kernel
def _leverages(
    columns: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    hessian: np.ndarray,
    blocks: np.ndarray,
    border: np.ndarray,
    corner: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    width, lead, count = blocks.shape[1], border.shape[0], values.shape[1]
    spread, weighted = np.zeros(hessian.shape), np.zeros(values.shape)
    for i in range(values.shape[0]):
        for e in range(count):
            first = np.int64(columns[i, e])
            for f in range(count):
                second = np.int64(columns[i, f])
                if e < width and f < width:
                    inverse = blocks[first if width == 1 else first // width, e, f]
                elif e < width:
                    inverse = border[first, second - lead]
                elif f < width:
                    inverse = border[second, first - lead]
                else:
                    inverse = corner[first - lead, second - lead]
                inverse *= values[i, f]
                spread[slots[e], slots[f], i] += values[i, e] * inverse
                weighted[i, e] -= hessian[slots[e], slots[f], i] * inverse
    return spread, weighted
