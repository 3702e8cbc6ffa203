"""Draws that some other sampler made of `Model.to_pymc`, as a result of ours."""

import zlib
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge import facts
from cpgbayes.bridge.free_variables import (
    offset_names,
    parameter_stand_ins,
    partial_correlations,
    scalar_names,
)
from cpgbayes.bridge.variables import (
    COORDINATES,
    DRAW_DIMS,
    Variable,
    fixed_indices,
    safe_name,
    state_variables,
)
from cpgbayes.description import Structure
from cpgbayes.description.added import AddedTerm, by_variable
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import Finding, note, warn, warning
from cpgbayes.inference.nuts.diagnostics import judge_chains, summarise_draws
from cpgbayes.inference.result import Result
from cpgbayes.versions import versions

if TYPE_CHECKING:
    from cpgbayes.bridge.pymc_extra import Extra

_FEWEST_DRAWS = 4
# Our name for each of the sampler's statistics, and nutpie's.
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


def read_trace(
    model: Specification, idata: xr.DataTree, extra: "Extra"
) -> tuple[Specification, Result]:
    """Check that the draws are of this model, judge them, and warn of each grave finding.

    Return the model as it was sampled, with any term that the user added, and the draws.
    """
    model = model.without_added()
    structure = model.structure
    posterior = _posterior(idata)
    states = _states(structure, posterior)
    chains, draws, _ = states.shape
    recorded = _group(idata, "constant_data").get(facts.NAME)
    extended = _extended_slots(structure, posterior, recorded)
    _check_origin(structure, idata, recorded, extended)

    summary = summarise_draws(structure, states)
    mixing = summary
    doubts = []
    if extra is not None:
        # Only here is PyMC needed, and it takes seconds to import.
        from cpgbayes.bridge.added.binding import term_of_trace
        from cpgbayes.bridge.pymc_extra import functions_by_slot

        if extended or recorded is not None:
            _check_same_slots(structure, extended, dict(functions_by_slot(structure, extra)))
        term, values = term_of_trace(model, posterior, extra)
        model = model.with_added(term)
        states = np.concatenate([states, values], axis=2)
        mixing = pd.concat([summary, _mixing(term, values)])
    elif extended:
        slot_names = [slot.name for slot in structure.family.slots]
        term = AddedTerm(tuple(map(slot_names.index, extended)), structure.size)
        model = model.with_added(term)
        doubts.append(term.absence())
    elif recorded is None and (foreign := list(added_variables(structure, idata))):
        doubts.append(_unknown_origin(foreign))

    statistics = _statistics(_group(idata, "sample_stats"), (chains, draws))
    of_chains = _judge_chains(mixing, statistics, (chains, draws))
    findings = (*of_chains, *doubts)
    for finding in findings:
        if finding.is_warning:
            warn(finding)

    info = {
        "draws": draws,
        "chains": chains,
        "divergences": int(np.sum(statistics.get("diverging", 0))),
        # The same draws then always give the same replicates.
        "seed": zlib.crc32(states.tobytes()),
        "seconds": float(posterior.attrs.get("sampling_time", 0.0)),
        "versions": versions(),
    }
    result = Result(
        method="nuts",
        point=states.mean(axis=(0, 1)),
        summary=summary,
        converged=not any(finding.is_warning for finding in of_chains),
        findings=findings,
        draws=states,
        sample_stats=statistics,
        info=info,
    )
    return model, result


def added_variables(structure: Structure, idata: xr.DataTree) -> xr.Dataset:
    """Return the draws of the variables that the user added to the model."""
    ours = {
        COORDINATES,
        facts.mean_name(structure),
        *(variable.name for variable in state_variables(structure)),
        *parameter_stand_ins(structure, structure.start),
        *(name for term in structure.terms for name in offset_names(term)),
        *(natural.name for natural in structure.natural_effects()),
    }
    posterior = _posterior(idata)
    # PyMC ends the name of a transformed variable with two underscores.
    names = [
        name for name in posterior.data_vars if name not in ours and not str(name).endswith("__")
    ]
    return posterior[names].drop_vars(DRAW_DIMS, errors="ignore")


