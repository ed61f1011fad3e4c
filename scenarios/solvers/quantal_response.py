"""The optimal strategy against a logit quantal response (McKelvey and Palfrey, 1995) in one state of a tabular game.

With `scores` (n, m) equal to the follower's utilities times its rationality, the problem is

    maximize Σ_b p_b(x) · x·q_b,    where p(x) = softmax(x·scores).

The objective has many local maxima. Multistart gradient ascent finds an incumbent, and simplicial branch and bound then
improves it or bounds its gap.

With probability weighting, the gradient is infinite wherever an overweighted probability reaches 0. Rprop
therefore ascends in log-probabilities, using only the gradient's sign, and proves no nontrivial bound.

Shapes: n actions, m responses, C strategies optimized in one batch.
"""

from functools import lru_cache, partial

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.jit import jit_kernel, jit_subroutine
from scenarios.model.behavioral_models import (
    ProbabilityWeightedResponse,
    TabularCoverageLotteries,
    compute_weighting_derivative,
    weight_probabilities,
)
from scenarios.model.response_models import compute_logit_probabilities
from scenarios.solvers.maximin import solve_maximin
from scenarios.solvers.simplex import (
    VALUE_TOLERANCE,
    combine_rows,
    compute_dot_product,
    compute_maximum,
    copy_vector,
    divide_vector,
    select_best_action,
    solve_linear_program,
)

OPTIMALITY_TOLERANCE = 2e-5
"""Branch and bound terminates when the gap, in normalized action values, is below this."""
MAX_VERTEX_ENTRY_COUNT = 2**22
MAX_FULL_SEARCH_ACTION_COUNT = 8
"""With more actions, simplex bisection converges too slowly to justify the full work budget."""

RANDOM_CANDIDATE_COUNT = 256
RPROP_START_COUNT = 16
MIN_RPROP_ITERATIONS = 30
MAX_RPROP_ITERATIONS = 150
INITIAL_STEP_SIZE = 0.3
MAX_STEP_SIZE = 2.0
STEP_DECREASE_FACTOR = 0.5
STEP_INCREASE_FACTOR = 1.2
"""A step size, in log-probability, increases while its derivative keeps its sign, and decreases when the sign flips."""
ITERATION_OVERHEAD_OPERATIONS = 1e5
"""The interpreter overhead of one Rprop iteration, in equivalent multiplications."""
PROBABILITY_CLIP = 1e-12
"""Derivatives are evaluated at least this far from 0 and 1."""
NEGLIGIBLE_PROBABILITY = 1e-7
"""A smaller probability is rounded to 0, unless that lowers the value."""


@jit_subroutine
def evaluate_strategy(
    scores: Floats, q: Floats, strategy: Floats, probabilities: Floats, response_values: Floats
) -> float:
    """Return Σ_b p_b·w_b, and write p = softmax(x·scores) to `probabilities` and w = x·q to `response_values`."""
    combine_rows(strategy, scores, probabilities)
    combine_rows(strategy, q, response_values)
    maximum = compute_maximum(probabilities)
    total = 0.0
    for b in range(len(probabilities)):
        probabilities[b] = np.exp(probabilities[b] - maximum)
        total += probabilities[b]
    divide_vector(probabilities, total)
    return compute_dot_product(probabilities, response_values)


@jit_subroutine
def run_multistart_ascent(
    scores: Floats, regions: Floats, work_budget: float, q: Floats, best_strategy: Floats
) -> float:
    """Ascend from `best_strategy`, the uniform strategy, and the optimum of each best-response region.

    Returns:
        The value of the best strategy found, which replaces `best_strategy` (n,).
    """
    n, m = q.shape
    objective = np.empty(n)
    strategy = np.empty(n)
    iteration_count = int(min(max(work_budget / (8 * n * m * m), 4), 200))
    best_value = run_projected_ascent(scores, q, best_strategy, iteration_count)
    for b in range(m + 1):
        for a in range(n):
            objective[a] = q[a, b % m]
            strategy[a] = 1 / n
        if b == m or solve_linear_program(objective, regions[b], -np.inf, strategy) > -np.inf:
            expected_value = run_projected_ascent(scores, q, strategy, iteration_count)
            if expected_value > best_value + VALUE_TOLERANCE:
                copy_vector(strategy, best_strategy)
                best_value = expected_value
    return run_projected_ascent(scores, q, best_strategy, 10 * iteration_count)


