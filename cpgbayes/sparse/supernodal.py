"""Kernels on a factor that is held as `Panels`.

In the comments a panel is the lower triangle D over the block B of its lower rows. For BLAS these
are `triangle` and `block`, each a pair of an array and an offset, whose columns are `height` apart.
Unsigned indices spare the inner loops Numba's test for an index that counts from the end.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.sparse import blas
from cpgbayes.sparse.analysis import Panels
from cpgbayes.sparse.blas import LEFT, LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED

# Sums may be reordered, so that they can use vector instructions.
_REORDERED = {"contract", "reassoc"}


def workspace(panels: Panels, columns: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return room for an index of any panel's lower rows, and for a square or `columns` of them."""
    lower_rows = np.diff(panels.row_start) - np.diff(panels.first)
    most = int(lower_rows.max(initial=0))
    return np.empty(most, dtype=np.uint64), np.empty(most * (columns or most))


@kernel
def _exchange(
    panels: Panels,
    panel: int,
    values: np.ndarray,
    relative: np.ndarray,
    square: np.ndarray,
    gather: bool,
) -> None:
    """Subtract `square` from the entries at a panel's lower rows or, to `gather`, copy those.

    The entries, one for each pair of the lower rows, lie in later panels, the *targets*.
    `relative` is filled with the position of each lower row among its current target's rows.
    """
    first, row_start, value_start, rows, owner = panels
    begin = row_start[panel] + first[panel + 1] - first[panel]
    count = row_start[panel + 1] - begin
    target = -1
    height = 0
    for a in range(count):
        column = rows[begin + a]
        if owner[column] != target:
            target = owner[column]
            height = row_start[target + 1] - row_start[target]
            position = column - first[target]
            for b in range(a, count):
                wanted = rows[begin + b]
                if wanted < first[target + 1]:
                    position = wanted - first[target]
                while rows[row_start[target] + position] != wanted:
                    position += 1
                relative[b] = position
        in_values = np.uint64(value_start[target] + (column - first[target]) * height)
        in_square = np.uint64(a * count)
        if gather:
            for k in range(np.uint64(a), np.uint64(count)):
                square[in_square + k] = values[in_values + relative[k]]
        else:
            for k in range(np.uint64(a), np.uint64(count)):
                values[in_values + relative[k]] -= square[in_square + k]


@kernel
def factorise(panels: Panels, values: np.ndarray, relative: np.ndarray, square: np.ndarray) -> bool:
    """Overwrite a matrix with its Cholesky factor; return whether it was positive definite.

    This is the right-looking supernodal method: each panel is finished, and then updates all the
    later ones. `relative` and `square` are from `workspace`.
    """
    for panel in range(len(panels.first) - 1):
        width = panels.first[panel + 1] - panels.first[panel]
        height = panels.row_start[panel + 1] - panels.row_start[panel]
        below = height - width
        start = panels.value_start[panel]
        triangle = (values, start)
        block = (values, start + width)
        # D ← its Cholesky factor, and B ← B D⁻ᵀ.
        if width == 1:
            if not values[start] > 0:
                return False
            pivot = math.sqrt(values[start])
            for i in range(height):
                values[start + i] /= pivot
        elif blas.potrf((LOWER, width, triangle, height, 0)):
            return False
        elif below:
            flags = (RIGHT, LOWER, TRANSPOSED, NOT_UNIT)
            blas.trsm((flags, below, width, 1.0, triangle, height, block, height))
        # The later panels lose B Bᵀ.
        if below:
            blas.syrk((LOWER, PLAIN, below, width, 1.0, block, height, 0.0, (square, 0), below))
            _exchange(panels, panel, values, relative, square, np.bool_(False))
    return True


