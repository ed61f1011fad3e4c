"""The Bayesian learner, which infers the follower's model while it plays (`posterior` in docs/players.md).

Its state is a graph of this package's objects with arrays and numbers as leaves. `_encode_state` converts that graph to
plain data by reflection, so a new follower model needs no serialization code.
"""

import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from math import exp, inf
from typing import Any, cast

import numpy as np

from leader.bayesian.changepoints import (
    PREDICTIVE_SAMPLE_COUNT,
    ChangepointPosterior,
    HistoryFitter,
    ScoredObservation,
    is_chronological,
)
from leader.bayesian.coverage_search import CoverageSearch
from leader.bayesian.dynamics import DynamicsPosterior, HiddenDynamics
from leader.bayesian.floor import MaximinFloor
from leader.bayesian.followers import FollowerSamples, SampleSizeRule, concatenate_weights, resample_systematic
from leader.bayesian.history_features import FeatureLibrary
from leader.bayesian.logit_models import HabitSamples
from leader.bayesian.memory import POSTERIOR_SAMPLE_COUNT, MemoryPosterior, ScheduleSearch
from leader.bayesian.model_averaging import compute_outlier_probabilities, compute_predictive_probabilities
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.search import CommitmentSearch, ExplorationConfig, evaluate_candidates
from leader.bayesian.summary import collect_theta_samples, diagnose_memory_misfit, diagnose_misfit, summarize_posterior
from leader.bayesian.tabular_search import TabularSearch
from leader.learner import MISFIT_MESSAGE_PREFIX, AttributeState, Belief, Commitment, State, from_learner_state
from leader.planning import (
    IntervalEstimate,
    Plan,
    build_plan,
    compute_hedged_policy,
    compute_worst_case_value,
    get_start_value,
)
from scenarios.arrays import Bools, Floats
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState, StackelbergGame, filter_responses
from scenarios.model.response_models import AdversarialResponse, rank_responses
from scenarios.model.simulator import History, Step
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy

CONSTANT_COMMITMENT_WARNING = "The history does not show how the follower reacts to a change of commitment."
MAXIMIN_FALLBACK_WARNING = "So this is the plan with the best worst case, and it promises no gain."
NEXT_STEP_WARNING = (
    "The follower has a memory, so this plan exploits only its next response, and later steps have the best worst "
    "case. Plan again after each response."
)
HABIT_WARNING = "This plan exploits the follower's habit, which may change once it sees the plan."
MAXIMIN_VALUE_WARNING = "The maximin plan guarantees {:.5g} against any follower."

_REFLECTED_ATTRIBUTES = ("_posterior", "_memory", "_search", "_repeats")

COMMIT_SAMPLE_SIZE = SampleSizeRule(32, 128, 2**17)
PLAN_SAMPLE_SIZE = SampleSizeRule(64, 384, 2**21)
"""The number of followers against which a commitment is scored, online and in a plan."""
REPEAT_FRACTION = 1 / 24
MAX_REPEAT_STEPS = 32
REPEAT_TOLERANCE = 1e-3
"""A state's commitment is repeated without a search for this fraction of the elapsed steps, up to the maximum, while
its responses yield at least the greedy commitment's mean value, within this fraction of the reward range."""
CONTINUATION_SAMPLE_COUNT = 4
"""The number of followers in each update of the continuation values."""
MAX_LOSS_STREAK = 6
"""The tolerated loss of a schedule grows with `MemoryPosterior.loss_streak`, up to this length."""
MIN_MEMORY_GAIN = 0.03
"""The gain per step, as a fraction of the reward range, below which a test for a memory has no value."""
PLAN_RESTART_COUNT = 8
"""The number of warm-started schedule optimizations in a plan."""
DECISIVE_MEMORY_LOG_ODDS = 3.0
"""Above these log odds, the memoryless models do not affect the commitment."""


@dataclass
class RepeatableCommitment:
    strategy: Floats
    response: int  # the modal response
    is_acceptable: Bools  # (m,): the responses after which it may be repeated
    remaining_budget: float | None  # at the search, or None without a budget
    expiry_step: float


