"""Built meshes have good triangles and cover simulated surveys of every shape."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, distance

import cpgbayes as cpg
from cpgbayes.meshes import building, locate, resolution

RANDOM = np.random.default_rng(3)
ALONG = np.linspace(0, 300, 400)
SURVEYS = {
    "square": RANDOM.uniform(0, 200, (1500, 2)),
    "line": np.column_stack([ALONG, ALONG / 2]),
    "meridian": np.column_stack([0 * ALONG, ALONG]),
    "coast": np.column_stack([ALONG**2 / 200, 4 * ALONG]) + RANDOM.normal(0, 8, (400, 2)),
    "lattice": 10.0 * np.indices((25, 25)).reshape(2, -1).T,
    "stations": np.repeat(RANDOM.uniform(0, 300, (20, 2)), 30, 0) + RANDOM.normal(0, 0.2, (600, 2)),
    "two banks": RANDOM.normal(0, 15, (800, 2)) + np.repeat([[0, 0], [700, 100]], 400, axis=0),
}


def table(points):
    return pd.DataFrame(np.add(points, [400, 5000]), columns=["X", "Y"])


def assert_sound(mesh, points):
    corners = mesh.vertices[mesh.triangles] @ [1, 1j]
    angles = np.angle((np.roll(corners, 1, 1) - corners) / (np.roll(corners, 2, 1) - corners), True)
    assert np.abs(angles).min() > 20
    walls = ConvexHull(mesh.vertices).equations
    assert -(points @ walls[:, :2].T + walls[:, 2]).max() > 0.12 * distance.pdist(points).max()
    assert locate(mesh, points)[2].all()


@pytest.mark.parametrize("name", SURVEYS)
def test_default_mesh(name):
    tows = table(SURVEYS[name])
    mesh = cpg.mesh(tows)
    assert_sound(mesh, tows.to_numpy())
    assert 200 <= len(mesh.vertices) <= 700
    assert resolution(mesh, tows.to_numpy()) < 0.1 * distance.pdist(tows).max()
    assert cpg.mesh(pd.concat([tows, tows[:50]]).sample(frac=1, random_state=1)) == mesh


@given(st.lists(st.tuples(*[st.integers(0, 60)] * 2), min_size=2, max_size=12, unique=True))
def test_any_few_stations_give_a_sound_mesh(points):
    assert_sound(cpg.mesh(table(points)), table(points).to_numpy())


@pytest.mark.parametrize("cutoff", [6, 15.0, 150])
def test_no_vertices_are_nearer_than_the_cutoff(cutoff):
    tows = table(SURVEYS["square"])
    mesh = cpg.mesh(tows, cutoff=cutoff)
    assert_sound(mesh, tows.to_numpy())
    assert distance.pdist(mesh.vertices).min() >= cutoff
    assert resolution(mesh, tows.to_numpy()) < 2 * cutoff


@pytest.mark.parametrize("name", ["square", "line"])
@pytest.mark.parametrize("count", [50, 900])
def test_the_count_of_vertices_is_near_that_asked_for(name, count):
    mesh = cpg.mesh(table(SURVEYS[name]), vertices=count)
    assert len(mesh.vertices) == pytest.approx(count, rel=0.05)


@pytest.mark.parametrize("name", ["pcod", "yellowtail"])
def test_real_surveys_grids_are_covered(shared_table, name):
    mesh = cpg.mesh(shared_table(f"{name}.csv"))
    assert 200 <= len(mesh.vertices) <= 700
    assert locate(mesh, shared_table(f"{name}_grid.csv")[["X", "Y"]].to_numpy())[2].all()


def test_the_projection_is_that_of_add_xys_columns_and_gaps_are_left_out():
    tows = cpg.add_xy(pd.DataFrame({"a": [3, 4, 3, None], "b": [55, 55, 56, 56]}), "a", "b")
    assert cpg.mesh(tows).crs == "EPSG:32631"
    assert cpg.mesh(tows) == cpg.mesh(tows[:3])
    with pytest.warns(cpg.FitWarning, match="look like degrees"):
        assert cpg.mesh(tows, "a", "b").crs is None


def test_a_stray_position_warns_and_leaves_the_mesh_fine():
    tows = table(np.vstack([SURVEYS["square"], [-400, -5000]]))
    with pytest.warns(cpg.FitWarning, match="row 1500 is far"):
        assert resolution(cpg.mesh(tows), tows.to_numpy()) < 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 10, "vertices": 100}, "not both"),
        *[({"cutoff": bad}, "must be a distance") for bad in (0, np.nan, "10", True, 10_000)],
        ({"cutoff": 0.01}, "Raise the cutoff"),
        ({"vertices": 5}, "at least 30"),
        ({"vertices": 10**6}, "Ask for fewer"),
        ({"x": "east"}, "no column 'east'"),
    ],
)
def test_bad_options_are_named(options, message, monkeypatch):
    monkeypatch.setattr(building, "MOST_VERTICES", 2000)
    with pytest.raises(cpg.InputError, match=message):
        cpg.mesh(table(SURVEYS["square"]), **options)


def test_one_position_is_refused():
    with pytest.raises(cpg.InputError, match="same position"):
        cpg.mesh(table([[1, 2]] * 5))


def test_the_plot_marks_positions_outside():
    tows = table(SURVEYS["line"])
    figure = cpg.plots.mesh(cpg.mesh(tows), table([[0, 0], [900, 0], [np.nan, 0]]))
    assert figure.legends[0].get_texts()[0].get_text() == "Outside the mesh (1)"
    with pytest.raises(cpg.InputError, match="takes a mesh"):
        cpg.plots.mesh(tows)
