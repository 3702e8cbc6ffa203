"""The section of a report on how far the index depends on its mesh."""

from collections.abc import Iterator

from cpgbayes.analysis.comparison.mesh_sensitivity import MeshSensitivity
from cpgbayes.plots.mesh_refits import mesh_sensitivity
from cpgbayes.reporting.blocks import Block, figure, table


def mesh_blocks(refits: MeshSensitivity | None) -> Iterator[Block]:
    """Yield the index on each mesh and how far it moves, if other meshes were tried."""
    if refits is None:
        return
    caption = (
        "The index refitted on other meshes. The bands are its interval on the model's own mesh, "
        "and one of its standard errors."
    )
    yield figure(mesh_sensitivity(refits), caption)
    yield table(refits.summary)
