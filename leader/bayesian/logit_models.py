"""Follower models with stochastic responses: uniform, empirical frequencies, quantal, prospect theory and SUQR.

The quantal response is McKelvey and Palfrey's (1995). Prospect theory (Kahneman and Tversky, 1979) and the subjective
utility quantal response (Nguyen et al., 2013) are logit responses to scores under weighted probabilities. Shapes: m
responses, C commitments, d weights, N samples, and K columns.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import log
from typing import Any, ClassVar, Self, cast

import numpy as np

from leader.bayesian.followers import (
    DiscretePosterior,
    FollowerSamples,
    ParameterPosterior,
    PriorComponents,
    build_logit_attackers,
    compute_logit_likelihoods,
    compute_softmax,
    compute_weighted_scores,
)
from leader.bayesian.laplace import LaplacePosterior, build_gaussian_prior, compute_gradient_moments
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.smc import (
    ParticleModel,
    ParticlePosterior,
    get_uniform_weights,
    is_smc_tractable,
    normalize_columns,
)
from scenarios.arrays import Floats
from scenarios.model.behavioral_models import (
    CoverageLotteries,
    compute_prospect_scores,
    compute_suqr_scores,
    normalize_utilities,
    weight_probabilities,
)
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers

FREQUENCY_DECAY_FACTORS = np.array([0.9, 0.5])
"""The candidate per-step discount factors of the response counts."""

MEDIAN_RATIONALITY = 14.0
LOG_RATIONALITY_STD = 1.15
"""The prior of the rationality is log-normal."""
RATIONALITY_PRIOR_MIXTURE = {4.0: 0.35, 25.0: 0.5, 150.0: 0.15}
"""Where SMC is intractable, the prior is a normal mixture with these scales and weights."""
MAX_STORED_ELEMENT_COUNT = 2048
"""Bounds stored observations × responses."""

REFERENCE_PROBABILITY = 0.1
"""The description reports the weighted value of this probability."""
FINITE_DIFFERENCE_STEP = 1e-6
"""The step of the forward differences that approximate score gradients."""
MAX_PARAMETER_Z_SCORE = 6.0
"""Parameters other than the weights are clipped to this many prior standard deviations, to prevent overflow."""
MAX_OUTCOME_MAGNITUDE = 100.0
"""With larger standardized outcomes, rounding error would dominate the finite differences."""

LOG_CURVATURE_STD = 0.4
"""The log of the value function's curvature has a zero-mean normal prior."""

MEDIAN_DETERRENCE = 6.0
DETERRENCE_SCALE = 5.0
"""The prior of the deterrence is approximately normal near its median, with heavy tails."""
MEAN_ANGLE = 0.6
ANGLE_STD = 0.6
"""The prize and penalty weights are proportional to the cosine and sine of an angle, in radians.

The angle is approximately normal, but bounded by ±π/2 so that the prize weight is positive.
"""


@dataclass
class UniformResponseSamples(FollowerSamples):
    """Followers that respond uniformly at random. They ignore the commitment, and so have no θ."""

    response_probabilities: Floats  # (m, N)

    model_name = "random"
    prior_probability = 0.035
    has_logit_form = True

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        return [(1.0, DiscretePosterior(cls.create_uniform(features, 1)))]

    @classmethod
    def create_uniform(cls, features: StandardizedFeatures, count: int) -> Self:
        """Create `count` followers with uniform response probabilities."""
        probabilities = np.full((features.response_count, count), 1 / features.response_count)
        return cls(
            features, np.full(count, 1 / count), np.zeros((features.dimension, 0)), np.zeros(count), probabilities
        )

    def compute_noiseless_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        return np.repeat(self.response_probabilities[:, None], leader_values.shape[1], axis=1)

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        probabilities = self.response_probabilities
        totals = 1.0 if observations.available is None else observations.available.T @ probabilities
        return probabilities[observations.responses] / totals

    def replace_features(self, features: StandardizedFeatures) -> Self:
        if features is self.features:
            return self
        probabilities = self.response_probabilities[features.responses]
        return replace(self, features=features, response_probabilities=probabilities / probabilities.sum(axis=0))

    def describe_behavior(self) -> str:
        return "answers at random"

    def to_logit_attackers(self, rng: np.random.Generator) -> LogitAttackers:
        scores = np.log(self.response_probabilities).T
        return LogitAttackers(scores, scores, self.weights)


