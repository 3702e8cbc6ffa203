"""A table's rows in a PyMC model: their designs, offsets and response, all in ``pm.Data``."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from cpgbayes.analysis.labelled import row_labels
from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge import facts
from cpgbayes.bridge.mean_op import expected_response
from cpgbayes.bridge.variables import (
    ROW_DIM,
    as_observed,
    pymc_dim,
    safe_name,
    state_variables,
)
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows, with_companion, with_known
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError, name_rows
from cpgbayes.formulas.columns import as_table, check_table

# A design is held dense once some row has entries in more than this share of its columns.
_DENSE_SHARE = 1 / 4


class Observations(NamedTuple):
    """A table, and the same as the model sees it.

    Attributes
    ----------
    table : pandas.DataFrame
    rows : Rows
    y : numpy.ndarray, shape (rows,), or None where it is to be predicted
        It has a second column for a family's companion.
    frequency : numpy.ndarray, shape (rows,), or None
    """

    table: pd.DataFrame
    rows: Rows
    y: np.ndarray | None
    frequency: np.ndarray | None

    @classmethod
    def of(cls, model: Specification, data: pd.DataFrame | None) -> "Observations":
        """Encode other rows, or by default take the model's own."""
        structure = model.structure
        if data is None:
            table = model.whole_table()
            return cls(table, structure.training, structure.observed, structure.frequency)
        table = as_table(data)
        check_table(table)
        rows = structure.rows(table)
        y = _response(structure, table, rows)
        frequency = None
        column = model.recipe.arguments.get("frequency") or ""
        if y is not None and column in table.columns:
            frequency = positive_column(table, column, "frequency")
        return cls(table, rows, y, frequency)


def _response(structure: Structure, table: pd.DataFrame, rows: Rows) -> np.ndarray | None:
    """Return the response of other rows, or None unless every row has one."""
    formula = structure.designs[0].formula
    columns = list(formula.response_columns)
    if not set(columns) <= set(table.columns) or table[columns].isna().any(axis=None):
        return None
    y = formula.evaluate_response(table)
    if structure.family.companion in table.columns:
        y = with_companion(structure.family, y, table)
    for is_invalid, reason in structure.family.invalid(with_known(y, rows.known)):
        if is_invalid.any():
            named = name_rows(table.index[is_invalid])
            raise InputError(
                f"In `data`, {formula.response!r} is {reason}: {named}. "
                "To predict it, leave that column out."
            )
    return y


def state_coordinates(structure: Structure) -> dict[str | None, list[str] | np.ndarray]:
    """Return the labels of the dimensions of the parameters and the effects."""
    return {
        pymc_dim(variable.dim): list(variable.labels)
        for variable in state_variables(structure)
        if variable.labels is not None
    }


def coordinates(
    structure: Structure, observations: Observations
) -> dict[str | None, list[str] | np.ndarray]:
    """Return the labels of every dimension that all forms of the model have."""
    return {**state_coordinates(structure), ROW_DIM: row_labels(observations.table.index)}


def add_product(
    name: str, design: sparse.csr_array, values: TensorVariable, dim: str | None
) -> TensorVariable:
    """Put a design in ``pm.Data``, and return its product with `values`.

    `dim` names the dimension of `values`, and is None for a scalar. The design is held as one
    column, as a dense matrix, or as the indices of each row's entries, whichever is quickest.
    """
    design = sparse.csr_array(design, copy=True)
    design.eliminate_zeros()
    if dim is None:
        column = design.toarray()[:, 0]
        if name.endswith("Intercept") and (column == 1).all():
            return values
        return values * pm.Data(f"{name}_data", column, dims=ROW_DIM)

    entries_by_row = np.diff(design.indptr)
    width = max(entries_by_row.max(), 1)
    is_factor = width == 1 and (design.data == 1).all()
    if not is_factor and width > _DENSE_SHARE * design.shape[1]:
        return pt.dot(pm.Data(f"{name}_data", design.toarray(), dims=(ROW_DIM, dim)), values)

    # Both are shaped (rows, width). A row with fewer entries is padded with the index -1.
    is_entry = np.arange(width) < entries_by_row[:, None]
    index = np.full(is_entry.shape, -1)
    index[is_entry] = design.indices
    weights = np.zeros(is_entry.shape)
    weights[is_entry] = design.data
    # The index -1 finds this zero: it is a reference level, or a level of some other variable.
    padded = pt.concatenate([values, np.zeros(1)])
    if is_factor:
        return padded[pm.Data(f"{name}_index", index[:, 0], dims=ROW_DIM)]
    entry_dim = pymc_dim(f"{name}_entry")
    pm.modelcontext(None).add_coord(entry_dim, np.arange(width))
    dims = (ROW_DIM, entry_dim)
    by_entry = padded[pm.Data(f"{name}_index", index, dims=dims)]
    return (by_entry * pm.Data(f"{name}_data", weights, dims=dims)).sum(axis=1)


