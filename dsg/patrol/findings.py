"""The result of planning from logs, and its findings and warnings as plain sentences.

The terminal output and the HTML report share the `describe_*` functions. Each returns plain text for a park manager, or
an empty string if it does not apply.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from math import isclose
from typing import Any, NamedTuple

import numpy as np

from dsg.patrol.deployment import compute_site_harms
from dsg.patrol.records.logs import ParsedLogs
from dsg.patrol.risk.attackers import PersistentAttackers, SensitivityResult
from dsg.patrol.risk.feature_effects import POOR_FIT_WARNING, DeterrenceEvidence, FeatureEffect
from dsg.patrol.risk.fitting import OVERDISPERSION_THRESHOLD, RiskFit
from dsg.patrol.risk.persistence import ParameterEstimate
from dsg.patrol.risk.validation import MIN_INCIDENT_COUNT, MIN_PERIOD_COUNT, HoldoutResult
from dsg.patrol.roster import Roster, serialize_roster
from dsg.plans.formatting import (
    BASELINE_LABELS,
    format_amount,
    format_count,
    format_month,
    format_percent,
    join_phrases,
)
from dsg.plans.results import PlanResult
from scenarios.arrays import Bools, Floats, Ints
from scenarios.model.coverage import CoverageGame

MAX_LISTED_FEATURES = 4
SENSITIVITY_THRESHOLD = 0.25  # the fraction of reallocated patrol days that causes a warning

MODEL_LIMITATIONS = (
    "Attackers who give up or go elsewhere: the model says where attacks fall, not how many there are.",
    "Sites that are harder to search than others: a thicket where little is found looks safe.",
    "Patrols that follow tip-offs, which make patrols seem to deter less than they do.",
    "The plans have been tested against simulated attackers only.",
)

MIN_COVERAGE_STD = 0.01  # over time
WARNING_FRACTION = 0.2  # of rows, days or teams

COVERAGE_TOLERANCE = 1e-9


def format_effect_step(effect: FeatureEffect) -> str:
    """Describe the increase to which the odds ratio of `effect` refers."""
    if effect.feature is None:
        return f"{format_amount(30 * effect.step)} more patrol days a month"
    return f"{format_amount(effect.step)} more {effect.feature}"


class AttackOutcome(NamedTuple):
    """The expected outcome of one attack. The field names are JSON keys."""

    caught: float  # the interception probability
    exposed: dict[str, float]  # the expected amount of each `--harm` feature at the sites of undetected attacks


class UnguardedSites(NamedTuple):
    """The sites with no planned coverage, and their fraction of each total. The field names are JSON keys."""

    sites: Ints
    harm: float  # the fraction of the total harm of one attack on every site
    incidents: float  # the fraction of recorded incidents
    attacks: float  # the fraction of expected attacks under the plan
    holdings: dict[str, float]  # of each `--harm` feature


@dataclass(frozen=True, eq=False, kw_only=True)
class PatrolPlanResult(PlanResult):
    """A plan from logs, with the estimates and diagnostics that its reports show."""

    game: CoverageGame
    logs: ParsedLogs
    month: np.datetime64
    attack_duration: ParameterEstimate
    detection_probability: ParameterEstimate
    sensitivities: dict[str, SensitivityResult]  # for each assumed parameter, under "lasts" or "detection"
    deterrence: DeterrenceEvidence
    feature_effects: list[FeatureEffect]
    attackers: PersistentAttackers  # the evaluation sample
    coverages: dict[str, Floats]  # (m,): in the first period, of the `plan` and of each baseline
    closed_site_count: int
    holdout_result: HoldoutResult | None
    roster: Roster | None

    @property
    def reportable_effects(self) -> list[FeatureEffect]:
        """The feature effects, including that of patrols only if the logs show deterrence."""
        return [effect for effect in self.feature_effects if effect.feature or self.deterrence == "shown"]

    @property
    def baseline_name(self) -> str:
        """The baseline that the findings compare the plan with."""
        return "as_before" if "as_before" in self.coverages else "evenly"

    @cached_property
    def harm_features(self) -> dict[str, Floats]:
        """The column, shape (m,), of each feature with a positive harm weight."""
        game = self.game
        columns = dict(zip(game.feature_names, game.features[0].T, strict=True))
        return {name: columns[name] for name, weight in (game.harms or {}).items() if weight > 0 and name in columns}

    @cached_property
    def risk(self) -> Floats:
        """Each site's attack probability under the historical coverage, shape (m,)."""
        return self.attackers.compute_attack_probabilities(self.logs.monthly_records.records.mean_coverage).mean(axis=0)

    @cached_property
    def attacks(self) -> Floats:
        """Each site's attack probability under the plan, shape (m,)."""
        return self.attackers.compute_attack_probabilities(self.plan.strategy).mean(axis=0)

    def compute_outcome(self, name: str) -> AttackOutcome:
        """Return the expected outcome of one attack under the coverage with this `name`."""
        escapes = 1 - self.attackers.compute_interception_probabilities(self.coverages[name])
        missed = (self.attackers.compute_attack_probabilities(self.coverages[name]) * escapes).mean(axis=0)
        exposed = {feature: float(missed @ amounts) for feature, amounts in self.harm_features.items()}
        return AttackOutcome(max(float(1 - missed.sum()), 0.0), exposed)

    @cached_property
    def unguarded(self) -> UnguardedSites:
        sites = np.flatnonzero(self.plan.strategy < COVERAGE_TOLERANCE)

        def compute_share(amounts: Floats) -> float:
            return float(amounts.clip(min=0)[sites].sum() / (amounts.clip(min=0).sum() or 1.0))

        return UnguardedSites(
            sites,
            compute_share(compute_site_harms(self.game, self.plan.start.state)),
            compute_share(self.logs.monthly_records.records.incident_counts.sum(axis=0)),
            compute_share(self.attacks),
            {name: compute_share(amounts) for name, amounts in self.harm_features.items()},
        )

    @property
    def unguarded_counts(self) -> tuple[int, int, int]:
        """The numbers of unguarded sites that are closed, unreachable, and omitted by the optimizer."""
        unreachable = len(self.roster.unreachable_harm_shares) if self.roster else 0
        return self.closed_site_count, unreachable, len(self.unguarded.sites) - self.closed_site_count - unreachable

    def _get_extra_json_fields(self) -> dict[str, Any]:
        monthly_records = self.logs.monthly_records
        baselines = self.plan.baselines
        holdout_result = self.holdout_result
        unguarded = self.unguarded
        return {
            "gain_range": list(baselines["as_before"].gain[1:]) if "as_before" in baselines else None,
            "compared": {name: baseline.expected_value.value for name, baseline in baselines.items()},
            "compared_ranges": {name: list(baseline.expected_value[1:]) for name, baseline in baselines.items()},
            "outcomes": {name: self.compute_outcome(name)._asdict() for name in self.coverages},
            "lasts": self._serialize_estimate("lasts", self.attack_duration),
            "detection": self._serialize_estimate("detection", self.detection_probability),
            "deterrence": self.deterrence,
            "motives": [effect._asdict() for effect in self.feature_effects],
            "risk": self.risk.tolist(),
            "unguarded": unguarded._asdict() | {"sites": [self.game.sites[site] for site in unguarded.sites]},
            "held_out": holdout_result
            and {
                "since": str(monthly_records.start_months[-holdout_result.periods]),
                **holdout_result._asdict(),
            },
            "found_by": monthly_records.detection_source.found_by,
            "month": str(self.month),
            **serialize_roster(self.roster),
            "logs": {
                "months": [str(first) for first in monthly_records.start_months],
                "coverage": monthly_records.coverage_method or None,
                **{name: statistics.to_document() for name, statistics in self.logs.row_statistics.items()},
            },
        }

    def _serialize_estimate(self, name: str, estimate: ParameterEstimate) -> dict[str, Any]:
        extra_fields = {"otherwise": self.sensitivities[name]._asdict()} if name in self.sensitivities else {}
        return {"value": estimate.value, "range": list(estimate.interval), "source": estimate.source} | extra_fields


