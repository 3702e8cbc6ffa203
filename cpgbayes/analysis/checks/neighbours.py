"""Correlation left between the residuals of nearby rows, a sign that a mesh is too coarse.

A field is flat within each triangle, so a pattern finer than the triangles stays in the residuals.
At a draw of the effects, the quantile residuals of a true model are independent and standard
normal, so the mean product of n pairs has a standard error of 1 / √n, as Moran's I has.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.checks.residuals import residuals
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.findings import Finding, note
from cpgbayes.inference.result import Result
from cpgbayes.terms import SpatialTerm

_NEIGHBOURS = 3
# Averaging over draws keeps the answer from depending on the seed, and only lowers its spread.
_MOST_DRAWS = 8
_MOST_RESIDUALS = 100_000
# The correlation must pass both: this many standard errors, and this size.
_STANDARD_ERRORS = 3.5
_LEAST_CORRELATION = 0.03
# One enormous catch should not decide.
_LARGEST_RESIDUAL = 4.0


class NeighbourCorrelation(NamedTuple):
    """The `correlation` of the residuals in so many `pairs` of neighbouring positions."""

    correlation: float
    pairs: int


def coarse_mesh(
    structure: Structure, result: Result, fields: list[SpatialTerm], rng: np.random.Generator
) -> list[Finding]:
    """Return a finding if rows closer than the mesh's edges have residuals that are alike."""
    correlation, pairs = neighbour_correlation(structure, result, fields, rng)
    if correlation < _LEAST_CORRELATION or correlation * np.sqrt(pairs) < _STANDARD_ERRORS:
        return []
    space = fields[0].space
    message = (
        f"The mesh may be too coarse. Its edges are about {space.resolution:.3g} where the data "
        "are, and rows closer together than that still have similar residuals (a correlation of "
        f"{correlation:.2f} in {pairs:,} pairs). So the field misses some fine pattern, and the "
        "index may move on a finer mesh."
    )
    advice = f"{space.finer_advice} If the correlation stays, look for a missing covariate."
    details = {"edge": space.resolution, "correlation": correlation, "pairs": pairs}
    return [note("neighbours-alike", message, advice, **details)]


def neighbour_correlation(
    structure: Structure, result: Result, fields: list[SpatialTerm], rng: np.random.Generator
) -> NeighbourCorrelation:
    """Pool pairs of nearby positions: at any times and, if a field changes, at the same time.

    Where categories have their own fields, a pair is of one category.
    """
    space = fields[0].space
    scores = _drawn_residuals(structure, result, rng)
    by_category = next((field.categories for field in fields if field.categories), None)
    categories = np.zeros(len(structure.y), int) if by_category is None else by_category.training
    groupings = [categories]
    changing = next((field for field in fields if field.time is not None), None)
    if changing is not None:
        located = changing.training
        times = located.series if located.steps is None else located.steps
        groupings.append(categories.astype(np.int64) * (times.max() + 1) + times)
    products = np.concatenate(
        [_products(scores, space.positions, times, space.resolution) for times in groupings]
    )
    return NeighbourCorrelation(float(products.mean()) if len(products) else 0.0, len(products))


def _drawn_residuals(structure: Structure, result: Result, rng: np.random.Generator) -> np.ndarray:
    """Return quantile residuals at some draws of the effects, shaped (draws, rows)."""
    count = int(np.clip(_MOST_RESIDUALS // len(structure.y), 1, _MOST_DRAWS))
    scores = [
        residuals(structure.family, structure.y, fitted_inputs(structure, state), "quantile", rng)
        for state in drawn_states(structure, result, count, rng)
    ]
    return np.nan_to_num(scores).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)


def _products(
    scores: np.ndarray, positions: np.ndarray, times: np.ndarray, distance: float
) -> np.ndarray:
    """Return the product of residuals, averaged over draws, for each pair of neighbours.

    Neighbours are different positions at one time, less than `distance` apart. Rows at one
    position count as one, since no mesh could tell them apart.
    """
    # As a third coordinate, time puts rows of different times out of each other's reach.
    points = np.column_stack([positions, 2 * distance * times])
    stations, station_of_row = np.unique(points, axis=0, return_inverse=True)
    station_of_row = station_of_row.ravel()
    centred = scores - scores.mean(axis=1, keepdims=True)
    # Each station's sum of residuals, scaled to a variance of one: (draws, stations).
    by_station = np.array([np.bincount(station_of_row, draw) for draw in centred])
    by_station /= np.sqrt(np.bincount(station_of_row))
    by_station /= np.sqrt(np.mean(by_station**2, axis=1, keepdims=True)).clip(1e-12)
    # The nearest of all is the station itself.
    gaps, nearest = KDTree(stations).query(stations, range(2, _NEIGHBOURS + 2))
    station, rank = np.nonzero(gaps < distance)
    pairs = np.column_stack([station, nearest[station, rank]])
    # Two stations that are each other's neighbours make one pair.
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    return np.mean(by_station[:, pairs[:, 0]] * by_station[:, pairs[:, 1]], axis=0)
