"""Quadratic forms in a selected inverse, for many sparse rows."""

from typing import NamedTuple

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.sparse.panels import Panels


class CompressedRows(NamedTuple):
    """A matrix in compressed rows, whose columns are numbered in the order of elimination."""

    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@kernel
def row_products(
    panels: Panels,
    inverse: np.ndarray,
    components: np.ndarray,
    left: CompressedRows,
    right: CompressedRows,
    out: np.ndarray,
) -> None:
    """Fill `out` with aᵀ S b for each row a of `left` and b of `right`, where S is the `inverse`.

    S is zero between unknowns of different `components`. A row that needs another entry outside
    the panels gets NaN.
    """
    first, row_start, value_start, rows, owner = panels
    for row in range(len(out)):
        total = 0.0
        for a in range(left.pointers[row], left.pointers[row + 1]):
            for b in range(right.pointers[row], right.pointers[row + 1]):
                i = max(left.columns[a], right.columns[b])
                j = min(left.columns[a], right.columns[b])
                if components[i] != components[j]:
                    continue
                panel = owner[j]
                begin = row_start[panel]
                end = row_start[panel + 1]
                # The last unknowns tend to be in every panel, so look for the row there first.
                found = end - (len(owner) - i)
                if found < begin or rows[found] != i:
                    # Bisection.
                    found = begin
                    high = end - 1
                    while found < high:
                        middle = (found + high) // 2
                        if rows[middle] < i:
                            found = middle + 1
                        else:
                            high = middle
                if rows[found] == i:
                    column_start = value_start[panel] + (j - first[panel]) * (end - begin)
                    entry = inverse[column_start + found - begin]
                    total += left.values[a] * right.values[b] * entry
                else:
                    total += np.nan
        out[row] = total
