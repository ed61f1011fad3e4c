"""Followers with a fixed response model: rational, adversarial, stochastic and behavioral.

The behavioral models are quantal response (McKelvey and Palfrey, 1995), prospect theory (Kahneman and Tversky,
1979) and SUQR (Nguyen et al., 2013). The last two normalize the largest gain or loss to 1, so their options are
dimensionless. `dsg follower --list` shows the class docstrings.
"""

from functools import partial

import numpy as np

from follower.base import ModelBasedFollower, StageCache, count_features
from protocol.messages import Commit, Welcome
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.model import response_models
from scenarios.model.behavioral_models import (
    CoverageLotteries,
    Lotteries,
    ProbabilityWeightedResponse,
    compute_prospect_scores,
    compute_suqr_scores,
    infer_lotteries,
    normalize_utilities,
    weight_probabilities,
)
from scenarios.model.game import StackelbergGame
from scenarios.model.payoffs import PayoffTable

MAX_OPTION_MAGNITUDE = 1e9


def create_best_response(theta: Floats, features: PayoffTable) -> response_models.BestResponse:
    """Return the myopic best response under `theta` (p,) in the stage game with these `features`."""
    return response_models.BestResponse(features.compute_utilities(theta))


class MyopicFollower(ModelBasedFollower):
    """The paper's follower: a best response under θ, with ties broken as the leader prefers."""

    def __init__(self, welcome: Welcome, theta: Floats) -> None:
        super().__init__(welcome, partial(create_best_response, theta))


class AdversarialFollower(ModelBasedFollower):
    """Plays the leader's least preferred action among those within `slack` of its best utility (default: all).

    With `independent`, it ignores the leader's stated preference order and computes that order from the game.
    """

    def __init__(
        self,
        welcome: Welcome,
        theta: Floats | None = None,
        game: StackelbergGame | None = None,
        slack: float | None = None,
        independent: bool = False,
    ) -> None:
        if slack is None:
            super().__init__(welcome, lambda _: response_models.AdversarialResponse())
        elif slack < 0:
            raise InputError(f"slack must be nonnegative, not {slack:g}")
        elif theta is None:
            raise InputError("slack needs the follower's theta; give --game with a theta in it, or --theta")
        else:
            super().__init__(
                welcome, lambda features: response_models.AdversarialResponse(features.compute_utilities(theta), slack)
            )
        self._action_values = None
        if independent:
            if game is None:
                raise InputError("independent needs to know the leader's rewards; give --game")
            from scenarios.solvers.optimal_policy import solve_optimal_policy  # Deferred, because it loads numba.

            self.game = game
            values = solve_optimal_policy(game, self.model).action_values
            self._action_values = dict(zip(game.states, map(game.payoff_type, values), strict=True))

    def get_preference_order(self, commit: Commit) -> response_models.PreferenceOrder:
        if self._action_values is None:
            return commit.prefer
        order = response_models.rank_responses(self._action_values[commit.state].compute_expectation(commit.strategy))
        available = set(commit.prefer)
        return [response for response in order if response in available]


class TypeMixtureFollower(ModelBasedFollower):
    """Samples one of several myopic types at each step, hidden from the leader.

    `thetas` has p numbers for each type, and `shares` has their probabilities, which default to equal. Without
    `thetas`, the first type has the game's θ and the others are random, with default shares 0.5, 0.3 and 0.2.
    """

    def __init__(
        self,
        welcome: Welcome,
        seed: int,
        rng: np.random.Generator,
        theta: Floats | None = None,
        thetas: tuple[float, ...] | None = None,
        shares: tuple[float, ...] | None = None,
    ) -> None:
        feature_count = count_features(welcome)
        if thetas is not None:
            if len(thetas) % feature_count:
                raise InputError(f"thetas has {len(thetas)} numbers; give {feature_count} for each type")
            type_thetas = list(np.reshape(thetas, (-1, feature_count)))
            shares = shares or (1.0,) * len(type_thetas)
        elif theta is None:
            raise InputError("a crowd needs its types: give thetas=…, or a game that has a theta, or --theta")
        else:
            shares = shares or (0.5, 0.3, 0.2)
            type_thetas = [theta, *rng.normal(size=(len(shares) - 1, feature_count))]
        if len(shares) != len(type_thetas) or min(shares) < 0 or not sum(shares):
            raise InputError(
                f"shares must be {len(type_thetas)} numbers, one for each type: none negative, and not all 0"
            )
        probabilities = tuple(share / sum(shares) for share in shares)

        def create_model(features: PayoffTable) -> response_models.ResponseModel:
            type_utilities = tuple(map(features.compute_utilities, type_thetas))
            return response_models.TypeMixtureResponse(type_utilities, probabilities)

        super().__init__(welcome, create_model, seed)


class UniformFollower(ModelBasedFollower):
    """Plays every action with equal probability."""

    def __init__(self, welcome: Welcome, seed: int) -> None:
        super().__init__(welcome, lambda _: response_models.UniformResponse(), seed)


