"""Followers whose behavior changes over time: online learners, and changing weights θ.

Follow the leader is due to Hannan (1957), and multiplicative weights (Hedge) to Freund and Schapire (1997). Both
respond to the leader's past commitments and ignore the current one. `dsg follower --list` shows the class
docstrings.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from functools import lru_cache, partial

import numpy as np

from follower.base import ModelBasedFollower, StageCache, draw_follower_uniforms, get_feature_state
from follower.behaviors.stationary import create_best_response
from protocol.messages import Commit, Welcome
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.model.response_models import QuantalResponse, ResponseModel, build_game_model


class CommitmentMeans:
    """Running means of past commitments, which are sufficient statistics because utilities are linear in them.

    States that share their features share one mean, and a state with its own features has its own.
    """

    def __init__(self) -> None:
        self._statistics: dict[str | None, tuple[int, Floats]] = {}

    def add_commit(self, commit: Commit) -> tuple[int, Floats]:
        """Record `commit`, and return the number and the mean of the commitments before it."""
        state = get_feature_state(commit)
        count, mean = self._statistics.get(state) or (0, np.zeros(len(commit.strategy)))
        self._statistics[state] = count + 1, mean + (commit.strategy - mean) / (count + 1)
        return count, mean


class FollowTheLeader:
    """Plays the best response to the mean of the past commitments."""

    def __init__(self, welcome: Welcome, theta: Floats) -> None:
        self._stages = StageCache(welcome, partial(create_best_response, theta))
        self._commitment_means = CommitmentMeans()

    def respond(self, commit: Commit) -> int:
        count, mean = self._commitment_means.add_commit(commit)
        model, responses, order = self._stages.resolve_commit(commit, commit.prefer)
        return responses[model.choose_response(mean, order) if count else order[0]]


class MultiplicativeWeights:
    """Plays each action with probability proportional to exp(`rate` × its cumulative past utility)."""

    def __init__(self, welcome: Welcome, theta: Floats, seed: int, rate: float = 0.5) -> None:
        if rate < 0:
            raise InputError(f"rate must be nonnegative, not {rate:g}")
        self._stages = StageCache(welcome, lambda features: features.compute_utilities(theta))
        self._commitment_means = CommitmentMeans()
        self._seed = seed
        self.rate = rate

    def respond(self, commit: Commit) -> int:
        count, mean = self._commitment_means.add_commit(commit)
        utilities, responses, order = self._stages.resolve_commit(commit, commit.prefer)
        model = QuantalResponse(utilities, self.rate * count)
        return responses[model.sample_response(mean, order, draw_follower_uniforms(self._seed, commit.seq))]


class ChangingThetaFollower(ModelBasedFollower, ABC):
    """A follower that best responds under a θ that depends on the episode."""

    def __init__(self, welcome: Welcome) -> None:
        self._stage_features = StageCache(welcome, lambda features: features)
        self._get_stage_model = lru_cache(32)(lambda theta, features: create_best_response(np.array(theta), features))
        self._get_game_model = lru_cache(1)(
            lambda theta: build_game_model(self.game, partial(create_best_response, np.array(theta)))
        )

    @abstractmethod
    def get_theta(self, episode: int) -> Floats:
        """Return the weights, shape (p,), that apply in `episode`, counted from 1."""

    def get_model(self, episode: int) -> ResponseModel:
        return self._get_game_model(tuple(self.get_theta(episode)))

    def respond(self, commit: Commit) -> int:
        features, responses, order = self._stage_features.resolve_commit(commit, commit.prefer)
        model = self._get_stage_model(tuple(self.get_theta(commit.episode)), features)
        return responses[model.choose_response(commit.strategy, order)]


class SwitchingFollower(ChangingThetaFollower):
    """Best responds with a new θ from each episode in `at` onward: random, or the next p numbers of `to`."""

    def __init__(
        self,
        welcome: Welcome,
        theta: Floats,
        rng: np.random.Generator,
        at: tuple[int, ...] = (10,),
        to: tuple[float, ...] | None = None,
    ) -> None:
        if min(at) < 1 or sorted(set(at)) != list(at):
            raise InputError(f"at must list episodes in strictly increasing order from 1, not {list(at)}")
        if to is not None and len(to) != len(at) * len(theta):
            raise InputError(f"to has {len(to)} numbers; give {len(theta)} for each episode in at")
        later_thetas = rng.normal(size=(len(at), len(theta))) if to is None else np.reshape(to, (len(at), -1))
        super().__init__(welcome)
        self._switch_episodes = at
        self._thetas: list[Floats] = [theta, *later_thetas]

    def get_theta(self, episode: int) -> Floats:
        return self._thetas[bisect_right(self._switch_episodes, episode)]


class DriftingFollower(ChangingThetaFollower):
    """Best responds with a θ that rotates by `rate` radians per episode along a random great circle."""

    def __init__(self, welcome: Welcome, theta: Floats, rng: np.random.Generator, rate: float = 0.02) -> None:
        super().__init__(welcome)
        self._initial_direction = theta / (np.linalg.norm(theta) or 1.0)
        self._rate = rate
        tangent = rng.normal(size=len(theta))
        tangent -= (tangent @ self._initial_direction) * self._initial_direction
        self._tangent = tangent / (np.linalg.norm(tangent) or 1.0)

    def get_theta(self, episode: int) -> Floats:
        angle = self._rate * (episode - 1)
        return float(np.cos(angle)) * self._initial_direction + float(np.sin(angle)) * self._tangent
