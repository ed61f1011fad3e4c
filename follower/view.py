"""The presentation model shared by the terminal and the browser: payoffs, descriptions and the player's score.

Shapes use n leader actions, m follower actions (choices) and p features. A choice is scored as best whenever the
displayed precision does not distinguish it from the best.
"""

import re
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from follower.base import extract_features
from protocol.messages import Commit, Outcome, Welcome
from scenarios.arrays import Bools, Floats
from scenarios.model.game import FollowerTypes
from scenarios.model.payoffs import DrawnAction, PayoffTable

MAX_SIGNIFICANT_DIGITS = 7
PROBABILITY_ROUNDING_ERROR = 0.0005
"""The largest rounding error of a probability, which is displayed to 0.1%."""

MAX_LISTED_SITE_COUNT = 3

_CAPTURE_PATTERN = re.compile("captur|caught|arrest|detect|patrol", re.IGNORECASE)

_BUDGET_PATTERN = re.compile(r".+, ([0-9][0-9.e+-]* left)")
"""Matches the state names that `dsg new security` and `poaching` generate, and captures the remaining budget."""


def select_decimal_count(payoffs: Floats, is_best: Bools) -> int:
    """Return the number of decimals that separates the best payoff from the rest, within `MAX_SIGNIFICANT_DIGITS`.

    Args:
        payoffs: Expected payoffs, shape (m,).
        is_best: The mask of best responses, shape (m,).
    """
    best_payoff = float(payoffs.max())
    runner_up = best_payoff if is_best.all() else float(payoffs[~is_best].max())
    magnitude = np.array(max(abs(best_payoff), abs(runner_up)))
    decimals = int(_get_default_decimals(magnitude))
    max_decimals = MAX_SIGNIFICANT_DIGITS - 1 - int(_compute_exponents(magnitude))
    while not is_best.all() and decimals < max_decimals and round(runner_up, decimals) == round(best_payoff, decimals):
        decimals += 1
    return decimals


def find_best_after_rounding(payoffs: Floats, decimals: int) -> Bools:
    """Return the mask, shape (m,), of the `payoffs` that are maximal when rounded to `decimals` places."""
    rounded_payoffs = np.array([round(payoff, decimals) for payoff in payoffs.tolist()])
    is_best: Bools = rounded_payoffs == rounded_payoffs.max()
    return is_best


def find_best_within_rounding_error(conditional_payoffs: Floats, probabilities: Floats) -> Bools:
    """Return the mask, shape (m,), of the choices that could be best given the rounding of the displayed values.

    Args:
        conditional_payoffs: The payoff of each choice in each case, shape (cases, m).
        probabilities: The probability of each case, broadcastable to (cases, m).
    """
    payoffs = (probabilities * conditional_payoffs).sum(axis=0)
    error_bounds = (probabilities * 0.5 * 10.0 ** -_get_default_decimals(conditional_payoffs)).sum(axis=0)
    error_bounds += PROBABILITY_ROUNDING_ERROR * (np.abs(conditional_payoffs - payoffs) * (probabilities > 0)).sum(
        axis=0
    )
    is_best: Bools = payoffs + error_bounds >= (payoffs - error_bounds).max()
    return is_best


@dataclass(frozen=True)
class ChoicePayoffs:
    """The payoffs of all choices under one commitment, and their display precision."""

    expected_payoffs: Floats  # (m,), −inf for an unavailable choice
    conditional_payoffs: Floats  # (2, m) for sites, uncovered then covered; otherwise (n, m)
    decimal_count: int  # for displaying `expected_payoffs`
    is_best: Bools  # (m,)
    is_best_as_displayed: Bools  # (m,), best or indistinguishable from the best on the screen


@dataclass(frozen=True)
class ChoiceEvaluation:
    """The expected features, payoffs and coverage of all choices under one commitment."""

    expected_features: Floats  # (m, p), in expectation
    payoffs: ChoicePayoffs | None  # None without θ
    coverage: Floats | None  # (m,), patrol probabilities; None unless the choices are sites


