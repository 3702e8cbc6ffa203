"""The layout of a Cholesky factor, worked out once for every matrix with one pattern."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from cpgbayes import limits
from cpgbayes.sparse.ordering import Ordering, best_ordering, compressed, in_order
from cpgbayes.sparse.panels import Panels
from cpgbayes.sparse.schedule import Schedule
from cpgbayes.sparse.symbolic import find_supernodes, panel_rows

# Up to this size a matrix goes to LAPACK whole, which is as fast and compiles nothing.
DENSE_SIZE = 320
# A wider supernode is cut into several panels. That stores less of its unused upper triangle, and
# leaves little that threads cannot share.
_WIDEST_PANEL = 384


class SymbolicAnalysis:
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
    order, rank : numpy.ndarray, shape (size,)
        The unknowns in the order of elimination, and each one's position in that.
    panels : Panels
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
            self.order = np.arange(size)
            self.operations = size**3 / 3
            self.panels = _one_panel(size)
        else:
            pattern = _symmetric_pattern(rows, columns, size)
            ordering = best_ordering(pattern) if order is None else in_order(pattern, order)
            self.order = ordering.order
            self.operations = ordering.operations
            self.panels = _panels(ordering)
        self.stored = int(self.panels.value_start[-1])
        self.rank = np.argsort(self.order)

    @classmethod
    def of(
        cls, matrix: sparse.sparray, order: np.ndarray | None = None, *, sparse_always: bool = False
    ) -> Self:
        """Analyse the pattern of a matrix."""
        rows, columns = sparse.coo_array(matrix).coords
        return cls(rows, columns, matrix.shape[0], order, sparse_always=sparse_always)

    @property
    def is_dense(self) -> bool:
        """Whether the factor is one full matrix."""
        return len(self.panels.first) == 2

    @cached_property
    def schedule(self) -> Schedule:
        """How the work on the factor is shared between threads."""
        return Schedule(self.panels)

    @property
    def trees(self) -> np.ndarray:
        """For each unknown, the number of its elimination tree. No entry joins two trees."""
        panels = self.panels
        # A panel without lower rows is a root, and a tree's panels come just before its root.
        is_root = np.diff(panels.row_start) == np.diff(panels.first)
        tree_of_panel = np.cumsum(is_root) - is_root
        return tree_of_panel[panels.owner[self.rank]]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where each unknown's diagonal entry is stored."""
        return self.positions(np.arange(self.size), np.arange(self.size))

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where entries of either triangle are stored; they must be in the pattern."""
        ranks = (self.rank[rows], self.rank[columns])
        row = np.maximum(*ranks)
        column = np.minimum(*ranks)
        if self.is_dense:
            return column * self.size + row
        panels = self.panels
        panel = panels.owner[column]
        among_all_rows = np.searchsorted(self._row_keys, panel * self.size + row)
        row_in_panel = among_all_rows - panels.row_start[panel]
        column_in_panel = column - panels.first[panel]
        height = np.diff(panels.row_start)[panel]
        return panels.value_start[panel] + column_in_panel * height + row_in_panel

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Mark the entries, of either triangle, for which the factor has room."""
        ranks = (self.rank[rows], self.rank[columns])
        keys = self.panels.owner[np.minimum(*ranks)] * self.size + np.maximum(*ranks)
        # The last key is the largest that there can be.
        return self._row_keys[np.searchsorted(self._row_keys, keys)] == keys

    def values(self, matrix: sparse.sparray) -> np.ndarray:
        """Lay out a symmetric matrix, of which the lower triangle is read."""
        lower = sparse.tril(matrix, format="coo")
        return np.bincount(self.positions(*lower.coords), lower.data, self.stored)

    @cached_property
    def _row_keys(self) -> np.ndarray:
        """``panel * size + row`` for every row of every panel, which is an increasing sequence."""
        heights = np.diff(self.panels.row_start)
        return np.repeat(np.arange(len(heights)) * self.size, heights) + self.panels.rows


def _one_panel(size: int) -> Panels:
    ends = np.array([0, size])
    return Panels(ends, ends, ends * size, np.arange(size), np.zeros(size, dtype=int))


def _first_columns(ordering: Ordering) -> np.ndarray:
    """Return the first column of each panel, and last the number of columns."""
    size = len(ordering.order)
    first = np.empty(size, dtype=np.int64)
    count = find_supernodes(ordering.parent, ordering.counts, first)
    first = np.r_[first[:count], size]
    cuts = []
    for wide in np.flatnonzero(np.diff(first) > _WIDEST_PANEL):
        start, stop = first[wide : wide + 2]
        pieces = -(-(stop - start) // _WIDEST_PANEL)
        for cut in start + (stop - start) * np.arange(1, pieces) // pieces:
            # Only the last column of a panel may have its parent outside it.
            if ordering.parent[start : cut - 1].max() < cut:
                cuts.append(cut)
    return np.union1d(first, np.array(cuts, dtype=np.int64))


def _panels(ordering: Ordering) -> Panels:
    """Group the factor's columns into supernodes, and find the rows of each."""
    size = len(ordering.order)
    first = _first_columns(ordering)
    last = first[1:] - 1
    widths = np.diff(first)
    owner = np.repeat(np.arange(len(widths)), widths)
    heights = widths + ordering.counts[last] - 1
    row_start = np.r_[0, np.cumsum(heights)]
    value_start = np.r_[0, np.cumsum(heights * widths)]
    limits.check_factor(size, int(value_start[-1]))

    rows = np.empty(row_start[-1], dtype=np.int64)
    parent_panel = owner[ordering.parent[last]]
    latest_row = np.full(len(widths), -1)
    pointers, indices = compressed(ordering.pattern)
    panel_rows(pointers, indices, owner, parent_panel, row_start.copy(), latest_row, rows)
    return Panels(first, row_start, value_start, rows, owner)


def _symmetric_pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """Return the entries in both triangles, without the diagonal."""
    off_diagonal = rows != columns
    marks = np.ones(np.count_nonzero(off_diagonal), dtype=bool)
    entries = (rows[off_diagonal], columns[off_diagonal])
    half = sparse.csr_array((marks, entries), shape=(size, size))
    return half + half.T
