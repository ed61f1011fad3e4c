"""Tests of every learner in games with recurring states, state-dependent followers, types and hidden dynamics."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import dsg
from dsg.plans.history import plan_from_history
from dsg.plans.request import PlanRequest
from dsg.runs.checkpoints import decode_state, encode_state
from leader.bayesian.best_response_models import NoisyBestResponseSamples
from leader.bayesian.dynamics import DynamicsPosterior, hide_dynamics
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.type_shares import sample_shares
from leader.learner import to_learner_state
from leader.registry import _resolve_learner, make_learner
from leader.session import Session
from protocol.journal import RunSettings
from scenarios.errors import InputError
from scenarios.model.game import GameState, Scenario, compute_start_value
from scenarios.model.response_models import build_myopic_model
from scenarios.model.simulator import Step
from scenarios.solvers.optimal_policy import evaluate_policy, solve_myopic_policy

THETA = np.array([0.8, -0.5, 0.3])
RESPONSES = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [0, 0, 1]], bool)
TYPES = {"bold": (0.7, THETA), "timid": (0.2, -THETA), "odd": (0.1, np.array([0.0, 1.0, 1.0]))}
VARIANTS = {
    "discount": {"discount": 0.9},
    "responses and signs": {"discount": 0.999, "responses": RESPONSES, "signs": [1, -1, 0]},
    "unrolled": {"horizon": 2, "start": [0.5, 0, 0.5, 0], "responses": RESPONSES},
    "truncated": {"discount": 0.8, "horizon": 2},
    "types": {"discount": 0.9, "responses": RESPONSES, "types": TYPES},
}


def build_scenario(variant, seed=0):
    """Return a random game of 4 states, 3 × 3 actions and 3 features by state."""
    rng = np.random.default_rng(seed)
    options = VARIANTS[variant]
    rewards = {name: rng.random((4, 3, 3)) for name in TYPES} if "types" in options else rng.random((4, 3, 3))
    transitions = rng.dirichlet(np.full(4, 0.3), (4, 3, 3))
    theta = None if "types" in options else THETA
    return dsg.from_arrays(rewards, transitions, rng.uniform(-1, 1, (4, 3, 3, 3)), theta, **options)


def create_session(scenario, learner, unknown=None):
    settings = RunSettings(learner, 1000, unknown=unknown)
    return Session(scenario.game, make_learner(scenario, settings), settings, shares=scenario.shares)


def play_steps(session, count):
    """Play against a follower who takes the second response in `prefer`, and return the commitments."""
    commitments = []
    for _ in range(count):
        commitments.append(session.commitment)
        session.apply_response(session.commitment.prefer[:2][-1], "test", 0.0)
    return commitments


@pytest.mark.parametrize("variant", VARIANTS)
def test_learners_approach_the_hindsight_policy(variant):
    scenario = build_scenario(variant)
    episodes = 120 // scenario.game.horizon
    assert dsg.run(scenario, "hindsight", episodes=episodes).informed_regrets.mean() == pytest.approx(0, abs=1e-7)
    random_regret = dsg.run(scenario, "random", episodes=episodes).informed_regrets.mean()
    for learner in ("optimistic",) if scenario.game.types else ("optimistic", "anytime", "posterior"):
        result = dsg.run(scenario, learner, episodes=episodes)
        assert result.informed_regrets[60:].mean() < 0.1 * random_regret, learner
        assert result.summary["contradictions"] == 0


def test_q_learning_discounts_later_rewards():
    # The second action pays 1 at once. The first pays nothing, and then 1.5 at every later step.
    rewards = np.array([[[0.0], [1.0]], [[1.5], [1.5]], [[0.0], [0.0]]])
    transitions = np.eye(3)[[[1, 2], [1, 1], [2, 2]]][:, :, None]
    for discount, best_action in ((0.2, 1), (0.9, 0)):
        scenario = dsg.from_arrays(rewards, transitions, np.ones((2, 1, 1)), [1], discount=discount, horizon=3)
        steps = dsg.run(scenario, "q-learning", episodes=1000).steps
        assert np.mean([step.strategy[best_action] for step in steps[-300::3]]) > 0.65


@pytest.mark.parametrize(("follower", "model"), [("random", "random"), ("quantal:rationality=4", "quantal")])
def test_posterior_identifies_the_model_among_available_responses(follower, model):
    learned = dsg.run(build_scenario("responses and signs"), "posterior", follower, episodes=150).summary["learned"]
    assert next(iter(learned["models"])) == model


def test_version_space_starts_from_the_known_signs():
    scenario = build_scenario("responses and signs")
    belief = make_learner(scenario, RunSettings("optimistic")).belief()
    assert belief.low == pytest.approx([0, -1, -1], abs=1e-6)
    assert belief.high == pytest.approx([1, 0, 1], abs=1e-6)
    learned = dsg.run(Scenario(scenario.game, -THETA), "optimistic", episodes=30).summary["learned"]
    assert learned["low"][0] > -1e-6 and learned["high"][1] < 1e-6 and learned["disbelieved"]


@pytest.mark.parametrize("variant", ["responses and signs", "unrolled", "types"])
@pytest.mark.parametrize("unknown", ["transitions", "transitions,rewards"])
def test_learner_cannot_see_hidden_dynamics(variant, unknown):
    first = build_scenario(variant)
    game = first.game
    other = build_scenario(variant, seed=1).game
    changes = {"transitions": other.transitions}
    if "rewards" in unknown:  # Swapping two leader actions preserves the range, which the learner is told.
        types = game.types and game.types._replace(rewards=game.types.rewards[:, :, ::-1].copy())
        changes |= {"rewards": game.rewards[:, ::-1].copy(), "types": types}
    shares = None if first.shares is None else first.shares[::-1]
    second = Scenario(replace(game, **changes), None if first.theta is None else -first.theta, shares)

    def serialize_arguments(scenario, unknown):
        """Return every byte that can be reached from the arguments offered to the learner's constructor."""
        return pickle.dumps(_resolve_learner(scenario, RunSettings("posterior", unknown=unknown), None, False)[2])

    assert serialize_arguments(first, unknown) == serialize_arguments(second, unknown)
    assert serialize_arguments(first, None) != serialize_arguments(second, None)
    # The same steps then give the same commitments, whichever game the learner was made for.
    settings = RunSettings("posterior", unknown=unknown)
    sessions = [Session(game, make_learner(x, settings), settings, shares=first.shares) for x in (first, second)]
    assert play_steps(sessions[0], 6) == play_steps(sessions[1], 6)


