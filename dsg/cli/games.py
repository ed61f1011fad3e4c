"""Handlers of `dsg new`, `dsg check` and `dsg schema`."""

from argparse import Namespace
from importlib.resources import files
from math import isfinite
from typing import Any

from dsg.cli.display import display_status, print_json, print_line, print_table
from dsg.io.games import WORKBOOK_SUFFIXES, load
from dsg.io.tables.sources import select_sheet
from dsg.output import write_text
from dsg.plans.formatting import format_count
from dsg.runs.formatting import format_number
from scenarios.errors import InputError, format_list, prefix_messages
from scenarios.game_files import format_game_file
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario, StackelbergGame
from scenarios.specs import parse_numbers

_READER_OPTIONS = ("sheet", "encoding", "decimal")
_COMMON_ARGUMENTS = ("command", "module", "traceback", "game", "output")


def handle_new(arguments: Namespace) -> None:
    """Build or load a game, and write it as a JSON game file."""
    options = {name: value for name, value in vars(arguments).items() if name not in _COMMON_ARGUMENTS}
    if arguments.output and arguments.output.suffix.lower() in (*WORKBOOK_SUFFIXES, ".csv", ".tsv", ".nfg", ".toml"):
        raise InputError(f"a game file is JSON, so {arguments.output} has the wrong suffix; use .json")
    with display_status():
        scenario = (
            _build_security_game(options) if arguments.game == "security" else _load_game(arguments.game, options)
        )
    write_text(arguments.output, [format_game_file(scenario)])
    if arguments.output:
        game = scenario.game
        size = ", ".join(format_count(count, noun) for noun, count in game.size_counts.items())
        print_line(f"wrote {arguments.output}: {size}; features {format_list(game.feature_names)}", stderr=True)


def handle_check(arguments: Namespace) -> None:
    """Validate a game, and print its dimensions and warnings."""
    from scenarios.game_warnings import find_game_warnings

    scenario = load(arguments.game)
    summary: dict[str, Any] = {**_build_game_summary(scenario), "warnings": find_game_warnings(scenario)}
    if arguments.json:
        print_json(summary)
        return
    game = scenario.game
    print_line(f"{game.name} is a valid {'coverage game' if isinstance(game, CoverageGame) else 'game'}", "bold")
    rows = _list_coverage_rows(game) if isinstance(game, CoverageGame) else _list_tabular_rows(game)
    rows.append(("rewards", " to ".join(map(format_number, summary["rewards"]))))
    if game.types:
        rows.append(("types", _format_names(game.types.names)))
    label, weights = ("shares", scenario.shares) if game.types else ("theta", scenario.theta)
    rows.append((label, "not given" if weights is None else format_list(map(format_number, weights))))
    print_table(None, rows)
    for warning in summary["warnings"]:
        print_line(f"warning: {warning}", "yellow")


def handle_schema(arguments: Namespace) -> None:
    """Write the JSON Schema of game files."""
    write_text(arguments.output, [(files("scenarios") / "game.schema.json").read_text("utf-8")])


def _build_security_game(options: dict[str, Any]) -> Scenario:
    from dsg.io.security_games import from_sites
    from dsg.io.tables.cells import parse_amount

    for name in [name for name in ("budget", "catch", "shares", "theta") if name in options]:
        with prefix_messages(f"--{name}"):
            text = options[name]
            options[name] = (
                parse_numbers(text) if name in ("shares", "theta") else parse_amount(text, options.get("decimal"))
            )
    return from_sites(**options)


def _load_game(game: str, options: dict[str, Any]) -> Scenario:
    if misplaced := [name.replace("columns", "column") for name in options if name not in _READER_OPTIONS]:
        raise InputError(f"--{misplaced[0]} needs `dsg new security`; a built-in game takes name:option=value")
    return load(select_sheet(game, options.pop("sheet", None)), **options)


def _build_game_summary(scenario: Scenario) -> dict[str, Any]:
    game = scenario.game
    summary = {
        "name": game.name,
        "states": len(game.states),
        "layers": [len(layer) for layer in game.layers] if game.is_layered else None,
        "leader_actions": game.leader_actions,
        "follower_actions": game.follower_actions,
        "features": game.feature_names,
        "rewards": list(game.reward_range),
        "has_theta": scenario.theta is not None or game.types is not None,
        "discount": game.discount,
        "horizon": None if game.is_continuing else game.horizon,
        "types": game.types and game.types.names,
    }
    if not isinstance(game, CoverageGame):
        return summary
    return summary | {
        "sites": game.sites,
        "teams": game.teams,
        "periods": game.states,
        "signs": game.signs.tolist(),
        "budget": game.budget if isfinite(game.budget) else None,
        "has_positions": game.positions is not None,
    }


def _list_tabular_rows(game: StackelbergGame) -> list[tuple[str, str]]:
    structure = f", in layers of {format_list(map(len, game.layers))}" if game.is_layered else ""
    rows = [("states", f"{len(game.states):,}{structure}")]
    if game.discount < 1:
        rows.append(("discount", f"{game.discount:.10g}"))
    if not game.is_layered:
        length = "1 step, with no reset of the state" if game.is_continuing else f"at most {game.horizon:,} steps"
        rows.append(("episode", length))
    return [
        *rows,
        ("leader actions", _format_names(game.leader_actions)),
        ("follower actions", _format_names(game.follower_actions) + " (by state)" * game.has_state_responses),
        ("features", _format_names(game.feature_names) + " (by state)" * game.has_state_features),
    ]


def _list_coverage_rows(game: CoverageGame) -> list[tuple[str, str]]:
    cost_range = f"{format_number(game.costs.min())} to {format_number(game.costs.max())}"
    budget = f"{format_number(game.budget)}, with costs from {cost_range}"
    return [
        ("sites", _format_names(game.sites)),
        ("teams", f"{game.teams:,}"),
        ("periods", _format_names(game.states)),
        ("budget", budget if isfinite(game.budget) else "none"),
        ("positions", _describe_positions(game)),
        ("features", _format_names(game.feature_names)),
        ("signs", format_list({1: "+", -1: "−", 0: "unknown"}[sign] for sign in game.signs.tolist())),
    ]


def _describe_positions(game: CoverageGame) -> str:
    if game.positions is None:
        return "not given"
    parts = ["in degrees" if game.degrees else "in metres"]
    if game.outlines is not None:
        parts.append(f"{sum(map(bool, game.outlines)):,} with outlines")
    if game.cell_size is not None:
        parts.append(f"cells of {game.cell_size:,g} m")
    if game.crs is not None:
        parts.append(f"coordinates in {game.crs[:40]}")
    return ", ".join(parts)


def _format_names(names: tuple[str, ...]) -> str:
    return f"{len(names):,}: {format_list(names)}"
