"""The allocation problem that every coverage solver takes, and the division of a budget among periods.

The budget is divided greedily where each period's value is concave in its cost, and otherwise by a multiple-choice
knapsack over discretized value levels. Shapes: T periods, m sites.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import inf
from typing import NamedTuple, Self

import numpy as np

from scenarios.arrays import Floats, Ints, find_unique_rows
from scenarios.errors import progress_status
from scenarios.jit import jit_vectorized_kernel
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.model.response_models import ResponseModel

RELATIVE_GAP_TOLERANCE = 1e-9
"""A gap per period below this fraction of `AllocationProblem.reward_scale` is rounding error."""

VALUE_LEVEL_COUNT = 1024
"""The number of discrete levels between a period's value at zero cost and its maximum value."""

_MAX_COST_TABLE_LENGTH = 4 * VALUE_LEVEL_COUNT


class AllocationProblem(NamedTuple):
    """The remaining periods of a coverage game, with the team count per period and the total budget."""

    rewards: Floats  # (T, 2, m): uncovered and covered
    teams: float
    costs: Floats  # (m,)
    budget: float
    type_rewards: Floats | None = None  # (T, K, 2, m): against each type; `rewards` is then their expectation

    @classmethod
    def from_game(cls, game: CoverageGame, start: GameState) -> Self:
        """Create the problem for the periods and remaining budget from `start`."""
        return cls(game.rewards[start.state :], float(game.teams), game.costs, float(start.remaining_budget))

    @property
    def period_rewards(self) -> Floats:
        """The rewards that determine each period's value: `type_rewards` if there are types, and else `rewards`."""
        return self.rewards if self.type_rewards is None else self.type_rewards

    @property
    def reward_scale(self) -> float:
        """The range of the rewards, reduced where outliers would mask the differences among the others."""
        spread = np.ptp(self.period_rewards)
        median_deviation = _compute_median(np.abs(self.period_rewards - _compute_median(self.period_rewards)))
        return float(min(max(100 * median_deviation, 1e-6 * spread), spread)) or 1.0

    @property
    def value_tolerance(self) -> float:
        """The total gap that counts as rounding error, in the units of the rewards."""
        return RELATIVE_GAP_TOLERANCE * self.reward_scale * len(self.rewards)

    @property
    def reward_offset(self) -> float:
        """The value nearest to 0 within the range of the rewards. Subtracting it preserves precision."""
        return float(min(max(self.rewards.min(), 0.0), self.rewards.max()))

    @property
    def max_period_cost(self) -> float:
        """The cost of covering the most expensive sites with all teams for one period."""
        return float(np.sort(self.costs)[-int(self.teams) :].sum())

    def is_within_budget(self, coverages: Floats) -> bool:
        """Return whether the total cost of `coverages` (T, m) is at most the budget."""
        return bool((coverages @ self.costs).sum() <= self.budget)

    def select_period(self, t: int, budget: float = inf) -> Self:
        """Return the single-period problem for period `t` with the given `budget`."""
        type_rewards = None if self.type_rewards is None else self.type_rewards[t : t + 1]
        return self._replace(rewards=self.rewards[t : t + 1], budget=float(budget), type_rewards=type_rewards)

    def select_type(self, k: int) -> Self:
        """Return the problem against type `k` alone, which is this problem if all types have the same rewards."""
        if self.type_rewards is None:
            return self
        return self._replace(rewards=np.ascontiguousarray(self.type_rewards[:, k]), type_rewards=None)

    def evaluate_coverages(self, coverages: Floats, model: ResponseModel) -> tuple[Floats, Ints]:
        """Return each period's value and most probable response, both (T,), for `coverages` (T, m) against `model`."""
        site_values = map(compute_site_values, self.period_rewards, coverages, strict=True)
        values, probabilities = zip(*map(model.evaluate_strategy, coverages, site_values, strict=True), strict=True)
        return np.array(values), np.argmax(probabilities, axis=1)

    def compute_value(self, coverages: Floats, model: ResponseModel) -> float:
        """Return the total value of `coverages` (T, m) against `model`."""
        return float(self.evaluate_coverages(coverages, model)[0].sum())

    def select_best_coverages(self, candidates: list[Floats], model: ResponseModel) -> Floats:
        return max(candidates, key=partial(self.compute_value, model=model))


