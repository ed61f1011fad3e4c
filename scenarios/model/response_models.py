"""Response models, which followers sample from, learners fit, and solvers optimize against.

The functions take arrays with the m responses on the first axis. Learners add trailing axes to evaluate batches of
strategies and followers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import inf
from typing import ClassVar

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.model.game import Scenario, StackelbergGame
from scenarios.model.payoffs import PayoffTable, Strategy
from scenarios.model.sampling import sample_categorical

PreferenceOrder = Sequence[int]
"""Response indices in descending order of value to the leader."""


def select_response(utility_gaps: Floats, order: PreferenceOrder, slack: float) -> int:
    """Return the first response in `order` whose utility is at most `slack` below the follower's best."""
    if len(eligible := (utility_gaps <= slack).nonzero()[0]) == 1:  # The usual case needs no conversion of `order`.
        return int(eligible[0])
    return order[int((utility_gaps.take(order) <= slack).argmax())]


def compute_logit_probabilities(utilities: Floats, rationality: Floats | float) -> Floats:
    """Compute P(b) = exp(λ·u_b) / Σ exp(λ·u) for `utilities` (m, …), where λ is `rationality` per unit of utility."""
    probabilities: Floats = rationality * (utilities - utilities.max(axis=0))
    np.exp(probabilities, out=probabilities)
    probabilities /= probabilities.sum(axis=0)
    return probabilities


def mix_with_uniform(probabilities: Floats, rate: Floats | float, response_count: Ints | int) -> Floats:
    """Compute P(b) = (1 − rate)·probabilities[b] + rate / response_count."""
    return (1 - rate) * probabilities + rate / response_count


