"""Noticing several tables, one below another, in one file or sheet. ICES's DATRAS exports so."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn, warning
from cpgbayes.tables.cells import MISSING
from cpgbayes.tables.layout import SAMPLE_ROWS, Row, filled, is_numeral, row_cells, trim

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
    repeats = {row.line for row in headers if _names(row) == names}
    later = [row for row in headers if row.line not in repeats]
    if later and not is_chosen:
        starts = [*_earlier_headers(above), header, *later]
        raise InputError(
            f"{source} holds {len(starts)} tables, one below another. They start on "
            f"{_describe_headers(starts, unit)}. Choose one by its {unit}, as in "
            f"header={header.line}, or save each in a file of its own."
        )
    warn_of_other_tables(above, header, later, source, unit)
    rows = [row for row in below if not later or row.line < later[0].line]
    repeated = [row.line for row in rows if row.line in repeats]
    if repeated:
        warn(
            warning(
                "header-repeated",
                f"{source} repeats its column names on {unit} {listing(repeated)}, as files that "
                "were joined do. Left those out, and read the rest as one table.",
                lines=repeated,
            )
        )
    return [row for row in rows if row.line not in repeats]


def warn_of_other_tables(
    above: Sequence[Row], header: Row, later: Sequence[Row], source: str, unit: str
) -> None:
    """Say which tables are left out: any in the rows `above`, and those with `later` headers."""
    others = [*_earlier_headers(above), *later]
    if others:
        warn(
            warning(
                "several-tables",
                f"{source} holds several tables. Read the one that starts on {unit} {header.line}, "
                f"and left out what starts on {_describe_headers(others, unit)}.",
                line=header.line,
            )
        )


def may_hold_a_header(columns: Sequence[pa.Array]) -> bool:
    """Say quickly whether any row of a large table could be the names of another."""
    samples = [column[:SAMPLE_ROWS].to_pylist() for column in columns]
    if not any(is_numeral(cell) for sample in samples for cell in sample):
        return False
    # A header has no number, so each column rules out more rows, and leaves the next less to do.
    candidates = np.arange(len(columns[0]))
    for column in columns:
        is_number = pc.match_substring_regex(column.take(candidates), _PLAIN_NUMBER)
        candidates = candidates[~is_number.to_numpy(zero_copy_only=False)]
    return any(_looks_like_names(row_cells(columns, row)) for row in candidates.tolist())


def _names(row: Row) -> list[str]:
    return [trim(cell) for cell in row.cells if trim(cell)]


def _looks_like_names(cells: Sequence[str]) -> bool:
    """Column names are two or more different words, none of which means "missing"."""
    if any(map(is_numeral, cells)):
        return False
    words = [trim(cell) for cell in cells if trim(cell)]
    return len(set(words)) == len(words) > 1 and not set(words).intersection(MISSING)


def _could_head(cells: Sequence[str], following: Sequence[str]) -> bool:
    """Say whether a row could name the columns of the next, which has numbers under it."""
    if not _looks_like_names(cells):
        return False
    named = filled(cells)
    has_numbers = any(is_numeral(following[i]) for i in named if i < len(following))
    return has_numbers and max(filled(following)) <= max(named)


def _later_headers(header: Row, below: Sequence[Row]) -> list[Row]:
    """Return the rows that start a further table.

    A haul whose numbers are all stray words looks much the same. So the row must have a name in
    common with the last header, or two other signs of being one.
    """
    used = [row for row in below if any(map(trim, row.cells))]
    found = []
    for previous, row, following in zip(used, used[1:], used[2:], strict=False):
        if not _could_head(row.cells, following.cells):
            continue
        follows_a_gap = row.line > previous.line + 1 or len(filled(previous.cells)) == 1
        has_other_width = max(filled(row.cells)) != max(filled(header.cells))
        heads_several_numbers = sum(map(is_numeral, following.cells)) > 1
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
        if len(filled(row.cells)) > 2 and _could_head(row.cells, following.cells)
    ]


def _describe_headers(headers: Sequence[Row], unit: str) -> str:
    descriptions = (f"{unit} {row.line} ({listing(_names(row), most=3)})" for row in headers)
    return listing(descriptions, most=10)
