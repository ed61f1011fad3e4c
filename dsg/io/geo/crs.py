"""Coordinate reference systems (CRS), identified by strings such as `EPSG:32736`.

Points are always in (east, north) order. pyproj is imported lazily.
"""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from scenarios.arrays import Floats
from scenarios.errors import InputError, truncate_repr

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
"""Longitude and latitude on the GPS datum."""

METERS_PER_DEGREE = 111_195.0  # on a sphere of the Earth's mean radius
MAX_COORDINATE = 1e12

MAX_SCALE_ERROR = 0.005
"""The largest relative length error of a true-to-scale projection. UTM is within it, and Web Mercator is not."""
_GRS80_RADIUS = 6_378_137  # meters, also of WGS 84
_AREA_OF_USE_MARGIN = 10.0  # degrees; a country may use one UTM zone beyond its area of use


def normalize_crs(name: str) -> str:
    """Convert an EPSG code, a PROJ string or WKT to an authority code, or to WKT if the CRS has no code."""
    crs = _load_crs(f"EPSG:{name.strip()}" if name.strip().isdigit() else name.strip()).to_2d()
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"{truncate_repr(name)} is neither a geographic nor a projected coordinate system")
    authority = crs.to_authority()
    identifier = ":".join(authority) if authority else crs.to_wkt()
    return WGS84 if identifier == "OGC:CRS84" else identifier


def get_utm_crs(zone: int, is_south: bool | None) -> str:
    """Return the EPSG code of a UTM zone on WGS 84."""
    return f"EPSG:{(32700 if is_south else 32600) + zone}"


def get_utm_zone(crs: str) -> tuple[int, bool] | None:
    """Return the zone number and whether the zone is southern, or None if `crs` is not UTM on any datum."""
    zone = _load_crs(crs).utm_zone
    return (int(zone[:-1]), zone.endswith("S")) if zone else None


def is_geographic(crs: str) -> bool:
    """Return whether the coordinates of `crs` are angles."""
    return crs == WGS84 or _load_crs(crs).is_geographic


def get_meters_per_unit(crs: str) -> float:
    """Return the length in meters of one coordinate unit of the projected `crs`."""
    return _load_crs(crs).axis_info[0].unit_conversion_factor


def transform_points(points: Floats, source: str, target: str) -> Floats:
    """Transform `points`, shape (n, 2), from CRS `source` to `target`. Points outside its domain become NaN."""
    if source == target:
        return points
    transformed = np.column_stack(_create_transformer(source, target).transform(*points.T))
    transformed[np.isinf(transformed)] = np.nan
    return transformed


def choose_working_crs(crs: str, points: Floats) -> str:
    """Return `crs` if it is in meters, true to scale and north-up near `points`, shape (n, 2), and otherwise WGS 84.

    Raises:
        InputError: The points are far outside the area of use of `crs`.
    """
    if is_geographic(crs):
        return WGS84
    unit_steps = compute_median_point(points, False) + np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    steps = transform_points(unit_steps, crs, WGS84)
    if not np.isfinite(steps).all() or not _is_in_area_of_use(crs, *steps[0]):
        raise InputError(
            f"the positions are far outside the area of use of {truncate_repr(crs)}; "
            "check --crs, and whether east and north are swapped"
        )
    ground_offsets = transform_points(steps[1:], WGS84, make_local_crs(steps[0]))
    is_true_to_scale = (np.abs(np.hypot(*ground_offsets.T) - 1) < MAX_SCALE_ERROR).all()
    return crs if is_true_to_scale and (ground_offsets.diagonal() > 0.9).all() else WGS84


def make_local_crs(lonlat: Floats) -> str:
    """Return the azimuthal equidistant projection at `lonlat`, whose length error is under 0.01% within 150 km."""
    return f"+proj=aeqd +lon_0={lonlat[0]:.9f} +lat_0={lonlat[1]:.9f} +datum=WGS84 +units=m"


def compute_median_point(points: Floats, in_degrees: bool) -> Floats:
    """Return the coordinate-wise median of `points`, shape (n, 2). Points in degrees may straddle the antimeridian."""
    if in_degrees and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 180:
        points = points + np.outer(points[:, 0] < 0, (360.0, 0.0))
    center: Floats = np.median(points, axis=0)
    return center


def _is_in_area_of_use(crs: str, longitude: float, latitude: float) -> bool:
    """Return whether a point is within `_AREA_OF_USE_MARGIN` degrees of the area of use of `crs`."""
    if (area := _load_crs(crs).area_of_use) is None:
        return True
    span = area.east - area.west + (360 if area.east < area.west else 0)
    is_within = (longitude - area.west + _AREA_OF_USE_MARGIN) % 360 <= span + 2 * _AREA_OF_USE_MARGIN
    return bool(is_within and area.south - _AREA_OF_USE_MARGIN <= latitude <= area.north + _AREA_OF_USE_MARGIN)


@cache
def _load_crs(name: str) -> CRS:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(name)
    except CRSError, UnicodeError:
        raise InputError(
            f"unknown coordinate system {truncate_repr(name)}; give an EPSG code, such as EPSG:32736"
        ) from None


@cache
def _create_transformer(source: str, target: str) -> Transformer:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    crs_pair = _load_crs(source), _load_crs(target)
    # A "ballpark" transformation omits the datum shift. That is harmless only for geocentric datums and spheres.
    is_geocentric = all(
        crs.ellipsoid and crs.ellipsoid.semi_major_metre in (_GRS80_RADIUS, crs.ellipsoid.semi_minor_metre)
        for crs in crs_pair
    )
    try:
        return Transformer.from_crs(*crs_pair, always_xy=True, allow_ballpark=is_geocentric)
    except ProjError:
        raise InputError(
            f"no datum shift is available from {truncate_repr(source)} to {truncate_repr(target)}; "
            "convert the positions to WGS 84, or give --crs as a PROJ string with +towgs84"
        ) from None
