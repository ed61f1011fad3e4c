"""The room's server: the pool of worker processes, the players' HTTP routes, simulated players and the main task."""

import asyncio
import contextlib
import random
import secrets
import socket
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, NoReturn
from urllib.parse import urlsplit

import msgspec
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Meta, Struct

from dsg.classroom.monitor import MonitorHandlers
from dsg.classroom.room import (
    JOIN_BURST_SIZE,
    JOINS_PER_SECOND,
    MAX_LABEL_LENGTH,
    MAX_PLAYER_NAME_LENGTH,
    Room,
    RoomPlayer,
    TokenBucket,
    create_rate_limit_error,
    extract_url_secret,
)
from dsg.classroom.worker import FRAME_HEADER, INPUT_ERROR_CODE, ROOM_SCOPE_ID, encode_frame
from dsg.processes import PYTHON_COMMAND
from dsg.runs.room_directory import RoomConfig, RoomDirectory, StudyConfig
from follower.registry import FollowerFactory, poll_action
from follower.web.server import (
    create_json_response,
    create_session_routes,
    create_static_routes,
    read_json_body,
    read_move,
    start_http_server,
)
from follower.web.session import LONG_POLL_TIMEOUT, BrowserSession
from leader.registry import make_learner
from leader.session import Session, create_outcome
from protocol.journal import RunSettings
from protocol.messages import Error, Message, Outcome, Respond, decode_message, encode_message, sanitize_text
from scenarios.errors import InputError, RunError
from scenarios.model.game import Scenario

HEALTH_CHECK_INTERVAL = 0.1
WORKER_RESPONSE_TIMEOUT = 30.0
"""Seconds that a worker with pending work may be silent. It may only be slow, so each expiry doubles the timeout."""
WORKER_STARTUP_TIMEOUT = 600.0
"""Seconds allowed for a worker's warmup, including compilation on a slow machine."""
MAX_CONSECUTIVE_FAILURES = 5
"""The room stops after a worker with pending work fails this many times without completing a step."""

BOT_FOLLOWER_SPECS = ("prospect", "quantal", "myopic", "prospect", "noisy", "random")
"""The bots' follower specs, assigned cyclically."""
BOT_DELAY_RANGE = (0.3, 1.5)
"""The range of a bot's response time, in seconds."""

FIRST_STEP_TIMEOUT = 5.0
"""Seconds that a join request waits for the player's first commit."""


