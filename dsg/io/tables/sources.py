"""Table sources (paths, sheets, data frames and dicts), and conversion of frames and xlsx workbooks to rows.

Data frames are duck-typed, so no data frame library is imported.
"""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dsg.io.tables.cells import MergedNumber, RawTable, Row, UncomputedFormula
from scenarios import limits
from scenarios.errors import InputError, format_list, truncate_repr, warn_input
from scenarios.names import Cell, NameIndex, format_cell, to_cell

_MULTI_SHEET_PATH_REGEX = r".+\.(?i:xls[xm]|gpx|gpkg|km[lz]|zip)"
"""Matches files that can hold several tables. The layers of a geographic file are treated as sheets."""


# openpyxl reports formulas and hidden cells only when it loads a whole sheet, which needs too much memory for a
# long log. These patterns extract them from the sheet's XML instead.
_FORMULA_PATTERN = re.compile(rb"<(?:\w+:)?c ([^>]*)(?<!/)>\s*<(?:\w+:)?f\b(.*?)</(?:\w+:)?c>", re.DOTALL)
_CACHED_RESULT_PATTERN = re.compile(rb"<(?:\w+:)?[vt]\b[^>]*(?<!/)>([^<]+)")
_HIDDEN_PATTERN = re.compile(rb"<(?:\w+:)?(row|col) ([^>]*\bhidden=\"(?:1|true)\"[^>]*)>")
_MERGED_RANGE_PATTERN = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+):([A-Z]+\d+)"')
_MAX_SHEET_ROWS = 1_048_576


class DataFrameLike(Protocol):
    """The interface that pandas and Polars data frames share."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, column_name: Any, /) -> Any: ...


TableLike = str | os.PathLike[str] | DataFrameLike | Mapping[Any, Any]
"""A path may end in the name of a sheet, as in `park.xlsx#sites`."""

TableSources = TableLike | Sequence[TableLike]
"""One source, or several whose rows are concatenated."""


def label_sources(sources: TableSources, description: str = "") -> dict[str, TableLike]:
    """Return the sources by their label in messages, without duplicate files.

    Args:
        sources: One source or a non-empty list of them.
        description: A noun for the content, used in the labels of in-memory tables.
    """
    source_list: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not source_list:
        raise InputError(f"the list of {description or 'files'} is empty")
    labeled: dict[str, TableLike] = {}
    seen = set()
    for number, source in enumerate(source_list, 1):
        if isinstance(source, str | os.PathLike):
            path, sheet = split_sheet(source)
            if (identity := (os.path.realpath(path), sheet)) in seen:
                warn_input(f"{source} is given twice, and is read once")
            else:
                labeled[get_source_name(source)] = source
            seen.add(identity)
        else:
            label = "the table" if len(source_list) == 1 else f"table {number}"
            labeled[f"{label} of {description}" if description else label] = source
    return labeled


def split_sheet(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split `FILE#SHEET` into the path and the sheet name or None. The path of an existing file is never split."""
    text = os.path.expanduser(path)
    match = None if os.path.exists(text) else re.fullmatch(f"({_MULTI_SHEET_PATH_REGEX})#(.+)", text)
    return (Path(match[1]), match[2]) if match else (Path(text), None)


def has_sheets(source: TableLike) -> bool:
    """Return whether `source` has a file type that can hold several tables."""
    return bool(re.fullmatch(_MULTI_SHEET_PATH_REGEX, str(get_source_path(source))))


def select_sheet(source: TableLike, sheet: str | None) -> TableLike:
    """Return the source that refers to `sheet` of `source`, or `source` itself if `sheet` is None."""
    if sheet is None:
        return source
    if not has_sheets(source):
        raise InputError(f"{get_source_name(source)} is not an .xlsx workbook, so it has no sheet {sheet!r}")
    return f"{get_source_path(source)}#{sheet}"


def get_source_path(source: TableLike) -> Path | None:
    """Return the file path without a sheet suffix, or None for an in-memory table."""
    return split_sheet(source)[0] if isinstance(source, str | os.PathLike) else None


