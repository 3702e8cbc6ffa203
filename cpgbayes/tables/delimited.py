"""Splitting CSV, TSV and similar text into cells."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from cpgbayes.errors import InputError
from cpgbayes.tables import layout, stacked
from cpgbayes.tables.layout import Row, TextTable

_LINE = re.compile(r".*\n|.+")
_DELIMITERS = ("\t", ";", ",", "|")  # a tie goes to the one less likely to be part of a cell


def read_delimited(
    text: str, source: str, delimiter: str | None, header: int | None, skip: Collection[int]
) -> TextTable:
    """Return the cells below the header."""
    # Old DOS programs end a file with the character 0x1a.
    text = _double_escaped_quotes(text.rstrip("\n\x1a"), delimiter)
    first_line = header or 1
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.I):  # Excel's own hint
        delimiter = delimiter or declared[1]
        first_line = max(first_line, 2)
    delimiter = delimiter or _find_delimiter(text, source, first_line, skip)

    sample = _sample(text, source, delimiter, first_line, skip)
    position = layout.find_header(sample, source, header)
    header_line = sample[position].line
    names = sample[position].cells
    # A name in quotes may run over several lines.
    body_line = header_line + 1 + sum(name.count("\n") for name in names)
    body = text[_offset(text, body_line) :]
    if _has_row_names(names, sample[position + 1 :], delimiter, body):
        names = ["", *names]
    layout.check_shape(source, body.count("\n"), len(names))
    header_row = Row(header_line, names)
    above = sample[:position]

    # Arrow splits a regular table quickly. Any other is read row by row, to say where it is wrong.
    columns = _split_regular(body, delimiter, len(names))
    if columns is not None and not stacked.may_hold_a_header(columns):
        stacked.warn_of_other_tables(above, header_row, [], source, "line")
        lines = body_line + np.arange(len(columns[0]))
    else:
        rows = [row for row in _rows(text, source, delimiter, body_line) if row.line not in skip]
        rows = stacked.one_table(above, header_row, rows, source, "line", header is not None)
        _check_rows(rows, names, source, delimiter)
        columns, lines = layout.from_rows(rows, len(names), source)
    return TextTable(names, columns, lines, source, "line", delimiter)


def _double_escaped_quotes(text: str, delimiter: str | None) -> str:
    """Rewrite quotes that R's write.table escaped with a backslash, as CSV has them.

    A backslash may also end a quoted cell, so text that is sound CSV already is left alone.
    """
    if '\\"' not in text:
        return text
    separators = re.escape(delimiter or "".join(_DELIMITERS) + " ")
    within_cell = f"[^\\n{separators}]"

    def quoted_cell(inner_quote: str) -> re.Pattern[str]:
        return re.compile(rf'(?<!{within_cell})"((?:[^"]++|{inner_quote})*)"(?!{within_cell})')

    doubled = quoted_cell('""')
    escaped = quoted_cell(r'(?<=\\)"')
    # The right reading is the one that leaves fewer quotation marks unexplained.
    if escaped.sub("", text).count('"') >= doubled.sub("", text).count('"'):
        return text
    return escaped.sub(lambda cell: '"' + cell[1].replace('\\"', '""') + '"', text)


def _offset(text: str, line: int) -> int:
    """Return the position in the text at which a line starts."""
    match = next(itertools.islice(_LINE.finditer(text), line - 1, None), None)
    return match.start() if match else len(text)


def _rows(text: str, source: str, delimiter: str, first: int) -> Iterator[Row]:
    """Yield the rows from line `first` on, refusing a quotation mark that swallows others."""
    row_lines: list[str] = []  # those that the reader has taken for the current row

    def lines() -> Iterator[str]:
        for match in _LINE.finditer(text, _offset(text, first)):
            row_lines.append(match.group())
            yield row_lines[-1]
        row_lines.append("")  # reached within a row only if its quotation never closes

    line = first
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(row_lines) > 1:
                # A cell may span lines, but not lines that each look like a whole row.
                delimiters_per_row = max(len(cells) - 1, 1)
                whole_rows = sum(each.count(delimiter) >= delimiters_per_row for each in row_lines)
                never_closes = not row_lines[-1]
                if never_closes or (whole_rows > 1 and len(cells) > 2):
                    raise csv.Error
            yield Row(line, cells)
            line += len(row_lines)
            row_lines.clear()
    except csv.Error:
        raise InputError(
            f"A cell on line {line} of {source} opens a quotation mark that is not closed there, "
            "or is over 131,072 characters long. Close or remove the mark."
        ) from None


def _sample(text: str, source: str, delimiter: str, first: int, skip: Collection[int]) -> list[Row]:
    """Return the first rows that are neither blank nor skipped."""
    rows = _rows(text, source, delimiter, first)
    used = (row for row in rows if row.line not in skip and any(map(layout.trim, row.cells)))
    return list(itertools.islice(used, layout.SAMPLE_ROWS))


def _find_delimiter(text: str, source: str, first: int, skip: Collection[int]) -> str:
    """Choose the delimiter that gives the most rows of one width, under a header of that width."""

    def score(delimiter: str) -> int:
        try:
            rows = [row.cells for row in _sample(text, source, delimiter, first, skip)]
        except InputError:
            # An unclosed quotation mark. Go by the first line, and let the reading report it.
            first_line = text[:1000].partition("\n")[0]
            return int(delimiter in first_line)
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda each: (widths[each], each), default=1)
        # Decimal commas split the rows of numbers, but never a row of names.
        named = any(len(row) > 1 and not any(map(layout.is_numeral, row)) for row in rows)
        if width == 1 or not (named or len(rows[0]) > 1):
            return 0
        # R's write.table gives a header that is one cell short, which counts too.
        has_short_header = width > 2 and len(rows[0]) == width - 1
        return widths[width] + int(has_short_header)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    # Spaces part the cells only if some are numbers. Otherwise this is one column of text.
    is_spaced = score(" ") and any(
        any(map(layout.is_numeral, row.cells)) for row in _sample(text, source, " ", first, skip)
    )
    return " " if is_spaced else "\t"


def _has_row_names(names: list[str], rows: list[Row], delimiter: str, body: str) -> bool:
    """Recognise R's write.table, which gives the column of row names no header."""
    return (
        bool(rows)
        and (delimiter != "," or body.startswith('"'))
        and all(len(row.cells) == len(names) + 1 and layout.trim(row.cells[-1]) for row in rows)
        and len({row.cells[0] for row in rows}) == len(rows)
    )


