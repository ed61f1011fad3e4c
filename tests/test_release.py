"""Games, journals and rooms written by releases 0.1 to 0.4 keep opening. tests/release is never edited."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from rooms import PlayerClient, RoomProcess, read_responses
from support import RELEASE, read_moves

import dsg

RELEASE_0_2 = RELEASE / "0.2"
RELEASE_0_3 = RELEASE / "0.3"
RELEASE_0_4 = RELEASE / "0.4"
stored_runs = pytest.mark.parametrize(
    ("directory", "name", "game", "learner"),
    [
        pytest.param(RELEASE, "optimistic", "park.json", "optimistic", id="0.1-optimistic"),
        pytest.param(RELEASE, "posterior", "park.json", "posterior", id="0.1-posterior"),
        pytest.param(RELEASE_0_2, "coverage", "reserve.json", "posterior", id="0.2-coverage"),
        pytest.param(RELEASE_0_3, "optimistic", "poaching.json", "optimistic", id="0.3-optimistic"),
        pytest.param(RELEASE_0_3, "anytime", "poaching.json", "anytime", id="0.3-anytime"),
        pytest.param(RELEASE_0_3, "coverage", "park.json", "posterior", id="0.3-coverage"),
        pytest.param(RELEASE_0_4, "inspection", "inspection.json", "optimistic", id="0.4-recurring"),
        pytest.param(RELEASE_0_4, "moving-target", "moving-target.json", "posterior", id="0.4-types"),
        pytest.param(RELEASE_0_4, "targets", "targets.json", "posterior", id="0.4-coverage-types"),
    ],
)


def read_json(path):
    return json.loads(path.read_text())


def read_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_stored_tabular_game_and_its_site_table_give_the_stored_values():
    rebuilt = dsg.from_sites(RELEASE / "sites.csv", 3, 3, harm="rhino,elephant", theta=[0.6, 0.3, 0.7])
    expected = {name: state["value"] for name, state in read_json(RELEASE / "park.solved.json")["states"].items()}
    for game in (RELEASE / "park.json", rebuilt):
        values = {name: state["value"] for name, state in dsg.solve(game)["states"].items()}
        assert values == pytest.approx(expected)


def test_stored_coverage_game_and_its_site_table_give_the_stored_value():
    payoffs = {"harm": {"elephants": 1, "rhinos": 25}, "catch": 100, "theta": [0.02, 0.3, -0.1, 1]}
    rebuilt = dsg.from_sites(RELEASE_0_2 / "reserve.csv", 7, 3, teams=2, **payoffs)
    expected = read_json(RELEASE_0_2 / "reserve.solved.json")["value"]
    for game in (RELEASE_0_2 / "reserve.json", rebuilt):
        assert dsg.solve(game)["value"] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["inspection", "moving-target", "targets"])
def test_stored_general_game_gives_the_stored_value_and_is_saved_unchanged(name):
    game = RELEASE_0_4 / f"{name}.json"
    assert dsg.solve(game)["value"] == pytest.approx(read_json(RELEASE_0_4 / f"{name}.solved.json")["value"])
    dsg.save(game, "copy.json")
    assert read_json(Path("copy.json")) == read_json(game)


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_stored_grid_keeps_its_site_names_and_accepts_positions():
    names = read_json(RELEASE_0_2 / "grid.json")["sites"]
    fixes = np.loadtxt(RELEASE_0_2 / "fixes.csv", delimiter=",", skiprows=1)
    incidents = {"date": [f"2025-01-{day}" for day in range(11, 16)], "latitude": fixes[:, 0], "longitude": fixes[:, 1]}
    plan = dsg.plan(RELEASE_0_2 / "grid.json", incidents=incidents)
    assert (plan["leader_actions"], plan["observations"]) == (names, 5)


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_stored_game_and_patrol_logs_give_a_plan_with_the_stored_keys():
    expected = read_json(RELEASE_0_2 / "logged.plan.json")
    logs = {"patrols": RELEASE_0_2 / "patrols.csv", "incidents": RELEASE_0_2 / "incidents.csv"}
    options = {"found_by": "patrols", "where": "type=snare", "month": "2026-01", "roster": "roster.csv", "seed": 7}
    plan = dsg.plan(RELEASE_0_2 / "logged.json", **logs, **options)
    assert plan.keys() >= expected.keys()
    for key in ("leader_actions", "follower_actions", "learner", "observations", "found_by", "month"):
        assert plan[key] == expected[key]
    assert plan["logs"]["months"] == expected["logs"]["months"]
    for row, expected_row in zip(read_rows("roster.csv"), read_rows(RELEASE_0_2 / "roster.csv"), strict=True):
        assert (row["date"], row["team"]) == (expected_row["date"], expected_row["team"])


@stored_runs
def test_finished_journal_replays_exports_and_reports(directory, name, game, learner, run_in_process):
    journal = directory / f"{name}.jsonl"
    expected = read_json(directory / f"{name}.summary.json")
    summary = json.loads(run_in_process("replay", journal, "--json").out)
    del expected["learned"]  # A later learner may conclude more from the same steps.
    assert {key: summary[key] for key in expected} == pytest.approx(expected)
    assert len(run_in_process("export", journal).out.splitlines()) == 1 + expected["steps"]
    assert dsg.plan(directory / game, journal, learner=learner)["observations"] == expected["steps"]
    run_in_process("report", journal)


@stored_runs
def test_unfinished_journal_resumes(directory, name, game, learner, run_in_process):
    unfinished = directory / f"{name}-unfinished.jsonl"
    shutil.copy(unfinished, "run.jsonl")
    output = run_in_process(
        "run", directory / game, "--follower", "noisy:rate=0.2", "--log", "run.jsonl", "--resume", "--json"
    )
    summary = json.loads(output.out)
    assert (summary["finished"], summary["steps"], summary["learner"]) == (True, 18, learner)
    assert read_moves("run.jsonl")[:8] == read_moves(unfinished)
    assert dsg.replay("run.jsonl").summary["finished"]


def test_stored_fork_replays_to_the_stored_summary():
    expected = read_json(RELEASE_0_4 / "fork.summary.json")
    summary = dsg.replay(shutil.copy(RELEASE_0_4 / "fork.jsonl", ".")).summary
    for key in ("learner", "steps", "average_reward", "mistakes"):
        assert summary[key] == pytest.approx(expected[key])


def test_stored_checkpoint_does_not_change_a_replay():
    shutil.copy(RELEASE_0_4 / "targets.jsonl", "run.jsonl")
    expected = dsg.replay("run.jsonl").summary
    shutil.copy(RELEASE_0_4 / "targets-checkpoints.bin", "run.jsonl.checkpoints")
    assert dsg.replay("run.jsonl").summary == expected


def test_stored_room_exports_the_stored_rows_and_reports(run_in_process):
    shutil.copytree(RELEASE_0_3 / "class", "class")
    run_in_process("export", "class", "-o", "class.csv")
    for row, expected in zip(read_rows("class.csv"), read_rows(RELEASE_0_3 / "class.csv"), strict=True):
        for column in ("label", "name", "treatment", "seq", "state", "response", "leader_action", "reward"):
            assert row[column] == expected[column]
        assert float(row["payoff"]) == pytest.approx(float(expected["payoff"]))
    run_in_process("report", "class", "-o", "debrief.html")
    assert "Halfway" in Path("debrief.html").read_text()


def test_room_stopped_in_mid_game_resumes_with_its_seats(spawn):
    shutil.copytree(RELEASE_0_3 / "class", "class")
    charter = read_json(Path("class/room.json"))
    # The stored port may be in use on the machine that runs the test.
    Path("class/room.json").write_text(json.dumps(charter | {"bind": "127.0.0.1:0"}))
    room = RoomProcess(spawn, RELEASE_0_3 / "poaching.json", "--resume", "--workers", 1)
    players = {
        name: PlayerClient(room.join, token) for name, token in read_json(RELEASE_0_3 / "seat-tokens.json").items()
    }
    assert players["Finished"].wait_for_step()["finished"]
    assert (players["Halfway"].wait_for_step()["seq"], players["Joined"].wait_for_step()["seq"]) == (4, 1)
    players["Halfway"].play_actions(3, 2, 1)
    assert players["Halfway"].wait_for_step()["finished"]
    assert read_responses(2) == [1, 0, 2, 3, 2, 1]
