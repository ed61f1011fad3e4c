"""The data of a plan's HTML report: its map layers, route maps and team sheets. `templates/` renders them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from itertools import product
from math import inf
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsg.io.geo.site_geometry import get_site_geometry
from dsg.patrol import findings
from dsg.patrol.deployment import compute_site_harms
from dsg.patrol.export import MAX_GPS_NAME_LENGTH, list_waypoints
from dsg.patrol.findings import PatrolPlanResult, format_effect_step
from dsg.patrol.records.aggregation import MonthlyRecords
from dsg.patrol.records.model import PatrolPost
from dsg.patrol.roster import PatrolRoute, Roster, describe_gaps, list_month_dates
from dsg.plans.formatting import list_labeled_estimates
from dsg.reports import render_template
from dsg.reports.maps import BaseMap, ChoroplethLayer, compute_class_breaks
from protocol.messages import sanitize_text
from scenarios.arrays import Floats

LEG_USE_RANGES = ((1, 2), (3, 7), (8, inf))
"""The monthly traversal counts at which a leg is drawn with a thin, medium or thick line."""
MAX_POST_LABEL_LENGTH = 18  # characters of a post's name on a map
MIN_POST_LABEL_DISTANCE = 100  # in frame units
INSET_FONT_SIZES = (31, 27)  # of stop labels in frame units, on a map beside the stop list
FULL_WIDTH_FONT_SIZES = (18, 15, 12)  # the same, on a map that spans the page
LABEL_OFFSETS = [
    radius * np.array([np.cos(angle), np.sin(angle)])
    for radius in (0, 0.5, 1, 1.5)
    for angle in np.linspace(0, 2 * np.pi, 8 if radius else 1, endpoint=False)
]
"""Candidate displacements of a label from its stop, in em, by ascending length."""
POST_MARKER_SIZE = 1.1  # in em
DIGIT_SIZE = (0.75, 1.2)  # width and line height in em, for a wide font such as DejaVu Sans Bold
STOP_LIST_LINE_LENGTH = 36  # characters, in a sheet's list of stops
MAX_LINE_COUNTS = {"regular": 60, "compact": 94}

MAX_RANKED_SITE_COUNT = 12
MAX_CHANGE_COUNT = 6
MAX_FEATURE_EFFECT_COUNT = 10
PIN_DIAMETER = 36  # in frame units


class StopLabel(NamedTuple):
    """A stop's number, in frame units."""

    number: int
    center: list[float]
    anchor: list[float]  # the stop's position, which differs from `center` if the label is displaced


class RouteMap:
    """The SVG paths and labels of a team's `routes`, or of all routes in the whole park if no stop is numbered."""

    def __init__(
        self, base_map: BaseMap, routes: Sequence[PatrolRoute], posts: Sequence[PatrolPost], stop_sites: list[int]
    ) -> None:
        project_points = base_map.layout.project_points
        post_points = project_points(np.reshape([post.position for post in posts], (-1, 2)))
        stops = base_map.site_centers[stop_sites]
        points = np.vstack([post_points, stops, *(project_points(route.path) for route in routes if route.legs)])
        viewport = (
            base_map.fit_viewport(points, 1.0)
            if stop_sites
            else base_map.fit_viewport(np.vstack([points, base_map.bounds]), 0.05)
        )
        self.viewport = viewport
        self.site_path = base_map.join_site_paths(viewport.find_visible_indices(base_map.site_centers))
        self.leg_paths = [
            _format_leg_paths(base_map, (route for route in routes if route.post == post)) for post in posts
        ]
        names = [sanitize_text(post.name, MAX_POST_LABEL_LENGTH) for post in posts]
        self.post_markers = viewport.position_labels(names, post_points)
        self.post_labels = [] if stop_sites else viewport.position_labels(names, post_points, MIN_POST_LABEL_DISTANCE)
        # Use the largest font at which every stop gets a label, or else the smallest.
        inset_font_sizes = INSET_FONT_SIZES if len(stops) <= max(MAX_LINE_COUNTS.values()) else ()
        for font_size in (*inset_font_sizes, *FULL_WIDTH_FONT_SIZES):
            self.stop_labels = _position_stop_labels(
                viewport.project_points(stops), viewport.project_points(post_points), font_size
            )
            if len(self.stop_labels) == len(stops):
                break
        self.stop_font_size = font_size


