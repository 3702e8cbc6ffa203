"""Priors that fight the data or decide the index, against exact answers and ArviZ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.analysis.power_scaling import influence, review
from tests import known_causes as cases
from tests import zoo

METHODS = ("map", "ep", "nuts")
pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")


def of_priors(fit, **options):
    return {finding.code: finding for finding in fit.check(**options) if finding.topic == "prior"}


def normal_mean(prior_mean, prior_sd):
    """The data's mean is 10, with a standard error of 0.5."""
    data = pd.DataFrame({"y": 10 + np.linspace(-3, 3, 16)})
    priors = {"Intercept": f"Normal({prior_mean}, {prior_sd})"}
    return cpg.glmm("y ~ 1", data, "gaussian", "identity", priors=priors, fixed={"sigma": 2})


@pytest.mark.parametrize(("prior_mean", "prior_sd"), [(6, 0.5), (13, 0.25), (9, 0.5), (12, 0.9)])
def test_a_conflict_is_the_prior_predictive_z_score_of_a_normal_mean(prior_mean, prior_sd):
    fit = normal_mean(prior_mean, prior_sd).fit("map")
    z = (10 - prior_mean) / np.hypot(prior_sd, 0.5)
    found = of_priors(fit)
    assert list(found) == ["prior-conflict"] * bool(abs(z) > 3)
    if found:
        assert found["prior-conflict"].details["distances"] == [pytest.approx(z, rel=1e-4)]
        assert ("higher" if z > 0 else "lower") in found["prior-conflict"].message


def test_wrong_priors_of_one_term_are_judged_together():
    data = pd.DataFrame({"year": np.repeat(list("abcd"), 16)})
    data["y"] = 10 + np.tile(np.linspace(-3, 3, 16), 4) + 1.8 * (data["year"] != "a")
    priors = {"year": "Normal(0, 0.5)"}
    fixed = {"sigma": 2, "Intercept": 10}
    model = cpg.glmm("y ~ year", data, "gaussian", "identity", priors=priors, fixed=fixed)
    z = 1.8 / np.hypot(0.5, 0.5)  # 2.5 for each of three
    together = stats.norm.isf(stats.chi2.sf(3 * z**2, 3) / 2)
    details = of_priors(model.fit("map"))["prior-conflict"].details
    assert details["distances"] == [pytest.approx(together, rel=1e-4)]


def test_the_influence_is_what_refitting_with_a_scaled_prior_gives():
    """With random effects, whose own law must not be scaled."""

    def fit_with(power):
        priors = {"C(year)": f"Normal(0, {0.1 / power**0.5})"}
        priors |= dict.fromkeys(["Intercept", "depth"], "Flat()")
        return zoo.model("poisson", priors=priors, fixed={"1|vessel_sigma": 0.4}).fit("map")

    fit = fit_with(1)
    below, above = (np.log(fit_with(np.exp(step)).index("year")) for step in (-0.05, 0.05))
    priors = influence.quadratic_priors(fit.structure, fit.result)
    loadings = review.index_loadings(fit.structure, fit.result, fit.computed_index("year"))
    shift, share = np.sum(priors.by_prior(loadings[:, :4]), axis=1)
    moved = (above["estimate"] - below["estimate"]) / 0.1 / fit.index("year")["cv"]
    assert np.abs(shift).max() > 0.2
    assert_allclose(shift, moved, atol=0.03)
    assert_allclose(share, -2 * (above["cv"] - below["cv"]) / 0.1, atol=0.01)


def test_arviz_finds_the_same_parameters_sensitive():
    import arviz as az

    model = cases.wrong_prior(np.random.default_rng(1))
    model = model.update(priors={"C(year)[2004]": "Normal(0, 0.1)"})
    fit = zoo.quietly(model, "nuts", draws=2000)
    states = fit.result.draws
    log_prior = stats.norm(0, 0.1).logpdf(states[..., fit.structure.names.index("C(year)[2004]")])
    groups = {"posterior": {"theta": states}, "log_prior": {"year": log_prior}}
    by_arviz = az.psense(az.from_dict(groups))["theta"].to_numpy()

    flat = np.concatenate(states)
    by_draws = influence.influence_in_draws(flat, influence.log_priors(fit.structure, flat))
    priors = influence.quadratic_priors(fit.structure, fit.result)
    by_formula = priors.by_prior(priors.covariance / priors.sd).shift.sum(axis=0)
    assert_allclose(by_formula, by_draws.shift, atol=0.15)
    # For a Gaussian that only shifts, ArviZ's distance is nearly proportional to the shift.
    assert np.corrcoef(np.abs(by_formula), by_arviz)[0, 1] > 0.97
    assert by_arviz.max() > 0.05
    worst = of_priors(fit)["prior-conflict"].details["parameters"][0]
    assert worst == fit.structure.names[by_arviz.argmax()] == "C(year)[2004]"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "prior"),
    [
        ("C(year)[2004]", "Normal(0, 0.1)"),  # the truth is -1.06
        ("C(year)[2004]", "Uniform(-0.5, 0.5)"),
        ("C(year)[2004]", "HalfNormal(1)"),
        ("C(year)[2004]", "Laplace(0, 0.02)"),
        ("C(year)[2004]", "TruncatedNormal(mu=-1, sigma=1, lower=-0.5)"),
        ("Intercept", "Normal(0, 0.2)"),
        ("1|vessel_sigma", "HalfNormal(0.02)"),
        ("1|vessel_sigma", "Exponential(100)"),
        ("1|vessel_sigma", "Uniform(0, 0.15)"),
    ],
)
def test_a_prior_that_fights_the_data_is_named(name, prior, method):
    model = cases.many_vessels(np.random.default_rng(1)).update(priors={name: prior})
    finding = of_priors(zoo.quietly(model, method, **{"draws": 300} if method != "map" else {}))
    assert finding["prior-conflict"].is_warning
    assert finding["prior-conflict"].details["parameters"][0] == name


