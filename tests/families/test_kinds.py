"""Several kinds of record in one model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.cli import main
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
WEIGHT = {"kind": "weight"}


def kinds(formula=zoo.MIXED, data=None, **arguments):
    return zoo.model("kinds", formula, data, **arguments)


def test_kinds_that_share_no_coefficient_are_separate_fits():
    sources = {"a": "tweedie", "b": "tweedie", "c": "negbinomial", "d": "binomial"}
    sources |= {"e": "lognormal", "f": "gamma"}
    tables = {x: zoo.table(name, 150, seed) for seed, (x, name) in enumerate(sources.items())}
    table = pd.concat(tables, names=["gear", "row"]).reset_index()
    formula = "catch ~ gear * depth + offset(log(hooks))"
    joint = cpg.glmm(formula, table, sources, family_by="gear", trials="traps").fit("mle")
    loglik = 0
    for gear, name in sources.items():
        link = "cloglog" if name == "binomial" else None
        alone = zoo.model(name, formula.replace("gear * ", ""), tables[gear], link=link).fit("mle")
        loglik += alone.loglik
        scalars = alone.summary().iloc[2:]
        assert_allclose(joint.summary().loc[f"{gear}_" + scalars.index], scalars, rtol=1e-3)
        rows = table["gear"] == gear
        assert_allclose(joint.predict()[rows], alone.predict(), rtol=1e-3)
        assert_allclose(joint.residuals("deviance")[rows], alone.residuals("deviance"), atol=1e-3)
        assert_allclose(joint.nominal("year").loc[gear], alone.nominal("year"))
    assert joint.loglik == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize("method", ["mle", "map"])
def test_the_unit_of_one_kind_and_the_names_of_all_change_no_answer(method):
    table = zoo.table("kinds")
    in_grams = table.assign(catch=table["catch"] * np.where(table["kind"] == "weight", 1e6, 1))
    numbers = {"weight": 1, "count": 3, "encounter": 2}
    family = {numbers[kind]: name for kind, name in zoo.KINDS.items()}
    renamed = in_grams.assign(kind=table["kind"].map(numbers))
    other = cpg.glmm(zoo.MIXED + " + C(kind)", renamed, family, family_by="kind").fit(method)
    for kind, factor in (("weight", 1e6), ("count", 1)):
        expected = zoo.fit("kinds", method).index("year", at={"kind": kind})[["estimate", "se"]]
        found = other.index("year", at={"kind": numbers[kind]})[["estimate", "se"]]
        assert_allclose(found, factor * expected, rtol=2e-3)


def test_an_index_is_the_exponential_of_the_predictor_for_the_stated_kind():
    fit = zoo.fit("kinds")
    cells = pd.DataFrame({"depth": [60.0, 290.0], "km2": [3e3, 7e3]})
    for kind in zoo.KINDS:
        rows = cells.assign(year=2001, hooks=1.0, kind=kind)
        eta = fit.predict(rows, "link", random_effects=False)["estimate"]
        by_at = fit.index("year", grid=cells, weights="km2", at={"kind": kind})
        assert by_at.at[2001, "estimate"] == pytest.approx(np.exp(eta) @ cells["km2"])
        assert f"({kind})" in by_at.attrs["description"]
        assert_allclose(fit.index("year", grid=cells.assign(kind=kind), weights="km2"), by_at)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, r"none was stated. Give at=\{'kind': 'weight'\}"),
        ({"relative": "mean"}, "none was stated"),
        ({"grid": pd.DataFrame({"depth": [100]})}, "none was stated"),
        ({"grid": pd.DataFrame({"kind": ["weight", "count"]})}, "the cells have 2"),
        ({"stratum": "kind"}, "the cells have 3"),
        ({"areas": dict.fromkeys(zoo.KINDS, 1)}, "the cells have 3"),
        ({"by": "kind"}, "cannot be by kind"),
        ({"at": {"kind": "wieght"}}, "Did you mean 'weight'"),
    ],
)
def test_an_index_of_no_one_kind_is_refused(options, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.fit("kinds").index(**{"by": "year", **options})


def test_a_gear_is_held_at_one_that_the_stated_kind_has():
    table = zoo.table("kinds")
    table["gear"] = table["kind"].mask(table["kind"] == "weight", "trawl")
    table.loc[table.query("kind == 'weight'").index[:40], "gear"] = "dredge"
    model = cpg.glmm("catch ~ C(year) + gear", table, zoo.KINDS, family_by="kind")
    fit = model.fit("mle")
    assert_allclose(fit.index("year", at=WEIGHT), fit.index("year", at={**WEIGHT, "gear": "trawl"}))


def test_a_formula_without_the_kind_is_warned_of(recwarn):
    cpg.glmm("catch ~ 0 + kind + C(year)", zoo.table("kinds"), zoo.KINDS, family_by="kind")
    assert not recwarn
    with pytest.warns(cpg.FitWarning, match="no-kind-effect"):
        cpg.glmm(zoo.MIXED, zoo.table("kinds"), zoo.KINDS, family_by="kind")


def test_checks_go_by_kind_and_blame_the_kind_at_fault():
    table = zoo.table("kinds", rows=2400)
    fit = kinds(data=table, family={**zoo.KINDS, "count": "poisson"}).fit("mle", 1)
    assert [finding.details["kind"] for finding in fit.check()] == ["count"]
    checked = fit.predictive_check(n=50)
    zero_share = (table["catch"] == 0).groupby(table["kind"]).mean()
    assert_allclose(checked.xs("zero_share", level=1)["observed"], zero_share)
    assert list(checked.loc["encounter"].index) == ["zero_share"]
    assert_allclose(
        fit.predictive_check(n=50, only="count")["upper"], checked.loc["count"]["upper"]
    )
    by_year = fit.predictive_check("year", n=20).loc["weight"].loc["mean"]["observed"]
    assert_allclose(by_year, table.query("kind == 'weight'").groupby("year")["catch"].mean())

    assert fit.rootogram().groupby("kind")["observed"].sum().to_dict() == {"count": 800}
    assert fit.envelope(n=20).groupby("kind").size().tolist() == [800] * 3
    pearson = fit.dispersion().xs("pearson", level=1)["ratio"]
    assert pearson["count"] > 1.3 > pearson["weight"]
    residuals = fit.residuals().groupby(table["kind"])
    is_normal = residuals.agg(lambda x: stats.kstest(x, "norm").pvalue > 0.01)
    assert is_normal.to_dict() == {"count": False, "encounter": True, "weight": True}


def test_models_of_kinds_are_compared_tested_and_cross_validated():
    large = zoo.fit("kinds")
    small = kinds(family={**zoo.KINDS, "count": "poisson"}).fit("mle")
    assert cpg.compare({"poisson": small, "negbinomial": large}).index[0] == "negbinomial"
    halved = stats.chi2.sf(2 * (large.loglik - small.loglik), 1) / 2
    assert cpg.lr_test(small, large).p_value == pytest.approx(halved)
    assert (
        large.loglik - 30
        < cpg.kfold(large.model, 3, seed=1, workers=1).attrs["elpd"]
        < large.loglik
    )
    as_density = kinds(family={**zoo.KINDS, "count": "tweedie"}).fit("mle")
    with pytest.raises(cpg.InputError, match=r"negbinomial family gives.*tweedie family has"):
        cpg.compare([large, as_density])


def test_refits_keep_the_stated_kind():
    fit = zoo.fit("kinds")
    steps = cpg.step_indices(fit, "year", at=WEIGHT)
    assert steps.columns[0] == "C(year) + kind"
    relative = fit.index("year", at=WEIGHT, relative="geometric")["estimate"]
    assert_allclose(steps.iloc[:, -1], relative, rtol=1e-4)
    assert abs(cpg.retrospective(fit, "year", 1, at=WEIGHT, workers=1).rho) < 0.1


def test_pymc_draws_each_row_from_its_own_kind():
    fit = zoo.fit("kinds")
    new = fit.model.data.drop(columns="catch").head(90)
    draws = fit.idata.isel(draw=slice(100))
    graph = fit.model.to_pymc(new)
    drawn = pm.sample_posterior_predictive(
        draws, graph, random_seed=1, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    values = drawn.posterior_predictive["catch"].to_numpy().reshape(-1, 90)
    assert set(values[:, new["kind"] == "encounter"].ravel()) == {0, 1}
    both = pd.DataFrame({"drawn": values.mean(axis=0), "mean": fit.predict(new)["estimate"]})
    by_kind = both.groupby(new["kind"]).mean()
    assert_allclose(by_kind["drawn"], by_kind["mean"], rtol=0.1)


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        ({"kind": "wieght"}, {}, r"'wieght' in row 7\b.*Did you mean 'weight'"),
        ({"kind": None}, {}, r"'kind' has no value in row 7\b"),
        ({"catch": 0.5}, {}, r"not a whole number.*where kind is 'count': row 7\b"),
        ({"kind": "encounter", "catch": 2}, {}, r"above 1.*'encounter': row 7\b"),
        ({"kind": "encounter", "catch": 4}, {"trials": "n"}, r"more than the trials.*row 7\b"),
        ({"kind": "encounter", "n": np.nan}, {"trials": "n"}, r"'n' has no value in row 7\b"),
        ({}, {"family": {**zoo.KINDS, "video": "poisson"}}, "never of the kind 'video'"),
        ({}, {"family": {**zoo.KINDS, "count": "nbinom2"}}, "'count'.*'negbinomial'"),
        ({}, {"family": {**zoo.KINDS, "weight": "gaussian"}}, "'weight' cannot be gaussian"),
        ({}, {"family": {}}, "is empty"),
        ({}, {"family": "tweedie"}, "each value of 'kind'"),
        ({}, {"family_by": None}, "`family_by` must name"),
        ({}, {"family_by": "gear"}, "gear"),
        ({}, {"link": "logit"}, "`link` cannot be used"),
        ({}, {"dispersion": "~ depth"}, "`dispersion` cannot be used"),
    ],
)
def test_bad_input_is_named(change, arguments, words):
    table = zoo.table("kinds").assign(n=3.0)
    for name, value in change.items():
        table.loc[7, name] = value
    with pytest.raises(cpg.InputError, match=words):
        kinds(data=table, **arguments)


def test_a_prediction_needs_the_kind_even_if_the_formula_does_not():
    fit = cpg.glmm("catch ~ depth", zoo.table("kinds"), zoo.KINDS, family_by="kind").fit("mle")
    with pytest.raises(cpg.InputError, match="no column 'kind'"):
        fit.predict(pd.DataFrame({"depth": [100]}))


def test_flags_and_a_model_file_give_the_librarys_index(tmp_path, capsys):
    zoo.table("kinds").to_csv(tmp_path / "records.csv", index=False)
    formula = "catch ~ C(year) + kind"
    (tmp_path / "model.toml").write_text(
        f'[data]\nfile = "records.csv"\n[model]\nformula = "{formula}"\nfamily_by = "kind"\n'
        'family = { weight = "tweedie", count = "negbinomial", encounter = "binomial" }\n'
        '[index]\nby = "year"\nat = { kind = "weight" }\n'
    )
    pairs = ",".join(f"{kind}={name}" for kind, name in zoo.KINDS.items())
    flags = ["fit", str(tmp_path / "records.csv"), formula, "--family", pairs]
    flags += ["--family-by", "kind", "--index", "year"]
    out = ["--method", "mle", "--out", str(tmp_path / "out")]
    assert main([*flags, *out]) != 0
    assert "--at kind=weight" in " ".join("".join(capsys.readouterr()).split())
    expected = kinds("catch ~ C(year)").fit("mle").index("year", at=WEIGHT)["estimate"]
    runs = ([*flags, "--at", "kind=weight", "--no-report"], ["run", str(tmp_path / "model.toml")])
    for arguments in runs:
        assert main([*arguments, *out]) == 0
        assert_allclose(pd.read_csv(tmp_path / "out/index.csv")["estimate"], expected, rtol=1e-5)
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "For kind encounter" in report
    assert "output-missing" not in "".join(capsys.readouterr())
