"""From the sampler's coordinates to a state, and a gradient back again; see `layout`."""

import math
from typing import Any

import numpy as np

from cpgbayes.description.bounds import bounded
from cpgbayes.description.prior_density import PriorTable, log_prior
from cpgbayes.description.walls import bend_inside, carry_through_walls
from cpgbayes.inference.nuts import layout, structured
from cpgbayes.inference.nuts.layout import (
    BEND,
    MEAN,
    NOISE,
    NONE,
    PRECISION,
    PRIOR,
    ROTATED,
    SLOPE,
    STANDARD,
    UNBENT,
    VALUE,
    Coordinates,
)
from cpgbayes.jit import kernel
from cpgbayes.terms.covariance import covariance_factor

# As NumPy values, since Numba would compile a kernel anew for each literal.
_NO, _YES = np.bool_(False), np.bool_(True)


@kernel(fastmath={"contract", "reassoc"})
def _add_product(out: np.ndarray, sign: float, matrix: np.ndarray, x: np.ndarray) -> None:
    """Add to `out` the product with `x` of the matrix whose rows begin the flat `matrix`."""
    for i in range(len(out)):
        row, total = matrix[i * len(x) :], 0.0
        for j in range(len(x)):
            total += row[j] * x[j]
        out[i] += sign * total


