"""The handler of `dsg room`: its options, the bind address, the secret links, and the checks on resume."""

import asyncio
import contextlib
import io
import ipaddress
import re
import secrets
import shlex
import signal
import socket
import sys
from argparse import Namespace
from typing import Any

import psutil
import segno

from dsg.classroom.room import MAX_CONSENT_BYTES, MAX_PLAYER_COUNT, Room, extract_url_secret, is_loopback_url
from dsg.classroom.server import serve_room
from dsg.cli import progress
from dsg.cli.display import print_line
from dsg.cli.launcher import load_scenario_argument
from dsg.processes import count_cores, raise_file_descriptor_limit
from dsg.runs.defaults import parse_positive_duration, validate_integer
from dsg.runs.room_directory import RoomConfig, RoomDirectory, StudyConfig
from dsg.runs.run import find_game_difference, should_hide_payoffs
from follower.web.server import create_listening_socket
from leader.registry import LEARNERS
from scenarios.documents import decode_text, read_bytes
from scenarios.errors import InputError, prefix_messages, truncate_repr, warn_input
from scenarios.model.game import Scenario
from scenarios.specs import Spec

DEFAULT_MAX_WORKER_COUNT = 4
MAX_WORKER_COUNT = 64
_SECRET_ALPHABET = "abcdefghjkmnpqrstuvwxyz23456789"
"""The alphabet of join secrets, without easily confused characters."""
_VIRTUAL_INTERFACE_PATTERN = re.compile(
    r"docker|br-|veth|virbr|vbox|vmnet|vethernet|u?tun|tap|wg|tailscale|zt|bridge", re.IGNORECASE
)

DEFAULT_BIND_ADDRESS = "127.0.0.1:0"


def handle_room(arguments: Namespace) -> None:
    """Serve a room until it ends or is interrupted."""
    progress.configure_logging("room")
    public_url = arguments.public_url and validate_public_url(arguments.public_url)
    study_options = _parse_study_options(arguments)
    worker_count = min(count_cores(), DEFAULT_MAX_WORKER_COUNT) if arguments.workers is None else arguments.workers
    validate_integer(worker_count, "--workers", 1, MAX_WORKER_COUNT)
    validate_integer(arguments.bots, "--bots", 0, MAX_PLAYER_COUNT)
    scenario = load_scenario_argument(arguments)
    directory = RoomDirectory(arguments.out)
    raise_file_descriptor_limit()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with directory.acquire_lock():
        if directory.has_room:
            room_config = _load_resumed_config(directory, scenario, study_options, arguments)
        else:
            directory.write_record(scenario)
            terms = StudyConfig(**study_options, hide_payoffs=should_hide_payoffs(scenario, arguments.known_payoffs))
            room_config = RoomConfig(
                join=generate_join_secret(), monitor=secrets.token_urlsafe(24), bind=DEFAULT_BIND_ADDRESS, terms=terms
            )
        room_config.public_url = public_url or room_config.public_url
        with _bind_room(room_config, arguments.bind) as listener, contextlib.suppress(KeyboardInterrupt):
            print_line("Starting the workers. The first start compiles kernels, for about a minute.", stderr=True)
            asyncio.run(
                serve_room(directory, room_config, scenario, listener, worker_count, arguments.bots, _print_room_urls)
            )
    if directory.has_room:
        quoted_path = shlex.quote(str(directory.path))
        print_line("The room has stopped, and every move is saved.", "bold")
        print_line(f"For the debrief: dsg report {quoted_path} -o debrief.html")
        print_line(f"For the choices: dsg export {quoted_path} -o choices.csv")
        if not room_config.ended:
            print_line("To continue with the same links, run the command again with --resume.")


def generate_join_secret() -> str:
    """Return a 79-bit random secret as four hyphenated groups of four characters."""
    return "-".join("".join(secrets.choice(_SECRET_ALPHABET) for _ in range(4)) for _ in range(4))


def validate_public_url(url: str) -> str:
    """Validate `--public-url`, and return it with a trailing slash."""
    if not re.fullmatch(r"https?://[^\s/?#]+(/[\w.~/-]*)?", url):
        raise InputError(f"--public-url {truncate_repr(url)} is not an address such as https://example.org/class/")
    return url.rstrip("/") + "/"


def build_base_url(host: str, port: int) -> str:
    """Return the URL of a server bound to `host` and `port`, resolving a wildcard host to an interface address."""
    if host in ("0.0.0.0", "::"):
        candidates = list_interface_addresses(socket.AF_INET6 if ":" in host else socket.AF_INET)
        host = candidates[0] if candidates else "localhost"
        if len(candidates) > 1:
            warn_input(
                f"this machine is also {', '.join(candidates[1:])}; if players cannot connect, --bind one of those"
            )
    return f"http://{_format_bind_address(host, port)}/"


