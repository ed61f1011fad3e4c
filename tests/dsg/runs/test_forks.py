"""Forks, shadows, the follower's payoff, and runs of general games."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import structlog
from support import read_moves, read_steps

import dsg
from dsg.api import play_steps
from dsg.runs.defaults import FollowerFactory, read_header
from dsg.runs.run import Run

GAME = "random:layers=1-2,p=3"
PARENT = Path("parent.jsonl")

RECURRING_GAME = {
    "format": "dsg-game/2",
    "leader_actions": ["audit", "idle"],
    "follower_actions": ["pay", "evade", "flee"],
    "discount": 0.8,
    "start": {"low": 0.5, "high": 0.5},
    "features": [[[0, 0], [1, -1], [0.2, -0.1]], [[0, 0], [1, 0], [0.2, 0]]],
    "states": [
        {
            "name": "low",
            "responses": ["pay", "evade"],
            "rewards": [[1, 2, 0], [3, -2, 0]],
            "transitions": [[[1, 0], [0.5, 0.5], [1, 0]], [[0.7, 0.3], [0, 1], [1, 0]]],
        },
        {
            "name": "high",
            "features": [[[0, 0], [2, -1], [0.5, -0.1]], [[0, 0], [2, 0], [0.5, 0]]],
            "rewards": [[0, 1, -1], [2, -4, -1]],
            "transitions": [[[0.6, 0.4], [0, 1], [1, 0]], [[0.1, 0.9], [0, 1], [0.5, 0.5]]],
        },
    ],
}
TYPES = [{"name": "bold", "share": 0.3, "theta": [2, 3]}, {"name": "timid", "share": 0.7, "theta": [1, 6]}]


@pytest.fixture
def parent():
    return dsg.run(GAME, "optimistic", "quantal", episodes=4, epsilon=0.1, log=PARENT)


@pytest.mark.parametrize("step_count", [0, 3, 7])
def test_fork_with_the_same_settings_repeats_the_parent(parent, step_count):
    recording = PARENT.read_bytes()
    dsg.fork(PARENT, step_count, log="fork.jsonl")
    assert read_moves("fork.jsonl") == read_moves(PARENT)
    assert PARENT.read_bytes() == recording


def test_fork_stands_alone_and_names_its_parent(parent):
    parent_id = read_header(PARENT).run
    result = dsg.fork(PARENT, 3, learner="random", follower="myopic", episodes=6, log="fork.jsonl")
    PARENT.unlink()
    header = read_header(Path("fork.jsonl"))
    assert (header.parent.run, header.parent.steps, header.parent.path) == (parent_id, 3, "parent.jsonl")
    assert header.run != parent_id
    assert header.settings.epsilon is None
    assert result.steps[:3] == parent.steps[:3]
    assert [step.follower for step in result.steps[3:]] == ["myopic"] * 9
    assert dsg.replay("fork.jsonl").summary == result.summary


def test_fork_of_a_fork_takes_the_follower_at_its_step(parent):
    dsg.fork(PARENT, 3, follower="myopic", log="fork.jsonl")
    assert [dsg.fork("fork.jsonl", step).steps[-1].follower for step in (2, 3, 5)] == ["quantal", "myopic", "myopic"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 9}, "only 8 steps"),
        ({"at": -1}, "at must be"),
        ({}, "larger --episodes"),
        ({"episodes": 2}, "is in episode 4"),
        ({"at": 2, "learner": "unheard"}, "unheard"),
        ({"at": 2, "follower": "noisy:rate=7"}, "rate"),
        ({"at": 2, "log": PARENT}, "never overwritten"),
    ],
)
def test_invalid_fork_writes_nothing(parent, options, message):
    paths = set(Path().iterdir())
    with pytest.raises(ValueError, match=message):
        dsg.fork(PARENT, **({"log": "fork.jsonl"} | options))
    assert set(Path().iterdir()) == paths


def test_fork_never_runs_a_learner_that_the_journal_names():
    Path("mine.py").write_text("import dsg\nclass Mine(dsg.OptimisticLearner): pass\n")
    dsg.run(GAME, "mine.py:Mine", episodes=2, log=PARENT)
    with pytest.raises(dsg.InputError, match="give --learner mine"):
        dsg.fork(PARENT, 1)


def test_command_line_fork_equals_python_fork(parent, run_in_process):
    command = ["run", "--from", PARENT, "--at", 5, "--epsilon", 0.3, "--episodes", 6, "--log", "fork.jsonl", "--json"]
    assert "omit --seed" in run_in_process(*command, "--seed", 4, status=2).err
    assert "keeps the game" in run_in_process(*command, "poaching", status=2).err
    assert json.loads(run_in_process(*command).out)["steps"] == 12
    dsg.fork(PARENT, 5, epsilon=0.3, episodes=6, log="expected.jsonl")
    assert read_moves("fork.jsonl") == read_moves("expected.jsonl")
    assert "forked with --at 5" in run_in_process(*command, "--resume", "--at", 4, status=2).err
    assert "not a fork" in run_in_process(*command, "--resume", "--log", PARENT, status=2).err


def test_shadow_lists_the_steps_at_which_it_would_differ(parent, run_in_process):
    same = dsg.replay(PARENT, learner="optimistic").summary["shadow"]
    assert same["differences"] == []
    assert same["learned"] == parent.summary["learned"]
    optimum = [step.strategy for step in dsg.run(GAME, "hindsight", episodes=1).steps]
    shadow = json.loads(run_in_process("replay", PARENT, "--learner", "hindsight", "--json").out)["shadow"]
    assert shadow["different_steps"] == len(shadow["differences"]) == 8
    assert shadow["differences"][0]["strategy"] == pytest.approx(optimum[0])
    assert "differently at 3 of 3" in run_in_process("replay", PARENT, "--learner", "random", "--until", 3).out


def test_withheld_regret_points_to_forks(parent):
    assert "--from" in dsg.run(GAME, "random", f"replay:{PARENT}", episodes=4).summary["regret_withheld"]


def test_summary_is_split_by_follower_after_a_swap(parent, run_in_process):
    scenario = dsg.load(GAME)
    result = dsg.fork(PARENT, 3, follower="adversarial", log="fork.jsonl")
    payoffs = [scenario.game.features[step.leader_action, step.response] @ scenario.theta for step in result.steps]
    assert result.table()["follower_payoff"] == pytest.approx(payoffs)
    assert result.summary["follower_payoff"] == pytest.approx(np.mean(payoffs))
    assert parent.summary["by_follower"] is None
    for name, steps in (("quantal", slice(3)), ("adversarial", slice(3, None))):
        entry = result.summary["by_follower"][name]
        assert entry["steps"] == len(result.steps[steps])
        assert entry["follower_payoff"] == pytest.approx(np.mean(payoffs[steps]))
        assert entry["average_reward"] == pytest.approx(result.rewards[steps].mean())
        assert entry["average_regret"] == pytest.approx(result.regrets[steps].mean())
    assert "adversarial" in run_in_process("replay", "fork.jsonl").out


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_fork_knows_the_informed_regret_of_each_earlier_follower(parent):
    dsg.fork(PARENT, 3, follower="adversarial", log="fork.jsonl")
    summary = dsg.fork("fork.jsonl", 5, follower="myopic", log="second.jsonl").summary
    assert summary["informed_regret"] is None and summary == dsg.replay("second.jsonl").summary
    for name, steps in (("quantal", slice(3)), ("adversarial", slice(3, 5)), ("myopic", slice(5, None))):
        expected = dsg.replay("second.jsonl", against=name).informed_regrets[steps].mean()
        assert summary["by_follower"][name]["informed_regret"] == pytest.approx(expected)


def test_follower_payoff_is_unknown_without_theta():
    result = dsg.run(dsg.load(GAME).game, "random", "random", episodes=2)
    assert result.summary["follower_payoff"] is None
    assert result.table()["follower_payoff"] == [None] * 4


@pytest.mark.parametrize("keys", [{"theta": [2, 3]}, {"theta": [2, 3], "horizon": 3}, {"types": TYPES}])
def test_general_game_is_scored_replayed_and_forked(keys):
    game = RECURRING_GAME | keys
    assert dsg.run(game, "hindsight", episodes=8).informed_regrets == pytest.approx(0, abs=1e-6)
    result = dsg.run(game, "random", episodes=8, log=PARENT)
    assert (result.summary["finished"], result.summary["episodes"]) == (True, 8)
    assert "types" in keys or result.informed_regrets.min() > -1e-6  # One type may reward a deviation.
    assert dsg.replay(PARENT).summary == result.summary
    dsg.fork(PARENT, 4, log="fork.jsonl")
    assert read_moves("fork.jsonl") == read_moves(PARENT)
    thetas = {entry["name"]: entry["theta"] for entry in TYPES} | {None: [2, 3]}
    features = {"low": game["features"], "high": game["states"][1]["features"]}
    payoffs = [
        np.dot(features[step.state][step.leader_action][step.response], thetas[step.follower_type])
        for step in result.steps
    ]
    assert result.follower_payoffs == pytest.approx(payoffs)


def test_both_regrets_have_the_same_expectation_with_types():
    result = dsg.run(RECURRING_GAME | {"types": TYPES}, "random", episodes=1000)
    differences = result.regrets - result.informed_regrets
    assert abs(differences.mean()) < 4 * differences.std() / np.sqrt(len(differences))


def test_unknown_dynamics_are_recorded_and_checked_on_resume():
    game = RECURRING_GAME | {"theta": [2, 3]}
    assert dsg.run(game, episodes=3, unknown="rewards, transitions", log=PARENT).summary["learner"] == "posterior"
    assert read_header(PARENT).settings.unknown == "transitions,rewards"
    assert len(read_steps(PARENT)) == 3
    with pytest.raises(dsg.InputError, match="played with --unknown transitions,rewards"):
        dsg.run(game, unknown="transitions", log=PARENT, resume=True)
    with pytest.raises(dsg.InputError, match="unknown must be"):
        dsg.run(game, unknown="rewards")


def test_sweep_averages_runs_whose_episodes_end_early():
    final_state = {"name": "high", "rewards": [[0, 1, -1], [2, -4, -1]]}
    game = RECURRING_GAME | {"theta": [2, 3], "horizon": 6, "states": [RECURRING_GAME["states"][0], final_state]}
    runs = [dsg.run(game, "random", episodes=4, seed=seed) for seed in range(3)]
    result = dsg.sweep(game, "random", episodes=4, seeds=3, workers=1)
    assert len({len(run.steps) for run in runs}) > 1
    assert max(result.table("curves")["step"]) == min(len(run.steps) for run in runs)
    assert result.table("runs")["follower_payoff"] == pytest.approx([run.summary["follower_payoff"] for run in runs])


def test_gymnasium_adapter_plays_a_general_game():
    from dsg.adapters import LeaderEnv

    environment = LeaderEnv(RECURRING_GAME | {"types": TYPES})
    assert {environment.reset(seed=seed)[0] for seed in range(8)} == {0, 1}
    _, _, is_terminated, _, info = environment.step([0.5, 0.5])
    assert not is_terminated
    assert info["follower_type"] in ("bold", "timid")


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="PettingZoo requires Python below 3.15")
def test_pettingzoo_adapter_plays_a_general_game():
    from dsg.adapters import StackelbergEnv

    both = StackelbergEnv(RECURRING_GAME | {"types": TYPES})
    both.reset(seed=0)
    for _ in range(6):
        state = both.last()[0]
        both.step([0, 1])
        info = both.last()[4]
        assert info["action_mask"].tolist() == [1, 1, state]
        both.step(1)
        assert both.rewards["follower"] == (state + 1) * {"bold": 2, "timid": 1}[info["type"]]


def test_fork_prints_nothing(parent, capsys):
    structlog.reset_defaults()
    dsg.fork(PARENT, 3)
    assert capsys.readouterr().out == ""


def test_fork_names_a_missing_directory(parent):
    with pytest.raises(dsg.InputError, match="the directory missing does not exist"):
        dsg.fork(PARENT, 3, log="missing/fork.jsonl")


def test_fork_repeats_a_separately_started_follower():
    scenario = dsg.load(GAME)
    with Run(scenario, {"learner": "random", "episodes": 15}, PARENT, secret_seed=True) as run:
        list(play_steps(run, FollowerFactory("crowd", scenario.theta, scenario.game)))
    dsg.fork(PARENT, 3, log="fork.jsonl")
    assert read_moves("fork.jsonl") == read_moves(PARENT)
