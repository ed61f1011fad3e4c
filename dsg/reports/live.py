"""Follows a journal as it grows, and serves the run report as a live page, without contacting the leader."""

import asyncio
import secrets
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any, NamedTuple

from dsg.reports import render_template
from dsg.reports.run_report import RunTimeline
from dsg.runs.run import EmptyJournalError
from protocol.journal import EndRecord, HeaderRecord, JournalError, JournalReader, StepRecord, has_writer
from protocol.messages import sanitize_text

POLL_INTERVAL = 0.02
FRAME_INTERVAL = 0.1
"""The minimum number of seconds between frames. The steps in between are read, and not displayed."""
MIN_FAST_STEP_COUNT = 100
"""A watcher that is behind, and reads fewer steps in a frame, looks for a later checkpoint."""
WRITER_PROBE_INTERVAL = 0.5
RESTORE_TIMEOUT = 1.0
"""Seconds allowed for the leader to restore a journal that another program has changed."""
WRITER_TIMEOUT = 5.0
"""Seconds without a leader after which an unfinished run counts as ended. A supervisor restarts one sooner."""
LONG_POLL_TIMEOUT = 20.0


class WatchUpdate(NamedTuple):
    """What a view displays."""

    state: str  # waiting, reading, live, stopped or finished
    message: str
    run: dict[str, Any] | None  # the result of `RunTimeline.serialize_run`


class JournalWatcher:
    """Reads the steps that are appended to the journal at `path`, which need not exist yet.

    If the part already read changes and the leader does not restore it, the file is read again from its start.
    """

    def __init__(self, path: Path, skips_steps: bool) -> None:
        """With `skips_steps`, the learner may start from a checkpoint, so that the belief is unknown at some steps."""
        self.path = path
        self.reader = JournalReader(path)
        self.timeline: RunTimeline | None = None
        self.is_finished = False
        self._skips_steps = skips_steps
        self._is_behind = False
        self._error_time: float | None = None
        self._restart_checksum = 0  # the reader's checksum at the error that caused the last restart
        self._writer_time: float | None = None  # when a leader was last known to be running
        self._probe_time = 0.0
        self._has_writer = True

    @property
    def has_ended(self) -> bool:
        """Whether the run is finished, or has had no leader for `WRITER_TIMEOUT` seconds."""
        is_abandoned = self._writer_time is not None and self._probe_time - self._writer_time > WRITER_TIMEOUT
        return self.is_finished or is_abandoned

    def iter_new_steps(self) -> Iterator[StepRecord]:
        """Add each complete new step to `timeline`, and yield it. The caller may stop at any step."""
        self._is_behind = True
        try:
            if self.path.stat().st_size < self.reader.valid_byte_count:
                raise JournalError(f"{self.path} was truncated")
            for record in self.reader.iter_appended():
                self._error_time = None
                if isinstance(record, HeaderRecord):
                    self._open_timeline()
                elif isinstance(record, EndRecord):
                    self.is_finished = True
                elif isinstance(record, StepRecord) and self.timeline is not None:
                    self.timeline.add_step(record, is_live=self._has_writer or not self._skips_steps)
                    self._writer_time = monotonic()
                    yield record
            self._error_time = None
        except (FileNotFoundError, JournalError, EmptyJournalError) as error:
            self._handle_read_error(error)
        self._is_behind = False

    def wait_for_steps(self, wake_time: float = 0.0) -> None:
        """Unless unread steps remain, probe for the leader, and sleep briefly or until the monotonic `wake_time`."""
        if self._is_behind:
            return
        if monotonic() - self._probe_time > WRITER_PROBE_INTERVAL:
            self._probe_time = monotonic()
            self._has_writer = has_writer(self.path)
            if self._has_writer:
                self._writer_time = self._probe_time
        if self.timeline and self._has_writer:
            self.timeline.plan_next_step()
        sleep(max(POLL_INTERVAL, wake_time - monotonic()))

    def iter_updates(self) -> Iterator[WatchUpdate]:
        """Yield an update after new steps or a change of status, until the caller stops."""
        run = None
        run_checksum = 0
        previous_status = None
        while True:
            next_frame_time = monotonic() + FRAME_INTERVAL
            step_count = 0
            for _ in self.iter_new_steps():
                step_count += 1
                if monotonic() > next_frame_time:
                    break
            status = (self._describe_status(), self.reader.checksum, self.has_ended)
            if status == previous_status:
                self.wait_for_steps()
                continue
            previous_status = status
            if self.reader.checksum != run_checksum:
                run_checksum = self.reader.checksum
                label = sanitize_text(self.path.name)
                run = None if self.timeline is None else self.timeline.serialize_run() | {"label": label}
            yield WatchUpdate(*status[0], run)
            if self._is_behind and self.timeline and step_count < MIN_FAST_STEP_COUNT:
                self.timeline.skip_to_checkpoint()
            self.wait_for_steps(next_frame_time)

    def _open_timeline(self) -> None:
        self.timeline = RunTimeline(self.path, replan=True, skips_steps=self._skips_steps)
        self._has_writer = has_writer(self.path)
        self._writer_time = monotonic()

    def _describe_status(self) -> tuple[str, str]:
        path = sanitize_text(shlex.quote(str(self.path)))
        if self.timeline is None:
            return "waiting", f"Waiting for a leader to write {path}."
        if self.is_finished:
            return "finished", "The run is finished."
        if self._is_behind:
            return "reading", "Reading the journal."
        if not self._has_writer:
            return "stopped", f"No leader is running. To continue, start it with --log {path} --resume."
        return "live", "Live."

    def _handle_read_error(self, error: Exception) -> None:
        """Wait for the file to be restored, and then restart. An error that recurs at the same line is raised."""
        if self.timeline is None:  # The file may have changed between the reading of its header and `_open_timeline`.
            self.reader = JournalReader(self.path)
        self._error_time = self._error_time or monotonic()
        if monotonic() - self._error_time < RESTORE_TIMEOUT:
            return
        if isinstance(error, JournalError) and self.reader.checksum == self._restart_checksum:
            raise error
        self._restart_checksum = self.reader.checksum
        self._error_time = None
        self.reader = JournalReader(self.path)
        self.timeline = None
        self.is_finished = False


class LivePage:
    """Serves the run report on loopback behind a token. Its script long-polls `/update` for the latest data."""

    def __init__(self, port: int) -> None:
        from aiohttp import web

        from follower.web.server import LoopbackServer, create_json_response

        self._revision = 0
        self._update = WatchUpdate("waiting", "Reading the journal.", None)
        self._update_event = asyncio.Event()
        html = render_template("reports/run_report.html", runs=[], is_live=True)

        async def get_page(_: web.Request) -> web.Response:
            # The page's own policy, in its <meta> element, cannot forbid framing.
            headers = {"Content-Security-Policy": "frame-ancestors 'none'"}
            return web.Response(text=html, content_type="text/html", headers=headers)

        async def get_update(request: web.Request) -> web.Response:
            if request.query.get("seen") == str(self._revision):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._update_event.wait(), LONG_POLL_TIMEOUT)
            return create_json_response({"revision": self._revision, **self._update._asdict()})

        routes = [web.get("/", get_page), web.get("/update", get_update)]
        self.server = LoopbackServer(port, secrets.token_urlsafe(18), routes)

    def publish_update(self, update: WatchUpdate) -> None:
        """Send `update` to the open pages, and keep it for those that open later."""

        def wake_requests() -> None:
            self._update = update
            self._revision += 1
            self._update_event.set()
            self._update_event.clear()

        self.server.call_in_server_thread(wake_requests)