def add_offset(name: str, value: TensorVariable | float, offset: np.ndarray) -> TensorVariable:
    """Return `value` plus an offset, which sits in ``pm.Data`` unless it is zero."""
    if not offset.any():
        return value
    return value + pm.Data(f"{name}_offset_data", offset, dims=ROW_DIM)


def add_response(
    structure: Structure,
    observations: Observations,
    linear: list[TensorVariable],
    added: dict[int, TensorVariable],
    with_mean: bool,
) -> list[TensorVariable]:
    """Add the response, given the predictors and what the user has added to them, by slot.

    Return the variable, and any potential, whose log-densities make up the likelihood.
    """
    _add_facts(structure, observations, list(added))
    inputs = [
        predictor + added[slot] if slot in added else predictor
        for slot, predictor in enumerate(linear)
    ]
    if structure.link is not None:
        name = f"{structure.family.slots[0].name}_link"
        offset = add_offset(name, 0.0, observations.rows.link_offset)
        inputs[0] = structure.link.input(inputs[0], offset, pt)
    inputs += _add_known_inputs(structure, observations.rows)
    if with_mean:
        # A model with only an intercept has the same inputs in every row.
        rows = pm.modelcontext(None).dim_lengths[ROW_DIM]
        by_row = [pt.broadcast_to(value, (rows,)) for value in inputs]
        mean = expected_response(structure.family, by_row)
        pm.Deterministic(facts.mean_name(structure), mean, dims=ROW_DIM)
    return _add_likelihood(structure, observations, inputs)


def _add_known_inputs(structure: Structure, rows: Rows) -> list[TensorVariable]:
    """Put what the family reads from the table, such as the trials, in ``pm.Data``."""
    if not rows.known:
        return []
    # The mean needs them all, and so refuses a table that lacks one.
    structure.family.mean([*np.zeros(len(structure.predictors)), *rows.known])
    name = safe_name(structure.response)
    labels = ("trials",) if structure.family.kind_column is None else ("kind", "trials")
    return [
        pm.Data(f"{name}_{label}_data", values, dims=ROW_DIM)
        for label, values in zip(labels, rows.known, strict=True)
    ]


def _add_facts(structure: Structure, observations: Observations, extended: list[int]) -> None:
    """Record which model and data this is, so that `Model.from_idata` can check its draws."""
    _, rows, y, frequency = observations
    slot_names = [structure.family.slots[slot].name for slot in extended]
    known = facts.of_model(structure, slot_names, (rows, y, frequency))
    pm.modelcontext(None).add_coord(facts.DIM, known[facts.DIM].to_numpy().tolist())
    pm.Data(facts.NAME, known.to_numpy(), dims=facts.DIM)


def _add_likelihood(
    structure: Structure, observations: Observations, inputs: list[TensorVariable]
) -> list[TensorVariable]:
    name = safe_name(structure.response)
    y = observations.y
    if y is None:
        return [structure.family.to_pymc(name, inputs, dims=ROW_DIM)]
    if y.ndim == 1:
        observed = pm.Data(f"{name}_data", as_observed(structure, y), dims=ROW_DIM)
        response = structure.family.to_pymc(name, inputs, observed=observed, dims=ROW_DIM)
    else:
        # A companion column shapes the graph itself, so it cannot be data that may change.
        observed = y[:, 0]
        response = structure.family.to_pymc(name, inputs, observed=y, dims=ROW_DIM)
    if observations.frequency is None:
        return [response]
    # The response counts each row once, and a potential adds its repeats.
    frequency = pm.Data(f"{name}_frequency", observations.frequency.astype(float), dims=ROW_DIM)
    log_density = pm.logp(response, observed)
    repeats = pm.Potential(f"{name}_repeats", (frequency - 1) * log_density, dims=ROW_DIM)
    return [response, repeats]
