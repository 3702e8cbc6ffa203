"""`Mesh`, and its file."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpgbayes.errors import InputError, listing
from cpgbayes.meshes.geometry import side_lengths
from cpgbayes.meshes.validity import checked_arrays
from cpgbayes.tables import atomic_path, decode_text, read_bytes

_FILE_FORMAT = 'A mesh file is JSON: {"vertices": [[x, y], ...], "triangles": [[0, 1, 2], ...]}.'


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
        contents = {
            "crs": self.crs,
            "vertices": self.vertices.tolist(),
            "triangles": self.triangles.tolist(),
        }
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(contents) + "\n", encoding="utf-8")

    def _key(self) -> tuple[bytes, bytes, str | None]:
        return self.vertices.tobytes(), self.triangles.tobytes(), self.crs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[type["Mesh"], tuple[np.ndarray, np.ndarray, str | None]]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return Mesh, (self.vertices, self.triangles, self.crs)

    def __repr__(self) -> str:
        lengths = side_lengths(self.vertices[self.triangles])
        shortest, median, longest = (
            np.format_float_positional(length, 3, fractional=False, trim="-")
            for length in np.quantile(lengths, [0, 0.5, 1])
        )
        return (
            f"<Mesh of {len(self.vertices):,} vertices and {len(self.triangles):,} triangles; "
            f"edges {shortest} to {longest}, median {median}"
            + (f"; {self.crs:.80}>" if self.crs else ">")
        )


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a mesh that `Mesh.save` wrote, or that was exported from R.

    Parameters
    ----------
    path : str or path
        A JSON file with ``vertices``, a list of ``[x, y]`` in km; ``triangles``, a list of three
        vertex numbers each, counted from 0; and optionally ``crs``, the projection as text.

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
        raise InputError(f"{source} is an R file; export the mesh from R. {_FILE_FORMAT}")
    text = decode_text(data, source=source)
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
        return Mesh(contents["vertices"], contents["triangles"], crs)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
