"""Kernels on a factor that is held as `Panels`.

In the comments a panel is the lower triangle D over the block B of its lower rows. For BLAS these
are `triangle` and `block`, each a pair of an array and an offset, whose columns are `height` apart.
A *span* is a pair (start, stop) among a panel's lower rows. Each step of the factorisation and of
the inversion can be done a span at a time, and `schedule` gives the spans to different threads.
Unsigned indices spare the inner loops Numba's test for an index that counts from the end.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.sparse import blas
from cpgbayes.sparse.blas import LEFT, LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED
from cpgbayes.sparse.panels import Panels

# The most lower rows that are worked on at once, so that the work array stays in the cache.
STRIP = 256
# Sums may be reordered, so that they can use vector instructions.
_REORDERED = {"contract", "reassoc"}

type Span = tuple[int, int]


def workspace(panels: Panels, columns: int = STRIP) -> tuple[np.ndarray, np.ndarray]:
    """Return room for an index of any panel's lower rows, and for so many `columns` of them."""
    lower_rows = np.diff(panels.row_start) - np.diff(panels.first)
    most = int(lower_rows.max(initial=0))
    return np.empty(most, dtype=np.uint64), np.empty(most * columns)


@kernel(inline="always")
def _shape(panels: Panels, panel: int) -> tuple[int, int, int]:
    """Return a panel's width and height, and where its values start."""
    width = panels.first[panel + 1] - panels.first[panel]
    height = panels.row_start[panel + 1] - panels.row_start[panel]
    return width, height, panels.value_start[panel]


@kernel
def _exchange(
    panels: Panels,
    panel: int,
    row_span: Span,
    column_span: Span,
    values: np.ndarray,
    relative: np.ndarray,
    work: np.ndarray,
    gather: bool,
) -> None:
    """Subtract `work` from the entries at pairs of a panel's lower rows or, to `gather`, copy them.

    `work` holds a rectangle, column after column, of which only what is on or under the matrix's
    diagonal counts. The entries lie in later panels, the *targets*. `relative` is filled with the
    position of each lower row among its current target's rows.
    """
    first, row_start, value_start, rows, owner = panels
    begin = row_start[panel] + first[panel + 1] - first[panel]
    top, bottom = row_span
    target = -1
    height = 0
    for a in range(column_span[0], column_span[1]):
        column = rows[begin + a]
        if owner[column] != target:
            target = owner[column]
            height = row_start[target + 1] - row_start[target]
            position = 0
            for b in range(max(a, top), bottom):
                wanted = rows[begin + b]
                if wanted < first[target + 1]:
                    position = wanted - first[target]
                else:
                    position = max(position, first[target + 1] - first[target])
                while rows[row_start[target] + position] != wanted:
                    position += 1
                relative[b - top] = position
        in_values = np.uint64(value_start[target] + (column - first[target]) * height)
        in_work = np.uint64((a - column_span[0]) * (bottom - top))
        start = np.uint64(max(a - top, 0))
        if gather:
            for k in range(start, np.uint64(bottom - top)):
                work[in_work + k] = values[in_values + relative[k]]
        else:
            for k in range(start, np.uint64(bottom - top)):
                values[in_values + relative[k]] -= work[in_work + k]


# The factorisation. This is the right-looking supernodal method: D becomes its own Cholesky factor,
# B becomes B D⁻ᵀ, and then the later panels lose B Bᵀ.


@kernel
def factorise_triangle(panels: Panels, panel: int, values: np.ndarray) -> bool:
    """Replace D by its Cholesky factor; return whether it was positive definite."""
    width, height, start = _shape(panels, panel)
    if width > 1:
        return blas.potrf((LOWER, width, (values, start), height, 0)) == 0
    is_positive = values[start] > 0
    values[start] = math.sqrt(abs(values[start]))
    return is_positive


