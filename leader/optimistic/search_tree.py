"""The nodes, branching rules and cutting planes of the branch-and-cut solver.

A node is a subcone of Θ and a subsimplex of strategies, for one response b. It stores valid cuts and feasible
points. Neither depends on the objective, so all states share them. Within a node, a strategy is expressed in
barycentric coordinates: weights on the corners of the subsimplex.

The cuts are intersection cuts (Tuy, 1964; Balas, 1971). Dual weights μ combine the alternative responses into one
matrix W = Σ μ·(M_b − M_b′), called `mixed_difference`. A feasible x has xᵀWθ ≥ ε for some unit θ in the cone, so the
strategies that violate this for every θ form a convex infeasible set. The cut passes through the points where the
edges from an LP vertex leave that set.
"""

from typing import NamedTuple

import numpy as np

from leader.optimistic.cone import compute_enclosing_rays, normalize_in_place, project_onto_cone
from leader.optimistic.features import ROUNDING_STEP, round_to_grid
from leader.optimistic.program import EQUALITY_TOLERANCE, FeasibleRegion
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_subroutine
from scenarios.solvers.simplex import (
    MIN_IMPROVEMENT_FACTOR,
    add_scaled_vector,
    combine_rows,
    compute_dot_product,
    copy_vector,
    divide_vector,
    solve_linear_program,
)

INHERITED_CUT_COUNT = 12
MAX_SIMPLEX_SPLIT_SUPPORT = 6
"""Simplex splits converge quickly enough at a vertex whose support has at most this size."""

round_scalar_to_grid = jit_subroutine(round_to_grid)


class SearchNode(NamedTuple):
    normals: Floats  # (half-spaces, d): the subcone of Θ
    rays: Floats  # (rays, d): an enclosure of the subcone, or empty
    splits: Floats  # (splits, 3): the arguments of `create_subsimplex_node` along the path from the root
    cuts: Floats  # (cuts, n)
    feasible_points: Floats  # (points, n + d): a strategy, and the θ that makes it feasible
    refinement_count: int  # calls of `refine_node` on this node
    first_child_index: int  # index of the first of two consecutive children, or 0 for a leaf


@jit_subroutine
def create_node(normals: Floats, rays: Floats, splits: Floats, cuts: Floats) -> SearchNode:
    """Return a leaf with no feasible points."""
    points = np.empty((0, cuts.shape[1] + normals.shape[1]))
    return SearchNode(normals, rays, splits, cuts, points, len(points), len(points))


@jit_subroutine
def get_split(splits: Floats, index: int) -> tuple[int, int, float]:
    """Return row `index` of `splits` as (target, source, fraction)."""
    return int(splits[index, 0]), int(splits[index, 1]), splits[index, 2]


@jit_subroutine
def create_subsimplex_node(node: SearchNode, cuts: Floats, target: int, source: int, fraction: float) -> SearchNode:
    """Return the child of `node` in which corner `source` moves by `fraction` of its distance to `target`."""
    split = np.empty(3)
    cuts = cuts.copy()
    split[0] = target
    split[1] = source
    split[2] = fraction
    for i in range(len(cuts)):
        cuts[i, source] += fraction * (cuts[i, target] - cuts[i, source])
    return create_node(node.normals, node.rays, append_row(node.splits, split), cuts)


@jit_subroutine
def compute_corner_differences(region: FeasibleRegion, b: int, splits: Floats) -> Floats:
    """Return the program's matrices D at the corners of a subsimplex, shape (alternatives, n, d)."""
    m, n, d = region.matrices.shape
    differences = np.empty((m, n, d))
    count = 0
    for alternative in range(m):
        if region.separable_pairs[b, alternative]:
            corners = differences[count]
            for j in range(d):
                for a in range(n):
                    difference = region.matrices[b, a, j] - region.matrices[alternative, a, j]
                    corners[a, j] = (
                        round_scalar_to_grid(region.pair_scales[b, alternative] * difference) + region.offset[j]
                    )
                for split in range(len(splits)):
                    target, source, fraction = get_split(splits, split)
                    corners[source, j] += fraction * (corners[target, j] - corners[source, j])
            count += 1
    return differences[:count]


