"""Draws that some other sampler made of `Model.to_pymc`, as a result of ours."""

import zlib
from typing import Any

import numpy as np
import xarray as xr

from cpgbayes.bridge import facts
from cpgbayes.bridge.free_variables import (
    offset_names,
    own_names,
    parameter_stand_ins,
    partial_correlations,
)
from cpgbayes.bridge.variables import (
    COORDINATES,
    Variable,
    effect_variables,
    parameter_variables,
    safe_name,
)
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import Finding, warn
from cpgbayes.inference.nuts.diagnostics import judge_chains, summarise_draws
from cpgbayes.inference.result import Result
from cpgbayes.versions import versions

_BY_DRAW = ("chain", "draw")
_FEWEST_DRAWS = 4
# Our name for each of the sampler's statistics, then nutpie's where it differs.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}


def read_trace(structure: Structure, idata: Any) -> Result:
    """Check that the draws are of this model, judge them, and warn of each grave finding."""
    posterior = _posterior(idata)
    states = _states(structure, posterior)
    known = _group(idata, "constant_data").get(facts.NAME)
    stated = [] if known is None else known[facts.DIM].to_numpy().tolist()
    slots = [slot.name for slot in structure.family.slots]
    extended = [name for name in slots if facts.extra_name(name) in (*stated, *posterior)]
    _check_origin(structure, idata, known, extended)

    statistics = _statistics(_group(idata, "sample_stats"), states.shape[:2])
    summary, none = summarise_draws(structure, states), np.zeros(states.shape[:2], dtype=bool)
    judged = {"diverging": none, "reached_max_treedepth": none, **statistics}
    findings = list(judge_chains(summary, judged, 0.0))
    converged = not any(finding.severity == "warning" for finding in findings)
    if "diverging" not in statistics:
        message = "The draws came without NUTS's statistics, so nothing is known of divergences."
        findings.append(Finding("note", "sampler", message, ""))
    if extended:
        message = (
            f"The term that `extra` added to {' and '.join(extended)} cannot enter this fit's "
            "predictions, indices, residuals or checks, which all take it as zero."
        )
        advice = "For results with it, use pm.sample_posterior_predictive on the PyMC model."
        findings.append(Finding("warning", facts.EXTRA, message, advice))
    elif known is None and (foreign := added_variables(structure, idata)):
        message = (
            f"The draws hold {listing(foreign)}, which this model lacks, and do not say which "
            "model they are of. Whatever those add to a predictor is left out here."
        )
        findings.append(Finding("warning", "origin", message, "pm.sample records the model."))
    for finding in findings:
        if finding.severity == "warning":
            warn(finding)
    info = {
        "draws": states.shape[1],
        "chains": len(states),
        "divergences": int(judged["diverging"].sum()),
        "seed": zlib.crc32(states.tobytes()),
        "seconds": float(posterior.attrs.get("sampling_time", 0.0)),
        "versions": versions(),
        facts.EXTRA: extended,
    }
    point = states.mean(axis=(0, 1))
    return Result(
        "nuts", point, summary, converged, None, tuple(findings), None, states, statistics, info
    )


def added_variables(structure: Structure, idata: Any) -> xr.Dataset:
    """Return the draws of what is the user's own."""
    ours = {
        COORDINATES,
        *(x.name for x in parameter_variables(structure) + effect_variables(structure)),
        *parameter_stand_ins(structure, structure.start),
        *(name for term in structure.terms for name in offset_names(term)),
        *(natural.name for natural in structure.natural_effects()),
    }
    posterior = _posterior(idata)
    names = [x for x in posterior.data_vars if x not in ours and not str(x).endswith("__")]
    return posterior[names].drop_vars(_BY_DRAW, errors="ignore")


def _group(idata: Any, name: str) -> xr.Dataset:
    has_it = isinstance(idata, xr.DataTree) and name in idata.children
    return idata[name].to_dataset() if has_it else xr.Dataset()


