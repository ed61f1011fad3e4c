"""Monthly patrol schedules: shifts, and either closed routes from posts or one sampled site per team and day.

Routes are optimized by block coordinate ascent over days. A site's prize is the marginal value of one more visit,
given the other days, and the day's routes maximize the collected prize. The sweeps over the days follow one
annealing schedule. Shapes: m sites, of which n are reachable.
"""

from collections.abc import Callable
from math import ceil, inf
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dsg.patrol.routing.orienteering import DailyRoutes
from dsg.patrol.routing.visibility_graph import RoutingNetwork
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import progress_status

OFF_DUTY = -1
FIXED_POINT_SCALE = 2**20
"""Fixed-point units per day. Integer arithmetic ensures that rounding never exceeds the team count."""
MAX_ASSIGNMENT_SIZE = 1000
"""Larger assignment problems are split into strips, since their running time is cubic."""

ONE_DAY_COVERAGE = 1 / 30

type CoverageObjective = Callable[[Floats], tuple[float, Floats]]
"""Maps a coverage, shape (m,), to its value and its gradient, shape (m,)."""

type MonthlyRoutes = list[dict[int, list[int]]]
"""For each day, the sites that each team visits, in order."""


def assign_shifts(team_count: int, workdays: int, day_count: int) -> Bools:
    """Return the duty mask, shape (day_count, team_count), giving each team the next `workdays` days of a cycle.

    For any range of consecutive teams, such as those of one post, the number on duty varies by at most one between
    days. No day has more teams than an earlier one. Days off are contiguous, so the caller shuffles the days.
    """
    return (np.arange(day_count)[:, None] - workdays * np.arange(team_count)) % day_count < workdays


def sample_monthly_assignments(
    coverage: Floats, positions: Floats | None, team_count: int, workdays: int, day_count: int, rng: np.random.Generator
) -> Ints:
    """Sample one site for each team and working day, so that each day's patrol probabilities equal `coverage`.

    Args:
        coverage: The daily patrol probability of each site, shape (m,).
        positions: Site positions in meters, shape (m, 2), to minimize each day's travel, or None.
        team_count: The number of teams.
        workdays: The number of days on duty for each team.
        day_count: The number of days in the month.
        rng: The random generator.

    Returns:
        Site indices or `OFF_DUTY`, shape (day_count, team_count).
    """
    sites_by_day = _sample_daily_sites(coverage, team_count * workdays, day_count, rng)
    is_on_duty = np.empty((day_count, team_count), bool)
    busiest_first = np.lexsort((rng.random(day_count), np.array([-len(sites) for sites in sites_by_day])))
    is_on_duty[busiest_first] = assign_shifts(team_count, workdays, day_count)
    assignments = np.full((day_count, team_count), OFF_DUTY)
    # Before its first day, a team is taken to be at a site that the month will visit.
    last_sites = np.resize(np.concatenate([*sites_by_day, [0]]), team_count)
    for day, sites in enumerate(sites_by_day):
        teams = rng.permutation(np.flatnonzero(is_on_duty[day]))
        if positions is not None:
            teams = teams[_match_teams_to_sites(positions[sites], positions[last_sites[teams]])]
        teams = teams[: len(sites)]
        assignments[day, teams] = last_sites[teams] = sites
    return assignments


class AnnealingSchedule(NamedTuple):
    """The temperatures and the move count of the route search."""

    temperatures: tuple[float, ...]  # one for each sweep
    moves_per_route: int  # in each sweep


DEFAULT_SCHEDULE = AnnealingSchedule((0.0, 0.3, 0.2, 0.12, 0.07, 0.03, 0.0, 0.0), 40)
"""The benchmark `routes-gain` shows how little a longer search would add."""
FAST_SCHEDULE = AnnealingSchedule((0.0, 0.05, 0.0), 15)


class VisitBudget(NamedTuple):
    """A linear constraint on the month's coverage: costs @ coverage ≤ limit."""

    costs: Floats  # (m,): the cost of visiting each site on every day
    limit: float


def optimize_monthly_routes(
    objective: CoverageObjective,
    network: RoutingNetwork,
    posts: Ints,
    workdays: int,
    day_count: int,
    rng: np.random.Generator,
    budget: VisitBudget | None = None,
    schedule: AnnealingSchedule = DEFAULT_SCHEDULE,
) -> MonthlyRoutes:
    """Search for a month of closed routes whose coverage maximizes `objective`.

    Args:
        objective: The value and gradient of a coverage.
        network: The reachable sites and their distances.
        posts: Each team's post index, with the teams of one post adjacent.
        workdays: The number of days on duty for each team.
        day_count: The number of days in the month.
        rng: The random generator.
        budget: An optional limit on the cost of the coverage.
        schedule: The annealing schedule.

    Returns:
        For each day, the site indices that each team on duty visits, in order.
    """
    teams_by_day = [np.flatnonzero(shift) for shift in assign_shifts(len(posts), workdays, day_count)]
    daily_routes = [DailyRoutes.create_empty(network, posts[teams]) for teams in teams_by_day]
    stops = [day.stops for day in daily_routes]
    sites = network.site_indices
    visited = np.zeros((day_count, len(sites)), bool)
    site_costs, budget_limit = budget or (np.zeros(network.total_site_count), inf)
    costs = site_costs[sites] / day_count

    def evaluate_visits(visits: Floats) -> tuple[float, Floats]:
        coverage = np.zeros(network.total_site_count)
        coverage[sites] = visits / day_count
        value, gradient = objective(coverage)
        return value, gradient[sites]

    for sweep, temperature in enumerate(schedule.temperatures):
        is_monotone = sweep > 0 and temperature == 0
        value = evaluate_visits(visited.sum(axis=0))[0] if is_monotone else -inf
        for day_position, day in enumerate(rng.permutation(day_count)):
            progress_status.set_progress(
                "searching for routes", sweep * day_count + day_position, len(schedule.temperatures) * day_count
            )
            other_visits = visited.sum(axis=0) - visited[day]
            # Use the midpoint gradient: with persistent attacks, the gradient at 0 doubles a first visit's value.
            prizes = evaluate_visits(other_visits + 0.5)[1]
            remaining_budget = budget_limit * (1 if sweep else (day_position + 1) / day_count) - other_visits @ costs
            is_affordable = _select_affordable_sites(prizes, costs, remaining_budget)
            improved = daily_routes[day].improve_routes(
                prizes * is_affordable, np.full(schedule.moves_per_route, temperature), rng
            )
            day_stops, is_visited = _assign_idle_teams(improved, prizes, is_affordable)
            if is_monotone:
                if (new_value := evaluate_visits(other_visits + is_visited)[0]) < value:
                    continue
                value = new_value
            daily_routes[day] = improved
            stops[day] = day_stops
            visited[day] = is_visited
    # The days are interchangeable, so shuffling them randomizes each team's days off.
    return [
        {
            team: sites[route].tolist()
            for team, route in zip(teams_by_day[day].tolist(), stops[day], strict=True)
            if len(route)
        }
        for day in rng.permutation(day_count)
    ]