def format_headline(result: PatrolPlanResult) -> str:
    """Compare the plan with its baseline, claiming a gain only if the gain's whole interval is positive."""
    (baseline_value, _, _), estimate = result.plan.baselines[result.baseline_name]
    label = BASELINE_LABELS[result.baseline_name]
    if estimate.low <= 0:
        return f"The logs do not show that this plan is better than {label}."
    if estimate.high < -baseline_value:
        gain, low, high = (format_percent(amount / -baseline_value) for amount in estimate)
        return f"The model estimates that this plan loses {gain} less than {label} (probably {low} to {high} less)."
    gain, low, high = map(format_amount, estimate)
    return f"The model estimates that this plan is worth {gain} more than {label} (probably {low} to {high} more)."


def describe_payoffs(result: PatrolPlanResult) -> str:
    """Describe the leader's rewards, by the game's harm weights if it has few, and otherwise by their range."""
    game = result.game
    weights = [f"{format_amount(weight, 6)} × its {name}" for name, weight in (game.harms or {}).items() if weight]
    if not weights or len(weights) > MAX_LISTED_FEATURES or game.catch is None:
        uncovered, covered = (
            " to ".join(dict.fromkeys(map(format_amount, (rewards.min(), rewards.max()))))
            for rewards in game.rewards[result.plan.start.state]
        )
        return f"An attack is worth {uncovered} to you if it is not found in time, and {covered} if it is."
    return (
        f"An attack on a site costs {' plus '.join(weights)}. "
        f"One that is found in time earns {format_amount(game.catch, 6)}."
    )


