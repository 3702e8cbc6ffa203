"""`mesh`: choosing how fine a mesh to build, and how far it reaches."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError, check_count
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.columns import rows_where
from cpgbayes.meshes.misplaced import check_units
from cpgbayes.meshes.positions import positions, projection_of
from cpgbayes.meshes.triangulation import Mesh

if TYPE_CHECKING:
    from scipy.spatial import KDTree

LEAST_VERTICES = 30
MOST_VERTICES = 20_000
# These two are shares of the survey's length.
_MARGIN = 0.2  # how far the mesh reaches past the data: a long but plausible range
_FINEST = 1e-5  # the least cutoff
_MOST_TRIALS = 15  # in the search for a cutoff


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
        To pass to a model as ``mesh=``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=200)
    >>> mesh = cpg.mesh(tows, cutoff=20)
    >>> mesh.crs
    'EPSG:32609'
    >>> model = cpg.glmm("catch_kg ~ C(year) + field(X, Y)", tows, mesh=mesh)
    """
    points = positions(table, x, y)
    crs = projection_of(table, x, y)
    known = ~np.isnan(points[:, 0])
    built = build_mesh(points[known], crs, cutoff, vertices)
    if crs is None and (doubt := check_units(points)):
        warn(warning("coordinate-units", doubt))
    stray = _far_from_the_rest(points, known)
    if stray.any():
        warn(
            warning(
                "stray-position",
                f"The position in {rows_where(table, stray)} is far from all the rest, and "
                "stretches the mesh over ground with no data.",
                "If it is wrong, correct it or drop it.",
                count=stray.sum(),
            )
        )
    return built


def _far_from_the_rest(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Mark the points beyond ten times the radius that holds 95% of those that are known."""
    distances = np.linalg.norm(points - np.median(points[known], axis=0), axis=1)
    radius = np.quantile(distances[known], 0.95)
    return (radius > 0) & (distances > 10 * radius)


def build_mesh(
    points: np.ndarray,
    crs: str | None = None,
    cutoff: float | None = None,
    vertices: int | None = None,
) -> Mesh:
    """Do the work of `mesh` for finite positions of shape (rows, 2), with no warning about them."""
    from scipy.spatial import KDTree  # slow to import

    from cpgbayes.meshes.refinement import triangulate

    # Sorted distinct positions, so that the order of the rows cannot matter. Pairs sort several
    # times faster as complex numbers.
    points = np.unique(points @ [1, 1j]).view(float).reshape(-1, 2)
    origin = points[0]  # Delaunay loses digits far from zero
    tree = KDTree(points - origin)
    length = _survey_length(points)
    if length <= 1e-9 * np.abs(points).max():
        raise InputError(
            "Every row has the same position, so there is no area for a spatial field. "
            "Check the columns of positions, or leave the field out."
        )
    _check_options(cutoff, vertices, length)

    @functools.cache
    def triangulation(spacing: float) -> tuple[np.ndarray, np.ndarray]:
        return triangulate(tree, spacing, _MARGIN * length, most_vertices=1.2 * MOST_VERTICES)

    def count_vertices(spacing: float) -> int:
        return len(triangulation(spacing)[0])

    if cutoff is None:
        spacing = _choose_cutoff(count_vertices, points, tree, length, vertices)
    else:
        spacing = float(cutoff)
        subject = f"With cutoff={cutoff:g}, the mesh has at least"
        count = count_vertices(spacing)
        limits.check_limit(subject, count, "vertices", MOST_VERTICES, "Raise the cutoff.")
    coordinates, triangles = triangulation(spacing)
    return Mesh(coordinates + origin, triangles, crs)


def _choose_cutoff(
    count_vertices: Callable[[float], int],
    points: np.ndarray,
    tree: "KDTree",
    length: float,
    vertices: int | None,
) -> float:
    """Return the cutoff that gives about so many `vertices`, or a number that suits the data."""
    from cpgbayes.meshes.refinement import thin

    if vertices is None:
        target = np.clip(8 * np.sqrt(len(points)), 220, 640)
        tolerance = 0.08
        least_cutoff = max(_finest_useful_cutoff(points, tree), length * _FINEST)
    else:
        target = vertices
        tolerance = 0.02
        least_cutoff = length * _FINEST
    bounds = (least_cutoff, length)
    guess = length / np.sqrt(target)
    if len(points) > target:  # thinning alone is quick, and gives a little over half the vertices
        guess = _search_spacing(
            lambda spacing: len(thin(tree, spacing)), 0.55 * target, guess, bounds, tolerance=0.1
        )
    return _search_spacing(count_vertices, target, guess, bounds, tolerance)


def _finest_useful_cutoff(points: np.ndarray, tree: "KDTree") -> float:
    """Return the cutoff below which a mesh only resolves the scatter of tows about stations."""
    sample = tree.data[:: 1 + tree.n // 1000]
    distances, _ = tree.query(sample, k=2)  # to itself, and to its nearest neighbour
    usual_gap = np.median(distances[:, 1])
    central_box = np.quantile(points, [0.05, 0.95], axis=0)
    central_diagonal = np.linalg.norm(np.ptp(central_box, axis=0))
    return max(usual_gap / 2, central_diagonal / 200)


def _survey_length(points: np.ndarray) -> float:
    """Return about the greatest distance between two points: their widest of eight extents."""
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


def _search_spacing(
    count: Callable[[float], int],
    target: float,
    guess: float,
    bounds: tuple[float, float],
    tolerance: float,
) -> float:
    """Return the spacing within bounds at which a count of vertices came nearest to a target.

    The count falls with the spacing, but in jumps and not always, so the best trial is kept. Each
    step assumes a power law, and bisects on the log scale if that would leave the bracket.
    """
    log_errors: dict[float, float] = {}
    too_fine = 0.0
    too_coarse = np.inf
    for _ in range(_MOST_TRIALS):
        guess = float(np.clip(guess, *bounds))
        if guess in log_errors:
            break
        log_error = np.log(count(guess) / target)
        log_errors[guess] = log_error
        if abs(log_error) <= tolerance:
            break
        if log_error > 0:
            too_fine = guess
        else:
            too_coarse = guess
        # Counts go as a power of the spacing between that of a line, 1, and of an area, 2.
        guess *= np.exp(log_error / 1.3)
        if not too_fine < guess < too_coarse:
            guess = np.sqrt(too_fine * too_coarse)
    return min(log_errors, key=lambda spacing: abs(log_errors[spacing]))
