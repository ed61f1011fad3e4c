"""Candidate commitments in tabular games, from linear programs over sampled followers and random perturbations.

These are Conitzer and Sandholm's (2006) multiple LPs, one per response b, with constraints from sampled followers:

    maximize q_b·x   subject to   (u_b − u_r)·x ≥ margin, for each alternative r and each selected sample

Shapes: S states, m responses, n leader actions, C candidates, N followers, and K columns of θ. `utilities` u is (m, n,
K), `margins` is (K,), and a state's normalized `action_values` q are (m, n).
"""

from typing import Self

import numpy as np

from leader.bayesian.followers import FollowerSamples
from leader.bayesian.search import CandidateEvaluation, evaluate_candidates
from scenarios.arrays import Bools, Floats, Ints
from scenarios.jit import jit_fast_math_kernel, jit_kernel, jit_subroutine
from scenarios.solvers.simplex import initialize_tableau, read_vertex, run_column_generation, run_dual_simplex

SAMPLE_FRACTIONS = (0.15, 0.35, 0.55, 0.75, 0.9, 0.97, 1.0)
EQUIVALENCE_TOLERANCE = 1e-11
"""No margin can separate responses whose utilities are within this tolerance under every action."""

TIE_MARGIN = 1e-7
"""LP solutions keep this distance from a sample's ties, in case the follower ignores `prefer`."""
MIN_SAMPLES_FOR_STD = 8
INTERPOLATION_PROBABILITY = 0.35
MASS_SHIFT_PROBABILITY = 0.35
"""The fractions of perturbations that interpolate toward another strategy, and that shift mass between actions."""
MIN_STEP_SIZE = 0.003


@jit_kernel
def solve_sample_lps(
    utilities: Floats, margins: Floats, action_values: Floats, available: Bools, strategies: Floats, responses: Ints
) -> None:
    """Solve for the optimal commitment against each sample, and last against an adversary, in each state.

    Args:
        utilities: The followers' payoff tables, shape (m, n, K).
        margins: The required utility gaps, shape (K,).
        action_values: The leader's normalized action values, shape (S, m, n).
        available: The mask of available actions, shape (S, n).
        strategies: The output commitments, shape (S, K + 1, n), left unchanged where infeasible.
        responses: The output induced responses, shape (S, K + 1), left unchanged where infeasible.
    """
    m, n, count = utilities.shape
    tableau = np.empty((n, n))
    basis = np.empty(n, np.int64)
    rows = np.empty((m, n))
    actions = np.empty(n, np.int64)
    adversary_utilities = np.empty((m, n, 1))
    for s in range(len(action_values)):
        action_count = 0
        for a in range(n):
            if available[s, a]:
                actions[action_count] = a
                action_count += 1
            for b in range(m):
                adversary_utilities[b, a, 0] = -action_values[s, b, a]
        for sample in range(count + 1):
            table = utilities if sample < count else adversary_utilities
            column = sample if sample < count else 0
            margin = margins[sample] if sample < count else 1e-5
            best_value = -np.inf
            for b in range(m):
                row_count = _append_constraint_rows(table, column, margin, b, actions[:action_count], rows, 0)
                value = run_column_generation(
                    action_values[s, b], rows[:row_count], actions[:action_count], tableau, basis, best_value
                )
                if value > best_value:
                    best_value = value + 1e-9
                    responses[s, sample] = b
                    read_vertex(tableau, strategies[s, sample])


