"""A solver of P_ε that builds one Gurobi model per state and response, as the paper does."""

from concurrent.futures import ThreadPoolExecutor
from math import inf
from time import perf_counter

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from leader.optimistic.program import OPTIMALITY_GAP_TOLERANCE, FeasibleRegion, ProgramSolutions, ProgramSolver
from scenarios.arrays import Floats
from scenarios.errors import RunError

GUROBI_WORK_LIMIT = 60.0
"""The limit for one model, in Gurobi's deterministic work units of about one second."""


class GurobiSolver(ProgramSolver):
    def __init__(self, **parameters: float) -> None:
        """Start a Gurobi environment, in which `parameters` override the default Gurobi parameters."""
        settings = {"OutputFlag": 0, "Threads": 1, "NonConvex": 2, "MIPGap": 0.0, "WorkLimit": GUROBI_WORK_LIMIT}
        try:
            self._environment = gp.Env(params=settings | parameters)
        except gp.GurobiError as error:
            raise _to_run_error(error) from None

    def solve(self, region: FeasibleRegion, q: Floats, deadline: float) -> ProgramSolutions:
        solutions = ProgramSolutions.create_empty(len(q), region)
        for s, values in enumerate(q):
            min_value = values.min()
            value_range = np.ptp(values) or 1.0
            solutions.upper_bounds[s] = -inf
            for b, objective in enumerate((values.T - min_value) / value_range):
                try:
                    bound, point = self._solve_for_response(region, b, objective, deadline)
                except gp.GurobiError as error:
                    raise _to_run_error(error) from None
                solutions.upper_bounds[s] = max(solutions.upper_bounds[s], min_value + value_range * bound)
                if point is not None and (value := point[0] @ values[:, b]) > solutions.values[s]:
                    solutions.values[s] = value
                    solutions.responses[s] = b
                    solutions.strategies[s], solutions.thetas[s] = point
            solutions.upper_bounds[s] = max(solutions.upper_bounds[s], solutions.values[s])
        return solutions

    def _solve_for_response(
        self, region: FeasibleRegion, b: int, objective: Floats, deadline: float
    ) -> tuple[float, tuple[Floats, Floats] | None]:
        """Return an upper bound for response `b`, and the best (x, θ), or None if no feasible point was found."""
        if perf_counter() > deadline:
            return objective.max(), None
        matrices = region.matrices
        with gp.Model(env=self._environment) as model:
            model.Params.MIPGapAbs = OPTIMALITY_GAP_TOLERANCE
            model.Params.TimeLimit = max(deadline - perf_counter(), 0.0)
            x = list(model.addVars(matrices.shape[1], ub=1.0).values())
            theta = list(model.addVars(matrices.shape[2], lb=-1.0, ub=1.0).values())
            model.addConstr(gp.quicksum(x) == 1)
            model.addConstr(gp.quicksum(t * t for t in theta) <= 1)
            for normal in region.normals:
                model.addConstr(gp.LinExpr(normal.tolist(), theta) >= 0)
            differences = region.pair_scales[b, :, None, None] * (matrices[b] - matrices) + region.offset
            for difference in differences[region.separable_pairs[b]]:
                terms = (entry * x[a] * theta[j] for (a, j), entry in np.ndenumerate(difference))
                model.addConstr(gp.quicksum(terms) >= region.margin)
            model.setObjective(gp.LinExpr(objective.tolist(), x), GRB.MAXIMIZE)
            _optimize_model(model)
            if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
                return -inf, None
            bound = min(getattr(model, "ObjBound", inf), objective.max())
            if not model.SolCount:
                return bound, None
            strategy = np.array([max(v.X, 0.0) for v in x])
            direction = np.array([v.X for v in theta])
        return bound, (strategy / strategy.sum(), direction / (np.linalg.norm(direction) or 1.0))


def _optimize_model(model: gp.Model) -> None:
    """Optimize `model` in a worker thread, because in the main thread Gurobi intercepts SIGINT.

    Errors are raised by `sync`, because those of `optimize` have no message outside the main thread.
    """
    model.optimizeAsync()
    with ThreadPoolExecutor(1) as executor:
        try:
            executor.submit(model.sync).result()
        except BaseException:
            model.terminate()
            raise


def _to_run_error(error: gp.GurobiError) -> RunError:
    exceeds_license = error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED
    cause = "this game is too large for the Gurobi licence" if exceeds_license else "Gurobi cannot run"
    return RunError(
        f"{cause} ({error}). Use --solver builtin, which needs no licence; or renew the bundled one with "
        "`pip install --upgrade gurobipy`; or set GRB_LICENSE_FILE to a full licence"
    )
