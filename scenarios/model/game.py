"""The interface that every game implements, and a game paired with the follower's true θ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Bools, Floats, Ints, normalize_distribution, validate_numbers
from scenarios.errors import InputError
from scenarios.model.payoffs import DrawnAction, PayoffTable, Strategy


class GameState(NamedTuple):
    """A state index and the episode's remaining budget, which is infinite in a tabular game."""

    state: int = 0
    remaining_budget: float = inf


class FollowerTypes(NamedTuple):
    """The K types of follower, of which one is drawn for each step. Their shares are in the `Scenario`."""

    names: tuple[str, ...]
    thetas: Floats  # (K, p)
    rewards: Floats  # (K, S, R, m): the leader's rewards against each type


@runtime_checkable
class StackelbergGame(Protocol):
    """A dynamic Stackelberg game, as the leader knows it.

    Shapes: S states, n entries in a strategy, m responses, p features, and R payoff rows. A tabular game has a row for
    each leader action, and a coverage game has two: uncovered and covered. Only `payoffs` interprets the rows.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]  # so that `dataclasses.replace` and `fields` apply

    @property
    def name(self) -> str:
        """The display name."""

    @property
    def leader_actions(self) -> tuple[str, ...]:
        """The names of a strategy's entries."""

    @property
    def follower_actions(self) -> tuple[str, ...]:
        """The names of the m responses."""

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the p features."""

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the S states, in layer order."""

    @property
    def state_index(self) -> dict[str, int]:
        """The index of each state name."""

    @property
    def layers(self) -> tuple[range, ...]:
        """The states of each step, or one block of all states if the game is not layered."""

    @property
    def is_layered(self) -> bool:
        """Whether transitions lead only to the next layer, so that backward induction applies."""

    @property
    def is_continuing(self) -> bool:
        """Whether an episode is one step, and the state carries over to the next episode."""

    @property
    def is_terminal(self) -> Bools:
        """The mask of the states whose step ends the episode, shape (S,)."""

    @property
    def discount(self) -> float:
        """The factor in [0, 1] by which each step discounts later rewards."""

    @property
    def effective_horizon(self) -> float:
        """The maximum discounted number of steps that a value sums."""

    @property
    def start_probabilities(self) -> Floats:
        """The distribution of an episode's first state, shape (S,)."""

    @property
    def types(self) -> FollowerTypes | None:
        """The follower types, or None if there is a single follower."""

    @property
    def has_state_features(self) -> bool:
        """Whether the features vary by state."""

    @property
    def has_state_responses(self) -> bool:
        """Whether some response is unavailable in some state."""

    @property
    def available_responses(self) -> Bools:
        """The mask of the follower's available actions, shape (S, m)."""

    @property
    def horizon(self) -> int:
        """The maximum number of steps in an episode."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The dimensions (n, m, p)."""

    @property
    def features(self) -> Floats:
        """The follower's feature vectors, shape (R, m, p), or (S, R, m, p) if `has_state_features`."""

    @property
    def rewards(self) -> Floats:
        """The leader's rewards, shape (S, R, m). With types, they are the unweighted mean over the types."""

    @property
    def available(self) -> Bools:
        """The mask of the strategy entries that may be positive, shape (S, n)."""

    @property
    def signs(self) -> Ints:
        """The known sign of each weight of θ, or 0, shape (p,)."""

    @property
    def initial_state(self) -> GameState:
        """The most probable first state of an episode."""

    @property
    def payoff_type(self) -> type[PayoffTable]:
        """The class that wraps an array (R, m, …) of features, rewards or action values."""

    @property
    def drawn_action_key(self) -> str:
        """The key of the leader's drawn action in journals and exports."""

    @property
    def tracks_budget(self) -> bool:
        """Whether `GameState.remaining_budget` is part of the state. A tabular game encodes it in the state index."""

    @property
    def reward_range(self) -> tuple[float, float]:
        """The minimum and maximum reward over the available actions."""

    @property
    def size_counts(self) -> dict[str, int]:
        """The dimensions that summarize the game's size, keyed by singular noun."""

    def get_features(self, state: int) -> Floats:
        """Return the feature vectors in `state`, shape (R, m, p)."""

    def get_public_fields(self) -> dict[str, Any]:
        """Return the fields of the `welcome` message that are specific to the game type, as JSON values."""

    def compute_action_values(self, values: Floats, states: range, out: Floats) -> None:
        """Compute the Bellman backup Q(s, a, b) = reward(s, a, b) + discount·E[V(s′) | s, a, b].

        Args:
            values: The leader's value V of every state, shape (S,).
            states: Consecutive state indices.
            out: Receives Q, in the units of the rewards; C-contiguous, shape (len(states), R, m).
        """

    def iter_planning_states(self, start: GameState, strategies: Floats) -> Iterator[GameState]:
        """Yield the states that a plan from `start` covers. The caller fills in `strategies` (S, n) as they come."""

    def get_validation_error(self, game_state: GameState, strategy: Sequence[float]) -> str | None:
        """Return the reason why `strategy` is infeasible in `game_state`, or None if it is feasible."""

    def make_feasible(self, game_state: GameState, weights: Floats) -> Floats:
        """Convert `weights` (n,) to a feasible strategy, leaving a feasible one unchanged."""

    def normalize_weights(self, game_state: GameState, weights: Floats) -> Floats:
        """Scale positive `weights` (n,) to a strategy that uses this step's whole share of the resources."""

    def sample_action(self, strategy: Sequence[float], uniform: float) -> DrawnAction:
        """Sample the leader's action from `strategy`, with a `uniform` number in [0, 1)."""

    def sample_next_state(
        self, game_state: GameState, strategy: Strategy, drawn_action: DrawnAction, response: int, uniform: float
    ) -> GameState:
        """Sample the state that follows a step, with a `uniform` number in [0, 1)."""


