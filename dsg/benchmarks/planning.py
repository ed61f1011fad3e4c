"""The speed, scaling and exactness of planning in tabular games, with Gurobi and SciPy as references."""

import json
from collections.abc import Iterable
from functools import partial
from math import ceil, inf, log
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dsg.api import plan, run
from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    compare_sizes,
    compare_timings,
    create_temporary_directory,
    get_peak_memory_megabytes,
    measure_call,
)
from dsg.io.games import GameLike, load
from dsg.io.histories import read_history
from dsg.output import write_csv
from dsg.plans.solve import solve
from leader.optimistic.branch_and_cut import BranchAndCutSolver
from leader.optimistic.features import FeatureSpace, compute_epsilon, get_feature_space
from leader.optimistic.gurobi_solver import GurobiSolver
from leader.optimistic.planner import OptimisticPlanner
from leader.optimistic.program import OPTIMALITY_GAP_TOLERANCE, FeasibleRegion, ProgramSolutions, make_solver
from leader.optimistic.version_space import VersionSpace
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.games.builders import from_arrays
from scenarios.model.game import Scenario
from scenarios.model.simulator import History
from scenarios.model.tabular import Game
from scenarios.solvers.optimal_policy import solve_myopic_policy

PROGRAM_TYPES = ("plain", "ties", "twins", "thin cone", "mask", "wide margin", "thin margin")
AGREEMENT_VERDICTS = ("agree", "agree: infeasible", "consistent, but Gurobi left a gap", "disagree", "not certified")
DISCOUNTS = (0.5, 0.9, 0.95, 0.99, 0.999)

GUROBI_MARGIN_TOLERANCE = 1e-5
"""Gurobi's feasibility tolerance is 1e-6, so its solutions are compared at a margin reduced by this much."""


def require_table_game(scenario: Scenario) -> Game:
    if not isinstance(scenario.game, Game):
        raise InputError(f"{scenario.game.name} is a coverage game, and this benchmark is of tabular games")
    return scenario.game


def generate_random_history(scenario: Scenario, row_count: int, seed: int, noise: float = 0.0) -> History:
    """Generate best responses to uniformly random commitments, each replaced at random with probability `noise`."""
    rng = np.random.default_rng(seed)
    (n, m, _) = scenario.game.shape
    strategies = rng.dirichlet(np.ones(n), row_count)
    best = (strategies @ (require_table_game(scenario).features @ scenario.require_theta("a history"))).argmax(axis=1)
    responses = np.where(rng.random(row_count) < noise, rng.integers(m, size=row_count), best)
    return History(list(range(row_count)), strategies, responses, np.zeros((row_count, m), bool))


def _compare_cold_plans(game: Game, history: History, epsilon: float) -> Measures:
    """Time a new planner with each solver. Both CPU times include reading `history`."""
    space = VersionSpace(get_feature_space(game))
    _, reading_seconds = measure_call(
        space.read_history, history.strategies, history.responses, history.tie_break_losers
    )
    planners = (OptimisticPlanner(space.feature_space, make_solver(name), inf) for name in ("builtin", "gurobi"))
    (actual, seconds), (expected, gurobi_seconds) = (
        measure_call(planner.compute_policy, space.normals, space.center, epsilon) for planner in planners
    )
    difference = np.abs(actual.policy.values - expected.policy.values).max()
    return {**compare_timings(reading_seconds + seconds, reading_seconds + gurobi_seconds), "difference": difference}


def benchmark_cold_plans(options: BenchmarkOptions) -> BenchmarkRows:
    run("poaching")  # Load the kernels.
    games = [("random", 10), ("poaching", 8), ("poaching", 40), ("random:n=8,m=8,p=6,layers=1-2", 20)]
    for spec, row_count in [("random:layers=1-2,p=2", 5)] if options.quick else games:
        scenario = load(spec)
        epsilon = compute_epsilon(get_feature_space(require_table_game(scenario)), 20, "fixed")
        history = generate_random_history(scenario, row_count, 0)
        yield (
            f"cold plan, {spec}, {row_count} observations",
            _compare_cold_plans(require_table_game(scenario), history, epsilon),
        )
    for directory in sorted(options.cases_directory.iterdir()) if options.cases_directory else []:
        game = require_table_game(load(directory / "game.json"))
        epsilon = json.loads((directory / "expected.json").read_bytes())["epsilon"]
        yield (
            f"cold plan, {directory.name}",
            _compare_cold_plans(game, read_history(directory / "history.csv", game), epsilon),
        )


