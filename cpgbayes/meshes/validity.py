"""What makes vertices and triangles a mesh. Each check raises `ValueError` with its reason."""

import numpy as np

from cpgbayes.errors import listing
from cpgbayes.meshes import geometry
from cpgbayes.meshes.searching import find_triangles

_LARGEST = 1e12  # of a coordinate or a vertex number


def checked_arrays(vertices: object, triangles: object) -> tuple[np.ndarray, np.ndarray]:
    """Return new arrays of coordinates and corners that form a sound triangulation."""
    vertices = _numbers(vertices, "vertices", "vertex", "[x, y]", widths=(2, 3))
    if vertices[:, 2:].any():  # R's meshes have a third column of zeros
        raise ValueError(
            "its vertices have a third coordinate, as on a sphere. Make it from X and Y in km"
        )
    vertices = np.ascontiguousarray(vertices[:, :2])
    triangles = _numbers(triangles, "triangles", "triangle", "three vertex numbers", widths=(3,))
    triangles = _vertex_numbers(triangles, len(vertices))
    _refuse(
        _repeats(vertices),
        "an earlier vertex is at the same place as",
        "Merge the repeats",
        "vertex",
    )
    flat = geometry.is_flat(vertices[triangles])
    _refuse(flat, "there is no area in", "Give each three corners that are not on one line")
    _refuse(
        _repeats(np.sort(triangles, axis=1)), "an earlier triangle is the same as", "List each once"
    )
    _refuse(
        np.bincount(triangles.ravel(), minlength=len(vertices)) == 0,
        "no triangle uses",
        "Add the missing triangles, or remove those vertices and renumber the rest",
        "vertex",
    )
    _refuse(
        _overlapping(vertices, triangles),
        "triangles must meet along whole sides and not overlap, which fails at",
        "Check that the vertices are in their original order, with all their digits",
    )
    return vertices, triangles


def _refuse(bad: np.ndarray, fault: str, remedy: str, kind: str = "triangle") -> None:
    """Raise if any triangle or vertex is marked `bad`; their numbers complete the `fault`."""
    if bad.any():
        kind = kind if bad.sum() == 1 else {"vertex": "vertices", "triangle": "triangles"}[kind]
        raise ValueError(
            f"{fault} {kind} {listing(np.flatnonzero(bad))} (counted from 0). {remedy}"
        )


def _numbers(rows: object, name: str, kind: str, form: str, widths: tuple[int, ...]) -> np.ndarray:
    """Return rows of numbers as floats. All must have the same length, one of `widths`."""
    if hasattr(rows, "__array__"):
        rows = np.asarray(rows).tolist()
    if not isinstance(rows, list | tuple) or not rows:
        raise ValueError(f"its {name} must be a list, with {form} for each")
    for number, row in enumerate(rows):
        if not (
            isinstance(row, list | tuple | np.ndarray)
            and len(row) in widths
            and len(row) == len(rows[0])
            and all(_is_number(value) for value in row)
        ):
            raise ValueError(f"{kind} {number} (counted from 0) is {row!r:.60}. It must be {form}")
    return np.array(rows, dtype=float) + 0.0  # and -0.0 becomes 0.0


def _is_number(value: object) -> bool:
    if type(value) is bool or not isinstance(value, (int, float, np.integer, np.floating)):
        return False
    return bool(-_LARGEST < value < _LARGEST)


def _vertex_numbers(triangles: np.ndarray, count: int) -> np.ndarray:
    if triangles.min() == 1 and triangles.max() == count:
        raise ValueError(
            "its triangles count the vertices from 1, as R does. Subtract 1 from every number"
        )
    _refuse(
        ((triangles % 1 != 0) | (triangles < 0) | (triangles >= count)).any(axis=1),
        f"vertex numbers must be whole and from 0 to {count - 1}, and are not in",
        "Check that the vertices and triangles are of one mesh",
    )
    return triangles.astype(np.int64)


def _repeats(rows: np.ndarray) -> np.ndarray:
    """Mark the rows that equal an earlier one."""
    _, first_occurrences = np.unique(rows, axis=0, return_index=True)
    repeated = np.ones(len(rows), dtype=bool)
    repeated[first_occurrences] = False
    return repeated


def _overlapping(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Mark triangles that fold over a neighbour, or have an unshared side with mesh beyond it."""
    # If all triangles run anticlockwise, two neighbours follow their shared side in opposite
    # directions. A side that is followed twice in one direction is a fold.
    is_clockwise = geometry.signed_areas(vertices[triangles]) < 0
    anticlockwise = np.where(is_clockwise[:, None], triangles[:, ::-1], triangles)
    starts = anticlockwise.ravel()
    ends = anticlockwise[:, [1, 2, 0]].ravel()
    side_keys = starts * len(vertices) + ends
    is_bad_side = _repeats(side_keys)
    if not is_bad_side.any():
        # A side with no reverse is on the boundary, so a point just outside it is in no triangle.
        reversed_keys = ends * len(vertices) + starts
        is_boundary = ~np.isin(side_keys, reversed_keys)
        start = vertices[starts[is_boundary]]
        end = vertices[ends[is_boundary]]
        step_outward = (end - start)[:, ::-1] * [1e-6, -1e-6]
        found, _ = find_triangles(vertices[triangles], (start + end) / 2 + step_outward)
        is_bad_side[is_boundary] = found >= 0
    return is_bad_side.reshape(-1, 3).any(axis=1)
