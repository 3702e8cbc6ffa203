"""Matching the fitted tows to the cells of a grid, for the guards that compare the two."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cpgbayes.analysis.indices.cells import combined_codes, row_positions
from cpgbayes.analysis.indices.guards.ground import FEWEST_CELLS
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.space import points_of, position_columns, usual_spacing


class TowsOnGrid(NamedTuple):
    """Where the fitted rows lie on a grid; each array has a value for each of those rows.

    `is_inside` says whether a row is within a cell's width of some cell. `cell` is the place of the
    nearest cell of the row's own year, or -1 where there is none so near.
    """

    coordinates: tuple[str, ...]
    is_inside: np.ndarray
    cell: np.ndarray


def tows_on_grid(plan: IndexPlan) -> TowsOnGrid | None:
    """Match the tows to the cells, if both have positions and the cells are enough to be a grid."""
    structure = plan.structure
    cells = plan.cells
    coordinates = position_columns(structure, cells.table)
    if not coordinates or not set(coordinates) <= set(structure.table.columns):
        return None
    points = points_of(cells.table, coordinates)
    first_rows = np.unique(combined_codes(list(points.T)), return_index=True)[1]
    if len(first_rows) < FEWEST_CELLS:
        return None
    reach = usual_spacing(points[first_rows])
    tows = points_of(structure.table, coordinates)
    distance, nearest = KDTree(points[first_rows]).query(tows)
    is_inside = distance <= reach
    cell = first_rows[nearest]

    if cells.own_level is not None:
        # As a third coordinate, the year keeps the cells of other years out of reach.
        tow_level = row_positions(cells.levels, structure.table[cells.by])
        in_time = KDTree(np.column_stack([points, 2 * reach * cells.own_level]))
        distance, cell = in_time.query(np.column_stack([tows, 2 * reach * tow_level]))
    return TowsOnGrid(coordinates, is_inside, np.where(distance <= reach, cell, -1))
