"""A model's parameters as PyMC variables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.linalg import solve_triangular

from cpgbayes.bridge.free_variables import (
    centring_shift,
    effect_factor,
    has_vector_prior,
    is_stretched,
    partial_correlations,
    scalar_names,
)
from cpgbayes.bridge.variables import Variable, parameter_variables, pymc_dim, safe_name
from cpgbayes.description import Parameter, Structure
from cpgbayes.description.parameters import joint_normals

# Natural values, by the name of each parameter and of each term of coefficients.
type NaturalValues = dict[str, TensorVariable]


class _Conditional(NamedTuple):
    """A coefficient given the earlier ones: normal around `constant` plus their weighted sum.

    A joint normal prior is written as a chain of these, so that each term is a variable of its own.
    """

    constant: float
    weights: dict[str, float]
    sd: float


def add_parameters(structure: Structure) -> NaturalValues:
    """Add the priors to the model in context."""
    conditionals = _conditionals(structure)
    names = scalar_names(structure)
    # A centered prior refers to other parameters, so those come first.
    variables = sorted(
        parameter_variables(structure),
        key=lambda variable: structure.parameters[variable.indices[0]].is_centered,
    )
    natural: NaturalValues = {}
    for variable in variables:
        members = [structure.parameters[index] for index in variable.indices]
        is_vector = variable.dim is not None
        if is_vector and has_vector_prior(members):
            vector = _add_vector(variable, members, natural, conditionals)
            natural[variable.name] = vector
            for position, parameter in enumerate(members):
                natural[parameter.name] = vector[position]
            continue
        for index, parameter in zip(variable.indices, members, strict=True):
            natural[parameter.name] = _add_scalar(names[index], parameter, natural, conditionals)
        if is_vector:
            natural[variable.name] = _add_stacked(variable, members, natural)
    add_correlations(structure, natural)
    return natural


def working_values(
    structure: Structure, indices: Iterable[int], natural: NaturalValues
) -> list[TensorVariable]:
    """Return some parameters on their working scales."""
    parameters = [structure.parameters[index] for index in indices]
    return [parameter.scale.working(natural[parameter.name], pt) for parameter in parameters]


def add_correlations(structure: Structure, natural: NaturalValues) -> None:
    """Add the ordinary correlations, where the priors are on partial ones."""
    partial = partial_correlations(structure)
    for term in structure.terms:
        if not set(partial) & set(term.parameters):
            continue
        size = term.covariance.size
        working = working_values(structure, term.parameters, natural)
        # With every sd at 1, this is the factor of the correlation matrix.
        factor = effect_factor(structure, term, [1.0] * size + working[size:], pt)
        rows, columns = np.tril_indices(size, -1)
        for index, row, column in zip(term.parameters[size:], rows, columns, strict=False):
            if index in partial and index in structure.free:
                correlation = sum(a * b for a, b in zip(factor[row], factor[column], strict=False))
                pm.Deterministic(safe_name(structure.names[index]), correlation)


def _conditionals(structure: Structure) -> dict[str, _Conditional]:
    conditionals = {}
    for normal in joint_normals(structure.parameters):
        names = [structure.names[index] for index in normal.places]
        for position, slopes in enumerate(normal.regression()):
            conditionals[names[position]] = _Conditional(
                constant=normal.mean[position] - slopes @ normal.mean,
                weights={names[other]: slopes[other] for other in np.flatnonzero(slopes)},
                sd=normal.root[position, position],
            )
    return conditionals


def _given_earlier(
    names: list[str], natural: NaturalValues, conditionals: dict[str, _Conditional]
) -> tuple[TensorVariable, np.ndarray]:
    """Return the mean and Cholesky factor of some coefficients, given those already added.

    They satisfy ``x = constant + A x + B earlier + sd * z``, where A is strictly lower triangular.
    So both the mean and the factor are products with the inverse of I - A.
    """
    chain = [conditionals[name] for name in names]
    referred_to = dict.fromkeys(other for link in chain for other in link.weights)
    earlier = [other for other in referred_to if other not in names]
    weights = np.array(
        [[link.weights.get(other, 0.0) for other in names + earlier] for link in chain]
    )
    on_each_other = weights[:, : len(names)]
    on_earlier = weights[:, len(names) :]

    identity = np.eye(len(names))
    inverse = solve_triangular(identity - on_each_other, identity, lower=True)
    mean = inverse @ [link.constant for link in chain]
    if earlier:
        earlier_values = pt.stack([natural[other] for other in earlier])
        mean = mean + pt.dot(inverse @ on_earlier, earlier_values)
    return mean, inverse * [link.sd for link in chain]


def _add_vector(
    variable: Variable,
    members: list[Parameter],
    natural: NaturalValues,
    conditionals: dict[str, _Conditional],
) -> TensorVariable:
    """Add a term's coefficients as one random variable."""
    dim = pymc_dim(variable.dim)
    if members[0].is_joint:
        names = [parameter.name for parameter in members]
        mean, factor = _given_earlier(names, natural, conditionals)
        return pm.MvNormal(variable.name, mean, chol=factor, dims=dim)
    prior = members[0].prior
    arguments = {
        key: np.array([parameter.prior.args[key] for parameter in members]) for key in prior.args
    }
    return getattr(pm, prior.name)(variable.name, **arguments, dims=dim)