class ChoiceView:
    """A tabular or coverage game from the follower's side.

    Args:
        welcome: The public description of the game.
        theta: The player's weights, shape (p,), or None if the game has no follower payoffs.
        hide_expected: Whether to display only conditional payoffs and probabilities, without their expectation.
        types: The game's follower types, if it has any. The weights of each turn's type replace `theta`.
    """

    def __init__(
        self,
        welcome: Welcome,
        theta: Floats | None,
        hide_expected: bool = False,
        types: FollowerTypes | None = None,
    ) -> None:
        self.welcome = welcome
        self.theta = theta
        self.hide_expected = hide_expected
        self.has_payoffs = theta is not None or types is not None
        self.action_names = welcome.follower_actions
        self.available_indices = list(range(len(self.action_names)))
        self._type_thetas = dict(zip(types.names, types.thetas, strict=True)) if types else {}
        if welcome.features is None:  # Each commit has the features of its state.
            self.features = PayoffTable(np.zeros((1, len(self.action_names), len(welcome.feature_names))))
        else:
            self.features = extract_features(welcome)
        self.utilities = None if theta is None else self.features.compute_utilities(theta)
        table = self.features.table
        self.feature_names = welcome.feature_names
        if len(self.feature_names) != table.shape[2]:
            self.feature_names = [f"feature {index + 1}" for index in range(table.shape[2])]
        self._patrol_mask = _infer_patrol_mask(welcome, table) if welcome.features else None
        self.uncovered_features: Floats | None = None  # (m, p); None unless the choices are sites
        if welcome.teams is not None:
            self.uncovered_features = table[0]
        elif self._patrol_mask is not None:
            self.uncovered_features = table[self._patrol_mask.argmin(axis=0), np.arange(len(self.action_names))]

    @property
    def has_sites(self) -> bool:
        return self.uncovered_features is not None

    def get_turn_view(self, commit: Commit) -> ChoiceView:
        """Return the view with the features, the available choices and the type's weights of the step `commit`."""
        if commit.features is None and commit.follower_type is None and len(commit.prefer) == len(self.action_names):
            return self
        view = copy(self)
        view.available_indices = sorted(commit.prefer)
        if commit.features is not None:
            view.features = PayoffTable(np.array(commit.features))
        if commit.follower_type is not None:
            view.theta = self._type_thetas.get(commit.follower_type, self.theta)
        view.utilities = None if view.theta is None else view.features.compute_utilities(view.theta)
        return view

    def evaluate_choices(self, commit: Commit) -> ChoiceEvaluation:
        """Evaluate every choice against the strategy in `commit`. Call this on the result of `get_turn_view`."""
        strategy = np.array(commit.strategy)
        return ChoiceEvaluation(
            self.features.compute_expectation(strategy), self.compute_payoffs(strategy), self.compute_coverage(strategy)
        )

    def compute_coverage(self, strategy: Floats) -> Floats | None:
        """Return each site's patrol probability, shape (m,), or None if the choices are not sites."""
        if not self.has_sites:
            return None
        return strategy if self._patrol_mask is None else strategy @ self._patrol_mask

    def compute_payoffs(self, strategy: Floats) -> ChoicePayoffs | None:
        """Return the payoffs of all choices against `strategy`, or None without θ."""
        if self.utilities is None:
            return None
        indices = self.available_indices
        utilities = self.utilities
        if len(indices) < len(self.action_names):
            errors = utilities.rounding_error[:, indices]
            utilities = replace(utilities, table=utilities.table[:, indices], propagated_error=errors)
        expected = np.full(len(self.action_names), -np.inf)
        expected[indices] = utilities.compute_expectation(strategy)
        is_best = np.zeros(len(expected), bool)
        is_best[indices] = utilities.compute_utility_gaps(strategy) == 0
        conditional_payoffs = self._compute_conditional_payoffs(self.utilities.table, strategy)
        decimals = select_decimal_count(expected[indices], is_best[indices])
        appears_best = is_best.copy()
        if self.hide_expected:
            coverage = self.compute_coverage(strategy)
            probabilities = strategy[:, None] if coverage is None else np.array([1 - coverage, coverage])[:, indices]
            appears_best[indices] |= find_best_within_rounding_error(conditional_payoffs[:, indices], probabilities)
        else:
            appears_best[indices] |= find_best_after_rounding(expected[indices], decimals)
        return ChoicePayoffs(expected, conditional_payoffs, decimals, is_best, appears_best)

    def is_caught(self, draw: DrawnAction, response: int) -> bool | None:
        """Return whether `draw` patrols the site `response`, or None if the choices are not sites."""
        if isinstance(draw, tuple):
            return response in draw
        return None if self._patrol_mask is None else bool(self._patrol_mask[draw, response])

    def format_draw(self, draw: DrawnAction) -> str:
        """Return the display name of the leader's drawn action or patrol."""
        if not isinstance(draw, tuple):
            return self.welcome.leader_actions[draw]
        if len(draw) > MAX_LISTED_SITE_COUNT:
            return f"{len(draw):,} sites"
        return " + ".join(self.action_names[site] for site in draw) or "no site"

    def _compute_conditional_payoffs(self, utilities: Floats, strategy: Floats) -> Floats:
        """Return the payoff for each case. In a tabular patrol game, average the leader actions within each case."""
        if self._patrol_mask is None:
            return utilities
        case_weights = np.array([~self._patrol_mask, self._patrol_mask]) * (strategy[:, None] + 1e-12)
        conditional_payoffs: Floats = (case_weights * utilities).sum(axis=1) / case_weights.sum(axis=1)
        return conditional_payoffs


