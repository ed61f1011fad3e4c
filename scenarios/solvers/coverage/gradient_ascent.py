"""Projected gradient ascent on the mean value against logit attackers. Shapes: k attackers, T periods, m sites.

A site's score drop is its uncovered minus its covered score. Its attack odds change by a factor of e when its coverage
changes by 1 / score drop, so one global step size suits only the most probable site. Each site's step is therefore
scaled by its own curvature. Highly rational attackers are handled by continuation: the ascent starts with their scores
scaled down, and raises the scale in stages.
"""

from collections.abc import Sequence
from math import ceil, inf, log
from typing import NamedTuple, Protocol, Self

import numpy as np

from scenarios.arrays import Floats, Ints, find_unique_rows
from scenarios.jit import jit_kernel, jit_subroutine, jit_vectorized_kernel
from scenarios.model.behavioral_models import ProbabilityWeightedResponse, compute_weighting_derivative, weight_log_odds
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.model.payoffs import CoveragePayoffTable
from scenarios.model.response_models import QuantalResponse
from scenarios.solvers.coverage.allocation import AllocationProblem, make_coverages_feasible
from scenarios.solvers.coverage.origami import solve_best_response_allocation

LogitModel = QuantalResponse | ProbabilityWeightedResponse

_PROJECTION_TOLERANCE = 1e-11
_MAX_PROJECTION_ITERATIONS = 200

_INITIAL_SCORE_RANGE = 8.0
"""The maximum score drop of the first continuation stage. Attackers below it need only one stage."""

_MAX_SCORE_RANGE = 1e7
"""The maximum score drop of the last stage, whose solution also holds against more rational attackers."""

_MIN_CURVATURE = 1e-5
"""A lower bound on the curvature, which keeps steps finite against uniform attackers, whose objective is linear."""

_COVERAGE_CLIP = 1e-6
"""Within this distance of 0 or 1, the weighting function is linearized, since its derivative may be infinite."""

_STEP_INCREASE_FACTOR = 1.2
_OVERSHOOT_DECREASE_FACTOR = 0.7
_FAILURE_DECREASE_FACTOR = 0.3
"""The step scale's factors after an improving step, a failed step with momentum, and a failed step without."""

_MAX_STAGE_COUNT = 10
_MIN_LOG_ODDS = -36.0
"""A site whose score is this far below the maximum has a probability below rounding error."""

_weight_log_odds = jit_subroutine(weight_log_odds)
_compute_weighting_derivative = jit_subroutine(compute_weighting_derivative)


@jit_kernel
def project_coverages(
    requested: Floats,
    step_sizes: Floats,
    counts: Floats,
    teams: float,
    costs: Floats,
    budget: float,
    multipliers: Floats,
) -> Floats:
    """Project onto the feasible coverages, minimizing Σ (c − requested)² / step_sizes.

    The solution is c = clip(requested − step_sizes·(μ_t + λ·costs), 0, 1).

    Args:
        requested: The coverages to project, shape (T, m).
        step_sizes: The inverse weights of the norm, shape (T, m).
        counts: The number of periods that each row represents, shape (T,).
        teams: The limit on each period's total coverage.
        costs: The cost of covering each site, shape (m,).
        budget: The limit on the total cost.
        multipliers: Initial estimates of each period's team multiplier μ_t, followed by the budget multiplier λ, shape
            (T + 1,). They are updated in place.

    Returns:
        Feasible coverages, shape (T, m).
    """
    coverages = np.empty(requested.shape)
    low = -inf
    high = inf
    for _ in range(_MAX_PROJECTION_ITERATIONS):
        total_cost = 0.0
        slope = 0.0
        for t in range(len(requested)):
            cost, cost_slope = _project_period(requested[t], step_sizes[t], teams, costs, multipliers, t, coverages[t])
            total_cost += counts[t] * cost
            slope += counts[t] * cost_slope
        if _has_converged(multipliers[-1], total_cost, budget, low, high):
            break
        multipliers[-1], low, high = _update_multiplier(multipliers[-1], total_cost - budget, slope, low, high)
    if total_cost > budget:
        for t in range(len(requested)):
            for i in range(len(costs)):
                coverages[t, i] *= budget / total_cost if costs[i] > 0 else 1.0
    return coverages


