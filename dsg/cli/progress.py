"""Logging and progress on standard error: human-readable on a terminal, and JSON lines otherwise."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TYPE_CHECKING, Any

import structlog
from structlog.typing import EventDict, Processor

from protocol.messages import sanitize_text

if TYPE_CHECKING:
    from dsg.runs.scoring import RunMetrics

type ProgressCallback = Callable[..., None]
"""Receives the number of completed units, and further numbers as keyword arguments."""


def configure_logging(role: str, quiet: bool = False) -> None:
    """Configure structlog to tag each event with `role`. With `quiet`, only warnings and errors are logged."""
    is_terminal = sys.stderr.isatty()
    renderer: Processor = (
        structlog.dev.ConsoleRenderer(pad_level=False) if is_terminal else structlog.processors.JSONRenderer()
    )

    def sanitize_event(_: Any, __: str, event: EventDict) -> EventDict:
        return {"role": role} | {
            key: sanitize_text(value) if isinstance(value, str) else value for key, value in event.items()
        }

    timestamper = structlog.processors.TimeStamper(fmt="%H:%M:%S" if is_terminal else "iso", utc=not is_terminal)
    structlog.configure(
        processors=[structlog.processors.add_log_level, timestamper, sanitize_event, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING if quiet else logging.INFO),
        # sys.stderr is looked up for each event, since an active progress bar replaces it.
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def get_progress_fields(metrics: RunMetrics) -> dict[str, float | None]:
    """Return a run's step count, mistake count and primary metric, under their keys in the summary."""
    summary = metrics.totals.build_summary()
    return {key: summary[key] for key in ("steps", "mistakes", metrics.primary_metric_name)}


@contextmanager
def track_progress(unit: str, total: int | None, enabled: bool = True) -> Iterator[ProgressCallback]:
    """Yield a callback that updates a progress bar on a terminal, and otherwise logs at most every two seconds.

    Args:
        unit: The plural name of the counted units, such as `episodes`.
        total: The number of units, or None if it is unbounded.
        enabled: If false, the callback does nothing.
    """
    if not enabled:
        yield lambda completed_count, **fields: None
    elif sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        from dsg.runs.formatting import format_number

        columns = (
            unit,
            bars.MofNCompleteColumn(),
            bars.BarColumn(),
            bars.TextColumn("{task.description}", markup=False),
        )
        with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)

            def update_bar(completed_count: int, **fields: float | None) -> None:
                entries = (
                    f"{key.replace('_', ' ')} {value if isinstance(value, int) else format_number(value)}"
                    for key, value in fields.items()
                )
                bar.update(task, completed=completed_count, description=", ".join(entries))

            yield update_bar
    else:
        next_log_time = 0.0

        def log_progress(completed_count: int, **fields: float | None) -> None:
            nonlocal next_log_time
            if monotonic() > next_log_time or completed_count == total:
                next_log_time = monotonic() + 2
                structlog.get_logger().info("progress", **{unit: completed_count}, of=total, **fields)

        yield log_progress
