"""The data model of patrol history: posts, log entries with their row statistics, and sums by period.

Shapes: T periods, oldest first; m sites.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from scenarios.arrays import Bools, Days, Floats, Ints
from scenarios.errors import InputError, format_row_numbers

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class PatrolPost(NamedTuple):
    """A base at which teams start and end their daily routes."""

    name: str
    position: tuple[float, float]  # east and north, in the game's local coordinates (meters)
    team_count: int


class EventLog(NamedTuple):
    """Visits or incidents as parallel arrays. In a weekly or monthly log, a date denotes its whole period."""

    days: Days
    sites: Ints
    amounts: Floats
    is_daily: bool  # False if each date denotes a longer period

    @property
    def keys(self) -> Ints:
        """An integer key for each event's (site, day) pair, which sorts by site and then by day."""
        return self.sites.astype(np.int64) * 2**32 + self.days.astype(np.int64)

    def select_events(self, selection: Bools | Ints) -> Self:
        """Return the events that `selection`, a mask or an index array, selects."""
        return self._replace(days=self.days[selection], sites=self.sites[selection], amounts=self.amounts[selection])


class RowStatistics:
    """Tracks which rows and columns of a log are used, and the reason for each excluded row."""

    def __init__(self, row_numbers: Sequence[int] | Ints) -> None:
        self.row_numbers = np.array(row_numbers, object)
        self.used_mask: Bools = np.ones(len(row_numbers), bool)
        self.columns: dict[str, str] = {}  # column names by role
        self._row_reasons = np.full(len(row_numbers), "", object)
        self._reasons: dict[str, tuple[bool, str]] = {}  # whether each is routine, and its cause
        self._file_suffixes = np.broadcast_to("", len(row_numbers))

    @classmethod
    def concatenate(cls, files: Mapping[str, RowStatistics]) -> RowStatistics:
        """Combine the statistics of several files, keyed by file name, with consecutive row indices."""
        parts = files.values()
        combined = cls(np.concatenate([part.row_numbers for part in parts]))
        combined._row_reasons = np.concatenate([part._row_reasons for part in parts])
        combined.used_mask = combined._row_reasons == ""
        for part in parts:
            combined._reasons |= part._reasons
            combined.columns = part.columns | combined.columns
        if len(files) > 1:
            suffixes = np.array([f" of {name}" for name in files], object)
            combined._file_suffixes = suffixes.repeat([len(part.used_mask) for part in parts])
        return combined

    def exclude_rows(self, exclusion_mask: Bools, reason: str, routine: bool = False, cause: str = "") -> None:
        """Exclude the rows in `exclusion_mask`. A row that is already excluded keeps its first reason.

        Args:
            exclusion_mask: One flag per row.
            reason: The phrase that follows the row count in the summary.
            routine: Whether the exclusion is expected, and therefore does not count in `lost_fraction`.
            cause: The formatted names of the columns that triggered the exclusion.
        """
        if (rows := exclusion_mask & self.used_mask).any():
            self._row_reasons[rows] = reason
            self._reasons[reason] = routine, cause
            self.used_mask = self.used_mask & ~rows

    @property
    def lost_fraction(self) -> float:
        """The fraction of rows excluded for non-routine reasons, among those and the used rows."""
        lost_count = sum(len(self._find_rows(reason)) for reason, (routine, _) in self._reasons.items() if not routine)
        return lost_count / max(lost_count + int(self.used_mask.sum()), 1)

    def to_document(self) -> dict[str, Any]:
        """Return the row counts and the column names as a JSON-compatible dict."""
        return {
            "rows": len(self.used_mask),
            "used": int(self.used_mask.sum()),
            "left_out": {reason: len(self._find_rows(reason)) for reason in self._reasons},
            "columns": self.columns,
        }

    def format_summary(self) -> str:
        """Format the used row count and the excluded row count for each reason."""
        phrases = []
        for reason, (routine, cause) in self._reasons.items():
            rows = self._find_rows(reason)
            details = "; ".join(filter(None, ["" if routine else self.format_rows(rows), cause and f"by {cause}"]))
            phrases.append(f"{len(rows):,} {reason}{details and f' ({details})'}")
        exclusions = f"; left out {', '.join(phrases)}" if phrases else ""
        return f"used {self.used_mask.sum():,} of {len(self.used_mask):,} rows{exclusions}"

    def format_rows(self, rows: Ints) -> str:
        """Format the row numbers at the indices `rows` for a message."""
        return format_row_numbers((f"{self.row_numbers[row]}{self._file_suffixes[row]}" for row in rows), 3)

    def _find_rows(self, reason: str) -> Ints:
        return np.flatnonzero(self._row_reasons == reason)


class LogEntries(NamedTuple):
    """The entries of a log. One row may produce several entries."""

    rows: Ints  # each event's index into `row_statistics`
    events: EventLog
    period_months: int  # the months that one entry spans, or 0 for one day
    amount_name: str  # the name of the amount column, or "" if each row counts for 1
    row_statistics: RowStatistics

    def select_entries(self, is_kept: Bools, reason: str) -> LogEntries:
        """Keep the entries in the mask `is_kept`. A row counts as excluded, for `reason`, if none of its entries is."""
        is_row_excluded = np.zeros_like(self.row_statistics.used_mask)
        is_row_excluded[self.rows] = True
        is_row_excluded[self.rows[is_kept]] = False
        self.row_statistics.exclude_rows(is_row_excluded, reason)
        return self._replace(rows=self.rows[is_kept], events=self.events.select_events(is_kept))


