"""Turns figures into SVG, in a second process if one has been started."""

import base64
import importlib
import io
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from cpgbayes.errors import library_warnings_ignored
from cpgbayes.parallel import one_worker
from cpgbayes.threads import collect_rarely

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Importing PreliZ makes every saved figure "tight", in this process and not in the worker.
_SVG_SETTINGS: dict[str, object] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cpgbayes",
    "savefig.bbox": "standard",
}
_WORKER: ContextVar[Executor | None] = ContextVar("worker", default=None)


@contextmanager
def second_process() -> Iterator[None]:
    """Start a worker now, so that it is ready by the time there are figures to draw."""
    worker = one_worker()
    token = _WORKER.set(worker)
    try:
        with suppress(OSError):
            worker.submit(_prepare)
        yield
        worker.shutdown()
    finally:
        _WORKER.reset(token)
        worker.shutdown(kill_workers=True)


class Drawing:
    """A figure on its way to SVG. What the worker has not begun, or fails at, is drawn here."""

    def __init__(self, plot: "Figure") -> None:
        self._plot: Figure | None = plot
        self._text = ""
        self._future: Future[str] | None = None
        if (worker := _WORKER.get()) is not None:
            with suppress(Exception):
                self._future = worker.submit(_svg, plot)
        if self._future is None:
            self.finish()

    def finish(self) -> str:
        """Return the SVG, in base 64."""
        if self._future is not None and not self._future.cancel():
            with suppress(Exception):
                self._text = self._future.result()
        if not self._text and self._plot is not None:
            self._text = _svg(self._plot)
        # A figure holds much memory, and a report has dozens.
        self._plot = None
        self._future = None
        return self._text


def _prepare() -> None:
    """Load Matplotlib in the worker, and leave Ctrl-C to the main process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_rarely()
    importlib.import_module("cpgbayes.plots")


def _svg(plot: "Figure") -> str:
    """Text stays text, so that the reader's fonts show any script."""
    from cpgbayes.plots.style import temporary_settings

    image = io.BytesIO()
    with (
        temporary_settings(_SVG_SETTINGS),
        library_warnings_ignored("Glyph .* missing from font"),
    ):
        plot.savefig(image, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    # XML cannot hold control characters, and one in a label would blank the whole image.
    legal = image.getvalue().translate(None, bytes(set(range(32)) - set(b"\t\n\r")))
    return base64.b64encode(legal).decode()
