"""The control channel of a running leader, which is separate from the follower's socket.

The leader listens on a loopback port, and writes that port and a secret token to a file beside the journal. The file
has mode 0600, so only the journal's owner can send a valid request.
"""

import contextlib
import secrets
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic, sleep
from typing import Any, Literal

import msgspec
import structlog
import zmq
from msgspec import Struct

from protocol.journal import open_private
from protocol.transport import LINGER_MS, TransportError

CONTROL_FORMAT = "dsg-control/1"
MAX_REQUEST_BYTES = 4096
POLL_INTERVAL = 0.02
REPLY_TIMEOUT = 60.0
"""Seconds that a client waits for a reply. The leader answers between steps, so a slow plan delays it."""

type ControlCommand = Literal["status", "pause", "step", "resume", "stop", "seat"]
type ControlHandler = Callable[[ControlCommand, str], dict[str, Any]]
"""Applies a command with its follower name, and returns the run's status."""


class ControlError(ValueError):
    """The leader rejected a control request."""


class _Address(Struct):
    format: str
    port: int
    token: str


class _Request(Struct):
    token: str
    command: ControlCommand
    name: str = ""


class ControlServer:
    """Answers control requests for any number of journals, in the thread that calls `handle_requests`."""

    def __init__(self) -> None:
        self._context = zmq.Context()
        self._socket: zmq.Socket[bytes] = self._context.socket(zmq.REP)
        self._socket.maxmsgsize = MAX_REQUEST_BYTES
        self._port = self._socket.bind_to_random_port("tcp://127.0.0.1")
        self._handlers: dict[str, ControlHandler] = {}  # by token
        self._next_poll_time = 0.0

    @contextlib.contextmanager
    def register_journal(self, journal_path: Path | None, handler: ControlHandler) -> Iterator[None]:
        """Route the requests for `journal_path`, if any, to `handler`. The caller must hold the journal's lock."""
        with contextlib.ExitStack() as stack:
            if journal_path is not None:
                path = _get_address_path(journal_path)
                token = secrets.token_hex(16)
                self._handlers[token] = handler
                stack.callback(self._handlers.pop, token)
                try:
                    path.unlink(missing_ok=True)  # A killed leader leaves its file behind.
                    with open(path, "xb", opener=open_private) as file:
                        stack.callback(path.unlink, missing_ok=True)
                        file.write(msgspec.json.encode(_Address(CONTROL_FORMAT, self._port, token)))
                except OSError as error:
                    structlog.get_logger().warning("control is unavailable", path=str(path), cause=error.strerror)
            yield

    def handle_requests(self) -> None:
        """Answer a pending request without blocking. Calls less than `POLL_INTERVAL` apart cost almost nothing."""
        if monotonic() < self._next_poll_time:
            return
        if self._socket.poll(0):
            self._socket.send(msgspec.json.encode(self._create_reply(self._socket.recv_multipart()[0])))
        self._next_poll_time = monotonic() + POLL_INTERVAL

    def close(self) -> None:
        self._context.destroy(linger=LINGER_MS)

    def _create_reply(self, data: bytes) -> dict[str, Any]:
        try:
            request = msgspec.json.decode(data, type=_Request)
        except ValueError, RecursionError, msgspec.DecodeError:
            return {"error": "the request is malformed"}
        if (handler := self._handlers.get(request.token)) is None:
            return {"error": "the token belongs to no running journal"}
        try:
            return handler(request.command, request.name)
        except ControlError as error:
            return {"error": str(error)}


def send_control_request(journal_path: Path, command: ControlCommand, name: str = "") -> dict[str, Any]:
    """Send `command` to the leader that writes `journal_path`, and return the run's status after it.

    Args:
        journal_path: The journal of a running leader.
        command: The command. `stop` returns once the leader has stopped serving the journal.
        name: The waiting follower that `seat` makes active.

    Raises:
        ControlError: The leader rejected the request.
        TransportError: No leader is serving the journal, or it sent no reply within `REPLY_TIMEOUT`.
    """
    path = _get_address_path(journal_path)
    not_running_error = TransportError(f"no leader is serving {journal_path}: it has exited, or is still starting")
    try:
        address = msgspec.json.decode(path.read_bytes(), type=_Address)
    except FileNotFoundError, msgspec.DecodeError:
        raise not_running_error from None
    deadline = monotonic() + REPLY_TIMEOUT
    with zmq.Context() as context, context.socket(zmq.REQ) as client:
        client.linger = 0
        client.connect(f"tcp://127.0.0.1:{address.port}")
        client.send(msgspec.json.encode(_Request(address.token, command, name)))
        while not client.poll(200):
            if not _is_listening(address.port) and not client.poll(200):
                raise not_running_error
            if monotonic() > deadline:
                raise TransportError(f"the leader sent no reply within {REPLY_TIMEOUT:g} s; it may still be planning")
        reply: dict[str, Any] = msgspec.json.decode(client.recv())
    if "error" in reply:
        raise ControlError(reply["error"])
    while command == "stop" and path.exists() and _is_listening(address.port) and monotonic() < deadline:
        sleep(POLL_INTERVAL)
    return reply


def _get_address_path(journal_path: Path) -> Path:
    real_path = journal_path.resolve()
    return real_path.with_name(f".{real_path.name}.control")


def _is_listening(port: int) -> bool:
    with socket.socket() as connection:
        return connection.connect_ex(("127.0.0.1", port)) == 0
