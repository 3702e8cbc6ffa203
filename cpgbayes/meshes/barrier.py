"""Land that a field does not cross: the coast, and the triangles that lie within it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from cpgbayes.errors import InputError

if TYPE_CHECKING:
    from shapely import Geometry


@dataclass(frozen=True)
class Barrier:
    """The land of a mesh (Bakka et al. 2019).

    Attributes
    ----------
    coast : bytes
        The land as polygons in the mesh's coordinates, in the well-known binary format.
    range_fraction : float
        A field's range on land, over that at sea.
    """

    coast: bytes
    range_fraction: float

    def __post_init__(self) -> None:
        fraction = self.range_fraction
        if isinstance(fraction, bool) or not isinstance(fraction, Real) or not 0 < fraction <= 1:
            raise InputError(
                "`range_fraction` is the range on land over that at sea, so it must be above 0 and "
                f"at most 1, such as 0.1, not {fraction!r:.40}."
            )

    def __reduce__(self) -> tuple[type["Barrier"], tuple[bytes, float]]:
        return Barrier, (self.coast, self.range_fraction)

    @classmethod
    def of_triangles(cls, corners: np.ndarray, range_fraction: float) -> "Barrier":
        """Return the barrier whose land is some triangles, shaped (triangles, 3, 2)."""
        import shapely

        return cls(shapely.union_all(shapely.polygons(corners)).wkb, range_fraction)

    @cached_property
    def land(self) -> "Geometry":
        """The polygons."""
        import shapely

        try:
            return shapely.from_wkb(self.coast)
        except shapely.errors.ShapelyError as error:
            raise InputError(f"The mesh's coast is damaged ({error!s:.100}).") from None

    def is_on_land(self, points: np.ndarray) -> np.ndarray:
        """Say which points, shaped (points, 2), lie within the coast."""
        import shapely

        # A copy of its own, since a prepared geometry must not be shared between threads.
        land = shapely.from_wkb(self.land.wkb)
        shapely.prepare(land)
        return shapely.contains_xy(land, points[:, 0], points[:, 1])