@jit_kernel
def solve_chance_constrained_lps(
    utilities: Floats, margins: Floats, action_values: Floats, actions: Ints, b: int, origin: Floats, strategies: Floats
) -> int:
    """Solve for commitments that induce response `b` in each of the increasing `SAMPLE_FRACTIONS` of the samples.

    Args:
        utilities: The followers' payoff tables, shape (m, n, K).
        margins: The required utility gaps, shape (K,).
        action_values: The leader's normalized action values, shape (m, n).
        actions: The indices of the available actions.
        b: The response to induce.
        origin: The first LP uses the samples that most favor `b` under this strategy, shape (n,).
        strategies: The output commitments, shape (len(SAMPLE_FRACTIONS), n).

    Returns:
        The number of rows of `strategies` that were filled before an LP was infeasible.
    """
    m, n, count = utilities.shape
    tableau = np.empty((len(actions), n))
    basis = np.empty(len(actions), np.int64)
    rows = np.empty((count * m, n))
    utility_gaps = np.empty(count)
    for level in range(len(SAMPLE_FRACTIONS)):
        _compute_utility_gaps(utilities, margins, b, strategies[level - 1] if level else origin, utility_gaps)
        threshold = _find_upper_quantile(utility_gaps, SAMPLE_FRACTIONS[level])
        row_count = 0
        for sample in range(count):
            if utility_gaps[sample] >= threshold:
                row_count = _append_constraint_rows(utilities, sample, margins[sample], b, actions, rows, row_count)
        initialize_tableau(action_values[b], actions, tableau, basis)
        if run_dual_simplex(action_values[b], rows[:row_count], tableau, basis, -np.inf) == -np.inf:
            return level
        read_vertex(tableau, strategies[level])
    return len(SAMPLE_FRACTIONS)


class TabularEnsemble:
    """Sampled followers of a tabular game, with the payoff tables and margins of all groups concatenated."""

    def __init__(self, groups: list[FollowerSamples]) -> None:
        self.groups = groups
        self.utilities = np.ascontiguousarray(np.concatenate([group.utility_tables for group in groups], axis=2))
        self.margins = np.concatenate([group.margins for group in groups]) + TIE_MARGIN

    def select_state(self, state: int) -> tuple[Self, Ints | slice]:
        """Return the followers in `state`, and the game's indices of their responses, which are the available ones."""
        features = self.groups[0].features.select_state(state)
        if not features.varies_by_state:
            return self, features.responses
        return type(self)([group.replace_features(features) for group in self.groups]), features.responses

    def evaluate_candidates(self, candidates: Floats, action_values: Floats) -> CandidateEvaluation:
        """Evaluate `candidates` (S, C, n) under `action_values` (S, m, n), as S·C commitments in state-major order."""
        leader_values = (
            (action_values @ candidates.transpose(0, 2, 1)).transpose(1, 0, 2).reshape(action_values.shape[1], -1)
        )
        return evaluate_candidates(self.groups, candidates.reshape(-1, action_values.shape[2]), leader_values)

    def compute_utility_gap_stds(self, strategies: Floats, probabilities: Floats) -> Floats:
        """Return each group's standard deviation of the utility gap between the two most probable responses.

        Args:
            strategies: The commitments, shape (C, n).
            probabilities: The predictive response probabilities, shape (m, C).

        Returns:
            Standard deviations of shape (groups, C), infinite for a group with too few samples.
        """
        modal_responses = (-probabilities.round(9)).argsort(axis=0, kind="stable")
        stds = np.full((len(self.groups), len(strategies)), np.inf)
        sizes = np.array([group.thetas.shape[1] for group in self.groups])
        _compute_gap_stds(self.utilities, self.margins, sizes, strategies, modal_responses, stds)
        return stds

    def compute_probabilities(self, strategy: Floats, leader_values: Floats) -> Floats:
        """Return each follower's response probabilities for one `strategy`, shape (m, N)."""
        return np.hstack(
            [group.compute_probabilities(strategy[None], leader_values[:, None])[:, 0] for group in self.groups]
        )

    def solve_sample_commitments(
        self, columns: Ints, action_values: Floats, available: Bools, fallback: Floats
    ) -> tuple[Floats, Ints]:
        """Return the strategies and responses of `solve_sample_lps` for the θ indices in `columns`.

        An infeasible LP yields the state's row of `fallback`, shape (S, n), and the response −1.
        """
        strategies = np.repeat(fallback[:, None], len(columns) + 1, axis=1)
        responses = np.full(strategies.shape[:2], -1)
        solve_sample_lps(
            self.utilities.take(columns, axis=2), self.margins[columns], action_values, available, strategies, responses
        )
        return strategies, responses


