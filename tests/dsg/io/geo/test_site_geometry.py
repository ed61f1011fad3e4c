"""Tests of coordinate systems, local coordinates, the cell grid and site outlines."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely
from pyproj import Geod, Transformer

import dsg
from dsg.io.geo.crs import WGS84
from dsg.io.geo.site_geometry import NO_SITE, CellGrid, SiteGeometry, get_site_geometry, load_game_document
from dsg.patrol.records.site_assignment import find_traversed_sites
from scenarios.game_files import to_game_document

ELLIPSOID = Geod(ellps="WGS84")
CENTERS = [(31.0, -6.0), (179.99, -16.8), (-0.01, 51.5), (25.0, 69.0), (-73.9, 40.7)]


def sample_points_near(center, count, size=0.2):
    points = np.random.default_rng(0).uniform(-size, size, (count, 2)) + center
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    return points


def find_cell_corners(grid, centers):
    """Find each cell's corners, counterclockwise from the southwest, by bisection on `snap_to_centers`."""
    meters_per_unit = 111_000 * np.cos(np.radians(centers[:, 1:])) if grid.is_geographic else np.ones((len(centers), 1))
    search_radius = 2 * grid.cell_size / meters_per_unit

    def bisect_edge(direction):
        inside = 0 * search_radius
        outside = search_radius
        for _ in range(32):
            step = (inside + outside) / 2
            is_inside = (grid.snap_to_centers(centers + step * direction) == centers).all(axis=1, keepdims=True)
            inside = np.where(is_inside, step, inside)
            outside = np.where(is_inside, outside, step)
        return inside * direction

    west, east, south, north = map(bisect_edge, np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]))
    return centers[:, None] + np.stack([west + south, east + south, east + north, west + north], axis=1)


def make_game(positions, **options):
    site_count = len(positions)
    return dsg.from_coverage(
        1, [[-1] * site_count, [1] * site_count], [[1] * site_count, [0] * site_count], positions=positions, **options
    ).game


@pytest.mark.parametrize("center", CENTERS)
def test_local_distances_match_geodesic_distances(center):
    site_geometry = SiteGeometry(points := sample_points_near(center, 40), WGS84)
    expected_distances = ELLIPSOID.inv(*points[:-1].T, *points[1:].T)[2]
    assert np.hypot(*np.diff(site_geometry.local_positions, axis=0).T) == pytest.approx(expected_distances, rel=1e-5)
    assert site_geometry.transform_from_local(site_geometry.local_positions) == pytest.approx(points, abs=1e-9)


@pytest.mark.parametrize(("crs", "is_crs_kept"), [("EPSG:32618", True), ("EPSG:2263", False), ("3857", False)])
def test_distances_are_in_meters_for_any_crs(crs, is_crs_kept):
    points = sample_points_near(CENTERS[-1], 10)
    given = np.column_stack(Transformer.from_crs(4326, int(crs[-5:].strip(":")), always_xy=True).transform(*points.T))
    game = make_game(given, crs=crs)
    assert game.degrees != is_crs_kept and get_site_geometry(game).lonlat == pytest.approx(points, abs=1e-7)
    expected_distances = ELLIPSOID.inv(*points[:-1].T, *points[1:].T)[2]
    site_geometry = get_site_geometry(game)
    assert np.hypot(*np.diff(site_geometry.local_positions, axis=0).T) == pytest.approx(expected_distances, rel=1e-3)
    assert site_geometry.locate_points(site_geometry.transform_to_local(given, game.crs)).tolist() == list(range(10))


@pytest.mark.parametrize("center", [*CENTERS, (10.0, 51.76)])
def test_grid_cells_are_square_and_contain_their_points(center):
    grid = CellGrid(2000, True)
    points = sample_points_near(center, 3000)
    centers, cell_indices = np.unique(grid.snap_to_centers(points), axis=0, return_inverse=True)
    corners = find_cell_corners(grid, centers)
    for start, end in ((0, 1), (1, 2)):
        assert ELLIPSOID.inv(*corners[:, start].T, *corners[:, end].T)[2] == pytest.approx(2000, rel=0.02)
    assert shapely.covers(shapely.polygons(corners)[cell_indices], shapely.points(points)).all()
    site_geometry = SiteGeometry(centers, WGS84, cell_size=2000)
    assert (site_geometry.locate_points(site_geometry.transform_to_local(points, WGS84)) == cell_indices).all()
    assert len(set(grid.format_cell_names(centers))) == len(centers)


