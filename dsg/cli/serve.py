"""Runs the leader daemon, for one follower or several, with signal handling, progress and logging."""

import contextlib
import logging
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

import structlog
from msgspec.structs import asdict

from dsg.cli import display
from dsg.cli.options import get_explicit_settings
from dsg.cli.progress import get_progress_fields, track_progress
from dsg.processes import raise_file_descriptor_limit
from dsg.runs.defaults import FollowerFactory, get_numbered_journal_path
from dsg.runs.formatting import format_number
from dsg.runs.multiplexer import FOLLOWER_RECONNECT_TIMEOUT, MultiFollowerDaemon
from dsg.runs.run import Run
from leader.daemon import LeaderDaemon, PlanningInterrupted, ResponseDeadline
from leader.learner import SupportsDiagnostics
from protocol.control import ControlServer
from protocol.journal import StepRecord
from protocol.router import RouterSocket
from scenarios.errors import RunError
from scenarios.jit import interpreter
from scenarios.model.game import Scenario

PROGRESS_INTERVAL = 0.05
"""The minimum number of seconds between progress reports, except for the last one."""

log = structlog.get_logger()


def serve_followers(scenario: Scenario, router: RouterSocket, timeout: float, arguments: Namespace) -> None:
    """Serve the runs of `dsg leader` until they finish or are stopped, and print their summaries.

    `timeout` is the time limit for each response, in seconds.
    """
    deadline = ResponseDeadline(timeout, stop_on_timeout=arguments.on_deadline == "stop")
    with contextlib.closing(ControlServer()) as control:
        if arguments.followers is not None:
            _serve_multiple_runs(scenario, MultiFollowerDaemon(router, deadline, arguments.reveal, control), arguments)
            return
        interpreter.enable()
        # A user's learner may print, and standard output is for the summary.
        with contextlib.redirect_stdout(sys.stderr), _open_run(scenario, arguments.log, arguments) as run:
            if arguments.has_default_journal:
                level = logging.WARNING if arguments.quiet else logging.INFO
                log.log(level, "writing a new journal", path=str(arguments.log))
            summary = _serve_single_run(run, router, control, deadline, arguments)
    if arguments.json:
        display.print_json(summary)
    else:
        display.print_summary(summary, run.metrics.primary_metric_curve, arguments.log)


def _open_run(scenario: Scenario, journal_path: Path | None, arguments: Namespace, **default_settings: Any) -> Run:
    return Run(
        scenario,
        default_settings | get_explicit_settings(arguments),
        journal_path,
        resume=arguments.resume,
        fsync=arguments.fsync,
        follower_spec=arguments.against,
        secret_seed=arguments.against is None or FollowerFactory(arguments.against).is_interactive,
        known_payoffs=arguments.known_payoffs,
    )


def _install_stop_handler(stop: Callable[[], None], has_launcher: bool) -> None:
    """Call `stop` on the first SIGINT or SIGTERM, and raise KeyboardInterrupt on the second, in case a learner hangs.

    Under a launcher, one Ctrl-C arrives from both the terminal and the launcher, so the launcher escalates instead.
    """
    received_signals: list[int] = []

    def handle_signal(signal_number: int, _: object) -> None:
        received_signals.append(signal_number)
        if len(received_signals) == 1:
            stop()
        elif not has_launcher:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle_signal)
    signal.signal(signal.SIGTERM, handle_signal)


