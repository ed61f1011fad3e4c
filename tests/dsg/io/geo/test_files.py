"""Tests of reading GPX, KML, GeoJSON, shapefile, GeoPackage and WKT files, including those that other tools write."""

import json
import socket
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import shapely
from programs import run_program
from pyproj import Transformer

import dsg
from dsg.io.geo.site_geometry import get_site_geometry
from dsg.patrol.records.logs import read_logs
from dsg.patrol.records.terrain import read_barriers
from scenarios import limits

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

NAMES = ["Forêt", "Río <Alto>", 'Pan "3"', "Süd & Ost", "Étang", "Gate"]
LONLATS = [(31.0 + 0.01 * column, -6.0 - 0.01 * row) for row in range(2) for column in range(3)]
RHINOS = [4, 9, 2, 6, 1, 3]
SITES = {"name": NAMES, "lon": [p[0] for p in LONLATS], "lat": [p[1] for p in LONLATS], "rhinos": RHINOS}
SQUARES = [shapely.box(east - 0.005, north - 0.005, east + 0.005, north + 0.005) for east, north in LONLATS]
INCIDENTS = {"date": ["2031-03-01", "2031-03-05"], "site": NAMES[:2]}
TO_UTM = Transformer.from_crs(4326, 32736, always_xy=True).transform
CONVERSIONS = {
    "file.geojson": [],
    "utm.geojson": ["-t_srs", "EPSG:32736"],
    "lines.geojsonl": ["-f", "GeoJSONSeq"],
    "file.kml": ["-f", "KML"],
    "file.kmz": ["-f", "LIBKML"],
    "loose.shp": ["-lco", "ENCODING=UTF-8"],
    "latin.shp.zip": ["-lco", "ENCODING=CP1252", "-t_srs", "EPSG:21036"],
    "mercator.shp.zip": ["-t_srs", "EPSG:3857"],
    "layer.gpkg": ["-t_srs", "EPSG:32736"],
    "wkt.csv": ["-lco", "GEOMETRY=AS_WKT"],
}


def write_text(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return name


def write_geojson(geometries, **columns):
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": row}
        for shape, row in zip(geometries, rows or [{}] * len(geometries), strict=True)
    ]
    return write_text("source.json", json.dumps({"type": "FeatureCollection", "features": features}))


def convert_with_ogr2ogr(source, name):
    run_program("ogr2ogr", *CONVERSIONS[name], name, source)
    return name


def make_game(sites=SITES, **options):
    return dsg.from_sites(sites, teams=1, harm="rhinos", **options).game


def write_gpx(*segments, extra_xml=""):
    """Write a GPX track whose segments are lists of (longitude, latitude, time), and return its path."""
    fix = '<trkpt lon="{}" lat="{}"><ele>900</ele><time>{}</time></trkpt>'.format
    body = "".join(f"<trkseg>{''.join(fix(*each) for each in segment)}</trkseg>" for segment in segments)
    prolog = '<?xml version="1.0"?>\n<gpx version="1.1" creator="test" xmlns="http://www.topografix.com/GPX/1/1">'
    return write_text("walk.gpx", f"{prolog}{extra_xml}<trk><name>Gate</name>{body}</trk></gpx>")


def count_visit_days(game, patrols, **options):
    """Return the number of patrol days by site, assuming that the least visited patrolled site has exactly one."""
    coverage = read_logs(game, patrols, INCIDENTS, **options).monthly_records.records.mean_coverage
    return (coverage / coverage[coverage > 0].min()).round(6).tolist()


@pytest.mark.parametrize("name", CONVERSIONS)
def test_polygon_sites_are_read_in_every_format(name):
    game = make_game(convert_with_ogr2ogr(write_geojson(SQUARES, name=NAMES, rhinos=RHINOS), name))
    assert (game.sites, game.rewards[0, 0].tolist()) == (tuple(NAMES), [-count for count in RHINOS])
    assert game.feature_names == ("rhinos", "avoiding capture")
    assert get_site_geometry(game).lonlat == pytest.approx(np.array(LONLATS), abs=1e-4)
    assert shapely.area(get_site_geometry(game).polygons) == pytest.approx(1107 * 1106, rel=0.005)


@pytest.mark.parametrize("name", CONVERSIONS)
def test_point_log_is_read_in_every_format(name):
    days = ["2031-03-01", "2031-03-02", "2031-03-04"]
    source = write_geojson(shapely.points([LONLATS[5], LONLATS[5], LONLATS[1]]), date=days)
    assert count_visit_days(make_game(), convert_with_ogr2ogr(source, name)) == [0, 1, 0, 0, 0, 2]


