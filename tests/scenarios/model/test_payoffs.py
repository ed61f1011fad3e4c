"""Tie detection in games that contain outlying penalties or large offsets."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

import dsg
from leader.optimistic.features import FeatureSpace
from scenarios.model.payoffs import CoveragePayoffTable, PayoffTable
from scenarios.model.response_models import AdversarialResponse, BestResponse, QuantalResponse, TypeMixtureResponse
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy


def compute_exact_value(rewards, utilities):
    """Compute the equilibrium value for three leader actions by vertex enumeration in rational arithmetic."""
    rewards, utilities = (np.vectorize(Fraction, otypes=[object])(table) for table in (rewards, utilities))
    planes = [*np.eye(3, dtype=int).astype(object), *(b - c for b, c in combinations(utilities.T, 2))]
    values = []
    for one, other in combinations(planes, 2):
        x = np.roll(one, -1) * np.roll(other, 1) - np.roll(one, 1) * np.roll(other, -1)
        if x.sum() and min(x := x / Fraction(x.sum())) >= 0:
            values.append(max((x @ rewards)[x @ utilities == max(x @ utilities)]))
    return float(max(values))


def insert_outlier(table, pattern, outlier, rng):
    a, b = rng.integers(table.shape)
    indices = {"cell": (a, b), "row": a, "column": (slice(None), b), "cells": rng.random(table.shape) < 0.3}
    if pattern == "shift":
        return table + np.clip(outlier, -1e11, 1e11)
    table[indices[pattern]] = outlier
    return table


@pytest.mark.parametrize("pattern", ["cell", "cells", "row", "column", "shift"])
@pytest.mark.parametrize(("side", "outlier"), [(1, -1e10), (1, 1e10), (1, -1e30), (0, -1e10)])
def test_solver_and_follower_match_exact_arithmetic(pattern, side, outlier):
    rng = np.random.default_rng(0)
    for trial in range(12):
        tables = rng.integers(-3, 4, (2, 3, 4)) * 1.0 if trial % 2 else rng.uniform(-3, 3, (2, 3, 4))
        tables[side] = insert_outlier(tables[side], pattern, outlier, rng)
        game = dsg.from_matrices(*tables).game
        follower = BestResponse(PayoffTable(tables[1]))
        policy = solve_optimal_policy(game, follower)
        expected = pytest.approx(compute_exact_value(*tables), rel=1e-12, abs=1e-7)
        assert policy.values[0] == expected and evaluate_policy(game, policy.strategies, follower).values[0] == expected


@pytest.mark.parametrize("learner", ["hindsight", "optimistic", "random"])
@pytest.mark.parametrize(
    ("leader", "follower", "value"),
    [
        ([[8, 3, 0], [9, 1, 0]], [[2, 4, -1e10], [0, 1, -1e10]], 3),
        ([[5, 0], [9, 2]], np.subtract([[3, 5], [0, 1]], 4e9), 2),
    ],
)
def test_dominated_response_is_never_chosen(learner, leader, follower, value):
    scenario = dsg.from_matrices(leader, follower)
    result = dsg.run(scenario, learner, episodes=10)
    assert dsg.solve(scenario)["value"] == value and {step.response for step in result.steps} == {1}
    assert result.regrets.min() >= 0 and not result.summary["contradictions"]


def test_heavily_penalized_response_does_not_change_optimal_values():
    rng = np.random.default_rng(0)
    for _ in range(10):
        rewards, utilities, others = rng.uniform(-1, 1, (3, 4, 4))
        rewards[:, 0] = 1e10
        utilities[:, 0] = -1e10
        others[:, 0] = -1e10
        values = []
        for kept in (slice(None), slice(1, None)):
            own = PayoffTable(utilities[:, kept])
            other = PayoffTable(others[:, kept])
            game = dsg.from_matrices(rewards[:, kept], own.table).game
            models = [
                AdversarialResponse(),
                AdversarialResponse(own, 0.2),
                QuantalResponse(own, 5.0),
                TypeMixtureResponse((own, other), (0.7, 0.3)),
            ]
            values.append([solve_optimal_policy(game, model).values[0] for model in models])
        assert values[0] == pytest.approx(values[1], abs=1e-4)


def test_tie_tolerance_covers_cancellation_error():
    utilities = PayoffTable(np.array([[[1.0, 1, -1], [0, 0, 0]]])).compute_utilities(np.array([0.1, 0.2, 0.3]))
    assert utilities.table[0, 0] > 0 and not utilities.compute_utility_gaps([1.0]).any()


def test_tie_detection_ignores_negligible_probability():
    assert not PayoffTable(np.array([[0.0, 0], [1, 0]])).compute_utility_gaps([1 - 1e-12, 1e-12]).any()


def test_tied_high_variance_response_does_not_mask_other_gaps():
    utilities = PayoffTable(np.array([[1e10 + 3, 1, 0], [-1e10, 1, 0]]))
    assert utilities.compute_utility_gaps([0.5, 0.5]) == pytest.approx([0, 0, 1])


@pytest.mark.parametrize(
    ("uncovered", "covered", "coverage"),
    [
        ([4, 2, 1, -1e10], [0, 0, 0, -1e10], [0.5, 0, 0, 0]),
        ([4, 2, 1, 0], [-1e10] * 4, [2 / (1e10 + 4), 0, 0, 0]),
        ([4, 2, 1, 1e10], [0, 0, 0, 0], [0.5, 0, 0, 1]),
        (np.add([4, 2, 1, 0], 3e9), np.add([1, 0, 0, 0], 3e9), [2 / 3, 0, 0, 0]),
    ],
)
def test_sites_tie_only_at_equal_utility(uncovered, covered, coverage):
    utility_gaps = CoveragePayoffTable(np.array([uncovered, covered], float)).compute_utility_gaps(coverage)
    assert not utility_gaps[:2].any() and utility_gaps[2] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("column", [0, 2])
def test_feature_space_resolves_small_differences_despite_outlier_response(column):
    features = np.insert([[[1e-3, 0], [0, 2e-3]]] * 2, column, [-1e13, 0], axis=1)
    space = FeatureSpace(dsg.from_arrays([np.zeros((1, 2, 3))], [], features, [1, 1]).game)
    one, other = sorted({0, 1, 2} - {column})
    normal = space.compute_half_spaces(np.array([[0.5, 0.5]]), [one])[0, other] @ space.basis
    assert space.get_separable_pairs(0)[one, other] and normal == pytest.approx(np.array([1, -2]) / 5**0.5)


class GlobalToleranceFollower:
    """A follower that applies a single tie tolerance to the whole game, as release 0.1.0 documented."""

    def __init__(self, welcome, theta):
        self.utilities = np.array(welcome.features) @ theta

    def respond(self, commit):
        expected_utilities = commit.strategy @ self.utilities
        return next(
            b
            for b in commit.prefer
            if expected_utilities[b] >= expected_utilities.max() - 1e-9 * np.abs(self.utilities).max()
        )


@pytest.mark.parametrize("learner", ["hindsight", "optimistic"])
def test_global_tolerance_follower_matches_builtin_in_well_scaled_games(learner):
    rng = np.random.default_rng(0)
    integer_games = [
        dsg.from_arrays([rng.random((1, 4, 4))], [], rng.integers(-1, 2, (4, 4, 3)), [1, 2, 1]) for _ in range(15)
    ]
    for scenario in [*integer_games, dsg.load("poaching"), dsg.load("random:layers=1-2-2")]:
        builtin_run, custom_run = (
            dsg.run(scenario, learner, follower, episodes=15) for follower in ("myopic", GlobalToleranceFollower)
        )
        assert [step.response for step in builtin_run.steps] == [step.response for step in custom_run.steps]
        assert not custom_run.summary["contradictions"]
