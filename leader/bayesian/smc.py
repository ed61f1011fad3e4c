"""Sequential Monte Carlo for the parameters of a follower model.

Each update reweights, resamples and moves the particles (Gilks and Berzuini, 2001; Chopin, 2002). The moves are
Metropolis steps with differential-evolution proposals (ter Braak, 2006). Shapes: d weights, P parameters, N particles.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from math import ceil, exp, log, sqrt

import numpy as np

from leader.bayesian.followers import (
    FollowerSamples,
    SampleSizeRule,
    compute_relative_ess,
    resample_systematic,
    update_log_weights,
)
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_fast_math_kernel, jit_kernel, jit_vectorized_kernel

MAX_SMC_DIMENSION = 8
"""In higher dimensions, proposals that ignore the constraints mix too slowly to track the posterior."""
MAX_STORED_RESPONSE_COUNT = 32
"""A stored observation retains at most this many responses."""
PRUNING_PARTICLE_COUNT = 256
"""The number of particles that select the retained responses."""
STORED_OBSERVATIONS_PER_DIMENSION = 24
MIN_STORED_OBSERVATIONS = 96
MAX_STORED_OBSERVATIONS = 512
PROBE_COUNT = 512
"""The number of trial moves that rank observations for eviction."""

MAX_PROPOSAL_SCALE = 2.4
MIN_PROPOSAL_SCALE_RATIO = 0.1
"""For a block of k parameters, γ·√k is log-uniform from this fraction of the maximum scale to the maximum."""
RANDOM_WALK_PROBABILITY = 0.15
"""The fraction of random-walk proposals, which restore diversity when few distinct particles remain."""
MIN_RANDOM_WALK_SCALE = 1e-5

PARTICLE_SAMPLE_SIZE = SampleSizeRule(64, 256, 2**15)
RESAMPLING_ESS_THRESHOLD = 0.7
MINOR_MODEL_ESS_THRESHOLD = 0.35
"""Particles are resampled when the relative effective sample size falls below this, in dominant and other models."""
DEGENERACY_THRESHOLD = 1 / 8
OVERSAMPLING_FACTOR = 10
"""If the relative effective sample size falls below the threshold, the population grows by this factor."""
REJUVENATION_INTERVAL = 12
"""Particles are moved after this many updates, even without resampling."""
SWEEPS_AFTER_RESAMPLING = 4
"""Resampling schedules this many sweeps, times 1 − log(relative effective sample size)."""
MAX_SWEEP_COUNT = 12
REDUCED_SWEEP_COUNT = 3
DECORRELATION_SWEEP_COUNT = 40
INITIAL_SWEEP_FRACTION = 0.3
FULL_SWEEP_OBSERVATION_COUNT = 40
"""Few observations constrain the particles weakly, so the sweep fraction grows to 1 over this many."""
MIN_ACTIVE_MODEL_WEIGHT = 1e-3
MIN_DOMINANT_MODEL_WEIGHT = 0.15
"""Thresholds on `model_weight`. A non-dominant model spreads its sweeps over several steps, to bound latency."""


class ParticleModel(ABC):
    """A parameterization of a follower model by coordinates z that are standard normal under the prior.

    The first d coordinates are weights whose direction is θ, and the rest encode model-specific parameters. The number
    of stored observations is bounded, so that the time per step does not grow with the run.
    """

    keeps_most_recent = False  # whether eviction goes by age, and not by how much an observation constrains θ
    moves_after_error = False  # whether an apparent response error prompts a search for particles that explain it
    sweep_multiplier = 1  # compensates for slower mixing in models with many parameters

    def __init__(self, features: StandardizedFeatures, extra_parameter_count: int, type_count: int = 1) -> None:
        self.features = features
        self.parameter_count = type_count * features.dimension + extra_parameter_count
        self.capacity = min(
            max(STORED_OBSERVATIONS_PER_DIMENSION * features.dimension, MIN_STORED_OBSERVATIONS),
            MAX_STORED_OBSERVATIONS,
        )
        self.block_offsets: Ints = np.array([0, self.parameter_count])  # bounds of jointly proposed parameters
        self.stored_observations: ObservationBatch | None = None
        self._has_evicted = False
        self._positive_indices = np.flatnonzero(np.tile(features.positive_mask, type_count))

    @abstractmethod
    def to_followers(self, particles: Floats) -> FollowerSamples:
        """Convert `particles`, shape (P, N), to equally weighted followers."""

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` particles that satisfy the sign constraints, shape (P, count)."""
        particles = rng.normal(size=(self.parameter_count, count))
        particles[self._positive_indices] = np.abs(particles[self._positive_indices])
        return particles

    def compute_log_density(self, particles: Floats) -> Floats:
        """Return log π(z) = −|z|²/2 + log P(stored | z) + log P(evicted | z) up to a constant, shape (N,)."""
        log_density: Floats = -0.5 * np.einsum("pn,pn->n", particles, particles)
        if len(self._positive_indices):
            log_density[(particles[self._positive_indices] < 0).any(axis=0)] = -np.inf
        if self.stored_observations is not None:
            followers = self.to_followers(particles)
            log_density += followers.compute_log_likelihood(self.stored_observations)
            if self._has_evicted:
                log_density += self._compute_evicted_log_likelihood(followers)
        return log_density

    def store_observations(self, observations: ObservationBatch, particles: Floats) -> bool:
        """Append `observations`, and return whether they were stored without pruning responses."""
        is_complete = observations.response_count <= MAX_STORED_RESPONSE_COUNT
        if not is_complete:
            thetas = self.to_followers(particles[:, :PRUNING_PARTICLE_COUNT]).thetas
            observations = observations.prune_responses(thetas, MAX_STORED_RESPONSE_COUNT)
        if self.stored_observations is not None:
            observations = ObservationBatch.from_batches([self.stored_observations, observations])
        self.stored_observations = observations
        return is_complete

    def evict_observations(self, particles: Floats, rng: np.random.Generator) -> bool:
        """Evict observations if `capacity` is exceeded, and return whether it was.

        `particles` must be conditioned on all stored observations.
        """
        if self.stored_observations is None or len(self.stored_observations) <= self.capacity:
            return False
        order = self._rank_observations(self.stored_observations, particles, rng)
        retained_count = 3 * self.capacity // 4
        self._summarize_evicted(self.stored_observations[order[retained_count:]], self.to_followers(particles))
        self.stored_observations = self.stored_observations[np.sort(order[:retained_count])]
        self._has_evicted = True
        return True

    def _rank_observations(self, observations: ObservationBatch, particles: Floats, rng: np.random.Generator) -> Ints:
        """Order `observations` by retention priority: by recency, or by how many trial moves they block."""
        if self.keeps_most_recent:
            return np.arange(len(observations))[::-1]
        origins, first_index, second_index = rng.integers(particles.shape[1], size=(3, PROBE_COUNT))
        probes = particles[:, origins] + (particles[:, first_index] - particles[:, second_index]) * np.geomspace(
            0.3, 30, PROBE_COUNT
        )
        particle_support, probe_support = (
            self.to_followers(z).compute_noiseless_likelihoods(observations) > 0.01 for z in (particles, probes)
        )
        blocks_probe = particle_support[:, origins] != probe_support
        # Each probe scores only its first blocker, so that duplicates do not displace other observations.
        first_blockers = blocks_probe.argmax(axis=0)
        scores = np.bincount(
            first_blockers, blocks_probe.any(axis=0) / np.maximum(blocks_probe.sum(axis=0), 1), len(observations)
        )
        return np.argsort(-(scores + blocks_probe.mean(axis=1)).round(9), kind="stable")

    def _summarize_evicted(self, evicted: ObservationBatch, followers: FollowerSamples) -> None:  # noqa: B027
        """Accumulate summary statistics of the `evicted` observations. The default discards them."""

    def _compute_evicted_log_likelihood(self, followers: FollowerSamples) -> Floats | float:
        """Return the log likelihood of the evicted observations' summary statistics."""
        return 0.0