@dataclass(frozen=True, eq=False)
class Scenario[GameType: StackelbergGame = StackelbergGame]:
    """A game and, if known, the follower's true θ or its types' true shares. Learners never get this object."""

    game: GameType
    theta: Floats | None = None
    shares: Floats | None = None  # (K,): the probability of each of `game.types`

    def __post_init__(self) -> None:
        if self.theta is not None:
            object.__setattr__(self, "theta", validate_theta(self.theta, self.game.shape[2]))
        if self.shares is not None:
            object.__setattr__(self, "shares", normalize_distribution(self.shares, "the types' shares"))

    @property
    def has_follower(self) -> bool:
        """Whether the follower's θ, or the shares of its types, are known."""
        return self.theta is not None or self.shares is not None

    def require_theta(self, purpose: str) -> Floats:
        """Return θ, shape (p,), or raise an InputError that names `purpose` if θ is unknown."""
        if self.theta is None:
            raise InputError(f"{purpose} needs the follower's true theta, and this game has none")
        return self.theta


class PayoffScenario(Scenario):
    """A game given by both players' payoffs. Its one feature is the follower's payoff, which runs hide by default."""


def validate_theta(values: ArrayLike, feature_count: int) -> Floats:
    """Return `values` as a vector of `feature_count` finite floats, or raise InputError."""
    theta = validate_numbers(values, "theta").ravel()
    if theta.size != feature_count:
        raise InputError(f"theta has {theta.size} numbers, but the game has {feature_count} features")
    return theta


def validate_signs(values: ArrayLike, feature_count: int) -> Ints:
    """Return `values` as a vector of `feature_count` signs, each 1, −1 or 0, or raise InputError."""
    signs = validate_numbers(values, "signs")
    if signs.shape != (feature_count,):
        raise InputError(f"signs must have shape {(feature_count,)}, not {signs.shape}")
    if not np.isin(signs, (-1, 0, 1)).all():
        raise InputError("each of the signs must be 1, −1 or 0")
    return signs.astype(np.int64)


def compute_start_value(game: StackelbergGame, values: Floats) -> float:
    """Compute the expectation of the states' `values` (S,) under the start distribution."""
    starts = game.start_probabilities.nonzero()
    return float(game.start_probabilities[starts] @ values[starts])


def compute_type_action_values(game: StackelbergGame, state: int, action_values: Floats) -> Floats:
    """Convert the `action_values` (R, m) of `state` to those against each follower type, shape (K, R, m)."""
    assert game.types is not None
    type_values: Floats = game.types.rewards[:, state] + (action_values - game.rewards[state])
    return type_values


def filter_responses(game: StackelbergGame, state: int, order: Sequence[int]) -> tuple[int, ...]:
    """Return the response indices in `order` that are available in `state`."""
    if not game.has_state_responses:
        return tuple(order)
    return tuple(filter(game.available_responses[state].item, order))


def format_drawn_action(game: StackelbergGame, drawn_action: DrawnAction) -> str:
    """Return the name of a leader action, or the joined names of the covered sites."""
    return (
        " + ".join(
            game.leader_actions[a] for a in (drawn_action if isinstance(drawn_action, tuple) else [drawn_action])
        )
        or "stay"
    )
