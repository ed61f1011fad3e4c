"""The protocol's state machines for the leader and the follower, without I/O.

    follower                      leader
    hello                    →
                             ←    welcome, then the open commit       (or error: busy, protocol)
    respond to that commit   →
                             ←    outcome, then the next commit, or end

A hello is valid at any time, and restarts the exchange with the same open commit. A respond is accepted only from
the active peer, with the open commit's `seq`. Any other message gets an error and leaves the state unchanged.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from math import isfinite

from protocol.messages import (
    MAX_NAME_LENGTH,
    NO_RESPONSE,
    PROTOCOL_VERSION,
    Commit,
    End,
    Error,
    Hello,
    Message,
    Outcome,
    Probe,
    ProtocolError,
    Respond,
    Skip,
    Welcome,
    sanitize_text,
)

MAX_WAITING_PEERS = 16


def validate_hello(hello: Hello) -> str:
    """Return the follower's sanitized name, or raise `ProtocolError` if its protocol version differs."""
    if hello.protocol != PROTOCOL_VERSION:
        raise ProtocolError("protocol", f"this leader speaks protocol {PROTOCOL_VERSION}, not {hello.protocol}")
    return sanitize_text(hello.name, MAX_NAME_LENGTH)


@dataclass
class LeaderProtocolState:
    """Tracks the active peer and the queue of waiting peers. `is_alive` tests whether a peer is connected."""

    is_alive: Callable[[bytes], bool]
    active_peer: bytes | None = None
    active_name: str = ""
    waiting_peers: dict[bytes, str] = field(default_factory=dict)
    displaced_peers: set[bytes] = field(default_factory=set)  # the waiting peers that take priority over a hello

    @property
    def has_live_active_peer(self) -> bool:
        return self.active_peer is not None and self.is_alive(self.active_peer)

    def get_live_waiting_peers(self) -> dict[bytes, str]:
        """Drop the waiting peers that have disconnected, and return the names of the rest, by peer."""
        self.waiting_peers = {peer: name for peer, name in self.waiting_peers.items() if self.is_alive(peer)}
        self.displaced_peers &= self.waiting_peers.keys()
        return self.waiting_peers

    def handle_hello(self, peer: bytes, hello: Hello) -> None:
        """Make `peer` the active peer, or raise `ProtocolError` if the version differs or it has to wait."""
        name = validate_hello(hello)
        if peer != self.active_peer and (self.has_live_active_peer or any(map(self.is_alive, self.displaced_peers))):
            if len(self.get_live_waiting_peers()) < MAX_WAITING_PEERS:
                self.waiting_peers[peer] = name
            raise ProtocolError("busy", "another follower holds the seat")
        self._activate_peer(peer, name)

    def promote_waiting_peer(self) -> bool:
        """Replace a disconnected active peer with the first live waiting peer. Return whether one was promoted."""
        if not self.waiting_peers or self.has_live_active_peer or not self.get_live_waiting_peers():
            return False
        self._activate_peer(*next(iter(self.waiting_peers.items())))
        return True

    def displace_active_peer(self, peer: bytes) -> None:
        """Make the waiting `peer` active, and put the active peer at the front of the queue."""
        if self.active_peer is not None:
            self.waiting_peers = {self.active_peer: self.active_name} | self.waiting_peers
            self.displaced_peers.add(self.active_peer)
        self._activate_peer(peer, self.waiting_peers[peer])

    def _activate_peer(self, peer: bytes, name: str) -> None:
        self.waiting_peers.pop(peer, None)
        self.displaced_peers.discard(peer)
        self.active_peer = peer
        self.active_name = name

    def extract_action(
        self, peer: bytes, message: Message | None, seq: int, available_actions: Collection[int]
    ) -> int | None:
        """Return the action index or `NO_RESPONSE` if `message` answers commit `seq`, and None if it is ignorable.

        `available_actions` is empty if commit `seq` has not been sent.

        Raises:
            ProtocolError: The message's type, sender, `seq` or action is invalid.
        """
        if not isinstance(message, (Respond, Skip)):
            if isinstance(message, (Error, Probe)):
                return None
            raise ProtocolError("unexpected", "a follower sends hello, respond, skip, recall, error or probe")
        if peer != self.active_peer:
            raise ProtocolError("not_seated", "the sender is not the active follower; send hello and wait for welcome")
        if 1 <= message.seq < seq:
            return None
        if not available_actions:
            raise ProtocolError("bad_seq", f"commit {message.seq} has not been sent")
        if message.seq != seq:
            raise ProtocolError("bad_seq", f"the open commit is {seq}, not {message.seq}")
        if isinstance(message, Skip):
            return NO_RESPONSE
        if message.action not in available_actions:
            raise ProtocolError("bad_action", f"action {message.action} is not in the commit's prefer")
        return message.action


@dataclass
class FollowerProtocolState:
    """Tracks the current welcome, the open commit and the action chosen for it."""

    welcome: Welcome | None = None
    commit: Commit | None = None
    action: int | None = None

    def handle_message(self, message: Message | None) -> bool:
        """Validate and apply `message`. Return False if it is a duplicate or irrelevant to the follower."""
        welcome = self.welcome
        if isinstance(message, Outcome) and welcome and self.commit and message.seq == self.commit.seq:
            last_index = max(message.patrol, default=0) if message.patrol is not None else message.leader_action or 0
            if last_index >= len(self.commit.strategy) or message.response >= len(welcome.follower_actions):
                raise ProtocolError("malformed", "an outcome names an action that does not exist")
            self.commit = None
        elif isinstance(message, Commit) and welcome and message != self.commit:
            _validate_commit(message, welcome)
            self.commit = message
        elif isinstance(message, Welcome) and message != welcome:
            _validate_welcome(message)
            self.welcome = message
            self.commit = None
        else:
            return isinstance(message, End)
        self.action = None
        return True


def _validate_commit(commit: Commit, welcome: Welcome) -> None:
    strategy_length = len(welcome.strategy_labels)
    action_count = len(welcome.follower_actions)
    if len(commit.strategy) != strategy_length or not isfinite(sum(commit.strategy)):
        raise ProtocolError("malformed", f"a strategy must be {strategy_length} finite numbers")
    prefer = commit.prefer
    if not prefer or len(set(prefer)) < len(prefer) or max(prefer) >= action_count:
        raise ProtocolError("malformed", f"prefer must list some of the {action_count} actions, each once")
    if welcome.teams is None and welcome.features is None:
        _validate_features(commit.features or [], strategy_length, action_count, "pair of actions")


def _validate_welcome(welcome: Welcome) -> None:
    if welcome.protocol != PROTOCOL_VERSION:
        raise ProtocolError("protocol", f"this follower speaks protocol {PROTOCOL_VERSION}, not {welcome.protocol}")
    action_count = len(welcome.follower_actions)
    if welcome.teams is not None:
        _validate_features([welcome.uncovered, welcome.covered], 2, action_count, "site, uncovered and covered")
    elif welcome.features is not None:
        _validate_features(welcome.features, len(welcome.leader_actions), action_count, "pair of actions")


def _validate_features(rows: list[list[list[float]]], row_count: int, action_count: int, description: str) -> None:
    feature_counts = {len(vector) for row in rows for vector in row}
    has_expected_shape = len(rows) == row_count and all(len(row) == action_count for row in rows)
    if not has_expected_shape or len(feature_counts) != 1 or 0 in feature_counts:
        raise ProtocolError("malformed", f"features must hold one list of p numbers for each {description}")