def is_smc_tractable(features: StandardizedFeatures) -> bool:
    """Return whether the game is small enough for SMC. Otherwise a model uses another posterior if it has one."""
    return features.dimension <= MAX_SMC_DIMENSION and features.response_count <= MAX_STORED_RESPONSE_COUNT


def normalize_columns(weights: Floats) -> Floats:
    """Scale each column of `weights` to unit norm."""
    unit_columns = weights.copy()
    _normalize_columns(unit_columns, np.zeros(weights.shape[1]))
    return unit_columns


def sample_prior_thetas(features: StandardizedFeatures, count: int, rng: np.random.Generator) -> Floats:
    """Draw unit columns, shape (d, count), uniformly among those that satisfy the sign constraints."""
    weights = rng.normal(size=(features.dimension, count))
    return normalize_columns(np.where(features.positive_mask[:, None], np.abs(weights), weights))


@lru_cache(256)
def get_uniform_weights(count: int) -> Floats:
    """Return `count` read-only weights that sum to 1. Every sweep requests the same few sizes."""
    return np.broadcast_to(1 / count, count)


def to_logit_normal(z_scores: Floats, median: float, logit_std: float) -> Floats:
    """Map standard normal `z_scores` to logit-normal probabilities with the given `median` and `logit_std`."""
    probability: Floats = 1 / (1 + (1 - median) / median * np.exp(np.minimum(-logit_std * z_scores, 100.0)))
    return probability


