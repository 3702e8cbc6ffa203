"""The mesh that a formula's fields lie on, and where the data are on it."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes import meshes
from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.algebra import term_columns
from cpgbayes.formulas.columns import rows_where
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.terms.calls import Call
from cpgbayes.terms.context import Arrays, BuildContext

MESH = "mesh"  # its label among what a model has learnt


def saved_mesh(arrays: Arrays) -> meshes.Mesh:
    """Return the mesh that `Space.to_arrays` stored."""
    crs = arrays["crs"].tobytes().decode() or None
    barrier = None
    if "coast" in arrays:
        barrier = meshes.Barrier(arrays["coast"].tobytes(), float(arrays["range_fraction"][0]))
    return meshes.Mesh(arrays["vertices"], arrays["triangles"], crs, barrier)


class Space:
    """The mesh that a formula's fields share, with its matrices and the size of the survey.

    Attributes
    ----------
    coordinates : tuple of Node
        The two expressions that give a position.
    columns : tuple of str
        The columns that they read.
    positions : numpy.ndarray, shape (rows, 2)
        Of the training rows.
    training : tuple of numpy.ndarray
        What `locate` gives for the training rows.
    mesh : Mesh
    crs : str or None
        The projection, if it is known.
    length : float
        The length of the survey along its longest axis.
    extent : float
        The side of a square of about the survey's area, but at least a fifth of its length.
    resolution : float
        The usual length of the mesh's edges where the data are.
    mass : numpy.ndarray, shape (vertices,)
        The diagonal of the lumped mass matrix C (Lindgren, Rue & Lindström 2011).
    stiffness : tuple of sparse arrays
        The stiffness matrix G or, if `anisotropic`, the three parts of which it is a weighted sum.
    matrices : tuple of scipy.sparse.csr_array
        C, the parts of G, and the parts of G C⁻¹ G. A field's precision is their weighted sum.
    root_matrices : tuple of scipy.sparse.csr_array
        M and the parts of G, where that precision is a multiple of (κ² M + G) C⁻¹ (κ² M + G).
    """

    def __init__(self, call: Call, context: BuildContext, anisotropic: bool) -> None:
        evaluator = context.evaluator
        self.coordinates = tuple(call.positional)
        self.anisotropic = anisotropic
        self.columns = term_columns(self.coordinates)
        self.positions = self.points(evaluator)

        table_crs = self._projection(evaluator.table)
        self.mesh = _choose_mesh(context, self.positions, table_crs)
        self.crs = self.mesh.crs or table_crs
        if self.crs is None and (doubt := meshes.check_units(self.positions)):
            warn(warning("coordinate-units", doubt))
        self.training = self.locate(evaluator)

        # The positions' standard deviations along their principal axes, the smaller first.
        variances = np.linalg.eigvalsh(np.cov(self.positions.T, bias=True))
        spreads = np.sqrt(variances.clip(0))
        if not spreads[1] > 0:
            raise InputError(
                f"{call.text} needs more than one position, and every row has the same. Check the "
                "coordinates, or leave the field out."
            )
        # An even spread over a length L has a standard deviation of L / √12.
        self.length = float(np.sqrt(12) * spreads[1])
        self.extent = float(max(np.sqrt(12 * spreads.prod()), self.length / 5))
        self.resolution = meshes.resolution(self.mesh, self.positions)

        self.mass, xx, yy, xy = meshes.finite_elements(self.mesh)
        self.stiffness = (xx + yy, xx - yy, xy) if anisotropic else (xx + yy,)
        consistent = None if self.mesh.barrier is None else meshes.consistent_mass(self.mesh)
        inner_mass = (
            sparse.diags_array(self.mass, format="csr") if consistent is None else consistent
        )
        self.root_matrices = (inner_mass, *self.stiffness)
        self.matrices = _precision_matrices(self.mass, self.stiffness, consistent)

    @property
    def generator(self) -> sparse.csr_array | None:
        """The matrix whose eigenvectors make all the `matrices` diagonal, if there is one."""
        return None if self.anisotropic or self.mesh.barrier else self.stiffness[0]

    @property
    def finer_advice(self) -> str:
        """How to find out whether the mesh matters."""
        return (
            f"Refit with a finer mesh, such as cpg.mesh(table, vertices={2 * len(self.mass)}), "
            "or see how far the index moves with cpg.mesh_sensitivity."
        )

    def points(self, evaluator: Evaluator) -> np.ndarray:
        """Return the rows' positions, shaped (rows, 2)."""
        return np.column_stack([evaluator.vector(node) for node in self.coordinates])

    def locate(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices of each row's triangle and its weights on them, both (rows, 3)."""
        points = self.points(evaluator)
        table = evaluator.table
        vertices, weights, inside = meshes.locate(self.mesh, points)
        crs = self._projection(table)
        if crs and self.crs and crs != self.crs:
            raise InputError(
                f"These positions are in the projection {crs}, and the model's mesh in {self.crs}. "
                f"Give add_xy that one: cpg.add_xy(table, lon, lat, crs={self.crs!r})."
            )
        if not inside.all():
            raise InputError(
                f"{np.count_nonzero(~inside):,} of {len(points):,} positions lie outside the mesh: "
                f"{rows_where(table, ~inside)}. {meshes.explain_outside(self.mesh, points, crs)}"
            )
        self._warn_if_on_land(points, table)
        return vertices, weights

    def _warn_if_on_land(self, points: np.ndarray, table: pd.DataFrame) -> None:
        if self.mesh.barrier is None:
            return
        on_land = self.mesh.barrier.is_on_land(points)
        if on_land.any():
            # A grid comes once for each year, and a station may be fished many times.
            count = len(np.unique(points[on_land], axis=0))
            message = (
                f"{count:,} {'position is' if count == 1 else 'positions are'} on land: "
                f"{rows_where(table, on_land)}. A field there is hardly tied to the sea around it, "
                "so they are poorly predicted, and cells on land still count in an index."
            )
            advice = "Correct or drop them, or use a finer coast; plots.mesh shows where they are."
            warn(warning("on-land", message, advice, count=count))

    def to_arrays(self) -> Arrays:
        """Return the mesh with its projection and barrier, for a saved fit."""
        crs = np.frombuffer((self.crs or "").encode(), np.uint8)
        arrays = {"vertices": self.mesh.vertices, "triangles": self.mesh.triangles, "crs": crs}
        barrier = self.mesh.barrier
        if barrier is not None:
            arrays["coast"] = np.frombuffer(barrier.coast, np.uint8)
            arrays["range_fraction"] = np.array([barrier.range_fraction], dtype=float)
        return arrays

    def _projection(self, table: pd.DataFrame) -> str | None:
        return meshes.projection_of(table, *(node.label for node in self.coordinates))


def _choose_mesh(context: BuildContext, positions: np.ndarray, crs: str | None) -> meshes.Mesh:
    """Return a saved fit's mesh, or else the user's, or else the default for these positions."""
    if MESH in context.saved:
        return saved_mesh(context.saved[MESH])
    if context.mesh is None:
        return meshes.build_mesh(positions, crs)
    if not isinstance(context.mesh, meshes.Mesh):
        raise InputError("`mesh` must come from cpg.mesh or cpg.read_mesh.")
    return context.mesh


def _precision_matrices(
    mass: np.ndarray, stiffness: tuple[sparse.csr_array, ...], consistent: sparse.csr_array | None
) -> tuple[sparse.csr_array, ...]:
    """Return C, the parts of G, and a symmetric part of G C⁻¹ G for each pair of those.

    These are the terms of (κ² M + G) C⁻¹ (κ² M + G) when M is C. With a barrier, M is instead the
    `consistent` mass (Bakka et al. 2019), which changes the first two kinds.
    """
    inverse_mass = sparse.diags_array(1 / mass)
    products = []
    for first, second in itertools.combinations_with_replacement(stiffness, 2):
        product = first @ inverse_mass @ second
        if first is not second:
            product = product + second @ inverse_mass @ first
        products.append(product)
    if consistent is None:
        matrices = (sparse.diags_array(mass), *stiffness, *products)
    else:
        crossed = [consistent @ inverse_mass @ part for part in stiffness]
        symmetric = [(product + product.T) / 2 for product in crossed]
        matrices = (consistent @ inverse_mass @ consistent, *symmetric, *products)
    return tuple(sparse.csr_array(matrix) for matrix in matrices)
