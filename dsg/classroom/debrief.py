"""The debrief page of a class: its template context and its SVG charts, which contain no player names."""

import base64
import io
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from math import floor, log10
from statistics import median
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dsg.classroom.player_statistics import (
    CONFIDENCE_LEVEL,
    MISFIT_TYPE,
    TYPE_DESCRIPTIONS,
    PlayerStatistics,
    TreatmentStatistics,
    WeightingPosterior,
    classify_player,
    compute_mean_interval,
    compute_player_statistics,
    compute_treatment_statistics,
    count_follower_types,
    fit_probability_weighting,
)
from dsg.reports import render_template
from dsg.runs.cohort import CohortMember
from dsg.runs.run import RecordedRun, find_game_difference
from dsg.runs.scoring import RunMetrics
from scenarios.errors import InputError, progress_status
from scenarios.model.game import Scenario

THEME_COLORS = {"blue": "#1f4e79", "orange": "#c55a11", "green": "#287a5b", "purple": "#7f4393", "red": "#a3261c"}
"""The report theme's colors, keyed by CSS variable name."""
LABEL_COLOR = "#59625c"
AXIS_COLOR = "#b9bcb6"

REPORTED_PROBABILITIES = (0.1, 0.3, 0.5, 0.7, 0.9)
MIN_REPORTED_DISTORTION = 0.02
"""The smallest difference between a probability and its weight that is reported, regardless of class size."""


def plot_skill_and_luck(players: Sequence[PlayerStatistics], colors: Mapping[str, str]) -> str:
    """Return a scatter plot of the players' skill and luck, as a data URI. `colors` maps treatments to theme colors."""
    axes = _create_axes("skill", "luck: realized minus expected score")
    axes.axhline(0, color=AXIS_COLOR, linewidth=1)
    axes.axvline(0, color=AXIS_COLOR, linewidth=1)
    skills = [player.score.skill or 0.0 for player in players]
    luck_values = [player.score.luck for player in players]
    point_colors = [THEME_COLORS[colors[player.treatment]] for player in players]
    axes.scatter(
        skills, luck_values, s=55 if len(players) < 100 else 20, c=point_colors, alpha=0.7, linewidths=0, zorder=3
    )
    axes.set_xlim(min(0.0, *skills) - 0.05, 1.05)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return _encode_svg(axes)


def plot_reward_by_episode(
    treatments: Sequence[TreatmentStatistics], colors: Mapping[str, str], hindsight_reward: float | None
) -> str:
    """Return a plot of each treatment's reward by episode, as a data URI, with a line at `hindsight_reward`."""
    axes = _create_axes("episode", "the leader's reward per turn")
    if hindsight_reward is not None:
        axes.axhline(hindsight_reward, color=LABEL_COLOR, linewidth=1, linestyle="--")
    for treatment in treatments:
        color = THEME_COLORS[colors[treatment.name]]
        episodes = list(treatment.episode_intervals)
        means, margins = np.array(list(treatment.episode_intervals.values())).T
        margins[np.isinf(margins)] = np.nan
        axes.fill_between(episodes, means - margins, means + margins, color=color, alpha=0.15, linewidth=0)
        axes.plot(episodes, means, color=color, linewidth=2, marker="o" if len(episodes) <= 20 else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _encode_svg(axes)


def plot_weighting_function(posterior: WeightingPosterior) -> str:
    """Return a plot of the typical player's weighting function with its 90% credible band, as a data URI."""
    axes = _create_axes("displayed probability of a patrol", "the typical player's decision weight")
    min_probability, max_probability = posterior.observed_range
    probabilities = np.linspace(min_probability - 0.005, max_probability + 0.005, 200).clip(0, 1)
    low, middle, high = posterior.compute_weight_quantiles(probabilities)
    axes.plot((0, 1), (0, 1), color=LABEL_COLOR, linewidth=1, linestyle="--")
    axes.fill_between(probabilities, low, high, color=THEME_COLORS["purple"], alpha=0.2, linewidth=0)
    axes.plot(probabilities, middle, color=THEME_COLORS["purple"], linewidth=2)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return _encode_svg(axes)


def render_debrief(members: Sequence[CohortMember]) -> str:
    """Return the HTML debrief of `members`. Raise `InputError` if their games differ or nobody has moved."""
    scenario = RecordedRun(members[0].journal_path).scenario
    all_players = list(_iter_player_statistics(members, scenario))
    if not (players := [player for player in all_players if player.turn_count]):
        raise InputError("nobody has made a choice yet, so there is nothing to report")
    # This is the order of the monitor's scoreboard. An undefined skill sorts last.
    players.sort(
        key=lambda player: (player.score.skill is None, -round(player.score.skill or 0.0, 9), -player.turn_count)
    )
    colors = dict(zip(sorted({player.treatment for player in all_players}), cycle(THEME_COLORS)))
    all_treatments = {*colors, *(treatment for member in members for treatment in member.room_treatments)}
    type_counts = count_follower_types(players)
    progress_status.set_progress("fitting the class")
    return render_template(
        "classroom/templates/debrief.html",
        game=scenario.game.name,
        players=[(player, classify_player(player)) for player in players],
        colors=colors,
        idle_count=len(all_players) - len(players),
        bot_count=sum(player.member.is_bot for player in players),
        unfinished_count=sum(not player.is_finished for player in players),
        choice_count=sum(player.turn_count for player in players),
        missed_count=sum(player.missed_count for player in all_players),
        median_seconds=median(seconds for player in players for seconds in player.response_seconds),
        hidden_payoff_count=sum(player.member.hide_expected for player in players),
        omitted_treatments=sorted(
            all_treatments - {player.treatment for player in all_players if player.episode_rewards}
        ),
        misfit_count=type_counts.get(MISFIT_TYPE),
        type_descriptions=TYPE_DESCRIPTIONS,
        type_counts=type_counts,
        scores=_build_score_section(players, colors),
        leader=_build_leader_section(all_players, colors, RunMetrics(scenario).hindsight_reward),
        weighting=_build_weighting_section(players),
    )


def _create_axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(5.6, 3.3), layout="constrained").add_subplot()
    axes.set_xlabel(x_label, color=LABEL_COLOR)
    axes.set_ylabel(y_label, color=LABEL_COLOR)
    axes.tick_params(color=AXIS_COLOR, labelcolor=LABEL_COLOR)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(AXIS_COLOR)
    return axes


