"""The joint prior density of a model's parameters, up to a constant, without PyMC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpgbayes.description.bounds import Bounds, bounded
from cpgbayes.description.parameters import joint_normals
from cpgbayes.jit import kernel
from cpgbayes.parameters import Parameter

_SKIP, _FLAT, _NORMAL, _STUDENT, _GAMMA, _INVERSE_GAMMA, _LOGNORMAL, _BETA, _JOINT = range(9)
_SCALES = ("identity", "log", "logit", "arcsine")


class PriorTable(NamedTuple):
    """Priors as arrays, for the kernels.

    `codes` holds each parameter's kind of density and of scale. `numbers` holds its density's
    four arguments, its scale's lower end, its shift, and its two bounds. Each row of `links`
    says that a first parameter's shift includes its `link_weights` entry times a second.
    A joint prior is laid out as the normal law of each coefficient given the earlier ones.
    """

    codes: np.ndarray
    numbers: np.ndarray
    links: np.ndarray
    link_weights: np.ndarray


def _density(parameter: Parameter) -> tuple[float, ...]:
    name, args = parameter.prior.name, parameter.prior.args
    if parameter.fixed is not None:
        return (_SKIP,)
    match name:
        case "Normal" | "HalfNormal":
            return _NORMAL, args.get("mu", 0.0), args["sigma"]
        case "StudentT" | "HalfStudentT":
            return _STUDENT, args.get("mu", 0.0), args["sigma"], args["nu"]
        case "Cauchy" | "HalfCauchy":
            return _STUDENT, args.get("alpha", 0.0), args["beta"], 1.0
        case "Exponential":
            return _GAMMA, 1.0, args["lam"]
        case "Gamma" | "InverseGamma":
            return _GAMMA if name == "Gamma" else _INVERSE_GAMMA, args["alpha"], args["beta"]
        case "LogNormal":
            return _LOGNORMAL, args["mu"], args["sigma"]
        case "Beta":
            ends = parameter.prior.support(parameter.scale.lower, parameter.scale.upper)
            return _BETA, args["alpha"], args["beta"], *ends
    return (_FLAT,)


def prior_table(parameters: Sequence[Parameter], bounds: Bounds) -> PriorTable:
    """Lay the priors out for `log_prior`."""
    index = {parameter.name: position for position, parameter in enumerate(parameters)}
    codes = np.zeros((len(parameters), 2), dtype=np.int64)
    numbers = np.zeros((len(parameters), 8))
    numbers[:, 6], numbers[:, 7] = bounds
    links = []
    weights: list[float] = []
    for position, parameter in enumerate(parameters):
        kind, *arguments = _density(parameter)
        codes[position] = kind, _SCALES.index(parameter.scale.kind)
        numbers[position, : len(arguments)] = arguments
        numbers[position, 4] = parameter.scale.lower
        if parameter.is_centered:
            numbers[position, 5] = parameter.shift
            links += [(position, index[name]) for name in parameter.shift_per]
            weights += parameter.shift_per.values()
    pairs, factors = [np.array(links, dtype=np.int64).reshape(-1, 2)], [np.array(weights, float)]
    for normal in joint_normals(parameters):
        places, regression = normal.places, normal.regression()
        codes[places, 0] = _JOINT
        numbers[places, 1] = np.diag(normal.root)
        numbers[places, 5] = regression @ normal.mean
        pairs.append(places[np.argwhere(regression)])
        factors.append(-regression[regression != 0])
    return PriorTable(codes, numbers, np.ascontiguousarray(np.vstack(pairs)), np.hstack(factors))


@kernel
def _natural(scale: int, lower: float, working: float) -> tuple[float, float, float]:
    if scale == 3:
        return math.sin(working), math.cos(working), -math.tan(working)
    return bounded(working, lower if scale else -math.inf, lower + 1 if scale == 2 else math.inf)


@kernel
def _log_density(
    kind: int, x: float, a: float, b: float, c: float, d: float
) -> tuple[float, float]:
    if kind in (_NORMAL, _JOINT):
        return -0.5 * ((x - a) / b) ** 2, (a - x) / b**2
    if kind == _STUDENT:
        z = (x - a) / b
        return -0.5 * (c + 1) * math.log1p(z * z / c), -(c + 1) * z / (b * (c + z * z))
    if kind == _GAMMA:
        return (a - 1) * math.log(x) - b * x, (a - 1) / x - b
    if kind == _INVERSE_GAMMA:
        return -(a + 1) * math.log(x) - b / x, (b / x - a - 1) / x
    if kind == _LOGNORMAL:
        z = (math.log(x) - a) / b
        return -0.5 * z * z - math.log(x), -(z / b + 1) / x
    if kind == _BETA:
        value = (a - 1) * math.log(x - c) + (b - 1) * math.log(d - x)
        return value, (a - 1) / (x - c) - (b - 1) / (d - x)
    return 0.0, 0.0


@kernel
def log_prior(
    x: np.ndarray,
    codes: np.ndarray,
    numbers: np.ndarray,
    links: np.ndarray,
    link_weights: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log prior density of unbounded coordinates, Jacobians included, and its gradient.

    Also returns the working values and their slopes in the coordinates.
    """
    size = len(x)
    working, slopes, gradient = np.empty(size), np.empty(size), np.empty(size)
    shifted, pull = np.empty(size), np.zeros(size)
    naturals, natural_slopes = np.empty(size), np.empty(size)
    total = 0.0
    for j in range(size):
        working[j], slopes[j], gradient[j] = bounded(x[j], numbers[j, 6], numbers[j, 7])
        shifted[j] = working[j] + numbers[j, 5]
        naturals[j], natural_slopes[j], _ = _natural(codes[j, 1], numbers[j, 4], working[j])
        if slopes[j] != 1.0:
            total += math.log(slopes[j])
    for k in range(len(links)):
        shifted[links[k, 0]] += link_weights[k] * naturals[links[k, 1]]
    for j in range(size):
        if codes[j, 0] != _SKIP:
            natural, slope, bend = _natural(codes[j, 1], numbers[j, 4], shifted[j])
            value, derivative = _log_density(
                codes[j, 0], natural, numbers[j, 0], numbers[j, 1], numbers[j, 2], numbers[j, 3]
            )
            total += value + (math.log(slope) if slope != 1.0 else 0.0)
            pull[j] = derivative * slope + bend
            gradient[j] += pull[j] * slopes[j]
    for k in range(len(links)):
        other = links[k, 1]
        slope = natural_slopes[other] * slopes[other]
        gradient[other] += pull[links[k, 0]] * link_weights[k] * slope
    return total, gradient, working, slopes


def prior_curvature(x: np.ndarray, table: PriorTable, steps: np.ndarray) -> np.ndarray:
    """Return minus the Hessian of `log_prior`: exact for joint priors, else by differences."""
    codes, numbers, links, link_weights = table
    joint = codes[:, 0] == _JOINT
    own = joint[links[:, 0]]
    standard = np.eye(len(x))
    standard[links[own, 0], links[own, 1]] = link_weights[own]
    standard = standard[joint] / numbers[joint, 1:2]
    codes = codes.copy()
    codes[joint, 0] = _SKIP
    table = PriorTable(codes, numbers, links[~own], link_weights[~own])
    rows = []
    for index, step in enumerate(steps):
        move = np.eye(1, len(x), index)[0] * step
        rows.append((log_prior(x - move, *table)[1] - log_prior(x + move, *table)[1]) / (2 * step))
    matrix = np.array(rows)
    return (matrix + matrix.T) / 2 + standard.T @ standard
