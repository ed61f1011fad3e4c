"""Format detection and archive extraction for geographic files. The format is detected from the content."""

import gc
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath, PurePosixPath
from typing import TYPE_CHECKING

from scenarios import limits
from scenarios.documents import decode_text, read_bytes
from scenarios.errors import InputError, format_list, prefix_messages, warn_input
from scenarios.names import NameIndex

if TYPE_CHECKING:
    from dsg.io.geo.gdal import GeoLayer

ZIP_SIGNATURE = b"PK\x03\x04"
_SHAPEFILE_SIGNATURE = b"\x00\x00\x27\x0a"
_GEOPACKAGE_SIGNATURE = b"SQLite format 3"
_XML = re.compile(rb"\s*(?:<[?!].*?)?<(?:\w+:)?(gpx|kml|Document|Folder|Placemark)[\s>]", re.DOTALL)
_JSON = re.compile(rb'[\s\x1e]*(?:\[\s*)?\{\s*"')
_WKT = re.compile(rb"\s*(SRID=\d+;)?(GEOMETRYCOLLECTION|(MULTI)?(POINT|LINESTRING|POLYGON)[ ZM]*\(\s*[-(.\d])", re.I)
_OTHER_XML = re.compile(rb"\s*(?:<\?xml.*?<(\w+)|<(osm)\s)", re.DOTALL)
_DATASET_SUFFIXES = (".shp", ".kml", ".gpx", ".gpkg", ".geojson", ".geojsonl", ".json", ".wkt")
_ARCHIVE_SUFFIXES = (".zip", ".kmz")
_UNSUPPORTED_SUFFIXES = (".csv", ".tsv", ".xlsx", ".fit", ".tcx", ".gdb")  # of members that may hold data too
_SHAPEFILE_SUFFIXES = (".shx", ".dbf", ".prj", ".cpg")

# The generated columns of a layer that is converted to a table.
LATITUDE_COLUMN = "latitude (WGS 84)"
LONGITUDE_COLUMN = "longitude (WGS 84)"
TRACK_FIX_COLUMN = "fix of track"
CONTINUES_TRACK = "continues"
"""The value of `TRACK_FIX_COLUMN` for a fix that is connected to the preceding row. Other fixes have `starts`."""


