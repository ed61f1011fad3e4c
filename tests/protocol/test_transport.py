"""Tests of both daemons over real sockets. They run in threads, which start faster than processes."""

import contextlib
import re
import runpy
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import structlog
import zmq
from support import HARBOUR, ROOT, TIMEOUT, RawPeer, wait_until

import dsg
from dsg.runs.run import Run
from follower import daemon
from follower.registry import FollowerFactory
from leader.daemon import LeaderDaemon, ResponseDeadline
from protocol import authentication, dealer, router, transport
from protocol.messages import encode_message
from protocol.router import MAX_QUEUE_BYTES, FairQueue
from protocol.transport import TransportError

LARGE_GAME = "park:sites=4000,teams=50,periods=2"  # Its welcome has about 0.5 MB.


@pytest.fixture
def log_events():
    structlog.reset_defaults()
    with structlog.testing.capture_logs() as logged:
        yield logged


@pytest.fixture
def start_leader(log_events):
    """Return a function that starts a leader thread. The result's `wait_for_steps()` blocks until the run ends."""
    daemons = []

    def start_thread(game=HARBOUR, keys=None, **settings):
        run = Run(dsg.load(game), {"learner": "random", "episodes": 1} | settings)
        welcome_bytes = len(encode_message(run.session.create_welcome(run.run_id)))
        steps = []
        reviewed = []
        endpoint_socket = router.RouterSocket("tcp://127.0.0.1:*", welcome_bytes, keys)
        deadline = ResponseDeadline()
        daemon = LeaderDaemon(run.session, endpoint_socket, run.run_id, deadline, steps.append, reviewed.append)
        daemons.append(daemon)

        def serve_run():
            with contextlib.closing(endpoint_socket):
                daemon.serve_run(endpoint_socket)
                daemon.send_end("finished")
            return steps

        future = executor.submit(serve_run)
        return SimpleNamespace(
            endpoint=endpoint_socket.endpoint,
            welcome_bytes=welcome_bytes,
            reviewed=reviewed,
            wait_for_steps=lambda: future.result(TIMEOUT),
        )

    with ThreadPoolExecutor() as executor:
        yield start_thread
        for leader in daemons:
            leader.is_stopped = True


@pytest.fixture
def shorten_heartbeat_timeout(monkeypatch):
    monkeypatch.setattr(transport, "HEARTBEAT_INTERVAL", 0.2)
    for module in (router, dealer):
        monkeypatch.setattr(module, "HEARTBEAT_TIMEOUT", 2.0)


def run_follower(endpoint, keys=None, connect_timeout=TIMEOUT, name="ours"):
    with contextlib.closing(dealer.DealerSocket(endpoint, connect_timeout, keys)) as endpoint_socket:
        return daemon.FollowerDaemon(FollowerFactory("random"), endpoint_socket, name, connect_timeout).run()


def parse_address(endpoint):
    return "127.0.0.1", int(endpoint.rpartition(":")[2])


class SlowLink:
    """A proxy for one connection that buffers the leader's bytes immediately and forwards them at 1 Mbit/s."""

    def __init__(self, endpoint):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._leader = socket.socket()
        self._leader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self._leader.connect(parse_address(endpoint))
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.delivered = 0
        threading.Thread(target=self._forward_downstream, daemon=True).start()

    def _forward_downstream(self):
        with self._listener, self._leader, self._listener.accept()[0] as follower, contextlib.suppress(OSError):
            threading.Thread(target=self._forward_upstream, args=[follower], daemon=True).start()
            due_time = 0.0  # An absolute schedule keeps the rate when sleeps overrun on a loaded machine.
            while data := self._leader.recv(5000):
                due_time = (due_time if self.delivered > 5000 else time.monotonic()) + len(data) / 125_000
                follower.sendall(data)
                self.delivered += len(data)
                time.sleep(max(0, due_time - time.monotonic()))

    def _forward_upstream(self, follower):
        with contextlib.suppress(OSError):
            while data := follower.recv(5000):
                self._leader.sendall(data)


def test_large_welcome_is_sent_once_over_a_slow_link(start_leader, shorten_heartbeat_timeout):
    def run_raw_follower(endpoint, repeat_hello=False):
        peer = RawPeer(endpoint)
        peer.send("hello", protocol=1)
        while repeat_hello and not peer.socket.poll(500):
            peer.send("hello", protocol=1)
        peer.expect("welcome")
        peer.finish(peer.expect("commit"))

    def check_transfer(follower):
        leader = start_leader(LARGE_GAME)
        link = SlowLink(leader.endpoint)
        follower(link.endpoint)
        assert leader.welcome_bytes / 125_000 > 1.5 * router.HEARTBEAT_TIMEOUT
        assert len(leader.wait_for_steps()) == 2 and link.delivered < 2 * leader.welcome_bytes

    with ThreadPoolExecutor() as executor:
        list(
            executor.map(
                check_transfer,
                [run_follower, run_raw_follower, lambda endpoint: run_raw_follower(endpoint, repeat_hello=True)],
            )
        )


