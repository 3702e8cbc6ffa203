"""Showing how long work is going: a line that is rewritten on a screen, or lines for a log file."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# On a screen, the line appears after the first of these, and is rewritten after each second one.
_PATIENCE_SECONDS = 2.0
_REFRESH_SECONDS = 0.2
# Where stderr is a file or a pipe, a line is added this often.
_LOG_SECONDS = 30.0
_line_in_use = threading.Lock()
# None shows progress everywhere but in a notebook.
_is_wanted: ContextVar[bool | None] = ContextVar("progress_is_wanted", default=None)


class _Log:
    """Whole lines, each at least `_LOG_SECONDS` after the last, with the time since the start."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._due = self._start + _LOG_SECONDS

    def show(self, state: str) -> None:
        """Add a line, if one is due."""
        now = time.monotonic()
        if now >= self._due:
            self._due = now + _LOG_SECONDS
            print(f"cpgbayes: {state}, {now - self._start:.0f} s", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Leave the lines as they are."""


class _Line:
    """One line on a screen, which is rewritten and at last wiped."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._due = self._start + _PATIENCE_SECONDS
        self._width = 0

    def show(self, state: str) -> None:
        """Rewrite the line, if that is due."""
        now = time.monotonic()
        if now >= self._due:
            line = f"{state}, {now - self._start:.0f} s".ljust(self._width)
            self._width = len(line)
            self._due = now + _REFRESH_SECONDS
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Wipe the line."""
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)


_shared_log: ContextVar[_Log | None] = ContextVar("progress_log", default=None)


def is_watched() -> bool:
    """Say whether stderr is a terminal. A program that Windows starts without one has no stderr."""
    return sys.stderr is not None and sys.stderr.isatty()


def can_show_progress() -> bool:
    """Say whether there is a terminal or a notebook to show progress in."""
    return is_watched() or "ipykernel" in sys.modules


@contextmanager
def progress_shown(wanted: bool) -> Iterator[None]:
    """Within this, show progress in a notebook as well, or else nowhere."""
    token = _is_wanted.set(bool(wanted))
    try:
        yield
    finally:
        _is_wanted.reset(token)


@contextmanager
def one_clock() -> Iterator[None]:
    """Time the stages within as one piece of work, so that a log hears of many short ones too."""
    token = _shared_log.set(_shared_log.get() or _Log())
    try:
        yield
    finally:
        _shared_log.reset(token)


def _display() -> _Line | _Log | None:
    """Return where progress goes, if anywhere."""
    is_wanted = _is_wanted.get()
    if is_wanted is False or sys.stderr is None or multiprocessing.parent_process() is not None:
        return None
    if can_show_progress():
        return _Line() if is_wanted or is_watched() else None
    return _shared_log.get() or _Log()


@contextmanager
def progress(what: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function to call with the amount just done, by default 1.

    The line gives the share of `total`, or else counts steps. Work inside other work shows nothing
    of its own, and nor does quick work.
    """
    display = _display()
    if display is None or not _line_in_use.acquire(blocking=False):
        yield lambda amount=1: None
        return
    done = 0

    def advance(amount: int = 1) -> None:
        nonlocal done
        done += amount
        display.show(f"{what}: {done / total:.0%}" if total else f"{what}: step {done:,}")

    try:
        yield advance
    finally:
        _line_in_use.release()
        display.close()
