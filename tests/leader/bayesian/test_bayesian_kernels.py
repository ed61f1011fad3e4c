"""Tests of the Bayesian learner's compiled kernels and caches against direct NumPy formulas."""

import numpy as np
import pytest
from scipy.optimize import linprog

import dsg
from leader.bayesian.best_response_models import (
    ADVERSARY_INVERSE_TEMPERATURE,
    AdversaryParticleModel,
    BestResponseParticleModel,
    BestResponseSamples,
    UnboundedAdversarySamples,
)
from leader.bayesian.followers import (
    _accumulate_log_likelihoods,
    approximate_exp,
    approximate_log,
    compute_softmax,
    compute_weighted_scores,
)
from leader.bayesian.logit_models import QuantalParticleModel
from leader.bayesian.model_averaging import SegmentPosterior
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.search import evaluate_candidates
from leader.bayesian.smc import ParticlePosterior
from leader.bayesian.tabular_candidates import TabularEnsemble, perturb_strategies, solve_sample_lps
from scenarios.model.behavioral_models import CoverageLotteries
from scenarios.model.response_models import compute_logit_probabilities, mix_with_uniform


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def generate_observations(features, count, rng):
    strategies = rng.dirichlet(np.ones(4), count)
    m = features.response_count
    return ObservationBatch.from_responses(
        features, strategies, rng.integers(m, size=count), 0.02 * rng.random((m, count))
    )


def test_kernels_match_response_model_formulas(rng):
    scores = rng.normal(size=(5, 2, 3)) * [1, 30, 1e4]
    assert compute_softmax(scores.T) == pytest.approx(compute_logit_probabilities(scores.T, 1.0))
    coverages = np.array([[0, 1, 0.3, -1e-17, 1 + 1e-15]])
    curvatures = np.array([0.5, 1, 2])
    elevations = rng.normal(size=3)
    for selection in (slice(3), slice(1)):
        arguments = scores, coverages, curvatures[selection], elevations[selection]
        assert compute_weighted_scores(*arguments) == pytest.approx(
            CoverageLotteries().compute_expected_scores(*arguments)
        )


def test_approximate_exp_and_log_are_within_their_stated_errors(rng):
    exponents = np.linspace(-25, 25, 201)
    assert list(map(approximate_exp, exponents)) == pytest.approx(np.exp(exponents), rel=1e-9, abs=0)
    assert 0 < approximate_exp(-np.inf) < 1e-250 and 1e250 < approximate_exp(np.inf) < np.inf
    numbers = np.append([0.0, 1.0, 0.5**0.5], np.exp(rng.uniform(-600, 5, 200)))
    assert list(map(approximate_log, numbers)) == pytest.approx(np.log(numbers + 1e-300), abs=1e-8)


def test_log_likelihood_sum_does_not_underflow(rng):
    noiseless_probabilities = rng.random((3000, 3)) * (rng.random((3000, 3)) < 0.5)
    error_rates = np.array([0.0, 1e-9, 0.3])
    log_likelihoods = np.zeros(len(error_rates))
    _accumulate_log_likelihoods(noiseless_probabilities, error_rates, np.full(3000, 4), log_likelihoods)
    assert log_likelihoods == pytest.approx(
        np.log(mix_with_uniform(noiseless_probabilities, error_rates, 4) + 1e-300).sum(axis=0)
    )


def test_adversary_likelihood_is_softmin_within_slack(rng):
    features = StandardizedFeatures(dsg.load("random:layers=1").game)
    model = AdversaryParticleModel(features, extra_parameter_count=1)
    followers = model.to_followers(model.sample_prior(50, rng))
    rows = generate_observations(features, 20, rng)
    utilities = followers.features.compute_expected_utilities(followers.utility_tables, rows.strategies)
    odds = (utilities.max(axis=0) - utilities <= followers.slacks) * np.exp(
        -ADVERSARY_INVERSE_TEMPERATURE * rows.leader_values
    )[:, :, None]
    assert followers.compute_noiseless_likelihoods(rows) == pytest.approx(rows.select_observed(odds / odds.sum(axis=0)))


def test_candidate_values_and_mutual_information_match_definitions(rng):
    groups = SegmentPosterior(StandardizedFeatures(dsg.load("poaching").game), rng).sample_followers(100, rng)
    strategies = rng.dirichlet(np.ones(5), 6)
    leader_values = rng.random((4, 6))
    probabilities = np.concatenate([group.compute_probabilities(strategies, leader_values) for group in groups], axis=2)
    weights = np.concatenate([group.weights for group in groups])
    actual = evaluate_candidates(groups, strategies, leader_values)
    log_ratios = np.log((probabilities + 1e-300) / (probabilities @ weights)[:, :, None])
    assert actual.values == pytest.approx(np.einsum("mc,mcn->cn", leader_values, probabilities))
    assert actual.mutual_information == pytest.approx((probabilities * log_ratios).sum(axis=0) @ weights)
    assert actual.mean_values == pytest.approx(actual.values @ weights)
    for group, information in zip(groups, actual.within_model_information, strict=True):
        own = group.compute_probabilities(strategies, leader_values)
        log_ratios = np.log((own + 1e-300) / (own @ group.weights / group.weights.sum() + 1e-300)[:, :, None])
        assert information == pytest.approx((own * log_ratios).sum(axis=0) @ group.weights, abs=1e-8)


