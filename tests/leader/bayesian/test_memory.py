"""Tests of the posterior learner against followers with a memory or a habit, and of its maximin floor."""

import numpy as np
import pytest

import dsg
from dsg.benchmarks.memory import ATTACKERS, PAYOFF_TABLES, play_attacker, play_online_learner
from dsg.plans.history import plan_from_history
from dsg.plans.request import PlanRequest
from leader.bayesian.history_features import FeatureLibrary, HistoryFeatures
from leader.bayesian.learner import BayesianLearner
from leader.bayesian.memory import MemoryPosterior
from leader.bayesian.observations import StandardizedFeatures
from scenarios.model.game import GameState
from scenarios.model.simulator import History, Step

HIDE_AND_SEEK = dsg.from_matrices([[0, 2, 2], [5, 0, 5], [9, 9, 0]], [[2, 0, 0], [0, 5, 0], [0, 0, 9]])
HIDE_AND_SEEK_MAXIMIN_VALUE = 45 / 14


def plan_from_responses(responses):
    game = HIDE_AND_SEEK.game
    strategies = np.eye(3)[np.random.default_rng(0).integers(3, size=len(responses))]
    history = dict(zip(game.leader_actions, strategies.T.tolist(), strict=True))
    history["response"] = [game.follower_actions[b] for b in responses]
    return plan_from_history(PlanRequest(game=HIDE_AND_SEEK, history=history, learner="posterior", seed=0))


@pytest.mark.parametrize("spec", ["random:layers=1", "park:sites=9"])
def test_features_do_not_depend_on_the_predicted_or_later_responses(spec):
    game = dsg.load(spec).game
    library = FeatureLibrary(game, StandardizedFeatures(game))
    n, m, _ = game.shape
    rng = np.random.default_rng(0)
    signals = rng.random((2, 30, n)) - library.reference_strategy
    responses = rng.integers(m, size=30)
    changed_signals = signals.copy()
    changed_signals[1, 20:] = rng.random((10, n))
    changed_responses = np.append(responses[:20], (responses[20:] + 1) % m)
    original, changed = (
        HistoryFeatures(library, *arrays, np.zeros(30, int), 0, np.zeros((2, n)))
        for arrays in ((signals, responses), (changed_signals, changed_responses))
    )
    arguments = range(len(library.blocks)), np.arange(21), np.zeros(21, int)
    np.testing.assert_allclose(changed.compute_features(*arguments), original.compute_features(*arguments), atol=1e-12)


@pytest.mark.parametrize("name", ["a noisy cycle", "a logit response to past patrols"])
def test_learner_exploits_attacker_with_memory(name):
    gain, informed_gain = play_attacker(0, ATTACKERS[name], 120).values()
    assert gain > 0.72 * informed_gain > 0


def test_learner_pays_follow_the_leader_for_later_effort():
    assert play_online_learner(0, next(iter(PAYOFF_TABLES)), "ftl", 120)["reward"] > 0.85 * 3.5


@pytest.mark.parametrize("follower", ["ftl", "mwu"])
def test_learner_stays_near_stackelberg_value_against_lagging_follower(follower):
    assert play_online_learner(0, list(PAYOFF_TABLES)[1], follower, 200)["reward"] > -0.5


def test_features_match_their_definitions():
    game = HIDE_AND_SEEK.game
    library = FeatureLibrary(game, StandardizedFeatures(game))
    rng = np.random.default_rng(0)
    signals = rng.dirichlet(np.ones(3), (2, 20)) - 1 / 3
    responses = rng.integers(3, size=20)
    history = HistoryFeatures(library, signals, responses, np.zeros(20, int), 0, np.zeros((2, 3)))

    def compute_next_features(description):
        index = [block.description for block in library.blocks].index(description)
        return history.compute_features([index], np.array([20]), np.zeros(1, int))[..., 0].T

    table = library.tables[0][..., library.utility_columns]
    moving_average = 0.25 * 0.75 ** np.arange(20)[::-1] @ signals[0] + 1 / 3
    expected_features = {
        "the leader's past commitments over about 4 steps": np.tensordot(moving_average, table, 1),
        "its total payoff against all past commitments": np.tensordot((signals[0] + 1 / 3).sum(axis=0), table, 1),
        "the drawn action 3 steps earlier": np.tensordot(signals[1, -3] + 1 / 3, table, 1),
        "its response 4 steps earlier": np.eye(3)[responses[-4], :, None],
        "a cycle of 5 steps": np.log(np.bincount(responses[::5], minlength=3) + 1 / 3)[:, None],
    }
    for description, expected in expected_features.items():
        np.testing.assert_allclose(compute_next_features(description), expected, atol=1e-12)


def test_plan_exploits_habit_and_states_maximin_value():
    result = plan_from_responses(np.random.default_rng(1).choice(3, 300, p=[0.15, 0.6, 0.25]))
    assert result.plan.strategy == pytest.approx([0, 0, 1], abs=1e-3)
    assert "habit" in result.learned["conclusion"]
    assert f"{HIDE_AND_SEEK_MAXIMIN_VALUE:.5g}" in " ".join(result.plan.warnings)


