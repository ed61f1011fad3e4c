"""Follower models built on best responses: exact, noisy, a mixture of types, and adversarial.

Shapes: m responses, T observations, d weights, N samples.
"""

from dataclasses import dataclass, replace
from math import exp
from typing import Any, ClassVar

import numpy as np

from leader.bayesian.followers import (
    DeterministicFollowerSamples,
    DiscretePosterior,
    ErrorCounts,
    FollowerSamples,
    PriorComponents,
    SampleSizeRule,
    build_logit_attackers,
    compute_softmax,
    to_one_hot,
)
from leader.bayesian.gibbs import GibbsPosterior
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.robust_coverage import SlackAttackers
from leader.bayesian.smc import (
    ParticleModel,
    ParticlePosterior,
    get_uniform_weights,
    is_smc_tractable,
    normalize_columns,
    to_logit_normal,
)
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_fast_math_kernel
from scenarios.model.response_models import compute_logit_probabilities
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers

GIBBS_SAMPLE_SIZE = SampleSizeRule(64, 128, 2**15)
SMC_ERROR_RATE_FLOOR = 1e-4
"""A positive error rate lets the model survive a response that no particle predicted."""
GIBBS_ERROR_RATE_FLOOR = 1e-9
"""Two responses can leave a very thin cone, which a higher rate would reject in favor of a response error."""

NOISY_MEDIAN_ERROR_RATE = 0.08
NOISY_ERROR_LOGIT_STD = 1.2
"""The prior of the error rate is logit-normal."""

MIXTURE_TYPE_COUNT = 3
MAX_MIXTURE_OBSERVATIONS = 384
"""A type mixture is fitted to at most this many of the latest responses."""
LOG_SHARE_STD = 0.6
"""The prior of the unnormalized type shares is log-normal."""
MIXTURE_MEDIAN_ERROR_RATE = 0.01
MIXTURE_ERROR_LOGIT_STD = 1.3
"""The logit-normal prior of a mixture's error rate, which also accounts for additional types."""
OUTLIER_TYPE_SHARE = 0.1
"""Responses of a type with a smaller share count as outliers, like response errors."""
SMOOTHING_RATIONALITY_RANGE = (30.0, 1000.0)
"""A log-uniform rationality from this range smooths the types' best responses for gradient ascent."""

MEDIAN_SLACK = 0.065
SLACK_LOGIT_STD = 0.95
MAX_SLACK = 0.5
"""A larger slack is nearly indistinguishable from an infinite one, and exploring the difference costs reward."""
ADVERSARY_ERROR_RATE = 0.01
"""Accounts for responses where the adversary's continuation values differ greatly from the leader's."""
ADVERSARY_INVERSE_TEMPERATURE = 200.0
"""It is finite because the adversary's continuation values only approximate the leader's."""

ADVERSARY_INVERSE_TEMPERATURES = (1e6, 1e3, 200.0, 50.0)
ADVERSARY_ERROR_RATES = (1e-4, 0.01, 0.1)
"""The prior is uniform over all pairs. The lowest rate only allows for the posterior's approximation error."""


class BestResponseSamples(DeterministicFollowerSamples):
    """Followers that always play a best response."""

    model_name = "myopic"
    prior_probability = 0.5
    error_rate_floor = SMC_ERROR_RATE_FLOOR
    error_parameter_count: ClassVar[int] = 0  # particle coordinates that encode the error rate

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        if is_smc_tractable(features):
            return [(1.0, ParticlePosterior(BestResponseParticleModel(features, cls), rng))]
        sample_count = GIBBS_SAMPLE_SIZE.compute_count(features.response_count)
        return [(1.0, GibbsPosterior(features, cls, *cls.build_error_rate_grid(), sample_count, rng))]

    @staticmethod
    def compute_error_rates(particles: Floats) -> Floats:
        """Return the error rate of each particle, shape (N,)."""
        return np.full(particles.shape[1], SMC_ERROR_RATE_FLOOR)

    @staticmethod
    def build_error_rate_grid() -> tuple[Floats, Floats]:
        """Return the error rates that the Gibbs sampler considers, and their unnormalized log priors."""
        return np.array([GIBBS_ERROR_RATE_FLOOR]), np.zeros(1)

    def compute_responses(self, strategies: Floats, leader_values: Floats) -> Ints:
        return self.select_responses(strategies, leader_values)

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        return observations.compute_best_response_likelihoods(self.thetas)

    def describe_behavior(self) -> str:
        return "takes its best response"


