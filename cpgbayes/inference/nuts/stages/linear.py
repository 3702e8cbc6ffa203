"""Stages that add a fixed matrix times one span to another. The adjoint uses the transpose."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.tape import Span, Tape, at, stage_kernel

# Reading a larger matrix is most of a product's cost, so it is kept in single precision. That
# only makes it a slightly different matrix: the sums are still in double precision.
_MOST_IN_DOUBLE = 20_000
# A product along an axis is summed in single precision too, from this many multiplications.
_MOST_MULTIPLICATIONS_IN_DOUBLE = 200_000


def compact(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix by rows, in single precision if it is large."""
    precision = np.float32 if matrix.size > _MOST_IN_DOUBLE else np.float64
    return np.array(matrix, dtype=precision, order="C")


@stage_kernel
def _add_product(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add ``matrix @ x`` to `out`, four rows at a time so that `x` is read less often."""
    whole_fours = len(out) - len(out) % 4
    for i in range(0, whole_fours, 4):
        first = second = third = fourth = 0.0
        for j in range(len(x)):
            first += matrix[i, j] * x[j]
            second += matrix[i + 1, j] * x[j]
            third += matrix[i + 2, j] * x[j]
            fourth += matrix[i + 3, j] * x[j]
        out[i] += first
        out[i + 1] += second
        out[i + 2] += third
        out[i + 3] += fourth
    for i in range(whole_fours, len(out)):
        total = 0.0
        for j in range(len(x)):
            total += matrix[i, j] * x[j]
        out[i] += total


@stage_kernel
def _add_transposed_product(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add ``matrix.T @ x`` to `out`, four rows at a time so that `out` is written less often."""
    whole_fours = len(x) - len(x) % 4
    for i in range(0, whole_fours, 4):
        first, second, third, fourth = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(len(out)):
            upper = first * matrix[i, j] + second * matrix[i + 1, j]
            lower = third * matrix[i + 2, j] + fourth * matrix[i + 3, j]
            out[j] += upper + lower
    for i in range(whole_fours, len(x)):
        weight = x[i]
        for j in range(len(out)):
            out[j] += weight * matrix[i, j]


# A multiple of a span.


class _Multiple(NamedTuple):
    factor: float
    source: Span
    target: Span


@stage_kernel
def _add_scaled(factor: float, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += factor * x[i]


@stage_kernel
def _multiple(stage: _Multiple, tape: np.ndarray, _: np.ndarray) -> float:
    _add_scaled(stage.factor, at(tape, stage.source), at(tape, stage.target))
    return 0.0


@stage_kernel
def _multiple_adjoint(stage: _Multiple, tape: np.ndarray, by: np.ndarray) -> float:
    _add_scaled(stage.factor, at(by, stage.target), at(by, stage.source))
    return 0.0


def add_multiple(tape: Tape, factor: float, source: Span, target: Span) -> Span:
    """Add ``factor * source`` to the target, and return the target."""
    tape.record(_multiple, _multiple_adjoint, _Multiple(float(factor), source, target))
    return target


# A dense matrix, or several down a diagonal.


class DenseBlocks(NamedTuple):
    """A block-diagonal matrix whose blocks are equally wide, stacked one above the other.

    Block b has the rows of `stacked` from ``starts[b]`` to ``starts[b + 1]``.
    """

    stacked: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, *blocks: np.ndarray) -> "DenseBlocks":
        """Stack the blocks, in single precision if they are large."""
        return cls(compact(np.vstack(blocks)), np.cumsum([0, *map(len, blocks)]))


class _Dense(NamedTuple):
    """`by_row` has an entry for each row of the matrix, and `by_column` for each column."""

    matrix: DenseBlocks
    is_transposed: int
    by_row: Span
    by_column: Span


@stage_kernel
def _apply_blocks(stage: _Dense, vector: np.ndarray, is_transposed: int) -> None:
    stacked, starts = stage.matrix
    width = stacked.shape[1]
    for block in range(len(starts) - 1):
        matrix = stacked[starts[block] : starts[block + 1]]
        rows = at(vector, stage.by_row)[starts[block] : starts[block + 1]]
        columns = at(vector, stage.by_column)[block * width : (block + 1) * width]
        if is_transposed:
            _add_transposed_product(matrix, rows, columns)
        else:
            _add_product(matrix, columns, rows)


@stage_kernel
def _dense(stage: _Dense, tape: np.ndarray, _: np.ndarray) -> float:
    _apply_blocks(stage, tape, stage.is_transposed)
    return 0.0


@stage_kernel
def _dense_adjoint(stage: _Dense, tape: np.ndarray, by: np.ndarray) -> float:
    _apply_blocks(stage, by, 1 - stage.is_transposed)
    return 0.0


def add_blocks(tape: Tape, matrix: DenseBlocks, source: Span, target: Span) -> Span:
    """Add ``matrix @ source`` to the target, and return the target."""
    tape.record(_dense, _dense_adjoint, _Dense(matrix, 0, target, source))
    return target


def add_transposed_blocks(tape: Tape, matrix: DenseBlocks, source: Span, target: Span) -> Span:
    """Add ``matrix.T @ source`` to the target, and return the target."""
    tape.record(_dense, _dense_adjoint, _Dense(matrix, 1, source, target))
    return target


def add_dense(
    tape: Tape, matrix: np.ndarray, source: Span, target: Span, *, may_round: bool = True
) -> Span:
    """Add ``matrix @ source`` to the target, and return the target."""
    assert matrix.shape == (target.size, source.size)
    if not matrix.size:
        return target
    # The loops are quick along long rows.
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = matrix.T if is_tall else matrix
    stored = compact(wide) if may_round else np.array(wide, dtype=float, order="C")
    add = add_transposed_blocks if is_tall else add_blocks
    return add(tape, DenseBlocks(stored, np.array([0, len(stored)])), source, target)


# A sparse matrix.


class _Sparse(NamedTuple):
    """The matrix is held as compressed rows; the spans are as in `_Dense`."""

    row_starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    is_transposed: int
    by_row: Span
    by_column: Span


@stage_kernel
def _apply_sparse(stage: _Sparse, vector: np.ndarray, is_transposed: int) -> None:
    by_row = at(vector, stage.by_row)
    by_column = at(vector, stage.by_column)
    for i in range(len(by_row)):
        entries = range(stage.row_starts[i], stage.row_starts[i + 1])
        if is_transposed:
            weight = by_row[i]
            for k in entries:
                by_column[stage.columns[k]] += stage.values[k] * weight
        else:
            total = 0.0
            for k in entries:
                total += stage.values[k] * by_column[stage.columns[k]]
            by_row[i] += total


@stage_kernel
def _sparse(stage: _Sparse, tape: np.ndarray, _: np.ndarray) -> float:
    _apply_sparse(stage, tape, stage.is_transposed)
    return 0.0


@stage_kernel
def _sparse_adjoint(stage: _Sparse, tape: np.ndarray, by: np.ndarray) -> float:
    _apply_sparse(stage, by, 1 - stage.is_transposed)
    return 0.0


def add_sparse(tape: Tape, matrix: sparse.sparray, source: Span, target: Span) -> Span:
    """Add ``matrix @ source`` to the target, and return the target."""
    assert matrix.shape == (target.size, source.size)
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = sparse.csr_array(matrix.T if is_tall else matrix, dtype=float, copy=True)
    wide.eliminate_zeros()
    if wide.nnz:
        arrays = (wide.indptr.astype(np.uint32), wide.indices.astype(np.uint32), wide.data.copy())
        spans = (source, target) if is_tall else (target, source)
        tape.record(_sparse, _sparse_adjoint, _Sparse(*arrays, int(is_tall), *spans))
    return target


def add_at(tape: Tape, positions: np.ndarray, source: Span, target: Span) -> Span:
    """Add the source to these positions of the target, and return the target."""
    entries = (np.ones(source.size), (positions, np.arange(source.size)))
    return add_sparse(tape, sparse.coo_array(entries, (target.size, source.size)), source, target)


# One square matrix along one axis of an array, such as each year's field.


class _AlongAxis(NamedTuple):
    """The spans are arrays shaped (any, the matrix's size, `after`)."""

    matrix: np.ndarray
    after: int
    source: Span
    target: Span


@stage_kernel
def _add_along(matrix: np.ndarray, after: int, x: np.ndarray, out: np.ndarray) -> None:
    size = len(matrix)
    before = len(x) // (size * after)
    rounded = np.empty(len(x), matrix.dtype)
    for i in range(len(x)):
        rounded[i] = x[i]
    product = np.empty(len(x), matrix.dtype)
    if after == 1:
        np.dot(rounded.reshape(before, size), matrix.T, product.reshape(before, size))
    else:
        shape = (before, size, after)
        for k in range(before):
            np.dot(matrix, rounded.reshape(shape)[k], product.reshape(shape)[k])
    for i in range(len(out)):
        out[i] += product[i]


@stage_kernel
def _along_axis(stage: _AlongAxis, tape: np.ndarray, _: np.ndarray) -> float:
    _add_along(stage.matrix, stage.after, at(tape, stage.source), at(tape, stage.target))
    return 0.0


@stage_kernel
def _along_axis_adjoint(stage: _AlongAxis, tape: np.ndarray, by: np.ndarray) -> float:
    _add_along(stage.matrix.T, stage.after, at(by, stage.target), at(by, stage.source))
    return 0.0


def add_along_axis(tape: Tape, matrix: np.ndarray, after: int, source: Span, target: Span) -> Span:
    """Multiply one axis of the source by a matrix, add that to the target, and return the target.

    `after` is the product of the lengths of the later axes.
    """
    is_large = source.size * len(matrix) > _MOST_MULTIPLICATIONS_IN_DOUBLE
    stored = np.array(matrix, dtype=np.float32 if is_large else float, order="C")
    tape.record(_along_axis, _along_axis_adjoint, _AlongAxis(stored, int(after), source, target))
    return target