@pytest.mark.parametrize(("row_count", "expected_action", "expected_value"), [(60, 2, 9), (62, 1, 5)])
def test_plan_exploits_next_response_of_cycle(row_count, expected_action, expected_value):
    result = plan_from_responses(np.arange(row_count) % 3)
    assert result.plan.strategy.argmax() == expected_action
    assert result.plan.expected_value.value == pytest.approx(expected_value, rel=0.1)
    assert result.learned["fits"] and "has a memory" in result.learned["conclusion"]


def test_floor_bounds_shortfall_of_misled_learner():
    class MisledLearner(BayesianLearner):
        """Plays the third action unless the floor binds."""

        def observe(self, step):
            self._floor.update_shortfall(step)
            return False

        def _choose_commitment(self, game_state):
            return super()._choose_commitment(game_state) if self._floor.is_binding else (np.eye(3)[2], 0)

    steps = dsg.run(HIDE_AND_SEEK, MisledLearner, "adversarial", episodes=400).steps
    rewards = HIDE_AND_SEEK.game.rewards[0]
    values = [np.array(step.strategy) @ rewards[:, step.response] for step in steps]
    assert np.mean(values[200:]) > 0.97 * HIDE_AND_SEEK_MAXIMIN_VALUE


@pytest.mark.parametrize("spec", ["pricing", "inspection", "random:layers=4,discount=0.9"])
def test_memory_is_detected_in_games_with_cycles_or_state_features(spec):
    game = dsg.load(spec).game

    def alternate_responses(commit):
        return sorted(commit.prefer)[commit.seq % 2]

    result = dsg.run(spec, "posterior", alternate_responses, episodes=50 // game.horizon + 1)
    assert result.summary["learned"]["models"]["memory"]["probability"] > 0.9


def test_tie_breaking_of_an_adversary_is_not_exploited_as_a_memory():
    # Each attempt to exploit a pattern in the ties loses about 0.2, where the maximin policy loses nothing.
    late_regrets = [
        dsg.run(
            f"random:layers=1-2-2-2-2,seed={seed}", "posterior", "adversarial:independent=true", episodes=60, seed=seed
        ).informed_regrets[50:]
        for seed in range(4)
    ]
    assert np.mean(late_regrets) < 0.003


def test_learner_exploits_a_lagging_follower_in_a_game_with_several_states():
    # A negative regret is a gain over the Stackelberg value. A schedule over the whole run gains only about 0.5.
    summaries = [dsg.run(f"park:seed={seed}", "posterior", "ftl", episodes=25).summary for seed in range(3)]
    assert np.mean([summary["average_regret"] for summary in summaries]) < -0.6


@pytest.mark.parametrize("state", [0, 1])
def test_next_step_plan_exploits_the_requested_state_and_values_all_start_states(state):
    rewards = HIDE_AND_SEEK.game.rewards[0]
    start = [0.6, 0.4]
    game = dsg.from_arrays(
        [rewards] * 2, np.full((2, 3, 3, 2), 0.5), np.eye(3)[..., None], discount=0, start=start
    ).game
    rng = np.random.default_rng(0)
    learner = BayesianLearner(game, rng)
    strategies = np.eye(3)[rng.integers(3, size=60)]
    learner.read_history(History(list(range(60)), strategies, np.arange(60) % 3, np.zeros((60, 3), bool)))
    plan = learner.compute_plan(GameState(state))
    maximin_term = start[1 - state] * HIDE_AND_SEEK_MAXIMIN_VALUE
    assert plan.policy.strategies[state].argmax() == 2
    assert plan.expected_value == pytest.approx([maximin_term + start[state] * 9] * 3, rel=0.1)
    assert plan.worst_case_value == pytest.approx(maximin_term, abs=1e-3)


def update_memory(memory, responses, memoryless_probability):
    for response in responses:
        seq = memory.step_count + 1
        step = Step(seq, seq, 1, 0, (1 / 3,) * 3, (0, 1, 2), response, 0, 9.0, None)
        memory.update_posterior(step, np.log(memoryless_probability))


def create_memory():
    return MemoryPosterior(FeatureLibrary(HIDE_AND_SEEK.game, StandardizedFeatures(HIDE_AND_SEEK.game)))


@pytest.mark.parametrize(("earlier_probability", "has_earlier_memory"), [(0.99, False), (1 / 3, True)])
def test_memory_window_restarts_at_a_changepoint(earlier_probability, has_earlier_memory):
    memory = create_memory()
    update_memory(memory, [0, 1, 2] * 40, earlier_probability)
    assert (memory.is_most_probable, memory.first_label) == (has_earlier_memory, None)
    if has_earlier_memory:
        update_memory(memory, np.random.default_rng(0).integers(3, size=30).tolist(), 0.9)
    else:
        update_memory(memory, [0, 0, 1, 1] * 10, 0.1)
    assert memory.first_label == pytest.approx(121, abs=3)
    assert memory.is_most_probable != has_earlier_memory


def test_changepoint_test_accepts_a_refit_that_rules_out_a_memory():
    memory = create_memory()
    update_memory(memory, np.random.default_rng(0).integers(3, size=40).tolist(), 0.9)
    memory.log_odds = 1.0  # The sequential estimate can exceed that of the refit.
    memory._cusum_start = 30
    memory._test_changepoint()
    assert (memory.is_most_probable, memory.first_label) == (False, 31)
