"""Reader for site tables, which have one row per site: its name, keys, attributes, cost and position."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from dsg.io.geo.crs import compute_median_point
from dsg.io.geo.positions import RowPositions, read_positions
from dsg.io.tables.amounts import check_no_data_codes
from dsg.io.tables.cells import is_number
from dsg.io.tables.column_aliases import COLUMN_ROLES, find_payoff_columns, is_key, is_label
from dsg.io.tables.columns import ColumnOverrides, ColumnResolver, find_role_columns, list_missing_roles
from dsg.io.tables.coordinate_columns import find_coordinate_pairs, find_possible_pair
from dsg.io.tables.headers import ColumnName, TableHeader
from dsg.io.tables.row_filters import drop_footer
from dsg.io.tables.table import Table, reject_duplicates, reject_rows
from scenarios import limits
from scenarios.arrays import Floats
from scenarios.errors import InputError, format_list, warn_input
from scenarios.names import normalize_name

_NUMERIC_CODE_PATTERN = re.compile(r"0\d{3,}|\d{3,}(-\d{3,})+")  # Leading zeros or hyphens, unlike an amount.
# 20250131, with an optional time.
_COMPACT_DATE_PATTERN = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_ALPHANUMERIC_CODE_PATTERN = re.compile(r"[A-Za-z]{1,6}[-_/ ]?\d[\w/-]{0,20}")
_MIN_DEFINITE_NAME_RANK = COLUMN_ROLES["name"].rank_name(ColumnName.from_text("site name"))


def list_missing_site_columns(
    header: TableHeader, overrides: ColumnOverrides, require_costs: bool, option_columns: Sequence[str]
) -> list[str]:
    """Describe the columns that `header` lacks. Coordinates, payoffs or `option_columns` make the name optional."""
    is_recognized = (
        find_role_columns(header, "position", overrides)
        or find_payoff_columns(header.column_names)
        or header.has_column(*option_columns)
    )
    required_roles = ([] if is_recognized else ["name"]) + (["cost"] if require_costs else [])
    return list_missing_roles(required_roles, overrides, header)


def resolve_name_column(columns: ColumnResolver) -> int | None:
    """Assign the `name` role and return its column index, or None if the sites must be numbered.

    A column named `region` or `area` may hold groups or sizes, so a column of unique names takes priority over it.
    """
    candidates = columns.find_candidates("name")
    definite = [candidate for candidate in candidates if candidate.name_rank >= _MIN_DEFINITE_NAME_RANK]
    column = columns.resolve_column(
        "name", sorted(definite, key=lambda candidate: -candidate.name_rank)[:1] or candidates[:1]
    )
    if column is None:
        warn_input("there is no column 'name', so the sites are numbered")
    elif "name" not in columns.explicit_columns and [column] != find_role_columns(columns.table, "name")[:1]:
        warn_input(f"there is no column 'name', so the names are those in column {columns.format_names([column])}")
    return column


def read_site_keys(columns: ColumnResolver) -> dict[str, list[str]]:
    """Return the columns of unique alternative site identifiers, by column name. Logs may refer to sites by these."""
    table = columns.table

    def is_key_candidate(column: int) -> bool:
        column_name = table.parsed_names[column]
        if is_key(column_name) or (
            table.column_names[column] and all(map(_ALPHANUMERIC_CODE_PATTERN.fullmatch, columns.sample_texts(column)))
        ):
            return [column] != columns.assigned_columns["name"]
        is_location = COLUMN_ROLES["site"].rank_name(column_name) and "area" not in column_name.words
        return bool(is_location or "geoid" in column_name.words) and column not in columns.used_columns

    key_columns = list(filter(is_key_candidate, range(len(table.column_names))))
    key_columns += [
        index
        for index in columns.assigned_columns["name"]
        if table.column_names[index] and all(map(is_number, table.get_cells(index)))
    ]
    keys = {table.column_names[column]: table.sample_texts(column, range(len(table))) for column in key_columns}
    return {column_name: texts for column_name, texts in keys.items() if len(set(texts) - {""}) == len(table)}


def require_named_columns(header: TableHeader, column_names: Sequence[str], noun: str = "column") -> list[int]:
    """Return the index of each of `column_names`. An unknown or repeated one raises InputError, using `noun`."""
    columns = []
    for column_name in column_names:
        if (column := header.require_column(column_name, noun)) in columns:
            raise InputError(f"the {noun} {column_name!r} is listed twice")
        columns.append(column)
    return columns


def find_attribute_columns(columns: ColumnResolver, harm_names: Sequence[str]) -> list[int]:
    """Return the indices of unassigned numeric columns, except coordinates and labels that are not in `harm_names`."""
    table = columns.table
    attributes = []
    ignored = []
    coordinates = {
        column
        for location in (*columns.find_coordinate_pairs(), *columns.find_position_columns())
        for column in location.values()
    }
    harm_columns = {column for column_name in harm_names for column in table.find_columns(column_name)}
    for column, column_name in enumerate(table.column_names):
        if column in columns.used_columns:
            continue
        nonempty = Counter(filter(None, table.get_texts(column)))
        if not nonempty:
            continue
        are_labels = is_label(table.parsed_names[column]) or any(map(_NUMERIC_CODE_PATTERN.fullmatch, nonempty))
        are_labels |= all(map(_COMPACT_DATE_PATTERN.fullmatch, nonempty))
        is_excluded = column in coordinates or (are_labels and column not in harm_columns)
        # A partly numeric column is treated as an attribute, so that parsing reports its typos.
        if (
            column_name
            and not is_excluded
            and 3 * sum(compress(nonempty.values(), map(is_number, nonempty))) >= nonempty.total()
        ):
            attributes.append(table.find_column(column_name) or column)
        else:
            ignored.append(repr(column_name) if column_name else f"number {column + 1}")
    if ignored:
        warn_input(f"not taken as attributes: columns {format_list(ignored)}; choose columns with --attributes")
    return attributes


def is_site_table(header: TableHeader) -> bool:
    """Return whether `header` has payoff columns, or site names with costs or coordinates."""
    return bool(
        find_payoff_columns(header.column_names)
        or (find_role_columns(header, "name") and (find_role_columns(header, "cost") or find_coordinate_pairs(header)))
    )


class SiteTable(NamedTuple):
    """The parsed sites. `costs` has shape (sites,), and `keys` holds alternative identifiers by column name."""

    names: list[str]
    attributes: list[str]
    attribute_values: Floats  # (sites, attributes)
    costs: Floats | None
    positions: RowPositions | None
    keys: dict[str, list[str]] | None = None
    crs: str | None = None  # The coordinate reference system of the input.


def read_sites(
    columns: ColumnResolver,
    attributes: Sequence[str] | None,
    harm_names: Sequence[str],
    *,
    decimal: str | None,
    crs: str | None,
    with_costs: bool,
    with_positions: bool,
) -> SiteTable:
    """Parse a site table. Costs and positions are parsed only on request, so that unused gaps cause no error.

    Args:
        columns: The table's resolver.
        attributes: The attribute column names, or None to detect them.
        harm_names: Columns with a harm weight, which are attributes even if they resemble labels.
        decimal: The decimal mark, or None to detect it.
        crs: The coordinate reference system of the positions, or None to detect it.
        with_costs: Whether to require a cost column.
        with_positions: Whether to read positions, if the table has them.
    """
    table = columns.table
    drop_footer(table, next(iter(find_role_columns(table, "name", columns.overrides)), None))
    table.require_rows()
    limits.check_limit(len(table), limits.MAX_SITES, "sites")
    columns.set_sample_rows(max_rows=limits.MAX_SITES)
    cost_column = columns.resolve_column("cost", columns.find_candidates("cost")[:1])
    name_column = resolve_name_column(columns)
    if with_costs and cost_column is None:
        raise InputError(
            "there is no column 'cost', which --budget needs (--teams alone does not); "
            "name it with --column cost=COLUMN"
        )
    explicit_columns = require_named_columns(table, attributes or ())
    are_attributes = any(
        column in explicit_columns for pair in columns.find_coordinate_pairs() for column in pair.values()
    )
    positions = _read_site_positions(columns, decimal, crs) if with_positions and not are_attributes else None
    attribute_columns = find_attribute_columns(columns, harm_names) if attributes is None else explicit_columns
    is_unresolved = with_positions and positions is attributes is None and "latitude" not in columns.explicit_columns
    if is_unresolved and (pair := find_possible_pair(table, attribute_columns)):
        options = " ".join(map(columns.format_option, ("longitude", "latitude"), pair, strict=True))
        raise InputError(
            f"{columns.format_names(pair)} may be coordinates; "
            f"add {options} if so, or {columns.format_option('latitude', None)} if they are attributes"
        )
    attribute_names = [table.column_names[column] for column in attribute_columns]
    cost_columns = columns.assigned_columns["cost"] if with_costs else []
    try:
        numbers = table.parse_numbers(attribute_columns + cost_columns, decimal)
    except InputError as error:
        if attributes is None and any(f"column {name!r}" in str(error) for name in attribute_names):
            raise InputError(
                f"{error}; if that column is not an attribute, list the attribute columns with --attributes"
            ) from None
        raise
    attribute_values = numbers[:, : len(attribute_columns)]
    check_no_data_codes(table, attribute_columns, attribute_values)
    if with_costs:
        reject_rows(table.row_numbers, numbers[:, -1] < 0, "a patrol cost cannot be negative")
    names = (
        [f"site {index + 1}" for index in range(len(table))]
        if name_column is None
        else _read_site_names(table, name_column)
    )
    columns.log_assignments()
    return SiteTable(
        names,
        attribute_names,
        attribute_values,
        numbers[:, -1] if with_costs else None,
        positions,
        read_site_keys(columns),
        crs=None if positions is None else positions.projection,
    )


def _read_site_names(table: Table, column: int) -> list[str]:
    hint = "if another column has the names, add --column site=COLUMN"
    texts = table.get_texts(column)
    names = list(map(normalize_name, texts))
    reject_rows(table.row_numbers, [not name for name in names], f"the site has no name; {hint}")
    reject_duplicates(names, table.row_numbers, lambda row: f"name the site {texts[row]!r}; {hint}")
    return [" ".join(text.split()) for text in texts]


def _read_site_positions(columns: ColumnResolver, decimal: str | None, crs: str | None) -> RowPositions | None:
    if (positions := read_positions(columns, decimal, crs)) is None:
        return None
    points = positions.points
    valid_mask = positions.valid_mask
    if not positions.is_geographic or (
        valid_mask.any() and np.abs(compute_median_point(points[valid_mask], True)).max() < 1
    ):
        valid_mask = valid_mask | (points == 0).all(axis=1)  # (0, 0) is valid here, not a null value.
    if not valid_mask.all():
        role = "position" if "position" in columns.names_by_role else "latitude"
        raise InputError(
            f"{positions.format_rows(~valid_mask)}: the position is missing or not on the Earth; "
            f"correct it, or ignore positions by adding {columns.format_option(role, None)}"
        )
    if 0 < (outliers := positions.find_outliers()).sum() <= positions.max_outlier_count:
        warn_input(
            f"{positions.format_rows(outliers)}: the position is far from all the other sites; "
            "see whether it is mistyped"
        )
    return positions
