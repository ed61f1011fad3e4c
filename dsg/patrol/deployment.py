"""Deployment: the best policy that the teams can execute within a request's constraints, and its roster.

The constraints are working days, closed sites and, optionally, posts with a daily range and barriers. Teams without
posts are assigned one site a day. Teams with posts follow routes that simulated annealing optimizes.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from math import ceil
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from shapely import Geometry

from dsg.io.geo.positions import parse_length
from dsg.io.geo.site_geometry import NO_SITE, get_site_geometry, require_site_geometry
from dsg.io.tables.amounts import convert_effort_to_coverage
from dsg.patrol.records.model import PatrolPost
from dsg.patrol.records.terrain import read_barriers, read_posts
from dsg.patrol.risk.attackers import AttackerSample, PersistentAttackers
from dsg.patrol.roster import PatrolRoute, Roster, format_team_name, list_month_dates
from dsg.patrol.routing.scheduling import (
    DEFAULT_SCHEDULE,
    FAST_SCHEDULE,
    OFF_DUTY,
    AnnealingSchedule,
    CoverageObjective,
    MonthlyRoutes,
    VisitBudget,
    compute_route_coverage,
    create_proportional_objective,
    optimize_monthly_routes,
    sample_monthly_assignments,
)
from dsg.patrol.routing.visibility_graph import RoutingNetwork, build_routing_network, find_used_gaps
from dsg.plans.formatting import format_length
from dsg.plans.request import PlanRequest
from leader.planning import compute_hedged_policy
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError, prefix_messages, truncate_repr, warn_input
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.names import NameIndex
from scenarios.solvers.coverage.allocation import AllocationProblem, make_coverages_feasible
from scenarios.solvers.coverage.gradient_ascent import find_local_optimum, run_gradient_ascent
from scenarios.solvers.dynamic_programming import Policy

RANGE_SAFETY_MARGIN = 0.006
"""The unused fraction of the range. Software that assumes a spherical Earth may measure that much more."""
POST_RADIUS = 50.0
"""A site within this many meters of a post counts as the post's own site."""

MAX_DAYS_PER_MONTH = 31


class Terrain(NamedTuple):
    """The posts and barriers, and the network of feasible legs between posts and sites."""

    posts: tuple[PatrolPost, ...]
    max_route_length: float  # meters
    barriers: tuple[Geometry, ...]
    network: RoutingNetwork

    @property
    def post_indices(self) -> Ints:
        """The index of each team's post."""
        return np.repeat(np.arange(len(self.posts)), [post.team_count for post in self.posts])


def read_terrain(request: PlanRequest, game: CoverageGame, is_open: Bools) -> Terrain | None:
    """Read the posts, range and barriers of `request`, or return None if it has no posts.

    Raises:
        InputError: If the options are inconsistent, or a post can reach no site in the mask `is_open`, shape (m,).
    """
    if request.posts is None:
        if request.range is not None or request.barriers is not None:
            flag = "--barriers" if request.range is None else "--range"
            raise InputError(f"{flag} requires --posts, the file of the positions where routes start and end")
        return None
    posts = read_posts(request.posts, game, request.columns, request.crs, request.encoding)
    if request.range is None:
        raise InputError("--posts needs --range, the maximum length of a day's route, as in --range 14km")
    with prefix_messages("--range"):
        max_length = parse_length(request.range)
    geometry = require_site_geometry(game, "--posts")
    usable_range = max_length if geometry.crs is None else max_length * (1 - RANGE_SAFETY_MARGIN)
    post_positions = np.array([post.position for post in posts])
    post_distances = cdist(post_positions, geometry.local_positions)
    for post, distances, site in zip(posts, post_distances, geometry.locate_points(post_positions), strict=True):
        if not np.isfinite(post.position).all():
            raise InputError(f"the post {post.name!r} has invalid coordinates; check its coordinate system (--crs)")
        if site == NO_SITE:
            message = (
                f"the post {post.name!r} lies outside the park, {format_length(distances.min())} from the nearest site"
            )
            if 2 * distances.min() > usable_range:
                raise InputError(f"{message}, which is out of range; check for wrong or swapped coordinates")
            warn_input(message)
        if 2 * distances[is_open].min() > usable_range:
            raise _make_range_error(post, distances[is_open])
    barriers = () if request.barriers is None else read_barriers(request.barriers, game, request.crs, request.encoding)
    network = build_routing_network(geometry.local_positions, post_positions, barriers, usable_range, is_open)

    # Each post must reach a site other than its own around the barriers.
    range_errors = []
    blocked = network.visibility_graph.find_blocked_points()[len(is_open) :]
    for post, distances, is_reachable, is_blocked in zip(
        posts, post_distances, network.is_reachable, blocked, strict=True
    ):
        if is_blocked:
            raise InputError(
                f"the post {post.name!r} lies on a barrier or inside one; "
                "move it to the side where its teams walk, and give a fence as a line, not as a polygon"
            )
        is_remote = is_open & (distances > min(POST_RADIUS, geometry.spacing / 2))
        if not is_remote[network.site_indices[is_reachable]].any():
            if not is_reachable.any() or (2 * distances[is_remote] <= usable_range).any():
                raise InputError(
                    f"the barriers enclose the post {post.name!r}: no site is within range around them; "
                    "leave a gap of 10 m or more for each ford or gate"
                )
            if is_remote.any():
                range_errors.append(_make_range_error(post, distances[is_remote]))
    if len(range_errors) == len(posts):
        raise range_errors[0]
    for error in range_errors:
        warn_input(f"{error}; its teams stay at their own site")
    return Terrain(posts, max_length, tuple(barriers), network)


