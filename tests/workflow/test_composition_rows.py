"""Compositions as the rows of Stock Synthesis's data file."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.analysis.indices.bins import Bin, read_bin

rows_of = cpg.stock_synthesis_composition
SHARES = [0.1, 0.2, 0.3, 0.4]


def table(labels, name="age", years=(2021, 2022)):
    """Return a composition as it comes back from a file: without its attrs."""
    index = pd.MultiIndex.from_product([years, labels], names=["year", name])
    return pd.DataFrame({"estimate": SHARES * len(years), "sample_size": 50.0}, index)


def first_line(rows):
    return [float(x) for x in rows.to_string(index=False, header=False).splitlines()[0].split()]


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        (3, Bin(3)),
        ("2.5", Bin(2.5)),
        ("Age_3", Bin(3)),
        ("age-3", Bin(3)),
        ("15+", Bin(15, np.inf)),
        ("15plus", Bin(15, np.inf)),
        (">= 80 cm", Bin(80, np.inf)),
        ("<10", Bin(0, 10)),
        ("10-20 cm", Bin(10, 20)),
        ("[10,20)", Bin(10, 20)),
        (pd.Interval(10, 20), Bin(10, 20, True)),
        (pd.Interval(-np.inf, 20, "left"), Bin(0, 20)),
        (pd.Interval(80, np.inf), Bin(80, np.inf)),
        (">15", None),
        ("juvenile", None),
        ("(1.2.3, 4]", None),
        (True, None),
    ],
)
def test_what_a_label_stands_for(label, expected):
    assert read_bin(label) == expected


def test_ages_and_lengths_have_the_columns_of_the_manual():
    ages = rows_of(table([1, 2, 3, "4+"]), 2, 6.5, partition=2, ageing_error=3)
    assert first_line(ages) == [2021, 6.5, 2, 0, 2, 3, -1, -1, 50, *SHARES]
    assert ages.attrs["bins"] == [1, 2, 3, 4]
    lengths = rows_of(table(pd.interval_range(10, 30, 4, closed="left"), "length_cm"))
    assert first_line(lengths) == [2021, 7, 1, 0, 0, 50, *SHARES]
    assert list(lengths)[6:] == ["l10", "l15", "l20", "l25"]


def test_shares_go_in_order_of_age_whatever_the_order_of_the_rows():
    assert first_line(rows_of(table(["10", "11+", "8", "9"])))[9:] == [0.3, 0.4, 0.1, 0.2]


@pytest.mark.parametrize(
    ("labels", "name", "bins", "expected"),
    [
        ([0, 1, 2, 3], "age", [1, 2], [0.3, 0.7]),
        ([1, 2, 4, 5], "age", range(7), [0, 0.1, 0.2, 0, 0.3, 0.4, 0]),
        ([10, 12, 14, 16], "length", [10, 14, 18], [0.3, 0.7, 0]),
        ([0.1, 0.2, 0.3, 0.4], "length", [0.1, 0.2, 0.1 + 0.2, 0.4], SHARES),
        (["<10", "10-19", "20-29", "30+"], "size", [5, 10, 30], [0.1, 0.5, 0.4]),
    ],
)
def test_categories_are_gathered_into_the_assessments_bins(labels, name, bins, expected):
    assert_allclose(first_line(rows_of(table(labels, name), bins=bins))[-len(expected) :], expected)


def test_two_sexes_are_females_then_males():
    ages = table([1, 2, 3, 4])
    zeros = [0] * 4
    assert first_line(rows_of(ages, sexes=2))[9:] == SHARES + zeros
    males = first_line(rows_of(ages, sexes=2, sex=2))
    assert (males[3], males[9:]) == (2, zeros + SHARES)
    labels = [[2021], ["Male", "Female"], [1, 2]]
    by_sex = ages.iloc[:4].set_axis(pd.MultiIndex.from_product(labels, names=["year", "s", "age"]))
    both = first_line(rows_of(by_sex))
    assert (both[3], both[9:]) == (3, [0.3, 0.4, 0.1, 0.2])
    with pytest.raises(cpg.InputError, match="is by sex"):
        rows_of(by_sex, sex=0)
    with pytest.raises(cpg.InputError, match="labelled F and M"):
        rows_of(by_sex.rename({"Male": "U"}))


def test_bins_that_hold_their_upper_edge_are_warned_of():
    with pytest.warns(cpg.FitWarning, match="right=False"):
        rows_of(table(pd.interval_range(10, 30, 4), "length"))


@pytest.mark.parametrize(
    ("composition", "options", "message"),
    [
        (table([1, 2, 3, "4+"]), {"bins": range(1, 7)}, r"age 4\+ would fall in several"),
        (table([10, 15, 20, 25], "len"), {"bins": range(10, 30, 2)}, "would fall in several"),
        (table([1, 2, 3, 4]), {"bins": [3, 2]}, "rising order"),
        (table([1, 2, 3, 4]), {"bins": 15}, "rising order"),
        (table([1, 2, 3, 4]).query("age > 1"), {}, "do not add up to 1"),
        (table([1, 2, 3, 4]).loc[2021], {}, "by year and category"),
        (table([1, 2, 3, 4], "stage"), {}, "kind='age' or"),
        (table([0.5, 1.5, 2.5, 3.5]), {}, "whole ages"),
        (table(list("abcd")), {}, "do not each name an age"),
        (table([1, 2, "3", "3+"]), {}, "do not each name an age"),
        (table([1, 2, 3, 4], years=["a", "b"]), {}, "whole years"),
        (table([1, 2, 3, 4], "length"), {"ageing_error": 1}, "is for ages"),
        (table([1, 2, 3, 4]), {"sex": 2}, "sexes=2"),
        (table([1, 2, 3, 4]), {"sex": 3, "sexes": 2}, "`sex` must be one of"),
        (table([1, 2, 3, 4]), {"partition": 3}, "`partition` must be one of"),
        (table([1, 2, 3, 4]), {"month": 0}, "`month` must be"),
        (table([1, 2, 3, 4]).assign(sample_size=np.nan), {}, "No year has a sample size"),
        (table([1, 2, 3, 4])[["estimate"]], {}, "Fit.composition returns"),
    ],
)
def test_what_stock_synthesis_would_misread_is_refused(composition, options, message):
    with pytest.raises(cpg.InputError, match=message):
        rows_of(composition, **options)


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
def test_a_year_without_a_survey_is_left_out_even_after_a_round_trip_through_a_file():
    aged = cpg.datasets.aged_survey(tows=90, years=3, ages=3).query("year != 2016")
    model = cpg.glmm("count ~ C(age) + region + ar1(year, group=age)", aged, "negbinomial")
    fit = model.fit("mle")
    composition = fit.composition("year", "age")
    from_file = pd.read_csv(io.StringIO(composition.to_csv()), index_col=[0, 1])
    for each in (composition, from_file):
        with pytest.warns(cpg.FitWarning, match="leave out 2016, which ha"):
            rows = rows_of(each)
        assert rows["year"].tolist() == [2015, 2017]
        assert_allclose(rows.iloc[1, 9:], composition.loc[2017, "estimate"])
        assert_allclose(rows["Nsamp"], composition["sample_size"].iloc[[0, -1]])

    with pytest.raises(cpg.InputError, match="stock_synthesis_composition"):
        cpg.stock_synthesis(composition)
    with pytest.raises(cpg.InputError, match="for each region"):
        rows_of(fit.composition("year", "age", stratum="region"))
    with pytest.raises(cpg.InputError, match="has not seen the data"):
        rows_of(model.fit("prior", seed=1, draws=50).composition("year", "age"))
