"""Detection of rows to exclude: totals, footnotes, rows flagged as invalid, and duplicates across files."""

import re

import numpy as np

from dsg.io.tables.cells import is_number, parse_number_or_nan
from dsg.io.tables.column_aliases import (
    COLUMN_ROLES,
    is_argos_class,
    is_fix_type,
    is_inclusion_flag,
    is_rejection_flag,
    is_unqualified_flag,
    is_unqualified_status,
    is_validity_flag,
)
from dsg.io.tables.columns import ColumnResolver, find_role_columns
from dsg.io.tables.table import Table
from dsg.io.tables.type_inference import FALSE_VALUES, MISSING_VALUES, TRUE_VALUES
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, format_list
from scenarios.names import format_cell, normalize_name

TOTAL_LABELS = ("total", "totals", "sum", "grand total", "subtotal")
_SUMMARY_PATTERN = re.compile(
    r"\b(?:(?P<mean>average|avg|mean|moyenne|promedio|mittelwert)|(sub)?totals?|totale|totaal|sum|summe|gesamt|jumlah"
    r"|overall|all( (site|block|cell|sector|zone|area|region|ward|district)s)?$)\b"
)
"""Matches a normalized label that may name a summary, as `north total` does, or a site, as `total garage` does."""

_NO_FIX_VALUES = {
    *("no fix", "nofix", "no-fix", "no gps fix", "no gps", "no sats", "not enough satellites", "unresolved qfp"),
    *("fix failed", "gps timeout", "invalid fix", "bad fix", "outlier"),
}
_FAILURE_VALUES = {
    *("invalid", "failed", "fail", "failure", "timeout", "bad"),
    *("reject", "rejected", "not approved", "cancelled", "canceled", "duplicate", "deleted", "void"),
}
_ARGOS_CLASSES = set("g3210abz")
"""Argos location classes, from the most to the least accurate. Class Z marks an invalid location."""


def is_total_label(text: str) -> bool:
    """Return whether `text` is one of `TOTAL_LABELS`, ignoring case and a trailing colon."""
    return normalize_name(text).rstrip(":") in TOTAL_LABELS


def contains_total_label(text: str) -> bool:
    """Return whether any word of `text` is "all" or one of `TOTAL_LABELS`."""
    return not {"all", *TOTAL_LABELS}.isdisjoint(normalize_name(text).rstrip(":").split())


def drop_footer(table: Table, label_column: int | None) -> None:
    """Drop rows of totals or means, and rows with a single text cell that follow one of those or a blank row.

    Args:
        table: The table, which is modified in place.
        label_column: The index of the column of row labels, or None to use each row's first non-empty cell.
    """
    drop_mask = np.zeros(len(table), bool)
    numbers = None
    in_footer = False
    for row, (number, cells) in enumerate(table.rows):
        nonempty = [cell for cell in cells if cell != ""]
        is_detached = in_footer or (row > 0 and number > table.row_numbers[row - 1] + 1)
        label = format_cell(nonempty[0] if label_column is None or cells[label_column] == "" else cells[label_column])
        in_footer = is_total_label(label)
        if is_detached and len(nonempty) == 1 and not is_number(label):
            in_footer |= len(cells) > 1 or ":" in label  # In a list of names, every row has a single cell.
        if not in_footer and (match := _SUMMARY_PATTERN.search(normalize_name(label))):
            if numbers is None:
                numbers = np.array([list(map(parse_number_or_nan, others)) for _, others in table.rows])
            above = numbers[:row][~drop_mask[:row]]
            since_last_total = numbers[np.flatnonzero(drop_mask).max(initial=-1) + 1 : row]
            groups = (above, since_last_total, numbers[row + 1 :])
            in_footer = any(_is_summary(numbers[row], group, bool(match["mean"])) for group in groups)
        drop_mask[row] = in_footer
    table.drop_rows(drop_mask, "a total or a footnote")


def _is_summary(values: Floats, rows: Floats, is_mean: bool) -> bool:
    """Return whether the non-NaN `values` (k,) are the sums or means of two or more `rows` (n, k), within rounding."""
    if len(rows) < 2:
        return False
    expected = np.nansum(rows, axis=0) / (len(rows) if is_mean else 1)
    is_close = np.isclose(values, expected, rtol=0.1 if is_mean else 0.01)
    return bool(expected[is_close].any() and (is_close | np.isnan(values)).all())


def find_flagged_rows(columns: ColumnResolver) -> tuple[Bools, list[int]]:
    """Return a mask, shape (rows,), of the outliers and failed fixes, and the indices of the columns that flag them."""
    table = columns.table
    flagged_mask = np.zeros(len(columns.table), bool)
    flag_columns = []
    for column in columns.explicit_columns.get("flag", range(len(table.column_names))):
        if (
            (rejection_values := _get_rejection_values(columns, column))
            and (mask := table.match_values(column, rejection_values)).any()
            and not mask.all()
        ):
            flagged_mask |= mask
            flag_columns.append(column)
    columns.assigned_columns["flag"] = flag_columns
    return flagged_mask, flag_columns


