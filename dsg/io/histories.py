"""Reader for histories of past commitments and responses.

The wide format has a row per response and a column per action or site. The long format has a row per period and site,
with the effort and the number of finds. Commitments may be probabilities, percentages or effort, and dated rows are
sorted chronologically.
"""

import re
from collections.abc import Callable, Sequence
from itertools import accumulate, combinations
from operator import not_
from typing import NamedTuple

import numpy as np

from dsg.io.tables.amounts import convert_effort_to_coverage, read_amounts, read_counts
from dsg.io.tables.cells import factorize
from dsg.io.tables.column_aliases import COLUMN_ROLES, is_clerical, is_effort_unit, is_probability_column
from dsg.io.tables.columns import (
    ColumnOverrides,
    ColumnResolver,
    ColumnsLike,
    drop_unit_row,
    find_role_columns,
    list_missing_roles,
    parse_column_overrides,
)
from dsg.io.tables.dates import guess_dates, infer_date_order, parse_month_name, read_dates
from dsg.io.tables.headers import ColumnName, TableHeader, parse_unit
from dsg.io.tables.row_filters import drop_footer, is_total_label
from dsg.io.tables.sources import TableLike, get_source_name
from dsg.io.tables.table import Table, find_first_occurrences, read_table, reject_rows
from scenarios import limits
from scenarios.arrays import Bools, Floats, Ints, compute_rounding_tolerance
from scenarios.errors import InputError, format_list, prefix_messages, truncate_repr, warn_input
from scenarios.games.poaching import NO_PATROL_ACTION, format_patrol_name
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import StackelbergGame
from scenarios.model.simulator import History
from scenarios.model.tabular import Game
from scenarios.names import NameIndex, format_cell, normalize_name

_CLOCK_TIME_PATTERN = re.compile(r"(?<![\d:+-])(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap](?=\.?m))?", re.IGNORECASE)
_NUMERIC_TIME_PATTERN = re.compile(r"\d{5}(\.\d+)?|\d{10,}")  # A serial date or a Unix time.
_TIME_UNITS = ("season", "quarter", "month", "period", "week", "day")
_YEAR_PATTERN = re.compile(r"(19|20)\d\d")
_NUMBERED_PERIOD_PATTERN = re.compile(r"[^\W\d_]*\s*(\d{1,3})")


def format_probability_column(action: str) -> str:
    """Return the column name `p(action)`, which disambiguates actions with names such as `state`."""
    return f"p({action})"


class CommitmentLayout(NamedTuple):
    """The columns that encode a commitment, as a value in [0, 1] for each of `names`."""

    names: tuple[str, ...]
    teams: int | None  # The upper bound on total coverage, or None for probabilities that sum to 1.
    to_strategies: Callable[[Floats], Floats] = np.asarray

    def is_optional(self, name: str) -> bool:
        """Return whether the column `name` may be omitted, which holds only for the no-patrol action."""
        return name == NO_PATROL_ACTION and self.teams is None and len(self.names) > 1

    def find_missing_columns(self, header: TableHeader) -> list[str]:
        """Return the required names that have no column in `header`."""
        required = [name for name in self.names if not self.is_optional(name)]
        if 100 * len(header.column_names) < len(required):  # Skip the lookups for a header that is far too narrow.
            return required
        return [name for name in required if not header.has_column(name, format_probability_column(name))]


def _build_layouts(game: StackelbergGame) -> tuple[CommitmentLayout, CommitmentLayout]:
    """Return the layouts by action and by site. They differ if the actions are all site subsets up to a size over 1."""
    action_layout = CommitmentLayout(game.leader_actions, game.teams if isinstance(game, CoverageGame) else None)
    patrols = _index_patrol_actions(game) if isinstance(game, Game) else {}
    max_sites = max(map(len, patrols), default=0)

    def convert_coverages(coverages: Floats) -> Floats:
        strategies = [_decompose_coverage(coverage, patrols, max_sites) for coverage in coverages]
        return np.array(strategies).reshape(-1, len(patrols))

    site_layout = CommitmentLayout(game.follower_actions, max_sites, convert_coverages)
    return action_layout, site_layout if max_sites > 1 else action_layout


