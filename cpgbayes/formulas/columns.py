"""Taking columns from a user's table, and checking what they hold.

Types are told by NumPy's ``dtype.kind``: i and u are integers, f floats, b booleans, m durations
and M dates.
"""

import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, listing, name_rows, suggestion
from cpgbayes.findings import warn, warning

# The key in DataFrame.attrs under which a file's reader notes {column: {word: where it is}}.
STRAY_WORDS = "cpgbayes_stray_words"


def as_table(data: Any) -> pd.DataFrame:
    """Return a Polars or Arrow table as a pandas one; leave anything else for `check_table`."""
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "to_pandas"):
        return data.to_pandas()
    return data


def check_table(data: object) -> None:
    """Raise an `InputError` unless `data` is a DataFrame with rows."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data must be a pandas DataFrame, not {type(data).__name__}. "
            "To read a file, use cpgbayes.read_table(path)."
        )
    if len(data) == 0:
        raise InputError("The table has no rows. Check any filter or merge that made it.")


def _position(table: pd.DataFrame, name: str) -> int:
    # An accented letter has two spellings in Unicode, which look the same.
    labels = [unicodedata.normalize("NFC", str(label)) for label in table.columns.tolist()]
    wanted = unicodedata.normalize("NFC", str(name))
    if wanted not in labels:
        raise InputError(f"The table has no column {name!r}. {suggestion(name, labels)}")
    count = labels.count(wanted)
    if count > 1:
        raise InputError(f"The table has {count} columns named {name!r}. Rename or drop the extra.")
    return labels.index(wanted)


def plain_column(column: pd.Series) -> pd.Series:
    """Return a sparse column as a dense one, and Arrow's decimals as floats."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype) and dtype.type is Decimal:
        # Through text, so that 0.1 becomes the float that reading "0.1" gives.
        return column.astype("string[pyarrow]").astype("float64[pyarrow]").astype(float)
    return column


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column that exists once."""
    column = table[name] if name in table.columns else None
    if not isinstance(column, pd.Series):
        column = table.iloc[:, _position(table, name)]
    return plain_column(column)


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column that exists once and has no missing values."""
    column = find_column(table, name)
    missing = np.asarray(pd.isna(column.array))
    if missing.any():
        raise InputError(
            f"Column {name!r} has no value in {rows_where(table, missing)}. "
            "Fill in or drop those rows."
        )
    return column


def rows_where(table: pd.DataFrame | pd.Series, mask: np.ndarray) -> str:
    """Name the first rows that a mask selects, by the table's own index.

    A label is named once, since the cells of a grid are repeated for every year.
    """
    return name_rows(table.index[mask].unique().tolist())


def select_rows(
    data: pd.DataFrame, columns: Iterable[str], optional: Iterable[str] = ()
) -> pd.DataFrame:
    """Copy the named columns, dropping rows with missing values and keeping the index.

    The `optional` columns are copied too, and may have missing values.
    """
    data = as_table(data)
    check_table(data)
    needed = list(dict.fromkeys(columns))
    names = list(dict.fromkeys([*needed, *optional]))
    table = data.take([_position(data, name) for name in names], axis=1).copy()
    table.columns = names
    for name, column in table.items():
        plain = plain_column(column)
        if plain is not column:
            table[name] = plain.array
    missing = {name: np.asarray(pd.isna(table[name].array)) for name in needed}
    counts = [f"{name!r} ({mask.sum():,})" for name, mask in missing.items() if mask.any()]
    if not counts:
        return table
    dropped = np.logical_or.reduce(list(missing.values()))
    if dropped.all():
        raise InputError(
            f"No row is left: each lacks a value in {listing(counts)}. "
            "Fill in the values, or leave the column out of the model."
        )
    warn(
        warning(
            "rows-dropped",
            f"Dropped {dropped.sum():,} of {len(table):,} rows with missing values in "
            f"{listing(counts)}: {rows_where(table, dropped)}. They take no part in the answer; to "
            "keep them, fill in the values.",
            count=dropped.sum(),
            columns=list(missing),
        )
    )
    return table[~dropped]


