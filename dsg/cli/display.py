"""Terminal output of tables, status lines, run summaries and beliefs. User text is never interpreted as markup."""

__lazy_modules__ = ["rich", "rich.console", "rich.table", "rich.text"]  # JSON and CSV output do not need them.

import json
import shlex
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dsg.runs.formatting import describe_regret, format_number, format_strategy
from protocol.messages import sanitize_text
from scenarios.errors import format_list, progress_status
from scenarios.model.game import StackelbergGame

MAX_DISPLAYED_WEIGHTS = 40
MAX_DISPLAYED_DIFFERENCES = 10
STATUS_DELAY_SECONDS = 1.5
"""Seconds before `display_status` prints its first line."""
_SPARKLINE_CHARACTERS = "▁▂▃▄▅▆▇█"


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def print_line(text: str = "", style: str = "", stderr: bool = False) -> None:
    """Print `text`, sanitized and unwrapped, in the Rich style `style`."""
    Console(stderr=stderr).print(Text(sanitize_text(text), style), soft_wrap=True)


def print_table(
    header: Sequence[str] | None, rows: Iterable[Sequence[str]], numeric_columns: Sequence[int] = ()
) -> None:
    """Print `rows` under an optional `header`. The column indices in `numeric_columns` are right-aligned."""
    table = Table(box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False)
    for column_name in header or ():
        table.add_column(Text(sanitize_text(column_name)))
    for row in rows:
        table.add_row(*(Text(sanitize_text(cell)) for cell in row))
    for index, column in enumerate(table.columns):
        column.justify = "right" if index in numeric_columns else "left"
        column.overflow = "fold"
    console = Console()
    # Lines that go to a file or a pipe are not wrapped.
    (console if console.is_terminal else Console(width=100_000)).print(table)


