"""One player's browser session: the JSON state that the page renders, long polling, and move submission."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from time import monotonic, time_ns
from typing import Any

import numpy as np
from aiohttp import web
from msgspec.structs import replace

from follower.view import (
    ChoiceEvaluation,
    ChoiceView,
    PlayerScore,
    TurnSummary,
    describe_role,
    describe_rules,
    describe_state,
    describe_type,
)
from protocol.messages import Commit, End, Outcome, Respond
from scenarios.model.map_layout import compute_map_layout, project_equirectangular

LONG_POLL_TIMEOUT = 10.0
MAX_HISTORY_LENGTH = 200


def build_initial_state(view: ChoiceView) -> dict[str, Any]:
    """Return the page's state before the first commit."""
    welcome = view.welcome
    return {
        "version": time_ns() // 10**6,  # so that a restarted server never repeats a version that a page has seen
        "run": str(welcome.run),
        "game": welcome.game,
        "episodes": welcome.episodes,
        "horizon": welcome.horizon,
        "teams": welcome.teams,
        "leader_actions": welcome.leader_actions,
        "features": view.feature_names,
        "feature_ranges": np.ptp(view.features.table, axis=(0, 1)).tolist(),
        "theta": _serialize_theta(view),
        "has_payoffs": view.has_payoffs,
        "has_sites": view.has_sites,
        "hide_expected": view.hide_expected,
        "role": describe_role(view),
        "rules": describe_rules(view),
        "state_meaning": "",
        "connected": True,
        "seq": None,
        "strategy": None,
        "finished": False,
        "commit": None,
        "choices": [],
        "chosen": None,
        "turns": [],
        "drawn": None,
        "score": {"payoff": 0.0, "reward": 0.0},
        "end": None,
        "ending": None,
    }


def build_site_data(view: ChoiceView) -> dict[str, Any] | None:
    """Return a coverage game's static site data, from which the page computes its choices. None in a tabular game."""
    welcome = view.welcome
    if welcome.teams is None:
        return None
    positions = np.array(welcome.positions or [])
    if welcome.degrees and welcome.positions:
        positions = project_equirectangular(positions)
    return {
        "names": view.action_names,
        "prizes": welcome.uncovered,
        "utilities": _serialize_utilities(view),
        "map": compute_map_layout(positions) if welcome.positions else None,
    }


