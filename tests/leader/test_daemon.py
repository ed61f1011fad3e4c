"""The leader and follower daemons, as real processes on loopback sockets."""

import contextlib
import json
import signal
import socket
import stat
import sys
import time
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq
from support import HARBOUR, ROOT, TIMEOUT, RawPeer, read_moves, read_steps, run_command, wait_for_summary, wait_until
from zmq.auth import load_certificate

import dsg
from protocol.router import RouterSocket


@pytest.fixture
def start_leader(spawn, endpoint):
    def start_process(*options, game=HARBOUR, **spawn_options):
        process = spawn("leader", game, "--bind", endpoint, "--json", "--log", "run.jsonl", *options, **spawn_options)
        wait_until(lambda: "listening" in process.log.read_text() or process.poll() is not None)
        return process

    return start_process


def test_standalone_example_follower_matches_local_run(start_leader, spawn, endpoint):
    follower = spawn(endpoint, "0.6,0.8", program=(sys.executable, ROOT / "examples" / "follower_from_scratch.py"))
    assert wait_for_summary(start_leader("--seed", 0))["steps"] == 40 and follower.wait(TIMEOUT) == 0
    dsg.run(HARBOUR, log="local.jsonl")
    assert read_moves("run.jsonl") == read_moves("local.jsonl")


def test_messages_have_documented_keys(start_leader, endpoint):
    process = start_leader("--episodes", 1, "--seed", 987654321)
    peer = RawPeer(endpoint)
    commit = peer.join()
    assert peer.welcome.keys() >= {"protocol", "run", "leader_actions", "follower_actions", "features", "episodes"}
    assert "987654321" not in str(peer.welcome) and "theta" not in peer.welcome
    assert commit.keys() == {"type", "seq", "episode", "step", "state", "strategy", "prefer"}
    assert peer.join() == commit
    peer.send("respond", seq=1, action=1)
    assert peer.expect("outcome").keys() == {"type", "seq", "leader_action", "response", "reward", "next_state"}
    assert len(read_steps("run.jsonl")) == 1
    peer.send("respond", seq=1, action=0)
    assert peer.finish(peer.expect("commit")) == {"type": "end", "reason": "finished", "steps": 2}
    assert wait_for_summary(process)["steps"] == 2 and read_steps("run.jsonl")[0]["response"] == 1


@pytest.mark.fresh_interpreter  # A forked process has not yet mapped its shared pages.
def test_invalid_messages_neither_stop_run_nor_replace_active_peer(start_leader, endpoint):
    process = start_leader("--episodes", 2)
    peer = RawPeer(endpoint)
    second_peer = RawPeer(endpoint)
    commit = peer.join("a\x1b[31m\nb")
    actions = (True, float("nan"), 1.0, 2**64 - 1, -1, 2, "east", None)
    for frames in (
        *(
            [payload]
            for payload in (b"", b"\xc1", b"\x91" * 5000, b"\xdd\xff\xff\xff\xff", b"\x81\x90\x00", b"x" * 100_000)
        ),
        *([msgpack.packb({"type": "respond", "seq": 1, "action": action})] for action in actions),
        *([msgpack.packb({"type": "respond", "seq": seq, "action": 0})] for seq in (0, 2, True)),
        [msgpack.packb({"type": "respond", "seq": 1, "action": 0}), b"more"],
        [msgpack.packb({"type": "hello", "protocol": 2, "name": "x"})],
        [msgpack.packb({"type": "end", "reason": "x", "steps": 0})],
    ):
        peer.socket.send_multipart(frames)
        peer.expect("error")
    for message_type, code in (("hello", "busy"), ("respond", "not_seated")):
        second_peer.send(message_type, protocol=1, name="rival", seq=1, action=1)
        assert second_peer.expect("error")["code"] == code

    memory = psutil.Process(process.pid).memory_info().rss
    flooding_peer = RawPeer(endpoint, sndtimeo=1000 * TIMEOUT)
    for _ in range(12_000):
        flooding_peer.socket.send(b"x" * 2000)
    flooding_peer.socket.send(b"x" * 50_000_000)
    peer.send("error", code="\x1b]0;x", message="\x07")
    assert peer.join("a\x1b[31m\nb") == commit
    assert psutil.Process(process.pid).memory_info().rss < memory + 10e6
    peer.finish(commit)
    assert wait_for_summary(process)["steps"] == 4
    assert {step["follower"] for step in read_steps("run.jsonl")} == {"a\ufffd[31m\ufffdb"}
    events = [json.loads(line) for line in process.log.read_text().splitlines()]
    assert len(events) < 40 and not any(
        c in str(value) for event in events for value in event.values() for c in "\x1b\x07"
    )