def _group(idata: xr.DataTree, name: str) -> xr.Dataset:
    """Return one group of a trace, which is empty if the trace lacks it."""
    if isinstance(idata, xr.DataTree) and name in idata.children:
        return idata[name].to_dataset()
    return xr.Dataset()


def _posterior(idata: xr.DataTree) -> xr.Dataset:
    posterior = _group(idata, "posterior")
    if not set(DRAW_DIMS) <= set(posterior.dims):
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


def _needed_variables(structure: Structure) -> list[Variable]:
    """Return the variables from which a state can be put together."""
    names = scalar_names(structure)
    partial = partial_correlations(structure)
    fixed = fixed_indices(structure)
    variables = []
    for variable in state_variables(structure):
        if np.isin(variable.indices, fixed).all():
            continue
        first = variable.indices[0]
        variables.append(variable._replace(name=names[first]) if first in partial else variable)
    return variables


def _states(structure: Structure, posterior: xr.Dataset) -> np.ndarray:
    """Return the draws as states, shaped (chains, draws, size)."""
    variables = _needed_variables(structure)
    if missing := [variable.name for variable in variables if variable.name not in posterior]:
        raise InputError(
            f"The draws lack {listing(map(repr, missing))}. Are they of this model's to_pymc(), "
            "and were all its variables kept?"
        )
    states = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], structure.size))
    fixed = fixed_indices(structure)
    for variable in variables:
        is_free = ~np.isin(variable.indices, fixed)
        values = _values(variable, is_free, posterior[variable.name])
        states[..., variable.indices[is_free]] = values
    # A value outside a parameter's range becomes NaN here, and is refused below.
    with np.errstate(invalid="ignore"):
        for index, parameter in enumerate(structure.parameters):
            if parameter.fixed is None:
                states[..., index] = parameter.scale.working(states[..., index])
            else:
                states[..., index] = parameter.start
    invalid = [
        variable.name
        for variable in variables
        if not np.isfinite(states[..., variable.indices]).all()
    ]
    if invalid:
        raise InputError(
            f"Some draws of {listing(map(repr, invalid))} are missing or out of range."
        )
    return states


def _values(variable: Variable, is_free: np.ndarray, draws: xr.DataArray) -> np.ndarray:
    """Return a variable's free elements in our order, shaped (chains, draws, elements)."""
    draws = draws.transpose(*DRAW_DIMS, ...)
    if draws.ndim != (2 if variable.labels is None else 3):
        raise InputError(f"{variable.name!r} has another shape in the draws than in this model.")
    if variable.labels is None:
        return draws.to_numpy()[..., None]
    their_labels = draws[draws.dims[2]].to_numpy()
    positions = {str(label): position for position, label in enumerate(their_labels)}
    wanted = np.array(variable.labels, dtype=str)[is_free].tolist()
    lacking = [label for label in wanted if label not in positions]
    surplus = sorted(set(positions) - set(map(str, variable.labels)))
    if lacking or surplus:
        raise InputError(
            f"The draws are of another model or other data: their {variable.name!r} "
            + (f"lacks {listing(lacking)}." if lacking else f"also has {listing(surplus)}.")
        )
    return draws.to_numpy()[..., [positions[label] for label in wanted]]


def _extended_slots(
    structure: Structure, posterior: xr.Dataset, recorded: xr.DataArray | None
) -> list[str]:
    """Name the predictors to which the sampled model added a term."""
    statements = [] if recorded is None else recorded[facts.DIM].to_numpy().tolist()
    signs = {*statements, *posterior}
    return [slot.name for slot in structure.family.slots if facts.extra_name(slot.name) in signs]


def _check_same_slots(structure: Structure, sampled: list[str], given: Iterable[int]) -> None:
    """Refuse functions for other predictors than those to which the sampled model added."""
    names = [structure.family.slots[slot].name for slot in sorted(given)]
    if names != sampled:
        raise InputError(
            f"`extra` adds to {listing(names) or 'nothing'}, but the model that was sampled added "
            f"to {listing(sampled) or 'nothing'}. Pass the same `extra` as to_pymc was given."
        )


