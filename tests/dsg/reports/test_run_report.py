"""The run report, rendered in Chromium."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from journals import mark_steps_missed
from pages import PHONE, find_broken_words, reuse_page
from support import HARBOUR, UNSAFE_NAMES, edit_scenario, write_unsafe_names_game

import dsg
from dsg.benchmarks.bayesian import CautiousFollower
from dsg.cli.main import main
from dsg.reports import run_report
from dsg.reports.run_report import render_run_report
from dsg.runs import checkpoints
from leader.session import Session


def open_report(tab, *journals):
    assert main(["report", *journals, "-o", "report.html"]) == 0
    return reuse_page(tab, Path("report.html").absolute().as_uri())


def test_report_compares_runs_and_slider_selects_step(tab):
    results = [
        dsg.run(write_unsafe_names_game(), learner, log=f"{learner}.jsonl") for learner in ("optimistic", "random")
    ]
    page = open_report(tab, "optimistic.jsonl", "random.jsonl")
    assert all(f"{result.summary['informed_regret']:.3g}" in page.inner_text("#headline") for result in results)
    assert page.locator("#regret polyline").count() == 2
    assert page.locator("#regret circle").count() == results[0].summary["mistakes"]
    assert page.inner_text("#title") == "</script><b id=x>" and page.locator("img, #x").count() == 0
    assert all(name in page.inner_text("#ranges") for name in UNSAFE_NAMES)
    page.locator("#slider").fill("0")
    assert page.inner_text("#ranges").count("−1.00 to +1.00") == 4
    page.locator("#slider").fill("3")
    assert UNSAFE_NAMES[results[0].steps[2].response] in page.inner_text("#step-description") and not page.errors


@pytest.mark.parametrize(
    ("p", "learner", "shape"),
    [(2, "posterior", "circle[r='3']"), (3, "optimistic", "polygon"), (3, "posterior", "circle[r='3']")],
)
def test_unknown_theta_shows_sphere_and_omits_regret(tab, p, learner, shape):
    scenario = dsg.load(f"random:p={p}")
    responses = ",".join(str(step.response) for step in dsg.run(scenario, learner, episodes=1).steps)
    dsg.run(edit_scenario(scenario, theta=None), learner, f"scripted:{responses}", episodes=1, log="run.jsonl")
    page = open_report(tab, "run.jsonl")
    assert page.locator(f"#sphere {shape}").count() and not page.errors
    assert "θ is unknown" in page.inner_text("#no-theta") and page.locator("#regret").is_hidden()


def test_report_size_is_bounded_for_long_journal():
    dsg.run("random:p=3", episodes=800, log="long.jsonl")
    Path("short.jsonl").write_bytes(b"".join(Path("long.jsonl").read_bytes().splitlines(keepends=True)[:300]))
    short, long = (len(render_run_report([Path(f"{name}.jsonl")])) for name in ("short", "long"))
    assert long < 1.1 * short < 1e6


def test_journal_without_steps_renders(tab):
    dsg.run(HARBOUR, episodes=1, log="whole.jsonl")
    Path("run.jsonl").write_bytes(Path("whole.jsonl").read_bytes().splitlines(keepends=True)[0])
    page = open_report(tab, "run.jsonl")
    assert page.inner_text("#position") == "step 0 of 0" and not page.errors


def test_action_colors_are_consistent_and_tables_fit_mobile_viewport(tab):
    dsg.run("poaching", "optimistic", episodes=5, log="run.jsonl")
    page = open_report(tab, "run.jsonl")
    segments = page.locator(".stacked-bar span").evaluate_all(
        "parts => parts.map((part) => [part.title, part.style.background])"
    )
    actions, colors = zip(*segments, strict=True)
    assert len(set(actions)) == len(set(colors)) == len(set(map(tuple, segments))) == 5
    assert page.locator("#non-myopic-note").is_hidden() and page.locator("#models-section").is_hidden()
    for width in (1200, 900, PHONE["width"]):
        page.set_viewport_size({"width": width, "height": 700})
        assert find_broken_words(page) == [], width


def test_regret_has_footnote_for_non_myopic_follower(tab):
    scenario = dsg.load("poaching")
    result = dsg.run(scenario, "hindsight", "scripted:Savanna,loop=true", episodes=2, log="run.jsonl")
    utilities = np.array([step.strategy for step in result.steps]) @ (scenario.game.features @ scenario.theta)
    assert (utilities[:, 1] < utilities.max(axis=1) - 1e-6).any()
    non_myopic_count = sum(step.mistake for step in result.steps)  # `hindsight` expects the myopic response.
    page = open_report(tab, "run.jsonl")
    assert f"than a myopic one in {non_myopic_count} of 8 steps" in page.inner_text("#non-myopic-note")
    assert "*" in page.inner_text("#headline") and "see *" in page.inner_text("#regret-caption")
    assert "informed" not in page.inner_text("#headline")
    assert page.inner_text("th.headline-metric") == "average reward"
    assert page.inner_text("td.headline-metric") == f"{result.summary['average_reward']:.3g}".replace("-", "−")


def test_informed_regret_is_headline_metric_when_available(tab):
    summary = dsg.run("poaching", "optimistic", "adversarial", episodes=5, log="run.jsonl").summary
    assert abs(summary["informed_regret"] - summary["average_regret"]) > 0.05
    page = open_report(tab, "run.jsonl")
    assert page.inner_text("td.headline-metric") == f"{summary['informed_regret']:.3g}"
    assert page.inner_text("#regret-title") == "Informed regret"
    assert "against adversarial" in page.inner_text("#regret-definition")
    last = run_report.build_report_data(Path("run.jsonl"))["frames"][-1]
    assert last["informed_regret"] == pytest.approx(summary["informed_regret"], rel=1e-5)
    assert "best against this follower" in page.inner_text("#policy") and not page.errors


@pytest.mark.parametrize(("has_positions", "selector"), [(True, "canvas"), (False, ".profile :is(polygon, polyline)")])
def test_coverage_is_compared_with_optimal_coverage(tab, has_positions, selector):
    scenario = dsg.load("park:periods=1")
    game = replace(scenario.game, sites=(*UNSAFE_NAMES, *scenario.game.sites[4:]))
    scenario = replace(scenario, game=game if has_positions else replace(game, positions=None))
    best, drawn = (
        dsg.run(scenario, learner, "scripted:0", episodes=1, log=f"{learner}.jsonl").steps[0].strategy
        for learner in ("hindsight", "random")
    )
    page = open_report(tab, "hindsight.jsonl", "random.jsonl")
    assert (
        " 100% of the effort" in page.inner_text("#overlap")
        and page.locator(f"#coverage-figures {selector}").count() == 2
    )
    page.select_option("#run", "random.jsonl")
    overlap = np.minimum(best, drawn).sum() / max(sum(best), sum(drawn))
    assert f" {round(100 * overlap, 1):g}% of the effort" in page.inner_text("#overlap")
    assert page.inner_text("#top-sites .attacked") == UNSAFE_NAMES[0]
    page.locator("#slider").fill("0")
    assert not page.errors


def test_coverage_report_frame_count_and_size_are_bounded(monkeypatch):
    monkeypatch.setattr(run_report, "MAX_COVERAGE_VALUE_COUNT", 20_000)
    dsg.run("park:sites=1000,teams=50", "hindsight", episodes=25, log="run.jsonl")
    frames = run_report.build_report_data(Path("run.jsonl"))["frames"]
    assert frames[-1]["seq"] == 100 and 12 <= len(frames) <= 22
    assert max(len(str(frame)) for frame in frames) < 4000


def test_model_probabilities_update_with_slider(tab):
    learned = dsg.run("poaching", "posterior", "adversarial", episodes=10, log="run.jsonl").summary["learned"]
    page = open_report(tab, "run.jsonl")
    assert "worst for the leader" in page.inner_text("#conclusions") and "90% range" in page.inner_text(
        "#ranges-caption"
    )
    assert page.locator("#models polygon").count() == len(learned["models"])
    last = page.inner_text("#models-caption")
    assert learned["behaviours"]["adversarial"] in last and page.locator("#misfit").is_hidden()
    page.locator("#slider").fill("0")
    first = page.inner_text("#models-caption")
    before, after = (int(re.search(r"(\d+)% adversarial", key)[1]) for key in (first, last))
    assert before < 50 < 90 < after and not page.errors


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
def test_misfit_warning_comes_first_and_hides_theta(tab, learner):
    learned = dsg.run("poaching", learner, CautiousFollower, episodes=35, log="run.jsonl").summary["learned"]
    page = open_report(tab, "run.jsonl")
    assert learned["fits"] is False and learned["conclusion"] in page.inner_text("main > :is(aside, section)")
    for step in ("140", "2"):
        page.locator("#slider").fill(step)
        assert all(page.locator(f"#{part}-section").is_hidden() for part in ("ranges", "sphere", "spread", "models"))
    assert not page.errors


def test_two_feature_version_space_is_the_sector_of_feasible_angles(tab):
    dsg.run(HARBOUR, "optimistic", episodes=3, log="run.jsonl")
    page = open_report(tab, "run.jsonl")
    angles = np.linspace(0, 2 * np.pi, 100_000)
    directions = np.array([np.cos(angles), np.sin(angles)])
    fractions = []
    for frame in run_report.build_report_data(Path("run.jsonl"))["frames"]:
        page.locator("#slider").fill(str(frame["seq"]))
        is_feasible = (np.reshape(frame["normals"], (-1, 2)) @ directions >= 0).all(axis=0)
        vertices = re.findall(r"(\S+),(\S+)", page.get_attribute("#sphere polygon", "points"))
        sector = shapely.Polygon(np.array(vertices, float) * (1, -1) / 120)
        assert sector.area / np.pi == pytest.approx(is_feasible.mean(), abs=0.002)
        assert shapely.distance(sector, shapely.points(0.9 * directions.T[is_feasible][::100])).max() < 0.002
        fractions.append(is_feasible.mean())
    assert fractions[0] == 1 and fractions[-1] < 0.5 and not page.errors


def read_true_theta(page, seq):
    page.locator("#slider").fill(str(seq))
    positions = page.locator("#ranges svg > svg").evaluate_all("markers => markers.map(svg => svg.getAttribute('x'))")
    return [float(position.removesuffix("%")) / 50 - 1 for position in positions]


def test_true_theta_marker_tracks_a_switching_follower(tab):
    dsg.run(HARBOUR, "posterior", "switching:at=3,to=4,3", episodes=4, log="run.jsonl")
    page = open_report(tab, "run.jsonl")
    assert read_true_theta(page, 4) == pytest.approx([0.6, 0.8])
    assert read_true_theta(page, 5) == pytest.approx([0.8, 0.6])
    assert "the true θ" in page.inner_text("#ranges-caption") and not page.errors


@pytest.mark.parametrize(("follower", "sign"), [("myopic", 1), ("switching:at=1,to=-1", -1)])
def test_hidden_payoffs_are_reported_in_the_learners_features(follower, sign):
    Path("sheet.csv").write_text(',left,right\nup,"2, 3","4, 0"\ndown,"1, 0","3, 4"\n')
    learned = dsg.run("sheet.csv", follower=follower, episodes=2, log="run.jsonl").summary["learned"]
    data = run_report.build_report_data(Path("run.jsonl"))
    assert data["feature_names"] == learned["features"] and data["feature_count"] == 4
    # Responses identify only the differences between the columns, which are 3 and −4.
    assert data["frames"][-1]["true_theta"] == pytest.approx(sign * np.array([3, -3, -4, 4]) / np.sqrt(50), abs=1e-5)


def test_theta_is_not_labeled_true_for_an_unknown_follower(tab):
    dsg.run(HARBOUR, "optimistic", "scripted:0,loop=true", episodes=1, log="run.jsonl")
    page = open_report(tab, "run.jsonl")
    assert "the game's θ" in page.inner_text("#ranges-caption") and not page.errors


def test_equal_file_names_get_distinct_labels_that_survive_history_navigation(tab):
    labels = ["a/run.jsonl", "b/run.jsonl"]
    for episode_count, label in enumerate(labels, 1):
        Path("runs", label).parent.mkdir(parents=True)
        dsg.run(HARBOUR, "random", episodes=episode_count, log=f"runs/{label}")
    page = open_report(tab, *(f"runs/{label}" for label in labels))
    assert page.locator("#run option").all_inner_texts() == labels
    page.select_option("#run", labels[1])
    page.locator("#slider").fill("1")
    page.goto("about:blank")
    page.go_back()
    step_count = 2 * (1 + labels.index(page.input_value("#run")))
    assert page.inner_text("#position") == f"step {page.input_value('#slider')} of {step_count}" and not page.errors


def test_missed_steps_are_counted_and_have_no_reward(tab):
    dsg.run(HARBOUR, "random", episodes=3, log="run.jsonl")
    mark_steps_missed("run.jsonl", 1, 4)
    page = open_report(tab, "run.jsonl")
    assert page.inner_text("#headline [data-title='missed steps']") == "2"
    assert page.locator("#reward .events path").count() == 2 and "missed step" in page.inner_text("#reward")
    assert len(page.get_attribute("#reward polyline", "points").split()) == 5
    page.locator("#slider").fill("4")
    assert "reward" not in page.inner_text("#step-description") and not page.errors


def test_charts_have_legends_and_markers_do_not_cover_lines(tab):
    for learner in ("optimistic", "anytime"):
        dsg.run("poaching", learner, episodes=2, log=f"{learner}.jsonl")
    page = open_report(tab, "optimistic.jsonl", "anytime.jsonl")
    for chart in ("reward", "regret", "spread", "planning", "response"):
        legend = page.locator(f"#{chart} .chart-legend bdi").all_inner_texts()
        assert legend == ["optimistic.jsonl", "anytime.jsonl"]
    for chart in ("reward", "regret"):
        lines, markers = (
            page.locator(f"#{chart} {selector}").evaluate_all("nodes => nodes.map(n => n.getBoundingClientRect())")
            for selector in ("polyline", ".events")
        )
        assert max(box["bottom"] for box in lines) < min(box["top"] for box in markers)
        assert "mistake" in page.inner_text(f"#{chart} .chart-legend")
    assert not page.errors


def test_shared_scripts_run_independently_of_report(tab):
    script_directory = Path(dsg.__file__).parent.glob("*/scripts")
    sources = {path.stem: path.read_text("utf-8") for path in next(script_directory).glob("*.js")}
    page = reuse_page(tab, "about:blank")
    page.add_script_tag(content="\n".join(sources[name] for name in ("dom", "charts", "belief", "strategy")))
    page.evaluate("""() => {
      const series = { label: "live", style: getLineStyle(0), points: [[1, 0.5], [2, 0.25]] };
      drawLineChart(document.body, [series], { title: "regret", stepCount: 2 }).moveCursor(2);
      const belief = { theta: [1, 0], normals: [[1, 0]] };
      document.body.append(createSpherePlot(belief, { featureNames: ["a", "b"], color: "red" }));
    }""")
    assert page.locator("polyline, polygon").count() == 2 and not page.errors


def test_fork_is_marked_and_swapped_followers_are_listed(tab):
    dsg.run(HARBOUR, "optimistic", episodes=5, log="parent.jsonl")
    summary = dsg.fork("parent.jsonl", at=4, follower="adversarial", log="fork.jsonl").summary
    page = open_report(tab, "parent.jsonl", "fork.jsonl")
    assert page.inner_text("#forks") == "fork.jsonl parts from parent.jsonl after step 4."
    marker_x = page.get_attribute("#reward .fork", "d").removeprefix("M").split(",")[0]
    assert page.get_attribute("#reward polyline", "points").split()[3].split(",")[0] == marker_x
    assert page.locator("#followers [data-title=follower]").all_inner_texts() == ["myopic", "adversarial"]
    assert page.locator("#followers [data-title=steps]").all_inner_texts() == ["4", "6"]
    cells = page.locator("[data-title='follower payoff']").all_inner_texts()[1:]
    expected = [part["follower_payoff"] for part in (summary, *summary["by_follower"].values())]
    assert [float(cell.replace("−", "-")) for cell in cells] == pytest.approx(expected, rel=0.01)
    assert not page.errors


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
def test_report_is_the_same_from_checkpoints_as_from_a_full_replay(monkeypatch, learner):
    monkeypatch.setattr(checkpoints, "MIN_RUN_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "MILESTONE_TIME_SHARE", 1e6)
    dsg.run(HARBOUR, learner, episodes=160, log="run.jsonl")
    observed_seqs = []
    restore_step = Session.restore_step

    def record_observation(session, step, *arguments):
        observed_seqs.append(step.seq)
        return restore_step(session, step, *arguments)

    monkeypatch.setattr(Session, "restore_step", record_observation)
    data = run_report.build_report_data(Path("run.jsonl"))
    assert max(observed_seqs) <= 128 and data["frames"][-1]["seq"] == 320
    checkpoints.get_checkpoint_path(Path("run.jsonl")).unlink()
    assert run_report.build_report_data(Path("run.jsonl")) == data


def test_game_with_types_shows_their_shares(tab):
    steps = dsg.run("moving-target", "posterior", episodes=8, log="run.jsonl").steps
    page = open_report(tab, "run.jsonl")
    share = (1 + sum(step.follower_type == "thief" for step in steps)) / (2 + len(steps))
    assert f"{share:.0%} thief" in page.inner_text("#models-caption") and page.locator("#ranges").is_hidden()
    assert f"(myopic, {steps[-1].follower_type})" in page.inner_text("#step-description") and not page.errors


@pytest.mark.parametrize("game", ["pricing", "inspection", "moving-target"])
def test_non_myopic_responses_are_counted_in_general_games(game):
    summary = dsg.run(game, "hindsight", "noisy:rate=0.5", episodes=30, log="run.jsonl").summary
    data = run_report.build_report_data(Path("run.jsonl"))
    assert 0 < data["non_myopic_count"] <= summary["mistakes"] and data["summary"]["finished"]
    dsg.run(game, "random", episodes=30, log="myopic.jsonl")
    assert run_report.build_report_data(Path("myopic.jsonl"))["non_myopic_count"] == 0


@pytest.mark.parametrize(
    ("game", "learner", "follower", "episodes"),
    [
        (HARBOUR, "optimistic", "noisy", 160),
        ("moving-target", "posterior", "noisy", 4),
        ("park:budget=9", "posterior", "myopic", 1),
    ],
)
def test_report_of_result_equals_report_of_its_journal(game, learner, follower, episodes):
    dsg.run(game, learner, follower, episodes=episodes, log="run")
    mark_steps_missed("run", 2)
    dsg.replay("run").report("page.html")
    assert Path("page.html").read_text("utf-8").startswith(render_run_report([Path("run")]))
