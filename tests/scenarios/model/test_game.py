"""The `StackelbergGame` protocol and the dynamic-programming driver."""

import subprocess
import sys

import numpy as np
import pytest

import dsg
from scenarios.model.game import StackelbergGame
from scenarios.solvers.dynamic_programming import Policy, run_dynamic_programming

TABULAR = "random:layers=1-3-2,seed=1"
COVERAGE = "park:sites=5,teams=2,periods=3,budget=4"


def maximize_jointly(policy, states, action_values):
    policy.values[states] = action_values.max(axis=(1, 2))


def test_tabular_action_values_add_the_expected_next_value():
    game = dsg.load(TABULAR).game
    values = np.random.default_rng(0).normal(size=6)
    actual = np.empty((4, 4, 4))
    game.compute_action_values(values, range(2, 6), actual)
    for index, a, b in np.ndindex(actual.shape):
        next_states, probabilities = game.successors(2 + index, a, b)
        expected = game.rewards[2 + index, a, b] + values[next_states] @ probabilities
        assert actual[index, a, b] == pytest.approx(expected)


def test_coverage_action_values_add_the_next_period_value():
    game = dsg.load(COVERAGE).game
    actual = np.empty((3, 2, 5))
    game.compute_action_values(np.array([100.0, 20.0, 3.0]), range(3), actual)
    assert actual == pytest.approx(game.rewards + np.reshape([20, 3, 0], (3, 1, 1)))


@pytest.mark.parametrize("spec", [TABULAR, COVERAGE, "poaching"])
def test_normalized_weights_are_feasible(spec):
    game = dsg.load(spec).game
    assert isinstance(game, StackelbergGame)
    for weights in np.random.default_rng(0).exponential(size=(20, game.shape[0])):
        assert (
            game.get_validation_error(game.initial_state, game.normalize_weights(game.initial_state, weights).tolist())
            is None
        )


def test_tabular_reward_range_excludes_unavailable_actions():
    game = dsg.from_arrays([[[[3, 5], [9, 9]]]], available=[[[1, 0]]]).game
    assert game.reward_range == (3, 5)


def test_driver_matches_recursive_maximization():
    game = dsg.load(TABULAR).game

    def compute_value(state):
        totals = []
        for a, b in np.ndindex(4, 4):
            next_states, probabilities = game.successors(state, a, b)
            totals.append(game.rewards[state, a, b] + np.dot(list(map(compute_value, next_states)), probabilities))
        return max(totals)

    policy = run_dynamic_programming(game, maximize_jointly)
    assert policy.values == pytest.approx([compute_value(state) for state in range(6)])


def test_driver_keeps_the_values_of_excluded_states():
    game = dsg.load(COVERAGE).game
    policy = Policy.from_game(game)
    policy.values[:] = 7.0
    run_dynamic_programming(game, maximize_jointly, policy, range(1, 2))
    assert policy.values == pytest.approx([7, 7 + game.rewards[1].max(), 7])


def test_building_games_imports_no_compiler_or_geographic_library():
    script = "import sys, dsg; dsg.load('poaching'); dsg.load('park'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "pyproj", "shapely"} & set(modules)
