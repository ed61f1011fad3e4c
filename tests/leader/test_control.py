"""`dsg control`, the start-up status and `dsg leader --followers`, with real processes on loopback sockets."""

import json
import signal
import stat
import time
from pathlib import Path

import msgpack
import pytest
import zmq
from support import HARBOUR, TIMEOUT, RawPeer, read_moves, read_steps, run_command, wait_for_summary, wait_until

import dsg
from protocol.control import ControlError, send_control_request
from protocol.transport import TransportError

JOURNAL = Path("run.jsonl")
ADDRESS_FILE = Path(".run.jsonl.control")


@pytest.fixture
def start_leader(spawn, endpoint):
    def start_process(*options, log=JOURNAL):
        process = spawn("leader", HARBOUR, "--bind", endpoint, "--json", "--no-fsync", "--log", log, *options)
        wait_until(lambda: "listening" in process.log.read_text() or process.poll() is not None)
        return process

    return start_process


def send_command(command="status", name=""):
    return send_control_request(JOURNAL, command, name)


def play_step(peer, commit, action=0):
    peer.send("respond", seq=commit["seq"], action=action)
    assert peer.expect("outcome")["seq"] == commit["seq"]


def test_pause_withholds_commits_and_suspends_deadline(start_leader, endpoint, run_in_process):
    process = start_leader("--learner", "random", "--deadline", "200ms", "--episodes", 2)
    status = json.loads(run_in_process("control", JOURNAL, "pause", "--json").out)
    assert status == {"seq": 1, "paused": True, "follower": None, "waiting": [], "learned": None, "endpoint": endpoint}
    peer = RawPeer(endpoint)
    peer.send("hello", protocol=1, name="ann")
    peer.expect("welcome")
    peer.send("respond", seq=1, action=0)
    assert peer.expect("error")["code"] == "bad_seq"
    send_command("step")
    commit = peer.expect("commit")
    assert peer.receive(0.4) is None
    play_step(peer, commit)
    assert peer.receive(0.3) is None
    assert f"paused at step 2, on {endpoint}\nfollower: ann" in run_in_process("control", JOURNAL, "status").out
    assert not send_command("resume")["paused"]
    assert wait_for_summary(process)["missed"] == 3
    assert not ADDRESS_FILE.exists()


def test_displaced_follower_waits_without_timeout_and_returns_first(start_leader, spawn, endpoint):
    process = start_leader("--learner", "random", "--episodes", 3)
    send_command("pause")
    follower = spawn("follower", "random", "--connect", endpoint, "--patience", "500ms", "--delay", "50ms")
    wait_until(lambda: send_command()["follower"] == "random")
    send_command("step")
    wait_until(lambda: read_steps(JOURNAL))
    peers = {name: RawPeer(endpoint) for name in ("first in queue", "ann")}
    for name, peer in peers.items():
        peer.send("hello", protocol=1, name=name)
        assert peer.expect("error")["code"] == "busy"
    with pytest.raises(ControlError, match=r"'bob' is waiting .* 'ann'"):
        send_command("seat", "bob")
    status = send_command("seat", "ann")
    assert (status["follower"], status["waiting"]) == ("ann", ["random", "first in queue"])
    send_command("resume")
    peers["ann"].expect("welcome")
    play_step(peers["ann"], peers["ann"].expect("commit"))
    time.sleep(1)
    peers["ann"].socket.close()
    assert wait_for_summary(process)["finished"] and follower.wait(TIMEOUT) == 0
    steps = read_steps(JOURNAL)
    assert [step["follower"] for step in steps] == ["random", "ann", *["random"] * 4]
    assert all(step["response_seconds"] >= 0.05 for step in steps if step["follower"] == "random")


def test_control_needs_private_token_and_running_leader(start_leader, endpoint):
    process = start_leader("--learner", "random")
    assert stat.S_IMODE(ADDRESS_FILE.stat().st_mode) == 0o600
    address = json.loads(ADDRESS_FILE.read_text())
    with zmq.Context.instance().socket(zmq.REQ) as client:
        client.connect(f"tcp://127.0.0.1:{address['port']}")
        for request in (b"\xff", b"[" * 4000, b'{"command": "stop"}', b'{"token": "", "command": "stop"}'):
            client.send(request)
            assert client.recv_json().keys() == {"error"}
    peer = RawPeer(endpoint)
    peer.socket.send(msgpack.packb({"type": "stop", "command": "stop", "token": address["token"]}))
    assert peer.expect("error")["code"] == "unexpected"
    assert send_command()["seq"] == 1
    process.kill()
    process.wait()
    with pytest.raises(TransportError, match="no leader is serving"):
        send_command()


