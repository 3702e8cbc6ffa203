"""Indices, centres of gravity, maps and folds of spatial models."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.analysis.comparison.folds import assign_folds
from cpgbayes.analysis.indices.surfaces import MapOptions, density_surface, field_surface
from cpgbayes.analysis.space import fields_of
from cpgbayes.analysis.specification import as_specification

FORMULA = "catch_kg ~ C(year) + offset(log(swept_km2)) + field(X, Y) + field(X, Y, time=year)"
YEARS = [2015, 2016, 2017]


@pytest.fixture(scope="module")
def tows():
    return cpg.datasets.survey(tows=600, years=3)


@pytest.fixture(scope="module")
def grid():
    cells = cpg.datasets.survey_grid().iloc[::3]
    return cells.assign(km2=np.arange(len(cells)) % 4 * 16.0)


@pytest.fixture(scope="module")
def fit(tows):
    return cpg.glmm(FORMULA, tows, mesh=cpg.mesh(tows, vertices=90)).fit("mle", seed=1)


@pytest.fixture(scope="module")
def sampled(fit):
    """The same fit as draws of its effects, which take the paths that a posterior takes."""
    result = fit.result
    states = result.gaussian.draw_effects(result.point, 2000, np.random.default_rng(1))
    return cpg.Fit(fit.model, dataclasses.replace(result, draws=states[None]))


def densities(fit, grid, year):
    return fit.predict(grid.assign(year=year, swept_km2=1.0))


def test_centre_and_area_are_ratios_of_the_cells_predictions(fit, grid):
    options = {"grid": grid, "weights": "km2", "stratum": "region", "bias_correct": False}
    centre, area = fit.centre_of_gravity("year", **options), fit.area_occupied("year", **options)
    for region, cells in grid.groupby("region"):
        d = densities(fit, cells, 2016).estimate
        expected = np.average(cells.Y, weights=d * cells.km2)
        assert centre.estimate["Y", region, 2016] == pytest.approx(expected, abs=1e-6)
        assert area.estimate[region, 2016] == pytest.approx(
            (d @ cells.km2) ** 2 / (d**2 @ cells.km2)
        )


def test_the_delta_method_agrees_with_draws_in_surveyed_years(fit, grid):
    options = {"grid": grid, "weights": "km2"}
    for ask, shift, ratio in ((fit.centre_of_gravity, 0.2, 0.15), (fit.area_occupied, 0.5, 0.3)):
        linear, drawn = (ask("year", bias_correct=x, **options) for x in ("epsilon", True))
        assert (abs(linear.estimate - drawn.estimate) < shift * drawn.se).all()
        assert_allclose(linear.se, drawn.se, rtol=ratio)


def test_the_area_in_an_unsurveyed_year_has_the_spread_of_simulated_fields(fit, grid):
    held = {"field:year_sigma": 1.0, "field_range": 60.0}
    formula = "catch_kg ~ offset(log(swept_km2)) + field(X, Y, time=year)"
    mesh = cpg.mesh(fit.model.data, vertices=400)
    yearly = fit.model.update(formula=formula, fixed=held, mesh=mesh).fit("mle", seed=1)
    area = yearly.area_occupied("year", grid=grid, levels=[2030]).loc[2030]
    points = grid[["X", "Y"]].to_numpy()
    d = np.exp(cpg.datasets._matern(np.random.default_rng(1), points, 60, 4000))
    exact = d.sum(axis=1) ** 2 / (d**2).sum(axis=1)
    assert area.estimate == pytest.approx(exact.mean(), rel=0.1)
    assert area.se == pytest.approx(exact.std(), rel=0.15)


def test_the_centre_is_sdmtmbs(shared, shared_table):
    fits = json.loads((shared / "reference" / "fields.json").read_text())
    reference = fits.get("fits", fits)["pcod_iid"]
    mesh = cpg.read_mesh(shared / "reference" / reference["mesh"])
    fit = cpg.glmm(reference["model"]["formula"], shared_table("pcod.csv"), mesh=mesh).fit("mle")
    options = {"grid": shared_table("pcod_grid.csv"), "weights": "km2", "bias_correct": False}
    centre = fit.centre_of_gravity("year", **options)
    expected = pd.DataFrame(reference["centre_of_gravity"])
    assert_allclose(centre.estimate, np.r_[expected.est_x, expected.est_y], atol=0.02)
    assert_allclose(centre.se, np.r_[expected.se_x, expected.se_y], rtol=0.02)


def test_an_even_stock_fills_its_area_even_where_catch_is_not_proportional_to_effort(tows, grid):
    offset = "C(year) + offset(log(swept_km2))"
    fit = cpg.delta(f"catch_kg ~ {offset} + region", tows, presence=f"~ {offset}").fit("mle")
    cells = grid[grid.region == "north"]
    area = fit.area_occupied("year", grid=cells[["region", "km2"]], weights="km2")
    assert_allclose(area.estimate, cells.km2.sum())
    centre = fit.centre_of_gravity("year", grid=cells, weights="km2", coordinates=("lon", "lat"))
    assert_allclose(centre.estimate["lon"], np.average(cells.lon, weights=cells.km2))
    assert_allclose(centre.se, 0, atol=1e-6)
    with pytest.raises(cpg.InputError, match="no column 'X'"):
        fit.centre_of_gravity("year", grid=cells.drop(columns="X"))


@pytest.mark.parametrize("which", ["fit", "sampled"])
def test_sub_areas_and_their_covariance_add_up(which, grid, request):
    fit, options = request.getfixturevalue(which), {"grid": grid, "weights": "km2"}
    whole, parts = fit.index("year", **options), fit.index("year", stratum="region", **options)
    assert_allclose(parts.estimate.groupby("year").sum(), whole.estimate)
    covariance = fit.index_covariance("year", log=False, stratum="region", **options).to_numpy()
    adder = np.tile(np.eye(3), 2)
    assert_allclose(
        adder @ covariance @ adder.T, fit.index_covariance("year", log=False, **options), rtol=1e-6
    )
    yearly = pd.concat([grid.assign(year=year) for year in YEARS])
    assert_allclose(fit.index("year", grid=yearly, weights="km2"), whole)


def test_an_index_says_that_it_leaves_the_fields_out(fit):
    with pytest.warns(cpg.FitWarning, match="leaves out the spatial fields.*X and Y"):
        fit.index("year")


def test_a_grid_in_another_projection_is_refused_even_after_an_index_of_its_numbers(fit, grid):
    fit.index("year", grid=grid)
    other = grid.copy()
    other.attrs["crs"] = "EPSG:32610"
    for use in (fit.index, fit.centre_of_gravity):
        with pytest.raises(cpg.InputError, match="projection EPSG:32610"):
            use("year", grid=other)
    with pytest.raises(cpg.InputError, match="projection EPSG:32610"):
        cpg.plots.map(fit, other)


def test_an_index_from_cells_far_from_any_tow_is_flagged(tows, fit, grid):
    def topics(findings):
        return [finding.topic for finding in findings]

    assert "extrapolation" not in topics(fit.check(grid=grid, weights="km2"))
    south = fit.model.update(tows[tows.Y < 5070]).fit("mle")
    assert "extrapolation" not in topics(south.check())
    assert "extrapolation" in topics(south.check(grid=grid, weights="km2"))
    with pytest.warns(cpg.FitWarning, match="In region:year north:2015.*from any tow.*Trim"):
        south.index("year", grid=grid, stratum="region")
    assert "extrapolation" not in topics(south.check()), "it must not depend on the last index"
    assert "extrapolation" not in topics(south.check(grid=grid[grid.Y < 5070]))


def test_a_maps_cells_are_the_predictions_and_its_fields_their_parts(fit, grid):
    structure, result = fit.structure, fit.result
    cells = density_surface(structure, result, grid, "year", MapOptions()).table().loc[2016]
    assert_allclose(cells, densities(fit, grid, 2016), rtol=1e-6)
    lasting, yearly = (
        field_surface(structure, result, [x], grid, "year", MapOptions()).table()
        for x in fields_of(structure)
    )
    level = fit.summary().estimate[["Intercept", "C(year)[2016]"]].sum()
    assert_allclose(level + lasting.estimate + yearly.estimate[2016], np.log(cells.estimate))


@pytest.mark.parametrize("kind", ["density", "se", "cv", "field", "field:year", "residuals"])
def test_maps_share_one_scale(fit, sampled, grid, kind):
    figure = cpg.plots.map(sampled if kind == "cv" else fit, grid, kind=kind, levels=[2015, 2017])
    painted = [x for axes in figure.axes[:-1] for x in (*axes.images, *axes.collections)]
    assert len(painted) == (1 if kind == "field" else 2)
    assert len({id(x.norm) for x in painted}) == 1


def test_a_map_paints_each_cell_where_it_is(fit):
    cells = cpg.datasets.survey_grid().sample(frac=1, random_state=1)
    image = cpg.plots.map(fit, cells, kind="cv", levels=[2016]).axes[0].images[0]
    (west, east, south, north), pixels = image.get_extent(), image.get_array()
    rows = ((cells.Y - south) / (north - south) * pixels.shape[0]).astype(int)
    columns = ((cells.X - west) / (east - west) * pixels.shape[1]).astype(int)
    predicted = densities(fit, cells, 2016)
    assert_allclose(pixels[rows, columns], predicted.se / predicted.estimate, rtol=1e-5)
    painted = pixels.count() / pixels.size * (east - west) * (north - south)
    assert painted == pytest.approx(cells.km2.sum(), rel=0.04)


def test_blocks_are_held_out_whole(fit, tows):
    folds = pd.Series(assign_folds(as_specification(fit), 4, None, 1, blocks=40))
    squares = [(tows[name] - tows[name].min()) // 40 for name in "XY"]
    assert folds.groupby(squares).nunique().eq(1).all()
    assert folds.nunique() == 4
    model = fit.model.update(formula="catch_kg ~ offset(log(swept_km2)) + field(X, Y)")
    blocked, scattered = (cpg.kfold(model, 2, blocks=x, workers=1) for x in (70, None))
    assert blocked.attrs["elpd"] < scattered.attrs["elpd"]
    for options, words in [
        ({"blocks": 1000}, "only 1 blocks"),
        ({"blocks": 0}, "side of a"),
        ({"blocks": 9, "by": "year"}, "not both"),
    ]:
        with pytest.raises(cpg.InputError, match=words):
            cpg.kfold(model, **options)


def test_plots_of_levels_point_to_maps(fit):
    with pytest.raises(cpg.InputError, match=r"plots\.map"):
        cpg.plots.random_effects(fit)
