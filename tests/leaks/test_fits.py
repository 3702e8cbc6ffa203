"""RLOL and RDLOL: the exact likelihood, the other methods against it, and their tables."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cpgbayes as cpg
from cpgbayes.inference.leaks.survey import Survey
from tests import zoo

EFFORT = np.array([1, 0.9, 1.1, 1, 0.8])
SMALL = {
    "rlol": ([0, 2.5, 0.3, 0, 7.1], [1.9, 1.8, 1.9, 0.9], -12.4758891295),
    "rdlol": ([0, 3, 1, 0, 8], [1.9, 1.8, 2, 3], -11.4460758115),
}
both = pytest.mark.parametrize("name", zoo.LEAKS)


def loglik(name, y, effort, theta):
    survey = Survey(np.array(y, float), effort, np.zeros(len(y), int), name == "rdlol")
    return survey.clumps(np.array(theta, float)).loglik


def on_a_grid(name, y, effort, theta):
    """Return mu, the clump size and the log of their joint density with the catches, by cell."""
    a, b, c, d = theta
    logs = np.linspace(-14, 8, 500)
    mu, step = np.exp(logs)[:, None], logs[1] - logs[0]
    prior = stats.gamma(a, scale=1 / b).logpdf(mu) + np.log(mu * step**2)
    if name == "rlol":
        mark, law = np.exp(logs), cpg.stats.law_of_leaks
        prior = prior + stats.gamma(c, scale=1 / d).logpdf(mark) + logs
    else:
        mark, law = special.expit(logs), cpg.stats.discrete_law_of_leaks
        prior = prior + stats.beta(c, d).logpdf(mark) + np.log(mark * (1 - mark))
    density = getattr(law, "logpdf", None) or law.logpmf
    return (
        mu,
        1 / mark,
        prior + sum(density(x, mu * e, mark) for x, e in zip(y, effort, strict=True)),
    )


@both
def test_the_small_cases(name):
    y, theta, expected = SMALL[name]
    assert loglik(name, y, EFFORT, theta) == pytest.approx(expected, abs=1e-9)


@both
def test_strata_match_quadrature_the_empty_one_too(name):
    y, theta = SMALL[name][0], [1.9, 1.8, 4.0, 3.0]
    tows = pd.DataFrame({"stratum": np.repeat(["full", "none"], 5), "effort": np.tile(EFFORT, 2)})
    model = zoo.model(
        name, data=tows.assign(y=[*y, *[0] * 5]), fixed={"a": 1.9, "c": 4.0, "d": 3.0}
    )
    fit = zoo.quietly(model)
    theta[1], total = fit.summary().at["b", "estimate"], 0.0
    for stratum, catches in (("full", y), ("none", [0] * 5)):
        mu, size, logs = on_a_grid(name, catches, EFFORT, theta)
        total += special.logsumexp(logs)
        expected = [(special.softmax(logs) * x).sum() for x in (mu * size, mu, size)]
        assert_allclose(fit.strata().xs(stratum, level=1)["estimate"], expected, rtol=1e-4)
    assert fit.loglik == pytest.approx(total, abs=1e-5)
    biomass = fit.strata("biomass")["estimate"]
    assert fit.total({"full": 2, "none": 5})["estimate"].item() == pytest.approx(biomass @ [2, 5])


@pytest.mark.parametrize("key", ["urchin_kg", "urchin_n"])
def test_the_gulf_urchins_by_every_method(shared, shared_table, key):
    case = json.loads((shared / "reference" / "leaks.json").read_text())[key]
    model = getattr(cpg, case["model"])(key, shared_table(case["data"]), "stratum", "swept_ha")
    exact = model.fit("mle")
    summary, se = exact.summary(), pd.Series(case["se"])
    assert exact.loglik == pytest.approx(case["loglik"], abs=1e-5)
    assert_allclose((summary["estimate"] - pd.Series(case["estimate"])) / se, 0, atol=0.02)
    assert_allclose(summary["se"], se, rtol=0.02)
    sampled = model.fit("mcem", seed=1)
    assert sampled.converged
    assert_allclose((sampled.summary()["estimate"] - summary["estimate"]) / se, 0, atol=0.1)
    assert_allclose(sampled.summary()["se"], se, rtol=0.05)
    assert sampled.importance_weights()["effective"].min() > 500
    posterior = model.fit("nuts", seed=1, progressbar=False)
    assert posterior.converged
    assert posterior.result.info["divergences"] == 0
    assert len(posterior.strata("biomass")) == 22


@both
def test_mcem_lands_on_the_exact_maximum(name):
    exact, sampled = zoo.fit(name).summary(), zoo.fit(name, "mcem").summary()
    assert_allclose((sampled["estimate"] - exact["estimate"]) / exact["se"], 0, atol=0.1)


def test_a_mean_that_does_not_exist_is_not_printed():
    fit = zoo.quietly(zoo.model("rlol", fixed={"c": 0.8}))
    empty = fit.nominal("stratum")["catch"] == 0
    biomass = fit.strata("biomass")
    assert empty.any()
    assert biomass["estimate"].isna().equals(empty)
    assert biomass.loc[empty, "note"].str.startswith("no mean").all()
    assert np.isfinite(biomass[["lower", "median", "upper"]]).all(axis=None)
    assert fit.total(dict.fromkeys(biomass.index, 1))["estimate"].isna().all()


def test_a_huge_count_is_fitted():
    tows = cpg.datasets.strata(True, strata=12)
    tows.loc[3, "count"] = 100_000
    assert zoo.quietly(zoo.model("rdlol", data=tows)).converged


@both
def test_the_papers_checks_pass_the_true_model(name):
    tows = cpg.datasets.strata(name == "rdlol", strata=60, tows=40)
    fit = zoo.model(name, data=tows).fit("mle", seed=1)
    histogram = fit.catch_histogram(n=300)
    assert histogram["observed"].sum() == len(tows)
    assert histogram["observed"].between(histogram["lower"], histogram["upper"]).mean() > 0.85
    points = fit.pp_points()
    assert (points["fitted"] - points["empirical"]).abs().max() < 0.2
    radii = fit.ellipsoids(["a", "b"], 0.9, n=100)
    assert radii["asymptotic"].item() == pytest.approx(np.sqrt(stats.chi2(2).ppf(0.9)))
    assert radii["coverage"].item() == pytest.approx(0.9, abs=0.1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"count": 1.5}, "'count' is .*(whole|fraction)"),
        ({"effort": 0}, "'effort' is zero or negative"),
        ({"stratum": "one"}, "single stratum"),
        ({"count": 0}, "zero in every row"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("rdlol", data=cpg.datasets.strata(True).assign(**change))


def test_mcem_says_when_it_has_not_converged():
    alike = cpg.datasets.strata(strata=16, tows=10)
    with pytest.warns(cpg.FitWarning) as told:
        assert not zoo.model("rlol", data=alike).fit("mcem", seed=1).converged
    assert "Monte Carlo EM did not converge" in str(told[0].message)
    assert told[0].message.code == "mcem-not-converged"


def test_a_rate_has_no_bound_when_its_shape_runs_to_its_limit():
    fit = zoo.quietly(zoo.model("rlol", data=cpg.datasets.strata(strata=6, tows=4, seed=3)))
    at_limit = [x for x in fit.result.findings if x.code == "parameter-at-limit"]
    assert [x.details["parameter"] for x in at_limit] == ["c"]
    summary = fit.summary()
    assert np.isinf(summary.loc[["c", "d"], ["se", "upper"]]).all(axis=None)
    assert np.isfinite(summary.loc[["a", "b"], "se"]).all()
    assert "d" not in [x.details.get("parameter") for x in fit.result.findings]
