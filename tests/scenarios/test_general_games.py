"""Games with recurring states, discounts, features and responses by state, and follower types."""

import json
import re
from collections import Counter
from importlib.resources import files
from itertools import product

import jsonschema
import numpy as np
import pytest
from scipy import sparse

import dsg
from dsg.benchmarks.planning import apply_scipy_bellman_operator, bound_value_error, generate_recurrent_game
from dsg.plans.solve import resolve_response_model
from dsg.runs.run import find_game_difference
from scenarios.game_files import parse_game_document, to_game_document
from scenarios.game_warnings import find_game_warnings
from scenarios.model.simulator import GameSimulator, InvalidActionError, validate_commitment
from scenarios.solvers.optimal_policy import evaluate_policy, solve_myopic_policy, solve_optimal_policy

RESPONSE_MODELS = ["myopic", "noisy", "random", "adversarial", "adversarial:slack=0.1", "quantal:rationality=1"]


def make_cycle_document(**keys):
    """Two states that alternate, with rewards 1 and 3 whatever is played."""
    states = [
        {"name": name, "rewards": [[reward, reward]], "transitions": [[{successor: 1}, {successor: 1}]]}
        for name, reward, successor in (("day", 1, "night"), ("night", 3, "day"))
    ]
    document = {"format": "dsg-game/2", "leader_actions": ["go"], "follower_actions": ["x", "y"], "theta": [[1, 0]]}
    return document | {"states": states} | keys


def make_shortcut_document():
    """An acyclic game whose episodes last two or three steps."""
    states = [
        {"name": "a", "rewards": [[1, 1]], "transitions": [[{"b": 0.5, "c": 0.5}, {"c": 1}]]},
        {"name": "c", "rewards": [[100, 100]]},
        {"name": "b", "rewards": [[10, 10]], "transitions": [[{"c": 1}, {"c": 1}]]},
    ]
    return make_cycle_document(states=states)


def play_episodes(scenario, episode_count):
    simulator = GameSimulator(scenario.game, 0, episode_count, scenario.shares)
    strategy = tuple(np.eye(scenario.game.shape[0])[0])
    steps = []
    while not simulator.is_finished:
        steps.append(simulator.play_step(strategy, (), 0))
    return steps


@pytest.mark.parametrize(
    ("document", "expected_value"),
    [
        (make_cycle_document(discount=0.5), (1 + 0.5 * 3) / 0.75),
        (make_cycle_document(discount=0.5, horizon=3), (1 + 0.5 * 3) / 0.75),
        (make_cycle_document(discount=0.5, start="night"), (3 + 0.5) / 0.75),
        (make_cycle_document(discount=0), 1),
        (make_cycle_document(horizon=1), 1),
        (make_cycle_document(horizon=3), 5),
        (make_cycle_document(horizon=3, start={"day": 0.25, "night": 0.75}), 0.25 * 5 + 0.75 * 7),
        (make_shortcut_document(), 106),
        (make_shortcut_document() | {"horizon": 2}, 56),
        (make_shortcut_document() | {"discount": 0.5}, 1 + 0.25 * 100 + 0.25 * 60),
    ],
)
def test_value_matches_closed_form_and_survives_saving(document, expected_value):
    scenario = dsg.load(document)
    assert dsg.solve(scenario)["value"] == pytest.approx(expected_value, abs=1e-12)
    assert find_game_difference(scenario, parse_game_document(to_game_document(scenario))) is None


@pytest.mark.parametrize("seed", range(30))
def test_policy_iteration_satisfies_bellman_equation_on_scipy_programs(seed):
    assert bound_value_error(generate_recurrent_game(seed)) < 1e-6


def test_policy_iteration_matches_value_iteration_from_zero():
    scenario = generate_recurrent_game(15)
    assert scenario.game.discount == 0.5
    values = np.zeros(len(scenario.game.states))
    for _ in range(25):
        values = apply_scipy_bellman_operator(scenario, values, range(len(values)))
    assert solve_myopic_policy(scenario).values == pytest.approx(values, abs=1e-6)