class BrowserSession:
    """The server-side state of one player's page. Use it from a single event loop.

    The page itself is stateless, so reloads and additional tabs are safe.
    """

    def __init__(self, view: ChoiceView, turn_timeout: float | None = None) -> None:
        self.view = view
        self.score = PlayerScore(view)
        self.turn_timeout = turn_timeout  # seconds
        self.timer_start: float | None = None  # monotonic time at which the open step's timer started
        self._last_move: Respond | None = None  # the last move with an outcome
        self.current_commit: Commit | None = None
        self.chosen_action: int | None = None  # the response to `current_commit`
        self.end_message: End | None = None
        self._turns: deque[TurnSummary] = deque(maxlen=MAX_HISTORY_LENGTH)
        self._state = build_initial_state(view)
        self._change_event = asyncio.Event()
        self._open_poll_count = 0
        self._last_poll_time = monotonic()

    @property
    def open_seq(self) -> int | None:
        return self.current_commit.seq if self.current_commit is not None and self.chosen_action is None else None

    @property
    def seconds_since_last_poll(self) -> float:
        """Seconds since a page last polled, or 0 while a poll is open."""
        return 0.0 if self._open_poll_count else monotonic() - self._last_poll_time

    def open_step(self, commit: Commit) -> None:
        """Publish `commit` as the open step."""
        self.current_commit = commit
        self.chosen_action = None
        self.timer_start = None
        ranges = self._state["feature_ranges"]
        if commit.features is not None:
            ranges = np.maximum(ranges, np.ptp(commit.features, axis=(0, 1))).tolist()
        view = self.view.get_turn_view(commit)
        evaluation = view.evaluate_choices(commit)
        is_coverage_game = view.welcome.teams is not None
        self.update_state(
            seq=commit.seq,
            strategy=commit.strategy,
            commit={key: getattr(commit, key) for key in ("seq", "episode", "step", "state", "strategy")},
            state_meaning=f"{describe_state(view, commit.state)} {describe_type(commit)}".strip(),
            theta=_serialize_theta(view),
            feature_ranges=ranges,
            choices=[] if is_coverage_game else _build_choice_rows(view, evaluation),
            type_utilities=_serialize_utilities(view) if is_coverage_game and commit.follower_type else None,
            decimals=None if evaluation.payoffs is None or view.hide_expected else evaluation.payoffs.decimal_count,
            chosen=None,
        )

    def record_outcome(self, outcome: Outcome) -> None:
        """Score `outcome`, and close the open step."""
        self._turns.append(self.score.add_outcome(self.current_commit, outcome))
        self.current_commit = None
        self._last_move = None if outcome.missed else Respond(outcome.seq, outcome.response)
        self.update_state(
            seq=None,
            turns=list(self._turns),
            score={"payoff": self.score.total_payoff, "reward": self.score.total_leader_reward},
            chosen=outcome.response,
            drawn=None if outcome.missed else {"leader": outcome.drawn, "follower": outcome.response},
        )

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        """Add a recorded step to the score and the history."""
        self.open_step(commit)
        self.record_outcome(outcome)

    def finish_game(self, end: End, **extra_fields: Any) -> None:
        """Publish the results, with `extra_fields` merged into the state's `ending`."""
        has_moves = self.score.has_moves(end.steps)
        if not has_moves:
            end = replace(end, reveal=None)  # With no response, the learner's conclusion is only its prior.
        self.current_commit = None
        self.end_message = end
        ending = {
            "baselines": self.score.get_baselines(),
            "verdict": self.score.describe_performance(),
            "has_moves": has_moves,
        }
        theta = _serialize_theta(self.view)  # in place of the last turn's type
        self.update_state(seq=None, strategy=None, finished=True, end=end, ending=ending | extra_fields, theta=theta)

    def update_state(self, **changes: Any) -> None:
        """Merge `changes` into the state, increment its version, and wake all pending polls."""
        self._state = self._state | changes | {"version": self._state["version"] + 1}
        self._change_event.set()
        self._change_event = asyncio.Event()

    async def submit_move(self, move: Respond) -> None:
        """Answer step `move.seq`. Repeating the latest move has no effect, so a client can retry it."""
        if move == self._last_move or self.is_pending(move):
            return
        if move.seq != self.open_seq:
            raise web.HTTPConflict(text="That step is not open.")
        if self.current_commit is None or move.action not in self.current_commit.prefer:
            raise web.HTTPBadRequest(text="There is no such action.")
        self.chosen_action = move.action
        self.update_state(seq=None, chosen=move.action)

    def is_pending(self, move: Respond) -> bool:
        """Return whether `move` was accepted and has no outcome yet."""
        return (
            self.current_commit is not None
            and (move.seq, move.action) == (self.current_commit.seq, self.chosen_action)
            and move.action >= 0
        )

    async def poll_state(self, seen_version: int | None = None, after_seq: int | None = None) -> dict[str, Any]:
        """Return the state after a long poll of at most `LONG_POLL_TIMEOUT` seconds.

        Args:
            seen_version: Wait until the state's version differs from this one.
            after_seq: If given, wait instead for a step after this one, or for the end of the game.
        """

        def is_ready() -> bool:
            if after_seq is None:
                return bool(self._state["version"] != seen_version)
            return (self.open_seq or after_seq) > after_seq or self.end_message is not None

        self._open_poll_count += 1
        try:
            await self.wait_until(is_ready, LONG_POLL_TIMEOUT)
        finally:
            self._open_poll_count -= 1
            self._last_poll_time = monotonic()
        if self.open_seq is None:
            return self._state
        if self.timer_start is None:
            self.start_timer()
        assert self.timer_start is not None
        if self.turn_timeout is None:
            return self._state
        return self._state | {"seconds_left": self.timer_start + self.turn_timeout - monotonic()}

    def start_timer(self) -> None:
        """Start the open step's timer. `poll_state` calls this when it first returns the step, unless it is running."""
        self.timer_start = monotonic()

    async def wait_until(self, condition: Callable[[], bool], timeout: float) -> None:
        """Wait until a state update makes `condition` true, or for `timeout` seconds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    await self._change_event.wait()


def _serialize_theta(view: ChoiceView) -> Any:
    return None if view.theta is None else view.theta.tolist()


def _serialize_utilities(view: ChoiceView) -> Any:
    return None if view.utilities is None else view.utilities.table.tolist()


def _build_choice_rows(view: ChoiceView, evaluation: ChoiceEvaluation) -> list[dict[str, Any]]:
    payoffs = evaluation.payoffs
    is_hidden = payoffs is not None and view.hide_expected  # With one feature, its expectation is the expected payoff.
    columns = {
        "features": None if is_hidden else evaluation.expected_features,
        "coverage": evaluation.coverage,
        "prize": view.uncovered_features,
        "payoff": None if payoffs is None or is_hidden else payoffs.expected_payoffs,
        "stakes": None if payoffs is None else payoffs.conditional_payoffs.T,
    }
    return [
        {"name": view.action_names[index], "index": index}
        | {key: None if column is None else column[index].tolist() for key, column in columns.items()}
        for index in view.available_indices
    ]
