"""The column-oriented `Table`, and its reader for delimited text, workbooks, geographic files and data frames."""

import csv
import io
import os
import re
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from copy import copy
from itertools import batched, chain, compress, islice
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from dsg.io.geo.files import ZIP_SIGNATURE, read_geographic_layers, select_layers
from dsg.io.tables.cells import (
    RawTable,
    Row,
    UncomputedFormula,
    detect_decimal_marks,
    factorize,
    is_blank_row,
    parse_numeric_cell,
)
from dsg.io.tables.dates import parse_month
from dsg.io.tables.headers import HeaderCandidate, HeaderCheck, TableHeader, find_header, skip_preamble
from dsg.io.tables.sources import TableLike, iterate_frame_rows, read_workbook, split_sheet, warn_about_sheet
from scenarios import limits
from scenarios.arrays import Bools, Days, Floats, Ints
from scenarios.documents import decode_text, read_bytes
from scenarios.errors import InputError, format_list, format_row_numbers, progress_status, warn_input
from scenarios.names import Cell, format_cell, normalize_name

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_DELIMITERS = ",;\t|"
_CHUNK_PATTERN = re.compile(r"(?s:.{1,65536}).*\n?")
"""A run of whole lines. One StringIO of the entire text would use four bytes per character."""

_PADDED_THOUSANDS_PATTERN = re.compile(r"-?[1-9]\d{0,2}\.\d\d0")
_DEFAULT_LAYERS = ("waypoints", "tracks")  # of a GPX or KML file, in order of preference
_BATCH_SIZE = 200  # rows transposed at a time; with much larger batches, garbage collection doubles the time
_MAX_INTERNED_TEXTS = 20_000  # distinct texts of a column


def read_raw_tables(source: TableLike, encoding: str | None = None, names: Sequence[str] = ()) -> list[RawTable]:
    """Return a raw table for each sheet, geographic layer or candidate delimiter of `source`.

    Args:
        source: A path, data frame or dict of columns.
        encoding: The text encoding, or None to detect it.
        names: Names that the table may contain, used to detect the code page of a non-Unicode file.
    """
    if not isinstance(source, str | os.PathLike):
        return [RawTable(iterate_frame_rows(source))]
    path, sheet = split_sheet(source)
    data = read_bytes(path)
    if data.startswith(_OLE_SIGNATURE):
        raise InputError("legacy .xls and password-protected workbooks are not supported; save it as .xlsx or CSV")
    if (layers := read_geographic_layers(path, data, encoding)) is not None:
        from dsg.io.geo.layers import convert_layer

        del data  # The layers need as much memory again.
        return list(map(convert_layer, select_layers(layers, sheet)))
    if data.startswith(ZIP_SIGNATURE):
        return read_workbook(data, sheet)
    return parse_delimited_text(decode_text(data, encoding, names))


def parse_delimited_text(text: str) -> list[RawTable]:
    """Return a lazily parsed raw table for each candidate delimiter, or for the one that a `sep=` line declares."""
    _check_cell_count(text)
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_FILE_BYTES))  # One cell may hold a large polygon.
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return [RawTable(_iterate_delimited_rows("\n" + text[declared.end() :], declared[1]), declared[1])]
    return [
        RawTable(_iterate_delimited_rows(text, delimiter), delimiter)
        for delimiter in _DELIMITERS
        if delimiter == "," or delimiter in text
    ]