@pytest.mark.parametrize("code_page", ["LDID/87", "UTF-8", "CP1252"])
def test_shapefile_is_read_without_cpg_or_prj(code_page):
    source = write_geojson(shapely.points(LONLATS[:2]), name=["Café", "Gate"], rhinos=[1, 2])
    run_program("ogr2ogr", "-t_srs", "EPSG:32736", "-lco", f"ENCODING={code_page}", "sites.shp", source)
    for part in ("sites.cpg", "sites.prj"):
        Path(part).unlink(missing_ok=True)
    game = make_game("sites.shp", crs="EPSG:32736")
    assert game.sites == ("Café", "Gate") and get_site_geometry(game).lonlat == pytest.approx(np.array(LONLATS[:2]))


def test_geojson_accepts_null_padded_name_and_rejects_untyped_feature():
    text = Path(write_geojson(shapely.points(LONLATS[:2]), name=["Café\0\0", "Gate"], rhinos=[1, 2])).read_text()
    assert make_game(write_text("a.geojson", text)).sites == ("Café", "Gate")
    with pytest.raises(dsg.InputError, match="1 of the 2 features are not GeoJSON"):
        make_game(write_text("a.geojson", text.replace('"type": "Feature", ', "", 1)))


def test_gpx_waypoints_are_read_as_sites():
    source = write_geojson(shapely.points(LONLATS), name=NAMES, rhinos=RHINOS)
    run_program("ogr2ogr", "-dsco", "GPX_USE_EXTENSIONS=YES", "sites.gpx", source)
    game = make_game("sites.gpx")
    assert (game.sites, game.features[0, :, 0].tolist()) == (tuple(NAMES), RHINOS)


def test_saved_outlines_take_priority_over_nearest_site():
    blocks = [shapely.box(31.0, -6.0, 31.09, -5.99), shapely.box(31.09, -6.0, 31.1, -5.99)]
    dsg.save(dsg.from_sites(write_geojson(blocks, name=NAMES[:2], rhinos=[1, 2]), teams=1), "game.json")
    east, north = TO_UTM([31.085, 31.095, 31.11], [-5.995] * 3)
    patrols = {"date": ["2031-03-01", "2031-03-02", "2031-03-03"], "easting": east, "northing": north}
    assert count_visit_days(dsg.load("game.json").game, patrols, crs="EPSG:32736") == [1, 1]


WEST = (*LONLATS[0], "2031-03-01T08:00:00Z")
EAST = (*LONLATS[2], "2031-03-01T09:00:00Z")


@pytest.mark.parametrize("has_outlines", [False, True])
@pytest.mark.parametrize(
    ("segments", "expected"),
    [
        ([[WEST, EAST]], [1, 1, 1, 0, 0, 0]),
        ([[WEST], [EAST]], [1, 0, 1, 0, 0, 0]),
        ([[WEST, (*EAST[:2], "2031-03-01T13:00:00Z")]], [1, 0, 1, 0, 0, 0]),
        ([[WEST, (*EAST[:2], "2031-03-01T08:00:05Z")]], [1, 0, 1, 0, 0, 0]),
        ([[*((*WEST[:2], f"2031-03-01T08:0{k}:00Z") for k in range(5)), EAST]], [1, 0, 1, 0, 0, 0]),
        ([[WEST, (0, 0, "2031-03-01T08:30:00Z"), EAST]], [1, 0, 1, 0, 0, 0]),
        ([[WEST, (*LONLATS[4], EAST[2])]], [1, 0, 0, 0, 1, 0]),
        ([[(30.95, -6.01, WEST[2]), (31.07, -6.01, EAST[2])]], [0, 0, 0, 1, 1, 1]),
    ],
    ids=["sparse", "segments", "pause", "glitch", "switched off", "lost fix", "corner", "from outside"],
)
def test_track_visits_traversed_sites(segments, expected, has_outlines):
    game = make_game(write_geojson(SQUARES, name=NAMES, rhinos=RHINOS) if has_outlines else SITES)
    assert count_visit_days(game, write_gpx(*segments)) == expected


@pytest.mark.parametrize("output_format", ["gpx,gpxver=1.0", "kml", "kml,track=1,points=0,lines=0", "kml,points=0"])
def test_gpsbabel_tracks_are_read(output_format):
    camp = '<wpt lon="31.02" lat="-6.01"><time>2031-03-01T07:00:00Z</time><name>Camp</name></wpt>'
    name = f"out.{output_format[:3]}"
    run_program("gpsbabel", "-i", "gpx", "-f", write_gpx([WEST, EAST], extra_xml=camp), "-o", output_format, "-F", name)
    assert count_visit_days(make_game(), name) == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize("name", CONVERSIONS)
