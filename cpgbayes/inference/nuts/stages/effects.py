"""Stages that rescale random effects as their prior changes, and that add its density."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.tape import Span, Tape, at, stage_kernel


@stage_kernel
def _sum_of_logs(values: np.ndarray) -> float:
    """Return the sum of the logs, taking one log for every four values."""
    whole_fours = len(values) - len(values) % 4
    total = 0.0
    for i in range(0, whole_fours, 4):
        total += math.log(values[i] * values[i + 1] * values[i + 2] * values[i + 3])
    for i in range(whole_fours, len(values)):
        total += math.log(values[i])
    return total


# Gains: a Gaussian posterior follows its prior as far as the data leave it free to.


class _Gains(NamedTuple):
    share: np.ndarray
    spread: np.ndarray
    precision: Span
    mean: Span
    noise: Span
    gain: Span
    target: Span


@stage_kernel
def _gains(stage: _Gains, tape: np.ndarray, _: np.ndarray) -> float:
    precision = at(tape, stage.precision)
    mean = at(tape, stage.mean)
    noise = at(tape, stage.noise)
    gain = at(tape, stage.gain)
    target = at(tape, stage.target)
    for i in range(len(gain)):
        gain[i] = 1 / (stage.share[i] * precision[i] + (1 - stage.share[i]))
    for i in range(len(gain)):
        target[i] += gain[i] * mean[i] + math.sqrt(gain[i]) * stage.spread[i] * noise[i]
    return _sum_of_logs(gain) / 2


@stage_kernel
def _gains_adjoint(stage: _Gains, tape: np.ndarray, by: np.ndarray) -> float:
    mean = at(tape, stage.mean)
    noise = at(tape, stage.noise)
    gain = at(tape, stage.gain)
    by_precision = at(by, stage.precision)
    by_mean = at(by, stage.mean)
    by_noise = at(by, stage.noise)
    by_target = at(by, stage.target)
    for i in range(len(gain)):
        sd = math.sqrt(gain[i]) * stage.spread[i]
        by_log_gain = by_target[i] * (gain[i] * mean[i] + sd * noise[i] / 2) + 0.5
        by_precision[i] -= by_log_gain * stage.share[i] * gain[i]
        by_mean[i] += by_target[i] * gain[i]
        by_noise[i] += by_target[i] * sd
    return 0.0


def add_rescaled(
    tape: Tape,
    share: np.ndarray,
    spread: np.ndarray,
    precision: Span,
    mean: Span,
    noise: Span,
    target: Span,
) -> Span:
    """Add ``gain * mean + sqrt(gain) * spread * noise`` to the target, with its log Jacobian.

    At the centre, each value has a prior variance of 1 and a posterior variance of `share`. If its
    prior's `precision` changes and what the data say does not, its posterior mean and variance
    are both multiplied by ``gain = 1 / (share * precision + 1 - share)``.
    """
    arrays = (np.array(share, dtype=float), np.array(spread, dtype=float))
    stage = _Gains(*arrays, precision, mean, noise, tape.scratch(target.size), target)
    tape.record(_gains, _gains_adjoint, stage)
    return target


# Products and powers.


class _Product(NamedTuple):
    left: Span
    right: Span
    target: Span


@stage_kernel
def _outer(stage: _Product, tape: np.ndarray, _: np.ndarray) -> float:
    left = at(tape, stage.left)
    right = at(tape, stage.right)
    for i in range(len(left)):
        row = at(tape, stage.target)[i * len(right) :]
        for j in range(len(right)):
            row[j] += left[i] * right[j]
    return 0.0


@stage_kernel
def _outer_adjoint(stage: _Product, tape: np.ndarray, by: np.ndarray) -> float:
    left = at(tape, stage.left)
    right = at(tape, stage.right)
    by_right = at(by, stage.right)
    for i in range(len(left)):
        by_row = at(by, stage.target)[i * len(right) :]
        by_left = 0.0
        for j in range(len(right)):
            by_left += by_row[j] * right[j]
            by_right[j] += by_row[j] * left[i]
        at(by, stage.left)[i] += by_left
    return 0.0


def add_outer_product(tape: Tape, left: Span, right: Span, target: Span | None = None) -> Span:
    """Add each left value times each right one, row by row, to the target or to a new span."""
    target = target or tape.zeros(left.size * right.size)
    tape.record(_outer, _outer_adjoint, _Product(left, right, target))
    return target


@stage_kernel
def _rows_times(stage: _Product, tape: np.ndarray, _: np.ndarray) -> float:
    right = at(tape, stage.right)
    for start in range(0, stage.left.stop - stage.left.start, max(len(right), 1)):
        left = at(tape, stage.left)[start:]
        target = at(tape, stage.target)[start:]
        for j in range(len(right)):
            target[j] += left[j] * right[j]
    return 0.0


@stage_kernel
def _rows_times_adjoint(stage: _Product, tape: np.ndarray, by: np.ndarray) -> float:
    right = at(tape, stage.right)
    by_right = at(by, stage.right)
    for start in range(0, stage.left.stop - stage.left.start, max(len(right), 1)):
        left = at(tape, stage.left)[start:]
        by_left = at(by, stage.left)[start:]
        by_target = at(by, stage.target)[start:]
        for j in range(len(right)):
            by_left[j] += by_target[j] * right[j]
            by_right[j] += by_target[j] * left[j]
    return 0.0


def rows_times(tape: Tape, rows: Span, factors: Span) -> Span:
    """Return each row of an array times the factors, element by element."""
    target = tape.zeros(rows.size)
    tape.record(_rows_times, _rows_times_adjoint, _Product(rows, factors, target))
    return target


class _Root(NamedTuple):
    is_inverse: int
    source: Span
    target: Span


@stage_kernel
def _root(stage: _Root, tape: np.ndarray, _: np.ndarray) -> float:
    source = at(tape, stage.source)
    target = at(tape, stage.target)
    for i in range(len(source)):
        root = math.sqrt(source[i])
        target[i] += 1 / root if stage.is_inverse else root
    return 0.0


@stage_kernel
def _root_adjoint(stage: _Root, tape: np.ndarray, by: np.ndarray) -> float:
    source = at(tape, stage.source)
    by_source = at(by, stage.source)
    by_target = at(by, stage.target)
    for i in range(len(source)):
        derivative = 0.5 / math.sqrt(source[i])
        by_source[i] += by_target[i] * (-derivative / source[i] if stage.is_inverse else derivative)
    return 0.0


def square_root(tape: Tape, source: Span, *, inverse: bool = False) -> Span:
    """Return the square root of each value, or 1 over it."""
    target = tape.zeros(source.size)
    tape.record(_root, _root_adjoint, _Root(int(inverse), source, target))
    return target


# Terms of the log-density.


class _Weighted(NamedTuple):
    weight: float
    source: Span


@stage_kernel
def _logs(stage: _Weighted, tape: np.ndarray, _: np.ndarray) -> float:
    return stage.weight * _sum_of_logs(at(tape, stage.source))


@stage_kernel
def _logs_adjoint(stage: _Weighted, tape: np.ndarray, by: np.ndarray) -> float:
    source = at(tape, stage.source)
    by_source = at(by, stage.source)
    for i in range(len(source)):
        by_source[i] += stage.weight / source[i]
    return 0.0


def count_logs(tape: Tape, weight: float, source: Span) -> None:
    """Add `weight` times the sum of the source's logs to the log-density."""
    tape.record(_logs, _logs_adjoint, _Weighted(float(weight), source))


