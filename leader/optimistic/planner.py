"""GetPolicy of Algorithm 1: the optimistic ε-conservative policy, by backward induction or policy iteration."""

from copy import deepcopy
from dataclasses import asdict, dataclass
from math import inf
from time import perf_counter

import numpy as np

from leader.learner import State, group_states
from leader.optimistic.branch_and_cut import BranchAndCutSolver
from leader.optimistic.cone import compute_support_function
from leader.optimistic.features import FeatureSpace, round_to_grid
from leader.optimistic.program import (
    EQUALITY_TOLERANCE,
    MIN_MARGIN,
    OPTIMALITY_GAP_TOLERANCE,
    FeasibleRegion,
    ProgramSolutions,
    ProgramSolver,
)
from leader.optimistic.version_space import compute_ray_half_spaces
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import progress_status
from scenarios.jit import interpreter
from scenarios.model.payoffs import PayoffTable
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy, run_dynamic_programming
from scenarios.solvers.multiple_lps import solve_stackelberg_states

BOUND_MAX_STATE_WORK = 256
"""Limits the work on an upper bound. A state that reaches the limit only loosens the bound."""


@dataclass(eq=False)
class OptimisticPolicy:
    """A policy with the optimistic θ, the margin and the optimality gap of each state."""

    policy: Policy
    thetas: Floats  # (S, d): the optimistic θ
    margins: Floats  # (S,): ε, or less where no response reaches it
    gaps: Floats  # (S,): upper bound minus value
    is_exact: bool = True
    has_changed: bool = True  # whether the latest call changed anything


