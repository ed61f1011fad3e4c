"""Readers for games in tables: a payoff sheet, a table with a row per pair of actions, and GAMUT's default output.

A payoff sheet has a row per leader action and a column per follower action. A pair table may also have states,
transitions and a discount, in the layout of sgamesolver. Shapes: N rows, S states, n leader actions and m responses.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, compress, islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsg.io.sites import is_site_table
from dsg.io.tables.cells import (
    RawTable,
    Row,
    UncomputedFormula,
    detect_decimal_marks,
    factorize,
    is_blank_row,
    is_number,
    parse_numeric_cell,
)
from dsg.io.tables.headers import MAX_HEADER_ROW, TableHeader
from dsg.io.tables.row_filters import drop_footer, is_total_label
from dsg.io.tables.sources import (
    TableLike,
    get_source_path,
    iterate_frame_rows,
    warn_about_sheet,
)
from dsg.io.tables.table import (
    MissingHeaderError,
    Table,
    find_first_occurrences,
    parse_delimited_text,
    read_raw_tables,
    reject_duplicates,
    select_table,
)
from scenarios import limits
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError, format_list, format_row_numbers, prefix_messages, truncate_repr, warn_input
from scenarios.games.builders import from_arrays, from_matrices, make_numbered_names
from scenarios.model.game import Scenario
from scenarios.model.tabular import make_unique_names
from scenarios.names import Cell, NameIndex, format_cell, get_axis_labels, normalize_name

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_GAMUT_LINE_PATTERN = re.compile(r"^[ \t]*\[([\d \t]+)\][ \t]*:[ \t]*\[([^][\n]*)\]\s*?$", re.MULTILINE)

_ACTION_WORDS = {"a", "action", "actions", "move", "strategy", "choice", "response"}
_PAYOFF_WORDS = {"u", "payoff", "payoffs", "utility", "reward", "profit"}
_PLAYER_ORDER = {"leader": 0, "defender": 0, "follower": 2, "attacker": 2}
_TRANSITION_PATTERN = re.compile("phi[_ ]", re.IGNORECASE)

_PAYOFF_CELL_PATTERN = re.compile(r"\W*\d(?:[\d\W]|(?<=\d)[eE])*")
_PAIR_SEPARATORS = (r"[;|]", r",\s|,(?!\d)", r"\s/\s", r"(?<=\d)\s+(?!\d{3}\b)(?=[-−+]?\d)")
"""Unambiguous separators of a payoff pair. A comma between digits may be a decimal or thousands separator."""

_TOTAL_TOLERANCE = 0.01
"""The error that rounding may cause in a total, relative to the sum of the magnitudes."""

_MIN_STOP_PROBABILITY = 0.005
"""A smaller shortfall in a row's transition probabilities is rounding error, and does not end the game."""


def read_payoff_table(source: TableLike, text: str, name: str, decimal: str | None) -> Scenario:
    """Read a game from GAMUT's output, a pair table or a payoff sheet.

    Args:
        source: A path, data frame or dict of columns.
        text: The content of `source` if it is a text file, and otherwise the empty string.
        name: The name of the game.
        decimal: The decimal mark, or None to detect it.
    """
    if _GAMUT_LINE_PATTERN.search(text):
        return parse_gamut(text, name)
    read_tables = partial(parse_delimited_text, text) if text else partial(read_raw_tables, source)
    with suppress(MissingHeaderError):
        return parse_pair_table(read_tables(), name, decimal)
    return parse_payoff_sheet(
        read_tables() if get_source_path(source) else [_convert_payoff_frame(source)], name, decimal
    )