class Table(TableHeader):
    """A header and its non-blank rows. Cells are stored by column to save memory.

    Attributes:
        row_numbers: The one-based number of each row in the source, for messages.
    """

    def __init__(
        self, column_names: list[str], row_numbers: list[int], columns: list[list[Cell]], delimiter: str
    ) -> None:
        super().__init__(column_names)
        self.row_numbers = row_numbers
        self._columns = columns
        self._delimiter = delimiter

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def rows(self) -> Iterator[Row]:
        """An iterator over (row number, cells)."""
        return zip(self.row_numbers, zip(*self._columns, strict=True), strict=True)

    def get_cells(self, column: int) -> list[Cell]:
        """Return the cells of `column`. Raise InputError if one is a formula with no cached result."""
        cells = self._columns[column]
        if not self._delimiter and UncomputedFormula in set(map(type, cells)):
            raise InputError(next(cell for cell in cells if isinstance(cell, UncomputedFormula)).format_error())
        return cells

    def get_texts(self, column: int) -> list[str]:
        """Return the cells of `column` as strings."""
        cells = self.get_cells(column)
        is_text = self._delimiter or set(map(type, cells)) == {str}
        return cast(list[str], cells) if is_text else list(map(format_cell, cells))

    def sample_texts(self, column: int, rows: Iterable[int]) -> list[str]:
        """Return the texts of `column` at the indices `rows`, without checking for uncomputed formulas."""
        cells = map(self._columns[column].__getitem__, rows)
        return cast(list[str], list(cells)) if self._delimiter else list(map(format_cell, cells))

    def get_first_nonempty(self, column: int, rows: Ints | None = None) -> list[str]:
        """Return a list of at most one text: the first non-empty one in `column`, optionally restricted to `rows`."""
        cells = self._columns[column]
        selected = cells if rows is None or is_blank_row(cells) else map(cells.__getitem__, rows.tolist())
        return [format_cell(cell) for cell in islice((cell for cell in selected if cell != ""), 1)]

    def match_rows(self, column: int, predicate: Callable[[str], object]) -> Bools:
        """Return a mask, shape (rows,), of the texts that satisfy `predicate`, which runs once per distinct text."""
        texts, inverse = factorize(self.get_texts(column))
        return np.array([bool(predicate(text)) for text in texts], bool)[inverse]

    def match_values(self, column: int, values: Container[str]) -> Bools:
        """Return a mask, shape (rows,), of the rows whose normalized text in `column` is in `values`."""
        return self.match_rows(column, lambda text: normalize_name(text) in values)

    def parse_column(self, column: int, parse: Callable[[Cell], float]) -> Floats:
        """Apply `parse` once per distinct cell, and return shape (rows,). Errors name the row and the column."""
        cells, inverse = factorize(self.get_cells(column))
        values = []
        try:
            for cell in cells:
                values.append(parse(cell))
        except InputError as error:
            row_number = self.row_numbers[np.argmax(inverse == len(values))]
            raise InputError(f"row {row_number}, column {self.column_names[column]!r}: {error}") from None
        return np.array(values, float)[inverse]

    def parse_numbers(
        self,
        columns: Sequence[int],
        decimal: str | None = None,
        default: float | None = None,
        no_thousands: bool = False,
    ) -> Floats:
        """Parse numeric columns.

        Args:
            columns: The column indices.
            decimal: The decimal mark, or None to detect it.
            default: The value of an empty cell or a dash. If None, such a cell raises InputError.
            no_thousands: Whether to rule out thousands separators and accept fractions, as for probabilities.

        Returns:
            The values, shape (rows, columns).
        """
        decimal_mark = decimal if decimal or no_thousands else self.detect_decimal_mark(columns)

        def parse_cell(cell: Cell) -> float:
            return (
                default
                if default is not None and cell in ("", "-", "–")
                else parse_numeric_cell(cell, decimal_mark, no_thousands)
            )

        values = np.array([self.parse_column(column, parse_cell) for column in columns])
        return values.reshape(len(columns), len(self)).T.copy()

    def detect_decimal_mark(self, columns: Sequence[int]) -> str | None:
        """Return the decimal mark that the values of `columns` or the delimiter imply, or None if it is ambiguous."""
        cell_sets = [set(self.get_cells(column)) for column in columns]
        texts = [cell for cell in set[Cell]().union(*cell_sets) if isinstance(cell, str)]
        has_only_points = not any("," in text or text.count(".") > 1 for text in texts)
        if has_only_points and (
            self._delimiter == "," or (self._delimiter in "\t" and not any(map(_may_group_thousands, cell_sets)))
        ):
            return "."
        marks = detect_decimal_marks(texts)
        return marks.pop() if len(marks) == 1 else None

    def require_rows(self) -> None:
        """Raise InputError if the table has no rows."""
        if not self:
            raise InputError("there are no rows under the header")

    def keep_rows(self, keep_mask: Iterable[object]) -> None:
        """Remove in place the rows for which `keep_mask` is false."""
        flags = list(map(bool, keep_mask))
        self.row_numbers = list(compress(self.row_numbers, flags))
        self._columns = [list(compress(cells, flags)) for cells in self._columns]

    def select_rows(self, row_mask: Bools) -> Table:
        """Return a shallow copy with only the rows in `row_mask`, shape (rows,)."""
        selected = copy(self)
        if not row_mask.all():
            selected.keep_rows(row_mask.tolist())
        return selected

    def drop_rows(self, drop_mask: Iterable[object], reason: str) -> None:
        """Remove in place the rows for which `drop_mask` is true, with a warning that gives `reason`."""
        flags = list(drop_mask)
        if numbers := list(compress(self.row_numbers, flags)):
            warn_input(f"left out {format_row_numbers(numbers)}: {reason}")
            self.keep_rows(not flag for flag in flags)


def find_first_occurrences(keys: Iterable[Hashable]) -> Ints:
    """Return, for each of `keys`, the index of the first key that equals it."""
    _, inverse = factorize(keys)
    return np.unique(inverse, return_index=True)[1][inverse]


