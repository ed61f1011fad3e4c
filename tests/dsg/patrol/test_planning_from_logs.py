"""End-to-end planning from logs, through the command line and the Python API."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dsg
from dsg.benchmarks.patrol_plans import get_log_tables, run_plan_trial
from dsg.cli.main import main
from dsg.patrol.simulator import simulate_park
from scenarios.errors import InputError
from scenarios.model.game import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::scenarios.errors.InputNote")

PARK = simulate_park(25, 0, incident_count=180)


KNOWN_PERSISTENCE = {"lasts": 1, "detection": 1}  # They skip the grid search and the sensitivity analysis.


def build_logs(game=PARK.game, incident_count=None):
    def build_table(entries, max_count=None):
        return {
            "date": entries.days[:max_count].astype(str),
            "site": [game.sites[site] for site in entries.sites[:max_count]],
        }

    return {"patrols": build_table(PARK.visits), "incidents": build_table(PARK.incidents, incident_count)}


def read_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_example_commands_produce_roster_reproducible_from_seed(capsys):
    assert main(["example", "park", "--sites", "70"]) == 0
    for command in capsys.readouterr().out.splitlines()[1:3]:
        assert main(command.split()[1:]) == 0
    out, err = capsys.readouterr()
    assert "The plan for January 2026" in out and "The model's estimates" in out and "found by patrols" in err
    first = read_rows("roster.csv")
    assert list(first[0]) == ["date", "team", "site", "latitude", "longitude"] and len(first) == 3 * 31

    def rerun_plan(*options):
        assert main([*command.split()[1:], "--json", *options]) == 0
        return json.loads(capsys.readouterr().out), read_rows("roster.csv")

    result, second = rerun_plan()
    assert f"… and {70 - len(result['unguarded']['sites']) - 15} more sites" in out
    assert second != first and rerun_plan("--seed", str(result["seed"]))[1] == second
    assert result["value_range"][0] < result["value"] < result["value_range"][1]
    assert max(result["compared"].values()) < result["value"] and len(result["compared"]) == 3
    assert main(["example", "park"]) == 2 and "exists" in capsys.readouterr().err


def test_default_game_name_is_replaced_by_file_stem(capsys):
    dsg.save(Scenario(replace(PARK.game, name="sites")), "Hwange.json")
    Path("finds.csv").write_text(f"date,site\n2025-01-14,{PARK.game.sites[0]}\n")
    assert main(["plan", "Hwange.json", "--incidents", "finds.csv"]) == 0
    assert "The plan for February 2025: Hwange" in capsys.readouterr().out


@pytest.mark.parametrize("is_found_by_patrols", [True, False])
def test_plan_achieves_most_of_optimal_gain(is_found_by_patrols):
    trials = [
        run_plan_trial(simulate_park(25, seed, incident_count=180, is_found_by_patrols=is_found_by_patrols))
        for seed in range(4)
    ]
    assert np.mean([trial.gain_share for trial in trials]) > 0.95
    assert all(trial.gain_share > trial.baseline_share for trial in trials)


def test_inadequate_model_extends_interval_to_worst_case():
    park = simulate_park(25, 1, incident_count=180, attacker="a rational crowd", is_found_by_patrols=False)
    result = dsg.plan(Scenario(park.game), **get_log_tables(park))
    assert result["learned"]["fits"] is False and "worst case" in result["warnings"][0]
    truth = park.ground_truth.compute_value(np.array(result["states"]["period 1"]["strategy"]))
    assert result["worst_case"] == result["value_range"][0] <= truth


def test_plan_uses_start_period_and_remaining_budget():
    months = ("December", "January", "February")
    rewards = PARK.game.rewards.repeat(3, axis=0)
    game = Scenario(replace(PARK.game, states=months, rewards=rewards, budget=3.0))
    options = build_logs() | KNOWN_PERSISTENCE
    default = dsg.plan(game, **options)
    assert (list(default["states"]), default["month"]) == (["January", "February"], "2026-01")
    assert sum(sum(state["strategy"]) for state in default["states"].values()) == pytest.approx(2)
    later = dsg.plan(game, **options, state="February", left=0.5, roster="roster.csv")
    assert sum(later["states"]["February"]["strategy"]) == pytest.approx(0.5)
    assert [row["date"][:7] for row in read_rows("roster.csv")] == ["2026-02"] * 14
    assert later["value"] > max(later["compared"].values())
    assert list(dsg.plan(game, **options, month="2026-12")["states"]) == list(months)


@pytest.mark.parametrize("incidents", [0, 5])
def test_insufficient_data_produces_warning(incidents):
    result = dsg.plan(Scenario(PARK.game), **build_logs(incident_count=incidents), report="report.html")
    assert result["held_out"] is None and "too thin" in result["warnings"][0]
    assert max(result["states"]["period 1"]["strategy"]) < 0.9 and "too thin" in result["learned"]["conclusion"]


def test_plan_without_patrol_log_is_mixed_and_warns():
    result = dsg.plan(Scenario(PARK.game), incidents=build_logs()["incidents"], report="report.html")
    assert "nothing shows how attackers react" in result["warnings"][0] and "as_before" not in result["compared"]
    assert max(result["states"]["period 1"]["strategy"]) < 0.9


@pytest.mark.parametrize("container", [list, set, np.array])
def test_repeatable_options_accept_any_iterable(container):
    game = dsg.from_sites({"name": list("ABC"), "stalls": [1, 2, 30]}, teams=1)
    incidents = {"date": ["2025-01-14"] * 3, "site": list("ABC"), "type": ["snare", "camp", "fire"]}
    options = {"closed": container(["A", "B"]), "where": {"type": container(["snare", "camp"])}}
    result = dsg.plan(game, incidents=incidents, **options, **KNOWN_PERSISTENCE)
    assert (result["unguarded"]["sites"], result["observations"]) == (["A", "B"], 2)


@pytest.mark.parametrize(
    ("changes", "idle_day_count", "ending"), [({"teams": 3}, 28, "no good."), ({"budget": 0.25}, 21, "the budget.")]
)
def test_roster_warns_of_working_days_without_site(changes, idle_day_count, ending):
    game = Scenario(replace(dsg.from_sites({"name": list("AB"), "stalls": [2, 1]}, teams=1).game, **changes))
    result = dsg.plan(game, incidents={"date": ["2025-01-14"], "site": ["A"]}, roster="roster.csv", **KNOWN_PERSISTENCE)
    assert len(read_rows("roster.csv")) == 28 * game.game.teams - idle_day_count
    assert f"on {idle_day_count} working days" in result["warnings"][-1] and result["warnings"][-1].endswith(ending)


def test_month_without_named_period_is_planned_as_first_period_with_warning():
    game = dsg.from_sites({"name": list("AB"), "stalls": [2, 1]}, teams=1).game
    game = Scenario(replace(game, states=("June", "July"), rewards=game.rewards.repeat(2, axis=0)))
    with pytest.warns(dsg.InputNote, match="no period is named for 2025-02.*'June'"):
        result = dsg.plan(game, incidents={"date": ["2025-01-14"], "site": ["A"]}, **KNOWN_PERSISTENCE)
    assert (list(result["states"]), result["month"]) == (["June", "July"], "2025-02")


def test_invalid_requests_raise_input_error():
    Path("finds.csv").write_text("date,site\n2024-01-01,Block 01\n")
    for game, options, message in [
        ("poaching", build_logs(), "--teams"),
        (Scenario(PARK.game), {"patrols": "finds.csv"}, "needs --incidents"),
        (Scenario(PARK.game), {"incidents": "finds.csv", "roster": "finds.csv"}, "finds.csv"),
        (Scenario(PARK.game), build_logs() | {"where": "type"}, "COLUMN=VALUE"),
        (Scenario(PARK.game), build_logs() | {"month": "soon"}, "not a month"),
    ]:
        with pytest.raises(InputError, match=message):
            dsg.plan(game, **options)


def test_roster_csv_escapes_formula_names():
    names = tuple(f'=HYPERLINK("x{k}")' for k in range(25))
    game = replace(PARK.game, sites=names)
    dsg.plan(Scenario(game), **build_logs(game), **KNOWN_PERSISTENCE, roster="roster.csv")
    assert {row["site"] for row in read_rows("roster.csv")} <= {f"'{name}" for name in names}
