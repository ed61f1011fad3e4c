"""Tests of the Gibbs and Laplace posteriors in high dimensions, against brute force and closed forms."""

from dataclasses import astuple
from functools import partial
from math import lgamma

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import dsg
from leader.bayesian import laplace
from leader.bayesian.best_response_models import BestResponseSamples, NoisyBestResponseSamples
from leader.bayesian.gibbs import GibbsPosterior, HalfSpaceBuffer
from leader.bayesian.laplace import MultivariateNormal, fit_laplace_approximation
from leader.bayesian.logit_models import LinearScoreModel, QuantalResponseSamples
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures


def build_per_site_features(m):
    """Return the features of m sites, where the attacker's utility at site b is θ_b·(1 − c_b)."""
    return StandardizedFeatures(
        dsg.from_coverage(m, np.zeros((2, m)), [np.eye(m), np.zeros((m, m))], signs=np.ones(m)).game
    )


def to_site_weights(features, thetas):
    return features.to_user_units(thetas)[0]


def build_observations(features, coverages, responses):
    coverages = np.atleast_2d(coverages)
    return ObservationBatch.from_responses(features, coverages, np.atleast_1d(responses), np.zeros(coverages.T.shape))


def create_gibbs_posterior(features, model_type, count, rng):
    return GibbsPosterior(features, model_type, *model_type.build_error_rate_grid(), count, rng)


def update_sequentially(posterior, observations, rng):
    return sum(posterior.update_posterior(observations[t : t + 1], rng, 1.0) for t in range(len(observations)))


def test_per_site_feature_differences_have_two_nonzero_entries():
    coverages = np.random.default_rng(0).random((5, 30))
    differences = build_observations(build_per_site_features(30), coverages, np.zeros(5, int)).feature_differences
    assert (np.count_nonzero(differences[1:], axis=2) == 2).all()


@pytest.mark.parametrize("sparse", [True, False])
def test_gibbs_samples_and_evidence_match_rejection_sampling(sparse):
    rng = np.random.default_rng(0)
    m = 12
    dense = dsg.from_coverage(m, np.zeros((2, m)), rng.normal(size=(2, m, m)), signs=[1, 1] + [0] * 10)
    features = build_per_site_features(m) if sparse else StandardizedFeatures(dense.game)
    coverages = rng.random((4, m))
    prior = rng.normal(size=(m, 200_000))
    prior[features.positive_mask] = np.abs(prior[features.positive_mask])
    responses = (features.compute_expected_features(coverages) @ prior).argmax(axis=0)
    accepted = prior[:, (responses == responses[:, :1]).all(axis=0)]
    exact = accepted / np.linalg.norm(accepted, axis=0)

    posterior = create_gibbs_posterior(features, BestResponseSamples, 2048, rng)
    log_evidence = update_sequentially(posterior, build_observations(features, coverages, responses[:, 0]), rng)
    thetas = posterior.sample_followers(2048, rng).thetas
    assert exact.shape[1] > 200
    assert log_evidence == pytest.approx(np.log(exact.shape[1] / 200_000), abs=0.3)
    assert thetas.mean(axis=1) == pytest.approx(exact.mean(axis=1), abs=0.04)
    assert thetas.std(axis=1) == pytest.approx(exact.std(axis=1), abs=0.03)


def test_multilevel_splitting_estimates_rare_response_probability():
    """With all previously attacked sites fully covered, each response identifies the next largest of 100 weights."""
    rng = np.random.default_rng(0)
    m = 100
    response_count = 8
    features = build_per_site_features(m)
    coverages = np.tri(response_count, m, -1)
    posterior = create_gibbs_posterior(features, BestResponseSamples, 128, rng)
    log_evidence = update_sequentially(
        posterior, build_observations(features, coverages, np.arange(response_count)), rng
    )
    order = np.argsort(-to_site_weights(features, posterior.sample_followers(128, rng).thetas), axis=0)[:response_count]
    assert (np.arange(response_count) == order.T).all(axis=1).mean() > 0.9
    assert log_evidence == pytest.approx(lgamma(m - response_count + 1) - lgamma(m + 1), abs=2.5)


@pytest.mark.parametrize("rate", [0.0, 0.2])
def test_gibbs_posterior_covers_true_weights_and_estimates_error_rate(rate):
    rng = np.random.default_rng(1)
    m = 20
    row_count = 400
    features = build_per_site_features(m)
    theta = rng.uniform(0.25, 0.75, m)
    coverages = rng.random((row_count, m))
    responses = np.where(
        rng.random(row_count) < rate, rng.integers(m, size=row_count), (theta * (1 - coverages)).argmax(axis=1)
    )
    posterior = create_gibbs_posterior(features, NoisyBestResponseSamples if rate else BestResponseSamples, 128, rng)
    update_sequentially(posterior, build_observations(features, coverages, responses), rng)
    followers = posterior.sample_followers(128, rng)
    weights = to_site_weights(features, followers.thetas)
    low, high = np.quantile(weights * theta.max() / weights[theta.argmax()], [0.02, 0.98], axis=1)
    assert followers.error_rates.mean() == pytest.approx(rate, abs=0.06)
    assert ((low < theta) & (theta < high)).mean() >= 0.75
    assert np.median(high - low) < 0.1


