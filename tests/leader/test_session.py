"""A session that is restored from its serialized state continues exactly as the original does."""

import pytest

import dsg
from dsg.runs.checkpoints import decode_state, encode_state
from leader.registry import make_learner
from leader.session import Session
from protocol.journal import RunSettings
from scenarios.model.response_models import BestResponse

EPISODE_COUNT = 12
TABULAR_GAME = "random:layers=1-2-3,seed=1"
COVERAGE_GAME = "park:sites=6,teams=2,periods=3,budget=4"


def create_session(scenario, settings):
    return Session(scenario.game, make_learner(scenario, settings), settings)


def play_step(session, scenario, follower):
    """Return the commitment, the record without timings, and the belief. Responses depend only on the step."""
    commitment = session.commitment
    seq = session.simulator.seq
    theta = -scenario.theta if follower == "switching" and seq > 15 else scenario.theta
    utilities = scenario.game.payoff_type(scenario.game.features).compute_utilities(theta)
    response = BestResponse(utilities).choose_response(commitment.strategy, commitment.prefer)
    if follower == "noisy" and seq % 7 == 0:
        response = commitment.prefer[-1]
    record = session.apply_response(response, follower, 0.0)
    return commitment, record.next_state, record.reward, record.contradiction, session.summarize_belief()


def assert_restored_sessions_match(scenario, settings, follower):
    session = create_session(scenario, settings)
    states = []
    expected_steps = []
    while not session.simulator.is_finished:
        if session.simulator.seq % 2 == 0:
            session.create_commit()  # Half of the states have a pending commitment.
        states.append(session.get_state())
        expected_steps.append(play_step(session, scenario, follower))
    # States are serialized after the run, so that one that aliases the live session fails.
    for index in range(0, len(states), 5):
        restored = create_session(scenario, settings)
        restored.set_state(decode_state(encode_state(states[index])))
        assert [play_step(restored, scenario, follower) for _ in states[index:]] == expected_steps[index:], index


@pytest.mark.parametrize("follower", ["myopic", "noisy", "switching"])
@pytest.mark.parametrize(
    ("game", "learner"),
    [
        *((TABULAR_GAME, name) for name in ("optimistic", "anytime:first=2,carry=false", "q-learning", "random")),
        ("poaching", "optimistic"),
        ("poaching", "anytime"),
        (COVERAGE_GAME, "random"),
        (COVERAGE_GAME, "hindsight"),
    ],
)
def test_restored_session_matches_uninterrupted_run(game, learner, follower):
    assert_restored_sessions_match(dsg.load(game), RunSettings(learner, EPISODE_COUNT), follower)


def test_restored_optimistic_learner_has_the_same_state():
    scenario = dsg.load(TABULAR_GAME)
    settings = RunSettings("optimistic", EPISODE_COUNT)
    session = create_session(scenario, settings)
    for _ in range(7):
        play_step(session, scenario, "myopic")
    expected = encode_state(session.get_state())
    restored = create_session(scenario, settings)
    restored.set_state(decode_state(expected))
    assert encode_state(restored.get_state()) == expected
