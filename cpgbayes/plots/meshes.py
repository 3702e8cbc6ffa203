"""A mesh, with the data on it."""

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from cpgbayes.errors import InputError
from cpgbayes.meshes import Mesh, locate, positions
from cpgbayes.plots import style
from cpgbayes.plots.land import draw_land, land_path


@style.styled
def mesh(mesh: Mesh, table: pd.DataFrame | None = None, x: str = "X", y: str = "Y") -> Figure:
    """Plot a mesh and, if given, the positions in a table, marking any that are outside it.

    A barrier's land is drawn, and the triangles that count as land are shaded.

    Parameters
    ----------
    mesh : Mesh
        From `cpgbayes.mesh` or `read_mesh`.
    table : pandas.DataFrame, optional
        Tows, or the cells of a grid.
    x, y : str, default "X" and "Y"
        The table's coordinates.

    Returns
    -------
    matplotlib.figure.Figure
        With both axes to one scale.

    Examples
    --------
    With `tows` from the example in `cpgbayes.plots`:

    >>> figure = cpg.plots.mesh(cpg.mesh(tows, vertices=60), tows)
    """
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"This plot takes a mesh, from cpgbayes.mesh or read_mesh, not {type(mesh).__name__}."
        )
    width, height = np.ptp(mesh.vertices, axis=0)
    figure, (axes,) = style.panels(height=float(np.clip(style.WIDTH * height / width, 3, 8)))
    axes.triplot(*mesh.vertices.T, mesh.triangles, color=style.GREY, linewidth=0.5, zorder=3)
    if mesh.barrier is not None:
        draw_land(axes, land_path(mesh.barrier.land, mesh.vertices.min(0), mesh.vertices.max(0)))
        corners = mesh.vertices[mesh.triangles[mesh.is_land]]
        axes.add_collection(PolyCollection(list(corners), facecolor="0.3", alpha=0.25, linewidth=0))
    if table is not None:
        points = positions(table, x, y)
        inside = locate(mesh, points)[2]
        style.cloud(axes, points[inside, 0], points[inside, 1])
        outside = ~inside & ~np.isnan(points[:, 0])
        if outside.any():
            label = f"Outside the mesh ({outside.sum():,})"
            axes.plot(*points[outside].T, "x", color=style.RED, label=label)
        if mesh.barrier is not None and (on_land := mesh.barrier.is_on_land(points)).any():
            axes.plot(
                *points[on_land].T, "+", color=style.RED, label=f"On land ({on_land.sum():,})"
            )
        if axes.get_legend_handles_labels()[0]:
            style.legend(figure, axes)
    unit = " (km)" if mesh.crs else ""
    title = f"Mesh of {len(mesh.vertices):,} vertices"
    axes.set(xlabel=f"{x}{unit}", ylabel=f"{y}{unit}", title=title, aspect="equal")
    return figure
