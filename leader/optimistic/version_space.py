"""The version space Θ: the unit vectors θ under which every accepted observation is a best response.

An observation is a block of m rows, which are the unit normals of its half-spaces, or zeros. A row is strict if
tie-breaking favors that alternative response, so that a tie cannot explain the observation. The known signs of θ are
further rows of every block, so that no consistent subset violates them.

Inconsistent observations pose a maximum feasible subsystem problem, which is NP-hard. The solution is exact if at
most one observation must be rejected, or if few are distinct. Otherwise it is the result of a local search.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from leader.learner import MAX_REJECTED_STEP_COUNT, MISFIT_MESSAGE_PREFIX, AttributeState, Belief, State
from leader.optimistic.cone import (
    compute_enclosing_rays,
    compute_max_margin,
    compute_support_function,
    find_irredundant_half_spaces,
    project_onto_cone,
)
from leader.optimistic.features import FeatureSpace, normalize_rows, round_to_grid
from scenarios.arrays import Bools, Floats, Ints, find_unique_rows
from scenarios.errors import progress_status

REDUNDANCY_TOLERANCE = 1e-9
"""A half-space is redundant if no unit θ in Θ violates it by more than this."""
MIN_CONE_WIDTH = 1e-7
"""A cone with a smaller maximum margin is flat: it has no interior."""
FLAT_CONE_SLACK = 1e-8
"""A flat cone is relaxed by this much, because rounding can make the hyperplanes of exact ties disjoint."""
REDUNDANCY_REMOVAL_THRESHOLD = 200
"""Redundant rows are removed only above this row count, because a redundant strict row can still exclude a tie."""

MAX_CONSISTENCY_TEST_COUNT = 4096
"""The work limit of branch and bound, which suffices for every subset of 12 observations."""
MAX_BRANCHING_OBSERVATION_COUNT = 100

MAX_OBSERVATION_COUNT = 256
"""The number of distinct observations, besides those that define Θ, stored for resolving contradictions."""
MAX_STEPS_PER_OBSERVATION = 64

HALF_LIFE_STEPS = 100
"""The half-life of an observation's weight in resolving a contradiction."""

FIT_WINDOW_STEPS = 200
MAX_CONTRADICTION_RATE = 0.05
TOLERATED_CONTRADICTION_COUNT = 2
"""The model is rejected if the contradictions in the window exceed both this rate and the tolerated count."""
ADVERSARIAL_RUN_LENGTH = 20
"""After this many consecutive worst responses for the leader, exceeding the tolerated count suffices."""


def find_interior_point(rows: Floats, strict: Bools) -> Floats | None:
    """Return the unit θ with the largest margin on `rows`, shape (k, d), or None if they are infeasible.

    The rows that the mask `strict` selects require a positive margin.
    """
    is_nonzero = rows.any(axis=1)
    rows = rows[is_nonzero]
    strict = strict[is_nonzero]
    d = rows.shape[1]
    theta = np.empty(d)
    if not len(rows):
        return np.full(d, d**-0.5)
    if compute_max_margin(rows, rows[:0], theta, np.empty(len(rows))) > MIN_CONE_WIDTH:
        return theta
    # The interior is empty, because of either exact ties or a contradiction.
    if strict.any():
        weak = rows[~strict] + FLAT_CONE_SLACK * rows[strict].mean(axis=0)
        margin = compute_max_margin(rows[strict], weak, theta, np.empty(strict.sum()))
        # If the true margin is 0, `theta` is amplified rounding error and may be infeasible.
        return theta if margin > MIN_CONE_WIDTH and (weak @ theta > -FLAT_CONE_SLACK).all() else None
    for axis in np.vstack([np.eye(d), -np.eye(d)]):
        if (length := project_onto_cone(axis, rows + FLAT_CONE_SLACK * axis, theta, np.empty(len(rows)))) > 0.5 / d:
            return theta / length
    return None


def relax_tight_half_spaces(rows: Floats, center: Floats) -> Floats:
    """Return `rows`, with those that are tight at `center` tilted to a slack of `FLAT_CONE_SLACK`."""
    is_tight = rows.any(axis=1) & (rows @ center < FLAT_CONE_SLACK / 2)
    return round_to_grid(rows + np.outer(is_tight * (FLAT_CONE_SLACK - rows @ center), center))


