"""Tests of column resolution, deduplication and row filtering on exports from parks, forms, loggers and police."""

import json
import warnings
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

import dsg
from dsg.cli.main import main
from dsg.patrol.records.logs import read_logs
from scenarios.errors import InputError, InputNote

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

NAMES = ["Ash", "Bay", "Cove", "Dune"]
EAST = [30.0, 30.05, 30.0, 30.05]
NORTH = [-2.0, -2.0, -2.05, -2.05]
SITES = {"name": NAMES, "lon": EAST, "lat": NORTH, "kudu": [4, 3, 2, 1], "plot_id": [811, 812, 813, 814]}
SITE_INDICES = [0, 1, 1, 2, 1, 3, 1, 0, 2, 1, 1, 0]
DAYS = [date(2030, 1, 3) + timedelta(5 * k) for k in range(12)]
EXPECTED_COUNTS = [[1, 3, 1, 1], [2, 3, 1, 0]]
DATE = {"date": list(map(str, DAYS))}
SITE = {"site": [NAMES[site] for site in SITE_INDICES]}
POSITION = {
    "latitude": [NORTH[site] + 0.001 for site in SITE_INDICES],
    "longitude": [EAST[site] for site in SITE_INDICES],
}
LOG = DATE | SITE


def make_game(sites):
    with warnings.catch_warnings(action="ignore"):
        return dsg.from_sites(sites, teams=1, harm="kudu").game


GAME = make_game(SITES)
NUMBERED_GAME = make_game({"cell": [1, 2, 3, 4], "lon": EAST, "lat": NORTH, "kudu": [4, 3, 2, 1]})


def shift_dates(days):
    return [str(day + timedelta(days)) for day in DAYS]


def read_incidents(incidents, game=GAME, patrols=None, **options):
    """Return the incident counts by month and site, the resolved column names and the text of the input notes."""
    with warnings.catch_warnings(record=True, action="always") as notes:
        logs = read_logs(game, patrols, incidents, **options)
    note_text = "\n".join(str(note.message) for note in notes)
    return (
        logs.monthly_records.records.incident_counts.tolist(),
        logs.row_statistics["incidents"].to_document()["columns"],
        note_text,
    )


def test_end_date_column_is_not_reported_as_an_unused_alternative():
    patrols = {"start date": shift_dates(-1), "end date": shift_dates(1)} | SITE
    counts, _, note_text = read_incidents(LOG, patrols=patrols)
    assert counts == EXPECTED_COUNTS and "12 of 12 incidents" in note_text and "end date" not in note_text


def duplicate_rows(table, copy_count, **differing):
    """Repeat the first three rows `copy_count` times. Each keyword adds a column with one value per copy."""
    rows = [(row, copy) for row in range(12) for copy in range(copy_count if row < 3 else 1)]
    copies = {
        column_name.replace("_", " "): [values[copy] for _, copy in rows] for column_name, values in differing.items()
    }
    return {column_name: [cells[row] for row, _ in rows] for column_name, cells in table.items()} | copies


def write_csv(name, table):
    lines = [list(table), *zip(*table.values(), strict=True)]
    Path(name).write_text("\n".join(",".join(map(str, line)) for line in lines))
    return name


@pytest.mark.parametrize(
    ("expected_column", "other_column"),
    [
        *(("today", "SubmissionDate"), ("start", "_submission_time"), ("DATE OCC", "Date Rptd")),
        *(("observed_on", "created_at"), ("Date of patrol", "Timestamp"), ("When was it found?", "today")),
        *(("acquired", "import date"), ("Created Date", "Closed Date"), ("CMPLNT_FR_DT", "RPT_DT")),
    ],
)
def test_event_date_is_preferred_and_alternative_is_reported(expected_column, other_column):
    counts, columns, note_text = read_incidents({other_column: shift_dates(17), expected_column: shift_dates(0)} | SITE)
    assert (counts, columns["date"]) == (EXPECTED_COUNTS, expected_column)
    assert repr(other_column) in note_text and "--column" in note_text


def test_redundant_date_parts_emit_no_warning():
    parts = {"year": [2030] * 12, "month": [f"{day:%Y-%m}" for day in DAYS], "time": ["08:15"] * 12}
    assert "--column" not in read_incidents(LOG | parts)[2]


