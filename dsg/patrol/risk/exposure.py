"""Exposure: the number of days of attacks that each visit could have detected.

Shapes: T periods, m sites, n incidents, c offsets.

Each site has a stock of undetected attack-days. Every day adds 1, a visit exposes and removes the fraction
`detection_probability`, and then the fraction 1 / `attack_duration` expires. A visit's incident count is Poisson with
mean exposure × the site's rate, regardless of why the site was visited. A stock may span months with different rates,
so each day is weighted by a preliminary estimate of its rate, and the stock carries the mean covariates of its days.
The log rate is linear in those, and exact at that estimate.

Two corrections apply to the logs:

Follow-up visits. Teams that revisit their finds raise a month's coverage where its attacks occurred, which biases the
effect of patrols toward attraction. Only the exogenous coverage may explain that month's incidents.

Record linkage. An incident that a patrol found need not match a logged visit exactly: its date may be that of the
report, its position may be inaccurate, or the visit may be missing from the log. Its record is modeled as a mixture,
with one component for each offset from a logged visit, in days or to a nearby site, and one that is uniform over the
period. Expectation maximization (Dempster, Laird and Rubin, 1977) estimates the mixture weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dsg.patrol.records.model import EventLog, Linkage, PatrolRecords
from dsg.patrol.risk.predictor import Covariates, build_sparse_rows
from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_vectorized_kernel

MAX_FOLLOW_UP_DAYS = 14  # days after a find
MIN_REVISIT_RATIO = 1.25
REVISIT_Z_THRESHOLD = 3.0  # standard deviations

MAX_LAG_DAYS = 14
LINKED_NEIGHBOR_COUNT = 8
EM_ITERATION_COUNT = 100


def compute_exogenous_coverage(records: PatrolRecords) -> Floats:
    """Return the coverage, shape (T, m), with each follow-up day replaced by the site's mean on other days."""
    follow_up_days = estimate_follow_up_days(records)
    if not follow_up_days:
        return records.imputed_coverage
    incidents = records.incident_events
    lags = np.arange(1, follow_up_days + 1)
    keys, first_indices = np.unique(incidents.keys[:, None] + lags, return_index=True)
    days = (incidents.days[:, None] + lags.astype("m8[D]")).ravel()[first_indices]
    follow_ups = EventLog(days, incidents.sites[first_indices // follow_up_days], np.ones(len(keys)), True)
    follow_up_counts = records.sum_by_period(follow_ups.select_events(records.contains_days(days)))
    visit_counts = records.sum_by_period(records.visits.select_events(~np.isin(records.visits.keys, keys)))

    mean_coverage = visit_counts.sum(axis=0) / np.maximum((records.day_counts - follow_up_counts).sum(axis=0), 1.0)
    deviations = (visit_counts + mean_coverage * follow_up_counts) / records.day_counts - mean_coverage
    coverage: Floats = mean_coverage + records.logged_fractions[:, None] * deviations
    return coverage


def estimate_follow_up_days(records: PatrolRecords) -> int:
    """Return the longest lag, in days, at which revisits are significantly more frequent after an incident."""
    incidents = records.incident_events
    visits = records.visits
    if not records.is_daily:
        return 0
    incidents = incidents.select_events(np.unique(incidents.keys, return_index=True)[1])
    control_visits = visits.select_events(
        ~np.isin(visits.keys, incidents.keys[:, None] + np.arange(MAX_FOLLOW_UP_DAYS + 1))
    )

    def count_revisits(events: EventLog) -> tuple[Ints, float]:
        """Return the number of `events` with a visit at each lag, and the number that the coverage predicts."""
        revisits = _find_visits(records, events.keys[:, None] + np.arange(1, MAX_FOLLOW_UP_DAYS + 1))
        revisit_counts = (revisits >= 0).sum(axis=0)
        return revisit_counts, float(records.coverage[records.locate_events(events)].sum())

    observed, expected = count_revisits(incidents)
    control_observed, control_expected = count_revisits(control_visits)
    baseline = expected * np.maximum(control_observed / max(control_expected, 1.0), 1.0)
    is_elevated = observed > MIN_REVISIT_RATIO * baseline + REVISIT_Z_THRESHOLD * np.sqrt(baseline + 1)
    return int(np.flatnonzero(is_elevated).max(initial=-1)) + 1


def has_unmatched_incidents(records: PatrolRecords) -> bool:
    """Return whether both logs are daily and some incident has no visit to its site on its date."""
    return records.is_daily and bool((_find_visits(records, records.incident_events.keys) < 0).any())


def link_incidents(records: PatrolRecords, positions: Floats | None) -> PatrolRecords:
    """Reinterpret daily logs under the hypothesis that patrols found every incident.

    Args:
        records: The logs as they were read.
        positions: The sites' positions in meters, shape (m, 2), if they are known.

    Returns:
        Records with a `linkage`, in which each incident has the date and site of its most probable visit. An incident
        that matches no visit is unchanged, and is omitted if its site was not patrolled in that period.
    """
    incidents = records.incident_events
    site_count = records.coverage.shape[1]
    # Each offset has a source site, shape (m, c), and a lag in days, shape (c,). The first is no offset.
    lags = np.arange(MAX_LAG_DAYS + 1)
    source_sites = np.arange(site_count)[:, None].repeat(len(lags), axis=1)
    if positions is not None and site_count > 1:
        ranks = np.arange(2, min(LINKED_NEIGHBOR_COUNT + 1, site_count) + 1)
        source_sites = np.column_stack([source_sites, KDTree(positions).query(positions, ranks)[1]])
        lags = np.pad(lags, (0, len(ranks)))
    source_events = incidents._replace(days=incidents.days[:, None], sites=source_sites[incidents.sites])
    visit_indices = _find_visits(records, source_events.keys - lags)
    likelihoods = np.column_stack([visit_indices >= 0, records.coverage[records.incident_indices] + 1e-9])
    weights = np.ones(len(lags) + 1)
    for _ in range(EM_ITERATION_COUNT):
        weights *= (likelihoods / (likelihoods @ weights)[:, None]).mean(axis=0)

    best_offsets = (likelihoods * weights).argmax(axis=1) % len(lags)  # The uniform component maps to no offset.
    linked = incidents._replace(
        days=incidents.days - lags[best_offsets].astype("m8[D]"), sites=source_sites[incidents.sites, best_offsets]
    )
    is_kept = records.coverage[records.locate_events(linked)] > 0
    linkage = Linkage(
        weights=build_sparse_rows(visit_indices[is_kept], weights, len(records.visits.days)),
        unlinked_probability=float(weights[-1]),
        site_confusion=build_sparse_rows(np.column_stack([source_sites, np.arange(site_count)]), weights, site_count),
    )
    return replace(records, incident_events=linked.select_events(is_kept), recording_odds_ratio=inf, linkage=linkage)


class Persistence(NamedTuple):
    """The parameters that determine whether an attack is detected before it causes harm."""

    attack_duration: float = 1.0  # the mean number of days until an undetected attack causes harm
    detection_probability: float = 1.0  # per visit


class Exposure(NamedTuple):
    """The offset and the covariates of the Poisson likelihood."""

    log_amounts: Floats  # (T, m): the log of the attack-days that could have been recorded, up to a shift per period
    covariates: Covariates  # averaged over those days
    timing_log_likelihood: float  # the log likelihood of the incidents' days, given their periods and sites


@dataclass(frozen=True, eq=False)
class ExposureModel:
    """Computes the exposure in `records` under each hypothesis about the attacker."""

    records: PatrolRecords
    neighbor_mean_matrix: csr_array  # (m, m): averages over each site's neighbors

    @property
    def has_timing_information(self) -> bool:
        """Whether the dates of incidents and visits can identify the persistence parameters."""
        return self.records.is_daily and self.records.recording_odds_ratio > 1

    @cached_property
    def covariates(self) -> dict[str, Covariates]:
        """Each period's mean covariates, by memory hypothesis. A month that is not logged has the mean coverage."""
        records = self.records
        current = compute_exogenous_coverage(records)
        is_contiguous = np.append(False, records.start_dates[1:] == records.end_dates[:-1])[:, None]
        previous = np.where(is_contiguous, np.roll(records.imputed_coverage, 1, axis=0), records.mean_coverage)
        perceived_coverages = {
            "this month": current,
            "this month and last": (current + previous) / 2,
            "last month": previous,
            "the long run": np.broadcast_to(np.average(current, 0, records.logged_fractions), current.shape),
        }
        days = records.start_dates.astype(float)[:, None] + records.day_counts / 2
        return {
            memory: Covariates(days, coverage, coverage @ self.neighbor_mean_matrix.T)
            for memory, coverage in perceived_coverages.items()
        }

    @np.errstate(divide="ignore")
    def compute_exposure(self, memory: str, persistence: Persistence, log_rates: Floats | float = 0.0) -> Exposure:
        """Return the exposure under `memory`, a key of `MEMORY_PRIOR`, and `persistence`.

        `log_rates`, shape (T, m), is the preliminary estimate of the attack rates, centered on each site's mean.
        """
        records = self.records
        visits = records.visits
        covariates = self.covariates[memory]
        rates = np.ones(records.coverage.shape)
        if records.recording_odds_ratio == 1 or persistence.attack_duration == 1:
            timing_log_likelihood = self._compute_timing_log_likelihood(visits.amounts, records.effort, rates)
            return Exposure(np.log(records.instantaneous_exposure), covariates, timing_log_likelihood)
        rates *= np.exp(log_rates)
        daily_inflow = np.array([rates * values for values in (1.0, log_rates, *covariates)])
        sums, visit_exposures = _accumulate_exposure(*self._visit_schedule, daily_inflow, *persistence)
        timing_log_likelihood = self._compute_timing_log_likelihood(visit_exposures, sums[0], rates)
        if background := self._compute_background(visit_exposures):
            sums += background * records.day_counts * daily_inflow
        exposed = sums[0]
        day = sums[2].sum(axis=1, keepdims=True) / np.maximum(exposed.sum(axis=1, keepdims=True), 1e-300)
        sums[1:] /= np.maximum(exposed, 1e-300)
        _, mean_log_rates, _, own_coverage, neighbor_coverage = sums
        if not visits.is_daily:  # Exposure keeps growing with effort after coverage saturates at 1.
            exposed *= records.effort / np.maximum(records.coverage, 1e-300)
        return Exposure(
            np.log(exposed) - mean_log_rates, Covariates(day, own_coverage, neighbor_coverage), timing_log_likelihood
        )

    def _compute_background(self, visit_exposures: Floats) -> float:
        """Return the daily exposure to reporters other than patrols, which is the same at every site."""
        return float(visit_exposures.sum() / len(visit_exposures) / (self.records.recording_odds_ratio - 1))

    def _compute_timing_log_likelihood(self, visit_exposures: Floats, exposed: Floats, rates: Floats) -> float:
        """Return the log likelihood of the incidents' dates, ignoring impossible dates as recording errors.

        `exposed` sums `visit_exposures` by period and site, and `rates` are the relative attack rates, shape (T, m).
        """
        if not self.has_timing_information:
            return 0.0
        indices = self.records.incident_indices
        day_counts = self.records.day_counts[indices[0], 0]
        background = self._compute_background(visit_exposures) * rates[indices]
        weights, unlinked_probability, _ = self._linkage
        probabilities = (weights @ visit_exposures + background) / (exposed[indices] + background * day_counts)
        probabilities += unlinked_probability / day_counts
        return float(self.records.incident_events.amounts[probabilities > 0] @ np.log(probabilities[probabilities > 0]))

    @cached_property
    def _linkage(self) -> Linkage:
        """The records' linkage. By default, an incident is linked to the visit to its site on its date, if any."""
        records = self.records
        visit_indices = _find_visits(records, records.incident_events.keys[:, None])
        return records.linkage or Linkage(
            build_sparse_rows(visit_indices, np.ones(1), len(records.visits.days)), 0.0, None
        )

    @cached_property
    def _visit_schedule(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """The arguments of `_accumulate_exposure` that depend only on the records."""
        records = self.records
        visits = records.visits
        site_offsets = np.searchsorted(visits.sites, np.arange(len(records.mean_coverage) + 1)) * visits.is_daily
        visit_probabilities = records.coverage * (not visits.is_daily)
        period_bounds = np.column_stack([records.start_dates, records.end_dates]).astype(int)
        return period_bounds, visits.days.astype(int), site_offsets, visit_probabilities, records.mean_coverage


def _find_visits(records: PatrolRecords, keys: Ints) -> Ints:
    """Return the index of the daily visit with each of `keys`, or −1."""
    visit_keys = records.visits.keys
    indices = np.searchsorted(visit_keys, keys).clip(max=len(visit_keys) - 1)
    return np.where(visit_keys[indices] == keys, indices, -1)


@jit_vectorized_kernel
def _accumulate_exposure(
    period_bounds: Ints,
    visit_days: Ints,
    site_offsets: Ints,
    visit_probabilities: Floats,
    mean_coverage: Floats,
    daily_inflow: Floats,
    attack_duration: float,
    detection_probability: float,
) -> tuple[Floats, Floats]:
    """Simulate each site's stock, to which every day adds `daily_inflow`, shape (q, T, m).

    If the log has no dates, `visit_probabilities`, shape (T, m), is the daily probability of a visit. At the start of
    the log and after a gap, the stock is in the steady state under `mean_coverage`, shape (m,).

    Returns:
        The exposed sums, shape (q, T, m), and each visit's exposure.
    """
    sums = np.zeros(daily_inflow.shape)
    visit_exposures = np.zeros(len(visit_days))
    stock = np.zeros((len(mean_coverage), len(daily_inflow)))
    next_visits = site_offsets.copy()
    survival = 1 - 1 / attack_duration
    for t, (start, end) in enumerate(period_bounds):
        for b in range(len(mean_coverage)):
            if t == 0 or start != period_bounds[t - 1, 1]:
                retention = survival * (1 - detection_probability * mean_coverage[b])
                for j in range(len(daily_inflow)):
                    stock[b, j] = daily_inflow[j, t, b] * retention / (1 - retention)
            day = start
            while day < end:  # Each iteration is a visit, or the days up to one, as a geometric series.
                visit = next_visits[b]
                day_count = end - day
                detected_fraction = detection_probability * visit_probabilities[t, b]
                if visit < site_offsets[b + 1] and visit_days[visit] >= day:
                    day_count = min(day_count, visit_days[visit] - day)
                if day_count == 0:
                    day_count = 1
                    detected_fraction = detection_probability
                    visit_exposures[visit] = detection_probability * (stock[b, 0] + daily_inflow[0, t, b])
                    next_visits[b] += 1
                retention = survival * (1 - detected_fraction)
                decay = retention**day_count
                stock_days = (1 - decay) / (1 - retention)
                inflow_days = (day_count - retention * stock_days) / (1 - retention)
                for j in range(len(daily_inflow)):
                    sums[j, t, b] += detected_fraction * (
                        stock_days * stock[b, j] + inflow_days * daily_inflow[j, t, b]
                    )
                    stock[b, j] = decay * stock[b, j] + retention * stock_days * daily_inflow[j, t, b]
                day += day_count
    return sums, visit_exposures
