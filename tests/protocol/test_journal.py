"""Tests of the journal: corruption, resuming, replay and export."""

import hashlib
import json
import os
import resource
import shutil
import stat
import zlib
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from support import HARBOUR, RELEASE, edit_scenario, read_moves, read_steps, run_command, wait_until

import dsg
from dsg.api import play_steps
from dsg.runs import scoring
from dsg.runs.run import Run, load_game_document
from follower.registry import FollowerFactory
from leader.registry import LEARNERS
from protocol.journal import JournalError, JournalReader, JournalWriter, is_journal_finished

pytestmark = pytest.mark.filterwarnings("ignore::dsg.InputNote")
JOURNAL_PATH = Path("run.jsonl")


def resume_run(game, follower="myopic", **settings):
    scenario = dsg.load(game)
    with Run(scenario, settings, JOURNAL_PATH, resume=True) as run:
        list(play_steps(run, FollowerFactory(follower, scenario.theta, scenario.game, run.follower_seed)))
        return run.finalize_summary()


def rewrite_journal(edit_records):
    """Apply `edit_records` to the journal's records, and recompute the checksums as docs/formats.md specifies."""
    records = [json.loads(line) for line in JOURNAL_PATH.read_text().splitlines()]
    checksum = 0
    lines = []
    edit_records(records)
    for record in records:
        body = json.dumps({key: value for key, value in record.items() if key != "crc"}, separators=(",", ":"))[1:]
        checksum = zlib.crc32(body.encode(), checksum)
        lines.append(f'{{"crc":"{checksum:08x}",{body}\n')
    JOURNAL_PATH.write_text("".join(lines))


@pytest.fixture
def scenario(monkeypatch):
    """The game, in a test that opens its journal thousands of times. Equal headers are parsed and solved once."""
    parse_document = cache(lambda text: load_game_document(json.loads(text)))
    monkeypatch.setattr("dsg.runs.run.load_game_document", lambda document: parse_document(json.dumps(document)))
    for name in ("solve_myopic_policy", "InformedBaseline"):
        monkeypatch.setattr(scoring, name, cache(getattr(scoring, name)))
    return dsg.load(HARBOUR)


def test_journal_truncated_at_any_byte_resumes_to_the_same_run(scenario):
    dsg.run(scenario, "random", episodes=2, log=JOURNAL_PATH)
    data = JOURNAL_PATH.read_bytes()
    records = list(JournalReader(JOURNAL_PATH))
    moves = read_moves(JOURNAL_PATH)
    for byte_count in range(len(data) + 1):
        JOURNAL_PATH.write_bytes(data[:byte_count])
        reader = JournalReader(JOURNAL_PATH)
        assert list(reader) == records[: data[: byte_count + 1].count(b"\n")]
        assert reader.valid_byte_count + reader.torn_byte_count == byte_count
        resume_run(scenario, learner="random", episodes=2)
        assert read_moves(JOURNAL_PATH) == moves and len(list(JournalReader(JOURNAL_PATH))) == len(records)


def test_corrupted_byte_is_reported_by_line_without_modifying_the_file(scenario):
    dsg.run(scenario, "random", episodes=2, log=JOURNAL_PATH)
    data = JOURNAL_PATH.read_bytes()
    for offset in range(len(data) - 1):
        JOURNAL_PATH.write_bytes(damaged := data[:offset] + bytes([data[offset] ^ 4]) + data[offset + 1 :])
        line = data[:offset].count(b"\n") + 1
        with pytest.raises(JournalError, match=f"line {line} |first line"):
            resume_run(scenario)
        assert JOURNAL_PATH.read_bytes() == damaged


def test_deleted_line_is_detected(run_in_process):
    dsg.run(HARBOUR, log=JOURNAL_PATH)
    lines = JOURNAL_PATH.read_bytes().splitlines(True)
    JOURNAL_PATH.write_bytes(b"".join(lines[:3] + lines[4:]))
    assert "line 4" in run_in_process("replay", JOURNAL_PATH, status=2).err