def test_slow_follower_stays_active_and_suspended_follower_is_replaced(start_leader, spawn, endpoint):
    Path("slow.py").write_text("import time\nclass Slow:\n    def respond(self, commit):\n        time.sleep(600)\n")
    source = (
        "from protocol import router, transport; from dsg.cli.main import main\n"
        "transport.HEARTBEAT_INTERVAL = 0.2; router.HEARTBEAT_TIMEOUT = 2.0; raise SystemExit(main())"
    )
    process = start_leader(program=(sys.executable, "-c", source))
    slow_follower = spawn("follower", "slow.py:Slow", "--connect", endpoint)
    wait_until(lambda: "seated" in process.log.read_text())
    second_peer = RawPeer(endpoint)
    second_peer.send("hello", protocol=1, name="rival")
    assert second_peer.expect("error")["code"] == "busy"
    for _ in range(3000):  # One probe per hello would fill the slow follower's queue and block its heartbeats.
        second_peer.send("hello", protocol=1, name="rival")
        assert second_peer.expect("error")["code"] == "busy"
    time.sleep(3)  # longer than the heartbeats' timeout
    assert second_peer.receive(0) is None
    slow_follower.send_signal(signal.SIGSTOP)
    second_peer.expect("welcome")
    second_peer.finish(second_peer.expect("commit"))
    assert wait_for_summary(process)["finished"]


def test_different_followers_continue_one_run(start_leader, endpoint, run_in_process):
    process = start_leader("--episodes", 3)
    run_in_process("follower", "scripted:east,west", "--connect", endpoint, status=1)
    run_command("follower", "human", "--connect", endpoint, input="1\nwest\n")
    run_in_process("follower", "myopic", "--theta", "-0.6,0.8", "--connect", endpoint)
    assert wait_for_summary(process)["finished"]
    assert [step["follower"] for step in read_steps("run.jsonl")] == ["scripted:east,west"] * 2 + ["human"] * 2 + [
        "myopic"
    ] * 2


def test_unbounded_run_stops_on_signal_and_resumes_with_same_follower(start_leader, spawn, endpoint):
    follower = spawn("follower", "myopic", "--game", HARBOUR, "--connect", endpoint)
    step_count = 0
    for stop_signal in (signal.SIGTERM, signal.SIGINT, signal.SIGTERM):  # A resume follows each of the two signals.
        process = start_leader("--learner", "anytime", "--episodes", "forever", "--resume")
        wait_until(lambda: len(read_steps("run.jsonl")) > step_count + 10)  # noqa: B023
        process.send_signal(stop_signal)
        step_count = wait_for_summary(process)["steps"]
        assert dsg.replay("run.jsonl").summary["steps"] == step_count
    assert follower.poll() is None


def test_follower_reports_connect_timeout(endpoint, run_in_process):
    output = run_in_process("follower", "random", "--connect", endpoint, "--patience", "300ms", status=1)
    assert "connect timeout" in output.err


def test_wrong_theta_length_is_rejected_on_welcome(start_leader, endpoint, run_in_process):
    start_leader()
    assert "3 numbers" in run_in_process("follower", "myopic", "--theta", "1,2,3", "--connect", endpoint, status=2).err


def test_missed_step_is_not_observed(start_leader, endpoint):
    process = start_leader("--episodes", 1, "--deadline", "100ms")
    peer = RawPeer(endpoint)
    time.sleep(0.3)  # The deadline starts when a follower connects.
    assert peer.join()["seq"] == 1 and peer.expect("outcome")["missed"]
    summary = wait_for_summary(process)
    assert (summary["missed"], summary["mistakes"], summary["average_regret"]) == (2, 0, None)
    assert summary["learned"]["spread_degrees"] == 180 and dsg.replay("run.jsonl").summary == summary
    assert dsg.plan(HARBOUR, "run.jsonl")["observations"] == 0