def _serve_single_run(
    run: Run, router: RouterSocket, control: ControlServer, deadline: ResponseDeadline, arguments: Namespace
) -> dict[str, Any]:
    """Serve `run` until it finishes or is stopped, and return its summary."""
    session = run.session
    metrics = run.metrics
    planner = session.learner if isinstance(session.learner, SupportsDiagnostics) else None
    next_progress_time = 0.0

    def review_step(step: StepRecord) -> None:
        nonlocal next_progress_time
        run.review_step(step)
        if step.step == 1 and planner is not None and (diagnostics := planner.get_planning_diagnostics()):
            log.info("planned", episode=step.episode, **diagnostics)
        if session.simulator.episode > step.episode and (monotonic() > next_progress_time or not daemon.is_running):
            next_progress_time = monotonic() + PROGRESS_INTERVAL
            report_progress(step.episode, **get_progress_fields(metrics))

    def stop_daemon() -> None:
        daemon.is_stopped = True
        if daemon.is_planning and run.settings.solver == "gurobi":  # Its plans can take minutes.
            raise PlanningInterrupted

    daemon = LeaderDaemon(session, router, run.run_id, deadline, run.write_step, review_step, run.journal_path)
    _install_stop_handler(stop_daemon, arguments.has_launcher)
    with control.register_journal(run.journal_path, daemon.handle_control):
        log.info("listening", endpoint=router.endpoint, game=session.game.name, learner=run.settings.learner)
        try:
            with track_progress("episodes", run.settings.episodes, enabled=not arguments.quiet) as report_progress:
                daemon.serve_run(router, control.handle_requests)
            summary = run.finalize_summary()
        except BaseException:
            daemon.send_end("stopped")
            raise
    if summary["contradictions"]:
        log.info("responses contradicted earlier ones", count=summary["contradictions"], steps=metrics.step_count)
    if not session.simulator.is_finished:
        log.info("stopped", steps=metrics.step_count, resumable=arguments.log is not None)
        daemon.send_end("stopped")
        return summary
    daemon.send_end("finished", run.create_reveal(summary["learned"]) if arguments.reveal else None)
    daemon.wait_for_follower(router, FOLLOWER_RECONNECT_TIMEOUT)
    log.info("finished", steps=metrics.step_count)
    return summary


def _serve_multiple_runs(scenario: Scenario, daemon: MultiFollowerDaemon, arguments: Namespace) -> None:
    """Serve `--followers` runs, with their journals in the directory `--log`, and print a summary of each."""
    raise_file_descriptor_limit()
    numbers = range(1, arguments.followers + 1)
    paths = {number: arguments.log and get_numbered_journal_path(arguments.log, number) for number in numbers}
    shared_settings: dict[str, Any] = {}  # A resume may have to create journals, which take the others' settings.
    with contextlib.redirect_stdout(sys.stderr), contextlib.closing(daemon):
        if arguments.log:
            arguments.log.mkdir(0o700, parents=True, exist_ok=True)
        for number, path in paths.items():
            run = _open_run(scenario, path, arguments, **({} if path and path.exists() else shared_settings))
            daemon.add_run(number, run)
            shared_settings = asdict(run.settings)
            del shared_settings["seed"]
        _install_stop_handler(lambda: setattr(daemon, "is_stopped", True), arguments.has_launcher)
        log.info("listening", endpoint=daemon.transport.endpoint, game=scenario.game.name, runs=len(paths))
        with track_progress("runs", len(paths), enabled=not arguments.quiet) as report_progress:
            daemon.serve_runs(report_progress)
    summaries = [
        assignment.summary | {"log": paths[number] and str(paths[number]), "follower": assignment.follower_name}
        for number, assignment in daemon.assignments.items()
        if assignment.summary is not None
    ]
    if arguments.json:
        display.print_json({"runs": summaries})
    else:
        header = ("journal", "follower", "steps", "average reward", "mistakes", "")
        display.print_table(header, map(_format_summary_row, summaries), numeric_columns=(2, 3, 4))
    if failure_count := len(paths) - len(summaries):
        raise RunError(f"{failure_count} of {len(paths)} runs failed; the log above has the causes")


def _format_summary_row(summary: dict[str, Any]) -> list[str]:
    return [
        summary["log"] or "",
        summary["follower"] or "",
        str(summary["steps"]),
        format_number(summary["average_reward"]),
        str(summary["mistakes"]),
        "" if summary["finished"] else "not finished",
    ]
