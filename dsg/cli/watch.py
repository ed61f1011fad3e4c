"""Handler of `dsg watch`: the terminal dashboard, the live page and the JSON lines."""

import sys
from argparse import Namespace
from array import array
from contextlib import closing, suppress
from typing import Any

import msgspec
import numpy as np
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.rule import Rule
from rich.table import Column, Table
from rich.text import Text

from dsg.cli.display import format_sparkline, print_line
from dsg.reports.live import JournalWatcher, LivePage, WatchUpdate
from dsg.runs.formatting import format_number
from protocol.messages import sanitize_text
from scenarios.errors import InputError

STATE_STYLES = {"waiting": "yellow", "reading": "yellow", "live": "green", "stopped": "red", "finished": "blue"}
ACTION_COLORS = ("blue", "yellow", "green", "magenta", "cyan", "red", "bright_blue", "bright_magenta")
FIXED_LINE_COUNT = 14
"""The dashboard's height without the rows for features and states."""
MIN_SPACED_HEIGHT = 28
"""The terminal height from which a blank line precedes each section."""
STRATEGY_BAR_WIDTH = 10

type RunData = dict[str, Any]
"""The result of `RunTimeline.serialize_run`."""


def handle_watch(arguments: Namespace) -> None:
    """Follow a journal in the terminal, on a page, or as JSON lines."""
    if arguments.json and arguments.web:
        raise InputError("--json and --web are mutually exclusive")
    watcher = JournalWatcher(arguments.log, skips_steps=not arguments.json)
    if arguments.json:
        _print_json_lines(watcher)
        return
    with suppress(KeyboardInterrupt):  # Ctrl-C is the normal way to close a view.
        if arguments.web:
            _serve_page(watcher, arguments.port, opens_browser=not arguments.no_browser)
        else:
            _display_dashboard(watcher)


def _print_json_lines(watcher: JournalWatcher) -> None:
    """Print each step once, even if the journal is read again, with the belief after it and the policy."""
    if not watcher.path.exists():
        print_line(f"dsg: waiting for a leader to write {watcher.path}", stderr=True)
    printed_checksums = array("L")
    while not watcher.has_ended:
        watcher.wait_for_steps()
        for step in watcher.iter_new_steps():
            checksum = watcher.reader.checksum
            if watcher.timeline is None or checksum in printed_checksums[step.seq - 1 : step.seq]:
                continue
            printed_checksums[step.seq - 1 :] = array("L", [checksum])
            timeline = watcher.timeline
            line = {
                "crc": f"{checksum:08x}",
                **msgspec.to_builtins(step),
                "learned": timeline.replay.session.summarize_belief(),
                "policy": {timeline.game.states[state]: strategy for state, strategy in timeline.get_policy().items()},
            }
            sys.stdout.buffer.write(msgspec.json.encode(line) + b"\n")
            sys.stdout.buffer.flush()
    if not watcher.is_finished:
        print_line(f"dsg: the run is not finished, and no leader is writing {watcher.path}", stderr=True)


def _serve_page(watcher: JournalWatcher, port: int, opens_browser: bool) -> None:
    page = LivePage(port)
    with closing(page.server):
        print(f"Watch at {page.server.url}", flush=True)
        if opens_browser:
            page.server.open_browser()
        for update in watcher.iter_updates():
            page.publish_update(update)


def _display_dashboard(watcher: JournalWatcher) -> None:
    """Redraw until the run finishes. A file or a pipe gets the last frame only, also when the leader has stopped."""
    console = Console()
    dashboard = Dashboard()
    with Live(dashboard, console=console, refresh_per_second=1, vertical_overflow="crop") as live:
        for dashboard.update in watcher.iter_updates():
            live.refresh()
            if dashboard.update.state == "finished" or (watcher.has_ended and not console.is_terminal):
                break
    if not console.is_terminal:
        console.line()


