"""The strong Stackelberg equilibrium, compared with closed forms and SciPy."""

import numpy as np
import pytest
from support import compute_reference_values, edit_scenario

import dsg
from scenarios.solvers.optimal_policy import solve_hindsight_policy


@pytest.mark.parametrize(
    ("leader", "follower", "strategy", "value"),
    [
        ([[2, 4], [1, 3]], [[1, 0], [0, 1]], [0.5, 0.5], 3.5),
        ([[2, 0, 0], [1, 0, 0]], [[0, 2, 5], [0, -1, -4]], [1 / 3, 2 / 3], 4 / 3),
        # The first response's best-response region is a single point.
        ([[2, 0, 0], [1, 0, 0]], [[0, 2, -2], [0, -1, 1]], [1 / 3, 2 / 3], 4 / 3),
        ([[1, 5], [7, 2]], [[0, 0], [0, 0]], [0, 1], 7),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_equilibrium_matches_closed_form_at_any_scale(leader, follower, strategy, value, unit):
    solution = dsg.solve(dsg.from_matrices(np.multiply(leader, unit), np.divide(follower, unit)))
    assert solution["value"] / unit == pytest.approx(value, abs=1e-12)
    assert solution["states"]["s0_0"]["strategy"] == pytest.approx(strategy, abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spec", ["poaching:seed={}", "random:layers=1-2-3,n=7,m=6,seed={}"])
def test_hindsight_values_match_scipy(spec, seed):
    scenario = dsg.load(spec.format(seed))
    expected = compute_reference_values(scenario.game, scenario.theta)
    assert solve_hindsight_policy(scenario.game, scenario.theta).values == pytest.approx(expected, abs=1e-8)


def test_degenerate_game_values_match_scipy():
    rng = np.random.default_rng(0)
    for _ in range(150):
        scenario = dsg.from_matrices(*rng.integers(-1, 2, (2, *rng.integers(1, 8, 2))))
        assert dsg.solve(scenario)["value"] == pytest.approx(
            compute_reference_values(scenario.game, scenario.theta)[0], abs=1e-8
        )


def test_solve_requires_theta():
    with pytest.raises(dsg.InputError, match="true theta"):
        dsg.solve(edit_scenario(dsg.load("poaching"), theta=None))
