"""Draws of indices and predictions, relative indices, effect tables, and the priors as a fit."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cpgbayes as cpg
from cpgbayes import limits
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
FORMULA = "catch_kg ~ C(year) + s(depth, k=4) + (1|region:year) + offset(log(swept_km2))"
BY_DRAW = ["chain", "draw"]
NUTS = {"draws": 100, "tune": 100, "chains": 2, "progressbar": False}
GRID = {"grid": cpg.datasets.survey_grid().iloc[::10], "weights": "km2"}


@pytest.fixture(scope="module")
def tows():
    return cpg.datasets.survey(tows=400, years=4)


@pytest.fixture(scope="module")
def quick(tows):
    return cpg.glmm(FORMULA, tows).fit("mle", 1)


@pytest.fixture(scope="module")
def posterior(quick):
    return quick.model.fit("nuts", 1, **NUTS)


@pytest.fixture(scope="module")
def with_empty_year(tows):
    emptied = tows.assign(catch_kg=tows["catch_kg"].where(tows["year"] != 2016, 0.0))
    return cpg.glmm("catch_kg ~ C(year) + offset(log(swept_km2))", emptied).fit("mle", 1)


def ends(draws):
    return draws.quantile([0.025, 0.975], BY_DRAW).to_numpy().reshape(2, -1).T


@pytest.mark.parametrize(
    "options",
    [{}, GRID, {**GRID, "stratum": "region"}, {"relative": "mean"}, {"relative": [2015, 2016]}],
)
def test_a_posteriors_index_draws_are_those_of_its_table(posterior, options):
    draws = posterior.index_draws("year", **options)
    table = posterior.index("year", **options)
    assert draws.dims == (*BY_DRAW, *table.index.names)
    assert draws.shape[:2] == (2, 100)
    means = draws.mean(BY_DRAW).to_series()
    np.testing.assert_allclose(means.loc[table.index], table["estimate"], rtol=1e-12)
    np.testing.assert_allclose(ends(draws), table[["lower", "upper"]], rtol=1e-12)


def test_an_index_draw_is_the_sum_of_that_draws_cells(posterior):
    cells = GRID["grid"].assign(year=2017, swept_km2=1.0)
    summed = posterior.predict_draws(cells).to_numpy() @ cells["km2"].to_numpy()
    np.testing.assert_allclose(posterior.index_draws("year", **GRID).sel(year=2017), summed)


@pytest.mark.parametrize("relative", [None, "geometric", "mean", 2016])
def test_a_quick_fits_index_draws_follow_its_table_and_covariance(quick, relative):
    options = {**GRID, "relative": relative}
    draws = quick.index_draws("year", **options)
    table = quick.index("year", **options)
    np.testing.assert_allclose(draws.median(BY_DRAW), table["estimate"], rtol=0.03)
    np.testing.assert_allclose(ends(draws), table[["lower", "upper"]], rtol=0.06)
    expected = quick.index_covariance("year", **options).to_numpy()
    np.testing.assert_allclose(np.cov(np.log(draws[0].T)), expected, atol=0.1 * expected.max())
    xr.testing.assert_identical(draws, quick.index_draws("year", **options))


@pytest.mark.parametrize("name", ["quick", "posterior"])
def test_each_draw_is_divided_by_its_own_mean(name, request):
    fit = request.getfixturevalue(name)
    absolute = fit.index_draws("year")
    np.testing.assert_allclose(
        fit.index_draws("year", relative="mean"), absolute / absolute.mean("year")
    )
    period = absolute.sel(year=[2015, 2017]).mean("year")
    np.testing.assert_allclose(fit.index_draws("year", relative=[2015, 2017]), absolute / period)


@pytest.mark.parametrize("period", [[2015, 2016, 2017, 2018], range(2016, 2018), (2018,)])
def test_the_error_of_an_index_over_a_mean_is_the_delta_methods(quick, period):
    absolute = quick.index("year")["estimate"]

    def divided(values):
        return (values / values.loc[list(period)].mean()).to_numpy()

    steps = [1e-6 * absolute * (absolute.index == year) for year in absolute.index]
    columns = [(divided(absolute + x) - divided(absolute - x)) / (2 * x.sum()) for x in steps]
    jacobian = np.column_stack(columns)
    covariance = jacobian @ quick.index_covariance("year", log=False).to_numpy() @ jacobian.T
    table = quick.index("year", relative=period)
    np.testing.assert_allclose(table["estimate"], divided(absolute))
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(covariance)), rtol=1e-6, atol=1e-9)
    assert f"its mean over year {period[0]}" in table.attrs["description"]


@pytest.mark.parametrize(("relative", "words"), [([], "empty list"), ([2015, 1999], "not 1999")])
def test_a_period_must_name_levels(quick, relative, words):
    with pytest.raises(cpg.InputError, match=words):
        quick.index("year", relative=relative)


def test_a_level_called_mean_is_still_a_base(tows):
    table = tows.assign(tide=np.resize(["high", "mean", "low"], len(tows)))
    index = cpg.glmm("catch_kg ~ tide", table).fit("mle").index("tide", relative="mean")
    assert index.loc["mean", "estimate"] == 1


def test_a_year_with_no_catch_is_zero_and_counts_in_the_mean(with_empty_year):
    with pytest.warns(cpg.FitWarning, match=r"\[no-catch\]"):
        draws = with_empty_year.index_draws("year", relative="mean")
    assert (draws.sel(year=2016) == 0).all()
    np.testing.assert_allclose(draws.mean("year"), 1, rtol=1e-6)
    table = with_empty_year.index("year", relative="mean")
    assert table["estimate"].mean() == pytest.approx(1)
    assert np.isfinite(table["se"].drop(2016)).all()
    with pytest.raises(cpg.InputError, match="no bound in 2016"):
        with_empty_year.index("year", relative=[2016])


def test_rows_with_no_bound_are_not_falsely_precise(with_empty_year, tows):
    with pytest.warns(cpg.FitWarning, match=r"\[no-bound\]"):
        draws = with_empty_year.predict_draws(draws=50)[0].to_numpy()
    is_empty = (tows["year"] == 2016).to_numpy()
    assert (draws[:, is_empty] == 0).all()
    assert (draws[:, ~is_empty].std(axis=0) > 0).all()


@pytest.mark.parametrize("kind", ["mean", "link", "zero_probability"])
@pytest.mark.parametrize("random_effects", [True, False])
def test_predict_draws_agree_with_the_table(posterior, quick, tows, kind, random_effects):
    rows = tows.iloc[[30, 5, 200]].assign(region=[*tows["region"].iloc[[30, 5]], "unseen"])
    options = {"kind": kind, "random_effects": random_effects}
    draws = posterior.predict_draws(rows, **options)
    assert draws["row"].to_numpy().tolist() == [30, 5, 200]
    table = posterior.predict(rows, **options)
    np.testing.assert_allclose(ends(draws), table[["lower", "upper"]], rtol=1e-12)

    fitted_levels = rows.iloc[:2]
    table = quick.predict(fitted_levels, **options)
    gaps = ends(quick.predict_draws(fitted_levels, **options)) - table[["lower", "upper"]]
    assert (gaps.abs().max(axis=1) < 0.5 * table["se"]).all()


def test_new_observations_have_the_predicted_mean_and_zeros(quick, tows):
    catches = quick.predict_draws(tows.head(20), "response")
    zeros = quick.predict_draws(tows.head(20), "zero_probability").mean(BY_DRAW)
    np.testing.assert_allclose((catches == 0).mean(BY_DRAW), zeros, atol=0.03)
    means = quick.predict_draws(tows.head(20)).mean(BY_DRAW)
    assert (abs(catches.mean(BY_DRAW) - means) < 4 * catches.std(BY_DRAW) / 4000**0.5).all()


def test_draws_can_be_thinned_and_too_many_are_refused(posterior, quick, tows, monkeypatch):
    whole = posterior.predict_draws(tows.head(3))
    np.testing.assert_allclose(posterior.predict_draws(tows.head(3), draws=25), whole[:, ::4])
    with pytest.raises(cpg.InputError, match="has 100 in each chain"):
        posterior.predict_draws(draws=101)
    allowance = limits.memory_allowance()._replace(size=10**9)
    monkeypatch.setattr(limits, "memory_allowance", lambda: allowance)
    with pytest.raises(cpg.InputError, match="draws=200"):
        quick.predict_draws(tows.sample(40_000, replace=True, random_state=1))


def test_an_index_never_holds_every_draw_of_every_cell(quick):
    prior = quick.model.fit("prior", 1)
    cells = GRID["grid"].sample(25_000, replace=True, random_state=1).drop(columns=["X", "Y"])
    cells["depth"] += np.linspace(0, 0.1, len(cells))
    tracemalloc.start()
    prior.index_draws("year", grid=cells.reset_index(drop=True), weights="km2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 8 * 1000 * 4 * len(cells)


def test_draws_can_be_written_and_changed_without_harm(posterior, tmp_path):
    draws = posterior.index_draws("year", stratum="region", **GRID)
    draws.to_netcdf(tmp_path / "draws.nc")
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "draws.nc"), draws)
    draws *= 0
    assert (posterior.index_draws("year", stratum="region", **GRID) > 0).all()


@pytest.mark.parametrize("name", zoo.NAMES)
def test_every_model_gives_draws_and_a_prior(name, tmp_path):
    model = zoo.model(name)
    by = zoo.by(name)
    fit = model.fit("map", 1)
    options = zoo.index_options(name)
    draws = fit.index_draws(by, **options)
    np.testing.assert_allclose(ends(draws), fit.index(by, **options)[["lower", "upper"]], rtol=0.15)
    assert fit.predict_draws(kind="response", draws=5).shape == (1, 5, len(model.data))

    prior = model.fit("prior", 1, draws=50)
    table = prior.index(by, **options)
    np.testing.assert_allclose(prior.index_draws(by, **options).median(BY_DRAW), table["estimate"])
    assert "priors alone" in table.attrs["description"]
    assert [finding.code for finding in prior.check()] == ["prior-only"]
    assert "Prior (before the data)" in repr(prior)
    prior.save(tmp_path / "prior.nc")
    pd.testing.assert_frame_equal(cpg.load(tmp_path / "prior.nc").predict(), prior.predict())


def test_the_prior_of_an_index_is_the_one_that_was_written(tows):
    priors = {"C(year)": "Normal(2, 0.5)"}
    prior = cpg.glmm("catch_kg ~ 0 + C(year)", tows, priors=priors).fit("prior", 1)
    logs = np.log(prior.index_draws("year")).to_numpy().ravel()
    assert len(logs) == 4000
    assert stats.kstest(logs, stats.norm(2, 0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "question", ["residuals", "envelope", "dispersion", "importance_check", "rootogram", "strata"]
)
def test_a_prior_refuses_what_needs_data(quick, question):
    with pytest.raises(cpg.InputError, match="has not seen the data"):
        getattr(quick.model.fit("prior", 1, draws=20), question)()


@pytest.mark.parametrize("variable", ["depth", "s(depth)"])
def test_the_table_of_an_effect_is_what_the_plot_draws(quick, variable):
    table = quick.effect(variable)
    lines = cpg.plots.effect(quick, variable).axes[0].get_lines()
    (curve,) = [line for line in lines if line.get_label() == quick.label]
    np.testing.assert_allclose(curve.get_xdata(), table.index)
    np.testing.assert_allclose(curve.get_ydata(), table["estimate"])
    assert (quick.effect(variable, level=0.5)["upper"] < table["upper"]).all()


def test_an_effect_is_by_level_where_each_has_a_curve(tows):
    fit = cpg.glmm("catch_kg ~ region + s(depth, by=region, k=4)", tows).fit("mle")
    region = tows["region"].iloc[0]
    curve = fit.effect("depth").loc[region]
    expected = fit.predict(pd.DataFrame({"depth": curve.index, "region": region}))
    np.testing.assert_allclose(curve, expected)
    assert fit.effect("s(depth):region").index.names == ["region", "depth"]
    assert fit.effect("region", at={"depth": 200}).index.name == "region"


def test_a_retrospective_takes_a_mean_or_a_period_that_is_not_peeled_off(tows):
    model = cpg.glmm("catch_kg ~ C(year)", tows)
    options = {"peels": 1, "workers": 1, "progressbar": False}
    index = cpg.retrospective(model, "year", relative="mean", **options).index["estimate"]
    np.testing.assert_allclose(index.unstack()[[2015, 2016, 2017]].mean(axis=1), 1)
    with pytest.raises(cpg.InputError, match="peeled off"):
        cpg.retrospective(model, "year", relative=[2017, 2018], **options)


@pytest.mark.parametrize("kind", [int, str])
def test_a_retrospective_peels_the_last_year_whatever_the_order_of_categories(tows, kind):
    order = [kind(year) for year in (2018, 2015, 2017, 2016)]
    reordered = tows.assign(year=pd.Categorical(tows["year"].astype(kind), order))
    options = {"peels": 2, "workers": 1, "progressbar": False}
    expected = cpg.retrospective(cpg.glmm("catch_kg ~ C(year) + depth", tows), "year", **options)
    found = cpg.retrospective(cpg.glmm("catch_kg ~ year + depth", reordered), "year", **options)
    estimates = found.index["estimate"].rename(int, level="year").sort_index()
    pd.testing.assert_series_equal(estimates, expected.index["estimate"], rtol=1e-4)
    assert found.rho == pytest.approx(expected.rho, abs=1e-4)
    _, labels = cpg.plots.retrospective(found).axes[0].get_legend_handles_labels()
    assert labels == ["All the data", "To 2017", "To 2016"]


def test_a_square_in_its_own_column_moves_with_the_effect(tows):
    scaled = tows.assign(z=(tows["depth"] - 200) / 100).eval("z2 = z ** 2")
    by_column = cpg.glmm("catch_kg ~ region + z + z2 + (1|year)", scaled).fit("mle")
    by_formula = cpg.glmm("catch_kg ~ region + z + I(z^2) + (1|year)", scaled).fit("mle")
    for variable, at in [("z", {}), ("region", {}), ("region", {"z": 1.5})]:
        expected = by_formula.effect(variable, at=at)
        np.testing.assert_allclose(by_column.effect(variable, at=at), expected, rtol=1e-4)
    words = by_column.effect("z").attrs["description"]
    assert "z varies, and z2 with it" in words
    assert "region = " in words
    assert "catch_kg" not in words
    assert "year" not in words


def test_idata_warns_of_draws_that_have_no_bound(with_empty_year):
    fit = with_empty_year.model.fit("mle", 1)
    with pytest.warns(cpg.FitWarning, match=r"C\(year\)\[2016\].*\[no-bound\]"):
        assert "posterior" in fit.idata


def test_plots_and_effects_of_the_priors_say_so(quick):
    prior = quick.model.fit("prior", 1, draws=50)
    for plot in (
        lambda fit: cpg.plots.nominal(fit, "year"),
        lambda fit: cpg.plots.random_effects(fit=fit),
        lambda fit: cpg.plots.map(fit, GRID["grid"], "year", coordinates=("lon", "lat")),
    ):
        assert "priors alone" in plot(prior).get_suptitle()
        assert not plot(quick).get_suptitle()
    for variable in ("depth", "s(depth)"):
        assert "priors alone" in prior.effect(variable).attrs["description"]
    with pytest.raises(cpg.InputError, match="has not seen the data"):
        cpg.plots.cdi(prior, "year", "s(depth)")


def test_the_draws_of_an_empty_stratum_warn_that_their_mean_is_not_the_estimate():
    tows = cpg.datasets.strata(False, strata=8, tows=6, seed=1)
    tows.loc[tows["stratum"] == "S01", "weight_kg"] = 0
    fit = cpg.rlol("weight_kg", tows, effort="effort").fit("mle", seed=1)
    with pytest.warns(cpg.FitWarning, match="In stratum S01.*heavy-tail"):
        draws = fit.index_draws("stratum")
    assert draws.sel(stratum="S01").mean() > 10 * fit.index("stratum").at["S01", "estimate"]
