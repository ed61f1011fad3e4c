"""Selection and parsing of count and effort columns, and conversion of effort to coverage."""

import re
from collections.abc import Sequence

import numpy as np

from dsg.io.tables.cells import MergedNumber, parse_duration, parse_numeric_cell, split_quantity
from dsg.io.tables.column_aliases import (
    has_known_meaning,
    is_quantity_column,
)
from dsg.io.tables.columns import ColumnResolver
from dsg.io.tables.table import Table
from dsg.io.tables.type_inference import UNKNOWN_VALUES, is_mostly_numeric
from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, format_list, truncate_repr, warn_input
from scenarios.names import Cell

OUTLIER_COUNT_RATIO = 15
"""A number such as 9999 is a no-data code if it is this many times every other value in its column."""
_NO_DATA_CODES = [10**digits - 1 for digits in range(2, 10)]
_ZERO_CELLS = {"", "-", "–", "0", 0.0}
_RESCALING_UNITS = {"m", "min", "minute", "k"}
"""Units that a cell such as `45 min` or `500 m` states because the column's bare numbers have another."""


def resolve_count_columns(columns: ColumnResolver, required: bool = False) -> list[int]:
    """Assign the `count` role, and return the indices of the columns whose sum is a row's count.

    Args:
        columns: The table's resolver.
        required: Whether a count is required. Only then are weak matches such as `elephant count` or `arrests` used.
    """
    candidates = columns.find_full_matches("count", include_weak=required)
    may_be_weight = candidates and is_quantity_column(columns.table.parsed_names[candidates[0].column])
    if may_be_weight and not required and "count" not in columns.explicit_columns:
        raise InputError(
            f"{columns.format_names([candidates[0].column])} may be a count or a weight; "
            f"add {columns.format_option('count', candidates[0].column)} to count by it "
            f"or {columns.format_option('count', None)} to count each row once"
        )
    columns.resolve_column("count", candidates)
    return columns.assigned_columns["count"]


def warn_about_unused_counts(columns: ColumnResolver, row_noun: str, include_unnamed: bool = True) -> None:
    """Warn that each row counts once although some columns may hold counts.

    Args:
        columns: The table's resolver.
        row_noun: The noun for one row in the warning, such as "point".
        include_unnamed: Whether to include columns of small integers whose names match no role or identifier.
    """

    def has_small_integers(column: int) -> bool:
        return all(re.fullmatch(r"\d{0,3}", split_quantity(text).number) for text in columns.sample_texts(column))

    candidates = [match.column for match in columns.find_full_matches("count")]
    if include_unnamed:
        candidates += filter(has_small_integers, find_unassigned_numeric_columns(columns))
    if candidates and "count" not in columns.explicit_columns:
        warn_input(
            f"each row counts as one {row_noun}, whatever is in {columns.format_names(candidates)}; "
            f"if a column says how many there were, add {columns.format_option('count', candidates[0])}"
        )


def find_unassigned_numeric_columns(columns: ColumnResolver) -> list[int]:
    """Return the indices of the named numeric columns that have no role and are not identifiers."""
    table = columns.table
    used_columns = columns.used_columns.union(*(pair.values() for pair in columns.find_coordinate_pairs()))
    return [
        column
        for column, column_name in enumerate(table.parsed_names)
        if column not in used_columns and table.column_names[column] and not has_known_meaning(column_name)
        if is_mostly_numeric(columns.sample_texts(column))
    ]


