"""Edge-case arguments to the game builders."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dsg


def test_budget_beyond_float_precision_does_not_bind():
    large_value, sufficient_value = (dsg.solve(f"poaching:budget={budget}")["value"] for budget in (1e18, 8))
    assert large_value == pytest.approx(sufficient_value)


def test_per_period_budget_array_is_rejected():
    with pytest.raises(dsg.InputError, match="the budget must have shape"):
        dsg.from_coverage(1, np.eye(2), np.eye(2), budget=np.ones(2))


@pytest.mark.parametrize(("start", "horizon", "message"), [([0], 2, "must be hashable"), (0, 2.5, "whole number")])
def test_from_functions_requires_hashable_start_and_integer_horizon(start, horizon, message):
    arguments = {"leader_actions": ["a"], "follower_actions": ["b"], "reward": lambda *_: 0, "transition": lambda *_: 0}
    with pytest.raises(dsg.InputError, match=message):
        dsg.from_functions(start=start, horizon=horizon, **arguments)


def test_reordered_data_frames_with_default_labels_are_aligned():
    leader = pd.DataFrame([[2, 4], [1, 3]])
    follower = pd.DataFrame([[1, 0], [0, 3]])
    for frames in ((leader, follower[::-1]), (leader[::-1], follower), (leader, follower[[1, 0]])):
        assert dsg.solve(dsg.from_matrices(*frames))["value"] == pytest.approx(3.75)


@pytest.mark.parametrize("arguments", [{"theta": np.ones((3, 2))}, {"types": {"a": (1, np.ones((3, 2)))}}])
def test_transposed_payoff_matrix_is_rejected(arguments):
    with pytest.raises(dsg.InputError, match="transpose it"):
        dsg.from_arrays(np.ones((1, 2, 3)), **arguments)


@pytest.mark.parametrize("convert", [np.array, lambda table: sparse.coo_array(table.reshape(2, 2))])
def test_from_arrays_accepts_start_index_and_array_of_feature_names(convert):
    transitions = convert(np.reshape([0, 0, 1, 0], (2, 1, 1, 2)))
    scenario = dsg.from_arrays(
        [[[1]], [[4]]], transitions, [[[0, 0]]], [1, 1], start=1, discount=0.5, feature_names=pd.Index(["x", "y"])
    )
    assert dsg.solve(scenario)["value"] == 4.5 and scenario.game.feature_names == ("x", "y")


def test_journal_of_game_with_padded_names_replays():
    names = {"states": [" s"], "leader_actions": ["a", " b"], "follower_actions": ["c ", "d"]}
    scenario = dsg.from_arrays([np.eye(2)], types={" t": (1, np.eye(2))}, **names)
    result = dsg.run(scenario, "random", episodes=3, log="run.jsonl")
    assert dsg.replay("run.jsonl").steps == result.steps
    assert scenario.game.leader_actions == ("a", "b")


def test_prices_that_differ_in_the_seventh_digit_have_distinct_names():
    assert dsg.load("pricing:prices=1000001-1000002").game.leader_actions == ("$1000001", "$1000002")


def test_option_given_by_position_and_by_name_is_rejected():
    with pytest.raises(dsg.InputError, match="'layers' is given twice"):
        dsg.load("random:3,layers=1")