def sort_chronologically(columns: ColumnResolver, reserved: set[int]) -> Ints:
    """Return the indices that sort the rows by time, or the identity permutation if there are no dates.

    Args:
        columns: The table's resolver.
        reserved: The indices of columns that must not be read as dates, regardless of their names.
    """
    keys = _read_timestamps(columns, reserved) if columns.table else None
    if keys is None or not ((differences := np.diff(keys)) < 0).any():
        return np.arange(len(columns.table))
    warn_input("the rows were put in order of time")
    # In a table that is sorted newest first, so are the rows of one date.
    return np.argsort(keys, kind="stable") if (differences > 0).any() else np.lexsort((-np.arange(len(keys)), keys))


def is_effort(amounts: Floats, layout: CommitmentLayout) -> bool:
    """Return whether most rows of `amounts`, shape (rows, names), are neither probabilities nor percentages."""
    rows = amounts[amounts.any(axis=1)]
    if not rows.size or 2 * _are_percentages(rows, layout).sum() >= len(rows):
        return False
    return bool(2 * (rows.max(axis=1) > 1).sum() > len(rows) and 2 * (rows >= 1).sum() > (rows > 0).sum())


def convert_effort_to_strategies(effort: Floats, layout: CommitmentLayout, rows: Sequence[int], source: str) -> Floats:
    """Convert effort to commitments in proportion to each row's shares.

    Args:
        effort: Non-negative effort, shape (rows, len(layout.names)).
        layout: The meaning of the columns.
        rows: The source row number of each commitment, for messages.
        source: A description of the effort columns, for the warning.

    Returns:
        The commitments, shape (rows, leader actions).
    """
    if layout.teams is None:
        idle = ~effort.any(axis=1)
        reject_rows(
            rows, idle & (NO_PATROL_ACTION not in layout.names), "there is no effort at all, so there was no commitment"
        )
        effort = effort + np.outer(idle, [name == NO_PATROL_ACTION for name in layout.names])
    explanation = "commitment is its shares of the effort"
    if (layout.teams or 1) > 1:
        explanation = f"coverage is {layout.teams} times its shares of the effort, and at most 1 at a site"
    warn_input(f"read {source} as effort: each period's {explanation}")
    return layout.to_strategies(convert_effort_to_coverage(effort, layout.teams or 1))


def convert_probabilities_to_strategies(probabilities: Floats, layout: CommitmentLayout, rows: Sequence[int]) -> Floats:
    """Validate probabilities or percentages, and normalize sums that are within the rounding tolerance.

    Args:
        probabilities: Shape (rows, len(layout.names)).
        layout: The meaning of the columns.
        rows: The source row number of each commitment, for messages.

    Returns:
        The commitments, shape (rows, leader actions).
    """
    row_numbers = np.array(rows, object)
    total = layout.teams or 1
    minima = probabilities.min(axis=1)
    reject_rows(rows, minima < 0, "{:g} is not a probability", minima)
    if (in_percent := _are_percentages(probabilities, layout)).any():
        warn_input(
            f"read as percentages, since they sum to {100 * total}: rows {format_list(row_numbers[in_percent], 5)}"
        )
        if layout.teams and 2 * in_percent.sum() >= len(probabilities):  # A coverage may leave a team idle.
            in_percent |= 2 * (probabilities > 1).sum(axis=1) > (probabilities > 0).sum(axis=1)
        probabilities = probabilities / np.where(in_percent, 100, 1)[:, None]
    sums = probabilities.sum(axis=1)
    tolerances = compute_rounding_tolerance(np.count_nonzero(probabilities, axis=1))
    if layout.teams is None:
        excess = np.abs(sums - 1)
        message = "probabilities sum to {:.6g}; make them sum to 1"
        if sums.max(initial=0) > 2:
            message += ", or if all are effort, give the column names a unit such as (km)"
    else:
        maxima = probabilities.max(axis=1)
        reject_rows(rows, maxima > 1 + 1e-6, "{:g} is not a coverage from 0 to 1", maxima)
        excess = sums / total - 1
        message = f"the coverage sums to {{:.6g}}, but at most {total} sites are patrolled at once"
    reject_rows(rows, excess > tolerances, message, sums)
    if (rounded := excess > 1e-5).any():
        warn_input(
            f"normalised probabilities that did not quite sum to {total}: rows {format_list(row_numbers[rounded], 5)}"
        )
    divisors = sums if layout.teams is None else np.where(excess > 1e-9, sums / total, 1.0)
    return layout.to_strategies(np.minimum(probabilities / divisors[:, None], 1.0))