def test_a_small_sd_is_found_even_where_the_likelihood_is_flat_around_it():
    hauls = cpg.datasets.longline(hauls=700, years=4)
    formula = "catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)"
    model = cpg.glmm(formula, hauls, priors={"1|vessel_sigma": "HalfNormal(0.01)"})
    assert list(of_priors(zoo.quietly(model, "ep"))) == ["prior-conflict"]


@pytest.mark.parametrize("method", METHODS)
def test_a_strong_prior_that_is_true_decides_the_index_without_a_conflict(method):
    model = cases.true_strong_prior(np.random.default_rng(1))
    found = of_priors(zoo.quietly(model, method))
    assert list(found) == ["prior-decides-index"]
    finding = found["prior-decides-index"]
    assert not finding.is_warning
    assert finding.details["parameter"].startswith("C(year)")
    # The data give a year's effect an error near 0.17, and the prior one of 0.05.
    assert finding.details["share"] == pytest.approx(0.92, abs=0.08)
    assert not of_priors(model.fit("mle"))


@pytest.mark.parametrize("prior", ["Laplace(0, 0.03)", "Uniform(-0.05, 0.05)"])
@pytest.mark.parametrize("method", ["map", "ep"])
def test_a_prior_with_no_curvature_can_decide_the_index(prior, method):
    model = cases.true_strong_prior(np.random.default_rng(1)).update(priors={"C(year)": prior})
    assert list(of_priors(zoo.quietly(model, method))) == ["prior-decides-index"]


@pytest.mark.parametrize(
    "priors",
    [
        {"C(year)[2004]": "Normal(-1, 0.3)"},
        {"C(year)[2004]": "Uniform(-3, 0)"},
        {"1|vessel_sigma": "Exponential(2)"},
        {"1|vessel_sigma": "Gamma(400, 1000)"},  # strong, but true and of no account to the index
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["map", "ep"])
def test_an_informative_prior_that_suits_the_data_passes(priors, method):
    model = cases.many_vessels(np.random.default_rng(1)).update(priors=priors)
    assert not of_priors(zoo.quietly(model, method))


def test_the_index_over_a_grid_is_judged_when_one_is_given():
    data = zoo.table().assign(depth=lambda rows: 100 + (rows["depth"] - 175) / 100)
    fit = zoo.model("tweedie", zoo.FIXED, data, priors={"depth": "Normal(0, 0.01)"}).fit("map")
    assert not of_priors(fit)
    far = pd.DataFrame({"depth": [150.0], "km2": [1.0]})
    assert of_priors(fit, grid=far, weights="km2")["prior-decides-index"].details["parameter"] == (
        "depth"
    )


def test_an_intercept_that_a_field_can_stand_in_for_decides_no_index():
    tows = cpg.datasets.survey(tows=200, years=2, field_range=150)
    formula = "catch_kg ~ C(year) + field(X, Y) + offset(log(swept_km2))"
    model = cpg.glmm(formula, tows, mesh=cpg.mesh(tows, vertices=40))
    level = model.fit("map").summary().at["Intercept", "estimate"]
    fit = model.update(priors={"Intercept": f"Normal({level}, 0.1)"}).fit("map")
    assert not of_priors(fit)


@pytest.mark.parametrize("name", zoo.LEAKS)
def test_the_laws_of_the_strata_are_checked(name):
    fit = zoo.quietly(zoo.model(name, priors={"a": "LogNormal(2.5, 0.2)"}), "map")
    assert of_priors(fit)["prior-conflict"].details["parameters"][0] == "a"


@pytest.mark.parametrize("name", zoo.NAMES)
def test_the_default_priors_pass_and_cost_no_likelihood(name, monkeypatch):
    monkeypatch.setattr(review, "marginal_likelihood", None)
    assert not of_priors(cpg.Fit(zoo.model(name), zoo.fit(name, "map").result))


def test_draws_from_the_priors_are_not_judged():
    fit = cases.wrong_prior(np.random.default_rng(1)).fit("prior", draws=200)
    assert list(of_priors(fit)) == ["prior-only"]


def test_a_variance_held_near_zero_is_judged_with_the_other_parameters_free(shared_table):
    tows = shared_table("lingcod_trawl.csv").query("year <= 2007").sample(600, random_state=1)
    formula = "catch_kg ~ C(year) + depth_m + offset(log(area_swept_ha)) + (1|vessel)"
    model = cpg.glmm(formula, tows, priors={"1|vessel_sigma": "HalfNormal(0.01)"})
    found = {finding.code: finding for finding in model.fit("ep", 1, progressbar=False).check()}
    free = model.fit("mle").loglik
    held = model.update(priors=None, fixed={"1|vessel_sigma": 0.008}).fit("mle").loglik
    distance = found["prior-conflict"].details["distances"][0]
    assert distance == pytest.approx((2 * (free - held)) ** 0.5, abs=0.3)
