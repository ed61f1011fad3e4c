"""The gain, interval coverage and speed of plans from patrol logs, evaluated against simulated ground truth.

Some of the simulated parks violate the risk model's assumptions.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.spatial import KDTree

import dsg
from dsg.benchmarks.measurement import (
    FIRST_TUNING_SEED,
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    compare_sizes,
    create_temporary_directory,
    run_command,
    tune_hyperparameters,
)
from dsg.io.geo.site_geometry import get_site_geometry
from dsg.patrol.planning import build_baselines
from dsg.patrol.records.aggregation import MonthlyRecords
from dsg.patrol.records.logs import read_logs
from dsg.patrol.risk.attackers import AttackerSample
from dsg.patrol.risk.fitting import fit_risk_model
from dsg.patrol.risk.predictor import RiskHyperparameters
from dsg.patrol.risk.validation import validate_model, widen_intervals
from dsg.patrol.simulator import (
    ATTACKER_MODELS,
    CATCH_REWARD,
    HARM_WEIGHTS,
    SIMULATION_CONFIGS,
    SITE_EFFECT_STD,
    GroundTruth,
    SimulatedLog,
    SimulatedPark,
    SimulationConfig,
    simulate_park,
    write_park,
)
from leader.planning import build_plan, compute_hedged_policy
from scenarios.arrays import Floats
from scenarios.errors import InputNote
from scenarios.model.game import Scenario
from scenarios.model.response_models import AdversarialResponse
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers, optimize_coverages
from scenarios.solvers.optimal_policy import solve_optimal_policy

DEFAULT_HYPERPARAMETERS = RiskHyperparameters()
INCIDENT_COUNTS = {25: 180, 100: 370, 1000: 1030}
"""The number of incidents in two years, by site count."""

SEED_COUNT = 30  # Seeds start at 0. The hyperparameters were tuned on seeds from 1,000.
KNOWN_DETECTION = {"one in five is found": 0.2}
"""The `detection` argument, by configuration. It is unidentifiable if attacks do not persist. No other true
parameter is given to the planner.
"""

MISSPECIFIED_SEED_COUNT = 20

simulate_small_park = partial(simulate_park, 64, incident_count=400, month_count=30, attacker="a month behind")


type ParkFactory = Callable[[int], SimulatedPark]
"""Maps a seed to a simulated park."""


class PlanTrial(NamedTuple):
    """The evaluation of one plan. A share is 0 for the previous patrols, and 1 for the optimum against the truth."""

    gain_share: float
    baseline_share: float  # of the best baseline that ignores the incidents
    is_value_covered: bool  # whether `value_range` contains the true value
    is_gain_covered: bool
    width_ratio: float  # of `gain_range` to the posterior's own interval
    is_holdout_better: bool  # whether the model predicted the held-out months clearly better than its baselines


def get_log_tables(park: SimulatedPark) -> dict[str, Any]:
    """Return the park's logs as the `patrols` and `incidents` arguments of `dsg.plan`."""

    def to_table(entries: SimulatedLog) -> dict[str, Any]:
        return {"date": entries.days.astype(str).tolist(), "site": [park.game.sites[site] for site in entries.sites]}

    return {"patrols": to_table(park.visits), "incidents": to_table(park.incidents)}


def run_plan_trial(
    park: SimulatedPark, detection: float | None = None, hyperparameters: RiskHyperparameters = DEFAULT_HYPERPARAMETERS
) -> PlanTrial:
    """Run the steps of `dsg plan` on the park's logs, and evaluate the plan against the true attacker."""
    game = park.game
    compute_value = park.ground_truth.compute_value
    months = _read_monthly_records(park)
    rng = np.random.default_rng(0)
    fit_records = partial(fit_risk_model, game, detection=detection, hyperparameters=hyperparameters)
    records, check = validate_model(months.records, get_site_geometry(game), fit_records, rng)
    sample = AttackerSample(game, fit_records(records), months.next_month, rng)
    baselines = build_baselines(game, months, game.initial_state)
    uncalibrated = build_plan(sample, compute_hedged_policy(sample, game.initial_state), game.initial_state, baselines)
    plan = widen_intervals(uncalibrated, check) if sample.is_reliable else uncalibrated
    posterior_gain = uncalibrated.baselines["as_before"].gain

    baseline_policies = baselines["as_before"], baselines["evenly"], solve_optimal_policy(game, AdversarialResponse())
    previous_value, *other_values = (compute_value(policy.strategies[0]) for policy in baseline_policies)
    value = compute_value(plan.strategy)
    gain = plan.baselines["as_before"].gain
    possible_gain = compute_best_value(park.ground_truth, plan.strategy) - previous_value
    return PlanTrial(
        gain_share=(value - previous_value) / possible_gain,
        baseline_share=(max(previous_value, *other_values) - previous_value) / possible_gain,
        is_value_covered=plan.expected_value.low <= value <= plan.expected_value.high,
        is_gain_covered=gain.low <= value - previous_value <= gain.high,
        width_ratio=(gain.high - gain.low) / (posterior_gain.high - posterior_gain.low),
        is_holdout_better=bool(check and check.verdict == "better"),
    )


