"""Exported route files, validated with GDAL and GPSBabel."""

import csv
import io
import json
import re
import zipfile
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from programs import run_program
from pyproj import Transformer

import dsg
from dsg.io.geo.site_geometry import get_site_geometry
from dsg.patrol.export import abbreviate_names, check_routes_path, write_routes
from dsg.patrol.records.logs import read_logs
from dsg.patrol.records.model import PatrolPost
from dsg.patrol.roster import PatrolRoute, Roster

SITES = ["Forêt d'été", 'The "Pan" <b>&amp;', "北坡", "Forêt d'hiver"]
POSITIONS = [[31.0, -6.0], [31.02, -6.0], [31.0, -6.02], [31.02, -6.02]]
CAMP = "Camp <Ñ>"
CAMP_POSITION = [31.0, -5.99]
ROUTE_SITES = {
    ("2031-03-01", "Équipe <1>"): (0, 1),
    ("2031-03-01", "B & C"): (0, 2, 3, 1),
    ("2031-03-02", "B & C"): (0,),
}
FILE_NAMES = ["routes.gpx", "routes.geojson", "routes.kml", "routes.zip"]


def build_game(positions, **options):
    return dsg.from_coverage(
        2, [[-1] * 4, [1] * 4], [[1] * 4, [0] * 4], sites=SITES, positions=positions, **options
    ).game


def build_roster(game, with_post=True):
    post = (
        PatrolPost(
            CAMP, tuple(get_site_geometry(game).transform_to_local(np.array([CAMP_POSITION]), "EPSG:4326")[0]), 2
        )
        if with_post
        else None
    )

    def build_route(date, team, sites):
        if post is None:
            return PatrolRoute(date, team, sites[-1:])
        path = [post.position, *get_site_geometry(game).local_positions[list(sites)], post.position]
        return PatrolRoute(date, team, sites, post, tuple(map(np.array, pairwise(path))))

    routes = tuple(build_route(*key, sites) for key, sites in ROUTE_SITES.items())
    teams = {team: post for _, team in ROUTE_SITES}
    return Roster(game=game, month="2031-03", routes=routes, teams=teams, workdays=31, posts=(post,) if post else ())


def read_gdal_features(name, geometry_type):
    """Return the text and coordinates of each feature of `geometry_type` that ogrinfo reports."""
    features = run_program("ogrinfo", "-ro", "-al", "-q", f"/vsizip/{name}" if ".zip" in name else name).split(
        "OGRFeature"
    )
    shapes = [(text, re.search(rf"^  (\w*{geometry_type} .*)", text, re.MULTILINE)) for text in features]
    return [(text, shapely.get_coordinates(shapely.from_wkt(wkt[1])).tolist()) for text, wkt in shapes if wkt]


@pytest.mark.parametrize("name", FILE_NAMES)
def test_gdal_reads_route_coordinates_and_attributes(name):
    write_routes(build_roster(build_game(POSITIONS)), Path(name))
    for (text, path), ((date, team), sites) in zip(
        read_gdal_features(name, "LINESTRING"), ROUTE_SITES.items(), strict=True
    ):
        assert path == [CAMP_POSITION, *(POSITIONS[site] for site in sites), CAMP_POSITION]
        assert all(word in text.replace("/", "-") for word in (date, team, CAMP, *(SITES[site] for site in sites)))


@pytest.mark.parametrize("name", FILE_NAMES)
def test_routes_without_posts_are_exported_as_points(name):
    write_routes(build_roster(build_game(POSITIONS), with_post=False), Path(name))
    assert {tuple(point) for _, [point] in read_gdal_features(name, "POINT")} == {*map(tuple, POSITIONS[:2])}


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
@pytest.mark.parametrize("with_post", [True, False])
@pytest.mark.parametrize("name", FILE_NAMES)
def test_exported_routes_round_trip_as_patrol_log(name, with_post):
    roster = build_roster(build_game(POSITIONS), with_post)
    write_routes(roster, Path(name))
    coverage = read_logs(
        roster.game, name, {"date": ["2031-03-01"], "site": SITES[:1]}
    ).monthly_records.records.mean_coverage
    assert coverage / coverage.max() == pytest.approx(roster.coverage / roster.coverage.max())


def test_gpsbabel_reads_waypoints_and_tracks():
    write_routes(build_roster(build_game(POSITIONS)), Path("routes.gpx"))
    points, track_points = (
        list(
            csv.DictReader(
                io.StringIO(run_program("gpsbabel", kind, "-i", "gpx", "-f", "routes.gpx", "-o", "unicsv", "-F", "-"))
            )
        )
        for kind in ("-w", "-t")
    )
    assert [point["Description"] for point in points] == [CAMP, *SITES]
    assert [point["Name"] for point in points] == ["Camp <Ñ>", "Foret dete", "The Pan b", "Site 3", "Foret dhiv"]
    assert len(track_points) == sum(len(sites) + 2 for sites in ROUTE_SITES.values())
    root = ElementTree.parse("routes.gpx").getroot()
    assert root.get("version") == "1.1"
    assert [name.text for name in root.iterfind("{*}trk/{*}name")] == ["03-01 T1", "03-01 T2", "03-02 T2"]


def test_utm_game_is_exported_in_degrees():
    utm_positions = np.column_stack(
        Transformer.from_crs(4326, 32736, always_xy=True).transform(*np.transpose(POSITIONS))
    )
    write_routes(build_roster(build_game(utm_positions, crs="EPSG:32736")), Path("routes.geojson"))
    first = json.loads(Path("routes.geojson").read_text("utf-8"))["features"][0]
    assert first["geometry"]["coordinates"] == [CAMP_POSITION, *POSITIONS[:2], CAMP_POSITION]
    assert (first["properties"]["date"], first["properties"]["team"]) == next(iter(ROUTE_SITES))


def test_shapefile_archive_contains_all_component_files():
    write_routes(build_roster(build_game(POSITIONS)), Path("routes.ZIP"))
    assert {Path(name).suffix for name in zipfile.ZipFile("routes.ZIP").namelist()} == {
        ".shp",
        ".shx",
        ".dbf",
        ".prj",
        ".cpg",
    }


@pytest.mark.parametrize(
    ("name", "positions", "message"),
    [
        ("routes.txt", POSITIONS, "end its name in .gpx"),
        ("routes.gpx", None, "this game has none"),
        ("routes.gpx", np.multiply(POSITIONS, 1000), "--crs EPSG"),
    ],
)
def test_check_routes_path_rejects_unwritable_routes(name, positions, message):
    with pytest.raises(dsg.InputError, match=message):
        check_routes_path(Path(name), build_game(positions))


@given(
    st.lists(st.text("aAé 12北-", min_size=1, max_size=14) | st.sampled_from(["Site 1", "Site 2", "aa 2"]), max_size=30)
)
def test_abbreviated_names_are_unique_ignoring_accents_and_case(names):
    gps_names = abbreviate_names(names)
    stored = {"".join(c for c in name.upper().replace("É", "E") if c.isascii() and c.isalnum()) for name in gps_names}
    assert len(stored - {""}) == len(names) and all(len(name.encode()) <= 10 for name in gps_names)
