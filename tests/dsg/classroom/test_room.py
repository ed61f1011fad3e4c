"""End-to-end tests of `dsg room`, with real processes and sockets."""

import asyncio
import contextlib
import csv
import json
import os
import resource
import shutil
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from aiohttp import web
from rooms import PlayerClient, RoomProcess, read_responses, send_request, start_nginx
from support import HARBOUR, TIMEOUT, UNSAFE_NAMES, find_free_endpoint, read_moves, read_steps, wait_until

import dsg
from dsg.classroom import room
from dsg.classroom.room import extract_url_secret
from dsg.cli.main import main
from dsg.cli.room import build_base_url, generate_join_secret
from dsg.runs.room_directory import PlayerRecord, RoomDirectory
from protocol import journal

ROOM_ARGUMENTS = (HARBOUR, "--learner", "random", "--workers", 1)


def has_exited(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.fresh_interpreter
def test_study_runs_from_join_link_to_export(spawn):
    room = RoomProcess(
        spawn, *ROOM_ARGUMENTS, "--learner", "hindsight", "--episodes", 1, "--hide-expected", "--completion", "C0DE"
    )
    assert room.join in room.output and "█" in room.output and room.join.startswith("http://127.0.0.1:")
    names = [*UNSAFE_NAMES, "=1+1", "Ada"]
    players = [room.add_player(name, f"id{index}") for index, name in enumerate(names)]
    first, second = players[:2]

    # Players can read only their own state.
    assert {send_request(room.join + route)[0] for route in ("state", "sites", "practice")} == {401}
    assert (
        send_request(room.join + "move", {"seq": 1, "action": 0})[0]
        == PlayerClient(room.join, "guess").submit_move(1, 0)
        == 401
    )
    secret = extract_url_secret(room.monitor)
    invalid_urls = (
        room.monitor.replace(secret, extract_url_secret(room.join)),
        room.join[:-20] + generate_join_secret() + "/",
    )
    assert {send_request(link + route)[0] for link in invalid_urls for route in ("", "state")} == {404}
    status, state = first.call_route("state")
    assert (status, state["seq"], len(state["strategy"]), state["finished"]) == (200, 1, 2, False)
    assert {choice["payoff"] for choice in state["choices"]} == {None}
    visible_text = json.dumps(
        [
            state,
            first.call_route("practice"),
            send_request(room.join + "lobby"),
            send_request(room.join + "../projector"),
        ]
    )
    seed = json.loads(Path("class/seats/001.json").read_text())["seed"]
    assert not [word for word in (str(seed), secret, "C0DE", "Ada", "hindsight", "random") if word in visible_text]

    # A step is answered once, and a move is in the journal by the time that it is acknowledged.
    assert [first.submit_move(2, 0), first.submit_move(1, 2), first.call_route("move", b"junk")[0]] == [409, 400, 400]
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda _: first.submit_move(1, 1), range(5))) == [200] * 5
    assert [first.submit_move(1, 1), first.submit_move(1, 0)] == [200, 409]
    assert read_responses(1) == [1] and read_responses(2) == [] and first.wait_for_step(after=1)["seq"] == 2
    first.play_actions(0)
    assert first.wait_for_step(after=2)["ending"]["completion"] == "C0DE"
    for player in players[1:]:
        player.play_actions(0)

    # Requests that exceed a limit are rejected without stopping the server.
    bodies = {"name": "x" * 41}, {"name": " "}, {"name": 1}, b"[" * 4000, {"name": "x" * 5000}
    assert [send_request(room.join + "seat", body)[0] for body in bodies] == [400, 400, 400, 400, 413]
    assert send_request(room.join, Cookie="a=" + "b" * 20_000)[0] == 200
    with socket.create_connection(("127.0.0.1", int(room.join.split(":")[2].split("/")[0]))) as connection:
        connection.sendall(b"nonsense\r\n\r\n")
        assert b" 400 " in connection.recv(100)

    # The monitor's controls.
    assert [(row["name"], row["steps"]) for row in room.get_standings()] == list(zip(names, [2, *[1] * 5], strict=True))
    assert (
        send_request(room.monitor + "remove", {"player": 6})[0]
        == send_request(room.monitor + "doors", {"open": False})[0]
        == 200
    )
    assert send_request(room.join + "seat", {"name": "late"}) == (403, "The doors are closed.")
    assert players[5].submit_move(2, 0) == 409 and players[5].wait_for_step()["ending"]["completion"] is None
    assert send_request(room.monitor + "end", {})[0] == 200 and second.submit_move(2, 0) == 409
    assert second.wait_for_step()["ending"]["completion"] == "C0DE"
    workers = room.workers
    room.process.terminate()
    assert room.process.wait(TIMEOUT) == 0 and all(map(has_exited, workers))
    assert "127.0.0.1" not in room.process.log.read_text()

    assert main(["export", "class", "-o", "choices.csv"]) == 0
    rows = list(csv.DictReader(Path("choices.csv").read_text("utf-8-sig").splitlines()))
    assert list(rows[0])[:4] == ["label", "name", "treatment", "seq"]
    assert [row["name"] for row in rows] == [UNSAFE_NAMES[0], *UNSAFE_NAMES, "'=1+1"]
    assert {rows[1]["treatment"], rows[2]["treatment"]} == {rows[3]["treatment"], rows[4]["treatment"]}
    assert {row["treatment"] for row in rows} == {"random", "hindsight"}
    assert dsg.replay("class/runs/001.jsonl").summary["finished"]
    stored_text = "".join(path.read_text() for path in Path("class").glob("*/*"))
    assert first.token not in stored_text and "127.0.0.1" not in stored_text
    assert main(["export", "class", "-o", "class/room.json"]) == 2


