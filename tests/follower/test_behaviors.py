"""Tests of the simulated followers, and of restoring their state when a run resumes."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support import ROOT, TIMEOUT, read_moves

import dsg
from dsg.runs.defaults import FOLLOWERS, FollowerFactory
from dsg.runs.run import Run
from follower import daemon as follower_daemon
from follower.base import PlayerQuit
from follower.registry import AUTOMATED_FOLLOWERS, poll_action
from leader import session
from leader.daemon import LeaderDaemon, ResponseDeadline
from leader.welcome import create_welcome
from protocol.dealer import DealerSocket
from protocol.router import RouterSocket

GAME = dsg.from_matrices(np.zeros((2, 3)), [[1, 0.9, 0], [0, 0, 1]], follower_actions=["x", "y", "far-off"])


def build_follower(spec, scenario=GAME):
    return FollowerFactory(spec, scenario.theta, scenario.game).build_follower(create_welcome(scenario.game, "run", 20))


def collect_responses(spec, count=1, strategy=(1, 0), prefer=(0, 1, 2)):
    follower = build_follower(spec)
    return [follower.respond(dsg.Commit(seq, seq, 1, "s", strategy, prefer)) for seq in range(1, count + 1)]


def estimate_frequencies(spec):
    return np.bincount(collect_responses(spec, 6000), minlength=3) / 6000


def test_myopic_applies_preference_order_only_within_tie_tolerance():
    assert collect_responses("myopic", strategy=(0.5, 0.5), prefer=(1, 2, 0)) == [2]
    assert collect_responses("myopic", strategy=(0.5 + 1e-12, 0.5 - 1e-12), prefer=(1, 2, 0)) == [2]
    assert collect_responses("myopic", strategy=(0.5 + 1e-7, 0.5 - 1e-7), prefer=(1, 2, 0)) == [0]


@pytest.mark.parametrize(
    ("spec", "action"), [("adversarial", 2), ("adversarial:slack=0.2", 1), ("adversarial:slack=0", 0)]
)
def test_adversarial_picks_least_preferred_action_within_slack(spec, action):
    assert collect_responses(spec) == [action]


def test_stochastic_followers_match_their_distributions():
    logit = np.exp([2, 1.8, 0])
    assert estimate_frequencies("random") == pytest.approx([1 / 3] * 3, abs=0.02)
    assert estimate_frequencies("noisy:rate=0.3") == pytest.approx([0.8, 0.1, 0.1], abs=0.02)
    assert estimate_frequencies("quantal:rationality=2") == pytest.approx(logit / logit.sum(), abs=0.02)
    assert collect_responses("quantal:rationality=1e300", 5) == [0] * 5


def test_online_learners_respond_to_past_commitments():
    follower = build_follower("ftl")
    strategies = [(1, 0), (0, 1), (0, 1), (1, 0)]
    assert [follower.respond(dsg.Commit(1, 1, 1, "s", x, (1, 0, 2))) for x in strategies] == [1, 0, 0, 2]
    responses = collect_responses("mwu", 400)
    assert set(responses[:20]) > {0} and set(responses[-100:]) == {0}


def test_switching_and_drifting_followers_change_theta():
    assert collect_responses("switching:at=2-4,to=-1,1", 4) == [0, 2, 2, 0]
    scenario = dsg.load("random")
    assert build_follower("drifting:rate=0.1", scenario).get_theta(6) @ scenario.theta == pytest.approx(np.cos(0.5))


def write_general_game(states, **keys):
    """Write a game of two leader actions and the responses x, y and z, and return its path."""
    actions = {"leader_actions": ["a", "b"], "follower_actions": ["x", "y", "z"]}
    Path("game.json").write_text(json.dumps({"format": "dsg-game/2", "states": states} | actions | keys))
    return "game.json"


def write_dominant_response_game():
    """Write a game of two alternating states, in which the follower's best available responses are z and y."""
    states = [
        {"name": name, "responses": responses, "features": [[[u] for u in utilities]] * 2}
        | {"rewards": [[3, 2, 1]] * 2, "transitions": [[{successor: 1}] * 3] * 2}
        for name, successor, responses, utilities in (
            ("odd", "even", ["x", "z"], [0, 90, 50]),
            ("even", "odd", ["y", "z"], [90, 50, 0]),
        )
    ]
    return write_general_game(states, discount=0.9, theta=[1], signs=[1])


