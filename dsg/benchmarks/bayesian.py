"""The regret, plan quality, interval coverage and goodness-of-fit test of the `posterior` learner."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsg.api import plan, run
from dsg.benchmarks.measurement import (
    FIRST_TUNING_SEED,
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    tune_hyperparameters,
)
from dsg.io.games import load
from dsg.io.geo.site_geometry import from_coverage
from dsg.plans.solve import resolve_response_model
from follower.base import extract_features
from leader.bayesian.learner import BayesianLearner
from leader.bayesian.search import ExplorationConfig
from protocol.messages import Commit, Welcome
from scenarios.arrays import Floats
from scenarios.games.park import build_park_game
from scenarios.games.random_game import build_random_game
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario
from scenarios.model.payoffs import Strategy
from scenarios.model.response_models import (
    AdversarialResponse,
    BestResponse,
    ResponseModel,
    rank_responses,
)
from scenarios.model.simulator import History
from scenarios.model.tabular import Game
from scenarios.solvers.optimal_policy import evaluate_policy, solve_coverage_policy, solve_optimal_policy

SITE_COUNT = 8
GUARD_COUNT = 3
CHOICE_COUNT = 200

HISTORY_FOLLOWER_SPECS = ("myopic", "noisy", "quantal", "adversarial:slack=0.1")
HISTORY_LENGTHS = (12, 40, 120)

MODELED_FOLLOWER_SPECS = (
    "myopic",
    "noisy",
    "quantal",
    "prospect",
    "adversarial:slack=0.1",
    "adversarial",
    "crowd",
    "random",
)


def generate_clinch_instance(site_count: int, seed: int) -> Scenario:
    """Generate the game of Haghtalab, Lykouris, Nietert and Wei (2022): payoffs are v_b·(1 − c_b) and u_b·c_b."""
    u, v = np.random.default_rng(seed).uniform(0.25, 0.75, (2, site_count))
    features = [np.eye(site_count), np.zeros((site_count, site_count))]
    return from_coverage(1, [np.zeros(site_count), u], features, v, signs=np.ones(site_count), name=f"clinch-{seed}")


def _play_clinch_instance(seed: int, site_count: int, round_count: int) -> Measures:
    result = run(generate_clinch_instance(site_count, seed), "posterior", episodes=round_count, seed=seed)
    return {"total_regret": result.regrets.sum(), "contradictions": result.summary["contradictions"]}


def benchmark_clinch_regret(options: BenchmarkOptions) -> BenchmarkRows:
    round_count = options.select_size(500, 10)
    for site_count in options.select_cases((10, 25, 100)):
        trials = options.run_trials(_play_clinch_instance, 16, site_count, round_count)
        yield f"{round_count} rounds of CLINCH's instance with {site_count} sites", trials


def generate_recurring_game(state_count: int, has_state_features: bool, seed: int) -> Scenario[Game]:
    """Generate 4 × 4 actions, 4 features, rewards in [0, 1], three successors per step, and a discount of 0.9."""
    scenario = build_random_game((state_count,), seed=seed, discount=0.9)
    if not has_state_features:
        return scenario
    features = np.random.default_rng([2, seed]).uniform(-1, 1, (state_count, *scenario.game.shape))
    return replace(scenario, game=replace(scenario.game, features=features))


def _play_recurring_game(
    seed: int, learner: str, state_count: int, has_state_features: bool, unknown: str | None, step_count: int
) -> Measures:
    scenario = generate_recurring_game(state_count, has_state_features, seed)
    return {"regret": run(scenario, learner, episodes=step_count, seed=seed, unknown=unknown).regrets.mean()}


def benchmark_recurring_regret(options: BenchmarkOptions) -> BenchmarkRows:
    large_state_count = options.select_size(800, 12)
    for learner, state_count, has_state_features, unknown, full_step_count in (
        ("posterior", 8, False, None, 300),
        ("posterior", large_state_count, False, None, 300),
        ("posterior", 8, True, None, 300),
        ("posterior", large_state_count, True, None, 300),
        ("posterior", 8, True, "transitions", 1000),
        ("posterior", 8, True, "transitions,rewards", 1000),
        ("optimistic", 8, False, None, 1000),
        ("optimistic", large_state_count, False, None, 1000),
        ("optimistic", 8, True, None, 1000),
        ("q-learning", 8, True, None, 1000),
    ):
        step_count = options.select_size(full_step_count, 4)
        trials = options.run_trials(
            _play_recurring_game, 8, learner, state_count, has_state_features, unknown, step_count
        )
        setting = "features by state" if has_state_features else "fixed features"
        setting += f", --unknown {unknown}" if unknown else ""
        yield f"{learner}, {step_count:,} steps, {state_count} states, {setting}", trials


def _play_park(seed: int, site_count: int, follower: str, step_count: int) -> Measures:
    """Return the run's mean expected value, scaled so that uniform coverage is 0 and the optimum is 1."""
    scenario = build_park_game(site_count, 8, seed=seed)
    game = scenario.game
    attacker = resolve_response_model(scenario, follower, seed)
    steps = run(scenario, "posterior", follower, episodes=step_count // game.horizon, seed=seed).steps
    mean_value = np.mean(
        [compute_expected_value(game, attacker, game.state_index[step.state], step.strategy) for step in steps]
    )
    uniform_coverage = np.full(site_count, game.teams / site_count)
    uniform_value = np.mean(
        [compute_expected_value(game, attacker, period, uniform_coverage) for period in range(game.horizon)]
    )
    optimal_value = solve_coverage_policy(game, attacker).values[0] / game.horizon
    return {"share_of_gap": (mean_value - uniform_value) / (optimal_value - uniform_value)}


def benchmark_value_gap(options: BenchmarkOptions) -> BenchmarkRows:
    site_count, step_count = options.select_size((100, 1000), (16, 8))
    for follower in ("myopic", "quantal:rationality=10"):
        trials = options.run_trials(_play_park, 8, site_count, follower, step_count)
        yield f"a park of {site_count} sites and 8 teams, {step_count:,} steps against {follower}", trials


def _play_tuned_learner(seed: int, games: Sequence[Scenario], episodes: int, tuning: ExplorationConfig) -> Measures:
    """Return the total informed regret against each of two followers, in the game that `seed` indexes."""
    learner = type("Tuned", (BayesianLearner,), {"tuning": tuning})
    scenario = games[seed - FIRST_TUNING_SEED]
    results = (run(scenario, learner, spec, episodes=episodes, seed=seed) for spec in ("myopic", "quantal"))
    return {"regrets": [result.informed_regrets.sum() for result in results]}


def benchmark_exploration_tuning(options: BenchmarkOptions) -> BenchmarkRows:
    """Tune each group of `ExplorationConfig` fields on the games that it affects."""
    seeds = options.select_cases(range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + 12))
    tables = [load(f"{name}seed={seed}") for seed in seeds for name in ("random:layers=1-2-2-2-2,", "poaching:")]
    coverages = [
        make_scenario(10, seed=seed) for seed in seeds for make_scenario in (generate_clinch_instance, build_park_game)
    ]

    def compute_losses(games: Sequence[Scenario], episodes: int, tuning: ExplorationConfig) -> Floats:
        trials = options.run_trials(_play_tuned_learner, len(games), games, episodes, tuning, start=FIRST_TUNING_SEED)
        return np.ravel(trials["regrets"])

    for names, games, episodes in (
        (("payback", "payback_growth", "max_value_per_std"), tables, 60),
        (("information_weight",), coverages, 100),
        (("late_payback", "long_run_steps", "late_ramp_steps"), tables[:8:2], 1000),
    ):
        compute_group_losses = partial(compute_losses, games, options.select_size(episodes, 1))
        yield from tune_hyperparameters(ExplorationConfig(), compute_group_losses, options, names)


