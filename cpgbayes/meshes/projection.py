"""`add_xy`: longitude and latitude to kilometres."""

import itertools
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, warn
from cpgbayes.formulas.columns import rows_where
from cpgbayes.meshes.positions import positions, projection_of
from cpgbayes.meshes.triangulation import Mesh

_EARTH_RADIUS = 6371
_UTM_REACH = 900  # km from a zone's meridian, where distances are stretched by 1%
_TOLERATED_STRETCH = 0.1
# Points that a map puts this many times too far apart are followed along a path of so many others.
_TORN = 2.0
_PATH_POINTS = 50


def add_xy(
    table: pd.DataFrame, lon: str, lat: str, crs: str | int | pd.DataFrame | Mesh | None = None
) -> pd.DataFrame:
    """Return a copy of a table with its positions projected to columns ``X`` and ``Y``, in km.

    Parameters
    ----------
    table : DataFrame
        Columns already named ``X`` and ``Y`` are replaced. Missing positions stay missing.
    lon, lat : str
        The columns of decimal degrees (WGS 84). Longitudes run from -180 to 180 or from 0 to 360.
    crs : str, int, DataFrame or Mesh, optional
        The projection: an EPSG code, any text that PROJ reads, or a table or mesh whose
        projection to share. By default it is the UTM zone of the median position or, for a survey
        too wide for one zone or near a pole, an azimuthal equidistant projection about its middle.

    Returns
    -------
    DataFrame
        With the projection as text in ``attrs["crs"]``.

    Examples
    --------
    >>> tows = add_xy(tows, "lon", "lat")  # doctest: +SKIP
    >>> cells = add_xy(cells, "lon", "lat", crs=tows)  # doctest: +SKIP
    """
    degrees = positions(table, lon, lat)
    _check_degrees(table, degrees, lon, lat)
    known = ~np.isnan(degrees[:, 0])
    degrees = degrees[known]
    degrees[degrees[:, 0] > 180, 0] -= 360
    projection = _Projection(_default_crs(degrees) if crs is None else crs)
    points = np.full((len(table), 2), np.nan)
    points[known] = projection(degrees)
    advice = f"Check that {lon!r} is longitude, negative in the west, and {lat!r} latitude"
    if (lost := known & ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            f"The projection {projection.text!r:.80} does not reach the position in "
            f"{rows_where(table, lost)}. {advice}, or choose another crs."
        )
    outermost = [*points[known].argmin(axis=0), *points[known].argmax(axis=0)]
    if (tear := projection.tear(degrees[outermost])) is not None:
        raise InputError(
            f"The edge of the map in the projection {projection.text!r:.80} runs through the "
            f"survey, so positions {tear[0]:,.0f} km apart would be {tear[1]:,.0f} km apart. For "
            "a survey across the date line, leave crs out to have one chosen, or give one that is "
            "centred near the survey. Otherwise, look for a longitude with the wrong sign."
        )
    if (stretch := projection.stretch(degrees[outermost])) > _TOLERATED_STRETCH:
        warn(
            f"The projection {projection.text!r:.80} distorts distances here by up to "
            f"{stretch:.0%}. {advice}; look for stray positions; or choose another crs."
        )
    projected = table.assign(X=points[:, 0], Y=points[:, 1])
    projected.attrs["crs"] = projection.text
    return projected


