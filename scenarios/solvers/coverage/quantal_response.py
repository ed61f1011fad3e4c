"""The optimal coverage against one logit attacker: gradient ascent, with a Lagrangian upper bound.

As in GOSAQ (Yang, Ordóñez and Tambe, 2012), a coverage has a value of at least w exactly when
Σ e^{u_b(c_b)}·(R_b(c_b) − w) ≥ 0, and that sum is separable by site. For any team and budget multipliers μ, λ ≥ 0,
every coverage of value w therefore costs at least −H / λ, where

    H = μ·teams + Σ_b max over c of [e^{u_b(c)}·(R_b(c) − w) − (μ + λ·cost_b)·c].

The ascent's own multipliers make the bound tight for a period in which coverage lowers the attacker's utility and
raises the leader's reward. With probability weighting, each site's maximum is bounded on a grid, and a small gap
remains.
"""

from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, find_unique_rows
from scenarios.jit import jit_kernel, jit_subroutine
from scenarios.model.behavioral_models import weight_probabilities
from scenarios.solvers.coverage.allocation import (
    RELATIVE_GAP_TOLERANCE,
    Allocation,
    AllocationProblem,
    PeriodFrontier,
    allocate_discretized_budget,
    compute_coverage_gains,
    iter_periods_with_progress,
)
from scenarios.solvers.coverage.gradient_ascent import (
    LocalOptimum,
    LogitAttackers,
    find_local_optimum,
    run_gradient_ascent,
)

_MIN_TRIAL_BUDGET_COUNT = 4
_MAX_TRIAL_BUDGET_COUNT = 32
_MAX_RESTART_COUNT = 24
_TARGET_GRID_SIZE = 2**15
_MIN_CELL_COUNT = 16
_MAX_CELL_COUNT = 1024

_NANOSECONDS_PER_SITE = 1000
_CALL_OVERHEAD_SITES = 1500
"""The cost model of one ascent, fitted on `park`: nanoseconds per site, and the call overhead in equivalent sites."""


class _DualCertificate(NamedTuple):
    """H and λ for the target value w, both divided by Σ e^u, whose logarithm is `log_normalizer`."""

    target: float
    log_normalizer: float
    dual_value: float
    multiplier: float


def solve_quantal_allocation(attacker: LogitAttackers, problem: AllocationProblem, work_budget: float) -> Allocation:
    """Solve `problem` against a single logit `attacker`, within `work_budget` estimated nanoseconds."""
    first_periods, period_groups = find_unique_rows(problem.rewards)
    ascent_work = _NANOSECONDS_PER_SITE * (len(problem.costs) + _CALL_OVERHEAD_SITES)
    ascent_count = work_budget / (len(first_periods) * ascent_work)  # per period
    if len(period_groups) == 1:
        optimum = _run_multistart_ascent(problem, attacker, ascent_count)
        return Allocation(optimum.coverages, _compute_upper_bound(problem, attacker, optimum))

    joint = find_local_optimum(problem, attacker)
    trial_count = int(np.clip(ascent_count / 2, _MIN_TRIAL_BUDGET_COUNT, _MAX_TRIAL_BUDGET_COUNT))
    costs = joint.coverages @ problem.costs
    frontiers = [
        _compute_frontier(
            problem.select_period(t, problem.budget), attacker, costs[t], trial_count, ascent_count / trial_count
        )
        for t in iter_periods_with_progress(first_periods)
    ]
    initial_coverages, bound = allocate_discretized_budget(problem, frontiers, period_groups)
    best = max(joint, run_gradient_ascent(problem, attacker, initial_coverages), key=attrgetter("value"))
    return Allocation(best.coverages, bound)


