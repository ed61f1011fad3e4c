"""Tests of schedules against learning followers, replayed against the real followers."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import dsg

# The leader pays a share of the output, 0, 6 or 12. The three efforts cost 0, 2 and 6.
CONTRACT = dsg.from_matrices([[0, 6, 12], [0, 0, 0]], [[0, -2, -6], [0, 4, 6]])


def play_schedule(scenario, follower, schedule, seed=0):
    """Return the leader's mean expected reward from `schedule` against the responses of `follower`."""

    class ScheduleLearner:
        def commit(self, state, episode):
            return schedule[episode - 1]

        def observe(self, step):
            pass

    steps = dsg.run(scenario, ScheduleLearner, follower, episodes=len(schedule), seed=seed).steps
    return np.mean([step.strategy @ scenario.game.rewards[0, :, step.response] for step in steps])


def test_contract_schedule_reaches_the_free_fall_value():
    # The mean share falls from 2/3 at half time to 1/3 at the end: (12 + 6) / 2 − 12 / 3 = 5.
    solution = dsg.solve(CONTRACT, "ftl", episodes=300)
    assert solution["stackelberg_value"] == pytest.approx(4)
    assert 5 <= solution["value"] < 5.05
    assert play_schedule(CONTRACT, "ftl", solution["schedule"]) == pytest.approx(solution["value"])


def test_multiplicative_weights_value_matches_play():
    solution = dsg.solve(CONTRACT, "mwu:rate=0.2", episodes=100)
    rewards = [play_schedule(CONTRACT, "mwu:rate=0.2", solution["schedule"], seed) for seed in range(10)]
    assert solution["value"] > 4.5
    assert np.mean(rewards) == pytest.approx(solution["value"], abs=3 * np.std(rewards, ddof=1) / np.sqrt(10))


@pytest.mark.parametrize("seed", range(5))
def test_schedule_is_at_least_the_stackelberg_value_and_at_most_the_exhaustive_optimum(seed):
    rewards, utilities = np.random.default_rng(seed).random((2, 2, 2))
    scenario = dsg.from_matrices(rewards, utilities)
    optimum = -np.inf
    for responses in map(list, product(range(2), repeat=4)):
        losses = utilities[:, np.subtract(1, responses)] - utilities[:, responses]
        rows = (np.tri(4, k=-1)[:, :, None] * losses.T[:, None]).reshape(4, 8)
        result = linprog(-rewards.T[responses].ravel(), rows, np.zeros(4), np.kron(np.eye(4), [1, 1]), np.ones(4))
        optimum = max(optimum, -result.fun / 4 if result.success else -np.inf)
    solution = dsg.solve(scenario, "ftl", episodes=4)
    assert solution["stackelberg_value"] - 1e-3 <= solution["value"] <= optimum + 1e-9
    assert play_schedule(scenario, "ftl", solution["schedule"]) == pytest.approx(solution["value"])


@pytest.mark.parametrize(
    ("game", "against", "episodes", "message"),
    [
        (CONTRACT, "ftl", None, "need each other"),
        (CONTRACT, "myopic", 10, "need each other"),
        (CONTRACT, "ftl", 10**6, "10,000"),
        ("poaching", "mwu", 10, "one state"),
    ],
)
def test_unsupported_request_raises_input_error(game, against, episodes, message):
    with pytest.raises(dsg.InputError, match=message):
        dsg.solve(game, against, episodes=episodes)


def test_solve_command_prints_the_schedule(run_in_process):
    dsg.save(CONTRACT, "contract.json")
    output = run_in_process("solve", "contract.json", "--against", "ftl", "--episodes", "300").out
    assert "a schedule against ftl, with value 5.0" in output and "The Stackelberg value is 4." in output