@pytest.mark.parametrize("spec", sorted(AUTOMATED_FOLLOWERS.keys() - {"replay", "suqr"}))
def test_followers_use_each_states_features_and_available_responses(spec):
    options = {"noisy": ":rate=0", "crowd": ":thetas=1,2", "switching": ":at=5,to=2", "prospect": ":rationality=100"}
    steps = dsg.run(write_dominant_response_game(), "random", spec + options.get(spec, ""), episodes=40).steps
    expected = {"adversarial": ({2}, {2}), "random": ({0, 2}, {1, 2})}.get(spec, ({2}, {1}))
    assert tuple({step.response for step in steps[start::2]} for start in (2, 3)) == expected


def test_script_phases_count_episodes_that_end_early():
    first = {"name": "first", "rewards": [[0] * 3] * 2, "transitions": [[{"first": 0.5, "last": 0.5}] * 3] * 2}
    game = write_general_game([first, {"name": "last", "rewards": [[0] * 3] * 2}], horizon=6)
    phases = [{"responses": ["x"], "episodes": 4}, {"responses": ["y"], "episodes": 4}]
    Path("script.json").write_text(json.dumps({"phases": phases}))
    steps = dsg.run(game, "random", "scripted:script.json", episodes=8).steps
    assert len(steps) < 48 and all(step.response == (step.episode > 4) for step in steps)


def test_unavailable_response_is_an_error():
    with pytest.raises(RuntimeError, match="'y', which is not available in state 'odd'"):
        dsg.run(write_dominant_response_game(), "random", "scripted:responses=y")


@pytest.mark.parametrize("spec", ["myopic", "quantal", "s-shaped", "farsighted", "deceptive", "consistent"])
def test_followers_use_the_theta_of_the_drawn_type(spec):
    types = [{"name": name, "share": 0.5, "theta": theta} for name, theta in (("p", [9, 0]), ("q", [0, 9]))]
    features = [[[1, 0], [0, 1], [0, 0]]] * 2
    game = write_general_game([{"name": "s", "rewards": [[3, 2, 1]] * 2}], features=features, types=types)
    steps = dsg.run(game, "random", spec, episodes=20).steps
    assert {(step.follower_type, step.response) for step in steps} == {("p", 0), ("q", 1)}


def test_farsighted_follower_weighs_the_future_by_its_discount():
    # In `poor`, x pays 1 and stays. y pays 0 and leads to `rich`, which pays 4 times the probability of a, once.
    poor = {"name": "poor", "responses": ["x", "y"], "features": [[[1], [0], [0]]] * 2}
    rich = {"name": "rich", "responses": ["z"], "features": [[[0], [0], [4]], [[0], [0], [0]]]}
    transitions = {"transitions": [[{"poor": 1}, {"rich": 1}, {"poor": 1}]] * 2, "rewards": [[0] * 3] * 2}
    scenario = dsg.load(write_general_game([poor | transitions, rich | transitions], discount=0.9, theta=[1]))

    def respond_after(spec, probability):
        follower = build_follower(spec, scenario)
        follower.respond(dsg.Commit(1, 1, 1, "rich", (probability, 1 - probability), (2,)))
        return follower.respond(dsg.Commit(2, 2, 1, "poor", (1, 0), (0, 1)))

    # y is optimal if 4·probability·discount > 1 + discount.
    assert [respond_after("farsighted", probability) for probability in (0.52, 0.53)] == [0, 1]
    assert [respond_after(f"farsighted:discount={discount}", 1) for discount in (0.33, 0.34)] == [0, 1]
    with pytest.raises(dsg.InputError, match="below 1 if states recur"):
        build_follower("farsighted:discount=1", scenario)


