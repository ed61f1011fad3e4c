"""Bayesian model averaging (Hoeting et al., 1999) over follower models, within a segment without a change point.

Shapes: T observations.
"""

from collections.abc import Iterator, Sequence
from math import exp, log
from zlib import crc32

import numpy as np

from leader.bayesian.best_response_models import (
    AdversarySamples,
    BestResponseSamples,
    NoisyBestResponseSamples,
    TypeMixtureSamples,
    UnboundedAdversarySamples,
)
from leader.bayesian.followers import (
    FollowerSamples,
    ParameterPosterior,
    resample_systematic,
    update_log_weights,
)
from leader.bayesian.logit_models import (
    EmpiricalFrequencySamples,
    HabitSamples,
    ProspectTheorySamples,
    QuantalResponseSamples,
    SuqrSamples,
    UniformResponseSamples,
    UnweightedSuqrSamples,
)
from leader.bayesian.observations import MAX_CHUNK_ELEMENT_COUNT, ObservationBatch, StandardizedFeatures
from leader.bayesian.smc import MIN_ACTIVE_MODEL_WEIGHT
from scenarios.arrays import Floats
from scenarios.model.simulator import History

FOLLOWER_MODELS: FollowerModelTypes = (
    BestResponseSamples,
    NoisyBestResponseSamples,
    QuantalResponseSamples,
    ProspectTheorySamples,
    SuqrSamples,
    AdversarySamples,
    TypeMixtureSamples,
    UnboundedAdversarySamples,
    UniformResponseSamples,
    HabitSamples,
    EmpiricalFrequencySamples,
)

REACTIVATION_LOG_WEIGHT = log(0.06)
MAX_DEFERRED_OBSERVATIONS = 32
"""A model's updates are deferred until it could reach this log weight, or this many observations are pending."""
MIN_MODEL_LOG_WEIGHT = -30.0
"""Models with a lower log weight are pruned. A new segment starts with all models again."""
ADVERSARY_TIE_TOLERANCE = 0.01
MIN_TIE_LOG_LIKELIHOOD = log(0.02)
"""An adversary chooses freely among plausible responses whose values are within this fraction of the reward range."""
MAX_BATCH_SIZE = 256
MAX_COUNTED_COMMITMENTS = 100
"""A segment counts distinct commitments up to this limit, which bounds its memory."""

type FollowerModelTypes = tuple[type[FollowerSamples], ...]


def select_models_for_history(history: History) -> FollowerModelTypes:
    """Return the models to fit to `history`. Offline, an additional model adds no latency to a step."""
    if history.has_varied_commitments:
        return (*FOLLOWER_MODELS, UnweightedSuqrSamples)
    return tuple(model_type for model_type in FOLLOWER_MODELS if not model_type.requires_varied_commitments)


