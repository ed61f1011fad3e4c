"""End-to-end tests of route planning from posts, a range and barriers, checked against the output files."""

import csv
import json
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import dsg
from dsg.api import execute_plan_request
from dsg.benchmarks.routing import iter_route_violations, read_geojson_lines
from dsg.cli.main import main
from dsg.io.geo.site_geometry import from_coverage
from dsg.patrol.simulator import write_example
from dsg.plans.request import PlanRequest
from scenarios.errors import InputError, InputNote
from scenarios.model.game import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::scenarios.errors.InputNote")

CLOSED = ["Block 14", "Block 21"]


@pytest.fixture(scope="module")
def park(tmp_path_factory):
    """A 6 × 6 grid of sites with two posts in the south, and a river north of them with one gap in the west."""
    directory = tmp_path_factory.mktemp("park")
    write_example(directory, 36, 0)
    (directory / "posts.csv").write_text("post,latitude,longitude,teams\nWest,-19.488,24.008,2\nEast,-19.49,24.04,1\n")
    river = [[[23.8, -19.475], [24.0105, -19.474]], [[24.011, -19.474], [24.03, -19.47], [24.3, -19.476]]]
    write_barrier(directory / "river.geojson", "MultiLineString", river)
    return directory


def write_barrier(path, geometry_type, coordinates):
    feature = {"type": "Feature", "properties": {}, "geometry": {"type": geometry_type, "coordinates": coordinates}}
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))


def load_park_game(park, **changes):
    game = dsg.from_sites(park / "sites.csv", teams=2, harm={"elephants": 1, "rhinos": 25}, catch=100).game
    return Scenario(replace(game, **changes))


def compute_plan(park, game=None, **options):
    """Call `dsg.plan` with fixed `lasts` and `detection`, which skips most of the model fitting."""
    logs = {"patrols": park / "patrols.csv", "incidents": park / "incidents.csv", "lasts": 5, "detection": 0.5}
    return dsg.plan(game or load_park_game(park), **(logs | options))


def read_csv_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def get_strategy(result):
    return dict(zip(result["leader_actions"], next(iter(result["states"].values()))["strategy"], strict=True))


@pytest.fixture(scope="module")
def routed_plan(park):
    terrain = {"posts": park / "posts.csv", "range": "9km", "barriers": park / "river.geojson"}
    outputs = {"roster": park / "roster.csv", "routes": park / "routes.geojson"}
    return compute_plan(park, **terrain, **outputs, workdays=22, closed=CLOSED, seed=0)


def test_routes_are_closed_within_range_and_avoid_barriers(park, routed_plan):
    files = park / "routes.geojson", park / "posts.csv"
    assert not list(iter_route_violations(*files, park / "river.geojson", 9000))
    assert max(line[:, 1].max() for _, line in read_geojson_lines(files[0])) > -19.47
    # Negative control: the check reports violations for a shorter range and for a barrier with no gap.
    write_barrier("dam.geojson", "LineString", [[23.8, -19.474], [24.3, -19.474]])
    assert {violation.split()[4] for violation in iter_route_violations(*files, Path("dam.geojson"), 8000)} == {
        "walks",
        "crosses",
    }


def test_strategy_roster_and_routes_are_consistent(park, routed_plan):
    rows = read_csv_rows(park / "roster.csv")
    stops = defaultdict(list)
    days = Counter(site for _, site in {(row["date"], row["site"]) for row in rows})
    assert get_strategy(routed_plan) == pytest.approx({site: days[site] / 31 for site in routed_plan["leader_actions"]})
    for row in rows:
        stops[row["date"], row["team"]].append([float(row["longitude"]), float(row["latitude"])])
    assert Counter(team for _, team in stops) == {"Team 1": 22, "Team 2": 22, "Team 3": 22}
    assert not days.keys() & CLOSED and routed_plan["closed"] == CLOSED and routed_plan["routes"]["count"] == 66
    for properties, line in read_geojson_lines(park / "routes.geojson"):
        points = iter(line.round(6).tolist())
        assert all(stop in points for stop in stops.pop((properties["date"], properties["team"])))
    assert not stops


def test_unreachable_sites_are_reported_with_harm_fraction(park, routed_plan):
    harm = {row["name"]: int(row["elephants"]) + 25 * int(row["rhinos"]) for row in read_csv_rows(park / "sites.csv")}
    sites = routed_plan["unreachable"]["sites"]
    # Block 24 is 2.5 km from the east post, but across the river.
    assert {"Block 24", "Block 36"} <= set(sites) and not any(map(get_strategy(routed_plan).get, sites))
    assert routed_plan["unreachable"]["harm"] == pytest.approx(sum(map(harm.get, sites)) / sum(harm.values()))
    assert any(max(sites, key=harm.get) in warning for warning in routed_plan["warnings"])


def test_plan_outperforms_routed_baselines(routed_plan):
    assert routed_plan["value"] > max(routed_plan["compared"]["evenly"], routed_plan["compared"]["by_past_incidents"])
    assert any("as before is credited" in warning for warning in routed_plan["warnings"])


