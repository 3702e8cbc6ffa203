"""Reading a data frame or a matrix from R's .rds and .rda files, which runs no R code."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

from cpgbayes.errors import InputError, check_choice, library_warnings_ignored, listing
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.factors import make_unique
from cpgbayes.tables.rparser import parse_r

# rdata's converter, whose result has whatever type suits the R object.
type Convert = Callable[[RObject], Any]
type Column = np.ndarray | pd.api.extensions.ExtensionArray

_VECTORS = {RObjectType[name] for name in ("LGL", "INT", "REAL", "CPLX", "STR")}
# What list(), split() and by() make. Lists of other classes are fitted models and the like.
_PLAIN_LISTS = {"list", "by", "vctrs_list_of"}
_NOT_UTF8 = "The R file has text that is not UTF-8. Name its encoding with encoding=."


def read_r(data: bytes, source: str, name: str | None, encoding: str | None) -> pd.DataFrame:
    """Return the only table in the file, or the named one; nothing else is converted."""
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "factor": _factor,
        "ordered": _factor,
        "Date": lambda days, _: pd.to_datetime(_vector(days), unit="D").array,
        "POSIXct": _times,
        "integer64": _integer64,
    }
    converter = rdata.conversion.SimpleConverter(classes, default_encoding=encoding or "utf-8")
    with library_warnings_ignored():  # about classes that fall back rightly
        chosen = _choose_table(parse_r(data, source).object, converter.convert, source, name)
        if chosen.info.type is RObjectType.VEC:
            names = _text_attribute(chosen, "names", converter.convert)
            vectors = [
                _vector(converter.convert(column)) if column.info.type in _VECTORS else None
                for column in chosen.value
            ]
        else:
            names = _column_names(chosen, converter.convert)
            vectors = _matrix_columns(chosen, len(names), converter.convert)
    named = list(zip(names, vectors, strict=True))
    skipped = [key for key, values in named if values is None]
    if skipped:
        warn(
            warning(
                "columns-left-out",
                f"Left out the columns of {source} that hold lists or matrices: "
                f"{listing(skipped)}.",
                "If a model needs one, make plain columns of it in R.",
                columns=skipped,
            )
        )
    kept = [(key, values) for key, values in named if values is not None]
    # Keyed by position, since names may repeat.
    table = pd.DataFrame({i: values for i, (_, values) in enumerate(kept)})
    zoneless = [key for key, values in kept if getattr(values, "tz", None) is UTC]
    if zoneless:
        warn(
            warning(
                "time-zone-unknown",
                f"The times in {listing(zoneless)} of {source} name no known zone, so they are "
                "read as UTC, which may shift their dates.",
                "For local time, use .dt.tz_convert(zone).",
                columns=zoneless,
            )
        )
    return table.set_axis([key for key, _ in kept], axis=1)


class RList:
    """A named list in an R file, whose entries are converted only when asked for."""

    def __init__(self, item: RObject, convert: Convert) -> None:
        self._convert = convert
        self.entries = dict(zip(_text_attribute(item, "names", convert), item.value, strict=False))
        self.names = list(self.entries)

    def numbers(self, name: str) -> np.ndarray:
        """Return a numeric vector or matrix; it is empty if the entry is anything else."""
        entry = self.entries[name]
        if entry.info.type not in (RObjectType.INT, RObjectType.REAL):
            return np.zeros(0)
        values = np.ma.filled(self._convert(replace(entry, attributes=None)).astype(float), np.nan)
        shape = dict(_pairs(entry.attributes, self._convert)).get("dim")
        return values if shape is None else values.reshape(self._convert(shape), order="F")


def read_r_lists(data: bytes, source: str) -> dict[str, RList]:
    """Return the named lists in a file, nested ones too, by paths such as ``$mesh$graph``."""
    convert = rdata.conversion.SimpleConverter(default_encoding="utf-8").convert
    with library_warnings_ignored():
        top = parse_r(data, source).object
        is_workspace = top.info.type is RObjectType.LIST
        waiting = list(_pairs(top, convert)) if is_workspace else [("", top)]
        lists = {}
        while waiting:
            path, item = waiting.pop(0)
            if item.info.type is RObjectType.VEC:
                lists[path] = RList(item, convert)
                waiting += [(f"{path}${key}", x) for key, x in lists[path].entries.items()]
    return lists


def _pairs(cell: RObject | None, convert: Convert) -> Iterator[tuple[str, RObject]]:
    """Yield the names and values of a pairlist: a workspace, or an object's attributes."""
    while cell is not None and cell.info.type is RObjectType.LIST:
        name = "" if cell.tag is None else str(convert(cell.tag))
        value, rest = cell.value
        yield name, value
        cell = rest


def _text_attribute(item: RObject, attribute: str, convert: Convert) -> list[str]:
    found = dict(_pairs(item.attributes, convert)).get(attribute)
    return [] if found is None else [_label(text) for text in convert(found)]


def _label(text: object) -> str:
    if isinstance(text, bytes):
        raise InputError(_NOT_UTF8)
    return "NA" if text is None else str(text)


