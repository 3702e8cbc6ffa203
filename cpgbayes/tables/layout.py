"""Finding the table among the rows of a text file or sheet: its header, data and footnotes."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpgbayes import limits
from cpgbayes.errors import InputError, listing, warn

type Row = tuple[int, list[str]]  # a line number, and that line's cells

SAMPLE_ROWS = 200
_PADDING = " \t\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|totaux|summe|gesamt):?", re.I)


@dataclass
class Grid:
    """Named columns of trimmed text, with the line of the file that each row came from."""

    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    source: str
    unit: str  # "line" or "row"
    delimiter: str | None = None

    def place(self, row: int) -> str:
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
    """Return the position of the column names among the first rows that are not blank."""
    if not sample:
        raise InputError(f"{source} is empty{f' from line {header} on' if header else ''}.")
    if header is not None:
        return 0
    rows = [cells for _, cells in sample]
    used = [filled(cells) for cells in rows]
    words = [
        sum(not is_numeral(cells[i]) for i in at) for cells, at in zip(rows, used, strict=True)
    ]
    later = used[len(used) // 2 :]
    usual = sorted(i for i in set().union(*later) if 2 * sum(i in at for at in later) > len(later))
    # Titles and notes do not reach across the table, but a column of row labels may have no name.
    needed = max(len(usual) - 1, min(len(usual), 2))
    reaching = [k for k, at in enumerate(used) if len(at.intersection(usual)) >= needed] or [0]
    first = reaching[0]
    for k in reaching[1:]:
        is_comment = rows[first][0].startswith("#")
        is_narrower = 0 in used[first] and len(used[k]) > len(used[first])
        has_numbers = words[-1] < len(used[-1])  # otherwise a row of words says nothing
        if words[k] < len(used[k]) or not (is_comment or (is_narrower and has_numbers)):
            break
        first = k
    if first and words[first] < len(used[first]):
        # This may be data, directly under a header that leaves some columns unnamed.
        above = first - 1
        is_adjacent = sample[above][0] + 1 == sample[first][0]
        if is_adjacent and len(used[above]) == words[above] > words[first]:
            first = above
    if not words[first]:
        raise InputError(
            f"{source} has numbers on line {sample[first][0]}, where column names should be. "
            "Add a row of names, or give its line with header=."
        )
    return first


def from_rows(rows: Sequence[Row], width: int, source: str) -> tuple[list[pa.Array], np.ndarray]:
    """Turn rows of any length into `width` columns, and their line numbers."""
    check_shape(source, len(rows), width)
    columns = [
        pa.array([cells[i] if i < len(cells) else "" for _, cells in rows], pa.large_string())
        for i in range(width)
    ]
    return columns, np.array([line for line, _ in rows], dtype=int)


def tidy(grid: Grid, skip: Collection[int]) -> Grid:
    """Trim the cells, and drop empty rows, unnamed empty columns, totals and footnotes."""
    columns = [pc.utf8_trim(column, _PADDING) for column in grid.columns]
    counts = np.zeros(len(grid.lines), dtype=int)
    names, kept = [], []
    for i, (name, column) in enumerate(zip(grid.names, columns, strict=True)):
        has_text = pc.binary_length(column).to_numpy() > 0
        counts += has_text
        name = unicodedata.normalize("NFC", " ".join(trim(name).split()))
        if name or has_text.any():
            names.append(name or f"column_{i + 1}")
            kept.append(column)
    rows = np.flatnonzero((counts > 0) & ~np.isin(grid.lines, list(skip)))
    end = len(rows)
    while end > max(len(rows) - 20, 1) and _is_footer(kept, int(rows[end - 1])):
        end -= 1
    if end < len(rows):
        texts = [
            f"{grid.unit} {grid.lines[row]} ({next(filter(None, _cells(kept, row)))!r:.40})"
            for row in rows[end:]
        ]
        warn(f"Left out totals or notes below the table in {grid.source}: {listing(texts)}.")
    rows = rows[:end]
    if not len(rows):
        raise InputError(f"{grid.source} has column names but no rows of data.")
    if len(rows) < len(counts):
        kept = [column.take(rows) for column in kept]
    return Grid(names, kept, grid.lines[rows], grid.source, grid.unit, grid.delimiter)


def _cells(columns: list[pa.Array], row: int) -> list[str]:
    return [column[row].as_py() for column in columns]


def _is_footer(columns: list[pa.Array], row: int) -> bool:
    cells = _cells(columns, row)
    words = [i for i, cell in enumerate(cells) if cell and not is_numeral(cell)]
    if len(words) != 1:
        return False
    column, word = columns[words[0]], cells[words[0]]
    is_note = words == [0] and len(cells) > 2 and not any(cells[1:])
    return bool(is_note or _TOTAL.fullmatch(word)) and pc.sum(pc.equal(column, word)).as_py() == 1


def check_first_row(grid: Grid, missing: Collection[str]) -> None:
    """Refuse a row of units or a second header, which would turn every column into text."""
    tops = [column[:SAMPLE_ROWS].to_pylist() for column in grid.columns]
    firsts = [
        top[0]
        for top in tops
        if (rest := [cell for cell in top[1:] if cell not in missing])
        and all(map(is_numeral, rest))
    ]
    words = [cell for cell in firsts if cell not in missing]
    if len(words) > 1 and not any(map(is_numeral, words)):
        line = grid.lines[0]
        raise InputError(
            f"On {grid.place(0)}, the numeric columns hold words ({listing(map(repr, words), 3)}). "
            f"If these are units, delete the {grid.unit} or pass skip=[{line}]; if they are the "
            f"column names, delete what is above them or pass header={line}."
        )
