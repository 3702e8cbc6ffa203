"""The command, from tows to maps."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.analysis.comparison import mesh_sensitivity
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.cli import main

FORMULA = "catch_kg ~ offset(log(swept_km2)) + field(X, Y, time=year, process='rw')"
COMMAND = ["fit", "tows.csv", FORMULA, "--method", "mle", "--out", "out", "--index", "year"]
DEGREES = ["--lon", "lon", "--lat", "lat"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cpg.datasets.survey(tows=300, years=2).drop(columns=["X", "Y"]).to_csv("tows.csv", index=False)
    cpg.datasets.survey_grid().drop(columns=["X", "Y"])[::4].to_csv("cells.csv", index=False)


def test_one_command_gives_what_the_library_does():
    tows = cpg.add_xy(pd.read_csv("tows.csv"), "lon", "lat", 3005)
    mesh = cpg.mesh(tows, vertices=60)
    mesh.save("mesh.json")
    grid = ["--grid", "cells.csv", "--grid-weights", "km2", "--by-stratum", "region"]
    index = ["--levels", "2015:2017", "--bias-correct", "epsilon"]
    assert main([*COMMAND, *DEGREES, "--mesh", "mesh.json", *grid, *index]) == 0

    fit = cpg.glmm(FORMULA, tows, mesh=mesh).fit("mle")
    cells = cpg.add_xy(pd.read_csv("cells.csv"), "lon", "lat", tows)
    options = {"weights": "km2", "stratum": "region", "bias_correct": "epsilon"}
    for name in ("index", "centre_of_gravity", "area_occupied"):
        expected = getattr(fit, name)("year", grid=cells, levels=range(2015, 2018), **options)
        assert_allclose(
            pd.read_csv(f"out/{name}.csv")[["estimate", "se"]],
            expected[["estimate", "se"]],
            rtol=1e-4,
        )
    assert len(pd.read_csv("out/cell_density.csv")) == 3 * len(cells)
    assert "north:2017" in pd.read_csv("out/index_covariance.csv")
    assert cpg.read_mesh("out/fitted_mesh.json") == mesh
    page = Path("out/report.html").read_text("utf-8")
    assert all(x in page for x in ("Maps", "Centre of gravity", "Mesh and fields"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--lon", "lon"], "name both columns"),
        (["--lon", "lat", "--lat", "lon"], "look swapped"),
        ([*DEGREES, "--cutoff", "20", "--vertices", "50"], "one of file, cutoff and vertices"),
        ([*DEGREES, "--mesh", "cells.csv"], "A mesh file is JSON"),
        ([*DEGREES, "--grid", "depths.csv"], "neither 'lon' and 'lat', nor X and Y"),
    ],
)
def test_bad_positions_and_meshes_are_named_before_a_fit(options, words, capsys):
    Path("depths.csv").write_text("depth,km2\n100,4\n")
    assert main([*COMMAND, *options]) == 2
    assert words in capsys.readouterr().err
    assert not Path("out").exists()


def test_the_command_refits_on_other_meshes(capsys, undrawn):
    Path("model.toml").write_text(
        f"""
        data = {{ file = "tows.csv", lon = "lon", lat = "lat" }}
        mesh = {{ vertices = 40 }}
        model = {{ formula = "{FORMULA}" }}
        fit = {{ method = "mle", cores = 1 }}
        index = {{ by = "year", grid = "cells.csv", weights = "km2" }}
        checks = {{ mesh_sensitivity = [90] }}
        """
    )
    assert main(["run", "model.toml", "--out", "out"]) == 0
    tows = cpg.add_xy(pd.read_csv("tows.csv"), "lon", "lat")
    cells = cpg.add_xy(pd.read_csv("cells.csv"), "lon", "lat", tows)
    finer = cpg.glmm(FORMULA, tows, mesh=cpg.mesh(tows, vertices=90)).fit("mle")
    expected = finer.index("year", grid=cells, weights="km2")["estimate"]
    assert_allclose(pd.read_csv("out/mesh_sensitivity.csv")["estimate"][2:], expected, rtol=1e-4)
    assert "Other meshes" in capsys.readouterr().out
    assert "Sensitivity to the mesh" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(("largest_shift", "status"), [(100, 0), (0, 1)])
def test_strict_fails_if_a_finer_mesh_moves_the_index(largest_shift, status, monkeypatch):
    monkeypatch.setattr(mesh_sensitivity, "_LARGE_SHIFT", largest_shift)
    monkeypatch.setattr(Fitted, "check", lambda *arguments, **options: [])
    grid = ["--grid", "cells.csv", "--grid-weights", "km2", "--vertices", "40", "--cores", "1"]
    flags = ["--mesh-sensitivity", "--strict", "--no-report"]
    assert main([*COMMAND, *DEGREES, *grid, *flags]) == status


def test_a_crs_alone_lays_land_on_positions_that_are_in_km_already(capsys):
    tows = cpg.add_xy(pd.read_csv("tows.csv"), "lon", "lat", 32609)
    tows.to_csv("tows.csv", index=False)
    cells = cpg.add_xy(pd.read_csv("cells.csv"), "lon", "lat", tows)
    cells[["X", "Y", "km2"]].to_csv("cells.csv", index=False)
    corners = [[-129.0, 46.1], [-127.0, 46.1], [-127.0, 46.4], [-129.0, 46.4]]
    Path("land.json").write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
    grid = ["--grid", "cells.csv", "--grid-weights", "km2"]
    command = [*COMMAND, *grid, "--vertices", "60", "--land", "land.json", "--no-report"]
    assert main(command) == 2
    assert "Name it with --crs" in capsys.readouterr().err

    assert main([*command, "--crs", "EPSG:32609", *DEGREES]) == 0
    assert "grid-projection-assumed" not in "".join(capsys.readouterr())
    from_degrees = pd.read_csv("out/index.csv")["estimate"]
    assert main([*command, "--crs", "EPSG:32609"]) == 0
    assert_allclose(pd.read_csv("out/index.csv")["estimate"], from_degrees, rtol=1e-4)
    assert cpg.read_mesh("out/fitted_mesh.json").is_land.any()
