"""Linking inexact incident records to visits, and calibrating intervals on held-out periods."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import dsg
from dsg.benchmarks.patrol_plans import delay_dates, get_log_tables, perturb_positions, simulate_small_park
from dsg.patrol.records.logs import read_logs
from dsg.patrol.risk.exposure import link_incidents
from dsg.patrol.risk.fitting import fit_risk_model
from dsg.patrol.risk.validation import validate_model
from dsg.patrol.simulator import simulate_park
from scenarios.model.game import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")


def read_records(park):
    return read_logs(park.game, **get_log_tables(park)).monthly_records.records


def test_linkage_leaves_exact_records_unchanged():
    park = simulate_small_park(0)
    records = read_records(park)
    linked = link_incidents(records, park.game.positions)
    np.testing.assert_array_equal(linked.incident_events.keys, records.incident_events.keys)
    assert linked.linkage.weights.max() == pytest.approx(1)


def test_linkage_recovers_constant_reporting_delay():
    park = simulate_small_park(0)
    exact = read_records(park)
    delayed = replace(
        exact,
        incident_events=exact.incident_events._replace(days=exact.incident_events.days + np.timedelta64(3, "D")),
        recording_odds_ratio=1.0,
    )
    np.testing.assert_array_equal(
        link_incidents(delayed, park.game.positions).incident_events.keys, exact.incident_events.keys
    )


@pytest.mark.parametrize("corrupt", [delay_dates, perturb_positions])
def test_linked_inexact_records_give_nearly_equal_plan_value(corrupt):
    park = simulate_park(25, 0, incident_count=600)
    corrupted_logs = get_log_tables(corrupt(park, np.random.default_rng(0)))
    plan_park = partial(dsg.plan, Scenario(park.game), lasts=1, detection=1)

    def compute_true_value(result):
        return park.ground_truth.compute_value(np.array(result["states"]["period 1"]["strategy"]))

    result = plan_park(**corrupted_logs)
    exact = plan_park(**get_log_tables(park))
    assert result["found_by"] == "patrols"
    assert any("--found-by anyone" in warning for warning in result["warnings"])
    assert compute_true_value(exact) - compute_true_value(result) < 0.03 * exact["gain_range"][1]
    assert plan_park(**corrupted_logs, found_by="anyone")["found_by"] == "anyone"


def test_incidents_reported_by_anyone_are_not_linked():
    park = simulate_park(25, 0, incident_count=300, is_found_by_patrols=False)
    assert dsg.plan(Scenario(park.game), **get_log_tables(park), lasts=1, detection=1)["found_by"] == "anyone"


def test_error_scale_increases_under_holdout_distribution_shift():
    def estimate_error_scale(seed, site_shift):
        park = simulate_park(25, seed, incident_count=600, is_found_by_patrols=False)
        records = read_records(park)
        is_held_out = records.get_period_indices(records.incident_events.days) >= 18
        sites = (records.incident_events.sites + site_shift * is_held_out) % 25
        records = replace(records, incident_events=records.incident_events._replace(sites=sites))
        rng = np.random.default_rng(0)
        _, result = validate_model(records, None, partial(fit_risk_model, park.game), rng, is_finder_known=True)
        return result.error_scale

    assert np.median([estimate_error_scale(seed, 0) for seed in range(5)]) == 1
    assert estimate_error_scale(0, 7) > 3
