"""Reading the cells of an Excel workbook."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterator

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from cpgbayes.errors import InputError, check_choice, library_warnings_ignored, listing
from cpgbayes.tables import layout, stacked
from cpgbayes.tables.decoding import check_size
from cpgbayes.tables.layout import Row, TextTable


def read_workbook(
    data: bytes, source: str, sheet: str | None, header: int | None, skip: Collection[int]
) -> TextTable:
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
        rows = [
            row
            for row in _rows(sheets[sheet], source)
            if row.line >= first and row.line not in skip
        ]
        if has_formulas:
            # openpyxl gives a cell's value or its formula, but not both in one reading.
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet]
            cells = _formula_cells(sheets[sheet], formulas)
            used = [cell for cell in cells if cell.row >= first and cell.row not in skip]
            _check_calculated(used, to_recalculate, source)
    position = layout.find_header(rows[: layout.SAMPLE_ROWS], source, header)
    header_row = rows[position]
    body = stacked.one_table(
        rows[:position], header_row, rows[position + 1 :], source, "row", header is not None
    )
    width = max(len(row.cells) for row in [header_row, *body])
    names = header_row.cells + [""] * (width - len(header_row.cells))
    columns, lines = layout.from_rows(body, width, source)
    return TextTable(names, columns, lines, source, "row")


def _mentions(archive: zipfile.ZipFile, path: str, pattern: bytes) -> bool:
    """Search the workbook's XML directly, which is far quicker than parsing it."""
    parts = (name for name in archive.namelist() if path in name)
    return any(re.search(pattern, archive.read(name)) for name in parts)


def _formula_cells(
    values: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet
) -> Iterator[ReadOnlyCell]:
    """Yield the cells of `values` that hold a formula's result."""
    formulas.reset_dimensions()
    for value_row, formula_row in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for value_cell, formula_cell in zip(value_row, formula_row, strict=True):
            if formula_cell.data_type == "f":
                yield value_cell


def _check_calculated(cells: list[ReadOnlyCell], to_recalculate: bool, source: str) -> None:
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


def _only_table(sheets: dict[str, ReadOnlyWorksheet], source: str) -> str:
    """Pass over hidden sheets and sheets of notes, but never choose between two tables."""
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible[0]
    tables = []
    for name in visible:
        rows = itertools.islice(_rows(sheets[name], source), layout.SAMPLE_ROWS)
        rows_with_numbers = sum(any(map(layout.is_numeral, row.cells)) for row in rows)
        if rows_with_numbers > 1:
            tables.append(name)
    if len(tables) != 1:
        raise InputError(
            f"{source} has several sheets: {listing(map(repr, tables or sheets), most=12)}. "
            "Choose one with sheet=."
        )
    return tables[0]


def _rows(sheet: ReadOnlyWorksheet, source: str) -> Iterator[Row]:
    """Yield the rows that are not blank, without their trailing blank cells."""
    sheet.reset_dimensions()  # some programs record them wrongly
    width = 0
    for line, row in enumerate(sheet.iter_rows(), start=1):
        width = max(width, len(row))
        layout.check_shape(source, line, max(width, 1))
        cells = [_text(cell) for cell in row]
        while cells and not layout.trim(cells[-1]):
            cells.pop()
        if cells:
            yield Row(line, cells)


def _text(cell: ReadOnlyCell) -> str:
    """Write a cell as text that will be typed as the same value, like a cell of a CSV file."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if type(value) is int and value >= 0 and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # 7, shown as 007
    if isinstance(value, float) and len(str(value).partition(".")[2]) == 3:
        # A fourth decimal shows that the point in 1.125 does not group thousands.
        return f"{value}0" if "e" not in str(value) else str(value)
    return "" if value is None else str(value)