def test_half_space_buffer_is_bounded_and_retains_binding_constraints():
    rng = np.random.default_rng(0)
    half_spaces = HalfSpaceBuffer(np.ones(2, bool))
    angles = np.linspace(0.5, 0.6, 64)
    limits = rng.permutation(np.linspace(0.61, 1.5, 1000))
    for limit in limits:
        half_spaces.add_observation(
            np.array([[np.sin(limit), -np.cos(limit)]]), np.stack([np.cos(angles), np.sin(angles)])
        )
    slacks = half_spaces.compute_slacks(np.stack([np.cos([0.6099, 0.6101]), np.sin([0.6099, 0.6101])]))
    assert len(half_spaces.normals) < 150
    assert half_spaces.find_violated_observations(slacks).sum(axis=0).tolist() == [0, 1]


def test_laplace_approximation_matches_mode_and_hessian():
    rng = np.random.default_rng(0)
    prior = MultivariateNormal(rng.normal(size=6), np.eye(6) / 100)
    differences = rng.normal(size=(5, 40, 6))
    differences -= differences[0]

    def compute_loss(beta):
        return ((beta - prior.mode) ** 2).sum() / 200 + logsumexp(differences @ beta, axis=0).sum()

    mode, precision = astuple(
        fit_laplace_approximation(prior, lambda beta: (differences @ beta, differences), prior.mode, 12)
    )
    step = 1e-3 * rng.normal(size=6)
    assert mode == pytest.approx(minimize(compute_loss, np.zeros(6)).x, abs=1e-2)
    assert compute_loss(mode + step) + compute_loss(mode - step) - 2 * compute_loss(mode) == pytest.approx(
        step @ precision @ step, rel=0.02
    )


def test_laplace_intervals_cover_true_logit_coefficients():
    rng = np.random.default_rng(0)
    m = 30
    row_count = 600
    features = build_per_site_features(m)
    beta = rng.uniform(3.0, 9.0, m)
    coverages = rng.random((row_count, m))
    responses = (beta * (1 - coverages) + rng.gumbel(size=(row_count, m))).argmax(axis=1)
    _, posterior = QuantalResponseSamples.create_priors(features, rng)[1]
    update_sequentially(posterior, build_observations(features, coverages, responses), rng)
    followers = posterior.sample_followers(1000, rng)
    low, high = np.quantile(
        to_site_weights(features, followers.thetas) * followers.rationalities, [0.025, 0.975], axis=1
    )
    assert ((low < beta) & (beta < high)).mean() >= 0.8
    assert np.median(high - low) < 3


def test_laplace_posterior_counts_each_observation_once_when_its_buffer_overflows(monkeypatch):
    monkeypatch.setattr(laplace, "MAX_STORED_OBSERVATIONS", 100)
    rng = np.random.default_rng(0)
    features = build_per_site_features(4)
    coverages = rng.random((640, 4))
    responses = (rng.uniform(3.0, 9.0, 4) * (1 - coverages) + rng.gumbel(size=(640, 4))).argmax(axis=1)
    observations = build_observations(features, coverages, responses)
    model = LinearScoreModel(features)
    prior = laplace.build_gaussian_prior(features, 10.0)
    posterior = laplace.LaplacePosterior(features, model, prior)
    for start in range(0, 640, 32):
        posterior.update_posterior(observations[start : start + 32], rng, 1.0)
        assert sum(map(len, posterior._buffer)) <= 100
    expected = fit_laplace_approximation(prior, partial(model.linearize_scores, observations), prior.mode, 12)
    deviation = posterior._posterior.mode - expected.mode
    assert deviation @ expected.precision @ deviation < 1
    assert posterior._posterior.precision.diagonal() == pytest.approx(expected.precision.diagonal(), rel=0.1)


def test_pruned_observations_keep_their_available_response_counts():
    responses = np.arange(6) < [[2], [6]]
    game = dsg.from_arrays(
        np.zeros((2, 1, 6)), np.full((2, 1, 6, 2), 0.5), np.eye(6)[None], discount=0.5, responses=responses
    ).game
    observations = ObservationBatch.from_responses(
        StandardizedFeatures(game), np.ones((2, 1)), np.zeros(2, int), np.zeros((6, 2)), states=np.arange(2)
    )
    assert observations.prune_responses(np.eye(6), 3).available_counts.tolist() == [2, 6]
