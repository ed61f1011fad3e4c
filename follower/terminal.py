"""The terminal interface for a human follower. Its tables omit columns that do not fit, and never clip a word."""

import contextlib
import sys
from collections.abc import Sequence
from functools import cache
from queue import Empty, SimpleQueue
from threading import Thread
from typing import NamedTuple

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from follower.base import PENDING, FollowerResponse, PlayerQuit
from follower.view import (
    ChoiceEvaluation,
    ChoicePayoffs,
    ChoiceView,
    PlayerScore,
    describe_role,
    describe_rules,
    describe_state,
    describe_type,
)
from protocol.messages import Commit, End, Outcome, Welcome, sanitize_text
from scenarios.arrays import Floats
from scenarios.errors import InputError, format_list, truncate_repr
from scenarios.model.game import StackelbergGame
from scenarios.names import NameIndex, normalize_name

MAX_ROW_COUNT = 30
TRUNCATED_ROW_COUNT = 15
"""The number of rows displayed from a longer list, so that a turn fits in 24 lines."""
MAX_NAME_WIDTH = 28
"""The width in cells reserved for action names. Longer names wrap."""
COMMITMENT_BAR_WIDTH = 30
COVERAGE_BAR_WIDTH = 5
COLUMN_PADDING = 2


class TerminalColumn(NamedTuple):
    header: str
    cells: list[str]
    is_bar_chart: bool = False

    @property
    def width(self) -> int:
        """The minimum width in terminal cells, with the header wrapped to about two lines."""
        header = sanitize_text(self.header)
        return max(cell_len(header) // 2, *map(cell_len, [*header.split(), *map(sanitize_text, self.cells)]))


def render_commitment(view: ChoiceView, commit: Commit) -> list[RenderableType]:
    """Render the leader's mixed strategy as a bar chart of at most `TRUNCATED_ROW_COUNT` actions."""
    names = view.welcome.strategy_labels
    strategy = np.array(commit.strategy)
    support = np.flatnonzero(strategy > 0) if len(strategy) > TRUNCATED_ROW_COUNT else np.arange(len(strategy))
    displayed = np.sort(support[np.argsort(-strategy[support], kind="stable")[:TRUNCATED_ROW_COUNT]])
    name_column = TerminalColumn("the leader commits to", [names[index] for index in displayed])
    remainder_note = (
        f"{len(support) - len(displayed):,} more actions share the other {1 - strategy[displayed].sum():.1%}."
    )
    table = _build_table([name_column, *_build_probability_columns("", strategy[displayed], COMMITMENT_BAR_WIDTH)])
    return [table, _build_note(remainder_note)] if len(displayed) < len(support) else [table]


def render_choices(
    view: ChoiceView, evaluation: ChoiceEvaluation, width: int, action_indices: Sequence[int] | None = None
) -> list[RenderableType]:
    """Render the follower's choices as a table with notes. A long list is truncated to its highest-ranked rows.

    Args:
        view: The game.
        evaluation: The choices under the current commitment.
        width: The terminal's width in cells.
        action_indices: The choices to include, or None for all that are available.
    """
    rows = np.array(view.available_indices if action_indices is None else action_indices)
    notes = []
    if len(rows) > MAX_ROW_COUNT and (ranking := _get_ranking(evaluation)):
        scores, description = ranking
        notes.append(
            f"The {TRUNCATED_ROW_COUNT} {description}, of {len(rows):,}. Any name will do; ?NAME looks one up."
        )
        rows = rows[np.argsort(-scores[rows], kind="stable")[:TRUNCATED_ROW_COUNT]]
    leading_columns = [TerminalColumn("your choice", [f"{index + 1}. {view.action_names[index]}" for index in rows])]
    if evaluation.coverage is not None:
        leading_columns += _build_probability_columns("patrolled", evaluation.coverage[rows], COVERAGE_BAR_WIDTH)
    trailing_columns = []
    if payoffs := evaluation.payoffs:
        trailing_columns.append(
            TerminalColumn("expected payoff", [_format_expected_payoff(payoffs, row) for row in rows])
        )
    name_width = min(leading_columns[0].width, MAX_NAME_WIDTH)
    remaining_width = (
        width - name_width - sum(COLUMN_PADDING + column.width for column in leading_columns[1:] + trailing_columns)
    )
    features = []
    omitted_names = []
    for name, values in zip(view.feature_names, _get_displayed_features(view, evaluation)[rows].T, strict=True):
        column = TerminalColumn(name, [format_terminal_number(value) for value in values])
        if values.any() and COLUMN_PADDING + column.width <= remaining_width:
            features.append(column)
            remaining_width -= COLUMN_PADDING + column.width
        elif values.any():
            omitted_names.append(name)
    if features:
        notes.insert(0, _describe_features(view))
    if omitted_names:
        notes.append(f"No room for {format_list(omitted_names, 4)}. ?NAME shows all.")
    return [_build_table(leading_columns + features + trailing_columns, width), *map(_build_note, notes)]


def render_choice_details(view: ChoiceView, evaluation: ChoiceEvaluation, choice: int) -> list[RenderableType]:
    """Render the choice with index `choice`, with one row for each nonzero feature."""
    rows = [] if evaluation.coverage is None else [("patrolled", f"{evaluation.coverage[choice]:.1%}")]
    features = zip(view.feature_names, _get_displayed_features(view, evaluation)[choice], strict=True)
    rows += [(name, format_terminal_number(value)) for name, value in features if value]
    if evaluation.payoffs:
        rows.append(("expected payoff", _format_expected_payoff(evaluation.payoffs, choice)))
    header = f"{choice + 1}. {view.action_names[choice]}"
    return [render_key_value_table(header, rows), _build_note(_describe_features(view))]


def render_key_value_table(header: str, rows: Sequence[tuple[str, str]]) -> Table:
    return _build_table(
        [TerminalColumn(header, [label for label, _ in rows]), TerminalColumn("", [value for _, value in rows])]
    )


def format_terminal_number(value: float, sign: str = "") -> str:
    """Format `value` compactly. With `sign="+"`, include the sign and a fourth significant digit."""
    return f"{value:{sign},.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:{sign}.{4 if sign else 3}g}"


class TerminalFollower:
    """You, at this terminal. Answer with a name or a number, look a name up with `?NAME`, and leave with `quit`."""

    def __init__(self, welcome: Welcome, theta: Floats | None = None, game: StackelbergGame | None = None) -> None:
        self._view = ChoiceView(welcome, theta, types=game.types if game else None)
        self._score = PlayerScore(self._view)
        self._name_index = NameIndex(welcome.follower_actions)
        self._console = Console(highlight=False)
        self._displayed_commit: Commit | None = None
        self._is_prompting = False

    def respond(self, commit: Commit) -> FollowerResponse:
        """Display `commit` once, and return the typed choice, or `PENDING` until a valid line arrives."""
        if commit != self._displayed_commit:
            self._print_turn(commit)
            self._displayed_commit = commit
        if not self._is_prompting:
            self._is_prompting = True
            print(f"Your choice (a name, 1-{len(self._view.action_names)}, or quit): ", end="", flush=True)
        try:
            line = _get_input_queue().get_nowait()
        except Empty:
            return PENDING
        if line is None:
            raise PlayerQuit
        self._is_prompting = False
        text = line.strip()
        if not sys.stdin.isatty():
            self._print_line(line)
        try:
            if not text.startswith("?") or self._name_index.find_matches(text):
                if (choice := self._parse_choice(text)) not in commit.prefer:
                    raise InputError(f"{self._view.action_names[choice]} is not available in {commit.state}")
                return choice
            self._print_matches(commit, text[1:].strip())
        except InputError as error:
            self._print_line(f"Not understood: {error}", "yellow")
        return PENDING

    def observe(self, outcome: Outcome) -> None:
        score = self._score
        turn = score.add_outcome(self._displayed_commit, outcome)
        if turn.missed:
            self._print_line("Time ran out, so that step does not count.", "yellow")
            return
        capture_note = {None: "", True: " Caught!", False: " You got away."}[turn.caught]
        self._print_line(f"You chose {turn.response}, and the leader drew {turn.leader_action}.{capture_note}", "bold")
        reward = format_terminal_number(turn.reward, "+")
        line = f"Leader's reward {reward}, score {format_terminal_number(score.total_leader_reward, '+')}."
        if turn.payoff is not None:
            payoff = format_terminal_number(turn.payoff, "+")
            line = f"Your payoff {payoff}, score {format_terminal_number(score.total_payoff, '+')}. {line}"
        self._print_line(line)

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        """Add a recorded step of a resumed run to the score, without printing it."""
        self._score.add_outcome(commit, outcome)

    def set_connected(self, is_connected: bool) -> None:
        if self._displayed_commit is not None:
            self._print_line(
                "The leader is back." if is_connected else "The leader is away. Waiting for it to return…", "yellow"
            )

    def finish_run(self, end: End | None) -> None:
        self._print_line()
        self._print_line(
            "You have left the game." if end is None else f"The game is over after {end.steps} steps.", "bold"
        )
        if baselines := self._score.get_baselines():
            rows = [(label, format_terminal_number(total, "+")) for label, total in baselines]
            self._console.print(render_key_value_table("how you did", rows))
            self._print_line(self._score.describe_performance())
        if end is not None and end.reveal is not None and end.reveal.conclusion and self._score.has_moves(end.steps):
            self._print_line(f"What the leader concluded about you, the follower: {end.reveal.conclusion}")
        self._print_line()

    def _parse_choice(self, text: str) -> int:
        """Resolve `text` as a name, a number or a unique prefix. Raise `PlayerQuit` for a quit command."""
        if not (matches := self._match_actions(text)):
            if text.casefold() in ("q", "quit", "exit"):
                raise PlayerQuit
            if len(text) > 1:
                names = enumerate(self._view.action_names)
                matches = [index for index, name in names if name.casefold().startswith(text.casefold())]
        return matches[0] if len(matches) == 1 else self._name_index.get_index(text, "choice")

    def _match_actions(self, text: str) -> list[int]:
        """Return the action indices that match `text`. Names take precedence, because a name may be numeric."""
        is_number = text.isdecimal() and len(text) < 10 and 1 <= int(text) <= len(self._view.action_names)
        return self._name_index.find_matches(text) or ([int(text) - 1] if is_number else [])

    def _print_matches(self, commit: Commit, text: str) -> None:
        view = self._view.get_turn_view(commit)
        evaluation = view.evaluate_choices(commit)
        query = normalize_name(text)
        matches = self._match_actions(text) or [
            index for index, name in enumerate(view.action_names) if query in normalize_name(name)
        ]
        matches = [index for index in matches if index in commit.prefer]
        if not matches:
            raise InputError(f"no name has {truncate_repr(text)} in it")
        if len(matches) == 1:
            renderables = render_choice_details(view, evaluation, matches[0])
        else:
            renderables = render_choices(view, evaluation, self._console.width, matches)
        self._console.print(*renderables, sep="\n")

    def _print_turn(self, commit: Commit) -> None:
        view = self._view.get_turn_view(commit)
        episodes = view.welcome.episodes
        if self._displayed_commit is None:
            self._print_line(f"{describe_role(view)}. {describe_rules(view)} {describe_state(view, commit.state)}")
        self._print_line()
        total = f" of {episodes}" if episodes else ""
        self._print_line(f"Episode {commit.episode}{total}, step {commit.step}: {commit.state}", "bold")
        if type_description := describe_type(commit):
            self._print_line(type_description)
        if not view.has_sites:  # With sites, the choice table already shows the commitment as coverage.
            self._console.print(*render_commitment(view, commit), "", sep="\n")
        self._console.print(*render_choices(view, view.evaluate_choices(commit), self._console.width), sep="\n")

    def _print_line(self, text: str = "", style: str = "") -> None:
        if self._is_prompting:
            self._is_prompting = False
            print()
        self._console.print(Text(sanitize_text(text), style))


def _format_expected_payoff(payoffs: ChoicePayoffs, choice: int) -> str:
    return f"{payoffs.expected_payoffs[choice]:+z,.{payoffs.decimal_count}f}"


def _get_ranking(evaluation: ChoiceEvaluation) -> tuple[Floats, str] | None:
    """Return the scores by which a long list is truncated, and a phrase that describes the top rows."""
    if evaluation.payoffs is not None:
        return evaluation.payoffs.expected_payoffs, "that pay best"
    return None if evaluation.coverage is None else (evaluation.coverage, "most patrolled")


def _get_displayed_features(view: ChoiceView, evaluation: ChoiceEvaluation) -> Floats:
    return evaluation.expected_features if view.uncovered_features is None else view.uncovered_features


def _describe_features(view: ChoiceView) -> str:
    return f"Features are what you get {'if you get away' if view.has_sites else 'on average'}."


def _build_probability_columns(header: str, probabilities: Floats, bar_width: int) -> list[TerminalColumn]:
    eighths = np.rint(8 * bar_width * np.minimum(probabilities, 1)).astype(int)
    bars = [("█" * (count // 8) + " ▏▎▍▌▋▊▉"[count % 8]).ljust(bar_width)[:bar_width] for count in eighths]
    return [
        TerminalColumn(header, [f"{probability:.1%}" for probability in probabilities]),
        TerminalColumn("", bars, is_bar_chart=True),
    ]


def _build_table(columns: list[TerminalColumn], width: int = 0) -> Table:
    """Build a table from `columns`. Headers wrap unless all of them fit on one line within `width`."""
    headers_fit = sum(COLUMN_PADDING + max(column.width, cell_len(column.header)) for column in columns) <= width
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(Text(sanitize_text(columns[0].header)), overflow="fold")
    for column in columns[1:]:
        header = Text(sanitize_text(column.header))
        if column.is_bar_chart:
            table.add_column(header, width=column.width, style="cyan", no_wrap=True)
        else:
            table.add_column(header, width=None if headers_fit else column.width, justify="right")
    for row in zip(*(column.cells for column in columns), strict=True):
        table.add_row(*(Text(sanitize_text(cell)) for cell in row))
    return table


def _build_note(text: str) -> Text:
    return Text(sanitize_text(text), "dim")


@cache
def _get_input_queue() -> SimpleQueue[str | None]:
    """Return a queue of input lines that ends with None. A thread fills it, so the daemon never blocks on input."""
    lines: SimpleQueue[str | None] = SimpleQueue()

    def read_lines() -> None:
        # Read unbuffered, because Python cannot exit while a thread is blocked in sys.stdin.
        with contextlib.suppress(OSError), open(0, "rb", buffering=0, closefd=False) as stdin:
            while line := stdin.readline(10_000):
                lines.put(line.decode(errors="replace").rstrip("\r\n"))
        lines.put(None)

    Thread(target=read_lines, daemon=True).start()
    return lines