def _check_origin(
    structure: Structure, idata: xr.DataTree, recorded: xr.DataArray | None, extended: list[str]
) -> None:
    """Refuse draws whose response, or whose `recorded` facts, are not this model's."""
    differing = []
    observed = _group(idata, "observed_data").get(safe_name(structure.response))
    if observed is not None and not np.array_equal(observed, structure.y):
        differing.append(facts.RESPONSE)
    if recorded is not None:
        theirs = recorded.to_series()
        ours = facts.of_model(structure, extended).to_series()
        for checksum in (facts.RESPONSE, facts.DESIGN):
            is_same = np.isclose(theirs[checksum], ours[checksum], rtol=1e-9, atol=0)
            if not is_same and checksum not in differing:
                differing.append(checksum)
        # Default priors follow the data, so other responses are the cause to name.
        if facts.RESPONSE not in differing and set(theirs.index) != set(ours.index):
            raise InputError(
                f"The draws are of another model, which has {_only_in(theirs, ours)} "
                f"where this one has {_only_in(ours, theirs)}."
            )
    if differing:
        raise InputError(
            f"The draws are of other data: they differ in {' and in '.join(differing)}. "
            "Call from_idata on the model that was sampled."
        )


def _only_in(these: pd.Series, those: pd.Series) -> str:
    return listing(these.index.difference(those.index, sort=False), 2) or "nothing"


def _statistics(given: xr.Dataset, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Return those of the sampler's statistics that have a value for each draw."""
    statistics = {}
    for name, nutpie_name in _STATISTICS.items():
        values = given.get(name, given.get(nutpie_name))
        if values is not None and set(values.dims) == set(DRAW_DIMS):
            statistics[name] = values.transpose(*DRAW_DIMS).to_numpy()
    return {name: values for name, values in statistics.items() if values.shape == shape}


def _judge_chains(
    summary: pd.DataFrame, statistics: dict[str, np.ndarray], shape: tuple[int, int]
) -> list[Finding]:
    """Judge the chains as those of ``fit("nuts")``, as far as their statistics allow."""
    never = np.zeros(shape, dtype=bool)
    complete = {"diverging": never, "reached_max_treedepth": never, **statistics}
    # The target acceptance is unknown, so raising it is always advised.
    findings = list(judge_chains(summary, complete, 0.0))
    if "diverging" not in statistics:
        message = "The draws came without NUTS's statistics, so nothing is known of divergences."
        advice = "If NUTS made them, keep the group 'sample_stats'."
        findings.append(note("no-sampler-statistics", message, advice))
    return findings


def _mixing(term: AddedTerm, values: np.ndarray) -> pd.DataFrame:
    """Return the worst bulk ESS and R-hat of each of the user's variables."""
    from arviz_stats.base import array_stats

    chains, draws, _ = values.shape
    rows = {}
    for name, array in by_variable(term.variables, values).items():
        by_element = np.moveaxis(array.reshape(chains, draws, -1), 2, 0)
        # An element that is held constant has nothing to mix.
        by_element = by_element[np.ptp(by_element, axis=(1, 2)) > 0]
        if not len(by_element):
            continue
        # R-hat needs two chains, so the halves of a single one stand in.
        halves = by_element[..., : draws // 2 * 2].reshape(len(by_element), -1, draws // 2)
        with np.errstate(all="ignore"):
            rows[name] = {
                "ess_bulk": np.min(array_stats.ess(by_element, method="bulk")),
                "r_hat": np.max(array_stats.rhat(by_element if chains > 1 else halves)),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def _unknown_origin(variables: list[Hashable]) -> Finding:
    message = (
        f"The draws hold {listing(variables)}, which this model lacks, and do not say which "
        "model they are of. Whatever those add to a predictor is left out of every result here."
    )
    advice = "Keep the group 'constant_data', in which pm.sample records the model."
    return warning("unknown-origin", message, advice, variables=variables)