def perturb_strategies(centers: Floats, pool: Floats, available: Bools, count: int, rng: np.random.Generator) -> Floats:
    """Perturb strategies by random steps of all scales.

    A step interpolates toward a pool member, follows the difference of two members, or shifts mass between actions.

    Args:
        centers: The strategy to perturb in each state, shape (S, n).
        pool: The strategies that define step directions, shape (S, C, n).
        available: The mask of available actions, shape (S, n).
        count: The number of perturbations per state.
        rng: The source of randomness.

    Returns:
        Feasible strategies, shape (S, count, n).
    """
    uniforms = rng.random((4, count))
    perturbed = np.empty((len(pool), count, pool.shape[2]))
    normals = rng.normal(size=(np.count_nonzero(uniforms[3] > 1 - MASS_SHIFT_PROBABILITY), pool.shape[2]))
    _apply_perturbations(
        np.ascontiguousarray(centers), np.ascontiguousarray(pool), available.astype(float), uniforms, normals, perturbed
    )
    return perturbed


@jit_kernel
def normalize_action_values(action_values: Floats, available: Bools) -> tuple[Floats, Floats, Floats]:
    """Rescale `action_values` (S, n, m) to [0, 1] with shape (S, m, n), and return each state's minimum and range."""
    state_count, n, m = action_values.shape
    normalized = np.zeros((state_count, m, n))
    minima = np.empty(state_count)
    spans = np.empty(state_count)
    for s in range(state_count):
        minimum = np.inf
        maximum = -np.inf
        for a in range(n):
            for b in range(m if available[s, a] else 0):
                minimum = min(minimum, action_values[s, a, b])
                maximum = max(maximum, action_values[s, a, b])
        minima[s] = minimum
        spans[s] = maximum - minimum if maximum > minimum else 1.0
        for a in range(n):
            for b in range(m if available[s, a] else 0):
                normalized[s, b, a] = (action_values[s, a, b] - minimum) / spans[s]
    return normalized, minima, spans


def find_first_maximum(scores: Floats) -> Ints:
    """Return the first index along the last axis within 1e-9 of the maximum, so that rounding cannot break ties."""
    index: Ints = (scores >= scores.max(axis=-1, keepdims=True) - 1e-9).argmax(axis=-1)
    return index


@jit_subroutine
def _append_constraint_rows(
    utilities: Floats, sample: int, margin: float, b: int, actions: Ints, rows: Floats, row_count: int
) -> int:
    """Write the constraints u_b − u_r − margin after the first `row_count` rows, and return the new count."""
    m, n, _ = utilities.shape
    for alternative in range(m):
        is_distinct = False
        for a in actions:
            is_distinct |= abs(utilities[b, a, sample] - utilities[alternative, a, sample]) > EQUIVALENCE_TOLERANCE
        if is_distinct:
            for a in range(n):
                rows[row_count, a] = utilities[b, a, sample] - utilities[alternative, a, sample] - margin
            row_count += 1
    return row_count


@jit_fast_math_kernel
def _compute_pair_gaps(first: Floats, second: Floats, strategy: Floats, gaps: Floats) -> None:
    """Fill `gaps` (K,) with strategy·(first − second), for two responses' utilities of shape (n, K)."""
    for k in range(len(gaps)):
        gaps[k] = 0.0
    for a, probability in enumerate(strategy):
        for k in range(len(gaps) if probability else 0):
            gaps[k] += probability * (first[a, k] - second[a, k])


