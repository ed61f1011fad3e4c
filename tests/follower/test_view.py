"""Tests of the presentation model and of its terminal rendering."""

from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console
from support import HARBOUR

import dsg
from follower import terminal, view
from follower.view import ChoiceView, PlayerScore
from leader.welcome import create_welcome
from protocol.messages import Commit, Outcome, Welcome
from scenarios.model.game import FollowerTypes


def create_view(scenario):
    return ChoiceView(create_welcome(scenario.game, "run", 1), scenario.theta)


def create_commit(strategy, seq=1):
    return Commit(seq, 1, 1, "state", tuple(strategy), tuple(range(len(strategy))))


@pytest.mark.parametrize("width", [60, 80, 200])
@pytest.mark.parametrize("spec", ["poaching", "poaching:regions=25,animals=8", "park:sites=1000", "random:p=20"])
def test_terminal_table_keeps_words_whole_and_reports_omitted_features(spec, width):
    scenario = dsg.load(spec)
    choice_view = create_view(scenario)
    action_count = scenario.game.shape[0]
    table, *notes = terminal.render_choices(
        choice_view, choice_view.evaluate_choices(create_commit([1 / action_count] * action_count)), width
    )
    console = Console(width=width, color_system=None)
    with console.capture() as captured:
        console.print(table)
    words = set(captured.get().split())
    for column in table.columns:
        assert {word for text in (column.header, *column.cells) for word in text.plain.split()} <= words
    missing = set(choice_view.feature_names) - {column.header.plain for column in table.columns} - {"avoiding capture"}
    assert bool(missing) == any("No room" in note.plain for note in notes)
    assert {"expected", "payoff"} <= words and table.row_count <= terminal.MAX_ROW_COUNT


def test_truncated_table_lists_highest_payoff_sites():
    scenario = dsg.load("park:sites=100")
    choice_view = create_view(scenario)
    table, *_ = terminal.render_choices(choice_view, choice_view.evaluate_choices(create_commit([0.0] * 100)), 80)
    best = np.argsort(-scenario.game.features[0] @ scenario.theta)[:15]
    assert [int(cell.plain.split(".")[0]) - 1 for cell in table.columns[0].cells] == best.tolist()


def test_only_patrol_games_are_described_with_patrol_terms():
    poaching = create_view(dsg.load("poaching"))
    harbour = dsg.load(HARBOUR)
    assert "“6 left” is the leader's patrol budget" in view.describe_state(poaching, "January, 6 left")
    assert view.describe_role(create_view(harbour)) == "You are the attacker"
    assert "budget" not in view.describe_state(create_view(harbour), "low on fuel")
    meeting = create_view(replace(harbour, game=replace(harbour.game, feature_names=("music", "company"))))
    description = (
        view.describe_role(meeting) + view.describe_rules(meeting) + view.describe_state(meeting, "tickets, 2 left")
    )
    assert "patrol" not in description and "attack" not in description and meeting.is_caught(0, 0) is None


def test_baselines_are_expectations_against_the_same_commitments():
    score = PlayerScore(create_view(dsg.load(HARBOUR)))  # East pays 0.6 and west 0.42, and an arrest costs 0.8.
    score.add_outcome(
        create_commit([0.25, 0.75], 1), Outcome(seq=1, leader_action=1, response=0, reward=0.0, next_state=None)
    )  # east 0.25, west −0.495
    score.add_outcome(
        create_commit([1.0, 0.0], 2), Outcome(seq=2, leader_action=0, response=0, reward=0.0, next_state=None)
    )  # east −0.8, west 0.42
    score.add_outcome(
        create_commit([1.0, 0.0], 3),
        Outcome(seq=3, leader_action=0, response=1, reward=0.0, next_state=None, missed=True),
    )
    assert [total for _, total in score.get_baselines()] == pytest.approx([-0.2, -0.55, 0.67, -0.3125])
    assert "1 of 2 turns" in score.describe_performance()
    assert (score.skill, score.luck) == pytest.approx((-0.2375 / 0.9825, 0.35))


def create_harbour_commit(margin):
    """Return a commit in which east's expected payoff, 0.6 − 1.4x, exceeds west's by `margin`."""
    east = (1.4 - margin) / 2.62
    return create_commit([east, 1 - east])


@pytest.mark.parametrize(("margin", "decimals"), [(0.3, 2), (0.002, 3), (2e-6, 6)])
def test_decimal_count_separates_best_payoff(margin, decimals):
    choice_view = create_view(dsg.load(HARBOUR))
    payoffs = choice_view.evaluate_choices(create_harbour_commit(margin)).payoffs
    assert payoffs.expected_payoffs[0] - payoffs.expected_payoffs[1] == pytest.approx(margin)
    assert payoffs.decimal_count == decimals and payoffs.is_best_as_displayed.tolist() == [True, False]


@pytest.mark.parametrize(
    ("hide_expected", "margin", "expected_count"), [(False, 1e-8, 1), (True, 0.002, 1), (True, 0.02, 0)]
)
def test_difference_below_display_precision_counts_as_best_response(hide_expected, margin, expected_count):
    scenario = dsg.load(HARBOUR)
    score = PlayerScore(ChoiceView(create_welcome(scenario.game, "run", 1), scenario.theta, hide_expected))
    score.add_outcome(
        create_harbour_commit(margin), Outcome(seq=1, leader_action=0, response=1, reward=0.0, next_state=None)
    )
    assert score.best_response_count == expected_count and (
        "less than the screen showed" in score.describe_performance()
    ) == bool(expected_count)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_largest_displayed_payoff_is_a_best_response(unit):
    scenario = dsg.load("poaching")
    choice_view = ChoiceView(create_welcome(scenario.game, "run", 1), unit * scenario.theta)
    for step in dsg.run(scenario, "optimistic", episodes=5).steps:  # It commits close to the follower's ties.
        table, *_ = terminal.render_choices(
            choice_view, choice_view.evaluate_choices(create_commit(step.strategy)), 200
        )
        displayed_payoffs = [float(cell.plain.replace(",", "")) for cell in table.columns[-1].cells]
        assert displayed_payoffs.index(max(displayed_payoffs)) == step.response


def test_turn_uses_the_features_responses_and_type_of_its_commit():
    names = {"leader_actions": ["inspect", "rest"], "follower_actions": ["comply", "cheat", "flee"]}
    welcome = Welcome(protocol=1, run="run", episodes=1, features=None, feature_names=["gain"], **names)
    choice_view = ChoiceView(welcome, None, types=FollowerTypes(("bold", "shy"), np.array([[2.0], [-1.0]]), None))
    features = [[[1], [-4], [100]], [[1], [8], [100]]]
    score = PlayerScore(choice_view)
    for seq, follower_type in enumerate(("bold", "shy"), 1):
        commit = Commit(seq, seq, 1, "calm", (0.5, 0.5), (1, 0), features, follower_type)
        score.add_outcome(commit, Outcome(seq=seq, leader_action=1, response=1, reward=0.0, next_state="calm"))
    # Expected payoffs of comply and cheat are (2, 4) for bold, and (−1, −2) for shy. Fleeing is unavailable.
    assert [total for _, total in score.get_baselines()] == [16 - 8, 4 - 2, 4 - 1, 3 - 1.5]
    assert score.best_response_count == 1
    turn_view = choice_view.get_turn_view(commit)
    table, *_ = terminal.render_choices(turn_view, turn_view.evaluate_choices(commit), 80)
    assert [cell.plain for cell in table.columns[0].cells] == ["1. comply", "2. cheat"]
