"""A map projection, and how far it can be trusted."""

import itertools
from numbers import Integral
from typing import NamedTuple

import numpy as np

from cpgbayes.errors import InputError

_TEAR_RATIO = 2.0  # points that a map puts this many times too far apart may straddle its edge
_PATH_POINTS = 50  # along the shortest path between two such points, at which to look for the edge


class Tear(NamedTuple):
    """The distance between two points that lie on either side of a map's edge."""

    true_km: float
    projected_km: float


class Projector:
    """A projection to km, whatever its own unit."""

    def __init__(self, crs: str | int) -> None:
        import pyproj  # slow to import

        try:
            system = pyproj.CRS.from_user_input(int(crs) if isinstance(crs, Integral) else crs)
            self._transformer = pyproj.Transformer.from_crs(4326, system, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"Unknown projection {crs!r:.80}. Give an EPSG code such as 32609, PROJ text, or "
                "a table that add_xy returned."
            ) from None
        if not system.is_projected:
            raise InputError(
                f"crs={crs!r:.80} is not a map projection. It names the projection of X and Y, "
                "such as 32609 for UTM zone 9N; leave it out to have one chosen."
            )
        self.text: str = system.to_string()
        self._km_per_unit = system.axis_info[0].unit_conversion_factor / 1000
        self._earth = pyproj.Geod(ellps="WGS84")

    def __call__(self, degrees: np.ndarray) -> np.ndarray:
        """Project longitudes and latitudes, shaped (points, 2)."""
        return np.column_stack(self._transformer.transform(*degrees.T)) * self._km_per_unit

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Return the longitude and latitude of points in km."""
        x, y = points.T / self._km_per_unit
        return np.column_stack(self._transformer.transform(x, y, direction="INVERSE"))

    def find_tear(self, degrees: np.ndarray) -> Tear | None:
        """Look for two points that the map's edge separates, as the date line does on many maps."""
        for start, end in itertools.combinations(np.unique(degrees, axis=0), 2):
            ends = (start[0], start[1], end[0], end[1])
            _, _, true_metres = self._earth.inv(*ends)
            true_km = true_metres / 1000
            between = self._earth.npts(*ends, _PATH_POINTS)
            path = self(np.array([start, *between, end]))
            projected_km = float(np.linalg.norm(path[-1] - path[0]))
            longest_step = np.linalg.norm(np.diff(path, axis=0), axis=1).max()
            # A stretch grows evenly along the shortest path between them, and a tear all at once.
            if projected_km > _TEAR_RATIO * true_km + 1 and longest_step > projected_km / 2:
                return Tear(true_km, projected_km)
        return None

    def stretch(self, degrees: np.ndarray) -> float:
        """Return the largest relative error of a kilometre's step north or east from points."""
        starts = np.repeat(degrees, 2, axis=0)
        bearings = np.tile([0.0, 90.0], len(degrees))
        metres = np.full(len(starts), 1000.0)
        end_lon, end_lat, _ = self._earth.fwd(starts[:, 0], starts[:, 1], bearings, metres)
        ends = np.column_stack([end_lon, end_lat])
        projected_km = np.linalg.norm(self(ends) - self(starts), axis=1)
        return float(np.abs(projected_km - 1).max())
