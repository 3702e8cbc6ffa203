"""Joining the user's functions to the draws that were made with them, and to no others."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge import facts
from cpgbayes.bridge.added.evaluator import TermEvaluator, are_close
from cpgbayes.bridge.added.graph import TermGraph, UsersFunctions
from cpgbayes.bridge.pymc_extra import Extra, functions_by_slot
from cpgbayes.bridge.pymc_rows import state_coordinates
from cpgbayes.bridge.variables import DRAW_DIMS
from cpgbayes.description import Structure
from cpgbayes.description.added import AddedTerm, AddedVariable, Fingerprint, by_variable
from cpgbayes.errors import InputError, listing

# The draws at which the functions are tried, and the rows that a fingerprint keeps.
_TRIAL_DRAWS = 4
_FINGERPRINT_ROWS = 200
# Of the size of the term. It allows for a trace in single precision.
_TRACE_TOLERANCE = 1e-5
_FILE_TOLERANCE = 1e-7


def term_of_trace(
    model: Specification, posterior: xr.Dataset, extra: Extra
) -> tuple[AddedTerm, np.ndarray]:
    """Return the user's term, and the draws of its variables shaped (chains, draws, elements)."""
    structure = model.structure
    drawn = {
        str(name): values.transpose(*DRAW_DIMS, ...)
        for name, values in posterior.data_vars.items()
        if set(DRAW_DIMS) <= set(values.dims)
    }
    shapes = {name: values.shape[2:] for name, values in drawn.items()}
    functions = _functions(structure, extra, shapes)
    table = model.whole_table()
    graph = TermGraph(functions, table)
    variables = tuple(_described(drawn[variable.name]) for variable in graph.inputs)
    values = _end_to_end(posterior, [drawn[variable.name] for variable in variables])

    pooled_count = values.shape[0] * values.shape[1]
    trials = np.unravel_index(
        np.linspace(0, pooled_count - 1, _TRIAL_DRAWS).astype(int), values.shape[:2]
    )
    trial_values = values[trials]
    additions = graph.evaluate(by_variable(variables, trial_values), _TRIAL_DRAWS)
    for slot, added in zip(functions.slots, additions, strict=True):
        _check_as_sampled(structure.family.slots[slot].name, added, drawn, trials)

    columns = _columns_read(functions, table, by_variable(variables, trial_values), additions)
    evaluator = TermEvaluator(extra, functions, variables, table[columns], trial_values)
    rows = np.unique(np.linspace(0, len(table) - 1, _FINGERPRINT_ROWS).astype(int))
    term = AddedTerm(
        slots=functions.slots,
        start=structure.size,
        variables=variables,
        columns=tuple(columns),
        factors=evaluator.factors,
        fingerprint=Fingerprint(trial_values, rows, additions[..., rows]),
        evaluator=evaluator,
    )
    return term, values


def term_with_functions(model: Specification, term: AddedTerm, extra: Extra) -> AddedTerm:
    """Return a saved term with its functions, given the `model` without it."""
    if term.fingerprint is None:
        raise InputError(
            "This fit was made without the function in `extra`, so the file holds neither its "
            "variables nor its columns. Use model.from_idata(idata, extra=...), and save that fit."
        )
    values, rows, additions = term.fingerprint
    shapes = {variable.name: variable.shape for variable in term.variables}
    functions = _functions(model.structure, extra, shapes)
    table = model.whole_table()[list(term.columns)]
    not_the_same = "`extra` is not the function with which this fit was made."
    try:
        evaluator = TermEvaluator(extra, functions, term.variables, table, values)
    except InputError as error:
        raise InputError(f"{not_the_same} {error}") from error
    if functions.slots != term.slots:
        raise InputError(f"{not_the_same} It adds to other predictors.")
    if not are_close(evaluator(rows, values), additions, _FILE_TOLERANCE):
        raise InputError(f"{not_the_same} It gives the same rows and draws other values.")
    return replace(term, evaluator=evaluator)


def _functions(
    structure: Structure, extra: Extra, shapes: dict[str, tuple[int, ...]]
) -> UsersFunctions:
    return UsersFunctions(functions_by_slot(structure, extra), shapes, state_coordinates(structure))


def _described(draws: xr.DataArray) -> AddedVariable:
    dims = tuple(str(dim) for dim in draws.dims[2:])
    labels = tuple(
        [x if isinstance(x, str | int | float) else str(x) for x in draws[dim].to_index().tolist()]
        for dim in dims
    )
    return AddedVariable(str(draws.name), draws.shape[2:], dims, labels)


def _end_to_end(posterior: xr.Dataset, variables: list[xr.DataArray]) -> np.ndarray:
    """Return the elements of some variables, shaped (chains, draws, elements)."""
    chains, draws = (posterior.sizes[dim] for dim in DRAW_DIMS)
    parts = [np.empty((chains, draws, 0))]
    for variable in variables:
        parts.append(variable.to_numpy().reshape(chains, draws, -1))
        if not np.isfinite(parts[-1]).all():
            raise InputError(f"Some draws of {variable.name!r} are missing or out of range.")
    return np.concatenate(parts, axis=2)


def _check_as_sampled(
    slot: str, added: np.ndarray, drawn: dict[str, xr.DataArray], trials: tuple[np.ndarray, ...]
) -> None:
    """Set what the functions add, shaped (draws, rows), against the sums in the trace."""
    tolerance = _TRACE_TOLERANCE * np.abs(added).mean(axis=1)
    for name, weights in facts.extra_sums(slot, added.shape[1]).items():
        if name not in drawn:
            continue
        recorded = drawn[name].to_numpy()[trials]
        if not (np.abs(added @ weights - recorded) <= tolerance).all():
            raise InputError(
                f"`extra` is not the function that was sampled: from the same draws it adds other "
                f"values to {slot}. Pass the one that to_pymc was given, with the same table."
            )


def _columns_read(
    functions: UsersFunctions,
    table: pd.DataFrame,
    values: dict[str, np.ndarray],
    additions: np.ndarray,
) -> list[str]:
    """Return the columns without which the functions fail, or give other `additions`."""
    needed = list(dict.fromkeys(table.columns))
    for name in list(needed):
        others = [other for other in needed if other != name]
        try:
            without = TermGraph(functions, table[others]).evaluate(values, _TRIAL_DRAWS)
        except (InputError, KeyError):
            continue
        if are_close(without, additions):
            needed = others
    if unnamed := [name for name in needed if not isinstance(name, str)]:
        raise InputError(f"`extra` reads the column {listing(unnamed)}. Give it a name in text.")
    return needed
