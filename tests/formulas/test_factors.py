import pandas as pd
import pytest

from cpgbayes import FitWarning, InputError
from tests.formulas.tables import build, dense

pytestmark = pytest.mark.filterwarnings("error")


def of(values):
    return pd.DataFrame({"g": values})


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["MM106", "Mark", "M26"], ["M26", "Mark", "MM106"]),
        (["é", "B2", "b", "A x", "a", "_z", "f"], ["_z", "a", "A x", "b", "B2", "é", "f"]),
        ([10.0, 9.0, 2.5], ["2.5", "9", "10"]),
        ([True, False], ["False", "True"]),
        (pd.Categorical(["a", "z"], ["z", "unused", "a"]), ["z", "a"]),
        (["=1+1", "<b>A</b>", "[red]"], ["[red]", "<b>A</b>", "=1+1"]),
    ],
)
def test_order_and_labels(values, levels):
    assert build("0 + C(g)", of(values)).names == tuple(f"C(g)[{level}]" for level in levels)


@pytest.mark.parametrize(
    "text",
    [
        "C(year, Treatment(2003))",
        "T(year, 2003)",
        "C(year, ref=2003)",
        'relevel(factor(year), ref="2003")',
        "factor(year, levels=c(2003, 2001, 2002, 2004, 2005, 2006, 2007))",
    ],
)
def test_reference_level(text):
    design = build(text)
    assert design.factors["year"].tolist() == [2003, 2001, 2002, 2004, 2005, 2006]
    assert design.names[1] == f"{text}[2001]"


@pytest.mark.parametrize("new", [2002, 2002.0, "2002", "2002.0"])
def test_levels_match_across_types(new):
    fixed = build("C(year)").encode(pd.DataFrame({"year": [new]})).fixed
    assert fixed.toarray().tolist() == [[1, 1, 0, 0, 0, 0]]


def test_codes_match_numbers_but_not_other_codes():
    design = build("g", of(["003", "007"]))
    assert design.encode(of([7])).fixed.toarray().tolist() == [[1, 1]]
    with pytest.raises(InputError, match="no level '7'"):
        design.encode(of(["7"]))


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("g", ["a", "a"], "only one level"),
        ("(1|g)", [3, 3], "only one level"),
        ("g", [1.5, 2, "lost", 7], "'lost' in row 2"),
        ("log(g)", ["1", "lost"], "'lost' in row 1"),
        ("g", ["1.5", "2,5", "3"], "'2,5' in row 1"),
        ("g", pd.to_datetime(["2020-01-01", "2020-01-02"]), "numeric column"),
        ("g", [[1], [2]], "lists"),
        ("C(g, ref='Nrth')", ["North", "South"], "Did you mean 'North'"),
        ("factor(g, levels=c(1, 2))", [1, 2, 3], "leave out 3"),
    ],
)
def test_refusals(text, values, message):
    with pytest.raises(InputError, match=message):
        build(text, of(values))


def test_mixed_codes_are_fine_when_declared():
    design = build("C(g) + (1|g)", of(["1", "2", "3A", 2]))
    assert design.groups[0].levels == ("1", "2", "3A")
    assert dense("g", of(["37E4", "37E5", "37F0"])).shape == (3, 3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["North", "north", "South"], "'north' and 'North'"),
        (["Goose Is", "Goose  Is", "x"], "spacing"),
        (["10", "20"], "digits as text"),
        (["1 m", "2 m", "3.5 m", "4 m"], "used as a factor"),
        (["", "a"], "blank level"),
    ],
)
def test_doubtful_levels_warn(values, message):
    with pytest.warns(FitWarning, match=message):
        build("g", of(values))
