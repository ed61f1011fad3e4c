"""Tests of the analysis of a room's results: the CSV export, the debrief and planning."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from journals import mark_steps_missed
from pages import reuse_page
from scipy import stats
from support import HARBOUR, UNSAFE_NAMES

import dsg
from dsg.benchmarks.bayesian import CautiousFollower
from dsg.classroom.player_statistics import (
    LotteryChoice,
    classify_player,
    compute_mean_interval,
    compute_player_statistics,
    fit_probability_weighting,
)
from dsg.cli.main import main
from dsg.runs.cohort import load_cohort
from dsg.runs.room_directory import PlayerRecord, RoomConfig, RoomDirectory, StudyConfig
from dsg.runs.run import RecordedRun
from scenarios.model.game import Scenario


def make_room(scenario, *players, episodes=4, directory="class", removed=(), **study_options):
    """Write a room directory. Each player is a tuple of name, learner spec and follower spec."""
    room_directory = RoomDirectory(Path(directory))
    with room_directory.acquire_lock():
        room_directory.write_record(scenario)
        room_directory.write_record(
            RoomConfig(join="", monitor="", bind="", terms=StudyConfig(episodes=episodes, **study_options))
        )
        for number, (name, learner, follower) in enumerate(players, 1):
            identity = {"name": name, "label": f"id-{number}", "joined": "", "key": ""}
            room_directory.write_record(
                PlayerRecord(number=number, treatment=learner, seed=number, removed=name in removed, **identity)
            )
            if follower:
                dsg.run(
                    scenario,
                    learner,
                    follower,
                    episodes=episodes,
                    seed=number,
                    log=room_directory.get_journal_path(number),
                )


def export_rows(*arguments):
    assert main(["export", *map(str, arguments), "-o", "choices.csv"]) == 0
    return list(csv.DictReader(Path("choices.csv").read_text("utf-8-sig").splitlines()))


def render_debrief(*arguments):
    assert main(["report", "class", *arguments, "-o", "debrief.html"]) == 0
    return Path("debrief.html").read_text()


def test_export_scores_each_choice_and_can_be_anonymized():
    make_room(dsg.load(HARBOUR), ("Ada", "random", "random"), ("Ben", "random", "myopic"), ("Cut off", "random", None))
    rows = export_rows("class")
    assert [row["name"] for row in rows] == ["Ada"] * 8 + ["Ben"] * 8 and rows[0]["label"] == "id-1"
    for row in rows:  # East pays 0.6 and west 0.42, and an arrest costs 0.8.
        prizes = {"east": 0.6, "west": 0.42}
        expected = {site: prize - float(row[site]) * (prize + 0.8) for site, prize in prizes.items()}
        best = max(expected, key=expected.get)
        chosen = row["response"]
        assert (row["best_response"], row["chose_best"]) == (best, str(int(best == chosen)))
        payoff = -0.8 if row["leader_action"] == chosen else prizes[chosen]
        actual = [float(row[key]) for key in ("payoff", "expected_payoff", "best_payoff")]
        assert actual == pytest.approx([payoff, expected[chosen], expected[best]])
    assert {row["chose_best"] for row in rows} == {"0", "1"}
    assert dsg.plan(HARBOUR, "choices.csv")["observations"] == 16
    assert not re.search(r"Ada|Ben|id-", str(export_rows("class", "--anonymous")))
    combined_rows = export_rows("class/runs/001.jsonl", "class/runs/002.jsonl")
    assert [row["player"] for row in combined_rows] == [row["player"] for row in rows]
    dsg.run("poaching", "random", episodes=1, log="other.jsonl")
    assert main(["export", "class", "other.jsonl"]) == main(["report", "class", "other.jsonl"]) == 2


def test_debrief_compares_treatments_classifies_players_and_escapes_names():
    learners = ("hindsight", "random") * 2
    make_room(dsg.load("poaching"), *zip(UNSAFE_NAMES, learners, ["myopic"] * 4, strict=True), episodes=3)
    page = render_debrief()
    arguments = re.sub(r"<[^>]*>", "", page)
    assert "hindsight did better than random" in arguments
    assert "do not show that the typical player distorted" in arguments
    assert "median player's skill was 100%" in arguments and re.search(r"<b>myopic</b><td>[^<]*<td[^>]*>4\n", page)
    assert "<script" not in page and "&lt;script&gt;alert(1)" in page
    anonymous = render_debrief("--anonymous")
    assert "alert" not in anonymous and "Player 4" in anonymous


def test_debrief_reports_misfit_players_first():
    make_room(dsg.load("poaching"), ("Ada", "posterior", CautiousFollower), episodes=35)
    page = render_debrief()
    assert page.index("No model fits 1 of the 1 player") < page.index("<h2>")


def test_debrief_handles_one_player_without_payoffs():
    make_room(Scenario(dsg.load("park:sites=4,teams=1").game), ("Ada", "random", "random"), episodes=1)
    page = render_debrief()
    assert "nothing to score" in page and "too few turns" in page and export_rows("class")[0]["payoff"] == ""


def test_player_is_scored_in_a_game_with_too_many_responses_for_the_classifier():
    make_room(dsg.from_matrices(np.eye(2, 300), np.eye(2, 300)), ("Ada", "random", "random"), episodes=8)
    (member,) = load_cohort([Path("class")])
    player = compute_player_statistics(member, RecordedRun(member.journal_path))
    assert player.score.scored_turn_count == 8 and classify_player(player) == "unclear"


def test_plan_from_room_uses_every_players_observations():
    make_room(dsg.load(HARBOUR), ("Ada", "random", "myopic"), ("Ben", "random", "random"), episodes=30)
    plan = dsg.plan(HARBOUR, "class", learner="posterior")
    assert plan["observations"] == 120 and plan["learned"]["changed_at"] is None
    assert all(row >= 62 for row in plan["learned"]["disbelieved"])


def test_intervals_match_scipy_student_and_welch():
    first_sample = [0.1, 0.5, 0.2, 0.9]
    second_sample = [-0.3, 0.0, 0.1]
    mean = compute_mean_interval(first_sample)
    difference = compute_mean_interval(first_sample, second_sample)
    assert (mean.low, mean.high) == pytest.approx(tuple(stats.ttest_1samp(first_sample, 0).confidence_interval()))
    assert (difference.low, difference.high) == pytest.approx(
        tuple(stats.ttest_ind(first_sample, second_sample, equal_var=False).confidence_interval())
    )
    assert not compute_mean_interval([1.0]).is_bounded and not compute_mean_interval(first_sample, [1.0]).is_bounded


@pytest.mark.parametrize("curvature", [0.5, 1.0, 2.0])
def test_probability_weighting_fit_recovers_simulated_curvature(curvature):
    rng = np.random.default_rng(0)

    def weight_probability(probability):
        return probability**curvature / (probability**curvature + (1 - probability) ** curvature)

    def sample_choice(rationality):
        coverage = rng.uniform(0, 0.8, 4)
        payoffs = np.array([rng.uniform(0.1, 0.7, 4), rng.uniform(-0.3, 0, 4)])
        values = payoffs[0] + weight_probability(coverage) * (payoffs[1] - payoffs[0])
        order = np.argsort(-rationality * values - rng.gumbel(size=4))
        return LotteryChoice(coverage[order], payoffs[:, order], 0)

    probabilities = np.array([0.1, 0.7])
    low, _, high = fit_probability_weighting(
        [[sample_choice(rationality) for _ in range(20)] for rationality in np.geomspace(5, 50, 24)]
    ).compute_weight_quantiles(probabilities)
    assert (
        (low < weight_probability(probabilities)).all()
        and (weight_probability(probabilities) < high).all()
        and (high - low < 0.2).all()
    )


def open_debrief(tab, *paths):
    assert main(["report", *paths, "-o", "debrief.html"]) == 0
    return reuse_page(tab, Path("debrief.html").absolute().as_uri())


def truncate_journal(path, step_count):
    lines = Path(path).read_bytes().splitlines(keepends=True)
    Path(path).write_bytes(b"".join(lines[: 1 + step_count]))


def test_nested_rooms_keep_their_removals_and_settings(tab):
    scenario = dsg.load(HARBOUR)
    players = [(name, "random", "myopic") for name in ("Ada", "Removed", "Cy")]
    make_room(scenario, *players[:2], directory="term/week/a", removed=["Removed"], hide_expected=True)
    make_room(scenario, players[2], directory="term/b")
    assert export_rows("term/week") == export_rows("term/week/a")
    assert {row["name"] for row in export_rows("term")} == {"Ada", "Cy"}
    for paths in (["term/week/a/runs"], sorted(Path("term/week/a/runs").glob("*.jsonl"))):
        assert {row["name"] for row in export_rows(*paths)} == {"001"}
    assert "payoffs were hidden." in open_debrief(tab, "term/week").inner_text("#scores")
    assert "hidden from 1 of the 2 players" in open_debrief(tab, "term").inner_text("#scores") and not tab.errors
    assert main(["export", "term", "-o", "term/b/seats/001.json"]) == 2


def test_export_gives_a_missed_step_no_reward():
    make_room(dsg.load(HARBOUR), ("Ada", "random", "myopic"), episodes=1)
    mark_steps_missed("class/runs/001.jsonl", 1)
    for path in ("class", "class/runs/001.jsonl"):
        assert [(row["missed"], bool(row["reward"])) for row in export_rows(path)] == [("1", False), ("0", True)]


def test_debrief_sorts_by_skill_and_reports_omitted_treatments(tab):
    players = ("Random", "random", "random"), ("Perfect", "hindsight", "myopic")
    make_room(dsg.load("poaching"), *players, episodes=1, treatments=["random", "hindsight", "anytime"])
    truncate_journal("class/runs/002.jsonl", 3)
    page = open_debrief(tab, "class")
    assert page.locator("#players td:first-child").all_inner_texts() == ["Perfect", "Random"]
    assert "*3" in page.inner_text("#players tr:has-text('Perfect')")
    assert "fewer turns. Skill is" in page.inner_text("#players")
    assert re.findall(r"leader (\w+) is left out", page.inner_text("#leader")) == ["anytime", "hindsight"]
    assert not page.errors


def test_player_with_no_best_choice_is_not_classified_as_myopic(tab):
    players = ("Perfect", "random", "myopic"), ("Worst", "random", "switching:at=1,to=-0.6,-0.8")
    make_room(dsg.load(HARBOUR), *players, episodes=10)
    assert {row["chose_best"] for row in export_rows("class") if row["name"] == "Worst"} == {"0"}
    page = open_debrief(tab, "class")
    assert page.locator("#players td:last-child").all_inner_texts() == ["myopic", "other weights"] and not page.errors


def test_wide_name_does_not_overflow_the_debrief_table(tab):
    make_room(dsg.load(HARBOUR), ("﷽" * 40, "random", "myopic"), ("W" * 40, "random", "myopic"), episodes=1)
    page = open_debrief(tab, "class")
    page.set_viewport_size({"width": 800, "height": 600})
    assert page.locator("#players .scroll").evaluate("table => table.scrollWidth <= table.clientWidth")
    assert not page.errors


@pytest.mark.parametrize("game", ["pricing", "inspection", "moving-target"])
def test_players_of_a_general_game_are_scored_against_each_turn(game):
    make_room(dsg.load(game), ("Ada", "random", "myopic"), ("Bo", "random", "noisy:rate=1"), episodes=12)
    members = load_cohort([Path("class")], False)
    best, noisy = (compute_player_statistics(member, RecordedRun(member.journal_path)) for member in members)
    assert best.score.skill == pytest.approx(1) and noisy.score.skill < 0.8
    assert best.is_finished and len(best.episode_rewards) == 12 and classify_player(noisy) != "myopic"
    assert best.score.total_payoff / 12 == pytest.approx(dsg.replay(members[0].journal_path).summary["follower_payoff"])
    assert "Ada" in render_debrief()