@pytest.mark.parametrize("variant", ["discount", "types"])
def test_posterior_learns_hidden_dynamics(variant):
    scenario = build_scenario(variant)
    episodes = 300 // scenario.game.horizon
    regrets = dsg.run(scenario, "posterior", episodes=episodes, unknown="transitions,rewards").informed_regrets
    assert regrets[200:].mean() < 0.15 * dsg.run(scenario, "random", episodes=episodes).informed_regrets.mean()


def test_copies_of_an_unrolled_state_share_a_dirichlet_posterior():
    game = dsg.from_arrays(np.ones((2, 1, 1)), np.full((2, 1, 1, 2), 0.5), np.ones((1, 1, 1)), horizon=3).game
    posterior = DynamicsPosterior(*hide_dynamics(game, hides_rewards=False))
    for state, next_state in ((0, 3), (2, 5), (2, 5)):
        posterior.update_posterior(Step(1, 1, 1, state, (1.0,), (0,), 0, 0, 1.0, next_state))
    for state in (0, 2):
        successors = dict(zip(*posterior.game.successors(state, 0, 0), strict=True))
        assert successors == pytest.approx({state + 2: 0.5 / 4, state + 3: 3.5 / 4})
    assert posterior.game.is_terminal.tolist() == game.is_terminal.tolist()


@pytest.mark.parametrize(
    ("game", "learner", "message"),
    [("random", "optimistic", "cannot learn the transitions"), ("park", "posterior", "needs a tabular game")],
)
def test_unknown_is_refused_where_it_cannot_apply(game, learner, message):
    with pytest.raises(InputError, match=message):
        dsg.run(game, learner, unknown="transitions")


@pytest.mark.parametrize(
    ("variant", "learner", "unknown"),
    [
        ("responses and signs", "anytime", None),
        ("responses and signs", "posterior", "transitions,rewards"),
        ("types", "posterior", "transitions,rewards"),
    ],
)
def test_restored_state_continues_bit_identically(variant, learner, unknown):
    scenario = build_scenario(variant)
    session = create_session(scenario, learner, unknown)
    play_steps(session, 21)
    state = session.get_state()
    expected = play_steps(session, 20)
    restored = create_session(scenario, learner, unknown)
    restored.set_state(decode_state(encode_state(state)))
    assert play_steps(restored, 20) == expected


