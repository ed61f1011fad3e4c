"""Baseline learners: the optimal policy in hindsight, uniformly random commitments, and Q-learning."""

from collections import defaultdict
from functools import lru_cache
from math import comb

import numpy as np

from leader.learner import AttributeState, Commitment, State, from_learner_state, make_commitment
from leader.planning import adapt_policy_to_budget
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.model.game import GameState, Scenario, StackelbergGame
from scenarios.model.simulator import Step
from scenarios.model.tabular import Game
from scenarios.solvers.optimal_policy import solve_myopic_policy

type GridStrategy = tuple[float, ...]


class HindsightLearner(AttributeState):
    """Plays the optimal policy for the true θ, or the types' true shares. No other learner receives either."""

    def __init__(self, game: StackelbergGame, theta: Floats | None, shares: Floats | None = None) -> None:
        policy = solve_myopic_policy(Scenario(game, theta, shares))

        @lru_cache(len(game.states))
        def create_commitment(game_state: GameState) -> Commitment:
            state_policy = adapt_policy_to_budget(game, policy, game_state, theta, shares)
            return make_commitment(game, state_policy, game_state.state)

        self._game = game
        self._get_commitment = create_commitment

    def commit(self, state: int, episode: int) -> Commitment:
        return self._get_commitment(from_learner_state(self._game, state))

    def observe(self, step: Step) -> None:
        pass


class RandomLearner(AttributeState):
    """Samples uniformly from the simplex of available actions, and normalizes the sample to a feasible commitment."""

    _state_attributes = ("_rng",)

    def __init__(self, game: StackelbergGame, rng: np.random.Generator) -> None:
        self._game = game
        self._rng = rng

    def commit(self, state: int, episode: int) -> Floats:
        weights = self._rng.exponential(size=self._game.shape[0])
        return self._game.normalize_weights(from_learner_state(self._game, state), weights)

    def observe(self, step: Step) -> None:
        pass


class QLearner:
    """Tabular ε-greedy Q-learning (Watkins and Dayan, 1992) on the strategies whose entries are multiples of 0.1.

    Args:
        game: The tabular game.
        rng: The source of exploration.
        explore: The probability of a uniformly random strategy.
        rate: The lower bound on the step size, which is otherwise 1 / visit count.
        optimism: The value of an unvisited strategy, from 0 (the lowest return) to 1 (the highest).
    """

    def __init__(
        self, game: Game, rng: np.random.Generator, explore: float = 0.1, rate: float = 0.1, optimism: float = 0.5
    ) -> None:
        if not all(0 <= option <= 1 for option in (explore, rate, optimism)):
            raise InputError(
                f"explore, rate and optimism must be between 0 and 1, not {explore}, {rate} and {optimism}"
            )
        self._game = game
        self._rng = rng
        self._exploration_rate = explore
        self._min_step_size = rate
        rewards = game.rewards[game.available]
        initial_reward = rewards.min() + optimism * np.ptp(rewards)
        # The discounted number of remaining steps in each layer.
        horizons = np.cumsum(game.discount ** np.arange(len(game.layers)))[::-1]
        horizons = horizons if game.is_layered else np.array([game.effective_horizon])
        self._initial_values = np.repeat(initial_reward * horizons, [len(layer) for layer in game.layers])
        # The table is sparse, because the grid grows exponentially with the action count.
        self._values: dict[int, dict[GridStrategy, float]] = defaultdict(dict)
        self._visit_counts: dict[tuple[int, GridStrategy], int] = defaultdict(int)

    def commit(self, state: int, episode: int) -> GridStrategy:
        if self._rng.random() < self._exploration_rate:
            return self._sample_strategy(state)
        strategy, _ = self._find_best_strategy(state)
        while strategy is None:
            if (candidate := self._sample_strategy(state)) not in self._values[state]:
                strategy = candidate
        return strategy

    def observe(self, step: Step) -> None:
        target = step.reward
        if step.next_state is not None:
            target += self._game.discount * self._find_best_strategy(step.next_state)[1]
        elif not self._game.is_terminal[step.state]:
            return  # The horizon truncated the episode, so the next state was not drawn.
        self._visit_counts[step.state, step.strategy] += 1
        step_size = max(self._min_step_size, 1 / self._visit_counts[step.state, step.strategy])
        row = self._values[step.state]
        row[step.strategy] = (1 - step_size) * row.get(step.strategy, 0.0) + step_size * target

    def get_state(self) -> State:
        # Insertion order is preserved, because it breaks ties between equal values.
        rows = [
            (game_state, visit_count, self._values[game_state][strategy], *strategy)
            for (game_state, strategy), visit_count in self._visit_counts.items()
        ]
        return {"rng": dict(self._rng.bit_generator.state), "table": np.array(rows)}

    def set_state(self, state: State) -> None:
        self._rng.bit_generator.state = state["rng"]
        for game_state, visit_count, value, *strategy in state["table"].tolist():
            self._values[int(game_state)][tuple(strategy)] = value
            self._visit_counts[int(game_state), tuple(strategy)] = int(visit_count)

    def _find_best_strategy(self, state: int) -> tuple[GridStrategy | None, float]:
        """Return the greedy strategy in `state` and its value. The strategy is None if an unvisited one is best."""
        row = self._values[state]
        initial_value = float(self._initial_values[state])
        if row:
            best = max(row, key=row.__getitem__)
            if row[best] >= initial_value or len(row) >= comb(9 + int(self._game.available[state].sum()), 10):
                return best, row[best]
        return None, initial_value

    def _sample_strategy(self, state: int) -> GridStrategy:
        """Sample uniformly from the grid of strategies in `state`, by stars and bars."""
        available = self._game.available[state]
        action_count = int(available.sum())
        bars = np.sort(self._rng.permutation(9 + action_count)[: action_count - 1])
        strategy = np.zeros(len(available))
        strategy[available] = (np.diff(bars, prepend=-1, append=9 + action_count) - 1) / 10
        return tuple(strategy.tolist())