class OptimisticPlanner:
    def __init__(
        self, space: FeatureSpace, solver: ProgramSolver, time_limit: float = inf, offset: Floats | None = None
    ) -> None:
        """`time_limit` is in seconds per policy, and `offset` is `FeasibleRegion.offset`."""
        self._offset = np.zeros(space.dimension) if offset is None else offset
        self._space = space
        self._solver = solver
        self._time_limit = time_limit
        game = space.game
        self._game = game
        masks, mask_indices = game.availability_masks
        region_keys = space.tables.indices * len(masks) + mask_indices
        self._depths = {layer: depth for depth, layer in enumerate(game.layers)}
        self._groups = [group_states(region_keys, layer) for layer in game.layers]
        # Rounding before a pair's difference is scaled up would erase that of near duplicates.
        self._matrices = round_to_grid(space.matrices) if (space.pair_scales == 1).all() else space.matrices
        self._regions: dict[int, tuple[Ints, Ints, Floats, FeasibleRegion]] = {}
        self.policy: OptimisticPolicy | None = None  # the latest result, which the next call may update in place
        self._revision: int | None = None
        self._epsilon = 0.0
        if time_limit < inf:  # Interpreted kernels would reach the limit with a worse plan.
            interpreter.is_enabled = False
        self._load_kernels()

    def compute_policy(
        self, normals: Floats, center: Floats, epsilon: float, revision: int | None = None, rebuild_revision: int = 0
    ) -> OptimisticPolicy:
        """Return the optimistic ε-conservative policy for a version space Θ.

        If Θ has only shrunk since the previous call, a state keeps its solution as long as that solution's θ is
        in Θ and the state's action values are unchanged.

        Args:
            normals: The half-spaces of Θ, shape (h, d).
            center: A unit vector in Θ, shape (d,).
            epsilon: The margin ε.
            revision: `VersionSpace.revision`, or None to reuse nothing.
            rebuild_revision: The revision since which Θ has only shrunk.
        """
        deadline = perf_counter() + self._time_limit
        is_unchanged = revision is not None and revision == self._revision
        is_subset = revision is not None and self._revision is not None and self._revision >= rebuild_revision
        plan = self.policy
        if plan and is_subset and epsilon == self._epsilon:
            is_resumable = self._time_limit < inf and not plan.is_exact
            if is_unchanged and not is_resumable:
                plan.has_changed = False
                return plan
            if not is_unchanged:
                self._solver.clear_cache()
            is_excluded = (plan.thetas @ normals.T < -EQUALITY_TOLERANCE).any(axis=1)
            is_stale = is_excluded | (plan.margins == 0) | is_resumable
        else:
            self._solver.clear_cache()
            state_count = len(self._game.states)
            thetas = np.zeros((state_count, len(center)))
            plan = OptimisticPolicy(Policy.from_game(self._game), thetas, *np.zeros((2, state_count)))
            is_stale = np.ones(state_count, bool)
        self.policy = plan
        self._revision = revision
        self._epsilon = epsilon
        plan.has_changed = bool(is_stale.any())
        if plan.has_changed:
            self._solve_stale_states(plan, is_stale, normals, center, epsilon, deadline)
        return plan

    def get_state(self) -> State:
        """Return the latest policy, which later policies reuse."""
        return {"policy": self.policy and asdict(self.policy), "revision": self._revision, "epsilon": self._epsilon}

    def set_state(self, state: State) -> None:
        if fields := deepcopy(state["policy"]):
            self.policy = OptimisticPolicy(Policy(**fields.pop("policy")), **fields)
        self._revision = state["revision"]
        self._epsilon = state["epsilon"]

    def _solve_stale_states(
        self, plan: OptimisticPolicy, is_stale: Bools, normals: Floats, center: Floats, epsilon: float, deadline: float
    ) -> None:
        """Solve the stale states of `plan` in place, halving the margin wherever the program is infeasible."""
        game = self._game
        margins: dict[int, float] = {}
        plan.is_exact = plan.is_exact or bool(is_stale.all())
        previous_action_values = plan.policy.action_values.copy()

        def solve_layer(policy: Policy, layer: range, action_values: Floats) -> None:
            depth = self._depths[layer]
            layer_slice = slice(layer.start, layer.stop)
            # Reserve a fraction of the time for the remaining layers or iterations.
            time_fraction = max(1 / (depth + 1), 0.8 * len(layer) / layer.stop) if game.is_layered else 0.5
            if game.is_layered:
                is_stale[layer_slice] |= _find_changed_states(action_values, previous_action_values[layer_slice])
            else:
                # A state keeps its strategy until its action values change by more than a common offset.
                changes = _compute_ranges(game, action_values - previous_action_values)
                is_stale[:] |= changes > OPTIMALITY_GAP_TOLERANCE * _compute_ranges(game, action_values)
                previous_action_values[is_stale] = action_values[is_stale]
                policy.values[:] = np.vecdot(policy.strategies, action_values[layer, :, policy.responses])
            layer_deadline = (now := perf_counter()) + time_fraction * (deadline - now)
            for key, group in self._groups[depth]:
                states = group[is_stale[group]]
                while len(states):
                    margin = margins.setdefault(key, epsilon)
                    progress_status.set_progress(
                        f"planning with margin {margin:.2g}, layer", len(game.layers) - depth, len(game.layers)
                    )
                    states = self._solve_states(plan, states, key, normals, margin, center, layer_deadline)
                    if len(states):
                        halved = margin / 2
                        margins[key] = halved if halved >= MIN_MARGIN and perf_counter() < deadline else 0.0
            is_stale[layer_slice] = False

        # The layers after the last stale state keep their values.
        run_dynamic_programming(game, solve_layer, plan.policy, range(np.flatnonzero(is_stale)[-1] + 1))

    def _solve_states(
        self,
        plan: OptimisticPolicy,
        states: Ints,
        region_key: int,
        normals: Floats,
        margin: float,
        center: Floats,
        deadline: float,
    ) -> Ints:
        """Solve `states`, which share a feasible region, and return those for which no feasible point was found."""
        policy = plan.policy
        actions, responses, unrounded_matrices, region = self._get_region(region_key)
        region = region._replace(normals=normals, margin=margin)
        q = policy.action_values.take(states, 0).take(actions, 1).take(responses, 2)
        if margin:
            solutions = self._solver.solve(region, q, deadline)
        else:
            # Without a margin, commitments lie on ties, so they need the unrounded features.
            solutions = _solve_for_known_theta(center, region._replace(matrices=unrounded_matrices), q)
        if (solutions.upper_bounds > solutions.values).any():
            tolerances = OPTIMALITY_GAP_TOLERANCE * np.ptp(q, axis=(1, 2))
            if margin and deadline == inf:
                _improve_unproven_solutions(solutions, 2 * tolerances, region, q, center)
            plan.is_exact &= bool((solutions.upper_bounds <= solutions.values + tolerances * (1 + 1e-5)).all())
        is_solved = solutions.values > -inf
        policy.values[states] = solutions.values
        policy.responses[states] = responses[solutions.responses]
        policy.strategies[states[:, None], actions] = solutions.strategies
        plan.gaps[states] = solutions.upper_bounds - np.where(is_solved, solutions.values, 0.0)
        plan.margins[states] = margin
        # With no alternative response every θ is feasible, and the solver returns zeros.
        plan.thetas[states] = np.where(solutions.thetas.any(axis=1, keepdims=True), solutions.thetas, center)
        return states[~is_solved]

    def _get_region(self, key: int) -> tuple[Ints, Ints, Floats, FeasibleRegion]:
        """Return the available actions and responses, their unrounded features, and their region without Θ and ε."""
        if key not in self._regions:
            space = self._space
            masks, _ = self._game.availability_masks
            table_index, mask_index = divmod(key, len(masks))
            responses = np.flatnonzero(space.tables.available_responses[table_index])
            entries = responses[:, None], space.get_matrix_rows(mask_index, table_index)
            pairs = responses[:, None], responses
            separable_pairs = space.get_separable_pairs(mask_index, table_index)[pairs]
            region = FeasibleRegion(
                self._matrices[entries], separable_pairs, np.empty(0), 0.0, space.pair_scales[pairs], self._offset
            )
            self._regions[key] = np.flatnonzero(masks[mask_index]), responses, space.matrices[entries], region
        return self._regions[key]

    def _load_kernels(self) -> None:
        """Load or compile the kernels, so that this is excluded from the planning time and its limit."""
        Policy.from_game(self._game).update_action_values(self._game, range(0))
        trivial_region = FeasibleRegion(
            np.zeros((1, 1, 1)), np.zeros((1, 1), bool), np.empty((0, 1)), 1.0, np.eye(1), np.zeros(1)
        )
        self._solver.solve(trivial_region, np.zeros((1, 1, 1)), inf)
        _solve_for_known_theta(np.ones(1), trivial_region, np.zeros((1, 1, 1)))


