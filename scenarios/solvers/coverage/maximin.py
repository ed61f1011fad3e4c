"""The optimal coverage against an adversary who attacks the leader's worst site, among all or the near-optimal ones.

The unrestricted adversary best-responds to the negated rewards. The leader's value is then the enforced disutility (see
`origami`), which is concave in the cost, so the budget is divided exactly.

The bounded adversary chooses among the sites within `slack` of its best. For a target value, a site is safe if an
attack on it yields at least the target. One safe site, the anchor, must exceed every unsafe site's utility by more than
the slack. Each site therefore gets the smaller of the coverage that makes it safe and the coverage that excludes it.
The best anchor has the minimum disutility. Where coverage raises a site's utility, extra coverage can lower the
anchor's disutility, and branch and bound over that disutility resolves the trade-off.
"""

from math import inf
from typing import NamedTuple, Self

import numpy as np

from scenarios.arrays import Floats, find_unique_rows
from scenarios.jit import jit_kernel, jit_subroutine
from scenarios.model.payoffs import RELATIVE_TIE_TOLERANCE, CoveragePayoffTable, PayoffTable
from scenarios.solvers.coverage.allocation import (
    VALUE_LEVEL_COUNT,
    Allocation,
    AllocationProblem,
    ConcaveValueCurve,
    PeriodFrontier,
    allocate_concave_budget,
    allocate_discretized_budget,
    compute_coverage_gains,
    compute_site_values,
)
from scenarios.solvers.coverage.origami import BUDGET_ROW, TEAM_ROW, BreakpointTable

_BISECTION_ITERATIONS = 60
_MAX_INTERVAL_COUNT = 200
_MAX_REFINED_PERIOD_COUNT = 12

_NANOSECONDS_PER_SITE = 10
_CALL_OVERHEAD_SITES = 500
"""The cost model of one pass, fitted on `park`: nanoseconds per site, and the call overhead in equivalent sites."""


def solve_maximin_allocation(problem: AllocationProblem) -> Allocation:
    """Solve `problem` exactly against an attacker who minimizes the leader's reward."""
    tables = [
        BreakpointTable.from_utilities(CoveragePayoffTable(-rewards), problem.costs) for rewards in problem.rewards
    ]
    curves = []
    for table in tables:
        max_disutility = np.interp(problem.teams, table.resource_usage[TEAM_ROW], table.breakpoints)
        disutilities = np.minimum(table.breakpoints, max_disutility)
        costs = np.interp(disutilities, table.breakpoints, table.resource_usage[BUDGET_ROW])
        curves.append(ConcaveValueCurve(costs, disutilities))
    period_costs, _ = allocate_concave_budget(curves, problem.budget)
    coverages = np.array(
        [table.solve_minimax_coverage(problem.teams, cost) for table, cost in zip(tables, period_costs, strict=True)]
    )
    return Allocation(coverages, compute_site_values(problem.rewards, coverages).min(axis=1).sum())


class _SiteDisutilities(NamedTuple):
    """Each site's disutility as an anchor and as an excluded site, with conservative margins for the tie tolerance."""

    anchor_intercepts: Floats
    anchor_slopes: Floats
    intercepts: Floats  # with the slack subtracted
    slopes: Floats
    costs: Floats

    @classmethod
    def from_utilities(cls, utilities: PayoffTable, slack: float, costs: Floats) -> Self:
        table = BreakpointTable.from_utilities(utilities, costs)
        intercepts, slopes = table[:2]
        intercept_margin = 4 * table.tie_tolerance + 2 * utilities.rounding_error[0]
        slope_margin = 2 * (RELATIVE_TIE_TOLERANCE * np.abs(slopes) + utilities.rounding_error[1])
        anchor = intercepts + intercept_margin, slopes + slope_margin
        return cls(*anchor, intercepts - intercept_margin - slack, slopes - slope_margin, costs)


