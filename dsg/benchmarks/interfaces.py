"""Wall time of every feature through every interface, and of `posterior` beside another installation of dsg.

Only documented commands and names are timed. A floor is work that any implementation must do.
"""

import contextlib
import csv
import inspect
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import msgspec
import numpy as np

import dsg
from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    create_temporary_directory,
    measure_call,
    run_command,
)
from dsg.benchmarks.processes import measure_echo_seconds
from dsg.processes import ChildProcess, count_cores

SEED = 77
"""No constant was tuned on this seed, and no code was profiled on it."""
GAME = f"poaching:seed={SEED}"
STEPS_PER_EPISODE = 4
LOST_STEP_COUNT = 50
"""The steps that are cut from the end of a journal, as by a crash, before it is resumed."""


@dataclass(frozen=True)
class Workload:
    """The sizes of one set of inputs. All are proportional to `scale`."""

    scale: int

    @property
    def sizes(self) -> dict[str, int]:
        unit_sizes = {"optimistic": 100, "posterior": 3, "states": 100, "sites": 100, "park_sites": 16, "runs": 1}
        return {name: size * self.scale for name, size in unit_sizes.items()}

    def write_inputs(self) -> None:
        """Write every input file to the working directory."""
        sizes = self.sizes
        for name in ("run", "interrupted"):
            self.play_game("optimistic", f"{name}.jsonl")
        journal = Path("interrupted.jsonl")
        journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-LOST_STEP_COUNT]))
        dsg.run(GAME, "random", "quantal", episodes=sizes["optimistic"], seed=SEED, log="random.jsonl")
        run_command("export", "random.jsonl", "-o", "history.csv")
        dsg.save(f"random:layers={sizes['states']},discount=0.9,seed={SEED}", "game.json")
        values = np.random.default_rng(SEED).uniform(1, 100, (sizes["sites"], 3))
        rows = [f"Site {index},{a:.0f},{b:.0f},{c:.2f}" for index, (a, b, c) in enumerate(values)]
        Path("sites.csv").write_text("\n".join(["name,elephants,rhinos,km to road", *rows]))
        run_command("example", "park", "--sites", sizes["park_sites"], "--seed", SEED)
        dsg.save(dsg.from_sites("park/sites.csv", teams=2, harm={"elephants": 1, "rhinos": 25}, catch=100), "park.json")
        Path("sweep.toml").write_text(f'games = "{GAME}"\nseeds = {sizes["runs"]}\n')

    def format_command(self, template: str) -> list[str]:
        """Return the arguments of a command line whose fields are `game`, `seed` and the keys of `sizes`."""
        return template.format(game=GAME, seed=SEED, **self.sizes).split()

    def play_game(self, learner: str, log: str | None = None) -> dsg.Result:
        return dsg.run(GAME, learner, episodes=self.sizes[learner], seed=SEED, log=log)


type Action = Callable[[Workload], object]


def _time_action(action: Action, workload: Workload) -> float:
    return measure_call(action, workload, clock=perf_counter)[1]


def _call_command(template: str) -> Action:
    return lambda workload: run_command(*workload.format_command(template))


def _run_daemons(workload: Workload, learner: str) -> None:
    flags = f"--learner={learner} --episodes={workload.sizes[learner]} --seed={SEED} --no-log --quiet".split()
    with ChildProcess("dsg", ["leader", GAME, "--bind=tcp://127.0.0.1:*", *flags], stdout=subprocess.DEVNULL) as leader:
        run_command("follower", "myopic", "--game", GAME, "--connect", leader.wait_for_message())
        leader.wait_for_exit(None)


def _step_environment(workload: Workload, is_empty: bool = False) -> None:
    """Play random actions in `LeaderEnv` or, if `is_empty`, in an environment that does nothing."""
    import gymnasium

    from dsg.adapters import LeaderEnv

    class EmptyEnv(gymnasium.Env[int, Any]):
        def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
            return 0, 0.0, False, False, {}

    environment: Any = EmptyEnv() if is_empty else LeaderEnv(GAME)
    environment.reset(seed=SEED)
    shape = workload.sizes["optimistic"], STEPS_PER_EPISODE, len(dsg.load(GAME).game.leader_actions)
    for episode_actions in np.random.default_rng(SEED).random(shape):
        for action in episode_actions:
            environment.step(action)
        environment.reset()


def _parse_csv_files(*names: str) -> None:
    for name in names:
        with open(name, encoding="utf-8", newline="") as file:
            list(csv.reader(file))


def _time_floor(action: Action, repeat_count: int = 3) -> Callable[[Workload], float]:
    return lambda workload: median(_time_action(action, workload) for _ in range(repeat_count))


