"""The numbers of one column share one format."""

import numpy as np
import pandas as pd
import pytest

from cpgbayes.reporting.blocks import table_cells


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1.006e9, 808316889.0, 0.0], ["1,006,000,000", "808,316,889", "0"]),
        ([68.42, 1.234e-5, -1e-14], ["68.42", "0.00001234", "0.000000000"]),
        ([999.96, 9.9996, 0.5], ["1,000", "10.00", "0.5000"]),
        ([1e21, 1234.0, np.inf], ["1.000e+21", "1.234e+03", "∞"]),
        ([3e-9, 2.5e-12, np.nan], ["3.000e-09", "2.500e-12", "–"]),
        (pd.array([1.5, None, 2e9]), ["1.500", "–", "2,000,000,000"]),
    ],
)
def test_a_column_has_exponents_throughout_or_not_at_all(values, expected):
    _, rows, _ = table_cells(pd.DataFrame({"estimate": values, "aic": 1234.5}))
    assert [row[1] for row in rows] == expected
    assert [row[2] for row in rows] == ["1,234.50"] * 3
