"""A fit as ArviZ takes it. The groups that hold a value per draw and row are made when read.

Here `states` is shaped (chains, draws, size), and `pooled` is the same with the chains end to end.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from cpgbayes.analysis.checks.pointwise import loglik_chunks
from cpgbayes.analysis.labelled import row_labels
from cpgbayes.analysis.prediction.draws import all_states
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.bridge import facts
from cpgbayes.bridge.free_variables import (
    offset_names,
    parameter_stand_ins,
    prior_values,
    standard_normals,
)
from cpgbayes.bridge.lazy_draws import Compute, deferred_dataset, lazy_variable
from cpgbayes.bridge.variables import (
    DRAW_DIMS,
    ROW_DIM,
    as_observed,
    dimension_of,
    effect_variables,
    labelled_states,
    parameter_variables,
    safe_name,
)
from cpgbayes.description import Parameter, Structure
from cpgbayes.description.added import by_variable
from cpgbayes.description.parameters import joint_normals
from cpgbayes.description.prior_draws import draw_prior, prior_law
from cpgbayes.errors import listing
from cpgbayes.findings import warn, warning
from cpgbayes.inference.result import Result
from cpgbayes.streams import Stream, stream_of
from cpgbayes.terms import Term

# Replicates are simulated this many draws at a time.
_BLOCK = 20


def inference_data(structure: Structure, result: Result) -> xr.DataTree:
    """Return the draws, the priors, the sampler's statistics, the response and its replicates."""
    _warn_of_unbounded(result)
    states = all_states(structure, result)
    pooled = states.reshape(-1, structure.size)
    response = safe_name(structure.response)
    y = as_observed(structure, structure.y)
    seed = result.info["seed"]
    added = structure.added
    extended = [structure.family.slots[slot].name for slot in added.slots] if added else []

    variables = _all_variables(structure, states)
    drawn = variables.assign(_users_variables(structure, states, variables))
    drawn.attrs.update(inference_library="cpgbayes", method=result.method)
    draw_coords = {dim: drawn[dim] for dim in DRAW_DIMS}
    row_coords = {ROW_DIM: row_labels(structure.table.index)}

    def by_row(compute: Compute, dtype: np.dtype | type) -> xr.Dataset:
        variable = lazy_variable(ROW_DIM, (*states.shape[:2], len(y)), compute, dtype)
        return xr.Dataset({response: variable}, {**draw_coords, **row_coords})

    kind = "prior" if result.is_prior else "posterior"
    groups = {
        kind: drawn,
        "observed_data": xr.Dataset({response: (ROW_DIM, y)}, row_coords),
        "constant_data": facts.of_model(structure, extended).to_dataset(),
    }
    if result.sample_stats:
        statistics = {name: (DRAW_DIMS, values) for name, values in result.sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(statistics, draw_coords)
    is_posterior = result.has_draws and not result.is_prior
    if is_posterior:
        groups["log_prior"] = xr.Dataset(_log_prior(structure, states), draw_coords)
    if structure.can_predict:
        replicates = partial(_replicates, structure, pooled, seed)
        groups[f"{kind}_predictive"] = by_row(replicates, y.dtype)
        # ArviZ would count each row once, whatever its frequency.
        if is_posterior and structure.frequency is None:
            groups["log_likelihood"] = by_row(partial(_log_likelihood, structure, pooled), float)
    if not result.is_prior and not any(map(_is_improper, structure.parameters)):
        # As many draws as the posterior, so that one selection of them suits the whole tree.
        draw = partial(_prior_variables, structure, states.shape[:2], seed)
        has_priors = added is not None and added.evaluator and added.evaluator.has_priors
        groups["prior"] = deferred_dataset(drawn if has_priors else variables, draw)
    return xr.DataTree.from_dict(groups)


def _warn_of_unbounded(result: Result) -> None:
    """Warn of a quick fit's parameters that have no bound, since its Gaussian holds them still."""
    if result.has_draws:
        return
    names = result.summary.index[np.isinf(result.summary["se"])].tolist()
    if names:
        message = (
            f"The likelihood sets no bound on {listing(names)}. There the draws in idata lie "
            "where the search stopped, and look far more precise than they are."
        )
        advice = "See check() for the cause, or use a posterior."
        warn(warning("no-bound", message, advice, parameters=names))


def _is_improper(parameter: Parameter) -> bool:
    """Say whether it is free, and has a prior from which nothing can be drawn."""
    is_flat = parameter.fixed is None and parameter.prior.name == "Flat"
    return is_flat and not np.isfinite(np.ptp(parameter.support()))


def _prior_variables(structure: Structure, shape: tuple[int, ...], seed: int) -> xr.Dataset:
    """Return every variable, drawn from the priors; `shape` gives the chains and draws."""
    rng = stream_of(seed, Stream.PRIOR_GROUP)
    count = shape[0] * shape[1]
    ours = replace(structure, added=None)
    states = draw_prior(ours, count, rng).reshape(*shape, -1)
    variables = _all_variables(ours, states)
    evaluator = structure.added.evaluator if structure.added else None
    if evaluator is None or not evaluator.has_priors:
        return variables
    values = evaluator.draw_priors(count, rng).reshape(*shape, -1)
    states = np.concatenate([states, values], axis=2)
    return variables.assign(_users_variables(structure, states, variables))


def _users_variables(
    structure: Structure, states: np.ndarray, ours: xr.Dataset
) -> dict[str, xr.DataArray]:
    """Label the variables that a term added in PyMC reads, apart from those that are `ours`."""
    added = structure.added
    if added is None:
        return {}
    values = by_variable(added.variables, states[..., added.indices])
    return {
        name: xr.DataArray(values[name], dict(zip(dims, labels, strict=True)), (*DRAW_DIMS, *dims))
        for name, _, dims, labels in added.variables
        if name not in ours
    }


def _all_variables(structure: Structure, states: np.ndarray) -> xr.Dataset:
    """Label the draws, and add every other variable that `Model.to_pymc` has."""
    variables = labelled_states(structure, states)
    for name, values in parameter_stand_ins(structure, np.moveaxis(states, 2, 0)).items():
        variables[name] = (DRAW_DIMS, values)
    pooled = states.reshape(-1, structure.size)
    for term in structure.terms:
        shape = (*states.shape[:2], term.shape[0])
        for column, name in enumerate(offset_names(term)):
            compute = partial(_standard_normals, structure, pooled, term, column)
            variables[name] = lazy_variable(dimension_of(term), shape, compute, cached=True)
    for natural in structure.natural_effects():
        working = variables[effect_variables(structure)[natural.term].name]
        variables[natural.name] = natural.scale.natural(working)
    return variables


def _standard_normals(
    structure: Structure,
    pooled: np.ndarray,
    term: Term,
    column: int,
    draws: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    return np.array(
        [standard_normals(structure, term, pooled[draw])[column][levels] for draw in draws]
    )


def _log_likelihood(
    structure: Structure, pooled: np.ndarray, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    values = np.empty((len(draws), len(rows)))
    chunks = loglik_chunks(
        structure, structure.training[rows], structure.observed[rows], pooled[draws]
    )
    for chosen, chunk in chunks:
        values[:, chosen] = chunk
    return values


def _replicates(
    structure: Structure, pooled: np.ndarray, seed: int, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Simulate in fixed blocks, so that a value does not depend on what is read with it."""
    values = np.empty((len(draws), len(rows)))
    block_of_draw, position_in_block = np.divmod(draws, _BLOCK)
    for block in np.unique(block_of_draw):
        rng = stream_of(seed, Stream.POSTERIOR_PREDICTIVE, block)
        block_states = pooled[block * _BLOCK : (block + 1) * _BLOCK]
        simulated = simulate(structure, structure.training, block_states, rng)
        is_in_block = block_of_draw == block
        values[is_in_block] = simulated[np.ix_(position_in_block[is_in_block], rows)]
    return as_observed(structure, values)


def _log_prior(
    structure: Structure, states: np.ndarray
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Return the log prior of each term's coefficients, given earlier terms', and of the rest.

    The laws of random effects are left out: they are the model, not a choice to be varied.
    """
    # Shaped (parameters, chains, draws).
    log_densities = np.zeros((len(structure.parameters), *states.shape[:2]))
    values = prior_values(structure, np.moveaxis(states, 2, 0))
    for index in structure.free:
        parameter = structure.parameters[index]
        support = parameter.support()
        if parameter.is_joint or _is_improper(parameter):
            continue
        law = prior_law(parameter)
        mass_in_support = np.ptp(law.cdf(support))
        log_densities[index] = law.logpdf(values[index]) - np.log(mass_in_support)
    for indices, mean, factor in joint_normals(structure.parameters):
        standardised = (states[..., indices] - mean) @ np.linalg.inv(factor).T
        squares = np.moveaxis(standardised, 2, 0) ** 2
        conditional_sd = np.diag(factor)[:, None, None]
        log_densities[indices] = -(squares + np.log(2 * np.pi * conditional_sd**2)) / 2
    return {
        variable.name: (DRAW_DIMS, log_densities[variable.indices].sum(axis=0))
        for variable in parameter_variables(structure)
        if np.isin(variable.indices, structure.free).any()
    }
