"""Followers that act strategically: they plan ahead, imitate other weights, or exploit the leader's uncertainty.

Imitative deception is due to Gan, Xu, Guo, Tran-Thanh, Rabinovich and Wooldridge (2019). `dsg follower --list` shows
the class docstrings.
"""

from functools import partial
from math import inf

import numpy as np

from follower.base import StageCache, count_features
from follower.behaviors.nonstationary import ChangingThetaFollower
from follower.behaviors.stationary import create_best_response
from protocol.messages import Commit, Outcome, Welcome
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError
from scenarios.model.game import GameState, StackelbergGame, compute_start_value
from scenarios.model.payoffs import RELATIVE_TIE_TOLERANCE, PayoffTable
from scenarios.model.response_models import PreferenceOrder, build_game_model
from scenarios.model.tabular import get_default_signs
from scenarios.solvers.farsighted import build_follower_game, evaluate_responses, find_farsighted_responses

DECOY_CANDIDATE_COUNT = 64
LEARNING_STEPS_PER_FEATURE = 4
"""An estimate of how long a learner takes to identify θ. Until then a lie has a cost and no benefit."""
DEFAULT_DECEPTION_EPISODES = 20

MIN_CONSISTENT_MARGIN = 1e-5
"""The smallest radius, in radians, of the cone of weights that justifies a response. It is far above rounding error."""


class FarsightedFollower:
    """Maximizes its utility, discounted by `discount` (default: the game's), against each state's latest commitment.

    In a state that it has not seen, it expects the uniform strategy.
    """

    def __init__(self, game: StackelbergGame, theta: Floats, discount: float | None = None) -> None:
        if discount is not None and not (0 <= discount < 1 or (discount == 1 and game.is_layered)):
            raise InputError(f"discount must be between 0 and 1, and below 1 if states recur, not {discount:g}")
        self.follower_game = build_follower_game(game, theta, discount)
        self._strategies = _build_uniform_strategies(game)
        self._is_optimal: Bools | None = None  # (S, m); None if `_strategies` has changed since the last solve

    def respond(self, commit: Commit) -> int:
        state = self._record_commit(commit)
        if self._is_optimal is None:
            self._is_optimal = find_farsighted_responses(self.follower_game, self._strategies)[0]
        return next(response for response in commit.prefer if self._is_optimal[state, response])

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        self._record_commit(commit)

    def _record_commit(self, commit: Commit) -> int:
        """Store the commit's strategy, and return the index of its state."""
        if (state := self.follower_game.state_index.get(commit.state)) is None:
            raise InputError(f"the leader's state {commit.state!r} is not in the game {self.follower_game.name!r}")
        if not np.array_equal(self._strategies[state], commit.strategy):
            self._strategies[state] = commit.strategy
            self._is_optimal = None
        return state


class DeceptiveFollower(ChangingThetaFollower):
    """Best responds under a decoy θ if that earns it more than honesty, through episode `until` (default: always).

    It scores random decoys by their true payoff, with the cost of the responses that maintain the lie.
    """

    def __init__(
        self, game: StackelbergGame, theta: Floats, welcome: Welcome, rng: np.random.Generator, until: int | None = None
    ) -> None:
        super().__init__(welcome)
        self._true_theta = theta
        self._last_deceptive_episode = inf if until is None else until
        scales = _compute_feature_scales(game.features)
        true_direction = theta * scales / (np.linalg.norm(theta * scales) or 1.0)
        # The candidates range from small distortions of θ to unrelated weights.
        spreads = np.geomspace(0.2, 5, DECOY_CANDIDATE_COUNT)[:, None] / np.sqrt(len(theta))
        decoys = (true_direction + spreads * rng.normal(size=(DECOY_CANDIDATE_COUNT, len(theta)))) / scales
        decoys = np.where(game.signs * decoys < 0, -decoys, decoys)
        step_count = (until or DEFAULT_DECEPTION_EPISODES) * game.horizon
        learning_share = min(LEARNING_STEPS_PER_FEATURE * len(theta) / step_count, 1.0)
        candidates = [theta, *decoys] if game.types is None else [theta]  # The leader knows the θ of each type.
        payoffs = np.array([compute_deception_payoff(game, theta, decoy, learning_share) for decoy in candidates])
        is_best = payoffs >= payoffs.max() - RELATIVE_TIE_TOLERANCE * np.abs(payoffs).max()
        self.decoy_theta: Floats = candidates[is_best.argmax()]

    def get_theta(self, episode: int) -> Floats:
        return self.decoy_theta if episode <= self._last_deceptive_episode else self._true_theta


