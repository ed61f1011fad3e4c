"""Loading of a GAME argument: a built-in spec, a game document, a payoff sheet, or a file of another program.

A Gambit .nfg file may have the payoff or the outcome form, and player 1 is the leader. It gives a game with one state.
"""

import os
import re
from dataclasses import replace
from math import prod

import numpy as np

from dsg.io.geo.site_geometry import load_game_document
from dsg.io.tables.sources import (
    TableLike,
    get_source_name,
    get_source_path,
    get_source_stem,
)
from protocol.journal import HeaderRecord, JournalReader, is_journal
from scenarios import limits
from scenarios.documents import decode_text, parse_json, parse_yaml, read_bytes, read_document
from scenarios.errors import InputError, prefix_messages, truncate_repr
from scenarios.games.builders import from_arrays, from_matrices, make_numbered_names
from scenarios.model.game import PayoffScenario, Scenario, StackelbergGame
from scenarios.model.tabular import make_unique_names
from scenarios.specs import Spec

_NFG_TOKEN_PATTERN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{}",]+', re.DOTALL)
_NFG_NUMBER_PATTERN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:/(\d*[1-9]\d*))?")

BUILT_IN_GAMES = {
    "inspection": "scenarios.games.applications:build_inspection_game",
    "moving-target": "scenarios.games.applications:build_moving_target_game",
    "park": "scenarios.games.park:build_park_game",
    "poaching": "scenarios.games.poaching:build_poaching_game",
    "pricing": "scenarios.games.applications:build_pricing_game",
    "random": "scenarios.games.random_game:build_random_game",
}

GameLike = Scenario | StackelbergGame | TableLike

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")