def compute_site_harms(game: CoverageGame, period: int) -> Floats:
    """Return the loss from an attack on each site, shape (m,), or the forgone reward if the game has no losses."""
    uncovered, covered = game.rewards[period]
    harms: Floats = -uncovered if uncovered.min() < 0 else covered - uncovered
    return harms


class Deployment:
    """The feasible coverages of one month, with optimizers over them, for teams that visit any one site per day."""

    def __init__(self, game: CoverageGame, workdays: int, is_open: Bools, start: GameState, month: str) -> None:
        self.game = game
        self.start = start
        self.is_open = is_open
        self.days = list_month_dates(month)
        self.workdays = min(workdays, len(self.days))
        self.mean_active_team_count = game.teams * self.workdays / len(self.days)
        self.prorated_start = game.prorate_budget(start)
        self.team_names = list(map(format_team_name, range(game.teams)))
        closed_sites = tuple(np.flatnonzero(~is_open).tolist())
        self.build_roster = partial(Roster, game=game, month=month, workdays=self.workdays, closed_sites=closed_sites)

    def project_coverage(self, requested_coverage: Floats) -> Floats:
        """Return a feasible coverage, shape (m,), that is nearly proportional to `requested_coverage`."""
        total = min(self.mean_active_team_count, requested_coverage.sum())
        coverages = convert_effort_to_coverage(requested_coverage[None] * self.is_open, total)
        return self.game.make_feasible(self.prorated_start, coverages[0])

    def approximate_best_coverage(self, attackers: PersistentAttackers, initial_coverage: Floats) -> Floats:
        """Return a fast approximation of the best coverage, with about the total of `initial_coverage`, shape (m,)."""
        problem = AllocationProblem.from_game(self.game, self.start).select_period(
            0, self.prorated_start.remaining_budget
        )
        problem = problem._replace(teams=initial_coverage.sum() + 1e-9)
        optimum = run_gradient_ascent(problem, attackers.restrict_patrols(self.is_open), initial_coverage[None])
        return np.asarray(optimum.coverages[0] * self.is_open)

    def optimize_policy(self, sample: AttackerSample, seed: int | None) -> tuple[Policy, Roster | None]:
        """Return the best feasible policy and, unless `seed` is None, a roster that implements it."""
        game = self.game
        if self.is_open.all() and self.mean_active_team_count == game.teams:
            policy = compute_hedged_policy(sample, self.start)
        else:
            problem = AllocationProblem.from_game(game, self.start)._replace(teams=self.mean_active_team_count)
            optimum = find_local_optimum(problem, sample.optimization_samples.restrict_patrols(self.is_open))
            coverages = make_coverages_feasible(game, self.start, optimum.coverages * self.is_open)
            policy = Policy.from_strategies(game, coverages)
        if seed is None:
            return policy, None
        positions = geometry.local_positions if (geometry := get_site_geometry(game)) else None
        coverage = policy.strategies[self.start.state]
        assignments = sample_monthly_assignments(
            coverage, positions, game.teams, self.workdays, len(self.days), np.random.default_rng(seed)
        )
        routes = tuple(
            PatrolRoute(self.days[day], self.team_names[team], (assignments.item(day, team),))
            for day, team in np.argwhere(assignments != OFF_DUTY).tolist()
        )
        return policy, self.build_roster(routes=routes, teams=dict.fromkeys(self.team_names))