def plan_coverage(park: SimulatedPark) -> Floats:
    """Return the coverage (m,) that is planned from the park's logs."""
    months = _read_monthly_records(park)
    sample = AttackerSample(
        park.game, fit_risk_model(park.game, months.records), months.next_month, np.random.default_rng(0)
    )
    coverage: Floats = compute_hedged_policy(sample, park.game.initial_state).strategies[0]
    return coverage


def estimate_attack_duration(park: SimulatedPark) -> float:
    """Return the fitted attack duration in days."""
    fit = fit_risk_model(park.game, _read_monthly_records(park).records)
    return fit.persistence_posterior.summarize_parameters(None, None)["lasts"].value


def compute_best_value(truth: GroundTruth, planned: Floats) -> float:
    """Return the best value found against `truth`, by local search from default starts and from `planned`."""
    game = truth.game
    m = len(planned)
    if truth.is_rational:
        return truth.compute_value(solve_optimal_policy(game, truth.type_mixture).strategies[0])
    uncovered, covered = truth.utilities.swapaxes(0, 1) + truth.latent_utilities[-1]
    attackers = LogitAttackers(uncovered, covered, truth.type_shares)
    candidates = [planned, *(optimize_coverages(game, attackers, None, start)[0] for start in (None, planned[None]))]
    if (
        truth.attack_duration > 1
        or truth.detection_probabilities.min() < 1
        or truth.spillover_matrix.diagonal().min() < 1
    ):

        def compute_loss(coverage: Floats) -> tuple[float, Floats]:
            value, gradient = truth.evaluate_coverage(coverage)
            return -value / CATCH_REWARD, -gradient / CATCH_REWARD

        refined = minimize(
            compute_loss,
            max(candidates, key=truth.compute_value),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * m,
            constraints=LinearConstraint(np.ones(m), ub=game.teams),
        )
        candidates.append(game.make_feasible(game.initial_state, refined.x))
    return max(map(truth.compute_value, candidates))


def simulate_benchmark_park(config: SimulationConfig, seed: int, sites: int = 144) -> SimulatedPark:
    """Simulate three years with one team per twelve sites and about four incidents per site."""
    incidents = round(600 * sites / 144)
    return simulate_park(
        sites, seed, incident_count=incidents, month_count=36, attacker="a month behind", config=config
    )


def _create_park_factory(config: SimulationConfig, options: BenchmarkOptions) -> ParkFactory:
    return partial(simulate_benchmark_park, config, sites=options.select_size(144, 24))


def _evaluate_park_plan(seed: int, make_park: ParkFactory, detection: float | None = None) -> Measures:
    trial = run_plan_trial(make_park(seed), detection)
    return trial._asdict() | {"is_baseline_better": trial.baseline_share > trial.gain_share}


def benchmark_gain_by_config(options: BenchmarkOptions) -> BenchmarkRows:
    for name in options.select_size(list(SIMULATION_CONFIGS), ["all at once"]):
        make_park = _create_park_factory(SIMULATION_CONFIGS[name], options)
        yield name, options.run_trials(_evaluate_park_plan, SEED_COUNT, make_park, KNOWN_DETECTION.get(name))


def _estimate_park_duration(seed: int, make_park: ParkFactory) -> Measures:
    return {"estimate": estimate_attack_duration(make_park(seed))}


def benchmark_duration_estimates(options: BenchmarkOptions) -> BenchmarkRows:
    for days in options.select_size((1, 10, 45), (10,)):
        make_park = _create_park_factory(SimulationConfig(attack_duration=days), options)
        yield f"attacks last {days} days", options.run_trials(_estimate_park_duration, SEED_COUNT, make_park)


def benchmark_gain_by_size(options: BenchmarkOptions) -> BenchmarkRows:
    for sites, incident_count in options.select_cases(INCIDENT_COUNTS.items()):
        for finder, first_seed in (("patrols", 0), ("anyone", SEED_COUNT)):
            make_park = partial(
                simulate_park, sites, incident_count=incident_count, is_found_by_patrols=finder == "patrols"
            )
            trials = options.run_trials(_evaluate_park_plan, SEED_COUNT, make_park, start=first_seed)
            yield f"{sites:,} sites, found by {finder}", trials


