"""Reading of workbooks, code pages, data frames and payoff sheets."""

import io
import zipfile
from datetime import datetime, timedelta, timezone
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest

import dsg
from dsg.io.tables.columns import list_missing_roles
from dsg.io.tables.table import read_table
from scenarios import limits

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

SITES = [["name", "cost", "oryx"], ["Pan", 1, 3], ["Dune", 2, 5]]
DAMAGE = [["month", "oryx"], ["May", 10], ["June", 20]]


def make_header_check(role):
    return partial(list_missing_roles, [role], None)


def write_workbook(**sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for sheet_name, rows in sheets.items():
        sheet = workbook.create_sheet(sheet_name)
        for row in rows:
            sheet.append(row)
    workbook.save("b.xlsx")
    return workbook


def rewrite_workbook(*changes):
    """Apply (old, new) byte replacements to the XML in b.xlsx, to simulate another writer."""
    original = zipfile.ZipFile(io.BytesIO(Path("b.xlsx").read_bytes()))
    with zipfile.ZipFile("b.xlsx", "w") as archive:
        for name in original.namelist():
            content = original.read(name)
            for old, new in changes:
                content = content.replace(old, new)
            archive.writestr(name, content)


def read_uncovered_rewards(*table, **options):
    return dsg.from_sites(*table, teams=1, **options).game.rewards[:, 0].tolist()


@pytest.mark.parametrize("sheets", [{"a": SITES, "b": DAMAGE}, {"a": DAMAGE, "b": SITES}])
def test_sites_and_damage_select_matching_sheets(sheets):
    write_workbook(**sheets)
    assert read_uncovered_rewards("b.xlsx", damage="b.xlsx") == [[-30, -50], [-60, -100]]


def test_sheets_named_after_years_are_concatenated():
    write_workbook(**{"2030": SITES[:2], "2031": [SITES[0], *SITES[2:]]})
    assert read_uncovered_rewards("b.xlsx") == [[-3, -5]]


def test_sheet_is_selected_by_name():
    write_workbook(old=SITES[:2], New=SITES)
    with pytest.raises(dsg.InputError, match=r"the sheets 'old', 'New' all have the required columns.*#SHEET"):
        read_uncovered_rewards("b.xlsx")
    assert read_uncovered_rewards("b.xlsx#new") == read_uncovered_rewards("b.xlsx", sheet="New") == [[-3, -5]]
    with pytest.raises(dsg.InputError, match="unknown sheet 'next'; choose from: old, New"):
        read_uncovered_rewards("b.xlsx#next")


@pytest.mark.parametrize("changes", [[], [(b"<v />", b"<v>0</v>")]])
def test_uncomputed_formula_raises_with_cell_reference(changes):
    write_workbook(s=[SITES[0], ["Pan", 1, "=1+2"], ["Dune", 2, "=2+3"]])
    rewrite_workbook(*changes)
    with pytest.raises(dsg.InputError, match="cell C2 has a formula"):
        read_uncovered_rewards("b.xlsx")


def test_computed_or_unused_formulas_are_accepted():
    write_workbook(s=[*SITES, ["Total", "=SUM(B2:B3)", "=SUM(C2:C3)"]])
    assert read_uncovered_rewards("b.xlsx") == [[-3, -5]]
    write_workbook(s=[*SITES, ["Vlei", 1, "=C2-3"]])
    rewrite_workbook((b"<v />", b"<v>0</v>"), (b'fullCalcOnLoad="1"', b""))
    assert read_uncovered_rewards("b.xlsx") == [[-3, -5, 0]]


def test_hidden_cells_are_read_with_warning():
    workbook = write_workbook(s=SITES)
    workbook.active.row_dimensions[3].hidden = workbook.active.column_dimensions["C"].hidden = True
    workbook.save("b.xlsx")
    with pytest.warns(dsg.InputNote, match=r"hidden rows \(3\) and columns \(C\)"):
        assert read_uncovered_rewards("b.xlsx") == [[-3, -5]]


def test_datetimes_are_preserved_and_missing_values_are_empty():
    noon = datetime(2031, 2, 1, 12, 30)
    zone = timezone(timedelta(hours=2))
    write_workbook(s=[["date"], [noon], [noon.date()]])
    assert read_table("b.xlsx", make_header_check("date")).get_cells(0) == [noon, datetime(2031, 2, 1)]
    frame = pandas.DataFrame(
        {"date": [noon.replace(tzinfo=zone), pandas.NaT], "n": [np.nan, 1], "o": [pandas.NA, None]}
    )
    table = read_table(frame, make_header_check("date"))
    assert [table.get_texts(column) for column in range(3)] == [["2031-02-01 12:30:00+02:00", ""], ["", "1"], ["", ""]]
    timestamps = {"date": np.array([noon, "NaT"], "datetime64[ns]"), "n": [1, 2]}
    assert read_table(timestamps, make_header_check("date")).get_cells(0) == [noon, ""]


def test_preamble_line_is_skipped():
    Path("s.csv").write_text("Location,Etosha\n\nname,cost,oryx\nPan,1,3\n")
    assert read_uncovered_rewards("s.csv") == [[-3]]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Łęg", "Źródło"]),
        ("cp1252", ["Crème", "Río Peña", "Åsen", "l’Étang – 3 km²"]),
        ("cp1252", ["Þórsmörk"]),
        ("cp1253", ["Βόρειο δάσος", "Λίμνη"]),
        ("cp1252", ["Forêt d'été", "Größe"]),
        ("cp1251", ["Северный лес", "Речная долина"]),
        ("cp932", ["きたのもり", "みなみの川"]),
        ("cp949", ["북쪽 숲", "남쪽의 강가"]),
        ("gbk", ["北部森林", "西山湿地"]),
        ("cp949", ["뱀사골", "갯벌", "노고단"]),
    ],
)
def test_code_page_is_detected(encoding, names):
    Path("s.csv").write_bytes("\n".join(["name", *names]).encode(encoding))
    with pytest.warns(dsg.InputNote, match=f"read as {encoding}, which gives .* --encoding"):
        assert list(dsg.from_sites("s.csv", teams=1).game.sites) == names


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Třešňový sad", "Pláň"]),
        ("cp1254", ["Yeşilköy", "Dağ"]),
        ("cp1257", ["Ąžuolynas", "Šilų ežeras"]),
        ("mac-roman", ["Clairière", "Pré"]),
        ("cp850", ["Höhe", "Südtor"]),
        ("cp1251", ["Бор", "Луг"]),
        ("gbk", ["北岭", "南河谷", "东坡"]),
    ],
)
def test_encoding_option_decodes_text_too_short_to_detect(encoding, names):
    Path("s.csv").write_bytes("\n".join(["name", *names]).encode(encoding))
    assert list(dsg.from_sites("s.csv", teams=1, encoding=encoding).game.sites) == names


