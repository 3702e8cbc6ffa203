"""The parts of the sampler's change of coordinates that are sparse, or follow a `Precision`."""

import math
from typing import Any

import numpy as np

from cpgbayes import jit
from cpgbayes.inference.nuts import layout
from cpgbayes.inference.nuts.layout import (
    MEAN,
    NOISE,
    NONE,
    PRECISION,
    PRIOR,
    ROTATED,
    SLOPE,
    SQUARES,
    STANDARD,
    VALUE,
    WEIGHT,
    WEIGHT_SLOPES,
    Coordinates,
    SparseParts,
)
from cpgbayes.jit import kernel
from cpgbayes.sparse import blas
from cpgbayes.sparse.blas import PLAIN, TRANSPOSED
from cpgbayes.sparse.supernodal import factorise, invert, solve_vector
from cpgbayes.terms.precision import COMPLEX_STEP

_REORDERED = {"contract", "reassoc"}
# As NumPy values, since Numba would compile a kernel anew for each literal.
_NO, _YES = np.bool_(False), np.bool_(True)


@kernel
def weigh_axes(state: np.ndarray, parts: SparseParts, tape: np.ndarray) -> float:
    """Put every axis's weights and their slopes on the tape; return half the log-determinants.

    The log-determinants' slopes in the weights go on the tape too.
    """
    values, out = np.empty(3, dtype=np.complex128), np.empty(tape.shape[1], dtype=np.complex128)
    for axis in parts.axes:
        for varied in range(max(axis.parameters, 1)):
            for k in range(axis.parameters):
                values[k] = complex(state[axis.places[k]] / axis.unit, COMPLEX_STEP * (k == varied))
            jit.call_address(axis.function, values, out)
            for j in range(axis.weights):
                tape[WEIGHT, axis.weight + j] = out[j].real
                tape[WEIGHT_SLOPES + varied, axis.weight + j] = out[j].imag / (
                    COMPLEX_STEP * axis.unit
                )
    if not len(parts.axis_diagonal):
        return 0.0
    panels, entries, total, below = parts.axis_panels, parts.axis_entries, 0.0, 0
    matrix = np.zeros(panels.value_start[-1])
    for j in range(len(entries.starts) - 1):
        for k in range(entries.starts[j], entries.starts[j + 1]):
            matrix[entries.rows[k]] += tape[WEIGHT, j] * entries.values[k]
    for node in range(len(panels.first) - 1):
        below = max(below, panels.row_start[node + 1] - panels.row_start[node])
    relative, square = np.empty(below, dtype=np.uint64), np.empty(below * below)
    if not factorise(panels, matrix, relative, square):
        return -np.inf
    for k in range(len(parts.axis_diagonal)):
        total += parts.axis_repeats[k] * math.log(matrix[parts.axis_diagonal[k]])
    invert(panels, matrix, relative, square)
    for j in range(len(entries.starts) - 1):
        for k in range(entries.starts[j], entries.starts[j + 1]):
            weight = 0.5 * entries.columns[k] * entries.values[k]
            tape[layout.BY_DETERMINANT, j] += weight * matrix[entries.rows[k]]
    return total


@kernel
def carry_weights(
    by_weight: np.ndarray, parts: SparseParts, tape: np.ndarray, by_state: np.ndarray
) -> None:
    """Add to `by_state` a gradient in the weights, and that of the log-determinants."""
    for axis in parts.axes:
        for k in range(axis.parameters):
            for j in range(axis.weight, axis.weight + axis.weights):
                slope = by_weight[j] + tape[layout.BY_DETERMINANT, j]
                by_state[axis.places[k]] += slope * tape[WEIGHT_SLOPES + k, j]


@kernel
def _component_weight(parts: SparseParts, component: int, tape: np.ndarray) -> float:
    first, second = parts.component_weights[component, 0], parts.component_weights[component, 1]
    return tape[WEIGHT, first] * (1.0 if second == NONE else tape[WEIGHT, second])


@kernel(fastmath=_REORDERED)
def relative_precision(block: Any, own: Coordinates, parts: SparseParts, tape: np.ndarray) -> None:
    """Put on the tape each value's prior precision, in its basis, over that at the mode."""
    precision = tape[PRECISION, block.start : block.start + block.size]
    for i in range(block.size):
        precision[i] = 0.0
    for j in range(block.components):
        weight = _component_weight(parts, block.component + j, tape)
        diagonal = own.matrices[block.diagonals + j * block.size :]
        for i in range(block.size):
            precision[i] += weight * diagonal[i]


