"""Saved fits: one netCDF-4 file with a format number and a checksum, and no code."""

import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from cpgbayes import limits
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.errors import InputError
from cpgbayes.storage.contents import Arrays, put_together, take_apart
from cpgbayes.storage.migrations import from_format_1
from cpgbayes.tables import atomic_path
from cpgbayes.versions import __version__

FORMAT = 2
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a fit. It replaces a file at `path` only once it has been read back."""
    description, arrays = take_apart(fit)
    text = json.dumps(description, default=lambda value: value.tolist())
    arrays["description"] = np.frombuffer(text.encode(), np.uint8)
    contents = _netcdf_in_memory(arrays)
    with atomic_path(path) as temporary:
        with contents, temporary.open("wb") as file:
            shutil.copyfileobj(contents, file)
        read(temporary, fit.specification.recipe.arguments.get("functions"))


def _netcdf_in_memory(arrays: Arrays) -> io.BytesIO:
    """Build the file away from the disk: after a failed write, HDF5 can crash the process."""
    contents = io.BytesIO()
    with h5netcdf.File(contents, "w") as file:
        file.attrs["cpgbayes_format"] = FORMAT
        # Text of fixed length keeps clear of HDF5's heap, which it cannot check for damage.
        file.attrs["cpgbayes_version"] = np.bytes_(__version__)
        file.attrs["checksum"] = np.bytes_(_checksum(arrays))
        for name, values in arrays.items():
            dims = [f"{name}_{axis}" for axis in range(values.ndim)]
            for dim, size in zip(dims, values.shape, strict=True):
                file.dimensions[dim] = size
            is_flag = values.dtype == bool
            file.create_variable(name, dims, data=values.astype(np.int8) if is_flag else values)
    contents.seek(0)
    return contents


def read(path: str | os.PathLike[str], functions: Mapping[str, Callable] | None) -> Fitted:
    """Open a saved fit of this format or an earlier one; refuse a damaged or newer one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a saved fit, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        with file.open("rb") as stream:
            is_netcdf = stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    if not is_netcdf:
        raise InputError(f"{file.name} is not a saved fit, or its beginning is damaged.")
    try:
        number, arrays = _arrays(file)
        description = json.loads(arrays["description"].tobytes())
        if number == 1:
            description, arrays = from_format_1(description, arrays, functions or {})
        return put_together(description, arrays, functions)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{file.name} is damaged ({error}). Restore a copy, or fit the model again."
        ) from error


def _arrays(path: Path) -> tuple[int, Arrays]:
    with h5py.File(path, "r") as file:
        if "cpgbayes_format" not in file.attrs:
            raise InputError(f"{path.name} is a netCDF file, but not one that Fit.save wrote.")
        if (number := int(np.ravel(file.attrs["cpgbayes_format"])[0])) > FORMAT:
            raise InputError(
                f"{path.name} is of format {number}, and cpgbayes {__version__} reads up "
                f"to format {FORMAT}. Upgrade cpgbayes to open it."
            )
        arrays = {}
        for name in file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise ValueError("it links to other data")
            if "CLASS" not in (variable := file[name]).attrs:  # which marks a dimension
                arrays[name] = _values(variable, path.stat().st_size)
        checksum = file.attrs["checksum"]
    if _checksum(arrays).encode() != checksum:
        raise ValueError("its contents do not match their checksum")
    return number, {name: x.astype(bool) if x.dtype == np.int8 else x for name, x in arrays.items()}


def _values(variable: Any, file_size: int) -> np.ndarray:
    if variable.external or variable.is_virtual or variable.dtype.kind not in "iuf":
        raise ValueError("it holds more than numbers")
    if variable.nbytes > max(file_size, limits.FILE_BYTES):
        raise ValueError("an array is larger than the file")
    return variable[()]


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = arrays[name]
        digest.update(f"{name} {values.shape} {values.itemsize}".encode())
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
