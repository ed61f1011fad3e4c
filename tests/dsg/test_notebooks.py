"""Interactive use of the Python API: plots, reports, sweeps, partial replays and function followers."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import HARBOUR

import dsg

SMALL_GAME = "random:layers=1-2"


@pytest.fixture(scope="module")
def result():
    return dsg.run(SMALL_GAME, "optimistic", "noisy", episodes=5)


def test_plot_shows_primary_or_requested_metric(result):
    (axes,) = (figure := result.plot()).axes
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert axes.get_ylabel() == "informed regret"
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(result.summary["informed_regret"])
    assert result.plot("average_reward", ax=axes) is figure
    assert axes.lines[1].get_ydata() == pytest.approx(result.reward_curve)

    result_without_theta = dsg.run(result.game, "random", lambda commit: 0, episodes=2)
    assert result_without_theta.plot().axes[0].get_ylabel() == "average reward"
    with pytest.raises(dsg.InputError, match="unknown"):
        result_without_theta.plot("average_regret")


def test_result_writes_report_without_journal(result):
    pickle.loads(pickle.dumps(result)).report("page.html")
    assert result.summary["game"] in Path("page.html").read_text("utf-8")
    assert [path.name for path in Path().iterdir()] == ["page.html"]


@pytest.mark.parametrize(
    ("game", "follower"), [(SMALL_GAME, "drifting"), ("inspection", "adversarial"), ("moving-target", "myopic")]
)
def test_result_survives_pickling(game, follower):
    result = dsg.run(game, "random", follower, episodes=3)
    assert pickle.loads(pickle.dumps(result)).summary == result.summary


def test_replay_until_returns_prefix_of_run(run_in_process):
    full_result = dsg.run(SMALL_GAME, episodes=5, log="run.jsonl")
    partial_result = dsg.replay("run.jsonl", until=3)
    assert partial_result.steps == full_result.steps[:3] and not partial_result.summary["finished"]
    assert partial_result.summary["learned"]["spread_degrees"] > full_result.summary["learned"]["spread_degrees"]
    assert partial_result.summary == json.loads(run_in_process("replay", "run.jsonl", "--until", 3, "--json").out)
    with pytest.raises(dsg.InputError, match="until"):
        dsg.replay("run.jsonl", until=-1)


def test_follower_accepts_response_function_or_factory():
    def select_best_response(commit, features, theta):
        return (commit.strategy @ (features @ theta)).argmax()

    def create_follower(features, theta):
        return type("Made", (), {"respond": lambda self, commit: select_best_response(commit, features, theta)})()

    Path("own.py").write_text("def select_action(commit, action=0):\n    return action\n")

    def collect_responses(follower):
        return [step.response for step in dsg.run(SMALL_GAME, "random", follower, episodes=5).steps]

    assert collect_responses(select_best_response) == collect_responses(create_follower) == collect_responses("myopic")
    assert (
        collect_responses(lambda c: 2)
        == collect_responses("own.py:select_action:action=2")
        == collect_responses("own.py:select_action:2")
        == [2] * 10
    )


def test_learners_and_followers_have_descriptions():
    assert "optimistic" in dsg.learners() and "paper" in dsg.followers()["myopic"]
    assert all(len(text) > 10 for text in (dsg.learners() | dsg.followers()).values())


def test_sweep_returns_tables_and_figure():
    def select_first_action(commit):
        return 0

    game = dsg.load(HARBOUR)
    sweep_result = dsg.sweep(
        game, ["random", "hindsight"], ["noisy", select_first_action], episodes=3, seeds=3, workers=1, out="out"
    )
    expected = [dsg.run(game, "random", "noisy", episodes=3, seed=seed).summary["informed_regret"] for seed in range(3)]
    assert sweep_result.table("runs")["informed_regret"][:3] == pytest.approx(expected)
    assert sweep_result.table()["mean"] == pytest.approx(list(pd.read_csv("out/summary.csv")["mean"]))
    assert Path("out/figure.pdf").read_bytes().startswith(b"%PDF") and "(average regret)" in repr(sweep_result)

    figure = sweep_result.plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["informed regret", "average reward"]
    assert len(figure.legends) == 1 and not any(axes.get_legend() for axes in figure.axes)
    assert "Informed regret" in figure.get_suptitle()
    band = figure.axes[0].collections[0].get_paths()[0].vertices
    final_bounds = band[band[:, 0] == band[:, 0].max(), 1]
    assert (final_bounds.min(), final_bounds.max()) == pytest.approx(
        stats.ttest_1samp(expected, 0).confidence_interval()
    )


def test_sweep_runs_from_script_without_main_guard():
    Path("script.py").write_text(
        "import dsg\n"
        "class Even:\n"
        "    def commit(self, state, episode): return [0.25] * 4\n"
        f"print(dsg.sweep({SMALL_GAME!r}, Even, episodes=1, seeds=1).table('runs')['error'])\n"
    )
    process = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (process.stdout, process.stderr) == ("[None]\n", "")


@pytest.mark.parametrize(
    ("invalid_options", "cause"),
    [
        ({"games": [SMALL_GAME, "random:q=1"]}, "unknown option 'q'"),
        ({"games": "park:sites=4", "learners": ["posterior", "optimistic"]}, "needs a tabular game"),
        ({"learners": ["random", "q-learning:rate=7"]}, "between 0 and 1"),
        ({"learners": ["random", "own.py:Absent"]}, "defines no class"),
        ({"followers": ["myopic", "noisy:rat=0.1"]}, "did you mean 'rate'"),
        ({"followers": ["myopic", "noisy:rate=2"]}, "between 0 and 1"),
        ({"followers": ["myopic", "human"]}, "cannot use the interactive follower"),
        ({"measure": "regret"}, "unknown measure"),
        ({"seeds": np.array([0, -1])}, "a seed must be"),
    ],
)
def test_sweep_validates_specs_before_running(invalid_options, cause):
    Path("own.py").write_text("pass\n")
    with pytest.raises(dsg.InputError, match=cause):
        dsg.sweep(**{"games": SMALL_GAME} | invalid_options, out="out")
    assert not Path("out").exists()