def compute_ray_half_spaces(theta: Floats) -> Floats:
    """Return the normals, shape (2d − 1, d), of a cone that holds only the direction of a unit θ, shape (d,)."""
    perpendiculars = np.linalg.svd(theta[None]).Vh[1:]
    return relax_tight_half_spaces(np.vstack([theta, perpendiculars, -perpendiculars]), theta)


def find_facets(rows: Floats, strict: Bools) -> Ints:
    """Return the indices of the irredundant `rows`, shape (k, d), in time approximately linear in k."""
    # In random order few rows per batch are irredundant. Strict rows come first, so they survive duplicates.
    order = np.random.default_rng(0).permutation(np.flatnonzero(rows.any(axis=1)))
    order = order[np.argsort(~strict[order], kind="stable")]
    kept: Ints = order[:0]
    processed_count = 0
    while processed_count < len(order):
        batch = order[processed_count : 2 * processed_count + 32]
        processed_count += len(batch)
        kept = np.append(kept, batch[compute_support_function(-rows[batch], rows[kept]) > REDUNDANCY_TOLERANCE])
        kept = kept[find_irredundant_half_spaces(rows[kept], REDUNDANCY_TOLERANCE)]
    return kept


def extend_consistent_subset(blocks: Floats, strict: Bools, selected: Bools, candidates: Iterable[int]) -> Bools:
    """Greedily add `candidates` to the consistent subset `selected`, and return the new mask.

    Args:
        blocks: The observations, shape (N, m, d).
        strict: The mask of strict rows, shape (N, m).
        selected: The mask of the initial subset, shape (N,).
        candidates: The indices to try, in order.
    """
    selected = selected.copy()
    d = blocks.shape[2]
    rows = blocks[selected].reshape(-1, d)
    row_is_strict = strict[selected].ravel()
    if (theta := find_interior_point(rows, row_is_strict)) is not None:
        rows = relax_tight_half_spaces(rows, theta)
        if len(rows) > REDUNDANCY_REMOVAL_THRESHOLD:
            kept = find_facets(rows, row_is_strict)
            rows = rows[kept]
            row_is_strict = row_is_strict[kept]
    pending: list[int] = []  # accepted without a solve, since θ satisfied them
    is_nonzero = np.logical_or.reduce(blocks, axis=2)
    for i in candidates:
        if theta is None or not (blocks[i] @ theta > REDUNDANCY_TOLERANCE).all(where=is_nonzero[i]):
            rows = np.vstack([rows, *blocks[pending]])
            row_is_strict = np.hstack([row_is_strict, *strict[pending]])
            pending = []
            point = find_interior_point(np.vstack([rows, blocks[i]]), np.hstack([row_is_strict, strict[i]]))
            if point is None:
                continue
            theta = point
        selected[i] = True
        pending.append(i)
    return selected


def find_max_consistent_subset(blocks: Floats, strict: Bools) -> Bools:
    """Return the mask, shape (N,), of the largest consistent subset found, preferring later observations.

    Args:
        blocks: The observations, shape (N, m, d).
        strict: The mask of strict rows, shape (N, m).
    """
    count = len(blocks)
    if _is_consistent(blocks, strict):
        return np.ones(count, bool)
    progress_status.set_progress("finding the largest consistent subset of the rows")
    distinct, inverse_indices = find_unique_rows(np.hstack([blocks.reshape(count, -1), strict]))
    # Later rows get a tie-breaking bonus, and all bonuses sum to less than 1.
    weights = np.bincount(inverse_indices, 1 + np.arange(count) / count**2).astype(float)
    return _find_max_weight_subset(blocks[distinct], strict[distinct], weights)[inverse_indices]


@dataclass(eq=False, slots=True)
class _Observation:
    """A distinct observation, with its exponentially decayed count and the latest steps at which it occurred."""

    rows: Floats  # (m, d)
    strict: Bools  # (m,)
    is_accepted: bool = False
    weight: float = 0.0  # as of its latest step
    steps: deque[int] = field(default_factory=lambda: deque(maxlen=MAX_STEPS_PER_OBSERVATION))

    def compute_weight(self, seq: int) -> float:
        return self.weight * 0.5 ** ((seq - self.steps[-1]) / HALF_LIFE_STEPS) if self.steps else 0.0


