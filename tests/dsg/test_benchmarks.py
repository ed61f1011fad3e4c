"""The benchmark harness, and every benchmark at its quick size."""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

from dsg.benchmarks import BENCHMARKS
from dsg.benchmarks.interfaces import FEATURES, Workload, generate_pricing_game
from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    compare_sizes,
    compute_statistics,
    format_row,
    run_command,
    tune_hyperparameters,
)
from scenarios.specs import Spec

UPPER_BOUNDS = {
    "agreement": {"disagree": 0, "not certified": 0},
    "cold": {"difference": 1e-3},
    "coverage-agreement": {"difference_from_lps": 1e-9, "difference_from_table_game": 1e-9},
    "checkpoints": {"changed_commitments": 0},
    "routes-gain": {"violations": 0},
}
CHILD_PROCESS_BENCHMARKS = ("startup", "checkpoints", "watch", "room")
"""These measure the start-up or the CPU time of their child processes."""


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.fresh_interpreter] * (name in CHILD_PROCESS_BENCHMARKS))
        for name in BENCHMARKS
        if name != "posterior"
    ],
)
def test_quick_benchmark_reports_finite_numbers(name):
    benchmark = Spec(name).resolve_factory("benchmark", BENCHMARKS)
    with ThreadPoolExecutor() as pool:  # A browser test may have left an event loop in this thread.
        rows = pool.submit(lambda: list(benchmark(BenchmarkOptions(quick=True)))).result()
    assert rows
    for _, measures in rows:
        assert measures and all(np.isfinite(values).all() for values in measures.values()), measures
        assert all(measures[key] <= bound for key, bound in UPPER_BOUNDS.get(name, {}).items()), measures


def test_posterior_has_the_same_regret_as_its_own_installation(run_in_process):
    output = run_in_process("benchmark", "posterior", "--quick", "--baseline", sys.executable, "--json").out
    (measures,) = json.loads(output).values()
    assert measures["regret_difference"] == {"mean": 0}
    assert measures["speedup"]["mean"] > 0 and measures["baseline_megabytes"]["mean"] > 20


def test_pricing_game_has_91_prices_and_1395_states():
    game = generate_pricing_game(60).game
    assert (len(game.leader_actions), len(game.states)) == (91, 1395)


def test_every_command_of_the_interface_table_is_valid(run_in_process):
    workload = Workload(1)
    workload.write_inputs()
    for feature in FEATURES.values():
        # The others start daemons or workers, which have tests of their own.
        if feature.command and feature.command.split()[0] not in ("run", "experiment", "plan"):
            run_in_process(*workload.format_command(feature.command))


def test_trials_run_in_workers_in_the_order_of_their_seeds():
    trials = BenchmarkOptions().run_trials(lambda seed, k: {"power": seed**k, "pid": os.getpid()}, 4, 2, start=1)
    assert trials["power"].tolist() == [1, 4, 9, 16] and os.getpid() not in trials["pid"]


def test_row_shows_single_values_and_statistics_of_trials():
    statistics = {"speedup": compute_statistics(3100.4), "regret": compute_statistics([1, 2, 6])}
    # The sample variance is 7, so the standard error is √(7/3).
    assert format_row("case", statistics) == "case: speedup 3,100\n  regret: 3 ± 1.528 (median 2, 1 to 6, n = 3)"


def test_growth_is_relative_to_the_first_size():
    rows = compare_sizes([("small", {"seconds": [1, 3]}), ("large", {"seconds": 30})])
    assert [measures["growth"] for _, measures in rows] == [1, 15]


def test_tuning_moves_only_the_field_that_lowers_the_loss():
    @dataclass
    class Constants:
        rate: float = 1.96
        unused: float = 1.0

    rows = tune_hyperparameters(Constants(), lambda constants: np.full(3, abs(constants.rate - 1)), BenchmarkOptions())
    assert [measures["recommended"] for _, measures in rows] == pytest.approx([1, 1])


def test_failed_command_raises_with_its_error_message():
    with pytest.raises(RuntimeError, match="status 1: invalid"):
        run_command("raise SystemExit('invalid')", program=(sys.executable, "-c"))
