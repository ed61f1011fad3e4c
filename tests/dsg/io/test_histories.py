"""Reading of coverage and effort histories in the wide and long formats."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import dsg
from dsg.cli.main import main
from dsg.io.histories import read_history
from dsg.io.tables.amounts import convert_effort_to_coverage

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

SITES = {"name": ["Fen", "Moor", "Wood"], "cost": [1, 1, 1], "deer": [3, 2, 1]}
GAME_OPTIONS = {"table": {"budget": 1}, "teams": {"teams": 2}, "cover": {"budget": 2, "cover": 2}}
COVERAGE = "Fen,Moor,Wood,response\n1,0.25,0.75,Moor\n0.5,0.5,0,Wood\n"
LONG = "month,site,hours,snares\nMay,Fen,70,0\nMay,Moor,20,2\nMay,Wood,10,\nJune,Moor,30,0\nJune,Fen,10,1\n"
WIDE = "month,Fen,Moor,Wood,response\nMay,35,10,5,Moor\nMay,35,10,5,Moor\nJune,10,30,,Fen\n"


def build_game(game_type):
    return dsg.from_sites(SITES, periods=1, **GAME_OPTIONS[game_type]).game


def read_history_text(text, game_type):
    Path("h.csv").write_text(text)
    return read_history("h.csv", build_game(game_type))


@pytest.mark.parametrize(
    "text",
    [
        COVERAGE,
        "Fen,Moor,Wood,response\n100,25,75,Moor\n50,50,0,Wood\n",
        "Fen (%),Moor (%),Wood (%),response\n100,25,75,Moor\n50,50,,Wood\n",
        "week,site,coverage,attacks\n1,Fen,1,0\n1,Moor,.25,1\n1,Wood,.75,0\n2,Fen,.5,0\n2,Moor,.5,0\n2,Wood,0,1\n",
        "week,site,coverage (%),attacks\n1,Fen,100,0\n1,Moor,25,1\n1,Wood,75,0\n2,Fen,50,0\n2,Moor,50,0\n2,Wood,0,1\n",
    ],
)
def test_read_coverage_by_site(text):
    history = read_history_text(text, "teams")
    assert (history.strategies.tolist(), history.responses.tolist()) == ([[1, 0.25, 0.75], [0.5, 0.5, 0]], [1, 2])


def test_tabular_strategy_has_given_coverage_marginals():
    coverage = np.random.default_rng(0).random((200, 3)) * (1, 0.6, 0.4)
    game = build_game("cover")
    history = read_history(dict(zip(SITES["name"], coverage.T, strict=True), response=["Fen"] * 200), game)
    covers = [[site in action for site in SITES["name"]] for action in game.leader_actions]
    assert history.strategies @ covers == pytest.approx(coverage) and history.strategies.sum(axis=1) == pytest.approx(1)


def test_coverage_is_rejected_if_features_depend_on_other_sites():
    game = build_game("cover")
    game.features[game.leader_actions.index("Fen + Moor"), 0, 1] = -2
    Path("h.csv").write_text(COVERAGE)
    with pytest.raises(dsg.InputError, match=r"no column 'Fen \+ Moor'"):
        read_history("h.csv", game)


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace("\nMay,Moor", "\n,Moor").replace("May,Fen,70,0", "May,Fen,30,0\nMay,fen,40,0") + "Total,,140,3\n",
        "Year,Month,Block,Patrol distance (km),Incidents\n"
        "2030,5,Fen,7,0\n2030,5,Moor,2,2\n2030,5,Wood,1,0\n2031,5,Moor,3,0\n2031,5,Fen,1,1\n",
        "month,site,effort,snares\nMay,Fen,3:30,NA\nMay,Moor,1:00,2\nMay,Wood,0:30,-\nJune,Moor,3 h,-\nJune,Fen,1,1\n",
        "Fen (hours),Moor (hours),Wood (hours),response\n3:30,1:00,0:30,Moor\n7,2,1,Moor\n0:10,0:30,,Fen\n",
        WIDE,
        WIDE.replace(",response", ",response,stay").replace("Moor\nM", "Moor,0\nM"),
        "Fen (km),Moor (km),Wood (km),response\n.35,.1,.05,Moor\n.7,.2,.1,Moor\n.1,.3,0,Fen\n",
    ],
)
@pytest.mark.parametrize(
    ("game_type", "may", "june"),
    [("table", [0.7, 0.2, 0.1, 0], [0.25, 0.75, 0, 0]), ("teams", [1, 2 / 3, 1 / 3], [1, 1, 0])],
)
def test_effort_shares_become_commitments_and_finds_become_responses(text, game_type, may, june):
    with pytest.warns(dsg.InputNote, match="as effort: each period's"):
        history = read_history_text(text, game_type)
    assert history.strategies == pytest.approx(np.array([may, may, june])) and history.responses.tolist() == [1, 1, 0]


def test_long_percentages_may_leave_teams_idle():
    history = read_history_text("month,site,coverage (%),snares\nMay,Fen,50,1\nMay,Moor,30,0\n", "teams")
    assert history.strategies.tolist() == [[0.5, 0.3, 0]]


def test_count_override_sums_columns():
    table = {"month": ["May"] * 2, "site": ["Fen", "Moor"], "km": [2, 6], "snares": [1, 0], "traps": [2, 1]}
    assert read_history(table, build_game("table"), columns="count=snares+traps").responses.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(("columns", "responses"), [("date=x", [1, 0]), (["period=x", "date="], [0, 1])])
def test_date_override_selects_or_disables_sorting(columns, responses):
    table = {"x": ["2030-06-01", "2030-05-01"], "site": ["Fen", "Moor"], "km": [2, 6], "snares": [1, 1]}
    assert read_history(table, build_game("table"), columns=columns).responses.tolist() == responses


@given(st.lists(st.integers(0, 50), min_size=1, max_size=8), st.integers(1, 9))
def test_effort_to_coverage_matches_root_finding(effort, teams):
    effort = np.array(effort, float)
    scale = 2.0
    if (effort > 0).sum() > teams:
        scale = brentq(lambda s: np.minimum(s * effort, 1).sum() - teams, 0, 2)
    assert convert_effort_to_coverage(effort[None], teams)[0] == pytest.approx(np.minimum(scale * effort, 1))


@pytest.mark.parametrize(
    ("game_type", "text", "message"),
    [
        ("table", "Fen,Moor,Wood,response\n0.5,3,0.2,Fen\n", "row 2: probabilities sum to 3.7"),
        ("table", "Fen,Moor,Wood,response\n0.5,0.3,0.1,Fen\n", "row 2: probabilities sum to 0.9"),
        ("table", "Fen,Moor,Wood,response\n50,30,20,Fen\n50,30,2,Fen\n", "row 3: probabilities sum to 82"),
        ("table", "Fen,Moor,Wood,response\n.5,.3,.2,Fen\n5,3,2,Fen\n", "row 3: probabilities sum to 10"),
        ("teams", COVERAGE.replace("0.25", "2.5"), "row 2: 2.5 is not a coverage"),
        ("teams", COVERAGE.replace("0.25", "0.52"), "row 2: the coverage sums to 2.27"),
        ("teams", COVERAGE.replace("Wood,r", "Wod,r"), "the header in row 1 has no column 'Wood'"),
        ("table", LONG.replace("hours", "h").replace("snares", "n"), "the header in row 1 has no column"),
        ("table", "0.5,0.3,0.2,x\n", "there is no header row"),
        ("table", LONG.replace("snares", "n"), "the header in row 1 has no column 'count'"),
        ("table", LONG.replace("snares", "snares,km"), "'hours', 'km' could each be the effort"),
        (
            "table",
            LONG.replace("June,Moor", "June,Moore"),
            "row 5, column 'site': unknown site 'Moore'; did you mean 'Moor'",
        ),
        ("table", LONG.replace("20,2", "20,0.5"), "row 3: 0.5 is not a number of finds"),
        ("table", LONG.replace("20,2", "-20,2"), "row 3, column 'hours': an amount cannot be negative"),
        ("table", LONG.replace("20,2", "20,9999"), "row 3, column 'snares': 9999 looks like a code for missing data"),
        ("table", LONG.replace("20,2", "20 min,2"), r"'hours' mixes the units \(none\), min"),
        ("table", LONG.replace("20,2", "20,5e8"), "too many finds"),
    ],
)
def test_invalid_history_raises_with_cause(game_type, text, message):
    with pytest.raises(dsg.InputError, match=message):
        read_history_text(text, game_type)


@pytest.mark.parametrize("text", [COVERAGE, LONG])
@pytest.mark.parametrize("game_type", GAME_OPTIONS)
def test_header_without_rows_warns(text, game_type):
    with pytest.warns(dsg.InputNote, match="no rows under the header"):
        history = read_history_text(text.splitlines()[0], game_type)
    assert history.strategies.shape == (0, build_game(game_type).shape[0])


def test_strategy_unavailable_in_state_warns():
    rows = {"state": ["period 1, 1 left", "period 2, 0 left"], "response": ["Fen"] * 2}
    with pytest.warns(dsg.InputNote, match="does not allow the strategy, in rows 3;"):
        read_history(rows | {"Fen": [1, 1], "Moor": [0, 0], "Wood": [0, 0]}, dsg.from_sites(SITES, 1, 2).game)


def test_data_frame_matches_its_csv_file():
    Path("h.csv").write_text(LONG.replace("May", "2031-05-01").replace("June", "2031-06-01"))
    frame = pandas.read_csv("h.csv", parse_dates=["month"]).convert_dtypes().set_index(["month", "site"])
    from_frame, from_file = (read_history(table, build_game("teams")) for table in (frame, "h.csv"))
    assert from_frame.labels == from_file.labels == [3, 3, 6]
    assert np.array_equal(from_frame.strategies, from_file.strategies)


def test_exported_coverage_run_round_trips():
    sites = {"name": ["state", "=Moor", "response", "7", "Total"], "deer": [3, 2, 1, 2.5, 4]}
    scenario = dsg.from_sites(sites, periods=2, teams=2, theta=[1, 1])
    steps = dsg.run(scenario, "random", episodes=10, log="run.jsonl").steps
    assert main(["export", "run.jsonl", "-o", "run.csv"]) == 0
    history = read_history("run.csv", scenario.game)
    assert history.strategies.tolist() == [list(step.strategy) for step in steps]
    assert (history.responses.tolist(), history.states.tolist()) == ([step.response for step in steps], [0, 1] * 10)


def test_read_history_with_ten_thousand_sites():
    game = dsg.load("park:sites=10000,teams=50").game
    lines = [",".join([*game.sites, "response"]), *["0.005," * 10_000 + "Block 00007"] * 3]
    Path("h.csv").write_text("\n".join(lines))
    assert read_history("h.csv", game).responses.tolist() == [6] * 3


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("date", ["2025-12-30", "2026-01-02", "2026-01-15"]),
        ("Fecha", ["30/12/2025", "02/01/2026", "15/01/2026"]),
        ("day", ["12/30/25", "1/2/26", "1/15/26"]),
        ("date", ["25-12-30", "26-01-02", "26-01-15"]),
        ("date", ["45688.25", "45688.5", "45688.75"]),
        ("timestamp", ["1738300000", "1738300001", "1738300002"]),
        ("month", ["Dec 2025", "Jan 2026", "Feb 2026"]),
        ("year", ["2024", "2025", "2026"]),
        ("month,year", ["December,2025", "February,2026", "October,2026"]),
        ("year,quarter", ["2025,Q4", "2026,Q1", "2026,Q2"]),
        ("date", ["2026-01-02 09:30", "2026-01-02 10:00", "2026-01-02 21:15"]),
        ("date,time", ["2026-01-02,12:30 AM", "2026-01-02,9:00 AM", "2026-01-02,1:15 PM"]),
    ],
)
@pytest.mark.parametrize("permutation", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_dated_rows_are_sorted_chronologically(header, times, permutation, layout):
    header += ",Fen,Moor,Wood,response" if layout == "wide" else ",site,hours,snares"
    cells = {"wide": ["1,0,0,Fen", "0,1,0,Moor", "0,0,1,Wood"], "long": ["Fen,5,1", "Moor,5,1", "Wood,5,1"]}[layout]
    actual = read_history_text(
        "\n".join([header, *(f"{times[index]},{cells[index]}" for index in permutation)]), "table"
    )
    assert actual.responses.tolist() == [0, 1, 2]
    assert actual.strategies[range(3), actual.responses].all()
    assert actual.labels == [2 + permutation.index(index) for index in range(3)]


def test_ambiguous_dates_are_accepted_only_if_both_orders_sort_alike():
    def read_responses(*dates):
        rows = (f"{date},1,0,0,{site}" for date, site in zip(dates, SITES["name"], strict=True))
        return read_history_text("\n".join(["date,Fen,Moor,Wood,response", *rows]), "table").responses.tolist()

    assert read_responses("01/03/2026", "01/02/2026", "01/01/2026") == [2, 1, 0]
    with pytest.raises(dsg.InputError, match="day or the month"):
        read_responses("01/03/2026", "05/02/2026", "09/01/2026")
    with pytest.raises(dsg.InputError, match="row 3: 'soon' is not a date"):
        read_responses("2026-01-05", "soon", "2026-01-01")
