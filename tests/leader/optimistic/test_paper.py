"""The paper's claims, and the points that it leaves open, in the order of docs/methods.md."""

import numpy as np
import pytest
from scipy.optimize import nnls
from support import compute_reference_values, contains_theta, edit_scenario

import dsg
from dsg.api import play_steps
from dsg.runs.defaults import FollowerFactory
from dsg.runs.run import Run
from leader.optimistic.features import compute_epsilon, get_feature_space


def iter_optimistic_steps(scenario, **settings):
    """Yield each step of a run, with the learner after it has observed that step."""
    with Run(scenario, settings) as run:
        for step in play_steps(run, FollowerFactory("myopic", scenario.theta)):
            yield step, run.session.learner


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("spec", ["random:layers=1-2-2,p={p},seed={seed}", "poaching:animals={p},seed={seed}"])
def test_version_space_contains_true_theta_and_lemma_1_holds(spec, seed):
    scenario = dsg.load(spec.format(seed=seed, p=1 + seed % 4))
    for step, learner in iter_optimistic_steps(scenario, episodes=25, seed=seed):
        space = learner.version_space
        assert contains_theta(space, scenario.theta) and not step.contradiction
        if step.mistake:
            optimistic_theta = learner.current_policy.thetas[scenario.game.state_index[step.state]]
            distance = np.linalg.norm(space.normals.T @ nnls(space.normals.T, -optimistic_theta)[0])
            assert distance >= step.margin - 1e-8


@pytest.mark.parametrize("p", [1, 2])
def test_mistake_count_is_within_packing_bound(p):
    for seed in range(10):
        steps = dsg.run(f"random:layers=1,p={p},seed={seed}", episodes=1000, epsilon=0.2).steps
        assert sum(step.mistake for step in steps) <= (1 + 2 / min(step.margin for step in steps)) ** p < 1000


@pytest.mark.parametrize("seed", range(8))
def test_optimistic_value_bounds_best_conservative_value(seed):
    scenario = dsg.load(f"random:layers=1-2-2,seed={seed}")
    conservative = compute_reference_values(scenario.game, scenario.theta, margin=0.02)
    for _, learner in iter_optimistic_steps(scenario, episodes=30, epsilon=0.02):
        assert (learner.current_policy.policy.values >= conservative - 3e-4).all()


def test_margin_is_invariant_to_feature_scale_and_offset():
    scenario = dsg.load("random:layers=1-2")
    f = scenario.game.features
    scale = max(np.linalg.norm(f[:, b] - f[:, c], 2) for b in range(4) for c in range(4))
    original_plan = dsg.plan(scenario, epsilon=0.45)
    assert dsg.plan(edit_scenario(scenario, features=(1e6 * f + 7).tolist()), epsilon=0.45)["value"] == pytest.approx(
        original_plan["value"], abs=2e-4
    )
    slacks = []
    for state in original_plan["states"].values():
        assert np.linalg.norm(state["theta"]) == pytest.approx(1)  # The relaxed norm is tight.
        utilities = np.sort(state["strategy"] @ (f @ state["theta"])) / scale
        slacks.append(utilities[-1] - utilities[-2] - state["margin"])
    assert min(slacks) > -1e-8 and min(slacks) < 1e-2


def test_responses_depend_on_sign_of_theta_but_not_scale():
    scenario = dsg.load("random:layers=1")
    runs = [dsg.run(edit_scenario(scenario, theta=list(c * scenario.theta)), "random").steps for c in (1, 50, -1)]
    same, scaled, flipped = ([step.response for step in steps] for steps in runs)
    assert same == scaled and all(a != b for a, b in zip(same, flipped, strict=True))


def test_fixed_epsilon_depends_on_features_and_episode_count():
    def compute_mean_epsilon(spec, episodes=20):
        return np.mean(
            [
                compute_epsilon(get_feature_space(dsg.load(f"{spec},seed={s}").game), episodes, "fixed")
                for s in range(10)
            ]
        )

    assert compute_epsilon(get_feature_space(dsg.load("random").game), 20, "theory") == pytest.approx(0.946, abs=1e-3)
    assert 0.07 < compute_mean_epsilon("random:p=4") < 0.13
    assert compute_mean_epsilon("random:p=1") < compute_mean_epsilon("random:p=2") < compute_mean_epsilon("random:p=4")
    assert compute_mean_epsilon("poaching:regions=8") < 0.04
    assert compute_mean_epsilon("random:p=4", 320) == pytest.approx(compute_mean_epsilon("random:p=4") / 2)