def test_cli_routes_are_random_unless_seeded(park, capsys):
    dsg.save(load_park_game(park), "park.json")
    logs = ["--patrols", str(park / "patrols.csv"), "--incidents", str(park / "incidents.csv")]
    logs += ["--lasts", "5", "--detection", "0.5"]

    def run_plan_command(name, *options):
        terrain = ["--posts", str(park / "posts.csv"), "--range", "9km", "--routes", f"{name}.gpx"]
        assert main(["plan", "park.json", *logs, *terrain, "--roster", f"{name}.csv", *options]) == 0
        return capsys.readouterr().out, read_csv_rows(f"{name}.csv")

    stdout, first = run_plan_command("first")
    assert "93 routes for 3 teams from 2 posts" in stdout and "Wrote the routes to first.gpx" in stdout
    assert (
        run_plan_command("again", "--seed", stdout.split("--seed ")[1].split()[0])[1]
        == first
        != run_plan_command("other")[1]
    )


def test_recorded_tracks_are_read_as_patrol_log(park, routed_plan):
    def format_track(date, line):
        start_time = np.datetime64(f"{date}T10:00:00")
        times = start_time + np.arange(len(line)) * np.timedelta64(200, "s")
        fixes = (f'<trkpt lat="{y}" lon="{x}"><time>{times[k]}Z</time></trkpt>' for k, (x, y) in enumerate(line))
        return f"<trk><trkseg>{''.join(fixes)}</trkseg></trk>"

    def interpolate_fixes(line):
        """Interpolate a fix every few hundred meters, as a GPS unit records them."""
        return np.vstack([np.linspace(start, end, 4, endpoint=False) for start, end in pairwise(line)] + [line[-1:]])

    tracks = [
        format_track(properties["date"], interpolate_fixes(line))
        for properties, line in read_geojson_lines(park / "routes.geojson")
    ]
    Path("tracks.gpx").write_text(
        f'<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{"".join(tracks)}</gpx>'
    )
    incidents = {"date": ["2026-01-02", "2026-01-30"], "site": ["Block 08", "Block 09"]}
    request = PlanRequest(
        load_park_game(park),
        patrols=[park / "patrols.csv", "tracks.gpx"],
        incidents=[park / "incidents.csv", incidents],
        lasts=5,
        detection=0.5,
    )
    next_plan = execute_plan_request(request)
    assert str(next_plan.month) == "2026-02"
    assert (
        next_plan.logs.monthly_records.records.coverage[-1] >= np.array([*get_strategy(routed_plan).values()]) - 1e-9
    ).all()


def test_traversed_sites_are_evaluated_separately():
    """The post is at the west end of a row of five sites, and only the last is open."""
    rewards = [[-1, -1, -1, -1, -100], [0] * 5]
    features = [[[0, 0]] * 4 + [[1, 0]], [[0, -1]] * 5]
    row = [[1000 * k, 0] for k in range(5)]
    game = from_coverage(1, rewards, features, sites=list("abcde"), positions=row, degrees=False)
    incidents = {"date": ["2025-03-04"] * 5, "site": list("abcde")}
    posts = {"post": ["Camp"], "x": [-100], "y": [0]}
    planned = execute_plan_request(
        PlanRequest(game, incidents=incidents, posts=posts, range="9km", closed=list("abcd"))
    )
    assert planned.roster.coverage.tolist() == [0, 0, 0, 0, 1]
    assert planned.roster.traversal_coverage.tolist() == [1] * 5
    assert planned.roster.traversal_value == pytest.approx(0) and planned.plan.expected_value.value < -0.1


def test_historical_baseline_is_independent_of_team_count(park):
    def compute_baseline_value(teams):
        posts = {"post": ["Camp"], "latitude": [-19.48], "longitude": [24.02], "teams": [teams]}
        return compute_plan(park, posts=posts, range="3km")["compared"]["as_before"]

    assert compute_baseline_value(1) == pytest.approx(compute_baseline_value(5))


def test_workdays_and_closed_sites_apply_without_posts(park):
    unconstrained = get_strategy(compute_plan(park))
    busiest = max(unconstrained, key=unconstrained.get)
    result = compute_plan(park, workdays=20, closed=busiest.upper(), roster="roster.csv")
    assert get_strategy(result)[busiest] == 0 and sum(get_strategy(result).values()) == pytest.approx(2 * 20 / 31)
    rows = read_csv_rows("roster.csv")
    assert Counter(row["team"] for row in rows) == {"Team 1": 20, "Team 2": 20}
    assert busiest not in {row["site"] for row in rows} and result["value"] > result["compared"]["evenly"]