@jit_subroutine
def run_projected_ascent(scores: Floats, q: Floats, strategy: Floats, iteration_count: int) -> float:
    """Improve `strategy` in place by projected gradient ascent with Barzilai–Borwein steps, and return its value.

        ∂V/∂x_a = Σ_b p_b · (q_ab + scores_ab · (w_b − V))

    The steps are nonmonotone, which speeds up ill-conditioned problems, so the best iterate is stored separately.
    """
    n, m = q.shape
    probabilities = np.empty(m)
    response_values = np.empty(m)
    current = strategy.copy()
    trial = strategy.copy()
    gradient = np.zeros(n)
    best_value = -np.inf
    acceptance_threshold = -np.inf
    step_size = 0.1
    for _ in range(iteration_count):
        expected_value = evaluate_strategy(scores, q, trial, probabilities, response_values)
        if expected_value > acceptance_threshold:
            squared_step = 0.0
            curvature = 0.0
            for a in range(n):
                derivative = 0.0
                for b in range(m):
                    derivative += probabilities[b] * (q[a, b] + scores[a, b] * (response_values[b] - expected_value))
                squared_step += (trial[a] - current[a]) ** 2
                curvature += (trial[a] - current[a]) * (gradient[a] - derivative)
                current[a] = trial[a]
                gradient[a] = derivative
            if expected_value > best_value:
                copy_vector(trial, strategy)
            if squared_step < 1e-20 and best_value > -np.inf:
                return max(best_value, expected_value)
            step_size = min(squared_step / curvature if curvature > 0 else 4 * step_size, 1e4)
            best_value = max(best_value, expected_value)
            acceptance_threshold = (
                expected_value
                if acceptance_threshold == -np.inf
                else acceptance_threshold + 0.15 * (expected_value - acceptance_threshold)
            )
        else:
            step_size /= 4
        for a in range(n):
            trial[a] = current[a] + step_size * gradient[a]
        _project_onto_simplex(trial)
    return best_value


def solve_quantal_state(scores: Floats, regions: Floats, work_budget: float, q: Floats) -> tuple[Floats, float]:
    """Maximize the leader's value against a logit response.

    Args:
        scores: The follower's utilities times its rationality, shape (n, m).
        regions: The best-response regions, shape (m, m, n).
        work_budget: The approximate number of multiplications allowed.
        q: The normalized action values, shape (n, m).

    Returns:
        The best strategy found, shape (n,), and an upper bound on the value.
    """
    n, m = q.shape
    pure_values = (compute_logit_probabilities(scores.T, 1.0) * q.T).sum(axis=0)
    strategy = select_best_action(pure_values)
    work_fraction = 1.0 if n <= MAX_FULL_SEARCH_ACTION_COUNT else 0.05
    max_cell_count = int(min(work_fraction * work_budget / (4 * n * m * (n + 4)), MAX_VERTEX_ENTRY_COUNT / (n * n)))
    cells = np.empty((max(max_cell_count, 1), n, n))  # A cell's rows are its vertices.
    cells[0] = np.eye(n)
    expected_value, bound = _run_branch_and_bound(scores, regions, work_budget, q, q.max(), cells, strategy)
    if bound > expected_value + 2 * OPTIMALITY_TOLERANCE and m > 1 and work_budget > 20 * n * m * (n + m):
        bound = _tighten_bound_by_regret(scores, q, expected_value, bound)
    return strategy, bound


