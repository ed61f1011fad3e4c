"""Tests of the Bayesian learner's inference and plans in tabular games."""

from dataclasses import replace

import numpy as np
import pytest

import dsg
from leader.bayesian import best_response_models, logit_models
from leader.bayesian.best_response_models import BestResponseParticleModel
from leader.bayesian.learner import BayesianLearner
from leader.bayesian.logit_models import QuantalParticleModel
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.smc import ParticlePosterior
from leader.bayesian.summary import format_conclusion
from leader.bayesian.tabular_candidates import TabularEnsemble
from leader.bayesian.tabular_search import evaluate_policy_per_sample
from scenarios.model import response_models
from scenarios.model.game import GameState, Scenario
from scenarios.model.simulator import History
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy

NINE_STATE_GAME = "random:layers=1-2-2-2-2"
FEATURE_SCALES = np.array([1, 8000, 0.01, 30])


def load_with_scaled_features(spec):
    """Load `spec` with features scaled by `FEATURE_SCALES`, and θ scaled to leave the utilities unchanged."""
    scenario = dsg.load(spec)
    return Scenario(
        replace(scenario.game, features=scenario.game.features * FEATURE_SCALES), scenario.theta / FEATURE_SCALES
    )


def compute_true_utilities(scenario):
    return scenario.game.payoff_type(scenario.game.features).compute_utilities(scenario.theta)


def build_history(strategies, responses, m=4):
    count = len(responses)
    return History(list(range(1, count + 1)), np.array(strategies), np.array(responses), np.zeros((count, m), bool))


def simulate_history(game, models, seed=0):
    """Simulate one row per response model in `models`, under random commitments."""
    rng = np.random.default_rng(seed)
    strategies = rng.dirichlet(np.ones(game.shape[0]), len(models))
    preference_orders = [response_models.rank_responses(strategy @ game.rewards[0]) for strategy in strategies]
    responses = [
        model.sample_response(x, prefer, rng.random(2))
        for model, x, prefer in zip(models, strategies, preference_orders, strict=True)
    ]
    return build_history(strategies, responses, game.shape[1])


def fit_learner(game, history):
    learner = BayesianLearner(game, np.random.default_rng(0))
    return learner, learner.read_history(history)


def run_particle_filter(model, history, count):
    """Update `count` particles row by row, and return the samples, the log evidence and the observations."""
    rng = np.random.default_rng(0)
    features = model.features
    rows = ObservationBatch.from_responses(
        features, history.strategies, history.responses, np.zeros((4, len(history.labels)))
    )
    posterior = ParticlePosterior(model, rng, count)
    log_evidence = sum(posterior.update_posterior(rows[k : k + 1], rng, 1.0) for k in range(len(rows)))
    return posterior.sample_followers(count, rng), log_evidence, rows


def test_smc_samples_and_evidence_match_rejection_sampling():
    scenario = dsg.load("random:layers=1,p=3,seed=2")
    history = simulate_history(scenario.game, [response_models.BestResponse(compute_true_utilities(scenario))] * 8)
    samples, log_evidence, rows = run_particle_filter(
        BestResponseParticleModel(StandardizedFeatures(scenario.game), best_response_models.BestResponseSamples),
        history,
        4096,
    )
    prior = np.random.default_rng(1).normal(size=(3, 200_000))
    prior /= np.linalg.norm(prior, axis=0)
    exact = prior[:, (rows.feature_differences @ prior <= 0).all(axis=(0, 1))]
    assert samples.thetas.mean(axis=1) == pytest.approx(exact.mean(axis=1), abs=0.015)
    assert np.subtract(*np.quantile(samples.thetas, [0.9, 0.1], axis=1)) == pytest.approx(
        np.subtract(*np.quantile(exact, [0.9, 0.1], axis=1)), rel=0.1
    )
    assert log_evidence == pytest.approx(np.log(exact.shape[1] / prior.shape[1]), abs=0.2)


def test_quantal_posterior_with_eviction_matches_grid_posterior():
    scenario = dsg.load("random:layers=1,p=2,seed=1")
    history = simulate_history(
        scenario.game, [response_models.QuantalResponse(compute_true_utilities(scenario), 5.0)] * 400
    )
    model = QuantalParticleModel(StandardizedFeatures(scenario.game))
    samples, _, rows = run_particle_filter(model, history, 512)
    assert len(model.stored_observations) < 100
    betas = samples.thetas * samples.rationalities
    grid = betas.mean(axis=1, keepdims=True) + np.mgrid[-4:4:41j, -4:4:41j].reshape(2, -1)
    log_likelihoods = -np.log(np.exp(rows.feature_differences @ grid).sum(axis=0)).sum(axis=0)
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    deviations = np.sqrt(np.diag(np.cov(grid, aweights=weights)))
    assert (np.abs(betas.mean(axis=1) - np.average(grid, 1, weights)) < deviations / 2).all()
    assert betas.std(axis=1) == pytest.approx(deviations, rel=0.25)


