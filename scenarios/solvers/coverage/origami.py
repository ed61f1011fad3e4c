"""The optimal coverage against a best response: ORIGAMI (Kiekintveld et al., 2009), extended to costs and budgets.

Site i has the disutility (negated utility) intercept_i + slope_i·c_i at coverage c_i, and the attacker minimizes it.
The minimal coverage that enforces a disutility d on every site is (d − intercept_i) / slope_i where slope_i > 0, and 0
elsewhere. The teams and cost that this requires are convex and piecewise linear in d, with the intercepts as
breakpoints. One sort therefore solves the problem for every attacked site.

With the attacked site fixed, a period's value is concave in its cost. The maximum over sites is not, since a small
extra cost can make a much better site inducible. A knapsack over value levels therefore selects each period's site, and
the budget is then divided exactly.
"""

from math import inf
from typing import NamedTuple, Self

import numpy as np

from scenarios.arrays import Floats, Ints, find_unique_rows
from scenarios.jit import jit_kernel, jit_subroutine, jit_vectorized_kernel
from scenarios.model.payoffs import CoveragePayoffTable, PayoffTable
from scenarios.solvers.coverage.allocation import (
    VALUE_LEVEL_COUNT,
    Allocation,
    AllocationProblem,
    ConcaveValueCurve,
    allocate_concave_budget,
    compute_coverage_gains,
    compute_site_values,
    solve_multiple_choice_knapsack,
)

TEAM_ROW = 0
BUDGET_ROW = 1
"""The row indices of `BreakpointTable.resource_usage` and `BreakpointTable.usage_slopes`."""

_RELATIVE_TOLERANCE = 1e-13


