"""The strong Stackelberg equilibrium by the multiple-LPs method (Conitzer and Sandholm, 2006).

Each state solves one linear program per response b, which maximizes the leader's value over the strategies to which b
is a best response. Dynamic programming over the states gives the paper's optimal policy for a known θ.
"""

import numpy as np

from scenarios import limits
from scenarios.arrays import Bools, Floats, Ints
from scenarios.jit import jit_exact_kernel, jit_subroutine
from scenarios.model.payoffs import PayoffTable, compute_min_nonzero_magnitude
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy, run_dynamic_programming
from scenarios.solvers.simplex import divide_vector, initialize_tableau, read_vertex, run_dual_simplex


def solve_strong_stackelberg(game: Game, utilities: PayoffTable, error_rate: float = 0.0) -> Policy:
    """Compute the optimal policy against a best response that is uniformly random with probability `error_rate`.

    `utilities` has shape (n, m), or (S, n, m) if the features vary by state.
    """
    uniform = game.available_responses / game.available_responses.sum(axis=1, keepdims=True) if error_rate else None

    def solve_states(policy: Policy, states: range, q: Floats) -> None:
        block = slice(states.start, states.stop)
        if uniform is not None:
            means = q.mean(axis=2, keepdims=True, where=game.available_responses[block, None])
            q = (1 - error_rate) * q + error_rate * means
        table_index = block if utilities.table.ndim == 3 else None
        solve_stackelberg_states(
            q,
            game.available[block],
            game.available_responses[block if game.has_state_responses else slice(1)],
            utilities.table[table_index],
            utilities.rounding_error[table_index],
            policy.values[block],
            policy.strategies[block],
            policy.responses[block],
        )
        if uniform is not None and states.start == 0:  # This block is the last one of a sweep.
            is_best = policy.responses[:, None] == np.arange(q.shape[2])
            policy.response_probabilities = (1 - error_rate) * is_best + error_rate * uniform

    return run_dynamic_programming(game, solve_states)


def compute_best_response_regions(utilities: PayoffTable) -> Floats:
    """Return the polytopes, shape (m, m, n), such that b is a best response to x where `regions[b] @ x ≥ 0`."""
    n, m = utilities.table.shape
    hint = "; a myopic, noisy, random or adversarial follower has no such limit"
    limits.check_limit(n * m * m, limits.MAX_REGION_ENTRIES, "constraints (leader actions × responses²)", hint)
    return np.array([to_constraint_rows(utilities.compute_advantages(b)[0]) for b in range(m)])


def to_constraint_rows(columns: Floats) -> Floats:
    """Transpose constraint `columns` (n, m) to rows, each scaled so that its minimum nonzero magnitude is 1."""
    scales = np.maximum(compute_min_nonzero_magnitude(columns, axis=0), 1e-120 * np.abs(columns).max(axis=0))
    return np.ascontiguousarray((columns / np.where(scales > 0, scales, 1.0)).T)


@jit_exact_kernel
def solve_stackelberg_states(
    q: Floats,
    available: Bools,
    available_responses: Bools,
    utilities: Floats,
    rounding_errors: Floats,
    values: Floats,
    strategies: Floats,
    responses: Ints,
) -> None:
    """Compute the strong Stackelberg commitment of each of S states, holding one best-response region at a time.

    Args:
        q: The leader's action values, shape (S, n, m).
        available: The mask of available actions, shape (S, n).
        available_responses: The mask of available responses, shape (S, m), or (1, m) if all states share it.
        utilities: The follower's utilities, shape (S, n, m), or (1, n, m) if all states share them.
        rounding_errors: The rounding error of each of `utilities`.
        values: Receives the optimal values, or −∞ if every program is infeasible, shape (S,).
        strategies: Receives the optimal strategies, shape (S, n).
        responses: Receives the induced responses, shape (S,).
    """
    state_count, n, m = q.shape
    objective = np.empty(n)
    actions = np.empty(n, np.int64)
    tableau = np.empty((n, n))
    basis = np.empty(n, np.int64)
    region = np.empty((m, n))
    values.fill(-np.inf)
    thresholds = values.copy()
    is_shared = len(utilities) == len(available_responses) == 1
    for b in range(m):
        has_region = False
        for s in range(state_count):
            response_mask = available_responses[s % len(available_responses)]
            action_count = 0
            upper_bound = -np.inf
            for a in range(n):
                objective[a] = q[s, a, b]
                if available[s, a]:
                    actions[action_count] = a
                    action_count += 1
                    upper_bound = max(upper_bound, objective[a])
            if upper_bound <= thresholds[s] or not response_mask[b]:
                continue
            if not (has_region and is_shared):
                table_index = s % len(utilities)
                is_inducible = _write_region(
                    utilities[table_index], rounding_errors[table_index], response_mask, b, region
                )
                has_region = True
            if is_inducible:
                initialize_tableau(objective, actions[:action_count], tableau, basis)
                value = run_dual_simplex(objective, region, tableau[:action_count], basis, thresholds[s])
                if value > thresholds[s]:
                    values[s] = value
                    responses[s] = b
                    read_vertex(tableau, strategies[s])
                    thresholds[s] = _compute_improvement_threshold(value, objective, strategies[s])


@jit_subroutine
def _write_region(utilities: Floats, rounding_errors: Floats, available_responses: Bools, b: int, rows: Floats) -> bool:
    """Write `compute_best_response_regions(...)[b]` to `rows` (m, n). Return False early if b is strictly dominated."""
    n, m = utilities.shape
    for alternative in range(m):
        min_magnitude = np.inf
        max_magnitude = 0.0
        max_gain = -np.inf
        for a in range(n):
            gain = utilities[a, b] - utilities[a, alternative]
            is_tie = abs(gain) <= rounding_errors[a, b] + rounding_errors[a, alternative]
            if is_tie or not available_responses[alternative]:
                gain = 0.0
            else:
                min_magnitude = min(min_magnitude, abs(gain))
                max_magnitude = max(max_magnitude, abs(gain))
            rows[alternative, a] = gain
            max_gain = max(max_gain, gain)
        if max_gain < 0:
            return False
        divide_vector(rows[alternative], max(min_magnitude, 1e-120 * max_magnitude))
    return True


@jit_subroutine
def _compute_improvement_threshold(value: float, objective: Floats, strategy: Floats) -> float:
    """Return the threshold above which a value exceeds `value` = objective · strategy by more than rounding error."""
    for a in range(len(strategy)):
        value += 1e-11 * strategy[a] * abs(objective[a] - value)
    return value + 1e-14 * abs(value)
