"""Features of the history of play, in blocks that a conditional logit may include or omit.

A utility block evaluates a payoff table at a perceived strategy, which is a linear filter of the leader's commitments
or drawn actions. A choice block summarizes the follower's own responses and their outcomes.

Shapes: T steps, J times, n strategy entries, m responses, R payoff rows, and r columns in a block.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from leader.bayesian.observations import UNAVAILABLE_SCORE, StandardizedFeatures
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_kernel
from scenarios.model.game import StackelbergGame

MAX_UTILITY_COLUMNS = 12
MAX_UTILITY_ELEMENT_COUNT = 512
"""Bounds responses × columns in a utility block. Further directions of θ are dropped, the least variable first."""
DECAY_FACTORS = (0.5, 0.75, 0.9, 0.97)
MAX_CHOICE_LAG = 12
"""The longest lag of a repeated response, and the longest period of a cycle."""
INFINITE_DELAY = 2**62
"""A filter with this delay perceives the reference strategy, whatever the leader does."""

UTILITY_PRIOR_STD = 10.0
CUMULATIVE_UTILITY_PRIOR_STD = 2.0
PAYOFF_PRIOR_STD = 5.0
CHOICE_PRIOR_STD = 2.5
"""The prior scales of the logit weights, for features with a range of about 1."""
HISTORY_BLOCK_ODDS = 0.02
PAST_COMMITMENT_BLOCK_ODDS = 0.1
MEMORYLESS_BLOCK_ODDS = 0.3
NO_REGRET_BLOCK_ODDS = 2.0
"""The prior odds that a block is included. The standard no-regret learners need only the cumulative utility."""


class StrategyFilter(NamedTuple):
    """A weighted mean of strategies, with the weight decay^(lag − delay) from lag `delay` on."""

    delay: int
    decay: float
    is_cumulative: bool = False  # whether utilities are multiplied by the step count, which gives their sum


class Perception(NamedTuple):
    """The definition of a utility block."""

    strategy_filter: StrategyFilter
    signal_index: int  # 0 for commitments, and 1 for drawn actions
    columns: slice  # of `FeatureLibrary.tables`


class Accumulator(NamedTuple):
    """The definition of a choice block: for each response, a discounted sum over the steps at which it was chosen.

    Only earlier steps with the same context count, and only they discount the sum.
    """

    get_contexts: Callable[[HistoryFeatures], Ints]  # (T + 1,)
    get_increments: Callable[[HistoryFeatures], Floats] | None = None  # (T, r); None gives the log of a smoothed count
    decay: float = 1.0
    is_per_visit: bool = False  # whether a sum decays only when its response is chosen, as in Q-learning
    is_relative: bool = False  # whether a response is identified by its cyclic offset from the previous one


class FeatureBlock(NamedTuple):
    """Features with a common prior, and the phrase that completes "The follower goes by …"."""

    description: str
    source: Perception | Accumulator
    prior_means: Floats  # (r,): in units of `prior_std`
    prior_std: float
    uses_history: bool = True
    prior_odds: float = HISTORY_BLOCK_ODDS


class FeatureLibrary:
    """All feature blocks of a game, and the payoff tables that they use."""

    def __init__(self, game: StackelbergGame, features: StandardizedFeatures) -> None:
        self.game = game
        self.reference_strategy = game.normalize_weights(game.initial_state, np.ones(game.shape[0]))
        self.theta_basis, signs = _select_theta_basis(features, game.shape[1])
        self.utility_columns = slice(len(signs))
        utilities = features.tables.features @ self.theta_basis
        # The last column is the leader's success: coverage of the site, or else its normalized reward.
        successes = np.array([[0.0], [1.0]]) if game.tracks_budget else game.rewards.mean(axis=0)
        successes = (successes - successes.mean()) / (np.ptp(successes) or 1.0)
        self.tables: Floats = np.concatenate(
            [utilities, np.broadcast_to(successes[:, :, None], (*utilities.shape[:3], 1))], axis=3
        )  # (tables, R, m, r + 1)
        self.table_indices = features.tables.indices
        self.score_offsets = np.where(features.tables.available_responses, 0.0, UNAVAILABLE_SCORE)  # (tables, m)
        self.uniform_probabilities: Floats = 1 / features.tables.available_responses.sum(axis=1)[self.table_indices]
        self.blocks = [*self._iter_utility_blocks(signs), *self._iter_choice_blocks(signs)]
        self.log_prior_odds = np.log([block.prior_odds for block in self.blocks])
        self.widths = np.array([len(block.prior_means) for block in self.blocks])
        self.column_blocks = np.repeat(np.arange(len(self.blocks)), self.widths)
        self.prior_stds = np.array([block.prior_std for block in self.blocks])[self.column_blocks]
        self.prior_means = np.concatenate([block.prior_means for block in self.blocks]) * self.prior_stds

    def compute_slopes(self, table: Floats) -> Floats:
        """Return the derivatives of `table` (R, m, …) by each strategy entry, for the responses that it affects.

        The shape is (n, m, …), or (n, 1, …) in a coverage game, where a site's coverage affects only that site.
        """
        return (table[1] - table[0])[:, None] if self.game.tracks_budget else table

    def _iter_utility_blocks(self, signs: Floats) -> Iterator[FeatureBlock]:
        noun = "patrol" if self.game.tracks_budget else "drawn action"
        perceptions = [
            ("the present commitment", StrategyFilter(0, 0.0), 0),
            ("what is at stake", StrategyFilter(INFINITE_DELAY, 0.0), 0),
        ]
        for signal_index, name in enumerate(("commitment", noun)):
            perceptions += [
                (f"the leader's last {name}", StrategyFilter(1, 0.0), signal_index),
                *((f"the {name} {lag} steps earlier", StrategyFilter(lag, 0.0), signal_index) for lag in (2, 3, 4, 5)),
                *(
                    (f"the leader's past {name}s {_describe_decay(decay)}", StrategyFilter(1, decay), signal_index)
                    for decay in (*DECAY_FACTORS, 1.0)
                ),
                (f"its total payoff against all past {name}s", StrategyFilter(1, 1.0, True), signal_index),
            ]
        for description, strategy_filter, signal_index in perceptions:
            std = CUMULATIVE_UTILITY_PRIOR_STD if strategy_filter.is_cumulative else UTILITY_PRIOR_STD
            uses_history = 0 < strategy_filter.delay < INFINITE_DELAY
            perception = Perception(strategy_filter, signal_index, self.utility_columns)
            odds = HISTORY_BLOCK_ODDS if uses_history else MEMORYLESS_BLOCK_ODDS
            utility_odds = odds
            if signal_index == 0 and strategy_filter.delay == 1:
                utility_odds = NO_REGRET_BLOCK_ODDS if strategy_filter.is_cumulative else PAST_COMMITMENT_BLOCK_ODDS
            utility_std = std / len(signs) ** 0.25
            yield FeatureBlock(description, perception, 0.7 * signs, utility_std, uses_history, utility_odds)
            if strategy_filter.delay < INFINITE_DELAY and not strategy_filter.is_cumulative:
                perception = perception._replace(columns=slice(-1, None))
                yield FeatureBlock(description, perception, np.array([-0.3]), std / 2.5, uses_history, odds)

    def _iter_choice_blocks(self, signs: Floats) -> Iterator[FeatureBlock]:
        m = self.game.shape[1]
        constant = partial(HistoryFeatures.compute_phases, period=1)
        outcome = "whether its last response won or lost"
        count_block = partial(FeatureBlock, prior_means=np.array([2.5]), prior_std=0.4)
        yield count_block("habit", Accumulator(constant), uses_history=False, prior_odds=MEMORYLESS_BLOCK_ODDS)
        yield count_block("a rotation through its responses", Accumulator(constant, is_relative=True))
        yield count_block("its last response", Accumulator(lambda history: history.last_responses))
        yield count_block(
            "its last two responses",
            Accumulator(lambda history: history.last_responses + (m + 1) * np.append(-1, history.last_responses[:-1])),
        )
        yield count_block(outcome, Accumulator(lambda history: history.last_losses, is_relative=True))
        yield count_block(outcome, Accumulator(lambda history: 2 * history.last_responses + history.last_losses))
        if not self.game.tracks_budget:
            source = Accumulator(lambda history: np.append(-1, history.signals[1].argmax(axis=1)))
            yield count_block("the leader's last drawn action", source)
        for lag in range(1, MAX_CHOICE_LAG + 1):
            phases = partial(HistoryFeatures.compute_phases, period=lag)
            description = "its last response" if lag == 1 else f"its response {lag} steps earlier"
            source = Accumulator(phases, lambda history: history.ones, 0.0)
            yield FeatureBlock(description, source, np.zeros(1), CHOICE_PRIOR_STD)
            if lag > 1:
                yield count_block(f"a cycle of {lag} steps", Accumulator(phases))
        payoff_means = np.append(0.7 * signs, 0.0)
        for decay in (0.0, *DECAY_FACTORS):
            span = _describe_decay(decay)
            scale = (1 - decay) ** -0.5  # A slow average varies less, so its weight is larger.
            source = Accumulator(constant, lambda history: np.eye(2)[history.last_losses[1:]], decay)
            description = f"its own wins and losses {span}" if decay else outcome
            yield FeatureBlock(description, source, np.array([0.5, -0.3]), CHOICE_PRIOR_STD * scale)
            source = Accumulator(constant, HistoryFeatures.get_payoff_features, decay)
            yield FeatureBlock(f"its own payoffs {span}", source, payoff_means, PAYOFF_PRIOR_STD * scale)
            description = "the payoffs that each response has brought it"
            yield FeatureBlock(description, source._replace(is_per_visit=True), payoff_means, PAYOFF_PRIOR_STD)


@dataclass(frozen=True, eq=False)
class HistoryFeatures:
    """The features of T consecutive steps and of later ones. Each depends only on earlier responses."""

    library: FeatureLibrary
    signals: Floats  # (2, T, n): the commitments and drawn actions, minus the reference strategy
    responses: Ints  # (T,)
    states: Ints  # (T,)
    evicted_count: int  # the number of earlier steps
    evicted_totals: Floats  # (2, n): the sum of their signals
    _choice_features: dict[Accumulator, Floats] = field(default_factory=dict)

    @cached_property
    def last_responses(self) -> Ints:
        """The previous step's response, or −1, shape (T + 1,)."""
        return np.concatenate(([-1], self.responses))

    @cached_property
    def last_losses(self) -> Ints:
        """Whether the leader's success exceeded its mean at the previous step, shape (T + 1,)."""
        return np.concatenate(([0], self._realized_payoffs[:, -1] > 0))

    @property
    def ones(self) -> Floats:
        return np.ones((len(self.responses), 1))

    def compute_phases(self, period: int) -> Ints:
        return np.arange(len(self.responses) + 1) % period

    def get_payoff_features(self) -> Floats:
        """Return each step's realized features, and a constant for an unknown reference payoff, shape (T, r + 1)."""
        return np.hstack([self._realized_payoffs[:, :-1], self.ones / 2])

    def compute_features(self, blocks: Iterable[int], times: Ints, states: Ints) -> Floats:
        """Return the concatenated features of `blocks` at ascending `times` in `states` (J,), shape (Σ r, m, J).

        From step T on, the leader is taken to play the reference strategy, and choice blocks keep their values.
        """
        sources = [self.library.blocks[index].source for index in blocks]
        return np.concatenate(
            [
                self._compute_utilities(source, times, states)
                if isinstance(source, Perception)
                else self._get_choice_features(source).take(times, axis=2, mode="clip")
                for source in sources
            ]
        )

    def _get_choice_features(self, source: Accumulator) -> Floats:
        if source not in self._choice_features:
            m = self.library.game.shape[1]
            increments = (1 - source.decay) * source.get_increments(self) if source.get_increments else self.ones
            sums = np.zeros((increments.shape[1], m, len(increments) + 1))
            origins = self.last_responses * source.is_relative
            idle_decay = 1.0 if source.is_per_visit else source.decay
            _accumulate(self.responses, source.get_contexts(self), origins, increments, source.decay, idle_decay, sums)
            self._choice_features[source] = sums if source.get_increments else np.log(sums + 1 / m)
        return self._choice_features[source]

    def _compute_utilities(self, perception: Perception, times: Ints, states: Ints) -> Floats:
        library = self.library
        (delay, decay, is_cumulative), signal_index, columns = perception
        strategies = np.empty((len(library.reference_strategy), len(times)))
        totals = self.evicted_totals[signal_index] * (decay == 1)
        signal = self.signals[signal_index]
        _apply_filter(delay, decay, signal, library.reference_strategy, totals, self.evicted_count, times, strategies)
        tables = library.tables[..., columns]
        if library.game.tracks_budget:
            uncovered, covered = tables[0].transpose(0, 2, 1)[..., None]
            utilities = uncovered + (covered - uncovered) * strategies
        elif len(tables) == 1:
            utilities = tables[0].T @ strategies
        else:
            utilities = np.einsum("at,tabr->rbt", strategies, tables[library.table_indices[states]])
        totals_or_means: Floats = utilities * (self.evicted_count + times) if is_cumulative else utilities
        return totals_or_means

    @cached_property
    def _realized_payoffs(self) -> Floats:
        """The table's entries for each step's drawn action and response, shape (T, r + 1)."""
        library = self.library
        rows = library.game.payoff_type.compute_row_probabilities(self.signals[1] + library.reference_strategy)
        rows = rows[np.arange(len(rows)), :, self.responses % rows.shape[2]]
        payoffs: Floats = np.vecmat(rows, library.tables[library.table_indices[self.states], :, self.responses])
        return payoffs