@stage_kernel
def _squares(stage: _Weighted, tape: np.ndarray, _: np.ndarray) -> float:
    source = at(tape, stage.source)
    total = 0.0
    for i in range(len(source)):
        total += source[i] * source[i]
    return stage.weight * total


@stage_kernel
def _squares_adjoint(stage: _Weighted, tape: np.ndarray, by: np.ndarray) -> float:
    source = at(tape, stage.source)
    by_source = at(by, stage.source)
    for i in range(len(source)):
        by_source[i] += 2 * stage.weight * source[i]
    return 0.0


def count_standard_normal(tape: Tape, source: Span) -> None:
    """Add the standard normal log-density of the source."""
    tape.record(_squares, _squares_adjoint, _Weighted(-0.5, source))


class _Normal(NamedTuple):
    precision: Span
    source: Span


@stage_kernel
def _normal(stage: _Normal, tape: np.ndarray, _: np.ndarray) -> float:
    precision = at(tape, stage.precision)
    source = at(tape, stage.source)
    total = _sum_of_logs(precision)
    for i in range(len(source)):
        total -= precision[i] * source[i] * source[i]
    return total / 2


@stage_kernel
def _normal_adjoint(stage: _Normal, tape: np.ndarray, by: np.ndarray) -> float:
    precision = at(tape, stage.precision)
    source = at(tape, stage.source)
    by_precision = at(by, stage.precision)
    by_source = at(by, stage.source)
    for i in range(len(source)):
        by_precision[i] += (1 / precision[i] - source[i] * source[i]) / 2
        by_source[i] -= precision[i] * source[i]
    return 0.0


