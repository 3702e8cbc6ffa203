"""The positions in a table, and the projection that they are in."""

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.formulas.columns import as_table, check_table, column_numbers, get_column


def positions(table: pd.DataFrame, x: str, y: str) -> np.ndarray:
    """Return two columns as a matrix, with NaN in both where either is missing."""
    check_table(table := as_table(table))
    if x == y:
        raise InputError(f"Both coordinates are the column {x!r}. Name two different columns.")
    points = np.full((len(table), 2), np.nan)
    for axis, name in enumerate((x, y)):
        column = table[get_column(table.iloc[:0], name).name]  # no rows, so none is missing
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
