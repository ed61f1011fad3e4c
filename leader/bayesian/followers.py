"""The interfaces of follower models, their compiled response formulas, and weighted-sample arithmetic.

The kernels are the formulas of `scenarios.model`, vectorized over followers along the last axis. A step calls them
hundreds of times on small arrays, where NumPy's per-call overhead would dominate.

Shapes: m responses, C commitments, n leader actions, T observations, d weights, N samples, and K columns of θ.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import exp, inf, log
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from leader.bayesian.observations import TIE_TOLERANCE, ObservationBatch, StandardizedFeatures
from leader.bayesian.robust_coverage import SlackAttackers
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_fast_math_kernel, jit_kernel, jit_subroutine
from scenarios.model.response_models import mix_with_uniform
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers

TAIL_INFLATION_FACTOR = 1.6
"""Tail samples scale each sample's deviation from the mean by this factor."""
MIN_TAIL_MODEL_PROBABILITY = 0.4
"""Only a model with a higher probability gets tail samples."""
HALF_SQRT_2_BITS = np.sqrt(0.5).view(np.int64).item()
"""Subtracting these bits from those of a float leaves its exponent for a mantissa in [√2 / 2, √2)."""

type PriorComponents = list[tuple[float, ParameterPosterior]]
"""The components of a mixture prior, each with its weight."""


