"""Guessing why positions are not where they should be."""

import numpy as np

from cpgbayes.meshes.elements import locate
from cpgbayes.meshes.triangulation import Mesh

_MOST_KM = 45_000  # no projected position, with its false origin, is this large
_SAMPLE = 5_000  # about the most points on which a guess is tried


def check_units(points: np.ndarray) -> str | None:
    """Return a warning if the coordinates look like degrees or metres rather than km."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return None
    if _are_metres(points):
        return (
            f"The positions ({_ranges(points)}) look like metres. Divide them by 1000, so that "
            "ranges and distances are in km."
        )
    if _are_degrees(points):
        return (
            f"The positions ({_ranges(points)}) look like degrees, in which a step east is shorter "
            "than a step north, so a field's distances would be distorted. If they are, project "
            "them to km with cpgbayes.add_xy(table, lon, lat)."
        )
    return None


def explain_outside(mesh: Mesh, points: np.ndarray, crs_of_points: str | None = None) -> str:
    """Return the likely reason that some of these points are outside the mesh, and the remedy.

    Give all the points, not only those outside.
    """
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return "The positions are missing. Fill them in, or drop those rows."
    crs = repr(mesh.crs) if mesh.crs else "<the mesh's projection>"
    project = f"Project them as the mesh is, with cpgbayes.add_xy(table, lon, lat, crs={crs})."
    if mesh.crs and crs_of_points and mesh.crs != crs_of_points:
        return (
            f"The positions are in the projection {crs_of_points!r}, and the mesh is not. {project}"
        )
    spans = f"The positions span {_ranges(points)}, and the mesh {_ranges(mesh.vertices)}"
    sample = points[:: 1 + len(points) // _SAMPLE]
    share_inside = _share_inside(mesh, sample)
    if share_inside < 0.5:
        if _are_degrees(points) and np.abs(mesh.vertices).max() > 360:
            return f"{spans}, so the positions look like degrees. {project}"
        # Undo each common mistake, and see whether that brings the points inside.
        swapped = sample[:, ::-1]
        corrections = [
            (swapped, "X and Y look swapped. Swap them back"),
            (sample / 1000, "the positions look like metres. Divide them by 1000"),
            (swapped / 1000, "they look swapped and in metres. Swap them, and divide by 1000"),
            (sample * 1000, "the mesh looks to be in metres. Make it from positions in km"),
        ]
        for corrected, cause in corrections:
            if _share_inside(mesh, corrected) > 0.9:
                return f"{spans}, so {cause}."
        if _are_degrees(mesh.vertices) and np.abs(points).max() > 360:
            return f"{spans}, so the mesh looks to be in degrees. Make it from positions in km."
        if share_inside < 0.05:
            return f"{spans}, so they may be of another area, or in another projection. {project}"
    return (
        f"{spans}, so some lie beyond its edge. Correct or drop those rows, or fit with a mesh "
        "that covers them, such as cpgbayes.mesh(pandas.concat([tows, grid]))."
    )


def _share_inside(mesh: Mesh, points: np.ndarray) -> float:
    _, _, inside = locate(mesh, points)
    return float(inside.mean())


def _are_metres(points: np.ndarray) -> bool:
    return bool(np.median(np.abs(points).max(axis=1)) > _MOST_KM)


def _are_degrees(points: np.ndarray) -> bool:
    """Say whether the coordinates could be longitude and latitude, in either order."""
    lesser, greater = np.sort(np.abs(points).max(axis=0))
    fit_on_the_globe = lesser <= 90 and greater <= 360
    # Small coordinates that lie about zero are more likely km from a local origin.
    distance_from_zero = np.abs(np.clip(0, points.min(axis=0), points.max(axis=0)))
    lie_away_from_zero = (distance_from_zero > np.ptp(points, axis=0) / 2).any()
    return bool(fit_on_the_globe and lie_away_from_zero)


def _ranges(points: np.ndarray) -> str:
    west, south = points.min(axis=0).round(1)
    east, north = points.max(axis=0).round(1)
    return f"X {west:.10g} to {east:.10g}, Y {south:.10g} to {north:.10g}"
