"""Standardized features, and batches of observed responses in those coordinates.

Shapes: m responses, n leader actions, C commitments, T observations, d weights, and K columns of θ.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from leader.learner import FeatureTables
from scenarios.arrays import Bools, Floats, Ints
from scenarios.jit import jit_fast_math_kernel
from scenarios.model.behavioral_models import infer_lotteries
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import StackelbergGame
from scenarios.model.response_models import PreferenceOrder

TIE_TOLERANCE = 1e-9
"""Standardized utilities within this tolerance are tied."""
MAX_REFERENCE_POINT_DISTANCE = 2.0
"""The reference point for gains and losses is 0, clipped to within this many ranges of a feature's values."""

MAX_CHUNK_ELEMENT_COUNT = 2**13
"""Bounds observations × responses in one likelihood evaluation over many followers."""
ZERO_TOLERANCE = 1e-14
"""Smaller feature differences are set to 0, to preserve sparsity in a game with one weight per site."""
UNAVAILABLE_SCORE = -1e9
"""The utility or logit score of an unavailable response. It is finite, so that differences stay defined."""


class StandardizedFeatures:
    """A game's features divided by their ranges over the responses, so that inference is invariant to units.

    A feature whose weight is known to be negative is negated. `positive_mask` marks all weights of known sign.
    If `varies_by_state`, the methods that take no states apply only to the result of `select_state`.
    """

    def __init__(self, game: StackelbergGame) -> None:
        tables = FeatureTables.from_game(game)
        table = tables.stacked_features
        dimension = game.shape[2]
        self._is_coverage_game = isinstance(game, CoverageGame)
        # An offset common to all responses is unidentifiable. In a coverage game, each site has its own row.
        shared_axes = (0, 1) if self._is_coverage_game else 1
        signs = game.signs
        relative = table - table.min(axis=shared_axes, keepdims=True)
        ranges = relative.max(axis=(0, 1))
        varies = ranges > 1e-12 * np.abs(table).max(axis=(0, 1))
        scales = np.where(signs < 0, -1.0, 1.0) * varies / np.where(varies, ranges, 1.0)
        standardized = (relative - relative.mean(axis=shared_axes, keepdims=True)) * scales
        # A canonical feature order makes results independent of the order in the input.
        order = sorted(range(dimension), key=lambda j: np.rint(1e6 * standardized[..., j]).astype(np.int64).tobytes())
        self._user_transform: Floats = np.diag(scales)[:, order]
        self.tables = tables._replace(features=standardized.take(order, axis=2).reshape(tables.features.shape))
        self._payoff_type = game.payoff_type
        self._set_table(self.tables.features[0])

        self.dimension = dimension
        self.varies_by_state = tables.varies_by_state
        self.responses: Ints | slice = slice(None)  # the game's indices of the `response_count` responses
        self.positive_mask: Bools = signs[order] != 0
        self.lotteries = infer_lotteries(game.payoff_type(table))
        outcomes = (self.lotteries.get_outcomes(table) * scales).take(order, axis=2)
        minima = outcomes.min(axis=(0, 1))
        maxima = outcomes.max(axis=(0, 1))
        reference_point = np.clip(0.0, minima - MAX_REFERENCE_POINT_DISTANCE, maxima + MAX_REFERENCE_POINT_DISTANCE)
        self._outcomes = np.ascontiguousarray(outcomes - reference_point)

    def _set_table(self, standardized: Floats) -> None:
        self._by_response = np.ascontiguousarray(standardized.transpose(1, 0, 2))
        self.features = self._payoff_type(standardized)
        self.response_count: int = standardized.shape[1]

    def select_state(self, state: int) -> Self:
        """Return the features of the responses that are available in `state`, in the same coordinates."""
        if not self.varies_by_state:
            return self
        index = self.tables.indices[state]
        selected = copy(self)
        selected.responses = np.flatnonzero(self.tables.available_responses[index])
        selected._set_table(self.tables.features[index][:, selected.responses])
        return selected

    def compute_expected_features(self, strategies: Floats, states: Ints | None = None) -> Floats:
        """Return each response's expected features under `strategies` (T, n) in `states` (T,), shape (m, T, d)."""
        if states is not None and self.varies_by_state:
            by_state: Floats = np.einsum("ta,tabd->btd", strategies, self.tables.features[self.tables.indices[states]])
            return by_state
        row_probabilities = self.features.compute_row_probabilities(strategies)
        expected_features: Floats = row_probabilities.transpose(2, 0, 1) @ self._by_response
        return expected_features

    def compute_utility_tables(self, thetas: Floats) -> Floats:
        """Return the follower's payoff table under `thetas` (d, K), shape (m, rows, K)."""
        m, row_count, d = self._by_response.shape
        tables: Floats = self._by_response.reshape(-1, d) @ thetas
        return tables.reshape(m, row_count, -1)

    def compute_expected_utilities(self, tables: Floats, strategies: Floats) -> Floats:
        """Return the expectation of `tables` (m, rows, K) under `strategies` (C, n), shape (m, C, K)."""
        if not self._is_coverage_game:
            return strategies @ tables
        utilities: Floats = tables[:, :1] - (tables[:, :1] - tables[:, 1:]) * strategies.T[:, :, None]
        return utilities

    def compute_outcome_utilities(self, weights: Floats) -> Floats:
        """Return the gain or loss of each lottery outcome under `weights` (d, K), shape (m, outcomes, K)."""
        m, count, d = self._outcomes.shape
        outcomes: Floats = self._outcomes.reshape(-1, d) @ weights
        return outcomes.reshape(m, count, -1)

    def to_user_units(self, thetas: Floats) -> tuple[Floats, Floats]:
        """Convert standardized weights to the game's own feature units.

        Args:
            thetas: Standardized weights, shape (d, K).

        Returns:
            Unit columns, shape (d, K), and the factors from standardized utility to the user's utility, shape (K,).
        """
        weights = self._user_transform @ thetas
        weights -= self._unidentifiable_directions.T @ (self._unidentifiable_directions @ weights)
        norms = np.linalg.norm(weights, axis=0)
        norms[norms == 0] = 1.0
        return weights / norms, 1 / norms

    @cached_property
    def _unidentifiable_directions(self) -> Floats:
        """Orthonormal rows that span the directions of θ which shift all responses' utilities equally."""
        varies = self._user_transform.any(axis=0)
        rows = self.tables.features.reshape(-1, self.dimension)[:, varies]
        variances, axes = np.linalg.eigh(rows.T @ rows)
        null_axes = axes[:, variances < 1e-14 * variances.max(initial=0.0)]
        return np.linalg.qr(self._user_transform[:, varies] @ null_axes)[0].T