@pytest.mark.parametrize("game", ["poaching", "park:sites=9"])
def test_selected_response_is_the_most_preferred_within_slack(game, rng):
    game = dsg.load(game).game
    n, m, _ = game.shape
    model = AdversaryParticleModel(StandardizedFeatures(game), extra_parameter_count=1)
    followers = model.to_followers(model.sample_prior(37, rng))
    strategies = np.vstack([np.eye(n), rng.dirichlet(np.ones(n), 9)])
    preferences = rng.random((m, len(strategies)))
    utilities = followers.features.compute_expected_utilities(followers.utility_tables, strategies)
    is_eligible = utilities.max(axis=0) - utilities <= followers.slacks
    expected = np.where(is_eligible, preferences[:, :, None], -1).argmax(axis=0)
    assert (followers.select_responses(strategies, preferences, followers.slacks) == expected).all()


@pytest.mark.parametrize(("n", "m"), [(6, 3), (40, 2), (40, 4), (90, 7)])
def test_sample_commitments_match_scipy(n, m, rng):
    """With many actions for each response, the programs are solved by column generation."""
    utilities = rng.integers(-3, 4, (m, n, 4)) + rng.normal(size=(m, 1, 4)) * 3
    action_values = rng.random((3, m, n)).round(1)
    available = rng.random((3, n)) < 0.9
    strategies = np.zeros((3, 5, n))
    responses = np.full((3, 5), -1)
    solve_sample_lps(utilities, np.zeros(4), action_values, available, strategies, responses)
    for state, sample in np.ndindex(3, 4):
        table = utilities[:, :, sample]
        bounds = [(0, upper) for upper in available[state] * 1.0]
        solutions = [
            linprog(-action_values[state, b], table - table[b], np.zeros(m), np.ones((1, n)), 1, bounds)
            for b in range(m)
        ]
        strategy = strategies[state, sample]
        response = responses[state, sample]
        expected = max(-solution.fun for solution in solutions if solution.success)
        assert action_values[state, response] @ strategy == pytest.approx(expected, abs=1e-8)
        assert ((table - table[response]) @ strategy).max() < 1e-9
        assert not strategy[~available[state]].any()


def test_unavailable_response_is_no_tie_for_an_adversary(rng):
    features = StandardizedFeatures(dsg.load("random:layers=1").game)
    segment = SegmentPosterior(features, rng, model_types=(UnboundedAdversarySamples,))
    leader_values = np.tile([[0.0], [0.0], [0.5], [1.0]], 2)
    rows = ObservationBatch.from_responses(features, np.eye(4)[:2], np.zeros(2, int), leader_values)
    rows.available = np.array([[True, True], [True, False], [True, True], [True, True]])
    assert segment.discount_tie_breaking(rows, np.array([-1.0, -1.0])).tolist() == [0.0, -1.0]


def test_utility_gap_stds_match_sample_standard_deviations(rng):
    features = StandardizedFeatures(dsg.load("random:layers=1").game)
    models = (
        QuantalParticleModel(features),
        AdversaryParticleModel(features, extra_parameter_count=1),
        QuantalParticleModel(features),
    )
    groups = [
        model.to_followers(model.sample_prior(count, rng)) for model, count in zip(models, (30, 9, 3), strict=True)
    ]
    strategies = rng.dirichlet(np.ones(4), 6)
    probabilities = np.tile([[0.1], [0.4], [0.2], [0.3]], 6)
    *gap_stds, small_group_stds = TabularEnsemble(groups).compute_utility_gap_stds(strategies, probabilities)
    for group, actual in zip(groups, gap_stds, strict=False):
        utility_gaps = np.subtract(*group.features.compute_expected_utilities(group.utility_tables, strategies)[[1, 3]])
        assert actual == pytest.approx(
            (np.sign(utility_gaps.mean(axis=1))[:, None] * utility_gaps - group.margins).std(axis=1)
        )
    assert np.isinf(small_group_stds).all()


def test_perturbations_are_feasible_and_span_all_scales(rng):
    available = np.array([[True, True, True], [True, False, True]])
    pool = rng.random((2, 5, 3)) * available[:, None]
    pool /= pool.sum(axis=2, keepdims=True)
    perturbed = perturb_strategies(pool[:, 0], pool, available, 300, rng)
    assert perturbed.min() >= 0 and not perturbed[1, :, 1].any() and perturbed.sum(axis=2) == pytest.approx(1)
    assert np.histogram(np.abs(perturbed - pool[:, :1]).max(axis=2), [1e-6, 0.003, 0.03, 0.3, 1])[0].all()


@pytest.mark.parametrize("responses", [4, 40])
def test_cached_log_densities_match_model(responses, rng):
    features = StandardizedFeatures(dsg.load(f"random:layers=1,m={responses}").game)
    model = BestResponseParticleModel(features, BestResponseSamples)
    rows = generate_observations(features, 30, rng)
    model.capacity = 8
    posterior = ParticlePosterior(model, rng, 64)
    cached_count = 0
    for k in range(len(rows)):
        posterior.update_posterior(rows[k : k + 1], rng, 1.0)
        if posterior._log_densities is not None:
            assert posterior._log_densities == pytest.approx(model.compute_log_density(posterior._particles))
            cached_count += 1
    assert cached_count >= 5