class SampleSizeRule(NamedTuple):
    """A sample count that decreases with the cost of each sample."""

    min_count: int
    max_count: int
    element_budget: int  # the target element count of all samples together

    def compute_count(self, elements_per_sample: int) -> int:
        """Return the number of samples that fit `element_budget`, clipped to [min_count, max_count]."""
        return min(max(self.element_budget // elements_per_sample, self.min_count), self.max_count)


class ResponseStatistics(NamedTuple):
    """The responses of weighted followers to C commitments."""

    values: Floats  # (C, N): the leader's value against each follower
    probabilities: Floats  # (m, C): the weighted sum of the followers' response probabilities
    entropies: Floats  # (C,): the weighted sum of their entropies, in nats


def update_log_weights(log_weights: Floats, log_likelihoods: Floats) -> tuple[Floats, float]:
    """Apply Bayes' rule in log space, and return the normalized log weights and the log evidence."""
    log_joint = log_weights + log_likelihoods
    return log_joint, _normalize_log_weights(log_joint)


def compute_relative_ess(log_weights: Floats) -> float:
    """Return the effective sample size as a fraction of N, 1 / (N·Σ w²), for normalized `log_weights`."""
    weights = np.exp(log_weights)
    return float(1 / (len(weights) * weights.dot(weights)))


def resample_systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw `count` indices by systematic resampling (Kitagawa, 1996) from unnormalized `weights`."""
    indices = np.empty(count, np.int64)
    _fill_systematic_indices(weights.cumsum(), rng.random(), indices)
    return indices


def compute_weighted_quantiles(values: Floats, weights: Floats, levels: Sequence[float]) -> Floats:
    """Return quantiles over the last axis of `values`, with `levels` along the first axis of the result."""
    quantiles: Floats = np.quantile(values, levels, axis=-1, weights=weights, method="inverted_cdf")
    return quantiles


@jit_subroutine
def approximate_exp(x: float) -> float:
    """Return exp(x / 1024)¹⁰²⁴ by a Taylor polynomial, which vectorizes, unlike `math.exp`.

    `x` is clipped to ±600. The relative error is below 1e-9 for |x| ≤ 25.
    """
    r = min(max(x, -600.0), 600.0) / 1024
    power = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    for _ in range(10):
        power *= power
    return power


@jit_subroutine
def approximate_log(x: float) -> float:
    """Return log(x + 1e-300) within 1e-8, by an artanh series that vectorizes, unlike `math.log`."""
    bits = np.float64(x + 1e-300).view(np.int64)
    exponent = (bits - HALF_SQRT_2_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    square = s * s
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    logarithm: float = np.int32(exponent) * log(2.0) + s * series
    return logarithm


def to_one_hot(responses: Ints, response_count: int) -> Floats:
    """Convert `responses` (C, K) to indicators, shape (m, C, K)."""
    indicators: Floats = 1.0 * (np.arange(response_count)[:, None, None] == responses)
    return indicators


def compute_softmax(scores: Floats) -> Floats:
    """Return the softmax of `scores` over the first axis."""
    probabilities = np.array(scores, order="C")
    apply_softmax(probabilities.reshape(len(probabilities), -1))
    return probabilities


def compute_weighted_scores(scores: Floats, coverages: Floats, curvatures: Floats, elevations: Floats) -> Floats:
    """Average each site's scores under the probability-weighted coverage.

    Args:
        scores: The scores when uncovered and when covered, shape (m, 2, K).
        coverages: Coverage probabilities, shape (C, m).
        curvatures: Curvatures of the weighting function, shape (K,) or (1,).
        elevations: Elevations of the weighting function, with the shape of `curvatures`.

    Returns:
        The mean scores, shape (m, C, K).
    """
    means = np.empty((len(scores), len(coverages), scores.shape[2]))
    _compute_weighted_means(
        np.ascontiguousarray(scores), np.array(coverages, float, order="C"), curvatures, elevations, means
    )
    return means


@dataclass
class FollowerSamples(ABC):
    """Weighted samples of one follower model. Each subclass defines a model's prior, likelihood and description."""

    features: StandardizedFeatures
    weights: Floats  # (N,): sample probabilities
    thetas: Floats  # (d, K): unit columns; a model has zero, one or several per sample
    error_rates: Floats  # (N,): the probability of a uniformly random response

    model_name: ClassVar[str]  # the key in `learned.models`
    prior_probability: ClassVar[float]  # unnormalized
    requires_varied_commitments: ClassVar[bool] = False  # whether a constant commitment leaves it unidentifiable
    has_smoothed_likelihood: ClassVar[bool] = False  # whether the likelihood smooths the response function
    error_rate_floor: ClassVar[float] = 0.0  # rates up to this only allow for the posterior's approximation errors
    has_logit_form: ClassVar[bool] = False  # whether `to_logit_attackers` applies
    has_slack_form: ClassVar[bool] = False  # whether `to_slack_attackers` applies

    @classmethod
    @abstractmethod
    def create_priors(cls, features: StandardizedFeatures, rng: np.random.Generator) -> PriorComponents:
        """Return the prior as (mixture weight, posterior) pairs, or none if the model does not apply to the game."""

    @abstractmethod
    def compute_noiseless_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        """Return response probabilities without response errors.

        Args:
            strategies: The commitments, shape (C, n).
            leader_values: The leader's value of each response, shape (m, C).

        Returns:
            Probabilities of shape (m, C, N).
        """

    @abstractmethod
    def compute_noiseless_likelihoods(self, observations: ObservationBatch) -> Floats:
        """Return the probability of each observed response without response errors, shape (T, N)."""

    def compute_likelihoods(self, observations: ObservationBatch) -> Floats:
        """Return the probability of each observed response, shape (T, N)."""
        return mix_with_uniform(
            self.compute_noiseless_likelihoods(observations), self.error_rates, observations.available_counts[:, None]
        )

    def compute_log_likelihood(self, observations: ObservationBatch) -> Floats:
        """Return the joint log probability of the observed responses, shape (N,)."""
        probabilities = np.ascontiguousarray(self.compute_noiseless_likelihoods(observations))
        log_likelihoods = np.zeros(len(self.error_rates))
        _accumulate_log_likelihoods(probabilities, self.error_rates, observations.available_counts, log_likelihoods)
        return log_likelihoods

    def compute_outlier_likelihoods(self, observations: ObservationBatch) -> Floats:
        """Return the likelihood component that is independent of the primary θ, broadcastable to (T, N)."""
        return self.error_rates / observations.available_counts[:, None]

    def compute_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        """Return `compute_noiseless_probabilities` mixed with response errors, shape (m, C, N)."""
        return mix_with_uniform(
            self.compute_noiseless_probabilities(strategies, leader_values), self.error_rates, len(leader_values)
        )

    @cached_property
    def utility_tables(self) -> Floats:
        """The follower's payoff table under each θ, shape (m, rows, K)."""
        return self.features.compute_utility_tables(self.thetas)

    def select_responses(self, strategies: Floats, preferences: Floats, slacks: Floats | None = None) -> Ints:
        """Select each follower's most preferred response among those within its slack of the best utility.

        Args:
            strategies: The commitments, shape (C, n).
            preferences: The score to maximize among the eligible responses, shape (m, C).
            slacks: The utility that each follower may forgo, shape (K,). By default only ties are eligible.

        Returns:
            Response indices, shape (C, K).
        """
        return _select_within_slack(
            np.ascontiguousarray(self.features.features.compute_row_probabilities(strategies)),
            self.utility_tables,
            np.full(self.thetas.shape[1], TIE_TOLERANCE) if slacks is None else slacks,
            np.ascontiguousarray(preferences),
        )

    def compute_statistics(self, strategies: Floats, leader_values: Floats) -> ResponseStatistics:
        """Summarize `compute_probabilities`. `leader_values` must be contiguous."""
        probabilities = np.ascontiguousarray(self.compute_noiseless_probabilities(strategies, leader_values))
        return ResponseStatistics(
            *_summarize_probabilities(probabilities, self.weights, self.error_rates, leader_values)
        )

    def estimate_parameters(self) -> dict[str, Any]:
        """Return posterior medians, keyed by the follower's spec parameters, for a unit θ in the user's units."""
        return {}

    @abstractmethod
    def describe_behavior(self) -> str:
        """Return the predicate that completes the sentence "The follower …"."""

    @property
    def primary_thetas(self) -> Floats:
        """The reported θ of each sample, shape (d, N), or (d, 0) for a model without θ."""
        return self.thetas

    @property
    def margins(self) -> Floats:
        """The utility gap at which a response is robustly preferred to its alternatives, shape (K,)."""
        return np.zeros(self.thetas.shape[1])

    def select_samples(self, indices: Ints) -> Self:
        """Return the samples at `indices` with equal weights, for a model with one θ per sample."""
        arrays = (getattr(self, name).take(indices, axis=-1) for name in self.__match_args__[2:])
        return type(self)(self.features, np.full(len(indices), 1 / len(indices)), *arrays)

    def replace_features(self, features: StandardizedFeatures) -> Self:
        """Return the same followers in one state, whose `features` are a result of `select_state`."""
        return self if features is self.features else replace(self, features=features)

    def remove_noise_floor(self) -> Self:
        """Return a copy in which every error rate up to `error_rate_floor` is 0."""
        return replace(self, error_rates=np.where(self.error_rates > self.error_rate_floor, self.error_rates, 0.0))

    def make_tail_samples(self, weight: float) -> Self | None:
        """Return overdispersed samples with the weights scaled by `weight`, or None if the model needs none."""
        return None

    def to_logit_attackers(self, rng: np.random.Generator) -> LogitAttackers:
        """Convert to logit attackers, for gradient ascent in a coverage game."""
        raise NotImplementedError

    def to_slack_attackers(self) -> SlackAttackers:
        """Convert every second sample to a slack attacker, for maximin coverage.

        The held-out samples estimate how often a coverage fails. The types of a mixture remain adjacent.
        """
        uncovered, covered = self.utility_tables.T.swapaxes(0, 1)
        columns = np.arange(len(uncovered)).reshape(-1, len(self.weights)).T[::2].ravel()
        return SlackAttackers(uncovered, uncovered - covered, self.margins).select_attackers(columns)


class ParameterPosterior(Protocol):
    """The posterior over the parameters of one follower model."""

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        """Condition on `observations`, and return their predictive log probability.

        `model_weight` approximates the model's posterior probability. A low value permits a cheaper update.
        """

    def sample_followers(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        """Return a new object with `count` samples, or a discrete posterior's support. The weights sum to 1."""

    def decorrelate_samples(self, rng: np.random.Generator) -> None:
        """Make later samples nearly independent of earlier ones. An exact posterior's already are."""
        return


class DeterministicFollowerSamples(FollowerSamples):
    """Followers whose response is deterministic, apart from response errors."""

    has_slack_form = True

    @abstractmethod
    def compute_responses(self, strategies: Floats, leader_values: Floats) -> Ints:
        """Return the response of each follower to each of `strategies`, without response errors, shape (C, N)."""

    def compute_noiseless_probabilities(self, strategies: Floats, leader_values: Floats) -> Floats:
        return to_one_hot(self.compute_responses(strategies, leader_values), len(leader_values))

    def compute_statistics(self, strategies: Floats, leader_values: Floats) -> ResponseStatistics:
        responses = self.compute_responses(strategies, leader_values)
        return ResponseStatistics(*_summarize_responses(responses, self.weights, self.error_rates, leader_values))

    def make_tail_samples(self, weight: float) -> Self | None:
        if not self.thetas.size or self.weights.sum() <= MIN_TAIL_MODEL_PROBABILITY:
            return None
        center = self.thetas.mean(axis=1, keepdims=True)
        return replace(
            self, thetas=center + TAIL_INFLATION_FACTOR * (self.thetas - center), weights=weight * self.weights
        )


def collect_tail_samples(groups: list[FollowerSamples], weight: float) -> list[FollowerSamples]:
    """Return the tail samples of the groups that have any, with the weights scaled by `weight`."""
    return [tail_group for group in groups if (tail_group := group.make_tail_samples(weight)) is not None]


def concatenate_weights(groups: list[FollowerSamples]) -> Floats:
    """Return the sample weights of all groups, shape (N,)."""
    return np.concatenate([group.weights for group in groups])


def build_logit_attackers(tables: Floats, rationality: Floats | float, weights: Floats) -> LogitAttackers:
    """Build attackers whose scores are the utility `tables`, shape (m, 2, K), times `rationality`."""
    uncovered = tables[:, 0] * rationality
    losses = (tables[:, 0] - tables[:, 1]) * rationality
    return LogitAttackers(uncovered.T, (uncovered - losses).T, weights)


@dataclass
class ErrorCounts:
    """The numbers of observations and of response errors: the statistics from which the error rate is inferred.

    An error is uniform among the available responses, whose count may vary by state. Its harmonic mean gives the same
    expected number of errors.
    """

    response_count: int
    observation_count: int = 0
    error_count: int = 0
    _inverse_fraction_total: float = 0.0  # Σ response_count / available count

    def add_observations(self, available_counts: Ints, error_count: int) -> None:
        """Count observations with `available_counts` (T,) responses each, of which `error_count` are errors."""
        self.observation_count += len(available_counts)
        self.error_count += error_count
        self._inverse_fraction_total += sum(self.response_count / count for count in available_counts.tolist())

    def compute_probabilities(self, error_rates: Floats) -> tuple[Floats, Floats]:
        """Return the probability of the intended response and of each other response, under `error_rates` (N,)."""
        mean_inverse_fraction = self._inverse_fraction_total / self.observation_count if self.observation_count else 1.0
        other = error_rates / (self.response_count / mean_inverse_fraction)
        return 1 - error_rates + other, other

    def compute_log_joint(self, error_rates: Floats, log_priors: Floats | float, extra_errors: Ints | int) -> Floats:
        """Return `log_priors` plus the log likelihood of `error_rates`, if `extra_errors` more responses are errors."""
        log_intended, log_other = np.log(self.compute_probabilities(error_rates))
        errors = self.error_count + extra_errors
        log_joint: Floats = log_priors + errors * log_other + (self.observation_count - errors) * log_intended
        return log_joint


class DiscretePosterior(ParameterPosterior):
    """An exact `ParameterPosterior` over a finite set of followers."""

    def __init__(self, support: FollowerSamples) -> None:
        self._support = support
        self._log_weights = np.log(support.weights)

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        self._log_weights, log_evidence = update_log_weights(
            self._log_weights, self._support.compute_log_likelihood(observations)
        )
        return log_evidence

    def sample_followers(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        return replace(self._support, weights=np.exp(self._log_weights))


@jit_kernel
def _normalize_log_weights(log_weights: Floats) -> float:
    """Subtract the log of the weights' sum from `log_weights`, and return it."""
    maximum = -inf
    for log_weight in log_weights:
        maximum = max(maximum, log_weight)
    total = 0.0
    for log_weight in log_weights:
        total += exp(log_weight - maximum)
    log_total = maximum + log(total)
    for k in range(len(log_weights)):
        log_weights[k] -= log_total
    return log_total


@jit_kernel
def _fill_systematic_indices(cumulative_weights: Floats, offset: float, indices: Ints) -> None:
    spacing = cumulative_weights[-1] / len(indices)
    index = 0
    for k in range(len(indices)):
        while index < len(cumulative_weights) - 1 and cumulative_weights[index] <= (k + offset) * spacing:
            index += 1
        indices[k] = index


@jit_fast_math_kernel
def _select_within_slack(row_probabilities: Floats, tables: Floats, slacks: Floats, preferences: Floats) -> Ints:
    """Among preferences that are equal to 12 decimals, select the last response. Without a θ, utilities are 0."""
    m, row_count, theta_count = tables.shape
    size = len(slacks)
    responses = np.zeros((len(row_probabilities), size), np.int64)
    utilities = np.empty((m, size))
    thresholds = np.empty(size)
    max_preferences = np.empty(size)
    for c in range(len(responses)):
        for k in range(size):
            thresholds[k] = -inf
            max_preferences[k] = -inf
        for b in range(m):
            for k in range(size):
                utilities[b, k] = 0.0
            for row in range(row_count):
                probability = row_probabilities[c, row, min(b, row_probabilities.shape[2] - 1)]
                for k in range(theta_count if probability else 0):
                    utilities[b, k] += probability * tables[b, row, k]
            for k in range(size):
                thresholds[k] = np.fmax(thresholds[k], utilities[b, k] - slacks[k])
        for b in range(m):
            preference = np.rint(1e12 * preferences[b, c])
            for k in range(size):
                score = preference if utilities[b, k] >= thresholds[k] else -inf
                responses[c, k] += (b - responses[c, k]) * (score >= max_preferences[k])
                max_preferences[k] = np.fmax(max_preferences[k], score)
    return responses


@jit_fast_math_kernel
def _summarize_probabilities(
    noiseless_probabilities: Floats, weights: Floats, error_rates: Floats, leader_values: Floats
) -> tuple[Floats, Floats, Floats]:
    m, count, size = noiseless_probabilities.shape
    values = np.zeros((count, size))
    masses = np.zeros((m, count))
    entropies = np.zeros(count)
    for c in range(count):
        for b in range(m):
            leader_value = leader_values[b, c]
            mass = 0.0
            entropy = 0.0
            for k in range(size):
                probability = noiseless_probabilities[b, c, k] * (1 - error_rates[k]) + error_rates[k] * (1 / m)
                values[c, k] += probability * leader_value
                mass += weights[k] * probability
                entropy -= weights[k] * probability * approximate_log(probability)
            masses[b, c] = mass
            entropies[c] += entropy
    return values, masses, entropies


@jit_fast_math_kernel
def _summarize_responses(
    responses: Ints, weights: Floats, error_rates: Floats, leader_values: Floats
) -> tuple[Floats, Floats, Floats]:
    """Like `_summarize_probabilities`, in time independent of m per follower. Only the error rates add entropy."""
    m, count = leader_values.shape
    values = np.zeros(responses.shape)
    masses = np.zeros((m, count))
    entropies = np.zeros(count)
    error_mass = 0.0
    entropy = 0.0
    for k, weight in enumerate(weights):
        other = error_rates[k] / m
        intended = 1 - (m - 1) * other
        error_mass += weight * other
        entropy -= weight * (intended * approximate_log(intended) + (m - 1) * other * approximate_log(other))
    for c in range(count):
        entropies[c] = entropy
        error_value = 0.0
        for b in range(m):
            masses[b, c] = error_mass
            error_value += leader_values[b, c] / m
        for k, weight in enumerate(weights):
            response = np.uint64(responses[c, k])  # An unsigned index needs no test for wraparound.
            masses[response, c] += weight * (1 - error_rates[k])
            values[c, k] = leader_values[response, c] + error_rates[k] * (error_value - leader_values[response, c])
    return values, masses, entropies


@jit_fast_math_kernel
def apply_softmax(scores: Floats) -> None:
    """Replace each column of `scores` with its softmax."""
    m, count = scores.shape
    maxima = np.empty(count)
    total = np.empty(count)
    for k in range(count):
        maxima[k] = -inf
        total[k] = 0.0
    for b in range(m):
        for k in range(count):
            maxima[k] = np.fmax(maxima[k], scores[b, k])
    for b in range(m):
        for k in range(count):
            scores[b, k] = approximate_exp(scores[b, k] - maxima[k])
            total[k] += scores[b, k]
    for k in range(count):
        total[k] = 1 / total[k]
    for b in range(m):
        for k in range(count):
            scores[b, k] *= total[k]


@jit_fast_math_kernel
def compute_logit_likelihoods(scores: Floats, responses: Ints) -> Floats:
    """Return the softmax of `scores` (m, T, N) over the first axis at the observed `responses` (T,), shape (T, N)."""
    m, count, size = scores.shape
    likelihoods = np.zeros((count, size))
    for t, response in enumerate(responses):
        for b in range(m):
            for k in range(0 if b == response else size):
                likelihoods[t, k] += approximate_exp(scores[b, t, k] - scores[response, t, k])
        for k in range(size):
            likelihoods[t, k] = 1 / (1 + likelihoods[t, k])
    return likelihoods


@jit_fast_math_kernel
def _compute_weighted_means(
    scores: Floats, coverages: Floats, curvatures: Floats, elevations: Floats, means: Floats
) -> None:
    m, count, size = means.shape
    for b in range(m):
        for c in range(count):
            probability = min(max(coverages[c, b], 0.0), 1.0)
            log_odds = np.log(probability / (1 - probability))
            row = means[b, c]
            for k in range(len(curvatures)):
                row[k] = 1 / (1 + approximate_exp(-elevations[k] - curvatures[k] * log_odds))
            first_weight = row[0]
            for k in range(len(curvatures), size):  # A single curvature and elevation are broadcast.
                row[k] = first_weight
            for k in range(size):
                row[k] = scores[b, 0, k] + row[k] * (scores[b, 1, k] - scores[b, 0, k])


@jit_fast_math_kernel
def _accumulate_log_likelihoods(
    noiseless_probabilities: Floats, error_rates: Floats, response_counts: Ints, log_likelihoods: Floats
) -> None:
    for t, response_count in enumerate(response_counts):
        uniform_probability = 1 / response_count
        for k in range(len(log_likelihoods)):
            probability = noiseless_probabilities[t, k]
            log_likelihoods[k] += approximate_log(probability + error_rates[k] * (uniform_probability - probability))
