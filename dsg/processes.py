"""Supervision of child processes: no child outlives its parent, however the parent exits.

Each child holds a loopback connection to its parent. The operating system closes it when the parent dies.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Sequence
from typing import Any, Self

from dsg.startup import tune_garbage_collector

SHUTDOWN_TIMEOUT = 5.0
"""Seconds that a child gets for a graceful shutdown before it is killed."""
PYTHON_COMMAND = (sys.executable, "-P", "-m")
"""With -P, a user's follower.py or random.py is not imported in place of the installed module."""
DSG_COMMAND = (*PYTHON_COMMAND, "dsg")
SINGLE_THREAD_ENVIRONMENT = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""The matrices are tiny, so BLAS thread pools only slow start-up and compete for cores."""
FILE_DESCRIPTOR_LIMIT = 10_240

_PORT_VARIABLE = "DSG_SUPERVISOR_PORT"


class Supervisor:
    """The parent's end of the connections. Children started with `environment` exit when it is closed."""

    def __init__(self) -> None:
        self._sockets = contextlib.ExitStack()
        self._listener = self._sockets.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._listener.settimeout(0.05)
        self.environment = {_PORT_VARIABLE: str(self._listener.getsockname()[1])}

    def receive_message(self) -> str:
        """Return the message that a child passed to `watch_supervisor`, or raise TimeoutError."""
        connection, _ = self._listener.accept()
        return self._sockets.enter_context(connection).recv(200).decode()

    def close(self) -> None:
        self._sockets.close()


class ChildProcess:
    """A supervised Python module in a process of its own. Leaving the `with` block stops it gracefully."""

    def __init__(self, module: str, arguments: Sequence[str] = (), **popen_options: Any) -> None:
        self._supervisor = Supervisor()
        command = [*PYTHON_COMMAND, module, *arguments]
        environment = os.environ | self._supervisor.environment
        self.process: subprocess.Popen[bytes] = subprocess.Popen(command, env=environment, **popen_options)

    def wait_for_message(self) -> str:
        """Return the child's start-up message, or an empty string if it exits first."""
        while self.process.poll() is None:
            with contextlib.suppress(TimeoutError, ConnectionError):
                return self._supervisor.receive_message()
        return ""

    def wait_for_exit(self, timeout: float | None) -> None:
        """Wait up to `timeout` seconds for the child to exit. A timeout is not an error."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout)

    def stop(self, timeout: float = SHUTDOWN_TIMEOUT) -> None:
        """Ask the child to exit, and kill it after `timeout` seconds."""
        try:
            self._supervisor.close()
            self.wait_for_exit(timeout)
        finally:
            self.process.kill()
            self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def watch_supervisor(message: str = "", timeout: float = SHUTDOWN_TIMEOUT) -> bool:
    """In a child, send `message` to the supervisor, and raise SIGTERM when the supervisor closes.

    Args:
        message: What `ChildProcess.wait_for_message` returns in the parent.
        timeout: Seconds from that SIGTERM until the process exits without cleanup.

    Returns:
        Whether this process has a supervisor.
    """
    if (port := os.environ.pop(_PORT_VARIABLE, None)) is None:
        return False
    try:
        connection = socket.create_connection(("127.0.0.1", int(port)))
        connection.sendall(message.encode())
    except ConnectionError:
        sys.exit(0)

    def exit_on_disconnect() -> None:
        with contextlib.suppress(OSError):
            connection.recv(1)
        if hasattr(signal, "pthread_kill"):  # This also interrupts a blocked main thread.
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        else:
            signal.raise_signal(signal.SIGTERM)
        time.sleep(timeout)
        os._exit(1)

    threading.Thread(target=exit_on_disconnect, daemon=True).start()
    return True


def initialize_worker() -> None:
    """Set up a child that needs no graceful shutdown: it ignores Ctrl-C, and exits with its supervisor."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_garbage_collector()
    watch_supervisor(timeout=0)


def raise_file_descriptor_limit() -> None:
    """Raise the soft limit on open files. Each run needs several, and the default on macOS is 256."""
    if sys.platform != "win32":
        import resource

        soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        requested_limit = (
            FILE_DESCRIPTOR_LIMIT if hard_limit == resource.RLIM_INFINITY else min(FILE_DESCRIPTOR_LIMIT, hard_limit)
        )
        if 0 <= soft_limit < requested_limit:
            resource.setrlimit(resource.RLIMIT_NOFILE, (requested_limit, hard_limit))


def count_cores() -> int:
    """Return the number of usable cores, which respects CPU affinity and cgroup limits."""
    import loky

    return int(loky.cpu_count())


def create_process_pool(worker_count: int) -> Any:
    """Create a supervised loky executor. Its workers accept classes from a notebook, and do not rerun `__main__`."""
    import loky

    supervisor = Supervisor()
    environment = supervisor.environment | SINGLE_THREAD_ENVIRONMENT | {"PYTHONSAFEPATH": "1"}
    pool = loky.ProcessPoolExecutor(worker_count, initializer=initialize_worker, env=environment)
    weakref.finalize(pool, supervisor.close).atexit = False
    return pool
