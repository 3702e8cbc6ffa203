"""`read_mesh`: a mesh from our own JSON, or from an R file."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cpgbayes.errors import InputError, listing
from cpgbayes.meshes.barrier import Barrier
from cpgbayes.meshes.triangulation import Mesh
from cpgbayes.tables import decode_text, read_bytes
from cpgbayes.tables.reading import damage_reported

if TYPE_CHECKING:
    from cpgbayes.tables.rfiles import RList

_FILE_FORMAT = 'A mesh file is JSON: {"vertices": [[x, y], ...], "triangles": [[0, 1, 2], ...]}.'


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a mesh that `Mesh.save` wrote, or that R saved.

    Parameters
    ----------
    path : str or path
        An ``.rds`` or ``.rda`` file with a mesh of fmesher, INLA or sdmTMB, whose barrier is kept
        and whose projection is not. Or a JSON file with ``vertices``, a list of ``[x, y]`` in km;
        ``triangles``, a list of three vertex numbers each, counted from 0; and optionally ``crs``,
        the projection as text.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> mesh = cpg.mesh(cpg.datasets.survey(tows=100), cutoff=30)
    >>> mesh.save("mesh.json")
    >>> cpg.read_mesh("mesh.json") == mesh
    True
    """
    data = read_bytes(path)
    source = Path(path).name
    if Path(path).suffix.lower() in (".rds", ".rda", ".rdata"):
        with damage_reported(source, "an R data file"):
            return _from_r(data, source)
    return _from_json(decode_text(data, source=source), source)


def _from_json(text: str, source: str) -> Mesh:
    try:
        contents = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {source} ({error!s:.100}). {_FILE_FORMAT}") from None
    keys = list(contents) if isinstance(contents, dict) else []
    missing = [repr(key) for key in ("vertices", "triangles") if key not in keys]
    if missing:
        only = f", only {listing(f'{key!r:.40}' for key in keys)}" if keys else ""
        raise InputError(f"{source} has no {' or '.join(missing)}{only}. {_FILE_FORMAT}")
    crs = contents.get("crs") or None
    if isinstance(crs, list) and len(crs) == 1:  # as R writes a single value
        crs = crs[0]
    if type(crs) is int:
        crs = f"EPSG:{crs}"
    try:
        barrier = _saved_barrier(contents["barrier"]) if contents.get("barrier") else None
        return Mesh(contents["vertices"], contents["triangles"], crs, barrier)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _saved_barrier(saved: Mapping[str, str]) -> Barrier:
    try:
        coast = bytes.fromhex(saved["coast"])
        range_fraction = float(saved["range_fraction"])
    except (TypeError, KeyError, ValueError):
        raise InputError("Its barrier is not as Mesh.save wrote it. Use with_barrier.") from None
    return Barrier(coast, range_fraction)


def _from_r(data: bytes, source: str) -> Mesh:
    """Return the one mesh in an R file, which may lie within a list or a fitted model."""
    from cpgbayes.tables.rfiles import read_r_lists  # rdata imports xarray

    lists = read_r_lists(data, source)
    found: dict[Mesh, str] = {}
    for path, item in lists.items():
        graph = lists.get(f"{path}$graph")
        if graph is not None and "loc" in item.names and "tv" in graph.names:
            owner = lists.get(path.removesuffix("$mesh")) if path.endswith("$mesh") else None
            try:
                found.setdefault(_r_mesh(item, graph, owner), path.removeprefix("$"))
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
    if not found:
        raise InputError(
            f"{source} holds no mesh of fmesher, INLA or sdmTMB. In R, save what make_mesh() or "
            'fm_mesh_2d() returned, as in saveRDS(mesh, "mesh.rds").'
        )
    if len(found) > 1:
        raise InputError(
            f"{source} holds several meshes: {listing(found.values())}. In R, save one by itself."
        )
    return next(iter(found))


def _r_mesh(item: "RList", graph: "RList", owner: "RList | None") -> Mesh:
    """Convert one mesh; its `owner` is the list in which sdmTMB keeps it."""
    vertices = item.numbers("loc")
    if vertices.ndim != 2 or vertices[:, 2:].any():
        raise InputError(
            "The mesh is not flat, as one on a globe is not. Build it on projected positions."
        )
    # R counts from 1.
    mesh = Mesh(vertices[:, :2], graph.numbers("tv") - 1)
    if owner is None or "barrier_triangles" not in owner.names:
        return mesh
    is_land = np.isin(np.arange(len(mesh.triangles)), owner.numbers("barrier_triangles") - 1)
    if not is_land.any():
        return mesh
    if "barrier_scaling" not in owner.names or owner.numbers("barrier_scaling").shape != (2,):
        raise InputError("Its barrier has no range fraction. Save the mesh without its barrier.")
    at_sea, on_land = owner.numbers("barrier_scaling")
    barrier = Barrier.of_triangles(mesh.vertices[mesh.triangles[is_land]], float(on_land / at_sea))
    return Mesh(mesh.vertices, mesh.triangles, barrier=barrier)