@jit_subroutine
def append_feasible_point(points: Floats, point: Floats, splits: Floats) -> Floats:
    """Return `points` with `point` appended, converted from barycentric coordinates to a strategy."""
    extended = append_row(points, point)
    for split in range(len(splits) - 1, -1, -1):
        target, source, fraction = get_split(splits, split)
        extended[-1, target] += fraction * extended[-1, source]
        extended[-1, source] *= 1 - fraction
    return extended


@jit_subroutine
def append_row(rows: Floats, row: Floats) -> Floats:
    extended = np.empty((len(rows) + 1, len(row)))
    for i in range(len(rows)):
        copy_vector(rows[i], extended[i])
    copy_vector(row, extended[-1])
    return extended


@jit_subroutine
def split_node(
    nodes: list[SearchNode],
    node: SearchNode,
    cuts: Floats,
    basis: Ints,
    region: FeasibleRegion,
    vertex: Floats,
    margin: float,
    mixed_difference: Floats,
    corner_thetas: Floats,
    advantages: Floats,
    dual_weights: Floats,
) -> int:
    """Append the two children of `node` to `nodes`. Return the first one's index, or 0 if no split exists."""
    first_child_index = len(nodes)
    inherited = _select_inherited_cuts(cuts, basis)
    first_corner, second_corner = _select_branching_corners(mixed_difference, corner_thetas, vertex)
    plane = _compute_separating_plane(
        corner_thetas[first_corner], corner_thetas[second_corner], advantages, dual_weights
    )
    if compute_dot_product(plane, plane) > 0.5 and _should_split_cone(node, region, vertex, margin):
        for _ in range(2):
            child_normals = append_row(node.normals, plane)
            nodes.append(create_node(child_normals, compute_enclosing_rays(child_normals), node.splits, inherited))
            divide_vector(plane, -1.0)
    elif first_corner != second_corner:
        fraction = min(max(vertex[first_corner] / (vertex[first_corner] + vertex[second_corner]), 0.1), 0.9)
        nodes.append(create_subsimplex_node(node, inherited, first_corner, second_corner, fraction))
        nodes.append(create_subsimplex_node(node, inherited, second_corner, first_corner, 1 - fraction))
    return first_child_index if len(nodes) > first_child_index else 0


@jit_subroutine
def compute_dual_weights(advantages: Floats, rays: Floats, dual_weights: Floats) -> None:
    """Write into `dual_weights` the mixture of alternatives that most outperforms b in the worst case over `rays`.

    This applies when no θ has a positive margin. The matrix game is solved as the homogenized linear program:
    maximize Σy subject to (advantage + 2) · y ≤ 1 on each ray.
    """
    k = len(dual_weights)
    rows = np.empty((len(rays), k + 1))
    objective = np.zeros(k + 1)
    for ray in range(len(rays)):
        for i in range(k):
            rows[ray, i] = -2.0 - compute_dot_product(advantages[i], rays[ray])
        rows[ray, k] = 1.0
    objective[k] = -1.0
    solve_linear_program(objective, rows, -np.inf, dual_weights)


@jit_subroutine
def compute_corner_cut(
    mixed_difference: Floats, normals: Floats, rays: Floats, margin: float, cut: Floats, corner_thetas: Floats
) -> None:
    """Write into `cut` the relaxation in which each corner has its own θ, and those θ into `corner_thetas`.

        Σ_a x_a · (max_θ W_a·θ − ε) ≥ 0

    It is exact in the limit of small nodes, where intersection cuts can stall on nearly degenerate vertices.
    """
    weights = np.empty(len(normals))
    for a in range(len(cut)):
        theta = corner_thetas[a]
        support = project_onto_cone(mixed_difference[a], normals, theta, weights)
        if support < 1e-9:
            theta.fill(0.0)
            best_value = -np.inf
            for ray in range(len(rays)):
                value = compute_dot_product(mixed_difference[a], rays[ray])
                if value > best_value + EQUALITY_TOLERANCE:
                    copy_vector(rays[ray], theta)
                    best_value = value
            support = best_value if -np.inf < best_value < 0.0 else support
        normalize_in_place(theta)
        cut[a] = support - margin
    _rescale_cut(cut, 1e-3)