class _PairIndices(NamedTuple):
    """The distinct names of the states, leader actions and responses, and each row's indices into them."""

    states: list[str]
    leader_actions: list[str]
    responses: list[str]
    indices: Ints  # (3, N)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.states), len(self.leader_actions), len(self.responses)

    def scatter_rows(self, values: Floats) -> Floats:
        """Convert `values` (N,) to shape (S, n, m), with 0 for the pairs that have no row."""
        table = np.zeros(self.shape)
        table[*self.indices] = values
        return table

    def compute_masks(self) -> tuple[Bools, Bools]:
        """Return the masks of the available leader actions (S, n) and responses (S, m)."""
        is_listed = self.scatter_rows(np.ones(self.indices.shape[1])) > 0
        return np.logical_or.reduce(is_listed, axis=2), np.logical_or.reduce(is_listed, axis=1)


def parse_gamut(text: str, name: str) -> Scenario:
    """Parse GAMUT's `SimpleOutput`, whose lines are `[action response] : [payoff payoff]`. Player 1 is the leader."""
    rows: list[Row] = [(1, ["leader action", "follower action", "leader payoff", "follower payoff"])]
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        with prefix_messages(f"line {number}"):
            if not (match := _GAMUT_LINE_PATTERN.fullmatch(line)):
                raise InputError(f"expected a line such as [1 2] : [ 3.0 4.0 ], found {truncate_repr(line)}")
            actions, payoffs = map(str.split, match.groups())
            if len(actions) != 2 or len(payoffs) != 2:
                raise InputError(
                    f"found {len(actions)} actions and {len(payoffs)} payoffs; only two-player games can be imported"
                )
        rows.append((number, [*actions, *payoffs]))
    scenario = parse_pair_table([RawTable(iter(rows))], name, ".")
    declared = re.search(r"^#\s*Actions:\s*(\d+)\s+(\d+)\s*$", text, re.MULTILINE)
    if declared and declared.groups() != tuple(map(str, scenario.game.rewards.shape[1:])):
        raise InputError(
            f"the header declares {declared[1]} × {declared[2]} actions, but there are {len(rows) - 1} pairs"
        )
    return scenario


def parse_pair_table(raw_tables: list[RawTable], name: str, decimal: str | None) -> Scenario:
    """Parse a table with an action column and a payoff column for each player.

    Args:
        raw_tables: The candidate sheets, or the same text under each candidate delimiter.
        name: The name of the game.
        decimal: The decimal mark, or None to detect it.

    Raises:
        MissingHeaderError: If no header has those columns.
    """
    table = select_table(raw_tables, lambda header: [] if _find_player_columns(header) else ["for each player"])
    player_columns = _find_player_columns(table)
    if len(player_columns) != 2:
        raise InputError(f"this game has {len(player_columns)} players, and only two-player games can be imported")
    action_columns, payoff_columns = zip(*player_columns, strict=True)
    state_column = table.find_column("state")
    target_column = table.find_column("to_state", "next state")
    probability_columns = [
        k for k, column_name in enumerate(table.column_names) if _TRANSITION_PATTERN.match(column_name)
    ]
    used_columns = {*chain(*player_columns), state_column, target_column, *probability_columns}
    for column, column_name in enumerate(table.column_names):
        if column_name and column not in used_columns and any(map(is_number, table.get_cells(column))):
            raise InputError(
                f"the column {column_name!r} is not a state, action, payoff or transition; rename or delete it"
            )

    if not _PLAYER_ORDER.keys() & {word for column in action_columns for word in table.parsed_names[column].words}:
        warn_input(f"the player of the first action column, {table.column_names[action_columns[0]]!r}, leads")
    if "" in table.get_cells(action_columns[1]):  # A row that has both actions is no total, even if one is `Total`.
        drop_footer(table, action_columns[0] if state_column is None else state_column)
    discount = None if state_column is None else _extract_discount(table, state_column, payoff_columns, decimal)
    table.require_rows()
    states = [""] * len(table) if state_column is None else table.get_texts(state_column)
    if state_column is not None and "" in states:
        raise InputError(f"row {table.row_numbers[states.index('')]}: the state is empty")
    # A player who does not move in a state has an empty action there.
    leader_actions, responses = ([text or "none" for text in table.get_texts(column)] for column in action_columns)
    pairs = _index_pairs(states, leader_actions, responses, table.row_numbers)
    payoffs = table.parse_numbers(payoff_columns, decimal)
    has_transitions = target_column is not None or bool(probability_columns)
    if len(pairs.states) == 1 and not (has_transitions and discount != 0):
        leader, follower = (pairs.scatter_rows(column)[0] for column in payoffs.T)
        return from_matrices(
            leader, follower, leader_actions=pairs.leader_actions, follower_actions=pairs.responses, name=name
        )
    if state_column is None or (target_column is None) == (not probability_columns):
        raise InputError(
            "a game with states needs a column state, and either to_state or a column phi_NAME for each state"
        )
    if target_column is None:
        transitions = _read_probability_columns(table, probability_columns, pairs.states, decimal)
    else:
        transitions = _read_target_column(table, target_column, pairs.states)
    return _build_stochastic_game(pairs, payoffs, transitions, discount, name)