def describe_role(view: ChoiceView) -> str:
    """Return the heading that tells the player their role."""
    return "You are the attacker" if view.has_sites else "You are the follower"


def describe_rules(view: ChoiceView) -> str:
    """Return the rules as plain sentences, which mention patrols only in a patrol game."""
    team_count = view.welcome.teams
    site_count = len(view.action_names)
    objective = " Score as much as you can." if view.has_payoffs else ""
    if not view.has_sites:
        return f"The leader commits to odds for its actions. You see the odds, but not the draw, and choose.{objective}"
    patrols = "guards" if team_count is None else f"has {team_count:,} team{'s' * (team_count != 1)} for"
    return (
        f"The leader {patrols} {site_count:,} site{'s' * (site_count != 1)}. "
        f"You see the chance that each is patrolled, but not where the patrols go, and pick one to attack.{objective}"
    )


def describe_state(view: ChoiceView, state: str) -> str:
    """Return a plain explanation of the state named `state`, or an empty string in a one-step game."""
    if view.welcome.features is None:
        return f"“{state}” is the state of the game. It decides what you and the leader can do and earn."
    if view.welcome.horizon == 1:
        return ""
    if view.welcome.teams is not None:
        return f"“{state}” is the period. What a site is worth to the leader can change with it."
    if view.has_sites and (budget_match := _BUDGET_PATTERN.fullmatch(state)):
        return (
            f"“{budget_match[1]}” is the leader's patrol budget. "
            "Each patrol spends some, and each episode starts afresh."
        )
    return f"“{state}” is the state of the game. It decides what the leader can do and earn, but not your payoffs."


def describe_type(commit: Commit) -> str:
    """Return a sentence that names the player's type in the step `commit`, or an empty string if it has none."""
    return "" if commit.follower_type is None else f"In this turn you are “{commit.follower_type}”."


@dataclass(frozen=True)
class TurnSummary:
    """One row of the player's history. `payoff` is the follower's, and `reward` is the leader's."""

    seq: int
    response: str
    leader_action: str
    caught: bool | None
    payoff: float | None
    reward: float
    missed: bool