def _add_stacked(
    variable: Variable, members: list[Parameter], natural: NaturalValues
) -> TensorVariable:
    """Name a term's coefficients together, where each is a variable of its own."""
    stacked = pt.stack([natural[parameter.name] for parameter in members])
    named = pm.Deterministic(variable.name, stacked, dims=pymc_dim(variable.dim))
    # A fit's own draws leave fixed coefficients out, so they cannot stand in for `named`.
    are_free = all(parameter.fixed is None for parameter in members)
    return named if are_free else stacked


def _add_scalar(
    name: str, parameter: Parameter, natural: NaturalValues, conditionals: dict[str, _Conditional]
) -> TensorVariable:
    """Add one parameter, and return its natural value."""
    if parameter.fixed is not None:
        return pt.constant(parameter.fixed, dtype="float64")
    if parameter.is_joint:
        mean, factor = _given_earlier([parameter.name], natural, conditionals)
        return pm.Normal(name, mean[0], factor[0, 0])
    if not parameter.is_centered:
        return _add_prior(name, parameter)
    shift = centring_shift(parameter, natural)
    centered = _add_prior(f"{name}_centered", parameter)
    working = parameter.scale.working(centered, pt) - shift
    return pm.Deterministic(name, parameter.scale.natural(working, pt))


def _add_prior(name: str, parameter: Parameter) -> TensorVariable:
    """Add a variable that has a parameter's prior, cut to the values that it can take."""
    prior = parameter.prior
    lower, upper = parameter.support()
    if is_stretched(parameter):
        stem = name if parameter.is_centered else safe_name(parameter.name)
        share = pm.Beta(f"{stem}_unit", **prior.args)
        return pm.Deterministic(name, lower + (upper - lower) * share)
    if prior.name in ("Flat", "Uniform") and np.isfinite(upper - lower):
        return pm.Uniform(name, lower, upper)
    if prior.name == "Flat" and lower == 0:
        return pm.HalfFlat(name)
    if prior.name == "TruncatedNormal":
        return pm.TruncatedNormal(name, **(prior.args | {"lower": lower, "upper": upper}))
    distribution = getattr(pm, prior.name)
    if (lower, upper) == prior.support(-np.inf, np.inf):
        return distribution(name, **prior.args)
    ends = [end if np.isfinite(end) else None for end in (lower, upper)]
    return pm.Truncated(name, distribution.dist(**prior.args), *ends)
