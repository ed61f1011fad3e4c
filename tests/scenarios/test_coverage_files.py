"""The dsg-coverage/1 format, the built-in `park` game, and the output of `dsg check` for coverage games."""

import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from support import ROOT

import dsg
from dsg.cli.main import main
from dsg.io.geo.site_geometry import load_game_document
from scenarios.game_files import to_game_document
from scenarios.game_warnings import find_game_warnings


def make_coverage_document():
    return {
        "format": "dsg-coverage/1",
        "sites": ["Quay", "Shed", "Slip"],
        "teams": 2,
        "feature_names": ["goods", "avoiding capture"],
        "features": {"uncovered": [[5, 0], [6, 0], [1, 0]], "covered": [[0, -1], [0, -1], [0, -1]]},
        "signs": [1, 1],
        "theta": [0.1, 0.7],
        "costs": [10.5, 20, 30],
        "budget": 45,
        "positions": [[0, 0], [300, 0], [0, 400]],
        "periods": [
            {"name": "spring", "rewards": {"uncovered": [-8, -3, -1], "covered": [1, 1, 2]}},
            {"name": "summer", "rewards": {"uncovered": [-4, -7, -1], "covered": [1, 1, 2]}},
        ],
    }


def run_json_command(capsys, *arguments):
    assert main(arguments) == 0
    return json.loads(capsys.readouterr().out)


def test_document_keys_map_to_game_fields():
    game = load_game_document(make_coverage_document()).game
    assert (game.sites, game.teams, game.states, game.budget) == (("Quay", "Shed", "Slip"), 2, ("spring", "summer"), 45)
    assert game.features[:, 1].tolist() == [[6, 0], [0, -1]]
    assert game.rewards[1].tolist() == [[-4, -7, -1], [1, 1, 2]]
    assert (game.costs.tolist(), game.positions[2].tolist(), game.degrees) == ([10.5, 20, 30], [0, 400], False)


@pytest.mark.parametrize(
    "game", ["park", "park:sites=7,teams=2,periods=14,budget=9.1,seed=3", make_coverage_document()]
)
def test_saved_game_round_trips_exactly_and_matches_schema(game, capsys):
    original = dsg.load(game)
    dsg.save(original, "game.json")
    document = json.loads(Path("game.json").read_text())
    Path("game.yaml").write_text(yaml.safe_dump(document))
    for loaded in map(dsg.load, ("game.json", "game.yaml")):
        assert np.array_equal(loaded.theta, original.theta)
        assert all(np.array_equal(getattr(loaded.game, key), value) for key, value in vars(original.game).items())
    jsonschema.validate(document, run_json_command(capsys, "schema"))


@pytest.mark.parametrize(
    ("mutate", "message", "violates_schema"),
    [
        (lambda d: d.pop("teams"), "teams is missing", True),
        (lambda d: d.update(teams=1.5), "teams must be a whole number", True),
        (lambda d: d.update(teams=0), "teams must be a whole number from 1", True),
        (lambda d: d.update(signs=[1, 2]), "each of the signs must be", True),
        (lambda d: d.update(budget=-1), "cannot be negative", True),
        (lambda d: d.update(periods=[]), "periods must be a list", True),
        (lambda d: d.update(sites=["a", "b", "a"]), "'a' is used more than once", True),
        (lambda d: d["features"].pop("covered"), 'the keys "uncovered" and "covered"', True),
        (lambda d: d["positions"][1].pop(), "positions, site 'Shed': the value has 1 entries", True),
        (
            lambda d: d["features"]["covered"][1].pop(),
            "features, key 'covered', site 'Shed': the value has 1 entries",
            False,
        ),
        (
            lambda d: d["periods"][1]["rewards"]["covered"].pop(),
            "rewards, period 'summer', key 'covered': the value has 2 entries",
            False,
        ),
        (lambda d: d.update(budgets=d.pop("budget")), "did you mean 'budget'", False),
        (lambda d: d.update(theta=[1]), "theta has 1 entries; give 2", False),
        (lambda d: d.update(degrees=True), "longitudes within ±180", False),
        (lambda d: d.update(sites=list(range(100_001))), "too many sites: 100,001", False),
        (lambda d: d.update(periods=[{}] * 10_001), "too many periods", False),
    ],
)
def test_invalid_document_error_names_location(mutate, message, violates_schema, capsys):
    mutate(document := make_coverage_document())
    with pytest.raises(dsg.InputError, match=re.escape(message)):
        load_game_document(document)
    if violates_schema:
        assert not jsonschema.Draft202012Validator(run_json_command(capsys, "schema")).is_valid(document)


@pytest.mark.filterwarnings("ignore::dsg.InputNote")
def test_single_value_mutation_parses_or_raises_one_line_error():
    def iter_entries(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from iter_entries(node[key])

    document = make_coverage_document()
    messages = []
    for node, key in list(iter_entries(document)):
        original = node[key]
        for node[key] in (None, True, -1, 1e300, 10**400, "x", "", [], {}, [[]], [None], {"a": {}}):
            try:
                to_game_document(load_game_document(document))
            except dsg.InputError as error:
                messages.append(str(error))
        node[key] = original
    assert len(messages) > 700 and not any("\n" in message for message in messages)


def test_check_reports_game_fields_and_warnings(capsys):
    report = run_json_command(capsys, "check", "park:sites=9,teams=2,budget=3", "--json")
    assert (len(report["sites"]), report["teams"], report["budget"], report["warnings"]) == (9, 2, 3, [])
    document = make_coverage_document() | {"budget": 100, "theta": [0.1, -0.3], "feature_names": None}
    document["periods"][0]["rewards"]["covered"][0] = -9
    budget_warning, reward_warning, attraction_warning, sign_warning = find_game_warnings(load_game_document(document))
    assert "never matters" in budget_warning and reward_warning.endswith(": 'Quay'")
    assert attraction_warning.endswith(": 'Slip'") and sign_warning.endswith(": 'feature 2'")


@pytest.mark.parametrize("sites", [25, 10_000])
def test_park_has_spatial_correlation_and_moderate_utility_spread(sites):
    park = dsg.load(f"park:sites={sites},seed=4")
    game = park.game
    side = round(sites**0.5)
    assert np.linalg.norm(park.theta) == pytest.approx(1) and (game.signs * park.theta >= 0).all()
    elephants = game.features[0, :, 0].reshape(side, side)
    assert np.corrcoef(elephants[1:].ravel(), elephants[:-1].ravel())[0, 1] > 0.3
    uncovered, covered = 10 * game.features @ park.theta
    assert 0.5 < uncovered.std() < 4 and (uncovered - covered).min() > 3


@pytest.mark.parametrize("spec", ["park:sites=999999999", "park:periods=999999999"])
def test_park_exceeding_size_limit_is_rejected(spec):
    with pytest.raises(dsg.InputError, match="too many"):
        dsg.load(spec)


def test_documented_example_loads_without_warnings():
    text, _ = re.findall(r"```json\n(.*?)```", (ROOT / "docs/games.md").read_text("utf-8"), re.DOTALL)
    assert find_game_warnings(load_game_document(json.loads(text))) == []
