"""The Python API on tabular and coverage games."""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import read_moves

import dsg
from dsg.cli.main import main
from dsg.runs.defaults import FOLLOWERS

PARK = "park:sites=9,teams=2,periods=2,budget=4"


class UniformLearner:
    def __init__(self, game):
        self.game = game

    def commit(self, state, episode):
        return np.full(len(self.game.sites), min(state.left / self.game.costs.sum() / 2, 0.2))

    def observe(self, step):
        assert step.reward == self.game.rewards[step.state, int(step.response in step.patrol), step.response]


class GreedyFollower:
    def __init__(self, welcome, theta):
        self.uncovered_utilities = np.array(welcome.uncovered) @ theta
        self.covered_utilities = np.array(welcome.covered) @ theta

    def respond(self, commit):
        return (
            self.uncovered_utilities + np.array(commit.strategy) * (self.covered_utilities - self.uncovered_utilities)
        ).argmax()

    def observe(self, outcome):
        assert len(outcome.patrol) <= 2


@pytest.mark.parametrize("game", ["poaching", PARK])
def test_result_table_matches_csv_export(game, capsys):
    result = dsg.run(game, "random", "quantal", episodes=3, log="run.jsonl")
    assert main(["export", "run.jsonl"]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(pd.DataFrame(result.table()).to_csv(index=False))),
        pd.read_csv(io.StringIO(capsys.readouterr().out)),
    )
    assert dsg.replay("run.jsonl").table() == result.table()


@pytest.mark.parametrize(("game", "learner"), [("poaching", "optimistic"), (PARK, "posterior")])
def test_resume_uses_journal_settings(game, learner):
    uninterrupted = dsg.run(game, follower="noisy", episodes=5, seed=4, log="whole.jsonl")
    Path("cut.jsonl").write_bytes(b"".join(Path("whole.jsonl").read_bytes().splitlines(keepends=True)[:6]))
    resumed = dsg.run(game, follower="noisy", log="cut.jsonl", resume=True)
    assert read_moves("cut.jsonl") == read_moves("whole.jsonl") and resumed.summary["learner"] == learner
    assert resumed.regrets == pytest.approx(uninterrupted.regrets)
    with pytest.raises(dsg.InputError, match="--seed 4, not 0"):
        dsg.run(game, seed=0, log="cut.jsonl", resume=True)


def test_coverage_run_writes_coverage_journal_format():
    dsg.run(PARK, "hindsight", episodes=1, log="run.jsonl")
    header, step = map(json.loads, Path("run.jsonl").read_text().splitlines()[:2])
    assert header["format"] == "dsg-coverage-journal/1" and "patrol" in step and "leader_action" not in step
    assert dsg.replay("run.jsonl").summary["average_regret"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("follower", sorted(FOLLOWERS.keys() - {"human", "web", "scripted", "replay"}))
def test_builtin_follower_supports_coverage_game(follower):
    original = dsg.run(PARK, "random", follower, episodes=3, log="run.jsonl")
    responses = [step.response for step in original.steps]
    for replay_spec in ("replay:run.jsonl", "scripted:responses=" + ",".join(map(str, responses))):
        assert dsg.run(PARK, "random", replay_spec, episodes=3).rewards.tolist() == original.rewards.tolist()


def test_custom_learner_and_follower_support_coverage_game():
    expected, actual = (dsg.run(PARK, UniformLearner, follower, episodes=3) for follower in ("myopic", GreedyFollower))
    assert [step.response for step in expected.steps] == [step.response for step in actual.steps]


def test_coverage_game_rejects_tabular_only_players():
    class TabularOnlyFollower:
        def __init__(self, features):
            pass

    for learner in ("optimistic", "anytime", "q-learning"):
        with pytest.raises(dsg.InputError, match=r"needs a tabular game.*--learner posterior"):
            dsg.run(PARK, learner)
    with pytest.raises(dsg.InputError, match="in a coverage game, take welcome"):
        dsg.run(PARK, "random", TabularOnlyFollower)


def test_ignored_option_warns_once(run_in_process):
    ignored_flags = ("--solver", "gurobi", "--on-deadline", "stop")
    stderr = run_in_process("run", "poaching", "--learner", "random", *ignored_flags, "--log", "run.jsonl").err
    assert stderr.count("--on-deadline has no effect without --deadline") == 1
    assert stderr.count("--solver has no effect, since the learner random does not use it") == 1
    assert run_in_process("replay", "run.jsonl", "--replan").err == ""
    with pytest.warns(dsg.InputNote, match="--epsilon has no effect"):
        dsg.plan(PARK, epsilon=0.1)
    with warnings.catch_warnings(action="error"):
        dsg.run("poaching", epsilon=0.1, solver="builtin", plan_budget="1s", episodes=1)


def test_history_from_different_game_warns():
    result = dsg.run("random:layers=1-2,seed=1", "random", episodes=2, log="run.jsonl")
    for history in ("run.jsonl", result):
        with pytest.warns(dsg.InputNote, match=f"of another game, '{result.game.name}'"):
            dsg.plan("random:layers=1-2,seed=2", history)
    with warnings.catch_warnings(action="error"):
        dsg.plan(result.game, "run.jsonl")
