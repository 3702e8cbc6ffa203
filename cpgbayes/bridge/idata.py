"""A fit as ArviZ takes it. The groups that hold a value per draw and row are made when read."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from cpgbayes.analysis.checks.pointwise import loglik_chunks
from cpgbayes.analysis.prediction.draws import all_states
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.bridge import facts
from cpgbayes.bridge.free_variables import offset_names, offsets, parameter_stand_ins, prior_values
from cpgbayes.bridge.variables import (
    ROW_DIM,
    as_observed,
    dimension_of,
    effect_variables,
    labelled_states,
    parameter_variables,
    row_labels,
    safe_name,
)
from cpgbayes.description import Structure
from cpgbayes.description.parameters import joint_normals
from cpgbayes.description.prior_draws import prior_law
from cpgbayes.inference.result import Result
from cpgbayes.streams import Stream, stream_of
from cpgbayes.terms import Term

_BY_DRAW = ("chain", "draw")
_BLOCK = 20


class OnDemand(BackendArray):
    """An array by chain, draw and row, of which only the part that is read is computed."""

    def __init__(
        self,
        shape: tuple[int, ...],
        compute: Callable[[np.ndarray, np.ndarray], np.ndarray],
        dtype: type = float,
    ) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(dtype), compute

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        chains, draws, rows = (np.arange(n)[k] for n, k in zip(self.shape, key, strict=True))
        states = np.add.outer(chains * self.shape[1], draws)
        shape = (*states.shape, *rows.shape)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        return self._compute(np.ravel(states), np.ravel(rows)).reshape(shape)


def _log_likelihood(
    structure: Structure, states: np.ndarray, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    values = np.empty((len(draws), len(rows)))
    for chosen, part in loglik_chunks(
        structure, structure.training[rows], structure.observed[rows], states[draws]
    ):
        values[:, chosen] = part
    return values


def _predictive(
    structure: Structure, states: np.ndarray, seed: int, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Simulate in fixed blocks, so that a value does not depend on what is read with it."""
    values = np.empty((len(draws), len(rows)))
    for block in np.unique(draws // _BLOCK):
        rng = stream_of(seed, Stream.POSTERIOR_PREDICTIVE, block)
        own = states[block * _BLOCK : (block + 1) * _BLOCK]
        simulated, wanted = (
            simulate(structure, structure.training, own, rng),
            draws // _BLOCK == block,
        )
        values[wanted] = simulated[np.ix_(draws[wanted] % _BLOCK, rows)]
    return as_observed(structure, values)


def _offsets(
    structure: Structure,
    states: np.ndarray,
    term: Term,
    column: int,
    draws: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    return np.array([offsets(structure, term, states[draw])[column][levels] for draw in draws])


def _posterior(structure: Structure, states: np.ndarray) -> xr.Dataset:
    """Label the draws, and add every other variable that `Model.to_pymc` has."""
    posterior, flat = labelled_states(structure, states), states.reshape(-1, structure.size)
    for name, values in parameter_stand_ins(structure, np.moveaxis(states, 2, 0)).items():
        posterior[name] = _BY_DRAW, values
    for term in structure.terms:
        for column, name in enumerate(offset_names(term)):
            compute = partial(_offsets, structure, flat, term, column)
            array = OnDemand((*states.shape[:2], term.shape[0]), compute)
            cached = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(array))
            posterior[name] = xr.Variable((*_BY_DRAW, dimension_of(term)), cached)
    return posterior


def _log_prior(structure: Structure, states: np.ndarray) -> dict[str, tuple]:
    """Return the log prior of each term's coefficients, given earlier terms', and of the rest.

    The laws of random effects are left out: they are the model, not a choice to be varied.
    """
    logs = np.zeros((len(structure.parameters), *states.shape[:2]))
    values = prior_values(structure, np.moveaxis(states, 2, 0))
    for place in structure.free:
        item = structure.parameters[place]
        is_flat = item.prior.name == "Flat" and not np.isfinite(np.ptp(item.support()))
        if not (item.is_joint or is_flat):
            law = prior_law(item)
            logs[place] = law.logpdf(values[place]) - np.log(np.ptp(law.cdf(item.support())))
    for places, mean, root in joint_normals(structure.parameters):
        standard = np.moveaxis((states[..., places] - mean) @ np.linalg.inv(root).T, 2, 0)
        logs[places] = -(standard**2 + np.log(2 * np.pi * np.diag(root)[:, None, None] ** 2)) / 2
    return {
        variable.name: (_BY_DRAW, logs[variable.places].sum(axis=0))
        for variable in parameter_variables(structure)
        if np.isin(variable.places, structure.free).any()
    }


def inference_data(structure: Structure, result: Result) -> xr.DataTree:
    """Return the draws, the sampler's statistics, the response and its replicates."""
    states, name = all_states(structure, result), safe_name(structure.response)
    posterior = _posterior(structure, states)
    for natural in structure.natural_effects():
        working = posterior[effect_variables(structure)[natural.term].name]
        posterior[natural.name] = natural.scale.natural(working)
    posterior.attrs.update(inference_library="cpgbayes", method=result.method)
    by_draw = {key: posterior[key] for key in _BY_DRAW}
    by_row, y = {ROW_DIM: row_labels(structure.table)}, as_observed(structure, structure.y)
    flat, shape = states.reshape(-1, structure.size), (*states.shape[:2], len(y))
    extended = result.info.get(facts.EXTRA, [])

    def on_demand(function: Callable[..., np.ndarray], dtype: type, *arguments: int) -> xr.Dataset:
        array = OnDemand(shape, partial(function, structure, flat, *arguments), dtype)
        variable = xr.Variable((*_BY_DRAW, ROW_DIM), indexing.LazilyIndexedArray(array))
        return xr.Dataset({name: variable}, {**by_draw, **by_row})

    groups = {
        "posterior": posterior,
        "observed_data": xr.Dataset({name: (ROW_DIM, y)}, by_row),
        "constant_data": facts.of_model(structure, extended).to_dataset(),
    }
    if result.sample_stats:
        stats = {key: (_BY_DRAW, x) for key, x in result.sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, by_draw)
    if result.has_draws:
        groups["log_prior"] = xr.Dataset(_log_prior(structure, states), by_draw)
    # Without the term that was added in PyMC, these would be those of another model.
    if not extended:
        groups["posterior_predictive"] = on_demand(_predictive, y.dtype.type, result.info["seed"])
        # ArviZ would count each row once, whatever its frequency.
        if result.has_draws and structure.frequency is None:
            groups["log_likelihood"] = on_demand(_log_likelihood, float)
    return xr.DataTree.from_dict(groups)