def concatenate_entries(files: Mapping[str, LogEntries], are_effort: bool) -> LogEntries:
    """Concatenate the entries of several files, keyed by file name.

    Raises:
        InputError: `are_effort` is true and the files differ in period length or unit, such as days and kilometers.
    """
    nonempty_files = {name: part for name, part in files.items() if len(part.rows)} or files
    measures = {(part.period_months, part.amount_name.lower()): name for name, part in nonempty_files.items()}
    if are_effort and len(measures) > 1:
        first_name, second_name, *_ = measures.values()
        raise InputError(f"{first_name} and {second_name} differ in effort unit or period, so they cannot be joined")
    parts = list(files.values())
    starts = np.cumsum([0, *(len(part.row_statistics.used_mask) for part in parts)])
    period_months = max(part.period_months for part in nonempty_files.values())
    days, sites, amounts = map(np.concatenate, zip(*(part.events[:3] for part in parts), strict=True))
    return LogEntries(
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
        EventLog(days, sites, amounts, is_daily=not period_months),
        period_months,
        " and ".join(dict.fromkeys(part.amount_name for part in nonempty_files.values() if part.amount_name)),
        RowStatistics.concatenate({name: part.row_statistics for name, part in files.items()}),
    )


class Linkage(NamedTuple):
    """The distribution of an incident's recorded date and site, given the visit that found it."""

    weights: csr_array  # (incidents, visits): the probability of the offset between the two
    unlinked_probability: float  # that the date is uniform over the period instead
    site_confusion: csr_array | None  # (m, m): the probability of each recorded site (row), given the true one


@dataclass(frozen=True, eq=False)
class PatrolRecords:
    """Patrol and incident history, as events and as sums by period and site."""

    start_dates: Days  # (T,): the first day of each period that the logs cover. There may be gaps between periods.
    end_dates: Days  # (T,): the day after the last
    logged_fractions: Floats  # (T,): the fraction of each period's days that the logs cover
    coverage: Floats  # (T, m): the fraction of the logged days with a patrol
    visits: EventLog  # if they are daily, one for each site and day, in order of site and then of day
    incident_events: EventLog
    recording_odds_ratio: float  # of recording an attack with and without a patrol; infinite if only patrols detect
    linkage: Linkage | None = None  # None if the dates are taken as exact

    @cached_property
    def effort(self) -> Floats:
        """The visit counts or logged effort by period and site, shape (T, m)."""
        return self.sum_by_period(self.visits)

    @cached_property
    def incident_counts(self) -> Floats:
        """The incident counts by period and site, shape (T, m)."""
        return self.sum_by_period(self.incident_events)

    @cached_property
    def incident_indices(self) -> tuple[Ints, Ints]:
        """The period and the site of each incident."""
        return self.locate_events(self.incident_events)

    @cached_property
    def mean_coverage(self) -> Floats:
        """The mean coverage over periods, weighted by their logged fractions, shape (m,)."""
        return np.average(self.coverage, axis=0, weights=self.logged_fractions)

    @cached_property
    def imputed_coverage(self) -> Floats:
        """The coverage with `mean_coverage` imputed for unlogged days, shape (T, m)."""
        return self.mean_coverage + self.logged_fractions[:, None] * (self.coverage - self.mean_coverage)

    @property
    def instantaneous_exposure(self) -> Floats:
        """The relative probability that an attack is recorded, if attacks do not persist, shape (T, m)."""
        return (
            self.effort if self.recording_odds_ratio == np.inf else 1 + (self.recording_odds_ratio - 1) * self.coverage
        )

    def get_period_indices(self, days: Days) -> Ints:
        """Return the index of the period that contains each of `days`."""
        return np.searchsorted(self.end_dates[:-1], days, side="right")

    def locate_events(self, events: EventLog) -> tuple[Ints, Ints]:
        """Return the period and site indices of `events`, which index a table of shape (T, m)."""
        return self.get_period_indices(events.days), events.sites

    def contains_days(self, days: Days) -> Bools:
        """Return whether the logs cover each of `days`."""
        periods = self.get_period_indices(days)
        return (self.start_dates[periods] <= days) & (days < self.end_dates[periods])

    @property
    def is_daily(self) -> bool:
        """Whether there is a patrol log, and both logs have dates."""
        return self.visits.is_daily and self.incident_events.is_daily and len(self.visits.days) > 0

    @cached_property
    def day_counts(self) -> Floats:
        """The number of logged days in each period, shape (T, 1)."""
        return (self.end_dates - self.start_dates).astype(float)[:, None]

    def truncate_periods(self, period_count: int) -> Self:
        """Return the records of the first `period_count` periods."""
        visits = np.flatnonzero(self.get_period_indices(self.visits.days) < period_count)
        incidents = np.flatnonzero(self.get_period_indices(self.incident_events.days) < period_count)
        linkage = self.linkage and self.linkage._replace(weights=self.linkage.weights[incidents][:, visits])
        return replace(
            self,
            start_dates=self.start_dates[:period_count],
            end_dates=self.end_dates[:period_count],
            logged_fractions=self.logged_fractions[:period_count],
            coverage=self.coverage[:period_count],
            visits=self.visits.select_events(visits),
            incident_events=self.incident_events.select_events(incidents),
            linkage=linkage,
        )

    def sum_by_period(self, events: EventLog) -> Floats:
        """Sum the amounts of `events` by period and site, shape (T, m)."""
        sums = np.zeros(self.coverage.shape)
        np.add.at(sums, self.locate_events(events), events.amounts)
        return sums
