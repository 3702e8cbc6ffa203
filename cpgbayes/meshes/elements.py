"""Piecewise linear functions on a mesh: their values at points, and their integrals."""

from typing import Any

import numpy as np

from cpgbayes.meshes import geometry
from cpgbayes.meshes.triangulation import Mesh


def locate(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each point's three vertices, its weights on them, and whether it is in the mesh.

    A point on an edge is inside. One that is outside, or missing, has weights of zero.
    """
    corners = mesh.vertices[mesh.triangles]
    found, weights = geometry.find_triangles(corners, np.asarray(points, dtype=float))
    return mesh.triangles[found], weights, found >= 0


def resolution(mesh: Mesh, points: np.ndarray) -> float:
    """Return the median, over the points in the mesh, of their triangles' mean edge lengths."""
    columns, _, inside = locate(mesh, points)
    triangles = columns[inside] if inside.any() else mesh.triangles
    return float(np.median(geometry.side_lengths(mesh.vertices[triangles]).mean(axis=1)))


def finite_elements(mesh: Mesh) -> tuple[np.ndarray, Any, Any, Any]:
    """Return the lumped mass C, and the stiffness in parts Gxx, Gyy and Gxy.

    With anisotropy A, the stiffness is ``A[0, 0] * Gxx + A[1, 1] * Gyy + A[0, 1] * Gxy``
    (Lindgren, Rue & Lindström 2011). The parts are symmetric CSR arrays of one pattern.
    """
    from scipy import sparse

    corners, size = mesh.vertices[mesh.triangles], len(mesh.vertices)
    areas = np.abs(geometry.signed_areas(corners))
    across, up = geometry.gradients(corners).transpose(2, 0, 1)
    places = np.repeat(mesh.triangles, 3, axis=1).ravel(), np.tile(mesh.triangles, 3).ravel()

    def integral(first: np.ndarray, second: np.ndarray) -> Any:
        products = areas[:, None, None] * (first[:, :, None] * second[:, None, :])
        symmetric = products + products.transpose(0, 2, 1)
        return sparse.csr_array((symmetric.ravel(), places), shape=(size, size))

    mass = np.bincount(mesh.triangles.ravel(), np.repeat(areas / 3, 3))
    return mass, integral(across, across / 2), integral(up, up / 2), integral(across, up)