def make_coverages_feasible(game: CoverageGame, start: GameState, requested_coverages: Floats) -> Floats:
    """Scale `requested_coverages` (T, m) to the resource limits, and return (periods, m), zero before `start`."""
    coverages = np.zeros((game.horizon, len(game.sites)))
    for game_state, requested in zip(game.iter_planning_states(start, coverages), requested_coverages, strict=True):
        coverages[game_state.state] = game.make_feasible(game_state, requested)
    return coverages


class Allocation(NamedTuple):
    """A solution of an `AllocationProblem`, with an upper bound on the optimal value."""

    coverages: Floats  # (T, m)
    upper_bound: float  # on the value of any feasible plan


def solve_by_period(
    problem: AllocationProblem, solver: Callable[[AllocationProblem, float], Allocation], work_budget: float
) -> Allocation:
    """Apply `solver` to each distinct period if the budget cannot bind, and otherwise to the whole `problem`."""
    if problem.budget < len(problem.rewards) * problem.max_period_cost:
        return solver(problem, work_budget)
    first_periods, period_groups = find_unique_rows(problem.period_rewards)
    allocations = [
        solver(problem.select_period(t), work_budget / len(first_periods))
        for t in iter_periods_with_progress(first_periods)
    ]
    coverages = np.concatenate([allocations[group].coverages for group in period_groups])
    return Allocation(coverages, sum(allocations[group].upper_bound for group in period_groups))


def iter_periods_with_progress(periods: Ints) -> Iterator[int]:
    """Yield the indices in `periods`, updating the progress status."""
    for solved_count, period in enumerate(periods):
        progress_status.set_progress("solving periods", solved_count, len(periods))
        yield period


def compute_site_values(rewards: Floats, coverages: Floats) -> Floats:
    """Compute the leader's expected reward per attacked site, from `rewards` (…, 2, m) and `coverages` (…, m)."""
    expected: Floats = rewards[..., 0, :] + coverages * compute_coverage_gains(rewards)
    return expected


def compute_coverage_gains(rewards: Floats) -> Floats:
    """Compute each site's covered minus uncovered reward, shape (…, m), from `rewards` (…, 2, m)."""
    difference: Floats = rewards[..., 1, :] - rewards[..., 0, :]
    return difference


class ConcaveValueCurve(NamedTuple):
    """The breakpoints of a concave, piecewise linear function from cost to value, in ascending order of cost."""

    costs: Floats
    values: Floats


def allocate_concave_budget(curves: Sequence[ConcaveValueCurve], budget: float) -> tuple[Floats, float]:
    """Divide `budget` optimally among `curves` by filling their segments in descending order of slope.

    Returns:
        Each period's cost, shape (T,), and the budget's shadow price, in reward per unit of cost.
    """
    lengths = np.concatenate([np.diff(curve.costs) for curve in curves])
    gains = np.concatenate([np.diff(curve.values) for curve in curves])
    period_indices = np.repeat(np.arange(len(curves)), [len(curve.costs) - 1 for curve in curves])
    min_costs = np.array([curve.costs[0] for curve in curves])
    useful = np.flatnonzero((lengths > 0) & (gains > 0))
    order = useful[np.argsort(-gains[useful] / lengths[useful])]
    lengths = lengths[order]
    gains = gains[order]
    allocated = np.clip(budget - min_costs.sum() - (lengths.cumsum() - lengths), 0.0, lengths)
    is_unfilled = allocated < lengths
    shadow_price = float((gains[is_unfilled] / lengths[is_unfilled]).max(initial=0.0))
    return min_costs + np.bincount(period_indices[order], allocated, len(curves)), shadow_price


def solve_multiple_choice_knapsack(cost_tables: Sequence[Floats], budget: float) -> tuple[Ints, int]:
    """Choose one value level per period to maximize the sum of the levels within `budget`.

    Tables are merged in pairs by min-plus convolution. Long tables are first subsampled, which keeps the work linear in
    the number of periods, and is why the bound may exceed the sum of the levels.

    Args:
        cost_tables: `cost_tables[t][k]` is the minimum cost for period t to reach level k. Level 0 costs nothing.
        budget: The limit on the total cost.

    Returns:
        The chosen levels, shape (T,), and an upper bound on the optimal sum of levels.
    """
    tables = [np.append(0.0, np.minimum.accumulate(costs[:0:-1])[::-1]) for costs in cost_tables]
    tables = [costs[costs <= budget] for costs in tables]
    if len(tables) <= 2:
        first, second = _pair_cost_tables(tables)[0]
        second_levels = np.searchsorted(second, budget - first, side="right") - 1
        first_level = np.argmax(np.arange(len(first)) + second_levels)
        levels = np.array([first_level, second_levels[first_level]])
        return levels[: len(tables)], int(levels.sum())
    stride = 1 + (max(map(len, tables)) > _MAX_COST_TABLE_LENGTH)
    pairs = _pair_cost_tables([costs[::stride].copy() for costs in tables])
    pair_levels, bound = solve_multiple_choice_knapsack([_convolve_min_plus(*pair) for pair in pairs], budget)
    levels = np.ravel([_split_level(*pair, level) for pair, level in zip(pairs, pair_levels, strict=True)])
    return stride * levels[: len(tables)], stride * bound + (stride - 1) * len(tables)


