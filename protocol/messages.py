"""The wire messages and their MessagePack encoding, as specified in docs/formats.md."""

import re
from collections.abc import Callable
from typing import Annotated, Any

import msgpack
import msgspec
from msgspec import Meta, Struct

# Control characters, line separators, bidirectional overrides and lone surrogates.
_UNSAFE_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

PROTOCOL_VERSION = 1
MAX_FOLLOWER_MESSAGE_BYTES = 2**16
MAX_LEADER_MESSAGE_BYTES = 2**26
MAX_NESTING_DEPTH = 16
MAX_NAME_LENGTH = 100
"""The length in characters to which a follower's name is truncated."""

NO_RESPONSE = -1
"""The sentinel action index of a skipped step. It is never sent to a leader daemon."""

PositiveInt = Annotated[int, Meta(ge=1)]
NonNegativeIndex = Annotated[int, Meta(ge=0)]


def sanitize_text(text: str, max_length: int | None = None) -> str:
    """Truncate untrusted `text` to `max_length` characters, and replace those unsafe in a terminal or log."""
    if max_length is not None and len(text) > max_length:
        text = text[: max_length - 1] + "…"
    return _UNSAFE_CHARACTERS.sub("\ufffd", text)


class ProtocolError(Exception):
    """A protocol violation. `code` is sent to the peer in an `Error` message."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(sanitize_text(message, 200))
        self.code = code


class Message(Struct, frozen=True, tag_field="type", tag=str.lower, omit_defaults=True):
    """The base class of wire messages. The `type` key holds the lowercase class name."""


class Hello(Message, frozen=True):
    """A follower's request to become the active peer."""

    protocol: int
    name: str = ""
    run: str | int | None = None  # the run to rejoin, on a leader with several


class Welcome(Message, frozen=True, kw_only=True):
    """The public description of the game, sent in reply to `Hello`.

    A tabular game sets `leader_actions` and `features`, shape (n, m, p). A coverage game sets `teams`, and
    `uncovered` and `covered`, each of shape (m, p). `features` is None if each `Commit` carries its state's.
    """

    protocol: int
    run: str | int
    leader_actions: list[str] = []
    follower_actions: list[str]
    features: list[list[list[float]]] | None = []
    episodes: int | None
    game: str = ""
    feature_names: list[str] = []
    horizon: int | None = None
    teams: PositiveInt | None = None
    uncovered: list[list[float]] = []
    covered: list[list[float]] = []
    positions: list[list[float]] | None = None
    degrees: bool = False
    history: bool = False  # whether the leader answers `Recall`

    @property
    def strategy_labels(self) -> list[str]:
        """The names of a strategy's entries."""
        return self.leader_actions if self.teams is None else self.follower_actions


class Commit(Message, frozen=True):
    """The leader's mixed strategy for step `seq`. `prefer` lists the available responses, best for the leader first."""

    seq: PositiveInt
    episode: PositiveInt
    step: PositiveInt
    state: str
    strategy: tuple[float, ...]
    prefer: tuple[NonNegativeIndex, ...]
    features: list[list[list[float]]] | None = None  # shape (n, m, p), if the features vary by state
    follower_type: str | None = None  # the name of the type that responds, in a game with types


class Respond(Message, frozen=True):
    """The follower's action index for step `seq`."""

    seq: int
    action: int


class Skip(Message, frozen=True):
    """An alternative to `Respond` that records step `seq` as missed."""

    seq: int


class Recall(Message, frozen=True):
    """A request for the steps after `after` that were played under this follower's name."""

    after: NonNegativeIndex


class Outcome(Message, frozen=True, kw_only=True):
    """The result of step `seq`. `next_state` is None at the end of an episode."""

    seq: PositiveInt
    leader_action: NonNegativeIndex | None = None  # in a tabular game
    patrol: tuple[NonNegativeIndex, ...] | None = None  # in a coverage game
    response: NonNegativeIndex
    reward: float
    next_state: str | None
    missed: bool = False

    def __post_init__(self) -> None:
        if self.leader_action is None and self.patrol is None:
            raise ValueError("an outcome needs leader_action or patrol")

    @property
    def drawn(self) -> int | tuple[int, ...]:
        return self.leader_action or 0 if self.patrol is None else self.patrol


