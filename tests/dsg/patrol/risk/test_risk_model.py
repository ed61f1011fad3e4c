"""The risk model, tested against quadrature, finite differences and simulated attackers with known parameters."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.sparse import csr_array

from dsg.io.geo.site_geometry import from_coverage, get_site_geometry
from dsg.patrol.records.model import EventLog, PatrolRecords
from dsg.patrol.risk import likelihood
from dsg.patrol.risk.attackers import PersistentAttackers
from dsg.patrol.risk.exposure import ExposureModel, Persistence
from dsg.patrol.risk.feature_effects import estimate_feature_effects
from dsg.patrol.risk.fitting import detect_target_leakage, fit_risk_model
from dsg.patrol.risk.laplace import LaplaceApproximation
from dsg.patrol.risk.predictor import DesignMatrix, LinearPredictor, RiskHyperparameters
from dsg.patrol.risk.validation import validate_model
from dsg.patrol.simulator import SimulationConfig, simulate_park
from scenarios.model.response_models import QuantalResponse
from scenarios.solvers.coverage.allocation import compute_site_values

SITES = 30
MONTHS = 24
WEIGHTS = np.array([0.015, -0.2, 5.0])
MONTH_STARTS = (np.datetime64("2024-01") + np.arange(MONTHS + 1).astype("m8[M]")).astype("M8[D]")
GRID = 1000.0 * np.column_stack(np.divmod(np.arange(SITES), 6))


def build_monthly_records(coverage, incidents, is_found_by_patrols=True):
    def build_events(table):
        periods, sites = np.nonzero(table)
        return EventLog(MONTH_STARTS[periods], sites, table[periods, sites], False)

    odds = np.inf if is_found_by_patrols else 1.0
    return PatrolRecords(
        MONTH_STARTS[:-1],
        MONTH_STARTS[1:],
        np.ones(MONTHS),
        coverage,
        build_events(coverage),
        build_events(incidents),
        odds,
    )


def simulate_records(seed, incidents, is_found_by_patrols=True, has_lag=False, weights=WEIGHTS, positions=None):
    """Return a game, records sampled from `QuantalResponse`, and the true site effects."""
    rng = np.random.default_rng(seed)
    animals = rng.gamma(3, 25, SITES)
    road = rng.uniform(0, 10, SITES)
    zeros = np.zeros(SITES)
    features = [np.column_stack([animals, road, zeros]), np.column_stack([zeros, road, zeros - 1])]
    game = from_coverage(3, [-animals, zeros + 50], features, signs=[1, 0, 1], positions=positions, degrees=False).game
    effects = rng.normal(0, 0.5, SITES)
    attacker = QuantalResponse(game.payoff_type(game.features @ weights + effects), 1.0)
    coverage = (3 * rng.dirichlet(np.linspace(0.3, 3, SITES), MONTHS)).clip(0, 1)
    exposure = coverage if is_found_by_patrols else np.ones_like(coverage)
    odds = exposure * [attacker.compute_probabilities(seen, ()) for seen in np.roll(coverage, int(has_lag), axis=0)]
    return (
        game,
        build_monthly_records(coverage, 1.0 * rng.poisson(odds * incidents / odds.sum()), is_found_by_patrols),
        effects,
    )


def fit_and_sample(game, records, count=200):
    """Return the fit, `count` sampled weight vectors in the features' units, and the sampled attackers."""
    draws = (fit := fit_risk_model(game, records)).sample_posterior(count, np.random.default_rng(0))
    attackers = PersistentAttackers.from_draws(fit.predictor, draws, np.datetime64("2026-01"))
    return fit, draws.coefficients[:, :3] / fit.predictor.feature_scales, attackers


