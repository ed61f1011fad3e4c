"""The reward of the `posterior` learner against followers that respond to the history of play."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.special import softmax

from dsg.api import run
from dsg.benchmarks.bayesian import CHOICE_COUNT, GUARD_COUNT, SITE_COUNT, generate_guards_game
from dsg.benchmarks.measurement import BenchmarkOptions, BenchmarkRows, Measures
from leader.bayesian.learner import BayesianLearner
from scenarios.arrays import Floats, Ints
from scenarios.games.builders import from_arrays
from scenarios.model.game import Scenario
from scenarios.model.response_models import AdversarialResponse, QuantalResponse, rank_responses
from scenarios.model.simulator import GameSimulator
from scenarios.solvers.optimal_policy import solve_optimal_policy


class AttackerState:
    """An attacker's payoffs and randomly drawn rates, and the history of play in a guards game."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self.payoffs: Floats = scenario.game.features[:, :, 0]  # (2, sites): uncovered and covered
        self.cycle: Ints = rng.permutation(SITE_COUNT)[: rng.integers(3, 7)]
        self.error_rate = rng.uniform(0.1, 0.25)
        self.learning_rate = rng.uniform(0.1, 0.5)
        self.rationality = rng.uniform(0.5, 1.2)
        self.step_count = 0
        self.last_site = 0
        self.last_patrol = np.zeros(SITE_COUNT)
        self.mean_patrol = np.full(SITE_COUNT, GUARD_COUNT / SITE_COUNT)
        self.mean_coverage = self.mean_patrol.copy()
        self.site_values = np.zeros(SITE_COUNT)

    def add_step(self, coverage: Floats, patrol: Floats, site: int) -> None:
        self.step_count += 1
        self.last_site = site
        self.last_patrol = patrol
        self.mean_patrol += self.learning_rate * (patrol - self.mean_patrol)
        self.mean_coverage += self.learning_rate * (coverage - self.mean_coverage)
        self.site_values[site] += self.learning_rate * (self.payoffs[int(patrol[site]), site] - self.site_values[site])

    def compute_logit_scores(self, coverage: Floats) -> Floats:
        scores: Floats = self.rationality * (self.payoffs[0] + coverage * (self.payoffs[1] - self.payoffs[0]))
        return scores

    def compute_noisy_scores(self, intended: Floats) -> Floats:
        """Return the log probabilities of a choice in proportion to `intended`, with uniform errors."""
        return np.log((1 - self.error_rate) * intended / intended.sum() + self.error_rate / SITE_COUNT)


def _score_win_stay_lose_shift(state: AttackerState, _: Floats) -> Floats:
    is_last_site = np.arange(SITE_COUNT) == state.last_site
    return state.compute_noisy_scores(1.0 * (is_last_site != state.last_patrol[state.last_site]))


type Attacker = Callable[[AttackerState, Floats], Floats]
"""Maps the history and the present coverage to each site's logit score, which is linear in the site's coverage."""

ATTACKERS: dict[str, Attacker] = {
    "a noisy cycle": lambda state, _: state.compute_noisy_scores(
        np.eye(SITE_COUNT)[state.cycle[state.step_count % len(state.cycle)]]
    ),
    "win-stay, lose-shift": _score_win_stay_lose_shift,
    "a logit response to past patrols": lambda state, _: state.compute_logit_scores(state.mean_patrol),
    "a logit response to past commitments": lambda state, _: state.compute_logit_scores(state.mean_coverage),
    "Q-learning on its own payoffs": lambda state, _: state.rationality * state.site_values,
    "the gambler's fallacy": lambda state, _: state.compute_logit_scores(0.6 * (1 - state.last_patrol)),
    "a logit response without memory": lambda state, coverage: state.compute_logit_scores(coverage),
}


