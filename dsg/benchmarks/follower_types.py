"""The speed and exactness of solving a matrix game with many follower types, against a MILP on Gurobi."""

import gurobipy as gp
import numpy as np

from dsg.benchmarks.measurement import BenchmarkOptions, BenchmarkRows, Measures, compare_timings, measure_call
from scenarios.arrays import Floats
from scenarios.games.builders import from_arrays
from scenarios.solvers.optimal_policy import solve_myopic_policy

ACTION_COUNT = 5
GUROBI_WORK_LIMIT = 5.0
"""The limit per game, in work units of about a second. A speedup over a search that reaches it is a lower bound."""


def solve_convex_hull_program(rewards: Floats, utilities: Floats, shares: Floats) -> tuple[float, float, float]:
    """Return Gurobi's lower and upper bounds on the value, and its CPU seconds without building the model.

    For each type, the strategy is a sum of one vector in the cone of each response's best-response region, and a binary
    variable selects the vector that is not zero. Its relaxation is the convex hull for each type (Yin and Tambe, 2012).

    Args:
        rewards: The leader's rewards against each type, shape (K, n, m).
        utilities: Each type's payoffs, shape (K, n, m).
        shares: The type probabilities, shape (K,).
    """
    type_count, n, m = rewards.shape
    with (
        gp.Env(params={"OutputFlag": 0, "Threads": 1, "MIPGap": 1e-7, "WorkLimit": GUROBI_WORK_LIMIT}) as environment,
        gp.Model(env=environment) as model,
    ):
        strategy = model.addMVar(n)
        parts = model.addMVar((type_count, n, m))
        is_response = model.addMVar((type_count, m), vtype=gp.GRB.BINARY)
        model.addConstr(strategy.sum() == 1)
        model.addConstr(parts.sum(axis=2) == strategy)
        model.addConstr(parts.sum(axis=1) == is_response)
        for k, b in np.ndindex(type_count, m):
            model.addConstr(np.delete(utilities[k, :, b] - utilities[k].T, b, axis=0) @ parts[k, :, b] >= 0)
        model.setObjective((parts * (shares[:, None, None] * rewards)).sum(), gp.GRB.MAXIMIZE)
        _, seconds = measure_call(model.optimize)
        return model.ObjVal, model.ObjBound, seconds


def _time_against_gurobi(seed: int, type_count: int, reward_count: int) -> Measures:
    rng = np.random.default_rng(seed)
    names = [f"type {k}" for k in range(type_count)]
    utilities = rng.uniform(0, 100, (type_count, ACTION_COUNT, ACTION_COUNT))
    rewards = np.broadcast_to(rng.uniform(0, 100, (reward_count, *utilities.shape[1:])), utilities.shape)
    shares = rng.dirichlet(np.full(type_count, 4))
    scenario = from_arrays(
        dict(zip(names, rewards[:, None], strict=True)),
        types={name: (shares[k], utilities[k].ravel()) for k, name in enumerate(names)},
    )
    if seed == 0:
        solve_myopic_policy(scenario)  # Load the kernels.
    policy, seconds = measure_call(solve_myopic_policy, scenario)
    low, high, gurobi_seconds = solve_convex_hull_program(rewards, utilities, shares)
    return {
        **compare_timings(seconds, gurobi_seconds),
        "gap": policy.gap,
        "gurobi_gap": high - low,
        "distance_from_gurobi_bounds": max(low - policy.values[0], policy.values[0] - high, 0.0),
    }


def benchmark_type_count(options: BenchmarkOptions) -> BenchmarkRows:
    type_count = options.select_size(50, 4)
    for description, reward_count in (("shared rewards", 1), ("rewards by type", type_count)):
        trials = options.run_trials(_time_against_gurobi, 3, type_count, reward_count, is_timed=True)
        yield f"{type_count} types with {description}, against a MILP on Gurobi", trials
