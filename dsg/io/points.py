"""Reader for point data, such as GPS fixes or past crimes, and binning of the points into a square grid of sites."""

from collections import Counter
from itertools import chain

import numpy as np

from dsg.io.geo.crs import choose_working_crs
from dsg.io.geo.positions import RowPositions, concatenate_positions, read_positions
from dsg.io.geo.site_geometry import CellGrid
from dsg.io.sites import SiteTable
from dsg.io.tables.amounts import read_counts, resolve_count_columns, warn_about_unused_counts
from dsg.io.tables.column_aliases import is_case_identifier, is_possible_incident_id
from dsg.io.tables.columns import ColumnOverrides, ColumnResolver, find_role_columns, read_columns
from dsg.io.tables.row_filters import OverlapDetector, check_ambiguous_flags, find_flagged_rows
from dsg.io.tables.sources import TableLike
from dsg.io.tables.table import find_first_occurrences
from dsg.io.tables.type_inference import MISSING_VALUES
from scenarios import limits
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError, prefix_messages, progress_status, warn_input


def bin_points(
    positions: RowPositions, weights: Floats, streets: list[str], cell_size: float, with_costs: bool
) -> SiteTable:
    """Aggregate points into grid cells.

    Args:
        positions: The position of each row.
        weights: The count of each row, shape (rows,).
        streets: The street of each row, which may be empty, used to name the cells.
        cell_size: The side length of a cell, in meters.
        with_costs: Whether to give each cell a patrol cost of 1.

    Returns:
        The non-empty cells, from north to south and then west to east, with one attribute, `count`.
    """
    progress_status.set_progress("counting the points in each cell")
    if not positions.valid_mask.any():
        raise InputError("no row has a position within the valid coordinate range")
    input_crs = positions.projection
    if input_crs is not None:
        positions = positions.to_crs(choose_working_crs(input_crs, positions.points[positions.valid_mask]))
    points, rows = _extract_points(positions, _select_valid_rows(positions))
    grid = CellGrid(cell_size, positions.is_geographic)
    east, north = grid.snap_to_centers(points).T
    unique_centers, cell_indices = np.unique(-north + 1j * east, return_inverse=True)
    limits.check_limit(len(unique_centers), limits.MAX_SITES, "cells that hold a point", "; make the grid coarser")
    centers = np.column_stack([unique_centers.imag, -unique_centers.real])
    names = grid.format_cell_names(centers)
    if any(streets):
        modal_streets = _find_modal_streets([" ".join(streets[row].split()) for row in rows.tolist()], cell_indices)
        names = [
            f"{modal_streets[index]} ({name})" if index in modal_streets else name for index, name in enumerate(names)
        ]
    if with_costs:
        warn_input("each cell costs 1 to patrol for a period")
    counts = np.bincount(cell_indices, weights[rows]).astype(float)[:, None]
    unit_costs = np.ones(len(names)) if with_costs else None
    cell_positions = RowPositions(centers, positions.crs, np.arange(len(names)))
    return SiteTable(names, ["count"], counts, unit_costs, cell_positions, crs=input_crs)


def read_points(
    sources: dict[str, TableLike],
    overrides: ColumnOverrides,
    encoding: str | None,
    decimal: str | None,
    crs: str | None,
) -> tuple[RowPositions, Floats, list[str]]:
    """Return the position, count and street of each row of the point tables, without duplicate and flagged rows.

    Args:
        sources: The tables, by their label in messages.
        overrides: The user's column overrides.
        encoding: The text encoding, or None to detect it.
        decimal: The decimal mark, or None to detect it.
        crs: The coordinate reference system, or None to detect it.
    """
    observations = []
    overlap = OverlapDetector(len(sources))
    for name, source in sources.items():
        with prefix_messages(name):
            columns = read_columns(source, ["position"], overrides, encoding)
            columns.table.drop_rows(overlap.find_duplicates(columns).tolist(), "given in an earlier file too")
            if columns.table:
                observations.append(_read_observations(ColumnResolver(columns.table, overrides), decimal, crs))
    if not observations:
        raise InputError(f"{', '.join(sources)}: no row has a position")
    positions, counts, streets = zip(*observations, strict=True)
    return concatenate_positions(list(positions)), np.concatenate(counts), list(chain(*streets))


