"""The harness of the benchmarks: trials over seeds, their statistics, tuning, and measurement of time and memory."""

import atexit
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from pathlib import Path
from time import perf_counter, process_time
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import psutil

from dsg.processes import DSG_COMMAND, count_cores, create_process_pool
from scenarios.arrays import Floats
from scenarios.errors import InputNote

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

FIRST_TUNING_SEED = 1000
"""Results are reported on seeds from 0, so hyperparameters are tuned on disjoint seeds."""
STEP_FACTOR = 1.4
MAX_STEP_COUNT = 4
MIN_Z_SCORE = 2.0
"""A step is accepted if it lowers the mean loss by this many standard errors of the paired difference."""

type Measures = Mapping[str, Any]
"""Measured values by name. Each is a number, or an array with one number per trial."""

type BenchmarkRows = Iterator[tuple[str, Measures]]
"""The output of a benchmark: the description of each case, and its measures."""

_get_process_pool = cache(create_process_pool)
atexit.register(_get_process_pool.cache_clear)  # loky's finalizer fails if it runs during module teardown.


@dataclass(frozen=True)
class BenchmarkOptions:
    """The options of `dsg benchmark`.

    Attributes:
        quick: Whether to run at the smallest size, as a smoke test. A comparison of two sizes then uses one for both.
        cases_directory: Additional cases for the `cold` benchmark, one per subdirectory.
        baseline_python: The interpreter of another installation of dsg, for the `posterior` benchmark.
    """

    quick: bool = False
    cases_directory: Path | None = None
    baseline_python: Path | None = None

    def select_size[Size](self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def select_cases[Case](self, cases: Iterable[Case]) -> list[Case]:
        """Return all `cases`, or only the first in a quick run."""
        return list(cases)[: self.select_size(None, 1)]

    def run_trials(
        self, trial: Callable[..., Measures], count: int, *arguments: object, start: int = 0, is_timed: bool = False
    ) -> dict[str, Any]:
        """Call `trial(seed, *arguments)` for `count` seeds from `start`, or for one seed in a quick run.

        The trials run on all cores. If `is_timed`, they run one at a time in this process instead.

        Returns:
            Each measure's values, in the order of the seeds.
        """
        map_seeds = map if is_timed or self.quick else _get_process_pool(count_cores()).map
        seeds = self.select_cases(range(start, start + count))
        trials = list(map_seeds(partial(_call_without_notes, trial, arguments), seeds))
        return {name: np.array([measures[name] for measures in trials], float) for name in trials[0]}

    def run_isolated(self, trial: Callable[..., Measures], *arguments: object) -> Measures:
        """Call `trial(*arguments)` in a new process, and add that process's peak memory as `megabytes`."""

        def measure_memory() -> Measures:
            measures = _call_without_notes(trial, arguments[1:], arguments[0])
            return {**measures, "megabytes": get_peak_memory_megabytes()}

        if self.quick:
            return measure_memory()
        with create_process_pool(1) as pool:
            return dict(pool.submit(measure_memory).result())


def compute_statistics(values: Any) -> dict[str, float]:
    """Return the `mean` of one measure and, if it has several trials, their count and spread."""
    samples = np.ravel(values).astype(float)
    if len(samples) == 1:
        return {"mean": samples.item()}
    return {
        "mean": samples.mean(),
        "standard_error": samples.std(ddof=1) / len(samples) ** 0.5,
        "median": float(np.median(samples)),
        "min": samples.min(),
        "max": samples.max(),
        "trials": len(samples),
    }


def format_row(description: str, statistics: Mapping[str, Mapping[str, float]]) -> str:
    """Format the single values of a case after its description, and each measure with trials on a line of its own."""
    single_values = []
    lines = []
    for name, values in statistics.items():
        texts = {key: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" for key, value in values.items()}
        if "trials" in values:
            spread = "{mean} ± {standard_error} (median {median}, {min} to {max}, n = {trials})".format_map(texts)
            lines.append(f"  {name}: {spread}")
        else:
            single_values.append(f" {name} {texts['mean']}")
    return "\n".join([f"{description}:{','.join(single_values)}", *lines])


def compare_timings(seconds: Any, reference_seconds: Any) -> Measures:
    """Return both timings and their ratio, for numbers or for arrays of trials."""
    return {"speedup": reference_seconds / seconds, "seconds": seconds, "reference_seconds": reference_seconds}


def compare_sizes(rows: Iterable[tuple[str, Measures]]) -> BenchmarkRows:
    """Add to each row its `growth`: its mean `seconds` as a multiple of the first row's."""
    first_seconds = None
    for description, measures in rows:
        seconds = np.mean(measures["seconds"])
        first_seconds = first_seconds or seconds
        yield description, {**measures, "growth": seconds / first_seconds}


def tune_hyperparameters[Hyperparameters: DataclassInstance](
    defaults: Hyperparameters,
    compute_losses: Callable[[Hyperparameters], Floats],
    options: BenchmarkOptions,
    names: Sequence[str] = (),
) -> BenchmarkRows:
    """Scale each field up or down by `STEP_FACTOR` while the loss falls significantly. No file is modified.

    Args:
        defaults: The initial hyperparameters.
        compute_losses: Returns one loss per game, on the same games for all hyperparameters.
        options: The benchmark's size.
        names: The fields to tune, or all if empty.

    Yields:
        One row per field, with its default, its recommended value, and the mean loss at each value tried.
    """
    best = defaults
    best_losses = compute_losses(defaults)
    for name in options.select_cases(names or [field.name for field in fields(defaults)]):
        initial = best
        measures = {"default": getattr(defaults, name), "initial_loss": best_losses.mean()}
        for factor in options.select_cases((STEP_FACTOR, 1 / STEP_FACTOR)):
            for _ in range(options.select_size(MAX_STEP_COUNT, 1)):
                candidate = replace(best, **{name: getattr(best, name) * factor})
                losses = compute_losses(candidate)
                measures[f"loss_at_{getattr(candidate, name):.3g}"] = losses.mean()
                gains = best_losses - losses
                if gains.mean() <= MIN_Z_SCORE * gains.std() / np.sqrt(max(len(gains) - 1, 1)):
                    break
                best = candidate
                best_losses = losses
            if best is not initial:
                break
        yield f"{type(defaults).__name__}.{name}", {"recommended": getattr(best, name), **measures}


def measure_call[Result](
    function: Callable[..., Result], *arguments: object, clock: Callable[[], float] = process_time
) -> tuple[Result, float]:
    """Return the result of `function(*arguments)` and its duration in seconds, which is CPU time by default."""
    start_time = clock()
    result = function(*arguments)
    return result, clock() - start_time


class CommandResult(NamedTuple):
    seconds: float  # of wall time
    cpu_seconds: float  # of the command and its children
    megabytes: float  # the peak of its largest process, or 0 if memory is not tracked
    stdout: str
    stderr: str


def run_command(
    *arguments: object, program: Sequence[object] = DSG_COMMAND, tracks_memory: bool = False, **environment: str
) -> CommandResult:
    """Run `program` with `arguments` and additional `environment` variables. A failure raises RuntimeError."""
    start_time = perf_counter()
    start_cpu_seconds = sum(os.times()[2:4])
    megabytes = 0.0
    command = list(map(str, (*program, *arguments)))
    with psutil.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        while True:
            with contextlib.suppress(subprocess.TimeoutExpired):
                outputs = process.communicate(timeout=0.02 if tracks_memory else None)
                break
            with contextlib.suppress(psutil.Error):
                megabytes = max(megabytes, *map(get_peak_memory_megabytes, [process, *process.children(True)]))
    stdout, stderr = (output.decode(errors="replace") for output in outputs)
    if process.returncode:
        raise RuntimeError(f"{command[0]} exited with status {process.returncode}: {stderr}")
    cpu_seconds = sum(os.times()[2:4]) - start_cpu_seconds
    return CommandResult(perf_counter() - start_time, cpu_seconds, megabytes, stdout, stderr)


@contextlib.contextmanager
def create_temporary_directory() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def get_peak_memory_megabytes(process: psutil.Process | None = None) -> float:
    """Return the peak resident size of `process` (default: this one), or its current size if no peak is reported."""
    if sys.platform == "darwin" and process is None:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS counts bytes.
    process = process or psutil.Process()
    with contextlib.suppress(OSError):
        if peak := re.search(rb"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_bytes()):  # Linux
            return int(peak[1]) / 2**10
    memory = process.memory_info()
    return float(getattr(memory, "peak_wset", memory.rss)) / 2**20  # `peak_wset` is specific to Windows.


def _call_without_notes(trial: Callable[..., Measures], arguments: Sequence[object], first: object) -> Measures:
    with warnings.catch_warnings(action="ignore", category=InputNote):
        return trial(first, *arguments)
