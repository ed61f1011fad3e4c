"""Shortest paths around barriers, and the distance matrix for routing. All lengths are in meters.

A shortest path bends only at convex corners of the barriers, and is tangent to them there. It therefore lies in the
reduced visibility graph (Lozano-Pérez and Wesley, 1979). GEOS tests visibility, and SciPy runs Dijkstra's algorithm.
Each barrier is a single line or a valid polygon. Shapes: n points, c corners.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, groupby, pairwise, permutations
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from scenarios import limits
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import progress_status

MIN_BARRIER_CLEARANCE = 1.0
"""Paths keep this distance from barriers, so that they stay clear after rounding and reprojection."""
CORNER_OFFSET = 3.0
"""Paths bend at this distance from a barrier. A gap must be twice as wide, so a small digitizing error opens none."""
MAX_CORNER_COUNT = 50_000
PAIR_BATCH_SIZE = 2**19
MAX_GAP_WIDTH = 1000.0
"""A wider opening is taken as the space between two barriers, and not as a gap in one."""

MAX_REACHABLE_SITES = 15_000
"""The distance matrix for this many sites takes 900 MB."""
RANGE_UNITS = 2**24
"""The daily range in distance matrix units. Distances are rounded up to integers, so range checks are exact."""
RANGE_TOLERANCE = 1e-6
"""The relative slack on the range, without which rounding would reject a route of exactly that length."""

DistanceMatrix = NDArray[np.int32]


class BarrierGap(NamedTuple):
    """An opening at the end of a barrier line: a ford, a gate, or a digitizing error."""

    center: Floats  # (2,)
    width: float
    route_count: int


class VisibilityGraph:
    """The reduced visibility graph of `points`, shape (n, 2). Distances above `max_distance` are infinite."""

    def __init__(self, points: Floats, barriers: Sequence[shapely.Geometry], max_distance: float) -> None:
        self.points = points
        self.max_distance = max_distance
        bounds = shapely.box(*points.min(axis=0) - max_distance, *points.max(axis=0) + max_distance)
        clipped_barriers = shapely.intersection(list(barriers), bounds)
        self._obstacles = _buffer_barriers(clipped_barriers, MIN_BARRIER_CLEARANCE)
        shapely.prepare(self._obstacles)
        offset_barriers = shapely.simplify(_buffer_barriers(clipped_barriers, CORNER_OFFSET), MIN_BARRIER_CLEARANCE)
        self._corners, *self._edge_directions = _find_convex_corners(offset_barriers)
        limits.check_limit(
            len(self._corners), MAX_CORNER_COUNT, "convex corners in the barriers", "; simplify them in a GIS"
        )
        self._point_edges = self._find_tangent_edges(points)  # (n, c)
        # The graph's nodes are the corners and then the points. Every edge ends at a corner.
        corner_edges = self._find_tangent_edges(self._corners, between_corners=True)
        edges = vstack([corner_edges + corner_edges.T, self._point_edges], format="csr")
        self._graph = csr_array((edges.data, edges.indices, edges.indptr), shape=(edges.shape[0],) * 2)

    def find_blocked_points(self) -> Bools:
        """Return the mask of points that lie inside a barrier or its clearance, shape (n,)."""
        return np.asarray(shapely.intersects_xy(self._obstacles, *self.points.T))

    def compute_distances(self, start: int, ends: Ints, max_distances: Floats | float) -> Floats:
        """Return the shortest path lengths from point `start` to points `ends`, infinite above `max_distances`."""
        lengths: Floats = np.hypot(*(self.points[ends] - self.points[start]).T)
        candidates = np.flatnonzero(lengths <= max_distances)
        blocked = candidates[~self._is_unobstructed(self.points[start], self.points[ends[candidates]])]
        if blocked.size:
            corner_distances, _ = self._run_dijkstra(start)
            final_edges = self._point_edges[ends[blocked]].tocoo()
            lengths[blocked] = np.inf
            np.minimum.at(lengths, blocked[final_edges.row], corner_distances[final_edges.col] + final_edges.data)
        return np.where(lengths <= max_distances, lengths, np.inf)

    def iter_shortest_paths(self, start: int, ends: Ints) -> Iterator[Floats]:
        """Yield the vertices, shape (k, 2), of the shortest path from `start` to each of the reachable `ends`."""
        visible_mask = self._is_unobstructed(self.points[start], self.points[ends])
        if not visible_mask.all():
            corner_distances, predecessors = self._run_dijkstra(start)
        for end, is_visible in zip(ends, visible_mask, strict=True):
            bends: list[int] = []
            if not is_visible:
                final_edges = self._point_edges[[end]].tocoo()
                bends.append(final_edges.col[np.argmin(corner_distances[final_edges.col] + final_edges.data)])
                while predecessors[bends[-1]] < len(self._corners):
                    bends.append(predecessors[bends[-1]])
            yield np.vstack([self.points[start], self._corners[bends[::-1]], self.points[end]])

    def _run_dijkstra(self, start: int) -> tuple[Floats, NDArray[np.int32]]:
        """Return every graph node's distance from point `start`, and its predecessor."""
        return dijkstra(
            self._graph, indices=len(self._corners) + start, limit=self.max_distance, return_predecessors=True
        )

    def _find_tangent_edges(self, starts: Floats, between_corners: bool = False) -> csr_array:
        """Return the lengths of the unobstructed tangents from `starts` to corners, shape (len(starts), c).

        With `between_corners`, an edge must be tangent at both ends, and only the upper triangle is filled.
        """
        corners = self._corners
        batches = []
        batch_size = max(PAIR_BATCH_SIZE // max(len(corners), 1), 1)
        for first in range(0, max(len(starts), 1), batch_size):
            progress_status.set_progress("building the visibility graph", first, len(starts))
            batch = starts[first : first + batch_size]
            lengths = cdist(batch, corners)
            is_near = lengths <= self.max_distance
            edges = np.argwhere(np.triu(is_near, first + 1) if between_corners else is_near).T
            edges = edges[:, self._is_tangent(batch[edges[0]], edges[1])]
            if between_corners:
                edges = edges[:, self._is_tangent(corners[edges[1]], first + edges[0])]
            rows, columns = edges[:, self._is_unobstructed(batch[edges[0]], corners[edges[1]])]
            batches.append(csr_array((lengths[rows, columns], (rows, columns)), shape=lengths.shape))
        return vstack(batches, format="csr")

    def _is_tangent(self, starts: Floats, corners: Ints) -> Bools:
        """Return, for each line from a start to a corner, whether both edges at the corner lie on one side of it."""
        lines = self._corners[corners] - starts
        before, after = (_compute_cross_product(lines, edge[corners]) for edge in self._edge_directions)
        # The tolerance admits start points that are closer than CORNER_OFFSET to the barrier.
        return np.asarray((before * after >= 0) | (np.minimum(np.abs(before), np.abs(after)) <= CORNER_OFFSET))

    def _is_unobstructed(self, starts: Floats, ends: Floats) -> Bools:
        """Return, for each segment, whether it avoids all barriers."""
        if shapely.is_empty(self._obstacles) or not len(ends):
            return np.ones(len(ends), bool)
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(starts, ends), axis=1))
        return ~np.asarray(shapely.intersects(self._obstacles, lines))


