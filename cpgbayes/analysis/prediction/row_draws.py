"""Predictions for each row of a table, draw by draw."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.analysis.labelled import labelled_draws, row_labels
from cpgbayes.analysis.prediction.draws import all_states, generator
from cpgbayes.analysis.prediction.predict import encoded_rows, predict_rows, values_by_draw
from cpgbayes.analysis.prediction.simulate import draw_responses
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice, check_count, name_rows
from cpgbayes.findings import warn, warning
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.progress import progress
from cpgbayes.streams import Stream

if TYPE_CHECKING:
    import xarray as xr

_BYTES_PER_VALUE = 8


def predict_draws(
    structure: Structure,
    result: Result,
    data: pd.DataFrame | None,
    kind: str,
    random_effects: bool,
    draws: int | None,
) -> "xr.DataArray":
    """Return a quantity by chain, draw and row; see `Fit.predict_draws`."""
    quantities = structure.family.quantities()
    check_choice("kind of prediction", kind, [*quantities, "link", "response"])
    rows = encoded_rows(structure, data, random_effects)
    by_chain = _thinned(all_states(structure, result), draws)
    states = by_chain.reshape(-1, structure.size)
    limits.check_memory(
        f"There are {len(states):,} draws for each of {len(rows):,} rows.",
        _BYTES_PER_VALUE * len(states) * len(rows),
        "Ask for fewer, as with draws=200, or for some of the rows at a time. For a sum over "
        "cells, index_draws needs no such room.",
    )

    # The same effects for new levels as `predict` draws, so that the two agree.
    unseen = None
    if random_effects:
        unseen = structure.draw_unseen(rows, states, generator(result, stream=Stream.NEW_LEVELS))
    rng = generator(result, stream=Stream.NEW_RESPONSES)
    values = np.empty((len(states), len(rows)))
    with np.errstate(all="ignore"), progress("Predicting", len(rows)) as advance:
        for chosen, chunk in rows.chunks(len(states)):
            if kind == "response":
                values[:, chosen] = draw_responses(structure, chunk, states, unseen, rng)
            else:
                quantity = quantities.get(kind)
                values[:, chosen] = values_by_draw(structure, chunk, quantity, states, unseen)
            advance(len(chunk))

    index = (structure.table if data is None else data).index
    if result.gaussian is not None and result.gaussian.flat is not None and not result.has_draws:
        quantity = quantities.get("mean" if kind == "response" else kind)
        table = predict_rows(structure, result, rows, quantity, LEVEL)
        _mark_unbounded(table.set_axis(index), values)
    what = structure.response if kind == "response" else f"{kind} of {structure.response}"
    axis = pd.Index(row_labels(index), name="row")
    description = f"Draws of {what}, {result.source_of_draws}."
    return labelled_draws(values, len(by_chain), [axis], kind, description)


def _thinned(by_chain: np.ndarray, draws: int | None) -> np.ndarray:
    """Return so many evenly spaced draws of each chain; `by_chain` is (chains, draws, size)."""
    if draws is None:
        return by_chain
    available = by_chain.shape[1]
    if check_count("draws", draws) > available:
        raise InputError(f"`draws` is {draws:,}, but the fit has {available:,} in each chain.")
    return by_chain[:, np.arange(draws) * available // draws]


def _mark_unbounded(table: pd.DataFrame, values: np.ndarray) -> None:
    """Warn of the rows that have no bound in a quick fit's `table`, and overwrite their `values`.

    The Gaussian leaves out the directions in which the likelihood is flat, so its draws would be
    falsely precise there.
    """
    unbounded = np.isinf(table["se"]).to_numpy()
    if not unbounded.any():
        return
    estimate = table["estimate"]
    at_limit = (estimate == table["lower"]) | (estimate == table["upper"])
    values[:, unbounded] = estimate.where(at_limit).to_numpy()[unbounded]
    message = (
        f"The likelihood sets no bound on {name_rows(table.index[unbounded])}, so their draws "
        "show no uncertainty: they are at the limit to which the fit ran, or else NaN."
    )
    advice = "See check() for the cause, or use a posterior."
    warn(warning("no-bound", message, advice, count=unbounded.sum()))
