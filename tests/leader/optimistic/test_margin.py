"""The default margin of `optimistic` and `anytime`, and the best case of their plans."""

import numpy as np
import pytest
from support import compute_reference_values, edit_scenario

import dsg
from dsg.experiments.studies import PAPER_STUDIES

LEARNERS = ["optimistic", "anytime"]


def make_pricing_game(seed):
    """The follower buys if the expected price in dollars is below its valuation."""
    rng = np.random.default_rng(seed)
    prices = np.linspace(10, rng.uniform(60, 200), rng.integers(2, 11))
    features = [[[1, -price], [0, 0]] for price in prices]
    valuation = rng.uniform(0.3, 0.9) * prices[-1]
    return dsg.from_arrays([[[[price, 0] for price in prices]]], [], features, [valuation, 1])


def make_toll_game(seed):
    """The follower takes a toll road or a slower free road, or stays at home. Features are dollars, minutes, trips."""
    rng = np.random.default_rng(seed)
    tolls = np.linspace(1, rng.uniform(6, 12), rng.integers(3, 7))
    fast_minutes = rng.uniform(10, 25)
    slow_minutes = fast_minutes + rng.uniform(15, 35)
    features = [[[-toll, -fast_minutes, 1], [0, -slow_minutes, 1], [0, 0, 0]] for toll in tolls]
    theta = [1, rng.uniform(0.15, 0.4), rng.uniform(14, 25)]
    return dsg.from_arrays([[[[toll, 0, 0] for toll in tolls]]], [], features, theta)


def make_near_duplicate_game(differences):
    """Responses 0 and 1 both pay the leader, and their utilities differ by `differences`. The value is 26/3."""
    utilities = np.array([[6.0, 6.0, 3.0], [1.0, 1.0, 7.0]])
    utilities[:, 1] += differences
    return dsg.from_matrices([[8, 8, 0], [10, 10, 0]], utilities)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("make_game", [make_pricing_game, make_toll_game])
def test_default_margin_earns_93_percent_in_user_units(make_game, learner):
    summaries = [dsg.run(make_game(seed), learner, episodes=200).summary for seed in range(10)]
    assert np.mean([summary["average_regret"] / summary["hindsight_reward"] for summary in summaries]) <= 0.07


def test_default_margin_has_low_regret_on_poaching():
    regrets = [dsg.run(f"poaching:seed={seed}", episodes=200).summary["average_regret"] for seed in range(5)]
    assert np.mean(regrets) <= 0.05


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("spec", ["poaching:seed=0", "poaching:seed=1", "random:layers=1-2-2,seed=2"])
def test_default_margin_is_invariant_to_feature_units(spec, learner):
    scenario = dsg.load(spec)
    factors = 10 ** np.random.default_rng(0).uniform(-2, 3, len(scenario.theta))
    rescaled = edit_scenario(
        scenario, features=(scenario.game.features * factors).tolist(), theta=(scenario.theta / factors).tolist()
    )
    expected = dsg.run(scenario, learner, episodes=30)
    actual = dsg.run(rescaled, learner, episodes=30)
    assert [step.response for step in actual.steps] == [step.response for step in expected.steps]
    assert actual.regrets == pytest.approx(expected.regrets, abs=1e-4)
    learned = actual.summary["learned"]
    true_direction = rescaled.theta / np.linalg.norm(rescaled.theta)
    assert (learned["low"] <= true_direction + 1e-7).all() and (true_direction - 1e-7 <= learned["high"]).all()


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("differences", [0, 1e-2, 1e-7, 1e-11, (0.01, -0.01), (1e-4, 0), (0.002, -0.004)])
def test_near_duplicate_responses_keep_the_reward(differences, learner):
    game = make_near_duplicate_game(differences)
    assert dsg.run(game, learner, episodes=100).summary["average_regret"] < 0.4
    assert dsg.plan(game, learner=learner)["value"] >= 26 / 3


@pytest.mark.parametrize("episode_count", [1, 60])
@pytest.mark.parametrize("seed", range(6))
def test_best_case_is_at_least_the_true_value(seed, episode_count):
    rng = np.random.default_rng(seed)
    tied = dsg.from_arrays([rng.integers(-2, 3, (1, 3, 4))], [], rng.integers(-1, 2, (3, 4, 2)), [1, 2])
    for scenario in (tied, dsg.load(f"random:layers=1-2,p={1 + seed % 4},seed={seed}"), make_toll_game(seed)):
        history = dsg.run(scenario, episodes=episode_count)
        true_values = compute_reference_values(scenario.game, scenario.theta)
        plan = dsg.plan(scenario, history, learner="optimistic")
        assert ([state["value"] for state in plan["states"].values()] >= true_values - 1e-9).all()
        assert dsg.plan(scenario, history, epsilon=0.2)["value_range"][1] >= true_values[0] - 1e-9


def test_best_case_is_tight_when_theta_is_identified():
    scenario = dsg.load("random:layers=1-2,p=1")
    plan = dsg.plan(scenario, dsg.run(scenario, episodes=2), learner="optimistic")
    assert plan["value"] == pytest.approx(compute_reference_values(scenario.game, scenario.theta)[0], abs=1e-3)


def test_summary_reports_final_epsilon_in_run_and_replay():
    result = dsg.run("poaching", episodes=100, log="run.jsonl")
    assert result.summary["epsilon"] < result.steps[0].margin
    assert dsg.replay("run.jsonl").summary["epsilon"] == result.summary["epsilon"]


def test_explicit_epsilon_is_reported_even_if_infeasible():
    result = dsg.run("poaching", episodes=30, epsilon=0.9)
    assert result.summary["epsilon"] == 0.9 > result.steps[-1].margin


def test_paper_experiments_include_the_fixed_margin():
    cells = [cell for study in PAPER_STUDIES.values() for cell in study.curves.values() if cell.learner == "optimistic"]
    assert {cell.epsilon for cell in cells} == {"fixed", None}
    steps = dsg.run("poaching", episodes=100, epsilon="fixed").steps
    assert len({step.epsilon or step.margin for step in steps}) == 1


@pytest.mark.parametrize("seed", [0, 1, 1013])
def test_adversary_does_not_fit_with_default_margin(seed):
    summary = dsg.run(f"poaching:seed={seed}", "optimistic", "adversarial", episodes=50, seed=seed).summary
    assert summary["learned"]["fits"] is False