def compute_expected_value(game: CoverageGame, attacker: ResponseModel, period: int, coverage: Strategy) -> float:
    """Return the leader's expected reward for `coverage` in `period`, with ties broken in the leader's favor."""
    response_values = game.payoff_type(game.rewards[period]).compute_expectation(coverage)
    return attacker.evaluate_strategy(coverage, response_values)[0]


def generate_guards_game(seed: int) -> Scenario:
    """Generate the standard security game of human-subject experiments, with integer payoffs from 1 to 10."""
    reward, loss, prize, penalty = np.random.default_rng(seed).integers(1, 11, (4, SITE_COUNT))
    return from_coverage(GUARD_COUNT, [-loss, reward], [prize, -penalty], [1.0], signs=[1], name=f"guards-{seed}")


def _sample_prospect_model(scenario: Scenario, seed: int) -> ResponseModel:
    """Sample a prospect-theory follower. Most samples overweight small probabilities, and some underweight them."""
    rng = np.random.default_rng([1, seed])
    rationality, curvature, bend = rng.lognormal([2.3, -0.15, -0.35], [0.5, 0.3, 0.45])
    spec = f"prospect:rationality={rationality},curvature={curvature},bend={bend},lift={rng.normal(0, 0.4)}"
    return resolve_response_model(scenario, spec, seed)


