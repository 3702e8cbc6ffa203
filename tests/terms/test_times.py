"""The kinds of column that hold a time, and series carried far past the data."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.findings import held_findings
from cpgbayes.terms.new_cells import NewCells
from tests.terms import examples

TIMED = ["rw(year)", "ar1(year)", "field(X, Y, time=year)", examples.KINDS["linked"]]


@pytest.mark.parametrize("term", TIMED)
def test_a_categorical_year_is_read_as_its_numbers(term):
    table = examples.table(120)
    new = table.head(3).assign(year=[2002, 2004, 2008])
    expected = examples.quietly(examples.gaussian(term, table)).predict(new)
    # The order of the categories is not that of time.
    years = pd.Categorical(table["year"].astype(str), ["2006", "2001", "2005", "2003", "2002"])
    fit = examples.quietly(examples.gaussian(term, table.assign(year=years)))
    for year in (new["year"], pd.Categorical(new["year"]), new["year"].astype(str)):
        assert_allclose(fit.predict(new.assign(year=year)), expected, rtol=1e-4, atol=1e-5)


def test_a_factor_of_years_keeps_its_gaps():
    fits = [examples.gaussian(term).fit("mle") for term in ("ar1(year)", "ar1(factor(year))")]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)


@pytest.mark.parametrize(
    "as_dates",
    [
        lambda dates: dates,
        lambda dates: dates.dt.tz_localize("UTC"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
    ],
)
@pytest.mark.parametrize("term", ["ar1(date)", "s(date)", "poly(date, 2)"])
def test_the_advice_for_dates_counts_the_days(term, as_dates):
    table = examples.table(40)
    table["date"] = as_dates(pd.Series(pd.date_range("2000-01-01", periods=40, freq="7D")))
    with pytest.raises(cpg.InputError, match="holds dates") as caught:
        examples.gaussian(term, table)
    advice = re.search(r"table\['day'\] = (.*\.dt\.days)", str(caught.value))[1]
    assert eval(advice, {"table": table, "pandas": pd}).tolist() == list(range(0, 280, 7))


@pytest.mark.parametrize("year", [20250, 201])
@pytest.mark.parametrize("term", ["ar1(year)", examples.KINDS["walking"]])
def test_a_slip_in_the_year_is_refused(term, year):
    table = examples.table(60).assign(year=lambda rows: rows["year"] + 1000)
    fit = examples.quietly(examples.gaussian(term, table))
    with pytest.raises(cpg.InputError, match=f"3001 to 3006, and cannot be carried to {year}"):
        fit.predict(table.head(1).assign(year=year))


@pytest.mark.parametrize(
    ("levels", "message"), [(range(2000, 10**9), "too many"), ([2005, 20250], "cannot be carried")]
)
def test_a_slip_in_the_levels_of_an_index_is_refused(levels, message):
    with pytest.raises(cpg.InputError, match=message):
        examples.fit("ar1").index("year", levels=levels)


def test_a_walk_far_ahead_has_a_variance_that_grows_by_steps():
    held = {"rw(year)_sigma": 0.1}
    fit = examples.gaussian("rw(year)", fixed=held).fit("mle")
    se = fit.predict(pd.DataFrame({"year": [2006, 3906]}))["se"].to_numpy()
    assert se[1] ** 2 - se[0] ** 2 == pytest.approx(1900 * 0.1**2)


def test_a_chain_holds_only_the_cells_in_use():
    steps = 5000
    is_used = np.arange(steps) == steps - 1
    chain = NewCells(np.arange(steps), list, is_used).chain(1, 0.999, 0.5, every_cell=False)
    assert chain.nnz == steps + 1
    expected = np.r_[1, np.full(steps, 0.5)] * 0.999 ** np.arange(steps, -1, -1)
    assert_allclose(chain[[steps - 1]].toarray()[0], expected)


@pytest.mark.parametrize(
    ("terms", "warns"),
    [
        ("0 + rw(year)", True),
        ("0 + warmth + ar1(year)", True),
        ("0 + field(X, Y)", True),
        ("0 + (1|vessel)", True),
        ("rw(year)", False),
        ("0 + zone + rw(year)", False),
        ("0 + warmth + (0 + warmth|vessel)", False),
    ],
)
def test_a_random_term_that_stands_in_for_the_intercept_warns(terms, warns):
    with held_findings() as messages:
        model = examples.model(terms, data=examples.table(100))
    assert any("has no intercept" in str(message) for message in messages) == warns
    found = examples.quietly(model).check()
    assert ("intercept" in [finding.topic for finding in found]) == warns


def test_a_smooth_by_an_ordered_factor_warns_that_mgcv_differs():
    table = examples.table(100)
    table["zone"] = pd.Categorical(table["zone"], ordered=True)
    with pytest.warns(cpg.FitWarning, match="mgcv would give the first level none"):
        examples.model("zone + s(depth, by=zone, k=4)", data=table)
    with held_findings() as messages:
        examples.model("zone + s(depth, by=factor(zone), k=4)", data=table)
    assert not messages