def test_dated_line_is_read_as_track(name):
    lines = [shapely.LineString([LONLATS[0], LONLATS[2]]), shapely.LineString([LONLATS[2], LONLATS[5]])]
    source = write_geojson(lines, date=["2031-03-01", "2031-03-02"])
    assert count_visit_days(make_game(), convert_with_ogr2ogr(source, name)) == [1, 1, 2, 0, 0, 1]


def test_gpx_tracks_are_patrols_and_waypoints_are_incidents():
    markers = "".join(
        f'<wpt lon="31.01" lat="-6"><time>2031-03-01T08:{k}0:00Z</time><name>00{k}</name><type>{kind}</type></wpt>'
        for k, kind in enumerate(["Snare", "Water", "Snare"])
    )
    months = read_logs(
        make_game(), write_gpx([WEST, EAST], extra_xml=markers), "walk.gpx", where={"type": ["Snare"]}
    ).monthly_records
    assert months.records.incident_counts.sum(axis=0).tolist() == [0, 2, 0, 0, 0, 0]
    assert count_visit_days(make_game(), "walk.gpx#waypoints") == [0, 1, 0, 0, 0, 0]


def test_utc_times_are_grouped_by_local_day():
    game = make_game(SITES | {"lon": np.add(SITES["lon"], 75)})
    track_path = write_gpx(
        [(106, -6, "2031-03-01T23:30:00Z"), (106, -6, "2031-03-02T00:30:00Z"), (106.01, -6, "2031-03-02T01:00:00Z")]
    )
    with pytest.warns(dsg.InputNote, match=r"UTC\+7"):
        assert count_visit_days(game, track_path) == [1, 1, 0, 0, 0, 0]


def test_zipped_tracks_are_concatenated():
    with zipfile.ZipFile("march.zip", "w") as archive:
        archive.write(write_gpx([WEST]), "march/1.GPX")
        archive.write(write_gpx([EAST]), "march/2.gpx")
        archive.writestr("__MACOSX/march/._2.gpx", b"\0\5")
    assert count_visit_days(make_game(), "march.zip") == [1, 0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("prolog", "encoding"),
    [
        ("", "utf-16"),
        ('\n <?xml version="1.0" encoding="UTF-8"?>', "utf-8-sig"),
        ('<?xml version="1.0" encoding="ISO-8859-1"?><!-- by hand -->', "latin-1"),
        ('<?xml version="1.0" encoding="ISO-8859-1"?>', "utf-8"),
    ],
)
def test_kml_encoding_is_detected(prolog, encoding):
    table = "<![CDATA[<table><tr><td>rhinos</td><td>{}</td></tr></table> & so on]]>".format
    markers = "".join(
        f"<Placemark><name>{name}</name><description>{table(count)}</description><gx:x/>"
        f"<Point><coordinates>\n {east}, -6.0, 0 </coordinates></Point></Placemark>"
        for name, count, east in (("Forêt", 4, 31), ("Süd & Ost", 6, 31.01))
    )
    game = make_game(write_text("sites.kml", f"{prolog}<kml><Document>{markers}</Document></kml>", encoding))
    assert (game.sites, game.features[0, :, 0].tolist()) == (("Forêt", "Süd & Ost"), [4, 6])
    assert game.positions.tolist() == [[31, -6], [31.01, -6]]


