"""Cell types that all table sources share, and locale-tolerant parsing of numeric cells."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import count
from math import isnan, nan
from typing import NamedTuple

import numpy as np

from scenarios import limits
from scenarios.arrays import Ints
from scenarios.errors import InputError, truncate_repr, warn_input
from scenarios.names import Cell, format_cell

type Row = tuple[int, Sequence[Cell]]  # The one-based row number, and the cells.

_FLOAT_PATTERN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_DECIMAL_PATTERN = re.compile(r"-?[0-9]+\.?[0-9]*")
_AMBIGUOUS_SEPARATOR_PATTERN = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1.234 and 1,234
_GROUPED_DIGITS_PATTERN = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' ])(?:[0-9]{2,3}\1)*[0-9]{3}(?:(?!\1)([.,])[0-9]+)?")
_FRACTION_PATTERN = re.compile(r"([-+]?[0-9]+) ?/ ?([1-9][0-9]*)")


class RawTable(NamedTuple):
    """The rows of one sheet, or of delimited text under one candidate delimiter, before the header is located."""

    rows: Iterator[Row]
    delimiter: str = ""
    sheet: str = ""
    hidden_description: str = ""  # The sheet's hidden rows and columns, formatted for a warning.
    columns: list[list[Cell]] | None = None  # The body of a geographic layer, whose `rows` hold only the header.

    def suppress_delimiter_errors(self) -> AbstractContextManager[None]:
        """Suppress InputError in delimited text, which can have unbalanced quotes under the wrong delimiter."""
        return suppress(InputError) if self.delimiter else nullcontext()


class UncomputedFormula(str):
    """A formula cell with no cached result. The string value is the cell reference, such as `C2`."""

    def format_error(self) -> str:
        """Return the error message for reading this cell."""
        return f"cell {self} has a formula whose result was never saved; open the workbook in a spreadsheet and save it"


class MergedNumber(float):
    """A number that is copied from the first row of a merged range into a later row."""


def is_blank_row(cells: Sequence[Cell]) -> bool:
    """Return whether every cell is the empty string."""
    return cells.count("") == len(cells)


def transliterate_to_ascii(text: str) -> str:
    """Strip accents, and drop every other character that is not ASCII."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def factorize[Key: Hashable](keys: Iterable[Key]) -> tuple[list[Key], Ints]:
    """Return the distinct `keys` in order of first occurrence, and the index of each key among those."""
    indices: defaultdict[Key, int] = defaultdict(count().__next__)
    inverse = np.fromiter(map(indices.__getitem__, keys), int)
    return list(indices), inverse


