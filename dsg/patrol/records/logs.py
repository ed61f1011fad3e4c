"""Reading patrol and incident logs into monthly records, with statistics on every row.

A log is one or more tables. Each lists events, or is a crosstab with a column for each site or for each period.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from operator import eq
from typing import NamedTuple

import numpy as np

from dsg.io.geo.crs import compute_median_point
from dsg.io.geo.site_geometry import get_site_lonlat
from dsg.io.tables.amounts import (
    find_unassigned_numeric_columns,
    read_amounts,
    read_counts,
    resolve_count_columns,
    warn_about_unused_counts,
)
from dsg.io.tables.cells import split_quantity
from dsg.io.tables.column_aliases import (
    is_case_number,
    is_night_count,
    is_observation_column,
    is_outcome_column,
    is_plain_distance,
)
from dsg.io.tables.columns import (
    ColumnCandidate,
    ColumnOverrides,
    ColumnResolver,
    ColumnsLike,
    check_overrides_exist,
    find_role_columns,
    list_missing_roles,
    parse_column_overrides,
    read_columns,
)
from dsg.io.tables.dates import DATE_ORDERS, guess_dates, infer_date_order, parse_month_name
from dsg.io.tables.headers import TableHeader
from dsg.io.tables.row_filters import OverlapDetector, contains_total_label, is_total_label
from dsg.io.tables.sources import TableSources, get_source_path, has_sheets, label_sources
from dsg.io.tables.table import Table
from dsg.patrol.records.aggregation import DETECTION_SOURCES, MonthlyRecords, aggregate_by_month
from dsg.patrol.records.dates import (
    are_month_boundaries,
    check_date_outliers,
    exclude_undated_rows,
    extend_to_end_dates,
    find_end_column,
    parse_row_dates,
    read_date_texts,
)
from dsg.patrol.records.deduplication import exclude_duplicate_incidents
from dsg.patrol.records.model import EventLog, LogEntries, RowStatistics, concatenate_entries
from dsg.patrol.records.site_assignment import assign_sites
from scenarios import limits
from scenarios.arrays import Days, Floats, Ints
from scenarios.errors import (
    InputError,
    make_unknown_name_error,
    prefix_messages,
    progress_status,
    truncate_repr,
    warn_input,
)
from scenarios.model.coverage import CoverageGame
from scenarios.names import NameIndex, normalize_name

type RowFilter = Mapping[str, Sequence[str]]
"""The values that select a row as an incident, by column name (`--where`)."""

_YEAR = re.compile(r"(\d{4})(?:\.0|( ?[-/–] ?\d{2,4}))?")  # A fiscal year is written as 2024/25.
_WORD = re.compile(r"[^\W\d_]+")

_MISSING_FILTER_MESSAGE = "this is the patrol log too, so select the incident rows with --where COLUMN=VALUE"

_SHEETS = {"patrols": ("patrols", "tracks", "routes"), "incidents": ("incidents",)}


class LogFile:
    """One table of a log, with its layout and row statistics.

    Columns are resolved on the rows that `where` selects, so a table that serves as both logs needs two instances.
    `read_dates` and `infer_period` must be called before the rows are read.
    """

    def __init__(self, columns: ColumnResolver, game: CoverageGame, where: RowFilter, crs: str | None) -> None:
        self.columns = columns
        self.table = table = columns.table
        if table.has_column("coordTimes", "coordinateProperties.times"):
            raise InputError("times per vertex are not read from GeoJSON; give the tracks as GPX or KML")
        self.game = game
        self.is_filtered = bool(where)
        self.crs = crs
        self.period_months = 0  # that one row or cell spans, which is known once the dates are read
        self.statistics = RowStatistics(table.row_numbers)
        for column_name, values in where.items():
            is_selected = table.match_values(table.require_column(column_name), set(map(normalize_name, values)))
            self.statistics.exclude_rows(~is_selected, "not picked by --where", routine=True)
        columns.set_sample_rows(self.statistics.used_mask)
        self.site_columns = {} if columns.explicit_columns.get("site") else _find_site_columns(table, columns.names)
        self.period_columns = (
            [] if columns.explicit_columns.get("date") or self.site_columns else _find_period_columns(table)
        )
        self.date_texts = [] if self.period_columns else read_date_texts(columns)

    def read_dates(self, order: str | None, has_end_dates: bool) -> None:
        """Parse the dates in this `order`, or an inferred one, and exclude the undated rows."""
        table = self.table
        self.date_order = order
        if self.period_columns:
            return
        lonlat = get_site_lonlat(self.game)
        longitude = None if lonlat is None else compute_median_point(lonlat, True)[0]
        end_column = find_end_column(table, self.columns.assigned_columns.get("date", ())) if has_end_dates else None
        end_texts = [] if end_column is None else table.get_texts(end_column)
        order = order or (infer_date_order([self.date_texts, end_texts]) if end_texts else None)
        self.dates = parse_row_dates(self.date_texts, table.row_numbers, order, longitude)
        exclude_undated_rows(self.columns, self.date_texts, self.dates, self.statistics)
        if end_texts:
            end_dates = parse_row_dates(end_texts, table.row_numbers, order, longitude)
            self.dates = extend_to_end_dates(self.dates, end_dates, self.statistics)
        self.distinct_days = np.unique(self.dates.days[self.statistics.used_mask])

    def infer_period(self, files: Iterable[LogFile]) -> None:
        """Infer the time that a row spans from all `files` with this header, since one month's may not show it."""
        if self.period_columns:
            return
        parts = [file.distinct_days for file in files if file.table.column_names == self.table.column_names]
        days = np.unique(np.concatenate(parts))
        self.gaps = np.diff(days).astype(int)
        is_one_month = are_month_boundaries(days) and len(set(self.date_texts)) == 1
        self.period_months = self.dates.period_months or int(is_one_month)

    def read_patrols(self) -> LogEntries:
        """Read the rows as daily visits, or as amounts of effort if each spans a week or more."""
        if self.period_columns:
            return self._read_period_crosstab("effort")
        days, day_counts, _ = self.dates
        if self.site_columns:
            return self._read_site_crosstab(days, "effort")
        statistics = self.statistics
        sites, crossings = assign_sites(self.columns, self.game, statistics, self.crs)
        # Tracks, and short date ranges that start on different weekdays, are individual patrols and not totals.
        is_individual = crossings.size or (1 < day_counts.max(initial=1) < 7 and (self.gaps % 7).any())
        is_summed = bool(self.period_months or (len(self.gaps) and self.gaps.min() >= 7 and not is_individual))
        column = self._resolve_effort_column(is_summed, self._is_aggregate_table(days, sites))
        rows = np.append(np.arange(len(sites)), crossings[0])
        sites = np.append(sites, crossings[1])
        if column is not None:
            effort_name = self.table.column_names[column]
            if is_summed:
                amounts = read_amounts(self.table, [column], statistics.used_mask, are_counts=False)[:, 0]
                statistics.exclude_rows(amounts == 0, f"with no {effort_name}", routine=True)
                shares = amounts / np.bincount(rows)  # A line's effort is divided equally among its sites.
                return self._build_entries(rows, days[rows], sites, shares[rows], effort_name)
            statistics.exclude_rows(
                self.table.match_rows(column, _is_zero_quantity), f"with no {effort_name}", routine=True
            )
        days = days[rows]
        if not self.period_months and (day_counts > 1).any():  # A row has a visit on each day of its date range.
            lengths = np.where(statistics.used_mask, day_counts, 0)[rows]
            limits.check_limit(int(lengths.sum()), limits.MAX_TABLE_CELLS, "days of visits")
            indices = np.arange(len(rows)).repeat(lengths)
            days = days[indices] + (np.arange(len(indices)) - np.searchsorted(indices, indices)).astype("m8[D]")
            rows = rows[indices]
            sites = sites[indices]
        return self._build_entries(rows, days, sites, np.ones(len(rows)), "")

    def read_incidents(self, patrol_tables: list[Table]) -> LogEntries:
        """Read the rows as incidents. In a copy of one of `patrol_tables`, only `where` or a count column marks one."""
        table = self.table
        columns = self.columns
        is_patrol_log = any(
            len(table) == len(other) > 0 and (table is other or all(map(eq, table.rows, other.rows, strict=False)))
            for other in patrol_tables
        )
        needs_filter = is_patrol_log and not self.is_filtered
        if self.period_columns:
            if needs_filter:
                raise InputError(_MISSING_FILTER_MESSAGE)
            return self._read_period_crosstab("the periods' columns")
        dates = self.dates._replace(period_months=self.period_months)
        if self.site_columns and not is_patrol_log and not find_role_columns(table, "response"):
            return self._read_site_crosstab(dates.days, "the sites' names")
        sites, _ = assign_sites(columns, self.game, self.statistics, self.crs)
        count_columns = self._resolve_count_columns(self._is_aggregate_table(dates.days, sites), needs_filter)
        amounts = np.ones(len(table))
        if count_columns:  # In a list of incidents, a blank count defaults to 1.
            is_listed = self.is_filtered or not (is_patrol_log or self.period_months)
            amounts = read_counts(columns, count_columns, self.statistics.used_mask, default=float(is_listed))
            cause = columns.format_names(count_columns)
            self.statistics.exclude_rows(amounts == 0, "with nothing found", routine=True, cause=cause)
        elif needs_filter and not self.site_columns:
            raise InputError(_MISSING_FILTER_MESSAGE)
        exclude_duplicate_incidents(columns, dates, sites, self.statistics)
        return self._build_entries(
            np.arange(len(table)), dates.days, sites, amounts, columns.names_by_role.get("count", "")
        )

    def _resolve_effort_column(self, is_summed: bool, is_aggregate: bool) -> int | None:
        """Return the index of the effort column, or None. If `is_summed`, each row spans a week or more."""
        columns = self.columns
        names = self.table.parsed_names
        candidates = columns.find_full_matches("effort")
        if find_role_columns(self.table, "bearing") or find_role_columns(self.table, "waypoint"):
            candidates = []  # A waypoint's distance column measures the sighting, not the effort.
        elif not candidates and is_aggregate:
            return self._infer_amount_column("effort")
        elif not is_summed:  # Daily effort only detects zero-effort rows, so only zeros distinguish the candidates.
            # A position or an observation shows that the patrol was present, whatever the distance.
            shows_presence = not columns.assigned_columns.get("site") or any(map(is_observation_column, names))
            candidates = [
                ColumnCandidate(
                    column, rank, evidence._replace(parsed_values=list(map(_is_zero_quantity, evidence.parsed_values)))
                )
                for column, rank, evidence in candidates
                if not (is_night_count(names[column]) or (shows_presence and is_plain_distance(names[column])))
                if not all(map(_is_zero_quantity, filter(None, evidence.parsed_values)))
            ]
        return columns.resolve_column("effort", candidates, allow_ties=True)

    def _resolve_count_columns(self, is_aggregate: bool, needs_filter: bool) -> list[int]:
        """Return the indices of the columns that hold incident counts."""
        columns = self.columns
        unused_names = [
            name for column, name in enumerate(self.table.parsed_names) if column not in columns.used_columns
        ]
        is_only_outcome = len(unused_names) == 1 and is_outcome_column(unused_names[0])  # as in `date,site,arrests`
        count_columns = resolve_count_columns(columns, is_aggregate or is_only_outcome or needs_filter)
        if count_columns or "count" in columns.explicit_columns:
            return count_columns
        if is_aggregate:
            self._infer_amount_column("count")
            return columns.assigned_columns["count"]
        warn_about_unused_counts(columns, "incident", include_unnamed=not (self.is_filtered or self.site_columns))
        return []

    def _is_aggregate_table(self, days: Days, sites: Ints) -> bool:
        """Return whether the table has at most one row per period and site, and no case number column."""
        if not self.period_months or any(map(is_case_number, self.table.parsed_names)):
            return False
        pairs = (days.astype(int) * len(self.game.sites) + sites)[self.statistics.used_mask]
        return len(np.unique(pairs)) == len(pairs)

    def _infer_amount_column(self, role: str) -> int | None:
        """Assign the only unassigned numeric column of an aggregate table to `role`, regardless of its name."""
        columns = self.columns
        if role not in columns.explicit_columns:
            if len(numeric_columns := find_unassigned_numeric_columns(columns)) > 1:
                raise columns.make_ambiguity_error(role, numeric_columns)
            columns.assigned_columns[role] = numeric_columns
        return columns.resolve_column(role)

    def _read_site_crosstab(self, days: Days, amount_name: str) -> LogEntries:
        """Read a table with a row for each of `days` and a column for each site."""
        value_columns, sites = zip(*self.site_columns.items(), strict=True)
        self._warn_about_ignored_columns(value_columns, "site")
        return self._read_cells(list(value_columns), days[:, None], np.array(sites), amount_name)

    def _read_period_crosstab(self, amount_name: str) -> LogEntries:
        """Read a table with a row for each site and a column for each period."""
        table = self.table
        self._exclude_total_rows()
        self.columns.set_sample_rows(self.statistics.used_mask)
        sites, _ = assign_sites(self.columns, self.game, self.statistics, self.crs)
        labels = _extract_period_labels([table.column_names[column] for column in self.period_columns])
        texts = self._combine_months_with_years(labels) if parse_month_name(labels[0]) else labels * len(table)
        row_numbers = [number for number in table.row_numbers for _ in labels]
        days, _, self.period_months = parse_row_dates(texts, row_numbers, self.date_order)
        days = days.reshape(len(table), len(labels))
        is_dated = ~np.isnat(days)  # An annual total among the month columns has no date.
        self.statistics.exclude_rows(~is_dated.any(axis=1), "with no date")
        for day in days[:1].flat:  # Two columns may denote one period, such as a count and a rate.
            if len(shared := list(compress(self.period_columns, days[0] == day))) > 1:
                raise InputError(
                    f"the columns {self.columns.format_names(shared)} are of the same period; keep only one"
                )
        self._warn_about_ignored_columns(compress(self.period_columns, is_dated.any(axis=0)), "period")
        return self._read_cells(self.period_columns, days, sites[:, None], amount_name)

    def _exclude_total_rows(self) -> None:
        """Exclude total rows. A row with an ambiguous label, such as `All wards`, must equal the sum of the others."""
        table = self.table
        exclude_rows = partial(self.statistics.exclude_rows, reason="of totals", routine=True)
        for column in sorted(set(range(len(table.column_names))) - set(self.period_columns)):
            has_label = table.match_rows(
                column, lambda text: contains_total_label(text) and not self.columns.names.find_matches(text)
            )
            exclude_rows(has_label & table.match_rows(column, is_total_label))
            if (has_label & self.statistics.used_mask).any():
                with suppress(InputError):  # An invalid cell is reported later, if its row is used.
                    amounts = read_amounts(table, self.period_columns, self.statistics.used_mask)
                    if np.allclose(has_label @ amounts, ~has_label @ amounts):
                        exclude_rows(has_label)

    def _combine_months_with_years(self, month_names: list[str]) -> list[str]:
        """Return `YYYY-MM` for each row and month column, row-major. Months past December imply a fiscal year."""
        columns = self.columns
        if (column := columns.resolve_column("year")) is None:
            remedy = f"name them like '{month_names[0]} 2025', or add --column {columns.overrides.prefix}year=COLUMN"
            raise InputError(f"the month columns have no year; {remedy}")
        months = np.array(list(map(parse_month_name, month_names)), int)
        is_fiscal = (np.diff(months) % 12 == 1).all() and (np.diff(months) < 0).any()
        expected = (
            "a fiscal year such as 2024/25, though the months run past December"
            if is_fiscal
            else "one year; write it like 2025"
        )
        texts = []
        for row, text in enumerate(self.table.get_texts(column)):
            match = _YEAR.fullmatch(f"20{text}" if len(text) == 2 else text)
            if (
                self.statistics.used_mask[row]
                and any(map(str.isdigit, text))
                and not (match and is_fiscal == bool(match[2]))
            ):
                raise InputError(
                    f"row {self.table.row_numbers[row]}, column {columns.format_names([column])}: "
                    f"{truncate_repr(text)} is not {expected}"
                )
            texts += [
                f"{int(match[1]) + (is_fiscal and month < months[0])}-{month:02}" if match else "" for month in months
            ]
        return texts

    def _warn_about_ignored_columns(self, value_columns: Iterable[int], axis_name: str) -> None:
        used = self.columns.used_columns.union(value_columns)
        if others := [column for column, name in enumerate(self.table.column_names) if name and column not in used]:
            warn_input(
                f"read a column for each {axis_name}, and ignored those that name none: "
                f"{self.columns.format_names(others)}"
            )

    def _read_cells(self, value_columns: list[int], days: Days, sites: Ints, amount_name: str) -> LogEntries:
        """Create an entry for each positive, dated cell. `days` and `sites` broadcast to (rows, value columns)."""
        amounts = read_amounts(self.table, value_columns, self.statistics.used_mask, are_counts=amount_name != "effort")
        days, sites, amounts = np.broadcast_arrays(days, sites, amounts)
        cells = np.nonzero((amounts > 0) & ~np.isnat(days))
        return self._build_entries(cells[0], days[cells], sites[cells], amounts[cells], amount_name)

    def _build_entries(self, rows: Ints, days: Days, sites: Ints, amounts: Floats, amount_name: str) -> LogEntries:
        """Create an entry for each of the row indices `rows` that is in use."""
        is_used = self.statistics.used_mask[rows]
        events = EventLog(days, sites, amounts, is_daily=not self.period_months).select_events(is_used)
        return LogEntries(rows[is_used], events, self.period_months, amount_name, self.statistics)


