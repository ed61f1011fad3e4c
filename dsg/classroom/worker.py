"""The room's worker process, which runs the leaders of many players, each with its own run and journal.

The room and a worker exchange wire messages on the worker's standard input and output, each after a `FRAME_HEADER`.
The input begins with a line that holds the `StudyConfig`, and the worker exits when it ends.

    room -> worker    worker -> room
    (start)           welcome when ready, or a fatal error, both with `ROOM_SCOPE_ID`
    hello             the open commit, or end
    respond, skip     outcome, after it is journaled; then the next commit, or end
    end               end, with the leader's current conclusion
"""

import contextlib
import gc
import logging
import os
import struct
import sys
import threading
from itertools import count
from pathlib import Path
from queue import PriorityQueue
from typing import BinaryIO

import msgspec
import structlog

from dsg.processes import initialize_worker
from dsg.runs.multiplexer import RunMultiplexer
from dsg.runs.room_directory import RoomDirectory, StudyConfig
from dsg.runs.run import Run
from leader.daemon import ResponseDeadline
from leader.welcome import create_welcome
from protocol.journal import JournalWriteError
from protocol.messages import (
    End,
    Error,
    Hello,
    Message,
    Respond,
    Skip,
    decode_message,
    encode_message,
)
from protocol.router import SendStatus
from scenarios.errors import InputError
from scenarios.specs import format_error

ROOM_SCOPE_ID = 0
"""The player ID of a message that concerns the whole room."""

INPUT_ERROR_CODE = "bad_input"
RUNTIME_ERROR_CODE = "failed"

WARMUP_STEP_COUNT = 10


FRAME_HEADER = struct.Struct("!QdQ")
"""The player's ID, the response time in seconds as the room measured it, and the message's length in bytes."""


def encode_frame(player_id: int, data: bytes, response_seconds: float = 0.0) -> bytes:
    return FRAME_HEADER.pack(player_id, response_seconds, len(data)) + data


class RoomTransport:
    """Adapts the pipe to the room to the daemon's `Transport`. A peer is a player's ID in decimal digits."""

    endpoint = ""
    max_transfer_seconds = 0.0

    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe = pipe

    def send(self, peer: bytes, data: bytes) -> SendStatus:
        self._pipe.write(encode_frame(int(peer), data))
        self._pipe.flush()
        return SendStatus.QUEUED

    def receive_backlog(self, peer: bytes) -> list[list[bytes]]:
        return []

    def is_alive(self, peer: bytes) -> bool:
        return True


class RoomWorker(RunMultiplexer):
    """Serves the runs of the players that the room assigns to this process. The room enforces the deadlines."""

    def __init__(self, directory: RoomDirectory, config: StudyConfig, pipe: BinaryIO) -> None:
        super().__init__(RoomTransport(pipe), ResponseDeadline(), reveal=True)
        self._config = config
        self._settings = {"episodes": config.episodes, "hide_payoffs": config.hide_payoffs}
        self._directory = directory
        self._requests: PriorityQueue[tuple[bool, int, int, Message | None, float]] = PriorityQueue()

    def read_requests(self, pipe: BinaryIO) -> None:
        """Queue the room's messages, and exit the process at their end. Responses go before the slow hellos."""
        with contextlib.suppress(struct.error, OSError):
            for arrival_index in count():
                player_id, response_seconds, length = FRAME_HEADER.unpack(pipe.read(FRAME_HEADER.size))
                message = decode_message([pipe.read(length)], length)
                is_deferred = not isinstance(message, Respond | Skip)
                self._requests.put((is_deferred, arrival_index, player_id, message, response_seconds))
        os._exit(0)

    def warm_up_learners(self) -> None:
        """Run each treatment briefly, to compile its kernels and validate its spec before any player joins."""
        self._scenario = self._directory.read_scenario()
        for treatment in self._config.treatments:
            with Run(self._scenario, self._settings | {"learner": treatment}) as run:
                while not run.session.simulator.is_finished and (step := run.metrics.step_count) < WARMUP_STEP_COUNT:
                    actions = sorted(run.session.create_commit().prefer)
                    run.record_step(run.session.apply_response(actions[step % len(actions)], "", 0.0))
                run.finalize_summary()
        gc.freeze()  # Otherwise a full collection would traverse all library objects during a player's turn.
        self.send_message(ROOM_SCOPE_ID, create_welcome(self._scenario.game, "", None))

    def serve_forever(self) -> None:
        while True:
            *_, player_id, message, response_seconds = self._requests.get()
            try:
                with self.isolate_failure(player_id):
                    self._handle_message(player_id, message, response_seconds)
            except (JournalWriteError, OSError) as error:
                self.send_message(ROOM_SCOPE_ID, Error(RUNTIME_ERROR_CODE, str(error)))

    def handle_failure(self, number: int, cause: str) -> None:
        if served := self.open_runs.get(number):
            served.daemon.flush_step()
        self.send_message(number, Error(RUNTIME_ERROR_CODE, cause))

    def _handle_message(self, player_id: int, message: Message | None, response_seconds: float) -> None:
        peer = b"%d" % player_id
        if isinstance(message, Hello):
            record = self._directory.read_player(player_id)
            settings = self._settings | {"learner": record.treatment, "seed": record.seed}
            run = Run(self._scenario, settings, self._directory.get_journal_path(player_id), resume=True)
            self.add_run(player_id, run).daemon.protocol_state.handle_hello(peer, message)  # The room needs no welcome.
        elif player_id not in self.open_runs:
            return
        elif isinstance(message, End):
            self.end_run(player_id, message.reason)
            return
        else:
            self.open_runs[player_id].daemon.handle_message(peer, message, response_seconds)
        self.advance_run(player_id)

    def send_message(self, player_id: int, message: Message) -> None:
        self.transport.send(b"%d" % player_id, encode_message(message))


def main() -> None:
    """Serve the room whose directory is the process's argument."""
    initialize_worker()
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
    input_pipe = os.fdopen(os.dup(0), "rb")
    output_pipe = os.fdopen(os.dup(1), "wb")
    # A user's learner may read or print, which must not corrupt the frames.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if not (line := input_pipe.readline()):
        return
    worker = RoomWorker(RoomDirectory(Path(sys.argv[1])), msgspec.json.decode(line, type=StudyConfig), output_pipe)
    threading.Thread(target=worker.read_requests, args=[input_pipe], daemon=True).start()
    try:
        worker.warm_up_learners()
    except InputError as error:
        worker.send_message(ROOM_SCOPE_ID, Error(INPUT_ERROR_CODE, str(error)))
    except Exception as error:
        worker.send_message(ROOM_SCOPE_ID, Error(RUNTIME_ERROR_CODE, format_error(error)))
    worker.serve_forever()


if __name__ == "__main__":
    main()