def detect_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the characters, "." or ",", that the cells use unambiguously as a decimal mark."""
    marks = set()
    for text in map(_normalize_number_text, cells):
        if _AMBIGUOUS_SEPARATOR_PATTERN.fullmatch(text):
            continue
        if grouped := _GROUPED_DIGITS_PATTERN.fullmatch(text):
            marks.add(grouped[2] or {",": ".", ".": ","}.get(grouped[1], ""))
        elif _FLOAT_PATTERN.fullmatch(text.replace(",", ".")):
            marks.update(mark for mark in ".," if mark in text)
    return marks - {""}


def parse_number(cell: str, decimal: str | None, no_thousands: bool = False) -> float:
    """Parse a number that may have thousands separators, a currency symbol or a percent sign.

    Args:
        cell: The text to parse.
        decimal: The decimal mark, or None if it is unknown.
        no_thousands: Whether to rule out thousands separators and accept fractions, as for probabilities.

    Raises:
        InputError: If `cell` is not a number, is ambiguous, or exceeds `limits.MAX_MAGNITUDE`.
    """
    text = _normalize_number_text(cell)
    if _AMBIGUOUS_SEPARATOR_PATTERN.fullmatch(text):
        if not no_thousands and decimal is None:
            as_decimal = text.replace(",", ".")
            as_thousands = re.sub("[.,]", "", text)
            raise InputError(
                f"{cell!r} could be {as_decimal} or {as_thousands}; "
                "retype it as one of these (`dsg new` also takes the decimal mark as --decimal)"
            )
        text = text if no_thousands or (decimal or "") in text else re.sub("[.,]", "", text)
    elif grouped := _GROUPED_DIGITS_PATTERN.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if no_thousands and (fraction := _FRACTION_PATTERN.fullmatch(text)):
        number = float(fraction[1]) / float(fraction[2])
    elif _FLOAT_PATTERN.fullmatch(text):
        number = float(text)
    else:
        raise InputError(f"{truncate_repr(cell)} is not a number" if cell else "the cell is empty; enter a number")
    if not abs(number) <= limits.MAX_MAGNITUDE:
        raise InputError(f"{truncate_repr(cell)} is too large; the limit is {limits.MAX_MAGNITUDE:g}")
    return number / 100 if "%" in cell or "％" in cell else number


def parse_numeric_cell(cell: Cell, decimal: str | None, no_thousands: bool = False) -> float:
    """Convert a cell of any type to a float. The arguments and errors are those of `parse_number`."""
    if isinstance(cell, float) and abs(cell) <= limits.MAX_MAGNITUDE:
        return cell
    text = format_cell(cell)
    if (no_thousands or decimal == ".") and len(text) < 100 and _DECIMAL_PATTERN.fullmatch(text):  # Fast path.
        return float(text)
    return parse_number(text, decimal, no_thousands)


def parse_number_or_nan(cell: Cell) -> float:
    """Parse `cell` leniently, for type inference: the decimal mark is a point where it is ambiguous."""
    try:
        return parse_numeric_cell(cell, ".")
    except InputError:
        return nan


def is_number(cell: Cell) -> bool:
    """Return whether `cell` parses as a number."""
    return not isnan(parse_number_or_nan(cell))


class NumberWithUnit(NamedTuple):
    """The numeric text of a quantity, and its unit in the lowercase singular ("" if it has none)."""

    number: str
    unit: str


def split_quantity(cell: Cell) -> NumberWithUnit:
    """Split a cell such as `30 km` or `2 snares` into its number and its unit."""
    text = format_cell(cell)
    match = re.fullmatch(r"(.*\d) ?([^\W\d_]+?)s?\.?", text) if len(text) < 100 and not text[-1:].isdigit() else None
    return NumberWithUnit(match[1], match[2].lower()) if match else NumberWithUnit(text, "")


def parse_duration(cell: Cell) -> float | None:
    """Return the hours in a duration such as `2:30` or `90:00:00`, or None for any other cell."""
    match = re.fullmatch(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", format_cell(cell))
    return int(match[1]) + int(match[2]) / 60 + float(match[3] or 0) / 3600 if match else None


def parse_amount(text: str, decimal: str | None = None) -> float:
    """Parse an option value such as 2000, 2,000 or $1,500.50, and warn if its separator is ambiguous."""
    normalized = _normalize_number_text(text)
    amount = parse_number(text, "." if _FLOAT_PATTERN.fullmatch(text.strip()) else decimal or ".")
    if _AMBIGUOUS_SEPARATOR_PATTERN.fullmatch(normalized) and ("," in normalized or decimal == ","):
        warn_input(f"read {text!r} as {amount:.15g}")
    return amount


def _normalize_number_text(cell: str) -> str:
    """Strip percent and currency signs, convert to ASCII, and turn accounting parentheses into a minus sign."""
    if cell.isascii():
        text = cell
    else:
        text = "".join(character for character in cell if unicodedata.category(character) not in ("Sc", "Cf"))
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), text)
        text = text.translate(str.maketrans("−–－’\u00a0\u202f\u2009％．，", "---'   %.,"))
    text = text.replace("$", "").strip().removeprefix("'").removesuffix("%").strip()
    return "-" + text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text
