"""Commitment search in tabular games, and the continuation values that it uses.

In each state, the search scores LP solutions and pure strategies, then perturbs the best candidate. Continuation values
assume that the leader will have identified the follower, as in QMDP (Littman, Cassandra and Kaelbling, 1995). Where
states recur, they come from policy iteration against all sampled followers together. EVPI is the expected value of
perfect information.

Shapes: S states, n leader actions, m responses, C candidates, N followers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leader.bayesian.dynamics import DynamicsPosterior
from leader.bayesian.followers import FollowerSamples, collect_tail_samples, concatenate_weights
from leader.bayesian.search import CandidateEvaluation, CommitmentChoice, ExplorationConfig
from leader.bayesian.tabular_candidates import (
    SAMPLE_FRACTIONS,
    TabularEnsemble,
    find_first_maximum,
    normalize_action_values,
    perturb_strategies,
    solve_chance_constrained_lps,
)
from leader.learner import group_states
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import progress_status
from scenarios.model.game import GameState
from scenarios.model.simulator import Step
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy, compute_policy_values, run_dynamic_programming

MAX_CONSTRAINT_COUNT = 768
MAX_PURE_STRATEGY_COUNT = 8

VALUE_SMOOTHING_FACTOR = 0.3
"""The minimum weight of the latest sweep in the moving average of continuation values."""
RECURRING_SMOOTHING_FACTOR = 0.5
SWEEP_ITERATION_COUNT = 2
PLAN_ITERATION_COUNT = 6
"""Where states recur: that minimum weight, and the policy iterations in a sweep and in a plan."""
PERTURBATION_COUNT = 12
MAX_LP_SAMPLE_COUNT = 6
MAX_CHUNK_ELEMENT_COUNT = 2**16
FULL_SEARCH_EVPI_THRESHOLD = 0.005
"""Below this fraction of the reward range, a reduced search from the previous solution suffices."""
TOTAL_PLAN_ROUNDS = 2000
TAIL_WEIGHT = 0.005
EVPI_SMOOTHING_FACTOR = 0.2
"""The weight of the latest step in the moving average of the EVPI."""
BURN_IN_STEPS = 100
"""After this many steps the posterior changes slowly, so the interval between sweeps triples."""
SWEEP_ELEMENTS_PER_STEP = 2**12
"""The amortized number of reward entries swept per step.