class ParsedLogs(NamedTuple):
    """The aggregated logs, with the row statistics of each."""

    monthly_records: MonthlyRecords
    row_statistics: dict[str, RowStatistics]  # of `incidents`, and of `patrols` if there are any


def read_logs(
    game: CoverageGame,
    patrols: TableSources | None,
    incidents: TableSources,
    *,
    found_by: str | None = None,
    where: RowFilter | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    columns: ColumnsLike | None = None,
    crs: str | None = None,
) -> ParsedLogs:
    """Read the patrol and incident logs, aggregate them by month, and report the rows used as input notes.

    Args:
        game: The game whose sites the rows refer to.
        patrols: The tables of the patrol log, or None if there is none.
        incidents: The tables of the incident log, which may include those of the patrol log.
        found_by: Who detects incidents, `patrols` or `anyone`, or None to infer it.
        where: The filter that selects the incident rows.
        dates: The order of day, month and year, such as `dmy`, or None to infer it.
        encoding: The text encoding, or None to detect it.
        columns: Explicit column choices by role.
        crs: The CRS of coordinates whose file declares none.
    """
    if found_by not in (None, *DETECTION_SOURCES):
        raise make_unknown_name_error("value of --found-by:", str(found_by), DETECTION_SOURCES)
    if dates not in (None, *DATE_ORDERS):
        raise make_unknown_name_error("order of dates", str(dates), DATE_ORDERS)
    if found_by == "patrols" and patrols is None:
        raise InputError("--found-by patrols needs --patrols, the patrol log")
    table_cache: dict[object, Table] = {}

    def open_tables(sources: TableSources, log_name: str) -> dict[str, ColumnResolver]:
        """Open `sources`. A file that serves as both logs is read once, unless it may have a sheet for each."""
        overrides = parse_column_overrides(log_name, columns, shared=True)
        check_header = partial(_find_missing_roles, NameIndex(game.sites), overrides)
        resolvers = {}
        for name, source in label_sources(sources, log_name).items():
            progress_status.set_progress(f"reading the {log_name}")
            key = (log_name, str(source)) if has_sheets(source) else get_source_path(source) or id(source)
            with prefix_messages(name):
                if key not in table_cache:
                    table_cache[key] = read_columns(
                        source, check_header, overrides, encoding, game.sites, _SHEETS[log_name]
                    ).table
                resolvers[name] = ColumnResolver(table_cache[key], overrides, game.sites)
        return resolvers

    def open_files(resolvers: dict[str, ColumnResolver], where: RowFilter) -> dict[str, LogFile]:
        with prefix_messages(", ".join(resolvers)):
            _check_filter_values(where, [resolver.table for resolver in resolvers.values()])
        files = {}
        for name, resolver in resolvers.items():
            with prefix_messages(name):
                files[name] = LogFile(resolver, game, where, crs)
        return files

    patrol_tables = {} if patrols is None else open_tables(patrols, "patrols")
    incident_tables = open_tables(incidents, "incidents")
    check_overrides_exist(columns, list(table_cache.values()))
    visits = None
    if patrol_tables:
        visits = concatenate_entries(
            _read_files(open_files(patrol_tables, {}), LogFile.read_patrols, dates, has_end_dates=True), are_effort=True
        )
    read_incidents = partial(
        LogFile.read_incidents, patrol_tables=[resolver.table for resolver in patrol_tables.values()]
    )
    incident_files = _read_files(open_files(incident_tables, where or {}), read_incidents, dates)
    incident_entries = concatenate_entries(incident_files, are_effort=False)
    with prefix_messages(", ".join(patrol_tables or incident_tables)):  # This log determines the periods.
        check_date_outliers(visits or incident_entries)

    progress_status.set_progress("aggregating the logs by month")
    monthly_records = aggregate_by_month(visits, incident_entries, game, found_by)
    if visits is not None:
        warn_input(f"{', '.join(patrol_tables)}: as patrols, {visits.row_statistics.format_summary()}")
        if visits.period_months or visits.amount_name:
            warn_input(
                f"the patrols are summed by period, so coverage is taken to be {monthly_records.coverage_method}"
            )
    count_text = ""
    if incident_entries.amount_name:
        count_text = (
            f"; they count {monthly_records.records.incident_counts.sum():,.10g} under {incident_entries.amount_name}"
        )
    warn_input(
        f"{', '.join(incident_tables)}: as incidents, {incident_entries.row_statistics.format_summary()}{count_text}"
    )
    found_by, odds_ratio, reason, _ = monthly_records.detection_source
    if reason:
        odds_text = f", and {odds_ratio:.2g} times as often where a patrol is" if odds_ratio != 1 else ""
        warn_input(f"taking incidents to be found by {found_by}{odds_text}: {reason}; --found-by overrides this")
    statistics = {"patrols": visits.row_statistics} if visits else {}
    return ParsedLogs(monthly_records, statistics | {"incidents": incident_entries.row_statistics})


