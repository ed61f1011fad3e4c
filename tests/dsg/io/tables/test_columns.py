"""Column detection in third-party exports: positions, keys, dates, flags and identifiers."""

from datetime import date

import numpy as np
import openpyxl
import pytest

import dsg
from dsg.io.geo.site_geometry import get_site_geometry
from dsg.patrol.records.logs import read_logs
from scenarios.errors import InputError, InputNote
from tests.dsg.patrol.records.test_log_columns import (
    DATE,
    DAYS,
    EXPECTED_COUNTS,
    GAME,
    LOG,
    NAMES,
    POSITION,
    SITE,
    SITE_INDICES,
    duplicate_rows,
    read_incidents,
    shift_dates,
)

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")


def count_points(table, **options):
    return dsg.from_sites(points=table, grid="1km", teams=1, **options).game.features[0, :, 0].sum()


def build_game_with_columns(columns, overrides=None):
    broadcast = {
        column_name: cells if isinstance(cells, list) else [cells] * 4 for column_name, cells in columns.items()
    }
    return dsg.from_sites(
        {"name": NAMES} | broadcast | {"kudu": [4, 3, 2, 1]}, teams=1, harm="kudu", columns=overrides
    ).game


@pytest.mark.parametrize(
    "columns",
    [
        {"GPSLat": -15.1, "gpslongitude": -28.2},
        {"_second_visit_latitude": -15.1, "_second_visit_longitude": -28.2},
        {"Latitude (S)": 15.1, "Longitude (°W)": 28.2},
        {"Latitud Sur": 15.1, "Longitud Oeste": 28.2},
        {"Latitude (N/S)": -15.1, "Longitude (E/W)": -28.2},
        {"lat": 15.1, "lon": 28.2, "lat dir": "Sul", "lon sign": "-"},
        {"lat": 15.1, "N/S": "S", "lon": -28.2},
        {"latd": -15, "latm": 6, "longd": -28, "longm": 12},
        {"lat_g": -15, "lat_m": 6, "lon_g": -28, "lon_m": 12},
        {"lat": -15, "a": 6, "lon": -28, "b": 12},
        {"lat": 1506.0, "ns": "S", "lon": 2812.0, "ew": "W"},
        {"lat": 15.1, "lon": 28.2, "Hemisphere": "SW"},
        {"lat": 15.1, "lon": 28.2, "N/S E/W": ["S/W", "S/E", "SE", "SW"]},
        {"hemispheres": "West, South", "lat": 15.1, "lon": 28.2},
        {"snare_x": -28.2, "snare_y": -15.1},
        {"North/South": "South", "id": 7, "lat": 15.1, "lon": -28.2},
        {"position_lat": round(-15.1 / 180 * 2**31), "position_long": round(-28.2 / 180 * 2**31)},
        {"latitudeE7": -151_000_000, "longitudeE7": -282_000_000},
        {"Position": "S15 06.000 W28 12.000"},
        {"_camp_latitude": -15.5, "_camp_longitude": -28, "x": [-28.2, -28.3, -28.4, -28.5], "y": -15.1},
        {"lat": [-15.1, -15.2, -15.3, -15.4], "lon": -28.2, "easting": [1e5, 2e5, 3e5, 4e5], "northing": 8e6},
        {"address": "12 MAIN ST\n(-15.10, -28.20)"},
    ],
)
def test_position_formats_give_same_coordinates(columns):
    assert build_game_with_columns(columns).positions[0] == pytest.approx([-28.2, -15.1])


def test_joint_hemisphere_column_signs_both_axes():
    game = build_game_with_columns({"lat": 0.1, "lon": 0.2, "hem": ["S/E", "NW", "NE", "SE"]})
    assert game.positions == pytest.approx(np.array([[0.2, -0.1], [-0.2, 0.1], [0.2, 0.1], [0.2, -0.1]]))


def test_unnamed_hemisphere_pair_requires_override():
    sites = {"name": NAMES, "lat": [15.1] * 4, "lon": [28.2] * 4, "quadrant": ["SW"] * 4, "kudu": [4, 3, 2, 1]}
    with pytest.raises(InputError, match="--column 'latitude hemisphere=quadrant'"):
        dsg.from_sites(sites, teams=1)
    assert dsg.from_sites(sites, teams=1, columns=["longitude hemisphere="]).game.positions[0].tolist() == [28.2, 15.1]
    columns = {"latitude hemisphere": "quadrant", "longitude hemisphere": "quadrant"}
    assert dsg.from_sites(sites, teams=1, columns=columns).game.positions[0].tolist() == [-28.2, -15.1]