def _time_serial_runs(workload: Workload) -> float:
    start_time = perf_counter()
    for seed in range(workload.sizes["runs"]):
        dsg.run(GAME, seed=seed)
    return (perf_counter() - start_time) / count_cores()


FLOORS: dict[str, Callable[[Workload], float]] = {
    "importing numpy and numba": _time_floor(
        lambda _: run_command("import numpy, numba", program=(sys.executable, "-Pc"))
    ),
    "optimistic's own time": lambda workload: workload.play_game("optimistic").summary["planning_seconds"],
    "posterior's own time": lambda workload: workload.play_game("posterior").summary["planning_seconds"],
    "a ping-pong": lambda workload: measure_echo_seconds(STEPS_PER_EPISODE * workload.sizes["optimistic"]),
    "an empty environment": _time_floor(lambda workload: _step_environment(workload, is_empty=True)),
    "parsing the journal": _time_floor(lambda _: msgspec.json.Decoder().decode_lines(Path("run.jsonl").read_bytes())),
    "parsing the game": _time_floor(lambda _: msgspec.json.decode(Path("game.json").read_bytes())),
    "parsing the history": _time_floor(lambda _: _parse_csv_files("history.csv")),
    "parsing the sheet": _time_floor(lambda _: _parse_csv_files("sites.csv")),
    "parsing the logs": _time_floor(lambda _: _parse_csv_files("park/patrols.csv", "park/incidents.csv")),
    "the runs divided among the cores": _time_serial_runs,
}
"""The seconds of each floor, by name."""


@dataclass(frozen=True)
class Feature:
    """One row of the table: a feature's floor, and how each interface invokes it."""

    floor: str
    command: str | None = None
    python: Action | None = None
    daemons: Action | None = None
    gymnasium: Action | None = None


FEATURES = {
    "run optimistic": Feature(
        "optimistic's own time",
        "run {game} --learner optimistic --episodes {optimistic} --seed {seed}",
        lambda workload: workload.play_game("optimistic"),
        lambda workload: _run_daemons(workload, "optimistic"),
    ),
    "run posterior": Feature(
        "posterior's own time",
        "run {game} --learner posterior --episodes {posterior} --seed {seed}",
        lambda workload: workload.play_game("posterior"),
        lambda workload: _run_daemons(workload, "posterior"),
    ),
    "step": Feature("an empty environment", gymnasium=_step_environment if find_spec("gymnasium") else None),
    "read a game": Feature("parsing the game", "check game.json", lambda _: dsg.load("game.json")),
    "read a sheet": Feature(
        "parsing the sheet",
        "new security --sites sites.csv --teams 2 --harm rhinos -o new.json",
        lambda _: dsg.from_sites("sites.csv", teams=2, harm={"rhinos": 1}),
    ),
    "solve": Feature("parsing the game", "solve game.json --json", lambda _: dsg.solve("game.json")),
    "plan from a history": Feature(
        "parsing the history",
        "plan {game} --history history.csv --seed {seed}",
        lambda _: dsg.plan(GAME, "history.csv", seed=SEED),
    ),
    "replay": Feature("parsing the journal", "replay run.jsonl", lambda _: dsg.replay("run.jsonl")),
    "fork": Feature(
        "parsing the journal",
        "run --from interrupted.jsonl --log fork.jsonl",
        lambda _: dsg.fork("interrupted.jsonl", log="fork.jsonl"),
    ),
    "resume": Feature(
        "parsing the journal",
        "run --log interrupted.jsonl --resume",
        lambda _: dsg.run(GAME, log="interrupted.jsonl", resume=True),
    ),
    "watch": Feature("parsing the journal", "watch run.jsonl"),
    "export": Feature("parsing the journal", "export run.jsonl -o run.csv", lambda _: dsg.replay("run.jsonl").table()),
    "report": Feature(
        "parsing the journal", "report run.jsonl -o run.html", lambda _: dsg.replay("run.jsonl").report("run.html")
    ),
    "sweep": Feature(
        "the runs divided among the cores",
        "experiment sweep.toml --out sweep",
        lambda workload: dsg.sweep(GAME, seeds=workload.sizes["runs"]),
    ),
    "plan patrols": Feature(
        "parsing the logs",
        "plan park.json --patrols park/patrols.csv --incidents park/incidents.csv --seed {seed}",
        lambda _: dsg.plan("park.json", patrols="park/patrols.csv", incidents="park/incidents.csv", seed=SEED),
    ),
}


