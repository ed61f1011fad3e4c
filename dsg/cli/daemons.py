"""Handlers of `dsg leader`, `follower`, `control` and `keys`."""

__lazy_modules__ = ["follower.daemon", "protocol.control", "protocol.dealer", "protocol.router"]

import contextlib
import inspect
import os
import signal
import sys
import textwrap
from argparse import Namespace
from math import inf

import structlog

from dsg.cli import display, progress
from dsg.cli.launcher import (
    load_scenario_argument,
    parse_duration_argument,
    parse_theta_argument,
    resolve_game_argument,
)
from dsg.processes import watch_supervisor
from dsg.runs.defaults import (
    FOLLOWERS,
    FollowerFactory,
    create_journal_path,
    parse_positive_duration,
    validate_integer,
)
from follower.base import PlayerQuit
from follower.daemon import FollowerDaemon
from follower.registry import CONTEXT_PARAMETERS, get_required_parameters
from leader.welcome import create_welcome
from protocol import authentication
from protocol.control import send_control_request
from protocol.dealer import DealerSocket
from protocol.messages import encode_message
from protocol.router import RouterSocket
from scenarios.errors import InputError, warn_input
from scenarios.specs import Spec, get_parameters

MAX_FOLLOWER_COUNT = 1000


def handle_leader(arguments: Namespace) -> None:
    """Run the leader daemon, and print the run's summary."""
    progress.configure_logging("leader", arguments.quiet)
    if arguments.parent_log is not None and (arguments.no_log or arguments.followers is not None):
        raise InputError(f"--from and {'--no-log' if arguments.no_log else '--followers'} are mutually exclusive")
    if arguments.no_log and arguments.log is not None:
        raise InputError("--log and --no-log are mutually exclusive")
    if arguments.on_deadline == "stop" and arguments.deadline is None:
        warn_input("--on-deadline has no effect without --deadline")
    if bool(arguments.key) != bool(arguments.allow):
        raise InputError("--key (the leader's secret key) and --allow (the followers' public keys) need each other")
    deadline = inf if arguments.deadline is None else parse_positive_duration(arguments.deadline, "--deadline")
    curve = authentication.load_keys(arguments.key, arguments.allow) if arguments.key else None
    resolve_game_argument(arguments, arguments.against)
    arguments.has_default_journal = arguments.log is None and not arguments.no_log
    if arguments.followers is not None:
        validate_integer(arguments.followers, "--followers", 1, MAX_FOLLOWER_COUNT)
        if arguments.has_default_journal or (arguments.log and arguments.log.is_file()):
            raise InputError("--followers needs --log DIR, a directory for the journals, or --no-log")
    if arguments.has_default_journal:
        if not os.access(".", os.W_OK):
            raise InputError("the working directory is not writable, so the journal needs --log FILE or --no-log")
        arguments.log = create_journal_path()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if arguments.log and os.path.realpath(arguments.log) == os.path.realpath(arguments.bind.removeprefix("ipc://")):
        raise InputError(f"{arguments.log} is named for both the journal and the socket")
    scenario = load_scenario_argument(arguments)
    welcome_size = len(encode_message(create_welcome(scenario.game, "", None)))
    status = "resuming" if arguments.resume and arguments.log.exists() else "compiling"
    # Bind before the slow imports, so that a follower can start concurrently.
    with contextlib.closing(RouterSocket(arguments.bind, welcome_size, curve, arguments.insecure, status)) as router:
        arguments.has_launcher = watch_supervisor(router.endpoint)
        from dsg.cli.serve import serve_followers

        serve_followers(scenario, router, deadline, arguments)


