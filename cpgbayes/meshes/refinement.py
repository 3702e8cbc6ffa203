"""Triangles of good shape around given points, by Delaunay refinement (Ruppert 1995)."""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from cpgbayes.meshes import geometry

_GROWTH = 0.8  # of the triangles' size with their distance from the data
_SHAPE = 1.35  # the most circumradius over shortest side, which means angles above 21 degrees
_MOST_ROUNDS = 200


def thin(tree: KDTree, radii: np.ndarray | float) -> np.ndarray:
    """Keep each point in turn unless it is within the radius of one already kept."""
    radii = np.broadcast_to(radii, tree.n)
    free, kept, turn = np.ones(tree.n, dtype=bool), [], 0
    while free[turn]:
        kept.append(turn)
        free[tree.query_ball_point(tree.data[turn], radii[turn])] = False
        turn += int(free[turn:].argmax())
    return tree.data[kept]


def triangulate(
    data: KDTree, cutoff: float, margin: float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and triangles of a convex mesh that reaches `margin` past the data.

    No two vertices are nearer than `cutoff`. The work is given up once there are over `most`.
    """
    inner = thin(data, cutoff)
    margin = max(margin, 2 * cutoff) + cutoff / 2
    outline = _outline(inner, margin, spacing=1.3 * (cutoff + _GROWTH * (margin - cutoff)))
    for _ in range(_MOST_ROUNDS):
        vertices = np.vstack([inner, outline])
        triangles = Delaunay(vertices).simplices
        triangles = triangles[~geometry.is_flat(vertices[triangles])]  # along the outline
        centres = _centres_to_add(vertices[triangles], data, cutoff)
        # A centre too near a piece of the outline would make a sliver, so halve the piece instead.
        pieces = np.roll(outline, -1, axis=0) - outline
        middles, reach = outline + pieces / 2, np.linalg.norm(pieces, axis=1) / 2
        crowding = np.linalg.norm(centres[:, None] - middles, axis=2) < reach
        halved = np.flatnonzero(crowding.any(axis=0) & (reach >= cutoff))
        centres = centres[~crowding.any(axis=1)]
        if len(vertices) > most or not (len(centres) or len(halved)):
            break
        outline = np.insert(outline, halved + 1, middles[halved], axis=0)
        inner = np.vstack([inner, centres])
    return vertices, triangles


def _outline(points: np.ndarray, margin: float, spacing: float) -> np.ndarray:
    """Return evenly spaced points around the convex hull, `margin` away from it."""
    angles = np.linspace(0, 2 * np.pi, 181)
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    curve = points[(outward @ points.T).argmax(axis=1)] + margin * outward
    curve[-1] = curve[0]
    along = np.r_[0, np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum()]
    stops = np.linspace(0, along[-1], int(np.ceil(along[-1] / spacing)), endpoint=False)
    return np.column_stack([np.interp(stops, along, coordinate) for coordinate in curve.T])


def _centres_to_add(corners: np.ndarray, data: KDTree, cutoff: float) -> np.ndarray:
    """Return circumcentres of triangles too large or too thin, none inside another's circle."""
    lengths = geometry.side_lengths(corners)
    offsets = (
        np.einsum("tc,tcx->tx", lengths[:, :0:-1] ** 2, geometry.gradients(corners)[:, 1:]) / 2
    )
    centres, radii = corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)
    large = np.flatnonzero(radii > cutoff)
    sizes = cutoff + _GROWTH * np.maximum(data.query(centres[large])[0] - cutoff / 2, 0)
    bad = large[radii[large] > np.minimum(sizes, _SHAPE * lengths[large].min(axis=1))]
    bad = bad[np.argsort(-radii[bad], kind="stable")]
    return thin(KDTree(centres[bad]), radii[bad]) if len(bad) else centres[:0]