def reject_duplicates(keys: Iterable[Hashable], row_numbers: Sequence[int], describe: Callable[[int], str]) -> None:
    """Raise InputError for the first row whose key is repeated. `describe` says, for its index, what the rows do."""
    for row, first in enumerate(find_first_occurrences(keys).tolist()):
        if first != row:
            raise InputError(f"rows {row_numbers[first]} and {row_numbers[row]} both {describe(row)}")


def reject_rows(row_numbers: Sequence[int] | Ints, is_invalid: ArrayLike, message: str, *values: Floats | Days) -> None:
    """Raise InputError for the first row in the mask `is_invalid`. Its entries of `values` fill `message`'s fields."""
    for row in np.flatnonzero(is_invalid).tolist():
        raise InputError(f"row {row_numbers[row]}: {message.format(*(column[row] for column in values))}")


class MissingHeaderError(InputError):
    """No row of the source passes the header check."""


def read_table(
    source: TableLike,
    check_header: HeaderCheck,
    encoding: str | None = None,
    names: Sequence[str] = (),
    sheets: Sequence[str] = (),
    allow_incomplete_header: bool = False,
) -> Table:
    """Read the table whose header passes `check_header`.

    Args:
        source: A path, data frame or dict of columns.
        check_header: Returns the required columns that a header is missing.
        encoding: The text encoding, or None to detect it.
        names: Names that the table may contain, used to detect the code page of a non-Unicode file.
        sheets: Preferred sheet names, in descending priority, for when several sheets match.
        allow_incomplete_header: Whether to fall back to the header with the fewest missing columns.

    Raises:
        MissingHeaderError: If no row qualifies as the header.
    """
    return select_table(read_raw_tables(source, encoding, names), check_header, sheets, allow_incomplete_header)


def select_table(
    raw_tables: list[RawTable],
    check_header: HeaderCheck,
    sheets: Sequence[str] = (),
    allow_incomplete_header: bool = False,
) -> Table:
    """Build the table among `raw_tables` whose header passes `check_header`. See `read_table`."""
    candidates = []
    for raw_table in raw_tables:
        with raw_table.suppress_delimiter_errors():
            candidates.append(find_header(raw_table, check_header))
    with_header = [candidate for candidate in candidates if candidate.row_number]
    if not with_header:
        missing = format_list(check_header(TableHeader([])))
        raise MissingHeaderError(f"there is no header row with the required columns: no column {missing}")
    closest = min(with_header, key=lambda candidate: (len(candidate.missing_columns), -len(candidate.column_names)))
    if closest.missing_columns and not allow_incomplete_header:
        sheet = f" of sheet {closest.body.sheet!r}" if closest.body.sheet else ""
        raise MissingHeaderError(
            f"the header in row {closest.row_number}{sheet} has no column {format_list(closest.missing_columns)}"
        )
    if not closest.body.sheet:
        return _build_table(skip_preamble(closest, check_header))
    matching = [
        skip_preamble(candidate, check_header)
        for candidate in with_header
        if len(candidate.missing_columns) == len(closest.missing_columns)
    ]
    return _build_table(_select_sheets(matching, sheets))


def _may_group_thousands(cells: set[Cell]) -> bool:
    """Return whether a column has text such as `1.200` beside whole numbers, which no fixed format writes."""
    return any(isinstance(cell, str) and _PADDED_THOUSANDS_PATTERN.fullmatch(cell) for cell in cells) and any(
        format_cell(cell).isdecimal() for cell in cells - {"0", 0.0}
    )


def _check_cell_count(text: str) -> None:
    """Enforce the cell limit by counting delimiters, which is much cheaper than parsing `text`."""
    if len(text) > limits.MAX_TABLE_CELLS:
        unquoted = (
            re.sub('"[^"]*"', "", text) if max(map(text.count, _DELIMITERS)) > limits.MAX_TABLE_CELLS // 2 else ""
        )
        limits.check_limit(
            max(map(unquoted.count, _DELIMITERS)) + unquoted.count("\n"), limits.MAX_TABLE_CELLS, "cells"
        )