class BreakpointTable(NamedTuple):
    """The resources needed to enforce each attacker disutility, as a piecewise linear function with K breakpoints."""

    uncovered_disutilities: Floats  # (m,)
    disutility_slopes: Floats  # (m,): negative where coverage raises the attacker's utility
    costs: Floats  # (m,)
    breakpoints: Floats  # (K,): ascending disutilities, from the minimum to the maximum enforceable
    resource_usage: Floats  # (2, K): the teams and cost needed to enforce each breakpoint on every site
    usage_slopes: Floats  # (2, K): the derivative of `resource_usage` after each breakpoint
    tie_tolerance: float  # a disutility difference that always counts as a tie

    @classmethod
    def from_utilities(cls, utilities: PayoffTable, costs: Floats) -> Self:
        """Build the table from the attacker's `utilities` (2, m) and the coverage `costs` (m,)."""
        assert isinstance(utilities, CoveragePayoffTable)
        uncovered, covered = utilities.table
        tie_tolerance = utilities.tie_tolerance / 4
        # Of the possible equilibrium utilities, the one nearest to 0 is the reference that loses no precision.
        reference_utility = min(max(np.minimum(uncovered, covered).max(), 0.0), uncovered.max())
        intercepts = reference_utility - uncovered
        slopes = uncovered - covered
        slopes[np.abs(slopes) <= tie_tolerance] = 0.0
        return cls(
            intercepts,
            slopes,
            costs,
            *_compute_breakpoints(intercepts, slopes, costs, intercepts.argsort()),
            tie_tolerance,
        )

    def solve_commitment(self, rewards: Floats, teams: float, budget: float = inf) -> tuple[Floats, int]:
        """Return the optimal coverage (m,) for one period's `rewards` (2, m), and the index of the attacked site."""
        return _solve_commitment(self, np.ascontiguousarray(rewards, float), float(teams), float(budget))

    def solve_minimax_coverage(self, teams: float, budget: float) -> Floats:
        """Return the coverage (m,) that minimizes the attacker's maximum utility within `teams` and `budget`."""
        return _compute_minimal_coverage(self, inf, float(teams), float(budget))

    def compute_inducement_cost(self, coverage: Floats, sites: int | slice = slice(None)) -> Floats:
        """Compute the minimum cost of making each of `sites` the best response while it has the given `coverage`."""
        slopes = self.disutility_slopes[sites]
        disutilities = self.uncovered_disutilities[sites] + slopes * coverage
        deterrence_cost = np.interp(disutilities, self.breakpoints, self.resource_usage[BUDGET_ROW])
        total: Floats = deterrence_cost + (slopes <= 0) * self.costs[sites] * coverage
        return total

    def compute_break_even_coverage(self, max_marginal_costs: Floats, inducible_ranges: Floats) -> Floats:
        """Compute the coverage at which each site's marginal inducement cost reaches `max_marginal_costs` (m,).

        The result, shape (m,), is clipped to `inducible_ranges` (2, m).
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = (max_marginal_costs - (self.disutility_slopes <= 0) * self.costs) / self.disutility_slopes
            disutilities = self.breakpoints[np.searchsorted(self.usage_slopes[BUDGET_ROW, :-1], rates)]
            coverage = np.where(
                self.disutility_slopes == 0,
                max_marginal_costs > self.costs,
                (disutilities - self.uncovered_disutilities) / self.disutility_slopes,
            )
        clipped: Floats = np.clip(coverage, *inducible_ranges)
        return clipped


@jit_subroutine
def find_breakpoint_index(ascending: Floats, value: float) -> int:
    """Return the index of the last entry of `ascending` that is at most `value`, or 0 if there is none."""
    low = 0
    high = len(ascending)
    while high - low > 1:
        middle = (low + high) // 2
        if ascending[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@jit_kernel
def compute_inducible_ranges(table: BreakpointTable, teams: float, budget: float) -> Floats:
    """Return the minimum and maximum coverage, shape (2, m), at which each site can be the best response, or NaN."""
    max_disutility = _compute_max_disutility(table, teams, budget)
    inducible_ranges = np.empty((2, len(table.uncovered_disutilities)))
    for b in range(len(table.uncovered_disutilities)):
        margin = max_disutility - table.uncovered_disutilities[b]
        slope = table.disutility_slopes[b]
        if margin + table.tie_tolerance < min(slope, 0.0):
            min_coverage = max_coverage = np.nan
        elif slope > 0:
            min_coverage = 0.0
            max_coverage = min(max(margin / slope, 0.0), 1.0)
        else:
            min_coverage = min(max(margin / slope, 0.0), 1.0) if slope < 0 else 0.0
            max_coverage = _find_feasible_coverage(table, b, 1.0, min_coverage, teams, budget)
            min_coverage = (
                _find_feasible_coverage(table, b, min_coverage, max_coverage, teams, budget)
                if max_coverage >= 0
                else max_coverage
            )
        inducible_ranges[0, b] = min_coverage
        inducible_ranges[1, b] = max_coverage
    return inducible_ranges


def solve_best_response_allocation(problem: AllocationProblem, utilities: PayoffTable) -> Allocation:
    """Solve `problem` against a best response to `utilities` (2, m), refining the value levels iteratively."""
    table = BreakpointTable.from_utilities(utilities, problem.costs)
    coverages, max_values = _solve_periods(problem, table, np.full(len(problem.rewards), problem.budget))
    if len(max_values) == 1 or problem.is_within_budget(coverages):
        return Allocation(coverages, max_values.sum())
    best_coverages, min_values = _solve_periods(problem, table, np.zeros(len(max_values)))
    value = min_values.sum()
    bound = max_values.sum()
    span = inf
    tolerance = problem.value_tolerance
    while True:
        # In a better plan, no period's deficit exceeds this plan's total deficit, which permits finer levels.
        min_values = np.maximum(min_values, max_values - (max_values.sum() - value))
        if bound - value <= tolerance or (max_values - min_values).max() > span / 4:
            return Allocation(best_coverages, bound)
        span = (max_values - min_values).max()
        period_costs, upper_bound = _allocate_budget(problem, table, min_values, span / (VALUE_LEVEL_COUNT - 1))
        coverages, values = _solve_periods(problem, table, period_costs)
        if values.sum() > value:
            best_coverages = coverages
            value = values.sum()
        bound = np.minimum(bound, upper_bound)


@jit_kernel
def _compute_breakpoints(
    intercepts: Floats, slopes: Floats, costs: Floats, order: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return the breakpoints, their resource usage and its slopes. In the team row, every cost_i is 1.

    usage(d) = Σ cost_i·(d − intercept_i) / slope_i, over the sites with slope_i > 0 and intercept_i < d.
    """
    min_disutility = inf
    max_disutility = inf
    for i in range(len(intercepts)):
        min_disutility = min(min_disutility, intercepts[i] + min(slopes[i], 0.0))
        max_disutility = min(max_disutility, intercepts[i] + max(slopes[i], 0.0))
    disutilities = np.zeros(len(intercepts) + 2)
    usage = np.zeros((len(disutilities), 2))
    rates = usage.copy()
    disutilities[0] = min_disutility
    k = 0
    for i in order:
        if slopes[i] > 0 and intercepts[i] < max_disutility:
            k += 1
            disutilities[k] = intercepts[i]
            rates[k, TEAM_ROW] = rates[k - 1, TEAM_ROW] + 1 / slopes[i]
            rates[k, BUDGET_ROW] = rates[k - 1, BUDGET_ROW] + costs[i] / slopes[i]
    disutilities[k + 1] = max_disutility
    for r in range(2):
        rates[k + 1, r] = rates[k, r]
        for j in range(k + 1):
            usage[j + 1, r] = usage[j, r] + rates[j, r] * (disutilities[j + 1] - disutilities[j])
    return disutilities[: k + 2], usage[: k + 2].T, rates[: k + 2].T