def describe_worst_case(result: PatrolPlanResult) -> str:
    value = format_amount(result.plan.worst_case_value)
    return f"If every attack fell where it hurts most, the plan would be worth {value}."


def describe_losses(result: PatrolPlanResult) -> str:
    """Compare the interception probability and the expected losses with the baseline's."""
    baseline = result.baseline_name
    plan_outcome = result.compute_outcome("plan")
    baseline_outcome = result.compute_outcome(baseline)
    sentence = f"Patrols would find an estimated {format_percent(plan_outcome.caught)} of attacks in time"
    sentence += f", against {format_percent(baseline_outcome.caught)} by {BASELINE_LABELS[baseline]}."
    names = _list_reportable_features(plan_outcome.exposed)
    if not names:
        return sentence
    at_risk = join_phrases([f"{_format_mean_count(plan_outcome.exposed[name])} {name}" for name in names])
    baseline_amounts = join_phrases([_format_mean_count(baseline_outcome.exposed[name]) for name in names])
    return f"{sentence} The average attack would put {at_risk} at risk, against {baseline_amounts}."


def describe_unguarded_sites(result: PatrolPlanResult) -> str:
    """Describe the sites with no planned coverage, the reasons, and their share of the harm."""
    unguarded = result.unguarded
    game = result.game
    if not len(unguarded.sites):
        return ""
    phrases = [
        f"{format_percent(unguarded.holdings[name])} of the {name}"
        for name in _list_reportable_features(unguarded.holdings)
    ]
    holdings = join_phrases(phrases) or f"{format_percent(unguarded.harm)} of what is at stake"
    incident_clause = (
        f", and had {format_percent(unguarded.incidents)} of the past incidents" if result.observations else ""
    )
    if len(unguarded.sites) == 1:
        site_phrase = game.sites[unguarded.sites[0]]
        subject = "It holds"
    else:
        site_phrase = f"{len(unguarded.sites):,} of the {len(game.sites):,} sites"
        subject = "Together they hold"
    return (
        f"The plan never visits {site_phrase}. {_describe_unguarded_reasons(result)} "
        f"{subject} {holdings}{incident_clause}. "
        f"The model expects {format_percent(unguarded.attacks)} of attacks to fall there. "
        "The logs will show nothing new where no patrol goes."
    )


