import numpy as np
import pandas as pd
import pytest

from cpgbayes import FitWarning
from tests.formulas.tables import build, crossed

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_later_copy_goes_whatever_its_units(unit):
    table = crossed().assign(copy=lambda t: unit * (t.x - 2 * t.year))
    with pytest.warns(FitWarning, match="aliased.*: copy"):
        design = build("x + year + copy + z", table)
    assert (design.names, design.aliased) == (("Intercept", "x", "year", "z"), ("copy",))
    assert [design.terms[name].columns.tolist() for name in ("copy", "z")] == [[], [3]]
    fixed = design.encode(table).fixed.toarray()
    np.testing.assert_allclose(design.gram, fixed.T @ fixed)
    with pytest.warns(FitWarning, match="not estimable"):
        design.encode(table.assign(copy=table["copy"] * 1.01))


def test_raw_powers_of_year_are_kept_and_their_sum_is_not():
    assert build("a*(year + I(year^2))").aliased == ()
    with pytest.warns(FitWarning):
        design = build("year + I(year^2) + I((year - 2003)^2) + x")
    assert design.aliased == ("I((year - 2003)^2)",)
    with pytest.warns(FitWarning, match="centre the covariate"):
        build("year + I(year^2) + I(year^3)")


@pytest.mark.parametrize("text", ["a*b", "a:b + b + a"])
@pytest.mark.parametrize("empty", ["pu", "pw", "qv"])
def test_an_empty_cell(text, empty):
    table = crossed()
    absent = table.a + table.b == empty
    with pytest.warns(FitWarning, match="aliased"):
        design = build(text, table[~absent])
    assert [name[:4] for name in design.aliased] == ["a:b["]
    assert np.linalg.matrix_rank(design.encode(table[~absent]).fixed.toarray()) == 5
    with pytest.warns(FitWarning, match=f"rows {table.index[absent][0]},.* and 1 more is not"):
        design.encode(table)


def test_a_large_nested_design_keeps_its_rank():
    rng = np.random.default_rng(2)
    station = rng.integers(0, 300, 900)
    table = pd.DataFrame({"station": station, "area": station // 7, "depth": np.sin(station)})
    with pytest.warns(FitWarning):
        design = build("depth + C(area) + C(station)", table)
    assert len(design.names) == np.linalg.matrix_rank(design.gram) == len(set(station))
    design.encode(table)