def test_response_limit_applies_only_to_learning_theta_in_a_table_game():
    scenario = dsg.load("random:layers=1,m=257")
    with pytest.raises(InputError, match="257"):
        make_learner(scenario, RunSettings("optimistic"))
    assert make_learner(scenario, RunSettings("hindsight"))
    assert make_learner(dsg.load("park:sites=257"), RunSettings("posterior"))


def test_shares_are_the_posterior_mean_of_the_observed_types():
    result = dsg.run(build_scenario("types"), "posterior", episodes=50)
    counts = np.array([sum(step.follower_type == name for step in result.steps) for name in TYPES])
    assert result.summary["learned"]["models"]["crowd"]["shares"] == pytest.approx((counts + 1) / 53)


def test_gibbs_sampler_matches_the_posterior_of_ambiguous_rows():
    # The likelihood is (p₀ + p₁)³⁰·p₂¹⁰·p₀², so p₂ ~ Beta(11, 34) and p₀ / (p₀ + p₁) ~ Beta(3, 1).
    is_possible = np.repeat(np.array([[1, 1, 0], [0, 0, 1], [1, 0, 0]], bool), [30, 10, 2], axis=0)
    counts, _ = sample_shares(is_possible, np.random.default_rng(0))
    assert (counts + 1) / 45 == pytest.approx([34 / 45 * 0.75, 34 / 45 * 0.25, 11 / 45], abs=0.05)


def write_history(path, scenario, columns):
    """Write `columns` and the strategies of 200 random steps as CSV."""
    game = scenario.game
    lines = [",".join([*game.leader_actions, *columns])]
    for step in dsg.run(scenario, "random", episodes=200 // game.horizon).steps:
        cells = {"response": game.follower_actions[step.response], "state": step.state, "type": step.follower_type}
        lines.append(",".join([*map(str, step.strategy), *map(cells.get, columns)]))
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize(
    ("variant", "extra_columns"), [("responses and signs", []), ("unrolled", []), ("types", []), ("types", ["type"])]
)
def test_plan_from_history_is_nearly_optimal(tmp_path, variant, extra_columns):
    scenario = build_scenario(variant)
    game = scenario.game
    history = write_history(tmp_path / "history.csv", scenario, ["response", "state", *extra_columns])
    optimum = compute_start_value(game, solve_myopic_policy(scenario).values)
    plan = plan_from_history(PlanRequest(game=scenario, history=history)).plan
    policy = evaluate_policy(game, plan.policy.strategies, build_myopic_model(scenario))
    value = compute_start_value(game, policy.values)
    tolerance = 0.03 * game.effective_horizon
    assert value > optimum - tolerance
    assert plan.expected_value.value == pytest.approx(value, abs=tolerance)
    if not game.types:
        best_case = dsg.plan(scenario, history, learner="optimistic")["value_range"][1]
        assert optimum <= best_case < optimum + 2 * tolerance


def test_history_needs_states_if_the_features_vary(tmp_path):
    scenario = build_scenario("discount")
    with pytest.raises(InputError, match="row 2 has no state"):
        dsg.plan(scenario, write_history(tmp_path / "history.csv", scenario, ["response"]))


def test_learner_of_type_shares_falls_back_on_maximin_against_an_adversary():
    """Best-responding types pay 1 for `open`. An adversary makes it cost 1, whereas `close` guarantees 0."""
    scenario = dsg.from_functions(
        start="day",
        discount=0.5,
        leader_actions=["open", "close"],
        follower_actions=["trade", "rob"],
        reward=lambda _, action, response: (action == "open") * (1 if response == "trade" else -1),
        transition=lambda state, *_: state,
        features=[[[1], [0]], [[1], [0]]],
        types={"eager": (0.5, [2]), "calm": (0.5, [1])},
    )
    assert dsg.run(scenario, "posterior", episodes=50).rewards.mean() == 1
    result = dsg.run(scenario, "posterior", "adversarial", episodes=400, log="run.jsonl")
    assert result.rewards.mean() > -0.1
    fork = dsg.fork("run.jsonl", episodes=450)
    assert fork.rewards.tolist() == dsg.run(scenario, "posterior", "adversarial", episodes=450).rewards.tolist()


@pytest.mark.parametrize("game", ["poaching", "moving-target"])
def test_observed_step_unpacks_to_ten_fields(game):
    observed = []

    class RecordingLearner:
        def __init__(self, game):
            self.available = game.available

        def commit(self, state, episode):
            return self.available[state] / self.available[state].sum()

        def observe(self, step):
            observed.append((len(step), step.follower_type is not None))

    dsg.run(game, RecordingLearner, episodes=2)
    assert set(observed) == {(10, game == "moving-target")}


@pytest.mark.parametrize("p", [3, 10], ids=["smc", "gibbs"])
def test_error_rate_is_estimated_among_the_available_responses(p):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3, 8, p))
    theta = rng.normal(size=p)
    responses = np.eye(4, dtype=bool).repeat(2, axis=1)
    game = dsg.from_arrays(
        rng.random((4, 3, 8)), np.full((4, 3, 8, 4), 0.25), features, discount=0.5, responses=responses
    ).game
    states = rng.integers(4, size=600)
    strategies = rng.dirichlet(np.ones(3), 600)
    best = np.where(responses[states], strategies @ (features @ theta), -np.inf).argmax(axis=1)
    # At a rate of 0.3, a uniform choice between two responses misses the best one in 15% of the rows.
    observed = best ^ (rng.permutation(600) < 90)
    standardized = StandardizedFeatures(game)
    observations = ObservationBatch.from_responses(standardized, strategies, observed, np.zeros((8, 600)), None, states)
    ((_, posterior),) = NoisyBestResponseSamples.create_priors(standardized, rng)
    log_evidence = sum(posterior.update_posterior(observations[t : t + 10], rng, 1.0) for t in range(0, 600, 10))
    assert posterior.sample_followers(100, rng).error_rates.mean() == pytest.approx(0.3, abs=0.05)
    assert log_evidence == pytest.approx(90 * np.log(0.15) + 510 * np.log(0.85), abs=50)


