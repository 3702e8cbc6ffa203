"""`add_xy`: longitude and latitude to kilometres."""

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.columns import rows_where
from cpgbayes.meshes.positions import positions, projection_of
from cpgbayes.meshes.projector import Projector
from cpgbayes.meshes.triangulation import Mesh

_EARTH_RADIUS = 6371  # km
_UTM_REACH = 900  # km from a zone's meridian, where distances are stretched by 1%
_TOLERATED_STRETCH = 0.1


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
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=100)[["lon", "lat", "catch_kg"]]
    >>> tows = cpg.add_xy(tows, "lon", "lat")
    >>> tows.attrs["crs"]
    'EPSG:32609'

    A grid must be in the same projection as the tows.

    >>> cells = cpg.datasets.survey_grid()[["lon", "lat", "km2"]]
    >>> cells = cpg.add_xy(cells, "lon", "lat", crs=tows)
    >>> list(cells.columns)
    ['lon', 'lat', 'km2', 'X', 'Y']
    """
    degrees = positions(table, lon, lat)
    _check_degrees(table, degrees, lon, lat)
    known = ~np.isnan(degrees[:, 0])
    degrees = degrees[known]
    degrees[degrees[:, 0] > 180, 0] -= 360
    projection = Projector(_default_crs(degrees) if crs is None else _named_crs(crs))
    points = np.full((len(table), 2), np.nan)
    points[known] = projection(degrees)
    advice = f"Check that {lon!r} is longitude, negative in the west, and {lat!r} latitude"
    unreached = known & ~np.isfinite(points).all(axis=1)
    if unreached.any():
        raise InputError(
            f"The projection {projection.text!r:.80} does not reach the position in "
            f"{rows_where(table, unreached)}. {advice}, or choose another crs."
        )
    # A map is at its worst at the survey's edges, so only the four outermost points are tested.
    outermost = degrees[[*points[known].argmin(axis=0), *points[known].argmax(axis=0)]]
    tear = projection.find_tear(outermost)
    if tear is not None:
        raise InputError(
            f"The edge of the map in the projection {projection.text!r:.80} runs through the "
            f"survey, so positions {tear.true_km:,.0f} km apart would be "
            f"{tear.projected_km:,.0f} km apart. For a survey across the date line, leave crs out "
            "to have one chosen, or give one that is centred near the survey. Otherwise, look for "
            "a longitude with the wrong sign."
        )
    stretch = projection.stretch(outermost)
    if stretch > _TOLERATED_STRETCH:
        warn(
            warning(
                "projection-distorts",
                f"The projection {projection.text!r:.80} distorts distances here by up to "
                f"{stretch:.0%}, and a field's range with them.",
                f"{advice}; look for stray positions; or choose another crs.",
                stretch=stretch,
            )
        )
    projected = table.assign(X=points[:, 0], Y=points[:, 1])
    projected.attrs["crs"] = projection.text
    return projected


def _check_degrees(table: pd.DataFrame, degrees: np.ndarray, lon: str, lat: str) -> None:
    """Refuse coordinates that are swapped, or are not degrees."""
    east, north = degrees.T
    bad_east = (east < -180) | (east > 360)
    bad_north = np.abs(north) > 90
    fits_swapped = not ((north < -180) | (north > 360) | (np.abs(east) > 90)).any()
    named_swapped = "lat" in str(lon).lower()[:3] and "lon" in str(lat).lower()[:3]
    mostly_bad_north = bad_north.sum() > np.isfinite(north).sum() / 2
    if fits_swapped and (named_swapped or mostly_bad_north):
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
    """Return the median position's UTM zone or, if it cannot hold them all, an azimuthal map."""
    lon, lat = np.radians(degrees).T
    # Averaging directions from the Earth's centre finds the middle across the date line and the
    # poles. Their part in the plane of the equator is held as a complex number.
    equatorial = np.mean(np.cos(lat) * np.exp(1j * lon))
    polar = np.mean(np.sin(lat))
    middle_lon = np.degrees(np.angle(equatorial))
    middle_lat = np.degrees(np.arctan2(polar, abs(equatorial)))

    unwrapped_lon = degrees[:, 0] - 360 * np.round((degrees[:, 0] - middle_lon) / 360)
    zone = int((np.median(unwrapped_lon) + 180) // 6) % 60 + 1
    angle_from_meridian = lon - np.radians(6 * zone - 183)
    km_from_meridian = _EARTH_RADIUS * np.cos(lat) * np.abs(np.sin(angle_from_meridian))
    on_the_near_side = np.cos(angle_from_meridian) > 0
    within_reach = (km_from_meridian <= _UTM_REACH) & on_the_near_side
    within_utm_latitudes = degrees[:, 1].min() >= -80 and degrees[:, 1].max() <= 84
    if within_reach.all() and within_utm_latitudes:
        hemisphere_code = 32600 if np.median(lat) >= 0 else 32700
        return f"EPSG:{hemisphere_code + zone}"
    return f"+proj=aeqd +lat_0={round(middle_lat)} +lon_0={round(middle_lon)} +datum=WGS84"


def _named_crs(crs: str | int | pd.DataFrame | Mesh) -> str | int:
    """Return a projection as it was given, or that of a table or a mesh."""
    if not isinstance(crs, pd.DataFrame | Mesh):
        return crs
    shared = crs.crs if isinstance(crs, Mesh) else projection_of(crs)
    if shared is None:
        raise InputError(
            "The table or mesh given as crs has no projection; a table loses it in a file "
            "or a merge. Give the projection itself, as in crs='EPSG:32609'."
        )
    return shared
