import doctest
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

# The law and the true value of each parameter, the first at unit effort.
TRUTHS = {
    "tweedie": (cpg.stats.tweedie, {"mu": 3e3, "phi": 150.0, "p": 1.4}),
    "poisson_gamma": (cpg.stats.poisson_gamma, {"lam": 1.0, "summand_mean": 3e3, "alpha": 1.5}),
    "truncated_poisson": (cpg.stats.truncated_poisson, {"mu": 1.5}),
    "truncated_negbinomial": (cpg.stats.truncated_negbinomial, {"mu": 1.5, "alpha": 0.8}),
}
FORMULA = "y ~ x + offset(log(effort))"


def simulated(name, rows=150):
    law, truth = TRUTHS[name]
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=rows), "effort": rng.uniform(0.5, 2, rows)})
    first, *rest = truth.values()
    return data.assign(y=law.rvs(first * data.effort * np.exp(data.x / 2), *rest, random_state=rng))


def build(name, data, *formulas, **options):
    formula = bmb.Formula(FORMULA, *formulas)
    return bmb.Model(formula, data, family=cpg.bambi_family(name), **options)


@pytest.mark.parametrize("name", TRUTHS)
def test_a_formula_on_every_parameter_predicts_and_scores(name):
    import arviz as az
    import pytensor

    (law, truth), data = TRUTHS[name], simulated(name)
    parent, *others = truth
    model = build(name, data, *(f"{other} ~ x" for other in others))
    model.set_priors(cpg.bambi_priors(model))
    model.build()

    point, expected = {}, {}
    for key, value in truth.items():
        prefix = "" if key == parent else f"{key}_"
        level = np.log((value - 1) / (2 - value) if key == "p" else value)
        point |= {f"{prefix}Intercept": level, f"{prefix}x": 0.2}
        curve = np.exp(level + 0.2 * data.x.to_numpy())
        expected[key] = 1 + curve / (1 + curve) if key == "p" else curve
    expected[parent] = expected[parent] * data.effort.to_numpy()
    logpdf = law.logpdf(data.y, **expected)

    idata = az.from_dict({"posterior": {key: np.full((1, 60), x) for key, x in point.items()}})
    # The PyMC model centres its predictors; a posterior does not.
    centred = {key: x + 0.2 * data.x.mean() * ("Intercept" in key) for key, x in point.items()}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        pymc_model = model.backend.model
        total = pymc_model.compile_fn(pymc_model.observedlogp)(centred)
        model.compute_log_likelihood(idata)
        model.predict(idata, kind="response", random_seed=1)
    assert total == pytest.approx(logpdf.sum())
    assert_allclose(idata.log_likelihood["y"][0, 0], logpdf)
    draws = idata.posterior_predictive["y"].to_numpy()
    scores = (draws - law.mean(**expected)) / np.sqrt(law.var(**expected))
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size)


@pytest.mark.parametrize("name", ["gengamma", "delta_gengamma"])
def test_the_generalised_gamma_has_our_likelihood(name):
    data = simulated("tweedie")
    data = data if name.startswith("delta") else data.query("y > 0")
    model = build(name, data, "sigma ~ 1", "q ~ 1", *["psi ~ 1"] * name.startswith("delta"))
    model.set_priors(cpg.bambi_priors(model))
    model.build()
    own = {"presence": "~ 1"} if name.startswith("delta") else {}
    fit = (cpg.delta if own else cpg.glmm)(FORMULA, data, family="gengamma", **own).fit("mle")
    at = fit.summary()["estimate"]
    point = {"Intercept": at["Intercept"] + at["x"] * data.x.mean(), "x": at["x"]}
    point |= {"sigma_Intercept": np.log(at["sigma"]), "q_Intercept": at["q"]}
    point |= {"psi_Intercept": at["presence_Intercept"]} if own else {}
    pymc_model = model.backend.model
    total = pymc_model.compile_fn(pymc_model.observedlogp, mode="FAST_COMPILE")(point)
    assert total == pytest.approx(fit.loglik)


