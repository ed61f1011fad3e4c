"""Reading and checking the date of each log row, from one column or from columns of a year and smaller parts."""

from collections.abc import Sequence
from datetime import date
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from dsg.io.tables.column_aliases import COLUMN_ROLES, is_day_of_year
from dsg.io.tables.columns import ColumnCandidate, ColumnResolver, find_role_columns
from dsg.io.tables.dates import MAX_SPAN_DAYS, guess_dates, read_dates
from dsg.io.tables.headers import ColumnName
from dsg.io.tables.row_filters import is_total_label
from dsg.io.tables.table import Table, reject_rows
from dsg.io.tables.type_inference import MatchLevel
from dsg.patrol.records.model import LogEntries, RowStatistics
from scenarios.arrays import ONE_DAY, Days, Ints
from scenarios.errors import InputError, truncate_repr

DATE_PART_ROLES = ("year", "quarter", "month", "week", "day")

OUTLIER_GAP_MONTHS = 6
"""A longer gap between consecutive dates separates two clusters."""
MAX_OUTLIER_FRACTION = 0.02
"""A cluster of dates below this fraction of the largest is a mistyped year, which would shift the roster by years."""
MAX_MISTYPED_FRACTION = 0.34
"""The corresponding limit for a cluster of at most three days that another year would place inside the largest."""

_END_WORDS = {"start": "end", "started": "ended", "begin": "end", "from": "to", "inicio": "fin", "debut": "fin"}
_MONTH_RANK = COLUMN_ROLES["date"].rank_name(ColumnName.from_text("month"))
_REPORT_DATE_RANK = COLUMN_ROLES["date"].rank_name(ColumnName.from_text("report date"))


def find_date_part_columns(columns: ColumnResolver, candidates: list[ColumnCandidate]) -> dict[str, int]:
    """Return the date part columns by role, or an empty dict. `candidates` are the candidates for a full date."""

    def sample_nonempty_texts(column: int) -> list[str]:
        return [text.removesuffix(".0") for text in columns.sample_texts(column) if text]

    part_columns = {
        role: matches[0]
        for role in DATE_PART_ROLES
        if (matches := columns.explicit_columns.get(role, find_role_columns(columns.table, role)))
    }
    if (year := part_columns.pop("year", None)) is None:
        return {}
    if (day := part_columns.pop("day", None)) is not None:
        texts = sample_nonempty_texts(day)
        numbers = [int(text) for text in texts if text.isdecimal() and len(text) < 4]
        if 2 * len(numbers) > len(texts):  # It may name weekdays.
            if is_day_of_year(columns.table.parsed_names[day]) or ("month" not in part_columns and max(numbers) > 31):
                return {"year": year, "day": day}
            part_columns["day"] = day
    for column, _, evidence in candidates:
        if evidence.match_level == MatchLevel.NAME_ONLY:  # `3 Jan` lacks only the year.
            texts = sample_nonempty_texts(column)
            if 2 * sum(map(bool, guess_dates([f"{text} 2000" for text in texts if not text.isalnum()]))) > len(texts):
                return {"year": year, "date": column}
    for roles in (("month", "day"), ("month",), ("quarter",), ("week",)):
        # A longer text, such as 2030-01, is a complete date.
        if part_columns.keys() >= set(roles) and all(
            len(text) <= 4 or text.rstrip(".").isalpha() for text in sample_nonempty_texts(part_columns[roles[0]])
        ):
            return {"year": year} | {role: part_columns[role] for role in roles}
    return {}


def join_date_parts(parts: dict[str, list[str]]) -> list[str]:
    """Join columns of date parts, keyed by role, into date texts. An ISO week is dated by its Thursday."""

    def format_date(texts: tuple[str, ...]) -> str:
        year, *rest = (text.removesuffix(".0") for text in texts)
        if not any(rest):
            return year
        if "date" in parts:
            return f"{rest[0]} {year}"
        if "month" in parts:
            return "-".join([year, *rest])
        if "day" in parts:
            return f"{year}-{rest[0]:0>3}"
        number = rest[0].upper().lstrip("QW")
        return f"{year}-Q{number}" if "quarter" in parts else f"{year}-W{number:0>2}-4"

    return list(map(cache(format_date), zip(*parts.values(), strict=True)))


class RowDates(NamedTuple):
    """The date range of each row of a log."""

    days: Days  # the first day of each row
    day_counts: Ints  # the length of a range such as `9-11 Jan 2025`
    period_months: int  # the months that one row spans, or 0 if rows are daily