@pytest.mark.parametrize(("n", "mean", "scale"), [(0, 1e-3, 0.5), (0, 2, 4), (3, 0.1, 1), (400, 90, 0.3), (40, 1, 5)])
def test_site_effect_integral_and_samples_match_quadrature(n, mean, scale):
    grid = np.linspace(-8 * scale, 12, 200_001)
    logs = n * grid - mean * np.exp(grid) + stats.norm.logpdf(grid, 0, scale)
    density = np.exp(logs - logs.max())
    mass = integrate.trapezoid(density, grid)
    log_integral, expected_count, _ = likelihood.integrate_site_effects(
        np.array([n], float), np.array([mean], float), float(scale)
    )
    assert log_integral == pytest.approx(logs.max() + np.log(mass), abs=2e-3)
    assert expected_count == pytest.approx(integrate.trapezoid(density * mean * np.exp(grid), grid) / mass, rel=0.01)
    draws = likelihood.sample_site_effects(
        np.array([n]), np.full((4000, 1), mean), scale, np.random.default_rng(0)
    ).ravel()
    assert stats.kstest(draws, lambda a: np.interp(a, grid, np.cumsum(density) / density.sum())).pvalue > 1e-3


def test_site_effect_mean_is_precise_for_huge_counts():
    """By Stein's identity, E[μ·eᵃ] = n − E[a] / σ², and a is nearly log(n / μ)."""
    counts = np.array([1e9, 3e10])
    _, expected_counts, _ = likelihood.integrate_site_effects(counts, counts / 3, 0.5)
    assert counts - expected_counts == pytest.approx(np.log(3) / 0.5**2, abs=0.01)


def test_laplace_approximation_matches_finite_differences_and_dense_inverse():
    game, records, _ = simulate_records(0, 300, positions=GRID)
    fit = fit_risk_model(game, records.truncate_periods(3))
    likelihood = fit.model.build_likelihood(fit.best_hypothesis)
    prior = fit.model.prior
    evaluation = fit.modes_by_memory[fit.best_hypothesis.memory].evaluation
    flat = evaluation.parameters + 0.01
    d = len(flat) - SITES

    def evaluate_likelihood(x):
        return likelihood.evaluate_parameters(x, prior.scales["sites"])

    def compute_gradient(x):
        return likelihood.compute_gradient(evaluate_likelihood(x)) + prior.evaluate_parameters(x)[1]

    numeric = optimize.approx_fprime(
        flat, lambda x: evaluate_likelihood(x).log_likelihood + prior.evaluate_parameters(x)[0], 1e-7
    )
    np.testing.assert_allclose(compute_gradient(flat), numeric, atol=5e-3, rtol=1e-4)
    precision = -optimize.approx_fprime(flat, compute_gradient, 1e-6)
    approximation = LaplaceApproximation(likelihood, prior, evaluate_likelihood(flat))
    covariance = np.linalg.inv(precision)
    gradient = np.random.default_rng(0).normal(size=len(flat))
    np.testing.assert_allclose(approximation.solve_newton_step(gradient), covariance @ gradient, atol=0.02)
    np.testing.assert_allclose(approximation.compute_variances(), np.diag(covariance)[:d], rtol=0.01)
    assert approximation.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1], abs=0.05)
    dense, induced, residual, _ = approximation.sample_deviations(20_000, np.random.default_rng(0))
    errors = np.cov(np.hstack([dense, induced + residual]).T) - covariance
    assert np.abs(errors / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))).max() < 0.05


def test_exposure_matches_daily_recurrence():
    visits = EventLog(MONTH_STARTS[0] + np.array([9, 10, 20], "m8[D]"), np.zeros(3, int), np.ones(3), True)
    records = PatrolRecords(
        MONTH_STARTS[:1], MONTH_STARTS[1:2], np.ones(1), np.ones((1, 1)), visits, visits.select_events([1]), np.inf
    )
    stock = 0.0
    exposed = []
    for day in range(-500, 31):  # Before the log starts, the site has its mean coverage of 1.
        share = 0.4 if day < 0 or day in (9, 10, 20) else 0.0
        exposed = [*exposed, share * (stock + 1)]
        stock = (stock + 1) * (1 - share) * 0.8
    exposure = ExposureModel(records, csr_array((1, 1))).compute_exposure("this month", Persistence(5.0, 0.4))
    assert np.exp(exposure.log_amounts.item()) == pytest.approx(sum(exposed[500:]))
    assert exposure.timing_log_likelihood == pytest.approx(np.log(exposed[510] / sum(exposed[500:])))