class ModelCandidate:
    """A model's posterior, whose updates are deferred and batched while the model is improbable."""

    def __init__(self, model_type: type[FollowerSamples], posterior: ParameterPosterior) -> None:
        self.model_type = model_type
        self.posterior = posterior
        self._deferred_batches: list[ObservationBatch] = []
        self._assumed_log_likelihood = 0.0  # imputed for the deferred batches

    def needs_update(self, log_weight: float) -> bool:
        """Return whether the model could be significant if it predicted all deferred observations, or too many are
        pending.
        """
        return (
            log_weight - self._assumed_log_likelihood > REACTIVATION_LOG_WEIGHT
            or sum(map(len, self._deferred_batches)) >= MAX_DEFERRED_OBSERVATIONS
        )

    def defer_update(self, observations: ObservationBatch, log_likelihood: float) -> None:
        """Queue `observations`, and impute `log_likelihood` for them."""
        self._deferred_batches.append(observations)
        self._assumed_log_likelihood += log_likelihood

    def apply_updates(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        """Condition on deferred and new observations, and return their log likelihood minus the imputed one."""
        if self._deferred_batches:
            observations = ObservationBatch.from_batches([*self._deferred_batches, observations])
        log_likelihood = self.posterior.update_posterior(observations, rng, model_weight) - self._assumed_log_likelihood
        self._deferred_batches = []
        self._assumed_log_likelihood = 0.0
        return log_likelihood


class SegmentPosterior:
    """The posterior over models within one segment: P(model | responses) ∝ P(model) · P(responses | model)."""

    def __init__(
        self,
        features: StandardizedFeatures,
        rng: np.random.Generator,
        first_label: int | None = None,
        model_types: FollowerModelTypes = FOLLOWER_MODELS,
    ) -> None:
        self.first_label = first_label  # the label of the first observation, or None for the initial segment
        self._candidates: list[ModelCandidate] = []
        priors = []
        for model_type in model_types:
            for share, posterior in model_type.create_priors(features, rng):
                self._candidates.append(ModelCandidate(model_type, posterior))
                priors.append(model_type.prior_probability * share)
        self.log_weights: Floats = np.log(np.array(priors) / sum(priors))
        self.observation_count = 0
        self.commitment_hashes: set[int] = set()  # of the distinct strategies, rounded to 2 decimals

    @property
    def model_posteriors(self) -> list[ParameterPosterior]:
        return [candidate.posterior for candidate in self._candidates]

    @property
    def is_unexplained(self) -> bool:
        """Whether the empirical-frequency baseline is more probable than all other models together."""
        index = self.log_weights.argmax()
        return self._candidates[index].model_type is EmpiricalFrequencySamples and self.log_weights[index] > log(0.5)

    def discount_tie_breaking(self, observations: ObservationBatch, log_likelihoods: Floats) -> Floats:
        """Return `log_likelihoods` (T,), raised as if an adversary had predicted each of its choices among ties.

        The maximin commitment makes several responses equally bad for the leader. Any pattern in an adversary's choice
        among them would otherwise be evidence of a memory, although no other commitment can exploit it.
        """
        index = int(self.log_weights.argmax())
        if not issubclass(self._candidates[index].model_type, AdversarySamples):
            return log_likelihoods
        value_gaps = np.abs(observations.leader_values - observations.select_observed(observations.leader_values))
        is_tie = (observations.mask_unavailable(-value_gaps) > -ADVERSARY_TIE_TOLERANCE).sum(axis=0) > 1
        is_discounted = is_tie & (log_likelihoods > MIN_TIE_LOG_LIKELIHOOD)
        return np.where(is_discounted, np.maximum(log_likelihoods, self.log_weights[index]), log_likelihoods)

    def update_posterior(
        self, observations: ObservationBatch, rng: np.random.Generator, log_effort: float = 0.0
    ) -> float:
        """Condition on `observations`, and return their predictive log probability.

        Each model is updated with the accuracy that it would get if its log weight were higher by `log_effort`.
        """
        self.observation_count += len(observations)
        if len(self.commitment_hashes) < MAX_COUNTED_COMMITMENTS:
            self.commitment_hashes.update(crc32(row.tobytes()) for row in observations.strategies.round(2))
        log_likelihoods = np.zeros(len(self._candidates))
        log_predictive = 0.0
        active_log_weight = -np.inf
        active_log_joint = -np.inf
        for k in np.argsort(-self.log_weights, kind="stable").tolist():
            candidate = self._candidates[k]
            log_weight = self.log_weights.item(k)
            if candidate.needs_update(log_weight + max(log_effort, 0.0) - log_predictive):
                log_likelihoods[k] = candidate.apply_updates(observations, rng, exp(log_weight + log_effort))
                active_log_weight = np.logaddexp(active_log_weight, log_weight)
                active_log_joint = np.logaddexp(active_log_joint, log_weight + log_likelihoods[k])
                log_predictive = active_log_joint - active_log_weight
            else:
                log_likelihoods[k] = log_predictive
                candidate.defer_update(observations, log_predictive)
        log_weights, log_evidence = update_log_weights(self.log_weights, log_likelihoods)
        retained = np.flatnonzero(log_weights > MIN_MODEL_LOG_WEIGHT)
        self._candidates = [self._candidates[k] for k in retained]
        self.log_weights = log_weights[retained]
        return log_evidence

    def decorrelate_samples(self, rng: np.random.Generator) -> None:
        """Make later samples nearly independent of earlier ones, in the probable models."""
        for posterior, log_weight in zip(self.model_posteriors, self.log_weights.tolist(), strict=True):
            if log_weight > log(MIN_ACTIVE_MODEL_WEIGHT):
                posterior.decorrelate_samples(rng)

    def sample_followers(self, count: int, rng: np.random.Generator) -> list[FollowerSamples]:
        """Draw about `count` followers, grouped by model, whose weights sum to 1."""
        return sample_model_mixture(self.model_posteriors, np.exp(self.log_weights), count, rng)


def sample_model_mixture(
    posteriors: Sequence[ParameterPosterior], weights: Floats, count: int, rng: np.random.Generator
) -> list[FollowerSamples]:
    """Allocate `count` samples among `posteriors` in proportion to `weights`, and return the nonempty groups."""
    groups = []
    group_sizes = np.bincount(resample_systematic(weights, count, rng)).tolist()
    for posterior, group_size in zip(posteriors, group_sizes, strict=False):
        if group_size:
            group = posterior.sample_followers(group_size, rng)
            group.weights = group.weights * (group_size / count)
            groups.append(group)
    return groups


def iter_batch_slices(count: int, features: StandardizedFeatures) -> Iterator[slice]:
    """Partition `count` rows into batches of increasing size, each about as informative as one early row."""
    max_size = min(max(MAX_CHUNK_ELEMENT_COUNT // features.response_count, 1), MAX_BATCH_SIZE)
    offset = 0
    while offset < count:
        size = min(1 + offset // (4 + 2 * features.dimension), max_size, count - offset)
        yield slice(offset, offset + size)
        offset += size


def compute_predictive_probabilities(groups: list[FollowerSamples], observations: ObservationBatch) -> Floats:
    """Return the predictive probability of each observed response, shape (T,)."""
    chunks = observations.split_into_chunks()
    return np.concatenate(
        [np.sum([group.compute_likelihoods(chunk) @ group.weights for group in groups], axis=0) for chunk in chunks]
    )


def compute_outlier_probabilities(groups: list[FollowerSamples], observations: ObservationBatch) -> Floats:
    """Return the probability that each response is an error or comes from a rare type, shape (T,)."""
    chunks = observations.split_into_chunks()
    outlier_likelihoods = [
        sum((group.compute_outlier_likelihoods(chunk) @ group.weights for group in groups), np.zeros(len(chunk)))
        for chunk in chunks
    ]
    probabilities: Floats = np.concatenate(outlier_likelihoods) / (
        compute_predictive_probabilities(groups, observations) + 1e-300
    )
    return probabilities