@contextmanager
def display_status() -> Iterator[None]:
    """Print `progress_status` from a background thread, at increasing intervals, while the block runs."""
    progress_status.set_progress("")
    finished = threading.Event()
    start_time = monotonic()

    def print_status() -> None:
        interval = STATUS_DELAY_SECONDS
        while not finished.wait(interval):
            if progress_status.text:
                elapsed = monotonic() - start_time
                print(f"dsg: {sanitize_text(progress_status.text)} ({elapsed:.0f} s)", file=sys.stderr, flush=True)
                interval = min(1.5 * interval, 10.0)

    thread = threading.Thread(target=print_status, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def format_sparkline(values: Sequence[float]) -> str:
    """Format `values` as block characters, on a scale that includes 0."""
    low = min(0.0, *values)
    high = max(1e-9, *values)
    return "".join(_SPARKLINE_CHARACTERS[round((value - low) / (high - low) * 7)] for value in values)


def print_summary(summary: dict[str, Any], curve: Sequence[float], journal_path: Path | None) -> None:
    """Print a run's `summary`, with `curve` as the sparkline of its primary metric, and suggest the next command."""
    quoted_path = shlex.quote(str(journal_path))
    suffix = "" if summary["finished"] else ", not finished"
    print_line(
        f"{summary['game']}: {summary['learner']}, {summary['episodes']} episodes, {summary['steps']} steps{suffix}",
        "bold",
    )
    print_fit_warning(summary["learned"])
    has_informed_regret = summary["informed_regret"] is not None
    captions = {"average_reward": "realized"}
    captions["informed_regret" if has_informed_regret else "average_reward"] = format_sparkline(curve) if curve else ""
    rows = [(key.replace("_", " "), format_number(summary[key]), captions[key]) for key in reversed(captions)]
    if has_informed_regret and summary["average_regret"] is not None:
        rows += [
            ("best in hindsight", format_number(summary["hindsight_reward"]), "expected against a myopic follower"),
            ("average regret", format_number(summary["average_regret"]), "relative to the best in hindsight"),
        ]
    if summary["follower_payoff"] is not None:
        rows.append(("follower payoff", format_number(summary["follower_payoff"]), "realized, under the game's theta"))
    rows.append(("mistakes", str(summary["mistakes"]), "responses that the leader did not predict"))
    rows.append(("contradictions", str(summary["contradictions"]), "responses that are inconsistent with the others"))
    if summary["missed"]:
        rows.append(("missed", str(summary["missed"]), "steps with no response before the deadline"))
    rows.append(("planning", f"{summary['planning_seconds']:.3f} s", f"largest gap {summary['largest_gap']:.2g}"))
    print_table(None, rows, numeric_columns=[1])
    if summary["by_follower"]:
        _print_follower_summaries(summary["by_follower"])
    if regret_description := describe_regret(summary):
        print_line()
        print_line(regret_description)
        if not has_informed_regret and not summary["regret_withheld"] and journal_path is not None:
            print_line(f"For the regret against a given follower: dsg replay {quoted_path} --against SPEC")
    print_belief(summary["learned"])
    print_line()
    if journal_path is None:
        print_line("For a report, add --log run.jsonl, then: dsg report run.jsonl -o report.html")
    else:
        print_line(f"For a report: dsg report {quoted_path} -o report.html")


def _print_follower_summaries(summaries: dict[str, dict[str, Any]]) -> None:
    metric_names = ("average_reward", "informed_regret", "follower_payoff")
    rows = [
        (name, str(entry["steps"]), *(format_number(entry[key]) for key in metric_names), str(entry["mistakes"]))
        for name, entry in summaries.items()
    ]
    print_line()
    print_table(("follower", "steps", *(key.replace("_", " ") for key in metric_names), "mistakes"), rows, range(1, 6))


def print_shadow(summary: dict[str, Any], game: StackelbergGame) -> None:
    """Print where the shadow learner in a replay's `summary` commits differently, and its belief."""
    shadow = summary["shadow"]
    print_line()
    print_line(
        f"Given the same history, {shadow['learner']} commits differently "
        f"at {shadow['different_steps']:,} of {summary['steps']:,} steps",
        "bold",
    )
    rows = [
        (
            str(entry["seq"]),
            entry["state"],
            *(format_strategy(game.leader_actions, entry[key]) for key in ("recorded", "strategy")),
        )
        for entry in shadow["differences"][:MAX_DISPLAYED_DIFFERENCES]
    ]
    if rows:
        print_table(("step", "state", "recorded", shadow["learner"]), rows, numeric_columns=[0])
    print_fit_warning(shadow["learned"])
    print_belief(shadow["learned"])


def print_fit_warning(learned: dict[str, Any] | None) -> None:
    """Print a warning if no response model fits. Call this before printing results that depend on a model."""
    if learned and learned["fits"] is False:
        print_line(learned["conclusion"] or "No model of the follower fits.", "bold yellow")
        print_line()


def print_belief(learned: dict[str, Any] | None, unit: str = "steps") -> None:
    """Print the serialized belief `learned`, if any. `unit` names its observations: `steps` or `rows`."""
    if not learned:
        return
    print_line()
    if learned["fits"] is False:
        print_line("No model fits, so theta is not estimated.")
    else:
        _print_theta(learned, unit)
    if rejected_labels := learned["disbelieved"]:
        unit_label = unit if len(rejected_labels) > 1 else unit[:-1]
        print_line(f"Rejected as inconsistent with the rest: {unit_label} {format_list(rejected_labels, 40)}")


def _print_theta(learned: dict[str, Any], unit: str) -> None:
    if conclusion := learned.get("conclusion"):
        print_line(conclusion)
        print_line()
    print_line(f"The follower's estimated weights (theta, to within {learned['spread_degrees']:.3g}°)", "bold")
    rows = zip(learned["features"], learned["theta"], learned["low"], learned["high"], strict=True)
    table = [
        (name, _format_weight(weight), f"{_format_weight(low)} to {_format_weight(high)}")
        for name, weight, low, high in rows
    ]
    print_table(("feature", "weight", "range"), table[:MAX_DISPLAYED_WEIGHTS], numeric_columns=[1])
    if len(table) > MAX_DISPLAYED_WEIGHTS:
        print_line(f"… and {len(table) - MAX_DISPLAYED_WEIGHTS} more; see them with --json")
    if not conclusion and (learned["noise"] or 0) >= 0.005:
        print_line(f"The estimated response error rate is {learned['noise']:.0%}.")
    if not conclusion and learned["changed_at"] is not None:
        print_line(f"The estimated changepoint is at {unit[:-1]} {learned['changed_at']}.")


def _format_weight(value: float) -> str:
    """Format a weight with three decimals, or with two significant digits if its magnitude is below 0.01."""
    return f"{value:+.3f}" if abs(value) >= 0.01 or abs(value) < 1e-12 else f"{value:+.2g}"
