"""The dual simplex method (Lemke, 1954) for small programs: maximize objective·x over strategies with rows·x ≥ 0.

A general solver's setup takes longer than a thousand of these solves, and the optimistic planner needs the edges of the
optimal vertex for its cuts.

With k available actions, the solver's state is a `tableau` (k, n) and a `basis` (k,). `tableau[0]` is the vertex.
`tableau[j]` is the edge along which the slack of constraint `basis[j]` grows at unit rate while the others stay tight.
Constraint i ≥ 0 is `rows[i]`, and constraint −1 − a is x[a] ≥ 0.

A row's typical entries should be about 1 or more, and others may be far larger. Each sum is therefore compared with the
magnitude of its own terms. Choices that only rounding error could decide go to the first candidate.

The vector operations here replace NumPy's in kernels, since those take far longer to compile.
"""

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_exact_kernel, jit_subroutine

FEASIBILITY_TOLERANCE = 1e-11
CANCELLATION_TOLERANCE = 1e-12
"""A sum is treated as 0 if it is at most this fraction of the magnitude of its terms."""
PIVOT_TOLERANCE = 1e-9
"""A pivot element below this fraction of its edge's norm is unstable, and is used only if there is no other."""
MIN_IMPROVEMENT_FACTOR = 1 + 1e-9
"""A pivot candidate replaces an earlier one only if it is better by this factor."""

VALUE_TOLERANCE = 1e-10
"""Normalized values that differ by less are equal, in which case the earlier strategy is kept."""


def select_best_action(values: Floats) -> Floats:
    """Return the pure strategy of the first action that maximizes the normalized `values` (n,)."""
    return np.eye(1, len(values), int((values >= values.max() - VALUE_TOLERANCE).argmax())).ravel()


@jit_subroutine
def compute_dot_product(left: Floats, right: Floats) -> float:
    """Compute the dot product of two vectors, summing in index order."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@jit_subroutine
def compute_maximum(values: Floats) -> float:
    maximum = -np.inf
    for i in range(len(values)):
        maximum = max(maximum, values[i])
    return maximum


@jit_subroutine
def copy_vector(source: Floats, target: Floats) -> None:
    """Copy `source` to the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@jit_subroutine
def divide_vector(vector: Floats, divisor: float) -> None:
    for i in range(len(vector)):
        vector[i] /= divisor


@jit_subroutine
def add_scaled_vector(target: Floats, factor: float, source: Floats) -> None:
    """Add factor · source to `target`."""
    for i in range(len(source)):
        target[i] += factor * source[i]


@jit_subroutine
def combine_rows(weights: Floats, matrix: Floats, out: Floats) -> None:
    """Write weights @ matrix to `out`. Weights beyond the rows of `matrix` are ignored."""
    for j in range(len(out)):
        total = 0.0
        for i in range(len(matrix)):
            total += weights[i] * matrix[i, j]
        out[j] = total


@jit_subroutine
def make_index_range(n: int) -> Ints:
    """Return np.arange(n)."""
    actions = np.empty(n, np.int64)
    for a in range(n):
        actions[a] = a
    return actions


@jit_exact_kernel
def solve_linear_program(objective: Floats, rows: Floats, cutoff: float, strategy: Floats) -> float:
    """Maximize objective·x over all strategies x with rows·x ≥ 0, and return the value as `run_dual_simplex` does.

    If the value exceeds `cutoff`, `strategy` receives the solution's first entries, normalized to sum to 1.
    """
    n = len(objective)
    tableau = np.empty((n, n))
    basis = np.empty(n, np.int64)
    initialize_tableau(objective, make_index_range(n), tableau, basis)
    value = run_dual_simplex(objective, rows, tableau, basis, cutoff)
    if value > cutoff:
        read_vertex(tableau, strategy)
    return value


@jit_subroutine
def initialize_tableau(objective: Floats, actions: Ints, tableau: Floats, basis: Ints) -> None:
    """Set `tableau` and `basis` to the best pure strategy among `actions`, which is optimal without constraints."""
    best = actions[0]
    for a in actions:
        if objective[a] > objective[best] + 4e-15 * abs(objective[best]):
            best = a
    for j in range(len(actions)):
        tableau[j].fill(0.0)
    tableau[0, best] = 1.0
    j = 1
    for a in actions:
        if a != best:
            tableau[j, a] = 1.0
            tableau[j, best] = -1.0
            basis[j] = -1 - a
            j += 1