class VersionSpace(AttributeState):
    """Θ, represented by its irredundant half-spaces.

    Attributes:
        normals: The inward normals, shape (h, d).
        center: The unit θ with the largest margin, shape (d,).
        revision: A counter that increases whenever Θ is updated.
        rebuild_revision: The revision since which Θ has only shrunk.
    """

    _state_attributes = (
        "normals",
        "center",
        "revision",
        "rebuild_revision",
        "_unrelaxed_normals",
        "_strict",
        "_worst_response_count",
    )

    def __init__(self, space: FeatureSpace, revision: int = 0) -> None:
        self.feature_space = space
        self.normals: Floats = np.empty((0, space.dimension))
        self.center: Floats = np.full(space.dimension, space.dimension**-0.5)
        self.revision = revision
        self.rebuild_revision = revision
        self._unrelaxed_normals = self.normals  # kept so that repeated relaxation of a flat Θ cannot accumulate
        self._strict: Bools = np.empty(0, bool)
        self._sources: list[_Observation] = []  # the observation that gave each half-space
        self._observations: dict[tuple[tuple[float, ...], int, tuple[int, ...], int], _Observation] = {}
        self._evicted_rejected_steps: deque[int] = deque(maxlen=MAX_REJECTED_STEP_COUNT)
        self._contradictions: deque[bool] = deque(maxlen=FIT_WINDOW_STEPS)
        self._worst_response_count = 0  # consecutive
        # Load the kernels before the first timed step.
        find_irredundant_half_spaces(self.normals, REDUNDANCY_TOLERANCE)
        compute_support_function(self.normals, self.normals)
        find_interior_point(np.eye(1), np.ones(1, bool))
        if len(space.sign_normals):
            # An all-zero strategy implies nothing, so only the signs remain.
            prior = self._create_observation((0.0,) * space.game.shape[0], 0, (), 0)
            self._observations[(), -1, (), -1] = prior
            self._try_intersect(prior)

    def update(
        self, seq: int, strategy: tuple[float, ...], prefer: Sequence[int], response: int, state: int = 0
    ) -> bool:
        """Intersect Θ with one observation (Update of Algorithm 1), and return whether it is a contradiction.

        Args:
            seq: The step's sequence number.
            strategy: The leader's commitment.
            prefer: The tie-breaking order that the follower received.
            response: The follower's action.
            state: The index of the state in which the step was played.
        """
        self._worst_response_count = self._worst_response_count + 1 if response == prefer[-1] else 0
        preferred_responses = tuple(prefer[: prefer.index(response)])
        key = (strategy, response, preferred_responses, self.feature_space.tables.indices.item(state))
        observation = self._observations.pop(key, None)
        if observation is None:
            observation = self._create_observation(strategy, response, preferred_responses, state)
            if not self._check_sign_constraints(observation.rows):
                self._contradictions.append(True)
                self._evicted_rejected_steps.append(seq)
                return True
            self._evict_oldest_observation()
        self._observations[key] = observation
        observation.weight = observation.compute_weight(seq) + 1
        observation.steps.append(seq)
        contradiction = not (observation.is_accepted or self._try_intersect(observation))
        self._contradictions.append(contradiction)
        if contradiction:
            self._resolve_contradiction(seq)
        return contradiction

    def read_history(self, strategies: Floats, responses: Ints, strict: Bools, states: Ints | None = None) -> Bools:
        """Rebuild Θ from N equally weighted observations, and return the mask of those accepted, shape (N,)."""
        if (tables := self.feature_space.tables).varies_by_state:
            strict = strict & tables.available_responses[tables.indices[states]]
        blocks, strict = self._create_blocks(strategies, responses, strict, states)
        is_accepted = self._check_sign_constraints(blocks)
        is_accepted[is_accepted.copy()] = find_max_consistent_subset(blocks[is_accepted], strict[is_accepted])
        if is_accepted.any():
            self._rebuild_cone(blocks[is_accepted], strict[is_accepted])
        self._set_contradictions((~is_accepted).tolist())
        return is_accepted

    @property
    def misfit_reason(self) -> str | None:
        """The evidence against a best-responding follower, as a clause for the user, or None."""
        count = sum(self._contradictions)
        window_size = len(self._contradictions)
        if count <= TOLERATED_CONTRADICTION_COUNT or (
            count <= MAX_CONTRADICTION_RATE * window_size and self._worst_response_count < ADVERSARIAL_RUN_LENGTH
        ):
            return None
        return (
            f"this learner assumes exact best responses, and {count:,} of the last {window_size:,} responses "
            "contradicted the rest. --learner posterior fits other response models"
        )

    def belief(self) -> Belief:
        """Return the center of Θ in the user's units, with intervals and an angle that enclose Θ."""
        # Lengths and angles are those of the user's units, so the cone is expressed in an orthonormal basis there.
        space = self.feature_space
        axes = np.ascontiguousarray(np.linalg.qr(space.basis.T).Q)
        normals = normalize_rows(self.normals @ space.basis @ axes)
        low = -compute_support_function(-axes, normals)
        high = compute_support_function(axes, normals)
        theta = space.to_user_thetas(self.center)
        if len(rays := space.to_user_thetas(compute_enclosing_rays(self.normals))):
            # A weight of constant sign has its minimum magnitude on an extreme ray.
            low = np.where(rays.min(axis=0) > 0, rays.min(axis=0), low)
            high = np.where(rays.max(axis=0) < 0, rays.max(axis=0), high)
        if len(rays) and (rays @ theta).min() > 0:
            chord = np.linalg.norm(rays - theta, axis=1).max()
        else:
            chord = np.linalg.norm(np.maximum(high - theta, theta - low))
        rejected_steps = [seq for item in self._observations.values() if not item.is_accepted for seq in item.steps]
        return Belief(
            theta=theta.tolist(),
            low=(np.minimum(low, theta) + 0.0).tolist(),
            high=np.maximum(high, theta).tolist(),
            spread_degrees=float(np.degrees(2 * np.arcsin(min(chord / 2, 1.0)))),
            disbelieved=sorted([*self._evicted_rejected_steps, *rejected_steps])[-MAX_REJECTED_STEP_COUNT:],
            conclusion=self.misfit_reason and f"{MISFIT_MESSAGE_PREFIX}: {self.misfit_reason}.",
            fits=not self.misfit_reason,
        )

    def get_state(self) -> State:
        observations = list(self._observations.values())
        return super().get_state() | {
            "keys": list(self._observations),
            "rows": np.array([item.rows for item in observations]),
            "strict": np.array([item.strict for item in observations]),
            "statistics": [[item.is_accepted, item.weight, list(item.steps)] for item in observations],
            "sources": [observations.index(source) for source in self._sources],
            "evicted_rejected_steps": list(self._evicted_rejected_steps),
            "contradictions": list(self._contradictions),
        }

    def set_state(self, state: State) -> None:
        """Restore `state` into a newly constructed version space."""
        super().set_state(state)
        observations = [
            _Observation(rows.copy(), strict.copy(), is_accepted, weight, deque(steps, MAX_STEPS_PER_OBSERVATION))
            for rows, strict, (is_accepted, weight, steps) in zip(
                state["rows"], state["strict"], state["statistics"], strict=True
            )
        ]
        self._observations = dict(zip(state["keys"], observations, strict=True))
        self._sources = [observations[index] for index in state["sources"]]
        self._evicted_rejected_steps.extend(state["evicted_rejected_steps"])
        self._set_contradictions(state["contradictions"])

    def _set_contradictions(self, contradictions: list[bool]) -> None:
        self._contradictions = deque(contradictions, max(len(contradictions), FIT_WINDOW_STEPS))

    def _create_observation(
        self, strategy: tuple[float, ...], response: int, preferred_responses: tuple[int, ...], state: int
    ) -> _Observation:
        strict = np.bincount(np.array(preferred_responses, int), minlength=self.feature_space.game.shape[1]) > 0
        (rows,), (strict,) = self._create_blocks(np.array([strategy]), [response], strict[None], np.array([state]))
        return _Observation(rows, strict)

    def _create_blocks(
        self, strategies: Floats, responses: ArrayLike, strict: Bools, states: Ints | None
    ) -> tuple[Floats, Bools]:
        """Return the half-spaces (N, m + k, d) and strict mask of N observations, with the k sign constraints last."""
        blocks = self.feature_space.compute_half_spaces(strategies, responses, states)
        sign_rows = self.feature_space.sign_normals[None].repeat(len(blocks), axis=0)
        return np.hstack([blocks, sign_rows]), np.hstack([strict, np.zeros(sign_rows.shape[:2], bool)])

    def _check_sign_constraints(self, blocks: Floats) -> Bools:
        """Return a mask of the `blocks` (…, m, d) that are consistent with the known sign of a game's only weight."""
        space = self.feature_space
        signs = space.game.signs * (space.game.shape[2] == 1)
        is_valid: Bools = (blocks @ (space.basis @ signs)).min(axis=-1) >= 0
        return is_valid

    def _try_intersect(self, observation: _Observation) -> bool:
        """Intersect Θ with `observation` and return True, unless the intersection is empty."""
        is_cutting = compute_support_function(-observation.rows, self.normals) > REDUNDANCY_TOLERANCE
        # A strict row can rule out a flat Θ without cutting it.
        is_relevant = is_cutting | (
            observation.strict & observation.rows.any(axis=1) & (observation.rows @ self.center <= MIN_CONE_WIDTH)
        )
        if is_relevant.any():
            rows = np.vstack([self._unrelaxed_normals, observation.rows[is_relevant]])
            strict = np.append(self._strict, observation.strict[is_relevant])
            if (center := find_interior_point(rows, strict)) is None:
                return False
            normals = relax_tight_half_spaces(rows, center)
            kept = np.flatnonzero(find_irredundant_half_spaces(normals, REDUNDANCY_TOLERANCE))
            sources = self._sources + [observation] * int(is_relevant.sum())
            self._sources = [sources[i] for i in kept]
            self._set_cone(rows, strict, normals, kept)
            self.center = center
        observation.is_accepted = True
        return True

    def _resolve_contradiction(self, seq: int) -> None:
        """Reject either the newest observation or those that conflict with it, whichever has less weight."""
        observations = list(self._observations.values())
        blocks = np.array([item.rows for item in observations])
        strict = np.array([item.strict for item in observations])
        weights = np.array([item.compute_weight(seq) for item in observations])
        is_accepted = np.array([item.is_accepted for item in observations])
        order = [len(observations) - 1, *np.argsort(-weights[:-1], kind="stable").tolist()]
        alternative = extend_consistent_subset(blocks, strict, np.zeros(len(observations), bool), order)
        if weights[alternative & ~is_accepted].sum() > weights[is_accepted & ~alternative].sum() * (1 + 1e-12):
            for item, kept in zip(observations, alternative.tolist(), strict=True):
                item.is_accepted = kept
            sources = np.flatnonzero(alternative)[self._rebuild_cone(blocks[alternative], strict[alternative])]
            self._sources = [observations[i] for i in sources]

    def _rebuild_cone(self, blocks: Floats, strict: Bools) -> Ints:
        """Set Θ from consistent `blocks`, and return the index of the block that gave each half-space."""
        rows = blocks.reshape(-1, self.feature_space.dimension)
        row_is_strict = strict.ravel()
        if (center := find_interior_point(rows, row_is_strict)) is not None:
            self.center = center
        normals = rows if center is None else relax_tight_half_spaces(rows, center)
        kept = find_facets(normals, row_is_strict)
        self._set_cone(rows, row_is_strict, normals, kept)
        self.rebuild_revision = self.revision
        return kept // int(blocks.shape[1])

    def _set_cone(self, rows: Floats, strict: Bools, relaxed_rows: Floats, kept: Ints) -> None:
        self.normals = relaxed_rows[kept]
        self._unrelaxed_normals = rows[kept]
        self._strict = strict[kept]
        self.revision += 1

    def _evict_oldest_observation(self) -> None:
        if len(self._observations) >= MAX_OBSERVATION_COUNT + len(self._sources):
            facet_sources = set(self._sources)
            oldest = next(key for key, item in self._observations.items() if item not in facet_sources)
            if not (item := self._observations.pop(oldest)).is_accepted:
                self._evicted_rejected_steps.extend(item.steps)