@pytest.mark.fresh_interpreter
def test_worker_and_room_kills_preserve_links_players_and_acknowledged_moves(spawn, capsys):
    arguments = ("poaching", "--episodes", 2, "--workers", 1, "--resume")
    room = RoomProcess(spawn, *arguments)
    ada = room.add_player("Ada")
    ben = room.add_player("Ben")
    idle = room.add_player("Idle")
    ada.play_actions(0, 1)
    ben.play_actions(*[2] * 8)
    ending = ben.wait_for_step(after=8)
    step = ada.wait_for_step()
    assert main(["room", "poaching", "--out", "class", "--resume"]) == 2 and "in use" in capsys.readouterr().err

    # The move is made while the worker cannot answer, and is acknowledged by the one that replaces it.
    (worker,) = room.workers
    worker.suspend()
    with ThreadPoolExecutor() as pool:
        move_future = pool.submit(ada.submit_move, 3, 2)
        wait_until(lambda: ada.call_route("state")[1]["chosen"] == 2)
        assert not move_future.done()
        worker.kill()
        assert move_future.result() == 200
    assert read_steps("class/runs/001.jsonl")[2]["strategy"] == step["strategy"]

    before = ada.wait_for_step(after=3)
    (worker,) = room.workers
    room.process.kill()
    wait_until(lambda: has_exited(worker))
    with open("class/runs/001.jsonl", "ab") as journal:
        journal.write(b'{"crc":"0000')  # A kill can tear the last line.
    resumed = RoomProcess(spawn, "poaching", "--workers", 1, "--resume")
    assert (resumed.join, resumed.monitor) == (room.join, room.monitor)
    assert [ada.submit_move(3, 2), ada.submit_move(3, 1)] == [200, 409]
    assert ada.wait_for_step() | {"version": 0} == before | {"version": 0}
    assert all(ben.wait_for_step()[key] == ending[key] for key in ("end", "ending", "turns", "score"))
    assert idle.wait_for_step()["seq"] == 1
    ada.play_actions(3, 0, 1, 2, 3)
    assert ada.wait_for_step(after=8)["finished"] and read_responses(1) == [0, 1, 2, 3] * 2

    # The leader's moves equal those of an uninterrupted run.
    seed = json.loads(Path("class/seats/001.json").read_text())["seed"]
    dsg.run("poaching", "posterior", "scripted:responses=0,1,2,3,loop=true", episodes=2, seed=seed, log="alone.jsonl")
    assert read_moves("alone.jsonl") == read_moves("class/runs/001.jsonl")

    resumed.process.send_signal(signal.SIGINT)
    assert resumed.process.wait(TIMEOUT) == 0
    error_cases = {"add --resume": ["poaching"], "another game": ["park", "--resume"]}
    for cause, extra_arguments in (
        error_cases | {"--episodes was 2": ["poaching", "--resume", "--episodes", "3"]}
    ).items():
        assert main(["room", *extra_arguments, "--out", "class"]) == 2 and cause in capsys.readouterr().err