def _column_names(item: RObject, convert: Convert) -> list[str]:
    """Return the column names of a matrix; none, if it has none or is not a matrix."""
    dimnames = dict(_pairs(item.attributes, convert)).get("dimnames")
    if dimnames is None or len(dimnames.value) != 2:
        return []
    names = dimnames.value[1]
    if names.info.type is RObjectType.NILVALUE:
        return []
    labels = [_label(text) for text in convert(names)]
    return [label or f"column_{number}" for number, label in enumerate(labels, start=1)]


def _matrix_columns(matrix: RObject, count: int, convert: Convert) -> list[Column | None]:
    """R keeps a matrix as one vector, column after column."""
    values = convert(replace(matrix, attributes=None))
    return [_vector(column) for column in np.split(values, count)]


def _tables_in(item: RObject, path: str, convert: Convert) -> Iterator[tuple[str, RObject]]:
    """Yield the tables in an object, named as R reaches them: ``surveys$north``."""
    if item.info.type in _VECTORS and _column_names(item, convert):
        yield path, item
    if item.info.type is not RObjectType.VEC:
        return
    classes = _text_attribute(item, "class", convert)
    if "data.frame" in classes:
        yield path, item
    elif not (path and classes) or _PLAIN_LISTS.intersection(classes):
        names = _text_attribute(item, "names", convert) or [""] * len(item.value)
        for number, (name, member) in enumerate(zip(names, item.value, strict=True), start=1):
            if not name:
                member_path = f"{path}[[{number}]]"
            elif path:
                member_path = f"{path}${name}"
            else:
                member_path = name
            yield from _tables_in(member, member_path, convert)


def _choose_table(contents: RObject, convert: Convert, source: str, name: str | None) -> RObject:
    """Return the table called `name` or, with no name, the one that is plainly meant."""
    # An .rda file is a pairlist of named objects, and an .rds file one object with no name.
    objects = dict(_pairs(contents, convert)) or {"": contents}
    found = [pair for key, item in objects.items() for pair in _tables_in(item, key, convert)]
    paths = make_unique(path for path, _ in found)
    frames = {path: table for path, (_, table) in zip(paths, found, strict=True)}
    if not frames:
        raise InputError(
            f"{source} holds no data frame, and no matrix with column names. In R, save "
            "as.data.frame(x)."
        )
    if "" in frames:
        return frames[""]
    if name is None:
        # Data frames come before matrices, and a table that stands alone before those in lists.
        likely = [key for key, item in frames.items() if item.info.type is RObjectType.VEC]
        likely = likely or list(frames)
        likely = [key for key in likely if "$" not in key and "[[" not in key] or likely
        if len(likely) > 1:
            raise InputError(
                f"{source} holds several data frames: {listing(map(repr, frames), most=12)}. "
                "Choose one with sheet=."
            )
        name = likely[0]
    elif name not in frames:  # "north" will do for surveys$north
        matches = [path for path in frames if path.endswith(f"${name}")]
        if len(matches) == 1:
            name = matches[0]
    check_choice("data frame", name, frames)
    return frames[name]


def _factor(codes: np.ndarray, attributes: Mapping[str, Any]) -> pd.Categorical:
    """The level that addNA() makes is a level like any other, as it is in R's models."""
    levels = make_unique(map(_label, attributes["levels"]))
    ordered = "ordered" in attributes["class"]
    # R counts the levels from 1. pandas counts from 0, and has -1 for a missing value.
    positions = np.ma.filled(codes, 0).ravel() - 1
    return pd.Categorical.from_codes(positions, list(levels), ordered)


def _times(seconds: np.ndarray, attributes: Mapping[str, Any]) -> pd.arrays.DatetimeArray:
    """Return times as the clock showed them in the column's own zone."""
    times = pd.to_datetime(_vector(seconds), unit="s", utc=True).array
    try:
        return times.tz_convert(ZoneInfo(str(attributes["tzone"][0])))
    except (KeyError, ValueError, OSError):
        return times.tz_convert(UTC)


def _integer64(bits: np.ndarray, attributes: Mapping[str, object]) -> pd.arrays.IntegerArray:
    """The bit64 package, which data.table uses, keeps integers in the bits of doubles."""
    numbers = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _vector(column: object) -> Column | None:
    """Return a column with pandas' own missing values, or None if it is not one vector."""
    if isinstance(column, pd.api.extensions.ExtensionArray):
        return column
    if isinstance(column, list | Mapping | pd.DataFrame | None):
        return None
    values = np.asanyarray(column)
    if values.ndim == 0 or values.size != len(values):
        return None
    values = values.ravel()  # scale() leaves a matrix of one column
    missing = np.ma.getmaskarray(values)
    values = np.ma.getdata(values)
    if values.dtype.kind == "b" and missing.any():
        return pd.arrays.BooleanArray(values, missing)
    if values.dtype.kind in "iuf":
        if missing.any() or values.dtype.kind == "f":
            # R's NA is a signalling NaN, which makes NumPy warn when it is computed with.
            return np.where(missing | np.isnan(values), np.nan, values).astype(np.float64)
        return values.astype(np.int64)
    if any(isinstance(value, bytes) for value in values):
        raise InputError(_NOT_UTF8)
    return values
