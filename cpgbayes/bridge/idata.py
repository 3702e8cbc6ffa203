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
from cpgbayes.bridge.variables import ROW_DIM, labelled_states, row_labels, safe_name
from cpgbayes.description import Structure
from cpgbayes.inference.result import Result

_BLOCK = 20
_PREDICTIVE_STREAM = 5


class OnDemand(BackendArray):
    """An array by chain, draw and row, of which only the part that is read is computed."""

    def __init__(
        self, shape: tuple[int, ...], compute: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(float), compute

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        chains, draws, rows = (np.arange(n)[k] for n, k in zip(self.shape, key, strict=True))
        states = np.add.outer(chains * self.shape[1], draws)
        shape = (*states.shape, *rows.shape)
        if 0 in shape:
            return np.empty(shape)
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
        rng = np.random.default_rng([seed, _PREDICTIVE_STREAM, block])
        own = states[block * _BLOCK : (block + 1) * _BLOCK]
        simulated, wanted = (
            simulate(structure, structure.training, own, rng),
            draws // _BLOCK == block,
        )
        values[wanted] = simulated[np.ix_(draws[wanted] % _BLOCK, rows)]
    return values


def inference_data(structure: Structure, result: Result) -> xr.DataTree:
    """Return the draws, the sampler's statistics, the response and its replicates."""
    states, name = all_states(structure, result), safe_name(structure.response)
    posterior = labelled_states(structure, states)
    posterior.attrs.update(inference_library="cpgbayes", method=result.method)
    by_draw = {key: posterior[key] for key in ("chain", "draw")}
    by_row = {ROW_DIM: row_labels(structure)}
    flat, shape = states.reshape(-1, structure.size), (*states.shape[:2], len(structure.y))

    def on_demand(function: Callable[..., np.ndarray], *arguments: int) -> xr.Dataset:
        array = OnDemand(shape, partial(function, structure, flat, *arguments))
        variable = xr.Variable(("chain", "draw", ROW_DIM), indexing.LazilyIndexedArray(array))
        return xr.Dataset({name: variable}, {**by_draw, **by_row})

    groups = {
        "posterior": posterior,
        "observed_data": xr.Dataset({name: (ROW_DIM, structure.y)}, by_row),
        "posterior_predictive": on_demand(_predictive, result.info["seed"]),
    }
    if result.sample_stats:
        stats = {key: (("chain", "draw"), x) for key, x in result.sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, by_draw)
        # ArviZ would count each row once, whatever its frequency.
        if structure.frequency is None:
            groups["log_likelihood"] = on_demand(_log_likelihood)
    return xr.DataTree.from_dict(groups)
