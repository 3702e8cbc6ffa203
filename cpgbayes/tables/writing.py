"""Writing files so that a failure leaves the earlier file whole, and text stays text."""

import os
import re
import secrets
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from cpgbayes.errors import InputError

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@－＋＝＠]")
_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with its suffix, that replaces it on success."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".{target.stem[:40]}-{secrets.token_hex(4)}{target.suffix}"
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {str(path)!r}: its folder does not exist.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {str(path)!r}: it is not an ordinary file.")
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Check that the folder is "
            "writable and has room, and that no other program has the file open."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Return a folder that exists and can be written to, or say why there can be none."""
    folder = Path(os.path.expanduser(path))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {str(path)!r}: {error.strerror}.") from error
    return folder


def portable_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Return a file name for each that any system accepts, and tells apart though it ignores case.

    They are short, since a whole path on Windows may be limited to 260 characters.
    """
    chosen, taken = {}, set(reserved)
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFKC", name))[:40].strip("_-")
        own, number = stem or "unnamed", 1
        while own.casefold() in taken or _WINDOWS_DEVICE.fullmatch(own):
            own = f"{stem or 'unnamed'}_{(number := number + 1)}"
        taken.add(own.casefold())
        chosen[name] = own
    return chosen


def write_csv(
    frame: pd.DataFrame, path: str | os.PathLike[str], *, index: bool | None = None
) -> None:
    """Write a table atomically, as UTF-8 with the byte-order mark that Excel needs.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. The index is
    written unless it is unnamed integers; `index` overrides that.
    """
    if index is None:
        index = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    safe = frame.copy(deep=False)
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufbM":
            safe.isetitem(i, pd.array([_as_text(cell) for cell in frame.iloc[:, i]], dtype=object))
    safe.columns = _safe_labels(frame.columns)
    if index:
        safe.index = _safe_labels(frame.index)
    with atomic_path(path) as temporary:
        # With this line end, a cell that holds either of its characters is quoted.
        safe.to_csv(
            temporary, index=index, encoding="utf-8-sig", lineterminator="\r\n", compression=None
        )


def _safe_labels(labels: pd.Index) -> pd.Index:
    levels = [
        pd.Index([_as_text(label) for label in labels.get_level_values(i)], name=_as_text(name))
        for i, name in enumerate(labels.names)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _as_text(cell: object) -> object:
    if pd.api.types.is_number(cell):
        return cell
    text = str(cell)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else cell
