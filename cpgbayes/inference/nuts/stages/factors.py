"""Stages that use a sparse Cholesky factor: a fixed one, or one made anew from some weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.stages.linear import compact
from cpgbayes.inference.nuts.tape import Span, Tape, at, copy, stage_kernel
from cpgbayes.sparse import Cholesky, SymbolicAnalysis
from cpgbayes.sparse.analysis import Panels
from cpgbayes.sparse.supernodal import factorise, invert, solve_columns, solve_vector, workspace

# As NumPy values, since Numba would compile a kernel anew for each literal.
_PLAIN = np.bool_(False)
_TRANSPOSED = np.bool_(True)


# Solves with a fixed factor, H = Pᵀ L Lᵀ P.


class FixedFactor(NamedTuple):
    """L, and the `order` of the unknowns that P stands for."""

    panels: Panels
    values: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, cholesky: Cholesky) -> "FixedFactor":
        """Take a factor, in single precision if it is large."""
        analysis = cholesky.analysis
        return cls(analysis.panels, compact(cholesky.values), analysis.order.astype(np.uint32))


class _Solve(NamedTuple):
    factor: FixedFactor
    source: Span
    target: Span


@stage_kernel
def _whitened(factor: FixedFactor, x: np.ndarray) -> np.ndarray:
    """Return L⁻¹ P x."""
    ordered = np.empty(len(x))
    for i in range(len(x)):
        ordered[i] = x[factor.order[i]]
    solve_vector(factor.panels, factor.values, ordered, np.empty(len(x)), _PLAIN)
    return ordered


@stage_kernel
def _add_coloured(factor: FixedFactor, x: np.ndarray, out: np.ndarray) -> None:
    """Add Pᵀ L⁻ᵀ x to `out`."""
    solved = np.empty(len(x))
    copy(x, solved)
    solve_vector(factor.panels, factor.values, solved, np.empty(len(x)), _TRANSPOSED)
    for i in range(len(x)):
        out[factor.order[i]] += solved[i]


@stage_kernel
def _colour(stage: _Solve, tape: np.ndarray, _: np.ndarray) -> float:
    _add_coloured(stage.factor, at(tape, stage.source), at(tape, stage.target))
    return 0.0


@stage_kernel
def _colour_adjoint(stage: _Solve, tape: np.ndarray, by: np.ndarray) -> float:
    whitened = _whitened(stage.factor, at(by, stage.target))
    by_source = at(by, stage.source)
    for i in range(len(by_source)):
        by_source[i] += whitened[i]
    return 0.0


def add_coloured(tape: Tape, factor: FixedFactor, source: Span, target: Span) -> Span:
    """Add Pᵀ L⁻ᵀ times the source, which gives standard normal values the covariance H⁻¹."""
    tape.record(_colour, _colour_adjoint, _Solve(factor, source, target))
    return target


@stage_kernel
def _solve(stage: _Solve, tape: np.ndarray, _: np.ndarray) -> float:
    whitened = _whitened(stage.factor, at(tape, stage.source))
    _add_coloured(stage.factor, whitened, at(tape, stage.target))
    return 0.0


@stage_kernel
def _solve_adjoint(stage: _Solve, tape: np.ndarray, by: np.ndarray) -> float:
    whitened = _whitened(stage.factor, at(by, stage.target))
    _add_coloured(stage.factor, whitened, at(by, stage.source))
    return 0.0


def add_solved(tape: Tape, factor: FixedFactor, source: Span, target: Span) -> Span:
    """Add H⁻¹ times the source to the target, and return the target."""
    tape.record(_solve, _solve_adjoint, _Solve(factor, source, target))
    return target


# A weighted sum of symmetric matrices, factorised at each point.


class _WeightedSum(NamedTuple):
    """The entries of the matrices' lower triangles, with unknowns in the order of elimination.

    Attributes
    ----------
    values : numpy.ndarray, shape (matrices, entries)
    rows, columns, positions : numpy.ndarray, shape (entries,)
        Where each entry is in the matrix, and in the layout of the `panels`.
    lower_rows : int
        The most rows that a panel has below its own columns, which sizes the workspace.
    weights, factor : Span
        The weight of each matrix, and where the forward kernel leaves the factor.
    """

    panels: Panels
    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    positions: np.ndarray
    lower_rows: int
    weights: Span
    factor: Span


def _weighted_sum(
    tape: Tape, matrices: Sequence[sparse.csr_array], weights: Span
) -> tuple[_WeightedSum, SymbolicAnalysis]:
    pattern = sparse.tril(sum(abs(matrix) for matrix in matrices), format="coo")
    analysis = SymbolicAnalysis.of(pattern, sparse_always=True)
    laid_out = _WeightedSum(
        analysis.panels,
        np.array([matrix[pattern.coords] for matrix in matrices], dtype=float),
        analysis.rank[pattern.row].astype(np.uint32),
        analysis.rank[pattern.col].astype(np.uint32),
        analysis.positions(*pattern.coords).astype(np.uint32),
        len(workspace(analysis.panels)[0]),
        weights,
        tape.scratch(analysis.stored),
    )
    return laid_out, analysis


@stage_kernel
def _factorise_sum(matrix: _WeightedSum, tape: np.ndarray) -> bool:
    """Leave the factor on the tape, and return whether the sum is positive definite."""
    factor = at(tape, matrix.factor)
    weights = at(tape, matrix.weights)
    for k in range(len(matrix.positions)):
        for m in range(len(weights)):
            factor[matrix.positions[k]] += weights[m] * matrix.values[m, k]
    relative = np.empty(matrix.lower_rows, dtype=np.uint64)
    return factorise(matrix.panels, factor, relative, np.empty(matrix.lower_rows**2))


@stage_kernel
def _add_by_weights(matrix: _WeightedSum, by_entry: np.ndarray, by: np.ndarray) -> None:
    """Add to the weights' derivatives, given those by each entry of the lower triangle."""
    by_weights = at(by, matrix.weights)
    for m in range(len(by_weights)):
        total = 0.0
        for k in range(len(by_entry)):
            total += matrix.values[m, k] * by_entry[k]
        by_weights[m] += total


