"""Normalization, lookup and validation of user-supplied names, and conversion of spreadsheet cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta
from functools import cached_property
from math import isnan
from numbers import Integral, Real

from scenarios import limits
from scenarios.errors import InputError, make_unknown_name_error, truncate_repr

_INTEGER_PATTERN = re.compile(r"0{0,20}([0-9]{1,20})(?:[.,]0+)?")

Cell = str | float | datetime
"""A table cell. Text is stripped, and an empty cell is the empty string."""


def normalize_name(name: str) -> str:
    """Normalize Unicode form, letter case and whitespace, and strip a spreadsheet's leading text-marker apostrophe."""
    normalized = name
    if not (name.isascii() and name.isprintable()):
        normalized = unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "").replace("’", "'")
        normalized = re.sub("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufffd]", " ", normalized)
    return " ".join(normalized.replace("_", " ").casefold().split()).lstrip("'").replace(";'", ";").strip()


def _group_indices[Key](keys: Iterable[Key]) -> dict[Key, list[int]]:
    indices: dict[Key, list[int]] = {}
    for index, key in enumerate(keys):
        indices.setdefault(key, []).append(index)
    return indices


class NameIndex:
    """An index of `names` that tries an exact match first, and then a match after `normalize_name`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._indices_by_name = _group_indices(names)

    @cached_property
    def _indices_by_normalized_name(self) -> dict[str, list[int]]:
        return _group_indices(map(normalize_name, self.names))

    @cached_property
    def _indices_by_integer(self) -> dict[str | None, list[int]]:
        return _group_indices((match := _INTEGER_PATTERN.fullmatch(name)) and match[1] for name in self.names)

    def find_matches(self, text: str) -> list[int]:
        """Return the indices of the names that equal `text`, exactly or else after normalization."""
        exact = self._indices_by_name.get(text) or self._indices_by_name.get(text.removeprefix("'").replace(";'", ";"))
        return exact or self._indices_by_normalized_name.get(normalize_name(text), [])

    def find_cell_matches(self, text: str) -> list[int]:
        """Extend `find_matches` to integer names that a spreadsheet has reformatted, such as 07 to 7 or 7.0."""
        number = _INTEGER_PATTERN.fullmatch(text)
        return self.find_matches(text) or (self._indices_by_integer.get(number[1], []) if number else [])

    def get_index(self, text: str, description: str) -> int:
        """Return the index of the unique match of `text`, or raise InputError if it is ambiguous or unknown."""
        matches = self.find_cell_matches(text)
        if len(matches) > 1:
            raise InputError(f"{text!r} could be {' or '.join(repr(self.names[i]) for i in matches)}; match its case")
        if not matches:
            raise make_unknown_name_error(description, text, self.names)
        return matches[0]


def validate_names(names: Sequence[str], description: str) -> tuple[str, ...]:
    """Return `names`, or raise InputError unless they are nonempty, unique and valid Unicode.

    Surrounding whitespace is stripped, as it is in a game file, so that a game equals the copy in its journal.
    """
    if not len(names):
        raise InputError(f"there must be at least one {description}")
    for name in names:
        if not isinstance(name, str) or not name.strip() or len(name) > limits.MAX_NAME_LENGTH:
            raise InputError(
                f"{description} name {truncate_repr(name)} must be text of 1 to {limits.MAX_NAME_LENGTH} characters"
            )
        if name.encode(errors="replace").decode() != name:
            raise InputError(f"{description} name {truncate_repr(name)} is not valid Unicode")
    stripped = tuple(map(str.strip, names))
    if len(set(stripped)) < len(stripped):
        repeated = Counter(stripped).most_common(1)[0][0]
        raise InputError(f"{description} name {truncate_repr(repeated)} is used more than once; names must be unique")
    return stripped


def to_cell(value: object) -> Cell:
    """Convert a workbook or data frame value to a Cell. None, NaN, NaT and pandas' NA become the empty string."""
    if isinstance(value, str):
        return value.rstrip("\0").strip()  # A field of fixed width may be padded with NULs.
    if isinstance(value, float):
        return "" if isnan(value) else float(value)
    if value is None or type(value).__name__ == "NAType" or (isinstance(value, Real | date) and value != value):
        return ""
    if isinstance(value, bool) or (isinstance(value, Integral) and abs(int(value)) >= 10**15):
        return str(value)  # An identifier, not a quantity.
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, timedelta):
        hours, seconds = divmod(round(value.total_seconds()), 3600)
        return f"{hours}:{seconds // 60:02}:{seconds % 60:02}"
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    return ", ".join(map(str, value)) if isinstance(value, tuple | list) else str(value).strip()


def format_cell(cell: Cell) -> str:
    """Format a cell as text, with 15 significant digits for a number and without the time for midnight."""
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def get_axis_labels(frame: object, axis: str) -> list[str] | None:
    """Return the labels of a data frame's `index` or `columns`, or None for the default range index."""
    labels = getattr(frame, axis, None)
    if not isinstance(labels, Iterable):
        return None
    texts = [format_cell(to_cell(label)) for label in labels]
    return None if texts == [str(k) for k in range(len(texts))] else texts
