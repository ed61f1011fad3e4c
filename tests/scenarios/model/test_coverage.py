"""Sampling, validation and budget accounting in a step of a coverage game."""

import numpy as np
import pytest

import dsg
from scenarios.model.sampling import sample_covered_sites
from scenarios.model.simulator import GameSimulator, InvalidActionError, validate_commitment

GAME = dsg.from_coverage(
    2, [[-9, -4, -2], [2, 1, 1]], [[7, 8, 3], [-1, -1, -1]], [1], periods=["May", "June"], costs=[10, 20, 0], budget=25
).game


def test_sampled_patrols_match_marginals_within_team_count():
    rng = np.random.default_rng(0)
    grid = (np.arange(1000) + 0.5) / 1000
    for _ in range(20):
        coverage = rng.choice([0, 0, 1, *rng.random(4).round(3)], 12)
        teams = int(np.ceil(coverage.sum() - 1e-9)) + rng.integers(2)
        patrols = [sample_covered_sites(coverage, teams, uniform) for uniform in grid]
        assert np.bincount([b for patrol in patrols for b in patrol], minlength=12) / 1000 == pytest.approx(coverage)
        assert all(len(patrol) <= teams and abs(len(patrol) - coverage.sum()) < 1 for patrol in patrols)


def test_rounding_error_does_not_exceed_team_count():
    assert sample_covered_sites([1, 1, 1e-9], 2, 0.0) == (0, 1)


@pytest.mark.parametrize(
    ("coverage", "cause"),
    [
        ((1, 0), "3 numbers"),
        ((1.2, 0, 0), "from 0 to 1"),
        ((np.nan, 0, 0), "from 0 to 1"),
        ((1, 0.5, 1), "more than the 2 teams"),
        ((1, 1, 0), "costs 30, but the remaining budget is 25"),
    ],
)
def test_infeasible_coverage_is_rejected(coverage, cause):
    with pytest.raises(InvalidActionError, match=cause):
        validate_commitment(GAME, GAME.initial_state, coverage, (0, 1, 2))


def test_budget_decreases_by_expected_cost_and_resets_each_episode():
    simulator = GameSimulator(GAME, seed=0)
    first = simulator.play_step((1, 0.5, 0), (0, 1, 2), 0)
    assert (first.reward, first.next_state, simulator.game_state.remaining_budget) == (2, 1, 5) and 0 in first.patrol
    assert GAME.get_validation_error(simulator.game_state, (0.5, 0, 1)) is None and GAME.get_validation_error(
        simulator.game_state, (0.6, 0, 1)
    )
    assert simulator.play_step((0, 0, 1), (0, 1, 2), 1).reward == -4
    assert (simulator.episode, simulator.state, simulator.game_state.remaining_budget) == (2, 0, 25)


def test_make_feasible_returns_valid_coverage():
    for weights in np.random.default_rng(0).normal(0.5, 1, (200, 3)):
        assert GAME.get_validation_error(GAME.initial_state, GAME.make_feasible(GAME.initial_state, weights)) is None
