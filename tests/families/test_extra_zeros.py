"""Hurdle and zero-inflated counts: against glmmTMB, at their limits, and on bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.cli import main
from tests import zoo

SHARKS = "blue_shark ~ depth + north + offset(log(hooks_observed)) + (1|year)"
# From glmmTMB 1.1.5, whose hurdle models the chance of a zero: those signs are turned here.
PRESENCE = [(-3.29838, 0.25677), (1.12090, 0.12065), (-0.35588, 0.03879)]
# The arguments, the log-likelihood, the coefficients with their errors, and other estimates.
GLMMTMB = {
    "hurdle_poisson": (
        {"family": "truncated_poisson"},
        -1453.6391,
        [(-6.71689, 0.18523), (0.53644, 0.10694), (-0.30876, 0.03856), *PRESENCE],
        {"1|year_sigma": 0.60580, "presence_1|year_sigma": 1.21841},
    ),
    "hurdle_negbinomial": (
        {"family": "truncated_negbinomial"},
        -1396.6093,
        [(-8.03720, 0.71563), (0.54795, 0.24351), (-0.45890, 0.08714), *PRESENCE],
        {"1|year_sigma": 0.49677, "presence_1|year_sigma": 1.21841, "alpha": 0.252093},
    ),
    "inflated_poisson": (
        {"family": "poisson", "zero_inflation": "~ 1"},
        -1473.3189,
        [(-7.61930, 0.27560), (0.92995, 0.08758), (-0.37091, 0.03037)],
        {"1|year_sigma": 1.27821, "zero_inflation": 1 / (1 + np.exp(-0.97508))},
    ),
    "vanishing_inflation": (
        {"family": "negbinomial", "zero_inflation": "~ 1"},
        -1399.9525,
        [(-8.98926, 0.27712), (1.18883, 0.12557), (-0.44273, 0.04204)],
        {"1|year_sigma": 1.33232, "alpha": 0.233416},
    ),
    # This has a second maximum, 7.4 lower, with the extra zeros in the south.
    "inflated_negbinomial": (
        {"family": "negbinomial", "zero_inflation": "~ north"},
        -1391.9260,
        [
            *[(-8.80128, 0.28411), (1.18778, 0.12689), (-0.32687, 0.05545)],
            *[(-3.71605, 1.45100), (2.00639, 0.61281)],
        ],
        {"1|year_sigma": 1.32616, "alpha": 0.249748},
    ),
}


@pytest.mark.parametrize("name", GLMMTMB)
def test_shark_counts_agree_with_glmmtmb(shared_table, name):
    arguments, loglik, coefficients, others = GLMMTMB[name]
    sets = shared_table("halibut_longline.csv").eval("depth = log(depth_fm / 80)")
    factory = cpg.delta if name.startswith("hurdle") else cpg.glmm
    fit = zoo.quietly(factory(SHARKS, sets.eval("north = lat - 52"), **arguments))
    summary, (estimates, errors) = fit.summary(), np.transpose(coefficients)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=0.005)
    assert_allclose(summary["se"][: len(errors)], errors, rtol=0.02)
    expected = pd.Series(dict(zip(summary.index, estimates, strict=False)) | others)
    rows = summary.loc[expected.index]
    assert (np.abs(rows["estimate"] - expected) < 0.02 * rows["se"]).all()


@pytest.mark.parametrize("inflation", ["~ 1", "~ depth"])
@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_inflation_that_runs_to_zero_converges_and_says_so(family, inflation):
    data = zoo.table("poisson")
    # One zero, in the middle of the depths, is fewer than either family expects.
    data["catch"] += data.index != (data["depth"] - 175).abs().add(999 * data["catch"]).idxmin()
    with pytest.warns(cpg.FitWarning, match="zero_inflation"):
        fit = cpg.glmm(zoo.FIXED, data, family, zero_inflation=inflation).fit("mle")
    plain = cpg.glmm(zoo.FIXED, data, family).fit("mle")
    assert fit.converged
    assert "Leave out `zero_inflation`" in repr(fit.check())
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-3)
    assert_allclose(fit.index("year"), plain.index("year"), rtol=2e-3)


def test_inflation_and_overdispersion_are_tested_on_their_boundaries():
    large = zoo.fit("inflated")
    for change in ({"zero_inflation": None}, {"family": "poisson"}):
        test = cpg.lr_test(zoo.quietly(large.model.update(**change)), large)
        assert (test.df, test.boundary) == (1, 1)
        assert test.p_value < 1e-6
    hurdle = zoo.fit("hurdle")
    assert cpg.lr_test(
        zoo.quietly(hurdle.model.update(family="truncated_poisson")), hurdle
    ).boundary
    assert cpg.compare([hurdle, large]).index[0] == "zero_inflated_negbinomial"


def test_a_step_plot_adds_the_terms_of_the_inflation_but_not_of_the_dispersion():
    formula = "catch ~ C(year) + offset(log(hooks))"
    inflated = zoo.model("inflated", formula, zero_inflation="~ depth")
    assert list(cpg.step_indices(inflated, "year")) == ["C(year)", "+ depth"]
    dispersed = zoo.model("negbinomial", formula, dispersion="~ depth")
    assert list(cpg.step_indices(dispersed, "year")) == ["C(year)"]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("inflated", ["--family", "negbinomial", "--zero-inflation", "~ 1"]),
        ("counted", ["--model", "pgm", "--summand", "~ depth", "--count", "fish"]),
    ],
)
def test_the_command_takes_the_new_arguments(tmp_path, name, flags):
    zoo.table(name).to_csv(tmp_path / "hauls.csv", index=False)
    quick = ["--method", "mle", "--no-report", "--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "hauls.csv"), zoo.MIXED, *flags, *quick]) == 0
    (saved,) = (tmp_path / "out").glob("*.nc")
    assert cpg.load(saved).loglik == pytest.approx(zoo.fit(name).loglik)


@pytest.mark.parametrize(
    ("name", "change", "arguments", "words"),
    [
        ("tweedie", "catch", {"zero_inflation": "~ 1"}, "poisson.*negbinomial.*cpg.delta"),
        ("inflated", "catch", {"zero_inflation": "~ 0"}, "leave `zero_inflation` out"),
        ("inflated", "catch + 1", {}, "no zeros to inflate"),
        ("hurdle", "catch", {"link": "poisson"}, "delta link.*logit"),
        ("hurdle", "catch / 2", {}, "not a whole number"),
        ("hurdle", "1 * (catch > 0)", {}, "never above 1"),
        ("hurdle", "catch + 1", {}, "family='truncated_negbinomial'"),
    ],
)
def test_refusals(name, change, arguments, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model(name, data=zoo.table(name).eval(f"catch = {change}"), **arguments)
