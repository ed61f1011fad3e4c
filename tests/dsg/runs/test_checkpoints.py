"""Checkpoints save time, and never change a result."""

import stat
import sys
from math import inf
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs
from support import read_moves

import dsg
from dsg.reports.run_report import build_report_data
from dsg.runs import checkpoints
from dsg.runs.checkpoints import CheckpointFile, decode_state, encode_state, get_checkpoint_path

GAME = "random:layers=1-2,p=3"
JOURNAL = Path("run.jsonl")
CHECKPOINTS = get_checkpoint_path(JOURNAL)

COUNTER_SOURCE = """
class Counter:
    def __init__(self, game):
        self.action_count = game.shape[0]
        self.total = 0

    def commit(self, state, episode):
        return [float(action == self.total % self.action_count) for action in range(self.action_count)]

    def observe(self, step):
        self.total += step.response + 1

    def get_state(self):
        return {"total": self.total}

    def set_state(self, state):
        self.total = state["total"]
"""


@pytest.fixture(autouse=True)
def checkpoint_every_step(monkeypatch):
    monkeypatch.setattr(checkpoints, "FIRST_MILESTONE", 8)
    monkeypatch.setattr(checkpoints, "PERIODIC_TIME_SHARE", inf)
    monkeypatch.setattr(checkpoints, "MIN_RUN_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "MIN_INTERVAL_SECONDS", 0)


def truncate_journal(step_count):
    JOURNAL.write_bytes(b"".join(JOURNAL.read_bytes().splitlines(keepends=True)[: step_count + 1]))


def resume_run(game=GAME, **options):
    """Return the summary without its timing, and the seq of the checkpoint that was used."""
    with capture_logs() as events:
        summary = dsg.run(game, log=JOURNAL, resume=True, **options).summary
    (checkpoint_seq,) = (event["checkpoint"] for event in events if event["event"] == "resumed")
    return summary | {"planning_seconds": None}, checkpoint_seq


@pytest.mark.parametrize(
    ("game", "learner"), [*((GAME, name) for name in dsg.learners()), ("park:sites=6,teams=2,periods=2", "posterior")]
)
def test_resume_from_checkpoint_equals_uninterrupted_run(game, learner):
    expected = dsg.run(game, learner, "quantal", episodes=9, log=JOURNAL).summary | {"planning_seconds": None}
    expected_moves = read_moves(JOURNAL)
    truncate_journal(13)
    assert resume_run(game) == (expected, 12)
    assert read_moves(JOURNAL) == expected_moves


def test_damaged_checkpoint_file_does_not_change_the_result():
    dsg.run(GAME, "q-learning", episodes=9, seed=1, log="other.jsonl")
    expected = dsg.run(GAME, "q-learning", episodes=9, log=JOURNAL).summary | {"planning_seconds": None}
    truncate_journal(15)
    journal_bytes = JOURNAL.read_bytes()
    data = CHECKPOINTS.read_bytes()
    rng = np.random.default_rng(0)
    # A kill during a write leaves a prefix of the file.
    variants = [data[:length] for length in (0, 20, 56, *rng.integers(len(data), size=12))]
    for offset in (*range(0, 56, 4), *rng.integers(len(data), size=12)):
        variants.append(data[:offset] + bytes([data[offset] ^ 0xFF]) + data[offset + 1 :])
    variants.append(Path("other.jsonl.checkpoints").read_bytes())
    used_seqs = []
    for variant in variants:
        JOURNAL.write_bytes(journal_bytes)
        CHECKPOINTS.write_bytes(variant)
        summary, checkpoint_seq = resume_run()
        assert summary == expected
        used_seqs.append(checkpoint_seq)
    assert used_seqs[-1] == 0
    assert len(set(used_seqs)) > 2


def test_checkpoint_from_other_code_is_stale(monkeypatch):
    dsg.run(GAME, "random", episodes=9, log=JOURNAL)
    assert resume_run()[1] == 18
    monkeypatch.setattr(checkpoints, "_hash_package_sources", lambda: b"another release")
    assert resume_run()[1] == 0
    assert resume_run()[1] == 18


def test_user_learner_is_checkpointed_until_its_file_changes():
    Path("counter.py").write_text(COUNTER_SOURCE)
    expected = dsg.run(GAME, "counter.py:Counter", episodes=9, log=JOURNAL).summary | {"planning_seconds": None}
    truncate_journal(13)
    assert resume_run(learner="counter.py:Counter") == (expected, 12)
    Path("counter.py").write_text(COUNTER_SOURCE + "# edited\n")
    checkpoints._hash_source_file.cache_clear()  # as in a new process
    assert resume_run(learner="counter.py:Counter") == (expected, 0)


def test_subclass_with_inherited_state_methods_is_not_checkpointed():
    class Subclass(dsg.OptimisticLearner):
        pass

    dsg.run(GAME, Subclass, episodes=5, log=JOURNAL)
    assert not CHECKPOINTS.exists()


def test_state_that_is_not_data_disables_checkpoints_with_a_warning():
    Path("counter.py").write_text(COUNTER_SOURCE.replace('{"total": self.total}', '{"learner": self}'))
    with pytest.warns(dsg.InputNote, match="without checkpoints"):
        assert dsg.run(GAME, "counter.py:Counter", episodes=5, log=JOURNAL).summary["finished"]
    assert not CHECKPOINTS.exists()


@pytest.mark.parametrize("learner", ["posterior", "anytime:carry=false"])
def test_replay_and_report_are_the_same_without_checkpoints(learner):
    def read_journal():
        return [dsg.replay(JOURNAL, until).summary for until in (7, 13, None)], build_report_data(JOURNAL)

    dsg.run(GAME, learner, "quantal", episodes=9, log=JOURNAL)
    with_checkpoints = read_journal()
    CHECKPOINTS.unlink()
    assert read_journal() == with_checkpoints


def test_replay_observes_only_the_steps_after_the_checkpoint(monkeypatch):
    dsg.run(GAME, "optimistic", episodes=9, log=JOURNAL)
    observed_seqs = []
    learner_type = dsg.OptimisticLearner.__base__
    monkeypatch.setattr(learner_type, "update", lambda self, step: observed_seqs.append(step.seq))
    monkeypatch.setattr(checkpoints, "_hash_source_file", lambda function: b"")
    dsg.run(GAME, "optimistic", log=JOURNAL, resume=True)
    observed_seqs.clear()
    dsg.replay(JOURNAL, until=15)
    assert observed_seqs == [15]


def test_resume_with_another_follower_rescores_the_checkpointed_steps():
    dsg.run(GAME, "random", "quantal", episodes=9, log=JOURNAL)
    truncate_journal(13)
    journal_bytes = JOURNAL.read_bytes()
    summary, checkpoint_seq = resume_run(follower="myopic")
    JOURNAL.write_bytes(journal_bytes)
    CHECKPOINTS.unlink()
    assert checkpoint_seq == 12
    assert resume_run(follower="myopic") == (summary, 0)


def test_file_is_private_and_holds_the_milestones_and_recent_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoints, "MAX_RECENT_COUNT", 4)
    dsg.run(GAME, "random", episodes=19, log=JOURNAL)
    seqs = [entry.seq for entry in CheckpointFile(JOURNAL).list_entries()]
    assert seqs == [8, 10, 12, 14, 16, 20, 24, 28, 32, 37, 38]
    assert sys.platform == "win32" or stat.S_IMODE(CHECKPOINTS.stat().st_mode) == 0o600
    monkeypatch.setattr(checkpoints, "MAX_RETAINED_BYTES", 0)
    dsg.run(GAME, "random", episodes=15, log="bounded.jsonl")
    assert [entry.seq for entry in CheckpointFile(Path("bounded.jsonl")).list_entries()] == [30]


