"""Assignment of roles to columns, from their names and values and the user's `--column ROLE=COLUMN` overrides."""

import re
import shlex
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dsg.io.tables.cells import is_number
from dsg.io.tables.column_aliases import (
    COLUMN_ROLES,
    UNIT_NAMES,
    has_known_meaning,
    is_clerical,
    is_non_incident_id,
    is_possible_incident_id,
)
from dsg.io.tables.coordinate_columns import (
    AXIS_PAIRS,
    POSITION_PART_ROLES,
    PositionColumns,
    add_position_parts,
    classify_coordinate_pair,
    find_ambiguous_hemispheres,
    find_coordinate_pairs,
)
from dsg.io.tables.headers import HeaderCheck, TableHeader
from dsg.io.tables.sources import TableLike
from dsg.io.tables.table import Table, read_table
from dsg.io.tables.type_inference import (
    CONTENT_CHECKS,
    ColumnEvidence,
    ColumnSample,
    MatchLevel,
    measure_id_consistency,
)
from scenarios.arrays import Bools
from scenarios.errors import (
    InputError,
    format_list,
    log_input_info,
    make_unknown_name_error,
    prefix_messages,
    truncate_repr,
    warn_input,
)
from scenarios.names import NameIndex, normalize_name

ColumnsLike = Mapping[str, str | None] | Sequence[str] | str
"""Column names by role, or one or more `ROLE=COLUMN` strings. A role such as `patrols.date` applies to one table."""

TABLE_NAMES = ("patrols", "incidents", "history", "posts", "sites", "points", "damage")

_ROLES = (*COLUMN_ROLES, "latitude", "longitude", *POSITION_PART_ROLES)
ROLE_SYNONYMS = {
    **dict.fromkeys(("x", "easting", "lon"), "longitude"),
    **dict.fromkeys(("y", "northing", "lat"), "latitude"),
    "finds": "count",
    "name": "site",
}
"""Maps a role to its user-facing name. The coordinate type is inferred from the column's name and values."""

SAMPLE_ROW_COUNT = 500
_IDENTIFIER_PATTERN = re.compile(r"(?i)[a-z]+[-/]?\d[\w/-]*|\d+[-/]\d{4,}")


@dataclass(frozen=True)
class ColumnOverrides:
    """The user's column overrides for one table.

    Attributes:
        column_names: Column names by role. An empty name means that no column has the role.
        prefix: The table qualifier, such as "patrols.", for a command that reads several tables.
        optional_roles: Roles whose column may be in another table.
    """

    column_names: dict[str, str] = field(default_factory=dict)
    prefix: str = ""
    optional_roles: frozenset[str] = frozenset()

    def resolve_columns(self, header: TableHeader) -> dict[str, list[int]]:
        """Return column indices by role. Raise InputError if `header` lacks the column of a non-optional role."""
        columns = {}
        for role, column_name in self.column_names.items():
            if (matches := _resolve_column_reference(header, column_name, role == "count")) is not None:
                columns[role] = matches
            elif role not in self.optional_roles:
                with prefix_messages(f"--column {role}"):
                    raise make_unknown_name_error("column", column_name, filter(None, header.column_names))
        return columns


def parse_column_overrides(table: str, columns: ColumnsLike | None, shared: bool = False) -> ColumnOverrides:
    """Select the overrides that apply to one table.

    Args:
        table: One of `TABLE_NAMES`.
        columns: The user's overrides for all tables.
        shared: Whether the command reads other tables too. If so, the caller must call `check_overrides_exist`.
    """
    general = {}
    specific = {}
    for scope, role, column_name in _parse_override_entries(columns):
        if role == "period" and not scope and table in ("sites", "points"):  # It applies to the damage table.
            continue
        if role == "site" and table == "sites":  # The user-facing role `site` is `name` in a site table.
            role = "name"
        if scope == table:
            specific[role] = column_name
        elif not scope:
            general[role] = column_name
    optional = frozenset(general.keys() - specific.keys() if shared else ())
    return ColumnOverrides(general | specific, f"{table}." if shared else "", optional)


