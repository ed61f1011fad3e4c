"""Serves many runs from one thread: for `dsg leader --followers`, and for a room's workers."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import Any

import structlog

from dsg.runs.defaults import read_steps
from dsg.runs.run import Run
from leader.daemon import POLL_INTERVAL, LeaderDaemon, ResponseDeadline, Transport, reject_message
from protocol.control import ControlServer
from protocol.journal import JournalWriteError
from protocol.messages import (
    MAX_FOLLOWER_MESSAGE_BYTES,
    End,
    Error,
    Hello,
    Probe,
    ProtocolError,
    decode_message,
    encode_message,
)
from protocol.router import RouterSocket
from protocol.state_machine import validate_hello
from protocol.transport import RateLimitedLogger
from scenarios.specs import format_error

FOLLOWER_RECONNECT_TIMEOUT = 1.5
"""Seconds that a leader with an already finished run waits to send `end` to a reconnecting follower."""
DUPLICATE_NAME_DELAY = 0.3
"""Seconds by which a hello with a connected follower's name is deferred, since that one may just have been killed."""

log = structlog.get_logger()


@dataclass(frozen=True)
class ServedRun:
    run: Run
    daemon: LeaderDaemon


class RunMultiplexer:
    """Holds a `LeaderDaemon` for each open run, by run number. A failure in one run closes only that run.

    A subclass routes the messages, and implements `handle_failure`.

    Args:
        transport: The connection to all followers.
        deadline: The time limit for each response.
        reveal: Whether `End` carries the learner's conclusion.
    """

    def __init__(self, transport: Transport, deadline: ResponseDeadline, reveal: bool) -> None:
        self.transport = transport
        self.open_runs: dict[int, ServedRun] = {}
        self._deadline = deadline
        self._reveal = reveal

    def add_run(self, number: int, run: Run) -> ServedRun:
        """Start to serve `run`, and take over the duty to close it."""
        daemon = LeaderDaemon(
            run.session,
            self.transport,
            run.run_id,
            self._deadline,
            run.write_step,
            run.review_step,
            run.journal_path,
        )
        self.open_runs[number] = ServedRun(run, daemon)
        return self.open_runs[number]

    def advance_run(self, number: int) -> float:
        """Advance a run, or end it if it is over. Return the seconds until the next call is due."""
        served = self.open_runs[number]
        if served.daemon.is_running:
            return served.daemon.advance_run()
        self.end_run(number, "finished" if served.run.session.simulator.is_finished else "stopped")
        return inf

    def end_run(self, number: int, reason: str) -> dict[str, Any]:
        """Close a run, send `End` with `reason` to its follower, and return its summary."""
        served = self.open_runs[number]
        served.daemon.flush_step()
        summary = served.run.finalize_summary()
        reveal = served.run.create_reveal(summary["learned"]) if self._reveal and reason != "stopped" else None
        self.close_run(number)
        served.daemon.send_end(reason, reveal)
        return summary

    def close_run(self, number: int) -> None:
        if served := self.open_runs.pop(number, None):
            served.run.exit_stack.close()

    @contextlib.contextmanager
    def isolate_failure(self, number: int) -> Iterator[None]:
        """Pass an exception to `handle_failure`, and close the run. I/O errors affect every run, so they propagate."""
        try:
            yield
        except JournalWriteError, OSError:
            raise
        except Exception as error:
            self.handle_failure(number, format_error(error))
            self.close_run(number)

    def handle_failure(self, number: int, cause: str) -> None:
        """Report that run `number` has failed."""
        raise NotImplementedError


@dataclass
class RunAssignment:
    """A run's follower and result."""

    run_id: str
    follower_name: str | None  # None until a follower connects
    peer: bytes | None = None
    end: End | None = None
    summary: dict[str, Any] | None = None  # None until the run is closed, and after a failure