def run_differential_evolution(
    model: ParticleModel, particles: Floats, log_densities: Floats, sweep_count: int, rng: np.random.Generator
) -> list[tuple[Floats, Floats]]:
    """Propose z′ = z + γ·(a − b) for random particles a and b, and accept with probability π(z′) / π(z).

    These proposals adapt to the population's scale and shape. Each changes one of the model's parameter blocks.

    Args:
        model: Defines the target density π.
        particles: The initial particles, shape (P, N).
        log_densities: Their log densities, shape (N,).
        sweep_count: The number of sweeps, each of `model.sweep_multiplier` proposals per particle.
        rng: The source of randomness.

    Returns:
        The particles and their log densities after each sweep.
    """
    sweep_count = sweep_count * model.sweep_multiplier
    populations = []
    uniforms = rng.random((6, sweep_count, particles.shape[1]))
    jitters = rng.random((sweep_count, *particles.shape))
    for sweep in range(sweep_count):
        proposals = particles.copy()
        _propose_moves(particles, model.block_offsets, uniforms, sweep, jitters[sweep], proposals)
        proposal_log_densities = model.compute_log_density(proposals)
        _revert_rejected_moves(particles, log_densities, uniforms[4, sweep], proposals, proposal_log_densities)
        particles = proposals
        log_densities = proposal_log_densities
        populations.append((particles, log_densities))
    return populations[model.sweep_multiplier - 1 :: model.sweep_multiplier]


