"""The exactness and speed of the coverage planner, against independent linear and integer programs on HiGHS."""

from itertools import combinations
from math import inf
from statistics import median

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    compare_sizes,
    compare_timings,
    measure_call,
)
from dsg.io.geo.site_geometry import from_coverage
from scenarios.arrays import Floats
from scenarios.games.builders import from_arrays
from scenarios.games.park import build_park_game
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import StackelbergGame
from scenarios.model.payoffs import CoveragePayoffTable
from scenarios.model.response_models import BestResponse
from scenarios.solvers.optimal_policy import solve_coverage_policy, solve_hindsight_policy

COVERAGE_GAME_TYPES = ("plain", "ties", "spare teams", "any signs", "any signs, with ties", "zero-sum")

PERIOD_COUNT = 12


def generate_edge_case_game(
    seed: int, site_count: int = 8, period_count: int = 1, has_budget: bool = False
) -> tuple[CoverageGame, Floats]:
    """Return a game of 2 to `site_count` sites and its attacker's utilities, shape (2, m). `seed` selects the type."""
    rng = np.random.default_rng([14, seed])
    game_type = COVERAGE_GAME_TYPES[seed % len(COVERAGE_GAME_TYPES)]
    m = int(rng.integers(2, site_count + 1))
    teams = int(rng.integers(m - 1, m + 2) if game_type == "spare teams" else rng.integers(1, m // 2 + 1))
    utilities = rng.uniform(-1, 1, (2, m))
    rewards = rng.uniform(-1, 1, (period_count, 2, m))
    costs = rng.uniform(0.2, 3, m) * (rng.random(m) > 0.1)
    if "any signs" not in game_type:
        utilities = np.abs(utilities) * [[1], [-1]]
        rewards = np.abs(rewards) * [[-1], [1]]
    if "ties" in game_type:
        utilities = (2 * utilities).round()
        rewards = (3 * rewards).round()
        costs = costs.round()
    if game_type == "zero-sum":
        rewards = -utilities * rng.uniform(0.5, 1, (period_count, 1, 1))
    budget: float = rng.uniform(0, 0.8) * period_count * min(teams, m / 2) * costs.mean()
    budget = round(2 * budget) / 2 if "ties" in game_type else budget
    game = from_coverage(teams, rewards, utilities, costs=costs, budget=budget if has_budget else None).game
    assert isinstance(game, CoverageGame)
    return game, utilities


def to_table_game(game: CoverageGame) -> StackelbergGame:
    """Convert the first period, without the budget, to a tabular game with one leader action per set of sites."""
    m = len(game.sites)
    patrols = [sites for count in range(game.teams + 1) for sites in combinations(range(m), count)]
    rows = np.array([[site in patrol for site in range(m)] for patrol in patrols], int)
    return from_arrays([game.rewards[:1, rows, np.arange(m)]], [], game.features[rows, np.arange(m)]).game


def solve_with_linear_programs(game: CoverageGame, utilities: Floats) -> float:
    """Return the first period's value by multiple LPs, one per attacked site (Conitzer and Sandholm, 2006)."""
    m = len(game.sites)
    slopes = utilities[1] - utilities[0]
    best = -inf
    for b, (uncovered, covered) in enumerate(game.rewards[0].T):
        site_indicator = np.eye(m)[b]
        rows = np.vstack([np.diag(slopes) - slopes[b] * site_indicator, np.ones(m), game.costs])
        limits = np.r_[utilities[0, b] - utilities[0], game.teams, min(game.budget, game.costs.sum())]
        result = linprog((uncovered - covered) * site_indicator, rows, limits, bounds=(0, 1))
        if result.status == 0:
            best = max(best, uncovered - result.fun)
    return best


def solve_with_integer_program(game: CoverageGame, utilities: Floats) -> float:
    """Return the value of the whole game from a mixed-integer linear program.

    Each period has a coverage c, an indicator a of the attacked site, the product z = a·c, and the attacker's
    utility u. Both players' payoffs are linear in (a, z), so no big-M constant weakens the relaxation.
    """
    m = len(game.sites)
    slopes = utilities[1] - utilities[0]
    eye = sparse.eye_array(m)
    ones = np.ones((1, m))
    site_ones = np.ones(m)
    blocks, lower, upper = zip(
        ([ones, None, None, None], [0], [game.teams]),
        ([None, ones, None, None], [1], [1]),
        ([None, utilities[:1], slopes[None], -np.ones((1, 1))], [0], [0]),
        ([sparse.diags_array(slopes), None, None, -ones.T], -inf * site_ones, -utilities[0]),
        ([None, -eye, eye, None], -inf * site_ones, 0 * site_ones),
        ([-eye, None, eye, None], -inf * site_ones, 0 * site_ones),
        ([eye, eye, -eye, None], -inf * site_ones, site_ones),
        strict=True,
    )

    def tile_periods(*parts: object) -> Floats:
        return np.tile(np.r_[parts], game.horizon)

    constraint_matrix = sparse.block_diag([sparse.block_array(blocks)] * game.horizon)
    result = milp(
        -np.concatenate(
            [np.r_[0 * site_ones, uncovered, covered - uncovered, 0] for uncovered, covered in game.rewards]
        ),
        constraints=[
            LinearConstraint(constraint_matrix, tile_periods(*lower), tile_periods(*upper)),
            LinearConstraint(tile_periods(game.costs, np.zeros(2 * m + 1)), ub=game.budget),
        ],
        integrality=tile_periods(0 * site_ones, site_ones, 0 * site_ones, 0).astype(np.int64),
        bounds=Bounds(tile_periods(np.zeros(3 * m), -inf), tile_periods(np.ones(3 * m), inf)),
        options={"mip_rel_gap": 1e-7},
    )
    assert result.fun is not None, result.message
    return -float(result.fun)


def _compare_with_linear_programs(seed: int) -> Measures:
    """Compare with LPs, and with the tabular solver in the two thirds of the games that have no budget."""
    game, utilities = generate_edge_case_game(seed, has_budget=seed // 6 % 3 == 2)
    value = _solve_uncached(game, utilities)
    table_value = solve_hindsight_policy(to_table_game(game), np.ones(1)).values[0] if game.budget == inf else value
    return {
        "difference_from_lps": abs(value - solve_with_linear_programs(game, utilities)),
        "difference_from_table_game": abs(value - table_value),
    }


def benchmark_coverage_agreement(options: BenchmarkOptions) -> BenchmarkRows:
    yield "coverage games against one LP per site", options.run_trials(_compare_with_linear_programs, 1000)


def _compare_with_integer_program(seed: int) -> Measures:
    game, utilities = generate_edge_case_game(seed, site_count=10, period_count=2 + seed % 5, has_budget=True)
    policy = solve_coverage_policy(game, BestResponse(CoveragePayoffTable(utilities)))
    scale = game.horizon * (np.ptp(game.rewards) or 1.0)
    return {
        "shortfall": (solve_with_integer_program(game, utilities) - policy.values[0]) / scale,
        "gap": policy.gap / scale,
        "is_over_budget": (policy.strategies @ game.costs).sum() > game.budget * (1 + 1e-14),
    }


def benchmark_coverage_budgets(options: BenchmarkOptions) -> BenchmarkRows:
    trials = options.run_trials(_compare_with_integer_program, 300)
    yield "budgets against a mixed-integer program, as shares of the rewards' range per period", trials


def _time_against_highs(seed: int, site_count: int) -> Measures:
    game, utilities = _create_park_instance(site_count, 1, seed)
    reference_value, reference_seconds = measure_call(solve_with_integer_program, game, utilities)
    difference = abs(reference_value - _solve_uncached(game, utilities))
    return {**compare_timings(_time_solver(game, utilities, 25), reference_seconds), "difference": difference}


def benchmark_against_highs(options: BenchmarkOptions) -> BenchmarkRows:
    site_count = options.select_size(1000, 20)
    trials = options.run_trials(_time_against_highs, 5, site_count, is_timed=True)
    yield f"one period of {site_count:,} sites, against a mixed-integer program on HiGHS", trials


def _time_parks(site_count: int) -> Measures:
    instances = (_create_park_instance(site_count, PERIOD_COUNT, seed) for seed in range(5))
    return {"seconds": median(_time_solver(*instance, 3) for instance in instances)}


def benchmark_site_count(options: BenchmarkOptions) -> BenchmarkRows:
    return compare_sizes(
        (f"{site_count:,} sites, {PERIOD_COUNT} periods and a budget", options.run_isolated(_time_parks, site_count))
        for site_count in options.select_size((1000, 10_000), (20,))
    )


def _create_park_instance(site_count: int, period_count: int, seed: int) -> tuple[CoverageGame, Floats]:
    """Return a park with one team per 20 sites. With several periods, the budget funds about half of their patrols."""
    teams = site_count // 20
    scenario = build_park_game(
        site_count, teams, period_count, 0.75 * teams * period_count if period_count > 1 else None, seed
    )
    return scenario.game, scenario.game.features @ scenario.require_theta("planning")


def _solve_uncached(game: CoverageGame, utilities: Floats) -> float:
    """Return the game's value against a new response model, so that no cached result is reused."""
    return float(solve_coverage_policy(game, BestResponse(CoveragePayoffTable(utilities))).values[0])


def _time_solver(game: CoverageGame, utilities: Floats, repeat_count: int) -> float:
    """Return the mean CPU seconds of a solve, after one that loads the kernels."""
    _solve_uncached(game, utilities)
    return sum(measure_call(_solve_uncached, game, utilities)[1] for _ in range(repeat_count)) / repeat_count