def read_amounts(
    table: Table, column_indices: list[int], row_mask: Bools, are_counts: bool = True, no_thousands: bool = False
) -> Floats:
    """Parse non-negative counts or efforts.

    Args:
        table: The source table.
        column_indices: The indices of the columns to parse.
        row_mask: The rows to parse, shape (rows,).
        are_counts: Whether the values are counts. Otherwise they are efforts, and `2:30` is 2.5 hours.
        no_thousands: Whether to rule out thousands separators and accept fractions, as for probabilities.

    Returns:
        The amounts, shape (rows, columns). Empty cells and unselected rows are 0.
    """
    selected = table.select_rows(row_mask)
    amounts = np.zeros((len(table), len(column_indices)))
    decimal = selected.detect_decimal_mark(column_indices)

    def parse_amount_cell(cell: Cell) -> float:
        if cell in _ZERO_CELLS or (are_counts and _is_unknown_value(cell)):
            return 0.0
        if not are_counts and (hours := parse_duration(cell)) is not None:
            return hours
        number = split_quantity(cell).number if isinstance(cell, str) else cell
        if (
            are_counts
            and decimal is None
            and isinstance(number, str)
            and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number)
        ):
            number = re.sub("[.,]", "", number)  # In a count, this is a thousands separator.
        amount = parse_numeric_cell(number, decimal, no_thousands)
        if amount < 0:
            raise InputError(f"an amount cannot be negative, got {amount:g}")
        if are_counts and amount > limits.MAX_COUNT:
            raise InputError(f"{truncate_repr(cell)} is too large for a count, where the limit is {limits.MAX_COUNT:,}")
        return amount

    for index, column in enumerate(column_indices):
        units = {split_quantity(cell).unit for cell in set(selected.get_cells(column)) - _ZERO_CELLS}
        if len(units if units & _RESCALING_UNITS else units - {""}) > 1:
            unit_list = format_list(sorted(unit or "(none)" for unit in units))
            raise InputError(f"column {table.column_names[column]!r} mixes the units {unit_list}; use one")
        amounts[row_mask, index] = selected.parse_column(column, parse_amount_cell)
        if are_counts and MergedNumber in set(map(type, cells := table.get_cells(column))):
            warn_input(f"a merged cell in {table.column_names[column]!r} is counted once, in its first row")
            amounts[[isinstance(cell, MergedNumber) for cell in cells], index] = 0
    return amounts


def read_counts(columns: ColumnResolver, column_indices: list[int], row_mask: Bools, default: float = 1.0) -> Floats:
    """Return each row's sum over the count columns, shape (rows,), or the default where all of them are missing."""
    table = columns.table
    amounts = read_amounts(table, column_indices, row_mask)
    check_no_data_codes(table, column_indices, amounts)
    counts: Floats = amounts.sum(axis=1)
    counts[np.logical_and.reduce([table.match_rows(column, _is_unknown_value) for column in column_indices])] = default
    return counts


def check_no_data_codes(table: Table, columns: Sequence[int], values: Floats) -> None:
    """Reject a sentinel such as 9999 that lies far outside its column's range, or -999 in a positive column.

    Args:
        table: The source of the values.
        columns: The index in `table` of each column of `values`.
        values: Shape (rows, columns).
    """
    for column, numbers in zip(columns, values.T, strict=True):
        is_code = np.isin(np.abs(numbers), _NO_DATA_CODES)
        valid = numbers[~is_code & (numbers != 0)]
        if not len(valid) or not is_code.any():
            continue
        # A few small values are evidence against 999, but not against 99.
        is_extreme = np.abs(numbers) >= max(OUTLIER_COUNT_RATIO * np.abs(valid).max(), 99 if len(valid) > 4 else 999)
        if (is_suspect := is_code & (is_extreme | ((numbers < 0) & (valid.min() > 0)))).any():
            row = int(is_suspect.argmax())
            raise InputError(
                f"row {table.row_numbers[row]}, column {table.column_names[column]!r}: {numbers[row]:.0f} "
                "looks like a code for missing data, "
                f"since the other values run from {valid.min():.10g} to {valid.max():.10g}; "
                f"replace it with an estimate, or with {numbers[row] + np.sign(numbers[row]):.0f} if it is real"
            )


def convert_effort_to_coverage(effort: Floats, teams: float) -> Floats:
    """Distribute the teams over the sites in proportion to each period's effort.

    The coverage is c = min(1, s·effort), with s such that Σc = teams, so a saturated site's excess goes to the other
    patrolled sites. If fewer sites were patrolled than there are teams, each of them gets 1.

    Args:
        effort: Non-negative effort in any unit, shape (periods, sites).
        teams: The mean number of teams on duty.

    Returns:
        Coverage probabilities, shape (periods, sites).
    """
    # With the top k sites saturated, s = (teams − k) / (the remaining effort). The correct k maximizes s.
    remaining_effort = np.cumsum(np.sort(effort, axis=1), axis=1)[:, ::-1][:, : int(teams) + 1]
    scales = (teams - np.arange(remaining_effort.shape[1])) / np.where(remaining_effort > 0, remaining_effort, np.inf)
    coverage: Floats = np.minimum(effort * scales.max(axis=1, keepdims=True), 1.0)
    return coverage


def _is_unknown_value(cell: Cell) -> bool:
    """Return whether `cell` is empty or a missing-value marker such as R's NA. A dash means zero instead."""
    return isinstance(cell, str) and cell.lower() in UNKNOWN_VALUES