def test_filtered_rows_do_not_affect_column_resolution():
    events = {"kind": ["snare"] * 12, "Date": [""] * 12, "Reported_At": shift_dates(0), "Traps": [""] * 12} | POSITION
    others = {
        "kind": "fire",
        "Date": "2029-05-01",
        "Reported_At": "2030-01-09",
        "Traps": 9,
        "latitude": "",
        "longitude": "",
    }
    events = {column_name: cells + [others[column_name]] * 20 for column_name, cells in events.items()}
    assert read_incidents(events, where={"kind": ["snare"]})[0] == EXPECTED_COUNTS


@pytest.mark.parametrize(
    ("table", "role", "expected_column", "other_column"),
    [
        (SITE | {"date A": shift_dates(40), "date B": shift_dates(0)}, "date", "date B", "date A"),
        (DATE | {"one": SITE["site"][::-1], "other": SITE["site"]}, "site", "other", "one"),
        (LOG | {"snares seen": [3] * 12, "snares cut": [1] * 12}, "count", "snares cut", "snares seen"),
    ],
)
def test_ambiguous_columns_raise_unless_overridden(table, role, expected_column, other_column):
    with pytest.raises(
        InputError,
        match=f"'{other_column}', '{expected_column}' could each be the {role}.*incidents.{role}={expected_column}",
    ):
        read_incidents(table)
    assert (
        read_incidents(table, columns={role: expected_column})[0]
        == read_incidents(table, columns=[f"incidents.{role}={expected_column}"])[0]
        == EXPECTED_COUNTS
    )


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (SITE | {"n": [1] * 12}, None, "no column 'date' .--column incidents.date=COLUMN"),
        (DATE | {"remark": ["none"] * 12}, None, "no column 'site' .--column incidents.site=COLUMN.*latitude=COLUMN"),
        (LOG, {"date": "dat"}, "--column date: unknown column 'dat'; did you mean 'date'"),
        (LOG, {"incidents.count": "n"}, "--column count: unknown column 'n'"),
        (LOG, {"dates": "date"}, "unknown role in --column 'dates'; did you mean 'date'"),
        (LOG, {"incident.date": "date"}, "did you mean 'incidents'"),
        (LOG, ["date"], "--column takes ROLE=COLUMN"),
        (LOG, {"date": ""}, "no column 'date'"),
        (LOG | {"count": ["1e20"] + [1] * 11}, None, "row 2, column 'count': '1e20' is too large"),
    ],
)
def test_column_errors_suggest_correction(table, columns, message):
    with pytest.raises(InputError, match=message):
        read_incidents(table, columns=columns)


def test_column_overrides_apply_to_one_or_both_logs():
    table = {
        "b": POSITION["longitude"],
        "a": POSITION["latitude"],
        "date": shift_dates(300),
        "on": shift_dates(0),
        "count": [7] * 12,
    }
    chosen = {"latitude": "a", "longitude": "b", "incidents.date": "#4", "count": ""}
    assert read_incidents(table, patrols=LOG, columns=chosen)[:2] == (
        EXPECTED_COUNTS,
        {"date": "on", "longitude": "b", "latitude": "a"},
    )


@pytest.mark.parametrize(
    "location_columns",
    [
        {"neighbourhood": SITE["site"], "location": ["High St"] * 12},
        {"plot_id": [811 + site for site in SITE_INDICES], "area": [3] * 12},
        {"visited": [f"{811 + site}.0" for site in SITE_INDICES]},
        {"_Where?_latitude": POSITION["latitude"], "_Where?_longitude": POSITION["longitude"]},
        {"end lat": [-2.0] * 12, "end lon": [30.0] * 12}
        | {f"start {column_name}": POSITION[column_name] for column_name in POSITION},
        {"where": [f"POINT ({EAST[site]} {NORTH[site]})" for site in SITE_INDICES]},
    ],
)
def test_site_column_is_inferred_from_values(location_columns):
    assert read_incidents(DATE | location_columns)[0] == EXPECTED_COUNTS


def test_name_and_position_mismatch_requires_option():
    table = DATE | POSITION | {"Beat": [4] * 12}
    with pytest.raises(InputError, match="'Beat' and the positions disagree on the site in 11 of 12 rows"):
        read_incidents(table, NUMBERED_GAME)
    assert read_incidents(table, NUMBERED_GAME, columns={"site": ""})[0] == EXPECTED_COUNTS
    assert read_incidents(table, NUMBERED_GAME, columns={"site": "Beat"})[0] == [[0, 0, 0, 6]] * 2
    counts, _, note_text = read_incidents(DATE | POSITION | {"site": ["Dune", *SITE["site"][1:]]})
    assert counts[0] == [0, 3, 1, 2] and "in 1 of 12 rows, such as row 2" in note_text


