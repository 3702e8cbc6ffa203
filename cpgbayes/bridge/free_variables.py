"""The variables that PyMC samples in place of ours, such as ``1|vessel_offset`` and ``p_unit``.

PyMC takes any variable that a trace lacks from its prior, without a word. So every trace of ours
holds them all. These functions give them from a state; `xp` is NumPy or ``pytensor.tensor``.
"""

import functools
from typing import Any

import numpy as np

from cpgbayes.bridge.variables import parameter_variables, safe_name
from cpgbayes.description import Parameter, Structure
from cpgbayes.terms import Term
from cpgbayes.terms.precision import Precision


def is_one_law(members: list[Parameter]) -> bool:
    """Say whether a term's coefficients make one PyMC variable, and not one each."""
    prior = members[0].prior
    alike = all(
        item.prior.name == prior.name and item.fixed is None and not item.is_joint
        for item in members
    )
    return all(item.is_joint for item in members) or (alike and prior.name not in ("Beta", "Flat"))


def is_stretched(parameter: Parameter) -> bool:
    """Say whether its prior is a Beta on some range other than 0 to 1."""
    return parameter.prior.name == "Beta" and parameter.support() != (0, 1)


def partial_correlations(structure: Structure) -> list[int]:
    """Return where a state holds a partial correlation that differs from the ordinary one."""
    places: list[int] = []
    for term in structure.terms:
        if (own := term.covariance).correlated:
            columns = np.tril_indices(own.size, -1)[1]
            places += term.parameters[own.size : own.count][columns > 0].tolist()
    return places


def own_names(structure: Structure) -> list[str]:
    """Name the variable that holds each parameter's working value on its natural scale."""
    partial = partial_correlations(structure)
    return [safe_name(x) + "_partial" * (k in partial) for k, x in enumerate(structure.names)]


def prior_values(structure: Structure, working: Any, xp: Any = np) -> list[Any]:
    """Return what each parameter's prior is a law of; ``working[k]`` is parameter k."""
    parameters = structure.parameters
    values = [item.scale.natural(working[k], xp) for k, item in enumerate(parameters)]
    natural = dict(zip(structure.names, values, strict=True))
    for place, item in enumerate(parameters):
        if item.is_centered:
            shift = item.shift + sum(x * natural[other] for other, x in item.shift_per.items())
            values[place] = item.scale.natural(working[place] + shift, xp)
    return values


def parameter_stand_ins(structure: Structure, working: Any, xp: Any = np) -> dict[str, Any]:
    """Return the scalars that a PyMC model has beside the summary's parameters."""
    values, names = prior_values(structure, working, xp), own_names(structure)
    partial, stand_ins = partial_correlations(structure), {}
    for variable in parameter_variables(structure):
        members = [structure.parameters[place] for place in variable.places]
        if variable.dim is not None and is_one_law(members):
            continue
        for place, item in zip(variable.places, members, strict=True):
            if item.fixed is not None:
                continue
            name = safe_name(item.name)
            if variable.dim is not None or place in partial:
                stand_ins[names[place]] = item.scale.natural(working[place], xp)
            if item.is_centered:
                stand_ins[name := f"{name}_centered"] = values[place]
            if is_stretched(item):
                lower, upper = item.support()
                stand_ins[f"{name}_unit"] = (values[place] - lower) / (upper - lower)
    return stand_ins


def offset_names(term: Term) -> list[str]:
    """Name the standard normals behind each of a level's effects."""
    return [f"{safe_name(name)}_offset" for name in term.effect_names if term.is_gaussian]


def effect_factor(structure: Structure, term: Term, working: Any, xp: Any = np) -> list[list[Any]]:
    """Return the rows of the Cholesky factor for one level's effects; `working` is the term's."""
    own = term.covariance
    values = [
        structure.parameters[place].scale.natural(working[k], xp)
        for k, place in enumerate(term.parameters[: own.count])
    ]
    partial, rows = iter(values[own.size :]), []
    for column in range(own.size):
        sd, row = values[column] if own.scaled else 1.0, []
        for _ in range(column):
            correlation = next(partial) if own.correlated else 0.0
            row.append(sd * correlation)
            sd = sd * xp.sqrt(1 - correlation**2)
        rows.append([*row, sd])
    return rows


def offsets(structure: Structure, term: Term, state: Any, xp: Any = np) -> list[Any]:
    """Return the standard normals that give a term its effects in one state."""
    working, effects = state[term.parameters], state[term.effects].reshape(term.shape)
    standard: list[Any] = []
    for column, (*loads, sd) in enumerate(effect_factor(structure, term, working, xp)):
        rest = effects[:, column] - sum(x * z for x, z in zip(loads, standard, strict=True))
        standard.append(xp.where(sd > 0, rest / xp.where(sd > 0, sd, 1.0), 0.0))
    return [along_axes(term, working, column, xp, whiten=True) for column in standard]


def along_axes(term: Term, working: Any, values: Any, xp: Any, whiten: bool = False) -> Any:
    """Give standard normals a term's dependence in space and time, or take it away."""
    if term.within is not None:
        values = recolour(term.within, working, values, xp, whiten)
    if term.over_time is not None:
        by_time = values.reshape((term.series, term.times, term.nodes)).swapaxes(1, 2)
        values = recolour(term.over_time, working, by_time, xp, whiten)
        values = values.reshape((term.series, term.nodes, term.times)).swapaxes(1, 2)
    return values.ravel()


def recolour(axis: Precision, working: Any, values: Any, xp: Any, whiten: bool = False) -> Any:
    """Give each run of standard normal `values` the axis's precision, or take it away."""
    weights: Any = [None] * len(axis.matrices)
    axis.weights([working[place] / axis.unit for place in axis.parameters], weights)
    weights, values = (
        xp.stack([x * np.float64(1) for x in weights]),
        values.reshape((-1, axis.size)),
    )
    if axis.generator is not None:
        vectors, inverse, diagonals = axis.spectrum
        root = xp.sqrt(xp.dot(weights, diagonals))
        return xp.dot(values, inverse.T) * root if whiten else xp.dot(values / root, vectors.T)
    rows, columns = axis.pattern.coords
    data = xp.dot(weights, _entries(axis))
    if xp is np:
        lower = np.linalg.cholesky(axis.matrix(data).toarray())
    else:
        lower = xp.linalg.cholesky(xp.zeros((axis.size, axis.size))[rows, columns].set(data))
    if whiten:
        return xp.dot(values, lower)
    return xp.linalg.solve_triangular(lower.T, values.T, lower=False).T


@functools.lru_cache(maxsize=8)
def _entries(axis: Precision) -> np.ndarray:
    return np.array([matrix[axis.pattern.coords] for matrix in axis.matrices])
