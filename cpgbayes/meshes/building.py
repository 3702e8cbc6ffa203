"""`mesh`: choosing how fine a mesh to build, and how far it reaches."""

import functools
from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError, check_count, warn
from cpgbayes.formulas.columns import rows_where
from cpgbayes.meshes.misplaced import check_units
from cpgbayes.meshes.positions import positions, projection_of
from cpgbayes.meshes.triangulation import Mesh

_MARGIN = 0.2  # of the survey's length: a long but plausible range
_FINEST = 1e-5  # cutoff, over that length
LEAST_VERTICES, MOST_VERTICES = 30, 20_000


def mesh(
    table: pd.DataFrame,
    x: str = "X",
    y: str = "Y",
    cutoff: float | None = None,
    vertices: int | None = None,
) -> Mesh:
    """Build a triangle mesh for a spatial field.

    It is fine where the data are, and coarser in gaps and in a margin that reaches about a fifth
    of the survey's length past them. The same positions, in any order, give the same mesh.

    Parameters
    ----------
    table : DataFrame
        Rows without a position are left out.
    x, y : str
        The columns of positions in km, as from `add_xy`.
    cutoff : float, optional
        The least distance between vertices, in km. Keep it well under the field's range.
    vertices : int, optional
        About how many vertices to have in all, instead of a `cutoff`. With neither there are 200
        to 700, by the number of distinct positions, and fewer where stations are few.

    Returns
    -------
    Mesh
    """
    points, crs = positions(table, x, y), projection_of(table, x, y)
    known = ~np.isnan(points[:, 0])
    built = build_mesh(points[known], crs, cutoff, vertices)
    if crs is None and (doubt := check_units(points)):
        warn(doubt)
    distances = np.linalg.norm(points - np.median(points[known], axis=0), axis=1)
    usual = np.quantile(distances[known], 0.95)
    if usual > 0 and (stray := distances > 10 * usual).any():
        warn(
            f"The position in {rows_where(table, stray)} is far from all the rest, and stretches "
            "the mesh. If it is wrong, correct it or drop it."
        )
    return built


def build_mesh(
    points: np.ndarray,
    crs: str | None = None,
    cutoff: float | None = None,
    vertices: int | None = None,
) -> Mesh:
    """Do the work of `mesh` for a matrix of finite positions, with no warning about them."""
    from scipy.spatial import KDTree  # slow to import

    from cpgbayes.meshes.refinement import thin, triangulate

    points = np.unique(points @ [1, 1j]).view(float).reshape(-1, 2)
    origin = points[0]  # Delaunay loses digits far from zero
    data, length = KDTree(points - origin), _length(points)
    if length <= 1e-9 * np.abs(points).max():
        raise InputError(
            "Every row has the same position, so there is no area for a spatial field."
        )
    _check_options(cutoff, vertices, length)
    attempt = functools.cache(
        lambda spacing: triangulate(data, spacing, _MARGIN * length, most=1.2 * MOST_VERTICES)
    )
    if cutoff is not None:
        corners, triangles = attempt(float(cutoff))
        subject = f"With cutoff={cutoff:g}, the mesh has at least"
        limits.check_limit(subject, len(corners), "vertices", MOST_VERTICES, "Raise the cutoff.")
        return Mesh(corners + origin, triangles, crs)
    if vertices is None:
        # Finer than this would only resolve the scatter of tows about their stations.
        gap = np.median(data.query(data.data[:: 1 + data.n // 1000], k=2)[0][:, 1])
        core = np.linalg.norm(np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0))
        least = max(gap / 2, core / 200, length * _FINEST)
        target, tolerance = np.clip(8 * np.sqrt(data.n), 220, 640), 0.08
    else:
        target, tolerance, least = vertices, 0.02, length * _FINEST
    bounds, guess = (least, length), length / np.sqrt(target)
    if data.n > target:  # thinning alone is quick, and gives a little over half the vertices
        guess = _solve(lambda spacing: len(thin(data, spacing)), 0.55 * target, guess, bounds, 0.1)
    best = _solve(lambda spacing: len(attempt(spacing)[0]), target, guess, bounds, tolerance)
    corners, triangles = attempt(best)
    return Mesh(corners + origin, triangles, crs)


def _length(points: np.ndarray) -> float:
    """Return about the greatest distance between two of the points."""
    angles = np.linspace(0, np.pi, 8, endpoint=False)
    return max(float(np.ptp(points @ [np.cos(angle), np.sin(angle)])) for angle in angles)


def _check_options(cutoff: float | None, vertices: int | None, length: float) -> None:
    if cutoff is not None and vertices is not None:
        raise InputError("Give `cutoff` or `vertices`, not both: each sets how fine the mesh is.")
    if vertices is not None:
        count = check_count("vertices", vertices, LEAST_VERTICES)
        limits.check_limit(
            "The mesh would have", count, "vertices", MOST_VERTICES, "Ask for fewer."
        )
    if cutoff is not None and (
        isinstance(cutoff, bool)
        or not isinstance(cutoff, Real)
        or not length * _FINEST <= cutoff < length
    ):
        raise InputError(
            f"`cutoff` must be a distance in the units of the positions, which span {length:.4g}, "
            f"not {cutoff!r}. Try {length / 25:.2g}, or leave it out."
        )


def _solve(
    count: Callable[[float], int],
    target: float,
    guess: float,
    bounds: tuple[float, float],
    tolerance: float,
) -> float:
    """Return the spacing within bounds at which a falling, jumpy count came nearest to a target."""
    misses: dict[float, float] = {}
    low, high = 0.0, np.inf
    for _ in range(15):
        guess = float(np.clip(guess, *bounds))
        if guess in misses:
            break
        misses[guess] = miss = np.log(count(guess) / target)
        if abs(miss) <= tolerance:
            break
        low, high = (guess, high) if miss > 0 else (low, guess)
        guess *= np.exp(miss / 1.3)  # counts go as a power between that of a line and of an area
        if not low < guess < high:
            guess = np.sqrt(low * high)
    return min(misses, key=lambda spacing: abs(misses[spacing]))