class SourceTable:
    """The table from which `select_rows` took `used`, kept for the sake of its other columns."""

    def __init__(self, data: pd.DataFrame, used: pd.DataFrame) -> None:
        # No values are copied, since many models may be made of one wide table.
        self._data = data.copy(deep=False)
        used_columns = [_position(data, name) for name in used.columns]
        self._other_columns = np.setdiff1d(np.arange(data.shape[1]), used_columns)
        self._rows: slice | np.ndarray = slice(None)
        if len(used) < len(data):
            # Labels may repeat, so find the rows again by their missing values. A column that
            # still has some in `used` was optional, and caused no row to be dropped.
            complete_columns = np.compress(used.notna().all(), used_columns)
            present = [~pd.isna(data.iloc[:, i].array) for i in complete_columns]
            self._rows = np.logical_and.reduce(present)

    @property
    def names(self) -> list:
        """The names of the other columns."""
        return self._data.columns[self._other_columns].tolist()

    def widen(self, used: pd.DataFrame) -> pd.DataFrame:
        """Return `used` with the other columns beside it."""
        whole = pd.concat([used, self._data.iloc[self._rows, self._other_columns]], axis=1)
        whole.attrs = used.attrs
        return whole


def align_rows[Values](values: Values, table: pd.DataFrame, what: str) -> Values:
    """Put a Series in the order of a table's rows, by label. Anything else goes by position."""
    if not isinstance(values, pd.Series) or values.index.equals(table.index):
        return values
    remedy = "To go by position instead, pass its .to_numpy()."
    if values.index.nlevels == table.index.nlevels:
        absent = ~table.index.isin(values.index)
    else:
        absent = np.ones(len(table), dtype=bool)
    unique = values.index.is_unique and table.index.is_unique
    if unique and not absent.any():
        return values.reindex(table.index)
    if values.index.equals(pd.RangeIndex(len(table))):
        warn(
            warning(
                "matched-by-position",
                f"{what} is numbered from 0 and the table's rows are not, so it is read by "
                "position.",
            )
        )
        return values.set_axis(table.index)
    if absent.any():
        raise InputError(f"{what} has no label for {rows_where(table, absent)}. {remedy}")
    raise InputError(f"{what} cannot be matched to the table's rows, as labels repeat. {remedy}")


def is_duration(column: pd.Series) -> bool:
    """Say whether a column holds lengths of time, which are no numbers until they have a unit."""
    return column.dtype.kind == "m" or (
        column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta"
    )


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column's type makes it a covariate rather than a factor."""
    if column.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal")
        return pd.api.types.infer_dtype(column) in kinds
    return column.dtype.kind in "iufm"


def as_floats(values: pd.Series | pd.Index) -> np.ndarray:
    """Convert values of any type to floats, with NaN for those that are not numbers."""
    if values.dtype.kind not in "iufb":
        cells = [int(cell) if isinstance(cell, bool) else cell for cell in values.tolist()]
        text = pd.Series([str(cell) for cell in cells])
        values = pd.to_numeric(text.str.strip(), errors="coerce")
    return values.to_numpy(dtype=np.float64)


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return a code for each row, and the distinct values in order of appearance."""
    try:
        codes, values = column.factorize()
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {column.name!r} holds lists or other objects. Give each row one value."
        ) from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    return codes, values


def describe_words(column: pd.Series, words: np.ndarray) -> str:
    """Say which values of a column are not numbers, and where they are; `words` marks them."""
    examples = dict.fromkeys(f"{str(word)!r:.40}" for word in column[words].head(100))
    description = f"{listing(examples, most=3)} in {rows_where(column, words)}"
    locations = column.attrs.get(STRAY_WORDS, {}).get(column.name, {})
    location = locations.get(str(column[words].iloc[0]))
    if not location:
        return description
    if words.sum() > 1:
        return f"{description} (first on {location})"
    return f"{description} ({location})"


def numeric_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column as finite floats, or raise an `InputError` that names the rows."""
    return np.array(column_numbers(get_column(table, name)))


def column_numbers(column: pd.Series) -> np.ndarray:
    """Convert a complete column to finite floats, without a copy if it is that already."""
    if column.dtype.kind in "iufb":
        numbers = as_floats(column)
    elif is_duration(column):
        raise InputError(
            f"Column {column.name!r} holds durations, so it needs a unit. For hours, use "
            f"table[{column.name!r}] / pandas.Timedelta(hours=1)."
        )
    else:
        codes, values = distinct(column)
        numbers = as_floats(values)[codes]
    if np.isfinite(numbers).all():
        return numbers
    words = np.isnan(numbers)
    if words.any():
        raise InputError(
            f"Column {column.name!r} must hold numbers, but has {describe_words(column, words)}. "
            "Correct those values, or leave them empty if they are missing."
        )
    raise InputError(
        f"Column {column.name!r} is infinite in {rows_where(column, np.isinf(numbers))}. "
        "Correct or drop those rows."
    )
