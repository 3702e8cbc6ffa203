"""Saved fits: one netCDF-4 file with a format number and a checksum, and no code."""

import hashlib
import io
import json
import os
import shutil
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from cpgbayes import limits
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.errors import InputError
from cpgbayes.storage.contents import Arrays, Functions, put_together, take_apart
from cpgbayes.storage.migrations import migrate
from cpgbayes.tables import atomic_path
from cpgbayes.versions import __version__

FORMAT = 3
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a fit. It replaces a file at `path` only once it has been read back."""
    description, arrays = take_apart(fit)
    # `default` serves for NumPy's numbers and arrays.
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
            # netCDF has no booleans, and nothing else here is an int8.
            stored = values.astype(np.int8) if values.dtype == bool else values
            file.create_variable(name, dims, data=stored)
    contents.seek(0)
    return contents


def read(path: str | os.PathLike[str], functions: Functions | None) -> Fitted:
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
        description, arrays = migrate(number, description, arrays, functions or {})
        return put_together(description, arrays, functions)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{file.name} is damaged ({error}). Restore a copy, or fit the model again."
        ) from error


def _arrays(path: Path) -> tuple[int, Arrays]:
    """Return a file's format number, and its arrays once they have passed the checksum."""
    with h5py.File(path, "r") as file:
        if "cpgbayes_format" not in file.attrs:
            raise InputError(f"{path.name} is a netCDF file, but not one that Fit.save wrote.")
        number = int(np.ravel(file.attrs["cpgbayes_format"])[0])
        if number > FORMAT:
            raise InputError(
                f"{path.name} is of format {number}, and cpgbayes {__version__} reads up "
                f"to format {FORMAT}. Upgrade cpgbayes to open it."
            )
        arrays = {}
        for name in file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise ValueError("it links to other data")
            variable = file[name]
            is_dimension = "CLASS" in variable.attrs
            if not is_dimension:
                arrays[name] = _values(variable, path.stat().st_size)
        checksum = file.attrs["checksum"]
    if _checksum(arrays).encode() != checksum:
        raise ValueError("its contents do not match their checksum")
    flags = {
        name: values.astype(bool) for name, values in arrays.items() if values.dtype == np.int8
    }
    return number, arrays | flags


def _values(variable: h5py.Dataset, file_size: int) -> np.ndarray:
    """Read an array, unless that could read another file or fill the memory."""
    if variable.external or variable.is_virtual or variable.dtype.kind not in "iuf":
        raise ValueError("it holds more than numbers")
    if variable.nbytes > max(file_size, limits.FILE_BYTES):
        raise ValueError("an array is larger than the file")
    return variable[()]


def _checksum(arrays: Arrays) -> str:
    """Return a digest that is the same whatever the machine's byte order."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = arrays[name]
        digest.update(f"{name} {values.shape} {values.itemsize}".encode())
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
