"""The learner interface, its optional capabilities, and the records that a learner returns.

Callers test for a capability with one of the `Supports…` protocols, never for a learner's class.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast, runtime_checkable

import numpy as np

from leader.planning import Plan
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError
from scenarios.model.game import FollowerTypes, GameState, StackelbergGame, compute_type_action_values, filter_responses
from scenarios.model.response_models import rank_responses
from scenarios.model.simulator import History, Step
from scenarios.solvers.dynamic_programming import Policy

type ModelProbabilities = dict[str, dict[str, Any]]
"""The `probability` and the parameters of each follower model, by name."""

type State = dict[str, Any]
"""Learner state as data: NumPy arrays, numbers, strings, booleans and None, in lists, tuples and dicts."""

MAX_REJECTED_STEP_COUNT = 1000
MISFIT_MESSAGE_PREFIX = "No model of the follower fits"
"""The start of `Belief.conclusion` when `Belief.fits` is false."""


@dataclass(frozen=True)
class Belief:
    """An estimate of θ as a unit vector, with a range for each feature and for its direction."""

    theta: list[float]
    low: list[float]
    high: list[float]
    spread_degrees: float
    disbelieved: list[int] = field(default_factory=list)  # seq of the latest rejected steps
    noise: float | None = None  # fraction of responses that are not best responses
    changed_at: int | None = None  # seq of the estimated change point in θ
    models: ModelProbabilities | None = None
    conclusion: str | None = None  # a sentence for the user
    fits: bool | None = None  # whether any of the learner's models describes the follower; None if it does not check
    behaviours: dict[str, str] | None = None  # for each of the `models`, the words that complete "The follower …"


class Commitment(NamedTuple):
    """A mixed strategy or coverage, with the learner's tie-breaking order and predicted response."""

    strategy: tuple[float, ...]
    prefer: tuple[int, ...] | None = None  # tie-breaking order, best first; default: by immediate reward
    expected: int | None = None  # any other response counts as a mistake
    margin: float | None = None
    gap: float | None = None  # the planner's optimality gap, in reward units
    epsilon: float | None = None  # the requested margin, where `margin` is smaller because no response reaches it


class TypedCommitment(Commitment):
    """One strategy with a tie-breaking order for each follower type, which the learner sees only after the step."""

    by_type: list[tuple[tuple[int, ...], int]]  # `prefer` and `expected`

    def select_type(self, follower_type: int | None) -> Commitment:
        """Return the commitment that a follower of `follower_type` receives."""
        return self if follower_type is None else Commitment(self.strategy, *self.by_type[follower_type])


class FeatureTables(NamedTuple):
    """The G distinct combinations of features and available responses among a game's S states.

    An unavailable response has the features of the first available one, so that it affects no range or span.
    """

    features: Floats  # (G, rows, m, p)
    available_responses: Bools  # (G, m)
    indices: Ints  # (S,): each state's table

    @classmethod
    def from_game(cls, game: StackelbergGame) -> Self:
        state_count = len(game.states)
        if not (game.has_state_features or game.has_state_responses):
            return cls(game.features[None], np.ones((1, game.shape[1]), bool), np.zeros(state_count, np.int64))
        available = game.available_responses
        keys = available
        if game.has_state_features:
            keys = np.hstack([keys, game.features.reshape(state_count, -1)])
        _, states, indices = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        responses = np.where(available, np.arange(game.shape[1]), available.argmax(axis=1)[:, None])
        return cls(
            np.array([game.get_features(state)[:, responses[state]] for state in states]), available[states], indices
        )

    @property
    def stacked_features(self) -> Floats:
        """The rows of all tables, shape (G·rows, m, p)."""
        return self.features.reshape(-1, *self.features.shape[2:])

    @property
    def varies_by_state(self) -> bool:
        return len(self.features) > 1 or not self.available_responses.all()


class _StateWithBudget(int):
    """The `state` argument of `Learner.commit` in a coverage game: an index with the remaining budget as `left`."""

    left: float


def to_learner_state(game: StackelbergGame, game_state: GameState) -> int:
    """Convert `game_state` to the `state` argument of `Learner.commit`."""
    if not game.tracks_budget:
        return game_state.state
    state = _StateWithBudget(game_state.state)
    state.left = game_state.remaining_budget
    return state


def from_learner_state(game: StackelbergGame, state: int) -> GameState:
    """Invert `to_learner_state`. A plain integer `state` has the game's initial budget."""
    return GameState(
        int(state), state.left if isinstance(state, _StateWithBudget) else game.initial_state.remaining_budget
    )


class Learner(Protocol):
    """A leader's learning algorithm.

    The constructor receives `game`, `rng` and `episodes` if it names them. Its other parameters are spec options.
    """

    def commit(self, state: int, episode: int) -> Commitment | Sequence[float] | Floats:
        """Return a probability for each leader action, or a coverage, for a state index and a 1-based episode."""

    def observe(self, step: Step) -> bool | None:
        """Update on a completed step, and return True if it contradicts earlier observations."""


