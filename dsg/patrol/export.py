"""Export of a roster as a spreadsheet, and of its routes for GPS units and GIS software.

The file extension selects the format: CSV or XLSX for rosters, and GPX, GeoJSON, KML or a zipped shapefile for routes.
GPX and KML are rendered from templates, which escape all text, so a name is never interpreted as markup.
"""

import html
import io
import json
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from itertools import compress, count, pairwise
from math import copysign
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsg.io.geo.crs import WGS84
from dsg.io.geo.site_geometry import get_site_lonlat, require_site_geometry
from dsg.io.tables.cells import transliterate_to_ascii
from dsg.output import sanitize_xml_text, write_bytes, write_csv
from dsg.patrol.roster import PatrolRoute, Roster
from dsg.reports import render_template
from scenarios.errors import InputError
from scenarios.model.coverage import CoverageGame

UNSUPPORTED_SPREADSHEET_SUFFIXES = (".xls", ".xlsm", ".xlsb", ".ods", ".numbers")
MAX_COLUMN_WIDTH = 60  # characters

MAX_GPS_NAME_LENGTH = 10
"""Older GPS units keep this many characters, ignore accents and case, and overwrite a waypoint of equal name."""

COORDINATE_DECIMALS = 7
"""The decimal places of a coordinate in degrees, which give a resolution of about 1 cm."""


MAX_DBF_FIELD_BYTES = 254  # the limit of a dBASE text field

TRACK_FIELDS = ("date", "team", "post", "stops", "km")


def check_roster_path(path: Path) -> None:
    """Raise InputError if `path` names a spreadsheet format that cannot be written."""
    if path.suffix.lower() in UNSUPPORTED_SPREADSHEET_SUFFIXES:
        raise InputError(f"cannot write {path}: a roster is a .csv file or an .xlsx workbook")


def write_roster(roster: Roster, path: Path) -> None:
    """Write one row per visit to `path`, as a workbook if it ends in .xlsx and as CSV otherwise."""
    rows = list(_iter_roster_rows(roster))
    if path.suffix.lower() == ".xlsx":
        write_bytes(path, _encode_workbook(rows), private=True)
    else:
        write_csv(path, rows, private=True)


def abbreviate_names(names: list[str]) -> list[str]:
    """Return names of at most `MAX_GPS_NAME_LENGTH` bytes that stay distinct on a GPS unit.

    Each is the first unique one of the name itself, its prefix, and its prefix with a number.
    """
    gps_names = [
        name if len(name.encode()) <= MAX_GPS_NAME_LENGTH else _extract_ascii_words(name)[:MAX_GPS_NAME_LENGTH].strip()
        for name in names
    ]
    keys = list(map(_normalize_gps_name, gps_names))
    unique_keys = {key for key, use_count in Counter(keys).items() if key and use_count == 1}
    used_keys = set(unique_keys)
    for index, key in enumerate(keys):
        if key not in unique_keys:
            prefix = _extract_ascii_words(names[index]) or "Site"
            candidates = (f"{prefix[: MAX_GPS_NAME_LENGTH - 1 - len(str(n))].strip()} {n}" for n in count(index + 1))
            gps_names[index] = next(name for name in candidates if _normalize_gps_name(name) not in used_keys)
            used_keys.add(_normalize_gps_name(gps_names[index]))
    return gps_names


class Waypoint(NamedTuple):
    """A site or a post, as a GPS unit stores it."""

    name: str
    gps_name: str  # stable from month to month
    position: list[float]  # longitude and latitude, or local meters if the coordinate system is unknown


def list_waypoints(roster: Roster) -> list[Waypoint]:
    """Return a waypoint for each site, and then for each post."""
    geometry = roster.geometry
    names = list(map(sanitize_xml_text, [*roster.game.sites, *(post.name for post in roster.posts)]))
    positions = np.vstack([geometry.local_positions, *(post.position for post in roster.posts)])
    if geometry.crs:
        positions = geometry.transform_to_lonlat(positions)
    return list(map(Waypoint, names, abbreviate_names(names), positions.tolist(), strict=True))


