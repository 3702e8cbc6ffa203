"""The truncated families, fitted: against other packages, and in their hard cases."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cpgbayes as cpg

FORMULA = "count ~ year + temperature + offset(log(hooks))"
families = pytest.mark.parametrize("family", ["truncated_poisson", "truncated_negbinomial"])
links = pytest.mark.parametrize("link", ["log", "excess"])


def quietly(model, method="mle", **options):
    with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
        return model.fit(method, **options)


@pytest.fixture(scope="module")
def sets():
    return cpg.datasets.logbook(sets=1500, vessels=12).query("count > 0")


@pytest.fixture(scope="module")
def reference_model(reference_fits, shared_table):
    def build(name):
        case = reference_fits[name]
        rows = shared_table(case["data"]).query(case["rows"])
        # R's scale() divides by n - 1, as pandas does.
        rows = rows.assign(z=(rows["lat"] - rows["lat"].mean()) / rows["lat"].std())
        return cpg.glmm(case["formula"].replace("scale(lat)", "z"), rows, case["family"])

    return build


@pytest.mark.parametrize("name", ["shark_poisson", "shark_negbinomial", "dogfish"])
def test_agrees_with_glmmtmb(reference_fits, reference_model, name):
    case, fit = reference_fits[name], quietly(reference_model(name))
    summary = fit.summary()
    assert fit.converged
    assert len(summary) == case["n_parameters"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.005)
    assert_allclose(summary["se"][: len(case["se"])], case["se"], rtol=0.02)
    expected = dict(zip(summary.index, case["estimate"], strict=False))
    expected |= {f"1|{group}_sigma": sd for group, sd in case.get("group_sd", {}).items()}
    expected |= {"alpha": case["theta"]} if "theta" in case else {}
    assert ((summary["estimate"] - pd.Series(expected)) / summary["se"]).abs().max(
        skipna=False
    ) < 0.02


def test_recaptures_match_the_published_fit(shared_table):
    cells = shared_table("recaptures.csv")
    model = cpg.glmm(
        "capture ~ gender + age + nation", cells, "truncated_poisson", frequency="freq"
    )
    fit = model.fit("mle")
    published = [-1.3411, 0.3972, -0.9746, -1.0926, 0.1900, -0.9106, -2.3364, -1.6754]
    assert fit.loglik == pytest.approx(-848.4504, abs=1e-4)
    assert_allclose(fit.summary()["estimate"], published, atol=1e-4)


def test_blue_sharks_are_too_much_for_the_quick_interval_but_not_for_nuts(reference_model):
    model = reference_model("shark_negbinomial")
    with pytest.warns(cpg.FitWarning, match="Intercept are not to be trusted"):
        quick = model.fit("mle")
    assert quick.summary().loc["Intercept", "se"] == pytest.approx(4.3, abs=0.05)
    assert "not to be trusted" in repr(quick.check())
    posterior = model.fit("nuts", seed=1)
    assert posterior.converged
    assert not posterior.idata.sample_stats["diverging"].any()
    comparison = cpg.compare_uncertainty(quick, posterior)
    assert not comparison.at["Intercept", "agrees"]
    assert "not to be trusted" in repr(comparison)
    comparison = cpg.compare_uncertainty(quick, posterior)
    assert not comparison.loc["Intercept", "agrees"]


@links
def test_heavy_tailed_counts_reach_the_log_series_limit(link):
    cells = pd.DataFrame({"y": [1, 2, 3, 5, 10, 40], "n": [60, 15, 8, 5, 3, 1]})
    with pytest.warns(cpg.FitWarning) as caught:
        fit = cpg.glmm("y ~ 1", cells, "truncated_negbinomial", link, frequency="n").fit("mle")
    assert any("untruncated mean is not identified" in str(item.message) for item in caught)
    assert fit.loglik == pytest.approx(-127.87865, abs=1e-5)
    assert fit.summary().loc["alpha", "estimate"] < 1e-5
    mean = fit.predict().iloc[0]
    assert mean["estimate"] == pytest.approx(np.average(cells["y"], weights=cells["n"]), rel=1e-5)
    assert 1.5 < mean["lower"] < mean["upper"] < 4
    assert fit.predict(kind="untruncated_mean")["upper"].iloc[0] > 0.1


@families
def test_the_expected_response_is_the_truncated_mean(sets, family):
    fit = cpg.glmm(FORMULA + " + (1|vessel)", sets, family).fit("mle")
    kinds = ("mean", "untruncated_mean", "zero_probability")
    mean, untruncated, zero = (fit.predict(kind=kind)["estimate"] for kind in kinds)
    assert mean.mean() == pytest.approx(sets["count"].mean(), rel=0.02)
    assert_allclose(mean * (1 - zero), untruncated)
    twice = fit.predict(sets.assign(hooks=2 * sets["hooks"]), "untruncated_mean")
    assert_allclose(twice["estimate"], 2 * untruncated)
    assert (fit.predict(sets.assign(hooks=1e-3))["lower"] >= 1).all()


@families
@links
def test_a_year_of_ones_is_named_and_leaves_the_rest_right(sets, family, link):
    sets = sets.query("year < 1990")
    ones = sets.assign(count=sets["count"].where(sets["year"] != 1988, 1))
    formula = "count ~ C(year) + temperature"
    with pytest.warns(cpg.FitWarning, match="1988"):
        fit = cpg.glmm(formula, ones, family, link).fit("mle")
    without = cpg.glmm(formula, sets.query("year != 1988"), family, link).fit("mle")
    found, expected = fit.summary(), without.summary()
    assert found.loc["C(year)[1988]", "estimate"] == -np.inf
    assert fit.loglik == pytest.approx(without.loglik, abs=1e-4)
    assert_allclose(found.loc[expected.index], expected, rtol=1e-3, atol=1e-4)


def test_at_the_log_series_limit_a_year_of_ones_is_still_named():
    cells = pd.DataFrame(
        {"y": [1, 2, 3, 5, 10, 40, 1], "n": [60, 15, 8, 5, 3, 1, 9], "year": [2001] * 6 + [2002]}
    )
    fit = quietly(cpg.glmm("y ~ C(year)", cells, "truncated_negbinomial", frequency="n"))
    assert "year 2002 has only ones" in repr(fit.check())
    assert "log-series" in repr(fit.check())


@links
def test_at_the_log_series_limit_a_relative_index_still_holds(link):
    counts = [1, 2, 3, 5, 10, 40]
    frequency = [60, 15, 8, 5, 3, 1, 90, 12, 5, 2, 1, 1]
    cells = pd.DataFrame({"y": counts * 2, "n": frequency, "year": np.repeat([2001, 2002], 6)})
    fit = quietly(cpg.glmm("y ~ C(year)", cells, "truncated_negbinomial", link, frequency="n"))
    # In the limit the untruncated mean is proportional to the odds of the log-series parameter.
    odds = [
        optimize.brentq(lambda x, m=mean: x / np.log1p(x) - m, 1e-3, 1e3)
        for mean in (np.average(counts, weights=n) for n in np.reshape(frequency, (2, 6)))
    ]
    found = fit.index("year", relative=2001).loc[2002]
    assert found["estimate"] == pytest.approx(odds[1] / odds[0], rel=1e-4)
    assert 0.1 < found["lower"] < found["upper"] < 2


def test_groups_that_are_all_alike_give_a_usable_interval_at_the_boundary():
    rng = np.random.default_rng(0)
    for size in np.repeat([1e-3, 1e3], 8):
        y = cpg.stats.truncated_negbinomial.rvs(min(size, 0.5), size, size=40, random_state=rng)
        data = pd.DataFrame({"y": np.tile(y, 4), "g": np.repeat(list("abcd"), 40)})
        fit = quietly(cpg.glmm("y ~ (1|g)", data, "truncated_negbinomial", "excess"))
        assert fit.converged
        assert fit.summary().loc["1|g_sigma", ["se", "upper"]].max() < 1


def test_an_index_on_the_excess_link_is_free_of_the_unit_of_effort(sets):
    model = cpg.glmm("count ~ C(year) + offset(log(hooks))", sets, "truncated_poisson", "excess")
    thousands = model.update(sets.assign(hooks=sets["hooks"] / 1000))
    one, other = (x.fit("mle").index("year") for x in (model, thousands))
    np.testing.assert_allclose(1000 * one["estimate"], other["estimate"], rtol=1e-4)
    assert "not proportional to effort" in repr(one)


def test_nuts_gives_a_year_of_ones_a_finite_interval(sets):
    sets = sets.query("year < 1990")
    ones = sets.assign(count=sets["count"].where(sets["year"] != 1988, 1))
    model = cpg.glmm("count ~ C(year)", ones, "truncated_poisson")
    found = quietly(model, "nuts", seed=1, draws=400, chains=2).summary().loc["C(year)[1988]"]
    assert -20 < found["lower"] < found["upper"] < -2


@families
@pytest.mark.parametrize(("value", "words"), [(0, "zero"), (1.5, "not a whole number")])
def test_a_zero_or_fraction_is_refused_by_column_and_row(family, value, words):
    data = pd.DataFrame({"sharks": [1, 3, value, 2]}, index=[10, 11, 12, 13])
    with pytest.raises(cpg.InputError, match=f"'sharks' is {words}.*row 12"):
        cpg.glmm("sharks ~ 1", data, family)


def test_the_excess_link_and_its_profile_match_a_direct_maximisation(sets):
    y, x = sets["count"].to_numpy(), sets["year"].to_numpy() - 1993.0

    def loglik(intercept, slope, log_size):
        size, (years, place) = np.exp(log_size), np.unique(x, return_inverse=True)

        def excess(mu, wanted):
            return mu / (1 - (size / (size + mu)) ** size) - 1 - wanted

        means = [
            optimize.brentq(excess, 1e-6, 1e3, (w,)) for w in np.exp(intercept + slope * years)
        ]
        chance = size / (size + np.array(means)[place])
        return np.sum(stats.nbinom.logpmf(y, size, chance) - np.log1p(-(chance**size)))

    def best(loss, start):
        return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-6})

    fit = cpg.glmm("count ~ I(year - 1993)", sets, "truncated_negbinomial", "excess").fit("mle")
    direct = best(lambda at: -loglik(*at), [0.9, -0.05, -0.2])
    assert fit.loglik == pytest.approx(-direct.fun, abs=1e-6)
    assert_allclose(fit.summary()["estimate"], [*direct.x[:2], np.exp(direct.x[2])], atol=1e-4)
    # PROFILE


@links
@pytest.mark.parametrize("method", ["mle", "map"])
def test_quantile_residuals_of_the_true_model_are_normal(sets, link, method):
    fit = quietly(cpg.glmm(FORMULA + " + (1|vessel)", sets, "truncated_negbinomial", link), method)
    assert stats.kstest(fit.residuals(seed=1), "norm").pvalue > 0.01
