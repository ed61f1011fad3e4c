"""The built-in global solver of P_ε: best-first spatial branch and cut (docs/solvers.md).

Each response has one search tree, which all states with the same feasible region share. Refining a node tests the
optimal vertex of its LP relaxation, cuts the vertex off if it is infeasible, and branches if cuts converge slowly.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from numba.typed import List

from leader.optimistic.cone import compute_enclosing_rays, compute_max_margin
from leader.optimistic.features import ROUNDING_STEP
from leader.optimistic.program import (
    EQUALITY_TOLERANCE,
    MARGIN_TOLERANCE,
    OPTIMALITY_GAP_TOLERANCE,
    FeasibleRegion,
    ProgramSolutions,
    ProgramSolver,
)
from leader.optimistic.search_tree import (
    SearchNode,
    append_feasible_point,
    append_row,
    compute_corner_cut,
    compute_corner_differences,
    compute_dual_weights,
    compute_intersection_cut,
    create_node,
    get_split,
    round_scalar_to_grid,
    split_node,
)
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_exact_kernel, jit_kernel, jit_subroutine
from scenarios.jit.interpretation import NotInterpretedError, interpreter
from scenarios.solvers.simplex import (
    add_scaled_vector,
    combine_rows,
    compute_dot_product,
    compute_maximum,
    copy_vector,
    initialize_tableau,
    make_index_range,
    read_vertex,
    run_dual_simplex,
    solve_linear_program,
)

ROOT_CUT_ROUND_COUNT = 10
CUT_ROUND_COUNT = 4
MAX_CUT_ROUND_COUNT = 200  # in a node that cannot be split
INDIVIDUAL_CUT_THRESHOLD = 10  # With fewer alternatives, individual cuts were slower on random games.

MAX_STATE_WORK = 2**14
MAX_REGION_WORK = 2**17
"""Work is counted in refinements, so that a search stops at the same point on every machine."""
UNIT_WORK_PROGRAM_SIZE = 20_000
"""A refinement in a program larger than this counts as several."""
MAX_NODE_COUNT = 50_000
MIN_REFINEMENT_COUNT = 8


@jit_subroutine
def refine_node(
    nodes: list[SearchNode],
    index: int,
    region: FeasibleRegion,
    b: int,
    objective: Floats,
    tableau: Floats,
    basis: Ints,
    incumbent: float,
) -> bool:
    """Store the tableau's vertex in `nodes[index]` if it is feasible for response `b`, and otherwise cut or branch.

    Returns:
        False if the node can be refined no further.
    """
    node = nodes[index]
    normals, rays, splits, cuts, points, refinement_count, first_child_index = node
    differences = compute_corner_differences(region, b, splits)
    alternative_count, n, d = differences.shape

    # Test feasibility. `dual_weights` receives the mixture of alternatives that limits the margin.
    point = np.zeros(n + d)
    dual_weights = np.empty(alternative_count)
    read_vertex(tableau, point[:n])
    advantages = _compute_advantages(differences, point)
    margin = compute_max_margin(advantages, normals, point[n:], dual_weights) if alternative_count else np.inf
    if margin >= region.margin - MARGIN_TOLERANCE:
        points = append_feasible_point(points, point, splits)
        nodes[index] = SearchNode(normals, rays, splits, cuts, points, refinement_count, first_child_index)
        return True
    if margin > EQUALITY_TOLERANCE:
        improved_point = _run_alternating_ascent(differences, region.margin, normals, objective, point, incumbent)
        if len(improved_point):
            points = append_feasible_point(points, improved_point, splits)
    elif len(rays):
        compute_dual_weights(advantages, rays, dual_weights)

    # Cut. A mixture has about d terms, so with many alternatives each violated one also gets an individual cut.
    mixed_difference = np.zeros((n, d))
    cut = np.empty(n)
    corner_thetas = np.empty((n, d))
    for i in range(alternative_count):
        for a in range(n):
            add_scaled_vector(mixed_difference[a], dual_weights[i], differences[i, a])
    for i in range(
        0 if alternative_count > max(INDIVIDUAL_CUT_THRESHOLD, d) else alternative_count, alternative_count + 1
    ):
        difference = differences[i] if i < alternative_count else mixed_difference
        if compute_intersection_cut(difference, tableau, basis, cuts, normals, rays, region.margin, cut):
            cuts = append_row(cuts, cut)
    compute_corner_cut(mixed_difference, normals, rays, region.margin, cut, corner_thetas)
    if compute_dot_product(cut, point) < -1e-10:
        cuts = append_row(cuts, cut)

    # Branch, immediately if no cut was found.
    was_cut = len(cuts) > len(node.cuts)
    if not was_cut or refinement_count + 1 >= (
        ROOT_CUT_ROUND_COUNT if index < len(region.matrices) else CUT_ROUND_COUNT
    ):
        first_child_index = split_node(
            nodes,
            node,
            cuts,
            basis,
            region,
            point[:n],
            margin,
            mixed_difference,
            corner_thetas,
            advantages,
            dual_weights,
        )
    nodes[index] = SearchNode(normals, rays, splits, cuts, points, refinement_count + 1, first_child_index)
    return first_child_index > 0 or (was_cut and refinement_count < MAX_CUT_ROUND_COUNT)


@jit_exact_kernel
def create_root_nodes(region: FeasibleRegion) -> list[SearchNode]:
    """Return a node list whose entry b is the root of the tree for response b."""
    m, n, _ = region.matrices.shape
    root = create_node(region.normals, compute_enclosing_rays(region.normals), np.empty((0, 3)), np.empty((0, n)))
    return _create_node_list(root, m)


@jit_kernel
def search_best_first(
    nodes: list[SearchNode],
    region: FeasibleRegion,
    q: Floats,
    solutions: ProgramSolutions,
    states: Ints,
    state_work_limit: int,
    total_work_limit: int,
) -> tuple[int, int, int, int]:
    """Improve the `solutions` of `states` in order, in place.

    Args:
        nodes: The shared search trees.
        region: The constraints.
        q: The action values, shape (S, n, m).
        solutions: The incumbents and bounds of all S states.
        states: The indices to solve. Those that need more work are moved to the front.
        state_work_limit: The maximum number of refinements per state.
        total_work_limit: No further state is started after this many refinements.

    Returns:
        The numbers of visited states, unfinished states, refinements and nodes.
    """
    _, n, m = q.shape
    tableau = np.empty((n, n))
    basis = np.empty(n, np.int64)
    objective = np.empty(n)
    actions = make_index_range(n)
    capacity = len(nodes) + 2 * (state_work_limit + total_work_limit)
    # The open list: each entry's upper bound, index in `nodes`, and response.
    bounds = np.empty(capacity)
    indices = np.empty(capacity, np.int64)
    responses = np.empty(capacity, np.int64)
    visited_count = 0
    unfinished_count = 0
    total_work = 0
    while visited_count < len(states) and total_work <= total_work_limit:
        s = states[visited_count]
        visited_count += 1
        min_value = np.inf
        for b in range(m):
            bounds[b] = -np.inf
            indices[b] = b
            responses[b] = b
            for a in range(n):
                bounds[b] = max(bounds[b], q[s, a, b])
                min_value = min(min_value, q[s, a, b])
        max_value = compute_maximum(bounds[:m])
        # The objective is scaled to [0, 1], so that no tolerance depends on the rewards' units.
        value_range = (
            max_value - min_value if max_value - min_value > 1e-14 * abs(max_value) else max(abs(max_value), 1.0)
        )
        for b in range(m):
            bounds[b] = round_scalar_to_grid((bounds[b] - min_value) / value_range)
        incumbent = (solutions.values[s] - min_value) / value_range
        closed_bound = -np.inf
        work = 0
        is_truncated = False
        open_count = m
        while open_count:
            top = 0
            for i in range(1, open_count):
                if bounds[i] > bounds[top] + EQUALITY_TOLERANCE:
                    top = i
            bound = bounds[top]
            index = indices[top]
            b = responses[top]
            if bound <= incumbent + OPTIMALITY_GAP_TOLERANCE:
                closed_bound = max(closed_bound, bound)
                break
            open_count -= 1
            bounds[top] = bounds[open_count]
            indices[top] = indices[open_count]
            responses[top] = responses[open_count]

            node = nodes[index]
            for a in range(n):
                objective[a] = round_scalar_to_grid((q[s, a, b] - min_value) / value_range)
            incumbent = _update_incumbent(node.feasible_points, objective, incumbent, solutions, s, b)
            relaxation_bound = bound
            if bound > incumbent + OPTIMALITY_GAP_TOLERANCE:
                for split in range(len(node.splits)):
                    target, source, fraction = get_split(node.splits, split)
                    objective[source] += fraction * (objective[target] - objective[source])
                initialize_tableau(objective, actions, tableau, basis)
                relaxation_bound = run_dual_simplex(objective, node.cuts, tableau, basis, incumbent + ROUNDING_STEP)

            reopen_count = 0
            if min(bound, relaxation_bound) <= incumbent + OPTIMALITY_GAP_TOLERANCE:
                pass
            elif state_work_limit == 0 and incumbent > -np.inf:
                is_truncated = True  # With no work allowed, any feasible point is accepted.
            elif node.first_child_index:
                index = node.first_child_index
                reopen_count = 2
            elif relaxation_bound < bound - EQUALITY_TOLERANCE:
                reopen_count = 1  # Another node may now have the highest bound.
            elif work == state_work_limit:
                is_truncated = True
            else:
                work += 1
                reopen_count = int(refine_node(nodes, index, region, b, objective, tableau, basis, incumbent))
            bound = min(bound, relaxation_bound)
            if not reopen_count:
                closed_bound = max(closed_bound, bound)
            for i in range(reopen_count):
                bounds[open_count] = bound
                indices[open_count] = index + i
                responses[open_count] = b
                open_count += 1
        if incumbent > -np.inf:  # The value is that of q itself, and not of the rounded objective.
            solutions.values[s] = 0.0
            for a in range(n):
                solutions.values[s] += solutions.strategies[s, a] * q[s, a, solutions.responses[s]]
        solutions.upper_bounds[s] = (
            min_value + value_range * closed_bound
            if closed_bound > incumbent + 2 * ROUNDING_STEP
            else solutions.values[s]
        )
        total_work += work
        if is_truncated and closed_bound > incumbent + OPTIMALITY_GAP_TOLERANCE:
            states[unfinished_count] = s
            unfinished_count += 1
    return visited_count, unfinished_count, total_work, len(nodes)


@dataclass
class _Forest:
    """The search trees of one feasible region, with their node count and the work spent on them."""

    nodes: list[SearchNode]
    size: int = 0
    work: int = 0

    def search_states(self, *arguments: Any) -> Any:
        """Call `search_best_first`. Nodes that the interpreter created stay in a Python list until it declines."""
        if isinstance(self.nodes, list):
            with suppress(NotInterpretedError):
                return interpreter.run_kernel(search_best_first, self.nodes, *arguments)
            first_node, *other_nodes = self.nodes
            self.nodes = _create_node_list(first_node, 1)
            for node in other_nodes:
                _append_node(self.nodes, node)
        return search_best_first(self.nodes, *arguments)


class BranchAndCutSolver(ProgramSolver):
    def __init__(self, max_state_work: int = MAX_STATE_WORK) -> None:
        """`max_state_work` limits the refinements of one state. A state that reaches it keeps an optimality gap."""
        self._max_state_work = max_state_work
        self._forests: dict[tuple[bytes, bytes, bytes, float], _Forest] = {}

    def solve(self, region: FeasibleRegion, q: Floats, deadline: float) -> ProgramSolutions:
        forest = self._get_forest(region)
        solutions = ProgramSolutions.create_empty(len(q), region)
        pending = np.arange(len(q))
        m, n, d = region.matrices.shape
        refinement_cost = max(1, n * d * d * (len(region.normals) + m) // UNIT_WORK_PROGRAM_SIZE)
        max_work = max(self._max_state_work // refinement_cost, MIN_REFINEMENT_COUNT)
        # Iterative deepening prevents one hard state from consuming the whole time limit.
        if deadline == inf:
            state_work_limit = min(256, max_work)
            total_work_limit = 1024 // refinement_cost
            batch_size = len(q)
        else:
            state_work_limit = MIN_REFINEMENT_COUNT
            total_work_limit = MIN_REFINEMENT_COUNT
            batch_size = 64
        while len(pending) and state_work_limit <= max_work:
            unfinished_batches = []
            while len(pending):
                start_time = perf_counter()
                if start_time > deadline or forest.work > MAX_REGION_WORK:
                    # Each state that has no solution yet gets the best known feasible point.
                    unsolved = np.flatnonzero((solutions.values == -inf) & (solutions.upper_bounds > -inf))
                    forest.search_states(region, q, solutions, unsolved[:1].copy(), MIN_REFINEMENT_COUNT, 0)
                    forest.search_states(region, q, solutions, unsolved, 0, 0)
                    return solutions
                visited_count, unfinished_count, work, forest.size = forest.search_states(
                    region, q, solutions, pending[:batch_size], state_work_limit, total_work_limit
                )
                unfinished_batches.append(pending[:unfinished_count])
                pending = pending[visited_count:]
                forest.work += work * refinement_cost
                if forest.size > MAX_NODE_COUNT:
                    forest.nodes = create_root_nodes(region)
            pending = np.concatenate(unfinished_batches)
            state_work_limit *= 2
            if len(pending) and perf_counter() + 2 * (perf_counter() - start_time) > deadline:
                break
        return solutions

    def clear_cache(self) -> None:
        self._forests.clear()

    def _get_forest(self, region: FeasibleRegion) -> _Forest:
        key = region.matrices.tobytes(), region.separable_pairs.tobytes(), region.pair_scales.tobytes(), region.margin
        if key not in self._forests:
            if sum(forest.size for forest in self._forests.values()) > MAX_NODE_COUNT:
                self.clear_cache()
            self._forests[key] = _Forest(create_root_nodes(region))
        return self._forests[key]


@jit_subroutine
def _compute_advantages(differences: Floats, point: Floats) -> Floats:
    """Return xᵀ(M_b − M_b′) for each alternative b′, shape (alternatives, d)."""
    advantages = np.empty((len(differences), differences.shape[2]))
    for i in range(len(differences)):
        combine_rows(point, differences[i], advantages[i])
    return advantages


@jit_subroutine
def _run_alternating_ascent(
    differences: Floats, margin: float, normals: Floats, objective: Floats, origin: Floats, incumbent: float
) -> Floats:
    """Optimize x and θ alternately. Return a feasible point that beats `incumbent`, or an empty array."""
    alternative_count, n, _ = differences.shape
    rows = np.empty((alternative_count, n))
    dual_weights = np.empty(alternative_count)
    point = origin.copy()
    best_point = origin[:0]
    for _ in range(3):
        for i in range(alternative_count):
            for a in range(n):
                rows[i, a] = compute_dot_product(differences[i, a], point[n:]) - margin
        value = solve_linear_program(objective, rows, incumbent + EQUALITY_TOLERANCE, point[:n])
        if value <= incumbent + EQUALITY_TOLERANCE:
            break
        incumbent = value
        best_point = point.copy()
        slack = compute_max_margin(_compute_advantages(differences, point), normals, point[n:], dual_weights) - margin
        if slack <= MARGIN_TOLERANCE:
            break
    return best_point


@jit_subroutine
def _update_incumbent(
    points: Floats, objective: Floats, incumbent: float, solutions: ProgramSolutions, s: int, b: int
) -> float:
    """Store the best of the feasible `points` as the solution of state `s` if it beats `incumbent`.

    Returns:
        The new incumbent value.
    """
    n = len(objective)
    for i in range(len(points)):
        value = compute_dot_product(objective, points[i])
        if value > incumbent + ROUNDING_STEP:
            incumbent = value
            solutions.responses[s] = b
            copy_vector(points[i, :n], solutions.strategies[s])
            copy_vector(points[i, n:], solutions.thetas[s])
    return incumbent


@jit_kernel
def _create_node_list(node: SearchNode, count: int) -> list[SearchNode]:
    """Return a typed list of `count` copies of `node`.

    Typed lists are only accessed in kernels, because numba compiles their Python methods again in every process.
    """
    nodes: list[SearchNode] = List()
    nodes.append(node)
    for _ in range(count - 1):
        _append_node(nodes, node)
    return nodes


@jit_kernel
def _append_node(nodes: list[SearchNode], node: SearchNode) -> None:
    nodes.append(node)
