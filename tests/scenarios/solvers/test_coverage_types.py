"""Coverage games whose follower types have their own rewards, against enumeration of the attacked sites."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import dsg
from scenarios.game_files import parse_game_document, to_game_document
from scenarios.game_warnings import find_game_warnings


def generate_game(seed, site_count, teams, period_count=1, budget=None, type_count=3):
    rng = np.random.default_rng(seed)
    signs = np.array([[-1], [1]])
    names = [f"t{k}" for k in range(type_count)]
    return dsg.from_coverage(
        teams,
        {name: signs * rng.uniform(0, 9, (period_count, 2, site_count)) for name in names},
        -signs[:, None] * rng.uniform(0, 9, (2, site_count, type_count)),
        types=dict(zip(names, zip(rng.dirichlet(np.ones(type_count)), np.eye(type_count), strict=True), strict=True)),
        budget=budget,
    )


def solve_by_enumeration(scenario):
    """Solve one linear program for each assignment of an attacked site to each type and period."""
    game = scenario.game
    type_count, period_count, _, m = game.types.rewards.shape
    identity = np.eye(period_count * m).reshape(period_count, m, -1)
    best = -np.inf
    for targets in product(range(m), repeat=type_count * period_count):
        rows = [*identity.sum(axis=1), identity.sum(axis=(0, 1))]
        limits = [*[game.teams] * period_count, min(game.budget, period_count * m)]
        constant = 0.0
        objective = np.zeros(period_count * m)
        for (k, t), b in zip(np.ndindex(type_count, period_count), targets, strict=True):
            uncovered, covered = game.features[:, :, k]
            slopes = (covered - uncovered)[:, None] * identity[t]
            rows += list(slopes - slopes[b])
            limits += list(uncovered[b] - uncovered)
            loss, gain = scenario.shares[k] * game.types.rewards[k, t, :, b]
            constant += loss
            objective += (gain - loss) * identity[t, b]
        upper_bound = constant + objective.clip(0).sum()
        if upper_bound > best and (result := linprog(-objective, rows, limits, bounds=(0, 1))).success:
            best = max(best, constant - result.fun)
    return best


@pytest.mark.parametrize("shape", [(3, 1), (3, 2), (4, 2), (3, 1, 2, 1.2, 2), (3, 1, 2, None, 2)])
def test_value_equals_enumeration(shape):
    scenario = generate_game(0, *shape)
    result = dsg.solve(scenario)
    assert (result["value"], result["gap"]) == pytest.approx((solve_by_enumeration(scenario), 0), abs=1e-6)


@pytest.mark.parametrize("spec", ["quantal:rationality=0.7", "noisy:rate=0.3", "random", "adversarial", "suqr"])
def test_other_models_agree_with_tabular_game_within_gap(spec):
    scenario = generate_game(0, 3, 1)
    game = scenario.game
    pairs = np.eye(4, 3, dtype=int), np.arange(3)
    table = dsg.from_arrays(
        {name: rewards[:, *pairs] for name, rewards in zip(game.types.names, game.types.rewards, strict=True)},
        features=game.features[pairs],
        types=dict(zip(game.types.names, zip(scenario.shares, game.types.thetas, strict=True), strict=True)),
    )
    result, expected = (dsg.solve(each, against=spec) for each in (scenario, table))
    assert result["value"] <= expected["value"] + expected["gap"] + 1e-6
    assert result["value"] + result["gap"] >= expected["value"] - 1e-6
    if spec != "adversarial":
        assert result["value"] == pytest.approx(expected["value"], abs=1e-3)


def test_document_round_trip_needs_second_format():
    document = to_game_document(generate_game(0, 3, 1, 2))
    assert document["format"] == "dsg-coverage/2" and to_game_document(parse_game_document(document)) == document
    with pytest.raises(dsg.InputError, match="dsg-coverage/2"):
        parse_game_document(document | {"format": "dsg-coverage/1"})
    del document["periods"][1]["rewards"]["t2"]
    with pytest.raises(dsg.InputError, match="rewards of type 't2', period 'period 2'"):
        parse_game_document(document)


def test_rewards_refer_to_types_in_any_case_and_only_to_defined_ones():
    expected = to_game_document(generate_game(0, 3, 1))
    rewards = {name.upper(): rows for name, rows in expected["periods"][0]["rewards"].items()} | {"comment": "text"}
    document = expected | {"periods": [{"name": "period 1", "rewards": rewards}]}
    assert to_game_document(parse_game_document(document)) == expected
    rewards["spy"] = rewards["T0"]
    with pytest.raises(dsg.InputError, match="unknown type 'spy'"):
        parse_game_document(document)


def test_response_is_the_mode_of_the_mixture():
    """Each type prefers its own site to the middle one by 0.1, but both attack the middle one almost as often."""
    features = np.tile([[0, -50], [-0.1, -0.1], [-50, 0]], (2, 1, 1))
    scenario = dsg.from_coverage(1, np.zeros((2, 3)), features, types={"a": (0.5, [1, 0]), "b": (0.5, [0, 1])})
    assert dsg.solve(scenario, "quantal:rationality=1")["states"]["period 1"]["response"] == 1


def test_warnings_check_the_theta_of_each_type():
    types = {"a": (0.5, [1]), "b": (0.5, [-1])}
    scenario = dsg.from_coverage(1, [[-1, -1], [0, 0]], [[1, 2], [0, 0]], signs=[1], types=types)
    attraction, sign = find_game_warnings(scenario)
    assert "attracts" in attraction and "contradicts the declared signs" in sign
