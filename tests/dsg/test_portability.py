"""Windows and macOS behavior, simulated on Linux by removing or mocking platform APIs."""

import fcntl
import os
import signal
import sys
from pathlib import Path

import pytest
from support import HARBOUR, TIMEOUT, read_steps, run_command, wait_until

from protocol import journal
from protocol.journal import JournalError, JournalWriter

WITHOUT_POSIX = """
import os, signal, socket, subprocess, sys
import platformdirs, portalocker, psutil  # Their Linux back ends need these names at import time.
for module, names in (
    (os, "pread pwrite getuid geteuid wait4 fork killpg setsid sched_getaffinity O_NONBLOCK O_DIRECTORY mkfifo"),
    (signal, "pthread_kill SIGHUP SIGALRM SIGUSR1 SIGPIPE alarm"),
    (socket, "AF_UNIX"),
):
    for name in names.split():
        delattr(module, name)
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd"]))
original_open, original_init = os.open, subprocess.Popen.__init__
def open_file_only(path, flags, *rest, **more):
    if os.path.isdir(path):
        raise PermissionError(13, "Permission denied", path)
    return original_open(path, flags, *rest, **more)
def start_process(self, *words, **options):
    assert not options.keys() & {"pass_fds", "start_new_session", "preexec_fn", "process_group"}
    original_init(self, *words, **options)
os.open, subprocess.Popen.__init__ = open_file_only, start_process
"""


@pytest.fixture
def without_posix(tmp_path):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(WITHOUT_POSIX)
    paths = [str(tmp_path / "site"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def test_run_stops_and_resumes_without_posix(spawn, without_posix):
    arguments = (
        "run",
        HARBOUR,
        "--learner",
        "hindsight",
        "--episodes",
        "forever",
        "--log",
        "run.jsonl",
        "--fsync",
        "--resume",
    )
    step_count = 0
    for _ in range(2):
        run = spawn(*arguments, env=without_posix)
        wait_until(lambda: len(read_steps("run.jsonl")) > step_count or run.poll() is not None)  # noqa: B023
        if step_count:
            run_command("control", "run.jsonl", "stop", env=without_posix)
        else:
            run.send_signal(signal.SIGINT)
        assert "regret" in run.communicate(timeout=TIMEOUT)[0], run.log.read_text()
        step_count = len(read_steps("run.jsonl"))


def test_every_module_imports_without_posix(spawn, without_posix):
    script = """
import dsg, importlib, pkgutil, sys
for package in ("dsg", "follower", "leader", "protocol", "scenarios"):
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, package + "."):
        if not (module.name.endswith("pettingzoo_env") and sys.version_info >= (3, 15)):
            importlib.import_module(module.name)
print(dsg.benchmarks.measurement.get_peak_memory_megabytes())
"""
    process = spawn(script, program=(sys.executable, "-c"), env=without_posix)
    assert 20 < float(process.communicate(timeout=TIMEOUT)[0] or 0) < 2000, process.log.read_text()


def test_journal_lock_conflicts_with_flock():
    with JournalWriter(Path("run.jsonl")), open("run.jsonl") as other_file, pytest.raises(BlockingIOError):
        fcntl.flock(other_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with open("run.jsonl") as other_file:
        fcntl.flock(other_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(JournalError, match="in use"):
            JournalWriter(Path("run.jsonl"), resume=True)


def test_mandatory_locking_leaves_journal_readable(monkeypatch):
    monkeypatch.setattr(journal, "_MANDATORY_LOCKS", True)
    with JournalWriter(Path("run.jsonl")), open("run.jsonl") as reader:
        fcntl.flock(reader, fcntl.LOCK_SH | fcntl.LOCK_NB)
        with pytest.raises(JournalError, match="in use"):
            JournalWriter(Path("run.jsonl"), resume=True)
    assert os.listdir() == ["run.jsonl"]


def test_sync_file_uses_fullfsync_on_macos(monkeypatch):
    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda *args: calls.append(args))
    monkeypatch.setattr(sys, "platform", "darwin")
    journal.sync_file(7)
    assert calls == [(7, 51)]
