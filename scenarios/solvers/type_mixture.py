"""The Bayesian Stackelberg commitment in one tabular state, an NP-hard problem (Conitzer and Sandholm, 2006).

Given an assignment of a response b_k to each follower type k, the problem is a linear program:

    maximize Σ share_k · x·q_k[:, b_k]    subject to each b_k being a best response of type k to x.

Branching on the assignments is exponential in the number of types. So the strategy simplex is first bisected into
cells (simplicial branch and bound; Horst and Tuy, 1996). In a small cell most types have only one possible best
response, and branching on the assignments of the few ambiguous types solves the cell exactly.

Shapes: K types, n leader actions, m responses and N cells. `values` (K, m, n) is share_k · q_k transposed, and
`incumbent` (n + 1,) holds the best strategy found, followed by its value.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.jit import jit_kernel, jit_subroutine
from scenarios.model.payoffs import PayoffTable
from scenarios.model.response_models import NoisyBestResponse, TypedResponse, TypeMixtureResponse
from scenarios.solvers.multiple_lps import compute_best_response_regions
from scenarios.solvers.simplex import (
    VALUE_TOLERANCE,
    add_scaled_vector,
    combine_rows,
    compute_dot_product,
    copy_vector,
    initialize_tableau,
    make_index_range,
    read_vertex,
    run_dual_simplex,
    satisfies_constraint,
)

AMBIGUOUS_TYPES_PER_ACTION = 3
"""A cell with at most this many ambiguous types per leader action is solved by branching on their responses."""
MIN_CELL_DIAMETER = 2.0**-12
"""Smaller cells are solved in that way too, since types whose regions share a vertex stay ambiguous around it."""
BISECTION_BUDGET_FACTOR = 5
"""The multiple of the work budget that bisection may use."""


type MixtureModel = TypeMixtureResponse | NoisyBestResponse | TypedResponse
"""A `TypedResponse` here has (noisy) best responses with one error rate."""


def get_mixture_components(model: MixtureModel) -> tuple[Sequence[PayoffTable], Floats, float]:
    """Return the types' utilities, their shares (K,), and the probability that a response is uniformly random."""
    if isinstance(model, TypeMixtureResponse):
        return model.types, np.array(model.shares, float), 0.0
    if isinstance(model, NoisyBestResponse):
        return [model.utilities], np.ones(1), model.rate
    models = cast(Sequence[NoisyBestResponse], model.models)
    return [each.utilities for each in models], np.array(model.shares, float), models[0].rate


def create_type_mixture_solver(
    model: MixtureModel, select_actions: Callable[[PayoffTable], PayoffTable], work_budget: float
) -> Callable[[Floats], tuple[Floats, float]]:
    """Create a `StateSolver` against `model`, for the actions to which `select_actions` restricts its utilities."""
    types, shares, error_rate = get_mixture_components(model)
    order = rank_types(shares)
    regions = np.array([compute_best_response_regions(select_actions(types[k])) for k in order])

    def solve_state(q: Floats) -> tuple[Floats, float]:
        q = (1 - error_rate) * q + error_rate * q.mean(axis=-1, keepdims=True)
        return solve_type_mixture_state(regions, shares[order], work_budget, q[order] if q.ndim == 3 else q)

    return solve_state


def rank_types(shares: Floats) -> Ints:
    """Return the types with a positive share, the most probable first, since branching on it tightens a bound most."""
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]


def solve_type_mixture_state(regions: Floats, shares: Floats, work_budget: float, q: Floats) -> tuple[Floats, float]:
    """Maximize the leader's expected value against a mixture of best-responding types.

    Args:
        regions: Each type's best-response regions, shape (K, m, m, n).
        shares: The type probabilities, shape (K,).
        work_budget: The number of multiplications after which branching stops.
        q: The normalized action values, shape (n, m), or (K, n, m) if they depend on the type.

    Returns:
        The best strategy found, shape (n,), and an upper bound on the value.
    """
    type_count, m, _, n = regions.shape
    values = np.ascontiguousarray((shares[:, None, None] * q).transpose(0, 2, 1))
    incumbent = np.append(np.zeros(n), -np.inf)
    bound = np.inf
    if type_count > AMBIGUOUS_TYPES_PER_ACTION * n and n > 1:
        bound = _bisect_simplex(regions, values, BISECTION_BUDGET_FACTOR * work_budget, incumbent)
    if bound > incumbent[n] + VALUE_TOLERANCE:
        simplex = np.eye(n)[None]
        is_possible = np.ones((1, type_count, m), bool)
        bounds, _ = _bound_cells(regions, values, simplex, simplex, is_possible, type_count, work_budget, incumbent)
        bound = min(bound, bounds.item())
    return incumbent[:n], max(bound, incumbent.item(n))


