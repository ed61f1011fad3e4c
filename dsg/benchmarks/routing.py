"""The gain, feasibility, optimality, predictability and speed of patrol routes in simulated parks.

The feasibility check shares no code with the route planner: it uses no projection, buffer or roster. The references
for optimality are exact integer programs and PyVRP.
"""

import csv
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import Geod
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

from dsg.api import execute_plan_request
from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    compare_sizes,
    compare_timings,
    create_temporary_directory,
    measure_call,
)
from dsg.benchmarks.patrol_plans import load_park_game, time_plan_command
from dsg.patrol.deployment import read_terrain
from dsg.patrol.findings import PatrolPlanResult
from dsg.patrol.roster import Roster, compute_mean_daily_travel
from dsg.patrol.routing.orienteering import DailyRoutes
from dsg.patrol.routing.scheduling import (
    DEFAULT_SCHEDULE,
    FAST_SCHEDULE,
    OFF_DUTY,
    AnnealingSchedule,
    CoverageObjective,
    compute_route_coverage,
    create_proportional_objective,
    optimize_monthly_routes,
    sample_monthly_assignments,
)
from dsg.patrol.routing.visibility_graph import RoutingNetwork, build_routing_network
from dsg.patrol.simulator import (
    DAILY_RANGE,
    SIMULATION_CONFIGS,
    GroundTruth,
    simulate_park,
    simulate_terrain,
    write_example,
    write_park,
)
from dsg.plans.request import PlanRequest
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputNote

POSITION_TOLERANCE = 2e-6  # degrees, or about 20 cm

PRIZE_SCALE = 10**6
"""PyVRP requires integers, and trades prizes against meters. At this scale distance only breaks ties."""

CASE_COUNT = 30  # Seeds start at 0. The search was tuned on seeds from 1,000.
DAY_COUNT = 31
SINGLE_DAY_TEMPERATURES = np.geomspace(0.6, 0.02, 5000)
"""The annealing temperatures for optimizing one day outside a monthly schedule."""
SHORT_RANGE = 7000.0

SITES_PER_ROUTED_TEAM = 50
REFERENCE_SCHEDULE = AnnealingSchedule((0.0, *np.geomspace(0.3, 0.02, 16), 0.0, 0.0), 64)
"""A long search that approximates the optimal routes, with about four times the default work."""


def iter_route_violations(routes: Path, posts: Path, barriers: Path, max_length: float) -> Iterator[str]:
    """Yield a message for each constraint that a route violates.

    Args:
        routes: A GeoJSON file of routes. Teams are numbered consecutively in the order of the posts.
        posts: A CSV file with the columns longitude, latitude and teams.
        barriers: A GeoJSON file of barriers.
        max_length: The daily range in meters.
    """
    with posts.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    post_positions = [
        [float(row["longitude"]), float(row["latitude"])] for row in rows for _ in range(int(row["teams"]))
    ]
    barrier_geometry = shapely.from_geojson(barriers.read_bytes())
    for properties, line in read_geojson_lines(routes):
        route_name = f"{properties['team']} on {properties['date']}"
        if np.abs(line[[0, -1]] - post_positions[int(properties["team"].split()[-1]) - 1]).max() > POSITION_TOLERANCE:
            yield f"{route_name} does not start and end at its post"
        if (length := Geod(ellps="WGS84").line_length(*line.T)) > max_length:
            yield f"{route_name} walks {length:.0f} m"
        if barrier_geometry.intersects(shapely.LineString(line)):
            yield f"{route_name} crosses a barrier"


def read_geojson_lines(path: Path) -> Iterator[tuple[dict[str, str], Floats]]:
    """Yield the properties and coordinates, shape (k, 2), of each line and polygon ring in a GeoJSON file."""
    for feature in json.loads(path.read_text("utf-8"))["features"]:
        geometry_type = feature["geometry"]["type"]
        coordinates = feature["geometry"]["coordinates"]
        for line in {"Point": [], "LineString": [coordinates]}.get(geometry_type, coordinates):
            yield feature["properties"], np.array(line)


def enumerate_feasible_site_sets(sites: Floats, post: Floats, max_length: float) -> Bools:
    """Return masks, shape (k, m), of the nonempty site sets on a tour of at most `max_length` (Held and Karp, 1962)."""
    site_distances = np.linalg.norm(sites[:, None] - sites, axis=2).tolist()
    post_distances = np.hypot(*(sites - post).T).tolist()
    paths = {(1 << site, site): distance for site, distance in enumerate(post_distances) if 2 * distance <= max_length}
    sets: set[int] = set()
    while paths:
        sets.update(visited for visited, _ in paths)
        extended_paths: dict[tuple[int, int], float] = {}
        for (visited, last), length in paths.items():
            for site, step in enumerate(site_distances[last]):
                if not visited >> site & 1 and length + step + post_distances[site] <= max_length:
                    key = (visited | 1 << site, site)
                    extended_paths[key] = min(extended_paths.get(key, max_length), length + step)
        paths = extended_paths
    return np.array([[visited >> site & 1 for site in range(len(sites))] for visited in sets], bool)