class DifferentiableAttackers(Protocol):
    """The interface of the ascent's objective: logit attackers whose scores may depend on several sites' coverage."""

    @property
    def uncovered(self) -> Floats:
        """The scores at zero coverage, shape (k, m)."""

    @property
    def covered(self) -> Floats:
        """Each site's score when only that site is fully covered, shape (k, m)."""

    @property
    def weights(self) -> Floats:
        """The attackers' probabilities, shape (k,), which sum to 1."""

    def scale_utilities(self, factor: float) -> Self:
        """Return a copy with all scores multiplied by `factor`."""

    def evaluate_objective(self, rewards: Floats, coverages: Floats) -> tuple[Floats, Floats, Floats]:
        """Return mean values (T,), gradients (T, m) and curvatures (T, m) for `rewards` (T, 2, m) at `coverages`."""


class LogitAttackers(NamedTuple):
    """Attackers who choose site b with a probability proportional to exp((1 − w_b)·uncovered_b + w_b·covered_b).

    w is the weighted coverage, which equals the coverage if `weighting_parameters` is None.
    """

    uncovered: Floats  # (k, m)
    covered: Floats  # (k, m)
    weights: Floats  # (k,), summing to 1
    weighting_parameters: Floats | None = None  # (k, 2): curvature and elevation, as in `weight_log_odds`

    @classmethod
    def from_model(cls, model: LogitModel) -> Self:
        """Create the one attacker who responds as `model` does."""
        weighting = None
        if isinstance(model, QuantalResponse):
            scores = model.rationality * (model.utilities.table - model.utilities.table.max())
        else:
            scores = model.scores.T - model.scores.max()
            if (parameters := (model.weighting_curvature, model.weighting_elevation)) != (1, 0):
                weighting = np.array([parameters], float)
        return cls(scores[:1], scores[1:], np.ones(1), weighting)

    @classmethod
    def from_parts(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the attackers of `parts`, without renormalizing their weights."""
        columns = [(part.uncovered, part.covered, part.weights, part._get_weighting_parameters()) for part in parts]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def select_attackers(self, indices: Ints, weights: Floats) -> LogitAttackers:
        """Return the attackers at `indices`, with new `weights`."""
        return LogitAttackers(
            self.uncovered[indices], self.covered[indices], weights, self._get_weighting_parameters()[indices]
        )

    def scale_utilities(self, factor: float) -> LogitAttackers:
        return LogitAttackers(factor * self.uncovered, factor * self.covered, self.weights, self.weighting_parameters)

    def evaluate_objective(self, rewards: Floats, coverages: Floats) -> tuple[Floats, Floats, Floats]:
        type_rewards = rewards.reshape(len(rewards), -1, *rewards.shape[-2:])
        uncovered = np.ascontiguousarray(self.uncovered, float)
        covered = np.ascontiguousarray(self.covered, float)
        weights = np.array(self.weights, float)
        return _evaluate_logit_objective(
            uncovered, covered, weights, self._get_weighting_parameters(), type_rewards, coverages
        )

    def _get_weighting_parameters(self) -> Floats:
        if self.weighting_parameters is None:
            return np.full((len(self.weights), 2), (1.0, 0.0))
        return self.weighting_parameters


class LocalOptimum(NamedTuple):
    """The result of an ascent, with the shadow prices of its constraints in the units of the rewards."""

    coverages: Floats  # (T, m)
    value: float
    team_prices: Floats  # (T,): the shadow price of a team
    budget_price: float


def optimize_coverages(
    game: CoverageGame,
    attackers: DifferentiableAttackers,
    start: GameState | None = None,
    initial_coverages: Floats | None = None,
) -> Floats:
    """Find feasible coverages that locally maximize the leader's mean value against `attackers`.

    Args:
        game: The coverage game.
        attackers: The objective.
        start: The first period and the remaining budget, by default the initial state.
        initial_coverages: A warm start, shape (periods, m), which skips the continuation stages.

    Returns:
        Coverages, shape (periods, m), which are zero before `start`.
    """
    start = start or game.initial_state
    problem = AllocationProblem.from_game(game, start)
    if initial_coverages is None:
        optimum = find_local_optimum(problem, attackers)
    else:
        optimum = run_gradient_ascent(problem, attackers, initial_coverages[start.state :])
    return make_coverages_feasible(game, start, optimum.coverages)


def find_local_optimum(problem: AllocationProblem, attackers: DifferentiableAttackers) -> LocalOptimum:
    """Ascend from the better of two starts: continuation from zero coverage, and ORIGAMI for the mean attacker."""
    problem = problem._replace(teams=float(problem.teams), budget=float(problem.budget))
    score_range = float((attackers.weights @ np.abs(attackers.uncovered - attackers.covered)).max())
    coverages = np.zeros_like(problem.rewards[:, 0])
    if score_range > _INITIAL_SCORE_RANGE:
        stage_count = min(ceil(log(score_range / _INITIAL_SCORE_RANGE, 3)), _MAX_STAGE_COUNT)
        stage_ranges = np.geomspace(_INITIAL_SCORE_RANGE, min(score_range, _MAX_SCORE_RANGE), stage_count + 1)
        for factor in stage_ranges / score_range:
            staged = _run_coarse_ascent(problem, attackers.scale_utilities(factor), coverages)
            coverages = staged.coverages
        mean = np.stack([attackers.weights @ attackers.uncovered, attackers.weights @ attackers.covered])
        best_response_plan = solve_best_response_allocation(problem, CoveragePayoffTable(mean))
        direct = _run_coarse_ascent(problem, attackers, best_response_plan.coverages)
        coverages = direct.coverages if direct.value > staged.value else coverages
    return run_gradient_ascent(problem, attackers, coverages)


def run_gradient_ascent(
    problem: AllocationProblem,
    attackers: DifferentiableAttackers,
    initial_coverages: Floats,
    max_iterations: int = 80,
    tolerance: float = 1e-8,
) -> LocalOptimum:
    """Run preconditioned projected gradient ascent from `initial_coverages` (T, m), which may be infeasible.

    Momentum grows while steps improve the value. A failed step is rejected and retried with a smaller step scale. The
    ascent stops when the predicted gain per period is below `tolerance` times the problem's reward scale.
    """
    first_periods, period_groups = find_unique_rows(
        np.hstack([problem.period_rewards.reshape(len(initial_coverages), -1), initial_coverages])
    )
    counts = np.bincount(period_groups).astype(float)
    offset = problem.reward_offset
    scale = problem.reward_scale
    rewards = (problem.period_rewards[first_periods] - offset) / scale
    rms_score_drops = np.sqrt(attackers.weights @ (attackers.uncovered - attackers.covered) ** 2)
    cost_scale = problem.costs.max() or 1.0
    costs = problem.costs / cost_scale
    limits = (counts, float(problem.teams), costs, problem.budget / cost_scale)
    multipliers = np.zeros(len(counts) + 1)

    current = project_coverages(
        initial_coverages[first_periods], np.ones((len(counts), len(costs))), *limits, multipliers.copy()
    )
    values, gradients, curvatures = attackers.evaluate_objective(rewards, current)
    step_scale = 1.0
    last_step = np.zeros_like(current)
    success_count = 0
    for _ in range(max_iterations):
        # A rarely attacked site has near-zero curvature, but not after its coverage falls by 1 / score drop.
        min_curvatures = rms_score_drops * (multipliers[:-1, None] + multipliers[-1] * costs)
        step_sizes = step_scale / (np.maximum(curvatures, min_curvatures) + _MIN_CURVATURE / len(costs))
        momentum = success_count / (success_count + 3) * last_step
        trial = project_coverages(current + step_sizes * gradients + momentum, step_sizes, *limits, multipliers)
        predicted_gain = counts @ (gradients * (trial - current)).sum(axis=1)
        if not success_count and predicted_gain <= tolerance * step_scale * len(period_groups):
            break
        evaluation = attackers.evaluate_objective(rewards, trial)
        actual_gain = counts @ (evaluation[0] - values)
        if actual_gain > 0:
            last_step = trial - current
            current = trial
            values, gradients, curvatures = evaluation
            step_scale = min(_STEP_INCREASE_FACTOR * step_scale, 1.0)
            success_count = success_count + 1 if actual_gain > tolerance * len(period_groups) else 0
        else:
            step_scale *= _OVERSHOOT_DECREASE_FACTOR if success_count else _FAILURE_DECREASE_FACTOR
            success_count = 0
    value = float(counts @ values) * scale + offset * len(period_groups)
    return LocalOptimum(
        current[period_groups], value, multipliers[period_groups] * scale, multipliers[-1] * scale / cost_scale
    )


@jit_subroutine
def _project_period(
    requested: Floats, step_sizes: Floats, teams: float, costs: Floats, multipliers: Floats, t: int, coverage: Floats
) -> tuple[float, float]:
    """Write period t's projection to `coverage`, and return its cost and the negated derivative of that cost in λ."""
    low = -inf
    high = inf
    for _ in range(_MAX_PROJECTION_ITERATIONS):
        usage = 0.0
        cost = 0.0
        slope = 0.0
        cross_slope = 0.0
        cost_slope = 0.0
        for i in range(len(costs)):
            shift = step_sizes[i] * (multipliers[t] + multipliers[-1] * costs[i])
            c = min(max(requested[i] - shift, 0.0), 1.0)
            coverage[i] = c
            usage += c
            cost += costs[i] * c
            if 0 < c < 1:
                slope += step_sizes[i]
                cross_slope += step_sizes[i] * costs[i]
                cost_slope += step_sizes[i] * costs[i] ** 2
        if _has_converged(multipliers[t], usage, teams, low, high):
            break
        multipliers[t], low, high = _update_multiplier(multipliers[t], usage - teams, slope, low, high)
    if usage > teams:
        for i in range(len(costs)):
            coverage[i] *= teams / usage
    return cost, cost_slope - (cross_slope**2 / slope if multipliers[t] > 0 and slope > 0 else 0.0)


@jit_subroutine
def _has_converged(multiplier: float, usage: float, limit: float, low: float, high: float) -> bool:
    """Return whether `multiplier` satisfies complementary slackness, or its bracket [low, high] has collapsed."""
    is_tight = usage == limit or abs(usage / limit - 1) <= _PROJECTION_TOLERANCE
    return is_tight or (multiplier == 0 and usage < limit) or low >= high * (1 - 1e-15)


@jit_subroutine
def _update_multiplier(
    multiplier: float, excess: float, slope: float, low: float, high: float
) -> tuple[float, float, float]:
    """Take a Newton step, or bisect if that would leave the bracket. Return the multiplier and the new bracket."""
    if excess > 0:
        low = multiplier
    else:
        high = multiplier
    newton = max(multiplier + excess / slope, 0.0)
    if low < newton < high:
        return newton, low, high
    return (max(low, 0.0) + high) / 2 if high < inf else 4 * multiplier + 1e-9, low, high


def _run_coarse_ascent(
    problem: AllocationProblem, attackers: DifferentiableAttackers, initial_coverages: Floats
) -> LocalOptimum:
    return run_gradient_ascent(problem, attackers, initial_coverages, max_iterations=15, tolerance=1e-5)


@jit_vectorized_kernel
def _evaluate_logit_objective(
    uncovered: Floats,
    covered: Floats,
    weights: Floats,
    weighting_parameters: Floats,
    rewards: Floats,
    coverages: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Compute each period's mean value, and its gradient and approximate absolute curvature in each site's coverage.

    For one attacker, let R_b be the leader's value of site b, g_b its coverage gain, d_b its score drop, and
    V = Σ P_b·R_b:

        gradient_b = P_b·(g_b + d_b·(V − R_b))        curvature_b ≈ P_b·|d_b|·(|g_b| + |d_b·(V − R_b)|)

    With probability weighting, each d_b is multiplied by w′, and the curvature gains P_b·|d_b·(V − R_b)·w″|.
    `rewards` has shape (T, k, 2, m), or (T, 1, 2, m) if it is the same against all attackers.
    """
    period_count, m = coverages.shape
    values = np.zeros(period_count)
    gradients = np.zeros((period_count, m))
    curvatures = np.zeros((period_count, m))
    odds = np.zeros(m)
    derivatives = np.zeros(m)
    second_derivatives = np.zeros(m)
    for k in range(len(weights)):
        curvature = weighting_parameters[k, 0]
        elevation = weighting_parameters[k, 1]
        # Most sites of a large game have no coverage.
        zero_coverage_weights = _weight_coverage(0.0, curvature, elevation)
        for t in range(period_count):
            uncovered_rewards = rewards[t, k % rewards.shape[1], 0]
            covered_rewards = rewards[t, k % rewards.shape[1], 1]
            max_score = -inf
            total = 0.0
            weighted_reward = 0.0
            for b in range(m):
                weighted = coverages[t, b]
                derivatives[b] = 1.0
                second_derivatives[b] = 0.0
                if curvature != 1 or elevation != 0:
                    weighted, derivatives[b], second_derivatives[b] = (
                        _weight_coverage(weighted, curvature, elevation) if weighted else zero_coverage_weights
                    )
                odds[b] = uncovered[k, b] - (uncovered[k, b] - covered[k, b]) * weighted
                max_score = max(max_score, odds[b])
            for b in range(m):
                odds[b] = np.exp(odds[b] - max_score) if odds[b] - max_score > _MIN_LOG_ODDS else 0.0
                total += odds[b]
                weighted_reward += odds[b] * (
                    uncovered_rewards[b] + (covered_rewards[b] - uncovered_rewards[b]) * coverages[t, b]
                )
            value = weighted_reward / total
            weight = weights[k] / total
            values[t] += weights[k] * value
            for b in range(m):
                gain = covered_rewards[b] - uncovered_rewards[b]
                score_drop = uncovered[k, b] - covered[k, b]
                diversion_gain = score_drop * (value - uncovered_rewards[b] - gain * coverages[t, b])
                gradients[t, b] += weight * odds[b] * (gain + derivatives[b] * diversion_gain)
                logit_term = abs(derivatives[b] * score_drop) * (abs(gain) + abs(derivatives[b] * diversion_gain))
                curvatures[t, b] += weight * odds[b] * (logit_term + abs(second_derivatives[b] * diversion_gain))
    return values, gradients, curvatures


@jit_subroutine
def _weight_coverage(coverage: float, curvature: float, elevation: float) -> tuple[float, float, float]:
    """Return the weighted coverage w and its derivatives w′ and w″."""
    c = min(max(coverage, _COVERAGE_CLIP), 1 - _COVERAGE_CLIP)
    weighted = _weight_log_odds(np.log(c / (1 - c)), curvature, elevation)
    derivative = _compute_weighting_derivative(c, weighted, curvature)
    second_derivative = derivative * (curvature * (1 - 2 * weighted) - (1 - 2 * c)) / (c * (1 - c))
    if coverage < c:
        return weighted * coverage / c, weighted / c, second_derivative
    if coverage > c:
        return 1 - (1 - weighted) * (1 - coverage) / (1 - c), (1 - weighted) / (1 - c), second_derivative
    return weighted, derivative, second_derivative
