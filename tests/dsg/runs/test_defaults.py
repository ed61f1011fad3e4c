"""Default behavior of runs: secret seeds, hidden payoffs, journals, resume and withheld regret."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from support import HARBOUR, RawPeer, read_moves, read_steps, run_command, wait_for_summary

import dsg
from dsg.runs.defaults import get_follower_seed
from protocol.journal import JournalReader

SEED_SPY = """
import json, sys
class Spy:
    def __init__(self, seed):
        with open("seen.json", "w") as file:
            json.dump({"seed": seed, "argv": sys.argv}, file)
    def respond(self, commit):
        return 0
"""
LEADER_PAYOFFS = [[2, 4], [1, 3]]


def read_header(path):
    return json.loads(Path(path).read_text().splitlines()[0])


def truncate_journal(source, destination, step_count):
    lines = Path(source).read_bytes().splitlines(keepends=True)
    Path(destination).write_bytes(b"".join(lines[: step_count + 1]))


def write_sheet(path, follower_payoffs):
    rows = [
        ",".join([name, *(f"{reward}; {payoff}" for reward, payoff in zip(rewards, payoffs, strict=True))])
        for name, rewards, payoffs in zip(["up", "down"], LEADER_PAYOFFS, follower_payoffs, strict=True)
    ]
    Path(path).write_text("\n".join([",left,right", *rows]))
    return path


def write_nfg(path, follower_payoffs):
    pairs = np.stack([LEADER_PAYOFFS, follower_payoffs]).T.ravel()
    Path(path).write_text('NFG 1 R "game" { "leader" "follower" } { 2 2 }\n' + " ".join(map(str, pairs)))
    return path


def test_leader_defaults_to_secret_seed_and_new_journal(spawn):
    seeds = set()
    for index, options in enumerate([(), ("--quiet",), ("--no-log",)]):
        endpoint = f"ipc://leader{index}.sock"
        leader = spawn(
            "leader", HARBOUR, "--bind", endpoint, "--learner", "random", "--episodes", 1, "--json", *options
        )
        peer = RawPeer(endpoint)
        peer.finish(peer.join())
        seed = wait_for_summary(leader)["seed"]
        seeds.add(seed)
        journals = list(Path().glob("*.jsonl"))
        assert len(journals) == ("--no-log" not in options)
        for journal in journals:
            assert journal.name in leader.log.read_text()
            assert dsg.replay(journal).summary["seed"] == seed
            assert len(read_steps(journal)) == 2
            journal.unlink()
    assert len(seeds) == 3
    assert min(seeds) > 2**32


def test_interactive_run_has_secret_seed_and_journal():
    run_command("run", HARBOUR, "--follower", "human", "--learner", "random", "--episodes", 1, input="east\nwest\n")
    (journal,) = Path().glob("*.jsonl")
    assert read_header(journal)["settings"]["seed"] > 2**32
    assert len(read_steps(journal)) == 2


def test_follower_process_receives_only_hash_of_seed(run_in_process):
    Path("spy.py").write_text(SEED_SPY)
    run_in_process("run", HARBOUR, "--follower", "spy.py:Spy", "--learner", "random", "--seed", 987654321)
    digest = hashlib.blake2b(b"follower:987654321", digest_size=8).digest()
    assert "987654321" not in Path("seen.json").read_text()
    assert json.loads(Path("seen.json").read_text())["seed"] == int.from_bytes(digest, "little") >> 1
    assert not list(Path().glob("*.jsonl"))


def test_journal_without_follower_seed_uses_run_seed():
    dsg.run("poaching", "random", "drifting", episodes=1, seed=5, log="run.jsonl")
    header = replace(next(iter(JournalReader(Path("run.jsonl")))), follower=None, follower_seed=None)
    assert get_follower_seed(header, "drifting") == 5
    assert get_follower_seed(header, "spy.py:Spy") != 5


@pytest.mark.parametrize("learner", ["optimistic", "posterior"])
@pytest.mark.parametrize(("write_game", "suffix"), [(write_sheet, "csv"), (write_nfg, "nfg")])
def test_follower_payoffs_are_hidden_unless_known_payoffs(write_game, suffix, learner):
    games = [write_game(f"a.{suffix}", [[1, 0], [0, 1]]), write_game(f"b.{suffix}", [[0, 1], [0, 1]])]
    hidden, known = (
        [dsg.run(dsg.load(game), learner, episodes=1, known_payoffs=flag) for game in games] for flag in (False, True)
    )
    assert hidden[0].steps[0].strategy == hidden[1].steps[0].strategy
    assert len(hidden[0].summary["learned"]["features"]) == 4
    assert known[0].summary["learned"]["features"] == ["payoff"]
    assert learner == "optimistic" or known[0].steps[0].strategy != known[1].steps[0].strategy


def test_hidden_payoffs_are_learned_and_replayed(run_in_process):
    game = write_sheet("game.csv", [[1, 0], [0, 1]])
    options = ("--learner", "posterior", "--episodes", 60, "--log", "run.jsonl", "--json")
    summary = json.loads(run_in_process("run", game, *options).out)
    assert len(summary["learned"]["features"]) == len(summary["learned"]["theta"]) == 4
    replayed = dsg.replay("run.jsonl")
    assert replayed.summary == summary
    assert replayed.informed_regrets[-20:].mean() < 0.15  # The Stackelberg value is 3.5, and the Nash value 2.
    replayed.report("report.html")
    assert (
        "without --known-payoffs" in run_in_process("run", game, *options, "--resume", "--known-payoffs", status=2).err
    )


def test_journal_with_known_payoffs_resumes_without_flag(run_in_process):
    game = write_sheet("game.csv", [[1, 0], [0, 1]])
    run_in_process("run", game, "--known-payoffs", "--episodes", 6, "--log", "full.jsonl")
    truncate_journal("full.jsonl", "run.jsonl", 2)
    assert dsg.run(game, log="run.jsonl", resume=True).summary["learned"]["features"] == ["payoff"]
    assert read_moves("run.jsonl") == read_moves("full.jsonl")


def test_large_sheet_defaults_to_posterior_and_oversized_sheet_is_refused():
    def create_sheet(size):
        payoffs = np.random.default_rng(0).integers(0, 20, (size, size, 2))
        columns = {f"b{b}": [f"{reward}; {payoff}" for reward, payoff in payoffs[:, b]] for b in range(size)}
        return {"action": [f"a{a}" for a in range(size)]} | columns

    assert dsg.run(create_sheet(4), episodes=1).summary["learner"] == "posterior"
    assert dsg.run(create_sheet(4), episodes=1, epsilon=0.1).summary["learner"] == "optimistic"
    assert dsg.run(create_sheet(17), episodes=1, known_payoffs=True).summary["learner"] == "optimistic"
    with pytest.raises(dsg.InputError, match="--known-payoffs"):
        dsg.run(create_sheet(17))


def test_sweep_passes_known_payoffs():
    game = write_sheet("game.csv", [[1, 0], [0, 1]])
    for flag in (False, True):
        runs = dsg.sweep(game, episodes=2, seeds=1, workers=1, known_payoffs=flag, out="out").table("runs")
        expected = dsg.run(game, episodes=2, known_payoffs=flag).summary["informed_regret"]
        assert runs["informed_regret"] == [pytest.approx(expected)]
    assert len(list(Path("out/cells").iterdir())) == 2


@pytest.mark.parametrize("follower", ["noisy:rate=0.4", "mwu", "scripted:responses=" + "0,1,2," * 20 + "3"])
def test_resume_keeps_recorded_follower(follower, run_in_process):
    dsg.run("poaching", "random", follower, episodes=5, seed=3, log="full.jsonl")
    truncate_journal("full.jsonl", "cli.jsonl", 7)
    shutil.copy("cli.jsonl", "api.jsonl")
    run_in_process("run", "poaching", "--log", "cli.jsonl", "--resume")
    dsg.run("poaching", log="api.jsonl", resume=True)
    assert read_moves("cli.jsonl") == read_moves("api.jsonl") == read_moves("full.jsonl")


def test_resume_keeps_swapped_follower_and_never_imports_recorded_code(run_in_process):
    Path("spy.py").write_text(SEED_SPY)
    dsg.run(HARBOUR, "random", "spy.py:Spy", episodes=5, log="first.jsonl")
    Path("seen.json").unlink()
    truncate_journal("first.jsonl", "second.jsonl", 2)
    assert "--follower" in run_in_process("run", HARBOUR, "--log", "second.jsonl", "--resume", status=2).err
    assert not Path("seen.json").exists()
    dsg.run(HARBOUR, follower="random", log="second.jsonl", resume=True)
    truncate_journal("second.jsonl", "third.jsonl", 4)
    assert dsg.run(HARBOUR, log="third.jsonl", resume=True).steps[-1].follower == "random"


def test_replay_follower_regret_is_withheld_after_commitments_diverge(run_in_process):
    original = dsg.run("poaching", episodes=3, log="original.jsonl")
    same = dsg.run("poaching", follower="replay:original.jsonl", episodes=3)
    assert same.summary["average_regret"] == original.summary["average_regret"]
    assert same.summary["regret_withheld"] is None
    other = dsg.run("poaching", "hindsight", "replay:original.jsonl", episodes=3, log="other.jsonl")
    assert other.summary["average_regret"] is None
    assert np.isnan(other.regrets).all()
    assert "step 1 differs" in other.summary["regret_withheld"]
    assert other.summary["regret_withheld"] in run_in_process("replay", "other.jsonl").out