def solve_day_exactly(sets: list[Bools], prizes: Floats) -> float:
    """Return the maximum total prize if each team selects one of its `sets` and each site counts once."""
    sets = [_select_maximal_sets(team_sets) for team_sets in sets]
    m = len(prizes)
    teams = np.repeat(np.eye(len(sets)), [len(team_sets) for team_sets in sets], axis=1)
    rows = np.block([[teams, np.zeros((len(sets), m))], [-1.0 * np.vstack(sets).T, np.eye(m)]])
    constraints = LinearConstraint(rows, ub=np.append(np.ones(len(sets)), np.zeros(m)))
    gains = np.append(np.zeros(teams.shape[1]), prizes)
    return float(gains @ _solve_integer_program(gains, constraints, 1))


def solve_month_exactly(
    sets: Bools, days: int, odds: Floats, site_values: Floats, compute_value: Callable[[Floats], float]
) -> float:
    """Return the optimal value of one team's month against one logit attacker.

    A site with k visits has `odds[k]` and `site_values[k]`, both of shape (days + 1, m). The objective Σ odds·value
    / Σ odds is a ratio, so Dinkelbach's method (1967) maximizes it with a few integer programs, whose variables are
    the frequency of each set and each site's k.
    """
    n, m = sets.shape
    rows = np.block(
        [
            [np.ones((1, n)), np.zeros((1, odds.size))],  # One route per day.
            [-1.0 * sets.T, np.kron(np.arange(days + 1), np.eye(m))],  # A site's k is the number of its visits.
            [np.zeros((m, n)), np.tile(np.eye(m), days + 1)],  # Each site has exactly one k.
        ]
    )
    sums = np.concatenate([[days], np.zeros(m), np.ones(m)])
    constraints = LinearConstraint(rows, sums, sums)
    best = float(site_values.min())
    while True:
        gains = np.append(np.zeros(n), odds / odds.sum(axis=1).min() * (site_values - best))
        value = compute_value(_solve_integer_program(gains, constraints, days)[:n] @ sets / days)
        if value <= best + 1e-9:
            return best
        best = value


def solve_day_with_pyvrp(
    sites: Floats, posts: Floats, teams: int, max_length: float, prizes: Floats, iterations: int
) -> float:
    """Return the prize that PyVRP collects with `teams` teams per post and no barriers."""
    import pyvrp
    from pyvrp.stop import MaxIterations

    points = np.vstack([posts, sites])
    units = np.rint(prizes / prizes.max() * PRIZE_SCALE).astype(int).tolist()
    distances: Any = np.rint(np.linalg.norm(points[:, None] - points, axis=2)).astype(np.int64)
    data = pyvrp.ProblemData(
        locations=[pyvrp.Location(east, north) for east, north in points.tolist()],
        clients=[pyvrp.Client(len(posts) + site, prize=prize, required=False) for site, prize in enumerate(units)],
        depots=[pyvrp.Depot(post) for post in range(len(posts))],
        vehicle_types=[
            pyvrp.VehicleType(teams, start_depot=post, end_depot=post, max_distance=int(max_length))
            for post in range(len(posts))
        ],
        distance_matrices=[distances],
        duration_matrices=[np.zeros_like(distances)],
    )
    # These were tuned on seeds from 1000, where PyVRP's defaults collected up to 12% less.
    tuned = pyvrp.SolveParams(penalty=pyvrp.PenaltyParams(max_penalty=1000.0, solutions_between_updates=50))
    best = pyvrp.solve(data, MaxIterations(iterations), seed=0, collect_stats=False, params=tuned).best
    return best.prizes() / PRIZE_SCALE * float(prizes.max()) if best.is_feasible() else 0.0


def simulate_ground_truth(site_count: int, seed: int, config_name: str = "no departure") -> GroundTruth:
    return simulate_park(
        site_count, seed, incident_count=1, month_count=1, config=SIMULATION_CONFIGS[config_name]
    ).ground_truth


