"""Transport code shared by both peers: endpoint validation, a monitored ZeroMQ socket and rate-limited logging."""

import errno
import ipaddress
import os
import re
import socket
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import ceil
from time import monotonic

import structlog
import zmq
from zmq.utils.monitor import parse_monitor_message

HEARTBEAT_INTERVAL = 1.0
HEARTBEAT_TIMEOUT = 5.0
"""Seconds without a heartbeat reply before disconnection. ZeroMQ's I/O thread replies even if the peer is busy."""
LINGER_MS = 1000
FAST_RECEIVE_TIMEOUT = 0.005
"""Seconds to block directly on the socket for the next message, which is much cheaper than polling."""
POLL_INTERVAL = 0.02
MAX_RETAINED_FRAMES = 8

MAX_WARNINGS_PER_MINUTE = 20


class EndpointError(ValueError):
    """An endpoint is malformed or unsafe to bind."""


class TransportError(RuntimeError):
    """The peer is unreachable, or the endpoint cannot be bound."""


def validate_endpoint(endpoint: str) -> bool:
    """Return whether `endpoint` is local (loopback or IPC). Raise `EndpointError` if it is malformed."""
    if re.fullmatch(r"ipc://.+", endpoint):
        return True
    match = re.fullmatch(r"tcp://([^\s;/]+):([0-9]{1,5}|\*)", endpoint)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise EndpointError(f"{endpoint!r} is not an endpoint; write it like tcp://127.0.0.1:5555 or ipc://path")
    try:
        return ipaddress.ip_address(match[1].strip("[]")).is_loopback
    except ValueError:
        return match[1] in ("localhost", "lo")


@contextmanager
def borrow_socket(descriptor: int) -> Iterator[socket.socket]:
    """Wrap a file `descriptor` owned by ZeroMQ in a socket object, without closing it on exit."""
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()


class MonitoredSocket:
    """A ZeroMQ socket with heartbeats, an event monitor and bounded waits.

    Args:
        socket_type: The ZeroMQ socket type.
        endpoint: The endpoint, which determines whether IPv6 is enabled.
        heartbeat_timeout: Seconds without traffic after which a connection is closed.
        events: The bit mask of monitor events to report.
    """

    def __init__(self, socket_type: int, endpoint: str, heartbeat_timeout: float, events: int) -> None:
        self._context = zmq.Context()
        # libzmq 4.3 aborts the process if a heartbeat is due on a closed connection whose receive queue is full,
        # so the queue is unbounded.
        self._context.setsockopt(zmq.RCVHWM, 0)
        self._socket: zmq.Socket[bytes] = self._context.socket(socket_type)
        # Attribute lookups on a pyzmq socket and its wrapper of `send` run Python code, so the methods are bound once.
        self._send_frame: Callable[..., object] = super(zmq.Socket, self._socket).send
        self._receive_frame = self._socket.recv
        self._socket.linger = 0
        self._socket.rcvtimeo = int(1000 * FAST_RECEIVE_TIMEOUT)
        self._socket.ipv6 = "[" in endpoint
        self._socket.heartbeat_ivl = int(1000 * HEARTBEAT_INTERVAL)
        self._socket.heartbeat_timeout = int(1000 * heartbeat_timeout)
        self._monitor = self._socket.get_monitor_socket(events)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._fast_path_deadline = 0.0

    def _poll_sockets(self, timeout: float) -> list[zmq.Socket[bytes]]:
        """Return the sockets that become readable within `timeout` seconds."""
        ready = [source for source, _ in self._poller.poll(max(0, ceil(1000 * timeout)))]
        self._fast_path_deadline = monotonic() + POLL_INTERVAL if ready == [self._socket] else 0.0
        return ready

    def _receive_without_polling(self, timeout: float) -> zmq.Frame | None:
        """Return a message's first frame, shortly after the last poll found a message. Return None if a poll is due."""
        if timeout >= FAST_RECEIVE_TIMEOUT and monotonic() < self._fast_path_deadline:
            try:
                return self._receive_frame(0, False)
            except zmq.Again:
                self._fast_path_deadline = 0.0
        return None

    def _receive_event(self) -> tuple[int, int]:
        """Return the monitor's next event and its value."""
        event = parse_monitor_message(self._monitor.recv_multipart())
        return event["event"], event["value"]

    def _complete_message(self, frame: zmq.Frame) -> list[bytes]:
        """Return the bytes of `frame` and of its message's remaining frames, keeping at most `MAX_RETAINED_FRAMES`."""
        frames = [frame.bytes]
        while frame.more:
            frame = self._receive_frame(0, False)
            if len(frames) < MAX_RETAINED_FRAMES:
                frames.append(frame.bytes)
        return frames

    def close(self) -> None:
        """Close the socket, allowing `LINGER_MS` for queued messages to be sent."""
        self._socket.disable_monitor()
        self._socket.close(linger=LINGER_MS)
        self._context.destroy(linger=0)


def check_ipc_path_available(path: str) -> None:
    """Raise unless `path` is unused or a stale socket. ZeroMQ deletes any existing file when it binds there."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise EndpointError(f"{path} exists and is not a socket, so ipc://{path} would destroy it; name another path")
    if not _is_stale_socket(path):
        raise zmq.ZMQError(errno.EADDRINUSE)


class RateLimitedLogger:
    """Logs each distinct warning at most once a minute, and at most `MAX_WARNINGS_PER_MINUTE` in total.

    Peers trigger these warnings, so their retries must not fill the disk or suppress other peers' warnings.
    """

    def __init__(self) -> None:
        self._logged_keys: set[tuple[str, ...]] = set()
        self._window_end = 0.0

    def log_warning(self, event: str, **details: str) -> None:
        if monotonic() > self._window_end:
            self._logged_keys = set()
            self._window_end = monotonic() + 60
        if (
            len(self._logged_keys) < MAX_WARNINGS_PER_MINUTE
            and (key := (event, *details.values())) not in self._logged_keys
        ):
            self._logged_keys.add(key)
            structlog.get_logger().warning(event, **details)


def _is_stale_socket(path: str) -> bool:
    if not hasattr(socket, "AF_UNIX"):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(path) == errno.ECONNREFUSED
