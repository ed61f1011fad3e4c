"""Parsing of date formats, date ranges and field orders."""

from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsg.io.tables.dates import parse_month, read_dates
from scenarios.errors import InputError, InputNote


def parse_days(*cells, order=None):
    return read_dates(cells, range(2, len(cells) + 2), order).days.astype(str).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("2023-01-05", "2023/1/5", "20230105", "Jan 05, 2023", "05-Jan-23", "5th January 2023", "05JAN2023"),
        *("5 janv. 2023", "5 de enero de 2023", "2023年1月5日", "44931", "44931.99", "1672920000", "1672920000000"),
        *("2023-01-05T23:30:00-05:00", "2023-01-05 00:10:00+0300", "2023-01-05 08:15 Africa/Nairobi"),
        *("Jan 5, 2023 11:15:00 PM", "Thu Jan 05 08:15:00 CAT 2023", "Thu, 05 Jan 2023 08:15:00 +0200"),
    ],
)
def test_parse_day_formats(cell):
    assert parse_days(cell) == ["2023-01-05"]


@pytest.mark.parametrize(
    ("cell", "months"),
    [("2023-01", 1), ("01/2023", 1), ("Jan-23", 1), ("January 2023", 1), ("202301", 1), ("2023-Q1", 3), ("2023", 12)],
)
def test_parse_month_quarter_and_year_formats(cell, months):
    column = read_dates([cell], [2])
    assert (str(column.days[0]), column.month_counts[0]) == ("2023-01-01", months)


@pytest.mark.parametrize("cell", ["", "n/a", "Total", "2023-02-30", "Jan 05", "12", "1.5", "01/02/2023 and so on"])
def test_invalid_date_parses_as_nat(cell):
    assert parse_days(cell) == ["NaT"]


def test_field_order_is_inferred_from_whole_column():
    assert parse_days("01/02/2023", "13/02/2023 8:15") == ["2023-02-01", "2023-02-13"]
    assert parse_days("Mon 01/02/2023", "02/13/2023") == ["2023-01-02", "2023-02-13"]
    assert parse_days("23-01-05", "23-01-16", "23-02-07") == ["2023-01-05", "2023-01-16", "2023-02-07"]
    assert parse_days("01/02/2023", order="mdy") == ["2023-01-02"]
    assert parse_days("03/03/2023") == ["2023-03-03"]


def test_ambiguous_or_inconsistent_field_order_raises():
    with pytest.raises(InputError, match=r"'01/02/2023' in row 3.*--dates"):
        parse_days("01/01/2023", "01/02/2023")
    with pytest.raises(InputError, match=r"row 2 has the day first.*row 3 the month"):
        parse_days("13/01/2023", "01/13/2023")


def test_monthly_dates_are_not_read_as_year_first():
    with pytest.raises(InputError, match="may begin with the year or the day"):
        parse_days("15/12/23", "15/01/24")
    assert parse_days("15/12/23", "15/01/24", order="dmy") == ["2023-12-15", "2024-01-15"]


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
@pytest.mark.parametrize(
    ("midnight", "later"),
    [
        ("2025-01-31T00:00:00Z", "2025-01-31T00:00:01Z"),
        ("2025-01-31T00:00Z", "2025-01-31T00:30+00:00"),
        ("1/31/2025 12:00:00 AM +0000", "1/31/2025 1:00:00 AM +0000"),
        ("1738281600000", "1738281601000"),
    ],
)
def test_column_of_utc_midnights_is_read_as_dates(midnight, later):
    assert read_dates([midnight], [2], longitude=-75).days.tolist() == [date(2025, 1, 31)]
    assert read_dates([midnight, later], [2, 3], longitude=-75).days.tolist() == [date(2025, 1, 30)] * 2


def test_utc_time_without_longitude_warns():
    with pytest.warns(InputNote, match="UTC"):
        assert parse_days("2023-01-05T23:30:00.5Z") == ["2023-01-05"]


