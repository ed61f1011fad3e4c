"""Tests of parsing positions from table cells, and of gridding point data."""

from pathlib import Path

import numpy as np
import pytest
from pyproj import Transformer

import dsg
from dsg.io.geo.positions import read_positions
from dsg.io.geo.site_geometry import assign_crs
from dsg.io.tables.columns import read_columns
from dsg.patrol.records.logs import read_logs

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

SITES = {"name": ["North", "South"], "lat": [0.05, -0.05], "lon": [37.0, 37.0], "rhinos": [1, 2]}


def read_lonlats(*lines, crs=None):
    Path("points.csv").write_text("\n".join(lines), "utf-8")
    return read_positions(read_columns("points.csv", ["position"]), crs=crs).to_crs("EPSG:4326").points


def project_from_wgs84(code, east, north):
    return Transformer.from_crs(4326, code, always_xy=True).transform(east, north)


def count_incidents_by_site(game, **log):
    log = {"date": ["2031-03-05"] * len(next(iter(log.values())))} | log
    return read_logs(game, None, log).monthly_records.records.incident_counts.sum(axis=0).tolist()


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("latitude,N/S,longitude,E/W", "0.5,S,70.25,W", (-70.25, -0.5)),
        ("latitude,N/S,longitude,E/W", "-0.5,South,70.25,East", (70.25, -0.5)),
        ("lat_deg,lat_min,lon_deg,lon_min", "-0,30,-70,15", (-70.25, -0.5)),
        ("lat deg,lat min,lat sec,NS,lon deg,lon min,lon sec,EW", "12,30,36,S,70,15,18,W", (-70.255, -12.51)),
        ("latitud;longitud", "12°30'36\" S;70°15'18\" O", (-70.255, -12.51)),
        ("latitude;longitude", "12,5 Sud;70,25 Ouest", (-70.25, -12.5)),
        ("Breitengrad;Längengrad", "48,5 N;11,25 O", (11.25, 48.5)),
        ("latitude,longitude", "S12 30.6,W070 15.3", (-70.255, -12.51)),
        ("lat_deg,lat_min,lon_deg,lon_min", "12°,30',70°,15.0'", (70.25, 12.5)),
        ("X,Y", "289.75,-12.5", (-70.25, -12.5)),
        ("lat,lon", "-12.5,289.75", (-70.25, -12.5)),
        ("geometry", "POINT Z (-70.25 -12.5 900)", (-70.25, -12.5)),
        ("geometry", "point(289.75 -12.5)", (-70.25, -12.5)),
        ("position", "-12.5 -70.25 910 5", (-70.25, -12.5)),
        ("position", '"(-12.5, -70.25)"', (-70.25, -12.5)),
        ("position", '"151.25,-33.5"', (151.25, -33.5)),
        ("position", "70°15'W 12°30'S", (-70.25, -12.5)),
        ("geometry", '"{""type"": ""Point"", ""coordinates"": [-70.25, -12.5]}"', (-70.25, -12.5)),
    ],
)
def test_coordinate_formats_are_parsed(header, row, expected):
    assert read_lonlats(header, row)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("zone", "code", "lonlat"),
    [("36S", 32736, (31, -6)), ("36K", 32736, (31, -19)), ("36 N", 32636, (33, 1)), ("36S", 32636, (33, 38))],
)
def test_utm_zone_determines_crs(zone, code, lonlat):
    east, north = project_from_wgs84(code, *lonlat)
    assert read_lonlats("easting,northing,utm zone", f"{east},{north},{zone}")[0] == pytest.approx(lonlat)


def test_single_unrecognized_zone_leaves_crs_unset():
    sites = {"name": ["A", "B"], "easting": [5e5, 6e5], "northing": [9e6, 9e6], "utm zone": ["Arc 1960 / 36S"] * 2}
    game = dsg.from_sites(sites, teams=1).game
    assert (game.positions.tolist(), game.crs) == ([[5e5, 9e6], [6e5, 9e6]], None)


def test_multiple_utm_zones_require_crs():
    rows = [
        "{},{},{}".format(*project_from_wgs84(32700 + zone, east, -19.5), f"{zone}K")
        for zone, east in ((34, 23.9), (35, 24.1))
    ]
    with pytest.raises(dsg.InputError, match=r"several UTM zones \(34K, 35K\).* --crs EPSG:32734"):
        read_lonlats("easting,northing,utm zone", *rows)
    assert read_lonlats("easting,northing,utm zone", *rows, crs="32734")[:, 0] == pytest.approx([23.9, 24.1])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (("lat_deg,lat_min,lon_deg,lon_min", "1,75,2,5"), "row 2, column 'lat_min'"),
        (("latitude,longitude", "1.5,2.5", "1.5,2.5 Q"), "row 3, column 'longitude'"),
        (("geometry", "POINT (1 2)", "POINT (1 2)", "POINT (1 2)", "POINT (1"), "row 5, column 'geometry'"),
    ],
)
def test_invalid_position_error_names_row_and_column(lines, message):
    with pytest.raises(dsg.InputError, match=message):
        read_lonlats(*lines)


