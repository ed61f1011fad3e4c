"""The leader's daemon, which serves a `Session` to the active follower. It never blocks, so several share a thread."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any, Protocol

import structlog
from msgspec.structs import replace

from leader.session import HistoryPager, Session, create_outcome
from protocol.control import ControlCommand, ControlError
from protocol.journal import StepRecord
from protocol.messages import (
    MAX_FOLLOWER_MESSAGE_BYTES,
    NO_RESPONSE,
    Commit,
    End,
    Error,
    Hello,
    Message,
    Probe,
    ProtocolError,
    Recall,
    Reveal,
    decode_message,
    encode_message,
)
from protocol.router import RouterSocket, SendStatus
from protocol.state_machine import LeaderProtocolState
from protocol.transport import RateLimitedLogger
from scenarios.errors import RunError

POLL_INTERVAL = 0.1
HELLO_INTERVAL = 1.0
"""The interval, in seconds, at which a follower may repeat `Hello` until it receives `Welcome`."""
FAST_PLANNING_SECONDS = 0.001
MIN_FAST_STEP_COUNT = 50
"""After this many consecutive steps under `FAST_PLANNING_SECONDS`, an outcome is batched with the next commit."""

type StepCallback = Callable[[StepRecord], None]

log = structlog.get_logger()


class Transport(Protocol):
    """The connection to the followers. `RouterSocket` documents its members."""

    endpoint: str
    max_transfer_seconds: float

    def send(self, peer: bytes, data: bytes) -> SendStatus: ...

    def is_alive(self, peer: bytes) -> bool: ...

    def receive_backlog(self, peer: bytes) -> Iterable[list[bytes]]: ...


@dataclass(frozen=True)
class ResponseDeadline:
    seconds: float = inf
    stop_on_timeout: bool = False  # whether a missed step ends the run, rather than being skipped


class PlanningInterrupted(BaseException):
    """Raised by a signal handler while `LeaderDaemon.is_planning`, to stop the run before the commit is sent."""


class LeaderDaemon:
    """Serves one run, and admits a waiting follower when the active one disconnects.

    An event loop calls `advance_run` and `handle_message` alternately. `serve_run` is that loop for a single run.

    Args:
        session: The run to serve.
        transport: The connection to the followers.
        run_id: The identifier that `Welcome` carries.
        deadline: The time limit for each response.
        record_step: Called with each step before its outcome is sent.
        review_step: Called with each step after its outcome is sent, concurrently with the follower's work.
        journal_path: The journal from which `Recall` requests are answered, if any.
    """

    def __init__(
        self,
        session: Session,
        transport: Transport,
        run_id: str,
        deadline: ResponseDeadline,
        record_step: StepCallback,
        review_step: StepCallback = lambda step: None,
        journal_path: Path | None = None,
    ) -> None:
        self._session = session
        self._transport = transport
        self._run_id = run_id
        self._deadline = deadline
        self._record_step = record_step
        self._review_step = review_step
        self._pager = journal_path and HistoryPager(journal_path, session.game)
        self._welcome = b""  # encoded on first use
        self.protocol_state = LeaderProtocolState(transport.is_alive)
        self._commit: Commit | None = None  # the planned commit of the current step
        self._open_message = b""  # the encoded `Commit` or `End` that has been sent, and follows each `Welcome`
        self._commit_quota = inf  # the number of new commits that may be sent, which is finite while paused
        self._outbox: deque[bytes] = deque(maxlen=8)
        self._unreviewed_step: StepRecord | None = None
        self._fast_step_count = 0
        self._next_poll_time = 0.0
        self._request_time = 0.0
        self._response_deadline = inf
        self._welcome_delivery_deadline = 0.0
        self._is_welcome_deferred = False
        self._rate_limited_log = RateLimitedLogger()
        self.is_planning = False
        self.is_stopped = False

    @property
    def is_running(self) -> bool:
        return not (self.is_stopped or self._session.simulator.is_finished)

    def serve_run(self, router: RouterSocket, poll_events: Callable[[], None] = lambda: None) -> None:
        """Read from `router` until the run finishes or `is_stopped` is set. `poll_events` runs between messages."""
        with contextlib.suppress(PlanningInterrupted):
            while self.is_running:
                if received := router.receive(self.advance_run()):
                    self.handle_frames(*received)
                poll_events()
        self.flush_step()

    def advance_run(self) -> float:
        """Plan and send the next commit if it is due, and apply the timers. Return the seconds until the next call."""
        state = self.protocol_state
        if self._commit is None:
            self.is_planning = True
            self._commit = self._session.create_commit()
            self.is_planning = False
        if monotonic() >= self._next_poll_time:
            self._next_poll_time = monotonic() + POLL_INTERVAL
            if state.promote_waiting_peer():
                self._send_welcome(True)
            elif self._is_welcome_deferred:
                self._send_welcome(False)
        if not self._open_message and state.active_peer is not None and self._commit_quota > 0:
            self._commit_quota -= 1
            self._open_message = encode_message(self._commit)
            self._outbox.append(self._open_message)
            self._restart_timers()
        self.flush_step()
        if not self._open_message or state.active_peer is None or self._commit_quota < inf:
            return POLL_INTERVAL
        if (remaining_seconds := self._response_deadline - monotonic()) > 0:
            return min(remaining_seconds, POLL_INTERVAL)
        # A timely response is still unread if this thread was busy, for example with another run's plan.
        for frames in self._transport.receive_backlog(state.active_peer):
            self.handle_frames(state.active_peer, frames)
        if self._open_message:
            if self._deadline.stop_on_timeout:
                raise RunError(f"no response to step {self._commit.seq} came before the deadline")
            log.warning("deadline missed", seq=self._commit.seq)
            self._complete_step(NO_RESPONSE)
        return 0.0

    def handle_frames(self, peer: bytes, frames: list[bytes]) -> None:
        """Decode and process one message from `peer`. An invalid message gets an `Error` reply."""
        try:
            self.handle_message(peer, decode_message(frames, MAX_FOLLOWER_MESSAGE_BYTES))
        except ProtocolError as error:
            reject_message(self._transport, peer, error, self._rate_limited_log)

    def handle_message(self, peer: bytes, message: Message | None, response_seconds: float | None = None) -> None:
        """Process `message`, or raise `ProtocolError`. A proxy may supply the `response_seconds` that it measured."""
        state = self.protocol_state
        seq = self._session.simulator.seq
        if isinstance(message, Hello):
            previous_peer = state.active_peer
            state.handle_hello(peer, message)
            self._send_welcome(peer != previous_peer)
        elif isinstance(message, Recall) and self._pager and peer == state.active_peer:
            self._send_to_active_peer(encode_message(self._pager.read_page(state.active_name, message.after, seq - 1)))
        elif isinstance(message, Error):
            self._rate_limited_log.log_warning(
                "the follower reports an error", code=message.code[:40], message=message.message[:200]
            )
        elif self.is_running:
            available_actions = self._commit.prefer if self._commit and self._open_message else ()
            if (action := state.extract_action(peer, message, seq, available_actions)) is not None:
                self._welcome_delivery_deadline = 0.0
                self._is_welcome_deferred = False
                self._complete_step(action, response_seconds)

    def handle_control(self, command: ControlCommand, name: str) -> dict[str, Any]:
        """Apply a command of `dsg control`, and return the run's status. `name` is the follower that `seat` names."""
        if command == "pause":
            self._commit_quota = 0
        elif command == "step":
            self._commit_quota = 1 if self._commit_quota == inf else self._commit_quota + 1
        elif command == "resume" and self._commit_quota < inf:
            self._commit_quota = inf
            self._response_deadline = monotonic() + self._deadline.seconds
        elif command == "stop":
            self.is_stopped = True
        elif command == "seat":
            self._replace_active_peer(name)
        if command != "status":
            log.info("control command", command=command, seq=self._session.simulator.seq)
        state = self.protocol_state
        return {
            "seq": self._session.simulator.seq,
            "paused": self._commit_quota < inf,
            "follower": state.active_name if state.has_live_active_peer else None,
            "waiting": list(state.get_live_waiting_peers().values()),
            "endpoint": self._transport.endpoint,
            "learned": self._session.summarize_belief(),
        }

    def flush_step(self) -> None:
        """Send the queued messages, and then review the last step."""
        self._send_to_active_peer()
        if step := self._unreviewed_step:
            self._unreviewed_step = None
            self._review_step(step)

    def send_end(self, reason: str, reveal: Reveal | None = None) -> None:
        """Send `End` to all peers, and to any that becomes active later."""
        self._open_message = encode_message(End(reason, self._session.simulator.seq - 1, reveal))
        self._send_to_active_peer(self._open_message)
        for peer in self.protocol_state.waiting_peers:
            self._transport.send(peer, self._open_message)

    def wait_for_follower(self, router: RouterSocket, timeout: float) -> None:
        """Read from `router` until a follower has been active, for up to `timeout` seconds."""
        deadline = monotonic() + timeout
        while self.protocol_state.active_peer is None and (remaining_seconds := deadline - monotonic()) > 0:
            if received := router.receive(remaining_seconds):
                self.handle_frames(*received)

    def _restart_timers(self) -> None:
        self._request_time = monotonic()
        self._response_deadline = self._request_time + self._deadline.seconds

    def _complete_step(self, action: int, response_seconds: float | None = None) -> None:
        """Play the open commit against `action`, record the step, and queue its outcome."""
        step = self._session.apply_response(
            None if action == NO_RESPONSE else action,
            self.protocol_state.active_name,
            monotonic() - self._request_time if response_seconds is None else response_seconds,
        )
        self._commit = None
        self._open_message = b""
        self._record_step(step)
        self._outbox.append(encode_message(create_outcome(step)))
        self._unreviewed_step = step
        self._fast_step_count = self._fast_step_count + 1 if step.planning_seconds < FAST_PLANNING_SECONDS else 0
        # Batching the outcome with the next commit saves a context switch in both processes. A follower
        # that is slow, as a person is, does not wait for its outcome while the next episode is planned.
        is_plan_awaited = step.response_seconds > FAST_PLANNING_SECONDS and self._session.simulator.step == 1
        if self._fast_step_count <= MIN_FAST_STEP_COUNT or is_plan_awaited:
            self.flush_step()

    def _replace_active_peer(self, name: str) -> None:
        """Make the waiting follower `name` active, and tell the displaced one to wait."""
        state = self.protocol_state
        waiting_peers = state.get_live_waiting_peers()
        if (peer := next((peer for peer in waiting_peers if waiting_peers[peer] == name), None)) is not None:
            self._send_to_active_peer(encode_message(Probe("displaced")))
            state.displace_active_peer(peer)
            self._restart_timers()
            self._send_welcome(True)
        elif not (state.has_live_active_peer and state.active_name == name):
            names = ", ".join(map(repr, waiting_peers.values())) or "none"
            raise ControlError(f"no follower named {name!r} is waiting (waiting: {names})")

    def _send_welcome(self, is_new_peer: bool) -> None:
        """Send `Welcome` and the open message, or defer them while an earlier `Welcome` may be in transit.

        Repeated `Hello` messages share one deferred reply, which is canceled by the follower's first response.
        """
        self._is_welcome_deferred = not is_new_peer and monotonic() < self._welcome_delivery_deadline
        if self._is_welcome_deferred:
            return
        if is_new_peer:
            log.info("follower seated", follower=self.protocol_state.active_name, seq=self._session.simulator.seq)
        if self._transport.max_transfer_seconds > HELLO_INTERVAL:
            self._welcome_delivery_deadline = monotonic() + self._transport.max_transfer_seconds
        if not self._welcome:
            welcome = self._session.create_welcome(self._run_id)
            self._welcome = encode_message(replace(welcome, history=self._pager is not None))
        self._outbox.clear()
        self._send_to_active_peer(*filter(None, (self._welcome, self._open_message)))

    def _send_to_active_peer(self, *messages: bytes) -> None:
        """Queue `messages` and flush the outbox in order. If the socket's queue is full, the next flush retries."""
        if (peer := self.protocol_state.active_peer) is not None:
            self._outbox.extend(messages)
            while self._outbox and self._transport.send(peer, self._outbox[0]) is not SendStatus.QUEUE_FULL:
                self._outbox.popleft()


def reject_message(transport: Transport, peer: bytes, error: ProtocolError, logger: RateLimitedLogger) -> None:
    """Log `error`, and send it to `peer`."""
    logger.log_warning("message refused", code=error.code, message=str(error))
    transport.send(peer, encode_message(Error(error.code, str(error))))