class RoutedDeployment(Deployment):
    """Teams that follow routes from posts. Later periods repeat this month's feasible coverage."""

    def __init__(self, terrain: Terrain, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.terrain = terrain

    def project_coverage(self, requested_coverage: Floats) -> Floats:
        return self._optimize_approximately(create_proportional_objective(requested_coverage))

    def approximate_best_coverage(self, attackers: PersistentAttackers, initial_coverage: Floats) -> Floats:
        return self._optimize_approximately(self._build_objective(attackers))

    def optimize_policy(self, sample: AttackerSample, seed: int | None) -> tuple[Policy, Roster]:
        game = self.game
        posts, max_route_length, barriers, network = self.terrain
        post_indices = self.terrain.post_indices.tolist()
        monthly_routes = self._optimize_routes(
            self._build_objective(sample.optimization_samples), seed, DEFAULT_SCHEDULE
        )
        team_days = [
            (day, *route) for day, teams in zip(self.days, monthly_routes, strict=True) for route in teams.items()
        ]
        legs = network.trace_legs([(post_indices[team], sites) for _, team, sites in team_days])
        routes = tuple(
            PatrolRoute(day, self.team_names[team], tuple(sites), posts[post_indices[team]], route_legs)
            for (day, team, sites), route_legs in zip(team_days, legs, strict=True)
        )
        harms = compute_site_harms(game, self.start.state).clip(min=0)
        harm_shares = (harms / (harms.sum() or 1.0)).tolist()
        unreachable_sites = np.setdiff1d(np.flatnonzero(self.is_open), network.site_indices).tolist()
        unreachable_sites.sort(key=harm_shares.__getitem__, reverse=True)
        roster = self.build_roster(
            routes=routes,
            teams={team: posts[index] for team, index in zip(self.team_names, post_indices, strict=True)},
            posts=posts,
            max_route_length=max_route_length,
            barriers=barriers,
            gaps=tuple(find_used_gaps(barriers, [route.path for route in routes])),
            unreachable_harm_shares={site: harm_shares[site] for site in unreachable_sites},
        )
        traversal, _ = sample.evaluate_policy(Policy.from_strategies(game, roster.traversal_coverage), self.start)
        roster = replace(roster, traversal_value=traversal.values.item(self.start.state))
        return Policy.from_strategies(game, roster.coverage), roster

    def _build_objective(self, attackers: PersistentAttackers) -> CoverageObjective:
        rewards = self.game.rewards[[self.start.state]]

        def evaluate_coverage(coverage: Floats) -> tuple[float, Floats]:
            values, gradients, _ = attackers.evaluate_objective(rewards, coverage[None])
            return values.item(), gradients[0]

        return evaluate_coverage

    def _optimize_approximately(self, objective: CoverageObjective) -> Floats:
        return compute_route_coverage(self._optimize_routes(objective, 0, FAST_SCHEDULE), len(self.game.sites))

    def _optimize_routes(
        self, objective: CoverageObjective, seed: int | None, schedule: AnnealingSchedule
    ) -> MonthlyRoutes:
        return optimize_monthly_routes(
            objective,
            self.terrain.network,
            self.terrain.post_indices,
            self.workdays,
            len(self.days),
            np.random.default_rng(seed),
            VisitBudget(self.game.costs, self.prorated_start.remaining_budget),
            schedule,
        )


def read_constraints(request: PlanRequest, game: CoverageGame) -> Callable[[GameState, str], Deployment]:
    """Validate the constraints of `request`, and return a factory of deployments, given a start and a month (YYYY-MM).

    With posts, a deployment's game has their team count. Working days are clamped to the month's length.
    """
    workdays = MAX_DAYS_PER_MONTH if request.workdays is None else request.workdays
    if not isinstance(workdays, Integral) or not 1 <= workdays <= MAX_DAYS_PER_MONTH:
        raise InputError(f"--workdays must be an integer from 1 to {MAX_DAYS_PER_MONTH}, not {truncate_repr(workdays)}")
    is_open = _resolve_open_sites(request, game)
    if (terrain := read_terrain(request, game, is_open)) is None:
        return partial(Deployment, game, int(workdays), is_open)
    return partial(RoutedDeployment, terrain, replace(game, teams=len(terrain.post_indices)), int(workdays), is_open)


def list_option_values(values: object) -> list[str]:
    """Return the texts of a repeatable option, which Python callers give as None, one value or any iterable."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(map(str, values))
    return [] if values is None else [str(values)]


def _make_range_error(post: PatrolPost, distances: Floats) -> InputError:
    min_range = 100 * ceil(2 * distances.min() / (1 - RANGE_SAFETY_MARGIN) / 100)
    return InputError(
        f"the range is too short for the post {post.name!r}: "
        f"the round trip to its nearest site needs --range {min_range / 1000:g}km"
    )


def _resolve_open_sites(request: PlanRequest, game: CoverageGame) -> Bools:
    is_open = np.ones(len(game.sites), bool)
    names = NameIndex(game.sites)
    with prefix_messages("--closed"):
        for name in list_option_values(request.closed):
            is_open[names.get_index(name, "site")] = False
    if not is_open.any():
        raise InputError("--closed names every site, so there is nothing to plan")
    return is_open
