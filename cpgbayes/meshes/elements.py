"""Piecewise linear functions on a mesh: their values at points, and their integrals."""

from typing import TYPE_CHECKING

import numpy as np

from cpgbayes.meshes import geometry
from cpgbayes.meshes.searching import find_triangles
from cpgbayes.meshes.triangulation import Mesh

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def locate(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find how a field at each point is interpolated from the vertices.

    Parameters
    ----------
    mesh : Mesh
    points : ndarray, shape (points, 2)

    Returns
    -------
    vertices : ndarray of int, shape (points, 3)
        The corners of each point's triangle.
    weights : ndarray, shape (points, 3)
        Its barycentric weights on them; zeros if it is outside the mesh, or missing.
    inside : ndarray of bool, shape (points,)
        A point on an edge is inside.
    """
    corners = mesh.vertices[mesh.triangles]
    found, weights = find_triangles(corners, np.asarray(points, dtype=float))
    return mesh.triangles[found], weights, found >= 0


def resolution(mesh: Mesh, points: np.ndarray) -> float:
    """Return the median, over the points in the mesh, of their triangles' mean edge lengths."""
    point_triangles, _, inside = locate(mesh, points)
    triangles = point_triangles[inside] if inside.any() else mesh.triangles
    return float(np.median(geometry.side_lengths(mesh.vertices[triangles]).mean(axis=1)))


def finite_elements(mesh: Mesh) -> tuple[np.ndarray, "csr_array", "csr_array", "csr_array"]:
    """Return the finite-element matrices of a Matérn field (Lindgren, Rue & Lindström 2011).

    With anisotropy A, the stiffness is ``A[0, 0] * Gxx + A[1, 1] * Gyy + A[0, 1] * Gxy``. With a
    barrier, land's parts of them all are multiplied by the square of its range fraction.

    Returns
    -------
    mass : ndarray, shape (vertices,)
        The diagonal of the lumped mass matrix C: a third of the area around each vertex.
    Gxx, Gyy, Gxy : sparse array, shape (vertices, vertices)
        The integrals of products of the basis functions' derivatives in x and y. All three are
        symmetric, and have one pattern.
    """
    corners = mesh.vertices[mesh.triangles]
    areas = np.abs(geometry.signed_areas(corners))
    if mesh.barrier is not None:
        areas = np.where(mesh.is_land, mesh.barrier.range_fraction**2 * areas, areas)
    gradients = geometry.gradients(corners)
    d_dx = gradients[:, :, 0]  # (triangles, 3)
    d_dy = gradients[:, :, 1]

    def symmetric_integral(first: np.ndarray, second: np.ndarray) -> "csr_array":
        """Integrate first[i] * second[j] + first[j] * second[i] over the mesh."""
        products = areas[:, None, None] * (first[:, :, None] * second[:, None, :])
        return _assemble(mesh, products + products.transpose(0, 2, 1))

    mass = np.bincount(mesh.triangles.ravel(), np.repeat(areas / 3, 3))
    stiffness_xx = symmetric_integral(d_dx, d_dx / 2)
    stiffness_yy = symmetric_integral(d_dy, d_dy / 2)
    stiffness_xy = symmetric_integral(d_dx, d_dy)
    return mass, stiffness_xx, stiffness_yy, stiffness_xy


def consistent_mass(mesh: Mesh) -> "csr_array":
    """Return the integrals of products of the basis functions, over land and sea alike."""
    areas = np.abs(geometry.signed_areas(mesh.vertices[mesh.triangles]))
    blocks = areas[:, None, None] * (np.ones((3, 3)) + np.eye(3)) / 12
    return _assemble(mesh, blocks)


def _assemble(mesh: Mesh, blocks: np.ndarray) -> "csr_array":
    """Add each triangle's 3 by 3 block into one matrix over the vertices."""
    from scipy import sparse

    size = len(mesh.vertices)
    rows = np.repeat(mesh.triangles, 3, axis=1).ravel()
    columns = np.tile(mesh.triangles, 3).ravel()
    return sparse.csr_array((blocks.ravel(), (rows, columns)), shape=(size, size))