def find_used_gaps(barriers: Sequence[shapely.Geometry], paths: Sequence[Floats]) -> list[BarrierGap]:
    """Find the gaps in `barriers` that `paths`, each of shape (k, 2), pass through, the most used first.

    A gap runs from a free end of a line to the nearest other barrier, or to the other end of the same line.
    """
    parts = np.array(barriers, object)
    is_line = shapely.get_dimensions(parts) == 1
    if not is_line.any():
        return []
    lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(parts[is_line])))
    obstacles = shapely.STRtree([*lines, *parts[~is_line]])
    routes = shapely.STRtree([shapely.LineString(path) for path in paths])
    candidates: list[shapely.Geometry] = []
    for index, line in enumerate(lines):
        for end, other_end in permutations(shapely.get_point(line, [0, -1])):
            nearby = obstacles.query(end, "dwithin", MAX_GAP_WIDTH)
            segments = shapely.shortest_line(end, [other_end, *obstacles.geometries[nearby[nearby != index]]])
            widths = shapely.length(segments)
            if widths.min() >= 2 * MIN_BARRIER_CLEARANCE:  # Otherwise the end touches a barrier, and is not free.
                candidates.extend(segments[widths <= MAX_GAP_WIDTH])

    gaps: dict[shapely.Geometry, BarrierGap] = {}
    for segment in sorted(candidates, key=shapely.length):
        route_count = len(routes.query(segment, "intersects"))
        width = float(shapely.length(segment))
        # Several ends may span one gap, and the shortest span measures it.
        if route_count and not shapely.dwithin(segment, list(gaps), width).any():
            gaps[segment] = BarrierGap(shapely.get_coordinates(segment).mean(axis=0), width, route_count)
    return sorted(gaps.values(), key=lambda gap: -gap.route_count)


