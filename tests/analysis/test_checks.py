"""Predictive checks, envelopes, the importance check and what ArviZ is given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests import zoo


@pytest.mark.parametrize("name", zoo.NAMES)
def test_a_true_model_passes_and_its_priors_can_be_checked(name):
    truth = zoo.fit(name)
    fit = zoo.quietly(zoo.replicate(truth, seed=4), "nuts")
    for effects in ("keep", "new"):
        assert fit.predictive_check(random_effects=effects)["p_value"].min() > 0.01
    assert fit.predictive_check(zoo.by(name))["outside"].mean() < 0.1
    prior = fit.model.predictive_check(n=100, seed=1)
    only = zoo.at(name).get("kind")
    widest = (prior if only is None else prior.loc[only]).at["mean", "upper"]
    # Successes cannot outnumber their trials.
    ratio = 2 if name == "binomial" else 5
    assert widest > ratio * fit.predictive_check(only=only).at["mean", "upper"]


def test_wrong_models_are_caught():
    counts = zoo.quietly(cpg.glmm(zoo.FIXED, zoo.table("poisson"), "poisson")).predictive_check()
    assert (counts.loc[["zero_share", "variance"], "p_value"] < 0.01).all()
    data = zoo.table(rows=2000)
    no_vessels = zoo.quietly(cpg.glmm(zoo.FIXED + " + offset(0 * (vessel == 'A'))", data))
    assert no_vessels.predictive_check("vessel").loc["mean", "outside"].sum() >= 5
    data.loc[data["year"] == 2002, "catch"] *= np.tile([0, 2], 1000)[data["year"] == 2002]
    by_year = zoo.quietly(cpg.glmm(zoo.MIXED, data)).predictive_check("year")
    row = by_year.loc["zero_share", 2002]
    assert row["observed"] > row["upper"]


def test_the_observed_statistics_count_frequencies():
    data = zoo.table(rows=60).assign(n=np.tile([1, 3], 30))
    table = zoo.quietly(zoo.model("tweedie", data=data, frequency="n")).predictive_check()
    y = data["catch"].repeat(data["n"])
    logs = np.log(y[y > 0])
    expected = [(y == 0).mean(), y.mean(), y.var(), logs.mean(), logs.std(), 0, y.max()]
    expected[5] = (y > y.quantile(0.95)).mean()
    assert_allclose(table["observed"], expected)


def test_new_effects_widen_the_replicates():
    fit = zoo.fit("tweedie")
    kept, new = (fit.simulate(300, 1, random_effects=x).mean(axis=1).std() for x in ("keep", "new"))
    assert new > 2 * kept
    by_mean = fit.predictive_check("fitted").loc["variance"]
    assert len(by_mean) == 10
    assert by_mean["expected"].is_monotonic_increasing


def test_prior_draws_follow_the_priors():
    priors = {"Intercept": "Normal(1, 0.5)", "1|vessel_sigma": "Uniform(0.29, 0.31)"}
    model = zoo.model("poisson", "catch ~ (1|vessel)", priors=priors)
    assert model.simulate(3000, 1).mean() == pytest.approx(np.exp(1 + (0.25 + 0.09) / 2), rel=0.03)


@pytest.mark.parametrize("kind", ["quantile", "pearson", "deviance", "response"])
def test_envelopes_hold_a_true_model_and_not_a_wrong_one(kind):
    def share_inside(fit):
        table = fit.envelope(kind, 200)
        return table["observed"].between(table["lower"], table["upper"]).mean()

    # The ranks stray together, so one table's share says little.
    fits = (zoo.quietly(zoo.model("gamma", data=zoo.table("gamma", seed=k))) for k in range(8))
    assert np.mean([share_inside(fit) for fit in fits]) > 0.9
    assert share_inside(zoo.quietly(cpg.glmm(zoo.FIXED, zoo.table(), "gaussian"))) < 0.5


def test_the_importance_check_trusts_a_large_glm_and_not_a_sparse_one():
    large = cpg.glmm(zoo.FIXED, zoo.table(rows=2000)).fit("map", seed=1)
    assert large.importance_check().attrs["trusted"]
    sparse = zoo.model("truncated_negbinomial", data=zoo.table("truncated_poisson", rows=40))
    table = zoo.quietly(sparse).importance_check()
    assert not table.attrs["trusted"]
    assert "Use fit('nuts')" in repr(table)


@pytest.mark.parametrize("name", ["tweedie", "rlol"])
def test_the_importance_check_recovers_the_posterior(name):
    table, posterior = zoo.fit(name, "map").importance_check(), zoo.fit(name, "nuts").summary()
    assert_allclose((table["estimate"] - posterior["estimate"]) / posterior["se"], 0, atol=0.25)


def test_arviz_reads_the_fit_and_its_groups_made_on_demand():
    import arviz as az

    fit = zoo.fit("tweedie", "nuts")
    idata, posterior = fit.idata, fit.idata.posterior.to_dataset().isel(chain=1, draw=7)
    assert {"C(year)[2003]", "1|vessel[B]", "p"} <= set(az.summary(idata).index)
    haul = fit.model.data.iloc[3]
    eta = posterior["Intercept"] + posterior["depth"] * haul["depth"] + np.log(haul["hooks"])
    eta += pd.Series(posterior["C(year)"], [2002, 2003, 2004]).get(haul["year"], 0)
    eta += posterior["1|vessel"].sel(vessel__factor_dim=haul["vessel"])
    expected = cpg.stats.tweedie.logpdf(
        haul["catch"], *map(float, (np.exp(eta), posterior["phi"], posterior["p"]))
    )
    assert float(idata.log_likelihood["catch"][1, 7, 3]) == pytest.approx(expected)
    replicates = idata.posterior_predictive["catch"]
    assert np.array_equal(replicates[1, [30, 5], 10:20], replicates.to_numpy()[1, [30, 5], 10:20])
    assert float(replicates.mean()) == pytest.approx(fit.model.data["catch"].mean(), rel=0.03)
    ours, theirs = cpg.compare([fit]).iloc[0], az.loo(idata)
    assert_allclose(
        ours[["elpd", "se", "p"]].astype(float), [theirs.elpd, theirs.se, theirs.p], atol=0.1
    )