class HistoryPage(Message, frozen=True, tag="history"):
    """The reply to `Recall`: the commit and the outcome of each such step with `after` < seq ≤ `until`."""

    after: NonNegativeIndex
    until: NonNegativeIndex
    steps: list[tuple[Commit, Outcome]]


class Reveal(Struct, frozen=True):
    """The learner's estimate of θ and its prediction accuracy, sent only if the leader is configured to reveal them."""

    theta: list[float] | None
    predicted: int
    predictions: int
    conclusion: str | None = None


class End(Message, frozen=True):
    """The leader's last message of a run."""

    reason: str
    steps: int
    reveal: Reveal | None = None


class Error(Message, frozen=True):
    """The rejection of a message, with a machine-readable `code`."""

    code: str
    message: str = ""


class Probe(Message, frozen=True):
    """A liveness probe or keepalive, which gets no reply.

    A leader sets `status` to tell a follower to wait without a timeout: `compiling`, `resuming` or `displaced`.
    """

    status: str | None = None


_MESSAGE_TYPES = {message_type.__struct_config__.tag: message_type for message_type in Message.__subclasses__()}
_NULLABLE_KEYS = ("features", "episodes", "next_state")
"""The keys in which nil is a value of its own. Any other nil is an omitted key, as JavaScript encodes undefined."""
_decode_step_message: Callable[[bytes], Message] = msgspec.msgpack.Decoder(Commit | Respond | Outcome).decode


encode_message: Callable[[Message], bytes] = msgspec.msgpack.encode
"""Serializes a message as one MessagePack frame."""


def decode_message(frames: list[bytes], max_bytes: int) -> Message | None:
    """Decode and validate one message.

    Args:
        frames: The received frames. A valid message has exactly one.
        max_bytes: The maximum frame size.

    Returns:
        The message, or None if its type is unknown.

    Raises:
        ProtocolError: The message is malformed, too large or too deeply nested.
    """
    if len(frames) != 1:
        raise ProtocolError("malformed", f"a message is one frame, not {len(frames)}")
    frame = frames[0]
    if len(frame) > max_bytes:
        raise ProtocolError("too_large", f"a message may have {max_bytes:,} bytes at most")
    try:
        # Fast path: a per-step message in canonical encoding needs no further validation.
        message = _decode_step_message(frame)
        if encode_message(message) == frame:
            return message
    except msgspec.DecodeError, ValueError, RecursionError:
        pass
    return _decode_generic_message(frame, max_bytes)


def _decode_generic_message(frame: bytes, max_bytes: int) -> Message | None:
    try:
        fields = msgpack.unpackb(frame, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError("malformed", f"not valid msgpack: {error or type(error).__name__}") from None
    if not isinstance(fields, dict) or not isinstance(fields.get("type"), str):
        raise ProtocolError("malformed", "a message is a msgpack map with a string under 'type'")
    # The leader's messages can be large, so they rely on msgpack's own depth limit.
    if max_bytes <= MAX_FOLLOWER_MESSAGE_BYTES and _exceeds_max_depth(fields):
        raise ProtocolError("too_deep", f"a message may nest {MAX_NESTING_DEPTH} levels at most")
    if (message_type := _MESSAGE_TYPES.get(fields["type"])) is None:
        return None
    fields = {key: value for key, value in fields.items() if value is not None or key in _NULLABLE_KEYS}
    try:
        return msgspec.convert(fields, message_type)
    except msgspec.ValidationError as error:
        raise ProtocolError("malformed", f"bad {fields['type']}: {error}") from None


def _exceeds_max_depth(fields: dict[Any, Any]) -> bool:
    """Return whether the containers in `fields` nest more than `MAX_NESTING_DEPTH` levels."""
    containers: list[Any] = [fields]
    for _ in range(MAX_NESTING_DEPTH):
        children = (item.values() if isinstance(item, dict) else item for item in containers)
        containers = [value for values in children for value in values if isinstance(value, dict | list)]
        if not containers:
            return False
    return True
