"""Change-point detection: the posterior over the step at which the follower last changed.

Online inference keeps a pruned posterior over segments, as in Bayesian online change-point detection (Adams and MacKay,
2007). Shiryaev's (1963) statistic decides when to propose a new segment. Offline inference fits a whole history, and
uses the order of its rows only to locate the last change. Shapes: m responses, T observations.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from math import exp, log
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from leader.bayesian.followers import FollowerSamples, SampleSizeRule, concatenate_weights, update_log_weights
from leader.bayesian.model_averaging import (
    SegmentPosterior,
    compute_outlier_probabilities,
    compute_predictive_probabilities,
    iter_batch_slices,
    sample_model_mixture,
    select_models_for_history,
)
from leader.bayesian.observations import TIE_TOLERANCE, ObservationBatch, StandardizedFeatures
from leader.learner import MAX_REJECTED_STEP_COUNT, get_history_states
from scenarios.arrays import Floats, Ints
from scenarios.errors import progress_status
from scenarios.model.simulator import History

HAZARD_RATE = 1e-4
"""The prior probability of a change at each step."""
DETECTION_ODDS_THRESHOLD = 0.03
"""The odds of a change at which a new segment is proposed."""
MAX_CHANGEPOINT_LAG = 12
"""A proposed segment starts at most this many steps in the past."""
MAX_SEGMENT_COUNT = 3
MIN_SEGMENT_LOG_WEIGHT = log(1e-6)
"""Segments with a lower log probability are pruned."""
DETECTOR_SAMPLE_SIZE = SampleSizeRule(64, 512, 2**15)
OUTLIER_SAMPLE_COUNT = 64
RECENT_WINDOW_SIZE = SampleSizeRule(MAX_CHANGEPOINT_LAG + 1, MAX_REJECTED_STEP_COUNT, 2**22)
"""The number of observations retained for initializing segments and for reporting."""

HISTORY_LOG_EFFORT = log(10)
"""A history is fitted without a limit on latency, so its improbable models get more accurate updates."""
PREDICTIVE_SAMPLE_COUNT = 64
"""The number of sampled followers in the predictive probability of a row."""
CHANGEPOINT_CONFIRMATION_ROWS = 200
"""The log predictive ratio must fall within this many rows before a change point to confirm it."""
MIN_SORTED_COLUMN_STEPS = 8
"""A monotonic column that changes at least this many times counts as sorted."""
MIN_GROUPED_ROW_FRACTION = 0.1
"""Rows may be grouped by commitment if more than this fraction repeat the previous commitment."""
TIE_VIOLATION_RATE = 0.1
TIE_LOG_ODDS_THRESHOLD = log(100)
"""A history's ties go to the leader if that rule, with this rate of uniform choices, explains them this much better
than uniform choices alone."""


class ScoredObservation(NamedTuple):
    label: int  # the step, or the row of a history
    observation: ObservationBatch
    log_probability: float  # the predictive log probability of the response


class ShiryaevDetector:
    """The odds of a recent change to one of a fixed set of prior samples (Shiryaev, 1963).

        odds(follower) ← (odds + HAZARD_RATE·prior) · P(response | follower) / P(response | posterior)

    This is much cheaper than starting a segment at every step. Observations are evaluated in batches, once the odds
    could have reached the threshold.
    """

    def __init__(self, followers: list[FollowerSamples]) -> None:
        self._followers = followers
        self._initial_odds = HAZARD_RATE * concatenate_weights(followers)
        self._odds = np.zeros((MAX_CHANGEPOINT_LAG, len(self._initial_odds)))  # by lag, the last with longer ones
        self._max_odds = 0.0  # bounds their sum after the pending observations
        self._pending_count = 0

    def detect_changepoint(self, recent: deque[ScoredObservation]) -> int:
        """Process the last of the `recent` observations, and return the responses since a detected change, or 0."""
        self._pending_count += 1
        self._max_odds = (self._max_odds + HAZARD_RATE) / exp(recent[-1].log_probability)
        if self._max_odds < DETECTION_ODDS_THRESHOLD and self._pending_count < MAX_CHANGEPOINT_LAG:
            return 0
        _, observations, log_probabilities = zip(*(recent[k] for k in range(-self._pending_count, 0)), strict=True)
        batch = ObservationBatch.from_batches(observations)
        likelihoods = np.hstack([group.compute_likelihoods(batch) for group in self._followers])
        # Row j is the product of the last j + 1 likelihood ratios.
        products = (likelihoods / np.exp(log_probabilities)[:, None])[::-1].cumprod(axis=0)
        odds = np.vstack([self._initial_odds * products, self._odds * products[-1]])
        odds[MAX_CHANGEPOINT_LAG - 1] += odds[MAX_CHANGEPOINT_LAG:].sum(axis=0)
        odds_by_lag = odds[:MAX_CHANGEPOINT_LAG].sum(axis=1)
        is_detected = odds_by_lag.sum() >= DETECTION_ODDS_THRESHOLD
        self._odds = odds[:MAX_CHANGEPOINT_LAG] * ~is_detected
        self._max_odds = float(self._odds.sum())
        self._pending_count = 0
        return 1 + int(odds_by_lag.argmax()) if is_detected else 0


class ChangepointPosterior:
    """A mixture of segment posteriors in descending order of weight, one for each candidate change point."""

    def __init__(self, features: StandardizedFeatures, rng: np.random.Generator) -> None:
        self.features = features
        self._rng = rng
        self._segments = [SegmentPosterior(features, rng)]
        self._log_weights = np.zeros(1)
        self._detector = ShiryaevDetector(
            self._segments[0].sample_followers(DETECTOR_SAMPLE_SIZE.compute_count(features.response_count), rng)
        )
        self.recent_observations: deque[ScoredObservation] = deque(
            maxlen=RECENT_WINDOW_SIZE.compute_count(features.response_count * features.dimension)
        )

    @property
    def most_probable_segment(self) -> SegmentPosterior:
        return self._segments[0]

    def reset_to_segment(self, segment: SegmentPosterior) -> None:
        """Replace the mixture with `segment` alone."""
        self._segments = [segment]
        self._log_weights = np.zeros(1)

    def update_posterior(self, label: int, observation: ObservationBatch) -> bool:
        """Condition on the observation of step `label`, and return whether it is probably an outlier."""
        incumbent = self.most_probable_segment
        segment_log_weights = self._log_weights.tolist()
        log_likelihoods = [
            segment.update_posterior(observation, self._rng, log_weight / 2)
            for segment, log_weight in zip(self._segments, segment_log_weights, strict=True)
        ]
        log_weights, log_likelihood = update_log_weights(self._log_weights, np.array(log_likelihoods))
        self.recent_observations.append(ScoredObservation(label, observation, log_likelihood))
        lag = self._detector.detect_changepoint(self.recent_observations)
        if 0 < lag < len(self.recent_observations):
            log_weights = self._add_segment(lag, log_weights)
        order = np.argsort(-log_weights, kind="stable")[:MAX_SEGMENT_COUNT]
        retained = order[log_weights[order] > MIN_SEGMENT_LOG_WEIGHT]
        self._segments = [self._segments[k] for k in retained]
        self._log_weights = log_weights[retained]
        if log_likelihood >= -log(observation.response_count):
            return False
        followers = incumbent.sample_followers(OUTLIER_SAMPLE_COUNT, self._rng)
        return bool(compute_outlier_probabilities(followers, observation)[0] > 0.5)

    def compute_baseline_log_likelihood(self, discounts_ties: bool) -> float:
        """Return the log likelihood of the last response that a model with a memory has to exceed."""
        _, observation, log_probability = self.recent_observations[-1]
        if not discounts_ties:
            return log_probability
        return self.most_probable_segment.discount_tie_breaking(observation, np.array([log_probability])).item()

    def sample_followers(self, count: int, rng: np.random.Generator) -> list[FollowerSamples]:
        """Draw about `count` followers, grouped by model, whose weights sum to 1."""
        posteriors = [posterior for segment in self._segments for posterior in segment.model_posteriors]
        log_weights = [
            segment.log_weights + log_weight
            for segment, log_weight in zip(self._segments, self._log_weights, strict=True)
        ]
        return sample_model_mixture(posteriors, np.exp(np.concatenate(log_weights)), count, rng)

    def _add_segment(self, lag: int, log_weights: Floats) -> Floats:
        """Add a segment that starts `lag` responses ago, and return all normalized log weights."""
        labels, observations, log_likelihoods = zip(*list(self.recent_observations)[-lag:], strict=True)
        segment = SegmentPosterior(self.features, self._rng, labels[0])
        batch = ObservationBatch.from_batches(observations)
        log_evidence = sum(
            segment.update_posterior(batch[rows], self._rng) for rows in iter_batch_slices(lag, self.features)
        )
        log_odds = log(HAZARD_RATE) + log_evidence - sum(log_likelihoods)
        self._segments.append(segment)
        return update_log_weights(np.append(log_weights, log_odds), np.zeros(len(self._segments)))[0]


class SegmentFit(NamedTuple):
    segment: SegmentPosterior
    rows: Ints  # the segment's rows, in a random order that is independent of the history's order


class HistoryFitter:
    """Offline inference from a complete history."""

    def __init__(
        self, features: StandardizedFeatures, history: History, action_values: Floats, rng: np.random.Generator
    ) -> None:
        """`action_values` (S, rows, m) are the leader's, divided by the reward range."""
        self._features = features
        self._history = history
        self._action_values = action_values
        self._states = get_history_states(history)
        self._seed = int(rng.integers(2**63))
        self._tie_break_probabilities = self._infer_tie_breaking()

    def get_observations(self, rows: Ints) -> ObservationBatch:
        """Return the history's `rows` as one batch."""
        return replace(self._create_batch(rows), tie_break_probabilities=self._tie_break_probabilities[rows])

    def _infer_tie_breaking(self) -> Floats:
        """Return the probability of each row's response among those with equal features, shape (rows,).

        It is uniform, unless the responses follow the leader's order: the recorded one, or else that of its values.
        """
        history = self._history
        uniform, preferred = np.ones((2, len(history.labels)))
        for rows in iter_batch_slices(len(uniform), self._features):
            batch = self._create_batch(rows)
            uniform[rows] = batch.tie_break_probabilities
            if uniform[rows].min() < 1:
                is_tied = batch.mask_unavailable(-np.abs(batch.feature_differences).max(axis=2)) >= -TIE_TOLERANCE
                if history.draws is None:  # A sheet records neither drawn actions nor the leader's order.
                    winners = np.where(is_tied, batch.leader_values.round(9), -np.inf).argmax(axis=0)
                    preferred[rows] = winners == batch.responses
                else:
                    preferred[rows] = ~(is_tied.T & history.tie_break_losers[rows]).any(axis=1)
        log_odds = np.log((1 - TIE_VIOLATION_RATE) * preferred / uniform + TIE_VIOLATION_RATE).sum()
        probabilities: Floats = preferred if log_odds > TIE_LOG_ODDS_THRESHOLD else uniform
        return probabilities

    def _create_batch(self, rows: Ints | slice) -> ObservationBatch:
        strategies = self._history.strategies[rows]
        states = self._states[rows]
        row_probabilities = self._features.features.compute_row_probabilities(strategies)
        leader_values = (row_probabilities * self._action_values[states]).sum(axis=1).T
        return ObservationBatch.from_responses(
            self._features, strategies, self._history.responses[rows], leader_values, states=states
        )

    def iter_batches(self, rows: Ints, progress_label: str) -> Iterator[ObservationBatch]:
        """Yield `rows` in batches of increasing size, and report progress under `progress_label`."""
        for batch in iter_batch_slices(len(rows), self._features):
            progress_status.set_progress(progress_label, batch.start, len(rows))
            yield self.get_observations(rows[batch])

    def fit_last_segment(self) -> SegmentFit:
        """Fit the posterior to the rows since the last change point."""
        first_row = 0
        while True:
            fit = self._fit_segment(first_row)
            if (changepoint := self._find_last_changepoint(first_row, fit.segment)) is None:
                return fit
            first_row = changepoint

    def _fit_segment(self, first_row: int) -> SegmentFit:
        history = self._history
        rng = np.random.default_rng(self._seed)
        fingerprints = np.einsum("ta,a->t", history.strategies, rng.random(history.strategies.shape[1])).round(12)
        by_content = np.lexsort((self._states[first_row:], fingerprints[first_row:], history.responses[first_row:]))
        rows = first_row + rng.permutation(by_content)
        segment = SegmentPosterior(
            self._features, rng, history.labels[first_row] if first_row else None, select_models_for_history(history)
        )
        for observations in self.iter_batches(rows, "weighing the history"):
            segment.update_posterior(observations, rng, HISTORY_LOG_EFFORT)
        return SegmentFit(segment, rows)

    def _find_last_changepoint(self, first_row: int, pooled: SegmentPosterior) -> int | None:
        """Return the first row after the last change point, or None.

        A new posterior is updated from the last row backward. Its cumulative log predictive ratio against the `pooled`
        posterior rises up to the change point and falls sharply beyond it.
        """
        rows = _select_chronological_rows(self._history, first_row)[::-1]
        rng = np.random.default_rng(self._seed)
        suffix_posterior = SegmentPosterior(self._features, rng)
        pooled_followers = pooled.sample_followers(PREDICTIVE_SAMPLE_COUNT, rng)
        log_ratios = np.zeros(1 + len(rows))
        row_count = 0
        for observations in self.iter_batches(rows, "looking for a change"):
            ensembles = suffix_posterior.sample_followers(PREDICTIVE_SAMPLE_COUNT, rng), pooled_followers
            suffix_probabilities, pooled_probabilities = (
                compute_predictive_probabilities(followers, observations) + 1e-9 for followers in ensembles
            )
            log_ratios[row_count + 1 : row_count + 1 + len(suffix_probabilities)] = (
                log_ratios[row_count] + np.log(suffix_probabilities / pooled_probabilities).cumsum()
            )
            row_count += len(suffix_probabilities)
            suffix_posterior.update_posterior(observations, rng)
        rise = log_ratios - np.minimum.accumulate(log_ratios)
        padded = np.pad(log_ratios, (0, CHANGEPOINT_CONFIRMATION_ROWS - 1), "edge")
        fall = log_ratios - sliding_window_view(padded, CHANGEPOINT_CONFIRMATION_ROWS).min(axis=1)
        candidates = np.flatnonzero(np.minimum(rise, fall) > -log(HAZARD_RATE))
        if not len(candidates):
            return None
        peak_window = candidates[candidates < candidates[0] + 2 * CHANGEPOINT_CONFIRMATION_ROWS]
        return int(rows[peak_window[log_ratios[peak_window].argmax()] - 1])


