"""Benchmarks of real processes: start-up, the wire protocol, checkpoints, watching, many followers and a classroom."""

import asyncio
import contextlib
import json
import random
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from itertools import islice
from pathlib import Path
from threading import Thread
from time import monotonic, perf_counter, process_time, sleep
from typing import Any

import aiohttp
import msgpack
import numpy as np
import psutil
import zmq

import dsg
from dsg.api import play_steps
from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    BenchmarkRows,
    CommandResult,
    Measures,
    compare_sizes,
    create_temporary_directory,
    get_peak_memory_megabytes,
    run_command,
)
from dsg.processes import DSG_COMMAND, ChildProcess, raise_file_descriptor_limit
from dsg.reports.live import JournalWatcher
from dsg.runs.checkpoints import get_checkpoint_path
from dsg.runs.defaults import FollowerFactory, read_steps
from dsg.runs.room_directory import RoomDirectory
from dsg.runs.run import Run
from scenarios.arrays import Floats

ECHO_CLIENT_SOURCE = """
import sys, msgpack, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(sys.argv[1])
socket.send(b"")
while message := msgpack.unpackb(socket.recv()):
    socket.send(msgpack.packb({"type": "respond", "seq": message["seq"], "action": 0}))
"""
FOLLOWER_CLIENT_SOURCE = """
import sys, time, msgpack, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(sys.argv[1])
socket.send(msgpack.packb({"type": "hello", "protocol": 1, "name": sys.argv[2]}))
while (message := msgpack.unpackb(socket.recv()))["type"] != "end":
    if message["type"] == "commit":
        time.sleep(float(sys.argv[3]))
        socket.send(msgpack.packb({"type": "respond", "seq": message["seq"], "action": message["prefer"][0]}))
"""


MOVE_INTERVAL_SECONDS = 3.0
"""The interval between a simulated player's moves."""
RANDOM_MOVE_PROBABILITY = 0.2
"""The probability that a simulated player moves at random instead of best-responding."""


def _fill_kernel_cache() -> None:
    """Compile the default learner's kernels, which a short `dsg run` would interpret."""
    dsg.run("poaching")


def _time_first_command(*arguments: str) -> float:
    with create_temporary_directory() as directory:
        return run_command(*arguments, NUMBA_CACHE_DIR=str(directory)).seconds


def _time_startup(_: int) -> Measures:
    first_seconds = _time_first_command("run", "poaching")
    later_seconds = run_command("run", "poaching").seconds
    return {
        "ratio": first_seconds / later_seconds,
        "empty_cache_seconds": first_seconds,
        "full_cache_seconds": later_seconds,
        "help_seconds": run_command("--help").seconds,
    }


def benchmark_startup(options: BenchmarkOptions) -> BenchmarkRows:
    """Time commands with an empty kernel cache and a full one. The first and the later runs alternate."""
    _fill_kernel_cache()
    yield "`dsg run poaching` and `dsg --help`", options.run_trials(_time_startup, 5, is_timed=True)
    for command in options.select_size(("run poaching --learner posterior", "compile"), ()):
        yield f"the first `dsg {command}`", {"seconds": _time_first_command(*command.split())}


def measure_echo_seconds(count: int) -> float:
    """Return the wall seconds of `count` round trips of bare ZeroMQ and MessagePack on loopback."""
    commit = {
        "type": "commit",
        "episode": 1,
        "step": 1,
        "state": "s0_0",
        "strategy": [0.25] * 4,
        "prefer": [0, 1, 2, 3],
    }
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with subprocess.Popen([sys.executable, "-P", "-c", ECHO_CLIENT_SOURCE, f"tcp://127.0.0.1:{port}"]):
            peer, _ = socket.recv_multipart()
            start_time = perf_counter()
            for seq in range(count):
                socket.send_multipart([peer, msgpack.packb(commit | {"seq": seq})])
                msgpack.unpackb(socket.recv_multipart()[1])
            seconds = perf_counter() - start_time
            socket.send_multipart([peer, msgpack.packb(None)])
    return seconds


