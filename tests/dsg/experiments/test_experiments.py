"""Sweeps on local workers and on a Dask cluster."""

import json
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from journals import mark_steps_missed
from support import HARBOUR, TIMEOUT, find_free_endpoint, wait_until

import dsg
from dsg.experiments.execution import RunConfig, _unpack_files, execute_run
from dsg.experiments.results import SweepResult
from dsg.experiments.studies import PAPER_STUDIES, STUDIES
from dsg.experiments.sweep import execute_runs, read_sweep
from dsg.io.games import BUILT_IN_GAMES
from dsg.reports.charts import REPRODUCIBLE_METADATA
from dsg.runs.defaults import FollowerFactory
from leader.registry import make_learner
from protocol.journal import RunSettings

DASK = (Path(sys.executable).with_name("dask"),)
LOOPBACK_FLAGS = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
PLUGIN_SOURCE = """
import os, time
class Even:
    def __init__(self, game, pause: float = 0):
        self.available = game.available
        time.sleep(pause)
    def commit(self, state, episode):
        return self.available[state] / self.available[state].sum()
class Broken:
    def respond(self, commit):
        raise KeyError("no luck")
class Fatal:
    def respond(self, commit):
        os._exit(3)
"""


def write_sweep_file(**fields):
    Path("study").mkdir(exist_ok=True)
    Path("study/own.py").write_text(PLUGIN_SOURCE)
    shutil.copy(HARBOUR, "study")
    Path("study/sweep.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in fields.items()))
    return "study/sweep.toml"


def read_tables(directory):
    return [Path(directory, f"{name}.csv").read_text() for name in ("runs", "summary", "curves")]


def compute_tables(sweep_path):
    """Return the result of `read_tables` for a sweep whose runs are executed in this process, in order."""
    study, configs = read_sweep(Path(sweep_path))
    SweepResult(study, {config: execute_run(config) for config in configs}).write_files(Path("local"), "sweep")
    return read_tables("local")


@pytest.fixture
def skip_figures(monkeypatch):
    """Skip rendering figures in this process, which takes longer than the runs of these tests."""
    monkeypatch.setattr(SweepResult, "plot", lambda _: None)
    monkeypatch.setattr("dsg.reports.charts.render_files", lambda *_: {})


def get_cached_run_mtimes(directory):
    return {path: path.stat().st_mtime_ns for path in Path(directory).glob("cells/*.json")}


def test_paper_experiments_write_tables_figures_and_metadata(run_in_process, monkeypatch):
    monkeypatch.delitem(REPRODUCIBLE_METADATA, "pdf")  # test_notebooks.py checks this format.
    for study in PAPER_STUDIES.values():
        for key, config in study.curves.items():
            if config.learner == "posterior" or config.game != "random:p=2":  # Only these runs' values are checked.
                monkeypatch.setitem(study.curves, key, replace(config, episodes=2))
    output = json.loads(
        run_in_process("experiment", "paper", "--games", 2, "--out", "out", "--workers", 1, "--json").out
    )
    for name in PAPER_STUDIES:
        assert "posterior" in set(pd.read_csv(f"out/{name}/curves.csv")["learner"])
        assert (
            Path(f"out/{name}/figure.png").read_bytes().startswith(b"\x89PNG")
            and Path(f"out/{name}/figure.svg").exists()
        )
        assert json.loads(Path(f"out/{name}/record.json").read_text())["seeds"] == [0, 1]
    regrets = {row["panel"]: row["average_regret"] for row in output["results"]["features"] if row["curve"] == "p = 2"}
    for label, epsilon in (("fixed", "fixed"), ("default", None)):
        runs = [dsg.run(f"random:p=2,seed={seed}", seed=seed, epsilon=epsilon) for seed in (0, 1)]
        first, second = (run.summary["average_regret"] for run in runs)
        assert regrets[f"optimistic, ε = {label}"] == pytest.approx([(first + second) / 2, abs(first - second) / 2])


@pytest.mark.parametrize("game", ["poaching", "moving-target", "park:sites=9"])
def test_commitment_regret_is_the_same_against_myopic_and_an_equivalent_follower(game):
    first, second = (execute_run(RunConfig(game, "random", spec, episodes=3)) for spec in ("myopic", "noisy:rate=0"))
    assert first["curves"]["commitment_regret"] == pytest.approx(second["curves"]["commitment_regret"])


def test_bounds_study_reports_the_papers_bounds_beside_the_results():
    config = STUDIES["bounds"].curves["p = 2", "T = 100"]
    result = SweepResult(STUDIES["bounds"], {config: execute_run(config)})
    (row,) = result.compute_final_metrics()
    # ε = 0.2, n = m = 4 and H = 5. Theorem 1 with d = 1 is 10·(4·(1 + √20)·5 + 5) + 5·√(50·ln 20) over 500 steps.
    assert (row["mistake_bound"], row["regret_bound"]) == pytest.approx((10, 2.4113), abs=1e-4)
    assert 0 < row["max_mistakes"] <= 10 and row["contradictions"][0] == 0 and row["max_regret"] > 0
    assert "2.411" in repr(result)


def test_all_study_specs_resolve():
    configs = {config for study in STUDIES.values() for config in study.curves.values()}
    scenarios = {game: dsg.load(game) for game in {config.game for config in configs}}
    for game, learner in {(config.game, config.learner) for config in configs}:
        assert make_learner(scenarios[game], RunSettings(learner))
    for game, follower in {(config.game, config.follower) for config in configs}:
        assert FollowerFactory(follower, scenarios[game].theta, scenarios[game].game).resolve_spec()


@pytest.mark.fresh_interpreter  # Forked workers would share one hash seed.
def test_results_are_independent_of_worker_count_and_failed_runs(run_in_process, skip_figures):
    sweep_path = write_sweep_file(
        games=["harbour.yaml", "random:layers=1-2"],
        learners=["posterior", "own.py:Even"],
        followers=["noisy", "own.py:Broken"],
        seeds=2,
        episodes=3,
    )
    assert "no luck" in run_in_process("experiment", sweep_path, "--out", "out", "--workers", 2, status=1).err
    assert read_tables("out") == compute_tables(sweep_path)
    runs = pd.read_csv("out/runs.csv")
    assert runs["error"].notna().tolist() == (runs["follower"] == "own.py:Broken").tolist()
    assert runs.dropna(subset="hindsight_reward").groupby(["game", "seed"])["hindsight_reward"].nunique().eq(1).all()


def test_worker_crash_fails_only_its_run(run_in_process, skip_figures):
    sweep_path = write_sweep_file(
        games="harbour.yaml", learners="random", followers=["own.py:Fatal", "myopic"], seeds=1
    )
    assert (
        "died" in run_in_process("experiment", sweep_path, "--out", "out", status=1).err
        and len(get_cached_run_mtimes("out")) == 1
    )


def test_interrupted_sweep_resumes_and_edited_plugin_invalidates_cache(spawn, run_in_process, skip_figures):
    sweep_path = write_sweep_file(games="harbour.yaml", learners="own.py:Even:pause=0.2", seeds=8)
    process = spawn("experiment", sweep_path, "--out", "out", "--workers", 1)
    wait_until(lambda: len(get_cached_run_mtimes("out")) >= 2)
    process.send_signal(signal.SIGINT)
    assert process.wait(TIMEOUT) == 130 and len(cached := get_cached_run_mtimes("out")) < 8
    run_in_process("experiment", sweep_path, "--out", "out", "--workers", 1)
    assert len(get_cached_run_mtimes("out")) == 8 and cached.items() <= get_cached_run_mtimes("out").items()
    Path("study/own.py").write_text(PLUGIN_SOURCE.replace("time.sleep(pause)", ""))
    execute_runs(read_sweep(Path(sweep_path))[1], Path("out"), workers=1)
    assert len(get_cached_run_mtimes("out")) == 16


def test_modules_that_a_plugin_imports_are_sent_with_its_runs_and_reloaded(monkeypatch):
    monkeypatch.setattr("dsg.experiments.sweep._validate_specs", lambda *_: None)  # A worker never saw `study`.
    sweep_path = Path(write_sweep_file(games="harbour.yaml", learners="random", followers="own.py:respond", seeds=1))
    Path("study/own.py").write_text("def respond(commit):\n    import sweep_helper\n    return sweep_helper.ACTION\n")
    Path("study/sweep_helper.py").write_text("from sweep_package.action import ACTION\n")
    Path("study/sweep_package").mkdir()
    Path("study/sweep_package/__init__.py").touch()
    cache_keys = set()
    search_path = list(sys.path)
    for action in (0, 1):
        Path("study/sweep_package/action.py").write_text(f"ACTION = {action}\n")
        (config,) = read_sweep(sweep_path)[1]
        expected = dsg.run(HARBOUR, "random", f"scripted:{action},loop=true").summary["average_reward"]
        assert execute_run(config)["summary"]["average_reward"] == pytest.approx(expected)
        cache_keys.add(config.cache_key)
    assert len(cache_keys) == 2 and sys.path == search_path


def test_files_above_the_sweeps_directory_are_unpacked_inside_the_temporary_directory():
    Path("a/b").mkdir(parents=True)
    Path("a/b/sweep.toml").write_text('games = "../../harbour.yaml"\nseeds = 1\n')
    shutil.copy(HARBOUR, ".")
    (config,) = read_sweep(Path("a/b/../b/sweep.toml"))[1]
    with _unpack_files(config) as directory:
        assert directory.parts[-2:] == ("a", "b") and directory.parents[1].name.startswith("dsg-run-")
        assert (directory / config.game).read_bytes() == HARBOUR.read_bytes()


def test_cache_key_changes_when_two_files_exchange_their_contents():
    first, second = (RunConfig("poaching", files=dict(zip(names, [b"1", b"2"], strict=True))) for names in ("ab", "ba"))
    assert first.cache_key != second.cache_key


def test_replayed_follower_with_a_missed_step_and_a_withheld_regret():
    sweep_path = write_sweep_file(
        games="harbour.yaml",
        learners=["hindsight", "random"],
        followers="replay:file=../run.jsonl",
        episodes=2,
        seeds=1,
        measure="average_regret",
    )
    dsg.run(HARBOUR, "hindsight", episodes=2, log="run.jsonl")
    mark_steps_missed("run.jsonl", 2)
    study, configs = read_sweep(Path(sweep_path))
    (axes,) = SweepResult(study, {config: execute_run(config) for config in configs}).plot().axes
    assert axes.get_ylabel() == "average reward" and len(axes.lines) == 2
    assert axes.lines[0].get_xdata().tolist() == [1, 3, 4]
    assert axes.lines[0].get_ydata() == pytest.approx(dsg.replay("run.jsonl").reward_curve)


@pytest.fixture
def scheduler(spawn, monkeypatch):
    """Start a Dask scheduler with no workers, in a directory without the sweep's files."""
    # Dask's profiler samples at 100 Hz, which would dominate these tests' CPU time.
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")
    monkeypatch.setenv("DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL", "1s")
    Path("elsewhere").mkdir()
    address = find_free_endpoint()
    process = spawn("scheduler", "--port", address.rpartition(":")[2], *LOOPBACK_FLAGS, program=DASK, cwd="elsewhere")
    wait_until(lambda: "Scheduler at" in process.log.read_text())
    process.address = address
    return process


def test_dask_sweep_survives_worker_loss_without_shared_file_system(spawn, scheduler, skip_figures):
    sweep_path = write_sweep_file(
        games="harbour.yaml", learners=["own.py:Even:pause=0.3", "optimistic"], seeds=8, episodes=3
    )
    process = spawn("experiment", sweep_path, "--out", "cluster", "--scheduler", scheduler.address)
    expected_tables = compute_tables(sweep_path)
    wait_until(lambda: "waiting for workers" in process.log.read_text())
    shutil.rmtree("study")
    arguments = "worker", scheduler.address, "--no-nanny", "--nthreads", 1, *LOOPBACK_FLAGS
    first_worker = spawn(*arguments, program=DASK, cwd="elsewhere")
    wait_until(lambda: get_cached_run_mtimes("cluster"))
    first_worker.kill()
    assert len(get_cached_run_mtimes("cluster")) < 16
    spawn(*arguments, program=DASK, cwd="elsewhere")
    assert process.wait(2 * TIMEOUT) == 0, process.log.read_text()
    assert read_tables("cluster") == expected_tables


def test_informed_regret_uses_configured_follower():
    # Matching pennies, in which the hindsight learner assumes a myopic follower and always plays action 0.
    dsg.save(dsg.from_matrices([[1, -1], [-1, 1]], [[1, 0], [1, 0]]), "pennies.json")
    regrets = {
        follower: execute_run(RunConfig("pennies.json", "hindsight", follower, episodes=3))["summary"][
            "informed_regret"
        ]
        for follower in ("myopic", "adversarial:independent=true", "random", "noisy:rate=0.5")
    }
    assert list(regrets.values()) == pytest.approx([0, 1, 0, 0], abs=1e-6)


def test_sweep_uses_default_learner_of_each_game():
    Path("sweep.toml").write_text('games = ["poaching", "park:sites=9"]\nepisodes = 2\nseeds = 1\n')
    _, configs = read_sweep(Path("sweep.toml"))
    assert [config.learner for config in configs] == ["optimistic", "posterior"]
    assert execute_run(configs[1])["summary"]["informed_regret"] >= 0


def test_scheduler_disconnect_reports_one_error(spawn, scheduler):
    sweep_path = write_sweep_file(games="harbour.yaml", learners="random", seeds=30)
    process = spawn("experiment", sweep_path, "--out", "out", "--scheduler", scheduler.address)
    wait_until(lambda: "waiting for workers" in process.log.read_text())
    scheduler.kill()
    assert process.wait(TIMEOUT) == 1
    (error,) = process.log.read_text().splitlines()[1:]
    assert "lost the Dask scheduler" in error and "30 runs remaining" in error


@pytest.mark.parametrize("game", BUILT_IN_GAMES)
def test_sweep_runs_every_built_in_game(game):
    result = execute_run(RunConfig(game, "hindsight", episodes=1, seed=3))
    assert "error" not in result, result["traceback"]
    assert result["summary"]["informed_regret"] == pytest.approx(0, abs=1e-6)