def check_ambiguous_flags(columns: ColumnResolver, keep_mask: Bools) -> None:
    """Raise InputError if a column may flag some rows of `keep_mask` as invalid and no `flag` override is given.

    `Flagged` may request a follow-up, and `Failed` may describe the poacher's attempt.
    """
    if "flag" in columns.explicit_columns:
        return
    table = columns.table
    for column, column_name in enumerate(table.parsed_names):
        if not (is_unqualified_flag(column_name) or is_unqualified_status(column_name)):
            continue
        mask = (
            table.match_values(
                column, TRUE_VALUES | _FAILURE_VALUES if is_unqualified_flag(column_name) else _FAILURE_VALUES
            )
            & keep_mask
        )
        if 0 < mask.sum() < keep_mask.sum():
            (example,) = table.sample_texts(column, [int(mask.argmax())])
            values = format_list(map(repr, dict.fromkeys(table.get_texts(column))), 6)
            where_hint = ", or choose rows with --where" if columns.overrides.prefix == "incidents." else ""
            raise InputError(
                f"{mask.sum():,} of {len(table):,} rows have {example!r} or a similar value in column "
                f"{columns.format_names([column])}, whose values are {values}; "
                f"add {columns.format_option('flag', column)} to leave them out "
                f"or {columns.format_option('flag', None)} to keep them{where_hint}"
            )


class OverlapDetector:
    """Detects rows that repeat those of an earlier file, as exports of consecutive periods often do."""

    def __init__(self, file_count: int) -> None:
        self._row_hashes: set[int] | None = set() if file_count > 1 else None

    def find_duplicates(self, columns: ColumnResolver) -> Bools:
        """Return a mask, shape (rows,), of the rows seen in earlier calls, and record this table's rows.

        A table with neither an identifier nor a position has no duplicates, since equal rows may be distinct events.
        """
        table = columns.table
        if self._row_hashes is None or not (
            find_role_columns(table, "id") or find_role_columns(table, "waypoint") or columns.find_position_columns()
        ):
            return np.zeros(len(table), bool)
        order = sorted(range(len(table.column_names)), key=table.column_names.__getitem__)
        hashes = list(map(hash, zip(*(table.sample_texts(column, range(len(table))) for column in order), strict=True)))
        duplicate_mask = np.fromiter(map(self._row_hashes.__contains__, hashes), bool, len(hashes))
        self._row_hashes.update(hashes)
        return duplicate_mask


def _get_rejection_values(columns: ColumnResolver, column: int) -> set[str]:
    """Return the values of `column` that mark a row as invalid."""
    column_name = columns.table.parsed_names[column]
    values = set(map(normalize_name, set(columns.sample_texts(column))))
    # A column named `Use` may hold land use, so its values must be boolean.
    if is_inclusion_flag(column_name) and values <= TRUE_VALUES | FALSE_VALUES | MISSING_VALUES:
        return FALSE_VALUES
    if is_argos_class(column_name) and values <= _ARGOS_CLASSES | MISSING_VALUES:
        return {"z"}
    if is_fix_type(column_name) and values & {"3", "3.0"}:  # Where 3 means a 3D fix, 1 means no fix.
        return _NO_FIX_VALUES | {"0", "0.0", "1", "1.0"}
    if is_rejection_flag(column_name) or ("flag" in columns.explicit_columns and not is_validity_flag(column_name)):
        return _NO_FIX_VALUES | TRUE_VALUES | _FAILURE_VALUES | _get_rejection_codes(columns, column)
    if is_validity_flag(column_name) and values - MISSING_VALUES == {"a", "v"}:  # NMEA status: active or void.
        return {"v"}
    if is_validity_flag(column_name) and len(values) <= 8:  # With more values, `fix` may be a counter.
        return _NO_FIX_VALUES | FALSE_VALUES | _FAILURE_VALUES | {"none"}
    return _NO_FIX_VALUES if COLUMN_ROLES["flag"].rank_name(column_name) or values & _NO_FIX_VALUES else set()


def _get_rejection_codes(columns: ColumnResolver, column: int) -> set[str]:
    """Return the nonzero integer codes of a flag column that is false in most rows."""
    if 2 * columns.table.match_values(column, FALSE_VALUES).sum() <= len(columns.table):
        return set()
    codes = set(columns.table.get_texts(column)) - FALSE_VALUES - {""}
    return codes if all(map(str.isdecimal, codes)) else set()
