"""The positions, mesh and grid that a plan asks for."""

from collections.abc import Mapping

import pandas as pd

from cpgbayes import datasets, meshes
from cpgbayes.analysis.space import fields_of, positions_in
from cpgbayes.cli.plan import DataPlan, MeshPlan
from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning
from cpgbayes.meshes.projection import Projector
from cpgbayes.model import Model
from cpgbayes.tables import read_table


def given_mesh(plan: MeshPlan) -> meshes.Mesh | None:
    """Return the mesh in the file that the plan names, if it does."""
    if plan.range_fraction is not None and plan.land is None:
        raise InputError("`range_fraction` is for a barrier. Name its `land` too.")
    if len(plan.sources) > 1:
        raise InputError(
            f"A mesh takes one of file, cutoff and vertices, not {' and '.join(plan.sources)}."
        )
    return None if plan.file is None else meshes.read_mesh(plan.file)


def project(table: pd.DataFrame, data: DataPlan, mesh: meshes.Mesh | None) -> pd.DataFrame:
    """Add X and Y where longitude and latitude are named, in a given mesh's projection.

    A `crs` without them names the projection of the X and Y that the table has already.
    """
    if data.lon is None and data.lat is None:
        if data.crs is None:
            return table
        if "X" in table and "Y" in table:
            labelled = table.copy(deep=False)
            labelled.attrs["crs"] = Projector(data.crs).text
            return labelled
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
    if data.crs is not None:
        return grid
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
        mesh = meshes.mesh(positions, cutoff=plan.cutoff, vertices=plan.vertices)
    if plan.land is not None:
        mesh = _with_land(mesh, plan.land, plan.range_fraction, fields_of(spatial[0])[0].space.crs)
    return [model.update(mesh=mesh) if fields_of(model.structure) else model for model in models]


def _with_land(
    mesh: meshes.Mesh, land: str, range_fraction: float | None, table_crs: str | None
) -> meshes.Mesh:
    crs = mesh.crs or table_crs
    if crs is None:
        raise InputError(
            "Land is in degrees, so the projection of X and Y must be known. Name it with --crs, "
            "or make X and Y with --lon and --lat."
        )
    if range_fraction is None:
        return mesh.with_barrier(land, crs=crs)
    return mesh.with_barrier(land, range_fraction, crs)
