"""Replicate responses."""

from collections.abc import Iterator

import numpy as np

from cpgbayes.description import Rows, Structure
from cpgbayes.description.structure import Effects


def simulate_chunks(
    structure: Structure, rows: Rows, states: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield one response per state and row, a few rows at a time; unseen levels are drawn."""
    unseen = structure.draw_unseen(rows, states, rng)
    for chosen, chunk in rows.chunks(len(states)):
        yield chosen, draw_responses(structure, chunk, states, unseen, rng)


def draw_responses(
    structure: Structure,
    rows: Rows,
    states: np.ndarray,
    unseen: Effects | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return one response per state and row, given the effects of any `unseen` levels."""
    with np.errstate(all="ignore"):
        inputs = list(structure.inputs(rows, states, unseen))
        inputs[0] = np.broadcast_to(inputs[0], (len(states), len(rows)))
        # A power link's predictor can fall below zero, where the mean has reached zero.
        if structure.link is not None:
            floor = structure.family.slots[0].scale.working(1e-300)
            inputs[0] = np.where(np.isnan(inputs[0]), floor, inputs[0])
        return structure.family.draw(inputs, rng)


def simulate(
    structure: Structure, rows: Rows, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return one response per state and row."""
    responses = np.empty((len(states), len(rows)))
    for chosen, values in simulate_chunks(structure, rows, states, rng):
        responses[:, chosen] = values
    return responses
