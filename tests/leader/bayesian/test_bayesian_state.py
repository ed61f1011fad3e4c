"""Tests that the Bayesian learner's state is plain data, and that restoring it continues a run exactly."""

import numpy as np
import pytest

import dsg
from dsg.runs.checkpoints import decode_state, encode_state
from leader.bayesian.learner import BayesianLearner
from scenarios.model.simulator import History


class RestoringLearner:
    """A learner that is replaced by a restored copy every 7 steps, at varying positions within an episode."""

    def __init__(self, game, rng, episodes):
        self.game = game
        self.episodes = episodes
        self.learner = BayesianLearner(game, rng, episodes)

    def commit(self, state, episode):
        return self.learner.commit(state, episode)

    def observe(self, step):
        if step.seq % 7 == 1:
            state = self.learner.get_state()
            self.learner.observe(step)  # This would modify any array that the state shares with the learner.
            self.learner = BayesianLearner(self.game, np.random.default_rng(step.seq), self.episodes)
            self.learner.set_state(decode_state(encode_state(state)))
        return self.learner.observe(step)

    def belief(self):
        return self.learner.belief()


@pytest.mark.parametrize(
    ("game", "follower", "episodes"),
    [
        ("random:layers=1-2-2", "noisy", 45),
        ("random:layers=1-2-2", "switching:at=12", 30),
        ("random:layers=1-2,m=9,p=10", "quantal", 15),
        ("random:layers=1-2", "ftl", 20),
        ("park:sites=9,budget=4", "mwu", 8),
        ("park:sites=9,budget=4", "noisy", 10),
        ("park:sites=36", "switching:at=7", 15),
    ],
)
def test_restored_learner_continues_bit_identically(game, follower, episodes):
    expected = dsg.run(game, "posterior", follower, episodes=episodes)
    actual = dsg.run(game, RestoringLearner, follower, episodes=episodes)
    assert [step.strategy for step in actual.steps] == [step.strategy for step in expected.steps]
    assert actual.summary["learned"] == expected.summary["learned"]


def test_state_after_reading_history_reproduces_plan():
    game = dsg.load("random:layers=1").game
    rng = np.random.default_rng(0)
    strategies = rng.dirichlet(np.ones(4), 60)
    learner = BayesianLearner(game, rng)
    learner.read_history(History(list(range(60)), strategies, strategies.argmin(axis=1), np.zeros((60, 4), bool)))
    restored = BayesianLearner(game, rng)
    restored.set_state(decode_state(encode_state(learner.get_state())))
    assert restored.belief() == learner.belief()
    expected = learner.compute_plan(game.initial_state)
    actual = restored.compute_plan(game.initial_state)
    assert actual.strategy.tolist() == expected.strategy.tolist()
    assert (actual.expected_value, actual.warnings) == (expected.expected_value, expected.warnings)
