import pickle

import numpy as np
import pandas as pd
import pytest

from cpgbayes import InputError
from cpgbayes.formulas import parse_formula
from tests.formulas.tables import build, crossed, dense


def parsed(text):
    return parse_formula(text, response=False)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a*b*c", "a b c a:b a:c b:c a:b:c"),
        ("(a+b+c)^2 - b:a", "a b c a:c b:c"),
        ("(a+b)/c", "a b a:b:c"),
        ("a/b/c", "a a:b a:b:c"),
        ("a + b %in% a", "a b:a"),
        ("a:b + c + b:a + a:a", "a:b c a"),
        ("phi ~ I( x ^ 2 ) + `x` + `a b`", "I(x^2)|x|`a b`"),
    ],
)
def test_operators_expand_as_in_r(text, terms):
    assert parsed(text).fixed_terms == tuple(terms.split("|" if "|" in terms else " "))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("x", True), ("x - 1", False), ("-1 + x", False), ("0 + x", False), ("0 + x + 1", True)],
)
def test_intercept(text, expected):
    assert parsed(text).has_intercept is expected


def test_parts_parse_again():
    text = "I(kg/n) ~ 0 + `a``b`*é.x + offset(log(n)) + (1|a/b) + (x||g) + (z + w|h)"
    formula = pickle.loads(pickle.dumps(parse_formula(text, response=True)))
    assert formula.columns == ("kg", "n", "a`b", "é.x", "a", "b", "g", "x", "z", "w", "h")
    assert (formula.response_columns, formula.offset_columns) == (("kg", "n"), ("n",))
    assert formula.random_terms == ("(1|a)", "(1|a:b)", "(1|g)", "(0+x||g)", "(1+z+w|h)")
    again = formula.with_terms(formula.fixed_terms + formula.random_terms + formula.offset_terms)
    assert (again.fixed, again.random, again.offsets) == (
        formula.fixed,
        formula.random,
        formula.offsets,
    )
    assert (again.response, again.has_intercept) == ("I(kg/n)", False)
    assert parsed("x").with_terms([], response=False).text == "~ 1"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(-x^2)", lambda t: -(t.x**2)),
        ("I(2^-x^2)", lambda t: 2 ** -(t.x**2)),
        ("I(x - z - 1e-1/x/2)", lambda t: t.x - t.z - 0.05 / t.x),
        ("sin(2*pi*x)", lambda t: np.sin(2 * np.pi * t.x)),
        ("log(x, base=2)", lambda t: np.log2(t.x)),
        ("np.log(x)", lambda t: np.log(t.x)),
        ("I(x > 2 & !a == 'p')", lambda t: (t.x > 2) & (t.a != "p")),
        ("I(year %in% c(2002, 2004))", lambda t: t.year.isin([2002, 2004])),
        ("I(year %% 4)", lambda t: t.year % 4),
        ("ifelse(z > 0, sqrt(z), 0)", lambda t: np.sqrt(t.z.clip(lower=0))),
        ("I((x - mean(x))/sd(x))", lambda t: (t.x - t.x.mean()) / t.x.std()),
    ],
)
def test_expressions(text, expected):
    np.testing.assert_allclose(dense(text)[:, 1], expected(crossed()).astype(float), atol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + z", "needs a response"),
        ("y ~ x +", "it ends"),
        ("y ~ catch kg", "backticks"),
        ("y ~ `x", "never closed"),
        ("y ~ x ~ z", "one ~"),
        ("y ~ ti(x)", r"te\(x"),
        ("y ~ log(s(x))", "term of its own"),
        ("y ~ s(x):f", "by="),
        ("y ~ lgo(x)", "cannot call lgo"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ 2*x", r"inside I\(\)"),
        ("y ~ x + 1|g", "in brackets"),
        ("y ~ .", "Name each column"),
        ("y ~ x - offset(z)", "Cannot subtract"),
        ("y ~ a:offset(z)", "cannot be part"),
        ("y ~ I(offset(z))", "term of its own"),
        ("y ~ C(a, Sum)", "treatment contrasts"),
        ("y ~ y + x", "both sides"),
        ("y ~ os.getpid(x)", "cannot call os.getpid"),
        ("y ~ np.load(x)", "cannot call np.load"),
        ("y ~ eval(x)", "cannot call eval"),
        (None, "must be text"),
    ],
)
def test_bad_formulas_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text, response=True)


def test_a_callers_function_is_used_and_cannot_change_the_table():
    def power(x, n):
        x **= n
        return x

    table = crossed()
    np.testing.assert_allclose(
        dense("power(x, 3)", table, functions={"power": power})[:, 1], crossed().x ** 3
    )
    pd.testing.assert_frame_equal(table, crossed())
    with pytest.raises(InputError, match="one value"):
        build("f(x)", functions={"f": np.sum})
    with pytest.raises(InputError, match="Cannot compute exp"):
        build("exp(x, z)")


def test_response_names_the_bad_rows():
    table = pd.DataFrame({"kg": [2, 0, 3], "n": [4, 5, 0]}, index=["r", "s", "t"])
    formula = parse_formula("I(kg/n) ~ 1", response=True)
    assert formula.evaluate_response(table[:2]).tolist() == [0.5, 0]
    with pytest.raises(InputError, match=r"row t .*column 'n' is 0"):
        formula.evaluate_response(table)
