"""Execution of a sweep's runs, in local worker processes or on a Dask cluster."""

import contextlib
import hashlib
import json
import logging
import os
import sys
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PureWindowsPath
from time import monotonic, sleep
from typing import Any

import numpy as np
import structlog

import dsg
from dsg.io.games import BUILT_IN_GAMES, load
from dsg.processes import create_process_pool
from dsg.runs.defaults import derive_follower_seed
from dsg.runs.run import PlayerSpec
from dsg.runs.scoring import InformedBaseline, compute_running_mean
from follower.behaviors.strategic import ConsistentFollower
from leader.session import get_step_messages
from leader.welcome import create_welcome
from protocol.journal import StepRecord
from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError, InputNote, RunError
from scenarios.model.game import Scenario
from scenarios.specs import Spec, format_error, format_full_traceback, get_parameters

MAX_CURVE_POINTS = 200
LABEL_COLUMNS = ("game", "learner", "follower", "episodes", "epsilon", "solver", "seed")
METRIC_NAMES = (
    "average_reward",
    "hindsight_reward",
    "average_regret",
    "commitment_regret",
    "mistakes",
    "contradictions",
    "informed_regret",
    "follower_payoff",
)
CURVE_METRIC_NAMES = ("informed_regret", "average_regret", "commitment_regret", "average_reward", "follower_payoff")
"""The metrics that are also stored as curves over the steps."""

type FileContents = dict[str, bytes]
"""File contents by POSIX path, relative to the sweep's directory."""

type RunResultIterator = Iterator[tuple[RunConfig, dict[str, Any]]]
_EXECUTION_LOCK = threading.Lock()


@dataclass(frozen=True)
class RunConfig:
    """The settings and input files of one run in a sweep."""

    game: str
    learner: str = "optimistic"
    follower: str = "myopic"
    episodes: int = 20
    epsilon: float | str | None = None
    solver: str = "auto"
    seed: int = 0
    known_payoffs: bool = False
    unknown: str | None = None
    files: FileContents = field(default_factory=dict, compare=False, repr=False)
    base_directory: str = field(default="", compare=False, repr=False)  # resolves relative paths in specs
    python_objects: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)  # override the specs

    def __str__(self) -> str:
        return f"{self.learner} against {self.follower} on {self.game}"

    @property
    def labels(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LABEL_COLUMNS}

    @property
    def cache_key(self) -> str:
        """A hash of all inputs that determine the result: the settings, the file contents and the version of dsg."""
        contents = sorted((name, _compute_digest(data)) for name, data in self.files.items())
        inputs = [self.labels, self.known_payoffs, self.unknown, contents, dsg.__version__]
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:24]

    def load_scenario(self, directory: Path) -> Scenario:
        """Load the run's game, resolving a relative path against `directory`."""
        if self.game.partition(":")[0] not in BUILT_IN_GAMES or "game" in self.python_objects:
            return load(self.python_objects.get("game") or directory / self.game)
        game = Spec.parse(self.game)
        if "seed" in get_parameters(game.resolve_factory("game", BUILT_IN_GAMES)):
            game.options.setdefault("seed", str(self.seed))  # The run's seed also seeds a random game.
        return load(str(game))

    def resolve_player(self, role: str, directory: Path) -> PlayerSpec:
        """Return the object or spec for `role` (`learner` or `follower`), with paths resolved against `directory`."""
        return self.python_objects.get(role) or str(Spec.parse(getattr(self, role)).resolve_paths(directory))


def execute_run(config: RunConfig) -> dict[str, Any]:
    """Execute one run, and return its summary and curves, or its `error` and `traceback`."""
    directory = Path(config.base_directory)
    try:
        with (
            _unpack_files(config) if config.files else contextlib.nullcontext(directory) as directory,
            contextlib.redirect_stdout(sys.stderr),
            warnings.catch_warnings(action="ignore", category=InputNote),
        ):
            return _compute_run_result(config, directory)
    except (Exception, SystemExit) as error:
        # Strip the temporary directory, so that paths match those in the sweep.
        path_prefix = f"{directory}{os.sep}" if config.files else ""
        return {
            "error": format_error(error).replace(path_prefix, ""),
            "traceback": format_full_traceback(error).replace(path_prefix, ""),
        }