def describe_attack_duration(result: PatrolPlanResult) -> str:
    days, (low, high), source = result.attack_duration
    if source == "given":
        return f"As you said, an attack lasts {format_count(days, 'day')} before it does harm."
    if source == "assumed":
        suffix = _describe_sensitivity(result, "lasts", "it lasted {:g} days, as a snare may")
        return f"The logs do not show how long an attack lasts, so it is assumed to do its harm within a day.{suffix}"
    if days == 1:
        return "The logs show that an attack does not last much beyond its day."
    interval = f"probably {format_amount(low, 2)} to {format_amount(high, 2)}"
    return f"The logs show that an attack lasts about {format_amount(days, 2)} days before it does harm ({interval})."


def describe_detection(result: PatrolPlanResult) -> str:
    probability, (low, high), source = result.detection_probability
    if source == "given":
        return f"As you said, a visit finds {format_percent(probability)} of the attacks at its site."
    if source == "assumed":
        suffix = _describe_sensitivity(result, "detection", "it found only {:.0%}")
        return f"A visit is assumed to find every attack at its site, since the logs do not show otherwise.{suffix}"
    interval = f"probably {format_percent(low)} to {format_percent(high)}"
    return f"A visit seems to find {format_percent(probability)} of the attacks at its site ({interval})."


def describe_deterrence(result: PatrolPlanResult) -> str:
    if not result.logs.monthly_records.coverage_method:
        return (
            "There is no patrol log, so nothing shows how attackers react to patrols, or whether a quiet site is safe "
            "or only unwatched. The plan and its values assume that patrols deter."
        )
    return {
        "shown": "The logs show that patrols deter: a site is attacked less when it is patrolled more.",
        "assumed": "The logs show no deterrence. The model assumes that patrols deter, and the plan rests on that.",
        "contradicted": (
            "The logs contradict deterrence: they show more attacks where patrols go more. Teams that follow tip-offs "
            "or go back to their finds can cause that. The model still assumes that patrols deter, so treat the plan "
            "and its values with caution."
        ),
    }[result.deterrence]


def describe_holdout_result(result: PatrolPlanResult) -> str:
    """Describe the holdout validation's verdict, or the amount of data that it requires."""
    if (holdout_result := result.holdout_result) is None:
        return (
            f"The logs are too thin to test the model on months that it has not seen: that takes {MIN_PERIOD_COUNT} "
            f"months, with {MIN_INCIDENT_COUNT} incidents in the later half and as many before."
        )
    baselines = "past counts" if holdout_result.kernel_density is None else "past counts or a kernel density"
    outcome = {
        "better": f"foresaw their sites better than {baselines} did",
        "worse": f"foresaw their sites worse than {baselines} did, so treat the plan with caution",
        "unclear": f"did not foresee their sites clearly better than {baselines} did, nor clearly worse",
    }
    since = format_month(result.logs.monthly_records.start_months[-holdout_result.periods])
    subject = f"the latest {holdout_result.incidents:,.0f} incidents (from {since} on)"
    return f"With {subject} held out, the model {outcome[holdout_result.verdict]}."


def iter_plan_warnings(result: PatrolPlanResult, fit: RiskFit, leakage_mask: Bools) -> Iterator[str]:
    """Yield a sentence for each limitation of the logs or of `fit` that affects the plan."""
    monthly_records = result.logs.monthly_records
    overdispersion = fit.model.overdispersion
    if not fit.is_adequate:
        yield POOR_FIT_WARNING
    if not monthly_records.coverage_method:
        yield describe_deterrence(result)
    if fit.has_insufficient_data:
        cluster_clause = (
            f", in about {result.observations / overdispersion:,.0f} bunches"
            if overdispersion > OVERDISPERSION_THRESHOLD
            else ""
        )
        yield (
            "The logs are too thin to learn much from: "
            f"they hold {format_count(result.observations, 'incident')}{cluster_clause}. "
            "The plan rests largely on the sites' columns."
        )
    if monthly_records.coverage_method and result.deterrence != "shown":
        yield describe_deterrence(result)
    if result.holdout_result is None or result.holdout_result.verdict != "better":
        yield describe_holdout_result(result)
    for name in compress(result.game.feature_names, leakage_mask):
        yield (
            f"The sites' {name!r} seems to count these same incidents. That would flatter the model and its test, "
            "so neither uses it to explain them."
        )
    if monthly_records.detection_source.warning:
        yield monthly_records.detection_source.warning
    if monthly_records.coverage_method:
        # Attacks that anyone reports, such as thefts, rarely persist.
        for name, describe in (("lasts", describe_attack_duration), ("detection", describe_detection)):
            is_influential = name in result.sensitivities and result.sensitivities[name].moved > SENSITIVITY_THRESHOLD
            if is_influential and monthly_records.records.recording_odds_ratio > 1:
                yield describe(result)
        yield from _iter_coverage_warnings(result)
    for log, statistics in result.logs.row_statistics.items():
        if statistics.lost_fraction > WARNING_FRACTION:
            yield f"Much of the log of {log} could not be used: {statistics.format_summary()}."