def get_labels_and_payoffs(scenario):
    game = scenario.game
    return game.leader_actions, game.follower_actions, game.rewards[0].tolist(), game.features[:, :, 0].tolist()


EXPECTED_GAME = (("up", "down"), ("left", "right"), [[2, 4], [1, 3]], [[1, 0], [0, 2]])


@pytest.mark.parametrize(
    "text",
    [
        ',left,right\nup,"2, 1","4, 0"\ndown,"1, 0","3, 2"\n',
        ',left,right\nup,"2,1","4,0"\ndown,"1,0","3,2"\n',
        ",left,right,Total\nup,2; 1,4; 0,6; 1\ndown,1; 0,3; 2,4; 2\nTotal,3; 1,7; 2,\n",
        ",left,right\nup,(2, 1),(4, 0)\ndown,(1, 0),(3, 2)\n",
        ",left,,right,\nup,2,1,4,0\ndown,1,0,3,2\n",
        "left\tright\nup\t2 1\t4 0\ndown\t1 0\t3 2\n",
        "A game, invented\n\nwho;left;right;Notes\nup;2,0, 1;4, 0;best\ndown;1, 0;3, 2;\n\nSource: none\n",
        ",,Firm,\n,,left,right\nState,up,2; 1,4; 0\n,down,1; 0,3; 2\n",
    ],
)
def test_parse_payoff_sheet_layouts(text):
    Path("g.csv").write_text(text)
    assert get_labels_and_payoffs(dsg.load("g.csv")) == EXPECTED_GAME