def check_overrides_exist(columns: ColumnsLike | None, headers: Sequence[TableHeader]) -> None:
    """Raise InputError if an unqualified override matches none of `headers`. Post roles are checked separately."""
    for scope, role, column_name in _parse_override_entries(columns):
        is_found = any(
            _resolve_column_reference(header, column_name, role == "count") is not None for header in headers
        )
        if not scope and role not in ("post", "teams") and not is_found:
            known_names = dict.fromkeys(name for header in headers for name in header.column_names if name)
            with prefix_messages(f"--column {role}"):
                raise make_unknown_name_error("column", column_name, known_names)


def drop_unit_row(table: Table) -> None:
    """Drop the first row if it holds units, and append the units of coordinates to their column names."""
    if len(table) < 2:
        return
    samples = [table.sample_texts(column, (0, 1)) for column in range(len(table.column_names))]
    first_row, second_row = zip(*samples, strict=True)
    nonempty = [text for text in first_row if text]
    units = [
        text
        for text in nonempty
        if text.lower() in UNIT_NAMES.split() or re.fullmatch(r"\(.+\)|\[.+\]|#[a-z].*|°[NSEW]", text)
    ]
    above_numbers = {text for text, below in zip(first_row, second_row, strict=True) if text and is_number(below)}
    are_units = (len(units) > 1 and 2 * len(units) > len(nonempty)) or set() < above_numbers <= set(units)
    are_units |= bool(above_numbers) and above_numbers.issuperset(nonempty)  # No cell names a site or a date.
    if not are_units or any(text[0].isdigit() or is_number(text) for text in nonempty):
        return
    table.drop_rows([True, *[False] * (len(table) - 1)], "it holds units")
    for pair in find_coordinate_pairs(table):
        for column in pair.values():
            if (unit := first_row[column].strip("()[] ").lower()) in ("km", "ft", "mi"):
                table.column_names[column] += f" ({unit})"


class ColumnCandidate(NamedTuple):
    """A column that may have a role, with the evidence from its name and its values."""

    column: int
    name_rank: int
    evidence: ColumnEvidence

    @property
    def sort_key(self) -> tuple[int, int, float]:
        """The priority of the candidate: the match level of its values, then its name rank, then the tiebreak score."""
        level, _, tiebreak_score = self.evidence
        return level, self.name_rank if level == MatchLevel.FULL or not tiebreak_score else 0, tiebreak_score


