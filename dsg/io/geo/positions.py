"""Reading each table row's position, in (east, north) order, and inferring the coordinate system.

Positions may be angles, whose minutes, seconds and hemispheres may have separate columns, projected coordinates with
an optional UTM zone, or geometries in a single column.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from math import nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsg.io.geo.coordinates import is_missing_value, parse_angle, parse_axis_sign, unify_utm_zones
from dsg.io.geo.crs import (
    MAX_COORDINATE,
    METERS_PER_DEGREE,
    WGS84,
    compute_median_point,
    get_meters_per_unit,
    is_geographic,
    normalize_crs,
    transform_points,
)
from dsg.io.geo.files import LONGITUDE_COLUMN
from dsg.io.tables.cells import parse_amount, parse_numeric_cell
from dsg.io.tables.column_aliases import is_in_semicircles, is_in_ten_millionths
from dsg.io.tables.columns import ColumnResolver
from dsg.io.tables.coordinate_columns import AXIS_PAIRS, PositionColumns, parse_column_sign
from dsg.io.tables.headers import parse_unit, split_words
from dsg.io.tables.table import Table
from dsg.io.tables.type_inference import UTM_POSITION_PATTERN
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError, format_row_numbers, truncate_repr, warn_input
from scenarios.names import Cell

if TYPE_CHECKING:
    from dsg.io.geo.geometry import Geometries

OUTLIER_MIN_DISTANCE = 50_000.0
OUTLIER_DISTANCE_RATIO = 5.0
"""An outlier is farther from the median than every inlier by both `OUTLIER_MIN_DISTANCE` meters and this factor."""
MAX_OUTLIER_FRACTION = 0.05

_LETTER_O = re.compile(r"(?<![^\W\d_])[NS]?O(?![^\W\d_])")
_LETTER_W = re.compile(r"(?<![^\W\d_])[NS]?W")

METERS_PER_UNIT = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
}


class RowPositions(NamedTuple):
    """The position of each row of a table, with the coordinate system."""

    points: Floats  # (rows, 2), NaN where a cell is empty; for a line or a polygon, a point on it
    crs: str | None  # `WGS84`, a projection, or None for meters from an unknown origin
    row_numbers: Ints  # (rows,): as the file numbers them
    geometries: Geometries | None = None  # (rows,), if any is more than a point

    @property
    def is_geographic(self) -> bool:
        return self.crs == WGS84

    @property
    def valid_mask(self) -> Bools:
        """The mask of rows with a valid position. (0, 0) is invalid, since receivers write it for a lost fix."""
        return _is_valid_position(self.points, self.is_geographic)

    @property
    def projection(self) -> str | None:
        return None if self.is_geographic else self.crs

    @property
    def outlines(self) -> list[str | None] | None:
        """Each row's polygon as WKT, or None if all positions are points."""
        if self.geometries is None:
            return None
        from dsg.io.geo.geometry import extract_polygons, format_wkt

        return format_wkt(extract_polygons(self.geometries))

    @property
    def max_outlier_count(self) -> float:
        """The largest number of distant points that count as outliers, and not as a second cluster."""
        return max(1.0, MAX_OUTLIER_FRACTION * len(self.row_numbers))

    def format_rows(self, row_mask: Bools) -> str:
        """Format the numbers of the rows in `row_mask` for a message."""
        return format_row_numbers(self.row_numbers[row_mask])

    def find_outliers(self) -> Bools:
        """Return the mask of rows that a large gap separates from the majority, such as fixes with a wrong sign."""
        is_outlier = np.zeros(len(self.row_numbers), bool)
        rows = np.flatnonzero(self.valid_mask)
        if len(rows) < 4:
            return is_outlier
        center = compute_median_point(self.points[rows], self.is_geographic)
        offsets = self.points[rows] - center
        if self.is_geographic:
            offsets = ((offsets + 180) % 360 - 180) * (np.cos(np.radians(center[1])), 1) * METERS_PER_DEGREE
        distances = np.hypot(*offsets.T)
        largest_distances = np.sort(distances)[len(rows) * 2 // 3 :]
        is_gap = largest_distances[1:] > np.maximum(
            OUTLIER_DISTANCE_RATIO * largest_distances[:-1], largest_distances[:-1] + OUTLIER_MIN_DISTANCE
        )
        if is_gap.any():
            is_outlier[rows] = distances > largest_distances[is_gap.argmax()]
        return is_outlier

    def to_crs(self, crs: str | None) -> RowPositions:
        """Transform the positions to `crs`, where None denotes meters from an unknown origin."""
        if self.crs == crs or (None in (self.crs, crs) and WGS84 not in (self.crs, crs)):
            return self._replace(crs=crs)
        if self.crs is None or crs is None:
            raise InputError(
                "some positions are in degrees and some in metres; specify the projected system with --crs"
            )
        transformed = transform_points(np.where(self.valid_mask[:, None], self.points, nan), self.crs, crs)
        geometries = self.geometries
        if geometries is not None:
            from dsg.io.geo.geometry import transform_geometries

            geometries = transform_geometries(geometries, self.crs, crs)
        return RowPositions(transformed, crs, self.row_numbers, geometries)


def concatenate_positions(parts: Sequence[RowPositions]) -> RowPositions:
    """Concatenate the positions of several tables, in the first CRS that any of them declares."""
    crs = next((part.crs for part in parts if part.crs), None)
    points, _, row_numbers, geometry_parts = zip(*(part.to_crs(crs) for part in parts), strict=True)
    geometries = None
    if any(part is not None for part in geometry_parts):
        lengths = map(len, row_numbers)
        geometries = np.concatenate(list(map(np.full, lengths, geometry_parts, strict=True)))
    return RowPositions(np.concatenate(points), crs, np.concatenate(row_numbers), geometries)


def read_positions(
    columns: ColumnResolver,
    decimal: str | None = None,
    crs: str | None = None,
    *,
    degrees: bool | None = None,
    reference_point: Floats | None = None,
) -> RowPositions | None:
    """Read each row's position from the first set of columns that is compatible with the game.

    Args:
        columns: The table's column resolver, in which the chosen columns are assigned.
        decimal: The decimal mark, or None to detect it.
        crs: The CRS of coordinates whose file declares none.
        degrees: Whether the game's positions are in degrees, or None if there is no game to match.
        reference_point: A longitude and latitude near the game's sites, if known.

    Returns:
        The positions, or None if the table has no position columns.
    """
    table = columns.table

    def get_first_text(location: PositionColumns) -> str:
        return "".join(table.get_first_nonempty(location["position"])) if "position" in location else ""

    def is_native(location: PositionColumns) -> bool:
        """Return whether `location` is a geographic file's geometry, which has priority over its attributes."""
        is_point_layer = "longitude" in location and table.column_names[location["longitude"]] == LONGITUDE_COLUMN
        return is_point_layer or get_first_text(location).startswith("SRID=")

    def can_match(positions: RowPositions) -> bool:
        return degrees in (None, positions.is_geographic) or bool(positions.crs and reference_point is not None)

    if not (locations := sorted(columns.find_position_columns(), key=is_native, reverse=True)):
        return None
    reader = _PositionReader(table, decimal, None if crs is None else normalize_crs(crs), degrees, reference_point)
    readings = ((location, reader.read_location(location)) for location in locations)
    first = next(readings)
    location, positions = next((pair for pair in chain([first], readings) if can_match(pair[1])), first)
    columns.assign_position_columns(location, is_native(location))
    for other in () if "position" in location or is_native(location) else locations:
        if re.search("POLYGON|LINESTRING", get_first_text(other)[:40].upper()):
            with suppress(InputError):  # Invalid geometries must not invalidate the coordinates.
                shapes = reader.read_location(other).to_crs(positions.crs)
                return shapes._replace(points=np.where(positions.valid_mask[:, None], positions.points, shapes.points))
    return positions


def parse_length(text: str | float) -> float:
    """Parse a length of at least one meter, such as `500m`, `2 km` or a plain number, and return it in meters."""
    parts = re.fullmatch(r"([0-9.,][0-9., ]*)([a-z]*)", str(text).strip().lower())
    meters = parse_amount(parts[1]) * METERS_PER_UNIT.get(parts[2] or "m", 0.0) if parts else 0.0
    if meters < 1:  # A value such as 0.01 is probably in degrees.
        raise InputError(f"{truncate_repr(text)} is not a length of a metre or more; write it like 500m or 2km")
    return meters


def _is_valid_position(points: Floats, in_degrees: bool) -> Bools:
    bounds = (180.0, 90.0) if in_degrees else (MAX_COORDINATE, MAX_COORDINATE)
    is_valid: Bools = (np.abs(points) <= bounds).all(axis=1) & (points != 0).any(axis=1)
    return is_valid


def _wrap_longitudes(angles: Floats) -> Floats:
    """Map longitudes in (180, 360] to (-180, 0], in points of shape (n, 2)."""
    return np.where((angles > (180, np.inf)) & (angles <= 360), angles - 360, angles)


def _parse_numeric_column(table: Table, column: int, parse: Callable[[Cell], float]) -> Floats:
    """Parse a column with `float` if all cells are plain numbers, which is ten times faster, and else with `parse`."""
    with suppress(ValueError, TypeError):
        numbers = np.fromiter((nan if cell == "" else float(cell) for cell in table.get_cells(column)), "f8")  # type: ignore[arg-type]
        return np.where(np.isinf(numbers), nan, numbers)
    return table.parse_column(column, parse)


def _parse_sexagesimal(cell: Cell) -> float:
    if (value := parse_angle(cell)) < 0 or value > 60:
        raise InputError(f"{truncate_repr(cell)} is not a number of minutes or seconds, from 0 to 60")
    return value


def _decode_nmea_angles(points: Floats) -> Floats:
    """Convert NMEA angles (1506.25 for 15° 6.25') to degrees, if most points are otherwise out of range."""
    degrees, minutes = np.divmod(np.abs(points), 100)
    out_of_range_count = (np.abs(points) > (360, 90)).any(axis=1).sum()
    if 2 * out_of_range_count <= _is_valid_position(points, False).sum() or (minutes >= 60).any():
        return points
    warn_input("read the coordinates as NMEA degrees and minutes, as in 1506.25 for 15° 6.25'")
    return np.copysign(degrees + minutes / 60, points)


class _PositionReader:
    """Reads positions from candidate sets of columns. The arguments are those of `read_positions`."""

    def __init__(
        self, table: Table, decimal: str | None, crs: str | None, degrees: bool | None, reference_point: Floats | None
    ) -> None:
        self.table = table
        self.decimal_mark = decimal
        self.expects_degrees = True if crs else degrees  # if the values are in range
        self.reference_point = reference_point
        self.geographic_crs, self.projected_crs = (crs, None) if crs and is_geographic(crs) else (WGS84, crs)

    def read_location(self, location: PositionColumns) -> RowPositions:
        table = self.table
        if (column := location.get("position")) is not None:
            is_utm = any(map(UTM_POSITION_PATTERN.match, table.get_first_nonempty(column)))
            return self._read_utm_column(column) if is_utm else self._read_geometry_column(column)
        east, north = next((location[east], location[north]) for east, north in AXIS_PAIRS if east in location)
        name = table.column_names[east]
        unit = next(filter(None, map(METERS_PER_UNIT.get, [parse_unit(name), *split_words(name)])), None)
        if "longitude" in location:
            angles = self._read_degrees(location, east, north)
            if self.projected_crs is None or self._are_degrees(angles):
                return self._build_positions(angles, WGS84 if name == LONGITUDE_COLUMN else self.geographic_crs)
        elif "x" in location and unit is None:
            with suppress(InputError):
                if self._are_degrees(angles := self._read_degrees(location, east, north)):
                    return self._build_positions(angles, self.geographic_crs)

        decimal_mark = self.decimal_mark or table.detect_decimal_mark([east, north])

        def parse_coordinate(cell: Cell) -> float:
            return nan if is_missing_value(cell) else parse_numeric_cell(cell, decimal_mark)

        parse_column = partial(_parse_numeric_column, table) if decimal_mark == "." else table.parse_column
        points = np.column_stack([parse_column(column, parse_coordinate) for column in (east, north)])
        crs = self.projected_crs
        if unit:
            points *= unit / (get_meters_per_unit(crs) if crs else 1.0)
        if "utm zone" in location:
            zones = table.get_texts(location["utm zone"])
            if (column := location.get("latitude hemisphere")) is not None:  # It completes a purely numeric zone.
                signs = table.parse_column(column, partial(parse_axis_sign, "latitude", o_sign=nan)).tolist()
                words = {1: "N", -1: "South"}
                zones = [
                    zone + words.get(sign, "") if zone.isdecimal() else zone
                    for zone, sign in zip(zones, signs, strict=True)
                ]
            points, crs = unify_utm_zones(points, zones, crs, self.reference_point)
        return self._build_positions(points, crs)

    def _read_degrees(self, location: PositionColumns, east: int, north: int) -> Floats:
        """Read longitudes and latitudes from columns `east` and `north`, shape (rows, 2), with NaN for missing ones."""
        table = self.table
        o_sign = self._infer_letter_o_sign(east, location.get("longitude hemisphere", east))
        axes = []
        for axis, column, negative_hemisphere in (("longitude", east, "west"), ("latitude", north, "south")):
            name = table.column_names[column]
            angles = _parse_numeric_column(table, column, partial(parse_angle, o_sign=o_sign, axis=axis))
            if (np.abs(angles) > 360).any() and not (angles % 1 > 0).any():  # The name may declare an integer unit.
                if is_in_ten_millionths(table.parsed_names[column]):
                    angles /= 1e7
                elif is_in_semicircles(table.parsed_names[column]):
                    warn_input(f"read the numbers in {name!r} as semicircles, of which 2^31 make 180°")
                    angles *= 180 / 2**31
            if (minutes := location.get(f"{axis} minutes")) is not None:
                fractions = table.parse_column(minutes, _parse_sexagesimal) / 60
                if (seconds := location.get(f"{axis} seconds")) is not None:
                    fractions += np.nan_to_num(table.parse_column(seconds, _parse_sexagesimal)) / 3600
                # Fractional degrees already include the minutes.
                angles = np.where(angles == angles.round(), angles + np.copysign(fractions, angles), angles)
            if (hemisphere := location.get(f"{axis} hemisphere")) is not None:
                signs = table.parse_column(hemisphere, partial(parse_axis_sign, axis, o_sign=o_sign))
                if -1 in signs and (is_unsigned := np.isnan(signs) & (angles > 0)).any():
                    raise InputError(
                        f"row {table.row_numbers[is_unsigned.argmax()]} has no hemisphere "
                        f"in column {table.column_names[hemisphere]!r}; fill it in"
                    )
                angles = np.where(signs == -1, -np.abs(angles), angles)
            elif parse_column_sign(name, axis) == -1 and not (angles < 0).any():
                warn_input(f"took the numbers in {name!r} to be {negative_hemisphere}")
                angles = -angles
            axes.append(angles)
        points = np.column_stack(axes)
        return _decode_nmea_angles(points) if "latitude hemisphere" in location else points

    def _infer_letter_o_sign(self, east: int, column: int) -> float:
        """Infer whether the hemisphere `O` is west (-1; Spanish, Portuguese, French) or east (1; German, Dutch)."""
        names = self.table.column_names
        sample = self.table.sample_texts(column, range(0, len(self.table), len(self.table) // 5000 + 1))
        text = " ".join(cell.rpartition("(")[2] for cell in sample).upper()  # An address may precede a pair.
        if not _LETTER_O.search(text):
            return -1.0
        if _LETTER_W.search(text):
            return 1.0
        if self.reference_point is not None and abs(longitude := self.reference_point[0]) > 1:
            return float(np.sign(longitude))
        if language := re.search("(longitud)|län|laen|leng", names[east].lower()):
            return -1.0 if language[1] else 1.0
        raise InputError(f"O in column {names[column]!r} may mean west or east; write W or E")

    def _read_utm_column(self, column: int) -> RowPositions:
        def parse_component(group: int, cell: Cell) -> float:
            if not (match := UTM_POSITION_PATTERN.match(str(cell))) and not is_missing_value(cell):
                raise InputError(f"{truncate_repr(cell)} is not a position like 36K 512000 7843000")
            return float(match[group]) if match else nan

        points = np.column_stack([self.table.parse_column(column, partial(parse_component, group)) for group in (2, 3)])
        zones = [match[1] if match else "" for match in map(UTM_POSITION_PATTERN.match, self.table.get_texts(column))]
        return self._build_positions(*unify_utm_zones(points, zones, self.projected_crs, self.reference_point))

    def _read_geometry_column(self, column: int) -> RowPositions:
        import shapely

        from dsg.io.geo.geometry import compute_representative_points
        from dsg.io.geo.layers import parse_geometry_column

        geometries, crs = parse_geometry_column(self.table, column, self._infer_letter_o_sign(column, column))
        points = compute_representative_points(geometries)
        crs = crs or (self.geographic_crs if self._are_degrees(points, allow_integers=True) else self.projected_crs)
        return self._build_positions(
            points, crs, geometries if (shapely.get_num_coordinates(geometries) > 1).any() else None
        )

    def _build_positions(self, points: Floats, crs: str | None, geometries: Geometries | None = None) -> RowPositions:
        positions = RowPositions(points, crs, np.array(self.table.row_numbers, object), geometries)
        return (
            positions._replace(points=_wrap_longitudes(points)).to_crs(WGS84)
            if crs and is_geographic(crs)
            else positions
        )

    def _are_degrees(self, points: Floats, allow_integers: bool = False) -> bool:
        """Return whether most points are valid as degrees. Integers count as grid indices unless `allow_integers`."""
        if self.expects_degrees is False:
            return False
        points = points[_is_valid_position(points, False)]
        # Values above 180 are longitudes too if the extent, read as meters, would be under 20 m.
        if self.expects_degrees or (len(points) and np.ptp(points, axis=0).max() < 20):
            points = _wrap_longitudes(points)
        is_mostly_in_range = 2 * _is_valid_position(points, True).sum() >= len(points)
        return bool(is_mostly_in_range and (self.expects_degrees or allow_integers or (points % 1).any()))
