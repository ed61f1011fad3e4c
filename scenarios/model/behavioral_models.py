"""Behavioral response models with probability weighting: prospect theory and SUQR.

Both models score each outcome and apply a logit choice to each response's mean score under weighted probabilities.
Shapes: n leader actions, m responses, C strategies and K followers, evaluated in one batch.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.model.payoffs import CoveragePayoffTable, PayoffTable, Strategy
from scenarios.model.response_models import PreferenceOrder, ResponseModel, compute_logit_probabilities


def weight_log_odds[Numbers: (float, Floats)](
    log_odds: Numbers, curvature: Numbers | float, elevation: Numbers | float
) -> Numbers:
    """Compute w = expit(elevation + curvature·log_odds), the weighting function of Goldstein and Einhorn (1987).

    A `curvature` below 1 overweights small probabilities, and one above 1 underweights them. A positive `elevation`
    raises all weights.
    """
    weighted: Numbers = 1 / (1 + np.exp(np.minimum(-elevation - curvature * log_odds, 700.0)))
    return weighted


def weight_probabilities(
    probabilities: Floats | float, curvature: Floats | float, elevation: Floats | float = 0.0
) -> Floats:
    """Apply `weight_log_odds` elementwise to `probabilities`, clipped to [0, 1]."""
    clipped: Floats = np.minimum(np.maximum(probabilities, 0.0), 1.0)
    with np.errstate(divide="ignore"):
        return weight_log_odds(np.log(clipped / (1 - clipped)), curvature, elevation)


def compute_weighting_derivative[Numbers: (float, Floats)](
    probabilities: Numbers, weighted: Numbers, curvature: float
) -> Numbers:
    """Compute dw/dp from `probabilities` strictly between 0 and 1 and their `weighted` values w."""
    return curvature * weighted * (1 - weighted) / (probabilities * (1 - probabilities))


def normalize_utilities(utilities: Floats) -> tuple[Floats, Floats]:
    """Divide `utilities` (m, rows, …) by their maximum magnitude, so that model parameters are dimensionless.

    Returns:
        The normalized utilities, and the maximum magnitudes, shape (…).
    """
    scales = np.abs(utilities).max(axis=(0, 1))
    return utilities / np.where(scales > 0, scales, 1.0), scales


def compute_prospect_scores(utilities: Floats, rationality: Floats | float, curvature: Floats | float) -> Floats:
    """Compute rationality·sign(u)·|u|^curvature, prospect theory's value function (Tversky and Kahneman, 1992)."""
    scores: Floats = np.copysign(rationality * np.abs(utilities) ** curvature, utilities)
    return scores


def compute_suqr_scores(
    utilities: Floats, coverage_weight: Floats | float, reward_weight: Floats | float, penalty_weight: Floats | float
) -> Floats:
    """Compute the outcome scores of the subjective utility quantal response (SUQR; Nguyen et al., 2013).

    Args:
        utilities: Each site's utility R if uncovered and −P if covered, shape (m, 2, …).
        coverage_weight: The coefficient of the weighted coverage w.
        reward_weight: The coefficient of R.
        penalty_weight: The coefficient of P.

    Returns:
        Scores, shape (m, 2, …), whose mean at a site is reward_weight·R − penalty_weight·P − coverage_weight·w.
    """
    uncovered = reward_weight * utilities[:, 0] + penalty_weight * utilities[:, 1]
    return np.stack([uncovered, uncovered - coverage_weight], axis=1)


class Lotteries:
    """A representation of each response as a lottery with one outcome per leader action."""

    def get_outcomes(self, table: Floats) -> Floats:
        """Rearrange a `table` (rows, m, …) of features or utilities to shape (m, outcomes, …)."""
        return table.swapaxes(0, 1)

    def compute_expected_scores(
        self, scores: Floats, strategies: Floats, curvatures: Floats, elevations: Floats
    ) -> Floats:
        """Average the outcome scores under weighted probabilities that are normalized to sum to 1.

        Args:
            scores: Outcome scores, shape (m, outcomes, K).
            strategies: Leader strategies, shape (C, n).
            curvatures: Each follower's weighting curvature, shape (K,).
            elevations: Each follower's weighting elevation, shape (K,).

        Returns:
            Mean scores, shape (m, C, K).
        """
        weighted = weight_probabilities(strategies[:, :, None], curvatures, elevations)
        means: Floats = np.einsum("man,can->mcn", scores, weighted) / weighted.sum(axis=1)
        return means

    def compute_coverages(self, strategies: Floats) -> Floats:
        """Convert `strategies` (C, n) to the probabilities to weight: the actions', or the sites' coverages."""
        return strategies

    def to_payoff_rows(self, scores: Floats) -> Floats:
        """Expand `scores` (m, outcomes, …) to the game's payoff rows, shape (m, rows, …)."""
        return scores