def count_independent_normal(tape: Tape, precision: Span, source: Span) -> None:
    """Add the log-density of independent normal values, each with its own precision."""
    tape.record(_normal, _normal_adjoint, _Normal(precision, source))


class _Quadratic(NamedTuple):
    """Matrix m has the entries from ``starts[m]`` to the next.

    They are its lower triangle, with those off the diagonal doubled. `forms` keeps xᵀMx for each.
    """

    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    weights: Span
    source: Span
    forms: Span


@stage_kernel
def _quadratic(stage: _Quadratic, tape: np.ndarray, _: np.ndarray) -> float:
    x = at(tape, stage.source)
    weights = at(tape, stage.weights)
    total = 0.0
    for m in range(len(weights)):
        form = 0.0
        for k in range(stage.starts[m], stage.starts[m + 1]):
            form += stage.values[k] * x[stage.rows[k]] * x[stage.columns[k]]
        at(tape, stage.forms)[m] = form
        total -= weights[m] * form / 2
    return total


@stage_kernel
def _quadratic_adjoint(stage: _Quadratic, tape: np.ndarray, by: np.ndarray) -> float:
    x = at(tape, stage.source)
    by_x = at(by, stage.source)
    weights = at(tape, stage.weights)
    for m in range(len(weights)):
        at(by, stage.weights)[m] -= at(tape, stage.forms)[m] / 2
        half_weight = weights[m] / 2
        for k in range(stage.starts[m], stage.starts[m + 1]):
            entry = half_weight * stage.values[k]
            by_x[stage.rows[k]] -= entry * x[stage.columns[k]]
            by_x[stage.columns[k]] -= entry * x[stage.rows[k]]
    return 0.0


def count_quadratic(
    tape: Tape, matrices: Sequence[sparse.sparray], weights: Span, source: Span
) -> None:
    """Add -xᵀQx / 2, where x is the source and Q a weighted sum of symmetric matrices."""
    halves = [sparse.coo_array(sparse.tril(x) + sparse.tril(x, -1)) for x in matrices]
    # Going along the diagonals keeps each of the adjoint's additions from waiting for the last.
    orders = [np.argsort(half.row - half.col, kind="stable") for half in halves]
    pairs = list(zip(halves, orders, strict=True))
    stage = _Quadratic(
        np.cumsum([0, *(half.nnz for half in halves)]).astype(np.uint64),
        np.concatenate([half.row[order] for half, order in pairs]).astype(np.uint32),
        np.concatenate([half.col[order] for half, order in pairs]).astype(np.uint32),
        np.concatenate([half.data[order] for half, order in pairs]).astype(float),
        weights,
        source,
        tape.scratch(weights.size),
    )
    tape.record(_quadratic, _quadratic_adjoint, stage)
