"""Draws of the parameters and effects from any kind of fit."""

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.inference.laplace.bounded_draws import within_bounds
from cpgbayes.inference.result import Result
from cpgbayes.streams import Stream, stream_of

APPROXIMATE_DRAWS = 4000


def generator(
    result: Result, seed: int | None = None, stream: Stream = Stream.APPROXIMATION
) -> np.random.Generator:
    """Return random numbers from `seed`, by default the fit's own; `stream` separates uses."""
    return stream_of(result.info.get("seed", 0) if seed is None else seed, stream)


def all_states(structure: Structure, result: Result) -> np.ndarray:
    """Return a fit's draws, or repeatable ones from its Gaussian, shaped (chains, draws, size)."""
    if result.draws is not None:
        return result.draws
    return some_states(structure, result, APPROXIMATE_DRAWS, generator(result))[None]


def some_states(
    structure: Structure, result: Result, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` states that carry the fit's uncertainty, shaped (count, size)."""
    if result.draws is not None:
        states = result.draws.reshape(-1, structure.size)
        return states[rng.choice(len(states), count, replace=count > len(states))]
    assert result.gaussian is not None
    states = within_bounds(structure, result, result.gaussian.draw(result.point, count, rng))
    # A Gaussian that straddles zero is folded over it.
    states[:, structure.folded] = np.abs(states[:, structure.folded])
    # A correlation over time or space stays within the limits that the fit had.
    for index in structure.with_role("dependence"):
        parameter = structure.parameters[index]
        states[:, index] = states[:, index].clip(*parameter.working_range(*parameter.limits))
    return states