def test_controlled_run_equals_uninterrupted_run(spawn):
    arguments = ("run", HARBOUR, "--learner", "posterior", "--episodes", 15, "--log", JOURNAL, "--json")
    process = spawn(*arguments, "--delay", "100ms")
    wait_until(lambda: len(read_steps(JOURNAL)) >= 2 and len(send_command()["learned"]["theta"]) == 2)
    send_command("stop")
    assert not wait_for_summary(process)["finished"] and "--resume" in process.log.read_text()
    run_command(*arguments, "--resume")
    dsg.run(HARBOUR, learner="posterior", episodes=15, log="local.jsonl")
    assert read_moves(JOURNAL) == read_moves("local.jsonl")


def test_follower_outwaits_slow_leader_startup(spawn, endpoint):
    Path("slow.py").write_text(
        "import os, time\nclass Slow:\n    def __init__(self):\n        open('started', 'w').close()\n"
        "        while not os.path.exists('ready'):\n            time.sleep(0.02)\n"
        "    def commit(self, state, episode):\n        return [1, 0]\n"
    )
    process = spawn("leader", HARBOUR, "--bind", endpoint, "--learner", "slow.py:Slow", "--json", "--episodes", 1)
    wait_until(Path("started").exists)
    follower = spawn("follower", "random", "--connect", endpoint, "--patience", "500ms")
    wait_until(lambda: "compiling" in follower.log.read_text())
    time.sleep(1)
    Path("ready").touch()
    assert wait_for_summary(process)["finished"] and follower.wait(TIMEOUT) == 0


def test_hundred_followers_finish_despite_disconnects_hang_and_leader_kill(start_leader, endpoint):
    options = ("--followers", 100, "--episodes", 3, "--seed", 4, "--resume")
    process = start_leader(*options, log="runs")
    peers = [RawPeer(endpoint) for _ in range(100)]
    for index, peer in enumerate(peers):
        play_step(peer, peer.join(f"follower {index}"), index % 2)
        peer.expect("commit")
    extra_peer = RawPeer(endpoint)
    extra_peer.send("hello", protocol=1, name="extra")
    assert extra_peer.expect("error")["code"] == "busy"
    assert send_control_request(Path("runs/008.jsonl"), "status")["follower"] == "follower 7"
    process.kill()
    process.wait()
    for peer in (*peers, extra_peer):
        peer.socket.close()

    process = start_leader(*options, log="runs")
    hung_peer = RawPeer(endpoint)
    hung_commit = hung_peer.join("follower 0")
    for index in range(99, 0, -1):
        peer = RawPeer(endpoint)
        commit = peer.join(f"follower {index}")
        assert commit["seq"] == 2
        if index % 25 == 0:
            peer.socket.close()
            peer = RawPeer(endpoint)
            assert peer.join(f"follower {index}") == commit
        peer.finish(commit)
        peer.socket.close()
    hung_peer.finish(hung_commit)
    summaries = wait_for_summary(process)["runs"]
    assert [summary["follower"] for summary in summaries] == [f"follower {index}" for index in range(100)]
    for index, first_action in enumerate(("east", "west")):
        dsg.run(HARBOUR, follower=f"scripted:{first_action}{',east' * 5}", episodes=3, seed=4, log=f"{index}.jsonl")
    for index, summary in enumerate(summaries):
        assert summary["finished"] and read_moves(summary["log"]) == read_moves(f"{index % 2}.jsonl")


def test_followers_with_one_name_keep_their_runs_across_leader_restart(start_leader, spawn, endpoint):
    options = ("--followers", 2, "--learner", "random", "--episodes", 10, "--resume")
    process = start_leader(*options, log="runs")
    paths = [Path("runs/001.jsonl"), Path("runs/002.jsonl")]
    followers = []
    for path, action in zip(paths, (0, 1), strict=True):
        send_control_request(path, "step")
        Path(f"{action}.py").write_text(f"def respond(commit):\n    return {action}\n")
        followers.append(spawn("follower", f"{action}.py:respond", "--name", "same", "--connect", endpoint))
        wait_until(lambda: read_steps(path))  # noqa: B023
    process.send_signal(signal.SIGTERM)
    assert [summary["steps"] for summary in wait_for_summary(process)["runs"]] == [1, 1]
    followers[0].send_signal(signal.SIGSTOP)  # The second follower reconnects first.
    process = start_leader(*options, log="runs")
    assert followers[1].wait(TIMEOUT) == 0
    followers[0].send_signal(signal.SIGCONT)
    wait_for_summary(process)
    assert [[step["response"] for step in read_steps(path)] for path in paths] == [[0] * 20, [1] * 20]


