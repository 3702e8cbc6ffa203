"""The positions, mesh and grid that a plan asks for."""

from typing import Any

import pandas as pd

from cpgbayes import datasets, meshes
from cpgbayes.analysis.space import fields_of, positions_in
from cpgbayes.errors import InputError
from cpgbayes.findings import warn
from cpgbayes.model import Model
from cpgbayes.tables import read_table


def given_mesh(keys: dict[str, Any]) -> meshes.Mesh | None:
    """Return the mesh in the file that ``[mesh]`` names, if it does."""
    if len(keys) > 1:
        raise InputError(
            f"A mesh takes one of file, cutoff and vertices, not {' and '.join(keys)}."
        )
    return meshes.read_mesh(keys["file"]) if "file" in keys else None


def project(table: pd.DataFrame, data: dict[str, Any], mesh: meshes.Mesh | None) -> pd.DataFrame:
    """Add X and Y where longitude and latitude are named, in a given mesh's projection."""
    if not {"lon", "lat", "crs"} & set(data):
        return table
    if "lon" not in data or "lat" not in data:
        raise InputError("To project positions, name both columns: --lon COLUMN --lat COLUMN.")
    crs = data.get("crs", mesh and mesh.crs)
    return meshes.add_xy(table, data["lon"], data["lat"], crs)


def load_grid(source: Any, data: dict[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    """Read a grid, and project it as the table was."""
    if isinstance(source, str):
        grid = read_table(source, line_numbers=True)
    elif source == {"simulated": "survey_grid"}:
        grid = datasets.survey_grid()
    else:
        raise InputError('`grid` must be a file, or { simulated = "survey_grid" }.')
    if "lon" not in data:
        return grid
    lon, lat, crs = data["lon"], data["lat"], table.attrs["crs"]
    if lon in grid and lat in grid:
        return meshes.add_xy(grid, lon, lat, crs)
    if "X" not in grid or "Y" not in grid:
        raise InputError(
            f"The grid has neither {lon!r} and {lat!r}, nor X and Y. "
            "Name its positions as in the data."
        )
    warn(f"The grid has no {lon!r} and {lat!r}, so its X and Y are taken to be km in {crs}.")
    return grid


def on_mesh(models: list[Model], keys: dict[str, Any], mesh: meshes.Mesh | None) -> list[Model]:
    """Put the models that have fields on the mesh that ``[mesh]`` asks for."""
    if not keys:
        return models
    if not (spatial := [model for model in models if fields_of(model.structure)]):
        raise InputError("A mesh was given, but no formula has a term such as field(X, Y).")
    if mesh is None:
        tables = []
        for structure in (model.structure for model in spatial):
            tables.append(
                pd.DataFrame(positions_in(structure, structure.table).points, columns=["X", "Y"])
            )
        table = pd.concat(tables)
        table.attrs["crs"] = fields_of(spatial[0].structure)[0].space.crs
        mesh = meshes.mesh(table, **keys)
    return [model.update(mesh=mesh) if fields_of(model.structure) else model for model in models]
