"""The dsg-game/1 format, NFG import, the game builders and the size limits."""

import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from support import HARBOUR, RELEASE, edit_scenario

import dsg
from dsg.io.geo.site_geometry import load_game_document
from scenarios.documents import parse_json
from scenarios.game_files import to_game_document
from scenarios.game_warnings import find_game_warnings
from scenarios.names import to_cell


def load_example_document():
    return yaml.safe_load(HARBOUR.read_text())


@pytest.mark.parametrize("game", ["poaching", "random:layers=1-3-5,n=3,m=2,successors=2", HARBOUR])
def test_saved_game_round_trips_exactly_and_matches_schema(game, run_in_process):
    dsg.save(game, "game.json")
    assert to_game_document(dsg.load("game.json")) == to_game_document(dsg.load(game))
    jsonschema.validate(json.loads(Path("game.json").read_text()), json.loads(run_in_process("schema").out))


def test_format_1_fixture_solves_to_closed_form():
    states = dsg.solve(RELEASE / "game-1.json")["states"]
    # The smuggler is indifferent where 0.6·(1 − x) − 0.8·x = 0.42·x − 0.8·(1 − x).
    x = 1.4 / 2.62
    assert states["fuelled"]["strategy"] == pytest.approx([x, 1 - x])
    assert states["fuelled"]["value"] == pytest.approx(1 - 1.7 * x)
    assert states["low on fuel"]["value"] == pytest.approx(-0.7)


def get_initial_state(document):
    return document["layers"][0][0]


@pytest.mark.parametrize(
    ("mutate", "message"),
    [
        (lambda d: d.update(format="dsg-game/3"), "this release reads"),
        (lambda d: d.update(theta=[1, 2, 3]), "theta has 3 numbers, but the game has 2 features"),
        (lambda d: d.update(theta=[1, True]), "True is not a finite number"),
        (lambda d: d.update(leader_actions=["east", "east"]), "more than once"),
        (lambda d: d.update(feature=d.pop("features")), "did you mean 'features'"),
        (lambda d: d.update(layers=d["layers"][1:]), "first layer has 2 states"),
        (
            lambda d: d["features"][1][0].pop(),
            "features, leader action 'west', follower action 'east': the value has 1 entries",
        ),
        (lambda d: d["layers"][1][0].update(name="dusk"), "'dusk' is used more than once"),
        (lambda d: get_initial_state(d).update(actions=["north"]), "unknown leader action 'north'"),
        (lambda d: get_initial_state(d).update(actions=[]), "actions must be a list"),
        (lambda d: get_initial_state(d).pop("transitions"), "transitions, state 'dusk': the value must be a list"),
        (
            lambda d: get_initial_state(d)["rewards"][0].__setitem__(1, float("nan")),
            "'east', follower action 'west': nan is not",
        ),
        (
            lambda d: get_initial_state(d)["transitions"][1].__setitem__(0, [0.4, 0.5]),
            "'west' against 'east': probabilities sum to 0.9;",
        ),
        (lambda d: get_initial_state(d)["transitions"][1].__setitem__(0, [1.5, -0.5]), "-0.5 is not a probability"),
        (lambda d: get_initial_state(d)["transitions"][0].__setitem__(0, {"fueled": 1}), "did you mean 'fuelled'"),
    ],
)
def test_invalid_document_error_names_location(mutate, message):
    mutate(document := load_example_document())
    with pytest.raises(dsg.InputError, match=re.escape(message)):
        load_game_document(document)


