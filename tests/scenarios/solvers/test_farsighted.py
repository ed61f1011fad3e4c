"""Tests of the feedback Stackelberg equilibrium against enumeration of vertices and of replies."""

from itertools import combinations, product

import numpy as np
import pytest

import dsg
from dsg.io.geo.site_geometry import load_game_document
from scenarios.solvers.farsighted import build_follower_game, solve_feedback_equilibrium


def solve_stage_game(rewards, utilities):
    """Return both players' values in the strong Stackelberg equilibrium of a matrix game."""
    n, m = rewards.shape
    outcomes = []
    for b in range(m):
        constraints = np.vstack([np.eye(n), np.delete(utilities[:, b] - utilities.T, b, axis=0)])
        systems = np.array([[np.ones(n), *tight] for tight in combinations(constraints, n - 1)])
        vertices = np.linalg.solve(systems, np.eye(n)[0])
        is_feasible = (vertices @ constraints.T >= -1e-11).all(axis=1)
        outcomes += [(x @ rewards[:, b], x @ utilities[:, b]) for x in vertices[is_feasible]]
    return max(outcomes)


def solve_recurring_game(rewards, utilities, transitions, discount, follower_discount=None):
    states = [
        {"name": f"s{s}", "rewards": rewards[s].tolist(), "features": utilities[s, ..., None].tolist()}
        | {"transitions": transitions[s].tolist()}
        for s in range(len(rewards))
    ]
    actions = {"leader_actions": list("abcd")[: rewards.shape[1]], "follower_actions": list("wxyz")[: rewards.shape[2]]}
    game = load_game_document({"format": "dsg-game/2", "discount": discount, "states": states} | actions).game
    return solve_feedback_equilibrium(game, build_follower_game(game, np.ones(1), follower_discount))


def draw_recurring_game(seed):
    rng = np.random.default_rng(seed)
    return *rng.normal(size=(2, 3, 3, 3)), rng.dirichlet(np.full(3, 0.3), (3, 3, 3))


def test_layered_games_match_backward_induction():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(2, 4, 2)
        sizes = (1, 2) if seed % 4 else (1, 2, 2)
        rewards = [rng.normal(size=(size, n, m)) for size in sizes]
        transitions = [rng.dirichlet(np.full(2, 0.3), (size, n, m)) for size in sizes[:-1]]
        utilities = rng.normal(size=(n, m))
        game = dsg.from_arrays(rewards, transitions, utilities[..., None], [1]).game
        values = np.zeros((2, 2))  # by next state and player
        for layer_rewards, layer_transitions in reversed(
            [*zip(rewards, [*transitions, np.zeros((2, n, m, 2))], strict=True)]
        ):
            continuations = layer_transitions @ values
            pairs = zip(layer_rewards + continuations[..., 0], utilities + continuations[..., 1], strict=True)
            values = np.array([solve_stage_game(*pair) for pair in pairs])
        policy, is_equilibrium = solve_feedback_equilibrium(game, build_follower_game(game, np.ones(1)))
        assert is_equilibrium and policy.values[0] == pytest.approx(values[0, 0], abs=1e-7)


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.999])
def test_zero_sum_values_solve_shapleys_equation(discount):
    for seed in range(5):
        rewards, _, transitions = draw_recurring_game(seed)
        policy, is_equilibrium = solve_recurring_game(rewards, -rewards, transitions, discount)
        expected = [solve_stage_game(q, -q)[0] for q in rewards + discount * transitions @ policy.values]
        # The equation is a contraction, so the error is at most the residual divided by 1 − discount.
        assert is_equilibrium and policy.values == pytest.approx(expected, rel=0, abs=1e-6 * (1 - discount))


def test_values_are_those_of_the_followers_best_reply_even_without_a_fixed_point():
    outcomes = set()
    for seed in range(5):
        rewards, utilities, transitions = draw_recurring_game(seed)
        policy, is_equilibrium = solve_recurring_game(rewards, utilities, transitions, 0.9)
        outcomes.add(is_equilibrium)
        replies = []
        for responses in product(range(3), repeat=3):
            pairs = policy.strategies[:, :, None] * np.eye(3)[list(responses), None]
            matrix = np.eye(3) - 0.9 * np.einsum("sab,sabt->st", pairs, transitions)
            replies.append(np.linalg.solve(matrix, np.einsum("sab,ksab->sk", pairs, [rewards, utilities])))
        leader_values, follower_values = np.transpose(replies, (2, 0, 1))
        is_optimal = (follower_values >= follower_values.max(axis=0) - 1e-8).all(axis=1)
        assert policy.values == pytest.approx(leader_values[is_optimal].max(axis=0))
    assert outcomes == {False, True}


def test_follower_with_zero_discount_is_myopic():
    rewards, utilities, transitions = draw_recurring_game(0)
    values = solve_recurring_game(rewards, utilities, transitions, 0.9, follower_discount=0.0)[0].values
    pairs = zip(rewards + 0.9 * transitions @ values, utilities, strict=True)
    assert values == pytest.approx([solve_stage_game(*pair)[0] for pair in pairs])


def test_farsighted_follower_plays_the_responses_of_the_equilibrium():
    scenario = dsg.load("poaching")
    solution = dsg.solve(scenario, "farsighted")
    strategies = [state["strategy"] for state in solution["states"].values()]
    responses = [state["response"] for state in solution["states"].values()]

    class PolicyLearner:
        def commit(self, state, episode):
            return dsg.Commitment(strategies[state], sorted(range(4), key=responses[state].__ne__), responses[state])

        def observe(self, step):
            pass

    # The follower needs some episodes to see the commitment of each reachable state.
    steps = dsg.run(scenario, PolicyLearner, "farsighted", episodes=200).steps
    assert solution["converged"] and not any(step.mistake for step in steps[400:])


def test_farsighted_types_are_myopic_if_no_response_affects_the_next_state():
    solution = dsg.solve("moving-target", "farsighted:discount=0.5")
    assert solution["converged"]
    assert solution["states"] == dsg.solve("moving-target")["states"]
    with pytest.raises(dsg.InputError, match="discount must be"):
        dsg.solve("moving-target", "farsighted:discount=2")


def test_farsighted_types_are_refused_if_a_response_affects_the_next_state():
    scenario = dsg.from_functions(
        start="stay",
        discount=0.5,
        leader_actions=["wait"],
        follower_actions=["stay", "move"],
        reward=lambda *_: 0,
        transition=lambda _, __, response: response,
        features=[[[0], [1]]],
        types={"eager": (0.5, [1]), "reluctant": (0.5, [-1])},
    )
    with pytest.raises(dsg.InputError, match="responses affect the next state"):
        dsg.solve(scenario, "farsighted")
