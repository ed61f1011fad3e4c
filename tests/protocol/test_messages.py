"""Tests of the message codec and the state machines, without sockets."""

import contextlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import messages
from protocol.messages import sanitize_text
from protocol.state_machine import MAX_WAITING_PEERS, FollowerProtocolState, LeaderProtocolState

counts = st.integers(1, 2**63 - 1)
numbers = st.floats(allow_nan=False)
outcome_fields = {
    "seq": counts,
    "response": counts,
    "reward": numbers,
    "next_state": st.none() | st.text(),
    "missed": st.booleans(),
}
valid_messages = st.one_of(
    st.builds(messages.Hello, counts, st.text()),
    st.builds(messages.Respond, counts, counts),
    st.builds(messages.Commit, counts, counts, counts, st.text(), st.tuples(numbers, numbers), st.tuples(counts)),
    st.builds(messages.Skip, counts),
    st.builds(messages.Recall, counts),
    st.builds(messages.Outcome, leader_action=counts, **outcome_fields),
    st.builds(messages.Outcome, patrol=st.tuples(counts, counts), **outcome_fields),
    st.builds(messages.End, st.text(), counts),
    st.builds(messages.Error, st.text(), st.text()),
)
msgpack_values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(), inner, max_size=5),
    max_leaves=5,
)


def decode_frame(data):
    return messages.decode_message([data], messages.MAX_FOLLOWER_MESSAGE_BYTES)


@given(valid_messages, msgpack_values)
def test_messages_round_trip_as_maps_and_ignore_unknown_keys(message, extra):
    fields = msgpack.unpackb(messages.encode_message(message))
    assert fields["type"] == type(message).__name__.lower()
    assert (
        decode_frame(messages.encode_message(message))
        == decode_frame(msgpack.packb(fields | {"later": extra}))
        == message
    )


@given(valid_messages, st.data())
def test_corrupted_bytes_decode_or_raise_protocol_error(message, data):
    corrupted = bytearray(messages.encode_message(message))
    corrupted[data.draw(st.integers(0, len(corrupted) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(messages.ProtocolError):
        assert isinstance(decode_frame(bytes(corrupted)), messages.Message | None)


@given(msgpack_values)
def test_action_must_be_an_integer(action):
    data = msgpack.packb({"type": "respond", "seq": 1, "action": action})
    if type(action) is int:
        assert decode_frame(data) == messages.Respond(1, action)
    else:
        with pytest.raises(messages.ProtocolError):
            decode_frame(data)


@pytest.mark.parametrize("message", [messages.Hello(1), messages.Respond(1, 0)])
def test_nesting_depth_limit_is_exact(message):
    def encode_nested(levels):
        fields = msgpack.unpackb(messages.encode_message(message)) | {"x": 0}
        return msgpack.packb(fields)[:-1] + b"\x91" * (levels - 1) + b"\x00"

    assert decode_frame(encode_nested(messages.MAX_NESTING_DEPTH)) == message
    for levels in (messages.MAX_NESTING_DEPTH + 1, 5000, 60_000):
        with pytest.raises(messages.ProtocolError):
            decode_frame(encode_nested(levels))


@given(
    st.lists(
        st.tuples(
            st.sampled_from([b"a", b"b", b"c"]),
            st.sampled_from(["hello", "die", "respond", "tick"]),
            st.integers(-1, 4),
            st.integers(-1, 3),
        ),
        min_size=20,
    )
)
def test_live_active_peer_is_never_replaced_and_only_it_can_respond(events):
    disconnected_peers = set()
    seq = 1
    state = LeaderProtocolState(lambda peer: peer not in disconnected_peers)
    for peer, event_type, sent_seq, action in events:
        previous_peer = state.active_peer
        accepted_action = None
        with contextlib.suppress(messages.ProtocolError):
            if event_type == "die":
                disconnected_peers.add(peer)
            elif event_type == "tick":
                state.promote_waiting_peer()
            elif event_type == "hello":
                state.handle_hello(peer, messages.Hello(1))
            else:
                accepted_action = state.extract_action(peer, messages.Respond(sent_seq, action), seq, (1, 0))
        if previous_peer is not None and previous_peer not in disconnected_peers:
            assert state.active_peer == previous_peer
        elif event_type == "hello":
            assert state.active_peer == peer
        assert accepted_action == (
            action if (event_type, peer, sent_seq) == ("respond", previous_peer, seq) and action in (0, 1) else None
        )
        seq += accepted_action is not None


def test_follower_state_ignores_duplicate_messages():
    welcome = messages.Welcome(
        protocol=1, run="run", leader_actions=["a"], follower_actions=["b"], features=[[[0.0]]], episodes=None
    )
    commit = messages.Commit(1, 1, 1, "s", (1.0,), (0,))
    state = FollowerProtocolState()
    assert not state.handle_message(commit)
    assert state.handle_message(welcome) and state.handle_message(commit)
    state.action = 0
    assert not state.handle_message(welcome) and not state.handle_message(commit) and state.action == 0
    assert state.handle_message(
        outcome := messages.Outcome(seq=1, leader_action=0, response=0, reward=0.0, next_state=None)
    ) and not state.handle_message(outcome)
    with pytest.raises(messages.ProtocolError):
        state.handle_message(messages.Commit(2, 1, 1, "s", (1.0,), (5,)))


def test_sanitize_text_replaces_only_control_characters():
    assert sanitize_text("a\x1b[2J\n\x9b\u202eb") == "a\ufffd[2J\ufffd\ufffd\ufffdb"
    assert sanitize_text("שלום 👩‍🌾 é") == "שלום 👩‍🌾 é"


def test_disconnected_peers_do_not_fill_the_waiting_queue():
    state = LeaderProtocolState(lambda peer: peer in (b"active", b"late"))
    for peer in (b"active", *(b"%d" % index for index in range(MAX_WAITING_PEERS)), b"late"):
        with contextlib.suppress(messages.ProtocolError):
            state.handle_hello(peer, messages.Hello(1, peer.decode()))
    assert state.get_live_waiting_peers() == {b"late": "late"}
