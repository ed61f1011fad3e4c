"""The park simulator that provides the ground truth for plans from logs."""

import numpy as np
from scipy.optimize import approx_fprime

from dsg.patrol.simulator import SIMULATION_CONFIGS, AttackProcess, SimulationConfig, simulate_park


def test_gradient_matches_finite_differences():
    truth = simulate_park(
        30, 0, incident_count=10, month_count=2, attacker="a crowd", config=SIMULATION_CONFIGS["all at once"]
    ).ground_truth
    coverage = np.random.default_rng(0).uniform(0, 0.3, 30)
    np.testing.assert_allclose(
        truth.evaluate_coverage(coverage)[1], approx_fprime(coverage, truth.compute_value, 1e-7), atol=1e-3
    )


def test_simulated_detection_rate_matches_interception_probability():
    config = SimulationConfig(attack_duration=5, detection_probability=0.3)
    rng = np.random.default_rng(0)
    truth = simulate_park(3, 0, incident_count=1, month_count=1, config=config).ground_truth
    coverage = np.array([0.2, 0.5, 1])
    process = AttackProcess(truth, config, rng)
    incident_counts = [process.simulate_day(np.full(3, 10.0), rng.random(3) < coverage) for _ in range(5000)]
    np.testing.assert_allclose(
        np.mean(incident_counts, axis=0) / 10, truth.compute_interception_probabilities(coverage), atol=0.015
    )


def test_follow_ups_revisit_incident_sites_and_preserve_visit_count():
    park = simulate_park(48, 0, incident_count=30, month_count=6, config=SIMULATION_CONFIGS["teams go back"])
    visits = set(zip(*park.visits, strict=True))
    assert len(visits) == 4 * 182
    assert (
        np.mean([(day + np.timedelta64(1, "D"), site) in visits for day, site in zip(*park.incidents, strict=True)])
        > 0.8
    )
