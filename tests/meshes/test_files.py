"""A mesh as a value, and its file."""

import copy
import json
import pickle

import numpy as np
import pytest

import cpgbayes as cpg

SQUARE = [[0, 0], [1 / 3, 0], [1 / 3, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]
MESH = cpg.Mesh(SQUARE, HALVES, "EPSG:32609")


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mesh.json").write_text(text, encoding)
    return cpg.read_mesh(tmp_path / "mesh.json")


def test_a_mesh_is_an_unchanging_value(tmp_path):
    MESH.save(tmp_path / "mesh.json")
    saved = cpg.read_mesh(tmp_path / "mesh.json")
    for same in (saved, pickle.loads(pickle.dumps(MESH)), copy.deepcopy(MESH)):
        assert {same} == {MESH}
        with pytest.raises(ValueError, match="read-only"):
            same.vertices[0] = 1
    assert cpg.Mesh(SQUARE, HALVES) != MESH
    assert cpg.Mesh(np.add(SQUARE, 1), HALVES, MESH.crs) != MESH
    with pytest.raises(AttributeError):
        MESH.crs = None
    assert repr(MESH) == (
        "<Mesh of 4 vertices and 2 triangles; edges 0.333 to 1.05, median 1; EPSG:32609>"
    )


@pytest.mark.parametrize("crs", [["EPSG:32609"], 32609])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_r_and_windows_write_them(tmp_path, crs, encoding):
    vertices, triangles = [[*xy, 0] for xy in SQUARE], np.array(HALVES, float).tolist()
    text = json.dumps({"vertices": vertices, "triangles": triangles, "crs": crs}, indent=1)
    assert read(tmp_path, text, encoding) == MESH


@pytest.mark.parametrize(("name", "count"), [("pcod", 205), ("yellowtail", 718)])
def test_sdmtmb_meshes_open(shared, name, count):
    assert len(cpg.read_mesh(shared / "reference" / f"mesh_{name}.json").vertices) == count


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE, [[1, 2, 3], [1, 3, 4]], "from 1, as R does"),
        *[(SQUARE, [[0, 1, 2], [0, 2, bad]], "0 to 3, .* triangle 1 ") for bad in (4, -1, 2.5)],
        (SQUARE, [[0, 1, 2], [0, 2, 2]], "no area in triangle 1"),
        ([*SQUARE, [0, 2]], [*HALVES, [0, 3, 4]], "no area in triangle 2"),
        ([*SQUARE, [5, 5]], HALVES, "no triangle uses vertex 4"),
        ([*SQUARE, [0, 0]], [[0, 1, 2], [4, 2, 3]], "same place as vertex 4"),
        (SQUARE, [*HALVES, [2, 1, 0]], "same as triangle 2"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "not overlap"),
        ([*SQUARE, [1 / 6, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], "whole sides"),
        ([*SQUARE, [0.1, 0.1], [0.2, 0.1], [0.2, 0.2]], [*HALVES, [4, 5, 6]], "not overlap"),
        (SQUARE, [[0, 1, 2, 3]], "three vertex numbers"),
        (SQUARE, [0, 1, 2, 0, 2, 3], "three vertex numbers"),
        (SQUARE, [], "triangles must be a list"),
        ({"x": [0, 1]}, HALVES, "vertices must be a list"),
        *[
            ([*SQUARE[:3], bad], HALVES, "vertex 3 .* must be")
            for bad in ([0], [0, "NA"], [0, None], [0, np.nan], [0, True], [0, 10**400], [0, 1, 0])
        ],
        ([[*xy, 1] for xy in SQUARE], HALVES, "sphere"),
    ],
)
def test_a_broken_mesh_is_explained(tmp_path, vertices, triangles, message):
    with pytest.raises(cpg.InputError, match=f"mesh.json: .*{message}"):
        read(tmp_path, json.dumps({"vertices": vertices, "triangles": triangles}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Cannot read mesh.json"),
        ('{"vertices": [[0, 0], [1', "line 1"),
        ("[1, 2]", "has no 'vertices' or 'triangles'"),
        ('{"loc": [], "triangles": []}', "no 'vertices', only 'loc'"),
        (json.dumps({"vertices": SQUARE, "triangles": HALVES, "crs": {"a": 1}}), "its crs is"),
    ],
)
def test_a_file_of_another_form_is_explained(tmp_path, text, message):
    with pytest.raises(cpg.InputError, match=message):
        read(tmp_path, text)