def test_load_payoff_sheet_from_workbook_and_data_frame():
    write_workbook(about=[["A game"]], game=[[None, "left", "right"], ["up", "2, 1", "4, 0"], ["down", "1, 0", "3, 2"]])
    frame = pandas.DataFrame({"left": [(2, 1), (1, 0)], "right": [(4, 0), (3, 2)]}, ["up", "down"])
    assert get_labels_and_payoffs(dsg.load("b.xlsx")) == get_labels_and_payoffs(dsg.load(frame)) == EXPECTED_GAME
    # The follower goes right while up has 2/3 or less.
    assert dsg.solve("b.xlsx")["value"] == pytest.approx(11 / 3)


@pytest.mark.parametrize(("index", "actions"), [(None, ("a0", "a1")), ([5, 10], ("5", "10"))])
def test_numeric_data_frame_keeps_first_column(index, actions):
    actual = get_labels_and_payoffs(dsg.load(pandas.DataFrame([[1, -2], [-3, 4]], index, ["odd", "even"])))
    assert actual[:3] == (actions, ("odd", "even"), [[1, -2], [-3, 4]])


@pytest.mark.parametrize("text", ["4,-1\n-2,3\n", "A title\n\n,4,-1\n,-2,3\n", "4 -4,-1 1\n-2 2,3 -3\n"])
def test_matrix_without_labels_keeps_first_row_and_column(text):
    Path("g.csv").write_text(text)
    assert dsg.load("g.csv").game.rewards.tolist() == [[[4, -1], [-2, 3]]]


@pytest.mark.parametrize(
    ("cells", "decimal", "rewards"),
    [
        ('"3,2","4,0"', None, [3, 4]),
        ('"3,2","4,1"', ".", [3, 4]),
        ('"3,2","4,1"', ",", [3.2, 4.1]),
        ('"3,05","4,1"', None, [3.05, 4.1]),
        ('"$1,200","$3,400"', None, [1200, 3400]),
        ('"2,5%","3,5%"', None, [0.025, 0.035]),
        ('"$3,$2","$4,$1"', None, [3, 4]),
        ('"(3,2)","(4,1)"', None, [3, 4]),
        ("2 1,100 200", None, [2, 100]),
    ],
)
def test_comma_between_digits_is_resolved_by_cells_or_decimal_mark(cells, decimal, rewards):
    Path("g.csv").write_text(f",a,b\nx,{cells}\n")
    assert dsg.load("g.csv", decimal=decimal).game.rewards.ravel().tolist() == rewards


def test_single_response_keeps_first_row():
    Path("g.csv").write_text(',a\nx,"1, 2"\ny,"3, 4"\n')
    assert get_labels_and_payoffs(dsg.load("g.csv")) == (("x", "y"), ("a",), [[1], [3]], [[2], [4]])


def test_columns_given_as_dicts_are_aligned_by_key():
    assert dsg.load({"l": {"u": 1, "d": 2}, "r": {"d": 4, "u": 3}}).game.rewards.tolist() == [[[1, 3], [2, 4]]]