class _NfgTokenizer:
    """A tokenizer for .nfg text, with one token of lookahead."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._matches = _NFG_TOKEN_PATTERN.finditer(text)
        self._position = 0
        self.lookahead = ""
        self.read_token()

    def read_token(self, *expected: str) -> str:
        """Consume and return the next token, which must be one of `expected` if any are given."""
        token = self.lookahead
        if expected and token.upper() not in expected:
            raise self.make_error(" or ".join(expected))
        match = next(self._matches, None)
        self._position = match.start() if match else len(self._text)
        self.lookahead = match[0] if match else ""
        return token

    def make_error(self, expected: str) -> InputError:
        line = self._text.count("\n", 0, self._position) + 1
        actual = truncate_repr(self.lookahead) if self.lookahead else "the end of the file"
        return InputError(f"line {line}: expected {expected}, found {actual}")

    def read_string(self) -> str:
        if len(self.lookahead) < 2 or self.lookahead[0] != '"':
            raise self.make_error("text in quotes")
        return re.sub(r'\\(["\\])', r"\1", self.read_token()[1:-1])

    def read_string_list(self) -> list[str]:
        self.read_token("{")
        strings = []
        while self.lookahead != "}":
            strings.append(self.read_string())
        self.read_token()
        return strings

    def read_payoff(self) -> float:
        if not (match := _NFG_NUMBER_PATTERN.fullmatch(self.lookahead)):
            raise self.make_error("a payoff")
        self.read_token()
        return float(match[1]) / float(match[2] or 1)

    def read_integer(self, description: str, maximum: float = np.inf) -> int:
        if not re.fullmatch("[0-9]{1,18}", self.lookahead) or int(self.lookahead) > maximum:
            raise self.make_error(description)
        return int(self.read_token())


def parse_nfg(text: str, default_name: str) -> Scenario:
    """Parse a two-player Gambit strategic-form game. `default_name` is used if its title is empty."""
    tokens = _NfgTokenizer(text)
    tokens.read_token("NFG")
    tokens.read_token("1")
    tokens.read_token("R", "D")
    title = " ".join(tokens.read_string().split())
    if (player_count := len(tokens.read_string_list())) != 2:
        raise InputError(f"this game has {player_count} players, and only two-player games can be imported")
    tokens.read_token("{")
    leader = _parse_strategies(tokens, limits.MAX_LEADER_ACTIONS)
    follower = _parse_strategies(tokens, limits.MAX_FOLLOWER_ACTIONS)
    tokens.read_token("}")
    if tokens.lookahead.startswith('"'):
        tokens.read_string()
    profile_count = len(leader) * len(follower)
    if tokens.lookahead == "{":
        outcomes = _parse_outcomes(tokens)
        max_outcome = len(outcomes) - 1
        payoffs = [
            outcomes[tokens.read_integer(f"an outcome from 0 to {max_outcome}", max_outcome)]
            for _ in range(profile_count)
        ]
    else:
        payoffs = [(tokens.read_payoff(), tokens.read_payoff()) for _ in range(profile_count)]
    if tokens.lookahead:
        raise tokens.make_error(f"the end of the file after {profile_count} pairs of strategies")
    # Player 1's strategy changes fastest.
    table = np.array(payoffs).reshape(len(follower), len(leader), 2).T
    name = title[: limits.MAX_NAME_LENGTH] or default_name
    return from_matrices(table[0], table[1], leader_actions=leader, follower_actions=follower, name=name)


def hide_follower_payoffs(scenario: Scenario) -> Scenario:
    """Return an equivalent game with an indicator feature per payoff of the follower, and the payoffs as θ."""
    game = scenario.game
    pair_count = prod(game.features.shape[:-1])
    limits.check_limit(
        pair_count, limits.MAX_FEATURES, "payoffs to learn", "; give --known-payoffs, or a game with features"
    )
    theta = None if scenario.theta is None else game.features @ scenario.theta
    if len(game.states) > 1 or not game.is_layered or game.discount < 1:
        hidden_game = replace(
            game,
            features=np.eye(pair_count).reshape(*game.features.shape[:-1], pair_count),
            feature_names=tuple(make_numbered_names("payoff ", pair_count)),
            signs=np.zeros(pair_count, np.int64),
        )
        return Scenario(hidden_game, theta)
    return from_arrays(
        [game.rewards],
        theta=theta,
        leader_actions=game.leader_actions,
        follower_actions=game.follower_actions,
        name=game.name,
    )


def load(game: GameLike, *, encoding: str | None = None, decimal: str | None = None) -> Scenario:
    """Load a game, with its follower's weights θ if the source has them.

    Args:
        game: A built-in spec such as `random:p=3`; the path of a JSON, YAML, Gambit or GAMUT file, or of a journal;
            a payoff sheet or pair table as a path, data frame or dict of columns; a game document as a dict; or an
            existing game or scenario.
        encoding: The text encoding of a payoff sheet, or None to detect it.
        decimal: The decimal mark of a payoff sheet, or None to detect it.

    Raises:
        InputError: If the source is unknown, malformed or ambiguous.
    """
    if isinstance(game, Scenario):
        return game
    if isinstance(game, StackelbergGame):
        return Scenario(game)
    if isinstance(game, str) and game.partition(":")[0] in BUILT_IN_GAMES:
        spec = Spec.parse(game)
        scenario: Scenario = spec.instantiate(spec.resolve_factory("game", BUILT_IN_GAMES), {})
        return scenario
    if isinstance(game, dict) and isinstance(game.get("format"), str):
        return load_game_document(game)
    path = get_source_path(game)
    if path and not os.path.exists(path) and re.fullmatch(r"[\w-]{2,}", name := str(game).partition(":")[0]):
        raise InputError(f"unknown game {name!r}: give a game file, or one of {', '.join(BUILT_IN_GAMES)}")
    name = get_source_stem(game)
    with prefix_messages(get_source_name(game)):
        suffix = path.suffix.lower() if path else ""
        if path and is_journal(path) and isinstance(header := next(iter(JournalReader(path)), None), HeaderRecord):
            return load_game_document(header.game)
        if path and suffix in (".json", ".yaml", ".yml"):
            return load_game_document(read_document(path), name)
        # The content determines the format, since a path such as a pipe's may have no suffix.
        text = decode_text(read_bytes(path), encoding) if path and suffix not in WORKBOOK_SUFFIXES else ""
        if suffix == ".nfg" or text.lstrip().startswith(("NFG", "EFG")):
            scenario = parse_nfg(text, name)
        elif text.lstrip().startswith("{"):
            return load_game_document(parse_json(text), name)
        elif re.search(r"\bformat\W+dsg-", text):
            return load_game_document(parse_yaml(text), name)
        else:
            from dsg.io.payoff_tables import read_payoff_table  # The table readers are slow to import.

            scenario = read_payoff_table(game, text, name, decimal)
        return PayoffScenario(scenario.game, scenario.theta)


def _parse_strategies(tokens: _NfgTokenizer, limit: int) -> list[str]:
    labels = tokens.read_string_list() if tokens.lookahead == "{" else None
    count = tokens.read_integer("a number of strategies") if labels is None else len(labels)
    limits.check_limit(count, limit, "strategies")
    if not count:
        raise InputError("a player has no strategies")
    return make_unique_names(labels or [""] * count)


def _parse_outcomes(tokens: _NfgTokenizer) -> list[tuple[float, float]]:
    outcomes = [(0.0, 0.0)]  # the null outcome
    tokens.read_token("{")
    while tokens.read_token("{", "}") == "{":
        tokens.read_string()
        outcomes.append((tokens.read_payoff(), tokens.read_payoff()))
        tokens.read_token("}")
    return outcomes