class _LogDeterminant(NamedTuple):
    matrix: _WeightedSum
    diagonal: np.ndarray
    multiple: float


@stage_kernel
def _log_determinant(stage: _LogDeterminant, tape: np.ndarray, _: np.ndarray) -> float:
    if not _factorise_sum(stage.matrix, tape):
        return -np.inf
    factor = at(tape, stage.matrix.factor)
    total = 0.0
    for k in range(len(stage.diagonal)):
        total += math.log(factor[stage.diagonal[k]])
    return 2 * stage.multiple * total


@stage_kernel
def _log_determinant_adjoint(stage: _LogDeterminant, tape: np.ndarray, by: np.ndarray) -> float:
    # d log det Q = trace(Q⁻¹ dQ), which needs the inverse only where Q has entries.
    matrix = stage.matrix
    inverse = np.empty(matrix.factor.stop - matrix.factor.start)
    copy(at(tape, matrix.factor), inverse)
    relative = np.empty(matrix.lower_rows, dtype=np.uint64)
    invert(matrix.panels, inverse, relative, np.empty(matrix.lower_rows**2))
    by_entry = np.empty(len(matrix.positions))
    for k in range(len(by_entry)):
        copies = 1 if matrix.rows[k] == matrix.columns[k] else 2
        by_entry[k] = stage.multiple * copies * inverse[matrix.positions[k]]
    _add_by_weights(matrix, by_entry, by)
    return 0.0


def count_log_determinant(
    tape: Tape, multiple: float, matrices: Sequence[sparse.csr_array], weights: Span
) -> None:
    """Add a multiple of the log-determinant of a weighted sum of matrices to the log-density."""
    matrix, analysis = _weighted_sum(tape, matrices, weights)
    stage = _LogDeterminant(matrix, analysis.diagonal.astype(np.uint32), float(multiple))
    tape.record(_log_determinant, _log_determinant_adjoint, stage)


class _RootSolve(NamedTuple):
    """`solutions` keeps the result, shaped (nodes in the `order` of elimination, fields)."""

    matrix: _WeightedSum
    order: np.ndarray
    scales: np.ndarray
    source: Span
    solutions: Span
    target: Span


@stage_kernel
def _solve_fields(matrix: _WeightedSum, tape: np.ndarray, fields: np.ndarray) -> None:
    factor = at(tape, matrix.factor)
    work = np.empty(matrix.lower_rows * fields.shape[1])
    solve_columns(matrix.panels, factor, fields, work, _PLAIN)
    solve_columns(matrix.panels, factor, fields, work, _TRANSPOSED)


@stage_kernel
def _root_solve(stage: _RootSolve, tape: np.ndarray, _: np.ndarray) -> float:
    if not _factorise_sum(stage.matrix, tape):
        return -np.inf
    nodes = len(stage.order)
    source = at(tape, stage.source).reshape(-1, nodes)
    target = at(tape, stage.target).reshape(-1, nodes)
    solutions = at(tape, stage.solutions).reshape(nodes, -1)
    for i in range(nodes):
        node = stage.order[i]
        for field in range(len(source)):
            solutions[i, field] = stage.scales[node] * source[field, node]
    _solve_fields(stage.matrix, tape, solutions)
    for i in range(nodes):
        for field in range(len(source)):
            target[field, stage.order[i]] += solutions[i, field]
    return 0.0


@stage_kernel
def _root_solve_adjoint(stage: _RootSolve, tape: np.ndarray, by: np.ndarray) -> float:
    matrix = stage.matrix
    nodes = len(stage.order)
    by_source = at(by, stage.source).reshape(-1, nodes)
    by_target = at(by, stage.target).reshape(-1, nodes)
    solutions = at(tape, stage.solutions).reshape(nodes, -1)
    by_right_side = np.empty(solutions.shape)
    for i in range(nodes):
        for field in range(len(by_target)):
            by_right_side[i, field] = by_target[field, stage.order[i]]
    _solve_fields(matrix, tape, by_right_side)
    for i in range(nodes):
        node = stage.order[i]
        for field in range(len(by_target)):
            by_source[field, node] += stage.scales[node] * by_right_side[i, field]

    # A change dK moves each solution u by -K⁻¹ dK u.
    by_entry = np.empty(len(matrix.positions))
    for k in range(len(by_entry)):
        row = matrix.rows[k]
        column = matrix.columns[k]
        total = 0.0
        for field in range(len(by_target)):
            total -= by_right_side[row, field] * solutions[column, field]
            total -= by_right_side[column, field] * solutions[row, field]
        by_entry[k] = total / 2 if row == column else total
    _add_by_weights(matrix, by_entry, by)
    return 0.0


def solve_with_root(
    tape: Tape,
    matrices: Sequence[sparse.csr_array],
    weights: Span,
    scales: np.ndarray,
    source: Span,
) -> Span:
    """Return ``K⁻¹ (scales * x)`` for each field x of the source, where K is the weighted sum."""
    matrix, analysis = _weighted_sum(tape, matrices, weights)
    arrays = (analysis.order.astype(np.uint32), np.array(scales, dtype=float))
    stage = _RootSolve(matrix, *arrays, source, tape.scratch(source.size), tape.zeros(source.size))
    tape.record(_root_solve, _root_solve_adjoint, stage)
    return stage.target