def read_history(
    source: TableLike, game: StackelbergGame, encoding: str | None = None, columns: ColumnsLike | None = None
) -> History:
    """Read a history in the wide or the long format (docs/spreadsheets.md).

    Args:
        source: A path, data frame or dict of columns.
        game: The game whose actions, sites and states the table names.
        encoding: The text encoding, or None to detect it.
        columns: The user's column overrides.
    """
    action_layout, site_layout = _build_layouts(game)
    subset_names = set(action_layout.names).difference(site_layout.names, [NO_PATROL_ACTION])
    overrides = parse_column_overrides("history", columns)

    def select_wide_layout(header: TableHeader) -> CommitmentLayout:
        has_subset_column = any(header.has_column(name, format_probability_column(name)) for name in subset_names)
        return action_layout if has_subset_column else site_layout

    def list_missing_wide_columns(header: TableHeader) -> list[str]:
        missing = select_wide_layout(header).find_missing_columns(header)
        return [*map(repr, missing), *list_missing_roles(["response"], overrides, header)]

    def check_header(header: TableHeader) -> list[str]:
        if not (missing_wide := list_missing_wide_columns(header)):
            return []
        missing_long = list_missing_roles(["effort"], overrides, header)
        if not _find_period_columns(header, overrides):
            missing_long += list_missing_roles(["period"], overrides, header)
        if not any(map(COLUMN_ROLES["count"].rank_name, header.parsed_names)):  # A weak match suffices.
            missing_long += list_missing_roles(["count"], overrides, header)
        # Assume the long format if all three of its columns are present, or two of them and a site.
        return missing_long if len(missing_long) <= bool(find_role_columns(header, "site", overrides)) else missing_wide

    with prefix_messages(get_source_name(source)):
        names = [*game.follower_actions, *game.leader_actions]
        table = read_table(source, check_header, encoding, names, sheets=("history", "patrols"))
        if not table:
            warn_input("there are no rows under the header, so nothing is known of the follower")
        if is_long := list_missing_wide_columns(table):
            drop_unit_row(table)
        resolver = ColumnResolver(table, overrides, list(dict.fromkeys(names)))
        if is_long:
            history = _read_long_rows(resolver, game, site_layout)
        else:
            history = _read_wide_rows(resolver, game, select_wide_layout(table))
        resolver.log_assignments()
    return history


def _read_wide_rows(resolver: ColumnResolver, game: StackelbergGame, layout: CommitmentLayout) -> History:
    """Read a table with a row per response and a column per action or site, in chronological order."""
    table = resolver.table
    columns = {
        index: column
        for index, name in enumerate(layout.names)
        if (column := table.find_column(format_probability_column(name), name)) is not None
    }
    reserved = set(columns.values())
    response_column = resolver.require_column("response", resolver.find_by_name("response"))
    state_column = resolver.resolve_column(
        "state", [candidate for candidate in resolver.find_by_name("state") if candidate.column not in reserved]
    )
    if len(reserved - {response_column}) < len(columns):
        raise InputError("two names match one column; rename an action's column to p(NAME), with the exact action name")
    names = NameIndex(game.follower_actions)
    table.drop_rows(table.match_rows(response_column, not_), "no response")
    table.drop_rows(
        table.match_rows(response_column, lambda text: is_total_label(text) and not names.find_matches(text)), "a total"
    )
    strategies = _read_strategies(table, columns, layout)
    responses = _read_name_indices(table, response_column, names.names, "response")
    states = np.full(len(table), -1)
    if state_column is not None:
        # Marginal coverage does not determine which actions of a tabular game were played.
        states = _read_states(table, state_column, game, strategies if layout.teams is None else None)
    rows = sort_chronologically(resolver, reserved)
    follower_types = None
    if (
        game.types
        and (type_column := table.find_column("follower_type", "type")) is not None
        and type_column not in reserved
    ):
        follower_types = _read_name_indices(table, type_column, game.types.names, "type", is_optional=True)[rows]
    return _build_history(game, table, rows, strategies[rows], responses[rows], states[rows], follower_types)


