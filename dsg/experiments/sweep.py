"""Parameter sweeps: expands a grid into validated run configurations, executes them, and caches the results."""

import ast
import contextlib
import json
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from math import prod
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from dsg.experiments.execution import CURVE_METRIC_NAMES, FileContents, RunConfig, execute_locally, execute_on_dask
from dsg.experiments.results import OUTPUT_FILE_NAMES, ResultsByConfig, SweepResult, count_failures
from dsg.experiments.studies import Study
from dsg.io.games import BUILT_IN_GAMES, GameLike, load
from dsg.output import check_outputs, write_state_file
from dsg.processes import count_cores
from dsg.runs.defaults import FollowerFactory, validate_integer
from dsg.runs.run import (
    PlayerSpec,
    create_settings,
    get_learner_scenario,
    resolve_player_spec,
    select_default_learner,
    should_hide_payoffs,
)
from leader.registry import validate_learner
from leader.welcome import create_welcome
from protocol.journal import RunSettings
from scenarios import limits
from scenarios.documents import read_bytes, read_document
from scenarios.errors import InputError, InputNote, RunError, make_unknown_name_error, prefix_messages, warn_input
from scenarios.model.game import Scenario
from scenarios.specs import Spec

MAX_RUN_COUNT = 1_000_000


class ParameterGrid(msgspec.Struct, forbid_unknown_fields=True):
    """The parameters of a sweep, which runs the Cartesian product of the fields from `games` to `seeds`.

    The annotations are the schema of a sweep file. `sweep` also passes Python objects in place of specs.
    """

    games: str | list[str]
    learners: str | list[str] | None = None  # None selects each game's default
    followers: str | list[str] = "myopic"
    episodes: int | list[int] = 20
    epsilon: float | str | list[float | str] = "default"
    solver: str | list[str] = "auto"
    seeds: int | list[int] = 10  # an integer n means range(n)
    measure: str = "informed_regret"
    known_payoffs: bool = False
    unknown: str | None = None
    files: list[str] = []  # data files that the workers need


def read_sweep(path: Path, seeds: int | None = None, known_payoffs: bool = False) -> tuple[Study, list[RunConfig]]:
    """Build a study from the TOML file at `path`. `seeds` and a true `known_payoffs` override the file's values."""
    with prefix_messages(path):
        try:
            grid = msgspec.convert(read_document(path), ParameterGrid)
        except msgspec.ValidationError as error:
            raise InputError(f"not a sweep: {error}") from None
        grid.seeds = seeds or grid.seeds
        grid.known_payoffs |= known_payoffs
        return build_study(grid, Path(os.path.abspath(path)).parent, path.stem)


def build_study(grid: ParameterGrid, directory: Path, name: str) -> tuple[Study, list[RunConfig]]:
    """Expand `grid` into a study and its validated run configurations. Paths are relative to `directory`."""
    if grid.measure not in CURVE_METRIC_NAMES:
        raise make_unknown_name_error("measure", str(grid.measure), CURVE_METRIC_NAMES)
    axes = [_convert_to_list(value) for value in msgspec.structs.astuple(grid)[:6]]
    seeds = _parse_seeds(grid.seeds)
    run_count = prod(map(len, axes)) * len(seeds)
    limits.check_limit(run_count, MAX_RUN_COUNT, "runs")
    if not run_count:
        raise InputError("the sweep has no runs: one of its parameter lists is empty")
    packager = _RunPackager(directory, grid.files)
    scenarios: dict[str, Scenario] = {}  # Each game is loaded once, with the first seed.
    unknown = create_settings(unknown=grid.unknown).unknown
    common_fields: dict[str, Any] = {"seed": seeds[0], "known_payoffs": grid.known_payoffs, "unknown": unknown}
    configs = []
    for game, learner, follower, episodes, epsilon, solver in product(*axes):
        episodes = validate_integer(episodes, "episodes", 1)
        epsilon = create_settings(epsilon=None if epsilon == "default" else epsilon, solver=solver).epsilon
        config = packager.create_config(game, learner or "", follower)
        config = replace(config, episodes=episodes, epsilon=epsilon, solver=solver, **common_fields)
        if config.game not in scenarios:
            scenarios[config.game] = config.load_scenario(directory)
        scenario = scenarios[config.game]
        default_learner = select_default_learner(scenario, _create_learner_settings(config, scenario))
        configs.append(replace(config, learner=config.learner or default_learner))
    _validate_specs(configs, scenarios)
    title = f"{grid.measure.replace('_', ' ')} by learner"
    study = Study(f"{name}: {title}" if name else title.capitalize(), _build_curves(configs), grid.measure)
    return study, [replace(config, seed=seed) for config in dict.fromkeys(configs) for seed in seeds]