class MultiFollowerDaemon(RunMultiplexer):
    """Assigns each follower on a socket to a run of its own. A restarted follower gets its run back by name."""

    def __init__(self, router: RouterSocket, deadline: ResponseDeadline, reveal: bool, control: ControlServer) -> None:
        super().__init__(router, deadline, reveal)
        self._router = router
        self.assignments: dict[int, RunAssignment] = {}
        self.is_stopped = False
        self._control = control
        self._numbers_by_peer: dict[bytes, int] = {}
        self._deferred_hellos: dict[bytes, tuple[float, list[bytes]]] = {}  # by peer: the due time and the frames
        self._next_timer_time = 0.0
        self._rate_limited_log = RateLimitedLogger()

    def add_run(self, number: int, run: Run) -> ServedRun:
        served = super().add_run(number, run)
        run.exit_stack.enter_context(self._control.register_journal(run.journal_path, served.daemon.handle_control))
        last_steps = deque(read_steps(run.journal_path) if run.journal_path else (), maxlen=1)
        self.assignments[number] = RunAssignment(run.run_id, last_steps[0].follower if last_steps else None)
        return served

    def serve_runs(self, report_progress: Callable[[int], None]) -> None:
        """Serve until every run is closed or `is_stopped` is set. `report_progress` gets the number of closed runs."""
        earliest_exit_time = monotonic() + FOLLOWER_RECONNECT_TIMEOUT
        while not self.is_stopped and (self.open_runs or monotonic() < earliest_exit_time):
            if monotonic() >= self._next_timer_time:
                self._apply_timers()
                if self.open_runs:
                    report_progress(len(self.assignments) - len(self.open_runs))
            if received := self._router.receive(self._next_timer_time - monotonic()):
                self._route_frames(*received)
            self._control.handle_requests()

    def close(self) -> None:
        """Stop the runs that are still open. They can be resumed."""
        for number, served in list(self.open_runs.items()):
            served.daemon.is_stopped = True
            with self.isolate_failure(number):
                self.advance_run(number)

    def end_run(self, number: int, reason: str) -> dict[str, Any]:
        summary = super().end_run(number, reason)
        assignment = self.assignments[number]
        assignment.summary = summary
        assignment.end = End(reason, summary["steps"])
        log.info(reason, run=number, follower=assignment.follower_name, steps=summary["steps"])
        return summary

    def handle_failure(self, number: int, cause: str) -> None:
        log.error("a run failed", run=number, cause=cause)
        served = self.open_runs[number]
        served.daemon.send_end("stopped")
        self.assignments[number].end = End("stopped", served.run.metrics.step_count)

    def _apply_timers(self) -> None:
        self._next_timer_time = monotonic() + POLL_INTERVAL
        for peer, (due_time, frames) in list(self._deferred_hellos.items()):
            if monotonic() >= due_time:
                if self.transport.is_alive(peer):
                    self._route_frames(peer, frames)
                del self._deferred_hellos[peer]
        for number in list(self.open_runs):
            self._advance_assigned_run(number)

    def _advance_assigned_run(self, number: int) -> None:
        """Advance a run, unless it is waiting for its first follower."""
        if self.assignments[number].peer is not None or not self.open_runs[number].daemon.is_running:
            with self.isolate_failure(number):
                seconds = self.advance_run(number)
                self._next_timer_time = min(self._next_timer_time, monotonic() + seconds)

    def _route_frames(self, peer: bytes, frames: list[bytes]) -> None:
        number = self._numbers_by_peer.get(peer)
        try:
            if number not in self.open_runs:
                number = self._admit_peer(peer, frames)
        except ProtocolError as error:
            reject_message(self.transport, peer, error, self._rate_limited_log)
            return
        if number is None:
            return
        if end := self.assignments[number].end:
            self.transport.send(peer, encode_message(end))
            return
        with self.isolate_failure(number):
            self.open_runs[number].daemon.handle_frames(peer, frames)
        if number in self.open_runs:
            self._advance_assigned_run(number)

    def _admit_peer(self, peer: bytes, frames: list[bytes]) -> int | None:
        """Assign a run to a peer that has no open one. Return its number, or None if the message needs no reply yet."""
        message = decode_message(frames, MAX_FOLLOWER_MESSAGE_BYTES)
        if isinstance(message, Error | Probe):
            return None
        if not isinstance(message, Hello):
            raise ProtocolError("not_seated", "the sender has no open run; send hello and wait for welcome")
        if peer in self._numbers_by_peer:
            return self._numbers_by_peer[peer]
        name = validate_hello(message)
        for number in self._rank_runs(name, message.run):
            assignment = self.assignments[number]
            if assignment.peer is None or not self.transport.is_alive(assignment.peer):
                self._numbers_by_peer.pop(assignment.peer or b"", None)
                self._numbers_by_peer[peer] = number
                assignment.peer = peer
                assignment.follower_name = name
                return number
            if assignment.follower_name == name:
                due_time, _ = self._deferred_hellos.setdefault(peer, (monotonic() + DUPLICATE_NAME_DELAY, frames))
                if monotonic() < due_time:
                    return None
        raise ProtocolError("busy", f"each of the {len(self.assignments)} runs belongs to another follower")

    def _rank_runs(self, name: str, run_id: str | int | None) -> list[int]:
        """Return the numbers of the runs that a follower may take, in order of priority."""
        assignments = self.assignments
        for number, assignment in assignments.items():
            # A run without steps may have passed to another follower while this one was disconnected.
            if assignment.run_id == run_id and (not name or assignment.follower_name in (None, name)):
                return [number]
        named_runs = [number for number in assignments if assignments[number].follower_name == name]
        empty_runs = [number for number, served in self.open_runs.items() if served.run.session.simulator.seq == 1]
        return [
            *(number for number in named_runs if number in self.open_runs),
            *sorted(empty_runs, key=lambda number: assignments[number].follower_name is not None),
            *named_runs,
        ]
