"""Every kind of prior is the same law in the fits, in prior draws and in PyMC."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.cli import main
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import log_prior, prior_table
from cpgbayes.description.prior_draws import draw_prior
from tests import zoo

LAWS = {
    "Normal(0.3, 2)": stats.norm(0.3, 2),
    "TruncatedNormal(0.3, 2, -1, 3)": stats.truncnorm(-0.65, 1.35, 0.3, 2),
    "TruncatedNormal(0.3, 2, lower=0.1)": stats.truncnorm(-0.1, np.inf, 0.3, 2),
    "TruncatedNormal(-20, 2)": stats.truncnorm(10, np.inf, -20, 2),
    "Laplace(0.4, 2)": stats.laplace(0.4, 2),
    "StudentT(3, 0.5, 2)": stats.t(3, 0.5, 2),
    "Cauchy(0.2, 3)": stats.cauchy(0.2, 3),
    "HalfNormal(2)": stats.halfnorm(0, 2),
    "HalfStudentT(4, 2)": stats.t(4, 0, 2),
    "HalfCauchy(3)": stats.halfcauchy(0, 3),
    "Exponential(3)": stats.expon(0, 1 / 3),
    "Gamma(2, 3)": stats.gamma(2, 0, 1 / 3),
    "InverseGamma(2, 3)": stats.invgamma(2, 0, 3),
    "LogNormal(0.3, 2)": stats.lognorm(2, 0, np.exp(0.3)),
    "Uniform(0.1, 4)": stats.uniform(0.1, 3.9),
    "Beta(2, 3)": stats.beta(2, 3),
}


@pytest.mark.parametrize("text", LAWS)
def test_a_prior_cut_to_positive_values(text):
    import pymc as pm

    model = zoo.model("gamma", "catch ~ 1", priors={"alpha": text}, fixed={"Intercept": 1})
    law, values, parameters = LAWS[text], np.array([0.2, 0.5, 0.9]), model.structure.parameters
    expected = np.diff(law.logpdf(values))

    bounds = Bounds.of_priors(parameters)
    logs = []
    for value in values:
        x = bounds.coordinates(np.array([1, np.log(value)]))
        total, _, _, slopes = log_prior(x, *prior_table(parameters, bounds))
        logs.append(total - np.log(value * slopes[1]))
    assert_allclose(np.diff(logs), expected, atol=1e-10)

    in_pymc = pm.logp(model.to_pymc()["alpha"], values).eval(mode="FAST_COMPILE")
    assert_allclose(np.diff(in_pymc), expected, atol=1e-6)

    draws = np.exp(draw_prior(model.structure, 3000, np.random.default_rng(1))[:, 1])
    assert stats.kstest(law.sf(draws) / law.sf(0), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"pp": "Beta(2, 2)"}, "Did you mean 'p'"),
        ({"p": "Nromal(0, 1)"}, "Did you mean 'Normal'"),
        ({"p": "Uniform(3, 4)"}, "gives no weight"),
        ({"phi": "HalfNormal(-1)"}, "finite and positive"),
        ({"phi": "Normal(open('x'), 1)"}, "Cannot read the prior"),
        ({"phi": 3}, "use `fixed`"),
        ({"p": "1 + Beta(2, 2)"}, "Write the Beta alone"),
        ({"p": "TruncatedNormal(1, 1, upper=1)"}, "gives no weight"),
        ({"phi": "TruncatedNormal(1, 1, 3, 2)"}, "lower must be less than upper"),
        ({"phi": "Normal(1, 2, tau=3)"}, "sigma or tau, not both"),
        ({"p": "Beta(mu=0.5, sigma=0.6)"}, "No Beta distribution has"),
        ({"phi": "HalfNormal([1, 2])"}, "values for 2 parameters, but needs them for 1"),
        ({"C(year)": "Normal([1, 2], 1)"}, r"needs them for 3: C\(year\)\[2002\]"),
        ({"C(year)": "Normal([1, 2, 3], [1, 2])"}, "have 2, 3 values"),
        ({"C(year)": "Normal([], 1)"}, "must be a number"),
        ({"C(year)": "Normal(0, [1, 2, 3], joint=True)"}, "must share one sigma"),
        ({"C(year)": "Normal(0, 1, joint=True, margins={'a': 1})"}, "not a margin"),
    ],
)
def test_refusals(priors, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("tweedie", priors=priors)


def test_labelled_values_are_not_taken_by_position():
    with pytest.raises(cpg.InputError, match="has labels"):
        cpg.Prior("Normal", mu=pd.Series({"b": 1, "a": 2}))


def test_a_stretched_beta_is_printed_on_its_range():
    printed = str(zoo.model("tweedie", "catch ~ ar1(year)"))
    assert "p ~ 1 + Beta(2, 2)" in printed
    assert "ar1(year)_rho ~ -1 + 2 * Beta(1.5, 1.5)" in printed
    assert "zero_inflation ~ Beta(alpha=1, beta=1)" in str(zoo.model("inflated"))


SLOPE_PRIORS = {
    "Laplace(0.2, 0.01)": stats.laplace(0.2, 0.01),  # the data hardly move it
    "Laplace(0.2, 0.08)": stats.laplace(0.2, 0.08),  # the mode is on the corner
    "Laplace(-1, 0.3)": stats.laplace(-1, 0.3),  # and here far from it
    "TruncatedNormal(0, 0.3, upper=0.25)": stats.truncnorm(-np.inf, 0.25 / 0.3, 0, 0.3),
    "TruncatedNormal(0, 0.3, -5, 5)": stats.truncnorm(-5 / 0.3, 5 / 0.3, 0, 0.3),
}


@pytest.mark.parametrize("text", SLOPE_PRIORS)
def test_every_method_finds_the_posterior_that_quadrature_does(text):
    rng = np.random.default_rng(1)
    x = rng.normal(size=60)
    y = rng.poisson(np.exp(1 + 0.3 * x))
    model = cpg.glmm("y ~ x", pd.DataFrame({"x": x, "y": y}), "poisson")
    model = model.update(priors={"x": text, "Intercept": "Flat()"})
    # With a flat prior, the intercept integrates out in closed form.
    slopes = np.linspace(-0.4, 1, 7001)
    logs = slopes * (x @ y) - y.sum() * np.log(np.exp(np.outer(slopes, x)).sum(axis=1))
    weights = np.exp(logs - logs.max()) * SLOPE_PRIORS[text].pdf(slopes)
    mean = np.average(slopes, weights=weights)
    sd = np.sqrt(np.average((slopes - mean) ** 2, weights=weights))

    for method, tolerance in (("map", 0.3), ("ep", 0.1), ("nuts", 0.1)):
        fit = zoo.quietly(model, method, **({"draws": 2000} if method == "nuts" else {}))
        assert fit.converged, method
        estimate, se = fit.summary().loc["x", ["estimate", "se"]]
        assert estimate == pytest.approx(mean, abs=tolerance * sd), method
        assert se == pytest.approx(sd, rel=tolerance), method


MEANS = [0.5, -1.0, 2.0]
YEARS = [f"C(year)[{year}]" for year in (2002, 2003, 2004)]


@pytest.mark.parametrize(
    "prior",
    [
        cpg.Prior("Normal", mu=MEANS, sigma=0.002),
        cpg.Prior("Normal", mu=np.array(MEANS), sigma=0.002, joint=True),
        cpg.Prior("Laplace", mu=MEANS, b=[0.001, 0.001, 0.0005]),
        cpg.Prior("TruncatedNormal", mu=MEANS, sigma=0.002, lower=[None, -2, 0], upper=3),
    ],
    ids=repr,
)
def test_each_coefficient_has_its_own_mean(prior, tmp_path):
    import pymc as pm

    table = zoo.table("poisson", rows=40)
    model = cpg.glmm("catch ~ C(year)", table, "poisson", priors={"C(year)": prior.to_text()})
    assert [model.priors[name].args["mu"] for name in YEARS] == MEANS
    draws = draw_prior(model.structure, 200, np.random.default_rng(1))
    assert_allclose(draws[:, 1:].mean(axis=0), MEANS, atol=0.002)
    in_pymc = model.to_pymc()
    in_draws = pm.draw(in_pymc["C(year)"], 200, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(in_draws.mean(axis=0), MEANS, atol=0.002)
    logp = in_pymc.compile_logp(mode="FAST_COMPILE")
    assert np.isfinite(logp(in_pymc.initial_point()))

    for method in ("map", "ep", "nuts"):
        fit = zoo.quietly(model, method)
        assert_allclose(fit.summary().loc[YEARS, "estimate"], MEANS, atol=0.005, err_msg=method)
    fit.save(tmp_path / "fit.nc")
    assert cpg.load(tmp_path / "fit.nc").model.priors == model.priors


def test_a_list_stays_with_the_coefficients_that_it_was_given_for():
    table = zoo.table("poisson")
    priors = {"C(year)[2003]": "Normal(7, 1)", "C(year)": cpg.Prior("Normal", mu=MEANS)}
    model = cpg.glmm("catch ~ C(year)", table, "poisson", priors=priors)
    assert [model.priors[name].args["mu"] for name in YEARS] == [0.5, 7, 2]
    with pytest.raises(cpg.InputError, match=r"C\(year\)\[2002\]"):
        model.update(table.assign(year=table["year"] + 1))


def test_a_fit_with_three_correlated_effects_opens_with_its_priors(tmp_path):
    model = zoo.model("poisson", "catch ~ (1 + depth + hooks|vessel)")
    zoo.quietly(model, "map").save(tmp_path / "fit.nc")
    assert cpg.load(tmp_path / "fit.nc").model.priors == model.priors


def test_a_model_file_takes_the_same_text(tmp_path):
    zoo.table().to_csv(tmp_path / "tows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        """
        data.file = "tows.csv"
        fit.method = "map"
        model.formula = "catch ~ C(year)"
        model.priors."C(year)" = "Laplace([0.5, -1, 2], 1)"
        model.priors.p = "TruncatedNormal(1.4, 0.1, upper=1.6)"
        """
    )
    command = ["run", str(tmp_path / "model.toml"), "--no-report", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    (saved,) = (tmp_path / "out").glob("*.nc")
    priors = cpg.load(saved).model.priors
    assert priors["C(year)[2003]"] == cpg.Prior("Laplace", mu=-1, b=1)
    assert priors["p"] == cpg.Prior("TruncatedNormal", mu=1.4, sigma=0.1, upper=1.6)


@pytest.mark.parametrize("text", ["Laplace(2, 0.001)", "TruncatedNormal(1, 0.03, lower=2)"])
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_the_law_of_leaks_takes_the_same_priors(method, text):
    fit = zoo.quietly(zoo.model("rlol", priors={"a": text}), method)
    assert fit.summary().at["a", "estimate"] == pytest.approx(2, abs=0.003)
