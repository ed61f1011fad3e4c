"""The leader's ROUTER socket, with a bounded fair queue, peer liveness tracking and routing ID conflict recovery."""

import contextlib
import socket
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from time import monotonic

import zmq

from protocol import authentication, transport
from protocol.authentication import CurveKeys
from protocol.messages import (
    MAX_FOLLOWER_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    PROTOCOL_VERSION,
    Hello,
    Probe,
    encode_message,
)
from protocol.transport import (
    HEARTBEAT_TIMEOUT,
    EndpointError,
    MonitoredSocket,
    TransportError,
    borrow_socket,
    validate_endpoint,
)

MAX_QUEUE_BYTES = 2**22
MESSAGE_OVERHEAD_BYTES = 256
"""The approximate memory that Python uses for an empty message."""

type PeerMessage = tuple[bytes, list[bytes]]
"""A peer's routing ID and the frames of its message."""

DISCONNECT_GRACE_PERIOD = 1.0
"""The maximum delay in seconds between a disconnect event and the socket's removal of that peer."""

CONFLICT_CHECK_DELAY = DISCONNECT_GRACE_PERIOD / 4
RECONNECT_TIMEOUT = 5.0
"""Seconds allowed for a peer to reconnect after a forced disconnect."""

MAX_FRAME_BYTES = 2**20
"""ZeroMQ disconnects a follower that sends a larger frame, without reading the frame."""
MIN_BYTES_PER_SECOND = 100_000
"""The slowest supported throughput: 1 Mbit/s less the headers and a safety margin."""
RECEIVE_BUFFER_BYTES = 1024
"""The TCP receive buffer size. Valid messages are small, so it only throttles floods to the rate of discarding."""
BACKGROUND_READ_INTERVAL = 0.01
MAX_READ_BATCH_SIZE = 1000
"""The maximum number of messages read before one is handled, so that a flood cannot stall the game."""

_NOBLOCK = int(zmq.NOBLOCK)
_SEND_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_SOURCE_DESCRIPTOR = int(zmq.SRCFD)
_EVENTS = int(zmq.EVENTS)
_READABLE = int(zmq.POLLIN)


class FairQueue:
    """A round-robin queue over peers. Above `MAX_QUEUE_BYTES`, it drops messages from the longest peer queue."""

    def __init__(self) -> None:
        self._queues: dict[bytes, deque[list[bytes]]] = {}
        self._byte_count = 0

    def __bool__(self) -> bool:
        return bool(self._queues)

    def enqueue(self, peer: bytes, frames: list[bytes]) -> None:
        # One excess byte suffices to reject a frame.
        message = [frame[: MAX_FOLLOWER_MESSAGE_BYTES + 1] for frame in frames]
        self._queues.setdefault(peer, deque()).append(message)
        self._byte_count += _estimate_message_bytes(message)
        while self._byte_count > MAX_QUEUE_BYTES:
            busiest_peer = max(self._queues, key=lambda sender: len(self._queues[sender]))
            queue = self._queues[busiest_peer]
            middle_index = len(queue) // 2  # A hello is most likely at either end.
            self._byte_count -= _estimate_message_bytes(queue[middle_index])
            del queue[middle_index]
            if not queue:
                del self._queues[busiest_peer]

    def dequeue(self) -> PeerMessage | None:
        """Remove and return the oldest message of the next peer, or None if the queue is empty."""
        if not self._queues:
            return None
        peer = next(iter(self._queues))
        queue = self._queues.pop(peer)
        message = queue.popleft()
        self._byte_count -= _estimate_message_bytes(message)
        if queue:
            self._queues[peer] = queue
        return peer, message

    def dequeue_all(self, peer: bytes) -> Iterable[list[bytes]]:
        """Remove and return the messages of `peer`, the oldest first."""
        messages = self._queues.pop(peer, ())
        self._byte_count -= sum(map(_estimate_message_bytes, messages))
        return messages


@dataclass
class _ConnectionState:
    """The last peer seen on a file descriptor, with the monotonic times of its last disconnect and probe."""

    peer: bytes = b""
    closed_at: float = -inf
    probed_at: float = -inf


class LivenessTracker:
    """Determines whether a peer is connected, with as few probes as possible.

    ZeroMQ reports disconnects by file descriptor, and reveals that a peer is gone only when a send to it fails.
    `probe` attempts such a send. Probes accumulate at a busy follower, and a full queue would block its heartbeat
    replies, so a successful probe is cached until the descriptor closes.
    """

    def __init__(self, probe: Callable[[bytes], bool]) -> None:
        self._probe = probe
        self._connections: dict[int, _ConnectionState] = defaultdict(_ConnectionState)

    def record_message(self, descriptor: int, peer: bytes) -> None:
        connection = self._connections[descriptor]
        if connection.peer != peer:
            connection.peer = peer
            connection.probed_at = -inf

    def record_disconnect(self, descriptor: int) -> None:
        self._connections[descriptor].closed_at = monotonic()

    def is_alive(self, peer: bytes) -> bool:
        connection = next(
            (connection for connection in self._connections.values() if connection.peer == peer), _ConnectionState()
        )
        is_confirmed = connection.probed_at > connection.closed_at + DISCONNECT_GRACE_PERIOD
        is_recent = monotonic() < connection.probed_at + DISCONNECT_GRACE_PERIOD / 20
        if is_confirmed or is_recent:
            return True
        if not self._probe(peer):
            return False
        connection.probed_at = monotonic()
        return True