def test_repeated_hellos_during_large_welcome_get_one_more_reply(start_leader):
    peer = RawPeer(start_leader("park:sites=1200,periods=1").endpoint)
    for _ in range(50):
        peer.send("hello", protocol=1)
    assert [peer.expect(message_type) for message_type in ("welcome", "commit")] == [
        peer.expect(message_type) for message_type in ("welcome", "commit")
    ]
    assert peer.receive(0.3) is None


def test_zmtp_3_0_peer_stays_active_by_sending_probes(start_leader, shorten_heartbeat_timeout):
    def send_message(**fields):
        data = msgpack.packb(fields)
        connection.sendall(bytes([0, len(data)]) + data)

    leader = start_leader()
    ready = b"\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"
    with socket.create_connection(parse_address(leader.endpoint)) as connection:
        connection.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\x00"))
        received = b""
        while b"READY" not in received:
            received += connection.recv(1000)
        connection.sendall(bytes([4, len(ready)]) + ready)
        send_message(type="hello", protocol=1)
        for _ in range(10):
            time.sleep(0.3)
            send_message(type="probe")
        for seq in (1, 2):
            send_message(type="respond", seq=seq, action=0)
        assert len(leader.wait_for_steps()) == 2
        assert b"error" not in connection.recv(100_000)


def test_nil_is_treated_as_an_omitted_optional_key(start_leader):
    leader = start_leader()
    peer = RawPeer(leader.endpoint)
    peer.send("error", code="x", message=None)
    peer.send("hello", protocol=1, name=None, coverage=None)
    peer.expect("welcome")
    commit = peer.expect("commit")
    peer.send("hello", protocol=None)
    assert peer.expect("error")["code"] == "malformed"
    peer.finish(commit)
    assert leader.wait_for_steps()[0].follower == ""


@pytest.mark.parametrize(
    ("leader_has_keys", "follower_key_names", "leader_pattern", "follower_pattern"),
    [
        (True, None, "uses (no )?keys", "leader uses? keys"),
        (False, ("ann", "leader"), "uses keys", "uses no keys|--leader-key"),
        (True, ("ann", "stranger"), "wrong key for this leader", "is --leader-key this leader's"),
        (True, ("stranger", "leader"), "not on the allow-list", "refused this follower's key"),
    ],
)
def test_both_peers_report_the_cause_of_a_failed_handshake(
    start_leader, log_events, leader_has_keys, follower_key_names, leader_pattern, follower_pattern
):
    def load_key_pair(own, other):
        return authentication.load_keys(Path(f"{own}.key_secret"), [Path(f"{other}.key")])

    for name in ("leader", "ann", "stranger"):
        authentication.create_key_files(Path(name))
    leader = start_leader(keys=load_key_pair("leader", "ann") if leader_has_keys else None)
    with pytest.raises(TransportError, match=f"the handshake failed.*({follower_pattern})"):
        run_follower(leader.endpoint, follower_key_names and load_key_pair(*follower_key_names), connect_timeout=1)
    causes = wait_until(lambda: [event["because"] for event in log_events if event["event"] == "handshake failed"])
    assert len(causes) <= 2 and any(re.search(leader_pattern, cause) for cause in causes)


def test_fair_queue_drops_only_the_middle_of_a_flood():
    inbox = FairQueue()
    for number in range(10_000):
        inbox.enqueue(b"flood", [b"%5d" % number * 400])
        if number == 5000:
            inbox.enqueue(b"seat", [b"respond"])
    retained = list(iter(inbox.dequeue, None))
    assert retained[1] == (b"seat", [b"respond"]) and sum(len(frames[0]) for _, frames in retained) <= MAX_QUEUE_BYTES
    assert (int(retained[0][1][0][:5]), int(retained[-1][1][0][:5])) == (0, 9999)


@pytest.mark.parametrize(
    ("game", "learner"),
    [
        ("poaching", "hindsight"),
        ("park:budget=9", "hindsight"),
        ("park", "random"),
        ("park:sites=10000,teams=500,periods=2", "hindsight"),
    ],
)
def test_standalone_example_follower_matches_builtin_follower(start_leader, monkeypatch, game, learner):
    leader = start_leader(game, learner=learner, episodes=2)
    monkeypatch.setattr(sys, "argv", ["", leader.endpoint, ",".join(map(repr, dsg.load(game).theta.tolist()))])
    runpy.run_path(ROOT / "examples" / "follower_from_scratch.py")
    expected_steps = dsg.run(game, learner, episodes=2).steps
    assert [(step.response, step.drawn) for step in leader.wait_for_steps()] == [
        (step.response, step.drawn) for step in expected_steps
    ]


