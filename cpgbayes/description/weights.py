"""Columns that must be positive: weights, effort and areas."""

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, name_rows
from cpgbayes.formulas import numeric_column


def positive_column(table: pd.DataFrame, name: str, use: str) -> np.ndarray:
    """Return a column of positive numbers, or name the rows that are not."""
    values = numeric_column(table, name)
    if (values <= 0).any():
        raise InputError(
            f"The {use} column {name!r} is zero or negative in "
            f"{name_rows(table.index[values <= 0])}. Correct or remove those rows."
        )
    return values