@pytest.mark.parametrize(
    "columns",
    [
        {"snares_x": 3, "snares_y": 4},
        {"cover_x": [0.612, 0.634, 0.655, 0.661], "cover_y": [0.623, 0.641, 0.648, 0.672]},
        {"Länge": [12.55, 8.15, 4.5, 6.35], "Breite": [2.5, 3.55, 1.25, 3]},
        {"Länge": [120, 121, 122, 123], "Breite": [40, 41, 42, 43]},
    ],
)
def test_join_suffixes_and_dimensions_require_option(columns):
    with pytest.raises(InputError, match=r"may be coordinates; add --column .?longitude="):
        build_game_with_columns(columns)
    game = build_game_with_columns(columns, ["latitude="])
    assert game.positions is None and game.feature_names[:-1] == (*columns, "kudu")


@pytest.mark.parametrize(
    "columns",
    [
        {"Rechtswert": 500_000, "Hochwert": 10_000_000 - 110_530, "Zone": "36M"},
        {"Easting": 500_000, "Northing": 10_000_000 - 110_530, "UTM Zone": 36, "Hemisphere": "S"},
        {"Position": "36 M 500000 9889470"},
    ],
)
def test_utm_formats_give_same_coordinates(columns):
    assert get_site_geometry(build_game_with_columns(columns)).lonlat[0] == pytest.approx([33, -1], abs=1e-5)


@pytest.mark.parametrize(
    ("columns", "expected_error"),
    [
        ({"side": "S", "id": 7, "lat": 15.1, "lon": 28.2}, "--column 'latitude hemisphere=side'"),
        ({"lat": 15.1, "lon": 28.2, "camp lat": 15, "camp lon": 28}, "different positions; add --column longitude=lon"),
        ({"lat": [15.1, "", "", ""], "lon": [28.2, "", "", ""], "x": 28.2, "y": 15.1}, "or --column longitude=x"),
        ({"lat": 15.1, "side": "S", "lon": 28.2}, "--column 'latitude hemisphere=side'"),
        ({"lat": 15.1, "N/S": ["S", "S", "?", "S"], "lon": 28.2}, "row 4 has no hemisphere"),
    ],
)
def test_ambiguous_position_raises(columns, expected_error):
    with pytest.raises(InputError, match=expected_error):
        build_game_with_columns(columns)


def test_plain_pair_is_latitude_first():
    with pytest.warns(InputNote, match="took the first number in 'coordinates' for the latitude"):
        assert build_game_with_columns({"coordinates": "[15.10, 28.20]"}).positions[0].tolist() == [28.2, 15.1]


@pytest.mark.parametrize("text", ["2300-01-09", "1899-12-30", "2030-02-30"])
def test_single_invalid_date_raises(text):
    with pytest.raises(InputError, match=f"row 14, column 'date': cannot read '{text}'"):
        read_incidents({"date": [*DATE["date"], text], "site": [*SITE["site"], "Ash"]})


def test_messages_name_sheet_of_joined_sheets():
    workbook = openpyxl.Workbook()
    for year, rows in (("2030", [["date", "site"], ["2030-12-05", "Bay"]]), ("2031", [["2031-01-05", "Ash"]])):
        sheet = workbook.create_sheet(year)
        for row in (["date", "site"], *rows):
            sheet.append(row)
    workbook.save("finds.xlsx")
    counts, _, messages = read_incidents("finds.xlsx")
    assert np.sum(counts) == 2 and "row 2 of sheet '2030': the header again" in messages
    sheet.append(["2031-02-30", "Ash"])
    workbook.save("finds.xlsx")
    with pytest.raises(InputError, match="row 3 of sheet '2031', column 'date'"):
        read_incidents("finds.xlsx")


def test_direction_column_is_not_hemisphere():
    assert build_game_with_columns({"lat": 15.1, "lon": 28.2, "direction": ["S", "N"] * 2}).positions[0].tolist() == [
        28.2,
        15.1,
    ]


@pytest.mark.parametrize(
    ("column_name", "zones"), [("fuseau", [32, 33]), ("ZoneNumber", [9, 10]), ("EPSG", [32735, 32736])]
)
def test_mixed_utm_zones_raise(column_name, zones):
    with pytest.raises(InputError, match="several UTM zones"):
        dsg.from_sites(
            points={"easting": [814500, 185500], "northing": [8.3e6] * 2, column_name: zones}, grid=1000, teams=1
        )