def generate_program(seed: int) -> tuple[FeasibleRegion, Floats]:
    """Generate one state's feasible region and action values, shape (1, n, m). `seed` selects the program type."""
    rng = np.random.default_rng([7, seed])
    program_type = PROGRAM_TYPES[seed % len(PROGRAM_TYPES)]
    n, m, p = rng.integers([2, 2, 1], 6)
    features = rng.uniform(-1, 1, (n, m, p))
    rewards = rng.random((1, n, m))
    available = np.ones(n, bool)
    if program_type == "ties":
        features = features.round()
        rewards = (2 * rewards).round()
    elif program_type == "twins":
        features[:, 1] = features[:, 0]
    elif program_type == "mask":
        available[rng.permutation(n)[: rng.integers(1, n)]] = False
    scenario = from_arrays([rewards], [], features, rng.normal(size=p), available=[[available]])
    history = generate_random_history(
        scenario, 500 if program_type == "thin cone" else int(rng.choice([0, 2, 8, 30])), seed
    )
    space = VersionSpace(FeatureSpace(require_table_game(scenario)))
    space.read_history(history.strategies, history.responses, history.tie_break_losers)
    low, high = {"wide margin": (0.15, 0.7), "thin margin": (0.001, 0.01)}.get(program_type, (0.01, 0.15))
    matrices = space.feature_space.matrices.compress(available, axis=1)
    margin = float(rng.uniform(low, high))
    offset = np.zeros(space.feature_space.dimension)
    region = FeasibleRegion(
        matrices,
        space.feature_space.get_separable_pairs(0),
        space.normals,
        margin,
        space.feature_space.pair_scales,
        offset,
    )
    return region, rewards.compress(available, axis=1)


def is_certified(region: FeasibleRegion, q: Floats, solutions: ProgramSolutions) -> bool:
    """Check by direct evaluation that the single solution is feasible and within the gap tolerance of its bound."""
    (value,), (bound,), (x,), (theta,), (b,) = solutions
    if value == -inf:
        return bool(bound == -inf)
    utilities = region.matrices @ theta @ x
    return bool(
        (utilities[b] - utilities[region.separable_pairs[b]] >= region.margin - 1e-8).all()
        and (region.normals @ theta >= -1e-8).all()
        and np.linalg.norm(theta) <= 1 + 1e-9
        and x.min() >= 0
        and abs(x.sum() - 1) <= 1e-9
        and abs(x @ q[0, :, b] - value) <= 1e-9
        and 0 <= bound - value <= OPTIMALITY_GAP_TOLERANCE * np.ptp(q) + 1e-12
    )


def create_precise_gurobi_solver() -> GurobiSolver:
    """Tighten Gurobi's tolerances, at whose defaults its bound can be 1e-6 below a feasible value."""
    return GurobiSolver(WorkLimit=2.0, OptimalityTol=1e-9, BarConvTol=1e-10, BarQCPConvTol=1e-9)


def compare_solvers(seed: int, reference: GurobiSolver) -> str:
    """Return a verdict on whether each solver's feasible value is below the other's upper bound."""
    region, q = generate_program(seed)
    actual = BranchAndCutSolver().solve(region, q, inf)
    expected = reference.solve(region, q, inf)
    relaxed = BranchAndCutSolver().solve(region._replace(margin=region.margin - GUROBI_MARGIN_TOLERANCE), q, inf)
    tolerance = 1e-6 * max(np.ptp(q), 1)
    if not is_certified(region, q, actual):
        return "not certified"
    if (
        actual.values[0] > expected.upper_bounds[0] + tolerance
        or expected.values[0] > relaxed.upper_bounds[0] + tolerance
    ):
        return "disagree"
    if expected.upper_bounds[0] > expected.values[0] + 2 * OPTIMALITY_GAP_TOLERANCE * np.ptp(q) + tolerance:
        return "consistent, but Gurobi left a gap"
    return "agree: infeasible" if actual.values[0] == -inf else "agree"


def _classify_agreement(seed: int) -> Measures:
    verdict = compare_solvers(seed, create_precise_gurobi_solver())
    return {name: verdict == name for name in AGREEMENT_VERDICTS}


def benchmark_solver_agreement(options: BenchmarkOptions) -> BenchmarkRows:
    trials = options.run_trials(_classify_agreement, 2000)
    yield "programs by verdict", {name: is_verdict.sum() for name, is_verdict in trials.items()}
    for seed in np.flatnonzero(trials["disagree"] + trials["not certified"]):
        yield "a failed program", {"seed": seed}