def test_per_sample_policy_value_matches_response_model():
    game = dsg.load("random:layers=1-3-2,seed=4").game
    features = StandardizedFeatures(game)
    ones = np.ones(1)
    thetas = np.random.default_rng(0).normal(size=(4, 3))
    first_theta = thetas[:, :1]
    types = [features.features.compute_utilities(theta) for theta in thetas.T]
    shares = np.array([[0.5], [0.3], [0.2]])
    for sample, model in [
        (
            best_response_models.NoisyBestResponseSamples(features, ones, first_theta, 0.2 * ones),
            response_models.NoisyBestResponse(types[0], 0.2),
        ),
        (
            logit_models.QuantalResponseSamples(features, ones, first_theta, 0 * ones, 7 * ones),
            response_models.QuantalResponse(types[0], 7),
        ),
        (
            best_response_models.AdversarySamples(features, ones, first_theta, 0 * ones, 0.2 * ones),
            response_models.AdversarialResponse(types[0], 0.2),
        ),
        (
            best_response_models.UnboundedAdversarySamples(
                features, ones, thetas[:, :0], 0 * ones, np.inf * ones, ones
            ),
            response_models.AdversarialResponse(),
        ),
        (
            best_response_models.TypeMixtureSamples(features, ones, thetas, 0 * ones, shares),
            response_models.TypeMixtureResponse(tuple(types), (0.5, 0.3, 0.2)),
        ),
    ]:
        policy = evaluate_policy(game, np.random.default_rng(1).dirichlet(np.ones(4), len(game.states)), model)
        assert evaluate_policy_per_sample(TabularEnsemble([sample]), game, policy) == pytest.approx([policy.values[0]])


@pytest.mark.parametrize(
    ("model_name", "parameter", "make_model"),
    [
        ("myopic", None, lambda u, length: (response_models.BestResponse(u), None)),
        ("noisy", "rate", lambda u, length: (response_models.NoisyBestResponse(u, 0.2), 0.2)),
        ("quantal", "rationality", lambda u, length: (response_models.QuantalResponse(u, 6.0), 6 * length)),
        ("adversarial", "slack", lambda u, length: (response_models.AdversarialResponse(u, 0.2), 0.2 / length)),
        ("adversarial", "slack", lambda u, length: (response_models.AdversarialResponse(), None)),
        ("random", None, lambda u, length: (response_models.UniformResponse(), None)),
    ],
)
def test_belief_identifies_model_and_parameter_in_user_units(model_name, parameter, make_model):
    scenario = load_with_scaled_features("random:layers=1,seed=6")
    model, expected = make_model(compute_true_utilities(scenario), np.linalg.norm(scenario.theta))
    learner, _ = fit_learner(scenario.game, simulate_history(scenario.game, [model] * 300))
    models = learner.belief().models
    assert next(iter(models)) == model_name
    assert sum(entry["probability"] for entry in models.values()) == pytest.approx(1)
    assert models[model_name].get(parameter) == (expected and pytest.approx(expected, rel=0.4))
    plan = learner.compute_plan(GameState())
    assert not plan.warnings
    value = evaluate_policy(scenario.game, plan.policy.strategies, model).values[0]
    assert value > solve_optimal_policy(scenario.game, model).values[0] - 0.03


def test_belief_recovers_type_mixture():
    game = dsg.load("random:layers=1,seed=3").game
    thetas = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0][:3]
    mixture = response_models.TypeMixtureResponse(
        tuple(map(game.payoff_type(game.features).compute_utilities, thetas)), (0.55, 0.3, 0.15)
    )
    belief = fit_learner(game, simulate_history(game, [mixture] * 300))[0].belief()
    assert belief.models["crowd"]["probability"] > 0.9
    assert belief.models["crowd"]["shares"] == pytest.approx(mixture.shares, abs=0.12)
    assert np.dot(belief.theta, thetas[0]) > 0.95


@pytest.mark.parametrize(
    "follower", ["quantal", "adversarial:independent=true,slack=0.2", "adversarial:independent=true", "random"]
)
def test_informed_regret_converges_to_near_zero(follower):
    assert dsg.run(NINE_STATE_GAME, "posterior", follower, episodes=30).informed_regrets[-50:].mean() < 0.015


