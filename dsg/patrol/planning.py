"""Planning from logs: read them, fit the risk model, and maximize the posterior expected value.

`plan_from_logs` is the pipeline. It also compares the plan with baseline policies, and measures its sensitivity to the
parameters that the logs do not identify.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from time import perf_counter

import numpy as np

from dsg.io.games import load
from dsg.io.geo.site_geometry import assign_crs, get_site_geometry
from dsg.io.tables.amounts import convert_effort_to_coverage
from dsg.io.tables.dates import parse_month
from dsg.patrol.deployment import Deployment, list_option_values, read_constraints
from dsg.patrol.export import check_roster_path, check_routes_path
from dsg.patrol.findings import PatrolPlanResult, iter_plan_warnings
from dsg.patrol.records.aggregation import DetectionSource, MonthlyRecords
from dsg.patrol.records.logs import RowFilter, read_logs
from dsg.patrol.risk.attackers import SENSITIVITY_VALUES, SUBSAMPLE_SIZE, AttackerSample, SensitivityResult
from dsg.patrol.risk.feature_effects import estimate_feature_effects, summarize_posterior
from dsg.patrol.risk.fitting import detect_target_leakage, fit_risk_model
from dsg.patrol.risk.validation import validate_model, widen_intervals
from dsg.patrol.roster import iter_roster_warnings
from dsg.plans.request import KeyValueOptions, PlanRequest
from dsg.plans.results import resolve_secret_seed, resolve_start_period, resolve_start_state
from leader.planning import Plan, build_plan
from scenarios.errors import InputError, progress_status, truncate_repr, warn_input
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState
from scenarios.solvers.dynamic_programming import Policy

MAX_ATTACK_DURATION_DAYS = 3650
LINKED_DETECTION_SOURCE = DetectionSource(
    "patrols",
    reason="that predicts the held-out months best",
    warning=(
        "Many incidents match no visit in the patrol log, yet the held-out months show that they follow the patrols. "
        "So they are taken to be found by patrols after all, with late dates, inexact positions or unlogged visits. "
        "Any at a site with no patrol that month are left out. If others report them, add --found-by anyone."
    ),
)


def build_baselines(game: CoverageGame, monthly_records: MonthlyRecords, start: GameState) -> dict[str, Policy]:
    """Return the baseline policies by name. Each has a constant coverage, within the teams and the prorated budget."""
    counts = monthly_records.records.incident_counts.sum(axis=0, keepdims=True)
    requested_coverages = {
        "as_before": monthly_records.records.mean_coverage if monthly_records.coverage_method else None,
        "evenly": np.full(len(game.sites), game.teams / len(game.sites)),
        "by_past_incidents": convert_effort_to_coverage(counts, game.teams)[0] if counts.any() else None,
    }
    return {
        name: Policy.from_strategies(game, game.make_feasible(game.prorate_budget(start), coverage))
        for name, coverage in requested_coverages.items()
        if coverage is not None
    }


def analyze_sensitivity(
    deployment: Deployment, sample: AttackerSample, plan: Plan, parameter_names: Sequence[str]
) -> dict[str, SensitivityResult]:
    """Measure how the plan changes when each of `parameter_names` takes its value in `SENSITIVITY_VALUES`.

    The two approximate plans in each comparison use the same attacker subsample (common random numbers).
    """
    if not parameter_names:
        return {}
    subsample = sample.optimization_samples.select_subsample(SUBSAMPLE_SIZE)
    remaining_periods = slice(plan.start.state, None)
    reference_coverage = deployment.approximate_best_coverage(subsample, plan.strategy)

    def evaluate_alternative(name: str, value: float) -> SensitivityResult:
        coverage = deployment.approximate_best_coverage(subsample.replace_parameter(name, value), reference_coverage)
        moved = np.abs(coverage - reference_coverage).sum() / max(coverage.sum() + reference_coverage.sum(), 1e-9)
        attackers = sample.evaluation_samples.replace_parameter(name, value)
        values, _, _ = attackers.evaluate_objective(
            plan.game.rewards[remaining_periods], plan.policy.strategies[remaining_periods]
        )
        return SensitivityResult(value, float(moved), float(values.sum()))

    return {name: evaluate_alternative(name, SENSITIVITY_VALUES[name]) for name in parameter_names}


def resolve_plan_start(
    game: CoverageGame, default_month: np.datetime64, request: PlanRequest
) -> tuple[GameState, np.datetime64]:
    """Return the game state and the calendar month at which the plan starts. `default_month` follows the logs.

    If the game's periods are named after months, --month and --state each determine the other.
    """
    if (month := request.month) is not None:
        if (parsed_month := parse_month(str(month))) is None:
            raise InputError(f"{truncate_repr(month)} is not a month; write it like 2025-01")
        default_month = _resolve_month(parsed_month, default_month)
    if request.state is not None:
        start = resolve_start_state(game, request.state, request.left)
        parsed_month = parse_month(game.states[start.state])
        return start, _resolve_month(parsed_month, default_month) if parsed_month and month is None else default_month
    period_months = [parsed and _resolve_month(parsed, default_month) for parsed in map(parse_month, game.states)]
    period = next((index for index, other in enumerate(period_months) if other == default_month), 0)
    name = game.states[period]
    if period:
        warn_input(f"the plan starts at the period {name!r}, for {default_month}; --state overrides this")
    elif period_months[0] not in (None, default_month):
        warn_input(f"no period is named for {default_month}, so that month is planned as the first period, {name!r}")
    return resolve_start_period(game, period, request.left), default_month


def plan_from_logs(request: PlanRequest) -> PatrolPlanResult:
    """Compute the plan for `request`. Without posts it is deterministic, and the seed affects only the roster."""
    game = _load_coverage_game(request)
    _check_request(request, game)
    create_deployment = read_constraints(request, game)
    if request.incidents is None:
        raise InputError("--patrols needs --incidents, the log of what was found; one file can be both, with --where")
    logs = read_logs(
        game,
        request.patrols,
        request.incidents,
        found_by=request.found_by,
        where=_parse_row_filter(request.where),
        dates=request.dates,
        encoding=request.encoding,
        columns=request.columns,
        crs=request.crs,
    )
    monthly_records = logs.monthly_records
    start, month = resolve_plan_start(game, monthly_records.next_month, request)
    deployment = create_deployment(start, str(month))
    game = deployment.game
    start_time = perf_counter()
    rng = np.random.default_rng(0)
    has_posts = request.posts is not None
    seed = resolve_secret_seed(request.seed) if has_posts or request.roster or request.routes else None
    leakage_mask = detect_target_leakage(game, monthly_records.records)
    fit_records = partial(
        fit_risk_model, game, leakage_mask=leakage_mask, lasts=request.lasts, detection=request.detection
    )
    records, holdout_result = validate_model(
        monthly_records.records, get_site_geometry(game), fit_records, rng, is_finder_known=request.found_by is not None
    )
    if records.recording_odds_ratio != monthly_records.records.recording_odds_ratio:
        monthly_records = monthly_records._replace(detection_source=LINKED_DETECTION_SOURCE)
    monthly_records = monthly_records._replace(records=records)
    fit = fit_records(records)
    sample = AttackerSample(game, fit, month, rng)
    progress_status.set_progress("planning")
    baselines = build_baselines(game, monthly_records, start)
    for name, baseline in baselines.items():
        if name != "as_before":
            baselines[name] = Policy.from_strategies(
                game, deployment.project_coverage(baseline.strategies[start.state])
            )
        elif has_posts:  # A route has several stops, so the team count does not limit the historical coverage.
            baselines[name] = Policy.from_strategies(game, records.mean_coverage)
    policy, roster = deployment.optimize_policy(sample, seed)
    plan = build_plan(sample, policy, start, baselines)
    if sample.is_reliable:  # Otherwise the intervals already reach the worst case.
        plan = widen_intervals(plan, holdout_result)

    effects, deterrence = estimate_feature_effects(game, fit)
    estimates = fit.persistence_posterior.summarize_parameters(request.lasts, request.detection)
    assumed = [name for name, entry in estimates.items() if entry.source == "assumed"]
    result = PatrolPlanResult(
        request=request,
        plan=plan,
        seconds=perf_counter() - start_time,
        learner="posterior",
        observations=round(records.incident_counts.sum()),
        contradictions=0,
        learned={
            "features": list(game.feature_names),
            **asdict(summarize_posterior(fit, sample.draws, effects, deterrence)),
        },
        seed=seed,
        game=game,
        logs=logs._replace(monthly_records=monthly_records),
        month=month,
        attack_duration=estimates["lasts"],
        detection_probability=estimates["detection"],
        sensitivities=analyze_sensitivity(deployment, sample, plan, assumed),
        deterrence=deterrence,
        feature_effects=[effect for effect in effects if effect.feature or monthly_records.coverage_method],
        attackers=sample.evaluation_samples,
        coverages={name: entry.strategies[start.state] for name, entry in {"plan": policy, **baselines}.items()},
        holdout_result=holdout_result,
        closed_site_count=int((~deployment.is_open).sum()),
        roster=roster,
    )
    warnings = list(iter_plan_warnings(result, fit, leakage_mask))
    if roster:
        warnings += iter_roster_warnings(roster, plan.expected_value, result.attacks, records.mean_coverage)
    return replace(result, plan=replace(plan, warnings=warnings))


def _resolve_month(parsed_month: tuple[int | None, int], earliest: np.datetime64) -> np.datetime64:
    """Convert (year, month) to a date. Without a year, return the first such month from `earliest` on."""
    year, month = parsed_month
    if year is None:
        return earliest + np.timedelta64((month - 1 - earliest.astype(int)) % 12, "M")
    return np.datetime64(f"{year}-{month:02}")


def _check_request(request: PlanRequest, game: CoverageGame) -> None:
    """Validate the options that do not depend on the logs, before those are read."""
    lasts = request.lasts
    detection = request.detection
    if lasts is not None and not (isinstance(lasts, Real) and 1 <= lasts <= MAX_ATTACK_DURATION_DAYS):
        raise InputError(
            f"--lasts must be a number of days from 1 to {MAX_ATTACK_DURATION_DAYS:,}, not {truncate_repr(lasts)}"
        )
    if detection is not None and not (isinstance(detection, Real) and 0 < detection <= 1):
        raise InputError(
            f"--detection must be a probability above 0 and at most 1, such as 0.2, not {truncate_repr(detection)}"
        )
    if request.roster:
        check_roster_path(Path(request.roster))
    if request.routes:
        check_routes_path(Path(request.routes), game)
    if request.seed is not None and request.seed < 0:
        raise InputError(f"the seed must be 0 or more, not {request.seed}")


def _load_coverage_game(request: PlanRequest) -> CoverageGame:
    game = load(request.game).game
    if not isinstance(game, CoverageGame):
        raise InputError(
            "logs need a coverage game, which `dsg new security --teams K` makes; a tabular game takes only --history"
        )
    if game.types is not None:
        raise InputError("logs do not record the attacker's type, so a game with types takes only --history")
    if game.name == "sites" and isinstance(request.game, str | PathLike):  # "sites" is only the default name.
        game = replace(game, name=Path(request.game).stem)
    return assign_crs(game, request.crs)


def _parse_row_filter(conditions: KeyValueOptions | None) -> RowFilter:
    if isinstance(conditions, Mapping):
        return {column: list_option_values(values) for column, values in conditions.items()}
    row_filter: dict[str, list[str]] = {}
    for condition in list_option_values(conditions):
        column, separator, value = condition.partition("=")
        if not (separator and column.strip()):
            raise InputError(f"--where takes COLUMN=VALUE, not {truncate_repr(condition)}")
        row_filter.setdefault(column.strip(), []).append(value.strip())
    return row_filter
