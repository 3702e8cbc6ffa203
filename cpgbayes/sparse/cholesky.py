"""The Cholesky factor of a sparse positive definite matrix: H = Pᵀ L Lᵀ P."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cpgbayes.sparse import supernodal
from cpgbayes.sparse.analysis import Analysis


class Cholesky:
    """Factorises `values`, which are laid out by `analysis`, in place.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the matrix is not positive definite.
    """

    def __init__(self, analysis: Analysis, values: np.ndarray) -> None:
        self.analysis, self.values = analysis, values
        if not analysis.size:
            definite = True
        elif analysis.is_dense:
            definite = not lapack.dpotrf(self._full(values), lower=1, overwrite_a=1)[1]
        else:
            panels = analysis.panels
            definite = supernodal.factorise(panels, values, *supernodal.workspace(panels))
        with np.errstate(all="ignore"):
            self.log_determinant = 2 * float(np.log(values[analysis.diagonal]).sum())
        if not (definite and np.isfinite(self.log_determinant)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    @classmethod
    def of(cls, matrix: sparse.sparray, order: np.ndarray | None = None) -> "Cholesky":
        """Analyse and factorise a symmetric matrix, of which the lower triangle is read."""
        analysis = Analysis.of(matrix, order)
        return cls(analysis, analysis.values(matrix))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector or matrix."""
        return self._substitute(self.whiten(right), transposed=True)[self.analysis.place]

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """Return L⁻¹ P times a vector or matrix b, whose sum of squares is bᵀ H⁻¹ b."""
        ordered = np.ascontiguousarray(right[self.analysis.order], dtype=float)
        return self._substitute(ordered, transposed=False)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Return Pᵀ L⁻ᵀ times standard normal columns, which gives them the covariance H⁻¹."""
        own = np.array(noise, dtype=float, order="C")
        return self._substitute(own, transposed=True)[self.analysis.place]

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """H⁻¹ wherever the factor has an entry, in the factor's layout."""
        inverse, panels = self.values.copy(), self.analysis.panels
        if not self.analysis.size:
            return inverse
        if self.analysis.is_dense:
            lapack.dpotri(self._full(inverse), lower=1, overwrite_c=1)
        else:
            supernodal.invert(panels, inverse, *supernodal.workspace(panels))
        return inverse

    def _full(self, values: np.ndarray) -> np.ndarray:
        return values[: self.analysis.stored].reshape(self.analysis.size, -1).T

    def _substitute(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        if not x.size:
            return x
        panels, columns = self.analysis.panels, x.reshape(len(x), -1)
        if self.analysis.is_dense:
            solved = lapack.dtrtrs(self._full(self.values), columns, lower=1, trans=transposed)[0]
            return np.ascontiguousarray(solved).reshape(x.shape)
        if x.ndim == 1:
            supernodal.solve_vector(panels, self.values, x, np.empty(len(x)), transposed)
        else:
            work = supernodal.workspace(panels, x.shape[1])[1]
            supernodal.solve_columns(panels, self.values, x, work, transposed)
        return x


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangular R with R R' the inverse of a dense positive definite matrix."""
    if not len(matrix):
        return matrix
    upper, failed = lapack.dpotrf(matrix)
    if failed or not np.isfinite(upper).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lapack.dtrtri(upper)[0]