def test_change_of_follower_model_is_detected():
    scenario = dsg.load(NINE_STATE_GAME)
    best = response_models.BestResponse(compute_true_utilities(scenario))

    class SwitchingFollower:
        def respond(self, commit):
            return (best if commit.seq <= 60 else response_models.AdversarialResponse()).choose_response(
                commit.strategy, commit.prefer
            )

    learned = dsg.run(scenario, "posterior", SwitchingFollower, episodes=24).summary["learned"]
    assert next(iter(learned["models"])) == "adversarial"
    assert 61 <= learned["changed_at"] <= 65 and f"step {learned['changed_at']}" in learned["conclusion"]
    assert f"This covers {121 - learned['changed_at']} responses" in learned["conclusion"]


def test_prefer_sorts_responses_by_leader_reward():
    scenario = dsg.load("random:layers=1")
    for step in dsg.run(scenario, "posterior", "adversarial:slack=0.1", episodes=40).steps:
        assert (np.diff((step.strategy @ scenario.game.rewards[0])[list(step.prefer)]) <= 1e-12).all()


def test_commitments_are_invariant_to_feature_units():
    spec = "random:layers=1-2,seed=5"
    unscaled, scaled = (
        dsg.run(game, "posterior", "noisy", episodes=10) for game in (spec, load_with_scaled_features(spec))
    )
    for reference, rescaled in zip(unscaled.steps, scaled.steps, strict=True):
        assert reference.strategy == pytest.approx(rescaled.strategy, abs=1e-6)
    theta = scaled.summary["learned"]["theta"] * FEATURE_SCALES
    assert theta / np.linalg.norm(theta) == pytest.approx(unscaled.summary["learned"]["theta"], abs=1e-6)


def test_replay_reproduces_belief():
    live = dsg.run("poaching", "posterior", "adversarial:slack=0.1", episodes=8, log="run.jsonl")
    assert dsg.replay("run.jsonl").summary["learned"] == live.summary["learned"]


def test_plan_is_invariant_to_row_order():
    scenario = dsg.load("random:layers=1,seed=6")
    history = simulate_history(
        scenario.game, [response_models.QuantalResponse(compute_true_utilities(scenario), 4.0)] * 80
    )
    plans = []
    for order in (np.arange(80), np.arange(80)[::-1], history.responses.argsort(), history.strategies[:, 1].argsort()):
        learner, _ = fit_learner(scenario.game, build_history(history.strategies[order], history.responses[order]))
        plans.append(learner.compute_plan(GameState()).policy.strategies.tolist())
    assert plans.count(plans[0]) == 4


@pytest.mark.parametrize("change_row", [40, 200])
def test_rows_before_changepoint_are_rejected(change_row):
    scenario = dsg.load("random:layers=1,seed=6")
    old_model, new_model = (
        response_models.NoisyBestResponse(compute_true_utilities(replace(scenario, theta=s * scenario.theta)), 0.05)
        for s in (-1, 1)
    )
    learner, rejected_labels = fit_learner(
        scenario.game, simulate_history(scenario.game, [old_model] * change_row + [new_model] * (260 - change_row))
    )
    belief = learner.belief()
    assert belief.changed_at == pytest.approx(change_row + 1, abs=3) and np.dot(belief.theta, scenario.theta) > 0.95
    assert set(range(1, change_row - 2)) <= set(rejected_labels)


def test_constant_commitment_history_falls_back_to_maximin_plan():
    thefts = np.array([30, 21, 17, 15, 13, 12, 11, 10, 9, 8, 7, 6])
    sites = {"name": [f"Z{k}" for k in range(12)], "cost": [1] * 12, "thefts": thefts}
    with pytest.warns(match="harm"):
        game = dsg.from_sites(sites, 1, 1).game
    responses = np.repeat(np.arange(12), thefts)
    learner, _ = fit_learner(game, build_history([[1 / 12] * 12 + [0]] * len(responses), responses, 12))
    plan = learner.compute_plan(GameState())
    belief = learner.belief()
    assert belief.low[0] > 0 and belief.changed_at is None
    assert "does not show how the follower reacts" in plan.warnings[0]
    assert plan.policy.values[0] == pytest.approx((plan.policy.strategies[0] @ game.rewards[0]).min())
    assert plan.policy.strategies[0].max() < 0.6


def test_model_misfit_falls_back_to_maximin_plan():
    game = dsg.load("random:layers=1").game
    strategies = np.random.default_rng(0).dirichlet(np.ones(4), 200)
    learner, _ = fit_learner(game, build_history(strategies, strategies.argsort(axis=1)[:, 1]))
    plan = learner.compute_plan(GameState())
    assert "No model" in plan.warnings[0] and "No model" in learner.belief().conclusion
    assert plan.policy.values[0] == pytest.approx(
        solve_optimal_policy(game, response_models.AdversarialResponse()).values[0]
    )


