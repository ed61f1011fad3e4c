"""The follower's daemon, which runs one follower against a remote leader and survives the leader's restarts."""

from math import inf
from time import monotonic

import structlog

from follower.base import Follower, InteractiveFollower
from follower.registry import FollowerFactory, needs_history, notify_outcome, poll_action, replay_history
from protocol.dealer import ConnectionEvent, DealerSocket
from protocol.messages import (
    MAX_LEADER_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    NO_RESPONSE,
    PROTOCOL_VERSION,
    Commit,
    End,
    Error,
    Hello,
    HistoryPage,
    Outcome,
    Probe,
    ProtocolError,
    Recall,
    Respond,
    Skip,
    Welcome,
    decode_message,
    encode_message,
    sanitize_text,
)
from protocol.state_machine import FollowerProtocolState
from protocol.transport import TransportError

POLL_INTERVAL = 0.2
PENDING_POLL_INTERVAL = 0.01
HELLO_RETRY_INTERVAL = 1.0
RECALL_INTERVAL = 2.0
"""Seconds after which an unanswered `Recall` is sent again."""


log = structlog.get_logger()


class FollowerDaemon:
    """Connects a follower to a leader's socket.

    Args:
        follower_factory: Builds a follower for each new run.
        dealer: The socket that is connected to the leader.
        name: The follower's name, which the leader records in its journal.
        connect_timeout: Seconds to wait for a welcome, at the start and after each disconnection. It does not run
            while the leader is starting, or has displaced this follower.
        delay: Seconds to wait before each response.
    """

    def __init__(
        self,
        follower_factory: FollowerFactory,
        dealer: DealerSocket,
        name: str,
        connect_timeout: float,
        delay: float = 0.0,
    ) -> None:
        self._follower_factory = follower_factory
        self._dealer = dealer
        self._connect_timeout = connect_timeout
        self._name = sanitize_text(name, MAX_NAME_LENGTH)
        self._delay = delay
        self._response_time = 0.0  # the earliest time of the response to the open commit
        self._leader_status: str | None = None  # why the leader has told this follower to wait
        self._protocol_state = FollowerProtocolState()
        self._follower: Follower | None = None
        self._inactive_since: float | None = monotonic()
        self._inactive_reason = "no leader answered"
        self._next_hello_time = inf
        self._next_recall_time = 0.0
        self._responded_seq = 0  # the last commit that the follower has responded to
        self._observed_seq = 0  # the follower has seen all of its steps up to this one

    def run(self) -> End:
        """Play until the run ends, and return the leader's `End`. Raise `TransportError` if the connection fails."""
        end = None
        try:
            while end is None:
                if (timeout := self._response_time - monotonic()) <= 0:
                    timeout = PENDING_POLL_INTERVAL if self._poll_follower() else POLL_INTERVAL
                end = self._process_input(timeout)
            return end
        finally:
            if isinstance(self._follower, InteractiveFollower):
                self._follower.finish_run(end)

    def _poll_follower(self) -> bool:
        """Poll the follower for the open commit, and send its action. Return whether the response is still pending."""
        state = self._protocol_state
        if state.commit is None or state.action is not None or state.welcome is None or self._follower is None:
            return False
        if self._needs_replay(state.commit.seq):
            if self._inactive_since is None and monotonic() >= self._next_recall_time:
                self._next_recall_time = monotonic() + RECALL_INTERVAL
                self._dealer.send(encode_message(Recall(self._observed_seq)))
            return False
        state.action = poll_action(self._follower, state.commit, state.welcome)
        if state.action is not None:
            self._responded_seq = state.commit.seq
        self._send_response()
        return state.action is None

    def _needs_replay(self, seq: int) -> bool:
        """Return whether the follower needs unobserved steps before `seq` that the leader can supply."""
        welcome = self._protocol_state.welcome
        if seq <= self._observed_seq + 1 or welcome is None or self._follower is None:
            return False
        return welcome.history and needs_history(self._follower)

    def _replay_page(self, page: HistoryPage) -> None:
        if page.after != self._observed_seq or self._follower is None:
            return  # A duplicate reply.
        validator = FollowerProtocolState(self._protocol_state.welcome)
        for commit, outcome in page.steps:
            if not (validator.handle_message(commit) and validator.handle_message(outcome)):
                raise ProtocolError("malformed", f"the history's step {commit.seq} has the outcome of {outcome.seq}")
        for commit, outcome in page.steps:
            if commit.seq > self._responded_seq:
                replay_history(self._follower, [(commit, outcome)])
            else:  # Only the outcome was lost.
                notify_outcome(self._follower, outcome)
        self._observed_seq = page.until
        if page.until > page.after:
            self._next_recall_time = 0.0

    def _send_response(self) -> None:
        commit = self._protocol_state.commit
        action = self._protocol_state.action
        if commit is not None and action is not None and self._inactive_since is None:
            message = Skip(commit.seq) if action == NO_RESPONSE else Respond(commit.seq, action)
            self._dealer.send(encode_message(message))

    def _process_input(self, timeout: float) -> End | None:
        """Handle input for up to `timeout` seconds, then check the connect timeout and resend a due hello."""
        received = self._dealer.receive(min(timeout, POLL_INTERVAL))
        if isinstance(received, list):
            try:
                if (end := self._handle_frames(received)) is not None:
                    return end
            except ProtocolError as error:
                if error.code == "protocol":
                    raise TransportError(str(error)) from None
                log.warning("message refused", code=error.code, message=str(error))
                self._dealer.send(encode_message(Error(error.code, str(error))))
        elif received is not None:
            self._handle_connection_event(received)
        if self._inactive_since is not None:
            if self._leader_status is not None:
                self._inactive_since = monotonic()
            elif monotonic() - self._inactive_since > self._connect_timeout:
                raise TransportError(
                    f"no welcome within the connect timeout (--patience {self._connect_timeout:g}s): "
                    f"{self._inactive_reason}"
                )
            if monotonic() > self._next_hello_time:
                self._next_hello_time = inf  # No retry before a reply, because each hello triggers a full welcome.
                welcome = self._protocol_state.welcome
                self._dealer.send(encode_message(Hello(PROTOCOL_VERSION, self._name, welcome.run if welcome else None)))
        return None

    def _handle_connection_event(self, event: ConnectionEvent) -> None:
        is_encrypted = self._dealer.is_encrypted
        was_connected = self._inactive_since is None or self._leader_status is not None
        if event is not ConnectionEvent.CONNECTED:
            self._leader_status = None
        if event is ConnectionEvent.AUTHENTICATION_FAILED:
            raise TransportError(
                "the handshake failed: the leader refused this follower's key; ask for it to be put on the allow-list"
            )
        if event is ConnectionEvent.MECHANISM_MISMATCH:
            cause = "the leader uses no keys" if is_encrypted else "the leader uses keys; give --key and --leader-key"
            raise TransportError(f"the handshake failed: {cause}")
        self._next_hello_time = 0.0 if event is ConnectionEvent.CONNECTED else inf
        if event is ConnectionEvent.CONNECTED:
            self._inactive_reason = "the leader sent no welcome"
        elif event is ConnectionEvent.HANDSHAKE_ABORTED:
            # An SSH tunnel to a stopped leader fails in the same way, so keep retrying.
            hint = "is --leader-key this leader's?" if is_encrypted else "does the leader use keys?"
            self._mark_inactive(f"the handshake failed; {hint}", warn=True)
        else:
            self._mark_inactive("the leader disconnected" if was_connected else self._inactive_reason)

    def _handle_frames(self, frames: list[bytes]) -> End | None:
        message = decode_message(frames, MAX_LEADER_MESSAGE_BYTES)
        is_new = self._protocol_state.handle_message(message)
        if isinstance(message, Outcome):
            if is_new and not self._needs_replay(message.seq):
                self._observed_seq = message.seq
                notify_outcome(self._follower, message)
        elif isinstance(message, Commit):
            if is_new:
                self._response_time = monotonic() + self._delay
            else:
                self._send_response()  # A repeated commit means that the response was lost.
        elif isinstance(message, HistoryPage):
            self._replay_page(message)
        elif isinstance(message, Welcome):
            self._handle_welcome(message, is_new)
        elif isinstance(message, Probe) and message.status is not None:
            self._leader_status = message.status
            self._mark_inactive(f"the leader reports the status {message.status[:40]!r}")
        elif isinstance(message, Error):
            if message.code == "protocol":
                raise ProtocolError(
                    message.code, f"the leader refused this follower: {message.message or message.code}"
                )
            if message.code in ("busy", "not_seated"):
                if self._leader_status != "displaced":
                    self._leader_status = None
                self._next_hello_time = min(self._next_hello_time, monotonic() + HELLO_RETRY_INTERVAL)
                # A person's follower logs only warnings, and would otherwise wait without any output.
                self._mark_inactive("another follower holds the seat (busy)", self._follower_factory.is_interactive)
            else:
                log.warning("the leader reports an error", code=message.code[:40], message=message.message[:200])
        elif isinstance(message, End):
            if message.reason != "stopped":
                return message
            self._leader_status = None
            self._mark_inactive("the leader was stopped, and has not been resumed")
        return None

    def _handle_welcome(self, welcome: Welcome, is_new_run: bool) -> None:
        self._leader_status = None
        if is_new_run:
            if isinstance(self._follower, InteractiveFollower):
                self._follower.finish_run(None)
            self._follower = None
            self._responded_seq = 0
            self._observed_seq = 0
            self._follower = self._follower_factory.build_follower(welcome)
        if self._inactive_since is not None:
            log.info("seated", game=welcome.game, run=str(welcome.run))
            self._inactive_since = None
            self._next_hello_time = inf
            if isinstance(self._follower, InteractiveFollower):
                self._follower.set_connected(True)

    def _mark_inactive(self, reason: str, warn: bool = False) -> None:
        if reason != self._inactive_reason or self._inactive_since is None:
            (log.warning if warn else log.info)("waiting", because=reason)
        self._inactive_reason = reason
        if self._inactive_since is None:
            self._inactive_since = monotonic()
            if isinstance(self._follower, InteractiveFollower):
                self._follower.set_connected(False)