@cache
def run_random_games(follower):
    """Return the totals of the summaries of `optimistic` against `follower` in 5 games."""
    summaries = [dsg.run(f"random:layers=1-2-2,seed={seed}", follower=follower).summary for seed in range(5)]
    keys = ("follower_payoff", "average_reward", "contradictions")
    return {key: sum(summary[key] for summary in summaries) for key in keys}


def test_deceptive_follower_earns_more_than_myopic():
    assert run_random_games("deceptive")["follower_payoff"] > run_random_games("myopic")["follower_payoff"]


def test_deceptive_follower_is_honest_if_no_lie_pays():
    # The leader's commitment is always a, where the follower already gets its maximum.
    scenario = dsg.from_matrices([[5, 5], [0, 0]], [[3, 1], [0, 2]])
    assert build_follower("deceptive", scenario).decoy_theta == pytest.approx(scenario.theta)


def test_deceptive_follower_is_honest_after_its_last_episode():
    scenario = dsg.load("random:layers=1-2,seed=4")
    utilities = scenario.game.features @ scenario.theta
    steps = dsg.run(scenario, "random", "deceptive:until=50", episodes=60).steps
    is_best_response = [step.response == np.argmax(step.strategy @ utilities) for step in steps]
    assert not all(is_best_response[:100]) and all(is_best_response[100:])


def test_consistent_follower_lowers_the_reward_without_contradictions():
    assert not run_random_games("consistent")["contradictions"]
    assert run_random_games("consistent")["average_reward"] < run_random_games("myopic")["average_reward"]


def test_consistent_follower_plays_the_worst_response_that_a_theta_explains():
    for seed in range(5):
        scenario = dsg.load(f"random:layers=1,p=3,seed={seed}")
        thetas = np.random.default_rng(seed).normal(size=(100_000, 3))
        for step in dsg.run(scenario, "random", "consistent", episodes=4).steps:
            responses = (thetas @ np.tensordot(step.strategy, scenario.game.features, 1).T).argmax(axis=1)
            assert step.response == max(set(responses.tolist()), key=step.prefer.index)
            thetas = thetas[responses == step.response]


def test_consistent_phase_accounts_for_the_responses_of_earlier_phases():
    phases = [{"follower": "deceptive", "episodes": 2}, {"follower": "consistent"}]
    Path("script.json").write_text(json.dumps({"phases": phases}))
    assert not run_random_games("scripted:script.json")["contradictions"]


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("scripted:responses=y,far-off,x", ""),
        ("scripted:1-2-0", ""),
        ("scripted:s.txt", "y\nFar-Off\n\nx\n"),
        ("scripted:file=s.txt", "y; far-off; 0"),
        ("scripted:file=s.csv", "\ufeffDay;Response\n1;y\n2;far-off\n3;x\n"),
        ("scripted:file=s.json", '["y", 2, "x"]'),
        (
            "scripted:file=s.toml",
            '[[phases]]\nresponses = ["y", "far-off"]\n[[phases]]\nsteps = 1\nfollower = "myopic"',
        ),
    ],
)
def test_scripted_follower_reads_each_input_format(spec, text):
    for suffix in ("txt", "csv", "json", "toml"):
        Path(f"s.{suffix}").write_text(text)
    assert collect_responses(spec + ",loop=true", 5) == [1, 2, 0, 1, 2]
    with pytest.raises(RuntimeError, match="ran out at step 4"):
        collect_responses(spec, 4)


