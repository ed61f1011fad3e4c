"""The geometry of a coverage game's sites: grid cells, the local metric projection and point-to-site lookup.

pyproj, shapely and SciPy are imported lazily. Shapes: m sites, k query points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, wraps
from math import ceil, log10
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dsg.io.geo.crs import (
    METERS_PER_DEGREE,
    WGS84,
    choose_working_crs,
    compute_median_point,
    is_geographic,
    make_local_crs,
    normalize_crs,
    transform_points,
)
from scenarios.arrays import Floats, Ints, validate_numbers
from scenarios.errors import InputError, truncate_repr
from scenarios.game_files import parse_game_document
from scenarios.games.builders import build_coverage_game
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario

if TYPE_CHECKING:
    from scipy.spatial import KDTree

LATITUDE_BAND_LOG_WIDTH = 0.023
"""The change in the logarithm of a parallel's length across one latitude band of the grid."""
MAX_CELL_DISTORTION = 0.01
"""The largest relative change in cell size that is accepted to align grid lines with integer degrees."""

NO_SITE = -1
MAX_DISTANCE_IN_SPACINGS = 2.0
"""A point that is more than this many site spacings from the nearest site belongs to no site."""
OUTLINE_TOLERANCE_METERS = 50.0
"""A point this close to an outline belongs to its site, which allows for GPS and digitizing errors."""
POINT_BATCH_SIZE = 100_000
"""The number of points that are located at a time, which bounds the memory."""


@dataclass(frozen=True)
class CellGrid:
    """A grid of square cells that is fixed to the Earth, so that cells do not depend on the observed points.

    Projected grid lines are the multiples of `cell_size`. Geographic ones are parallels and meridians: the rows form
    latitude bands, each with an integer number of cells around the Earth, whose width is within about 2% of
    `cell_size`. Columns are not aligned between bands.
    """

    cell_size: float  # in meters
    is_geographic: bool

    def snap_to_centers(self, points: Floats) -> Floats:
        """Return the center of the cell that contains each of `points`, shape (k, 2)."""
        if not self.is_geographic:
            return (np.floor(points / self.cell_size) + 0.5) * self.cell_size
        height = float(_compute_angular_step(np.array(METERS_PER_DEGREE / self.cell_size)))
        north = ((np.floor(points[:, 1] / height) + 0.5) * height).clip(-90, 90)
        scale = np.exp(-(_compute_latitude_bands(north) + 0.5) * LATITUDE_BAND_LOG_WIDTH)
        width = _compute_angular_step(METERS_PER_DEGREE * scale / self.cell_size)
        return np.column_stack([(np.floor((points[:, 0] + 180) % 360 / width) + 0.5) * width - 180, north])

    def format_cell_names(self, centers: Floats) -> list[str]:
        """Format `centers`, shape (k, 2), as coordinates for a GPS unit, with a precision of a tenth of a cell."""
        digits = max(0, ceil(-log10(self.cell_size / (METERS_PER_DEGREE if self.is_geographic else 1) / 10)))
        if not self.is_geographic:
            return [f"E{east:.{digits}f} N{north:.{digits}f}" for east, north in centers]
        return [
            f"{abs(north):.{digits}f}{'S' if north < 0 else 'N'} {abs(east):.{digits}f}{'W' if east < 0 else 'E'}"
            for east, north in centers
        ]