def test_unwritable_checkpoint_path_does_not_stop_the_run():
    CHECKPOINTS.mkdir()
    assert dsg.run(GAME, "random", episodes=5, log=JOURNAL).summary["finished"]
    assert resume_run()[1] == 0


@pytest.mark.parametrize("learner", ["posterior", "optimistic"])
def test_extended_fork_is_the_same_without_checkpoints(learner):
    dsg.run(GAME, learner, "quantal", episodes=5, log=JOURNAL)
    with capture_logs() as events:
        dsg.fork(JOURNAL, episodes=7, log="first.jsonl")
    assert events[0]["checkpoint"] == (10 if learner == "posterior" else 0)
    dsg.fork("first.jsonl", 13, episodes=9, log="second.jsonl")
    for path in Path().glob("*.checkpoints"):
        path.unlink()
    dsg.fork("first.jsonl", 13, episodes=9, log="third.jsonl")
    assert read_moves("third.jsonl") == read_moves("second.jsonl")


def test_state_encoding_preserves_types_and_memory_order():
    array = np.arange(6.0).reshape(2, 3).T
    plain = {"tuple": (1, [2**100, -inf]), 3: None, (1, 2): "a\nb"}
    state = decode_state(encode_state(plain | {"array": array, "empty": np.empty((0, 2), bool), "scalar": np.int8(3)}))
    assert {key: state[key] for key in plain} == plain
    assert np.array_equal(state["array"], array)
    assert np.isfortran(state["array"])
    assert state["array"].flags.writeable
    assert state["empty"].shape == (0, 2)
    assert repr(state["scalar"]) == "np.int8(3)"


def test_object_arrays_are_neither_written_nor_read():
    with pytest.raises(TypeError):
        encode_state({"array": np.array([print])})
    with pytest.raises(ValueError, match="OBJECT"):
        decode_state(b'{"array":["|O",[1],"C",0]}\n' + bytes(8))