@jit_subroutine
def _compute_max_disutility(table: BreakpointTable, teams: float, budget: float) -> float:
    """Return the maximum disutility that `teams` and `budget` can enforce on every site."""
    disutility: float = table.breakpoints[-1]
    for r, limit in enumerate((max(teams, 0.0), max(budget, 0.0))):
        if limit < table.resource_usage[r, -1]:
            k = find_breakpoint_index(table.resource_usage[r], limit)
            remainder = limit - table.resource_usage[r, k]
            disutility = min(disutility, table.breakpoints[k] + remainder / table.usage_slopes[r, k])
    return disutility


@jit_subroutine
def _find_feasible_coverage(table: BreakpointTable, b: int, x: float, end: float, teams: float, budget: float) -> float:
    """Return the first coverage from `x` toward `end` at which site `b`, whose slope is ≤ 0, is inducible, or NaN.

    The resource usage is convex in x, so Newton's method never overshoots.
    """
    direction = 1.0 if end > x else -1.0
    while True:
        disutility = min(table.uncovered_disutilities[b] + table.disutility_slopes[b] * x, table.breakpoints[-1])
        k = find_breakpoint_index(table.breakpoints, disutility - table.tie_tolerance)
        step = 0.0
        for r, (unit_usage, limit) in enumerate(((1.0, teams), (table.costs[b], budget))):
            rate = table.usage_slopes[r, k]
            excess = table.resource_usage[r, k] + rate * (disutility - table.breakpoints[k]) + unit_usage * x - limit
            if excess > rate * table.tie_tolerance + _RELATIVE_TOLERANCE * limit:
                saving = -direction * (unit_usage + rate * table.disutility_slopes[b])
                if saving <= 0 or x == end:
                    return np.nan
                step = max(step, excess / saving)
        if step < _RELATIVE_TOLERANCE / 100:
            return x
        x = end if step >= abs(end - x) else x + direction * step


