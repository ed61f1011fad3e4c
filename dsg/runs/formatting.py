"""Human-readable formatting of numbers, strategies, steps and regrets."""

from collections.abc import Sequence
from math import isclose
from typing import TYPE_CHECKING, Any

from protocol.journal import StepRecord
from protocol.messages import sanitize_text
from scenarios.errors import format_list
from scenarios.model.game import StackelbergGame, format_drawn_action

if TYPE_CHECKING:
    from dsg.runs.scoring import RunMetrics


MAX_DISPLAYED_PROBABILITIES = 30
AVERAGE_REGRET_EXPLANATION = (
    "Average regret compares with the best policy against a myopic follower, which may be unattainable here."
)
UNKNOWN_FOLLOWER_EXPLANATION = (
    "The reward is the primary metric, since no single response model is known for the whole run. A regret against "
    "a myopic follower with the game's theta would mislead for any other."
)


def format_number(value: float | None) -> str:
    """Format `value` with four significant digits, or one decimal from 1,000 up. None is `unknown`."""
    if value is None:
        return "unknown"
    return f"{value:,.1f}" if abs(value) >= 1000 else f"{round(value, 12) + 0.0:.4g}"


def describe_regret(summary: dict[str, Any]) -> str:
    """Describe the baseline of each regret in a run's `summary`."""
    informed_regret = summary["informed_regret"]
    average_regret = summary["average_regret"]
    if informed_regret is None:
        return summary["regret_withheld"] or ("" if average_regret is None else UNKNOWN_FOLLOWER_EXPLANATION)
    description = f"Informed regret is the loss per step relative to the optimal policy against {summary['against']}."
    if average_regret is None or isclose(informed_regret, average_regret, abs_tol=1e-9):
        return description
    if summary["against"] == "myopic":
        return f"{description} Average regret also depends on which responses or types occurred."
    return f"{description} {AVERAGE_REGRET_EXPLANATION}"


def format_strategy(names: Sequence[str], strategy: Sequence[float]) -> str:
    """Format the support of `strategy` as percentages, in descending order of probability."""
    ranked = sorted(zip(strategy, names, strict=True), key=lambda pair: -pair[0])
    entries = (f"{name} {100 * probability:.3g}%" for probability, name in ranked if probability >= 5e-6)
    return format_list(entries, MAX_DISPLAYED_PROBABILITIES) or "nothing"


def format_step(game: StackelbergGame, step: StepRecord) -> str:
    """Format a step's commitment, response, sampled action and reward on one line."""
    response = "no response" if step.missed else game.follower_actions[step.response]
    flags = (" (mistake)" if step.mistake else "") + (" (contradiction)" if step.contradiction else "")
    drawn_action = sanitize_text(format_drawn_action(game, step.drawn), 300)
    return sanitize_text(
        f"{step.seq}. episode {step.episode}, {step.state}: {format_strategy(game.leader_actions, step.strategy)} → "
        f"{response}{flags}; drew {drawn_action}, reward {format_number(step.reward)}"
    )


def format_scored_step(metrics: RunMetrics, step: StepRecord) -> str:
    """Format a step on one line, with its informed regret if that is known."""
    line = format_step(metrics.game, step)
    if step.missed or metrics.informed_baseline is None:
        return line
    return f"{line}, informed regret {format_number(metrics.compute_informed_regret(step))}"