def _select_theta_basis(features: StandardizedFeatures, response_count: int) -> tuple[Floats, Floats]:
    """Return the directions of θ that a utility block spans, shape (d, r), and 1 for those of known sign, or 0."""
    column_count = min(max(MAX_UTILITY_ELEMENT_COUNT // response_count, 2), MAX_UTILITY_COLUMNS)
    signs = features.positive_mask.astype(np.float64)
    if features.dimension <= column_count:
        return np.eye(features.dimension), signs
    rows = features.tables.features.reshape(-1, features.dimension)
    basis = np.linalg.eigh(rows.T @ rows)[1][:, -column_count:]
    if signs.any():
        basis[:, 0] = signs
    return basis, np.eye(column_count)[0] * signs.any()


@jit_kernel
def _apply_filter(
    delay: int,
    decay: float,
    signal: Floats,
    reference: Floats,
    totals: Floats,
    evicted_count: int,
    times: Ints,
    strategies: Floats,
) -> None:
    """Set `strategies` (n, J) to `reference` plus the filtered `signal` (T, n), whose sum starts at `totals` (n,)."""
    row = 0
    for column, time in enumerate(times):
        end = time - delay + 1
        while row < min(end, len(signal)):
            for entry in range(len(totals)):
                totals[entry] = decay * totals[entry] + signal[row, entry]
            row += 1
        gain = 1 / max(evicted_count + time, 1) if decay == 1 else (1 - decay) * decay ** max(end - row, 0)
        for entry in range(len(totals)):
            strategies[entry, column] = reference[entry] + gain * totals[entry]


@jit_kernel
def _accumulate(
    responses: Ints, contexts: Ints, origins: Ints, increments: Floats, decay: float, idle_decay: float, sums: Floats
) -> None:
    """Fill the zeroed `sums` (r, m, T + 1) of an `Accumulator`, each step's from the last step with its context."""
    width, m, time_count = sums.shape
    for time in range(time_count):
        previous = time - 1
        while previous >= 0 and contexts[previous] != contexts[time]:
            previous -= 1
        if previous < 0:
            continue
        target = (origins[time] - origins[previous]) % m
        for response in range(m):
            is_chosen = response == responses[previous]
            for column in range(width):
                total = sums[column, response, previous]
                sums[column, target, time] = (
                    decay * total + increments[previous, column] if is_chosen else idle_decay * total
                )
            target = target + 1 if target + 1 < m else 0


def _describe_decay(decay: float) -> str:
    if decay in (0, 1):
        return "over the whole run" if decay else "at the last step"
    return f"over about {1 / (1 - decay):.0f} steps"
