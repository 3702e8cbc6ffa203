"""A line, on a terminal or in a notebook, that shows how long work is going."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PATIENCE_SECONDS = 2.0
_REFRESH_SECONDS = 0.2
_line_in_use = threading.Lock()
# None leaves it to whether stderr is a terminal.
_is_shown: ContextVar[bool | None] = ContextVar("progress_is_shown", default=None)


def is_watched() -> bool:
    """Say whether stderr is a terminal. A program that Windows starts without one has no stderr."""
    return sys.stderr is not None and sys.stderr.isatty()


def can_show_progress() -> bool:
    """Say whether there is a terminal or a notebook to show progress in."""
    return is_watched() or "ipykernel" in sys.modules


@contextmanager
def progress_shown(wanted: bool) -> Iterator[None]:
    """Within this, show progress in a notebook as well as on a terminal, or else nowhere."""
    token = _is_shown.set(bool(wanted) and can_show_progress())
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextmanager
def progress(what: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function to call with the amount just done, by default 1.

    The line gives the share of `total`, or else counts steps, and is wiped at the end. Work inside
    other work shows nothing of its own, and nor does quick work.
    """
    is_shown = is_watched() if _is_shown.get() is None else _is_shown.get()
    watched = is_shown and multiprocessing.parent_process() is None
    if not (watched and _line_in_use.acquire(False)):
        yield lambda amount=1: None
        return
    start, done, width = time.monotonic(), 0, 0
    due = start + _PATIENCE_SECONDS

    def advance(amount: int = 1) -> None:
        nonlocal done, width, due
        done += amount
        if (now := time.monotonic()) >= due:
            state = f"{done / total:.0%}" if total else f"step {done:,}"
            line = f"{what}: {state}, {now - start:.0f} s".ljust(width)
            width, due = len(line), now + _REFRESH_SECONDS
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        _line_in_use.release()
        if width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)
