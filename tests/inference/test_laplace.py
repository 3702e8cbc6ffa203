"""The quick fits against exact answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import cpgbayes as cpg
from cpgbayes.inference.methods import marginal_likelihood
from tests import zoo


@pytest.fixture(scope="module")
def lines():
    rng = np.random.default_rng(2)
    group, other, x = rng.integers(12, size=200), rng.integers(5, size=200), rng.normal(size=200)
    effects = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.4]], 12)[group]
    y = 2 + x + effects[:, 0] + effects[:, 1] * x + rng.normal(size=5)[other] + rng.normal(size=200)
    return pd.DataFrame({"y": y, "x": x, "g": group, "h": other})


def gaussian_loglik(lines, values, reml):
    """The exact likelihood of y ~ x + (x|g) + (1|h), from the dense covariance."""
    sigma, first, second, corr, other = values
    design = np.column_stack([np.ones(len(lines)), lines["x"]])
    within = np.array([[first**2, corr * first * second], [corr * first * second, second**2]])
    same = [np.equal.outer(*[lines[name].to_numpy()] * 2) for name in "gh"]
    covariance = design @ within @ design.T * same[0] + other**2 * same[1]
    covariance += sigma**2 * np.eye(len(lines))
    information = design.T @ np.linalg.solve(covariance, design)
    beta = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, lines["y"]))
    value = stats.multivariate_normal(design @ beta, covariance).logpdf(lines["y"])
    return value - reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2, beta


@pytest.mark.parametrize("reml", [False, True])
def test_correlated_slopes_and_crossed_terms_reach_the_exact_gaussian_maximum(lines, reml):
    fit = zoo.quietly(cpg.glmm("y ~ x + (x|g) + (1|h)", lines, "gaussian", "identity"), reml=reml)
    estimates = fit.summary()["estimate"].to_numpy()
    value, beta = gaussian_loglik(lines, estimates[2:], reml)
    assert fit.loglik == pytest.approx(value, abs=1e-6)
    assert_allclose(estimates[:2], beta, atol=1e-5)
    slope = optimize.approx_fprime(
        estimates[2:], lambda x: gaussian_loglik(lines, x, reml)[0], 1e-6
    )
    assert_allclose(slope, 0, atol=5e-3)


def test_the_tweedie_laplace_likelihood_is_close_to_quadrature():
    data = zoo.table()
    fit = zoo.quietly(zoo.model("tweedie", "catch ~ offset(log(hooks)) + (1|vessel)"))
    intercept, phi, p, sd = fit.summary()["estimate"]
    grid = np.linspace(-6, 6, 601) * sd
    total = 0.0
    for _, rows in data.groupby("vessel"):
        mu = np.exp(intercept + grid[:, None]) * rows["hooks"].to_numpy()
        logs = cpg.stats.tweedie.logpdf(rows["catch"].to_numpy(), mu, phi, p).sum(axis=1)
        total += special.logsumexp(logs + stats.norm(0, sd).logpdf(grid), b=grid[1] - grid[0])
    assert fit.loglik == pytest.approx(total, abs=0.02)


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_the_marginal_gradient_matches_finite_differences(name):
    formula = "catch ~ scale(depth) + offset(log(hooks)) + (scale(depth)|vessel) + (1|year)"
    extra = {"summand": "~ (1|vessel)"} if name == "pgm" else {}
    marginal = marginal_likelihood(zoo.model(name, formula, **extra).structure)
    units = np.array([item.unit for item in marginal.structure.parameters])
    start = marginal.structure.start + 0.02 * units
    numeric = [
        (marginal.evaluate(start + step).value - marginal.evaluate(start - step).value) / 2e-5
        for step in np.diag(1e-5 * units)
    ]
    assert_allclose(marginal.evaluate(start).gradient * units, numeric, rtol=1e-4, atol=1e-3)


def test_a_pgm_with_no_covariates_is_the_tweedie():
    tweedie, pgm = (factory("catch ~ 1", zoo.table()).fit("mle") for factory in (cpg.glmm, cpg.pgm))
    assert pgm.loglik == pytest.approx(tweedie.loglik, abs=1e-7)
    p = tweedie.summary().at["p", "estimate"]
    assert pgm.summary().at["alpha", "estimate"] == pytest.approx((2 - p) / (p - 1), rel=1e-4)


def test_map_is_the_conjugate_mode():
    counts = pd.DataFrame({"y": [0, 2, 1, 4, 3]})
    model = cpg.glmm("y ~ 1", counts, "poisson", priors={"Intercept": "Normal(-1, 0.5)"})
    mode = optimize.brentq(lambda b: 10 - 5 * np.exp(b) - 4 * (b + 1), -3, 3)
    row = model.fit("map").summary().iloc[0]
    assert_allclose(row[["estimate", "se"]], [mode, (5 * np.exp(mode) + 4) ** -0.5], atol=2e-5)


def test_profiles_are_refits_with_the_parameter_held():
    fit = zoo.fit("tweedie")
    for name in ("p", "1|vessel_sigma", "depth"):
        ends = fit.profile_interval(name)
        table = fit.profile(name, ends)
        held = [fit.model.update(fixed={name: end}).fit("mle").loglik for end in ends]
        assert_allclose(table["loglik"], held, atol=1e-5)
        assert_allclose(table["deviance"], stats.chi2(1).ppf(0.95), atol=1e-3)
    assert fit.profile("p")["deviance"].min() == pytest.approx(0, abs=1e-6)


def test_profiles_refuse_what_they_cannot_do():
    with pytest.raises(cpg.InputError, match="converged fit by 'mle'"):
        zoo.fit("tweedie", "map").profile("p")
    with pytest.raises(cpg.InputError, match="between 1 and 2"):
        zoo.fit("tweedie").profile("p", [1.5, 2.5])
    with pytest.raises(cpg.InputError, match="REML integrates"):
        zoo.quietly(zoo.model("tweedie"), reml=True).profile("depth")


def test_pql_without_random_terms_is_the_glm_with_pearsons_phi():
    model = zoo.model("tweedie", zoo.FIXED, fixed={"p": 1.4})
    quasi, full = model.fit("pql"), model.fit("mle")
    assert_allclose(quasi.summary()["estimate"][:5], full.summary()["estimate"][:5], atol=1e-6)
    y, mu = model.data["catch"], full.predict()["estimate"]
    pearson = ((y - mu) ** 2 / mu**1.4).sum() / (len(y) - 5)
    assert quasi.summary().at["phi", "estimate"] == pytest.approx(pearson, rel=1e-5)
    deviance = 2 * (y**0.6 / (-0.4 * 0.6) + y * mu**-0.4 / 0.4 + mu**0.6 / 0.6).sum() / (len(y) - 5)
    assert_allclose(full.dispersion()["phi"][1:], [pearson, deviance], rtol=1e-8)
    assert quasi.loglik is None


def test_pql_solves_schalls_equations():
    fit = zoo.model("tweedie", fixed={"p": 1.4}).fit("pql")
    data, estimates = fit.model.data, fit.summary()["estimate"]
    mu, variance = fit.predict()["estimate"].to_numpy(), estimates["1|vessel_sigma"] ** 2
    design = np.column_stack(
        [pd.get_dummies(data["year"]), data["depth"], pd.get_dummies(data["vessel"])]
    ).astype(float)
    matrix = design.T * mu**0.6 / estimates["phi"] @ design + np.diag([0] * 5 + [1 / variance] * 8)
    freedom = 8 - np.trace(np.linalg.inv(matrix)[5:, 5:]) / variance
    assert (fit.random_effects()["estimate"] ** 2).sum() / freedom == pytest.approx(
        variance, rel=1e-4
    )
    pearson = ((data["catch"] - mu) ** 2 / mu**1.4).sum()
    assert pearson / (len(data) - 5 - freedom) == pytest.approx(estimates["phi"], rel=1e-4)


@pytest.mark.filterwarnings("error::cpgbayes.FitWarning")
@pytest.mark.parametrize("formula", [zoo.FIXED, zoo.MIXED])
def test_the_quasi_deviance_recovers_p_when_zeros_are_rare(formula):
    data = zoo.table(rows=3000)
    skill = data["vessel"].map(dict(zip("ABCDEFGH", np.linspace(-0.5, 0.5, 8), strict=True)))
    mu = data["hooks"] * np.exp(0.012 * data["depth"] + skill * (formula == zoo.MIXED))
    data["catch"] = cpg.stats.tweedie.rvs(mu, 1.5, 1.5, random_state=1)
    model = cpg.glmm(formula, data)
    table = cpg.power_profile(model, [1.4, 1.5, 1.6])
    assert table.attrs["quasi_estimate"] == pytest.approx(1.5, abs=0.05)
    assert table.attrs["quasi_estimate"] == pytest.approx(table.attrs["estimate"], abs=0.02)
    assert table["quasi_deviance"].idxmin() == 1.5
    row = model.fit("pql").summary().loc["p"]
    assert row["lower"] < 1.5 < row["upper"]


def test_the_link_profile_finds_a_square_root():
    data = zoo.table(rows=2000)
    mu = data["hooks"] * (0.1 + data["depth"] / 100) ** 2
    data["catch"] = cpg.stats.tweedie.rvs(mu, 3, 1.3, random_state=1)
    model = cpg.glmm("catch ~ depth + offset(log(hooks))", data, fixed={"p": 1.3})
    lower, upper = cpg.link_profile(model, np.linspace(0, 0.9, 10)).attrs["interval"]
    assert 0.3 < lower < 0.5 < upper < 0.7