def get_source_name(source: TableLike) -> str:
    """Return the label of `source` in messages."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table"


def get_source_stem(source: TableLike) -> str:
    """Return the default name of a game that is built from `source`."""
    path = get_source_path(source)
    return "game" if path is None else path.stem.encode(errors="replace").decode()


def iterate_frame_rows(frame: Any) -> Iterator[Row]:
    """Iterate over a data frame or dict of columns. The header is row 1, so row numbers match its CSV export."""
    if isinstance(frame, Mapping) or (hasattr(frame, "columns") and hasattr(frame, "items")):
        items = list(frame.items())
    elif hasattr(frame, "columns"):
        items = [(column_name, frame[column_name]) for column_name in frame.columns]
    else:
        raise InputError(f"expected a path, a data frame or a dict of columns, got {type(frame).__name__}")
    # Columns that are dicts themselves are aligned by their keys.
    keys = dict.fromkeys(key for _, values in items if isinstance(values, Mapping) for key in values)
    columns = [
        (
            format_cell(to_cell(column_name)),
            _convert_to_cells(column_name, map(values.get, keys) if isinstance(values, Mapping) else values),
        )
        for column_name, values in items
    ]
    columns = [*_iterate_index_columns(frame, [column_name for column_name, _ in columns]), *columns]
    for column_name, cells in columns:
        if len(cells) != len(columns[0][1]):
            raise InputError(
                f"column {column_name!r} has {len(cells)} rows, but {columns[0][0]!r} has {len(columns[0][1])}"
            )
    return enumerate(zip(*([column_name, *cells] for column_name, cells in columns), strict=True), 1)


def read_workbook(data: bytes, sheet_name: str | None) -> list[RawTable]:
    """Return the named sheet of the xlsx file `data`, or if `sheet_name` is None all sheets, visible ones first."""
    import openpyxl

    with _translate_errors("this is not a readable .xlsx workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        limits.check_limit(
            sum(item.file_size for item in archive.infolist()), limits.MAX_FILE_BYTES, "bytes when unpacked"
        )
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles.
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = sorted(workbook.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    if sheet_name is not None:
        sheets = [sheets[NameIndex([sheet.title for sheet in sheets]).get_index(sheet_name, "sheet")]]
    return [_read_sheet(sheet, archive) for sheet in sheets]


def warn_about_sheet(selected: RawTable, candidates: Sequence[RawTable]) -> None:
    """Warn about the `candidates` that were skipped, and about hidden rows and columns in the `selected` sheet."""
    if skipped := [repr(candidate.sheet) for candidate in candidates if candidate.sheet != selected.sheet]:
        warn_input(
            f"read sheet {selected.sheet!r}, and left out {format_list(skipped)}; to choose, end the path with #SHEET"
        )
    if selected.hidden_description:
        warn_input(
            f"sheet {selected.sheet!r} has hidden {selected.hidden_description}; what is hidden is read like the rest"
        )


def _iterate_index_columns(frame: Any, column_names: list[str]) -> Iterator[tuple[str, list[Cell]]]:
    """Yield the levels of a pandas index that are named or non-numeric, as (column name, cells)."""
    for level, name in enumerate(getattr(getattr(frame, "index", None), "names", ())):
        cells = _convert_to_cells(name, frame.index.get_level_values(level))
        if name is None and all(isinstance(cell, float) for cell in cells):
            continue
        column_name = str(name) if name is not None else "date" if isinstance(cells[0], datetime) else "index"
        if column_name not in column_names:
            yield column_name, cells


def _convert_to_cells(column_name: object, values: Any) -> list[Cell]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"column {column_name!r} must be a list of values, but is {truncate_repr(values)}")
    return [
        to_cell(item.astype("datetime64[us]").item() if isinstance(item, np.datetime64) else item) for item in values
    ]


@contextmanager
def _translate_errors(message: str) -> Iterator[None]:
    """Convert the arbitrary exceptions that openpyxl's parsers raise into an InputError that begins with `message`."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{message} ({error}); save it as .xlsx or CSV") from None


