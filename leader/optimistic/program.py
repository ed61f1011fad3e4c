"""The nonconvex planning program P_ε, and the interface of its solvers.

For a state with action values q (n, m), choose a response b, a strategy x and a unit θ in Θ to maximize x · q[:, b],
subject to xᵀD·θ ≥ ε for every alternative response b′. In the paper D = M_b − M_b′, and in general

    D = pair_scales[b, b′] · (M_b − M_b′) + offset
"""

from pkgutil import resolve_name
from typing import NamedTuple, Protocol, Self

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import RunError, make_unknown_name_error

OPTIMALITY_GAP_TOLERANCE = 1e-4
"""A solution is exact when its gap is at most this fraction of the range of the state's action values."""

EQUALITY_TOLERANCE = 1e-11
"""The absolute tolerance for comparing values of order 1, so that no branch depends on rounding errors."""

MARGIN_TOLERANCE = 1e-9
MIN_MARGIN = 1e-6

SOLVERS = {
    "auto": "leader.optimistic.branch_and_cut:BranchAndCutSolver",
    "builtin": "leader.optimistic.branch_and_cut:BranchAndCutSolver",
    "gurobi": "leader.optimistic.gurobi_solver:GurobiSolver",
}


class FeasibleRegion(NamedTuple):
    """The constraints. States with the same available actions have the same region, and differ only in q."""

    matrices: Floats  # (m, n, d), where n counts the available actions alone
    separable_pairs: Bools  # (m, m)
    normals: Floats  # (half-spaces, d): Θ
    margin: float
    pair_scales: Floats  # (m, m)
    offset: Floats  # (d,): zero, except in the relaxation that bounds the best case


class ProgramSolutions(NamedTuple):
    """One solution per state. The value is −∞ if none was found, and the bound is −∞ if the program is infeasible."""

    values: Floats
    upper_bounds: Floats
    strategies: Floats
    thetas: Floats
    responses: Ints

    @classmethod
    def create_empty(cls, state_count: int, region: FeasibleRegion) -> Self:
        _, n, d = region.matrices.shape
        values = np.full(state_count, -np.inf)
        return cls(
            values, -values, np.zeros((state_count, n)), np.zeros((state_count, d)), np.zeros(state_count, np.int64)
        )


class ProgramSolver(Protocol):
    """A global solver of P_ε. One that caches nothing between calls inherits `clear_cache`."""

    def solve(self, region: FeasibleRegion, q: Floats, deadline: float) -> ProgramSolutions:
        """Solve for each state of `q`, shape (states, n, m), or until `time.perf_counter()` passes `deadline`."""

    def clear_cache(self) -> None:
        """Discard all cached work. The caller must do so before it changes Θ."""
        return


def make_solver(name: str) -> ProgramSolver:
    """Import and construct the solver that `name` selects in `SOLVERS`."""
    if name not in SOLVERS:
        raise make_unknown_name_error("solver", name, SOLVERS)
    try:
        solver: ProgramSolver = resolve_name(SOLVERS[name])()
    except ModuleNotFoundError as error:
        raise RunError(f"the {name} solver needs `pip install {error.name}`") from None
    return solver
