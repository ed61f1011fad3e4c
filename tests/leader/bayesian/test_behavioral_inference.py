"""Tests of inference for behavioral models, and of the learners' goodness-of-fit tests."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import dsg
from dsg.benchmarks.bayesian import (
    CautiousFollower,
    CycleAfterSwitchFollower,
    evaluate_behavioral_plan,
    generate_guards_game,
)
from dsg.cli.main import main
from dsg.plans.solve import resolve_response_model
from leader.bayesian.changepoints import ScoredObservation
from leader.bayesian.logit_models import ProspectTheorySamples, SuqrSamples
from leader.bayesian.observations import ObservationBatch, StandardizedFeatures
from leader.bayesian.summary import diagnose_misfit, find_better_predictor
from scenarios.model.game import Scenario

CYCLE = "scripted:responses=0,0,0,0,1,0,1,1,0,0,1,1,1,loop=true"  # longer than any modeled cycle


def infer_belief(scenario, follower, episodes):
    return dsg.plan(scenario, dsg.run(scenario, "random", follower, episodes=episodes), learner="posterior")["learned"]


@pytest.mark.parametrize(
    ("model_type", "game"),
    [
        *(
            (model_type, game)
            for model_type in (ProspectTheorySamples, SuqrSamples)
            for game in ("poaching", "park:sites=9")
        ),
        (ProspectTheorySamples, "random:layers=1"),
    ],
)
def test_sample_probabilities_match_follower_with_same_parameters(model_type, game):
    game = dsg.load(game).game
    rng = np.random.default_rng(0)
    features = StandardizedFeatures(game)
    sample = model_type.from_points(
        features, rng.normal(size=(features.dimension + len(model_type.parameter_names) - 1, 1))
    )
    spec = f"{model_type.model_name}:" + ",".join(
        f"{name}={value}" for name, value in sample.estimate_parameters().items()
    )
    model = resolve_response_model(Scenario(game, features.to_user_units(sample.thetas)[0][:, 0]), spec, 0)
    strategy = rng.dirichlet(np.ones(game.shape[0]))
    m = game.shape[1]
    assert sample.compute_probabilities(strategy[None], np.zeros((m, 1))).ravel() == pytest.approx(
        model.compute_probabilities(strategy, range(m))
    )


@pytest.mark.parametrize(("follower", "curvature"), [("prospect:bend=0.5", 0.5), ("suqr:bend=2", 2.0)])
def test_belief_recovers_model_and_weighting_curvature(follower, curvature):
    learned = infer_belief(generate_guards_game(0), follower, 400)
    model_name = follower.partition(":")[0]
    assert learned["fits"] and learned["models"][model_name]["probability"] > 0.8
    assert learned["models"][model_name]["bend"] == pytest.approx(curvature, rel=0.25)
    assert "treats a 10% probability of a patrol as if it were" in learned["conclusion"]


@pytest.mark.parametrize("index", [np.s_[0], np.s_[0, 1], np.s_[:]], ids=["row", "cell", "all"])
def test_large_feature_offset_causes_no_overflow(index):
    scenario = dsg.load("random:layers=1")
    features = scenario.game.features.copy()
    features[index] -= 1e11
    with np.errstate(over="raise", invalid="raise"):
        assert infer_belief(Scenario(replace(scenario.game, features=features), scenario.theta), "myopic", 12)["fits"]


def test_plans_against_behavioral_models_achieve_most_of_optimal_gain():
    for name in ("SUQR", "bent probabilities", "SUQR on S-shaped coverage"):
        gains, max_gains, _ = np.transpose([[*evaluate_behavioral_plan(seed, name).values()] for seed in range(2)])
        assert gains.sum() > 0.9 * max_gains.sum()


def test_constant_commitment_excludes_behavioral_models():
    game = dsg.from_matrices([[-0.5, -1, -0.9], [-1, -0.5, -0.9]], [[0.5, 1, 0.9], [1, 0.5, 0.9]])
    responses = np.random.default_rng(0).choice(2, 100)
    history = dict.fromkeys(game.game.leader_actions, [0.5] * 100)
    history["response"] = [game.game.follower_actions[b] for b in responses]
    for learner in ("posterior", "optimistic"):
        learned = dsg.plan(game, history, learner=learner)["learned"]
        assert learned["fits"] is False and learned["theta"] == [1.0]


@pytest.mark.parametrize("follower", [CycleAfterSwitchFollower, CautiousFollower])
def test_unmodeled_follower_fails_goodness_of_fit(follower):
    result = dsg.run("poaching", "posterior", follower, episodes=35)
    assert result.summary["learned"]["fits"] is False
    assert result.summary["learned"]["conclusion"].startswith("No model of the follower fits")
    assert "ties" not in result.summary["learned"]["conclusion"]


def test_misfit_reason_reports_tie_breaking():
    tied_game = dsg.from_matrices([[1, 2, 0], [1, 3, 0]], [[1, 1, 1], [0, 0, 0]])
    features = StandardizedFeatures(tied_game.game)
    segment = SimpleNamespace(is_unexplained=True)
    for response, is_mentioned in ((0, True), (1, False)):
        row = ObservationBatch.from_responses(
            features, np.array([[0.5, 0.5]]), np.array([response]), np.zeros((3, 1)), (1, 0, 2)
        )
        reason = diagnose_misfit(segment, [ScoredObservation(1, row, 0.0)])
        assert ("does not break exact ties as the leader prefers" in reason) is is_mentioned


def test_cyclic_history_fails_goodness_of_fit_in_plan():
    learned = infer_belief(dsg.load("poaching"), CYCLE, 15)
    assert learned["fits"] is False and "steps earlier" in learned["conclusion"]


def test_adversary_fits_despite_smoothed_likelihood():
    result = dsg.run("poaching", "posterior", "adversarial", episodes=25)
    assert result.summary["learned"]["fits"] and dsg.plan("poaching", result, learner="posterior")["learned"]["fits"]


def test_fit_test_ignores_cycle_before_old_changepoint():
    responses = np.append(np.arange(40) % 4, np.zeros(60, int))
    features = StandardizedFeatures(dsg.load("random:layers=1").game)
    strategies = np.full((100, 4), 0.25)
    rows = ObservationBatch.from_responses(features, strategies, responses, np.zeros((4, 100)))
    recent = [ScoredObservation(k, rows[k : k + 1], np.log(0.25 if k < 40 else 0.99)) for k in range(100)]
    segment = SimpleNamespace(is_unexplained=False, first_label=40, sample_followers=lambda *_: [])
    assert "4 steps earlier" in diagnose_misfit(segment, recent[:60]) and diagnose_misfit(segment, recent) is None


def test_history_grouped_by_response_passes_goodness_of_fit():
    scenario = generate_guards_game(1)
    rng = np.random.default_rng(0)
    model = resolve_response_model(scenario, "suqr", 0)
    game = scenario.game
    coverages = 2 * rng.dirichlet(np.full(8, 4.0), 12)
    attacks = np.concatenate(
        [np.sort(rng.choice(8, 25, p=model.compute_probabilities(c, range(8)))) for c in coverages]
    )
    history = dict(zip(game.sites, np.repeat(coverages, 25, axis=0).T, strict=True))
    assert dsg.plan(game, history | {"response": [game.sites[b] for b in attacks]})["learned"]["fits"]


def test_no_baseline_predictor_beats_true_probabilities():
    rng = np.random.default_rng(0)
    for _ in range(10):
        probabilities = rng.dirichlet(np.ones(4), 5)[rng.integers(5, size=300)]
        responses = (probabilities.cumsum(axis=1) < rng.random((300, 1))).sum(axis=1)
        assert find_better_predictor(probabilities, responses, probabilities[np.arange(300), responses], 4) is None
    assert "surprised" in find_better_predictor(
        probabilities, rng.integers(4, size=300), np.tile([0.99, 0.003], 150), 4
    )


@pytest.mark.parametrize("learner", ["optimistic", "anytime"])
def test_optimistic_learners_fit_only_best_responder(learner):
    for follower, fits in (("myopic", True), ("adversarial", False)):
        result = dsg.run("random:layers=1-2", learner, follower, episodes=20)
        assert result.summary["learned"]["fits"] is fits
        assert dsg.plan("random:layers=1-2", result, learner=learner)["learned"]["fits"] is fits


def test_adversary_with_few_contradictions_fails_goodness_of_fit():
    summary = dsg.run(
        "poaching:seed=1013", "optimistic", "adversarial", episodes=50, seed=1013, epsilon="fixed"
    ).summary
    assert summary["contradictions"] <= 10 and summary["learned"]["fits"] is False


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
def test_cli_prints_misfit_first_and_omits_intervals(learner, capsys):
    dsg.run("poaching", learner, CYCLE, episodes=15, log="run.jsonl")
    main(["replay", "run.jsonl"])
    replay_output = capsys.readouterr().out
    main(["plan", "poaching", "--learner", learner, "--history", "run.jsonl"])
    for output in (replay_output, capsys.readouterr().out):
        assert output.splitlines()[1].startswith("No model of the follower fits")
        assert "to within" not in output and "rhino" not in output