def test_single_value_mutation_parses_or_raises_input_error():
    def iter_entries(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from iter_entries(node[key])

    document = load_example_document()
    rejection_count = 0
    for node, key in list(iter_entries(document)):
        original = node[key]
        for node[key] in (None, True, -1, 10**400, "x", "", [], {}, [[]], [None], {"a": {}}):
            try:
                load_game_document(document)
            except dsg.InputError:
                rejection_count += 1
        node[key] = original
    assert rejection_count > 700


def test_rounded_probabilities_are_normalized_with_warning():
    get_initial_state(document := load_example_document())["transitions"][1][0] = [0.33, 0.66]
    with pytest.warns(dsg.InputNote, match="sum to 0.99"):
        game = load_game_document(document).game
    assert game.successors(0, 1, 0)[1] == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_game_file_encoding_is_detected(encoding):
    Path("g.yaml").write_bytes(HARBOUR.read_text().replace("dusk", "crépuscule").replace("\n", "\r\n").encode(encoding))
    assert dsg.load("g.yaml").game.states[0] == "crépuscule"


def test_yaml_preserves_scalar_text_and_resolves_aliases():
    Path("g.yml").write_text(
        "format: dsg-game/1\nleader_actions: [no, 010]\nfollower_actions: [on]\nlayers:\n"
        "- [&s {name: 12:30, rewards: [[1e-3], [1/4]], transitions: [[[1]], [[1]]]}]\n"
        "- [{<<: *s, name: 2024-01-01, transitions: }]\n"
    )
    game = dsg.load("g.yml").game
    assert (game.leader_actions, game.follower_actions, game.states) == (
        ("no", "010"),
        ("on",),
        ("12:30", "2024-01-01"),
    )
    assert game.rewards[1].ravel().tolist() == [0.001, 0.25]


EXPONENTIAL_ALIAS_YAML = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(40))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.yaml", EXPONENTIAL_ALIAS_YAML, "through aliases"),
        ("g.yaml", "a: &a [*a]", "alias"),
        ("g.yaml", "[" * 100_000, "nest"),
        ("g.yaml", "[" * 33 + "]" * 33, "nested too deeply"),
        ("g.json", "[" * 100_000, "nested too deeply"),
        ("g.json", '{"name": 1, "name": 2}', "appears twice"),
        ("g.json", '{"name": 1, "name": "\\u003a"}', "appears twice"),
        ("g.json", '{\n"name": }', "line 2"),
        ("g.json", " ", "empty"),
        ("g.nfg", 'NFG 1 R "" {"a" "b"} {99999999 99999999}', "too many strategies"),
        ("g.nfg", 'NFG 1 R "" {"a" "b" "c"} {1 1 1} 0 0 0', "3 players"),
        ("g.nfg", 'NFG 1 R "" {"a" "b"} {1 2}\n1 2 3', "line 2: expected a payoff"),
        ("g.nfg", 'NFG 1 R "" {"a" "b"} {1 1} 1 2 3', "expected the end"),
        ("g.nfg", 'NFG 1 R "" {"a" "b"} {1 1} 1/0 2', "expected a payoff"),
        ("g.nfg", 'NFG 1 R "" {"a" "b"} {1 1} {{"" 1 2}} 2', "an outcome from 0 to 1"),
    ],
    ids=lambda value: value[:20],
)
def test_malformed_file_raises_input_error(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(dsg.InputError, match=f"{name}: .*{message}"):
        dsg.load(name)


@pytest.mark.parametrize(
    "spec",
    ["random:layers=1-99999999999", "random:layers=1-9000-9000", "random:n=999999999", "poaching:months=999999999"],
)
def test_options_exceeding_size_limits_are_rejected(spec):
    with pytest.raises(dsg.InputError, match="too many"):
        dsg.load(spec)


def test_game_with_hundred_thousand_states_is_solved():
    assert len(dsg.solve("random:layers=1-99-100000,successors=2")["states"]) == 100_100


@pytest.mark.parametrize(
    "body",
    [
        "{ 2 3 }\n1 2 3 4 0 0 1/2 -6 7e0 8 .5 -6",
        '{ { "" "" } { "x" "x" "say \\"hi\\" {" } } "remark"\n{ {"a" 1,2} {"" 3, 4} {"" 1/2 -6} {"" 7,8} } 1 2 0 3 4 3',
    ],
)
def test_nfg_payoff_and_outcome_formats_use_column_major_order(body):
    Path("g.nfg").write_text(f'NFG 1 R "title" {{ "P1" "P2" }} {body}')
    game = dsg.load("g.nfg").game
    assert game.rewards[0].tolist() == [[1, 0, 7], [3, 0.5, 0.5]]
    assert game.features[:, :, 0].tolist() == [[2, 0, 8], [4, -6, -6]]
    assert game.follower_actions in (("1", "2", "3"), ("x", "x (2)", 'say "hi" {'))


def test_from_functions_reproduces_poaching_game():
    park = dsg.load("poaching")
    game = park.game
    costs = {"River": 1, "Savanna": 1, "Forest": 2, "Highlands": 2, "stay": 0}
    unrolled = dsg.from_functions(
        start=(0, 6),
        horizon=4,
        leader_actions=game.leader_actions,
        follower_actions=game.follower_actions,
        reward=lambda s, a, b: game.rewards[
            game.layers[s[0]][0], game.leader_actions.index(a), game.follower_actions.index(b)
        ],
        transition=lambda s, a, b: (s[0] + 1, s[1] - costs[a]),
        available=lambda s: [a for a in costs if costs[a] <= s[1]],
        features=game.features,
        theta=park.theta,
    )
    assert [len(layer) for layer in unrolled.game.layers] == [len(layer) for layer in game.layers] == [1, 3, 5, 7]
    assert dsg.solve(unrolled)["value"] == pytest.approx(dsg.solve(park)["value"])


def test_from_arrays_applies_masks_and_validates_shapes():
    rewards = [np.zeros((1, 2, 1)), [[[1], [2]], [[10], [20]]]]
    transitions = [[[[[0.5, 0.5]], [[1, 0]]]]]
    scenario = dsg.from_arrays(rewards, transitions, np.ones((2, 1, 1)), [1], available=[[[1, 1]], [[1, 1], [1, 0]]])
    assert dsg.solve(scenario)["value"] == 6
    with pytest.raises(dsg.InputError, match="transitions have shapes"):
        dsg.from_arrays(rewards, [])


def test_check_reports_unreachable_equivalent_and_dominated_entries(run_in_process):
    features = [[[1, 0], [1, 0], [0, 1], [0.5, 0.5]]]
    scenario = dsg.from_arrays(
        [np.zeros((1, 1, 4)), np.zeros((2, 1, 4))], [np.tile([1, 0], (1, 1, 4, 1))], features, [1, 0]
    )
    dsg.save(scenario, "odd.json")
    unreachable, equivalent, dominated = json.loads(run_in_process("check", "odd.json", "--json").out)["warnings"]
    assert "'s1_1'" in unreachable and "'b0' and 'b1'" in equivalent and dominated.endswith("'b2', 'b3'")
    assert find_game_warnings(edit_scenario(scenario, theta=None))[2].endswith(": 'b3'")
    assert find_game_warnings(dsg.load(HARBOUR)) == []


def test_json_accepts_comments_and_trailing_commas():
    text = json.dumps(load_example_document() | {"name": "a // b, ]"}).replace(
        '"actions": ["east"]', '"actions": ["EAST",]'
    )
    Path("g.json").write_text("// a remark\n" + text[:-1] + ", /* another */ }")
    assert to_game_document(dsg.load("g.json")) == to_game_document(dsg.load(HARBOUR)) | {"name": "a // b, ]"}


def test_brackets_in_json_comments_do_not_count_as_nesting():
    assert parse_json("[" + "1, // in [0, 1)\n" * 40 + "]") == [1] * 40


def test_numpy_identifier_keeps_all_digits():
    assert to_cell(np.int64(12345678901234567)) == "12345678901234567"
