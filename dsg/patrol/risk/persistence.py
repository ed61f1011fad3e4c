"""The posterior over attack duration and detection probability, on a logarithmic grid.

The duration is identified by how incident counts grow with the time since the previous visit, and the detection
probability by the incidents that a repeat visit finds.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import softmax

from dsg.patrol.risk.exposure import Persistence
from leader.planning import CREDIBLE_INTERVAL_QUANTILES
from scenarios.arrays import Bools, Floats

DURATION_GRID = (1.0, 1.5, 2.2, 3.2, 4.7, 7.0, 10.0, 14.0, 20.0, 30.0, 45.0, 65.0, 95.0, 140.0, 200.0)
DETECTION_GRID = (1.0, 0.8, 0.6, 0.45, 0.32, 0.22, 0.15, 0.1)
LOG_GRID_STEP = 0.35  # the approximate spacing of both grids

NO_PERSISTENCE_PRIOR = 0.5
"""The prior probability that the attack duration is 1 day."""

MIN_PERSISTENCE_PROBABILITY = 0.8
"""The posterior probability at which attacks are reported to persist."""

LOG_LIKELIHOOD_CUTOFF = 3.0
"""The grid search does not expand points whose log likelihood is this far below the maximum."""

MAX_GRID_EVALUATIONS = 50
SHORT_DURATION_DAYS = 3.5
"""Logs that exclude longer durations show that attacks do not persist."""

type ParameterSource = Literal["given", "learned", "assumed"]


class ParameterEstimate(NamedTuple):
    """A parameter's posterior median and credible interval, and the origin of that estimate."""

    value: float
    interval: tuple[float, float]  # 90%
    source: ParameterSource


class PersistencePosterior(NamedTuple):
    """A discrete distribution over grid points."""

    points: Floats  # (points, 2): attack duration and detection probability
    probabilities: Floats
    is_identified: Bools  # (2,): whether the logs identify each of the two

    def sample_parameters(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw grid points, and nearby values from the linearly interpolated density, each of shape (count, 2)."""
        points = rng.choice(self.points, count, p=self.probabilities)
        jitter = rng.triangular(-LOG_GRID_STEP, 0.0, LOG_GRID_STEP, points.shape)
        values = points * np.exp(jitter * (self.is_identified & (points[:, :1] > 1)))
        return points, values.clip((1.0, 0.0), (np.inf, 1.0))

    def summarize_parameters(
        self, duration: float | None, detection_probability: float | None
    ) -> dict[str, ParameterEstimate]:
        """Return the estimates under the keys "lasts" and "detection". An argument is None unless the user gave it."""
        _, samples = self.sample_parameters(2000, np.random.default_rng(0))
        quantiles = np.quantile(samples, (0.5, *CREDIBLE_INTERVAL_QUANTILES), axis=0).T.tolist()

        parameters = zip(
            ("lasts", "detection"), (duration, detection_probability), self.is_identified, quantiles, strict=True
        )
        return {
            name: ParameterEstimate(value, (low, high), "given" if given else "learned" if is_identified else "assumed")
            for name, given, is_identified, (value, low, high) in parameters
        }


class PersistenceGrid:
    """The candidate values of each parameter: the given one, or else a grid, or 1 without timing information."""

    def __init__(self, duration: float | None, detection: float | None, has_timing_information: bool) -> None:
        size = None if has_timing_information else 1
        self.durations = (float(duration),) if duration else DURATION_GRID[:size]
        self.detection_probabilities = (float(detection),) if detection else DETECTION_GRID[:size]
        self.default_point = Persistence(self.durations[0], self.detection_probabilities[0])
        long_durations = (days for days in self.durations if days > SHORT_DURATION_DAYS)
        self._shortest_persistent_point = self.default_point._replace(
            attack_duration=next(long_durations, self.durations[0])
        )

    def search_grid(
        self, start: Persistence, compute_score: Callable[[Persistence, Persistence], float]
    ) -> dict[Persistence, float]:
        """Return the log likelihoods of the points that a best-first search from `start` evaluates.

        `compute_score(point, neighbor)` receives an evaluated neighbor to use as a warm start.
        """
        scores = {start: compute_score(start, start)}
        frontier = [start]
        while frontier and len(scores) < MAX_GRID_EVALUATIONS:
            best = max(frontier, key=scores.__getitem__)
            frontier.remove(best)
            if scores[best] > max(scores.values()) - LOG_LIKELIHOOD_CUTOFF:
                for point in self._list_neighbors(best):
                    if point not in scores:
                        scores[point] = compute_score(point, best)
                        frontier.append(point)
        for point in (self.default_point, self._shortest_persistent_point):
            if point not in scores:
                scores[point] = compute_score(point, min(scores))
        return scores

    def compute_posterior(self, scores: dict[Persistence, float]) -> PersistencePosterior:
        """Combine the log likelihoods `scores` with the prior, and fix each unidentified parameter at its default.

        Only the likelihood, and never the prior, can establish that attacks are short.
        """
        point_count = max(len(self.durations) - 1, 1) * len(self.detection_probabilities)
        points = np.array(list(scores))
        durations, detections = points.T
        priors = np.where(durations == 1, NO_PERSISTENCE_PRIOR, (1 - NO_PERSISTENCE_PRIOR) / point_count)
        log_weights = np.log(priors) + list(scores.values())

        def is_persistent() -> bool:
            return bool(softmax(log_weights) @ (durations > 1) >= MIN_PERSISTENCE_PROBABILITY)

        low, high = np.quantile(
            detections, CREDIBLE_INTERVAL_QUANTILES, weights=softmax(log_weights), method="inverted_cdf"
        )
        shows_detection = is_persistent() and (low > DETECTION_GRID[-2] or high < DETECTION_GRID[1])
        if not shows_detection:
            log_weights[detections != self.detection_probabilities[0]] = -np.inf
        is_short = scores[self._shortest_persistent_point] < scores[self.default_point] - LOG_LIKELIHOOD_CUTOFF
        if not (shows_duration := is_persistent() or is_short):
            log_weights[durations != self.durations[0]] = -np.inf
        is_free = np.greater([len(self.durations), len(self.detection_probabilities)], 1)
        return PersistencePosterior(points, softmax(log_weights), is_free & [shows_duration, shows_detection])

    def _list_neighbors(self, point: Persistence) -> list[Persistence]:
        """List the adjacent grid points. At a duration of 1 day, detection is unidentifiable, so one point suffices."""
        row = self.durations.index(point.attack_duration)
        column = self.detection_probabilities.index(point.detection_probability)
        cells = [(row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1)]
        return [
            Persistence(self.durations[i], self.detection_probabilities[j if self.durations[i] > 1 else 0])
            for i, j in cells
            if 0 <= i < len(self.durations) and 0 <= j < len(self.detection_probabilities)
        ]
