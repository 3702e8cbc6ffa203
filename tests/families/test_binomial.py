"""The binomial and the lognormal: their far tails, their fits, and what an index of each means."""

import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import cpgbayes as cpg
from cpgbayes.families.binomial import BinomialFamily
from tests import zoo
from tests.families import oracles

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
links = pytest.mark.parametrize("link", ["logit", "cloglog"])
FAR = {"logit": [-900, -120, -40, -3, 0.2, 40, 120, 900], "cloglog": [-900, -40, -1, 0.1, 4, 6, 9]}


def binomial(formula=zoo.MIXED, data=None, **arguments):
    return zoo.model("binomial", formula, data, **arguments)


@links
@pytest.mark.parametrize(("y", "trials"), [(0, 1), (1, 1), (0, 30), (4, 30), (29, 30), (30, 30)])
def test_the_density_its_derivatives_and_both_tails_are_exact_far_out(link, y, trials):
    family = BinomialFamily(link, "n")
    oracle = oracles.binomial(link)
    for eta in FAR[link]:
        inputs = [np.array([eta], dtype=float), float(trials)]
        response = np.array([y], dtype=float)
        with mp.workdps(450):
            masses = [mp.exp(oracle(k, mp.mpf(eta), trials)) for k in range(trials + 1)]
            tails = [mp.log(mp.fsum(x)) for x in (masses[:y], masses[y : y + 1], masses[y + 1 :])]
            derivatives = list(mp.diffs(lambda x: oracle(y, x, trials), eta, 2))
        found = np.hstack([x.ravel() for x in family.derivatives(response, inputs)])
        assert_allclose(found, np.array(derivatives, dtype=float), rtol=1e-11, atol=1e-300)
        found = np.ravel(family.tails(response, inputs))
        assert_allclose(found, np.array(tails, dtype=float), rtol=1e-10, atol=1e-300, err_msg=eta)


def test_a_million_trials_are_as_scipy_has_them():
    y = np.array([299_000.0, 300_000.0, 303_000.0])
    below, at, above = BinomialFamily("logit", "n").tails(y, [logit(0.3), 1e6])
    law = stats.binom(10**6, 0.3)
    assert_allclose(at, law.logpmf(y), rtol=1e-8)
    assert_allclose([below, above], np.log([law.cdf(y - 1), law.sf(y)]), rtol=1e-8, atol=1e-12)


@links
def test_pymc_keeps_the_far_tails_and_draws_successes(link):
    family = BinomialFamily(link, "n")
    inputs = [np.array(FAR[link], dtype=float), np.full(len(FAR[link]), 5.0)]
    with pm.Model():
        variable = family.to_pymc("y", inputs)
    y = np.full(len(FAR[link]), 2.0)
    found = pm.logp(variable, y).eval(mode="FAST_COMPILE")
    assert_allclose(found, family.logpdf(y, inputs), rtol=1e-10)
    drawn = pm.draw(variable, 400, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(drawn.mean(axis=0), family.mean(inputs), atol=0.2)


# From glmmTMB on the same simulated tables: the log-likelihood, and the estimate and standard error
# of the slope in depth. For the lognormal, R's was the Gaussian of the logs, less their sum.
@pytest.mark.parametrize(
    ("name", "link", "loglik", "slope", "se"),
    [
        ("binomial", "logit", -691.9979255, 0.00199907, 0.000455474),
        ("binomial", "cloglog", -691.9514003, 0.00177757, 0.000394496),
        ("lognormal", "log", -496.3073726, 0.00172492, 0.000309732),
    ],
)
def test_mixed_models_match_glmmtmb(name, link, loglik, slope, se):
    fit = zoo.model(name, link=link).fit("mle")
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert_allclose(fit.summary().loc["depth", ["estimate", "se"]], [slope, se], rtol=1e-3)


def test_the_lognormals_predictor_is_the_log_of_its_mean():
    table = zoo.table("lognormal")
    logs = np.log(table["catch"])
    fit = cpg.glmm("catch ~ 1", table, "lognormal").fit("mle")
    expected = [logs.mean() + logs.var(ddof=0) / 2, logs.std(ddof=0)]
    assert_allclose(fit.summary()["estimate"], expected, rtol=1e-6)
    assert_allclose(fit.residuals("deviance"), stats.zscore(logs), atol=1e-5)


def test_presence_can_be_written_in_any_way_and_is_a_delta_models_first_part():
    table = zoo.table().assign(seen=lambda x: x["catch"] > 0)
    table = table.assign(one=table["seen"].astype(int), nullable=table["seen"].astype("boolean"))
    first_part = cpg.delta("catch ~ depth", table).fit("mle").summary().loc["presence_depth"]
    for response in ("I(catch > 0)", "seen", "one", "nullable"):
        fit = cpg.glmm(f"{response} ~ depth", table, "binomial").fit("mle")
        assert_allclose(fit.summary().loc["depth"], first_part, rtol=1e-4)


def test_trials_are_rows_of_one_trial():
    table = zoo.table("binomial")
    failures = table.assign(seen=0, rows=table["traps"] - table["catch"])
    single = pd.concat([table.assign(seen=1, rows=table["catch"]), failures]).query("rows > 0")
    apart = cpg.glmm(zoo.MIXED.replace("catch", "seen"), single, "binomial", frequency="rows")
    assert_allclose(apart.fit("mle").summary(), zoo.fit("binomial").summary(), rtol=1e-3)


@links
def test_an_offset_multiplies_the_odds_or_the_animals_met(link):
    fit = binomial(link=link).fit("mle")
    rows = fit.model.data.head()
    once, twice = (
        fit.predict(rows.assign(hooks=k * rows["hooks"]), "probability")["estimate"] for k in (1, 2)
    )
    if link == "logit":
        assert_allclose(twice / (1 - twice), 2 * once / (1 - once))
    else:
        assert_allclose(1 - twice, (1 - once) ** 2)


def test_the_mean_counts_the_trials_and_its_interval_stays_within_them():
    fit = zoo.fit("binomial")
    rows = fit.model.data.head().assign(hooks=1e5, vessel="new")
    chance = fit.predict(rows.drop(columns="traps"), "probability")
    assert_allclose(chance["upper"], expit(fit.predict(rows, "link")["upper"]))
    assert_allclose(fit.predict(rows), chance.mul(rows["traps"], axis=0), rtol=1e-6)
    assert_allclose(fit.effect("depth"), fit.effect("depth", "probability"), rtol=1e-6)
    assert (fit.simulate(20, 1, data=rows) <= rows["traps"].to_numpy()).all()
    with pytest.raises(cpg.InputError, match="no column 'traps'"):
        fit.predict(rows.drop(columns="traps"))


def test_an_index_is_a_chance_and_over_a_grid_the_area_occupied():
    fit = binomial("catch ~ C(year)").fit("mle")
    totals = fit.model.data.groupby("year")[["catch", "traps"]].sum()
    share = totals["catch"] / totals["traps"]
    index = fit.index("year")
    assert_allclose(index["estimate"], share, rtol=1e-5)
    assert_allclose(index["se"], np.sqrt(share * (1 - share) / totals["traps"]), rtol=1e-4)
    assert_allclose(fit.nominal("year")["rate"], share)
    assert "chance of a success" in index.attrs["description"]

    fit = zoo.fit("binomial")
    cells = pd.DataFrame({"depth": [60.0, 290.0], "km2": [3.0, 7.0]})
    options = {"grid": cells, "weights": "km2", "at": {"hooks": 3e4}}
    chances = fit.predict(cells.assign(year=2001, hooks=3e4), "probability", random_effects=False)
    area = fit.index("year", **options)
    assert area.at[2001, "estimate"] == pytest.approx(chances["estimate"] @ cells["km2"])
    assert (area["upper"] < 10).all()
    assert fit.index_draws("year", **options).max() < 10


@links
@pytest.mark.parametrize("formula", [zoo.FIXED, zoo.MIXED])
def test_a_year_of_only_successes_is_named_and_has_no_false_precision(link, formula):
    table = zoo.table("binomial")
    table["catch"] = table["catch"].mask(table["year"] == 2002, table["traps"])
    model = binomial(formula, table, link=link)
    with pytest.warns(cpg.FitWarning, match="year 2002 has only successes"):
        fit = model.fit("mle")
    rest = binomial(formula, table[table["year"] != 2002], link=link).fit("mle")
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-4)
    with pytest.warns(cpg.FitWarning, match="no bound"):
        index = fit.index("year", at={"depth": 175})
    assert index.loc[2002, ["estimate", "se"]].tolist() == [1, np.inf]
    assert np.isfinite(index.drop(2002)).all(axis=None)
    assert fit.index("year", relative=2001).at[2002, "se"] == np.inf
    assert np.isfinite(model.fit("map").summary()).all(axis=None)


