"""The precision Q of a term's standardised effects: the Kronecker product of its axes'."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.terms import Term
from cpgbayes.terms.precision import Evaluated


class PriorPoint(NamedTuple):
    """Q at some parameters.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
    derivatives : numpy.ndarray, shape (varied, entries)
        Of its entries, in each of the parameters that it depends on.
    log_determinant : float
    log_determinant_derivatives : numpy.ndarray, shape (varied,)
    axes : list of Evaluated
        The factors of the Kronecker product.
    """

    matrix: sparse.csr_array
    derivatives: np.ndarray
    log_determinant: float
    log_determinant_derivatives: np.ndarray
    axes: list[Evaluated]


class LatentPrior:
    """The precision of a term that has one besides the identity.

    Attributes
    ----------
    rows, columns : numpy.ndarray, shape (entries,)
        Its entries, in both triangles.
    varied : numpy.ndarray
        Where a state holds the parameters that it depends on.
    """

    def __init__(self, term: Term) -> None:
        self._axes = term.precisions
        self._size = term.shape[0]
        self._parameters = term.parameters
        self.varied = term.parameters[[k for axis in self._axes for k in axis.parameters]]
        # The series are independent and alike, so the product starts with an identity.
        self._series = self._size // math.prod(axis.size for axis in self._axes)
        rows = np.arange(self._series)
        columns = np.arange(self._series)
        for axis in self._axes:
            rows = np.add.outer(rows * axis.size, axis.pattern.row).ravel()
            columns = np.add.outer(columns * axis.size, axis.pattern.col).ravel()
        self._by_row = np.argsort(rows, kind="stable")
        self.rows = rows[self._by_row]
        self.columns = columns[self._by_row]
        row_starts = np.r_[0, np.cumsum(np.bincount(rows))]
        self._pattern = sparse.csr_array((np.ones(len(rows)), self.columns, row_starts))
        self._latest: tuple[tuple[bytes, bool], PriorPoint] | None = None

    def at(self, working: np.ndarray, with_derivatives: bool = True) -> PriorPoint:
        """Return Q and its derivatives; raises `numpy.linalg.LinAlgError` if it is singular."""
        key = (working[self.varied].tobytes(), with_derivatives)
        latest = self._latest  # read once, since other threads may replace it
        if latest is None or latest[0] != key:
            latest = (key, self._evaluate(working[self._parameters], with_derivatives))
            self._latest = latest
        return latest[1]

    def relative_derivatives(self, point: PriorPoint, latent: np.ndarray) -> np.ndarray:
        """Return Q⁻¹ ∂Q e for each varied parameter, shaped (varied, size).

        A parameter changes one axis's precision, so only that axis needs solving.
        """
        array = latent.reshape(self._series, *(axis.size for axis in self._axes))
        results = []
        for dimension, (axis, evaluated) in enumerate(zip(self._axes, point.axes, strict=True), 1):
            axis_first = np.moveaxis(array, dimension, 0)
            for derivative in evaluated.slopes:
                changed = axis.matrix(derivative) @ axis_first.reshape(axis.size, -1)
                solved = evaluated.cholesky.solve(changed).reshape(axis_first.shape)
                results.append(np.moveaxis(solved, 0, dimension).ravel())
        return np.reshape(results, (len(self.varied), self._size))

    def _kronecker(self, factors: list[np.ndarray]) -> np.ndarray:
        """Return the entries of a Kronecker product, given those of its factors."""
        return reduce(np.multiply.outer, factors, np.ones(self._series)).ravel()[self._by_row]

    def _evaluate(self, values: np.ndarray, with_derivatives: bool) -> PriorPoint:
        axes = [axis.evaluate(values, with_derivatives) for axis in self._axes]
        factors = [evaluated.data for evaluated in axes]
        derivatives = []
        log_determinant = 0.0
        log_determinant_derivatives = []
        for number, (axis, evaluated) in enumerate(zip(self._axes, axes, strict=True)):
            for derivative in evaluated.slopes:
                changed = [*factors[:number], derivative, *factors[number + 1 :]]
                derivatives.append(self._kronecker(changed))
            repeats = self._size / axis.size
            log_determinant += repeats * evaluated.cholesky.log_determinant
            log_determinant_derivatives.append(repeats * evaluated.log_determinant_slopes)
        pattern = self._pattern
        compressed = (self._kronecker(factors), pattern.indices, pattern.indptr)
        return PriorPoint(
            sparse.csr_array(compressed, pattern.shape),
            np.reshape(derivatives, (len(derivatives), len(self.rows))),
            log_determinant,
            np.concatenate(log_determinant_derivatives),
            axes,
        )
