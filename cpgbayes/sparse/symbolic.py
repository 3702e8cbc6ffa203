"""Where a Cholesky factor is not zero, found from the matrix's pattern alone.

Patterns are symmetric, in compressed rows, and already in the order of elimination. In the
*elimination tree*, a column's parent is the first row below the diagonal where the factor has an
entry. The kernels fill arrays that they are given, since allocating would slow their compiling.
"""

import numpy as np

from cpgbayes.jit import kernel

# As a module, so that a change of its constants recompiles the kernels.
from cpgbayes.sparse import panels as costs

# What a stored number costs, zero or not, in clearing and in solves; as operations of BLAS.
_WORK_PER_STORED = 100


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
def _panel_work(width: float, below: float) -> float:
    """Return roughly what a panel with so many columns and lower rows costs in a factorisation."""
    operations = width * (width * width / 3 + width * below + below * below)
    stored = width * (width + below)
    moving = costs.WORK_PER_ENTRY * below**2 / 2
    return costs.WORK_PER_PANEL + operations + moving + _WORK_PER_STORED * stored


@kernel
def find_supernodes(parent: np.ndarray, counts: np.ndarray, first: np.ndarray) -> int:
    """Group the columns into runs that are stored as dense panels; return their number.

    A panel takes in the child before it for as long as the zeros then stored cost less than a
    panel of its own would. `first` gets each panel's first column.
    """
    panels = 0
    for j in range(len(parent)):
        start = j
        below = counts[j] - 1.0
        while panels and 0 <= parent[start - 1] <= j:
            width = j + 1.0 - start
            child_width = float(start - first[panels - 1])
            apart = _panel_work(width, below) + _panel_work(child_width, counts[start - 1] - 1.0)
            if _panel_work(width + child_width, below) > apart:
                break
            panels -= 1
            start = first[panels]
        first[panels] = start
        panels += 1
    return panels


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
