"""Readers for patrol posts and for barriers, the lines and polygons that routes must not cross."""

import numpy as np
import shapely
from shapely import Geometry

from dsg.io.geo.crs import WGS84, is_geographic, normalize_crs
from dsg.io.geo.files import read_geographic_layers, select_layers
from dsg.io.geo.geometry import Geometries, explode_geometries, extract_polygons, map_vertices
from dsg.io.geo.site_geometry import SiteGeometry, require_site_geometry
from dsg.io.tables.columns import ColumnResolver, ColumnsLike, parse_column_overrides, read_columns
from dsg.io.tables.row_filters import drop_footer
from dsg.io.tables.sources import TableLike, get_source_name, get_source_path, split_sheet
from dsg.io.tables.table import reject_rows
from dsg.patrol.records.model import PatrolPost
from dsg.patrol.records.site_assignment import read_game_positions
from scenarios import limits
from scenarios.arrays import Floats
from scenarios.documents import read_bytes
from scenarios.errors import InputError, prefix_messages, warn_input
from scenarios.model.coverage import CoverageGame
from scenarios.names import validate_names

MAX_TEAM_COUNT = 1000

MAX_EDGE_DEGREES = 0.01
"""Longer edges are subdivided, since a line that is straight in degrees is curved in local coordinates."""
MAX_BARRIER_DISTANCE = 100_000.0
"""Meters. If every barrier is farther from the sites, the CRS must be wrong."""


def read_posts(
    source: TableLike,
    game: CoverageGame,
    columns: ColumnsLike | None = None,
    crs: str | None = None,
    encoding: str | None = None,
) -> tuple[PatrolPost, ...]:
    """Read the posts that have at least one team.

    Args:
        source: A table or geographic file with a position, and optionally a name and a team count, for each post.
        game: The game, whose local coordinates the returned positions use.
        columns: Explicit column choices by role.
        crs: The CRS of coordinates whose file declares none.
        encoding: The text encoding, or None to detect it.
    """
    geometry = require_site_geometry(game, "--posts")
    with prefix_messages(get_source_name(source)):
        overrides = parse_column_overrides("posts", columns, True)
        resolver = read_columns(source, ["position"], overrides, encoding, sheets=["posts"])
        drop_footer(resolver.table, None)
        resolver.set_sample_rows()
        if not len(resolver.table):
            raise InputError("the table contains no posts")
        if (positions := read_game_positions(resolver, game, crs)) is None:
            raise resolver.make_missing_error("position")
        team_counts = _read_team_counts(resolver)
        column = resolver.resolve_column("post")
        texts = [""] * len(team_counts) if column is None else resolver.table.get_texts(column)
        rows = np.flatnonzero(team_counts)
        names = [" ".join(texts[row].split()) or f"Post {row + 1}" for row in rows]
        for row, name in zip(rows, names, strict=True):
            if not positions.valid_mask[row]:
                raise InputError(f"row {resolver.table.row_numbers[row]}: the post {name!r} has no position")
        resolver.log_assignments()
        points = map(tuple, geometry.transform_to_local(positions.points[rows], positions.crs).tolist())
        return tuple(map(PatrolPost, validate_names(names, "post"), points, map(int, team_counts[rows]), strict=True))


def read_barriers(
    source: TableLike, game: CoverageGame, crs: str | None = None, encoding: str | None = None
) -> list[Geometry]:
    """Read barriers as single lines and polygons in the local coordinates of `game`.

    `source` is a geographic file or a table with a WKT column. `crs` applies if it declares no CRS.
    """
    site_geometry = require_site_geometry(game, "--barriers")
    with prefix_messages(get_source_name(source)):
        default_crs = game.crs if crs is None else normalize_crs(crs)
        layers = [
            _project_barriers(geometries, source_crs, default_crs, site_geometry)
            for geometries, source_crs in _read_barrier_layers(source, encoding)
        ]
        parts, _ = explode_geometries(np.concatenate(layers))
        lines = parts[(shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0)]
        polygons, _ = explode_geometries(extract_polygons(parts))
        barriers = [*lines, *polygons]
        if not barriers:
            raise InputError("the file contains no lines or polygons")
        if point_count := int((shapely.get_dimensions(parts) == 0).sum()):
            warn_input(
                f"left out its points ({point_count:,}): barriers are lines and polygons, and a ford is a gap in one"
            )
        site_bounds = shapely.envelope(shapely.multipoints(site_geometry.local_positions))
        if shapely.distance(barriers, site_bounds).min() > MAX_BARRIER_DISTANCE:
            raise InputError("all barriers are over 100 km from the sites; check their coordinate system (--crs)")
        return barriers


