"""Payoff tables: features, utilities or rewards indexed by the leader's drawn action and the response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scenarios.arrays import Bools, Floats, Ints

Strategy = Sequence[float] | Floats
"""A probability for each leader action or, in a coverage game, each site's marginal coverage."""

DrawnAction = int | tuple[int, ...]
"""The index of the sampled leader action or, in a coverage game, the indices of the covered sites."""

RELATIVE_TIE_TOLERANCE = 1e-9
"""A utility advantage is a tie if it is at most this fraction of the differences that sum to it."""

STORAGE_RELATIVE_ERROR = 5e-16
ARITHMETIC_RELATIVE_ERROR = 1e-13
"""Relative rounding errors. A common offset incurs only the storage error, and the remainder incurs both."""


@dataclass(frozen=True, eq=False)
class PayoffTable:
    """The payoffs of a tabular game. `table` has shape (n, m, …), with one row per leader action."""

    table: Floats
    propagated_error: Floats | None = None  # for sums: the rounding error of their terms, which may have canceled

    @staticmethod
    def compute_row_probabilities(strategies: Floats) -> Floats:
        """Return each row's probability under `strategies` (…, n), broadcastable to shape (…, rows, m)."""
        return strategies[..., None]

    def compute_expectation(self, strategy: Strategy) -> Floats:
        """Compute each response's expected payoff under `strategy` (n,), shape (m, …)."""
        table = self.table
        expected: Floats = np.asarray(strategy).dot(table) if table.ndim == 2 else np.tensordot(strategy, table, 1)
        return expected

    def get_realized_payoff(self, drawn_action: DrawnAction, response: int) -> Floats:
        """Return the payoff, shape (…), of `response` against `drawn_action`."""
        payoff: Floats = self.table[drawn_action, response]
        return payoff

    def compute_utilities(self, theta: Floats) -> Self:
        """Multiply a feature table by `theta` (p,), propagating the rounding error."""
        return replace(self, table=self.table @ theta, propagated_error=self.rounding_error @ np.abs(theta))

    def select_actions(self, actions: Ints) -> Self:
        """Return the table restricted to the row indices `actions`."""
        return replace(self, table=self.table[actions], propagated_error=self.rounding_error[actions])

    def compute_utility_gaps(self, strategy: Strategy) -> Floats:
        """Compute each response's utility gap to the best response, shape (m,). A tie gives exactly 0."""
        strategy = np.asarray(strategy)
        best = int(strategy.dot(self.table).argmax())
        utility_gaps: Floats = np.maximum(strategy.dot(self._get_strict_advantages(best)), 0.0)
        if len(utility_gaps.nonzero()[0]) < len(utility_gaps) - 1:
            # Among the responses tied with the best, one may still exceed another by more than the tolerance.
            for other in (utility_gaps == 0).nonzero()[0].tolist():
                if other != best:
                    utility_gaps = np.maximum(utility_gaps, strategy.dot(self._get_strict_advantages(other)))
        return utility_gaps

    def compute_advantages(self, response: int) -> tuple[Floats, Floats]:
        """Compute the utility gain of `response` over each alternative, and its tie tolerance, both of shape (n, m).

            tolerance = RELATIVE_TIE_TOLERANCE · (|gain| + the pair's minimum nonzero |gain|) + both rounding errors

        The tolerance depends only on the two responses, and is weighted by the actions played. Therefore neither a
        large penalty elsewhere nor a shift of all utilities masks a difference.
        """
        gains = self.table[:, [response]] - self.table
        rounding = self.rounding_error[:, [response]] + self.rounding_error
        gains[np.abs(gains) <= rounding] = 0.0
        min_gains = compute_min_nonzero_magnitude(gains, axis=0)
        return gains, RELATIVE_TIE_TOLERANCE * (np.abs(gains) + min_gains) + rounding

    def find_equivalent_responses(self) -> Bools:
        """Return the mask (m, m) of response pairs whose payoffs are equal in every row, up to rounding error."""
        m = self.table.shape[1]
        values, rounding = (array.swapaxes(0, 1).reshape(m, -1) for array in (self.table, self.rounding_error))
        return np.array([(np.abs(values - values[b]) <= rounding + rounding[b]).all(axis=1) for b in range(m)])

    @cached_property
    def rounding_error(self) -> Floats:
        """A bound on the absolute rounding error of each entry of `table`."""
        if self.propagated_error is not None:
            return self.propagated_error
        magnitudes = np.abs(self.table)
        # Only a stack of feature tables, one for each state, has four dimensions.
        action_axis = int(self.table.ndim == 4)
        spread = np.ptp(self.table, axis=action_axis + 1, keepdims=True).max(axis=action_axis, keepdims=True)
        rounding: Floats = STORAGE_RELATIVE_ERROR * magnitudes + ARITHMETIC_RELATIVE_ERROR * np.minimum(
            magnitudes, spread
        )
        return rounding

    def _get_strict_advantages(self, response: int) -> Floats:
        """Return the cached advantages of `response` minus their tie tolerances, shape (n, m)."""
        if response not in self._advantage_cache:
            self._advantage_cache[response] = np.subtract(*self.compute_advantages(response))
        return self._advantage_cache[response]

    @cached_property
    def _advantage_cache(self) -> dict[int, Floats]:
        return {}


