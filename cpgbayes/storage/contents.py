"""A fit as plain data, and back: a description that JSON can hold, and named arrays.

Files of every released format must keep loading. Change what `take_apart` writes only together
with a new format number in `netcdf`, a step in `migrations`, and a fixture for the tests. An array
that an earlier release can pass over without harm needs no new number.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.describe import prior_table
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.specification import Specification, specify
from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.recipe import Recipe
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import Detail, Finding, held_findings
from cpgbayes.inference.result import Gaussian, Result
from cpgbayes.sparse import Covariance
from cpgbayes.storage.added_terms import ABSENCE, added_from, describe_added
from cpgbayes.storage.arrow_tables import table_arrays, table_from
from cpgbayes.terms.space import MESH, saved_mesh

type Arrays = dict[str, np.ndarray]
# What JSON gave back. A file may hold anything, so `netcdf.read` catches what a wrong type raises.
type Description = dict[str, Any]
type Functions = Mapping[str, Callable]

# How many rows' predictors are kept, by which a rebuilt model is recognised.
_PROBED_ROWS = 200


def take_apart(fit: Fitted) -> tuple[Description, Arrays]:
    """Return everything that `put_together` needs."""
    model_description, model_arrays = _describe_model(fit.specification)
    result_description, result_arrays = _describe_result(fit.result)
    probe = _probe(fit.specification.without_added().structure, fit.result.point)
    description = model_description | result_description
    arrays = {**model_arrays, **result_arrays, "probe": probe}
    if fit.structure.added is not None:
        description["added"], added_arrays = describe_added(fit.structure, fit.structure.added)
        arrays |= added_arrays
    return description, arrays


def put_together(description: Description, arrays: Arrays, functions: Functions | None) -> Fitted:
    """Rebuild the model from its recipe and table, and check that it is the one that was fitted."""
    model = _model(description, arrays, functions or {})
    if not _is_as_fitted(model.structure, description, arrays):
        raise InputError(
            "The model rebuilt from the file is not the one that was fitted"
            + (", perhaps because a function has changed." if description["functions"] else ".")
        )
    if "added" in description:
        model = model.with_added(added_from(model.structure, description["added"], arrays))
    return Fitted(model, _result(model.structure, description, arrays))


# The model.


def _describe_model(model: Specification) -> tuple[Description, Arrays]:
    structure = model.structure
    arguments = dict(model.recipe.arguments)
    functions = arguments.pop("functions", None) or {}
    has_own_mesh = arguments.pop("mesh", None) is not None
    # The priors are written out, so that a later change of the defaults leaves this fit alone.
    arguments["priors"] = {name: prior.to_text() for name, prior in prior_table(structure).items()}
    arguments["fixed"] = {
        parameter.name: parameter.fixed
        for parameter in structure.parameters
        if parameter.fixed is not None
    }
    arrays = {**table_arrays(structure.table), "response": structure.y}
    # A slot, a label and the names of its arrays, for each basis or mesh.
    learnt: list[tuple[str, str, list[str]]] = []
    for slot, by_label in structure.learnt().items():
        for label, parts in by_label.items():
            arrays |= {f"learnt_{len(learnt)}_{key}": values for key, values in parts.items()}
            learnt.append((slot, label, list(parts)))
    description = {
        "factory": model.recipe.factory,
        "arguments": arguments,
        "functions": list(functions),
        "own_mesh": has_own_mesh,
        "learnt": learnt,
        "state": _state_names(structure),
    }
    return description, arrays


def _model(description: Description, arrays: Arrays, functions: Functions) -> Specification:
    arguments = dict(description["arguments"])
    if missing := [name for name in description["functions"] if name not in functions]:
        raise InputError(
            f"The model was given the function {listing(missing)}, and a file holds no code. "
            f"Pass it again: load(path, functions={{{missing[0]!r}: ...}})."
        )
    if description["functions"]:
        arguments["functions"] = {name: functions[name] for name in description["functions"]}
    table = table_from(arrays)
    learnt: dict[str, dict[str, Arrays]] = {}
    for number, (slot, label, keys) in enumerate(description["learnt"]):
        parts = {key: arrays[f"learnt_{number}_{key}"] for key in keys}
        learnt.setdefault(slot, {})[label] = parts
        if label == MESH and description["own_mesh"]:
            arguments["mesh"] = saved_mesh(parts)
    # What there was to say about the table was said when the model was made.
    with held_findings():
        return specify(Recipe(description["factory"], arguments), table, learnt)


def _is_as_fitted(structure: Structure, description: Description, arrays: Arrays) -> bool:
    if _state_names(structure) != description["state"]:
        return False
    if not np.allclose(structure.y, arrays["response"], rtol=1e-12, atol=0):
        return False
    probe = _probe(structure, arrays["point"])
    return np.allclose(probe, arrays["probe"], rtol=1e-7, atol=1e-7, equal_nan=True)


def _state_names(structure: Structure) -> list[str]:
    effects = (
        f"{name}[{level}]"
        for term in structure.terms
        for level in term.levels
        for name in term.effect_names
    )
    return [*structure.names, *effects]


def _probe(structure: Structure, point: np.ndarray) -> np.ndarray:
    """Return the family's inputs for evenly spaced rows, shaped (inputs, rows)."""
    rows = np.unique(np.linspace(0, len(structure.y) - 1, _PROBED_ROWS).astype(int))
    inputs = structure.inputs(structure.training[rows], point[None, : structure.size])
    return np.vstack(np.broadcast_arrays(*inputs))


