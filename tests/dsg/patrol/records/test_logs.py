"""Tests of reading patrol and incident logs and aggregating them by month."""

from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dsg.io.geo.site_geometry import from_coverage
from dsg.patrol.records.logs import read_logs
from scenarios.errors import InputError, InputNote

pytestmark = pytest.mark.filterwarnings("ignore::scenarios.errors.InputNote")

SITES = ("Ridge", "Marsh", "Gorge")
POSITIONS = np.array([[23.0, -19.0], [23.01, -19.0], [23.0, -19.01]])
GAME = from_coverage(1, [[-3, -2, -1], [1, 1, 1]], [[3, 2, 1], [0, 0, 0]], sites=SITES, positions=POSITIONS).game

# In April, 20 days at the Ridge and 10 at the Marsh. In May, all 31 at the Marsh.
VISITS = [(date(2023, 4, day), int(day > 20)) for day in range(1, 31)] + [(date(2023, 5, d), 1) for d in range(1, 32)]
INCIDENTS = [(date(2023, 4, 2), 0), (date(2023, 4, 2), 0), (date(2023, 4, 25), 1), (date(2023, 5, 14), 1)]
COVERAGE = [[2 / 3, 1 / 3, 0], [0, 1, 0]]
COUNTS = [[2, 1, 0], [0, 1, 0]]


def make_log(entries):
    return {"date": [str(day) for day, _ in entries], "site": [SITES[site] for _, site in entries]}


def write_lines(name, *lines):
    Path(name).write_text("\n".join(lines), "utf-8")
    return name


def assert_expected_records(logs):
    np.testing.assert_allclose(logs.monthly_records.records.coverage, COVERAGE)
    assert logs.monthly_records.records.incident_counts.tolist() == COUNTS
    assert (logs.monthly_records.detection_source.found_by, str(logs.monthly_records.next_month)) == (
        "patrols",
        "2023-06",
    )


def test_coverage_is_fraction_of_days_and_identical_incidents_are_kept():
    with pytest.warns(InputNote) as notes:
        assert_expected_records(read_logs(GAME, make_log(VISITS + VISITS[:9]), make_log(INCIDENTS)))
    assert "used 4 of 4 rows" in str(notes[1].message) and "4 of 4 incidents fall on a day" in str(notes[2].message)


def test_waypoint_export_serves_as_both_logs():
    def format_row(day, site, waypoint, observation, member):
        east, north = (0, 0) if site is None else POSITIONS[site] + 0.003
        return f'P{day:%j},"Apr 01, 2023",{waypoint},"{day:%b %d, %Y}",{east},{north},{observation},{member}'

    rows = [format_row(day, site, 1, "", "Ana") for day, site in VISITS] + [
        format_row(date(2023, 4, 3), None, 9, "Snare", "Ana")
    ]
    rows += [
        format_row(day, site, k, "Snare", member)
        for k, (day, site) in enumerate(INCIDENTS, 2)
        for member in ("Ana", "Ben")
    ]
    rows += [format_row(date(2023, 4, 5), 0, 2, "Elephant", "Ana"), 'P1,,1,"Apr 06, 2023",25,-17,,Ana']
    header = "Patrol ID,Patrol Start Date,Waypoint ID,Waypoint Date,X,Y,Observation Category 1,Member"
    path = write_lines("smart.csv", header, *rows)
    logs = read_logs(GAME, path, path, where={"observation category 1": ["snare"]})
    assert_expected_records(logs)
    assert logs.row_statistics["patrols"].to_document()["left_out"] == {
        "far outside the sites": 1,
        "with a lost fix at (0, 0)": 1,
    }
    assert logs.row_statistics["incidents"].to_document()["left_out"]["repeating an incident for another ranger"] == 4
    with pytest.raises(InputError, match="--where COLUMN=VALUE"):
        read_logs(GAME, path, path)
    with pytest.raises(InputError, match="did you mean 'Snare'"):
        read_logs(GAME, path, path, where={"Observation Category 1": ["Snares"]})


def test_incidents_without_id_are_deduplicated_by_observer():
    assert_expected_records(
        read_logs(GAME, make_log(VISITS), make_log(INCIDENTS * 2) | {"ranger": ["Ana"] * 4 + ["Ben"] * 4})
    )