def _check_filter_values(where: RowFilter, tables: Sequence[Table]) -> None:
    """Raise if a value in `where` occurs in none of `tables`, so that a typo does not silently select no rows."""
    for column_name, values in where.items():
        present = dict.fromkeys(text for table in tables for text in table.get_texts(table.require_column(column_name)))
        known = set(map(normalize_name, present))
        if absent := [value for value in values if normalize_name(value) not in known]:
            actual_name = tables[0].column_names[tables[0].require_column(column_name)]
            raise make_unknown_name_error(f"value of {actual_name!r}:", absent[0], filter(None, present))


def _find_site_columns(header: TableHeader, sites: NameIndex) -> dict[int, int]:
    """Return site indices by column index if at least half of the columns are named after sites, or an empty dict."""
    site_by_column = {
        column: matches[0]
        for column, column_name in enumerate(header.column_names)
        if len(matches := sites.find_matches(column_name)) == 1
    }
    are_enough = 2 * len(site_by_column) >= len(header.column_names)
    return site_by_column if are_enough and not header.has_column("site") else {}


def _find_period_columns(header: TableHeader) -> list[int]:
    """Return the columns that are named after days, months or years, if the table is a crosstab by period."""
    period_columns = [
        column for column, day in enumerate(guess_dates(_extract_period_labels(header.column_names))) if day
    ]
    period_columns = period_columns or [
        column for column, column_name in enumerate(header.column_names) if parse_month_name(column_name)
    ]
    are_enough = len(period_columns) > 2 or (len(period_columns) == 2 and len(header.column_names) <= 8)
    return period_columns if are_enough and not find_role_columns(header, "date") else []


