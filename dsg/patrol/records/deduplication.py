"""Deduplication of incident rows that are repeated for each victim, charge or observer.

Identical rows alone are separate incidents. Rows are merged only on a shared identifier or an observer column.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from itertools import chain, compress, count

import numpy as np

from dsg.io.tables.cells import factorize
from dsg.io.tables.column_aliases import (
    is_case_detail,
    is_case_identifier,
    is_identifier,
    is_observer_or_comment,
    is_row_number,
)
from dsg.io.tables.columns import ColumnResolver, find_role_columns
from dsg.io.tables.type_inference import MISSING_VALUES, measure_id_consistency
from dsg.patrol.records.dates import RowDates
from dsg.patrol.records.model import RowStatistics
from scenarios.arrays import Bools, Ints
from scenarios.errors import warn_input
from scenarios.names import normalize_name

type Keys = Sequence[Hashable]


def exclude_duplicate_incidents(
    columns: ColumnResolver, dates: RowDates, sites: Ints, statistics: RowStatistics
) -> None:
    """Exclude, in `statistics`, the rows that repeat an earlier incident. `sites` has each row's site index."""
    is_used = statistics.used_mask
    # All rows are sampled, since a smaller sample would miss most duplicate pairs.
    columns.set_sample_rows(is_used, len(is_used))
    id_column = columns.resolve_column("id", allow_ties=True)
    waypoint_column = columns.resolve_column("waypoint", allow_ties=True)
    days = dates.days[is_used].astype(int).tolist()
    day_sites = list(zip(days, sites[is_used].tolist(), strict=True))
    has_number = not (id_column is waypoint_column is None)
    if days and not (has_number or dates.period_months or "id" in columns.explicit_columns):
        columns.check_possible_ids(lambda: day_sites)
    observer_column = (
        None if dates.period_months else columns.resolve_column("team", columns.find_full_matches("team")[:1])
    )
    if not has_number and observer_column is None:
        return
    table = columns.table.select_rows(is_used)
    names = table.parsed_names
    assigned = columns.assigned_columns

    def extend_keys(keys: Keys, *key_columns: int) -> Keys:
        """Return keys that are equal for rows that agree in `keys` and, but for case and spaces, in `key_columns`."""
        column_texts = (
            map(cache(normalize_name), table.sample_texts(column, range(len(table)))) for column in key_columns
        )
        return list(factorize(zip(keys, *column_texts, strict=True))[1])

    def find_repeats_by_others(keys: Keys) -> Bools:
        """Mask the repeated `keys`, except that one observer's repeated reports remain separate incidents."""
        if observer_column is not None:
            keys = list(zip(keys, _count_prior_occurrences(extend_keys(keys, observer_column)), strict=True))
        return _count_prior_occurrences(keys) > 0

    def exclude_repeats(is_repeat: Bools, number_column: int | None, reason: str, cause: int) -> None:
        is_duplicate = is_used.copy()
        is_duplicate[is_used] = (
            is_repeat if number_column is None else is_repeat & ~table.match_values(number_column, MISSING_VALUES)
        )
        statistics.exclude_rows(is_duplicate, reason, routine=True, cause=columns.format_names([cause]))

    # An occurrence is identified by its time, location and identifiers.
    occurrence_keys = extend_keys(
        day_sites,
        *chain.from_iterable(indices for role, indices in assigned.items() if role not in ("team", "flag", "site")),
        *(
            column
            for column, name in enumerate(names)
            if is_identifier(name) and not (is_observer_or_comment(name) or is_case_detail(name))
        ),
        *find_role_columns(table, "time"),
    )
    observers = [] if observer_column is None else table.get_texts(observer_column)
    observer_count = len(set(observers))
    # Details describe the observation. A column that the observer determines, such as a rank, does not.
    detail_columns = [
        column
        for column, name in enumerate(names)
        if not (column in columns.used_columns or is_observer_or_comment(name) or is_row_number(name))
        if not (
            observer_count < len(observers)
            and observer_count == len(set(zip(observers, table.get_texts(column), strict=True)))
        )
    ]
    if (cause := waypoint_column if observer_column is None else observer_column) is not None:
        is_repeat = find_repeats_by_others(extend_keys(occurrence_keys, *detail_columns))
        exclude_repeats(is_repeat, waypoint_column, "repeating an incident for another ranger", cause)
        if not has_number and (unmerged_count := (find_repeats_by_others(occurrence_keys) & ~is_repeat).sum()):
            warn_input(
                f"{unmerged_count:,} rows have the day and location of another ranger's "
                f"in {columns.format_names([cause])}, "
                f"but differ in {columns.format_names(detail_columns)}, so they count separately; "
                "if incidents have numbers, add --column id=COLUMN"
            )
    if id_column is None:
        return
    identifiers = table.get_texts(id_column)
    is_case_id = "id" in columns.explicit_columns or is_case_identifier(names[id_column], names)
    # An identifier that recurs on other days is either reset periodically or identifies a collar or a plot.
    same_day_fraction = measure_id_consistency(identifiers, days)[0]
    keys = occurrence_keys if is_case_id or same_day_fraction >= 0.5 else range(len(days))
    if is_case_id and same_day_fraction >= 0.8:  # A publisher may jitter each row's coordinates, so they are ignored.
        keys = extend_keys(days, *assigned.get("site", ()))
    if count_columns := assigned.get("count"):  # Different items with one identifier are all counted.
        keys = extend_keys(
            keys, *count_columns, *(column for column in detail_columns if not is_case_detail(names[column]))
        )
    is_repeat = _count_prior_occurrences(extend_keys(keys, id_column)) > 0
    exclude_repeats(is_repeat, id_column, "repeating an incident's number", id_column)
    texts = list(compress(identifiers, statistics.used_mask[is_used] & ~table.match_values(id_column, MISSING_VALUES)))
    if shared_count := len(texts) - len(set(texts)):
        warn_input(
            f"{shared_count:,} rows repeat a number in {columns.format_names([id_column])}, "
            "but differ in time, location or details, so they count separately"
        )


def _count_prior_occurrences(keys: Keys) -> Ints:
    """Return, for each key, the number of equal keys before it."""
    counters: defaultdict[Hashable, Iterator[int]] = defaultdict(count)
    return np.array([next(counters[key]) for key in keys], int)