def _read_long_rows(columns: ColumnResolver, game: StackelbergGame, layout: CommitmentLayout) -> History:
    """Read a table with a row per period and site, in which each find is one response, in chronological order."""
    table = columns.table
    period_columns = columns.assigned_columns["period"] = _find_period_columns(table, columns.overrides)
    site_column = columns.require_column("site")
    columns.require_column("count", columns.find_by_name("count"))
    count_columns = columns.assigned_columns["count"]
    effort_column = columns.require_column("effort", columns.find_by_name("effort"))
    drop_footer(table, site_column)
    table.drop_rows(table.match_rows(period_columns[0], is_total_label), "a total")
    labels = (accumulate(map(normalize_name, table.get_texts(column)), _fill_empty) for column in period_columns)
    first_rows, periods = np.unique(find_first_occurrences(zip(*labels, strict=True)), return_inverse=True)
    first_row_numbers = [table.row_numbers[row] for row in first_rows]
    limits.check_limit(len(first_rows) * len(layout.names), limits.MAX_TABLE_CELLS, "periods × sites")

    are_probabilities = is_probability_column(table.parsed_names[effort_column])
    all_rows = np.ones(len(table), bool)
    effort = read_amounts(table, [effort_column], all_rows, are_counts=False, no_thousands=are_probabilities)[:, 0]
    counts = read_counts(columns, count_columns, all_rows, default=0.0)
    reject_rows(table.row_numbers, counts % 1, "{:g} is not a number of finds", counts)
    amounts = np.zeros((len(first_rows), len(layout.names)))
    np.add.at(amounts, (periods, _read_name_indices(table, site_column, layout.names, "site")), effort)
    is_in_percent = are_probabilities and parse_unit(table.column_names[effort_column]) == "%"
    if is_in_percent and amounts.max(initial=0) > 1 and amounts.sum(axis=1).max() <= 100 * (layout.teams or 0):
        amounts /= 100  # With an idle team, the sums do not identify percentages.
    if are_probabilities and not is_effort(amounts, layout):
        strategies = convert_probabilities_to_strategies(amounts, layout, first_row_numbers)
    else:
        strategies = convert_effort_to_strategies(
            amounts, layout, first_row_numbers, columns.format_names([effort_column])
        )

    limits.check_limit(int(counts.sum()) * strategies.shape[1], limits.MAX_TABLE_CELLS, "finds × actions")
    warn_input(
        f"each of the {counts.sum():,.0f} finds under {columns.format_names(count_columns)} is a response; "
        "if only patrols make finds, plan with --patrols and --incidents, which allow for that"
    )
    ranks = np.argsort(sort_chronologically(columns, {site_column, effort_column, *count_columns}))
    order = np.lexsort((ranks, ranks[first_rows][periods]))
    rows = np.repeat(order, counts[order].astype(int))
    responses = np.zeros(len(table), int)
    responses[counts > 0] = _read_name_indices(
        table.select_rows(counts > 0), site_column, game.follower_actions, "response"
    )
    return _build_history(game, table, rows, strategies[periods[rows]], responses[rows], np.full(len(rows), -1))


def _build_history(
    game: StackelbergGame,
    table: Table,
    rows: Ints,
    strategies: Floats,
    responses: Ints,
    states: Ints,
    follower_types: Ints | None = None,
) -> History:
    """Build the history whose entries come from the `rows` of `table`.

    A tie can explain one response, but a different earlier response to the same commitment and state is a conflict.
    """
    commitments = find_first_occurrences(zip(states.tolist(), map(np.ndarray.tobytes, strategies), strict=True))
    # The row at which each response to each commitment first occurs.
    first_rows = np.full((len(rows), len(game.follower_actions)), len(rows), np.int32)
    np.minimum.at(first_rows, (commitments, responses), np.arange(len(rows)))
    conflicts = first_rows[commitments] < np.arange(len(rows))[:, None]
    conflicts[np.arange(len(rows)), responses] = False
    return History([table.row_numbers[row] for row in rows], strategies, responses, conflicts, states, follower_types)


def _read_name_indices(table: Table, column: int, names: Sequence[str], noun: str, is_optional: bool = False) -> Ints:
    """Return the index in `names` of each row's text, shape (rows,), or −1 for an empty cell if it `is_optional`."""
    name_index = NameIndex(names)
    return table.parse_column(
        column, lambda cell: -1 if is_optional and cell == "" else name_index.get_index(format_cell(cell), noun)
    ).astype(int)