def _read_sheet(sheet: Any, archive: zipfile.ZipFile) -> RawTable:
    """Read only the stored cells. openpyxl's public iterator pads rows, which can mean billions of empty cells."""
    from openpyxl.worksheet._reader import WorkSheetParser

    workbook = sheet.parent
    formats = {"date_formats": workbook._date_formats, "timedelta_formats": workbook._timedelta_formats}
    error_message = f"sheet {sheet.title!r} is damaged"

    def iterate_rows() -> Iterator[Row]:
        cell_count = 0
        active_ranges: dict[int, tuple[int, Cell]] = {}  # The last row and the value of a merged range, by column.
        with _translate_errors(error_message), sheet._get_source() as source:
            parser = WorkSheetParser(source, sheet._shared_strings, data_only=True, epoch=workbook.epoch, **formats)
            for number, stored in parser.parse():
                limits.check_limit(number, _MAX_SHEET_ROWS, "rows for a sheet")
                values = {cell["column"] - 1: to_cell(cell["value"]) for cell in stored if cell["value"] is not None}
                inherited = {
                    column: cell for column, (last, cell) in active_ranges.items() if last >= number and values
                }
                for column, last in merged_ranges.get(number, ()):
                    if (cell := values.get(column)) is not None:
                        active_ranges[column] = (last, MergedNumber(cell) if isinstance(cell, float) else cell)
                values = inherited | values | uncomputed.get(number, {})
                cells: list[Cell] = [values.get(column, "") for column in range(max(values, default=-1) + 1)]
                cell_count += len(cells)
                limits.check_limit(cell_count, limits.MAX_TABLE_CELLS, "cells")
                yield number, cells

    with _translate_errors(error_message):
        xml = archive.read(sheet._worksheet_path)
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
        # Writers without a formula engine set fullCalcOnLoad.
        uncomputed = _find_uncomputed_formulas(xml, bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)))
        merged_ranges = _parse_merged_ranges(xml)
        return RawTable(iterate_rows(), sheet=sheet.title, hidden_description=_describe_hidden_cells(xml))


def _parse_merged_ranges(xml: bytes) -> dict[int, list[tuple[int, int]]]:
    """Return the first column's index and the last row of each multi-row merged range, keyed by its first row."""
    from openpyxl.utils.cell import coordinate_to_tuple

    ranges: dict[int, list[tuple[int, int]]] = {}
    for corners in _MERGED_RANGE_PATTERN.findall(xml) if b"mergeCell" in xml else ():
        (top, left), (bottom, _) = (coordinate_to_tuple(corner.decode()) for corner in corners)
        if bottom > top:
            ranges.setdefault(top, []).append((left - 1, bottom))
    return ranges


def _find_uncomputed_formulas(xml: bytes, needs_recalculation: bool) -> dict[int, dict[int, Cell]]:
    """Return the formulas whose cached result is absent or a placeholder, by row number and column index."""
    from openpyxl.utils.cell import coordinate_to_tuple

    results = {}
    for formula in _FORMULA_PATTERN.finditer(xml) if re.search(rb"[<:]f[ >]", xml) else ():
        attributes = _parse_xml_attributes(formula[1])
        result = _CACHED_RESULT_PATTERN.search(formula[2])
        # The empty string is a valid cached result.
        if "r" in attributes and (result or attributes.get("t") != "str" or needs_recalculation):
            results[attributes["r"]] = result[1] if result else None
    are_placeholders = needs_recalculation and set(results.values()) <= {b"0", None}
    formulas_by_row: dict[int, dict[int, Cell]] = {}
    for reference, value in results.items():
        if value is None or are_placeholders:
            row, column = coordinate_to_tuple(reference)
            formulas_by_row.setdefault(row, {})[column - 1] = UncomputedFormula(reference)
    return formulas_by_row


def _describe_hidden_cells(xml: bytes) -> str:
    """Format the hidden rows and columns of a sheet for a warning."""
    from openpyxl.utils.cell import get_column_letter

    hidden: dict[str, list[str]] = {"rows": [], "columns": []}
    for tag, text in _HIDDEN_PATTERN.findall(xml) if b"hidden=" in xml else ():
        attributes = _parse_xml_attributes(text)
        if tag == b"row":
            hidden["rows"].append(attributes.get("r", "?"))
        else:
            ends = dict.fromkeys(get_column_letter(int(attributes[end])) for end in ("min", "max"))
            hidden["columns"].append(" to ".join(ends))
    return " and ".join(
        f"{dimension} ({format_list(references, 5)})" for dimension, references in hidden.items() if references
    )


def _parse_xml_attributes(text: bytes) -> dict[str, str]:
    return dict(re.findall(r'(\w+)="([^"]*)"', text.decode()))
