"""Starts `dsg` commands and workers by forking a server that has imported their modules, since imports dominate.

A forked command is a real process, with the arguments, environment, directory and standard streams that it was given.
It shares no state with the test process. Unlike `multiprocessing`'s fork server, this one works behind `Popen`.
"""

import atexit
import contextlib
import fcntl
import gc
import json
import os
import runpy
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from importlib import import_module
from multiprocessing.connection import wait as wait_for_input
from os import waitid, waitpid
from pathlib import Path
from subprocess import Popen
from weakref import WeakValueDictionary, finalize

import loky.backend.fork_exec

from dsg.processes import DSG_COMMAND, PYTHON_COMMAND, SINGLE_THREAD_ENVIRONMENT

DSG_SCRIPT = str(Path(sys.executable).with_name("dsg"))
DASK_SCRIPT = str(Path(sys.executable).with_name("dask"))
LOKY_WORKER_MODULE = "loky.backend.popen_loky_posix"
ENTRY_MODULES = {
    (DSG_SCRIPT,): "dsg.__main__",
    DSG_COMMAND: "dsg.__main__",
    (*PYTHON_COMMAND, "dsg.classroom.worker"): "dsg.classroom.worker",
    (sys.executable, "-m", LOKY_WORKER_MODULE): LOKY_WORKER_MODULE,
    (DASK_SCRIPT,): "dask.__main__",
}
"""The module that a command line runs as `__main__`, by the command line's prefix."""
PRELOADED_MODULES = (
    *(f"dsg.cli.{name}" for name in ("main", "daemons", "serve", "room", "journals", "watch")),
    "dsg.classroom.worker",
    "dsg.experiments.sweep",
    "follower.web.server",
    *("dsg.classroom.debrief", "dsg.reports.run_report", "jinja2", "portalocker", "scipy.optimize"),  # lazy imports
)
PRELOADED_RUNS = (("poaching", "optimistic"), ("poaching", "posterior"), ("park:sites=4,periods=2", "posterior"))
"""The games and learners whose kernels the server loads."""
FORKABLE_OPTIONS = {
    *("stdin", "stdout", "stderr", "pass_fds", "env", "cwd"),
    *("text", "encoding", "bufsize", "shell", "universal_newlines"),
}
ADDRESS_VARIABLE = "DSG_FORK_SERVER"
"""The path of the server's socket, which xdist workers and forked commands inherit."""
MAX_MESSAGE_BYTES = 2**20
MAX_DESCRIPTOR_COUNT = 64


def select_startup_variables(environment):
    """Return the environment variables that are read at start-up, and so cannot change in a forked process."""
    return {
        name: value
        for name, value in environment.items()
        if name.startswith(("PYTHON", "NUMBA_", "XDG_", "HOME")) and name != "PYTHONSAFEPATH"  # The server has -P.
    }


STARTUP_VARIABLES = select_startup_variables(os.environ)
_forked_processes = WeakValueDictionary()
_loky_workers = set()
"""Strong references, since loky keeps only process IDs."""
_fork_exec = loky.backend.fork_exec.fork_exec


class ForkingPopen(Popen):
    """A `Popen` that forks a `dsg` command, unless it has other `STARTUP_VARIABLES` or needs a process option."""

    _connection = None
    _arguments = None

    def __init__(self, args, *positional_options, **options):
        self._environment = dict(options.get("env") or os.environ)
        self._directory = os.path.abspath(options.get("cwd") or ".")
        self._passed_descriptors = options.get("pass_fds", ())
        has_same_startup = select_startup_variables(self._environment) == STARTUP_VARIABLES
        if has_same_startup and not positional_options and options.keys() <= FORKABLE_OPTIONS:
            for prefix, module in ENTRY_MODULES.items():
                if isinstance(args, list | tuple) and tuple(args[: len(prefix)]) == prefix:
                    self._arguments = [module, *map(os.fspath, args[len(prefix) :])]
        super().__init__(args, *positional_options, **options)

    def _execute_child(self, *parameters):
        if self._arguments is None:
            return super()._execute_child(*parameters)
        pipes = parameters[10:16]  # the read and write ends for stdin, stdout and stderr, or -1 to inherit the stream
        streams = [number if pipe == -1 else pipe for number, pipe in enumerate((pipes[0], pipes[3], pipes[5]))]
        self._connection = socket.socket(socket.AF_UNIX)
        finalize(self, self._connection.close)
        self._connection.connect(address := start_server())
        environment = self._environment | {ADDRESS_VARIABLE: address}
        request = json.dumps([self._arguments, environment, self._directory, [0, 1, 2, *self._passed_descriptors]])
        socket.send_fds(self._connection, [request.encode()], [*streams, *self._passed_descriptors])
        self._close_pipe_fds(*pipes)
        self.pid = self._receive_integer()
        _forked_processes[self.pid] = self
        return None

    def poll(self):
        if self._connection is None:
            return super().poll()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout=None):
        if self._connection is None:
            return super().wait(timeout)
        if self.returncode is None:
            if not wait_for_input([self._connection], timeout):
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = self._receive_integer(socket.MSG_PEEK)  # Another thread may be waiting too.
        return self.returncode

    def _receive_integer(self, flags=0):
        data = self._connection.recv(4, flags)
        assert data, "the fork server has exited"
        return int.from_bytes(data, signed=True)