def _time_steps(game: GameLike, learner: str, episodes: int, seed: int, follower: str = "myopic") -> Floats:
    """Return the learner's wall seconds to commit and observe at each step, shape (episodes, horizon)."""
    steps = run(game, learner, follower, episodes=episodes, seed=seed).steps
    return np.array([step.planning_seconds for step in steps]).reshape(episodes, -1)


def _time_episodes(seed: int, layers: str) -> Measures:
    scenario = load(f"random:layers={layers},successors=3,seed={seed}")
    seconds = _time_steps(scenario, "optimistic", 20, seed).sum(axis=1)
    return {
        "seconds": seconds.mean(),
        "first_episode_seconds": seconds[0],
        "hindsight_seconds": solve(scenario)["seconds"],
        "megabytes": get_peak_memory_megabytes(),
    }


def benchmark_state_count(options: BenchmarkOptions) -> BenchmarkRows:
    run("poaching")  # Load the kernels.
    return compare_sizes(
        (f"an episode's planning, layers of {layers}", options.run_trials(_time_episodes, 10, layers, is_timed=True))
        for layers in options.select_cases(("1-2-4-8-16", "1-9-90-900-9000"))
    )


def apply_scipy_bellman_operator(scenario: Scenario, values: Floats, states: Iterable[int]) -> Floats:
    """Return (T·values)(s) for `states`, with one SciPy linear program for each state and available response."""
    game = require_table_game(scenario)
    n, m, _ = game.shape
    matrix = sparse.csr_array(game.transitions[::-1], (game.rewards.size, len(values)))
    action_values = game.rewards + game.discount * (matrix @ values).reshape(-1, n, m)
    new_values = []
    for state in states:
        responses = np.flatnonzero(game.available_responses[state])
        utilities = (game.get_features(state) @ scenario.require_theta("the baseline"))[:, responses]
        results = [
            linprog(
                -action_values[state, :, response],
                (utilities - utilities[:, [index]]).T,
                np.zeros(len(responses)),
                np.ones((1, n)),
                [1.0],
                [(0, float(is_available)) for is_available in game.available[state]],
            )
            for index, response in enumerate(responses)
        ]
        new_values.append(max(-result.fun for result in results if result.fun is not None))
    return np.array(new_values)


def generate_recurrent_game(seed: int) -> Scenario:
    """Generate a discounted game of 2 to 6 states. `seed` also selects the discount, ties, and what varies by state."""
    rng = np.random.default_rng([8, seed])
    state_count, n, m, p = rng.integers([2, 2, 2, 1], [7, 5, 5, 5])
    features = rng.uniform(-2, 2, (state_count, n, m, p) if seed % 2 else (n, m, p))
    rewards = rng.uniform(-2, 2, (state_count, n, m))
    has_ties = seed % 7 == 0
    masks = [rng.random((state_count, width)) for width in (n, m)]
    available, responses = ((mask >= mask.max(axis=1, keepdims=True) / 2) | (seed % 3 > 0) for mask in masks)
    return from_arrays(
        rewards.round() if has_ties else rewards,
        rng.dirichlet(np.full(state_count, 0.3), (state_count, n, m)),
        features.round() if has_ties else features,
        rng.integers(1, 4, p) if has_ties else rng.normal(size=p),
        available=available,
        responses=responses,
        discount=DISCOUNTS[seed % len(DISCOUNTS)],
    )


def bound_value_error(scenario: Scenario) -> float:
    """Bound the distance from the solver's values V to the limit of value iteration: |T·V − V| / (1 − discount)."""
    values = solve_myopic_policy(scenario).values
    residuals = apply_scipy_bellman_operator(scenario, values, range(len(values))) - values
    return float(np.abs(residuals).max()) / (1 - scenario.game.discount)


def _time_solve(spec: str) -> Measures:
    policy, seconds = measure_call(solve_myopic_policy, load(spec))
    return {"seconds": seconds, "gap": policy.gap}


