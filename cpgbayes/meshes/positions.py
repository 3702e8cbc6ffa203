"""The positions in a table, and the projection that they are in."""

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.formulas.columns import as_table, check_table, column_numbers, get_column


def positions(table: pd.DataFrame, x: str, y: str) -> np.ndarray:
    """Return two columns as an array of shape (rows, 2), with NaN in both if either is missing."""
    table = as_table(table)
    check_table(table)
    if x == y:
        raise InputError(f"Both coordinates are the column {x!r}. Name two different columns.")
    points = np.full((len(table), 2), np.nan)
    for axis, name in enumerate((x, y)):
        # Look the name up in a table without rows, since `get_column` refuses missing values.
        label = get_column(table.iloc[:0], name).name
        column = table[label]
        present = column.notna().to_numpy()
        points[present, axis] = column_numbers(column[present])
    missing = np.isnan(points).any(axis=1)
    if missing.all():
        raise InputError(f"No row has both {x!r} and {y!r}. Fill in the positions.")
    points[missing] = np.nan
    return points


def projection_of(table: pd.DataFrame, x: str = "X", y: str = "Y") -> str | None:
    """Return the projection of two columns, if they are the ones that `add_xy` wrote."""
    crs = table.attrs.get("crs")
    return crs if isinstance(crs, str) and (x, y) == ("X", "Y") else None