def execute_locally(configs: Sequence[RunConfig], worker_count: int) -> RunResultIterator:
    """Yield each config with its result, in order of completion. A run that crashes its worker is retried once.

    Each worker has a separate pool, so that a crash affects no other run.
    """
    pending = deque(configs)
    running: dict[Future[dict[str, Any]], tuple[RunConfig, Any]] = {}
    retried: set[RunConfig] = set()
    idle_pools: list[Any] = []  # referenced so that their supervisors stay open while the workers exit

    def submit_next(pool: Any) -> None:
        if pending:
            pool = pool or create_process_pool(1)
            config = pending.popleft()
            running[pool.submit(execute_run, config)] = (config, pool)
        elif pool is not None:
            pool.shutdown(wait=False)
            idle_pools.append(pool)

    try:
        for _ in range(worker_count):
            submit_next(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                config, pool = running.pop(future)
                has_crashed = isinstance(future.exception(), BrokenExecutor)
                should_retry = has_crashed and config not in retried
                if should_retry:
                    retried.add(config)
                    pending.appendleft(config)
                submit_next(None if has_crashed else pool)
                if not should_retry:
                    yield (
                        config,
                        {"error": "its worker process died twice"} if has_crashed else _get_future_result(future),
                    )
    finally:
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)


def execute_on_dask(configs: Sequence[RunConfig], scheduler: str) -> RunResultIterator:
    """Yield each config with its result from the Dask cluster at `scheduler`, whose workers need only dsg installed."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask; install this project with its extra: pip install '.[dask]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with (
        _silence_logger("distributed"),
        _silence_logger("distributed.client"),
        client,
    ):  # The child logger sets its own level.
        futures = {client.submit(_execute_run_exclusively, config, pure=False): config for config in configs}
        try:
            for future in _iter_completed_futures(as_completed(futures, loop=client.loop), client):
                was_killed = isinstance(future.exception(), KilledWorker)
                result = (
                    {"error": "every worker that started the run died"} if was_killed else _get_future_result(future)
                )
                yield futures.pop(future), result
        except ConnectionError, CancelledError:
            raise RunError(
                f"lost the Dask scheduler at {scheduler}, with {len(futures):,} runs remaining; "
                "rerun the command to resume"
            ) from None


@cache
def _compute_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@contextmanager
def _unpack_files(config: RunConfig) -> Iterator[Path]:
    """Yield a temporary base directory with the config's files in their original layout.

    The modules that are imported from there are unloaded afterward, since a Dask worker outlives edits to them.
    """
    module_names = set(sys.modules)
    with tempfile.TemporaryDirectory(prefix="dsg-run-") as temporary_directory:
        root = Path(temporary_directory).resolve()
        depth = max(name.split("/").count("..") for name in config.files)
        parts = PureWindowsPath(config.base_directory).parts  # It may be from another operating system.
        directory = root.joinpath(*parts[len(parts) - depth :])
        directory.mkdir(parents=True, exist_ok=True)
        for name, data in config.files.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(data)
        try:
            yield directory
        finally:
            for name in sys.modules.keys() - module_names:
                if root.name in repr(getattr(sys.modules[name], "__spec__", None)):  # its file, or its search path
                    del sys.modules[name]
            sys.path[:] = [entry for entry in sys.path if root.name not in str(entry)]


def _compute_run_result(config: RunConfig, directory: Path) -> dict[str, Any]:
    scenario = config.load_scenario(directory)
    learner = config.resolve_player("learner", directory)
    follower = config.resolve_player("follower", directory)
    settings = {name: getattr(config, name) for name in ("episodes", "seed", "epsilon", "solver", "known_payoffs")}
    result = dsg.run(scenario, learner, follower, unknown=config.unknown, **settings)
    if not (answered_steps := [step for step in result.steps if not step.missed]):
        raise RunError("the follower answered no step")
    series = {"average_reward": result.rewards}
    if result.summary["average_regret"] is not None:
        series["average_regret"] = result.regrets
        # Against `myopic`, the informed regret has the same definition, and is already computed.
        series["commitment_regret"] = (
            result.informed_regrets
            if config.follower == "myopic"
            else _compute_commitment_regrets(config, scenario, answered_steps)
        )
    if result.summary["informed_regret"] is not None:
        series["informed_regret"] = result.informed_regrets
    if result.summary["follower_payoff"] is not None:
        series["follower_payoff"] = result.follower_payoffs
    means = result.summary | {name: float(values.mean()) for name, values in series.items()}
    indices = _select_curve_indices(len(answered_steps))
    return {
        "summary": {name: means.get(name) for name in METRIC_NAMES},
        "steps": [answered_steps[index].seq for index in indices],
        "curves": {name: compute_running_mean(values)[indices].tolist() for name, values in series.items()},
    }


def _select_curve_indices(step_count: int) -> Ints:
    """Return at most `MAX_CURVE_POINTS` indices of steps, half spaced evenly and half logarithmically."""
    if step_count <= MAX_CURVE_POINTS:
        return np.arange(step_count)
    count = MAX_CURVE_POINTS // 2
    steps = np.append(np.geomspace(1, step_count, count), np.linspace(0, step_count, count + 1)[1:])
    return np.unique(steps.round().astype(int) - 1)


def _compute_commitment_regrets(config: RunConfig, scenario: Scenario, steps: list[StepRecord]) -> Floats:
    """Compute each commitment's regret against the best response under the follower's θ at that step.

    Unlike the average regret, this excludes gains and losses from the follower's response errors. For
    `consistent`, θ is one that explains all of its responses.
    """
    if config.follower == "consistent" and scenario.theta is not None:
        game = scenario.game
        follower = ConsistentFollower(create_welcome(game, "", None), scenario.theta, game)
        for step in steps:
            follower.respond(get_step_messages(step, game)[0])
        scenario = replace(scenario, theta=follower.theta)
    has_changing_theta = config.follower.partition(":")[0] in ("switching", "drifting")
    baseline = InformedBaseline(
        scenario, config.follower if has_changing_theta else "myopic", derive_follower_seed(config.seed)
    )
    return np.array([baseline.evaluate_step(step)[0] for step in steps])


def _get_future_result(future: Any) -> dict[str, Any]:
    """Return the future's result. `execute_run` catches its own errors, so an exception is from serialization."""
    error = future.exception()
    return {"error": f"{type(error).__name__}: {error}"} if error else future.result()


