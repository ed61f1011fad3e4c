"""Plans: exploitation policies with their estimated values, credible intervals and baseline comparisons.

One planner serves every posterior over followers, whether it was fitted to a response history or to patrol logs.
Shapes: k sampled followers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, isclose
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from scenarios.arrays import Floats
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState, Scenario, StackelbergGame, compute_start_value
from scenarios.model.response_models import AdversarialResponse, ResponseModel, TypedResponse, build_myopic_model
from scenarios.solvers.dynamic_programming import Policy
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy

CREDIBLE_INTERVAL_QUANTILES = (0.05, 0.95)
INTERVAL_RELATIVE_PADDING = 1e-9


class IntervalEstimate(NamedTuple):
    """A mean with its 90% credible interval."""

    value: float
    low: float
    high: float

    @classmethod
    def from_samples(cls, value: float, samples: Floats | list[float]) -> Self:
        """Return `value` with the interval of equally weighted `samples`, widened to contain it."""
        low, high = np.quantile(samples, CREDIBLE_INTERVAL_QUANTILES).tolist()
        return cls(value, min(low, value), max(high, value))


class BaselineComparison(NamedTuple):
    """A baseline policy's value, and the plan's gain over it against the same sampled followers."""

    expected_value: IntervalEstimate
    gain: IntervalEstimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """A policy from `start`, with its estimated value in the game's reward units."""

    game: StackelbergGame
    start: GameState
    policy: Policy
    expected_value: IntervalEstimate
    worst_case_value: float  # the value against an adversarial follower
    baselines: Mapping[str, BaselineComparison] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # learner-specific values, such as the margin
    state_diagnostics: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # one entry per state

    @property
    def strategy(self) -> Floats:
        """The commitment in `start`."""
        strategy: Floats = self.policy.strategies[self.start.state]
        return strategy


def get_start_value(game: StackelbergGame, values: Floats, start: GameState) -> float:
    """Return the value of a plan from `start`. That of a tabular game is the mean over its start states."""
    return values.item(start.state) if game.tracks_budget else compute_start_value(game, values)


def compute_worst_case_value(
    game: StackelbergGame, policy: Policy, start: GameState, shares: Floats | None = None
) -> float:
    """Return the value of `policy` from `start` against `build_adversary(game, shares)`."""
    return get_start_value(game, evaluate_policy(game, policy.strategies, build_adversary(game, shares)).values, start)


def build_adversary(game: StackelbergGame, shares: Floats | None) -> ResponseModel:
    """Return the follower that minimizes the leader's value, as each type does with `shares` (default: equal)."""
    if game.types is None:
        return AdversarialResponse()
    type_count = len(game.types.names)
    shares = np.full(type_count, 1 / type_count) if shares is None else shares
    return TypedResponse((AdversarialResponse(),) * type_count, tuple(shares.tolist()))


def adapt_policy_to_budget(
    game: StackelbergGame, policy: Policy, game_state: GameState, theta: Floats | None, shares: Floats | None
) -> Policy:
    """Return `policy` if it leads to the remaining budget of `game_state`, or else solve again for `theta` or `shares`.

    The budget differs in a fork or a replay, where another learner has played the episode's earlier steps.
    """
    if isinstance(game, CoverageGame) and game.budget < inf:
        spent = policy.strategies[: game_state.state].sum(axis=0) @ game.costs
        if not isclose(spent + game_state.remaining_budget, game.budget):
            return solve_optimal_policy(game, build_myopic_model(Scenario(game, theta, shares)), game_state)
    return policy


def build_point_estimate_plan(
    game: StackelbergGame, policy: Policy, start: GameState, shares: Floats | None = None, **details: Any
) -> Plan:
    """Build the plan of a learner without a posterior.

    Its interval extends from the worst-case value, under the types' `shares`, to the policy's value. `details` are
    further fields of `Plan`.
    """
    value = get_start_value(game, policy.values, start)
    worst_case_value = compute_worst_case_value(game, policy, start, shares)
    expected_value = IntervalEstimate(value, worst_case_value, max(worst_case_value, value))
    return Plan(
        game=game,
        start=start,
        policy=policy,
        expected_value=expected_value,
        worst_case_value=worst_case_value,
        **details,
    )


class PosteriorSample(Protocol):
    """Weighted followers drawn from a posterior."""

    @property
    def game(self) -> StackelbergGame: ...

    @property
    def weights(self) -> Floats:
        """The normalized sample weights, shape (k,)."""

    @property
    def is_reliable(self) -> bool:
        """Whether the posterior is an adequate model of the real follower."""

    @property
    def maximin_weight(self) -> float:
        """The weight in [0, 1] of the maximin policy in the hedged policy."""

    def optimize_policy(self, start: GameState) -> Policy:
        """Return the policy that maximizes the posterior mean value from `start`."""

    def evaluate_policy(self, policy: Policy, start: GameState) -> tuple[Policy, Floats]:
        """Return `policy` with its values and modal responses set, and its value per follower, shape (k,)."""

    def compute_worst_case_value(self, policy: Policy, start: GameState) -> float:
        """Return the value of `policy` from `start` against an adversarial follower."""


def compute_hedged_policy(sample: PosteriorSample, start: GameState) -> Policy:
    """Interpolate from the posterior-optimal policy to the maximin policy by `sample.maximin_weight`."""
    if sample.maximin_weight >= 1:
        return solve_optimal_policy(sample.game, AdversarialResponse(), start)
    policy = sample.optimize_policy(start)
    if sample.maximin_weight:
        maximin_policy = solve_optimal_policy(sample.game, AdversarialResponse(), start)
        policy.strategies += sample.maximin_weight * (maximin_policy.strategies - policy.strategies)
    return policy


def build_plan(sample: PosteriorSample, policy: Policy, start: GameState, baselines: Mapping[str, Policy] = {}) -> Plan:
    """Evaluate a policy and its baselines against sampled followers.

    Args:
        sample: The followers. Unless `sample.is_reliable`, the intervals extend down to the worst-case value.
        policy: The policy to evaluate.
        start: The state from which values are computed.
        baselines: Policies to compare with, by name.

    Returns:
        The plan, with 90% credible intervals for its value and for its gain over each baseline.
    """
    policy, sample_values = sample.evaluate_policy(policy, start)
    value = get_start_value(sample.game, policy.values, start)
    worst_case_value = sample.compute_worst_case_value(policy, start)
    lower_bound = inf if sample.is_reliable else worst_case_value
    _, low, high = _estimate_interval(sample, sample_values)
    padding = INTERVAL_RELATIVE_PADDING * max(abs(low), abs(high))
    expected_value = IntervalEstimate(value, min(min(low, value) - padding, lower_bound), max(high, value) + padding)

    def compare_baseline(baseline: Policy) -> BaselineComparison:
        values = sample.evaluate_policy(baseline, start)[1]
        baseline_value = _estimate_interval(sample, values)
        gain = _estimate_interval(sample, sample_values - values)
        return BaselineComparison(baseline_value, gain._replace(low=min(gain.low, lower_bound - baseline_value.high)))

    comparisons = {name: compare_baseline(baseline) for name, baseline in baselines.items()}
    return Plan(
        game=sample.game,
        start=start,
        policy=policy,
        expected_value=expected_value,
        worst_case_value=worst_case_value,
        baselines=comparisons,
    )


def _estimate_interval(sample: PosteriorSample, values: Floats) -> IntervalEstimate:
    low, high = np.quantile(values, CREDIBLE_INTERVAL_QUANTILES, weights=sample.weights, method="inverted_cdf").tolist()
    return IntervalEstimate(float(values @ sample.weights), low, high)
