"""Statistics for the debrief: per-player scores and follower types, treatment effects, and probability weighting.

Probability weighting is a hierarchical logit model that, unlike a learner, uses the payoffs the players saw:

    w = weight_probabilities(coverage, curvature_i, elevation_i)
    P(site) ∝ exp(λ_i·((1 − w)·uncovered_payoff + w·covered_payoff))

(log curvature_i, elevation_i) is normal across players, and its mean defines the typical player. All integrals
are sums over grids. Treatments are compared with one observation per player, because a player's turns are
dependent.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import inf, sqrt
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtrit

from dsg.runs.cohort import CohortMember, create_choice_view
from dsg.runs.run import RecordedRun
from follower.view import ChoiceView, PlayerScore
from leader.registry import make_learner
from leader.session import Session, get_step_messages
from protocol.journal import RunSettings, StepRecord
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.model.behavioral_models import weight_probabilities
from scenarios.model.game import StackelbergGame
from scenarios.specs import Spec

LOG_CURVATURE_GRID = np.linspace(-1.8, 1.8, 25)
ELEVATION_GRID = np.linspace(-2.4, 2.4, 25)
RATIONALITY_GRID = np.geomspace(0.3, 300, 9)
"""The values of λ, for payoffs normalized by each turn's range."""
POPULATION_STANDARD_DEVIATIONS = (1.0, 2.0, 4.0)
"""The population standard deviations that are marginalized, in grid steps."""
MEAN_GRID_SIZE = 97
POSTERIOR_SAMPLE_COUNT = 2000
MAX_ALTERNATIVE_COUNT = 40
"""The number of unchosen sites sampled per turn, which keeps a logit fit consistent (McFadden, 1978)."""
CREDIBLE_QUANTILES = (0.05, 0.5, 0.95)

CLASSIFIER_LEARNER = "posterior"
MIN_CLASSIFIED_TURN_COUNT = 8
"""With fewer turns, a player's type would be determined mostly by the prior."""

MISFIT_TYPE = "no model fits"
AMBIGUOUS_TYPE = "unclear"
UNCLASSIFIED_TYPE = "too few turns"
OTHER_WEIGHTS_TYPE = "other weights"
MIN_TYPE_PROBABILITY = 0.5
TYPE_DESCRIPTIONS = {
    MISFIT_TYPE: "their choices follow a pattern that none of the models describes",
    "myopic": "always take the best choice",
    OTHER_WEIGHTS_TYPE: "choose consistently, but not by the payoffs that the game gave them",
    "noisy": "take the best choice by their own weights, with occasional random errors",
    "quantal": "favour better choices by their own weights, and err most between close ones",
    "prospect": "distort the probabilities, and value the payoffs nonlinearly",
    "suqr": "weigh the probability of capture separately from the payoffs",
    "adversarial": "do what is worst for the leader",
    "crowd": "switch between several sets of weights",
    "random": "choose with no regard to the commitment",
    "habit": "choose with fixed probabilities, whatever the commitment",
    "memory": "respond to what happened in earlier turns",
    AMBIGUOUS_TYPE: "no model has a probability above 50%, or none can be fitted in this game",
    UNCLASSIFIED_TYPE: "too few choices to tell",
}

CONFIDENCE_LEVEL = 0.95


class LotteryChoice(NamedTuple):
    """The sites of one turn, with the chosen site first."""

    coverage: Floats  # (sites,)
    payoffs: Floats  # (2, sites), uncovered then covered, divided by their range
    risk_aversion_sign: int  # for a suboptimal choice, 1 if less covered than the best site and −1 if more; else 0


@dataclass(frozen=True)
class WeightingPosterior:
    """Posterior samples of the typical player's probability weighting function."""

    curvatures: Floats  # (POSTERIOR_SAMPLE_COUNT,)
    elevations: Floats
    observed_range: tuple[float, float]  # the central 95% of the displayed probabilities, excluding 0 and 1

    def compute_weight_quantiles(self, probabilities: Floats) -> Floats:
        """Return the `CREDIBLE_QUANTILES` of the weight, shape (3, k), for `probabilities` of shape (k,)."""
        return np.quantile(
            weight_probabilities(probabilities[:, None], self.curvatures, self.elevations), CREDIBLE_QUANTILES, axis=1
        )