def test_example_script_follows_its_phases():
    steps = dsg.run("poaching", follower=f"scripted:{ROOT}/examples/script.toml", episodes=8).steps
    assert [step.response for step in steps[:20]] == [s.response for s in dsg.run("poaching", episodes=8).steps[:20]]
    assert [step.response for step in steps[20:28]] == [0, 2] * 4
    assert min(step.response_seconds for step in steps[28:]) >= 0.005


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ({"phases": [{"follower": "myopic"}, {"follower": "random"}]}, "phase 2: it is never reached"),
        ({"phases": [{"responses": ["z"]}]}, "phase 1: unknown response 'z'"),
        ({"phases": [{"follower": "myopic", "step": 3}]}, "unknown field `step`"),
        ({"phases": [{"follower": "scripted:s.json"}]}, "cannot name scripted"),
        ({"phases": [{"follower": "myopic", "delay": -1}]}, "not a length of time"),
    ],
)
def test_invalid_script_raises_input_error(script, message):
    Path("s.json").write_text(json.dumps(script))
    with pytest.raises(dsg.InputError, match=message):
        build_follower("scripted:s.json")


def test_replay_repeats_a_journals_responses():
    first = dsg.run("poaching", follower="random", episodes=3, log="first.jsonl")
    second = dsg.run("poaching", "random", "replay:first.jsonl", episodes=3, seed=9)
    assert [step.response for step in second.steps] == [step.response for step in first.steps]


def test_follower_list_shows_every_follower_and_its_options(run_in_process):
    listing = run_in_process("follower", "--list").out
    assert all(f"\n{name}" in f"\n{listing}" for name in FOLLOWERS)
    assert "quantal:rationality=10.0" in listing


def test_type_mixture_samples_types_by_share():
    assert estimate_frequencies("crowd:thetas=1,-1,shares=3,1") == pytest.approx([0.75, 0, 0.25], abs=0.02)


def test_default_type_mixture_starts_with_game_theta():
    scenario = dsg.load("random")
    mixture = build_follower("crowd", scenario).model
    assert mixture.shares == (0.5, 0.3, 0.2)
    assert mixture.types[0].table == pytest.approx(scenario.game.features @ scenario.theta)


@pytest.mark.parametrize("spec", ["crowd:thetas=1,2,3", "crowd:shares=-1,2", "s-shaped:steepness=0"])
def test_invalid_options_raise_input_error(spec):
    with pytest.raises(dsg.InputError, match=r"must|give"):
        build_follower(spec, dsg.load("random"))


def test_s_shaped_follower_underweights_small_probability():
    # Raiding pays 1, or −4 when guarded, and waiting pays 0. A true chance of 0.25 deters, but its weight is 0.1.
    scenario = dsg.from_matrices([[0, 0], [0, 0]], [[-4, 0], [1, 0]])
    commit = dsg.Commit(1, 1, 1, "s", (0.25, 0.75), (0, 1))
    assert [build_follower(spec, scenario).respond(commit) for spec in ("myopic", "s-shaped")] == [1, 0]


def test_independent_adversary_ignores_preference_order():
    scenario = dsg.from_matrices([[5, -5]], [[0, 0]])
    misleading_commit = dsg.Commit(1, 1, 1, "s0_0", (1.0,), (1, 0))
    assert [
        build_follower(f"adversarial:independent={x}", scenario).respond(misleading_commit) for x in ("no", "yes")
    ] == [0, 1]


STATEFUL_PLUGIN = """
class Stateful:
    def __init__(self, rng):
        self.rng = rng
        self.total = 0

    def respond(self, commit):
        return int(self.rng.integers(4) + self.total) % 4

    def observe(self, outcome):
        self.total += outcome.leader_action
"""
STATEFUL_SPECS = ["ftl", "mwu", "consistent", "scripted:file=script.json", "stateful.py:Stateful"]


@pytest.fixture
def write_stateful_files():
    Path("stateful.py").write_text(STATEFUL_PLUGIN)
    phases = [{"responses": [1, 2]}, {"follower": "ftl", "steps": 9}, {"follower": "stateful.py:Stateful", "steps": 5}]
    Path("script.json").write_text(json.dumps({"phases": phases, "loop": True}))


