"""Stages for the parameters: their scales and priors, and what they make of a term's precision."""

import math
from typing import NamedTuple

import numpy as np

from cpgbayes import jit
from cpgbayes.description.bounds import Bounds, bounded
from cpgbayes.description.prior_density import PriorTable, log_prior
from cpgbayes.description.walls import Walls, bend_inside, carry_through_walls
from cpgbayes.inference.nuts.tape import Span, Tape, at, copy
from cpgbayes.jit import kernel
from cpgbayes.terms.covariance import covariance_factor
from cpgbayes.terms.precision import COMPLEX_STEP, Precision

# These stages are short, so their sums keep their order.
_kernel = kernel(no_cpython_wrapper=True)


# A standard deviation, on a scale that gives it no long tail towards zero.


class SdScale(NamedTuple):
    """The scale v on which a standard deviation is sampled.

    ``sd = floor * sinh(softness * softplus(v / softness))``. Well above the `floor`, v is the log
    of the sd. Below it the data can hardly tell the sd from zero, so its log has a long tail,
    and v is the sd itself. Within the `softness` of zero, v bends to keep the sd positive.
    """

    floor: float
    softness: float


class _LogSd(NamedTuple):
    scale: SdScale
    centre: float
    change: int
    target: int


@_kernel
def _sd_parts(stage: _LogSd, tape: np.ndarray) -> tuple[float, float]:
    """Return the argument of the sinh, and its derivative in v."""
    softness = stage.scale.softness
    ratio = (stage.centre + tape[stage.change]) / softness
    softplus = max(ratio, 0.0) + math.log1p(math.exp(-abs(ratio)))
    return softness * softplus, 1 / (1 + math.exp(-ratio))


@_kernel
def _log_sd(stage: _LogSd, tape: np.ndarray, _: np.ndarray) -> float:
    argument, derivative = _sd_parts(stage, tape)
    tape[stage.target] += math.log(stage.scale.floor * math.sinh(argument))
    return math.log(derivative / math.tanh(argument))


@_kernel
def _log_sd_adjoint(stage: _LogSd, tape: np.ndarray, by: np.ndarray) -> float:
    argument, derivative = _sd_parts(stage, tape)
    by_argument = by[stage.target] / math.tanh(argument) - 2 / math.sinh(2 * argument)
    by[stage.change] += by_argument * derivative + (1 - derivative) / stage.scale.softness
    return 0.0


def add_log_sd(tape: Tape, scale: SdScale, centre: float, change: int, target: int) -> None:
    """Add the log of the sd at ``v = centre + change`` to the target, with the log Jacobian.

    `change` and `target` are single positions on the tape.
    """
    stage = _LogSd(scale, float(centre), int(change), int(target))
    tape.record(_log_sd, _log_sd_adjoint, stage)


# A change that levels off.


class _Saturation(NamedTuple):
    source: Span
    target: Span


@_kernel
def _saturation(stage: _Saturation, tape: np.ndarray, _: np.ndarray) -> float:
    source = at(tape, stage.source)
    for i in range(len(source)):
        at(tape, stage.target)[i] += 2 * math.tanh(source[i] / 2)
    return 0.0


@_kernel
def _saturation_adjoint(stage: _Saturation, tape: np.ndarray, by: np.ndarray) -> float:
    source = at(tape, stage.source)
    for i in range(len(source)):
        derivative = 1 - math.tanh(source[i] / 2) ** 2
        at(by, stage.source)[i] += at(by, stage.target)[i] * derivative
    return 0.0


def saturated(tape: Tape, source: Span) -> Span:
    """Return ``2 tanh(source / 2)``, which is the source itself near zero and never passes 2."""
    target = tape.zeros(source.size)
    tape.record(_saturation, _saturation_adjoint, _Saturation(source, target))
    return target


# Working values, from unbounded coordinates.


class _Bounded(NamedTuple):
    bounds: Bounds
    source: Span
    target: Span