def test_margin_is_halved_until_feasible():
    # One available action, whose margin is 0.1 in scaled units.
    game = dsg.from_arrays([np.ones((1, 2, 2))], [], [[[0.1], [0]], [[np.sqrt(0.99)], [0]]], available=[[[1, 0]]])
    assert dsg.plan(game, epsilon=0.64)["states"]["s0_0"]["margin"] == 0.08


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
@pytest.mark.parametrize("options", ["p=1", "m=1", "n=1", "n=1,m=1,p=1", "zero"])
def test_regret_converges_in_degenerate_games(learner, options):
    scenario = dsg.load("random:layers=1-2," + options.replace("zero", "p=2"))
    if options == "zero":
        scenario = edit_scenario(scenario, features=np.ones((4, 4, 2)).tolist())
    assert dsg.run(scenario, learner, episodes=200).regrets[-20:].mean() == pytest.approx(0, abs=0.01)


def test_equivalent_responses_need_no_margin():
    result = dsg.run(dsg.from_matrices([[1, 3, 0]], [[1, 1, 0]]), epsilon=0.5)
    assert {(step.response, step.margin, step.mistake) for step in result.steps} == {(1, 0.5, False)}


def test_tie_breaking_includes_continuation_value():
    # The follower is indifferent. Response 0 pays now, and response 1 leads to more.
    game = dsg.from_arrays([[[[1, 0]]], [[[0, 0]], [[5, 5]]]], [[[[[1, 0], [0, 1]]]]], np.zeros((1, 2, 1)), [1])
    assert dsg.run(game, "hindsight").steps[0].prefer == (1, 0)
    assert dsg.run(game, "random").steps[0].prefer == (0, 1)


def test_scored_regret_is_unbiased_with_lower_variance():
    result = dsg.run("poaching", "random", episodes=4000)
    sampled = result.summary["hindsight_reward"] - result.rewards.reshape(-1, 4).mean(axis=1)
    scored = result.regrets.reshape(-1, 4).mean(axis=1)
    assert abs((sampled - scored).mean()) < 4 * (sampled - scored).std() / np.sqrt(4000)
    assert scored.std() < sampled.std() and result.regrets.min() > -1e-9


def test_regret_scales_with_reward_units():
    game = dsg.load("random:layers=1")
    small, large = (
        dsg.run(dsg.from_arrays([scale * game.game.rewards - shift], [], game.game.features, game.theta))
        for scale, shift in ((1, 0), (1024, 5000))
    )
    assert large.regrets == pytest.approx(1024 * small.regrets, abs=0.2) and large.rewards.max() < 0


def test_poaching_policy_selects_stay_when_budget_is_zero():
    game = dsg.load("poaching").game
    assert dsg.solve("poaching")["states"]["April, 0 left"]["strategy"] == [0, 0, 0, 0, 1]
    assert game.leader_actions[-1] == "stay" and game.available[:, -1].all()


@pytest.mark.parametrize("learner", ["optimistic", "anytime"])
def test_learner_recovers_after_theta_changes(learner):
    before = dsg.load("random:seed=1")
    after = dsg.load("random:seed=2").theta
    result = dsg.run(before, learner, "switching:at=20,to=" + ",".join(map(str, after)), episodes=150)
    assert result.summary["contradictions"] and result.summary["learned"]["disbelieved"]
    assert np.dot(result.summary["learned"]["theta"], after) > 0.95
    assert sum(step.mistake for step in result.steps[-100:]) <= 2


def test_random_games_match_documented_distributions():
    game = dsg.load("random:n=12,m=12,p=20").game
    assert [len(layer) for layer in game.layers] == [1, 2, 4, 8, 16]
    assert np.quantile(game.rewards, [0, 0.25, 1]) == pytest.approx([0, 0.25, 1], abs=0.03)
    assert np.quantile(game.features, [0, 0.25, 1]) == pytest.approx([-1, -0.5, 1], abs=0.06)
    assert sum(game.successors(7, 0, 0)[1]) == pytest.approx(1) and len(game.successors(7, 0, 0)[0]) == 16
    assert np.linalg.norm(dsg.load("random").theta) == pytest.approx(1)
