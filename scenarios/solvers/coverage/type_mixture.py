"""The optimal coverage against a mixture of best-responding types and uniform attacks.

Against uniform attacks alone, the value is linear in the coverage. Given a budget multiplier, each period covers the
sites with the largest reduced gain. Bisection finds the multiplier at which the budget binds, and the solutions on both
sides of it are interpolated.

With several types this is a Bayesian security game, which is NP-hard. Gradient ascent against nearly rational logit
approximations of the types gives an initial plan, and the weighted sum of the single-type optima gives an upper bound.

In a small game, branch and bound over the site that each type attacks in each period closes the gap. A complete
assignment is a linear program. Relaxing an unassigned type to its single-type optimum gives the bound.
"""

from heapq import heappop, heappush
from itertools import combinations
from math import comb, inf

import numpy as np

from scenarios.arrays import Floats, find_unique_rows
from scenarios.model.payoffs import PayoffTable
from scenarios.model.response_models import BestResponse, TypedResponse
from scenarios.solvers.coverage.allocation import (
    Allocation,
    AllocationProblem,
    PeriodFrontier,
    allocate_discretized_budget,
    compute_coverage_gains,
    compute_site_values,
    iter_periods_with_progress,
)
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers, find_local_optimum
from scenarios.solvers.coverage.origami import BreakpointTable, compute_inducible_ranges, solve_best_response_allocation
from scenarios.solvers.simplex import solve_linear_program
from scenarios.solvers.type_mixture import MixtureModel, create_type_mixture_solver, get_mixture_components, rank_types

_BISECTION_ITERATIONS = 100

_MAX_ENUMERATED_PATROLS = 8
"""With a game's own types, a period with at most this many sets of covered sites is solved as a tabular state."""

type TargetAssignment = tuple[int, ...]
"""The attacked site of each of the first slots. A slot is a (type, period) pair, in descending order of type share."""

_NANOSECONDS_PER_PERIOD = 2e5
"""The setup cost of a linear program per period, excluding pivots, fitted on `park`."""

_TYPES_PER_SETUP = 4
"""Types with their own rewards are evaluated one by one, and this many cost about as much as that setup."""

_SMOOTHED_SCORE_RANGE = 3e5
"""The score range of a type's logit approximation. It leaves a margin of about 1e-5 of the utility range at a tie."""

_MIN_RELATIVE_GAP = 2e-3
"""The gap per period, relative to the reward scale, below which trial budgets cannot tighten the bound."""

_MIN_TRIAL_BUDGET_COUNT = 4
_MAX_TRIAL_BUDGET_COUNT = 24

_NANOSECONDS_PER_SITE = 10_000
_CALL_OVERHEAD_SITES = 2000
"""The cost model of an initial plan, fitted on `park`: nanoseconds per site, and the overhead in equivalent sites."""


def solve_uniform_allocation(problem: AllocationProblem) -> Allocation:
    """Solve `problem` exactly against an attacker who chooses a site uniformly at random."""
    m = len(problem.costs)
    slopes = compute_coverage_gains(problem.rewards) / m
    constant = problem.rewards[:, 0].sum() / m
    over_budget = _cover_best_sites(0.0, slopes, problem)
    if problem.is_within_budget(over_budget):
        return Allocation(over_budget, constant + (slopes * over_budget).sum())
    has_cost = problem.costs > 0
    low = 0.0
    high = 2 * (slopes[:, has_cost] / problem.costs[has_cost]).max()
    within_budget = _cover_best_sites(high, slopes, problem)
    for _ in range(_BISECTION_ITERATIONS):
        multiplier = (low + high) / 2
        if multiplier in (low, high):
            break
        if problem.is_within_budget(coverages := _cover_best_sites(multiplier, slopes, problem)):
            high = multiplier
            within_budget = coverages
        else:
            low = multiplier
            over_budget = coverages
    min_cost = (within_budget @ problem.costs).sum()
    max_cost = (over_budget @ problem.costs).sum()
    mixed = within_budget + (problem.budget - min_cost) / (max_cost - min_cost) * (over_budget - within_budget)
    return Allocation(mixed, constant + (slopes * within_budget).sum() + high * (problem.budget - min_cost))


