"""Schedules of commitments against a follower who learns from past commitments (Deng, Schneider and Sivan, 2019).

Follow the leader responds to the sum of the past commitments. For a given sequence of responses, the best path of that
sum through their best-response regions is a linear program, and a beam search selects the sequence. Against
multiplicative weights the value is smooth, so these schedules are the starting points of a gradient ascent.

Shapes: T rounds, n leader actions, m responses, K phases.
"""

from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

from scenarios.arrays import Floats, Ints
from scenarios.model.payoffs import PayoffTable
from scenarios.model.response_models import BestResponse, compute_logit_probabilities, rank_responses
from scenarios.model.tabular import Game
from scenarios.solvers.multiple_lps import compute_best_response_regions

MAX_PROGRAMS_PER_DEPTH = 150
"""The beam is as wide as this many linear programs allow, and at least 1."""
MAX_PHASE_COUNT = 12
REFINED_SEQUENCE_COUNT = 3
MAX_GRADIENT_ITERATIONS = 300
IMPROVEMENT_TOLERANCE = 1e-9  # in units of the rewards' range
TIE_MARGIN = 1e-5
MAX_MARGIN_COST = 1e-3  # in units of the rewards' range
"""A schedule keeps a margin from the follower's ties, unless that costs more than this in total."""


class Schedule(NamedTuple):
    """A commitment for each round, with the most probable response and the leader's expected reward."""

    strategies: Floats  # (T, n)
    responses: Ints  # (T,)
    rewards: Floats  # (T,)


def solve_schedule(game: Game, theta: Floats, round_count: int, rate: float | None) -> Schedule:
    """Search for the schedule with the largest total reward in a repeated matrix game.

    Args:
        game: A game with one state.
        theta: The follower's weights, shape (p,).
        round_count: The number of rounds T.
        rate: The learning rate of multiplicative weights per unit of utility, or None for follow the leader.

    Returns:
        The best schedule found, which is not proven optimal. Its rewards are exact expectations.
    """
    actions = np.flatnonzero(game.available[0])
    responses = np.flatnonzero(game.available_responses[0])
    rewards = game.rewards[0][np.ix_(actions, responses)]
    utilities = PayoffTable(game.get_features(0)[np.ix_(actions, responses)]).compute_utilities(theta)
    normalized_rewards = (rewards - rewards.min()) / (np.ptp(rewards) or 1.0)
    program = _PhaseProgram(normalized_rewards, compute_best_response_regions(utilities))
    candidates = [program.compute_strategies(sequence, round_count) for sequence in program.search_sequences()]
    starts = [strategies for strategies in candidates if strategies is not None]
    if rate is not None:
        starts.append(np.full((round_count, len(rewards)), 1 / len(rewards)))
        starts += [_ascend_gradient(normalized_rewards, rate * utilities.table, start) for start in starts]
    schedules = (_simulate_schedule(rewards, utilities, strategies, rate) for strategies in starts)
    best = max(schedules, key=lambda schedule: schedule.rewards.sum())
    return Schedule(best.strategies @ np.eye(game.shape[0])[actions], responses[best.responses], best.rewards)


def _simulate_schedule(rewards: Floats, utilities: PayoffTable, strategies: Floats, rate: float | None) -> Schedule:
    """Play `strategies` (T, n) with a truthful tie-breaking order. Both payoff tables have shape (n, m)."""
    response_rewards = strategies @ rewards
    if rate is None:
        means = _sum_previous_rows(strategies) / np.arange(len(strategies)).clip(1)[:, None]
        orders = map(rank_responses, response_rewards)
        probabilities = np.array(list(map(BestResponse(utilities).compute_probabilities, means, orders, strict=True)))
    else:
        probabilities = _compute_response_probabilities(rate * utilities.table, strategies)
    return Schedule(strategies, probabilities.argmax(axis=1), (probabilities * response_rewards).sum(axis=1))