def sweep(
    games: GameLike | Sequence[GameLike],
    learners: PlayerSpec | Sequence[PlayerSpec] | None = None,
    followers: PlayerSpec | Sequence[PlayerSpec] = "myopic",
    *,
    episodes: int | Sequence[int] = 20,
    seeds: int | Sequence[int] = 10,
    epsilon: float | str | Sequence[float | str] = "default",
    solver: str | Sequence[str] = "auto",
    measure: str = "informed_regret",
    known_payoffs: bool = False,
    unknown: str | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> SweepResult:
    """Run every combination of the parameters, as `dsg experiment` does for a sweep file.

    Args:
        games: One game or a list of games. `learners` to `solver` also accept one value or a list.
        learners: Learner specs or classes. None selects each game's default.
        followers: Follower specs, classes or functions.
        episodes: Episode counts.
        seeds: A list of seeds, or a count n for the seeds 0 to n − 1.
        epsilon: Margins of the optimistic learner.
        solver: Solvers of the optimistic learner.
        measure: The metric to plot.
        known_payoffs: Whether learners are given the follower's payoffs from a payoff sheet or .nfg file.
        unknown: What the learners must learn besides θ: `transitions` or `transitions,rewards`.
        out: A directory for the tables, figures and cached runs. By default nothing is written.
        workers: The number of local processes. The default is one per core.
        scheduler: The address of a Dask scheduler to use instead of local processes.

    Returns:
        The results. A failed run gives a warning.

    Raises:
        RunError: Every run failed.
    """
    axes: list[Any] = [games, learners, followers, episodes, epsilon, solver, seeds]
    grid = ParameterGrid(*axes, measure=measure, known_payoffs=known_payoffs, unknown=unknown)  # type: ignore[misc]
    study, configs = build_study(grid, Path.cwd(), "")
    directory = None if out is None else Path(out)
    if directory is not None:
        check_output_directory(directory, [""], configs)
    results = execute_runs(configs, directory, workers, scheduler)
    failures = [f"{count} failed: {failure}" for failure, count in count_failures(results).items()]
    if all("error" in result for result in results.values()):
        raise RunError(f"no run of the sweep finished. {failures[0]}")
    for failure in failures:
        warn_input(failure)
    sweep_result = SweepResult(study, results)
    if directory is not None:
        sweep_result.write_files(directory, "sweep")
    return sweep_result


def check_output_directory(
    output_directory: Path, studies: Iterable[str], configs: Sequence[RunConfig], sweep_file: str | None = None
) -> None:
    """Raise InputError if writing the results of `studies` to `output_directory` would replace an input."""
    if output_directory.exists() and not output_directory.is_dir():
        raise InputError(f"--out must be a directory, but {output_directory} is a file")
    output_paths = [output_directory / study / name for study in studies for name in OUTPUT_FILE_NAMES]
    files = list({os.path.join(config.base_directory, name) for config in configs for name in config.files})
    check_outputs((path for path in output_paths if path.exists()), sweep=sweep_file, files=files)


def execute_runs(
    configs: Sequence[RunConfig],
    output_directory: Path | None,
    workers: int | None = None,
    scheduler: str | None = None,
    report_progress: Callable[..., None] = lambda completed_count, failed: None,
) -> ResultsByConfig:
    """Return each config's result, in input order. Successful runs are cached in `output_directory` and reused."""
    workers = count_cores() if workers is None else validate_integer(workers, "workers", 1)
    cache_paths = {}
    if output_directory is not None:
        (cache_directory := output_directory / "cells").mkdir(parents=True, exist_ok=True)
        # Python objects have no content hash, so runs that use one are never cached.
        cache_paths = {
            config: cache_directory / f"{config.cache_key}.json" for config in configs if not config.python_objects
        }
    results = {config: cached for config, path in cache_paths.items() if (cached := _read_cached_result(path))}
    if missing := [config for config in configs if config not in results]:
        failure_count = 0
        for config, result in execute_on_dask(missing, scheduler) if scheduler else execute_locally(missing, workers):
            results[config] = result
            if "error" in result:
                failure_count += 1
            elif config in cache_paths:
                write_state_file(cache_paths[config], json.dumps(config.labels | result), private=False)
            report_progress(len(results), failed=failure_count)
    return {config: results[config] for config in configs}


def _validate_specs(configs: Sequence[RunConfig], scenarios: dict[str, Scenario]) -> None:
    """Raise InputError for a spec that is invalid in every game, and warn about one that is invalid in some."""
    with warnings.catch_warnings(record=True, action="always", category=InputNote) as notes:
        for role, validate, get_key in (
            ("learner", _validate_learner, attrgetter("game", "learner", "episodes", "epsilon", "solver")),
            ("follower", _validate_follower, attrgetter("game", "follower")),
        ):
            errors: dict[str, dict[str, InputError]] = defaultdict(dict)  # by spec and game
            for config in {get_key(config): config for config in configs}.values():
                with contextlib.redirect_stdout(sys.stderr):
                    player = resolve_player_spec(config.resolve_player(role, Path(config.base_directory)))
                    try:
                        validate(config, scenarios[config.game], *player)
                    except InputError as error:
                        errors[getattr(config, role)].setdefault(config.game, error)
            for spec, errors_by_game in errors.items():
                if all(config.game in errors_by_game for config in configs if getattr(config, role) == spec):
                    raise next(iter(errors_by_game.values()))
                for game, game_error in errors_by_game.items():
                    warn_input(f"some runs on {game} will fail: {game_error}")
    for message in dict.fromkeys(str(note.message) for note in notes if note.category is InputNote):
        warnings.warn(message, InputNote, stacklevel=3)


def _create_learner_settings(config: RunConfig, scenario: Scenario, spec: str = "") -> RunSettings:
    hide_payoffs = should_hide_payoffs(scenario, config.known_payoffs)
    return RunSettings(
        spec, config.episodes, config.seed, config.epsilon, config.solver, None, hide_payoffs, config.unknown
    )


def _validate_learner(config: RunConfig, scenario: Scenario, spec: str, factory: Any) -> None:
    settings = _create_learner_settings(config, scenario, spec)
    validate_learner(get_learner_scenario(scenario, settings), settings, factory)


def _validate_follower(config: RunConfig, scenario: Scenario, spec: str, factory: Any) -> None:
    follower_factory = FollowerFactory(spec, scenario.theta, scenario.game, config.seed, factory)
    if follower_factory.is_interactive:
        raise InputError(f"a sweep cannot use the interactive follower {spec}")
    follower_factory.validate_options(create_welcome(scenario.game, "", config.episodes))


def _convert_to_list(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return list(value.tolist())
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _parse_seeds(source: Any) -> Sequence[int]:
    if not isinstance(source, list | tuple | range | np.ndarray):
        return range(validate_integer(source, "seeds", 0))
    limits.check_limit(len(source), MAX_RUN_COUNT, "seeds")
    return list(dict.fromkeys(validate_integer(seed, "a seed", 0) for seed in source))


def _build_curves(configs: list[RunConfig]) -> dict[tuple[str, str], RunConfig]:
    """Key each config by its panel (game and follower) and its label (learner and varying settings)."""
    varying_settings = [
        name for name in ("episodes", "epsilon", "solver") if len({getattr(config, name) for config in configs}) > 1
    ]

    def format_label(config: RunConfig) -> str:
        settings = {name: getattr(config, name) for name in varying_settings}
        return ", ".join(
            [config.learner, *(f"{name} {'default' if value is None else value}" for name, value in settings.items())]
        )

    return {
        (f"{config.game} against {config.follower}", format_label(config)): replace(config, seed=0)
        for config in configs
    }


class _RunPackager:
    """Creates run configurations that embed Python objects and referenced files. Each file is read once."""

    def __init__(self, directory: Path, extra_files: Sequence[str]) -> None:
        self._directory = directory
        self._extra_files = extra_files
        self._contents: FileContents = {}
        self._find_modules = cache(_find_imported_modules)
        self._objects: dict[int, tuple[str, Any]] = {}  # (label, instance) by id of the source

    def create_config(self, game: Any, learner: Any, follower: Any) -> RunConfig:
        """Create a config from specs, paths or Python objects, with its paths relative to the sweep's directory."""
        files: FileContents = {}
        objects: dict[str, Any] = {}

        def embed_file(name: str) -> str:
            path = Path(os.path.normpath(self._directory / os.path.expanduser(name)))
            if path.drive != self._directory.drive:
                raise InputError(f"{name} is on another drive than the sweep; move it")
            relative_path = Path(os.path.relpath(path, self._directory)).as_posix()
            if relative_path not in self._contents:
                is_module = path.suffix == ".py" and path.is_file()  # Only a module, such as __init__.py, may be empty.
                with prefix_messages(name):
                    self._contents[relative_path] = path.read_bytes() if is_module else read_bytes(path)
            files[relative_path] = self._contents[relative_path]
            return relative_path

        def register_source(role: str, source: Any) -> str:
            if not isinstance(source, str | os.PathLike):
                name, objects[role] = self._register_object(role, source)
                return name
            text = os.fspath(source)
            if role == "game":
                return text if text.partition(":")[0] in BUILT_IN_GAMES else embed_file(text)
            spec = Spec.parse(text).rewrite_paths(embed_file, self._directory)
            for path in self._find_modules(self._directory / spec.plugin_path) if spec.plugin_path else ():
                embed_file(str(path))
            return str(spec)

        for name in self._extra_files:
            embed_file(name)
        labels = (
            register_source("game", game),
            register_source("learner", learner),
            register_source("follower", follower),
        )
        return RunConfig(*labels, files=files, base_directory=str(self._directory), python_objects=objects)

    def _register_object(self, role: str, source: Any) -> tuple[str, Any]:
        """Return a unique label and the instance for `source`. Duplicate names get a numeric suffix."""
        if id(source) not in self._objects:
            instance = load(source) if role == "game" else source
            name = instance.game.name if role == "game" else resolve_player_spec(source)[0]
            duplicate_count = sum(label.partition(" #")[0] == name for label, _ in self._objects.values())
            number = duplicate_count + 1 + (name in BUILT_IN_GAMES)
            self._objects[id(source)] = f"{name} #{number}" if number > 1 else name, instance
        return self._objects[id(source)]


def _find_imported_modules(plugin_path: Path) -> list[Path]:
    """List the files of the modules and packages beside `plugin_path` that it imports, directly or indirectly."""
    directory = plugin_path.parent
    paths = [plugin_path]
    for path in paths:
        with contextlib.suppress(SyntaxError):  # Loading the plugin reports it.
            nodes = list(ast.walk(ast.parse(path.read_bytes())))
            names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
            names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module}
            for name in {name.partition(".")[0] for name in names} - {"dsg"}:
                paths += {*directory.glob(f"{name}.py"), *directory.glob(f"{name}/**/*.py")}.difference(paths)
    return paths


def _read_cached_result(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError, ValueError:
        return None
