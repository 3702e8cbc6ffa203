"""``fit("ep")``, against quadrature and NUTS; and what it says when it is not to be trusted."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cpgbayes as cpg
from cpgbayes.analysis.fitted import as_fitted
from cpgbayes.inference.ep import emulator, sweeps, tilting
from cpgbayes.inference.ep.proposals import latin_hypercube
from tests import zoo

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def moments(values, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def topics(fit):
    return [finding.topic for finding in fit.result.findings]


@pytest.mark.parametrize("true_sigma", [0.0, 1.5])
def test_a_skewed_variance_and_one_near_zero_match_quadrature(true_sigma):
    rng, groups, each = np.random.default_rng(3), 6, 5
    y = true_sigma * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, each))
    table = pd.DataFrame({"g": np.repeat(np.arange(groups), each), "y": y.ravel()})
    priors = {"1|g_sigma": "HalfNormal(3)", "sigma": "LogNormal(0, 1)"}
    model = cpg.glmm(
        "y ~ (1|g)", table, "gaussian", "identity", priors=priors, fixed={"Intercept": 0}
    )
    summary = model.fit("ep", 1, cores=1).summary()

    # The balanced one-way layout has a closed form.
    between, within = np.meshgrid(np.arange(0.005, 14, 0.01), np.arange(0.405, 3, 0.01))
    of_means = np.sqrt(between**2 + within**2 / each)
    log_density = sum(stats.norm.logpdf(mean, 0, of_means) for mean in y.mean(axis=1))
    log_density -= groups * (each - 1) * np.log(within) + y.var(axis=1).sum() * each / within**2 / 2
    log_density += stats.halfnorm.logpdf(between, scale=3) + stats.lognorm.logpdf(within, 1)
    for name, values in (("1|g_sigma", between), ("sigma", within)):
        mean, sd = moments(values, log_density)
        assert abs(summary.at[name, "estimate"] - mean) < 0.08 * sd
        assert summary.at[name, "se"] == pytest.approx(sd, rel=0.08)
    marginal = np.exp(log_density - log_density.max()).sum(axis=0).cumsum()
    ends = between[0, np.searchsorted(marginal / marginal[-1], [0.025, 0.975])]
    spread = summary.at["1|g_sigma", "se"]
    assert_allclose(summary.loc["1|g_sigma", ["lower", "upper"]], ends, atol=0.3 * spread)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("Normal(0, 0.2)", stats.norm(0, 0.2)),
        ("StudentT(3, 0, 0.1)", stats.t(3, 0, 0.1)),
        ("Flat()", stats.uniform(-9, 18)),
        ("Uniform(-1, 0.7)", stats.uniform(-1, 1.7)),
    ],
)
def test_each_kind_of_prior_on_a_coefficient_matches_quadrature(prior, law):
    y = np.random.default_rng(0).poisson(2.0, 15)
    model = cpg.glmm("y ~ 1", pd.DataFrame({"y": y}), "poisson", priors={"Intercept": prior})
    found = model.fit("ep", 1, cores=1).summary().loc["Intercept"]
    grid = np.linspace(-3, 3, 6001)
    mean, sd = moments(grid, y.sum() * grid - len(y) * np.exp(grid) + law.logpdf(grid))
    assert abs(found["estimate"] - mean) < 0.07 * sd
    assert found["se"] == pytest.approx(sd, rel=0.05)
    assert found["upper"] < law.support()[1]


@pytest.mark.parametrize(
    ("intercept", "slope"),
    [("Uniform(-1000, 1000)", "Uniform(-1, 1)"), ("Uniform(-20, 100)", "Uniform(-0.05, 0.012)")],
    ids=["far from their bounds", "near them"],
)
def test_bounded_coefficients_keep_to_their_ridge(intercept, slope):
    year = np.repeat(np.arange(2001, 2012), 20)
    y = np.random.default_rng(0).poisson(4, len(year))
    priors = {"Intercept": intercept, "year": slope}
    model = cpg.glmm("y ~ year", pd.DataFrame({"year": year, "y": y}), "poisson", priors=priors)
    for seed in (1, 2):
        middle = zoo.quietly(model, "ep", seed, draws=4000).predict(pd.DataFrame({"year": [2006]}))
        # In the middle year, the mean is that of all the counts whatever the slope.
        se = np.sqrt(y.sum()) / len(y)
        assert middle.at[0, "estimate"] == pytest.approx(y.mean(), abs=0.35 * se)
        assert middle.at[0, "se"] == pytest.approx(se, rel=0.2)


def test_it_warns_of_zeros_that_each_have_a_huge_effect():
    counts = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(0, 7, 150)))
    model = cpg.glmm("y ~ (1|id)", pd.DataFrame({"id": range(150), "y": counts}), "poisson")
    assert "very far from Gaussian" in repr(zoo.quietly(model, "ep", draws=200).check())


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_every_family_agrees_with_nuts(name):
    ours, theirs = zoo.fit(name, "ep"), zoo.fit(name, "nuts")
    assert ours.converged
    assert not [topic for topic in topics(ours) if topic != "family"]
    found, exact = ours.summary(), theirs.summary()
    assert ((found["estimate"] - exact["estimate"]).abs() < 0.35 * exact["se"]).all()
    assert (found["se"] / exact["se"]).between(0.8, 1.25).all()


def test_pacific_cod_matches_a_long_run_of_nuts(shared, shared_table):
    entry = json.loads((shared / "reference" / "fields.json").read_text())["pcod_iid"]
    exact = json.loads((shared / "reference" / "posteriors.json").read_text())["pcod_iid"]
    mesh = cpg.read_mesh(shared / "reference" / entry["mesh"])
    fit = cpg.glmm(entry["model"]["formula"], shared_table("pcod.csv"), mesh=mesh).fit("ep", 1)
    found, parameters = fit.summary(), pd.DataFrame(exact["parameters"]).set_index("parameter")
    assert ((found["estimate"] - parameters["estimate"]).abs() < 0.35 * parameters["se"]).all()
    assert (found["se"] / parameters["se"]).between(0.8, 1.25).all()
    grid, years = shared_table("pcod_grid.csv"), pd.DataFrame(exact["index"])
    logs = np.log(as_fitted(fit).computed_index("year", grid=grid, weights="km2").draws)
    assert (np.abs(np.median(logs, 0) - np.log(years["median"])) < 0.2 * years["log_sd"]).all()
    assert (logs.std(0) / years["log_sd"]).between(0.9, 1.1).all()


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    tows = cpg.datasets.survey(tows=150, years=2)
    formula = "catch_kg ~ field(X, Y, time=year)"
    model = cpg.glmm(formula, tows, mesh=cpg.mesh(tows, vertices=30))
    one, three, other = (
        zoo.quietly(model, "ep", seed, draws=333, cores=cores).result.draws
        for seed, cores in ((1, 1), (1, 3), (2, 1))
    )
    assert one.shape[:2] == (1, 333)
    assert_array_equal(one, three)
    assert not np.allclose(one, other)


def test_the_points_have_the_moments_of_a_long_tailed_sample():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(20_000, 2)) @ [[1.4, 0.8], [0, 1.1]]
    weights = np.exp(-(draws[:, 0] ** 2) / 4)
    points, shares = latin_hypercube(draws, weights, np.arange(100))
    assert_allclose(shares @ points, np.average(draws, 0, weights), atol=1e-9)
    assert_allclose(shares @ points**2, np.average(draws**2, 0, weights), rtol=0.02)
    assert_array_equal(points.argsort(axis=0), draws[:100].argsort(axis=0))


@pytest.mark.parametrize("name", zoo.LEAKS)
def test_rlol_and_rdlol_refuse_it(name):
    with pytest.raises(cpg.InputError, match=r"no fit by 'ep'.*Use 'nuts'"):
        zoo.model(name).fit("ep")


@pytest.mark.parametrize("options", [{"draws": 10}, {"cores": 0}, {"chains": 2}])
def test_bad_options_are_refused(options):
    with pytest.raises(cpg.InputError, match=next(iter(options))):
        zoo.model("poisson").fit("ep", **options)


def test_it_warns_of_many_groups_with_a_few_small_counts():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(500), 2)
    counts = rng.poisson(np.exp(2.5 * rng.normal(size=500)[group] - 1))
    model = cpg.glmm("y ~ (1|g)", pd.DataFrame({"g": group, "y": counts}), "poisson")
    with pytest.warns(cpg.FitWarning, match=r"rows are far from Gaussian.*fit\('nuts'\)"):
        model.fit("ep", 1, draws=200, cores=1)


def test_it_names_a_level_with_hardly_a_catch_and_knows_its_skewness():
    table = pd.DataFrame({"year": np.repeat([1, 2], 40), "y": np.r_[np.full(40, 3), 2, [0] * 39]})
    model = cpg.glmm("y ~ 0 + C(year)", table, "poisson", priors={"C(year)": "Flat()"})
    with pytest.warns(cpg.FitWarning, match=r"of C\(year\)\[2\] is far from Gaussian"):
        fit = model.fit("ep", 1)
    # The log of a gamma variable of shape 2, whose skewness is found to first order.
    assert fit.result.info["largest_skewness"] == pytest.approx(-stats.loggamma(2).stats("s"), 0.15)


def test_sweeps_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(sweeps, "_MOST_SWEEPS", 0)
    table = pd.DataFrame({"year": np.repeat([1, 2, 3], 20), "y": np.r_[[3] * 20, [0] * 40]})
    with pytest.warns(cpg.FitWarning) as caught:
        fit = cpg.glmm("y ~ C(year)", table, "poisson").fit("ep", 1)
    assert re.search(r"did not settle.*fit\('nuts'\)", str(caught[0].message))
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


def test_uneven_weights_are_reported(monkeypatch):
    right = emulator.Emulator.evidence
    wrong = lambda self, smooth: right(self, smooth) + 25 * np.cos(5 * smooth[:, 0]) - 22  # noqa: E731
    monkeypatch.setattr(emulator.Emulator, "evidence", wrong)
    fit = zoo.quietly(zoo.model("poisson"), "ep", draws=200)
    assert topics(fit) == ["weights"]
    assert not fit.converged
    assert np.isfinite(fit.result.draws).all()


def test_a_row_whose_cavity_is_improper_is_skipped_and_named(monkeypatch):
    rule = tilting.gauss_hermite((9,))
    marginal = tilting.RowMarginal(np.zeros((1, 2)), np.ones((1, 1, 2)))
    site = tilting.Site(np.array([[[0.5, 1.5]]]), np.zeros((1, 2)))
    with np.errstate(invalid="ignore"):
        found = tilting.tilt(-np.exp(rule.points(marginal)[0]), rule, marginal, site)
    assert found.skipped.tolist() == [False, True]
    assert found.change.shift[0, 0] < 0 == found.change.shift[0, 1]

    monkeypatch.setattr(tilting, "_CAVITY_SLACK", -0.6)
    table = pd.DataFrame({"g": list("aaaaab"), "y": [20, 25, 22, 24, 21, 30]}, list("uvwxyz"))
    with pytest.warns(cpg.FitWarning, match="skip the update for the likelihood of row z"):
        cpg.glmm("y ~ g", table, "poisson").fit("ep", 1)


def test_under_a_power_link_no_draw_has_a_negative_mean():
    table = pd.DataFrame({"x": np.repeat([0, 1], 12), "y": np.r_[1, [0] * 11, [2] * 12]})
    fit = zoo.quietly(cpg.glmm("y ~ x", table, "poisson", "identity"), "ep")
    assert (fit.idata.posterior["Intercept"] > 0).all()
    assert np.isfinite(fit.predict()).all(axis=None)
