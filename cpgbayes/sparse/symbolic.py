"""Where a Cholesky factor is not zero, found from the matrix's pattern alone.

Patterns are symmetric, in compressed rows, and already in the order of elimination. In the
*elimination tree*, a column's parent is the first row below the diagonal where the factor has an
entry. The kernels fill arrays that they are given, since allocating would slow their compiling.
"""

import numpy as np

from cpgbayes.jit import kernel

# A column joins a supernode if the zeros then stored are this few, or this small a share.
_FREE_ZEROS = 64
_ZERO_SHARE = 0.12


@kernel
def elimination_tree(
    pointers: np.ndarray, indices: np.ndarray, parent: np.ndarray, ancestor: np.ndarray
) -> None:
    """Fill in each column's `parent`, by Liu's (1986) method with path compression.

    Both `parent` and the work array `ancestor` start as -1, and a root's parent stays so.
    """
    for i in range(len(parent)):
        for entry in range(pointers[i], pointers[i + 1]):
            j = indices[entry]
            # Climb from j to the root of its tree so far, which becomes a child of i.
            while 0 <= j < i:
                following = ancestor[j]
                ancestor[j] = i
                if following < 0:
                    parent[j] = i
                j = following


@kernel
def postorder(
    parent: np.ndarray, subtree_size: np.ndarray, last_free: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the columns in an order that keeps each subtree together, its root last.

    `subtree_size` starts as ones, and `last_free` is a work array.
    """
    size = len(parent)
    for j in range(size):
        if parent[j] >= 0:
            subtree_size[parent[j]] += subtree_size[j]
    # Each subtree takes the last positions still free under its parent.
    last_free_for_roots = size - 1
    for j in range(size - 1, -1, -1):
        if parent[j] < 0:
            position = last_free_for_roots
            last_free_for_roots -= subtree_size[j]
        else:
            position = last_free[parent[j]]
            last_free[parent[j]] -= subtree_size[j]
        out[position] = j
        last_free[j] = position - 1


@kernel
def column_counts(
    pointers: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    previous: np.ndarray,
    root: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill `counts` with the entries in each column of the factor, for a postordered matrix.

    A row of the factor is a union of paths up the tree. Each path adds 1 at its foot and takes 1
    away where it meets the path before, so a column's count is the sum over its subtree (Gilbert,
    Ng & Peyton 1994).

    `counts` starts as zeros. `previous`, the foot of each row's latest path, starts as -1. `root`
    starts as each column's own number, and leads from a column to the top of its finished subtree.
    """
    for j in range(len(parent)):
        if previous[j] < 0:
            counts[j] += 1  # a leaf's row is its diagonal alone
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
    width = 0
    nonzeros = 0
    for j in range(len(parent)):
        stored_if_joined = (width + 1) * counts[j] + width * (width + 1) // 2
        zeros = stored_if_joined - nonzeros - counts[j]
        continues_chain = j > 0 and parent[j - 1] == j
        if not (continues_chain and zeros <= max(_FREE_ZEROS, _ZERO_SHARE * stored_if_joined)):
            opens[j] = True
            width = 0
            nonzeros = 0
        width += 1
        nonzeros += counts[j]


@kernel
def panel_rows(
    pointers: np.ndarray,
    indices: np.ndarray,
    owner: np.ndarray,
    parent_panel: np.ndarray,
    cursor: np.ndarray,
    latest_row: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Write each panel's `rows`, in order, from its `cursor` on; `latest_row` starts as -1.

    Row i is in every panel on the way up the tree from one of the matrix's entries in that row.
    """
    for i in range(len(owner)):
        panel = owner[i]
        rows[cursor[panel]] = i
        cursor[panel] += 1
        latest_row[panel] = i
        for entry in range(pointers[i], pointers[i + 1]):
            if indices[entry] < i:
                panel = owner[indices[entry]]
                while latest_row[panel] != i:
                    rows[cursor[panel]] = i
                    cursor[panel] += 1
                    latest_row[panel] = i
                    panel = parent_panel[panel]