def test_the_posterior_is_ours_under_the_same_priors_and_loo_works():
    import arviz as az

    data = simulated("tweedie")
    model = build("tweedie", data)
    model.set_priors(cpg.bambi_priors(model))
    idata = model.fit(
        1000, 300, chains=2, cores=1, inference_method="nutpie", random_seed=1, progressbar=False
    )
    terms = model.parameters["mu"].terms
    priors = {
        "Intercept": cpg.Prior("Normal", centered=True, **terms["Intercept"].prior.args),
        "x": terms["x"].prior,
        "phi": model.parameters["phi"].prior,
        "p": "Beta(2, 2)",
    }
    ours = cpg.glmm(FORMULA, data, priors=priors).fit("nuts", seed=1).summary()
    for name, row in ours.iterrows():
        draws = idata.posterior[name].to_numpy()
        assert draws.mean() == pytest.approx(row["estimate"], abs=0.2 * row["se"])
        assert draws.std() == pytest.approx(row["se"], rel=0.2)
    model.compute_log_likelihood(idata)
    at = {name: x.to_numpy().reshape(-1, 1) for name, x in idata.posterior.data_vars.items()}
    mu = np.exp(at["Intercept"] + at["x"] * data.x.to_numpy()) * data.effort.to_numpy()
    harmonic = np.mean(1 / cpg.stats.tweedie.pdf(data.y, mu, at["phi"], at["p"]), axis=0)
    assert az.loo(idata).elpd == pytest.approx(-np.log(harmonic).sum(), abs=0.5)


def test_the_default_prior_of_the_power_is_a_stretched_beta():
    import pymc as pm

    model = build("tweedie", simulated("tweedie"))
    model.build()
    found = pm.logp(model.backend.model["p"], 1.3).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(stats.beta.logpdf(0.3, 2, 2))


def test_priors_follow_the_units_of_catch_and_effort():
    data = simulated("poisson_gamma")
    first, other = (
        cpg.bambi_priors(build("poisson_gamma", table))
        for table in (data, data.assign(y=1000 * data.y, effort=50 * data.effort))
    )
    moved = other["lam"]["Intercept"].args["mu"] - first["lam"]["Intercept"].args["mu"]
    assert moved == pytest.approx(-np.log(50))
    moved = other["summand_mean"].args["mu"] - first["summand_mean"].args["mu"]
    assert moved == pytest.approx(np.log(1000))


def test_a_raw_year_does_not_widen_the_prior_of_a_group():
    data = simulated("tweedie").assign(year=2000 + np.arange(150) % 10, g=list("abc") * 50)
    model = bmb.Model("y ~ year + (1|g)", data, family=cpg.bambi_family("tweedie"))

    def scale():
        return model.parameters["mu"].terms["1|g"].prior.args["sigma"].args["sigma"]

    assert scale() > 1000
    model.set_priors(cpg.bambi_priors(model))
    assert scale() == 1


def test_priors_leave_what_the_user_chose():
    data = simulated("tweedie")
    chosen = {"Intercept": bmb.Prior("Normal", mu=8, sigma=1), "phi": 150.0}
    assert set(cpg.bambi_priors(build("tweedie", data))) == {"mu", "phi"}
    assert cpg.bambi_priors(build("tweedie", data, priors=chosen)) == {}


@pytest.mark.parametrize("public", ["bambi_family", "bambi_priors"])
def test_the_example_runs(public):
    example = doctest.DocTestParser().get_doctest(getattr(cpg, public).__doc__, {}, public, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0


def test_refusals(monkeypatch):
    data = simulated("tweedie")
    with pytest.raises(cpg.InputError, match="Did you mean 'tweedie'"):
        cpg.bambi_family("tweedy")
    with pytest.raises(cpg.InputError, match=r"'y' is zero.*row 2,"):
        build("truncated_poisson", data[:4].assign(y=[1, 2, 0, 3])).build()
    with pytest.raises(cpg.InputError, match="must be numeric"):
        build("tweedie", data[:4].assign(y=list("abab"))).build()
    with pytest.raises(cpg.InputError, match="own links"):
        cpg.bambi_priors(build("tweedie", data, link="identity"))
    with pytest.raises(cpg.InputError, match="family from"):
        cpg.bambi_priors(bmb.Model("y ~ x", data))
    monkeypatch.setitem(sys.modules, "bambi", None)
    with pytest.raises(ImportError, match=r"pip install .*\[bambi\]"):
        cpg.bambi_family("tweedie")
