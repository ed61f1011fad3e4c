"""Parsers for written coordinates: angles such as `19°30'00"S`, hemispheres, and UTM zones such as `36S` or `36K`."""

import re
from math import nan

import numpy as np

from dsg.io.geo.crs import METERS_PER_DEGREE, get_utm_crs, get_utm_zone, transform_points
from dsg.io.tables.cells import parse_numeric_cell
from dsg.io.tables.type_inference import MISSING_VALUES
from scenarios.arrays import Floats
from scenarios.errors import InputError, format_list, truncate_repr
from scenarios.names import Cell, format_cell

HEMISPHERE_SIGNS = {
    "latitude": dict.fromkeys(("N", "NORTH", "NORTHERN", "NORD", "NORTE", "LU"), 1.0)
    | dict.fromkeys(("S", "SOUTH", "SOUTHERN", "SUD", "SÜD", "SUR", "SUL", "Z", "ZUID", "LS"), -1.0),
    "longitude": dict.fromkeys(("E", "EAST", "EASTERN", "EST", "ESTE", "L", "LESTE", "OST", "OOST", "BT"), 1.0)
    | dict.fromkeys(("W", "WEST", "WESTERN", "O", "OUEST", "OESTE", "BB"), -1.0),
}
"""Hemisphere names in English, French, Spanish, Portuguese, German, Dutch and Indonesian. `O` is ambiguous."""
_SIGNS = {"+": 1.0, "-": -1.0, "−": -1.0} | HEMISPHERE_SIGNS["latitude"] | HEMISPHERE_SIGNS["longitude"]
_HEMISPHERE_PAIRS = {
    letters: {"latitude": north, "longitude": east}
    for north in HEMISPHERE_SIGNS["latitude"]
    for east in HEMISPHERE_SIGNS["longitude"]
    for letters in (north + east, east + north)
    if letters not in _SIGNS
}

_NUMBER = r"([0-9]+(?:[.,][0-9]+)?)"
_HEMISPHERE = r"([^\W\d_]+|[-−+]?)"
_ANGLE = re.compile(
    rf"{_HEMISPHERE}\s*{_NUMBER}(?:[°º˚D:\s]+{_NUMBER}(?:['′’´M:\s]+{_NUMBER})?)?[°º˚'′’´\"″”\s]*{_HEMISPHERE}\.?"
)
_SECONDS_LETTER = re.compile(r"(m\s*[0-9.,]+)s")  # The `s` of `19d30m00s` is not the southern hemisphere.

_ZONE = re.compile(r"(?:UTM|ZONE|ZONA|\s)*0?([1-9][0-9]?)(?:\.0)?\s*([C-X]?)([A-Z]*)")
_EPSG = re.compile(r"(?:EPSG:)?32([67])([0-5][0-9]|60)")
_BAND_S_NORTHINGS = (3_530_000, 4_440_000)  # the northings from 32°N to 40°N
_PATAGONIAN_ZONES = range(18, 22)  # the zones with land at those northings in both hemispheres
_SOUTHERN_FALSE_NORTHING = 10_000_000  # its northing in the south


def is_missing_value(cell: Cell) -> bool:
    """Return whether `cell` is empty or a missing-value marker such as `n/a`."""
    return format_cell(cell).lower() in MISSING_VALUES


def parse_angle(cell: Cell, o_sign: float = -1.0, axis: str = "coordinate") -> float:
    """Parse an angle in decimal degrees, or in degrees, minutes and seconds, with an optional hemisphere.

    Args:
        cell: The written angle.
        o_sign: The sign of the hemisphere `O`: -1 for west (oeste), 1 for east (Ost).
        axis: `latitude` or `longitude`, to reject the hemispheres of the other axis.

    Returns:
        Signed degrees, or NaN for a missing value.
    """
    if is_missing_value(cell):
        return nan
    try:
        return parse_numeric_cell(cell, None, no_thousands=True)
    except InputError:
        text = format_cell(cell)
        parts = _ANGLE.fullmatch(_SECONDS_LETTER.sub(r'\1"', text).upper()) if len(text) < 100 else None
    values = [float((part or "0").replace(",", ".")) for part in parts.groups()[1:4]] if parts else []
    valid_signs = {"", *"+-−", *HEMISPHERE_SIGNS.get(axis, _SIGNS)}
    if not parts or max(values[1:]) > 60 or not {parts[1], parts[5]} <= valid_signs:
        raise InputError(f"{truncate_repr(text)} is not a {axis}")
    magnitude = values[0] + values[1] / 60 + values[2] / 3600
    is_negative = -1 in (parse_hemisphere_sign(parts[1], o_sign), parse_hemisphere_sign(parts[5], o_sign))
    return -magnitude if is_negative else magnitude


