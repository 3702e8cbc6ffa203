"""From longitude and latitude to kilometres, a triangle mesh, and its matrices."""

from cpgbayes.meshes.building import build_mesh, mesh
from cpgbayes.meshes.elements import finite_elements, locate, resolution
from cpgbayes.meshes.misplaced import check_units, explain_outside
from cpgbayes.meshes.positions import positions, projection_of
from cpgbayes.meshes.projection import add_xy
from cpgbayes.meshes.triangulation import Mesh, read_mesh

__all__ = [
    "Mesh",
    "add_xy",
    "build_mesh",
    "check_units",
    "explain_outside",
    "finite_elements",
    "locate",
    "mesh",
    "positions",
    "projection_of",
    "read_mesh",
    "resolution",
]