def test_numeric_site_column_is_matched_by_name():
    numbers = {"district": [1 + k % 4 for k in range(12)], "cell": [site + 1 for site in SITE_INDICES]}
    assert read_incidents(DATE | numbers, replace(NUMBERED_GAME, positions=None))[0] == EXPECTED_COUNTS


@pytest.mark.parametrize(
    ("counts", "where", "multiplier"),
    [
        ({"elephant count": 11}, None, 1),
        ({"Size of the poaching group": 5, "Arrests": 0}, None, 1),
        ({"camera traps": 4, "past incidents": 2}, None, 1),
        ({"case no": None}, None, 1),
        ({"Snares found": 2, "Snares removed": 1}, None, 2),
        ({"count": "1,200"}, None, 1200),
        ({"Quantity": 9, "snares": 2}, None, 2),
        ({"Quantity (kg)": 12}, None, 1),
        ({"seizures": 2}, "", 2),
        ({"Count": 4, "distance to snares": 70}, None, 4),
    ],
)
def test_only_incident_count_columns_weight_rows(counts, where, multiplier):
    table = {column_name: list(range(5000, 5012)) if n is None else [n] * 12 for column_name, n in counts.items()}
    kinds = {} if where == "" else {"kind": ["Snare"] * 12}
    found, _, note_text = read_incidents(LOG | table | kinds, where={"kind": [where]} if where else None)
    assert found == (multiplier * np.array(EXPECTED_COUNTS)).tolist()
    assert "case no" not in note_text and (multiplier == 1 or "they count" in note_text)


@pytest.mark.parametrize("column_name", ["INCIDENT_KEY", "Case #", "report id"])
def test_rows_with_same_incident_id_are_merged(column_name):
    table = duplicate_rows(DATE | POSITION | {column_name: list(range(900, 912))}, 3, victim=["a", "b", "c"])
    counts, columns, note_text = read_incidents(table | {"objectid": list(range(18))})
    assert (counts, columns["id"]) == (
        EXPECTED_COUNTS,
        column_name,
    ) and f"6 repeating an incident's number (by {column_name!r})" in note_text


@pytest.mark.parametrize("column_name", ["folio", "dc_key", "Docket"])
def test_possible_id_column_requires_option(column_name):
    table = duplicate_rows(LOG | {column_name: [f"F-{k}" for k in range(12)]}, 2)
    with pytest.raises(InputError, match=f"add --column incidents.id={column_name}"):
        read_incidents(table)
    assert read_incidents(table, columns={"id": column_name})[0] == EXPECTED_COUNTS
    assert np.sum(read_incidents(table, columns={"id": ""})[0]) == 15


def test_quantity_column_requires_option():
    table = LOG | {"Quantity": [2] * 12}
    with pytest.raises(InputError, match="'Quantity' may be a count or a weight"):
        read_incidents(table)
    assert [np.sum(read_incidents(table, columns={"count": name})[0]) for name in ("Quantity", "")] == [24, 12]


def test_several_count_columns_require_option():
    table = LOG | {"snares": [2] * 12, "carcasses": [1] * 12}
    with pytest.raises(InputError, match=r"--column incidents\.count=snares\+carcasses"):
        read_incidents(table)
    assert np.sum(read_incidents(table, columns={"count": "snares+carcasses"})[0]) == 36


def test_id_deduplication_applies_to_jittered_positions_and_point_data():
    table = duplicate_rows(DATE | POSITION | {"crime id": [f"c{k}" for k in range(9)] + [""] * 3}, 3)
    table["latitude"] = (table["latitude"] + np.linspace(0, 0.002, 18)).tolist()
    assert read_incidents(table)[0] == EXPECTED_COUNTS
    assert dsg.from_sites(points=table, grid="1km", teams=1).game.features[0, :, 0].sum() == 12


