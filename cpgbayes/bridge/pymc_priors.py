"""A model's parameters as PyMC variables."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from cpgbayes.bridge.free_variables import (
    effect_factor,
    is_one_law,
    is_stretched,
    own_names,
    partial_correlations,
)
from cpgbayes.bridge.variables import Variable, parameter_variables, pymc_dim, safe_name
from cpgbayes.description import Parameter, Structure
from cpgbayes.description.parameters import joint_normals


def add_parameters(structure: Structure) -> dict[str, Any]:
    """Add the priors to the model in context; return the natural values by parameter and term."""
    natural: dict[str, Any] = {}
    conditionals, names = _conditionals(structure), own_names(structure)
    # A centered prior refers to other parameters, so those come first.
    for variable in sorted(
        parameter_variables(structure), key=lambda v: structure.parameters[v.places[0]].is_centered
    ):
        members = [structure.parameters[place] for place in variable.places]
        if variable.dim is not None and is_one_law(members):
            vector = natural[variable.name] = _add_vector(variable, members, natural, conditionals)
            natural |= {item.name: vector[place] for place, item in enumerate(members)}
            continue
        for place, item in zip(variable.places, members, strict=True):
            natural[item.name] = _add_scalar(names[place], item, natural, conditionals)
        if variable.dim is not None:
            natural[variable.name] = add_stacked(variable, members, natural)
    add_correlations(structure, natural)
    return natural


def add_stacked(variable: Variable, members: list[Parameter], natural: dict[str, Any]) -> Any:
    """Add a term's coefficients as one variable, and return them."""
    parts = pt.stack([natural[item.name] for item in members])
    named = pm.Deterministic(variable.name, parts, dims=pymc_dim(variable.dim))
    # A fit's own draws leave fixed coefficients out, so they cannot stand in for this variable.
    return named if all(item.fixed is None for item in members) else parts


def working_values(structure: Structure, places: Any, natural: dict[str, Any]) -> list[Any]:
    """Return some parameters on their working scales."""
    members = [structure.parameters[place] for place in places]
    return [item.scale.working(natural[item.name], pt) for item in members]


def add_correlations(structure: Structure, natural: dict[str, Any]) -> None:
    """Add the ordinary correlations, where the priors are on partial ones."""
    partial = partial_correlations(structure)
    for term in structure.terms:
        if not set(partial) & set(term.parameters):
            continue
        size, working = term.covariance.size, working_values(structure, term.parameters, natural)
        factor = effect_factor(structure, term, [1.0] * size + working[size:], pt)
        for place, row, column in zip(
            term.parameters[size:], *np.tril_indices(size, -1), strict=False
        ):
            if place in partial and place in structure.free:
                value = sum(a * b for a, b in zip(factor[row], factor[column], strict=False))
                pm.Deterministic(safe_name(structure.names[place]), value)


class _Conditional(NamedTuple):
    """A coefficient given the earlier ones: normal around `constant` plus their weighted sum."""

    constant: float
    weights: dict[str, float]
    sd: float


def _conditionals(structure: Structure) -> dict[str, _Conditional]:
    conditionals = {}
    for normal in joint_normals(structure.parameters):
        names = [structure.names[place] for place in normal.places]
        for place, row in enumerate(normal.regression()):
            weights = {names[other]: row[other] for other in np.flatnonzero(row)}
            constant = normal.mean[place] - row @ normal.mean
            conditionals[names[place]] = _Conditional(constant, weights, normal.root[place, place])
    return conditionals


def _given_earlier(
    names: list[str], natural: dict[str, Any], conditionals: dict[str, _Conditional]
) -> tuple[Any, np.ndarray]:
    """Return the mean and Cholesky factor of some coefficients, given those already added."""
    own = [conditionals[name] for name in names]
    earlier = list(dict.fromkeys(key for item in own for key in item.weights if key not in names))
    weights = np.array([[item.weights.get(key, 0.0) for key in names + earlier] for item in own])
    identity = np.eye(len(own))
    carried = solve_triangular(identity - weights[:, : len(own)], identity, lower=True)
    mean = carried @ [item.constant for item in own]
    if earlier:
        values = pt.stack([natural[key] for key in earlier])
        mean = mean + pt.dot(carried @ weights[:, len(own) :], values)
    return mean, carried * [item.sd for item in own]


def _add_vector(
    variable: Variable,
    members: list[Parameter],
    natural: dict[str, Any],
    conditionals: dict[str, _Conditional],
) -> Any:
    dim, prior = pymc_dim(variable.dim), members[0].prior
    if members[0].is_joint:
        mean, root = _given_earlier([item.name for item in members], natural, conditionals)
        return pm.MvNormal(variable.name, mean, chol=root, dims=dim)
    arguments = {key: np.array([item.prior.args[key] for item in members]) for key in prior.args}
    return getattr(pm, prior.name)(variable.name, **arguments, dims=dim)


def _add_scalar(
    name: str, parameter: Parameter, natural: dict[str, Any], conditionals: dict[str, _Conditional]
) -> Any:
    scale = parameter.scale
    if parameter.fixed is not None:
        return pt.constant(parameter.fixed, dtype="float64")
    if parameter.is_joint:
        mean, root = _given_earlier([parameter.name], natural, conditionals)
        return pm.Normal(name, mean[0], root[0, 0])
    if not parameter.is_centered:
        return _add_prior(name, parameter)
    shift = parameter.shift + sum(
        weight * natural[other] for other, weight in parameter.shift_per.items()
    )
    working = scale.working(_add_prior(f"{name}_centered", parameter), pt) - shift
    return pm.Deterministic(name, scale.natural(working, pt))


def _add_prior(name: str, parameter: Parameter) -> Any:
    prior, (lower, upper) = parameter.prior, parameter.support()
    if is_stretched(parameter):
        stem = name if parameter.is_centered else safe_name(parameter.name)
        share = pm.Beta(f"{stem}_unit", **prior.args)
        return pm.Deterministic(name, lower + (upper - lower) * share)
    if prior.name in ("Flat", "Uniform") and np.isfinite(upper - lower):
        return pm.Uniform(name, lower, upper)
    if prior.name == "Flat" and lower == 0:
        return pm.HalfFlat(name)
    law = getattr(pm, prior.name)
    if (lower, upper) == prior.support(-np.inf, np.inf):
        return law(name, **prior.args)
    ends = [end if np.isfinite(end) else None for end in (lower, upper)]
    return pm.Truncated(name, law.dist(**prior.args), *ends)
