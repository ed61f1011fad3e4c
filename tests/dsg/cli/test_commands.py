"""End-to-end tests of the command line."""

import json
import os
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import psutil
import pytest
from support import HARBOUR, ROOT, TIMEOUT, read_moves, read_steps, run_command, run_json_command, wait_until

import dsg
from dsg.cli.main import build_parser
from dsg.cli.options import COMMANDS_BY_TASK


@pytest.mark.parametrize(
    ("game", "learner", "follower", "episodes"),
    [("poaching", "optimistic", "noisy:rate=0.3", 20), ("random", "posterior", "noisy", 8)],
)
def test_daemon_run_matches_in_process_run(game, learner, follower, episodes, run_in_process):
    arguments = "--learner", learner, "--follower", follower, "--seed", 3, "--episodes", episodes
    result = run_in_process("run", game, *arguments, "--log", "wire.jsonl", "--json")
    summary = json.loads(result.out)
    dsg.run(game, learner, follower, seed=3, episodes=episodes, log="local.jsonl")
    assert read_moves("wire.jsonl") == read_moves("local.jsonl")
    assert json.loads(run_in_process("replay", "wire.jsonl", "--json").out) == summary
    assert summary.keys() >= {"episodes", "steps", "mistakes", "contradictions"}
    assert summary.keys() >= {"average_reward", "average_regret", "planning_seconds"}
    if learner == "optimistic":  # Contradictions are logged once.
        (line,) = (line for line in result.err.splitlines() if "contradict" in line)
        assert json.loads(line)["count"] == summary["contradictions"] > 5


@pytest.mark.parametrize("game", ["poaching", "random:n=6,m=6"])
def test_hindsight_daemon_has_zero_regret(game, run_in_process):
    summary = json.loads(run_in_process("run", game, "--learner", "hindsight", "--log", "run.jsonl", "--json").out)
    assert summary["mistakes"] == 0 and abs(dsg.replay("run.jsonl").regrets).max() < 1e-6


def test_summary_shows_features_and_report_command(run_in_process):
    dsg.run("poaching", log="my run.jsonl")
    stdout = run_in_process("replay", "my run.jsonl").out
    assert "pangolin" in stdout and "█" in stdout and "dsg report 'my run.jsonl'" in stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run nowhere", "unknown game 'nowhere'"),
        ("run missing.json", "missing.json"),
        ("run random:q=1", "unknown option 'q'"),
        ("run random:layers=2-2", "first layer"),
        ("run poaching --follower myopik", "did you mean 'myopic'"),
        ("run poaching --follower noisy:rate=2 --log run.jsonl", "between 0 and 1"),
        ("run poaching --learner best --log run.jsonl", "unknown learner 'best'"),
        ("leader poaching --bind tcp://127.0.0.1:* --epsilon -0.1", "epsilon must be"),
        ("leader poaching --bind tcp://127.0.0.1:* --epsilon nan", "epsilon must be"),
        ("leader poaching --bind tcp://127.0.0.1:* --episodes 0", "episodes must be"),
        ("run poaching --seed -1", "seed"),
        ("leader poaching --bind tcp://127.0.0.1:* --solver cplex", "unknown solver"),
        ("leader poaching --bind tcp://127.0.0.1:* --plan-budget soon", "length of time"),
        ("run poaching --resume", "needs --log"),
        ("run poaching --follower human --resume", "needs --log"),
        ("run --log run.jsonl --resume", "name a GAME"),
        ("leader poaching --followers 1001 --no-log", "from 1 to 1000"),
        ("run poaching --log no/such/folder.jsonl", "no such file"),
        ("leader poaching --bind 5555", "not an endpoint"),
        ("leader poaching --bind tcp://*:5555", "--insecure"),
        ("follower myopic", "needs the follower's theta"),
        ("follower myopic --game poaching --theta 1,2", "theta has 2 numbers"),
        ("plan poaching --state Mai", "unknown state"),
        ("replay nothing.jsonl", "nothing.jsonl"),
        ("new security --budget 6", "--sites"),
        ("experiment papre --out x", "did you mean 'paper'"),
        ("frobnicate", "invalid choice"),
        ("sovle poaching", "maybe you meant 'solve'"),
        ("run poaching --leaner posterior", "maybe you meant '--learner'"),
        ("new poaching --ouput=x.json", "maybe you meant '--output'"),
        ("run poaching --on-deadline stpo", "maybe you meant 'stop'"),
        ("run poaching --theta 1,2", "theta has 2 numbers"),
    ],
)
def test_invalid_input_prints_one_line_and_exits_with_status_2(run_in_process, line, cause):
    result = run_in_process(*line.split(), status=2)
    assert result.out == "" and len(result.err.splitlines()) == 1 and cause in result.err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("target", "signal_number"),
    [
        ("run", signal.SIGINT),
        ("run", signal.SIGTERM),
        ("run", signal.SIGKILL),
        ("leader", signal.SIGKILL),
        ("follower", signal.SIGKILL),
    ],
)
@pytest.mark.fresh_interpreter
def test_signal_leaves_no_orphan_process(spawn, target, signal_number):
    run = spawn("run", "poaching", "--episodes", 10**9, "--log", "run.jsonl", start_new_session=True)
    wait_until(lambda: read_steps("run.jsonl"))
    children = {child.cmdline()[4]: child for child in psutil.Process(run.pid).children()}
    assert children.keys() == {"leader", "follower"}
    if signal_number == signal.SIGINT:
        os.killpg(run.pid, signal_number)  # as a terminal does
    else:
        children.get(target, run).send_signal(signal_number)
    assert run.wait(TIMEOUT) != 0

    def has_exited(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_exited, children.values())))
    assert "Traceback" not in run.log.read_text()