def test_exposure_of_monthly_effort_is_proportional_to_interception_probability():
    coverage = np.tile([0.05, 0.3, 1.0, 1.0], (MONTHS, 1))
    records = build_monthly_records(coverage, coverage)
    # The last site has twice the effort that saturates its coverage.
    records = replace(records, visits=records.visits._replace(amounts=(7 * coverage * [1, 1, 1, 2]).ravel()))
    exposure = ExposureModel(records, csr_array((4, 4))).compute_exposure("this month", Persistence(5.0, 0.4))
    detections = 0.4 * coverage
    expected = 7 * records.day_counts * detections / (detections + (1 - detections) / 5) * [1, 1, 1, 2]
    np.testing.assert_allclose(np.exp(exposure.log_amounts), expected)


def test_design_matrix_products_match_dense_matrix():
    rng = np.random.default_rng(0)
    period_count, m, q, field_count, basis_size = 5, 7, 4, 3, 2
    shapes = (3, period_count, m), (3, m, q), (period_count, field_count), (m, basis_size)
    design = DesignMatrix(*map(rng.random, shapes))
    site_terms = np.einsum("gtb,gbq->tbq", design.multipliers, design.site_bases)
    field_terms = np.einsum("tj,bk->tbjk", design.amplitudes, design.smooth_basis).reshape(period_count, m, -1)
    dense = np.dstack([site_terms, field_terms])
    coefficients = rng.random((2, dense.shape[2]))
    weights = rng.random((period_count, m))
    absorbed = rng.random(m)
    np.testing.assert_allclose(design.compute_utilities(coefficients), np.einsum("tbn,kn->ktb", dense, coefficients))
    np.testing.assert_allclose(design.sum_gradients(weights), np.tensordot(weights, dense))

    extended = np.dstack([dense, np.eye(period_count)[:, None].repeat(m, axis=1)])
    products, means = design.compute_moments(weights, absorbed)
    np.testing.assert_allclose(means, np.einsum("tb,tbd->bd", weights / weights.sum(axis=0), extended))
    expected = np.einsum("tb,tbd,tbe->de", weights, extended, extended) - (means.T * absorbed) @ means
    np.testing.assert_allclose(products, expected)


def test_attacker_value_and_gradient_match_simulator():
    synthetic_park = simulate_park(
        30,
        0,
        incident_count=1,
        month_count=1,
        config=SimulationConfig(attack_duration=9, detection_probability=0.4, spillover_fraction=0.5),
    )
    utilities = synthetic_park.ground_truth.utilities[:, :1] - np.array([[0.0], [6.0]])
    truth = replace(synthetic_park.ground_truth, utilities=utilities)
    rewards = synthetic_park.game.rewards
    records = simulate_records(0, 1)[1]
    predictor = LinearPredictor(synthetic_park.game, records, np.zeros(4, bool), RiskHyperparameters())
    attackers = PersistentAttackers(
        utilities[:, 0].copy(), utilities[:, 0] - 3, *np.array([[-3.0], [9.0], [0.4]]), predictor.neighbor_mean_matrix
    )
    coverage = np.random.default_rng(0).uniform(0, 0.3, 30)
    values, gradients, _ = attackers.evaluate_objective(rewards, coverage[None])
    by_site = attackers.compute_attack_probabilities(coverage) * compute_site_values(
        rewards[0], attackers.compute_interception_probabilities(coverage)
    )
    value, gradient = truth.evaluate_coverage(coverage)
    assert [*values, by_site.sum(), value] == pytest.approx([truth.compute_value(coverage)] * 3)
    np.testing.assert_allclose(gradients[0], gradient)


@pytest.mark.parametrize("is_found_by_patrols", [True, False])
def test_weights_and_site_effects_are_recovered(is_found_by_patrols):
    game, records, effects = simulate_records(1, 20_000, is_found_by_patrols)
    fit, weights, attackers = fit_and_sample(game, records)
    assert (np.abs(weights.mean(axis=0) - WEIGHTS) < 3 * weights.std(axis=0)).all()
    assert weights[:, 2].std() < 0.3 and 0.3 < fit.site_effect_std < 0.75 and fit.is_adequate
    assert np.corrcoef(attackers.uncovered.mean(axis=0), game.features[0] @ WEIGHTS + effects)[0, 1] > 0.98