@pytest.mark.parametrize(
    ("table", "is_merged"),
    [
        (duplicate_rows(LOG, 2, Ranger=["Ana", "Ben"], radio=[3, 4]), True),
        (duplicate_rows(LOG | {"Waypoint ID": [1] * 12}, 2, Member=["Ana", "Ben"]), True),
        (duplicate_rows(LOG, 2, Officer_assessed_age=["young", "old"]), False),
        (duplicate_rows(LOG, 2, rangers=[3, 4]), False),
        (duplicate_rows(LOG | {"Waypoint ID": [1] * 12}, 2, Type_of_trap=["wire", "rope"]), False),
        (duplicate_rows(LOG | {"event id": list(range(12)), "count": [1] * 12}, 2, kind=["wire", "rope"]), False),
        (duplicate_rows(LOG | {"Waypoint ID": [1] * 12, "count": [1] * 12}, 2, Age_of_sign=["old", "new"]), False),
        (duplicate_rows(LOG | {"case no": list(range(12)), "count": [1] * 12}, 2, offence=["theft", "assault"]), True),
        (
            duplicate_rows(LOG | {"case no": list(range(12)), "count": [1] * 12}, 2, RowID=[1, 2], weapon=["a", "b"]),
            True,
        ),
        (duplicate_rows(LOG, 2, Agent=["Awa", "Koffi"]), True),
        (duplicate_rows(LOG | {"Patrol ID": list(range(12))}, 2), False),
        (duplicate_rows(LOG, 2, incident_no=[1, 2]), False),
    ],
)
def test_rows_are_merged_only_by_id_or_observer(table, is_merged):
    assert np.sum(read_incidents(table)[0]) == (12 if is_merged else 15)


@pytest.mark.parametrize(
    ("column_name", "valid_value", "flagged_value"),
    [
        ("visible", "TRUE", "FALSE"),
        ("algorithm-marked-outlier", "", "true"),
        ("FixType", "3D", "No Fix"),
        ("fix", 3, 0),
        ("remark", "", "no fix"),
        ("gps:fix-type", 3, 1),
        ("Fix type", 1, 0),
        ("argos:lc", 0, "Z"),
        ("gps:validity-code", 1, 0),
        ("exclusion flags", 0, 2),
    ],
)
def test_flagged_fixes_are_excluded_from_logs_and_point_data(column_name, valid_value, flagged_value):
    table = duplicate_rows(DATE | POSITION, 2, **{column_name: [valid_value, flagged_value]})
    counts, _, note_text = read_incidents(table)
    assert counts == EXPECTED_COUNTS and f"by {column_name!r}" in note_text
    with pytest.warns(InputNote, match=f"flagged in {column_name!r}.*3 of 15"):
        assert dsg.from_sites(points=table, grid="1km", teams=1).game.features[0, :, 0].sum() == 12


@pytest.mark.parametrize(
    "table", [{"outlier score": [0, 2, 3] * 4}, {"LC": ["X", "Y", "Z"] * 4}, {"fix type": [1, 1, 2] * 4}]
)
def test_non_rejection_codes_exclude_no_rows(table):
    assert read_incidents(DATE | POSITION | table)[0] == EXPECTED_COUNTS


@pytest.mark.parametrize("code", [9999, 99])
def test_no_data_code_in_counts_raises(code):
    with pytest.raises(dsg.InputError, match=f"row 13, column 'count': {code} looks like a code for missing data"):
        read_incidents(LOG | {"count": [2] * 11 + [code]})
    assert np.sum(read_incidents(LOG | {"count": [2] * 11 + [code + 1]})[0]) == 23 + code


@pytest.mark.parametrize("layout", ["{0.day}/{0.month}/{1} 14:30", "{1}-{0:%m-%d}", "{0:%d %b} {1}"])
def test_buddhist_era_years_are_converted(layout):
    counts, columns, note_text = read_incidents({"วันที่": [layout.format(day, day.year + 543) for day in DAYS]} | SITE)
    assert (counts, columns["date"]) == (EXPECTED_COUNTS, "วันที่") and "Buddhist era" in note_text


def test_sighting_distance_is_not_read_as_effort():
    visits = LOG | {"Direction": [""] * 12, "Distance": [0, 40] * 6}
    assert read_logs(GAME, visits, LOG).row_statistics["patrols"].used_mask.all()
    assert read_logs(GAME, LOG | {"km": [0, 4] * 6}, LOG).row_statistics["patrols"].used_mask.sum() == 6


