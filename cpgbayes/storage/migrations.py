"""From the contents of an older saved fit to today's, one format at a time."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cpgbayes.findings import UNCODED
from cpgbayes.formulas import parse_formula
from cpgbayes.storage.contents import Arrays, Description, Functions, sparse_arrays

# The arguments that held a formula in format 1.
_FORMULAS = ("formula", "summand", "presence", "dispersion")
# The topics under which formats 1 and 2 had only one kind of finding.
_CODE_BY_TOPIC = {
    "basis": "basis-too-small",
    "divergences": "divergences",
    "moments": "empty-strata-no-mean",
    "origin": "unknown-origin",
    "separation": "separation",
}


def migrate(
    number: int, description: Description, arrays: Arrays, functions: Functions
) -> tuple[Description, Arrays]:
    """Return the contents of a file of format `number` as today's format would hold them."""
    if number < 2:
        description, arrays = _from_format_1(description, arrays, functions)
    if number < 3:
        description = _from_format_2(description)
    return description, arrays


def _from_format_1(
    description: Description, arrays: Arrays, functions: Functions
) -> tuple[Description, Arrays]:
    """Format 1 had only grouped terms, and held one term's covariance as a block for each level."""
    arguments = dict(description["arguments"])
    # Without its functions a formula cannot be parsed, and `put_together` will say so.
    if set(description["functions"]) <= set(functions):
        for key in _FORMULAS:
            if "||" in (arguments.get(key) or ""):
                arguments[key] = _as_once_read(arguments[key], key == "formula", functions)
    description = {**description, "arguments": arguments, "learnt": [], "own_mesh": False}
    if "gaussian" not in description:
        return description, arrays

    gaussian = description["gaussian"]
    transform = _block_diagonal(arrays["blocks"], gaussian["block_start"], len(arrays["point"]))
    description["gaussian"] = {"outer": gaussian["outer"]}
    arrays = {**arrays, "bounds": arrays["chart"], **sparse_arrays("transform", transform)}
    return description, arrays


def _block_diagonal(blocks: np.ndarray, first_row: int, rows: int) -> sparse.csr_array:
    """Lay blocks shaped (levels, size, size) along a diagonal that starts at `first_row`."""
    levels, size, _ = blocks.shape
    level, row, column = np.indices(blocks.shape).reshape(3, -1)
    positions = (first_row + level * size + row, level * size + column)
    return sparse.csr_array((blocks.ravel(), positions), (rows, levels * size))


def _as_once_read(text: str, has_response: bool, functions: Functions) -> str:
    """Write out ``||`` as it was read then: it split the terms, but not a factor's levels."""
    formula = parse_formula(text, response=has_response, functions=functions)
    random = [replace(term, independent=False).text for term in formula.random]
    return formula.with_terms([*formula.fixed_terms, *formula.offset_terms, *random]).text


def _from_format_2(description: Description) -> Description:
    """Format 2 held each finding as four texts, without a code or details.

    Of a term added in PyMC it held only the names of the predictors, and a finding that it was
    taken as zero. That is no longer so, and loading gives such a fit today's finding.
    """
    findings = [
        {
            "code": _CODE_BY_TOPIC.get(topic, UNCODED),
            "severity": severity,
            "topic": topic,
            "message": message,
            "advice": advice,
            "details": {},
        }
        for severity, topic, message, advice in description["findings"]
        if topic != "extra"
    ]
    info = dict(description["info"])
    slot_names = info.pop("extra", None)
    description = {**description, "findings": findings, "info": info}
    if slot_names:
        description["added"] = {"slots": slot_names, "variables": [], "columns": [], "factors": []}
    return description
