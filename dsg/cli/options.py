"""The commands and their options. This module has no slow imports, so `--help` returns immediately."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dsg.plans.request import PLAN_OPTIONS, format_flag

EXIT_INTERRUPTED = 130
SETTING_NAMES = ("learner", "episodes", "seed", "epsilon", "solver", "plan_budget", "unknown")
OMITTED_DEFAULT = argparse.SUPPRESS
"""Leaves an omitted option out of the namespace, so that a resumed run can take it from its journal."""

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
THETA_METAVAR = "0.2,0.5,…"
GAME_HELP = "a game file (JSON, YAML, Gambit .nfg, payoff sheet) or a built-in: poaching, park, random:p=3,seed=7"
FOLLOWER_SPEC_HELP = "follower spec, such as myopic, noisy:rate=0.1, human or file.py:Name; see `dsg follower --list`"
HIDE_EXPECTED_HELP = "show players the payoffs and probabilities, but not the expected payoffs"
DELAY_HELP = "wait before each response, such as 500ms, so that a simulated follower can be watched"
KNOWN_PAYOFFS_HELP = "reveal to the learner the follower's payoffs in a payoff sheet or .nfg file"

type AddArgument = Callable[..., Any]
"""A parser's `add_argument` method."""


class Command(NamedTuple):
    """A subcommand, which is implemented by `handle_<name>` in `dsg.cli.<module>`."""

    name: str
    module: str
    summary: str
    add_options: Callable[[AddArgument], None]