FEATURE_LOGGING_LEARNER = """class Logging:
    def __init__(self, game): print("features:", game.features.tolist(), flush=True)
    def commit(self, state, episode): return [1, 0]
"""


@pytest.mark.parametrize("known_payoffs", [False, True])
def test_learner_gets_sheet_payoffs_only_with_known_payoffs(spawn, run_in_process, known_payoffs):
    Path("sheet.csv").write_text(',left,right\nup,"2, 17","4, 0"\ndown,"1, 0","3, 23"\n')
    Path("mine.py").write_text(FEATURE_LOGGING_LEARNER)
    arguments = ("sheet.csv", "--learner", "mine.py:Logging", "--workers", 1)
    room = RoomProcess(spawn, *arguments, *["--known-payoffs"] * known_payoffs)
    player = room.add_player("Ada")
    player.play_actions(0)
    assert player.wait_for_step(after=1)["score"]["payoff"] == 17
    assert room.process.log.read_text().count("features:") >= 2
    assert ("23.0" in room.process.log.read_text()) == known_payoffs
    if not known_payoffs:
        room.process.kill()
        room.process.wait()
        output = run_in_process("room", *arguments, "--out", "class", "--resume", "--known-payoffs", status=2)
        assert "without --known-payoffs" in output.err
        return
    config = json.loads(Path("class/room.json").read_text())
    del config["terms"]["hide_payoffs"]  # A room without the key resumes with the payoffs known.
    Path("class/room.json").write_text(json.dumps(config))
    room = room.restart(*arguments)
    player.play_actions(1)
    assert read_responses(1) == [0, 1] and "23.0" in room.process.log.read_text()


def test_join_is_idempotent_across_a_restart_and_labels_are_unique(spawn):
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, "--learner", "hindsight")
    body = {"label": "P017", "request_id": "0123456789abcdef"}
    with ThreadPoolExecutor() as pool:
        replies = list(pool.map(lambda _: send_request(room.join + "seat", body), range(4)))
    assert replies == [replies[0]] * 4 and replies[0][0] == 200
    duplicates = {"label": "P017"}, {"label": " p017 ", "request_id": "fedcba9876543210"}
    assert [send_request(room.join + "seat", duplicate)[0] for duplicate in duplicates] == [409, 409]
    assert send_request(room.join + "seat", {"name": "Ada", "request_id": "short"})[0] == 400
    send_request(room.monitor + "doors", {"open": False})
    room = room.restart(*ROOM_ARGUMENTS, "--learner", "hindsight")
    assert send_request(room.join + "seat", body) == replies[0] and len(room.get_standings()) == 1
    send_request(room.monitor + "doors", {"open": True})
    send_request(room.monitor + "remove", {"player": 1})
    assert send_request(room.join + "seat", {"label": "P017"})[0] == 409


def test_resume_adds_no_duplicate_bot_and_keeps_conclusions_after_the_end(spawn):
    arguments = ("poaching", "--workers", 1, "--completion", "C0DE", "--bots", 2, "--episodes", 50)
    room = RoomProcess(spawn, *arguments)
    active = room.add_player("Ada")
    idle = room.add_player("Idle")
    active.play_actions(0, 1, 2)
    send_request(room.monitor + "remove", {"player": 1})
    room = room.restart(*arguments)
    assert [player["name"] for player in room.get_standings()] == ["Bot 2 (quantal)", "Ada", "Idle"]

    active.wait_for_step(after=3)
    send_request(room.monitor + "end", {})
    expected_reveal = wait_until(lambda: active.wait_for_step()["end"].get("reveal"))
    room = room.restart(*arguments)
    assert (
        wait_until(lambda: active.wait_for_step()["end"].get("reveal")) == expected_reveal
        and expected_reveal["conclusion"]
    )
    assert (
        active.wait_for_step()["end"]["reason"] == "ended" and active.wait_for_step()["ending"]["completion"] == "C0DE"
    )
    assert idle.wait_for_step()["end"].get("reveal") is None and idle.wait_for_step()["ending"]["completion"] is None
    assert read_responses(3) == [0, 1, 2] and len(list(Path("class/seats").iterdir())) == 4