@jit_subroutine
def run_dual_simplex(objective: Floats, rows: Floats, tableau: Floats, basis: Ints, cutoff: float) -> float:
    """Pivot until the vertex is feasible or its value is at most `cutoff`.

    Args:
        objective: The objective coefficients, shape (n,).
        rows: The constraint coefficients, shape (constraints, n).
        tableau: A dual feasible tableau, shape (k, n), updated in place.
        basis: The tight constraints, shape (k,), updated in place.
        cutoff: Every intermediate value is an upper bound, so the method stops at the first that is at most this.

    Returns:
        The last vertex's value, or −∞ if the program is infeasible.
    """
    bland_threshold = 20 + 4 * len(tableau)
    for pivot_count in range(200 * bland_threshold):
        value = compute_dot_product(objective, tableau[0])
        if value <= cutoff:
            break
        # Degenerate pivots can cycle. Bland's rule (1977), which takes the lowest index, cannot.
        use_bland_rule = pivot_count > bland_threshold
        entering, violation = _find_violated_constraint(rows, tableau[0], use_bland_rule)
        if violation == 0.0:
            break
        leaving, pivot_element = _run_ratio_test(objective, rows, tableau, basis, entering, use_bland_rule)
        if leaving == 0:
            return -np.inf
        basis[leaving] = entering
        _pivot_tableau(rows, tableau, basis, leaving, pivot_element)
    return value


@jit_subroutine
def run_column_generation(
    objective: Floats, rows: Floats, actions: Ints, tableau: Floats, basis: Ints, cutoff: float
) -> float:
    """Initialize `tableau` (n, n) for `actions` and solve as `run_dual_simplex` does, in O(n) per pivot for few `rows`.

    A vertex has at most one action more than it has tight rows. So the program is solved on a subset of the actions,
    which gains the action that most improves the objective or, while it is infeasible, the violated constraint.
    """
    subset = actions.copy()
    size = 1 if len(actions) > 4 * (len(rows) + 3) else len(actions)
    while size < len(actions):
        initialize_tableau(objective, subset[:size], tableau, basis)
        value = run_dual_simplex(objective, rows, tableau[:size], basis, -np.inf)
        coefficients = objective.copy()
        if value == -np.inf:
            constraint, _ = _find_violated_constraint(rows, tableau[0], False)
            if constraint < 0:
                coefficients.fill(0.0)
                coefficients[-1 - constraint] = 1.0
            else:
                copy_vector(rows[constraint], coefficients)
        gains = coefficients.copy()
        for j in range(1, size):
            if basis[j] >= 0:
                add_scaled_vector(gains, -compute_dot_product(coefficients, tableau[j]), rows[basis[j]])
        best = size
        for index in range(size, len(actions)):
            if gains[subset[index]] > gains[subset[best]]:
                best = index
        # If the subset is feasible, the optimum over all actions is at most this gain higher.
        gain = gains[subset[best]] - compute_dot_product(coefficients, tableau[0])
        if gain <= FEASIBILITY_TOLERANCE or -np.inf < value + gain <= cutoff:
            return value
        subset[size], subset[best] = subset[best], subset[size]
        size += 1
    initialize_tableau(objective, actions, tableau, basis)
    return run_dual_simplex(objective, rows, tableau[: len(actions)], basis, cutoff)


@jit_subroutine
def read_vertex(tableau: Floats, strategy: Floats) -> None:
    """Copy the vertex of `tableau` into `strategy` (n,), clipped and normalized to a probability vector."""
    total = 0.0
    for a in range(len(strategy)):
        strategy[a] = max(tableau[0, a], 0.0)
        total += strategy[a]
    divide_vector(strategy, total)


@jit_subroutine
def satisfies_constraint(strategy: Floats, row: Floats) -> bool:
    """Return whether row · strategy ≥ 0, within the feasibility tolerance of `run_dual_simplex`."""
    slack = 0.0
    magnitude = 0.0
    for a in range(len(strategy)):  # Calling `_sum_products` here would slow the searches by a fifth.
        slack += row[a] * strategy[a]
        magnitude += abs(row[a] * strategy[a])
    return -slack <= 2 * FEASIBILITY_TOLERANCE * max(magnitude, 1.0)


@jit_subroutine
def _sum_products(left: Floats, right: Floats) -> tuple[float, float]:
    """Return the dot product of two vectors, and the sum of its terms' magnitudes."""
    total = 0.0
    magnitude = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
        magnitude += abs(left[i] * right[i])
    return total, magnitude


