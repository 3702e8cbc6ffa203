"""Laying out several maps of one area, and painting a grid's cells."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.spatial import KDTree

from cpgbayes.plots import style

_ROOM = np.array([style.WIDTH - 1.5, 9.5])  # inches for the maps themselves
_TALLEST_ROW = 7.0
_TITLE = 0.3
_PIXELS = 700


class Sheet(NamedTuple):
    """A figure; for each map its axes and its shift to the right; and the inches per unit."""

    figure: Figure
    panels: list[tuple[Any, float]]
    scale: float


class Raster(NamedTuple):
    """The cell under each pixel, or the number of cells where there is none, and the `extent`."""

    cells: np.ndarray
    extent: np.ndarray


def rasterise(points: np.ndarray) -> Raster:
    """Give each pixel its nearest cell, so that a grid may be rotated or uneven."""
    tree = KDTree(points)
    # The third neighbour is along a cell's longer side.
    gaps, neighbours = tree.query(points, [min(2, len(points)), min(4, len(points))])
    side = float(np.median(gaps[:, 1])) or 1.0
    upright = np.median(np.abs(points[neighbours[:, 0]] - points).min(axis=1)) < 1e-3 * side
    low, high = points.min(axis=0) - side / 2, points.max(axis=0) + side / 2
    pixel = side / np.clip(np.ceil(_PIXELS * side / (high - low).max()), 1, _PIXELS)
    pixel = max(pixel, (high - low).max() / (3 * _PIXELS))
    counts = np.maximum(np.rint((high - low) / pixel), 1).astype(int)
    x, y = (
        a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(low, high, counts, strict=True)
    )
    pixels = np.stack(np.meshgrid(x, y), axis=-1)
    side, (norm, share) = max(side, pixel), (np.inf, 0.505) if upright else (2, 0.72)
    distance, cells = tree.query(pixels, p=norm, distance_upper_bound=1.5 * side)
    reach = np.r_[share * gaps[:, 0].clip(side, 2 * side), 0]
    return Raster(np.where(distance <= reach[cells], cells, len(points)), np.c_[low, high].ravel())


def sheet(points: np.ndarray, names: tuple[str, str], titles: list[str], unit: str) -> Sheet:
    """Arrange a map for each title, as large as will fit.

    Maps of a long, thin coast that runs north nest side by side in shared axes.
    """
    low, size = points.min(axis=0), np.ptp(points, axis=0)
    margin = 0.03 * (size.max() or 1.0)
    low, (width, height) = low - margin, size + 2 * margin
    step = max(_widest_section(points) + margin / 2, height / 14)
    nested = len(titles) > 2 and height > 1.5 * width and step < 0.6 * width
    step = step if nested else 1.06 * width
    options = np.arange(1, len(titles) + 1)
    rows = -(-len(titles) // options)
    tall = np.minimum(_ROOM[1] / rows - _TITLE, _TALLEST_ROW if height > 2 * width else 5.0)
    scales = np.minimum(_ROOM[0] / (width + (options - 1) * step), tall / height)
    best = scales.argmax()
    count, scale = int(rows[best]), float(max(scales[best], 1 / max(width, height)))
    columns = -(-len(titles) // count)
    inches = style.WIDTH, count * (scale * height + _TITLE) + 0.8
    figure = style.Plot(figsize=inches, layout="compressed")
    grid = figure.subplots(count, 1 if nested else columns, squeeze=False, sharex=True, sharey=True)
    top, panels = points[points[:, 1] > low[1] + 0.9 * height - margin, 0].mean(), []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        axes = grid[row, 0 if nested else column]
        panels.append((axes, step * column * nested))
        axes.set(aspect="equal", ylim=(low[1], low[1] + height))
        axes.set_xlim(low[0], low[0] + width + nested * (columns - 1) * step)
        axes.tick_params(labelsize="small")
        axes.yaxis.set_major_locator(ticker.MaxNLocator(int(np.clip(2 * scale * height, 2, 7))))
        if nested:
            place = axes.get_xaxis_transform()
            axes.text(top + step * column, 1, title, transform=place, ha="center", size="small")
            axes.spines["bottom"].set_visible(False)
            axes.set_xticks([])
        else:
            axes.set_title(title)
            axes.xaxis.set_major_locator(ticker.MaxNLocator(int(np.clip(2 * scale * width, 2, 7))))
    for place in () if nested else range(len(titles), grid.size):
        grid.flat[place].remove()
        grid.flat[place - columns].xaxis.set_tick_params(labelbottom=True)
    below = f"{names[0]}, to the same scale; each map is moved right" if nested else names[0] + unit
    for axes in grid[:, 0]:
        axes.set_ylabel(names[1] + unit)
    if nested or columns == 1:
        grid[-1, 0].set_xlabel(below)
    else:
        figure.supxlabel(below, fontsize="medium")
    return Sheet(figure, panels, scale)


def _widest_section(points: np.ndarray) -> float:
    """Return the greatest distance from west to east within a narrow band of the area."""
    y = points[:, 1] - points[:, 1].min()
    bands = (y * 200 / (y.max() or 1.0)).astype(int)
    west, east = np.full(201, np.inf), np.full(201, -np.inf)
    np.minimum.at(west, bands, points[:, 0])
    np.maximum.at(east, bands, points[:, 0])
    return float((maximum_filter1d(east, 3) - minimum_filter1d(west, 3)).max())
