"""Tokenization of column names, lookup of columns by name, and detection of a table's header row."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import chain, islice
from typing import NamedTuple

from dsg.io.tables.cells import RawTable, Row, is_blank_row, is_number
from scenarios import limits
from scenarios.errors import InputError, format_list, make_unknown_name_error
from scenarios.names import Cell, NameIndex, format_cell, normalize_name

MAX_HEADER_ROW = 100
_MAX_SEARCHED_CELLS = 100_000
_DATE_PATTERN = re.compile(r"\d+[-/.]\d+[-/.]\d")
_UNIT_SUFFIX_PATTERN = re.compile(r"[\s_]*(?:\(([^(]*)\)|\[([^[]*)\]|(%)|:)$")
_COMPOUND_WORD_PATTERN = re.compile(
    r"(gps|decimal|)(lat|latitude|lon|long|longitude)(d|dd|deg|m|min|s|sec|\d|)"
    r"|(case|incident|crime|report|event|offen[cs]e)(id|no|num|number)"
    r"|(\w{3,}?)s?(datum)"
)


type HeaderCheck = Callable[[TableHeader], list[str]]
"""Returns the required columns that a candidate header is missing."""


def parse_unit(column_name: str) -> str:
    """Return the normalized unit at the end of a name such as `cost (€)`, or "" if there is none."""
    unit = _UNIT_SUFFIX_PATTERN.search(column_name)
    return normalize_name("".join(unit.groups(""))) if unit else ""


def split_words(column_name: str) -> list[str]:
    """Split a name into normalized words, without its unit. `decimalLatitude` and `POINT_X` each have two."""
    # Under the wrong delimiter, the name is a whole line, so it is truncated.
    without_unit = _UNIT_SUFFIX_PATTERN.sub("", column_name[: limits.MAX_NAME_LENGTH])
    return re.findall(r"[^\W_]+", normalize_name(re.sub("(?<=[a-z])(?=[A-Z])", " ", without_unit)))


class ColumnName(NamedTuple):
    """A tokenized column name, in lowercase and without accents."""

    words: tuple[str, ...]
    terms: frozenset[str]  # The words and the unit.

    @staticmethod
    @lru_cache(4096)
    def from_text(text: str) -> ColumnName:
        """Tokenize the text of a header cell."""
        unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text[: limits.MAX_NAME_LENGTH]))
        spaced = re.sub("(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", unaccented.replace("#", " no "))  # Splits `GPSTime`.
        words = [part for word in split_words(spaced) for part in _split_compound_word(word)]
        return ColumnName(tuple(words), frozenset([*words, parse_unit(unaccented)]))


class TableHeader:
    """A header row whose columns are looked up regardless of case, spacing and unit."""

    def __init__(self, column_names: Sequence[str]) -> None:
        self.column_names = list(column_names)

    @cached_property
    def parsed_names(self) -> list[ColumnName]:
        """The tokenized name of each column."""
        return list(map(ColumnName.from_text, self.column_names))

    def has_column(self, *aliases: str) -> bool:
        """Return whether any column matches any of `aliases`."""
        return bool(self.find_columns(*aliases))

    def find_column(self, *aliases: str) -> int | None:
        """Return the index of the column that `find_columns` matches, or None. Several matches raise InputError."""
        matches = self.find_columns(*aliases)
        if len(matches) > 1:
            column_name = self.column_names[matches[0]]
            raise InputError(
                f"columns {format_list(index + 1 for index in matches)} are all named {column_name!r}; keep one"
            )
        return matches[0] if matches else None

    def require_column(self, column_name: str, noun: str = "column") -> int:
        """Call `find_column`, and raise InputError for an unknown `noun` if there is no match."""
        if (column := self.find_column(column_name)) is None:
            raise make_unknown_name_error(noun, column_name, self.column_names)
        return column

    def find_columns(self, *aliases: str) -> list[int]:
        """Return the indices of the columns that match the first of `aliases` to have any match."""
        return next(
            (matches for alias in aliases for names in self._name_indexes if (matches := names.find_matches(alias))), []
        )

    @cached_property
    def _name_indexes(self) -> list[NameIndex]:
        unquoted = [column_name.removeprefix("'") for column_name in self.column_names]
        return [NameIndex(unquoted), NameIndex([_UNIT_SUFFIX_PATTERN.sub("", column_name) for column_name in unquoted])]


class HeaderCandidate(NamedTuple):
    """The row that best matches a header check (`row_number` is 0 if none does), and the rows after it."""

    row_number: int
    column_names: list[str]
    missing_columns: list[str]
    body: RawTable


def find_header(raw_table: RawTable, check_header: HeaderCheck) -> HeaderCandidate:
    """Return the first row that passes `check_header`, or else the one with the fewest missing columns."""
    best = HeaderCandidate(0, [], check_header(TableHeader([])), raw_table)
    body_start = 0
    rows = (row for row in raw_table.rows if any(row[1]) or not is_blank_row(row[1]))
    scanned_rows: list[Row] = []
    max_width = cell_count = 0
    for row_number, cells in islice(rows, MAX_HEADER_ROW):
        column_names = [format_cell(cell) for cell in cells]
        # Two dates and `Block 5` resemble a header of months, but are data if an earlier row is as wide.
        is_data_row = (
            best.row_number
            and _get_row_width(cells) <= _get_row_width(best.column_names)
            and any(map(_DATE_PATTERN.match, column_names))
        )
        if not (missing := check_header(TableHeader(column_names))) and not is_data_row:
            return HeaderCandidate(row_number, column_names, [], raw_table._replace(rows=rows))
        scanned_rows.append((row_number, cells))
        # A row that is no wider than an earlier one is data, even if it contains a column name.
        is_better = len(missing) < len(best.missing_columns)
        is_tied = (
            len(missing) == len(best.missing_columns) and len(cells) > 1 and not any(map(_is_number_or_date, cells))
        )
        if missing and _get_row_width(cells) > max_width and (is_better or is_tied):
            best = HeaderCandidate(row_number, column_names, missing, raw_table)
            body_start = len(scanned_rows)
        max_width = max(max_width, _get_row_width(cells))
        cell_count = cell_count + len(cells)
        if cell_count > _MAX_SEARCHED_CELLS:
            break
    return best._replace(body=raw_table._replace(rows=chain(scanned_rows[body_start:], rows)))


def skip_preamble(candidate: HeaderCandidate, check_header: HeaderCheck) -> HeaderCandidate:
    """Return a wider, non-numeric header from the next ten rows, or else `candidate`.

    A preamble line such as `Site: North` can pass `check_header` too.
    """
    following = list(islice(candidate.body.rows, 10))
    for index, (row_number, cells) in enumerate(following):
        if _get_row_width(cells) > _get_row_width(candidate.column_names) and not any(map(is_number, cells)):
            column_names = [format_cell(cell) for cell in cells]
            if not check_header(TableHeader(column_names)):
                candidate = candidate._replace(row_number=row_number, column_names=column_names)
                following = following[index + 1 :]
                break
    return candidate._replace(body=candidate.body._replace(rows=chain(following, candidate.body.rows)))


def _split_compound_word(word: str) -> list[str]:
    match = _COMPOUND_WORD_PATTERN.fullmatch(word)
    return list(filter(None, match.groups())) if match else [word]


def _is_number_or_date(cell: Cell) -> bool:
    return is_number(cell) or bool(_DATE_PATTERN.match(format_cell(cell)))


def _get_row_width(cells: Sequence[Cell]) -> int:
    """Return the number of cells up to the last non-empty one."""
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell != ""), 0)