def test_duplicate_name_gets_own_run_and_run_without_steps_is_reassigned(start_leader, endpoint):
    process = start_leader("--followers", 2, "--learner", "random", "--episodes", 1, log="runs")
    first_peer, second_peer, third_peer = (RawPeer(endpoint) for _ in range(3))
    first_commit = first_peer.join("same")
    second_peer.join("same")
    assert first_peer.welcome["run"] != second_peer.welcome["run"]
    second_peer.socket.close()
    wait_until(lambda: send_control_request(Path("runs/002.jsonl"), "status")["follower"] is None)
    third_peer.finish(third_peer.join("other"))
    first_peer.finish(first_commit)
    assert [summary["follower"] for summary in wait_for_summary(process)["runs"]] == ["same", "other"]


def test_failed_run_ends_no_other_run(start_leader, endpoint):
    options = ("--followers", 2, "--learner", "random", "--episodes", 1, "--deadline", "500ms", "--on-deadline", "stop")
    process = start_leader(*options, log="runs")
    peer = RawPeer(endpoint)
    peer.join("late")
    assert peer.expect("end")["reason"] == "stopped"
    peer = RawPeer(endpoint)
    assert peer.finish(peer.join())["reason"] == "finished"
    assert process.wait(TIMEOUT) == 1 and "1 of 2 runs failed" in process.log.read_text()


def test_run_and_leader_fork_a_journal(spawn, endpoint):
    dsg.run(HARBOUR, episodes=2, log="parent.jsonl")
    options = ("--from", "parent.jsonl", "--at", 3, "--learner", "random", "--episodes", 3)
    run_command("run", *options, "--follower", "scripted:east,loop=true", "--log", "run.jsonl")
    process = spawn("leader", *options, "--bind", endpoint, "--log", "leader.jsonl", "--json")
    peer = RawPeer(endpoint)
    peer.finish(peer.join())
    assert wait_for_summary(process)["steps"] == 6
    assert read_moves("leader.jsonl")[:3] == read_moves("parent.jsonl")[:3]
    assert read_moves("leader.jsonl") == read_moves("run.jsonl")


def test_response_within_deadline_counts_although_another_run_is_planning(start_leader, endpoint):
    Path("slow.py").write_text(
        "import os, time\nclass Slow:\n    def commit(self, state, episode):\n"
        "        while os.path.exists('blocked'):\n            time.sleep(0.01)\n        return [1, 0]\n"
    )
    process = start_leader("--followers", 2, "--learner", "slow.py:Slow", "--deadline", "500ms", log="runs")
    first_peer, second_peer = RawPeer(endpoint), RawPeer(endpoint)
    first_commit = first_peer.join("ann")
    second_peer.join("bob")
    Path("blocked").touch()
    play_step(first_peer, first_commit)
    second_peer.send("respond", seq=1, action=0)
    time.sleep(0.6)
    Path("blocked").unlink()
    assert "missed" not in second_peer.expect("outcome")
    process.kill()


def test_follower_whose_empty_run_was_reassigned_gets_another(start_leader, endpoint):
    start_leader("--followers", 2, "--learner", "random", log="runs")
    first_peer, second_peer, new_peer, returning_peer = (RawPeer(endpoint) for _ in range(4))
    first_peer.join("ann")
    second_peer.join("cy")
    for peer, path in ((first_peer, "runs/001.jsonl"), (second_peer, "runs/002.jsonl")):
        peer.socket.close()
        wait_until(lambda: send_control_request(Path(path), "status")["follower"] is None)  # noqa: B023
    play_step(new_peer, new_peer.join("bob"))
    assert new_peer.welcome["run"] == first_peer.welcome["run"]
    returning_peer.send("hello", protocol=1, name="ann", run=first_peer.welcome["run"])
    assert returning_peer.expect("welcome")["run"] == second_peer.welcome["run"]


def test_resumed_followers_take_the_game_and_settings_from_the_first_journal(spawn, endpoint):
    Path("runs").mkdir()
    dsg.run(HARBOUR, "random", episodes=1, log="runs/001.jsonl")
    process = spawn("leader", "--followers", 2, "--log", "runs", "--resume", "--bind", endpoint, "--json")
    peer = RawPeer(endpoint)
    peer.finish(peer.join())
    first, second = wait_for_summary(process)["runs"]
    assert (second["game"], second["learner"], second["episodes"]) == ("harbour", "random", 1)
    assert second["seed"] != first["seed"]