@pytest.mark.parametrize("root", ["gpx", "kml"])
def test_xml_entities_are_not_expanded(root):
    secret = Path(write_text("secret.txt", "hidden")).absolute().as_uri()
    body = f'<{root}><wpt lat="1" lon="1"><name>&x;</name></wpt></{root}>'
    with pytest.raises(dsg.InputError, match="declares the XML entity 'x'"):
        make_game(write_text("a.xml", f'<!DOCTYPE {root} [<!ENTITY x SYSTEM "{secret}">]>{body}'))
    outer = Path(write_text("outer.dtd", '<!ENTITY x "hidden">')).absolute().as_uri()
    body = body.replace("&x;", "a&x;").replace("<wpt", "<Placemark><name>a&x;</name></Placemark><wpt")
    path = write_text("b.xml", f'<!DOCTYPE {root} SYSTEM "{outer}">{body}')
    if root == "kml":
        assert dsg.from_sites(path, teams=1).game.sites == ("a",)
    else:
        with pytest.raises(dsg.InputError, match="damaged"):
            dsg.from_sites(path, teams=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<gpx><trk><trkseg>\n<trkpt lat="1" lon="1"><ti', "line 2 is damaged or truncated"),
        ('<gpx><wpt lat="north" lon="1"/></gpx>', "lat='north', which is not a number"),
        ("<kml><Placemark><Track><coord>1 1</coord><when/><when/></Track></Placemark></kml>", "1 fixes and 2 times"),
        ('{"type": "Feature", "geometry": {"type": "Point", "coordinates": ["31", "-6"]}}', "unquoted coordinates"),
        ("<gpx></gpx>", "contains no points"),
        ("<kml>" + "<Folder>" * 5000 + "</Folder>" * 5000 + "</kml>", "nested too deeply"),
        ("<kml><NetworkLink><Link><href>more.kml</href></Link></NetworkLink></kml>", "links are never followed"),
        ('{"type": "FeatureCollection", "features": [', "truncated"),
        ('{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [1]}}', "not GeoJSON"),
        ('{"format": "dsg-coverage/1"}', "JSON, but not GeoJSON"),
        ('{"features":' * 100_000, "damaged"),
        ("SQLite format 3\0", "GeoPackage"),
        ('<?xml version="1.0"?><osm version="0.6"></osm>', "OSM XML"),
        ("PK\3\4 and no more", "damaged"),
        ("POINT (1 2)\nPOINT (3)", "'POINT .3.' is not a valid WKT geometry"),
    ],
    ids=range(15),
)
def test_invalid_file_raises_specific_error(text, message):
    with pytest.raises(dsg.InputError, match=message):
        make_game(write_text("bad.dat", text))


def test_size_limits_apply_to_decompressed_data(monkeypatch):
    with zipfile.ZipFile("big.kmz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", "<kml>" + " " * 100_000)
    monkeypatch.setattr(limits, "MAX_GEO_BYTES", 50_000)
    monkeypatch.setattr(limits, "MAX_GEO_POINTS", 1)
    with pytest.raises(dsg.InputError, match="too many bytes when unpacked: 100,005"):
        make_game("big.kmz")
    with pytest.raises(dsg.InputError, match="too many bytes in a geographic file"):
        make_game(write_text("big.gpx", "<gpx>" + " " * 100_000))
    with pytest.raises(dsg.InputError, match="too many points: 2"):
        make_game(write_gpx([WEST, EAST]))


@pytest.mark.parametrize("name", ["file.geojson", "utm.geojson", "file.kmz", "wkt.csv"])
def test_barriers_are_projected_to_local_coordinates(name):
    river = shapely.MultiLineString([[(31.005, -5.9), (31.005, -6.0)], [(31.005, -6.001), (31.005, -6.1)]])
    source = convert_with_ogr2ogr(
        write_geojson([river, SQUARES[5], shapely.Point(31, -6)], name=["river", "lake", "ford"]), name
    )
    with pytest.warns(dsg.InputNote, match=r"left out its points \(1\)"):
        north, south, lake = read_barriers(source, game := make_game())
    assert north.distance(south) == pytest.approx(110.6, abs=0.2)
    assert lake.contains(shapely.Point(get_site_geometry(game).local_positions[5]))
    assert lake.area == pytest.approx(1107 * 1106, rel=0.005)


def read_visits(patrols, game=None):
    """Return the patrol log as a sorted list of (day, site index)."""
    events = read_logs(game or make_game(), patrols, INCIDENTS).monthly_records.records.visits
    return sorted(zip(events.days.astype(str).tolist(), events.sites.tolist(), strict=True))


def write_kml(body):
    return write_text("feed.kml", f"<kml><Document>{body}</Document></kml>")


def format_kml_point(lonlat, extra=""):
    return f"<Placemark>{extra}<Point><coordinates>{lonlat[0]},{lonlat[1]}</coordinates></Point></Placemark>"


@pytest.mark.parametrize(
    "time", ["2031-03-04T23:30:00Z", "2031-03-04 18:30:00-05:00", "2031-03-05T01:30:00+02:00", "2031-03-04T23:30:00"]
)
def test_time_with_offset_counts_for_local_day_in_every_format(time):
    """The sites are at 31°E, two hours ahead of UTC. Only GPX defines a time with no offset as UTC."""
    times = ["2031-03-01T08:00:00Z", time.replace(" ", "T")]
    expected = [("2031-03-01", 0), ("2031-03-05", 0)]
    assert read_visits(write_gpx(*([(*LONLATS[0], each)] for each in times))) == expected
    if time.endswith(":30:00"):
        expected[1] = ("2031-03-04", 0)
    assert read_visits({"date": [times[0], time], "site": NAMES[:1] * 2}) == expected
    assert read_visits(write_geojson(shapely.points(LONLATS[:1] * 2), time=times)) == expected
    stamps = (f"<TimeStamp><when>{each}</when></TimeStamp>" for each in times)
    assert read_visits(write_kml("".join(format_kml_point(LONLATS[0], stamp) for stamp in stamps))) == expected


