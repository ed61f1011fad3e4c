"""Detection of the columns of a position: a coordinate pair, with its minutes, seconds, hemispheres and UTM zone."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from dsg.io.geo.coordinates import HEMISPHERE_SIGNS, parse_hemisphere_pair
from dsg.io.tables.cells import is_number, parse_numeric_cell
from dsg.io.tables.column_aliases import (
    ANGLE_PART_ALIASES,
    COORDINATE_ALIASES,
    COORDINATE_QUALIFIERS,
    EAST_STEMS,
    NORTH_STEMS,
    is_clerical,
    is_hemisphere_pair,
    is_point_subject,
    is_utm_zone,
    is_zone,
)
from dsg.io.tables.headers import ColumnName, TableHeader
from dsg.io.tables.type_inference import MISSING_VALUES

type PositionColumns = dict[str, int]
"""Column indices by role: one of `AXIS_PAIRS` with any `POSITION_PART_ROLES`, or `position` alone."""

AXIS_PAIRS = (("longitude", "latitude"), ("easting", "northing"), ("x", "y"))
POSITION_PART_ROLES = (*(f"{axis} {part}" for axis in AXIS_PAIRS[0] for part in ANGLE_PART_ALIASES), "utm zone")

type ColumnSampler = Callable[[int], list[str]]
"""Returns a sample of the non-empty texts of the column at an index."""

_AXIS_BY_WORD = {word: axis for axis, words in COORDINATE_ALIASES.items() for word in words.split()}
_QUALIFIER_WORDS = set(COORDINATE_QUALIFIERS.split())
_PART_WORDS = {part: set(words.split()) for part, words in ANGLE_PART_ALIASES.items()}
_HEMISPHERES = {axis: set(map(str.lower, words)) for axis, words in HEMISPHERE_SIGNS.items()}
_MAX_STRADDLE_DEGREES = 2.0  # from the equator or a meridian that divides the hemispheres
# NE changes no sign, and the others are more often words or language codes.
_IGNORED_HEMISPHERE_VALUES = {"ne", "no", "on", "en", "es"}


def find_possible_pair(header: TableHeader, columns: Iterable[int]) -> tuple[int, int] | None:
    """Return two of `columns` whose names differ only in an east and a north stem, or None.

    Such names, like `nest_x` and `nest_y` or `Länge` and `Breite`, may denote either coordinates or measurements.
    """
    texts = {column: " ".join(header.parsed_names[column].words) for column in columns}

    def index_by_affixes(stems: str) -> dict[tuple[str, str], int]:
        """Return column indices by the (prefix, suffix) around each occurrence of a stem in their names."""
        return {
            (text[: match.start()], text[match.end() :]): column
            for column, text in texts.items()
            for stem in stems.split()
            for match in re.finditer(stem, text)
        }

    east_columns = index_by_affixes(EAST_STEMS)
    north_columns = index_by_affixes(NORTH_STEMS)
    return next(((east, north_columns[key]) for key, east in east_columns.items() if key in north_columns), None)


def find_coordinate_pairs(header: TableHeader) -> list[PositionColumns]:
    """Return the pairs that names alone identify, in the order `latitude`, `_snare_latitude`, `end latitude`."""
    columns: dict[tuple[str, tuple[str, ...]], list[int]] = {}
    for column, column_name in sorted(enumerate(header.parsed_names), key=lambda entry: "m" in entry[1].words):
        parsed = _parse_axis(column_name)
        if parsed and not any(words.intersection(parsed[1]) for words in _PART_WORDS.values()):
            columns.setdefault(parsed, []).append(column)
    ranked = [
        (
            (bool(subject), is_clerical(header.parsed_names[east_column]), AXIS_PAIRS.index((east, north))),
            {east: east_column, north: north_column},
        )
        for east, north in AXIS_PAIRS
        for (axis, subject), east_columns in columns.items()
        if axis == east and (east != "x" or not subject or is_point_subject(ColumnName.from_text(" ".join(subject))))
        for east_column, north_column in zip(east_columns, columns.get((north, subject), ()), strict=False)
        # A second longitude column, `lon_m`, holds minutes.
        if not (
            east == "longitude" and east_columns[0] != east_column and "m" in header.parsed_names[east_column].words
        )
    ]
    return [pair for _, pair in sorted(ranked, key=lambda entry: entry[0])] or _find_unique_pair(header)


def parse_column_sign(column_name: str, axis: str) -> float | None:
    """Return the sign of the hemisphere in a name such as `Latitude (°S)` or `longitud oeste`, or None."""
    words = ColumnName.from_text(re.sub(r"[()\[\]]", " ", column_name)).words
    others = [word.upper() for word in words if word not in _QUALIFIER_WORDS and word not in _AXIS_BY_WORD]
    if len(others) != 1 or others[0] in ("O", "Z"):  # O may mean east or west, and Z height.
        return None
    return HEMISPHERE_SIGNS[axis].get(others[0])


def classify_coordinate_pair(
    header: TableHeader, east: int, north: int, sample_column: ColumnSampler
) -> PositionColumns:
    """Label the columns `east` and `north` as geographic or projected, from their names and magnitudes."""
    parsed = _parse_axis(header.parsed_names[east])
    axes = next((axes for axes in AXIS_PAIRS if parsed and parsed[0] in axes), AXIS_PAIRS[0])
    magnitudes = [abs(parse_numeric_cell(text, ".")) for text in sample_column(north) if is_number(text)]
    if axes == AXIS_PAIRS[0] and not parsed and 2 * sum(magnitude > 360 for magnitude in magnitudes) > len(magnitudes):
        axes = AXIS_PAIRS[1]
    return {axes[0]: east, axes[1]: north}


def add_position_parts(
    header: TableHeader, pair: PositionColumns, sample_column: ColumnSampler, explicit: Mapping[str, int | None]
) -> PositionColumns:
    """Return `pair` with its `POSITION_PART_ROLES` columns. Entries of `explicit` override the detected ones."""
    parts = dict(_detect_position_parts(header, pair, sample_column))
    parts |= {part: explicit[part] for part in POSITION_PART_ROLES if part in explicit}
    return pair | {part: column for part, column in parts.items() if column is not None}


def find_ambiguous_hemispheres(
    header: TableHeader, location: PositionColumns, sample_column: ColumnSampler
) -> dict[str, int]:
    """Return, by role, a column of values such as `S` or `SW` that may be hemispheres of unsigned degrees."""
    if "latitude" not in location or any(f"{axis} hemisphere" in location for axis in AXIS_PAIRS[0]):
        return {}
    if any(re.search("[-−NSEW]", text) for axis in AXIS_PAIRS[0] for text in sample_column(location[axis])):
        return {}
    for column in range(len(header.column_names)):
        values = {text.lower() for text in set(sample_column(column))} - MISSING_VALUES
        if (
            0 < len(values) <= 2
            and all(map(parse_hemisphere_pair, values))
            and not values <= _IGNORED_HEMISPHERE_VALUES
        ):
            return {f"{axis} hemisphere": column for axis in AXIS_PAIRS[0]}
        for axis in AXIS_PAIRS[0]:
            signs = {HEMISPHERE_SIGNS[axis].get(text.upper()) for text in values}
            # Both signs in one column are compass sectors, unless the positions straddle the dividing line.
            if signs == {-1} or (signs == {-1, 1} and _may_straddle(sample_column(location[axis]))):
                return {f"{axis} hemisphere": column}
    return {}


def _may_straddle(texts: list[str]) -> bool:
    angles = (parse_numeric_cell(text, ".", no_thousands=True) for text in texts if is_number(text))
    return all(min(angle, abs(180 - angle)) < _MAX_STRADDLE_DEGREES for angle in angles)


def _parse_axis(column_name: ColumnName) -> tuple[str, tuple[str, ...]] | None:
    """Return the axis in a column name and the remaining words, which identify the subject, or None."""
    words = re.sub(r"\butm ([enxy])\w*", r"utm\1", " ".join(column_name.words)).split()
    if len(axes := [word for word in words if word in _AXIS_BY_WORD]) > 1:
        axes = [word for word in axes if word not in ("x", "y")][-1:]  # `how long_latitude` is a latitude.
    if not axes:
        return None
    subject = tuple(word for word in words if word not in _QUALIFIER_WORDS and word not in _AXIS_BY_WORD)
    return _AXIS_BY_WORD[axes[0]], subject


def _find_unique_pair(header: TableHeader) -> list[PositionColumns]:
    """Pair the only longitude column with the only latitude column, such as `Longitude W` and `Latitude S`."""
    axes = [parsed[0] if (parsed := _parse_axis(column_name)) else "" for column_name in header.parsed_names]
    is_unique = all(axes.count(axis) == 1 for axis in AXIS_PAIRS[0])
    return [{axis: axes.index(axis) for axis in AXIS_PAIRS[0]}] if is_unique else []


def _detect_position_parts(
    header: TableHeader, pair: PositionColumns, sample_column: ColumnSampler
) -> Iterator[tuple[str, int | None]]:
    """Yield (role, column index or None) for the minutes, seconds, hemispheres and UTM zone of `pair`."""
    names = header.parsed_names
    others = [column for column in range(len(names)) if column not in pair.values()]
    values = {column: {text.lower().rstrip(".") for text in sample_column(column)} for column in others}
    known = {column: values[column] - MISSING_VALUES for column in others}
    letter_columns = {
        axis: [column for column in others if known[column] and known[column] <= _HEMISPHERES[axis]]
        for axis in AXIS_PAIRS[0]
    }
    sign_columns = [column for column in others if values[column] and values[column] <= {"+", "-"}]
    joint_columns = [
        column
        for column in others
        if is_hemisphere_pair(names[column]) and any(map(parse_hemisphere_pair, known[column]))
    ]
    numeric = [column for column in others if any(text[:1].isdigit() for text in known[column])]
    gap_count = sum(min(pair.values()) < column < max(pair.values()) for column in numeric)

    for axis, degree_column in zip(AXIS_PAIRS[0], pair.values(), strict=True):
        next_column = degree_column + 1
        degrees = sample_column(degree_column) if axis in pair else []
        if axis in pair and all(re.fullmatch(r"[^.,]*([.,]0*)?", text) for text in degrees):  # Integer degrees.
            for index, part in enumerate(("minutes", "seconds")):
                matches = [
                    column for column in numeric if _is_angle_part(names[column], axis, part, column == next_column)
                ]
                # Numeric columns between the two integer degree columns need no matching name.
                if index < gap_count <= 2 and next_column in numeric:
                    matches.append(next_column)
                if matches:
                    yield f"{axis} {part}", matches[0]
                    next_column = matches[0] + 1

        # A single column of N and S may mean "no" and "small", so it must be named, or each axis must have one.
        named = [column for column in letter_columns[axis] + sign_columns if _is_hemisphere_name(names[column], axis)]
        is_adjacent = next_column in letter_columns[axis] and all(letter_columns.values())
        yield f"{axis} hemisphere", next(iter(named + joint_columns), next_column if is_adjacent else None)

    if "longitude" not in pair:
        zone_columns = (
            column
            for column in others
            if is_utm_zone(names[column]) or (is_zone(names[column]) and _are_utm_zones(values[column]))
        )
        yield "utm zone", next((column for column in zone_columns if values[column]), None)


def _is_angle_part(column_name: ColumnName, axis: str, part: str, allow_missing_axis: bool) -> bool:
    parsed = _parse_axis(column_name)
    return bool(column_name.terms & _PART_WORDS[part]) and (parsed[0] == axis if parsed else allow_missing_axis)


def _is_hemisphere_name(column_name: ColumnName, axis: str) -> bool:
    """Return whether the name is like `lat dir`, `N/S` or `North/South`. A bare `direction` may be a heading."""
    if parsed := _parse_axis(column_name):
        return parsed[0] == axis
    return _is_angle_part(column_name, axis, "hemisphere", True) or len(_HEMISPHERES[axis] & column_name.terms) > 1


def _are_utm_zones(values: set[str]) -> bool:
    """Return whether `values` are adjacent UTM zones with a band letter or a number above 9, unlike a park's zones."""
    matches = [re.fullmatch(r"(?:(?:epsg:)?32[67])?0?([1-5]\d|60|[1-9]) ?([c-x]?)", text) for text in values]
    numbers = [int(zone[1]) for zone in matches if zone]
    are_distinctive = any(zone and (int(zone[1]) > 9 or zone[2] >= "j") for zone in matches)
    return are_distinctive and all(matches) and max(numbers) - min(numbers) <= 1
