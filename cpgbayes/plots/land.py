"""Land on a map."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

if TYPE_CHECKING:
    from shapely import Geometry

_FILL = "#e4dcc8"
_OUTLINE = "#8a8068"


def land_path(land: "Geometry", low: np.ndarray, high: np.ndarray) -> Path | None:
    """Return the outline of the land within a rectangle, lakes left out; None if there is none."""
    import shapely

    within = shapely.intersection(land, shapely.box(*low, *high))
    # Matplotlib leaves a ring unfilled if it runs the other way round.
    parts = shapely.get_parts(shapely.orient_polygons(within))
    rings = shapely.get_rings([part for part in parts if part.geom_type == "Polygon"] or [None])
    outlines = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
    return Path.make_compound_path(*outlines) if outlines else None


def draw_land(axes: Axes, outline: Path | None, shift: float = 0.0) -> None:
    """Fill the land, moved `shift` to the right, under the data; its coast goes over them."""
    if outline is None:
        return
    moved = Path(outline.vertices + np.array([shift, 0.0]), outline.codes)
    # As plain artists, these leave the limits of the axes alone.
    axes.add_artist(PathPatch(moved, facecolor=_FILL, edgecolor="none", zorder=-1))
    axes.add_artist(PathPatch(moved, fill=False, edgecolor=_OUTLINE, linewidth=0.4, zorder=2))