@pytest.mark.parametrize(
    "header",
    [
        "site,203001,203002",
        "ward,Jan-30,Feb-30",
        "ward,X2030.01,X2030.02",
        ",2030-01-01,2030-02-01",
        "area,January 2030,February 2030",
    ],
)
def test_crosstab_with_period_columns_is_read(header):
    rows = [f"{name},{a},{b or ''},{a + b}" for name, a, b in zip(NAMES, *EXPECTED_COUNTS, strict=True)]
    Path("c.csv").write_text("\n".join(["Thefts by month", f"{header},Total", *rows, "Total,6,6,12"]))
    assert read_incidents("c.csv")[0] == EXPECTED_COUNTS


def test_crosstab_with_month_names_and_year_column_is_read():
    table = {"kind": ["theft"] * 4 + ["noise"], "block": [*NAMES, "Ash"], "year": [2030] * 5}
    assert (
        read_incidents(
            table | {"Jan": [*EXPECTED_COUNTS[0], 9], "Feb": [*EXPECTED_COUNTS[1], 9]}, where={"kind": ["theft"]}
        )[0]
        == EXPECTED_COUNTS
    )


def test_data_row_is_not_detected_as_header():
    game = make_game({"name": [f"Block {name}" for name in NAMES], "kudu": [4, 3, 2, 1]})
    table = {"arrived": shift_dates(0), "uploaded": shift_dates(2), "where": [f"Block {name}" for name in SITE["site"]]}
    assert read_incidents(write_csv("f.csv", table), game)[0] == EXPECTED_COUNTS


def test_date_range_gives_daily_visits_and_one_incident():
    visits = {"date": ["1-20 Jan 2030", "21 Jan - 28 Feb 2030"], "site": ["Ash", "Bay"]}
    logs = read_logs(GAME, visits, visits | {"kind": ["x"] * 2}, where={"kind": ["x"]})
    np.testing.assert_allclose(logs.monthly_records.records.coverage[:, :2], [[20 / 31, 11 / 31], [0, 1]])
    assert logs.monthly_records.records.incident_counts.sum() == 2


@pytest.mark.parametrize("typo", ["2003-01-09", "2031-02-09", "2029-01-09", "2052-09-09"])
def test_mistyped_year_in_short_log_raises(typo):
    with pytest.raises(InputError, match=f"row 14: dated far from the rest, as on {typo}"):
        read_incidents({"date": [*DATE["date"], typo], "site": [*SITE["site"], "Ash"]})


def test_sparse_incidents_are_not_date_outliers():
    days = ["2028-01-05", "2028-04-01", "2028-09-11", "2028-12-24", "2029-03-02", "2029-11-30"]
    assert np.sum(read_incidents({"date": days, "site": ["Ash"] * 6})[0]) == 6


def test_files_with_different_columns_share_date_order():
    early = {"date": [f"{day:%d/%m/%Y}" for day in DAYS[:2]], "site": SITE["site"][:2], "kind": ["noise", "theft"]}
    late = {"when": [f"{day:%d/%m/%Y}" for day in DAYS[2:]] + ["soon"], "kind": ["theft"] * 11}
    late |= {column_name: [*cells[2:], cells[0]] for column_name, cells in POSITION.items()}
    files = [write_csv("a.csv", early), write_csv("b.csv", late), "./a.csv"]
    counts, _, note_text = read_incidents(files)
    assert counts == EXPECTED_COUNTS and "given twice" in note_text and "1 with no date (row 12 of b.csv" in note_text
    assert read_incidents(files, where={"kind": ["noise"]})[0] == [[1, 0, 0, 0]]


def test_column_resolution_considers_rows_outside_sample():
    visits = {"date": DATE["date"] * 1000, "site": SITE["site"] * 1000, "snares": [""] * 11_999 + [3]}
    assert np.sum(read_incidents(visits, patrols=visits)[0]) == 3
    charges = {"offense id": list(range(12_000)), "incident id": [*range(11_988), *range(12)]}
    assert np.sum(read_incidents(charges | {column_name: visits[column_name] for column_name in LOG})[0]) == 11_988


def test_unused_column_override_warns():
    assert "no cost is read here" in read_incidents(LOG | {"fine": [5] * 12}, columns={"incidents.cost": "fine"})[2]


def test_header_only_file_is_accepted():
    empty_path = write_csv("quiet.csv", {column_name: [] for column_name in DATE | POSITION})
    assert (
        read_incidents([empty_path, LOG])[0] == EXPECTED_COUNTS
        and np.sum(read_incidents(empty_path, patrols=[LOG, empty_path])[0]) == 0
    )