# The result.


def _describe_result(result: Result) -> tuple[Description, Arrays]:
    description: Description = {
        "method": result.method,
        "converged": bool(result.converged),
        "loglik": result.loglik,
        "findings": [
            _describe_finding(finding) for finding in result.findings if finding.code != ABSENCE
        ],
        "info": result.info,
        "summary": list(result.summary.columns),
        "sample_stats": list(result.sample_stats),
    }
    arrays = {"point": result.point, "summary": result.summary.to_numpy(float)}
    arrays |= {f"sample_{name}": values for name, values in result.sample_stats.items()}
    if result.draws is not None:
        arrays["draws"] = result.draws
    if result.gaussian is not None:
        description["gaussian"] = {"outer": result.gaussian.outer}
        arrays |= _gaussian_arrays(result.gaussian)
    return description, arrays


def _result(structure: Structure, description: Description, arrays: Arrays) -> Result:
    gaussian = None
    if "gaussian" in description:
        gaussian = _gaussian(description["gaussian"]["outer"], arrays, structure.size)
    return Result(
        method=description["method"],
        point=arrays["point"],
        summary=pd.DataFrame(arrays["summary"], structure.free_names, description["summary"]),
        converged=description["converged"],
        loglik=description["loglik"],
        findings=tuple(_finding(entry) for entry in description["findings"]),
        gaussian=gaussian,
        draws=arrays.get("draws"),
        sample_stats={name: arrays[f"sample_{name}"] for name in description["sample_stats"]},
        info=description["info"],
    )


def _describe_finding(finding: Finding) -> dict[str, Detail]:
    return {"code": finding.code, **finding._asdict(), "details": dict(finding.details)}


def _finding(entry: Description) -> Finding:
    statement = Finding(entry["severity"], entry["topic"], entry["message"], entry["advice"])
    return statement.coded(entry["code"], entry["details"])


# A quick fit's Gaussian.


def _gaussian_arrays(gaussian: Gaussian) -> Arrays:
    effects = gaussian.effects
    dense = {
        "factor": gaussian.factor,
        "skew": gaussian.skew,
        "flat": gaussian.flat,
        "runaway": gaussian.runaway,
        "bounds": np.array(gaussian.bounds),
        "order": effects.order,
    }
    arrays = {name: values for name, values in dense.items() if values is not None}
    arrays |= sparse_arrays("transform", effects.transform)
    if effects.precision is not None:
        arrays |= sparse_arrays("precision", effects.precision)
    return arrays


def _gaussian(outer: int, arrays: Arrays, size: int) -> Gaussian:
    return Gaussian(
        factor=arrays["factor"],
        outer=outer,
        effects=_effects_covariance(arrays, size),
        skew=arrays["skew"],
        bounds=Bounds(*arrays["bounds"]),
        flat=arrays.get("flat"),
        runaway=arrays.get("runaway"),
    )


def _effects_covariance(arrays: Arrays, size: int) -> Covariance:
    """Rebuild the effects' covariance; its indices are checked, since kernels trust them."""
    transform = _sparse_matrix("transform", arrays)
    precision = _sparse_matrix("precision", arrays) if "precision_shape" in arrays else None
    order = arrays.get("order")
    count = transform.shape[1]
    if not (
        transform.shape[0] == size
        and (precision is None or precision.shape == (count, count))
        and (order is None or np.array_equal(np.sort(order), np.arange(count)))
    ):
        raise ValueError("the parts of its covariance do not fit together")
    return Covariance(transform, precision, order)


def sparse_arrays(name: str, matrix: sparse.csr_array) -> Arrays:
    """Return the arrays that stand for a sparse matrix."""
    return {
        f"{name}_values": matrix.data,
        f"{name}_columns": matrix.indices,
        f"{name}_starts": matrix.indptr,
        f"{name}_shape": np.array(matrix.shape),
    }


def _sparse_matrix(name: str, arrays: Arrays) -> sparse.csr_array:
    parts = tuple(arrays[f"{name}_{key}"] for key in ("values", "columns", "starts"))
    matrix = sparse.csr_array(parts, shape=tuple(arrays[f"{name}_shape"]))
    matrix.check_format()
    return matrix
