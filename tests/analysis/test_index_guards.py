"""The three questions that every index is asked, and the plans that once went wrong."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.cli import main
from cpgbayes.findings import held_findings

pytestmark = pytest.mark.filterwarnings("error::cpgbayes.FitWarning")
OFFSET = " + offset(log(swept_km2))"
YEARS = [2015, 2016, 2017, 2018]


def fitted(terms, tows, factory=cpg.glmm, reml=False, **arguments):
    if "field" in terms:
        arguments["mesh"] = cpg.mesh(tows, vertices=30)
    with held_findings():
        return factory(f"catch_kg ~ {terms}{OFFSET}", tows, **arguments).fit("mle", 1, reml=reml)


def as_draws(fit):
    """Return a quick fit as draws, which take the paths that a posterior takes."""
    result = fit.result
    states = result.gaussian.draw(result.point, 300, np.random.default_rng(1))
    return cpg.Fit(fit.model, dataclasses.replace(result, draws=states[None], gaussian=None))


def told(ask, *arguments, **options):
    """Return the warnings of a call, as one text."""
    with held_findings() as messages:
        ask(*arguments, **options)
    return "\n".join(map(str, messages))


def by_year(grid, name="year", years=YEARS):
    return pd.concat([grid.assign(**{name: year}) for year in years], ignore_index=True)


@pytest.fixture(scope="module")
def tows():
    table = cpg.datasets.survey(tows=320, years=4)
    return table.assign(fyear=pd.Categorical(table["year"]), t=table["year"] - 2014)


@pytest.fixture(scope="module")
def grid():
    return cpg.datasets.survey_grid().iloc[::4].assign(km2=64.0)


@pytest.fixture(scope="module")
def spatial(tows):
    return fitted("fyear + poly(depth, 2) + field(X, Y, time=year)", tows)


@pytest.fixture(scope="module")
def plain(tows):
    return fitted("C(year) + region + depth", tows)


@pytest.fixture(scope="module", params=["quick", "draws"])
def either(request, spatial):
    return spatial if request.param == "quick" else as_draws(spatial)


# The same ground, once.


@pytest.mark.parametrize(("by", "column"), [("fyear", "year"), ("year", "fyear"), ("year", "time")])
def test_a_grid_repeated_under_another_name_is_summed_once(spatial, grid, by, column):
    index = spatial.index(by, grid=by_year(grid, column), weights="km2", bias_correct=False)
    cells = [grid.assign(year=year, fyear=year, swept_km2=1.0) for year in YEARS]
    assert_allclose(index["estimate"], [64 * spatial.predict(x)["estimate"].sum() for x in cells])
    assert f"column {column} is taken to give each cell's {by}: a guess" in repr(index)


def test_repeats_that_nothing_explains_are_refused_by_all_that_sums(either, grid):
    repeated = by_year(grid, "run", list("abc"))
    for ask in (either.index, either.index_covariance, either.centre_of_gravity):
        with pytest.raises(cpg.InputError, match=r"3 times too large.*differ in run"):
            ask("year", grid=repeated, weights="km2")
    with pytest.raises(cpg.InputError, match="more than once"):
        cpg.retrospective(either, "year", 1, "mle", grid=repeated, workers=1)
    each = either.index("year", grid=repeated, weights="km2", stratum="run")
    assert_allclose(each.loc["b"], either.index("year", grid=grid, weights="km2"))


def test_cells_cut_in_two_are_no_repeats(spatial, grid):
    cut = grid.iloc[:30]
    pieces = pd.concat([cut.assign(km2=24.0), cut.assign(km2=40.0), grid.iloc[30:]])
    assert_allclose(*(spatial.index("year", grid=x, weights="km2") for x in (pieces, grid)))


def test_a_year_that_lacks_a_region_is_named(either, grid):
    lacking = by_year(grid).query("year != 2017 or region == 'north'")
    share = 100 * (grid["region"] == "south").mean()
    words = f"in year 2017 it lacks up to {share:.3g}% of the ground"
    for ask in (either.index, either.area_occupied):
        assert words in told(ask, "year", grid=lacking, weights="km2")
    assert words in repr(either.check(grid=lacking, weights="km2"))
    assert words not in repr(either.check())


def test_equal_areas_in_different_places_are_not_the_same_ground(plain, grid):
    grid = grid.sort_values("Y")
    moved = pd.concat([by_year(grid[:100], years=YEARS[:3]), grid[-100:].assign(year=2018)])
    assert "area differs" in told(plain.index, "year", grid=moved, weights="km2")


def test_the_regions_of_an_index_by_region_may_differ_in_area(plain, grid):
    assert told(plain.index, "region", grid=grid, weights="km2") == ""


def test_a_copy_of_the_year_must_agree_with_it(spatial, grid):
    mixed = by_year(grid).assign(fyear=2015)
    assert "fyear is a copy of year" in told(spatial.index, "year", grid=mixed)


def test_a_grid_of_part_of_the_survey_says_so_without_a_warning(spatial, grid, tows):
    index = spatial.index("year", grid=grid.query("region == 'north'"), weights="km2")
    stated = int(re.search(r"leaves out the ground of (\d+)% of the tows", repr(index))[1])
    assert stated == pytest.approx(100 * (tows["region"] == "south").mean(), abs=10)


# What the data determine.


def test_a_missing_value_code_is_named_with_its_cells(either, grid):
    coded = grid.copy()
    coded.loc[[40, 80], "depth"] = -9999
    words = "In rows 40, 80 of the grid, depth is -9999"
    assert words in told(either.index, "year", grid=coded, weights="km2")
    assert words in told(either.centre_of_gravity, "year", grid=coded, weights="km2")


def test_the_share_from_cells_beyond_the_data_is_that_of_their_predictions(plain, grid):
    slope = plain.summary().at["depth", "estimate"]
    beyond = grid.copy()
    beyond.loc[beyond.index[:60], "depth"] = 1200 if slope > 0 else -60
    density = plain.predict(beyond.assign(year=2015, swept_km2=1.0))["estimate"]
    share = density.iloc[:60].sum() / density.sum()
    assert f"up to {share:.0%} of the index" in told(plain.index, "year", grid=beyond)


@pytest.mark.parametrize("kind", [lambda fit: fit, as_draws], ids=["quick", "draws"])
def test_a_curve_for_a_year_that_was_sampled_only_in_the_shallows(tows, grid, kind):
    shallow = tows.query("year != 2017 or depth < 90")
    fit = kind(fitted("C(year) + C(year):poly(depth, 2)", shallow))
    within = grid.assign(depth=grid["depth"].clip(tows["depth"].min(), tows["depth"].max()))
    assert re.search("In year 2017 up to .* effect of depth", told(fit.index, "year", grid=within))
    assert "depth is 400" in told(fit.index, "year", at={"depth": 400})
    assert told(fit.index, "year", at={"depth": 65}) == ""


def test_a_size_beyond_the_depths_of_the_catches(tows, grid):
    rng = np.random.default_rng(3)
    size = rng.gamma(2, 5, len(tows)) * np.exp(((tows["depth"] - 70) / 50) ** 2).clip(0, 2)
    inshore = tows.assign(catch_kg=size * (tows["depth"] < 110) * (rng.random(len(tows)) < 0.8))
    fit = fitted("C(year) + poly(depth, 2)", inshore, cpg.delta, family="gamma", presence="~ depth")
    within = grid.assign(depth=grid["depth"].clip(upper=tows["depth"].max()))
    said = told(fit.index, "year", grid=within)
    assert "but few catches near such values" in said
    assert "far above the catches" in said


def test_an_inshore_stock_on_a_wide_grid_is_no_alarm(tows, grid):
    inshore = tows.assign(catch_kg=tows["catch_kg"] * (tows["depth"] < 90))
    assert told(fitted("C(year) + poly(log(depth), 2)", inshore).index, "year", grid=grid) == ""


def test_pacific_cod_with_a_cubic_is_flagged_and_with_a_quadratic_is_not(shared_table):
    tows, grid = shared_table("pcod.csv"), shared_table("pcod_grid.csv")
    for degree in (2, 3):
        fit = cpg.delta(f"density ~ C(year) + poly(depth, {degree})", tows, family="gamma")
        with held_findings():
            findings = fit.fit("mle").check(grid=grid, weights="km2")
        topics = {x.topic for x in findings} & {"extrapolation", "magnitude"}
        assert topics == ({"extrapolation", "magnitude"} if degree == 3 else set())


def test_fathoms_in_the_grid_are_found_with_and_without_positions(spatial, plain, grid):
    fathoms = grid.assign(depth=grid["depth"] / 1.829)
    assert "depth is not the tows'" in told(spatial.index, "year", grid=fathoms)
    assert "depth is about 0.5" in told(plain.index, "year", grid=fathoms)


def test_the_thin_strata_that_raise_a_posterior_total_are_named(shared_table):
    urchins = shared_table("gulf_invertebrates.csv")
    model = cpg.glmm("urchin_kg ~ C(year) + C(stratum) + offset(log(swept_ha))", urchins)
    with held_findings():
        fit = model.fit("nuts", 1, chains=2, draws=300, cores=1, progressbar=False)
    said = told(fit.index, "year", areas=pd.Series(1.0, urchins["stratum"].unique()))
    thin, empty = said.splitlines()
    assert set(re.findall(r"stratum (\d+)", thin)) == {"421", "428", "435"}
    assert re.search(r"stratum 415, stratum 425, stratum 439\. .* at most 0\.\d%", empty)


# The order of the catches.


@pytest.mark.parametrize(("shift", "side"), [(np.log(300), "above"), (-np.log(300), "below")])
@pytest.mark.parametrize("options", [{}, {"areas": {"north": 5.0, "south": 1.0}}])
def test_an_index_unlike_the_catches_is_flagged_whatever_the_cause(plain, shift, side, options):
    point = plain.result.point.copy()
    point[plain.structure.names.index("C(year)[2016]")] += shift
    wrong = cpg.Fit(plain.model, dataclasses.replace(plain.result, point=point))
    for fit in (wrong, as_draws(wrong)):
        assert f"In year 2016 the index is far {side}" in told(fit.index, "year", **options)
    assert told(plain.index, "year", **options) == ""


def test_a_retrospective_is_guarded(plain, grid):
    lacking = by_year(grid).query("year != 2016 or region == 'north'")
    options = {"grid": lacking, "weights": 64, "workers": 1, "progressbar": False}
    assert told(cpg.retrospective, plain, "year", 1, **options).count("area differs") == 1


def test_the_guards_reach_the_report_and_strict(tows, grid, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tows.assign(catch_kg=fitted("C(year) + depth", tows).simulate(1, 1)[0]).to_csv("tows.csv")
    command = ["fit", "tows.csv", f"catch_kg ~ C(year) + depth{OFFSET}", "--method", "mle"]
    command += ["--index", "year", "--grid", "grid.csv", "--grid-weights", "64", "--strict"]
    command += ["--seed", "1", "--cores", "1", "--out", "out"]

    def status(cells, *flags):
        cells.drop(columns="km2").to_csv("grid.csv", index=False)
        return main([*command, *flags])

    assert status(grid, "--no-report") == 0
    fit = cpg.load("out/mle.nc")
    expected = fit.index("year", grid=grid, weights="km2")["estimate"]
    assert_allclose(pd.read_csv("out/index.csv")["estimate"], expected, rtol=1e-5)
    assert status(by_year(grid).iloc[50:], "--no-report") == 1
    assert status(pd.concat([grid, grid]), "--no-report") == 2
    assert status(grid.assign(depth=-grid["depth"])) == 1
    assert "do not determine the effect of depth" in Path("out/report.html").read_text("utf-8")


# The plan.


def test_weights_as_values_are_as_the_column(plain, grid):
    grid = grid.assign(km2=np.linspace(10, 90, len(grid)))
    expected = plain.index("year", grid=grid, weights="km2")
    for values in (grid["km2"], grid["km2"][::-1], grid["km2"].to_numpy(), grid["km2"].tolist()):
        assert_allclose(plain.index("year", grid=grid, weights=values), expected)
    summed = plain.index("year", grid=grid)["estimate"]
    for number in (4, np.float32(4), "4"):
        assert_allclose(plain.index("year", grid=grid, weights=number)["estimate"], 4 * summed)
    options = {"grid": grid, "weights": grid["km2"].to_numpy()}
    steps = cpg.step_indices(plain, "year", **options)
    assert_allclose(steps.iloc[:, -1], plain.index("year", relative=True, **options)["estimate"])
    figure = cpg.plots.index(plain, "year", stratum="region", **options)
    assert "Design-based" in figure.axes[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, 2], "has 2 values"),
        (True, "must be the name"),
        ({"a": 1}, "must be the name"),
        (-4, "negative"),
        (np.nan, "no value"),
        (pd.Series([1.0], [7]), "no label"),
        ("km", "Did you mean 'km2'"),
    ],
)
def test_bad_weights(plain, grid, weights, words):
    with pytest.raises(cpg.InputError, match=words):
        plain.index("year", grid=grid, weights=weights)


@pytest.mark.parametrize("factory", [cpg.glmm, cpg.delta])
def test_at_sets_the_effort(tows, grid, factory):
    presence = {"presence": f"~ depth{OFFSET}"} if factory is cpg.delta else {}
    fit = fitted("C(year) + depth", tows, factory, **presence)
    at = {"depth": 150, "swept_km2": 0.03}
    expected = fit.predict(pd.DataFrame({"year": YEARS, **at}))
    assert_allclose(fit.index("year", at=at).drop(columns="cv"), expected, rtol=1e-5)
    with pytest.warns(cpg.FitWarning, match="swept_km2 is not used"):
        ignored = fit.index("year", grid=grid.assign(swept_km2=0.03))
    assert_allclose(ignored, fit.index("year", grid=grid))


def test_an_effort_of_several_columns_is_set_whole(tows):
    fit = fitted("C(year) + offset(log(nets))", tows.assign(nets=1 + tows.index % 2))
    with pytest.raises(cpg.InputError, match="also reads swept_km2"):
        fit.index("year", at={"nets": 2})


def test_reml_with_smooths_alone_needs_no_correction(tows, grid):
    fit = fitted("C(year) + s(depth, k=5)", tows, reml=True)
    cells = grid.query("60 < depth < 400")
    sums = [fit.predict(cells.assign(year=x, swept_km2=1.0))["estimate"].sum() for x in YEARS]
    assert_allclose(fit.index("year", grid=cells)["estimate"], sums)


def test_a_factor_copy_of_the_year_invents_no_year(tows, grid):
    fit = fitted("0 + fyear + ar1(year, group=region)", tows.query("year != 2017"))
    assert list(fit.index("year", grid=grid).index) == [2015, 2016, 2018]
    with pytest.raises(cpg.InputError, match="factor fyear says nothing"):
        fit.index("year", grid=grid, levels=YEARS)


@pytest.mark.parametrize("levels", [None, range(2014, 2022)])
def test_a_shifted_or_categorical_time_is_as_the_year(tows, levels):
    tows = tows.query("year != 2017")
    expected = fitted("year + rw(year)", tows).index("year", levels=levels)
    shifted = fitted("year + rw(t)", tows).index("year", levels=levels)
    assert_allclose(shifted, expected, rtol=1e-3)
    assert "t follows year: a guess from the data, where it is a straight line" in repr(shifted)
    expected = fitted("rw(year)", tows).index("year", levels=levels)
    for kind in ("category", str):
        retyped = fitted("rw(year)", tows.astype({"year": kind})).index("year", levels=levels)
        assert_allclose(retyped, expected, rtol=1e-3)


def test_a_time_that_only_counts_the_surveys_has_no_forecast(tows):
    tows = tows.query("year != 2017").assign(t=lambda x: x["year"].rank(method="dense"))
    with pytest.raises(cpg.InputError, match="do not say what it is in year 2020"):
        fitted("year + rw(t)", tows).index("year", levels=[2018, 2020])


def test_stock_synthesis_leaves_out_the_years_without_a_survey(tows):
    index = fitted("rw(year)", tows.query("year != 2017")).index("year", levels=range(2015, 2020))
    with pytest.warns(cpg.FitWarning, match="leave out 2017, 2019"):
        rows = cpg.stock_synthesis(index)
    assert_allclose(rows[["year", "obs"]], index.loc[[2015, 2016, 2018], "estimate"].reset_index())
    with pytest.raises(cpg.InputError, match="None of these years"):
        cpg.stock_synthesis(index.loc[[2019]])


def test_the_months_that_stock_synthesis_reads(plain):
    index = plain.index("year")
    for month in (1007, np.int64(7), np.float32(6.5)):
        assert (cpg.stock_synthesis(index, month=month)["month"] == month).all()
    for month in (True, np.True_, 13, 1013, 0, "7", np.nan):
        with pytest.raises(cpg.InputError, match="month"):
            cpg.stock_synthesis(index, month=month)


def test_longitudes_across_the_date_line(plain, tows, grid):
    options = {"weights": "km2", "coordinates": ("lon", "lat")}
    here = plain.centre_of_gravity("year", grid=grid, **options).loc["lon"]
    shift = 180 - grid["lon"].mean()
    tows, grid = (x.assign(lon=(x["lon"] + shift + 180) % 360 - 180) for x in (tows, grid))
    there = plain.centre_of_gravity("year", grid=grid, **options).loc["lon"]
    assert_allclose(there["estimate"], here["estimate"] + shift, atol=1e-6)
    assert "jump by 360" in told(fitted("C(year) + s(lon, lat, k=6)", tows).index, "year")


def test_a_row_of_the_grid_is_named_and_counted_once(spatial, tows, grid):
    astray = grid.copy()
    astray.loc[100, ["X", "depth"]] = [-5000, 600]
    with pytest.raises(cpg.InputError, match=rf"1 of {len(grid)} positions .*: row 100\."):
        spatial.index("year", grid=astray)
    inside = astray.query("60 < depth < 400 or depth == 600")
    said = told(fitted("C(year) + s(depth, k=4)", tows).index, "year", grid=inside)
    assert said.count("extrapolated in row 100,") == 1


@pytest.mark.parametrize("name", ["year", "period"])
def test_the_labels_of_the_rows_do_not_matter(plain, tows, grid, name):
    periods = pd.period_range("2000-01", periods=len(tows), freq="M")
    labelled = tows.set_index("year", drop=False) if name == "year" else tows.set_axis(periods)
    fit = fitted("C(year) + region + depth", labelled)
    yearly = by_year(grid).set_index("year", drop=False)
    assert_allclose(fit.index("year", grid=yearly), plain.index("year", grid=grid))


def test_the_grid_of_an_expectation_propagation_fit_is_guarded(plain, grid):
    with held_findings():
        fit = plain.model.fit("ep", 1, draws=300)
    assert told(fit.index, "year", grid=grid, weights="km2") == ""
    assert "effect of depth" in told(fit.index, "year", grid=grid.assign(depth=-grid["depth"]))


# Combinations that no record has.


@pytest.mark.parametrize("with_draws", [False, True])
def test_a_year_that_cannot_be_told_from_its_gear_is_named(tows, grid, with_draws):
    geared = tows.assign(gear=np.where(tows["year"] == 2017, "new", "old"))
    fit = fitted("gear + C(year) + depth", geared)
    fit = as_draws(fit) if with_draws else fit
    with held_findings() as findings:
        index = fit.index("year", grid=grid, weights="km2", at={"gear": "old"})
    (finding,) = [x for x in findings if x.code == "not-estimable"]
    assert index.attrs["flagged"] == [2017]
    with pytest.warns(cpg.FitWarning, match="leave out 2017, where the index is not estimable"):
        assert cpg.stock_synthesis(index)["year"].tolist() == [2015, 2016, 2018]
    assert finding.severity == "warning"
    assert "In year 2017 the index is not estimable: up to 100%" in finding.message
    others = {"at": {"gear": "old"}, "levels": [2015, 2016, 2018]}
    assert "estimable" not in told(fit.index, "year", grid=grid, weights="km2", **others)


def test_a_region_without_tows_in_one_year_counts_by_its_share(tows):
    fit = fitted("C(year) * region", tows.query("not (year == 2016 and region == 'north')"))
    others = [name for name in tows["region"].unique() if name != "north"]

    def severities(area):
        areas = {"north": area} | dict.fromkeys(others, 1.0)
        with held_findings() as findings:
            fit.index("year", areas=areas, stratum="region")
        return [x.severity for x in findings if x.code == "not-estimable"]

    assert severities(1.0) == ["warning"]
    assert severities(1e-4) == ["note"]


@pytest.mark.parametrize("options", [{}, {"stratum": "region", "bias_correct": False}])
def test_a_stock_that_the_model_cannot_move_is_said_to_be_so(tows, grid, options):
    lasting = fitted("C(year) + field(X, Y)", tows)
    moving = fitted("C(year) * depth + field(X, Y)", tows)
    for measure in ("centre_of_gravity", "area_occupied"):
        for fit in (lasting, moving):
            with held_findings():
                table = getattr(fit, measure)("year", grid=grid, weights="km2", **options)
            assert ("whether or not it moved" in " ".join(str(table).split())) == (fit is lasting)
