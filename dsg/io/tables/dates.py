"""Parsing of dates and date ranges. A column is parsed as a whole, which determines the order of day and month."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from dateutil import parser

from dsg.io.tables.cells import factorize, is_number, transliterate_to_ascii
from scenarios.arrays import Days, Ints
from scenarios.errors import InputError, truncate_repr, warn_input

MAX_DATE_LENGTH = 100  # characters
MAX_SPAN_DAYS = 366
VALID_YEARS = range(1950, 2100)
VALID_SERIAL_DATES = range(18264, 73051)
"""`VALID_YEARS` as spreadsheet serial dates, which count days from 1899-12-30."""

_TRUNCATED_ISO_PATTERN = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ]\d\d:00:00Z?)?", re.ASCII)
_TIME_PATTERN = re.compile(
    r"""(?: ^ | (?<=\d)t | [\s,_]+(?:(?:at|a|as|um|a\ las)\s+|-\s+(?=\d\d?:))? )
    \d{1,2} (?: [:h]\d\d (?::\d\d(?:[.,]\d+)?)? | \.\d\d$ | (?:\.\d+){0,3}(?=\s*[ap]\.?\ ?m\b) )
    (?: \s*[ap]\.?\ ?m\b\.? )?
    (?: \s*[a-z][a-z/_]* | ) (?: \s*[-+]\d{1,2}(?::?\d\d?)? | ) (?: \s*[(\[].*[)\]] )?""",
    re.VERBOSE,
)
_NORMALIZATION_RULES = (
    (re.compile(r"^(\d{5})[.,]\d+$|^(\d{8})(?:[t _]\d{4}.*|\d{4}|\d{6})$|^(\d\d[a-z]{3}\d{4}):.*"), r"\1\2\3"),
    (re.compile(r"^(\d{10}|\d{13})\.\d+$|^/date\((\d{13})(?:[-+]\d{4})?\)/$"), r"\1\2"),
    (re.compile(r"^(\d{4}):(\d\d):(\d\d)"), r"\1-\2-\3"),  # EXIF format.
    (re.compile(r"^(\d+)([_\\])(\d\d?)\2(\d+)"), r"\1-\3-\4"),
    (re.compile(r"^(\d\d?[-/. ]\w+[-/. ]\d{4}) [0-2]\d[0-5]\d ?(?:h|hrs)?$"), r"\1"),  # The time is written as 0815.
    # A weekday may be in any language.
    (re.compile(r"^[a-z-]+[.,]* (?=\d\d?\.? (?:de )?[a-z]{3,}\.? (?:de )?\d{4})"), ""),
    (re.compile(r"^(\d\d)(\d\d)((?:19|20)\d\d)$"), r"\1/\2/\3"),
    (re.compile(r"^(\d{4}-\d\d-)(\d\d)(?:/| to )(\d\d)$"), r"\1\2/\1\3"),
    (re.compile(r"^(\d\d?/)(\d\d?)-(\d\d?)(/\d{4})$"), r"\1\2\4 - \1\3\4"),
    (re.compile(r"^(?:from|du|del|vom) "), ""),
)
"""(pattern, replacement) pairs that normalize uncommon date formats."""
_WEEKDAY_PATTERN = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b[.,]?")
NUMERIC_DATE_PATTERN = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)\.?")
_YEAR_MONTH_PATTERN = re.compile(r"(\d{4})[-/.m ]+(\d{1,2})|(\d{1,2})[-/. ]+(\d{4})")
_ORDINAL_DATE_PATTERN = re.compile(r"(\d{4})[-/ ]?(\d{3})")
_QUARTER_PATTERN = re.compile(r"(\d{4})[-/ ]*q([1-4])|q([1-4])[-/ ]*(\d{4})")
MONTH_YEAR_PATTERN = re.compile(r"([a-z]+) ?[-/'](\d\d)")
_DAY = r"\d{1,2}"
_SEPARATOR = r"(?:st|nd|rd|th|er)?(?:[-/., ']|\b(?:of|del?)\b)*"
_MONTH = r"[a-z]{3,}"
NAMED_MONTH_DATE_PATTERN = re.compile(
    rf"(?:(?P<before>{_DAY}){_SEPARATOR}(?P<month>{_MONTH})"
    rf"|(?P<leading>{_MONTH})(?!\.? \d+ ?-)"  # `jan 9-11` is a range.
    rf"{_SEPARATOR}(?P<after>{_DAY})(?!\d)){_SEPARATOR}(?P<last>{_DAY})"
    r"(?:(?<=-\d\d) \d{4})?"  # A time such as 0815 may follow.
)
_RANGE_SEPARATOR = r"(?:st|nd|rd|th|er|\.)? ?(?:-|&|\+|to|au|al|bis|and|until) ?"
_DAY_RANGE_PATTERN = re.compile(
    rf"(?P<first>{_DAY}(?:{_SEPARATOR}{_MONTH}|[/.]{_DAY})?)(?:{_RANGE_SEPARATOR}|/(?=\d+ [a-z]))"
    rf"(?P<last>{_DAY}(?:{_SEPARATOR}{_MONTH}{_SEPARATOR}|[/.]{_DAY}[/.])(?:\d\d){{1,2}})"
)
_MONTH_FIRST_RANGE_PATTERN = re.compile(
    rf"(?P<month>{_MONTH})\.? (?P<first>{_DAY}){_RANGE_SEPARATOR}(?P<last>{_DAY}{_SEPARATOR} \d{{4}})"
)
_DATE_RANGE_PATTERN = re.compile(
    r"(?:(?P<first>.{5,}?) +(?:-|to|au|al|bis|until) +|(?P<whole>\d{4}-\d\d-\d\d(?=/)|.{5,}[/. ]\d{4}(?=-))[-/])"
    r"(?P<last>(?=.*\d{4}|\d+[-/.]\w+[-/.]\d).{6,})"
)

DATE_ORDERS = ("dmy", "mdy", "ymd")
"""The supported field orders of day, month and year."""
BUDDHIST_ERA_OFFSET = 543

_BUDDHIST_YEAR_PATTERN = re.compile(r"(?<![\d:])25[4-9]\d(?!\d)")
_CLOCK_TIME_PATTERN = re.compile(r"(T| (?!\d\d?:\d\d ?-\d))(\d\d?):\d\d(?::\d\d(?:[.,]\d+)?)?")
"""Matches a time of day, but not a range such as `08:00-12:00`."""
_HOUR_WITH_OFFSET_PATTERN = re.compile(
    r"(?i)[ T](?P<hour>\d\d?):00:00 ?(?:(?P<half>[ap])m ?)?(?=[zug]|[-+]\d)(?:z|utc|gmt)?"
    r" ?(?:(?P<offset>[-+]\d\d?)(?::?\d\d)?)?(?![\w:])"
)
_UNIX_TIME_PATTERN = re.compile(r"(\d{10})(?:\d{3})?(?:\.\d+)?")
_MIDNIGHT_PATTERN = re.compile(r"(?i)[ T](?:0?0:00(?::00)?(?![:\d]| ?pm)|12:00(?::00)? ?am)")
_MAX_CIVIL_OFFSET = 3  # hours by which a time zone may differ from solar time
_ISO_OR_SERIAL_DATE_PATTERN = re.compile(r"\d{4}-\d\d-\d\d|\d{5}")


class DateSpan(NamedTuple):
    """A parsed cell: its first day (None if invalid), and its length as in `DateColumn`."""

    start: date | None
    month_count: int = 0
    day_count: int = 1


class DateOrders(NamedTuple):
    """The field orders of a column's ambiguous dates, each one of `DATE_ORDERS`."""

    numeric: str  # of 01/02/03
    named: str = "dmy"  # of 01-Feb-03