def extract_lottery_choice(view: ChoiceView, step: StepRecord) -> LotteryChoice | None:
    """Return the lotteries offered in `step`, or None unless the choices are sites with distinct payoffs."""
    strategy = np.array(step.strategy)
    choice = step.response
    coverage = view.compute_coverage(strategy)
    payoffs = view.compute_payoffs(strategy)
    if coverage is None or payoffs is None or not (payoff_range := np.ptp(payoffs.conditional_payoffs)):
        return None
    alternatives = np.random.default_rng(step.seq).permutation(
        [site for site in view.available_indices if site != choice]
    )
    sites = [choice, *alternatives[:MAX_ALTERNATIVE_COUNT]]
    coverage_reduction = round(float(coverage[payoffs.expected_payoffs.argmax()] - coverage[choice]), 3)
    risk_aversion_sign = 0 if payoffs.is_best_as_displayed[choice] else int(np.sign(coverage_reduction))
    return LotteryChoice(coverage[sites], payoffs.conditional_payoffs[:, sites] / payoff_range, risk_aversion_sign)


def fit_probability_weighting(players: Sequence[Sequence[LotteryChoice]]) -> WeightingPosterior | None:
    """Fit the hierarchical model to each player's choices. Return None if every probability was about 0 or 1."""
    probabilities = np.array(
        [value for lotteries in players for lottery in lotteries for value in lottery.coverage if 0.001 < value < 0.999]
    )
    if not len(probabilities):
        return None
    likelihoods = [_compute_likelihood(lotteries) for lotteries in players if lotteries]
    log_curvatures, elevations = (
        np.linspace(grid[0], grid[-1], MEAN_GRID_SIZE) for grid in (LOG_CURVATURE_GRID, ELEVATION_GRID)
    )
    log_prior = -0.5 * ((log_curvatures[:, None] / 0.7) ** 2 + elevations**2)
    log_likelihoods = [
        sum(np.log(curvature_weights @ likelihood @ elevation_weights.T + 1e-300) for likelihood in likelihoods)
        for curvature_weights, elevation_weights in product(
            *map(_discretize_normals, (LOG_CURVATURE_GRID, ELEVATION_GRID))
        )
    ]
    log_posterior = log_prior + logsumexp(log_likelihoods, axis=0)
    weights = np.exp(log_posterior - log_posterior.max()).ravel()
    samples = np.random.default_rng(0).choice(weights.size, POSTERIOR_SAMPLE_COUNT, p=weights / weights.sum())
    rows, columns = np.divmod(samples, MEAN_GRID_SIZE)
    low, high = np.quantile(probabilities, [0.025, 0.975])
    return WeightingPosterior(np.exp(log_curvatures[rows]), elevations[columns], (float(low), float(high)))


@dataclass(frozen=True)
class PlayerStatistics:
    """The results of one player and their leader."""

    member: CohortMember
    treatment: str
    is_finished: bool
    response_seconds: list[float]  # for each choice
    missed_count: int
    score: PlayerScore
    episode_rewards: dict[int, float]  # the leader's expected reward per turn, by complete episode
    classifier_belief: dict[str, Any] | None  # None with too few turns, only best responses, or an unsupported game
    lottery_choices: list[LotteryChoice]  # empty unless the choices are sites with payoffs

    @property
    def turn_count(self) -> int:
        return len(self.response_seconds)