def test_sensitivity_is_zero_with_one_feasible_site():
    rewards = [[-1, -2, -4, -8, -16], [0] * 5]
    features = [[[1, 0]] * 5, [[0, -1]] * 5]
    row = [[1000 * k, 0] for k in range(5)]
    game = from_coverage(1, rewards, features, sites=list("abcde"), positions=row, degrees=False)

    def compute_max_moved_fraction(**limits):
        result = dsg.plan(game, incidents={"date": ["2025-03-04"] * 5, "site": list("abcde")}, **limits)
        return max(result[name]["otherwise"]["moved"] for name in ("lasts", "detection"))

    assert compute_max_moved_fraction() > 0.25
    assert compute_max_moved_fraction(closed=list("abcd")) == pytest.approx(0, abs=1e-6)
    assert compute_max_moved_fraction(posts={"post": ["Camp"], "x": [4300], "y": [0]}, range="1km") == 0


def test_routes_satisfy_budget(park):
    result = compute_plan(park, load_park_game(park, budget=4.0), posts=park / "posts.csv", range="9km")
    assert 3.5 < sum(get_strategy(result).values()) <= 4


def make_post_options(latitude, longitude, teams=1):
    return {"posts": {"post": ["Camp"], "latitude": [latitude], "longitude": [longitude], "teams": [teams]}}


RING = (np.array([24.02, -19.48]) + 0.001 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (make_post_options(24.02, -19.48), "outside the park|swapped"),
        (make_post_options(-19.9, 24.02), "'Camp' lies outside the park, 4"),
        ({"range": "14"}, r"too short for the post 'Camp'.* --range 1km"),
        (make_post_options(-19.4955, 24.00477) | {"range": "1km"}, r"too short.* --range 2\.1km"),
        ({"barriers": "fence.geojson"}, "barriers enclose the post 'Camp'"),
        ({"barriers": "lake.geojson"}, "'Camp' lies on a barrier"),
        ({"game": None}, "this game has none"),
        ({"range": None}, "--posts needs --range"),
        ({"posts": None}, "--range requires --posts"),
        ({"range": "far"}, "--range: 'far' is not a length"),
        (make_post_options(-19.48, 24.02, 1.5), "whole number"),
        (make_post_options(-19.48, 24.02, 0), "no post has a team"),
        ({"workdays": 0}, "from 1 to 31"),
        ({"closed": "Block 99"}, "--closed: unknown site"),
        ({"routes": "routes.pdf"}, r"\.gpx"),
    ],
)
def test_infeasible_routing_options_raise_single_line_error(park, options, message):
    write_barrier("fence.geojson", "LineString", RING)
    write_barrier("lake.geojson", "Polygon", [RING])
    if "game" in options:
        options = {"game": load_park_game(park, positions=None)}
    with pytest.raises(InputError, match=message) as error:
        compute_plan(park, **(make_post_options(-19.48, 24.02) | {"range": "9km"} | options))
    assert "\n" not in str(error.value)


def test_posts_csv_accepts_local_format_and_footer(park):
    Path("posts.csv").write_text("Station;lat;lon;No. of teams\nSüd;-19,49;24,01;2\nShut;;;0\nTotal;;;2\n", "cp1252")
    assert compute_plan(park, posts="posts.csv", range="3km")["routes"]["posts"] == {"Süd": ["Team 1", "Team 2"]}


def test_post_slightly_outside_park_warns(park):
    with pytest.warns(InputNote, match="'Camp' lies outside the park, 2.7 km"):
        assert compute_plan(park, **make_post_options(-19.52, 24.024), range="9km")["routes"]["count"] == 31


def test_gap_in_barrier_is_reported_with_its_route_count(park, routed_plan):
    (gap,) = routed_plan["routes"]["gaps"]
    crossing_count = sum(line[:, 1].max() > -19.4739 for _, line in read_geojson_lines(park / "routes.geojson"))
    assert gap["position"] == pytest.approx([24.01075, -19.474], abs=1e-5)
    assert gap["width"] == pytest.approx(52.5, abs=0.5)  # 0.0005° of longitude
    assert 0 < gap["route_count"] == crossing_count


def test_routes_are_split_at_antimeridian():
    sites = {"name": ["Bay", "Cape"], "longitude": [179.99, -179.99], "latitude": [-16.8, -16.81], "value": [1, 5]}
    Path("posts.csv").write_text("post,latitude,longitude,teams\nCamp,-16.8,179.995,1\n")
    incidents = {"date": ["2025-03-01"], "site": ["Cape"]}
    game = dsg.from_sites(sites, teams=1)
    dsg.plan(game, incidents=incidents, posts="posts.csv", range="8km", routes="routes.geojson", seed=0)
    geometries = [feature["geometry"] for feature in json.loads(Path("routes.geojson").read_text())["features"]]
    split_routes = [geometry["coordinates"] for geometry in geometries if geometry["type"] == "MultiLineString"]
    assert split_routes
    assert all(np.ptp(line[:, 0]) < 1 for _, line in read_geojson_lines(Path("routes.geojson")))
    for lines in split_routes:
        for before, after in pairwise(lines):
            assert abs(before[-1][0]) == 180
            assert after[0] == [-before[-1][0], before[-1][1]]
            assert -16.81 < after[0][1] < -16.8
