"""Hidden transitions and rewards (`--unknown`), and their posterior.

Each row of transition probabilities has a Dirichlet prior, and the learner plans on its posterior mean with a bonus
that decays with the visit count, as in BEB (Kolter and Ng, 2009). A reward is deterministic, so one visit reveals it.

Shapes: S states, n leader actions, m responses, K types, and B states before a horizon is unrolled.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import cast

import numpy as np

from leader.learner import AttributeState, State
from scenarios.arrays import Floats, Ints
from scenarios.model.game import StackelbergGame
from scenarios.model.simulator import Step
from scenarios.model.tabular import Game, SparseTransitions

MAX_PRIOR_SUCCESSOR_COUNT = 16
"""The uniform prior is represented by at most this many evenly spaced states, so that the estimate stays sparse."""
PRIOR_CONCENTRATION = 1.0
"""The prior's weight, in observed transitions."""
TRANSITION_BONUS = 0.1
"""The bonus of an unvisited pair of actions, as a fraction of the reward range."""
UNSEEN_REWARD_SHORTFALL = 0.2
SHORTFALL_HALVING_STEPS = 3000
"""An unseen reward is assumed to lie this fraction of the range below the maximum. The shortfall decays to 0 with the
step count, so that in a long run no reward that could be the best stays unseen."""


@dataclass(frozen=True)
class HiddenDynamics:
    """What a learner is told in place of the hidden parts of its game."""

    hides_rewards: bool  # besides the transitions
    reward_range: tuple[float, float]


def hide_dynamics(game: Game, hides_rewards: bool) -> tuple[Game, HiddenDynamics]:
    """Return `game` with uniform transitions and, if `hides_rewards`, with constant rewards.

    The result still shows which states end an episode, and the layers of a layered game.
    """
    n, m, _ = game.shape
    is_required = (
        (game.available & ~game.is_terminal[:, None])[:, :, None] & game.available_responses[:, None]
    ).ravel()
    row_lengths = np.zeros(len(is_required), np.int64)
    next_states = [np.zeros(0, np.int64)]
    for layer, targets in zip(game.layers, game.layers[game.is_layered :], strict=False):
        successors = np.array(targets[:: ceil(len(targets) / MAX_PRIOR_SUCCESSOR_COUNT)])
        if not game.is_layered:  # Without a discount, only a terminal successor keeps the values finite.
            successors = np.union1d(successors, np.flatnonzero(game.is_terminal)[:1])
        rows = slice(layer.start * n * m, layer.stop * n * m)
        row_lengths[rows] = len(successors) * is_required[rows]
        next_states.append(np.tile(successors, is_required[rows].sum()))
    probabilities = 1 / np.repeat(row_lengths, row_lengths)
    transitions = SparseTransitions(np.append(0, row_lengths.cumsum()), np.concatenate(next_states), probabilities)

    rewards = _get_rewards_by_type(game)
    low, high = game.reward_range
    if hides_rewards:
        rewards = np.full(rewards.shape, high)
    return _replace_dynamics(game, transitions, rewards), HiddenDynamics(hides_rewards, (low, high))