class CoveragePayoffTable(PayoffTable):
    """The payoffs of a coverage game. `table` has shape (2, m, …), with the rows uncovered and covered."""

    @staticmethod
    def compute_row_probabilities(strategies: Floats) -> Floats:
        return np.stack([1 - strategies, strategies], axis=-2)

    def compute_expectation(self, strategy: Strategy) -> Floats:
        uncovered, covered = self.table
        coverage = np.reshape(strategy, (-1,) + (1,) * (uncovered.ndim - 1))
        expected: Floats = (1 - coverage) * uncovered + coverage * covered
        return expected

    def get_realized_payoff(self, drawn_action: DrawnAction, response: int) -> Floats:
        return super().get_realized_payoff(int(response in np.atleast_1d(drawn_action)), response)

    def compute_utility_gaps(self, strategy: Strategy) -> Floats:
        coverage = np.asarray(strategy)
        constant, linear, square = self._utility_bound_coefficients
        lower_bounds, upper_bounds = constant + coverage * (linear + coverage * square)
        utility_gaps: Floats = np.maximum(lower_bounds[lower_bounds.argmax()] - upper_bounds, 0.0)
        return utility_gaps

    @cached_property
    def tie_tolerance(self) -> float:
        """A utility difference that counts as a tie between any two sites, at any coverage."""
        uncovered, covered = self.table
        # Outliers distort each set differently: a large capture penalty the first, unreachable sites the second.
        difference_sets = np.abs(uncovered - covered), uncovered.max() - uncovered
        significant = [np.sort(magnitudes[magnitudes > 2 * self.rounding_error[0]]) for magnitudes in difference_sets]
        typical = min((magnitudes[len(magnitudes) // 4] for magnitudes in significant if len(magnitudes)), default=0.0)
        return float(RELATIVE_TIE_TOLERANCE * typical + 2 * self.rounding_error.min())

    @cached_property
    def _utility_bound_coefficients(self) -> tuple[Floats, Floats, Floats]:
        """The polynomial coefficients, each (2, m), of a site's lower and upper utility bound in its coverage c.

            utility ± (tie_tolerance / 2 + rounding error + c · relative error · |covered − uncovered|)

        The relative error is RELATIVE_TIE_TOLERANCE · (1 − c) + STORAGE_RELATIVE_ERROR.
        """
        uncovered, covered = self.table
        rounding, covered_rounding = self.rounding_error
        change = covered - uncovered
        sign = np.array([[-1.0], [1.0]])
        return (
            uncovered + sign * (self.tie_tolerance / 2 + rounding),
            change + sign * (covered_rounding + (RELATIVE_TIE_TOLERANCE + STORAGE_RELATIVE_ERROR) * np.abs(change)),
            -sign * RELATIVE_TIE_TOLERANCE * np.abs(change),
        )


def compute_min_nonzero_magnitude(values: Floats, axis: int) -> Floats:
    """Return the minimum nonzero magnitude along `axis`, which is kept, or 0 where all `values` are 0."""
    magnitudes = np.abs(values)
    smallest: Floats = np.where(magnitudes > 0, magnitudes, magnitudes.max(axis, keepdims=True)).min(
        axis, keepdims=True
    )
    return smallest