@pytest.mark.parametrize("column_name", ["Shape_Area", "Shape_Leng", "SHAPE.STArea()", "OBJECTID_1", "PLZ", "Ward No"])
def test_identifier_and_gis_columns_are_not_attributes(column_name):
    assert build_game_with_columns({column_name: [11, 12, 13, 14]}).harms == {"kudu": 1}


def test_unit_row_with_unknown_units_raises():
    sites = {
        "name": ["text", "Ash", "Bay"],
        "lat": ["WGS84", 1.5, 1.6],
        "lon": ["east", 30.5, 30.6],
        "n": ["head", 1, 2],
    }
    with pytest.raises(InputError, match="row 2, column 'lon'"):
        dsg.from_sites(sites, teams=1)


@pytest.mark.parametrize(("column_name", "keys"), [("plot", ["P1", "P2", "P3", "P4"]), ("beat", [111, 112, 113, 114])])
def test_site_key_is_inferred_from_values(column_name, keys):
    assert (
        read_incidents(
            DATE | {column_name: [keys[site] for site in SITE_INDICES]}, build_game_with_columns({column_name: keys})
        )[0]
        == EXPECTED_COUNTS
    )


@pytest.mark.parametrize(
    ("event_column", "other_column"),
    [
        *(("Fecha del hecho", "Fecha de registro"), ("Funddatum", "Meldedatum"), ("today", "review_date")),
        *(("Date Occurred", "Date"), ("Date found", "Date"), ("Fecha del hecho", "Fecha"), ("occurred_at", "date")),
        *(("Tatzeit", "Anzeigedatum"), ("Local Date", "UTC Date"), ("fixtime", "Deployment date")),
    ],
)
def test_event_date_takes_priority_over_other_dates(event_column, other_column):
    assert read_incidents({other_column: shift_dates(17), event_column: shift_dates(0)} | SITE)[0] == EXPECTED_COUNTS


@pytest.mark.parametrize(
    "date_format",
    [
        *("%Y%m%d081500", "%Y:%m:%d 08:15:00", "%d%b%Y:08:15:00", "%d%m%Y", "%Y-%m-%d/%d", "%Y-%j", "%Y%j", "%Y_%m_%d"),
        *(
            "%d/%m/%Y 0815",
            "%d/%m/%Y - 08:15",
            "%d/%m/%Y à 08:15",
            "%d/%m/%Y 8:15 a. m.",
            "%d-%b-%y 08.15.00.000 AM",
            "mar. %d %b %Y",
        ),
    ],
)
def test_parse_logger_and_camera_date_formats(date_format):
    assert read_incidents({"date": [day.strftime(date_format) for day in DAYS]} | SITE)[0] == EXPECTED_COUNTS


@pytest.mark.parametrize(
    "date_formats",
    [
        *({"Year": "%Y", column_name: "%j"} for column_name in ("DOY", "Julian date", "day of year", "day")),
        {"year": "%Y.0", "month": "%m.0", "day": "%d.0"},
        {"Year": "%Y", "Date": "%d-%b"},
        {"Report date": "2030-03-20", "OCC_YEAR": "%Y", "OCC_MONTH": "%B", "OCC_DAY": "%d"},
    ],
)
def test_date_components_are_combined(date_formats):
    table = {
        column_name: [day.strftime(date_format) for day in DAYS] for column_name, date_format in date_formats.items()
    } | SITE
    assert sorted(read_logs(GAME, table, LOG).monthly_records.records.visits.days.tolist()) == DAYS