def create_proportional_objective(target_weights: Floats) -> CoverageObjective:
    """Return Σ weight · log(coverage), whose maximizer is nearly proportional to `target_weights`, shape (m,)."""

    def evaluate_objective(coverage: Floats) -> tuple[float, Floats]:
        smoothed = coverage + ONE_DAY_COVERAGE
        return float(target_weights @ np.log(smoothed)), target_weights / smoothed

    return evaluate_objective


def compute_route_coverage(monthly_routes: MonthlyRoutes, site_count: int) -> Floats:
    """Return the fraction of days on which at least one team visits each site, shape (m,)."""
    visits = [site for day in monthly_routes for site in set().union(*day.values())]
    return np.bincount(visits, minlength=site_count) / len(monthly_routes)


def _sample_daily_sites(coverage: Floats, team_days: int, day_count: int, rng: np.random.Generator) -> list[Ints]:
    """Sample each day's sites. A site gets coverage × `day_count` visits, randomly rounded.

    Each day selects a site with probability (remaining visits) / (remaining days), so that the marginal probability
    equals the coverage on every day.
    """
    scaled_visits = np.rint(coverage * day_count * FIXED_POINT_SCALE).astype(np.int64)
    scaled_visits[scaled_visits.argmax()] -= max(scaled_visits.sum() - team_days * FIXED_POINT_SCALE, 0)
    remaining_visits = _round_systematically(scaled_visits, FIXED_POINT_SCALE, rng)
    sites_by_day = []
    for remaining_days in range(day_count, 0, -1):
        is_selected = _round_systematically(remaining_visits, remaining_days, rng)
        remaining_visits -= is_selected
        sites_by_day.append(np.flatnonzero(is_selected))
    return sites_by_day


def _round_systematically(amounts: Ints, divisor: int, rng: np.random.Generator) -> Ints:
    """Round `amounts` / `divisor` to integers by systematic sampling (Madow, 1949), unbiased in each and in the sum.

    The order is shuffled, since otherwise one site's patrol would reveal those of adjacent sites.
    """
    order = rng.permutation(len(amounts))
    rounded = np.empty_like(amounts)
    rounded[order] = np.diff((np.cumsum(amounts[order]) + rng.integers(divisor)) // divisor, prepend=0)
    return rounded


def _match_teams_to_sites(site_positions: Floats, team_positions: Floats) -> Ints:
    """Return a distinct team index for each site, minimizing the total distance within each strip."""
    matched_teams = np.empty(len(site_positions), np.int64)
    strip_count = max(ceil(len(team_positions) / MAX_ASSIGNMENT_SIZE), 1)
    strips = (np.array_split(np.argsort(points[:, 0]), strip_count) for points in (site_positions, team_positions))
    for strip_sites, strip_teams in zip(*strips, strict=True):
        matched_teams[strip_sites] = strip_teams[
            linear_sum_assignment(cdist(site_positions[strip_sites], team_positions[strip_teams]))[1]
        ]
    return matched_teams


def _select_affordable_sites(prizes: Floats, costs: Floats, remaining_budget: float) -> Bools:
    """Return the mask, shape (n,), of the sites with the best prize per cost that fit `remaining_budget` together.

    Unspent budget carries over to the next day, so the month uses nearly all of it.
    """
    is_affordable = costs <= 0
    costly_sites = np.flatnonzero(~is_affordable)
    costly_sites = costly_sites[np.argsort(-prizes[costly_sites] / costs[costly_sites])]
    is_affordable[costly_sites[np.cumsum(costs[costly_sites]) <= remaining_budget]] = True
    return is_affordable


def _assign_idle_teams(daily_routes: DailyRoutes, prizes: Floats, is_affordable: Bools) -> tuple[list[Ints], Bools]:
    """Give each team with an empty route its best reachable site, and return all stops and the visited mask (n,).

    A team on duty patrols even if no site has a positive prize. It then usually shares a site with another team.
    """
    stops = daily_routes.stops
    is_visited = np.zeros(len(prizes), bool)
    for route in stops:
        is_visited[route] = True
    for team, post in enumerate(daily_routes.posts):
        if (
            not stops[team].size
            and (candidates := np.flatnonzero(daily_routes.network.is_reachable[post] & is_affordable)).size
        ):
            stops[team] = candidates[[np.argmax(prizes[candidates] * ~is_visited[candidates])]]
            is_visited[stops[team]] = True
    return stops, is_visited