def test_worst_case_of_a_plan_weights_each_type_by_its_share():
    rewards = {"common": [[[1.0, 0.0]]], "rare": [[[10.0, 20.0]]]}
    scenario = dsg.from_arrays(rewards, features=[[[1.0], [0.0]]], types={"common": (0.9, [1]), "rare": (0.1, [-1])})
    plan = dsg.plan(scenario, dsg.run(scenario, "random", episodes=30))
    common_share, rare_share = plan["learned"]["models"]["crowd"]["shares"]
    assert (plan["worst_case"], plan["value"]) == pytest.approx((10 * rare_share, common_share + 20 * rare_share))


@pytest.mark.parametrize("learner_name", ["hindsight", "posterior"])
@pytest.mark.parametrize("remaining_budget", [0.25, 1.0])
def test_fixed_policy_is_solved_again_for_the_budget_that_another_learner_left(learner_name, remaining_budget):
    rewards = np.array([[[-9.0], [0.0]], [[-1.0], [0.0]]])
    types = {"first": (0.5, [1]), "second": (0.5, [2])}
    scenario = dsg.from_coverage(1, rewards, [[[1.0]], [[0.0]]], types=types, costs=[1.0], budget=1.5)
    learner = make_learner(scenario, RunSettings(learner_name))
    commitment = learner.commit(to_learner_state(scenario.game, GameState(1, remaining_budget)), 1)
    assert commitment.strategy == pytest.approx([remaining_budget], abs=1e-3)


def test_planner_distinguishes_regions_with_the_same_features_and_different_shapes():
    # The first state has 2 actions and 1 response, and the second 1 action and 2 responses. All features are 0.
    rewards = np.array([[[1.0, 0.0], [2.0, 0.0]], [[3.0, 5.0], [0.0, 0.0]]])
    available = np.array([[1, 1], [1, 0]], bool)
    transitions = np.full((2, 2, 2, 2), 0.5)
    scenario = dsg.from_arrays(
        rewards, transitions, np.zeros((2, 2, 1)), [1], discount=0, available=available, responses=available[::-1]
    )
    states = dsg.plan(scenario, learner="optimistic")["states"].values()
    assert [state["value"] for state in states] == pytest.approx([2, 5], abs=1e-2)