class BestResponseParticleModel(ParticleModel):
    """A best responder's particle model. Evicted observations reduce to counts of best responses and errors."""

    moves_after_error = True  # If all particles take a best response for an error, their weights do not change.

    def __init__(self, features: StandardizedFeatures, model_type: type[BestResponseSamples]) -> None:
        super().__init__(features, model_type.error_parameter_count)
        self._model_type = model_type
        self._evicted_counts = ErrorCounts(features.response_count)

    def to_followers(self, particles: Floats) -> FollowerSamples:
        thetas = normalize_columns(particles[: self.features.dimension])
        return self._model_type(
            self.features,
            get_uniform_weights(particles.shape[1]),
            thetas,
            self._model_type.compute_error_rates(particles),
        )

    def _summarize_evicted(self, evicted: ObservationBatch, followers: FollowerSamples) -> None:
        is_best = followers.compute_noiseless_likelihoods(evicted) > 0
        self._evicted_counts.add_observations(evicted.available_counts, int((is_best.mean(axis=1) <= 0.5).sum()))

    def _compute_evicted_log_likelihood(self, followers: FollowerSamples) -> Floats:
        return self._evicted_counts.compute_log_joint(followers.error_rates, 0.0, 0)


class NoisyBestResponseSamples(BestResponseSamples):
    """Followers that play a best response, or a uniformly random one with probability `error_rates`."""

    model_name = "noisy"
    prior_probability = 0.1
    error_parameter_count = 1

    @staticmethod
    def compute_error_rates(particles: Floats) -> Floats:
        return to_logit_normal(particles[-1], NOISY_MEDIAN_ERROR_RATE, NOISY_ERROR_LOGIT_STD)

    @staticmethod
    def build_error_rate_grid() -> tuple[Floats, Floats]:
        scores = np.linspace(-3.0, 3.0, 25)
        return to_logit_normal(scores, NOISY_MEDIAN_ERROR_RATE, NOISY_ERROR_LOGIT_STD), -(scores**2) / 2

    def estimate_parameters(self) -> dict[str, Any]:
        return {"rate": float(np.median(self.error_rates))}

    def describe_behavior(self) -> str:
        rate = f"{self.estimate_parameters()['rate']:.1%}".replace(".0%", "%")
        return f"takes its best response, but answers at random {rate} of the time"