class PeriodFrontier(NamedTuple):
    """The trade-off between one period's value and its cost."""

    min_value: float  # at zero cost
    upper_bound: float  # on the value at any cost
    compute_costs: Callable[[Floats], Floats]  # maps k target values to achieved costs and lower bounds, shape (2, k)
    find_coverage: Callable[[float], Floats]  # maps a target value to the coverage (m,) with that achieved cost

    @classmethod
    def from_candidates(
        cls,
        coverages: Floats,
        values: Floats,
        site_costs: Floats,
        upper_bound: float,
        compute_min_costs: Callable[[Floats], Floats],
    ) -> Self:
        """Create the frontier of candidate `coverages` (C, m) with `values` (C,), of which the first costs nothing."""

        def list_costs(targets: Floats | float) -> Floats:
            return np.where(np.less_equal.outer(targets, values), coverages @ site_costs, inf)

        return cls(
            values[0],
            max(upper_bound, values[0]),
            lambda targets: np.array([list_costs(targets).min(axis=1), compute_min_costs(targets)]),
            lambda target: coverages[list_costs(target).argmin()],
        )


def allocate_discretized_budget(
    problem: AllocationProblem,
    frontiers: Sequence[PeriodFrontier],
    period_groups: Ints,
    level_count: int = VALUE_LEVEL_COUNT,
) -> Allocation:
    """Choose a value level for each period t on `frontiers[period_groups[t]]`, within the budget."""
    min_values, max_values = np.transpose([frontier[:2] for frontier in frontiers])
    spans = max_values - min_values
    step = max(spans.max() / level_count, problem.value_tolerance)
    cost_tables = [
        frontier.compute_costs(frontier.min_value + step * np.arange(span // step + 1))
        for frontier, span in zip(frontiers, spans, strict=True)
    ]
    costs, cost_bounds = zip(*(cost_tables[group] for group in period_groups), strict=True)
    levels, _ = solve_multiple_choice_knapsack(costs, problem.budget)
    # A truncated search may have found a higher level at a lower cost.
    coverages = [
        frontiers[group].find_coverage(min_values[group] + step * (level + costs[t][level:].argmin()))
        for t, (group, level) in enumerate(zip(period_groups, levels, strict=True))
    ]
    # A period's value may lie between two levels, which adds up to one level each.
    level_bound = solve_multiple_choice_knapsack(cost_bounds, problem.budget)[1] + len(levels)
    return Allocation(
        np.array(coverages), min_values[period_groups].sum() + min(step * level_bound, spans[period_groups].sum())
    )


def _compute_median(values: Floats) -> float:
    """Compute the median by sorting. On small games, the overhead of `np.median` exceeds several ascent iterations."""
    ascending = np.sort(values, axis=None)
    return float(ascending[(values.size - 1) // 2] + ascending[values.size // 2]) / 2


def _pair_cost_tables(cost_tables: Sequence[Floats]) -> list[tuple[Floats, Floats]]:
    """Group consecutive tables in pairs, padding an odd count with a table that has only level 0."""
    return list(pairwise([*cost_tables, np.zeros(1)]))[::2]


def _split_level(first: Floats, second: Floats, level: int) -> tuple[int, int]:
    """Return the levels in `first` and `second` that sum to `level` at the minimum cost."""
    first_levels = np.arange(max(level - len(second) + 1, 0), min(level + 1, len(first)))
    first_level = int(first_levels[np.argmin(first[first_levels] + second[level - first_levels])])
    return first_level, level - first_level


@jit_vectorized_kernel
def _convolve_min_plus(first: Floats, second: Floats) -> Floats:
    """Compute merged[k] = min over i of first[i] + second[k − i]."""
    merged = np.full(len(first) + len(second) - 1, inf)
    for i in range(len(first)):
        window = merged[i:]
        first_cost = first[i]
        for j in range(len(second)):
            total = first_cost + second[j]
            window[j] = total if total < window[j] else window[j]
    return merged