def _check_degrees(table: pd.DataFrame, degrees: np.ndarray, lon: str, lat: str) -> None:
    east, north = degrees.T
    bad_east, bad_north = (east < -180) | (east > 360), np.abs(north) > 90
    fits_swapped = not ((north < -180) | (north > 360) | (np.abs(east) > 90)).any()
    named_swapped = "lat" in str(lon).lower()[:3] and "lon" in str(lat).lower()[:3]
    if fits_swapped and (named_swapped or bad_north.sum() > np.isfinite(north).sum() / 2):
        raise InputError(
            f"Longitude and latitude look swapped: {lon!r} was given as the longitude and "
            f"{lat!r} as the latitude. Write add_xy(table, lon={lat!r}, lat={lon!r})."
        )
    for name, values, bad, what in (
        (lon, east, bad_east, "longitude (-180 to 360)"),
        (lat, north, bad_north, "latitude (-90 to 90)"),
    ):
        if bad.any():
            raise InputError(
                f"Column {name!r} must hold decimal degrees of {what}, but has "
                f"{values[bad][0]:.10g} in {rows_where(table, bad)}. Convert degrees and minutes, "
                "leave unknown positions empty, and use projected positions as they are, in km."
            )


def _default_crs(degrees: np.ndarray) -> str:
    lon, lat = np.radians(degrees).T
    # Averaging directions, not degrees, finds the middle across the date line and the poles.
    around, up = np.mean(np.cos(lat) * np.exp(1j * lon)), np.mean(np.sin(lat))
    middle_lon, middle_lat = np.degrees([np.angle(around), np.arctan2(up, abs(around))])
    median_lon = np.median(degrees[:, 0] - 360 * np.round((degrees[:, 0] - middle_lon) / 360))
    zone = int((median_lon + 180) // 6) % 60 + 1
    turn = lon - np.radians(6 * zone - 183)
    near = (_EARTH_RADIUS * np.cos(lat) * np.abs(np.sin(turn)) <= _UTM_REACH) & (np.cos(turn) > 0)
    if near.all() and degrees[:, 1].min() >= -80 and degrees[:, 1].max() <= 84:
        return f"EPSG:{(32600 if np.median(lat) >= 0 else 32700) + zone}"
    return f"+proj=aeqd +lat_0={round(middle_lat)} +lon_0={round(middle_lon)} +datum=WGS84"


class _Projection:
    """A projection to km, whatever its own unit."""

    def __init__(self, crs: Any) -> None:
        import pyproj  # slow to import

        if isinstance(crs, pd.DataFrame | Mesh):
            crs = crs.crs if isinstance(crs, Mesh) else projection_of(crs)
            if crs is None:
                raise InputError(
                    "The table or mesh given as crs has no projection; a table loses it in a file "
                    "or a merge. Give the projection itself, as in crs='EPSG:32609'."
                )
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
        self._km = system.axis_info[0].unit_conversion_factor / 1000
        self._earth = pyproj.Geod(ellps="WGS84")

    def __call__(self, degrees: np.ndarray) -> np.ndarray:
        return np.column_stack(self._transformer.transform(*degrees.T)) * self._km

    def tear(self, degrees: np.ndarray) -> tuple[float, float] | None:
        """Return the true and projected km between two points that the map's edge parts, if any."""
        for start, end in itertools.combinations(np.unique(degrees, axis=0), 2):
            ends = (start[0], start[1], end[0], end[1])
            true_km = self._earth.inv(*ends)[2] / 1000
            between = self._earth.npts(*ends, _PATH_POINTS)
            path = self(np.array([start, *between, end]))
            projected_km = float(np.linalg.norm(path[-1] - path[0]))
            longest_step = np.linalg.norm(np.diff(path, axis=0), axis=1).max()
            # A stretch grows evenly along the shortest path between them, and a tear all at once.
            if projected_km > _TORN * true_km + 1 and longest_step > projected_km / 2:
                return true_km, projected_km
        return None

    def stretch(self, degrees: np.ndarray) -> float:
        """Return the largest relative error of a kilometre's step north or east from points."""
        starts = np.repeat(degrees, 2, axis=0)
        bearings, metres = np.tile([0.0, 90.0], len(degrees)), np.full(len(starts), 1000.0)
        ends = np.column_stack(self._earth.fwd(starts[:, 0], starts[:, 1], bearings, metres)[:2])
        return float(np.abs(np.linalg.norm(self(ends) - self(starts), axis=1) - 1).max())