def test_long_cycle_matches_closed_form():
    state_count = 3000
    indices = np.arange(state_count)
    transitions = sparse.csr_array((np.ones(state_count), (indices, np.roll(indices, -1))))
    scenario = dsg.from_arrays((indices == 0).reshape(-1, 1, 1), transitions, theta=[1], discount=0.999)
    expected = 0.999 ** (-indices % state_count) / (1 - 0.999**state_count)
    policy = solve_myopic_policy(scenario)
    assert policy.values == pytest.approx(expected, abs=1e-9)
    assert policy.gap < 1e-8


@pytest.mark.parametrize("spec", RESPONSE_MODELS)
@pytest.mark.parametrize("has_types", [False, True])
def test_no_policy_on_a_grid_exceeds_the_solution(spec, has_types):
    rng = np.random.default_rng(1)
    rewards = rng.random((2, 2, 2, 3))
    thetas = rng.normal(size=(2, 2))
    scenario = dsg.from_arrays(
        dict(zip("st", rewards, strict=True)) if has_types else rewards[0],
        rng.dirichlet(np.ones(2), (2, 2, 3)),
        rng.normal(size=(2, 2, 3, 2)),
        None if has_types else thetas[0],
        types={"s": (0.7, thetas[0]), "t": (0.3, thetas[1])} if has_types else None,
        responses=[[1, 1, 1], [1, 0, 1]],
        discount=0.9,
    )
    model = resolve_response_model(scenario, spec, 0)
    policy = solve_optimal_policy(scenario.game, model)
    assert policy.responses[1] != 1
    assert evaluate_policy(scenario.game, policy.strategies, model).values == pytest.approx(policy.values, abs=1e-8)
    for x, y in product(np.linspace(0, 1, 7), repeat=2):
        values = evaluate_policy(scenario.game, np.array([[x, 1 - x], [y, 1 - y]]), model).values
        assert (values <= policy.values + min(policy.gap, 1e-3) + 1e-9).all()


def test_zero_sum_value_matches_shapley_closed_form():
    # Matching pennies with rewards 3 and 1 on the diagonal has the value 3/4 at every step.
    scenario = dsg.from_arrays([[[3, 0], [0, 1]]], np.ones((1, 2, 2, 1)), discount=0.999)
    assert dsg.solve(scenario, "adversarial")["value"] == pytest.approx(750)


def test_bounded_adversary_solves_collinear_utilities():
    result = dsg.solve("pricing:stock=2,discount=0", "adversarial:slack=0.1")
    assert result["value"] == pytest.approx(2 * 23.9, abs=1e-4)
    assert result["gap"] < 1e-4


def test_ten_thousand_responses_match_enumeration():
    # The follower picks the integer nearest 9,999·x, so x reaches half a unit beyond the leader's favorite response.
    responses = np.arange(10_000.0)
    follower = np.array([2 * 9999 * responses - responses**2, -(responses**2)])
    leader = np.array([[1.0], [0.0]]) - np.abs(responses - 4000)
    assert dsg.solve(dsg.from_matrices(leader, follower))["value"] == pytest.approx(4000.5 / 9999)


def test_types_have_their_own_rewards_and_ties():
    # Both types are indifferent, so each breaks its tie for the leader.
    rewards = {"first": [[[4, 0]]], "second": [[[0, 8]]]}
    scenario = dsg.from_arrays(rewards, types={"first": (0.25, [0, 0]), "second": (0.75, [0, 0])})
    assert dsg.solve(scenario)["value"] == pytest.approx(0.25 * 4 + 0.75 * 8)
    steps = play_episodes(scenario, 2000)
    assert {(step.follower_type, step.reward) for step in steps} == {(0, 4), (1, 0)}
    assert np.mean([step.follower_type for step in steps]) == pytest.approx(0.75, abs=0.03)