def _iter_completed_futures(completions: Any, client: Any) -> Iterator[Any]:
    """Yield futures as they complete, and log a warning whenever the cluster is left without workers."""
    is_without_workers = False
    next_check_time = 0.0
    address = client.scheduler.address
    while not completions.is_empty():
        if client.status != "running":
            raise ConnectionError
        if completions.has_ready():
            yield next(completions)
            continue
        if monotonic() > next_check_time:
            next_check_time = monotonic() + 1
            was_without_workers = is_without_workers
            is_without_workers = not _has_workers(client)
            if is_without_workers and not was_without_workers:
                structlog.get_logger().warning(f"waiting for workers; start some with: dask worker {address}")
        sleep(0.02)


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except OSError, RuntimeError, AttributeError:  # The type depends on the stage of the client's shutdown.
        raise ConnectionError from None


@contextmanager
def _silence_logger(name: str) -> Iterator[None]:
    """Suppress the logger `name`, to which Dask writes a traceback for each task that a lost connection cancels.

    Dask's thread can still log after the client has closed, so the level is not restored after an exception.
    """
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    yield
    logger.setLevel(level)


def _execute_run_exclusively(config: RunConfig) -> dict[str, Any]:
    """Call `execute_run` under a lock, since it changes sys.stdout and the warning filters, which threads share."""
    with _EXECUTION_LOCK:
        return execute_run(config)
