"""Kernels on a factor that is held as `Panels`: a panel is a dense triangle over a dense block."""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.sparse import blas
from cpgbayes.sparse.analysis import Panels
from cpgbayes.sparse.blas import LEFT, LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED

_REORDERED = {"contract", "reassoc"}


def workspace(panels: Panels, columns: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return room for any panel's lower rows, and for a square or `columns` of them."""
    below = int((np.diff(panels.row_start) - np.diff(panels.first)).max(initial=0))
    return np.empty(below, dtype=np.uint64), np.empty(below * (columns or below))


@kernel
def _exchange(
    panels: Panels,
    node: int,
    values: np.ndarray,
    relative: np.ndarray,
    square: np.ndarray,
    gather: bool,
) -> None:
    """Subtract `square` from the entries at a panel's lower rows or, to `gather`, copy those."""
    first, row_start, value_start, rows, owner = panels
    begin = row_start[node] + first[node + 1] - first[node]
    count, target, height = row_start[node + 1] - begin, -1, 0
    for a in range(count):
        column = rows[begin + a]
        if owner[column] != target:
            target = owner[column]
            height, place = row_start[target + 1] - row_start[target], column - first[target]
            for b in range(a, count):
                wanted = rows[begin + b]
                if wanted < first[target + 1]:
                    place = wanted - first[target]
                while rows[row_start[target] + place] != wanted:
                    place += 1
                relative[b] = place
        # Unsigned, so that no index is tested for counting from the end.
        there = np.uint64(value_start[target] + (column - first[target]) * height)
        here = np.uint64(a * count)
        if gather:
            for k in range(np.uint64(a), np.uint64(count)):
                square[here + k] = values[there + relative[k]]
        else:
            for k in range(np.uint64(a), np.uint64(count)):
                values[there + relative[k]] -= square[here + k]


@kernel
def factorise(panels: Panels, values: np.ndarray, relative: np.ndarray, square: np.ndarray) -> bool:
    """Overwrite a matrix with its Cholesky factor; return whether it was positive definite."""
    for node in range(len(panels.first) - 1):
        width, at = panels.first[node + 1] - panels.first[node], panels.value_start[node]
        height = panels.row_start[node + 1] - panels.row_start[node]
        below, top, rest = height - width, (values, at), (values, at + width)
        if width == 1:
            if not values[at] > 0:
                return False
            pivot = math.sqrt(values[at])
            for i in range(height):
                values[at + i] /= pivot
        elif blas.potrf((LOWER, width, top, height, 0)):
            return False
        elif below:
            blas.trsm(
                (RIGHT, LOWER, TRANSPOSED, NOT_UNIT, below, width, 1.0, top, height, rest, height)
            )
        if below:
            blas.syrk((LOWER, PLAIN, below, width, 1.0, rest, height, 0.0, (square, 0), below))
            _exchange(panels, node, values, relative, square, np.bool_(False))
    return True


@kernel
def invert(panels: Panels, values: np.ndarray, relative: np.ndarray, square: np.ndarray) -> None:
    """Overwrite a factor with the matrix's inverse at the same entries (Takahashi's recursion)."""
    for node in range(len(panels.first) - 2, -1, -1):
        width, at = panels.first[node + 1] - panels.first[node], panels.value_start[node]
        height = panels.row_start[node + 1] - panels.row_start[node]
        below, top, rest = height - width, (values, at), (values, at + width)
        ratio = np.empty(below * width)
        for j in range(width):
            for i in range(below):
                ratio[j * below + i] = values[at + j * height + width + i]
        if below:
            own = (ratio, 0)
            blas.trsm((RIGHT, LOWER, PLAIN, NOT_UNIT, below, width, 1.0, top, height, own, below))
        if width == 1:
            values[at] = 1 / (values[at] * values[at])
        else:
            blas.potri((LOWER, width, top, height, 0))
        if below:
            own, later = (ratio, 0), (square, 0)
            _exchange(panels, node, values, relative, square, np.bool_(True))
            blas.symm(
                (LEFT, LOWER, below, width, -1.0, later, below, own, below, 0.0, rest, height)
            )
            turns, shape = (TRANSPOSED, PLAIN), (width, width, below)
            blas.gemm((turns, shape, -1.0, own, below, rest, height, 1.0, top, height))


@kernel
def solve_columns(
    panels: Panels, values: np.ndarray, x: np.ndarray, work: np.ndarray, transposed: bool
) -> None:
    """Overwrite the columns of `x` with L⁻¹ x, or with L⁻ᵀ x."""
    nodes, count, held = len(panels.first) - 1, x.shape[1], (work, 0)
    for step in range(nodes):
        node = nodes - 1 - step if transposed else step
        width, at = panels.first[node + 1] - panels.first[node], panels.value_start[node]
        height = panels.row_start[node + 1] - panels.row_start[node]
        below, top, rest = height - width, (values, at), (values, at + width)
        own, begin = (x, panels.first[node] * count), panels.row_start[node] + width
        # To BLAS, which reads by columns, x is its own transpose.
        if transposed and below:
            for i in range(below):
                for k in range(count):
                    work[i * count + k] = x[panels.rows[begin + i], k]
            shape = count, width, below
            blas.gemm((PLAIN, PLAIN, shape, -1.0, held, count, rest, height, 1.0, own, count))
        turn = PLAIN if transposed else TRANSPOSED
        blas.trsm((RIGHT, LOWER, turn, NOT_UNIT, count, width, 1.0, top, height, own, count))
        if below and not transposed:
            blas.gemm(
                (PLAIN, turn, count, below, width, 1.0, own, count, rest, height, 0.0, held, count)
            )
            for i in range(below):
                for k in range(count):
                    x[panels.rows[begin + i], k] -= work[i * count + k]


@kernel(fastmath=_REORDERED)
def solve_vector(
    panels: Panels, values: np.ndarray, x: np.ndarray, work: np.ndarray, transposed: bool
) -> None:
    """Do as `solve_columns` for one vector, where calls to BLAS would cost more than the sums."""
    nodes, one = len(panels.first) - 1, np.uint64(1)
    for step in range(nodes):
        node = nodes - 1 - step if transposed else step
        width = np.uint64(panels.first[node + 1] - panels.first[node])
        begin, at = np.uint64(panels.row_start[node]), np.uint64(panels.value_start[node])
        height = np.uint64(panels.row_start[node + 1]) - begin
        for i in range(height):
            work[i] = x[np.uint64(panels.rows[begin + i])]
        for turn in range(width):
            j = width - one - turn if transposed else turn
            column = at + j * height
            if transposed:
                total = work[j]
                for i in range(j + one, height):
                    total -= values[column + i] * work[i]
                work[j] = total / values[column + j]
            else:
                total = work[j] = work[j] / values[column + j]
                for i in range(j + one, height):
                    work[i] -= values[column + i] * total
        for i in range(width if transposed else height):
            x[np.uint64(panels.rows[begin + i])] = work[i]


@kernel
def row_products(
    panels: Panels,
    values: np.ndarray,
    parts: np.ndarray,
    left: tuple,
    right: tuple,
    out: np.ndarray,
) -> None:
    """Fill `out` with aᵀ S b for the rows of two compressed matrices.

    S is zero between unknowns of different `parts`. A row that needs another entry outside the
    panels gets NaN.
    """
    first, row_start, value_start, rows, owner = panels
    for row in range(len(out)):
        total = 0.0
        for a in range(left[0][row], left[0][row + 1]):
            for b in range(right[0][row], right[0][row + 1]):
                i, j = max(left[1][a], right[1][b]), min(left[1][a], right[1][b])
                if parts[i] != parts[j]:
                    continue
                node = owner[j]
                begin, end = row_start[node], row_start[node + 1]
                # The last unknowns tend to be in every panel, so look for the row there first.
                low = end - (len(owner) - i)
                if low < begin or rows[low] != i:
                    low, high = begin, end - 1
                    while low < high:
                        middle = (low + high) // 2
                        low, high = (middle + 1, high) if rows[middle] < i else (low, middle)
                place = value_start[node] + (j - first[node]) * (end - begin) + low - begin
                total += left[2][a] * right[2][b] * values[place] if rows[low] == i else np.nan
        out[row] = total
