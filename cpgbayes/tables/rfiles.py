"""Reading a data frame from R's .rds and .rda files, which runs no R code."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import rdata

from cpgbayes.errors import InputError, check_choice, listing, warn
from cpgbayes.tables.layout import check_shape


def read_r(data: bytes, source: str, name: str | None, encoding: str | None) -> pd.DataFrame:
    """Return the only data frame in the file, or the named one."""
    left_out: dict[int, list[str]] = {}

    def data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        vectors = {str(key): _vector(value) for key, value in columns.items()}
        frame = pd.DataFrame({key: value for key, value in vectors.items() if value is not None})
        left_out[id(frame)] = [key for key, value in vectors.items() if value is None]
        return frame

    def bounded(expand: Callable) -> Callable:
        def sequence(state: Any) -> Any:  # R stores 1:n as three numbers, however large n is
            check_shape(source, int(state.value[0]), 1)
            return expand(state)

        return sequence

    compact = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for kind in (b"compact_intseq", b"compact_realseq"):
        compact[kind] = bounded(compact[kind])
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": data_frame,
        "Date": lambda days, _: pd.to_datetime(_vector(days), unit="D").array,
        "POSIXct": lambda seconds, _: pd.to_datetime(_vector(seconds), unit="s", utc=True).array,
        "integer64": _integer64,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibbles, that fall back rightly
        extension = ".rda" if data.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=compact, extension=extension)
        contents = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    frame = _choose(contents, source, name)
    if skipped := left_out.get(id(frame)):
        warn(f"Left out the columns of {source} that hold lists or matrices: {listing(skipped)}.")
    return frame


def _choose(contents: Any, source: str, name: str | None) -> pd.DataFrame:
    if isinstance(contents, pd.DataFrame):
        return contents
    objects = contents if isinstance(contents, Mapping) else {}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, save as.data.frame(x).")
    if name is None and len(frames) > 1:
        raise InputError(
            f"{source} holds several data frames: {listing(map(repr, frames), most=12)}. "
            "Choose one with sheet=."
        )
    name = next(iter(frames)) if name is None else name
    check_choice("data frame", name, frames)
    return frames[name]


def _integer64(bits: np.ndarray, attributes: Mapping[str, Any]) -> Any:
    """The bit64 package, which data.table uses, keeps integers in the bits of doubles."""
    numbers = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _vector(column: Any) -> Any:
    """Return a column with pandas' own missing values, or None if it is not one vector."""
    if isinstance(column, pd.api.extensions.ExtensionArray):
        return column
    if isinstance(column, list | Mapping | pd.DataFrame | None):
        return None
    values = np.asanyarray(column)
    if values.ndim == 0 or values.size != len(values):
        return None
    values = values.ravel()  # scale() leaves a matrix of one column
    missing, values = np.ma.getmaskarray(values), np.ma.getdata(values)
    if values.dtype.kind == "b" and missing.any():
        return pd.arrays.BooleanArray(values, missing)
    if values.dtype.kind in "iuf":
        if missing.any() or values.dtype.kind == "f":
            # R's NA is a signalling NaN, which makes NumPy warn when it is computed with.
            return np.where(missing | np.isnan(values), np.nan, values).astype(np.float64)
        return values.astype(np.int64)
    if any(isinstance(value, bytes) for value in values):
        raise InputError("The R file has text that is not UTF-8. Name its encoding with encoding=.")
    return values
