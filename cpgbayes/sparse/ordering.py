"""Orders of elimination that keep a Cholesky factor small."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.sparse.symbolic import column_counts, elimination_tree, postorder

# Below this many operations for each entry of the matrix, a better order is not worth seeking.
_CHEAP = 100
# Below this many for each unknown, a dissection in Python takes longer than it can save.
_WORTH_DISSECTING = 50_000
# And below this many for each entry, so does a second one by METIS.
_WORTH_TWO_DISSECTIONS = 2000
# A vertex with this many times the usual number of neighbours is a shortcut across the graph.
_SHORTCUT = 3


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
        if best is None or trial.operations < best.operations:
            best = trial
        if best.operations < _CHEAP * (pattern.nnz + len(order)):
            break
    assert best is not None
    return best


def in_order(pattern: sparse.csr_array, order: np.ndarray) -> Ordering:
    """Count the factor of an order, rearranged so that each subtree's columns are adjacent."""
    size = len(order)
    parent = np.full(size, -1)
    elimination_tree(*compressed(pattern[order][:, order]), parent, np.full(size, -1))
    rearranged = np.empty(size, dtype=np.int64)
    postorder(parent, np.ones(size, dtype=np.int64), np.empty(size, dtype=np.int64), rearranged)

    # The extra element keeps the parent of a root at -1.
    renumbered = np.full(size + 1, -1)
    renumbered[rearranged] = np.arange(size)
    parent = renumbered[parent[rearranged]]
    order = order[rearranged]
    pattern = pattern[order][:, order]
    counts = np.zeros(size, dtype=np.int64)
    column_counts(*compressed(pattern), parent, np.full(size, -1), np.arange(size), counts)
    return Ordering(order, pattern, parent, counts)


def compressed(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the row pointers and column indices, in the one type that the kernels compile for."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def shortcuts(degree: np.ndarray) -> np.ndarray:
    """Mark the vertices that should come last, given each one's number of neighbours.

    A spatial field that every year shares is such a shortcut across the graph. It hides the years,
    or the direction of time, from a dissection.
    """
    return degree > _SHORTCUT * np.median(degree[degree > 0])


def _candidates(pattern: sparse.csr_array) -> Iterator[np.ndarray]:
    degree = np.diff(pattern.indptr)
    # For crossed factors, this puts the term with the most levels first.
    yield np.argsort(degree, kind="stable")

    # What meets nearly everything, such as an intercept, comes last in any good order.
    is_hub = degree > 0.3 * len(degree)
    rest = np.flatnonzero(~is_hub)
    hubs = np.flatnonzero(is_hub)
    graph = pattern[rest][:, rest]
    if graph.nnz:
        for order in _graph_orders(graph):
            yield np.r_[rest[order], hubs]


def _graph_orders(graph: sparse.csr_array) -> Iterator[np.ndarray]:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    is_shortcut = shortcuts(np.diff(graph.indptr))

    def shortcuts_last(dissect: Callable[[sparse.csr_array], np.ndarray]) -> np.ndarray:
        rest = np.flatnonzero(~is_shortcut)
        return np.r_[rest[dissect(graph[rest][:, rest])], np.flatnonzero(is_shortcut)]

    try:
        import pymetis
    except ImportError:  # it has no wheel for Windows or ARM Linux
        from cpgbayes.sparse.dissection import nested_dissection  # slow to import

        order = _minimum_degree(graph)
        yield order
        # That suits fields that are independent between years. Linked years need a dissection.
        if in_order(graph, order).operations > _WORTH_DISSECTING * len(order):
            yield shortcuts_last(nested_dissection)
    else:

        def by_metis(part: sparse.csr_array) -> np.ndarray:
            if not part.nnz:
                return np.arange(part.shape[0])
            adjacency = pymetis.CSRAdjacency(*compressed(part))
            return np.asarray(pymetis.nested_dissection(adjacency)[0])

        yield shortcuts_last(by_metis)
        # So many shortcuts may have a structure of their own, which putting them last would lose.
        if is_shortcut.sum() ** 3 / 3 > _WORTH_TWO_DISSECTIONS * graph.nnz:
            yield by_metis(graph)
    yield reverse_cuthill_mckee(graph, symmetric_mode=True)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """Return Liu's (1985) multiple minimum degree order, from SuperLU.

    SciPy gives it only with a factorisation, so this asks for an incomplete one of a nearly
    diagonal matrix, in which every other entry is dropped.
    """
    from scipy.sparse.linalg import spilu

    matrix = sparse.csc_array(sparse.eye_array(graph.shape[0]) + 1e-9 * graph)
    factor = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