class _MultilingualParserInfo(parser.parserinfo):
    """Month names in English, French, Spanish, Portuguese, German, Dutch, Italian and Indonesian, without accents."""

    JUMP: ClassVar = [*parser.parserinfo.JUMP, "de", "del", "er"]  # type: ignore[misc]
    MONTHS: ClassVar = [  # type: ignore[misc]
        tuple(names.split())  # type: ignore[misc]
        for names in (
            "jan january janv janvier ene enero janeiro januar januari gen gennaio",
            "feb february fev fevr fevrier febrero fevereiro februar februari febbraio",
            "mar march mars marzo marco marz mrz maret mrt maart",
            "apr april avr avril abr abril aprile",
            "may mai mayo maio mei mag maggio",
            "jun june juin junio junho juni giu giugno",
            "jul july juil juillet julio julho juli lug luglio",
            "aug august aout ago agosto agu agustus augustus",
            "sep sept september septembre septiembre set setembro settembre",
            "oct october octobre octubre out outubro okt oktober ott ottobre",
            "nov november novembre noviembre novembro",
            "dec december decembre dic diciembre dez dezembro dezember des desember dicembre",
        )
    ]


_PARSER_INFO = _MultilingualParserInfo()


def strip_time(cell: str) -> str:
    """Normalize `cell` to lowercase ASCII, and remove its weekday and time of day."""
    if iso_date := _TRUNCATED_ISO_PATTERN.fullmatch(cell):  # Fast path.
        return iso_date[1]
    text = cell[:MAX_DATE_LENGTH]
    if not text.isascii():
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), re.sub("[‐-―−年月]", "-", text))
        text = transliterate_to_ascii(text)
    text = _WEEKDAY_PATTERN.sub("", text.lower()).strip("' -,")
    for pattern, replacement in _NORMALIZATION_RULES:
        text = pattern.sub(replacement, text)
    if time := _TIME_PATTERN.search(text):
        return f"{text[: time.start()]} {text[time.end() :]}".strip(", ")
    return text


