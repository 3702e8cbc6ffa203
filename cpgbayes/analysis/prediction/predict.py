"""Predictions for each row of a table, with their uncertainty."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cpgbayes.analysis.prediction.delta_method import (
    jacobian,
    predictor_derivatives,
    predictors_at,
    state_matrices,
    wald_table,
)
from cpgbayes.analysis.prediction.draws import generator
from cpgbayes.analysis.prediction.heavy_tails import offer_medians, unstable_medians
from cpgbayes.description import Rows, Structure
from cpgbayes.description.structure import Effects
from cpgbayes.errors import check_choice, name_rows
from cpgbayes.families.base import Quantity
from cpgbayes.findings import warn, warning
from cpgbayes.inference.result import Result, describe_draws, normal_quantile
from cpgbayes.progress import progress
from cpgbayes.scales import IDENTITY, LOG
from cpgbayes.streams import Stream


def predict(
    structure: Structure,
    result: Result,
    data: pd.DataFrame | None,
    kind: str,
    random_effects: bool,
    level: float,
    only: Collection[str] | None = None,
) -> pd.DataFrame:
    """Return ``estimate``, ``se``, ``lower`` and ``upper`` by row; see `Fit.predict`.

    `only` names the terms whose effects count, if not all do.
    """
    quantities = structure.family.quantities()
    check_choice("kind of prediction", kind, [*quantities, "link"])
    if only is None:
        rows = encoded_rows(structure, data, random_effects)
    else:
        rows = structure.rows(data, fresh=[x.name for x in structure.terms if x.name not in only])
        rows = replace(rows, unseen=tuple(x for x in rows.unseen if x.term.name in only))
    quantity = quantities.get(kind)
    if kind == "mean" and structure.link is not None:
        quantity = quantities[kind]._replace(scale=LOG)
    frame = predict_rows(structure, result, rows, quantity, level, population=not random_effects)
    frame.index = (structure.table if data is None else data).index
    offer_medians(frame)
    undefined = frame[["estimate", "lower"]].isna().any(axis=1).to_numpy()
    if undefined.any():
        warn(
            warning(
                "undefined-mean",
                f"There is no prediction for {name_rows(frame.index[undefined])}: the covariates "
                "lie so far outside the data that the link or the mean is undefined there.",
                count=undefined.sum(),
            )
        )
    return frame


def encoded_rows(structure: Structure, data: pd.DataFrame | None, random_effects: bool) -> Rows:
    """Return a table as the model sees it, with its fitted effects or without them."""
    if data is None and random_effects:
        return structure.training
    fresh = [] if random_effects else [term.name for term in structure.terms]
    return structure.rows(data, fresh=fresh)


def predict_rows(
    structure: Structure,
    result: Result,
    rows: Rows,
    quantity: Quantity | None,
    level: float,
    population: bool = False,
) -> pd.DataFrame:
    """Predict encoded rows; with `population`, new levels add no uncertainty."""
    z = normal_quantile(level)
    if result.has_draws:
        chunks = _by_draws(structure, result, rows, quantity, level, population)
    else:
        chunks = _by_delta_method(structure, result, rows, quantity, z, population)
    parts = []
    with np.errstate(all="ignore"), progress("Predicting", len(rows)) as advance:
        for part in chunks:
            parts.append(part)
            advance(len(part["estimate"]))
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _evaluate(
    structure: Structure, rows: Rows, quantity: Quantity | None, linear: list[np.ndarray]
) -> np.ndarray:
    """Return the quantity, or for None the first linear predictor."""
    if quantity is None:
        return linear[0]
    values = quantity.function(structure.apply_link(rows, linear))
    return np.broadcast_to(values, (*linear[0].shape[:-1], len(rows)))


def _by_draws(
    structure: Structure,
    result: Result,
    rows: Rows,
    quantity: Quantity | None,
    level: float,
    population: bool,
) -> Iterator[dict[str, np.ndarray]]:
    assert result.draws is not None
    states = result.draws.reshape(-1, structure.size)
    rng = generator(result, stream=Stream.NEW_LEVELS)
    unseen = None if population else structure.draw_unseen(rows, states, rng)
    for _, chunk in rows.chunks(len(states)):
        values = values_by_draw(structure, chunk, quantity, states, unseen)
        part = describe_draws(values, level, by_median=result.is_prior)
        if result.is_prior:
            yield part
            continue
        if unseen:
            # A new level widens the interval, but its estimate is the population's.
            values = _evaluate(structure, chunk, quantity, structure.linear(chunk, states))
            part["estimate"] = values.mean(axis=0)
        yield {**part, "median": unstable_medians(values)}


def values_by_draw(
    structure: Structure,
    rows: Rows,
    quantity: Quantity | None,
    states: np.ndarray,
    unseen: Effects | None,
) -> np.ndarray:
    """Return a quantity, or for None the first linear predictor, shaped (draws, rows)."""
    linear = structure.linear(rows, states, unseen)
    if quantity is not None and structure.link is not None and structure.link.power > 0:
        # A draw whose predictor falls below zero has a mean that has reached zero.
        linear[0] = np.maximum(linear[0], 1e-100**structure.link.power)
    return _evaluate(structure, rows, quantity, linear)


def _by_delta_method(
    structure: Structure,
    result: Result,
    rows: Rows,
    quantity: Quantity | None,
    z: float,
    population: bool,
) -> Iterator[dict[str, np.ndarray]]:
    gaussian = result.gaussian
    assert gaussian is not None
    transformed = quantity if quantity is not None and quantity.is_monotone else None
    if transformed is not None:
        quantity = None
    scale = IDENTITY if quantity is None else quantity.scale
    unit = structure.predictors[0].unit if scale is IDENTITY else 1.0
    for _, chunk in rows.chunks(max(gaussian.factor.shape[1], 20)):

        def working(linear: list[np.ndarray], chunk: Rows = chunk) -> np.ndarray:
            return scale.working(_evaluate(structure, chunk, quantity, linear))

        linear = predictors_at(structure, chunk, result.point)
        derivatives = predictor_derivatives(structure, working, linear)
        matrix = jacobian(state_matrices(chunk, result.point), derivatives)
        variance = gaussian.variance(matrix)
        for part in () if population else chunk.unseen:
            variance += derivatives[part.term.slot] ** 2 * part.term.extension_variance(
                part, result.point
            )
        estimate = _evaluate(structure, chunk, quantity, linear)
        unbounded = gaussian.unbounded(matrix / unit)
        table = wald_table(estimate, np.sqrt(variance), scale, z, unbounded)
        if transformed is not None:
            table = _transform(structure, chunk, transformed, linear, table)
        yield table


def _transform(
    structure: Structure,
    rows: Rows,
    quantity: Quantity,
    linear: list[np.ndarray],
    of_predictor: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Turn the first predictor's Wald table into that of a quantity which is monotone in it."""

    def at(first: np.ndarray) -> np.ndarray:
        return _evaluate(structure, rows, quantity, [first, *linear[1:]])

    derivative, *_ = predictor_derivatives(structure, lambda moved: at(moved[0]), linear)
    se = of_predictor["se"]
    ends = [at(of_predictor["lower"]), at(of_predictor["upper"])]
    return {
        "estimate": at(of_predictor["estimate"]),
        "se": np.where(np.isinf(se), np.inf, np.abs(derivative) * se),
        "lower": np.minimum(*ends),
        "upper": np.maximum(*ends),
    }
