"""The coverage solvers, compared with HiGHS, the equivalent tabular game, brute force and closed forms."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

from dsg.benchmarks.coverage import (
    generate_edge_case_game,
    solve_with_integer_program,
    solve_with_linear_programs,
    to_table_game,
)
from dsg.io.geo.site_geometry import from_coverage
from scenarios.games.park import build_park_game
from scenarios.model.game import GameState
from scenarios.model.payoffs import CoveragePayoffTable, PayoffTable
from scenarios.model.response_models import (
    AdversarialResponse,
    BestResponse,
    NoisyBestResponse,
    QuantalResponse,
    TypeMixtureResponse,
    UniformResponse,
)
from scenarios.solvers.coverage.allocation import solve_multiple_choice_knapsack
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers, optimize_coverages
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy

MODELS = {
    "myopic": lambda u, other: BestResponse(u),
    "noisy": lambda u, other: NoisyBestResponse(u, 0.3),
    "logit": lambda u, other: QuantalResponse(u, 4.0),
    "adversarial": lambda u, other: AdversarialResponse(),
    "bounded_adversary": lambda u, other: AdversarialResponse(u, 0.25),
    "uniform": lambda u, other: UniformResponse(),
    "type_mixture": lambda u, other: TypeMixtureResponse((other, u), (0.4, 0.6)),
}


def build_response_model(model_name, utilities):
    return MODELS[model_name](CoveragePayoffTable(utilities), CoveragePayoffTable(utilities[:, ::-1]))


def assert_feasible(game, strategies, start=None):
    for game_state in game.iter_planning_states(start or game.initial_state, strategies):
        assert game.get_validation_error(game_state, strategies[game_state.state]) is None
    assert (strategies @ game.costs).sum() <= game.budget * (1 + 1e-14)


def solve_and_validate(game, model, start=None):
    """Return the optimal policy, after asserting that it is feasible and that its values match its evaluation."""
    policy = solve_optimal_policy(game, model, start)
    assert_feasible(game, policy.strategies, start)
    evaluated = evaluate_policy(game, policy.strategies, model)
    first = (start or game.initial_state).state
    assert policy.values[first:] == pytest.approx(evaluated.values[first:], rel=1e-12, abs=1e-12)
    assert 0 <= policy.gap < np.inf
    return policy


def compute_logit_value(attackers, coverage, rewards):
    probabilities = softmax((1 - coverage) * attackers.uncovered + coverage * attackers.covered, axis=1)
    return attackers.weights @ probabilities @ ((1 - coverage) * rewards[0] + coverage * rewards[1])


def maximize_on_grid(model_name, game, utilities):
    """Return the maximum value over coverages in multiples of 1/12, using independent formulas for each model."""
    grid = np.array(list(product(np.arange(13) / 12, repeat=len(game.sites))))
    grid = grid[grid.sum(axis=1) <= game.teams]
    own, other = (u[0] + grid * (u[1] - u[0]) for u in (utilities, utilities[:, ::-1]))
    own, other = (u.max(axis=1, keepdims=True) - u for u in (own, other))
    costs = np.zeros(1)
    values = np.zeros(1)
    for uncovered, covered in game.rewards:
        site_values = uncovered + grid * (covered - uncovered)
        best, others = (np.where(gaps < 1e-12, site_values, -np.inf).max(axis=1) for gaps in (own, other))
        evaluated = {
            "myopic": best,
            "noisy": 0.7 * best + 0.3 * site_values.mean(axis=1),
            "logit": np.average(site_values, axis=1, weights=np.exp(-4 * own)),
            "adversarial": site_values.min(axis=1),
            "bounded_adversary": np.where(own < 0.25 + 1e-12, site_values, np.inf).min(axis=1),
            "uniform": site_values.mean(axis=1),
            "type_mixture": 0.6 * best + 0.4 * others,
        }[model_name]
        costs = np.add.outer(costs, grid @ game.costs).ravel()
        values = np.add.outer(values, evaluated).ravel()
        order = np.argsort(costs)
        order = order[(values[order] >= np.maximum.accumulate(values[order])) & (costs[order] <= game.budget)]
        order = order[np.unique(values[order], return_index=True)[1]]
        costs = costs[order]
        values = values[order]
    return values.max()


def test_single_period_solution_matches_multiple_lps():
    for seed in range(90):
        game, utilities = generate_edge_case_game(seed, has_budget=seed % 5 < 2)
        policy = solve_and_validate(game, build_response_model("myopic", utilities))
        assert policy.values[0] == pytest.approx(solve_with_linear_programs(game, utilities), abs=1e-7), seed
        assert policy.gap == 0


def test_budget_allocation_matches_integer_program():
    for seed in range(24):
        game, utilities = generate_edge_case_game(seed, site_count=6, period_count=2 + seed % 5, has_budget=True)
        policy = solve_and_validate(game, build_response_model("myopic", utilities))
        assert -1e-5 <= solve_with_integer_program(game, utilities) - policy.values[0] <= policy.gap + 1e-5, seed
        assert policy.gap <= 0.0011 * np.ptp(game.rewards) * game.horizon


@pytest.mark.parametrize("model_name", MODELS)
def test_solution_matches_equivalent_tabular_game(model_name):
    for seed in range(12):
        game, utilities = generate_edge_case_game(seed, site_count=4)
        table = to_table_game(game)
        mirrored = to_table_game(replace(game, features=game.features[:, ::-1]))
        expected = solve_optimal_policy(
            table, MODELS[model_name](*(PayoffTable(each.features[..., 0]) for each in (table, mirrored)))
        )
        actual = solve_and_validate(game, build_response_model(model_name, utilities))
        assert expected.values[0] - 1e-5 <= actual.values[0] <= expected.values[0] + expected.gap + 1e-5, seed


@pytest.mark.parametrize("model_name", MODELS)
def test_budgeted_solution_dominates_grid_search(model_name):
    for seed in range(12):
        game, utilities = generate_edge_case_game(seed, site_count=3, period_count=2, has_budget=True)
        policy = solve_and_validate(game, build_response_model(model_name, utilities))
        grid_value = maximize_on_grid(model_name, game, utilities)
        assert grid_value <= policy.values[0] + min(policy.gap, 0.002 * np.ptp(game.rewards)) + 1e-7, seed


@pytest.mark.parametrize("model_name", MODELS)
def test_solution_is_invariant_to_scale_and_offset(model_name):
    for seed in range(6):
        game, utilities = generate_edge_case_game(seed, site_count=5, period_count=2, has_budget=True)
        baseline = solve_and_validate(game, build_response_model(model_name, utilities))
        rescaled = replace(game, rewards=1e4 * game.rewards - 1e9, costs=137.5 * game.costs, budget=137.5 * game.budget)
        value = (solve_and_validate(rescaled, build_response_model(model_name, utilities + 1e9)).values[0] + 2e9) / 1e4
        assert value == pytest.approx(baseline.values[0], abs=min(baseline.gap, 0.005) + 1e-4), seed


@pytest.mark.parametrize("model_name", MODELS)
@pytest.mark.parametrize(
    "change",
    [{"budget": 0.0}, {"costs": np.zeros(3), "budget": 0.0}, {"teams": 9}, {"rewards": np.ones((2, 2, 3))}],
    ids=["zero budget", "zero costs", "more teams than sites", "constant rewards"],
)
def test_degenerate_game_solution_dominates_grid_search(model_name, change):
    utilities = np.array([[3.0, 2, 2], [0, 2, 3]])
    game = replace(from_coverage(1, [[[-3, -1, 0], [1, 0, -1]]] * 2, utilities, budget=1).game, **change)
    assert (
        solve_and_validate(game, build_response_model(model_name, utilities)).values[0]
        >= maximize_on_grid(model_name, game, utilities) - 1e-3
    )


@pytest.mark.parametrize("model_name", MODELS)
def test_mid_episode_plan_matches_game_of_remaining_periods(model_name):
    game, utilities = generate_edge_case_game(6, site_count=4, period_count=3, has_budget=True)
    remaining_game = from_coverage(game.teams, game.rewards[1:], utilities, costs=game.costs, budget=0.3).game
    policy = solve_and_validate(
        replace(game, budget=5.0), build_response_model(model_name, utilities), GameState(1, 0.3)
    )
    assert not policy.strategies[0].any()
    assert policy.values[1:] == pytest.approx(
        solve_and_validate(remaining_game, build_response_model(model_name, utilities)).values
    )
    assert policy.action_values[1] == pytest.approx(game.rewards[1] + policy.values[2])


def test_zero_sum_coverage_equalizes_utilities_of_covered_sites():
    """With utility `prize` if uncovered and −1 if covered, the level u solves Σ (prize − u) / (prize + 1) = teams."""
    prizes = np.array([900.0, 700, 400, 390, 2])
    utilities = np.stack([prizes, -np.ones(5)])
    covered_prizes = prizes[:4]
    level = ((covered_prizes / (covered_prizes + 1)).sum() - 2) / (1 / (covered_prizes + 1)).sum()
    policy = solve_and_validate(from_coverage(2, -utilities, utilities).game, build_response_model("myopic", utilities))
    assert policy.values[0] == pytest.approx(-level)
    assert policy.strategies[0] == pytest.approx([*(covered_prizes - level) / (covered_prizes + 1), 0])


def test_coverage_induces_bounded_adversary_to_attack_covered_site():
    utilities = np.array([[0.0, -1], [0, 1]])
    game = from_coverage(1, [[1, 0], [1, 5]], utilities).game
    assert solve_and_validate(game, build_response_model("bounded_adversary", utilities)).values[0] == pytest.approx(5)


def test_nonconcave_values_concentrate_budget_in_some_periods():
    """A coverage of 0.5 on site 0 diverts the attack to site 1, whose reward is 0. Less coverage has no effect."""
    utilities = np.array([[2.0, 1], [0, 0]])
    game = from_coverage(1, [[[-10, 0], [-10, 0]]] * 12, utilities, budget=3.5).game
    assert solve_and_validate(game, build_response_model("myopic", utilities)).values[0] == pytest.approx(
        -10 * (12 - 7)
    )


def test_avoidable_outlier_loss_does_not_mask_other_rewards():
    for seed in (0, 6, 12, 18):
        game, utilities = generate_edge_case_game(seed, site_count=6, period_count=4)
        utilities = np.column_stack([utilities, [utilities.max() + 0.01, -1]])
        large, huge = (
            from_coverage(game.teams, np.dstack([game.rewards, np.full((4, 2), loss)]), utilities, budget=1.5).game
            for loss in (-100, -1e9)
        )
        value = solve_and_validate(huge, build_response_model("myopic", utilities)).values[0]
        assert value == pytest.approx(solve_with_integer_program(large, utilities), abs=0.005)


def test_outlier_utility_preserves_precision_of_other_sites():
    utilities = np.array([[1e10, 0.7, 0.4], [-1, -0.3, -0.6]])
    policy = solve_and_validate(
        from_coverage(2, [[-9, -5, -1], [-9, 0, 0]], utilities).game, build_response_model("myopic", utilities)
    )
    assert policy.strategies[0] == pytest.approx([1, 0.65, 0.35], abs=1e-9)
    assert policy.responses[0] == 2


def test_knapsack_bound_covers_subsampling_error():
    rng = np.random.default_rng(0)
    cost_tables = [np.append(0, (rng.random(3000) ** 9).cumsum()) for _ in range(5)]
    best = cost_tables[0]
    for level_costs in cost_tables[1:]:
        merged = np.full(len(best) + len(level_costs), np.inf)
        for level, cost in enumerate(level_costs):
            merged[level : level + len(best)] = np.minimum(merged[level : level + len(best)], best + cost)
        best = merged
    levels, total = solve_multiple_choice_knapsack(cost_tables, 700.0)
    assert sum(level_costs[level] for level_costs, level in zip(cost_tables, levels, strict=True)) <= 700
    assert levels.sum() <= np.flatnonzero(best <= 700).max() <= total <= levels.sum() + 12


@pytest.mark.parametrize("rationality", [0.01, 3, 100, 1e5])
def test_gradient_ascent_reaches_certified_optimum_for_one_attacker(rationality):
    scenario = build_park_game(sites=60, teams=4, periods=3)
    utilities = scenario.game.features @ scenario.theta
    policy = solve_and_validate(scenario.game, QuantalResponse(CoveragePayoffTable(utilities), rationality))
    duplicates = LogitAttackers(*np.repeat(rationality * utilities[:, None], 2, axis=1), np.array([0.3, 0.7]))
    coverages = optimize_coverages(scenario.game, duplicates)
    ascent_value = sum(
        compute_logit_value(duplicates, *pair) for pair in zip(coverages, scenario.game.rewards, strict=True)
    )
    assert policy.gap < 1e-4
    assert ascent_value == pytest.approx(policy.values[0], abs=1e-4)


def test_gradient_ascent_finds_local_optimum_for_many_attackers():
    rng = np.random.default_rng(0)
    scenario = build_park_game(sites=20, teams=3, periods=3, budget=7.0)
    game = scenario.game
    thetas = 12 * scenario.theta * rng.lognormal(0, 0.4, (15, 5))
    attackers = LogitAttackers(*(game.features @ thetas.T).swapaxes(1, 2), rng.dirichlet(np.ones(15)))

    def compute_value(coverages):
        return sum(compute_logit_value(attackers, *pair) for pair in zip(coverages, game.rewards, strict=True))

    best = optimize_coverages(game, attackers)
    assert_feasible(game, best)
    assert compute_value(optimize_coverages(game, attackers, initial_coverages=np.ones_like(best))) == pytest.approx(
        compute_value(best), abs=1e-4
    )
    for _ in range(200):
        perturbed = np.array(
            [game.make_feasible(game.initial_state, row) for row in best + rng.normal(0, 0.01, best.shape) * (best > 0)]
        )
        assert (
            compute_value(perturbed * min(1, game.budget / (perturbed @ game.costs).sum()))
            <= compute_value(best) + 1e-7
        )


def test_gap_is_small_for_ten_thousand_sites_with_budget():
    scenario = build_park_game(sites=10_000, teams=500, periods=12, budget=4000.0)
    policy = solve_and_validate(scenario.game, build_response_model("myopic", scenario.game.features @ scenario.theta))
    assert policy.gap < 0.001 * 12 * np.ptp(scenario.game.rewards)