class FollowerPosteriorSample:
    """The learner's posterior as a `PosteriorSample` for the planner."""

    def __init__(
        self,
        game: StackelbergGame,
        search: CommitmentSearch,
        draw_followers: Callable[[], list[FollowerSamples]],
        is_reliable: bool,
        rng: np.random.Generator,
    ) -> None:
        """Draw separate samples for optimization and evaluation, since a policy overfits its own sample."""
        self.game = game
        self._search = search
        self._rng = rng
        self.is_reliable = is_reliable
        self.maximin_weight = 0.0 if is_reliable else 1.0
        self._optimization_groups = [group.remove_noise_floor() for group in draw_followers()]
        self.evaluation_groups = [group.remove_noise_floor() for group in draw_followers()]
        self.weights = concatenate_weights(self.evaluation_groups)

    def optimize_policy(self, start: GameState) -> Policy:
        return self._search.optimize_policy(self._optimization_groups, start, self._rng)

    def evaluate_policy(self, policy: Policy, start: GameState) -> tuple[Policy, Floats]:
        """Return `policy` unchanged, since its values are already set, and its value against each follower."""
        return policy, self._search.evaluate_policy(self.evaluation_groups, policy, start.state)

    def compute_worst_case_value(self, policy: Policy, start: GameState) -> float:
        return compute_worst_case_value(self.game, policy, start)


