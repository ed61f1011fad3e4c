"""Posterior summaries in the user's units, and a sequential goodness-of-fit test.

The test compares the models with simple baseline predictors through an e-process (testing by betting; Shafer, 2021). If
a baseline gave a response probability g and the models gave it p, then for a betting fraction ε:

    e ← e·(1 − ε + ε·g / p)

If the models are correct, e is a nonnegative martingale under any commitments, and so is rarely large.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from leader.bayesian.changepoints import ScoredObservation
from leader.bayesian.followers import FollowerSamples, compute_weighted_quantiles
from leader.bayesian.memory import MEMORY_MODEL_NAME, POSTERIOR_SAMPLE_COUNT, MemoryPosterior
from leader.bayesian.model_averaging import (
    FOLLOWER_MODELS,
    MAX_COUNTED_COMMITMENTS,
    SegmentPosterior,
    compute_outlier_probabilities,
)
from leader.bayesian.observations import TIE_TOLERANCE, ObservationBatch, StandardizedFeatures
from leader.bayesian.smc import get_uniform_weights, normalize_columns, sample_prior_thetas
from leader.learner import MISFIT_MESSAGE_PREFIX, Belief, ModelProbabilities
from leader.planning import CREDIBLE_INTERVAL_QUANTILES
from scenarios.arrays import Floats, Ints

FIT_TEST_SAMPLE_COUNT = 32
MAX_FIT_TEST_OBSERVATIONS = 500
MIN_SEGMENT_OBSERVATIONS = 50
"""Once this many responses follow a change point, the test ignores earlier ones."""
BETTING_FRACTIONS = np.array([0.1, 0.3, 0.6, 0.9, 0.99])
MAX_LAG = 48
NEIGHBOR_COUNT = 4
LOG_E_VALUE_THRESHOLD = 9.0
"""The models are rejected when the log e-value exceeds this."""
MAX_LOG_E_VALUE_INCREMENT = 2.0
"""Caps each step's increment, so that a change point or a few outliers cannot cause a rejection."""
LOG_E_VALUE_DRIFT = 0.015
"""Subtracted at each step, to discount old evidence and negligible misfit in long histories."""

FREQUENCY_MISFIT_REASON = "its own past responses predict it better"
OVERCONFIDENCE_MISFIT_REASON = "they are surprised far more often than they expect to be"
NEAREST_NEIGHBOR_MISFIT_REASON = "what it did under the most similar earlier commitments predicts it better"

SUMMARY_SAMPLE_COUNT = 256
OUTLIER_SAMPLE_COUNT = 16
"""The number of sampled followers that classify responses as outliers."""
CERTAIN_THRESHOLD = 0.95
PROBABLE_THRESHOLD = 0.6
ALTERNATIVE_THRESHOLD = 0.15
"""The probabilities at which a conclusion states a model as certain, as probable, or as an alternative."""


def diagnose_memory_misfit(memory: MemoryPosterior) -> str | None:
    """Return the reason why no model with a memory fits the window of `memory`, or None if one fits."""
    history = memory.history
    rows = memory.window
    return find_better_predictor(
        history.signals[0, rows],
        history.responses[rows],
        memory.compute_likelihoods(rows),
        memory.library.game.shape[1],
    )


def diagnose_misfit(segment: SegmentPosterior, recent: Sequence[ScoredObservation]) -> str | None:
    """Return the reason why no model of `segment` fits the `recent` observations, or None if one fits."""
    reason = _find_misfit_reason(segment, recent)
    if reason and any(not entry.observation.tie_break_probabilities.all() for entry in recent):
        return f"{reason}, perhaps because it does not break exact ties as the leader prefers"
    return reason


def find_better_predictor(
    strategies: Floats, responses: Ints, probabilities: Floats, response_count: int
) -> str | None:
    """Test the models' predictions against the baseline predictors.

    Args:
        strategies: The commitments, shape (T, n).
        responses: The observed response indices, shape (T,).
        probabilities: The probability that the models gave each observed response, shape (T,).
        response_count: The number of possible responses.

    Returns:
        The description of the best baseline if its log e-value exceeds the threshold, and otherwise None.
    """
    reasons, predictions = zip(
        *_iter_baseline_predictions(strategies, responses, probabilities, response_count), strict=True
    )
    ratios = np.array(predictions) / np.maximum(probabilities, 1e-300)
    log_factors = np.log1p(BETTING_FRACTIONS[:, None, None] * (ratios - 1))
    log_increments = np.minimum(log_factors, MAX_LOG_E_VALUE_INCREMENT) - LOG_E_VALUE_DRIFT
    # The e-process may start at any step, since the follower may have changed.
    log_e_values = log_increments[:, :, ::-1].cumsum(axis=2).max(axis=(0, 2))
    return reasons[log_e_values.argmax()] if log_e_values.max() > LOG_E_VALUE_THRESHOLD else None


