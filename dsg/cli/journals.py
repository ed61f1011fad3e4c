"""Handlers of `dsg replay`, `dsg export` and `dsg report`."""

__lazy_modules__ = ["dsg.output", "dsg.runs.cohort", "dsg.runs.export", "dsg.runs.forks", "dsg.runs.room_directory"]

import contextlib
import sys
import time
from argparse import Namespace

from dsg.cli.display import display_status, print_json, print_line, print_shadow, print_summary
from dsg.output import write_export, write_report
from dsg.runs.checkpoints import get_checkpoint_path
from dsg.runs.cohort import CohortMember, iter_cohort_rows, load_cohort
from dsg.runs.export import iter_export_rows
from dsg.runs.forks import ShadowLearner
from dsg.runs.formatting import format_scored_step
from dsg.runs.room_directory import RoomDirectory
from dsg.runs.run import RecordedRun, RunReplay
from scenarios.errors import InputError, format_list


def handle_replay(arguments: Namespace) -> None:
    """Verify a journal and print its summary, optionally printing each step."""
    if arguments.speed is not None and not arguments.speed >= 0.001:
        raise InputError(f"--speed must be at least 0.001 steps per second, not {arguments.speed:g}")
    until = arguments.until
    replay = RunReplay(
        arguments.log,
        arguments.replan,
        until is not None,
        until=until,
        follower_spec=arguments.against,
        follower_seed=arguments.seed,
    )
    is_stepping = arguments.step
    if not (arguments.replan or is_stepping):
        replay.skip_to(until)
    with contextlib.redirect_stdout(sys.stderr):  # A user's learner may print.
        shadow = arguments.learner and ShadowLearner(replay.journal, arguments.learner)
    for step in replay:
        if shadow:
            with contextlib.redirect_stdout(sys.stderr):
                shadow.add_step(step)
        if arguments.step or arguments.speed:
            print_line(format_scored_step(replay.metrics, step), stderr=arguments.json)
        if is_stepping:
            if sys.stdin.isatty():
                print("[Enter: next, c: continue, q: quit] ", end="", file=sys.stderr, flush=True)
            answer = sys.stdin.readline()
            is_stepping = answer != "" and answer.strip().lower() != "c"
            if answer.strip().lower() == "q":
                break
        elif arguments.speed:
            time.sleep(1 / arguments.speed)
    summary = replay.build_summary()
    if arguments.replan:
        summary["replanned_differently"] = replay.divergent_seqs
    if shadow:
        summary["shadow"] = shadow.build_summary()
    if arguments.json:
        print_json(summary)
        return
    print_summary(summary, replay.metrics.primary_metric_curve, arguments.log)
    print_line(f"Verified {summary['steps']:,} steps against the game's rules and the seed.")
    if arguments.replan:
        seqs = replay.divergent_seqs
        comparison = f"differ at steps {format_list(seqs)}" if seqs else "match at every step"
        print_line(f"The replanned commitments {comparison}.")
    if shadow:
        print_shadow(summary, replay.metrics.game)


def handle_export(arguments: Namespace) -> None:
    """Write the steps of a journal or a cohort as CSV."""
    _drop_checkpoint_paths(arguments)
    first_path, *other_paths = arguments.logs
    if other_paths or first_path.is_dir() or arguments.anonymous:
        rows = iter_cohort_rows(_load_cohort_argument(arguments), arguments.anonymous)
    else:
        journal = RecordedRun(first_path)
        rows = iter_export_rows(journal.create_metrics(), journal.iter_verified_steps())
    write_export(arguments.output, rows)


def handle_report(arguments: Namespace) -> None:
    """Write the HTML report of journals, or the debrief of a cohort."""
    _drop_checkpoint_paths(arguments)
    with display_status():
        if arguments.anonymous or any(path.is_dir() for path in arguments.logs):
            from dsg.classroom.debrief import render_debrief

            html = render_debrief(_load_cohort_argument(arguments))
        else:
            from dsg.reports.run_report import render_run_report

            html = render_run_report(arguments.logs)
        write_report(arguments.output, html)
    print_line(f"wrote {arguments.output}", stderr=True)


def _drop_checkpoint_paths(arguments: Namespace) -> None:
    """Remove from `arguments.logs` the checkpoint files that a shell pattern matched along with their journals."""
    checkpoint_paths = set(map(get_checkpoint_path, arguments.logs))
    arguments.logs = [path for path in arguments.logs if path not in checkpoint_paths]


def _load_cohort_argument(arguments: Namespace) -> list[CohortMember]:
    """Load the cohort in `arguments.logs`, after checking that the output would not replace a room's file."""
    if arguments.output is not None:
        rooms = map(RoomDirectory, arguments.output.resolve().parents)
        if any(room.has_room and room.owns_file(arguments.output) for room in rooms):
            raise InputError(f"{arguments.output} is reserved for the room's own files; name another file")
    return load_cohort(arguments.logs, arguments.anonymous)