@jit_subroutine
def _run_ratio_test(
    objective: Floats, rows: Floats, tableau: Floats, basis: Ints, entering: int, use_bland_rule: bool
) -> tuple[int, float]:
    """Return the edge that satisfies `entering` at the minimum loss per unit (0 if none), and its pivot element."""
    k, n = tableau.shape
    edge = 0
    min_ratio = np.inf
    pivot_element = 0.0
    best_is_stable = False
    for j in range(1, k):
        rate = _compute_slack(rows, entering, tableau, j)
        if rate > 0.0:
            gain, magnitude = _sum_products(objective, tableau[j])
            length = 0.0
            for a in range(n):
                length += abs(tableau[j, a])
            ratio = -gain / rate if -gain > 4e-15 * magnitude else 0.0
            wins_tie = basis[j] < basis[edge] if use_bland_rule else rate > pivot_element * MIN_IMPROVEMENT_FACTOR
            is_better = ratio < min_ratio * (1 - 1e-12) or (ratio <= min_ratio * (1 + 1e-12) and wins_tie)
            is_stable = rate > PIVOT_TOLERANCE * length
            if (is_stable and not best_is_stable) or (is_stable == best_is_stable and is_better):
                edge = j
                min_ratio = ratio
                pivot_element = rate
                best_is_stable = is_stable
    return edge, pivot_element


@jit_subroutine
def _pivot_tableau(rows: Floats, tableau: Floats, basis: Ints, edge: int, pivot_element: float) -> None:
    """Eliminate along `edge`, so that its new constraint is tight at the vertex and on every other edge."""
    k = len(tableau)
    entering = basis[edge]
    divide_vector(tableau[edge], pivot_element)
    for j in range(k):
        rate = 0.0 if j == edge else _compute_slack(rows, entering, tableau, j)
        if rate != 0.0 and _subtract_edge(tableau, j, rate, edge) > (entering < 0):
            # Cancellation cost an entry its precision. Iterative refinement on the tight rows restores it.
            for i in range(1, k):
                if i != j and basis[i] >= 0:
                    _subtract_edge(tableau, j, _compute_slack(rows, basis[i], tableau, j), i)


@jit_subroutine
def _subtract_edge(tableau: Floats, j: int, rate: float, edge: int) -> int:
    """Subtract rate · tableau[edge] from tableau[j], and return the number of entries that nearly canceled."""
    cancellation_count = 0
    for a in range(tableau.shape[1]):
        previous_magnitude = abs(tableau[j, a])
        tableau[j, a] -= rate * tableau[edge, a]
        if abs(tableau[j, a]) < 1e-3 * previous_magnitude:
            cancellation_count += 1
            if abs(tableau[j, a]) < CANCELLATION_TOLERANCE * previous_magnitude:
                tableau[j, a] = 0.0
    return cancellation_count


@jit_subroutine
def _find_violated_constraint(rows: Floats, vertex: Floats, take_first: bool) -> tuple[int, float]:
    """Return the most violated constraint, or the first if `take_first`, and its violation (0 if there is none)."""
    constraint = 0
    violation = 0.0
    for a in range(len(vertex) - 1, -1, -1):
        if -vertex[a] > violation * MIN_IMPROVEMENT_FACTOR:
            weight = 1.0
            if -vertex[a] <= FEASIBILITY_TOLERANCE:
                for i in range(len(rows)):
                    weight = max(weight, abs(rows[i, a]))
            if -vertex[a] * weight > FEASIBILITY_TOLERANCE:
                constraint = -1 - a
                violation = -vertex[a]
                if take_first:
                    return constraint, violation
    for i in range(len(rows)):
        if -compute_dot_product(rows[i], vertex) > violation:
            slack, magnitude = _sum_products(rows[i], vertex)
            relative_violation = -slack / max(magnitude, 1.0)
            if relative_violation > max(violation * MIN_IMPROVEMENT_FACTOR, FEASIBILITY_TOLERANCE):
                constraint = i
                violation = relative_violation
                if take_first:
                    break
    return constraint, violation


@jit_subroutine
def _compute_slack(rows: Floats, constraint: int, tableau: Floats, j: int) -> float:
    """Evaluate `constraint` at tableau[j], rounding a canceled sum to 0."""
    if constraint < 0:
        return float(tableau[j, -1 - constraint])
    total, magnitude = _sum_products(rows[constraint], tableau[j])
    return total if abs(total) > CANCELLATION_TOLERANCE * magnitude else 0.0
