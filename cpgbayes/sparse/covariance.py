"""A covariance T H⁻¹ Tᵀ, held as its sparse parts."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.errors import InputError
from cpgbayes.sparse.analysis import Analysis
from cpgbayes.sparse.cholesky import Cholesky
from cpgbayes.sparse.supernodal import row_products

_CHUNK_CELLS = 4_000_000


class Covariance:
    """The covariance of ``transform @ x``, where x has the sparse `precision`.

    Parameters
    ----------
    transform : scipy.sparse.csr_array
    precision : scipy.sparse.csr_array, optional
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
        self.transform, self.precision, self.order = transform, precision, order

    @classmethod
    def none(cls, size: int) -> "Covariance":
        """Return a covariance of zeros."""
        return cls(sparse.csr_array((size, 0)))

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.transform, self.precision, self.order)

    def root(self, matrix: Any) -> np.ndarray:
        """Return R such that ``R @ R.T`` is the covariance of a few dense rows times the vector."""
        loads = matrix @ self.transform
        return loads if self.precision is None else self.cholesky.whiten(loads.T).T

    def columns(self, places: np.ndarray) -> np.ndarray:
        """Return some columns of the covariance."""
        right = self.transform[places].T.toarray()
        return self.transform @ (self.cholesky.solve(right) if right.size else right)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` rows that have this covariance."""
        noise = rng.standard_normal((self.transform.shape[1], count))
        return (
            self.transform @ (noise if self.precision is None else self.cholesky.colour(noise))
        ).T

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """Return, row by row, the covariance of two matrices' products with the vector."""
        one = sparse.csr_array(left @ self.transform)
        other = one if right is left else sparse.csr_array(right @ self.transform)
        if self.precision is None:
            return np.asarray(one.multiply(other).sum(axis=1), dtype=float)
        cholesky = self.cholesky
        if cholesky.analysis.is_dense:
            step = max(1, _CHUNK_CELLS // cholesky.analysis.size)
            parts = [
                other[at : at + step].multiply(one[at : at + step] @ self._full).sum(axis=1)
                for at in range(0, one.shape[0], step)
            ]
            return np.concatenate([np.zeros(0), *parts])
        values = self._selected(cholesky, one, other)
        if len(rows := np.flatnonzero(np.isnan(values))):
            values[rows] = self._beyond_pattern(one[rows], other[rows])
        return values

    @cached_property
    def cholesky(self) -> Cholesky:
        """The precision's factor."""
        return Cholesky.of(self.precision, self.order)

    @cached_property
    def _full(self) -> np.ndarray:
        return self.cholesky.solve(np.eye(self.transform.shape[1]))

    @cached_property
    def _parts(self) -> np.ndarray:
        """For each unknown, a number that it shares with all that it depends on."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.precision, directed=False)[1]

    def _beyond_pattern(self, one: sparse.csr_array, other: sparse.csr_array) -> np.ndarray:
        """Solve for each row or, if that is dearer, factorise with the pairs that they need."""
        assert self.precision is not None
        analysis = self.cholesky.analysis
        solving = 4.0 * one.shape[0] * analysis.stored
        if solving > 10 * analysis.operations:
            rows, columns = sparse.coo_array(abs(one).T @ abs(other)).coords
            # Pairs from independent parts are zero, and would only join those parts' factors.
            parts, known = self._parts, sparse.coo_array(self.precision).coords
            joined = parts[rows] == parts[columns]
            with suppress(InputError):  # too large for memory
                wider = Analysis(
                    np.r_[known[0], rows[joined]], np.r_[known[1], columns[joined]], analysis.size
                )
                if 4 * wider.operations < solving:
                    cholesky = Cholesky(wider, wider.values(self.precision))
                    return self._selected(cholesky, one, other)
        step, values = max(1, _CHUNK_CELLS // analysis.size), np.empty(one.shape[0])
        for at in range(0, len(values), step):
            solved = self.cholesky.solve(one[at : at + step].T.toarray())
            values[at : at + step] = other[at : at + step].multiply(solved.T).sum(axis=1)
        return values

    def _selected(
        self, cholesky: Cholesky, one: sparse.csr_array, other: sparse.csr_array
    ) -> np.ndarray:
        analysis, values = cholesky.analysis, np.empty(one.shape[0])
        left, right = (
            (x.indptr.astype(np.int64), analysis.place[x.indices], x.data) for x in (one, other)
        )
        parts = self._parts[analysis.order]
        row_products(analysis.panels, cholesky.selected_inverse, parts, left, right, values)
        return values