@kernel
def divide_rows(panels: Panels, panel: int, span: Span, values: np.ndarray) -> None:
    """Replace some rows of B by those of B D⁻ᵀ."""
    width, height, start = _shape(panels, panel)
    if width == 1:
        for i in range(span[0], span[1]):
            values[start + 1 + i] /= values[start]
    elif span[1] > span[0]:
        flags = (RIGHT, LOWER, TRANSPOSED, NOT_UNIT)
        triangle = (values, start)
        block = (values, start + width + span[0])
        blas.trsm((flags, span[1] - span[0], width, 1.0, triangle, height, block, height))


@kernel
def update_later(
    panels: Panels,
    panel: int,
    span: Span,
    values: np.ndarray,
    relative: np.ndarray,
    work: np.ndarray,
) -> None:
    """Subtract some columns of B Bᵀ from the later panels."""
    width, height, start = _shape(panels, panel)
    below = height - width
    for top in range(span[0], span[1], STRIP):
        count = min(STRIP, span[1] - top)
        tall = below - top
        strip = (values, start + width + top)
        blas.syrk((LOWER, PLAIN, count, width, 1.0, strip, height, 0.0, (work, 0), tall))
        if tall > count:
            under = (values, start + width + top + count)
            product = (PLAIN, TRANSPOSED, tall - count, count, width)
            blas.gemm((product, 1.0, under, height, strip, height, 0.0, (work, count), tall))
        columns = (top, top + count)
        _exchange(panels, panel, (top, below), columns, values, relative, work, np.bool_(False))


@kernel
def factorise_run(
    panels: Panels,
    run: Span,
    last_column: int,
    values: np.ndarray,
    relative: np.ndarray,
    work: np.ndarray,
) -> bool:
    """Factorise a run of panels, and update the later columns up to `last_column` inclusive."""
    for panel in range(run[0], run[1]):
        if not factorise_triangle(panels, panel, values):
            return False
        width, height, _ = _shape(panels, panel)
        zero = np.int64(0)  # a literal would compile the kernels a second time
        divide_rows(panels, panel, (zero, height - width), values)
        reached = height - width
        while reached and panels.rows[panels.row_start[panel] + width + reached - 1] > last_column:
            reached -= 1
        update_later(panels, panel, (zero, reached), values, relative, work)
    return True


@kernel
def update_columns(
    panels: Panels,
    updated_up_to: np.ndarray,
    columns: Span,
    values: np.ndarray,
    relative: np.ndarray,
    work: np.ndarray,
) -> None:
    """Make the updates that `factorise_run` left out, to a range of the matrix's columns.

    `updated_up_to` holds each panel's `last_column`, or the matrix's size if it is to be skipped.
    """
    for panel in range(len(updated_up_to)):
        lowest = max(columns[0], updated_up_to[panel] + 1)
        if lowest >= columns[1]:
            continue
        begin = panels.row_start[panel] + panels.first[panel + 1] - panels.first[panel]
        before = np.int64(0)
        through = np.int64(0)
        for entry in range(begin, panels.row_start[panel + 1]):
            before += panels.rows[entry] < lowest
            through += panels.rows[entry] < columns[1]
        update_later(panels, panel, (before, through), values, relative, work)


@kernel
def factorise(panels: Panels, values: np.ndarray, relative: np.ndarray, work: np.ndarray) -> bool:
    """Overwrite a matrix with its Cholesky factor; return whether it was positive definite.

    `relative` and `work` are from `workspace`.
    """
    everything = (np.int64(0), len(panels.first) - 1)
    return factorise_run(panels, everything, len(panels.owner), values, relative, work)


# The selected inverse. This is the recursion of Takahashi, Fagan and Chin (1973), from the last
# panel to the first. With the ratio R = B D⁻¹, and S the inverse among the panel's lower rows,
# which is already known, B becomes -S R and D becomes (D Dᵀ)⁻¹ + Rᵀ S R. The factor and the inverse
# may be one array. R is held column after column.