class HabitSamples(UniformResponseSamples):
    """Followers that respond with fixed probabilities, independently of the commitment and of the past."""

    model_name = "habit"
    prior_probability = 0.0033
    requires_varied_commitments = True

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        return [(1.0, HabitPosterior(features))]

    def describe_behavior(self) -> str:
        return "goes by habit: it picks each response at a fixed rate, whatever the commitment"


class HabitPosterior(ParameterPosterior):
    """A Dirichlet `ParameterPosterior` over response probabilities, with a total prior concentration of 1."""

    def __init__(self, features: StandardizedFeatures) -> None:
        self._features = features
        self._concentrations = np.full(features.response_count, 1 / features.response_count)

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        log_evidence = 0.0
        for row, response in enumerate(observations.responses.tolist()):
            available = slice(None) if observations.available is None else observations.available[:, row]
            log_evidence += log(self._concentrations[response] / self._concentrations[available].sum())
            self._concentrations[response] += 1
        return log_evidence

    def sample_followers(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        probabilities = rng.dirichlet(self._concentrations, count).T + 1e-12
        return replace(HabitSamples.create_uniform(self._features, count), response_probabilities=probabilities.copy())


class EmpiricalFrequencySamples(UniformResponseSamples):
    """Followers that repeat their recent response frequencies. This baseline wins only if no model fits."""

    model_name = "unexplained"
    prior_probability = 0.0067

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        return [(1.0, EmpiricalFrequencyPosterior(cls.create_uniform(features, len(FREQUENCY_DECAY_FACTORS))))]

    def describe_behavior(self) -> str:
        return "fits none of the models: its own past responses predict it better than they do"


class EmpiricalFrequencyPosterior(DiscretePosterior):
    """P(b) = (n_b + 1/m) / (n + 1), with the counts n_b discounted by each of `FREQUENCY_DECAY_FACTORS`."""

    def __init__(self, uniform_samples: EmpiricalFrequencySamples) -> None:
        super().__init__(uniform_samples)
        self._uniform_samples = uniform_samples
        self._counts = np.zeros_like(uniform_samples.response_probabilities)

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        log_evidence = super().update_posterior(observations, rng, model_weight)
        ages = np.arange(len(observations))[::-1, None]
        self._counts *= FREQUENCY_DECAY_FACTORS ** len(observations)
        np.add.at(self._counts, observations.responses, FREQUENCY_DECAY_FACTORS**ages)
        frequencies = (self._counts + self._uniform_samples.response_probabilities) / (self._counts.sum(axis=0) + 1)
        self._support = replace(self._uniform_samples, response_probabilities=frequencies)
        return log_evidence


@dataclass
class QuantalResponseSamples(FollowerSamples):
    """Followers with P(b) ∝ exp(rationality · expected utility of b)."""

    rationalities: Floats  # (N,)

    model_name = "quantal"
    prior_probability = 0.1
    has_logit_form = True

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        if is_smc_tractable(features):
            return [(1.0, ParticlePosterior(QuantalParticleModel(features), rng))]
        return [
            (share, LaplacePosterior(features, LinearScoreModel(features), build_gaussian_prior(features, scale)))
            for scale, share in RATIONALITY_PRIOR_MIXTURE.items()
        ]

    @property
    def betas(self) -> Floats:
        """The logit coefficients β = rationality·θ, shape (d, N)."""
        return self.thetas * self.rationalities

    def compute_noiseless_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        utilities = self.features.compute_expected_utilities(self.utility_tables, strategies)
        return compute_softmax(self.rationalities * utilities)

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        return compute_logit_likelihoods(observations.compute_utility_differences(self.betas), observations.responses)

    def estimate_parameters(self) -> dict[str, Any]:
        return {"rationality": float(np.median(self.rationalities / self.features.to_user_units(self.thetas)[1]))}

    def describe_behavior(self) -> str:
        rationality = self.estimate_parameters()["rationality"]
        return f"plays a quantal response: better responses are more probable (rationality {rationality:.3g})"

    @property
    def margins(self) -> Floats:
        return 2 / self.rationalities

    def to_logit_attackers(self, rng: np.random.Generator) -> LogitAttackers:
        return build_logit_attackers(self.utility_tables, self.rationalities, self.weights)


@dataclass(frozen=True)
class LinearScoreModel:
    """A `DifferentiableModel` whose parameters are β = rationality·θ."""

    features: StandardizedFeatures

    def to_followers(self, points: Floats) -> QuantalResponseSamples:
        norms = np.linalg.norm(points, axis=0)
        return QuantalResponseSamples(
            self.features, get_uniform_weights(points.shape[1]), points / norms, np.zeros(len(norms)), norms
        )

    def linearize_scores(self, observations: ObservationBatch, point: Floats) -> tuple[Floats, Floats]:
        differences = observations.feature_differences
        return observations.mask_unavailable(differences @ point), differences


class QuantalParticleModel(ParticleModel):
    """The log likelihood is smooth and concave in β = rationality·θ, so evicted observations reduce to a quadratic."""

    keeps_most_recent = True

    def __init__(self, features: StandardizedFeatures) -> None:
        super().__init__(features, extra_parameter_count=1)
        self.capacity = max(4, min(self.capacity, MAX_STORED_ELEMENT_COUNT // features.response_count))
        self._gradient = np.zeros(features.dimension)
        self._hessian = np.zeros((features.dimension, features.dimension))

    def to_followers(self, particles: Floats) -> QuantalResponseSamples:
        rationalities = MEDIAN_RATIONALITY * np.exp(LOG_RATIONALITY_STD * particles[-1])
        weights = get_uniform_weights(particles.shape[1])
        return QuantalResponseSamples(
            self.features, weights, normalize_columns(particles[:-1]), np.zeros(len(weights)), rationalities
        )

    def _summarize_evicted(self, evicted: ObservationBatch, followers: FollowerSamples) -> None:
        """Expand at the mean β̄: log P ≈ −E[g]·(β − β̄) − (β − β̄)ᵀ·Cov[g]·(β − β̄)/2, for gradients g."""
        center = cast(QuantalResponseSamples, followers).betas.mean(axis=1)
        differences = evicted.feature_differences
        probabilities = compute_softmax(evicted.mask_unavailable(differences @ center))
        mean, covariance = compute_gradient_moments(probabilities, differences)
        self._gradient += covariance @ center - mean
        self._hessian += covariance

    def _compute_evicted_log_likelihood(self, followers: FollowerSamples) -> Floats:
        betas = cast(QuantalResponseSamples, followers).betas
        total: Floats = np.einsum("dn,dn->n", betas, self._gradient[:, None] - self._hessian @ betas / 2)
        return total


@dataclass
class ProbabilityWeightingSamples(FollowerSamples):
    """Followers with a logit response to outcome scores, averaged under weighted probabilities."""

    scores: Floats  # (m, outcomes, N)
    parameters: Floats  # (parameters, N): in the order of `parameter_names`

    requires_varied_commitments = True
    has_logit_form = True
    weighting_prior_std: ClassVar[float] = 0.6
    """The log curvature and the elevation have zero-mean normal priors, since both signs occur in people."""
    prior_weight_norm: ClassVar[float]  # the prior's typical norm of the weights
    parameter_names: ClassVar[tuple[str, ...]]  # in the follower's spec: the score's, then the weighting function's

    @staticmethod
    @abstractmethod
    def compute_scores(utilities: Floats, scales: Floats, z_scores: Floats) -> tuple[Floats, list[Floats]]:
        """Compute the score of each outcome.

        Args:
            utilities: Outcome utilities normalized to magnitude at most 1, shape (m, outcomes, N).
            scales: The magnitudes that the normalization removed, shape (N,).
            z_scores: Parameters that are standard normal under the prior, one row fewer than the score has parameters.

        Returns:
            The scores, with the shape of `utilities`, and the score's parameters.
        """

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        if features.varies_by_state:  # A sample holds the scores of a single table.
            return []
        if np.abs(features.compute_outcome_utilities(np.eye(features.dimension))).max() > MAX_OUTCOME_MAGNITUDE:
            return []
        prior = build_gaussian_prior(features, 1.0, len(cls.parameter_names) - 1)
        return [(1.0, LaplacePosterior(features, WeightedScoreModel(features, cls), prior))]

    @classmethod
    def from_points(cls, features: StandardizedFeatures, points: Floats) -> Self:
        """Decode columns that hold the weights, the weighting curvature and elevation, then the extra parameters."""
        weights = points[: features.dimension]
        z_scores = points[features.dimension :].clip(-MAX_PARAMETER_Z_SCORE, MAX_PARAMETER_Z_SCORE)
        squared_norms = (weights * weights).sum(axis=0) + 1e-300
        # Rationality varies widely among people, so the norm gets a heavier tail.
        scaled_weights = weights * (cls.prior_weight_norm * (1 + squared_norms) / 2)
        utilities, scales = normalize_utilities(features.compute_outcome_utilities(scaled_weights))
        scores, parameters = cls.compute_scores(utilities, scales, z_scores[2:])
        log_curvatures, elevations = cls.weighting_prior_std * z_scores[:2]
        rows = np.array([*parameters, np.exp(log_curvatures), elevations])
        return cls(
            features, get_uniform_weights(points.shape[1]), weights / np.sqrt(squared_norms), 0 * scales, scores, rows
        )

    def compute_noiseless_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        return compute_softmax(_compute_mean_scores(self.features, strategies, self.scores, *self.weighting_parameters))

    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        scores = _compute_mean_scores(self.features, observations.strategies, self.scores, *self.weighting_parameters)
        return compute_logit_likelihoods(np.ascontiguousarray(scores), observations.responses)

    def estimate_parameters(self) -> dict[str, Any]:
        return dict(zip(self.parameter_names, np.median(self.parameters, axis=1).tolist(), strict=True))

    @property
    def weighting_parameters(self) -> tuple[Floats, Floats]:
        """The curvature and the elevation of the probability weighting function, each of shape (N,)."""
        return self.parameters[-2], self.parameters[-1]

    def weight_reference_probability(self) -> Floats:
        """Return each sample's weighted value of `REFERENCE_PROBABILITY`, shape (N,)."""
        probabilities = np.array([[REFERENCE_PROBABILITY], [1 - REFERENCE_PROBABILITY]])
        small, large = weight_probabilities(probabilities, *self.weighting_parameters)
        weighted_probability: Floats = (
            small if isinstance(self.features.lotteries, CoverageLotteries) else small / (small + large)
        )
        return weighted_probability

    def describe_weighting(self) -> str:
        """Return a predicate that states the median weighted value of `REFERENCE_PROBABILITY`."""
        event_name = (
            "probability of a patrol" if isinstance(self.features.lotteries, CoverageLotteries) else "probability"
        )
        weighted_probability = np.median(self.weight_reference_probability())
        formatted_probability = f"{weighted_probability:.0%}" if weighted_probability >= 0.01 else "under 1%"
        return f"treats a {REFERENCE_PROBABILITY:.0%} {event_name} as if it were {formatted_probability}"

    @cached_property
    def utility_tables(self) -> Floats:
        """The normalized scores, so that LP candidates are those of a follower without probability weighting."""
        return self.features.lotteries.to_payoff_rows(self.scores) / self._score_ranges

    @property
    def margins(self) -> Floats:
        return 2 / self._score_ranges

    def to_logit_attackers(self, rng: np.random.Generator) -> LogitAttackers:
        uncovered, covered = self.scores.transpose(1, 2, 0)
        return LogitAttackers(uncovered, covered, self.weights, np.column_stack(self.weighting_parameters))

    @cached_property
    def _score_ranges(self) -> Floats:
        ranges: Floats = np.ptp(self.scores, axis=(0, 1)) + 1e-9
        return ranges


@dataclass(frozen=True)
class WeightedScoreModel:
    """A `DifferentiableModel` with finite-difference gradients, so that each score formula is written once."""

    features: StandardizedFeatures
    sample_type: type[ProbabilityWeightingSamples]

    def to_followers(self, points: Floats) -> ProbabilityWeightingSamples:
        return self.sample_type.from_points(self.features, points)

    def linearize_scores(self, observations: ObservationBatch, point: Floats) -> tuple[Floats, Floats]:
        perturbed = self.to_followers(point[:, None] + FINITE_DIFFERENCE_STEP * np.eye(len(point), len(point) + 1, 1))
        scores = perturbed.scores
        curvatures, elevations = perturbed.weighting_parameters
        compute_means = partial(_compute_mean_scores, self.features, observations.strategies)
        dimension = self.features.dimension
        # A mean is linear in the scores, so only the curvature and the elevation need reweighted probabilities.
        gradients = compute_means(
            (scores[:, :, 1:] - scores[:, :, :1]) / FINITE_DIFFERENCE_STEP, curvatures[:1], elevations[:1]
        )
        weighting_columns = [0, dimension + 1, dimension + 2]
        means = compute_means(
            scores.take([0, 0, 0], axis=2), curvatures[weighting_columns], elevations[weighting_columns]
        )
        gradients[:, :, dimension : dimension + 2] = (means[:, :, 1:] - means[:, :, :1]) / FINITE_DIFFERENCE_STEP
        mean_scores = means[:, :, 0]
        return mean_scores - observations.select_observed(mean_scores), gradients - observations.select_observed(
            gradients
        )


class ProspectTheorySamples(ProbabilityWeightingSamples):
    """Followers that apply prospect theory's value function to gains and losses."""

    model_name = "prospect"
    prior_probability = 0.05
    prior_weight_norm = 15.0
    parameter_names = ("rationality", "curvature", "bend", "lift")

    @staticmethod
    def compute_scores(utilities: Floats, scales: Floats, z_scores: Floats) -> tuple[Floats, list[Floats]]:
        curvatures = np.exp(LOG_CURVATURE_STD * z_scores[0])
        return compute_prospect_scores(utilities, scales, curvatures), [scales, curvatures]

    def describe_behavior(self) -> str:
        return f"plays a quantal response, but {self.describe_weighting()}"


class SuqrSamples(ProbabilityWeightingSamples):
    """Attackers that weigh the coverage probability separately from the prize and the penalty."""

    model_name = "suqr"
    prior_probability = 0.04
    prior_weight_norm = 8.0
    parameter_names = ("deterrence", "prize", "penalty", "bend", "lift")

    @classmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        return super().create_priors(features, rng) if isinstance(features.lotteries, CoverageLotteries) else []

    @staticmethod
    def compute_scores(utilities: Floats, scales: Floats, z_scores: Floats) -> tuple[Floats, list[Floats]]:
        deterrence = MEDIAN_DETERRENCE + DETERRENCE_SCALE * np.sinh(z_scores[0])
        angles = np.pi / 2 * np.tanh((MEAN_ANGLE + ANGLE_STD * z_scores[1]) * 2 / np.pi)
        parameters = [deterrence, scales * np.cos(angles), scales * np.sin(angles)]
        return compute_suqr_scores(utilities, *parameters), parameters

    def describe_behavior(self) -> str:
        reaction = "avoids patrols" if self.estimate_parameters()["deterrence"] > 0 else "is attracted by patrols"
        low, high = np.quantile(self.weight_reference_probability(), [0.05, 0.95])
        if low < REFERENCE_PROBABILITY < high:
            return f"{reaction} by the same amount, whatever is at stake"
        return f"{reaction} by the same amount whatever is at stake, and {self.describe_weighting()}"


class UnweightedSuqrSamples(SuqrSamples):
    """Standard SUQR, with almost no probability weighting. Where it holds, plans need not hedge against weighting."""

    weighting_prior_std = 0.05


def _compute_mean_scores(
    features: StandardizedFeatures, strategies: Floats, scores: Floats, curvatures: Floats, elevations: Floats
) -> Floats:
    """Average `scores` (m, outcomes, K) to shape (m, C, K). A single curvature and elevation are broadcast."""
    if isinstance(features.lotteries, CoverageLotteries):
        return compute_weighted_scores(scores, features.lotteries.compute_coverages(strategies), curvatures, elevations)
    return features.lotteries.compute_expected_scores(scores, strategies, curvatures, elevations)
