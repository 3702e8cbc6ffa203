"""Giving columns of text their types: numbers in any national style, booleans or text."""

import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpgbayes.errors import InputError, check_choice
from cpgbayes.formulas.columns import STRAY_WORDS
from cpgbayes.tables.layout import Grid, check_first_row

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL")
# These can be levels, so they are missing only among numbers. A dash is not: it often means zero.
_MISSING_NUMBERS = ("na", "n/a", "n.a.", "n.a", "nan", "null", "none", ".", "\\n")
_SPACES = " '’\xa0\u2009\u202f"
_PROBE = 1000
_OTHER_MARK = {".": ",", ",": "."}
# Leading zeros, and whole numbers too long for a float.
_CODE = r"^(0\d+|\d{17,}|9\d{15})$"
_ICES_RECTANGLE = r"^\d\d[A-M]\d$"  # 37E4 is not 370,000


def _number_pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_SPACES}]\d{{3}})+"
    digits = rf"(\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+"
    return rf"^[-+−]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


def _matches(values: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(values, pattern).to_numpy(zero_copy_only=False)


def _among(values: pa.Array, words: Collection[str]) -> np.ndarray:
    return pc.is_in(values, pa.array(words, values.type)).to_numpy(zero_copy_only=False)


class _Column:
    """One column, examined through its distinct values."""

    def __init__(self, name: str, cells: pa.Array, missing: Collection[str], as_text: bool) -> None:
        self.name = name
        encoded = cells.dictionary_encode()
        self.codes, self.values = encoded.indices.to_numpy(), encoded.dictionary
        self.absent = _among(self.values, [""] if as_text else missing)
        self.as_text = as_text
        self.no_number = self.absent | _among(pc.ascii_lower(self.values), _MISSING_NUMBERS)
        self.fits = {".": _matches(self.values, _number_pattern(".")) & ~self.no_number}
        self.marked = pc.match_substring(self.values, ",").to_numpy(zero_copy_only=False)
        self.marked |= pc.match_substring(self.values, ".").to_numpy(zero_copy_only=False)
        self.fits[","] = _matches(self.values, _number_pattern(",")) & ~self.no_number
        numeric = self.fits["."] | self.fits[","]
        self.marked &= numeric
        rows = np.bincount(self.codes)
        self.mostly_numbers = not as_text and rows[numeric].sum() >= max(
            rows[~numeric & ~self.no_number].sum(), 1
        )

    def evident_mark(self) -> str | None:
        """Return the decimal mark that more of the values fit, if there is one."""
        lead = int(self.fits["."].sum()) - int(self.fits[","].sum())
        return None if not lead or not self.mostly_numbers else "." if lead > 0 else ","

    def convert(self, mark: str) -> tuple[object, dict[str, int]]:
        """Return the typed values, and the first row of each word that keeps numbers as text."""
        present = self.values.filter(~self.no_number)
        if not self.as_text and not len(present) and self.absent.all():
            return np.full(len(self.codes), np.nan), {}
        if not self.as_text and len(present) <= 6 and len(present):
            lowered = pc.ascii_lower(self.values)
            true, false = _among(lowered, ["true"]), _among(lowered, ["false"])
            if (true | false | self.absent).all():
                flags = pd.arrays.BooleanArray(true[self.codes], self.absent[self.codes])
                return flags if self.absent.any() else true[self.codes], {}
        if not self.mostly_numbers or _matches(present[:_PROBE], _ICES_RECTANGLE).all():
            return self._text(self.values, self.absent), {}
        fits, plain = self.fits[mark], self.values
        if _matches(plain, f"[−,{_SPACES}]" if mark == "." else f"[−,.{_SPACES}]").any():
            bare = pc.replace_substring_regex(plain, f"[{_OTHER_MARK[mark]}{_SPACES}]", "")
            bare = pc.replace_substring(pc.replace_substring(bare, ",", "."), "−", "-")
            plain = pc.if_else(fits, bare, plain)
        if len(words := np.flatnonzero(~fits & ~self.no_number)):
            rows = {self.values[i].as_py(): int(np.argmax(self.codes == i)) for i in words[:5]}
            return self._text(plain, self.absent), rows
        if not self.marked.any() and _matches(present, _CODE).any():
            return self._text(self.values, self.no_number), {}
        numbers = pc.cast(pc.if_else(fits, plain, "nan"), pa.float64()).to_numpy()
        if fits.all() and (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all():
            numbers = numbers if _matches(plain, "[.eE]").any() else numbers.astype(np.int64)
        return numbers[self.codes], {}

    def _text(self, values: pa.Array, absent: np.ndarray) -> object:
        if not pc.all(pc.string_is_ascii(values)).as_py():
            values = pa.array([unicodedata.normalize("NFC", v) for v in values.to_pylist()])
        return pc.if_else(absent, None, values).take(self.codes).to_pandas().array


def _choose_mark(column: _Column, evident: set[str], grid: Grid) -> str:
    """Settle a column whose values, such as 1,500, read as numbers with either decimal mark."""
    own = column.evident_mark()
    unsure = column.marked & column.fits["."] & column.fits[","]
    if not column.mostly_numbers or not unsure.any():
        return own or "."
    first = int(unsure.argmax())
    value = column.values[first].as_py()
    usual = "," if grid.delimiter == ";" else "."
    marks = {mark for mark in ".," if _matches(column.values.filter(unsure), f"[{mark}]").any()}
    # Other values decide, but it takes more than one slip to make a mark a thousands separator.
    if len(votes := {own} if own else evident) == 1:
        mark = min(votes)
        if marks == {mark} or mark == usual or _matches(column.values, r"\..*,|,.*\.").any():
            return mark
    elif marks == {"."} == {usual}:
        return "."
    place = grid.place(int(np.argmax(column.codes == first)))
    raise InputError(
        f"Column {column.name!r} has {value!r} on {place}, where the mark may set off decimals or "
        "thousands. Pass decimal='.' or decimal=',', or save it without thousands separators."
    )


def _plain_decimals(cells: pa.Array, missing: Collection[str]) -> np.ndarray | None:
    """Convert at once a long column that starts with unmistakable decimal points."""
    if len(cells) <= _PROBE or _Column("", cells[:_PROBE], missing, False).evident_mark() != ".":
        return None
    try:
        numbers = pc.cast(pc.if_else(_among(cells, missing), "nan", cells), pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.array(numbers)


def to_frame(
    grid: Grid, decimal: str | None, missing: Collection[str], text: Collection[str]
) -> pd.DataFrame:
    """Type each column. One with a stray word stays text, and the word's line is noted."""
    for name in text:
        check_choice("column", name, grid.names)
    missing = [*MISSING, *missing]
    check_first_row(grid, missing)
    values: dict[int, object] = {}
    columns, strays = {}, {}
    for i, (name, cells) in enumerate(zip(grid.names, grid.columns, strict=True)):
        values[i] = None if name in text or decimal == "," else _plain_decimals(cells, missing)
        if values[i] is None:
            columns[i] = _Column(name, cells, missing, name in text)
    evident = {mark for column in columns.values() if (mark := column.evident_mark())}
    evident |= {"."} if len(columns) < len(values) else set()
    for i, column in columns.items():
        values[i], rows = column.convert(decimal or _choose_mark(column, evident, grid))
        if rows:
            strays[column.name] = {word: grid.place(row) for word, row in rows.items()}
    frame = pd.DataFrame(values, copy=False)
    frame.columns = grid.names
    if strays:
        frame.attrs[STRAY_WORDS] = strays
    return frame
