"""The joint prior density of a model's parameters, up to a constant, without PyMC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpgbayes.description.bounds import Bounds, bounded
from cpgbayes.description.parameters import joint_normals
from cpgbayes.jit import kernel
from cpgbayes.parameters import Parameter

# Kinds of density. `_SKIP` is that of a fixed parameter.
_SKIP, _FLAT, _NORMAL, _STUDENT, _GAMMA, _INVERSE_GAMMA, _LOGNORMAL, _BETA, _JOINT = range(9)
_LAPLACE, _LOGISTIC = range(9, 11)
# Kinds of scale.
_SCALES = ("identity", "log", "logit", "arcsine")
_IDENTITY, _LOG, _LOGIT, _ARCSINE = range(4)
# The columns of `PriorTable.codes`.
_DENSITY, _SCALE = range(2)
# The columns of `PriorTable.numbers`, after the density's four arguments.
_SCALE_LOWER, _SHIFT, _LOWER_BOUND, _UPPER_BOUND = range(4, 8)


class PriorTable(NamedTuple):
    """Priors as arrays, for the kernels.

    A joint prior is laid out as the normal law of each coefficient given the earlier ones.

    Attributes
    ----------
    codes : numpy.ndarray of int, shape (parameters, 2)
        Each parameter's kind of density and of scale.
    numbers : numpy.ndarray, shape (parameters, 8)
        Its density's four arguments, its scale's lower end, its shift, and its two bounds.
    links : numpy.ndarray of int, shape (links, 2)
    link_weights : numpy.ndarray, shape (links,)
        The shift of a link's first parameter includes its weight times the second parameter.
    """

    codes: np.ndarray
    numbers: np.ndarray
    links: np.ndarray
    link_weights: np.ndarray


def _density(parameter: Parameter) -> tuple[float, ...]:
    """Return the kind of a parameter's density, and then the arguments for `_log_density`."""
    name = parameter.prior.name
    args = parameter.prior.args
    if parameter.fixed is not None:
        return (_SKIP,)
    match name:
        case "Normal" | "HalfNormal" | "TruncatedNormal":
            return _NORMAL, args.get("mu", 0.0), args["sigma"]
        case "Laplace":
            lower, upper = parameter.support()
            return _LAPLACE, args["mu"], args["b"], lower < args["mu"] < upper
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
    numbers[:, _LOWER_BOUND] = bounds.lower
    numbers[:, _UPPER_BOUND] = bounds.upper
    links = []
    weights: list[float] = []
    for position, parameter in enumerate(parameters):
        kind, *arguments = _density(parameter)
        codes[position] = kind, _SCALES.index(parameter.scale.kind)
        numbers[position, : len(arguments)] = arguments
        numbers[position, _SCALE_LOWER] = parameter.scale.lower
        if parameter.is_centered:
            numbers[position, _SHIFT] = parameter.shift
            links += [(position, index[name]) for name in parameter.shift_per]
            weights += parameter.shift_per.values()
    all_links = [np.array(links, dtype=np.int64).reshape(-1, 2)]
    all_weights = [np.array(weights, float)]
    for normal in joint_normals(parameters):
        members = normal.places
        regression = normal.regression()
        codes[members, _DENSITY] = _JOINT
        numbers[members, 1] = np.diag(normal.root)  # the conditional sd, in place of sigma
        numbers[members, _SHIFT] = regression @ normal.mean
        all_links.append(members[np.argwhere(regression)])
        all_weights.append(-regression[regression != 0])
    stacked_links = np.ascontiguousarray(np.vstack(all_links))
    return PriorTable(codes, numbers, stacked_links, np.hstack(all_weights))


def without_corners(table: PriorTable) -> PriorTable:
    """Return the priors as a search for the mode should see them, with a curvature everywhere.

    A Laplace prior has a corner, on which a mode often sits and has no standard error. The
    logistic distribution of the same scale takes its place. That has the same tails, and at its
    mode the curvature of a normal with the Laplace's variance. Samplers keep the corner.
    """
    codes = table.codes.copy()
    corner_is_in_range = table.numbers[:, 2] != 0
    codes[(codes[:, _DENSITY] == _LAPLACE) & corner_is_in_range, _DENSITY] = _LOGISTIC
    return table._replace(codes=codes)


