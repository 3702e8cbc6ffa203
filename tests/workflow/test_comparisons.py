"""Comparing methods and models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from tests import zoo


@pytest.mark.parametrize("name", zoo.NAMES)
def test_compare_uncertainty_covers_parameters_effects_and_the_index(name):
    mle, mode, nuts = (zoo.fit(name, method) for method in ("mle", "map", "nuts"))
    of_index = {"index": zoo.by(name), "index_options": zoo.index_options(name)}
    table = cpg.compare_uncertainty(mle, mode, nuts, random_effects=True, **of_index)
    quick, exact = mle.summary(), nuts.summary()
    own = table.loc[quick.index]
    assert_allclose(own["shift"], (quick["estimate"] - exact["estimate"]) / exact["se"])
    assert_allclose(own["sd_ratio"], quick["se"] / exact["se"])
    assert_allclose(table["prior_shift"] + table["approximation_shift"], table["shift"], atol=1e-9)
    assert list(table["kind"].unique()) == ["parameter", "random effect", "index"]
    assert table["coverage"].median() > 0.85
    assert list(cpg.compare_uncertainty(mle, nuts).index) == list(quick.index)


def test_a_strong_prior_is_told_from_a_poor_approximation():
    model = zoo.model("tweedie", zoo.FIXED, priors={"depth": "Normal(-0.002, 0.0003)"})
    table = cpg.compare_uncertainty([zoo.quietly(model, x) for x in ("nuts", "map", "mle")])
    assert table.at["depth", "cause"] == "prior"
    assert table.at["C(year)[2003]", "agrees"]
    few = zoo.model("tweedie", data=zoo.table().query("vessel in ['A', 'D', 'H']"))
    table = cpg.compare_uncertainty(
        zoo.quietly(few, "nuts", chains=4, draws=None), zoo.quietly(few, "map"), zoo.quietly(few)
    )
    assert table.at["1|vessel_sigma", "approximation_sd_ratio"] < 0.8
    assert "not to be trusted" in repr(table)


def test_monte_carlo_error_alone_is_no_disagreement():
    model = zoo.model("poisson", zoo.FIXED)
    tables = [
        cpg.compare_uncertainty(model.fit("mle"), zoo.quietly(model, "nuts", seed, draws=25))
        for seed in range(8)
    ]
    table = pd.concat(tables)
    assert (~table["sd_ratio"].between(0.9, 1.25)).mean() > 0.1
    assert table["agrees"].mean() > 0.94
    assert (table["verdict"] == "too few draws").mean() > 0.7
    assert "did not converge" in repr(tables[0])


def test_compare_uncertainty_refuses_other_models_and_methods():
    with pytest.raises(cpg.InputError, match="different models"):
        cpg.compare_uncertainty(zoo.fit("pgm"), zoo.fit("tweedie", "nuts"))
    with pytest.raises(cpg.InputError, match="one NUTS fit"):
        cpg.compare_uncertainty(zoo.fit("tweedie"), zoo.fit("tweedie", "map"))


def test_lr_test_halves_the_p_value_at_a_boundary():
    def mle(formula, name="tweedie"):
        return zoo.quietly(zoo.model(name, formula, zoo.table(name, rows=100)))

    small = mle("catch ~ depth")
    fixed, random = (
        cpg.lr_test(small, mle("catch ~ poly(depth, 2)")),
        cpg.lr_test(small, mle("catch ~ depth + (1|vessel)")),
    )
    assert fixed.p_value == pytest.approx(stats.chi2(1).sf(fixed.statistic))
    assert random.p_value == pytest.approx(stats.chi2(1).sf(random.statistic) / 2)
    slope = cpg.lr_test(
        mle("catch ~ depth + (1|vessel)"), mle("catch ~ depth + (scale(depth)|vessel)")
    )
    assert slope.p_value == pytest.approx(stats.chi2([1, 2]).sf(slope.statistic).mean())
    counts = cpg.lr_test(mle("catch ~ depth", "poisson"), mle("catch ~ depth", "negbinomial"))
    assert (counts.df, counts.boundary) == (1, 1)
    held = zoo.quietly(small.model.update(fixed={"p": 1.5}))
    assert cpg.lr_test(held, small).boundary == 0


@pytest.mark.parametrize(
    ("small", "large", "words"),
    [
        ({"data": zoo.table().head(300)}, {}, "different rows"),
        ({"data": zoo.table(seed=2)}, {}, "responses differ"),
        ({"formula": "catch ~ hooks"}, {}, "not nested"),
        ({"formula": "catch ~ depth"}, {}, "lacks a term or offset"),
        ({"formula": "catch ~ offset(log(hooks)) + (1|year)"}, {}, "does not estimate 1|year"),
        ({"family": "gaussian"}, {}, "no mass at zero"),
        ({"formula": zoo.MIXED}, {"formula": zoo.FIXED}, "more parameters"),
    ],
)
def test_lr_test_refusals(small, large, words):
    small = zoo.quietly(zoo.model("tweedie", **{"formula": zoo.FIXED, **small}))
    with pytest.raises(cpg.InputError, match=words):
        cpg.lr_test(small, zoo.quietly(zoo.model("tweedie", **large)))


def test_reml_fits_compare_only_with_the_same_fixed_terms():
    small, large, other = (
        zoo.quietly(zoo.model("tweedie", x), reml=True) for x in (zoo.FIXED, zoo.MIXED, "catch ~ 1")
    )
    assert cpg.lr_test(small, large).p_value < 1e-6
    with pytest.raises(cpg.InputError, match="REML"):
        cpg.compare([large, other])


@pytest.mark.parametrize(("method", "criterion"), [("mle", None), ("nuts", None), ("mle", "kfold")])
def test_compare_prefers_the_true_model_whatever_the_order_of_rows(method, criterion):
    wrong = zoo.model("tweedie", zoo.FIXED, zoo.table().iloc[::-1])
    fits = {"wrong": zoo.quietly(wrong, method), "true": zoo.fit("tweedie", method)}
    table = cpg.compare(fits, criterion, **({"workers": 1} if criterion else {}))
    assert list(table.index) == ["true", "wrong"]
    assert table.at["wrong", "difference"] > 2 * table.get("difference_se", {"wrong": 5})["wrong"]


def test_loo_warns_of_a_row_that_sways_the_fit():
    data = zoo.table("poisson", rows=40)
    data.loc[7, "catch"] = 150
    with pytest.warns(cpg.FitWarning, match=r"Pareto k is above .*\b7\b"):
        table = cpg.compare([zoo.quietly(zoo.model("poisson", zoo.FIXED, data), "nuts")])
    assert table["high_k"].item() >= 1


def test_kfold_holds_out_whole_vessels_and_matches_a_closed_form():
    data = zoo.table("gaussian")
    model = cpg.glmm("catch ~ (1|vessel)", data, "gaussian", "identity")
    table = cpg.kfold(model, k=4, by="vessel", workers=1)
    assert (table["fold"].groupby(data["vessel"]).nunique() == 1).all()
    held = table["fold"] == 0
    rest = model.update(data[~held]).fit("mle").summary()
    sd = np.sqrt((rest["estimate"][1:] ** 2).sum() + rest["se"].iloc[0] ** 2)
    expected = stats.norm(rest["estimate"].iloc[0], sd).logpdf(data["catch"][held])
    assert np.median(np.abs(table["elpd"][held] - expected)) < 0.03
    with pytest.raises(cpg.InputError, match="fixed factor"):
        cpg.kfold(zoo.model("tweedie"), 2, by="year")


def test_a_failed_fold_leaves_no_total():
    data = zoo.table().assign(gear=lambda x: np.where(x.index == 0, "rare", x["vessel"] < "E"))
    with pytest.warns(cpg.FitWarning, match="1 of 3 folds failed.*rare"):
        table = cpg.kfold(cpg.glmm("catch ~ gear", data), 3, workers=1)
    assert np.isnan(table.attrs["elpd"])
    assert table["elpd"].notna().mean() == pytest.approx(2 / 3, abs=0.01)


def test_taylor_finds_an_exact_power_law():
    means = np.repeat([1.0, 3, 10, 30], 2)
    data = pd.DataFrame({"g": means, "y": means + np.tile([-1, 1], 4) * means**0.7 / 2})
    table = cpg.taylor(data, "y", "g")
    assert_allclose([table.attrs["slope"], table.attrs["phi"]], [1.4, 0.5])
    with pytest.raises(cpg.InputError, match="three groups"):
        cpg.taylor(data.head(4), "y", "g")


def test_summands_that_are_single_animals_match_the_counts():
    tows = cpg.datasets.schools(tows=1500)
    formula = "weight_kg ~ depth + I(depth^2) + offset(log(area_ha))"
    table = cpg.summand_check(formula, tows, "count", "~ depth")
    assert ((table["pgm"] - table["glm"]).abs() < 3 * table["pgm_se"]).all()
    with pytest.raises(cpg.InputError, match="zero together"):
        cpg.summand_check(formula, tows.assign(count=1), "count")


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
@pytest.mark.parametrize("relative", [2002, "geometric"])
def test_a_value_that_is_1_by_construction_agrees_and_is_not_exported(relative):
    model = zoo.model("tweedie", "catch ~ year", zoo.table().query("year < 2004"))
    quick, options = model.fit("mle"), {"relative": relative}
    table = cpg.compare_uncertainty(
        quick, zoo.quietly(model, "nuts"), index="year", index_options=options
    )
    assert table.loc["index[2002]", ["shift", "sd_ratio", "verdict"]].tolist() == [0, 1, "agrees"]
    with pytest.raises(cpg.InputError, match="2002"):
        cpg.stock_synthesis(quick.index("year", **options))
