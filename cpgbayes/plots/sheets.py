"""Laying out several maps of one area, and painting a grid's cells."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.spatial import KDTree

from cpgbayes.plots import style

# Sizes are in inches.
_ROOM = np.array([style.WIDTH - 1.5, 9.5])  # for the maps themselves
_TALLEST_ROW = 7.0
_TITLE = 0.3
# About how many pixels lie along a map's longer side.
_PIXELS = 700


class Sheet(NamedTuple):
    """A figure that is laid out for maps.

    Attributes
    ----------
    figure : matplotlib.figure.Figure
    panels : list of (Axes, float)
        For each map, its axes and how far to the right it is moved within them.
    scale : float
        Inches per unit of the coordinates.
    rows : int
    """

    figure: Figure
    panels: list[tuple[Axes, float]]
    scale: float
    rows: int


class Raster(NamedTuple):
    """The cell under each pixel, or the number of cells where there is none, and the `extent`."""

    cells: np.ndarray
    extent: np.ndarray


def rasterise(points: np.ndarray) -> Raster:
    """Give each pixel its nearest cell, so that a grid may be rotated or uneven."""
    tree = KDTree(points)
    # The nearest neighbour is along a cell's shorter side, and the third along its longer side.
    gaps, neighbours = tree.query(points, [min(2, len(points)), min(4, len(points))])
    side = float(np.median(gaps[:, 1])) or 1.0
    to_nearest = np.abs(points[neighbours[:, 0]] - points)
    is_upright = np.median(to_nearest.min(axis=1)) < 1e-3 * side
    low = points.min(axis=0) - side / 2
    high = points.max(axis=0) + side / 2

    # A cell gets a whole number of pixels, unless that would make the image too large.
    span = high - low
    pixels_per_cell = np.clip(np.ceil(_PIXELS * side / span.max()), 1, _PIXELS)
    pixel = max(side / pixels_per_cell, span.max() / (3 * _PIXELS))
    counts = np.maximum(np.rint(span / pixel), 1).astype(int)
    x = low[0] + (np.arange(counts[0]) + 0.5) * span[0] / counts[0]
    y = low[1] + (np.arange(counts[1]) + 0.5) * span[1] / counts[1]
    pixels = np.stack(np.meshgrid(x, y), axis=-1)

    # An upright cell paints a square. Any other paints the disc through its corners.
    side = max(side, pixel)
    norm = np.inf if is_upright else 2
    radius_per_side = 0.505 if is_upright else 0.72
    distance, cells = tree.query(pixels, p=norm, distance_upper_bound=1.5 * side)
    radius = np.r_[radius_per_side * gaps[:, 0].clip(side, 2 * side), 0]
    cells = np.where(distance <= radius[cells], cells, len(points))
    return Raster(cells, np.c_[low, high].ravel())


def sheet(points: np.ndarray, names: tuple[str, str], titles: list[str], unit: str) -> Sheet:
    """Arrange a map for each title, as large as will fit.

    Maps of a long, thin coast that runs north nest side by side in shared axes.
    """
    size = np.ptp(points, axis=0)
    margin = 0.03 * (size.max() or 1.0)
    west, south = points.min(axis=0) - margin
    width, height = size + 2 * margin
    # `step` is the distance from one map to the next, in the units of the coordinates.
    nested_step = max(_widest_section(points) + margin / 2, height / 14)
    nested = len(titles) > 2 and height > 1.5 * width and nested_step < 0.6 * width
    step = nested_step if nested else 1.06 * width
    rows, scale = _best_layout(len(titles), width, height, step)
    columns = math.ceil(len(titles) / rows)

    inches = style.WIDTH, rows * (scale * height + _TITLE) + 0.8
    figure = style.Plot(figsize=inches, layout="compressed")
    grid = figure.subplots(rows, 1 if nested else columns, squeeze=False, sharex=True, sharey=True)
    # A nested map's title stands over its northern end.
    is_northern = points[:, 1] > south + 0.9 * height - margin
    title_x = points[is_northern, 0].mean()
    panels = []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        axes = grid[row, 0 if nested else column]
        shift = step * column if nested else 0.0
        panels.append((axes, shift))
        axes.set(aspect="equal", ylim=(south, south + height))
        axes.set_xlim(west, west + width + ((columns - 1) * step if nested else 0.0))
        axes.tick_params(labelsize="small")
        axes.yaxis.set_major_locator(_ticks_for(scale * height))
        if nested:
            along_top = axes.get_xaxis_transform()
            axes.text(title_x + shift, 1, title, transform=along_top, ha="center", size="small")
            axes.spines["bottom"].set_visible(False)
            axes.set_xticks([])
        else:
            axes.set_title(title)
            axes.xaxis.set_major_locator(_ticks_for(scale * width))
    if not nested:
        for spare in range(len(titles), grid.size):
            grid.flat[spare].remove()
            grid.flat[spare - columns].xaxis.set_tick_params(labelbottom=True)

    below = f"{names[0]}, to the same scale; each map is moved right" if nested else names[0] + unit
    for axes in grid[:, 0]:
        axes.set_ylabel(names[1] + unit)
    if nested or columns == 1:
        grid[-1, 0].set_xlabel(below)
    else:
        figure.supxlabel(below, fontsize="medium")
    return Sheet(figure, panels, scale, rows)


def _best_layout(maps: int, width: float, height: float, step: float) -> tuple[int, float]:
    """Return the number of rows that makes the maps largest, and their inches per unit."""
    columns = np.arange(1, maps + 1)
    rows = np.ceil(maps / columns)
    tallest = _TALLEST_ROW if height > 2 * width else 5.0
    row_heights = np.minimum(_ROOM[1] / rows - _TITLE, tallest)
    scales = np.minimum(_ROOM[0] / (width + (columns - 1) * step), row_heights / height)
    best = scales.argmax()
    # A map's longer side gets at least an inch.
    return int(rows[best]), float(max(scales[best], 1 / max(width, height)))


def _ticks_for(inches: float) -> ticker.MaxNLocator:
    return ticker.MaxNLocator(int(np.clip(2 * inches, 2, 7)))


def _widest_section(points: np.ndarray) -> float:
    """Return the greatest distance from west to east within a narrow band of the area."""
    y = points[:, 1] - points[:, 1].min()
    bands = (y * 200 / (y.max() or 1.0)).astype(int)
    west = np.full(201, np.inf)
    east = np.full(201, -np.inf)
    np.minimum.at(west, bands, points[:, 0])
    np.maximum.at(east, bands, points[:, 0])
    return float((maximum_filter1d(east, 3) - minimum_filter1d(west, 3)).max())
