"""Locating points, and the finite element matrices, against exact integrals."""

import re

import numpy as np
import pytest
from matplotlib.tri import Triangulation
from scipy import sparse, special

import cpgbayes as cpg
from cpgbayes.meshes import (
    build_mesh,
    check_units,
    explain_outside,
    finite_elements,
    locate,
    resolution,
)

RANDOM = np.random.default_rng(4)
# A square with a hole: not Delaunay, and with triangles that turn either way.
FRAME = cpg.Mesh(
    [[0, 0], [9, 0], [9, 9], [0, 9], [1, 1], [2, 1], [2, 2], [1, 2]],
    [[0, 1, 4], [4, 5, 1], [1, 2, 5], [5, 6, 2], [2, 3, 6], [6, 7, 3], [3, 0, 7], [7, 4, 0]],
)
TOWS = RANDOM.uniform([400, 5600], [600, 5800], (600, 2))
SURVEY = build_mesh(TOWS, "EPSG:32609")


@pytest.mark.parametrize("mesh", [FRAME, SURVEY])
def test_points_are_found_as_matplotlib_finds_them(mesh):
    low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    points = low + (high - low) * np.random.default_rng(5).uniform(-0.1, 1.1, (5000, 2))
    expected = Triangulation(*mesh.vertices.T, mesh.triangles).get_trifinder()(*points.T)
    columns, weights, inside = locate(mesh, points)
    assert (inside == (expected >= 0)).all()
    assert (columns[inside] == mesh.triangles[expected[inside]]).all()
    rebuilt = np.einsum("pc,pcx->px", weights, mesh.vertices[columns])
    assert rebuilt == pytest.approx(points * inside[:, None], abs=1e-9)


@pytest.mark.parametrize("mesh", [FRAME, SURVEY])
@pytest.mark.parametrize("share", [0, 0.3])
def test_points_on_edges_and_vertices_are_inside(mesh, share):
    starts, ends = mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()
    points = (1 - share) * mesh.vertices[starts] + share * mesh.vertices[ends]
    columns, weights, inside = locate(mesh, points)
    assert inside.all()
    assert weights[columns == starts[:, None]] == pytest.approx(1 - share, abs=1e-12)
    assert ((weights != 0).sum(axis=1) == 1 + (share > 0)).all()


def test_missing_and_barely_outside_points_are_outside():
    points = np.array([[np.nan, 3], [np.inf, 3], [3, -1e-6], [1.5, 1.5]])
    assert not locate(FRAME, points)[2].any()
    assert locate(FRAME, points[:0])[1].shape == (0, 3)


def test_matrices_integrate_planes_exactly():
    mass, *parts = finite_elements(FRAME)
    assert mass.sum() == pytest.approx(80)
    assert mass @ FRAME.vertices == pytest.approx([81 * 4.5 - 1.5] * 2)
    plane = 7 + FRAME.vertices @ [2, -3]
    assert [plane @ part @ plane / 80 for part in parts] == pytest.approx([4, 9, -12])
    for part in parts:
        assert part.format == "csr"
        assert (part.indices == parts[0].indices).all()
        assert (part != part.T).nnz == 0


def test_a_built_mesh_gives_the_anisotropic_matern_covariance():
    mesh = build_mesh(TOWS, vertices=1200)
    mass, xx, yy, xy = finite_elements(mesh)
    shape, kappa = np.array([[1.25, 0.5], [0.5, 1]]), np.sqrt(8) / 70
    root = (
        kappa**2 * sparse.diags_array(mass) + shape[0, 0] * xx + shape[1, 1] * yy + shape[0, 1] * xy
    )
    precision = (root @ sparse.diags_array(1 / mass) @ root).toarray() / (4 * np.pi * kappa**2)
    centre = np.linalg.norm(mesh.vertices - [500, 5700], axis=1).argmin()
    steps = mesh.vertices - mesh.vertices[centre]
    scaled = kappa * np.sqrt((steps @ np.linalg.inv(shape) * steps).sum(axis=1)) + 1e-9
    covariance = np.linalg.solve(precision, np.eye(len(mass))[centre])
    assert covariance == pytest.approx(scaled * special.k1(scaled), abs=0.05)


def test_resolution_is_the_mean_edge_of_the_triangles_in_use():
    expected = (9 + np.hypot(1, 1) + np.hypot(8, 1)) / 3
    assert resolution(FRAME, np.array([[2, 0.1], [50, 50]])) == pytest.approx(expected)


DEGREES = TOWS / 100 + [-135, -5]


@pytest.mark.parametrize(
    ("mesh", "points", "crs", "cause"),
    [
        (SURVEY, DEGREES, None, "positions look like degrees.*crs='EPSG:32609'"),
        (SURVEY, TOWS * 1000, None, "look like metres"),
        (SURVEY, TOWS[:, ::-1], None, "X and Y look swapped"),
        (SURVEY, TOWS[:, ::-1] * 1000, None, "swapped and in metres"),
        (SURVEY, TOWS - [410, 0], None, "another projection"),
        (SURVEY, TOWS - [100, 0], "EPSG:32610", "in the projection 'EPSG:32610'"),
        (SURVEY, TOWS - [100, 0], "EPSG:32609", "beyond its edge"),
        (SURVEY, TOWS * np.nan, None, "missing"),
        (
            cpg.Mesh(SURVEY.vertices * 1000, SURVEY.triangles),
            TOWS,
            None,
            "mesh looks to be in metres",
        ),
        (build_mesh(DEGREES), TOWS, None, "mesh looks to be in degrees"),
    ],
)
def test_the_cause_of_points_outside_is_guessed(mesh, points, crs, cause):
    assert re.search(cause, explain_outside(mesh, points, crs))


def test_degrees_and_metres_are_doubted_and_km_are_not():
    assert "degrees" in check_units(DEGREES)
    assert "degrees" in check_units(DEGREES[:, ::-1])
    assert "metres" in check_units(TOWS * 1000)
    local = (TOWS - [400, 5600]) / 4
    assert [check_units(km) for km in (TOWS, local, local - 25, TOWS[:0])] == [None] * 4