@given(
    st.dates(date(2000, 1, 1), date(2040, 1, 1)),
    st.integers(1, 40),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y %H:%M", "%d %b %y", "%B %d, %Y", "%Y.%m.%d"]),
)
def test_consecutive_dates_round_trip_unless_ambiguous(first, count, date_format):
    sequence = [first + timedelta(offset) for offset in range(count)]
    try:
        assert parse_days(*(day.strftime(date_format) for day in sequence)) == list(map(str, sequence))
    except InputError:
        assert all(day.day <= 12 for day in sequence)


def test_parse_month_from_period_name():
    names = ("May", "sept.", "2025-05", "May 2025", "period 5", "5", "January 2")
    assert list(map(parse_month, names)) == [(None, 5), (None, 9), (2025, 5), (2025, 5), None, None, None]


@pytest.mark.parametrize(
    ("cell", "length"),
    [
        *(("9-11 Jan 2025", 3), ("9–11 January 25", 3), ("9th to 11th Jan 2025", 3), ("9 & 10 Jan 2025", 2)),
        *(("9/10 Jan 2025", 2), ("Jan 9-11, 2025", 3), ("9 Jan - 2 Feb 2025", 25), ("Jan 9 - Feb 2, 2025", 25)),
        *(("2025-01-09 to 2025-01-11", 3), ("2025-01-09/2025-01-11", 3), ("9-13/01/2025", 5), ("9.-13.1.2025", 5)),
        *(("09/01/2025 - 13/01/2025", 5), ("09/01/2025-13/01/2025", 5), ("2025-01-09 08:00 - 2025-01-10 17:00", 2)),
    ],
)
def test_parse_date_range_formats(cell, length):
    column = read_dates([cell], [2])
    assert (str(column.days[0]), column.day_counts[0]) == ("2025-01-09", length)


@pytest.mark.parametrize("cell", ["9-11 Jan", "9, 11 Jan 2025", "11-9 Jan 2025", "Jan 9-11", "9-11-13 Jan 2025"])
def test_day_is_never_parsed_as_year(cell):
    assert parse_days(cell) == ["NaT"]


def test_month_and_day_without_year_raises():
    with pytest.raises(InputError, match="'jan-02' seems to be a day with no year"):
        parse_days("Jan-02", "Jan-14", "Jan-29", "Feb-07")
    months = [f"{month}-{year}" for year in range(10, 24) for month in ("Jan", "Jul")]
    assert parse_days(*months)[-1] == "2023-07-01"


def test_named_month_with_two_digit_fields_infers_order():
    assert parse_days("25-Jan-14", order="ymd") == ["2025-01-14"] and parse_days("25-Jan-14") == ["2014-01-25"]
    assert parse_days("02-Jan-25", "28-Jan-25", order="ymd") == ["2025-01-02", "2025-01-28"]
    with pytest.raises(InputError, match="add --dates ymd or --dates dmy"):
        parse_days("25-Jan-02", "25-Jan-28")
    assert parse_days("25-Jan-02", "25-Jan-28", order="ymd") == ["2025-01-02", "2025-01-28"]


@pytest.mark.parametrize("date_format", ["%d/%m/%Y", "%m/%d/%Y"])
def test_swapped_day_and_month_raise(date_format):
    sequence = [date(2031, 5, 1) + timedelta(3 * offset) for offset in range(20)]
    cells = [day.strftime(date_format if day.day > 12 else "%Y-%d-%m") for day in sequence]
    with pytest.raises(InputError, match="exchanged day and month, as in '2031-01-05' in row 2"):
        parse_days(*cells)


def test_buddhist_years_are_converted_only_in_majority():
    with pytest.warns(InputNote, match="Buddhist"):
        assert parse_days("29/02/2567", "01/03/2567") == ["2024-02-29", "2024-03-01"]
    assert parse_days("2024-01-05", "2024-01-06", "2567-01-07")[2] == "NaT"


@pytest.mark.filterwarnings("error::dsg.InputNote")
@pytest.mark.parametrize("longitude", [None, -75.0, 120.0])
@pytest.mark.parametrize("cell", ["2025-01-09 02:00 - 2025-01-10 17:00", "2025-01-09 22:00 - 2025-01-10 05:00"])
def test_range_separator_after_time_is_not_utc_offset(cell, longitude):
    column = read_dates([cell], [2], longitude=longitude)
    assert (str(column.days[0]), column.day_counts[0]) == ("2025-01-09", 2)