def _read_team_counts(resolver: ColumnResolver) -> Floats:
    table = resolver.table
    if (column := resolver.resolve_column("teams")) is None:
        warn_input("no column gives the number of teams, so each post has one; --column posts.teams=COLUMN names it")
        team_counts = np.ones(len(table))
    else:
        team_counts = table.parse_numbers([column], default=-1.0, no_thousands=True)[:, 0]
    reject_rows(
        table.row_numbers, (team_counts < 0) | (team_counts % 1 > 0), "the team count must be a whole number, 0 or more"
    )
    if not team_counts.any():
        raise InputError("no post has a team")
    limits.check_limit(int(team_counts.sum()), MAX_TEAM_COUNT, "teams at posts")
    return team_counts


def _read_barrier_layers(source: TableLike, encoding: str | None) -> list[tuple[Geometries, str | None]]:
    """Return the geometries of each layer, with its declared CRS."""
    from dsg.io.geo.layers import extract_geometries, parse_geometry_column  # GDAL is slow to import.

    if (path := get_source_path(source)) and (layers := read_geographic_layers(path, read_bytes(path), encoding)):
        return [
            (extract_geometries(layer), layer.crs)
            for layer in select_layers(layers, split_sheet(get_source_name(source))[1])
        ]
    columns = read_columns(source, ["position"], encoding=encoding, sheets=["barriers"])
    if (column := columns.resolve_column("position")) is None:
        raise InputError(
            "the file contains no lines or polygons; give GeoJSON, KML, GPX, a zipped shapefile or a column of WKT"
        )
    return [parse_geometry_column(columns.table, column)]


def _project_barriers(
    geometries: Geometries, declared_crs: str | None, default_crs: str | None, site_geometry: SiteGeometry
) -> Geometries:
    """Transform `geometries` to local coordinates, inferring an undeclared CRS from the coordinate range."""
    is_in_degree_range = (np.abs(shapely.get_coordinates(geometries)) <= (360, 90)).all()
    source_crs = declared_crs or default_crs
    if site_geometry.crs is None and declared_crs in (None, WGS84) and not is_in_degree_range:
        source_crs = None  # GeoJSON cannot declare meters in an unknown CRS.
    elif (
        declared_crs is None
        and site_geometry.crs is not None
        and is_in_degree_range
        and not (default_crs and is_geographic(default_crs))
    ):
        source_crs = WGS84
    if source_crs == WGS84 and is_in_degree_range:
        if site_geometry.lonlat is not None and abs(site_geometry.lonlat[0, 0]) > 170:
            # In longitudes from 0° to 360°, an edge that crosses the antimeridian does not wrap around the Earth.
            geometries = map_vertices(geometries, lambda points: points + np.outer(points[:, 0] < 0, (360, 0)))
        geometries, _ = explode_geometries(geometries)
        edge_counts = shapely.length(geometries) / MAX_EDGE_DEGREES
        limits.check_limit(int(edge_counts.sum()), limits.MAX_GEO_POINTS, "kilometres of lines")
        is_long = edge_counts > 1
        geometries[is_long] = shapely.segmentize(geometries[is_long], MAX_EDGE_DEGREES)
    return map_vertices(geometries, lambda points: site_geometry.transform_to_local(points, source_crs))