def _encode_svg(axes: Axes) -> str:
    assert isinstance(axes.figure, Figure)
    buffer = io.BytesIO()
    with rc_context({"svg.hashsalt": "dsg"}):  # A fixed salt makes the output reproducible.
        axes.figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _iter_player_statistics(members: Sequence[CohortMember], scenario: Scenario) -> Iterator[PlayerStatistics]:
    for index, member in enumerate(members):
        progress_status.set_progress("reading the players' runs", index, len(members))
        journal = RecordedRun(member.journal_path)
        if difference := find_game_difference(journal.scenario, scenario):
            raise InputError(
                f"a debrief is about one game, "
                f"but in {member.journal_path} and {members[0].journal_path} {difference} differ"
            )
        yield compute_player_statistics(member, journal)


def _build_score_section(players: Sequence[PlayerStatistics], colors: Mapping[str, str]) -> dict[str, Any] | None:
    if not (scored := [player for player in players if player.score.skill is not None]):
        return None
    turn_count = sum(player.turn_count for player in scored)
    totals = np.sum([[total for _, total in player.score.get_baselines()] for player in scored], axis=0) / turn_count
    magnitude = max(abs(player.score.total_payoff) + abs(player.score.luck) for player in scored) or 1.0
    return {
        "decimals": max(0, 2 - floor(log10(magnitude))),
        "skill": median(player.score.skill or 0.0 for player in scored),
        "best_share": sum(player.score.best_response_count for player in scored) / turn_count,
        "baselines": dict(zip(("drawn", "chosen", "best", "random"), totals.tolist(), strict=True)),
        "chart": plot_skill_and_luck(scored, colors),
    }


def _build_leader_section(
    players: Sequence[PlayerStatistics], colors: Mapping[str, str], hindsight_reward: float | None
) -> dict[str, Any] | None:
    if not (treatments := compute_treatment_statistics(players)):
        return None
    first, *others = treatments
    axis_values = [] if hindsight_reward is None else [hindsight_reward]
    for reward in (treatment.reward_interval for treatment in treatments):
        axis_values += [reward.low, reward.high] if reward.is_bounded else [reward.mean]
    margin = 0.05 * (max(axis_values) - min(axis_values))
    return {
        "treatments": treatments,
        "differences": [
            (other.name, compute_mean_interval(first.player_rewards, other.player_rewards)) for other in others
        ],
        "confidence": CONFIDENCE_LEVEL,
        "hindsight": hindsight_reward,
        "scale": (min(axis_values) - margin, max(axis_values) + margin),
        "chart": plot_reward_by_episode(treatments, colors, hindsight_reward),
    }


def _build_weighting_section(players: Sequence[PlayerStatistics]) -> dict[str, Any] | None:
    if (posterior := fit_probability_weighting([player.lottery_choices for player in players])) is None:
        return None
    min_probability, max_probability = posterior.observed_range
    reported_probabilities = [
        probability for probability in REPORTED_PROBABILITIES if min_probability <= probability <= max_probability
    ] or [(min_probability + max_probability) / 2]
    quantiles = posterior.compute_weight_quantiles(np.array(reported_probabilities)).T.tolist()
    rows = []
    for probability, (low, weight, high) in zip(reported_probabilities, quantiles, strict=True):
        is_distorted = not low <= probability <= high and abs(weight - probability) >= MIN_REPORTED_DISTORTION
        rows.append(
            {"probability": probability, "low": low, "weight": weight, "high": high, "is_distorted": is_distorted}
        )
    sign_counts = Counter(lottery.risk_aversion_sign for player in players for lottery in player.lottery_choices)
    return {
        "rows": rows,
        "safer": sign_counts[1],
        "riskier": sign_counts[-1],
        "chart": plot_weighting_function(posterior),
    }