class RoutingIdConflictResolver:
    """Recovers followers that connected with a routing ID that was already in use.

    ZeroMQ never reads such a connection, even after the ID is released. Its own option, ROUTER_HANDOVER, makes
    libzmq 4.3 abort when the earlier connection sends and then closes. So once an ID is released, connections
    that have delivered no message are shut down, and their clients reconnect automatically.
    """

    def __init__(self, is_reachable: Callable[[bytes], bool]) -> None:
        self._is_reachable = is_reachable
        self._accept_times: dict[int, float] = {}  # by open descriptor
        self._routing_ids: dict[int, bytes] = {}  # by descriptor; a message may precede its accept event
        self._release_times: dict[bytes, float] = {}  # by routing ID
        self._reconnect_deadlines: dict[bytes, float] = {}  # by routing ID

    def record_accept(self, descriptor: int) -> None:
        self._accept_times[descriptor] = monotonic()

    def record_message(self, descriptor: int, peer: bytes) -> None:
        self._routing_ids[descriptor] = peer
        self._reconnect_deadlines.pop(peer, None)

    def record_disconnect(self, descriptor: int) -> None:
        self._accept_times.pop(descriptor, None)
        if (peer := self._routing_ids.pop(descriptor, b"\0"))[0]:  # Generated routing IDs start with a zero byte.
            self._release_times[peer] = monotonic()

    def poll_reconnected_peers(self) -> Iterator[bytes]:
        """Yield the peers that reconnected after a forced disconnect, which lost their hello. Call it periodically."""
        now = monotonic()
        for peer, released_at in list(self._release_times.items()):
            if now > released_at + CONFLICT_CHECK_DELAY and not self._is_reachable(peer):
                self._close_silent_connections(peer, accepted_before=now - CONFLICT_CHECK_DELAY / 2)
            if now > released_at + DISCONNECT_GRACE_PERIOD or peer in self._reconnect_deadlines:
                del self._release_times[peer]
        for peer, deadline in list(self._reconnect_deadlines.items()):
            if (has_reconnected := self._is_reachable(peer)) or now > deadline:
                del self._reconnect_deadlines[peer]
            if has_reconnected:
                yield peer

    def _close_silent_connections(self, peer: bytes, accepted_before: float) -> None:
        for descriptor, accepted_at in self._accept_times.items():
            if accepted_at < accepted_before and descriptor not in self._routing_ids:
                with contextlib.suppress(OSError), borrow_socket(descriptor) as connection:
                    connection.shutdown(socket.SHUT_RDWR)
                    self._reconnect_deadlines[peer] = monotonic() + RECONNECT_TIMEOUT


class SendStatus(Enum):
    QUEUED = auto()
    QUEUE_FULL = auto()
    UNREACHABLE = auto()


