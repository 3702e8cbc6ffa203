"""A term that the user added in PyMC, in a saved fit: all of it but its code."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cpgbayes.analysis.fitted import Fitted
from cpgbayes.description import Structure
from cpgbayes.description.added import AddedTerm, AddedVariable, Fingerprint
from cpgbayes.errors import InputError
from cpgbayes.findings import warn

if TYPE_CHECKING:
    from cpgbayes.bridge.pymc_extra import Extra

# The code of `AddedTerm.absence`. Whether the function is absent is not for a file to say.
ABSENCE = "extra-term"


def describe_added(
    structure: Structure, term: AddedTerm
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a term as what JSON can hold, and arrays."""
    description = {
        "slots": [structure.family.slots[slot].name for slot in term.slots],
        "variables": [variable._asdict() for variable in term.variables],
        "columns": term.columns,
        "factors": term.factors,
    }
    if term.fingerprint is None:
        return description, {}
    # Flat and together, since a term without variables has an empty array, which netCDF lacks.
    values, rows, additions = term.fingerprint
    description["trial_draws"] = len(values)
    numbers = np.concatenate([values.ravel(), additions.ravel()])
    return description, {"added_fingerprint": numbers, "added_rows": rows}


def added_from(
    structure: Structure, description: dict[str, Any], arrays: dict[str, np.ndarray]
) -> AddedTerm:
    """Return the term that `describe_added` took apart, without its functions."""
    slot_names = [slot.name for slot in structure.family.slots]
    slots = tuple(slot_names.index(name) for name in description["slots"])
    variables = tuple(
        AddedVariable(x["name"], tuple(x["shape"]), tuple(x["dims"]), tuple(x["labels"]))
        for x in description["variables"]
    )
    fingerprint = None
    if "trial_draws" in description:
        draws = description["trial_draws"]
        elements = sum(variable.size for variable in variables)
        values, additions = np.split(arrays["added_fingerprint"], [draws * elements])
        rows = arrays["added_rows"]
        additions = additions.reshape(len(slots), draws, len(rows))
        fingerprint = Fingerprint(values.reshape(draws, elements), rows, additions)
    columns = tuple(description["columns"])
    factors = tuple(description["factors"])
    return AddedTerm(slots, structure.size, variables, columns, factors, fingerprint)


def with_added_functions(fit: Fitted, extra: "Extra") -> Fitted:
    """Give a loaded fit the functions of its added term, or else warn that it lacks them."""
    term = fit.structure.added
    if term is None:
        if extra is not None:
            raise InputError("This fit has no term that was added in PyMC, so leave out `extra`.")
        return fit
    if extra is None:
        warn(term.absence())
        findings = (*fit.result.findings, term.absence())
        return Fitted(fit.specification, replace(fit.result, findings=findings))

    # Only here is PyMC needed, and it takes seconds to import.
    from cpgbayes.bridge.added.binding import term_with_functions

    model = fit.specification.without_added()
    return Fitted(model.with_added(term_with_functions(model, term, extra)), fit.result)