@kernel(fastmath=_REORDERED)
def quadratic(block: Any, parts: SparseParts, tape: np.ndarray) -> float:
    """Return eᵀQe for a block's standardised effects, and keep each component's part."""
    entries, effects, total = parts.components, tape[STANDARD, block.start :], 0.0
    for j in range(block.component, block.component + block.components):
        part = 0.0
        for k in range(entries.starts[j], entries.starts[j + 1]):
            part += entries.values[k] * effects[entries.rows[k]] * effects[entries.columns[k]]
        tape[SQUARES, j] = part
        total += part * _component_weight(parts, j, tape)
    return total


@kernel
def carry_quadratic(
    block: Any, parts: SparseParts, tape: np.ndarray, by_standard: np.ndarray
) -> None:
    """Add the gradient of -eᵀQe / 2 to that in the block's standardised effects."""
    entries, effects = parts.components, tape[STANDARD, block.start :]
    for j in range(block.component, block.component + block.components):
        weight = -0.5 * _component_weight(parts, j, tape)
        for k in range(entries.starts[j], entries.starts[j + 1]):
            by_standard[entries.rows[k]] += weight * entries.values[k] * effects[entries.columns[k]]
            by_standard[entries.columns[k]] += weight * entries.values[k] * effects[entries.rows[k]]


@kernel(fastmath=_REORDERED)
def carry_components(
    block: Any,
    own: Coordinates,
    parts: SparseParts,
    tape: np.ndarray,
    by_precision: np.ndarray,
    by_weight: np.ndarray,
) -> None:
    """Add to `by_weight` what comes through `relative_precision` and `quadratic`."""
    for j in range(block.component, block.component + block.components):
        diagonal = own.matrices[block.diagonals + (j - block.component) * block.size :]
        slope = -0.5 * tape[SQUARES, j]
        for i in range(block.size):
            slope += by_precision[i] * diagonal[i]
        first, second = parts.component_weights[j, 0], parts.component_weights[j, 1]
        if second == NONE:
            by_weight[first] += slope
        else:
            by_weight[first] += slope * tape[WEIGHT, second]
            by_weight[second] += slope * tape[WEIGHT, first]


@kernel
def change_basis(
    block: Any, own: Coordinates, parts: SparseParts, x: np.ndarray, inverse: bool, transposed: bool
) -> None:
    """Multiply a tail block's `x` by its basis V, or by V⁻¹, or by their transposes."""
    inner = 1
    for place in range(block.axis + block.axes - 1, block.axis - 1, -1):
        axis = parts.axes[place]
        size, step = axis.size, axis.size * inner
        if axis.basis != NONE:
            basis, before = (
                (own.matrices, axis.basis + inverse * size * size),
                x[: block.size].copy(),
            )
            # BLAS reads by columns, and so sees the transpose of each matrix.
            if inner == 1:
                turns = PLAIN if transposed else TRANSPOSED, PLAIN
                shape = size, block.size // size, size
                blas.gemm(
                    (turns, shape, 1.0, (basis, size), ((before, 0), size), 0.0, ((x, 0), size))
                )
            for at in range(0, block.size if inner > 1 else 0, step):
                turns, shape = (PLAIN, TRANSPOSED if transposed else PLAIN), (inner, size, size)
                left, out = ((before, at), inner), ((x, at), inner)
                blas.gemm((turns, shape, 1.0, left, (basis, size), 0.0, out))
        inner = step


