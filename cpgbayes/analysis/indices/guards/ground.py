"""The first question: whether each year covers the same ground once. The plan alone answers it."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cpgbayes.analysis.indices.cells import Cells, combined_codes, row_positions
from cpgbayes.analysis.indices.doubts import (
    ConflictingLevels,
    Doubt,
    OversizedCells,
    RepeatedGround,
    UnequalGround,
)
from cpgbayes.analysis.indices.grids import is_copy_of
from cpgbayes.analysis.indices.levels import are_calendar_years
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.space import points_of, position_columns, usual_spacing
from cpgbayes.description import Structure
from cpgbayes.formulas.columns import as_floats

# Areas that differ by less than this share were only rounded differently.
_ROUNDING = 1e-4
# Fewer distinct cells than this have no spacing, and may well repeat by chance.
FEWEST_CELLS = 20
# A cell is oversized if it is this many times too large, both for its grid and for its neighbours.
_OVERSIZED = 8


def judge_ground(plan: IndexPlan) -> list[Doubt]:
    """Return what is doubtful about the ground that a plan's grid covers."""
    cells = plan.cells
    if cells.grid is None:
        return []
    coordinates = position_columns(plan.structure, cells.grid)
    points = points_of(cells.grid, coordinates) if coordinates else None
    if points is None:
        found = [_repeated_rows(cells)]
    else:
        found = [_repeated_positions(plan.structure, cells, points), _oversized(cells, points)]
    found += [_unequal(cells, points), _conflicting_levels(plan.structure, cells)]
    return [doubt for doubt in found if doubt is not None]


def _sum_of_each(cells: Cells) -> list[np.ndarray]:
    """Return the codes within which no ground may repeat: the series, own level and category."""
    codes = [cells.series]
    if cells.own_level is not None:
        codes.append(cells.own_level)
    if cells.categories is not None:
        codes.append(cells.categories.of_cell)
    return codes


def _repeated_positions(structure: Structure, cells: Cells, points: np.ndarray) -> Doubt | None:
    """Find positions that one sum counts more than once."""
    assert cells.grid is not None
    position = combined_codes([*_sum_of_each(cells), *points.T])
    count = np.bincount(position)
    if count.max() == 1:
        return None
    # A cell that a boundary cuts has a row for each piece, and those add up to one cell at most.
    area = np.bincount(position, cells.weights)
    is_overfull = (count > 1) & (area > 1.01 * cells.weights.max())
    row = combined_codes([position, *(_comparable(x) for _, x in cells.grid.items())])
    is_copy = pd.Series(row).duplicated().to_numpy()
    is_repeat = is_copy | (is_overfull[position] & pd.Series(position).duplicated().to_numpy())
    if not is_repeat.any():
        return None

    repeated = np.isin(position, position[is_repeat])
    at_repeats = position[repeated]
    differing = [
        str(name)
        for name, column in cells.grid[repeated].items()
        if combined_codes([at_repeats, _comparable(column)]).max() >= len(np.unique(at_repeats))
    ]
    # A column of the model that tells the repeats apart may be meant, as ages are.
    in_model = [name for name in differing if name in structure.table.columns]
    told_apart = combined_codes([position, *(cells.grid[name].array for name in in_model)])
    is_unexplained = is_repeat & pd.Series(told_apart).duplicated().to_numpy()
    total = cells.weights.sum()
    return RepeatedGround(
        times=total / cells.weights[~is_repeat].sum(),
        rows=cells.grid.index[is_repeat],
        differing=differing,
        unexplained=cells.weights[is_unexplained].sum() / total,
    )


def _comparable(column: pd.Series) -> np.ndarray:
    """Return a column's values, as text if they may be lists or shapes."""
    return (column if column.dtype.kind in "iufb" else column.astype(str)).to_numpy()


def _repeated_rows(cells: Cells) -> Doubt | None:
    """Without positions, find a grid that is several whole copies of one."""
    columns = [column.array for _, column in cells.table.items()]
    row = combined_codes([*_sum_of_each(cells), *columns, cells.weights])
    count = np.bincount(row)
    copies = int(np.gcd.reduce(count))
    if copies == 1 or len(count) < FEWEST_CELLS:
        return None
    rows = cells.table.index[pd.Series(row).duplicated().to_numpy()]
    return RepeatedGround(copies, rows, differing=[], unexplained=0.0)


def _oversized(cells: Cells, points: np.ndarray) -> Doubt | None:
    """Find cells so large that they would lie over their neighbours, as with an area of 9999."""
    usual = float(np.quantile(cells.weights, 0.9))
    is_large = cells.weights > _OVERSIZED * usual
    if not is_large.any():
        return None
    distinct = np.unique(points, axis=0)
    if len(distinct) < FEWEST_CELLS:
        return None
    # The fourth neighbour, since a coarse cell may lie beside fine ones.
    room = KDTree(distinct).query(points, 5)[0][:, 4] ** 2
    crowding = cells.weights / room
    is_large &= crowding > _OVERSIZED * np.median(crowding)
    if not is_large.any():
        return None
    return OversizedCells(cells.table.index[is_large], cells.weights[is_large].max(), usual)


def _unequal(cells: Cells, points: np.ndarray | None) -> Doubt | None:
    """Find the levels that lack some ground which other levels of their series have."""
    if cells.own_level is None:
        return None
    if points is not None and _is_partition(cells, points):
        return None
    areas = cells.areas()
    covered = areas / areas.max(axis=1, keepdims=True)
    if points is not None and (covered > 1 - _ROUNDING).all():
        # Equal areas may still lie in different places.
        for series in range(len(areas)):
            rows = cells.series == series
            covered[series] = _shares_reached(points[rows], cells.own_level[rows])
    is_short = covered.ravel() < 1 - _ROUNDING
    if not is_short.any():
        return None
    return UnequalGround(cells.labels[is_short], float(covered.min()))


def _is_partition(cells: Cells, points: np.ndarray) -> bool:
    """Say whether the levels are parts of one grid, as in an index by region, and not times."""
    is_time = are_calendar_years(as_floats(cells.levels)) or cells.levels.dtype.kind == "M"
    return not is_time and combined_codes(list(points.T)).max() + 1 == len(points)


def _shares_reached(points: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return, for each level, the share of all levels' positions that it has a cell at or near."""
    position = combined_codes(list(points.T))
    everywhere = points[np.unique(position, return_index=True)[1]]
    shares = np.ones(level.max() + 1)
    for place in range(len(shares)):
        present = everywhere[np.unique(position[level == place])]
        if FEWEST_CELLS <= len(present) < len(everywhere):
            distances = KDTree(present).query(everywhere)[0]
            shares[place] = np.mean(distances <= 1.5 * usual_spacing(present))
    return shares


def _conflicting_levels(structure: Structure, cells: Cells) -> Doubt | None:
    """Find a copy of the year, such as `fyear`, that the grid gives other values than the year."""
    if cells.own_level is None:
        return None
    for name in cells.table.columns:
        if name in cells.asked and name != cells.by and is_copy_of(structure, name, cells.by):
            differs = row_positions(cells.levels, cells.table[name]) != cells.own_level
            # In a forecast the factor has to borrow the level of a year that was surveyed.
            surveyed = row_positions(cells.levels, structure.table[cells.by])
            differs &= np.isin(cells.own_level, surveyed)
            if differs.any():
                return ConflictingLevels(name, cells.by, cells.table.index[differs])
    return None