@pytest.mark.parametrize("learner", [*LEARNERS, "anytime:carry=false"])
def test_resume_and_replay_equal_the_uninterrupted_run(learner):
    live = dsg.run("poaching", learner, "noisy:rate=0.2", episodes=12, log=JOURNAL_PATH)
    assert dsg.replay(JOURNAL_PATH).summary == live.summary
    lines = JOURNAL_PATH.read_bytes().splitlines(True)
    moves = read_moves(JOURNAL_PATH)
    for line_count in (1, 8, 29):
        JOURNAL_PATH.write_bytes(b"".join(lines[:line_count]))
        assert resume_run("poaching", "noisy:rate=0.2")["learned"] == live.summary["learned"]
        assert read_moves(JOURNAL_PATH) == moves


@pytest.mark.parametrize(
    ("game", "settings", "message"),
    [
        ("poaching", {"seed": 1}, "--seed 0, not 1"),
        ("poaching", {"learner": "random"}, "--learner optimistic, not random"),
        ("poaching", {"epsilon": 0.1}, "--epsilon"),
        ("poaching", {"episodes": 3}, "--episodes 2"),
        ("poaching:seed=1", {}, "another game.*features"),
        ("poaching:budget=5", {}, "another game.*states"),
    ],
)
def test_resume_reports_mismatched_game_or_setting(game, settings, message):
    dsg.run("poaching", episodes=2, log=JOURNAL_PATH)
    JOURNAL_PATH.write_bytes(torn := JOURNAL_PATH.read_bytes()[:-900])
    with pytest.raises(dsg.InputError, match=message):
        resume_run(game, **settings)
    assert JOURNAL_PATH.read_bytes() == torn


@pytest.mark.parametrize("text", ["my notes", '{"a": 1}\n'])
def test_non_journal_file_is_never_overwritten(text):
    JOURNAL_PATH.write_text(text)
    for attempt in (lambda: dsg.run("poaching", log=JOURNAL_PATH), lambda: resume_run("poaching")):
        with pytest.raises(JournalError):
            attempt()
    assert JOURNAL_PATH.read_text() == text


def test_journal_rejects_second_writer_and_use_as_output_path(run_in_process):
    dsg.run(HARBOUR, log=JOURNAL_PATH)
    with JournalWriter(JOURNAL_PATH, resume=True):
        assert "in use" in run_in_process("run", HARBOUR, "--log", JOURNAL_PATH, "--resume", status=2).err
    for arguments in (("export", JOURNAL_PATH), ("report", JOURNAL_PATH), ("new", "poaching")):
        assert "never overwritten" in run_in_process(*arguments, "-o", JOURNAL_PATH, status=2).err


def test_full_disk_stops_the_run_and_leaves_a_resumable_journal():
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    assert (
        "cannot write the journal"
        in run_command("run", HARBOUR, "--log", JOURNAL_PATH, status=1, preexec_fn=limit_file_size).stderr
    )
    assert 0 < dsg.replay(JOURNAL_PATH).summary["steps"] < 40 and JOURNAL_PATH.read_bytes().endswith(b"\n")
    assert resume_run(HARBOUR)["steps"] == 40


@pytest.mark.parametrize(
    "change",
    [
        {"reward": 9},
        {"seq": 9},
        {"state": "x"},
        {"next_state": "dusk"},
        {"response": 7},
        {"strategy": [1, 1]},
        {"leader_action": 5},
    ],
)
def test_replay_detects_invalid_step_with_valid_checksum(change):
    dsg.run(HARBOUR, log=JOURNAL_PATH)
    rewrite_journal(lambda records: records[3].update(change))
    with pytest.raises(RuntimeError, match="step 3"):
        dsg.replay(JOURNAL_PATH)


def test_leader_draws_match_the_documented_hash():
    for step in dsg.run(HARBOUR, "random", seed=12).steps:
        digest = hashlib.blake2b(f"12:{step.seq}".encode(), digest_size=16).digest()
        assert step.leader_action == ((int.from_bytes(digest[:8], "little") >> 11) / 2**53 >= step.strategy[0])


def test_replay_uses_the_planner_only_with_replan(run_in_process):
    dsg.run("poaching", episodes=5, log=JOURNAL_PATH)
    assert json.loads(run_in_process("replay", JOURNAL_PATH, "--replan", "--json").out)["replanned_differently"] == []
    rewrite_journal(lambda records: records[0]["settings"].update(epsilon=0.001, solver="gurobi"))
    assert (
        "gurobipy" not in run_command("replay", JOURNAL_PATH, env={"PYTHONPROFILEIMPORTTIME": "1", **os.environ}).stderr
    )
    rewrite_journal(lambda records: records[0]["settings"].update(solver="builtin"))
    assert json.loads(run_in_process("replay", JOURNAL_PATH, "--replan", "--json").out)["replanned_differently"]