def handle_control(arguments: Namespace) -> None:
    """Send a command to the leader of a journal, and print the run's status."""
    if (arguments.action == "seat") != (arguments.name is not None):
        raise InputError("`seat` needs the NAME of a waiting follower, and no other action takes one")
    if not arguments.log.is_file():
        raise InputError(f"{arguments.log} is not a file; name the journal of a running leader")
    status = send_control_request(arguments.log, arguments.action, arguments.name or "")
    if arguments.json:
        display.print_json(status)
        return
    state = "stopped" if arguments.action == "stop" else "paused" if status["paused"] else "running"
    display.print_line(f"{state} at step {status['seq']}, on {status['endpoint']}", "bold")
    display.print_line(f"follower: {'none' if status['follower'] is None else status['follower']}")
    display.print_line(f"waiting: {', '.join(status['waiting']) or 'none'}")
    if arguments.action == "status":
        display.print_belief(status["learned"])


def handle_keys(arguments: Namespace) -> None:
    """Generate a CURVE key pair for each name."""
    for name in arguments.names:
        public_path, secret_path = authentication.create_key_files(name)
        display.print_line(f"wrote the public key {public_path} and the secret key {secret_path}")


def handle_follower(arguments: Namespace) -> None:
    """Run a follower daemon, or list the built-in followers."""
    if arguments.list:
        _print_followers()
        return
    if arguments.spec is None:
        raise InputError("name a follower, such as myopic; `dsg follower --list` shows them all")
    if bool(arguments.key) != bool(arguments.leader_key):
        raise InputError("--key and --leader-key need each other")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    watch_supervisor()
    connect_timeout = parse_duration_argument(arguments.connect_timeout, "--patience")
    delay = parse_duration_argument(arguments.delay, "--delay")
    follower_factory = _create_follower_factory(arguments)
    progress.configure_logging("follower", arguments.quiet or arguments.spec.startswith("human"))
    follower_factory.resolve_spec()
    curve = authentication.load_keys(arguments.key, [arguments.leader_key]) if arguments.key else None
    if curve and len(curve.trusted_keys) > 1:
        raise InputError(f"--leader-key {arguments.leader_key} holds several keys; name the leader's .key file")
    with (
        contextlib.closing(DealerSocket(arguments.connect, connect_timeout, curve)) as dealer,
        contextlib.suppress(PlayerQuit),
    ):
        structlog.get_logger().info("connecting", endpoint=arguments.connect)
        end = FollowerDaemon(follower_factory, dealer, arguments.name or arguments.spec, connect_timeout, delay).run()
        structlog.get_logger().info("run over", reason=end.reason[:100], steps=end.steps)


def _create_follower_factory(arguments: Namespace) -> FollowerFactory:
    seed = validate_integer(arguments.seed, "--seed", 0)
    if arguments.game is None:
        theta = None if arguments.theta is None else parse_theta_argument(arguments.theta)
        return FollowerFactory(arguments.spec, theta, None, seed)
    scenario = load_scenario_argument(arguments)
    return FollowerFactory(arguments.spec, scenario.theta, scenario.game, seed)


def _print_followers() -> None:
    for name in FOLLOWERS:
        factory = Spec(name).resolve_factory("follower", FOLLOWERS)
        parameters = get_parameters(factory)
        options = [f"{key}={_format_default(parameters[key])}" for key in parameters if key not in CONTEXT_PARAMETERS]
        required_context = [key for key in ("theta", "game") if key in get_required_parameters(factory)]
        spec = f"{name}:{','.join(options)}" if options else name
        print(f"{spec}  (needs {' and '.join(required_context)})" if required_context else spec)
        for paragraph in (inspect.getdoc(factory) or "").split("\n\n"):
            print(textwrap.fill(" ".join(paragraph.split()), 100, initial_indent="    ", subsequent_indent="    "))
    print("path/to/file.py:Name\n    A class of your own with a method respond(commit), or such a function.")


def _format_default(parameter: inspect.Parameter) -> str:
    value = parameter.default
    if value is None or value is parameter.empty:
        return "…"
    return "-".join(map(str, value)) if isinstance(value, tuple) else str(value).lower()
