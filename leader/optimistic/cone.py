"""Geometry of a polyhedral cone {θ: normals · θ ≥ 0}, whose normals have approximately unit length."""

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.jit import jit_exact_kernel, jit_subroutine
from scenarios.solvers.simplex import (
    MIN_IMPROVEMENT_FACTOR,
    add_scaled_vector,
    compute_dot_product,
    copy_vector,
    divide_vector,
)

MAX_RAY_COUNT = 400
MAX_RAY_DIMENSION = 9  # In more dimensions, `MAX_RAY_COUNT` rays give too loose an enclosure.


@jit_exact_kernel
def project_onto_cone(point: Floats, normals: Floats, projection: Floats, weights: Floats) -> float:
    """Project a point onto the cone, by non-negative least squares (Lawson and Hanson, 1974).

    Args:
        point: The point, shape (d,).
        normals: Inward half-space normals, shape (h, d).
        projection: Output, shape (d,): `point + weights @ normals`.
        weights: Output, shape (h,): the non-negative multipliers.

    Returns:
        The projection's norm, which is the maximum of `point · θ` over the cone and the unit ball. Rounding errors
            can only increase it.
    """
    count, d = normals.shape
    weights.fill(0.0)
    copy_vector(point, projection)
    tolerance = 1e-14 * _compute_norm(point)
    active_set = np.empty(d + 1, np.int64)
    workspace = np.empty((2 * d + 1, d))
    q = workspace[:d]
    r = workspace[d:]
    trial = r[d]
    size = 0
    for _ in range(8 * d + 8):
        entering = -1
        violation = tolerance
        for i in range(count):
            slack = compute_dot_product(normals[i], projection)
            if -slack > violation * MIN_IMPROVEMENT_FACTOR and weights[i] == 0.0:
                entering = i
                violation = -slack
        if entering < 0 or size == d or not _extend_qr_factorization(q, r, size, normals[entering]):
            break
        active_set[size] = entering
        size += 1
        while True:
            step = 1.0
            blocking = -1
            for i in range(size - 1, -1, -1):
                total = -compute_dot_product(q[i], point)
                for j in range(i + 1, size):
                    total -= r[i, j] * trial[j]
                trial[i] = total / r[i, i]
                if trial[i] <= 0.0:
                    current_weight = weights[active_set[i]]
                    step_limit = current_weight / (current_weight - trial[i]) if current_weight > 0.0 else 0.0
                    if step_limit <= step:
                        step = step_limit
                        blocking = i
            for i in range(size):
                weights[active_set[i]] = max(0.0, weights[active_set[i]] + step * (trial[i] - weights[active_set[i]]))
            if blocking < 0:
                break
            weights[active_set[blocking]] = 0.0
            size -= 1
            for i in range(blocking, size):
                active_set[i] = active_set[i + 1]
                _extend_qr_factorization(q, r, i, normals[active_set[i]])
        # Use the orthogonal factor, because large weights cause cancellation in a narrow cone.
        copy_vector(point, projection)
        for i in range(size):
            add_scaled_vector(projection, -compute_dot_product(q[i], projection), q[i])
    return _compute_norm(projection)


@jit_exact_kernel
def compute_max_margin(rows: Floats, normals: Floats, theta: Floats, dual_weights: Floats) -> float:
    """Maximize min(rows @ θ) over the unit vectors θ of the cone.

    Args:
        rows: The linear functions, shape (k, d).
        normals: Inward half-space normals, shape (h, d).
        theta: Output, shape (d,): the maximizer.
        dual_weights: Output, shape (k,): the convex combination of `rows` that certifies the maximum.

    Returns:
        The maximum, or 0 if it is not positive.
    """
    k, d = rows.shape
    lifted = np.zeros((k + len(normals), d + 1))
    for i in range(k):
        copy_vector(rows[i], lifted[i])
        lifted[i, d] = -1.0
    for i in range(len(normals)):
        copy_vector(normals[i], lifted[k + i])
    margin_axis = np.zeros(d + 1)
    projection = np.empty(d + 1)
    weights = np.empty(len(lifted))
    margin_axis[d] = 1.0
    project_onto_cone(margin_axis, lifted, projection, weights)
    total = 0.0
    for i in range(k):
        total += weights[i]
    copy_vector(weights[:k], dual_weights)
    divide_vector(dual_weights, total)
    if _compute_norm(projection[:d]) < 1e-11:
        return 0.0
    copy_vector(projection[:d], theta)
    normalize_in_place(theta)
    margin = np.inf
    for i in range(k):
        margin = min(margin, compute_dot_product(rows[i], theta))
    return max(margin, 0.0)


@jit_exact_kernel
def find_irredundant_half_spaces(normals: Floats, tolerance: float) -> Bools:
    """Return a mask, shape (h,), of the `normals` that the others do not imply. The first duplicate is kept."""
    count, d = normals.shape
    other_normals = normals.copy()
    is_irredundant = np.empty(count, np.bool_)
    outward = np.empty(d)
    projection = np.empty(d)
    weights = np.empty(count)
    for i in range(count - 1, -1, -1):
        for j in range(d):
            outward[j] = -normals[i, j]
        other_normals[i].fill(0.0)
        is_irredundant[i] = project_onto_cone(outward, other_normals, projection, weights) > tolerance
        if is_irredundant[i]:
            copy_vector(normals[i], other_normals[i])
    return is_irredundant


@jit_subroutine
def _compute_norm(vector: Floats) -> float:
    return float(np.sqrt(compute_dot_product(vector, vector)))


@jit_subroutine
def normalize_in_place(vector: Floats) -> None:
    length = _compute_norm(vector)
    if length > 0.0:
        divide_vector(vector, length)