def _find_player_columns(header: TableHeader) -> list[tuple[int, int]]:
    """Return each player's action column and payoff column, with the leader first, or [] if there are not such pairs.

    Columns are matched by the player's name, which is the rest of a column's name, and otherwise by their order.
    """
    actions: dict[int, str] = {}
    payoffs: dict[int, str] = {}
    for column, (column_name, (words, _)) in enumerate(zip(header.column_names, header.parsed_names, strict=True)):
        if _TRANSITION_PATTERN.match(column_name):
            continue
        if column_name[:2] in ("a_", "u_"):
            (actions if column_name[0] == "a" else payoffs)[column] = normalize_name(column_name[2:])
            continue
        words = tuple(re.findall(r"\d+|[^\d ]+", " ".join(words)))
        player = " ".join(word for word in words if word not in {"s", *_ACTION_WORDS, *_PAYOFF_WORDS})
        if _PAYOFF_WORDS.intersection(words):
            payoffs[column] = player
        elif _ACTION_WORDS.intersection(words) or player in _PLAYER_ORDER:
            actions[column] = player
    if len(actions) != len(payoffs) or len(actions) < 2:
        return []
    action_columns = sorted(actions, key=lambda column: _PLAYER_ORDER.get(actions[column], 1))
    players = [actions[column] for column in action_columns]
    payoff_columns = sorted(payoffs, key=lambda column: _PLAYER_ORDER.get(payoffs[column], 1))
    if set(players) == set(payoffs.values()):
        payoff_columns.sort(key=lambda column: players.index(payoffs[column]))
    return list(zip(action_columns, payoff_columns, strict=True))


def _extract_discount(
    table: Table, state_column: int, payoff_columns: Sequence[int], decimal: str | None
) -> float | None:
    """Remove the row whose state is `delta` from `table`, and return its discount, or None if there is no such row."""
    is_delta = table.match_values(state_column, {"delta"})
    if not is_delta.any():
        return None
    discounts = np.unique(table.select_rows(is_delta).parse_numbers(payoff_columns, decimal, no_thousands=True))
    if len(discounts) > 1:
        raise InputError(
            "the discounts in the row delta differ; give the leader's for both players, "
            "and the follower's with farsighted:discount=D"
        )
    table.keep_rows(~is_delta)
    return discounts.item()


