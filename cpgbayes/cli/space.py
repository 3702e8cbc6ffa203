"""The positions, mesh and grid that a plan asks for."""

from collections.abc import Mapping

import pandas as pd

from cpgbayes import datasets, meshes
from cpgbayes.analysis.space import fields_of, positions_in
from cpgbayes.cli.plan import DataPlan, MeshPlan
from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning
from cpgbayes.model import Model
from cpgbayes.tables import read_table


def given_mesh(plan: MeshPlan) -> meshes.Mesh | None:
    """Return the mesh in the file that the plan names, if it does."""
    if len(keys := plan.given()) > 1:
        raise InputError(
            f"A mesh takes one of file, cutoff and vertices, not {' and '.join(keys)}."
        )
    return None if plan.file is None else meshes.read_mesh(plan.file)


def project(table: pd.DataFrame, data: DataPlan, mesh: meshes.Mesh | None) -> pd.DataFrame:
    """Add X and Y where longitude and latitude are named, in a given mesh's projection."""
    if data.lon is None and data.lat is None and data.crs is None:
        return table
    if data.lon is None or data.lat is None:
        raise InputError("To project positions, name both columns: --lon COLUMN --lat COLUMN.")
    crs = data.crs
    if crs is None and mesh is not None:
        crs = mesh.crs
    return meshes.add_xy(table, data.lon, data.lat, crs)


def load_grid(source: str | Mapping[str, str], data: DataPlan, table: pd.DataFrame) -> pd.DataFrame:
    """Read a grid, and project it as the table was."""
    if isinstance(source, str):
        grid = read_table(source, line_numbers=True)
    elif source == {"simulated": "survey_grid"}:
        grid = datasets.survey_grid()
    else:
        raise InputError('`grid` must be a file, or { simulated = "survey_grid" }.')
    if data.lon is None or data.lat is None:
        return grid

    crs = table.attrs["crs"]
    if data.lon in grid and data.lat in grid:
        return meshes.add_xy(grid, data.lon, data.lat, crs)
    degrees = f"{data.lon!r} and {data.lat!r}"
    if "X" not in grid or "Y" not in grid:
        raise InputError(
            f"The grid has neither {degrees}, nor X and Y. Name its positions as in the data."
        )
    message = (
        f"The grid has no {degrees}, so its X and Y are taken to be km in {crs}. If they are not, "
        "the index is summed over the wrong ground."
    )
    advice = "Give the grid those two columns, or name its projection with --crs."
    warn(warning("grid-projection-assumed", message, advice, crs=crs))
    return grid


def on_mesh(models: list[Model], plan: MeshPlan, mesh: meshes.Mesh | None) -> list[Model]:
    """Put the models that have fields on the mesh that was read, or else on one built to plan."""
    if not plan.given():
        return models
    spatial = [model.structure for model in models if fields_of(model.structure)]
    if not spatial:
        raise InputError("A mesh was given, but no formula has a term such as field(X, Y).")
    if mesh is None:
        # One mesh serves the rivals too, whose rows may differ.
        points = [positions_in(structure, structure.table).points for structure in spatial]
        positions = pd.concat([pd.DataFrame(part, columns=["X", "Y"]) for part in points])
        positions.attrs["crs"] = fields_of(spatial[0])[0].space.crs
        mesh = meshes.mesh(positions, **plan.given())
    return [model.update(mesh=mesh) if fields_of(model.structure) else model for model in models]