class ColumnResolver:
    """Assigns roles to the columns of one table. Each role is resolved on first use.

    Attributes:
        explicit_columns: Column indices by role, from the user's overrides.
        assigned_columns: Column indices by role, for the roles resolved so far.
    """

    def __init__(self, table: Table, overrides: ColumnOverrides | None = None, names: Sequence[str] = ()) -> None:
        self.table = table
        self.overrides = overrides or ColumnOverrides()
        self.names = NameIndex(names)
        self.explicit_columns = self.overrides.resolve_columns(table)
        self.assigned_columns: dict[str, list[int]] = {}
        self.set_sample_rows()

    def set_sample_rows(self, row_mask: Bools | None = None, max_rows: int = SAMPLE_ROW_COUNT) -> None:
        """Sample the rows for content checks from a mask of shape (rows,), or from all rows if none is selected.

        An export may have columns that only other record types fill in.
        """
        rows = np.flatnonzero(row_mask) if row_mask is not None and row_mask.any() else np.arange(len(self.table))
        self._active_rows = rows
        if len(rows) > max_rows:  # A fixed stride could alias with a periodic pattern.
            rows = np.sort(np.random.default_rng(0).choice(rows, max_rows, replace=False))
        self._sample_rows = rows.tolist()

    def sample_texts(self, column: int) -> list[str]:
        """Return the sampled texts of `column`. If all are empty, include the column's first non-empty cell."""
        texts = self.table.sample_texts(column, self._sample_rows)
        if not any(texts) and len(texts) < len(self._active_rows):
            texts[:1] = self.table.get_first_nonempty(column, self._active_rows) or [""]
        return texts

    @property
    def used_columns(self) -> set[int]:
        """The indices of the columns that have an assigned role."""
        return {column for indices in self.assigned_columns.values() for column in indices}

    def find_candidates(self, role: str, include_weak: bool = True) -> list[ColumnCandidate]:
        """Return the candidates for `role` that have no other role, in descending priority."""
        definition = COLUMN_ROLES[role]
        candidates = []
        assignments = [*self.assigned_columns.items(), *self.explicit_columns.items()]
        shared_roles = (role, "name", "post") if role == "position" else (role,)  # A position may serve as a name too.
        used_columns = {column for other, indices in assignments if other not in shared_roles for column in indices}
        for column, column_name in enumerate(self.table.parsed_names):
            rank = definition.rank_name(column_name)
            if column in used_columns or not (rank > 0 or (include_weak if rank else definition.is_inferable)):
                continue
            sample = ColumnSample(self.sample_texts(column), self.table.column_names[column], rank, self.names)
            evidence = CONTENT_CHECKS[definition.content_type](sample)
            is_excluded = evidence.match_level == MatchLevel.VALUES_ONLY and has_known_meaning(column_name)
            if evidence.match_level and not is_excluded:
                candidates.append(ColumnCandidate(column, rank, evidence))
        return sorted(candidates, key=lambda candidate: candidate.sort_key, reverse=True)

    def find_full_matches(self, role: str, include_weak: bool = True) -> list[ColumnCandidate]:
        """Return the candidates for `role` whose match level is FULL."""
        candidates = self.find_candidates(role, include_weak)
        return [candidate for candidate in candidates if candidate.evidence.match_level == MatchLevel.FULL]

    def find_by_name(self, role: str) -> list[ColumnCandidate]:
        """Return a list of at most one candidate, with the best name rank. A tie raises InputError."""
        candidates = self.find_candidates(role)
        best_rank = max((candidate.name_rank for candidate in candidates), default=0)
        best = [candidate for candidate in candidates if candidate.name_rank == best_rank]
        if len(best) > 1 and role not in self.explicit_columns:
            raise self.make_ambiguity_error(role, sorted(candidate.column for candidate in best))
        return best

    def resolve_column(
        self, role: str, candidates: list[ColumnCandidate] | None = None, allow_ties: bool = False
    ) -> int | None:
        """Assign `role` if it is unresolved, and return its column index or None.

        Args:
            role: A key of `COLUMN_ROLES`.
            candidates: The candidates in descending priority. The default is `find_candidates(role)`.
            allow_ties: Whether to take the first of tied candidates instead of raising InputError.
        """
        if role in self.explicit_columns:
            self.assigned_columns.setdefault(role, self.explicit_columns[role])
        if role not in self.assigned_columns:
            candidates = self.find_candidates(role) if candidates is None else candidates
            self.assigned_columns[role] = self._select_best_candidate(role, candidates, allow_ties)
        return next(iter(self.assigned_columns[role]), None)

    def require_column(self, role: str, candidates: list[ColumnCandidate] | None = None) -> int:
        """Call `resolve_column`, and raise InputError if no column has `role`."""
        if (column := self.resolve_column(role, candidates)) is None:
            raise self.make_missing_error(role)
        return column

    def make_missing_error(self, *roles: str) -> InputError:
        """Build the error for a table in which no column has any of `roles`."""
        expected = ", nor ".join(_describe_required_role(role, self.overrides) for role in roles)
        return InputError(
            f"there is no column {expected}; the columns are {self.format_names(range(len(self.table.column_names)))}"
        )

    def _select_best_candidate(self, role: str, candidates: list[ColumnCandidate], allow_ties: bool) -> list[int]:
        if not candidates:
            return []
        best = candidates[0]
        same_level = [
            other
            for other in candidates[1:]
            if other.evidence.match_level == best.evidence.match_level > MatchLevel.NAME_ONLY
        ]
        alternatives = [other for other in same_level if other.evidence.parsed_values != best.evidence.parsed_values]
        tied = [other.column for other in alternatives if other.sort_key == best.sort_key]
        if tied and not allow_ties:
            raise self.make_ambiguity_error(role, [best.column, *tied])
        # Also report columns with a better name that were rejected because of their values.
        alternatives += [
            candidate
            for candidate in candidates
            if candidate.name_rank > best.name_rank and candidate.evidence.match_level < best.evidence.match_level
        ]
        if nonempty := [other.column for other in alternatives if any(self.sample_texts(other.column))]:
            self.warn_about_alternatives(role, [best.column], nonempty)
        return [best.column]

    def make_ambiguity_error(self, role: str, columns: Sequence[int]) -> InputError:
        """Build the error for `columns` that match `role` equally well."""
        options = " or ".join(self.format_option(role, column) for column in columns[:3])
        if len({self.table.column_names[column].lower() for column in columns}) == 1:
            numbers = format_list(column + 1 for column in columns)
            return InputError(
                f"columns {numbers} are all named {self.format_names(columns[:1])}; keep one, or add {options}"
            )
        hint = f"add {options}"
        if role == "count":
            total = "+".join(self.table.column_names[column] for column in columns)
            hint += f", or sum them with --column {shlex.quote(f'{self.overrides.prefix}count={total}')}"
        return InputError(f"the columns {self.format_names(columns)} could each be the {role}; {hint}")

    def warn_about_alternatives(self, role: str, selected: Sequence[int], alternatives: Sequence[int]) -> None:
        """Warn that the `selected` columns were assigned `role` in preference to `alternatives`."""
        hint = self.format_option(role, alternatives[0])
        warn_input(
            f"took {self.format_names(selected)} for the {role}, and not {self.format_names(alternatives)}; "
            f"if that is wrong, add {hint}"
        )

    def check_possible_ids(self, get_keys: Callable[[], Iterable[Hashable]]) -> None:
        """Raise InputError if an unassigned column may number incidents that span several rows.

        `get_keys` returns the day and location of each sampled row. The rows of one incident have equal keys.
        """
        for column, column_name in enumerate(self.table.parsed_names):
            if column in self.used_columns or is_non_incident_id(column_name):
                continue
            texts = self.sample_texts(column)
            is_named = is_possible_incident_id(column_name) and any(map(str.isdigit, "".join(texts[:100])))
            if (is_named or all(map(_IDENTIFIER_PATTERN.fullmatch, texts))) and len(set(texts)) < len(texts):
                consistency, repeat_count = measure_id_consistency(texts, get_keys())
                if consistency >= 0.95 and (is_named or repeat_count >= 3):
                    raise InputError(
                        f"rows with the same day and location share a value in {self.format_names([column])}; "
                        f"add {self.format_option('id', column)} to count them once "
                        f"or {self.format_option('id', None)} to count each row"
                    )

    def find_coordinate_pairs(self) -> list[PositionColumns]:
        """Return the coordinate pairs in descending priority, ignoring overrides."""
        pairs = find_coordinate_pairs(self.table)
        return [pair for pair in pairs if not self.table or any(self.sample_texts(next(iter(pair.values()))))]

    def find_position_columns(self) -> list[PositionColumns]:
        """Return the candidate position columns in descending priority, for `assign_position_columns`."""
        explicit = {role: next(iter(columns), None) for role, columns in self.explicit_columns.items()}
        if (column := explicit.get("position")) is not None:
            return [{"position": column}]
        pairs = self.find_coordinate_pairs()
        if has_explicit_axis := not explicit.keys().isdisjoint(AXIS_PAIRS[0]):
            if None in (explicit.get("longitude", 0), explicit.get("latitude", 0)):
                return []
            detected = dict(zip(AXIS_PAIRS[0], pairs[0].values(), strict=True)) if pairs else {}
            east, north = map((detected | explicit).get, AXIS_PAIRS[0])
            if east is None or north is None:
                raise self.make_missing_error("longitude" if east is None else "latitude")
            pairs = [classify_coordinate_pair(self.table, east, north, self._sample_position_texts)]
        locations = [add_position_parts(self.table, pair, self._sample_position_texts, explicit) for pair in pairs]
        if not has_explicit_axis and "position" not in explicit:
            locations += [{"position": candidate.column} for candidate in self.find_candidates("position")]
        return locations

    def assign_position_columns(self, location: PositionColumns, is_native: bool) -> None:
        """Assign the roles of `location`. Raise InputError for conflicting positions or ambiguous hemispheres.

        A location that `is_native`, the geometry of a geographic file, has priority over any other.
        """
        selected = list(location.values())[:2]
        filled_count = len(self._sample_position_texts(selected[0]))
        for other in [] if is_native else self.find_position_columns():
            alternative = list(other.values())[:2]
            texts = self._sample_position_texts(alternative[0])
            is_conflict = next(iter(other)) in location and texts != self._sample_position_texts(selected[0])
            is_conflict |= len(texts) > 2 * filled_count
            if is_conflict and not is_clerical(self.table.parsed_names[alternative[0]]):
                options = (
                    " ".join(map(self.format_option, AXIS_PAIRS[0] if pair[1:] else ["position"], pair, strict=True))
                    for pair in (selected, alternative)
                )
                raise InputError(
                    f"{self.format_names(selected)} and {self.format_names(alternative)} hold different positions; "
                    f"add {' or '.join(options)}"
                )
        if not any(role.endswith("hemisphere") for role in self.explicit_columns) and (
            ambiguous := find_ambiguous_hemispheres(self.table, location, self._sample_position_texts)
        ):
            hint = " ".join(map(self.format_option, ambiguous, ambiguous.values(), strict=False))
            raise InputError(
                f"{self.format_names({*ambiguous.values()})} may hold the hemispheres of the positions; "
                f"add {hint} if so, or {self.format_option(next(iter(ambiguous)), None)} if not"
            )
        self.assigned_columns |= {role: [column] for role, column in location.items()}

    def _sample_position_texts(self, column: int) -> list[str]:
        """Return the non-empty sampled texts, or none for a column of site names, which may be `West` and `East`."""
        texts = list(filter(None, self.sample_texts(column)))
        is_site_column = column in self.assigned_columns.get("name", ()) or all(map(self.names.find_matches, texts))
        return [] if is_site_column and all(map(str.isalpha, texts)) else texts

    def format_option(self, role: str, column: int | None) -> str:
        """Return the `--column` option that assigns `role` to `column`, or that disables the role if it is None."""
        column_name = "" if column is None else self.table.column_names[column]
        if column is not None and (not column_name or self.table.column_names.count(column_name) > 1):
            column_name = f"#{column + 1}"
        return f"--column {shlex.quote(f'{self.overrides.prefix}{role}={column_name}')}"

    def format_names(self, columns: Iterable[int]) -> str:
        """Return the quoted names of `columns` as a list for a message."""
        return format_list(repr(self.table.column_names[column] or f"#{column + 1}") for column in columns)

    @property
    def names_by_role(self) -> dict[str, str]:
        """The names of the assigned columns, by user-facing role."""
        return {
            ROLE_SYNONYMS.get(role, role): " + ".join(self.table.column_names[column] for column in indices)
            for role, indices in self.assigned_columns.items()
            if indices
        }

    def log_assignments(self) -> None:
        """Log the assigned columns, and warn about overrides that had no effect."""
        for role, indices in self.explicit_columns.items():
            if role not in self.overrides.optional_roles and not self.used_columns.issuperset(indices):
                warn_input(f"{self.format_option(role, indices[0])} changes nothing, since no {role} is read here")
        if column_names := self.names_by_role:
            summary = ", ".join(f"{role}={column_name!r}" for role, column_name in column_names.items())
            log_input_info(f"columns {summary} (--column {self.overrides.prefix}ROLE=COLUMN changes one)")