def _bisect_simplex(regions: Floats, values: Floats, work_budget: float, incumbent: Floats) -> float:
    """Bisect the cells with the highest bounds along their longest edges, and return the highest remaining bound."""
    type_count, m, n = values.shape
    vertices = np.eye(n)[None]  # (N, vertex, n)
    facets = np.eye(n)[None]  # (N, vertex, n): `facets @ x` gives the barycentric coordinates of x
    is_possible = np.ones((1, type_count, m), bool)
    bounds = np.array([np.inf])
    while len(bounds) and work_budget > 0:
        is_selected = bounds >= np.median(bounds)
        child_vertices, child_facets, diameter = _bisect_cells(vertices[is_selected], facets[is_selected])
        child_is_possible = np.tile(is_possible[is_selected], (2, 1, 1))
        max_ambiguous_count = AMBIGUOUS_TYPES_PER_ACTION * n if diameter > MIN_CELL_DIAMETER else type_count
        child_bounds, work_done = _bound_cells(
            regions,
            values,
            child_vertices,
            child_facets,
            child_is_possible,
            max_ambiguous_count,
            work_budget / len(child_vertices),
            incumbent,
        )
        work_budget -= work_done
        bounds = np.append(bounds[~is_selected], child_bounds)
        is_open = bounds > incumbent[n] + VALUE_TOLERANCE
        bounds = bounds[is_open]
        vertices = np.concatenate([vertices[~is_selected], child_vertices])[is_open]
        facets = np.concatenate([facets[~is_selected], child_facets])[is_open]
        is_possible = np.concatenate([is_possible[~is_selected], child_is_possible])[is_open]
    return float(bounds.max(initial=-np.inf))


def _bisect_cells(vertices: Floats, facets: Floats) -> tuple[Floats, Floats, float]:
    """Return the vertices and facets (2N, n, n) of the cells' halves, and the length of the shortest bisected edge."""
    cell_count, n, _ = vertices.shape
    gram = vertices @ vertices.transpose(0, 2, 1)
    squared_norms = gram.diagonal(axis1=1, axis2=2)
    squared_lengths = (squared_norms[:, :, None] + squared_norms[:, None] - 2 * gram).reshape(cell_count, -1)
    first, second = np.divmod(squared_lengths.argmax(axis=1), n)
    kept = np.append(first, second)
    moved = np.append(second, first)
    cells = np.arange(2 * cell_count)
    vertices = np.tile(vertices, (2, 1, 1))
    facets = np.tile(facets, (2, 1, 1))
    vertices[cells, moved] = (vertices[cells, kept] + vertices[cells, moved]) / 2
    facets[cells, kept] -= facets[cells, moved]
    facets[cells, moved] *= 2
    return vertices, facets, float(squared_lengths.max(axis=1).min()) ** 0.5


@jit_kernel
def _bound_cells(
    regions: Floats,
    values: Floats,
    vertices: Floats,
    facets: Floats,
    is_possible: Bools,
    max_ambiguous_count: int,
    cell_budget: float,
    incumbent: Floats,
) -> tuple[Floats, float]:
    """Return an upper bound on each cell's value, shape (N,), and the work done.

    The maximum over a type's possible responses is convex in x, so its values at the vertices bound it by linear
    interpolation. `is_possible` (N, K, m) and `incumbent` are updated in place.
    """
    type_count, m, n = values.shape
    bounds = np.empty(len(vertices))
    maxima = np.empty((type_count, n))  # per type and vertex
    totals = np.empty(n)
    ambiguous_types = np.empty(type_count, np.int64)
    work_done = 0.0
    for cell in range(len(vertices)):
        ambiguous_count = 0
        totals.fill(0.0)
        for k in range(type_count):
            if _exclude_responses(regions[k], vertices[cell], is_possible[cell, k]) > 1:
                ambiguous_types[ambiguous_count] = k
                ambiguous_count += 1
            for vertex in range(n):
                maximum = -np.inf
                for b in range(m):
                    if is_possible[cell, k, b]:
                        maximum = max(maximum, compute_dot_product(values[k, b], vertices[cell, vertex]))
                maxima[k, vertex] = maximum
                totals[vertex] += maximum
        work_done += n * (type_count * (n + m) + ambiguous_count * m * m)
        best_vertex = 0
        for vertex in range(n):
            if totals[vertex] > totals[best_vertex]:
                best_vertex = vertex
        bounds[cell] = totals[best_vertex]
        if bounds[cell] <= incumbent[n] + VALUE_TOLERANCE:
            continue
        if ambiguous_count > max_ambiguous_count or ambiguous_count == 0:
            _update_incumbent(regions, values, is_possible[cell], vertices[cell, best_vertex], incumbent)
        else:
            bounds[cell], cell_work = _branch_on_responses(
                regions,
                values,
                facets[cell],
                maxima,
                is_possible[cell],
                ambiguous_types[:ambiguous_count],
                cell_budget,
                incumbent,
            )
            work_done += cell_work
    return bounds, work_done


