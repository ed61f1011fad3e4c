"""Benchmarks of speed, memory, exactness and regret. A speed target is a ratio of two timings from the same run."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

BENCHMARKS = {
    "runs": "dsg.benchmarks.planning:benchmark_full_runs",
    "cold": "dsg.benchmarks.planning:benchmark_cold_plans",
    "agreement": "dsg.benchmarks.planning:benchmark_solver_agreement",
    "states": "dsg.benchmarks.planning:benchmark_state_count",
    "discounted": "dsg.benchmarks.planning:benchmark_policy_iteration",
    "length": "dsg.benchmarks.planning:benchmark_run_length",
    "latency": "dsg.benchmarks.planning:benchmark_posterior_latency",
    "payoffs": "dsg.benchmarks.planning:benchmark_payoff_tables",
    "history": "dsg.benchmarks.planning:benchmark_history_length",
    "ranges": "dsg.benchmarks.calibration:benchmark_interval_coverage",
    "people": "dsg.benchmarks.bayesian:benchmark_behavioral_plans",
    "fits": "dsg.benchmarks.bayesian:benchmark_goodness_of_fit",
    "memory": "dsg.benchmarks.memory:benchmark_memory_attackers",
    "memory-learners": "dsg.benchmarks.memory:benchmark_online_learners",
    "recurring": "dsg.benchmarks.bayesian:benchmark_recurring_regret",
    "types": "dsg.benchmarks.follower_types:benchmark_type_count",
    "coverage-agreement": "dsg.benchmarks.coverage:benchmark_coverage_agreement",
    "coverage-budgets": "dsg.benchmarks.coverage:benchmark_coverage_budgets",
    "coverage-speed": "dsg.benchmarks.coverage:benchmark_against_highs",
    "coverage-sites": "dsg.benchmarks.coverage:benchmark_site_count",
    "coverage-steps": "dsg.benchmarks.bayesian:benchmark_coverage_latency",
    "clinch": "dsg.benchmarks.bayesian:benchmark_clinch_regret",
    "park": "dsg.benchmarks.bayesian:benchmark_value_gap",
    "refit-posterior": "dsg.benchmarks.bayesian:benchmark_exploration_tuning",
    "logs-departures": "dsg.benchmarks.patrol_plans:benchmark_gain_by_config",
    "logs-misspecified": "dsg.benchmarks.patrol_plans:benchmark_misspecified_parks",
    "logs-lasts": "dsg.benchmarks.patrol_plans:benchmark_duration_estimates",
    "logs-held-out": "dsg.benchmarks.patrol_plans:benchmark_holdout_verdicts",
    "refit-logs": "dsg.benchmarks.patrol_plans:benchmark_risk_tuning",
    "logs-gain": "dsg.benchmarks.patrol_plans:benchmark_gain_by_size",
    "logs-others": "dsg.benchmarks.patrol_plans:benchmark_gain_by_attacker",
    "logs-speed": "dsg.benchmarks.patrol_plans:benchmark_roster_time",
    "fixes": "dsg.benchmarks.patrol_plans:benchmark_fix_reading",
    "routes-gain": "dsg.benchmarks.routing:benchmark_route_gain",
    "routes-exact": "dsg.benchmarks.routing:benchmark_against_exact_routes",
    "routes-pyvrp": "dsg.benchmarks.routing:benchmark_against_pyvrp",
    "routes-foreseen": "dsg.benchmarks.routing:benchmark_predictability",
    "routes-travel": "dsg.benchmarks.routing:benchmark_daily_travel",
    "routes-speed": "dsg.benchmarks.routing:benchmark_routing_time",
    "startup": "dsg.benchmarks.processes:benchmark_startup",
    "wire": "dsg.benchmarks.processes:benchmark_wire_protocol",
    "journal": "dsg.benchmarks.processes:benchmark_journal",
    "watch": "dsg.benchmarks.processes:benchmark_watch",
    "checkpoints": "dsg.benchmarks.processes:benchmark_checkpoints",
    "workers": "dsg.benchmarks.processes:benchmark_workers",
    "followers": "dsg.benchmarks.processes:benchmark_followers",
    "room": "dsg.benchmarks.processes:benchmark_classroom",
}

type BenchmarkRows = Iterator[tuple[str, str]]
"""The output of a benchmark: the description of each measurement, and its formatted result."""


@dataclass(frozen=True)
class BenchmarkOptions:
    """The options of `dsg benchmark`.

    Attributes:
        quick: Whether to run at the smallest size, as a smoke test. A comparison of two sizes then uses one for both.
        cases_directory: Additional cases for the `cold` benchmark, one per subdirectory.
    """

    quick: bool = False
    cases_directory: Path | None = None

    def select_size[Size](self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def select_seeds(self, full_count: int, quick_count: int = 1, start: int = 0) -> range:
        return range(start, start + self.select_size(full_count, quick_count))
