"""The informed regret is measured against the actual follower's response model."""

import json
from pathlib import Path

import numpy as np
import pytest

import dsg
from dsg.runs.formatting import describe_regret

PARK = "park:sites=9,teams=2,periods=2,budget=4"


@pytest.fixture
def pennies():
    """Write matching pennies with a θ under which the follower and `hindsight` always play action 0."""
    dsg.save(dsg.from_matrices([[1, -1], [-1, 1]], [[1, 0], [1, 0]]), "pennies.json")
    return "pennies.json"


@pytest.mark.parametrize(
    ("follower", "informed", "average"),
    [("myopic", 0, 0), ("adversarial", 1, 2), ("adversarial:independent=true", 1, 2), ("random", 0, None)],
)
def test_informed_regret_matches_closed_form(pennies, follower, informed, average):
    result = dsg.run(pennies, "hindsight", follower, episodes=3)
    assert result.summary["informed_regret"] == pytest.approx(informed, abs=1e-6)
    assert result.informed_regrets == pytest.approx([informed] * 3, abs=1e-6)
    assert average is None or result.summary["average_regret"] == pytest.approx(average)


@pytest.mark.parametrize("follower", ["quantal", "adversarial:independent=true"])
@pytest.mark.parametrize("game", ["random:layers=1-2-2", PARK])
def test_optimal_policy_has_zero_informed_regret(game, follower):
    states = list(dsg.solve(game, follower)["states"].values())

    class OptimalLearner:
        def commit(self, state, episode):
            return states[state]["strategy"]

    result = dsg.run(game, OptimalLearner, follower, episodes=3)
    assert abs(result.informed_regrets).max() < 1e-6


def test_informed_regret_against_adversary_needs_no_theta(pennies):
    summary = dsg.run(dsg.load(pennies).game, "random", "adversarial", episodes=3).summary
    assert summary["informed_regret"] > 0 and summary["average_regret"] is None


def test_informed_regret_tracks_switching_follower(pennies):
    result = dsg.run(pennies, "hindsight", "switching:at=3,to=-1", episodes=4)
    assert result.informed_regrets == pytest.approx([0, 0, 2, 2])


def test_informed_regret_is_primary_metric_of_run_and_replay(pennies, run_in_process):
    arguments = (pennies, "--learner", "hindsight", "--follower", "adversarial", "--log", "run.jsonl")
    stdout = run_in_process("run", *arguments).out
    assert stdout.splitlines()[1].split()[:3] == ["informed", "regret", "1"] and "against adversarial" in stdout
    assert run_in_process("replay", "run.jsonl").out.startswith(stdout)


def test_summary_omits_regret_for_unknown_follower(pennies, run_in_process):
    result = dsg.run(pennies, "hindsight", lambda commit: commit.prefer[-1], episodes=3, log="run.jsonl")
    assert result.summary["informed_regret"] is None and np.isnan(result.informed_regrets).all()
    stdout = run_in_process("replay", "run.jsonl").out
    assert "informed regret" not in stdout and "average regret" not in stdout and "--against SPEC" in stdout
    assert stdout.splitlines()[1].split()[:2] == ["average", "reward"] and "regret" not in repr(result)

    output = run_in_process("replay", "run.jsonl", "--against", "adversarial", "--json")
    assert json.loads(output.out)["informed_regret"] == pytest.approx(1) and output.err == ""
    assert "would never give 3 of the 3" in run_in_process("replay", "run.jsonl", "--against", "myopic").err
    assert "no response model" in run_in_process("replay", "run.jsonl", "--against", "mwu", status=2).err


def test_informed_regret_is_undefined_after_follower_swap(pennies):
    dsg.run(pennies, "hindsight", "adversarial", episodes=4, log="whole.jsonl")
    Path("run.jsonl").write_bytes(b"".join(Path("whole.jsonl").read_bytes().splitlines(keepends=True)[:3]))
    assert dsg.run(pennies, follower="myopic", log="run.jsonl", resume=True).summary["informed_regret"] is None
    assert dsg.replay("run.jsonl").summary["informed_regret"] is None
    assert dsg.replay("run.jsonl", until=2).summary["informed_regret"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("follower", "expected_regrets"),
    [
        ("myopic", {"left": 0.5, "right": 1.5}),
        ("random", {"left": 0.25, "right": 0.75}),
        ("noisy:rate=0.5", {"left": 0.375, "right": 1.125}),
        ("switching:at=1,to=1-1", {"left": 0.5, "right": 1.5}),
    ],
)
def test_informed_regret_in_a_game_with_types_is_against_each_types_model(follower, expected_regrets):
    """`trade` is dominant for both types, and pays the leader 1 or 3 after `open`, which it plays half of the time."""
    document = {
        "format": "dsg-game/2",
        "leader_actions": ["open", "close"],
        "follower_actions": ["trade", "leave"],
        "features": [[[1, 1], [0, 0]], [[1, 1], [0, 0]]],
        "types": [{"name": "left", "share": 0.5, "theta": [1, 0]}, {"name": "right", "share": 0.5, "theta": [0, 1]}],
        "states": [{"name": "day", "rewards": {"left": [[1, 0], [0, 0]], "right": [[3, 0], [0, 0]]}}],
    }

    class UniformLearner:
        def commit(self, state, episode):
            return [0.5, 0.5]

    Path("typed.json").write_text(json.dumps(document))
    result = dsg.run("typed.json", UniformLearner, follower, episodes=12)
    assert {step.follower_type for step in result.steps} == {"left", "right"}
    assert result.informed_regrets == pytest.approx([expected_regrets[step.follower_type] for step in result.steps])


def test_regret_description_attributes_the_difference_to_the_drawn_types():
    summary = dsg.run("moving-target", "hindsight", episodes=3).summary
    assert summary["informed_regret"] != pytest.approx(summary["average_regret"])
    assert describe_regret(summary).endswith("which responses or types occurred.")


@pytest.mark.parametrize(
    ("dynamics", "expected"),
    [
        ({"horizon": 3}, (2 * 1.75 + 5 * 0.75) / (1.75 + 0.75)),
        ({"horizon": 40}, (2 * 2 + 5) / 3),
        ({"discount": 0.5}, (2 * 4 / 3 + 5 / 3) / (5 / 3)),
    ],
)
def test_hindsight_reward_is_per_expected_step_when_episodes_end_early(dynamics, expected):
    """The expected values weight each state's reward by its expected discounted number of visits."""
    states = [
        {"name": "open", "rewards": [[2]], "transitions": [[{"open": 0.5, "closed": 0.5}]]},
        {"name": "closed", "rewards": [[5]]},
    ]
    document = {"format": "dsg-game/2", "leader_actions": ["a"], "follower_actions": ["b"], "states": states}
    summary = dsg.run(document | {"features": [[[1]]], "theta": [1]} | dynamics, "hindsight", episodes=1).summary
    assert summary["hindsight_reward"] == pytest.approx(expected)
