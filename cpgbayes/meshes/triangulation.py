"""`Mesh`: vertices and triangles, with any projection and barrier."""

import json
import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.meshes.barrier import Barrier
from cpgbayes.meshes.coast import Land, projected_land
from cpgbayes.meshes.geometry import side_lengths
from cpgbayes.meshes.projector import Projector
from cpgbayes.meshes.validity import checked_arrays
from cpgbayes.tables import atomic_path


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """The triangles on which a spatial field is piecewise linear.

    `mesh` builds one and `read_mesh` reads one. It cannot be changed.

    Parameters
    ----------
    vertices : ndarray, shape (vertices, 2)
        X and Y, in km.
    triangles : ndarray, shape (triangles, 3)
        The rows of `vertices`, counted from 0, that are each triangle's corners.
    crs : str, optional
        The projection, if it is known.
    barrier : optional
        Set by `with_barrier`.

    Examples
    --------
    A square of side 10 km, as two triangles. Each argument is also an attribute.

    >>> import cpgbayes as cpg
    >>> square = cpg.Mesh([[0, 0], [10, 0], [10, 10], [0, 10]], [[0, 1, 2], [0, 2, 3]])
    >>> square.vertices.shape, square.triangles.shape
    ((4, 2), (2, 3))
    """

    vertices: np.ndarray
    triangles: np.ndarray
    crs: str | None = None
    barrier: Barrier | None = None

    def __post_init__(self) -> None:
        try:
            if not isinstance(self.crs, str | None):
                raise ValueError(f"its crs is {self.crs!r:.60}. Give text, such as 'EPSG:32609'")
            arrays = checked_arrays(self.vertices, self.triangles)
        except ValueError as reason:
            raise InputError(f"The mesh cannot be used: {reason}.") from None
        for name, array in zip(("vertices", "triangles"), arrays, strict=True):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @cached_property
    def is_land(self) -> np.ndarray:
        """Which triangles have their centroid on land. For internal use."""
        if self.barrier is None:
            return np.zeros(len(self.triangles), dtype=bool)
        return self.barrier.is_on_land(self.vertices[self.triangles].mean(axis=1))

    def with_barrier(
        self, land: Land, range_fraction: float = 0.1, crs: str | int | None = None
    ) -> "Mesh":
        """Return the mesh with land that its fields do not cross (Bakka et al. 2019).

        A triangle is land if its centroid is, so a strip of land must be wider than the triangles
        to be a barrier. `plots.mesh` shows which they are.

        Parameters
        ----------
        land : str, path or object with ``__geo_interface__``
            Polygons in degrees of longitude and latitude: a GeoJSON file of at most 200 MB, a
            GeoPandas table or a Shapely geometry.
        range_fraction : float, default 0.1
            A field's range on land, over that at sea.
        crs : str or int, optional
            The projection of a mesh that has none.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import cpgbayes as cpg
        >>> tows = cpg.add_xy(cpg.datasets.survey(tows=100), "lon", "lat")
        >>> lon, lat = tows[["lon", "lat"]].median()
        >>> corners = [[lon, lat], [lon + 0.5, lat], [lon + 0.5, lat + 0.5], [lon, lat + 0.5]]
        >>> island = {"type": "Polygon", "coordinates": [corners]}
        >>> mesh = cpg.mesh(tows, cutoff=15).with_barrier(island)
        """
        projection = self._projection(crs)
        coast = projected_land(land, projection, self.vertices)
        mesh = replace(self, crs=projection, barrier=Barrier(coast.wkb, range_fraction))
        if mesh.is_land.all():
            raise InputError(
                "Every triangle of the mesh is on land. Check that the polygons are of the land "
                f"and not of the sea, and that the mesh is in km of {projection:.80}."
            )
        if coast.is_empty:
            raise InputError(
                "None of the land is near the mesh. Check that its longitudes come first and are "
                f"negative in the west, and that the mesh is in km of {projection:.80}."
            )
        if not mesh.is_land.any():
            raise InputError(
                "No triangle of the mesh has its centre on land, so there would be no barrier. Use "
                "a finer mesh, or leave the barrier out."
            )
        return mesh

    def _projection(self, crs: str | int | None) -> str:
        """Return the mesh's own projection, or else the one given."""
        given = None if crs is None else Projector(crs).text
        if self.crs is None and given is None:
            raise InputError(
                "The mesh has no projection, so land in degrees cannot be laid on it. Name that "
                "of its coordinates, as in crs=32609 for km in UTM zone 9N."
            )
        if self.crs is not None and given not in (None, Projector(self.crs).text):
            raise InputError(f"The mesh is in {self.crs:.80}, not {given:.80}. Leave `crs` out.")
        return str(self.crs or given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file from which `read_mesh` gives exactly this mesh.

        Parameters
        ----------
        path : str or path
            A file that is there already is replaced.

        Examples
        --------
        >>> import cpgbayes as cpg
        >>> cpg.mesh(cpg.datasets.survey(tows=100), cutoff=30).save("mesh.json")
        """
        contents: dict[str, object] = {
            "crs": self.crs,
            "vertices": self.vertices.tolist(),
            "triangles": self.triangles.tolist(),
        }
        if self.barrier is not None:
            contents["barrier"] = {
                "range_fraction": float(self.barrier.range_fraction),
                "coast": self.barrier.coast.hex(),
            }
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(contents) + "\n", encoding="utf-8")

    def _key(self) -> tuple[bytes, bytes, str | None, Barrier | None]:
        return self.vertices.tobytes(), self.triangles.tobytes(), self.crs, self.barrier

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[type["Mesh"], tuple[object, ...]]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return Mesh, (self.vertices, self.triangles, self.crs, self.barrier)

    def __repr__(self) -> str:
        lengths = side_lengths(self.vertices[self.triangles])
        shortest, median, longest = (
            np.format_float_positional(length, 3, fractional=False, trim="-")
            for length in np.quantile(lengths, [0, 0.5, 1])
        )
        return (
            f"<Mesh of {len(self.vertices):,} vertices and {len(self.triangles):,} triangles; "
            f"edges {shortest} to {longest}, median {median}"
            + (f"; {self.is_land.sum():,} triangles on land" if self.barrier else "")
            + (f"; {self.crs:.80}>" if self.crs else ">")
        )