@links
def test_a_covariate_that_separates_the_outcomes_is_reported(link):
    table = zoo.table().assign(deep=lambda x: x["depth"] > 175)
    fit = cpg.glmm("deep ~ depth", table, "binomial", link).fit("mle")
    assert "separation" in [finding.code for finding in fit.check()]
    assert np.isinf(fit.summary()["se"]).all()


def test_trials_that_are_not_independent_fail_the_check():
    table = zoo.table("binomial")
    rng = np.random.default_rng(1)
    table["catch"] = rng.binomial(table["traps"], rng.beta(1, 2, len(table)))
    (finding,) = binomial(zoo.FIXED, table).fit("mle").check()
    assert finding.code == "misfit"
    assert "random effect for each row" in finding.advice


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        ({"catch": 99}, {}, r"more than the trials in 'traps': row 7\b"),
        ({"catch": 0.5}, {}, r"not a whole number.*row 7\b"),
        ({"traps": 0}, {}, r"trials 'traps' must be whole.*row 7\b"),
        ({"traps": 30.5}, {}, r"trials 'traps' must be whole.*row 7\b"),
        ({"traps": np.nan}, {}, r"'traps' has no value in row 7\b"),
        ({}, {"trials": None}, "above 1 with no `trials`"),
        ({}, {"trials": 20}, "name of a column"),
        ({}, {"trials": "trap"}, "Did you mean 'traps'"),
        ({}, {"link": "log"}, "'logit'"),
        ({}, {"family": "poisson"}, "`trials` is for the binomial"),
        ({}, {"dispersion": "~ depth"}, "no dispersion"),
        ({}, {"formula": "cbind(catch, traps - catch) ~ 1"}, "with trials="),
        ({}, {"formula": "traps ~ 1"}, "a success in every trial"),
    ],
)
def test_bad_input_is_named(change, arguments, words):
    table = zoo.table("binomial").astype({"catch": float, "traps": float})
    table.loc[7, list(change)] = list(change.values())
    with pytest.raises(cpg.InputError, match=words):
        binomial(data=table, **arguments)


def test_the_links_are_not_nested_and_pql_says_why_it_is_refused():
    other = binomial(zoo.FIXED, link="cloglog")
    with pytest.raises(cpg.InputError, match="links differ"):
        cpg.lr_test(other.fit("mle"), zoo.fit("binomial"))
    with pytest.raises(cpg.InputError, match="only for glmm with family='tweedie'"):
        other.fit("pql")