@jit_subroutine
def compute_intersection_cut(
    mixed_difference: Floats,
    tableau: Floats,
    basis: Ints,
    cuts: Floats,
    normals: Floats,
    rays: Floats,
    margin: float,
    cut: Floats,
) -> bool:
    """Write into `cut` an inequality that the tableau's vertex violates. Return False if none is reliable.

        Σ_j rate_j · slack_j(x) ≥ 1

    Here rate_j is the reciprocal of the distance along edge j to the boundary of the infeasible set.
    """
    workspace = np.zeros((4, mixed_difference.shape[1]))
    weights = np.empty(len(normals))
    origin = workspace[0]
    edge = workspace[1]
    direction = workspace[2]
    projection = workspace[3]
    combine_rows(tableau[0], mixed_difference, origin)
    violation = margin - project_onto_cone(origin, normals, projection, weights)
    if not violation > 1e-11:
        return False
    cut.fill(-1.0)
    rate = 0.0
    for j in range(1, len(tableau)):
        # In security games, most edges have the same image as the previous one.
        if _update_image(mixed_difference, tableau[j], edge) or j == 1:
            rate = _compute_exit_rate(origin, edge, normals, rays, margin, violation, direction, projection, weights)
        if basis[j] < 0:
            cut[-1 - basis[j]] += rate
        else:
            add_scaled_vector(cut, rate, cuts[basis[j]])
    return _rescale_cut(cut, 1e-300) < 1e10


@jit_subroutine
def _rescale_cut(cut: Floats, scale: float) -> float:
    """Divide `cut` by its largest magnitude, or by `scale` if that is larger, and return the divisor."""
    for a in range(len(cut)):
        scale = max(scale, abs(cut[a]))
    divide_vector(cut, scale)
    return scale


@jit_subroutine
def _should_split_cone(node: SearchNode, region: FeasibleRegion, vertex: Floats, margin: float) -> bool:
    """Choose between a cone split and a simplex split. Either alone can stall, so their counts are balanced."""
    cone_splits = len(node.normals) - len(region.normals)
    simplex_splits = len(node.splits)
    support_size = 0
    for weight in vertex:
        support_size += weight > EQUALITY_TOLERANCE
    if support_size > max(node.normals.shape[1] + 1, MAX_SIMPLEX_SPLIT_SUPPORT):  # The cone has the lower dimension.
        return cone_splits < 40 + 2 * simplex_splits
    if margin < region.margin / 4:  # Cuts are shallow until the cone is narrow.
        return cone_splits < 6 + 2 * simplex_splits
    return cone_splits < simplex_splits // 2 - 1


@jit_subroutine
def _select_branching_corners(mixed_difference: Floats, corner_thetas: Floats, vertex: Floats) -> tuple[int, int]:
    """Return the two corners that contribute most to the relaxation's gap by having different θ.

    score(a, c) = x_a · x_c · (W_a − W_c) · (θ_a − θ_c)
    """
    n, d = mixed_difference.shape
    first_corner = 0
    second_corner = 0
    max_score = 0.0
    for a in range(n):
        if vertex[a] > 0.0:
            for c in range(a):
                gain = 0.0
                for j in range(d):
                    gain += (mixed_difference[a, j] - mixed_difference[c, j]) * (
                        corner_thetas[a, j] - corner_thetas[c, j]
                    )
                score = vertex[a] * vertex[c] * max(gain, 10 * ROUNDING_STEP)
                if score > max_score * MIN_IMPROVEMENT_FACTOR:
                    first_corner = a
                    second_corner = c
                    max_score = score
    return first_corner, second_corner