class DynamicsPosterior[GameType: StackelbergGame](AttributeState):
    """The observed transitions and rewards. The copies of a state in an unrolled horizon share their observations."""

    _state_attributes = ("step_count", "transition_counts", "observed_rewards")

    def __init__(self, prior_game: GameType, hidden: HiddenDynamics | None) -> None:
        """`prior_game` and `hidden` are the results of `hide_dynamics`, or a known game and None."""
        self._prior_game = prior_game
        self._hidden = hidden
        self.reward_span = float(np.ptp(hidden.reward_range if hidden else prior_game.rewards))
        self.step_count = 0
        self.transition_counts: dict[int, int] = {}  # by flat index into shape (B, n, m, B)
        self.observed_rewards: dict[int, float] = {}  # by flat index into shape (K, B, n, m)

    def update_posterior(self, step: Step) -> bool:
        """Record `step`, and return whether it revealed a reward or doubled the count of a transition."""
        if self._hidden is None:
            return False
        vars(self).pop("game", None)
        self.step_count += 1
        n, m, _ = self._prior_game.shape
        state_count = cast(Game, self._prior_game).base_state_count
        row = (step.state % state_count * n + cast(int, step.leader_action)) * m + step.response
        reward_index = (step.follower_type or 0) * state_count * n * m + row
        is_informative = self._hidden.hides_rewards and reward_index not in self.observed_rewards
        if is_informative:
            self.observed_rewards[reward_index] = step.reward
        if step.next_state is not None:
            index = row * state_count + step.next_state % state_count
            self.transition_counts[index] = self.transition_counts.get(index, 0) + 1
            is_informative |= self.transition_counts[index].bit_count() == 1
        return is_informative

    def set_state(self, state: State) -> None:
        super().set_state(state)
        vars(self).pop("game", None)

    @cached_property
    def game(self) -> GameType:
        """The game to plan in, with the posterior mean transitions and the exploration bonus in its rewards."""
        if self._hidden is None:
            return self._prior_game
        return cast(GameType, self._estimate_game(cast(Game, self._prior_game), self._hidden.hides_rewards))

    def _estimate_game(self, game: Game, hides_rewards: bool) -> Game:
        from scipy.sparse import csr_array, diags_array  # It is slow to import, and known dynamics do not need it.

        row_offsets, next_states, probabilities = game.transitions
        prior = csr_array((probabilities, next_states, row_offsets), (game.rewards.size, len(game.states)))
        counts = csr_array(self._expand_transition_counts(game), prior.shape)
        has_successors = np.diff(row_offsets) > 0
        prior_weights = has_successors * PRIOR_CONCENTRATION / (PRIOR_CONCENTRATION + counts.sum(axis=1))
        mean = csr_array(diags_array(prior_weights) @ (prior + counts / PRIOR_CONCENTRATION))
        transitions = SparseTransitions(mean.indptr.astype(np.int64), mean.indices.astype(np.int64), mean.data)

        n, m, _ = game.shape
        rewards = _get_rewards_by_type(game)
        shortfall = hides_rewards * UNSEEN_REWARD_SHORTFALL / (1 + self.step_count / SHORTFALL_HALVING_STEPS)
        by_copy = rewards.reshape(len(rewards), -1, game.base_state_count * n * m) - shortfall * self.reward_span
        types, rows = np.divmod(np.array(list(self.observed_rewards), int), by_copy.shape[2])
        by_copy[types, :, rows] = np.array(list(self.observed_rewards.values()))[:, None]
        bonuses = TRANSITION_BONUS * self.reward_span * prior_weights.reshape(game.rewards.shape)
        return _replace_dynamics(game, transitions, by_copy.reshape(rewards.shape) + bonuses)

    def _expand_transition_counts(self, game: Game) -> tuple[Floats, tuple[Ints, Ints]]:
        """Return the counts and their coordinates in shape (S·n·m, S). Each copy of a state leads to the next copy."""
        state_count = game.base_state_count
        row_count = game.rewards[:state_count].size
        copy_count = len(game.states) // state_count
        is_unrolled = copy_count > 1
        copies = np.arange(copy_count - is_unrolled)[:, None]
        rows, next_states = np.divmod(np.array(list(self.transition_counts), int), state_count)
        coordinates = (copies * row_count + rows).ravel(), ((copies + is_unrolled) * state_count + next_states).ravel()
        counts = np.tile(np.array(list(self.transition_counts.values()), float), len(copies))
        return counts, coordinates


def _get_rewards_by_type(game: Game) -> Floats:
    """Return the rewards with shape (K, S, n, m), where K is 1 in a game without types."""
    return game.types.rewards if game.types else game.rewards[None]


def _replace_dynamics(game: Game, transitions: SparseTransitions, rewards_by_type: Floats) -> Game:
    types = game.types and game.types._replace(rewards=rewards_by_type)
    return replace(game, transitions=transitions, rewards=rewards_by_type.mean(axis=0), types=types)