def _create_loss_averse_model(scenario: Scenario, seed: int) -> ResponseModel:
    """Return a follower with a loss aversion of 2.25, which is outside all of the learner's models."""
    features = scenario.game.features * [[[1.0]], [[2.25]]]
    return resolve_response_model(Scenario(replace(scenario.game, features=features), scenario.theta), "prospect", seed)


BEHAVIORAL_MODELS: dict[str, Callable[[Scenario, int], ResponseModel]] = {
    "SUQR": lambda scenario, seed: resolve_response_model(scenario, "suqr", seed),
    "bent probabilities": _sample_prospect_model,
    "SUQR on S-shaped coverage": lambda scenario, seed: resolve_response_model(
        scenario, "suqr:bend=2.2,lift=0.6", seed
    ),
    "plain logit": lambda scenario, seed: resolve_response_model(scenario, "quantal:rationality=0.8", seed),
    "loss averse, which no model is": _create_loss_averse_model,
}


def benchmark_behavioral_plans(options: BenchmarkOptions) -> BenchmarkRows:
    """Report the plans' total gain over the maximin plan, as a share of the optimal plans' total."""
    choice_count = options.select_size(CHOICE_COUNT, 5)
    for name in BEHAVIORAL_MODELS:
        trials = options.run_trials(evaluate_behavioral_plan, 60, name, choice_count)
        gain_share = trials["gain"].sum() / trials["optimal_gain"].sum()
        yield f"{name}, {choice_count} choices", {"gain_share": gain_share, **trials}


def evaluate_behavioral_plan(seed: int, name: str, choice_count: int = CHOICE_COUNT) -> Measures:
    """Plan from `choice_count` simulated responses of the follower `name` in `BEHAVIORAL_MODELS`.

    Returns:
        The plan's gain over the maximin plan, the optimal gain, and whether the plan's interval contains its value.
    """
    scenario = generate_guards_game(seed)
    rng = np.random.default_rng([2, seed])
    game = scenario.game
    model = BEHAVIORAL_MODELS[name](scenario, seed)
    coverages = np.array(
        [
            game.make_feasible(game.initial_state, GUARD_COUNT * x)
            for x in rng.dirichlet(np.full(SITE_COUNT, 2.0), choice_count)
        ]
    )
    responses = [model.sample_response(x, rank_responses(x), (rng.random(), 0.0)) for x in coverages]
    learner = BayesianLearner(game, rng)
    learner.read_history(
        History(list(range(choice_count)), coverages, np.array(responses), np.zeros(coverages.shape, bool))
    )
    plan = learner.compute_plan(game.initial_state)
    policies = plan.policy, solve_optimal_policy(game, AdversarialResponse()), solve_optimal_policy(game, model)
    plan_value, maximin_value, optimal_value = (
        evaluate_policy(game, policy.strategies, model).values.item(0) for policy in policies
    )
    return {
        "gain": plan_value - maximin_value,
        "optimal_gain": optimal_value - maximin_value,
        "is_value_covered": plan.expected_value.low <= plan_value <= plan.expected_value.high,
    }


class CycleAfterSwitchFollower:
    """Best-responds for half of the run, and then repeats a cycle that is longer than any modeled one."""

    CYCLE = (0, 0, 0, 0, 1, 0, 1, 1, 0, 0, 1, 1, 1)

    def __init__(self, welcome: Welcome, theta: Floats) -> None:
        self._best_response = BestResponse(extract_features(welcome).compute_utilities(theta))

    def respond(self, commit: Commit) -> int:
        if commit.seq <= CHOICE_COUNT // 2:
            return self._best_response.choose_response(commit.strategy, commit.prefer)
        return self.CYCLE[commit.seq % len(self.CYCLE)]


