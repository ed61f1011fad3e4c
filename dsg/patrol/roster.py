"""A month's roster of daily routes, with its JSON summary, description and warnings.

Positions and lengths are in meters, in the game's local projection.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from math import dist, inf
from operator import attrgetter
from statistics import fmean
from typing import Any

import numpy as np
import shapely

from dsg.io.geo.geometry import extract_segments
from dsg.io.geo.site_geometry import SiteGeometry, require_site_geometry
from dsg.patrol.records.model import PatrolPost
from dsg.patrol.records.site_assignment import find_traversed_sites
from dsg.patrol.routing.visibility_graph import BarrierGap
from dsg.plans.formatting import format_amount, format_count, format_length
from leader.planning import IntervalEstimate
from scenarios.arrays import Floats
from scenarios.errors import format_list
from scenarios.model.coverage import CoverageGame

MAX_LISTED_ITEMS = 5
UNREACHABLE_VISIT_THRESHOLD = 0.1  # a fraction of the logged visits


def list_month_dates(month: str) -> list[str]:
    """Return the ISO dates of `month`, given as YYYY-MM."""
    first = np.datetime64(month)
    return [str(day) for day in np.arange(first, first + np.timedelta64(1, "M"), dtype="M8[D]")]


def format_team_name(team: int) -> str:
    """Return the name of the team with the zero-based index `team`."""
    return f"Team {team + 1}"


@dataclass(frozen=True, eq=False)
class PatrolRoute:
    """One team's route on one day. Without a post, it has a single site and no legs."""

    date: str
    team: str
    sites: tuple[int, ...]  # in the order of their visits
    post: PatrolPost | None = None
    legs: tuple[Floats, ...] = ()  # polylines of shape (k, 2): one to each site, and a last one back to the post

    @cached_property
    def leg_lengths(self) -> list[float]:
        """The length of each leg in meters."""
        return [float(np.hypot(*np.diff(leg, axis=0).T).sum()) for leg in self.legs]

    @property
    def length(self) -> float:
        return sum(self.leg_lengths)

    @property
    def path(self) -> Floats:
        """The closed polyline from the post through every site, shape (k, 2)."""
        return np.vstack([self.legs[0][:1], *(leg[1:] for leg in self.legs)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Roster:
    """The routes of all teams in one month, and the constraints under which they were planned."""

    game: CoverageGame
    month: str
    routes: tuple[PatrolRoute, ...]  # by date, and then by team. A team has none on a day off.
    teams: dict[str, PatrolPost | None]  # each team's post, in the order of the teams
    workdays: int  # for each team
    closed_sites: tuple[int, ...] = ()
    posts: tuple[PatrolPost, ...] = ()
    max_route_length: float | None = None
    barriers: tuple[shapely.Geometry, ...] = ()  # lines and polygons
    gaps: tuple[BarrierGap, ...] = ()  # in the barriers, which routes pass through
    unreachable_harm_shares: dict[int, float] = field(default_factory=dict)  # by site index, largest first
    traversal_value: float | None = None  # the plan's value under `traversal_coverage`

    @cached_property
    def days(self) -> list[str]:
        return list_month_dates(self.month)

    @property
    def geometry(self) -> SiteGeometry:
        return require_site_geometry(self.game, "--routes")

    @cached_property
    def team_numbers(self) -> dict[str, int]:
        return {team: number for number, team in enumerate(self.teams, 1)}

    @cached_property
    def coverage(self) -> Floats:
        """The fraction of days on which each site is visited, shape (m,)."""
        return self._compute_coverage(())

    @cached_property
    def traversal_coverage(self) -> Floats:
        """The fraction of days on which a route from a post stops at or crosses each site, shape (m,)."""
        lines = np.array([shapely.LineString(route.path) for route in self.routes], object)
        starts, ends, route_indices = extract_segments(lines)
        segments, sites = find_traversed_sites(self.geometry, starts, ends)
        dates = [self.routes[index].date for index in route_indices[segments]]
        return self._compute_coverage(zip(dates, sites.tolist(), strict=True))

    def format_track_name(self, route: PatrolRoute) -> str:
        """Return the route's name on a GPS unit, such as `07-31 T12`."""
        return f"{route.date[5:]} T{self.team_numbers[route.team]}"

    def locate_gap(self, gap: BarrierGap) -> list[float]:
        """Return the gap's center as [east, north], in the coordinate system of the sites."""
        return list(map(float, self.geometry.transform_from_local(gap.center[None])[0]))

    def _compute_coverage(self, extra_visits: Iterable[tuple[str, int]]) -> Floats:
        visits = {(route.date, site) for route in self.routes for site in route.sites}.union(extra_visits)
        return np.bincount([site for _, site in visits], minlength=len(self.game.sites)) / len(self.days)


def serialize_roster(roster: Roster | None) -> dict[str, Any]:
    """Return the roster's keys of a plan's JSON document, with lengths in meters."""
    if roster is None:
        return {}
    names = roster.game.sites
    lengths = [route.length for route in roster.routes]
    document = {"workdays": roster.workdays, "closed": [names[site] for site in roster.closed_sites]}
    if not roster.posts:
        return document
    return document | {
        "routes": {
            "posts": {
                post.name: [team for team, team_post in roster.teams.items() if team_post == post]
                for post in roster.posts
            },
            "range": roster.max_route_length,
            "count": len(lengths),
            "mean_length": fmean(lengths or [0]),
            "longest": max(lengths, default=0.0),
            "mean_sites": fmean([len(route.sites) for route in roster.routes] or [0]),
            "value_in_passing": roster.traversal_value,
            "gaps": [
                {"position": roster.locate_gap(gap), "width": gap.width, "route_count": gap.route_count}
                for gap in roster.gaps
            ],
        },
        "unreachable": {
            "sites": [names[site] for site in roster.unreachable_harm_shares],
            "harm": sum(roster.unreachable_harm_shares.values()),
        },
    }


def describe_roster(roster: Roster) -> Iterator[str]:
    """Yield sentences that summarize the routes, working days and closed sites."""
    if roster.posts and roster.routes:
        statistics = serialize_roster(roster)["routes"]
        posts = format_count(len(roster.posts), "post")
        yield (
            f"{format_count(statistics['count'], 'route')} for {format_count(len(roster.teams), 'team')} from {posts}. "
            f"On average a route visits {statistics['mean_sites']:.1f} sites "
            f"in {format_length(statistics['mean_length'])}, "
            f"and the longest is {format_length(statistics['longest'])}."
        )
        if roster.gaps:
            yield describe_gaps(roster)
    elif travel := compute_mean_daily_travel(roster):
        yield f"From one working day to the next, a team moves {format_length(travel)} on average."
    if roster.workdays < len(roster.days):
        yield f"Each team works up to {roster.workdays} of the {len(roster.days)} days. Days off are chosen at random."
    if roster.closed_sites:
        closed_names = (roster.game.sites[site] for site in roster.closed_sites)
        yield f"Closed, and never visited: {format_list(closed_names, MAX_LISTED_ITEMS)}."


def iter_roster_warnings(
    roster: Roster, expected_value: IntervalEstimate, attacks: Floats, logged_coverage: Floats
) -> Iterator[str]:
    """Yield a sentence for each limitation of `roster`.

    Args:
        roster: The plan's roster.
        expected_value: The plan's value.
        attacks: Each site's attack probability under the plan, shape (m,).
        logged_coverage: The mean coverage in the logs, shape (m,).
    """
    if unreachable_sites := list(roster.unreachable_harm_shares):
        harm_share = sum(roster.unreachable_harm_shares.values())
        names = format_list((roster.game.sites[site] for site in unreachable_sites), MAX_LISTED_ITEMS)
        yield (
            f"No post can reach {len(unreachable_sites):,} of the {len(attacks):,} sites, "
            f"with {harm_share:.0%} of the possible harm "
            f"and {attacks[unreachable_sites].sum():.0%} of the attacks expected under this plan: {names}."
        )
    unreachable_coverage = logged_coverage[unreachable_sites].sum()
    if unreachable_coverage > UNREACHABLE_VISIT_THRESHOLD * logged_coverage.sum():
        yield (
            f"In the logs, {unreachable_coverage / logged_coverage.sum():.0%} of the visits were to sites "
            "that no post can reach. "
            "Patrolling as before is credited with them, so see whether a post is missing or the range too short."
        )
    if roster.traversal_value is not None and roster.traversal_value < expected_value.low:
        traversed_per_day = roster.traversal_coverage.sum() - roster.coverage.sum()
        yield (
            f"The routes cross {format_amount(traversed_per_day, 2)} sites a day without stopping, "
            "and only stops count as visits. Some are skipped on purpose, "
            "as patrols there would push attacks to places that matter more or "
            "are out of reach. If walking through works as a visit does, the plan is worth "
            f"{format_amount(roster.traversal_value)}, not {format_amount(expected_value.value)}."
        )
    if idle_day_count := len(roster.teams) * roster.workdays - len(roster.routes):
        budget_clause = ", or would exceed the budget" if roster.game.budget < inf else ""
        yield (
            f"A team has no site to visit on {format_count(idle_day_count, 'working day')}, "
            f"since more visits would do no good{budget_clause}."
        )


def compute_mean_daily_travel(roster: Roster) -> float | None:
    """Return the mean distance in meters between a team's sites on consecutive working days, without posts."""
    if roster.game.positions is None:
        return None
    moves = [
        first.sites + second.sites
        for first, second in pairwise(sorted(roster.routes, key=attrgetter("team")))
        if first.team == second.team
    ]
    return fmean(dist(*pair) for pair in roster.geometry.local_positions[moves]) if moves else None


def describe_gaps(roster: Roster) -> str:
    """Return the position, width and route count of the barrier gaps that routes pass through."""
    descriptions = []
    for gap in roster.gaps[:MAX_LISTED_ITEMS]:
        east, north = roster.locate_gap(gap)
        position = f"{east:.0f} E, {north:.0f} N"
        if roster.geometry.is_geographic:
            position = f"{abs(north):.4f} {'S' if north < 0 else 'N'}, {abs(east):.4f} {'W' if east < 0 else 'E'}"
        descriptions.append(f"{position} ({format_length(gap.width)} wide, {format_count(gap.route_count, 'route')})")
    if (omitted_count := len(roster.gaps) - MAX_LISTED_ITEMS) > 0:
        descriptions.append(f"and {omitted_count:,} more")
    return (
        f"Routes pass through {format_count(len(roster.gaps), 'opening')} in the barriers. "
        f"Check for a ford or a gate at {'; '.join(descriptions)}."
    )