def _posterior(idata: Any) -> xr.Dataset:
    posterior = _group(idata, "posterior")
    if not set(_BY_DRAW) <= set(posterior.dims):
        raise InputError(
            "from_idata takes what pm.sample returns: a DataTree whose group 'posterior' has the "
            f"dimensions chain and draw. This {type(idata).__name__} has none."
        )
    if (method := posterior.attrs.get("method", "nuts")) != "nuts":
        raise InputError(
            f"These draws approximate a fit by {method!r}, and would pass for a sampled posterior. "
            "Use that fit itself."
        )
    if posterior.sizes["draw"] < _FEWEST_DRAWS:
        raise InputError(f"A fit needs at least {_FEWEST_DRAWS} draws a chain.")
    return posterior


def _states(structure: Structure, posterior: xr.Dataset) -> np.ndarray:
    count, names = len(structure.parameters), own_names(structure)
    partial, held = partial_correlations(structure), np.setdiff1d(range(count), structure.free)
    variables = [
        x._replace(name=names[x.places[0]]) if x.places[0] in partial else x
        for x in parameter_variables(structure) + effect_variables(structure)
        if not np.isin(x.places, held).all()
    ]
    if missing := [x.name for x in variables if x.name not in posterior]:
        raise InputError(
            f"The draws lack {listing(map(repr, missing))}. Are they of this model's to_pymc(), "
            "and were all its variables kept?"
        )
    states = np.empty((*(posterior.sizes[dim] for dim in _BY_DRAW), structure.size))
    for variable in variables:
        kept = ~np.isin(variable.places, held)
        states[..., variable.places[kept]] = _values(variable, kept, posterior[variable.name])
    with np.errstate(invalid="ignore"):
        for place, item in enumerate(structure.parameters):
            free = item.fixed is None
            states[..., place] = item.scale.working(states[..., place]) if free else item.start
    if bad := [x.name for x in variables if not np.isfinite(states[..., x.places]).all()]:
        raise InputError(f"Some draws of {listing(map(repr, bad))} are missing or out of range.")
    return states


def _values(variable: Variable, kept: np.ndarray, draws: xr.DataArray) -> np.ndarray:
    """Return a variable's free elements in our order, shaped (chains, draws, elements)."""
    draws = draws.transpose(*_BY_DRAW, ...)
    if draws.ndim != (2 if variable.labels is None else 3):
        raise InputError(f"{variable.name!r} has another shape in the draws than in this model.")
    if variable.labels is None:
        return draws.to_numpy()[..., None]
    found = {str(label): place for place, label in enumerate(draws[draws.dims[2]].to_numpy())}
    wanted = np.array(variable.labels, dtype=str)[kept].tolist()
    lacking = [label for label in wanted if label not in found]
    surplus = sorted(set(found) - set(map(str, variable.labels)))
    if lacking or surplus:
        raise InputError(
            f"The draws are of another model or other data: their {variable.name!r} "
            + (f"lacks {listing(lacking)}." if lacking else f"also has {listing(surplus)}.")
        )
    return draws.to_numpy()[..., [found[label] for label in wanted]]


def _check_origin(
    structure: Structure, idata: Any, known: xr.DataArray | None, extended: list[str]
) -> None:
    observed = _group(idata, "observed_data").get(safe_name(structure.response))
    differing = []
    if observed is not None and not np.array_equal(observed, structure.y):
        differing = [facts.RESPONSE]
    if known is not None:
        theirs, ours = (x.to_series() for x in (known, facts.of_model(structure, extended)))
        sums = [facts.RESPONSE, facts.DESIGN]
        differing = [
            x for x in sums if x in differing or not np.isclose(theirs[x], ours[x], 1e-9, 0)
        ]
        # Default priors follow the data, so other responses are the cause to name.
        if facts.RESPONSE not in differing and set(theirs.index) != set(ours.index):
            there, here = (
                listing(a.index.difference(b.index, sort=False), 2) or "nothing"
                for a, b in ((theirs, ours), (ours, theirs))
            )
            raise InputError(
                f"The draws are of another model, which has {there} where this one has {here}."
            )
    if differing:
        raise InputError(
            f"The draws are of other data: they differ in {' and in '.join(differing)}. "
            "Call from_idata on the model that was sampled."
        )


def _statistics(given: xr.Dataset, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    statistics = {}
    for name, other in _STATISTICS.items():
        values = given.get(name, given.get(other))
        if values is not None and set(values.dims) == set(_BY_DRAW):
            statistics[name] = values.transpose(*_BY_DRAW).to_numpy()
    return {name: values for name, values in statistics.items() if values.shape == shape}
