"""Meshes that R saved. The files are of twelve simulated points, by fmesher and sdmTMB."""

from pathlib import Path

import numpy as np
import pytest

import cpgbayes as cpg

FILES = Path(__file__).with_name("files")


@pytest.mark.parametrize("name", ["fmesher.rds", "sdmtmb.rds", "barrier.rds"])
def test_the_mesh_is_the_one_that_r_printed(name):
    mesh = cpg.read_mesh(FILES / name)
    assert (len(mesh.vertices), len(mesh.triangles)) == (37, 54)
    np.testing.assert_allclose(mesh.vertices[2], [10.45, 3.385786], atol=1e-6)
    assert set(mesh.triangles[1]) == {4, 22, 13}
    assert mesh.crs is None
    assert (mesh.barrier is not None) == (name == "barrier.rds")


def test_a_barrier_of_sdmtmb_is_kept():
    mesh = cpg.read_mesh(FILES / "barrier.rds")
    assert np.flatnonzero(mesh.is_land).tolist() == [1, 4]
    assert mesh.barrier.range_fraction == 0.2


@pytest.mark.parametrize(
    ("name", "words"), [("globe.rds", "not flat"), ("two.rda", "several meshes: a, b")]
)
def test_what_is_not_one_flat_mesh_is_refused(name, words):
    with pytest.raises(cpg.InputError, match=words):
        cpg.read_mesh(FILES / name)


def test_a_table_or_a_damaged_file_is_refused(tmp_path):
    table = next((FILES.parents[1] / "tables" / "files").glob("*.rds"))
    with pytest.raises(cpg.InputError, match="holds no mesh"):
        cpg.read_mesh(table)
    (tmp_path / "cut.rds").write_bytes(b"X\n\x00\x00\x00\x03")
    with pytest.raises(cpg.InputError, match=r"cut\.rds"):
        cpg.read_mesh(tmp_path / "cut.rds")
