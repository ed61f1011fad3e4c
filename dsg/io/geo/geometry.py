"""Vectorized operations on arrays of shapely geometries, and their conversion to and from WKT."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from dsg.io.geo.crs import MAX_COORDINATE, transform_points
from scenarios import limits
from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError, format_list

Geometries = NDArray[Any]
"""An array of shapely's geometries, with None for one that is missing."""

_SRID = re.compile(r"^SRID=([0-9]+);", re.IGNORECASE)  # as PostGIS writes it


def parse_wkt(texts: Sequence[str | None]) -> Geometries:
    """Parse WKT into 2D geometries, with None for an empty or invalid text."""
    # The parser is recursive, so deeply nested collections could overflow the stack.
    sanitized = [
        _SRID.sub("", text) if text and text.upper().count("COLLECTION") <= limits.MAX_NESTING_DEPTH else None
        for text in texts
    ]
    with np.errstate(all="ignore"):
        try:
            geometries: Geometries = shapely.from_wkt(np.array(sanitized, object), on_invalid="fix")
        except NotImplementedError:  # Shapely does not support curved geometries.
            return np.concatenate([parse_wkt([text]) for text in sanitized]) if len(sanitized) > 1 else np.array([None])
    coordinates, geometry_indices = shapely.get_coordinates(geometries, return_index=True)
    geometries[geometry_indices[~(np.abs(coordinates) <= MAX_COORDINATE).all(axis=1)]] = None
    geometries[shapely.is_empty(geometries)] = None
    has_z = shapely.has_z(geometries)
    geometries[has_z] = shapely.force_2d(geometries[has_z])
    return geometries


def format_wkt(geometries: Geometries) -> list[str | None]:
    """Serialize geometries as WKT at full precision, with None for a missing one."""
    texts: list[str | None] = shapely.to_wkt(geometries, rounding_precision=-1).tolist()
    return texts


def parse_srid(texts: Sequence[str]) -> str | None:
    """Return the CRS that the `SRID=` prefixes of extended WKT `texts` share, or None if they have no prefix."""
    systems = {f"EPSG:{match[1]}" for match in map(_SRID.match, texts) if match}
    if len(systems) > 1:
        raise InputError(f"the geometries are in several systems ({format_list(sorted(systems))}); convert them to one")
    return next(iter(systems), None)


def transform_geometries(geometries: Geometries, source: str, target: str) -> Geometries:
    """Transform geometries from CRS `source` to `target`."""
    return map_vertices(geometries, partial(transform_points, source=source, target=target))


def map_vertices(geometries: Geometries, transform: Callable[[Floats], Floats]) -> Geometries:
    """Return copies of `geometries` with `transform` applied to their vertices, shape (n, 2)."""
    if not np.isfinite(points := transform(shapely.get_coordinates(geometries))).all():
        raise InputError("some geometries have coordinates outside their coordinate system's domain; check --crs")
    return shapely.set_coordinates(geometries.copy(), points)


def explode_geometries(geometries: Geometries) -> tuple[Geometries, Ints]:
    """Split collections into points, lines and polygons, and return these with each one's index in `geometries`."""
    parts, geometry_indices = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, parent_indices = shapely.get_parts(parts, return_index=True)
        geometry_indices = geometry_indices[parent_indices]
    return parts, geometry_indices


def extract_polygons(geometries: Geometries) -> Geometries:
    """Return each geometry's polygonal part with self-intersections repaired, or None where it has none."""
    areas = np.full(len(geometries), None)
    for index in np.flatnonzero(shapely.get_dimensions(geometries) == 2):
        parts, _ = explode_geometries(shapely.make_valid(geometries[index : index + 1]))
        if (polygons := parts[shapely.get_dimensions(parts) == 2]).size:
            areas[index] = polygons[0] if len(polygons) == 1 else shapely.union_all(polygons)
    return areas


def compute_representative_points(geometries: Geometries) -> Floats:
    """Return a point on each geometry, shape (n, 2): its centroid if that lies on it. A missing geometry gives NaN."""
    points = geometries.copy()
    if (is_extended := shapely.get_type_id(geometries) > shapely.GeometryType.POINT).any():
        repaired = shapely.make_valid(geometries[is_extended])
        centroids = shapely.centroid(repaired)
        points[is_extended] = np.where(
            shapely.contains(repaired, centroids), centroids, shapely.point_on_surface(repaired)
        )
    points[shapely.is_empty(points)] = None
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def extract_segments(geometries: Geometries) -> tuple[Floats, Floats, Ints]:
    """Return the start points (k, 2), end points (k, 2) and geometry indices (k,) of all segments of the lines."""
    parts, geometry_indices = explode_geometries(geometries)
    is_line = shapely.get_dimensions(parts) == 1
    vertices, line_indices = shapely.get_coordinates(parts[is_line], return_index=True)
    starts = np.flatnonzero(line_indices[1:] == line_indices[:-1])
    return vertices[starts], vertices[starts + 1], geometry_indices[is_line][line_indices[starts]]
