"""The terms that a user adds to a PyMC model's predictors, with ``extra=``."""

from collections.abc import Callable, Mapping
from typing import cast

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from cpgbayes.bridge import facts
from cpgbayes.bridge.pymc_rows import Observations
from cpgbayes.bridge.variables import Numeric
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice

type TermFunction = Callable[[pd.DataFrame], Numeric]
type Extra = TermFunction | Mapping[str, TermFunction] | None


def extra_of(structure: Structure, given: Extra) -> Extra:
    """Return the functions given or else, for the model of a fit that has some, its own."""
    if given is not None or structure.added is None:
        return given
    return cast(Extra, structure.added.required_evaluator().extra)


def add_extra(
    structure: Structure, observations: Observations, extra: Extra
) -> dict[int, TensorVariable]:
    """Run the user's functions in the model in context; return what they add, by slot."""
    added: dict[int, TensorVariable] = {}
    for slot, function in functions_by_slot(structure, extra):
        value = _per_row(function(observations.table.copy()), len(observations.rows))
        added[slot] = added[slot] + value if slot in added else value
    for slot, value in added.items():
        sums = facts.extra_sums(structure.family.slots[slot].name, len(observations.rows))
        for name, weights in sums.items():
            pm.Deterministic(name, (value * weights).sum())
    return added


def functions_by_slot(structure: Structure, extra: Extra) -> list[tuple[int, TermFunction]]:
    """Return each of the user's functions, with the slot of the predictor that it adds to."""
    if extra is None:
        return []
    # A predictor goes by its slot's name, or by the argument that takes its formula.
    slots = {"formula": 0}
    for index, slot in enumerate(structure.family.slots):
        slots[slot.name] = index
        if prefix := structure.predictors[index].prefix.rstrip("_"):
            slots[prefix] = index
    if structure.family.dispersion_slot is not None:
        slots["dispersion"] = structure.family.dispersion_slot

    functions = extra if isinstance(extra, Mapping) else {"formula": extra}
    for name, function in functions.items():
        check_choice("predictor in `extra`", name, slots)
        if not callable(function):
            raise InputError(
                "`extra` takes a function of the table that returns a tensor, or a dict of such "
                f"functions by predictor, not {type(function).__name__}."
            )
    return [(slots[name], function) for name, function in functions.items()]


def _per_row(returned: Numeric, rows: int) -> TensorVariable:
    """Check that a function returned a scalar or a value for each row."""
    need = f"A function in `extra` must return a number, or one for each of the {rows:,} rows"
    try:
        value = pt.as_tensor(returned).astype("float64")
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"{need}, not {returned!r:.60}.") from None
    shape = tuple(value.shape.eval(mode="FAST_COMPILE").tolist())
    if shape not in ((), (rows,)):
        raise InputError(f"{need}, not an array shaped {shape}.")
    return value