def read_date_texts(columns: ColumnResolver) -> list[str]:
    """Resolve the date column or the date part columns, and return each row's unparsed date."""
    table = columns.table
    candidates = columns.find_candidates("date")
    full_matches = [candidate for candidate in candidates if candidate.evidence.match_level == MatchLevel.FULL]
    rank = full_matches[0].name_rank if full_matches else 0
    parts = (
        {}
        if columns.explicit_columns.get("date") or rank > _REPORT_DATE_RANK
        else find_date_part_columns(columns, candidates)
    )
    # The event's day has priority over the report date, but the event's month does not.
    if parts and (rank <= _MONTH_RANK or "day" in parts):
        days = guess_dates(join_date_parts({role: columns.sample_texts(column) for role, column in parts.items()}))

        if others := [
            candidate.column
            for candidate in full_matches
            if candidate.column not in parts.values() and not _is_implied(candidate, days)
        ]:
            columns.warn_about_alternatives("date", list(parts.values()), others)
        columns.assigned_columns |= {role: [column] for role, column in parts.items()}
        return join_date_parts({role: table.get_texts(column) for role, column in parts.items()})
    end_column = find_end_column(table, [candidate.column for candidate in candidates[:1]])
    alternatives = [
        other
        for other in candidates[1:]
        if other.column != end_column and not _is_implied(other, candidates[0].evidence.parsed_values)
    ]
    return table.get_texts(columns.require_column("date", candidates[:1] + alternatives))


def find_end_column(table: Table, start_columns: Sequence[int]) -> int | None:
    """Return the column whose name differs from that of one of `start_columns` as `end date` from `start date`."""
    names = [name.words for name in table.parsed_names]
    for start in start_columns:
        end_name = tuple(_END_WORDS.get(word, word) for word in names[start])
        if end_name != names[start] and end_name in names:
            return names.index(end_name)
    return None


def extend_to_end_dates(starts: RowDates, ends: RowDates, row_statistics: RowStatistics) -> RowDates:
    """Extend each row's range to its end date, inclusive. A row with no end date keeps its length."""
    has_end = ~np.isnat(starts.days) & ~np.isnat(ends.days)
    lengths = np.where(has_end, (ends.days - starts.days).astype(int) + 1, starts.day_counts)
    is_invalid = ((lengths < 1) | (lengths > MAX_SPAN_DAYS)) & row_statistics.used_mask
    message = "the end date {} is before the start date {}, or over a year after it"
    reject_rows(row_statistics.row_numbers, is_invalid, message, ends.days, starts.days)
    return starts._replace(day_counts=lengths)


def parse_row_dates(
    texts: Sequence[str], rows: Sequence[int], order: str | None, longitude: float | None = None
) -> RowDates:
    """Parse date texts, and infer the period that one row spans.

    Args:
        texts: Each row's date.
        rows: The row numbers, for error messages.
        order: The order of day, month and year, such as `dmy`, or None to infer it.
        longitude: The sites' longitude in degrees, which determines the local day of a time with a UTC offset.

    Returns:
        The dates, with NaT where a text is unparsable or spans a longer period than most rows.
    """
    days, spans, lengths = read_dates(texts, rows, order, longitude)
    is_dated = ~np.isnat(days)
    distinct_days = np.unique(days[is_dated])
    months = int(np.bincount(spans[is_dated], minlength=1).argmax())
    # A day that occurs with several times is an ordinary day.
    if not months and are_month_boundaries(distinct_days) and len(distinct_days) == len(set(compress(texts, is_dated))):
        return RowDates(days, lengths, 1)
    return RowDates(np.where(spans > months, np.datetime64("NaT", "D"), days), lengths, months)


def are_month_boundaries(distinct_days: Days) -> bool:
    """Return whether there are several days, all the first or all the last of a month, as in monthly totals."""
    return len(distinct_days) > 1 and any(
        (days == days.astype("M8[M]")).all() for days in (distinct_days, distinct_days + ONE_DAY)
    )


