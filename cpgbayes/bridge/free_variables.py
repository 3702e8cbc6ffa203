"""The variables that PyMC samples in place of ours, such as ``1|vessel_offset`` and ``p_unit``.

PyMC takes any variable that a trace lacks from its prior, without a word. So every trace of ours
holds them all. These functions give them from a state, as arrays or as tensors.
"""

from types import ModuleType

import numpy as np

from cpgbayes.bridge.variables import Numeric, parameter_variables, safe_name
from cpgbayes.description import Parameter, Structure
from cpgbayes.terms import Term
from cpgbayes.terms.precision import Precision


def has_vector_prior(coefficients: list[Parameter]) -> bool:
    """Say whether a term's coefficients make one PyMC variable, and not one each."""
    if all(coefficient.is_joint for coefficient in coefficients):
        return True
    distribution = coefficients[0].prior.name
    are_alike = all(
        coefficient.prior.name == distribution
        and coefficient.fixed is None
        and not coefficient.is_joint
        for coefficient in coefficients
    )
    # These two take their form from each parameter's range.
    return are_alike and distribution not in ("Beta", "Flat")


def is_stretched(parameter: Parameter) -> bool:
    """Say whether its prior is a Beta on some range other than 0 to 1."""
    return parameter.prior.name == "Beta" and parameter.support() != (0, 1)


def partial_correlations(structure: Structure) -> list[int]:
    """Return where a state holds a partial correlation that differs from the ordinary one."""
    indices: list[int] = []
    for term in structure.terms:
        covariance = term.covariance
        if covariance.correlated:
            correlations = term.parameters[covariance.size : covariance.count]
            # Those with a level's first effect are conditional on nothing.
            columns = np.tril_indices(covariance.size, -1)[1]
            indices += correlations[columns > 0].tolist()
    return indices


def scalar_names(structure: Structure) -> list[str]:
    """Name the scalar that holds each parameter of a state, on its natural scale."""
    partial = partial_correlations(structure)
    return [
        safe_name(name) + ("_partial" if index in partial else "")
        for index, name in enumerate(structure.names)
    ]


def prior_values(structure: Structure, working: Numeric, xp: ModuleType = np) -> list[Numeric]:
    """Return the value to which each parameter's prior applies; ``working[k]`` is parameter k.

    That is its natural value, after a shift if the prior is centered.
    """
    values = [
        parameter.scale.natural(working[index], xp)
        for index, parameter in enumerate(structure.parameters)
    ]
    natural = dict(zip(structure.names, values, strict=True))
    for index, parameter in enumerate(structure.parameters):
        if parameter.is_centered:
            shifted = working[index] + centring_shift(parameter, natural)
            values[index] = parameter.scale.natural(shifted, xp)
    return values


def centring_shift(parameter: Parameter, natural: dict[str, Numeric]) -> Numeric:
    """Return what a centered prior adds to a working value, given the other parameters."""
    by_others = sum(weight * natural[other] for other, weight in parameter.shift_per.items())
    return parameter.shift + by_others


def parameter_stand_ins(
    structure: Structure, working: Numeric, xp: ModuleType = np
) -> dict[str, Numeric]:
    """Return the scalars that a PyMC model has beside the summary's parameters, by name."""
    under_prior = prior_values(structure, working, xp)
    names = scalar_names(structure)
    partial = partial_correlations(structure)
    stand_ins = {}
    for variable in parameter_variables(structure):
        members = [structure.parameters[index] for index in variable.indices]
        is_vector = variable.dim is not None
        if is_vector and has_vector_prior(members):
            continue
        for index, parameter in zip(variable.indices, members, strict=True):
            if parameter.fixed is not None:
                continue
            if is_vector or index in partial:
                stand_ins[names[index]] = parameter.scale.natural(working[index], xp)
            name = safe_name(parameter.name)
            if parameter.is_centered:
                name = f"{name}_centered"
                stand_ins[name] = under_prior[index]
            if is_stretched(parameter):
                lower, upper = parameter.support()
                stand_ins[f"{name}_unit"] = (under_prior[index] - lower) / (upper - lower)
    return stand_ins