def test_room_files_are_private_and_survive_a_replaced_journal_and_damaged_seat_files(spawn, capsys):
    def get_modes():
        return {(path.is_dir(), path.stat().st_mode & 0o777) for path in (Path("class"), *Path("class").rglob("*"))}

    Path("class").mkdir(0o755)
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, umask=0o022)
    players = [room.add_player(name) for name in ("Ada", "Empty", "Truncated")]
    for player in players:
        player.play_actions(0)
    assert get_modes() == {(True, 0o700), (False, 0o600)}
    shutil.copyfile("class/runs/001.jsonl", "saved.jsonl")
    os.replace("saved.jsonl", "class/runs/001.jsonl")  # as an editor saves a file
    players[0].play_actions(1, 1)
    assert read_responses(1) == [0, 1, 1]

    Path("class/seats/002.json").write_text("")
    Path("class/seats/003.json").write_text('{"number": 3, "na')
    shutil.copyfile("class/seats/001.json", "class/seats/001 copy.json")
    assert main(["export", "class", "-o", "choices.csv"]) == 0
    warnings = capsys.readouterr().err
    assert "002.json is damaged" in warnings and "003.json is damaged" in warnings
    assert [row["name"] for row in csv.DictReader(Path("choices.csv").read_text("utf-8-sig").splitlines())] == [
        "Ada"
    ] * 3

    Path("class/runs/game.json").chmod(0o644)
    room = room.restart(*ROOM_ARGUMENTS)
    room.add_player("Newcomer")
    assert [player["player"] for player in room.get_standings()] == [1, 4] and players[0].wait_for_step()["seq"] == 4
    assert get_modes() == {(True, 0o700), (False, 0o600)}


def test_seat_file_is_synced_before_save_returns(monkeypatch):
    synced_inodes = []
    monkeypatch.setattr(journal, "sync_file", lambda descriptor: synced_inodes.append(os.fstat(descriptor).st_ino))
    directory = RoomDirectory(Path("class"))
    with directory.acquire_lock():
        directory.write_record(
            PlayerRecord(number=1, name="Ada", label="", treatment="random", seed=1, joined="", key="")
        )
        assert synced_inodes == [Path(name).stat().st_ino for name in ("class/seats/001.json", "class/seats")]


SHORT_TIMEOUT_PROGRAM = """
from dsg.classroom import server
from dsg.cli.main import main
server.WORKER_RESPONSE_TIMEOUT = 0.5
raise SystemExit(main())
"""


def test_unresponsive_worker_is_replaced(spawn):
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, program=(sys.executable, "-c", SHORT_TIMEOUT_PROGRAM))
    ada = room.add_player("Ada")
    ada.play_actions(0)
    ada.wait_for_step(after=1)
    (worker,) = room.workers
    worker.suspend()
    assert ada.submit_move(2, 1) == 200 and read_responses(1) == [0, 1] and has_exited(worker)
    assert "was unresponsive" in room.process.log.read_text()


FAILING_LEARNER = """class Failing:
    def commit(self, state, episode): return [1, 0]
    def observe(self, step): assert step.seq > 1 or step.response == 0
"""


def test_learner_error_ends_one_game_and_full_disk_stops_the_room(spawn):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    Path("mine.py").write_text(FAILING_LEARNER)
    dsg.run(HARBOUR, "random", episodes=1)  # Compile the kernels before the file size limit applies.
    room = RoomProcess(
        spawn, HARBOUR, "--learner", "mine.py:Failing", "--episodes", 100, "--workers", 1, preexec_fn=limit_file_size
    )
    ada = room.add_player("Ada")
    ben = room.add_player("Ben")
    acknowledged = 0
    assert ada.submit_move(1, 1) == 409 and ada.wait_for_step()["end"]["reason"] == "failed"
    with pytest.raises((OSError, AssertionError)):
        for _ in range(200):
            ben.play_actions(0)
            acknowledged += 1
    assert room.process.wait(TIMEOUT) == 1 and len(read_responses(2)) == acknowledged > 0
    log = room.process.log.read_text()
    assert "mine.py, line 3" in log and "cannot write the journal" in log and "Traceback" not in log


