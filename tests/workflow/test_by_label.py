"""Rows are matched by label, other columns stay within reach, and nesting goes by design."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpgbayes as cpg
from tests import zoo

QUIET = {"workers": 1, "progressbar": False}
SMALL = "catch ~ C(year) + offset(log(hooks))"


def shuffled(values):
    return values.sample(frac=1, random_state=1)


def gappy(index=None):
    data = zoo.table(rows=200).assign(skipper=lambda x: "secret " + x["vessel"])
    data.loc[[3, 50], "hooks"] = np.nan
    data = data if index is None else data.set_axis(index)
    with pytest.warns(cpg.FitWarning, match="Dropped 2"):
        return data.dropna(), cpg.glmm(SMALL, data)


@pytest.mark.parametrize("name", ["tweedie", "rlol"])
def test_a_shuffled_response_is_matched_by_label(name):
    model = zoo.model(name)
    y = 2 * model.data[model.structure.response]
    np.testing.assert_array_equal(model.with_response(shuffled(y)).structure.y, y)


def test_labels_that_do_not_match():
    data, model = gappy()
    y = data["catch"]
    np.testing.assert_array_equal(model.with_response(y.reindex(range(200))).structure.y, y)
    with pytest.raises(cpg.InputError, match="no label for rows 0, 1"):
        model.with_response(y.set_axis(y.index + 1000))
    with pytest.warns(cpg.FitWarning, match="read by position"):
        np.testing.assert_array_equal(model.with_response(y.reset_index(drop=True)).structure.y, y)
    data, model = gappy(np.arange(200) // 2)
    np.testing.assert_array_equal(model.with_response(data["catch"]).structure.y, y)
    with pytest.raises(cpg.InputError, match="labels repeat"):
        model.with_response(shuffled(data["catch"]))


def test_folds_are_matched_by_label():
    data, model = gappy()
    folds = (data["vessel"] > "D").astype(int)
    assert cpg.kfold(model, by=shuffled(folds), **QUIET)["fold"].tolist() == folds.tolist()
    fits = [model.fit("mle"), model.update(shuffled(data)).fit("mle")]
    ranked = cpg.compare(fits, "kfold", by=shuffled(folds), **QUIET)
    expected = cpg.kfold(model, by=folds.to_numpy(), **QUIET).attrs["elpd"]
    np.testing.assert_allclose(ranked["elpd"], expected, atol=0.2)


@pytest.mark.parametrize("index", [None, np.arange(200) // 2], ids=["unique", "repeated"])
def test_columns_that_the_formula_left_out(index):
    data, model = gappy(index)
    larger = SMALL + " + depth + (1|vessel)"
    expected = zoo.quietly(cpg.glmm(larger, data)).loglik
    for start in (model, model.update(formula="catch ~ 1"), model.with_response(data["catch"])):
        assert zoo.quietly(start.update(formula=larger)).loglik == pytest.approx(expected)
    fit, means = model.fit("mle", seed=1), data.groupby("vessel")["catch"].mean()
    for source in (model, fit):
        np.testing.assert_allclose(
            source.predictive_check("vessel", 20).loc["mean"].observed, means
        )
    assert fit.nominal("vessel")["records"].tolist() == data.groupby("vessel").size().tolist()
    folds = cpg.kfold(model, 2, "vessel", **QUIET)["fold"]
    assert (folds.groupby(data["vessel"].to_numpy()).nunique() == 1).all()


def test_a_measurement_that_was_left_out_is_checked_in_tenths():
    data = zoo.table(rows=2000)
    data["catch"] *= np.exp(data["depth"] / 200)
    data.loc[:9, "depth"] = np.nan
    fit = zoo.quietly(cpg.glmm(SMALL, data))
    table = fit.predictive_check("depth", 100)
    means = table.loc["mean"]
    expected = data.groupby(pd.qcut(data["depth"], 10), observed=True)["catch"].mean()
    np.testing.assert_allclose(means["observed"], expected)
    assert means["observed"].iloc[0] < means["lower"].iloc[0]
    assert means["observed"].iloc[-1] > means["upper"].iloc[-1]
    assert "no depth are left out: 10" in repr(table)
    pd.testing.assert_frame_equal(fit.predictive_check(shuffled(data["depth"]), 100), table)


def test_what_is_kept_holds_no_more_than_is_used(tmp_path):
    data, model = gappy()
    fit = model.fit("mle", seed=1)
    fit.save(tmp_path / "fit.nc")
    assert b"secret" not in pickle.dumps(fit)
    for kept in (fit, cpg.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(kept.model.data, data[["catch", "year", "hooks"]])
    with pytest.raises(cpg.InputError, match="saved fit keeps only"):
        kept.predictive_check("skipper")
    assert len(kept.predictive_check(data["skipper"], 20).loc["mean"]) == 8


def gaussian(terms, data=None, fixed=None, **options):
    rng = np.random.default_rng(2)
    a, b, x = rng.integers(12, size=400), rng.integers(4, size=400), rng.normal(size=400)
    y = rng.normal(size=12)[a] * (1 + x / 2) + rng.normal(size=48)[4 * a + b] + rng.normal(size=400)
    table = pd.DataFrame({"y": y, "a": a, "b": b, "x": x, "z": rng.normal(size=400)})
    table = table.assign(cell=[f"{j}/{i}" for i, j in zip(a, b, strict=True)], of_a=a + 1.0)
    table = table if data is None else data(table)
    model = cpg.glmm(f"y ~ {terms}", table, "gaussian", "identity", fixed=fixed)
    return zoo.quietly(model, **options)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("(1|b:a)", "(1|a/b)", 1),
        ("(1|cell)", "(1|a/b)", 1),
        ("(1|a)", "(x|C(a))", 2),
        ("(0 + I(10 * x)|a)", "(x||a)", 1),
        ("(x||a)", "(I(x - 1)|a) + (1|cell)", 2),
    ],
)
def test_nesting_is_judged_by_design(small, large, df):
    small, large = gaussian(small), gaussian(large, shuffled)
    test, statistic = cpg.lr_test(small, large), 2 * (large.loglik - small.loglik)
    assert (test.df, test.boundary) == (df, 1)
    tails = [stats.chi2.sf(statistic, k) if k else 0 for k in (df - 1, df)]
    assert test.p_value == pytest.approx(np.mean(tails), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("small", "large", "options"),
    [
        ("(1|a)", "x + (1|a:b)", {}),
        ("(1|a:b)", "(x|a)", {}),
        ("(0 + of_a|a)", "(x|a)", {}),
        ("(x|a)", "z + (x||a) + (1|a:b)", {}),
        ("(1|a)", "x + (1|a)", {"data": lambda table: table.assign(a=table["b"])}),
        ("(1|b:a)", "x + z + (1|a:b)", {"fixed": {"1|a:b_sigma": 1}}),
    ],
)
def test_models_that_only_look_nested(small, large, options):
    with pytest.raises(cpg.InputError, match="not nested"):
        cpg.lr_test(gaussian(small), gaussian(large, **options))


def test_reml_fits_compare_however_the_fixed_terms_are_written():
    large = gaussian("x + C(b) + (1|a/b)", reml=True)
    expected = cpg.lr_test(gaussian("x + C(b) + (1|a)", reml=True), large).statistic
    for fixed in ("C(b) + x", "0 + C(b, ref=2) + I(x - 3)"):
        small = gaussian(fixed + " + (1|a)", shuffled, reml=True)
        assert cpg.lr_test(small, large).statistic == pytest.approx(expected, abs=1e-4)
        assert len(cpg.compare([small, large])) == 2
    for fixed in ("I(10 * x) + C(b)", "z + C(b)"):
        with pytest.raises(cpg.InputError, match="same fixed terms"):
            cpg.lr_test(gaussian(fixed + " + (1|a)", reml=True), large)


def test_a_leaks_model_reaches_its_other_columns():
    tows = cpg.datasets.strata(strata=20, seed=3)
    tows.insert(0, "leg", np.arange(len(tows)) % 2)
    fit = zoo.quietly(zoo.model("rlol", data=tows))
    assert fit.nominal("leg")["records"].tolist() == tows["leg"].value_counts().tolist()
    bins = fit.catch_histogram(n=100, random_effects="keep")
    assert bins["observed"].between(bins["lower"], bins["upper"]).mean() > 0.8