def summarize_posterior(
    features: StandardizedFeatures,
    segment: SegmentPosterior,
    recent: Sequence[ScoredObservation],
    memory: MemoryPosterior,
    misfit_reason: str | None,
) -> Belief:
    """Report the posteriors of `segment` and `memory` in the user's units, with the diagnosed `misfit_reason`."""
    rng = np.random.default_rng(0)  # A separate generator keeps summaries from affecting the run.
    groups = segment.sample_followers(4 * SUMMARY_SAMPLE_COUNT, rng)
    thetas, weights = collect_theta_samples(features, groups, memory, rng)
    center = thetas @ weights
    center = center if center.any() else thetas[:, 0]
    (theta,) = features.to_user_units(center[:, None])[0].T
    user_thetas = features.to_user_units(thetas)[0]
    low, high = compute_weighted_quantiles(user_thetas, weights, CREDIBLE_INTERVAL_QUANTILES)
    credible_mass = CREDIBLE_INTERVAL_QUANTILES[1] - CREDIBLE_INTERVAL_QUANTILES[0]
    (chord,) = compute_weighted_quantiles(np.linalg.norm(user_thetas.T - theta, axis=1), weights, [credible_mass])
    models, behaviors = _summarize_models(segment, memory, rng)

    rejected_labels = [
        entry.label for entry in recent if segment.first_label is not None and entry.label < segment.first_label
    ]
    error_rate = 0.0
    if current := list(recent)[len(rejected_labels) :]:
        labels = np.array([entry.label for entry in current])
        observations = ObservationBatch.from_batches(entry.observation for entry in current)
        followers = segment.sample_followers(OUTLIER_SAMPLE_COUNT, rng)
        rejected_labels += labels[compute_outlier_probabilities(followers, observations) > 0.5].tolist()
        utility_gaps = observations.feature_differences @ normalize_columns(center[:, None])
        error_rate = float((utility_gaps.max(axis=0) > TIE_TOLERANCE).mean())
    conclusion = f"{format_conclusion(models, behaviors, segment.first_label)} {_describe_evidence(segment)}"
    changed_at = segment.first_label
    if memory.is_most_probable:
        # The outliers and change points of the memoryless models are then artifacts of their misfit.
        rejected_labels = []
        changed_at = memory.first_label
        evidence = f"This covers the last {len(memory.history.responses[memory.window]):,} responses."
        conclusion = f"{format_conclusion(models, behaviors, changed_at)} {evidence}"
    return Belief(
        theta=theta.tolist(),
        low=np.minimum(low, theta).tolist(),
        high=np.maximum(high, theta).tolist(),
        spread_degrees=float(np.degrees(2 * np.arcsin(min(chord / 2, 1.0)))),
        disbelieved=sorted(rejected_labels),
        noise=error_rate,
        changed_at=changed_at,
        models=models,
        conclusion=f"{MISFIT_MESSAGE_PREFIX}: {misfit_reason}." if misfit_reason else conclusion,
        fits=not misfit_reason,
        behaviours=behaviors,
    )


