"""Prospect theory and SUQR compared with their formulas, and their solvers compared with SciPy and sampling."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from support import ROOT

import dsg
from dsg.benchmarks.bayesian import generate_guards_game
from dsg.plans.solve import resolve_response_model
from scenarios.errors import InputError
from scenarios.model.behavioral_models import TabularCoverageLotteries, weight_probabilities
from scenarios.model.response_models import compute_logit_probabilities
from scenarios.solvers.optimal_policy import solve_optimal_policy

PRIZES = np.array([10.0, 4, 7])
PENALTIES = np.array([2.0, 9, 5])
SITES = dsg.from_coverage(1, np.zeros((2, 3)), [PRIZES, -PENALTIES], [1.0])
COVERAGE = np.array([0.6, 0.0, 0.3])
MODEL_SPECS = (
    "prospect",
    "prospect:bend=1.8,lift=-0.4,curvature=1.2",
    "suqr",
    "suqr:bend=2.2,lift=0.6",
    "suqr:bend=0.5",
)


def compute_probabilities(scenario, spec, strategy):
    return resolve_response_model(scenario, spec, 0).compute_probabilities(strategy, range(scenario.game.shape[1]))


def weight_probability(c, gamma, delta):
    return delta * c**gamma / (delta * c**gamma + (1 - c) ** gamma)


def test_prospect_probabilities_match_formula():
    w = weight_probability(COVERAGE, 0.5, np.exp(0.3))
    values = (1 - w) * (PRIZES / 10) ** 0.7 - w * (PENALTIES / 10) ** 0.7
    spec = "prospect:rationality=4,bend=0.5,lift=0.3,curvature=0.7"
    assert compute_probabilities(SITES, spec, COVERAGE) == pytest.approx(softmax(4 * values))


def test_suqr_defaults_match_published_weights():
    assert compute_probabilities(SITES, "suqr", COVERAGE) == pytest.approx(
        softmax(-9.85 * COVERAGE + 0.37 * PRIZES - 0.15 * PENALTIES)
    )


def test_probability_weighting_fixes_zero_and_one():
    assert weight_probabilities(np.array([0.0, 0.1, 1.0, 1 + 1e-9]), 0.6) == pytest.approx([0, 0.211, 1, 1], abs=1e-3)


@pytest.mark.parametrize("spec", MODEL_SPECS)
def test_probabilities_are_invariant_to_game_type_and_utility_scale(spec):
    table = dsg.from_matrices(np.zeros((4, 3)), np.where(np.eye(4, 3), -PENALTIES, PRIZES))
    rescaled = replace(SITES, game=replace(SITES.game, features=100 * SITES.game.features))
    assert compute_probabilities(table, spec, [*COVERAGE, 0.1]) == pytest.approx(
        compute_probabilities(SITES, spec, COVERAGE)
    )
    assert compute_probabilities(rescaled, spec, COVERAGE) == pytest.approx(
        compute_probabilities(SITES, spec, COVERAGE)
    )


def test_general_tabular_game_weights_each_action_probability():
    scenario = dsg.load("random:layers=1")
    strategy = np.array([0.1, 0.0, 0.3, 0.6])
    utilities = scenario.game.features @ scenario.theta
    w = weight_probability(strategy, 0.6, 1.0)
    values = np.sign(utilities) * np.abs(utilities / np.abs(utilities).max()) ** 0.8
    assert compute_probabilities(scenario, "prospect", strategy) == pytest.approx(softmax(10 * w @ values / w.sum()))
    with pytest.raises(InputError, match="suqr needs a game of patrols"):
        dsg.solve(scenario, "suqr")


def test_coverage_matrix_is_inferred_from_features():
    sites = {"name": list("abc"), "cost": [1, 1, 1], "fish": [1, 2, 3]}
    game = dsg.from_sites(sites, 3, 1, harm={"fish": 1}, cover=3).game
    expected = [[site in action.split(" + ") for site in "abc"] for action in game.leader_actions]
    assert (TabularCoverageLotteries.from_features(game.features).coverage_matrix == expected).all()
    assert (
        TabularCoverageLotteries.from_features(dsg.load(ROOT / "examples/harbour.yaml").game.features).coverage_matrix
        == np.eye(2)
    ).all()


@pytest.mark.parametrize("spec", ["prospect:bend=0", "prospect:curvature=0", "prospect:rationality=-1", "suqr:lift=99"])
def test_out_of_range_options_are_rejected(spec):
    with pytest.raises(InputError, match=spec.partition(":")[2].partition("=")[0]):
        resolve_response_model(SITES, spec, 0)


@pytest.mark.parametrize("spec", MODEL_SPECS)
def test_optimal_coverage_matches_scipy_within_bound(spec):
    for seed in range(2):
        scenario = generate_guards_game(seed)
        rng = np.random.default_rng(seed)
        game = scenario.game
        model = resolve_response_model(scenario, spec, 0)
        loss, reward = game.rewards[0]
        teams = {"type": "ineq", "fun": lambda c: 3 - c.sum()}

        def compute_loss(c, model=model, loss=loss, reward=reward):
            return -model.compute_probabilities(c, range(8)) @ (loss + c * (reward - loss))

        starts = 3 * rng.dirichlet(np.full(8, 3.0), 3)
        results = [minimize(compute_loss, start, bounds=[(0, 1)] * 8, constraints=teams) for start in starts]
        best = max(-result.fun for result in results if result.success)
        policy = solve_optimal_policy(game, model)
        assert game.get_validation_error(game.initial_state, policy.strategies[0]) is None
        assert policy.values[0] > best - 1e-4 and policy.values[0] + policy.gap > best - 1e-6
        assert policy.gap < 0.2


@pytest.mark.parametrize(
    ("game", "spec"),
    [
        *(("poaching:months=1,regions=3", spec) for spec in MODEL_SPECS),
        *(("random:layers=1", spec) for spec in MODEL_SPECS[:2]),
    ],
)
def test_optimal_strategy_dominates_sampled_strategies(game, spec):
    strategies = np.random.default_rng(0).dirichlet(np.full(4, 0.6), 40_000)
    for seed in range(3):
        scenario = dsg.load(f"{game},seed={seed}")
        model = resolve_response_model(scenario, spec, 0)
        sampled = (
            compute_logit_probabilities(model.compute_expected_scores(strategies), 1.0).T
            * (strategies @ scenario.game.rewards[0])
        ).sum(axis=1)
        assert sampled.max() - 1e-6 < dsg.solve(scenario, spec)["value"] < sampled.max() + 0.03


def test_large_budgeted_game_exhausts_budget_with_small_gap():
    scenario = dsg.load("park:sites=200,teams=10,periods=2,budget=15")
    solution = dsg.solve(scenario, "prospect")
    coverages = np.array([state["strategy"] for state in solution["states"].values()])
    assert (coverages @ scenario.game.costs).sum() == pytest.approx(15)
    assert solution["gap"] < 0.05 * abs(solution["value"])
