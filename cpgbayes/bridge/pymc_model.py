"""A structure written out as an ordinary PyMC model."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from cpgbayes.bridge.pymc_terms import add_term
from cpgbayes.bridge.variables import (
    ROW_DIM,
    Variable,
    effect_variables,
    parameter_variables,
    row_labels,
    safe_name,
)
from cpgbayes.description import Parameter, Structure
from cpgbayes.description.parameters import joint_normals


def build_pymc_model(structure: Structure, centered: bool) -> pm.Model:
    """Return a model whose variables are named as in `Fit.idata`."""
    with empty_model(structure) as model:
        natural = add_parameters(structure)
        offsets, link_offset = structure.training_offsets
        inputs = []
        for slot, offset in enumerate(offsets):
            value = _fixed_part(structure, slot, natural)
            for term in structure.terms:
                if term.slot == slot:
                    value = value + add_term(structure, term, natural, centered)
            inputs.append(value + offset if offset.any() else value)
        if structure.link is not None:
            inputs[0] = structure.link.input(inputs[0], link_offset, pt)
        add_response(structure, inputs)
    return model


def empty_model(structure: Structure) -> pm.Model:
    """Return a model that has only the coordinates."""
    variables = parameter_variables(structure) + effect_variables(structure)
    coords = {item.dim: list(item.labels) for item in variables if item.labels is not None}
    return pm.Model(coords={**coords, ROW_DIM: row_labels(structure)})


def add_response(structure: Structure, inputs: list[Any]) -> None:
    """Add the observed variable to the model in context, counted as often as its frequency."""
    name = safe_name(structure.response)
    y = structure.y.astype(np.int64) if "count" in structure.family.measure else structure.y
    observed = y if structure.family.companion is None else structure.observed
    response = structure.family.to_pymc(name, inputs, observed=observed, dims=ROW_DIM)
    if structure.frequency is not None:
        pm.Potential(
            f"{name}_repeats", (structure.frequency - 1) * pm.logp(response, y), dims=ROW_DIM
        )


def add_parameters(structure: Structure) -> dict[str, Any]:
    """Add the priors to the model in context; return each parameter's natural value by name."""
    natural: dict[str, Any] = {}
    members = {
        variable.name: [structure.parameters[place] for place in variable.places]
        for variable in parameter_variables(structure)
    }
    conditionals = _conditionals(structure)
    # A centered prior refers to other parameters, so those come first.
    for variable in sorted(
        parameter_variables(structure), key=lambda v: members[v.name][0].is_centered
    ):
        own = members[variable.name]
        if variable.dim is None:
            natural[own[0].name] = _add_scalar(own[0], natural, conditionals)
        else:
            vector = _add_vector(variable, own, natural, conditionals)
            natural |= {item.name: vector[place] for place, item in enumerate(own)}
            natural[variable.name] = vector
    return natural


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
    if all(item.is_joint for item in members):
        mean, root = _given_earlier([item.name for item in members], natural, conditionals)
        return pm.MvNormal(variable.name, mean, chol=root, dims=variable.dim)
    prior = members[0].prior
    alike = all(
        item.prior.name == prior.name and item.fixed is None and not item.is_joint
        for item in members
    )
    if alike and prior.name not in ("Beta", "Flat"):
        arguments = {
            key: np.array([item.prior.args[key] for item in members]) for key in prior.args
        }
        return getattr(pm, prior.name)(variable.name, **arguments, dims=variable.dim)
    for item in members:
        natural[item.name] = _add_scalar(item, natural, conditionals)
    parts = pt.stack([natural[item.name] for item in members])
    return pm.Deterministic(variable.name, parts, dims=variable.dim)


def _add_scalar(
    parameter: Parameter, natural: dict[str, Any], conditionals: dict[str, _Conditional]
) -> Any:
    name, scale = safe_name(parameter.name), parameter.scale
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
    if prior.name == "Beta" and (lower, upper) != (0, 1):
        share = pm.Beta(f"{name}_unit", **prior.args)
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


def _fixed_part(structure: Structure, slot: int, natural: dict[str, Any]) -> Any:
    predictor = structure.predictors[slot]
    if predictor.design is None:
        parameter = structure.parameters[predictor.columns.start]
        return parameter.scale.working(natural[parameter.name], pt)
    total = pt.zeros(len(structure.y))
    for variable in parameter_variables(structure):
        if not predictor.columns.start <= variable.places[0] < predictor.columns.stop:
            continue
        matrix = predictor.design.training.fixed[:, variable.places - predictor.columns.start]
        if variable.dim is None:
            column, value = matrix.toarray()[:, 0], natural[structure.names[variable.places[0]]]
            total += value if (column == 1).all() else value * column
        elif np.diff(matrix.indptr).max() == 1 and (matrix.data == 1).all():
            # A factor is a look-up, with the reference level's zero first.
            codes = (matrix @ np.arange(1, matrix.shape[1] + 1)).astype(int)
            total += pt.concatenate([[0.0], natural[variable.name]])[codes]
        else:
            total += pt.dot(matrix.toarray(), natural[variable.name])
    return total
