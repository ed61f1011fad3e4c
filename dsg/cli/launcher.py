"""The launcher behind `dsg run` and `dsg play`, and the arguments that it shares with the daemons.

Its start-up time adds to that of the daemons, so it imports neither their logging and transport nor any solver.
"""

import contextlib
import shlex
import signal
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

from dsg.cli.options import EXIT_INTERRUPTED, get_explicit_settings
from dsg.io.games import load
from dsg.processes import SHUTDOWN_TIMEOUT, ChildProcess
from dsg.runs.defaults import (
    FollowerFactory,
    create_journal_path,
    derive_follower_seed,
    find_recorded_follower,
    get_follower_seed,
    get_numbered_journal_path,
    read_header,
    validate_integer,
)
from follower.web import RESTART_EXIT_CODE, reserve_page_address
from leader.welcome import create_welcome
from protocol.journal import is_journal_finished
from scenarios.arrays import Floats
from scenarios.errors import InputError, InputNote, prefix_messages, warn_input
from scenarios.model.game import Scenario, validate_theta
from scenarios.specs import Spec, parse_duration, parse_numbers


def handle_run(arguments: Namespace) -> int:
    """Launch a leader and a follower, and return the exit status."""
    command_line = sys.argv[1:]
    has_log_option = arguments.log is not None
    resolve_game_argument(arguments, arguments.follower)
    if arguments.log and not has_log_option:
        command_line += ["--log", str(arguments.log)]
    if arguments.follower is None:
        arguments.follower = find_recorded_follower(arguments.log if arguments.resume else None)
    return _launch_daemons(arguments, command_line)


def handle_play(arguments: Namespace) -> int:
    """Launch a leader and a web follower, and relaunch them whenever the player restarts."""
    _check_resume_argument(arguments)
    command_line = sys.argv[1:]
    web_spec = f"web:port={reserve_page_address(arguments.port)}" + ",hide_expected=true" * arguments.hide_expected
    arguments.follower = f"{web_spec},browser={not arguments.no_browser}"
    while True:
        if not (arguments.resume and arguments.log and arguments.log.exists()):
            vars(arguments).setdefault("learner", "posterior")
            vars(arguments).setdefault("episodes", 5)
        if (status := _launch_daemons(arguments, command_line)) != RESTART_EXIT_CODE:
            return status
        # A restart reuses the browser tab, with a new seed and a new journal.
        vars(arguments).update(follower=web_spec, log=None, resume=False)
        if "seed" in arguments:
            arguments.seed += 1
            command_line = [*sys.argv[1:], "--seed", str(arguments.seed)]


def load_scenario_argument(arguments: Namespace) -> Scenario:
    """Load `arguments.game`, with its θ overridden by `--theta`."""
    scenario = load(arguments.game)
    return scenario if arguments.theta is None else replace(scenario, theta=parse_theta_argument(arguments.theta))


def parse_theta_argument(text: str) -> Floats:
    with prefix_messages("--theta"):
        weights = parse_numbers(text)
    return validate_theta(np.array(weights), len(weights))


def parse_duration_argument(text: str | float, flag: str) -> float:
    with prefix_messages(flag):
        return parse_duration(text)


def _check_resume_argument(arguments: Namespace) -> None:
    if arguments.resume and arguments.log is None:
        raise InputError("--resume needs --log, the path of the journal")


def resolve_game_argument(arguments: Namespace, follower_spec: str | None) -> None:
    """Write the fork that `--from` asks for, and change `arguments` to resume it.

    Args:
        arguments: The options of `dsg run` or `dsg leader`. GAME defaults to that of a forked or resumed journal.
        follower_spec: The follower from the fork on. For `dsg run`, the default is the one at that step.
    """
    _check_resume_argument(arguments)
    if arguments.parent_log is not None:
        _create_fork(arguments, follower_spec)
        arguments.resume = True
    elif arguments.fork_step is not None:
        raise InputError("--at needs --from, the journal to fork")
    if arguments.game is None:
        path = arguments.log
        if path and path.is_dir():  # The runs of `--followers` share their game.
            path = get_numbered_journal_path(path, 1)
        if not (arguments.resume and path.is_file()):
            raise InputError("name a GAME, such as poaching, or a journal to fork with --from")
        arguments.game = str(path.absolute())


def _create_fork(arguments: Namespace, follower_spec: str | None) -> None:
    """Write the fork to `arguments.log`, or to a new journal. With `--resume`, an existing fork is kept."""
    from dsg.runs.forks import fork_journal
    from dsg.runs.run import RecordedRun, find_game_difference

    parent = RecordedRun(arguments.parent_log)
    if arguments.resume and (header := read_header(arguments.log)):
        if header.parent is None or header.parent.run != parent.run_id:
            raise InputError(f"cannot resume {arguments.log}: it is not a fork of {parent.path}")
        if arguments.fork_step not in (None, header.parent.steps):
            raise InputError(f"cannot resume {arguments.log}: it was forked with --at {header.parent.steps}")
        return
    arguments.game = arguments.game or str(parent.path.absolute())
    if difference := find_game_difference(parent.scenario, load_scenario_argument(arguments)):
        raise InputError(f"a fork keeps the game of {parent.path}, but {difference} differ; omit GAME and --theta")
    if "follower" in arguments:  # `dsg run` starts the follower, so an invalid one must not leave a journal.
        follower_spec = follower_spec or find_recorded_follower(parent.path, arguments.fork_step)
        _check_follower(arguments, follower_spec)
    settings = get_explicit_settings(arguments) | ({"hide_payoffs": False} if arguments.known_payoffs else {})
    path = arguments.log or create_journal_path()
    with contextlib.redirect_stdout(sys.stderr):
        fork_journal(parent, path, arguments.fork_step, settings, follower_spec)
    if arguments.log is None:
        warn_input(f"the fork is recorded in the journal {path}")
    arguments.log = path