def parse_hemisphere_pair(text: str) -> dict[str, str]:
    """Parse a text such as `SW` or `south west` into hemispheres by axis name. Other text gives an empty dict."""
    return _HEMISPHERE_PAIRS.get(re.sub(r"[\s/,;.°-]", "", text.upper()), {})


def parse_axis_sign(axis: str, cell: Cell, o_sign: float) -> float:
    """Return the sign that `cell` specifies for `axis`, or NaN if it specifies none or only the other axis's."""
    text = format_cell(cell)
    if any(text.upper() in words for other, words in HEMISPHERE_SIGNS.items() if other != axis):
        return nan
    return parse_hemisphere_sign(parse_hemisphere_pair(text).get(axis, cell), o_sign)


def parse_hemisphere_sign(hemisphere: Cell, o_sign: float) -> float:
    """Return 1 for north and east, -1 for south and west, `o_sign` for `O`, and NaN for a missing value."""
    word = format_cell(hemisphere).upper().strip("°. ")
    if word == "O":
        return o_sign
    if word not in _SIGNS and not is_missing_value(word):
        raise InputError(f"{truncate_repr(hemisphere)} is not a hemisphere; write N, S, E or W")
    return _SIGNS.get(word, nan)


def unify_utm_zones(
    points: Floats, zones: list[str], crs: str | None, reference_point: Floats | None
) -> tuple[Floats, str | None]:
    """Transform points with per-row UTM zones to a single CRS.

    Args:
        points: Eastings and northings, shape (n, 2).
        zones: The zone label of each point.
        crs: The CRS that the user specified, if any.
        reference_point: A longitude and latitude near the points, which resolves an ambiguous hemisphere.

    Returns:
        The points, shape (n, 2), and their CRS, which is None if the hemisphere is unknown.
    """
    texts = np.array(zones)
    zone_labels = [text for text in dict.fromkeys(zones) if not is_missing_value(text)]
    if len(zone_labels) == 1 and not any(pattern.fullmatch(zone_labels[0].upper()) for pattern in (_ZONE, _EPSG)):
        return points, crs  # The zone is unrecognized, but common to all points.
    rows = {text: (texts == text) & np.isfinite(points).all(axis=1) & points.any(axis=1) for text in zone_labels}
    parsed_zones = {
        text: _parse_utm_zone(text, np.median(points[row, 1]), crs, reference_point)
        for text, row in rows.items()
        if row.any()
    }
    distinct_zones = list(dict.fromkeys(parsed_zones.values()))
    hemispheres = [is_south for _, is_south in distinct_zones]
    if hemispheres in ([], [None]):
        return points, crs
    number, is_south = distinct_zones[0]
    if len(distinct_zones) > 1 and ((crs is None and reference_point is None) or None in hemispheres):
        raise InputError(
            f"the positions lie in several UTM zones ({format_list(parsed_zones, 4)}); "
            f"name one system to convert them to, as in --crs {get_utm_crs(number, is_south is not False)}"
        )
    target = crs or get_utm_crs(number, is_south)
    # The user's system may be the same zone on another datum.
    crs_by_zone = {zone: target if get_utm_zone(target) == zone else get_utm_crs(*zone) for zone in distinct_zones}
    if len(distinct_zones) == 1:  # A zone is often written only once, at the top.
        return transform_points(points, crs_by_zone[number, is_south], target), target
    transformed = np.full_like(points, np.nan)
    for text, zone in parsed_zones.items():
        transformed[rows[text]] = transform_points(points[rows[text]], crs_by_zone[zone], target)
    return transformed, target


def _parse_utm_zone(
    text: str, northing: float, crs: str | None, reference_point: Floats | None
) -> tuple[int, bool | None]:
    """Return the zone number and whether the zone is southern, which is None if undetermined."""
    if code := _EPSG.fullmatch(text.upper()):
        return int(code[2]), code[1] == "7"
    parts = _ZONE.fullmatch(text.upper())
    if not parts or int(parts[1]) > 60:
        raise InputError(f"{truncate_repr(text)} is not a UTM zone; write it like 36S or 36K")
    number = int(parts[1])
    letter = parts[2]
    is_word = bool(parts[3])
    # S stands for the south, and also for a band of latitudes in the north.
    may_be_band = letter == "S" and not is_word and _BAND_S_NORTHINGS[0] < northing < _BAND_S_NORTHINGS[1]
    if letter and not may_be_band:
        return number, letter == "S" or letter < "N"
    if crs and (crs_zone := get_utm_zone(crs)):
        return number, crs_zone[1]
    if reference_point is not None:
        return number, bool(northing - _SOUTHERN_FALSE_NORTHING / 2 > reference_point[1] * METERS_PER_DEGREE)
    return number, False if may_be_band and number not in _PATAGONIAN_ZONES else None