@dataclass(frozen=True, eq=False)
class SiteGeometry:
    """The sites' positions and optional outlines, with their coordinate system.

    Lengths are measured in local coordinates, which are (east, north) in meters. Projected positions are used as
    they are. Geographic positions are mapped by the azimuthal equidistant projection centered on their median.
    """

    positions: Floats  # (m, 2): east and north
    crs: str | None  # `WGS84`, or a projection that is true to scale, or None for meters from an unknown origin
    outlines: tuple[str | None, ...] | None = None  # each site's polygon as WKT, in the same system
    cell_size: float | None = None  # in meters, if the sites are cells of a `CellGrid`

    @property
    def is_geographic(self) -> bool:
        return self.crs == WGS84

    @cached_property
    def local_positions(self) -> Floats:
        """The site positions in local coordinates, shape (m, 2)."""
        return self.transform_to_local(self.positions, self.crs)

    @cached_property
    def lonlat(self) -> Floats | None:
        """The sites' longitudes and latitudes, shape (m, 2), or None if the CRS is unknown."""
        return None if self.crs is None else transform_points(self.positions, self.crs, WGS84)

    def transform_to_local(self, points: Floats, crs: str | None) -> Floats:
        """Transform `points`, shape (k, 2), from `crs` to local coordinates. None denotes meters in an unknown CRS."""
        if crs is not None and self._local_crs is not None:
            return transform_points(points, crs, self._local_crs)
        if self.is_geographic or crs == WGS84:
            input_unit, game_unit = ("metres", "degrees") if self.is_geographic else ("degrees", "metres")
            raise InputError(
                f"the positions are in {input_unit}, and the game's are in {game_unit}; "
                "specify the projected system, as in --crs EPSG:32736"
            )
        return points

    def transform_from_local(self, local_points: Floats) -> Floats:
        """Transform `local_points`, shape (k, 2), to the CRS of `positions`."""
        return self.transform_to_lonlat(local_points) if self.is_geographic else local_points

    def transform_to_lonlat(self, local_points: Floats) -> Floats:
        """Transform `local_points`, shape (k, 2), to longitudes and latitudes."""
        if self._local_crs is None:
            raise InputError(
                "the game's positions are metres in an unknown system, so they have no latitude and longitude; "
                "name the system, as in --crs EPSG:32736"
            )
        return transform_points(local_points, self._local_crs, WGS84)

    @cached_property
    def polygons(self) -> NDArray[Any] | None:
        """The outlines as shapely polygons in local coordinates, shape (m,), with None for a site without one."""
        if self.outlines is None:
            return None
        from dsg.io.geo.geometry import map_vertices, parse_wkt

        return map_vertices(parse_wkt(self.outlines), partial(self.transform_to_local, crs=self.crs))

    @cached_property
    def rings(self) -> list[list[Floats]] | None:
        """Each site's closed rings in local coordinates, including holes, to be filled by the even-odd rule."""
        if self.polygons is None:
            return None
        import shapely

        return [
            list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(polygon))))
            for polygon in self.polygons
        ]

    @cached_property
    def spacing(self) -> float:
        """The cell size or median nearest-neighbor distance in meters, which is infinite if all sites coincide."""
        return self.cell_size or float(np.median(self._neighbor_distances))

    def locate_points(self, local_points: Floats, max_spacings: float = MAX_DISTANCE_IN_SPACINGS) -> Ints:
        """Assign each point to the site whose outline or cell contains it, or else to the nearest site.

        Args:
            local_points: Points in local coordinates, shape (k, 2). NaN is allowed.
            max_spacings: The largest distance to a site without an outline, in site spacings.

        Returns:
            Site indices, shape (k,), with `NO_SITE` for an unassigned point.
        """
        sites = np.full(len(local_points), NO_SITE)
        locate = self._locate_by_position if self.polygons is None else self._locate_by_outline
        finite_rows = np.flatnonzero(np.isfinite(local_points).all(axis=1))
        for start in range(0, len(finite_rows), POINT_BATCH_SIZE):
            rows = finite_rows[start : start + POINT_BATCH_SIZE]
            sites[rows] = locate(local_points[rows], max_spacings)
        return sites

    def _locate_by_position(self, local_points: Floats, max_spacings: float) -> Ints:
        distances, sites = self._kd_tree.query(local_points)
        if self.cell_size and self.is_geographic and np.ptp(_compute_latitude_bands(self.positions[:, 1])):
            # At a band boundary, a point can be nearer to the center of another cell than to its own.
            centers = CellGrid(self.cell_size, True).snap_to_centers(self.transform_to_lonlat(local_points))
            offsets, cells = self._kd_tree.query(self.transform_to_local(centers, WGS84))
            sites = np.where(offsets < self.cell_size / 100, cells, sites)
        return np.where(distances <= max_spacings * (self.cell_size or self._site_spacings[sites]), sites, NO_SITE)

    def _locate_by_outline(self, local_points: Floats, max_spacings: float) -> Ints:
        """Assign points to outlines. Among overlapping outlines, the one with the smallest area has priority."""
        import shapely

        assert self.polygons is not None
        sites = np.full(len(local_points), NO_SITE)
        points = np.asarray(shapely.points(local_points))
        polygon_indices, point_indices = shapely.STRtree(points).query(self.polygons, "intersects")
        smallest_first = np.argsort(shapely.area(self.polygons)[polygon_indices], kind="stable")
        inside, first = np.unique(point_indices[smallest_first], return_index=True)
        sites[inside] = polygon_indices[smallest_first][first]

        outside = np.flatnonzero(sites == NO_SITE)
        point_matches, nearest = shapely.STRtree(self.polygons).query_nearest(
            points[outside], OUTLINE_TOLERANCE_METERS, all_matches=False
        )
        sites[outside[point_matches]] = nearest
        if (sites_without_outline := np.flatnonzero(shapely.is_missing(self.polygons))).size:
            outside = np.flatnonzero(sites == NO_SITE)
            nearby = self._locate_by_position(local_points[outside], max_spacings)
            sites[outside] = np.where(np.isin(nearby, sites_without_outline), nearby, NO_SITE)
        return sites

    @cached_property
    def _local_crs(self) -> str | None:
        return make_local_crs(compute_median_point(self.positions, True)) if self.is_geographic else self.crs

    @cached_property
    def _kd_tree(self) -> KDTree:
        from scipy.spatial import KDTree

        return KDTree(self.local_positions)

    @cached_property
    def _neighbor_distances(self) -> Floats:
        """The distance in meters from each site to the nearest site at a different position, shape (m,)."""
        from scipy.spatial import KDTree

        distinct = np.unique(self.local_positions, axis=0)
        return np.asarray(KDTree(distinct).query(self.local_positions, 2)[0])[:, 1]

    @cached_property
    def _site_spacings(self) -> Floats:
        """Each site's spacing in meters, shape (m,), with a floor so that clustered sites cover the area between."""
        uniform_spacing = np.sqrt(np.ptp(self.local_positions, axis=0).prod() / len(self.local_positions))
        return np.maximum(self._neighbor_distances, max(np.median(self._neighbor_distances), uniform_spacing))


