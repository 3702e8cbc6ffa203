"""A structure written out as an ordinary PyMC model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from cpgbayes.bridge import pymc_rows
from cpgbayes.bridge.pymc_priors import add_parameters, working_values
from cpgbayes.bridge.pymc_rows import Extra, Observations, add_product
from cpgbayes.bridge.pymc_terms import add_effects, add_new_cells, new_dim
from cpgbayes.bridge.variables import dimension_of, parameter_variables, pymc_dim, safe_name
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows


def plain_model(
    structure: Structure, observations: Observations, extra: Extra, centered: bool
) -> pm.Model:
    """Return a model whose variables are named as in `Fit.idata`."""
    with pm.Model(coords=pymc_rows.coordinates(structure, observations)) as model:
        natural = add_parameters(structure)
        effects = [
            add_effects(structure, x, working_values(structure, x.parameters, natural), centered)
            for x in structure.terms
        ]
        linear = add_predictors(structure, observations.rows, natural, effects)
        added = pymc_rows.add_extra(structure, observations, extra)
        pymc_rows.add_response(structure, observations, linear, added)
    return model


def add_predictors(
    structure: Structure, rows: Rows, natural: dict[str, Any], effects: list[list[Any]]
) -> list[Any]:
    """Return each linear predictor, given the parameters and every term's effects."""
    linear = [_fixed_part(structure, rows, slot, natural) for slot in range(len(rows.matrices))]
    unseen = {part.term: part for part in rows.unseen}
    for term, own in zip(structure.terms, effects, strict=True):
        parts = [("", rows.matrices[term.slot][:, term.effects], own, dimension_of(term))]
        if term in unseen:
            working = working_values(structure, term.parameters, natural)
            new = add_new_cells(structure, term, unseen[term].cells, working, own)
            parts.append(("_new", unseen[term].matrix, new, new_dim(term)))
        for suffix, matrix, values, dim in parts:
            for column, name in enumerate(term.effect_names):
                design = matrix[:, column :: len(values)]
                linear[term.slot] += add_product(
                    safe_name(name) + suffix, design, values[column], dim
                )
    return [
        pymc_rows.add_offset(slot.name, *parts)
        for slot, *parts in zip(structure.family.slots, linear, rows.offsets, strict=True)
    ]


def _fixed_part(structure: Structure, rows: Rows, slot: int, natural: dict[str, Any]) -> Any:
    predictor = structure.predictors[slot]
    if predictor.design is None:
        return working_values(structure, [predictor.columns.start], natural)[0]
    total = pt.zeros((), dtype="float64")
    for name, places, dim, _ in parameter_variables(structure):
        if predictor.columns.start <= places[0] < predictor.columns.stop:
            values = natural[structure.names[places[0]] if dim is None else name]
            total += add_product(name, rows.matrices[slot][:, places], values, pymc_dim(dim))
    return total