class BayesianLearner(AttributeState):
    """Averages over follower models and change points, and maximizes expected value plus an information bonus."""

    tuning = ExplorationConfig()
    _state_attributes = ("_inference_rng", "_rng", "_dynamics", "_floor", "_step_count", "_has_varied_commitments")

    def __init__(
        self,
        game: StackelbergGame,
        rng: np.random.Generator,
        episodes: int | None = None,
        hidden_dynamics: HiddenDynamics | None = None,
    ) -> None:
        self._game = game
        self._dynamics = DynamicsPosterior(game, hidden_dynamics)
        self._features = StandardizedFeatures(game)
        self._total_steps = inf if episodes is None else episodes * game.horizon
        # Inference has its own random stream, so that a replay rebuilds the posterior without any search.
        self._inference_rng, self._rng = rng.spawn(2)
        self._posterior = ChangepointPosterior(self._features, self._inference_rng)
        self._library = FeatureLibrary(game, self._features)
        self._memory = MemoryPosterior(self._library)
        self._floor = MaximinFloor(game)
        self._knows_dynamics = hidden_dynamics is None
        self._sample_count = COMMIT_SAMPLE_SIZE.compute_count(game.rewards[0].size)
        self._reward_range = self._dynamics.reward_span or 1.0
        self._search = self._create_search()
        self._repeats: dict[int, RepeatableCommitment] = {}  # by state
        self._step_count = 0
        self._has_varied_commitments = False  # whether the history identifies the reaction to a commitment

    def commit(self, state: int, episode: int) -> Commitment:
        """Search for the commitment in `state` against followers drawn from the posterior."""
        self._step_count += 1
        strategy, expected_response = self._choose_commitment(from_learner_state(self._game, state))
        prefer = rank_responses(self._search.compute_response_values(state, strategy[None])[:, 0], expected_response)
        return Commitment(tuple(strategy.tolist()), filter_responses(self._game, state, prefer), expected_response)

    def observe(self, step: Step) -> bool:
        """Condition on `step`, and return whether its response is probably an outlier."""
        strategies = np.array([step.strategy])
        rng = self._inference_rng
        leader_values = self._search.compute_response_values(step.state, strategies) / self._reward_range
        observation = ObservationBatch.from_responses(
            self._features, strategies, np.array([step.response]), leader_values, step.prefer, np.array([step.state])
        )
        is_outlier = self._posterior.update_posterior(step.seq, observation)
        # A tie that is always broken in the same costly way is worth a test for a memory.
        baseline = self._posterior.compute_baseline_log_likelihood(discounts_ties=not self._memory.is_losing)
        self._memory.update_posterior(step, baseline)
        if self._knows_dynamics:
            self._floor.update_shortfall(step)
        self._dynamics.update_posterior(step)
        if step.state in self._repeats and not self._repeats[step.state].is_acceptable[step.response]:
            del self._repeats[step.state]
        self._search.update_continuation_values(
            lambda: self._posterior.sample_followers(CONTINUATION_SAMPLE_COUNT, rng), step, rng
        )
        return is_outlier and not self._memory.is_most_probable

    def belief(self) -> Belief:
        """Summarize the most probable segment in the user's units."""
        return summarize_posterior(
            self._features,
            self._posterior.most_probable_segment,
            self._posterior.recent_observations,
            self._memory,
            self._diagnose_misfit(),
        )

    def get_plot_data(self) -> dict[str, Floats]:
        """Return `samples` of θ as unit rows in the user's units."""
        rng = np.random.default_rng(0)
        thetas, weights = collect_theta_samples(
            self._features, self._posterior.sample_followers(self._sample_count, rng), self._memory, rng
        )
        indices = resample_systematic(weights, self._sample_count, rng)
        return {"samples": self._features.to_user_units(thetas[:, indices])[0].T}

    def read_history(self, history: History) -> list[int]:
        """Replace the posterior with a fit to `history`, and return the labels of outlying or outdated rows."""
        rng = self._inference_rng
        # An adversary is assumed to use the continuation values of the maximin policy.
        values = solve_optimal_policy(self._game, AdversarialResponse()).action_values / self._reward_range
        fitter = HistoryFitter(self._features, history, values, rng)
        segment, rows = fitter.fit_last_segment()
        self._posterior.reset_to_segment(segment)
        if not len(rows):
            return []
        followers = segment.sample_followers(PREDICTIVE_SAMPLE_COUNT, rng)
        is_accepted = np.zeros(len(history.labels), bool)
        batches = fitter.iter_batches(rows, "checking rows")
        is_accepted[rows] = np.concatenate(
            [compute_outlier_probabilities(followers, batch) <= 0.5 for batch in batches]
        )
        window_size = self._posterior.recent_observations.maxlen or 0
        recent_rows = np.sort(rows)[-window_size:] if is_chronological(history, int(rows.min())) else rows[:window_size]
        observations = fitter.get_observations(recent_rows)
        log_likelihoods = np.log(compute_predictive_probabilities(followers, observations) + 1e-300).tolist()
        self._posterior.recent_observations.extend(
            ScoredObservation(history.labels[row], observations[k : k + 1], log_likelihoods[k])
            for k, row in enumerate(recent_rows)
        )
        self._has_varied_commitments = history.has_varied_commitments
        if is_chronological(history, 0):
            baseline = segment.discount_tie_breaking(observations, np.array(log_likelihoods))
            self._fit_memory(history, fitter, int(rows.min()), baseline)
        if self._memory.is_most_probable:
            return history.labels[: self._memory.changepoint]
        return [history.labels[row] for row in np.flatnonzero(~is_accepted)]

    def compute_plan(self, start: GameState) -> Plan:
        """Maximize the posterior mean value from `start`, or the worst-case value if the posterior is unreliable."""
        count = PLAN_SAMPLE_SIZE.compute_count(self._game.rewards[0].size)
        reason = None
        if not self._has_varied_commitments:
            reason = CONSTANT_COMMITMENT_WARNING
        elif self._diagnose_misfit():
            reason = f"{MISFIT_MESSAGE_PREFIX} this history."
        elif self._memory.is_most_probable:
            return self._compute_next_step_plan(start)

        def draw_followers() -> list[FollowerSamples]:
            self._posterior.most_probable_segment.decorrelate_samples(self._rng)
            return self._posterior.sample_followers(count, self._rng)

        sample = FollowerPosteriorSample(self._game, self._search, draw_followers, reason is None, self._rng)
        plan = build_plan(sample, compute_hedged_policy(sample, start), start)
        if reason:
            return replace(plan, warnings=[f"{reason} {MAXIMIN_FALLBACK_WARNING}"])
        if sum(group.weights.sum() for group in sample.evaluation_groups if isinstance(group, HabitSamples)) > 0.5:
            maximin_policy = solve_optimal_policy(self._game, AdversarialResponse(), start)
            maximin_value = get_start_value(self._game, maximin_policy.values, start)
            return replace(plan, warnings=[HABIT_WARNING, MAXIMIN_VALUE_WARNING.format(maximin_value)])
        return plan

    def get_state(self) -> State:
        """Return a copy of all mutable state as plain data, without the game and the settings."""
        names = {id(value): name for name, value in self._shared_objects.items()}
        return super().get_state() | {name: _encode_state(getattr(self, name), names) for name in _REFLECTED_ATTRIBUTES}

    def set_state(self, state: State) -> None:
        """Restore the result of `get_state` from a learner with the same game and settings."""
        super().set_state(state)
        vars(self).update({name: _decode_state(state[name], self._shared_objects) for name in _REFLECTED_ATTRIBUTES})

    @property
    def _shared_objects(self) -> dict[str, object]:
        """The objects that a state refers to by name instead of copying them."""
        return {
            "game": self._game,
            "features": self._features,
            "library": self._library,
            "config": self.tuning,
            "dynamics": self._dynamics,
            "rng": self._inference_rng,
        }

    def _fit_memory(self, history: History, fitter: HistoryFitter, first_row: int, recent: Floats) -> None:
        """Fit the models with a memory. `recent` has the log likelihoods of the last rows from `first_row` on."""
        rows = np.arange(len(history.labels))[-self._memory.window_size :]
        log_likelihoods = np.zeros(len(history.labels))
        if len(recent) >= len(rows) and is_chronological(history, first_row):
            log_likelihoods[-len(recent) :] = recent
        else:  # The window spans a change point, so the memoryless models predict it online.
            posterior = ChangepointPosterior(self._features, np.random.default_rng(0))
            for row in rows.tolist():
                posterior.update_posterior(row, fitter.get_observations(np.array([row])))
                log_likelihoods[row] = posterior.compute_baseline_log_likelihood(discounts_ties=True)
        self._memory.fit_history(history, log_likelihoods, first_row)

    def _compute_next_step_plan(self, start: GameState) -> Plan:
        """Exploit the predicted next response in `start`, and follow the maximin policy afterward."""
        game = self._game
        policy = solve_optimal_policy(game, AdversarialResponse(), start)
        maximin_value = get_start_value(game, policy.values, start)
        action_values = policy.action_values[start.state]
        schedules = ScheduleSearch(self._memory, start, action_values, inf, self._rng, POSTERIOR_SAMPLE_COUNT)
        strategy = policy.strategies[start.state]
        for _ in range(PLAN_RESTART_COUNT):
            strategy, response, _ = schedules.choose_commitment(strategy, self._rng)
        policy.strategies[start.state] = strategy
        policy.responses[start.state] = response
        for game_state in game.iter_planning_states(start, policy.strategies):
            policy.strategies[game_state.state] = game.make_feasible(game_state, policy.strategies[game_state.state])
        guarantee = evaluate_policy(game, policy.strategies, AdversarialResponse())
        schedules = ScheduleSearch(
            self._memory, start, guarantee.action_values[start.state], 1, self._rng, POSTERIOR_SAMPLE_COUNT
        )
        state_values = schedules.evaluate_commitment(strategy)
        policy.values[:] = guarantee.values
        policy.values[start.state] = state_values.mean()
        value = get_start_value(game, policy.values, start)
        # The game's value depends on that of `start` through the probability of starting there.
        start_probability = 1.0 if game.tracks_budget else game.start_probabilities[start.state]
        values = value + start_probability * (state_values - state_values.mean())
        return Plan(
            game=game,
            start=start,
            policy=policy,
            expected_value=IntervalEstimate.from_samples(value, values),
            worst_case_value=get_start_value(game, guarantee.values, start),
            warnings=[NEXT_STEP_WARNING, MAXIMIN_VALUE_WARNING.format(maximin_value)],
        )

    def _choose_commitment(self, game_state: GameState) -> tuple[Floats, int]:
        """Return the better of the commitments for followers with and without a memory, and its modal response."""
        if self._floor.is_binding:
            return self._floor.get_commitment(game_state)
        remaining_steps = self._total_steps - self._step_count
        if self._memory.log_odds > DECISIVE_MEMORY_LOG_ODDS:
            schedules = self._create_schedule_search(game_state, remaining_steps + 1)
            return schedules.choose_commitment(self._memory.last_strategy, self._rng)[:2]
        budget = game_state.remaining_budget if game_state.remaining_budget < inf else None
        if (
            (repeat := self._repeats.get(game_state.state))
            and repeat.expiry_step > self._step_count
            and repeat.remaining_budget == budget
            and not self._memory.is_active
        ):
            return repeat.strategy, repeat.response
        followers = self._posterior.sample_followers(self._sample_count, self._rng)
        payback_steps = self.tuning.compute_payback_steps(self._step_count, remaining_steps)
        strategy, response, greedy_value = self._search.choose_commitment(
            followers, game_state, payback_steps, self._rng
        )
        if not self._memory.is_active:
            response_values = self._search.compute_response_values(game_state.state, strategy[None])[:, 0]
            is_acceptable = response_values >= greedy_value - REPEAT_TOLERANCE * self._reward_range
            expiry_step = self._step_count + min(REPEAT_FRACTION * self._step_count, MAX_REPEAT_STEPS)
            self._repeats = {state: old for state, old in self._repeats.items() if old.expiry_step > self._step_count}
            self._repeats[game_state.state] = RepeatableCommitment(
                strategy, response, is_acceptable, budget, expiry_step
            )
            return strategy, response
        schedules = self._create_schedule_search(game_state, remaining_steps + 1)
        alternative, alternative_response, gain = schedules.choose_commitment(strategy, self._rng)
        view = self._features.select_state(game_state.state)
        strategies = np.array([strategy, alternative])
        leader_values = self._search.compute_response_values(game_state.state, strategies)[view.responses]
        groups = [group.replace_features(view) for group in followers]
        value, alternative_value = evaluate_candidates(groups, strategies, leader_values).mean_values
        min_gain = MIN_MEMORY_GAIN * self._reward_range
        test_steps = min(self._memory.estimate_test_steps(alternative - strategy), remaining_steps / 2)
        excess_gain = max(gain * schedules.gain_multiplier - min_gain, 0.0)
        loss = value - alternative_value
        # While one response keeps the reward low, the memoryless models' small gains do not materialize.
        is_cheap = excess_gain > 0 and loss < min_gain / 2 * (1 + min(self._memory.loss_streak, MAX_LOSS_STREAK))
        if is_cheap or exp(self._memory.log_odds) * (gain + excess_gain * test_steps) > max(loss, min_gain / 2):
            return alternative, alternative_response
        return strategy, response

    def _create_schedule_search(self, game_state: GameState, remaining_steps: float) -> ScheduleSearch:
        n = self._game.shape[0]
        row_strategies = np.repeat([[0.0], [1.0]], n, axis=1) if self._game.tracks_budget else np.eye(n)
        action_values = self._search.compute_response_values(game_state.state, row_strategies).T
        return ScheduleSearch(self._memory, game_state, action_values, remaining_steps, self._rng)

    def _diagnose_misfit(self) -> str | None:
        if self._memory.is_most_probable:
            return diagnose_memory_misfit(self._memory)
        return diagnose_misfit(self._posterior.most_probable_segment, self._posterior.recent_observations)

    def _create_search(self) -> CommitmentSearch:
        if isinstance(self._game, CoverageGame):
            return CoverageSearch(self._game, self.tuning)
        rng = self._inference_rng
        return TabularSearch(
            cast(DynamicsPosterior[Game], self._dynamics),
            self.tuning,
            self._posterior.sample_followers(CONTINUATION_SAMPLE_COUNT, rng),
            rng,
        )


