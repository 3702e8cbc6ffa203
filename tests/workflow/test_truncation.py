import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg

FORMULA = "count ~ year + temperature + offset(log(hooks))"


@pytest.fixture(scope="module")
def sets():
    return cpg.datasets.logbook(sets=1500)


def test_truncated_fits_cover_the_true_trend_and_the_zeros_mislead():
    logbook = cpg.datasets.logbook()
    trend = logbook.attrs["truth"]["trend"]
    table = cpg.truncation_table(FORMULA + " + (1|vessel)", logbook, "year")
    assert table["converged"].all()
    covers = (table["lower"] < trend) & (trend < table["upper"])
    assert covers["Negative binomial"][["corrected", "truncated ML"]].all()
    assert (table.xs("zeros assumed", level="fit")["upper"] < trend - 0.04).all()
    corrected, direct = (table.xs(name, level="fit") for name in ("corrected", "truncated ML"))
    assert ((corrected["estimate"] - direct["estimate"]).abs() < direct["se"]).all()


def test_the_truncated_poisson_covers_the_trend_of_poisson_counts():
    rng, year = np.random.default_rng(0), np.arange(6000) % 15
    reported = rng.random(6000) < 0.9 - 0.04 * year
    data = pd.DataFrame({"year": year, "count": rng.poisson(3 * np.exp(-0.08 * year)) * reported})
    with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
        table = cpg.truncation_table("count ~ year", data, "year").loc["Poisson"]
    covers = (table["lower"] < -0.08) & (table["upper"] > -0.08)
    assert covers.tolist() == [False, False, True, True]


def test_each_row_is_the_fit_that_it_names(sets):
    table = cpg.truncation_table(FORMULA, sets, "temperature")
    positive = sets.query("count > 0")
    for label, family in (("Poisson", "poisson"), ("Negative binomial", "negbinomial")):
        glm = cpg.glmm(FORMULA, positive, f"truncated_{family}", "excess").fit("mle")
        expected = [
            cpg.glmm(FORMULA, sets, family).fit("mle").summary(),
            glm.summary(),
            glm.corrected_slopes(),
            cpg.glmm(FORMULA, positive, f"truncated_{family}").fit("mle").summary(),
        ]
        assert_allclose(table.loc[label].iloc[:, :4], [x.loc["temperature"][:4] for x in expected])
    assert table["alpha"].isna().tolist() == [True] * 4 + [False] * 4


def test_frequencies_are_copies(sets):
    weighted = cpg.truncation_table(FORMULA, sets.assign(n=2), "year", frequency="n")
    copies = cpg.truncation_table(FORMULA, pd.concat([sets, sets]), "year")
    pd.testing.assert_frame_equal(weighted, copies, rtol=1e-4)


def test_without_zeros_their_rows_are_empty(sets):
    with pytest.warns(cpg.FitWarning, match="no zeros"):
        table = cpg.truncation_table(FORMULA, sets.query("count > 0"), "year")
    assert table["estimate"].isna().tolist() == [True, False, False, False] * 2


def test_warnings_come_once_and_name_their_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.binomial(5, 0.4, 300), "x": np.r_[np.nan, rng.normal(size=299)]})
    with pytest.warns(cpg.FitWarning) as caught:
        cpg.truncation_table("y ~ x", data, "x")
    messages = [str(item.message) for item in caught]
    assert sum("missing" in text for text in messages) == 1
    assert any(text.startswith("Negative binomial, truncated ML: alpha runs") for text in messages)


@pytest.mark.parametrize(
    ("terms", "slope"), [("scale(year)", "scale(year)"), ("year * scale(temperature)", "year")]
)
def test_refuses_a_slope_whose_meaning_depends_on_the_rows(sets, terms, slope):
    with pytest.raises(cpg.InputError, match="cannot be compared"):
        cpg.truncation_table(f"count ~ {terms}", sets, slope)


def test_other_columns_may_depend_on_the_rows(sets):
    scaled = cpg.truncation_table("count ~ year + scale(temperature)", sets, "year")
    plain = cpg.truncation_table("count ~ year + temperature", sets, "year")
    pd.testing.assert_frame_equal(scaled, plain, rtol=1e-4)


def test_refusals(sets):
    with pytest.raises(cpg.InputError, match="Did you mean 'year'"):
        cpg.truncation_table(FORMULA, sets, "Year")
    with pytest.raises(cpg.InputError, match=r"In the positive rows: .* 1 in every row"):
        cpg.truncation_table(FORMULA, sets.assign(count=sets["count"].clip(upper=1)), "year")


def test_a_warning_of_one_fit_points_at_the_callers_line():
    counts = np.random.default_rng(1).logseries(0.7, 200)
    records = pd.DataFrame({"count": counts, "year": np.arange(200) % 10})
    with pytest.warns(cpg.FitWarning) as caught:
        cpg.truncation_table("count ~ year", records, "year")
    assert any(str(item.message).startswith("Negative binomial") for item in caught)
    assert {item.filename for item in caught} == {__file__}