def test_journal_never_executes_plugin_code(run_in_process):
    dsg.run(HARBOUR, log=JOURNAL_PATH)
    Path("trap.py").write_text("open('sprung', 'w')")
    for against in ("trap.py:X", "myopic:/../trap.py:X"):
        rewrite_journal(lambda records: records[0].update(against=against, follower=against))  # noqa: B023
        assert dsg.replay(JOURNAL_PATH).summary["informed_regret"] is None
    rewrite_journal(lambda records: records[0]["settings"].update(learner="trap.py:X"))
    run_in_process("replay", JOURNAL_PATH)
    run_in_process("replay", JOURNAL_PATH, "--replan", status=2)
    run_in_process("report", JOURNAL_PATH)
    run_in_process("run", HARBOUR, "--log", JOURNAL_PATH, "--resume", status=2)
    assert not Path("sprung").exists()


def test_replay_supports_until_step_and_speed_options(run_in_process):
    dsg.run("poaching", log=JOURNAL_PATH)
    early, late = (json.loads(run_in_process("replay", JOURNAL_PATH, "--until", n, "--json").out) for n in (6, 80))
    assert early["steps"] == 6 and early["learned"]["spread_degrees"] > late["learned"]["spread_degrees"]
    output = run_command("replay", JOURNAL_PATH, "--step", input="\n\nq\n").stdout
    assert "3. episode 1, March" in output and "4. episode" not in output
    assert "80. episode 20" in run_in_process("replay", JOURNAL_PATH, "--speed", 1000).out


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_format_1_fixture_loads_completely(line_end):
    JOURNAL_PATH.write_bytes((RELEASE / "journal-1.jsonl").read_bytes().replace(b"\n", line_end))
    steps = read_steps(JOURNAL_PATH)
    summary = dsg.replay(JOURNAL_PATH).summary
    assert (summary["steps"], summary["finished"]) == (len(steps), True) == (24, True)
    assert summary["average_reward"] == pytest.approx(sum(step["reward"] for step in steps) / 24)
    assert summary["contradictions"] == sum("contradiction" in step for step in steps) > 0


def test_export_escapes_formulas_and_round_trips_as_history(run_in_process):
    names = ["=1+1", "response", '@x,"y"', "-é"]
    game = edit_scenario(
        dsg.load("random:layers=1-2"), leader_actions=names, follower_actions=["+a", "'b", "=c", "d\ne"]
    )
    result = dsg.run(game, "random", log=JOURNAL_PATH)
    run_in_process("export", JOURNAL_PATH, "-o", "steps.csv")
    table = pd.read_csv("steps.csv")
    assert table["reward"].tolist() == pytest.approx(result.rewards) and table["regret"].tolist() == pytest.approx(
        result.regrets
    )
    assert not any(text[0] in "=+-@" for text in [*table.columns, *table["response"], *table["leader_action"]])
    from_table, from_journal = (
        dsg.plan(game, history, learner="optimistic") for history in ("steps.csv", JOURNAL_PATH)
    )
    assert from_table["observations"] == 40 and from_table["value"] == pytest.approx(from_journal["value"], abs=3e-4)


def test_is_journal_finished_detects_end_record():
    assert is_journal_finished(RELEASE / "posterior.jsonl") and not is_journal_finished(
        RELEASE / "posterior-unfinished.jsonl"
    )


def replace_by_rename(path, content):
    Path("editor.tmp").write_bytes(content)
    Path("editor.tmp").replace(path)


FILE_MUTATIONS = {
    "rename": replace_by_rename,
    "overwrite": Path.write_bytes,
    "truncate": lambda path, content: os.truncate(path, 0),
    "tear": lambda path, content: os.truncate(path, len(content) - 7),
    "delete": lambda path, content: path.unlink(),
    # The rename is atomic, whereas the writer's thread can restore the file between rmtree's unlink and rmdir.
    "delete_directory": lambda path, content: shutil.rmtree(path.parent.rename("deleted")),
}


@pytest.fixture
def records():
    return list(JournalReader(RELEASE / "journal-1.jsonl"))