class CoverageLotteries(Lotteries):
    """Binary lotteries: a site is uncovered or covered, and the weighting applies to its coverage."""

    def compute_expected_scores(
        self, scores: Floats, strategies: Floats, curvatures: Floats, elevations: Floats
    ) -> Floats:
        coverages = np.ascontiguousarray(self.compute_coverages(strategies).T)
        weighted = weight_probabilities(coverages[:, :, None], curvatures, elevations)
        means: Floats = weighted * (scores[:, 1:] - scores[:, :1])
        means += scores[:, :1]
        return means


@dataclass(frozen=True, eq=False)
class TabularCoverageLotteries(CoverageLotteries):
    """Binary lotteries of a tabular game in which each response has only two distinct outcomes."""

    coverage_matrix: Ints  # (n, m): 1 where the action covers the site

    @classmethod
    def from_features(cls, features: Floats) -> Self | None:
        """Infer the coverage matrix from `features` (n, m, p), or return None if they have no such structure.

        The covered outcome is a site's rarer one, and it must change some feature in the same direction at every site.
        """
        n, m, _ = features.shape
        equals_first_row = (features == features[0]).all(axis=2)
        # If the outcomes are equally common, action b is taken to cover site b.
        votes = 2 * equals_first_row.sum(axis=0) - equals_first_row[np.arange(m) % n, np.arange(m)]
        lotteries = cls((equals_first_row != (votes >= n)).astype(np.int64))
        outcomes = lotteries.get_outcomes(features)
        changes = (outcomes[:, 1] - outcomes[:, 0])[lotteries.coverage_matrix.any(axis=0)]
        has_consistent_sign = len(changes) > 1 and ((changes > 0).all(axis=0) | (changes < 0).all(axis=0)).any()
        is_exact = has_consistent_sign and (lotteries.to_payoff_rows(outcomes) == features.swapaxes(0, 1)).all()
        return lotteries if is_exact else None

    def get_outcomes(self, table: Floats) -> Floats:
        actions = np.column_stack([self.coverage_matrix.argmin(axis=0), self.coverage_matrix.argmax(axis=0)])
        outcomes: Floats = table[actions, np.arange(len(actions))[:, None]]
        return outcomes

    def compute_coverages(self, strategies: Floats) -> Floats:
        return strategies @ self.coverage_matrix

    def to_payoff_rows(self, scores: Floats) -> Floats:
        rows: Floats = scores[np.arange(len(scores))[:, None], self.coverage_matrix.T]
        return rows


def infer_lotteries(features: PayoffTable) -> Lotteries:
    """Return binary lotteries if `features` have a coverage structure, and otherwise general ones."""
    if isinstance(features, CoveragePayoffTable):
        return CoverageLotteries()
    return TabularCoverageLotteries.from_features(features.table) or Lotteries()


@dataclass(frozen=True, eq=False)
class ProbabilityWeightedResponse(ResponseModel):
    """A logit response to probability-weighted scores, from either prospect theory or SUQR."""

    lotteries: Lotteries
    scores: Floats  # (m, outcomes)
    weighting_curvature: float
    weighting_elevation: float

    def compute_expected_scores(self, strategies: Floats) -> Floats:
        """Compute each response's mean score under `strategies` (C, n), shape (m, C)."""
        curvatures, elevations = np.array([[self.weighting_curvature], [self.weighting_elevation]])
        return self.lotteries.compute_expected_scores(self.scores[:, :, None], strategies, curvatures, elevations)[
            :, :, 0
        ]

    def compute_probabilities(self, strategy: Strategy, prefer: PreferenceOrder) -> Floats:
        return compute_logit_probabilities(self.compute_expected_scores(np.array([strategy], float))[:, 0], 1.0)