def benchmark_policy_iteration(options: BenchmarkOptions) -> BenchmarkRows:
    trials = options.run_trials(lambda seed: {"bound": bound_value_error(generate_recurrent_game(seed))}, 200)
    yield "the distance from value iteration's limit", trials

    solve("random:layers=5,discount=0.95")  # Load the kernels.
    state_count = options.select_size(1000, 5)
    scenario = load(f"random:layers={state_count},discount=0.95")
    policy, seconds = measure_call(solve_myopic_policy, scenario)
    values, sweep_seconds = measure_call(apply_scipy_bellman_operator, scenario, policy.values, range(state_count))
    measures = {**compare_timings(seconds, sweep_seconds), "difference": np.abs(values - policy.values).max()}
    yield f"{state_count:,} states, against one sweep of SciPy's LPs", measures
    # From 0, value iteration's error after k sweeps is at least min(V)·discount^k, as the values are positive.
    sweep_count = ceil(log(1e-6 / policy.values.min(), 0.95))
    description = f"against the {sweep_count} or more sweeps that reach 1e-6, extrapolated"
    yield description, compare_timings(seconds, sweep_count * sweep_seconds)

    for discount in (0.95, 0.999):
        spec = f"random:layers={options.select_size(100_000, 500)},discount={discount}"
        yield spec, options.run_isolated(_time_solve, spec)


def _time_long_run(seed: int, episodes: int) -> Measures:
    seconds = _time_steps(f"random:seed={seed}", "optimistic", episodes, seed).sum(axis=1)
    return {"early_seconds": seconds[10:20].mean(), "late_seconds": seconds[-10:].mean()}


def benchmark_run_length(options: BenchmarkOptions) -> BenchmarkRows:
    episodes = options.select_size(2000, 50)
    trials = options.run_trials(_time_long_run, 10, episodes, is_timed=True)
    ratio = trials["late_seconds"].sum() / trials["early_seconds"].sum()
    yield f"planning in the ten episodes up to {episodes:,}, against those up to 20", {"ratio": ratio, **trials}


def _time_posterior_steps(seed: int, follower: str, episodes: int) -> Measures:
    milliseconds = 1000 * _time_steps(f"random:seed={seed}", "posterior", episodes, seed, follower)
    return {"first": milliseconds[:20], "last": milliseconds[-20:]}


def benchmark_posterior_latency(options: BenchmarkOptions) -> BenchmarkRows:
    episodes = options.select_size(1000, 2)
    for follower in ("myopic", "noisy:rate=0.1"):
        trials = options.run_trials(_time_posterior_steps, 6, follower, episodes, is_timed=True)
        for window, milliseconds in trials.items():
            measures = {"step_ms": milliseconds, "step_ms_99th_percentile": np.quantile(milliseconds, 0.99)}
            yield f"posterior against {follower}, in the {window} 20 of {episodes:,} episodes", measures


def _learn_payoff_table(seed: int, k: int, learner: str, episodes: int) -> Measures:
    rng = np.random.default_rng(seed)
    rewards = [rng.random((states, k, k)) for states in (1, 2, 4)]
    transitions = [rng.dirichlet(np.ones(2 * states), (states, k, k)) for states in (1, 2)]
    scenario = from_arrays(rewards, transitions, theta=rng.normal(size=(k, k)))
    summary = run(scenario, learner, episodes=episodes, seed=seed).summary
    return {name: summary[name] for name in ("average_regret", "planning_seconds", "largest_gap")}


def benchmark_payoff_tables(options: BenchmarkOptions) -> BenchmarkRows:
    """Measure learners on games of 7 states without features, in which the whole payoff table is unknown."""
    for k in options.select_cases((2, 4, 5, 8)):
        for learner in ("optimistic", "posterior", "random")[k > 5 :]:  # `optimistic` takes minutes above 5×5.
            trials = options.run_trials(_learn_payoff_table, 3, k, learner, options.select_size(50, 3))
            yield f"{k}×{k} payoffs, {learner}", trials


def _time_history_plan(row_count: int, learner: str, noise: float) -> tuple[str, Measures]:
    scenario = load("poaching")
    game = scenario.game
    plan(game, learner=learner)  # Load the kernels.
    history = generate_random_history(scenario, row_count, 0, noise)
    rows = ([*x, game.follower_actions[b]] for x, b in zip(history.strategies.tolist(), history.responses, strict=True))
    with create_temporary_directory() as directory:
        write_csv(path := directory / "history.csv", [[*game.leader_actions, "response"], *rows])
        _, seconds = measure_call(partial(plan, game, path, learner=learner), clock=perf_counter)
    return f"{learner}, {noise:.0%} random responses, {row_count:,} rows", {"seconds": seconds}


def benchmark_history_length(options: BenchmarkOptions) -> BenchmarkRows:
    row_counts = options.select_size((10_000, 100_000), (30,))
    for learner, noise in (("optimistic", 0.0), ("optimistic", 0.05), ("posterior", 0.05)):
        yield from compare_sizes([_time_history_plan(row_count, learner, noise) for row_count in row_counts])
