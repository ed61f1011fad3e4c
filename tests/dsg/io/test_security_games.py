"""Construction of security games from sites, payoffs and points, with its warnings and errors."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import dsg
from dsg.cli.main import main
from dsg.io.tables.cells import parse_amount
from scenarios.game_files import to_game_document

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

SITES = "name,lat,lon,oryx,km to gate,kudu,cost\nPan,-20.5,24.25,30,2,1,100\nDune,-20.6,24.5,10,7,4,250\n"
PAYOFFS = "site,{}\nBank,1,-5,-1,5\nMint,2,-2,-2,2\n"
TYPED_PAYOFFS = (
    "site,defender covered,defender uncovered (common),defender uncovered (rare),"
    "attacker covered (common),attacker uncovered (common),attacker covered (rare),attacker uncovered (rare)\n"
    "Bank,0,-4,-8,1,2,-1,0\nMint,0,-2,-20,-1,0,1,2\n"
)


def write_text_file(text, name="s.csv"):
    Path(name).write_text(text, "utf-8")
    return name


def run_new_security(*arguments):
    assert main(["new", "security", "-o", "g.json", *arguments]) == 0
    return dsg.load("g.json")


def test_covered_features_exclude_only_harm_attributes():
    game = run_new_security(
        "--sites", write_text_file(SITES), "--teams", "1", "--harm", "Kudu=2,500,oryx", "--catch", "1,000"
    ).game
    assert game.feature_names == ("oryx", "km to gate", "kudu", "avoiding capture")
    assert game.features[:, 1].tolist() == [[10, 7, 4, 0], [0, 7, 0, -1]]
    assert game.rewards.tolist() == [[[-2530, -10010], [1000, 1000]]]
    assert (game.signs.tolist(), game.budget) == ([1, 0, 1, 1], np.inf)
    assert (game.positions.tolist(), game.degrees) == ([[24.25, -20.5], [24.5, -20.6]], True)


def test_year_after_a_harm_weight_names_a_column():
    sites = write_text_file("name,kudu,2020\nPan,1,30\nDune,4,10\n")
    assert dsg.from_sites(sites, teams=1, harm="kudu=2,2020").game.rewards[0, 0].tolist() == [-32, -18]


def test_damage_sets_period_weights_and_budget_enables_costs():
    damage = write_text_file("month,kudu\nMay,2\nJune,3\n", "d.csv")
    game = run_new_security(
        "--sites", write_text_file(SITES), "--teams", "2", "--damage", damage, "--budget", "2,000"
    ).game
    assert (game.states, game.budget, game.costs.tolist()) == (("May", "June"), 2000, [100, 250])
    assert (game.rewards[:, 0].tolist(), game.signs.tolist()) == ([[-2, -8], [-3, -12]], [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("month,kudu\n12,1\n1,2\n", "not in ascending order.*--column"),
        ("month,kudu\n2030-02,1\n2030-01,2\n", "not in ascending order.*--column"),
        ("month,kudu\nMay,1\nJune,-9999\n", "row 3, column 'kudu': -9999 looks like a code"),
        ("month,kudu,orix\n1,1,2\n", "no attribute 'orix'"),
    ],
)
def test_ambiguous_damage_table_raises_with_cause(text, message):
    with pytest.raises(dsg.InputError, match=message):
        dsg.from_sites(write_text_file(SITES), teams=1, damage=write_text_file(text, "d.csv"))


def test_unknown_period_column_raises():
    with pytest.raises(dsg.InputError, match="unknown column 'mnth'"):
        dsg.from_sites(write_text_file(SITES), teams=1, damage={"month": ["May"], "kudu": [1]}, columns="period=mnth")


def test_explicit_period_column_keeps_row_order():
    damage = write_text_file("month,kudu\n12,1\n1,2\n", "d.csv")
    game = dsg.from_sites(write_text_file(SITES), teams=1, damage=damage, columns=["damage.period=month"]).game
    assert game.states == ("period 12", "period 1")


@pytest.mark.parametrize(("shares", "value"), [(None, -0.5 * 4), ([0.875, 0.125], -0.125 * 20)])
def test_payoff_columns_by_type_give_closed_form_value(shares, value):
    # The common type always takes the Bank, and the rare type the Mint, so the team guards the larger expected loss.
    scenario = dsg.from_sites(write_text_file(TYPED_PAYOFFS), teams=1, shares=shares)
    assert scenario.game.types.names == ("common", "rare")
    (period,) = dsg.solve(scenario)["states"].values()
    assert period["value"] == pytest.approx(value)


def test_harm_weights_apply_to_tabular_game():
    game = dsg.from_sites(write_text_file(SITES), 300, 1, harm={"kudu": 3}).game
    assert game.rewards[0, game.leader_actions.index("stay")].tolist() == [-3, -12]


def test_coverage_game_value_equals_tabular_game_value():
    sites = {"name": list("abcdef"), "cost": [0] * 6, "value": [3, 14, 8, 11, 5, 19]}
    table, coverage = (dsg.from_sites(sites, 0, 1, theta=[1, 2], **options) for options in ({"cover": 3}, {"teams": 3}))
    assert dsg.solve(coverage)["value"] == pytest.approx(dsg.solve(table)["value"])


@pytest.mark.parametrize(
    ("column_names", "options"),
    [
        ("defender covered,defender uncovered,attacker covered,attacker uncovered", {}),
        ("Defender_Covered,Defender (uncovered),covered attacker payoff,attackerUncovered", {}),
        ("defender reward,defender penalty,attacker penalty,attacker reward", {}),
        ("w,x,y,z", {"payoffs": ["w", "x", "y", "z"]}),
    ],
)
def test_payoff_columns_give_closed_form_equilibrium(column_names, options):
    scenario = dsg.from_sites(write_text_file(PAYOFFS.format(column_names)), teams=1, **options)
    assert scenario.game.features[:, :, 0].tolist() == [[5, 2], [-1, -2]] and scenario.game.positions is None
    # The attacker is indifferent where 5 − 6c = 2 − 4(1 − c), and then takes the Mint.
    (period,) = dsg.solve(scenario)["states"].values()
    assert (period["strategy"], period["value"]) == (pytest.approx([0.7, 0.3]), pytest.approx(-0.8))


@pytest.mark.parametrize(
    ("column_names", "first_row", "position", "degrees"),
    [
        ("X,Y", "512300,9871200", [512300, 9871200], False),
        ("POINT_X,POINT_Y", "24.25,-20.5", [24.25, -20.5], True),
        ("UTM_N,UTM_E", "5.5,6.5", [6.5, 5.5], False),
        ("x,y", "0,0", [0, 0], False),
        ("Northing (km),Easting (km)", "2.5,1.5", [1500, 2500], False),
        ("decimalLatitude,decimalLongitude", "20°30'S,24°15'00\"E", [24.25, -20.5], True),
        ("location-long,location-lat", "24.25 W,20.5 N", [-24.25, 20.5], True),
    ],
)
def test_coordinate_columns_are_excluded_from_features(column_names, first_row, position, degrees):
    path = write_text_file(f"name,cost,{column_names},oryx\nPan,1,{first_row},3\nDune,1,7,8,4\n")
    game = dsg.from_sites(path, teams=1).game
    assert (game.positions[0].tolist(), game.degrees) == (position, degrees)
    assert game.feature_names == dsg.from_sites(path, 1, 1).game.feature_names == ("oryx", "avoiding capture")


@pytest.mark.parametrize(
    "text",
    ["Forest,area (km2)\nA,1.5\nB,2\n", "region,cell_id\nWest,A\nWest,B\n", ",Block name,area\n0,A,3\n1,B,4\n"],
)
def test_size_and_group_columns_are_not_site_names(text):
    assert dsg.from_sites(write_text_file(text), teams=1).game.sites == ("A", "B")


def test_points_are_binned_into_named_grid_cells():
    points = {"X": [10, 490, 510, 20, 0, None], "Y": [10, 20, 10, 999, 0, 5], "street": ["Elm", "Elm", *[""] * 4]}
    with pytest.warns(dsg.InputNote, match="left out rows 6, 7: no real position"):
        game = dsg.from_sites(points=points, grid="0.5km", teams=1).game
    assert game.sites == ("E250 N750", "Elm (E250 N250)", "E750 N250")
    assert (game.features[0, :, 0].tolist(), game.rewards[0, 0].tolist()) == ([1, 2, 1], [-1, -2, -1])


@pytest.mark.parametrize(("east", "north"), [(-0.1, 51.5), (179.99, -16.8), (25.0, 69.0)])
def test_geographic_grid_cells_have_requested_size(east, north):
    def compute_haversine_distances(a, b):
        (east_a, north_a) = np.radians(a).T[:, :, None]
        (east_b, north_b) = np.radians(b).T[:, None]
        longitude_term = np.cos(north_a) * np.cos(north_b) * np.sin((east_a - east_b) / 2) ** 2
        return 2 * 6_371_000 * np.arcsin(np.sqrt(np.sin((north_a - north_b) / 2) ** 2 + longitude_term))

    points = np.random.default_rng(0).uniform(-0.03, 0.03, (2000, 2)) + np.array([east, north])
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    game = dsg.from_sites(points={"lon": points[:, 0], "lat": points[:, 1]}, grid=500, teams=2).game
    assert np.sort(compute_haversine_distances(game.positions, game.positions))[:, 1] == pytest.approx(500, rel=0.01)
    nearest = np.bincount(compute_haversine_distances(points, game.positions).argmin(axis=1), minlength=len(game.sites))
    assert np.abs(nearest - game.features[0, :, 0]).sum() <= 10 and game.features[0, :, 0].sum() == 2000


def test_data_frames_and_dicts_match_csv_file():
    expected = to_game_document(dsg.from_sites(write_text_file(SITES, "game.csv"), 500, teams=1, harm="oryx"))
    frame = pandas.read_csv("game.csv")
    unnamed = frame.set_index("name").rename_axis(None)
    for table in (
        frame,
        frame.set_index("name"),
        unnamed,
        frame.convert_dtypes(),
        frame.to_dict("list"),
        frame.to_dict(),
    ):
        assert to_game_document(dsg.from_sites(table, 500, teams=1, harm="oryx")) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SITES, {"harm": "oryx=50"}, "a catch earns 1, which is tiny beside a typical attack's harm of 1,000"),
        (SITES.replace("name", "Sektor"), {"harm": "kudu"}, "the names are those in column 'Sektor'"),
        (PAYOFFS.format("a,b,c,d"), {"payoffs": "b,a,d,c"}, "check the order"),
        (TYPED_PAYOFFS, {"catch": 5}, "--catch changes nothing"),
    ],
)
def test_suspicious_input_warns(text, options, message):
    with pytest.warns(dsg.InputNote, match=message):
        dsg.from_sites(write_text_file(text), teams=1, **options)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (SITES, "", "give --teams for a coverage game, or --budget"),
        (SITES, "--teams 1 --cover 2", "--teams and --cover do not go together"),
        (SITES, "--teams 1 --grid 1km", "--grid needs --points"),
        (
            SITES,
            "--teams 1",
            "'kudu' may be what an attack harms; name those that are with --harm",
        ),
        (TYPED_PAYOFFS.replace("\n", ",prior\n"), "--teams 1", "give them with --shares"),
        (TYPED_PAYOFFS, "--teams 1 --shares 1", "--shares needs one number for each of the types"),
        (
            TYPED_PAYOFFS.replace("attacker covered (rare)", "x"),
            "--teams 1",
            "'rare' has no column for 'attacker covered'",
        ),
        (PAYOFFS.format("def uncovered,def covered,att covered,att uncovered"), "--teams 1", "confirm the columns"),
        ("name,cost,def covered,def uncovered,att covered,att uncovered\nA,1,1,0,0,1\n", "--budget 1", "give --teams"),
        (SITES, "--teams 0 --harm kudu", "teams must be a whole number from 1"),
        (SITES, "--teams 1 --harm orix=1", "unknown attribute 'orix'; did you mean 'oryx'"),
        (SITES, "--teams 1 --harm oryx=lots", "--harm oryx: 'lots' is not a number"),
        (SITES, "--teams 1 --payoffs oryx,kudu", "--payoffs names four columns"),
        (SITES, "--teams 1 --sheet a", "not an .xlsx workbook"),
        (SITES, "--teams 1 --periods 999999999", "too many periods"),
        (SITES, "--teams 1 --budget nan", "--budget: 'nan' is not a number"),
        ("name,oryx\nPan,1\n", "--teams 1 --budget 3", "no column 'cost', which --budget needs"),
        ("name,cost\n" + "".join(f"s{index},1\n" for index in range(25)), "--budget 9 --cover 3", "--teams"),
        ("name,cost\n" + "".join(f"s{index},1\n" for index in range(300)), "--budget 9", "--teams"),
    ],
    ids=lambda value: value[-24:],
)
def test_invalid_options_exit_with_one_line_error(text, arguments, message, capsys):
    assert main(["new", "security", "--sites", write_text_file(text), *arguments.split()]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("text", "decimal", "amount"),
    [("2,000", None, 2000), ("2,000", ",", 2), ("2.000", None, 2), ("2,5", None, 2.5), ("$1,500.50", None, 1500.5)],
)
def test_parse_amount_separators(text, decimal, amount):
    assert parse_amount(text, decimal) == amount


@pytest.mark.parametrize(
    "units", [",deg,deg,animals", "unit,°N,°E,head", "text,(dd),(dd),", "#loc,#geo+lat,#geo+lon,#n"]
)
def test_unit_row_is_dropped(units):
    with pytest.warns(dsg.InputNote, match="row 2: it holds units"):
        game = dsg.from_sites(
            write_text_file(f"name,lat,lon,oryx\n{units}\nPan,-20.5,24.25,3\nDune,-20.6,24.5,1"), teams=1
        ).game
    assert game.sites == ("Pan", "Dune")


@pytest.mark.parametrize("unit", ["km", "(km)", "[KM]"])
def test_unit_row_scales_coordinates(unit):
    game = dsg.from_sites(write_text_file(f"name,x,y\n,{unit},{unit}\nPan,500.5,7000\nDune,501,7001"), teams=1).game
    assert game.positions.tolist() == [[500_500, 7_000_000], [501_000, 7_001_000]]


@pytest.mark.parametrize(
    ("rows", "sites"),
    [
        ("Total (2 sites),3\n", "A,B"),
        ("All sites,3\nAverage,1.5\n", "A,B"),
        ("North Total,3\nC,4\nD,5\nSouth Total,9\nGesamt,12\n", "A,B,C,D"),
        ("All Saints,3\nTotal Garage,5\n", "A,B,All Saints,Total Garage"),
    ],
)
def test_summary_rows_are_identified_by_label_and_values(rows, sites):
    assert dsg.from_sites(write_text_file("name,oryx\nA,1\nB,2\n" + rows), teams=1).game.sites == (*sites.split(","),)


def test_total_above_the_sites_is_dropped():
    assert dsg.from_sites({"name": ["All sites", "A", "B"], "oryx": [3, 1, 2]}, teams=1).game.sites == ("A", "B")


def test_point_beside_whole_numbers_may_group_thousands():
    with pytest.raises(dsg.InputError, match=r"'1\.200' could be 1\.200 or 1200"):
        dsg.from_sites(write_text_file("name\toryx\nA\t1.200\nB\t30\n"), teams=1)
    game = dsg.from_sites(write_text_file("name\toryx\nA\t1.200\nB\t30.000\n"), teams=1).game
    assert game.rewards[0, 0].tolist() == [-1.2, -30]
    game = dsg.from_sites(points={"X": [10, 900], "Y": [10, 10], "count": ["1.200", 3]}, grid=500, teams=1).game
    assert game.rewards[0, 0].tolist() == [-1200, -3]


@pytest.mark.parametrize(
    ("column_name", "cells"),
    [("position", ["52.5N 13.25E", "52.75N 13.5E"]), ("location", ["Elm (52.50, 13.25)", "Oak (52.75, 13.50)"])],
)
def test_one_column_gives_names_and_positions(column_name, cells):
    game = dsg.from_sites({column_name: cells, "oryx": [1, 2]}, teams=1).game
    assert (list(game.sites), game.positions.tolist()) == (cells, [[13.25, 52.5], [13.5, 52.75]])


def test_blank_line_does_not_end_list_of_names():
    assert dsg.from_sites(write_text_file("name\nA\n\nB\n\nSource: none\n"), teams=1).game.sites == ("A", "B")


def test_payoff_column_may_repeat_within_a_type():
    sites = {"name": ["A", "B"], "zero": [0, 0], "loss": [-1, -2], "gain": [1, 3]}
    game = dsg.from_sites(sites, teams=1, payoffs="zero,loss,zero,gain").game
    assert (game.rewards.tolist(), game.features[..., 0].tolist()) == ([[[-1, -2], [0, 0]]], [[1, 3], [0, 0]])


def test_line_counts_each_vertex_in_cells_of_true_size():
    # At 60°N, 600 m of Web Mercator are 300 m on the ground, so four vertices fall into only two cells.
    shapes = ["LINESTRING(999900 8400000, 1000500 8400000, 1000900 8400000, 1001500 8400000)", "POINT(999900 8400000)"]
    game = dsg.from_sites(points={"wkt": shapes}, grid=500, teams=1, crs="EPSG:3857").game
    assert game.features[0, :, 0].tolist() == [3, 2]


def test_first_data_row_is_not_dropped_as_units():
    assert dsg.from_sites({"name": ["H", "M"]}, teams=1).game.sites == ("H", "M")
    with pytest.raises(dsg.InputError, match=r"row 2, column 'oryx': 'many' is not a number.*--attributes"):
        dsg.from_sites(write_text_file("name,oryx\nPan,many\nDune,1\n"), teams=1)


@pytest.mark.parametrize(
    ("column_name", "cells"),
    [("ZIP", [10001, "10002-0400"]), ("Phone", [5550101, 5550102]), ("ward code", [5, 6]), ("tract", ["0042", "1300"])],
)
def test_identifier_columns_are_not_attributes(column_name, cells):
    game = dsg.from_sites({"name": ["A", "B"], column_name: cells, "seats": [3, 4]}, teams=1).game
    assert game.feature_names == ("seats", "avoiding capture")


def test_points_are_weighted_by_count_column():
    herds = {"X": [10, 20, 900], "Y": [10, 20, 10]}

    def read_cell_counts(table, **options):
        return dsg.from_sites(points=herds | table, grid=500, teams=1, **options).game.features[0, :, 0].tolist()

    assert (
        read_cell_counts({"count": [80, 45, ""]})
        == read_cell_counts({"herd": [80, 45, 1]}, columns={"count": "herd"})
        == [125, 1]
    )
    assert read_cell_counts({"count": ["-", "-", 7]}) == [0, 7]
    with pytest.warns(dsg.InputNote, match="one point, whatever is in 'herd'.*--column count=herd"):
        assert (
            read_cell_counts({"herd": [80, 45, 1]})
            == read_cell_counts({"count": [80, 45, 1]}, columns={"count": ""})
            == [2, 1]
        )