@jit_kernel
def _solve_commitment(table: BreakpointTable, rewards: Floats, teams: float, budget: float) -> tuple[Floats, int]:
    """Maximize over the endpoints of the inducible ranges, since a site's reward is linear in its coverage."""
    inducible_ranges = compute_inducible_ranges(table, teams, budget)
    best_value = -inf
    target = 0
    target_coverage = 0.0
    for b in range(len(table.uncovered_disutilities)):
        gain = rewards[1, b] - rewards[0, b]
        x = inducible_ranges[int(gain > 0), b]
        if rewards[0, b] + gain * x > best_value:
            best_value = rewards[0, b] + gain * x
            target = b
            target_coverage = x
    if table.disutility_slopes[target] <= 0:
        teams -= target_coverage
        budget -= table.costs[target] * target_coverage
    disutility = table.uncovered_disutilities[target] + table.disutility_slopes[target] * target_coverage
    coverage = _compute_minimal_coverage(table, disutility, teams, budget)
    coverage[target] = target_coverage
    return coverage, target


@jit_kernel
def _compute_minimal_coverage(table: BreakpointTable, disutility: float, teams: float, budget: float) -> Floats:
    """Compute c_i = clip((d − intercept_i) / slope_i, 0, 1), where d is `disutility` capped at the feasible maximum."""
    disutility = min(disutility, _compute_max_disutility(table, teams, budget))
    coverage = np.zeros(len(table.costs))
    for i, slope in enumerate(table.disutility_slopes):
        if slope > 0:
            coverage[i] = min(max(disutility - table.uncovered_disutilities[i], 0.0) / slope, 1.0)
    return coverage


def _allocate_budget(
    problem: AllocationProblem, table: BreakpointTable, min_values: Floats, step: float
) -> tuple[Floats, float]:
    """Return each period's cost, and an upper bound on any plan whose period values are at least `min_values`."""
    min_values = min_values - step / 2  # so that rounding cannot make level 0 infeasible
    inducible_ranges = compute_inducible_ranges(table, problem.teams, problem.budget)
    min_cost_coverage = table.compute_break_even_coverage(np.zeros(len(problem.costs)), inducible_ranges)
    first_periods, period_groups = find_unique_rows(problem.rewards)
    group_tables = [
        _compute_level_costs(table, inducible_ranges, min_cost_coverage, (problem.rewards[t] - min_values[t]) / step)
        for t in first_periods
    ]
    cost_tables = [group_tables[group] for group in period_groups]
    free_budget = max(problem.budget - sum(level_costs[0] for level_costs in cost_tables), 0.0)
    levels, total = solve_multiple_choice_knapsack(
        [level_costs - level_costs[0] for level_costs in cost_tables], free_budget
    )
    curves = []
    for rewards, level_costs, level in zip(problem.rewards, cost_tables, levels, strict=True):
        _, b = table.solve_commitment(rewards, problem.teams, level_costs[level])
        best_coverage = inducible_ranges[int(rewards[1, b] > rewards[0, b]), b]
        curves.append(_build_value_curve(table, rewards, b, min_cost_coverage[b], best_coverage))
    period_costs, shadow_price = allocate_concave_budget(curves, problem.budget)
    knapsack_bound = min_values.sum() + (total + len(levels)) * step
    return period_costs, min(knapsack_bound, _compute_lagrangian_bound(shadow_price, problem, table, inducible_ranges))


def _solve_periods(problem: AllocationProblem, table: BreakpointTable, period_costs: Floats) -> tuple[Floats, Floats]:
    """Return each period's optimal coverage, shape (T, m), within `period_costs`, and its value, shape (T,)."""
    coverages = np.empty((len(period_costs), len(problem.costs)))
    values = np.empty(len(period_costs))
    for t, rewards in enumerate(problem.rewards):
        coverages[t], b = table.solve_commitment(rewards, problem.teams, period_costs[t])
        values[t] = rewards[0, b] + coverages[t, b] * (rewards[1, b] - rewards[0, b])
    return coverages, values