def _index_pairs(
    states: Sequence[str], leader_actions: Sequence[str], responses: Sequence[str], row_numbers: Sequence[int]
) -> _PairIndices:
    """Index the rows' names, and check that each state has one row for each pair of the actions that it lists."""
    columns = (states, leader_actions, responses)
    names, indices = zip(*map(factorize, columns), strict=True)
    pairs = _PairIndices._make([*names, np.array(indices)])
    limits.check_game_size(*pairs.shape, 1)
    keys = list(zip(*columns, strict=True))
    reject_duplicates(keys, row_numbers, lambda row: f"give {leader_actions[row]!r} against {responses[row]!r}")
    # States such as `a` and `A` are distinct only if they share a pair. Otherwise one is probably misspelled.
    stems = {state: normalize_name(state).rstrip(".") for state in pairs.states}
    if len({(stems[state], *pair) for state, *pair in keys}) == len(keys):
        for state, first in zip(pairs.states, find_first_occurrences(stems.values()), strict=True):
            if state != pairs.states[first]:
                raise InputError(
                    f"the states {pairs.states[first]!r} and {state!r} may be one; spell them alike, or rename one"
                )
    available, available_responses = pairs.compute_masks()
    is_missing = available[:, :, None] & available_responses[:, None]
    is_missing[*indices] = False
    for state, a, b in np.argwhere(is_missing)[:1]:
        location = f" in state {pairs.states[state]!r}" if pairs.states[state] else ""
        raise InputError(f"there is no row for {pairs.leader_actions[a]!r} against {pairs.responses[b]!r}{location}")
    return pairs


def _read_probability_columns(table: Table, columns: list[int], states: list[str], decimal: str | None) -> coo_array:
    """Return the transition probabilities in the columns `phi_NAME`, shape (N, S)."""
    from scipy.sparse import coo_array

    state_index = NameIndex(states)
    targets = [state_index.get_index(table.column_names[k][len("phi_") :], "state") for k in columns]
    if sorted(targets) != list(range(len(states))):
        raise InputError(f"each of the {len(states)} states needs exactly one column phi_NAME")
    return coo_array(table.parse_numbers(columns, decimal, 0.0, no_thousands=True)[:, np.argsort(targets)])


def _read_target_column(table: Table, column: int, states: list[str]) -> coo_array:
    """Return the transition probabilities, shape (N, S), from cells such as `calm` or `calm: 0.3, alert: 0.7`."""
    from scipy.sparse import coo_array

    state_index = NameIndex(states)
    rows = []
    targets = []
    probabilities = []
    for row, text in enumerate(table.get_texts(column)):
        with prefix_messages(f"row {table.row_numbers[row]}, column {table.column_names[column]!r}"):
            is_distribution = ":" in text and not state_index.find_matches(text)
            entries = text.strip("{}").split(",") if is_distribution else [text and f"{text}: 1"]
            for target, _, probability in (entry.rpartition(":") for entry in entries if entry.strip()):
                rows.append(row)
                targets.append(state_index.get_index(target.strip(" \"'"), "state"))
                probabilities.append(parse_numeric_cell(probability.strip(), ".", no_thousands=True))
    return coo_array((np.array(probabilities), np.array([rows, targets], int)), shape=(len(table), len(states)))


def _build_stochastic_game(
    pairs: _PairIndices, payoffs: Floats, transitions: coo_array, discount: float | None, name: str
) -> Scenario:
    """Build the game from `payoffs` (N, 2) and `transitions` (N, S).

    If a state can both continue and end the game, its missing probability leads to an added state with no rewards.
    """
    from scipy.sparse import coo_array

    totals = transitions.sum(axis=1)
    can_continue = np.bincount(pairs.indices[0], totals)[pairs.indices[0]] > 0
    stopping_rows = np.flatnonzero(can_continue & (totals < 1 - _MIN_STOP_PROBABILITY))
    end_state = len(pairs.states)
    if len(stopping_rows):
        warn_input(
            f"in {len(stopping_rows):,} rows the transitions sum to less than 1; the rest leads to the state 'end'"
        )
        indices = np.column_stack([pairs.indices, [end_state, 0, 0]])
        pairs = pairs._replace(states=make_unique_names([*pairs.states, "end"]), indices=indices)
        payoffs = np.vstack([payoffs, [0.0, 0.0]])
    rows = np.ravel_multi_index(tuple(pairs.indices), pairs.shape)[np.append(transitions.row, stopping_rows)]
    targets = np.append(transitions.col, np.full(len(stopping_rows), end_state))
    probabilities = np.append(transitions.data, 1 - totals[stopping_rows])
    rewards, follower_payoffs = map(pairs.scatter_rows, payoffs.T)
    available, available_responses = pairs.compute_masks()
    return from_arrays(
        rewards,
        coo_array((probabilities, (rows, targets)), shape=(rewards.size, len(rewards))),
        follower_payoffs[..., None],
        [1.0],
        available=available,
        responses=available_responses,
        discount=discount,
        states=pairs.states,
        leader_actions=pairs.leader_actions,
        follower_actions=pairs.responses,
        feature_names=["payoff"],
        name=name,
    )