def test_kml_time_is_inherited_from_any_ancestor():
    inner = f"<Folder><Folder>{format_kml_point(LONLATS[1])}</Folder></Folder>"
    assert read_visits(write_kml(f"<TimeStamp><when>2031-03-05</when></TimeStamp>{inner}")) == [("2031-03-05", 1)]


def test_undated_kml_line_does_not_replace_timed_points():
    points = "".join(format_kml_point(p, "<TimeStamp><when>2031-03-05</when></TimeStamp>") for p in LONLATS[:2])
    line = "<Placemark><LineString><coordinates>31.0,-6.0 31.01,-6.0</coordinates></LineString></Placemark>"
    assert read_visits(write_kml(points + line)) == [("2031-03-05", 0), ("2031-03-05", 1)]


def test_kml_multigeometry_keeps_lines_and_polygons():
    ring = "<LinearRing><coordinates>31,-6 31.01,-6 31,-6.01 31,-6</coordinates></LinearRing>"
    line = "<LineString><coordinates>31.02,-6 31.02,-6.005</coordinates></LineString>"
    body = f"<MultiGeometry>{line}<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon></MultiGeometry>"
    barriers = read_barriers(write_kml(f"<Placemark>{body}</Placemark>"), make_game())
    assert [barrier.geom_type for barrier in barriers] == ["LineString", "Polygon"]


def test_gpx_point_with_no_fix_is_no_visit():
    path = Path(write_gpx([WEST], [EAST]))
    path.write_text(path.read_text().replace("09:00:00Z</time>", "09:00:00Z</time><fix>none</fix>"))
    assert read_visits(path) == [("2031-03-01", 0)]


def test_gps_week_rollover_is_corrected():
    with pytest.warns(dsg.InputNote, match="1,024 weeks"):
        assert read_visits(write_gpx([WEST], [(*LONLATS[1], "2011-07-20T08:00:00Z")])) == [
            ("2031-03-01", 0),
            ("2031-03-05", 1),
        ]


def test_track_with_placeholder_times_is_dated_by_its_name():
    path = Path(write_gpx([(*LONLATS[0], "1901-12-13T20:45:52Z")]))
    with pytest.warns(dsg.InputNote, match="placeholder"), pytest.raises(dsg.InputError, match="no row has a date"):
        read_visits(path)
    path.write_text(path.read_text().replace("Gate", "05-MAR-31"))
    assert read_visits(path) == [("2031-03-05", 0)]


def test_gpx_route_follows_shaping_points():
    shaping = '<extensions><gpxx:rpt lat="-6.01" lon="31.0"/><gpxx:rpt lat="-6.01" lon="31.02"/></extensions>'
    route = f'<rte><name>2031-03-01</name><rtept lat="-6" lon="31">{shaping}</rtept><rtept lat="-6" lon="31.02"/></rte>'
    assert [site for _, site in read_visits(write_text("a.gpx", f"<gpx>{route}</gpx>"))] == [0, 2, 3, 4, 5]


def test_geojson_vertex_times_raise():
    times = [["2031-03-01T08:00:00Z", "2031-03-05T08:00:00Z"]]
    path = write_geojson([shapely.LineString([LONLATS[0], LONLATS[2]])], coordTimes=times)
    with pytest.raises(dsg.InputError, match="give the tracks as GPX"):
        read_visits(path)


def test_nested_archives_are_joined():
    with zipfile.ZipFile("all.zip", "w") as outer:
        for index, fix in enumerate((WEST, EAST)):
            with zipfile.ZipFile("inner.zip", "w") as inner:
                inner.write(write_gpx([fix]))
            outer.write("inner.zip", f"{index}.zip")
    assert read_visits("all.zip") == [("2031-03-01", 0), ("2031-03-01", 2)]


def test_linked_geojson_crs_is_not_fetched():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        link = {"type": "link", "properties": {"href": f"http://127.0.0.1:{server.getsockname()[1]}/", "type": "proj4"}}
        document = json.loads(Path(write_geojson(shapely.points(LONLATS), name=NAMES, rhinos=RHINOS)).read_text())
        assert make_game(write_text("a.geojson", json.dumps(document | {"crs": link}))).sites == tuple(NAMES)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_virtual_dataset_is_not_opened():
    source = Path(write_geojson(shapely.points(LONLATS), name=NAMES, rhinos=RHINOS)).absolute()
    layer = f'<OGRVRTLayer name="source"><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer>'
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.shp", f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    with pytest.raises(dsg.InputError, match=r"not a valid \.shp file"):
        make_game("a.zip")