def _index_patrol_actions(game: Game) -> dict[tuple[int, ...], int]:
    """Return action indices by site subset, or {} unless an attack's features depend only on its own site's coverage.

    Under that condition, strategies with equal marginal coverage are equivalent for the follower.
    """
    sites = game.follower_actions
    actions = {name: action_index for action_index, name in enumerate(game.leader_actions)}
    patrols: dict[tuple[int, ...], int] = {}
    for size in range(len(sites) + 1):
        for patrol in combinations(range(len(sites)), size):
            if (action := actions.get(format_patrol_name([sites[site] for site in patrol]))) is None:
                return {}
            patrols[patrol] = action
        if len(patrols) >= len(actions):
            break
    if sorted(patrols.values()) != list(range(len(actions))) or len(patrols) == 1 or game.has_state_features:
        return {}
    for patrol, action in patrols.items():
        equivalent_actions = [patrols[(site,) if site in patrol else ()] for site in range(len(sites))]
        if not np.array_equal(game.features[action], game.features[equivalent_actions, range(len(sites))]):
            return {}
    return patrols


def _decompose_coverage(coverage: Floats, patrols: dict[tuple[int, ...], int], max_sites: int) -> Floats:
    """Return a mixed strategy with the marginals `coverage`, by systematic sampling (Madow, 1949)."""
    cumulative = np.cumsum(coverage)
    breakpoints = np.unique(np.concatenate([[0.0, 1.0], np.round(cumulative % 1, 12)]))
    strategy = np.zeros(len(patrols))
    for offset, probability in zip((breakpoints[:-1] + breakpoints[1:]) / 2, np.diff(breakpoints), strict=True):
        sites = np.unique(np.searchsorted(cumulative, offset + np.arange(max_sites), side="right"))
        strategy[patrols[tuple(sites[sites < len(cumulative)].tolist())]] += probability
    return strategy


def _read_timestamps(columns: ColumnResolver, reserved: set[int]) -> Floats | None:
    """Return a sort key per row, from a date column or else from a year and its subdivisions, or None."""
    table = columns.table
    columns.set_sample_rows()  # Rows may have been dropped since the columns were sampled.
    periods = [column for column in find_role_columns(table, "period", columns.overrides) if column not in reserved]
    if "date" in columns.explicit_columns:
        candidates = columns.explicit_columns["date"]
        if not candidates:
            return None
    else:
        date_columns = columns.assigned_columns.get("period", []) + [
            candidate.column for candidate in columns.find_full_matches("date", include_weak=False)
        ]
        candidates = [column for column in dict.fromkeys(date_columns + periods) if column not in reserved]
        candidates = [column for column in candidates if not is_clerical(table.parsed_names[column])]
    years = None
    for column in candidates:
        texts = _forward_fill(table.get_texts(column))
        if all(map(_YEAR_PATTERN.fullmatch, texts)):
            years = np.array(texts, float)
        elif 2 * sum(day is not None for day in guess_dates(texts)) > len(texts):
            columns.assigned_columns.setdefault("date", [column])
            times = [
                table.get_texts(other)
                for other in find_role_columns(table, "time", columns.overrides)
                if other not in reserved
            ]
            if not times and all(map(_NUMERIC_TIME_PATTERN.fullmatch, texts)):
                return np.array(texts, float)
            timestamps = map(" ".join, zip(texts, *times[:1], strict=True))
            seconds: Floats = np.array([_parse_seconds(text) for text in timestamps])
            return 86_400 * _read_days(table, texts) + seconds
    if years is None:
        return None
    # The coarsest unit comes first, and columns that name no unit last.
    columns_by_unit = (
        column for unit in (*_TIME_UNITS, "") for column in periods if unit in table.column_names[column].lower()
    )
    parts = [_read_period_numbers(table, column) for column in dict.fromkeys(columns_by_unit)]
    keys = np.column_stack([years, *(part for part in parts if part is not None)])
    return np.unique(keys, axis=0, return_inverse=True)[1].astype(float)


def _read_period_numbers(table: Table, column: int) -> list[int] | None:
    """Return the numbers in cells such as `3`, `Q3` or `March`, or None if any cell has another format."""
    texts = _forward_fill(table.get_texts(column))
    numbers = [
        int(match[1]) if (match := _NUMBERED_PERIOD_PATTERN.fullmatch(text)) else parse_month_name(text)
        for text in texts
    ]
    return None if None in numbers else [number or 0 for number in numbers]


