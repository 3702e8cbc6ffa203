"""`read_table`: recognising a file's format and handing it to the right reader."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cpgbayes.errors import InputError, check_choice
from cpgbayes.tables.cells import to_frame
from cpgbayes.tables.decoding import check_size, decode_text, read_bytes
from cpgbayes.tables.delimited import read_delimited
from cpgbayes.tables.layout import check_shape, tidy

# Formats are told by their first bytes, since a file's suffix is often wrong.
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"  # as an .xlsx file is
_R_FILE = re.compile(rb"RD[ABX][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n")
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"ARROW1": "a Feather file",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    missing: Iterable[str | float] = (),
    text: Iterable[str] = (),
    line_numbers: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, .rds or .rda file.

    The format, encoding, delimiter, decimal mark and header row are found from the contents. The
    options are for files that can be read in two ways, and the error says which one to give.

    Parameters
    ----------
    path : str or path
        Text and R files may be compressed with gzip, bzip2 or xz.
    sheet : str, optional
        The sheet of a workbook, or the data frame or matrix of an R file, if there are several.
        One in a list is named as in R: ``"surveys$north"``.
    encoding : str, optional
        Such as ``"cp1251"``.
    delimiter : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark; the other one may then group thousands.
    header : int, optional
        The line, counted from 1, that has the column names. It also chooses among several tables
        that are stacked in one file.
    skip : list of int, optional
        Lines to leave out, such as a row of units.
    missing : list, optional
        Cells that mean a missing value, besides blanks, ``NA`` and its kin; such as ``-999``.
    text : list of str, optional
        Columns to keep exactly as written, in which only a blank is missing.
    line_numbers : bool
        Index the rows by their line in the file, so that any later message names that line. Rows
        of Parquet and R files are then counted from 1.

    Returns
    -------
    DataFrame
        A column of numbers with a stray word is left as text. A model that uses it raises an
        `InputError` with the word and its line.

    Examples
    --------
    Semicolons and decimal commas, as Excel writes them in much of Europe, need no option.

    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=100)
    >>> hauls.to_csv("hauls.csv", sep=";", decimal=",", index=False)
    >>> table = cpg.read_table("hauls.csv")
    >>> table.shape
    (100, 6)
    >>> table["catch_kg"].dtype
    dtype('float64')
    """
    skip = _as_list(skip)
    missing = [str(cell) for cell in _as_list(missing)]
    text = _as_list(text)
    _check_options(delimiter, decimal, lines=skip if header is None else [*skip, header])
    data = read_bytes(path)
    source = Path(path).name
    if data.startswith(_PARQUET) or _R_FILE.match(data):
        if skip or missing or text or header or delimiter or decimal:
            raise InputError(
                f"{source} has typed columns, so the options for text do not apply. Leave out "
                "delimiter, decimal, header, skip, missing and text."
            )
        frame = _read_typed_file(data, source, sheet, encoding)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)) if line_numbers else frame
    if data.startswith(_ZIP):
        from cpgbayes.tables.excel import read_workbook  # openpyxl is slow to import

        with damage_reported(source, "an Excel workbook"):
            text_table = read_workbook(data, source, sheet, header, set(skip))
    else:
        _check_is_text(data, source, sheet)
        contents = decode_text(data, encoding, source=source)
        text_table = read_delimited(contents, source, delimiter, header, set(skip))
    text_table = tidy(text_table, skip)
    frame = to_frame(text_table, decimal, missing, text)
    if line_numbers:
        frame.index = pd.Index(text_table.lines, name=text_table.unit)
    return frame


def _as_list(values: object) -> list:
    """Accept one value, or None, where a list is expected."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def _check_options(delimiter: object, decimal: object, lines: Iterable[int]) -> None:
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n\0'
    ):
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    for line in lines:
        if not pd.api.types.is_integer(line) or not 0 < line < 2**31:
            raise InputError(f"header and skip take line numbers counted from 1, not {line!r}.")


def _check_is_text(data: bytes, source: str, sheet: str | None) -> None:
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise InputError(f"{source} is {kind}. Save the table as CSV, .xlsx or Parquet.")
    control_bytes = len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000]))
    may_be_utf16 = b"\0" in data[1:4]  # in which those bytes are parts of letters
    if control_bytes > 20 and not may_be_utf16:
        raise InputError(f"{source} is not a text, Excel, Parquet or R file. Save it as CSV.")
    if sheet is not None:
        raise InputError(f"{source} is a text file, which has no sheets. Leave out sheet=.")


@contextmanager
def damage_reported(source: str, kind: str) -> Iterator[None]:
    """Each format's library has its own many errors for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {source} as {kind} ({type(error).__name__}: {error!s:.200}). "
            "It may be damaged; save it again, or as CSV."
        ) from error


def _read_typed_file(
    data: bytes, source: str, name: str | None, encoding: str | None
) -> pd.DataFrame:
    if data.startswith(_PARQUET):
        with damage_reported(source, "Parquet"):
            frame = _read_parquet(data, source)
    else:
        from cpgbayes.tables.rfiles import read_r  # rdata imports xarray

        with damage_reported(source, "an R data file"):
            frame = read_r(data, source, name, encoding)
    if frame.empty:
        raise InputError(f"{source} has no rows of data.")
    return frame


def _read_parquet(data: bytes, source: str) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_shape(source, file.metadata.num_rows, file.metadata.num_columns)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    check_size(f"Unpacked, {source}", sum(group.total_byte_size for group in groups))
    frame = file.read().to_pandas()
    # A named index, such as the year, is data that a formula may need.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)