def evaluate_route_search(
    truth: GroundTruth,
    network: RoutingNetwork,
    post_indices: Ints,
    seed: int,
    schedule: AnnealingSchedule = DEFAULT_SCHEDULE,
    objective: CoverageObjective | None = None,
) -> float:
    """Return the true value of the month of routes that the search finds for `objective`, by default the true one."""
    rng = np.random.default_rng(seed)
    objective = objective or truth.evaluate_coverage
    month = optimize_monthly_routes(objective, network, post_indices, DAY_COUNT, DAY_COUNT, rng, schedule=schedule)
    return truth.compute_value(compute_route_coverage(month, network.total_site_count))


def compute_daily_optimality_ratio(seed: int) -> float:
    """Return the search's fraction of the optimal prize, for three teams at two posts and 20 sites."""
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 5000, (20, 2))
    posts = rng.uniform(1000, 4000, (2, 2))
    prizes = rng.lognormal(0, 1, 20)
    post_indices = np.array([0, 0, 1])
    sets = [enumerate_feasible_site_sets(sites, post, SHORT_RANGE) for post in posts]
    prize = _search_day(sites, posts, SHORT_RANGE, post_indices, prizes)
    return prize / solve_day_exactly([sets[post_index] for post_index in post_indices], prizes)


def compute_monthly_optimality_ratio(seed: int, config_name: str) -> float:
    """Return the search's fraction of the optimal gain over no patrols, for one team and 16 sites."""
    truth = simulate_ground_truth(16, seed, config_name)
    rng = np.random.default_rng(seed)
    sites = _jitter_positions(truth, rng)
    post = rng.uniform(1000, 3000, 2)
    levels = np.arange(DAY_COUNT + 1)[:, None] / DAY_COUNT
    ((uncovered, covered),) = truth.utilities
    (lost, caught) = truth.game.rewards[0]
    utilities = uncovered + levels * (covered - uncovered)
    site_values = lost + truth.compute_interception_probabilities(levels) * (caught - lost)
    best = solve_month_exactly(
        enumerate_feasible_site_sets(sites, post, SHORT_RANGE),
        DAY_COUNT,
        np.exp(utilities),
        site_values,
        truth.compute_value,
    )
    network = build_routing_network(sites, post[None], [], SHORT_RANGE)
    value = evaluate_route_search(truth, network, np.zeros(1, int), seed)
    unpatrolled_value = truth.compute_value(np.zeros(16))
    return (value - unpatrolled_value) / (best - unpatrolled_value)


def _compare_with_exact_routes(seed: int) -> Measures:
    return {
        "day": compute_daily_optimality_ratio(seed),
        "month": compute_monthly_optimality_ratio(seed, "no departure"),
        "month_with_lasting_attacks": compute_monthly_optimality_ratio(seed, "attacks last 30 days"),
    }


def benchmark_against_exact_routes(options: BenchmarkOptions) -> BenchmarkRows:
    yield "routes as a share of an exact program's best", options.run_trials(_compare_with_exact_routes, CASE_COUNT)


def _compare_with_pyvrp(seed: int, m: int, iterations: int) -> Measures:
    """Use the true gradient at uniform coverage as prizes. Both CPU times include the distance matrix."""
    truth = simulate_ground_truth(m, seed)
    teams = m // SITES_PER_ROUTED_TEAM
    sites = _jitter_positions(truth, np.random.default_rng(seed))
    prizes = truth.evaluate_coverage(np.full(m, 0.2))[1].clip(0)
    posts = np.array([post.position for post in simulate_terrain(sites, teams, seed).posts])
    post_indices = np.arange(teams) // 2
    _search_day(sites[:2], sites[:1], DAILY_RANGE, post_indices[:1], prizes)  # Load the kernel.
    prize, seconds = measure_call(_search_day, sites, posts, DAILY_RANGE, post_indices, prizes)
    with warnings.catch_warnings(action="ignore"):
        pyvrp_prize, pyvrp_seconds = measure_call(
            solve_day_with_pyvrp, sites, posts, 2, DAILY_RANGE, prizes, iterations
        )
    return {"prize_ratio": prize / pyvrp_prize, **compare_timings(seconds, pyvrp_seconds)}


def benchmark_against_pyvrp(options: BenchmarkOptions) -> BenchmarkRows:
    if find_spec("pyvrp") is None:
        yield "not measured, since pyvrp is not installed", {}
        return
    for m, case_count, iterations in options.select_size([(400, CASE_COUNT, 4000), (4000, 2, 20_000)], [(100, 1, 50)]):
        trials = options.run_trials(_compare_with_pyvrp, case_count, m, iterations)
        yield f"a day among {m:,} sites, against {iterations:,} iterations of PyVRP", trials