@dataclass
class ObservationBatch:
    """Commitments and their observed responses, in standardized coordinates."""

    strategies: Floats  # (T, n)
    feature_differences: Floats  # (m, T, d): expected features minus those of the observed response
    leader_values: Floats  # (m, T): the leader's value of each response, divided by the reward range
    responses: Ints  # (T,)
    tie_break_probabilities: Floats  # (T,): of the observed response among those with equal features
    response_count: int  # the game's number of responses, which exceeds m after `prune_responses`
    available_counts: Ints  # (T,): the number of responses among which a response error is uniform
    available: Bools | None  # (m, T), or None if every state has every response

    @classmethod
    def from_responses(
        cls,
        features: StandardizedFeatures,
        strategies: Floats,
        responses: Ints,
        leader_values: Floats,
        prefer: PreferenceOrder | None = None,
        states: Ints | None = None,
    ) -> Self:
        """Build a batch from raw observations.

        Args:
            features: The game's standardized features.
            strategies: The commitments, shape (T, n).
            responses: The observed response indices, shape (T,).
            leader_values: The leader's normalized value of each response, shape (m, T).
            prefer: The leader's tie-breaking order. If it is None, tied responses are equally probable.
            states: The state indices, shape (T,), which are required if the features vary by state.
        """
        differences = np.ascontiguousarray(features.compute_expected_features(strategies, states))
        differences -= differences[responses, np.arange(len(responses))]
        tables = features.tables
        available = None if tables.available_responses.all() else tables.available_responses[tables.indices[states]].T
        magnitudes = np.abs(differences)
        differences[magnitudes < ZERO_TOLERANCE] = 0.0
        is_tied = magnitudes.max(axis=2) <= TIE_TOLERANCE
        if available is not None:
            differences[~available] = 0.0
            is_tied &= available
        if prefer is None:
            tie_probabilities = 1 / is_tied.sum(axis=0)
        else:
            tie_probabilities = 1.0 * (np.take(prefer, is_tied.take(prefer, axis=0).argmax(axis=0)) == responses)
        m = len(differences)
        counts = np.full(len(responses), m) if available is None else available.sum(axis=0)
        return cls(strategies, differences, leader_values, responses, tie_probabilities, m, counts, available)

    @classmethod
    def from_batches(cls, batches: Iterable[Self]) -> Self:
        """Concatenate one or more batches in order."""
        batches = list(batches)
        masks = [batch.available for batch in batches if batch.available is not None]
        return cls(
            np.concatenate([batch.strategies for batch in batches]),
            np.concatenate([batch.feature_differences for batch in batches], axis=1),
            np.concatenate([batch.leader_values for batch in batches], axis=1),
            np.concatenate([batch.responses for batch in batches]),
            np.concatenate([batch.tie_break_probabilities for batch in batches]),
            batches[0].response_count,
            np.concatenate([batch.available_counts for batch in batches]),
            np.hstack(masks) if masks else None,
        )

    def __len__(self) -> int:
        return len(self.responses)

    def __getitem__(self, rows: slice | Ints) -> Self:
        differences = np.ascontiguousarray(self.feature_differences[:, rows])
        leader_values = self.leader_values[:, rows]
        return type(self)(
            self.strategies[rows],
            differences,
            leader_values,
            self.responses[rows],
            self.tie_break_probabilities[rows],
            self.response_count,
            self.available_counts[rows],
            None if self.available is None else self.available[:, rows],
        )

    def mask_unavailable(self, scores: Floats) -> Floats:
        """Return `scores`, shape (m, T, …), with `UNAVAILABLE_SCORE` for the unavailable responses."""
        if self.available is None:
            return scores
        return np.where(self.available.T, scores.T, UNAVAILABLE_SCORE).T.copy()

    def split_into_chunks(self) -> list[Self]:
        """Split into batches of at most `MAX_CHUNK_ELEMENT_COUNT` observations × responses."""
        size = max(MAX_CHUNK_ELEMENT_COUNT // len(self.feature_differences), 1)
        return [self] if len(self) <= size else [self[offset : offset + size] for offset in range(0, len(self), size)]

    def compute_utility_differences(self, thetas: Floats) -> Floats:
        """Return each response's utility minus the observed response's under `thetas` (d, K), shape (m, T, K)."""
        m, count, d = self.feature_differences.shape
        return self.mask_unavailable((self.feature_differences.reshape(-1, d) @ thetas).reshape(m, count, -1))

    def select_observed(self, by_response: Floats) -> Floats:
        """Select the entries of the observed responses from `by_response`, from shape (m, T, …) to (T, …)."""
        return by_response[self.responses, np.arange(len(self))]

    def compute_best_response_likelihoods(self, thetas: Floats) -> Floats:
        """Return the probability of each observed response for best responders with `thetas` (d, K), shape (T, K)."""
        probabilities: Floats = np.empty((len(self), thetas.shape[1]))
        _compute_best_response_likelihoods(
            self.feature_differences, self.tie_break_probabilities, np.ascontiguousarray(thetas), probabilities
        )
        return probabilities

    def prune_responses(self, thetas: Floats, width: int) -> Self:
        """Retain `width` responses per row: the observed one, then the best alternatives under `thetas`."""
        if len(self.feature_differences) <= width:
            return self
        utilities = self.compute_utility_differences(thetas)
        rows = np.arange(len(self))
        relevance = (utilities - utilities.max(axis=0)).max(axis=2) + 1e-3 * utilities.mean(axis=2)
        relevance[self.responses, rows] = np.inf
        retained = np.argsort(-relevance.round(9), axis=0, kind="stable")[:width]
        return replace(
            self,
            feature_differences=np.ascontiguousarray(self.feature_differences[retained, rows]),
            leader_values=self.leader_values[retained, rows],
            responses=np.zeros(len(self), np.int64),
            available=None if self.available is None else self.available[retained, rows],
        )


@jit_fast_math_kernel
def _compute_best_response_likelihoods(
    differences: Floats, tie_probabilities: Floats, thetas: Floats, probabilities: Floats
) -> None:
    """Set probabilities[t, k] to tie_probabilities[t] if no response is better under θ_k, and otherwise to 0."""
    (m, count, d) = differences.shape
    column_count = thetas.shape[1]
    utility_difference = np.empty(column_count)
    for t in range(count):
        row = probabilities[t]
        for k in range(column_count):
            row[k] = tie_probabilities[t]
        for alternative in range(m):
            is_zero_row = True
            for j in range(d):
                feature = differences[alternative, t, j]
                if feature != 0.0:
                    weights = thetas[j]
                    for k in range(column_count):
                        utility_difference[k] = feature * weights[k] + (0.0 if is_zero_row else utility_difference[k])
                    is_zero_row = False
            if not is_zero_row:
                for k in range(column_count):
                    row[k] *= utility_difference[k] <= TIE_TOLERANCE