class _SheetLayout(NamedTuple):
    """The labels and the payoff region of a payoff sheet."""

    raw_table: RawTable
    corner: str
    responses: list[str]
    start: int  # the first column of payoffs
    span: int  # 2 if each payoff of a pair has a cell of its own
    body: list[Row]


def parse_payoff_sheet(raw_tables: Sequence[RawTable], name: str, decimal: str | None = None) -> Scenario:
    """Parse a sheet of `leader, follower` payoff pairs, or of single numbers for a zero-sum game.

    Args:
        raw_tables: The candidate sheets, or the same text under each candidate delimiter.
        name: The name of the game.
        decimal: The decimal mark, or None to detect it.
    """
    layout = _select_layout([layout for raw_table in raw_tables if (layout := _detect_layout(raw_table))])
    if is_site_table(TableHeader([layout.corner, *layout.responses])):
        raise InputError("this is a table of sites; convert it to a game with `dsg new security --sites`")
    limits.check_game_size(1, 1, len(layout.responses), 1)
    layout = _drop_comment_column(layout)
    actions, cells = _extract_payoff_cells(layout)
    if len(set(actions) - {""}) < len(actions) - actions.count("") and layout.corner:
        raise InputError(
            f"the names under {layout.corner!r} repeat; rename them, or if each row is a pair of actions, name the "
            "columns leader action, follower action, leader payoff and follower payoff"
        )
    payoffs = _parse_payoffs(cells, layout, decimal).reshape(len(actions), len(layout.responses), -1)
    grand_totals = np.ix_(list(map(is_total_label, actions)), list(map(is_total_label, layout.responses)))
    payoffs[grand_totals] = np.nan  # They are not checked.
    responses, payoffs = _drop_totals(layout.responses, payoffs.swapaxes(0, 1), "column")
    actions, payoffs = _drop_totals(actions, payoffs.swapaxes(0, 1), "row")
    if is_zero_sum := payoffs.shape[2] == 1:
        if len(set(responses)) < len(responses):
            raise InputError("the columns' labels repeat; put each pair of payoffs in one cell, such as 3, 2")
        steps = np.diff([number for number, row in layout.body if any(map(_is_payoff, row[layout.start :]))])
        if len(actions) > 3 and steps[len(actions) // 2 - 1] > steps[0]:
            raise InputError(
                "the rows form two blocks, which may be one for each player; "
                "put each pair of payoffs in one cell, such as 3, 2, or in a zero-sum game delete the rows between them"
            )
        warn_input("each cell has one number, so the game is zero-sum: the leader gets that, and the follower loses it")
        payoffs = np.concatenate([payoffs, 0.0 - payoffs], axis=2)
    if all(map(_is_payoff, actions)):
        _check_numeric_labels(layout.corner, actions, responses, is_zero_sum)
    leader, follower = payoffs.transpose(2, 0, 1)
    rows = make_unique_names(actions)
    columns = make_unique_names(responses)
    return from_matrices(leader, follower, leader_actions=rows, follower_actions=columns, name=name)


def _check_numeric_labels(corner: str, actions: list[str], responses: list[str], is_zero_sum: bool) -> None:
    """Raise InputError if the numbers in the first column may be payoffs, as in a matrix with an empty cell."""
    has_numeric_header = all(map(_is_payoff, responses))
    if (corner or has_numeric_header) and any(len(_split_payoff_pair(action)) > 1 for action in actions):
        raise InputError("the first column must hold the names of the leader's actions, and not payoffs")
    if corner and (is_zero_sum or (has_numeric_header and _is_payoff(corner))):
        raise InputError(
            f"the numbers under {corner!r} could be payoffs or the names of the leader's actions; "
            f"add a first column of names, or if they are names, clear the cell {corner!r}"
        )
    if is_zero_sum and all(map(is_number, actions + responses)):
        # Numeric names, such as prices, run in one direction along both axes.
        steps = [np.diff([parse_numeric_cell(label, ".") for label in labels]) for labels in (actions, responses)]
        if len(set(np.sign(np.concatenate(steps)))) > 1:
            raise InputError(
                "the first row and column could be payoffs or the names of actions; "
                "enter the payoff in the empty first cell, or if they are names, sort them or add a letter to each"
            )
        warn_input("the first cell is empty, so the numbers in the first row and column are the names of actions")


def _convert_payoff_frame(frame: object) -> RawTable:
    """Convert a data frame to rows. If its first column holds payoffs, prepend its index or generated labels."""
    rows = list(iterate_frame_rows(frame))
    if len(rows) < 2 or len(rows[0][1]) > len(getattr(frame, "columns", rows[0][1])):
        return RawTable(iter(rows))
    if format_cell(rows[0][1][0]).startswith("Unnamed") or not all(_is_payoff(cells[0]) for _, cells in rows[1:]):
        return RawTable(iter(rows))
    labels = ["", *(get_axis_labels(frame, "index") or make_numbered_names("a", len(rows) - 1))]
    return RawTable((number, [label, *cells]) for label, (number, cells) in zip(labels, rows, strict=True))


def _detect_layout(raw_table: RawTable) -> _SheetLayout | None:
    """Locate the first row of several labels above payoffs. Player names may precede it or the row labels."""
    rows: list[Row] = []
    with raw_table.suppress_delimiter_errors():
        rows = list(islice((row for row in raw_table.rows if not is_blank_row(row[1])), 2 * limits.MAX_LEADER_ACTIONS))
    for index, ((_, above), (_, cells)) in enumerate(pairwise(rows[:MAX_HEADER_ROW])):
        nonempty = [column for column, cell in enumerate(cells) if cell != ""]
        if len(above) - above.count("") < 2 or not any(_is_payoff(cells[column]) for column in nonempty[1:]):
            continue
        is_aligned = nonempty == [column for column, cell in enumerate(above) if cell != ""]
        if is_aligned and all(_is_payoff(row[column]) for row in (above, cells) for column in nonempty):
            # The matrix may begin one row earlier, with one payoff and an empty cell.
            if (
                index
                and rows[index - 1][0] + 1 == rows[index][0]
                and any(map(_is_payoff, rows[index - 1][1][nonempty[1] :]))
            ):
                index -= 1
            return _add_labels(raw_table, rows[index:], nonempty)
        lacks_corner = len(above) == len(cells) - 1 and "" not in above  # R's write.table omits it.
        labels = ([""] if lacks_corner else []) + [format_cell(cell) for cell in above]
        start = nonempty[0] + 1
        start += labels[start : start + 1] == [""] and not _is_payoff(cells[start])
        if responses := [label for label in labels[start:] if label]:
            span = 2 if nonempty[-1] + 1 - start == 2 * len(responses) else 1
            if labels[start - 1] and all(map(_is_payoff, responses)):
                # These are the first action's payoffs if an earlier row has a name above each of them.
                for earlier, (_, row) in enumerate(rows[:index]):
                    names = [format_cell(cell) for cell in row[start:] if cell != "" and not _is_payoff(cell)]
                    if len(names) * span == len(responses):
                        return _SheetLayout(raw_table, "", names, start, span, rows[earlier + 1 :])
            return _SheetLayout(raw_table, labels[start - 1], responses, start, span, rows[index + 1 :])
    return None


def _add_labels(raw_table: RawTable, rows: list[Row], columns: list[int]) -> _SheetLayout:
    """Return the layout of a matrix that has no labels, whose payoffs are in `columns` of `rows`."""
    first_row = [format_cell(rows[0][1][column]) for column in columns]
    if len(columns) > 2 and first_row == list(map(str, range(len(columns)))):
        raise InputError(
            f"row {rows[0][0]} counts from 0, so it could be payoffs or labels; "
            "add a first column of names for the leader's actions, with an empty cell above them"
        )
    body: list[Row] = [(number, [f"a{k}", *cells[columns[0] :]]) for k, (number, cells) in enumerate(rows)]
    return _SheetLayout(raw_table, "", make_numbered_names("b", len(columns)), 1, 1, body)


def _drop_totals(labels: list[str], payoffs: Floats, noun: str) -> tuple[list[str], Floats]:
    """Remove the entries of `labels` and of the first axis of `payoffs` that are totals, after checking their sums."""
    is_total = np.array(list(map(is_total_label, labels)))
    summands = payoffs[~is_total]
    for label, totals in zip(compress(labels, is_total), payoffs[is_total], strict=True):
        if (np.abs(totals - summands.sum(axis=0)) > _TOTAL_TOLERANCE * np.abs(summands).sum(axis=0)).any():
            raise InputError(
                f"the {noun} {label!r} is not the sum of the others; delete it, or rename it if it is an action"
            )
        warn_input(f"left out the {noun} {label!r}, which is the sum of the others")
    return list(compress(labels, ~is_total)), summands


def _is_payoff(cell: Cell) -> bool:
    return isinstance(cell, UncomputedFormula) or bool(_PAYOFF_CELL_PATTERN.fullmatch(format_cell(cell)))


def _select_layout(layouts: list[_SheetLayout]) -> _SheetLayout:
    if not layouts:
        raise InputError(
            "this is neither a game file nor a payoff sheet, with the follower's actions in its first row "
            "and the leader's in its first column"
        )
    if not layouts[0].raw_table.sheet:
        return min(layouts, key=lambda layout: (layout.body[0][0], -len(layout.responses)))
    if len(layouts) > 1:
        sheets = format_list(repr(layout.raw_table.sheet) for layout in layouts)
        raise InputError(f"the sheets {sheets} all have payoffs; to choose, end the path with #SHEET")
    warn_about_sheet(layouts[0].raw_table, [])
    return layouts[0]


def _drop_comment_column(layout: _SheetLayout) -> _SheetLayout:
    """Drop the last column if its label marks it as comments and it has no payoffs."""
    *others, last = layout.responses
    comments = [cell for _, row in layout.body for cell in row[layout.start + layout.span * len(others) :]]
    if not others or not re.search("note|remark|comment", last.lower()) or any(map(_is_payoff, comments)):
        return layout
    warn_input(f"left out the column {last!r}, which has no payoffs")
    return layout._replace(responses=others)


def _extract_payoff_cells(layout: _SheetLayout) -> tuple[list[str], list[tuple[str, Cell]]]:
    """Return the leader's action names, and (location for messages, cell) pairs in row-major order."""
    start = layout.start
    span = layout.span
    end = layout.start + layout.span * len(layout.responses)
    actions: list[str] = []
    footer: list[int] = []
    cells: list[tuple[str, Cell]] = []
    for number, row in layout.body:
        label = format_cell(row[start - 1]) if len(row) >= start else ""
        if is_blank_row(row[start:]) and (footer or number > layout.body[len(actions) - 1][0] + 1):
            footer.append(number)
            continue
        if any(map(_is_payoff, row[end:])):
            raise InputError(f"row {number} has more payoffs than the {len(layout.responses)} labels above them")
        for cell in row[:end]:
            if isinstance(cell, UncomputedFormula):
                raise InputError(cell.format_error())
        actions.append(label)
        padded = [*row, *[""] * (end - len(row))]
        for response, column in zip(layout.responses, range(start, end, span), strict=True):
            cell = padded[column] if span == 1 else "; ".join(map(format_cell, padded[column : column + 2]))
            if cells and is_total_label(label) and is_total_label(response):  # The grand total may be empty.
                cell = cells[0][1]
            cells.append((f"row {number}, column {response!r}", cell))
    if footer:
        warn_input(f"left out {format_row_numbers(footer)}: a footnote")
    if not actions:
        raise InputError("there are no payoffs under the labels")
    return actions, cells


def _parse_payoffs(cells: list[tuple[str, Cell]], layout: _SheetLayout, decimal: str | None) -> Floats:
    """Return the payoffs, shape (cells, 2) for pairs or (cells, 1) for single numbers."""
    texts = [format_cell(cell) for _, cell in cells]
    if not any(len(_split_payoff_pair(text)) > 1 for text in texts) and not _are_unspaced_pairs(texts, layout, decimal):
        cell_parts: list[Sequence[Cell]] = [[cell] for _, cell in cells]
    else:
        cell_parts = [_split_payoff_pair(text, ",", r"(?<=\d) (?=\d)") for text in texts]
        for (location, _), text, parts in zip(cells, texts, cell_parts, strict=True):
            if len(parts) != 2:
                raise InputError(f"{location}: {truncate_repr(text)} is not a pair of payoffs, such as 3, 2")
    marks = detect_decimal_marks(part for parts in cell_parts for part in parts if isinstance(part, str))
    decimal = decimal or (marks.pop() if len(marks) == 1 else None if layout.raw_table.delimiter == ";" else ".")
    payoffs = []
    for (location, _), parts in zip(cells, cell_parts, strict=True):
        with prefix_messages(location):
            payoffs.append([parse_numeric_cell(part, decimal, no_thousands="/" in format_cell(part)) for part in parts])
    return np.array(payoffs)


def _split_payoff_pair(text: str, *extra_separators: str) -> list[str]:
    unbracketed = text[1:-1] if re.fullmatch(r"\([^()]*\)|\[.*\]", text) else text
    splits = (re.split(pattern, unbracketed) for pattern in (*_PAIR_SEPARATORS, *extra_separators))
    return [part.strip() for part in next((parts for parts in splits if len(parts) > 1), [text])]


def _are_unspaced_pairs(texts: list[str], layout: _SheetLayout, decimal: str | None) -> bool:
    """Return whether the comma in cells such as `3,2` separates a pair, and not decimals or thousands."""
    if all(re.fullmatch(r".*/.*|\W*\d+ \d{3}", text) for text in texts):
        raise InputError(
            f"{texts[0]!r} could be a pair or one number; write pairs as 3, 2 and numbers as decimals with no spaces"
        )
    if decimal == "," or not all(text.count(",") == 1 and not re.search(r",0\d", text) for text in texts):
        return False
    if all(text[0] == "(" for text in texts) or not all(is_number(text) and re.search(r",\d", text) for text in texts):
        return True
    if re.search(r"[^-−+\d.,()]", "".join(texts)):  # One currency or percent sign belongs to one number.
        return False
    if decimal is None:
        # Spreadsheets delimit with semicolons where the decimal mark is a comma, and write 3 for the decimal 3,0.
        delimiter = layout.raw_table.delimiter
        if delimiter == ";" or (delimiter and not any(text.endswith(",0") for text in texts)):
            raise InputError(
                f"{texts[0]!r} could be a pair or a decimal; put a space after a pair's comma, remove any thousands "
                "separators, or name the decimal mark with `dsg new FILE --decimal .`"
            )
        warn_input(f"cells such as {texts[0]!r} were read as pairs: the leader's payoff, then the follower's")
    return True
