"""How every plot looks: Okabe and Ito's colour-blind-safe colours, and users' text as written."""

import functools
import io
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypedDict

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cpgbayes.analysis.fitted import Fitted
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots.ticks import LogFormatter, SpacedLocator

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
GREY = "#6b6b6b"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9", "#000000")
MARKERS = "os^DvPX*"
WIDTH = 8.5  # inches
# Beyond this many, points are drawn as an image, which keeps an SVG file small.
MOST_VECTOR_POINTS = 500

_STYLE: dict[str, object] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "font.size": 9.5,
    "legend.frameon": False,
    "lines.markersize": 4,
    "lines.linewidth": 1.3,
}
_SETTINGS_LOCK = threading.RLock()


@contextmanager
def temporary_settings(settings: dict[str, object]) -> Iterator[None]:
    """Change Matplotlib's settings for a while.

    They are the whole process's, so threads take turns: two that overlapped would each put back
    what the other had set, and leave our style on the user's own plots.
    """
    with _SETTINGS_LOCK, mpl.rc_context(settings):  # type: ignore[arg-type]
        yield


class Plot(Figure):
    """A figure that keeps its style when it is drawn, and that pyplot does not hold on to."""

    def draw(self, renderer: RendererBase) -> None:
        """Draw; ticks are made only now."""
        with temporary_settings(_STYLE):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _is_prior(argument: object) -> bool:
    return isinstance(argument, Fitted) and argument.result.is_prior


def styled[**Arguments](function: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Make a plot in the package's style, leaving the user's own settings alone."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with temporary_settings(_STYLE), np.errstate(all="ignore"):
            figure = function(*args, **kwargs)
            # Whatever a plot shows of `fit("prior")`, it must not pass for an estimate.
            if any(_is_prior(argument) for argument in (*args, *kwargs.values())):
                figure.suptitle("From the priors alone, before the data")
            # A panel whose ticks are left to the one below it needs no label either.
            for axes in figure.axes:
                ticks = axes.xaxis.get_major_ticks()
                if ticks and not ticks[0].label1.get_visible():
                    axes.set_xlabel("")
            return figure

    return wrapper


def panels(
    count: int = 1,
    columns: int = 2,
    height: float = 3.2,
    *,
    sharex: bool = False,
    sharey: bool | Literal["row"] = False,
    width_ratios: tuple[float, ...] | None = None,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes, each row of them `height` inches high."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(WIDTH, height * rows), layout="constrained")
    grid = figure.subplots(
        rows, columns, squeeze=False, sharex=sharex, sharey=sharey, width_ratios=width_ratios
    )
    axes = list(grid.ravel())
    for panel in axes:
        panel.xaxis.set_major_locator(SpacedLocator())
    for spare in range(count, len(axes)):
        axes[spare].remove()
        # The panel above it is now the last of its column.
        axes[spare - columns].xaxis.set_tick_params(labelbottom=True)
    return figure, axes[:count]


class Look(TypedDict):
    """The keywords of `Axes.plot` that tell one series from another."""

    color: str
    marker: str


def look(number: int) -> Look:
    """Return the colour and marker of a series; either alone tells a few apart."""
    return {"color": colour(number), "marker": MARKERS[number % len(MARKERS)]}


def colour(number: int) -> str:
    """Return the colour of a series."""
    return COLOURS[number % len(COLOURS)]


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Put the legend of one panel above the whole figure, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        # About 90 characters fit across the figure, and an entry's key takes the room of 6.
        longest = max(len(label) for label in labels)
        columns = min(columns, max(1, 90 // (longest + 6)))
        figure.legend(handles, labels, loc="outside upper left", ncols=columns)


def level_axis(axis: Axis, levels: pd.Index, most: int = 40, numbers: bool = True) -> np.ndarray:
    """Label an axis with at `most` so many levels, and return the position of each.

    Numbers such as years keep their gaps, unless `numbers` is False.
    """
    axis.set_label_text(str(levels.name))
    if numbers and levels.dtype.kind in "iuf":
        whole = bool((levels % 1 == 0).all())
        axis.set_major_locator(SpacedLocator(integer=whole, steps=[1, 2, 5, 10]))
        return levels.to_numpy(float)
    positions = np.arange(len(levels))
    step = math.ceil(len(levels) / most)
    labels = [level_label(level) for level in levels[::step].tolist()]
    characters = len(labels) * (max(len(label) for label in labels) + 2)
    is_crowded = isinstance(axis, XAxis) and characters > 2 * most
    axis.set_ticks(positions[::step], labels, rotation=90 if is_crowded else 0, fontsize="small")
    return positions.astype(float)


def log_axis(axes: Axes, which: str) -> None:
    """Make the axes in `which` ("x", "y" or "xy") logarithmic, with plain numbers."""
    for name in which:
        if not getattr(axes.dataLim, f"{name}1") > 0:
            continue  # nothing positive to show
        getattr(axes, f"set_{name}scale")("log")
        axis = getattr(axes, f"{name}axis")
        axis.set_major_formatter(LogFormatter())
        axis.set_minor_formatter(LogFormatter())


def intervals(axes: Axes, x: np.ndarray, table: pd.DataFrame, color: str, **style: Any) -> None:
    """Draw a table's ``estimate``, ``lower`` and ``upper``; `style` is for `Axes.plot`.

    An interval with no end is dotted, and runs off the panel.
    """
    estimate = table["estimate"].to_numpy(float)
    lower = table["lower"].to_numpy(float)
    upper = table["upper"].to_numpy(float)
    style.setdefault("linestyle", "")
    axes.plot(x, np.where(np.isfinite(estimate), estimate, np.nan), color=color, **style)
    bounded = np.isfinite(lower) & np.isfinite(upper)
    axes.vlines(x[bounded], lower[bounded], upper[bounded], color=color, linewidth=1.1)
    for position in x[np.isinf(lower) | np.isinf(upper)]:
        axes.axvline(position, color=color, linewidth=0.8, linestyle=":")


def band(
    axes: Axes,
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    color: str = BLUE,
    label: str | None = None,
) -> None:
    """Shade a range."""
    axes.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0, label=label)


def cloud(axes: Axes, x: np.ndarray, y: np.ndarray, color: str = BLUE) -> None:
    """Scatter points, fainter the more there are."""
    many = len(x) > MOST_VECTOR_POINTS
    alpha = float(np.clip(40 / np.sqrt(max(len(x), 1)), 0.1, 0.8))
    size = 3 if many else 5
    axes.plot(x, y, ".", color=color, alpha=alpha, markersize=size, mew=0, rasterized=many)


def rug(axes: Axes, x: np.ndarray) -> None:
    """Mark where the data are, along the bottom, with up to about a thousand ticks."""
    distinct = np.unique(x)
    shown = np.r_[distinct[:: math.ceil(len(distinct) / 1000)], distinct[-1]]
    axes.plot(
        shown,
        0 * shown,
        "|",
        color="black",
        transform=axes.get_xaxis_transform(),
        alpha=0.4 if len(shown) > 100 else 1,
        markersize=9,
        mew=0.6,
    )


def reference_line(axes: Axes, y: float) -> None:
    """Draw a level line."""
    axes.axhline(y, color=GREY, linewidth=0.8, zorder=0)
