"""Tests of the visibility graph and of the route search."""

from itertools import combinations, pairwise
from math import hypot

import numpy as np
import pytest
import shapely
from scipy.sparse.csgraph import shortest_path

from dsg.benchmarks.routing import (
    compute_daily_optimality_ratio,
    compute_explained_variance,
    compute_monthly_optimality_ratio,
    simulate_ground_truth,
)
from dsg.patrol.routing.scheduling import (
    FAST_SCHEDULE,
    VisitBudget,
    assign_shifts,
    compute_route_coverage,
    optimize_monthly_routes,
)
from dsg.patrol.routing.visibility_graph import CORNER_OFFSET, VisibilityGraph, build_routing_network, find_used_gaps

MAX_DISTANCE = 1e6


def compute_distance(graph, start, end):
    return graph.compute_distances(start, np.array([end]), MAX_DISTANCE).item()


def make_log_objective(weights):
    return lambda coverage: (float(weights @ np.log(coverage + 0.05)), weights / (coverage + 0.05))


def test_shortest_path_uses_wide_gap_and_not_narrow_gap():
    river = [[(-9000, 0), (0, 0)], [(2, 0), (4000, 0)], [(4020, 0), (9000, 0)]]
    points = np.array([[0, -3000], [0, 3000], [500, -3000], [700, 0]], float)
    graph = VisibilityGraph(points, list(map(shapely.LineString, river)), MAX_DISTANCE)
    assert compute_distance(graph, 0, 1) == pytest.approx(2 * hypot(3000, 4000), abs=3 * CORNER_OFFSET)
    assert compute_distance(graph, 0, 2) == 500 and compute_distance(graph, 0, 3) == np.inf
    assert graph.find_blocked_points().tolist() == [False, False, False, True]


def test_polygon_hole_is_unreachable_from_outside():
    lake = shapely.box(0, 0, 900, 900) - (shapely.box(100, 100, 800, 800) - shapely.box(400, 0, 500, 500))
    graph = VisibilityGraph(np.array([[200, 200], [700, 200], [-50, 200], [50, 50]], float), [lake], MAX_DISTANCE)
    assert compute_distance(graph, 0, 1) == pytest.approx(2 * hypot(200, 300) + 100, abs=5 * CORNER_OFFSET)
    assert compute_distance(graph, 0, 2) == compute_distance(graph, 2, 3) == np.inf


@pytest.mark.parametrize("seed", range(6))
def test_shortest_paths_avoid_barriers_and_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    barrier_lines = [rng.uniform(0, 6000, 2) + rng.normal(0, 900, (5, 2)).cumsum(axis=0) for _ in range(3)]
    # One point is closer to a barrier than CORNER_OFFSET.
    direction = barrier_lines[0][1] - barrier_lines[0][0]
    adjacent_point = (
        barrier_lines[0][0] + direction / 2 + 2 * np.array([-direction[1], direction[0]]) / np.hypot(*direction)
    )
    points = np.vstack([adjacent_point, rng.uniform(0, 6000, (7, 2))])
    unit_offsets = np.exp(2j * np.pi * np.arange(8) / 8).view(float).reshape(8, 2)
    nodes = np.vstack([points, *(corner + CORNER_OFFSET * unit_offsets for corner in np.vstack(barrier_lines))])
    pairs = np.array(list(combinations(range(len(nodes)), 2)))
    lines = shapely.linestrings(nodes[pairs])
    is_visible = ~shapely.intersects(shapely.MultiLineString(barrier_lines), lines)
    lengths = np.zeros((len(nodes),) * 2)
    lengths[*pairs[is_visible].T] = shapely.length(lines[is_visible])
    expected = shortest_path(lengths, directed=False, indices=range(8))[:, :8]

    graph = VisibilityGraph(points, list(map(shapely.LineString, barrier_lines)), MAX_DISTANCE)
    for start in range(8):
        distances = graph.compute_distances(start, np.arange(8), MAX_DISTANCE)
        np.testing.assert_allclose(distances, expected[start], atol=10 * CORNER_OFFSET)
        ends = np.flatnonzero(np.isfinite(distances))
        for path, length in zip(graph.iter_shortest_paths(start, ends), distances[ends], strict=True):
            assert np.hypot(*np.diff(path, axis=0).T).sum() == pytest.approx(length)
            assert not shapely.MultiLineString(barrier_lines).intersects(shapely.LineString(path))


def test_route_length_limit_is_inclusive():
    square = np.array([[1000.0, 0], [1000, 1000], [0, 1000]])
    post = np.zeros((1, 2))
    for daily_range, sites in ((4000, 3), (3999, 2)):
        network = build_routing_network(square, post, [], daily_range)
        rng = np.random.default_rng(0)
        assert (
            len(optimize_monthly_routes(make_log_objective(np.ones(3)), network, np.zeros(1, int), 1, 1, rng)[0][0])
            == sites
        )