def _compute_frontier(
    period: AllocationProblem, attacker: LogitAttackers, expected_cost: float, trial_count: int, ascent_count: float
) -> PeriodFrontier:
    """Solve `period` at trial budgets that are densest near `expected_cost`, where the bound must be tightest."""
    full_budget_optimum = _run_multistart_ascent(period, attacker, ascent_count)
    max_cost = max(full_budget_optimum.coverages[0] @ period.costs, expected_cost)
    roots = np.linspace(-np.sqrt(expected_cost), np.sqrt(max_cost - expected_cost), trial_count)[1:-1]
    costs = np.unique([0.0, expected_cost, *np.maximum(expected_cost + roots * np.abs(roots), 0.0)])
    optima = [
        *(_run_multistart_ascent(period.select_period(0, cost), attacker, ascent_count) for cost in costs),
        full_budget_optimum,
    ]
    certificates = [_compute_certificate(period, attacker, optimum, optimum.value) for optimum in optima]
    coverages = np.concatenate([optimum.coverages for optimum in optima])
    values = np.array([optimum.value for optimum in optima])
    return PeriodFrontier.from_candidates(
        coverages,
        values,
        period.costs,
        _compute_upper_bound(period, attacker, full_budget_optimum),
        partial(_compute_min_costs, certificates),
    )