class WorkerSupervisor:
    """Runs a worker process for its `players`, relays their messages, and replaces it if it exits or hangs."""

    def __init__(self, directory: RoomDirectory, study_config: StudyConfig) -> None:
        self.players: dict[int, RoomPlayer] = {}
        self.ready_event = asyncio.Event()  # set while the process has its learners warmed up
        self._directory = directory
        self._study_config = study_config
        self._response_timeout = WORKER_RESPONSE_TIMEOUT
        self._failure_count = 0
        # Accumulated per health check, so that suspending the room's process does not time out its workers.
        self._silent_seconds = 0.0

    def add_player(self, player: RoomPlayer) -> None:
        self.players[player.record.number] = player
        if self.ready_event.is_set() and player.needs_leader:
            player.attach_worker(self._send_message)

    async def supervise_process(self) -> NoReturn:
        """Keep a process running. Raise any error that stops the whole room, such as a full disk."""
        while True:
            cause = await self._run_process()
            self._failure_count = self._failure_count + 1 if self._has_pending_work else 0
            if self._failure_count >= MAX_CONSECUTIVE_FAILURES:
                raise RunError(
                    f"a worker failed {self._failure_count} consecutive times; the last time, {cause}. "
                    "All acknowledged moves are saved; fix the cause and --resume"
                )
            structlog.get_logger().warning("replacing a failed worker", cause=cause)
            self.ready_event.clear()
            for player in self.players.values():
                player.detach_worker()

    @property
    def _has_pending_work(self) -> bool:
        return not self.ready_event.is_set() or any(player.is_waiting_for_leader for player in self.players.values())

    async def _run_process(self) -> str:
        """Start a process, and handle its messages until it fails. Return the cause."""
        command = [*PYTHON_COMMAND, "dsg.classroom.worker", str(self._directory.path)]
        process = await asyncio.create_subprocess_exec(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert process.stdin and process.stdout
        self._pipe = process.stdin
        self._pipe.write(msgspec.json.encode(self._study_config) + b"\n")
        self._silent_seconds = 0.0
        watchdog = asyncio.create_task(self._kill_when_unresponsive(process))
        try:
            while True:
                player_id, _, length = FRAME_HEADER.unpack(await process.stdout.readexactly(FRAME_HEADER.size))
                self._handle_message(player_id, decode_message([await process.stdout.readexactly(length)], length))
        except asyncio.IncompleteReadError:
            status = await process.wait()
            if watchdog.done():
                return f"it was unresponsive for {self._silent_seconds:.0f} s"
            return f"it exited with status {status}"
        finally:
            watchdog.cancel()
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _kill_when_unresponsive(self, process: asyncio.subprocess.Process) -> None:
        while self._silent_seconds <= (self._response_timeout if self.ready_event.is_set() else WORKER_STARTUP_TIMEOUT):
            await asyncio.sleep(HEALTH_CHECK_INTERVAL)
            self._silent_seconds = self._silent_seconds + HEALTH_CHECK_INTERVAL if self._has_pending_work else 0.0
        self._response_timeout *= 2
        process.kill()

    def _send_message(self, player_id: int, message: Message, response_seconds: float) -> None:
        if not self._pipe.is_closing():
            self._pipe.write(encode_frame(player_id, encode_message(message), response_seconds))

    def _handle_message(self, player_id: int, message: Message | None) -> None:
        self._silent_seconds = 0.0
        if player_id != ROOM_SCOPE_ID:
            self.players[player_id].handle_message(message)
            if isinstance(message, Outcome):
                self._failure_count = 0
        elif isinstance(message, Error):
            raise (InputError if message.code == INPUT_ERROR_CODE else RunError)(message.message)
        else:
            self.ready_event.set()
            # Restore waiting players first, and disconnected ones last.
            for player in sorted(
                self.players.values(),
                key=lambda player: (not player.is_waiting_for_leader, player.seconds_since_last_poll),
            ):
                self.add_player(player)


def add_bots(room: Room, bot_count: int) -> list[RoomPlayer]:
    """Add bots until `bot_count` have joined, counting those from before a resume, and return the ones not removed."""
    while (index := room.bot_count) < bot_count and room.join_error is None:
        spec = BOT_FOLLOWER_SPECS[index % len(BOT_FOLLOWER_SPECS)] if room.scenario.has_follower else "random"
        room.add_player(room.derive_token(), f"Bot {index + 1} ({spec})", bot=spec)
    return [player for player in room.players if player.record.bot]


async def run_bot(room: Room, bot: RoomPlayer) -> None:
    """Play the game of `bot` to its end through the same interface as a browser."""
    welcome = room.view.welcome
    factory = FollowerFactory(str(bot.record.bot), room.scenario.theta, room.scenario.game, bot.record.number)
    follower = factory.build_follower(welcome)
    while not (await bot.poll_state(after_seq=bot.step_count))["finished"]:
        if (commit := bot.current_commit) is not None:
            await asyncio.sleep(random.uniform(*BOT_DELAY_RANGE))
            with contextlib.suppress(web.HTTPException):  # The step may have timed out during the delay.
                await bot.submit_move(Respond(commit.seq, poll_action(follower, commit, welcome) or 0))


class JoinRequest(Struct):
    name: str | None = None
    label: str | None = None
    request_id: Annotated[str, Meta(min_length=16)] | None = None  # random; a repeat gets the same token


class PlayerHandlers:
    """The HTTP handlers under the `join` link: the lobby, joining, the practice turn and the game."""

    def __init__(self, room: Room) -> None:
        self._room = room
        self._join_limiter = TokenBucket(JOIN_BURST_SIZE, JOINS_PER_SECOND)

    def create_routes(self) -> list[web.RouteDef]:
        player_routes = [
            *create_session_routes(self._room.view, self._authenticate_player),
            web.get("/end", self._get_end),
            web.get("/practice", self._handle_practice),
            web.post("/practice", self._handle_practice),
        ]
        return [
            *create_static_routes(),
            web.get("/lobby", self._get_lobby),
            web.post("/seat", self._post_join),
            *(
                web.route(route.method, route.path, partial(self._handle_as_player, route.handler))
                for route in player_routes
            ),
        ]

    def _authenticate_player(self, request: web.Request) -> RoomPlayer:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or (player := self._room.find_player(token.strip())) is None:
            raise web.HTTPUnauthorized(text="Take a seat first.", headers={"WWW-Authenticate": "Bearer"})
        return player

    async def _handle_as_player(self, handler: Handler, request: web.Request) -> web.StreamResponse:
        async with self._authenticate_player(request).request_limiter.limit_request():
            return await handler(request)

    async def _get_lobby(self, _: web.Request) -> web.Response:
        room = self._room
        return create_json_response(
            {
                "game": room.scenario.game.name,
                "turns": room.turn_count,
                "refusal": room.join_error,
                "consent": room.study_config.consent,
                "deadline": room.study_config.deadline,
                "longest_name": MAX_PLAYER_NAME_LENGTH,
            }
        )

    async def _post_join(self, request: web.Request) -> web.Response:
        join_request = await read_json_body(
            request, JoinRequest, 'The body must be like {"name": "Ada", "label": "optional"}.'
        )
        name = _normalize_field(join_request.name, "name", MAX_PLAYER_NAME_LENGTH)
        label = _normalize_field(join_request.label, "label", MAX_LABEL_LENGTH)
        if not name and not label:
            raise web.HTTPBadRequest(text="Please give a name.")
        token = self._room.derive_token(join_request.request_id)
        player = self._room.find_player(token) or self._add_player(token, name, label)
        await player.wait_until(lambda: not player.is_waiting_for_leader, FIRST_STEP_TIMEOUT)
        return create_json_response({"seat": token})

    def _add_player(self, token: str, name: str, label: str) -> RoomPlayer:
        if join_error := self._room.join_error:
            raise web.HTTPForbidden(text=join_error)
        if label and self._room.is_label_used(label):
            raise web.HTTPConflict(
                text="Somebody has already joined with this link. If it was you, go on in the browser that you used."
            )
        if not self._join_limiter.acquire_token():
            raise create_rate_limit_error("Too many are joining at once. Try again in a moment.")
        return self._room.add_player(token, name, label)

    async def _get_end(self, request: web.Request) -> web.Response:
        """Long-poll for the end of the game. Unlike `/state`, this returns no step and so starts no timer."""
        player = self._authenticate_player(request)
        await player.wait_until(lambda: player.end_message is not None, LONG_POLL_TIMEOUT)
        return create_json_response({"finished": player.end_message is not None})

    async def _handle_practice(self, request: web.Request) -> web.Response:
        """Return the practice step, or for a POST its outcome. It is not stored, and no treatment's leader plays it."""
        scenario = self._room.scenario
        settings = RunSettings("random", seed=self._authenticate_player(request).record.number)
        leader = Session(scenario.game, make_learner(scenario, settings), settings, shares=scenario.shares)
        page = BrowserSession(self._room.view)
        page.open_step(leader.create_commit())
        if request.method == "POST":
            await page.submit_move(Respond(1, (await read_move(request)).action))
            page.record_outcome(create_outcome(leader.apply_response(page.chosen_action, "", 0.0)))
        return create_json_response(await page.poll_state())


async def serve_room(
    directory: RoomDirectory,
    config: RoomConfig,
    scenario: Scenario,
    listener: socket.socket,
    worker_count: int,
    bot_count: int,
    on_ready: Callable[[Room], None],
) -> None:
    """Serve the room until the task is canceled or a fatal error occurs.

    Args:
        directory: The room's locked directory.
        config: The configuration, which is saved once the workers are ready.
        scenario: The game and the players' payoff weights.
        listener: The listening HTTP socket.
        worker_count: The number of worker processes.
        bot_count: The number of simulated players.
        on_ready: Called when the room starts accepting players.
    """
    workers = [WorkerSupervisor(directory, config.terms) for _ in range(worker_count)]
    write_errors: asyncio.Queue[RunError] = asyncio.Queue()

    def assign_worker(player: RoomPlayer) -> None:
        """Assign `player` to the least loaded worker, balancing by treatment first because learners differ in cost."""

        def get_load(worker: WorkerSupervisor) -> tuple[int, int]:
            treatments = [other.record.treatment for other in worker.players.values() if other.end_message is None]
            return treatments.count(player.record.treatment), len(treatments)

        min(workers, key=get_load).add_player(player)

    @web.middleware
    async def stop_on_failure(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except RunError as error:
            write_errors.put_nowait(error)
            raise web.HTTPServiceUnavailable(text="The room cannot save its work, and is stopping.") from None

    try:
        async with asyncio.TaskGroup() as tasks, contextlib.AsyncExitStack() as stack:
            for worker in workers:
                tasks.create_task(worker.supervise_process())
            await asyncio.sleep(0)  # The processes start while the players' journals are read.
            room = Room(directory, config, scenario, assign_worker)
            for worker in workers:
                await worker.ready_event.wait()
            runner = await start_http_server(listener, _create_routes(room), stop_on_failure)
            stack.push_async_callback(runner.cleanup)
            directory.write_record(config)
            on_ready(room)
            for bot in add_bots(room, bot_count):
                tasks.create_task(run_bot(room, bot))
            raise await write_errors.get()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


def _normalize_field(text: str | None, field_name: str, max_length: int) -> str:
    """Collapse whitespace in `text` and sanitize it. Raise HTTP 400 if it exceeds `max_length` characters."""
    text = sanitize_text(" ".join((text or "").split()))
    if len(text) > max_length:
        raise web.HTTPBadRequest(text=f"A {field_name} may have {max_length} characters at most.")
    return text


def _create_routes(room: Room) -> Iterator[web.RouteDef]:
    player_routes = PlayerHandlers(room).create_routes()
    monitor = MonitorHandlers(room)
    config = room.config
    for prefix in {"", urlsplit(config.public_url or "").path.rstrip("/")}:  # A proxy may forward or strip the path.
        yield web.get(f"{prefix}/projector", monitor.get_page)
        yield from _mount_secret_routes(
            f"{prefix}/monitor/{{secret}}", extract_url_secret(config.monitor), monitor.create_routes()
        )
        yield from _mount_secret_routes(
            f"{prefix}/{{secret:[a-z0-9-]{{19}}}}", extract_url_secret(config.join), player_routes
        )


def _mount_secret_routes(path: str, secret: str, routes: list[web.RouteDef]) -> Iterator[web.RouteDef]:
    """Mount `routes` under `path`, whose `secret` segment must equal `secret`."""

    async def check_secret(handler: Handler, request: web.Request) -> web.StreamResponse:
        if not secrets.compare_digest(request.match_info["secret"].encode(errors="replace"), secret.encode()):
            raise web.HTTPNotFound(text="There is no room at this address. Check the link.")
        return await handler(request)

    async def redirect_with_slash(request: web.Request) -> web.StreamResponse:
        raise web.HTTPFound(f"./{secret}/?{request.rel_url.raw_query_string}".removesuffix("?"))

    for route in (web.get("", redirect_with_slash), *routes):
        yield web.route(route.method, path + route.path, partial(check_secret, route.handler))