def exclude_undated_rows(
    columns: ColumnResolver, texts: Sequence[str], dates: RowDates, statistics: RowStatistics
) -> None:
    """Exclude the rows of totals or with no date, and trailing rows with one cell, such as `12 rows exported`.

    Raises:
        InputError: A date is unparsable, or over a quarter of the rows have none.
    """
    table = columns.table
    is_undated = np.isnat(dates.days)
    is_total = is_undated.copy()
    is_total[is_undated] = list(map(is_total_label, compress(texts, is_undated)))
    statistics.exclude_rows(is_total, "of totals", routine=True)
    is_invalid = is_undated & statistics.used_mask
    is_invalid[is_invalid] = [any(map(str.isdigit, text)) for text in compress(texts, is_invalid)]
    is_footnote = np.zeros_like(is_undated)
    for row in reversed(range(1, len(table))):
        cells = (table.sample_texts(column, [row]) for column in range(len(table.column_names)))
        if not is_invalid[row] or sum(map(any, cells)) > 1:
            break
        is_footnote[row] = True
    statistics.exclude_rows(is_footnote, "with only a footnote")
    is_used = statistics.used_mask
    is_invalid &= is_used
    cause = columns.format_names(
        column for role in ("date", *DATE_PART_ROLES) for column in columns.assigned_columns.get(role, ())
    )
    if is_used.any() and not any(texts):
        raise InputError(f"no row has a date in {cause}; a track with no times needs one in its name, like 2025-01-31")
    if is_invalid.any() or (is_used.any() and is_undated[is_used].all()):
        row = int(np.argmax(is_invalid if is_invalid.any() else is_used))
        expected = "month; write it like 2025-01" if dates.period_months else "date; write it like 2025-01-31"
        raise InputError(
            f"row {table.row_numbers[row]}, column {cause}: cannot read {truncate_repr(texts[row])} as a {expected}, "
            f"or name another column with --column {columns.overrides.prefix}date=COLUMN"
        )
    if 4 * is_undated[is_used].sum() > is_used.sum() and not is_undated[0]:
        raise InputError(
            f"many rows have no date in {cause}; if each has that of the row above, as under merged cells, "
            "fill it in, or else delete them"
        )
    statistics.exclude_rows(is_undated, "with no date", cause=cause)


def check_date_outliers(entries: LogEntries) -> None:
    """Raise InputError if a long gap separates a small cluster of dates from the largest cluster."""
    days = entries.events.days
    months = days.astype("M8[M]").astype(int)
    if not len(distinct_months := np.unique(months)):
        return
    is_gap = np.diff(distinct_months) > max(OUTLIER_GAP_MONTHS, entries.period_months)
    clusters = np.searchsorted(distinct_months[1:][is_gap], months, side="right")
    sizes = np.bincount(clusters)
    is_outlier = sizes < MAX_OUTLIER_FRACTION * sizes.max()
    main_months = np.unique(months[clusters == sizes.argmax()])
    for cluster in np.flatnonzero(~is_outlier & (sizes <= MAX_MISTYPED_FRACTION * sizes.max())):
        is_outlier[cluster] = len(np.unique(days[clusters == cluster])) <= 3 and _is_mistyped(
            months[clusters == cluster], main_months
        )
    if len(rows := np.unique(entries.rows[is_outlier[clusters]])):
        raise InputError(
            f"{entries.row_statistics.format_rows(rows)}: dated far from the rest, "
            f"as on {days[is_outlier[clusters]][0]}; correct the year, or delete the row"
        )


def _is_mistyped(months: Ints, main_months: Ints) -> bool:
    """Return whether `months` are plausibly `main_months` with a mistyped year.

    The gap must exceed the log's own gaps. It must also be a year or more unless the log is short, since a long log
    contains every calendar month.
    """
    gap = max(months.min() - main_months[-1], main_months[0] - months.max())
    length = main_months[-1] - main_months[0] + 1
    would_fit = ((months - main_months[0] + 1) % 12 <= length + 1).all() or gap > 60
    return bool(would_fit and gap > 3 * np.diff(main_months).max(initial=1) and (gap >= 12 or length <= 6))


def _is_implied(other: ColumnCandidate, best_dates: Sequence[object]) -> bool:
    """Return whether column `other` only duplicates `best_dates`, or their months, quarters or years."""
    if other.evidence.match_level < MatchLevel.FULL:
        return other.name_rank <= _MONTH_RANK  # It may be a time of day.
    return all(
        part in (day, *(date(day.year, day.month - (day.month - 1) % month_count, 1) for month_count in (1, 3, 12)))
        for day, part in zip(best_dates, other.evidence.parsed_values, strict=False)
        if isinstance(day, date) and isinstance(part, date)
    )
