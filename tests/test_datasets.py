import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import cpgbayes as cpg


@pytest.mark.parametrize("name", sorted({*cpg.datasets.__all__} - {"survey_grid"}))
def test_a_table_depends_on_its_seed_alone(name):
    make = getattr(cpg.datasets, name)
    table = make()
    pd.testing.assert_frame_equal(table, make())
    assert not table.equals(make(seed=2))
    assert not table.isna().any(axis=None)
    assert json.loads(json.dumps(table.attrs["truth"])) == table.attrs["truth"]
    assert "simulated" in make.__doc__


def test_longline_catches_have_the_tweedie_variance_and_zeros():
    hauls = cpg.datasets.longline(hauls=200_000)
    truth = hauls.attrs["truth"]
    effects = sum(
        hauls[column].map(truth[key]).astype(float)
        for column, key in [("vessel", "vessel_effects"), ("depth_class", "depth_effects")]
    )
    effort = hauls.hooks * np.exp(effects)
    cell = [hauls.year, hauls.stratum]
    mu = effort * hauls.catch_kg.groupby(cell).transform("sum")
    mu /= effort.groupby(cell).transform("sum")
    assert np.mean((hauls.catch_kg - mu) ** 2 / mu**1.3) == pytest.approx(68.4, rel=0.02)
    zeros = np.exp(-(mu**0.7) / (68.4 * 0.7)).mean()
    assert (hauls.catch_kg == 0).mean() == pytest.approx(zeros, rel=0.03)
    assert hauls.groupby(cell).ngroups < 12 * 8


def test_turnover_brings_better_vessels():
    hauls = cpg.datasets.longline(turnover=0.9)
    effect = hauls.vessel.map(hauls.attrs["truth"]["vessel_effects"]).astype(float)
    assert np.corrcoef(hauls.year, effect)[0, 1] > 0.5


def test_a_cruise_lies_within_one_year():
    assert cpg.datasets.trawl().groupby("cruise").year.nunique().eq(1).all()


def test_schools_weigh_something_exactly_when_there_are_some():
    tows = cpg.datasets.schools()
    assert ((tows["count"] > 0) == (tows.weight_kg > 0)).all()
    assert 0.1 < (tows["count"] == 0).mean() < 0.5


@pytest.mark.parametrize("truncated", [True, False])
def test_only_the_positive_logbook_rows_hold_the_true_trend(truncated):
    sets = cpg.datasets.logbook()
    rows = sets[sets["count"] > 0] if truncated else sets
    design = np.column_stack([np.ones(len(rows)), rows.year - 1993, rows.temperature - 24])

    def loss(x):
        mu, size = rows.hooks.to_numpy() * np.exp(design @ x[:3]), np.exp(x[3])
        law = stats.nbinom(size, size / (size + mu))
        return -np.mean(law.logpmf(rows["count"]) - truncated * np.log1p(-law.pmf(0)))

    error = optimize.minimize(loss, [-6, 0, 0, 0]).x[1] - sets.attrs["truth"]["trend"]
    assert abs(error) < 0.01 if truncated else error < -0.05


@pytest.mark.parametrize(("discrete", "response"), [(False, "weight_kg"), (True, "count")])
def test_strata_have_their_true_means_and_some_are_empty(discrete, response):
    assert (cpg.datasets.strata(discrete).groupby("stratum")[response].sum() == 0).sum() >= 2
    tows = cpg.datasets.strata(discrete, tows=3000)
    sums = tows.groupby("stratum").agg({response: "sum", "effort": "sum", "area": "first"})
    total = (sums[response] / sums.effort * sums.area).sum()
    assert total == pytest.approx(tows.attrs["truth"]["total"], rel=0.02)


@pytest.mark.parametrize("options", [{"hauls": 0}, {"vessels": 2.5}, {"turnover": 2}])
def test_impossible_sizes_are_refused(options):
    with pytest.raises(cpg.InputError, match=next(iter(options))):
        cpg.datasets.longline(**options)


def test_a_surveys_catches_add_up_to_its_true_biomass():
    tows, cells = cpg.datasets.survey(tows=600_000, years=2), cpg.datasets.survey_grid()
    truth, rate = tows.attrs["truth"], tows.catch_kg / tows.swept_km2
    density = rate.groupby([tows.year, tows.region, tows.X, tows.Y]).mean()
    biomass = (16 * density).rename("kg").reset_index()
    total = biomass.groupby("year").kg.sum()
    assert len(biomass) == 2 * len(cells)
    np.testing.assert_allclose(total, truth["total"], rtol=0.01)
    north = biomass[biomass.region == "north"].groupby("year").kg.sum()
    np.testing.assert_allclose(north, truth["total_by_region"]["north"], rtol=0.02)
    centre = (biomass.kg * biomass.Y).groupby(biomass.year).sum() / total
    np.testing.assert_allclose(centre, truth["centre_of_gravity"]["Y"], atol=0.5)
    area = total**2 / (16 * density**2).groupby("year").sum()
    np.testing.assert_allclose(area, truth["area_occupied"], rtol=0.03)
    projected = cpg.add_xy(cells, "lon", "lat")
    assert projected.attrs["crs"] == tows.attrs["crs"]
    np.testing.assert_allclose(projected[["X", "Y"]], cells[["X", "Y"]], atol=1e-3)


def test_a_surveys_fields_have_the_matern_covariance():
    points = np.array([[2.0, 2], [14, 18], [2, 62]])
    fields = cpg.datasets._matern(np.random.default_rng(1), points, 60, 100_000)
    scaled = np.sqrt(8) * np.array([20, 60]) / 60
    expected = [1, *(scaled * special.kv(1, scaled))]
    np.testing.assert_allclose(np.cov(fields.T)[0], expected, atol=0.015)
