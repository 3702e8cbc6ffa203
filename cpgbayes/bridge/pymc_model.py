"""A structure written out as an ordinary PyMC model."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from cpgbayes.bridge import pymc_rows
from cpgbayes.bridge.options import GraphOptions
from cpgbayes.bridge.pymc_extra import add_extra
from cpgbayes.bridge.pymc_priors import NaturalValues, add_parameters, working_values
from cpgbayes.bridge.pymc_rows import Observations, add_offset, add_product
from cpgbayes.bridge.pymc_terms import add_effects, add_new_cells, new_dim
from cpgbayes.bridge.variables import dimension_of, parameter_variables, pymc_dim, safe_name
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows
from cpgbayes.terms import Term


def plain_model(
    structure: Structure, observations: Observations, options: GraphOptions
) -> pm.Model:
    """Return a model whose variables are named as in `Fit.idata`."""
    with pm.Model(coords=pymc_rows.coordinates(structure, observations)) as model:
        natural = add_parameters(structure)
        effects = []
        for term in structure.terms:
            working = working_values(structure, term.parameters, natural)
            effects.append(add_effects(structure, term, working, options.centered))
        linear = add_predictors(structure, observations.rows, natural, effects)
        added = add_extra(structure, observations, options.extra)
        pymc_rows.add_response(structure, observations, linear, added, options.mean)
    return model


def add_predictors(
    structure: Structure, rows: Rows, natural: NaturalValues, effects: list[list[TensorVariable]]
) -> list[TensorVariable]:
    """Return each linear predictor, given the parameters and every term's effects."""
    linear = [_fixed_part(structure, rows, slot, natural) for slot in range(len(rows.matrices))]
    unseen = {part.term: part for part in rows.unseen}
    for term, fitted in zip(structure.terms, effects, strict=True):
        new = []
        if term in unseen:
            working = working_values(structure, term.parameters, natural)
            new = add_new_cells(structure, term, unseen[term].cells, working, fitted)
        design = rows.matrices[term.slot][:, term.effects]
        parts = _products(term, "", design, fitted, dimension_of(term))
        if new:
            parts += _products(term, "_new", unseen[term].matrix, new, new_dim(term))
        for part in parts:
            linear[term.slot] += part
    return [
        add_offset(slot.name, predictor, offset)
        for slot, predictor, offset in zip(
            structure.family.slots, linear, rows.offsets, strict=True
        )
    ]


def _fixed_part(
    structure: Structure, rows: Rows, slot: int, natural: NaturalValues
) -> TensorVariable:
    """Return a predictor's fixed terms or, if it has no formula, its one parameter."""
    columns = structure.predictors[slot].columns
    if structure.predictors[slot].design is None:
        return working_values(structure, [columns.start], natural)[0]
    total = pt.zeros((), dtype="float64")
    for name, indices, dim, _ in parameter_variables(structure):
        if columns.start <= indices[0] < columns.stop:
            values = natural[structure.names[indices[0]] if dim is None else name]
            total += add_product(name, rows.matrices[slot][:, indices], values, pymc_dim(dim))
    return total


def _products(
    term: Term,
    suffix: str,
    design: sparse.csr_array,
    effects: list[TensorVariable],
    dim: str | None,
) -> list[TensorVariable]:
    """Return what each of a level's effects adds to the rows. The columns go level by level."""
    per_level = len(effects)
    return [
        add_product(safe_name(name) + suffix, design[:, column::per_level], effects[column], dim)
        for column, name in enumerate(term.effect_names)
    ]