@kernel(fastmath=_REORDERED)
def place_tail(own: Coordinates, parts: SparseParts, tape: np.ndarray) -> None:
    """Given the head's values, put the tail's mean and noise on the tape, in their bases."""
    start, size, coupling = own.blocks[own.head].start, len(parts.order), parts.coupling
    mean, noise, work = tape[MEAN, start:], tape[NOISE, start : start + size].copy(), np.empty(size)
    solve_vector(parts.panels, parts.factor, noise, work, _YES)
    for i in range(size):
        tape[NOISE, start + parts.order[i]] = noise[i]
    if not len(parts.regression):
        pushed = np.zeros(size)
        for k in range(len(coupling.values)):
            pushed[coupling.rows[k]] += coupling.values[k] * tape[VALUE, coupling.columns[k]]
        solve_vector(parts.panels, parts.factor, pushed, work, _NO)
        solve_vector(parts.panels, parts.factor, pushed, work, _YES)
        for i in range(size):
            mean[parts.order[i]] = own.pull[start + parts.order[i]] - pushed[i]
    for place in range(own.head, len(own.blocks)):
        block = own.blocks[place]
        change_basis(block, own, parts, tape[NOISE, block.start :], _YES, _NO)
        if not len(parts.regression):
            change_basis(block, own, parts, tape[MEAN, block.start :], _YES, _NO)
    direct, noise = own.blocks[own.head - 1].start, tape[NOISE, start:]
    for k in range(-1, len(parts.regression) - 1):
        row = parts.regression[k + 1]
        value = 1.0 if k < 0 else tape[VALUE, k] if k < direct else tape[MEAN, k]
        for i in range(size):
            mean[i] += value * row[i]
        for i in range(size if k >= direct else 0):
            noise[i] += tape[NOISE, k] * row[i]


@kernel(fastmath=_REORDERED)
def follow_tail(own: Coordinates, parts: SparseParts, tape: np.ndarray, x: np.ndarray) -> None:
    """Move the coefficients in `x` to make up for what the gains did to the tail."""
    start = len(own.pull) - parts.follow.shape[1]
    rotated, mean, noise = tape[ROTATED, start:], tape[MEAN, start:], tape[NOISE, start:]
    for k in range(len(parts.follow)):
        row, total = parts.follow[k], 0.0
        for i in range(len(row)):
            total += row[i] * (rotated[i] - mean[i] - noise[i])
        x[own.direct[k]] += total


@kernel(fastmath=_REORDERED)
def carry_follow(
    own: Coordinates, parts: SparseParts, tape: np.ndarray, by_state: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` the gradient in what the gains did to the tail, through `follow_tail`."""
    tail = out[len(own.pull) - parts.follow.shape[1] :]
    for k in range(len(parts.follow)):
        j, row = own.direct[k], parts.follow[k]
        slope = by_state[j] * tape[SLOPE, j] + tape[PRIOR, j]
        for i in range(len(row)):
            tail[i] += slope * row[i]


@kernel(fastmath=_REORDERED)
def carry_tail(
    own: Coordinates,
    parts: SparseParts,
    by_mean: np.ndarray,
    by_noise: np.ndarray,
    by_value: np.ndarray,
) -> None:
    """Carry gradients back through `place_tail`, to the head's values and the tail's own noise."""
    start, size, coupling = own.blocks[own.head].start, len(parts.order), parts.coupling
    direct, by_tail, by_spread = own.blocks[own.head - 1].start, by_mean[start:], by_noise[start:]
    for k in range(len(parts.regression) - 1):
        row, along_mean, along_noise = parts.regression[k + 1], 0.0, 0.0
        for i in range(size):
            along_mean += row[i] * by_tail[i]
            along_noise += row[i] * by_spread[i]
        if k < direct:
            by_value[k] += along_mean
        else:
            by_mean[k], by_noise[k] = along_mean, along_noise
    for place in range(own.head, len(own.blocks)):
        block = own.blocks[place]
        change_basis(block, own, parts, by_noise[block.start :], _YES, _YES)
        if not len(parts.regression):
            change_basis(block, own, parts, by_mean[block.start :], _YES, _YES)
    ordered, work = np.empty(size), np.empty(size)
    for i in range(size):
        ordered[i] = by_noise[start + parts.order[i]]
    solve_vector(parts.panels, parts.factor, ordered, work, _NO)
    for i in range(size):
        by_noise[start + i] = ordered[i]
    if not len(parts.regression):
        for i in range(size):
            ordered[i] = by_tail[parts.order[i]]
        solve_vector(parts.panels, parts.factor, ordered, work, _NO)
        solve_vector(parts.panels, parts.factor, ordered, work, _YES)
        for k in range(len(coupling.values)):
            by_value[coupling.columns[k]] -= coupling.values[k] * ordered[coupling.rows[k]]