@kernel
def _natural(scale: int, lower: float, working: float) -> tuple[float, float, float]:
    """Return the natural value, its derivative, and the derivative of that derivative's log."""
    if scale == _ARCSINE:
        return math.sin(working), math.cos(working), -math.tan(working)
    low = -math.inf if scale == _IDENTITY else lower
    high = lower + 1 if scale == _LOGIT else math.inf
    return bounded(working, low, high)


@kernel
def _log_density(
    kind: int, x: float, a: float, b: float, c: float, d: float
) -> tuple[float, float]:
    """Return a log-density, up to a constant, and its derivative; `_density` gives a to d."""
    if kind in (_NORMAL, _JOINT):
        return -0.5 * ((x - a) / b) ** 2, (a - x) / b**2
    if kind == _STUDENT:
        z = (x - a) / b
        return -0.5 * (c + 1) * math.log1p(z * z / c), -(c + 1) * z / (b * (c + z * z))
    if kind == _LAPLACE:
        return -abs(x - a) / b, -np.sign(x - a) / b
    if kind == _LOGISTIC:
        z = (x - a) / b
        return -abs(z) - 2 * math.log1p(math.exp(-abs(z))), -math.tanh(z / 2) / b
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

    Also returns the working values and their derivatives in the coordinates. All three arrays
    are shaped (parameters,), as `x` is. The other arguments are the fields of a `PriorTable`.
    """
    size = len(x)
    working = np.empty(size)
    working_by_x = np.empty(size)
    gradient = np.empty(size)
    shifted = np.empty(size)
    gradient_in_shifted = np.zeros(size)
    naturals = np.empty(size)
    natural_by_working = np.empty(size)
    total = 0.0

    # From coordinates to working values. The gradient starts as that of the log Jacobian.
    for j in range(size):
        working[j], working_by_x[j], gradient[j] = bounded(
            x[j], numbers[j, _LOWER_BOUND], numbers[j, _UPPER_BOUND]
        )
        shifted[j] = working[j] + numbers[j, _SHIFT]
        naturals[j], natural_by_working[j], _ = _natural(
            codes[j, _SCALE], numbers[j, _SCALE_LOWER], working[j]
        )
        if working_by_x[j] != 1.0:
            total += math.log(working_by_x[j])

    # Centered and joint priors apply to a value that other parameters shift.
    for k in range(len(links)):
        shifted[links[k, 0]] += link_weights[k] * naturals[links[k, 1]]

    # Each density is of a natural value, which brings a second Jacobian.
    for j in range(size):
        kind = codes[j, _DENSITY]
        if kind != _SKIP:
            natural, jacobian, log_jacobian_derivative = _natural(
                codes[j, _SCALE], numbers[j, _SCALE_LOWER], shifted[j]
            )
            value, derivative = _log_density(
                kind, natural, numbers[j, 0], numbers[j, 1], numbers[j, 2], numbers[j, 3]
            )
            total += value + (math.log(jacobian) if jacobian != 1.0 else 0.0)
            gradient_in_shifted[j] = derivative * jacobian + log_jacobian_derivative
            gradient[j] += gradient_in_shifted[j] * working_by_x[j]

    # Pass the gradient back through the shifts.
    for k in range(len(links)):
        other = links[k, 1]
        natural_by_x = natural_by_working[other] * working_by_x[other]
        gradient[other] += gradient_in_shifted[links[k, 0]] * link_weights[k] * natural_by_x
    return total, gradient, working, working_by_x


def prior_curvature(x: np.ndarray, table: PriorTable, steps: np.ndarray) -> np.ndarray:
    """Return minus the Hessian of `log_prior`: exact for joint priors, else by differences."""
    codes, numbers, links, link_weights = table
    is_joint = codes[:, _DENSITY] == _JOINT
    is_joint_link = is_joint[links[:, 0]]
    # Each row of `standard` turns the parameters into one of the joint priors' standard normals.
    standard = np.eye(len(x))
    standard[links[is_joint_link, 0], links[is_joint_link, 1]] = link_weights[is_joint_link]
    standard = standard[is_joint] / numbers[is_joint, 1:2]

    # The other priors get central differences of their gradient.
    codes = codes.copy()
    codes[is_joint, _DENSITY] = _SKIP
    table = PriorTable(codes, numbers, links[~is_joint_link], link_weights[~is_joint_link])
    rows = []
    for index, step in enumerate(steps):
        move = np.eye(1, len(x), index)[0] * step
        rows.append((log_prior(x - move, *table)[1] - log_prior(x + move, *table)[1]) / (2 * step))
    matrix = np.array(rows)
    return (matrix + matrix.T) / 2 + standard.T @ standard
