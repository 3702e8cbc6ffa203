"""A model's table as bytes, and back, with its types and the order of its categories.

The table is one Arrow stream. A stream cannot hold every kind of category: the intervals of
``pd.cut`` are one that it cannot. Such a factor goes in with its levels as text, and the levels
themselves go in a small stream of their own.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from cpgbayes.formulas.factors import level_label


def table_arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return the arrays of bytes that stand for a table, by name."""
    columns, column_levels = _storable(table, "levels")
    labels, label_levels = _storable(_row_labels(table), "row_levels")
    if isinstance(table.index, pd.RangeIndex):
        columns.index = table.index
    else:
        columns.index = _as_index(labels, list(table.index.names))
    return {"table": _to_stream(columns), **column_levels, **label_levels}


def table_from(arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return the table that `table_arrays` took apart."""
    table = _with_levels(_from_stream(arrays["table"]), "levels", arrays)
    if any(name.startswith("row_levels_") for name in arrays):
        labels = _with_levels(_row_labels(table), "row_levels", arrays)
        table.index = _as_index(labels, list(table.index.names))
    return table


def _row_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Return the index as a table, with a column for each of its levels."""
    levels = range(table.index.nlevels)
    return pd.DataFrame({level: table.index.get_level_values(level) for level in levels})


def _as_index(labels: pd.DataFrame, names: list[Hashable]) -> pd.Index:
    if len(names) == 1:
        return pd.Index(labels[0]).rename(names[0])
    return pd.MultiIndex.from_frame(labels, names=names)


def _storable(table: pd.DataFrame, prefix: str) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Return columns that Arrow takes, and the streams of levels that it takes only apart.

    Labels that it does not take at all, such as a mix of numbers and text, become their text.
    """
    columns = {}
    levels = {}
    for position, (name, column) in enumerate(table.items()):
        if _arrow_takes(column):
            columns[name] = column.array
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.rename_categories(level_label).array
            categories = pd.Series(column.cat.categories)
            if _arrow_takes(categories):
                levels[f"{prefix}_{position}"] = _to_stream(categories.to_frame("level"))
        else:
            columns[name] = column.map(level_label).array
    return pd.DataFrame(columns, pd.RangeIndex(len(table))), levels


def _with_levels(
    table: pd.DataFrame, prefix: str, arrays: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Give back to each factor the levels that `_storable` kept apart."""
    for position, name in enumerate(table.columns):
        if (stream := arrays.get(f"{prefix}_{position}")) is not None:
            levels = pd.Index(_from_stream(stream)["level"].array)
            table[name] = table[name].array.rename_categories(levels)
    return table


def _arrow_takes(column: pd.Series) -> bool:
    """Say whether Arrow can write a column, and read it back from a stream."""
    try:
        _from_stream(_to_stream(column.reset_index(drop=True).to_frame("column")))
    except (pa.ArrowException, OverflowError, TypeError):
        return False
    return True


def _to_stream(table: pd.DataFrame) -> np.ndarray:
    table = table.copy(deep=False)
    # Arrow would write these as JSON, or fail to.
    table.attrs = {}
    arrow = pa.Table.from_pandas(table)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, arrow.schema, options=options) as writer:
        writer.write_table(arrow)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _from_stream(stream: np.ndarray) -> pd.DataFrame:
    table = pa.ipc.open_stream(stream.tobytes()).read_all()
    table.validate(full=True)
    return table.to_pandas()