def _run_multistart_ascent(period: AllocationProblem, attacker: LogitAttackers, ascent_count: float) -> LocalOptimum:
    """Return the best local optimum, with restarts if coverage attracts, harms the leader or is underweighted."""
    m = len(period.costs)
    uniforms = np.random.default_rng(0).random((min(int(ascent_count), _MAX_RESTART_COUNT), 1, m))
    if (attacker.covered > attacker.uncovered).any() or (compute_coverage_gains(period.rewards) < 0).any():
        restarts = np.unique(uniforms < min(period.teams / m, 0.5), axis=0).astype(float)
    else:
        is_underweighted = attacker.weighting_parameters is not None and attacker.weighting_parameters[0, 0] > 1
        restarts = uniforms[: _MAX_RESTART_COUNT // 3 if is_underweighted else 0]
    optima = [find_local_optimum(period, attacker), *map(partial(run_gradient_ascent, period, attacker), restarts)]
    best = max(optima, key=attrgetter("value"))
    return run_gradient_ascent(period, attacker, best.coverages, tolerance=RELATIVE_GAP_TOLERANCE / 100)


def _compute_certificate(
    period: AllocationProblem, attacker: LogitAttackers, optimum: LocalOptimum, target: float
) -> _DualCertificate:
    """Evaluate H for the value `target` at the multipliers of `optimum`."""
    scores = attacker.uncovered[0]
    score_drops = scores - attacker.covered[0]
    rewards = period.rewards[0]
    team_price = optimum.team_prices[0]
    coverage = optimum.coverages[0]
    weighting = attacker.weighting_parameters
    weighted = coverage if weighting is None else weight_probabilities(coverage, *weighting[0])
    log_normalizer = float(np.logaddexp.reduce(scores - score_drops * weighted))
    multipliers = team_price + optimum.budget_price * period.costs
    sites = (scores - log_normalizer, score_drops, rewards[0] - target, compute_coverage_gains(rewards), multipliers)
    dual_value = (
        _compute_dual_value(*sites)
        if weighting is None
        else _bound_weighted_dual_value(np.array(sites), coverage, weighting[0])
    )
    return _DualCertificate(target, log_normalizer, dual_value + team_price * period.teams, optimum.budget_price)


def _compute_upper_bound(period: AllocationProblem, attacker: LogitAttackers, optimum: LocalOptimum) -> float:
    """Bound one period's value by bisecting on the fraction of the distance from `optimum` to the maximum reward."""
    max_gap = period.rewards.max() - optimum.value
    budget_term = optimum.budget_price * period.budget if optimum.budget_price else 0.0
    low = RELATIVE_GAP_TOLERANCE / 10
    high = 1.0
    while high > 1.05 * low:
        middle = (low * high) ** 0.5
        certificate = _compute_certificate(period, attacker, optimum, optimum.value + middle * max_gap)
        if certificate.dual_value + budget_term < 0:
            high = middle
        else:
            low = middle
    return float(optimum.value + high * max_gap)


def _compute_min_costs(certificates: list[_DualCertificate], targets: Floats) -> Floats:
    """Bound the cost of each of `targets` from below. H is convex in (w, μ, λ), so certificates can be interpolated."""
    values, log_normalizers, dual_values, multipliers = np.transpose(sorted(certificates))
    below = np.clip(np.searchsorted(values, targets, side="right") - 1, 0, len(values) - 1)
    pair = np.stack([below, np.minimum(below + 1, len(values) - 1)])
    upper = np.interp(targets, values, np.arange(len(values))) - below
    weights = np.stack([1 - upper, upper]) * np.exp(
        np.maximum(log_normalizers[pair] - log_normalizers[pair].max(axis=0), -300)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        costs = -(weights * dual_values[pair]).sum(axis=0) / (weights * multipliers[pair]).sum(axis=0)
    cost_bounds: Floats = np.maximum.accumulate(np.where(np.isfinite(costs) & (costs > 0), costs, 0.0))
    return cost_bounds


def _bound_weighted_dual_value(sites: Floats, coverage: Floats, weighting_parameters: Floats) -> float:
    """Bound `_compute_dual_value` of the coefficients `sites` (5, m) when e^u depends on the weighted coverage.

    Within a grid cell, e^u and the margin each lie between their endpoint values. The grid is finest near `coverage`,
    where the maximum is most likely.
    """
    cell_count = int(np.clip(_TARGET_GRID_SIZE // len(coverage), _MIN_CELL_COUNT, _MAX_CELL_COUNT)) // 2
    fractions = np.linspace(0.0, 1.0, cell_count + 1)[:, None] ** 3
    grid = np.vstack([coverage * (1 - fractions[::-1]), coverage + (1 - coverage) * fractions[1:]])
    scores, score_drops, margins, slopes, multipliers = sites
    odds = np.exp(np.minimum(scores - score_drops * weight_probabilities(grid, *weighting_parameters), 300.0))
    margins = margins + slopes * grid
    ends = slice(None, -1), slice(1, None)
    terms = np.max([odds[one] * margins[other] for one in ends for other in ends], axis=0) - multipliers * grid[:-1]
    return float(terms.max(axis=0).sum())


@jit_kernel
def _compute_dual_value(
    scores: Floats, score_drops: Floats, margins: Floats, slopes: Floats, multipliers: Floats
) -> float:
    """Compute Σ_b max over c in [0, 1] of e^{score − score_drop·c}·(margin + slope·c) − multiplier·c.

    A term has at most one inflection point, so its maximum is at an endpoint or is the maximum of its concave part.
    """
    total = 0.0
    for b in range(len(scores)):
        site = scores[b], score_drops[b], margins[b], slopes[b], multipliers[b]
        low = 0.0
        high = 1.0
        if score_drops[b] * slopes[b] != 0:
            inflection_point = min(max(2 / score_drops[b] - margins[b] / slopes[b], 0.0), 1.0)
            if slopes[b] > 0:
                high = inflection_point
            else:
                low = inflection_point
        if _evaluate_site_term(site, low)[1] > 0 >= _evaluate_site_term(site, high)[1]:
            while (high - low) * (1 + abs(score_drops[b])) > 1e-7 and high - low > 1e-15:
                middle = (low + high) / 2
                if _evaluate_site_term(site, middle)[1] > 0:
                    low = middle
                else:
                    high = middle
        total += max(
            _evaluate_site_term(site, 0.0)[0],
            _evaluate_site_term(site, low)[0],
            _evaluate_site_term(site, high)[0],
            _evaluate_site_term(site, 1.0)[0],
        )
    return total


@jit_subroutine
def _evaluate_site_term(site: tuple[float, float, float, float, float], c: float) -> tuple[float, float]:
    """Return one site's term of `_compute_dual_value` at coverage `c`, and its derivative."""
    score, score_drop, margin, slope, multiplier = site
    odds = np.exp(min(score - score_drop * c, 300.0))
    return odds * (margin + slope * c) - multiplier * c, odds * (slope - score_drop * (margin + slope * c)) - multiplier
