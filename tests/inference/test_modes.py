"""Likelihoods with two modes, and times counted in small units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import cpgbayes as cpg
from cpgbayes.findings import held_findings
from cpgbayes.inference.laplace import marginal, modes
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from tests.terms import examples

MOSTLY_BIENNIAL = np.array([2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017])
RHO = "ar1(year)_rho"
NOISE = 0.5


def series(times, correlation, groups=8, seed=0, sd=1.0):
    """Simulate two rows at each time in each group; `correlation` is a function of the lag."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(correlation(np.abs(np.subtract.outer(times, times))))
    effects = sd * rng.normal(size=(groups, len(times))) @ root.T
    group, step = np.divmod(np.repeat(np.arange(effects.size), 2), len(times))
    level = effects[group, step] + rng.normal(0, NOISE, len(group))
    return pd.DataFrame({"g": group, "year": times[step], "level": level})


def model(table, term="ar1(year, group=g)", **arguments):
    fixed = {"Intercept": 0.0, "sigma": NOISE}
    return examples.gaussian(term, table, fixed=fixed, **arguments)


def exact_profile(table, rho):
    """The multivariate normal log-likelihood at `rho`, with the best standard deviation."""
    first = table[table["g"] == 0]
    lags = np.abs(np.subtract.outer(*[first["year"].to_numpy()] * 2))
    rows = table["level"].to_numpy().reshape(-1, len(first))

    def cost(sd):
        covariance = sd**2 * rho**lags + NOISE**2 * np.eye(len(lags))
        return -stats.multivariate_normal(cov=covariance).logpdf(rows).sum()

    return -optimize.minimize_scalar(cost, bounds=(0, 4)).fun


def topics(fit):
    return [finding.topic for finding in fit.check()]


@pytest.fixture(scope="module")
def alternating():
    return series(MOSTLY_BIENNIAL, lambda lag: (-0.85) ** lag)


@pytest.fixture(scope="module")
def ambiguous():
    """Only the first year is an odd number from the rest, and it is nine before them."""
    times = np.r_[1992, np.arange(2001, 2020, 2)]
    return series(times, lambda lag: 0.8**lag, groups=10, seed=1)


def test_the_other_sign_is_found_where_one_start_misses_it(alternating, monkeypatch):
    fit = model(alternating).fit("mle")
    best = max(exact_profile(alternating, rho) for rho in np.linspace(-0.95, 0.95, 39))
    assert best <= fit.loglik < best + 0.2
    assert fit.summary().at[RHO, "upper"] < -0.5
    assert "modes" not in topics(fit)
    monkeypatch.setattr(Target, "_proposers", lambda self: [])
    assert model(alternating).fit("mle").summary().at[RHO, "estimate"] > 0.5


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("mle", {"reml": True}),
        ("map", {}),
        ("pql", {}),
        ("ep", {}),
        ("nuts", {"chains": 1, "draws": 200}),
    ],
)
def test_every_method_finds_the_other_sign(alternating, method, options):
    rng = np.random.default_rng(0)
    catch = rng.gamma(2 * rng.poisson(3 * np.exp(0.8 * alternating["level"])), 3)
    tweedie = cpg.glmm(
        "catch ~ ar1(year, group=g)", alternating.assign(catch=catch), fixed={"p": 1.4}
    )
    assert examples.quietly(tweedie, method, **options).summary().at[RHO, "upper"] < 0


def test_a_linked_field_finds_the_other_sign():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, 15))
    table = pd.DataFrame({"X": 400 + x, "Y": 5000 + y}).merge(
        pd.DataFrame({"year": MOSTLY_BIENNIAL}), how="cross"
    )
    pattern = np.sin(table["X"] / 25) + np.cos(table["Y"] / 25)
    table["level"] = pattern * (-1.0) ** table["year"] + rng.normal(0, NOISE, len(table))
    fit = examples.quietly(examples.gaussian("linked", table))
    assert fit.summary().at["field:year_rho", "estimate"] < -0.8


def test_a_series_that_vanishes_at_one_sign_is_tried_at_the_other():
    table = series(np.arange(2001, 2021), lambda lag: (-0.98) ** lag, groups=6, sd=0.3)
    fit = examples.quietly(model(table))
    assert fit.loglik > exact_profile(table, -0.98) - 1e-6 > exact_profile(table, 0.5) + 3


@pytest.mark.parametrize("method", ["mle", "map", "ep"])
def test_a_close_second_mode_is_reported(ambiguous, method):
    gap = abs(exact_profile(ambiguous, 0.8) - exact_profile(ambiguous, -0.8))
    assert gap < 2 < exact_profile(ambiguous, 0.8) - exact_profile(ambiguous, 0.0)
    with pytest.warns(cpg.FitWarning, match="second mode"):
        fit = model(ambiguous).fit(method)
    assert fit.converged
    assert "modes" in topics(fit)