def offset_names(term: Term) -> list[str]:
    """Name the standard normals behind each of a level's effects, as Bambi names them."""
    if not term.is_gaussian:
        return []
    return [f"{safe_name(name)}_offset" for name in term.effect_names]


def effect_factor(
    structure: Structure, term: Term, working: Numeric, xp: ModuleType = np
) -> list[list[Numeric]]:
    """Return the Cholesky factor of the covariance of one level's effects.

    Each row stops at the diagonal. `working` holds the term's own parameters. This is
    `terms.covariance.covariance_factor`, in arithmetic that tensors can do.
    """
    covariance = term.covariance
    natural = [
        structure.parameters[index].scale.natural(working[position], xp)
        for position, index in enumerate(term.parameters[: covariance.count])
    ]
    correlations = iter(natural[covariance.size :])
    rows = []
    for effect in range(covariance.size):
        # Each earlier effect explains a share of the sd that is still left.
        remaining_sd = natural[effect] if covariance.scaled else 1.0
        row = []
        for _ in range(effect):
            correlation = next(correlations) if covariance.correlated else 0.0
            row.append(remaining_sd * correlation)
            remaining_sd = remaining_sd * xp.sqrt(1 - correlation**2)
        rows.append([*row, remaining_sd])
    return rows


def weighted_sum(weights: list[Numeric], values: list[Numeric]) -> Numeric:
    """Return the product of a row of `effect_factor` with as many standardised effects."""
    return sum(weight * value for weight, value in zip(weights, values, strict=True))


def standard_normals(
    structure: Structure, term: Term, state: Numeric, xp: ModuleType = np
) -> list[Numeric]:
    """Return the standard normals that give a term its effects in one state; see `offset_names`."""
    working = state[term.parameters]
    effects = state[term.effects].reshape(term.shape)
    # Forward substitution through the factor leaves only the dependence in space and time.
    standardised: list[Numeric] = []
    for column, (*loadings, sd) in enumerate(effect_factor(structure, term, working, xp)):
        residual = effects[:, column] - weighted_sum(loadings, standardised)
        standardised.append(xp.where(sd > 0, residual / xp.where(sd > 0, sd, 1.0), 0.0))
    return [correlate(term, working, values, xp, undo=True) for values in standardised]


def correlate(
    term: Term, working: Numeric, values: Numeric, xp: ModuleType, undo: bool = False
) -> Numeric:
    """Give standard normals a term's dependence in space and time, or take it away."""
    if term.within is not None:
        values = correlate_along(term.within, working, values, xp, undo)
    if term.over_time is not None:
        time_last = values.reshape((term.series, term.times, term.nodes)).swapaxes(1, 2)
        values = correlate_along(term.over_time, working, time_last, xp, undo)
        values = values.reshape((term.series, term.nodes, term.times)).swapaxes(1, 2)
    return values.ravel()


def correlate_along(
    axis: Precision, working: Numeric, values: Numeric, xp: ModuleType, undo: bool = False
) -> Numeric:
    """Give each run of standard normal `values` the axis's precision, or take it away.

    The result is shaped (runs, length of the axis).
    """
    written: list[Numeric] = [None] * len(axis.matrices)
    axis.weights([working[index] / axis.unit for index in axis.parameters], written)
    # The product makes a weight that is a Python constant a double.
    weights = xp.stack([weight * np.float64(1) for weight in written])
    runs = values.reshape((-1, axis.size))

    if axis.generator is not None:
        # One fixed basis makes the precision diagonal, so nothing need be factorised.
        vectors, inverse, diagonals = axis.spectrum
        root_precision = xp.sqrt(xp.dot(weights, diagonals))
        if undo:
            return xp.dot(runs, inverse.T) * root_precision
        return xp.dot(runs / root_precision, vectors.T)

    entries = xp.dot(weights, axis.matrix_entries)
    if xp is np:
        precision = axis.matrix(entries).toarray()
    else:
        rows, columns = axis.pattern.coords
        precision = xp.zeros((axis.size, axis.size))[rows, columns].set(entries)
    lower = xp.linalg.cholesky(precision)
    if undo:
        return xp.dot(runs, lower)
    return xp.linalg.solve_triangular(lower.T, runs.T, lower=False).T
