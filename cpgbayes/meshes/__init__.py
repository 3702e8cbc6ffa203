"""From longitude and latitude to kilometres, a triangle mesh, and its matrices."""

from cpgbayes.meshes.barrier import Barrier
from cpgbayes.meshes.building import build_mesh, mesh
from cpgbayes.meshes.coast import Land, projected_land
from cpgbayes.meshes.elements import consistent_mass, finite_elements, locate, resolution
from cpgbayes.meshes.files import read_mesh
from cpgbayes.meshes.misplaced import check_units, explain_outside
from cpgbayes.meshes.positions import positions, projection_of
from cpgbayes.meshes.projection import add_xy
from cpgbayes.meshes.triangulation import Mesh

__all__ = [
    "Barrier",
    "Land",
    "Mesh",
    "add_xy",
    "build_mesh",
    "check_units",
    "consistent_mass",
    "explain_outside",
    "finite_elements",
    "locate",
    "mesh",
    "positions",
    "projected_land",
    "projection_of",
    "read_mesh",
    "resolution",
]
