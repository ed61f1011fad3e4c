"""Checks of how well a sample of a column's values fits each content type."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from dsg.io.tables.cells import factorize, is_number, parse_duration, split_quantity
from dsg.io.tables.column_aliases import is_identifier
from dsg.io.tables.dates import guess_dates
from dsg.io.tables.headers import ColumnName
from scenarios.names import NameIndex, normalize_name

UNKNOWN_VALUES = {"", "?", ".", "na", "n/a", "#n/a", "nan", "null", "<null>", "unknown", "redacted"}
MISSING_VALUES = UNKNOWN_VALUES | {"-", "–", "none", "#value!", "#ref!"}
TRUE_VALUES = {
    "true",
    "t",
    "yes",
    "y",
    "1",
    "1.0",
    "x",
    "vrai",
    "oui",
    "wahr",
    "ja",
    "verdadero",
    "verdadeiro",
    "sí",
    "sim",
}
FALSE_VALUES = {"false", "f", "no", "n", "0", "0.0", "faux", "non", "falsch", "nein", "falso", "não"}

UTM_POSITION_PATTERN = re.compile(
    r"(?i)(\d\d? ?[c-x]) +(\d{6,7}(?:\.\d+)?)(?: ?m?E)?[ ,]+(\d{1,7}(?:\.\d+)?)(?: ?m?N)?$"
)
"""Matches a zone, easting and northing in one cell, such as `36 K 512000 7843000`."""

_GEOMETRY_PATTERN = re.compile(
    r'(?i)(srid=\d+;)?((multi)?(point|linestring|polygon)|geometrycollection)\s*[zm]*\s*\(|\{.{0,80}"coordinates"'
)
_COORDINATE_PAIR_PATTERN = re.compile(
    r"(?s)(.{0,200}\s\(|[(\[])?-?\d{1,3}\.\d{2,}[,; ]+-?\d{1,3}\.\d{2,}( -?[\d.]+){0,2}([)\]]?$|;)"
)
_POINT_HINT_PATTERN = re.compile(r"[({]|[\dE][,; ]+-?\d", re.IGNORECASE)
"""A fast necessary condition for the three patterns above: a bracket, or a number that follows another."""
_ANGLE_REGEX = r"(?:[NSEWO] ?\d+ |[NSEWO-]? ?\d+[.°º])[^a-z]*[NSEWO]?"
_ANGLE_PAIR_PATTERN = re.compile(rf"(?i)[(\[]?{_ANGLE_REGEX}[,;/ ]+{_ANGLE_REGEX}\)?$")


class MatchLevel(IntEnum):
    """The strength of the evidence that a column has a role, in ascending order."""

    NONE = 0
    NAME_ONLY = 1  # The name matches and the values do not, so the column is only a fallback.
    VALUES_ONLY = 2  # Only the values match, and they are numeric, which is weak evidence.
    FULL = 3


class ColumnEvidence(NamedTuple):
    """The result of a content check."""

    match_level: MatchLevel
    parsed_values: Sequence[object]  # Columns with equal parsed values are interchangeable.
    tiebreak_score: float = 0  # Orders columns with equal match levels and name ranks.


class ColumnSample(NamedTuple):
    """The input of a content check."""

    texts: list[str]
    column_name: str
    name_rank: int  # The result of `ColumnRole.rank_name`.
    names: NameIndex  # The game's site names.

    def is_majority(self, flags: Sequence[object]) -> bool:
        """Return whether `flags` is true for at least half of a non-empty sample."""
        return 2 * sum(map(bool, flags)) >= len(self.texts) > 0

    @property
    def fallback_level(self) -> MatchLevel:
        """The match level of a column whose values do not fit."""
        return MatchLevel.NAME_ONLY if self.name_rank > 0 else MatchLevel.NONE


def find_site_index(text: str, names: NameIndex) -> int | None:
    """Return the index of the only site that `text` matches, or None."""
    matches = names.find_cell_matches(text)
    return matches[0] if len(matches) == 1 else None


def is_mostly_numeric(texts: Sequence[str]) -> bool:
    """Return whether more than half of the texts are numbers, with or without a unit. Missing values are ignored."""
    known = [text for text in texts if text.lower() not in MISSING_VALUES]
    return 2 * sum(is_number(split_quantity(text).number) for text in known) > len(known)


def measure_id_consistency(identifiers: list[str], keys: Iterable[Hashable]) -> tuple[float, int]:
    """Return the fraction of repeated identifiers whose rows all have the same key, and the number repeated."""
    repeated = {
        text for text, count in Counter(identifiers).items() if count > 1 and normalize_name(text) not in MISSING_VALUES
    }
    key_counts = Counter(
        text for text, _ in {pair for pair in zip(identifiers, keys, strict=True) if pair[0] in repeated}
    )
    return list(key_counts.values()).count(1) / max(len(repeated), 1), len(repeated)


def _check_nonempty(sample: ColumnSample) -> ColumnEvidence:
    return ColumnEvidence(MatchLevel.FULL if any(sample.texts) else MatchLevel.NAME_ONLY, sample.texts)


def _check_dates(sample: ColumnSample) -> ColumnEvidence:
    """Check for dates. A number such as 45688 counts as a serial date only if the column name matches."""
    texts = sample.texts if sample.name_rank else ["" if is_number(text) else text for text in sample.texts]
    days = guess_dates(texts)
    return ColumnEvidence(MatchLevel.FULL if sample.is_majority(days) else sample.fallback_level, days)


def _check_sites(sample: ColumnSample) -> ColumnEvidence:
    site_indices = {text: find_site_index(text, sample.names) for text in set(sample.texts)}
    matched_texts = [text for text, site in site_indices.items() if site is not None]
    sites = [site_indices[text] for text in sample.texts]
    if not sample.is_majority([site is not None for site in sites]):
        level = sample.fallback_level
    elif sample.name_rank or not all(map(is_number, matched_texts)):
        level = MatchLevel.FULL
    else:
        level = (
            MatchLevel.VALUES_ONLY
            if len(matched_texts) > 2 and set(site_indices) - set(matched_texts) <= MISSING_VALUES
            else MatchLevel.NONE
        )
    # Of two numeric columns, prefer the one with more known sites and fewer unknown values.
    return ColumnEvidence(
        level, sites, len(matched_texts) / (1 + len(set(site_indices) - set(matched_texts) - MISSING_VALUES))
    )


def _check_names(sample: ColumnSample) -> ColumnEvidence:
    """Check for unique row names. A column named `region` or `area` may hold groups or sizes instead."""
    if any(map(_GEOMETRY_PATTERN.match, sample.texts)):
        return ColumnEvidence(MatchLevel.NONE, ())
    is_size = (not sample.name_rank or "area" in sample.column_name.lower()) and any(map(is_number, sample.texts))
    are_distinct = len(set(sample.texts) - {""}) == len(sample.texts)
    return ColumnEvidence(MatchLevel.FULL if are_distinct and not is_size else sample.fallback_level, ())


def _check_amounts(sample: ColumnSample) -> ColumnEvidence:
    if not any(sample.texts):
        return ColumnEvidence(MatchLevel.NAME_ONLY, sample.texts)
    return ColumnEvidence(MatchLevel.FULL if is_mostly_numeric(sample.texts) else MatchLevel.NONE, sample.texts)


def _check_efforts(sample: ColumnSample) -> ColumnEvidence:
    """Check for amounts or durations."""
    is_duration = sample.is_majority([parse_duration(text) is not None for text in sample.texts])
    return ColumnEvidence(MatchLevel.FULL, sample.texts) if is_duration else _check_amounts(sample)


def _check_identifiers(sample: ColumnSample) -> ColumnEvidence:
    """Check for identifiers. The parsed values are the row grouping, and a coarser grouping wins ties."""
    keys = (index if normalize_name(text) in MISSING_VALUES else text for index, text in enumerate(sample.texts))
    distinct_keys, groups = factorize(keys)
    has_identifier = any(isinstance(key, str) and key != "0" for key in distinct_keys)
    return ColumnEvidence(MatchLevel.FULL if has_identifier else MatchLevel.NONE, groups.tolist(), -len(distinct_keys))


def _check_person_names(sample: ColumnSample) -> ColumnEvidence:
    """Check for observers' names or IDs, since `rangers` may hold a count and `officer` a boolean."""
    is_id_column = is_identifier(ColumnName.from_text(sample.column_name))
    names = [text for text in sample.texts if text and (is_id_column or not is_number(text))]
    return ColumnEvidence(
        MatchLevel.FULL if set(map(normalize_name, names)) - TRUE_VALUES - FALSE_VALUES else MatchLevel.NONE,
        sample.texts,
    )


def _check_points(sample: ColumnSample) -> ColumnEvidence:
    nonempty = list(filter(None, sample.texts))
    point_count = sum(
        any(pattern.match(text) for pattern in (_GEOMETRY_PATTERN, _COORDINATE_PAIR_PATTERN, UTM_POSITION_PATTERN))
        or (sample.name_rank > 0 and bool(_ANGLE_PAIR_PATTERN.match(text[:80])))
        for text in (nonempty if sample.name_rank > 0 else filter(_POINT_HINT_PATTERN.search, nonempty))
    )
    return ColumnEvidence(MatchLevel.FULL if 2 * point_count > len(nonempty) else MatchLevel.NONE, sample.texts)


CONTENT_CHECKS: dict[str, Callable[[ColumnSample], ColumnEvidence]] = {
    "anything": _check_nonempty,
    "dates": _check_dates,
    "sites": _check_sites,
    "names": _check_names,
    "amounts": _check_amounts,
    "efforts": _check_efforts,
    "identifiers": _check_identifiers,
    "people": _check_person_names,
    "points": _check_points,
}
