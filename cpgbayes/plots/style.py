"""How every plot looks: Okabe and Ito's colour-blind-safe colours, and users' text as written."""

import functools
import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from cpgbayes.formulas.factors import level_label

BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#6b6b6b"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9", "#000000")
MARKERS = "os^DvPX*"
WIDTH = 8.5

_STYLE: dict[Any, Any] = {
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
def temporary_settings(settings: dict[str, Any]) -> Iterator[None]:
    """Change Matplotlib's settings for a while.

    They are the whole process's, so threads take turns: two that overlapped would each put back
    what the other had set, and leave our style on the user's own plots.
    """
    with _SETTINGS_LOCK, mpl.rc_context(settings):  # type: ignore[arg-type]
        yield


class Plot(Figure):
    """A figure that keeps its style when it is drawn, and that pyplot does not hold on to."""

    def draw(self, renderer: Any) -> None:
        """Draw; ticks are made only now."""
        with temporary_settings(_STYLE):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def styled[**Arguments](function: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Make a plot in the package's style, leaving the user's own settings alone."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with temporary_settings(_STYLE), np.errstate(all="ignore"):
            figure = function(*args, **kwargs)
            for axes in figure.axes:
                ticks = axes.xaxis.get_major_ticks()
                if ticks and not ticks[0].label1.get_visible():
                    axes.set_xlabel("")
            return figure

    return wrapper


def panels(
    count: int = 1, columns: int = 2, height: float = 3.2, **options: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` axes, each row of them `height` inches high."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Plot(figsize=(WIDTH, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for place, spare in enumerate(axes[count:], start=count):
        spare.remove()
        axes[place - columns].xaxis.set_tick_params(labelbottom=True)
    return figure, axes[:count]


def look(number: int) -> dict[str, str]:
    """Return the colour and marker of a series; either alone tells a few apart."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def legend(figure: Figure, axes: Any, columns: int = 4) -> None:
    """Put the legend of one panel above the whole figure, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = min(columns, max(1, 90 // (max(map(len, labels)) + 6)))
        figure.legend(handles, labels, loc="outside upper left", ncols=columns)


def level_axis(axis: Any, levels: pd.Index, most: int = 40, numbers: bool = True) -> np.ndarray:
    """Label an axis with levels, and return their places; numbers such as years keep their gaps."""
    axis.set_label_text(str(levels.name))
    if numbers and levels.dtype.kind in "iuf":
        whole = bool((levels % 1 == 0).all())
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        return levels.to_numpy(float)
    places, step = np.arange(len(levels)), -(-len(levels) // most)
    labels = [level_label(level) for level in levels[::step].tolist()]
    crowded = axis.axis_name == "x" and len(labels) * (max(map(len, labels)) + 2) > 2 * most
    axis.set_ticks(places[::step], labels, rotation=90 * crowded, fontsize="small")
    return places.astype(float)


def log_axis(axes: Any, which: str) -> None:
    """Make the x or y axis logarithmic, with plain numbers."""
    for name in which:
        if not getattr(axes.dataLim, f"{name}1") > 0:
            continue  # nothing positive to show
        getattr(axes, f"set_{name}scale")("log")
        axis = getattr(axes, f"{name}axis")
        axis.set_major_formatter(lambda value, _: f"{value:g}")
        axis.set_minor_formatter(functools.partial(_minor_label, axis))


def _minor_label(axis: Any, value: float, _: int) -> str:
    low, high = sorted(axis.get_view_interval())
    shown = high < 4 * low or (high < 100 * low and f"{value:e}"[0] in "25")
    return f"{value:g}" if shown else ""


def intervals(axes: Any, x: np.ndarray, table: pd.DataFrame, **style: Any) -> None:
    """Draw estimates with their intervals; one with no upper end runs off the panel."""
    estimate, lower, upper = (
        table[name].to_numpy(float) for name in ("estimate", "lower", "upper")
    )
    axes.plot(x, np.where(np.isfinite(estimate), estimate, np.nan), **{"linestyle": "", **style})
    bounded = np.isfinite(lower) & np.isfinite(upper)
    axes.vlines(x[bounded], lower[bounded], upper[bounded], color=style["color"], linewidth=1.1)
    for place in x[np.isinf(lower) | np.isinf(upper)]:
        axes.axvline(place, color=style["color"], linewidth=0.8, linestyle=":")


def band(axes: Any, x: Any, lower: Any, upper: Any, color: str = BLUE, **style: Any) -> None:
    """Shade a range."""
    axes.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0, **style)


def cloud(axes: Any, x: Any, y: Any, color: str = BLUE) -> None:
    """Scatter points, fainter the more there are."""
    many = len(x) > 500
    alpha = float(np.clip(40 / np.sqrt(max(len(x), 1)), 0.1, 0.8))
    axes.plot(
        x, y, ".", color=color, alpha=alpha, markersize=3 if many else 5, mew=0, rasterized=many
    )


def rug(axes: Any, x: np.ndarray) -> None:
    """Mark where the data are, along the bottom."""
    x = np.unique(x)
    x = np.r_[x[:: -(-len(x) // 1000)], x[-1]]
    look: dict[str, Any] = {"alpha": 0.4 if len(x) > 100 else 1, "markersize": 9, "mew": 0.6}
    axes.plot(x, 0 * x, "|", color="black", transform=axes.get_xaxis_transform(), **look)


def reference_line(axes: Any, y: float) -> None:
    """Draw a level line."""
    axes.axhline(y, color=GREY, linewidth=0.8, zorder=0)
