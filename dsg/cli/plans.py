"""Handlers of `dsg solve`, `dsg plan` and `dsg example`, and the terminal output of policies and plans."""

import shlex
from argparse import Namespace
from collections.abc import Iterable
from inspect import signature
from itertools import groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsg.cli.display import display_status, print_belief, print_fit_warning, print_json, print_line, print_table
from dsg.io.games import load
from dsg.plans.formatting import format_amount, format_count, format_month, list_labeled_estimates
from dsg.plans.request import PLAN_OPTIONS, RESPONSE_MODEL, PlanRequest
from dsg.plans.solve import solve
from dsg.runs.formatting import format_number, format_strategy
from leader.learner import MISFIT_MESSAGE_PREFIX
from leader.planning import Plan
from protocol.journal import is_journal
from scenarios.model.game import StackelbergGame

if TYPE_CHECKING:
    from dsg.patrol.findings import PatrolPlanResult
    from dsg.plans.history import HistoryPlanResult


MAX_DISPLAYED_STATES = 1000
MAX_DISPLAYED_SITES = 15
MAX_DISPLAYED_COMMITMENTS = 20


def handle_solve(arguments: Namespace) -> None:
    """Compute and print the optimal policy against a known follower."""
    options = {name: value for name, value in vars(arguments).items() if name in signature(solve).parameters}
    with display_status():
        scenario = load(options.pop("game"))
        result = solve(scenario, **options)
    game = scenario.game
    if arguments.json:
        print_json(result)
        return
    is_schedule = "schedule" in result
    subject = "a schedule" if is_schedule else "the optimal policy"
    value = f"{format_number(result['value'])} {'per episode' if is_schedule else _get_value_unit(game)}"
    print_line(f"{game.name}: {subject} against {arguments.against}, with value {value}", "bold")
    if is_schedule:
        _print_schedule(result)
        return
    _print_policy(result)
    if result["gap"] is None:
        print_line(
            "The iteration cycles without reaching an equilibrium. This is the best stationary policy found, "
            "with its true value against the follower's best response.",
            "yellow",
        )
    elif result["gap"] > 1e-9 * abs(result["value"]):
        print_line(f"The optimality gap is at most {result['gap']:.2g}.")


def handle_plan(arguments: Namespace) -> None:
    """Compute and print a plan from a history or from logs."""
    from dsg.api import execute_plan_request

    request = PlanRequest(
        arguments.game, **{name: value for name, value in vars(arguments).items() if name in PLAN_OPTIONS}
    )
    with display_status():
        result = execute_plan_request(request)
    if arguments.json:
        print_json(result.to_json())
    elif request.model == RESPONSE_MODEL:
        _print_history_plan(cast("HistoryPlanResult", result))
    else:
        _print_patrol_plan(cast("PatrolPlanResult", result))


def handle_example(arguments: Namespace) -> None:
    """Write a synthetic park's files, and print the commands that plan for it."""
    from dsg.patrol.simulator import write_example

    team_count = write_example(arguments.directory, arguments.sites, arguments.seed, arguments.departure)
    names = ("sites.csv", "patrols.csv", "incidents.csv", "posts.csv", "river.geojson")
    sites, patrols, incidents, posts, river = (shlex.quote(str(arguments.directory / name)) for name in names)
    plan_command = f"dsg plan park.json --patrols {patrols} --incidents {incidents}"
    print_line(
        f"Wrote a synthetic park to {arguments.directory}. To plan its next month, and then as routes from its posts:"
    )
    payoff_flags = "--harm elephants=1,rhinos=25 --catch 100"
    print_line(f"  dsg new security --sites {sites} --teams {team_count} {payoff_flags} --name Example -o park.json")
    print_line(f"  {plan_command} --roster roster.csv --report report.html")
    print_line(
        f"  {plan_command} --posts {posts} --range 14km --barriers {river} --routes routes.gpx --report routes.html"
    )


def _get_value_unit(game: StackelbergGame) -> str:
    return "per episode" if game.discount == 1 else f"at a discount of {game.discount:.10g}"


def _print_policy(result: dict[str, Any]) -> None:
    """Print the states of a policy in its JSON form."""
    rows = [
        (
            name,
            format_strategy(result["leader_actions"], state["strategy"]),
            result["follower_actions"][state["response"]],
            format_number(state["value"]),
        )
        for name, state in islice(result["states"].items(), MAX_DISPLAYED_STATES)
    ]
    print_table(("state", "commit to", "expected response", "value"), rows, numeric_columns=[3])
    if hidden_count := len(result["states"]) - len(rows):
        print_line(f"… and {hidden_count:,} more states; see them with --state or --json")


def _print_schedule(result: dict[str, Any]) -> None:
    """Print a row for each run of equal commitments or, if there are many, of equal expected responses."""
    strategies, responses, rewards = (np.array(result[key]) for key in ("schedule", "responses", "rewards"))
    is_abridged = len(set(map(tuple, strategies.round(3)))) > MAX_DISPLAYED_COMMITMENTS
    keys = responses.tolist() if is_abridged else list(zip(responses, strategies.round(3).tolist(), strict=True))
    rows = []
    for _, group in groupby(range(len(keys)), keys.__getitem__):
        indices = list(group)
        episodes = f"{indices[0] + 1:,}" + (f" to {indices[-1] + 1:,}" if len(indices) > 1 else "")
        strategy = format_strategy(result["leader_actions"], strategies[indices].mean(axis=0).tolist())
        response = result["follower_actions"][responses[indices[0]]]
        rows.append((episodes, strategy, response, format_number(float(rewards[indices].mean()))))
    header = ("episodes", "mean commitment (--json has each)" if is_abridged else "commit to", "expected response")
    print_table((*header, "reward"), rows, numeric_columns=[3])
    print_line(f"The Stackelberg value is {format_number(result['stackelberg_value'])}.")


