"""Correction of the bias that follow-up visits cause in the estimated effect of patrols."""

import numpy as np
import pytest

from dsg.benchmarks.patrol_plans import get_log_tables
from dsg.patrol.records.logs import read_logs
from dsg.patrol.risk.exposure import compute_exogenous_coverage, estimate_follow_up_days
from dsg.patrol.risk.feature_effects import estimate_feature_effects
from dsg.patrol.risk.fitting import fit_risk_model
from dsg.patrol.simulator import SimulationConfig, simulate_park

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")


def read_records(park, **logs):
    return read_logs(park.game, **(get_log_tables(park) | logs)).monthly_records.records


@pytest.mark.parametrize("days", [0, 3, 7])
def test_follow_up_days_are_estimated_exactly(days):
    records = read_records(
        simulate_park(100, 0, incident_count=300, config=SimulationConfig(attack_duration=20, follow_up_days=days))
    )
    assert estimate_follow_up_days(records) == days
    assert np.array_equal(compute_exogenous_coverage(records), records.imputed_coverage) == (days == 0)


def test_multi_day_stays_are_not_follow_ups():
    park = simulate_park(100, 0, incident_count=10)
    rng = np.random.default_rng(0)
    days = np.datetime64("2024-01-01") + np.arange(720).astype("m8[D]")
    sites = rng.integers(100, size=(180, 8)).repeat(4, axis=0)
    visits = {"date": days.repeat(8).astype(str), "site": np.array(park.game.sites)[sites.ravel()]}
    has_incident = rng.random(sites.size) < 0.1
    records = read_records(
        park, patrols=visits, incidents={column_name: cells[has_incident] for column_name, cells in visits.items()}
    )
    assert estimate_follow_up_days(records) == 0


def test_deterrence_is_detected_despite_follow_ups():
    park = simulate_park(
        144,
        0,
        incident_count=600,
        month_count=36,
        config=SimulationConfig(attack_duration=20, detection_probability=0.4, follow_up_days=7),
    )
    assert estimate_feature_effects(park.game, fit_risk_model(park.game, read_records(park)))[1] == "shown"