def list_interface_addresses(family: socket.AddressFamily) -> list[str]:
    """Return the routable addresses of the active interfaces, physical ones first, without any network traffic."""
    active_interfaces = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    candidates = [
        (bool(_VIRTUAL_INTERFACE_PATTERN.match(name)), ipaddress.ip_address(address.address))
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if name in active_interfaces and address.family == family
    ]
    candidates.sort(key=lambda pair: pair[0])
    return [str(address) for _, address in candidates if not (address.is_loopback or address.is_link_local)]


def _bind_room(config: RoomConfig, bind: str | None) -> socket.socket:
    """Listen on `bind` or the address in `config`, and update the address and the links in `config`."""
    host, port = _parse_bind_address(bind or config.bind)
    listener = create_listening_socket(host, port or _parse_bind_address(config.bind)[1])
    port = listener.getsockname()[1]
    config.bind = _format_bind_address(host, port)
    base_url = config.public_url or build_base_url(host, port)
    config.join = f"{base_url}{extract_url_secret(config.join)}/"
    config.monitor = f"{base_url}monitor/{extract_url_secret(config.monitor)}/"
    return listener


def _parse_bind_address(bind: str) -> tuple[str, int]:
    """Split `HOST:PORT` or `[IPv6]:PORT` into the host and the port."""
    if not (match := re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", bind)):
        raise InputError(f"--bind {truncate_repr(bind)} is not HOST:PORT, such as 127.0.0.1:8000 or 0.0.0.0:8000")
    return match[1] or match[2], int(match[3])


def _format_bind_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _load_resumed_config(
    directory: RoomDirectory, scenario: Scenario, study_options: dict[str, Any], arguments: Namespace
) -> RoomConfig:
    """Read the saved configuration, and verify that `scenario` and the options match it."""
    if not arguments.resume:
        raise InputError(f"{directory.path} holds a room, which is never overwritten; add --resume, or name another")
    config = directory.read_config()
    recorded_scenario = directory.read_scenario()
    with prefix_messages(f"cannot resume {directory.path}"):
        for name, value in study_options.items():
            if (recorded := getattr(config.terms, name)) != value:
                flag = "learner" if name == "treatments" else name.replace("_", "-")
                raise InputError(f"its --{flag} was {truncate_repr(recorded)}, not {truncate_repr(value)}")
        if arguments.known_payoffs and config.terms.hide_payoffs:
            raise InputError("it was opened without --known-payoffs")
        treatments = config.terms.treatments
        if not arguments.learner and any(Spec.parse(spec).name not in LEARNERS for spec in treatments):
            flags = " ".join(f"--learner {spec}" for spec in treatments)
            raise InputError(f"give {flags}, since code named in a room directory is never run implicitly")
        if difference := find_game_difference(recorded_scenario, scenario):
            raise InputError(f"it holds another game, {recorded_scenario.game.name!r} ({difference} differ)")
    return config


def _parse_study_options(arguments: Namespace) -> dict[str, Any]:
    """Return the `StudyConfig` fields that were given on the command line."""
    study_options = {name: getattr(arguments, name) for name in ("episodes", "hide_expected", "completion")}
    if arguments.episodes is not None:
        validate_integer(arguments.episodes, "--episodes", 1, 10**6)
    if arguments.learner:
        study_options["treatments"] = list(dict.fromkeys(arguments.learner))
    if arguments.deadline is not None:
        study_options["deadline"] = parse_positive_duration(arguments.deadline, "--deadline")
    if arguments.consent is not None:
        with prefix_messages(arguments.consent):
            study_options["consent"] = decode_text(read_bytes(arguments.consent, MAX_CONSENT_BYTES)).strip()
    return {name: value for name, value in study_options.items() if value is not None}


def _print_room_urls(room: Room) -> None:
    room_config = room.config
    if sys.stdout.encoding.lower().startswith("utf"):
        segno.make_qr(room_config.join).terminal(qr_code := io.StringIO(), compact=True, border=2)
        for line in qr_code.getvalue().splitlines():
            print_line(line, "bright_white on black")
    print_line(f"Players join at {room_config.join}", "bold")
    print_line(f"The monitor is at {room_config.monitor}")
    print_line("Keep the monitor's link to yourself. Ctrl-C stops the room.")
    if is_loopback_url(room_config.join):
        print_line("Only this machine can open these links. For a class on your network, add --bind 0.0.0.0:8000.")
    sys.stdout.flush()
