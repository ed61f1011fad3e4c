"""The posterior of a noisy best responder with many weights, by Gibbs sampling in a polyhedral cone.

A best response implies normal·θ ≥ 0 for one half-space per alternative response. The Gibbs sampler (Geman and Geman,
1984) alternates between error indicators and θ, which moves by slice sampling (Neal, 2003). Adaptive multilevel
splitting (Cérou and Guyader, 2007) reaches responses that few samples predicted.

Samples lie along the last axis, so that inner loops vectorize. The kernels skip zeros, since the normals are sparse in
a game with one weight per site. Shapes: d weights, N samples, W half-spaces, L directions, T observations.
"""

from math import inf, log

import numpy as np

from leader.bayesian.followers import ErrorCounts, FollowerSamples, resample_systematic
from leader.bayesian.observations import TIE_TOLERANCE, ObservationBatch, StandardizedFeatures
from leader.bayesian.smc import normalize_columns, sample_prior_thetas
from scenarios.arrays import Bools, Floats, Ints
from scenarios.jit import jit_fast_math_kernel
from scenarios.model.response_models import compute_logit_probabilities, mix_with_uniform

SIGN_CONSTRAINT_SOURCE = -1
"""The source index of the prior's sign constraints, which cannot be response errors."""
INACTIVE_CONSTRAINT_Z_SCORE = 8.0
"""A boundary this many standard deviations from the samples is inactive."""
BASE_HALF_SPACE_CAPACITY = 128
HALF_SPACES_PER_DIMENSION = 8
SPARSE_DENSITY_THRESHOLD = 0.25
EXTRA_DIRECTION_COUNT = 4
"""If the normals' density is below the threshold, samples move along the coordinates and this many other axes."""

SPLITTING_SURVIVAL_FRACTION = 0.15
"""The fraction of samples that survives each level of multilevel splitting."""
MIN_SPLITTING_ODDS = 0.03
"""Splitting stops when the odds of a best response against a response error fall below this."""
SWEEP_DIVERSITY_THRESHOLDS = (0.75, 0.5)
"""An update takes one sweep for each threshold that the fraction of distinct samples is below."""
DECORRELATION_SWEEP_COUNT = 4
DIRECTION_UPDATE_RATIO = 16
"""The directions are updated at intervals of the observation count divided by this, or more with many weights."""


@jit_fast_math_kernel
def multiply_sparse(sparse: Floats, dense: Floats) -> Floats:
    """Return `sparse @ dense`, skipping the zero entries of `sparse`."""
    result = np.zeros((len(sparse), dense.shape[1]))
    for i in range(len(sparse)):
        for j in range(len(dense)):
            entry = sparse[i, j]
            if entry != 0.0:
                for k in range(dense.shape[1]):
                    result[i, k] += entry * dense[j, k]
    return result


@jit_fast_math_kernel
def run_slice_sweep(points: Floats, slacks: Floats, directions: Floats, slopes: Floats, noise: Floats) -> None:
    """Slice-sample a truncated standard normal along each direction in turn, without rejection.

        step ~ uniform on {s : (direction·z + s)² ≤ (direction·z)² + 2·e, and slacks + s·slopes ≥ 0}

    Args:
        points: The samples z, shape (d, N), updated in place.
        slacks: Their constraint slacks, shape (W, N), updated in place.
        directions: Unit vectors, shape (L, d).
        slopes: The change in each slack per unit step, shape (L, W).
        noise: Standard exponential variates e, then uniform variates, shape (2, L, N).
    """
    count = points.shape[1]
    low = np.empty(count)
    high = np.empty(count)
    for direction in range(len(directions)):
        offsets = multiply_sparse(directions[direction : direction + 1], points)[0]
        for k in range(count):
            radius = np.sqrt(offsets[k] * offsets[k] + 2 * noise[0, direction, k])
            low[k] = -radius - offsets[k]
            high[k] = radius - offsets[k]
        for constraint in range(len(slacks)):
            slope = slopes[direction, constraint]
            if slope > 0:
                for k in range(count):
                    low[k] = np.fmax(low[k], slacks[constraint, k] * (-1 / slope))
            elif slope < 0:
                for k in range(count):
                    high[k] = np.fmin(high[k], slacks[constraint, k] * (-1 / slope))
        for k in range(count):
            offsets[k] = low[k] + noise[1, direction, k] * (high[k] - low[k]) if low[k] < high[k] else 0.0
        _add_multiples(slacks, slopes[direction], offsets)
        _add_multiples(points, directions[direction], offsets)


