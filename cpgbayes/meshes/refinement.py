"""Triangles of good shape around given points, by Delaunay refinement.

Each round triangulates the vertices, and adds the circumcentres of triangles that are too large or
too thin. Ruppert's algorithm adds one at a time; here a round adds all that do not conflict.

References
----------
Ruppert, J. (1995). A Delaunay refinement algorithm for quality 2-dimensional mesh generation.
Journal of Algorithms 18, 548-585.
"""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from cpgbayes.meshes import geometry

_GROWTH = 0.8  # how much a triangle's circumradius may grow with each km from the data
_MOST_RADIUS_OVER_SIDE = 1.35  # circumradius over shortest side; it keeps angles above 21 degrees
_MOST_ROUNDS = 200


def thin(tree: KDTree, radii: np.ndarray | float) -> np.ndarray:
    """Keep each point of a tree in turn, unless it is within the radius of one already kept."""
    radii = np.broadcast_to(radii, tree.n)
    available = np.ones(tree.n, dtype=bool)
    kept = []
    current = 0
    while available[current]:
        kept.append(current)
        available[tree.query_ball_point(tree.data[current], radii[current])] = False
        # On to the next available point. If there is none this stays put, and the loop ends.
        current += int(available[current:].argmax())
    return tree.data[kept]


def triangulate(
    data: KDTree, cutoff: float, margin: float, most_vertices: float
) -> tuple[np.ndarray, np.ndarray]:
    """Build a convex mesh that is fine at the data, and coarser away from them.

    Parameters
    ----------
    data : KDTree
        Of the distinct positions.
    cutoff : float
        No two vertices are nearer than this.
    margin : float
        How far past the data the mesh reaches, at least.
    most_vertices : float
        Refinement stops early once there are more than this.

    Returns
    -------
    vertices : ndarray, shape (vertices, 2)
    triangles : ndarray of int, shape (triangles, 3)
    """
    interior = thin(data, cutoff)
    margin = max(margin, 2 * cutoff) + cutoff / 2
    size_at_outline = cutoff + _GROWTH * (margin - cutoff)
    outline = _outline(interior, margin, spacing=1.3 * size_at_outline)
    for _ in range(_MOST_ROUNDS):
        vertices = np.vstack([interior, outline])
        triangles = Delaunay(vertices).simplices
        # Vertices in a row along the outline can give triangles with no area.
        triangles = triangles[~geometry.is_flat(vertices[triangles])]
        centres = _centres_to_add(vertices[triangles], data, cutoff)

        # A centre inside the circle that has a segment of the outline as its diameter would make
        # a sliver. It "encroaches" on the segment, which is halved instead.
        segments = np.roll(outline, -1, axis=0) - outline
        midpoints = outline + segments / 2
        half_lengths = np.linalg.norm(segments, axis=1) / 2
        distances = np.linalg.norm(centres[:, None] - midpoints, axis=2)  # (centres, segments)
        encroaches = distances < half_lengths
        to_halve = np.flatnonzero(encroaches.any(axis=0) & (half_lengths >= cutoff))
        centres = centres[~encroaches.any(axis=1)]

        is_finished = len(centres) == 0 and len(to_halve) == 0
        if is_finished or len(vertices) > most_vertices:
            break
        outline = np.insert(outline, to_halve + 1, midpoints[to_halve], axis=0)
        interior = np.vstack([interior, centres])
    return vertices, triangles


def _outline(points: np.ndarray, margin: float, spacing: float) -> np.ndarray:
    """Return evenly spaced points around the convex hull, `margin` away from it."""
    # Every two degrees, step outward from the point that lies farthest in that direction.
    angles = np.linspace(0, 2 * np.pi, 181)
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    farthest = points[(outward @ points.T).argmax(axis=1)]
    curve = farthest + margin * outward
    curve[-1] = curve[0]

    arc_length = np.r_[0, np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum()]
    perimeter = arc_length[-1]
    stops = np.linspace(0, perimeter, int(np.ceil(perimeter / spacing)), endpoint=False)
    return np.column_stack([np.interp(stops, arc_length, coordinate) for coordinate in curve.T])


def _centres_to_add(corners: np.ndarray, data: KDTree, cutoff: float) -> np.ndarray:
    """Return circumcentres of triangles too large or too thin, none inside another's circle."""
    lengths = geometry.side_lengths(corners)
    offsets = geometry.circumcentre_offsets(corners, lengths)
    centres = corners[:, 0] + offsets
    radii = np.linalg.norm(offsets, axis=1)

    # The centre of a smaller circle would be within the cutoff of the triangle's corners.
    divisible = np.flatnonzero(radii > cutoff)
    distance_to_data, _ = data.query(centres[divisible])
    limit_by_size = cutoff + _GROWTH * np.maximum(distance_to_data - cutoff / 2, 0)
    limit_by_shape = _MOST_RADIUS_OVER_SIDE * lengths[divisible].min(axis=1)
    to_split = divisible[radii[divisible] > np.minimum(limit_by_size, limit_by_shape)]
    if len(to_split) == 0:
        return centres[:0]
    largest_first = to_split[np.argsort(-radii[to_split], kind="stable")]
    return thin(KDTree(centres[largest_first]), radii[largest_first])