def _iterate_delimited_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = chain.from_iterable(io.StringIO(chunk[0]) for chunk in _CHUNK_PATTERN.finditer(text))
    # A sentinel line detects an unclosed quote, which would consume the rest of the text.
    reader = csv.reader(chain(lines, ["\x00"]), delimiter=delimiter, skipinitialspace=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            if cells and cells[-1].endswith("\x00"):
                if cells == ["\x00"]:
                    return
                break
            yield number, list(map(str.strip, cells))
    except csv.Error:
        number += 1
    raise InputError(f"row {number}: a quote is opened and never closed")


def _select_sheets(candidates: list[HeaderCandidate], preferred_names: Sequence[str]) -> HeaderCandidate:
    """Return the sheet with a preferred name, the only one, or all concatenated if they are periods of one table."""
    first = candidates[0]
    sheets = [candidate.body for candidate in candidates]
    names = [normalize_name(sheet.sheet) for sheet in sheets]
    if preferred := [names.index(name) for name in (*preferred_names, *_DEFAULT_LAYERS) if name in names]:
        warn_about_sheet(sheets[preferred[0]], sheets)
        return candidates[preferred[0]]
    sheet_list = format_list(repr(sheet.sheet) for sheet in sheets)
    if len(sheets) > 1:
        are_periods = all(re.search(r"(19|20)\d\d", name) or parse_month(name) for name in names)
        stems = {"".join(word for word in re.findall(r"[^\W\d]+", name) if not parse_month(word)) for name in names}
        if (
            not are_periods
            or len(stems) > 1
            or any(candidate.column_names != first.column_names for candidate in candidates)
        ):
            raise InputError(
                f"the sheets {sheet_list} all have the required columns; to choose, end the path with #SHEET"
            )
        warn_input(f"read the sheets {sheet_list} as one table; to read just one, end the path with #SHEET")
    for sheet in sheets:
        warn_about_sheet(sheet, [])
    return first._replace(body=first.body._replace(rows=_join_sheets(sheets), columns=None)) if sheets[1:] else first


class _SheetRowNumber(int):
    """A row number that is unique among joined sheets, and is formatted as the row's number and sheet name."""

    label: str

    def __repr__(self) -> str:
        return self.label


def _join_sheets(sheets: list[RawTable]) -> Iterator[Row]:
    for index, sheet in enumerate(sheets):
        for number, cells in enumerate(zip(*sheet.columns, strict=True), 1) if sheet.columns else sheet.rows:
            joined_number = _SheetRowNumber(index * limits.MAX_TABLE_CELLS + number)
            joined_number.label = f"{number} of sheet {sheet.sheet!r}"
            yield joined_number, cells


def _build_table(header: HeaderCandidate) -> Table:
    column_names = header.column_names
    raw_table = header.body
    if raw_table.columns:
        table = Table(column_names, list(range(1, len(raw_table.columns[0]) + 1)), raw_table.columns, "")
        if "" in raw_table.columns[0]:
            table.keep_rows(not is_blank_row(cells) for _, cells in table.rows)
        return table
    row_numbers: list[int] = []
    columns: list[list[Cell]] = [[] for _ in column_names]
    intern_tables: list[dict[Cell, Cell]] = [{} for _ in column_names]
    repeated_headers = set()
    comment_rows = set()
    for batch in batched(_resize_rows(raw_table, len(column_names)), _BATCH_SIZE, strict=False):
        numbers, lines = zip(*batch, strict=True)
        row_numbers += numbers
        limits.check_limit(len(row_numbers) * len(column_names), limits.MAX_TABLE_CELLS, "cells")
        batch_columns = list(zip(*lines, strict=True))
        if column_names[0] in batch_columns[0]:
            repeated_headers |= {number for number, cells in batch if list(cells) == column_names}
        if re.search("[#`]", "".join([cell for cell in batch_columns[0] if isinstance(cell, str)])):
            comment_rows |= {number for number, cells in batch if _is_comment_row(cells)}
        for column, interned, cells in zip(columns, intern_tables, batch_columns, strict=True):
            # Intern repeated texts to save memory, but stop for high-cardinality columns such as timestamps.
            should_intern = len(interned) < _MAX_INTERNED_TEXTS or 4 * len(interned) < len(column)
            should_intern &= bool(raw_table.delimiter)
            column += map(interned.setdefault, cells, cells, strict=False) if should_intern else cells
        progress_status.set_progress("reading rows", len(row_numbers))
    table = Table(column_names, row_numbers, columns, raw_table.delimiter)
    for dropped_rows, reason in ((repeated_headers, "the header again"), (comment_rows, "a comment")):
        if dropped_rows:
            table.drop_rows(map(dropped_rows.__contains__, table.row_numbers), reason)
    return table


def _resize_rows(raw_table: RawTable, width: int) -> Iterator[Row]:
    """Pad or truncate each row to `width` cells, and skip those that become blank."""
    for number, cells in raw_table.rows:
        if len(cells) != width:
            if raw_table.delimiter and not is_blank_row(cells[width:]):
                raise InputError(
                    f"row {number} has more cells than the header's {width}; "
                    f"put quotes around any cell that holds a {raw_table.delimiter!r}, or name the extra column"
                )
            if is_blank_row(cells := [*cells[:width], *[""] * (width - len(cells))]):
                continue
        yield number, cells


def _is_comment_row(cells: Sequence[Cell]) -> bool:
    is_marked = isinstance(cells[0], str) and cells[0].startswith(("# ", "```"))
    return is_marked and all(isinstance(cell, str) and not cell[:1].isdigit() for cell in cells[1:])