def _is_consistent(blocks: Floats, strict: Bools) -> bool:
    return find_interior_point(blocks.reshape(-1, blocks.shape[2]), strict.ravel()) is not None


def _find_max_weight_subset(blocks: Floats, strict: Bools, weights: Floats) -> Bools:
    count, m, d = blocks.shape
    # A single outlier belongs to every infeasibility certificate.
    rows = blocks.reshape(-1, d)
    is_nonzero = blocks.any(axis=2)
    dual_weights = np.empty(is_nonzero.sum())
    compute_max_margin(rows[is_nonzero.ravel()], rows[:0], np.empty(d), dual_weights)
    for suspect in np.unique(np.flatnonzero(is_nonzero)[dual_weights > REDUNDANCY_TOLERANCE] // m):
        others: Bools = np.arange(count) != suspect
        if weights[suspect] < 2 and _is_consistent(blocks[others], strict[others]):
            return others
    slacks = (blocks @ _run_random_line_search(blocks, weights, np.random.default_rng(0))).min(
        axis=1, where=is_nonzero, initial=1.0
    )
    order = np.lexsort((-slacks.round(9), -np.floor(weights)))
    kept = slacks > REDUNDANCY_TOLERANCE
    kept = extend_consistent_subset(blocks, strict, kept, order[~kept[order]].tolist())
    return _run_branch_and_bound(blocks, strict, weights, kept) if count <= MAX_BRANCHING_OBSERVATION_COUNT else kept


def _run_branch_and_bound(blocks: Floats, strict: Bools, weights: Floats, best: Bools) -> Bools:
    """Improve on the subset `best` by branching on each observation, in order of decreasing weight.

    Unlike the line search, this finds θ that lie on ties.
    """
    order = np.argsort(-weights, kind="stable")
    test_count = 0
    branches = [(0, np.ones(len(order), bool))]  # (depth, mask of the observations not rejected)
    while branches and test_count < MAX_CONSISTENCY_TEST_COUNT:
        depth, kept = branches.pop()
        if weights[kept].sum() <= weights[best].sum() * (1 + 1e-12):
            continue
        if depth == len(order):
            best = kept
            continue
        branches.append((depth + 1, kept & (np.arange(len(order)) != order[depth])))
        subset = order[: depth + 1][kept[order[: depth + 1]]]
        test_count += 1
        if _is_consistent(blocks[subset], strict[subset]):
            branches.append((depth + 1, kept))
    return best


def _run_random_line_search(blocks: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Return a unit θ that locally maximizes the weight of satisfied observations, by exact line searches."""
    count, _, d = blocks.shape
    if d == 1:
        starts = [np.ones(1)]
        line_count = 0
    elif count > 2000:
        starts = [_run_random_line_search(blocks[::4].copy(), weights[::4], rng)]
        line_count = 15 * min(d, 8)
    else:
        starts = list(rng.normal(size=(12, d)))
        line_count = 30 * min(d, 8)
    columns = np.ascontiguousarray(blocks.transpose(1, 0, 2))
    # A response that requires a tie holds only on a hyperplane, which rounding must not widen to an interval.
    thresholds = np.where(columns.any(axis=2), 2 * REDUNDANCY_TOLERANCE, 0.0)
    candidates = []
    for theta in starts:
        for _ in range(line_count):
            theta = _maximize_along_random_line(columns, thresholds, weights, theta, rng)
            theta /= np.linalg.norm(theta)
        candidates += [theta, -theta]
    return max(candidates, key=lambda theta: weights[(columns @ theta >= thresholds).all(axis=0)].sum())


def _maximize_along_random_line(
    columns: Floats, thresholds: Floats, weights: Floats, theta: Floats, rng: np.random.Generator
) -> Floats:
    """Return the point of a random line through `theta` where the observations' intervals have most weight."""
    direction = rng.normal(size=len(theta))
    intercepts = columns @ theta
    slopes = columns @ direction
    crossing = (thresholds - intercepts) / np.where(slopes == 0, 1.0, slopes)
    low = np.where(slopes > 0, crossing, -1e6).max(axis=0)
    high = np.where(slopes < 0, crossing, 1e6).min(axis=0)
    is_nonempty = low < high
    if not is_nonempty.any():
        return direction
    breakpoints = np.concatenate([low[is_nonempty], high[is_nonempty]])
    order = np.argsort(breakpoints)
    totals = np.concatenate([weights[is_nonempty], -weights[is_nonempty]])[order].cumsum()[:-1]
    peak = (totals >= totals.max() * (1 - 1e-12)).argmax()
    return theta + float(np.tan(rng.uniform(*np.arctan(breakpoints[order[peak : peak + 2]])))) * direction
