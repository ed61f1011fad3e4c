"""Tests of the Bayesian learner in coverage games."""

from dataclasses import replace

import numpy as np
import pytest

import dsg
from dsg.benchmarks.bayesian import compute_expected_value, generate_clinch_instance
from leader.bayesian.robust_coverage import (
    SlackAttackers,
    allocate_maximin_budget,
    solve_inducing_coverage,
    solve_maximin_coverage,
)
from scenarios.games.park import build_park_game
from scenarios.model.payoffs import CoveragePayoffTable
from scenarios.model.response_models import (
    AdversarialResponse,
    BestResponse,
    NoisyBestResponse,
    QuantalResponse,
    TypeMixtureResponse,
    UniformResponse,
)
from scenarios.solvers.coverage.allocation import AllocationProblem, compute_site_values
from scenarios.solvers.optimal_policy import solve_coverage_policy


def compute_utilities(scenario, theta=None):
    return CoveragePayoffTable(scenario.game.features).compute_utilities(
        scenario.theta if theta is None else np.array(theta)
    )


def build_slack_attackers(tables, slack=0.0):
    tables = np.array([utilities.table for utilities in tables])
    return SlackAttackers(tables[:, 0].copy(), tables[:, 0] - tables[:, 1], np.full(len(tables), slack))


def compute_gap_fraction(game, model, *plans):
    """Return the median fraction of the value gap from uniform to optimal coverage that `plans` achieve."""
    uniform_coverage = np.full(
        len(game.sites), min(game.teams / len(game.sites), game.budget / game.horizon / game.costs.sum())
    )
    uniform_value, *plan_values = (
        sum(compute_expected_value(game, model, t, coverage) for t, coverage in enumerate(coverages))
        for coverages in ([uniform_coverage] * game.horizon, *plans)
    )
    return (np.median(plan_values) - uniform_value) / (solve_coverage_policy(game, model).values[0] - uniform_value)


