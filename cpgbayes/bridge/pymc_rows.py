"""A table's rows in a PyMC model: the data, what the user adds, and the response."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge import facts
from cpgbayes.bridge.variables import (
    ROW_DIM,
    as_observed,
    effect_variables,
    parameter_variables,
    pymc_dim,
    row_labels,
    safe_name,
)
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows, with_companion
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError, check_choice, name_rows
from cpgbayes.formulas.columns import as_table, check_table

Extra = Callable[[pd.DataFrame], Any] | Mapping[str, Callable[[pd.DataFrame], Any]] | None


class Observations(NamedTuple):
    """A table, and the same as the model sees it.

    `y` is None where it is to be predicted, and has a second column for a family's companion.
    """

    table: pd.DataFrame
    rows: Rows
    y: np.ndarray | None
    frequency: np.ndarray | None

    @classmethod
    def of(cls, model: Specification, data: Any) -> "Observations":
        """Encode other rows, or by default take the model's own."""
        structure = model.structure
        if data is None:
            return cls(
                model.whole_table(), structure.training, structure.observed, structure.frequency
            )
        check_table(table := as_table(data))
        rows, formula = structure.rows(table), structure.designs[0].formula
        columns = list(formula.response_columns)
        if not set(columns) <= set(table.columns) or table[columns].isna().any(axis=None):
            return cls(table, rows, None, None)
        y = formula.evaluate_response(table)
        if structure.family.companion in table.columns:
            y = with_companion(structure.family, y, table)
        for bad, reason in structure.family.invalid(y):
            if bad.any():
                raise InputError(
                    f"In `data`, {formula.response!r} is {reason}: {name_rows(table.index[bad])}. "
                    "To predict it, leave that column out."
                )
        name = model.recipe.arguments.get("frequency") or ""
        frequency = positive_column(table, name, "frequency") if name in table.columns else None
        return cls(table, rows, y, frequency)


def coordinates(structure: Structure, observations: Observations) -> dict[Any, Any]:
    """Return the labels of every dimension that all forms of the model have."""
    variables = parameter_variables(structure) + effect_variables(structure)
    coords = {pymc_dim(x.dim): list(x.labels) for x in variables if x.labels is not None}
    return {**coords, ROW_DIM: row_labels(observations.table)}


def add_product(name: str, matrix: sparse.csr_array, values: Any, dim: str | None) -> Any:
    """Put a design in ``pm.Data``, and return its product with `values`."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    if dim is None:
        column = matrix.toarray()[:, 0]
        is_constant = name.endswith("Intercept") and (column == 1).all()
        return values if is_constant else values * pm.Data(f"{name}_data", column, dims=ROW_DIM)
    counts = np.diff(matrix.indptr)
    width = max(counts.max(), 1)
    is_factor = width == 1 and (matrix.data == 1).all()
    if not is_factor and 4 * width > matrix.shape[1]:
        return pt.dot(pm.Data(f"{name}_data", matrix.toarray(), dims=(ROW_DIM, dim)), values)
    used = np.arange(width) < counts[:, None]
    index, loads = np.full(used.shape, -1), np.zeros(used.shape)
    index[used], loads[used] = matrix.indices, matrix.data
    # The index -1 finds this zero: it is a reference level, or a level of some other variable.
    values = pt.concatenate([values, np.zeros(1)])
    if is_factor:
        return values[pm.Data(f"{name}_index", index[:, 0], dims=ROW_DIM)]
    dims = (ROW_DIM, pymc_dim(f"{name}_entry"))
    pm.modelcontext(None).add_coord(dims[1], np.arange(width))
    found = values[pm.Data(f"{name}_index", index, dims=dims)]
    return (found * pm.Data(f"{name}_data", loads, dims=dims)).sum(axis=1)


def add_extra(structure: Structure, observations: Observations, extra: Extra) -> dict[int, Any]:
    """Run the user's functions in the model in context; return what they add, by slot."""
    slots = {"formula": 0}
    for place, (slot, predictor) in enumerate(
        zip(structure.family.slots, structure.predictors, strict=True)
    ):
        slots |= {slot.name: place, predictor.prefix.rstrip("_") or slot.name: place}
    if structure.family.dispersion_slot is not None:
        slots["dispersion"] = structure.family.dispersion_slot
    functions = extra if isinstance(extra, Mapping) else {} if extra is None else {"formula": extra}
    added: dict[int, Any] = {}
    for name, function in functions.items():
        check_choice("predictor in `extra`", name, slots)
        if not callable(function):
            raise InputError(
                "`extra` takes a function of the table that returns a tensor, or a dict of such "
                f"functions by predictor, not {type(function).__name__}."
            )
        value = _per_row(function(observations.table.copy()), len(observations.rows))
        added[slots[name]] = added[slots[name]] + value if slots[name] in added else value
    for place, value in added.items():
        pm.Deterministic(facts.extra_name(structure.family.slots[place].name), value.mean())
    return added


def _per_row(given: Any, rows: int) -> Any:
    need = f"A function in `extra` must return a number, or one for each of the {rows:,} rows"
    try:
        value = pt.as_tensor(given).astype("float64")
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"{need}, not {given!r:.60}.") from None
    shape = tuple(value.shape.eval(mode="FAST_COMPILE").tolist())
    if shape not in ((), (rows,)):
        raise InputError(f"{need}, not an array shaped {shape}.")
    return value


def add_response(
    structure: Structure, observations: Observations, linear: list[Any], extra: dict[int, Any]
) -> list[Any]:
    """Add the response, given the predictors; return the model's terms for its likelihood."""
    _, rows, y, frequency = observations
    slots, name = structure.family.slots, safe_name(structure.response)
    known = facts.of_model(structure, [slots[k].name for k in extra], (rows, y, frequency))
    pm.modelcontext(None).add_coord(facts.DIM, known[facts.DIM].to_numpy().tolist())
    pm.Data(facts.NAME, known.to_numpy(), dims=facts.DIM)
    inputs = [x + extra[place] if place in extra else x for place, x in enumerate(linear)]
    if structure.link is not None:
        offset = add_offset(f"{slots[0].name}_link", 0.0, rows.link_offset)
        inputs[0] = structure.link.input(inputs[0], offset, pt)
    if y is None:
        return [structure.family.to_pymc(name, inputs, dims=ROW_DIM)]
    # A companion column shapes the graph itself, so it cannot be data that may change.
    if y.ndim == 1:
        given = observed = pm.Data(f"{name}_data", as_observed(structure, y), dims=ROW_DIM)
    else:
        given, observed = y, y[:, 0]
    response = structure.family.to_pymc(name, inputs, observed=given, dims=ROW_DIM)
    if frequency is None:
        return [response]
    repeats = pm.Data(f"{name}_frequency", frequency.astype(float), dims=ROW_DIM) - 1
    repeated = pm.Potential(f"{name}_repeats", repeats * pm.logp(response, observed), dims=ROW_DIM)
    return [response, repeated]


def add_offset(name: str, value: Any, offset: np.ndarray) -> Any:
    """Return `value` plus an offset, which sits in ``pm.Data`` unless it is zero."""
    return value + pm.Data(f"{name}_offset_data", offset, dims=ROW_DIM) if offset.any() else value
