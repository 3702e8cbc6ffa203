"""A random term's effects as PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cpgbayes.bridge.variables import dimension_of, safe_name
from cpgbayes.description import Structure
from cpgbayes.terms import Term
from cpgbayes.terms.precision import Precision


def add_term(structure: Structure, term: Term, natural: dict[str, Any], centered: bool) -> Any:
    """Add a term's effects to the model in context, and return its part of the predictor."""
    parameters = [structure.parameters[place] for place in term.parameters]
    values = [natural[parameter.name] for parameter in parameters]
    if term.precisions:
        working = [x.scale.working(value, pt) for x, value in zip(parameters, values, strict=True)]
        effects = _add_linked(term, working)
    else:
        effects = pt.stack(_add_independent(term, values, centered), axis=1).ravel()
    columns, loads = term.training_entries()
    if (columns == columns[0]).all():
        return pt.dot(loads, effects[columns[0]])
    if columns.shape[1] == 1 and (loads == 1).all():
        return effects[columns[:, 0]]
    return (effects[columns] * loads).sum(axis=1)


def _add_independent(term: Term, values: list[Any], centered: bool) -> list[Any]:
    """Add a variable for each of a level's effects, each given the ones before it."""
    dim, partial, effects = dimension_of(term), iter(values[term.shape[1] :]), []
    standard: list[Any] = []
    for name, sd in zip(map(safe_name, term.effect_names), values, strict=False):
        mean = 0.0
        for earlier in standard if term.covariance.correlated else ():
            correlation = next(partial)
            mean, sd = mean + sd * correlation * earlier, sd * pt.sqrt(1 - correlation**2)
        if centered:
            effects.append(pm.Normal(name, mean, sd, dims=dim))
            standard.append((effects[-1] - mean) / sd)
        else:
            standard.append(pm.Normal(f"{name}_offset", dims=dim))
            effects.append(pm.Deterministic(name, mean + sd * standard[-1], dims=dim))
    return effects


def _add_linked(term: Term, working: list[Any]) -> Any:
    """Add standard normals, and the effects that they give once coloured along each axis."""
    name, dim = safe_name(term.name), dimension_of(term)
    effects = pm.Normal(f"{name}_offset", dims=dim).reshape((term.series, term.times, term.nodes))
    if term.within is not None:
        effects = _colour(term.within, working, effects.reshape((-1, term.nodes))).reshape(
            effects.shape
        )
    if term.over_time is not None:
        by_time = effects.swapaxes(1, 2)
        coloured = _colour(term.over_time, working, by_time.reshape((-1, term.times)))
        effects = coloured.reshape(by_time.shape).swapaxes(1, 2)
    return pm.Deterministic(
        name, effects.ravel() * (working[0] if term.covariance.scaled else 1), dims=dim
    )


def _colour(axis: Precision, working: list[Any], noise: Any) -> Any:
    """Give each row of standard normal `noise` the axis's precision."""
    weights: list[Any] = [None] * len(axis.matrices)
    axis.weights([working[place] / axis.unit for place in axis.parameters], weights)
    stacked = pt.stack([pt.as_tensor(weight, dtype="float64") for weight in weights])
    if axis.generator is not None:
        vectors, _, diagonals = axis.spectrum
        return pt.dot(noise / pt.sqrt(pt.dot(stacked, diagonals)), vectors.T)
    rows, columns = axis.pattern.coords
    data = pt.dot(stacked, np.array([matrix[rows, columns] for matrix in axis.matrices]))
    lower = pt.linalg.cholesky(pt.zeros((axis.size, axis.size))[rows, columns].set(data))
    return pt.linalg.solve_triangular(lower.T, noise.T, lower=False).T