def _encode_state(value: Any, shared_names: dict[int, str]) -> Any:
    """Copy `value` as plain data. `shared_names` maps the ids of shared objects to their names."""
    encode = partial(_encode_state, shared_names=shared_names)
    if id(value) in shared_names:
        return {"shared": shared_names[id(value)]}
    match value:
        case None | int() | float() | str() | np.generic():
            return value
        case np.ndarray():
            return value.copy("A")  # Memory order determines the order of summation, and so the rounding.
        case deque():
            # The observations form one list, which the next case concatenates: a few arrays instead of thousands.
            columns = [[getattr(entry, name) for entry in value] for name in ScoredObservation._fields]
            return {"window": encode(columns), "capacity": value.maxlen}
        case [ObservationBatch(), *_]:
            # Buffers of batches are only ever used concatenated.
            return [encode(ObservationBatch.from_batches(value))]
        case list():
            return [encode(item) for item in value]
        case set():
            return {"set": sorted(value)}
        case dict():
            return {"dict": {key: encode(item) for key, item in value.items()}}
        case type():
            return {"class": value.__name__}
    attributes = {
        name: encode(item)
        for name, item in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }
    return {"class": type(value).__name__, "attributes": attributes}


@cache
def _collect_state_classes() -> dict[str, type]:
    """Return the only classes that a state may name: `Policy` and those of this package."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(__package__)]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    return {value.__name__: value for value in classes if value.__module__.startswith(__package__) or value is Policy}


def _decode_state(value: Any, shared_objects: dict[str, object]) -> Any:
    """Invert `_encode_state`, without running constructors and without aliasing `value`."""
    decode = partial(_decode_state, shared_objects=shared_objects)
    match value:
        case np.ndarray():
            return value.copy("A")
        case list():
            return [decode(item) for item in value]
        case {"shared": name}:
            return shared_objects[name]
        case {"window": columns, "capacity": capacity}:
            labels, batches, log_probabilities = decode(columns)
            rows = [batch[k : k + 1] for batch in batches for k in range(len(batch))]
            return deque(map(ScoredObservation, labels, rows, log_probabilities, strict=True), capacity)
        case {"set": items}:
            return set(items)
        case {"dict": items}:
            return {key: decode(item) for key, item in items.items()}
        case {"class": name, "attributes": attributes}:
            instance: object = object.__new__(_collect_state_classes()[name])
            vars(instance).update({key: decode(item) for key, item in attributes.items()})
            return instance
        case {"class": name}:
            return _collect_state_classes()[name]
    return value