def _build_value_curve(
    table: BreakpointTable, rewards: Floats, b: int, min_cost_coverage: float, best_coverage: float
) -> ConcaveValueCurve:
    """Build the cost-value curve for attacked site `b`, from `min_cost_coverage` to `best_coverage`."""
    slope = table.disutility_slopes[b]
    breakpoints = (table.breakpoints - table.uncovered_disutilities[b]) / slope if slope else []
    low, high = sorted([min_cost_coverage, best_coverage])
    ascending = np.unique(np.clip(np.append(breakpoints, [low, high]), low, high))
    coverage = ascending if best_coverage > min_cost_coverage else ascending[::-1]
    costs = table.compute_inducement_cost(coverage, b)
    return ConcaveValueCurve(costs, coverage * (rewards[1, b] - rewards[0, b]))


def _compute_lagrangian_bound(
    shadow_price: float, problem: AllocationProblem, table: BreakpointTable, inducible_ranges: Floats
) -> float:
    """Compute shadow_price·budget + Σ_t max (value − shadow_price·cost), which is tight for concave values."""
    if shadow_price == 0:
        return inf
    bound = shadow_price * problem.budget
    for rewards in problem.rewards:
        coverage = table.compute_break_even_coverage(compute_coverage_gains(rewards) / shadow_price, inducible_ranges)
        costs = table.compute_inducement_cost(coverage)
        bound += np.nanmax(compute_site_values(rewards, coverage) - shadow_price * costs)
    return bound


def _compute_level_costs(
    table: BreakpointTable, inducible_ranges: Floats, min_cost_coverage: Floats, rewards: Floats
) -> Floats:
    """Compute the minimum cost of each value level 0, 1, 2, …, for `rewards` (2, m) in units of levels."""
    min_costs = table.compute_inducement_cost(min_cost_coverage)
    disutilities, costs = _compute_level_requirements(table, inducible_ranges, min_cost_coverage, min_costs, rewards)
    deterrence_cost = np.interp(disutilities, table.breakpoints, table.resource_usage[BUDGET_ROW])
    costs = np.minimum(costs, np.where(disutilities < inf, deterrence_cost, inf))
    level_costs: Floats = np.minimum.accumulate(costs[::-1])[::-1]
    return level_costs


@jit_vectorized_kernel
def _compute_level_requirements(
    table: BreakpointTable, inducible_ranges: Floats, min_cost_coverage: Floats, min_costs: Floats, rewards: Floats
) -> tuple[Floats, Floats]:
    """Return each level's minimum disutility over the sites with a positive slope, and its minimum cost otherwise."""
    disutilities = np.full(VALUE_LEVEL_COUNT + 1, inf)
    costs = np.full(VALUE_LEVEL_COUNT + 1, inf)
    for b in range(len(min_cost_coverage)):
        base = rewards[0, b]
        gain = rewards[1, b] - rewards[0, b]
        low = base + gain * min_cost_coverage[b]
        high = base + gain * inducible_ranges[int(gain > 0), b]
        if not high >= 0:
            continue
        first = int(min(low, VALUE_LEVEL_COUNT)) if low >= 0 else -1
        last = int(min(high, VALUE_LEVEL_COUNT))
        intercept = table.uncovered_disutilities[b]
        slope = table.disutility_slopes[b]
        cost = min_costs[b]
        if first >= 0:
            costs[first] = min(costs[first], cost)
        if slope > 0:
            window = disutilities[first + 1 : last + 1]
            level_slope = slope / gain
            for k in range(len(window)):
                disutility = intercept + level_slope * (first + 1 + k - base)
                window[k] = disutility if disutility < window[k] else window[k]
        else:
            for k in range(first + 1, last + 1):
                if cost < costs[k]:  # The cost increases with k, so most levels can be skipped.
                    x = (k - base) / gain
                    disutility = intercept + slope * x
                    j = find_breakpoint_index(table.breakpoints, disutility)
                    excess = disutility - table.breakpoints[j]
                    deterrence_cost = table.resource_usage[BUDGET_ROW, j] + table.usage_slopes[BUDGET_ROW, j] * excess
                    cost = deterrence_cost + table.costs[b] * x
                    costs[k] = min(costs[k], cost)
    return disutilities, costs