def is_chronological(history: History, first_row: int) -> bool:
    """Return whether the rows from `first_row` on may be in chronological order.

    They are not if they are sorted, or grouped by response within each commitment.
    """
    strategies = history.strategies[first_row:]
    responses = history.responses[first_row:]
    is_repeat = np.count_nonzero(np.diff(strategies, axis=0), axis=1) == 0
    block_indices = np.append(0, (~is_repeat).cumsum())
    run_count = 1 + np.count_nonzero(~is_repeat | (np.diff(responses) != 0))
    pair_count = len(np.unique(block_indices + len(responses) * responses))
    is_grouped = is_repeat.sum() > MIN_GROUPED_ROW_FRACTION * len(is_repeat) and run_count == pair_count
    return len(_select_chronological_rows(history, first_row)) > 0 and not is_grouped


def _select_chronological_rows(history: History, first_row: int) -> Ints:
    """Return the rows that may be in time order. Sorted tables and repeated rows are no evidence of a change."""
    strategies = history.strategies[first_row:]
    responses = history.responses[first_row:]
    response_changes = responses[1:] != responses[:-1]
    strategy_changes = np.diff(strategies, axis=0)
    increase_counts = (strategy_changes > 0).sum(axis=0)
    decrease_counts = (strategy_changes < 0).sum(axis=0)
    is_sorted_by_response = response_changes.sum() < len(np.unique(responses))
    is_sorted_by_column = (
        (np.minimum(increase_counts, decrease_counts) == 0)
        & (np.maximum(increase_counts, decrease_counts) >= MIN_SORTED_COLUMN_STEPS)
    ).any()
    if is_sorted_by_response or is_sorted_by_column or not len(responses):
        return np.zeros(0, np.int64)
    return first_row + np.flatnonzero(np.append(True, response_changes | strategy_changes.any(axis=1)))