@dataclass
class TypeMixtureSamples(FollowerSamples):
    """Populations of best responders with one θ per type.

    `thetas` holds the first type of every sample, then the second type, and so on.
    """

    shares: Floats  # (types, N)

    model_name = "crowd"
    prior_probability = 0.04
    has_logit_form = True
    has_slack_form = True

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        return [(1.0, ParticlePosterior(TypeMixtureParticleModel(features), rng))]

    def compute_noiseless_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        return self._average_over_types(
            to_one_hot(self.select_responses(strategies, leader_values), len(leader_values))
        )

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        return self._average_over_types(observations.compute_best_response_likelihoods(self.thetas))

    def compute_outlier_likelihoods(self, observations: ObservationBatch) -> Floats:
        return replace(self, shares=self.shares * (self.shares < OUTLIER_TYPE_SHARE)).compute_likelihoods(observations)

    def estimate_parameters(self) -> dict[str, Any]:
        """Return the parameters of the sample nearest the median, since label switching invalidates a mean."""
        thetas, shares = self._sort_types_by_share()
        descriptors = np.vstack([*(thetas * shares[:, None]), MIXTURE_TYPE_COUNT * shares])
        central_index = np.abs(descriptors - np.median(descriptors, axis=1, keepdims=True)).sum(axis=0).argmin()
        user_thetas = self.features.to_user_units(thetas[:, :, central_index].T)[0]
        return {"shares": shares[:, central_index].tolist(), "thetas": user_thetas.T.tolist()}

    def describe_behavior(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self.estimate_parameters()["shares"])
        return f"is a crowd of types who want different things, in shares of about {shares}"

    @property
    def primary_thetas(self) -> Floats:
        """The θ of each sample's largest type, shape (d, N)."""
        largest: Floats = self._sort_types_by_share()[0][0]
        return largest

    def to_logit_attackers(self, rng: np.random.Generator) -> LogitAttackers:
        rationality = np.exp(rng.uniform(*np.log(SMOOTHING_RATIONALITY_RANGE)))
        return build_logit_attackers(self.utility_tables, rationality, (self.shares * self.weights).ravel())

    def _sort_types_by_share(self) -> tuple[Floats, Floats]:
        """Return θ, shape (types, d, N), and shares, shape (types, N), in descending order of share."""
        order = np.argsort(-self.shares, axis=0)
        thetas = self.thetas.reshape(-1, *self.shares.shape).transpose(1, 0, 2)
        return np.take_along_axis(thetas, order[:, None], 0), np.take_along_axis(self.shares, order, 0)

    def _average_over_types(self, by_type: Floats) -> Floats:
        averages: Floats = np.einsum(
            "...kn,kn->...n", by_type.reshape(by_type.shape[:-1] + self.shares.shape), self.shares
        )
        return averages


class TypeMixtureParticleModel(ParticleModel):
    """A particle holds each type's weights, then one coordinate per type share, then one for the error rate."""

    sweep_multiplier = 2
    keeps_most_recent = True  # Any other eviction order would bias the shares.

    def __init__(self, features: StandardizedFeatures) -> None:
        super().__init__(features, extra_parameter_count=MIXTURE_TYPE_COUNT + 1, type_count=MIXTURE_TYPE_COUNT)
        self.capacity = MAX_MIXTURE_OBSERVATIONS
        self.block_offsets = np.append(features.dimension * np.arange(MIXTURE_TYPE_COUNT + 1), self.parameter_count)

    def to_followers(self, particles: Floats) -> TypeMixtureSamples:
        dimension = self.features.dimension
        by_type = particles[: -MIXTURE_TYPE_COUNT - 1].reshape(MIXTURE_TYPE_COUNT, dimension, -1)
        weights = by_type.transpose(1, 0, 2).reshape(dimension, -1)
        shares = compute_softmax(LOG_SHARE_STD * particles[-MIXTURE_TYPE_COUNT - 1 : -1])
        error_rates = to_logit_normal(particles[-1], MIXTURE_MEDIAN_ERROR_RATE, MIXTURE_ERROR_LOGIT_STD)
        return TypeMixtureSamples(
            self.features, get_uniform_weights(particles.shape[1]), normalize_columns(weights), error_rates, shares
        )


@dataclass
class AdversarySamples(DeterministicFollowerSamples):
    """Followers that minimize the leader's value among the responses within `slacks` of their best utility."""

    slacks: Floats  # (N,)

    model_name = "adversarial"
    prior_probability = 0.08
    has_smoothed_likelihood = True
    error_rate_floor = ADVERSARY_ERROR_RATE

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        return [(1.0, ParticlePosterior(AdversaryParticleModel(features, extra_parameter_count=1), rng))]

    def compute_responses(self, strategies: Floats, leader_values: Floats) -> Ints:
        return self.select_responses(strategies, -leader_values, self.slacks)

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        """Return P(b) ∝ exp(−inverse temperature · leader value of b) within the slack, shape (T, N)."""
        probabilities = np.zeros((len(observations), len(self.slacks)))
        leader_losses = np.ascontiguousarray(
            observations.select_observed(observations.leader_values) - observations.leader_values
        )
        _compute_soft_adversary_likelihoods(
            observations.compute_utility_differences(self.thetas), self.slacks, leader_losses, probabilities
        )
        return probabilities

    def estimate_parameters(self) -> dict[str, Any]:
        return {"slack": float(np.median(self.slacks * self.features.to_user_units(self.thetas)[1]))}

    def describe_behavior(self) -> str:
        return (
            f"does what is worst for the leader, when that costs it at most {self.estimate_parameters()['slack']:.2g}"
        )

    @property
    def margins(self) -> Floats:
        return self.slacks[: self.thetas.shape[1]]