def find_role_columns(header: TableHeader, role: str, overrides: ColumnOverrides | None = None) -> list[int]:
    """Return the indices of the columns that match `role` by override or by name alone, in descending priority."""
    column_name = overrides.column_names.get(role) if overrides else None
    if column_name == "":
        return []
    if column_name and (matches := header.find_columns(column_name)):
        return matches
    if role == "position":
        latitude = overrides and overrides.column_names.get("latitude")
        explicit = header.find_columns(latitude) if latitude else []
        if matches := explicit or [column for pair in find_coordinate_pairs(header) for column in pair.values()]:
            return matches
    definition = COLUMN_ROLES[role]
    ranks = {
        column: rank
        for column, column_name in enumerate(header.parsed_names)
        if (rank := definition.rank_name(column_name)) > 0
    }
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def list_missing_roles(
    required_roles: Sequence[str], overrides: ColumnOverrides | None, header: TableHeader
) -> list[str]:
    """Describe each of `required_roles` that matches no column name in `header`."""
    return [
        _describe_required_role(role, overrides)
        for role in required_roles
        if not find_role_columns(header, role, overrides)
    ]


def read_columns(
    source: TableLike,
    required: Sequence[str] | HeaderCheck,
    overrides: ColumnOverrides | None = None,
    encoding: str | None = None,
    names: Sequence[str] = (),
    sheets: Sequence[str] = (),
) -> ColumnResolver:
    """Read a table, drop its unit row, and return its resolver.

    If no header has all required roles, the closest one is used, since the values may still identify the rest.

    Args:
        source: A path, data frame or dict of columns.
        required: The required roles, or a header check.
        overrides: The user's column overrides.
        encoding: The text encoding, or None to detect it.
        names: The game's site names.
        sheets: Preferred sheet names, in descending priority.
    """
    check_header = required if callable(required) else partial(list_missing_roles, required, overrides)
    table = read_table(source, check_header, encoding, names, sheets, allow_incomplete_header=True)
    drop_unit_row(table)
    return ColumnResolver(table, overrides, names)