def _read_days(table: Table, texts: list[str]) -> Floats:
    """Return days since 1970. Ambiguous dates such as 01/02/2025 are accepted if both field orders sort them alike."""
    order = infer_date_order([texts])
    dates = read_dates(texts, table.row_numbers, order or "dmy").days
    for index in np.flatnonzero(np.isnat(dates)):
        raise InputError(
            f"row {table.row_numbers[index]}: {truncate_repr(texts[index])} is not a date, "
            "so the rows cannot be put in order of time; correct it, or add --column date= to keep the row order"
        )
    is_ambiguous = not order and any(re.match(r"\d\d?\D\d\d?\D", text) for text in texts)
    alternative = read_dates(texts, table.row_numbers, "mdy").days if is_ambiguous else dates
    if np.array_equal(np.argsort(dates, kind="stable"), np.argsort(alternative, kind="stable")):
        return dates.astype(float)
    raise InputError(
        "no date shows whether the year, the day or the month comes first; "
        "write the dates like 2025-01-31, or add --column date= to keep the row order"
    )


def _parse_seconds(text: str) -> float:
    """Return the seconds since midnight of the first time of day in `text`, or 0 if it has none."""
    if (match := _CLOCK_TIME_PATTERN.search(text)) is None:
        return 0.0
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "p")
    return 3600 * hours + 60 * int(match[2]) + float(match[3] or 0)


def _fill_empty(previous: str, text: str) -> str:
    return text or previous


def _forward_fill(texts: list[str]) -> list[str]:
    """Replace each empty text with the previous one, as for merged cells. Leading ones take the first value."""
    return list(accumulate(texts, _fill_empty, initial=next(filter(None, texts), "")))[1:]


def _are_percentages(amounts: Floats, layout: CommitmentLayout) -> Bools:
    errors = np.abs(amounts.sum(axis=1) / (100 * (layout.teams or 1)) - 1)
    return errors <= compute_rounding_tolerance(np.count_nonzero(amounts, axis=1))


def _read_strategies(table: Table, columns: dict[int, int], layout: CommitmentLayout) -> Floats:
    column_indices = list(columns.values())
    amounts = np.zeros((len(table), len(layout.names)))
    column_names = {table.column_names[column] for column in column_indices}.difference(
        layout.names, map(format_probability_column, layout.names)
    )
    units = set(map(parse_unit, column_names))
    if not any(is_effort_unit(ColumnName.from_text(unit)) for unit in units):
        amounts[:, list(columns)] = table.parse_numbers(column_indices, default=0.0, no_thousands=True)
        if "%" in units and layout.teams and amounts.max(initial=0) > 1:
            amounts /= 100
        if "%" in units or not is_effort(amounts, layout):
            return convert_probabilities_to_strategies(amounts, layout, table.row_numbers)
    amounts[:, list(columns)] = read_amounts(table, column_indices, np.ones(len(table), bool), are_counts=False)
    return convert_effort_to_strategies(amounts, layout, table.row_numbers, "the numbers, which are not probabilities,")


def _read_states(table: Table, column: int, game: StackelbergGame, strategies: Floats | None) -> Ints:
    """Return each row's state index, or −1. An invalid state only warns, since responses do not depend on it."""
    names = NameIndex(game.states)
    cells = table.get_cells(column)
    texts, inverse = factorize(table.get_texts(column))
    matches = list(map(names.find_matches, texts))
    first_matches = np.array([indices[0] if indices else -1 for indices in matches], int)[inverse]
    is_invalid = first_matches < 0
    if isinstance(game, Game) and strategies is not None:
        is_invalid |= ((strategies > 0) & ~game.available[first_matches]).any(axis=1)
    if invalid_rows := [table.row_numbers[row] for row in np.flatnonzero(is_invalid) if cells[row] != ""]:
        rows = format_list(invalid_rows, 5)
        warn_input(f"the state is not in the game, or does not allow the strategy, in rows {rows}; they still count")
    return np.where(np.array([len(indices) == 1 for indices in matches], bool)[inverse], first_matches, -1)


def _find_period_columns(header: TableHeader, overrides: ColumnOverrides) -> list[int]:
    """Return the indices of all columns that identify a period, such as a year column and a month column."""
    for role in ("period", "date"):
        if overrides.column_names.get(role):
            return find_role_columns(header, role, overrides)[:1]
    others = {column for role in ("effort", "count") for column in find_role_columns(header, role, overrides)}
    matches = [column for column in sorted(find_role_columns(header, "period")) if column not in others]
    matches = matches or [column for column in find_role_columns(header, "date", overrides) if column not in others][:1]
    return [column for column in matches if not is_clerical(header.parsed_names[column])] or matches
