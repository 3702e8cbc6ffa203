import numpy as np
import pandas as pd
import pytest

from cpgbayes import FitWarning, InputError
from cpgbayes.formulas import numeric_column, select_rows


def test_missing_rows_are_dropped_and_counted():
    data = pd.DataFrame(
        {"x": [1, None, 3, 4], "g": ["a", "b", None, "c"], "unused": None}, index=list("klmn")
    )
    with pytest.warns(FitWarning, match="Dropped 2 of 4 rows.*rows l, m"):
        table = select_rows(data, ["g", "x", "g"])
    assert table.to_dict("index") == {"k": {"g": "a", "x": 1}, "n": {"g": "c", "x": 4}}


def test_the_selection_is_a_copy():
    values = np.array([1.0, 2.0])
    table = select_rows(pd.DataFrame({"x": values}, copy=False), ["x"])
    values[0] = 9
    assert table["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("hauls.csv", "read_table"),
        (pd.DataFrame({"hooks": []}), "no rows"),
        (pd.DataFrame({"Hook": [1]}), "Did you mean 'Hook'"),
        (pd.DataFrame([[1, 2]], columns=["hooks", "hooks"]), "2 columns named"),
        (pd.DataFrame({"hooks": [None]}), "No row is left"),
    ],
)
def test_unusable_tables(data, message):
    with pytest.raises(InputError, match=message):
        select_rows(data, ["hooks"])


@pytest.mark.parametrize("dtype", ["int8", "Int64", "float32", "str", "object", "category"])
def test_numbers_of_any_type(dtype):
    numbers = numeric_column(pd.DataFrame({"x": [5, 0]}).astype(dtype), "x")
    assert (numbers.dtype, numbers.tolist()) == (np.float64, [5, 0])


@pytest.mark.parametrize("bad", [np.inf, np.nan, "n.d."])
def test_bad_numbers_name_their_row(bad):
    with pytest.raises(InputError, match=r"'x'.* in row 8"):
        numeric_column(pd.DataFrame({"x": [1, bad]}, index=[7, 8]), "x")
