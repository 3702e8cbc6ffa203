"""Nested dissection with SciPy's graph routines, for systems that have no METIS.

The method is George's (1973): find a few vertices whose removal splits the graph in two, eliminate
them last, and order each half in the same way. As in Pothen, Simon and Liou (1990), the graph is
cut across its smoothest direction, and the separator is the smallest cover of the edges cut.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Parts this small are not split further.
_LEAF_SIZE = 64
_SMOOTHING_STEPS = 20
# The shares of the vertices that may go to the first side of a cut.
_SHARES = (0.4, 0.5, 0.6)


def nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    """Return an order of elimination for a symmetric pattern that has no diagonal."""
    graph = graph.astype(float)
    last_first = []
    waiting = [(np.arange(graph.shape[0]), graph)]
    while waiting:
        vertices, part = waiting.pop()
        if len(vertices) <= _LEAF_SIZE:
            last_first.append(vertices[np.argsort(np.diff(part.indptr), kind="stable")])
            continue
        count, component = csgraph.connected_components(part, directed=False)
        if count > 1:
            # Halving the list of components is quick even if there are thousands of them.
            is_first = component < count // 2
            is_separator = np.zeros(len(vertices), dtype=bool)
        else:
            is_first, is_separator = _bisect(part)
        last_first.append(vertices[is_separator])
        for side in (is_first, ~is_first):
            kept = np.flatnonzero(side & ~is_separator)
            waiting.append((vertices[kept], part[kept][:, kept]))
    return np.concatenate(last_first[::-1])


def _bisect(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Split a connected graph; mark the vertices of the first side, and those of the separator."""
    size = graph.shape[0]
    cuts = []
    for position in _directions(graph):
        rank = np.argsort(np.argsort(position, kind="stable"))
        for share in _SHARES:
            is_first = rank < share * size
            is_separator = _cover_of_cut(graph, is_first)
            # An uneven cut must have a smaller separator to be chosen.
            cost = is_separator.sum() / (share * (1 - share))
            cuts.append((cost, is_first, is_separator))
    return min(cuts, key=lambda cut: cut[0])[1:]


def _directions(graph: sparse.csr_array) -> list[np.ndarray]:
    """Return each vertex's position along the length of a connected graph, and across it."""

    def steps_from(vertex: np.intp) -> np.ndarray:
        return csgraph.dijkstra(graph, indices=vertex, unweighted=True)

    # Four landmarks, each as far as can be from the earlier ones.
    distances = [steps_from(np.argmax(steps_from(np.intp(0))))]
    for _ in range(3):
        distances.append(steps_from(np.argmax(np.min(distances, axis=0))))
    positions = np.column_stack([distances[0] - distances[1], distances[2] - distances[3]])
    # Averaging over neighbours straightens the contours, as a Fiedler vector's are straight.
    degree = np.diff(graph.indptr)[:, None]
    for _ in range(_SMOOTHING_STEPS):
        positions = (positions + graph @ positions) / (1 + degree)
    return list(positions.T)


def _cover_of_cut(graph: sparse.csr_array, is_first: np.ndarray) -> np.ndarray:
    """Return the fewest vertices that touch every edge between the sides.

    By König's theorem they are a minimum cut of the network source -> left -> right -> sink, in
    which each vertex carries one unit. SciPy's bipartite matching would find it too, but takes
    many minutes on some meshes.
    """
    left = np.flatnonzero(is_first & (graph @ ~is_first > 0))
    right = np.flatnonzero(~is_first & (graph @ is_first > 0))
    crossing = graph[left][:, right].tocoo()
    # The network's nodes are the left vertices, then the right ones, the source and the sink.
    left_nodes = np.arange(len(left))
    right_nodes = len(left) + np.arange(len(right))
    source = len(left) + len(right)
    sink = source + 1
    tails = np.r_[np.full(len(left), source), crossing.row, right_nodes]
    heads = np.r_[left_nodes, right_nodes[crossing.col], np.full(len(right), sink)]
    capacities = np.ones(len(tails), dtype=np.int32)
    network = sparse.csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))

    has_room = network - csgraph.maximum_flow(network, source, sink).flow > 0
    is_reached = np.zeros(sink + 1, dtype=bool)
    is_reached[csgraph.breadth_first_order(has_room, source, return_predecessors=False)] = True
    is_cover = np.zeros(len(is_first), dtype=bool)
    is_cover[left[~is_reached[left_nodes]]] = True
    is_cover[right[is_reached[right_nodes]]] = True
    return is_cover