def search_target_assignments(
    problem: AllocationProblem, model: MixtureModel, plan: Allocation, work_budget: float
) -> Allocation:
    """Improve `plan` and its upper bound by best-first branch and bound, within `work_budget` estimated nanoseconds."""
    type_count = len(get_mixture_components(model)[0])
    period_count, m = plan.coverages.shape
    setup_factor = 1 if problem.type_rewards is None else max(type_count / _TYPES_PER_SETUP, 1)
    remaining_programs = work_budget // (
        setup_factor * _NANOSECONDS_PER_PERIOD * period_count + (1 + type_count) * (period_count * m) ** 3
    )
    if not remaining_programs:
        return plan
    program = _AssignmentProgram(problem, model)
    tolerance = problem.value_tolerance
    best_coverages = plan.coverages
    value = problem.compute_value(plan.coverages, model)
    current_targets = [
        problem.select_type(k).evaluate_coverages(best_coverages, BestResponse(program.types[k]))[1]
        for k in program.type_order
    ]
    queue: list[tuple[float, TargetAssignment]] = [
        (-inf, tuple(np.concatenate(current_targets))),
        (-plan.upper_bound, ()),
    ]
    unattained_bound = -inf  # the highest bound of a leaf whose solution falls short through rounding
    while remaining_programs and queue and -queue[0][0] > value + tolerance:
        remaining_programs -= 1
        _, targets = heappop(queue)
        bound, coverages = program.solve_relaxation(targets, value + tolerance)
        if bound <= value + tolerance:
            continue
        if (actual_value := problem.compute_value(coverages, model)) > value:
            best_coverages = coverages
            value = actual_value
        if len(targets) < len(program.regrets):
            for site, child_bound in enumerate(bound - program.regrets[len(targets)]):
                if child_bound > value + tolerance:
                    heappush(queue, (-child_bound, (*targets, site)))
        else:
            unattained_bound = max(unattained_bound, bound)
    return Allocation(best_coverages, min(plan.upper_bound, max(unattained_bound, -queue[0][0] if queue else value)))