@lru_cache(maxsize=4)
def get_site_geometry(game: CoverageGame) -> SiteGeometry | None:
    """Return the geometry of the game's sites, or None if they have no positions."""
    if game.positions is None:
        return None
    projection = None if game.degrees or game.crs is None or is_geographic(game.crs) else game.crs
    return SiteGeometry(game.positions, WGS84 if game.degrees else projection, game.outlines, game.cell_size)


def require_site_geometry(game: CoverageGame, option: str) -> SiteGeometry:
    """Return the geometry of the game's sites, or raise an InputError that names the `option` that needs it."""
    if (geometry := get_site_geometry(game)) is None:
        raise InputError(f"{option} needs the sites' positions, and this game has none; give its sites coordinates")
    return geometry


def get_site_lonlat(game: CoverageGame) -> Floats | None:
    """Return the sites' longitudes and latitudes, shape (m, 2), or None if they are unknown."""
    return geometry.lonlat if (geometry := get_site_geometry(game)) else None


def assign_crs(game: CoverageGame, crs: str | None) -> CoverageGame:
    """Return the game with its positions in `crs`, if they are meters in an unknown system, and else unchanged."""
    if crs is None or game.positions is None or game.degrees or game.crs is not None:
        return game
    crs = normalize_crs(crs)
    choose_working_crs(crs, game.positions)  # It raises if the positions are outside the system's area of use.
    return replace(game, crs=crs)


def _add_georeferencing[**Arguments](build: Callable[Arguments, Scenario]) -> Callable[Arguments, Scenario]:
    """Wrap a builder of games, so that the coordinate system and the outlines that it stores are validated."""

    @wraps(build)
    def build_georeferenced(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Scenario:
        scenario = build(*args, **kwargs)
        if isinstance(scenario.game, CoverageGame):
            return replace(scenario, game=_georeference_game(scenario.game))
        return scenario

    return build_georeferenced


from_coverage = _add_georeferencing(build_coverage_game)

load_game_document = _add_georeferencing(parse_game_document)


def _compute_latitude_bands(latitudes: Floats) -> Floats:
    """Return the band index of each latitude, counted from the equator."""
    return np.floor(-np.log(np.cos(np.radians(latitudes))) / LATITUDE_BAND_LOG_WIDTH)


def _compute_angular_step(cells_per_degree: Floats) -> Floats:
    """Return a cell side in degrees that divides 1° if `MAX_CELL_DISTORTION` allows, and otherwise 360°."""
    rounded = np.round(cells_per_degree)
    is_close = np.abs(rounded / cells_per_degree - 1) <= MAX_CELL_DISTORTION
    step: Floats = 360 / np.maximum(np.round(360 * np.where(is_close, rounded, cells_per_degree)), 1)
    return step


def _georeference_game(game: CoverageGame) -> CoverageGame:
    """Validate the CRS and outlines, and convert positions to WGS 84 unless they are true-to-scale meters."""
    crs = None if game.crs is None else normalize_crs(game.crs)
    game = replace(game, crs=crs)
    if game.positions is None:
        return game
    source = target = WGS84
    if not game.degrees and crs is not None and not is_geographic(crs):
        source = crs
        target = choose_working_crs(crs, game.positions)
        positions = validate_numbers(transform_points(game.positions, source, target), f"positions in {crs}")
        game = replace(game, positions=positions, degrees=target == WGS84)
    if not game.outlines:
        return game
    from dsg.io.geo.geometry import extract_polygons, format_wkt, parse_wkt, transform_geometries

    outlines = format_wkt(extract_polygons(transform_geometries(parse_wkt(game.outlines), source, target)))
    for number, (text, outline) in enumerate(zip(game.outlines, outlines, strict=True), 1):
        if text and not outline:
            raise InputError(f"the outline of site {number} is not a polygon in WKT: {truncate_repr(text)}")
    return replace(game, outlines=tuple(outlines))