class PlayerScore:
    """A player's realized and expected totals, with best-response and uniform baselines on the same commitments."""

    def __init__(self, view: ChoiceView) -> None:
        self._view = view
        self.total_payoff = 0.0  # realized
        self.total_leader_reward = 0.0
        self.total_expected_payoff = 0.0
        self._best_response_total = 0.0
        self._uniform_total = 0.0
        self.scored_turn_count = 0
        self.best_response_count = 0
        self._near_tie_error_count = 0
        self.missed_count = 0

    def has_moves(self, step_count: int) -> bool:
        """Return whether the person answered any step of a game that lasted `step_count` steps."""
        return step_count > self.missed_count

    @property
    def luck(self) -> float:
        """The realized payoff minus the expected payoff."""
        return self.total_payoff - self.total_expected_payoff

    @property
    def skill(self) -> float | None:
        """The expected payoff, scaled so that uniform play is 0 and best responses are 1. None if those are equal."""
        payoff_range = self._best_response_total - self._uniform_total
        return (
            (self.total_expected_payoff - self._uniform_total) / payoff_range
            if payoff_range > 1e-9 * abs(self._best_response_total)
            else None
        )

    def add_outcome(self, commit: Commit | None, outcome: Outcome) -> TurnSummary:
        """Score `outcome` if it was not missed and matches `commit`, the last one displayed. Return its summary."""
        view = self._view if commit is None else self._view.get_turn_view(commit)
        draw = outcome.drawn
        response = outcome.response
        payoff = None if view.utilities is None else float(view.utilities.get_realized_payoff(draw, response))
        self.missed_count += outcome.missed
        if not outcome.missed and commit is not None and commit.seq == outcome.seq:
            self.total_payoff += payoff or 0.0
            self.total_leader_reward += outcome.reward
            if (payoffs := view.compute_payoffs(np.array(commit.strategy))) is not None:
                self._accumulate_expected_payoffs(payoffs, response)
        return TurnSummary(
            outcome.seq,
            view.action_names[response],
            view.format_draw(draw),
            view.is_caught(draw, response),
            payoff,
            outcome.reward,
            outcome.missed,
        )

    def get_baselines(self) -> list[tuple[str, float]]:
        """Return (label, total) pairs for the player and the baselines, or an empty list if no turn has been scored."""
        totals = [
            ("Your score", self.total_payoff),
            ("Your choices, without luck", self.total_expected_payoff),
            ("Always the best choice", self._best_response_total),
            ("Choosing at random", self._uniform_total),
        ]
        return totals if self.scored_turn_count else []

    def describe_performance(self) -> str:
        """Return plain sentences about the player's count of best responses and the baselines."""
        if not self._view.has_payoffs:
            return "This game gives you no payoff, so there is no score to compare."
        if not self.scored_turn_count:
            return ""
        sentences = [f"You made a best choice in {self.best_response_count:,} of {self.scored_turn_count:,} turns."]
        if self._near_tie_error_count:
            sentences.append(
                f"In {self._near_tie_error_count:,} of them another was better by less than the screen showed. "
                "That does not count against you, though the leader may take it for an error."
            )
        sentences.append(
            "The last three scores are averages over the draws, against the commitments that you faced. "
            "Had you chosen otherwise, the leader might have too."
        )
        return " ".join(sentences)

    def _accumulate_expected_payoffs(self, payoffs: ChoicePayoffs, response: int) -> None:
        expected = payoffs.expected_payoffs
        appears_best = bool(payoffs.is_best_as_displayed[response])
        self.total_expected_payoff += float(expected[response])
        self._best_response_total += float(expected[response] if appears_best else expected.max())
        self._uniform_total += float(expected[np.isfinite(expected)].mean())
        self.scored_turn_count += 1
        self.best_response_count += appears_best
        self._near_tie_error_count += int(appears_best and not payoffs.is_best[response])


def _get_default_decimals(values: Floats) -> Floats:
    """Return the page's default decimals: 0 from 1,000 up, two significant digits below 0.1, and otherwise 2."""
    exponents = _compute_exponents(values)
    return np.where(exponents >= 3, 0, np.maximum(2, 1 - exponents))


def _compute_exponents(values: Floats) -> Floats:
    """Return the base-10 exponent of each magnitude, or 0 for a value near zero."""
    magnitudes = np.abs(values)
    exponents: Floats = np.floor(np.log10(np.where(magnitudes > 1e-9, magnitudes, 1.0)))
    return exponents


def _infer_patrol_mask(welcome: Welcome, features: Floats) -> Bools | None:
    """Return the (n, m) mask of the sites that each leader action patrols, or None if this is not a patrol game.

    A tabular game is a patrol game if leader action names contain the follower's action names, a site's features
    are constant over the actions that omit it, and a feature name mentions capture. The last condition excludes
    coordination games, in which matching actions are not a capture.
    """
    if not any(map(_CAPTURE_PATTERN.search, welcome.feature_names)):
        return None
    patrol_mask = np.array(
        [
            [f" + {site} + " in f" + {action} + " for site in welcome.follower_actions]
            for action in welcome.leader_actions
        ]
    )
    for site_index, patrols in enumerate(patrol_mask.T):
        if not patrols.any() or patrols.all() or np.ptp(features[~patrols, site_index], axis=0).any():
            return None
    return patrol_mask