def solve_weighted_state(
    model: ProbabilityWeightedResponse, available: Bools, work_budget: float, q: Floats
) -> tuple[Floats, float]:
    """Maximize the leader's value against probability weighting, by Rprop (Riedmiller and Braun, 1993).

    Args:
        model: The follower, whose scores cover all of the game's actions.
        available: The mask of the n available actions among them.
        work_budget: The approximate number of multiplications allowed.
        q: The normalized action values, shape (n, m).

    Returns:
        The best strategy found, shape (n,), and the trivial upper bound max(q).
    """
    evaluate_objective = partial(_evaluate_weighted_objective, model, available, q)
    # Start from the best candidates, and first from the best for each modal response, to cover distinct basins.
    candidates = _generate_candidate_strategies(len(q))
    values, _, probabilities = evaluate_objective(candidates)
    order = np.argsort(-values, kind="stable")
    _, first_ranks = np.unique(probabilities.argmax(axis=1)[order], return_index=True)
    diverse_ranks = np.sort(first_ranks)[: RPROP_START_COUNT // 2]
    starts = np.append(order[diverse_ranks], np.delete(order, diverse_ranks))[:RPROP_START_COUNT]

    log_weights = np.log(candidates[starts])
    step_sizes = np.full(log_weights.shape, INITIAL_STEP_SIZE)
    signs = np.zeros(log_weights.shape)
    best_strategy = candidates[starts[0]]
    best_value = -np.inf
    step_work = ITERATION_OVERHEAD_OPERATIONS + 4 * RPROP_START_COUNT * len(available) * len(model.scores)
    for _ in range(int(np.clip(work_budget / step_work, MIN_RPROP_ITERATIONS, MAX_RPROP_ITERATIONS))):
        strategies = compute_logit_probabilities(log_weights.T, 1.0).T
        values, gradients, probabilities = evaluate_objective(strategies)
        if values.max() > best_value:
            best_strategy = strategies[values.argmax()]
            best_value = values.max()
        directions = np.sign(gradients - (gradients * strategies).sum(axis=1, keepdims=True))
        has_reversed = directions * signs < 0
        factors = np.where(has_reversed, STEP_DECREASE_FACTOR, STEP_INCREASE_FACTOR)
        step_sizes = np.minimum(step_sizes * factors, MAX_STEP_SIZE)
        signs = np.where(has_reversed, 0.0, directions)
        log_weights = np.maximum(
            log_weights - log_weights.max(axis=1, keepdims=True) + step_sizes * signs, np.log(PROBABILITY_CLIP)
        )
    support = best_strategy > NEGLIGIBLE_PROBABILITY
    sparse = np.where(support, best_strategy, 0.0) / best_strategy[support].sum()
    is_lossless = evaluate_objective(sparse[None])[0].item() >= best_value - PROBABILITY_CLIP
    return sparse if is_lossless else best_strategy, float(q.max())


def _evaluate_weighted_objective(
    model: ProbabilityWeightedResponse, available: Bools, q: Floats, strategies: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return V = Σ_b p_b·x·q_b (C,), ∂V/∂x_a = Σ_b p_b·(q_ab + (x·q_b − V)·∂score_b/∂x_a) (C, n), and p (C, m)."""
    full_strategies = np.zeros((len(strategies), len(available)))
    full_strategies[:, available] = strategies
    means = model.compute_expected_scores(full_strategies).T
    probabilities = compute_logit_probabilities(means.T, 1.0).T
    response_values = strategies @ q
    values = (probabilities * response_values).sum(axis=1)
    score_gradients = probabilities * (response_values - values[:, None])
    lotteries = model.lotteries
    clipped = np.clip(lotteries.compute_coverages(full_strategies), PROBABILITY_CLIP, 1 - PROBABILITY_CLIP)
    weighted = weight_probabilities(clipped, model.weighting_curvature, model.weighting_elevation)
    weight_derivatives = compute_weighting_derivative(clipped, weighted, model.weighting_curvature)
    if isinstance(lotteries, TabularCoverageLotteries):
        score_changes = model.scores[:, 1] - model.scores[:, 0]
        indirect_gradients = (score_gradients * weight_derivatives * score_changes) @ lotteries.coverage_matrix.T
    else:
        weight_gradients = score_gradients @ model.scores - (score_gradients * means).sum(axis=1, keepdims=True)
        indirect_gradients = weight_gradients * weight_derivatives / weighted.sum(axis=1, keepdims=True)
    return values, probabilities @ q.T + indirect_gradients[:, available], probabilities


@jit_subroutine
def _project_onto_simplex(point: Floats) -> None:
    """Project `point` in place onto the probability simplex, as max(point − threshold, 0) (Michelot, 1986)."""
    maximum = compute_maximum(point)
    threshold = -1.0
    previous_count = 0
    while True:
        total = 0.0
        count = 0
        for a in range(len(point)):
            if point[a] - maximum > threshold:
                total += point[a] - maximum
                count += 1
        if count == previous_count:
            break
        threshold = max(threshold, (total - 1) / count)
        previous_count = count
    for a in range(len(point)):
        point[a] = max(point[a] - maximum - threshold, 0.0)


def _tighten_bound_by_regret(scores: Floats, q: Floats, value: float, bound: float) -> float:
    """Tighten `bound` by a Lagrangian relaxation that improves with rationality, for any number of actions.

    The expected score regret of a logit response is at most D = log(1 + (m − 1) / e). For any multiplier μ ≥ 0,

        value ≤ μ·D + max over b and x of (x·q_b − μ · the score regret of b at x).
    """
    m = q.shape[1]
    max_regret = np.log1p((m - 1) / np.e)
    multiplier = (bound - value) / max_regret
    while True:
        multiplier /= 2
        best_value = max(solve_maximin(q[:, [b]] + multiplier * (scores[:, [b]] - scores))[1] for b in range(m))
        if multiplier * max_regret + best_value > bound - OPTIMALITY_TOLERANCE:
            return bound
        bound = multiplier * max_regret + best_value


@jit_kernel
def _run_branch_and_bound(
    scores: Floats,
    regions: Floats,
    work_budget: float,
    q: Floats,
    upper_bound: float,
    cells: Floats,
    best_strategy: Floats,
) -> tuple[float, float]:
    """Improve `best_strategy` in place, bisecting `cells[0]` until `cells` is full. Return the value and a bound."""
    n, m = q.shape
    best_value = run_multistart_ascent(scores, regions, work_budget, q, best_strategy)
    bounds = np.empty(len(cells))
    center_weights = np.empty(n)
    center_weights.fill(1 / n)
    scratch = np.empty((4, n, m))
    center = np.empty(n)
    probabilities = np.empty(m)
    response_values = np.empty(m)
    cell_count = 1
    bounds[0] = upper_bound
    while upper_bound > best_value + OPTIMALITY_TOLERANCE and cell_count < len(cells):
        # Each round bisects the cells whose bound is near the maximum, which needs no priority queue.
        index = 0
        while index < cell_count < len(cells):
            if bounds[index] <= best_value + max(OPTIMALITY_TOLERANCE, (upper_bound - best_value) / 2):
                index += 1
                continue
            _bisect_simplex(cells[index], cells[cell_count])
            parent_bound = bounds[index]
            for half in (index, cell_count):
                combine_rows(center_weights, cells[half], center)
                if (
                    evaluate_strategy(scores, q, center, probabilities, response_values)
                    > best_value + OPTIMALITY_TOLERANCE
                ):
                    copy_vector(center, best_strategy)
                    best_value = run_projected_ascent(scores, q, best_strategy, 200)
                bounds[half] = min(
                    parent_bound,
                    best_value + _bound_cell_excess(scores, q, cells[half], probabilities, best_value, scratch),
                )
            cell_count += 1
        upper_bound = compute_maximum(bounds[:cell_count])
    return best_value, max(upper_bound, best_value)


@jit_subroutine
def _bisect_simplex(vertices: Floats, other: Floats) -> None:
    """Bisect the longest edge of `vertices` (n, n), leaving one half there and writing the other to `other`."""
    n = len(vertices)
    first = 0
    second = 0
    max_squared_length = 0.0
    for i in range(n):
        for j in range(i):
            squared_length = 0.0
            for a in range(n):
                squared_length += (vertices[i, a] - vertices[j, a]) ** 2
            if squared_length > max_squared_length:
                first = i
                second = j
                max_squared_length = squared_length
        copy_vector(vertices[i], other[i])
    for a in range(n):
        vertices[first, a] = other[second, a] = (vertices[first, a] + vertices[second, a]) / 2


@jit_subroutine
def _bound_cell_excess(
    scores: Floats, q: Floats, vertices: Floats, probabilities: Floats, threshold: float, scratch: Floats
) -> float:
    """Bound the value's excess over `threshold` in a cell, given the response `probabilities` at its centroid.

    Let y_b = x·q_b − threshold, and z_b = x·scores_b minus the tangent of log Σ exp(x·scores) at the centroid. Then Σ
    exp(z) ≥ 1, so the excess is at most Σ_b exp(z_b)·y_b. In the barycentric coordinates w, exp(z_b) lies below its
    chord and above its tangent, and both are linear. The sum is therefore at most the quadratic form

        Σ_ij w_i·w_j · Σ_b (chord_ib·max(y_jb, 0) + tangent_ib·min(y_jb, 0)),

    which is at most its largest symmetrized coefficient. The error is quadratic in the cell's diameter.
    """
    n, m = q.shape
    z = scratch[0]
    y = scratch[1]
    chords = scratch[2]
    tangents = scratch[3]
    entropy = 0.0
    for b in range(m):
        entropy -= probabilities[b] * np.log(probabilities[b] + 1e-300)
    for i in range(n):
        combine_rows(vertices[i], scores, z[i])
        combine_rows(vertices[i], q, y[i])
        mean = entropy + compute_dot_product(probabilities, z[i])
        for b in range(m):
            z[i, b] -= mean
            y[i, b] -= threshold
    first_order_bound = 0.0
    max_excess = 0.0  # Two first-order bounds, which are tighter for wide cells.
    for b in range(m):
        mean_z = 0.0
        min_z = np.inf
        max_chord = 0.0
        max_y = 0.0
        for i in range(n):
            chords[i, b] = np.exp(z[i, b]) if z[i, b] < 200 else 1e100
            mean_z += z[i, b] / n
            min_z = min(min_z, z[i, b])
            max_chord = max(max_chord, chords[i, b])
            max_y = max(max_y, y[i, b])
        if max_chord == 1e100:
            first_order_bound = np.inf
        tangent_point = min(mean_z, min_z + 1)  # A tangent at a higher point would become negative.
        height = np.exp(tangent_point)
        for i in range(n):
            tangents[i, b] = height * (1 + z[i, b] - tangent_point)
        first_order_bound += min(max_chord, 1.0) * max_y
        max_excess = max(max_excess, max_y)
    if first_order_bound == np.inf:
        return max_excess
    second_order_bound = 0.0
    for i in range(n):
        for j in range(i + 1):
            coefficient = 0.0
            for b in range(m):
                coefficient += y[j, b] * (chords[i, b] if y[j, b] > 0 else tangents[i, b])
                coefficient += y[i, b] * (chords[j, b] if y[i, b] > 0 else tangents[j, b])
            second_order_bound = max(second_order_bound, coefficient / 2)
    return min(second_order_bound, min(first_order_bound, max_excess))


@lru_cache(maxsize=16)
def _generate_candidate_strategies(n: int) -> Floats:
    """Generate strategies (C, n): nearly pure, uniform, and random with increasing concentration."""
    exponents = np.geomspace(0.5, 2 + np.log(n), RANDOM_CANDIDATE_COUNT)[:, None]
    random = np.random.default_rng(0).exponential(size=(RANDOM_CANDIDATE_COUNT, n)) ** exponents
    weights = np.vstack([np.eye(n), np.ones(n), random / random.max(axis=1, keepdims=True)]) + 1e-3 / n
    candidates: Floats = weights / weights.sum(axis=1, keepdims=True)
    return candidates
