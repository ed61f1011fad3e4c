"""The posterior over followers with a memory, and the choice of a commitment against them.

A model is a conditional logit (McFadden, 1974) on a few blocks of `history_features`. A stepwise search retains the
most probable models by Laplace's approximation to their evidence, as in Occam's window (Madigan and Raftery, 1994).
A commitment is the first of an optimized schedule, so its effect on later responses counts.

Shapes: T steps, n strategy entries, m responses, R payoff rows, P weights, N sampled followers, C candidate schedules,
Q stages of a schedule, J evaluation times, K strategy filters, and E responses that a strategy entry affects.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from math import inf, log
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from leader.bayesian.followers import (
    SampleSizeRule,
    apply_softmax,
    compute_logit_likelihoods,
    compute_softmax,
    resample_systematic,
)
from leader.bayesian.history_features import INFINITE_DELAY, FeatureLibrary, HistoryFeatures, Perception, StrategyFilter
from leader.bayesian.laplace import NEWTON_DECREMENT_TOLERANCE, MultivariateNormal
from leader.learner import get_history_states
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_fast_math_kernel, jit_kernel
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.model.simulator import History, Step

MEMORY_MODEL_NAME = "memory"
PRIOR_LOG_ODDS = log(0.01)
"""The log odds of a memory against all memoryless models, before those of the blocks."""
MIN_ACTIVATION_ODDS = 0.04
ACTIVATION_ODDS_PER_STEP = 0.003
MAX_ACTIVATION_ODDS = 0.2
"""Below odds that grow with the step count up to this limit, the models neither predict nor plan between searches."""
PROBE_STEP_COUNT = 3
MIN_PROBE_LOG_ODDS = log(0.002)
"""Above these log odds they do so for a few steps after each search, and while one response keeps the reward low."""
VARIATION_STEPS = 8
MIN_TEST_STEPS = 8
MAX_TEST_STEPS = 100
"""A commitment that exploits a memory also tests for one, if the last `VARIATION_STEPS` commitments hardly varied."""
MAX_WINDOW_SIZE = 256
MAX_WINDOW_ELEMENT_COUNT = 2**21
"""Bounds on the fitted steps, and on steps × responses × features."""
BURN_IN_STEPS = 64
"""The number of steps before the window that are retained to initialize moving averages."""
ACTIVE_SEARCH_INTERVAL = 0.14
SETTLED_SEARCH_INTERVAL = 0.3
INACTIVE_SEARCH_INTERVAL = 0.35
"""The steps between searches, as a fraction of the steps since the last change point."""
SEARCH_OFFSET_STEPS = 6
"""This is added to those steps, which spaces the first searches."""
SETTLED_LOG_ODDS = 16.0
"""Above these log odds the models rarely change, and a surprise brings the search forward."""
HISTORY_SEARCH_COUNT = 3
SURPRISE_LOSS = 2.0
"""An excess log loss, in nats, that brings the next search forward."""
MAX_MODEL_COUNT = 4
MODEL_LOG_WEIGHT_RANGE = 4.0
"""A model is pruned if its log weight is this far below the highest."""
MAX_BLOCK_COUNT = 5
PROPOSAL_COUNT = 2
"""The number of additional blocks that are fitted for each base model."""
MAX_NEWTON_STEPS = 8
ERROR_RATE = 0.15
ERROR_LOG_ODDS = log(0.3)
"""A model has no errors, or with these prior odds the logit's choice is replaced by a uniform one at `ERROR_RATE`."""
OVERSAMPLING_FACTOR = 4
POSTERIOR_SAMPLE_COUNT = 32
MEAN_LOSS_STEPS = 100
CUSUM_THRESHOLD = 12.0
CUSUM_DRIFT = 0.5
MAX_CUSUM_INCREMENT = 2.0
"""Page's (1954) test on the excess log loss, in nats, restarts the window at a change point."""

SCHEDULE_SAMPLE_SIZE = SampleSizeRule(6, 12, 96)
MIN_LOOKAHEAD_STEPS = 200
"""A schedule covers this many steps or twice the elapsed ones, up to the end of the run."""
MULTI_STATE_LOOKAHEAD_STEPS = 5
"""With several states a schedule is short, since it holds the state fixed and other states' commitments undo it."""
UNIT_STAGE_COUNT = 6
LONG_STAGE_COUNT = 5
"""A schedule has stages of one step, and then stages of geometrically increasing length."""
STEP_SIZES = (1.0, 0.3, 0.06)
RANDOM_SCHEDULE_COUNT = 8
RESTART_COUNT = 4
MAX_GAIN_STEPS = 20
"""In the value of a test for a memory, a schedule's total gain is spread over at most this many steps."""


@dataclass(frozen=True)
class ModelFit:
    blocks: list[int]  # indices into `FeatureLibrary.blocks`
    error_rate: float
    posterior: MultivariateNormal  # over the blocks' concatenated weights
    prior: MultivariateNormal
    log_weight: float  # the log of the prior odds times the evidence


