"""A mesh, with the data on it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpgbayes.errors import InputError
from cpgbayes.meshes import Mesh, locate, positions
from cpgbayes.plots import style


@style.styled
def mesh(mesh: Mesh, table: pd.DataFrame | None = None, x: str = "X", y: str = "Y") -> Figure:
    """Plot a mesh and, if given, the positions in a table, marking any that are outside it.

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
    if table is not None:
        points = positions(table, x, y)
        inside = locate(mesh, points)[2]
        style.cloud(axes, points[inside, 0], points[inside, 1])
        outside = ~inside & ~np.isnan(points[:, 0])
        if outside.any():
            label = f"Outside the mesh ({outside.sum():,})"
            axes.plot(*points[outside].T, "x", color=style.RED, label=label)
            style.legend(figure, axes)
    unit = " (km)" if mesh.crs else ""
    title = f"Mesh of {len(mesh.vertices):,} vertices"
    axes.set(xlabel=f"{x}{unit}", ylabel=f"{y}{unit}", title=title, aspect="equal")
    return figure
