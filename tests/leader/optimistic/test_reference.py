"""The fast planner and version space, against the reference implementation of Fig. 2 and Algorithm 1."""

import numpy as np
import pytest
from support import compute_reference_values

import dsg
from leader.optimistic import reference
from leader.optimistic.learner import OptimisticLearner


@pytest.mark.parametrize(
    "spec",
    [
        "random:layers=1-2,n=3,m=3,p=2,seed=0",
        "random:layers=1-2,n=3,m=3,p=3,seed=1",
        "poaching:months=2,regions=3,animals=1,budget=4,seed=2",
    ],
)
def test_fast_planner_matches_reference_values_in_every_episode(spec):
    scenario = dsg.load(spec)
    game = scenario.game
    epsilon = 0.02
    utilities = game.features @ scenario.theta
    matrices = reference.compute_feature_matrices(game)
    normals = np.empty((0, game.shape[2]))
    learner = OptimisticLearner(game, 3, epsilon)
    steps = reference.run_learning_scheme(
        game, lambda strategy: int((strategy @ utilities).argmax()), 3, epsilon, np.random.default_rng(0)
    )
    start_values = []
    for index, (_, strategy, response, _) in enumerate(steps):
        if index % game.horizon == 0:
            expected_policy, expected_values = reference.get_policy(game, matrices, normals, epsilon)
            assert strategy == pytest.approx(expected_policy[0])
            tolerance = 3e-4 * np.ptp(game.rewards)
            assert learner.compute_policy().policy.values == pytest.approx(expected_values, abs=tolerance)
            start_values.append(expected_values[0])
        normals = reference.update_version_space(matrices, strategy, response, normals)
        prefer = (response, *set(range(game.shape[1])) - {response})
        learner.version_space.update(index, tuple(strategy), prefer, response)
    assert start_values[-1] < start_values[0] - 1e-3
    assert (normals @ scenario.theta >= 0).all()


def test_reference_matches_linear_programs_when_theta_is_known():
    scenario = dsg.load("random:layers=1-2,p=2,seed=3")
    theta = scenario.theta
    perpendicular = np.array([-theta[1], theta[0]])
    normals = np.array([theta, perpendicular, -perpendicular])
    _, values = reference.get_policy(scenario.game, reference.compute_feature_matrices(scenario.game), normals, 0.05)
    assert values == pytest.approx(compute_reference_values(scenario.game, theta, 0.05), abs=1e-4)


def test_reference_rejects_infeasible_margin():
    game = dsg.load("random:layers=1").game
    with pytest.raises(ValueError, match="epsilon=2"):
        reference.get_policy(game, reference.compute_feature_matrices(game), np.empty((0, 4)), 2.0)
