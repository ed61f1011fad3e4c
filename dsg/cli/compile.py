"""The handler of `dsg compile`.

numba infers a kernel's types only from a call, so this runs a small instance of each workload.
"""

import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import as_completed
from pathlib import Path

import dsg
from dsg.cli import progress
from dsg.cli.display import print_json, print_line
from dsg.cli.progress import track_progress
from dsg.patrol.simulator import write_example
from dsg.processes import count_cores, create_process_pool
from dsg.runs.defaults import FOLLOWERS
from dsg.runs.scoring import has_response_model
from scenarios import jit
from scenarios.errors import InputNote, RunError

TABULAR_GAME = "random:layers=1-2"
COVERAGE_GAME = "park:sites=4,teams=2,periods=3"
POACHING_GAME = "poaching:months=2,budget=2"
STATE_FEATURES_GAME = "inspection"
HIGH_DIMENSIONAL_GAME = "random:layers=1,n=2,m=200,p=12"
BUDGETED_GAME = f"{COVERAGE_GAME},budget=3"


def _warm_up_learner(game: str, learner: str) -> None:
    for follower in ("myopic", "noisy:rate=0.3"):
        dsg.plan(game, dsg.run(game, learner, follower, episodes=8), learner=learner)


def _warm_up_solvers(game: str) -> None:
    for follower in (*filter(has_response_model, FOLLOWERS), "adversarial:slack=0.1"):
        dsg.run(game, "random", follower, episodes=1)


def _warm_up_optimistic_learner() -> None:
    _warm_up_learner(TABULAR_GAME, "optimistic")


def _warm_up_tabular_games() -> None:
    _warm_up_learner(TABULAR_GAME, "posterior")
    dsg.run(POACHING_GAME, "posterior", "ftl", episodes=8)
    _warm_up_solvers(POACHING_GAME)
    dsg.solve(STATE_FEATURES_GAME)
    dsg.run(HIGH_DIMENSIONAL_GAME, "posterior", episodes=4)


def _warm_up_coverage_games() -> None:
    for game in (COVERAGE_GAME, BUDGETED_GAME):
        _warm_up_learner(game, "posterior")
        _warm_up_solvers(game)


def _warm_up_patrol_planning() -> None:
    with tempfile.TemporaryDirectory() as name:
        park = Path(name)
        team_count = write_example(park, sites=9, seed=0)
        game = dsg.from_sites(park / "sites.csv", teams=team_count, harm={"rhinos": 1}, catch=1)
        for posts, route_range in ((None, None), (park / "posts.csv", "5km")):
            dsg.plan(
                game, patrols=park / "patrols.csv", incidents=park / "incidents.csv", posts=posts, range=route_range
            )


WARMUP_WORKLOADS = (
    _warm_up_optimistic_learner,
    _warm_up_coverage_games,
    _warm_up_tabular_games,
    _warm_up_patrol_planning,
)
"""In descending order of duration. A test checks that together they call every kernel."""


def handle_compile(arguments: Namespace) -> None:
    """Run all warmup workloads in parallel, which compiles and caches their kernels."""
    progress.configure_logging("compile")
    used_kernels: set[str] = set()
    compiled_kernels: set[str] = set()
    pool = create_process_pool(min(count_cores(), len(WARMUP_WORKLOADS)))
    try:
        with track_progress("parts", len(WARMUP_WORKLOADS)) as report_progress:
            futures = [pool.submit(_run_workload, workload) for workload in WARMUP_WORKLOADS]
            for completed_count, future in enumerate(as_completed(futures), 1):
                kernels = future.result()
                used_kernels.update(kernels)
                compiled_kernels.update(name for name, was_compiled in kernels.items() if was_compiled)
                report_progress(completed_count)
    finally:
        pool.shutdown(kill_workers=True)
    directory = jit.get_cache_directory()
    if arguments.json:
        print_json({"folder": str(directory), "kernels": sorted(used_kernels), "compiled": len(compiled_kernels)})
    else:
        compiled_count = len(compiled_kernels) or "none"
        print_line(
            f"{len(used_kernels)} kernels are cached in {directory}; {compiled_count} of them had to be compiled."
        )


def _run_workload(workload: Callable[[], None]) -> dict[str, bool]:
    """Run `workload`, and return whether each kernel that it used had to be compiled."""
    jit.issued_warnings.add(jit.COMPILATION_NOTICE)
    with warnings.catch_warnings(action="ignore", category=InputNote):
        workload()
    if jit.cache_errors:
        raise RunError(f"the compiled code cannot be cached: {jit.cache_errors[0]}")
    return jit.get_used_kernels()