class AdversaryParticleModel(ParticleModel):
    """A particle holds the weights, then one coordinate for the slack."""

    def to_followers(self, particles: Floats) -> AdversarySamples:
        slacks = MAX_SLACK * to_logit_normal(particles[-1], MEDIAN_SLACK / MAX_SLACK, SLACK_LOGIT_STD)
        error_rates = np.full(len(slacks), ADVERSARY_ERROR_RATE)
        return AdversarySamples(
            self.features,
            get_uniform_weights(particles.shape[1]),
            normalize_columns(particles[:-1]),
            error_rates,
            slacks,
        )


@dataclass
class UnboundedAdversarySamples(AdversarySamples):
    """Adversaries with infinite slack. They have no θ, so the posterior is discrete."""

    inverse_temperatures: Floats  # (N,): of the softmin over the leader's values

    prior_probability = 0.045
    error_rate_floor = min(ADVERSARY_ERROR_RATES)

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        inverse_temperatures, error_rates = (
            grid.ravel() for grid in np.meshgrid(ADVERSARY_INVERSE_TEMPERATURES, ADVERSARY_ERROR_RATES)
        )
        weights = np.full(len(error_rates), 1 / len(error_rates))
        slacks = np.full(len(error_rates), np.inf)
        return [
            (
                1.0,
                DiscretePosterior(
                    cls(features, weights, np.zeros((features.dimension, 0)), error_rates, slacks, inverse_temperatures)
                ),
            )
        ]

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        """Return P(b) ∝ exp(−inverse temperature · leader value of b), shape (T, N)."""
        scores = observations.mask_unavailable(-observations.leader_values[:, :, None])
        return observations.select_observed(compute_logit_probabilities(scores, self.inverse_temperatures))

    def estimate_parameters(self) -> dict[str, Any]:
        return {"slack": None}

    def describe_behavior(self) -> str:
        return "does what is worst for the leader, whatever that costs it"

    def to_slack_attackers(self) -> SlackAttackers:
        """Return one attacker that is indifferent among sites, so that every site is within its slack."""
        shape = (1, self.features.response_count)
        return SlackAttackers(np.zeros(shape), np.zeros(shape), np.ones(1))


@jit_fast_math_kernel
def _compute_soft_adversary_likelihoods(
    utilities: Floats, slacks: Floats, leader_losses: Floats, probabilities: Floats
) -> None:
    """Fill `probabilities` (T, N).

    `utilities` (m, T, N) and `leader_losses` (m, T) are relative to the observed response.
    """
    m, count, size = utilities.shape
    max_utilities = np.empty(size)
    for t in range(count):
        for k in range(size):
            max_utilities[k] = 0.0
        for b in range(m):
            for k in range(size):
                max_utilities[k] = np.fmax(max_utilities[k], utilities[b, t, k])
        for b in range(m):
            odds = exp(min(max(ADVERSARY_INVERSE_TEMPERATURE * leader_losses[b, t], -50.0), 50.0))
            for k in range(size):
                probabilities[t, k] += odds * (utilities[b, t, k] >= max_utilities[k] - slacks[k])
        for k in range(size):
            probabilities[t, k] = 1 / probabilities[t, k] if max_utilities[k] <= slacks[k] else 0.0
