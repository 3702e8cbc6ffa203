"""Tick labels that keep clear of each other, however long the numbers or narrow the panel.

Matplotlib allows every label the room of about five digits. These classes judge the room from the
labels themselves, each time that the axis is drawn.
"""

from collections.abc import Sequence
from typing import cast

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis, XAxis

# In units of the font's size: the width of a digit, and the least gap between two labels.
_DIGIT_WIDTH = 0.64
_GAP = 0.6
_STEPS = (1, 2, 2.5, 5, 10)


class SpacedLocator(ticker.MaxNLocator):
    """Round numbers on a linear x axis, as many as have room for their labels."""

    def __init__(self, *, integer: bool = False, steps: Sequence[float] = _STEPS) -> None:
        super().__init__("auto", integer=integer, steps=steps)

    def __call__(self) -> Sequence[float]:
        """Return the ticks for the axis as it now stands."""
        axis = cast(Axis, self.axis)
        self.set_params(nbins="auto")
        ticks = super().__call__()
        for bins in range(len(ticks) - 2, 0, -1):
            labels = axis.get_major_formatter().format_ticks(list(ticks))
            if not isinstance(axis, XAxis) or not _collide(*_extents(axis, ticks, labels)):
                break
            self.set_params(nbins=bins)
            ticks = super().__call__()
        return ticks


class LogFormatter(ticker.Formatter):
    """Plain numbers on a log axis: the powers of ten, and on a short axis those between."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        """Return one number as text."""
        return f"{x:g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Label those of the major or minor ticks that have room beside the rounder ones."""
        labelled = self._labelled()
        return [self(value) if value in labelled else "" for value in values]

    def _labelled(self) -> list[float]:
        axis = cast(Axis, self.axis)
        low, high = sorted(axis.get_view_interval())
        wanted = list(axis.get_majorticklocs())
        if high < 100 * low:
            minor = list(axis.get_minorticklocs())
            wanted += [value for value in minor if f"{value:e}".startswith(("2.0", "5.0"))]
            if high < 4 * low:
                wanted += [value for value in minor if value not in wanted]
        if not isinstance(axis, XAxis):
            return wanted

        wanted = [value for value in wanted if low * 0.999 <= value <= high * 1.001]
        centres, widths = _extents(axis, wanted, [self(value) for value in wanted])
        kept: list[int] = []
        for candidate in range(len(wanted)):
            trial = [*kept, candidate]
            if not _collide(centres[trial], widths[trial]):
                kept = trial
        return [wanted[number] for number in kept]


def _extents(
    axis: XAxis, values: Sequence[float], labels: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's centre and width along the axis, in pixels; a width includes a gap."""
    points = np.column_stack([values, np.zeros(len(values))])
    centres = axis.axes.get_xaxis_transform().transform(points)[:, 0]
    font_pixels = mpl.rcParams["font.size"] * axis.axes.figure.dpi / 72
    lengths = np.array([len(label) for label in labels])
    return centres, (lengths * _DIGIT_WIDTH + _GAP) * font_pixels


def _collide(centres: np.ndarray, widths: np.ndarray) -> bool:
    order = np.argsort(centres)
    needed = (widths[order][1:] + widths[order][:-1]) / 2
    return bool((np.diff(centres[order]) < needed).any())