def compute_player_statistics(member: CohortMember, journal: RecordedRun) -> PlayerStatistics:
    """Score and classify the player `member` from their `journal`."""
    steps = list(journal.iter_verified_steps())
    view = create_choice_view(journal, member)
    answered = [step for step in steps if not step.missed]
    game = journal.scenario.game
    score = PlayerScore(view)
    lotteries = []
    for step in answered:
        commit, outcome = get_step_messages(step, game)
        score.add_outcome(commit, outcome)
        lotteries.append(extract_lottery_choice(view.get_turn_view(commit), step))
    needs_classifier = len(answered) >= MIN_CLASSIFIED_TURN_COUNT and score.best_response_count < len(answered)
    episode_count = sum(step.next_state is None or game.is_continuing for step in steps)
    return PlayerStatistics(
        member=member,
        treatment=journal.settings.learner,
        is_finished=episode_count == journal.settings.episodes,
        response_seconds=[step.response_seconds for step in answered],
        missed_count=len(steps) - len(answered),
        score=score,
        episode_rewards=_compute_episode_rewards(game, [step for step in answered if step.episode <= episode_count]),
        classifier_belief=_compute_classifier_belief(journal, steps) if needs_classifier and not game.types else None,
        lottery_choices=[lottery for lottery in lotteries if lottery],
    )


def classify_player(player: PlayerStatistics) -> str:
    """Return the player's most probable follower type, as a key of `TYPE_DESCRIPTIONS`."""
    if player.turn_count < MIN_CLASSIFIED_TURN_COUNT:
        return UNCLASSIFIED_TYPE
    # A player with only best responses bypasses the classifier, which does not know the display precision.
    if player.classifier_belief is None:
        return "myopic" if player.score.best_response_count == player.turn_count else AMBIGUOUS_TYPE
    models = player.classifier_belief["models"]
    most_probable_type: str = max(models, key=lambda follower_type: models[follower_type]["probability"])
    if player.classifier_belief.get("fits") is False:
        return MISFIT_TYPE
    if models[most_probable_type]["probability"] <= MIN_TYPE_PROBABILITY or most_probable_type == "unexplained":
        return AMBIGUOUS_TYPE
    # The classifier fits θ freely, so a player who is myopic for another θ may never make a best choice.
    has_suboptimal_choices = player.score.best_response_count < player.score.scored_turn_count
    return OTHER_WEIGHTS_TYPE if most_probable_type == "myopic" and has_suboptimal_choices else most_probable_type


def count_follower_types(players: Sequence[PlayerStatistics]) -> dict[str, int]:
    """Count the players by type: misfits first, then by decreasing count, then the ambiguous and unclassified."""
    ranks = {MISFIT_TYPE: -1, AMBIGUOUS_TYPE: 1, UNCLASSIFIED_TYPE: 2}
    counts = Counter(map(classify_player, players)).most_common()
    return dict(sorted(counts, key=lambda entry: ranks.get(entry[0], 0)))


class MeanConfidenceInterval(NamedTuple):
    """A mean and the half-width of its confidence interval, which is infinite for a single observation."""

    mean: float
    margin: float

    @property
    def is_bounded(self) -> bool:
        return self.margin < inf

    @property
    def low(self) -> float:
        return self.mean - self.margin

    @property
    def high(self) -> float:
        return self.mean + self.margin


@dataclass(frozen=True)
class TreatmentStatistics:
    name: str
    assigned_count: int  # players assigned to the treatment
    player_rewards: list[float]  # the leader's mean reward per turn, for each player with a complete episode
    episode_intervals: dict[int, MeanConfidenceInterval]

    @property
    def reward_interval(self) -> MeanConfidenceInterval:
        return compute_mean_interval(self.player_rewards)


def compute_treatment_statistics(players: Sequence[PlayerStatistics]) -> list[TreatmentStatistics]:
    """Return the statistics of each treatment with a complete episode, by decreasing mean reward."""
    treatments = []
    for name in sorted({player.treatment for player in players}):
        assigned_rewards = [player.episode_rewards for player in players if player.treatment == name]
        rewards_by_episode = defaultdict(list)
        for rewards in assigned_rewards:
            for episode, reward in rewards.items():
                rewards_by_episode[episode].append(reward)
        if player_rewards := [fmean(rewards.values()) for rewards in assigned_rewards if rewards]:
            intervals = {
                episode: compute_mean_interval(values) for episode, values in sorted(rewards_by_episode.items())
            }
            treatments.append(TreatmentStatistics(name, len(assigned_rewards), player_rewards, intervals))
    return sorted(treatments, key=lambda treatment: -treatment.reward_interval.mean)