def test_iso_week_is_assigned_to_month_of_its_thursday():
    assert read_incidents({"year": [2030] * 3, "week": [1, 5, 6], "site": NAMES[:3]})[0] == [[1, 1, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize("date_format", ["%y%m%d", "%d%m%y", "20%m%d"])
def test_six_digit_days_raise(date_format):
    with pytest.raises(InputError, match="cannot read"):
        read_incidents({"date": [day.strftime(date_format) for day in DAYS]} | SITE)


@pytest.mark.parametrize(
    "column_names", [("Jan 30", "Feb 30"), ("thefts_jan_2030", "thefts_feb_2030"), ("Janv.30", "Févr.30")]
)
def test_month_columns_treat_na_as_zero(column_names):
    counts = {
        column_name: [count or "NA" for count in month]
        for column_name, month in zip(column_names, EXPECTED_COUNTS, strict=True)
    }
    assert read_incidents({"ward": NAMES} | counts)[0] == EXPECTED_COUNTS


@pytest.mark.parametrize("date_format", ["%b-%y", "X%Y%m", "Count %b-%y", "%Y-%m (n)"])
def test_short_months_parse_as_columns_and_as_rows(date_format):
    column_names = [date(2023, 12, 1).strftime(date_format), date(2024, 1, 1).strftime(date_format)]
    tables = [{"ward": NAMES} | dict(zip(column_names, EXPECTED_COUNTS, strict=True))]
    if date_format[0] == "%" and "(" not in date_format:
        tables.append({"month": column_names} | dict(zip(NAMES, np.transpose(EXPECTED_COUNTS).tolist(), strict=True)))
    for table in tables:
        months = read_logs(GAME, None, table).monthly_records
        assert (months.records.incident_counts.tolist(), str(months.next_month)) == (EXPECTED_COUNTS, "2024-02")


def test_month_columns_roll_over_to_next_year():
    months = read_logs(
        GAME, None, {"ward": NAMES, "year": ["2029/30"] * 4, "Dec": EXPECTED_COUNTS[0], "Jan": EXPECTED_COUNTS[1]}
    ).monthly_records
    assert (months.records.incident_counts.tolist(), str(months.next_month)) == (EXPECTED_COUNTS, "2030-02")


@pytest.mark.parametrize(
    ("column_names", "expected_error"),
    [
        ({"year": "2029/30", "Jan": 1, "Feb": 2}, "'2029/30' is not one year"),
        ({"year": "2029", "Dec": 1, "Jan": 2}, "'2029' is not a fiscal year"),
        ({"Jan": 1, "Feb": 2}, "the month columns have no year"),
        ({"Jan 2030 count": 1, "Jan 2030 rate": 0.5, "Feb 2030 count": 2}, "'Jan 2030 rate' are of the same period"),
        ({"01-24": 1, "01-25": 2, "01-26": 3}, "no column 'date'"),
    ],
)
def test_ambiguous_month_columns_raise(column_names, expected_error):
    with pytest.raises(InputError, match=expected_error):
        read_incidents({"ward": NAMES} | {column_name: [cell] * 4 for column_name, cell in column_names.items()})


def test_row_labeled_all_is_total_only_if_sum_matches():
    table = {"ward": [*NAMES, "All wards"], "2030-01": [*EXPECTED_COUNTS[0], 6], "2030-02": [*EXPECTED_COUNTS[1], 6]}
    assert read_incidents(table)[0] == EXPECTED_COUNTS
    kinds = {"kind": ["theft"] * 4 + ["all other"], "ward": [*NAMES, "Ash"], "2030-01": [*EXPECTED_COUNTS[0], 4]}
    assert np.sum(read_incidents(table | kinds)[0]) == 22


@pytest.mark.parametrize(
    "last",
    [("(12 rows affected)", ""), ("2030-02-28", "Total")],
)
def test_invalid_last_row_is_dropped(last):
    counts, _, messages = read_incidents(
        {column_name: [*cells, cell] for (column_name, cells), cell in zip(LOG.items(), last, strict=True)}
    )
    assert counts == EXPECTED_COUNTS and "used 12 of 13 rows" in messages


@pytest.mark.parametrize(("game_format", "log_format"), [("{}", "{:03}"), ("{:02}", "{}"), ("{:02}", "{}.0")])
def test_numeric_site_names_ignore_zero_padding(game_format, log_format):
    game = build_game_with_columns({"name": [game_format.format(index) for index in range(4)]})
    assert (
        read_incidents(DATE | {"district": [log_format.format(site) for site in SITE_INDICES]}, game)[0]
        == EXPECTED_COUNTS
    )


def test_merged_count_is_counted_once():
    workbook = openpyxl.Workbook()
    for row in (["date", "site", "species", "snares"], ["2030-01-05", "Bay", "kudu", 3], [None, None, "eland"]):
        workbook.active.append(row)
    for column in "ABD":
        workbook.active.merge_cells(f"{column}2:{column}3")
    workbook.save("finds.xlsx")
    assert read_incidents("finds.xlsx")[0] == [[0, 3, 0, 0]]


@pytest.mark.parametrize("status", ["Cancelled", "Duplicate"])
def test_rejected_status_requires_flag_option(status):
    visits = LOG | {"Status": ["Done", status] * 6}
    with pytest.raises(dsg.InputError, match=r"--column patrols\.flag=Status"):
        read_logs(GAME, visits, LOG)
    assert read_logs(GAME, visits, LOG, columns={"patrols.flag": ""}).row_statistics["patrols"].used_mask.all()
    assert read_logs(GAME, LOG, visits, where={"Status": ["Done"]}).row_statistics["incidents"].used_mask.sum() == 6
    assert (
        read_logs(GAME, visits, LOG, columns={"patrols.flag": "Status"}).row_statistics["patrols"].used_mask.sum() == 6
    )


def test_rows_with_same_report_number_are_one_incident():
    table = duplicate_rows(DATE | POSITION | {"Report Number": list(range(700, 712))}, 2) | {
        "Offense ID": list(range(15))
    }
    table["latitude"] = (table["latitude"] + np.linspace(0, 0.002, 15)).tolist()
    assert read_incidents(table)[0] == EXPECTED_COUNTS
    assert count_points(table) == 12


@pytest.mark.parametrize(
    "extra_columns", [{"case no": [0] * 12}, {"id": SITE_INDICES}, {"Mission ID": list(range(12))}]
)
def test_non_incident_identifiers_do_not_merge_rows(extra_columns):
    assert np.sum(read_incidents(duplicate_rows(LOG | extra_columns, 2))[0]) == 15


@pytest.mark.parametrize("column_name", ["flagged for follow-up", "GPS"])
def test_unrelated_boolean_column_keeps_rows(column_name):
    assert read_incidents(DATE | POSITION | {column_name: ["yes", "no"] * 6})[0] == EXPECTED_COUNTS


@pytest.mark.parametrize(
    ("column_name", "values"),
    [("Flagged", ["no", "yes"]), ("is_flagged", [0, 1]), ("suspect", ["no", "yes"]), ("Status", ["OK", "Failed"])],
)
def test_ambiguous_flag_raises_until_option_resolves_it(column_name, values):
    table = duplicate_rows(DATE | POSITION, 2) | {column_name: duplicate_rows(DATE, 2, flag=values)["flag"]}
    with pytest.raises(dsg.InputError, match=f"3 of 15 rows .* --column incidents.flag={column_name} .* --where"):
        read_incidents(table)
    assert np.sum(read_incidents(table, columns={"incidents.flag": ""})[0]) == 15
    assert read_incidents(table, columns={"incidents.flag": column_name})[0] == EXPECTED_COUNTS
    with pytest.raises(dsg.InputError, match=f"--column flag={column_name}"):
        assert count_points(table) == 15


@pytest.mark.parametrize(
    "flag",
    [
        {"use": ["yes", "no"]},
        {"Keep": [1, 0]},
        {"GPS_flagged": ["", "yes"]},
        {"gps_status": ["A", "V"]},
        {"visible": ["VRAI", "FAUX"]},
    ],
)
def test_unambiguous_flag_drops_rows(flag):
    counts, columns, messages = read_incidents(table := duplicate_rows(DATE | POSITION, 2, **flag))
    assert counts == EXPECTED_COUNTS and f"by {columns['flag']!r}" in messages and count_points(table) == 12


def test_land_use_column_is_not_flag():
    assert read_incidents(DATE | POSITION | {"use": ["grazing", "none", "no"] * 4})[0] == EXPECTED_COUNTS


def test_incident_column_requires_id_option_only_if_it_holds_case_numbers():
    table = duplicate_rows(DATE | POSITION | {"Incident": list(range(700, 712))}, 2)
    with pytest.raises(InputError, match="--column id=Incident"):
        count_points(table)
    assert (count_points(table, columns=["id=Incident"]), count_points(table, columns=["id="])) == (12, 15)
    for kinds in (["theft", "snare", "fire"], [101, 102, 103]):
        assert count_points(duplicate_rows(DATE | POSITION | {"Incident": kinds * 4}, 2)) == 15


@pytest.mark.parametrize("column_name", ["Distance", "cumulative distance", "Nights"])
def test_gps_fix_counts_as_visit_regardless_of_distance(column_name):
    assert read_logs(GAME, DATE | POSITION | {column_name: [0, 40] * 6}, LOG).row_statistics["patrols"].used_mask.all()


def test_ambiguous_number_names_the_command_with_a_decimal_option():
    with pytest.raises(InputError, match="--decimal"):
        build_game_with_columns({"snares": "1,500"})
    with pytest.raises(InputError, match=r"could be 1\.500 or 1500; retype it as one of these \(`dsg new` also"):
        read_incidents(LOG, patrols={"month": ["2030-01"], "site": ["Ash"], "km": ["1,500"]})


def test_geojson_with_leading_comment_raises(tmp_path):
    (path := tmp_path / "a.geojson").write_text('// exported\n{\n"type": "Point",\n"coordinates": [28.1, -15.2]\n}')
    with pytest.raises(InputError, match="other text before the GeoJSON"):
        dsg.from_sites(path, teams=1)