class CautiousFollower:
    """The manual's example, which maximizes its minimum payoff over the sufficiently probable leader actions."""

    def __init__(self, features: Floats, theta: Floats) -> None:
        self._payoffs = features @ theta

    def respond(self, commit: Commit) -> int:
        strategy = np.array(commit.strategy)
        return int(self._payoffs[strategy >= min(0.2, strategy.max())].min(axis=0).argmax())


FIT_TEST_CASES: dict[str, tuple[str, tuple[Any, ...]]] = {
    "posterior against followers that a model describes": ("posterior", MODELED_FOLLOWER_SPECS),
    "posterior against a cycle after a switch": ("posterior", (CycleAfterSwitchFollower,)),
    "posterior against Cautious": ("posterior", (CautiousFollower,)),
    "optimistic against myopic": ("optimistic", ("myopic",)),
    "optimistic against an adversary": ("optimistic", ("adversarial",)),
}


def _check_fit(seed: int, learner: str, followers: Sequence[Any], step_count: int) -> Measures:
    """Return whether the learner reports a fit in each game, against the follower that `seed` selects."""
    fits = {}
    for name, spec in (("poaching", "poaching:"), ("random", "random:layers=1-2-2-2-2,")):
        scenario = load(f"{spec}seed={seed}")
        follower = followers[seed % len(followers)]
        result = run(scenario, learner, follower, episodes=step_count // scenario.game.horizon, seed=seed)
        fits[f"fits_{name}"] = result.summary["learned"]["fits"]
    return fits


def benchmark_goodness_of_fit(options: BenchmarkOptions) -> BenchmarkRows:
    step_count = options.select_size(CHOICE_COUNT, 5)
    for name, (learner, followers) in FIT_TEST_CASES.items():
        trials = options.run_trials(_check_fit, max(10, 2 * len(followers)), learner, followers, step_count)
        yield f"{name}, {step_count} steps", trials


def load_rescaled_scenario(spec: str, seed: int) -> Scenario:
    """Load an equivalent scenario whose features are each scaled by a random factor from 0.01 to 10,000."""
    scenario = load(f"{spec},seed={seed}")
    units = 10 ** np.random.default_rng(seed).uniform(-2, 4, scenario.game.shape[2])
    game = replace(scenario.game, features=scenario.game.features * units)
    return Scenario(game, scenario.require_theta("the benchmark") / units)


GAME_FACTORIES: dict[str, Callable[[int], Scenario]] = {
    "random games": lambda seed: load(f"random:layers=1-2,seed={seed}"),
    "random games in natural units": lambda seed: load_rescaled_scenario("random:layers=1-2", seed),
    "poaching in natural units": lambda seed: load_rescaled_scenario("poaching:months=2", seed),
    "park of 16 sites in natural units": lambda seed: load_rescaled_scenario("park:sites=16,teams=2,periods=2", seed),
}


def _check_intervals(seed: int, name: str) -> Measures:
    """Return the fraction of θ's weights within their intervals, and whether the true value is within the plan's."""
    scenario = GAME_FACTORIES[name](seed)
    game = scenario.game
    theta = scenario.require_theta("the benchmark")
    spec = HISTORY_FOLLOWER_SPECS[seed % len(HISTORY_FOLLOWER_SPECS)]
    row_count = HISTORY_LENGTHS[seed % len(HISTORY_LENGTHS)]
    result = plan(
        game, run(scenario, "random", spec, episodes=row_count // game.horizon, seed=seed), learner="posterior"
    )
    strategies = np.array([state["strategy"] for state in result["states"].values()])
    value = evaluate_policy(game, strategies, resolve_response_model(scenario, spec, seed)).values.item(0)
    low, high = result["value_range"]
    unit_theta = theta / np.linalg.norm(theta)
    learned = result["learned"]
    is_weight_covered = (learned["low"] <= unit_theta) & (unit_theta <= learned["high"])
    return {"weights_covered": is_weight_covered.mean(), "is_value_covered": low <= value <= high}


def benchmark_interval_coverage(options: BenchmarkOptions) -> BenchmarkRows:
    """Use a new game for each history, and cycle through `HISTORY_FOLLOWER_SPECS` and `HISTORY_LENGTHS`."""
    for index, name in enumerate(GAME_FACTORIES):
        yield name, options.run_trials(_check_intervals, 120, name, start=120 * index)