def get_explicit_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the run settings that were given on the command line."""
    return {name: getattr(arguments, name) for name in SETTING_NAMES if name in arguments}


def _parse_episode_count(text: str) -> int | None:
    try:
        return None if text.lower() in ("forever", "inf", "none") else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither an integer nor `forever`") from None


def _add_game_argument(add: AddArgument) -> None:
    add("game", metavar="GAME", help=GAME_HELP)


def _add_json_option(add: AddArgument) -> None:
    add("--json", action="store_true", help="print only one JSON object")


def _add_check_options(add: AddArgument) -> None:
    _add_game_argument(add)
    _add_json_option(add)


def _add_output_option(add: AddArgument) -> None:
    add("-o", "--output", metavar="FILE", type=Path, help="output file (default: standard output)")


def _add_request_options(add: AddArgument, *names: str) -> None:
    """Add the options that the `PlanRequest` fields `names` declare."""
    for name in names:
        add(format_flag(name), dest=name, default=OMITTED_DEFAULT, **PLAN_OPTIONS[name].argparse_kwargs)


def _add_session_options(
    add: AddArgument,
    default_learner: str = "optimistic, or posterior in a coverage game",
    default_episode_count: int = 20,
    default_fsync: bool = False,
) -> None:
    """Add the options of every command that starts a leader."""
    add_setting = partial(add, default=OMITTED_DEFAULT)
    learner_names = "optimistic, anytime, posterior, hindsight, random, q-learning or file.py:Name"
    add_setting("--learner", metavar="NAME", help=f"{learner_names} (default: {default_learner})")
    episodes_help = f"episode count, or `forever` (default: {default_episode_count})"
    add_setting("--episodes", metavar="T", type=_parse_episode_count, help=episodes_help)
    seed_help = "random seed (default: secret, or 0 in `dsg run` with a simulated follower)"
    add_setting("--seed", metavar="N", type=int, help=seed_help)
    add("--known-payoffs", action="store_true", help=KNOWN_PAYOFFS_HELP)
    add("--theta", metavar=THETA_METAVAR, help="the follower's true utility weights; overrides the game's")
    _add_request_options(add, "epsilon", "solver", "plan_budget")
    add("--log", metavar="FILE", type=Path, help="write a journal to FILE")
    add("--resume", action="store_true", help="continue the journal at --log, or create it if it does not exist")
    add("--fsync", action=argparse.BooleanOptionalAction, default=default_fsync, help="sync each step to disk")
    add("--deadline", metavar="TIME", help="response timeout, such as 30s")
    add("--on-deadline", choices=["skip", "stop"], default="skip", help="action on a timeout (default: skip)")
    _add_json_option(add)


def _add_game_or_fork_options(add: AddArgument) -> None:
    add("game", metavar="GAME", nargs="?", help=f"{GAME_HELP} (default: the game of --from or --resume)")
    add("--from", dest="parent_log", metavar="LOG", type=Path, help="fork the journal LOG into a new one at --log")
    add("--at", dest="fork_step", metavar="N", type=int, help="number of steps to copy from --from (default: all)")
    unknown_help = "hide `transitions` or `transitions,rewards` from `posterior`, which then learns them"
    add("--unknown", metavar="PARTS", default=OMITTED_DEFAULT, help=unknown_help)


def _add_run_options(add: AddArgument) -> None:
    _add_game_or_fork_options(add)
    add("--follower", metavar="SPEC", help=f"{FOLLOWER_SPEC_HELP} (default: myopic, or with --resume the journal's)")
    add("--delay", metavar="TIME", default="0", help=DELAY_HELP)
    _add_session_options(add)


def _add_leader_options(add: AddArgument) -> None:
    _add_game_or_fork_options(add)
    add("--bind", metavar="ENDPOINT", default=DEFAULT_ENDPOINT, help="endpoint to listen on (default: %(default)s)")
    _add_session_options(add, default_fsync=True)
    add("--followers", metavar="N", type=int, help="serve N followers, each with a journal in the directory --log")
    add("--no-log", action="store_true", help="write no journal (default: a new one in the working directory)")
    add("--key", metavar="FILE", type=Path, help="the leader's .key_secret file; enables CURVE encryption")
    add(
        "--allow", metavar="PATH", type=Path, action="append", default=[], help="a follower's .key file, or a directory"
    )
    add("--insecure", action="store_true", help="allow a non-loopback endpoint without keys")
    add("--reveal", action="store_true", help="send the final belief to the follower")
    add("--against", help=argparse.SUPPRESS)  # The spec of the follower that the launcher starts.
    add("--quiet", action="store_true", help="log only warnings, and show no progress")


def _add_follower_options(add: AddArgument) -> None:
    add("spec", metavar="SPEC", nargs="?", help=FOLLOWER_SPEC_HELP)
    add("--list", action="store_true", help="list the built-in followers and their options")
    add("--connect", metavar="ENDPOINT", default=DEFAULT_ENDPOINT, help="the leader's endpoint (default: %(default)s)")
    add("--game", metavar="GAME", help="the game that supplies the follower's theta")
    add("--theta", metavar=THETA_METAVAR, help="the follower's utility weights")
    add("--seed", metavar="N", type=int, default=0, help="random seed of a stochastic follower (default: 0)")
    add("--name", help="the follower's name in the journal (default: SPEC)")
    add("--delay", metavar="TIME", default="0", help=DELAY_HELP)
    add("--patience", dest="connect_timeout", metavar="TIME", default="60s", help="connect timeout (default: 60s)")
    add("--key", metavar="FILE", type=Path, help="the follower's .key_secret file")
    add("--leader-key", metavar="FILE", type=Path, help="the leader's .key file")
    add("--quiet", action="store_true", help="log only warnings")


def _add_control_options(add: AddArgument) -> None:
    add("log", metavar="LOG", type=Path, help="the journal of a running leader")
    actions = ["status", "pause", "step", "resume", "stop", "seat"]
    add("action", choices=actions, help="`step` sends one commit and pauses; `seat` activates a waiting follower")
    add("name", metavar="NAME", nargs="?", help="with `seat`, the name of the waiting follower")
    _add_json_option(add)


def _add_keys_options(add: AddArgument) -> None:
    add("names", metavar="NAME", type=Path, nargs="+", help="path of a key pair, without a suffix")


def _add_watch_options(add: AddArgument) -> None:
    add("log", metavar="LOG", type=Path, help="a journal, which need not exist yet")
    add("--json", action="store_true", help="print a JSON line for each step, with the belief and the policy")
    add("--web", action="store_true", help="serve a live page on loopback")
    add("--port", type=int, default=0, help="local HTTP port of --web (default: any free port)")
    add("--no-browser", action="store_true", help="with --web, print the URL without opening a browser")


def _add_replay_options(add: AddArgument) -> None:
    add("log", metavar="LOG", type=Path, help="a journal")
    add("--learner", metavar="SPEC", help="let another learner observe the steps, and compare its commitments")
    add("--step", action="store_true", help="print each step, and wait for Enter")
    add("--speed", metavar="N", type=float, help="print N steps per second")
    add("--until", metavar="N", type=int, help="stop after step N, and print the leader's belief at that step")
    add("--against", metavar="SPEC", help="measure the informed regret against this follower, such as quantal")
    add("--seed", metavar="N", type=int, help="with --against, the --seed of a separately started follower")
    add("--replan", action="store_true", help="recompute each commitment, and compare it with the recorded one")
    _add_json_option(add)


def _add_export_options(add: AddArgument) -> None:
    add("logs", metavar="LOG", type=Path, nargs="+", help="a journal or a room directory")
    add("--anonymous", action="store_true", help="omit the players' names and labels")
    _add_output_option(add)


def _add_report_options(add: AddArgument) -> None:
    add("logs", metavar="LOG", type=Path, nargs="+", help="a journal, or a directory for a class debrief")
    add("--anonymous", action="store_true", help="write a debrief without the players' names and labels")
    add("-o", "--output", metavar="FILE.html", type=Path, default=Path("report.html"), help="default: report.html")


def _add_new_options(add: AddArgument) -> None:
    add("game", metavar="GAME", help=f"{GAME_HELP}; or `security`, with the options below")
    _add_output_option(add)
    add = partial(add, default=OMITTED_DEFAULT)
    add_repeatable = partial(add, metavar="FILE", action="append")
    add_repeatable("--sites", help="table with each site's name and attributes, and its cost if there is a --budget")
    add_repeatable("--points", help="positions to count per --grid cell, instead of --sites; may be repeated")
    add("--name", help="the game's name in reports (default: the file name)")
    add("--grid", metavar="SIZE", help="side length of a grid cell, such as 500m or 2km")
    add("--teams", metavar="K", type=int, help="build a coverage game in which K sites are patrolled at once")
    add("--cover", metavar="K", type=int, help="maximum sites per patrol in a tabular game (default: 1)")
    add("--budget", help="total patrol cost per episode; required in a tabular game")
    add("--periods", metavar="N", type=int, help="horizon (default: the rows of --damage, or 12 with --budget, or 1)")
    add(
        "--harm",
        metavar="A=1,B=25,…",
        help="the leader's loss per unit of each attribute (default: 1, if there is only one attribute)",
    )
    add("--damage", metavar="FILE", help="table of those losses by period")
    add("--catch", metavar="REWARD", help="the leader's reward for a capture (default: 1)")
    add("--attributes", metavar="A,B,…", help="feature columns (default: all other numeric columns)")
    payoffs_help = "payoff columns: defender covered, defender uncovered, attacker covered, attacker uncovered"
    add("--payoffs", metavar="A,B,C,D", help=payoffs_help)
    add("--shares", metavar="P,Q,…", help="probabilities of the attacker types in the payoff columns (default: equal)")
    add(
        "--theta",
        metavar=THETA_METAVAR,
        help="a simulated attacker's weights on the attributes and on avoiding capture",
    )
    column_help = "name the column that has a role, such as site=Ward; may be repeated"
    add_repeatable("--column", dest="columns", metavar="ROLE=COLUMN", help=column_help)
    add("--crs", metavar="EPSG:32736", help="coordinate reference system of projected coordinates")
    add("--sheet", metavar="NAME", help="worksheet of the sites, points or payoffs; a path may also end in #NAME")
    add("--encoding", help="text encoding of the tables, such as cp1250 (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="decimal separator: . or ,")


def _add_solve_options(add: AddArgument) -> None:
    _add_check_options(add)
    against_help = "follower, such as quantal:rationality=5, farsighted or ftl (default: myopic)"
    add("--against", metavar="SPEC", default="myopic", help=against_help)
    add("--seed", metavar="N", type=int, default=0, help="random seed of a `crowd` follower's types (default: 0)")
    add("--episodes", metavar="T", type=int, help="length of the schedule against `ftl` or `mwu`")
    _add_request_options(add, "state", "left")


def _add_plan_options(add: AddArgument) -> None:
    _add_check_options(add)
    _add_request_options(add, *PLAN_OPTIONS)


def _add_example_options(add: AddArgument) -> None:
    add("directory", metavar="DIR", type=Path, help="output directory for sites.csv, patrols.csv and incidents.csv")
    add("--sites", metavar="N", type=int, default=400, help="number of 1 km² sites (default: 400)")
    add("--seed", metavar="N", type=int, default=0, help="random seed (default: 0)")
    departure_help = "model misspecification, such as seasons, drift or 'no departure' (default: 'all at once')"
    add("--departure", metavar="NAME", default="all at once", help=departure_help)


def _add_play_options(add: AddArgument) -> None:
    add("game", metavar="GAME", nargs="?", default="poaching", help=GAME_HELP)
    add("--port", type=int, default=0, help="local HTTP port (default: any free port)")
    add("--no-browser", action="store_true", help="print the URL without opening a browser")
    add("--hide-expected", action="store_true", help=HIDE_EXPECTED_HELP)
    _add_session_options(add, default_learner="posterior", default_episode_count=5)


def _add_room_options(add: AddArgument) -> None:
    _add_game_argument(add)
    add("--out", metavar="DIR", type=Path, required=True, help="directory for the room's state and journals")
    add("--bind", metavar="HOST:PORT", help="0.0.0.0:8000 serves the network (default: a free loopback port)")
    add("--public-url", metavar="URL", help="the URL that players open, if the room is behind a reverse proxy")
    add("--episodes", metavar="N", type=int, help="episodes per player (default: 5)")
    add(
        "--learner", metavar="SPEC", action="append", help="learner; repeat for several treatments (default: posterior)"
    )
    add("--theta", metavar=THETA_METAVAR, help="utility weights for the players' scores; overrides the game's")
    add("--known-payoffs", action="store_true", help=KNOWN_PAYOFFS_HELP)
    add("--hide-expected", action="store_true", default=None, help=HIDE_EXPECTED_HELP)
    add("--deadline", metavar="TIME", help="response timeout, such as 30s (default: none)")
    add("--consent", metavar="FILE", type=Path, help="consent text that players must accept before they join")
    add("--completion", metavar="CODE", help="completion code or URL that players get at the end")
    add("--bots", metavar="N", type=int, default=0, help="add N simulated players")
    add("--workers", metavar="N", type=int, help="worker processes (default: one per core, up to 4)")
    add("--resume", action="store_true", help="continue the room in --out, or create it if it does not exist")


def _add_experiment_options(add: AddArgument) -> None:
    add("name", metavar="NAME", help="`paper`, a study (`list` names them), or a sweep's .toml file")
    add("--out", metavar="DIR", type=Path, help="output directory; runs that are cached there are reused")
    add("--games", metavar="N", type=int, help="number of games or seeds that each curve averages over")
    add("--known-payoffs", action="store_true", help=KNOWN_PAYOFFS_HELP)
    add("--workers", metavar="N", type=int, help="local worker processes (default: one per core)")
    add("--scheduler", metavar="tcp://…", help="address of a Dask scheduler to use instead of local workers")
    _add_json_option(add)


def _add_benchmark_options(add: AddArgument) -> None:
    add("parts", metavar="PART", nargs="*", help="benchmarks to run; `list` names them (default: all)")
    add("--quick", action="store_true", help="use small problem sizes, as a smoke test")
    cases_help = "also time each subdirectory that has game.json, history.csv and expected.json"
    add("--cases", metavar="DIR", type=Path, help=cases_help)
    add("--baseline", metavar="PYTHON", type=Path, help="another installation's Python, to compare `posterior` with")
    _add_json_option(add)


COMMANDS_BY_TASK = {
    "run a game": (
        Command("run", "launcher", "run a leader process against a follower process", _add_run_options),
        Command("leader", "daemons", "run the leader daemon", _add_leader_options),
        Command("follower", "daemons", "run a follower daemon", _add_follower_options),
        Command("control", "daemons", "pause or stop a leader, or swap its follower", _add_control_options),
        Command("keys", "daemons", "generate a CURVE key pair", _add_keys_options),
    ),
    "inspect a run": (
        Command("watch", "watch", "follow a live or finished run", _add_watch_options),
        Command("replay", "journals", "verify a journal step by step, and print its summary", _add_replay_options),
        Command("export", "journals", "export journals or a room as CSV", _add_export_options),
        Command("report", "journals", "write an HTML report of journals or a room", _add_report_options),
    ),
    "define a game": (
        Command(
            "new",
            "games",
            "write a built-in, imported or security game to a file",
            _add_new_options,
        ),
        Command("check", "games", "validate and describe a game", _add_check_options),
        Command("schema", "games", "print the JSON Schema of game files", _add_output_option),
    ),
    "compute a policy": (
        Command("solve", "plans", "compute the optimal policy against a known follower", _add_solve_options),
        Command("plan", "plans", "plan from a history, or from patrol and incident logs", _add_plan_options),
        Command("example", "plans", "write a synthetic park's sites and logs", _add_example_options),
    ),
    "play with people": (
        Command("play", "launcher", "play as the follower in a browser", _add_play_options),
        Command("room", "room", "host a class or a study with many players", _add_room_options),
    ),
    "measure and tune": (
        Command(
            "experiment", "experiments", "run the paper's experiments, a study or a sweep", _add_experiment_options
        ),
        Command("benchmark", "experiments", "measure speed, memory and agreement with Gurobi", _add_benchmark_options),
        Command("compile", "compile", "compile and cache all numba kernels ahead of time", _add_json_option),
    ),
}