def test_game_does_not_depend_on_true_shares():
    first, second = (dsg.Scenario(dsg.load(f"moving-target:thieves={share}").game) for share in (0.1, 0.9))
    assert to_game_document(first) == to_game_document(second)
    assert np.array_equal(first.game.rewards, second.game.rewards)


def test_continuing_game_carries_its_state_across_episodes():
    steps = play_episodes(dsg.load(make_cycle_document(discount=0.9)), 3)
    assert [(step.episode, step.step, step.state, step.next_state) for step in steps] == [
        (1, 1, 0, 1),
        (2, 1, 1, 0),
        (3, 1, 0, 1),
    ]


def test_episodes_end_at_the_horizon_or_a_terminal_state():
    steps = play_episodes(dsg.load(make_cycle_document(discount=0.9, horizon=3)), 2)
    assert [step.state for step in steps] == [0, 1, 0] * 2
    lengths = Counter(step.episode for step in play_episodes(dsg.load(make_shortcut_document()), 50))
    assert set(lengths.values()) == {2, 3}


def test_start_states_follow_their_distribution():
    steps = play_episodes(dsg.load(make_cycle_document(horizon=1, start={"day": 0.2, "night": 0.8})), 2000)
    assert np.mean([step.state for step in steps]) == pytest.approx(0.8, abs=0.03)


def test_unavailable_response_is_rejected():
    document = make_cycle_document(discount=0.9)
    document["states"][0]["responses"] = ["y"]
    simulator = GameSimulator(game := dsg.load(document).game, 0)
    validate_commitment(game, simulator.game_state, (1.0,), (1,))
    with pytest.raises(InvalidActionError, match="prefer"):
        validate_commitment(game, simulator.game_state, (1.0,), (1, 0))
    with pytest.raises(InvalidActionError, match="'x' is not available in state 'day'"):
        simulator.play_step((1.0,), (1,), 0)


@pytest.mark.parametrize("spec", ["pricing", "inspection", "moving-target", "random:layers=5,discount=0.9"])
def test_saved_game_matches_schema_and_reloads(spec, tmp_path):
    scenario = dsg.load(spec)
    dsg.save(scenario, path := tmp_path / "game.json")
    document = json.loads(path.read_text("utf-8"))
    assert document["format"] == "dsg-game/2"
    jsonschema.validate(document, json.loads((files("scenarios") / "game.schema.json").read_text("utf-8")))
    assert find_game_difference(scenario, dsg.load(path)) is None


def test_unreachable_recurring_state_is_reported():
    document = make_cycle_document(horizon=4, start="night")
    document["states"][1]["transitions"] = [[{"night": 1}, {"night": 1}]]
    assert find_game_warnings(dsg.load(document))[0].startswith("unreachable states: 'day';")


def test_flat_layered_game_is_saved_in_the_first_format():
    document = to_game_document(dsg.load("poaching"))
    flat = {key: value for key, value in document.items() if key != "layers"}
    flat |= {"format": "dsg-game/2", "states": [state for layer in document["layers"] for state in layer]}
    assert to_game_document(dsg.load(flat)) == document


@pytest.mark.parametrize("key", ["discount", "Discount", "horizon", "start", "signs", "types", "features", "responses"])
def test_general_key_in_first_format_names_the_second(key):
    document = to_game_document(dsg.load("random:layers=1"))
    (document["layers"][0][0] if key in ("features", "responses") else document)[key] = 0.9
    with pytest.raises(dsg.InputError, match=f"'{key}' needs .*dsg-game/2"):
        dsg.load(document)