class TeamSheet:
    """The content of one team's printed sheet. It omits other teams' routes, to limit what a lost one discloses."""

    def __init__(self, roster: Roster, team: str, routes: list[PatrolRoute], base_map: BaseMap | None) -> None:
        self.team = team
        self.post = roster.teams[team]
        self.routes = routes
        routes_by_day = {route.date: route for route in routes}
        self.days = [(date.fromisoformat(day), routes_by_day.get(day)) for day in roster.days]
        sites = sorted({site for route in routes for site in route.sites})
        self.route_map = None
        if base_map and sites:  # Stops are numbered in reading order: top to bottom, then left to right.
            sites.sort(key=lambda site: (round(base_map.layout.y[site] - 0.5), base_map.layout.x[site]))
            self.route_map = RouteMap(base_map, routes, [self.post] if self.post else [], sites)
        self.stop_numbers = {site: number for number, site in enumerate(sites, 1)}

    def select_layout(self, names: Sequence[str]) -> str:
        """Return the CSS class of the largest font that fits one A4 page, or `large-map` for a multi-page layout."""
        if self.route_map and self.route_map.stop_font_size in FULL_WIDTH_FONT_SIZES:
            return "large-map"
        lengths = (len(names[site]) for site in self.stop_numbers)
        line_count = sum(
            1 if length <= MAX_GPS_NAME_LENGTH else 2 + (length + MAX_GPS_NAME_LENGTH) // STOP_LIST_LINE_LENGTH
            for length in lengths
        )
        return next((size for size, max_count in MAX_LINE_COUNTS.items() if line_count <= max_count), "large-map")


def render_plan_report(result: PatrolPlanResult) -> str:
    """Return the plan's report as a self-contained HTML page."""
    game = result.game
    roster = result.roster
    months = result.logs.monthly_records
    days = len(list_month_dates(str(result.month)))
    planned = days * (roster.coverage if roster else result.plan.strategy)
    planned[planned < 0.005] = 0.0
    layers = _build_layers(result, planned, days)
    base_map = BaseMap(game.sites, geometry) if (geometry := get_site_geometry(game)) else None
    top_sites = layers["planned"].rank_sites(MAX_RANKED_SITE_COUNT)
    ranks = range(1, len(top_sites) + 1)
    return render_template(
        "patrol/templates/report.html",
        result=result,
        game=game,
        plan=result.plan,
        months=months,
        base_map=base_map,
        layers=layers,
        max_ranked_count=MAX_RANKED_SITE_COUNT,
        pins=base_map and base_map.full_viewport.position_labels(ranks, base_map.site_centers[top_sites], PIN_DIAMETER),
        estimates=list_labeled_estimates(result.plan),
        changes=months.coverage_method and _summarize_effort_changes(months, planned, days),
        effects=[
            (format_effect_step(effect), effect.factor, *np.log([effect.low, effect.factor, effect.high]))
            for effect in result.reportable_effects[:MAX_FEATURE_EFFECT_COUNT]
        ],
        findings=findings,
        is_adequate=not result.learned or result.learned["fits"],
        roster=roster,
        **(_build_roster_context(roster, base_map) if roster else {}),
    )


def _build_roster_context(roster: Roster, base_map: BaseMap | None) -> dict[str, Any]:
    routes_by_team: dict[str, list[PatrolRoute]] = {team: [] for team in roster.teams}
    for route in roster.routes:
        routes_by_team[route.team].append(route)
    return {
        "overview_map": base_map and roster.posts and RouteMap(base_map, roster.routes, roster.posts, []),
        "barriers": base_map and roster.barriers and _format_barrier_paths(roster, base_map),
        "gap_description": roster.gaps and describe_gaps(roster),
        "sheets": [TeamSheet(roster, team, routes, base_map) for team, routes in routes_by_team.items()],
        "waypoints": base_map and list_waypoints(roster),
    }