class NoisyFollower(ModelBasedFollower):
    """Best responds, but with probability `rate` plays a uniformly random action."""

    def __init__(self, welcome: Welcome, theta: Floats, seed: int, rate: float = 0.1) -> None:
        if not 0 <= rate <= 1:
            raise InputError(f"rate must be between 0 and 1, not {rate:g}")
        super().__init__(
            welcome, lambda features: response_models.NoisyBestResponse(features.compute_utilities(theta), rate), seed
        )


class QuantalFollower(ModelBasedFollower):
    """Logit response: plays each action with probability proportional to exp(`rationality` × its utility)."""

    def __init__(self, welcome: Welcome, theta: Floats, seed: int, rationality: float = 10.0) -> None:
        if rationality < 0:
            raise InputError(f"rationality must be nonnegative, not {rationality:g}")
        super().__init__(
            welcome,
            lambda features: response_models.QuantalResponse(features.compute_utilities(theta), rationality),
            seed,
        )


class SShapedFollower:
    """Best responds after weighting each probability x as xᵏ / (xᵏ + (1 − x)ᵏ), where k is `steepness`.

    With k above 1, it underweights small probabilities and overweights large ones. With k below 1, it does the
    opposite.
    """

    def __init__(self, welcome: Welcome, theta: Floats, steepness: float = 2.0) -> None:
        if not 0 < steepness <= 100:
            raise InputError(f"steepness must be above 0 and at most 100, not {steepness:g}")
        self._stages = StageCache(welcome, partial(create_best_response, theta))
        self._steepness = steepness
        self._sums_to_one = welcome.teams is None

    def respond(self, commit: Commit) -> int:
        weights = weight_probabilities(np.array(commit.strategy), self._steepness)
        model, responses, order = self._stages.resolve_commit(commit, commit.prefer)
        return responses[model.choose_response(weights / weights.sum() if self._sums_to_one else weights, order)]


class ProspectFollower(ModelBasedFollower):
    """Prospect theory: a logit response to weighted probabilities, with gains and losses to the power `curvature`.

    A probability c has the weight expit(`lift` + `bend`·logit c). A `bend` below 1 overweights small
    probabilities, and one above 1 underweights them. The largest gain or loss is normalized to 1.
    """

    def __init__(
        self,
        welcome: Welcome,
        theta: Floats,
        seed: int,
        rationality: float = 10.0,
        bend: float = 0.6,
        lift: float = 0.0,
        curvature: float = 0.8,
    ) -> None:
        if rationality < 0 or curvature <= 0:
            raise InputError(
                f"rationality must be nonnegative and curvature above 0, not {rationality:g} and {curvature:g}"
            )
        _validate_weighting_options(bend, lift, rationality=rationality)

        def create_model(features: PayoffTable) -> ProbabilityWeightedResponse:
            lotteries, utilities = _build_lotteries(features, theta)
            scores = compute_prospect_scores(utilities, rationality, curvature)
            return ProbabilityWeightedResponse(lotteries, scores, bend, lift)

        super().__init__(welcome, create_model, seed)


class SuqrFollower(ModelBasedFollower):
    """SUQR: a logit response to `prize` × a site's gain − `penalty` × its loss − `deterrence` × its coverage.

    The largest gain or loss is normalized to 1, and coverage is weighted as in prospect. It requires a patrol game.
    """

    def __init__(
        self,
        welcome: Welcome,
        theta: Floats,
        seed: int,
        deterrence: float = 9.85,
        prize: float = 3.7,
        penalty: float = 1.5,
        bend: float = 1.0,
        lift: float = 0.0,
    ) -> None:
        _validate_weighting_options(bend, lift, deterrence=deterrence, prize=prize, penalty=penalty)

        def create_model(features: PayoffTable) -> ProbabilityWeightedResponse:
            lotteries, utilities = _build_lotteries(features, theta)
            if not isinstance(lotteries, CoverageLotteries):
                raise InputError(
                    "suqr needs a game of patrols, in which each response is either covered or not, such as poaching "
                    "or park; prospect plays any game"
                )
            scores = compute_suqr_scores(utilities, deterrence, prize, penalty)
            return ProbabilityWeightedResponse(lotteries, scores, bend, lift)

        super().__init__(welcome, create_model, seed)


def _build_lotteries(features: PayoffTable, theta: Floats) -> tuple[Lotteries, Floats]:
    """Return a stage game's lotteries and the normalized utilities of their outcomes under `theta`."""
    lotteries = infer_lotteries(features)
    return lotteries, normalize_utilities(lotteries.get_outcomes(features.table) @ theta)[0]


def _validate_weighting_options(bend: float, lift: float, **weights: float) -> None:
    if not 0 < bend <= 20 or abs(lift) > 20:
        raise InputError(f"bend must be in (0, 20] and lift in [−20, 20], not {bend:g} and {lift:g}")
    for name, weight in weights.items():
        if abs(weight) > MAX_OPTION_MAGNITUDE:
            raise InputError(f"{name} must be at most {MAX_OPTION_MAGNITUDE:.0e} in magnitude, not {weight:g}")
