"""`add_xy`, against distances on the ellipsoid and known coordinates."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import cpgbayes as cpg
from cpgbayes.findings import held_findings


def degrees(lon, lat):
    return pd.DataFrame({"lon": lon, "lat": lat})


def project(lon, lat, **options):
    return cpg.add_xy(degrees(lon, lat), "lon", "lat", **options)


def test_a_zones_meridian_is_500_km_east_and_its_arc_is_scaled():
    table = project([-129, -129], [0, 45])
    assert table.attrs["crs"] == "EPSG:32609"
    arc = 4984.944378  # from the equator to 45 degrees
    assert table[["X", "Y"]].to_numpy() == pytest.approx(np.array([[500, 0], [500, 0.9996 * arc]]))


@pytest.mark.parametrize(
    ("lon", "lat", "crs"),
    [
        ([178, 179.5, -178], [51, 52, 53], "EPSG:32660"),
        ([179, 181, 183], [-44, -43, -45], "EPSG:32701"),
        ([359, 1, 2], [55, 56, 57], "EPSG:32631"),
        ([170, -175, -160], [52, 52, 54], "+proj=aeqd"),
        ([0, 120, -120], [-78, -78, -78], "+proj=aeqd"),
        ([10, 12, 14], [85, 86, 87], "+proj=aeqd"),
    ],
)
def test_distances_are_kept_anywhere(lon, lat, crs):
    table = project(lon, lat)
    assert table.attrs["crs"].startswith(crs)
    metres = pyproj.Geod(ellps="WGS84").line_lengths(lon, lat)
    assert np.hypot(np.diff(table.X), np.diff(table.Y)) * 1000 == pytest.approx(metres, rel=0.01)
    again = project(np.mod(lon, 360), lat, crs=table.attrs["crs"])
    assert again.attrs == table.attrs
    assert again[["X", "Y"]].to_numpy() == pytest.approx(table[["X", "Y"]].to_numpy())


def test_a_grid_can_be_given_the_same_projection():
    tows = project([-130, -129, -125], [51, 52, 50])
    assert project([-125], [50]).attrs["crs"] == "EPSG:32610"
    in_feet = "+proj=utm +zone=9 +datum=WGS84 +units=us-ft"
    for crs in (tows, cpg.mesh(tows), 32609, np.int64(32609), "epsg:32609", "32609", in_feet):
        grid = project([-125], [50], crs=crs)
        assert grid.iloc[0].tolist() == pytest.approx(tows.iloc[2].tolist())
        assert crs is in_feet or grid.attrs == tows.attrs


def test_missing_positions_stay_missing_and_the_table_is_untouched():
    table = degrees(pd.array([3, None, 4], dtype="Int64"), ["55", "56", None]).set_axis([7, 7, 2])
    projected = cpg.add_xy(table, "lon", "lat")
    assert projected[["X", "Y"]].isna().to_numpy().tolist() == [[False] * 2, [True] * 2, [True] * 2]
    assert list(table) == ["lon", "lat"]
    assert table.attrs == {}


@pytest.mark.parametrize("name", ["pcod.csv", "yellowtail.csv"])
def test_real_surveys_get_their_published_positions(shared_table, name):
    table = shared_table(name)
    difference = cpg.add_xy(table, "lon", "lat")[["X", "Y"]] - table[["X", "Y"]]
    assert difference.abs().max(axis=None) < 0.002


@pytest.mark.parametrize(
    ("lon", "lat", "crs", "message"),
    [
        ([51, 52], [-130, -129], None, "look swapped"),
        ([3, 4, 5], [55, 56, 99], None, "latitude .* 99 in row 2"),
        ([3, -999], [55, 56], None, "longitude .* -999 in row 1"),
        ([446475.0], [5793426.0], None, "decimal degrees"),
        (["3°30'"], [55], None, "must hold numbers"),
        ([np.inf], [55], None, "infinite"),
        ([np.nan], [55], None, "No row has both"),
        ([3], [55], 4326, "not a map projection"),
        ([3], [55], "zone nine", "Unknown projection"),
        ([3], [55], 9, "Unknown projection"),
        ([3], [55], 1.5, "Unknown projection"),
        ([3], [55], degrees([3], [55]), "has no projection"),
        ([-39], [0], 32609, "does not reach the position in row 0"),
    ],
)
def test_bad_input_is_named(lon, lat, crs, message):
    with pytest.raises(cpg.InputError, match=message):
        project(lon, lat, crs=crs)


@pytest.mark.parametrize(
    ("names", "message"),
    [(("lat", "lon"), "swapped"), (("lon", "lon"), "two different"), (("long", "lat"), "'lon'")],
)
def test_wrong_columns_are_named(names, message):
    with pytest.raises(cpg.InputError, match=message):
        cpg.add_xy(degrees([3], [55]), *names)


def test_a_projection_that_distorts_warns():
    with pytest.warns(cpg.FitWarning, match="distorts distances here by up to 100%"):
        project([3], [60], crs=3857)


@pytest.mark.parametrize(
    ("crs", "edge"), [(6933, 180), (3857, 180), (8857, 180), ("+proj=merc +lon_0=150", -30)]
)
def test_a_map_whose_edge_runs_through_the_survey_is_refused(crs, edge):
    def survey(middle):
        lon = (middle + np.array([-0.6, -0.2, 0.3, 0.7]) + 180) % 360 - 180
        return pd.DataFrame({"lon": lon, "lat": [-21.0, -20.5, -20.0, -20.2]})

    with pytest.raises(cpg.InputError, match="edge of the map"):
        cpg.add_xy(survey(edge), "lon", "lat", crs=crs)
    with held_findings():
        assert np.ptp(cpg.add_xy(survey(edge - 1), "lon", "lat", crs=crs)["X"]) < 200
    assert np.ptp(cpg.add_xy(survey(edge), "lon", "lat")["X"]) < 200