def _format_barrier_paths(roster: Roster, base_map: BaseMap) -> dict[str, str]:
    """Return SVG paths of the lines, the areas, and the lines' endpoints, which show gaps too narrow to see."""
    parts = np.array(roster.barriers)
    is_area = shapely.get_dimensions(parts) == 2
    ends = shapely.get_coordinates(shapely.boundary(shapely.multilinestrings(parts[~is_area])))
    return {
        "lines": "".join(base_map.format_geometry_paths(parts[~is_area])),
        "areas": "".join(base_map.format_geometry_paths(parts[is_area])),
        "endpoints": base_map.layout.format_svg_path(np.stack([ends, ends], axis=1)),
    }


def _position_stop_labels(stops: Floats, posts: Floats, font_size: int) -> list[StopLabel]:
    """Greedily center each stop's number on it, or else beside it, so that it overlaps no post and no other label.

    Args:
        stops: The stops' positions in frame units, shape (k, 2).
        posts: The posts' positions in frame units, shape (p, 2).
        font_size: In frame units.

    Returns:
        The labels for which there is space.
    """
    centers = posts
    sizes = np.full(posts.shape, POST_MARKER_SIZE * font_size)
    labels: dict[int, StopLabel] = {}
    # Every label is tried at its own stop first, so that a displaced label cannot displace another.
    for offset, (number, stop) in product(LABEL_OFFSETS, enumerate(stops, 1)):
        if number in labels:
            continue
        size = font_size * np.multiply(DIGIT_SIZE, (len(str(number)), 1))
        center = (stop + font_size * offset).round()
        if not (2 * np.abs(centers - center) < sizes + size).all(axis=1).any():
            labels[number] = StopLabel(number, center.tolist(), stop.tolist())
            centers = np.vstack([centers, center])
            sizes = np.vstack([sizes, size])
    return list(labels.values())


def _format_leg_paths(base_map: BaseMap, routes: Iterable[PatrolRoute]) -> list[str]:
    """Return one SVG path for each of `LEG_USE_RANGES`. A leg appears once, regardless of its direction."""
    points = (tuple(map(tuple, leg.round().tolist())) for route in routes for leg in route.legs)
    use_counts = Counter(min(leg, leg[::-1]) for leg in points)
    return [
        base_map.layout.format_svg_path(np.array(leg) for leg, count in use_counts.items() if low <= count <= high)
        for low, high in LEG_USE_RANGES
    ]


def _build_layers(result: PatrolPlanResult, planned: Floats, days: int) -> dict[str, ChoroplethLayer]:
    records = result.logs.monthly_records.records

    def build_layer(values: Floats, unit: str, color: str, min_break: float = 0.0) -> ChoroplethLayer:
        return ChoroplethLayer(values, unit, color, compute_class_breaks(values.round(12), min_break))

    harms = compute_site_harms(result.game, result.plan.start.state)
    # A positive value marks a site as unguarded.
    exposed = harms.clip(min=np.finfo(float).tiny) * np.isin(np.arange(len(harms)), result.unguarded.sites)
    return {
        "planned": build_layer(planned, "Patrol days", "green", bool(result.roster)),
        "unguarded": build_layer(exposed, "Harm of one attack", "orange")._replace(zero_label="patrolled"),
        "before": build_layer(days * records.mean_coverage, "Patrol days a month", "green"),
        "incidents": build_layer(records.incident_counts.sum(axis=0), "Incidents", "orange", 1.0),
        "risk": build_layer(100 * result.risk, "% of attacks", "purple"),
    }


def _summarize_effort_changes(months: MonthlyRecords, planned: Floats, days: int) -> dict[str, Any]:
    """Find the sites whose patrol days change most since the last month, or the one before if under half is logged."""
    fractions = months.records.logged_fractions
    last = -2 if fractions[-1] < 0.5 and len(fractions) > 1 else -1
    previous = days * months.records.coverage[last]
    more, fewer = (
        [site for site in np.argsort(-change, kind="stable")[:MAX_CHANGE_COUNT] if change[site] >= 1]
        for change in (planned - previous, previous - planned)
    )
    return {
        "since": months.start_months[last],
        "previous": previous,
        "more": more,
        "fewer": fewer,
        "sizes": np.abs(planned - previous),
    }