@kernel
def find_ratio(
    panels: Panels, panel: int, span: Span, factor: np.ndarray, ratio: np.ndarray
) -> None:
    """Fill some rows of R."""
    width, height, start = _shape(panels, panel)
    below = height - width
    for j in range(width):
        source = np.uint64(start + j * height + width)
        for i in range(np.uint64(span[0]), np.uint64(span[1])):
            ratio[np.uint64(j * below) + i] = factor[source + i]
    if span[1] > span[0]:
        flags = (RIGHT, LOWER, PLAIN, NOT_UNIT)
        rows = (ratio, span[0])
        blas.trsm((flags, span[1] - span[0], width, 1.0, (factor, start), height, rows, below))


@kernel
def invert_triangle(panels: Panels, panel: int, factor: np.ndarray, inverse: np.ndarray) -> None:
    """Set the inverse's D to (D Dᵀ)⁻¹."""
    width, height, start = _shape(panels, panel)
    for j in range(width):
        column = np.uint64(start + j * height)
        for i in range(np.uint64(width)):
            inverse[column + i] = factor[column + i]
    if width == 1:
        inverse[start] = 1 / (inverse[start] * inverse[start])
    else:
        blas.potri((LOWER, width, (inverse, start), height, 0))


@kernel
def invert_rows(
    panels: Panels,
    panel: int,
    span: Span,
    ratio: np.ndarray,
    inverse: np.ndarray,
    relative: np.ndarray,
    work: np.ndarray,
) -> None:
    """Set some rows of the inverse's B to those of -S R."""
    width, height, start = _shape(panels, panel)
    below = height - width
    gather = np.bool_(True)
    for top in range(span[0], span[1], STRIP):
        count = min(STRIP, span[1] - top)
        strip = (top, top + count)
        out = (inverse, start + width + top)
        # Only the lower triangle of S is stored. From the diagonal on, rows are read as columns.
        tall = below - top
        _exchange(panels, panel, (top, below), strip, inverse, relative, work, gather)
        square = (LEFT, LOWER, count, width)
        blas.symm((square, -1.0, (work, 0), tall, (ratio, top), below, 0.0, out, height))
        if tall > count:
            product = (TRANSPOSED, PLAIN, count, width, tall - count)
            under = (ratio, top + count)
            blas.gemm((product, -1.0, (work, count), tall, under, below, 1.0, out, height))
        if top:
            _exchange(panels, panel, strip, (np.int64(0), top), inverse, relative, work, gather)
            product = (PLAIN, PLAIN, count, width, top)
            blas.gemm((product, -1.0, (work, 0), count, (ratio, 0), below, 1.0, out, height))


@kernel
def complete_triangle(
    panels: Panels, panel: int, columns: Span, ratio: np.ndarray, inverse: np.ndarray
) -> None:
    """Add Rᵀ S R to some columns of the inverse's D."""
    width, height, start = _shape(panels, panel)
    below = height - width
    if below:
        left = columns[0]
        product = (TRANSPOSED, PLAIN, width - left, columns[1] - left, below)
        block = (inverse, start + left * height + width)
        out = (inverse, start + left * height + left)
        blas.gemm((product, -1.0, (ratio, left * below), below, block, height, 1.0, out, height))


@kernel
def invert_run(
    panels: Panels,
    run: Span,
    factor: np.ndarray,
    inverse: np.ndarray,
    relative: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill in the inverse for a run of panels, given it for the later ones."""
    largest = 0
    for panel in range(run[0], run[1]):
        largest = max(largest, panels.value_start[panel + 1] - panels.value_start[panel])
    ratio = np.empty(largest)
    zero = np.int64(0)
    for panel in range(run[1] - 1, run[0] - 1, -1):
        width, height, _ = _shape(panels, panel)
        lower_rows = (zero, height - width)
        find_ratio(panels, panel, lower_rows, factor, ratio)
        invert_triangle(panels, panel, factor, inverse)
        invert_rows(panels, panel, lower_rows, ratio, inverse, relative, work)
        complete_triangle(panels, panel, (zero, width), ratio, inverse)


@kernel
def invert(panels: Panels, values: np.ndarray, relative: np.ndarray, work: np.ndarray) -> None:
    """Overwrite a factor with the matrix's inverse at the same entries."""
    invert_run(panels, (np.int64(0), len(panels.first) - 1), values, values, relative, work)


# Substitution.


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