def test_overlapping_files_are_deduplicated():
    table = DATE | POSITION | {"serial number": list(range(12))}
    parts = [{column_name: cells[rows] for column_name, cells in table.items()} for rows in (slice(8), slice(5, 12))]
    assert read_incidents(parts)[0] == EXPECTED_COUNTS
    assert dsg.from_sites(points=parts, grid="1km", teams=1).game.features[0, :, 0].sum() == 12


def test_cli_reports_columns_and_accepts_overrides(capsys):
    sites = write_csv("s.csv", {"name": list("wxyz"), "ward": NAMES, "kudu": [4, 3, 2, 1]})
    assert (
        main(f"new security --sites {sites} --teams 1 --column site=ward --name Ruma --harm kudu=3 -o g.json".split())
        == 0
    )
    game = dsg.load("g.json").game
    assert (game.sites, game.name, game.harms, game.catch) == (tuple(NAMES), "Ruma", {"kudu": 3}, 1)
    assert "s.csv: columns site='ward'" in capsys.readouterr().err
    log = SITE | {"date": shift_dates(99), "found": shift_dates(0)}
    incident_options = f"--incidents {write_csv('a.csv', log)} --incidents {write_csv('b.csv', log)}"
    arguments = f"plan g.json {incident_options} --column date=found --json"
    assert main(arguments.split()) == 0
    printed = capsys.readouterr()
    incidents = json.loads(printed.out)["logs"]["incidents"]
    assert (incidents["columns"], incidents["used"]) == ({"date": "found", "site": "site"}, 24)
    assert "b.csv: columns date='found', site='site'" in printed.err


def sample_unrelated_columns(rng):
    """Sample irrelevant columns of the types that real logs contain."""

    def sample_small_integers():
        return rng.integers(1, 5, 12).tolist()

    def sample_dates():
        return [str(day + timedelta(int(rng.integers(-40, 40)))) for day in DAYS]

    def sample_identifiers():
        return (rng.permutation(12) + int(rng.choice([1, 2020, 45000, 203001]))).tolist()

    def sample_words():
        return rng.choice(["north", "south", "Ash"], 12).tolist()

    generators = {
        sample_small_integers: (
            "elephant count",
            "rangers",
            "snares",
            "arrests",
            "zone",
            "Beat",
            "UTM Zone",
            "km",
            "day",
            "number",
        ),
        sample_dates: ("SubmissionDate", "date of birth", "last visit", "timestamp", "end", "expiry", "event date"),
        sample_identifiers: ("id", "objectid", "case number", "device id", "_index", "price", "ref"),
        sample_words: ("region", "sector", "officer", "status", "notes", "aspect"),
    }
    return {
        column_name: generate()
        for generate, column_names in generators.items()
        for column_name in column_names
        if rng.random() < 0.15
    }


@pytest.mark.parametrize("seed", range(4))
def test_shuffled_and_unrelated_columns_preserve_counts_or_report_ambiguity(seed):
    rng = np.random.default_rng(seed)
    # These names are inherently ambiguous.
    ambiguous_names = {
        "snares",
        "arrests",
        "event date",
        "timestamp",
        "expiry",
        "zone",
        "Beat",
        "sector",
        "region",
        "notes",
        "aspect",
        "officer",
        "status",
    }
    for _ in range(50):
        game = [GAME, NUMBERED_GAME][rng.integers(2)]
        location_columns = [POSITION, {str(rng.choice(["site", "ward"])): [game.sites[site] for site in SITE_INDICES]}][
            rng.integers(2)
        ]
        extra = sample_unrelated_columns(rng)
        table = {str(rng.choice(["date", "fixtime", "today"])): DATE["date"]} | location_columns | extra
        try:
            counts, columns, note_text = read_incidents(
                {str(column_name): table[column_name] for column_name in rng.permutation(list(table))}, game
            )
        except InputError as error:
            assert "--column" in str(error) and any(
                repr(column_name) in str(error) for column_name in ambiguous_names
            ), table
            continue
        chosen_ambiguous_names = ambiguous_names.intersection(columns.values())
        assert counts == EXPECTED_COUNTS or any(column_name in note_text for column_name in chosen_ambiguous_names), (
            table,
            columns,
            note_text,
        )
