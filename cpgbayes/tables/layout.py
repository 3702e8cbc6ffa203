"""Finding the table among the rows of a text file or sheet: its header, data and footnotes."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpgbayes import limits
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn, warning

SAMPLE_ROWS = 200  # from which the delimiter and the header are guessed
_MOST_FOOTER_ROWS = 20
_PADDING = " \t\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|totaux|summe|gesamt):?", re.I)


@dataclass(slots=True)  # quicker than a named tuple, and a file may have millions
class Row:
    """The cells of one row as written, and its line in the file, counted from 1."""

    line: int
    cells: list[str]


@dataclass
class TextTable:
    """Named columns of trimmed text, with the line of the file that each row came from."""

    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    source: str
    unit: str  # "line" or "row"
    delimiter: str | None = None

    def location(self, row: int) -> str:
        """Say where a row is in the file."""
        return f"{self.unit} {self.lines[row]} of {self.source}"


def trim(cell: str) -> str:
    """Remove the spaces and invisible padding around a cell."""
    return cell.strip(_PADDING)


def is_numeral(cell: str) -> bool:
    """Say whether a cell looks like a number in any national style."""
    return _NUMERAL.fullmatch(trim(cell)) is not None


def filled(cells: Sequence[str]) -> set[int]:
    """Return the positions of the cells that are not blank."""
    return {i for i, cell in enumerate(cells) if trim(cell)}


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits on columns and cells."""
    remedy = "Save only the rows and columns that the model needs."
    limits.check_limit(f"{source} has", columns, "columns", limits.TABLE_COLUMNS, remedy)
    subject = f"{source} has at least"
    limits.check_limit(subject, rows * columns, "cells", limits.TABLE_CELLS, remedy)


def find_header(sample: Sequence[Row], source: str, header: int | None) -> int:
    """Return the position of the column names among the first rows that are not blank.

    If the user gave the `header`'s line, the sample starts there.
    """
    if not sample:
        where = f" from line {header} on" if header else ""
        raise InputError(f"{source} is empty{where}.")
    if header is not None:
        return 0
    filled_cells = [filled(row.cells) for row in sample]
    sizes = [len(positions) for positions in filled_cells]
    word_counts = [
        sum(not is_numeral(row.cells[i]) for i in positions)
        for row, positions in zip(sample, filled_cells, strict=True)
    ]
    has_numbers = [words < size for words, size in zip(word_counts, sizes, strict=True)]

    # Take the first wide row, unless it is a comment or a title above a wider row of words.
    best, *later_rows = _wide_rows(filled_cells) or [0]
    data_have_numbers = has_numbers[-1]  # otherwise a row of words says nothing
    for later in later_rows:
        is_comment = sample[best].cells[0].startswith("#")
        is_title = 0 in filled_cells[best] and sizes[later] > sizes[best] and data_have_numbers
        if has_numbers[later] or not (is_comment or is_title):
            break
        best = later

    if best > 0 and has_numbers[best]:
        # This may be data, directly under a header that leaves some columns unnamed.
        above = best - 1
        is_adjacent = sample[above].line + 1 == sample[best].line
        if is_adjacent and not has_numbers[above] and word_counts[above] > word_counts[best]:
            best = above
    if word_counts[best] == 0:
        raise InputError(
            f"{source} has numbers on line {sample[best].line}, where column names should be. "
            "Add a row of names, or give its line with header=."
        )
    return best