class _AssignmentProgram:
    """The linear relaxation for a partial target assignment. Its variables are the flattened coverages (T·m,)."""

    def __init__(self, problem: AllocationProblem, model: MixtureModel) -> None:
        self.problem = problem
        period_count, _, m = problem.rewards.shape
        self.types, shares, error_rate = get_mixture_components(model)
        self.type_order = rank_types(shares)
        self.uniform_rewards = error_rate / m * problem.rewards
        # Each slot has its period, its weighted rewards, and its type's table and rounding errors.
        self.slots = []
        type_values = []
        for k in self.type_order:
            table = BreakpointTable.from_utilities(self.types[k], problem.costs)
            rewards = (1 - error_rate) * shares[k] * problem.select_type(k).rewards
            self.slots += [(t, rewards[t], table, self.types[k].rounding_error[0]) for t in range(period_count)]
            ranges = compute_inducible_ranges(table, problem.teams, problem.budget)
            type_values.append(compute_site_values(rewards, ranges[:, None]).max(axis=0))
        site_bounds = np.concatenate(type_values)
        self.slot_bounds = np.nanmax(site_bounds, axis=1)  # (slots,)
        self.regrets = self.slot_bounds[:, None] - site_bounds  # (slots, m): NaN for a site that is not inducible
        self.rows = np.vstack(
            [np.eye(period_count * m), np.kron(np.eye(period_count), np.ones(m)), np.tile(problem.costs, period_count)]
        )
        budget = min(problem.budget, period_count * problem.costs.sum())
        self.limits = np.concatenate([np.ones(period_count * m), np.full(period_count, problem.teams), [budget]])

    def solve_relaxation(self, targets: TargetAssignment, cutoff: float) -> tuple[float, Floats]:
        """Return the upper bound for `targets` and its coverages (T, m), stopping once the bound is ≤ `cutoff`."""
        period_count, _, m = self.uniform_rewards.shape
        slopes = compute_coverage_gains(self.uniform_rewards)
        constant = self.uniform_rewards[:, 0].sum() + self.slot_bounds[len(targets) :].sum()
        incentive_rows = np.zeros((len(targets), m, period_count, m))
        incentive_limits = np.empty((len(targets), m))
        for slot, b in enumerate(targets):
            t, rewards, table, rounding_error = self.slots[slot]
            uncovered, covered = rewards[:, b]
            constant += uncovered
            slopes[t, b] += covered - uncovered
            incentive_rows[slot, :, t] = -np.diag(table.disutility_slopes)
            incentive_rows[slot, :, t, b] += table.disutility_slopes[b]
            intercepts = table.uncovered_disutilities
            incentive_limits[slot] = intercepts - intercepts[b] + (rounding_error + rounding_error[b]) / 2
        rows = np.vstack([self.rows, incentive_rows.reshape(-1, period_count * m)])
        total = period_count * min(self.problem.teams, m)
        # The solver's variables sum to 1, so add a slack variable and homogenize the constraints.
        rows = np.append(self.limits, incentive_limits)[:, None] - total * np.column_stack([rows, np.zeros(len(rows))])
        rows /= np.abs(rows).max(axis=1, keepdims=True) + np.finfo(float).tiny
        shares = np.zeros(slopes.size + 1)
        value = solve_linear_program(total * np.append(slopes, 0.0), rows, cutoff - constant, shares)
        return constant + value, np.minimum(total * shares[:-1], 1.0).reshape(period_count, m)


def solve_type_mixture_allocation(model: MixtureModel, problem: AllocationProblem, work_budget: float) -> Allocation:
    """Solve `problem` against the mixture `model`, within `work_budget` estimated nanoseconds."""
    if isinstance(model, TypedResponse) and (plan := _solve_by_enumeration(model, problem, work_budget)):
        return plan
    search_budget = work_budget / 4 if len(problem.rewards) > 1 else work_budget
    plan = search_target_assignments(problem, model, _compute_initial_plan(model, problem), search_budget)
    first_periods, period_groups = find_unique_rows(problem.period_rewards)
    trial_count = min(
        int(work_budget / (len(first_periods) * _NANOSECONDS_PER_SITE * (len(problem.costs) + _CALL_OVERHEAD_SITES))),
        _MAX_TRIAL_BUDGET_COUNT,
    )
    gap = plan.upper_bound - problem.compute_value(plan.coverages, model)
    if (
        len(period_groups) == 1
        or trial_count < _MIN_TRIAL_BUDGET_COUNT
        or gap <= _MIN_RELATIVE_GAP * problem.reward_scale * len(period_groups)
    ):
        return plan

    # A local search misses gains that need a much larger budget, so each period is solved at several trial budgets.
    # These are multiples of a unit fraction of the budget, up to the maximum cost of one period.
    max_cost = min(problem.budget, problem.max_period_cost)
    trial_budgets = (
        np.arange(trial_count + 2) * problem.budget / int(trial_count * problem.budget / max_cost)
        if max_cost
        else np.zeros(1)
    )
    trial_work = work_budget / (len(first_periods) * trial_count)
    frontiers = [
        _compute_frontier(model, problem.select_period(t), trial_budgets, trial_work)
        for t in iter_periods_with_progress(first_periods)
    ]
    coverages, bound = allocate_discretized_budget(problem, frontiers, period_groups)
    coverages, bound = search_target_assignments(
        problem, model, Allocation(coverages, min(bound, plan.upper_bound)), work_budget / 4
    )
    return Allocation(problem.select_best_coverages([plan.coverages, coverages], model), bound)