class _PeriodSolver(NamedTuple):
    """The solver for a single period against the bounded adversary."""

    sites: _SiteDisutilities
    rewards: Floats
    teams: float
    max_intervals: int  # the limit on the disutility intervals that one search examines

    def solve_target(self, target: float) -> tuple[Floats, float, float]:
        """Return the cheapest coverage found with a value of at least `target`, its cost or ∞, and a lower bound."""
        slopes = compute_coverage_gains(self.rewards)
        deficits = target - self.rewards[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            min_coverages = np.where(deficits <= 0, 0.0, np.where(slopes >= deficits, deficits / slopes, inf))
            max_coverages = np.where(slopes < 0, np.minimum(deficits / slopes, 1.0), 1.0)
        return _minimize_target_cost(self.sites, min_coverages, max_coverages, self.teams, self.max_intervals)

    def maximize_target(self, budget: float) -> tuple[float, float]:
        """Return the highest target value that bisection achieves within `budget`, and an upper bound."""
        low = self.rewards.min()
        high = self.rewards.max()
        bound = high
        for _ in range(_BISECTION_ITERATIONS):
            target = (low + high) / 2
            _, cost, cost_bound = self.solve_target(target)
            if cost < inf and cost <= budget:
                low = target
            else:
                high = target
            bound = target if cost_bound == inf or cost_bound > budget else bound
        return low, bound

    def create_frontier(self, upper_bound: float) -> PeriodFrontier:
        return PeriodFrontier(
            self.maximize_target(0.0)[0],
            upper_bound,
            lambda targets: np.transpose([self.solve_target(target)[1:] for target in targets]),
            lambda target: self.solve_target(target)[0],
        )


def solve_bounded_adversary_allocation(
    utilities: PayoffTable, slack: float, problem: AllocationProblem, work_budget: float
) -> Allocation:
    """Solve `problem` against the worst site within `slack` of the best `utilities` (2, m).

    `slack` is in units of utility, and `work_budget` is in estimated nanoseconds.
    """
    sites = _SiteDisutilities.from_utilities(utilities, slack, problem.costs)
    first_periods, period_groups = find_unique_rows(problem.rewards)
    pass_work = _NANOSECONDS_PER_SITE * (len(problem.costs) + _CALL_OVERHEAD_SITES)
    pass_count = work_budget / (len(first_periods) * pass_work)  # per period
    level_count = int(np.clip(pass_count / (8 if sites.anchor_slopes.min() < 0 else 2), 32, VALUE_LEVEL_COUNT))
    target_count = level_count if len(period_groups) > 1 else _BISECTION_ITERATIONS
    max_intervals = int(np.clip(pass_count / target_count, 2, _MAX_INTERVAL_COUNT))
    periods = [_PeriodSolver(sites, problem.rewards[t], problem.teams, max_intervals) for t in first_periods]
    max_values, bounds = np.transpose([period.maximize_target(problem.budget) for period in periods])
    coverages = np.array([period.solve_target(value)[0] for period, value in zip(periods, max_values, strict=True)])
    plan = Allocation(coverages[period_groups], bounds[period_groups].sum())
    if len(period_groups) == 1 or problem.is_within_budget(plan.coverages):
        return plan

    frontiers = list(map(_PeriodSolver.create_frontier, periods, bounds, strict=True))
    plan = allocate_discretized_budget(problem, frontiers, period_groups, level_count)
    # The budget that discretization leaves goes to the first periods that can use it.
    costs = plan.coverages @ problem.costs
    for t, group in enumerate(period_groups[:_MAX_REFINED_PERIOD_COUNT]):
        target, _ = periods[group].maximize_target(problem.budget - costs.sum() + costs[t])
        coverage, cost, _ = periods[group].solve_target(target)
        if costs[t] < cost < inf:
            plan.coverages[t] = coverage
            costs[t] = cost
    return plan


@jit_kernel
def _minimize_target_cost(
    sites: _SiteDisutilities, min_coverages: Floats, max_coverages: Floats, teams: float, max_intervals: int
) -> tuple[Floats, float, float]:
    """Run a breadth-first branch and bound over intervals of the anchor's disutility.

    Site i is safe at a coverage from `min_coverages[i]` to `max_coverages[i]`.

    Returns:
        The cheapest coverage found, shape (m,), its cost, and a lower bound on the cost.
    """
    coverage = np.zeros(len(min_coverages))
    base_disutility = inf  # the minimum disutility of an anchor that needs no extra coverage
    min_disutility = inf  # the disutility range of the anchors that coverage makes more attractive
    max_disutility = -inf
    for i in range(len(min_coverages)):
        intercept = sites.anchor_intercepts[i]
        slope = sites.anchor_slopes[i]
        if min_coverages[i] == 0 or (min_coverages[i] < inf and slope >= 0):
            base_disutility = min(base_disutility, intercept + slope * min_coverages[i])
        if min_coverages[i] < inf and slope < 0:
            min_disutility = min(min_disutility, intercept + slope * max_coverages[i])
            max_disutility = max(max_disutility, intercept + slope * min_coverages[i])
    arguments = sites, min_coverages, max_coverages, teams, coverage
    best_cost = _compute_coverage_cost(base_disutility, inf, *arguments)
    anchor_disutility = inf
    cost_bound = inf
    # Each entry holds an interval and a lower bound on its cost. The queue grows during iteration.
    root_bound = 0.0 if min_disutility < base_disutility else inf
    queue = [(min_disutility, min(max_disutility, base_disutility), root_bound)]
    for index, (lower, upper, parent_bound) in enumerate(queue):
        if index >= max_intervals:
            cost_bound = min(cost_bound, parent_bound)
            continue
        bound = _compute_coverage_cost(lower, upper, *arguments) if parent_bound < best_cost else inf
        if bound < best_cost:
            cost = _compute_coverage_cost(lower, lower, *arguments)
            if cost < best_cost:
                best_cost = cost
                anchor_disutility = lower
            queue.append((lower, (lower + upper) / 2, bound))
            queue.append(((lower + upper) / 2, upper, bound))
    _compute_coverage_cost(min(anchor_disutility, base_disutility), anchor_disutility, *arguments)
    return coverage, best_cost, min(cost_bound, best_cost)


@jit_subroutine
def _compute_coverage_cost(
    disutility: float,
    anchor_disutility: float,
    sites: _SiteDisutilities,
    min_coverages: Floats,
    max_coverages: Floats,
    teams: float,
    coverage: Floats,
) -> float:
    """Fill in `coverage` and return its cost, or ∞ if it is infeasible.

    The coverage excludes the unsafe sites relative to `disutility`, and lowers an anchor to `anchor_disutility` if that
    is finite.
    """
    _, _, intercepts, slopes, costs = sites
    team_usage = 0.0
    cost = 0.0
    for i in range(len(min_coverages)):
        deficit = disutility - intercepts[i]
        coverage[i] = min(min_coverages[i], 0.0 if deficit < 0 else deficit / slopes[i] if deficit < slopes[i] else inf)
        team_usage += coverage[i]
        cost += costs[i] * coverage[i]
    if team_usage > teams or anchor_disutility == inf:
        return inf if team_usage > teams else cost
    intercepts, slopes, _, _, _ = sites
    extra_cost = inf
    anchor = 0
    anchor_coverage = 0.0
    for i in range(len(min_coverages)):
        if (
            slopes[i] < 0
            and min_coverages[i] < inf
            and intercepts[i] + slopes[i] * max_coverages[i] <= anchor_disutility
        ):
            x = min(max((anchor_disutility - intercepts[i]) / slopes[i], min_coverages[i]), max_coverages[i])
            if team_usage + x - coverage[i] <= teams and costs[i] * (x - coverage[i]) < extra_cost:
                extra_cost = costs[i] * (x - coverage[i])
                anchor = i
                anchor_coverage = x
    coverage[anchor] = anchor_coverage
    return cost + extra_cost
