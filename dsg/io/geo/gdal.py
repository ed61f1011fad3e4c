"""GPX, KML, GeoJSON, shapefile, GeoPackage and WKT readers, which return layers of features.

GDAL chooses a driver from a file's name and first bytes, and some drivers follow links. It is therefore given only
private copies, whose name and first bytes are set here. Data that it would discard is extracted beforehand.
"""

import html
import json
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import lru_cache
from itertools import compress, pairwise
from math import nan
from pathlib import Path
from typing import Any, NamedTuple, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from shapely import Geometry

from dsg.io.geo.crs import MAX_COORDINATE, WGS84, normalize_crs
from dsg.io.geo.geometry import Geometries, explode_geometries, parse_srid, parse_wkt
from dsg.io.tables.cells import is_blank_row
from scenarios import limits
from scenarios.arrays import Floats
from scenarios.documents import decode_text, guess_code_page, is_mostly_utf8
from scenarios.errors import InputError, prefix_messages, progress_status, truncate_repr, warn_input
from scenarios.names import Cell, to_cell

WAYPOINT_LAYER = "waypoints"
TRACK_LAYER = "tracks"
ROUTE_LAYER = "routes"

PLACEHOLDER_DATES = ("0001-01-01", "1899-12-3", "1901-12-13", "1970-01-01", "1980-01-06", "1989-12-31")
"""The epochs and minima of common clocks, which a receiver writes for a fix whose time it has discarded."""

_HEADER_PADDING = " " * 2**15  # longer than the part of a file by which GDAL chooses a driver
_GPX_HEADER = f'<gpx version="1.1">{_HEADER_PADDING}'
_GPX_POINT_FIELDS = {TRACK_LAYER: ["track_fid", "track_seg_id", "time", "fix"], ROUTE_LAYER: ["route_fid"]}
"""The index of a point's line comes first. A route point's time is when it was marked, and not when it was passed."""
_DATE_IN_NAME = re.compile(r"(?<!\d)(?:(?:19|20)\d\d-[01]\d-[0-3]\d|[0-3]\d-[A-Za-z]{3}-(?:20)?\d\d)(?!\d)")
_GPX_COLUMNS = {"name": "name", "type": "type", "sym": "symbol", "cmt": "comment", "desc": "description"}
_GPX_STANDARD_FIELD_COUNT = 23  # GDAL lists a waypoint's extensions after these.
_GPX_EXTENSIONS = re.compile(r"(?s)(<extensions\b[^>]*(?<!/)>)(.*?)(?=</extensions\s*>|\Z)")
_XML_LEAF = re.compile(r"(?s)<([\w.-]++)[^<>]*+>(?:[^<]++|<!\[CDATA\[.*?\]\]>)*+</\1\s*>")
_KML_GEOMETRY_TAGS = {
    *("Point", "LineString", "LinearRing", "Polygon", "MultiGeometry"),
    *("outerBoundaryIs", "innerBoundaryIs", "coordinates"),
}
_KML_COORDINATES = re.compile(r"(?:[-+\d.eE]++\s*,[-+\d.eE,\s]++)?")
_HTML_ROW = re.compile(r"<t[dh][^<>]*>([^<]+)</t[dh]>\s*<td[^<>]*>([^<]*)</td>\s*</tr>", re.IGNORECASE)
_GEOJSON_CRS_KEY = re.compile(r'"(?:c|\\u00[46]3)(?:r|\\u00[57]2)(?:s|\\u00[57]3)(?:\\u0000[^"]*)?"\s*:\s*(?=\{)', re.I)


type _Columns = list[tuple[str, Any]]  # each field's name and array of values


class RecordedTrack(NamedTuple):
    """The fixes of one continuous GPS recording."""

    fixes: Floats  # (k, 2): east and north, NaN where the receiver had no fix
    times: Sequence[str]  # (k,): ISO 8601, or "" for a fix with no time


class GeoFeature(NamedTuple):
    """A geometry with its attributes."""

    geometry: RecordedTrack | Geometry | None
    properties: Mapping[str, Cell]
    time: str = ""  # where the format has a field for it