def _solve_by_enumeration(model: TypedResponse, problem: AllocationProblem, work_budget: float) -> Allocation | None:
    """Solve one period with an action per set of covered sites, or return None if the problem is not that small."""
    period_count, _, m = problem.rewards.shape
    team_counts = range(min(int(problem.teams), _MAX_ENUMERATED_PATROLS) + 1)
    patrol_count = sum(comb(m, count) for count in team_counts)
    if period_count > 1 or problem.budget < problem.max_period_cost or patrol_count > _MAX_ENUMERATED_PATROLS:
        return None
    sites = np.arange(m)
    patrols = np.array([np.isin(sites, patrol) for count in team_counts for patrol in combinations(sites, count)], int)
    entries = patrols, sites
    solver = create_type_mixture_solver(
        model, lambda each: PayoffTable(each.table[entries], each.rounding_error[entries]), work_budget
    )
    strategy, bound = solver(problem.period_rewards[0][:, *entries] / problem.reward_scale)
    return Allocation((strategy @ patrols)[None], bound * problem.reward_scale)


def _cover_best_sites(multiplier: float, slopes: Floats, problem: AllocationProblem) -> Floats:
    """Cover each period's sites with the largest positive slopes − multiplier·costs, up to the team count."""
    reduced_gains = slopes - multiplier * problem.costs
    coverages = np.zeros(slopes.shape)
    teams = min(int(problem.teams), len(problem.costs))
    np.put_along_axis(coverages, np.argpartition(-reduced_gains, teams - 1)[:, :teams], 1.0, axis=1)
    coverages[reduced_gains <= 0] = 0.0
    return coverages


def _compute_initial_plan(model: MixtureModel, problem: AllocationProblem) -> Allocation:
    """Return the best of the single-type plans and the logit approximation's plan, with the single-type bound."""
    types, shares, error_rate = get_mixture_components(model)
    plans = [solve_best_response_allocation(problem.select_type(k), utilities) for k, utilities in enumerate(types)]
    plans.append(solve_uniform_allocation(problem))
    weights = np.append((1 - error_rate) * shares, error_rate)
    scores = np.zeros((len(plans), *types[0].table.shape))
    for k, utilities in enumerate(types):
        scores[k] = _SMOOTHED_SCORE_RANGE * (utilities.table - utilities.table.max()) / (np.ptp(utilities.table) or 1.0)
    smoothed = problem
    if problem.type_rewards is not None:  # The uniform attacker's rewards are the expectation over the types.
        smoothed = problem._replace(type_rewards=np.concatenate([problem.type_rewards, problem.rewards[:, None]], 1))
    optimum = find_local_optimum(smoothed, LogitAttackers(scores[:, 0], scores[:, 1], weights))
    candidates, bounds = zip(*plans, strict=True)
    return Allocation(problem.select_best_coverages([*candidates, optimum.coverages], model), weights @ bounds)


def _compute_frontier(
    model: MixtureModel, period: AllocationProblem, trial_budgets: Floats, work_budget: float
) -> PeriodFrontier:
    """Solve `period` at each of the ascending `trial_budgets`."""
    # Reduce each budget by 1e-13, so that rounding cannot push their sum above the total.
    plans = [
        solve_type_mixture_allocation(model, period.select_period(0, trial_budget * (1 - 1e-13)), work_budget)
        for trial_budget in trial_budgets
    ]
    values = np.array([period.compute_value(plan.coverages, model) for plan in plans])
    bounds = np.maximum.accumulate([plan.upper_bound + period.value_tolerance for plan in plans])
    coverages = np.concatenate([plan.coverages for plan in plans])
    # A target costs more than each trial budget whose upper bound is below it.
    min_costs = np.append(0.0, trial_budgets)
    return PeriodFrontier.from_candidates(
        coverages, values, period.costs, bounds[-1], lambda targets: min_costs[np.searchsorted(bounds, targets)]
    )
