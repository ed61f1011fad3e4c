"""The room's state: its players, their balanced assignment to treatments, turn timers and rate limits.

No limit depends on the client's address, because a whole class may share one.
"""

import asyncio
import contextlib
import hashlib
import hmac
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime
from math import inf
from time import monotonic
from typing import Any
from urllib.parse import urlsplit

import structlog
from aiohttp import web
from msgspec.structs import replace

from dsg.runs.defaults import generate_secret_seed
from dsg.runs.room_directory import PlayerRecord, RoomConfig, RoomDirectory
from dsg.runs.run import build_reveal
from follower.view import ChoiceView
from follower.web.session import BrowserSession
from leader.session import get_step_messages
from leader.welcome import create_welcome
from protocol.journal import EndRecord, JournalError, JournalReader, StepRecord
from protocol.messages import NO_RESPONSE, PROTOCOL_VERSION, Commit, End, Error, Hello, Message, Outcome, Respond, Skip
from scenarios.model.game import Scenario

MAX_PLAYER_COUNT = 1000
MAX_PLAYER_NAME_LENGTH = 40
MAX_LABEL_LENGTH = 100
MAX_CONSENT_BYTES = 100_000
JOIN_BURST_SIZE = 500
JOINS_PER_SECOND = 5.0
REQUEST_BURST_SIZE = 100
REQUESTS_PER_SECOND = 20.0
"""The per-player request rate. Each step refills the burst allowance, so fast play is never throttled."""
MAX_CONCURRENT_REQUESTS = 32

MOVE_ACK_TIMEOUT = 45.0
"""Seconds to wait for a move to be journaled: above a worker's replacement time, and below a proxy's timeout."""
COMPLETION_REASONS = ("finished", "ended")
"""The end reasons that grant the completion code. The others are `removed` and `failed`."""

type SendMessage = Callable[[int, Message, float], None]
"""Sends a message to a worker, given the player's ID and the response time in seconds."""


def extract_url_secret(url: str) -> str:
    """Return the last path segment of `url`."""
    return url.rstrip("/").rpartition("/")[2]