def _measure_step_rates(_: int, step_count: int) -> Measures:
    events = map(json.loads, run_command("run", "random", "--episodes", step_count // 5).stderr.splitlines())
    times = {event["event"]: datetime.fromisoformat(event["timestamp"]) for event in events}
    step_rate = step_count / (times["finished"] - times["follower seated"]).total_seconds()
    echo_rate = step_count / measure_echo_seconds(step_count)
    return {"ratio": step_rate / echo_rate, "steps_per_second": step_rate, "ping_pongs_per_second": echo_rate}


def benchmark_wire_protocol(options: BenchmarkOptions) -> BenchmarkRows:
    _fill_kernel_cache()
    trials = options.run_trials(_measure_step_rates, 3, options.select_size(20_000, 1000), is_timed=True)
    yield "the daemons against a bare ping-pong", trials


def _measure_checkpoints(step_count: int, lost_step_count: int) -> Measures:
    scenario = dsg.load("poaching")
    dsg.run(scenario, "posterior", episodes=1)  # Load the kernels.
    with create_temporary_directory() as directory:
        path = directory / "run.jsonl"
        settings = {"learner": "posterior", "episodes": step_count // scenario.game.horizon}
        start_time = process_time()
        with Run(scenario, settings, path, follower_spec="quantal") as run:
            follower = FollowerFactory("quantal", scenario.theta, scenario.game, run.follower_seed)
            strategies = [step.strategy for step in play_steps(run, follower)]
        play_seconds = process_time() - start_time
        byte_count = sum(file.stat().st_size for file in directory.glob(get_checkpoint_path(path).name))
        report_seconds = run_command("report", path, "-o", directory / "report.html").cpu_seconds
        path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-lost_step_count]))
        resume_seconds = run_command("run", "poaching", "--log", path, "--resume").cpu_seconds
        pairs = zip(read_steps(path), strategies, strict=True)
        return {
            "seconds": resume_seconds,
            "changed_commitments": sum(step.strategy != strategy for step, strategy in pairs),
            "play_seconds": play_seconds,
            "checkpoint_share": run.checkpoint_seconds / play_seconds,
            "checkpoint_megabytes": byte_count / 1e6,
            "report_seconds": report_seconds,
            "report_share": report_seconds / play_seconds,
        }


def benchmark_checkpoints(options: BenchmarkOptions) -> BenchmarkRows:
    """Play `posterior`, and compare CPU times. A resume is of a journal cut 50 steps short, as after a crash."""
    return compare_sizes(
        (f"resuming {step_count:,} steps", _measure_checkpoints(step_count, options.select_size(50, 2)))
        for step_count in options.select_size((1000, 10_000), (8,))
    )


def benchmark_watch(options: BenchmarkOptions) -> BenchmarkRows:
    """Measure the delay of a watcher's frames, and the daemons' CPU time with the watcher and without."""
    _fill_kernel_cache()
    full_cases = (("optimistic", 25, "0.1s"), ("optimistic", 5000, "0s"), ("posterior", 400, "0s"))
    for learner, episode_count, delay in options.select_size(full_cases, (("optimistic", 1, "0s"),)):
        arguments = f"run poaching --learner {learner} --episodes {episode_count} --delay {delay} --log".split()
        with create_temporary_directory() as directory, ThreadPoolExecutor() as pool:
            alone = run_command(*arguments, directory / "alone.jsonl")
            watched = pool.submit(run_command, *arguments, directory / "watched.jsonl")
            delays = 1000 * np.array(_measure_frame_delays(directory / "watched.jsonl", watched))
        measures = {
            "delay_ms": delays,
            "delay_ms_95th_percentile": np.quantile(delays, 0.95),
            "watched_cpu_seconds": watched.result().cpu_seconds,
            "unwatched_cpu_seconds": alone.cpu_seconds,
        }
        yield f"{learner} with --delay {delay}", measures


def _measure_frame_delays(path: Path, leader: Future[CommandResult]) -> list[float]:
    """Return the seconds from the writing of each frame's oldest new record until a view receives the frame."""
    samples: list[tuple[int, float]] = [(0, monotonic())]

    def sample_file_size() -> None:
        while not leader.done():
            samples.append((path.stat().st_size if path.exists() else 0, monotonic()))
            sleep(0.005)

    watcher = JournalWatcher(path, skips_steps=True)
    displayed_byte_count = 0
    delays = []
    Thread(target=sample_file_size, daemon=True).start()
    for _ in watcher.iter_updates():
        if watcher.reader.valid_byte_count > displayed_byte_count:
            delays.append(monotonic() - next(time for size, time in reversed(samples) if size <= displayed_byte_count))
            displayed_byte_count = watcher.reader.valid_byte_count
        if watcher.has_ended:
            break
    leader.result()
    return delays


