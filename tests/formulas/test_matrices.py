import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpgbayes import FitWarning, InputError
from cpgbayes.formulas import Design, parse_formula, select_rows
from tests.formulas.tables import build, crossed

# The columns of R's model.matrix, with terms left in the formula's order.
FROM_R = {
    "a*b": "1 q v w q:v q:w",
    "a/b": "1 q p:v q:v p:w q:w",
    "a/x": "1 q p:x q:x",
    "0 + a + b": "p q v w",
    "0 + x + a:b": "x p:u q:u p:v q:v p:w q:w",
    "a:b + a": "1 p:v q:v p:w q:w q",
    "0 + x:a + b": "x:p x:q u v w",
    "b*x - x": "1 v w u:x v:x w:x",
}


@pytest.mark.parametrize("text", FROM_R)
def test_contrasts_follow_r(text):
    table, design = crossed(), build(text)
    parts = {"1": np.ones(36), "x": table.x} | {
        level: (table.a == level) | (table.b == level) for level in "pquvw"
    }
    columns = [column.split(":") for column in FROM_R[text].split()]
    expected = np.array([np.prod([parts[p] for p in column], axis=0) for column in columns]).T
    np.testing.assert_array_equal(design.training.fixed.toarray(), expected)
    np.testing.assert_allclose(design.gram, expected.T @ expected)
    assert design.is_indicator.tolist() == ["x" not in column for column in columns]


def test_names_terms_and_factors():
    table = crossed().rename(columns={"z": "sea temp"})
    design = build("a*b + `sea temp` + poly(x, 2):a + I(year > 2002)", table)
    assert design.names == (
        *("Intercept", "a[q]", "b[v]", "b[w]", "a:b[q, v]", "a:b[q, w]", "sea temp"),
        *(f"poly(x, 2):a[{k}, {level}]" for level in "pq" for k in (0, 1)),
        "I(year > 2002)[True]",
    )
    term = design.terms["poly(x, 2):a"]
    assert (term.columns.tolist(), term.variables) == ([7, 8, 9, 10], ("x", "a"))
    assert list(design.factors) == ["a", "b"]
    assert build("I(b == 'v')").factors["b"].tolist() == ["u", "v", "w"]
    assert build("Intercept", table.assign(Intercept=table.x)).names == ("Intercept", "Intercept#2")


def test_offsets_add_up_with_no_coefficients():
    design, table = build("0 + offset(log(x)) + offset(z)"), crossed()
    assert design.training.fixed.shape == (36, 0)
    doubled = pickle.loads(pickle.dumps(design)).encode(table.assign(x=2 * table.x))
    np.testing.assert_allclose(doubled.offset, np.log(2 * table.x) + table.z)


def test_zero_effort_names_the_column_and_rows():
    table = crossed()
    table.loc[[103, 110], "x"] = 0
    with pytest.raises(InputError, match=r"log\(x\).* rows 103, 110 .*column 'x' is 0"):
        build("offset(log(x))", table)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"year": 2031, "x": 1}, "no level '2031' of C"),
        ({"year": 2001}, "no column 'x'"),
        ({"year": 2001, "x": None}, "'x' has no value in row 0"),
        ({"year": 2001, "x": "deep"}, "'deep' in row 0"),
    ],
)
def test_bad_new_rows(new, message):
    with pytest.raises(InputError, match=message):
        build("C(year) + x").encode(pd.DataFrame([new]))


def test_a_comparison_with_an_absent_level_warns():
    with pytest.warns(FitWarning, match="a is never 'P'"):
        build("I(x * (a != 'P'))")


def test_row_order_changes_nothing():
    text, order = "C(year) + b*poly(x, 2) + (1|a:b)", np.random.default_rng(3).permutation(36)
    first, second = build(text), build(text, crossed().iloc[order])
    assert (first.names, first.groups[0].levels) == (second.names, second.groups[0].levels)
    np.testing.assert_allclose(first.gram, second.gram, atol=1e-12)
    np.testing.assert_array_equal(first.training.codes[0][order], second.training.codes[0])


LEAVES = st.sampled_from(
    ["x", "x", "a", "odd", "odd", "year", "0", "1", "2", "1e999", "'p'", "TRUE"]
)
CALLS = "I C T factor relevel poly bs ns scale log c ifelse mean offset Treatment round pmin"
OPERATORS = [*"+-*/:^|&<,=~", "||", "==", "%in%", "%%", ", ref=", ", df="]
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from([*CALLS.split(), "", "-", "!"]), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from(OPERATORS), inner)
    ),
    max_leaves=4,
)
ODD_COLUMNS = [
    [0, 1, 1e300, -1],
    [1, "1", True, 2.5],
    [1j, 2, 3, 4],
    [(1, 2), (1, 2), (3,), ()],
    [{}, [], "a", 1],
    [10**30, 1, 2, 3],
    [b"a", b"b", b"a", b"\xff"],
    ["", " ", "inf", "²"],
    pd.array([True, False, None, True]),
    pd.array([1, 2, None, 2]),
    pd.date_range("2020", periods=4, tz="UTC"),
    pd.period_range("2020", periods=4, freq="Y"),
    pd.cut([1, 2, 3, 4], 2),
    pd.arrays.SparseArray([0.0, 1, 0, 2]),
]
SMALL = crossed()[::3]


@settings(max_examples=300)
@given(EXPRESSIONS | st.text(max_size=8), st.sampled_from(ODD_COLUMNS))
def test_anything_gives_a_sound_design_or_an_input_error(text, odd):
    data = SMALL.assign(odd=pd.Series(odd).iloc[np.arange(12) % 4].set_axis(SMALL.index))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FitWarning)
        try:
            formula = parse_formula(f"y ~ {text}", response=True)
            table = select_rows(data, formula.columns)
            design = Design(formula, table)
        except InputError:
            return
        again = design.encode(table)
    assert np.isfinite(design.gram).all()
    assert len(set(design.names)) == len(design.gram)
    np.testing.assert_array_equal(again.fixed.toarray(), design.training.fixed.toarray())
    np.testing.assert_array_equal(again.codes, design.training.codes)
