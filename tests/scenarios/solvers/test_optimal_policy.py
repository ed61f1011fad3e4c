"""Optimal policies in tabular games, each compared with an independent method."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import softmax

import dsg
from scenarios.model.game import GameState
from scenarios.model.payoffs import PayoffTable
from scenarios.model.response_models import (
    AdversarialResponse,
    BestResponse,
    NoisyBestResponse,
    QuantalResponse,
    TypeMixtureResponse,
    UniformResponse,
)
from scenarios.solvers import optimal_policy
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy


def solve_maximin_with_highs(objectives, rows=(), limits=0.0):
    """Maximize min(objectives @ x) over strategies x with rows @ x ≥ limits, using HiGHS."""
    n = objectives.shape[1]
    rows = np.reshape(rows, (-1, objectives.shape[1]))
    if (rows.max(axis=1) < np.subtract(limits, 1e-3)).any():  # One row excludes every strategy.
        return -np.inf
    upper = np.block([[-objectives, np.ones((len(objectives), 1))], [-rows, np.zeros((len(rows), 1))]])
    right = np.append(np.zeros(len(objectives)), -np.broadcast_to(limits, len(rows)))
    result = linprog([0] * n + [-1], upper, right, [[1] * n + [0]], [1], [(0, 1)] * n + [(None, None)])
    return -result.fun if result.status == 0 else -np.inf


def compute_advantage_rows(utilities, b):
    return (utilities[:, [b]] - utilities).T


def enumerate_bounded_adversary(q, u, slack):
    values = []
    m = q.shape[1]
    for b, is_excluded in product(range(m), map(np.array, product([False, True], repeat=m))):
        if not is_excluded[b]:
            values.append(
                solve_maximin_with_highs(q.T[~is_excluded], compute_advantage_rows(u, b), is_excluded * (slack + 1e-6))
            )
    return max(values)


def enumerate_type_mixture(q, types, shares):
    return max(
        solve_maximin_with_highs(
            (q[:, chosen] @ shares)[None], [compute_advantage_rows(u, b) for u, b in zip(types, chosen, strict=True)]
        )
        for chosen in product(range(q.shape[1]), repeat=len(types))
    )


def maximize_logit_by_sampling(q, scores, rng):
    def compute_value(x):
        return (softmax(x @ scores, axis=-1) * (x @ q)).sum(axis=-1)

    n = len(q)
    points = np.vstack([np.eye(n), rng.dirichlet(np.full(n, 0.4), 20_000)])
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    optimum = minimize(
        lambda x: -compute_value(x), points[compute_value(points).argmax()], bounds=[(0, 1)] * n, constraints=total
    ).x
    return compute_value(optimum.clip(0) / optimum.clip(0).sum())


def sample_matrices(seed, count, shape=(4, 3)):
    """Sample `count` matrices. Odd seeds give multiples of 0.5, which produce many ties."""
    rng = np.random.default_rng(seed)
    return rng.integers(-2, 3, (count, *shape)) / 2 if seed % 2 else rng.uniform(-1, 1, (count, *shape))


def solve_matrix_game(q, model):
    policy = solve_optimal_policy(dsg.from_matrices(q, -q).game, model)
    return policy.values[0], policy.gap


@pytest.mark.parametrize("seed", range(10))
def test_linear_program_solvers_match_highs(seed):
    q, u = sample_matrices(seed, 2, (5, 4))
    mixed_values = 0.7 * q + 0.3 * q.mean(axis=1, keepdims=True)
    expected_noisy = max(solve_maximin_with_highs(mixed_values.T[[b]], compute_advantage_rows(u, b)) for b in range(4))
    assert solve_matrix_game(q, NoisyBestResponse(PayoffTable(u), 0.3)) == pytest.approx((expected_noisy, 0), abs=1e-9)
    assert solve_matrix_game(q, AdversarialResponse()) == pytest.approx((solve_maximin_with_highs(q.T), 0), abs=1e-9)
    assert solve_matrix_game(q, UniformResponse()) == pytest.approx((q.mean(axis=1).max(), 0), abs=1e-9)


@pytest.mark.parametrize(("seed", "slack"), list(product(range(6), [0.0, 0.1, 0.5])))
def test_bounded_adversary_solver_matches_enumeration(seed, slack):
    q, u = sample_matrices(seed, 2)
    value, gap = solve_matrix_game(q, AdversarialResponse(PayoffTable(u), slack))
    assert value == pytest.approx(enumerate_bounded_adversary(q, u, slack), abs=1e-4) and gap < 1e-5


def test_bounded_adversary_value_is_strictly_below_supremum():
    # The second response costs the leader 9, and is excluded only if 1 − 2·x₀ > 0.2.
    q = np.array([[4.0, -9], [1, -9]])
    u = np.array([[0.0, 1], [1, 0]])
    value, gap = solve_matrix_game(q, AdversarialResponse(PayoffTable(u), 0.2))
    assert 2.2 - 1e-6 < value < 2.2 and value + gap == pytest.approx(2.2, abs=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_type_mixture_solver_matches_enumeration(seed):
    q, *types = sample_matrices(seed, 4)
    shares = (0.2, 0.5, 0.3)
    expected = enumerate_type_mixture(q, types, shares)
    assert solve_matrix_game(q, TypeMixtureResponse(tuple(map(PayoffTable, types)), shares)) == pytest.approx(
        (expected, 0), abs=1e-9
    )


@pytest.mark.parametrize(("seed", "rationality"), list(product(range(6), [0.0, 3.0, 40.0, 1000.0])))
def test_quantal_solver_matches_sampled_optimum(seed, rationality):
    q, u = sample_matrices(seed, 2, (3, 4))
    value, gap = solve_matrix_game(q, QuantalResponse(PayoffTable(u), rationality))
    reference = maximize_logit_by_sampling(q, rationality * u, np.random.default_rng(seed))
    assert value > reference - 2e-5 and value + gap > reference - 1e-12 and gap < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_quantal_gap_is_small_for_high_rationality_and_many_actions(seed, monkeypatch):
    monkeypatch.setattr(optimal_policy, "MAX_OPERATIONS_PER_STATE", 1e6)
    q, u = sample_matrices(2 * seed, 2, (10, 10))
    u = 0.1 * u - q  # Opposed interests put the best value far below the largest reward.
    value, gap = solve_matrix_game(q, QuantalResponse(PayoffTable(u), 1000.0))
    assert gap < 0.05 and value + gap >= max(
        solve_maximin_with_highs(q.T[[b]], compute_advantage_rows(u, b)) for b in range(10)
    )


def build_response_models(scenario):
    features = PayoffTable(scenario.game.features)
    utilities = features.compute_utilities(scenario.theta)
    other = features.compute_utilities(scenario.theta[::-1])
    return [
        BestResponse(utilities),
        NoisyBestResponse(utilities, 0.2),
        UniformResponse(),
        AdversarialResponse(),
        AdversarialResponse(utilities, 0.1),
        QuantalResponse(utilities, 10.0),
        TypeMixtureResponse((utilities, other), (0.6, 0.4)),
    ]


@pytest.mark.parametrize("spec", ["random:layers=1-2-3", "poaching:months=3,budget=12"])
def test_optimal_policy_dominates_other_policies_in_dynamic_game(spec):
    scenario = dsg.load(spec)
    game = scenario.game
    followers = build_response_models(scenario)
    policies = [solve_optimal_policy(game, model) for model in followers]
    for model, best in zip(followers, policies, strict=True):
        assert all(
            game.get_validation_error(GameState(s), strategy) is None
            for s, strategy in enumerate(best.strategies.tolist())
        )
        assert evaluate_policy(game, best.strategies, model).values == pytest.approx(best.values, abs=1e-12)
        for other in policies:
            assert (evaluate_policy(game, other.strategies, model).values <= best.values + best.gap + 1e-9).all()


def test_policy_evaluation_matches_simulated_mean_reward():
    scenario = dsg.load("random:layers=1-2-3")
    strategies = dsg.solve(scenario)["states"]
    strategies = np.array([strategies[name]["strategy"] for name in scenario.game.states])
    value = evaluate_policy(scenario.game, strategies, UniformResponse()).values[0]
    episodes = dsg.run(scenario, learner="hindsight", follower="random", episodes=1500).rewards.reshape(-1, 3).sum(1)
    assert abs(episodes.mean() - value) < 4 * episodes.std() / 1500**0.5


def test_gap_bounds_suboptimality_of_truncated_search(monkeypatch):
    scenario = dsg.load("random:layers=1-3,n=6,m=7,p=6")
    followers = build_response_models(scenario)[-3:]
    full_policies = [solve_optimal_policy(scenario.game, model) for model in followers]
    monkeypatch.setattr(optimal_policy, "MAX_OPERATIONS_PER_STATE", 1.0)
    for model, best in zip(followers, full_policies, strict=True):
        truncated = solve_optimal_policy(scenario.game, model)
        assert truncated.gap > best.gap and (truncated.values + truncated.gap >= best.values).all()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_solvers_are_invariant_to_reward_scale(unit):
    q, u, other = sample_matrices(0, 3)
    for model in [
        AdversarialResponse(),
        AdversarialResponse(PayoffTable(u), 0.3),
        QuantalResponse(PayoffTable(u), 5.0),
        TypeMixtureResponse((PayoffTable(u), PayoffTable(other)), (0.5, 0.5)),
    ]:
        assert solve_matrix_game(q * unit, model)[0] / unit == pytest.approx(solve_matrix_game(q, model)[0], abs=1e-9)
