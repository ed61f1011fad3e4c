"""Conversion between geometries and table cells.

A layer becomes a table with a row for each feature and for each fix of a track, so the table readers accept
geographic files too. Points in WGS 84 get two coordinate columns, and other geometries one WKT column. In the other
direction, a column of WKT, GeoJSON or coordinate pairs is parsed into geometries.
"""

import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import compress
from typing import cast

import numpy as np
import shapely
from numpy.typing import NDArray

from dsg.io.geo.coordinates import is_missing_value, parse_angle
from dsg.io.geo.crs import METERS_PER_DEGREE, WGS84
from dsg.io.geo.files import CONTINUES_TRACK, LATITUDE_COLUMN, LONGITUDE_COLUMN, TRACK_FIX_COLUMN
from dsg.io.geo.gdal import (
    PLACEHOLDER_DATES,
    TRACK_LAYER,
    GeoLayer,
    RecordedTrack,
    is_known_time,
    parse_timestamp,
)
from dsg.io.geo.geometry import Geometries, format_wkt, parse_srid, parse_wkt, transform_geometries
from dsg.io.tables.cells import RawTable
from dsg.io.tables.table import Table
from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, truncate_repr, warn_input
from scenarios.names import Cell

MAX_PAUSE_SECONDS = 3 * 3600
"""After a longer pause the path is unknown, whatever the receiver's recording interval."""
MIN_GAP_SECONDS = 1800
MIN_GAP_INTERVALS = 10
"""A pause longer than both `MIN_GAP_SECONDS` and this many median intervals is a gap too."""
MAX_SPEED = 110.0
"""Meters per second, which exceeds the speed of a patrol aircraft. A faster step is a positioning error."""

_ROLLOVER_SECONDS = 1024 * 7 * 86400  # GPS broadcasts the week number in ten bits.
_WKT_PREFIX = re.compile(r"SRID=|[A-Z]{5,}[ ZM]*(\(|EMPTY)", re.IGNORECASE)
_HEMISPHERES = "NSEWO"
_PAIR_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"([{_HEMISPHERES}][^{_HEMISPHERES}]+?)[\s,;/]*([{_HEMISPHERES}][^{_HEMISPHERES}]+)",  # S19 30.0 E24 06.0
        rf"([^{_HEMISPHERES}]+[{_HEMISPHERES}])[\s,;/]*([^{_HEMISPHERES}]+[{_HEMISPHERES}])",  # 19°30'S 24°06'E
        r"(\S+?)(?:\s*[;/]\s*|,?\s+)([^\s;/]+?)(?:,?\s+[-\d.]+){0,2}",  # with optional altitude and accuracy
        r"([^,]+),([^,]+)(?:,[-\d.]+)?",
    )
]

_STYLE_PROPERTY = re.compile(r"(stroke|fill|marker|icon|label)(-[a-z]+)+|tessellate|extrude|drawOrder|altitudeMode")
"""Matches rendering properties, which must not become attributes."""