@jit_subroutine
def _compute_utility_gaps(utilities: Floats, margins: Floats, b: int, strategy: Floats, utility_gaps: Floats) -> None:
    """Fill `utility_gaps` with each sample's minimum over alternatives r of (u_b − u_r)·strategy − margin."""
    pair_gaps = np.empty(len(margins))
    for sample in range(len(margins)):
        utility_gaps[sample] = 1e3
    for alternative in range(len(utilities)):
        _compute_pair_gaps(utilities[b], utilities[alternative], strategy, pair_gaps)
        for sample, gap in enumerate(pair_gaps):
            if abs(gap) > EQUIVALENCE_TOLERANCE:
                utility_gaps[sample] = min(utility_gaps[sample], gap - margins[sample])


@jit_subroutine
def _find_upper_quantile(utility_gaps: Floats, fraction: float) -> float:
    """Bisect for a threshold that about `fraction` of the `utility_gaps` reach."""
    low = np.inf
    high = -np.inf
    target_count = fraction * len(utility_gaps)
    for utility_gap in utility_gaps:
        low = min(low, utility_gap - 1e-12)
        high = max(high, utility_gap)
    for _ in range(12):
        middle = (low + high) / 2
        count_above = 0
        for utility_gap in utility_gaps:
            count_above += utility_gap >= middle
        if count_above >= target_count:
            low = middle
        else:
            high = middle
    return low


@jit_fast_math_kernel
def _compute_gap_stds(
    utilities: Floats, margins: Floats, group_sizes: Ints, strategies: Floats, modal_responses: Ints, stds: Floats
) -> None:
    """Fill `stds` (groups, C) with those of gap − margin, where each group's gaps are oriented to a positive mean."""
    gaps = np.empty(len(margins))
    for c, strategy in enumerate(strategies):
        runner_up = modal_responses[min(1, len(utilities) - 1), c]
        _compute_pair_gaps(utilities[modal_responses[0, c]], utilities[runner_up], strategy, gaps)
        stop = 0
        for group, size in enumerate(group_sizes):
            stop += size
            if size >= MIN_SAMPLES_FOR_STD:
                total = 0.0
                for k in range(stop - size, stop):
                    total += gaps[k]
                sign = 1.0 if total >= 0 else -1.0
                total = 0.0
                squares = 0.0
                for k in range(stop - size, stop):
                    total += sign * gaps[k] - margins[k]
                    squares += (sign * gaps[k] - margins[k]) ** 2
                stds[group, c] = np.sqrt(max(squares / size - (total / size) ** 2, 0.0))


@jit_kernel
def _apply_perturbations(
    centers: Floats, pool: Floats, allowed: Floats, uniforms: Floats, normals: Floats, perturbed: Floats
) -> None:
    """Fill `perturbed`.

    A step's `uniforms` select two pool members, a length and a move type. Each mass shift consumes one row of
    `normals`.
    """
    (states, size, n) = pool.shape
    shift = -1
    for k in range(uniforms.shape[1]):
        first_draw = uniforms[0, k]
        second_draw = uniforms[1, k]
        length = uniforms[2, k]
        move_type = uniforms[3, k]
        shift += move_type > 1 - MASS_SHIFT_PROBABILITY
        step_size = MIN_STEP_SIZE**length**1.5
        for s in range(states):
            total = 0.0
            for a in range(n):
                if move_type > 1 - MASS_SHIFT_PROBABILITY:
                    step = (2 * second_draw - 1 if a == int(first_draw * n) else 0.0) - centers[s, a] * normals[
                        shift, a
                    ]
                else:
                    origin = (
                        centers[s, a] if move_type < INTERPOLATION_PROBABILITY else pool[s, int(second_draw * size), a]
                    )
                    step = pool[s, int(first_draw * size), a] - origin
                perturbed[s, k, a] = max(centers[s, a] + step_size * step, 0.0) * allowed[s, a]
                total += perturbed[s, k, a]
            for a in range(n):
                perturbed[s, k, a] = perturbed[s, k, a] / total if total else centers[s, a]