@jit_subroutine
def _compute_separating_plane(
    first_theta: Floats, second_theta: Floats, advantages: Floats, dual_weights: Floats
) -> Floats:
    """Return the unit normal of a hyperplane between `first_theta` and `second_theta`, or zeros.

    If they coincide, it is the hyperplane on which the two alternatives with the largest dual weights tie.
    """
    plane = np.empty(len(first_theta))
    max_product = 1e-12
    for j in range(len(plane)):
        difference = first_theta[j] - second_theta[j]
        plane[j] = difference if abs(difference) > 100 * ROUNDING_STEP else 0.0
    if compute_dot_product(plane, plane) == 0.0:
        for i in range(len(dual_weights)):
            for alternative in range(i):
                if dual_weights[i] * dual_weights[alternative] > max_product * MIN_IMPROVEMENT_FACTOR:
                    max_product = dual_weights[i] * dual_weights[alternative]
                    copy_vector(advantages[i], plane)
                    add_scaled_vector(plane, -1.0, advantages[alternative])
    normalize_in_place(plane)
    return plane


@jit_subroutine
def _select_inherited_cuts(cuts: Floats, basis: Ints) -> Floats:
    """Return the newest `INHERITED_CUT_COUNT` cuts, and those that are active at the vertex."""
    inherited = np.empty(cuts.shape)
    count = 0
    for i in range(len(cuts)):
        is_inherited = i >= len(cuts) - INHERITED_CUT_COUNT
        for j in range(1, len(basis)):
            is_inherited = is_inherited or basis[j] == i
        if is_inherited:
            copy_vector(cuts[i], inherited[count])
            count += 1
    return inherited[:count]


@jit_subroutine
def _update_image(mixed_difference: Floats, weights: Floats, image: Floats) -> bool:
    """Write weightsᵀW into `image`, and return whether `image` changed."""
    has_changed = False
    for i in range(len(image)):
        total = 0.0
        for a in range(len(weights)):
            total += weights[a] * mixed_difference[a, i]
        has_changed = has_changed or total != image[i]
        image[i] = total
    return has_changed


@jit_subroutine
def _compute_exit_rate(
    origin: Floats,
    edge: Floats,
    normals: Floats,
    rays: Floats,
    margin: float,
    violation: float,
    direction: Floats,
    projection: Floats,
    weights: Floats,
) -> float:
    """Bound edge·θ / (ε − origin·θ) from above over unit θ: the reciprocal of the edge's exit distance.

    The rate is negative if the margin decreases along the edge for every θ, which only `rays` can prove. A negative
    rate strengthens the cut, and makes it nearly exact for a narrow cone.
    """
    rate = -np.inf
    is_receding = len(rays) > 0
    for ray in range(len(rays)):
        gain = 0.0
        slack = margin
        for i in range(len(edge)):
            gain += edge[i] * rays[ray, i]
            slack -= origin[i] * rays[ray, i]
        is_receding = is_receding and gain < 0.0
        if slack > 0.0:
            rate = max(rate, gain / slack)
    if is_receding and rate > -np.inf:
        return rate
    # Dinkelbach's method. The excess decreases with a slope of at least `violation`, which gives the bound.
    rate = 0.0
    upper_bound = np.inf
    for _ in range(40):
        for i in range(len(edge)):
            direction[i] = edge[i] + rate * origin[i]
        length = project_onto_cone(direction, normals, projection, weights)
        upper_bound = min(upper_bound, rate + max(length - rate * margin, 0.0) / violation)
        if upper_bound <= rate * (1 + 1e-6):
            break
        next_rate = compute_dot_product(edge, projection) / (margin * length - compute_dot_product(origin, projection))
        if not next_rate > rate:
            break
        rate = next_rate
    return upper_bound