def benchmark_interfaces(options: BenchmarkOptions) -> BenchmarkRows:
    """Time each feature on a copy of the inputs. A quick run has only the small inputs, and starts no command."""
    time_floor = cache(lambda name, workload: FLOORS[name](workload))
    for workload in options.select_cases([Workload(1), Workload(100)]):
        with create_temporary_directory() as inputs, contextlib.chdir(inputs):
            workload.write_inputs()
            for name, feature in FEATURES.items():
                process_floors = ["importing numpy and numba"] + ["a ping-pong"] * (name == "run optimistic")
                command = feature.command and _call_command(feature.command)
                for interface, action, overheads in (
                    ("Python", feature.python, []),
                    ("Gymnasium", feature.gymnasium, []),
                    ("command line", options.select_size(command, None), process_floors),
                    ("daemons", options.select_size(feature.daemons, None), process_floors),
                ):
                    if not action:
                        continue
                    if workload.scale == 1 and not overheads and not options.quick:
                        _time_on_copy(action, workload)  # This loads the modules and the kernels.
                    seconds = _time_on_copy(action, workload)
                    floors = [*overheads, feature.floor]
                    floor_seconds = sum(time_floor(floor, workload) for floor in floors)
                    yield (
                        f"{name}, {interface}, size {workload.scale}, against {' + '.join(floors)}",
                        {"seconds": seconds, "floor_seconds": floor_seconds, "ratio": seconds / floor_seconds},
                    )


def _time_on_copy(action: Action, workload: Workload) -> float:
    """Time `action` in a copy of the working directory, which it may change."""
    with create_temporary_directory() as directory, contextlib.chdir(shutil.copytree(".", directory / "inputs")):
        return _time_action(action, workload)


def generate_pricing_game(day_count: int) -> dsg.Scenario:
    """Generate a seller with 91 prices and one unit of stock per two days. 60 days have 1,395 states."""
    prices = range(10, 101)
    return dsg.from_functions(
        start=day_count // 2,
        horizon=day_count,
        leader_actions=list(map(str, prices)),
        follower_actions=["buy", "leave"],
        reward=lambda stock, price, response: int(price) * (response == "buy" and stock > 0),
        transition=lambda stock, _, response: max(stock - (response == "buy"), 0),
        features=[[[1, -price], [0, 0]] for price in prices],
        theta=[62, 1],
    )


def _print_posterior_run(game: str, follower: str, step_count: int, seed: int) -> None:
    """Print the CPU seconds and the regret of one run. The source of this function runs in either installation."""
    import json
    import time

    import dsg

    scenario = dsg.load(game)
    dsg.run("park" if game.startswith("park") else "poaching", "posterior", follower, episodes=5)  # Load the kernels.
    start_time = time.process_time()
    summary = dsg.run(scenario, "posterior", follower, episodes=step_count // scenario.game.horizon, seed=seed).summary
    regret = summary["average_regret" if follower == "ftl" else "informed_regret"]
    print(json.dumps({"seconds": time.process_time() - start_time, "regret": regret}))


def _compare_installations(seed: int, baseline: Path | None, game: str, follower: str, step_count: int) -> Measures:
    """Run `posterior` in this installation and in `baseline`, in an order that alternates with `seed`."""
    arguments = game.replace("{seed}", str(seed)), follower, step_count, seed
    source = f"{inspect.getsource(_print_posterior_run)}\n_print_posterior_run{arguments!r}"
    interpreters = [("", Path(sys.executable)), *([("baseline_", baseline)] if baseline else [])]
    measures: dict[str, float] = {}
    for prefix, python in interpreters[:: -1 if seed % 2 else 1]:
        result = run_command(source, program=(python, "-Pc"), tracks_memory=True)
        side = json.loads(result.stdout) | {"megabytes": result.megabytes}
        measures |= {prefix + name: value for name, value in side.items()}
    return measures


def benchmark_posterior(options: BenchmarkOptions) -> BenchmarkRows:
    """Compare CPU time, regret and peak memory. The regret against `ftl` is the average regret.

    The last case repeats a short run of `park` at length, so the two peaks show how memory grows.
    """
    with create_temporary_directory() as directory:
        pricing = directory / "pricing.json"
        dsg.save(generate_pricing_game(options.select_size(60, 2)), pricing)
        games = "poaching:seed={seed}", "random:seed={seed}", "park:seed={seed}"
        for game, follower, step_count, run_count in options.select_cases(
            [
                (str(pricing), "myopic", 120, 2),
                *product(games, ("myopic", "quantal", "ftl"), [200], [4]),
                (games[2], "myopic", 4000, 2),
            ]
        ):
            step_count = options.select_size(step_count, 2)
            trials = options.run_trials(
                _compare_installations, run_count, options.baseline_python, game, follower, step_count
            )
            if options.baseline_python:
                trials["speedup"] = trials["baseline_seconds"].sum() / trials["seconds"].sum()
                trials["regret_difference"] = trials["regret"] - trials["baseline_regret"]
            yield f"{Path(game.partition(':seed')[0]).stem} against {follower}, {step_count:,} steps", trials