def test_single_payoffs_define_zero_sum_game():
    Path("g.csv").write_text(";1;2\n1;0,5;-1\n2;1/4;1.000\n")
    with pytest.warns(dsg.InputNote, match="zero-sum"):
        actual = get_labels_and_payoffs(dsg.load("g.csv"))
    assert actual == (("1", "2"), ("1", "2"), [[0.5, -1], [0.25, 1000]], [[-0.5, 1], [-0.25, -1000]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (',a,b\nx,"1, 2",3\n', "row 2, column 'b': '3' is not a pair"),
        (",a,b\nx,one,3\ny,1,2\n", "row 2, column 'a': 'one' is not a number"),
        (",a,b\nx,1,3\ny,1\n", "row 3, column 'b': the cell is empty"),
        (",a,b\nx,1,3\ny,1,2,3\n", "row 3 has more payoffs"),
        (";a;b\nx;1,5;2,5\n", "could be a pair or a decimal"),
        (',a,b\nx,"1,5","2,25"\n', "could be a pair or a decimal"),
        (',a,b\nx,"1,200.50","3,400.25"\n', "remove any thousands separators"),
        (",a,b\nx,300 100,100 200\n", "could be a pair or one number"),
        ("1,2\n3,4\n\n5,6\n7,8\n", "two blocks"),
        (",a,b\nplayer 1,,\nx,1,2\ny,3,4\n", "row 2, column 'a': the cell is empty"),
        (",-1,1\n1,0,-1\n-1,1,0\n", "enter the payoff in the empty first cell"),
        (',"4, 0"\n"1, 0","3, 2"\n"1, 1","2, 2"\n', "row 1, column 'b0': '' is not a pair"),
        (',"4, 0","5, 5"\n"1, 0","3, 2","0, 0"\n', "the first column must hold the names"),
        (",2\n3,4\n5,6\n", "row 1, column 'b0': the cell is empty"),
        ("1,,3\n4,5,6\n", "the numbers under '1' could be payoffs"),
        (",a,b,Total\nx,1,2,9\n", "the column 'Total' is not the sum"),
        ("a,b\n1,2\n3,4\n", "the numbers under 'a' could be payoffs"),
        ("0,1,2\n5,3,4\n", "could be payoffs or labels"),
        ('a,b\n"1, 2","3, 4"\n', "the first column must hold the names"),
        (",a,,b,\n,L,F,L,F\nx,1,2,3,4\n", "labels repeat"),
        ("name,cost,oryx\nPan,1,3\n", "dsg new security"),
        ("Dear all,\nhello\n", "neither a game file nor a payoff sheet"),
    ],
)
def test_invalid_payoff_sheet_raises_with_cause(text, message):
    Path("g.csv").write_text(text)
    with pytest.raises(dsg.InputError, match=f"g.csv: .*{message}"):
        dsg.load("g.csv")


def test_payoff_frames_are_aligned_by_label():
    rows, columns, *payoffs = EXPECTED_GAME
    leader, follower = (pandas.DataFrame(table, rows, columns) for table in payoffs)
    for other in (follower, follower.iloc[::-1, ::-1], follower.T, follower.T.iloc[::-1], follower.to_numpy()):
        assert get_labels_and_payoffs(dsg.from_matrices(leader, other)) == EXPECTED_GAME
    assert dsg.from_matrices(*map(pandas.DataFrame, payoffs)).game.leader_actions == ("a0", "a1")


def test_merged_range_fills_each_row():
    workbook = openpyxl.Workbook()
    for row in (["date", "site"], ["May", "A"], [None, "B"], [None, None], [None, "C"]):
        workbook.active.append(row)
    workbook.active.merge_cells("A2:A4")
    workbook.save("b.xlsx")
    assert list(read_table("b.xlsx", make_header_check("date")).rows) == [
        (2, ("May", "A")),
        (3, ("May", "B")),
        (5, ("", "C")),
    ]


def test_sparse_sheet_fits_cell_limit_and_row_limit_is_enforced(monkeypatch):
    workbook = openpyxl.Workbook()
    workbook.active.append(["date", "site"])
    for row in range(2, 100):
        workbook.active.cell(row, 16384).number_format = "0.0"
    workbook.active["A1048576"] = "last"
    workbook.save("b.xlsx")
    monkeypatch.setattr(limits, "MAX_TABLE_CELLS", 10)
    assert list(read_table("b.xlsx", make_header_check("date")).rows) == [(1048576, ("last", ""))]
    with zipfile.ZipFile("b.xlsx") as old, zipfile.ZipFile("far.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"1048576", b"2000000000"))
    with pytest.raises(dsg.InputError, match="too many rows"):
        read_table("far.xlsx", make_header_check("date"))


def test_cell_limit_is_checked_before_parsing_and_allows_long_cell(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_CELLS", 1000)
    Path("t.csv").write_text("x,y\n" + "1,2\n" * 600)
    with pytest.raises(dsg.InputError, match="too many cells"):
        read_table("t.csv", lambda header: pytest.fail("a row was read"))
    Path("t.csv").write_text('name,outline\nA,"' + "1 2," * 50_000 + '"\n')
    assert len(read_table("t.csv", make_header_check("name")).get_cells(1)[0]) == 200_000