@runtime_checkable
class SupportsPrepare(Protocol):
    def prepare_learner(self) -> None:
        """Initialize solvers, so that their start-up is excluded from the planning time."""


@runtime_checkable
class SupportsState(Protocol):
    def get_state(self) -> State:
        """Return a copy of everything that later commitments and beliefs depend on, except the game."""

    def set_state(self, state: State) -> None:
        """Restore `state` into a newly constructed learner with the same game and settings."""


class AttributeState:
    """Implements `SupportsState` for the attributes that a subclass names in `_state_attributes`.

    Each is plain data, a random generator or another `AttributeState`. The last two are restored in place.
    """

    _state_attributes: ClassVar[tuple[str, ...]] = ()

    def get_state(self) -> State:
        state = {}
        for name in self._state_attributes:
            match value := getattr(self, name):
                case AttributeState():
                    state[name] = value.get_state()
                case np.random.Generator():
                    state[name] = dict(value.bit_generator.state)
                case _:
                    state[name] = deepcopy(value)
        return state

    def set_state(self, state: State) -> None:
        for name in self._state_attributes:
            match value := getattr(self, name):
                case AttributeState():
                    value.set_state(state[name])
                case np.random.Generator():
                    value.bit_generator.state = state[name]
                case _:
                    setattr(self, name, deepcopy(state[name]))


@runtime_checkable
class SupportsBelief(Protocol):
    def belief(self) -> Belief:
        """Return the current estimate of the follower, for the run's summary."""


@runtime_checkable
class SupportsPlotData(SupportsBelief, Protocol):
    def get_plot_data(self) -> dict[str, Floats]:
        """Return the belief's half-space `normals` or its `samples` of θ, shape (k, p), for the report."""


@runtime_checkable
class SupportsHistory(Protocol):
    def read_history(self, history: History) -> Sequence[int] | None:
        """Update on a whole history, and optionally return the labels of the rejected rows."""


@runtime_checkable
class SupportsPlanning(Protocol):
    def compute_plan(self, start: GameState) -> Plan:
        """Return the plan for `dsg plan`, whose next step is in `start`. In a tabular game it covers all states."""


@runtime_checkable
class SupportsDiagnostics(Protocol):
    def get_planning_diagnostics(self) -> dict[str, Any] | None:
        """Return the fields that the daemon logs about this episode's plan, or None."""


def validate_history(history: History, game: StackelbergGame) -> None:
    """Raise InputError if a row lacks a state on which the follower depends, or has a response unavailable there."""
    if not (game.has_state_features or game.has_state_responses):
        return
    for row, label in enumerate(history.labels):
        if history.states is None or history.states[row] < 0:
            raise InputError(f"row {label} has no state, but the follower's features or responses depend on the state")
        state = history.states[row]
        response = history.responses[row]
        if not game.available_responses[state, response]:
            raise InputError(
                f"row {label}: response {game.follower_actions[response]!r} "
                f"is not available in state {game.states[state]!r}"
            )


def get_history_states(history: History) -> Ints:
    """Return each row's state index, or 0 where it is not known, shape (rows,)."""
    return np.zeros(len(history.labels), int) if history.states is None else np.maximum(history.states, 0)


def group_states(keys: Ints, layer: range) -> list[tuple[int, Ints]]:
    """Return (key, states) for each distinct key in `layer`, given the `keys` of all states."""
    layer_keys = keys[layer.start : layer.stop]
    order = np.argsort(layer_keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(layer_keys[order])) + 1)
    return [(int(layer_keys[group[0]]), layer.start + group) for group in groups]


def make_commitment(game: StackelbergGame, policy: Policy, state: int) -> Commitment:
    """Return the commitment of `policy` in `state`, with the responses ranked by the leader's expected value."""
    strategy = policy.strategies[state]
    response = int(policy.responses[state])
    response_values = game.payoff_type(policy.action_values[state]).compute_expectation(strategy)
    fields = (
        tuple(strategy.tolist()),
        filter_responses(game, state, rank_responses(response_values, response)),
        response,
    )
    if game.types is None:
        return Commitment(*fields)
    commitment = TypedCommitment(*fields)
    commitment.by_type = []
    action_values = compute_type_action_values(game, state, policy.action_values[state])
    for table, is_best in zip(action_values, find_type_best_responses(game, state, strategy), strict=True):
        prefer = filter_responses(game, state, rank_responses(game.payoff_type(table).compute_expectation(strategy)))
        commitment.by_type.append((prefer, next(b for b in prefer if is_best[b])))
    return commitment


def find_type_best_responses(game: StackelbergGame, state: int, strategy: Floats) -> Bools:
    """Return the mask of each type's best responses to `strategy` in `state`, shape (types, m)."""
    thetas = cast(FollowerTypes, game.types).thetas
    available = game.available_responses[state]
    features = game.payoff_type(game.get_features(state)[:, available])
    is_best = np.zeros((len(thetas), len(available)), bool)
    is_best[:, available] = [features.compute_utilities(theta).compute_utility_gaps(strategy) == 0 for theta in thetas]
    return is_best