class ParticlePosterior:
    """A `ParameterPosterior` represented by weighted particles."""

    def __init__(self, model: ParticleModel, rng: np.random.Generator, count: int | None = None) -> None:
        count = count or PARTICLE_SAMPLE_SIZE.compute_count(model.features.response_count)
        self._model = model
        self._particle_count = count
        self._particles = model.sample_prior(count, rng)
        self._log_weights = np.full(count, -log(count))
        self._log_densities: Floats | None = None  # cached per particle; None when stale
        self._observation_count = 0
        self._updates_since_move = 0
        self._pending_sweeps = 0

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        is_active = model_weight > MIN_ACTIVE_MODEL_WEIGHT
        is_dominant = model_weight > MIN_DOMINANT_MODEL_WEIGHT
        log_likelihoods, log_weights, log_evidence = self._reweight_particles(observations)
        if is_active and self._is_degenerate(observations, log_weights, log_evidence):
            self._oversample_particles(rng)
            log_likelihoods, log_weights, log_evidence = self._reweight_particles(observations)
        self._log_weights = log_weights
        relative_ess = compute_relative_ess(log_weights)
        is_complete = self._model.store_observations(observations, self._particles)
        self._log_densities = (
            self._log_densities + log_likelihoods if is_complete and self._log_densities is not None else None
        )
        self._observation_count += len(observations)
        self._updates_since_move += 1
        uniform_log_evidence = -len(observations) * log(observations.response_count)
        ess_threshold = RESAMPLING_ESS_THRESHOLD if is_dominant else MINOR_MODEL_ESS_THRESHOLD
        if relative_ess < ess_threshold or len(log_weights) > self._particle_count:
            self._resample_particles(rng)
            self._pending_sweeps += (
                SWEEPS_AFTER_RESAMPLING - round(SWEEPS_AFTER_RESAMPLING * log(relative_ess)) if is_active else 1
            )
        elif is_dominant and self._model.moves_after_error and log_evidence < uniform_log_evidence:
            self._pending_sweeps += MAX_SWEEP_COUNT
        elif is_dominant and self._updates_since_move >= REJUVENATION_INTERVAL:
            self._pending_sweeps += REDUCED_SWEEP_COUNT
        if self._pending_sweeps:
            max_sweeps = REDUCED_SWEEP_COUNT if is_active else 1
            self._rejuvenate_particles(MAX_SWEEP_COUNT if is_dominant else max_sweeps, rng)
        if self._model.evict_observations(self._particles, rng):
            self._log_densities = None
        return log_evidence

    def sample_followers(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        indices = resample_systematic(np.exp(self._log_weights), count, rng)
        return self._model.to_followers(self._particles.take(indices, axis=1))

    def decorrelate_samples(self, rng: np.random.Generator) -> None:
        """Move the particles until later samples are nearly independent of earlier ones."""
        self._resample_particles(rng)
        self._particles, self._log_densities = self._run_sweeps(DECORRELATION_SWEEP_COUNT, rng)[-1]

    def _reweight_particles(self, observations: ObservationBatch) -> tuple[Floats, Floats, float]:
        """Return each particle's log likelihood, its updated log weight, and the log evidence."""
        log_likelihoods = self._model.to_followers(self._particles).compute_log_likelihood(observations)
        return log_likelihoods, *update_log_weights(self._log_weights, log_likelihoods)

    def _resample_particles(self, rng: np.random.Generator) -> None:
        indices = resample_systematic(np.exp(self._log_weights), self._particle_count, rng)
        self._particles = self._particles.take(indices, axis=1)
        self._log_densities = None if self._log_densities is None else self._log_densities[indices]
        self._log_weights = np.full(self._particle_count, -log(self._particle_count))

    def _rejuvenate_particles(self, max_sweeps: int, rng: np.random.Generator) -> None:
        pending_sweeps = min(self._pending_sweeps, MAX_SWEEP_COUNT)
        sweep_fraction = min(
            INITIAL_SWEEP_FRACTION
            + (1 - INITIAL_SWEEP_FRACTION) * self._observation_count / FULL_SWEEP_OBSERVATION_COUNT,
            1.0,
        )
        self._particles, self._log_densities = self._run_sweeps(
            ceil(sweep_fraction * min(pending_sweeps, max_sweeps)), rng
        )[-1]
        self._updates_since_move = 0
        self._pending_sweeps = max(pending_sweeps - max_sweeps, 0) if max_sweeps > 1 else 0

    def _is_degenerate(self, observations: ObservationBatch, log_weights: Floats, log_evidence: float) -> bool:
        """Return whether the weights have collapsed, or the evidence is far below that of uniform responses."""
        min_log_evidence = len(observations) * log(DEGENERACY_THRESHOLD / observations.response_count)
        return compute_relative_ess(log_weights) < DEGENERACY_THRESHOLD or log_evidence < min_log_evidence

    def _oversample_particles(self, rng: np.random.Generator) -> None:
        """Enlarge the population by Metropolis sweeps, to find particles that predict an improbable response."""
        populations = self._run_sweeps(OVERSAMPLING_FACTOR - 1, rng)
        self._particles, self._log_densities = map(
            np.hstack, zip((self._particles, self._log_densities), *populations, strict=True)
        )
        self._log_weights = np.tile(self._log_weights, OVERSAMPLING_FACTOR) - log(OVERSAMPLING_FACTOR)

    def _run_sweeps(self, sweep_count: int, rng: np.random.Generator) -> list[tuple[Floats, Floats]]:
        if self._log_densities is None:
            self._log_densities = self._model.compute_log_density(self._particles)
        return run_differential_evolution(self._model, self._particles, self._log_densities, sweep_count, rng)


@jit_fast_math_kernel
def _normalize_columns(weights: Floats, scales: Floats) -> None:
    for i in range(len(weights)):
        for k in range(len(scales)):
            scales[k] += weights[i, k] ** 2
    for k in range(len(scales)):
        scales[k] = 1 / sqrt(scales[k])
    for i in range(len(weights)):
        for k in range(len(scales)):
            weights[i, k] *= scales[k]


@jit_kernel
def _propose_moves(
    particles: Floats, block_offsets: Ints, uniforms: Floats, sweep: int, jitters: Floats, proposals: Floats
) -> None:
    """Add a step to each of `proposals`. Its `uniforms` select two partners, a step size, a type and a block."""
    count = particles.shape[1]
    for k in range(count):
        first_index = int(uniforms[0, sweep, k] * count)
        second_index = int(uniforms[1, sweep, k] * count)
        scale_quantile = uniforms[2, sweep, k]
        block = int(uniforms[5, sweep, k] * (len(block_offsets) - 1))
        start = block_offsets[block]
        stop = block_offsets[block + 1]
        gamma = 0.0
        random_walk_scale = 0.0
        if uniforms[3, sweep, k] < RANDOM_WALK_PROBABILITY:
            random_walk_scale = exp(log(MIN_RANDOM_WALK_SCALE) * scale_quantile * scale_quantile)
        else:
            gamma = MAX_PROPOSAL_SCALE * exp(log(MIN_PROPOSAL_SCALE_RATIO) * scale_quantile) / sqrt(stop - start)
        for i in range(start, stop):
            proposals[i, k] += gamma * (particles[i, first_index] - particles[i, second_index])
            proposals[i, k] += random_walk_scale * (4 * jitters[i, k] - 2)


@jit_vectorized_kernel
def _revert_rejected_moves(
    particles: Floats, log_densities: Floats, uniforms: Floats, proposals: Floats, proposal_log_densities: Floats
) -> None:
    """Restore the particle and its log density wherever a proposal fails the Metropolis test."""
    is_accepted = np.zeros(len(log_densities))
    for k in range(len(log_densities)):
        if proposal_log_densities[k] - log_densities[k] > log(1 - uniforms[k]):
            is_accepted[k] = 1.0
        else:
            proposal_log_densities[k] = log_densities[k]
    for i in range(len(particles)):
        for k in range(len(is_accepted)):
            proposals[i, k] = is_accepted[k] * proposals[i, k] + (1 - is_accepted[k]) * particles[i, k]