def _describe_unguarded_reasons(result: PatrolPlanResult) -> str:
    phrases = "closed", "out of every post's reach", "passed over because a visit does more good elsewhere"
    reasons = {phrase: count for phrase, count in zip(phrases, result.unguarded_counts, strict=True) if count}
    if len(reasons) == 1:
        return f"{'It is' if len(result.unguarded.sites) == 1 else 'They are'} {''.join(reasons)}."
    parts = [f"{count:,} {'is' if count == 1 else 'are'} {reason}" for reason, count in reasons.items()]
    return f"Of them, {join_phrases(parts)}."


def _list_reportable_features(amounts: dict[str, float]) -> list[str]:
    """List the first features in `amounts`, except `count`, which `--points` generates and is not an asset."""
    return [name for name in amounts if name != "count"][:MAX_LISTED_FEATURES]


def _format_mean_count(count: float) -> str:
    """Format a mean, with 1 as "1.0" so that it agrees with a plural column name."""
    return f"{count:.1f}" if 0.95 <= count < 9.95 else format_amount(count, 2)


def _describe_sensitivity(result: PatrolPlanResult, name: str, condition_template: str) -> str:
    if (sensitivity := result.sensitivities.get(name)) is None:
        return ""
    change = "much" if sensitivity.moved > SENSITIVITY_THRESHOLD else "little"
    return (
        f" If {condition_template.format(sensitivity.value)}, the plan would change {change} "
        f"({format_percent(sensitivity.moved)} of its days would move), "
        f"and this one would be worth {format_amount(sensitivity.worth)}; give --{name} if you know."
    )


def _iter_coverage_warnings(result: PatrolPlanResult) -> Iterator[str]:
    game = result.game
    monthly_records = result.logs.monthly_records
    planned = result.plan.strategy
    coverage = monthly_records.records.imputed_coverage
    site_count = len(game.sites)
    if coverage.std(axis=0).max() < MIN_COVERAGE_STD:
        yield "Patrols hardly changed from month to month, so the logs show little of how attackers react to them."
    if planned.max() > coverage.max() + WARNING_FRACTION:
        yield (
            f"The plan patrols a site on {planned.max():.0%} of days, and the logs show none above "
            f"{coverage.max():.0%}. How attackers react to so much is extrapolated."
        )
    unvisited_count = (~coverage.any(axis=0)).sum()
    if unvisited_count and monthly_records.detection_source.found_by == "patrols":
        yield (
            f"The logs show no visit to {unvisited_count:,} of the {site_count:,} sites. Such a site is uncertain, "
            "not safe: its risk is estimated from its columns and the sites around it."
        )
    logged_visits = monthly_records.records.mean_coverage.sum()
    planned_visits = planned.sum()
    if abs(logged_visits - planned_visits) > WARNING_FRACTION * planned_visits:
        effort = (
            f"The logs show {logged_visits:.3g} sites visited a day, and the plan has {planned_visits:.3g}: "
            "patrolling as before"
        )
        baseline_visits = result.coverages["as_before"].sum()
        if logged_visits < planned_visits:
            yield f"{effort} used less effort, which accounts for some of the gain."
        elif isclose(baseline_visits, logged_visits):
            yield f"{effort} used more effort, which the plan has to make up for."
        else:
            limit = format_count(game.teams, "team") if isclose(baseline_visits, game.teams) else "the budget"
            yield f"{effort} is cut down to {limit}."