@jit_subroutine
def _exclude_responses(regions: Floats, vertices: Floats, is_possible: Bools) -> int:
    """Clear `is_possible` (m,) for each response that another beats at every vertex, and count those that remain."""
    count = 0
    for b in range(len(is_possible)):
        for alternative in range(len(is_possible)):
            if is_possible[b] and is_possible[alternative] and alternative != b:
                vertex = 0
                while vertex < len(vertices) and not satisfies_constraint(vertices[vertex], regions[b, alternative]):
                    vertex += 1
                is_possible[b] = vertex < len(vertices)
        count += is_possible[b]
    return count


@jit_subroutine
def _branch_on_responses(
    regions: Floats,
    values: Floats,
    facets: Floats,
    maxima: Floats,
    is_possible: Bools,
    types: Ints,
    work_budget: float,
    incumbent: Floats,
) -> tuple[float, float]:
    """Search one cell depth-first, with a level for each of the ambiguous `types`. Return a bound and the work done."""
    type_count, m, n = values.shape
    rows = np.empty((n + len(types) * m, n))
    relaxations = np.zeros((type_count, n))  # the linear function that interpolates each type's `maxima`
    objectives = np.zeros((len(types) + 1, n))
    for vertex in range(n):
        copy_vector(facets[vertex], rows[vertex])
    for k in range(type_count):
        combine_rows(maxima[k], facets, relaxations[k])
        add_scaled_vector(objectives[0], 1.0, relaxations[k])
    tableau = np.empty((n, n))
    basis = np.empty(n, np.int64)
    actions = make_index_range(n)
    strategy = np.empty(n)
    responses = np.zeros(len(types), np.int64)
    bound = -np.inf
    depth = 0
    work_done = 0.0
    while depth >= 0:
        k = types[depth]
        b = responses[depth]
        if is_possible[k, b]:
            objective = objectives[depth + 1]
            for a in range(n):
                objective[a] = objectives[depth, a] + values[k, b, a] - relaxations[k, a]
            for alternative in range(m):
                copy_vector(regions[k, b, alternative], rows[n + depth * m + alternative])
            row_count = n + (depth + 1) * m
            work_done += 4 * n * row_count
            cutoff = float(incumbent[n]) + VALUE_TOLERANCE
            initialize_tableau(objective, actions, tableau, basis)
            value = run_dual_simplex(objective, rows[:row_count], tableau, basis, cutoff)
            if value > cutoff:
                read_vertex(tableau, strategy)
                _update_incumbent(regions, values, is_possible, strategy, incumbent)
                # Each response of the first type gets an equal share of the budget, plus any unused by earlier ones.
                if depth + 1 < len(types) and work_done < work_budget * (responses[0] + 1) / m:
                    depth += 1
                    responses[depth] = 0
                    continue
                bound = max(bound, value)
        while depth >= 0 and responses[depth] == m - 1:
            depth -= 1
        responses[depth] += 1
    return bound, work_done


@jit_subroutine
def _update_incumbent(regions: Floats, values: Floats, is_possible: Bools, strategy: Floats, incumbent: Floats) -> None:
    """Store `strategy` if it beats `incumbent`, with each type's ties broken in the leader's favor."""
    type_count, m, n = values.shape
    total = 0.0
    for k in range(type_count):
        max_value = -np.inf
        for b in range(m):
            alternative = 0
            while is_possible[k, b] and alternative < m and satisfies_constraint(strategy, regions[k, b, alternative]):
                alternative += 1
            if alternative == m:
                max_value = max(max_value, compute_dot_product(strategy, values[k, b]))
        total += max_value
    if total > incumbent[n] + VALUE_TOLERANCE:
        incumbent[n] = total
        copy_vector(strategy, incumbent)