@pytest.mark.parametrize("buffer_bytes", [64, 2**18])
@pytest.mark.parametrize("tamper", FILE_MUTATIONS.values(), ids=FILE_MUTATIONS)
def test_append_restores_a_journal_that_another_program_changed(records, tamper, buffer_bytes, monkeypatch):
    monkeypatch.setattr("protocol.journal._CHUNK_BYTES", buffer_bytes)
    path = Path("runs", "run.jsonl")
    path.parent.mkdir()
    with JournalWriter(path) as writer:
        writer.append(records[0])
    stale_content = path.read_bytes()
    with JournalWriter(path, resume=True) as writer:
        list(reader := JournalReader(path))
        writer.resume_from(reader)
        for count, record in enumerate(records[1:], 2):
            tamper(path, stale_content)
            writer.append(record)
            assert list(JournalReader(path)) == records[:count]
        with pytest.raises(JournalError, match="in use"):
            JournalWriter(path, resume=True)
        tamper(path, stale_content)
    assert list(JournalReader(path)) == records and os.listdir("runs") == ["run.jsonl"]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("tamper", [replace_by_rename, Path.write_bytes])
def test_idle_writer_restores_its_journal_and_keeps_the_edited_copy(records, tamper):
    with JournalWriter(JOURNAL_PATH) as writer:
        writer.append(records[0])
        expected = JOURNAL_PATH.read_bytes()
        tamper(JOURNAL_PATH, edited_content := b"note\n" + expected)
        wait_until(lambda: JOURNAL_PATH.read_bytes() == expected)
    assert Path("run.replaced-1.jsonl").read_bytes() == edited_content


def test_writer_moves_to_a_backup_path_if_another_writer_took_its_path(records):
    with JournalWriter(JOURNAL_PATH) as first, JournalWriter(Path("other.jsonl")) as second:
        first.append(records[0])
        Path("other.jsonl").replace(JOURNAL_PATH)
        first.append(records[1])
        assert first.path.name == "run.replaced-1.jsonl" and list(JournalReader(first.path)) == records[:2]
        assert JOURNAL_PATH.read_bytes() == b"" and second.path.name == "other.jsonl"


def test_new_and_resumed_journals_are_private():
    dsg.run(HARBOUR, "random", log=JOURNAL_PATH)
    assert stat.S_IMODE(JOURNAL_PATH.stat().st_mode) == 0o600
    JOURNAL_PATH.chmod(0o644)
    resume_run(HARBOUR)
    assert stat.S_IMODE(JOURNAL_PATH.stat().st_mode) == 0o600


def test_special_file_is_refused_as_a_journal_and_keeps_its_mode():
    os.mkfifo(JOURNAL_PATH)
    JOURNAL_PATH.chmod(0o644)
    with pytest.raises(JournalError, match="not a regular file"):
        dsg.run(HARBOUR, log=JOURNAL_PATH, resume=True)
    assert stat.S_IMODE(JOURNAL_PATH.stat().st_mode) == 0o644


def test_journal_of_a_later_format_asks_for_an_upgrade():
    dsg.run(HARBOUR, "random", episodes=1, log=JOURNAL_PATH)
    rewrite_journal(lambda records: records[0].update(format="dsg-journal/2"))
    with pytest.raises(JournalError, match=r"'dsg-journal/2'.*upgrade"):
        dsg.replay(JOURNAL_PATH)


@pytest.mark.parametrize(("seed", "options"), [(0, ()), (5, ("--seed", 5))])
def test_regret_against_a_separately_started_follower_uses_its_own_seed(seed, options, run_in_process):
    scenario = dsg.load("random:layers=1-2,p=3")
    spec = "drifting:rate=0.5"
    with Run(scenario, {"learner": "random", "episodes": 4}, JOURNAL_PATH, secret_seed=True) as run:
        steps = list(play_steps(run, FollowerFactory(spec, scenario.theta, scenario.game, seed)))
    baseline = scoring.InformedBaseline(scenario, spec, seed)
    expected = sum(baseline.evaluate_step(step)[0] for step in steps) / len(steps)
    result = run_in_process("replay", JOURNAL_PATH, "--against", spec, *options, "--json")
    assert json.loads(result.out)["informed_regret"] == pytest.approx(expected) and "never give" not in result.err
    assert dsg.replay(JOURNAL_PATH, against=spec, seed=seed).informed_regrets.mean() == pytest.approx(expected)
    with pytest.raises(dsg.InputError, match="needs --against"):
        dsg.replay(JOURNAL_PATH, seed=seed)
