"""Reward and regret metrics. Apart from the follower, only this part of a run uses the true θ."""

import contextlib
from copy import copy
from functools import cached_property
from math import inf, isnan, nan
from operator import is_not
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from dsg.runs.defaults import FOLLOWERS, FollowerFactory, get_follower_seed, read_steps
from follower.base import ModelBasedFollower
from leader.learner import State
from leader.session import are_strategies_close, get_type_index
from leader.welcome import create_welcome
from protocol.journal import HeaderRecord, JournalError, RunSettings, StepRecord, is_journal
from protocol.messages import MAX_NAME_LENGTH, Commit, sanitize_text
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.model.game import Scenario, StackelbergGame, compute_type_action_values, filter_responses
from scenarios.model.payoffs import PayoffTable
from scenarios.model.response_models import ResponseModel, TypedResponse, rank_responses
from scenarios.model.simulator import stack_payoff_tables
from scenarios.solvers.dynamic_programming import Policy, compute_step_reward
from scenarios.solvers.optimal_policy import solve_myopic_policy, solve_optimal_policy
from scenarios.specs import Spec, get_parameters

MAX_SPARKLINE_POINTS = 48
MAX_FOLLOWER_COUNT = 100
"""Further followers share one entry of `by_follower`."""


class InformedBaseline:
    """The baseline of `informed_regret`: the optimal policy against the response model of the follower `spec`.

    In a game with types, the regret is conditional on each step's type, which removes that noise.

    Attributes:
        followers: The follower, or one for each type.
        policy: The optimal policy in the latest episode that was asked for.
    """

    def __init__(self, scenario: Scenario, spec: str, follower_seed: int) -> None:
        game = scenario.game
        if game.types and scenario.shares is None:
            raise InputError("the informed regret in a game with types needs each type's share")
        self.spec = spec
        self.followers: list[ModelBasedFollower] = []
        welcome = create_welcome(game, "", None)
        for theta in game.types.thetas if game.types else [scenario.theta]:
            if not (follower := FollowerFactory(spec, theta, game, follower_seed).build_model_based_follower(welcome)):
                raise InputError(f"{Spec.parse(spec).name} has no response model, so its optimal policy is unknown")
            self.followers.append(follower)
        self._scenario = scenario
        self._follower_seed = follower_seed
        self._episode = 1
        self._solve_policy([follower.get_model(1) for follower in self.followers])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the constructor's arguments, since followers hold closures."""
        return InformedBaseline, (self._scenario, self.spec, self._follower_seed)

    def matches_seed(self, follower_seed: int) -> bool:
        """Return whether the policy holds for `follower_seed`. A follower that takes `rng` draws its θ from it."""
        return follower_seed == self._follower_seed or "rng" not in get_parameters(type(self.followers[0]))

    def get_policy(self, episode: int) -> Policy:
        """Return the optimal policy in `episode`, solving again if a response model has changed."""
        if episode != self._episode:
            self._episode = episode
            models = [follower.get_model(episode) for follower in self.followers]
            if any(map(is_not, models, self._models, strict=True)):
                self._solve_policy(models)
        return self.policy

    def evaluate_step(self, step: StepRecord) -> tuple[float, Floats]:
        """Return the regret V*(s) − Σ_b P(b)·Q*(s, x, b), and the response probabilities P(b), shape (m,)."""
        policy = self.get_policy(step.episode)
        commitment = step.strategy, step.prefer, step.follower_type
        if (cached := self._cache_by_state.get(step.state)) and cached[0] == commitment:
            return cached[1]
        game = self._scenario.game
        state = game.state_index[step.state]
        type_index = get_type_index(game, step)
        model = self._models[type_index].get_state_model(state)
        table = _get_action_values(game, policy, state, type_index)
        optimal_value = policy.values.item(state)
        if game.types:
            optimal_values = table.compute_expectation(policy.strategies[state])
            optimal_order = filter_responses(game, state, rank_responses(optimal_values))
            optimal_value = model.compute_probabilities(policy.strategies[state], optimal_order).dot(optimal_values)
        commit = Commit(step.seq, step.episode, step.step, step.state, step.strategy, step.prefer)
        strategy = np.array(step.strategy)
        probabilities = model.compute_probabilities(strategy, self.followers[type_index].get_preference_order(commit))
        result = float(optimal_value - probabilities.dot(table.compute_expectation(strategy))), probabilities
        self._cache_by_state[step.state] = commitment, result
        return result

    def _solve_policy(self, models: list[ResponseModel]) -> None:
        self._models = models
        shares = self._scenario.shares
        model = models[0] if shares is None else TypedResponse(tuple(models), tuple(shares.tolist()))
        self.policy = solve_optimal_policy(self._scenario.game, model)
        # A converged learner repeats its commitment in each state, so the latest evaluation is cached.
        self._cache_by_state: dict[str, tuple[object, tuple[float, Floats]]] = {}