def is_loopback_url(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    return host in ("localhost", "::1") or host.startswith("127.")


class TokenBucket:
    """A rate limiter that holds up to `capacity` tokens and gains `rate` tokens per second."""

    def __init__(self, capacity: int, rate: float) -> None:
        self._capacity = capacity
        self._rate = rate
        self._token_count = float(capacity)
        self._refill_time = monotonic()

    def acquire_token(self) -> bool:
        """Consume one token if available, and return whether it was."""
        now = monotonic()
        self._token_count = min(self._capacity, self._token_count + self._rate * (now - self._refill_time))
        self._refill_time = now
        if self._token_count < 1:
            return False
        self._token_count -= 1
        return True


class RequestLimiter:
    """Limits one player's requests. Those above the rate are delayed, and excess concurrent ones get HTTP 429."""

    def __init__(self) -> None:
        self._open_request_count = 0
        self.refill_tokens()

    def refill_tokens(self) -> None:
        self._bucket = TokenBucket(REQUEST_BURST_SIZE, REQUESTS_PER_SECOND)

    @contextlib.asynccontextmanager
    async def limit_request(self) -> AsyncIterator[None]:
        if self._open_request_count >= MAX_CONCURRENT_REQUESTS:
            raise create_rate_limit_error("This seat has too many requests open.")
        self._open_request_count += 1
        try:
            while not self._bucket.acquire_token():
                await asyncio.sleep(1 / REQUESTS_PER_SECOND)
            yield
        finally:
            self._open_request_count -= 1


def create_rate_limit_error(text: str) -> web.HTTPTooManyRequests:
    return web.HTTPTooManyRequests(text=text, headers={"Retry-After": "1"})


class RoomPlayer(BrowserSession):
    """A browser session whose leader runs in a worker process. It relays messages and enforces the turn timeout."""

    def __init__(self, room: Room, record: PlayerRecord) -> None:
        super().__init__(room.view, room.study_config.deadline)
        self.record = record
        self._room = room
        self.step_count = 0  # steps known to be in the journal
        self.has_started = False  # whether a step has been displayed, which follows the tutorial
        self.request_limiter = RequestLimiter()
        self._send_message: SendMessage | None = None
        self._worker_has_commit = False  # whether the current worker has sent the open commit
        self._has_conclusion = False  # whether a worker has sent its `End`
        self._response_seconds = 0.0  # for the open step
        self.update_state(name=record.name)

    @property
    def is_waiting_for_leader(self) -> bool:
        """Whether the next message must come from the leader."""
        return self.end_message is None and self.open_seq is None

    @property
    def needs_leader(self) -> bool:
        """Whether a worker must load this run: to play it, or to compute its conclusion after the session ended."""
        if self.end_message is None:
            return True
        return self.end_message.reason == "ended" and self.score.has_moves(self.step_count) and not self._has_conclusion

    def attach_worker(self, send: SendMessage) -> None:
        """Route messages through `send`, and ask that worker to load this player's run."""
        self._send_message = send
        self._send_to_worker(Hello(PROTOCOL_VERSION, f"bot:{self.record.bot}" if self.record.bot else "web"))
        if self.end_message is not None:
            self._send_to_worker(End(self.end_message.reason, self.step_count))

    def detach_worker(self) -> None:
        self._send_message = None
        self._worker_has_commit = False

    def handle_message(self, message: Message | None) -> None:
        """Apply a message from this player's leader."""
        if isinstance(message, Outcome):
            self.record_outcome(message)
        elif isinstance(message, End):
            self._has_conclusion = True
            self.restore_from_journal(message.steps)
            self.finish_game(
                End(self.end_message.reason, self.step_count, message.reveal) if self.end_message else message
            )
        elif isinstance(message, Error):
            self._fail_game(message.message)
        elif isinstance(message, Commit) and self.end_message is None:
            self.restore_from_journal(message.seq - 1)
            self._worker_has_commit = True
            if message == self.current_commit:  # A replacement worker has not received the response.
                self._send_response()
            elif self.end_message is None:
                self.open_step(message)

    def restore_from_journal(self, last_seq: float = inf) -> None:
        """Restore the steps whose outcomes were lost in a crash, up to step `last_seq` or the end."""
        if (
            last_seq <= self.step_count
            or not (path := self._room.directory.get_journal_path(self.record.number)).exists()
        ):
            return
        prediction_count = 0
        mistake_count = 0
        try:
            for record in JournalReader(path):
                if isinstance(record, StepRecord):
                    prediction_count += record.expected is not None and not record.missed
                    mistake_count += record.mistake
                    if self.step_count < record.seq <= last_seq:
                        self.restore_step(*get_step_messages(record, self._room.scenario.game))
                elif isinstance(record, EndRecord) and last_seq == inf:
                    reveal = build_reveal(record.learned, prediction_count, mistake_count)
                    if self._room.study_config.hide_payoffs:  # The learner's θ is not in the player's features.
                        reveal = replace(reveal, theta=None)
                    self.finish_game(End("finished", record.steps, reveal))
        except JournalError as error:
            self._fail_game(str(error))

    def terminate_game(self, reason: str) -> None:
        """End the game early with `reason`. The worker sends the leader's conclusion afterward."""
        if self.end_message is None:
            self._send_to_worker(End(reason, self.step_count))
        if self.end_message is None or reason not in COMPLETION_REASONS:
            self.finish_game(End(reason, self.step_count))

    def record_outcome(self, outcome: Outcome) -> None:
        self.step_count = outcome.seq
        self.has_started = True
        self.request_limiter.refill_tokens()
        super().record_outcome(outcome)

    def finish_game(self, end: End, **extra_fields: Any) -> None:
        open_commit = self.current_commit
        is_complete = end.reason in COMPLETION_REASONS and self.score.has_moves(end.steps)
        super().finish_game(end, completion=self._room.study_config.completion if is_complete else None, **extra_fields)
        if self.chosen_action is not None:  # A move in flight is still scored.
            self.current_commit = open_commit

    def start_timer(self) -> None:
        """Start the timer at a step's first delivery, so the tutorial is untimed and idling costs one turn."""
        super().start_timer()
        self.has_started = True
        if self.turn_timeout is not None and self.current_commit is not None:
            asyncio.get_running_loop().call_later(self.turn_timeout, self._handle_timeout, self.current_commit)

    async def submit_move(self, move: Respond) -> None:
        """Submit `move`, and return once it is in the journal. Raise an HTTP error if it is not."""
        is_new = move.seq == self.open_seq
        await super().submit_move(move)
        if is_new:
            self._stop_timer_and_respond()
        await self.wait_until(lambda: not self.is_pending(move), MOVE_ACK_TIMEOUT)
        if self.is_pending(move):
            raise web.HTTPServiceUnavailable(text="The move is not recorded yet.")
        if self.step_count < move.seq:
            raise web.HTTPConflict(text="That step is no longer open.")

    def _handle_timeout(self, commit: Commit) -> None:
        if self.current_commit is commit and self.chosen_action is None:
            self.chosen_action = NO_RESPONSE
            self.update_state(seq=None, chosen=NO_RESPONSE)
            self._stop_timer_and_respond()

    def _stop_timer_and_respond(self) -> None:
        self._response_seconds = 0.0 if self.timer_start is None else monotonic() - self.timer_start
        self._send_response()

    def _send_response(self) -> None:
        if self._worker_has_commit and self.current_commit is not None and self.chosen_action is not None:
            seq = self.current_commit.seq
            self._send_to_worker(Skip(seq) if self.chosen_action == NO_RESPONSE else Respond(seq, self.chosen_action))

    def _send_to_worker(self, message: Message) -> None:
        if self._send_message is not None:
            self._send_message(self.record.number, message, self._response_seconds)

    def _fail_game(self, cause: str) -> None:
        structlog.get_logger().warning("a player's game failed", seat=self.record.number, cause=cause)
        self.chosen_action = None
        self._has_conclusion = True
        self.finish_game(self.end_message or End("failed", self.step_count))


class Room:
    """The players and admission state of a room. Every change is saved before it is acknowledged.

    Args:
        directory: The room's directory, from which existing players are restored.
        config: The room's configuration.
        scenario: The game and the players' payoff weights.
        assign_worker: Assigns a player to a worker process.
    """

    def __init__(
        self,
        directory: RoomDirectory,
        config: RoomConfig,
        scenario: Scenario,
        assign_worker: Callable[[RoomPlayer], None],
    ) -> None:
        self.directory = directory
        self.config = config
        self.scenario = scenario
        self._assign_worker = assign_worker
        study_config = config.terms
        self.study_config = study_config
        welcome = create_welcome(scenario.game, "room", study_config.episodes)
        self.view = ChoiceView(welcome, scenario.theta, study_config.hide_expected, scenario.game.types)
        self.turn_count = study_config.episodes * scenario.game.horizon
        self._players_by_token_hash: dict[str, RoomPlayer] = {}
        self._next_number = directory.find_next_player_id()
        for record in directory.read_players():
            self._load_player(record)

    @property
    def players(self) -> list[RoomPlayer]:
        return [player for player in self._players_by_token_hash.values() if not player.record.removed]

    @property
    def bot_count(self) -> int:
        """The number of bots that have joined, including removed ones."""
        return sum(player.record.bot is not None for player in self._players_by_token_hash.values())

    @property
    def join_error(self) -> str | None:
        """The reason to display if joining is currently impossible, or None."""
        if self.config.ended:
            return "This session has ended."
        if not self.config.doors_open:
            return "The doors are closed."
        return "The room is full." if len(self.players) >= MAX_PLAYER_COUNT else None

    def find_player(self, token: str) -> RoomPlayer | None:
        """Return the player with the bearer `token`, or None."""
        return self._players_by_token_hash.get(_hash_token(token))

    def is_label_used(self, label: str) -> bool:
        """Return whether any player, removed or not, joined with `label`, ignoring case."""
        return any(
            player.record.label.casefold() == label.casefold() for player in self._players_by_token_hash.values()
        )

    def derive_token(self, request_id: str | None = None) -> str:
        """Return a player's bearer token: random, or the same for each `request_id`, even after a restart."""
        if request_id is None:
            return secrets.token_urlsafe(24)
        return hmac.new(extract_url_secret(self.config.monitor).encode(), request_id.encode(), "sha256").hexdigest()

    def add_player(self, token: str, name: str, label: str = "", bot: str | None = None) -> RoomPlayer:
        """Save and start a new player, who authenticates with `token`."""
        number = self._next_number
        record = PlayerRecord(
            number=number,
            name=name or f"Player {number}",
            label=label,
            treatment=self._draw_treatment(bot is not None),
            seed=generate_secret_seed(),
            joined=datetime.now(UTC).isoformat(timespec="seconds"),
            key=_hash_token(token),
            bot=bot,
        )
        self.directory.write_record(record)
        self._next_number += 1
        return self._load_player(record)

    def set_joinable(self, is_joinable: bool) -> None:
        """Allow or block new players. An ended room stays closed."""
        self.config.doors_open = is_joinable and not self.config.ended
        self.directory.write_record(self.config)

    def remove_player(self, player: RoomPlayer) -> None:
        player.record.removed = True
        self.directory.write_record(player.record)
        player.terminate_game("removed")

    def end_session(self) -> None:
        self.config.ended = True
        self.set_joinable(False)
        for player in self.players:
            player.terminate_game("ended")

    def _load_player(self, record: PlayerRecord) -> RoomPlayer:
        player = RoomPlayer(self, record)
        self._players_by_token_hash[record.key] = player
        player.restore_from_journal()
        if record.removed or self.config.ended:
            player.terminate_game("removed" if record.removed else "ended")
        if player.needs_leader:
            self._assign_worker(player)
        return player

    def _draw_treatment(self, for_bot: bool) -> str:
        """Draw uniformly among the least assigned treatments (permuted blocks). Bots are balanced separately."""
        counts = Counter(player.record.treatment for player in self.players if bool(player.record.bot) == for_bot)
        treatments = self.study_config.treatments
        return min(secrets.SystemRandom().sample(treatments, len(treatments)), key=counts.__getitem__)


def _hash_token(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
