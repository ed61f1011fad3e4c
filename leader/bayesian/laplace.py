"""Laplace's approximation (Tierney and Kadane, 1986) to the posterior of a logit follower with smooth scores.

It is much cheaper than SMC, and scales to many weights. Shapes: m responses, T observations, and P parameters, of which
the first d are the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from leader.bayesian.followers import (
    FollowerSamples,
    SampleSizeRule,
    compute_relative_ess,
    compute_softmax,
    resample_systematic,
    update_log_weights,
)
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from scenarios.arrays import Floats

PREDICTIVE_SAMPLE_SIZE = SampleSizeRule(32, 192, 2**14)
ESS_THRESHOLD = 0.6
MAX_PENDING_OBSERVATIONS = 32
"""The normal is updated when this many rows are pending, or the samples' relative effective size is below the
threshold, which decreases with the model's weight."""
REFIT_GROWTH_FACTOR = 1.4
"""The buffered observations are refitted whenever their count has grown by this factor."""
MAX_STORED_OBSERVATIONS = 2048
MAX_STORED_ELEMENT_COUNT = 2**21
"""Bounds on the buffered observations, and on observations × responses × parameters."""
MAX_NEWTON_STEPS = 12
MIN_NEWTON_STEPS = 1
"""The step limit grows with the model's weight. An unconverged fit continues at the next update."""
NEWTON_DECREMENT_TOLERANCE = 0.05
"""Newton's method stops when the squared Newton decrement is below this many nats."""