A large game's sweep is costly, and its values change slowly.
"""


class SearchBudget(NamedTuple):
    sample_count: int  # samples that get their own LP solution
    response_count: int  # responses that get a series of chance-constrained LPs
    round_count: int  # rounds of random perturbations
    perturbation_count: int  # per round


class StateSearchResult(NamedTuple):
    strategy: Floats
    response: int  # the modal response
    value: float  # the mean
    greedy_strategy: Floats  # the strategy with the highest mean value
    greedy_value: float
    perfect_information_value: float  # the EVPI among the candidates
    response_probabilities: Floats  # (m,)


class ContinuationValues:
    """V(s) is the mean, over a few sampled followers, of the best candidate's value against each."""

    def __init__(self, dynamics: DynamicsPosterior[Game]) -> None:
        game = dynamics.game
        self._dynamics = dynamics
        self._policy = Policy.from_game(game)
        self._last_sweep_step = 0
        # (S, n): the best on average at the last sweep
        self.best_strategies = game.available / game.available.sum(axis=1, keepdims=True)
        self.last_strategies = self.best_strategies.copy()  # (S, n): at the last visit

    def compute_action_values(self, state: int) -> Floats:
        """Return the reward plus continuation value of each action and response in `state`, shape (n, m)."""
        values: Floats = self._policy.update_action_values(self._dynamics.game, range(state, state + 1))[0]
        return values

    def update_values(self, followers: TabularEnsemble, step_count: int, rng: np.random.Generator) -> None:
        """Solve the game against `followers`, and weight the result by the fraction of the steps that are new."""
        game = self._dynamics.game
        policy = self._policy
        previous_values = policy.values.copy()
        stride = max(MAX_CHUNK_ELEMENT_COUNT // game.rewards[0].size, 1)

        table_indices = followers.groups[0].features.tables.indices
        if not game.is_layered:
            policy.response_probabilities = np.zeros(game.available_responses.shape)

        def update_states(policy: Policy, layer: range, _: Floats) -> None:
            for _index, states in group_states(table_indices, layer):
                for offset in range(0, len(states), stride):
                    self._update_state_values(states[offset : offset + stride], followers, rng)

        # No step leads to the first layer, so its values are never needed.
        needed_states = range(game.layers[0].stop if game.is_layered else 0, len(game.states))
        run_dynamic_programming(game, update_states, policy, needed_states, max_iteration_count=SWEEP_ITERATION_COUNT)
        new_fraction = 1 - self._last_sweep_step / max(step_count, 1)
        self._last_sweep_step = step_count
        min_weight = VALUE_SMOOTHING_FACTOR if game.is_layered else RECURRING_SMOOTHING_FACTOR
        policy.values += (1 - max(min_weight, new_fraction)) * (previous_values - policy.values)

    def _update_state_values(self, states: Ints, followers: TabularEnsemble, rng: np.random.Generator) -> None:
        """Improve the strategies and values of `states`, which have the same features and responses."""
        policy = self._policy
        followers, responses = followers.select_state(states.item(0))
        available = self._dynamics.game.available[states]
        best_strategies = self.best_strategies[states]
        action_values = np.ascontiguousarray(policy.action_values[states][:, :, responses])
        normalized_values, minima, spans = normalize_action_values(action_values, available)
        lp_strategies, _ = followers.solve_sample_commitments(
            np.arange(min(len(followers.margins), MAX_LP_SAMPLE_COUNT)), normalized_values, available, best_strategies
        )
        pure = np.eye(normalized_values.shape[2])[find_first_maximum(normalized_values.mean(axis=1) - ~available)]
        pool = np.concatenate(
            [np.stack([best_strategies, self.last_strategies[states], pure], axis=1), lp_strategies], axis=1
        )
        pool = np.concatenate(
            [pool, perturb_strategies(best_strategies, pool, available, PERTURBATION_COUNT, rng)], axis=1
        )
        evaluation = followers.evaluate_candidates(pool, normalized_values)
        values = evaluation.values.reshape(*pool.shape[:2], -1)
        weights = concatenate_weights(followers.groups)
        best = np.arange(len(pool)), find_first_maximum(values @ weights)
        self.best_strategies[states] = pool[best]
        if policy.response_probabilities is None:
            policy.values[states] = minima + spans * (values.max(axis=1) @ weights)
        else:
            policy.values[states] = minima + spans * (values[best] @ weights) / weights.sum()
            policy.strategies[states] = pool[best]
            probabilities = evaluation.response_probabilities.T.reshape(*pool.shape[:2], -1)[best]
            policy.response_probabilities[states[:, None], np.arange(policy.action_values.shape[2])[responses]] = (
                probabilities / weights.sum()
            )


def evaluate_policy_per_sample(followers: TabularEnsemble, game: Game, policy: Policy) -> Floats:
    """Return Σ_s Σ_b (discounted visits to s)·P(b | s)·E[reward | s, b] for each follower, shape (N,)."""
    total = np.zeros(len(concatenate_weights(followers.groups)))

    def compute_response_probabilities(state: int) -> Floats:
        state_followers, responses = followers.select_state(state)
        strategy = policy.strategies[state]
        probabilities = np.zeros((game.shape[1], len(total)))
        leader_values = strategy @ policy.action_values[state]
        probabilities[responses] = state_followers.compute_probabilities(strategy, leader_values[responses])
        return probabilities

    if not game.is_layered:
        rewards = np.einsum("sa,sab->sb", policy.strategies, game.rewards)
        by_state = np.array([compute_response_probabilities(state) for state in range(len(game.states))])
        for index, probabilities in enumerate(np.moveaxis(by_state, 2, 0)):
            values = compute_policy_values(
                game, policy.strategies, probabilities.copy(), (rewards * probabilities).sum(axis=1)
            )
            total[index] = game.start_probabilities @ values
        return total
    start_states = np.flatnonzero(game.start_probabilities).tolist()
    reach_probabilities = {state: np.full(len(total), game.start_probabilities[state]) for state in start_states}
    for state, strategy in enumerate(policy.strategies):
        if state in reach_probabilities:
            joint_probabilities = reach_probabilities.pop(state) * compute_response_probabilities(state)
            total += strategy @ game.rewards[state] @ joint_probabilities
            successors, probabilities = _compute_transition_probabilities(game, state, strategy)
            for successor, arrival_probabilities in zip(
                successors.tolist(), game.discount * probabilities @ joint_probabilities, strict=True
            ):
                reach_probabilities[successor] = reach_probabilities.get(successor, 0.0) + arrival_probabilities
    return total


PLAN_SEARCH_BUDGET = SearchBudget(sample_count=20, response_count=4, round_count=24, perturbation_count=40)
FULL_SEARCH_BUDGET = SearchBudget(sample_count=12, response_count=3, round_count=1, perturbation_count=56)
REDUCED_SEARCH_BUDGET = SearchBudget(sample_count=6, response_count=2, round_count=1, perturbation_count=32)


class TabularSearch:
    """The `CommitmentSearch` of tabular games."""

    def __init__(
        self,
        dynamics: DynamicsPosterior[Game],
        config: ExplorationConfig,
        groups: list[FollowerSamples],
        rng: np.random.Generator,
    ) -> None:
        game = dynamics.game
        self._dynamics = dynamics
        self._config = config
        self._continuation = ContinuationValues(dynamics)
        self._continuation.update_values(TabularEnsemble(groups), 0, rng)
        self._greedy_strategies = self._continuation.best_strategies.copy()
        self._evpi = 0.0
        # The initial search also loads the kernels before the first step.
        self._evpi = self._search_online(groups, 0, 0.0, REDUCED_SEARCH_BUDGET, rng).perfect_information_value
        self._evpi_threshold = FULL_SEARCH_EVPI_THRESHOLD * dynamics.reward_span
        table_count = len(groups[0].features.tables.features)
        self._sweep_interval = max(
            len(game.layers),
            4,
            game.rewards.size // SWEEP_ELEMENTS_PER_STEP,
            table_count // 2,
        )
        self._next_sweep_step = 2  # The first responses change the values most, so early intervals double.

    def compute_response_values(self, state: int, strategies: Floats) -> Floats:
        return (strategies @ self._continuation.compute_action_values(state)).T

    def update_continuation_values(
        self, draw_followers: Callable[[], list[FollowerSamples]], step: Step, rng: np.random.Generator
    ) -> None:
        self._continuation.last_strategies[step.state] = step.strategy
        if step.seq >= self._next_sweep_step:
            interval = self._sweep_interval * (1 if step.seq < BURN_IN_STEPS else 3)
            self._next_sweep_step = step.seq + min(interval, step.seq)
            self._continuation.update_values(TabularEnsemble(draw_followers()), step.seq, rng)

    def choose_commitment(
        self, groups: list[FollowerSamples], game_state: GameState, payback_steps: float, rng: np.random.Generator
    ) -> CommitmentChoice:
        search_budget = FULL_SEARCH_BUDGET if self._evpi > self._evpi_threshold else REDUCED_SEARCH_BUDGET
        result = self._search_online(groups, game_state.state, payback_steps, search_budget, rng)
        self._evpi += EVPI_SMOOTHING_FACTOR * (result.perfect_information_value - self._evpi)
        self._greedy_strategies[game_state.state] = result.greedy_strategy
        return CommitmentChoice(result.strategy, result.response, result.greedy_value)

    def optimize_policy(self, groups: list[FollowerSamples], start: GameState, rng: np.random.Generator) -> Policy:
        game = self._dynamics.game
        followers = self._build_ensemble(groups)
        round_count = TOTAL_PLAN_ROUNDS // (len(game.states) * (1 if game.is_layered else PLAN_ITERATION_COUNT))
        search_budget = (
            PLAN_SEARCH_BUDGET._replace(round_count=min(round_count, PLAN_SEARCH_BUDGET.round_count))
            if round_count
            else REDUCED_SEARCH_BUDGET
        )
        initial_strategies = np.empty((0, game.shape[0]))

        def solve_states(policy: Policy, layer: range, action_values: Floats) -> None:
            nonlocal initial_strategies
            for state, state_values in zip(layer, action_values, strict=True):
                progress_status.set_progress(
                    "planning states", len(game.states) - layer.stop + state - layer.start, len(game.states)
                )
                # The previous state's solution is often a good initial candidate.
                initial_strategies = np.array(
                    [
                        game.make_feasible(GameState(state), strategy)
                        for strategy in (game.available[state] * 1.0, *initial_strategies[-1:])
                    ]
                )
                if policy.strategies[state].any():  # It is set by an earlier policy iteration.
                    initial_strategies = np.vstack([policy.strategies[state], initial_strategies])
                result = self._search_state(followers, state, state_values, initial_strategies, 0.0, search_budget, rng)
                policy.strategies[state], policy.responses[state], policy.values[state] = result[:3]
                response_probabilities[state] = result.response_probabilities
                initial_strategies = result.strategy[None]

        response_probabilities = np.zeros(game.available_responses.shape)
        policy = replace(Policy.from_game(game), response_probabilities=response_probabilities)
        return run_dynamic_programming(game, solve_states, policy, max_iteration_count=PLAN_ITERATION_COUNT)

    def evaluate_policy(self, groups: list[FollowerSamples], policy: Policy, start: int) -> Floats:
        return evaluate_policy_per_sample(TabularEnsemble(groups), self._dynamics.game, policy)

    def _build_ensemble(self, groups: list[FollowerSamples]) -> TabularEnsemble:
        return TabularEnsemble(groups + collect_tail_samples(groups, TAIL_WEIGHT))

    def _search_online(
        self,
        groups: list[FollowerSamples],
        state: int,
        payback_steps: float,
        search_budget: SearchBudget,
        rng: np.random.Generator,
    ) -> StateSearchResult:
        """Search `state` under the continuation values, starting from the strategies of earlier searches."""
        continuation = self._continuation
        initial_strategies = np.array(
            [self._greedy_strategies[state], continuation.last_strategies[state], continuation.best_strategies[state]]
        )
        action_values = continuation.compute_action_values(state)
        followers = self._build_ensemble(groups)
        return self._search_state(
            followers, state, action_values, initial_strategies, payback_steps, search_budget, rng
        )

    def _search_state(
        self,
        followers: TabularEnsemble,
        state: int,
        action_values: Floats,
        initial_strategies: Floats,
        payback_steps: float,
        search_budget: SearchBudget,
        rng: np.random.Generator,
    ) -> StateSearchResult:
        """Maximize mean value + payback_steps × EVPI × information in one state.

        Args:
            followers: The sampled followers.
            state: The state index.
            action_values: The leader's action values, shape (n, m).
            initial_strategies: Candidates from earlier searches, shape (C, n).
            payback_steps: The number of steps for which information is useful, or 0 for pure exploitation.
            search_budget: The numbers of candidates to generate.
            rng: The source of randomness.

        Returns:
            The best candidate, with the greedy candidate and this state's EVPI.
        """
        available = self._dynamics.game.available[state]
        followers, responses = followers.select_state(state)
        response_values = np.ascontiguousarray(action_values[None, :, responses])
        normalized_values, (minimum,), (span,) = normalize_action_values(response_values, np.array([available]))
        pool = np.concatenate(
            [
                initial_strategies,
                _select_pure_strategies(normalized_values[0], available),
                *_solve_lp_candidates(
                    followers, normalized_values, available, initial_strategies[0], search_budget, rng
                ),
            ]
        )
        evpi = self._evpi / span
        evaluations: list[CandidateEvaluation] = []
        scores = np.zeros(0)
        for _ in range(1 + search_budget.round_count):
            if evaluations:
                center = pool[None, find_first_maximum(scores)]
                perturbed = perturb_strategies(
                    center, pool[None], available[None], search_budget.perturbation_count, rng
                )
                pool = np.concatenate([pool, perturbed[0]])
            candidates = pool[len(scores) :]
            evaluation = followers.evaluate_candidates(candidates[None], normalized_values)
            evaluations.append(evaluation)
            # Each group's value per nat is capped, or the search would refine a utility gap beyond any state's need.
            stds = followers.compute_utility_gap_stds(candidates, evaluation.response_probabilities)
            corrections = np.minimum(self._config.max_value_per_std * stds, evpi) - evpi
            bonuses = evpi * evaluation.mutual_information + (corrections * evaluation.within_model_information).sum(
                axis=0
            )
            scores = np.append(scores, evaluation.mean_values + payback_steps * bonuses)

        best_index = find_first_maximum(scores)
        weights = concatenate_weights(followers.groups)
        means = np.concatenate([evaluation.mean_values for evaluation in evaluations])
        sample_optima = np.concatenate([evaluation.values for evaluation in evaluations]).max(axis=0)
        probabilities = np.concatenate([evaluation.response_probabilities for evaluation in evaluations], axis=1)
        response_probabilities = np.zeros(action_values.shape[1])
        total_weight = weights.sum()
        greedy_index = find_first_maximum(means)
        response_probabilities[responses] = probabilities[:, best_index] / total_weight
        return StateSearchResult(
            strategy=pool[best_index],
            response=int(find_first_maximum(response_probabilities)),
            value=minimum + span * means[best_index] / total_weight,
            greedy_strategy=pool[greedy_index],
            greedy_value=minimum + span * means[greedy_index] / total_weight,
            perfect_information_value=span * (sample_optima @ weights - means[greedy_index]),
            response_probabilities=response_probabilities,
        )


def _select_pure_strategies(normalized_values: Floats, available: Bools) -> Floats:
    """Return the pure strategies with the highest mean value over the responses."""
    actions = np.flatnonzero(available)
    best_actions = actions[
        np.argsort(-normalized_values.mean(axis=0)[actions].round(9), kind="stable")[:MAX_PURE_STRATEGY_COUNT]
    ]
    strategies: Floats = 1.0 * (best_actions[:, None] == np.arange(len(available)))
    return strategies


def _solve_lp_candidates(
    followers: TabularEnsemble,
    normalized_values: Floats,
    available: Bools,
    fallback: Floats,
    search_budget: SearchBudget,
    rng: np.random.Generator,
) -> list[Floats]:
    """Return per-sample optimal commitments, then increasingly robust ones for the responses that those induce."""
    m, n, count = followers.utilities.shape
    columns = rng.integers(count, size=search_budget.sample_count) if count else np.zeros(0, np.int64)
    (sample_strategies,), (responses,) = followers.solve_sample_commitments(
        columns, normalized_values, available[None], fallback[None]
    )
    candidates = [sample_strategies]
    if not count:
        return candidates
    actions = np.flatnonzero(available)
    stride = 1 + count * m // MAX_CONSTRAINT_COUNT
    utilities = np.ascontiguousarray(followers.utilities[:, :, ::stride])
    margins = followers.margins[::stride].copy()
    # Responses are ranked by the number of samples in which they are induced, with random tie-breaking.
    votes = np.bincount(responses[:-1] + 1, minlength=m + 1)[1:] + rng.random(m)
    for b in np.argsort(-votes)[: search_budget.response_count].tolist():
        solutions = np.empty((len(SAMPLE_FRACTIONS), n))
        origin = sample_strategies[(responses == b).argmax()]
        solution_count = solve_chance_constrained_lps(
            utilities, margins, normalized_values[0], actions, b, origin, solutions
        )
        candidates.append(solutions[:solution_count])
    return candidates


def _compute_transition_probabilities(game: Game, state: int, strategy: Floats) -> tuple[Ints, Floats]:
    """Return the successor states, and their probabilities after each response, shape (successors, m)."""
    (_, n, m) = game.rewards.shape
    (starts, targets, probabilities) = game.transitions
    bounds = starts[state * n * m : (state + 1) * n * m + 1]
    actions, responses = np.divmod(np.repeat(np.arange(n * m), np.diff(bounds)), m)
    entries = slice(bounds[0], bounds[-1])
    successors, rows = np.unique(targets[entries], return_inverse=True)
    successor_probabilities = np.zeros((len(successors), m))
    np.add.at(successor_probabilities, (rows, responses), strategy[actions] * probabilities[entries])
    return successors, successor_probabilities
