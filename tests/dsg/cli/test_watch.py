"""`dsg watch`: its JSON lines, its terminal dashboard and its live page."""

import json
import os
import re
import threading
import urllib.error
import urllib.request
from pathlib import Path

import pexpect
import pytest
from pages import discard_network_errors, open_page
from rich.console import Console
from support import HARBOUR, TIMEOUT, UNSAFE_NAMES, read_steps, wait_until, write_unsafe_names_game

import dsg
from dsg.cli.watch import Dashboard
from dsg.reports import live
from dsg.reports.live import JournalWatcher

LIVE_PATH = Path("live.jsonl")


def record_lines(game=HARBOUR, learner="optimistic", log="whole.jsonl", **settings):
    dsg.run(game, learner, log=log, **settings)
    return Path(log).read_bytes().splitlines(keepends=True)


def append_bytes(*chunks):
    with LIVE_PATH.open("ab") as file:
        file.writelines(chunks)


def read_new_seqs(watcher):
    return [step.seq for step in watcher.iter_new_steps()]


def render_dashboard(path, width, height):
    dashboard = Dashboard()
    dashboard.update = next(update for update in JournalWatcher(path, True).iter_updates() if update.state != "reading")
    console = Console(width=width, height=height)
    with console.capture() as capture:
        console.print(dashboard)
    return capture.get()


@pytest.mark.parametrize(
    ("game", "learner"),
    [
        ("poaching", "optimistic"),
        (HARBOUR, "posterior"),
        ("park", "random"),
        ("inspection", "anytime"),
        ("moving-target", "posterior"),
    ],
)
def test_json_lines_extend_the_journal_with_belief_and_policy(run_in_process, game, learner):
    result = dsg.run(game, learner, episodes=4, log="run.jsonl")
    lines = [json.loads(line) for line in run_in_process("watch", "run.jsonl", "--json").out.splitlines()]
    steps = read_steps("run.jsonl")
    assert [{key: line[key] for key in step} for line, step in zip(lines, steps, strict=True)] == steps
    assert all(line["policy"][line["state"]] == line["strategy"] for line in lines)
    assert lines[-1]["learned"] == result.summary["learned"]
    if learner != "random":
        summary = json.loads(run_in_process("replay", "run.jsonl", "--until", 4, "--json").out)
        assert lines[3]["learned"] == summary["learned"]


def test_optimistic_policy_covers_all_states_before_they_are_visited(run_in_process):
    dsg.run("poaching", "optimistic", episodes=4, log="run.jsonl")
    lines = [json.loads(line) for line in run_in_process("watch", "run.jsonl", "--json").out.splitlines()]
    policies = {line["episode"]: line["policy"] for line in lines if line["step"] == 1}
    assert all(tuple(policy) == dsg.load("poaching").game.states for policy in policies.values())
    assert all(policies[line["episode"]][line["state"]] == pytest.approx(line["strategy"]) for line in lines)


def test_watcher_waits_for_missing_file_and_torn_lines():
    header, first, second, *rest = record_lines(episodes=2)
    watcher = JournalWatcher(LIVE_PATH, False)
    chunks = [b"", header[:50], header[50:] + first[:30], first[30:-1], b"\n" + second, b"".join(rest)]
    assert read_new_seqs(watcher) == []
    for chunk, expected in zip(chunks, [[], [], [], [1], [2], [3, 4]], strict=True):
        assert not watcher.has_ended
        append_bytes(chunk)
        assert read_new_seqs(watcher) == expected
    assert watcher.has_ended and list(Path().glob("live*")) == [LIVE_PATH]


@pytest.mark.parametrize("edit", [Path.unlink, lambda path: path.write_bytes(b""), lambda _: append_bytes(b"edit\n")])
def test_watcher_continues_in_a_restored_journal(edit):
    lines = record_lines(episodes=2)
    append_bytes(*lines[:3])
    watcher = JournalWatcher(LIVE_PATH, False)
    assert read_new_seqs(watcher) == [1, 2]
    edit(LIVE_PATH)
    assert read_new_seqs(watcher) == []
    LIVE_PATH.write_bytes(b"".join(lines))
    assert read_new_seqs(watcher) == [3, 4]


def test_watcher_restarts_when_another_run_replaces_the_journal(monkeypatch):
    monkeypatch.setattr(live, "RESTORE_TIMEOUT", 0)
    append_bytes(*record_lines(episodes=2)[:3])
    watcher = JournalWatcher(LIVE_PATH, False)
    assert read_new_seqs(watcher) == [1, 2]
    LIVE_PATH.write_bytes(b"".join(record_lines(log="other.jsonl", episodes=3, seed=1)))
    assert read_new_seqs(watcher) + read_new_seqs(watcher) == [1, 2, 3, 4, 5, 6]