def split_date_range(text: str) -> tuple[str, ...]:
    """Split a range such as `9-11 jan 2025` into a possibly partial start and a full end date, or return `(text,)`."""
    if match := _DAY_RANGE_PATTERN.fullmatch(text):
        return match["first"], match["last"]
    if match := _MONTH_FIRST_RANGE_PATTERN.fullmatch(text):
        return match["first"], f"{match['month']} {match['last']}"
    if match := _DATE_RANGE_PATTERN.fullmatch(text):
        return match["first"] or match["whole"], strip_time(match["last"])
    return (text,)


def make_date(numbers: Sequence[int], order: str) -> date | None:
    """Build a date from three `numbers` in the field order `order`, such as "dmy". Return None if it is invalid."""
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    try:
        return date(_expand_year(year), month, day)
    except ValueError:
        return None


def parse_date_span(text: str, orders: DateOrders) -> DateSpan:
    """Parse a date or date range that `strip_time` has normalized. The start is None if `text` is invalid."""
    with suppress(ValueError, OverflowError):
        *head, last = split_date_range(text)
        day, month_count = _parse_date(last, orders)
        first = _parse_range_start(head[0], day, orders) if head and day else day
        if first and day and first.year in VALID_YEARS and 0 <= (day - first).days < MAX_SPAN_DAYS:
            return DateSpan(first, month_count, (day - first).days + 1)
    return DateSpan(None)


def parse_month_name(name: str) -> int | None:
    """Return the month number, 1 to 12, of a name or abbreviation in a supported language, or None."""
    return _PARSER_INFO.month(transliterate_to_ascii(name).rstrip("."))


class DateColumn(NamedTuple):
    """A parsed column of dates. Each array has shape (rows,)."""

    days: Days  # The first day of each cell, or NaT if it is not a date.
    month_counts: Ints  # 0 for a day, 1 for a month, 3 for a quarter and 12 for a year.
    day_counts: Ints  # The length of a range such as `9-11 Jan 2025`, and otherwise 1.


def read_dates(
    cells: Sequence[str], rows: Sequence[int], order: str | None = None, longitude: float | None = None
) -> DateColumn:
    """Parse a column of dates.

    Args:
        cells: The text of each cell.
        rows: The row number of each cell, for messages.
        order: One of `DATE_ORDERS`, for a column that does not determine its own.
        longitude: Degrees east. A time with a UTC offset is assigned to the local day at this longitude.

    Raises:
        InputError: If the field order is ambiguous or inconsistent, or the dates have no year.
    """
    # A database exports its date type as midnight in UTC. In a log of timestamps, the first cell decides.
    has_times = any(map(_has_time_of_day, cells[:1])) or any(map(_has_time_of_day, set(cells)))
    cells, inverse = factorize(_truncate_times(cells))
    rows = [rows[index] for index in np.unique(inverse, return_index=True)[1]]
    if converted := _convert_buddhist_years(cells):
        warn_input(
            f"took dates such as {next(iter(converted))!r} to be of the Buddhist era, {BUDDHIST_ERA_OFFSET} years ahead"
        )
        cells = [converted.get(cell, cell) for cell in cells]
    shifts = _compute_day_shifts(cells, longitude) if has_times else {}
    texts = list(map(strip_time, cells))
    first_rows = dict(zip(reversed(texts), reversed(rows), strict=True))
    endpoint_rows = {endpoint: row for text, row in first_rows.items() for endpoint in split_date_range(text)}
    numeric_order = _resolve_numeric_order(endpoint_rows, order)
    orders = DateOrders(numeric_order, _resolve_named_month_order(endpoint_rows, order))
    spans = {text: parse_date_span(text, orders) for text in first_rows}
    _check_missing_years(spans, first_rows)
    _check_swapped_dates(spans, first_rows)
    distinct_texts, text_indices = factorize(texts)
    indices = text_indices[inverse]
    starts, month_counts, day_counts = np.array([spans[text] for text in distinct_texts], object).reshape(-1, 3).T
    days = starts.astype("M8[D]")[indices] + np.array([shifts.get(cell, 0) for cell in cells], "m8[D]")[inverse]
    return DateColumn(days, month_counts.astype(int)[indices], day_counts.astype(int)[indices])


