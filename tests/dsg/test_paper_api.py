"""`VersionSpace`, `get_policy` and `OptimisticLearner`, in the user's units."""

import runpy

import numpy as np
import pytest
from scipy.stats import ks_2samp
from support import ROOT

import dsg

GAME = "random:layers=1-2,p=3"


def observe_responses(units, count):
    """Return a scenario with features in `units`, its version space after `count` responses, and a brute-force test."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3, 4, 3)) * units
    scenario = dsg.from_arrays([rng.random((1, 3, 4))], features=features, theta=np.array([1, -2, 0.5]) / units)
    space = dsg.VersionSpace(scenario.game)
    strategies = rng.dirichlet(np.full(3, 0.4), count)

    def compute_responses(thetas):
        return np.einsum("ka,abp,tp->tkb", strategies, features, thetas).argmax(axis=2)

    (responses,) = compute_responses(scenario.theta[None])
    assert not any(map(space.update, strategies, responses, strict=True))
    return scenario, space, lambda thetas: (compute_responses(thetas) == responses).all(axis=1)


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e4, 1, 1e-3])])
def test_version_space_holds_exactly_the_thetas_that_explain_the_responses(units):
    scenario, space, explains_responses = observe_responses(units, 8)
    thetas = np.random.default_rng(1).normal(size=(1000, 3)) / units
    expected = explains_responses(thetas)
    assert expected.any()
    assert [space.contains(theta) for theta in thetas] == expected.tolist()
    assert (thetas @ space.half_spaces.T >= 0).all(axis=1).tolist() == expected.tolist()
    assert space.contains(scenario.theta)
    assert not space.contains([0, 0, 0])
    assert explains_responses(space.sample(50, np.random.default_rng(2))).all()


@pytest.mark.parametrize("count", [0, 4, 40])
def test_samples_are_distributed_as_by_rejection(count):
    _, space, explains_responses = observe_responses(np.ones(3), count)
    candidates = np.random.default_rng(1).normal(size=(40_000, 3))
    accepted = candidates[explains_responses(candidates)]
    expected = accepted / np.linalg.norm(accepted, axis=1, keepdims=True)
    assert ks_2samp(space.sample(500, np.random.default_rng(2)), expected).pvalue.min() > 0.001


def test_update_takes_names_and_reports_contradictions_and_bad_input():
    scenario = dsg.from_arrays([[[[1, 0], [0, 1]]]], features=[[[1, 0], [0, 0]], [[0, 1], [0, 0]]], theta=[1, 1])
    space = dsg.VersionSpace(scenario)
    first, second = scenario.game.follower_actions
    assert not space.update([1, 0], first, prefer=[second])
    assert space.half_spaces == pytest.approx(np.array([[1, 0]]))
    assert space.update([1, 0], second)
    for arguments in (([0.5, 0.6], 0), ([1], 0), ([1, 0], 2), ([1, 0], "unheard"), ([1, 0], 0, 5)):
        with pytest.raises(dsg.InputError):
            space.update(*arguments)
    with pytest.raises(dsg.InputError, match="prefer must be"):
        space.update([1, 0], 0, prefer=[2, 0])
    with pytest.raises(dsg.InputError, match="tabular game"):
        dsg.VersionSpace("park:sites=4")


def test_get_policy_is_optimistic_and_equals_the_learners_plan():
    scenario = dsg.load(GAME)
    space = dsg.VersionSpace(scenario.game)
    for step in dsg.run(scenario, "optimistic", episodes=6, epsilon=0.01).steps:
        if step.step == 1:
            policy = dsg.get_policy(scenario.game, space, 0.01)
            assert policy.get_commitment(0).strategy == pytest.approx(step.strategy, abs=1e-3)
            assert all(map(space.contains, policy.thetas))
            utilities = np.einsum("sa,abp,sp->sb", policy.strategies, scenario.game.features, policy.thetas)
            assert utilities.argmax(axis=1).tolist() == policy.responses.tolist()
        space.update(step.strategy, step.response, step.state)
    assert dsg.get_policy(scenario, space, 1e-6).values[0] >= dsg.solve(scenario)["value"] - 1e-3


@pytest.mark.parametrize("epsilon", [None, 0.05])
def test_subclass_plays_as_optimistic_and_can_override_update(epsilon):
    class Counting(dsg.OptimisticLearner):
        def update(self, step):
            is_contradiction = super().update(step)
            memberships.append(self.version_space.contains(scenario.theta))
            return is_contradiction

    memberships = []
    scenario = dsg.load(GAME)
    actual, expected = (dsg.run(scenario, learner, episodes=6, epsilon=epsilon) for learner in (Counting, "optimistic"))
    assert [step.strategy for step in actual.steps] == [step.strategy for step in expected.steps]
    assert memberships == [True] * 12


def test_example_shrinks_the_margin():
    learner = runpy.run_path(ROOT / "examples" / "shrinking_margin.py")["ShrinkingMargin"]
    result = dsg.run(GAME, learner, episodes=10)
    assert result.steps[-1].margin == pytest.approx(0.05)
    assert result.summary["contradictions"] == 0


@pytest.mark.parametrize("epsilon", [None, 0.02])
def test_replaced_version_space_gives_the_plan_of_a_new_learner(epsilon):
    game = dsg.load("random:layers=1-2,seed=1")
    learner = dsg.OptimisticLearner(game, epsilon=epsilon)
    initial_values = learner.compute_policy().policy.values.copy()
    for step in dsg.run(game, "random", episodes=10).steps:
        learner.version_space.update(step.strategy, step.response)
    assert learner.compute_policy().policy.values[0] < initial_values[0] - 0.01
    learner.version_space = dsg.VersionSpace(game)
    assert learner.compute_policy().policy.values == pytest.approx(initial_values)
