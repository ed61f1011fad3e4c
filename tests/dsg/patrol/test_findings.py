"""The estimates, assumptions and warnings of plans from logs, and the coverage of their intervals."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dsg
from dsg.api import execute_plan_request
from dsg.benchmarks.patrol_plans import (
    estimate_attack_duration,
    get_log_tables,
    run_plan_trial,
    simulate_benchmark_park,
)
from dsg.cli.main import main
from dsg.output import write_csv
from dsg.patrol.simulator import SIMULATION_CONFIGS, SimulationConfig, simulate_park
from dsg.plans.request import PlanRequest
from scenarios.errors import InputError
from scenarios.model.game import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::scenarios.errors.InputNote")

PERSISTENT_PARK = simulate_park(24, 0, incident_count=400, month_count=12, config=SimulationConfig(attack_duration=30))
DAYS = np.arange("2031-01-01", "2032-01-01", dtype="M8[D]").astype(str)


def get_strategy(result):
    return np.array(next(iter(result["states"].values()))["strategy"])


def run_command(capsys, command):
    assert main(command.split()) == 0
    return capsys.readouterr().out


def test_intervals_cover_true_value_under_misspecification():
    names = [name for name in SIMULATION_CONFIGS if name not in ("one in five is found", "thickets", "tip-offs")]
    trials = [
        run_plan_trial(simulate_benchmark_park(SIMULATION_CONFIGS[name], seed, sites=48))
        for seed, name in enumerate(2 * names)
    ]
    assert np.mean([each.gain_share for each in trials]) > 0.88 > np.mean([each.baseline_share for each in trials])
    assert np.mean([(each.is_value_covered, each.is_gain_covered) for each in trials], axis=0).min() >= 0.75


@pytest.mark.parametrize("days", [1, 10, 45])
def test_attack_duration_estimate_is_within_factor_of_two(days):
    park = simulate_park(36, 0, incident_count=600, month_count=36, config=SimulationConfig(attack_duration=days))
    assert days / 2 <= estimate_attack_duration(park) <= 2 * days


def test_unidentified_duration_is_assumed_and_sensitivity_is_reported():
    game = Scenario(PERSISTENT_PARK.game)
    logs = get_log_tables(PERSISTENT_PARK)
    logs["incidents"]["date"] = [day[:7] for day in logs["incidents"]["date"]]
    assumed = dsg.plan(game, **logs)
    given = dsg.plan(game, **logs, lasts=30, detection=1)
    assert assumed["lasts"]["source"] == assumed["detection"]["source"] == "assumed" and assumed["lasts"]["value"] == 1
    assert any("assumed" in warning and "change much" in warning for warning in assumed["warnings"])
    assert given["lasts"] == {"value": 30, "range": [30, 30], "source": "given"}
    worse, better = (PERSISTENT_PARK.ground_truth.compute_value(get_strategy(result)) for result in (assumed, given))
    assert worse < given["value_range"][0] < better < given["value_range"][1]


def test_small_sample_does_not_identify_duration():
    park = simulate_park(24, 0, incident_count=400, month_count=12)
    logs = get_log_tables(park)
    sparse_logs = logs | {"incidents": {column: cells[::100] for column, cells in logs["incidents"].items()}}
    assert [dsg.plan(Scenario(park.game), **each)["lasts"]["source"] for each in (logs, sparse_logs)] == [
        "learned",
        "assumed",
    ]


def test_duration_is_identified_with_non_patrol_reports():
    logs = get_log_tables(PERSISTENT_PARK)
    rng = np.random.default_rng(0)
    logs["incidents"]["date"] += rng.choice(logs["patrols"]["date"], 80).tolist()
    logs["incidents"]["site"] += rng.choice(logs["incidents"]["site"], 80).tolist()
    result = dsg.plan(Scenario(PERSISTENT_PARK.game), **logs)
    assert result["found_by"] == "anyone" and result["lasts"]["source"] == "learned" and result["lasts"]["value"] > 10


def test_worst_case_accounts_for_detection_probability():
    result = dsg.plan(
        Scenario(PERSISTENT_PARK.game), incidents=get_log_tables(PERSISTENT_PARK)["incidents"], detection=0.2
    )
    uncovered, covered = PERSISTENT_PARK.game.rewards[0]
    assert result["worst_case"] == pytest.approx((uncovered + 0.2 * get_strategy(result) * (covered - uncovered)).min())
    assert result["gain_range"] is None and result["deterrence"] == "assumed"


@pytest.mark.parametrize("options", [{"lasts": 0.5}, {"lasts": np.inf}, {"detection": 0}, {"detection": 20}])
def test_out_of_range_persistence_options_are_rejected(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))} must be"):
        dsg.plan(Scenario(PERSISTENT_PARK.game), **get_log_tables(PERSISTENT_PARK), **options)


def test_zero_effect_logs_report_no_deterrence_and_list_unguarded_sites(capsys):
    rng = np.random.default_rng(0)
    boats = np.array([40, 35, 30, 25, 20, 15, 1, 1])
    visits = [(day, f"Quay {site}") for day in DAYS for site in rng.choice(8, 2, replace=False)]
    write_csv(Path("sites.csv"), [("name", "boats"), *((f"Quay {site}", n) for site, n in enumerate(boats.tolist()))])
    write_csv(Path("patrols.csv"), [("date", "site"), *visits])
    write_csv(Path("finds.csv"), [("date", "site"), *(incidents := [visit for visit in visits if rng.random() < 0.25])])
    run_command(capsys, "new security --sites sites.csv --teams 2 --harm boats=3 --catch 20 -o game.json")
    text = run_command(capsys, command := "plan game.json --patrols patrols.csv --incidents finds.csv")
    result = json.loads(run_command(capsys, f"{command} --json"))
    assert result["deterrence"] == "assumed" and "show no deterrence" in text and "more patrol days" not in text
    assert all(effect["low"] < 1 < effect["high"] for effect in result["motives"])

    is_unguarded = get_strategy(result) == 0
    unguarded = result["unguarded"]
    assert (
        unguarded["sites"] == [f"Quay {site}" for site in np.flatnonzero(is_unguarded)]
        and "Quay 7" in unguarded["sites"]
    )
    assert unguarded["harm"] == pytest.approx(boats[is_unguarded].sum() / boats.sum())
    assert unguarded["incidents"] == pytest.approx(np.mean([site in unguarded["sites"] for _, site in incidents]))
    assert "The plan never visits" in text and "3 × its boats" in text and "boats at risk" in text
    outcome = result["outcomes"]["plan"]
    assert result["value"] == pytest.approx(20 * outcome["caught"] - 3 * outcome["exposed"]["boats"])


def test_leaked_count_feature_is_excluded_with_warning(capsys):
    rng = np.random.default_rng(0)
    rows = zip(
        rng.choice(DAYS, 600), rng.choice(["theft", "noise"], 600), *rng.uniform(12, 12.1, (2, 600)), strict=True
    )
    write_csv(Path("reports.csv"), [("date", "kind", "latitude", "longitude"), *(map(str, row) for row in rows)])
    run_command(capsys, "new security --points reports.csv --grid 1km --teams 5 -o game.json")
    result = json.loads(run_command(capsys, "plan game.json --incidents reports.csv --where kind=theft --json"))
    assert result["held_out"]["verdict"] != "better" and any("'count'" in warning for warning in result["warnings"])


def test_single_logged_day_does_not_suppress_extrapolation_warning():
    game = dsg.from_sites({"name": list("ABCDEFGH"), "stalls": [200, *[5] * 7]}, teams=1)
    patrols = {"date": ["2030-12-31", *DAYS[:181]], "site": [*("FABCDEGH" * 23)][:182]}
    result = dsg.plan(game, patrols=patrols, incidents={column: cells[1::3] for column, cells in patrols.items()})
    assert any("is extrapolated" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("changes", "options", "expected_visits", "ending"),
    [
        ({"budget": 0.5}, {}, 0.5, "is cut down to the budget."),
        ({"teams": 1}, {}, 1, "is cut down to 1 team."),
        ({}, {"workdays": 10}, 2, "used more effort, which the plan has to make up for."),
        ({"teams": 3}, {}, 2, "used less effort, which accounts for some of the gain."),
    ],
)
def test_effort_warning_describes_evaluated_baseline(changes, options, expected_visits, ending):
    game = replace(dsg.from_sites({"name": list("ABCD"), "stalls": [4, 3, 2, 1]}, teams=2).game, **changes)
    patrols = {"date": DAYS[:31].repeat(2), "site": [*("ABCD" * 16)][:62]}
    incidents = {column: cells[:3] for column, cells in patrols.items()}
    result = execute_plan_request(
        PlanRequest(Scenario(game), patrols=patrols, incidents=incidents, lasts=1, detection=1, **options)
    )
    assert result.coverages["as_before"].sum() == pytest.approx(expected_visits)
    assert result.plan.warnings[-1].endswith(f"patrolling as before {ending}")


def test_widened_intervals_stay_within_reward_range():
    game = dsg.from_sites({"name": list("AB"), "stalls": [9, 1]}, teams=1)
    incidents = {"date": DAYS[:2], "site": list("AA")}
    result = dsg.plan(game, incidents=incidents, closed="A", lasts=1, detection=1)
    assert [low for low, _ in (result["value_range"], result["compared_ranges"]["evenly"])] == [-9, -9]


def test_baseline_reassigns_all_effort_of_closed_sites():
    game = dsg.from_sites({"name": list("ABCD"), "stalls": [4, 3, 2, 1]}, teams=3)
    incidents = {"date": DAYS[:4], "site": list("ABCD"), "count": [9, 9, 1, 1]}
    request = PlanRequest(game, incidents=incidents, lasts=1, detection=1, closed="A")
    assert execute_plan_request(request).coverages["by_past_incidents"] == pytest.approx([0, 1, 1, 1])
    coverages = execute_plan_request(replace(request, workdays=21)).coverages  # 2.25 teams in February
    assert coverages["by_past_incidents"] == pytest.approx([0, 1, 0.625, 0.625])


@pytest.mark.parametrize(
    ("seed", "counts"), [(seed, [1, 1, 5000] if seed < 12 else [10**6, 9 * 10**8]) for seed in range(16)]
)
def test_small_random_logs_give_finite_plan(seed, counts):
    rng = np.random.default_rng(seed)
    site_count = rng.choice([2, 3, 12])
    days = DAYS[: rng.choice([1, 40, 365])][:: rng.choice([1, 7, 100])]
    sites = {
        "name": [f"Site {k}" for k in range(site_count)],
        "boats": rng.integers(1, 4, site_count) * 10.0 ** rng.integers(-3, 9),
    }
    if seed % 3:
        sites |= {"latitude": 12 + rng.integers(3, size=site_count) / 100, "longitude": np.full(site_count, 40.0)}
    patrols = {"date": days.repeat(2), "site": rng.choice(sites["name"], 2 * len(days))}
    rows = rng.integers(2 * len(days), size=rng.choice([1, 5, 200]))
    incidents = {column: cells[rows] for column, cells in patrols.items()} | {"count": rng.choice(counts, len(rows))}
    options = [{}, {"lasts": 3650}, {"detection": 1e-3}, {"found_by": "anyone"}][seed % 4]
    result = dsg.plan(dsg.from_sites(sites, teams=1), patrols=patrols, incidents=incidents, **options)
    json.dumps(result, allow_nan=False)
    assert (
        result["value_range"][0] <= result["value"] <= result["value_range"][1] and get_strategy(result).sum() < 1.001
    )
