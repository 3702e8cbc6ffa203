"""Reading the cells of an Excel workbook."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import openpyxl

from cpgbayes.errors import InputError, check_choice, library_warnings_ignored, listing
from cpgbayes.tables import layout, stacked
from cpgbayes.tables.decoding import check_size
from cpgbayes.tables.layout import Grid, Row


def read_workbook(
    data: bytes, source: str, sheet: str | None, header: int | None, skip: Collection[int]
) -> Grid:
    """Return the cells below the header of one sheet, as text."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(f"Unpacked, {source}", sum(part.file_size for part in archive.infolist()))
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"{source} is a zip archive or an OpenDocument file, not an Excel workbook. "
                "Unpack it, or save it as .xlsx or CSV."
            )
        has_formulas = _mentions(archive, "/worksheets/", rb"<(\w+:)?f[ >/]")
        to_recalculate = _mentions(archive, "/workbook.xml", rb'fullCalcOnLoad="(1|true)"')
    with library_warnings_ignored(module="openpyxl"):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        sheet = _only_table(sheets, source) if sheet is None else sheet
        check_choice("sheet", sheet, sheets)
        source = f"{source} (sheet {sheet!r})" if len(sheets) > 1 else source
        first = header or 1
        rows = [r for r in _rows(sheets[sheet], source) if r[0] >= first and r[0] not in skip]
        if has_formulas:
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet]
            cells = _formula_cells(sheets[sheet], formulas)
            used = [cell for cell in cells if cell.row >= first and cell.row not in skip]
            _check_calculated(used, to_recalculate, source)
    position = layout.find_header(rows[: layout.SAMPLE_ROWS], source, header)
    names = rows[position][1]
    body = stacked.one_table(
        rows[:position], rows[position], rows[position + 1 :], source, "row", header is not None
    )
    width = max(len(cells) for _, cells in [rows[position], *body])
    columns, lines = layout.from_rows(body, width, source)
    return Grid(names + [""] * (width - len(names)), columns, lines, source, "row")


def _mentions(archive: zipfile.ZipFile, path: str, pattern: bytes) -> bool:
    parts = (name for name in archive.namelist() if path in name)
    return any(re.search(pattern, archive.read(name)) for name in parts)


def _formula_cells(values: Any, formulas: Any) -> Iterator[Any]:
    """Yield the cells of `values` that hold a formula's result."""
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield from (cell for cell, twin in zip(row, written, strict=True) if twin.data_type == "f")


def _check_calculated(cells: list[Any], to_recalculate: bool, source: str) -> None:
    """Programs that write formulas store no result, or else 0 and a request to recalculate."""
    # A formula that gave "" has no value either, but is marked as text.
    unknown = [cell for cell in cells if cell.value is None and cell.data_type != "str"]
    if to_recalculate and not any(cell.value for cell in cells):
        unknown = cells
    if unknown:
        raise InputError(
            f"The formulas in {listing((cell.coordinate for cell in unknown), most=3)} of {source} "
            "have no stored values. Open it in Excel or LibreOffice, recalculate, and save it."
        )


def _only_table(sheets: dict[str, Any], source: str) -> str:
    """Pass over hidden sheets and sheets of notes, but never choose between two tables."""
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible[0]
    tables = []
    for name in visible:
        rows = itertools.islice(_rows(sheets[name], source), layout.SAMPLE_ROWS)
        if sum(any(map(layout.is_numeral, cells)) for _, cells in rows) > 1:
            tables.append(name)
    if len(tables) != 1:
        raise InputError(
            f"{source} has several sheets: {listing(map(repr, tables or sheets), most=12)}. "
            "Choose one with sheet=."
        )
    return tables[0]


def _rows(sheet: Any, source: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record them wrongly
    width = 0
    for line, row in enumerate(sheet.iter_rows(), start=1):
        width = max(width, len(row))
        layout.check_shape(source, line, max(width, 1))
        cells = [_text(cell) for cell in row]
        while cells and not layout.trim(cells[-1]):
            cells.pop()
        if cells:
            yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if type(value) is int and value >= 0 and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # 7, shown as 007
    if isinstance(value, float) and len(str(value).partition(".")[2]) == 3:
        return f"{value}0" if "e" not in str(value) else str(value)  # 1.125 is not 1,125
    return "" if value is None else str(value)
