"""Kernels that apply a `whitening.Whitening`, and carry a gradient back through it."""

import math

import numpy as np

from cpgbayes.description.bounds import bounded
from cpgbayes.description.prior_density import log_prior
from cpgbayes.jit import kernel
from cpgbayes.terms.grouped import covariance_factor

# Rows of the tape, on which the forward pass leaves what the backward pass needs.
_VALUE, _STANDARD, _ROTATED, _PULL, _SLOPE, _PRIOR = range(6)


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
def _rotate(matrices: np.ndarray, at: int, x: np.ndarray, back: bool) -> np.ndarray:
    if at < 0:
        return x.copy()
    out = np.zeros(len(x))
    if back:
        _add_transposed(out, 1.0, matrices[at:], x)
    else:
        _add_product(out, 1.0, matrices[at:], x)
    return out


@kernel
def to_state(
    z: np.ndarray,
    state: np.ndarray,
    blocks: np.ndarray,
    places: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
    origin: np.ndarray,
    outer_root: np.ndarray,
    codes: np.ndarray,
    numbers: np.ndarray,
    links: np.ndarray,
    link_weights: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Fill `state`; return the log prior density of `z`, up to a constant, and the tape."""
    inner, x = vectors.shape[1], origin.copy()
    tape = np.zeros((6, max(inner, len(x))))
    for i in range(len(outer_root)):
        for j in range(len(outer_root)):
            x[places[inner + i]] += outer_root[i, j] * z[inner + j]
    for j in range(len(x)):
        state[j] = bounded(x[j], numbers[j, 6], numbers[j, 7])[0]
    total = 0.0
    for b in range(len(blocks)):
        start, size, rotation, coupling, width, first, effects, column = blocks[b]
        pull, rotated = tape[_PULL, start : start + size], tape[_ROTATED, start : start + size]
        information, mean, sd = vectors[1, start:], np.zeros(size), 1.0
        for i in range(size):
            pull[i] = vectors[0, start + i]
        _add_product(pull, -1.0, matrices[coupling:], tape[_VALUE, :width])
        if effects:
            factor = covariance_factor(
                state[first : first + effects * (effects + 1) // 2], effects
            )[0]
            sd = factor[column, column]
            for earlier in range(column):
                for i in range(size):
                    mean[i] += (
                        factor[column, earlier]
                        * tape[_STANDARD, start - (column - earlier) * size + i]
                    )
        if column:
            rotated_mean = _rotate(matrices, rotation, mean, True)
            for i in range(size):
                pull[i] -= information[i] * rotated_mean[i]
        for i in range(size):
            share = 1 / (1 + sd * sd * information[i])
            rotated[i] = sd * pull[i] * share + z[start + i] * math.sqrt(share)
            if effects:
                total += 0.5 * (math.log(share) - rotated[i] ** 2)
        standard = _rotate(matrices, rotation, rotated, False)
        for i in range(size):
            tape[_STANDARD, start + i] = standard[i]
            tape[_VALUE, start + i] = mean[i] + sd * standard[i]
            if effects:
                state[places[start + i]] = tape[_VALUE, start + i]
            else:
                x[places[start + i]] += tape[_VALUE, start + i]
    prior, gradient, working, slopes = log_prior(x, codes, numbers, links, link_weights)
    for j in range(len(x)):
        state[j], tape[_SLOPE, j], tape[_PRIOR, j] = working[j], slopes[j], gradient[j]
    return total + prior, tape


@kernel
def to_gradient(
    z: np.ndarray,
    state: np.ndarray,
    tape: np.ndarray,
    by_state: np.ndarray,
    blocks: np.ndarray,
    places: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
    outer_root: np.ndarray,
) -> np.ndarray:
    """Return the log posterior's gradient in `z`, given the likelihood's in the state."""
    inner, gradient = vectors.shape[1], np.zeros(len(z))
    by_value, by_standard = np.empty(inner), np.zeros(inner)
    for b in range(len(blocks)):
        for i in range(blocks[b, 0], blocks[b, 0] + blocks[b, 1]):
            j = places[i]
            by_value[i] = (
                by_state[j] if blocks[b, 6] else by_state[j] * tape[_SLOPE, j] + tape[_PRIOR, j]
            )
    for b in range(len(blocks) - 1, -1, -1):
        start, size, rotation, coupling, width, first, effects, column = blocks[b]
        own = state[first : first + effects * (effects + 1) // 2]
        factor, slopes = covariance_factor(own, effects)
        sd, by_sd = factor[column, column] if effects else 1.0, 0.0
        by_mean, information = by_value[start : start + size], vectors[1, start:]
        for i in range(size):
            by_standard[start + i] += sd * by_mean[i]
            by_sd += by_mean[i] * tape[_STANDARD, start + i]
        by_pull = _rotate(matrices, rotation, by_standard[start : start + size], True)
        for i in range(size):
            by_rotated = by_pull[i] - (tape[_ROTATED, start + i] if effects else 0.0)
            share = 1 / (1 + sd * sd * information[i])
            shrink = sd * information[i] * share
            gradient[start + i] = by_rotated * math.sqrt(share)
            by_sd += by_rotated * tape[_PULL, start + i] * share * (2 * share - 1)
            by_sd -= shrink * (1 + gradient[start + i] * z[start + i])
            by_pull[i] = by_rotated * sd * share
        _add_transposed(by_value[:width], -1.0, matrices[coupling:], by_pull)
        for k in range(len(own)):
            by_state[first + k] += by_sd * slopes[k, column, column]
        if column:
            for i in range(size):
                by_pull[i] *= information[i]
            through_pull = _rotate(matrices, rotation, by_pull, False)
            for earlier in range(column):
                at, by_factor = start - (column - earlier) * size, 0.0
                for i in range(size):
                    by_factor += (by_mean[i] - through_pull[i]) * tape[_STANDARD, at + i]
                    by_standard[at + i] += (by_mean[i] - through_pull[i]) * factor[column, earlier]
                for k in range(len(own)):
                    by_state[first + k] += by_factor * slopes[k, column, earlier]
    for i in range(len(outer_root)):
        place = places[inner + i]
        by_coordinate = by_state[place] * tape[_SLOPE, place] + tape[_PRIOR, place]
        for j in range(len(outer_root)):
            gradient[inner + j] += outer_root[i, j] * by_coordinate
    return gradient
