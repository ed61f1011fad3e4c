"""Maximin coverage against several sampled attackers. Shapes: k attackers, m sites, T periods.

To guarantee a target value, each site needs either sufficient coverage to yield that value when attacked, or enough to
deter every attacker. An attacker's level is its best utility among sufficiently covered sites:

    sufficient_b = (target − uncovered reward_b) / coverage gain_b
    level_k = max over b of uncovered_kb − loss_kb·sufficient_b
    required_b = min(sufficient_b, max over k of (uncovered_kb − level_k + slack_k) / loss_kb)

This is exact against one attacker that coverage deters. Against k posterior samples, each site's deterrence fails with
probability about 1 / (k + 1), so k trades off exploitation against exploration.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints, find_unique_rows
from scenarios.jit import jit_vectorized_kernel
from scenarios.model.payoffs import RELATIVE_TIE_TOLERANCE, CoveragePayoffTable
from scenarios.solvers.coverage.allocation import (
    AllocationProblem,
    compute_coverage_gains,
    solve_multiple_choice_knapsack,
)
from scenarios.solvers.coverage.origami import BreakpointTable

BISECTION_ITERATIONS = 20
VALUE_LEVEL_COUNT = 64
"""The number of levels between a period's value with no budget and its value with the whole budget."""

STRICT_PREFERENCE_MARGIN = 100 * RELATIVE_TIE_TOLERANCE
"""Preferences must be strict, since an attacker may not break ties in the leader's favor."""


class SlackAttackers(NamedTuple):
    """Attackers that may choose any site within their slack of the best utility. Utilities are of order 1."""

    uncovered_utilities: Floats  # (k, m)
    coverage_losses: Floats  # (k, m): the decrease in utility under full coverage
    slacks: Floats  # (k,)

    def select_attackers(self, indices: slice | Ints) -> SlackAttackers:
        """Return the attackers at `indices`, as contiguous arrays."""
        return SlackAttackers(*(np.ascontiguousarray(part[indices]) for part in self))


def solve_maximin_coverage(period: AllocationProblem, attackers: SlackAttackers) -> Floats:
    """Return the coverage, shape (m,), that maximizes the worst-case value of a single-period problem."""
    rewards = period.rewards[0]
    target_value = _find_max_target_value(attackers, rewards, period.teams, period.costs, period.budget)
    required, sufficient = _compute_required_coverage(attackers, rewards, target_value)
    if period.budget < inf:
        return required
    # Spare teams have no cost, and protect against attackers outside the sample.
    headroom = np.where(compute_coverage_gains(rewards) > 0, np.minimum(sufficient, 1.0) - required, 0.0)
    return required + headroom * min((period.teams - required.sum()) / (headroom.sum() or 1.0), 1.0)


def allocate_maximin_budget(problem: AllocationProblem, attackers: SlackAttackers) -> Floats:
    """Return the budget per period, shape (T,), that maximizes the total worst-case value."""
    unique_periods, table_indices = find_unique_rows(problem.rewards)
    tables = problem.rewards[unique_periods]
    value_ranges = [
        [
            _find_max_target_value(attackers, rewards, problem.teams, problem.costs, budget)
            for budget in (0.0, problem.budget)
        ]
        for rewards in tables
    ]
    step = np.ptp(value_ranges, axis=1).max() / VALUE_LEVEL_COUNT or inf
    cost_tables = []
    for rewards, (min_value, max_value) in zip(tables, value_ranges, strict=True):
        target_values = max_value - step * np.arange(int((max_value - min_value) / step))[::-1]
        level_costs = np.array(
            [
                0.0,
                *(
                    _compute_required_coverage(attackers, rewards, target_value)[0].clip(max=1.0) @ problem.costs
                    for target_value in target_values
                ),
            ]
        )
        cost_tables.append(np.minimum.accumulate(level_costs[::-1])[::-1])
    levels, _ = solve_multiple_choice_knapsack(
        [cost_tables[table_index] for table_index in table_indices], problem.budget
    )
    return np.array([cost_tables[table_index][level] for table_index, level in zip(table_indices, levels, strict=True)])


def solve_inducing_coverage(period: AllocationProblem, attackers: SlackAttackers) -> Floats:
    """Return a coverage, shape (m,), that exploits attackers which coverage attracts, unlike maximin coverage.

    It is optimal against the first attacker, after raising each alternative to the target site by its largest advantage
    among all `attackers`.
    """
    uncovered, losses, slacks = attackers

    def solve_single_attacker(base_utilities: Floats) -> tuple[Floats, int]:
        payoffs = CoveragePayoffTable(np.stack([base_utilities, base_utilities - losses[0]]))
        breakpoints = BreakpointTable.from_utilities(payoffs, period.costs)
        return breakpoints.solve_commitment(period.rewards[0], period.teams, period.budget)

    coverage, target = solve_single_attacker(uncovered[0])
    utilities = uncovered - losses * coverage
    utility_gaps = utilities - utilities[:, [target]]
    safety_margins = (utility_gaps + slacks[:, None]).max(axis=0) - utility_gaps[0] + STRICT_PREFERENCE_MARGIN
    safety_margins[target] = 0.0
    return solve_single_attacker(uncovered[0] + safety_margins)[0]


@jit_vectorized_kernel
def _find_max_target_value(
    attackers: SlackAttackers, rewards: Floats, teams: float, costs: Floats, budget: float
) -> float:
    """Bisect for the highest attainable value, starting from the lowest uncovered reward, which needs no coverage."""
    low = inf
    high = -inf
    for b in range(len(costs)):
        low = min(low, rewards[0, b])
        high = max(high, rewards[0, b], rewards[1, b])
    for _ in range(BISECTION_ITERATIONS):
        target_value = (low + high) / 2
        total_coverage = 0.0
        total_cost = 0.0
        for b, required in enumerate(_compute_required_coverage(attackers, rewards, target_value)[0]):
            total_coverage = total_coverage + required
            total_cost = total_cost + required * costs[b]
        if total_coverage <= teams and total_cost <= budget:
            low = target_value
        else:
            high = target_value
    return low


@jit_vectorized_kernel
def _compute_required_coverage(
    attackers: SlackAttackers, rewards: Floats, target_value: float
) -> tuple[Floats, Floats]:
    """Return each site's required and sufficient coverage, which are infinite where full coverage is insufficient."""
    uncovered, losses, slacks = attackers
    m = uncovered.shape[1]
    required = np.zeros(m)
    sufficient = np.zeros(m)
    for b in range(m):
        if rewards[0, b] < target_value:
            sufficient[b] = (
                (target_value - rewards[0, b]) / (rewards[1, b] - rewards[0, b])
                if rewards[1, b] >= target_value
                else inf
            )
    for k in range(len(slacks)):
        level = -inf
        for b in range(m):
            if uncovered[k, b] - losses[k, b] * sufficient[b] > level and sufficient[b] < inf:
                level = uncovered[k, b] - losses[k, b] * sufficient[b]
        level -= slacks[k] + STRICT_PREFERENCE_MARGIN
        for b in range(m):
            excess = uncovered[k, b] - level
            deterring = excess / losses[k, b] if losses[k, b] >= excess else inf
            required[b] = deterring if excess > 0 and deterring > required[b] else required[b]
    for b in range(m):
        required[b] = min(required[b], sufficient[b])
    return required, sufficient