class Dashboard:
    """A Rich renderable of the latest `update`, which fits the terminal. User text is never parsed as markup."""

    def __init__(self) -> None:
        self.update = WatchUpdate("reading", "Reading the journal.", None)
        self._action_colors: dict[str, str] = {}

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> list[RenderableType]:
        state, message, run = self.update
        status = Text.assemble(("● ", STATE_STYLES[state]), message, no_wrap=True, overflow="ellipsis")
        if run is None:
            return [status]
        blank_line_count = int(console.height >= MIN_SPACED_HEIGHT)
        free_line_count = max(2, console.height - FIXED_LINE_COUNT - 3 * blank_line_count)
        feature_count = min(len(run["feature_names"]), max(free_line_count // 2, free_line_count - len(run["policy"])))
        sections = (
            _render_metrics(run, options.max_width),
            _render_belief(run, options.max_width, feature_count),
            self._render_policy(run, free_line_count - feature_count),
        )
        spaced_sections = (Padding(section, (blank_line_count, 0, 0, 0)) for section in sections)
        return [_render_heading(run), *spaced_sections, Rule(style="dim"), status]

    def _render_policy(self, run: RunData, max_row_count: int) -> RenderableType:
        """Render the most recently visited states, and then the others, in the game's order."""
        rows = run["policy"]
        if not rows:
            return Group()
        frame = run["frames"][-1]
        indices = sorted(range(len(rows)), key=lambda index: -rows[index].get("seq", 0))[:max_row_count]
        state_columns = (Column(width=1), Column(max_width=22))
        table = _create_table(*state_columns, Column(width=STRATEGY_BAR_WIDTH), Column(ratio=1), Column(max_width=24))
        for row in (rows[index] for index in sorted(indices)):
            marker = "▶" if row.get("seq") == frame["seq"] else ""
            state = Text(row["state"], "bold" if row.get("episode") == frame["episode"] else "")
            table.add_row(marker, state, *self._render_strategy(row["strategy"]), _render_response(row))
        title = f"policy of episode {frame['episode']:,}" if run["is_policy_planned"] else "last commitment by state"
        suffix = f" ({len(indices)} of {run['state_count']:,} states)" if len(indices) < run["state_count"] else ""
        return Group(_render_rule(title + suffix), table)

    def _render_strategy(self, strategy: dict[str, Any]) -> tuple[Text, Text]:
        """Return a stacked bar and its legend, in descending order of probability."""
        actions = sorted(strategy["top_actions"], key=lambda action: -action[1])
        total = max(1.0, sum(probability for _, probability in actions) + strategy["remainder_probability"])
        bar = Text()
        legend = Text()
        cumulative_probability = 0.0
        for name, probability in actions:
            color = self._action_colors.setdefault(name, ACTION_COLORS[len(self._action_colors) % len(ACTION_COLORS)])
            cumulative_probability += probability
            bar.append("▆" * (round(STRATEGY_BAR_WIDTH * cumulative_probability / total) - len(bar)), color)
            legend.append(name, color).append(f" {probability:.0%}  ")
        bar.append("▆" * (STRATEGY_BAR_WIDTH - len(bar)), "dim")
        if strategy["remainder_count"]:
            legend.append(f"{strategy['remainder_count']:,} more", "dim")
        legend.rstrip()
        return bar, legend


def _render_heading(run: RunData) -> Text:
    summary = run["summary"]
    frame = run["frames"][-1]
    position = f"episode {frame['episode']:,}, step {frame['seq']:,}" if frame["seq"] else "no step yet"
    names = sanitize_text(f"{summary['game']}: {summary['learner']}", 80)
    return Text.assemble((names, "bold"), f", {position}", no_wrap=True, overflow="ellipsis")


def _render_metrics(run: RunData, width: int) -> Table:
    """Render the headline metric, the mistakes, the follower and the timings, each with its history."""
    summary = run["summary"]
    frames = run["frames"][1:]
    chart_width = max(8, width - 46)
    table = _create_table(Column(), Column(justify="right", style="bold", min_width=9), Column(ratio=1))
    if not frames:
        return table

    def render_history(key: str, color: str, caption: str) -> Text:
        values = [frame[key] for frame in frames if frame[key] is not None] or [0.0]
        bins = np.array_split(values, min(chart_width, len(values)))
        heights = [float(max(values_in_bin, key=abs)) for values_in_bin in bins]
        return Text.assemble((format_sparkline(heights), color), (f" {caption}", "dim"))

    if summary["informed_regret"] is not None:
        history = render_history("informed_regret", "red", "")
        table.add_row("informed regret", format_number(summary["informed_regret"]), history)
    history = render_history("average_reward", "green", "")
    table.add_row("average reward", format_number(summary["average_reward"]), history)
    last_mistake = f"the last at step {run['last_mistake']:,}; " if run["last_mistake"] else ""
    missed = f"; {summary['missed']:,} missed" if summary["missed"] else ""
    details = Text(f"{last_mistake}{summary['contradictions']:,} contradictions{missed}", "dim")
    table.add_row("mistakes", f"{summary['mistakes']:,}", details)
    for key, color in (("planning", "blue"), ("response", "cyan")):
        median = _format_duration(run["duration_quantiles"][key][0])
        latest = _format_duration(frames[-1][f"{key}_seconds"])
        table.add_row(f"{key} time", latest, render_history(key, color, f"median {median}"))
    follower = Text.assemble((frames[-1]["follower"], "bold cyan"), " ", frames[-1]["follower_type"] or "")
    table.add_row("follower", "", follower)
    return table


def _render_belief(run: RunData, width: int, feature_count: int) -> RenderableType:
    """Render the range of each of the first `feature_count` weights of θ, and the learner's conclusion."""
    frame = run["frames"][-1]
    conclusion = Text(sanitize_text(frame.get("conclusion") or "", 2 * width - 20))
    if frame.get("fits") is False:
        conclusion.stylize("yellow")
        return Group(_render_rule("θ"), conclusion)
    if "theta" not in frame:  # In a game with types, the conclusion lists their shares.
        return Group(_render_rule("follower types"), conclusion) if conclusion else Group()
    names = run["feature_names"][:feature_count]
    name_width = min(24, max(Text(name).cell_len for name in names))
    bar_width = max(5, width - name_width - 24)
    true_theta = frame["true_theta"] or [None] * len(names)
    table = _create_table(Column(width=name_width), Column(width=bar_width), Column(ratio=1, justify="right"))
    for name, *weights in zip(names, frame["low"], frame["high"], frame["theta"], true_theta, strict=False):
        interval = " to ".join(f"{round(weight, 6):+z.3g}" for weight in weights[:2])
        table.add_row(Text(name), _render_interval(bar_width, *weights), interval)
    title = f"θ to within {frame['spread']:.3g}°: █ range, ○ estimate"
    title += f", ◆ {run['theta_label']}" if frame["true_theta"] else ""
    title += f" ({len(names)} of {run['feature_count']:,} features)" if len(names) < run["feature_count"] else ""
    return Group(_render_rule(title), table, *([conclusion] if conclusion else []))


def _render_interval(width: int, low: float, high: float, estimate: float, true_weight: float | None) -> Text:
    """Render an interval on a scale from −1 to 1, in `width` cells."""

    def get_cell_index(weight: float) -> int:
        return min(width - 1, max(0, int((weight + 1) / 2 * width)))

    cells = [("·", "dim")] * width
    cells[get_cell_index(0)] = ("│", "dim")
    span = range(get_cell_index(low), get_cell_index(high) + 1)
    cells[span.start : span.stop] = [("█", "blue")] * len(span)
    for weight, symbol in ((estimate, "○"), (true_weight, "◆")):
        if weight is not None:
            index = get_cell_index(weight)
            cells[index] = (symbol, "bright_white on blue" if index in span else "red")
    return Text.assemble(*cells)


def _render_response(row: dict[str, Any]) -> Text:
    if "seq" not in row:
        return Text()
    if row["missed"]:
        return Text("→ no response", "red")
    return Text.assemble("→ ", row["response_name"], (" ✕ mistake", "red") if row["mistake"] else "")


def _render_rule(title: str) -> Rule:
    return Rule(Text(title, "bold"), style="dim", align="left")


def _create_table(*columns: Column) -> Table:
    """Return a borderless table as wide as the terminal, whose cells are truncated to one line."""
    for column in columns:
        column.no_wrap = True
    return Table.grid(*columns, padding=(0, 1), expand=True)


def _format_duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:,.1f} s"
    return f"{1e3 * seconds:.3g} ms"