def _select_valid_rows(positions: RowPositions) -> Bools:
    row_mask = positions.valid_mask
    outliers = positions.find_outliers()
    if not row_mask.all():
        warn_input(
            f"left out {positions.format_rows(~row_mask)}: no real position "
            f"({(~row_mask).sum():,} of {len(row_mask):,} rows)"
        )
    if outliers.sum() > positions.max_outlier_count:
        warn_input(
            "the points lie in areas that are far apart; "
            f"see whether {positions.format_rows(outliers)} belong with the rest"
        )
    elif outliers.any():
        east, north = positions.points[outliers.argmax()]
        warn_input(
            f"left out {positions.format_rows(outliers)}: far from all the rest, "
            f"as at east {east:.10g}, north {north:.10g}"
        )
        row_mask &= ~outliers
    return row_mask


def _extract_points(positions: RowPositions, row_mask: Bools) -> tuple[Floats, Ints]:
    """Return the points, shape (n, 2), and their row indices, shape (n,). A line contributes each of its vertices."""
    rows = np.flatnonzero(row_mask)
    if positions.geometries is None:
        return positions.points[rows], rows
    import shapely

    is_line = np.isin(shapely.get_dimensions(positions.geometries[rows]), (0, 1))
    vertices, line_indices = shapely.get_coordinates(positions.geometries[rows[is_line]], return_index=True)
    warn_input("counted each point of a line, and the middle of a polygon")
    points = np.vstack([positions.points[rows[~is_line]], vertices])
    return points, np.append(rows[~is_line], rows[is_line][line_indices])


def _find_modal_streets(streets: list[str], cell_indices: Ints) -> dict[int, str]:
    """Return the most frequent street name by cell index."""
    counts = Counter(pair for pair in zip(cell_indices.tolist(), streets, strict=True) if pair[1])
    return dict(sorted(counts, key=lambda pair: (counts[pair], pair)))  # The last entry per cell is kept.


def _read_observations(
    columns: ColumnResolver, decimal: str | None, crs: str | None
) -> tuple[RowPositions, Floats, list[str]]:
    table = columns.table
    rejected, flag_columns = find_flagged_rows(columns)
    reason = (
        f"flagged in {columns.format_names(flag_columns)} as outliers or as no fix "
        f"({rejected.sum():,} of {len(table):,} rows)"
    )
    check_ambiguous_flags(columns, ~rejected)
    table.drop_rows(rejected.tolist(), reason)
    _drop_duplicate_cases(columns)
    columns.set_sample_rows()
    progress_status.set_progress("reading the positions")
    if (positions := read_positions(columns, decimal, crs)) is None:
        raise columns.make_missing_error("position")
    counts = np.ones(len(table))
    if count_columns := resolve_count_columns(columns):
        counts = read_counts(columns, count_columns, np.ones(len(table), bool))
        warn_input(f"the {len(table):,} rows count {counts.sum():,.10g} under {columns.format_names(count_columns)}")
    else:
        warn_about_unused_counts(columns, "point")
    street = columns.resolve_column("street", columns.find_full_matches("street")[:1])
    columns.log_assignments()
    return positions, counts, [""] * len(table) if street is None else table.get_texts(street)


def _drop_duplicate_cases(columns: ColumnResolver) -> None:
    """Keep one row per case, as a crime may have a row per victim. A bare `id` is ignored: it may be a collar's."""
    table = columns.table
    column_names = table.parsed_names
    date_columns = find_role_columns(table, "date", columns.overrides)[:1]
    position_columns = find_role_columns(table, "position", columns.overrides)
    candidates = []
    if any(map(is_possible_incident_id, column_names)):
        columns.set_sample_rows(max_rows=len(table))
        case_columns = [column for column, name in enumerate(column_names) if is_case_identifier(name, column_names)]
        if case_columns:  # Checking the contents of a million rows takes seconds.
            candidates = [
                candidate for candidate in columns.find_full_matches("id") if candidate.column in case_columns
            ]
        if position_columns and not candidates and "id" not in columns.explicit_columns:
            columns.check_possible_ids(lambda: zip(*map(table.get_texts, date_columns + position_columns), strict=True))
    if (case_column := columns.resolve_column("id", candidates, allow_ties=True)) is None:
        return
    # Case numbers may restart each year, so a duplicate must also match in date, or else in position.
    count_columns = find_role_columns(table, "count", columns.overrides)
    key_columns = [case_column, *(date_columns or position_columns), *count_columns]
    keys = zip(*map(table.get_texts, key_columns), strict=True)
    duplicates = np.arange(len(table)) != find_first_occurrences(keys)
    duplicates &= ~table.match_values(case_column, MISSING_VALUES)
    table.drop_rows(
        duplicates.tolist(),
        f"a number in {columns.format_names([case_column])} again ({duplicates.sum():,} of {len(table):,} rows)",
    )
