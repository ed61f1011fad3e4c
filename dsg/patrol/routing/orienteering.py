"""The multi-depot team orienteering problem: one day's routes that collect the largest total prize within range.

The method is ruin and recreate (Schrimpf et al., 2000) with string removal, under simulated annealing.

In the kernels, a route is an array of nodes: its post, its stops, and its post again. The element at `SIZE` holds its
stop count. `site_teams` holds the team that visits each site, or `UNASSIGNED`.
"""

from math import log
from typing import NamedTuple, Self

import numpy as np

from dsg.patrol.routing.visibility_graph import RANGE_UNITS, DistanceMatrix, RoutingNetwork
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_kernel, jit_subroutine

UNASSIGNED = -1
SIZE = -1

MAX_REMOVED_STOPS = 8
MAX_CANDIDATE_COUNT = 200
"""If a post reaches more sites, a move considers a sample of about this size, plus the sites near the pivot."""
LENGTH_PENALTY = 0.01
"""The cost of the full daily range, in mean stop prizes. It only breaks ties in favor of shorter routes."""


@jit_subroutine
def apply_two_opt(distances: DistanceMatrix, route: Ints) -> bool:
    """Run one pass of 2-opt (Croes, 1958) in place, and return whether the route became shorter."""
    shortened = False
    for first in range(1, route[SIZE]):
        for last in range(first + 1, route[SIZE] + 1):
            before = route[first - 1]
            head = route[first]
            tail = route[last]
            after = route[last + 1]
            if distances[before, tail] + distances[head, after] < distances[before, head] + distances[tail, after]:
                shortened = True
                for k in range((last - first + 1) // 2):
                    route[first + k], route[last - k] = route[last - k], route[first + k]
    return shortened


@jit_subroutine
def find_cheapest_insertion(distances: DistanceMatrix, route: Ints, site: int, first: int, end: int) -> tuple[int, int]:
    """Return the minimum detour for inserting `site` after a stop in [`first`, `end`), and that stop's index."""
    min_detour = 4 * RANGE_UNITS
    best_stop = first
    for stop in range(first, end):
        current = route[stop]
        successor = route[stop + 1]
        detour = distances[current, site] + distances[successor, site] - distances[current, successor]
        if detour < min_detour:
            min_detour = detour
            best_stop = stop
    return min_detour, best_stop


@jit_subroutine
def insert_stop(route: Ints, after: int, site: int) -> None:
    """Insert `site` after the stop with index `after`."""
    route[SIZE] += 1
    for stop in range(route[SIZE], after, -1):
        route[stop + 1] = route[stop]
    route[after + 1] = site


@jit_subroutine
def remove_stops(route: Ints, first: int, count: int, site_teams: Ints) -> None:
    """Remove and unassign `count` stops starting at index `first`."""
    route[SIZE] -= count
    for stop in range(first, first + count):
        site_teams[route[stop]] = UNASSIGNED
    for stop in range(first, route[SIZE] + 2):
        route[stop] = route[stop + count]


@jit_subroutine
def measure_route(distances: DistanceMatrix, route: Ints) -> int:
    """Return the length of the closed route in range units."""
    length = 0
    for stop in range(route[SIZE] + 1):
        length += distances[route[stop], route[stop + 1]]
    return length


@jit_subroutine
def compute_route_prize(prizes: Floats, route: Ints) -> float:
    """Return the sum of the prizes of the route's stops."""
    total = 0.0
    for stop in range(1, route[SIZE] + 1):
        total += prizes[route[stop]]
    return total


@jit_subroutine
def copy_route(route: Ints, destination: Ints) -> None:
    for index in range(SIZE, route[SIZE] + 2):
        destination[index] = route[index]


@jit_kernel
def anneal_routes(
    distances: DistanceMatrix,
    reachable_nodes: Ints,
    reachable_counts: Ints,
    prizes: Floats,
    routes: Ints,
    site_teams: Ints,
    temperatures: Floats,
    rng_state: Ints,
) -> None:
    """Improve `routes` in place, with one move for each team at each temperature.

    Args:
        distances: Node distances in range units, shape (n + p, n + p) for n sites and p posts.
        reachable_nodes: One row of site nodes for each team, with the reachable nodes first.
        reachable_counts: The number of reachable sites for each team.
        prizes: The prize of each site, shape (n,).
        routes: One route for each team.
        site_teams: Shape (n,), filled with `UNASSIGNED`.
        temperatures: The typical accepted loss of each move, in mean stop prizes of the affected routes.
        rng_state: The random generator's state, shape (1,).
    """
    team_count = len(routes)
    affected_teams = np.empty(2, np.int64)
    saved_routes = np.empty((2, routes.shape[1]), np.int64)
    workspace = np.empty((3, len(prizes)), np.int64)
    noisy_prizes = np.empty(len(prizes))
    for team in range(team_count):
        _assign_stops(distances, prizes, routes[team], team, site_teams)

    for move in range(len(temperatures) * team_count):
        team = move % team_count
        if not reachable_counts[team]:
            continue
        # Half of the moves force a site, chosen by binary tournament, into the route, even from another team's.
        pivot = reachable_nodes[team, _draw_integer(reachable_counts[team], rng_state)]
        challenger = reachable_nodes[team, _draw_integer(reachable_counts[team], rng_state)]
        pivot = pivot if prizes[pivot] > prizes[challenger] else challenger
        is_forced = prizes[pivot] > 0 and site_teams[pivot] != team and _draw_uniform(rng_state) < 0.5
        affected_teams[0] = team
        affected_teams[1] = site_teams[pivot]
        affected_count = 2 if is_forced and site_teams[pivot] != UNASSIGNED else 1

        old_prize = 0.0
        stop_count = 0
        length_reduction = 0
        for k in range(affected_count):
            route = routes[affected_teams[k]]
            old_prize += compute_route_prize(prizes, route)
            stop_count += route[SIZE]
            length_reduction += measure_route(distances, route)
            copy_route(route, saved_routes[k])
            if route[SIZE]:
                removed_site = pivot if k else route[1 + _draw_integer(route[SIZE], rng_state)]
                _remove_random_string(route, removed_site, site_teams, rng_state)
                pivot = pivot if is_forced else removed_site
        if is_forced:
            _force_insertion(distances, prizes, routes[team], pivot, site_teams)
            site_teams[pivot] = team

        new_prize = 0.0
        is_feasible = True
        for team in affected_teams[:affected_count]:
            route = routes[team]
            reachable_sites = reachable_nodes[team, : reachable_counts[team]]
            apply_two_opt(distances, route)
            while True:
                _insert_greedily(
                    distances,
                    prizes,
                    route,
                    team,
                    reachable_sites,
                    pivot,
                    site_teams,
                    workspace,
                    noisy_prizes,
                    rng_state,
                )
                if not apply_two_opt(distances, route):
                    break
            new_prize += compute_route_prize(prizes, route)
            length = measure_route(distances, route)
            length_reduction -= length
            # Removing a stop can lengthen a route, if only that stop has a line of sight through a narrow gap.
            is_feasible &= length <= RANGE_UNITS

        noise = -temperatures[move // team_count] * log(_draw_uniform(rng_state))
        acceptance_threshold = LENGTH_PENALTY * length_reduction / RANGE_UNITS + noise
        if not is_feasible or old_prize - new_prize > acceptance_threshold * old_prize / max(stop_count, 1):
            for team in affected_teams[:affected_count]:
                remove_stops(routes[team], 1, routes[team, SIZE], site_teams)
            for k, team in enumerate(affected_teams[:affected_count]):
                copy_route(saved_routes[k], routes[team])
                _assign_stops(distances, prizes, routes[team], team, site_teams)


class DailyRoutes(NamedTuple):
    """One day's routes for the t teams on duty."""

    network: RoutingNetwork
    posts: Ints  # (t,): each team's post index
    routes: Ints  # (t, ·): in the kernels' layout

    @classmethod
    def create_empty(cls, network: RoutingNetwork, posts: Ints) -> Self:
        """Create routes with no stops."""
        routes = np.zeros((len(posts), network.reachable_nodes.shape[1] + 3), np.int64)
        routes[:, :2] = len(network.site_indices) + posts[:, None]
        return cls(network, posts, routes)

    @property
    def stops(self) -> list[Ints]:
        """Each team's site nodes, in visiting order."""
        return [route[1 : route[SIZE] + 1] for route in self.routes]

    def improve_routes(self, prizes: Floats, temperatures: Floats, rng: np.random.Generator) -> Self:
        """Return the routes after one annealing move for each team at each of `temperatures`.

        `prizes` has one value for each site node. No site is visited by two teams, or without a positive prize.
        """
        network, posts, routes = self
        routes = routes.copy()
        anneal_routes(
            network.distances,
            network.reachable_nodes[posts],
            network.is_reachable.sum(axis=1)[posts],
            prizes,
            routes,
            np.full(len(prizes), UNASSIGNED),
            temperatures,
            rng.integers(1, 2**31 - 1, 1),
        )
        return self._replace(routes=routes)


@jit_subroutine
def _assign_stops(distances: DistanceMatrix, prizes: Floats, route: Ints, team: int, site_teams: Ints) -> None:
    """Assign the stops to `team` and remove those with no prize, or all if the route is then too long."""
    for stop in range(route[SIZE], 0, -1):
        site_teams[route[stop]] = team
        if prizes[route[stop]] <= 0:
            remove_stops(route, stop, 1, site_teams)
    if measure_route(distances, route) > RANGE_UNITS:
        remove_stops(route, 1, route[SIZE], site_teams)


@jit_subroutine
def _remove_random_string(route: Ints, site: int, site_teams: Ints, rng_state: Ints) -> None:
    """Remove a random run of consecutive stops that contains `site`."""
    count = 1 + _draw_integer(min(route[SIZE], MAX_REMOVED_STOPS), rng_state)
    stop = 1
    while route[stop] != site:
        stop += 1
    first = max(min(stop - _draw_integer(count, rng_state), route[SIZE] - count + 1), 1)
    remove_stops(route, first, count, site_teams)


@jit_subroutine
def _insert_greedily(
    distances: DistanceMatrix,
    prizes: Floats,
    route: Ints,
    team: int,
    reachable_sites: Ints,
    pivot: int,
    site_teams: Ints,
    workspace: Ints,
    noisy_prizes: Floats,
    rng_state: Ints,
) -> None:
    """Insert unassigned sites while any fits, in order of noisy prize / (detour + `detour_offset`).

    The offset is random, so that some moves favor near sites and others high prizes. A site that exceeds the range is
    not reconsidered. `workspace` holds the candidates, and each one's minimum detour and preceding stop.
    """
    candidates = workspace[0]
    detours = workspace[1]
    predecessors = workspace[2]
    remaining_range = RANGE_UNITS - measure_route(distances, route)
    detour_offset = 1 + _draw_uniform(rng_state) ** 2 * RANGE_UNITS / (route[SIZE] + 4)
    stride = 1 + len(reachable_sites) // MAX_CANDIDATE_COUNT
    candidate_count = 0
    next_sample = _draw_integer(stride, rng_state)
    for k, site in enumerate(reachable_sites):
        is_available = site_teams[site] == UNASSIGNED and prizes[site] > 0
        if is_available and (k == next_sample or distances[pivot, site] <= remaining_range):
            detour, stop = find_cheapest_insertion(distances, route, site, 0, route[SIZE] + 1)
            if detour <= remaining_range:
                candidates[candidate_count] = site
                detours[site] = detour
                predecessors[site] = stop
                noisy_prizes[site] = prizes[site] * (1 + _draw_uniform(rng_state))
                candidate_count += 1
        if k == next_sample:
            next_sample += stride
    while candidate_count:
        best = candidates[0]
        for k in range(candidate_count):
            site = candidates[k]
            if noisy_prizes[site] * (detours[best] + detour_offset) > noisy_prizes[best] * (
                detours[site] + detour_offset
            ):
                best = site
        insertion_stop = predecessors[best]
        remaining_range -= detours[best]
        insert_stop(route, insertion_stop, best)
        site_teams[best] = team
        kept_count = 0
        for k in range(candidate_count):
            site = candidates[k]
            if predecessors[site] == insertion_stop:
                detours[site], predecessors[site] = find_cheapest_insertion(distances, route, site, 0, route[SIZE] + 1)
            else:
                detour, stop = find_cheapest_insertion(distances, route, site, insertion_stop, insertion_stop + 2)
                if detour < detours[site]:
                    detours[site] = detour
                    predecessors[site] = stop
                elif predecessors[site] > insertion_stop:
                    predecessors[site] += 1
            if site != best and detours[site] <= remaining_range:
                candidates[kept_count] = site
                kept_count += 1
        candidate_count = kept_count


@jit_subroutine
def _force_insertion(distances: DistanceMatrix, prizes: Floats, route: Ints, site: int, site_teams: Ints) -> None:
    """Insert `site`, and remove the stops with the largest detour per prize until the route is within range."""
    insert_stop(route, find_cheapest_insertion(distances, route, site, 0, route[SIZE] + 1)[1], site)
    while measure_route(distances, route) > RANGE_UNITS:
        worst_stop = 0
        max_ratio = -1.0
        for stop in range(1, route[SIZE] + 1):
            previous = route[stop - 1]
            current = route[stop]
            successor = route[stop + 1]
            detour = distances[previous, current] + distances[current, successor] - distances[previous, successor]
            ratio = (1 + abs(detour)) / prizes[current]
            if current != site and ratio > max_ratio:
                worst_stop = stop
                max_ratio = ratio
        remove_stops(route, worst_stop, 1, site_teams)


@jit_subroutine
def _draw_uniform(rng_state: Ints) -> float:
    """Draw from (0, 1) with a Lehmer generator, which compiles much faster than NumPy's and suffices for the search."""
    rng_state[0] = rng_state[0] * 48271 % (2**31 - 1)
    return float(rng_state[0] / (2**31 - 1))


@jit_subroutine
def _draw_integer(upper_bound: int, rng_state: Ints) -> int:
    return int(_draw_uniform(rng_state) * upper_bound)