@jit_fast_math_kernel
def count_blocking_constraints(slacks: Floats, slopes: Floats) -> Floats:
    """Count how often each constraint is the first to block a sample along a direction, on either side.

    Args:
        slacks: The samples' constraint slacks, shape (W, N).
        slopes: The change in each slack per unit step, shape (L, W).

    Returns:
        The counts, shape (W,).
    """
    constraint_count, count = slacks.shape
    block_counts = np.zeros(constraint_count)
    for direction in range(len(slopes)):
        distances = np.full((2, count), inf)
        nearest_constraints = np.zeros((2, count), np.int64)
        for constraint in range(constraint_count):
            slope = slopes[direction, constraint]
            if slope != 0.0:
                side = int(slope > 0)
                for k in range(count):
                    distance = slacks[constraint, k] / abs(slope)
                    if distance < distances[side, k]:
                        distances[side, k] = distance
                        nearest_constraints[side, k] = constraint
        for side in range(2):
            for k in range(count):
                block_counts[nearest_constraints[side, k]] += distances[side, k] < inf
    return block_counts


class HalfSpaceBuffer:
    """A bounded set of half-spaces, each with the index of its source observation."""

    def __init__(self, positive_mask: Bools) -> None:
        d = len(positive_mask)
        self._set_constraints(np.eye(d)[positive_mask], np.full(positive_mask.sum(), SIGN_CONSTRAINT_SOURCE))
        self._capacity = BASE_HALF_SPACE_CAPACITY + HALF_SPACES_PER_DIMENSION * d
        self._update_count = 0
        self._next_direction_update = 1 + d // 8
        self.directions: Floats = np.eye(d)  # (L, d): the directions along which the samples move

    def compute_slacks(self, points: Floats) -> Floats:
        """Return normal·point for `points` (d, N), shape (W, N). A negative slack is a violation."""
        return multiply_sparse(self.normals, points)

    def find_violated_observations(self, slacks: Floats) -> Bools:
        """Return which observations each sample violates, shape (T, N), from `slacks` (W, N)."""
        violations: Bools = np.logical_or.reduceat(slacks < 0, self._source_offsets, axis=0)
        return violations

    def expand_observation_mask(self, observations: Bools) -> Bools:
        """Expand a mask over observations, shape (T, N), to their half-spaces, shape (W, N)."""
        mask: Bools = np.vstack([observations, np.zeros((1, observations.shape[1]), bool)])[self._sources]
        return mask

    def add_observation(self, normals: Floats, thetas: Floats) -> int:
        """Add one observation's active `normals`, and return the number of response errors evicted by pruning."""
        active_normals = normals[~is_far_from_boundary(multiply_sparse(normals, thetas))]
        self._set_constraints(
            np.vstack([self.normals, active_normals]),
            np.append(self._sources, np.full(len(active_normals), len(self._source_offsets))),
        )
        evicted_error_count = self._prune_constraints(thetas) if len(self.normals) > self._capacity else 0
        self._update_count += 1
        # Updating the directions costs O(d³), and one observation changes them little when d is large.
        if self._update_count >= self._next_direction_update:
            self._next_direction_update += 2 + len(thetas) // 8 + self._update_count // DIRECTION_UPDATE_RATIO
            self._update_directions(thetas)
        return evicted_error_count

    def _set_constraints(self, normals: Floats, sources: Ints) -> None:
        """Store the constraints, renumber their sources from 0, and record each source's offset."""
        starts_source = sources != np.append(SIGN_CONSTRAINT_SOURCE, sources[:-1])
        self.normals = normals
        self._sources = starts_source.cumsum() + SIGN_CONSTRAINT_SOURCE
        self._source_offsets = np.flatnonzero(starts_source)

    def _prune_constraints(self, thetas: Floats) -> int:
        """Retain the constraints that block or separate samples, then the nearest ones.

        Observations that every sample violates are evicted entirely, and their count is returned.
        """
        slacks = self.compute_slacks(thetas)
        violations = self.find_violated_observations(slacks)
        is_relaxed = self.expand_observation_mask(violations)
        slopes = multiply_sparse(self.directions, self.normals.T.copy())
        scores = count_blocking_constraints(np.where(is_relaxed, np.inf, slacks), slopes)
        scores += (slacks < 0).sum(axis=1)
        scores[self._sources == SIGN_CONSTRAINT_SOURCE] = np.inf
        order = np.lexsort((slacks.mean(axis=1) / (slacks.std(axis=1) + 1e-300), -scores))
        retained = np.sort(order[~is_relaxed[order].all(axis=1)][: 3 * self._capacity // 4])
        self._set_constraints(self.normals[retained], self._sources[retained])
        return int(violations.all(axis=1).sum())

    def _update_directions(self, thetas: Floats) -> None:
        """Use the axes of the barrier Hessian I + Σ normal·normalᵀ / slack², which adapt to a thin cone.

        With sparse normals, coordinate directions are much cheaper, so only the slowest-mixing axes are added to them.
        """
        d = len(thetas)
        scaled = self.normals / np.sqrt(d * (self.compute_slacks(thetas) ** 2).mean(axis=1, keepdims=True) + 1e-24)
        barrier = np.eye(d) + scaled.T @ scaled
        widths = barrier.diagonal() ** -0.5
        axes = np.linalg.eigh(barrier * widths * widths[:, None])[1].T * widths
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        is_sparse = np.count_nonzero(self.normals) < SPARSE_DENSITY_THRESHOLD * self.normals.size
        self.directions = np.ascontiguousarray(
            np.vstack([np.eye(d), axes[:EXTRA_DIRECTION_COUNT]]) if is_sparse else axes
        )


def is_far_from_boundary(slacks: Floats) -> Bools:
    """Return, for each row of `slacks`, whether the samples along the last axis are all far to one side of 0."""
    is_far: Bools = np.abs(slacks.mean(axis=-1)) > INACTIVE_CONSTRAINT_Z_SCORE * slacks.std(axis=-1)
    return is_far


class GibbsPosterior:
    """A `ParameterPosterior` of a best responder. A sample's error count is sufficient for its error rate."""

    def __init__(
        self,
        features: StandardizedFeatures,
        model_type: type[FollowerSamples],
        error_rates: Floats,
        log_priors: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Draw `count` prior samples. The error rate has a discrete prior: `error_rates` with `log_priors`."""
        self._features = features
        self._model_type = model_type
        self._error_rates = error_rates
        self._log_priors = log_priors
        self._half_spaces = HalfSpaceBuffer(features.positive_mask)
        self._thetas = sample_prior_thetas(features, count, rng)
        self._counts = ErrorCounts(features.response_count)  # with only the errors that are not buffered
        self._diversity = 1.0  # approximates the fraction of distinct samples
        self._error_counts: Ints = np.zeros(count, np.int64)  # among the buffered observations

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        """Ignore `model_weight`: with many weights the model starts improbable and needs accurate updates."""
        alternatives = np.abs(observations.feature_differences).max(axis=2) > TIE_TOLERANCE
        # In a long history, all samples agree on most responses, which then only update the counts.
        utility_gaps = np.where(
            alternatives[:, :, None], -observations.compute_utility_differences(self._thetas), 1.0
        ).min(axis=0)
        is_unambiguous = is_far_from_boundary(utility_gaps) | (observations.tie_break_probabilities == 0)
        likelihoods = (utility_gaps[is_unambiguous, 0] > 0) * observations.tie_break_probabilities[is_unambiguous]
        available_counts = observations.available_counts
        log_evidence = self._update_counts(likelihoods, available_counts[is_unambiguous]) if len(likelihoods) else 0.0
        for row in np.flatnonzero(~is_unambiguous):
            log_evidence += self._condition_on_constraints(
                -observations.feature_differences[alternatives[:, row], row],
                observations.tie_break_probabilities[row],
                available_counts[row : row + 1],
                rng,
            )
        return log_evidence

    def sample_followers(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        indices = np.resize(rng.permutation(len(self._error_counts)), count)
        thetas = self._thetas[:, indices]
        probabilities = self._compute_rate_posterior(self._error_counts[indices])
        error_rates = self._error_rates[(probabilities[:-1].cumsum(axis=0) < rng.random(count)).sum(axis=0)]
        return self._model_type(self._features, np.full(count, 1 / count), thetas, error_rates)

    def decorrelate_samples(self, rng: np.random.Generator) -> None:
        """Move the samples until later ones are nearly independent of earlier ones."""
        self._thetas = self._run_gibbs_sweeps(
            self._thetas, DECORRELATION_SWEEP_COUNT, self._half_spaces.normals[:0], 0.0, rng
        )
        self._error_counts = self._count_errors(self._thetas)

    def _compute_rate_posterior(self, error_counts: Ints) -> Floats:
        """Return P(rate | s errors in n responses) ∝ P(rate)·(rate / m)ˢ·(1 − rate + rate / m)ⁿ⁻ˢ, shape (rates, N)."""
        extra_errors = np.arange(error_counts.max() + 1)
        log_joint = self._counts.compute_log_joint(self._error_rates[:, None], self._log_priors[:, None], extra_errors)
        return compute_logit_probabilities(log_joint, 1.0)[:, error_counts]

    def _count_errors(self, thetas: Floats) -> Ints:
        error_counts: Ints = self._half_spaces.find_violated_observations(self._half_spaces.compute_slacks(thetas)).sum(
            axis=0
        )
        return error_counts

    def _update_counts(self, noiseless_likelihoods: Floats, available_counts: Ints) -> float:
        """Condition on responses whose noiseless likelihoods are equal for all samples, and return the log evidence."""
        probabilities = self._compute_rate_posterior(self._error_counts).mean(axis=1)
        likelihoods = mix_with_uniform(noiseless_likelihoods[:, None], self._error_rates, available_counts[:, None])
        log_joint = np.log(probabilities + 1e-300) + np.log(likelihoods).sum(axis=0)
        self._counts.add_observations(available_counts, int((noiseless_likelihoods == 0).sum()))
        return float(np.logaddexp.reduce(log_joint))

    def _condition_on_constraints(
        self, normals: Floats, tie_probability: float, available_count: Ints, rng: np.random.Generator
    ) -> float:
        """Mix the old posterior (a response error) with its restriction to `normals`, and return the log evidence."""
        count = len(self._error_counts)
        error_rates = self._error_rates @ self._compute_rate_posterior(self._error_counts)
        error_likelihoods = error_rates / available_count
        level_thetas, level_probability = self._run_multilevel_splitting(
            normals, MIN_SPLITTING_ODDS * error_likelihoods.mean(), rng
        )
        is_feasible = multiply_sparse(normals, level_thetas).min(axis=0) >= 0
        level_error_rates = (
            error_rates
            if level_probability == 1
            else self._error_rates @ self._compute_rate_posterior(self._count_errors(level_thetas))
        )
        best_response_likelihoods = level_probability * tie_probability * is_feasible * (1 - level_error_rates)
        indices = resample_systematic(np.append(best_response_likelihoods, error_likelihoods), count, rng)
        self._thetas = np.hstack([level_thetas, self._thetas]).take(indices, axis=1)
        is_error = (multiply_sparse(normals, self._thetas).min(axis=0) < 0).all()
        error_count = 1 if is_error else self._half_spaces.add_observation(normals, self._thetas)
        self._counts.add_observations(available_count, error_count)
        self._diversity *= level_probability * (1 + np.count_nonzero(np.diff(indices))) / count
        if sweep_count := sum(float(self._diversity) < threshold for threshold in SWEEP_DIVERSITY_THRESHOLDS):
            self._thetas = self._run_gibbs_sweeps(self._thetas, sweep_count, normals[:0], 0.0, rng)
            self._diversity = 1.0
        self._error_counts = self._count_errors(self._thetas)
        return log(best_response_likelihoods.mean() + error_likelihoods.mean())

    def _run_multilevel_splitting(
        self, normals: Floats, min_probability: float, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """Return samples from a level set that mostly satisfies `normals`, and the probability of that set.

        Each level tightens the tolerance, retains the nearest samples and moves copies of them. Splitting stops early
        if the feasible probability will be below `min_probability`.
        """
        thetas = self._thetas
        level_probability = 1.0
        while True:
            violations = -multiply_sparse(normals, thetas).min(axis=0)
            tolerance = np.sort(violations)[int(SPLITTING_SURVIVAL_FRACTION * len(violations))]
            # A normal distribution truncated to a cone has at most exponential tails.
            if (
                tolerance <= 0
                or violations.min() >= violations.std() * log(level_probability / min_probability)
                or tolerance == violations.max()
            ):
                return thetas, level_probability
            survivors = (violations <= tolerance).astype(float)
            level_probability *= survivors.mean()
            indices = resample_systematic(survivors, len(violations), rng)
            thetas = self._run_gibbs_sweeps(thetas.take(indices, axis=1), 2, normals, tolerance, rng)

    def _run_gibbs_sweeps(
        self, thetas: Floats, sweep_count: int, normals: Floats, tolerance: float, rng: np.random.Generator
    ) -> Floats:
        """Sample each point's norm, then its error indicators, then its position within the remaining constraints.

        The additional `normals` may be violated by up to `tolerance`.
        """
        half_spaces = self._half_spaces
        (d, count) = thetas.shape
        lengths = np.sqrt(rng.chisquare(d, count))
        points = thetas * lengths
        slacks = half_spaces.compute_slacks(points)
        is_error = half_spaces.find_violated_observations(slacks)
        error_rates = self._error_rates @ self._compute_rate_posterior(is_error.sum(axis=0))
        # A uniformly random response may coincide with the best response.
        intended_probabilities, other_probabilities = self._counts.compute_probabilities(error_rates)
        is_error |= rng.random(is_error.shape) < other_probabilities / intended_probabilities
        slacks[half_spaces.expand_observation_mask(is_error)] = np.inf
        slacks = np.vstack([slacks, multiply_sparse(normals, points) + tolerance * lengths])
        slopes = multiply_sparse(half_spaces.directions, np.vstack([half_spaces.normals, normals]).T.copy())
        for _ in range(sweep_count):
            shape = (len(slopes), count)
            noise = np.stack([rng.standard_exponential(shape), rng.random(shape)])
            run_slice_sweep(points, slacks, half_spaces.directions, slopes, noise)
        return normalize_columns(points)


@jit_fast_math_kernel
def _add_multiples(rows: Floats, factors: Floats, steps: Floats) -> None:
    """Add the outer product of `factors` and `steps` to `rows` in place."""
    for i in range(len(rows)):
        factor = factors[i]
        if factor != 0.0:
            for k in range(len(steps)):
                rows[i, k] += factor * steps[k]
