"""The behavior of the built-in learners, and the validation of custom learners."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support import edit_scenario

import dsg
from dsg.experiments.studies import NINE_STATE_GAME, TOURNAMENT_FOLLOWERS
from dsg.runs import scoring
from follower.behaviors import strategic
from leader.bayesian.tabular_search import ContinuationValues
from leader.registry import LEARNERS


def compute_mean_regret(spec, learner, game_count, episodes=20):
    return np.mean(
        [dsg.run(f"{spec},seed={s}", learner, episodes=episodes, seed=s).regrets.mean() for s in range(game_count)]
    )


def is_close_to_theta(learned, theta):
    """Compare the angular error with the reported spread, because only relevant directions are learned."""
    return np.degrees(np.arccos(np.dot(learned["theta"], theta))) < min(1.5 * learned["spread_degrees"], 20)


def test_learners_have_expected_regret_order():
    regret = {learner: compute_mean_regret(NINE_STATE_GAME, learner, 12) for learner in LEARNERS}
    assert regret["hindsight"] == pytest.approx(0, abs=1e-9)
    assert regret["posterior"] < 0.025 < regret["optimistic"] <= 0.08
    assert max(regret["optimistic"], regret["anytime"]) < min(regret["q-learning"], regret["random"]) / 2


@pytest.mark.parametrize("follower", TOURNAMENT_FOLLOWERS)
def test_every_learner_finishes_against_every_follower(follower, monkeypatch):
    # The baseline and a deceptive follower's decoy do not depend on the learner, so each is solved once.
    monkeypatch.setattr(scoring, "InformedBaseline", cache(scoring.InformedBaseline))
    compute_payoff = strategic.compute_deception_payoff
    get_payoff = cache(lambda game, theta, decoy, share: compute_payoff(game, np.array(theta), np.array(decoy), share))
    monkeypatch.setattr(
        strategic,
        "compute_deception_payoff",
        lambda game, theta, decoy, share: get_payoff(game, (*theta,), (*decoy,), share),
    )
    for scenario in map(dsg.load, ("random:layers=1-2-2", "poaching")):
        for learner in LEARNERS:
            result = dsg.run(scenario, learner, follower.replace("at=50", "at=6"), episodes=12)
            assert result.summary["finished"] and np.isfinite(result.regrets).all()


@pytest.mark.parametrize("learner", sorted(set(LEARNERS) - {"hindsight"}))
def test_play_depends_on_the_seed_and_the_responses_but_not_on_theta(learner):
    def play_moves(game, seed):
        steps = dsg.run(game, learner, "scripted:0,1,1,3,2,loop=true", episodes=6, seed=seed).steps
        return [(step.strategy, step.leader_action, step.next_state) for step in steps]

    scenario = dsg.load("random:layers=1-3-3")
    assert play_moves(scenario, 1) == play_moves(edit_scenario(scenario, theta=None), 1) != play_moves(scenario, 2)


def test_custom_learner_cannot_request_theta():
    with pytest.raises(dsg.InputError, match="theta"):
        dsg.run("poaching", lambda game, theta: None)


@pytest.mark.parametrize("strategy", [[0.5, 0.5], [2, -1, 0, 0, 0], [float("nan")] * 5, [0, 0, 1, 0, 0], None])
def test_invalid_strategy_raises(strategy):
    class ConstantLearner:
        def commit(self, state, episode):
            return strategy

    with pytest.raises(RuntimeError, match="is invalid"):
        dsg.run("poaching", ConstantLearner)


def test_repeated_commitment_is_revalidated_against_remaining_budget():
    zero_coverage, full_coverage = (dsg.Commitment((share,) * 4, (0, 1, 2, 3)) for share in (0.0, 0.25))
    scenario = dsg.load("park:sites=4,teams=1,periods=2")
    scenario = edit_scenario(scenario, budget=1.5 * float(scenario.game.costs.mean()))

    class OverspendingLearner:
        def commit(self, state, episode):
            return zero_coverage if (state, episode) == (0, 1) else full_coverage

    assert dsg.run(scenario, OverspendingLearner, episodes=1).summary["finished"]
    with pytest.raises(RuntimeError, match="is invalid"):
        dsg.run(scenario, OverspendingLearner, episodes=2)


def test_mutated_commitment_is_not_cached():
    commitment = dsg.Commitment([1.0, 0.0], (0, 1))

    class MutatingLearner:
        def commit(self, state, episode):
            commitment.strategy.reverse()
            return commitment

    steps = dsg.run(dsg.from_matrices([[2, 4], [1, 3]], [[1, 0], [0, 1]]), MutatingLearner, episodes=3).steps
    assert [step.leader_action for step in steps] == [1, 0, 1]


def test_anytime_doubles_segments_and_can_reset_version_space():
    carried, discarded = (
        dsg.run("random", f"anytime:first=2,carry={c}", episodes=30, epsilon="fixed") for c in ("true", "false")
    )
    margins = [step.margin for step in carried.steps[::5]]
    assert [margins.count(margin) for margin in dict.fromkeys(margins)] == [2, 4, 8, 16]
    assert margins[2] / margins[0] == pytest.approx(2 ** (-1 / 4))
    assert discarded.summary["mistakes"] > carried.summary["mistakes"]


def test_q_learning_converges_on_strategy_grid():
    result = dsg.run(dsg.from_matrices([[2, 4], [1, 3]], [[1, 0], [0, 1]]), "q-learning:optimism=1", episodes=3000)
    assert all(round(10 * share, 9).is_integer() for step in result.steps for share in step.strategy)
    assert np.median(result.regrets[-500:]) <= 0.2


@pytest.mark.parametrize("seed", range(3))
def test_posterior_estimates_noise_rate(seed):
    scenario = dsg.load(f"random:seed={seed}")
    result = dsg.run(scenario, "posterior", "noisy:rate=0.2", episodes=80, seed=seed)
    learned = result.summary["learned"]
    assert learned["noise"] == pytest.approx(0.15, abs=0.06)  # A quarter of the random responses are right.
    assert learned["changed_at"] is None and is_close_to_theta(learned, scenario.theta)
    assert result.informed_regrets[-100:].mean() < 0.01


EARLY_CHANGE_POINT = pytest.mark.xfail(reason="a near tie makes step 150 surprising, so the change is dated there")


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=EARLY_CHANGE_POINT), 2])
def test_posterior_detects_change_point(seed):
    scenario = dsg.load(f"random:seed={seed}")
    follower = "switching:at=31,to=" + ",".join(map(str, -scenario.theta))
    learned = dsg.run(scenario, "posterior", follower, episodes=50, seed=seed).summary["learned"]
    assert 151 <= learned["changed_at"] <= 155
    assert set(range(1, 151)) <= set(learned["disbelieved"])
    assert is_close_to_theta(learned, -scenario.theta)


def test_posterior_has_low_regret_with_ten_thousand_states():
    assert dsg.run("random:layers=1-9-90-900-9000,successors=3", "posterior").regrets[50:].mean() < 0.03


def test_posterior_updates_continuation_values_at_doubling_intervals_in_a_long_episode(monkeypatch):
    step_counts = []
    update_values = ContinuationValues.update_values

    def record_update(self, followers, step_count, rng):
        step_counts.append(step_count)
        update_values(self, followers, step_count, rng)

    monkeypatch.setattr(ContinuationValues, "update_values", record_update)
    dsg.run("random:layers=1" + "-2" * 39, "posterior", episodes=1)
    assert step_counts == [0, 2, 4, 8, 16, 32]


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
def test_payoff_table_is_learned_without_features(learner):
    Path("g.json").write_text(
        '{"format": "dsg-game/1", "leader_actions": ["u", "d"], "follower_actions": ["l", "r"],'
        '"theta": [[6, 5], [0, 1]], "layers": [[{"name": "s", "rewards": [[2, 4], [1, 3]]}]]}'
    )
    result = dsg.run("g.json", learner, episodes=400)
    assert result.regrets[-50:].mean() < 0.05
    # A constant added to a row is unidentifiable, and is projected out.
    assert result.summary["learned"]["theta"] == pytest.approx([0.5, -0.5, -0.5, 0.5], abs=0.1)