def truncate_journal(step_count):
    """Cut run.jsonl after `step_count` steps, and return the moves of the whole run."""
    moves = read_moves("run.jsonl")
    lines = Path("run.jsonl").read_bytes().splitlines(True)
    Path("run.jsonl").write_bytes(b"".join(lines[: 1 + step_count]))
    return moves


@pytest.mark.parametrize("spec", STATEFUL_SPECS)
def test_stateful_follower_is_unchanged_by_a_resume_in_process(write_stateful_files, spec):
    dsg.run("poaching", "random", spec, episodes=10, log="run.jsonl")
    expected = truncate_journal(21)
    dsg.run("poaching", "random", spec, log="run.jsonl", resume=True)
    assert read_moves("run.jsonl") == expected


def test_replay_phase_of_a_script_is_unchanged_by_a_resume():
    dsg.run("poaching", "random", "random", episodes=1, log="past.jsonl")
    phases = [{"follower": "myopic", "steps": 4}, {"follower": "replay:file=past.jsonl"}]
    Path("script.json").write_text(json.dumps({"phases": phases}))
    dsg.run("poaching", "random", "scripted:file=script.json", episodes=2, log="run.jsonl")
    expected = truncate_journal(6)
    dsg.run("poaching", "random", "scripted:file=script.json", log="run.jsonl", resume=True)
    assert read_moves("run.jsonl") == expected


def play_over_socket(spec, restart_seqs=()):
    """Finish or start run.jsonl with both daemons. The follower is replaced by a new one at each of `restart_seqs`."""
    scenario = dsg.load("poaching")
    path = Path("run.jsonl")
    with (
        Run(scenario, {"learner": "random", "episodes": 10, "seed": 0}, path, resume=True) as run,
        closing(RouterSocket("tcp://127.0.0.1:*", 10_000)) as router,
        ThreadPoolExecutor() as executor,
    ):
        leader = LeaderDaemon(run.session, router, run.run_id, ResponseDeadline(), run.record_step, journal_path=path)
        future = executor.submit(lambda: (leader.serve_run(router), leader.send_end("finished")))
        try:
            for restart_seq in (*restart_seqs, None):

                def poll_until_restart(follower, commit, welcome, restart_seq=restart_seq):
                    if commit.seq == restart_seq:
                        raise PlayerQuit
                    return poll_action(follower, commit, welcome)

                with (
                    closing(DealerSocket(router.endpoint, TIMEOUT)) as dealer,
                    mock.patch.object(follower_daemon, "poll_action", poll_until_restart),
                    suppress(PlayerQuit),
                ):
                    follower_daemon.FollowerDaemon(FollowerFactory(spec, scenario.theta), dealer, spec, TIMEOUT).run()
        finally:
            leader.is_stopped = True
        future.result()


@pytest.mark.parametrize("spec", STATEFUL_SPECS)
def test_stateful_follower_is_unchanged_by_restarts_over_the_wire(write_stateful_files, spec, monkeypatch):
    monkeypatch.setattr(session, "PAGE_BYTES", 1000)
    play_over_socket(spec)
    expected = truncate_journal(13)
    play_over_socket(spec, restart_seqs=[30])
    assert read_moves("run.jsonl") == expected


def test_replay_follower_skips_the_steps_that_were_missed():
    with Run(dsg.load("poaching"), {"learner": "random", "episodes": 10, "seed": 0}, Path("past.jsonl")) as run:
        for seq in range(1, 41):
            run.record_step(run.session.apply_response(None if seq % 7 == 0 else seq % 4, "person", 0.0))
    result = dsg.run("poaching", "random", "replay:file=past.jsonl", episodes=10, log="run_in_process.jsonl")
    play_over_socket("replay:file=past.jsonl")
    assert result.summary["missed"] == 5
    assert read_moves("run.jsonl") == read_moves("run_in_process.jsonl") == read_moves("past.jsonl")