def test_game_crs_applies_to_logs():
    east, north = project_from_wgs84(32737, SITES["lon"], SITES["lat"])
    in_utm = {"name": SITES["name"], "easting": east, "northing": north, "rhinos": [1, 2]}
    for sites in (SITES, in_utm):
        dsg.save(dsg.from_sites(sites, teams=1, crs="EPSG:32737"), "game.json")
        game = dsg.load("game.json").game
        assert (
            count_incidents_by_site(game, latitude=[-0.04], longitude=[37.0])
            == count_incidents_by_site(game, X=east[1:], Y=north[1:])
            == [0, 1]
        )
        assert count_incidents_by_site(game, X=[37.0], Y=[-0.04]) == [0, 1]
    with pytest.raises(dsg.InputError, match="--crs"):
        count_incidents_by_site(dsg.from_sites(in_utm, teams=1).game, latitude=[-0.04], longitude=[37.0])


def test_assign_crs_georeferences_projected_game():
    east, north = project_from_wgs84(32737, SITES["lon"], SITES["lat"])
    game = dsg.from_sites({"name": SITES["name"], "easting": east, "northing": north, "rhinos": [1, 2]}, teams=1).game
    assert count_incidents_by_site(assign_crs(game, "32737"), latitude=[-0.04], longitude=[37.0]) == [0, 1]


def test_geographic_datum_is_transformed_to_wgs84():
    expected = Transformer.from_crs(4210, 4326, always_xy=True).transform(37.0, -3.0)
    assert read_lonlats("lat,lon", "-3.0,37.0", crs="EPSG:4210")[0] == pytest.approx(expected, abs=1e-9) != (37.0, -3.0)


def test_blank_minutes_parse_as_nan():
    points = read_lonlats("lat_deg,lat_min,lon_deg,lon_min", "1,30,2,30", "1,,2,30")
    assert np.isnan(points).tolist() == [[False, False], [False, True]]


def test_wrong_latitude_sign_raises():
    game = dsg.from_sites(SITES | {"lat": [-19.0, -19.1]}, teams=1).game
    with pytest.raises(dsg.InputError, match="latitudes have the wrong sign"):
        count_incidents_by_site(game, latitude=[19.0, 19.1, -19.0], longitude=[37.0] * 3)


def test_blank_site_position_error_names_row():
    with pytest.raises(dsg.InputError, match="row 3"):
        dsg.from_sites(SITES | {"lat": [0.05, None]}, teams=1)


@pytest.mark.parametrize("center", [(23.5, -19.55), (0.0, 51.5), (24.0, 0.0), (180.0, -16.5)])
def test_cell_names_are_stable_when_points_are_added(center):
    def get_cell_names(points):
        points = {"lon": (points[:, 0] + 180) % 360 - 180, "lat": points[:, 1]}
        return set(dsg.from_sites(points=points, grid="1km", teams=1).game.sites)

    rng = np.random.default_rng(0)
    first = rng.normal(np.subtract(center, 0.02), 0.01, (100, 2))
    additional = rng.normal(np.add(center, 0.1), 0.05, (300, 2))
    assert get_cell_names(first) < get_cell_names(np.vstack([first, additional]))


def test_outlier_is_excluded_and_second_cluster_is_kept():
    def count_gridded_points(latitudes):
        game = dsg.from_sites(points={"lat": latitudes, "lon": [12.01] * len(latitudes)}, grid="2km", teams=1).game
        return game.features[0, :, 0].sum()

    inlier_latitudes = np.linspace(8.0, 8.1, 40).tolist()
    with pytest.warns(dsg.InputNote, match="left out row 42: far from all the rest"):
        assert count_gridded_points([*inlier_latitudes, -8.05]) == 40
    with pytest.warns(dsg.InputNote, match="far apart"):
        assert count_gridded_points([*inlier_latitudes, *[11.0] * 10]) == 50


def test_letter_o_of_unknown_language_raises():
    with pytest.raises(dsg.InputError, match="O in column 'EW' may mean west or east"):
        dsg.from_sites({"name": ["a"], "lat": [12.5], "NS": ["S"], "lon": [70.5], "EW": ["O"], "n": [1]}, teams=1)