def enable_forking(set_attribute):
    """Make `subprocess`, asyncio and loky start their processes through the server, by calling `set_attribute`."""
    set_attribute(subprocess, "Popen", ForkingPopen)
    set_attribute(loky.backend.fork_exec, "fork_exec", _start_loky_process)
    os.waitid = _wait_for_exit  # These two stay, since a process pool may outlive its test.
    os.waitpid = _reap_process


def start_server():
    """Return the path of the server's socket. If none is inherited, start a server that exits with this process."""
    if ADDRESS_VARIABLE in os.environ:
        return os.environ[ADDRESS_VARIABLE]
    stack = contextlib.ExitStack()
    atexit.register(stack.close)
    address = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "socket")
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        command = [sys.executable, "-P", __file__, str(listener.fileno())]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        environment = os.environ | SINGLE_THREAD_ENVIRONMENT
        server = stack.enter_context(Popen(command, env=environment, pass_fds=[listener.fileno()], **pipes))
    assert server.stdout.readline(), server.stderr.read().decode()
    os.environ[ADDRESS_VARIABLE] = address
    return address


def write_client_script(directory):
    """Write an executable `dsg` to `directory`, which runs its command in the server, and return its path.

    The command is outside the script's process group, so it receives no signal from a terminal.
    """
    start_server()
    source = (
        f"import sys; sys.path.append({os.path.dirname(__file__)!r}); from fork_server import DSG_SCRIPT, ForkingPopen;"
        "sys.exit(ForkingPopen([DSG_SCRIPT, *sys.argv[1:]]).wait())"
    )
    path = directory / "dsg"
    path.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-Pc", source])} "$@"\n')
    path.chmod(0o755)
    return path


def _preload_commands():
    import dsg

    for module in PRELOADED_MODULES:
        import_module(module)
    for game, learner in PRELOADED_RUNS:
        dsg.run(game, learner, episodes=2)
    gc.freeze()
    print("ready", flush=True)


def _reap_children(*_):
    """Wait for exited children, so that their CPU time counts in that of the test run."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _accept_command(listener):
    """Serve requests until stdin closes. Return only in a command's process, with its request and file descriptors."""
    signal.signal(signal.SIGCHLD, _reap_children)
    while sys.stdin not in wait_for_input([listener, sys.stdin]):
        connection, _ = listener.accept()
        if os.fork() == 0:  # This intermediate process reports the command's process ID and exit status.
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            request, descriptors, *_ = socket.recv_fds(connection, MAX_MESSAGE_BYTES, MAX_DESCRIPTOR_COUNT)
            if (pid := os.fork()) == 0:
                connection.close()
                return json.loads(request), descriptors
            for descriptor in descriptors:
                os.close(descriptor)
            with contextlib.suppress(ConnectionError):
                connection.sendall(pid.to_bytes(4))
                connection.sendall(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]).to_bytes(4, signed=True))
            os._exit(0)
        connection.close()
    os._exit(0)


def _enter_command(request, descriptors):
    """Adopt the arguments, environment, directory and file descriptors of `request`, and return its module's name."""
    (module, *arguments), environment, directory, numbers = request
    # A received descriptor may have a number that another one must take, so all move above `numbers` first.
    copies = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, max(numbers) + 1) for descriptor in descriptors]
    for descriptor in descriptors:
        os.close(descriptor)
    for copy, number in zip(copies, numbers, strict=True):
        os.dup2(copy, number)
        os.close(copy)
    sys.stdout.reconfigure(line_buffering=sys.stdout.isatty())
    sys.argv = [DSG_SCRIPT, *arguments]
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(directory)
    sys.modules.pop(module, None)  # runpy warns about a module that is already imported.
    return module


def _start_loky_process(command, keep_fds, env=None):
    """Replace loky's `fork_exec`, which starts workers and the resource tracker, and return the process ID."""
    if LOKY_WORKER_MODULE not in command:
        return _fork_exec(command, keep_fds, env)
    process = ForkingPopen(command, pass_fds=sorted(set(keep_fds)), env=os.environ | (env or {}))
    _loky_workers.add(process)
    return process.pid


def _wait_for_exit(id_type, pid, options):
    """Replace `os.waitid` for asyncio, which assumes that a process that it started is its child."""
    return process.wait() if (process := _forked_processes.get(pid)) else waitid(id_type, pid, options)


def _reap_process(pid, options):
    """Replace `os.waitpid` for asyncio and loky, like `_wait_for_exit`."""
    if (process := _forked_processes.get(pid)) is None:
        return waitpid(pid, options)
    if (status := process.poll() if options & os.WNOHANG else process.wait()) is None:
        return 0, 0
    _forked_processes.pop(pid, None)
    _loky_workers.discard(process)
    return pid, -status if status < 0 else status << 8


def _exit_without_teardown():
    """Exit after all other exit handlers. Finalizing the modules would copy most of the server's memory."""
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(_exit_status)


if __name__ == "__main__":
    _exit_status = 1
    atexit.register(_exit_without_teardown)
    server_socket = socket.socket(fileno=int(sys.argv[1]))
    enable_forking(setattr)
    _preload_commands()
    entry_module = _enter_command(*_accept_command(server_socket))
    try:
        runpy.run_module(entry_module, run_name="__main__")
        _exit_status = 0
    except SystemExit as exit_request:
        _exit_status = 1 if isinstance(exit_request.code, str) else exit_request.code or 0
        raise