class GeoLayer(NamedTuple):
    """A named list of features in one CRS, stored by column."""

    name: str
    geometries: list[RecordedTrack | Geometry | None]
    properties: dict[str, list[Cell]]
    times: list[str]
    crs: str | None  # None if the file declares none

    @staticmethod
    def from_features(name: str, features: Sequence[GeoFeature], crs: str | None = WGS84) -> GeoLayer:
        """Build a layer from `features`. A missing property is empty."""
        keys = dict.fromkeys(key for feature in features for key in feature.properties)
        limits.check_limit(len(features) * len(keys), limits.MAX_TABLE_CELLS, "cells")
        properties = {key: [feature.properties.get(key, "") for feature in features] for key in keys}
        geometries = [feature.geometry for feature in features]
        return GeoLayer(name, geometries, properties, [feature.time for feature in features], crs)


def join_layers(layers: Sequence[GeoLayer]) -> GeoLayer:
    """Concatenate layers with one name. A geometry that an earlier layer has with equal attributes is omitted."""
    name = layers[0].name
    crs = layers[0].crs
    if any(layer.crs != crs for layer in layers):
        raise InputError(f"the files of the layer {name!r} differ in coordinate system; give them separately")
    features = []
    first_layers: dict[object, int] = {}
    for index, layer in enumerate(layers):
        for geometry, time, *values in zip(layer.geometries, layer.times, *layer.properties.values(), strict=True):
            properties = dict(zip(layer.properties, values, strict=True))
            key = (geometry, time, frozenset(item for item in properties.items() if item[1] != ""))
            if not isinstance(geometry, Geometry) or first_layers.setdefault(key, index) == index:
                features.append(GeoFeature(geometry, properties, time))
    if duplicate_count := sum(len(layer.times) for layer in layers) - len(features):
        warn_input(f"left out {duplicate_count:,} features of {name!r}: given in an earlier file too")
    return GeoLayer.from_features(name, features, crs)


def parse_timestamp(time: str) -> float:
    """Convert an ISO 8601 time to seconds since 1970, or any other text to NaN."""
    try:
        parsed = datetime.fromisoformat(time)
    except ValueError:
        return nan
    return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def read_geopackage(data: bytes) -> list[GeoLayer]:
    """Read each table of a GeoPackage that has geometries."""
    if data[68:72] not in (b"GPKG", b"GP10", b"GP11"):  # SQLite's application ID
        raise InputError("this is an SQLite database, but not a GeoPackage; export the layer as a GeoPackage or CSV")
    with _open_dataset({".gpkg": data}) as path:
        layers = {name: _read_layer(path, name) for name, has_geometry in pyogrio.list_layers(path) if has_geometry}
    return [
        _build_layer(name, wkb, columns, normalize_crs(crs) if crs and "Undefined" not in crs else None)
        for name, (wkb, columns, crs) in layers.items()
    ]


def read_shapefile(name: str, parts: Mapping[str, bytes], encoding: str | None) -> GeoLayer:
    """Read a shapefile from the contents of its `parts`, keyed by suffix."""
    if ".dbf" not in parts:
        warn_input(f"there is no {name}.dbf, so the shapes have no names or other columns")
    dbf = parts.get(".dbf", b"")
    records = dbf[int.from_bytes(dbf[8:10], "little") :]
    declares_encoding = ".cpg" in parts or dbf[29:30] not in b"\x00\x57"  # 0x57 is "the system's code page".
    is_utf8 = encoding is None and is_mostly_utf8(records)
    if encoding is None and not (is_utf8 or records.isascii() or declares_encoding):
        encoding = guess_code_page(b"\n".join(re.split(rb"\s{2,}", records)))
    files = {suffix: parts[suffix] for suffix in (".shp", ".shx", ".dbf", ".cpg") if suffix in parts}
    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": ".shx" not in parts})
    with _open_dataset(files) as path:
        wkb, columns, _ = _read_layer(path, encoding="ISO-8859-1" if is_utf8 else encoding)

    def decode_utf8(value: Any) -> Any:
        """Decode UTF-8 leniently, since a fixed-width field may end within a character."""
        return value.encode("latin-1").decode(errors="ignore") if isinstance(value, str) else value

    if is_utf8:
        columns = [(decode_utf8(key), np.frompyfunc(decode_utf8, 1, 1)(values)) for key, values in columns]
    with prefix_messages(f"{name}.prj"):
        crs = normalize_crs(decode_text(parts[".prj"])) if parts.get(".prj", b"").strip() else None
    return _build_layer(name, wkb, columns, crs)


