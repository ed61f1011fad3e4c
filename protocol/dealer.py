"""The follower's DEALER socket, which reports connection events and recovers from TCP self-connections."""

import contextlib
import sys
from enum import Enum, auto
from time import sleep

import zmq

from protocol.authentication import CurveKeys
from protocol.messages import MAX_LEADER_MESSAGE_BYTES
from protocol.transport import HEARTBEAT_TIMEOUT, EndpointError, MonitoredSocket, borrow_socket, validate_endpoint

MAX_HEARTBEAT_TIMEOUT = 3600.0
TCP_RETRANSMIT_TIMEOUT_MS = 20_000
RECONNECT_INTERVAL_MS = 50
SOURCE_PORT = 0
"""The local port of outgoing connections. With 0, the operating system assigns one."""
_SELF_HANDSHAKE_EVENT = (zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL, zmq.PROTOCOL_ERROR_ZMTP_UNEXPECTED_COMMAND)
"""The monitor event of a CURVE self-connection, which may fail before its descriptor can be inspected."""
_NOBLOCK = int(zmq.NOBLOCK)


class ConnectionEvent(Enum):
    """A change in the state of the connection to the leader."""

    CONNECTED = auto()
    DISCONNECTED = auto()
    AUTHENTICATION_FAILED = auto()  # The leader rejected the follower's key.
    MECHANISM_MISMATCH = auto()  # Only one side uses keys, or the peer is not a leader.
    HANDSHAKE_ABORTED = auto()  # The peer closed the connection, as a leader does when its public key is wrong.


_CONNECTION_EVENTS: dict[int, ConnectionEvent] = {
    zmq.EVENT_HANDSHAKE_SUCCEEDED: ConnectionEvent.CONNECTED,
    zmq.EVENT_DISCONNECTED: ConnectionEvent.DISCONNECTED,
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: ConnectionEvent.AUTHENTICATION_FAILED,
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: ConnectionEvent.MECHANISM_MISMATCH,
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: ConnectionEvent.HANDSHAKE_ABORTED,
}


class DealerSocket(MonitoredSocket):
    """The follower's socket. ZeroMQ reconnects automatically, and `receive` reports each reconnection.

    Args:
        endpoint: The leader's endpoint.
        connect_timeout: Seconds allowed for the leader's welcome to arrive.
        keys: CURVE keys that trust exactly one leader, or None for an unencrypted connection.
    """

    def __init__(self, endpoint: str, connect_timeout: float, keys: CurveKeys | None = None) -> None:
        validate_endpoint(endpoint)
        # Heartbeat replies queue behind a welcome in transit, which may take the whole connect timeout. Meanwhile
        # outgoing heartbeats keep the leader's side open, and TCP retransmission detects a dead host.
        super().__init__(
            zmq.DEALER,
            endpoint,
            min(max(connect_timeout, HEARTBEAT_TIMEOUT), MAX_HEARTBEAT_TIMEOUT),
            sum(_CONNECTION_EVENTS) | zmq.EVENT_CONNECTED,
        )
        self._socket.tcp_maxrt = TCP_RETRANSMIT_TIMEOUT_MS
        self._socket.maxmsgsize = MAX_LEADER_MESSAGE_BYTES
        self._socket.reconnect_ivl = RECONNECT_INTERVAL_MS
        self.is_encrypted = keys is not None
        self._address = _add_source_address(endpoint)
        self._is_self_connected = False
        if keys is not None:
            self._socket.curve_publickey = keys.public_key
            self._socket.curve_secretkey = keys.secret_key
            (self._socket.curve_serverkey,) = keys.trusted_keys
        try:
            self._socket.connect(self._address)
        except zmq.ZMQError as error:
            self.close()
            raise EndpointError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0).lower()}") from None

    def receive(self, timeout: float) -> list[bytes] | ConnectionEvent | None:
        """Return a message's frames, a connection event, or None after `timeout` seconds."""
        if (frame := self._receive_without_polling(timeout)) is None:
            if not (ready := self._poll_sockets(timeout)):
                return None
            if ready[0] is self._monitor:
                return self._read_connection_event()
            frame = self._receive_frame(0, False)
        return self._complete_message(frame)

    def _read_connection_event(self) -> ConnectionEvent | None:
        """Read one monitor event, and reconnect if it shows a TCP self-connection.

        A self-connection occurs when no server is listening and the ephemeral source port equals the target port.
        """
        event, detail = self._receive_event()
        if event == zmq.EVENT_CONNECTED:
            self._is_self_connected = _is_self_connection(detail)
        elif (event, detail) == _SELF_HANDSHAKE_EVENT:
            self._is_self_connected = True
        else:
            return None if self._is_self_connected else _CONNECTION_EVENTS[event]
        if self._is_self_connected:
            self._socket.disconnect(self._address)
            sleep(RECONNECT_INTERVAL_MS / 1000)
            self._socket.connect(self._address)
        return None

    def send(self, data: bytes) -> None:
        """Queue `data`, or drop it if the queue is full. The next hello causes a retransmission."""
        try:  # noqa: SIM105 (a context manager costs as much as the send)
            self._send_frame(data, _NOBLOCK)
        except zmq.Again:
            pass

    def close(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=0)


def _add_source_address(endpoint: str) -> str:
    """Add a source address, for which ZeroMQ sets SO_REUSEADDR, so a self-connection cannot block the leader's bind."""
    if sys.platform != "linux" or not endpoint.startswith("tcp://"):
        return endpoint
    wildcard_host = "[::]" if "[" in endpoint else "0.0.0.0"
    return f"tcp://{wildcard_host}:{SOURCE_PORT};{endpoint.removeprefix('tcp://')}"


def _is_self_connection(descriptor: int) -> bool:
    with contextlib.suppress(OSError), borrow_socket(descriptor) as connection:
        return bool(connection.getsockname() == connection.getpeername())
    return False