@_kernel
def _bounded(stage: _Bounded, tape: np.ndarray, _: np.ndarray) -> float:
    lower, upper = stage.bounds
    source = at(tape, stage.source)
    for j in range(len(source)):
        at(tape, stage.target)[j] += bounded(source[j], lower[j], upper[j])[0]
    return 0.0


@_kernel
def _bounded_adjoint(stage: _Bounded, tape: np.ndarray, by: np.ndarray) -> float:
    lower, upper = stage.bounds
    source = at(tape, stage.source)
    for j in range(len(source)):
        derivative = bounded(source[j], lower[j], upper[j])[1]
        at(by, stage.source)[j] += at(by, stage.target)[j] * derivative
    return 0.0


def add_working_values(tape: Tape, bounds: Bounds, source: Span, target: Span) -> Span:
    """Add the working values at these coordinates; `count_priors` counts the Jacobian."""
    tape.record(_bounded, _bounded_adjoint, _Bounded(bounds, source, target))
    return target


# Soft walls at the bounds of coefficients.


class _Walled(NamedTuple):
    walls: Walls
    source: Span
    unbent: Span
    target: Span


@_kernel
def _walled(stage: _Walled, tape: np.ndarray, _: np.ndarray) -> float:
    target = at(tape, stage.target)
    inside = np.empty(len(target))
    copy(at(tape, stage.source), inside)
    log_jacobian = bend_inside(inside, stage.walls, at(tape, stage.unbent))
    for j in range(len(target)):
        target[j] += inside[j]
    return log_jacobian


@_kernel
def _walled_adjoint(stage: _Walled, tape: np.ndarray, by: np.ndarray) -> float:
    by_source = at(by, stage.source)
    gradient = np.empty(len(by_source))
    copy(at(by, stage.target), gradient)
    carry_through_walls(gradient, stage.walls, at(tape, stage.unbent))
    for j in range(len(by_source)):
        by_source[j] += gradient[j]
    return 0.0


def within_walls(tape: Tape, walls: Walls, source: Span) -> Span:
    """Return the parameters with their coefficients brought within bounds; count the Jacobian."""
    if not len(walls.places):
        return source
    stage = _Walled(walls, source, tape.scratch(len(walls.places)), tape.zeros(source.size))
    tape.record(_walled, _walled_adjoint, stage)
    return stage.target


# The parameters' priors.


class _Priors(NamedTuple):
    table: PriorTable
    source: Span
    gradient: Span


@_kernel
def _priors(stage: _Priors, tape: np.ndarray, _: np.ndarray) -> float:
    codes, numbers, links, link_weights = stage.table
    found = log_prior(at(tape, stage.source), codes, numbers, links, link_weights)
    copy(found[1], at(tape, stage.gradient))
    return found[0]


@_kernel
def _priors_adjoint(stage: _Priors, tape: np.ndarray, by: np.ndarray) -> float:
    gradient = at(tape, stage.gradient)
    for j in range(len(gradient)):
        at(by, stage.source)[j] += gradient[j]
    return 0.0


def count_priors(tape: Tape, table: PriorTable, source: Span) -> None:
    """Add the log prior density of all the parameters' unbounded coordinates."""
    tape.record(_priors, _priors_adjoint, _Priors(table, source, tape.scratch(source.size)))


# The covariance of one level's effects, as a regression of each on those before it.


class _Regressions(NamedTuple):
    """`positions` says where the tape holds the arguments of `covariance_factor`."""

    positions: np.ndarray
    inverse_at_centre: np.ndarray
    target: Span


@_kernel
def _relative(stage: _Regressions, factor: np.ndarray, row: int, column: int) -> float:
    """Return one entry of ``inverse_at_centre @ factor``."""
    total = 0.0
    for k in range(column, row + 1):
        total += stage.inverse_at_centre[row, k] * factor[k, column]
    return total


