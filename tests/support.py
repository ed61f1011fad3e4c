"""Shared test helpers: commands, journals, reference solutions and a raw wire peer."""

import contextlib
import json
import os
import secrets
import socket
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq
from fork_server import DSG_SCRIPT
from scipy.optimize import linprog

from dsg.io.geo.site_geometry import load_game_document
from scenarios.game_files import to_game_document

ROOT = Path(__file__).parent.parent
RELEASE = ROOT / "tests" / "release"
HARBOUR = ROOT / "examples" / "harbour.yaml"
DSG = (DSG_SCRIPT,)
TIMEOUT = 60
UNSAFE_NAMES = ["<script>alert(1)</script>", "[red]x[/red]", '"quo\'te" 🦏', "שלום עולם"]


def run_command(*arguments, status=0, **options):
    process = subprocess.run(
        [*DSG, *map(str, arguments)], capture_output=True, text=True, timeout=3 * TIMEOUT, **options
    )
    assert process.returncode == status, process.stderr
    assert "Traceback" not in process.stderr
    return process


def run_json_command(*arguments):
    return json.loads(run_command(*arguments, "--json").stdout)


def wait_for_summary(process):
    output, _ = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 0, process.log.read_text()
    return json.loads(output)


def wait_until(condition):
    """Poll `condition` until it is true, and return its value. The interval grows from 5 ms to 50 ms."""
    start_time = time.monotonic()
    while not (result := condition()):
        elapsed_seconds = time.monotonic() - start_time
        assert elapsed_seconds < TIMEOUT, f"the condition did not hold within {TIMEOUT} s"
        time.sleep(min(0.005 + elapsed_seconds / 20, 0.05))
    return result


def find_free_endpoint():
    """Return a free loopback endpoint below the ephemeral ports, in a range reserved for this xdist worker."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 20
    while True:
        port = 20_000 + 500 * worker + secrets.randbelow(500)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"tcp://127.0.0.1:{port}"


def read_steps(path):
    """Return a journal's step records, parsed independently of the project's reader."""
    lines = Path(path).read_bytes().split(b"\n")[:-1] if Path(path).exists() else []
    return [record for record in map(json.loads, lines) if record["type"] == "step"]


def read_moves(path):
    """Return a journal's step records without checksums, timings and follower names."""
    varying = ("crc", "follower", "response_seconds", "planning_seconds")
    return [{key: value for key, value in step.items() if key not in varying} for step in read_steps(path)]


def edit_scenario(scenario, **changes):
    return load_game_document(to_game_document(scenario) | changes)


def write_unsafe_names_game():
    import dsg

    document = to_game_document(dsg.load("poaching:months=2,budget=9"))
    text = json.dumps(
        document | {"name": "</script><b id=x>", "feature_names": ["$a$ " + name for name in UNSAFE_NAMES]}
    )
    for old, new in zip(document["follower_actions"], UNSAFE_NAMES, strict=True):
        text = text.replace(json.dumps(old), json.dumps(new))
    Path("unsafe-names.json").write_text(text.replace("January", "<img src=x onerror=alert(1)>\\u001b[31m"))
    return "unsafe-names.json"


def compute_reference_values(game, theta, margin=0.0):
    """Return each state's value by backward induction on SciPy's LPs. `margin` is in the paper's scaled units."""
    n, m, _ = game.shape
    f = game.features
    scale = max(np.linalg.norm(f[:, b] - f[:, c], 2) for b in range(m) for c in range(m))
    utilities, values = f @ theta / np.linalg.norm(theta), np.zeros(len(game.states))
    for s in reversed(range(len(values))):
        best = -np.inf
        for b in range(m):
            q = [
                game.rewards[s, a, b] + sum(p * values[t] for t, p in zip(*game.successors(s, a, b), strict=True))
                for a in range(n)
            ]
            rows = (utilities - utilities[:, [b]]).T
            limits = -margin * scale * (np.arange(m) != b)
            if max(q) <= best or (rows.min(axis=1) > limits + 1e-6).any():  # The LP is dominated, or infeasible.
                continue
            bounds = [(0, float(allowed)) for allowed in game.available[s]]
            result = linprog(-np.array(q), rows, limits, [[1] * n], [1], bounds)
            best = max(best, -result.fun) if result.status == 0 else best
        if best == -np.inf:
            return None
        values[s] = best
    return values


def contains_theta(space, theta):
    """Return whether the version space contains θ."""
    direction = space.feature_space.basis @ theta
    return bool((space.normals @ direction >= -1e-7 * np.linalg.norm(direction)).all())


class RawPeer:
    """A bare DEALER socket that sends arbitrary messages."""

    def __init__(self, endpoint, **options):
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        for name, value in ({"linger": 0} | options).items():
            setattr(self.socket, name, value)
        self.socket.connect(endpoint)

    def send(self, message_type, **fields):
        self.socket.send(msgpack.packb({"type": message_type, **fields}))

    def receive(self, seconds=TIMEOUT):
        while self.socket.poll(1000 * seconds):
            if (message := msgpack.unpackb(self.socket.recv()))["type"] != "probe":
                return message
        return None

    def expect(self, message_type):
        message = self.receive()
        assert message and message["type"] == message_type, message
        return message

    def join(self, name="raw"):
        self.send("hello", protocol=1, name=name)
        self.welcome = self.expect("welcome")
        return self.expect("commit")

    def finish(self, commit):
        while commit["type"] == "commit":
            self.send("respond", seq=commit["seq"], action=0)
            assert self.expect("outcome")["seq"] == commit["seq"]
            commit = self.receive()
        assert commit["type"] == "end"
        return commit
