"""Reading land from GeoJSON, and projecting the part of it that lies near a survey."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.meshes.projector import Projector
from cpgbayes.tables import decode_text, read_bytes

if TYPE_CHECKING:
    from shapely import Geometry

# The coast is kept this far around the points, as a share of their extent.
_MARGIN = 0.1
# An edge is straight in degrees and curved on a map, so longer ones are divided first.
_LONGEST_EDGE_DEGREES = 0.5
_OUTLINE_POINTS = 41
_FROM_R = 'In R: sf::st_write(sf::st_transform(land, 4326), "land.geojson").'


class HasGeoInterface(Protocol):
    """Shapely's geometries and GeoPandas's tables, among others."""

    @property
    def __geo_interface__(self) -> Mapping[str, object]: ...


type Land = str | os.PathLike[str] | HasGeoInterface | Mapping[str, object]


def projected_land(land: Land, crs: str | int, points: np.ndarray) -> "Geometry":
    """Return the land around some points, in their projection and in km; it may be empty."""
    import shapely

    polygons = _polygons(land)
    projector = Projector(crs)
    low = points.min(axis=0)
    high = points.max(axis=0)
    margin = _MARGIN * (high - low).max()
    low = low - margin
    high = high + margin

    # A map of one region cannot show the whole world, so the land is cut down in degrees first.
    west, south, east, north = _window(projector, low, high)
    parts = []
    for turn in (-360, 0, 360):
        window = shapely.box(west + turn, south, east + turn, north)
        near = shapely.make_valid(polygons[shapely.intersects(shapely.envelope(polygons), window)])
        cut = shapely.segmentize(shapely.intersection(near, window), _LONGEST_EDGE_DEGREES)
        parts += shapely.make_valid(shapely.transform(cut, projector)).tolist()
    whole = shapely.intersection(shapely.union_all(parts), shapely.box(*low, *high))
    # A cut can leave lines and points where it only touches.
    return shapely.MultiPolygon([x for x in shapely.get_parts(whole) if x.geom_type == "Polygon"])


def _window(projector: Projector, low: np.ndarray, high: np.ndarray) -> tuple[float, ...]:
    """Return the west, south, east and north edges, in degrees, around a rectangle of the map."""
    x, y = np.meshgrid(*np.linspace(low, high, _OUTLINE_POINTS).T)
    degrees = projector.inverse(np.column_stack([x.ravel(), y.ravel()]))
    if not np.isfinite(degrees).all():
        raise InputError(
            f"The mesh lies outside the projection {projector.text!r:.80}. Check that its "
            "coordinates are in km, not in metres, and that this is their projection."
        )
    # Longitudes are counted from the middle, so that they do not jump at the date line.
    middle = degrees[len(degrees) // 2, 0]
    longitudes = middle + (degrees[:, 0] - middle + 180) % 360 - 180
    south = degrees[:, 1].min()
    north = degrees[:, 1].max()
    if np.ptp(longitudes) > 270:  # around a pole
        return (-180, south, 180, 90) if south > 0 else (-180, -90, 180, north)
    return longitudes.min(), south, longitudes.max(), north


def _polygons(land: Land) -> np.ndarray:
    """Return the polygons of some land, in degrees."""
    import shapely
    from shapely.geometry import shape

    source, contents = _contents(land)
    try:
        geometries = [shape(geometry) for geometry in _geometries(contents)]
    except (
        shapely.errors.ShapelyError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
    ) as error:
        raise InputError(f"{source} is not valid GeoJSON ({error!s:.100}). {_FROM_R}") from None
    parts = shapely.get_parts(geometries) if geometries else []
    polygons = np.array([x for x in parts if x.geom_type == "Polygon" and not x.is_empty])
    if not len(polygons):
        raise InputError(
            f"{source} has no polygons. A coastline alone does not say which side is land: give "
            "the land itself, such as Natural Earth's."
        )

    east, north = shapely.get_coordinates(polygons).T
    # Some files of the world pass its edges by a rounding error.
    if not ((np.abs(north) < 90.001) & (east > -180.001) & (east < 360.001)).all():
        raise InputError(
            f"{source} must be in degrees of longitude and then latitude, but runs from "
            f"{east.min():.6g} to {east.max():.6g} and from {north.min():.6g} to "
            f"{north.max():.6g}. Convert it to EPSG:4326. {_FROM_R}"
        )
    return shapely.force_2d(polygons)


def _contents(land: Land) -> tuple[str, object]:
    """Return what to call the land in a message, and its GeoJSON as plain data."""
    if isinstance(land, Mapping):
        return "`land`", land
    if hasattr(land, "__geo_interface__"):
        return "`land`", land.__geo_interface__
    if not isinstance(land, str | os.PathLike):
        raise InputError(
            "`land` must be the path of a GeoJSON file, or have __geo_interface__ as a GeoPandas "
            f"table does, not {type(land).__name__}."
        )
    source = Path(land).name
    if Path(land).suffix.lower() in (".shp", ".gpkg", ".zip", ".kml", ".rds", ".rda"):
        raise InputError(f"{source} is not GeoJSON. Convert it. {_FROM_R}")
    data = read_bytes(land)
    remedy = "Crop it to the survey, or simplify it."
    limits.check_limit(f"{source} has", len(data), "bytes", limits.COAST_BYTES, remedy)
    text = decode_text(data, source=source)
    try:
        return source, json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid GeoJSON ({error!s:.100}). {_FROM_R}") from None


def _geometries(contents: object) -> Iterator[Mapping[str, object]]:
    """Yield the plain geometries in a GeoJSON object."""
    waiting = [contents]
    while waiting:
        item = waiting.pop()
        if not isinstance(item, Mapping):
            raise ValueError(f"expected an object, and found {item!r:.40}")
        match item["type"]:
            case "FeatureCollection":
                waiting += item["features"]
            case "GeometryCollection":
                waiting += item["geometries"]
            case "Feature":
                waiting += [] if item["geometry"] is None else [item["geometry"]]
            case _:
                yield item
