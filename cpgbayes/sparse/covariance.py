"""A covariance T H⁻¹ Tᵀ, held as its sparse parts."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from cpgbayes.errors import InputError
from cpgbayes.sparse.analysis import SymbolicAnalysis
from cpgbayes.sparse.cholesky import Cholesky
from cpgbayes.sparse.ordering import shortcuts
from cpgbayes.sparse.row_products import CompressedRows, row_products
from cpgbayes.threads import share_out

# The most numbers in a dense block of intermediate results.
_CHUNK_CELLS = 4_000_000
_ROWS_IN_A_TASK = 5000
# The search for a better order takes as long as this many operations for each entry of the matrix.
_REORDERING_WORK = 2000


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

    def ready_for(self, matrices: Sequence[sparse.csr_array]) -> "Covariance":
        """Return the same covariance, with one factor that serves `between` for many matrices.

        It serves any two whose rows have entries only where those of one of `matrices` do. A grid
        needs that where it joins effects that no row of the data joins.
        """
        if self.precision is None or self.cholesky.analysis.is_dense:
            return self
        loadings = [sparse.csr_array(matrix @ self.transform) for matrix in matrices]
        wider = self._wider_factor([(loading, loading) for loading in loadings])
        if wider is None:
            return self
        ready = Covariance(self.transform, self.precision, wider.analysis.order)
        ready.cholesky = wider
        ready._components = self._components
        return ready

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
        inverse = cholesky.selected_inverse
        values = np.empty(first.shape[0])

        def fill(start: int) -> None:
            stop = start + _ROWS_IN_A_TASK
            some = [x._replace(pointers=x.pointers[start : stop + 1]) for x in (left, right)]
            row_products(analysis.panels, inverse, components, *some, values[start:stop])

        share_out(fill, range(0, len(values), _ROWS_IN_A_TASK))
        return values

    def _beyond_pattern(self, first: sparse.csr_array, second: sparse.csr_array) -> np.ndarray:
        """Solve for each row or, if that is dearer, factorise with the pairs that they need."""
        wider = self._wider_factor([(first, second)])
        if wider is not None:
            return self._from_selected_inverse(wider, first, second)
        values = np.empty(first.shape[0])
        for chunk in self._chunks(len(values)):
            solved = self.cholesky.solve(first[chunk].T.toarray())
            values[chunk] = second[chunk].multiply(solved.T).sum(axis=1)
        return values

    def _wider_factor(
        self, pairs: Sequence[tuple[sparse.csr_array, sparse.csr_array]]
    ) -> Cholesky | None:
        """Return a factor with room for all that meets in a row of any pair of matrices.

        It is None if the precision's own has that room, if solving for each row is quicker, or if
        memory forbids it.
        """
        analysis = self.cholesky.analysis
        operations_to_solve = 4.0 * sum(first.shape[0] for first, _ in pairs) * analysis.stored
        if operations_to_solve <= 10 * analysis.operations:
            return None
        meetings = share_out(lambda pair: abs(pair[0]).T @ abs(pair[1]), pairs)
        rows, columns = sparse.coo_array(sum(meetings)).coords
        # Pairs from independent components are zero, and would only join their factors.
        is_dependent = self._components[rows] == self._components[columns]
        rows = rows[is_dependent]
        columns = columns[is_dependent]
        if analysis.holds(rows, columns).all():
            return None
        known_rows, known_columns = sparse.coo_array(self.precision).coords
        pattern = (np.r_[known_rows, rows], np.r_[known_columns, columns], analysis.size)
        # A new order takes time to find. The old one usually serves, once any unknown that has
        # become a shortcut is put last.
        is_shortcut = shortcuts(np.bincount(rows, minlength=analysis.size))
        order = analysis.order[np.argsort(is_shortcut[analysis.order], kind="stable")]
        wider = _analysis_if_room(*pattern, order)
        bearable = max(3 * analysis.operations, _REORDERING_WORK * len(pattern[0]))
        if wider is None or wider.operations > bearable:
            wider = _analysis_if_room(*pattern, None)
        # A factor and its selected inverse take about four times the factor's operations.
        if wider is None or 4 * wider.operations >= operations_to_solve:
            return None
        return Cholesky(wider, wider.values(self.precision))


def _analysis_if_room(
    rows: np.ndarray, columns: np.ndarray, size: int, order: np.ndarray | None
) -> SymbolicAnalysis | None:
    try:
        return SymbolicAnalysis(rows, columns, size, order)
    except InputError:  # too large for memory
        return None
