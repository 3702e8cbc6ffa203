"""Where a Cholesky factor is not zero, found from the matrix's pattern alone.

Patterns are symmetric, in compressed rows, and already in the order of elimination.
"""

import numpy as np

from cpgbayes.jit import kernel

# A column joins a supernode if the zeros then stored are this few, or this small a share.
_FREE_ZEROS, _ZERO_SHARE = 64, 0.12


@kernel
def elimination_tree(pointers: np.ndarray, indices: np.ndarray, work: np.ndarray) -> None:
    """Fill ``work[0]`` with each column's parent, and ``work[1]`` with a postorder.

    `work` has four rows of -1; a root's parent stays so.
    """
    size = work.shape[1]
    parent, postorder, ancestor, span = work[0], work[1], work[2], work[3]
    for i in range(size):
        for entry in range(pointers[i], pointers[i + 1]):
            j = indices[entry]
            while 0 <= j < i:
                following, ancestor[j] = ancestor[j], i
                if following < 0:
                    parent[j] = i
                j = following
    for j in range(size):
        span[j] += 2
        if parent[j] >= 0:
            span[parent[j]] += span[j]
    # Each subtree takes the last places still free under its parent.
    free, top = ancestor, size
    for j in range(size - 1, -1, -1):
        if parent[j] < 0:
            free[j], top = top - 1, top - span[j]
        else:
            free[j] = free[parent[j]] - 1
            free[parent[j]] -= span[j]
        postorder[free[j]] = j


@kernel
def column_counts(
    pointers: np.ndarray, indices: np.ndarray, parent: np.ndarray, work: np.ndarray
) -> None:
    """Fill ``work[0]`` with the entries in each column of the factor, for a postordered matrix.

    A row of the factor is a union of paths up the tree. Each path adds 1 at its foot and takes 1
    away where it meets the path before, so a column's count is the sum over its subtree (Gilbert,
    Ng & Peyton 1994). `work` has three rows of zeros.
    """
    size = work.shape[1]
    counts, previous, root = work[0], work[1], work[2]
    for j in range(size):
        previous[j], root[j] = -1, j
    for j in range(size):
        counts[j] += previous[j] < 0
        for entry in range(pointers[j], pointers[j + 1]):
            i = indices[entry]
            if i > j:
                counts[j] += 1
                meeting = previous[i]
                if meeting >= 0:
                    while root[meeting] != meeting:
                        root[meeting] = root[root[meeting]]
                        meeting = root[meeting]
                    counts[meeting] -= 1
                previous[i] = j
        if parent[j] >= 0:
            root[j] = parent[j]
            counts[parent[j]] += counts[j] - 1


@kernel
def find_supernodes(parent: np.ndarray, counts: np.ndarray, opens: np.ndarray) -> None:
    """Mark in `opens` the columns that begin a run which is stored as one dense panel."""
    width = filled = 0
    for j in range(len(parent)):
        stored = (width + 1) * counts[j] + width * (width + 1) // 2
        zeros = stored - filled - counts[j]
        if not (j and parent[j - 1] == j and zeros <= max(_FREE_ZEROS, _ZERO_SHARE * stored)):
            opens[j] = True
            width = filled = 0
        width += 1
        filled += counts[j]


@kernel
def panel_rows(
    pointers: np.ndarray,
    indices: np.ndarray,
    owner: np.ndarray,
    above: np.ndarray,
    cursor: np.ndarray,
    seen: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Write each supernode's rows, in order, from its `cursor` on; `above` is its parent."""
    for i in range(len(owner)):
        node = owner[i]
        rows[cursor[node]], seen[node] = i, i
        cursor[node] += 1
        for entry in range(pointers[i], pointers[i + 1]):
            if indices[entry] < i:
                node = owner[indices[entry]]
                while seen[node] != i:
                    rows[cursor[node]], seen[node] = i, i
                    cursor[node] += 1
                    node = above[node]