@dataclass(frozen=True)
class MultivariateNormal:
    mode: Floats  # (P,)
    precision: Floats  # (P, P)

    def sample_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` points, shape (P, count)."""
        return self.mode[:, None] + self._covariance_root @ rng.normal(size=(len(self.mode), count))

    @cached_property
    def _covariance_root(self) -> Floats:
        """A square root of the covariance matrix."""
        covariance_root: Floats = np.linalg.inv(np.linalg.cholesky(self.precision).T)
        return covariance_root


class DifferentiableModel(Protocol):
    """A logit model whose scores are differentiable in its parameters."""

    def to_followers(self, points: Floats) -> FollowerSamples:
        """Convert `points`, shape (P, N), to equally weighted followers."""

    def linearize_scores(self, observations: ObservationBatch, point: Floats) -> tuple[Floats, Floats]:
        """Return the scores relative to the observed response, shape (m, T), and their gradients (m, T, P)."""


def build_gaussian_prior(
    features: StandardizedFeatures, weight_norm: float, extra_parameter_count: int = 0
) -> MultivariateNormal:
    """Build a prior over weights of norm about `weight_norm`, followed by standard normal extra parameters.

    A weight that is known to be positive gets the mean and variance of a half-normal distribution.
    """
    scales = np.append(
        np.full(features.dimension, weight_norm / np.sqrt(features.dimension)), np.ones(extra_parameter_count)
    )
    mean = scales * np.sqrt(2 / np.pi) * np.append(features.positive_mask, np.zeros(extra_parameter_count))
    # Independent positive means would overconstrain the norm, so a common scale is also uncertain.
    return MultivariateNormal(mean, np.linalg.inv(np.diag(scales**2 - mean**2) + np.outer(mean, mean) / 4))


class LaplacePosterior:
    """A `ParameterPosterior` that is projected onto the normal with the same mode and Hessian.

    Between projections, samples of the normal are reweighted by the pending observations.

    Early Hessians are evaluated far from the true parameters, so the buffer is refitted as it grows. The evidence is
    the samples' predictive probability, so the model gets no credit for what the approximation loses.
    """

    def __init__(self, features: StandardizedFeatures, model: DifferentiableModel, prior: MultivariateNormal) -> None:
        self._model = model
        self._positive_mask = np.pad(features.positive_mask, (0, len(prior.mode) - features.dimension))[:, None]
        self._posterior = prior
        self._buffer_prior = prior
        self._capacity = min(
            MAX_STORED_ELEMENT_COUNT // (features.response_count * len(prior.mode)), MAX_STORED_OBSERVATIONS
        )
        self._sample_count = PREDICTIVE_SAMPLE_SIZE.compute_count(features.response_count)
        self._samples: FollowerSamples | None = None  # drawn at the first update
        self._log_weights = np.full(self._sample_count, -np.log(self._sample_count))
        self._pending: list[ObservationBatch] = []
        self._buffer: list[ObservationBatch] = []
        self._row_count = 0
        self._last_fit_row_count = 0

    def update_posterior(self, observations: ObservationBatch, rng: np.random.Generator, model_weight: float) -> float:
        self._samples = self._samples or self._sample_normal(self._sample_count, rng)
        log_likelihoods = self._samples.compute_log_likelihood(observations)
        self._log_weights, log_evidence = update_log_weights(self._log_weights, log_likelihoods)
        self._pending.append(observations)
        effort = min(model_weight, 1.0) ** (1 / 3)
        is_degenerate = compute_relative_ess(self._log_weights) < ESS_THRESHOLD * effort
        if is_degenerate or sum(map(len, self._pending)) >= MAX_PENDING_OBSERVATIONS:
            self._project_posterior(max(round(MAX_NEWTON_STEPS * effort), MIN_NEWTON_STEPS))
            self.decorrelate_samples(rng)
        return log_evidence

    def sample_followers(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        if self._samples and count <= self._sample_count:
            return self._samples.select_samples(resample_systematic(np.exp(self._log_weights), count, rng))
        samples = self._sample_normal(count, rng)
        if not self._pending:
            return samples
        weights = compute_softmax(samples.compute_log_likelihood(ObservationBatch.from_batches(self._pending)))
        return samples.select_samples(resample_systematic(weights, count, rng))

    def decorrelate_samples(self, rng: np.random.Generator) -> None:
        """Draw new samples of the normal, after updating it with any pending observations."""
        if self._pending:
            self._project_posterior(MAX_NEWTON_STEPS)
        self._samples = self._sample_normal(self._sample_count, rng)
        self._log_weights[:] = -np.log(self._sample_count)

    def _project_posterior(self, max_steps: int) -> None:
        """Update the normal with the pending observations, by at most `max_steps` Newton steps."""
        observations = ObservationBatch.from_batches(self._pending)
        self._pending = []
        self._buffer.append(observations)
        self._row_count += len(observations)
        prior = self._posterior
        batch = observations
        if self._row_count >= REFIT_GROWTH_FACTOR * self._last_fit_row_count:
            prior = self._buffer_prior
            batch = ObservationBatch.from_batches(self._buffer)
            self._buffer = [batch]
            self._last_fit_row_count = self._row_count
        self._posterior = fit_laplace_approximation(
            prior, partial(self._model.linearize_scores, batch), self._posterior.mode, max_steps
        )
        if self._row_count > self._capacity:
            self._buffer_prior = self._posterior
            self._buffer = []
            self._last_fit_row_count = self._row_count // 2
            self._row_count = 0

    def _sample_normal(self, count: int, rng: np.random.Generator) -> FollowerSamples:
        points = self._posterior.sample_points(count, rng)
        np.abs(points, out=points, where=self._positive_mask)
        return self._model.to_followers(points)


def fit_laplace_approximation(
    prior: MultivariateNormal, linearize: Callable[[Floats], tuple[Floats, Floats]], point: Floats, max_steps: int
) -> MultivariateNormal:
    """Minimize (z − mode)ᵀ·precision·(z − mode)/2 + Σ_t log Σ_b exp(score_bt) by a damped Newton method.

    With g the score gradient of a response drawn under z, the sum has gradient Σ_t E[g]. Its Hessian is taken as Σ_t
    Cov[g], which is exact for linear scores and is Fisher scoring otherwise.

    Args:
        prior: The normal prior over z.
        linearize: Maps z to the scores, shape (m, T), and their gradients, shape (m, T, P).
        point: The initial z, shape (P,).
        max_steps: The maximum number of Newton steps, at least 1.

    Returns:
        The normal distribution at the last iterate, with the last Hessian as its precision.
    """

    def evaluate_objective(point: Floats) -> tuple[float, Floats, Floats]:
        deviation = point - prior.mode
        (scores, gradients) = linearize(point)
        return (
            float(deviation @ prior.precision @ deviation / 2 + compute_log_sum_exp(scores).sum()),
            scores,
            gradients,
        )

    loss, scores, gradients = evaluate_objective(point)
    for _ in range(max_steps):
        mean, covariance = compute_gradient_moments(compute_softmax(scores), gradients)
        gradient = prior.precision @ (point - prior.mode) + mean
        hessian = prior.precision + covariance
        step = np.linalg.solve(hessian, gradient)
        while (
            gradient @ step > NEWTON_DECREMENT_TOLERANCE
            and (trial := evaluate_objective(point - step))[0] > loss - gradient @ step / 4
        ):
            step /= 2
        point = point - step
        if not gradient @ step > NEWTON_DECREMENT_TOLERANCE:
            break
        loss, scores, gradients = trial
    return MultivariateNormal(point, hessian)


def compute_gradient_moments(probabilities: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Return Σ_t E[g] and Σ_t Cov[g] for `gradients` g, shape (m, T, P), under `probabilities` (m, T)."""
    means = np.einsum("mt,mtp->tp", probabilities, gradients)
    deviations = (np.sqrt(probabilities)[:, :, None] * (gradients - means)).reshape(-1, gradients.shape[2])
    return means.sum(axis=0), deviations.T @ deviations


def compute_log_sum_exp(scores: Floats) -> Floats:
    """Reduce over the first axis, several times faster than `np.logaddexp.reduce`."""
    maximum = scores.max(axis=0)
    totals: Floats = maximum + np.log(np.exp(scores - maximum).sum(axis=0))
    return totals
