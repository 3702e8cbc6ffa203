import numpy as np
import pandas as pd
import pytest

from cpgbayes import FitWarning, InputError
from tests.formulas.tables import build, crossed


def test_interactions_have_only_the_observed_cells():
    table = crossed().query("a == 'p' or b == 'w'").iloc[::-1]
    design = build("(1|a/b)", table)
    group, codes = design.groups[1], design.training.codes[1]
    assert (group.name, group.factor, group.variables) == ("1|a:b", "a:b", ("a", "b"))
    assert group.levels == ("p:u", "p:v", "p:w", "q:w")
    assert group.level_table.iloc[codes].to_numpy().tolist() == table[["a", "b"]].values.tolist()
    new = pd.DataFrame({"a": ["q", "p", "new", "q", "q"], "b": ["u", "w", "u", "u", "w"]})
    unseen = design.encode(new).codes
    assert [each.tolist() for each in unseen] == [[1, 0, 2, 1, 1], [4, 2, 5, 4, 3]]
    assert codes.dtype == unseen[1].dtype == np.int32


def test_slopes():
    design, table = build("(x|b) + (z||year) + (0 + a|b)"), crossed()
    assert {group.name: group.effects for group in design.groups} == {
        "1+x|b": ("1", "x"),
        "1|year": ("1",),
        "z|year": ("z",),
        "a|b": ("a[p]", "a[q]"),
    }
    expected = np.c_[np.ones(36), table.x, np.ones(36), table.z, table.a == "p", table.a == "q"]
    np.testing.assert_array_equal(np.hstack(design.training.values), expected)
    assert all(values.flags.c_contiguous for values in design.training.values)


def test_terms_left_out_need_no_columns():
    design = build("(1|a) + (x|b) + offset(z)")
    matrices = design.encode(pd.DataFrame({"a": ["q"], "x": 2.5}), offset=False, groups=["1|a"])
    assert [codes.tolist() for codes in matrices.codes] == [[1], [-1]]
    assert (matrices.values[1].tolist(), matrices.offset.tolist()) == ([[1, 2.5]], [0])
    bare = design.encode(pd.DataFrame(index=[0]), offset=False, groups=[])
    assert bare.values[1].tolist() == [[1, 0]]


def test_labels_are_unique_even_if_levels_hold_colons():
    table = pd.DataFrame({"a": ["x:y", "x"], "b": ["z", "y:z"]})
    assert build("(1|a:b)", table).groups[0].levels == ("x:y:z", "x:y:z#2")


@pytest.mark.parametrize("text", ["(1|a) + (1|a)", "(1|a) + (x|a)", "(1|a/b) + (1|b:a)"])
def test_an_effect_given_twice(text):
    with pytest.raises(InputError, match="appears twice"):
        build(text)


def test_two_names_for_one_grouping_warn():
    with pytest.warns(FitWarning, match="same way"):
        build("(1|b) + (1|name)", crossed().assign(name=lambda t: t.b + "!"))