class RoutingNetwork(NamedTuple):
    """The routing problem's graph, whose nodes are the n open, reachable sites followed by the p posts."""

    visibility_graph: VisibilityGraph  # whose points are all m sites, and then the posts
    total_site_count: int  # m
    site_indices: Ints  # (n,): the game's site index for each site node
    is_reachable: Bools  # (p, n): whether the round trip from the post to the site is within range
    reachable_nodes: Ints  # one row of site nodes for each post, with the reachable nodes first
    distances: DistanceMatrix  # (n + p, n + p): in range units; above RANGE_UNITS if no route has both nodes

    def trace_legs(self, routes: Sequence[tuple[int, list[int]]]) -> list[tuple[Floats, ...]]:
        """Return the path, shape (k, 2), of each leg of `routes`, which are pairs of a post index and site indices."""
        site_count = self.total_site_count
        legs = [list(pairwise([site_count + post, *sites, site_count + post])) for post, sites in routes]
        paths = {}
        for start, pairs in groupby(sorted({(min(leg), max(leg)) for leg in chain(*legs)}), itemgetter(0)):
            progress_status.set_progress("tracing the routes", start, site_count)
            ends = [end for _, end in pairs]
            for end, path in zip(ends, self.visibility_graph.iter_shortest_paths(start, np.array(ends)), strict=True):
                paths[start, end] = path
                paths[end, start] = path[::-1]
        return [tuple(paths[leg] for leg in route) for route in legs]


def build_routing_network(
    sites: Floats, posts: Floats, barriers: Sequence[shapely.Geometry], daily_range: float, is_open: Bools | bool = True
) -> RoutingNetwork:
    """Compute which sites each post can reach, and the distances between them.

    Args:
        sites: Site positions in meters, shape (m, 2).
        posts: Post positions in meters, shape (p, 2).
        barriers: Lines and polygons that routes must not cross.
        daily_range: The maximum route length in meters.
        is_open: Whether each site may be visited, shape (m,).
    """
    site_count = len(sites)
    max_radius = daily_range / 2 * (1 + RANGE_TOLERANCE / 2)
    graph = VisibilityGraph(np.vstack([sites, posts]), barriers, max_radius)
    post_distances = np.array(
        [graph.compute_distances(site_count + post, np.arange(site_count), max_radius) for post in range(len(posts))]
    )
    reachable_sites = np.flatnonzero(np.isfinite(post_distances).any(axis=0) & is_open)
    limits.check_limit(
        len(reachable_sites), MAX_REACHABLE_SITES, "sites in reach of the posts", "; make the game with larger cells"
    )
    post_distances = post_distances[:, reachable_sites]
    node_count = len(reachable_sites)

    def quantize_distances(meters: Floats) -> DistanceMatrix:
        units = np.ceil(meters / (daily_range * (1 + RANGE_TOLERANCE)) * RANGE_UNITS)
        return np.minimum(units, RANGE_UNITS + 1).astype(np.int32)

    distances = np.zeros((node_count + len(posts),) * 2, np.int32)
    nearest_post_distances = post_distances.min(axis=0, initial=np.inf)
    distances[node_count:, :node_count] = quantize_distances(post_distances)
    distances[:, node_count:] = distances[node_count:].T
    for node, site in enumerate(reachable_sites.tolist()):
        progress_status.set_progress("measuring distances", node, node_count)
        max_distances = np.minimum(
            2 * max_radius - nearest_post_distances[node] - nearest_post_distances[node:], max_radius
        )
        distances[node, node:node_count] = distances[node:node_count, node] = quantize_distances(
            graph.compute_distances(site, reachable_sites[node:], max_distances)
        )
    is_reachable = np.isfinite(post_distances)
    reachable_nodes = np.argsort(~is_reachable, axis=1, kind="stable")[:, : is_reachable.sum(axis=1).max()].copy()
    return RoutingNetwork(graph, site_count, reachable_sites, is_reachable, reachable_nodes, distances)


def _buffer_barriers(barriers: NDArray[Any], width: float) -> shapely.Geometry:
    return shapely.union_all(shapely.buffer(barriers, width, cap_style="square", join_style="mitre", mitre_limit=1.5))


def _find_convex_corners(obstacles: shapely.Geometry) -> tuple[Floats, Floats, Floats]:
    """Return the convex corners of `obstacles` and the unit vectors along their two edges, each of shape (c, 2)."""
    parts = [np.empty((3, 0, 2))]
    # After orientation, every ring has the interior on its left.
    for ring in shapely.get_rings(shapely.get_parts(shapely.orient_polygons(obstacles))):
        corners = shapely.get_coordinates(ring)[:-1]
        before, after = (np.roll(corners, shift, axis=0) - corners for shift in (1, -1))
        units = (edge / np.hypot(*edge.T)[:, None] for edge in (before, after))
        parts.append(np.stack([corners, *units])[:, _compute_cross_product(after, before) > 0])
    corners, before, after = np.concatenate(parts, axis=1)
    return corners, before, after


def _compute_cross_product(first: Floats, second: Floats) -> Floats:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
