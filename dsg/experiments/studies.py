"""The named experiments. A study is a set of labeled curves, each the mean of one run configuration over seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import log, sqrt
from pathlib import Path
from typing import Any

from dsg.experiments.execution import RunConfig

MAIN_LEARNERS = ("optimistic", "posterior")
LEARNERS_BY_MARGIN: dict[str, dict[str, Any]] = {  # the fields of `RunConfig`, by label
    "optimistic, ε = fixed": {"epsilon": "fixed"},
    "optimistic, ε = default": {},
    "posterior": {"learner": "posterior"},
}
NINE_STATE_GAME = "random:layers=1-2-2-2-2"
GAMES_BY_STATE_COUNT = {9: NINE_STATE_GAME, 15: "random:layers=1-2-4-4-4", 23: "random:layers=1-2-4-8-8", 31: "random"}
LAYERS_BY_STATE_COUNT = {31: "1-2-4-8-16", 100: "1-3-9-27-60", 1000: "1-9-30-160-800", 10_000: "1-9-90-900-9000"}
TUNED_Q_LEARNING = {  # the best settings of the study q-tuning
    "poaching": "q-learning:explore=0,rate=0.5,optimism=0.25",
    NINE_STATE_GAME: "q-learning:explore=0,rate=0.5,optimism=0.6",
}
ADVERSARIAL_SPEC = "adversarial:independent=true"
BOUNDED_ADVERSARIAL_PREFIX = "adversarial:independent=true,slack="
MODELED_FOLLOWERS = {  # the followers that the posterior learner has a model of
    NINE_STATE_GAME: (
        *("myopic", "noisy", "quantal:rationality=3", "quantal", "quantal:rationality=40", "prospect"),
        *(f"{BOUNDED_ADVERSARIAL_PREFIX}0.05", f"{BOUNDED_ADVERSARIAL_PREFIX}0.2", ADVERSARIAL_SPEC, "random", "crowd"),
    ),
    "poaching": ("myopic", "quantal", "prospect", "suqr", f"{BOUNDED_ADVERSARIAL_PREFIX}0.05", ADVERSARIAL_SPEC),
}
TOURNAMENT_FOLLOWERS = (
    *("myopic", "noisy", "quantal", "prospect", f"{BOUNDED_ADVERSARIAL_PREFIX}0.05", ADVERSARIAL_SPEC, "random"),
    *("crowd", "switching:at=50", "mwu", "ftl", "drifting", "s-shaped", "scripted:responses=0,1,2,3,loop=true"),
    *("farsighted", "deceptive", "consistent"),
)
TOURNAMENT_LEARNERS = ("optimistic", "anytime", "posterior", "hindsight", TUNED_Q_LEARNING[NINE_STATE_GAME], "random")
BOUND_FAILURE_PROBABILITY = 0.05
"""δ in the paper's Theorem 1."""


@dataclass(frozen=True)
class Study:
    """The curves of one figure, with the plotted metric and the seed range."""

    title: str
    curves: dict[tuple[str, str], RunConfig]  # by panel and label
    measure: str = "average_regret"
    game_count: int = 10
    first_seed: int = 0
    uses_log_scale: bool = False
    shows_bounds: bool = False  # whether the results include those of `compute_paper_bounds`

    def create_run_configs(self, game_count: int | None) -> list[RunConfig]:
        """Create one run configuration per curve and seed. `game_count` overrides the study's number of seeds."""
        seeds = range(self.first_seed, self.first_seed + (game_count or self.game_count))
        return [replace(config, seed=seed) for seed in seeds for config in self.curves.values()]


def compute_paper_bounds(config: RunConfig) -> dict[str, float]:
    """Compute the paper's bounds for a run of T episodes with the margin ε = 2·T^(−1/p) and rewards in [0, 1].

    Returns:
        `mistake_bound` is (2/ε)^(p − 1), from Lemma 2. `regret_bound` is that of Theorem 1 divided by the number of
        steps. It takes the game's constant d to be 1, the smallest value that normalized features permit.
    """
    game = config.load_scenario(Path(config.base_directory)).game
    n, m, p = game.shape
    mistake_bound = config.episodes ** (1 - 1 / p)
    margin_cost = sqrt(m * n) * (1 + sqrt(n * game.horizon))
    deviation = sqrt(config.episodes / 2 * log(1 / BOUND_FAILURE_PROBABILITY))
    regret_bound = (mistake_bound * (margin_cost + 1) + deviation) / config.episodes
    return {"mistake_bound": mistake_bound, "regret_bound": regret_bound}


def _pair_players(
    game: str, followers: Sequence[str], learners: Sequence[str], episodes: int
) -> dict[tuple[str, str], RunConfig]:
    """Return a panel for each follower, with a curve for each learner."""
    return {
        (follower, learner): RunConfig(game, learner, follower, episodes)
        for follower, learner in product(followers, learners)
    }


def _create_tournament(episodes: int, game_count: int) -> Study:
    """Create the study of every learner against every follower. `switching` switches halfway through the run."""
    followers = [spec.replace("at=50", f"at={episodes // 2}") for spec in TOURNAMENT_FOLLOWERS]
    curves = _pair_players(NINE_STATE_GAME, followers, TOURNAMENT_LEARNERS, episodes)
    return Study(
        f"Every learner against every follower, for {episodes} episodes", curves, "informed_regret", game_count
    )