def infer_date_order(columns: Iterable[Sequence[str]]) -> str | None:
    """Return the field order that the numeric dates of all `columns` jointly determine, or None."""
    texts = {strip_time(cell) for cells in columns for cell in set(_truncate_times(cells))}
    try:
        return (
            _resolve_numeric_order(dict.fromkeys(texts, 0), None)
            if any(map(NUMERIC_DATE_PATTERN.fullmatch, texts))
            else None
        )
    except InputError:
        return None


def guess_dates(cells: Sequence[str]) -> list[date | None]:
    """Parse each cell leniently, without warnings or errors, for type inference. An invalid cell gives None."""
    converted = _convert_buddhist_years(cells)
    return [_guess_date(converted.get(cell, cell)) if len(cell) <= MAX_DATE_LENGTH else None for cell in cells]


def parse_month(name: str) -> tuple[int | None, int] | None:
    """Return (year or None, month) for a name such as `May`, `May 2025` or `2025-05`, or None for other text."""
    text = strip_time(name)
    if month := parse_month_name(text):
        return None, month
    day, month_count, _ = parse_date_span(text, DateOrders("dmy"))
    return (day.year, day.month) if day and (month_count == 1 or (month_count == 0 and day.day == 1)) else None


def _expand_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 70 else 1900)


def _parse_range_start(text: str, last: date, orders: DateOrders) -> date | None:
    """Parse the start of a range, taking any omitted month and year from its end, `last`."""
    if text.isdecimal():
        return last.replace(day=int(text))
    if len(re.findall(r"\d+|[a-z]{3,}", text)) > 2:
        return _parse_date(text, orders)[0]
    days = (_parse_date(f"{text} {year}", orders)[0] for year in (last.year, last.year - 1))
    return next((day for day in days if day and day <= last), None)


def _parse_date(text: str, orders: DateOrders) -> tuple[date | None, int]:
    """Return the first day that `text` denotes, or None, and its length in months (0 for a single day)."""
    if match := NUMERIC_DATE_PATTERN.fullmatch(text):
        return make_date([int(field) for field in match.groups()], orders.numeric), 0
    if match := _YEAR_MONTH_PATTERN.fullmatch(text):
        return date(int(match[1] or match[4]), int(match[2] or match[3]), 1), 1
    if match := _QUARTER_PATTERN.fullmatch(text):
        return date(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1), 3
    if match := _ORDINAL_DATE_PATTERN.fullmatch(text):
        day = date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
        return day if day.year == int(match[1]) else None, 0
    if text.isdecimal():
        return _parse_integer_date(text)
    with suppress(ValueError):
        return date.fromisoformat(text.upper()), 0
    if (match := MONTH_YEAR_PATTERN.fullmatch(text)) and (month := _PARSER_INFO.month(match[1])):
        return date(_expand_year(int(match[2])), month, 1), 1  # Excel formats January 2023 as Jan-23.
    if (match := NAMED_MONTH_DATE_PATTERN.fullmatch(text)) and (
        month := _PARSER_INFO.month(match["month"] or match["leading"])
    ):
        numbers = [int(match["before"] or match["after"]), month, int(match["last"])]
        return make_date(numbers, "ymd" if numbers[0] > 31 else orders.named if match["before"] else "dmy"), 0
    if not (re.match(r"\d{4}\D", text) or any(map(_PARSER_INFO.month, re.findall("[a-z]+", text)))):
        return None, 0  # dateutil would guess which number is the month.
    # dateutil fills missing fields from its default, so parsing with two defaults reveals which are present.
    parsed, control = (
        parser.parse(text, _PARSER_INFO, default=datetime(2000 + 4 * offset, offset, offset), ignoretz=True)
        for offset in (1, 3)
    )
    # dateutil may also misread a day as a two-digit year.
    if (parsed.year, parsed.month) != (control.year, control.month) or str(parsed.year) not in text:
        return None, 0
    return parsed.date(), int(parsed.day != control.day)


