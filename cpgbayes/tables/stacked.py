"""Noticing several tables, one below another, in one file or sheet. ICES's DATRAS exports so."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpgbayes.errors import InputError, listing, warn
from cpgbayes.tables.cells import MISSING
from cpgbayes.tables.layout import SAMPLE_ROWS, Row, filled, is_numeral, trim

_PLAIN_NUMBER = r"^\s*[-+]?[.,]?\d[\d.,]*\s*$"


def one_table(
    above: Sequence[Row], header: Row, below: Sequence[Row], source: str, unit: str, is_chosen: bool
) -> list[Row]:
    """Return the rows of data that belong under a header.

    Parameters
    ----------
    above, header, below
        The rows before the column names, the names, and the rows after them.
    source, unit : str
        What to call the file, and one of its rows: "line" or "row".
    is_chosen : bool
        Whether the user named the header's line. If not, a further table is an error.
    """
    names = _names(header)
    headers = _later_headers(header, below)
    repeats = {row[0] for row in headers if _names(row) == names}
    later = [row for row in headers if row[0] not in repeats]
    if later and not is_chosen:
        starts = [*_earlier_headers(above), header, *later]
        raise InputError(
            f"{source} holds {len(starts)} tables, one below another. They start on "
            f"{_places(starts, unit)}. Choose one by its {unit}, as in header={header[0]}, or "
            "save each in a file of its own."
        )
    warn_of_other_tables(above, header, later, source, unit)
    rows = [row for row in below if not later or row[0] < later[0][0]]
    if repeated := [line for line, _ in rows if line in repeats]:
        warn(
            f"{source} repeats its column names on {unit} {listing(repeated)}, as files that were "
            "joined do. Left those out, and read the rest as one table."
        )
    return [row for row in rows if row[0] not in repeats]


def warn_of_other_tables(
    above: Sequence[Row], header: Row, later: Sequence[Row], source: str, unit: str
) -> None:
    """Say which tables are left out: any in the rows `above`, and those with `later` headers."""
    if others := [*_earlier_headers(above), *later]:
        warn(
            f"{source} holds several tables. Read the one that starts on {unit} {header[0]}, and "
            f"left out what starts on {_places(others, unit)}."
        )


def may_hold_a_header(columns: Sequence[pa.Array]) -> bool:
    """Say quickly whether any row of a large table could be the names of another."""
    wordy = np.arange(len(columns[0]))
    tops = [column[:SAMPLE_ROWS].to_pylist() for column in columns]
    if not any(is_numeral(cell) for top in tops for cell in top):
        return False
    for column in columns:
        is_number = pc.match_substring_regex(column.take(wordy), _PLAIN_NUMBER)
        wordy = wordy[~is_number.to_numpy(zero_copy_only=False)]

    def cells(row: int) -> list[str]:
        return [column[row].as_py() for column in columns]

    return any(_is_names(cells(row)) for row in wordy.tolist())


def _names(row: Row) -> list[str]:
    return [trim(cell) for cell in row[1] if trim(cell)]


def _is_names(cells: Sequence[str]) -> bool:
    """Column names are two or more different words, none of which means "missing"."""
    if any(map(is_numeral, cells)):
        return False
    words = [trim(cell) for cell in cells if trim(cell)]
    return len(set(words)) == len(words) > 1 and not set(words).intersection(MISSING)


def _heads(cells: Sequence[str], following: Sequence[str]) -> bool:
    """Say whether a row could name the columns of the next, which has numbers under it."""
    if not _is_names(cells):
        return False
    named = filled(cells)
    has_numbers = any(is_numeral(following[i]) for i in named if i < len(following))
    return has_numbers and max(filled(following)) <= max(named)


def _later_headers(header: Row, below: Sequence[Row]) -> list[Row]:
    """Return the rows that start a further table.

    A haul whose numbers are all stray words looks much the same. So the row must have a name in
    common with the last header, or two other signs of being one.
    """
    used = [row for row in below if any(map(trim, row[1]))]
    found = []
    for previous, row, following in zip(used, used[1:], used[2:], strict=False):
        if not _heads(row[1], following[1]):
            continue
        follows_a_gap = row[0] > previous[0] + 1 or len(filled(previous[1])) == 1
        has_other_width = max(filled(row[1])) != max(filled(header[1]))
        heads_several_numbers = sum(map(is_numeral, following[1])) > 1
        signs = follows_a_gap + has_other_width + heads_several_numbers
        if signs >= 2 or set(_names(row)) & set(_names(header)):
            found.append(row)
            header = row
    return found


def _earlier_headers(above: Sequence[Row]) -> list[Row]:
    """Return the rows that start a table above the header. Two columns are only notes."""
    return [
        row
        for row, following in pairwise(above)
        if len(filled(row[1])) > 2 and _heads(row[1], following[1])
    ]


def _places(headers: Sequence[Row], unit: str) -> str:
    places = (f"{unit} {row[0]} ({listing(_names(row), most=3)})" for row in headers)
    return listing(places, most=10)