class RouterSocket(MonitoredSocket):
    """The leader's socket. ZeroMQ's receive queue is unbounded, so it is drained promptly into a `FairQueue`."""

    def __init__(
        self,
        endpoint: str,
        max_message_bytes: int,
        keys: CurveKeys | None = None,
        insecure: bool = False,
        startup_status: str | None = None,
    ) -> None:
        """Bind the socket and start the background reader.

        Args:
            endpoint: The endpoint to bind.
            max_message_bytes: The size of the largest outgoing message, whose transfer delays heartbeats.
            keys: CURVE keys, or None for unencrypted connections.
            insecure: Whether to allow a non-local endpoint without keys.
            startup_status: The `Probe` status that is sent once to each peer, until the first call of `receive`.
        """
        if not validate_endpoint(endpoint) and keys is None and not insecure:
            raise EndpointError(f"{endpoint} is open to other machines; give --key and --allow, or --insecure")
        self.max_transfer_seconds = max_message_bytes / MIN_BYTES_PER_SECOND
        events = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | authentication.HANDSHAKE_FAILURE_EVENTS
        super().__init__(zmq.ROUTER, endpoint, HEARTBEAT_TIMEOUT + self.max_transfer_seconds, events)
        self._socket.router_mandatory = True  # Otherwise sends to a disconnected peer fail silently.
        self._socket.maxmsgsize = MAX_FRAME_BYTES
        self._socket.rcvbuf = RECEIVE_BUFFER_BYTES
        self._socket.tcp_maxrt = self._socket.heartbeat_timeout  # A peer that stops reading is sent no heartbeats.
        self._inbox = FairQueue()
        self._authenticator = authentication.ZapAuthenticator(keys)
        self._liveness = LivenessTracker(self._is_reachable)
        self._conflict_resolver = RoutingIdConflictResolver(self._is_reachable)
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._last_use_time = 0.0
        self._startup_status = startup_status
        self._notified_peers: set[bytes] = set()
        if keys is not None:
            self._zap_socket: zmq.Socket[bytes] = self._context.socket(zmq.REP)
            self._zap_socket.bind(authentication.ZAP_ENDPOINT)
            self._poller.register(self._zap_socket, zmq.POLLIN)
            self._socket.curve_secretkey = keys.secret_key
            self._socket.curve_server = True
        self._bind_endpoint(endpoint)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        threading.Thread(target=self._read_in_background, daemon=True).start()

    def receive(self, timeout: float) -> PeerMessage | None:
        """Return the next peer and its frames, or None after `timeout` seconds."""
        self._last_use_time = inf
        self._startup_status = None
        try:
            with self._lock:
                if not self._inbox and (routing_frame := self._receive_without_polling(timeout)) is not None:
                    return self._read_message(routing_frame.bytes)
                if not self._process_input(0 if self._inbox else timeout):
                    self._enqueue_lost_hellos()
                return self._inbox.dequeue()
        finally:
            self._last_use_time = monotonic()

    def receive_backlog(self, peer: bytes) -> Iterable[list[bytes]]:
        """Return the frames of each unread message from `peer`, without blocking."""
        with self._lock:
            self._process_input(0)
            return self._inbox.dequeue_all(peer)

    def send(self, peer: bytes, data: bytes) -> SendStatus:
        """Queue `data` for `peer` without blocking, and return the result."""
        self._last_use_time = monotonic()
        try:
            with self._lock:
                self._send_frame(peer, _SEND_MORE)
                self._send_frame(data, _NOBLOCK, len(data) < 2**14)  # Queued welcomes are not copied.
        except zmq.Again:
            return SendStatus.QUEUE_FULL
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return SendStatus.UNREACHABLE
        return SendStatus.QUEUED

    def is_alive(self, peer: bytes) -> bool:
        with self._lock:
            return self._liveness.is_alive(peer)

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            super().close()

    def _is_reachable(self, peer: bytes) -> bool:
        return self.send(peer, encode_message(Probe())) is not SendStatus.UNREACHABLE

    def _enqueue_lost_hellos(self) -> None:
        """Enqueue a hello for each peer that lost its own in a routing ID conflict."""
        for peer in self._conflict_resolver.poll_reconnected_peers():
            name = peer.decode(errors="replace")[:MAX_NAME_LENGTH]
            self._inbox.enqueue(peer, [encode_message(Hello(PROTOCOL_VERSION, name))])

    def _bind_endpoint(self, endpoint: str) -> None:
        try:
            if endpoint.startswith("ipc://"):
                transport.check_ipc_path_available(endpoint.removeprefix("ipc://"))
            self._socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise TransportError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0).lower()}") from None
        except EndpointError:
            self.close()
            raise

    def _read_in_background(self) -> None:
        """Authenticate peers and drain the socket while the main thread plans or compiles."""
        while not self._closing.wait(BACKGROUND_READ_INTERVAL):
            while monotonic() > self._last_use_time + BACKGROUND_READ_INTERVAL:
                with self._lock:
                    if self._closing.is_set() or not self._process_input(0):
                        break

    def _process_input(self, timeout: float) -> bool:
        """Process the input that arrives within `timeout` seconds. Return whether there was any."""
        ready = self._poll_sockets(timeout)
        for zmq_socket in ready:
            if zmq_socket is self._socket:
                self._read_messages()
            elif zmq_socket is self._monitor:
                self._read_event()
            else:
                zmq_socket.send_multipart(self._authenticator.handle_request(zmq_socket.recv_multipart()))
        return bool(ready)

    def _read_event(self) -> None:
        event, detail = self._receive_event()
        if event == zmq.EVENT_ACCEPTED:
            self._conflict_resolver.record_accept(detail)
        elif event == zmq.EVENT_DISCONNECTED:
            self._liveness.record_disconnect(detail)
            self._conflict_resolver.record_disconnect(detail)
        else:
            self._authenticator.log_handshake_failure(event, detail)

    def _read_messages(self) -> None:
        for _ in range(MAX_READ_BATCH_SIZE):
            self._inbox.enqueue(*self._read_message(self._receive_frame()))
            if not int(self._socket.get(_EVENTS)) & _READABLE:
                return

    def _read_message(self, peer: bytes) -> PeerMessage:
        """Receive the frames that follow the routing ID `peer`, and record their connection."""
        frame = self._receive_frame(0, False)
        descriptor = frame.get(_SOURCE_DESCRIPTOR)
        frames = self._complete_message(frame)
        self._liveness.record_message(descriptor, peer)
        self._conflict_resolver.record_message(descriptor, peer)
        if (status := self._startup_status) and peer not in self._notified_peers:
            self._notified_peers.add(peer)
            self.send(peer, encode_message(Probe(status)))
        return peer, frames


def _estimate_message_bytes(message: list[bytes]) -> int:
    return MESSAGE_OVERHEAD_BYTES + sum(map(len, message))
