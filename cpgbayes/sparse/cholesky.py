"""The Cholesky factor of a sparse positive definite matrix: H = Pᵀ L Lᵀ P."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cpgbayes.sparse.analysis import SymbolicAnalysis


class Cholesky:
    """Factorises `values`, which are laid out by `analysis`, in place.

    Attributes
    ----------
    analysis : SymbolicAnalysis
    values : numpy.ndarray
        The entries of L.
    log_determinant : float
        Of H.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the matrix is not positive definite.
    """

    def __init__(self, analysis: SymbolicAnalysis, values: np.ndarray) -> None:
        self.analysis = analysis
        self.values = values
        is_definite = self._factorise()
        with np.errstate(all="ignore"):
            self.log_determinant = 2 * float(np.log(values[analysis.diagonal]).sum())
        if not (is_definite and np.isfinite(self.log_determinant)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    @classmethod
    def of(cls, matrix: sparse.sparray, order: np.ndarray | None = None) -> Self:
        """Analyse and factorise a symmetric matrix, of which the lower triangle is read."""
        analysis = SymbolicAnalysis.of(matrix, order)
        return cls(analysis, analysis.values(matrix))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector or matrix."""
        ordered = np.ascontiguousarray(right[self.analysis.order], dtype=float)
        return self._substitute(ordered, (False, True))[self.analysis.rank]

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """Return L⁻¹ P times a vector or matrix b, whose sum of squares is bᵀ H⁻¹ b."""
        ordered = np.ascontiguousarray(right[self.analysis.order], dtype=float)
        return self._substitute(ordered, (False,))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Return Pᵀ L⁻ᵀ times standard normal columns, which gives them the covariance H⁻¹."""
        copy = np.array(noise, dtype=float, order="C")
        return self._substitute(copy, (True,))[self.analysis.rank]

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """H⁻¹ wherever the factor has an entry, in the factor's layout."""
        return self.invert()

    def invert(self) -> np.ndarray:
        """Return the `selected_inverse` without keeping it, since it is as large as the factor."""
        if not self.analysis.is_dense:
            return self.analysis.schedule.invert(self.values)
        inverse = self.values.copy()
        if self.analysis.size:
            lapack.dpotri(self._as_square(inverse), lower=1, overwrite_c=1)
        return inverse

    def _factorise(self) -> bool:
        """Overwrite the matrix with its factor; return whether it was positive definite."""
        if not self.analysis.size:
            return True
        if self.analysis.is_dense:
            _, failed = lapack.dpotrf(self._as_square(self.values), lower=1, overwrite_a=1)
            return not failed
        return self.analysis.schedule.factorise(self.values)

    def _as_square(self, values: np.ndarray) -> np.ndarray:
        """View the one panel of a dense factor as LAPACK's matrix."""
        return values[: self.analysis.stored].reshape(self.analysis.size, -1).T

    def _substitute(self, x: np.ndarray, passes: tuple[bool, ...]) -> np.ndarray:
        """Multiply `x`, which may be overwritten, by L⁻¹ for each False and L⁻ᵀ for each True."""
        if not x.size:
            return x
        if not self.analysis.is_dense:
            self.analysis.schedule.substitute(self.values, x, passes)
            return x
        factor = self._as_square(self.values)
        columns = x.reshape(len(x), -1)
        for transposed in passes:
            columns, _ = lapack.dtrtrs(factor, columns, lower=1, trans=transposed)
        return np.ascontiguousarray(columns).reshape(x.shape)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangular R with R Rᵀ the inverse of a dense positive definite matrix."""
    if not len(matrix):
        return matrix
    upper, failed = lapack.dpotrf(matrix)
    if failed or not np.isfinite(upper).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lapack.dtrtri(upper)[0]
