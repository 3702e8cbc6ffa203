"""Giving columns of text their types: numbers in any national style, booleans or text."""

import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpgbayes.errors import InputError, check_choice
from cpgbayes.formulas.columns import STRAY_WORDS
from cpgbayes.tables.layout import TextTable, check_first_row

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL")
# These can be levels, so they are missing only among numbers. A dash is not: it often means zero.
_MISSING_NUMBERS = ("na", "n/a", "n.a.", "n.a", "nan", "null", "none", ".", "\\n")
_SPACES = " '’\xa0\u2009\u202f"  # and apostrophes, which group thousands in the same way
_SAMPLE_CELLS = 1000
_OTHER_MARK = {".": ",", ",": "."}
# Leading zeros, and whole numbers too long for a float.
_CODE = r"^(0\d+|\d{17,}|9\d{15})$"
_ICES_RECTANGLE = r"^\d\d[A-M]\d$"  # 37E4 is not 370,000

type _TypedColumn = np.ndarray | pd.api.extensions.ExtensionArray


def _number_pattern(mark: str) -> str:
    """Return a regular expression for numbers with this decimal mark, thousands grouped or not."""
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_SPACES}]\d{{3}})+"
    digits = rf"(\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+"
    return rf"^[-+−]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))$"


def _matches(values: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(values, pattern).to_numpy(zero_copy_only=False)


def _contains(values: pa.Array, text: str) -> np.ndarray:
    return pc.match_substring(values, text).to_numpy(zero_copy_only=False)


def _among(values: pa.Array, words: Collection[str]) -> np.ndarray:
    return pc.is_in(values, pa.array(words, values.type)).to_numpy(zero_copy_only=False)


class _Column:
    """One column, examined through its distinct values.

    Attributes
    ----------
    values : pyarrow.Array
        The distinct cells. Each mask below has an entry for each.
    codes : ndarray of int, shape (rows,)
        Which of them each row has.
    is_missing : ndarray of bool
    is_missing_number : ndarray of bool
        Those, and the words that mean a missing value only in a column of numbers.
    is_number : dict of ndarray of bool
        For each decimal mark, the values that read as numbers with it.
    has_mark : ndarray of bool
        The numbers that have a point or a comma.
    mostly_numbers : bool
        Whether at least as many rows hold numbers as words.
    """

    def __init__(self, name: str, cells: pa.Array, missing: Collection[str], as_text: bool) -> None:
        self.name = name
        self.as_text = as_text
        encoded = cells.dictionary_encode()
        self.codes = encoded.indices.to_numpy()
        self.values = encoded.dictionary
        self.is_missing = _among(self.values, [""] if as_text else missing)
        lowered = pc.ascii_lower(self.values)
        self.is_missing_number = self.is_missing | _among(lowered, _MISSING_NUMBERS)
        self.is_number = {
            mark: _matches(self.values, _number_pattern(mark)) & ~self.is_missing_number
            for mark in ".,"
        }
        is_numeric = self.is_number["."] | self.is_number[","]
        self.has_mark = is_numeric & (_contains(self.values, ",") | _contains(self.values, "."))
        rows_per_value = np.bincount(self.codes)
        number_rows = rows_per_value[is_numeric].sum()
        word_rows = rows_per_value[~is_numeric & ~self.is_missing_number].sum()
        self.mostly_numbers = not as_text and number_rows >= max(word_rows, 1)

    def evident_mark(self) -> str | None:
        """Return the decimal mark that more of the values fit, if there is one."""
        with_point = self.is_number["."].sum()
        with_comma = self.is_number[","].sum()
        if not self.mostly_numbers or with_point == with_comma:
            return None
        return "." if with_point > with_comma else ","

    def first_row(self, value: int) -> int:
        """Return the first row that has the distinct value at this position."""
        return int(np.argmax(self.codes == value))

    def convert(self, mark: str) -> tuple[_TypedColumn, dict[str, int]]:
        """Return the typed values, and the first row of each word that keeps numbers as text."""
        present = self.values.filter(~self.is_missing_number)
        if not self.as_text and self.is_missing.all():
            return np.full(len(self.codes), np.nan), {}
        # True and false have six usual spellings between them.
        if not self.as_text and 0 < len(present) <= 6:
            booleans = self._booleans()
            if booleans is not None:
                return booleans, {}
        if not self.mostly_numbers or _matches(present[:_SAMPLE_CELLS], _ICES_RECTANGLE).all():
            return self._text(self.values, self.is_missing), {}

        plain = self._in_plain_notation(mark)
        stray_words = np.flatnonzero(~self.is_number[mark] & ~self.is_missing_number)
        if len(stray_words):
            first_rows = {self.values[i].as_py(): self.first_row(i) for i in stray_words[:5]}
            return self._text(plain, self.is_missing), first_rows
        if not self.has_mark.any() and _matches(present, _CODE).any():
            return self._text(self.values, self.is_missing_number), {}
        return self._numbers(plain, self.is_number[mark]), {}

    def _booleans(self) -> _TypedColumn | None:
        """Return the column as booleans, if it holds nothing else."""
        lowered = pc.ascii_lower(self.values)
        is_true = _among(lowered, ["true"])
        is_false = _among(lowered, ["false"])
        if not (is_true | is_false | self.is_missing).all():
            return None
        if self.is_missing.any():
            return pd.arrays.BooleanArray(is_true[self.codes], self.is_missing[self.codes])
        return is_true[self.codes]

    def _in_plain_notation(self, mark: str) -> pa.Array:
        """Return the distinct values, with numbers such as 1.234,5 rewritten as 1234.5."""
        to_rewrite = f"[−,{_SPACES}]" if mark == "." else f"[−,.{_SPACES}]"
        if not _matches(self.values, to_rewrite).any():
            return self.values
        plain = pc.replace_substring_regex(self.values, f"[{_OTHER_MARK[mark]}{_SPACES}]", "")
        plain = pc.replace_substring(plain, ",", ".")
        plain = pc.replace_substring(plain, "−", "-")
        return pc.if_else(self.is_number[mark], plain, self.values)

    def _numbers(self, plain: pa.Array, is_number: np.ndarray) -> np.ndarray:
        """Return integers if every row is written as one, and otherwise floats."""
        numbers = pc.cast(pc.if_else(is_number, plain, "nan"), pa.float64()).to_numpy()
        are_whole = is_number.all() and (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        if are_whole and not _matches(plain, "[.eE]").any():
            numbers = numbers.astype(np.int64)
        return numbers[self.codes]

    def _text(self, values: pa.Array, is_missing: np.ndarray) -> _TypedColumn:
        if not pc.all(pc.string_is_ascii(values)).as_py():
            # An accented letter has two spellings in Unicode, which would be two levels.
            values = pa.array([unicodedata.normalize("NFC", v) for v in values.to_pylist()])
        return pc.if_else(is_missing, None, values).take(self.codes).to_pandas().array


def _choose_mark(column: _Column, evident_marks: set[str], table: TextTable) -> str:
    """Return a column's decimal mark, though values such as 1,500 read as numbers with either.

    `evident_marks` are those of all the columns in which the mark is not in doubt.
    """
    column_mark = column.evident_mark()
    is_ambiguous = column.has_mark & column.is_number["."] & column.is_number[","]
    if not column.mostly_numbers or not is_ambiguous.any():
        return column_mark or "."
    usual_mark = "," if table.delimiter == ";" else "."
    ambiguous = column.values.filter(is_ambiguous)
    ambiguous_marks = {mark for mark in ".," if _contains(ambiguous, mark).any()}

    # Other values decide, but it takes more than one slip to make a mark a thousands separator.
    votes = {column_mark} if column_mark else evident_marks
    if len(votes) == 1:
        (mark,) = votes
        if ambiguous_marks == {mark} or mark == usual_mark:
            return mark
        if _matches(column.values, r"\..*,|,.*\.").any():  # both marks in one value, as in 1.234,5
            return mark
    elif ambiguous_marks == {"."} and usual_mark == ".":
        return "."

    first = int(is_ambiguous.argmax())
    raise InputError(
        f"Column {column.name!r} has {column.values[first].as_py()!r} on "
        f"{table.location(column.first_row(first))}, where the mark may set off decimals or "
        "thousands. Pass decimal='.' or decimal=',', or save it without thousands separators."
    )


def _plain_decimals(cells: pa.Array, missing: Collection[str]) -> np.ndarray | None:
    """Convert at once a long column that starts with unmistakable decimal points."""
    if len(cells) <= _SAMPLE_CELLS:
        return None
    if _Column("", cells[:_SAMPLE_CELLS], missing, as_text=False).evident_mark() != ".":
        return None
    try:
        numbers = pc.cast(pc.if_else(_among(cells, missing), "nan", cells), pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.array(numbers)


def to_frame(
    table: TextTable, decimal: str | None, missing: Collection[str], text: Collection[str]
) -> pd.DataFrame:
    """Type each column. One with a stray word stays text, and the word's line is noted."""
    for name in text:
        check_choice("column", name, table.names)
    missing = [*MISSING, *missing]
    check_first_row(table, missing)

    # Columns are keyed by position, since names may repeat.
    typed: dict[int, _TypedColumn] = {}
    pending: dict[int, _Column] = {}
    for i, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        numbers = None if name in text or decimal == "," else _plain_decimals(cells, missing)
        if numbers is None:
            pending[i] = _Column(name, cells, missing, as_text=name in text)
        else:
            typed[i] = numbers
    evident_marks = {mark for column in pending.values() if (mark := column.evident_mark())}
    if typed:
        evident_marks.add(".")

    stray_words = {}
    for i, column in pending.items():
        mark = decimal or _choose_mark(column, evident_marks, table)
        typed[i], first_rows = column.convert(mark)
        if first_rows:
            stray_words[column.name] = {
                word: table.location(row) for word, row in first_rows.items()
            }
    frame = pd.DataFrame({i: typed[i] for i in sorted(typed)}, copy=False)
    frame.columns = table.names
    if stray_words:
        frame.attrs[STRAY_WORDS] = stray_words
    return frame