def _get_action_values(game: StackelbergGame, policy: Policy, state: int, type_index: int) -> PayoffTable:
    """Return Q(`state`, a, b) of `policy` against one follower type."""
    values = policy.action_values[state]
    return game.payoff_type(compute_type_action_values(game, state, values)[type_index] if game.types else values)


def has_response_model(spec: str) -> bool:
    """Return whether `spec` is a built-in follower with a response model. No user code is imported."""
    name = Spec.parse(spec).name
    factory = Spec(name).resolve_factory("follower", FOLLOWERS) if name in FOLLOWERS else None
    return isinstance(factory, type) and issubclass(factory, ModelBasedFollower)


class ReplayValidator:
    """Finds the first step at which a `replay` follower answers a commitment other than the recorded one.

    From that step on its responses do not depend on the commitments, so a regret computed from them is invalid.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self.first_invalid_seq = inf
        self._follower_name: str | None = None
        self._strategies: list[tuple[float, ...]] = []

    def load_recording(self, follower_spec: str) -> None:
        """Read the journal that a spec names. Names that peers report are never opened."""
        spec = Spec.parse(follower_spec)
        path = Path(spec.options.get("file") or spec.options.get("", ""))
        if spec.name == "replay" and is_journal(path := path.expanduser()):
            self._strategies = [step.strategy for step in read_steps(path)]
            self._follower_name = sanitize_text(follower_spec, MAX_NAME_LENGTH)

    def is_valid(self, step: StepRecord) -> bool:
        """Return whether the regret is valid up to `step`. Steps must first be passed in order."""
        if self.reason is None and step.follower.startswith("replay:") and (cause := self._find_mismatch(step)):
            self.first_invalid_seq = step.seq
            self.reason = (
                f"The regret is withheld: the follower replays recorded responses, and {cause}. "
                "To continue a recorded run with another learner, use dsg run --from LOG --at N --learner SPEC."
            )
        return step.seq < self.first_invalid_seq

    def _find_mismatch(self, step: StepRecord) -> str | None:
        if step.follower != self._follower_name or not self._strategies:
            return "the recorded commitments are not available for comparison"
        if are_strategies_close(self._strategies[(step.seq - 1) % len(self._strategies)], step.strategy):
            return None
        return f"the commitment at step {step.seq} differs from the recorded one"


class StepTotals(msgspec.Struct):
    """Counts and sums over steps. A sum is NaN if any term is unknown."""

    response_count: int = 0
    missed_count: int = 0
    prediction_count: int = 0
    mistake_count: int = 0
    contradiction_count: int = 0
    reward: float = 0.0
    regret: float = 0.0
    informed_regret: float = 0.0
    follower_payoff: float = 0.0

    def build_summary(self) -> dict[str, Any]:
        """Build the keys that a run's summary shares with each entry of its `by_follower`."""
        return {
            "steps": self.response_count + self.missed_count,
            "average_reward": self._compute_mean(self.reward),
            "average_regret": self._compute_mean(self.regret),
            "informed_regret": self._compute_mean(self.informed_regret),
            "follower_payoff": self._compute_mean(self.follower_payoff),
            "mistakes": self.mistake_count,
            "contradictions": self.contradiction_count,
            "missed": self.missed_count,
        }

    def _compute_mean(self, total: float) -> float | None:
        return total / self.response_count if self.response_count and not isnan(total) else None