def _check_follower(arguments: Namespace, spec: str) -> bool:
    """Validate the follower `spec` before a journal is created, and return whether it is interactive."""
    # The daemons report these warnings, so they are suppressed here.
    with warnings.catch_warnings(action="ignore", category=InputNote), contextlib.redirect_stdout(sys.stderr):
        scenario = load_scenario_argument(arguments)
        follower_factory = FollowerFactory(spec, scenario.theta, scenario.game)
        follower_factory.validate_options(create_welcome(scenario.game, "", 1))
    return follower_factory.is_interactive


def _launch_daemons(arguments: Namespace, command_line: list[str]) -> int:
    """Run both daemons as child processes, and return the exit status. An unfinished run prints its resume command."""
    # The follower's seed never depends on a secret seed, which stays in the leader's process.
    follower_seed = derive_follower_seed(validate_integer(getattr(arguments, "seed", 0), "--seed", 0))
    is_interactive = _check_follower(arguments, arguments.follower)
    if arguments.resume and (header := read_header(arguments.log)):
        follower_seed = get_follower_seed(header, arguments.follower)
    delay = parse_duration_argument(getattr(arguments, "delay", 0), "--delay")
    resume_command_line = [argument for argument in command_line if argument != "--resume"]
    if is_interactive and arguments.log is None:  # Human responses are not reproducible.
        arguments.log = create_journal_path()
        resume_command_line += ["--log", str(arguments.log)]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)

    leader_arguments = ["leader", *_build_leader_flags(arguments, is_interactive), "--", arguments.game]
    stdout = subprocess.PIPE if is_interactive else None
    with ChildProcess("dsg", leader_arguments, stdin=subprocess.DEVNULL, stdout=stdout) as leader:
        try:
            if not (endpoint := leader.wait_for_message()):
                return max(leader.process.wait(), 1)
            flags = _build_flags(arguments, "game", connect=endpoint, seed=follower_seed, delay=delay, patience="999h")
            with _start_follower(arguments, flags, is_interactive) as follower:
                status = _wait_for_daemons(leader, follower, arguments, is_interactive)
        except KeyboardInterrupt:
            status = EXIT_INTERRUPTED
        was_stopped = status in (0, EXIT_INTERRUPTED) or leader.process.poll() is None
    if is_interactive:  # The summary was buffered, so that it does not interleave with the prompt.
        sys.stdout.buffer.write(leader.process.communicate()[0])
        sys.stdout.flush()
    if was_stopped and _is_resumable(arguments):
        print(f"To continue: dsg {shlex.join(resume_command_line)} --resume", file=sys.stderr)
    return status


def _is_resumable(arguments: Namespace) -> bool:
    return arguments.log is not None and arguments.log.exists() and not is_journal_finished(arguments.log)


def _start_follower(arguments: Namespace, flags: list[str], is_interactive: bool) -> ChildProcess:
    spec_text = arguments.follower
    if is_interactive:
        spec = Spec.parse(spec_text)
        if spec.name == "web" and arguments.deadline is not None:
            spec.options["deadline"] = arguments.deadline
        # The name selects the steps restored on resume, so it omits options such as the port.
        flags = [*flags, f"--name={spec.name}"]
        spec_text = str(spec)
    stdout = None if is_interactive and not arguments.json else sys.stderr
    return ChildProcess("dsg", ["follower", *flags, "--quiet", "--", spec_text], stdout=stdout)


def _wait_for_daemons(leader: ChildProcess, follower: ChildProcess, arguments: Namespace, is_interactive: bool) -> int:
    """Wait for either daemon to exit, and return the first nonzero exit status, or 0."""
    while leader.process.poll() is None and follower.process.poll() is None:
        time.sleep(0.005)
    if (status := follower.process.poll()) in (0, RESTART_EXIT_CODE):  # It received `end`, or the player quit.
        leader.wait_for_exit(1.0 if is_interactive and status == 0 else SHUTDOWN_TIMEOUT)
    elif leader.process.poll() == 0 and not _is_resumable(arguments):
        # An interactive follower displays the result indefinitely, and Ctrl-C is then a normal exit.
        with contextlib.suppress(KeyboardInterrupt):
            follower.wait_for_exit(None if is_interactive else SHUTDOWN_TIMEOUT)
    for name, child in (("leader", leader), ("follower", follower)):
        if status := child.process.poll():
            if status < 0:
                print(f"dsg: error: the {name} was killed by {signal.Signals(-status).name}", file=sys.stderr)
            elif status == 2:  # The follower is invalid, so there is no summary to wait for.
                leader.process.kill()
                leader.process.wait()
            return max(status, 1)
    return 0


def _build_leader_flags(arguments: Namespace, is_interactive: bool) -> list[str]:
    settings = {name: "forever" if value is None else value for name, value in get_explicit_settings(arguments).items()}
    return _build_flags(
        arguments,
        *("log", "deadline", "on_deadline", "json", "resume", "known_payoffs"),
        **settings,
        bind="tcp://127.0.0.1:*",
        against=arguments.follower,
        no_log=arguments.log is None,
        no_fsync=not arguments.fsync,
        quiet=is_interactive,
        reveal=arguments.command == "play",
    )


def _build_flags(arguments: Namespace, *forwarded_names: str, **values: object) -> list[str]:
    """Format `values`, and the `arguments` with `forwarded_names`. True gives a bare flag, and None or False none."""
    values |= {name: getattr(arguments, name) for name in (*forwarded_names, "theta", "traceback")}
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in values.items()
        if value is not None and value is not False
    ]