def play_attacker(seed: int, attacker: Attacker, round_count: int) -> Measures:
    """Return the gains per round over the maximin coverage of `posterior`, and of an informed myopic leader.

    All leaders play one guards game, against an attacker with the same random numbers.
    """
    scenario = generate_guards_game(seed)
    game = scenario.game
    maximin_coverage = solve_optimal_policy(game, AdversarialResponse()).strategies[0]
    learner = BayesianLearner(game, np.random.default_rng(seed), round_count)
    solutions: dict[bytes, Floats] = {}

    def solve_informed_coverage(state: AttackerState) -> Floats:
        scores = np.array([attacker(state, np.full(SITE_COUNT, level)) for level in (0.0, 1.0)])
        if np.array_equal(*scores):
            gains = softmax(scores[0]) * (game.rewards[0, 1] - game.rewards[0, 0])
            return np.isin(np.arange(SITE_COUNT), np.argsort(-gains)[:GUARD_COUNT]).astype(np.float64)
        if (key := scores.tobytes()) not in solutions:
            solutions[key] = solve_optimal_policy(game, QuantalResponse(game.payoff_type(scores), 1.0)).strategies[0]
        return solutions[key]

    def compute_mean_value(commit: Callable[[AttackerState], Floats], observer: BayesianLearner | None = None) -> float:
        rng = np.random.default_rng([3, seed])
        state = AttackerState(scenario, rng)
        simulator = GameSimulator(game, seed)
        total = 0.0
        for _ in range(round_count):
            coverage = commit(state)
            probabilities = softmax(attacker(state, coverage))
            site_values = game.payoff_type(game.rewards[0]).compute_expectation(coverage)
            total += float(probabilities @ site_values)
            site = int(rng.choice(SITE_COUNT, p=probabilities))
            step = simulator.play_step(tuple(coverage.tolist()), rank_responses(site_values), site)
            state.add_step(coverage, np.isin(np.arange(SITE_COUNT), step.patrol).astype(np.float64), site)
            if observer:
                observer.observe(step)
        return total / round_count

    baseline = compute_mean_value(lambda _: maximin_coverage)
    learned = compute_mean_value(lambda _: np.array(learner.commit(0, 1).strategy), learner)
    return {"gain": learned - baseline, "informed_gain": compute_mean_value(solve_informed_coverage) - baseline}


def benchmark_memory_attackers(options: BenchmarkOptions) -> BenchmarkRows:
    """Report the learner's gain over the maximin coverage, as a share of an informed myopic leader's."""
    round_count = options.select_size(CHOICE_COUNT, 5)
    for name, attacker in ATTACKERS.items():
        trials = options.run_trials(play_attacker, 6, attacker, round_count)
        gain_share = trials["gain"].sum() / trials["informed_gain"].sum()
        yield f"{name}, {round_count} rounds", {"gain_share": gain_share, **trials}


PAYOFF_TABLES = {
    "a contract game (best fixed contract: 3.5)": ([[0, 5, 10], [0, 0, 0]], [[0, -1.5, -5], [0, 3.5, 5]]),
    "a lagging game (Stackelberg value: 0)": ([[0, -2, -2], [0, -2, 2]], [[0.05, -1, 0], [-1, 1, 0]]),
}
"""The leader's and follower's payoffs, after Guruganesh et al. (2024) and Deng, Schneider and Sivan (2019)."""


def play_online_learner(seed: int, table_name: str, follower: str, round_count: int, is_known: bool = True) -> Measures:
    """Return the mean reward of `posterior` in a game of `PAYOFF_TABLES`, with known or unknown follower payoffs."""
    rewards, payoffs = map(np.array, PAYOFF_TABLES[table_name])
    if is_known:
        scenario = from_arrays(rewards[None], features=payoffs[:, :, None], theta=[1.0], signs=[1])
    else:
        scenario = from_arrays(rewards[None], features=np.eye(payoffs.size).reshape(2, 3, -1), theta=payoffs.ravel())
    steps = run(scenario, "posterior", follower, episodes=round_count, seed=seed).steps
    return {"reward": np.mean([step.reward for step in steps])}


def benchmark_online_learners(options: BenchmarkOptions) -> BenchmarkRows:
    round_count = options.select_size(CHOICE_COUNT, 5)
    for name, is_known, follower in product(PAYOFF_TABLES, (True, False), ("ftl", "mwu")):
        trials = options.run_trials(play_online_learner, 4, name, follower, round_count, is_known)
        yield f"{follower} with {'known' if is_known else 'unknown'} payoffs in {name}", trials
