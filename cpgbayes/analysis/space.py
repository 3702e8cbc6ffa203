"""Where a model's rows, and the cells of a grid, lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_floats, find_column, holds_numbers
from cpgbayes.terms import SpatialTerm, whole_terms

_USUAL_COORDINATES = (
    ("x", "y"),
    ("lon", "lat"),
    ("long", "lat"),
    ("longitude", "latitude"),
    ("easting", "northing"),
)


class Positions(NamedTuple):
    """The `names` of two coordinates, and `points` with a row for each row of a table."""

    names: tuple[str, str]
    points: np.ndarray


def fields_of(structure: Structure) -> list[SpatialTerm]:
    """Return the model's spatial fields."""
    spatial = (term.as_spatial() for term in structure.terms)
    return [term for term in spatial if term is not None]


def fields_by_name(structure: Structure) -> dict[str, list[SpatialTerm]]:
    """Return each field that a formula wrote: one term, or one for each of its categories."""
    wholes = whole_terms(fields_of(structure))
    return {terms[0].prefix + terms[0].whole_label: terms for terms in wholes}


def category_column(structure: Structure) -> str | None:
    """Return the column whose levels each have their own fields, if there is one."""
    fields = fields_of(structure)
    return next((term.categories.node.columns[0] for term in fields if term.categories), None)


def time_column(structure: Structure) -> str | None:
    """Return the column with which the model's fields change, if they do."""
    return next((term.time.columns[0] for term in fields_of(structure) if term.time), None)


def positions_in(
    structure: Structure, table: pd.DataFrame, coordinates: Sequence[str] | None = None
) -> Positions:
    """Return a table's positions: by default in the fields' coordinates, or else X and Y."""
    field = next(iter(fields_of(structure)), None) if coordinates is None else None
    if coordinates is None:
        coordinates = field.space.columns if field else ("X", "Y")
    elif not isinstance(coordinates, tuple | list) or len(set(coordinates)) != 2:
        raise InputError("`coordinates` must name two columns, as in ('lon', 'lat').")
    missing = [repr(name) for name in coordinates if name not in table.columns]
    if missing:
        raise InputError(
            f"The table has no column {listing(missing)}, so its rows have no position. Add X and "
            "Y with cpg.add_xy, or name two other columns in `coordinates`."
        )
    if field is None:
        x, y = coordinates
        return Positions((x, y), points_of(table, (x, y)))
    x, y = (node.label for node in field.space.coordinates)
    return Positions((x, y), field.space.points(field.call.evaluator(table)))


def position_columns(structure: Structure, table: pd.DataFrame) -> tuple[str, ...]:
    """Return the two columns that say where a table's rows are, or none if it has no such.

    They are the fields' coordinates, or else a pair with the usual names.
    """
    by_folded_name = {str(name).casefold(): name for name in table.columns}
    pairs = [field.space.columns for field in fields_of(structure)]
    for usual in _USUAL_COORDINATES:
        if set(usual) <= by_folded_name.keys():
            pairs.append(tuple(by_folded_name[name] for name in usual))
    for pair in pairs:
        if len(pair) == 2 and set(pair) <= set(table.columns) and structure.response not in pair:
            columns = (find_column(table, name) for name in pair)
            if all(holds_numbers(x) and np.isfinite(as_floats(x)).all() for x in columns):
                return tuple(pair)
    return ()


def points_of(table: pd.DataFrame, columns: tuple[str, ...]) -> np.ndarray:
    """Return some columns of numbers, shaped (rows, columns)."""
    return np.column_stack([numeric_column(table, name) for name in columns])


def usual_spacing(points: np.ndarray) -> float:
    """Return the median distance from each of some distinct points to the nearest other."""
    return float(np.median(KDTree(points).query(points, 2)[0][:, 1]))


def joined_longitudes(name: str, values: np.ndarray) -> np.ndarray | None:
    """Return longitudes without their jump of 360 degrees; None if they are not such, or have none.

    Longitudes from -180 to 180 jump at the date line, and those from 0 to 360 at Greenwich.
    """
    lowest = values.min()
    highest = values.max()
    if lowest < -180 or highest > 360 or not 180 < highest - lowest <= 360:
        return None
    joined = values % 360 if lowest < 0 else (values + 180) % 360 - 180
    # Under another name, they must come close to the jump from both sides.
    is_longitude = "lon" in name.casefold() or (lowest < -175 and 175 < highest <= 180)
    return joined if is_longitude and np.ptp(joined) < 180 else None


def far_from_data(
    structure: Structure, state: np.ndarray, table: pd.DataFrame
) -> tuple[np.ndarray, float]:
    """Return which rows of a table are far from every fitted row, and the distance that is far.

    That is half the fields' longest range, but no more than a tenth of the survey's length, and
    never within the usual gaps between its stations.
    """
    fields = fields_of(structure)
    stations = KDTree(np.unique(positions_in(structure, structure.table).points, axis=0))
    spacing = usual_spacing(stations.data)
    # A field's first spatial parameter is the log of its range.
    log_ranges = [state[x.parameters[x.within.parameters[0]]] for x in fields if x.within]
    reach = min(np.exp(max(log_ranges)) / 2, fields[0].space.length / 10)
    limit = float(max(3 * spacing, reach))
    return stations.query(positions_in(structure, table).points)[0] > limit, limit


def spatial_blocks(points: np.ndarray, side: float) -> np.ndarray:
    """Return the number of the square that each point is in, among those that hold any."""
    squares = (points - points.min(axis=0)) // side
    return np.unique(squares, axis=0, return_inverse=True)[1].ravel()