def _simulate_attacker_park(attacker: str, sites: int, seed: int) -> SimulatedPark:
    """Incidents are found by patrols for even seeds, and by anyone for odd seeds."""
    return simulate_park(
        sites, seed, incident_count=INCIDENT_COUNTS[sites], attacker=attacker, is_found_by_patrols=seed % 2 == 0
    )


def benchmark_gain_by_attacker(options: BenchmarkOptions) -> BenchmarkRows:
    for attacker in ATTACKER_MODELS[1 : options.select_size(None, 3)]:
        for sites in options.select_cases(INCIDENT_COUNTS):
            make_park = partial(_simulate_attacker_park, attacker, sites)
            yield f"{attacker}, {sites:,} sites", options.run_trials(_evaluate_park_plan, SEED_COUNT, make_park)


def benchmark_risk_tuning(options: BenchmarkOptions) -> BenchmarkRows:
    """Minimize 1 − `gain_share` over three parks per configuration, and as many with rational attackers."""
    names = list(SIMULATION_CONFIGS)

    def evaluate_parks(seed: int, hyperparameters: RiskHyperparameters) -> Measures:
        name = names[(seed - FIRST_TUNING_SEED) % len(names)]
        park = _create_park_factory(SIMULATION_CONFIGS[name], options)(seed)
        rational_park = simulate_park(25, seed, incident_count=INCIDENT_COUNTS[25], attacker="a rational crowd")
        cases = (park, KNOWN_DETECTION.get(name)), (rational_park, None)
        return {"losses": [1 - run_plan_trial(*case, hyperparameters).gain_share for case in cases]}

    def compute_losses(hyperparameters: RiskHyperparameters) -> Floats:
        trials = options.run_trials(evaluate_parks, 3 * len(names), hyperparameters, start=FIRST_TUNING_SEED)
        return np.ravel(trials["losses"])

    return tune_hyperparameters(RiskHyperparameters(), compute_losses, options)


def _time_roster(site_count: int, repeat_count: int) -> tuple[str, Measures]:
    park = simulate_park(site_count, 0, incident_count=site_count, month_count=20)
    measures = time_plan_command(park, park.game.teams, repeat_count, {})
    return f"{site_count:,} sites and {len(park.visits.days):,} visits, from files to roster", measures


def benchmark_roster_time(options: BenchmarkOptions) -> BenchmarkRows:
    """Time `dsg plan` on twenty months of logs, which for 83 teams contain 50,000 visits."""
    site_counts, repeat_count = options.select_size(([1000, 10_000], 3), ([24], 1))
    return compare_sizes(_time_roster(site_count, repeat_count) for site_count in site_counts)


def load_park_game(directory: Path, teams: int) -> Scenario:
    """Build a simulated park's game from its `sites.csv`, through the public API."""
    return dsg.from_sites(directory / "sites.csv", teams=teams, harm=HARM_WEIGHTS, catch=CATCH_REWARD)


def time_plan_command(
    park: SimulatedPark, teams: int, repeat_count: int, extra_files: dict[str, str], *arguments: str
) -> Measures:
    """Return the seconds and peak megabytes of the fastest of `repeat_count` runs of `dsg plan --roster`.

    `extra_files` maps further options to the names of files in the directory that `write_park` fills.
    """
    files = {name: f"{name}.csv" for name in ("patrols", "incidents", "roster")} | extra_files
    with create_temporary_directory() as directory:
        write_park(directory, park, teams, 0)
        dsg.save(load_park_game(directory, teams), game := directory / "park.json")
        flags = [f"--{option}={directory / name}" for option, name in files.items()]
        fastest = min(run_command("plan", game, *flags, *arguments, tracks_memory=True) for _ in range(repeat_count))
    return {"seconds": fastest.seconds, "megabytes": fastest.megabytes}


def delay_dates(park: SimulatedPark, rng: np.random.Generator) -> SimulatedPark:
    days, sites = park.incidents
    return replace(park, incidents=SimulatedLog(days + rng.integers(6, size=len(days)).astype("m8[D]"), sites))


def drop_visits(park: SimulatedPark, rng: np.random.Generator) -> SimulatedPark:
    days, sites = park.visits
    is_logged = rng.random(len(days)) > 0.3
    return replace(park, visits=SimulatedLog(days[is_logged], sites[is_logged]))