def compute_mean_interval(sample: Sequence[float], *subtracted: Sequence[float]) -> MeanConfidenceInterval:
    """Return Student's t interval for the mean of `sample`, less the mean of each `subtracted` sample (Welch, 1947)."""
    mean = float(np.mean(sample) - sum(map(np.mean, subtracted)))
    samples = (sample, *subtracted)
    sizes = np.array([len(values) for values in samples])
    if sizes.min() < 2:
        return MeanConfidenceInterval(mean, inf)
    variances = np.array([np.var(values, ddof=1) for values in samples]) / sizes
    if not (variance := variances.sum()):
        return MeanConfidenceInterval(mean, 0.0)
    degrees_of_freedom = variance**2 / (variances**2 / (sizes - 1)).sum()
    return MeanConfidenceInterval(mean, float(stdtrit(degrees_of_freedom, (1 + CONFIDENCE_LEVEL) / 2)) * sqrt(variance))


def _compute_likelihood(lotteries: Sequence[LotteryChoice]) -> Floats:
    """Return one player's relative likelihood, shape (curvatures, elevations), marginalized over rationality."""
    log_likelihood = np.zeros((len(LOG_CURVATURE_GRID), len(ELEVATION_GRID), len(RATIONALITY_GRID)))
    for coverage, (uncovered_payoffs, covered_payoffs), _ in lotteries:
        weights = weight_probabilities(coverage[:, None, None], np.exp(LOG_CURVATURE_GRID)[:, None], ELEVATION_GRID)
        values = uncovered_payoffs[:, None, None] + weights * (covered_payoffs - uncovered_payoffs)[:, None, None]
        scores = (values - values.max(axis=0))[..., None] * RATIONALITY_GRID
        log_likelihood += scores[0] - np.log(np.exp(scores).sum(axis=0))
    likelihood: Floats = np.exp(log_likelihood - log_likelihood.max()).mean(axis=2)
    return likelihood


def _discretize_normals(grid: Floats) -> Floats:
    """Return normal distributions on `grid`, shape (`POPULATION_STANDARD_DEVIATIONS`, `MEAN_GRID_SIZE`, grid)."""
    offsets = np.arange(len(grid)) - np.linspace(0, len(grid) - 1, MEAN_GRID_SIZE)[:, None]
    density = np.exp(-0.5 * (offsets / np.reshape(POPULATION_STANDARD_DEVIATIONS, (-1, 1, 1))) ** 2)
    masses: Floats = density / density.sum(axis=2, keepdims=True)
    return masses


def _compute_episode_rewards(game: StackelbergGame, steps: list[StepRecord]) -> dict[int, float]:
    """Return the leader's mean expected reward by episode. `steps` must have only complete episodes."""
    episodes: dict[int, list[float]] = {}
    for step in steps:
        rewards = game.rewards if game.types is None else game.types.rewards[game.types.names.index(step.follower_type)]
        expected_rewards = game.payoff_type(rewards[game.state_index[step.state]]).compute_expectation(step.strategy)
        episodes.setdefault(step.episode, []).append(expected_rewards.item(step.response))
    return {episode: fmean(rewards) for episode, rewards in episodes.items()}


def _compute_classifier_belief(journal: RecordedRun, steps: list[StepRecord]) -> dict[str, Any] | None:
    """Return the belief of `CLASSIFIER_LEARNER` after `steps`, regardless of the learner that the player faced."""
    settings = journal.settings
    learned = journal.end_record and journal.end_record.learned
    is_classifier = Spec.parse(settings.learner).name == CLASSIFIER_LEARNER and not settings.hide_payoffs
    if is_classifier and learned and learned.get("models"):
        return learned
    try:
        classifier = make_learner(journal.scenario, RunSettings(CLASSIFIER_LEARNER, settings.episodes, settings.seed))
    except InputError:  # The game exceeds the classifier's limits.
        return None
    session = Session(journal.scenario.game, classifier, settings)
    for step in steps:
        session.restore_step(step, replan=False)
    return session.summarize_belief()