class RunMetrics:
    """Running totals, in constant memory. Steps that missed their deadline are counted, but not scored.

    Attributes:
        informed_baseline: The baseline of the run's informed regret, or None if its follower is unknown or changed.
        episode_count: The number of completed episodes.
        impossible_response_count: The number of responses with probability 0 under the baseline's model.
        epsilon: The margin in force at the latest step.
    """

    _STATE_ATTRIBUTES = (
        *("step_count", "episode_count", "impossible_response_count", "planning_seconds", "max_optimality_gap"),
        *("epsilon", "_response_count", "_curve_stride", "_curve_totals"),
    )

    def __init__(self, scenario: Scenario) -> None:
        game = scenario.game
        self.scenario = scenario
        self.game = game
        self.hindsight_policy = solve_myopic_policy(scenario) if scenario.has_follower else None
        self.informed_baseline: InformedBaseline | None = None
        self.step_count = 0
        self.episode_count = 0
        self.impossible_response_count = 0
        self.planning_seconds = 0.0
        self.max_optimality_gap = 0.0
        self.epsilon: float | None = None
        self._response_count = 0
        self._curve_stride = 1
        self._curve_totals: list[tuple[Any, ...]] = []  # `totals` after every `_curve_stride` responses
        self._replay_validator = ReplayValidator()
        self._expected_follower: tuple[str, int] | None = None  # its spec and seed
        self._baselines_by_follower: dict[str, InformedBaseline] = {}
        self._totals_by_follower: dict[str, StepTotals] = {}
        self._value_cache: dict[int, tuple[object, Floats]] = {}  # by state: the latest value of each response
        thetas = game.types.thetas if game.types else [scenario.theta]
        utilities = [game.features[..., 0] * nan if theta is None else game.features @ theta for theta in thetas]
        self._utilities = stack_payoff_tables(game, np.reshape(utilities, (len(thetas), -1, *game.rewards.shape[1:])))

    def set_expected_follower(self, spec: str | None, follower_seed: int) -> None:
        """Measure the informed regret against `spec`, if it has a response model, until another follower responds."""
        if spec is not None:
            self._expected_follower = spec, follower_seed
            self.informed_baseline = self._add_baseline(spec, follower_seed)
            with contextlib.suppress(OSError, JournalError, RuntimeError, InputError):
                self._replay_validator.load_recording(spec)

    def add_recorded_followers(self, header: HeaderRecord) -> None:
        """Measure the informed regret in `by_follower` for each follower that `header` identifies."""
        for spec in header.known_followers:
            self._add_baseline(spec, get_follower_seed(header, spec))

    def _add_baseline(self, spec: str, follower_seed: int) -> InformedBaseline | None:
        name = sanitize_text(spec, MAX_NAME_LENGTH)
        baseline = self._baselines_by_follower.get(name)
        with contextlib.suppress(InputError):  # The follower reports an invalid spec.
            if not (baseline and baseline.matches_seed(follower_seed)) and has_response_model(spec):
                self._baselines_by_follower[name] = InformedBaseline(self.scenario, spec, follower_seed)
        return self._baselines_by_follower.get(name)

    @cached_property
    def hindsight_reward(self) -> float | None:
        """The hindsight policy's expected reward per step, or None if the follower's θ is unknown."""
        return compute_step_reward(self.game, self.hindsight_policy) if self.hindsight_policy else None

    @property
    def totals(self) -> StepTotals:
        """The totals over all followers."""
        totals = StepTotals(*map(sum, zip(*map(astuple, self._totals_by_follower.values()), strict=True)))
        if self.informed_baseline is None:
            totals.informed_regret = nan
        return totals

    @property
    def primary_metric_name(self) -> str:
        """The summary's key of the informed regret if that is known, and otherwise of the reward."""
        return "informed_regret" if self.informed_baseline else "average_reward"

    @property
    def primary_metric_curve(self) -> list[float]:
        """The running mean of the primary metric, at fewer than `MAX_SPARKLINE_POINTS` evenly spaced steps."""
        return [StepTotals(*totals).build_summary()[self.primary_metric_name] for totals in self._curve_totals]

    def compute_regret(self, step: StepRecord) -> float:
        """Return V*(s) − Σₐ xₐ·Q*(s, a, b) for the step's response b, or NaN if it is undefined.

        Its sum has the same expectation as the regret of the paper's Definition 1, and a much lower variance.
        """
        policy = self.hindsight_policy
        if policy is None or not self._replay_validator.is_valid(step):
            return nan
        state = self.game.state_index[step.state]
        commitment = step.strategy, step.follower_type
        if (cached := self._value_cache.get(state)) is None or cached[0] != commitment:
            table = _get_action_values(self.game, policy, state, get_type_index(self.game, step))
            cached = commitment, table.compute_expectation(step.strategy)
            self._value_cache[state] = cached
        regret: float = policy.values.item(state) - cached[1].item(step.response)
        return regret

    def compute_follower_payoff(self, step: StepRecord) -> float:
        """Return θ·φ(s, a, b) for the drawn action a, with the θ of the game or the step's type, or NaN if unknown."""
        game = self.game
        state = game.state_index[step.state] if game.has_state_features else 0
        return self._utilities.get_realized_payoff(step.drawn, step.response).item(get_type_index(game, step), state)

    def compute_informed_regret(self, step: StepRecord) -> float:
        """Return the step's regret against the informed baseline, or NaN if there is none."""
        return self.informed_baseline.evaluate_step(step)[0] if self.informed_baseline else nan

    def add_step(self, step: StepRecord) -> None:
        """Update all totals with the next step."""
        self.step_count += 1
        self.planning_seconds += step.planning_seconds
        self.epsilon = step.epsilon or step.margin
        if step.gap:
            self.max_optimality_gap = max(self.max_optimality_gap, step.gap)
        is_episode_over = step.next_state is None or self.game.is_continuing
        self.episode_count = step.episode if is_episode_over else step.episode - 1
        if (totals := self._totals_by_follower.get(step.follower)) is None:
            name = step.follower if len(self._totals_by_follower) < MAX_FOLLOWER_COUNT else "…"
            totals = self._totals_by_follower.setdefault(name, StepTotals())
        if step.missed:
            totals.missed_count += 1
            return
        totals.response_count += 1
        totals.prediction_count += step.expected is not None
        totals.mistake_count += step.mistake
        totals.contradiction_count += step.contradiction
        totals.reward += step.reward
        totals.regret += self.compute_regret(step)
        totals.follower_payoff += self.compute_follower_payoff(step)
        baseline = self._baselines_by_follower.get(step.follower)
        if self._expected_follower and baseline is not self.informed_baseline:
            self.informed_baseline = None
        if baseline := self.informed_baseline or baseline:
            informed_regret, probabilities = baseline.evaluate_step(step)
            totals.informed_regret += informed_regret
            self.impossible_response_count += not probabilities.item(step.response)
        else:
            totals.informed_regret = nan
        self._response_count += 1
        if self._response_count % self._curve_stride == 0:
            self._curve_totals.append(astuple(self.totals))
            if len(self._curve_totals) == MAX_SPARKLINE_POINTS:
                del self._curve_totals[::2]
                self._curve_stride *= 2

    def get_state(self) -> State:
        """Return the totals, for a checkpoint."""
        validator = self._replay_validator
        return {
            "expected_follower": self._expected_follower,
            "has_baseline": self.informed_baseline is not None,
            "attributes": {name: copy(getattr(self, name)) for name in self._STATE_ATTRIBUTES},
            "by_follower": {name: astuple(totals) for name, totals in self._totals_by_follower.items()},
            "replay": (validator.reason, validator.first_invalid_seq),
        }

    def set_state(self, state: State) -> None:
        """Restore the totals, unless `state` was scored against another expected follower."""
        if state["expected_follower"] != self._expected_follower:
            return
        vars(self).update(state["attributes"])
        if not state["has_baseline"]:
            self.informed_baseline = None
        self._totals_by_follower = {name: StepTotals(*fields) for name, fields in state["by_follower"].items()}
        self._replay_validator.reason, self._replay_validator.first_invalid_seq = state["replay"]

    def build_summary(self, settings: RunSettings, learned: dict[str, Any] | None) -> dict[str, Any]:
        """Build the summary that `dsg run --json` prints. `learned` is the learner's serialized belief."""
        by_follower = {name: totals.build_summary() for name, totals in self._totals_by_follower.items() if name}
        return {
            "game": self.game.name,
            "learner": settings.learner,
            "seed": settings.seed,
            "finished": self.episode_count == settings.episodes,
            "episodes": self.episode_count,
            **self.totals.build_summary(),
            "hindsight_reward": self.hindsight_reward,
            "regret_withheld": self._replay_validator.reason,
            "against": self.informed_baseline and self.informed_baseline.spec,
            "by_follower": by_follower if len(by_follower) > 1 else None,
            "planning_seconds": round(self.planning_seconds, 6),
            "largest_gap": self.max_optimality_gap,
            "epsilon": self.epsilon,
            "learned": learned,
        }


def compute_running_mean(values: Floats) -> Floats:
    """Return the cumulative mean of `values` along the last axis."""
    means: Floats = values.cumsum(axis=-1) / np.arange(1, values.shape[-1] + 1)
    return means