def test_theta_flag_is_passed_to_both_daemons(run_in_process):
    dsg.save(dsg.load(HARBOUR).game, "unknown.json")
    assert "--theta" in run_in_process("run", "unknown.json", status=2).err
    result = run_in_process("run", "unknown.json", "--theta", "-0.6,0.8", "--learner", "hindsight", "--json")
    summary = json.loads(result.out)
    assert summary["mistakes"] == 0 and summary["average_regret"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("module", "forbidden_modules"),
    [
        ("main", "numpy"),
        ("launcher", "numba structlog zmq rich scipy"),
        ("daemons", "numba gurobipy matplotlib aiohttp scipy"),
        ("plans", "scipy.optimize scipy.sparse shapely pyogrio pandas matplotlib zmq"),
        ("journals", "scipy.optimize scipy.sparse shapely pyogrio pandas matplotlib zmq"),
    ],
)
def test_command_module_skips_slow_imports(module, forbidden_modules):
    code = f"import sys, dsg.cli.{module}; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "argparse" in imported and not set(forbidden_modules.split()).intersection(imported)


def test_follower_process_skips_slow_imports(endpoint):
    arguments = "follower", "myopic", "--game", "poaching", "--patience", "0", "--connect", endpoint
    imports = run_command(*arguments, status=1, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "argparse" in imports and not [name for name in ("numba", "matplotlib", "aiohttp") if name in imports]


def test_kernels_use_user_cache_and_log_compilation_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    first, second = (run_command("solve", HARBOUR, env=environment).stderr for _ in range(2))
    assert first.count("compiling") == 1 and second == "" and list(tmp_path.glob("cache/dsg/*.nbc"))


def test_sampled_schedule_is_reproducible_from_seed(run_in_process):
    arguments = ("plan", "poaching", "--draw", "--seed", 5, "--state", "february, 4 LEFT")
    first = run_json_command(*arguments)
    again = json.loads(run_in_process(*arguments, "--json").out)
    assert list(first["states"]) == ["February, 4 left"] and first["schedule"] == again["schedule"]
    assert [row["state"].split(",")[0] for row in first["schedule"]] == ["February", "March", "April"]
    assert "reproduces it" in run_in_process("plan", "poaching", "--draw").out


def test_import_linter_contracts_hold():
    result = subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout


def test_help_lists_each_command_once_under_its_task():
    sections = dict(section.partition(":\n")[::2] for section in build_parser().format_help().split("\n\n"))
    for task, commands in COMMANDS_BY_TASK.items():
        assert [line.split()[0] for line in sections[task].splitlines()] == [command.name for command in commands]
    assert len(sections["positional arguments"].splitlines()) == 1


@pytest.mark.parametrize("command", sum(COMMANDS_BY_TASK.values(), ()), ids=lambda command: command.name)
def test_command_has_handler_and_help(command, capsys):
    assert callable(getattr(import_module(f"dsg.cli.{command.module}"), f"handle_{command.name}"))
    with pytest.raises(SystemExit, match="0"):
        build_parser().parse_args([command.name, "--help"])
    assert f"usage: dsg {command.name}" in capsys.readouterr().out