def test_timer_starts_when_step_is_delivered_while_bots_play(spawn):
    room = RoomProcess(
        spawn, *ROOM_ARGUMENTS, "--episodes", 1, "--deadline", "50ms", "--bots", 2, "--completion", "C0DE"
    )
    player = room.add_player("Ada")
    wait_until(lambda: [row["status"] for row in room.get_standings()] == ["finished", "finished", "reading"])
    assert read_responses(3) == [] and player.wait_for_step()["seconds_left"] <= 0.05
    (step,) = wait_until(lambda: read_steps("class/runs/003.jsonl"))
    assert step["missed"] and step["response_seconds"] >= 0.049 and player.submit_move(1, 0) == 409
    assert player.submit_move(1, step["response"]) == 409
    ending = wait_until(lambda: player.wait_for_step()["ending"])
    assert ending["completion"] is None and player.wait_for_step()["end"].get("reveal") is None


def test_practice_step_is_scored_as_displayed_and_not_recorded(spawn):
    player = RoomProcess(spawn, "moving-target", "--learner", "random", "--workers", 1).add_player("Ada")
    choice = player.call_route("practice")[1]["choices"][1]
    state = player.call_route("practice", {"seq": 1, "action": choice["index"]})[1]
    assert state["score"]["payoff"] == pytest.approx(choice["stakes"][state["drawn"]["leader"]])
    assert player.call_route("practice", {"seq": 1, "action": 99})[0] == 400
    assert read_responses(1) == [] and player.wait_for_step()["turns"] == []


def test_unknown_learner_leaves_no_output_directory(spawn):
    room = spawn("room", HARBOUR, "--learner", "posterio", "--workers", 1, "--out", "class")
    assert room.wait(TIMEOUT) == 2 and "did you mean 'posterior'" in room.log.read_text()
    assert not Path("class").exists()


def test_room_works_behind_nginx_with_path_prefix(spawn):
    public = find_free_endpoint().removeprefix("tcp://")
    room = RoomProcess(spawn, *ROOM_ARGUMENTS, "--public-url", f"http://{public}/games")
    bind = json.loads(Path("class/room.json").read_text())["bind"]
    start_nginx(spawn, f"listen {public}; location /games/ {{ proxy_pass http://{bind}/; }}")
    assert (
        room.join.startswith(f"http://{public}/games/") and send_request(room.join, Cookie="a=" + "b" * 9000)[0] == 200
    )
    room.add_player("Ada").play_actions(1)
    assert room.get_standings()[0]["steps"] == 1 and send_request(room.join.rstrip("/"))[0] == 302
    assert send_request(room.join.replace(public, bind))[0] == 200  # Other proxies pass the path on.


def test_wildcard_bind_links_to_physical_interface(monkeypatch):
    def create_addresses(address):
        return [type("Address", (), {"family": socket.AF_INET, "address": address})]

    addresses = {
        "lo": "127.0.0.1",
        "docker0": "172.17.0.1",
        "eth0": "169.254.1.1",
        "eth1": "10.0.0.9",
        "wlan0": "192.168.1.7",
    }
    monkeypatch.setattr(
        psutil, "net_if_addrs", lambda: {name: create_addresses(address) for name, address in addresses.items()}
    )
    monkeypatch.setattr(
        psutil, "net_if_stats", lambda: {name: type("S", (), {"isup": name != "eth1"}) for name in addresses}
    )
    with pytest.warns(match="also 172.17.0.1;"):
        assert build_base_url("0.0.0.0", 8000) == "http://192.168.1.7:8000/"


def test_request_limiter_rejects_excess_concurrent_requests():
    async def send_concurrent_requests():
        limiter = room.RequestLimiter()
        async with contextlib.AsyncExitStack() as stack:
            for _ in range(room.MAX_CONCURRENT_REQUESTS):
                await stack.enter_async_context(limiter.limit_request())
            with pytest.raises(web.HTTPTooManyRequests):
                await stack.enter_async_context(limiter.limit_request())
        async with limiter.limit_request():
            return "served"

    with ThreadPoolExecutor() as pool:  # A browser test may have left an event loop in this thread.
        assert pool.submit(asyncio.run, send_concurrent_requests()).result() == "served"


def test_token_bucket_allows_burst_then_refill_rate(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(room, "monotonic", lambda: now[0])
    bucket = room.TokenBucket(3, 2.0)
    assert [bucket.acquire_token() for _ in range(4)] == [True, True, True, False]
    now[0] = 1.0
    assert [bucket.acquire_token() for _ in range(3)] == [True, True, False]