def compute_final_gap_fraction(scenario, follower, model, episodes):
    steps = dsg.run(scenario, follower=follower, episodes=episodes).steps
    plans = np.reshape([step.strategy for step in steps], (episodes, scenario.game.horizon, -1))
    return compute_gap_fraction(scenario.game, model, *plans[-episodes // 4 :])


@pytest.mark.parametrize("slack", [0.0, 0.1, 100.0])
def test_maximin_coverage_is_optimal_against_one_attacker(slack):
    for seed in range(10):
        scenario = build_park_game(30, 1 + seed, 1, budget=2.0 if seed % 2 else None, seed=seed)
        game = scenario.game
        utilities = compute_utilities(scenario)
        model = AdversarialResponse(utilities, slack)
        coverage = solve_maximin_coverage(
            AllocationProblem.from_game(game, game.initial_state), build_slack_attackers([utilities], slack)
        )
        assert game.get_validation_error(game.initial_state, coverage) is None
        assert compute_expected_value(game, model, 0, coverage) == pytest.approx(
            solve_coverage_policy(game, model).values[0], abs=1e-4
        )


def test_maximin_value_decreases_with_attacker_count():
    rng = np.random.default_rng(0)
    scenario = build_park_game(30, 4, 1)
    game = scenario.game
    worst_case_values = []
    tables = [compute_utilities(scenario, scenario.theta * rng.lognormal(0, 0.1, 5)) for _ in range(16)]
    for count in (1, 4, 16):
        coverage = solve_maximin_coverage(
            AllocationProblem.from_game(game, game.initial_state), build_slack_attackers(tables[:count])
        )
        worst_case_values.append(
            min(compute_expected_value(game, AdversarialResponse(table, 0.0), 0, coverage) for table in tables[:count])
        )
    assert (
        worst_case_values[0]
        > worst_case_values[1]
        > worst_case_values[2]
        > solve_coverage_policy(game, AdversarialResponse()).values[0] + 0.1
    )


def test_maximin_budget_allocation_is_near_optimal():
    for seed in range(5):
        scenario = build_park_game(30, 4, 5, budget=9.0, seed=seed)
        game = scenario.game
        utilities = compute_utilities(scenario)
        problem = AllocationProblem.from_game(game, game.initial_state)
        attackers = build_slack_attackers([utilities])
        period_budgets = allocate_maximin_budget(problem, attackers)
        periods = [
            problem._replace(rewards=problem.rewards[[t]], budget=period_budget + 1e-4)
            for t, period_budget in enumerate(period_budgets)
        ]
        assert period_budgets.sum() <= 9.0
        assert (
            compute_gap_fraction(
                game, BestResponse(utilities), [solve_maximin_coverage(period, attackers) for period in periods]
            )
            > 0.98
        )


def test_inducing_coverage_exploits_attacker_attracted_by_coverage():
    rewards = np.array([[-5.0, -1.0], [-4.0, 3.0]])
    utilities = CoveragePayoffTable(np.array([[1.0, 0.0], [1.0, 2.0]]))
    period = AllocationProblem(rewards[None], 1.0, np.ones(2), 0.75)
    attackers = build_slack_attackers([utilities])
    assert solve_inducing_coverage(period, attackers) == pytest.approx([0.0, 0.75])
    assert compute_site_values(rewards, solve_inducing_coverage(period, attackers))[1] == pytest.approx(2.0)


MIXTURE_THETAS = [[0.5, 0.1, 0.1, -0.05, 0.6], [0.05, 0.6, 0.1, 0.0, 0.4]]


@pytest.mark.parametrize(
    ("follower", "model", "budget", "min_fraction"),
    [
        ("myopic", lambda s: BestResponse(compute_utilities(s)), None, 0.95),
        ("myopic", lambda s: BestResponse(compute_utilities(s)), 4.0, 0.95),
        ("noisy", lambda s: NoisyBestResponse(compute_utilities(s), 0.1), None, 0.9),
        ("quantal", lambda s: QuantalResponse(compute_utilities(s), 10.0), 4.0, 0.9),
        ("adversarial:slack=0.1", lambda s: AdversarialResponse(compute_utilities(s), 0.1), None, 0.9),
        ("adversarial:independent=true", lambda s: AdversarialResponse(), 4.0, 0.95),
        ("random", lambda s: UniformResponse(), None, 0.9),
        (
            "crowd:thetas=" + ",".join(map(str, np.ravel(MIXTURE_THETAS))),
            lambda s: TypeMixtureResponse(tuple(compute_utilities(s, theta) for theta in MIXTURE_THETAS), (0.5, 0.5)),
            None,
            0.7,
        ),
    ],
)
def test_learner_approaches_optimal_value_for_each_model(follower, model, budget, min_fraction):
    scenario = build_park_game(36, 3, 2, budget)
    episodes = 100 if follower == "random" else 40  # With fewer attacks, noise on 36 sites resembles a preference.
    assert compute_final_gap_fraction(scenario, follower, model(scenario), episodes) > min_fraction


def test_learner_handles_coverage_effects_of_either_sign():
    rng = np.random.default_rng(0)
    scenario = dsg.from_coverage(3, rng.normal(size=(2, 20)), rng.normal(size=(2, 20, 3)), [1.0, -0.5, 0.7])
    assert compute_final_gap_fraction(scenario, "myopic", BestResponse(compute_utilities(scenario)), 60) > 0.95


def test_learner_converges_with_100_weights():
    results = [dsg.run(generate_clinch_instance(100, seed), episodes=80) for seed in range(3)]
    assert np.mean([result.summary["contradictions"] for result in results]) < 1
    assert np.mean([result.regrets[-20:].mean() / result.summary["hindsight_reward"] for result in results]) < 0.35


def test_commitments_are_reproducible_and_invariant_to_units():
    scenario = build_park_game(40, 3, 2, budget=4.0)
    units = 2.0 ** np.array([10, 0, -7, 3, 20])
    game = scenario.game
    rescaled = replace(game, features=game.features * units, rewards=game.rewards * 2.0**20)
    rescaled = replace(rescaled, costs=game.costs * 1024, budget=game.budget * 1024)
    reference, repeated, rescaled_strategies = (
        np.array([step.strategy for step in dsg.run(variant, episodes=5, seed=3).steps])
        for variant in (scenario, scenario, replace(scenario, game=rescaled, theta=scenario.theta / units))
    )
    assert (reference == repeated).all()
    assert rescaled_strategies == pytest.approx(reference, abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"teams": 50},
        {"budget": 0.0},
        {"costs": np.zeros(40), "budget": 0.0},
        {"features": np.zeros((2, 40, 10))},
        {"features": np.stack([np.ones(40), np.zeros(40)])},
        {"rewards": np.zeros((2, 2, 40)), "budget": 1.0},
        {"rewards": [[0.0], [1.0]], "features": np.ones((2, 1, 12))},
    ],
)
def test_degenerate_games_get_feasible_commitments(changes):
    rng = np.random.default_rng(0)
    arguments = {"teams": 2, "rewards": rng.normal(size=(2, 2, 40)), "features": rng.normal(size=(2, 40, 2))} | changes
    assert dsg.run(dsg.from_coverage(**arguments), follower="random", episodes=4).summary["finished"]


@pytest.mark.parametrize("follower", ["myopic", "quantal"])
def test_plan_satisfies_budget_and_matches_reported_value(follower):
    scenario = build_park_game(40, 3, 3, budget=6.0)
    game = scenario.game
    utilities = compute_utilities(scenario)
    model = BestResponse(utilities) if follower == "myopic" else QuantalResponse(utilities, 10.0)
    plan = dsg.plan(game, dsg.run(scenario, follower=follower, episodes=30))
    coverages = np.array([state["strategy"] for state in plan["states"].values()])
    value = sum(compute_expected_value(game, model, t, c) for t, c in enumerate(coverages))
    (low, high) = plan["value_range"]
    assert (coverages @ game.costs).sum() <= 6.0 + 1e-9
    assert not plan["warnings"]
    assert low - (high - low) / 2 <= value <= high + (high - low) / 2
    assert compute_gap_fraction(game, model, coverages) > 0.9