def _parse_override_entries(columns: ColumnsLike | None) -> list[tuple[str, str, str]]:
    """Return a (table name, role, column name) tuple for each override."""
    if not isinstance(columns, Mapping):
        texts = [columns] if isinstance(columns, str) else list(columns or ())
        if malformed := [text for text in texts if "=" not in str(text)]:
            raise InputError(f"--column takes ROLE=COLUMN, not {truncate_repr(malformed[0])}")
        columns = dict(text.split("=", 1) for text in texts)
    entries = []
    for key, column_name in columns.items():
        table, _, role = normalize_name(str(key)).rpartition(".")
        if table and table not in TABLE_NAMES:
            raise make_unknown_name_error("spreadsheet in --column", table, TABLE_NAMES)
        if (role := ROLE_SYNONYMS.get(role, role)) not in _ROLES:
            raise make_unknown_name_error("role in --column", role, _ROLES)
        entries.append((table, role, "" if column_name is None else str(column_name).strip()))
    return entries


def _resolve_column_reference(header: TableHeader, reference: str, allow_sum: bool) -> list[int] | None:
    """Return the indices for a column name, a one-based number such as `#3`, or a sum `a + b`; None if not found."""
    if not reference:
        return []
    if len(matches := header.find_columns(reference)) > 1:
        raise InputError(f"column name {reference!r} is not unique; use a column number, such as #{matches[0] + 1}")
    if matches:
        return matches
    if re.fullmatch(r"#[1-9]\d{0,5}", reference) and int(reference[1:]) <= len(header.column_names):
        return [int(reference[1:]) - 1]
    if allow_sum and "+" in reference:
        parts = [_resolve_column_reference(header, part.strip(), False) for part in reference.split("+")]
        return [column for part in parts for column in part or ()] if all(parts) else None
    return None


def _describe_required_role(role: str, overrides: ColumnOverrides | None) -> str:
    prefix = overrides.prefix if overrides else ""
    if role == "position":
        return f"'latitude' and 'longitude' (--column {prefix}latitude=COLUMN --column {prefix}longitude=COLUMN)"
    return f"{role!r} (--column {prefix}{ROLE_SYNONYMS.get(role, role)}=COLUMN)"
