"""Indices against hand calculations, predictions and the posterior."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests import zoo

CELLS = "catch_kg ~ C(year) + stratum + offset(log(hooks)) + (1|vessel) + (1|stratum:year)"


@pytest.fixture(scope="module")
def fishery():
    model = cpg.glmm(CELLS, cpg.datasets.longline(hauls=700, years=4, strata=40, vessels=12))
    return {method: zoo.quietly(model, method) for method in ("mle", "nuts")}


@pytest.mark.parametrize(("name", "method"), [x for x in zoo.CASES if x[0] in zoo.REGRESSIONS])
def test_the_index_is_a_prediction_at_the_stated_reference(name, method):
    fit = zoo.fit(name, method)
    at = zoo.at(name, depth=120)
    index = fit.index("year", at=at)
    # These two are not proportional to effort, so their indices are at a typical effort.
    is_typical = name in ("hurdle", "binomial")
    hooks = np.exp(np.log(fit.model.data["hooks"]).mean()) if is_typical else 1
    rows = pd.DataFrame({"year": index.index, **at, "hooks": hooks})
    kind = "untruncated_mean" if name.startswith("truncated") else "mean"
    if name == "binomial":
        expected = fit.predict(rows, "probability", random_effects=False)
    else:
        expected = fit.predict(rows, kind, random_effects=False) / hooks
    assert_allclose(index[expected.columns], expected, rtol=1e-6)
    assert "depth = 120" in index.attrs["description"]


def test_the_population_average_adds_half_the_variance():
    fit = zoo.fit("tweedie")
    ratio = fit.index("year", average="population") / fit.index("year")
    sd = fit.summary().at["1|vessel_sigma", "estimate"]
    assert_allclose(ratio["estimate"], np.exp(sd**2 / 2))


def test_a_relative_index_is_rescaled_draw_by_draw():
    fit = zoo.fit("tweedie", "nuts")
    effects = fit.idata.posterior["C(year)"].to_numpy().reshape(-1, 3)
    logs = np.column_stack([np.zeros(len(effects)), effects])
    for relative, centre in ((2002, logs[:, [1]]), ("geometric", logs.mean(1, keepdims=True))):
        index, draws = fit.index("year", relative=relative), np.exp(logs - centre)
        assert_allclose(index["estimate"], draws.mean(axis=0))
        assert_allclose(index["upper"], np.quantile(draws, 0.975, axis=0))
        covariance = fit.index_covariance("year", relative=relative)
        assert_allclose(covariance, np.cov((logs - centre).T), atol=1e-12)


def test_a_quick_relative_index_has_the_coefficients_intervals():
    fit = zoo.fit("tweedie")
    columns = ["estimate", "lower", "upper"]
    expected = np.exp(fit.summary().filter(like="C(year)", axis=0)[columns])
    assert_allclose(fit.index("year", relative=2001)[columns][1:], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_areas_strata_and_grids_add_up(fishery, method):
    fit = fishery[method]
    strata = fit.index("year", stratum="stratum")["estimate"].unstack()
    json.dumps(fit.index("year", stratum="stratum").attrs)  # or to_parquet would refuse it
    areas = pd.Series(np.arange(1.0, len(strata) + 1), strata.index)
    total = fit.index("year", areas=areas)
    assert_allclose(total["estimate"], areas @ strata, rtol=1e-6)
    halves = pd.concat([areas.rename("km2").reset_index()] * 2).assign(km2=lambda x: x["km2"] / 2)
    assert_allclose(fit.index("year", grid=halves, weights="km2"), total, rtol=1e-6)


def test_bias_correction_brings_a_sum_to_the_posterior_mean(fishery):
    # The variances are held, so that the two methods differ by the nonlinearity alone.
    held = {"1|stratum:year_sigma": 0.6, "1|vessel_sigma": 0.25}
    model = fishery["mle"].model.update(formula=CELLS.replace("+ stratum ", ""), fixed=held)
    options = {"areas": dict.fromkeys(model.data["stratum"].unique(), 1), "stratum": "stratum"}
    quick = model.fit("mle")
    posterior = model.fit("nuts", 1, draws=4000, progressbar=False).index("year", **options)
    corrected, plain = (quick.index("year", bias_correct=x, **options) for x in (True, False))
    assert_allclose(corrected["estimate"], posterior["estimate"], rtol=0.015)
    assert (plain["estimate"] < 0.96 * posterior["estimate"]).all()


def test_the_influence_check_of_bentley():
    vessels = ["slow"] * 3 + ["fast"] + ["slow"] + ["fast"] * 3
    hauls = pd.DataFrame({"year": [1] * 4 + [2] * 4, "vessel": vessels})
    hauls["catch"] = np.where(hauls["vessel"] == "fast", 20, 10)
    table = zoo.quietly(cpg.glmm("catch ~ C(year) + vessel", hauls, "poisson")).influence("year")
    assert_allclose(table["vessel"], [0.8409, 1.1892], atol=1e-4)
    assert table.attrs["overall"]["vessel"] == pytest.approx(0.1892, abs=1e-4)


@pytest.mark.parametrize("name", ["tweedie", "pgm", "delta_gamma"])
def test_the_nominal_rate_and_the_steps(name):
    fit, totals = zoo.fit(name), zoo.table().groupby("year")[["catch", "hooks"]].sum()
    assert_allclose(fit.nominal("year")["rate"], totals["catch"] / totals["hooks"])
    steps = cpg.step_indices(fit, "year")
    assert list(steps) == ["C(year)", "+ depth", "+ (1|vessel)"]
    assert_allclose(steps.iloc[:, -1], fit.index("year", relative="geometric")["estimate"], 1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"by": "year", "relative": 1990}, "1990"),
        ({"by": "year", "at": {"dept": 1}}, "Did you mean 'depth'"),
        ({"by": "year", "areas": {"A": 1}}, "lacks vessel"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.fit("tweedie").index(**options)


def test_a_grid_is_summed_in_blocks_that_share_their_new_levels(fishery, monkeypatch):
    fit = fishery["mle"]
    grid = pd.DataFrame({"stratum": np.tile(fit.model.data["stratum"].unique(), 3)})
    whole = fit.index("year", grid=grid)
    monkeypatch.setattr("cpgbayes.analysis.indices.cells._BLOCK_ROWS", 70)
    assert_allclose(cpg.Fit(fit.model, fit.result).index("year", grid=grid), whole, rtol=1e-8)