def compute_deception_payoff(game: StackelbergGame, theta: Floats, decoy: Floats, learning_share: float) -> float:
    """Return the follower's true expected payoff for an episode in which it best responds under `decoy`.

    Args:
        game: The game.
        theta: The follower's true weights, shape (p,).
        decoy: The weights that the follower imitates, shape (p,).
        learning_share: The share of episodes in which the leader plays uniformly. In the others it plays the optimal
            policy against `decoy`.
    """
    from scenarios.solvers.optimal_policy import evaluate_policy, solve_hindsight_policy  # Deferred: it loads numba.

    model = build_game_model(game, partial(create_best_response, decoy))
    policies = evaluate_policy(game, _build_uniform_strategies(game), model), solve_hindsight_policy(game, decoy)
    follower_game = build_follower_game(game, theta)
    learning_values, final_values = (evaluate_responses(follower_game, policy) for policy in policies)
    return compute_start_value(game, learning_share * learning_values + (1 - learning_share) * final_values)


class ConsistentFollower:
    """Plays the leader's least preferred response among those that one θ explains together with all earlier ones.

    It respects the known signs of θ if it is given the game.
    """

    def __init__(self, welcome: Welcome, theta: Floats | None = None, game: StackelbergGame | None = None) -> None:
        feature_names = tuple(welcome.feature_names) or ("",) * count_features(welcome)
        signs = get_default_signs(feature_names) if game is None else game.signs
        self._is_theta_public = game is not None and game.types is not None
        self.theta: Floats = np.where(signs < 0, -1.0, 1.0) if theta is None else theta  # explains every response
        self._normals: Floats = np.diag(signs * 1.0)[signs != 0]  # of the version space, in scaled features
        self._scales: Floats | None = None
        self._stages = StageCache(welcome, lambda features: features)
        self._latest_responses: dict[str, tuple[object, int]] = {}  # by state: the commitment and its response

    def respond(self, commit: Commit) -> int:
        commitment = commit.strategy, commit.prefer
        latest = self._latest_responses.get(commit.state)
        if latest is None or latest[0] != commitment:
            features, responses, order = self._stages.resolve_commit(commit, commit.prefer)
            latest = commitment, responses[self._select_response(features, commit.strategy, order, order[::-1])]
            self._latest_responses[commit.state] = latest
        return latest[1]

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        """Restrict the version space to a past response, unless it was missed or contradicts the earlier ones."""
        if not outcome.missed:
            features, responses, order = self._stages.resolve_commit(commit, commit.prefer)
            self._select_response(features, commit.strategy, order, [responses.index(outcome.response)])

    record_script_step = restore_step

    def _select_response(
        self, features: PayoffTable, strategy: tuple[float, ...], order: PreferenceOrder, candidates: PreferenceOrder
    ) -> int:
        """Restrict the version space to the first of `candidates` that it permits, and return that response.

        If it permits none, it is unchanged, and the result is the best response under `theta`.
        """
        if self._scales is None:
            self._scales = _compute_feature_scales(features.table)
        expected_features = features.compute_expectation(strategy) / self._scales
        best_response = create_best_response(self.theta, features).choose_response(strategy, order)
        if self._is_theta_public:
            return best_response
        for response in candidates:
            differences = expected_features[response] - expected_features[list(order)]
            lengths = np.linalg.norm(differences, axis=1)
            is_distinct = lengths > RELATIVE_TIE_TOLERANCE
            normals = differences[is_distinct] / lengths[is_distinct, None]
            if response != best_response:
                loses_tie = order[is_distinct.argmin()] != response
                if loses_tie or (center := _find_cone_center(np.vstack([self._normals, normals]))) is None:
                    continue
                self.theta = center / self._scales
            for normal in normals:
                # By Farkas' lemma, a nonnegative combination of the normals is redundant.
                if not len(self._normals) or _project_onto_cone(self._normals, normal)[1] > 1e-12:
                    self._normals = np.vstack([self._normals, normal])
            return response
        return best_response


def _find_cone_center(normals: Floats) -> Floats | None:
    """Return the unit vector with the largest margin on the unit `normals` (k, p), or None if that is too small.

    This is least-distance programming by nonnegative least squares (Lawson and Hanson, 1974, chapter 23).
    """
    generators = np.column_stack([normals, np.ones(len(normals))])
    direction: Floats = _project_onto_cone(generators, np.append(np.zeros(normals.shape[1]), 1.0))[0] @ normals
    length = np.linalg.norm(direction)
    return direction / length if (normals @ direction).min() > MIN_CONSISTENT_MARGIN * length else None


def _project_onto_cone(generators: Floats, point: Floats) -> tuple[Floats, float]:
    """Return the weights (k,) of the conic combination of `generators` (k, d) nearest to `point`, and its distance."""
    from scipy.optimize import nnls  # Deferred, because it is slow to import.

    return nnls(generators.T, point)


def _build_uniform_strategies(game: StackelbergGame) -> Floats:
    """Return the strategies, shape (S, n), that spread each state's resources evenly over its available actions."""
    weights = np.ones(game.shape[0])
    return np.array([game.normalize_weights(GameState(state), weights) for state in range(len(game.states))])


def _compute_feature_scales(features: Floats) -> Floats:
    """Return the range of each feature in `features` (…, p), or 1 if it is constant."""
    ranges = np.ptp(features.reshape(-1, features.shape[-1]), axis=0)
    return np.where(ranges > 0, ranges, 1.0)
