"""The layout of a Cholesky factor, worked out once for every matrix with one pattern."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes import limits
from cpgbayes.sparse.ordering import best_ordering, compressed, in_order
from cpgbayes.sparse.symbolic import find_supernodes, panel_rows

# Up to this size a matrix goes to LAPACK whole, which is as fast and compiles nothing.
DENSE_SIZE = 320


class Panels(NamedTuple):
    """A lower triangle as dense panels, one for each run of columns with the same rows.

    Panel s has the columns from ``first[s]`` up to ``first[s + 1]``. Its rows, its own columns
    first, begin at ``rows[row_start[s]]``, and its values, column by column, at ``value_start[s]``.
    `owner` gives each column's panel.
    """

    first: np.ndarray
    row_start: np.ndarray
    value_start: np.ndarray
    rows: np.ndarray
    owner: np.ndarray


class Analysis:
    """Orders a symmetric pattern and lays out its factor.

    Parameters
    ----------
    rows, columns : numpy.ndarray
        Where the matrix may not be zero, in either triangle or both. The diagonal always may.
    size : int
    order : numpy.ndarray, optional
        The order of elimination; by default the best of several.
    sparse_always : bool
        Look for zeros even in a small matrix.

    Attributes
    ----------
    order, place : numpy.ndarray
        The unknowns in the order of elimination, and each one's place in that.
    stored : int
        The length of the array that holds a matrix, its factor or its selected inverse.
    operations : float
        The work of one factorisation.

    Raises
    ------
    InputError
        If the factor would not fit in memory.
    """

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        size: int,
        order: np.ndarray | None = None,
        *,
        sparse_always: bool = False,
    ) -> None:
        self.size = size
        if size <= (1 if sparse_always else DENSE_SIZE):
            self.order, self.operations = np.arange(size), size**3 / 3
            ends = np.array([0, size])
            self.panels = Panels(ends, ends, ends * size, self.order, np.zeros(size, dtype=int))
        else:
            self._analyse(_symmetric(rows, columns, size), order)
        self.stored = int(self.panels.value_start[-1])
        self.place = np.argsort(self.order)

    @classmethod
    def of(
        cls, matrix: sparse.sparray, order: np.ndarray | None = None, **options: bool
    ) -> "Analysis":
        """Analyse the pattern of a matrix."""
        rows, columns = sparse.coo_array(matrix).coords
        return cls(rows, columns, matrix.shape[0], order, **options)

    @property
    def is_dense(self) -> bool:
        """Whether the factor is one full matrix."""
        return len(self.panels.first) == 2

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where each unknown's diagonal entry is stored."""
        return self.positions(np.arange(self.size), np.arange(self.size))

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where entries of either triangle are stored; they must be in the pattern."""
        panels, ends = self.panels, (self.place[rows], self.place[columns])
        row, column = np.maximum(*ends), np.minimum(*ends)
        if self.is_dense:
            return column * self.size + row
        node = panels.owner[column]
        found = np.searchsorted(self._keys, node * self.size + row) - panels.row_start[node]
        height = np.diff(panels.row_start)[node]
        return panels.value_start[node] + (column - panels.first[node]) * height + found

    def values(self, matrix: sparse.sparray) -> np.ndarray:
        """Lay out a symmetric matrix, of which the lower triangle is read."""
        lower = sparse.tril(matrix, format="coo")
        return np.bincount(self.positions(*lower.coords), lower.data, self.stored)

    @cached_property
    def _keys(self) -> np.ndarray:
        heights = np.diff(self.panels.row_start)
        return np.repeat(np.arange(len(heights)) * self.size, heights) + self.panels.rows

    def _analyse(self, pattern: sparse.csr_array, order: np.ndarray | None) -> None:
        ordering = best_ordering(pattern) if order is None else in_order(pattern, order)
        self.order, self.operations = ordering.order, ordering.operations
        opens = np.zeros(self.size, dtype=bool)
        find_supernodes(ordering.parent, ordering.counts, opens)
        first, owner = np.r_[np.flatnonzero(opens), self.size], np.cumsum(opens) - 1
        widths, last = np.diff(first), first[1:] - 1
        heights = widths + ordering.counts[last] - 1
        row_start, value_start = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(heights * widths)]
        limits.check_factor(self.size, int(value_start[-1]))
        rows, above = np.empty(row_start[-1], dtype=np.int64), owner[ordering.parent[last]]
        seen = np.full(len(widths), -1)
        panel_rows(*compressed(ordering.pattern), owner, above, row_start.copy(), seen, rows)
        self.panels = Panels(first, row_start, value_start, rows, owner)


def _symmetric(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    apart = rows != columns
    marks = np.ones(np.count_nonzero(apart), dtype=bool)
    half = sparse.csr_array((marks, (rows[apart], columns[apart])), shape=(size, size))
    return half + half.T