class MemoryPosterior:
    """The models with a memory, and their odds against the memoryless ones over a window of recent steps."""

    def __init__(self, library: FeatureLibrary) -> None:
        n, m, _ = library.game.shape
        self.library = library
        self.window_size = int(np.clip(MAX_WINDOW_ELEMENT_COUNT // (m * library.widths.sum()), 32, MAX_WINDOW_SIZE))
        self.log_odds = PRIOR_LOG_ODDS
        self.step_count = 0
        self.changepoint = 0  # the number of steps before the last change point
        self.first_label: int | None = None  # the label of the step after it
        self._fits: list[ModelFit] = []  # by descending weight
        self.weights: dict[int, Floats] = {}  # of the sampled followers, shape (r, N) for each block that any uses
        self.error_rates = np.zeros(POSTERIOR_SAMPLE_COUNT)  # of the sampled followers
        self.sample_weights = np.ones(POSTERIOR_SAMPLE_COUNT)  # their likelihoods since the last search, of mean 1
        self.schedule = np.zeros((0, n))  # the last optimized one, as a warm start
        # Each step's two signals, response, state, memoryless log likelihood and label.
        self._rows = np.zeros((0, 2 * n + 4))
        self._evicted_totals = np.zeros(2 * n)
        self._last_search_step = 0
        self._loss_since_search = 0.0  # the memoryless models' log loss, which bounds the rise of `log_odds`
        self._mean_loss = log(m)
        self._cusum = 0.0
        self._cusum_start = 0
        self._midrange_reward = sum(library.game.reward_range) / 2
        self.loss_streak = 0  # the number of consecutive repeats of a response with a reward below the midrange

    @property
    def probability(self) -> float:
        """The posterior probability that the follower has a memory."""
        return float(np.exp(-np.logaddexp(0.0, -self.log_odds)))

    @property
    def is_active(self) -> bool:
        """Whether the models predict and plan at this step."""
        is_probing = self.steps_since_search < PROBE_STEP_COUNT or self.is_losing
        return bool(self.weights) and self.log_odds > (MIN_PROBE_LOG_ODDS if is_probing else self._activation_log_odds)

    @property
    def is_losing(self) -> bool:
        """Whether one repeated response keeps the reward low, as that of a lagging follower does."""
        return self.loss_streak >= PROBE_STEP_COUNT

    @property
    def steps_since_search(self) -> int:
        return self.step_count - self._last_search_step

    @property
    def _activation_log_odds(self) -> float:
        return log(min(MIN_ACTIVATION_ODDS + ACTIVATION_ODDS_PER_STEP * self.step_count, MAX_ACTIVATION_ODDS))

    @property
    def is_most_probable(self) -> bool:
        return self.log_odds > 0

    @cached_property
    def history(self) -> HistoryFeatures:
        responses, states = self._rows[:, -4:-2].T.astype(np.int64, order="C")
        reference = self.library.reference_strategy
        signals = self._rows[:, :-4].reshape(-1, 2, len(reference)).swapaxes(0, 1)
        evicted_count = self.step_count - len(responses)
        evicted_totals = self._evicted_totals.reshape(2, -1) - evicted_count * reference
        deviations = np.subtract(signals, reference, order="C")
        return HistoryFeatures(self.library, deviations, responses, states, evicted_count, evicted_totals)

    @property
    def last_strategy(self) -> Floats:
        return self._rows[-1, : self.library.game.shape[0]]

    @property
    def window(self) -> slice:
        """The fitted rows of `history`."""
        row_count = len(self._rows)
        return slice(row_count - min(self.step_count - self.changepoint, self.window_size), row_count)

    def estimate_test_steps(self, change: Floats) -> float:
        """Return the number of steps by which a `change` (n,) of commitment brings the detection of a memory forward.

        The information in a change is taken to be proportional to its squared norm, so a test has no value while
        ordinary play varies the commitment.
        """
        changes = np.diff(self.history.signals[0, -VARIATION_STEPS:], axis=0)
        passive_steps = change @ change * len(changes) / (np.square(changes).sum() + 1e-12)
        return float(np.clip(min(passive_steps, self.step_count) - MIN_TEST_STEPS, 0, MAX_TEST_STEPS))

    def _append_rows(self, rows: Floats) -> None:
        capacity = self.window_size + BURN_IN_STEPS
        self._rows = np.concatenate([self._rows, rows])
        if len(self._rows) > capacity:
            self._evicted_totals += self._rows[:-capacity, :-4].sum(axis=0)
            self._rows = self._rows[-capacity:].copy()
        self.step_count += len(rows)
        vars(self).pop("history", None)

    def update_posterior(self, step: Step, memoryless_log_likelihood: float) -> None:
        """Condition on `step`, whose response had `memoryless_log_likelihood` under the other models."""
        draw = np.zeros(len(step.strategy))
        draw.put(step.leader_action, 1.0)
        record = step.response, step.state, memoryless_log_likelihood, step.seq
        was_active = self.is_active
        is_repeated_loss = step.reward < self._midrange_reward and step.response in self._rows[-1:, -4]
        self.loss_streak = self.loss_streak + 1 if is_repeated_loss else 0
        self._append_rows(np.concatenate([step.strategy, draw, record])[None])
        loss = -memoryless_log_likelihood
        excess_loss = loss - self._mean_loss - CUSUM_DRIFT
        self._loss_since_search += loss
        is_surprised = False
        if was_active:
            joint_weights = self.sample_weights * self._compute_sample_likelihoods(slice(-1, None))[0]
            likelihood = joint_weights.sum() / POSTERIOR_SAMPLE_COUNT
            self.sample_weights = joint_weights / likelihood
            log_ratio = log(likelihood) + loss
            is_surprised = loss - log_ratio > self._mean_loss + SURPRISE_LOSS
            if self.is_most_probable:
                loss -= log_ratio
                excess_loss = max(excess_loss - log_ratio, -log_ratio - CUSUM_DRIFT / 2)
            self.log_odds += log_ratio
        self._cusum = max(self._cusum + min(excess_loss, MAX_CUSUM_INCREMENT), 0.0)
        if not self._cusum:
            self._cusum_start = self.step_count
        self._mean_loss += (loss - self._mean_loss) / min(self.step_count - self.changepoint + 1, MEAN_LOSS_STEPS)
        is_competitive = self.log_odds > self._activation_log_odds or self._cusum > SURPRISE_LOSS or self.is_losing
        fraction = ACTIVE_SEARCH_INTERVAL if is_competitive else INACTIVE_SEARCH_INTERVAL
        if self.log_odds > SETTLED_LOG_ODDS:
            fraction = SETTLED_SEARCH_INTERVAL
        segment_steps = self.step_count - self.changepoint + SEARCH_OFFSET_STEPS
        interval = min(fraction * segment_steps, self.window_size / (1 + 3 * is_competitive))
        if self._cusum > CUSUM_THRESHOLD:
            self._test_changepoint()
        elif is_surprised or (
            self.steps_since_search > interval
            and (
                self.is_losing or not self._fits or self.log_odds + self._loss_since_search > self._activation_log_odds
            )
        ):
            self.search_models()

    def _test_changepoint(self) -> None:
        """Restart the window where the CUSUM left 0, unless a refit to the whole window explains the later steps."""
        self._cusum = 0.0
        was_most_probable = self.is_most_probable
        if was_most_probable:
            self.search_models()
        if was_most_probable and self.weights:  # A refit that rules out a memory leaves no samples.
            rows = slice(self._cusum_start - self.step_count, None)
            memoryless_losses = -self._rows[rows, -2]
            losses = -np.log(self.compute_likelihoods(rows))
            excess_loss = max((losses - memoryless_losses).sum(), (losses - self._mean_loss - CUSUM_DRIFT).sum())
            if excess_loss < CUSUM_THRESHOLD:
                self._cusum_start = self.step_count
                return
        self.changepoint = self._cusum_start
        self.first_label = int(self._rows[self.window.start, -1])
        self._mean_loss = log(self.library.game.shape[1])
        self.search_models()

    def fit_history(self, history: History, memoryless_log_likelihoods: Floats, first_row: int) -> None:
        """Fit the models to a chronological `history`, or else to its rows from `first_row` on.

        `memoryless_log_likelihoods` has one entry per row, of which only the last `window_size` are used. A missing
        drawn action is replaced by its expectation.
        """
        states = get_history_states(history)
        draws = history.strategies if history.draws is None else history.draws
        record = history.responses, states, memoryless_log_likelihoods, history.labels
        self._append_rows(np.column_stack([history.strategies, draws, *record]))
        for changepoint in dict.fromkeys([0, first_row]):
            self.changepoint = changepoint
            self.first_label = history.labels[changepoint] if changepoint else None
            for _ in range(HISTORY_SEARCH_COUNT):
                self.search_models()
            if self.is_most_probable:
                return

    def search_models(self) -> None:
        """Refit the models and the neighbors of the best to the window, and update `log_odds`."""
        search = ModelSearch(self.history, self.window)
        for fit in self._fits:
            search.fit_model(fit.blocks, fit.error_rate, fit)
        search.fit_model([int(self.library.log_prior_odds.argmax())], 0.0, None)
        if self.step_count > MIN_TEST_STEPS:  # Fewer responses cannot outweigh the prior odds of other blocks.
            search.fit_neighbors()
        fits = sorted(
            (fit for fit in search.fits.values() if search.uses_history(fit.blocks)), key=lambda fit: -fit.log_weight
        )
        self._fits = [
            fit for fit in fits[:MAX_MODEL_COUNT] if fit.log_weight > fits[0].log_weight - MODEL_LOG_WEIGHT_RANGE
        ]
        log_evidence = np.logaddexp.reduce([fit.log_weight for fit in fits])
        # A change point that only these models assume costs them its detection threshold.
        is_restarted = 0 < self.changepoint == self.step_count - len(search.responses)
        penalty = CUSUM_DRIFT * CUSUM_THRESHOLD * is_restarted
        self.log_odds = float(PRIOR_LOG_ODDS + log_evidence - self._rows[self.window, -2].sum() - penalty)
        self._last_search_step = self.step_count
        self._loss_since_search = 0.0
        self.weights = {}
        self.sample_weights[:] = 1.0
        if self.log_odds > (MIN_PROBE_LOG_ODDS if self.step_count > MIN_TEST_STEPS else self._activation_log_odds):
            self._resample_weights(search)

    def _resample_weights(self, search: ModelSearch) -> None:
        """Draw `weights` from the retained models in proportion to their probabilities."""
        rng = np.random.default_rng(self.step_count)
        count = POSTERIOR_SAMPLE_COUNT
        widths = self.library.widths
        probabilities = compute_softmax(np.array([fit.log_weight for fit in self._fits]))
        fit_indices = resample_systematic(probabilities, count, rng)
        self.error_rates = np.array([fit.error_rate for fit in self._fits])[fit_indices]
        for fit_index, fit in enumerate(self._fits):
            if len(columns := np.flatnonzero(fit_indices == fit_index)):
                points = search.sample_points(fit, len(columns), rng)
                for index, part in zip(fit.blocks, np.split(points, widths[fit.blocks].cumsum()), strict=False):
                    self.weights.setdefault(index, np.zeros((widths[index], count)))[:, columns] = part

    def compute_scores(self, times: Ints, states: Ints) -> Floats:
        """Return the sampled followers' logit scores at `times` of `history` in `states` (J,), shape (m, J, N)."""
        features = self.history.compute_features(self.weights, times, states)
        offsets = self.library.score_offsets[self.library.table_indices[states]].T[:, :, None]
        scores: Floats = features.transpose(1, 2, 0) @ np.concatenate([*self.weights.values()]) + offsets
        return scores

    def compute_likelihoods(self, rows: slice) -> Floats:
        """Return the posterior predictive probability of the responses in `rows` of `history`."""
        return self._compute_sample_likelihoods(rows) @ self.sample_weights / POSTERIOR_SAMPLE_COUNT

    def _compute_sample_likelihoods(self, rows: slice) -> Floats:
        history = self.history
        times = np.arange(len(history.responses))[rows]
        scores = np.ascontiguousarray(self.compute_scores(times, history.states[rows]))
        observed = compute_logit_likelihoods(scores, history.responses[rows])
        uniform = self.library.uniform_probabilities[history.states[rows], None]
        likelihoods: Floats = observed + (self.error_rates + 1e-4) * (uniform - observed)
        return likelihoods

    def compute_thetas(self) -> Floats:
        """Return the unnormalized θ of the sampled followers that use a utility block, shape (d, ≤ N)."""
        library = self.library
        total = np.zeros((library.theta_basis.shape[1], POSTERIOR_SAMPLE_COUNT))
        for index, part in self.weights.items():
            source = library.blocks[index].source
            if isinstance(source, Perception) and source.columns == library.utility_columns:
                total += part * self.step_count**source.strategy_filter.is_cumulative
        return library.theta_basis @ total[:, total.any(axis=0)]

    def describe_behavior(self) -> str:
        """Return the predicate that completes "The follower …" for the most probable model."""
        if not self._fits:
            return "has a memory"
        blocks = sorted((self.library.blocks[index] for index in self._fits[0].blocks), key=lambda b: -b.uses_history)
        return "has a memory, and goes by " + ", and by ".join(dict.fromkeys(block.description for block in blocks))


class ModelSearch:
    """Fits of block subsets to one window."""

    def __init__(self, history: HistoryFeatures, rows: slice) -> None:
        library = history.library
        self._library = library
        self.responses = history.responses[rows]
        self.fits: dict[tuple[frozenset[int], float], ModelFit] = {}
        times = np.arange(rows.start, rows.stop)
        self._design = history.compute_features(range(len(library.blocks)), times, history.states[rows])  # (P, m, T)
        self._observed = self.responses, times - rows.start
        self._design -= self._design[:, *self._observed][:, None]
        self._uniform_probabilities = library.uniform_probabilities[history.states[rows]]
        self._offsets = library.score_offsets[library.table_indices[history.states[rows]]].T
        self._means = library.prior_means
        self._stds = library.prior_stds

    def uses_history(self, blocks: list[int]) -> bool:
        return any(self._library.blocks[index].uses_history for index in blocks)

    def fit_neighbors(self) -> None:
        """Add, drop or swap one block of the best model so far, and then switch the error rate of the best."""
        best = max(self.fits.values(), key=attrgetter("log_weight"))
        dropped = [self.fit_model([*{*best.blocks} - {omitted}], best.error_rate, best) for omitted in best.blocks]
        for base in (best, *dropped):
            for index in self.propose_blocks(base)[: PROPOSAL_COUNT * (len(base.blocks) < MAX_BLOCK_COUNT)]:
                self.fit_model([*base.blocks, index], base.error_rate, base)
        best = max(self.fits.values(), key=attrgetter("log_weight"))
        self.fit_model(best.blocks, ERROR_RATE - best.error_rate, best)

    def fit_model(self, blocks: list[int], error_rate: float, initial: ModelFit | None) -> ModelFit:
        """Fit the model with `blocks`, starting from the weights that it shares with `initial`."""
        if (key := (frozenset(blocks), error_rate)) in self.fits:
            return self.fits[key]
        point = np.zeros(len(self._means))
        if initial:
            point[self._get_columns(initial.blocks)] = initial.posterior.mode
        columns = self._get_columns(blocks)
        point = point[columns]
        means = self._means[columns]
        # The prior is heavy-tailed: a variance grows to the last estimate's squared deviation, at a cost in evidence.
        inflations = np.maximum((point != 0) * ((point - means) / self._stds[columns]) ** 2, 1.0)
        precisions = 1 / (inflations * self._stds[columns] ** 2)
        design = self._design[columns]
        flat_design = design.reshape(len(columns), self._offsets.size)

        def evaluate_point(point: Floats) -> tuple[float, Floats, Floats]:
            probabilities, likelihoods, row_weights = self._predict_responses(point, flat_design, error_rate)
            return precisions @ (point - means) ** 2 / 2 - np.log(likelihoods).sum(), probabilities, row_weights

        # This is a damped Newton method, in which each row counts by the probability that it is no error.
        loss, probabilities, row_weights = evaluate_point(point)
        for _ in range(MAX_NEWTON_STEPS):
            row_means = np.einsum("pmt,mt->pt", design, probabilities)
            gradient = precisions * (point - means) + row_means @ row_weights
            second_moments = (flat_design * (probabilities * row_weights).ravel()) @ flat_design.T
            hessian = np.diag(precisions) + second_moments - (row_means * row_weights) @ row_means.T
            step = np.linalg.solve(hessian, gradient)
            while (decrement := gradient @ step) > NEWTON_DECREMENT_TOLERANCE:
                if (trial := evaluate_point(point - step))[0] < loss - decrement / 4:
                    break
                step /= 2
            else:
                break
            point = point - step
            loss, probabilities, row_weights = trial
        log_prior_odds = self._library.log_prior_odds[blocks].sum() + ERROR_LOG_ODDS * (error_rate > 0)
        log_volume_ratio = (np.log(precisions / inflations).sum() - np.linalg.slogdet(hessian)[1]) / 2
        posterior = MultivariateNormal(point, hessian)
        prior = MultivariateNormal(means, np.diag(precisions))
        log_weight = float(log_prior_odds + log_volume_ratio - loss)
        self.fits[key] = ModelFit(sorted(blocks), error_rate, posterior, prior, log_weight)
        return self.fits[key]

    def _predict_responses(self, points: Floats, design: Floats, error_rate: float) -> tuple[Floats, Floats, Floats]:
        """Predict the window under the weights `points` (…, P) of `design` (P, m·T).

        Returns:
            The logit's probabilities (m, …, T), the likelihoods (…, T), and the probabilities of no error (…, T).
        """
        scores = (points @ design).reshape(*points.shape[:-1], *self._offsets.shape) + self._offsets
        probabilities = compute_softmax(scores.swapaxes(0, -2))
        responses, times = self._observed
        intended = (1 - error_rate) * probabilities[responses, ..., times].T + 1e-300
        likelihoods = intended + error_rate * self._uniform_probabilities
        return probabilities, likelihoods, intended / likelihoods

    def sample_points(self, fit: ModelFit, count: int, rng: np.random.Generator) -> Floats:
        """Draw weights (P, count) by truncated importance resampling, since separable data skew the posterior."""
        points = fit.posterior.sample_points(OVERSAMPLING_FACTOR * count, rng)
        design = self._design[self._get_columns(fit.blocks)].reshape(len(points), -1)
        log_ratios = np.log(self._predict_responses(points.T, design, fit.error_rate)[1]).sum(axis=1)
        for sign, normal in ((-1, fit.prior), (1, fit.posterior)):
            deviations = points - normal.mode[:, None]
            log_ratios += sign * (deviations * (normal.precision @ deviations)).sum(axis=0) / 2
        ratios = np.exp(np.minimum(log_ratios - np.sort(log_ratios)[-count], 0.0))
        return points[:, resample_systematic(ratios, count, rng)]

    def propose_blocks(self, base: ModelFit) -> list[int]:
        """Rank the blocks outside `base` by a quadratic approximation to their Bayes factors, one column at a time."""
        columns = self._get_columns(base.blocks)
        design = self._design.reshape(len(self._design), -1)
        probabilities, _, row_weights = self._predict_responses(base.posterior.mode, design[columns], base.error_rate)
        weighted_probabilities = probabilities * row_weights
        means, second_moments = _compute_feature_moments(self._design, probabilities, weighted_probabilities)
        weighted_means = means * row_weights
        covariances = (design[columns] * weighted_probabilities.ravel()) @ design.T - means[columns] @ weighted_means.T
        explained = (np.linalg.solve(base.posterior.precision, covariances) * covariances).sum(axis=0)
        variances = second_moments - np.vecdot(means, weighted_means)
        information = np.maximum(variances - explained, 0.0) * self._stds**2
        z_scores = self._means / self._stds
        gains = (z_scores - weighted_means.sum(axis=1) * self._stds) ** 2 / (1 + information) - z_scores**2
        scores = np.bincount(self._library.column_blocks, gains - np.log1p(information)) / 2
        scores += self._library.log_prior_odds
        ranking = [index for index in np.argsort(-scores).tolist() if index not in base.blocks]
        # The best block that uses the history comes first, since every retained model needs one.
        first = next(index for index in ranking if self.uses_history([*base.blocks, index]))
        return list(dict.fromkeys([first, *ranking]))

    def _get_columns(self, blocks: list[int]) -> Ints:
        is_included = np.zeros(len(self._library.blocks), bool)
        is_included[blocks] = True
        return np.flatnonzero(is_included[self._library.column_blocks])


@jit_fast_math_kernel
def _compute_feature_moments(design: Floats, probabilities: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return Σ_b probabilities·design, shape (P, T), and Σ_bt weights·design², shape (P,), in one pass."""
    column_count, m, time_count = design.shape
    means = np.zeros((column_count, time_count))
    second_moments = np.zeros(column_count)
    for column in range(column_count):
        total = 0.0
        for response in range(m):
            for time in range(time_count):
                feature = design[column, response, time]
                means[column, time] += probabilities[response, time] * feature
                total += weights[response, time] * feature * feature
        second_moments[column] = total
    return means, second_moments


class ScheduleProblem(NamedTuple):
    """The leader's value of a piecewise-constant schedule, against logit followers whose scores are affine in it.

    Entry a of a strategy affects the responses a·`stride` + e, for each e below E.
    """

    stages: Ints  # (J,): the stage of each evaluation time
    time_weights: Floats  # (J,)
    reference: Floats  # (n,)
    stride: int
    base_scores: Floats  # (m, J, N): under the reference strategy
    score_slopes: Floats  # (K, n, E, N): by each filter's perceived strategy
    influences: Floats  # (K, J, Q): the weight of each stage in each perceived strategy
    base_values: Floats  # (m,): under the reference strategy
    value_slopes: Floats  # (n, E)


class StrategyPolytope(NamedTuple):
    """The strategies in [0, 1]ⁿ that sum to at most `team_count`, and cost at most `budget`.

    In a tabular game there is one team, and only the unavailable actions have a cost, which the budget of 0 excludes.
    """

    team_count: float
    costs: Floats  # (n,)
    budget: float
    min_gradient: float  # an entry with a lower gradient stays 0; −∞ if a strategy must sum to `team_count`


class ScheduleSearch:
    """Piecewise-constant schedules against sampled followers, evaluated at the first and last step of each stage.

    Drawn actions are replaced by their expectations. The state and the choice blocks are held at their present values.
    The followers' uniform errors are ignored in the optimization.
    """

    def __init__(
        self,
        posterior: MemoryPosterior,
        game_state: GameState,
        action_values: Floats,
        remaining_steps: float,
        rng: np.random.Generator,
        sample_count: int | None = None,
    ) -> None:
        """`action_values` (R, m) are the leader's in `game_state`, and `remaining_steps` includes this step."""
        library = posterior.library
        game = library.game
        self._posterior = posterior
        if isinstance(game, CoverageGame):
            game_state = game.prorate_budget(game_state)
            self._polytope = StrategyPolytope(float(game.teams), 1.0 * game.costs, game_state.remaining_budget, 0.0)
        else:
            self._polytope = StrategyPolytope(1.0, 1.0 - game.available[game_state.state], 0.0, -inf)
        self._make_feasible = partial(game.make_feasible, game_state)
        sample_count = sample_count or SCHEDULE_SAMPLE_SIZE.compute_count(game.shape[1])
        columns = resample_systematic(posterior.sample_weights, sample_count, rng)
        self._error_rates = posterior.error_rates[columns]
        self._is_available = library.score_offsets[library.table_indices[game_state.state]] == 0
        table_slopes = library.compute_slopes(library.tables[library.table_indices[game_state.state]])
        slopes = {StrategyFilter(0, 0.0): np.zeros((*table_slopes.shape[:2], sample_count))}
        for index, part in posterior.weights.items():
            source = library.blocks[index].source
            if isinstance(source, Perception) and source.strategy_filter.delay < INFINITE_DELAY:
                strategy_filter, _, table_columns = source
                slope = table_slopes[..., table_columns] @ part[:, columns]
                slopes[strategy_filter] = slopes.get(strategy_filter, 0.0) + slope
        # Beyond a few time constants of the slowest filter, the present commitment has no effect.
        memory_steps = max(1 + 3 * delay / (1 - decay + 1e-9) for delay, decay, _ in slopes)
        lookahead_steps = max(MIN_LOOKAHEAD_STEPS, 2 * posterior.step_count)
        if len(game.states) > 1:
            lookahead_steps = MULTI_STATE_LOOKAHEAD_STEPS
        horizon = round(min(max(remaining_steps, 1), lookahead_steps, memory_steps))
        bounds, offsets, stages, time_weights = _build_time_grid(horizon)
        self._stage_count = len(bounds) - 1
        # Replanning repeats the gain of the one-step stages, which the mean over a long horizon dilutes.
        self.gain_multiplier = max(horizon / MAX_GAIN_STEPS, 1.0)
        influences = np.zeros((len(slopes), len(offsets), self._stage_count))
        for strategy_filter, matrix in zip(slopes, influences, strict=True):
            _compute_influences(*strategy_filter, posterior.step_count, offsets, bounds, matrix)
        times = len(posterior.history.responses) + offsets
        self._problem = ScheduleProblem(
            stages=stages,
            time_weights=time_weights,
            reference=library.reference_strategy,
            stride=int(game.tracks_budget),
            base_scores=posterior.compute_scores(times, np.full(len(times), game_state.state)).take(columns, axis=2),
            score_slopes=np.array([*slopes.values()]),
            influences=influences,
            base_values=game.payoff_type(action_values).compute_expectation(library.reference_strategy),
            value_slopes=np.ascontiguousarray(library.compute_slopes(action_values)),
        )

    def choose_commitment(self, baseline: Floats, rng: np.random.Generator) -> tuple[Floats, int, float]:
        """Optimize a schedule from `baseline` (n,), from the last schedule, or from a random one of two phases.

        Returns:
            The schedule's first commitment, its modal response, and the schedule's gain per step over `baseline`.
        """
        baseline = self._make_feasible(baseline)
        stages = np.arange(self._stage_count)
        previous = np.vstack([baseline, self._posterior.schedule])
        previous[previous @ self._polytope.costs > self._polytope.budget * (1 + 1e-9)] = baseline
        candidates = np.empty((RANDOM_SCHEDULE_COUNT + 2, len(stages), len(baseline)))
        candidates[0] = baseline
        candidates[1] = previous.take(stages + 1 + (stages < UNIT_STAGE_COUNT), axis=0, mode="clip")
        vertices = rng.random((3, RANDOM_SCHEDULE_COUNT, 1, len(baseline)))
        _move_to_vertices(self._polytope, vertices.reshape(-1, len(baseline)))
        shares, lengths = rng.random((2, RANDOM_SCHEDULE_COUNT, 1, 1))
        first_phases = vertices[0] + np.maximum(1.5 * shares - 0.5, 0.0) * (vertices[1] - vertices[0])
        candidates[2:] = np.where(stages[:, None] < 2 * len(stages) * lengths, first_phases, vertices[2])
        # The line search moves every stage, the first stage alone, or a random half of the stages.
        masks = np.array([stages >= 0, stages == 0, rng.random(len(stages)) < 0.5], float)
        if not self._posterior.steps_since_search and self._posterior.is_most_probable:
            # An optimized warm start beats any random schedule, so new models get independent restarts.
            for group in candidates[2:].reshape(RESTART_COUNT, -1, *candidates.shape[1:]):
                group[0] = _optimize_schedule(self._problem, self._polytope, group, masks.repeat(2, axis=0))[0]
        schedule, gain = _optimize_schedule(self._problem, self._polytope, candidates, masks)
        self._posterior.schedule = schedule
        probabilities = _predict_responses(self._problem, schedule, 0, 1)[0]
        return self._make_feasible(schedule[0]), int(probabilities.sum(axis=1).argmax()), gain

    def evaluate_commitment(self, strategy: Floats) -> Floats:
        """Return the leader's value of `strategy` (n,) at this step alone, against each follower, shape (N,)."""
        probabilities, response_values = _predict_responses(self._problem, np.array([strategy]), 0, 1)
        response_values = response_values[:, 0]
        intended_values = response_values @ probabilities
        error_value = response_values[self._is_available].mean()
        values: Floats = intended_values + self._error_rates * (error_value - intended_values)
        return values


@lru_cache(256)
def _build_time_grid(horizon: int) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the stages' bounds (Q + 1,), and the evaluation times (J,) with their stages and their weights."""
    unit_count = min(UNIT_STAGE_COUNT, horizon)
    growth = (horizon / unit_count) ** (1 / LONG_STAGE_COUNT)
    bounds = sorted({*range(unit_count), *(round(unit_count * growth**k) for k in range(LONG_STAGE_COUNT + 1))})
    rows = [
        (offset, stage, (end - start) / min(end - start, 2) / horizon)
        for stage, (start, end) in enumerate(pairwise(bounds))
        for offset in sorted({start, end - 1})
    ]
    offsets, stages, weights = map(np.array, zip(*rows, strict=True))
    return np.array(bounds), offsets, stages, weights


@jit_kernel
def _compute_influences(
    delay: int, decay: float, is_cumulative: bool, step_count: int, offsets: Ints, bounds: Ints, influences: Floats
) -> None:
    """Set `influences` (J, Q) to the weight of each stage in a `StrategyFilter`, at `offsets` after `step_count`."""
    for time, offset in enumerate(offsets):
        for stage in range(len(bounds) - 1):
            longest_lag = max(offset - delay + 1 - bounds[stage], 0)
            shortest_lag = max(offset - delay + 1 - bounds[stage + 1], 0)
            if decay < 1:
                influences[time, stage] = decay**shortest_lag - decay**longest_lag
            else:
                influences[time, stage] = (longest_lag - shortest_lag) / (1 if is_cumulative else step_count + offset)


@jit_fast_math_kernel
def _predict_responses(problem: ScheduleProblem, schedule: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
    """Return the probabilities (m, J·N) and the leader's values (m, J) at the J evaluation times in [start, stop)."""
    filter_count, n, affected_count, sample_count = problem.score_slopes.shape
    base_scores = problem.base_scores
    score_slopes = problem.score_slopes
    scores = np.empty((len(base_scores), (stop - start) * sample_count))
    values = np.empty((len(base_scores), stop - start))
    for time in range(start, stop):
        stage = problem.stages[time]
        offset = np.uint64((time - start) * sample_count)  # An unsigned index needs no test for wraparound.
        for response in range(len(base_scores)):
            values[response, time - start] = problem.base_values[response]
            for sample in range(np.uint64(sample_count)):
                scores[response, offset + sample] = base_scores[response, time, sample]
        for entry in range(n):
            first = entry * problem.stride
            reference = problem.reference[entry]
            for affected in range(affected_count):
                slope = problem.value_slopes[entry, affected]
                values[first + affected, time - start] += (schedule[stage, entry] - reference) * slope
            for index in range(filter_count):
                perceived = 0.0
                for earlier in range(stage + 1):
                    perceived += problem.influences[index, time, earlier] * (schedule[earlier, entry] - reference)
                for affected in range(affected_count if perceived else 0):
                    for sample in range(np.uint64(sample_count)):
                        scores[first + affected, offset + sample] += (
                            perceived * score_slopes[index, entry, affected, sample]
                        )
    apply_softmax(scores)
    return scores, values


@jit_kernel
def _evaluate_schedule(problem: ScheduleProblem, schedule: Floats) -> float:
    """Return the leader's mean value per step of `schedule` (Q, n), times N."""
    sample_count = problem.base_scores.shape[2]
    probabilities, values = _predict_responses(problem, schedule, 0, len(problem.stages))
    total = 0.0
    for response in range(len(values)):
        for time, weight in enumerate(problem.time_weights):
            mass = 0.0
            for sample in range(sample_count):
                mass += probabilities[response, time * sample_count + sample]
            total += weight * values[response, time] * mass
    return total


@jit_kernel
def _compute_gradient(problem: ScheduleProblem, schedule: Floats, start: int, stop: int) -> Floats:
    """Return the terms of the evaluation times in [start, stop) in the gradient (Q, n) of `_evaluate_schedule`."""
    filter_count, n, affected_count, sample_count = problem.score_slopes.shape
    probabilities, values = _predict_responses(problem, schedule, start, stop)
    gradient = np.zeros(schedule.shape)
    for time in range(start, stop):
        stage = problem.stages[time]
        weight = problem.time_weights[time]
        offset = (time - start) * sample_count
        means = np.zeros(sample_count)
        for response in range(len(values)):
            for sample in range(sample_count):
                means[sample] += values[response, time - start] * probabilities[response, offset + sample]
        for entry in range(n):
            for affected in range(affected_count):
                response = entry * problem.stride + affected
                mass = 0.0
                for sample in range(sample_count):
                    mass += probabilities[response, offset + sample]
                gradient[stage, entry] += weight * problem.value_slopes[entry, affected] * mass
                for index in range(filter_count):
                    derivative = 0.0
                    for sample in range(sample_count):
                        advantage = values[response, time - start] - means[sample]
                        slope = problem.score_slopes[index, entry, affected, sample]
                        derivative += probabilities[response, offset + sample] * advantage * slope
                    for earlier in range(stage + 1):
                        gradient[earlier, entry] += weight * derivative * problem.influences[index, time, earlier]
    return gradient


@jit_kernel
def _move_to_vertices(polytope: StrategyPolytope, gradients: Floats) -> None:
    """Replace each row of `gradients` by a strategy with a maximal product with it, greedily under a budget."""
    for row in gradients:
        ratios = np.empty(len(row))
        for entry, cost in enumerate(polytope.costs):
            is_excluded = row[entry] < polytope.min_gradient or (cost > 0 and polytope.budget == 0)
            usage = max(cost / (polytope.budget + 1e-300), 1 / polytope.team_count)
            ratios[entry] = -inf if is_excluded else row[entry] / usage
            row[entry] = 0.0
        team_count = polytope.team_count
        budget = polytope.budget
        while team_count > 0:
            entry = 0
            for index in range(len(ratios)):
                entry = index if ratios[index] > ratios[entry] else entry
            if ratios[entry] == -inf:
                break
            cost = polytope.costs[entry]
            affordable = max(budget, 0.0) / cost if cost > 0 else 1.0
            row[entry] = min(1.0, team_count, affordable)
            team_count -= row[entry]
            budget -= cost * row[entry]
            ratios[entry] = -inf


@jit_kernel
def _optimize_schedule(
    problem: ScheduleProblem, polytope: StrategyPolytope, candidates: Floats, masks: Floats
) -> tuple[Floats, float]:
    """Improve the best of `candidates` (C, Q, n) by Frank and Wolfe's (1956) method, with a step for each of `masks`.

    Returns:
        The schedule, and its gain per step over the first candidate.
    """
    schedule = candidates[0]
    first_value = best_value = _evaluate_schedule(problem, schedule)
    _, stage_count, n = candidates.shape
    for index in range(1, len(candidates) + 1):
        if index < len(candidates):
            candidate = candidates[index]
        else:
            # Best replies in turn alternate between vertices against a lagging follower, which local steps rarely find.
            candidate = schedule.copy()
            for stage in range(min(UNIT_STAGE_COUNT, stage_count)):
                gradient = _compute_gradient(problem, candidate, stage, stage + 1)
                _move_to_vertices(polytope, gradient[stage : stage + 1])
                for entry in range(n):
                    candidate[stage, entry] = gradient[stage, entry]
        value = _evaluate_schedule(problem, candidate)
        if value > best_value:
            schedule = candidate
            best_value = value
    for mask in masks:
        vertices = _compute_gradient(problem, schedule, 0, len(problem.stages))
        _move_to_vertices(polytope, vertices)
        for step_size in STEP_SIZES:
            candidate = schedule.copy()
            for stage in range(stage_count):
                for entry in range(n):
                    direction = vertices[stage, entry] - schedule[stage, entry]
                    candidate[stage, entry] += step_size * mask[stage] * direction
            value = _evaluate_schedule(problem, candidate)
            if value > best_value:
                schedule = candidate
                best_value = value
                break
    return schedule, (best_value - first_value) / problem.base_scores.shape[2]
