"""Directions in which a likelihood has no maximum, and the levels of the data that cause them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.errors import listing, name_rows
from cpgbayes.formulas import Design
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.laplace.newton import FLAT_REACH
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.result import Gaussian
from cpgbayes.sparse import inverse_root


def split_flat(marginal: MarginalLikelihood, gaussian: Gaussian, point: np.ndarray) -> Gaussian:
    """Move the directions with no real curvature out of the Gaussian's factor."""
    structure = marginal.structure
    metric = marginal.metric
    count = len(metric)
    root = gaussian.factor[:count]
    # The metric averages over records, so a direction that moves one row alone looks this small.
    weights = structure.weights
    least_size = FLAT_REACH * np.sqrt(weights.min() / weights.sum()) / 4
    if np.sum(root * (metric @ root)) < least_size**2:
        return gaussian

    # The principal axes of the covariance, in the metric; only the long ones can be flat.
    in_metric = np.linalg.solve(inverse_root(metric), root)
    _, sizes, rotation = np.linalg.svd(in_metric, full_matrices=False)
    rotation = rotation[sizes > least_size]
    directions = gaussian.factor @ rotation.T
    reaches = np.array([marginal.reach(direction[:count]) for direction in directions.T])
    is_flat = reaches > FLAT_REACH
    if not is_flat.any():
        return gaussian
    flat = directions[:, is_flat] / reaches[is_flat]

    # How far the search ran along them is the projection of its whole path.
    weighted = flat[:count].T @ metric
    path = point[:count] - structure.start
    gram = weighted @ flat[:count]
    travelled = np.linalg.solve(gram, weighted @ path)
    factor = gaussian.factor - directions[:, is_flat] @ rotation[is_flat]
    # Under REML a coefficient that runs off has a skew, which grows with its variance.
    skew = gaussian.skew - flat @ np.linalg.solve(gram, weighted @ gaussian.skew[:count])
    return replace(gaussian, factor=factor, skew=skew, flat=flat, runaway=flat @ travelled)


def describe_cause(structure: Structure, gaussian: Gaussian) -> str | None:
    """Name the levels, or else the rows, whose predictor runs off; None if that is all or none."""
    causes: list[str] = []
    for predictor, matrix in zip(structure.predictors, structure.training.matrices, strict=True):
        if predictor.design is None:
            continue
        unbounded, sign = gaussian.unbounded(matrix / predictor.unit)
        if unbounded.all() and np.ptp(sign) == 0:
            # Every row runs off together, so look for those that run further than the rest.
            least_moved = np.abs(matrix @ gaussian.runaway).argmin()
            beyond = matrix - matrix[np.full(len(unbounded), least_moved)]
            unbounded, sign = gaussian.unbounded(beyond / predictor.unit)
        for side in (-1, 1, 0):
            causes += _levels(structure, predictor.design, unbounded & (sign == side))
    return "; ".join(dict.fromkeys(causes)) or None


def _levels(structure: Structure, design: Design, runs_off: np.ndarray) -> Iterator[str]:
    """Describe the rows that run off: by whole levels, simplest first, and any others by name."""
    table = structure.table
    is_unexplained = runs_off.copy()
    groupings = [
        [name for name in term.variables if name in design.factors]
        for term in design.terms.values()
    ]
    for names in sorted(filter(None, groupings), key=len):
        if not is_unexplained.any():
            return
        cells = pd.Series(runs_off).groupby([table[name].to_numpy() for name in names]).indices
        # Levels with the same fault share one clause.
        by_fault: dict[str, list[str]] = {}
        for key, rows in cells.items():
            if runs_off[rows].all() and is_unexplained[rows].any():
                is_unexplained[rows] = False
                values = key if isinstance(key, tuple) else (key,)
                pairs = zip(names, values, strict=True)
                cell = " with ".join(f"{name} {level_label(value)}" for name, value in pairs)
                by_fault.setdefault(_holds(structure, rows), []).append(cell)
        for fault, named in by_fault.items():
            yield f"{'each of ' if len(named) > 1 else ''}{listing(named, most=8)} {fault}"
    if is_unexplained.any():
        fault = _holds(structure, is_unexplained)
        yield f"the set of {name_rows(table.index[is_unexplained])} {fault}"


def _holds(structure: Structure, rows: np.ndarray) -> str:
    y = structure.y[rows]
    if (y == structure.trials[rows]).all():
        return "has only successes"
    if (y == 0).all():
        return "has only zeros"
    if (y == 1).all():
        return "has only ones"
    if np.isin(y, (0, 1)).all():
        return "has only zeros and ones"
    return "has only positive values" if (y > 0).all() else "carries no information"