def _print_history_plan(result: HistoryPlanResult) -> None:
    plan = result.plan
    print_line(f"{plan.game.name}: the {result.learner} plan after {result.observations:,} observations", "bold")
    print_fit_warning(result.learned)
    _print_policy(result.to_json())
    _print_plan_value(plan)
    if result.observations and result.learned:
        is_recorded = result.request.history and is_journal(cast(Path, result.request.history))
        print_belief(result.learned, "steps" if is_recorded else "rows")
    if result.schedule is not None:
        print_line()
        print_line(f"A schedule sampled from the plan (--seed {result.seed} reproduces it)", "bold")
        print_table(("state", "action", "expected response"), result.schedule)


def _print_plan_value(plan: Plan) -> None:
    value, low, high = map(format_number, plan.expected_value)
    unit = _get_value_unit(plan.game)
    worst_case = format_number(plan.worst_case_value)
    print_line()
    if plan.diagnostics.get("best_case"):
        margin_note = f" With its --epsilon, this plan's value is {value}." * (value != high)
        print_line(f"The best-case value is {high} {unit}.{margin_note}")
    else:
        print_line(f"The estimated value is {value} {unit}, with a range of {low} to {high}.")
    print_line(f"The worst-case value, against adversarial responses, is {worst_case}.")
    if not plan.diagnostics.get("exact", True):
        print_line(f"The plan is not proven optimal: a state's gap is up to {max(plan.state_diagnostics['gap']):.2g}.")
    _print_warnings(plan.warnings)


def _print_patrol_plan(result: PatrolPlanResult) -> None:
    from dsg.patrol import findings
    from dsg.patrol.roster import describe_roster

    start_months = result.logs.monthly_records.start_months
    request = result.request
    print_fit_warning(result.learned)
    print_line(f"The plan for {format_month(result.month)}: {result.game.name}", "bold")
    date_range = f"{format_month(start_months[0])} to {format_month(start_months[-1])}"
    print_line(f"From {format_count(result.observations, 'incident')}, {date_range}.")

    def print_paragraph(*sentences: str) -> None:
        """Print the nonempty `sentences`, except those that are printed later as warnings."""
        if text := " ".join(sentence for sentence in sentences if sentence and sentence not in result.plan.warnings):
            print_line()
            print_line(text)

    print_paragraph(findings.format_headline(result), findings.describe_losses(result))
    _print_coverage(result)
    if result.roster:
        print_paragraph(*describe_roster(result.roster))
    print_paragraph(findings.describe_unguarded_sites(result))
    print_line()
    _print_estimates(result.plan)
    print_line(findings.describe_worst_case(result))
    print_line(findings.describe_payoffs(result))
    if result.learned and result.learned["fits"]:
        _print_feature_effects(result)
    print_paragraph(
        findings.describe_deterrence(result),
        findings.describe_attack_duration(result),
        findings.describe_detection(result),
    )
    print_paragraph(findings.describe_holdout_result(result))
    print_line()
    _print_warnings(warning for warning in result.plan.warnings if not warning.startswith(MISFIT_MESSAGE_PREFIX))
    if request.routes:
        print_line(f"Wrote the routes to {request.routes}.")
    if request.roster:
        print_line(f"Wrote the roster to {request.roster}. Keep it secret; --seed {result.seed} draws it again.")
    elif result.roster:
        print_line(f"Keep the routes secret; --seed {result.seed} draws them again.")
    if request.report:
        print_line(f"Wrote the report to {request.report}.")


def _print_coverage(result: PatrolPlanResult) -> None:
    from dsg.patrol.roster import list_month_dates

    day_count = len(list_month_dates(str(result.month)))
    ranked = sorted(zip(result.plan.strategy.tolist(), result.game.sites, strict=True), key=lambda pair: -pair[0])
    top_sites = ranked[:MAX_DISPLAYED_SITES]
    rows = [
        (site, f"{coverage:.0%}", f"{coverage * day_count:.1f}") for coverage, site in top_sites if coverage >= 0.005
    ]
    print_line()
    print_table(("site", "coverage", "days"), rows, numeric_columns=[1, 2])
    if (hidden_count := len(result.game.sites) - len(result.unguarded.sites) - len(rows)) > 0:
        print_line(f"… and {format_count(hidden_count, 'more site')}; see them with --report or --json")


def _print_estimates(plan: Plan) -> None:
    period_count = plan.game.horizon - plan.start.state
    print_line(
        f"The model's estimates, for one attack{f' in each of {period_count} periods' if period_count > 1 else ''}",
        "bold",
    )
    rows = [
        (name, format_amount(value), f"{format_amount(low)} to {format_amount(high)}")
        for name, (value, low, high) in list_labeled_estimates(plan)
    ]
    print_table(("", "value", "90% range"), rows, numeric_columns=[1])


def _print_feature_effects(result: PatrolPlanResult) -> None:
    from dsg.patrol.findings import format_effect_step

    assert result.learned
    print_line()
    print_line(result.learned["conclusion"], "bold")
    rows = [
        (
            format_effect_step(effect),
            f"× {format_amount(effect.factor, 2)}",
            f"{format_amount(effect.low, 2)} to {format_amount(effect.high, 2)}",
        )
        for effect in result.reportable_effects
    ]
    if rows:
        print_table(("at a site with", "odds of attack", "90% range"), rows, numeric_columns=[1])


def _print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print_line(warning, "yellow")