def test_missed_deadline_stops_run_when_configured(start_leader, endpoint):
    process = start_leader("--deadline", "100ms", "--on-deadline", "stop")
    peer = RawPeer(endpoint)
    peer.join()
    assert peer.expect("end")["reason"] == "stopped" and process.wait(TIMEOUT) == 1 and read_steps("run.jsonl") == []


@pytest.mark.parametrize("endpoint", ["ipc://socket", None], indirect=True)
def test_endpoint_in_use_fails_without_creating_journal(start_leader, endpoint, run_in_process):
    start_leader("--learner", "random")
    assert "in use" in run_in_process("leader", HARBOUR, "--bind", endpoint, "--log", "other.jsonl", status=1).err
    assert not Path("other.jsonl").exists()


def test_stale_ipc_socket_is_replaced():
    with socket.socket(socket.AF_UNIX) as stale_socket:
        stale_socket.bind("left.sock")
    with contextlib.closing(RouterSocket("ipc://left.sock", 0)) as router:
        peer = RawPeer("ipc://left.sock")
        peer.send("probe")
        assert wait_until(lambda: router.receive(1))[1] == [msgpack.packb({"type": "probe"})]


def test_only_allowed_keys_authenticate(start_leader, endpoint, run_in_process):
    run_in_process("keys", "leader", "friends/ann", "stranger")
    assert stat.S_IMODE(Path("leader.key_secret").stat().st_mode) == 0o600
    assert "never overwritten" in run_in_process("keys", "leader", status=2).err
    ambiguous_keys = ("--connect", endpoint, "--key", "stranger.key_secret", "--leader-key", ".")
    assert "several keys" in run_in_process("follower", "random", *ambiguous_keys, status=2).err
    process = start_leader("--key", "leader.key_secret", "--allow", "friends")
    public, secret = load_certificate("stranger.key_secret")
    curve = {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": load_certificate("leader.key")[0]}
    for unauthorized_peer in (RawPeer(endpoint), RawPeer(endpoint, **curve)):
        with contextlib.suppress(zmq.Again):
            unauthorized_peer.socket.send(msgpack.packb({"type": "hello", "protocol": 1, "name": "x"}), zmq.NOBLOCK)
        assert unauthorized_peer.receive(0.7) is None
    follower_arguments = ("follower", "random", "--connect", endpoint, "--leader-key", "leader.key", "--key")
    assert "refused" in run_in_process(*follower_arguments, "stranger.key_secret", status=1).err
    assert "seated" not in process.log.read_text()
    run_in_process(*follower_arguments, "friends/ann.key_secret")
    assert wait_for_summary(process)["finished"]


@pytest.mark.parametrize("endpoint", ["ipc://socket", None], indirect=True)
def test_run_survives_flood_and_disconnect_while_learner_holds_gil(start_leader, endpoint):
    Path("busy.py").write_text(
        "import ctypes\nclass Busy:\n    def commit(self, state, episode):\n"
        "        ctypes.PyDLL(None).sleep(3 * (state > 0))\n        return [1, 0]\n"
    )
    process = start_leader("--learner", "busy.py:Busy", "--episodes", 1)
    flooding_peer = RawPeer(endpoint)
    flooding_peer.join()
    flooding_peer.send("respond", seq=1, action=0)
    flooding_peer.expect("outcome")
    for _ in range(200):
        flooding_peer.send("respond", seq=1, action=0)
    flooding_peer.socket.close(linger=500)
    peer = RawPeer(endpoint)
    peer.finish(peer.join())
    assert wait_for_summary(process)["finished"]


def test_sigint_during_gurobi_solve_stops_cleanly(start_leader, endpoint):
    pytest.importorskip("gurobipy")
    process = start_leader("--solver", "gurobi", game="random:n=8,m=8,p=6")  # Its first plan takes minutes.
    initial_cpu_seconds = psutil.Process(process.pid).cpu_times().user
    wait_until(lambda: psutil.Process(process.pid).cpu_times().user > initial_cpu_seconds + 0.5)
    process.send_signal(signal.SIGINT)
    assert wait_for_summary(process)["steps"] == 0