class Track:
    """One team's route on one day, in longitude and latitude. Without a post, it is a single point."""

    def __init__(self, roster: Roster, route: PatrolRoute) -> None:
        path = route.path if route.post else roster.geometry.local_positions[list(route.sites)]
        self.lonlats: list[list[float]] = roster.geometry.transform_to_lonlat(path).round(COORDINATE_DECIMALS).tolist()
        self.team_number = roster.team_numbers[route.team]
        self.gps_name = roster.format_track_name(route)
        team = sanitize_xml_text(route.team)
        post = sanitize_xml_text(route.post.name) if route.post else ""
        stops = sanitize_xml_text(" > ".join(roster.game.sites[site] for site in route.sites))
        km = round(route.length / 1000, 3)
        self.properties: dict[str, Any] = dict(zip(TRACK_FIELDS, (route.date, team, post, stops, km), strict=True))
        # The summary starts with the date, from which a track without timestamps is dated on import.
        self.summary = f"{route.date}, {team}{post and f', {km:.1f} km from {post} and back'}: {stops}"

    def build_geometry(self) -> shapely.Point | shapely.LineString | shapely.MultiLineString:
        """Return a point, or the path as lines that do not cross 180° (RFC 7946, section 3.1.9)."""
        if len(self.lonlats) == 1:
            return shapely.Point(self.lonlats)
        lines = [self.lonlats[:1]]
        for (start_lon, start_lat), (end_lon, end_lat) in pairwise(self.lonlats):
            if abs(end_lon - start_lon) > 180:
                edge = copysign(180.0, start_lon)
                fraction = (edge - start_lon) / (end_lon + 2 * edge - start_lon or 1.0)
                latitude = round(start_lat + fraction * (end_lat - start_lat), COORDINATE_DECIMALS)
                lines[-1].append([edge, latitude])
                lines.append([[-edge, latitude]])
            lines[-1].append([end_lon, end_lat])
        return shapely.MultiLineString(lines) if lines[1:] else shapely.LineString(self.lonlats)


def encode_geojson(roster: Roster, tracks: list[Track]) -> bytes:
    """Encode GeoJSON (RFC 7946), with one feature per track and line."""
    features = (
        {"type": "Feature", "properties": track.properties, "geometry": track.build_geometry().__geo_interface__}
        for track in tracks
    )
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False) for feature in features)
    return f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode()


def encode_xml(template: str, roster: Roster, tracks: list[Track]) -> bytes:
    """Render the GPX or KML `template`, with waypoints for the posts and for the visited sites."""
    waypoints = list_waypoints(roster)
    return render_template(
        template,
        title=sanitize_xml_text(f"{roster.game.name}, {roster.month}"),
        posts=waypoints[len(roster.game.sites) :],
        sites=list(compress(waypoints, roster.coverage)),
        tracks=tracks,
        escape_html=html.escape,
    ).encode()


def encode_zipped_shapefile(roster: Roster, tracks: list[Track]) -> bytes:
    """Encode a zipped shapefile with one layer, `routes`, from which SMART and EarthRanger import lines."""
    import pyogrio

    *text_columns, lengths = ([track.properties[field] for track in tracks] for field in TRACK_FIELDS)
    with tempfile.TemporaryDirectory() as directory:
        pyogrio.raw.write(
            path := Path(directory, "routes.shp.zip"),
            shapely.to_wkb(np.array([track.build_geometry() for track in tracks], object)),
            [*(np.array(list(map(_truncate_dbf_text, texts)), object) for texts in text_columns), np.array(lengths)],
            TRACK_FIELDS,
            driver="ESRI Shapefile",
            geometry_type="LineString" if roster.posts else "Point",
            crs=WGS84,
            encoding="UTF-8",
        )
        return path.read_bytes()