def test_datum_shift_applies_outside_its_area_of_use():
    """EPSG's shift from Cape is for South Africa, and Botswana uses the same datum."""
    sites = {"name": ["a", "b"], "easting": [500_000, 501_000], "northing": [7_800_000] * 2, "rhinos": [1, 2]}
    cape = "+proj=utm +zone=35 +south +a=6378249.145 +b=6356514.966398753"
    expected = Transformer.from_crs(f"{cape} +towgs84=-136,-108,-292", 4326, always_xy=True).transform(500e3, 7800e3)
    assert get_site_geometry(make_game(sites, crs="EPSG:22235")).lonlat[0] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(dsg.InputError, match="no datum shift is available"):
        make_game(sites, crs="+proj=utm +zone=35 +south +ellps=krass")


def test_patrol_spans_its_start_and_end_dates():
    patrols = {"start date": ["2031-03-01", "2031-03-05"], "end date": ["2031-03-02", ""], "site": NAMES[:2]}
    assert read_visits(patrols) == [("2031-03-01", 0), ("2031-03-02", 0), ("2031-03-05", 1)]
    with pytest.raises(dsg.InputError, match="row 2: the end date 2031-02-02 is before the start date"):
        read_visits(patrols | {"end date": ["2031-02-02", ""]})


@pytest.mark.parametrize("hours", [["30:00", "10:00"], [timedelta(hours=30), timedelta(hours=10)]])
def test_durations_are_effort(hours):
    assert count_visit_days(make_game(), {"month": ["2031-03"] * 2, "site": NAMES[:2], "hours": hours}) == [
        3,
        1,
        0,
        0,
        0,
        0,
    ]


def test_compass_sectors_and_compact_dates_do_not_change_sites():
    table = {"name": NAMES, "sector": list("NNNSSS"), "lat": [4.2] * 6, "lon": SITES["lon"], "rhinos": RHINOS}
    game = make_game(table | {"revised": list(range(20310301, 20310307))})
    assert game.positions[:, 1].tolist() == [4.2] * 6
    assert game.feature_names == ("rhinos", "avoiding capture")


def test_no_data_code_in_attributes_raises():
    with pytest.raises(dsg.InputError, match="row 3, column 'rhinos': -9999 looks like a code"):
        make_game(SITES | {"rhinos": [4, -9999, 2, 6, 1, 3]})


def test_site_names_are_not_hemispheres_of_signed_longitudes():
    sites = {"name": ["West", "East"], "lon": [179.99, -179.99], "lat": [-16.8, -16.81], "rhinos": [1, 5]}
    assert make_game(sites).positions[:, 0].tolist() == [179.99, -179.99]


@pytest.mark.parametrize("longitudes", [[30.1, 30.2], [0.1, 0.2]])
def test_sites_named_west_and_east_are_not_hemispheres(longitudes):
    game = make_game({"name": ["West", "East"], "lon": longitudes, "lat": [16.8, 16.81], "rhinos": [1, 5]})
    assert game.positions[:, 0].tolist() == longitudes
    patrols = {"date": ["2031-03-01"], "lat": [16.8], "lon": longitudes[:1], "site": ["West"]}
    logs = read_logs(game, None, patrols)
    assert logs.monthly_records.records.incident_counts.tolist() == [[1, 0]]


def test_kml_line_that_spans_days_raises():
    span = "<TimeSpan><begin>2031-03-01</begin><end>2031-03-05</end></TimeSpan>"
    line = "<LineString><coordinates>31.0,-6.0 31.01,-6.0</coordinates></LineString>"
    with pytest.raises(dsg.InputError, match="spans several days from 2031-03-01"):
        read_visits(write_kml(f"<Placemark>{span}{line}</Placemark>"))


