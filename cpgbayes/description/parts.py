"""The independent parts of a model, such as the two of a delta model with the logit link."""

from typing import NamedTuple

import numpy as np

from cpgbayes.description.structure import Structure


class Part(NamedTuple):
    """Predictors, terms and parameters that meet no others in any row's likelihood or any prior.

    The log-likelihood and the log posterior are sums with one summand for each part.

    Attributes
    ----------
    slots : numpy.ndarray
        Its predictors.
    terms : numpy.ndarray
        The positions of its terms in `Structure.terms`.
    parameters, effects : numpy.ndarray
        Where a state holds its parameters, fixed ones included, and its terms' effects.
    """

    slots: np.ndarray
    terms: np.ndarray
    parameters: np.ndarray
    effects: np.ndarray


def independent_parts(structure: Structure) -> list[Part]:
    """Split a model as finely as its predictors allow; most models are one part.

    Two predictors are joined if some row's likelihood has a mixed derivative in them, if their
    terms share a parameter, or if a parameter of one shifts the prior of a parameter of the other.
    The parts come in the order of their first parameters.
    """
    slots = range(len(structure.predictors))
    # For each predictor, which parameters belong to it.
    members = np.zeros((len(slots), len(structure.parameters)), dtype=bool)
    for slot, predictor in enumerate(structure.predictors):
        members[slot, predictor.columns] = True
    for term in structure.terms:
        members[term.slot, term.parameters] = True
    for indices in _tied_by_priors(structure):
        members[np.ix_(members[:, indices].any(axis=1), indices)] = True

    are_joined = members @ members.T | np.eye(len(slots), dtype=bool)
    for slot in slots:
        for other in range(slot):
            if structure.family.couples(structure.observed, slot, other).any():
                are_joined[slot, other] = are_joined[other, slot] = True
    # No path between two predictors is longer than their number.
    are_joined = np.linalg.matrix_power(are_joined, len(slots))

    parts = []
    for in_part in np.unique(are_joined, axis=0):
        terms = [number for number, term in enumerate(structure.terms) if in_part[term.slot]]
        is_effect = np.zeros(structure.size, dtype=bool)
        for number in terms:
            is_effect[structure.terms[number].effects] = True
        parameters = np.flatnonzero(members[in_part].any(axis=0))
        effects = np.flatnonzero(is_effect)
        parts.append(Part(np.flatnonzero(in_part), np.array(terms, dtype=int), parameters, effects))
    return sorted(parts, key=lambda part: part.parameters.min(initial=structure.size))


def part_numbers(structure: Structure) -> np.ndarray:
    """Return the number of each parameter's part, shaped (parameters,)."""
    numbers = np.zeros(len(structure.parameters), dtype=int)
    for number, part in enumerate(independent_parts(structure)):
        numbers[part.parameters] = number
    return numbers


def _tied_by_priors(structure: Structure) -> list[list[int]]:
    """Return the sets of parameters that appear together in one prior."""
    index_of = {name: index for index, name in enumerate(structure.names)}
    return [
        [index, *(index_of[name] for name in parameter.shift_per)]
        for index, parameter in enumerate(structure.parameters)
        if parameter.is_centered and parameter.shift_per
    ]
