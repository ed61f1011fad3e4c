"""The Bayesian Stackelberg solver, against one linear program for each assignment of responses to types."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from scenarios.solvers import type_mixture


def generate_game(seed, type_count, n, m):
    """Return the types' utilities, shares and leader rewards. Small integer utilities produce many ties."""
    rng = np.random.default_rng(seed)
    shape = (type_count, n, m)
    utilities = rng.integers(-2, 3, shape).astype(float) if seed % 2 else rng.normal(size=shape)
    return utilities, rng.dirichlet(np.ones(type_count)), rng.uniform(-1, 1, shape)


def solve_game(utilities, shares, rewards, work_budget=2e8):
    """Return the true value of the solver's strategy, and the solver's bound."""
    regions = np.ascontiguousarray((utilities[..., None] - utilities[..., None, :]).transpose(0, 2, 3, 1))
    strategy, bound = type_mixture.solve_type_mixture_state(regions, shares, work_budget, rewards)
    expected_utilities = strategy @ utilities
    is_best = expected_utilities >= expected_utilities.max(axis=1, keepdims=True) - 1e-9
    return shares @ np.where(is_best, strategy @ rewards, -np.inf).max(axis=1), bound


def solve_by_enumeration(utilities, shares, rewards):
    type_count, n, m = utilities.shape
    objectives = {each: shares @ rewards[range(type_count), :, each] for each in product(range(m), repeat=type_count)}
    best = -np.inf
    for responses, objective in sorted(objectives.items(), key=lambda item: -item[1].max()):
        rows = np.concatenate([(table - table[:, [b]]).T for table, b in zip(utilities, responses, strict=True)])
        # A program is skipped if no strategy could win, or if one row alone excludes every strategy.
        if objective.max() > best and rows.min(axis=1).max() <= 0:
            result = linprog(-objective, rows, np.zeros(len(rows)), np.ones((1, n)), [1])
            best = max(best, -result.fun) if result.success else best
    return best


@pytest.mark.parametrize("seed", range(8))
def test_bisection_and_response_branching_match_enumeration(seed, monkeypatch):
    game = generate_game(seed, type_count=4, n=3, m=3)
    expected = solve_by_enumeration(*game)
    assert solve_game(*game) == pytest.approx((expected, expected), abs=1e-8)
    monkeypatch.setattr(type_mixture, "AMBIGUOUS_TYPES_PER_ACTION", 1)
    assert solve_game(*game) == pytest.approx((expected, expected), abs=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_fifty_types_close_the_gap_and_a_small_budget_brackets_the_optimum(seed):
    game = generate_game(seed, type_count=50, n=5, m=5)
    optimum, bound = solve_game(*game)
    assert bound == pytest.approx(optimum, abs=1e-9)
    value, bound = solve_game(*game, work_budget=1e4)
    assert value - 1e-9 <= optimum <= bound + 1e-9