def test_the_rival_is_a_mode_of_the_exact_likelihood(ambiguous):
    optimum = Target(Marginal(model(ambiguous).structure), priors=False).minimise()
    (rival,) = optimum.rivals
    rho = np.sin(rival.working[rival.places[0]])
    height = -optimum.point.value - rival.gap
    assert height == pytest.approx(exact_profile(ambiguous, rho), abs=1e-4)
    assert height > max(exact_profile(ambiguous, rho + step) for step in (-0.02, 0.02))


def test_chains_that_keep_to_one_mode_warn(ambiguous):
    with held_findings() as messages:
        fit = model(ambiguous).fit("nuts", 1, chains=2, draws=300, progressbar=False)
    assert any("wrong weights" in str(message) for message in messages)
    assert not fit.converged


@pytest.mark.parametrize("rho", [0.8, -0.7])
@pytest.mark.parametrize("days", [7, 14, 91])
def test_the_likelihood_does_not_depend_on_the_unit_of_time(days, rho):
    table = series(np.arange(20), lambda lag: rho**lag, groups=4)
    whole = model(table).fit("mle")
    fine = examples.quietly(model(table.assign(year=days * table["year"])))
    if rho < 0 and days % 2 == 0:
        # No daily correlation has a negative fourteenth power.
        assert "(year - 0) / 14" in repr(fine.check())
        assert "no correlation over the usual gap of 14" in repr(fine.check())
        return
    assert fine.loglik == pytest.approx(whole.loglik, abs=1e-5)
    estimates = [fit.summary().at[RHO, "estimate"] for fit in (whole, fine)]
    assert estimates[1] ** days == pytest.approx(estimates[0], abs=1e-3)


@pytest.mark.parametrize("term", ["ar1(year)", "rw(year)"])
@pytest.mark.parametrize("days", [14, 91])
def test_the_default_priors_follow_the_unit_of_time(days, term):
    table = series(np.arange(20), lambda lag: 0.8**lag, groups=1)
    whole = examples.gaussian(term, table).fit("map").predict()
    fine = examples.gaussian(term, table.assign(year=days * table["year"])).fit("map").predict()
    assert_allclose(fine["estimate"], whole["estimate"], atol=0.15 * whole["se"].min())


def test_cruises_far_apart_are_searched_at_both_scales():
    times = (60 * np.arange(8)[:, None] + np.arange(4)).ravel()
    table = series(times, lambda lag: 0.25 * (lag == 0) + 0.998**lag, groups=4, seed=3)
    fit = examples.quietly(model(table))
    best = max(exact_profile(table, rho) for rho in 1 - np.logspace(-3.5, -0.3, 17))
    assert fit.loglik > best - 1e-6


def test_a_prior_that_allows_one_sign_is_searched_there(alternating):
    for prior, sign in (("Uniform(0, 1)", 1), ("Uniform(-1, 0)", -1)):
        fit = model(alternating, priors={RHO: prior}).fit("map")
        assert fit.converged
        assert sign * fit.summary().at[RHO, "estimate"] > 0.5


def test_an_anisotropy_is_tried_at_right_angles():
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 100, (2, 300))
    # Stripes run one way in the west, and the other way in the east.
    level = np.where(x < 50, np.sin(x / 5), np.sin(y / 5)) + rng.normal(0, 0.3, len(x))
    table = pd.DataFrame({"X": 400 + x, "Y": 5000 + y, "level": level})
    structure = examples.gaussian("stretched", table, mesh=examples.lattice(13)).structure
    start = structure.start
    start[structure.names.index("field_anisotropy_xx")] = -5
    target = Target(Marginal(structure), priors=False, start=start)
    several_starts = target.minimise(polish=False).point.value
    target._proposers = list
    assert several_starts < target.minimise(polish=False).point.value - 20


def test_a_slow_search_keeps_a_close_sign_and_rules_out_a_hopeless_one(ambiguous, monkeypatch):
    monkeypatch.setattr(marginal, "_SLOW_OPERATIONS", 0)
    assert Target(Marginal(model(ambiguous).structure), priors=False).minimise().rivals

    rng = np.random.default_rng(1)
    series = signal.lfilter([0.4], [1, -0.9], rng.normal(size=150))
    year = np.repeat(np.arange(150), 8)
    counts = pd.DataFrame({"year": year, "y": rng.poisson(np.exp(2 + series[year]))})
    descents = []
    descend = modes.descend
    monkeypatch.setattr(modes, "descend", lambda *x, **y: descents.append(x) or descend(*x, **y))
    fit = cpg.glmm("y ~ ar1(year)", counts, "poisson").fit("mle")
    realised = np.corrcoef(series[1:], series[:-1])[0, 1]
    assert fit.summary()["estimate"].iloc[-1] == pytest.approx(realised, abs=0.05)
    assert len(descents) == 1
