"""Reading of histories and site tables across encodings, delimiters and layouts."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import edit_scenario

import dsg
from dsg.io.histories import read_history
from dsg.io.tables.cells import parse_number

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

GAME = dsg.from_matrices(
    np.eye(2), np.eye(2), leader_actions=["Rivière", "hill top"], follower_actions=["Forêt", "b"]
).game
HISTORY_CSV = "Rivière,hill top,response\n0.25,0.75,Forêt\n1,0,b\n"


def read_history_data(data, game=GAME):
    Path("h.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_history(Path("h.csv"), game)


@pytest.mark.parametrize(
    "data",
    [
        *(HISTORY_CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac-roman")),
        *(HISTORY_CSV.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n", "\n,,\n", ",\n")),
        *(HISTORY_CSV.replace(",", delimiter) for delimiter in ("\t", " , ", ";")),
        HISTORY_CSV.replace(",", ";").replace(".", ","),
        "sep=;\n" + HISTORY_CSV.replace(",", ";"),
        'Patrols, "2024\nedition"\n\n' + HISTORY_CSV,
        'The 5" map\n' + HISTORY_CSV,
        HISTORY_CSV.upper(),
        HISTORY_CSV.replace("è", "e\u0300"),
        HISTORY_CSV.replace("0.25,0.75", "25%,75 %"),
        HISTORY_CSV.replace("0.25,0.75", '"0,250","0,750"').replace("1,0", '"1,000",'),
        "Rivière (%),hill_top (%),response\n25,75,Forêt\n100,0,b\n",
        'note,response,hill top,Rivière\n"a, b",Forêt,3/4,1/4\n,b,0,0.99',
        HISTORY_CSV + HISTORY_CSV.splitlines()[0] + "\n0.5,0.5,\n",
    ],
)
def test_csv_dialects_and_encodings_give_same_history(data):
    history = read_history_data(data)
    assert history.strategies.tolist() == [[0.25, 0.75], [1, 0]]
    assert history.responses.tolist() == [0, 1]


def test_code_page_is_inferred_from_game_names():
    game = dsg.from_matrices(np.eye(2), np.eye(2), follower_actions=["Река", "Лес"]).game
    assert read_history_data("a0,a1,response\n1,0,Лес\n".encode("cp1251"), game).responses.tolist() == [1]


def test_table_is_located_in_workbook():
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me"])
    sheet = workbook.create_sheet("patrols")
    for row in (["Patrols"], [], [None, "Rivière", "hill top", "Response"], [None, 0.25, "75%", "forêt"]):
        sheet.append(row)
    workbook.save("h.xlsx")
    history = read_history(Path("h.xlsx"), GAME)
    assert (history.labels, history.strategies.tolist(), history.responses.tolist()) == ([4], [[0.25, 0.75]], [0])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (HISTORY_CSV.replace("0.75", "0.65"), "row 2: probabilities sum to 0.9"),
        (HISTORY_CSV.replace("0.25,0.75", "-0.25,1.25"), "row 2: -0.25 is not a probability"),
        (HISTORY_CSV.replace("0.25", "nan"), "row 2, column 'Rivière': 'nan' is not a number"),
        (HISTORY_CSV.replace(",b\n", ",c\n"), "row 3, column 'response': unknown response 'c'"),
        (HISTORY_CSV.replace("hill top", "hill"), "no column 'hill top'"),
        (HISTORY_CSV.replace("response", "response,Response,response"), "all named 'response'"),
        (HISTORY_CSV.replace(".", ","), "row 2 has more cells"),
        (HISTORY_CSV.replace("Forêt", '"Forêt'), "row 2: a quote is opened"),
        (HISTORY_CSV.encode() + "1,0,Forêt\n".encode() + b"1,0,For\xeat\n", "line 5 has a character that is not UTF-8"),
        (HISTORY_CSV.replace("0.25", "0.25\0"), "line 2 holds a NUL"),
        (b"PK\x03\x04junk", "not a readable"),
    ],
)
def test_parse_error_names_file_and_row(data, message):
    with pytest.raises(dsg.InputError, match=f"h.csv: .*{message}"):
        read_history_data(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [(HISTORY_CSV.replace("0.75", "0.74"), "normalised.*rows 2"), (HISTORY_CSV + "1,0,\n", "left out row 4")],
)
def test_normalized_or_dropped_row_warns(data, message):
    with pytest.warns(dsg.InputNote, match=message):
        read_history_data(data)


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        *(("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234), ("1.234,5", None, 1234.5)),
        *(
            ("1\u00a0234,5 €", None, 1234.5),
            ("$1,234,567", None, 1234567),
            ("−0,5", None, -0.5),
            ("12.5%", None, 0.125),
        ),
    ],
)
def test_parse_number_formats(text, decimal, value):
    assert parse_number(text, decimal) == value


SITES = "name,cost,rhino,ivory\nA,1,0.5,2\nB,2,1.5,0\nC,0.5,0,1\n"


def build_site_game(text, budget=2, periods=2, **options):
    Path("s.csv").write_text(text)
    return dsg.from_sites("s.csv", budget, periods, **options).game


def test_site_table_builds_poaching_game():
    Path("d.csv").write_text("Month;IVORY;rhino\nMay;1;2\nJune;0,5;0\n")
    game = build_site_game(SITES, damage="d.csv", cover=2, catch=3)
    assert game.leader_actions == ("A", "B", "C", "A + B", "A + C", "B + C", "stay")
    assert game.states == ("May, 2 left", *(f"June, {left} left" for left in (2, 1.5, 1, 0.5, 0)))
    assert game.available[0].tolist() == [True, True, True, False, True, False, True]
    assert game.rewards[0, 4].tolist() == [3, -3, 3]
    assert game.rewards[1, 6].tolist() == [-1, 0, -0.5]
    assert game.features[4].tolist() == [[0, 0, -1], [1.5, 0, 0], [0, 0, -1]]
    assert game.successors(0, 4, 1) == ([4], [1])


@pytest.mark.parametrize(
    "text",
    [
        "Our park\n\nID;Rhino;Notes;Patrol cost (€);Site;ivory\n1;0,5;wet;1;A;2\n2;1,5;;2;B;0\n3;0;dry;0,5;C;1\n",
        SITES + "Total,3.5,2,3\n\nSource: invented\n",
    ],
)
def test_preamble_and_footer_do_not_change_game(text):
    actual = build_site_game(text, harm="rhino,ivory")
    expected = build_site_game(SITES, harm="rhino,ivory")
    assert actual.states == expected.states
    assert np.array_equal(actual.features, expected.features) and np.array_equal(actual.rewards, expected.rewards)


def test_budget_comparison_is_exact_for_decimal_costs():
    assert build_site_game("name,cost\nA,0.1\nB,0.2\n", budget=0.3, cover=2).available[0].all()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("name;cost\nA;1,500\n", {}, "row 2, column 'cost': '1,500' could be 1.500 or 1500"),
        (SITES.replace("1.5", "l.5"), {}, "row 3, column 'rhino': 'l.5' is not a number"),
        (SITES.replace("1.5", ""), {}, "row 3, column 'rhino': the cell is empty"),
        ("name,cost\nA,1\n", {"damage": "s.csv"}, "no attribute columns"),
        (SITES.replace("B,", "a,"), {}, "rows 2 and 3 both name"),
        ("name,cost\n" + "".join(f"s{index},1\n" for index in range(60)), {"cover": 30}, "too many combinations"),
    ],
)
def test_invalid_site_table_raises_with_cause(text, options, message):
    with pytest.raises(dsg.InputError, match=message):
        build_site_game(text, **options)


def write_history(scenario, rows, corrupted_rows, seed):
    rng = np.random.default_rng(seed)
    game = scenario.game
    lines = [",".join([*game.leader_actions, "response"])]
    for row, strategy in enumerate(rng.dirichlet(np.ones(game.shape[0]), rows), 2):
        utilities = strategy @ (game.features @ scenario.theta)
        lines.append(
            ",".join(
                [
                    *map(str, strategy),
                    game.follower_actions[utilities.argmin() if row in corrupted_rows else utilities.argmax()],
                ]
            )
        )
    Path("h.csv").write_text("\n".join(lines))


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
@pytest.mark.parametrize(
    ("rows", "corrupted_rows"), [(60, []), (60, [2]), (150, [3, 70, 151]), (2100, list(range(5, 2100, 20)))]
)
def test_plan_reports_inconsistent_rows(learner, rows, corrupted_rows):
    """Past 2,000 rows, the search for the best fit starts from a sample."""
    scenario = dsg.load("random:layers=1-2,seed=5")
    write_history(scenario, rows, corrupted_rows, seed=rows)
    planned = dsg.plan(edit_scenario(scenario, theta=None), "h.csv", learner=learner)
    assert planned["learned"]["disbelieved"] == corrupted_rows
    error = np.degrees(np.arccos(np.dot(planned["learned"]["theta"], scenario.theta)))
    assert error <= planned["learned"]["spread_degrees"] < 60


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
def test_plan_is_invariant_to_attribute_order(learner):
    swapped = "ivory,name,cost,rhino\n2,A,1,0.5\n0,B,2,1.5\n1,C,0.5,0\n"
    original_plan, swapped_plan = (
        dsg.plan(build_site_game(text, harm="rhino,ivory"), learner=learner) for text in (SITES, swapped)
    )
    assert original_plan["value"] == swapped_plan["value"]
    assert original_plan["learned"]["theta"][:2] == pytest.approx(swapped_plan["learned"]["theta"][1::-1])


def test_plan_reports_inconsistent_rows_with_one_feature():
    game = dsg.from_matrices(np.eye(2), np.eye(2))
    Path("h.csv").write_text("a0,a1,response\n.9,.1,b1\n.8,.2,b1\n.7,.3,b0\n.6,.4,b0\n.2,.8,b1\n")
    assert dsg.plan(game, "h.csv", learner="optimistic")["learned"]["disbelieved"] == [2, 3]
