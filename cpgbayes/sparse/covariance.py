"""A covariance T H⁻¹ Tᵀ, held as its sparse parts."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from cpgbayes.errors import InputError
from cpgbayes.sparse.analysis import SymbolicAnalysis
from cpgbayes.sparse.cholesky import Cholesky
from cpgbayes.sparse.row_products import CompressedRows, row_products

# The most numbers in a dense block of intermediate results.
_CHUNK_CELLS = 4_000_000


class Covariance:
    """The covariance of the vector ``transform @ x``, where x has the sparse `precision`.

    Parameters
    ----------
    transform : scipy.sparse.csr_array, shape (size, unknowns)
    precision : scipy.sparse.csr_array, shape (unknowns, unknowns), optional
        Its lower triangle; by default the identity.
    order : numpy.ndarray, optional
        A good order of elimination, if one is known.
    """

    def __init__(
        self,
        transform: sparse.csr_array,
        precision: sparse.csr_array | None = None,
        order: np.ndarray | None = None,
    ) -> None:
        self.transform = transform
        self.precision = precision
        self.order = order

    @classmethod
    def none(cls, size: int) -> Self:
        """Return a covariance of zeros."""
        return cls(sparse.csr_array((size, 0)))

    def __reduce__(self) -> tuple[type, tuple]:
        # The factor is far larger than the precision, so it is not pickled.
        return type(self), (self.transform, self.precision, self.order)

    def root(self, matrix: np.ndarray) -> np.ndarray:
        """Return R such that ``R @ R.T`` is the covariance of a few dense rows times the vector."""
        loadings = matrix @ self.transform
        if self.precision is None:
            return loadings
        return self.cholesky.whiten(loadings.T).T

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """Return some columns of the covariance, shaped (size, indices)."""
        solved = self.transform[indices].T.toarray()
        if self.precision is not None and solved.size:
            solved = self.cholesky.solve(solved)
        return self.transform @ solved

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws that have this covariance, shaped (count, size)."""
        unknowns = rng.standard_normal((self.transform.shape[1], count))
        if self.precision is not None:
            unknowns = self.cholesky.colour(unknowns)
        return (self.transform @ unknowns).T

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """Return, row by row, the covariance of two matrices' products with the vector."""
        first = sparse.csr_array(left @ self.transform)
        second = first if right is left else sparse.csr_array(right @ self.transform)
        if self.precision is None:
            return np.asarray(first.multiply(second).sum(axis=1), dtype=float)
        if self.cholesky.analysis.is_dense:
            return self._from_full_inverse(first, second)
        values = self._from_selected_inverse(self.cholesky, first, second)
        missing = np.flatnonzero(np.isnan(values))
        if len(missing):
            values[missing] = self._beyond_pattern(first[missing], second[missing])
        return values

    @cached_property
    def cholesky(self) -> Cholesky:
        """The precision's factor."""
        return Cholesky.of(self.precision, self.order)

    @cached_property
    def _full_inverse(self) -> np.ndarray:
        return self.cholesky.solve(np.eye(self.transform.shape[1]))

    @cached_property
    def _components(self) -> np.ndarray:
        """For each unknown, a number that it shares with all that it depends on."""
        from scipy.sparse.csgraph import connected_components  # slow to import

        return connected_components(self.precision, directed=False)[1]

    def _chunks(self, rows: int) -> list[slice]:
        step = max(1, _CHUNK_CELLS // self.transform.shape[1])
        return [slice(start, start + step) for start in range(0, rows, step)]

    def _from_full_inverse(self, first: sparse.csr_array, second: sparse.csr_array) -> np.ndarray:
        values = np.empty(first.shape[0])
        for chunk in self._chunks(len(values)):
            values[chunk] = second[chunk].multiply(first[chunk] @ self._full_inverse).sum(axis=1)
        return values

    def _from_selected_inverse(
        self, cholesky: Cholesky, first: sparse.csr_array, second: sparse.csr_array
    ) -> np.ndarray:
        """Return the covariances, with NaN where one needs an entry that the factor lacks."""
        analysis = cholesky.analysis
        left, right = (
            CompressedRows(x.indptr.astype(np.int64), analysis.rank[x.indices], x.data)
            for x in (first, second)
        )
        components = self._components[analysis.order]
        values = np.empty(first.shape[0])
        row_products(analysis.panels, cholesky.selected_inverse, components, left, right, values)
        return values

    def _beyond_pattern(self, first: sparse.csr_array, second: sparse.csr_array) -> np.ndarray:
        """Solve for each row or, if that is dearer, factorise with the pairs that they need."""
        analysis = self.cholesky.analysis
        operations_to_solve = 4.0 * first.shape[0] * analysis.stored
        if operations_to_solve > 10 * analysis.operations:
            wider = self._analysis_with_pairs(first, second)
            # A factor and its selected inverse take about four times the factor's operations.
            if wider is not None and 4 * wider.operations < operations_to_solve:
                cholesky = Cholesky(wider, wider.values(self.precision))
                return self._from_selected_inverse(cholesky, first, second)
        values = np.empty(first.shape[0])
        for chunk in self._chunks(len(values)):
            solved = self.cholesky.solve(first[chunk].T.toarray())
            values[chunk] = second[chunk].multiply(solved.T).sum(axis=1)
        return values

    def _analysis_with_pairs(
        self, first: sparse.csr_array, second: sparse.csr_array
    ) -> SymbolicAnalysis | None:
        """Analyse the precision's pattern with the rows' pairs; None if memory forbids it."""
        rows, columns = sparse.coo_array(abs(first).T @ abs(second)).coords
        # Pairs from independent components are zero, and would only join their factors.
        is_dependent = self._components[rows] == self._components[columns]
        known_rows, known_columns = sparse.coo_array(self.precision).coords
        rows = np.r_[known_rows, rows[is_dependent]]
        columns = np.r_[known_columns, columns[is_dependent]]
        try:
            return SymbolicAnalysis(rows, columns, self.transform.shape[1])
        except InputError:
            return None
