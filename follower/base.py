"""The follower interfaces, and the base class of followers that sample from a response model."""

from collections.abc import Callable, Sequence
from enum import Enum
from functools import cached_property, lru_cache
from typing import Protocol, runtime_checkable

import numpy as np

from protocol.messages import Commit, End, Welcome
from scenarios.model.game import StackelbergGame
from scenarios.model.payoffs import CoveragePayoffTable, PayoffTable
from scenarios.model.response_models import ModelFactory, PreferenceOrder, ResponseModel, build_game_model
from scenarios.model.sampling import derive_step_uniforms

MAX_CACHED_STAGE_COUNT = 1024


class ResponseSentinel(Enum):
    PENDING = "pending"
    SKIP = "skip"


PENDING = ResponseSentinel.PENDING
"""The response of an undecided follower. The caller polls again, and handles other messages meanwhile."""

SKIP = ResponseSentinel.SKIP
"""The response of a follower that skips the step, which is then recorded as missed."""

type FollowerResponse = int | str | ResponseSentinel


class Follower(Protocol):
    """The interface of every follower.

    The constructor may declare the parameters `features`, `theta`, `welcome`, `game`, `rng` and `seed`, which are
    passed by name. Its other parameters are spec options. Two methods are optional: `observe(outcome)`, and
    `restore_step(commit, outcome)`, which replaces `respond` and `observe` for the past steps of a resumed run.
    """

    def respond(self, commit: Commit) -> FollowerResponse:
        """Return the index or name of the follower's action against `commit`."""


@runtime_checkable
class InteractiveFollower(Protocol):
    """A follower operated by a person, which is notified of connection changes and of the end of the run."""

    def set_connected(self, is_connected: bool) -> None: ...

    def finish_run(self, end: End | None) -> None:
        """Handle the end of the run. `end` is None if the follower leaves before the run is over."""


class PlayerQuit(Exception):
    """The person has quit the game."""


class StageCache[Value]:
    """Caches `create_value(features)` for each stage game: a state's features of its available responses."""

    def __init__(self, welcome: Welcome, create_value: Callable[[PayoffTable], Value]) -> None:
        self._welcome = welcome
        self._create_value = create_value
        self._response_indices = range(len(welcome.follower_actions))
        self._values: dict[tuple[str | None, tuple[int, ...]], Value] = {}
        if welcome.features is not None:
            self.shared_value = create_value(extract_features(welcome))

    def resolve_commit(self, commit: Commit, order: PreferenceOrder) -> tuple[Value, Sequence[int], PreferenceOrder]:
        """Return the stage game's value, its available responses, and `order` as indices into those responses."""
        if commit.features is None and len(order) == len(self._response_indices):
            return self.shared_value, self._response_indices, order
        responses = tuple(sorted(order))
        key = get_feature_state(commit), responses
        if key not in self._values:
            if len(self._values) == MAX_CACHED_STAGE_COUNT:
                self._values.clear()
            table = np.array(commit.features or self._welcome.features)
            self._values[key] = self._create_value(PayoffTable(table.take(responses, axis=1)))
        return self._values[key], responses, np.searchsorted(responses, order).tolist()


class ModelBasedFollower:
    """A follower that samples from a response model. Solvers and experiments may read the model; learners may not.

    Args:
        welcome: The leader's description of the game.
        create_model: Builds the response model of a stage game from its features, shape (rows, responses, p).
        seed: The seed of the draws, or None if the model is deterministic.
    """

    game: StackelbergGame  # set by the factory for the readers of `model`, which covers every state

    def __init__(self, welcome: Welcome, create_model: ModelFactory, seed: int | None = None) -> None:
        self._create_model = create_model
        self._stages = StageCache(welcome, create_model)
        self._seed = seed

    @cached_property
    def model(self) -> ResponseModel:
        return build_game_model(self.game, self._create_model)

    def get_model(self, episode: int) -> ResponseModel:
        """Return the response model that applies in `episode`, counted from 1."""
        return self.model

    def get_preference_order(self, commit: Commit) -> PreferenceOrder:
        """Return the available responses from best to worst for the leader, as this follower ranks them."""
        return commit.prefer

    def respond(self, commit: Commit) -> int:
        """Sample an action index from the response model of the commit's stage game."""
        model, responses, order = self._stages.resolve_commit(commit, self.get_preference_order(commit))
        if self._seed is None:
            return responses[_compute_deterministic_response(model, tuple(commit.strategy), tuple(order))]
        return responses[model.sample_response(commit.strategy, order, draw_follower_uniforms(self._seed, commit.seq))]


def extract_features(welcome: Welcome) -> PayoffTable:
    """Return the features in `welcome`: shape (n, m, p) in a tabular game, and (2, m, p) in a coverage game."""
    if welcome.teams is None:
        return PayoffTable(np.array(welcome.features))
    return CoveragePayoffTable(np.array([welcome.uncovered, welcome.covered]))


def count_features(welcome: Welcome) -> int:
    """Return the number of features p, even if only the commits carry their values."""
    return len(welcome.feature_names) if welcome.features is None else extract_features(welcome).table.shape[2]


def get_feature_state(commit: Commit) -> str | None:
    """Return the state's name if it has its own features, and None if all states share theirs."""
    return None if commit.features is None else commit.state


def draw_follower_uniforms(seed: int, seq: int) -> tuple[float, float]:
    """Derive two uniform variates from `seed` and `seq`, independent of the leader's and stable across restarts."""
    return derive_step_uniforms(-1 - seed, seq)


@lru_cache(maxsize=32)
def _compute_deterministic_response(model: ResponseModel, strategy: tuple[float, ...], order: tuple[int, ...]) -> int:
    """Return a deterministic model's response. It is cached because a converged leader repeats its commitments."""
    return model.sample_response(strategy, order, (0.0, 0.0))