@kernel(fastmath={"contract"})
def _add_transposed(out: np.ndarray, sign: float, matrix: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        row, weight = matrix[i * len(out) :], sign * x[i]
        for j in range(len(out)):
            out[j] += row[j] * weight


@kernel
def _rotated(matrices: np.ndarray, at: int, x: np.ndarray, transposed: bool) -> np.ndarray:
    """Return a head block's basis, or its transpose, times `x`; for a tail block, a copy."""
    out = np.zeros(len(x))
    if at == NONE:
        for i in range(len(x)):
            out[i] = x[i]
    elif transposed:
        _add_transposed(out, 1.0, matrices[at:], x)
    else:
        _add_product(out, 1.0, matrices[at:], x)
    return out


@kernel
def _factor(law: np.ndarray, width: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.zeros(width * (width + 1) // 2)
    for k in range(len(values)):
        values[k] = 1.0 * (k < width) if law[k] == NONE else state[law[k]]
    return covariance_factor(values, width)


@kernel
def to_state(
    z: np.ndarray, state: np.ndarray, own: Coordinates, parts: Any, priors: PriorTable
) -> tuple[float, np.ndarray]:
    """Fill `state`; return the log prior density of `z`, up to a constant, and the tape.

    `parts` are `SparseParts`, or None for a model that needs none and so compiles less.
    """
    inner, x, total, room = len(own.pull), own.origin.copy(), 0.0, 0
    if parts is not None:
        room = 2 * len(parts.component_weights) + len(parts.axes)
    tape = np.zeros((layout.TAPE_ROWS, max(inner, len(x), room)))
    for k in range(inner):
        tape[NOISE, k] = z[k]
    for i in range(len(own.outer)):
        change = 0.0
        for j in range(len(own.outer)):
            change += own.outer_root[i, j] * z[inner + j]
        x[own.outer[i]] += change
        bend = tape[BEND, i] = 2 * math.tanh(change / 2)
        for k in range(inner):
            tape[NOISE, k] += own.shift[i, k] * bend
    for j in range(len(x)):
        state[j] = bounded(x[j], own.lower[j], own.upper[j])[0]
    if parts is not None:
        total += structured.weigh_axes(state, parts, tape)
    for place in range(len(own.blocks)):
        block = own.blocks[place]
        start, size, width, column = block.start, block.size, block.width, block.column
        span, share = slice(start, start + size), own.share[start:]
        mean, noise, rotated = tape[MEAN, span], tape[NOISE, span], tape[ROTATED, span]
        if place < own.head:
            for i in range(size):
                mean[i], noise[i] = own.pull[start + i], noise[i] * own.spread[start + i]
            _add_product(mean, -1.0, own.matrices[block.coupling :], tape[VALUE, :start])
        precision, offset, ratio = tape[PRECISION, span], np.zeros(size), 1.0
        for i in range(size):
            precision[i] = 1.0
        if parts is not None:
            if place == own.head:
                structured.place_tail(own, parts, tape)
            if block.axes:
                structured.relative_precision(block, own, parts, tape)
        at_mode = own.matrices[block.factor + column * width :]
        if width and at_mode[column] > 0:
            factor = _factor(own.law_places[block.law :], width, state)[0]
            ratio = at_mode[column] / factor[column, column]
            # The prior mean of this effect, given the level's earlier ones.
            for j in range(column):
                at = start - (column - j) * size
                for i in range(size):
                    change = (
                        factor[column, j] * tape[STANDARD, at + i]
                        - at_mode[j] * tape[VALUE, at + i]
                    )
                    offset[i] += change / at_mode[column]
        if column:
            turned = _rotated(own.matrices, block.basis, offset, _YES)
            for i in range(size):
                mean[i] -= (1 - share[i]) * turned[i]
        for i in range(size):
            precision[i] *= ratio * ratio
            gain = 1 / (share[i] * precision[i] + (1 - share[i]))
            rotated[i] = gain * mean[i] + math.sqrt(gain) * noise[i]
            if block.is_diagonal:
                total += 0.5 * (math.log(gain * precision[i]) - precision[i] * rotated[i] ** 2)
            else:
                total += 0.5 * math.log(gain * ratio * ratio)
        departure = _rotated(own.matrices, block.basis, rotated, _NO)
        if parts is not None:
            structured.change_basis(block, own, parts, departure, _NO, _NO)
        for i in range(size):
            tape[STANDARD, start + i] = ratio * departure[i]
            tape[VALUE, start + i] = offset[i] + departure[i]
            if width:
                effect = 0.0
                for j in range(column + 1):
                    effect += at_mode[j] * tape[VALUE, start - (column - j) * size + i]
                state[block.effects + i * width + column] = effect
            else:
                x[own.direct[i]] += departure[i]
        if parts is not None:  # noqa: SIM102, for Numba drops only a test that stands alone
            if block.axes and not block.is_diagonal:
                total -= 0.5 * structured.quadratic(block, parts, tape)
    if parts is not None:
        structured.follow_tail(own, parts, tape, x)
    total += bend_inside(x, own.walls, tape[UNBENT])
    prior, gradient, working, slopes = log_prior(
        x, priors.codes, priors.numbers, priors.links, priors.link_weights
    )
    for j in range(len(x)):
        state[j], tape[SLOPE, j], tape[PRIOR, j] = working[j], slopes[j], gradient[j]
    return total + prior, tape


@kernel
def _carry_walls(by_state: np.ndarray, tape: np.ndarray, own: Coordinates) -> None:
    """Change `by_state` so that the gradient in each direct coordinate is that before the walls."""
    by_x = np.zeros(len(own.origin))
    for j in own.direct:
        by_x[j] = by_state[j] * tape[SLOPE, j] + tape[PRIOR, j]
    carry_through_walls(by_x, own.walls, tape[UNBENT])
    for j in own.walls.places:  # only these change, and their slope is 1
        by_state[j] = by_x[j] - tape[PRIOR, j]


@kernel
def to_gradient(
    state: np.ndarray, tape: np.ndarray, by_state: np.ndarray, own: Coordinates, parts: Any
) -> np.ndarray:
    """Return the log posterior's gradient in `z`, given the likelihood's in the state."""
    inner = len(own.pull)
    gradient, by_weight = np.zeros(inner + len(own.outer)), np.zeros(tape.shape[1])
    by_value, by_standard, by_mean = np.zeros(inner), np.zeros(inner), np.zeros(inner)
    by_follow = np.zeros(inner)
    if len(own.walls.places):
        _carry_walls(by_state, tape, own)
    if parts is not None:
        structured.carry_follow(own, parts, tape, by_state, by_follow)
    for place in range(len(own.blocks) - 1, -1, -1):
        block = own.blocks[place]
        start, size, width, column = block.start, block.size, block.width, block.column
        span, share = slice(start, start + size), own.share[start:]
        at_mode, law = own.matrices[block.factor + column * width :], own.law_places[block.law :]
        factor, slopes = _factor(law, width, state)
        is_scaled = width > 0 and at_mode[column] > 0
        ratio = at_mode[column] / factor[column, column] if is_scaled else 1.0
        for i in range(size):
            if width:
                for j in range(column + 1):
                    by_effect = by_state[block.effects + i * width + column]
                    by_value[start - (column - j) * size + i] += at_mode[j] * by_effect
            else:
                j = own.direct[i]
                by_value[start + i] += by_state[j] * tape[SLOPE, j] + tape[PRIOR, j]
        if parts is not None:  # noqa: SIM102
            if block.axes and not block.is_diagonal:
                structured.carry_quadratic(block, parts, tape, by_standard[span])
        by_departure, by_log_ratio = np.empty(size), 0.0 if block.is_diagonal else float(size)
        for i in range(size):
            by_departure[i] = by_value[start + i] + ratio * by_standard[start + i]
            by_log_ratio += by_standard[start + i] * tape[STANDARD, start + i]
        if parts is not None:
            structured.change_basis(block, own, parts, by_departure, _NO, _YES)
        by_rotated, by_precision = (
            _rotated(own.matrices, block.basis, by_departure, _YES),
            by_departure,
        )
        for i in range(size):
            precision, rotated = tape[PRECISION, start + i], tape[ROTATED, start + i]
            gain = 1 / (share[i] * precision + (1 - share[i]))
            root, slope, follow = math.sqrt(gain), 0.0, by_follow[start + i]
            by_rotated[i] += follow
            if block.is_diagonal:
                by_rotated[i] -= precision * rotated
                slope = 0.5 * (1 / precision - rotated * rotated)
            moved = gain * tape[MEAN, start + i] + 0.5 * root * tape[NOISE, start + i]
            slope -= share[i] * gain * (by_rotated[i] * moved + 0.5)
            by_log_ratio += 2 * slope * precision
            by_precision[i] = slope * ratio * ratio
            by_mean[start + i] += by_rotated[i] * gain - follow
            gradient[start + i] += (by_rotated[i] * root - follow) * own.spread[start + i]
        if is_scaled:
            by_factor = np.zeros(width)
            by_factor[column] = -by_log_ratio / factor[column, column]
            for i in range(size):
                by_rotated[i] = (share[i] - 1) * by_mean[start + i]
            by_offset = _rotated(own.matrices, block.basis if column else NONE, by_rotated, _NO)
            for j in range(column):
                at = start - (column - j) * size
                for i in range(size):
                    slope = (by_value[start + i] + by_offset[i]) / at_mode[column]
                    by_factor[j] += slope * tape[STANDARD, at + i]
                    by_standard[at + i] += slope * factor[column, j]
                    by_value[at + i] -= slope * at_mode[j]
            for k in range(len(slopes)):
                for j in range(column + 1 if law[k] != NONE else 0):
                    by_state[law[k]] += by_factor[j] * slopes[k, column, j]
        if parts is not None:
            structured.carry_components(block, own, parts, tape, by_precision, by_weight)
            if place == own.head:
                structured.carry_tail(own, parts, by_mean, gradient, by_value)
        if place < own.head:
            _add_transposed(by_value[:start], -1.0, own.matrices[block.coupling :], by_mean[span])
    if parts is not None:
        structured.carry_weights(by_weight, parts, tape, by_state)
    for i in range(len(own.outer)):
        j, by_bend = own.outer[i], np.zeros(1)
        _add_product(by_bend, 1.0, own.shift[i], gradient[:inner])
        by_change = by_state[j] * tape[SLOPE, j] + tape[PRIOR, j]
        by_change += by_bend[0] * (1 - tape[BEND, i] ** 2 / 4)
        for k in range(len(own.outer)):
            gradient[inner + k] += own.outer_root[i, k] * by_change
    return gradient
