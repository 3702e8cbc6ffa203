"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from cpgbayes import limits
from cpgbayes.errors import InputError, suggestion
from cpgbayes.findings import warn, warning

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# By a regular expression for the first bytes of a compressed file.
_UNPACKERS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def check_size(source: str, size: int) -> None:
    """Refuse a file, or its unpacked contents, past the limit on size or too large for memory."""
    remedy = "Save only the rows and columns that the model needs."
    limits.check_limit(f"{source} holds at least", size, "bytes", limits.FILE_BYTES, remedy)
    # It is held as bytes, as text and as columns.
    limits.check_memory(f"{source} holds at least {size:,} bytes.", 3 * size, remedy)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the contents of a file, unpacked if it is compressed with gzip, bzip2 or xz."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        check_size(file.name, file.stat().st_size)
        with file.open("rb") as stream:
            data = _read_bounded(stream, file.name)
    except InputError:
        raise
    except FileNotFoundError:
        others = [other.name for other in file.parent.glob("*") if other.is_file()]
        hint = suggestion(file.name, others)
        if not hint.startswith("Did you mean"):
            hint = "Check its name and folder."
        raise InputError(f"There is no file {str(path)!r}. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(path)!r}: {reason}.") from None
    for start, unpack in _UNPACKERS.items():
        if re.match(start, data):
            try:
                return _read_bounded(unpack(io.BytesIO(data)), f"Unpacked, {file.name}")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{file.name} is damaged ({error}). Save it again.") from None
    return data


def _read_bounded(stream: io.BufferedIOBase, source: str) -> bytes:
    """Read 4 MB at a time, so that a file that unpacks to too much is stopped early."""
    contents = io.BytesIO()
    while chunk := stream.read(1 << 22):
        check_size(source, contents.tell() + len(chunk))
        contents.write(chunk)
    return contents.getvalue()


def decode_text(data: bytes, encoding: str | None = None, *, source: str = "the file") -> str:
    r"""Decode a text file, with every line end as ``\n`` and no byte-order mark.

    Parameters
    ----------
    data : bytes
    encoding : str, optional
        Used unless the file has a byte-order mark. By default UTF-8 and UTF-16 are recognised,
        and anything else is read as Windows-1252, with a warning.
    source : str
        What to call the file in messages.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        before = _unify_line_ends(data[: error.start].decode(chosen or "utf-8", "replace"))
        line = before.count("\n") + 1
        if chosen or not _is_windows_text(data):
            raise InputError(
                f"Line {line} of {source} is not valid {chosen or 'UTF-8'} text (byte "
                f"0x{data[error.start]:02x}). Save the file as UTF-8, or name its encoding."
            ) from None
        text = data.decode("cp1252")
        # Show the first word with an accent, by which the user can judge the guess.
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[max(error.start - 20, 0) :])
        warn(
            warning(
                "encoding-guessed",
                f"Read {source} as Windows-1252, since it is not UTF-8: line {line} has "
                f"{word and word.group()!r}.",
                "If that is wrong, save it as UTF-8 or name its encoding.",
                line=line,
            )
        )
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as 'utf-8', 'cp1252' or 'shift_jis'."
        ) from None
    return _unify_line_ends(text.lstrip("\ufeff"))


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark: in Latin text, every second byte is zero."""
    even = data[0:2000:2]
    odd = data[1:2000:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _is_windows_text(data: bytes) -> bool:
    # In a file that is partly UTF-8, either reading would split a level in two.
    is_partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return not is_partly_utf8 and "\ufffd" not in data.decode("cp1252", "replace")
