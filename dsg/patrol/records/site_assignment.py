"""Assignment of log rows to sites, by name or by position, and the sites that tracks and lines traverse.

A known site name has priority over a position. Points are in the sites' local coordinates, in meters.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from dsg.io.geo.files import CONTINUES_TRACK, TRACK_FIX_COLUMN
from dsg.io.geo.geometry import extract_segments
from dsg.io.geo.positions import RowPositions, read_positions
from dsg.io.geo.site_geometry import NO_SITE, POINT_BATCH_SIZE, SiteGeometry, get_site_geometry, get_site_lonlat
from dsg.io.tables.columns import ColumnCandidate, ColumnResolver, find_role_columns
from dsg.io.tables.row_filters import check_ambiguous_flags, find_flagged_rows, is_total_label
from dsg.io.tables.type_inference import MISSING_VALUES, MatchLevel, find_site_index
from dsg.patrol.records.model import RowStatistics
from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import InputError, progress_status, warn_input
from scenarios.games.poaching import NO_PATROL_ACTION
from scenarios.model.coverage import CoverageGame
from scenarios.names import Cell, NameIndex, format_cell, normalize_name

SAMPLES_PER_SPACING = 20
"""Samples along a segment per site spacing. Two consecutive samples in one site count as a visit."""
TRAVERSAL_RADIUS = 0.75
"""The radius, in spacings, of a site with no outline. It just includes the corners of a square cell."""
MIN_LEG_LENGTH = 10.0
"""Meters. A shorter segment is taken to cross only the outlines that contain its endpoints."""
_MAX_SAMPLE_COUNT = 20_000_000

_AXIS_CORRECTIONS = {
    "the two columns are swapped": [[0, 1], [1, 0]],
    "the latitudes have the wrong sign": [[1, 0], [0, -1]],
    "the longitudes have the wrong sign": [[-1, 0], [0, 1]],
    "both coordinates have the wrong sign": [[-1, 0], [0, -1]],
}
"""Common coordinate errors, each with the matrix that corrects it."""

UNKNOWN_SITE = -2
MAX_MISMATCH_FRACTION = 1 / 3
"""A column that contradicts more of the positions may hold other areas than the game's sites."""

_FLAGGED_REASON = "flagged as outliers or as no fix"