def test_credible_intervals_cover_true_values_with_scaled_features():
    weights = []
    values = []
    widths = []
    for seed in range(40):
        scenario = load_with_scaled_features(f"random:layers=1,seed={seed}")
        utilities = compute_true_utilities(scenario)
        theta = scenario.theta / np.linalg.norm(scenario.theta)
        model = (
            response_models.QuantalResponse(utilities, 6.0)
            if seed % 2
            else response_models.NoisyBestResponse(utilities, 0.1)
        )
        learner, _ = fit_learner(scenario.game, simulate_history(scenario.game, [model] * 20, seed))
        belief = learner.belief()
        plan = learner.compute_plan(GameState())
        _, low, high = plan.expected_value
        widths.append(high - low)
        weights.append((belief.low <= theta) & (theta <= belief.high))
        values.append(low <= evaluate_policy(scenario.game, plan.policy.strategies, model).values[0] <= high)
    assert np.mean(weights) >= 0.85 and np.median(widths) < 0.25
    assert np.mean(values) >= 0.85


@pytest.mark.parametrize(
    ("leader", "follower", "best"),
    [
        ([[1], [3]], [[0], [0]], 3),  # one response
        ([[1, 3]], [[0, 1]], 3),  # one action
        ([[1, 4], [2, 0]], [[5, 5], [5, 5]], 4),  # an indifferent follower
        ([[2, 2], [2, 2]], [[1, 0], [0, 1]], 2),  # an indifferent leader
        ([[0, 5, 1], [0, 2, 1]], [[1, 1, 0], [0, 0, 1]], 5),  # equivalent responses
    ],
)
def test_degenerate_games_reach_optimal_reward(leader, follower, best):
    result = dsg.run(dsg.from_matrices(leader, follower), "posterior", episodes=30)
    assert result.rewards[-5:] == pytest.approx(best)


@pytest.mark.parametrize(
    ("commitment_count", "row_count", "expected"),
    [
        (1, 1, "1 response to a single commitment"),
        (3, 120, "120 responses to 3 different commitments"),
        (150, 150, "150 responses to at least 100 different commitments"),
    ],
)
def test_conclusion_reports_response_and_commitment_counts(commitment_count, row_count, expected):
    scenario = dsg.load("random:layers=1,seed=6")
    rng = np.random.default_rng(0)
    strategies = np.resize(rng.dirichlet(np.ones(4), commitment_count), (row_count, 4))
    model = response_models.BestResponse(compute_true_utilities(scenario))
    responses = [model.choose_response(strategy, range(4)) for strategy in strategies]
    learner, _ = fit_learner(scenario.game, build_history(strategies, responses))
    conclusion = learner.belief().conclusion
    assert conclusion.endswith(f"This covers {expected}, and is untested for others.")
    assert "always" not in conclusion


def test_conclusion_counts_no_response_before_the_first_step():
    learner = BayesianLearner(dsg.load("poaching").game, np.random.default_rng(0))
    assert learner.belief().conclusion.endswith("This is only the prior, since no response has been seen.")


def test_conclusion_reports_probable_alternative_model():
    models = {"myopic": {"probability": 0.3}, "noisy": {"probability": 0.7, "rate": 0.1}}
    conclusion = format_conclusion(models, {"myopic": "never errs", "noisy": "slips"})
    assert conclusion == "The follower probably (70%) slips. It may be (30%) that it never errs."


@pytest.mark.parametrize("tie_breaking", ["recorded order", "leader values", "uniform"])
def test_history_with_equivalent_responses_identifies_a_best_responder(tie_breaking):
    rewards = np.array([[1, 0, 2], [2, 3, 0]])
    features = np.array([[[1, 0], [1, 0], [0, 1]], [[0, 1], [0, 1], [1, 0.5]]])
    rng = np.random.default_rng(0)
    strategies = rng.dirichlet(np.ones(2), 60)
    preferences = strategies @ rewards if tie_breaking == "leader values" else rng.random((60, 3))
    responses = (strategies @ features[:, :, 0] + 1e-9 * preferences).argmax(axis=1)
    is_recorded = tie_breaking == "recorded order"
    losers = (preferences > preferences[np.arange(60), responses, None]) & is_recorded
    history = History(list(range(60)), strategies, responses, losers, draws=strategies if is_recorded else None)
    learner = BayesianLearner(dsg.from_arrays([rewards], features=features).game, rng)
    assert learner.read_history(history) == []
    assert learner.belief().models["myopic"]["probability"] > 0.7
    log_likelihood = sum(entry.log_probability for entry in learner._posterior.recent_observations)
    expected = np.log(0.5) * (responses < 2).sum() if tie_breaking == "uniform" else 0.0
    assert log_likelihood == pytest.approx(expected, abs=3)
