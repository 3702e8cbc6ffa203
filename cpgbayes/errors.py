"""The package's error and warning, and the phrases that their messages share."""

import difflib
import importlib
import os
import re
import secrets
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral
from types import ModuleType
from typing import Literal, NamedTuple, cast

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
# Where this thread's warnings go, if not to Python's `warnings`.
_receiver: ContextVar[Callable[[str], None] | None] = ContextVar("receiver", default=None)


class InputError(ValueError):
    """The data, formula or options cannot be used; the message names the cause and a remedy."""


class FitWarning(UserWarning):
    """A result is doubtful, or the input was changed before fitting."""


class Finding(NamedTuple):
    """Something doubtful about a fit.

    Attributes
    ----------
    severity : {"warning", "note"}
        A warning means that some numbers should not be trusted as they stand.
    topic : str
        A fixed word for the kind of doubt, such as ``"convergence"``.
    message, advice : str
        What is wrong, and what to try.
    """

    severity: Literal["warning", "note"]
    topic: str
    message: str
    advice: str

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line, unless it is held back."""
    receiver = _receiver.get()
    if receiver is not None:
        receiver(message)
        return
    warnings.warn(message, FitWarning, skip_file_prefixes=(_PACKAGE_FOLDER,), stacklevel=2)


@contextmanager
def warnings_to(receiver: Callable[[str], None]) -> Iterator[None]:
    """Pass this thread's `FitWarning` messages to a function, in place of issuing them."""
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that receives this thread's `FitWarning` messages in place of the user.

    `warnings.catch_warnings` cannot serve: it swaps the filters of the whole process, so two
    threads that use it at once can leave every later warning silenced.
    """
    messages: list[str] = []
    with warnings_to(messages.append):
        yield messages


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