def test_fit_is_invariant_to_feature_units():
    game, records, _ = simulate_records(2, 300)
    units = np.array([1e6, 1e-3, 40.0])
    plain, scaled = (
        fit_and_sample(each, records, 20)[1] for each in (game, replace(game, features=game.features * units))
    )
    np.testing.assert_allclose(scaled * units, plain, rtol=1e-6)


def test_unsearched_site_has_higher_and_more_uncertain_risk():
    game, records, _ = simulate_records(3, 2000)
    features = game.features.copy()
    coverage = records.coverage
    incidents = records.incident_counts
    features[:, 0] = features[:, -1]
    coverage[:, 0] = incidents[:, [0, -1]] = 0
    attackers = fit_and_sample(replace(game, features=features), build_monthly_records(coverage, incidents))[2]
    unsearched, searched_without_incidents = (attackers.uncovered - attackers.uncovered[:, 1:-1].mean(axis=1)[:, None])[
        :, [0, -1]
    ].T
    assert (
        unsearched.mean() > searched_without_incidents.mean() + 1
        and unsearched.std() > searched_without_incidents.std()
    )


def test_fit_identifies_one_month_memory_lag():
    assert fit_risk_model(*simulate_records(4, 1500, has_lag=True)[:2]).best_hypothesis.memory == "last month"


def test_overdispersion_discounts_clustered_incidents():
    game, records, _ = simulate_records(5, 300)
    _, single, _ = fit_and_sample(game, records, 300)
    fit, clustered, _ = fit_and_sample(game, build_monthly_records(records.coverage, 8 * records.incident_counts), 300)
    assert 6 < fit.model.overdispersion < 10 and fit.is_adequate
    assert clustered[:, 2].std() == pytest.approx(single[:, 2].std(), rel=0.25)


@pytest.mark.parametrize(("capture", "verdict"), [(5, "shown"), (0, "assumed"), (-4, "contradicted")])
def test_deterrence_evidence_matches_true_effect(capture, verdict):
    game, records, _ = simulate_records(7, 1000, weights=np.array([0, -0.2, capture]))
    (patrols, *_), deterrence = estimate_feature_effects(game, fit_risk_model(game, records))
    assert deterrence == verdict
    assert (patrols.low < 1 < patrols.high) == (capture == 0) or verdict == "contradicted"


def test_target_leakage_detects_equal_subset_and_superset_counts():
    rng = np.random.default_rng(0)
    game, records, _ = simulate_records(8, 300)
    counts = records.incident_counts.sum(axis=0)
    independent_counts = simulate_records(8, 900)[1].incident_counts.sum(axis=0)
    leaked_columns = [counts, counts / 0.09, counts + rng.poisson(2, SITES), records.incident_counts[:18].sum(axis=0)]
    columns = np.column_stack(
        [*leaked_columns, independent_counts * 20, rng.poisson(100, SITES), counts > 99, rng.integers(2, size=SITES)]
    )
    game = from_coverage(3, game.rewards[0], [columns, 0 * columns]).game
    assert detect_target_leakage(game, records).tolist() == [True] * 4 + [False] * 4


def test_holdout_verdict_distinguishes_correct_and_misspecified_models():
    game, records, _ = simulate_records(6, 3000, is_found_by_patrols=False, positions=GRID)

    def run_holdout(records):
        return validate_model(
            records, get_site_geometry(game), partial(fit_risk_model, game), np.random.default_rng(0)
        )[1]

    result = run_holdout(records)
    assert result.verdict == "better" and result.model > result.kernel_density > result.evenly
    assert run_holdout(records.truncate_periods(3)) is None
    # In the held-out months, coverage attracts the attacker.
    incidents = records.incident_counts.copy()
    incidents[-6:] = np.random.default_rng(0).poisson(incidents.mean(axis=0) * 10 * records.coverage[-6:])
    assert run_holdout(build_monthly_records(records.coverage, incidents, is_found_by_patrols=False)).verdict == "worse"