@pytest.mark.parametrize("seed", range(12))
def test_routes_satisfy_range_closure_and_workday_constraints(seed):
    rng = np.random.default_rng(seed)
    site_count = rng.choice([3, 40, 500])
    workdays = rng.integers(1, 8)
    daily_range = rng.uniform(3000, 15_000)
    sites = rng.uniform(0, 8000, (site_count, 2)).round(-2)  # Some coincide.
    posts = sites[:2] + 300
    team_posts = np.array([0, 0, 1, 1, 1])
    is_open = (rng.random(site_count) < 0.8) | (np.arange(site_count) < 2)
    network = build_routing_network(sites, posts, [], daily_range, is_open)
    month = optimize_monthly_routes(
        make_log_objective(rng.normal(0.5, 1, site_count)),
        network,
        team_posts,
        workdays,
        7,
        rng,
        schedule=FAST_SCHEDULE,
    )
    assert [sum(team in day for day in month) for team in range(5)] == [workdays] * 5
    for team, route in (item for day in month for item in day.items()):
        points = [posts[team_posts[team]], *sites[route], posts[team_posts[team]]]
        assert sum(hypot(*(a - b)) for a, b in pairwise(points)) <= daily_range * (1 + 1e-6)
        assert len(set(route)) == len(route) and is_open[route].all()


def test_site_behind_narrow_gap_is_reached_only_by_line_of_sight():
    """The slit is too narrow to bend in. Sites 0 and 1, and the post, are in line with it."""
    barrier = [shapely.LineString([(side * 2, 0), (side * 9000, 0)]) for side in (-1, 1)]
    sites = np.array([[0, 500], [0, -500], [600, -900], [-600, -900]], float)
    rng = np.random.default_rng(0)
    network = build_routing_network(sites, np.array([[0.0, -1500]]), barrier, 7000)
    for weights in ([9, -1, 1, 1], [9, 1, 1, 1], [9, 0.01, 3, 3]):
        month = optimize_monthly_routes(make_log_objective(np.array(weights)), network, np.zeros(2, int), 9, 9, rng)
        steps = {frozenset(step) for day in month for route in day.values() for step in pairwise(route)}
        assert compute_route_coverage(month, 4)[0] == 1 and not steps & {frozenset({0, 2}), frozenset({0, 3})}


def test_monthly_cost_is_close_to_and_within_budget():
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 6000, (60, 2))
    costs = rng.uniform(1, 3, 60)
    network = build_routing_network(sites, np.full((1, 2), 3000.0), [], 12_000)
    month = optimize_monthly_routes(
        make_log_objective(np.ones(60)), network, np.zeros(2, int), 30, 30, rng, VisitBudget(costs, 12.0)
    )
    assert 11.5 < costs @ compute_route_coverage(month, 60) <= 12


def test_shifts_are_balanced_across_days():
    is_on_duty = assign_shifts(7, 22, 31)
    assert (is_on_duty.sum(axis=0) == 22).all()
    assert all(np.ptp(is_on_duty[:, first:end].sum(axis=1)) <= 1 for first, end in combinations(range(8), 2))


def test_search_is_near_exact_optimum():
    ratios = list(map(compute_daily_optimality_ratio, range(6)))
    assert np.mean(ratios) > 0.99 and 0.97 < min(ratios) <= max(ratios) <= 1 + 1e-6
    assert 0.99 < compute_monthly_optimality_ratio(0, "no departure") <= 1 + 1e-6


def test_weekday_and_previous_day_explain_little_variance():
    truth = simulate_ground_truth(25, 0)
    rng = np.random.default_rng(0)
    network = build_routing_network(truth.game.positions, np.full((1, 2), 2400.0), [], 6000)
    objective = make_log_objective(np.ones(25))
    is_visited = np.zeros((20, 28, 27), bool)
    for month in is_visited:
        for day, routes in enumerate(
            optimize_monthly_routes(objective, network, np.zeros(2, int), 20, 28, rng, schedule=FAST_SCHEDULE)
        ):
            for team, route in routes.items():
                month[day, [*route, 25 + team]] = True
    assert compute_explained_variance(is_visited[..., :25]) < 0.03
    assert compute_explained_variance(is_visited[..., 25:]) < 0.03
    assert compute_explained_variance(np.tile(is_visited[0, :7], (20, 4, 1))) > 0.9


@pytest.mark.parametrize(
    ("barriers", "expected_widths"),
    [
        (["LINESTRING (-900 0, -20 0)", "LINESTRING (40 0, 900 0)"], [60]),
        (["LINESTRING (-900 0, -100 0)", "LINESTRING (-99 0, -20 0)", "LINESTRING (40 0, 900 0)"], [60]),
        (["LINESTRING (-20 0, -900 0, 0 900, 900 0, 40 0)"], [60]),
        (["LINESTRING (-900 0, -20 0)", "POLYGON ((30 -50, 90 -50, 90 50, 30 50, 30 -50))"], [50]),
        (["LINESTRING (-900 0, -20 0)"], []),
        (["LINESTRING (100 0, 300 0)", "LINESTRING (340 0, 900 0)"], []),
        ([], []),
    ],
)
def test_only_gaps_that_paths_cross_are_found(barriers, expected_widths):
    paths = [np.array([[0.0, -100.0], [0.0, 100.0]]), np.array([[0.0, -100.0], [500.0, -100.0]])]
    gaps = find_used_gaps(list(map(shapely.from_wkt, barriers)), paths)
    assert [(gap.width, gap.route_count) for gap in gaps] == [(width, 1) for width in expected_widths]