@kernel
def invert(panels: Panels, values: np.ndarray, relative: np.ndarray, square: np.ndarray) -> None:
    """Overwrite a factor with the matrix's inverse at the same entries.

    This is the recursion of Takahashi, Fagan and Chin (1973), from the last panel to the first.
    With R = B D⁻¹, and S the inverse among the panel's lower rows, which is already known,

        B ← -S R        D ← (D Dᵀ)⁻¹ + Rᵀ S R
    """
    for panel in range(len(panels.first) - 2, -1, -1):
        width = panels.first[panel + 1] - panels.first[panel]
        height = panels.row_start[panel + 1] - panels.row_start[panel]
        below = height - width
        start = panels.value_start[panel]
        triangle = (values, start)
        block = (values, start + width)

        ratio_values = np.empty(below * width)
        ratio = (ratio_values, 0)
        for j in range(width):
            for i in range(below):
                ratio_values[j * below + i] = values[start + j * height + width + i]
        if below:
            flags = (RIGHT, LOWER, PLAIN, NOT_UNIT)
            blas.trsm((flags, below, width, 1.0, triangle, height, ratio, below))
        if width == 1:
            values[start] = 1 / (values[start] * values[start])
        else:
            blas.potri((LOWER, width, triangle, height, 0))
        if below:
            _exchange(panels, panel, values, relative, square, np.bool_(True))
            known = (square, 0)
            shape = (below, width)
            blas.symm((LEFT, LOWER, shape, -1.0, known, below, ratio, below, 0.0, block, height))
            product = (TRANSPOSED, PLAIN, width, width, below)
            blas.gemm((product, -1.0, ratio, below, block, height, 1.0, triangle, height))


@kernel
def solve_columns(
    panels: Panels, values: np.ndarray, x: np.ndarray, work: np.ndarray, transposed: bool
) -> None:
    """Overwrite `x`, shaped (size, columns), with L⁻¹ x, or with L⁻ᵀ x.

    To BLAS, which reads by columns, x is its own transpose, so the factor is applied on the right.
    """
    panel_count = len(panels.first) - 1
    count = x.shape[1]
    lower_x = (work, 0)
    for step in range(panel_count):
        panel = panel_count - 1 - step if transposed else step
        width = panels.first[panel + 1] - panels.first[panel]
        height = panels.row_start[panel + 1] - panels.row_start[panel]
        below = height - width
        start = panels.value_start[panel]
        triangle = (values, start)
        block = (values, start + width)
        panel_x = (x, panels.first[panel] * count)
        begin = panels.row_start[panel] + width

        if transposed and below:
            for i in range(below):
                for k in range(count):
                    work[i * count + k] = x[panels.rows[begin + i], k]
            product = (PLAIN, PLAIN, count, width, below)
            blas.gemm((product, -1.0, lower_x, count, block, height, 1.0, panel_x, count))
        turn = PLAIN if transposed else TRANSPOSED
        flags = (RIGHT, LOWER, turn, NOT_UNIT)
        blas.trsm((flags, count, width, 1.0, triangle, height, panel_x, count))
        if below and not transposed:
            product = (PLAIN, turn, count, below, width)
            blas.gemm((product, 1.0, panel_x, count, block, height, 0.0, lower_x, count))
            for i in range(below):
                for k in range(count):
                    x[panels.rows[begin + i], k] -= work[i * count + k]


@kernel(fastmath=_REORDERED)
def solve_vector(
    panels: Panels, values: np.ndarray, x: np.ndarray, work: np.ndarray, transposed: bool
) -> None:
    """Do as `solve_columns` for one vector, where calls to BLAS would cost more than the sums."""
    panel_count = len(panels.first) - 1
    one = np.uint64(1)
    for step in range(panel_count):
        panel = panel_count - 1 - step if transposed else step
        width = np.uint64(panels.first[panel + 1] - panels.first[panel])
        begin = np.uint64(panels.row_start[panel])
        height = np.uint64(panels.row_start[panel + 1]) - begin
        start = np.uint64(panels.value_start[panel])
        for i in range(height):
            work[i] = x[np.uint64(panels.rows[begin + i])]
        for turn in range(width):
            j = width - one - turn if transposed else turn
            column = start + j * height
            if transposed:
                total = work[j]
                for i in range(j + one, height):
                    total -= values[column + i] * work[i]
                work[j] = total / values[column + j]
            else:
                solved = work[j] / values[column + j]
                work[j] = solved
                for i in range(j + one, height):
                    work[i] -= values[column + i] * solved
        for i in range(width if transposed else height):
            x[np.uint64(panels.rows[begin + i])] = work[i]
