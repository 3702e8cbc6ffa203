"""The precision Q of a term's standardised effects: the Kronecker product of its axes'."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.terms import Term
from cpgbayes.terms.precision import Evaluated


class PriorPoint(NamedTuple):
    """Q at some parameters. `slopes` holds its entries' derivatives in each of `varied`."""

    matrix: sparse.csr_array
    slopes: np.ndarray
    log_determinant: float
    log_determinant_slopes: np.ndarray
    axes: list[Evaluated]


class LatentPrior:
    """The precision of a term that has one besides the identity.

    Attributes
    ----------
    rows, columns : numpy.ndarray
        Its entries, in both triangles.
    varied : numpy.ndarray
        Where a state holds the parameters that it depends on.
    """

    def __init__(self, term: Term) -> None:
        self._axes, self._size = term.precisions, term.shape[0]
        self._own = term.parameters
        self.varied = term.parameters[[k for axis in self._axes for k in axis.parameters]]
        self._series = self._size // math.prod(axis.size for axis in self._axes)
        rows = columns = np.arange(self._series)
        for axis in self._axes:
            rows = np.add.outer(rows * axis.size, axis.pattern.row).ravel()
            columns = np.add.outer(columns * axis.size, axis.pattern.col).ravel()
        self._order = np.argsort(rows, kind="stable")
        self.rows, self.columns = rows[self._order], columns[self._order]
        pointers = np.r_[0, np.cumsum(np.bincount(rows))]
        self._pattern = sparse.csr_array((np.ones(len(rows)), self.columns, pointers))
        self._last: tuple[tuple[bytes, bool], PriorPoint] | None = None

    def at(self, working: np.ndarray, with_slopes: bool = True) -> PriorPoint:
        """Return Q and its derivatives; raises `numpy.linalg.LinAlgError` if it is singular."""
        key = working[self.varied].tobytes(), with_slopes
        last = self._last  # read once, since other threads may replace it
        if last is None or last[0] != key:
            last = self._last = key, self._evaluate(working[self._own], with_slopes)
        return last[1]

    def matrix(self, data: np.ndarray) -> sparse.csr_array:
        """Return the matrix that has these entries."""
        pattern = self._pattern
        return sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)

    def relative_slopes(self, point: PriorPoint, latent: np.ndarray) -> np.ndarray:
        """Return Q⁻¹ ∂Q e for each varied parameter, of which only one axis needs solving."""
        array, results = latent.reshape(self._series, *(x.size for x in self._axes)), []
        for place, (axis, own) in enumerate(zip(self._axes, point.axes, strict=True), start=1):
            along = np.moveaxis(array, place, 0)
            for slope in own.slopes:
                solved = own.cholesky.solve(axis.matrix(slope) @ along.reshape(axis.size, -1))
                results.append(np.moveaxis(solved.reshape(along.shape), 0, place).ravel())
        return np.reshape(results, (len(self.varied), self._size))

    def _evaluate(self, values: np.ndarray, with_slopes: bool) -> PriorPoint:
        axes = [axis.evaluate(values, with_slopes) for axis in self._axes]
        parts = [axis.data for axis in axes]

        def product(factors: list[np.ndarray]) -> np.ndarray:
            return reduce(np.multiply.outer, factors, np.ones(self._series)).ravel()[self._order]

        slopes = [
            product([*parts[:place], slope, *parts[place + 1 :]])
            for place, axis in enumerate(axes)
            for slope in axis.slopes
        ]
        repeated = [(self._size / x.size, axis) for x, axis in zip(self._axes, axes, strict=True)]
        return PriorPoint(
            self.matrix(product(parts)),
            np.reshape(slopes, (len(slopes), len(self.rows))),
            sum(count * axis.cholesky.log_determinant for count, axis in repeated),
            np.concatenate([count * axis.log_determinant_slopes for count, axis in repeated]),
            axes,
        )