def _split_regular(body: str, delimiter: str, width: int) -> list[pa.Array] | None:
    """Split quickly if every line is one full row; otherwise return None."""
    if delimiter == " " or not delimiter.isascii() or f'{delimiter} "' in body:
        return None
    last_line_start = body.rfind("\n") + 1
    if body.count('"', last_line_start) % 2:  # a quotation that never closes
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != body.count("\n") + 1:
        return None
    return [column.combine_chunks() for column in table.columns]


def _check_rows(rows: list[Row], names: list[str], source: str, delimiter: str) -> None:
    """Refuse a row with too many cells or too few, whose values would land in the wrong columns."""
    least_width = max(layout.filled(names)) + 1
    widths = Counter(len(row.cells) for row in rows)
    usual_width = max(widths, key=widths.__getitem__, default=0)
    for row in rows:
        cells = row.cells
        if least_width <= len(cells) <= len(names):
            continue
        used = layout.filled(cells)
        if len(cells) > len(names) and used:
            # Blank cells at the end are harmless if most rows have them. One more cell than the
            # other rows have is a split value, even if the last cell is blank.
            if max(used) < len(names) and len(cells) == usual_width:
                continue
            remedy = f"Put quotes around any value that holds {delimiter!r}."
        elif used <= {0}:  # a blank line or a note
            continue
        else:
            remedy = f"Give every line a {delimiter!r} for each empty cell, or delete the line."
        raise InputError(
            f"Line {row.line} of {source} has {len(cells)} cells, but the header has {len(names)}. "
            f"{remedy}"
        )