def _wide_rows(filled_cells: Sequence[set[int]]) -> list[int]:
    """Return the positions of the rows that reach across the table, as titles and notes do not."""
    # The table's columns are those that most rows fill in the later half, which is surely data.
    data_rows = filled_cells[len(filled_cells) // 2 :]
    table_columns = {
        column
        for column in set().union(*data_rows)
        if 2 * sum(column in row for row in data_rows) > len(data_rows)
    }
    # One may be blank, since a column of row labels may have no name.
    needed = max(len(table_columns) - 1, min(len(table_columns), 2))
    return [i for i, row in enumerate(filled_cells) if len(row & table_columns) >= needed]


def from_rows(rows: Sequence[Row], width: int, source: str) -> tuple[list[pa.Array], np.ndarray]:
    """Turn rows of any length into `width` columns, and their line numbers."""
    check_shape(source, len(rows), width)
    padded = [
        row.cells if len(row.cells) >= width else row.cells + [""] * (width - len(row.cells))
        for row in rows
    ]
    columns = [pa.array([cells[i] for cells in padded], pa.large_string()) for i in range(width)]
    return columns, np.array([row.line for row in rows], dtype=int)


def tidy(table: TextTable, skip: Collection[int]) -> TextTable:
    """Trim the cells, and drop empty rows, unnamed empty columns, totals and footnotes."""
    columns = [pc.utf8_trim(column, _PADDING) for column in table.columns]
    filled_per_row = np.zeros(len(table.lines), dtype=int)
    names = []
    kept_columns = []
    for i, (name, column) in enumerate(zip(table.names, columns, strict=True)):
        has_text = pc.binary_length(column).to_numpy() > 0
        filled_per_row += has_text
        name = unicodedata.normalize("NFC", " ".join(trim(name).split()))
        if name or has_text.any():
            names.append(name or f"column_{i + 1}")
            kept_columns.append(column)
    rows = np.flatnonzero((filled_per_row > 0) & ~np.isin(table.lines, list(skip)))
    end = len(rows)
    while end > max(len(rows) - _MOST_FOOTER_ROWS, 1) and _is_footer(
        kept_columns, int(rows[end - 1])
    ):
        end -= 1
    if end < len(rows):
        footers = []
        for row in rows[end:]:
            first_cell = next(cell for cell in row_cells(kept_columns, row) if cell)
            footers.append(f"{table.unit} {table.lines[row]} ({first_cell!r:.40})")
        warn(
            warning(
                "footer-left-out",
                f"Left out totals or notes below the table in {table.source}: {listing(footers)}.",
                lines=[table.lines[row] for row in rows[end:]],
            )
        )
    rows = rows[:end]
    if not len(rows):
        raise InputError(f"{table.source} has column names but no rows of data.")
    if len(rows) < len(filled_per_row):
        kept_columns = [column.take(rows) for column in kept_columns]
    return TextTable(
        names, kept_columns, table.lines[rows], table.source, table.unit, table.delimiter
    )


def row_cells(columns: Sequence[pa.Array], row: int) -> list[str]:
    """Return the cells of one row of a table that is held by columns."""
    return [column[row].as_py() for column in columns]


def _is_footer(columns: list[pa.Array], row: int) -> bool:
    """Say whether a row is a lone note, or numbers under a label such as "Total"."""
    cells = row_cells(columns, row)
    word_positions = [i for i, cell in enumerate(cells) if cell and not is_numeral(cell)]
    if len(word_positions) != 1:
        return False
    position = word_positions[0]
    word = cells[position]
    is_note = position == 0 and len(cells) > 2 and not any(cells[1:])
    if not (is_note or _TOTAL.fullmatch(word)):
        return False
    # A word that is also elsewhere in its column is a level of a factor.
    occurrences = pc.sum(pc.equal(columns[position], word)).as_py()
    return occurrences == 1


def check_first_row(table: TextTable, missing: Collection[str]) -> None:
    """Refuse a row of units or a second header, which would turn every column into text."""
    words = []  # the first cell of each column that has only numbers below it
    for column in table.columns:
        first, *rest = column[:SAMPLE_ROWS].to_pylist()
        present = [cell for cell in rest if cell not in missing]
        if first not in missing and present and all(map(is_numeral, present)):
            words.append(first)
    if len(words) > 1 and not any(map(is_numeral, words)):
        line = table.lines[0]
        raise InputError(
            f"On {table.location(0)}, the numeric columns hold words "
            f"({listing(map(repr, words), most=3)}). "
            f"If these are units, delete the {table.unit} or pass skip=[{line}]; if they are the "
            f"column names, delete what is above them or pass header={line}."
        )
