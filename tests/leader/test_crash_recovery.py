"""Recovery from SIGKILL of either daemon at random times. DSG_KILLS sets the kill count, which defaults to 20."""

import os
import random
import tempfile
import time
from pathlib import Path

import pytest
from support import read_moves, wait_for_summary, wait_until

import dsg

KILLS_PER_RUN = 5
RUNS = (
    ("poaching", "optimistic"),
    ("poaching", "posterior"),
    ("park:budget=9", "random"),
    *(("poaching", learner) for learner in ("anytime", "q-learning", "random", "hindsight")),
    *(("park:budget=9", learner) for learner in ("posterior", "hindsight")),
)


@pytest.fixture
def journal_path():
    """A path on disk, unlike `tmp_path`, so that fsync takes time and a kill can interrupt it."""
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory, "run.jsonl")


@pytest.mark.parametrize("seed", range(int(os.environ.get("DSG_KILLS", 20)) // KILLS_PER_RUN))
def test_journal_after_kills_matches_uninterrupted_run(seed, journal_path, spawn, endpoint):
    rng = random.Random(seed)
    (game, learner) = RUNS[seed % len(RUNS)]
    episodes = 120 if learner == "posterior" else 500
    dsg.run(game, learner, episodes=episodes, seed=seed, log="expected.jsonl")
    size = Path("expected.jsonl").stat().st_size
    leader_arguments = (
        "--learner",
        learner,
        "--episodes",
        episodes,
        "--seed",
        seed,
        "--log",
        journal_path,
        "--resume",
        "--json",
    )
    commands = [
        ("leader", game, "--bind", endpoint, *leader_arguments),
        ("follower", "myopic", "--game", game, "--connect", endpoint),
    ]
    processes = [spawn(*arguments) for arguments in commands]
    process_indices = rng.sample([0, 1] * 3, KILLS_PER_RUN)  # Each side is killed at least twice.
    for target_size in sorted(rng.uniform(0, 0.6 * size) for _ in range(KILLS_PER_RUN)):
        if rng.random() < 0.25:
            time.sleep(rng.uniform(0, 0.02) if journal_path.exists() else rng.uniform(0, 0.05))
        else:
            wait_until(lambda: journal_path.exists() and journal_path.stat().st_size >= target_size)  # noqa: B023
        process_index = process_indices.pop()
        assert processes[process_index].poll() is None
        processes[process_index].kill()
        processes[process_index].wait()
        processes[process_index] = spawn(*commands[process_index])
    assert wait_for_summary(processes[0])["finished"]
    assert read_moves(journal_path) == read_moves("expected.jsonl")