def _parse_integer_date(text: str) -> tuple[date | None, int]:
    match len(text):
        case 4:
            return date(int(text), 1, 1), 12
        case 5 if int(text) in VALID_SERIAL_DATES:
            return date(1899, 12, 30) + timedelta(int(text)), 0
        case 6:
            return date(int(text[:4]), int(text[4:]), 1), 1
        case 8:
            return date.fromisoformat(text), 0
        case 10 | 13:  # seconds, or milliseconds, since 1970
            return datetime.fromtimestamp(int(text[:10]), UTC).date(), 0
    return None, 0


def _has_time_of_day(cell: str) -> bool:
    """Return whether `cell` has a clock time or a Unix time that is not midnight."""
    if ":" in cell:
        return not _MIDNIGHT_PATTERN.search(cell)
    return bool((match := _UNIX_TIME_PATTERN.fullmatch(cell)) and int(match[1]) % 86_400)


def _compute_day_shifts(cells: Iterable[str], longitude: float | None) -> dict[str, int]:
    """Return the days to add to the written date of each cell with a UTC offset, to get the day at `longitude`.

    A nonzero offset close to solar time is treated as the local time zone.
    """
    solar_offset = 0 if longitude is None else round(((longitude + 180) % 360 - 180) / 15)
    shifts = {}
    for cell in cells:
        if match := _HOUR_WITH_OFFSET_PATTERN.search(cell):
            hour = int(match["hour"]) % 12 + 12 * (match["half"] in "pP") if match["half"] else int(match["hour"])
            offset = int(match["offset"] or 0)
        elif match := _UNIX_TIME_PATTERN.fullmatch(cell):
            hour = int(match[1]) // 3600 % 24
            offset = 0
        else:
            continue
        # Zones beside the date line may be a whole day ahead of solar time.
        is_local = longitude is None or abs((offset - solar_offset + 12) % 24 - 12) <= _MAX_CIVIL_OFFSET
        if not (offset and is_local):
            shifts[cell] = (hour - offset + solar_offset) // 24
    if shifts and longitude is None:
        warn_input("times in UTC count for their day in UTC, since the game has no longitude to give the local day")
    elif any(shifts.values()):
        warn_input(f"times with an offset count for the local day, taken from the longitude to be UTC{solar_offset:+}")
    return shifts


def _truncate_times(cells: Sequence[str]) -> Iterator[str]:
    """Truncate times to the hour, so that a long log has few distinct cells."""
    for cell in cells:
        if cell[10:17:3] in ("T::", " ::") and len(zone := cell[19:].lstrip(".,0123456789")) <= len("+00:00"):
            yield f"{cell[:13]}:00:00{zone}"  # Fast path for ISO 8601.
        else:
            yield _CLOCK_TIME_PATTERN.sub(r"\1\2:00:00", cell) if ":" in cell else cell


def _convert_buddhist_years(cells: Iterable[str]) -> dict[str, str]:
    """Map cells with a Buddhist-era year, such as 2567, to the Gregorian year, if most cells have one."""
    nonempty = [cell for cell in dict.fromkeys(cells) if cell]
    matches = [cell for cell in nonempty if _BUDDHIST_YEAR_PATTERN.search(cell) and not is_number(cell)]
    if 2 * len(matches) <= len(nonempty):
        return {}
    return {
        cell: _BUDDHIST_YEAR_PATTERN.sub(lambda year: str(int(year[0]) - BUDDHIST_ERA_OFFSET), cell) for cell in matches
    }


@lru_cache(4096)
def _guess_date(cell: str) -> date | None:
    if not re.search(r"\d\d", cell):
        return None
    text = strip_time(cell)
    return next(filter(None, (parse_date_span(text, DateOrders(order)).start for order in DATE_ORDERS)), None)


