"""Land that a field does not cross."""

import json
import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import cpgbayes as cpg
from cpgbayes import limits
from cpgbayes.cli import main
from tests.terms.examples import lattice

CRS = "EPSG:32609"
# A wall 10 km thick, from beyond the south of the survey to 20 km short of its north.
PENINSULA = shapely.box(445, 4980, 455, 5080)


def in_degrees(polygon, crs=CRS):
    transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    dense = shapely.segmentize(polygon, 5)
    return shapely.transform(dense, lambda km: np.column_stack(transformer.transform(*km.T * 1000)))


@pytest.fixture(scope="module")
def plain():
    return lattice(25)


@pytest.fixture(scope="module")
def walled(plain):
    return plain.with_barrier(in_degrees(PENINSULA), crs=32609)


def true_level(table):
    """The two sides differ by 2, and meet smoothly around the tip."""
    depth_in_bay = np.clip((5090 - table["Y"]) / 40, 0, 1)
    open_water = 0.3 * np.sin((table["Y"] - 5000) / 20)
    return np.sign(table["X"] - 450) * depth_in_bay + open_water


@pytest.fixture(scope="module")
def tows():
    """Simulated. The western shore was never fished."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"X": rng.uniform(400, 500, 900), "Y": rng.uniform(5000, 5100, 900)})
    table = table[~(table["X"].between(428, 455) & (table["Y"] < 5080))]
    return table.assign(level=true_level(table) + rng.normal(0, 0.3, len(table)), year=1)


def model(tows, mesh):
    return cpg.glmm("level ~ field(X, Y)", tows, "gaussian", "identity", mesh=mesh)


@pytest.fixture(scope="module")
def fit(tows, walled):
    return model(tows, walled).fit("mle", 1)


def test_a_triangle_is_land_if_its_centroid_is(walled):
    x, y = walled.vertices[walled.triangles].mean(axis=1).T
    np.testing.assert_array_equal(walled.is_land, (abs(x - 450) < 5) & (y < 5080))
    assert walled.crs == CRS
    assert f"{walled.is_land.sum()} triangles on land" in repr(walled)


def test_the_barrier_recovers_the_two_sides_of_a_peninsula_and_a_plain_field_does_not(
    tows, plain, fit
):
    shores = pd.DataFrame({"X": np.repeat([443.0, 457.0], 4), "Y": [5010, 5020, 5030, 5040] * 2})

    def difference(fitted):
        west, east = fitted.predict(shores)["estimate"].to_numpy().reshape(2, 4).mean(axis=1)
        return east - west

    assert difference(fit) == pytest.approx(2, abs=0.25)
    assert difference(model(tows, plain).fit("mle")) < 1.25


def test_the_precision_is_that_of_bakka_et_al(fit, walled):
    size = len(walled.vertices)
    consistent, lumped, stiffness = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
    for triangle, is_land in zip(walled.triangles, walled.is_land, strict=True):
        planes = np.column_stack([np.ones(3), walled.vertices[triangle] - [450, 5050]])
        area, gradients = abs(np.linalg.det(planes)) / 2, np.linalg.inv(planes)[1:]
        block, factor = np.ix_(triangle, triangle), 0.01 if is_land else 1
        consistent[block] += area / 12 * (1 + np.eye(3))
        lumped[triangle] += factor * area / 3
        stiffness[block] += factor * area * gradients.T @ gradients
    kappa = np.sqrt(8) / 30
    root = kappa**2 * consistent + stiffness
    within = fit.structure.terms[0].within
    ours = within.matrix(within.evaluate(np.array([1, np.log(30)])).data).toarray()
    np.testing.assert_allclose(ours, root / lumped @ root / (4 * np.pi * kappa**2), atol=1e-9)


def test_a_barrier_survives_files_pickles_and_other_meshes(fit, walled, tows, tmp_path):
    walled.save(tmp_path / "mesh.json")
    assert cpg.read_mesh(tmp_path / "mesh.json") == walled == pickle.loads(pickle.dumps(walled))
    fit.save(tmp_path / "fit.nc")
    again = cpg.load(tmp_path / "fit.nc")
    assert again.model.update(tows.head(300)).structure.terms[0].space.mesh == walled


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
def test_the_meshes_of_a_sensitivity_analysis_have_the_same_land(tows, walled):
    table = tows.assign(year=np.arange(len(tows)) % 2)
    by_year = cpg.glmm("exp(level) ~ C(year) + field(X, Y)", table, "gamma", mesh=walled)
    options = {"vertices": [150], "workers": 1, "progressbar": False}
    found = cpg.mesh_sensitivity(by_year, "year", grid=tows[["X", "Y"]], weights=1, **options)
    assert [mesh.barrier for mesh in found.meshes.values()] == [walled.barrier] * 2


def test_a_printed_model_says_that_it_has_a_barrier(tows, plain, walled):
    assert "Barrier: the range on land is 0.1 of that at sea" in repr(model(tows, walled))
    assert "Barrier" not in repr(model(tows, plain))


def test_positions_on_land_are_named(fit):
    with pytest.warns(cpg.FitWarning, match="1 position is on land: row 1") as caught:
        fit.predict(pd.DataFrame({"X": [440, 450], "Y": [5020, 5020]}))
    assert caught[0].message.code == "on-land"


@pytest.mark.usefixtures("undrawn")
def test_a_report_tells_of_cells_on_land_once_and_as_a_warning(tows, walled, tmp_path):
    table = tows.assign(year=np.arange(len(tows)) % 2).iloc[::3]
    fit = cpg.glmm("exp(level) ~ C(year) + field(X, Y)", table, "gamma", mesh=walled).fit("mle")
    cells = tows[["X", "Y"]].round(-1).drop_duplicates()
    cpg.report(fit, tmp_path / "report.html", "year", grid=cells)
    assert (tmp_path / "report.html").read_text("utf-8").count("[on-land]") == 1
    assert [x.severity for x in fit.check(grid=cells) if x.code == "on-land"] == ["warning"]


def test_maps_draw_the_land_and_the_tows(fit, plain, tows):
    cells = tows[["X", "Y"]].round(-1).drop_duplicates().query("X != 450")
    axes = cpg.plots.map(fit, cells, tows=True).axes[0]
    assert len(axes.collections[0].get_offsets()) == len(tows)
    assert axes.patches[0].get_path().contains_point((450, 5040))
    assert not axes.patches[0].get_path().contains_point((460, 5040))
    assert cpg.plots.mesh(fit.structure.terms[0].space.mesh, tows).axes[0].patches

    unprojected = model(tows, plain).fit("mle")
    with pytest.raises(cpg.InputError, match="known projection"):
        cpg.plots.map(unprojected, kind="residuals", land=in_degrees(PENINSULA))
    island = in_degrees(shapely.box(470, 5030, 480, 5040))
    axes = cpg.plots.map(fit, kind="residuals", land=island).axes[0]
    assert axes.patches[0].get_path().contains_point((475, 5035))


def test_every_form_of_geojson_gives_the_same_land(plain, walled, tmp_path):
    geometry = in_degrees(PENINSULA).__geo_interface__
    far_away = shapely.box(30, -60, 120, 60).__geo_interface__
    features = [{"type": "Feature", "geometry": x} for x in (geometry, None, far_away)]
    (tmp_path / "land.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    from_0_to_360 = shapely.transform(in_degrees(PENINSULA), lambda x: x + np.array([360, 0]))
    for land in (tmp_path / "land.json", geometry, from_0_to_360):
        np.testing.assert_array_equal(plain.with_barrier(land, crs=CRS).is_land, walled.is_land)


def test_land_across_the_date_line_and_a_lake(plain):
    crs = "+proj=aeqd +lat_0=52 +lon_0=180 +x_0=450000 +y_0=5050000"
    halves = [shapely.box(179.7, 51.8, 180, 52.2), shapely.box(-180, 51.8, -179.7, 52.2)]
    land = shapely.MultiPolygon(halves).difference(shapely.box(179.8, 51.95, 179.9, 52.05))
    barrier = plain.with_barrier(land, crs=crs).barrier
    points = np.array([[460, 5050], [440, 5065], [440, 5050], [490, 5050]])
    assert barrier.is_on_land(points).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("land", "options", "words"),
    [
        (PENINSULA, {}, "must be in degrees"),
        (shapely.transform(in_degrees(PENINSULA), lambda x: x[:, ::-1]), {}, "must be in degrees"),
        (shapely.transform(in_degrees(PENINSULA), abs), {}, "None of the land is near"),
        (in_degrees(PENINSULA).boundary, {}, "no polygons"),
        (shapely.box(-140, 30, -120, 60), {}, "Every triangle"),
        (in_degrees(shapely.box(450, 5050, 450.1, 5050.1)), {}, "finer mesh"),
        (in_degrees(PENINSULA), {"crs": None}, "has no projection"),
        (in_degrees(PENINSULA), {"range_fraction": 0}, "above 0"),
        (in_degrees(PENINSULA), {"range_fraction": "0.1"}, "above 0"),
        ({"type": "Polygon"}, {}, "not valid GeoJSON"),
        ({"type": "FeatureCollection", "features": [3]}, {}, "not valid GeoJSON"),
        ("coast.shp", {}, "not GeoJSON"),
        ("absent.geojson", {}, "There is no file"),
        (3, {}, "__geo_interface__"),
    ],
)
def test_bad_land_is_refused_with_its_cause(plain, land, options, words):
    with pytest.raises(cpg.InputError, match=words):
        plain.with_barrier(land, **{"crs": CRS, **options})


def test_a_second_projection_or_a_file_past_the_limit_is_refused(walled, tmp_path, monkeypatch):
    with pytest.raises(cpg.InputError, match="Leave `crs` out"):
        walled.with_barrier(in_degrees(PENINSULA), crs=32610)
    (tmp_path / "land.json").write_text(shapely.to_geojson(in_degrees(PENINSULA)))
    monkeypatch.setattr(limits, "COAST_BYTES", 100)
    with pytest.raises(cpg.InputError, match="the limit is 100"):
        walled.with_barrier(tmp_path / "land.json")


def test_the_command_lays_a_model_files_land_on_the_mesh_of_a_flag(tows, tmp_path, capsys):
    transformer = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)
    lon, lat = transformer.transform(1000 * tows["X"], 1000 * tows["Y"])
    table = pd.DataFrame({"lon": lon, "lat": lat, "catch": np.exp(tows["level"])})
    table.to_csv(tmp_path / "tows.csv", index=False)
    (tmp_path / "land.geojson").write_text(shapely.to_geojson(in_degrees(PENINSULA)))
    (tmp_path / "model.toml").write_text(
        '[data]\nfile = "tows.csv"\nlon = "lon"\nlat = "lat"\n'
        '[mesh]\nvertices = 50\nland = "land.geojson"\nrange_fraction = 0.2\n'
        '[model]\nformula = "catch ~ field(X, Y)"\nfamily = "gamma"\n'
    )
    flags = ["--cutoff", "8", "--method", "mle", "--no-report", "--out", str(tmp_path / "out")]
    assert main(["run", str(tmp_path / "model.toml"), *flags]) == 0, capsys.readouterr().err
    mesh = cpg.read_mesh(tmp_path / "out" / "fitted_mesh.json")
    assert mesh.barrier.range_fraction == 0.2
    assert mesh.is_land.any()
    assert len(mesh.vertices) > 100