class _PhaseProgram(NamedTuple):
    """The linear program of a sequence of phases, in each of which follow the leader repeats one response.

    A phase has two segments of constant commitment. The second is its last round, which no response of the phase
    depends on. The variables are each segment's sum of commitments, shape (2K, n).
    """

    rewards: Floats  # (n, m)
    regions: Floats  # (m, m, n)

    def solve_segments(
        self, sequence: tuple[int, ...], lengths: Ints | None = None, margin: float = 0.0
    ) -> tuple[float, Floats]:
        """Return the total reward (−∞ if infeasible) and the variables, for the responses in `sequence`.

        `lengths` (2K,) holds each segment's number of rounds. By default time is continuous, and totals 1.
        `margin` is the minimum slack of the best-response constraints after the first round.
        """
        n = len(self.rewards)
        segment_count = 2 * len(sequence)
        responses = np.repeat(sequence, 2)
        # Regions are convex, so it suffices that the sum is in the phase's region where each of its segments starts.
        is_earlier = np.tri(segment_count, k=-1)
        region_rows = np.einsum("ij,iba->ibja", is_earlier, self.regions[responses]).reshape(-1, segment_count * n)
        length_rows = np.kron(np.eye(segment_count), np.ones(n))
        if lengths is not None:
            margins = margin * ((is_earlier @ lengths > 0)[:, None] & self.regions[responses].any(axis=2)).ravel()
        else:
            margins = np.zeros(len(region_rows))
            length_rows = np.array([length_rows[::2].sum(axis=0), length_rows[1::2].sum(axis=0)])
            lengths = np.array([1, 0])
        objective = self.rewards.T[responses].ravel()
        result = linprog(-objective, -region_rows, -margins, length_rows, lengths)
        if result.fun is None or result.x is None or not result.success:
            return -inf, np.zeros((segment_count, n))
        return -result.fun, result.x.reshape(segment_count, n).clip(0)

    def search_sequences(self) -> list[tuple[int, ...]]:
        """Return the best single response, and the best longer sequences that a beam search finds by insertion."""
        m = len(self.regions)
        values: dict[tuple[int, ...], float] = {}
        beam: list[tuple[int, ...]] = [()]
        best_values = [-inf, -inf]  # by depth
        while beam and len(beam[0]) < MAX_PHASE_COUNT:
            depth = len(beam[0]) + 1
            for parent, index, response in product(beam, range(depth), range(m)):
                sequence = (*parent[:index], response, *parent[index:])
                if sequence not in values and response not in parent[max(index - 1, 0) : index + 1]:
                    values[sequence] = self.solve_segments(sequence)[0] - depth * IMPROVEMENT_TOLERANCE
            ranking = sorted((key for key in values if values[key] > -inf), key=lambda key: -values[key])
            best_values.append(values[ranking[0]])
            if best_values[-1] <= best_values[-3]:
                break
            beam = [key for key in ranking if len(key) == depth][: max(MAX_PROGRAMS_PER_DEPTH // (m * depth), 1)]
        best_single = next(key for key in ranking if len(key) == 1)
        return list(dict.fromkeys([best_single, *ranking[:REFINED_SEQUENCE_COUNT]]))

    def compute_strategies(self, sequence: tuple[int, ...], round_count: int) -> Floats | None:
        """Round the phases' continuous lengths by local search. Return the commitments (T, n), or None if none fit."""

        def solve_rounds(ends: Ints, margin: float = 0.0) -> tuple[float, Floats, Ints]:
            phase_lengths = np.diff(ends, prepend=0)
            is_played = phase_lengths > 0
            lengths = np.column_stack([phase_lengths - 1, np.ones_like(ends)])[is_played].ravel()
            return *self.solve_segments(tuple(np.compress(is_played, sequence)), lengths, margin), lengths

        shares = self.solve_segments(sequence)[1].sum(axis=1).cumsum()[1::2]
        ends = np.rint(shares * round_count).astype(np.int64)
        value, sums, lengths = solve_rounds(ends)
        previous_value = None
        while value != previous_value:
            previous_value = value
            for phase, shift in product(range(len(ends) - 1), (-1, 1)):
                moved_ends = np.sort((ends + shift * (np.arange(len(ends)) == phase)).clip(0, round_count))
                if (solution := solve_rounds(moved_ends))[0] > value + IMPROVEMENT_TOLERANCE:
                    ends = moved_ends
                    value, sums, lengths = solution
        if (solution := solve_rounds(ends, TIE_MARGIN))[0] > value - MAX_MARGIN_COST:
            sums = solution[1]
        return None if value == -inf else _normalize_rows(np.repeat(sums, lengths, axis=0))


def _ascend_gradient(rewards: Floats, scores: Floats, strategies: Floats) -> Floats:
    """Improve `strategies` (T, n) against multiplicative weights, whose rate times utilities is `scores` (n, m)."""

    def compute_loss(flat_weights: Floats) -> tuple[float, Floats]:
        weights = flat_weights.reshape(strategies.shape)
        commitments = _normalize_rows(weights)
        probabilities = _compute_response_probabilities(scores, commitments)
        response_rewards = commitments @ rewards
        values = (probabilities * response_rewards).sum(axis=1, keepdims=True)
        sum_gradients = (probabilities * (response_rewards - values)) @ scores.T
        gradients = probabilities @ rewards.T + _sum_previous_rows(sum_gradients[::-1])[::-1]
        gradients -= (gradients * commitments).sum(axis=1, keepdims=True)
        return -values.sum(), -(gradients / weights.sum(axis=1, keepdims=True)).ravel()

    bounds = [(1e-12, 1.0)] * strategies.size
    result = minimize(
        compute_loss,
        strategies.ravel(),
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        options={"maxiter": MAX_GRADIENT_ITERATIONS},
    )
    commitments = _normalize_rows(result.x.reshape(strategies.shape))
    return _normalize_rows(commitments.round(9))


def _compute_response_probabilities(scores: Floats, strategies: Floats) -> Floats:
    """Return the response distribution of multiplicative weights in each round, shape (T, m)."""
    return compute_logit_probabilities((_sum_previous_rows(strategies) @ scores).T, 1.0).T


def _sum_previous_rows(rows: Floats) -> Floats:
    return np.cumulative_sum(rows[:-1], axis=0, include_initial=True)


def _normalize_rows(weights: Floats) -> Floats:
    normalized: Floats = weights / weights.sum(axis=1, keepdims=True)
    return normalized
