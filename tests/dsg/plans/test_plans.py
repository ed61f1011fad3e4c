"""`solve` and `plan`, as commands and in Python."""

import io
import re
from contextlib import redirect_stderr

import numpy as np
import pandas as pd
import pytest
from support import wait_until

import dsg
from dsg.cli import display
from dsg.cli.main import main
from scenarios.errors import progress_status

PENNIES = dsg.from_matrices([[3, -1], [-1, 1]], [[1, 0], [1, 0]])
PARK = "park:sites=9,teams=2,periods=3,budget=6"


class FrequencyLearner:
    def __init__(self, game):
        self.game = game
        self.counts = np.zeros(2)

    def commit(self, state, episode):
        return np.eye(2)[(self.game.rewards[state] @ self.counts).argmax()]

    def observe(self, step):
        self.counts[step.response] += 1


class HistoryLearner(FrequencyLearner):
    def read_history(self, history):
        self.counts = np.bincount(history.responses, minlength=2)
        return history.labels[:1]

    def commit(self, state, episode):
        return dsg.Commitment(super().commit(state, episode), expected=self.counts.argmax())

    observe = None


@pytest.mark.parametrize(
    ("against", "value"),
    [
        ("myopic", 3),
        ("noisy:rate=0.5", 2),
        ("random", 1),
        ("adversarial", 1 / 3),
        ("adversarial:slack=0.5", 3),
        ("quantal:rationality=1", (3 * np.e - 1) / (np.e + 1)),
        ("crowd:thetas=1,-1,shares=1,4", 0.6),
    ],
)
def test_solve_matches_closed_form_for_each_response_model(against, value):
    solution = dsg.solve(PENNIES, against)
    assert solution["value"] == pytest.approx(value, abs=1e-6) and 0 <= solution["gap"] < 0.01


def test_solve_requires_theta_only_if_follower_uses_it():
    assert dsg.solve(PENNIES.game, "adversarial")["value"] == pytest.approx(1 / 3)
    for against, cause in (("quantal", "needs the follower's true theta"), ("drifting", "choose from")):
        with pytest.raises(dsg.InputError, match=cause):
            dsg.solve(PENNIES.game, against)


@pytest.mark.parametrize(("learner", "value", "rejected_count"), [(FrequencyLearner, -1, 0), (HistoryLearner, 1, 1)])
def test_plan_accepts_custom_learner(learner, value, rejected_count):
    plan = dsg.plan(PENNIES, {"a0": [1, 0], "a1": [0, 1], "response": ["b1", "b1"]}, learner=learner)
    assert plan["states"]["s0_0"]["strategy"] == [0, 1]
    assert (plan["value"], plan["worst_case"], plan["contradictions"]) == (value, -1, rejected_count)


@pytest.mark.parametrize("game", ["poaching", PARK])
def test_result_journal_and_dataframe_give_same_plan_value(game):
    result = dsg.run(game, "random", episodes=4, log="run.jsonl")
    values = [dsg.plan(game, history)["value"] for history in (result, "run.jsonl", pd.DataFrame(result.table()))]
    assert values == pytest.approx([values[0]] * 3, rel=0.02)
    with pytest.raises(dsg.InputError, match="not this game's"):
        dsg.plan("random", result)


def test_optimistic_plan_value_is_labeled_best_case(capsys):
    assert main(["plan", "poaching", "--learner", "optimistic"]) == 0
    stdout = capsys.readouterr().out
    assert "best-case value" in stdout and "worst-case value" in stdout and "posterior" in stdout


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "posterior"),
        ({"epsilon": 0.1}, "optimistic"),
        ({"solver": "auto"}, "optimistic"),
        ({"plan_budget": "1s"}, "optimistic"),
    ],
)
def test_default_learner_is_posterior_unless_a_planner_option_is_given(options, expected):
    assert dsg.plan(PENNIES, {"a0": [1], "a1": [0], "response": ["b0"]}, **options)["learner"] == expected


def test_plan_from_newest_first_history_targets_the_recent_follower():
    game = "poaching:months=1"
    table = pd.DataFrame(dsg.run(game, "random", "switching:at=41", episodes=80).table())
    table["date"] = pd.date_range("2026-01-01", periods=80)
    expected = dsg.plan(game, table, seed=1)
    with pytest.warns(dsg.InputNote, match="order of time"):
        actual = dsg.plan(game, table[::-1], seed=1)
    assert expected["learned"]["changed_at"] and actual["states"] == expected["states"]


def test_schedule_seed_is_random_by_default():
    first, second = (dsg.plan(PARK, draw=True) for _ in range(2))
    assert first["seed"] != second["seed"] and len(first["schedule"]) == 3
    assert dsg.plan(PARK, draw=True, seed=5)["schedule"] == dsg.plan(PARK, draw=True, seed=5)["schedule"]


@pytest.mark.parametrize("compute_policy", [dsg.solve, dsg.plan])
def test_coverage_plan_respects_start_period_and_remaining_budget(compute_policy):
    states = compute_policy(PARK, state="february", left=1.5)["states"]
    spent = sum(dsg.load(PARK).game.costs @ state["strategy"] for state in states.values())
    assert list(states) == ["February", "March"] and 0 < spent <= 1.5 + 1e-9
    with pytest.warns(dsg.InputNote, match="assuming a remaining budget of 2,"):
        compute_policy(PARK, state="March")
    with pytest.raises(dsg.InputError, match="has none"):
        compute_policy("park", left=1)


def test_display_status_prints_progress_after_delay(monkeypatch):
    monkeypatch.setattr(display, "STATUS_DELAY_SECONDS", 0.01)
    # Reading from `capsys` empties it, which can lose what another thread writes meanwhile.
    with redirect_stderr(io.StringIO()) as stderr, display.display_status():
        progress_status.set_progress("rows", 2000, 5000)
        wait_until(stderr.getvalue)
    assert stderr.getvalue().startswith("dsg: rows: 2,000 of 5,000")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"roster": "r.csv"}, "--roster needs"), ({"incidents": "i.csv", "draw": True}, "--draw cannot")],
)
def test_log_and_history_options_are_mutually_exclusive(options, cause):
    with pytest.raises(dsg.InputError, match=cause):
        dsg.plan(PARK, **options)


def test_plan_with_a_large_epsilon_separates_its_own_value_from_the_best_case(capsys):
    """The best case is two units at $40, and an epsilon of 0.1 permits no sale."""
    assert main(["plan", "pricing:discount=0", "--epsilon", "0.1"]) == 0
    match = re.search(
        r"best-case value is (\S+) .* With its --epsilon, this plan's value is 0\.", capsys.readouterr().out
    )
    assert 80 <= float(match[1]) <= 80.1  # The upper bound includes the planner's optimality gap.