ROUTE_ENCODERS: dict[str, Callable[[Roster, list[Track]], bytes]] = {
    ".gpx": partial(encode_xml, "patrol/templates/routes.gpx"),
    ".geojson": encode_geojson,
    ".kml": partial(encode_xml, "patrol/templates/routes.kml"),
    ".zip": encode_zipped_shapefile,
}


def check_routes_path(path: Path, game: CoverageGame) -> None:
    """Raise InputError if the routes of `game` cannot be written to `path`."""
    if path.suffix.lower() not in ROUTE_ENCODERS:
        raise InputError(
            f"cannot write routes to {path}: end its name in .gpx, .geojson, .kml, or .zip for a shapefile"
        )
    geometry = require_site_geometry(game, "--routes")
    geometry.transform_to_lonlat(geometry.local_positions[:1])  # Raises InputError if the coordinate system is unknown.


def write_routes(roster: Roster, path: Path) -> None:
    """Write the routes of `roster` to `path`, which must pass `check_routes_path`."""
    tracks = [Track(roster, route) for route in roster.routes]
    write_bytes(path, ROUTE_ENCODERS[path.suffix.lower()](roster, tracks), private=True)


def _iter_roster_rows(roster: Roster) -> Iterator[Sequence[object]]:
    """Yield the header, then each visit in order. `km` is the distance from the previous stop or the post."""
    game = roster.game
    lonlat = get_site_lonlat(game)
    coordinates = [()] * len(game.sites) if lonlat is None else lonlat[:, ::-1].round(6).tolist()
    coordinate_names = () if lonlat is None else ("latitude", "longitude")
    yield "date", "team", "site", *coordinate_names, *(("post", "stop", "km") if roster.posts else ())
    for route in roster.routes:
        for stop, site in enumerate(route.sites):
            route_fields = (route.post.name, stop + 1, round(route.leg_lengths[stop] / 1000, 2)) if route.post else ()
            yield date.fromisoformat(route.date), route.team, game.sites[site], *coordinates[site], *route_fields


def _encode_workbook(rows: Sequence[Sequence[object]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    workbook = Workbook(write_only=True)
    buffer = io.BytesIO()
    sheet = workbook.create_sheet("roster")
    for number, column in enumerate(zip(*rows, strict=True), 1):
        letter = get_column_letter(number)
        sheet.column_dimensions[letter].width = min(max(len(str(value)) for value in set(column)) + 4, MAX_COLUMN_WIDTH)
    sheet.freeze_panes = "A2"
    sheet.print_title_rows = "1:1"
    sheet.auto_filter.ref = f"A1:{letter}{len(rows)}"

    def create_cell(value: object, is_bold: bool) -> object:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, sanitize_xml_text(value))
        cell.data_type = "s"  # Otherwise a name that begins with "=" is parsed as a formula.
        if is_bold:
            cell.font = Font(bold=True)
        return cell

    for index, row in enumerate(rows):
        sheet.append([create_cell(value, is_bold=index == 0) for value in row])
    workbook.save(buffer)
    return buffer.getvalue()


def _extract_ascii_words(name: str) -> str:
    """Return the ASCII words of `name`, or "" if it has no two consecutive letters, as in a grid cell's name."""
    words = " ".join(re.findall("[A-Za-z0-9]+", transliterate_to_ascii(name).replace("'", "")))
    return words if re.search("[A-Za-z]{2}", words) else ""


def _normalize_gps_name(name: str) -> str:
    return re.sub("[^A-Z0-9]", "", transliterate_to_ascii(name).upper())


def _truncate_dbf_text(text: str) -> str:
    """Truncate `text` to `MAX_DBF_FIELD_BYTES` of UTF-8, at a character boundary."""
    data = text.encode()
    return text if len(data) <= MAX_DBF_FIELD_BYTES else data[: MAX_DBF_FIELD_BYTES - 3].decode(errors="ignore") + "..."