def parse_geometry_column(table: Table, column: int, o_sign: float = -1.0) -> tuple[Geometries, str | None]:
    """Parse a column of WKT, GeoJSON, coordinate pairs such as `(-19.5, 24.1)`, or ODK geopoints.

    A plain pair is read as latitude first, unless the column name or the magnitudes imply the other order.
    `o_sign` is the sign of the hemisphere `O`, as in `parse_angle`.

    Returns:
        Each row's geometry, or None for an empty cell; and the CRS, if the cells declare one.
    """
    texts = table.get_texts(column)
    column_name = table.column_names[column]
    is_east_first = bool(re.search("(lon|lng).*lat|x.?y", column_name.lower()))
    is_wkt = [bool(_WKT_PREFIX.match(text)) for text in texts]
    geometries = parse_wkt([text if flag else None for text, flag in zip(texts, is_wkt, strict=True)])
    non_wkt_rows = [row for row, flag in enumerate(is_wkt) if not flag and not is_missing_value(texts[row])]
    pairs = {row: pair for row in non_wkt_rows if (pair := _parse_coordinate_pair(texts[row], o_sign))}
    if pairs:
        first, second, has_hemisphere = np.array(list(pairs.values())).T
        # A value above 90 is a longitude or an easting.
        is_swapped = (has_hemisphere == 0) & (is_east_first or np.median(np.abs(first)) > 90)
        is_geopoint = len(texts[next(iter(pairs))].split()) == 4  # ODK appends the altitude and the accuracy.
        if not (is_swapped.any() or has_hemisphere.any() or is_geopoint) and np.median(np.abs(second)) <= 90:
            warn_input(
                f"took the first number in {column_name!r} for the latitude; if it is the longitude, name it 'lon lat'"
            )
        geometries[list(pairs)] = shapely.points(
            np.where(is_swapped, first, second), np.where(is_swapped, second, first)
        )
    for row in set(non_wkt_rows) - set(pairs):
        if texts[row].count("{") <= limits.MAX_NESTING_DEPTH:  # The parser recurses.
            geometries[row] = shapely.force_2d(shapely.from_geojson(texts[row], on_invalid="ignore"))
    for row in np.flatnonzero(shapely.is_missing(geometries)).tolist():
        if not is_missing_value(texts[row]) and not texts[row].upper().endswith("EMPTY"):
            location = f"row {table.row_numbers[row]}, column {column_name!r}"
            raise InputError(f"{location}: {truncate_repr(texts[row])} is neither a coordinate pair nor a WKT geometry")
    return geometries, parse_srid(texts)


def extract_geometries(layer: GeoLayer) -> Geometries:
    """Return the geometries of `layer`, with recorded tracks converted to lines."""
    geometries = np.fromiter(layer.geometries, object)
    for index, track in enumerate(geometries):
        if isinstance(track, RecordedTrack):
            fixes = track.fixes[np.isfinite(track.fixes).all(axis=1) & track.fixes.any(axis=1)]
            geometries[index] = shapely.LineString(fixes) if len(fixes) > 1 else None
    return geometries


def _parse_coordinate_pair(text: str, o_sign: float) -> tuple[float, float, bool] | None:
    """Return the two coordinates and whether hemisphere letters identify the first as the latitude, or None."""
    stripped = text.rpartition("(")[2].upper().strip(")[] ") if len(text) < 300 else ""  # An address may come first.
    for pattern in _PAIR_PATTERNS:
        if parts := pattern.fullmatch(stripped):
            with suppress(InputError):
                first, second = (parts[2], parts[1]) if set(parts[1]) & set("EWO") else parts.groups()
                return parse_angle(first.strip()), parse_angle(second.strip(), o_sign), bool(set(stripped) & set("NS"))
    return None


def convert_layer(layer: GeoLayer) -> RawTable:
    """Build the equivalent of a workbook's sheet, with a row for each feature, or for each fix of a track."""
    geometries = np.fromiter(layer.geometries, object)
    is_track = np.array([type(geometry) is RecordedTrack for geometry in layer.geometries])
    tracks = geometries[is_track]
    row_counts = np.ones(len(geometries), int)
    row_counts[is_track] = [len(track.fixes) for track in tracks]
    names = [name for name in layer.properties if not _STYLE_PROPERTY.fullmatch(name)]
    limits.check_limit(int(row_counts.sum()), limits.MAX_GEO_POINTS, "points")
    limits.check_limit(int(row_counts.sum()) * len(names), limits.MAX_TABLE_CELLS, "cells")

    geometries[is_track] = None
    geometries = geometries.repeat(row_counts)
    points = shapely.bounds(geometries)[:, :2]
    times = np.array(layer.times, object).repeat(row_counts)
    ends = row_counts.cumsum()[is_track]
    track_rows = list(map(slice, ends - row_counts[is_track], ends, strict=True))
    for rows, track, time in zip(track_rows, tracks, compress(layer.times, is_track), strict=True):
        points[rows] = track.fixes
        times[rows] = _fill_missing_times(track.times, time)
    constant_times = (
        track.times[0] for track in tracks if track.times and track.times.count(track.times[0]) == len(track.times)
    )
    if time := next((time for time in constant_times if time.startswith(PLACEHOLDER_DATES)), ""):
        warn_input(f"every fix of a track has the placeholder time {time}; only its name can date it")
    is_connected = _connect_fixes(points, times, track_rows) if track_rows else None
    columns = _make_position_columns(geometries, points, layer.crs)
    if times.any() or layer.name == TRACK_LAYER:  # Undated tracks must be refused, and not skipped for another layer.
        columns["time"] = times.tolist()
    if is_connected is not None:
        columns[TRACK_FIX_COLUMN] = [CONTINUES_TRACK if flag else "starts" for flag in is_connected.tolist()]
    reserved_names = {name.lower() for name in names}
    header = [*(f"{name} (of the shape)" if name in reserved_names else name for name in columns), *names]
    properties = (np.array(layer.properties[name], object).repeat(row_counts).tolist() for name in names)
    return RawTable(iter([(1, header)]), sheet=layer.name, columns=[*columns.values(), *properties])