def test_coverage_game_messages_match_the_specification(start_leader):
    peer = RawPeer(start_leader("park:sites=9,teams=2").endpoint)
    game = dsg.load("park:sites=9,teams=2").game
    peer.send("hello", protocol=1)
    welcome = peer.expect("welcome")
    commit = peer.expect("commit")
    assert (welcome["teams"], welcome["follower_actions"]) == (2, list(game.follower_actions))
    assert np.array_equal([welcome["uncovered"], welcome["covered"]], game.features) and "features" not in welcome
    assert len(commit["strategy"]) == 9 and sum(commit["strategy"]) <= 2 + 1e-9
    peer.send("respond", seq=1, action=8)
    outcome = peer.expect("outcome")
    assert (
        outcome.keys() == {"type", "seq", "patrol", "response", "reward", "next_state"} and len(outcome["patrol"]) <= 2
    )


def test_follower_exits_on_a_protocol_error(log_events):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as leader, ThreadPoolExecutor() as executor:
        future = executor.submit(run_follower, f"tcp://127.0.0.1:{leader.bind_to_random_port('tcp://127.0.0.1')}")
        peer, _ = leader.recv_multipart()
        leader.send_multipart([peer, msgpack.packb({"type": "error", "code": "protocol", "message": "too new"})])
        with pytest.raises(TransportError, match=r"^the leader refused this follower: too new$"):
            future.result(TIMEOUT / 2)


def test_duplicate_routing_id_is_served_after_first_peer_disconnects(start_leader):
    leader = start_leader()
    first = RawPeer(leader.endpoint, routing_id=b"ann")
    first.join("first")
    second = RawPeer(leader.endpoint, routing_id=b"ann")
    second.send("hello", protocol=1)
    assert second.receive(0.3) is None
    first.send("respond", seq=1, action=0)
    first.expect("outcome")
    first.socket.close()
    second.expect("welcome")
    second.finish(second.expect("commit"))
    assert [step.follower for step in leader.wait_for_steps()] == ["first", "ann"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not connect a socket to itself")
@pytest.mark.parametrize("encrypted", [False, True])
def test_self_connection_is_ignored_and_does_not_block_the_leaders_bind(monkeypatch, endpoint, encrypted):
    monkeypatch.setattr(
        dealer, "SOURCE_PORT", parse_address(endpoint)[1]
    )  # With an ephemeral port, a self-connection is rare.
    descriptors = []
    is_self_connection = dealer._is_self_connection
    monkeypatch.setattr(
        dealer,
        "_is_self_connection",
        lambda descriptor: descriptors.append(descriptor) or is_self_connection(descriptor),
    )
    authentication.create_key_files(Path("own"))
    keys = authentication.load_keys(Path("own.key_secret"), [Path("own.key")]) if encrypted else None
    with contextlib.closing(dealer.DealerSocket(endpoint, TIMEOUT, keys)) as endpoint_socket:
        connection_events = set()
        wait_until(lambda: connection_events.add(endpoint_socket.receive(0.01)) or len(descriptors) >= 3)
        assert connection_events <= {None, dealer.ConnectionEvent.DISCONNECTED}
        router.RouterSocket(endpoint, 0).close()


def test_surrogates_in_follower_name_are_replaced(start_leader):
    leader = start_leader()
    run_follower(leader.endpoint, name="Jos\udce9")
    assert leader.wait_for_steps()[0].follower == "Jos\ufffd"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_non_unicode_file_names_can_run_and_resume():
    Path("\udce9.py").write_text("class Even:\n    commit = lambda *_: [0.5, 0.5]\ndef first(commit):\n    return 0\n")
    Path("\udce9.csv").write_text(',left,right\nup,"2,1","4,0"\ndown,"1,0","3,1"\n')
    for _ in range(2):
        dsg.run("\udce9.csv", "\udce9.py:Even", "\udce9.py:first", episodes=1, log="run.jsonl", resume=True)
    assert dsg.replay("run.jsonl").steps[0].follower == "\ufffd.py:first"


def test_fast_play_preserves_message_order_and_reviews_every_step(start_leader, monkeypatch):
    monkeypatch.setattr("leader.daemon.FAST_PLANNING_SECONDS", TIMEOUT)
    leader = start_leader(episodes=60)
    peer = RawPeer(leader.endpoint)
    assert peer.finish(peer.join())["steps"] == 120
    assert [step.seq for step in leader.wait_for_steps()] == list(range(1, 121))
    assert [step.seq for step in leader.reviewed] == list(range(1, 121))


def test_human_follower_warns_while_the_seat_is_busy(start_leader, log_events):
    leader = start_leader()
    with contextlib.ExitStack() as stack:
        active, waiting = (
            stack.enter_context(contextlib.closing(dealer.DealerSocket(leader.endpoint, TIMEOUT))) for _ in range(2)
        )
        active.send(msgpack.packb({"type": "hello", "protocol": 1}))
        wait_until(lambda: any(event["event"] == "follower seated" for event in log_events))
        with pytest.raises(TransportError):
            daemon.FollowerDaemon(FollowerFactory("human"), waiting, "person", 0.5).run()
    assert [event["log_level"] for event in log_events if "busy" in event.get("because", "")] == ["warning"]
