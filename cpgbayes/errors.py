"""The package's error and warning, and the phrases that their messages share."""

import difflib
import importlib
import re
import secrets
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral
from types import ModuleType
from typing import cast


class InputError(ValueError):
    """The data, formula or options cannot be used; the message names the cause and a remedy."""


class FitWarning(UserWarning):
    """A result is doubtful, or the input was changed before fitting.

    Its text ends with its code in brackets, for `warnings.filterwarnings` to match.

    Attributes
    ----------
    code : str
        What was found, such as ``"rows-dropped"``. It stays the same from release to release.
    details : dict
        The names and numbers that the warning is about.
    """

    code: str
    details: Mapping[str, object]


class _InThisThread:
    """Stands for the pattern of a warning filter, and matches in one thread alone."""

    def __init__(self, pattern: str) -> None:
        self.pattern = re.compile(pattern)
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and bool(self.pattern.match(message))


@contextmanager
def library_warnings_ignored(message: str = "", module: str = "") -> Iterator[None]:
    """Ignore another library's warnings in this thread; the patterns match at the start.

    Unlike `warnings.catch_warnings`, this adds one filter and later removes that one, so it
    neither silences other threads nor undoes what they have set meanwhile.
    """
    matcher = _InThisThread(message)
    rule = ("ignore", matcher, Warning, re.compile(module), 0)
    filters = cast(list, warnings.filters)
    filters.insert(0, rule)
    try:
        yield
    finally:
        matcher.thread = None  # another thread may have copied the list
        with suppress(ValueError):
            filters.remove(rule)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def name_rows(labels: Collection[object]) -> str:
    """Name the first offending rows, as in ``rows 3, 8 and 12 more``."""
    return f"{'row' if len(labels) == 1 else 'rows'} {listing(labels)}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    if not by_folded:
        return "There is none to choose from."
    return f"Choose from {listing(map(repr, by_folded.values()), most=12)}."


def check_choice(what: str, name: object, known: Collection[object]) -> None:
    """Raise an `InputError` with a suggestion unless `name` is among `known`."""
    if not any(isinstance(name, type(item)) and name == item for item in known):
        raise InputError(f"Unknown {what} {name!r}. {suggestion(name, known)}")


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def check_seed(seed: object) -> int:
    """Return the seed, or a fresh one for None, so that every run can be repeated."""
    return secrets.randbits(31) if seed is None else check_count("seed", seed, 0)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the {extra!r} extra. "
            f'In your copy of cpgbayes, run: pip install ".[{extra}]"'
        ) from error