def _compare_learners(game: str, episodes: int, *baselines: str) -> dict[tuple[str, str], RunConfig]:
    others = {name: {"learner": TUNED_Q_LEARNING[game] if name == "q-learning" else name} for name in baselines}
    return {
        ("", label): RunConfig(game, episodes=episodes, **fields)
        for label, fields in (LEARNERS_BY_MARGIN | others).items()
    }


def _compare_games(games_by_label: dict[str, str]) -> dict[tuple[str, str], RunConfig]:
    return {
        (panel, label): RunConfig(game, **fields)
        for panel, fields in LEARNERS_BY_MARGIN.items()
        for label, game in games_by_label.items()
    }


def _compare_feature_counts(max_count: int) -> dict[tuple[str, str], RunConfig]:
    """The default game has 4 features. Under that one spec, its runs are shared with other studies."""
    return _compare_games({f"p = {p}": "random" if p == 4 else f"random:p={p}" for p in range(1, max_count + 1)})


PAPER_STUDIES = {
    "poaching": Study(
        "Rangers against poachers", _compare_learners("poaching", 30, "hindsight", "q-learning"), "average_reward"
    ),
    "features": Study("Regret by the number of features", _compare_feature_counts(4)),
    "states": Study(
        "Regret by the number of states",
        _compare_games({f"{state_count} states": game for state_count, game in GAMES_BY_STATE_COUNT.items()}),
    ),
    "comparison": Study(
        "Against model-free play, on 9 states",
        _compare_learners(NINE_STATE_GAME, 20, "hindsight", "q-learning", "random"),
        "average_reward",
    ),
}

STUDIES = PAPER_STUDIES | {
    "epsilon": Study(
        "The margin of the optimistic learner",
        {
            ("", f"ε = {epsilon or 'default'}"): RunConfig("random", epsilon=epsilon)
            for epsilon in (0.01, 0.03, None, "fixed", 0.1, 0.2, "theory")
        },
        game_count=100,
    ),
    "q-tuning": Study(
        "Q-learning's settings, on seeds that no other study uses",
        {
            (game, options): RunConfig(game, f"q-learning:{options}", episodes=episodes)
            for game, episodes in ((NINE_STATE_GAME, 20), ("poaching", 30))
            for explore, rate, optimism in product((0, 0.1, 0.3), (0.1, 0.5), (0, 0.25, 0.5, 0.6, 0.75, 1))
            for options in [f"explore={explore},rate={rate},optimism={optimism}"]
        },
        game_count=30,
        first_seed=10_000,
    ),
    "many-states": Study(
        "Regret with up to 10,000 states",
        _compare_games(
            {
                f"{state_count:,} states": f"random:layers={layers},successors=3"
                for state_count, layers in LAYERS_BY_STATE_COUNT.items()
            }
        ),
        game_count=30,
    ),
    "many-features": Study("Regret with up to 8 features", _compare_feature_counts(8), game_count=30),
    "horizon": Study(
        "Regret by the length of the run",
        {
            (f"{learner}, ε = fixed", f"T = {episodes:,}"): RunConfig(
                "random", learner, episodes=episodes, epsilon="fixed"
            )
            for learner in ("optimistic", "anytime")
            for episodes in (100, 1000, 10_000)
        },
        game_count=20,
        uses_log_scale=True,
    ),
    "growth": Study(
        "The posterior learner in long runs",
        {("", f"T = {episodes:,}"): RunConfig("random", "posterior", episodes=episodes) for episodes in (100, 1000)},
        game_count=30,
        first_seed=100,
        uses_log_scale=True,
    ),
    "robustness": Study(
        "Noisy and switching followers",
        _pair_players("random", ("noisy:rate=0.1", "switching:at=50"), MAIN_LEARNERS, 100),
        "commitment_regret",
        game_count=30,
    ),
    "followers": Study(
        "The posterior learner against each follower model",
        {
            (game, follower): RunConfig(game, "posterior", follower, 100)
            for game, followers in MODELED_FOLLOWERS.items()
            for follower in followers
        },
        "informed_regret",
        game_count=30,
    ),
    "people": Study(
        "Every learner against behavioral models of people",
        _pair_players(
            "poaching",
            ("prospect", "suqr"),
            ("optimistic", "anytime", "posterior", "hindsight", TUNED_Q_LEARNING["poaching"], "random"),
            100,
        ),
        "informed_regret",
        game_count=30,
    ),
    "adversaries": Study(
        "Deceptive and consistent adversaries",
        {
            (learner, follower): RunConfig(NINE_STATE_GAME, learner, follower, 50)
            for learner in MAIN_LEARNERS
            for follower in ("myopic", "deceptive", "consistent")
        },
        "follower_payoff",
        game_count=30,
    ),
    "bounds": Study(
        "The paper's bounds, and what the consistent follower achieves",
        {
            (f"p = {p}", f"T = {episodes:,}"): RunConfig(
                f"{NINE_STATE_GAME},p={p}", "optimistic", "consistent", episodes, "theory"
            )
            for p in (2, 3, 4)
            for episodes in (100, 1000)
        },
        "commitment_regret",
        shows_bounds=True,
    ),
    "tournament": _create_tournament(episodes=100, game_count=30),
    "short-tournament": _create_tournament(episodes=20, game_count=10),
}
