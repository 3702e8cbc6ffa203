"""From the contents of an older saved fit to today's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.formulas import parse_formula
from cpgbayes.storage.contents import Arrays, sparse_arrays

_FORMULAS = ("formula", "summand", "presence", "dispersion")


def from_format_1(
    description: dict[str, Any], arrays: Arrays, functions: Mapping[str, Callable]
) -> tuple[dict[str, Any], Arrays]:
    """Format 1 had only grouped terms, and held one term's covariance as a block for each level."""
    arguments = dict(description["arguments"])
    for key in _FORMULAS:
        if "||" in (arguments.get(key) or "") and set(description["functions"]) <= set(functions):
            arguments[key] = _as_once_read(arguments[key], key == "formula", functions)
    description = {**description, "arguments": arguments, "learnt": [], "own_mesh": False}
    if "gaussian" not in description:
        return description, arrays
    blocks, start = arrays["blocks"], description["gaussian"]["block_start"]
    levels, size, _ = blocks.shape
    level, row, column = np.indices(blocks.shape).reshape(3, -1)
    places = start + level * size + row, level * size + column
    transform = sparse.csr_array((blocks.ravel(), places), (len(arrays["point"]), levels * size))
    description["gaussian"] = {"outer": description["gaussian"]["outer"]}
    return description, {
        **arrays,
        "bounds": arrays["chart"],
        **sparse_arrays("transform", transform),
    }


def _as_once_read(text: str, response: bool, functions: Mapping[str, Callable]) -> str:
    """Write out ``||`` as it was read then: it split the terms, but not a factor's levels."""
    formula = parse_formula(text, response=response, functions=functions)
    random = [replace(term, independent=False).text for term in formula.random]
    return formula.with_terms([*formula.fixed_terms, *formula.offset_terms, *random]).text
