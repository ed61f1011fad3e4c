import asyncio
import gc
import os
import shutil
import signal
import subprocess

import pytest
import structlog
from fork_server import enable_forking, start_server, write_client_script
from hypothesis import settings
from pages import CHROMIUM_FLAGS, CHROMIUM_PROGRAMS, open_page
from support import DSG, find_free_endpoint

from dsg.cli.main import main
from dsg.startup import tune_garbage_collector

MEMORY_DIRECTORY = "/dev/shm"
MIN_FREE_MEMORY_BYTES = 2**31

tune_garbage_collector()
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job would ignore it, in children too.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "fresh_interpreter: start dsg commands anew, and not through the fork server")
    # On a disk, each fsync, truncation and deletion can wait for milliseconds, and the tests make thousands.
    if os.path.isdir(MEMORY_DIRECTORY) and shutil.disk_usage(MEMORY_DIRECTORY).free > MIN_FREE_MEMORY_BYTES:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY_DIRECTORY)


def pytest_sessionstart(session):
    """Compile all kernels once, so that no test times out on compilation. Setting DSG_COMPILED skips this."""
    if "DSG_COMPILED" not in os.environ:
        os.environ["DSG_COMPILED"] = subprocess.run([*DSG, "compile", "--json"], capture_output=True, text=True).stdout
    if session.config.getoption("numprocesses", None):  # The xdist workers share one fork server.
        start_server()


def pytest_collection_finish():
    """Exclude the imported modules and the collected tests from later garbage collections."""
    gc.freeze()


@pytest.fixture(autouse=True)
def use_fork_server(request, monkeypatch):
    """Fork dsg commands, except in a test of imports, interpreter exit or the process tree."""
    if not request.node.get_closest_marker("fresh_interpreter"):
        enable_forking(monkeypatch.setattr)


@pytest.fixture(autouse=True)
def use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def reset_logging():
    """Reset structlog, whose configuration decides where warnings go and outlives `capture_logs`."""
    structlog.reset_defaults()


@pytest.fixture(scope="session")
def forking_script(tmp_path_factory):
    """The path of a `dsg` executable that uses the fork server, for shell scripts and pseudoterminals."""
    return write_client_script(tmp_path_factory.mktemp("bin"))


@pytest.fixture
def endpoint(request):
    return getattr(request, "param", None) or find_free_endpoint()


@pytest.fixture
def spawn(tmp_path):
    """Return a function that starts a dsg command, with its stderr in `process.log`. Teardown kills the processes."""
    processes = []

    def start_process(*arguments, program=DSG, **options):
        log = tmp_path / f"stderr-{len(processes)}.txt"
        with log.open("w") as file:
            process = subprocess.Popen(
                [*program, *map(str, arguments)], stdout=subprocess.PIPE, stderr=file, text=True, **options
            )
        process.log = log
        processes.append(process)
        return process

    yield start_process
    for process in processes:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture
def run_in_process(capfd):
    """Return a function that runs a command in the test process, and returns its output and its daemons'."""

    def run_main(*arguments, status=0):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        capfd.readouterr()
        try:
            exit_status = main(list(map(str, arguments)))
        finally:
            structlog.reset_defaults()
            for number, handler in handlers.items():
                signal.signal(number, handler)
        output = capfd.readouterr()
        assert exit_status == status, output.err
        return output

    return run_main


@pytest.fixture(scope="session")
def chromium():
    """The browser, which starts once per process, and Playwright's event loop."""
    path = next(filter(None, map(shutil.which, CHROMIUM_PROGRAMS)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)
        yield browser, (loop := asyncio.get_running_loop())
        asyncio._set_running_loop(loop)
        browser.close()


@pytest.fixture(scope="module")
def browser(chromium):
    """Playwright needs its loop marked as running, and `asyncio.run` in another module needs no loop marked."""
    browser, loop = chromium
    asyncio._set_running_loop(loop)
    yield browser
    for context in browser.contexts:
        context.close()
    asyncio._set_running_loop(None)


@pytest.fixture(scope="module")
def tab(browser):
    return open_page(browser, "about:blank")
