"""Folds that cannot score a row, nested time series, and names that are not slips."""

import numpy as np
import pytest
from scipy import stats

import cpgbayes as cpg
from cpgbayes.findings import held_findings
from tests.terms import examples

QUIET = {"workers": 1, "progressbar": False}


@pytest.fixture(scope="module")
def one_catch():
    """A table whose last year has one catch, and that row's label."""
    table = examples.table(150)
    caught = table.index[(table["year"] == 2006) & (table["catch"] > 0)]
    table.loc[caught[1:], "catch"] = 0
    return table, caught[0]


@pytest.mark.parametrize("factory", [cpg.glmm, cpg.delta])
def test_a_catch_in_a_year_of_zeros_has_no_score(one_catch, factory):
    table, lone = one_catch
    model = factory("catch ~ C(year)", table)
    with pytest.warns(cpg.FitWarning, match=f"cannot score row {lone},"):
        scores = cpg.kfold(model, 3, **QUIET)
    assert np.isnan(scores.attrs["elpd"])
    assert scores.index[scores["elpd"].isna()].tolist() == [lone]
    assert cpg.kfold(model, 3, method="map", **QUIET)["elpd"].min() > -30


def test_a_year_of_zeros_alone_is_scored(one_catch):
    table, lone = one_catch
    scores = cpg.kfold(cpg.glmm("catch ~ C(year)", table.drop(lone)), 3, **QUIET)
    assert np.isfinite(scores.attrs["elpd"])


def test_nothing_is_ranked_on_a_fold_in_trouble(one_catch):
    terms = {"years": "C(year)", "flat": "1"}
    fits = {name: cpg.glmm(f"catch ~ {x}", one_catch[0]).fit("mle") for name, x in terms.items()}
    with pytest.warns(cpg.FitWarning, match="In years: .* year 2006 has only zeros"):
        ranked = cpg.compare(fits, "kfold", k=3, **QUIET)
    assert ranked.loc["years"].isna().all()
    assert "Not ranked, since some rows have no score: years" in repr(ranked)


def test_folds_of_whole_years_keep_a_smooths_basis():
    model = examples.gaussian("s(year, k=5)", examples.table(150))
    with held_findings() as messages:
        scores = cpg.kfold(model, by="year", **QUIET)
    assert not messages
    assert scores["elpd"].mean() > -3


def test_blocks_use_a_fields_coordinates_or_those_named():
    table = examples.table(100)
    renamed = table.rename(columns={"X": "east", "Y": "north"})
    expected = cpg.kfold(examples.gaussian("1", table), 2, blocks=40, **QUIET)
    plain = examples.gaussian("1", renamed)
    with pytest.raises(cpg.InputError, match="`coordinates`"):
        cpg.kfold(plain, 2, blocks=40, **QUIET)
    assert cpg.kfold(plain, 2, blocks=40, coordinates=("east", "north"), **QUIET).equals(expected)
    spatial = examples.gaussian("field(east, north)", renamed)
    fits = {"plain": plain.fit("mle"), "spatial": examples.quietly(spatial)}
    ranked = cpg.compare(fits, "kfold", k=2, blocks=40, **QUIET)
    assert ranked.at["plain", "elpd"] == pytest.approx(expected.attrs["elpd"])


@pytest.mark.parametrize(
    ("independent", "linked"),
    [
        ("(1|year)", "ar1(year)"),
        ("(1|zone:year)", "ar1(year, group=zone)"),
        ("field(X, Y, time=year)", examples.KINDS["linked"]),
    ],
)
def test_independent_years_lie_within_an_ar1(independent, linked):
    table = examples.table(200)
    small = examples.quietly(examples.gaussian(independent, table))
    model = examples.gaussian(linked, table)
    rho = next(name for name in model.priors if name.endswith("_rho"))
    assert examples.quietly(model.update(fixed={rho: 0})).loglik == pytest.approx(small.loglik)
    large = examples.quietly(model)
    test = cpg.lr_test(small, large)
    assert (test.df, test.boundary) == (1, 0)
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 1))


def test_other_terms_do_not_lie_within_a_series():
    def fit(terms, **arguments):
        return examples.quietly(examples.gaussian(terms, **arguments))

    held = {"ar1(year)_rho": 0.5}
    for small, large in [
        (fit("(1|vessel)"), fit("ar1(year)")),
        (fit("(1|year)"), fit("warmth + rw(year)")),
        (fit("(1|year)"), fit("ar1(year, group=zone)")),
        (fit("(1|year)"), fit("warmth + ar1(year)", fixed=held)),
    ]:
        with pytest.raises(cpg.InputError, match="not nested"):
            cpg.lr_test(small, large)


def test_in_a_biennial_survey_rho_is_tested_at_its_boundary():
    table = examples.table(200).assign(year=lambda rows: 2 * rows["year"])
    terms = ("(1|zone:year)", "ar1(year, group=zone)")
    assert (
        cpg.lr_test(*(examples.quietly(examples.gaussian(x, table)) for x in terms)).boundary == 1
    )


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"family": "censored_poisson"}, "Choose from"),
        ({"family": "betabinomial"}, "Choose from"),
        ({"family": "binomial", "link": "probit"}, "Choose from 'logit'"),
        ({"family": "quasipoisson"}, "Choose from"),
        ({"family": "truncated_nbinom1"}, "Choose from"),
        ({"link": "cloglog"}, "is for family='binomial'"),
        ({"link": "logit"}, "is for family='binomial'"),
        ({"priors": {"phi": "Weibull(1, 1)"}}, "Choose from"),
        ({"family": "delta_gamma"}, "cpg.delta"),
        ({"family": "nbinom2"}, "Did you mean 'negbinomial'"),
        ({"family": "Tweedie"}, "Did you mean 'tweedie'"),
        ({"family": "tweedy"}, "Did you mean 'tweedie'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
    ],
)
def test_only_the_same_law_is_suggested(arguments, advice):
    with pytest.raises(cpg.InputError, match=advice):
        cpg.glmm("catch ~ 1", examples.table(20), **arguments)