def _extract_period_labels(column_names: list[str]) -> list[str]:
    """Strip the words around the period in each column name, as in R's `X2031.01` or a pivot's `thefts Jan 31`."""

    def strip_extra_words(column_name: str) -> str:
        text = _WORD.sub(lambda word: f" {word[0]} " if parse_month_name(word[0]) else " ", column_name)
        parts = re.findall(r"[^\W_]+", text)
        return "-".join(parts) if len(parts) == 2 or re.fullmatch(r"\d{6}", "".join(parts)) else column_name

    return [
        column_name if day else strip_extra_words(column_name)
        for column_name, day in zip(column_names, guess_dates(column_names), strict=True)
    ]


def _is_zero_quantity(text: object) -> bool:
    return bool(re.fullmatch(r"0+([.,]0*)?", split_quantity(str(text)).number))


def _find_missing_roles(sites: NameIndex, overrides: ColumnOverrides, header: TableHeader) -> list[str]:
    """Return the column roles that `header` lacks to be a log."""
    missing_roles = []
    for role, alternative, crosstab_columns in (
        ("date", "year", _find_period_columns(header)),
        ("site", "position", _find_site_columns(header, sites)),
    ):
        if not crosstab_columns and list_missing_roles([alternative], overrides, header):
            missing_roles += list_missing_roles([role], overrides, header)
    return missing_roles


def _read_files(
    files: dict[str, LogFile],
    read: Callable[[LogFile], LogEntries],
    date_order: str | None,
    has_end_dates: bool = False,
) -> dict[str, LogEntries]:
    """Apply `read` to each of `files`, after excluding the rows that an earlier file contains too."""
    if date_order is None and len(files) > 1:  # A single month's file may be ambiguous.
        date_order = infer_date_order(file.date_texts for file in files.values())
    entries = {}
    overlap = OverlapDetector(len(files))
    for name, file in files.items():
        progress_status.set_progress(f"parsing the dates in {name}")
        with prefix_messages(name):
            file.statistics.exclude_rows(
                overlap.find_duplicates(file.columns), "given in an earlier file too", routine=True
            )
            file.read_dates(date_order, has_end_dates)
    for name, file in files.items():
        progress_status.set_progress(f"resolving the sites in {name}")
        with prefix_messages(name):
            file.infer_period(files.values())
            entries[name] = read(file)
            file.statistics.columns = file.columns.names_by_role
            file.columns.log_assignments()
    return entries
