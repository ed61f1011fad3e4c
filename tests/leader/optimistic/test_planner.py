"""The optimistic planner, against Gurobi and brute force."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from support import HARBOUR, compute_reference_values, edit_scenario, run_command

import dsg
from dsg.benchmarks.planning import (
    compare_solvers,
    create_precise_gurobi_solver,
    generate_program,
    generate_random_history,
    is_certified,
)
from leader.optimistic import branch_and_cut
from leader.optimistic.branch_and_cut import BranchAndCutSolver
from leader.optimistic.features import get_feature_space
from leader.optimistic.planner import OptimisticPlanner
from leader.optimistic.program import OPTIMALITY_GAP_TOLERANCE
from leader.optimistic.version_space import VersionSpace
from scenarios.games.poaching import build_security_game
from scenarios.model.game import Scenario


def build_version_space(spec, row_count, seed=0):
    scenario = dsg.load(spec)
    space = VersionSpace(get_feature_space(scenario.game))
    history = generate_random_history(scenario, row_count, seed)
    space.read_history(history.strategies, history.responses, history.tie_break_losers)
    return space


def compute_cold_policy(space, epsilon, time_limit=inf):
    return OptimisticPlanner(space.feature_space, BranchAndCutSolver(), time_limit).compute_policy(
        space.normals, space.center, epsilon
    )


def assert_feasible(space, plan):
    game = space.feature_space.game
    policy = plan.policy
    for s, (x, b, theta) in enumerate(zip(policy.strategies, policy.responses, plan.thetas, strict=True)):
        utilities = space.feature_space.matrices @ theta @ x
        alternatives = space.feature_space.get_separable_pairs(game.availability_masks[1][s])[b]
        assert (utilities[b] - utilities[alternatives] >= plan.margins[s] - 1e-8).all()
        assert (space.normals @ theta >= -1e-8).all() and np.linalg.norm(theta) == pytest.approx(1)
        assert x.min() >= 0 and x[game.available[s]].sum() == pytest.approx(1)
        assert policy.values[s] == pytest.approx(x @ policy.action_values[s, :, b])


def test_random_programs_match_gurobi():
    reference = create_precise_gurobi_solver()
    verdicts = [compare_solvers(seed, reference) for seed in range(5000, 5105)]
    assert not {"disagree", "not certified"} & set(verdicts)
    assert verdicts.count("agree") > 80 and "agree: infeasible" in verdicts


def test_programs_with_many_responses_match_gurobi():
    for seed in range(4):
        space = build_version_space(f"random:layers=1,n=3,m=13,p=2,seed={seed}", 5)
        expected = OptimisticPlanner(space.feature_space, create_precise_gurobi_solver()).compute_policy(
            space.normals, space.center, 0.02
        )
        assert compute_cold_policy(space, 0.02).policy.values == pytest.approx(expected.policy.values, abs=3e-4)


def test_solutions_are_feasible_and_within_gap_tolerance():
    # The first three seeds give the simplex method a nearly degenerate pivot.
    for seed in (1427, 2191, 8762, *range(10_000, 11_000)):
        region, q = generate_program(seed)
        assert is_certified(region, q, BranchAndCutSolver().solve(region, q, inf)), seed


def test_plan_values_match_gurobi():
    actual, expected = (dsg.plan(HARBOUR, epsilon=0.3, solver=solver)["states"] for solver in ("builtin", "gurobi"))
    assert [state["value"] for state in actual.values()] == pytest.approx(
        [s["value"] for s in expected.values()], abs=1e-3
    )


@pytest.mark.parametrize("seed", range(6))
def test_value_matches_grid_search(seed):
    space = build_version_space(f"random:layers=1,n=2,p=2,seed={seed}", 4)
    angles = np.linspace(0, 2 * np.pi, 6000)
    shares = np.linspace(0, 1, 501)
    thetas = np.stack([np.cos(angles), np.sin(angles)])
    strategies = np.stack([shares, 1 - shares], axis=1)
    utilities = strategies @ (space.feature_space.matrices @ thetas[:, (space.normals @ thetas >= 0).all(axis=0)])
    ranked = np.sort(utilities, axis=0)
    leader_values = np.take_along_axis(
        strategies @ space.feature_space.game.rewards[0], utilities.argmax(axis=0), axis=1
    )
    best = leader_values[ranked[-1] - ranked[-2] >= 0.05].max()
    assert best - OPTIMALITY_GAP_TOLERANCE <= compute_cold_policy(space, 0.05).policy.values[0] <= best + 0.01


@pytest.mark.parametrize("spec", ["random:seed=1", "poaching:seed=1", "random:n=8,m=8,p=6,layers=1-4", "random:p=8"])
@pytest.mark.parametrize("row_count", [0, 5, 60])
def test_policy_is_feasible_and_exact_in_every_state(spec, row_count):
    space = build_version_space(spec, row_count)
    plan = compute_cold_policy(space, 0.02)
    assert_feasible(space, plan)
    assert (
        plan.is_exact
        and (plan.gaps <= OPTIMALITY_GAP_TOLERANCE * np.ptp(plan.policy.action_values, axis=(1, 2)) + 1e-12).all()
    )


@pytest.mark.filterwarnings("ignore:the feature")
def test_plan_is_exact_with_badly_scaled_features():
    for seed in range(60):
        scenario = dsg.load(f"random:layers=1-4,n=7,m=7,p=5,seed={seed}")
        sizes = 10.0 ** np.random.default_rng(seed).integers(-3, 4, 5)
        assert dsg.plan(edit_scenario(scenario, features=(scenario.game.features * sizes).tolist()), epsilon="fixed")[
            "exact"
        ], seed


@pytest.mark.parametrize("spec", ["random:seed=2", "poaching:seed=2"])
def test_incremental_policy_matches_cold_policy(spec):
    scenario = dsg.load(spec)
    space = VersionSpace(get_feature_space(scenario.game))
    history = generate_random_history(scenario, 60, 0)
    planner = OptimisticPlanner(space.feature_space, BranchAndCutSolver())
    for seq, (x, b) in enumerate(zip(history.strategies, history.responses, strict=True)):
        space.update(seq, tuple(x), (b, *{0, 1, 2, 3} - {b}), b)
        reused = planner.compute_policy(space.normals, space.center, 0.03, space.revision, space.rebuild_revision)
        assert_feasible(space, reused)
        assert reused.policy.values == pytest.approx(compute_cold_policy(space, 0.03).policy.values, abs=1e-3)


def build_one_period_park(amounts):
    sites, attributes = (list(map(str, range(size))) for size in amounts.shape)
    ones = np.ones((1, len(attributes)))
    return build_security_game(name="park", sites=sites, costs=[1] * len(sites), attributes=attributes, amounts=amounts,
                         periods=["May"], damage=ones, budget=1)  # fmt: skip


def test_flat_version_space_with_many_sites_is_solved_within_work_limit(monkeypatch):
    monkeypatch.setattr(branch_and_cut, "MAX_REGION_WORK", 200)
    game = build_one_period_park(np.round(60 / np.sqrt(np.arange(1, 26)))[:, None])
    space = VersionSpace(get_feature_space(game))
    # Under uniform coverage, only a follower that ignores site values attacks a site of intermediate value.
    space.read_history(np.append(np.full(25, 0.04), 0)[None], np.array([5]), np.zeros((1, 25), bool))
    plan = compute_cold_policy(space, 0.005)
    assert_feasible(space, plan)
    expected = compute_reference_values(game, np.array([0.0, 1.0]), plan.margins[0])
    assert plan.is_exact and plan.policy.values == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("attributes", [2, 3])
def test_several_features_with_many_sites_are_solved_within_work_limit(attributes, monkeypatch):
    monkeypatch.setattr(branch_and_cut, "MAX_REGION_WORK", 2000)
    rng = np.random.default_rng(0)
    scenario = Scenario(
        build_one_period_park(rng.uniform(1, 10, (25, attributes))), np.append(rng.uniform(0.1, 1, attributes), 5)
    )
    space = VersionSpace(get_feature_space(scenario.game))
    history = generate_random_history(scenario, 40, 0)
    space.read_history(history.strategies, history.responses, history.tie_break_losers)
    plan = compute_cold_policy(space, 0.001)
    assert_feasible(space, plan)
    assert plan.is_exact and plan.policy.values + plan.gaps >= compute_reference_values(
        scenario.game, scenario.theta, 0.001
    )


@pytest.mark.parametrize("learner", ["hindsight", "optimistic"])
@pytest.mark.parametrize("seed", range(6))
def test_steps_are_invariant_to_last_bit_perturbations(learner, seed):
    rng = np.random.default_rng(seed)
    tied_scenario = dsg.from_arrays([rng.integers(-2, 3, (1, 4, 4))], [], rng.integers(-1, 2, (4, 4, 3)), [1, 2, 1])
    for scenario in (tied_scenario, dsg.load(f"poaching:seed={seed}")):
        features, rewards, theta = (
            numbers * (1 + rng.integers(-1, 2, numbers.shape) * 2.0**-52)
            for numbers in (scenario.game.features, scenario.game.rewards, scenario.theta)
        )
        perturbed = Scenario(replace(scenario.game, features=features, rewards=rewards), theta)
        for expected_step, actual_step in zip(
            *(dsg.run(game, learner, episodes=10).steps for game in (scenario, perturbed)), strict=True
        ):
            assert (expected_step.state, expected_step.response) == (actual_step.state, actual_step.response)
            assert expected_step.strategy == pytest.approx(actual_step.strategy, abs=1e-9)


def test_badly_scaled_features_warn_once_with_fixed_margin(recwarn):
    scenario = dsg.load("random:layers=1-2")
    uneven = edit_scenario(scenario, features=(scenario.game.features * [1, 1, 5000, 1]).tolist())
    dsg.run(scenario, "anytime", episodes=20, epsilon=0.1)
    dsg.run(uneven, "anytime", episodes=20)
    assert not recwarn
    dsg.run(uneven, "anytime", episodes=20, epsilon=0.1)
    (warning,) = recwarn
    assert "'feature 3' has" in str(warning.message) and "omit --epsilon" in str(warning.message)


def test_time_limit_returns_feasible_policy_and_reports_gap():
    space = build_version_space("random:layers=1-20-100,n=6,m=6,p=5", 10)
    truncated = compute_cold_policy(space, 0.1, time_limit=1e-9)
    exact = compute_cold_policy(space, 0.1)
    assert_feasible(space, truncated)
    last = space.feature_space.game.layers[-1]
    assert not truncated.is_exact
    assert (truncated.policy.values[last] + truncated.gaps[last] >= exact.policy.values[last] - 1e-9).all()
    assert dsg.run("random", plan_budget="1us", episodes=2).summary["largest_gap"] > 0.01


def test_work_limit_returns_valid_gap(monkeypatch):
    space = build_version_space("random:layers=1-200", 10)
    exact = compute_cold_policy(space, 0.1)
    monkeypatch.setattr(branch_and_cut, "MAX_REGION_WORK", -1)
    truncated = compute_cold_policy(space, 0.1)
    assert_feasible(space, truncated)
    assert not truncated.is_exact
    assert (truncated.policy.values[1:] + truncated.gaps[1:] >= exact.policy.values[1:] - 1e-9).all()


def test_gurobi_size_limit_suggests_builtin_solver(run_in_process):
    message = run_in_process("plan", "random:layers=1,n=250,m=2", "--solver", "gurobi", status=1).err
    assert "--solver builtin" in message and "Model too large" in message


def test_invalid_gurobi_license_suggests_builtin_solver(monkeypatch, tmp_path):
    (tmp_path / "gurobi.lic").write_text("nonsense\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", "gurobi.lic")
    message = run_command("plan", "poaching", "--solver", "gurobi", status=1).stderr
    assert "--solver builtin" in message and "license file" in message