def test_grid_lines_align_with_integer_degrees():
    grid = CellGrid(2000, True)
    corner = find_cell_corners(grid, grid.snap_to_centers(np.array([[31.001, -13.999]])))[0, 0]
    assert corner == pytest.approx([31, -14], abs=1e-9)


BLOCK = "POLYGON ((0 0, 4000 0, 4000 1000, 0 1000, 0 0), (2000 200, 2600 200, 2600 800, 2000 800, 2000 200))"
CAMP = "POLYGON ((100 100, 300 100, 300 300, 100 300, 100 100))"
STRIP = "POLYGON ((4000 0, 4200 0, 4200 1000, 4000 1000, 4000 0))"


def test_points_are_located_by_outline():
    site_geometry = get_site_geometry(
        make_game([[1000, 500], [200, 200], [4100, 500], [9000, 500]], outlines=[BLOCK, CAMP, STRIP, None])
    )
    points = {(3900, 500): 0, (200, 200): 1, (2300, 500): NO_SITE, (4230, 500): 2, (1000, 1500): NO_SITE, (8000, 0): 3}
    assert site_geometry.locate_points(np.array([*points, (np.nan, 0)])).tolist() == [*points.values(), NO_SITE]
    assert [len(rings) for rings in site_geometry.rings] == [2, 1, 1, 0]


@pytest.mark.parametrize("has_outlines", [False, True])
def test_segment_traverses_intersected_cells(has_outlines):
    centers = 1000.0 * np.argwhere(np.ones((8, 8))) + 500
    cells = shapely.polygons(find_cell_corners(CellGrid(1000, False), centers).round(6))
    site_geometry = get_site_geometry(
        make_game(centers, outlines=shapely.to_wkt(cells).tolist() if has_outlines else None)
    )
    segments = np.append(np.random.default_rng(0).uniform(0, 8000, (60, 2, 2)), [[centers[0], centers[9]]], axis=0)
    is_traversed = np.zeros((len(segments), len(centers)), bool)
    is_traversed[find_traversed_sites(site_geometry, segments[:, 0], segments[:, 1])] = True
    inside = shapely.length(shapely.intersection(shapely.linestrings(segments)[:, None], cells))
    assert is_traversed[inside > 110].all() and not is_traversed[inside == 0].any()


def test_geographic_fields_and_payoff_metadata_round_trip():
    given = {"crs": "EPSG:27700", "outlines": [BLOCK, None], "cell_size": 500.0, "catch": 3.0}
    given |= {"keys": {"id": ["7", "8"]}, "harms": {"rhinos": 25.0}}
    document = to_game_document(dsg.Scenario(make_game([[1000, 500], [5000, 0]], **given)))
    assert to_game_document(load_game_document(document)) == document
    assert shapely.from_wkt(document["outlines"][0]).equals(shapely.from_wkt(BLOCK))
    assert all(document[key] == value for key, value in given.items() if key != "outlines")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:1"}, "unknown coordinate system"),
        ({"crs": "EPSG:32736"}, "far outside the area"),
        ({"outlines": [BLOCK]}, "1 outlines, but 2 sites"),
        ({"outlines": [BLOCK, "LINESTRING (0 0, 1 1)"]}, "outline of site 2 is not a polygon"),
        ({"outlines": [BLOCK, "GEOMETRYCOLLECTION (" * 100_000]}, "outline of site 2"),
        ({"cell_size": 0}, "a metre or more"),
    ],
)
def test_invalid_geographic_options_raise(options, message):
    with pytest.raises(dsg.InputError, match=message):
        make_game([[1000, 500], [5000, 0]], **options)


def test_journal_resumes_after_crs_is_added_to_game():
    scenario = dsg.load("park:sites=4,teams=1,periods=1")
    first = dsg.run(scenario, "random", episodes=2, log="run.jsonl")
    georeferenced = replace(scenario, game=replace(scenario.game, crs="EPSG:32736", harms={"rhinos": 1.0}))
    assert dsg.run(georeferenced, "random", episodes=2, log="run.jsonl", resume=True).summary == first.summary


def test_run_imports_no_geographic_library():
    code = (
        "import sys, dsg, follower.daemon; dsg.run('park:sites=4,teams=1', 'random', episodes=1);"
        "assert not {'pyproj', 'shapely', 'shapefile'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