@jit_exact_kernel
def compute_support_function(directions: Floats, normals: Floats) -> Floats:
    """Maximize direction · θ over the cone and the unit ball, for `directions` of shape (k, d). Returns (k,)."""
    lengths = np.empty(len(directions))
    projection = np.empty(normals.shape[1])
    weights = np.empty(len(normals))
    for i in range(len(directions)):
        lengths[i] = project_onto_cone(directions[i], normals, projection, weights)
    return lengths


@jit_exact_kernel
def compute_enclosing_rays(normals: Floats) -> Floats:
    """Return unit rays, shape (r, d), whose conic hull contains the cone of `normals`, shape (h, d).

    The double description method (Motzkin et al., 1953) intersects a simplicial cone with the most violated
    half-space, until the rays are the extreme rays or would exceed `MAX_RAY_COUNT`. The result is empty if the cone
    contains a line, or if d exceeds `MAX_RAY_DIMENSION`.
    """
    d = normals.shape[1]
    if len(normals) < d or d > MAX_RAY_DIMENSION:
        return np.empty((0, d))
    rays = _compute_simplicial_rays(normals)
    incidence_masks = np.empty(len(rays), np.int64)  # per ray, one bit for each active constraint
    for i in range(len(rays)):
        incidence_masks[i] = (1 << d) - 1 - (1 << i)
    for bit in range(d, 63):
        most_violated = -1
        min_slack = -1e-10
        for i in range(len(normals)):
            for ray in range(len(rays)):
                slack = compute_dot_product(normals[i], rays[ray])
                if slack < min_slack * MIN_IMPROVEMENT_FACTOR:
                    most_violated = i
                    min_slack = slack
        if most_violated < 0:
            break
        new_rays, new_masks = _intersect_half_space(rays, incidence_masks, normals[most_violated], 1 << bit)
        if len(new_rays) == 0:
            break
        rays = new_rays
        incidence_masks = new_masks
    return rays


@jit_subroutine
def _extend_qr_factorization(q: Floats, r: Floats, size: int, normal: Floats) -> bool:
    """Append `normal` to the factorization as column `size`. Return False if it is linearly dependent."""
    column = q[size]
    copy_vector(normal, column)
    for i in range(size):
        r[i, size] = 0.0
    for _ in range(2):
        for i in range(size):
            coefficient = compute_dot_product(q[i], column)
            r[i, size] += coefficient
            add_scaled_vector(column, -coefficient, q[i])
        length = compute_dot_product(column, column)
        if length > 0.01:  # Otherwise cancellation requires a second Gram–Schmidt pass.
            break
    r[size, size] = np.sqrt(length)
    divide_vector(column, r[size, size])
    return length > 1e-26


@jit_subroutine
def _compute_simplicial_rays(normals: Floats) -> Floats:
    """Return the extreme rays of d independent half-spaces, by elimination with full pivoting."""
    d = normals.shape[1]
    rays = np.zeros((d, d))
    for i in range(d):
        rays[i, i] = 1.0
    for rank in range(d):
        row = 0
        column = 0
        pivot = 0.0
        for i in range(len(normals)):
            for ray in range(rank, d):
                slack = compute_dot_product(normals[i], rays[ray])
                if abs(slack) > abs(pivot) * MIN_IMPROVEMENT_FACTOR:
                    row = i
                    column = ray
                    pivot = slack
        if abs(pivot) < 1e-6:
            return np.empty((0, d))
        for j in range(d):
            pivot_entry = rays[column, j] / pivot
            rays[column, j] = rays[rank, j]
            rays[rank, j] = pivot_entry
        for ray in range(d):
            if ray != rank:
                add_scaled_vector(rays[ray], -compute_dot_product(normals[row], rays[ray]), rays[rank])
    for ray in range(d):
        normalize_in_place(rays[ray])
    return rays


@jit_subroutine
def _intersect_half_space(rays: Floats, incidence_masks: Ints, normal: Floats, bit: int) -> tuple[Floats, Ints]:
    """Return the rays and incidence masks after adding `normal`, or empty arrays above `MAX_RAY_COUNT` rays."""
    count, d = rays.shape
    capacity = min(MAX_RAY_COUNT, count + count * count // 4)
    new_rays = np.empty((capacity, d))
    new_masks = np.empty(capacity, np.int64)
    slacks = np.empty(count)
    size = 0
    for i in range(count):
        slacks[i] = compute_dot_product(normal, rays[i])
        if slacks[i] >= -1e-13:
            copy_vector(rays[i], new_rays[size])
            new_masks[size] = incidence_masks[i] | (bit if slacks[i] <= 1e-13 else 0)
            size += 1
    for outer in range(count):
        if slacks[outer] >= -1e-13:
            continue
        for inner in range(count):
            if slacks[inner] > 1e-13 and _are_rays_adjacent(incidence_masks, inner, outer, d):
                if size == capacity:
                    return new_rays[:0], new_masks[:0]
                for j in range(d):
                    new_rays[size, j] = slacks[inner] * rays[outer, j] - slacks[outer] * rays[inner, j]
                normalize_in_place(new_rays[size])
                new_masks[size] = (incidence_masks[inner] & incidence_masks[outer]) | bit
                size += 1
    return new_rays[:size].copy(), new_masks[:size]


@jit_subroutine
def _are_rays_adjacent(incidence_masks: Ints, first: int, second: int, d: int) -> bool:
    """Test whether two rays share at least d − 2 active constraints, and no third ray has all of those active."""
    shared_mask = incidence_masks[first] & incidence_masks[second]
    remaining_bits = shared_mask
    for _ in range(d - 2):
        if remaining_bits == 0:
            return False
        remaining_bits &= remaining_bits - 1
    for third in range(len(incidence_masks)):
        if incidence_masks[third] & shared_mask == shared_mask and third != first and third != second:
            return False
    return True