def test_damaged_journal_prints_each_valid_step_once_and_fails(run_in_process, monkeypatch):
    monkeypatch.setattr(live, "RESTORE_TIMEOUT", 0)
    lines = record_lines(episodes=2)
    append_bytes(*lines[:3], *lines[4:])
    output = run_in_process("watch", LIVE_PATH, "--json", status=2)
    assert [json.loads(line)["seq"] for line in output.out.splitlines()] == [1, 2] and "line 4" in output.err
    assert "not a dsg journal" in run_in_process("watch", HARBOUR, status=2).err


def test_json_lines_follow_a_leader_and_end_when_it_is_killed(spawn, endpoint, run_in_process, monkeypatch):
    monkeypatch.setattr(live, "WRITER_TIMEOUT", 0.1)
    monkeypatch.setattr(live, "WRITER_PROBE_INTERVAL", 0.02)
    leader = spawn("leader", HARBOUR, "--learner=anytime", "--episodes=forever", "--bind", endpoint, "--log", LIVE_PATH)
    spawn("follower", "myopic", "--game", HARBOUR, "--connect", endpoint, "--delay", "0.15")

    def kill_leader():
        wait_until(lambda: len(read_steps(LIVE_PATH)) >= 4)
        leader.kill()

    threading.Thread(target=kill_leader, daemon=True).start()
    output = run_in_process("watch", LIVE_PATH, "--json")
    seqs = [json.loads(line)["seq"] for line in output.out.splitlines()]
    assert len(seqs) >= 4 and seqs == [step["seq"] for step in read_steps(LIVE_PATH)]
    assert "no leader is writing" in output.err


@pytest.mark.parametrize(("game", "learner"), [("poaching", "optimistic"), ("park", "posterior")])
def test_dashboard_fits_the_terminal(game, learner):
    summary = dsg.run(game, learner, episodes=1, log="run.jsonl").summary
    for width, height in ((80, 24), (50, 18), (200, 60)):
        text = render_dashboard(Path("run.jsonl"), width, height)
        assert len(text.splitlines()) <= height and "finished" in text.splitlines()[-1]
        assert f"{summary['informed_regret']:.4g}" in text and "myopic" in text and "▶" in text
        interval = re.search(r"([+-]\S+) to ([+-]\S+)", text).groups()
        expected = summary["learned"]["low"][0], summary["learned"]["high"][0]
        assert tuple(map(float, interval)) == pytest.approx(expected, abs=1e-3)


def test_dashboard_displays_names_as_text():
    dsg.run(write_unsafe_names_game(), episodes=1, log="run.jsonl")
    text = render_dashboard(Path("run.jsonl"), 200, 60)
    assert UNSAFE_NAMES[1] in text and "\x1b" not in text


def test_terminal_shows_steps_as_they_are_written(forking_script):
    lines = record_lines(episodes=2)
    terminal = pexpect.spawn(
        str(forking_script),
        ["watch", str(LIVE_PATH)],
        encoding="utf-8",
        timeout=TIMEOUT,
        env=os.environ | {"TERM": "xterm"},
    )
    try:
        terminal.expect_exact("Waiting for a leader")
        append_bytes(*lines[:4])
        terminal.expect_exact("episode 2, step 3")
        terminal.expect_exact("No leader is running")
        append_bytes(*lines[4:])
        terminal.expect_exact("The run is finished")
        terminal.expect(pexpect.EOF)
    finally:
        terminal.close()
    assert terminal.exitstatus == 0


def test_page_updates_as_steps_are_written_and_requires_its_token(spawn, browser):
    lines = record_lines("poaching:animals=2", episodes=3)
    watcher = spawn("watch", LIVE_PATH, "--web", "--no-browser")
    url = watcher.stdout.readline().split()[-1]
    for path in ("", "update"):
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url.partition("?")[0] + path)
    page = open_page(browser, url)
    page.wait_for_selector("#status >> text=Waiting for a leader")
    polygons = set()
    for start, stop in ((0, 1), (1, 6)):
        append_bytes(*lines[start:stop])
        page.wait_for_selector(f"#position >> text=step {stop - 1} of {stop - 1}")
        polygons.add(page.get_attribute("#sphere polygon", "points"))
    assert len(polygons) == 2 and page.inner_text("#policy-title") == "The policy of episode 2"
    page.locator("#slider").fill("2")
    append_bytes(*lines[6:])
    page.wait_for_selector("#status[data-state=finished]")
    assert page.inner_text("#position") == "step 2 of 12" and not page.errors
    watcher.terminate()
    page.wait_for_selector("#status[data-state=disconnected]")
    discard_network_errors(page)
    assert not page.errors