@_kernel
def _factor_now(stage: _Regressions, tape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    arguments = np.empty(len(stage.positions))
    for k in range(len(arguments)):
        arguments[k] = tape[stage.positions[k]]
    return covariance_factor(arguments, len(stage.inverse_at_centre))


@_kernel
def _regressions(stage: _Regressions, tape: np.ndarray, _: np.ndarray) -> float:
    factor = _factor_now(stage, tape)[0]
    width = len(factor)
    target = at(tape, stage.target)
    for column in range(width):
        sd = _relative(stage, factor, column, column)
        target[column * width + column] += 1 / (sd * sd)
        for row in range(column + 1, width):
            target[row * width + column] += _relative(stage, factor, row, column) / sd
    return 0.0


@_kernel
def _regressions_adjoint(stage: _Regressions, tape: np.ndarray, by: np.ndarray) -> float:
    factor, derivatives = _factor_now(stage, tape)
    width = len(factor)
    by_target = at(by, stage.target)
    for k in range(len(derivatives)):
        total = 0.0
        for column in range(width):
            sd = _relative(stage, factor, column, column)
            log_sd_change = _relative(stage, derivatives[k], column, column) / sd
            total -= by_target[column * width + column] * 2 * log_sd_change / (sd * sd)
            for row in range(column + 1, width):
                change = _relative(stage, derivatives[k], row, column)
                change -= _relative(stage, factor, row, column) * log_sd_change
                total += by_target[row * width + column] * change / sd
        by[stage.positions[k]] += total
    return 0.0


def effect_regressions(tape: Tape, positions: np.ndarray, factor_at_centre: np.ndarray) -> Span:
    """Return a square matrix, row by row, that describes the prior of one level's values.

    The values are the effects, standardised by the factor of their covariance at the centre. Each
    is an independent *innovation* plus multiples of the earlier innovations. The matrix has each
    innovation's precision on its diagonal, and those multiples below. At the centre it is the
    identity.
    """
    inverse = np.ascontiguousarray(np.linalg.inv(factor_at_centre))
    stage = _Regressions(np.array(positions, dtype=np.int64), inverse, tape.zeros(inverse.size))
    tape.record(_regressions, _regressions_adjoint, stage)
    return stage.target


# The weights of the matrices whose sum is a precision over time or space.


class _Weights(NamedTuple):
    """`function` is the address of `Precision.weights`, which reads the tape's `positions`."""

    function: int
    positions: np.ndarray
    unit: float
    target: Span


@_kernel
def _complex_weights(stage: _Weights, tape: np.ndarray, stepped: int) -> np.ndarray:
    """Return the weights, with an imaginary step in one parameter for their derivatives in it."""
    values = np.empty(len(stage.positions), dtype=np.complex128)
    for k in range(len(values)):
        values[k] = complex(tape[stage.positions[k]] / stage.unit, COMPLEX_STEP * (k == stepped))
    weights = np.empty(stage.target.stop - stage.target.start, dtype=np.complex128)
    jit.call_address(stage.function, values, weights)
    return weights


@_kernel
def _weights(stage: _Weights, tape: np.ndarray, _: np.ndarray) -> float:
    weights = _complex_weights(stage, tape, np.int64(0))
    for j in range(len(weights)):
        at(tape, stage.target)[j] += weights[j].real
    return 0.0


@_kernel
def _weights_adjoint(stage: _Weights, tape: np.ndarray, by: np.ndarray) -> float:
    for k in range(len(stage.positions)):
        weights = _complex_weights(stage, tape, k)
        for j in range(len(weights)):
            derivative = weights[j].imag / (COMPLEX_STEP * stage.unit)
            by[stage.positions[k]] += at(by, stage.target)[j] * derivative
    return 0.0


def matrix_weights(tape: Tape, precision: Precision, positions: np.ndarray) -> Span:
    """Return the weights of a precision's matrices; the term's parameters are at `positions`."""
    target = tape.zeros(len(precision.matrices))
    read = np.array(positions[list(precision.parameters)], dtype=np.int64)
    stage = _Weights(jit.address_of(precision.weights), read, float(precision.unit), target)
    tape.record(_weights, _weights_adjoint, stage)
    return target