def test_event_export_with_utc_offset_in_column_name_is_read():
    rows = [
        f"Snare,{k},Ranger {k},{day} 23:50,{POSITIONS[site][1]},{POSITIONS[site][0]}"
        for k, (day, site) in enumerate(INCIDENTS)
    ]
    header = "Report_Type,Report_Id,Reported_By,Reported_At_(GMT+2:0),Latitude,Longitude"
    path = write_lines("events.csv", header, *rows, "Fire,9,Ana,2023-04-03 10:00,,")
    assert_expected_records(read_logs(GAME, make_log(VISITS), path, where={"Report_Type": ["Snare"]}))


def test_projected_positions_require_compatible_game():
    positions = np.array([[500_000.0, 7_900_000], [501_000, 7_900_000], [500_000, 7_899_000]])
    east, north = (positions[[site for _, site in INCIDENTS]] + 400).T
    incidents = {"date": make_log(INCIDENTS)["date"], "X": east, "Y": north}
    projected = replace(GAME, positions=positions, degrees=False)
    assert_expected_records(read_logs(projected, make_log(VISITS), incidents))
    with pytest.raises(InputError, match="in metres, and the game's are in degrees"):
        read_logs(GAME, make_log(VISITS), incidents)
    with pytest.raises(InputError, match="swapped"):
        read_logs(projected, make_log(VISITS), incidents | {"X": north, "Y": east})
    with pytest.raises(InputError, match="the game has none"):
        read_logs(replace(GAME, positions=None), make_log(VISITS), incidents)


def test_workbook_sheets_are_selected_by_log_name():
    workbook = openpyxl.Workbook()
    for sheet_name, entries in (("Incidents", INCIDENTS), ("Patrols", VISITS)):
        sheet = workbook.create_sheet(sheet_name)
        sheet.append(["Date", "Block"])
        for day, site in entries:
            sheet.append([datetime(day.year, day.month, day.day, 9), SITES[site].upper()])
    workbook.save("logs.xlsx")
    assert_expected_records(read_logs(GAME, "logs.xlsx", "logs.xlsx"))
    assert_expected_records(read_logs(GAME, "logs.xlsx#Patrols", "logs.xlsx#Incidents"))


def test_dataframes_and_date_part_columns_are_read():
    visits = pd.DataFrame(make_log(VISITS))
    visits["date"] = pd.to_datetime(visits["date"]).dt.tz_localize("Pacific/Auckland")
    incidents = [(day.day, f"{day:%B}", day.year, SITES[site]) for day, site in INCIDENTS]
    assert_expected_records(read_logs(GAME, visits, pd.DataFrame(incidents, columns=["Day", "Month", "Year", "Site"])))


@pytest.mark.parametrize(
    "lines",
    [
        ("month,site,patrol_km,snares", "2023-04,Ridge,40,2", "2023-04,Marsh,20,1", "2023-05,Marsh,9,1"),
        ("date,site,patrol days,finds", "2023-04-01,Ridge,20,2", "2023-04-01,Marsh,10,1", "2023-05-01,Marsh,31,1"),
        ("month,site,effort,finds", "2023-04,Ridge,4 km,2 snares", "2023-04,Marsh,2km,1 snare", "2023-05,Marsh,9 km,1"),
        ("month,site,hours,poaching", "Apr-23,Ridge,4,2", "Apr-23,Marsh,2,1", "May-23,Marsh,3,1", "May-23,Gorge,0,"),
    ],
)
def test_monthly_aggregates_are_read(lines):
    with pytest.warns(InputNote, match="summed by period, so coverage is"):
        assert_expected_records(read_logs(GAME, write_lines("sums.csv", *lines), "sums.csv"))


def test_daily_effort_only_excludes_zero_rows():
    visits = make_log([*VISITS, (date(2023, 4, 9), 2)]) | {"km": [3.5, "n/a", "", *range(1, 59), 0]}
    assert_expected_records(read_logs(GAME, visits, make_log(INCIDENTS)))


def test_crosstab_with_site_columns_is_read():
    effort = write_lines("effort.csv", "month,Ridge,Marsh,Gorge", "2023-04,40,20,", "2023-05,0,9,0")
    counts = write_lines("counts.csv", "month,Marsh,Ridge", "2023-04,1,2", "2023-05,1,0")
    assert_expected_records(read_logs(GAME, effort, counts))


