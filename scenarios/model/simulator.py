"""The rules of play (the paper's Fig. 1), free of I/O, and the records of played steps.

Daemons, experiments, replay and adapters all use this simulator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import RunError, truncate_repr
from scenarios.model.game import GameState, StackelbergGame, filter_responses
from scenarios.model.payoffs import DrawnAction, PayoffTable
from scenarios.model.sampling import derive_setup_uniforms, derive_step_uniforms, sample_categorical


@dataclass(frozen=True)
class History:
    """Observed commitments and responses, one row per step."""

    labels: list[int]  # the row of the table, or the step of the journal
    strategies: Floats  # (rows, n)
    responses: Ints
    tie_break_losers: Bools  # (rows, m): the responses that would have won a tie against the observed one
    states: Ints | None = None  # −1 for a row whose state is not known, and None if no row's is
    follower_types: Ints | None = None  # the type that responded, in a game with types
    draws: Floats | None = None  # (rows, n): 1 for the drawn action or each patrolled site, if they were recorded

    @property
    def has_varied_commitments(self) -> bool:
        """Whether the strategies differ by more than rounding, as identifying the follower's reaction requires."""
        return len(self.labels) > 1 and bool(np.ptp(self.strategies, axis=0).max() > 0.02 * self.strategies.max())


class Step(NamedTuple):
    """One finished step. States and actions are indices; `seq`, `episode` and `step` count from 1."""

    seq: int
    episode: int
    step: int
    state: int
    strategy: tuple[float, ...]
    prefer: tuple[int, ...]
    response: int
    leader_action: DrawnAction
    reward: float
    next_state: int | None  # None if the next step has a new start state

    @property
    def follower_type(self) -> int | None:
        """The index of the type that responded, or None. It is no field, since learners unpack the ten above."""
        return getattr(self, "type_index", None)

    def with_follower_type(self, follower_type: int | None) -> Step:
        """Return this step with `follower_type` attached."""
        if follower_type is None:
            return self
        step = _TypedStep(*self)
        step.type_index = follower_type
        return step

    @property
    def patrol(self) -> DrawnAction:
        """The covered sites, which are the `leader_action` of a coverage game."""
        return self.leader_action


class _TypedStep(Step):
    type_index: int


class InvalidActionError(RunError):
    """An infeasible commitment or an out-of-range response."""


def validate_commitment(
    game: StackelbergGame, game_state: GameState, strategy: Sequence[float], prefer: Sequence[int]
) -> None:
    """Raise InvalidActionError unless `strategy` is feasible and `prefer` orders the available responses."""
    if validation_error := game.get_validation_error(game_state, strategy):
        raise InvalidActionError(validation_error)
    responses = filter_responses(game, game_state.state, range(len(game.follower_actions)))
    if tuple(sorted(prefer)) != responses:
        raise InvalidActionError(
            f"prefer {truncate_repr(prefer)} is not an order of the {len(responses)} follower actions"
        )


def stack_payoff_tables(game: StackelbergGame, payoffs: Floats) -> PayoffTable:
    """Wrap `payoffs`, shape (K, S, R, m), so that `get_realized_payoff` returns shape (K, S): by type and state."""
    return game.payoff_type(payoffs.transpose(2, 3, 0, 1))


class GameSimulator:
    """The current state and step counters of a run of `episodes` episodes, which is unbounded if that is None.

    In a game with types, `shares` (K,) are the probabilities with which each step's type is drawn.
    """

    def __init__(
        self, game: StackelbergGame, seed: int, episodes: int | None = None, shares: Floats | None = None
    ) -> None:
        self.game = game
        self.seed = seed
        self.episodes = episodes
        self._shares = None if shares is None else shares.tolist()
        self._start_states = np.flatnonzero(game.start_probabilities)
        self._start_probabilities = game.start_probabilities[self._start_states].tolist()
        self._rewards = stack_payoff_tables(game, game.types.rewards if game.types else game.rewards[None])
        self._valid_commitments: dict[int, tuple[object, ...]] = {}  # the latest in each state
        self.seq = 1
        self.episode = 1
        self.step = 1
        self.game_state = self._sample_start_state()

    @property
    def state(self) -> int:
        return self.game_state.state

    @property
    def follower_type(self) -> int | None:
        """The index of the type that responds at the current step, or None in a game without types."""
        if self.game.types is None:
            return None
        if self._shares is None:
            raise RunError("playing a game with types needs their shares")
        return sample_categorical(self._shares, derive_setup_uniforms(self.seed, self.seq)[1])

    @property
    def is_finished(self) -> bool:
        return self.episodes is not None and self.episode > self.episodes

    def validate_commitment(self, strategy: tuple[float, ...], prefer: tuple[int, ...]) -> None:
        """Call `validate_commitment` for the current state, unless this commitment was the last one there."""
        arguments = self.game_state, strategy, prefer
        if self._valid_commitments.get(self.game_state.state) != arguments:
            validate_commitment(self.game, *arguments)
            self._valid_commitments[self.game_state.state] = arguments

    def play_step(self, strategy: tuple[float, ...], prefer: tuple[int, ...], response: int) -> Step:
        """Sample the leader's action and the next state for a validated commitment, and advance by one step."""
        game = self.game
        state = self.game_state.state
        if not 0 <= response < len(game.follower_actions):
            raise InvalidActionError(f"response {truncate_repr(response)} is not an action of the follower")
        if game.has_state_responses and not game.available_responses[state, response]:
            raise InvalidActionError(
                f"response {game.follower_actions[response]!r} is not available in state {game.states[state]!r}"
            )
        action_uniform, state_uniform = derive_step_uniforms(self.seed, self.seq)
        drawn_action = game.sample_action(strategy, action_uniform)
        successor = None
        if (self.step < game.horizon or game.is_continuing) and not game.is_terminal.item(state):
            successor = game.sample_next_state(self.game_state, strategy, drawn_action, response, state_uniform)
        next_state = None if successor is None else successor.state
        follower_type = self.follower_type
        reward = self._rewards.get_realized_payoff(drawn_action, response).item(follower_type or 0, state)
        step = Step(
            self.seq, self.episode, self.step, state, strategy, prefer, response, drawn_action, reward, next_state
        ).with_follower_type(follower_type)
        self.seq += 1
        if successor is None:
            self.start_next_episode()
            return step
        self.game_state = successor
        if game.is_continuing:
            self.episode += 1
        else:
            self.step += 1
        return step

    def start_next_episode(self) -> None:
        """Increment the episode counter and sample a start state."""
        self.episode += 1
        self.step = 1
        self.game_state = self._sample_start_state()

    def _sample_start_state(self) -> GameState:
        if len(self._start_states) == 1:
            return self.game.initial_state
        uniform = derive_setup_uniforms(self.seed, self.seq)[0]
        return GameState(self._start_states.item(sample_categorical(self._start_probabilities, uniform)))