def compute_value_upper_bounds(space: FeatureSpace, normals: Floats, center: Floats, time_limit: float) -> Floats:
    """Bound each state's Stackelberg value from above, for every θ in Θ.

    A margin of 0 cannot be used, since θ = 0 would satisfy it. But a unit θ has c·θ ≥ 1/√d for some signed
    coordinate axis c, so each of its best responses, ties included, satisfies xᵀD·θ + δ·√d·c·θ ≥ δ. That is the
    planning program with an offset, and it is solved for each axis that Θ can reach.

    Args:
        space: The coordinates of Θ.
        normals: The half-spaces of Θ, shape (h, d).
        center: A unit vector in Θ, shape (d,).
        time_limit: The time limit in seconds.

    Returns:
        The bounds in reward units, shape (S,).
    """
    axes = np.sqrt(space.dimension) * np.vstack([np.eye(space.dimension), -np.eye(space.dimension)])
    axes = axes[compute_support_function(axes, normals) >= 1 - MIN_MARGIN]
    bounds = np.full(len(space.game.states), -inf)
    for axis in axes:
        # Doubling the offset leaves room for rounding errors and for the follower's tie tolerance.
        planner = OptimisticPlanner(
            space, BranchAndCutSolver(BOUND_MAX_STATE_WORK), time_limit / len(axes), 2 * MIN_MARGIN * axis
        )
        plan = planner.compute_policy(normals, center, MIN_MARGIN)
        later_gap = 0.0
        if not (game := space.game).is_layered:
            tolerances = OPTIMALITY_GAP_TOLERANCE * _compute_ranges(game, plan.policy.action_values)
            later_gap = plan.policy.gap + (plan.gaps + tolerances).max() * game.effective_horizon
        for layer in reversed(space.game.layers):
            bounds[layer] = np.maximum(bounds[layer], plan.policy.values[layer] + plan.gaps[layer] + later_gap)
            later_gap += plan.gaps[layer].max()
    return bounds


def _find_changed_states(current: Floats, previous: Floats) -> Bools:
    """Return a mask of the states whose action values differ by more than rounding error."""
    changed: Bools = np.abs(current - previous).max(axis=(1, 2)) > 1e-13 * np.abs(current).max(axis=(1, 2))
    return changed


def _compute_ranges(game: Game, action_values: Floats) -> Floats:
    """Return each state's range of `action_values` (S, n, m) over the available actions and responses."""
    available = game.available[:, :, None] & game.available_responses[:, None]
    maxima = action_values.max(axis=(1, 2), where=available, initial=-inf)
    ranges: Floats = maxima - action_values.min(axis=(1, 2), where=available, initial=inf)
    return ranges


def _improve_unproven_solutions(
    solutions: ProgramSolutions, max_gaps: Floats, region: FeasibleRegion, q: Floats, center: Floats
) -> None:
    """Where the search left a gap above `max_gaps`, take the solution for the center of Θ if that is better."""
    states = np.flatnonzero(solutions.upper_bounds > solutions.values + max_gaps)
    if len(states):
        center_region = region._replace(normals=compute_ray_half_spaces(center))
        candidates = BranchAndCutSolver(BOUND_MAX_STATE_WORK).solve(center_region, q[states], inf)
        is_better = candidates.values > solutions.values[states]
        for column, candidate_column in zip(
            solutions, candidates._replace(upper_bounds=solutions.upper_bounds[states]), strict=True
        ):
            column[states[is_better]] = candidate_column[is_better]


def _solve_for_known_theta(theta: Floats, region: FeasibleRegion, q: Floats) -> ProgramSolutions:
    """Return the optimal commitments for `theta` with no margin. This is the fallback below `MIN_MARGIN`."""
    solutions = ProgramSolutions.create_empty(len(q), region)
    utilities = PayoffTable(region.matrices.transpose(1, 0, 2)).compute_utilities(theta)
    solve_stackelberg_states(
        q,
        np.ones(q.shape[:2], bool),
        np.ones((1, q.shape[2]), bool),
        utilities.table[None].copy(),
        utilities.rounding_error[None].copy(),
        solutions.values,
        solutions.strategies,
        solutions.responses,
    )
    solutions.upper_bounds[:] = q.max(axis=(1, 2))
    return solutions