def _resolve_numeric_order(rows: dict[str, int], requested_order: str | None) -> str:
    """Return the field order of the numeric dates, such as 01/02/03, among the keys of `rows`, or raise InputError."""
    fields = {
        text: [int(field) for field in match.groups()]
        for text in rows
        if (match := NUMERIC_DATE_PATTERN.fullmatch(text))
    }
    first_fields = {numbers[0] for numbers in fields.values()}
    last_fields = {numbers[2] for numbers in fields.values()}
    if fields and min(first_fields) > 12 and max(last_fields) <= 31 and len(first_fields) < len(last_fields):
        # A log has fewer distinct years than days of the month, unless it is monthly, as 15/12/23 and 15/01/24 are.
        if requested_order is None and max(last_fields) - min(last_fields) < 10:
            raise InputError(f"{min(fields)!r} may begin with the year or the day; add --dates ymd or --dates dmy")
        return requested_order or "ymd"
    day_first, month_first = (
        [text for text in fields if make_date(fields[text], order) and not make_date(fields[text], other_order)]
        for order, other_order in (("dmy", "mdy"), ("mdy", "dmy"))
    )

    def format_example(texts: list[str]) -> str:
        text = min(texts, key=rows.__getitem__)
        return f"{truncate_repr(text)} in row {rows[text]}"

    if day_first and month_first:
        raise InputError(
            f"{format_example(day_first)} has the day first, and {format_example(month_first)} the month; "
            "write all dates one way"
        )
    if day_first or month_first:
        return "ymd" if requested_order == "ymd" and max(last_fields) <= 31 else "dmy" if day_first else "mdy"
    ambiguous = [text for text, numbers in fields.items() if make_date(numbers, "dmy") != make_date(numbers, "mdy")]
    if ambiguous and requested_order is None:
        raise InputError(
            f"no date shows whether {format_example(ambiguous)} has the day or the month first; "
            "add --dates dmy or --dates mdy"
        )
    return requested_order or "dmy"


def _resolve_named_month_order(texts: Iterable[str], requested_order: str | None) -> str:
    """Return the field order of dates such as `25-jan-14`, assuming that days vary more than years."""
    matches = [match for text in texts if (match := NAMED_MONTH_DATE_PATTERN.fullmatch(text)) and match["before"]]
    if not matches:
        return "dmy"
    first_range, last_range = (int(np.ptp([int(match[part]) for match in matches])) for part in ("before", "last"))
    if requested_order == "ymd" and not first_range >= max(10, 3 * last_range):  # --dates may apply to another log.
        return "ymd"
    if requested_order is None and last_range >= max(10, 3 * first_range):
        raise InputError(f"{matches[0][0]!r} may begin with the year or the day; add --dates ymd or --dates dmy")
    return "dmy"


def _check_missing_years(spans: dict[str, DateSpan], rows: dict[str, int]) -> None:
    """Raise InputError if cells such as `jan-02` and `jan-29` are too sparse to be months, and so lack a year."""
    months = {text: span.start for text, span in spans.items() if span.start and MONTH_YEAR_PATTERN.fullmatch(text)}
    years = [first.year for first in months.values()]
    if (
        years
        and np.ptp(years) >= 10
        and len({first.month for first in months.values()}) * np.ptp(years) > 2 * len(years)
    ):
        text = min(months, key=rows.__getitem__)
        raise InputError(f"row {rows[text]}: {text!r} seems to be a day with no year; write it like 2025-01-31")


def _check_swapped_dates(spans: dict[str, DateSpan], rows: dict[str, int]) -> None:
    """Raise InputError if a spreadsheet in another locale may have swapped the day and month of some dates.

    Such a spreadsheet leaves 13/01/2031 as text, since there is no month 13, and converts 02/01/2031 to February 1.
    """
    text_days, converted_days = (
        {text: span.start.day for text, span in spans.items() if span.start and pattern.fullmatch(text)}
        for pattern in (NUMERIC_DATE_PATTERN, _ISO_OR_SERIAL_DATE_PATTERN)
    )
    if max(converted_days.values(), default=13) <= 12 < min(text_days.values(), default=0):
        text = min(converted_days, key=rows.__getitem__)
        raise InputError(
            "every date cell has a day of 12 or less, and every date left as text a day over 12, so a spreadsheet may "
            f"have exchanged day and month, as in {text!r} in row {rows[text]}; write all dates like 2025-01-31"
        )