def perturb_positions(park: SimulatedPark, rng: np.random.Generator) -> SimulatedPark:
    days, sites = park.incidents
    positions = park.game.positions
    assert positions is not None
    _, nearest = KDTree(positions).query(positions[sites] + rng.normal(0.0, 400.0, (len(sites), 2)))
    return replace(park, incidents=SimulatedLog(days, np.asarray(nearest)))


def round_dates_to_weeks(park: SimulatedPark, _: np.random.Generator) -> SimulatedPark:
    days, sites = park.incidents
    return replace(park, incidents=SimulatedLog(days.astype("M8[W]").astype("M8[D]"), sites))


def duplicate_incidents(park: SimulatedPark, rng: np.random.Generator) -> SimulatedPark:
    days, sites = park.incidents
    rows = np.flatnonzero(rng.random(len(days)) < 0.3)
    later_days = days[rows] + rng.integers(1, 4, len(rows)).astype("m8[D]")
    return replace(park, incidents=SimulatedLog(np.append(days, later_days), np.append(sites, sites[rows])))


def add_false_incidents(park: SimulatedPark, rng: np.random.Generator) -> SimulatedPark:
    days, sites = park.incidents
    rows = rng.integers(len(park.visits.days), size=len(days) // 5)
    incidents = SimulatedLog(np.append(days, park.visits.days[rows]), np.append(sites, park.visits.sites[rows]))
    return replace(park, incidents=incidents)


def add_false_visits(park: SimulatedPark, rng: np.random.Generator) -> SimulatedPark:
    days, sites = park.visits
    false_days = rng.choice(days, len(days) // 5)
    false_sites = rng.integers(len(park.game.sites), size=len(false_days))
    return replace(park, visits=SimulatedLog(np.append(days, false_days), np.append(sites, false_sites)))


def vary_deterrence(truth: GroundTruth, rng: np.random.Generator) -> GroundTruth:
    utilities = truth.utilities.copy()
    factors = rng.lognormal(0.0, 0.5, utilities.shape[2])
    utilities[:, 1] = utilities[:, 0] + factors * (utilities[:, 1] - utilities[:, 0])
    return replace(truth, utilities=utilities)


def shift_preferences(truth: GroundTruth, rng: np.random.Generator) -> GroundTruth:
    latent_utilities = truth.latent_utilities.copy()
    latent_utilities[-9:] += rng.normal(0.0, 1.5 * SITE_EFFECT_STD, latent_utilities.shape[1])
    return replace(truth, latent_utilities=latent_utilities)


def _create_corrupted_park_factory(
    corrupt: Callable[[SimulatedPark, np.random.Generator], SimulatedPark], config_name: str = "no departure"
) -> ParkFactory:
    return lambda seed: corrupt(
        simulate_small_park(seed, config=SIMULATION_CONFIGS[config_name]), np.random.default_rng(seed)
    )


PARK_FACTORIES: dict[str, ParkFactory] = {
    # The first group served for tuning, with seeds from 1,000.
    "thickets": partial(simulate_small_park, config=SIMULATION_CONFIGS["thickets"]),
    "finds are dated 0 to 5 days late": _create_corrupted_park_factory(delay_dates),
    "the same, and attacks last 30 days": _create_corrupted_park_factory(delay_dates, "attacks last 30 days"),
    "teams follow dsg's own plans": partial(simulate_small_park, planner=plan_coverage),
    "30% of visits are not logged": _create_corrupted_park_factory(drop_visits),
    "finds' positions are 400 m off": _create_corrupted_park_factory(perturb_positions),
    # The second group was written after tuning. Tune nothing on it.
    "finds are dated by the week's first day": _create_corrupted_park_factory(round_dates_to_weeks),
    "30% of finds are entered again days later": _create_corrupted_park_factory(duplicate_incidents),
    "one find in six is no attack": _create_corrupted_park_factory(add_false_incidents),
    "one logged visit in six never took place": _create_corrupted_park_factory(add_false_visits),
    "deterrence differs between sites": partial(simulate_small_park, alter_truth=vary_deterrence),
    "preferences change in the last 8 months": partial(simulate_small_park, alter_truth=shift_preferences),
}


def benchmark_misspecified_parks(options: BenchmarkOptions) -> BenchmarkRows:
    """Report each misspecification, in parks of 64 sites with 30 months of logs and about 400 incidents."""
    for name, make_park in options.select_cases(PARK_FACTORIES.items()):
        yield name, options.run_trials(_evaluate_park_plan, MISSPECIFIED_SEED_COUNT, make_park)


def _read_monthly_records(park: SimulatedPark) -> MonthlyRecords:
    with warnings.catch_warnings(action="ignore", category=InputNote):
        return read_logs(park.game, **get_log_tables(park)).monthly_records
