"""Import of games that have a row per pair of actions: tables, sgamesolver's layout and GAMUT's default output."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import dsg
from dsg.io.games import hide_follower_payoffs

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")

PAIRS = "1,1,2,1\n1,2,4,0\n2,1,1,0\n2,2,3,2\n"
GAMUT = "# Actions:\t2 2\n[1  1] :\t[ 2.0 1.0 ]\n[2  1] :\t[ 1.0 0.0 ]\n[1  2] :\t[ 4 0 ]\n[2  2] :\t[ 0.3E1 2.0 ]\n"
HEADER = "state,a_shop,a_buyer,u_buyer,u_shop,"
PHI_TABLE = (
    f"{HEADER}phi_idle,phi_open\ndelta,,,0.5,0.5,,\n"
    "open,sell,buy,1,6,0.5,0.5\nopen,sell,leave,0,0,0,1\nidle,restock,,0,-2,0,1\n"
)
TARGET_TABLE = (
    f"{HEADER}to_state\ndelta,,,0.5,0.5,\n"
    'open,sell,buy,1,6,"idle: 0.5, open: 0.5"\nopen,sell,leave,0,0,open\nidle,restock,,0,-2,open\n'
)


def load_text(text):
    Path("g.csv").write_text(text)
    return dsg.load("g.csv")


@pytest.mark.parametrize(
    "text",
    [
        "leader action,follower action,leader payoff,follower payoff\n" + PAIRS,
        "Leader,Follower,Leader's payoff,Follower's payoff\n" + PAIRS,
        "A title\n\naction1;action2;u1;u2\n" + PAIRS.replace(",", ";"),
        "attacker move,defender move,attacker utility,defender utility\n1,1,1,2\n2,1,0,4\n1,2,0,1\n2,2,2,3\n",
        "state,a_x,a_y,u_x,u_y,phi_s\ndelta,,,0,0,\n" + "".join(f"s,{row},0\n" for row in PAIRS.split()),
        GAMUT,
    ],
)
def test_matrix_game_has_listed_payoffs(text):
    game = load_text(text).game
    assert (game.rewards.tolist(), game.features[..., 0].tolist()) == ([[[2, 4], [1, 3]]], [[1, 0], [0, 2]])


@pytest.mark.parametrize("text", [PHI_TABLE, TARGET_TABLE])
def test_stochastic_table_has_closed_form_values(text):
    # V(open) = 6 + (V(open) + V(idle)) / 4, and V(idle) = −2 + V(open) / 2.
    scenario = load_text(text)
    for game in (scenario, hide_follower_payoffs(scenario), dsg.load(pandas.read_csv("g.csv"))):
        values = {name: state["value"] for name, state in dsg.solve(game)["states"].items()}
        assert values == pytest.approx({"open": 8.8, "idle": 2.4})
    assert np.isin(hide_follower_payoffs(scenario).game.features, (0, 1)).all()


def test_total_and_colon_are_valid_in_names():
    scenario = load_text("state,a_x,a_y,u_x,u_y,to_state\ntotal,a,b,1,0,09:00\n09:00,a,b,2,0,\n")
    assert dsg.solve(scenario)["value"] == 3
    assert load_text("a_x,a_y,u_x,u_y\npartial,b,1,0\ntotal,b,2,0\n").game.leader_actions == ("partial", "total")


def test_missing_transition_probability_ends_game():
    # V(open) = 6 + V(open) / 4.
    with pytest.warns(dsg.InputNote, match="sum to less than 1"):
        scenario = load_text(TARGET_TABLE.replace("idle: 0.5, ", ""))
    assert dsg.solve(scenario)["value"] == pytest.approx(8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state,a_x,a_y,u_x,u_y,to_state\ns,1,1,0,0,\nS,1,2,0,0,\n", "the states 's' and 'S' may be one"),
        ("a_x,a_y,u_x,u_y\n" + PAIRS + "1,2,0,0\n", "rows 3 and 6 both give '1' against '2'"),
        ("a_x,a_y,u_x,u_y\n" + PAIRS[:-8], "no row for '2' against '2'"),
        ("a_x,a_y,a_z,u_x,u_y,u_z\n1,1,1,0,0,0\n", "3 players"),
        ("a_x,a_y,u_x,u_y,weight\n1,1,0,0,5\n", "the column 'weight'"),
        ("row,column,first,second\n" + PAIRS, "name the columns leader action"),
        (PHI_TABLE.replace("0.5,0.5,,", "0.5,0.9,,"), "discounts in the row delta differ"),
        (PHI_TABLE.replace("delta,,,0.5,0.5,,\n", ""), "give a horizon, or a discount"),
        (TARGET_TABLE.replace("idle: ", "idel: "), "row 3, column 'to_state': unknown state 'idel'"),
        (GAMUT.replace("2 2\n", "2 3\n"), "declares 2 × 3 actions"),
        (GAMUT + "[1 3] : [ 1.0", "line 6: expected a line"),
        ("[1 1 1] : [ 1 2 3 ]\n", "only two-player games"),
    ],
)
def test_invalid_table_raises_with_cause(text, message):
    with pytest.raises(dsg.InputError, match=message):
        load_text(text)
