"""Orders of elimination that keep a Cholesky factor small."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.sparse.symbolic import column_counts, elimination_tree

# Below this many operations for each entry of the matrix, a better order is not worth seeking.
_CHEAP = 100


class Ordering(NamedTuple):
    """An order, the pattern in it, and the factor's elimination tree and column counts."""

    order: np.ndarray
    pattern: sparse.csr_array
    parent: np.ndarray
    counts: np.ndarray

    @property
    def operations(self) -> float:
        """The multiplications and additions that one factorisation takes."""
        return float(np.sum(self.counts.astype(float) ** 2))


def best_ordering(pattern: sparse.csr_array) -> Ordering:
    """Try several orders of a symmetric pattern that has no diagonal, and keep the cheapest."""
    best = None
    for order in _candidates(pattern):
        trial = in_order(pattern, order)
        best = trial if best is None or trial.operations < best.operations else best
        if best.operations < _CHEAP * (pattern.nnz + len(order)):
            break
    assert best is not None
    return best


def in_order(pattern: sparse.csr_array, order: np.ndarray) -> Ordering:
    """Count the factor of an order, rearranged so that each subtree's columns are adjacent."""
    size, work = len(order), np.full((4, len(order)), -1)
    elimination_tree(*compressed(pattern[order][:, order]), work)
    postorder, place = work[1], np.full(size + 1, -1)
    place[postorder] = np.arange(size)
    order, parent = order[postorder], place[work[0][postorder]]
    pattern, work = pattern[order][:, order], np.zeros((3, size), dtype=np.int64)
    column_counts(*compressed(pattern), parent, work)
    return Ordering(order, pattern, parent, work[0])


def compressed(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the row pointers and column indices, in the one type that the kernels compile for."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def _candidates(pattern: sparse.csr_array) -> Iterator[np.ndarray]:
    degree = np.diff(pattern.indptr)
    # For crossed factors, this puts the term with the most levels first.
    yield np.argsort(degree, kind="stable")

    import pymetis
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # What meets nearly everything, such as an intercept, comes last in any good order.
    is_hub = degree > 0.3 * len(degree)
    rest, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    graph = pattern[rest][:, rest]
    if graph.nnz:
        dissection = pymetis.nested_dissection(pymetis.CSRAdjacency(*compressed(graph)))[0]
        yield np.r_[rest[np.asarray(dissection)], hubs]
        yield np.r_[rest[reverse_cuthill_mckee(graph, symmetric_mode=True)], hubs]
