import numpy as np
import pandas as pd
import pytest

from cpgbayes import FitWarning, InputError
from tests.formulas.tables import build, crossed, dense

# R's predict() at 3 and 35, after fitting each basis to 1, 2, 4, 7, 11, 16, 22, 29.
FROM_R = {
    "poly(x, 3)": [
        [-0.318104505140, 0.151916192874, 0.0748357525755],
        [0.879465396564, 1.581715655223, 3.3147836287872],
    ],
    "bs(x, df=5)": [
        [0.69875, 0.1708928571429, 0.00535714285714, 0, 0],
        [0, -0.0219155844156, 0.39614079102715, -2.17202761082, 2.79780240421],
    ],
    "ns(x, df=3)": [
        [-0.0944197570235, 0.263048190594, -0.163271290714],
        [-0.6473561430793, 0.479393468118, 1.167962674961],
    ],
    "scale(x)": [[-0.84162541153], [2.32684672600]],
    "poly(x, 2, raw=T)": [[3, 9], [35, 1225]],
}
LEARNT = [*FROM_R, "I(x - median(x))", "center(x)"]


@pytest.mark.filterwarnings("ignore:.*extrapolated")
@pytest.mark.parametrize("text", FROM_R)
def test_new_values_match_r(text):
    design = build(f"0 + {text}", pd.DataFrame({"x": [1, 2, 4, 7, 11, 16, 22, 29]}))
    result = design.encode(pd.DataFrame({"x": [3, 35]})).fixed.toarray()
    np.testing.assert_allclose(result, FROM_R[text], atol=1e-10)


@pytest.mark.parametrize("text", LEARNT)
def test_three_rows_alone_are_as_in_the_whole(text):
    design = build(f"{text}*a + ({text}|b)")
    few = design.encode(crossed().iloc[[5, 20, 7]])
    np.testing.assert_allclose(few.fixed.toarray(), design.training.fixed.toarray()[[5, 20, 7]])
    np.testing.assert_allclose(few.values[0], design.training.values[0][[5, 20, 7]])


@pytest.mark.parametrize("text", LEARNT)
def test_frequency_is_as_repeated_rows(text):
    counts = np.arange(36) % 4 + 1
    rows = np.repeat(np.arange(36), counts)
    weighted, repeated = build(text, frequency=counts), dense(text, crossed().iloc[rows])
    np.testing.assert_allclose(weighted.training.fixed.toarray()[rows], repeated, atol=1e-12)
    np.testing.assert_allclose(weighted.gram, repeated.T @ repeated, atol=1e-10)


def test_extrapolating_a_spline_warns():
    with pytest.warns(FitWarning, match="extrapolated in row 1,"):
        build("bs(x, df=4)").encode(pd.DataFrame({"x": [2, 9]}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("poly(year, 6)", "6 distinct"),
        ("poly(x, 1.5)", "whole number"),
        ("poly(x, z)", "constant is needed"),
        ("bs(x, df=2)", "df must"),
        ("bs(x, knots=c(50))", "between"),
        ("bs(x, dof=5)", "dof"),
        ("scale(0*x)", "all the same"),
        ("poly(a, 2)", "must hold numbers"),
    ],
)
def test_unusable_settings(text, message):
    with pytest.raises(InputError, match=message):
        build(text)