def _fill_missing_times(times: Sequence[str], default: str) -> Sequence[str]:
    """Forward-fill missing times. Leading ones take the first known time, or `default` if there is none."""
    if min(times, default="")[:10] > max(PLACEHOLDER_DATES):  # Fast path.
        return times

    last = next(filter(is_known_time, times), default)
    return [last := time if is_known_time(time) else last for time in times]


def _connect_fixes(lonlat: Floats, times: NDArray[np.object_], track_rows: list[slice]) -> Bools:
    """Return, for each row, whether a straight line from the preceding fix of its track approximates the path.

    Any of `times` that falls within two years of the latest after adding 1,024 weeks is corrected in place.
    """
    seconds = np.fromiter(map(parse_timestamp, times), float)
    latest = np.fmax.reduce(seconds, initial=-np.inf)
    if (early := np.flatnonzero(np.abs(seconds + _ROLLOVER_SECONDS - latest) < 2 * 365 * 86400)).size:
        warn_input(f"moved {len(early):,} times such as {times[early[0]]} forward by 1,024 weeks (GPS week rollover)")
        seconds[early] += _ROLLOVER_SECONDS
        times[early] = [datetime.fromtimestamp(time, UTC).isoformat() for time in seconds[early]]
    is_connected = np.zeros(len(times), bool)
    for rows in track_rows:
        pauses = np.abs(np.diff(seconds[rows]))
        eastward, northward = (np.diff(lonlat[rows], axis=0).T + 180) % 360 - 180
        meters = METERS_PER_DEGREE * np.hypot(eastward * np.cos(np.radians(lonlat[rows][1:, 1])), northward)
        is_timed = pauses > 0
        median_interval = np.median(pauses[is_timed]) if is_timed.any() else 0.0
        is_gap = pauses > min(MAX_PAUSE_SECONDS, max(MIN_GAP_SECONDS, MIN_GAP_INTERVALS * median_interval))
        is_connected[rows][1:] = ~is_gap & ~(is_timed & (meters > MAX_SPEED * pauses))
    return is_connected


def _pack_numbers(numbers: Floats) -> list[Cell]:
    """Return `numbers` as cells, with an empty one for NaN. An `array` takes a quarter of a list's memory."""
    if np.isnan(numbers).any():
        return [cell if cell == cell else "" for cell in numbers.tolist()]
    return cast(list[Cell], array("d", numbers.tobytes()))


def _make_position_columns(geometries: Geometries, points: Floats, crs: str | None) -> dict[str, list[Cell]]:
    limits.check_limit(int(shapely.get_num_coordinates(geometries).sum()), limits.MAX_GEO_POINTS, "vertices")
    is_point = shapely.get_type_id(geometries) <= shapely.GeometryType.POINT
    if crs == WGS84 and is_point.all():
        return {LATITUDE_COLUMN: _pack_numbers(points[:, 1]), LONGITUDE_COLUMN: _pack_numbers(points[:, 0])}
    is_located = is_point & np.isfinite(points).all(axis=1)
    geometries[is_point] = None
    geometries[is_located] = shapely.points(points[is_located])
    if crs is not None and not crs.startswith("EPSG:"):
        geometries = transform_geometries(geometries, crs, WGS84)
        crs = WGS84
    prefix = "" if crs is None else f"SRID={crs.removeprefix('EPSG:')};"
    return {"geometry": [prefix + text if text else "" for text in format_wkt(geometries)]}