def read_wkt(text: str) -> list[GeoLayer]:
    """Read bare WKT: one geometry, or one on each line."""
    limits.check_limit(text.count(",") + text.count("\n"), limits.MAX_GEO_POINTS, "points")
    texts = [part.strip() for part in re.split(r"(?<=\))[ \t]*\n\s*(?=[A-Za-z])", text)]
    geometries = parse_wkt(texts)
    if (invalid := shapely.is_missing(geometries)).any():
        raise InputError(
            f"{truncate_repr(texts[invalid.argmax()])} is not a valid WKT geometry; "
            "a table with a WKT column needs a header row"
        )
    return [GeoLayer("", geometries.tolist(), {}, [""] * len(texts), parse_srid(texts))]


def read_geojson(text: str) -> list[GeoLayer]:
    """Read a feature collection, a list of features, or one feature on each line."""
    limits.check_limit(text.count("[") + text.count("{") // 4, 2 * limits.MAX_GEO_POINTS, "lists and objects")
    if '"coordinates"' not in text and '"features"' not in text:
        raise InputError("this is JSON, but not GeoJSON; export it as GeoJSON or CSV")
    crs = None
    if crs_key := _GEOJSON_CRS_KEY.search(text):
        crs = _parse_geojson_crs(text, crs_key.end())
        text = _GEOJSON_CRS_KEY.sub('"declared crs":', text)  # GDAL would fetch a linked CRS.
    text = text.strip("\x1e \t\n")
    if '"FeatureCollection"' not in text and '"geometry"' in text:
        members = text[1:-1] if text.startswith("[") else re.sub(r"\}[ \t]*[\n\x1e][\s\x1e]*\{", "},{", text)
        text = f'{{"type": "FeatureCollection", "features": [{members}]}}'
    options = dict.fromkeys(("FLATTEN_NESTED_ATTRIBUTES", "ARRAY_AS_STRING", "DATE_AS_STRING"), "YES")
    with _open_dataset({".geojson": text.encode()}) as path:
        wkb, columns, _ = _read_layer(f"GeoJSON:{path}", NESTED_ATTRIBUTE_SEPARATOR=".", **options)
    # GDAL skips an invalid geometry, and a feature with no type.
    if (read_count := np.count_nonzero(wkb)) < text.count('"geometry"'):
        geometry_count = len(re.findall(r'"geometry"\s*:\s*\{[^{}]*?\[\s*"?-?\d', text))
        if read_count < geometry_count:
            raise InputError(
                f"{geometry_count - read_count:,} of the {geometry_count:,} features are not GeoJSON; "
                'each needs "type": "Feature" and a valid geometry, with unquoted coordinates'
            )
    layer = _build_layer("", wkb, columns, crs)
    sample = np.array(layer.geometries[:: len(wkb) // 100 + 1], object)
    is_projected = 2 * (np.abs(shapely.bounds(sample)[:, 1]) > 360).sum() > len(sample)
    return [layer if crs or is_projected else layer._replace(crs=WGS84)]


def read_gpx(data: bytes, encoding: str | None) -> list[GeoLayer]:
    """Read the waypoints, tracks and routes of a GPX file. Only one copy of its text is held at a time."""
    text = _decode_xml(data, encoding, None)
    limits.check_limit(text.count("lon="), limits.MAX_GEO_POINTS, "points")
    if prolog := re.match(r"(?s)(?:<!--.*?-->|.)*?<gpx\b[^>]*>", text):
        text = text[prolog.end() :]
        del prolog  # It refers to the original text.
    text = re.sub(r"""(l(?<=\sl)(?:at|on))(?!="-?[0-9.]++")\s*=\s*(["'])([^<>]*?)\2""", _repair_gpx_coordinate, text)
    if "<rpt" in text:  # Garmin keeps the path between route points in an extension.
        text = re.sub(r"(?s)<rtept\b[^>]*(?<!/)>.*?(?:</rtept>|\Z)", _append_shaping_points, text)
    layers = []
    # GDAL scans a file with extensions five more times, so the tracks and the extensions are read apart.
    if "<wpt" in text:
        layers.append(_read_gpx_waypoints(_remove_elements(text, "trk")))
    names = [name for tag, name in (("<trkpt", TRACK_LAYER), ("<rtept", ROUTE_LAYER)) if tag in text]
    text = _GPX_HEADER + _remove_elements(text, "extensions")
    with _open_dataset({".gpx": text.encode()}) as path:
        del text
        return layers + [_read_gpx_lines(path, name) for name in names]


def read_kml(data: bytes, encoding: str | None) -> list[GeoLayer]:
    """Read the points and polygons of a KML file as waypoints, and its lines as tracks."""
    _decode_xml(data, encoding, builder := TreeBuilder())
    try:
        return _read_kml(builder.close())
    except RecursionError:
        raise InputError("the XML elements are nested too deeply") from None


def _decode_xml(data: bytes, encoding: str | None, builder: TreeBuilder | None) -> str:
    """Return well-formed XML text, which is also fed to `builder`, if any.

    Namespace prefixes are dropped, a bare & is escaped, and no entity is expanded.
    """
    # Editors change the encoding and leave the declaration, so it counts only for a file that is not in Unicode.
    declaration = re.match(rb"\s*<\?xml[^>]*encoding=[\"'](?!utf|UTF)([\w.-]+)", data)
    text = ""
    if encoding is None and declaration and not is_mostly_utf8(data):
        with suppress(InputError):
            text = decode_text(data, declaration[1].decode())
    text = (text or decode_text(data, encoding)).lstrip()
    limits.check_limit(text.count("<"), limits.MAX_XML_TAGS, "tags")
    # In a GPX file of tracks alone, only the extensions have prefixes, and those are not read.
    if builder or any(map(text.__contains__, ("<wpt", ":rpt", ":gpx>"))):
        text = re.sub(r"</[\w-]++:", "</", re.sub(r"<[\w-]++:", "<", text))
    if "&" in text:
        text = re.sub(r"(?s)(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!#?\w+;)", lambda match: match[1] or "&amp;", text)
    parser = expat.ParserCreate()
    parser.EntityDeclHandler = _reject_entity
    if builder:
        parser.StartElementHandler = builder.start
        parser.EndElementHandler = builder.end
        parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"line {error.lineno} is damaged or truncated: {expat.ErrorString(error.code)}") from None
    return text


def _parse_wkb(wkb: Any) -> Geometries:
    with np.errstate(invalid="ignore"):
        geometries: Geometries = shapely.from_wkb(wkb, on_invalid="fix")
    geometries[shapely.is_empty(geometries)] = None
    vertices = shapely.get_coordinates(geometries[shapely.get_dimensions(geometries) > 0])
    if not (np.abs(vertices) <= MAX_COORDINATE).all():
        raise InputError("a line or polygon has a coordinate that is missing or exceeds 1e12 in magnitude")
    return geometries


def _build_layer(name: str, wkb: Any, columns: _Columns, crs: str | None) -> GeoLayer:
    limits.check_limit(len(wkb) * len(columns), limits.MAX_TABLE_CELLS, "cells")
    # Most attributes have few distinct values, which then share one cell.
    properties = {key: list(map(lru_cache(4096)(to_cell), values.tolist())) for key, values in columns}
    return GeoLayer(name, _parse_wkb(wkb).tolist(), properties, [""] * len(wkb), crs)


@contextmanager
def _open_dataset(files: dict[str, bytes]) -> Iterator[Path]:
    """Move `files`, keyed by suffix, from memory to a private directory, and yield the path of the first.

    GDAL's errors become `InputError`, and its warnings input notes.
    """
    progress_status.set_progress("reading the file")
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings(record=True, action="always") as caught:
        paths = [Path(directory, f"data{suffix}") for suffix in files]
        for path, suffix in zip(paths, list(files), strict=True):
            path.write_bytes(files.pop(suffix))
        try:
            yield paths[0]
        except (DataSourceError, DataLayerError, UnicodeError) as error:
            raise InputError(f"the file is damaged or truncated ({str(error).replace(directory, '')})") from None
    for message in list(dict.fromkeys(str(warning.message) for warning in caught))[:3]:
        warn_input(message.replace(directory, ""))


def _read_layer(path: Path | str, layer: str | int = 0, **options: Any) -> tuple[Any, _Columns, str | None]:
    """Return each feature's WKB or None, the columns, and the CRS."""
    metadata, _, wkb, values = pyogrio.raw.read(path, layer=layer, force_2d=True, datetime_as_string=True, **options)
    return wkb, list(zip(metadata["fields"], values, strict=True)), metadata["crs"]


def _find_date(*texts: object) -> str:
    """Return the first date in a track's name or description, or ""."""
    return next((match[0] for text in texts if (match := _DATE_IN_NAME.search(str(text)))), "")


def _parse_geojson_crs(text: str, offset: int) -> str | None:
    """Return the CRS in the `crs` member at `offset`, which RFC 7946 has dropped but GIS programs still write."""
    with suppress(json.JSONDecodeError, RecursionError):  # GDAL reports the syntax error.
        match json.JSONDecoder().raw_decode(text, offset)[0]:
            case {"properties": {"name": name} | {"code": name}}:
                return normalize_crs(str(name))
    return None


def _reject_entity(name: str, *_: object) -> NoReturn:
    raise InputError(
        f"the file declares the XML entity {truncate_repr(name)}, which is unsupported; remove its DOCTYPE"
    )


def _remove_elements(text: str, tag: str) -> str:
    return re.sub(rf"(?s)<{tag}\b[^>]*(?<!/)>.*?(?:</{tag}\s*>|\Z)", "", text)


def _repair_gpx_coordinate(attribute: re.Match[str]) -> str:
    """Normalize a `lat` or `lon` attribute.

    GDAL would truncate at a decimal comma, read other text as 0, and skip a point whose coordinate is empty.
    """
    try:
        return f'{attribute[1]}="{float(attribute[3].replace(",", ".") or "nan")}"'
    except ValueError:
        raise InputError(f"a point has {attribute[1]}={truncate_repr(attribute[3])}, which is not a number") from None


def _append_shaping_points(route_point: re.Match[str]) -> str:
    return route_point[0] + "".join(map("<rtept {}/>".format, re.findall(r"<rpt\s([^>]*?)/?>", route_point[0])))


def _normalize_gpx_time(time: str | None) -> str:
    """Mark a time that has no offset as UTC, which GPX prescribes."""
    return (time if time[-1] == "Z" or time[-6] in "+-" else f"{time}Z") if time else ""


def _read_gpx_waypoints(body: str) -> GeoLayer:
    # Only the leaf elements of an extension are kept, since GDAL would read nested elements as one value.
    body = _GPX_EXTENSIONS.sub(lambda match: match[1] + "".join(leaf[0] for leaf in _XML_LEAF.finditer(match[2])), body)
    with _open_dataset({".gpx": f"{_GPX_HEADER}<extensions/>{body}".encode()}) as path:
        wkb, columns, _ = _read_layer(path, WAYPOINT_LAYER)
    fields = dict(columns[:_GPX_STANDARD_FIELD_COUNT])
    wkb[fields["fix"] == "none"] = None
    columns[:_GPX_STANDARD_FIELD_COUNT] = [(name, fields[field]) for field, name in _GPX_COLUMNS.items()]
    layer = _build_layer(WAYPOINT_LAYER, wkb, columns, WGS84)
    properties = {name: cells for name, cells in layer.properties.items() if not is_blank_row(cells)}
    return layer._replace(properties=properties, times=list(map(_normalize_gpx_time, fields["time"])))


def _read_gpx_lines(path: Path, name: str) -> GeoLayer:
    """Read the layer `tracks` or `routes`, with a feature for each segment."""
    fields = _GPX_POINT_FIELDS[name]
    wkb, columns, _ = _read_layer(path, f"{name[:-1]}_points", columns=fields)
    points = dict(columns)
    fixes = wkb.astype("S21").view([("header", "V5"), ("xy", "<f8", 2)])["xy"]  # The WKB of a point has 21 bytes.
    fixes[(points.get("fix") == "none") | ~(np.abs(fixes) <= MAX_COORDINATE).all(axis=1)] = np.nan
    times = list(map(_normalize_gpx_time, points.get("time", [""] * len(fixes))))
    keys = np.array([points[field] for field in fields[:2]])
    starts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    labels: _Columns = []  # A saved track may be dated only by its name.
    if not all(is_known_time(times[start]) for start in starts):
        _, labels, _ = _read_layer(path, name, columns=["name", "cmt", "desc"], read_geometry=False)
    dates = [_find_date(*(texts[line] for _, texts in labels)) for line in keys[0, starts]]
    bounds = pairwise([*starts, len(fixes)])
    return GeoLayer(
        name, [RecordedTrack(fixes[start:end], times[start:end]) for start, end in bounds], {}, dates, WGS84
    )


def is_known_time(time: str) -> bool:
    """Return whether `time` is neither empty nor a placeholder."""
    return bool(time) and not time.startswith(PLACEHOLDER_DATES)


def _read_kml(root: Element) -> list[GeoLayer]:
    """GDAL parses only the geometries. It would lose the times of tracks and ancestors, and ArcGIS's attributes."""
    placemarks = list(_iterate_placemarks([root], "", ("", "")))
    geometries = _read_kml_geometries([placemark for placemark, _, _ in placemarks])
    waypoints = []
    tracks = []
    for (placemark, folder, (begin, end)), geometry in zip(placemarks, geometries, strict=True):
        properties = _read_kml_properties(placemark, folder)
        recordings = [_read_kml_track(track) for track in placemark.iter("Track")]
        if recordings or isinstance(geometry, shapely.LineString | shapely.MultiLineString):
            time = begin or _find_date(_get_text(placemark, "name"), _get_text(placemark, "description"))
            if not recordings and parse_timestamp(end) - parse_timestamp(begin) > 86400:
                raise InputError(f"a line spans several days from {begin}, with no time per vertex; export it as GPX")
            tracks += [GeoFeature(line, properties, time) for line in recordings or [geometry]]
        else:
            waypoints.append(GeoFeature(geometry, properties, begin))
    # A tracker's feed has a placemark for each fix, and an undated line that only joins them.
    if any(not line.time and isinstance(line.geometry, Geometry) for line in tracks):
        fixes = _collect_vertices([point.geometry for point in waypoints if point.time])
        tracks = [
            line
            for line in tracks
            if line.time or isinstance(line.geometry, RecordedTrack) or not _collect_vertices(line.geometry) <= fixes
        ]
    return [GeoLayer.from_features(WAYPOINT_LAYER, waypoints), GeoLayer.from_features(TRACK_LAYER, tracks)]


def _collect_vertices(geometries: Any) -> set[tuple[float, ...]]:
    return set(map(tuple, shapely.get_coordinates(geometries).tolist()))


def _get_text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def _iterate_placemarks(
    elements: Iterable[Element], folder: str, interval: tuple[str, str]
) -> Iterator[tuple[Element, str, tuple[str, str]]]:
    """Yield each placemark with its folder's name, and its begin and end time, which it may inherit."""
    for element in elements:
        if element.tag in ("kml", "Document", "Folder", "Placemark"):
            begin = _get_text(element, "TimeStamp/when") or _get_text(element, "TimeSpan/begin")
            own_interval = (begin, _get_text(element, "TimeSpan/end")) if begin else interval
            if element.tag == "Placemark":
                yield element, folder, own_interval
            else:
                name = _get_text(element, "name") if element.tag == "Folder" else ""
                yield from _iterate_placemarks(element, name, own_interval)


def _read_kml_geometries(placemarks: list[Element]) -> Geometries:
    """Parse the placemarks' geometries as one layer, since GDAL would parse the file again for each folder."""
    body = "".join(map(_format_kml_geometry, placemarks))
    limits.check_limit(body.count(",") // 2, limits.MAX_GEO_POINTS, "points")
    if "<coordinates>" not in body:
        return np.full(len(placemarks), None)
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2">{_HEADER_PADDING}<Document>{body}</Document></kml>'
    with _open_dataset({".kml": text.encode()}) as path:
        geometries = _parse_wkb(_read_layer(path, columns=[])[0])
    for index in np.flatnonzero(shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts, _ = explode_geometries(geometries[index : index + 1])
        dimensions = shapely.get_dimensions(parts)
        if dimensions.max() > 0:  # A point beside a line or a polygon only anchors its label.
            create_collection = shapely.multilinestrings if dimensions.max() == 1 else shapely.geometrycollections
            geometries[index] = create_collection(parts[dimensions > 0])
    return geometries


def _format_kml_geometry(element: Element) -> str:
    """Serialize a placemark with nothing but its geometry. GDAL reads a ring only as a boundary's sole child."""
    tag = "LineString" if element.tag == "LinearRing" else element.tag
    if tag.endswith("BoundaryIs"):
        rings = map(_format_kml_geometry, element.iter("coordinates"))
        return "".join(f"<{tag}><LinearRing>{ring}</LinearRing></{tag}>" for ring in rings)
    if tag != "coordinates":
        content = "".join([_format_kml_geometry(child) for child in element if child.tag in _KML_GEOMETRY_TAGS])
    elif not _KML_COORDINATES.fullmatch(content := (element.text or "").strip()):
        raise InputError(f"{truncate_repr(content)} is not a longitude and a latitude")
    return f"<{tag}>{content}</{tag}>"


def _read_kml_properties(placemark: Element, folder: str) -> dict[str, str]:
    """Collect the name, the folder and the data, which ArcGIS writes as an HTML table in the description."""
    description = _get_text(placemark, "description")
    data = {html.unescape(name): html.unescape(value) for name, value in _HTML_ROW.findall(description)}
    standard = {"name": _get_text(placemark, "name"), "description": "" if data else description, "folder": folder}
    data |= {field.get("name", ""): _get_text(field, "value") for field in placemark.iter("Data")}
    data |= {field.get("name", ""): field.text or "" for field in placemark.iter("SimpleData")}
    data = {name.strip(): text.strip() for name, text in data.items() if text.strip() not in ("", "<Null>")}
    overridden = {name.lower() for name in data}
    return {name: text for name, text in standard.items() if text and name not in overridden} | data


def _read_kml_track(track: Element) -> RecordedTrack:
    times = [(when.text or "").strip() for when in track.findall("when")]
    try:
        fixes = np.array([((fix.text or "").split() or ["nan", "nan"])[:2] for fix in track.findall("coord")], float)
        fixes = fixes.reshape(len(fixes), 2)
    except ValueError:
        raise InputError("a gx:coord of a track is not a longitude and a latitude") from None
    if len(times) not in (0, len(fixes)):
        raise InputError(f"a track has {len(fixes):,} fixes and {len(times):,} times; export it again")
    is_known = (np.abs(fixes) <= MAX_COORDINATE).all(axis=1)  # An empty gx:coord asks for interpolation.
    return RecordedTrack(fixes[is_known], list(compress(times or [""] * len(fixes), is_known)))
