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
from cpgbayes.findings import Finding, held_findings
from cpgbayes.inference.result import Gaussian, Result
from cpgbayes.sparse import Covariance
from cpgbayes.storage.arrow_tables import table_arrays, table_from
from cpgbayes.terms.space import MESH, saved_mesh

Arrays = dict[str, np.ndarray]

_PROBES = 200
_GAUSSIAN_ARRAYS = ("factor", "skew", "flat", "runaway")


def take_apart(fit: Fitted) -> tuple[dict[str, Any], Arrays]:
    """Return everything that `put_together` needs."""
    structure, result = fit.structure, fit.result
    arguments = dict(fit.specification.recipe.arguments)
    functions = arguments.pop("functions", None) or {}
    has_own_mesh = arguments.pop("mesh", None) is not None
    # The priors are written out, so that a later change of the defaults leaves this fit alone.
    arguments["priors"] = {name: prior.to_text() for name, prior in prior_table(structure).items()}
    arguments["fixed"] = {x.name: x.fixed for x in structure.parameters if x.fixed is not None}
    description: dict[str, Any] = {
        "factory": fit.specification.recipe.factory,
        "arguments": arguments,
        "functions": list(functions),
        "own_mesh": has_own_mesh,
        "learnt": [],
        "state": _state_names(structure),
        "method": result.method,
        "converged": bool(result.converged),
        "loglik": result.loglik,
        "findings": [list(finding) for finding in result.findings],
        "info": result.info,
        "summary": list(result.summary.columns),
        "sample_stats": list(result.sample_stats),
    }
    arrays = {
        **table_arrays(structure.table),
        "response": structure.y,
        "probe": _probe(structure, result.point),
        "point": result.point,
        "summary": result.summary.to_numpy(float),
        "draws": result.draws,
        **{f"sample_{name}": values for name, values in result.sample_stats.items()},
    }
    for slot, learnt in structure.learnt().items():
        for label, parts in learnt.items():
            arrays |= {f"learnt_{len(description['learnt'])}_{key}": x for key, x in parts.items()}
            description["learnt"].append([slot, label, list(parts)])
    if (gaussian := result.gaussian) is not None:
        description["gaussian"] = {"outer": gaussian.outer}
        arrays |= {name: getattr(gaussian, name) for name in _GAUSSIAN_ARRAYS}
        arrays |= {"bounds": np.array(gaussian.bounds), "order": gaussian.effects.order}
        arrays |= sparse_arrays("transform", gaussian.effects.transform)
        if gaussian.effects.precision is not None:
            arrays |= sparse_arrays("precision", gaussian.effects.precision)
    return description, {name: x for name, x in arrays.items() if x is not None}


def put_together(
    description: dict[str, Any], arrays: Arrays, functions: Mapping[str, Callable] | None
) -> Fitted:
    """Rebuild the model from its recipe and table, and check that it is the one that was fitted."""
    model = _model(description, arrays, functions or {})
    structure, point = model.structure, arrays["point"]
    if not (
        _state_names(structure) == description["state"]
        and np.allclose(structure.y, arrays["response"], rtol=1e-12, atol=0)
        and np.allclose(_probe(structure, point), arrays["probe"], 1e-7, 1e-7, equal_nan=True)
    ):
        raise InputError(
            "The model rebuilt from the file is not the one that was fitted"
            + (", perhaps because a function has changed." if description["functions"] else ".")
        )
    gaussian = None
    if "gaussian" in description:
        parts: dict[str, Any] = {name: arrays.get(name) for name in _GAUSSIAN_ARRAYS}
        parts |= {"effects": _effects(arrays, structure.size), "bounds": Bounds(*arrays["bounds"])}
        gaussian = Gaussian(**description["gaussian"], **parts)
    result = Result(
        description["method"],
        point,
        pd.DataFrame(arrays["summary"], structure.free_names, description["summary"]),
        description["converged"],
        description["loglik"],
        tuple(Finding(*finding) for finding in description["findings"]),
        gaussian,
        arrays.get("draws"),
        {name: arrays[f"sample_{name}"] for name in description["sample_stats"]},
        description["info"],
    )
    return Fitted(model, result)


def sparse_arrays(name: str, matrix: sparse.csr_array) -> Arrays:
    """Return the arrays that stand for a sparse matrix."""
    parts = {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}
    return {f"{name}_{key}": x for key, x in (parts | {"shape": np.array(matrix.shape)}).items()}


def _effects(arrays: Arrays, size: int) -> Covariance:
    """Rebuild the effects' covariance; its indices are checked, since kernels trust them."""

    def matrix(name: str) -> sparse.csr_array:
        parts = tuple(arrays[f"{name}_{key}"] for key in ("values", "columns", "starts"))
        result = sparse.csr_array(parts, shape=tuple(arrays[f"{name}_shape"]))
        result.check_format()
        return result

    transform, order = matrix("transform"), arrays.get("order")
    precision, count = (
        matrix("precision") if "precision_shape" in arrays else None,
        transform.shape[1],
    )
    if not (
        transform.shape[0] == size
        and (precision is None or precision.shape == (count, count))
        and (order is None or np.array_equal(np.sort(order), np.arange(count)))
    ):
        raise ValueError("the parts of its covariance do not fit together")
    return Covariance(transform, precision, order)


def _model(
    description: dict[str, Any], arrays: Arrays, functions: Mapping[str, Callable]
) -> Specification:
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
        own = {key: arrays[f"learnt_{number}_{key}"] for key in keys}
        learnt.setdefault(slot, {})[label] = own
        if label == MESH and description["own_mesh"]:
            arguments["mesh"] = saved_mesh(own)
    # What there was to say about the table was said when the model was made.
    with held_findings():
        return specify(Recipe(description["factory"], arguments), table, learnt)


def _state_names(structure: Structure) -> list[str]:
    effects = (
        f"{name}[{level}]"
        for term in structure.terms
        for level in term.levels
        for name in term.effect_names
    )
    return [*structure.names, *effects]


def _probe(structure: Structure, point: np.ndarray) -> np.ndarray:
    """Return the family's inputs for some rows, by which a rebuilt model is recognised."""
    rows = np.unique(np.linspace(0, len(structure.y) - 1, _PROBES).astype(int))
    inputs = structure.inputs(structure.training[rows], point[None])
    return np.vstack(np.broadcast_arrays(*inputs))
