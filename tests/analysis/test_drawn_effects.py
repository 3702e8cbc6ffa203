"""Checks draw the random effects, so they pass true models and still catch wrong ones."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpgbayes as cpg
from cpgbayes.analysis.checks import misfit
from cpgbayes.analysis.checks.drawn import drawn_states
from tests import zoo

CASES = [("tweedie", "mle"), ("poisson", "map"), ("poisson", "nuts"), ("rlol", "mle")]


@functools.cache
def pairs(family, method):
    """Fit a true model in which each effect is seen twice, so that fitting absorbs much."""
    rng, group = np.random.default_rng(1), np.repeat(np.arange(1200), 2)
    if family == "rlol":
        density, rate = rng.gamma(2, 1.5, 400), rng.gamma(6, 1 / 6, 400)
        y = rng.gamma(rng.poisson(density[group[:800]]), 1 / rate[group[:800]])
        return zoo.quietly(cpg.rlol("y", pd.DataFrame({"y": y, "g": group[:800]}), "g"), method)
    mean = np.exp(0.5 + 0.9 * rng.standard_normal(1200))[group]
    y = rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
    data = pd.DataFrame({"y": rng.poisson(mean) if family == "poisson" else y, "g": group})
    options = {"draws": 100, "chains": 1} if method == "nuts" else {}
    return zoo.quietly(cpg.glmm("y ~ (1|g)", data, family), method, **options)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_true_model_with_small_groups_passes(case):
    fit = pairs(*case)
    drawn = fit.residuals()
    assert fit.residuals(random_effects="fitted").std() < 0.87
    assert drawn.std() == pytest.approx(1, abs=2.5 / np.sqrt(2 * len(drawn)))
    assert stats.kstest(drawn, "norm").pvalue > 0.01
    assert fit.predictive_check(n=100)["p_value"].min() > 0.02
    for effects in ("keep", "new"):
        assert fit.predictive_check("fitted", 100, random_effects=effects)["outside"].mean() < 0.2
    bands = fit.envelope("pearson", 50)
    assert bands["observed"].std() == pytest.approx(bands["expected"].std(), rel=0.08)
    assert not [finding for finding in fit.check() if finding.topic == "predictive"]


def test_the_rootogram_of_a_true_model():
    table = pairs("poisson", "map").rootogram(8)
    assert ((table["observed"] - table["expected"]).abs() < 2.5 * table["sd"]).all()


def test_plotted_residuals_have_no_trend():
    cloud = cpg.plots.residuals(pairs("tweedie", "mle")).axes[1]
    running_mean = max(cloud.lines, key=lambda line: len(line.get_xdata()) == 20)
    assert len(running_mean.get_ydata()) == 20
    assert np.abs(running_mean.get_ydata()).max() < 3.5 / np.sqrt(120)


def test_drawn_effects_have_the_exact_law_in_a_linear_model():
    data = zoo.table("gamma", rows=40)
    fit = zoo.quietly(cpg.glmm("catch ~ (1|vessel)", data, "gaussian", "identity"))
    mean, sigma, tau = fit.summary().loc[["Intercept", "sigma", "1|vessel_sigma"], "estimate"]
    groups = (data["catch"] - mean).groupby(data["vessel"])
    variance = 1 / (groups.size() / sigma**2 + 1 / tau**2)
    states = drawn_states(fit.structure, fit.result, 20_000, np.random.default_rng(1))
    effects = states[:, fit.structure.terms[0].effects]
    np.testing.assert_allclose(effects.mean(axis=0), variance * groups.sum() / sigma**2, atol=0.02)
    np.testing.assert_allclose(effects.var(axis=0), variance, rtol=0.04)


def test_other_residuals_and_simulate_keep_the_fitted_effects():
    fit = pairs("poisson", "map")
    fitted = fit.predict()["estimate"]
    np.testing.assert_allclose(fit.residuals("response"), fit.model.data["y"] - fitted)
    assert fit.simulate(200, 1).mean() == pytest.approx(fitted.mean(), rel=0.005)
    assert fit.residuals().equals(fit.residuals())
    assert not fit.residuals().equals(fit.residuals(seed=2))


def heavy_tail(rows=1500):
    rng = np.random.default_rng(1)
    y = rng.lognormal(0, 1.6, rows) * (rng.random(rows) < 0.6)
    return pd.DataFrame({"y": y, "year": rng.integers(2001, 2005, rows)})


def predictive_findings(fit):
    return [finding for finding in fit.check() if finding.topic == "predictive"]


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_check_reports_a_heavy_tail_and_the_family_that_it_names_passes(method):
    (finding,) = predictive_findings(zoo.quietly(cpg.glmm("y ~ C(year)", heavy_tail()), method))
    assert finding.severity == "warning"
    assert "heavier tail" in finding.message
    assert "delta(family='lognormal')" in finding.advice
    assert not zoo.quietly(cpg.delta("y ~ C(year)", heavy_tail())).check()


def test_check_reports_overdispersed_counts_and_counts_frequencies():
    counts = zoo.table("poisson")["catch"].value_counts().rename("n").reset_index()
    model = cpg.glmm("catch ~ 1", counts, "poisson", frequency="n")
    (finding,) = predictive_findings(zoo.quietly(model))
    assert "family='negbinomial'" in finding.advice
    assert not predictive_findings(zoo.quietly(model.update(counts.assign(n=counts["n"] / 3))))


def test_check_simulates_only_when_asked_once_and_within_bounds(monkeypatch):
    cells, real = [], misfit.replicates

    def counted(structure, rows, states, n, rng):
        cells.append(len(rows) * n)
        return real(structure, rows, states, n, rng)

    monkeypatch.setattr(misfit, "replicates", counted)
    model = cpg.glmm("y ~ 1", heavy_tail().assign(n=10_000), frequency="n")
    fit = cpg.fit_many([model], "mle", workers=1, progressbar=False)[0]
    model.fit("mle")
    assert not cells
    assert "a sample of 20,000 records" in predictive_findings(fit)[0].message
    assert "heavier tail" in repr(fit)
    assert cells == [2_000_000]


@pytest.mark.parametrize("options", [{}, {"reml": True}])
def test_an_empty_year_upsets_no_check(options):
    data = zoo.table()
    data.loc[data["year"] == 2003, "catch"] = 0
    fit = zoo.quietly(zoo.model("tweedie", data=data), **options)
    assert fit.residuals().std() == pytest.approx(1, abs=0.1)
    assert not predictive_findings(fit)
