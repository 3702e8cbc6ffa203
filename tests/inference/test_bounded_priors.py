"""Priors with bounds, on the slopes of covariates that are far from zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.inference.laplace.bounded_draws import within_bounds
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.nuts.posterior import Posterior

NOISE = 0.5


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    year = rng.integers(2001, 2011, 200)
    depth = rng.uniform(400, 600, 200)
    level = 3 - 0.03 * (year - 2005) - 0.004 * (depth - 500) + rng.normal(0, NOISE, 200)
    return pd.DataFrame({"year": year, "depth": depth, "level": level})


def line(table, priors, terms="year"):
    priors = {"Intercept": "Flat()", **priors}
    arguments = {"family": "gaussian", "link": "identity", "fixed": {"sigma": NOISE}}
    return cpg.glmm(f"level ~ {terms}", table, priors=priors, **arguments)


def exact_slope(table, lower, upper):
    """With a flat intercept and a known sigma, a uniform prior cuts least squares' normal."""
    centred = table["year"] - table["year"].mean()
    estimate = centred @ table["level"] / (centred @ centred)
    se = NOISE / np.sqrt(centred @ centred)
    return stats.truncnorm((lower - estimate) / se, (upper - estimate) / se, estimate, se)


@pytest.mark.parametrize(("lower", "upper"), [(-1, 0), (0, 1), (-1, -0.1), (-0.03, -0.02)])
def test_the_posterior_is_a_truncated_normal(table, lower, upper):
    model = line(table, {"year": f"Uniform({lower}, {upper})"})
    exact = exact_slope(table, lower, upper)
    quick = model.fit("map")
    assert quick.converged
    assert quick.summary().at["year", "estimate"] == pytest.approx(
        exact.mean(), abs=0.4 * exact.std()
    )
    posterior = model.fit("nuts", 1, chains=2, draws=1000, progressbar=False)
    slope = posterior.summary().loc["year"]
    assert slope["estimate"] == pytest.approx(exact.mean(), abs=0.12 * exact.std())
    assert slope["se"] == pytest.approx(exact.std(), rel=0.12)
    assert posterior.summary()["ess_bulk"].min() > 600


@pytest.mark.parametrize(
    "priors",
    [
        {"year": "HalfNormal(1)"},
        {"depth": "Gamma(2, 10)"},
        {"year": "Uniform(-1, 0)", "depth": "Uniform(-1, 0)", "Intercept": "Uniform(-999, 999)"},
    ],
)
def test_the_mode_and_its_curvature_are_those_of_the_unbounded_coordinates(table, priors):
    target = Target(Marginal(line(table, priors, "year + depth").structure), priors=True)
    assert target.evaluate(target.origin[target.free]) is not None
    optimum = target.minimise()
    again = target.evaluate(optimum.point.x)
    assert optimum.converged
    assert again.value == pytest.approx(optimum.point.value, abs=1e-6)
    assert_allclose(optimum.root.T @ again.gradient, 0, atol=1e-3)
    whitened = optimum.root.T @ target.curvature(again) @ optimum.root
    assert_allclose(whitened, np.eye(3), atol=0.02)


def test_the_samplers_gradient_passes_through_the_walls(table):
    priors = {"year": "HalfNormal(1)", "depth": "Uniform(-0.005, 0)", "Intercept": "Gamma(2, 0.1)"}
    density = Posterior(line(table, priors, "year + depth").structure)
    z = np.array([0.7, -1.2, 0.4])
    steps = 1e-5 * np.eye(3)
    differences = [(density(z + step)[0] - density(z - step)[0]) / 2e-5 for step in steps]
    assert_allclose(density(z)[1], differences, rtol=1e-4, atol=1e-5)


def test_draws_of_a_quick_fit_stay_on_the_ridge(table):
    fit = line(table, {"year": "HalfNormal(1)"}).fit("map", 1)
    draws = fit.idata.posterior
    assert (draws["year"] > 0).all()
    at_the_middle = draws["Intercept"] + draws["year"] * table["year"].mean()
    assert float(at_the_middle.std()) == pytest.approx(NOISE / np.sqrt(len(table)), rel=0.1)


def test_draws_are_bent_inside_the_bounds_only_where_priors_count(table):
    model = line(table, {"year": "HalfNormal(1)"})
    for method, is_bounded in (("map", True), ("mle", False)):
        result = model.fit(method, 1).result
        states = result.gaussian.draw(result.point, 2000, np.random.default_rng(0))
        bent = within_bounds(model.structure, result, states)
        assert (bent[:, 1] > 0).all() == is_bounded
        middle = [1, table["year"].mean()]
        assert_allclose(bent[:, :2] @ middle, states[:, :2] @ middle, atol=1e-6)


def test_a_start_outside_a_wide_prior_moves_to_its_near_end(table):
    model = cpg.glmm(
        "level ~ (1|year)", table, family="gaussian", priors={"1|year_sigma": "Uniform(2, 1e6)"}
    )
    assert model.fit("map").summary().at["1|year_sigma", "estimate"] < 3
