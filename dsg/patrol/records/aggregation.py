"""Aggregation of patrol and incident entries into coverage and incident counts by calendar period.

It also infers the detection source: if only patrols detect incidents, a site with no recorded incident may simply be
unpatrolled. Shapes: T periods, m sites.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from dsg.io.tables.amounts import convert_effort_to_coverage
from dsg.io.tables.headers import split_words
from dsg.patrol.records.dates import OUTLIER_GAP_MONTHS
from dsg.patrol.records.model import EventLog, LogEntries, PatrolRecords
from scenarios import limits
from scenarios.arrays import ONE_DAY, Days
from scenarios.errors import InputError
from scenarios.model.coverage import CoverageGame

DETECTION_SOURCES = ("patrols", "anyone")

MIN_PATROL_DETECTION_FRACTION = 0.9
"""Patrols are the only detection source if they explain this fraction of the incidents that coincidence does not."""

SIGNIFICANCE_Z_SCORE = 3.0  # standard deviations

MAX_MONTH_SITE_PAIRS = 20_000_000  # months × sites


class DetectionSource(NamedTuple):
    """Who detects incidents: `patrols` or `anyone`."""

    found_by: str
    odds_ratio: float = 1.0  # with `anyone`: the odds ratio of recording with and without a patrol
    reason: str = ""  # the evidence, if the source was inferred
    warning: str = ""


class MonthlyRecords(NamedTuple):
    """Patrol records by calendar month, quarter or year, with the assumptions under which they were aggregated."""

    records: PatrolRecords
    start_months: Days  # (T,): the first month of each period
    last_month: np.datetime64  # of the last period
    next_month: np.datetime64  # the month after the logs end
    detection_source: DetectionSource = DetectionSource("anyone")
    coverage_method: str = ""  # how coverage was computed from the patrols, or "" with no patrol log


def aggregate_by_month(
    patrols: LogEntries | None, incidents: LogEntries, game: CoverageGame, found_by: str | None
) -> MonthlyRecords:
    """Aggregate both logs over the periods of `patrols`, or over those of `incidents` if there is no patrol log.

    `found_by` is one of `DETECTION_SOURCES`, or None to infer it. Incidents outside those periods are excluded, as
    are those at unpatrolled sites if only patrols detect incidents.
    """
    primary_log = patrols or incidents
    if not len(primary_log.rows):
        log_name = "patrol" if patrols else "incident"
        raise InputError(f"the {log_name} log has no row to use: {primary_log.row_statistics.format_summary()}")
    period_length = max(1, primary_log.period_months, incidents.period_months)
    months, incident_months = (log.events.days.astype("M8[M]").astype(int) for log in (primary_log, incidents))
    starts = np.unique(months - months % period_length)
    limits.check_limit(len(starts) * len(game.sites), MAX_MONTH_SITE_PAIRS, "months × sites", "; omit the oldest years")
    end = months.max() + max(primary_log.period_months, 1)
    incident_ends = incident_months + max(incidents.period_months, 1)
    next_month = incident_ends[incident_ends <= end + OUTLIER_GAP_MONTHS].max(initial=end)
    start_dates, end_dates = np.array([starts, starts + period_length], "M8[M]").astype("M8[D]")
    coverage = np.zeros((len(starts), len(game.sites)))
    no_visits = incidents.events.select_events(np.arange(0))
    calendar = PatrolRecords(start_dates, end_dates, np.ones(len(starts)), coverage, no_visits, incidents.events, 1.0)
    last_month, next_month = np.array([starts[-1] + period_length - 1, next_month], "M8[M]")
    monthly_records = MonthlyRecords(calendar, starts.astype("M8[M]"), last_month, next_month)
    if patrols is None:
        return monthly_records

    is_summed = patrols.period_months or patrols.amount_name
    records, method = _add_effort(calendar, patrols, game.teams) if is_summed else _add_visits(calendar, patrols.events)
    logged = calendar if incidents.period_months else records
    days = incidents.events.days
    is_logged = logged.contains_days(days)
    if len(days) and not is_logged.any():
        raise InputError(
            f"the logs do not overlap: the patrols run from {logged.start_dates[0]} to "
            f"{logged.end_dates[-1] - ONE_DAY}, and the incidents from {days.min()} to {days.max()}"
        )
    incidents = incidents.select_entries(is_logged, "at times that the patrol log does not cover")
    source = _infer_detection_source(found_by, incidents.events, records)
    odds_ratio = source.odds_ratio
    if source.found_by == "patrols":
        odds_ratio = inf
        is_patrolled = records.coverage[records.locate_events(incidents.events)] > 0
        incidents = incidents.select_entries(is_patrolled, "where no patrol went that month")
    records = replace(records, incident_events=incidents.events, recording_odds_ratio=odds_ratio)
    return monthly_records._replace(records=records, detection_source=source, coverage_method=method)


def _add_effort(calendar: PatrolRecords, patrols: LogEntries, team_count: int) -> tuple[PatrolRecords, str]:
    """Return `calendar` with the coverage that summed effort implies, and a description of the method."""
    effort = calendar.sum_by_period(patrols.events)
    day_counts = calendar.day_counts
    days = np.unique(patrols.events.days)
    if not patrols.period_months and (step := np.gcd.reduce(np.diff(days).astype(int))) in (7, 14):
        # A period has the logged weeks that start in it, which may be four or five, or fewer at the log's ends.
        weeks = np.arange(days[0], days[-1] + ONE_DAY, step)
        day_counts = step * np.bincount(calendar.get_period_indices(weeks[calendar.contains_days(weeks)]))[:, None]
    coverage = effort / day_counts
    method = f"a site's {patrols.amount_name} as a share of the period's days"
    if "days" not in split_words(patrols.amount_name) or coverage.max() > 1:
        coverage = convert_effort_to_coverage(effort, team_count)
        method = f"a site's share of that period's {patrols.amount_name or 'rows'}"
        if team_count > 1:
            method += f", times the {team_count} teams, and at most 1"
    return replace(calendar, coverage=coverage, visits=patrols.events._replace(is_daily=False)), method


def _add_visits(calendar: PatrolRecords, visits: EventLog) -> tuple[PatrolRecords, str]:
    """Return `calendar` with the coverage of daily `visits`, whose amounts are 1, and a description of the method."""
    visits = visits.select_events(np.unique(visits.keys, return_index=True)[1])
    starts = calendar.start_dates.copy()
    ends = calendar.end_dates.copy()
    # A log that begins or ends within a month covers only part of it, unless the log has other gaps as long.
    days = np.unique(visits.days)
    gaps = np.diff(days)[np.diff(calendar.get_period_indices(days)) == 0]
    if len(gaps) and days[0] - starts[0] >= gaps.max():
        starts[0] = days[0]
    if len(gaps) and ends[-1] - days[-1] > gaps.max():
        ends[-1] = days[-1] + ONE_DAY
    records = replace(calendar, start_dates=starts, end_dates=ends, visits=visits)
    logged_fractions = (records.day_counts / calendar.day_counts).ravel()
    records = replace(records, coverage=records.effort / records.day_counts, logged_fractions=logged_fractions)
    return records, "the share of each month's days on which a site was visited"


def _infer_detection_source(
    requested_source: str | None, incidents: EventLog, records: PatrolRecords
) -> DetectionSource:
    """Infer the detection source from how often `incidents` coincide with patrols, or check the requested one."""
    periods, sites = records.locate_events(incidents)
    # Under the null hypothesis, incidents are independent of patrols.
    if records.is_daily:
        was_patrolled = np.isin(incidents.keys, records.visits.keys)
        null_probabilities = records.coverage[periods, sites]
    else:
        was_patrolled = records.coverage[periods, sites] > 0
        null_probabilities = (records.coverage > 0).mean(axis=1)[periods]
    excess = was_patrolled.sum() - null_probabilities.sum()
    max_excess = len(sites) - null_probabilities.sum()
    if max_excess < 1:
        if requested_source:
            return DetectionSource(requested_source)
        warning = "The incidents are taken to be found by patrols. If anyone may report one, add --found-by anyone."
        return DetectionSource(
            "patrols", reason="the logs cannot show otherwise", warning=warning if len(sites) else ""
        )
    evidence = (
        f"{incidents.amounts @ was_patrolled:,.0f} of {incidents.amounts.sum():,.0f} incidents fall "
        f"{'on a day' if records.is_daily else 'in a month'} when their site was patrolled"
    )
    only_patrols = excess >= MIN_PATROL_DETECTION_FRACTION * max_excess
    is_significant = excess > SIGNIFICANCE_Z_SCORE * np.sqrt(null_probabilities @ (1 - null_probabilities)) + 1
    if requested_source:
        warning = f"{evidence}, so --found-by {requested_source} may be wrong."
        if requested_source == "patrols":
            return DetectionSource("patrols", warning="" if only_patrols else f"Only {warning}")
        return DetectionSource("anyone", warning=warning if is_significant else "")
    if only_patrols or not (is_significant and records.is_daily):
        return DetectionSource("patrols" if only_patrols else "anyone", reason=evidence)
    # Mantel and Haenszel's odds ratio, with each incident as a stratum.
    odds_ratio = (1 - null_probabilities[was_patrolled]).sum() / max(null_probabilities[~was_patrolled].sum(), 1e-9)
    return DetectionSource("anyone", float(odds_ratio), evidence)