@contextmanager
def _disable_garbage_collection() -> Iterator[None]:
    """Disable the cyclic collector, which would take 10% of the time on a large file's millions of acyclic objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_disable_garbage_collection()
def read_geographic_layers(path: Path, data: bytes, encoding: str | None = None) -> list[GeoLayer] | None:
    """Read the nonempty layers of a geographic file. GDAL is imported only if the file is one.

    Args:
        path: The file's path, which locates the other parts of a shapefile.
        data: The file's content.
        encoding: The text encoding, or None to detect it.

    Returns:
        The layers, or None if the file is not in a geographic format.
    """
    if data.startswith(ZIP_SIGNATURE):
        layers = _read_archive(data, encoding)
    else:
        siblings = _read_shapefile_parts(path, len(data)) if data.startswith(_SHAPEFILE_SIGNATURE) else {}
        layers = _read_dataset(path, data, siblings, encoding)
    if layers is None:
        if path.suffix.lower() == ".geojson" and b'"coordinates"' in data:  # It would be parsed as CSV.
            raise InputError("there is other text before the GeoJSON; remove everything before the first {")
        return None
    if not (nonempty_layers := [layer for layer in layers if layer.geometries]):
        raise InputError("the file contains no points, lines or polygons, and links are never followed")
    return nonempty_layers


def select_layers(layers: list[GeoLayer], name: str | None) -> list[GeoLayer]:
    """Return the layer with this `name`, or all layers if `name` is None."""
    if name is None:
        return layers
    names = NameIndex([layer.name for layer in layers])
    return [layers[names.get_index(name, "layer")]]


def _read_dataset(
    path: PurePath, data: bytes, siblings: dict[PurePath, bytes], encoding: str | None
) -> list[GeoLayer] | None:
    """Read a file other than an archive, or return None if it is not geographic. A shapefile needs its `siblings`."""
    header = data[:8000].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # ASCII from any Unicode encoding
    root = _XML.match(header)
    is_binary = data.startswith((_SHAPEFILE_SIGNATURE, _GEOPACKAGE_SIGNATURE))
    if not (root or is_binary or _JSON.match(header) or _WKT.match(header)):
        if other := _OTHER_XML.match(header):
            tag = (other[1] or other[2]).decode()
            description = "OSM XML" if tag == "osm" else f"XML with the root <{tag}>"
            raise InputError(f"this is {description}, and not GPX or KML; export it as GeoJSON or CSV")
        return None
    limits.check_limit(len(data), limits.MAX_GEO_BYTES, "bytes in a geographic file")
    from dsg.io.geo import gdal

    if data.startswith(_SHAPEFILE_SIGNATURE):
        parts = {suffix: part for suffix in _SHAPEFILE_SUFFIXES if (part := siblings.get(path.with_suffix(suffix)))}
        return [gdal.read_shapefile(path.stem, {".shp": data} | parts, encoding)]
    if is_binary:
        return gdal.read_geopackage(data)
    if root:
        return (gdal.read_gpx if root[1] == b"gpx" else gdal.read_kml)(data, encoding)
    return (gdal.read_geojson if _JSON.match(header) else gdal.read_wkt)(decode_text(data, encoding))


def _read_shapefile_parts(path: Path, size: int) -> dict[PurePath, bytes]:
    """Read the nonempty files that accompany a .shp file of `size` bytes, keyed by path with a lowercase suffix."""
    if path.suffix.lower() == ".shx":
        raise InputError(f"a .shx file is only a shapefile's index; give {path.with_suffix('.shp').name}")
    files = {
        path.with_suffix(suffix): file
        for suffix in _SHAPEFILE_SUFFIXES
        for file in map(path.with_suffix, (suffix.upper(), suffix))
        if file.is_file() and file.stat().st_size > 2
    }
    size += sum(file.stat().st_size for file in files.values())
    limits.check_limit(size, limits.MAX_GEO_BYTES, "bytes in a shapefile's parts")
    return {key: read_bytes(file) for key, file in files.items()}


def _read_archive(data: bytes, encoding: str | None) -> list[GeoLayer] | None:
    """Read a KMZ, or a zip of geographic files or of such zips. Layers with the same name are joined."""
    members = _extract_members(data)
    for path in [path for path in members if path.suffix in _ARCHIVE_SUFFIXES]:
        content = members.pop(path)
        with prefix_messages(path):
            inner = _extract_members(content, sum(map(len, members.values())), len(members))
        members |= {path / inner_path: inner_content for inner_path, inner_content in inner.items()}
    groups: dict[str, list[GeoLayer]] = {}
    for path, content in members.items():
        with prefix_messages(path):
            if path.suffix in _ARCHIVE_SUFFIXES:
                raise InputError("archives are nested more than two deep; extract the outer archive")
            if path.suffix not in _DATASET_SUFFIXES or (path.suffix == ".json" and b'"coordinates"' not in content):
                continue
            if (layers := _read_dataset(path, content, members, encoding)) is None:
                raise InputError(f"the content is not a valid {path.suffix} file")
        for layer in layers:
            name = layer.name or "features"
            groups.setdefault(name, []).append(layer._replace(name=name))
    if not groups:
        return None
    from dsg.io.geo.gdal import join_layers

    return [join_layers(group) if group[1:] else group[0] for group in groups.values()]


def _extract_members(data: bytes, prior_size: int = 0, prior_count: int = 0) -> dict[PurePath, bytes]:
    """Extract a zip's geographic files, keyed by path with a lowercase suffix.

    `prior_size` (bytes) and `prior_count` (files) were extracted earlier, and count toward the limits.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile, NotImplementedError, ValueError:
        raise InputError("this is not a readable .xlsx workbook or zip archive; it is damaged or truncated") from None
    members = {
        path.with_suffix(path.suffix.lower()): member
        for member in archive.infolist()
        if (path := PurePosixPath(member.filename)).suffix.lower()
        in (*_DATASET_SUFFIXES, *_SHAPEFILE_SUFFIXES, *_ARCHIVE_SUFFIXES)
        if not path.name.startswith("._")  # macOS adds such a file of metadata for each file.
    }
    if members and (skipped := [name for name in archive.namelist() if name.lower().endswith(_UNSUPPORTED_SUFFIXES)]):
        warn_input(f"left out {format_list(skipped)}, since only geographic files are read from an archive")
    limits.check_limit(prior_count + len(members), limits.MAX_ARCHIVE_MEMBERS, "files in the archive")
    size = prior_size + sum(member.file_size for member in members.values())
    limits.check_limit(size, limits.MAX_GEO_BYTES, "bytes when unpacked")
    return {path: _decompress_member(archive, member) for path, member in members.items()}


def _decompress_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Read at most the declared size of `member`. Only stored and deflated members support that bound."""
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the archive has a password or an unsupported compression method; zip it again with Deflate")
    try:
        with archive.open(member) as file:
            return file.read(member.file_size + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
        raise InputError(f"the archive is damaged ({error})") from None