@pytest.mark.parametrize(
    ("keys", "state_keys", "message"),
    [
        ({"discount": None}, {}, "give a horizon, or a discount below 1"),
        ({"discount": 1.5}, {}, "discount must be a number from 0 to 1"),
        ({"horizon": 2.5}, {}, "horizon must be a whole number"),
        ({"discount": 1, "horizon": 10**9}, {}, "too many states"),
        ({"start": "nigth"}, {}, "start: unknown state 'nigth'"),
        ({"start": {"day": 0.5}}, {}, "start: probabilities sum to 0.5"),
        ({"signs": [1]}, {}, "signs must have shape (2,)"),
        ({"types": [{"name": "t", "share": 1, "theta": [1, 0]}]}, {}, "remove the game's theta"),
        ({"theta": None, "types": [{"name": "t", "share": 2, "theta": [1, 0]}]}, {}, "shares: probabilities sum to 2"),
        ({"theta": None, "types": [{"name": "t", "share": 1, "theta": [1]}]}, {}, "type 't': theta has 1 numbers"),
        ({}, {"features": [[[1], [0]]]}, "state 'night': features are missing"),
        ({}, {"rewards": {"t": [[1, 1]]}}, 'rewards by type need the key "types"'),
        ({}, {"responses": ["z"]}, "unknown follower action 'z'"),
        ({}, {"theta": [1, 0]}, "'theta' is a key of the game"),
        ({}, {"transitions": [[{}, {}]]}, "probabilities sum to 0"),
        ({}, {"transitions": [[{"day": 1}, [0, 0]]]}, "against 'y': probabilities sum to 0"),
    ],
)
def test_invalid_general_document_names_the_cause(keys, state_keys, message):
    document = make_cycle_document(discount=0.9) | keys
    document["states"][0] |= state_keys
    with pytest.raises(dsg.InputError, match=re.escape(message)):
        dsg.load(document)


def test_inspection_rate_is_the_smallest_that_deters():
    states = dsg.solve("inspection")["states"]
    rates = [states[f"{count} on record"]["strategy"][0] for count in (1, 2, 3)]
    assert rates == pytest.approx([4000 / 6000, 4000 / 9000, 4000 / 12000])


def test_from_functions_ends_episodes_and_samples_starts():
    scenario = dsg.from_functions(
        start={2: 0.5, 3: 0.5},
        leader_actions=["go"],
        follower_actions=["x"],
        reward=lambda count, *_: count,
        transition=lambda count, *_: count - 1 if count > 1 else {},
        theta=[1],
    )
    assert dsg.solve(scenario)["value"] == pytest.approx((3 + 6) / 2)


def test_large_payoff_matrix_is_solved_but_not_revealed_to_a_learner():
    responses = list(range(300))
    document = make_cycle_document(follower_actions=responses, theta=[[-abs(b - 70) for b in responses]])
    document["states"] = [{"name": "day", "rewards": [responses]}]
    assert dsg.solve(document)["value"] == 70
    with pytest.raises(dsg.InputError, match="too many payoffs to learn"):
        dsg.run(document, episodes=1)


@pytest.mark.parametrize("spec", ["pricing", "inspection", "moving-target"])
def test_plan_from_a_run_draws_available_responses(spec):
    game = dsg.load(spec).game
    result = dsg.plan(spec, dsg.run(spec, "random", episodes=30), draw=True, seed=0)
    assert result["observations"] == 30
    assert result["contradictions"] == 0
    assert result["worst_case"] <= dsg.solve(spec)["value"]
    assert len(result["schedule"]) == 20
    for entry in result["schedule"]:
        response = game.follower_actions.index(entry["expected_response"])
        assert game.available_responses[game.state_index[entry["state"]], response]


@pytest.mark.parametrize("spec", ["pricing:stock=1000000000", "inspection:memory=1000000000"])
def test_built_in_game_is_refused_before_its_states_are_enumerated(spec):
    with pytest.raises(dsg.InputError, match="too many states: 1,000,000,001"):
        dsg.load(spec)


@pytest.mark.parametrize("transitions", [0, False, ""])
def test_scalar_transitions_do_not_end_the_episode(transitions):
    document = make_cycle_document(discount=0.5)
    document["states"][0]["transitions"] = transitions
    with pytest.raises(dsg.InputError, match="transitions"):
        parse_game_document(document)