def collect_theta_samples(
    features: StandardizedFeatures, groups: list[FollowerSamples], memory: MemoryPosterior, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return θ columns, shape (d, K), and weights, shape (K,). A model without θ contributes prior samples."""
    if memory.is_most_probable:
        thetas = memory.compute_thetas().repeat(SUMMARY_SAMPLE_COUNT // POSTERIOR_SAMPLE_COUNT, axis=1)
        prior_thetas = sample_prior_thetas(features, SUMMARY_SAMPLE_COUNT - thetas.shape[1], rng)
        thetas = np.hstack([normalize_columns(thetas), prior_thetas])
        return thetas, get_uniform_weights(thetas.shape[1])
    columns = []
    weights = []
    for group in groups:
        if group.thetas.size:
            columns.append(group.primary_thetas)
            weights.append(group.weights)
        else:
            count = 1 + int(group.weights.sum() * 4 * SUMMARY_SAMPLE_COUNT)
            columns.append(sample_prior_thetas(features, count, rng))
            weights.append(np.full(count, group.weights.sum() / count))
    return np.hstack(columns), np.concatenate(weights)


def format_conclusion(models: ModelProbabilities, behaviors: dict[str, str], changed_at: int | None = None) -> str:
    """Describe the most probable model, any probable alternative and any change point, in at most three sentences."""
    top_model, *other_models = sorted(models, key=lambda model_name: -models[model_name]["probability"])
    probability = models[top_model]["probability"]
    if probability >= CERTAIN_THRESHOLD:
        sentences = [f"The follower {behaviors[top_model]}."]
    else:
        qualifier = "probably" if probability >= PROBABLE_THRESHOLD else "perhaps"
        sentences = [f"The follower {qualifier} ({probability:.0%}) {behaviors[top_model]}."]
    if other_models and (probability := models[other_models[0]]["probability"]) >= ALTERNATIVE_THRESHOLD:
        sentences.append(f"It may be ({probability:.0%}) that it {behaviors[other_models[0]]}.")
    if changed_at is not None:
        sentences.append(f"It changed at step {changed_at}, so earlier responses do not count.")
    return " ".join(sentences)


def _find_misfit_reason(segment: SegmentPosterior, recent: Sequence[ScoredObservation]) -> str | None:
    if segment.is_unexplained:
        return FREQUENCY_MISFIT_REASON
    if not recent:
        return None
    since_change = [entry for entry in recent if segment.first_label is None or entry.label >= segment.first_label]
    if len(since_change) >= MIN_SEGMENT_OBSERVATIONS:
        recent = since_change
    recent = list(recent)[-MAX_FIT_TEST_OBSERVATIONS:]
    observations = ObservationBatch.from_batches(entry.observation for entry in recent)
    probabilities = np.exp([entry.log_probability for entry in recent])
    # A model with a smoothed likelihood is not penalized for the smoothing.
    samples = segment.sample_followers(FIT_TEST_SAMPLE_COUNT, np.random.default_rng(0))
    if groups := [group for group in samples if group.has_smoothed_likelihood and not group.features.varies_by_state]:
        chunk_probabilities = [
            sum(
                chunk.select_observed(group.compute_probabilities(chunk.strategies, chunk.leader_values))
                @ group.weights
                for group in groups
            )
            for chunk in observations.split_into_chunks()
        ]
        probabilities = np.maximum(probabilities, np.hstack(chunk_probabilities))
    return find_better_predictor(
        observations.strategies, observations.responses, probabilities, observations.response_count
    )


def _iter_baseline_predictions(
    strategies: Floats, responses: Ints, probabilities: Floats, response_count: int
) -> Iterator[tuple[str, Floats]]:
    """Yield each baseline's description and its probability of each response, or the models' where it lacks data."""
    count = len(responses)
    yield OVERCONFIDENCE_MISFIT_REASON, np.full(count, 1 / response_count)
    for lag in range(1, min(MAX_LAG + 1, count)):
        predictor_name = "its last response" if lag == 1 else f"its response {lag} steps earlier"
        yield (
            f"{predictor_name} predicts it better",
            np.append(probabilities[:lag], responses[lag:] == responses[:-lag]),
        )
    # Distance ties are broken in favor of the latest commitment.
    distances = ((strategies**2).sum(axis=1) - 2 * strategies @ strategies.T).round(9) - 1e-13 * np.arange(count)
    distances[np.triu_indices(count)] = np.inf
    if count > NEIGHBOR_COUNT:
        nearest = np.argpartition(distances[NEIGHBOR_COUNT:], range(NEIGHBOR_COUNT), axis=1)[:, :NEIGHBOR_COUNT]
        neighbor_responses = responses[nearest]
        matches = neighbor_responses == responses[NEIGHBOR_COUNT:, None]
        consensus_predictions = np.where(
            neighbor_responses[:, 0] == neighbor_responses[:, 1], matches[:, 0], probabilities[NEIGHBOR_COUNT:]
        )
        for predictions in (matches[:, 0], consensus_predictions, matches.mean(axis=1)):
            yield NEAREST_NEIGHBOR_MISFIT_REASON, np.append(probabilities[:NEIGHBOR_COUNT], predictions)


def _summarize_models(
    segment: SegmentPosterior, memory: MemoryPosterior, rng: np.random.Generator
) -> tuple[ModelProbabilities, dict[str, str]]:
    """Return the models by descending probability, and their descriptions, each from its most probable component."""
    models: ModelProbabilities = {model_type.model_name: {"probability": 0.0} for model_type in FOLLOWER_MODELS}
    models[MEMORY_MODEL_NAME] = {"probability": memory.probability}
    behaviors = {MEMORY_MODEL_NAME: memory.describe_behavior()}
    for k in np.argsort(segment.log_weights, kind="stable"):
        group = segment.model_posteriors[k].sample_followers(SUMMARY_SAMPLE_COUNT, rng)
        weight = float(np.exp(segment.log_weights[k])) * (1 - memory.probability)
        probability = min(models[group.model_name]["probability"] + weight, 1.0)
        models[group.model_name] = {"probability": probability, **group.estimate_parameters()}
        behaviors[group.model_name] = group.describe_behavior()
    return dict(sorted(models.items(), key=lambda item: -item[1]["probability"])), behaviors


def _describe_evidence(segment: SegmentPosterior) -> str:
    """Return a sentence with the number of responses and distinct commitments in `segment`."""
    response_count = segment.observation_count
    commitment_count = len(segment.commitment_hashes)
    if not response_count:
        return "This is only the prior, since no response has been seen."
    responses = "1 response" if response_count == 1 else f"{response_count:,} responses"
    commitments = "a single commitment" if commitment_count == 1 else f"{commitment_count} different commitments"
    if commitment_count >= MAX_COUNTED_COMMITMENTS:
        commitments = f"at least {MAX_COUNTED_COMMITMENTS} different commitments"
    return f"This covers {responses} to {commitments}, and is untested for others."
