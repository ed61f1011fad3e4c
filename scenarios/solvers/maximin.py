"""Maximin strategies in one state of a tabular game, against all responses or only the near-optimal ones.

Both problems reduce to linear programs in a strategy x and a loss s ≥ 0 relative to a reference response b:

    maximize x·q_b − s    subject to x·(q_c − q_b) + s ≥ 0 for each response c that the follower may choose.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_kernel, jit_subroutine
from scenarios.model.payoffs import PayoffTable
from scenarios.solvers.multiple_lps import compute_best_response_regions, to_constraint_rows
from scenarios.solvers.simplex import (
    VALUE_TOLERANCE,
    add_scaled_vector,
    compute_dot_product,
    copy_vector,
    initialize_tableau,
    make_index_range,
    read_vertex,
    run_dual_simplex,
    satisfies_constraint,
)

SLACK_MARGIN_FACTOR = 100.0
"""An excluded response lies this many tie tolerances beyond the slack, for followers that round differently."""


def solve_maximin(q: Floats) -> tuple[Floats, float]:
    """Return the maximin strategy (n,) for the action values `q` (n, m), and its value."""
    b = q.max(axis=0).argmin()
    n, m = q.shape
    strategy = np.empty(n)
    rows = np.ones((m, n + 1))
    rows[:, :n] = q.T - q[:, b]
    tableau = np.empty((n + 1, n + 1))
    return strategy, _solve_loss_program(q[:, b].copy(), rows, tableau, np.empty(n + 1, np.int64), -np.inf, strategy)


def solve_typed_maximin(shares: Floats, q: Floats) -> tuple[Floats, float]:
    """Maximize Σ share_k·v_k subject to v_k ≤ x·q[k, :, b] for each type k and response b. Return x and the value."""
    from scipy import sparse
    from scipy.optimize import linprog

    type_count, n, m = q.shape
    value_columns = sparse.kron(sparse.eye_array(type_count), np.ones((m, 1)))
    result = linprog(
        np.append(np.zeros(n), -shares),
        sparse.hstack([sparse.coo_array(-q.swapaxes(1, 2).reshape(-1, n)), value_columns]),
        np.zeros(type_count * m),
        [np.append(np.ones(n), np.zeros(type_count))],
        [1.0],
        [(0, None)] * n + [(None, None)] * type_count,
    )
    assert result.x is not None and result.fun is not None
    weights = np.maximum(result.x[:n], 0.0)
    return weights / weights.sum(), -result.fun


def create_bounded_adversary_solver(
    utilities: PayoffTable, slack: float, work_budget: float
) -> Callable[[Floats], tuple[Floats, float]]:
    """Create a `StateSolver` against the worst response within `slack` of optimal (Pita et al., 2010).

    The problem is NP-hard, and its value is a supremum, approached as a harmful response nears the slack from outside.
    One search therefore finds a strategy with a margin from that boundary, and a second, without it, the upper bound.
    """
    regions = compute_best_response_regions(utilities)
    advantages = list(map(utilities.compute_advantages, range(len(regions))))

    @cache
    def build_exclusions(margin_factor: float, select_tolerances: Callable[..., Floats] | None) -> Floats:
        """Return constraints (m, m, n): b's utility exceeds c's by more than `slack` where `result[b, c] @ x ≥ 0`."""
        exclusions = np.empty_like(regions)
        for b, (gains, tolerances) in enumerate(advantages):
            margins = margin_factor * (select_tolerances(tolerances, axis=0) if select_tolerances else tolerances)
            # 1e-300 prevents an equivalent response (gain 0, tolerance 0) from being excluded at a slack of 0.
            exclusions[b] = to_constraint_rows(gains - slack - margins - 1e-300)
        return exclusions

    def solve_state(q: Floats) -> tuple[Floats, float]:
        search = partial(_run_branch_and_bound, q.T.copy(), regions, work_budget / 2)
        # Margins that vary by action make parallel constraints nearly parallel. If that breaks the simplex method,
        # each constraint gets a uniform margin.
        for select_largest, select_smallest in ((None, None), (np.max, np.min)):
            strategy, _ = search(build_exclusions(SLACK_MARGIN_FACTOR, select_largest), solve_maximin(q)[0])
            _, bound = search(build_exclusions(1.0, select_smallest), strategy)
            if np.isfinite(bound):
                break
        return strategy, bound

    return solve_state


@jit_kernel
def _run_branch_and_bound(
    values: Floats, regions: Floats, work_budget: float, exclusions: Floats, initial_strategy: Floats
) -> tuple[Floats, float]:
    """Search depth-first for each best response b, branching on whether the worst response is included or excluded.

    `values` (m, n) holds the transposed action values.

    Returns:
        The best strategy found, shape (n,), and an upper bound on the value.
    """
    m, n = values.shape
    rows = np.zeros((2 * m, n + 1))
    tableau = np.empty((n + 1, n + 1))
    basis = np.empty(n + 1, np.int64)
    pending_exclusions = np.empty(m, np.int64)  # per depth: the response of the unexplored branch, or −1
    strategy = np.empty(n)
    best_strategy = initial_strategy.copy()
    best_value = -np.inf
    for b in range(m):
        best_value = max(best_value, _find_worst_response(values, exclusions[b], initial_strategy)[1])
    bound = best_value
    work_done = 0.0
    for iteration in range(2 * m):
        # A first pass without branching finds an incumbent, which prunes most b in the second pass.
        b = iteration % m
        work_limit = work_done + (work_budget - work_done) / 3 if iteration >= m else 0.0
        for alternative in range(m):
            copy_vector(regions[b, alternative], rows[alternative])
        depth = 0
        while depth >= 0:
            work_done += (depth + 2) * n * (m + n)
            value = _solve_loss_program(
                values[b], rows[: m + depth], tableau, basis, best_value + VALUE_TOLERANCE, strategy
            )
            if value > best_value + VALUE_TOLERANCE:
                alternative, expected_value = _find_worst_response(values, exclusions[b], strategy)
                if expected_value > best_value + VALUE_TOLERANCE:
                    best_value = expected_value
                    best_strategy = strategy.copy()
                if value > best_value + VALUE_TOLERANCE and depth < m and work_done < work_limit:
                    loss_row = rows[m + depth]
                    copy_vector(values[alternative], loss_row)
                    add_scaled_vector(loss_row, -1.0, values[b])
                    loss_row[n] = 1.0
                    pending_exclusions[depth] = alternative
                    depth += 1
                    continue
                if iteration >= m:
                    bound = max(bound, value)
            while depth > 0 and pending_exclusions[depth - 1] < 0:
                depth -= 1
            if depth == 0:
                break
            copy_vector(exclusions[b, pending_exclusions[depth - 1]], rows[m + depth - 1])
            rows[m + depth - 1, n] = 0.0
            pending_exclusions[depth - 1] = -1
    return best_strategy, max(bound, best_value)


@jit_subroutine
def _find_worst_response(values: Floats, exclusions: Floats, strategy: Floats) -> tuple[int, float]:
    """Return the leader's worst response to `strategy` among those not excluded, and its expected value."""
    worst = 0
    min_value = np.inf
    for alternative in range(len(exclusions)):
        expected_value = compute_dot_product(strategy, values[alternative])
        if expected_value < min_value - VALUE_TOLERANCE / 10 and not satisfies_constraint(
            strategy, exclusions[alternative]
        ):
            worst = alternative
            min_value = expected_value
    return worst, min_value


@jit_kernel
def _solve_loss_program(
    reference_values: Floats, rows: Floats, tableau: Floats, basis: Ints, cutoff: float, strategy: Floats
) -> float:
    """Solve the program for q_b = `reference_values`, with the loss as the last variable, and return its value."""
    n = len(strategy)
    objective = np.empty(n + 1)
    tableau[n].fill(0.0)
    copy_vector(reference_values, objective)
    initialize_tableau(objective, make_index_range(n), tableau, basis)
    objective[n] = -1.0
    tableau[n, n] = 1.0
    basis[n] = -1 - n
    value = run_dual_simplex(objective, rows, tableau, basis, cutoff)
    if value > cutoff:
        read_vertex(tableau, strategy)
    return value