def rank_responses(leader_values: Floats, first: int | None = None) -> tuple[int, ...]:
    """Sort the response indices by descending `leader_values` (m,).

    Responses whose values differ only by rounding error stay in index order, except that `first` precedes the others.
    """
    order = (-leader_values).argsort(kind="stable")
    descending = leader_values[order]
    gaps = descending[:-1] - descending[1:]
    if np.count_nonzero(gaps <= 1e-13 * max(descending.item(0), -descending.item(-1))):  # Ties are rare.
        magnitudes = np.abs(descending)
        # The tolerance scales with the median entry, because the largest magnitude may be an outlying penalty.
        is_distinct = gaps > 1e-13 * np.maximum(magnitudes[1:], magnitudes[len(magnitudes) // 2])
        order = order[np.lexsort((order, order != first, np.append(0, is_distinct.cumsum())))]
    return tuple(order.tolist())


class ResponseModel(ABC):
    """A distribution over the follower's responses, conditional on the leader's commitment."""

    @abstractmethod
    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        """Return each response's probability, shape (m,), under `strategy` (n,) and the tie-breaking order `prefer`."""

    def get_state_model(self, state: int) -> ResponseModel:
        """Return the model that applies in `state`."""
        return self

    def sample_response(self, strategy: Strategy, prefer: PreferenceOrder, uniforms: tuple[float, float]) -> int:
        """Sample a response index, using two `uniforms` in [0, 1)."""
        return sample_categorical(self.compute_probabilities(strategy, prefer).tolist(), uniforms[0])

    def evaluate_strategy(self, strategy: Strategy, leader_values: Floats) -> tuple[float, Floats]:
        """Return the leader's expected value and the response probabilities (m,), given each response's value (m,)."""
        probabilities = self.compute_probabilities(strategy, rank_responses(leader_values))
        return float(probabilities @ leader_values), probabilities


class DeterministicResponse(ResponseModel):
    """A model that assigns probability 1 to a single response."""

    @abstractmethod
    def choose_response(self, strategy: Strategy, prefer: PreferenceOrder) -> int:
        """Return the index of the response to `strategy` (n,) under the tie-breaking order `prefer`."""

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        return np.bincount([self.choose_response(strategy, prefer)], minlength=len(prefer)).astype(float)

    def sample_response(self, strategy: Strategy, prefer: PreferenceOrder, uniforms: tuple[float, float]) -> int:
        return self.choose_response(strategy, prefer)


@dataclass(frozen=True)
class BestResponse(DeterministicResponse):
    """The paper's follower: a myopic best response, with ties broken in the leader's favor."""

    utilities: PayoffTable
    rate: ClassVar = 0.0  # as in `NoisyBestResponse`

    def choose_response(self, strategy: Strategy, prefer: PreferenceOrder) -> int:
        return select_response(self.utilities.compute_utility_gaps(strategy), prefer, 0.0)


@dataclass(frozen=True)
class AdversarialResponse(DeterministicResponse):
    """The leader's worst response among those within `slack` of optimal, or among all if `utilities` is None."""

    utilities: PayoffTable | None = None
    slack: float = inf

    def choose_response(self, strategy: Strategy, prefer: PreferenceOrder) -> int:
        if self.utilities is None:
            return prefer[-1]
        return select_response(self.utilities.compute_utility_gaps(strategy), prefer[::-1], self.slack)


@dataclass(frozen=True)
class UniformResponse(ResponseModel):
    """The uniform distribution over the responses."""

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        return np.full(len(prefer), 1 / len(prefer))


@dataclass(frozen=True)
class NoisyBestResponse(ResponseModel):
    """A best response that is replaced by a uniform one with probability `rate`."""

    utilities: PayoffTable
    rate: float

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        best = BestResponse(self.utilities).compute_probabilities(strategy, prefer)
        return mix_with_uniform(best, self.rate, len(prefer))

    def sample_response(self, strategy: Strategy, prefer: PreferenceOrder, uniforms: tuple[float, float]) -> int:
        model = UniformResponse() if uniforms[1] < self.rate else BestResponse(self.utilities)
        return model.sample_response(strategy, prefer, uniforms)


@dataclass(frozen=True)
class QuantalResponse(ResponseModel):
    """The logit quantal response (McKelvey and Palfrey, 1995), with `rationality` per unit of utility."""

    utilities: PayoffTable
    rationality: float

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        return compute_logit_probabilities(self.utilities.compute_expectation(strategy), self.rationality)


@dataclass(frozen=True)
class TypeMixtureResponse(ResponseModel):
    """The best response of a follower type that is sampled from `types` with the probabilities `shares`."""

    types: tuple[PayoffTable, ...]
    shares: tuple[float, ...]

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        responses = [BestResponse(utilities).choose_response(strategy, prefer) for utilities in self.types]
        return np.bincount(responses, self.shares, len(prefer)).astype(float)


@dataclass(frozen=True)
class TypedResponse(ResponseModel):
    """A model for each of the game's own follower types, against which the leader has separate rewards."""

    models: tuple[ResponseModel, ...]
    shares: tuple[float, ...]

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        probabilities: Floats = np.dot(
            self.shares, [model.compute_probabilities(strategy, prefer) for model in self.models]
        )
        return probabilities

    def evaluate_strategy(self, strategy: Strategy, leader_values: Floats) -> tuple[float, Floats]:
        """Average over the types, each of which breaks its ties by its own row of `leader_values` (K, m)."""
        terms = zip(self.models, leader_values, strict=True)
        values, probabilities = zip(*(model.evaluate_strategy(strategy, row) for model, row in terms), strict=True)
        return float(np.dot(self.shares, values)), np.dot(self.shares, probabilities)


@dataclass(frozen=True, eq=False)
class RestrictedResponse(ResponseModel):
    """A `model` of the available `responses` alone, which maps their indices to those of all responses."""

    model: ResponseModel
    responses: Ints  # ascending
    response_count: int

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        order = np.array(prefer)
        positions = np.searchsorted(self.responses, order[np.isin(order, self.responses)])
        probabilities = self.model.compute_probabilities(strategy, positions.tolist())
        return np.bincount(self.responses, probabilities, self.response_count).astype(float)


type ModelFactory = Callable[[PayoffTable], ResponseModel]
"""Creates a model from the features of the available responses, shape (rows, available responses, p)."""


class StateDependentResponse(ResponseModel):
    """The models of a game whose features or available responses vary by state, which are created on demand."""

    def __init__(self, game: StackelbergGame, create_model: ModelFactory) -> None:
        self._game = game
        self._create_model = create_model
        self._get_cached_model = lru_cache(maxsize=4096)(self._create_state_model)

    def get_state_model(self, state: int) -> RestrictedResponse:
        return self._get_cached_model(state)

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        raise TypeError("the response depends on the state; call get_state_model(state) first")

    def _create_state_model(self, state: int) -> RestrictedResponse:
        responses = np.flatnonzero(self._game.available_responses[state])
        features = self._game.payoff_type(self._game.get_features(state)[:, responses])
        return RestrictedResponse(self._create_model(features), responses, self._game.shape[1])


def build_game_model(game: StackelbergGame, create_model: ModelFactory) -> ResponseModel:
    """Build the model that `create_model` gives in each state of `game`."""
    if game.has_state_features or game.has_state_responses:
        return StateDependentResponse(game, create_model)
    return create_model(game.payoff_type(game.features))


def build_myopic_model(scenario: Scenario) -> ResponseModel:
    """Build the best response under the θ of `scenario`, or under its types and their shares."""
    types = scenario.game.types
    shares = scenario.shares

    def create_model(features: PayoffTable) -> ResponseModel:
        if types is None or shares is None:
            return BestResponse(features.compute_utilities(scenario.require_theta("a best response")))
        models = tuple(BestResponse(features.compute_utilities(theta)) for theta in types.thetas)
        return TypedResponse(models, tuple(shares.tolist()))

    return build_game_model(scenario.game, create_model)