def write_archive(members):
    with zipfile.ZipFile("all.zip", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return "all.zip"


def format_point_log(site_indices, days):
    points = shapely.points([LONLATS[index] for index in site_indices])
    return Path(write_geojson(points, date=[f"2031-03-{day:02}" for day in days])).read_text()


def test_archive_reads_json_members_and_reports_tables():
    members = {"a.geojson": format_point_log([0], [1]), "b.json": format_point_log([1], [5]), "metadata.json": "{}"}
    with pytest.warns(dsg.InputNote, match=r"left out c\.csv"):
        assert read_visits(write_archive(members | {"c.csv": "date,site"})) == [("2031-03-01", 0), ("2031-03-05", 1)]


def test_feature_in_two_archive_members_counts_once():
    members = {"a.geojson": format_point_log([0, 0], [1, 1]), "b.geojson": format_point_log([0, 0, 1], [1, 2, 1])}
    records = read_logs(make_game(), None, write_archive(members)).monthly_records.records
    assert records.incident_counts.tolist() == [[3, 1, 0, 0, 0, 0]]


def test_archive_members_in_different_systems_raise():
    text = format_point_log([0], [1])
    other = json.dumps(json.loads(text) | {"crs": {"type": "name", "properties": {"name": "EPSG:4210"}}})
    with pytest.raises(dsg.InputError, match="differ in coordinate system"):
        read_visits(write_archive({"a.geojson": text, "b.geojson": other}))


ROW_LINES = [shapely.LineString([LONLATS[0], LONLATS[2]]), shapely.LineString([LONLATS[3], LONLATS[5]])]


def test_weekly_lines_with_lengths_visit_every_traversed_site():
    path = write_geojson(ROW_LINES, date=["2031-03-01", "2031-03-08"], km=[2.2, 2.3])
    assert count_visit_days(make_game(), path) == [1] * 6


def test_monthly_effort_of_line_is_divided_among_its_sites():
    path = write_geojson(ROW_LINES, month=["2031-03"] * 2, km=[3, 6])
    assert read_logs(make_game(), path, INCIDENTS).monthly_records.records.effort.tolist() == [[1, 1, 1, 2, 2, 2]]


def test_site_name_locates_row_without_geometry_among_lines():
    patrols = {"date": ["2031-03-01", "2031-03-05"], "site": ["Gate", "Gate"], "wkt": [ROW_LINES[0].wkt, ""]}
    assert [site for _, site in read_visits(patrols)] == [0, 1, 2, 5]


def test_tracks_on_first_days_of_months_are_not_monthly_totals():
    path = write_gpx([WEST, EAST], [(*LONLATS[4], "2031-04-01T08:00:00Z")])
    coverage = read_logs(make_game(), path, INCIDENTS).monthly_records.records.coverage
    assert coverage.max(axis=1) == pytest.approx([1 / 31, 1 / 30])


def test_sparse_date_ranges_with_effort_are_daily_visits():
    patrols = {"start date": ["2031-03-01", "2031-03-10"], "end date": ["2031-03-03", "2031-03-11"]}
    assert [site for _, site in read_visits(patrols | {"site": NAMES[:2], "km": [30, 20]})] == [0, 0, 0, 1, 1]


def test_weekly_days_are_a_share_of_the_logged_weeks():
    """Five of the weeks start in March, and one in April."""
    mondays = np.arange("2031-03-03", "2031-04-08", 7, "M8[D]").astype(str).tolist()
    logs = read_logs(make_game(), {"date": mondays, "site": NAMES[:1] * 6, "days": [3] * 6}, INCIDENTS)
    assert logs.monthly_records.records.coverage[:, 0] == pytest.approx([3 / 7, 3 / 7])


def test_invalid_position_raises_only_if_a_row_needs_positions():
    patrols = {"date": ["2031-03-01", "2031-03-05"], "lat": ["about 6", "-6.01"], "lon": [31, 31.02]}
    with pytest.warns(dsg.InputNote, match="used only the site names"):
        assert [site for _, site in read_visits(patrols | {"site": [NAMES[0], NAMES[5]]})] == [0, 5]
    with pytest.raises(dsg.InputError, match="'about 6' is not a latitude"):
        read_visits(patrols | {"site": [NAMES[0], ""]})


def test_position_far_from_isolated_grid_cell_is_no_visit():
    game = dsg.from_sites(points={"lon": [31.0045, 31.2045], "lat": [-6.0045] * 2}, grid="1km", teams=1).game
    path = write_gpx([(31.0045, -6.0045, WEST[2])], [(31.17, -6.0045, EAST[2])])
    records = read_logs(game, path, {"date": ["2031-03-01"], "site": game.sites[:1]}).monthly_records.records
    assert records.effort.tolist() == [[1, 0]]


def test_nested_gpx_extensions_are_attributes():
    waypoint = '<wpt lat="-6" lon="{}"><extensions><g:all><g:rhinos>{}</g:rhinos></g:all></extensions></wpt>'.format
    game = make_game(write_text("a.gpx", f"<gpx>{waypoint(31, 3)}{waypoint(31.1, 4)}</gpx>"))
    assert game.features[0, :, 0].tolist() == [3, 4]


def test_gpx_decimal_comma_is_read_after_any_whitespace():
    fix = '<trkpt\nlat="-6,01"\tlon = "31,02"><time>2031-03-01T08:00:00Z</time></trkpt>'
    assert read_visits(write_text("a.gpx", f"<gpx><trk><trkseg>{fix}</trkseg></trk></gpx>")) == [("2031-03-01", 5)]


@pytest.mark.parametrize(
    "text",
    [
        "<kml><Placemark><LinearRing><coordinates>31,-6 31.01,-6 31,-6</coordinates></LinearRing></Placemark></kml>",
        "LineString (31 -6, 31.01 -6, 31 -6)",
    ],
)
def test_kml_ring_and_mixed_case_wkt_are_barriers(text):
    (line,) = read_barriers(write_text("fence.txt", text), make_game())
    assert line.length == pytest.approx(2 * 1107, rel=0.001)


def test_barrier_crosses_antimeridian():
    game = make_game({"name": ["a", "b"], "lon": [179.99, -179.99], "lat": [1, 1], "rhinos": [1, 2]})
    (line,) = read_barriers(write_gpx([(179.999, 1, ""), (-179.999, 1, "")]), game)
    assert line.length == pytest.approx(222.6, abs=0.1)


def test_geometries_with_different_srids_raise():
    geometries = ["SRID=4326;POINT (31 -6)", "SRID=32736;POINT (279760 9335310)"]
    with pytest.raises(dsg.InputError, match="several systems"):
        read_visits({"date": ["2031-03-01", "2031-03-05"], "geometry": geometries})


def test_seconds_letter_is_not_a_hemisphere():
    game = make_game({"lat": ["19d30m00s", "19d 15m 00s N"], "lon": ["24d06m00s", "24d30m00sE"], "rhinos": [1, 2]})
    assert game.positions == pytest.approx(np.array([[24.1, 19.5], [24.5, 19.25]]))


def test_hemisphere_of_other_axis_raises():
    with pytest.raises(dsg.InputError, match="is not a longitude"):
        make_game({"lat": ["24.1 E", "24.2 E"], "lon": ["19.5 S", "19.6 S"], "rhinos": [1, 2]})


def test_letter_o_in_coordinate_pair_is_resolved_from_game():
    assert read_visits({"date": ["2031-03-01"], "position": ["6.01S 31.02O"]}) == [("2031-03-01", 5)]
    with pytest.raises(dsg.InputError, match="may mean west or east"):
        make_game({"name": ["a", "b"], "position": ["52.5N 13.4O", "52.6N 13.5O"], "rhinos": [1, 2]})


def test_kml_boundary_may_hold_several_rings():
    def format_ring(east, size):
        corners = f"{east},-6 {east + size},{-6 + size} {east + size},{-6 - size} {east},-6"
        return f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"

    outer = f"<outerBoundaryIs>{format_ring(31, 0.01)}</outerBoundaryIs>"
    inner = f"<innerBoundaryIs>{format_ring(31.003, 0.001)}{format_ring(31.006, 0.001)}</innerBoundaryIs>"
    (lake,) = read_barriers(write_kml(f"<Placemark><Polygon>{outer}{inner}</Polygon></Placemark>"), make_game())
    assert len(lake.interiors) == 2


@pytest.mark.parametrize(
    ("dates", "split"),
    [
        (["2031-03-01", "2031-03-01", "2031-04-01", "2031-04-01"], 2),
        (["2031-03-01", "2031-03-02", "2031-04-05", "2031-04-20"], 2),
        (["2031-03-01", "2031-03-08", "2031-03-15", "2031-04-05"], 3),
    ],
    ids=["monthly", "daily", "weekly"],
)
def test_splitting_log_into_files_preserves_coverage(dates, split):
    table = {"date": dates, "site": NAMES[:2] * 2, "km": [1, 3, 1, 2]}
    files = [{name: cells[rows] for name, cells in table.items()} for rows in (slice(split), slice(split, None))]
    actual, expected = (read_logs(make_game(), log, INCIDENTS).monthly_records.records for log in (files, table))
    assert actual.coverage.tolist() == expected.coverage.tolist()


def test_total_row_under_periods_is_excluded():
    incidents = {"year": ["2030", "2031", "Total"], NAMES[0]: [1, 0, 1], NAMES[1]: [2, 3, 5]}
    logs = read_logs(make_game(), None, incidents)
    assert logs.monthly_records.records.incident_counts[:, :2].tolist() == [[1, 2], [0, 3]]
    assert logs.row_statistics["incidents"].lost_fraction == 0