def find_traversed_sites(site_geometry: SiteGeometry, starts: Floats, ends: Floats) -> tuple[Ints, Ints]:
    """Find the sites whose interior each segment crosses. Touching a corner or an edge does not count.

    Args:
        site_geometry: The sites.
        starts: The segments' start points in local coordinates, shape (k, 2).
        ends: Their end points, shape (k, 2).

    Returns:
        Parallel arrays of segment indices and site indices.
    """
    lengths = np.nan_to_num(np.hypot(*(ends - starts).T))
    if site_geometry.polygons is not None:
        segments = np.flatnonzero(lengths > MIN_LEG_LENGTH)
        lines = np.asarray(shapely.linestrings(np.stack([starts, ends], axis=1)[segments]))
        # Outlines are eroded by 1 m, since the shared vertices of neighbors differ slightly after projection.
        outlines = shapely.buffer(site_geometry.polygons, -1.0) if len(segments) else site_geometry.polygons
        sites, line_indices = shapely.STRtree(lines).query(outlines, "intersects")
        return segments[line_indices], sites
    step = max(site_geometry.spacing / SAMPLES_PER_SPACING, lengths.sum() / _MAX_SAMPLE_COUNT)
    counts = (lengths / step).astype(int)
    segments = np.flatnonzero(counts > 1)
    pairs = []
    for batch in np.split(segments, np.flatnonzero(np.diff(counts[segments].cumsum() // POINT_BATCH_SIZE)) + 1):
        indices = batch.repeat(counts[batch])
        fractions = (np.arange(len(indices)) - np.searchsorted(indices, indices) + 0.5) / counts[indices]
        points = starts[indices] + fractions[:, None] * (ends[indices] - starts[indices])
        samples = np.stack([indices, site_geometry.locate_points(points, TRAVERSAL_RADIUS)])
        is_repeat = (np.diff(samples, prepend=NO_SITE) == 0).all(axis=0) & (samples[1] != NO_SITE)
        is_repeat[1:] &= ~is_repeat[:-1]  # One pair suffices for a run of samples.
        pairs.append(samples[:, is_repeat])
    segments, sites = np.hstack(pairs)
    return segments, sites


class PositionMatches(NamedTuple):
    """The sites that the rows' positions fall in."""

    sites: Ints  # of each row, or NO_SITE
    lost_fix_mask: Bools  # the rows at (0, 0)
    out_of_range_mask: Bools
    crossings: Ints  # (2, k): row indices, and the additional sites that those rows traverse
    track_mask: Bools  # the rows that are a line, or a fix of a track


def read_game_positions(columns: ColumnResolver, game: CoverageGame, crs: str | None = None) -> RowPositions | None:
    """Read a table's positions in a form compatible with those of `game`. `crs` overrides the game's CRS."""
    lonlat = get_site_lonlat(game)
    return read_positions(
        columns, None, crs or game.crs, degrees=game.degrees, reference_point=None if lonlat is None else lonlat[0]
    )


def locate_rows(
    columns: ColumnResolver, game: CoverageGame, row_mask: Bools, crs: str | None = None
) -> PositionMatches | None:
    """Locate the rows in `row_mask` by position. Return None if the table or the game has no positions."""
    if (site_geometry := get_site_geometry(game)) is None or (
        positions := read_game_positions(columns, game, crs)
    ) is None:
        return None
    progress_status.set_progress("finding the sites")
    has_position = row_mask & positions.valid_mask
    is_lost_fix = row_mask & (positions.points == 0).all(axis=1)
    local_points = np.where(has_position[:, None], positions.points, np.nan)
    if has_position.any():
        local_points = site_geometry.transform_to_local(local_points, positions.crs)
    table = columns.table
    fix_labels = np.full(len(table), "")
    if TRACK_FIX_COLUMN in table.column_names:
        fix_labels = np.array(table.get_cells(table.column_names.index(TRACK_FIX_COLUMN)), object)
    is_fix = fix_labels != ""
    geometries = positions.geometries  # A multipoint counts as a line.
    is_line = has_position & (shapely.get_dimensions(geometries) < 2) & (shapely.get_num_coordinates(geometries) > 1)

    sites = np.full(len(row_mask), NO_SITE)
    is_point = ~is_fix & ~is_line
    sites[is_point] = site_geometry.locate_points(local_points[is_point])
    sites[is_fix] = site_geometry.locate_points(local_points[is_fix], TRAVERSAL_RADIUS)
    ends = np.flatnonzero(fix_labels[1:] == CONTINUES_TRACK) + 1
    if site_geometry.outlines is None:  # Voronoi cells are convex, so a segment within one crosses no other.
        ends = ends[(sites[ends] != sites[ends - 1]) | (sites[ends] == NO_SITE)]
    segments, crossed_sites = find_traversed_sites(site_geometry, local_points[ends - 1], local_points[ends])
    rows = ends[segments]
    if geometries is not None and is_line.any():
        lines = np.where(is_line, geometries, np.array(None))
        lines = shapely.transform(lines, partial(site_geometry.transform_to_local, crs=positions.crs))
        vertices, vertex_rows = shapely.get_coordinates(lines, return_index=True)
        start_points, end_points, segment_rows = extract_segments(lines)
        segments, segment_sites = find_traversed_sites(site_geometry, start_points, end_points)
        rows = np.concatenate([rows, vertex_rows, segment_rows[segments]])
        crossed_sites = np.concatenate(
            [crossed_sites, site_geometry.locate_points(vertices, TRAVERSAL_RADIUS), segment_sites]
        )

    # An unassigned row takes one of the sites that it traverses.
    keys = (rows * len(game.sites) + crossed_sites)[crossed_sites != NO_SITE]
    rows, crossed_sites = crossings = np.array(np.divmod(np.unique(keys), len(game.sites)))
    is_unassigned = sites[rows] == NO_SITE
    sites[rows[is_unassigned]] = crossed_sites[is_unassigned]
    is_out_of_range = has_position & (sites == NO_SITE)
    _check_axis_errors(positions, is_out_of_range, row_mask, site_geometry)
    return PositionMatches(sites, is_lost_fix, is_out_of_range, crossings[:, sites[rows] != crossed_sites], ~is_point)


def assign_sites(
    columns: ColumnResolver, game: CoverageGame, statistics: RowStatistics, crs: str | None
) -> tuple[Ints, Ints]:
    """Assign each row to a site by name, or else by position, and exclude the rows that have neither.

    `crs` is the CRS of coordinates whose file declares none.

    Returns:
        Each row's site index, and the additional sites that tracks traverse, as (row, site) columns of shape (2, k).

    Raises:
        InputError: The table has no site or position column, or a row without a position names an unknown site.
    """
    table = columns.table
    explicit_columns = columns.explicit_columns
    candidates = columns.find_candidates("site")
    name_columns = explicit_columns.get("site") or [match.column for match in columns.find_full_matches("site")]
    rejected = np.zeros(len(table), bool)
    flag_columns: list[int] = []
    if columns.find_position_columns() or "flag" in explicit_columns:
        rejected, flag_columns = find_flagged_rows(columns)
    exclude_flagged = partial(statistics.exclude_rows, reason=_FLAGGED_REASON, cause=columns.format_names(flag_columns))
    if "flag" in explicit_columns:  # Otherwise only the position is rejected.
        exclude_flagged(rejected)
    try:
        matches = locate_rows(columns, game, statistics.used_mask & ~rejected, crs)
    except InputError as error:
        if not name_columns or _needs_positions(columns, name_columns[0], statistics.used_mask & ~rejected):
            raise
        warn_input(f"used only the site names, since the positions are invalid: {error}")
        matches = None
    if matches and "site" not in explicit_columns:
        candidates = [
            candidate
            for candidate in candidates
            if not matches.track_mask[statistics.used_mask].all() and candidate.column not in columns.used_columns
            if candidate.evidence.tiebreak_score and candidate.evidence.match_level != MatchLevel.VALUES_ONLY
        ]
    column, names = _resolve_site_column(columns, game, candidates, matches is None)
    if column is None and matches is None:
        _check_game_positions(columns, game)
        raise columns.make_missing_error("site", "position")

    def parse_site(cell: Cell) -> int:
        text = format_cell(cell)
        if (index := find_site_index(text, names)) is not None:
            return index
        name = normalize_name(text)
        return NO_SITE if name in MISSING_VALUES or name == NO_PATROL_ACTION else UNKNOWN_SITE

    sites = np.full(len(table), NO_SITE)
    if column is not None:
        sites[:] = table.parse_column(column, parse_site)
        if matches:
            if "site" not in explicit_columns:  # A track may be named after a site, and still traverse others.
                sites[matches.track_mask] = NO_SITE
            _check_mismatches(columns, column, sites, matches)
    if matches:
        unnamed = sites < 0
        exclude_flagged(unnamed & rejected)
        statistics.exclude_rows(unnamed & matches.out_of_range_mask, "far outside the sites")
        statistics.exclude_rows((sites == NO_SITE) & matches.lost_fix_mask, "with a lost fix at (0, 0)")
        sites = np.where(unnamed & (matches.sites >= 0), matches.sites, sites)
    if column is not None and (is_unknown := sites == UNKNOWN_SITE).any():
        statistics.exclude_rows(is_unknown & table.match_rows(column, is_total_label), "of totals", routine=True)
        if (rows := np.flatnonzero(is_unknown & statistics.used_mask)).size:
            raise _make_unknown_site_error(columns, column, names, rows, game)
    statistics.exclude_rows(sites < 0, "with no site or position")
    check_ambiguous_flags(columns, statistics.used_mask)
    return sites, matches.crossings if matches else np.zeros((2, 0), int)


def _needs_positions(columns: ColumnResolver, name_column: int, row_mask: Bools) -> bool:
    """Return whether a row in `row_mask` has a position and no site name."""
    is_unnamed = row_mask & columns.table.match_values(name_column, MISSING_VALUES)
    return any(
        (is_unnamed & ~columns.table.match_values(column, MISSING_VALUES)).any()
        for location in columns.find_position_columns()
        for column in location.values()
    )


def _check_game_positions(columns: ColumnResolver, game: CoverageGame) -> None:
    if game.positions is None and columns.find_position_columns():
        raise InputError("this log has positions, and the game has none; give the sites' table coordinates")


def _check_axis_errors(
    positions: RowPositions, is_out_of_range: Bools, row_mask: Bools, site_geometry: SiteGeometry
) -> None:
    """Raise if all rows are out of range, or if most are and an axis swap or a sign change would correct them."""
    valid_count = (row_mask & positions.valid_mask).sum()
    if 2 * is_out_of_range.sum() <= valid_count:
        return
    sample: Floats = positions.points[is_out_of_range][:: is_out_of_range.sum() // 1000 + 1]

    def is_corrected_by(matrix: list[list[int]]) -> bool:
        is_located = (
            site_geometry.locate_points(site_geometry.transform_to_local(sample @ matrix, positions.crs)) != NO_SITE
        )
        return bool(2 * is_located.mean() * is_out_of_range.sum() > valid_count)

    mistake = next((mistake for mistake, matrix in _AXIS_CORRECTIONS.items() if is_corrected_by(matrix)), None)
    if mistake or is_out_of_range.sum() == row_mask.sum():
        row = is_out_of_range.argmax()
        east, north = positions.points[row]
        raise InputError(
            f"the positions lie far from every site, as does east {east:.10g}, north {north:.10g} in row "
            f"{positions.row_numbers[row]}; "
            f"check whether {mistake or 'they are in another system than the game (--crs)'}"
        )


def _check_mismatches(columns: ColumnResolver, column: int, sites: Ints, matches: PositionMatches) -> None:
    """Report rows whose name and position give different sites. Many raise InputError, unless `column` is explicit."""
    is_compared = (sites >= 0) & (matches.sites >= 0)
    if not (is_mismatch := is_compared & (sites != matches.sites)).any():
        return
    message = (
        f"{columns.format_names([column])} and the positions disagree on the site in {is_mismatch.sum():,} of "
        f"{is_compared.sum():,} rows, such as row {columns.table.row_numbers[is_mismatch.argmax()]}; "
        f"add {columns.format_option('site', None)} to go by the positions"
    )
    if is_mismatch.sum() > MAX_MISMATCH_FRACTION * is_compared.sum() and "site" not in columns.explicit_columns:
        raise InputError(f"{message} or {columns.format_option('site', column)} to go by the names")
    warn_input(f"{message}, since the names decide")


def _resolve_site_column(
    columns: ColumnResolver, game: CoverageGame, candidates: list[ColumnCandidate], is_required: bool
) -> tuple[int | None, NameIndex]:
    """Return the site column and the index of its values: site names, or an alternative key from `game.keys`.

    Numeric keys are tried even if they equal the names, since the column name distinguishes `ward` from `district`.
    """
    explicit_columns = columns.explicit_columns.get("site")
    full_matches = [candidate.column for candidate in candidates if candidate.evidence.match_level == MatchLevel.FULL]
    name_columns = full_matches if explicit_columns is None else explicit_columns
    has_names = any(_contains_site_names(columns, column, columns.names) for column in name_columns)
    for column_name, texts in (game.keys or {}).items() if is_required or explicit_columns else ():
        if has_names and tuple(texts) != game.sites:
            continue
        key_columns = columns.table.find_columns(column_name) if explicit_columns is None else explicit_columns
        if explicit_columns is None and not name_columns:
            # Small integers are ambiguous, whereas a code such as P-701 is recognizable under any column name.
            is_ambiguous = any(text.isdecimal() and len(text) < 3 for text in texts)
            all_columns = range(len(columns.table.column_names))
            key_columns = [*key_columns, *(find_role_columns(columns.table, "site") if is_ambiguous else all_columns)]
        keys = NameIndex(texts)
        for column in key_columns:
            if _contains_site_names(columns, column, keys):
                columns.assigned_columns["site"] = [column]
                return column, keys
    if candidates and candidates[0].evidence.match_level == MatchLevel.VALUES_ONLY and explicit_columns is None:
        warn_input(
            f"took {columns.format_names([candidates[0].column])} for the site, "
            "since its numbers are the names of sites"
        )
    return columns.resolve_column("site", candidates), columns.names


def _contains_site_names(columns: ColumnResolver, column: int, names: NameIndex) -> bool:
    """Return whether at least half of the sampled values of `column` are in `names`."""
    texts = columns.sample_texts(column)
    return 2 * sum(find_site_index(text, names) is not None for text in texts) >= len(texts)


def _make_unknown_site_error(
    columns: ColumnResolver, column: int, names: NameIndex, rows: Ints, game: CoverageGame
) -> InputError:
    cause = "unknown site"
    try:
        names.get_index(columns.table.get_texts(column)[rows[0]], "site")
    except InputError as error:
        cause = str(error)
    if len(rows) > 1:
        cause += f" ({len(rows):,} rows name no site of the game)"
    if not _contains_site_names(columns, column, names):
        _check_game_positions(columns, game)
        cause += (
            f"; if {columns.format_names([column])} is not the site, add --column {columns.overrides.prefix}site=COLUMN"
        )
    return InputError(f"row {columns.table.row_numbers[rows[0]]}: {cause}")
