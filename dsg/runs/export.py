"""A run's steps as table rows, which `--history` reads back, and as in-memory arrays."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from math import isnan
from typing import Any

import numpy as np

from dsg.output import rows_to_columns
from dsg.runs.scoring import RunMetrics, compute_running_mean
from protocol.journal import HeaderRecord, StepRecord
from scenarios.arrays import Floats
from scenarios.model.game import StackelbergGame, format_drawn_action
from scenarios.names import normalize_name

MAX_CACHED_ACTION_COUNT = 256
LEADING_COLUMNS = ("seq", "episode", "step", "state")
TRAILING_COLUMNS = (
    *("reward", "regret", "next_state", "expected", "mistake", "contradiction"),
    *("missed", "margin", "gap", "follower", "response_seconds", "planning_seconds", "follower_payoff"),
)


def iter_export_rows(
    metrics: RunMetrics, steps: Iterable[StepRecord], reserved_columns: Sequence[str] = ()
) -> Iterator[list[object]]:
    """Yield the header, then one row per step.

    Args:
        metrics: Supplies the game and each step's regret.
        steps: The steps to export.
        reserved_columns: Columns that the caller adds. An action column with a conflicting name is renamed.
    """
    from dsg.io.histories import format_probability_column  # The table readers are slow to import.

    game = metrics.game
    responses = game.follower_actions
    type_columns = ["follower_type"] if game.types else []
    trailing_columns = ("response", game.drawn_action_key, *TRAILING_COLUMNS, *type_columns)
    reserved_names = {normalize_name(column) for column in (*LEADING_COLUMNS, *trailing_columns, *reserved_columns)}
    yield [
        *LEADING_COLUMNS,
        *(
            format_probability_column(action) if normalize_name(action) in reserved_names else action
            for action in game.leader_actions
        ),
        *trailing_columns,
    ]
    format_drawn = lru_cache(MAX_CACHED_ACTION_COUNT)(partial(format_drawn_action, game))
    for step in steps:
        missed = step.missed
        regret = metrics.compute_regret(step)
        follower_payoff = metrics.compute_follower_payoff(step)
        row: list[object] = [step.seq, step.episode, step.step, step.state, *step.strategy]
        row += (
            None if missed else responses[step.response],
            format_drawn(step.drawn),
            None if missed else step.reward,
            None if missed or isnan(regret) else regret,
            step.next_state,
            None if step.expected is None else responses[step.expected],
            int(step.mistake),
            int(step.contradiction),
            int(missed),
            step.margin,
            step.gap,
            step.follower,
            step.response_seconds,
            step.planning_seconds,
            None if missed or isnan(follower_payoff) else follower_payoff,
        )
        yield [*row, step.follower_type] if game.types else row


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    """A run in memory. The arrays have one entry per answered step, and an unknown regret is NaN."""

    summary: dict[str, Any]
    steps: list[StepRecord]
    _metrics: RunMetrics
    _header: HeaderRecord

    @property
    def game(self) -> StackelbergGame:
        return self._metrics.game

    @cached_property
    def rewards(self) -> Floats:
        """The leader's realized reward at each step."""
        return self._evaluate_steps(lambda step: step.reward)

    @cached_property
    def regrets(self) -> Floats:
        """The regret of each step against the hindsight policy."""
        return self._evaluate_steps(self._metrics.compute_regret)

    @cached_property
    def informed_regrets(self) -> Floats:
        """The regret of each step against the optimal policy for the follower's response model."""
        return self._evaluate_steps(self._metrics.compute_informed_regret)

    @cached_property
    def follower_payoffs(self) -> Floats:
        """The follower's realized utility at each step, under the game's θ."""
        return self._evaluate_steps(self._metrics.compute_follower_payoff)

    @property
    def regret_curve(self) -> Floats:
        """The average regret up to each step, as in the paper's figures."""
        return compute_running_mean(self.regrets)

    @property
    def reward_curve(self) -> Floats:
        """The average reward up to each step."""
        return compute_running_mean(self.rewards)

    def _evaluate_steps(self, evaluate: Callable[[StepRecord], float]) -> Floats:
        return np.array([evaluate(step) for step in self.steps if not step.missed])

    def table(self) -> dict[str, list[Any]]:
        """Return the columns that `dsg export` writes, as a dict that `pandas.DataFrame` accepts."""
        return rows_to_columns(iter_export_rows(self._metrics, self.steps))
