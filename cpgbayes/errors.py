"""The package's error and warning, and the phrases that their messages share."""

import difflib
import importlib
import os
import secrets
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from types import ModuleType
from typing import Literal, NamedTuple

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
# Where this thread's warnings go while they are held back.
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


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
    held = _held.get()
    if held is not None:
        held.append(message)
        return
    warnings.warn(message, FitWarning, skip_file_prefixes=(_PACKAGE_FOLDER,), stacklevel=2)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that receives this thread's `FitWarning` messages in place of the user.

    `warnings.catch_warnings` cannot serve: it swaps the filters of the whole process, so two
    threads that use it at once can leave every later warning silenced.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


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
