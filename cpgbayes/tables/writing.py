"""Writing files so that a failure leaves the earlier file whole, and text stays text."""

import os
import re
import secrets
import sys
import time
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.tables.permissions import copy_permissions

# Text that a spreadsheet would run, and the signed numbers that only look like it.
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@－＋＝＠]")
_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
# On Windows a virus scanner or a sync client holds each new file for a moment.
_PAUSES_SECONDS = (0.05, 0.2, 0.5, 1.0) if sys.platform == "win32" else ()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with its suffix, that replaces it on success.

    The new file keeps the permissions of the one that it replaces.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".{target.stem[:40]}-{secrets.token_hex(4)}{target.suffix}"
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {str(path)!r}: its folder does not exist.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {str(path)!r}: it is not an ordinary file.")
        # Until it has the earlier file's permissions, only its owner may read it.
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        replace_file(temporary, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Check that the folder is "
            "writable and has room, and that no other program has the file open."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def replace_file(source: Path, target: Path) -> None:
    """Move a file over another in one step, and keep the other's permissions."""
    copy_permissions(target, source)
    for pause in _PAUSES_SECONDS:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Return a folder that exists and can be written to, or say why there can be none."""
    folder = Path(os.path.expanduser(path))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not `tempfile`, which on Windows tries two billion names in a folder closed to it.
        trial = folder / f".trial-{secrets.token_hex(4)}"
        trial.touch(exist_ok=False)
        with suppress(OSError):
            trial.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {str(path)!r}: {error.strerror}.") from error
    return folder


def portable_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Return a file name for each that any system accepts, and tells apart though it ignores case.

    They are short, since a whole path on Windows may be limited to 260 characters.
    """
    chosen = {}
    taken = set(reserved)
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFKC", name))[:40].strip("_-")
        stem = stem or "unnamed"
        file_name = stem
        number = 1
        while file_name.casefold() in taken or _WINDOWS_DEVICE.fullmatch(file_name):
            number += 1
            file_name = f"{stem}_{number}"
        taken.add(file_name.casefold())
        chosen[name] = file_name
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
            safe.isetitem(
                i, pd.array([_escape_formula(cell) for cell in frame.iloc[:, i]], dtype=object)
            )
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
        pd.Index(
            [_escape_formula(label) for label in labels.get_level_values(i)],
            name=_escape_formula(name),
        )
        for i, name in enumerate(labels.names)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if pd.api.types.is_number(cell):
        return cell
    text = str(cell)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else cell