def test_partial_months_use_logged_days():
    monthly_records = read_logs(GAME, make_log(VISITS[10:40]), make_log(INCIDENTS)).monthly_records
    assert monthly_records.records.incident_counts.tolist() == [[0, 1, 0], [0, 0, 0]]
    np.testing.assert_allclose(monthly_records.records.coverage, [[0.5, 0.5, 0], [0, 1, 0]])
    weekly = read_logs(GAME, make_log(VISITS[3::7]), make_log([])).monthly_records
    np.testing.assert_allclose(weekly.records.coverage, [[3 / 30, 1 / 30, 0], [0, 5 / 31, 0]])


def test_quarterly_log_with_gap_is_aggregated():
    sums = {"year": [2023] * 3, "quarter": [2, 2, 4], "site": ["Ridge", "Marsh", "Marsh"], "km": [4, 2, 5]}
    incidents = make_log([*INCIDENTS, (date(2023, 8, 1), 0), (date(2023, 12, 31), 1)])
    monthly_records = read_logs(GAME, sums, incidents).monthly_records
    np.testing.assert_allclose(monthly_records.records.coverage, COVERAGE)
    assert (
        monthly_records.records.incident_counts.tolist() == [[2, 2, 0], [0, 1, 0]]
        and str(monthly_records.next_month) == "2024-01"
    )


def test_mistyped_year_does_not_change_periods():
    with pytest.raises(InputError, match="row 63: dated far from the rest"):
        read_logs(GAME, make_log([*VISITS, (date(2024, 5, 3), 0)]), make_log(INCIDENTS))
    logs = read_logs(GAME, make_log(VISITS), make_log([*INCIDENTS, (date(2032, 4, 2), 0)]))
    assert_expected_records(logs)
    assert "(row 6)" in logs.row_statistics["incidents"].format_summary()


def test_detection_source_is_inferred():
    rng = np.random.default_rng(0)
    uniform_incidents = [
        (VISITS[k][0], site) for k, site in zip(rng.integers(61, size=90), rng.integers(3, size=90), strict=True)
    ]
    monthly_records = read_logs(GAME, make_log(VISITS), make_log(uniform_incidents)).monthly_records
    assert monthly_records.detection_source.found_by == "anyone" and monthly_records.records.recording_odds_ratio == 1
    assert (
        "may be wrong"
        in read_logs(
            GAME, make_log(VISITS), make_log(uniform_incidents), found_by="patrols"
        ).monthly_records.detection_source.warning
    )
    # In April the patrols find four more on each of their days, where anyone finds one at every site.
    mixed = [(day, site) for day, _ in VISITS[:30] for site in range(3)] + VISITS[:30] * 4
    assert 2 < read_logs(GAME, make_log(VISITS), make_log(mixed)).monthly_records.detection_source.odds_ratio <= 5


def test_monthly_incidents_are_read_without_patrol_log():
    crimes = {"month": ["2023-04", "2023-04", "2023-06"], "street_id": [7, 7, 9], "location": ["High St"] * 3}
    monthly_records = read_logs(GAME, None, crimes | {"lat": [-19.0] * 3, "lon": [23.0, 23.0, 23.01]}).monthly_records
    assert (
        monthly_records.records.incident_counts.tolist() == [[2, 0, 0], [0, 1, 0]]
        and str(monthly_records.next_month) == "2023-07"
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (("date,site", "2023-04-02,Ridge", "2023-04-03,Marhs"), "row 3: unknown site 'Marhs'; did you mean 'Marsh'"),
        (("date,site", "2023-04-02,Ridge", "2023-04-31,Marsh"), "row 3, column 'date': cannot read '2023-04-31'"),
        (("date,site", "02/04/2023,Ridge"), "--dates dmy"),
        (("date,site", "2019-04-02,Ridge"), "do not overlap"),
        (("date,site,snares", "2023-04-02,Ridge,-1"), "row 2, column 'snares': an amount cannot be negative"),
        (("date,site,snares", "2023-04-02,Ridge,1 line", "2023-04-02,Ridge,2 wires"), "mixes the units line, wire"),
        (("date,remark", "2023-04-02,none"), "no column 'site'"),
        (("month,site,a,b", "2023-04,Ridge,1,2"), "'a', 'b' could each be the count"),
    ],
)
def test_invalid_or_ambiguous_log_raises(lines, message):
    with pytest.raises(InputError, match=message):
        read_logs(GAME, make_log(VISITS), write_lines("finds.csv", *lines))