def compute_explained_variance(events: Bools) -> float:
    """Return the out-of-sample R² of `events`, shape (months, days, k), given the weekday and the previous day.

    A ridge regression is fitted on the first half of the months and scored on the second. The penalty is chosen on
    the test half, so the result is biased upward. It is 0 if the fit is no better than each column's mean.
    """
    months, days, _ = events.shape
    weekdays = np.eye(7)[np.arange(months * days).reshape(months, days) % 7]
    predictors = np.concatenate([events[:, :-1], weekdays[:, 1:]], axis=2)
    today = events[:, 1:].astype(float)
    (x, test_x), (y, test_y) = (
        [(half - array[: months // 2].mean(axis=(0, 1))).reshape(-1, array.shape[2]) for half in np.split(array, 2)]
        for array in (predictors, today)
    )
    fits = (np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ y) for penalty in 10.0 ** np.arange(8))
    return max(1 - float(((test_y - test_x @ fit) ** 2).sum() / (test_y**2).sum()) for fit in fits)


def benchmark_predictability(options: BenchmarkOptions) -> BenchmarkRows:
    """Sample independent months for one park, with 8 teams that work 22 of 28 days, optimized on the ground truth."""
    m = options.select_size(400, 144)
    teams = 8
    months = options.select_size(60, 2)
    days = 28
    truth = simulate_ground_truth(m, 0)
    rng = np.random.default_rng(0)
    sites = _jitter_positions(truth, rng)
    posts = simulate_terrain(sites, teams, 0).posts
    network = build_routing_network(sites, np.array([post.position for post in posts]), [], DAILY_RANGE)
    post_indices = np.repeat(np.arange(len(posts)), [post.team_count for post in posts])
    visited = np.zeros((months, days, m), bool)
    is_off_duty = np.ones((months, days, teams), bool)
    schedule = options.select_size(DEFAULT_SCHEDULE, FAST_SCHEDULE)
    for k in range(months):
        month = optimize_monthly_routes(truth.evaluate_coverage, network, post_indices, 22, days, rng, None, schedule)
        for day, routes in enumerate(month):
            visited[k, day, np.concatenate(list(routes.values()))] = True
            is_off_duty[k, day, list(routes)] = False
    coverage = visited.mean(axis=(0, 1)) / visited.mean(axis=(0, 1)).sum() * teams * 22 / days
    assignments = np.array(
        [sample_monthly_assignments(coverage.clip(max=1), sites, teams, 22, days, rng) for _ in range(months)]
    )
    events_by_name = {
        "visited_sites": visited,
        "off_duty_teams": is_off_duty,
        "visited_sites_without_posts": (assignments[..., None] == np.arange(m)).any(axis=2),
        "off_duty_teams_without_posts": assignments == OFF_DUTY,
        "visited_sites_of_a_repeated_week": np.tile(visited[0, :7], (months, days // 7, 1)),
    }
    variance_shares = {name: max(compute_explained_variance(events), 0) for name, events in events_by_name.items()}
    yield "the share of variance that the weekday and the previous day explain", variance_shares


def _evaluate_routes(seed: int, config_name: str, m: int, month_count: int) -> Measures:
    """Evaluate one plan's routes. A share is 0 for the previous patrols, and 1 for `REFERENCE_SCHEDULE`."""
    park = simulate_park(m, seed, incident_count=1000, month_count=month_count, config=SIMULATION_CONFIGS[config_name])
    truth = park.ground_truth
    with create_temporary_directory() as directory:
        write_park(directory, park, max(m // SITES_PER_ROUTED_TEAM, 1), seed)
        routes, posts, river = (directory / name for name in ("routes.geojson", "posts.csv", "river.geojson"))
        planned, roster = _plan_from_files(
            directory, park.game.teams, posts=posts, barriers=river, range=DAILY_RANGE, routes=routes, seed=seed
        )
        violations = list(iter_route_violations(routes, posts, river, DAILY_RANGE))
        terrain = read_terrain(planned.request, planned.game, np.ones(m, bool))
        assert terrain
    evaluate_search = partial(evaluate_route_search, truth, terrain.network, terrain.post_indices, seed)
    previous_value, *baseline_values = (
        evaluate_search(FAST_SCHEDULE, create_proportional_objective(np.bincount(sites, minlength=m).astype(float)))
        for sites in (park.visits.sites, park.incidents.sites, np.arange(m))
    )
    plan_value = truth.compute_value(planned.plan.strategy)
    oracle_value = evaluate_search()
    possible_gain = max(evaluate_search(REFERENCE_SCHEDULE), plan_value, oracle_value) - previous_value
    return {
        "gain_share": (plan_value - previous_value) / possible_gain,
        "baseline_share": (max(baseline_values) - previous_value) / possible_gain,
        "oracle_share": (oracle_value - previous_value) / possible_gain,
        "is_value_covered": planned.plan.expected_value.low <= plan_value <= planned.plan.expected_value.high,
        "routes": len(roster.routes),
        "violations": len(violations),
    }


def benchmark_route_gain(options: BenchmarkOptions) -> BenchmarkRows:
    """Evaluate routes in parks with 400 sites, a river, three years of logs, and 8 teams at 4 posts."""
    sizes = options.select_size((400, 36), (25, 6))
    for name in options.select_cases(("no departure", "attacks last 30 days", "all at once")):
        yield f"routes, {name}", options.run_trials(_evaluate_routes, CASE_COUNT, name, *sizes)


def _time_routing(m: int, repeat_count: int) -> tuple[str, Measures]:
    teams = max(m // SITES_PER_ROUTED_TEAM, 1)
    files = {"posts": "posts.csv", "barriers": "river.geojson", "routes": "routes.gpx"}
    park = simulate_park(m, 0, incident_count=m)
    measures = time_plan_command(park, teams, repeat_count, files, f"--range={DAILY_RANGE:g}m")
    return f"{m:,} sites and {teams} teams, from files to routes", measures


def benchmark_routing_time(options: BenchmarkOptions) -> BenchmarkRows:
    """Time the whole `dsg plan --routes` command, on two years of logs and a river."""
    site_counts, repeat_count = options.select_size(([400, 4000], 2), ([25], 1))
    return compare_sizes(_time_routing(site_count, repeat_count) for site_count in site_counts)


def benchmark_daily_travel(options: BenchmarkOptions) -> BenchmarkRows:
    """Compare day-to-day travel in the example roster without posts with a random assignment of the same sites."""
    with create_temporary_directory() as directory, warnings.catch_warnings(action="ignore", category=InputNote):
        teams = write_example(directory, options.select_size(400, 36), 0)
        _, roster = _plan_from_files(directory, teams, roster=directory / "roster.csv", seed=0)
    positions = roster.geometry.local_positions
    days = [positions[[route.sites[0] for route in roster.routes if route.date == day]] for day in roster.days]
    random_travel = np.mean([cdist(yesterday, today).mean() for yesterday, today in pairwise(days)])
    measures = {"planned_meters": compute_mean_daily_travel(roster) or 0.0, "random_meters": random_travel}
    yield "a team's travel from day to day, without posts", measures


def _plan_from_files(directory: Path, teams: int, **options: Any) -> tuple[PatrolPlanResult, Roster]:
    """Plan from the files that `write_park` wrote to `directory`, with `options` that produce a roster."""
    game = load_park_game(directory, teams)
    request = PlanRequest(game, patrols=directory / "patrols.csv", incidents=directory / "incidents.csv", **options)
    planned = execute_plan_request(request)
    assert isinstance(planned, PatrolPlanResult) and planned.roster
    return planned, planned.roster


def _select_maximal_sets(sets: Bools) -> Bools:
    """Return the `sets` that are not a subset of another."""
    known = set(map(bytes, sets))
    supersets = (site_set | np.eye(len(site_set), dtype=bool)[~site_set] for site_set in sets)
    return sets[[known.isdisjoint(map(bytes, larger)) for larger in supersets]]


def _solve_integer_program(gains: Floats, constraints: LinearConstraint, upper_bound: int) -> Floats:
    integrality = np.ones(len(gains), int)
    bounds = Bounds(0, upper_bound)
    best = milp(
        -gains, integrality=integrality, bounds=bounds, constraints=constraints, options={"mip_rel_gap": 1e-7}
    ).x
    assert best is not None
    return np.rint(best)


def _jitter_positions(truth: GroundTruth, rng: np.random.Generator) -> Floats:
    """Return the site positions with uniform noise, because many routes tie on a regular grid."""
    assert truth.game.positions is not None
    return truth.game.positions + rng.uniform(-400, 400, truth.game.positions.shape)


def _search_day(sites: Floats, posts: Floats, max_length: float, post_indices: Ints, prizes: Floats) -> float:
    """Return the prize that the route search collects in one day without barriers."""
    network = build_routing_network(sites, posts, [], max_length)
    day = DailyRoutes.create_empty(network, post_indices).improve_routes(
        prizes[network.site_indices], SINGLE_DAY_TEMPERATURES, np.random.default_rng(0)
    )
    return float(prizes[network.site_indices[np.concatenate(day.stops)]].sum())