def benchmark_followers(options: BenchmarkOptions) -> BenchmarkRows:
    """Serve many follower processes from one leader. The first hangs, and every tenth is killed and restarted."""
    follower_count, episode_count = options.select_size((100, 25), (3, 3))
    with create_temporary_directory() as directory, contextlib.ExitStack() as stack:
        flags = (f"--followers={follower_count}", f"--episodes={episode_count}", f"--log={directory}", "--seed=0")
        command = ["leader", "poaching", "--bind=tcp://127.0.0.1:*", "--quiet", "--json", *flags]
        leader = stack.enter_context(ChildProcess("dsg", command, stdout=subprocess.PIPE))
        endpoint = leader.wait_for_message()

        def start_follower(index: int, delay: float = 0.05) -> subprocess.Popen[bytes]:
            arguments = [sys.executable, "-P", "-c", FOLLOWER_CLIENT_SOURCE, endpoint, str(index), str(delay)]
            process = stack.enter_context(subprocess.Popen(arguments))
            stack.callback(process.kill)
            return process

        def read_follower_names() -> set[str]:
            return {step.follower for path in directory.glob("*.jsonl") for step in islice(read_steps(path), 1)}

        hung_follower = start_follower(0, delay=3600)
        followers = []
        for index in range(1, follower_count):
            followers.append(start_follower(index))
            if index % 10 == 1:
                while str(index) not in read_follower_names():
                    sleep(0.05)
                followers[-1].kill()
                followers[-1] = start_follower(index)
        exit_count = sum(follower.wait() == 0 for follower in followers)
        leader_process = psutil.Process(leader.process.pid)
        megabytes = get_peak_memory_megabytes(leader_process)
        (cpu_seconds,) = _get_cpu_seconds([leader_process])
        hung_follower.kill()
        start_follower(0)
        summaries = json.loads(leader.process.communicate()[0])["runs"]
    measures = {
        "finished_while_one_hangs": exit_count,
        "finished_after_its_restart": sum(summary["finished"] for summary in summaries),
        "steps": sum(summary["steps"] for summary in summaries),
        "leader_cpu_seconds": cpu_seconds,
        "leader_megabytes": megabytes,
    }
    yield f"{follower_count} followers on one leader", measures


def benchmark_classroom(options: BenchmarkOptions) -> BenchmarkRows:
    """Measure the wait from a move to the next step, the CPU time of a move, and the sum of the processes' peaks."""
    raise_file_descriptor_limit()
    move_count, move_interval = options.select_size((16, MOVE_INTERVAL_SECONDS), (2, 0.1))
    for player_count in options.select_size((60, 300), (3,)):
        with create_temporary_directory() as path:
            directory = RoomDirectory(path)
            command = [*DSG_COMMAND, "room", "poaching", "--out", str(path), *options.select_size([], ["--workers=1"])]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as room, contextlib.ExitStack() as stack:
                stack.callback(room.terminate)
                while not directory.has_room:
                    if room.poll() is not None:
                        raise RuntimeError(f"dsg room exited with status {room.returncode}")
                    sleep(0.05)
                processes = [psutil.Process(room.pid), *psutil.Process(room.pid).children()]
                initial_cpu_seconds = _get_cpu_seconds(processes)
                players = _simulate_players(directory.read_config().join, player_count, move_count, move_interval)
                waits = 1000 * np.ravel(asyncio.run(players))
                server, *workers = 1000 * (_get_cpu_seconds(processes) - initial_cpu_seconds) / len(waits)
                measures = {
                    "wait_ms": waits,
                    "wait_ms_95th_percentile": np.quantile(waits, 0.95),
                    "leader_cpu_ms": sum(workers),
                    "server_cpu_ms": server,
                    "megabytes": sum(map(get_peak_memory_megabytes, processes)),
                }
        yield f"a room of {player_count} players who move every {move_interval:g} s", measures


def _get_cpu_seconds(processes: list[psutil.Process]) -> Floats:
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


async def _simulate_players(
    join_url: str, player_count: int, move_count: int, move_interval: float
) -> list[list[float]]:
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as http:
        return await asyncio.gather(
            *(
                _simulate_player(http, join_url, random.Random(seed), move_count, move_interval)
                for seed in range(player_count)
            )
        )


async def _simulate_player(
    http: aiohttp.ClientSession, join_url: str, rng: random.Random, move_count: int, move_interval: float
) -> list[float]:
    """Join the room over HTTP, and return the latency in seconds from each move to the next step."""
    await asyncio.sleep(rng.uniform(0, move_interval))
    credentials = await (await http.post(f"{join_url}seat", json={"name": "somebody"})).json()
    headers = {"Authorization": f"Bearer {credentials['seat']}"}

    async def wait_for_step(seq: int) -> Any:
        while (state := await (await http.get(f"{join_url}state?after={seq - 1}", headers=headers)).json())[
            "seq"
        ] != seq:
            pass
        return state

    state = await wait_for_step(1)
    move_time = monotonic()
    latencies = []
    for seq in range(1, move_count + 1):
        payoffs = [choice["payoff"] for choice in state["choices"]]
        action = rng.randrange(len(payoffs)) if rng.random() < RANDOM_MOVE_PROBABILITY else payoffs.index(max(payoffs))
        await asyncio.sleep(move_time + move_interval - monotonic())
        move_time = monotonic()
        await (await http.post(f"{join_url}move", json={"seq": seq, "action": action}, headers=headers)).read()
        state = await wait_for_step(seq + 1)
        latencies.append(monotonic() - move_time)
    return latencies
