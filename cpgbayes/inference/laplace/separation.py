"""Directions in which a likelihood has no maximum, and the levels of the data that cause them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.errors import listing, name_rows
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.laplace.newton import FLAT_REACH
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.result import Gaussian
from cpgbayes.sparse import inverse_root


def split_flat(marginal: MarginalLikelihood, gaussian: Gaussian, point: np.ndarray) -> Gaussian:
    """Move the directions with no real curvature out of the Gaussian's factor."""
    structure, metric = marginal.structure, marginal.metric
    count, weights = len(metric), structure.weights
    # The metric averages over records, so a direction that moves one row alone looks this small.
    smallest = FLAT_REACH * np.sqrt(weights.min() / weights.sum()) / 4
    own = gaussian.factor[:count]
    if np.sum(own * (metric @ own)) < smallest**2:
        return gaussian
    _, sizes, rotation = np.linalg.svd(np.linalg.solve(inverse_root(metric), own), False)
    rotation = rotation[sizes > smallest]
    directions = gaussian.factor @ rotation.T
    reaches = np.array([marginal.reach(column[:count]) for column in directions.T])
    chosen = reaches > FLAT_REACH
    if not chosen.any():
        return gaussian
    flat = directions[:, chosen] / reaches[chosen]
    weighted = flat[:count].T @ metric
    travelled = np.linalg.solve(
        weighted @ flat[:count], weighted @ (point[:count] - structure.start)
    )
    factor = gaussian.factor - directions[:, chosen] @ rotation[chosen]
    return replace(gaussian, factor=factor, flat=flat, runaway=flat @ travelled)


def describe_cause(structure: Structure, gaussian: Gaussian) -> str | None:
    """Name the levels, or else the rows, whose predictor runs off; None if that is all or none."""
    causes: list[str] = []
    for predictor, matrix in zip(structure.predictors, structure.training.matrices, strict=True):
        if predictor.design is None:
            continue
        loose, sign = gaussian.unbounded(matrix / predictor.unit)
        if loose.all() and np.ptp(sign) == 0:
            # Every row runs off together, so look for those that run further than the rest.
            least = np.abs(matrix @ gaussian.runaway).argmin()
            beyond = matrix - matrix[np.full(len(loose), least)]
            loose, sign = gaussian.unbounded(beyond / predictor.unit)
        for side in (-1, 1, 0):
            causes += _levels(
                structure, predictor.design.factors, predictor.design.terms, loose & (sign == side)
            )
    return listing(dict.fromkeys(causes), most=8) or None


def _levels(structure: Structure, factors: dict, terms: dict, moved: np.ndarray) -> Iterator[str]:
    table, y, left = structure.table, structure.y, moved.copy()
    groupings = [[name for name in term.variables if name in factors] for term in terms.values()]
    for names in sorted(filter(None, groupings), key=len):
        if not left.any():
            return
        cells = pd.Series(moved).groupby([table[name].to_numpy() for name in names]).indices
        for key, rows in cells.items():
            if moved[rows].all() and left[rows].any():
                left[rows] = False
                values = key if isinstance(key, tuple) else (key,)
                where = " with ".join(
                    f"{name} {level_label(value)}"
                    for name, value in zip(names, values, strict=True)
                )
                yield f"{where} {_holds(y[rows])}"
    if left.any():
        yield f"the set of {name_rows(table.index[left])} {_holds(y[left])}"


def _holds(y: np.ndarray) -> str:
    if (y == 0).all():
        return "has only zeros"
    if (y == 1).all():
        return "has only ones"
    if np.isin(y, (0, 1)).all():
        return "has only zeros and ones"
    return "has only positive values" if (y > 0).all() else "carries no information"
