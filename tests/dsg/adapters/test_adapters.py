import subprocess
import sys
from itertools import product

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dsg
from dsg.adapters import LeaderEnv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GAMES = ["poaching", "random", "park:sites=9,budget=6"]


@pytest.fixture
def pettingzoo_env():
    if sys.version_info >= (3, 15):
        pytest.skip("PettingZoo requires Python below 3.15")
    return dsg.adapters.StackelbergEnv


@pytest.mark.parametrize("game", GAMES)
def test_gymnasium_checker_passes(game):
    check_env(gymnasium.make("dsg/Leader-v0", game=game, follower="quantal").unwrapped)


@pytest.mark.parametrize("game", GAMES)
def test_pettingzoo_checkers_pass(game, pettingzoo_env):
    from pettingzoo.test import api_test, seed_test

    api_test(pettingzoo_env(game), num_cycles=50)
    seed_test(lambda: pettingzoo_env(game), num_cycles=50)


def test_gymnasium_adapter_does_not_import_pettingzoo():
    script = (
        "import sys; sys.modules['pettingzoo'] = None; import dsg.adapters as a; print(a.LeaderEnv); a.StackelbergEnv"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "LeaderEnv" in process.stdout and "ImportError: StackelbergEnv needs pettingzoo" in process.stderr


@pytest.mark.parametrize("follower", ["mwu", "quantal", "myopic"])
@pytest.mark.parametrize("game", ["random", "park:budget=7"])
def test_gymnasium_steps_and_informed_regret_match_a_run(game, follower):
    result = dsg.run(game, "random", follower, episodes=4, seed=7)
    environment = LeaderEnv(game, follower)
    for step, regret in zip(result.steps, result.informed_regrets, strict=True):
        if step.step == 1:
            environment.reset(seed=7 if step.episode == 1 else None)
        _, reward, terminated, _, info = environment.step(step.strategy)
        assert (reward, info["response"], terminated) == (step.reward, step.response, step.next_state is None)
        assert info.get("regret") == (None if follower == "mwu" else pytest.approx(regret))


@pytest.mark.parametrize("follower", ["crowd", "switching:at=1", "drifting:rate=1", "deceptive", "noisy"])
def test_informed_regret_follows_the_latest_seed(follower):
    game = "random:layers=1"
    result = dsg.run(game, "random", follower, episodes=3, seed=2)
    environment = LeaderEnv(game, follower)
    environment.reset(seed=1)
    regrets = []
    for step in result.steps:
        environment.reset(seed=2 if step.seq == 1 else None)
        regrets.append(environment.step(step.strategy)[-1]["regret"])
    assert regrets == pytest.approx(result.informed_regrets)


@pytest.mark.parametrize("game", ["random", "park:budget=7"])
def test_pettingzoo_steps_match_gymnasium(game, pettingzoo_env):
    single_agent = LeaderEnv(game, "mwu")
    multi_agent = pettingzoo_env(game)
    for step in dsg.run(game, "random", "mwu", episodes=4, seed=7).steps:
        if step.step == 1:
            seed = 7 if step.episode == 1 else None
            initial_state, _ = single_agent.reset(seed=seed)
            multi_agent.reset(seed=seed)
            assert {multi_agent.last()[0]} == {initial_state} == {0}
        state = single_agent.step(step.strategy)[0]
        multi_agent.step(step.strategy)
        multi_agent.step(step.response)
        assert (multi_agent.rewards["leader"], multi_agent.observe("leader")) == (step.reward, state)


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("follower", ["myopic", "noisy", "adversarial:slack=0.1", "quantal:rationality=2"])
def test_optimal_policy_has_zero_regret_in_either_precision(game, follower):
    states = list(dsg.solve(game, follower)["states"].values())
    environment = LeaderEnv(game, follower)
    assert environment.action_space.dtype == np.float64
    for dtype, seed in product([np.float64, np.float32], range(3)):
        state, _ = environment.reset(seed=seed)
        while state < len(states):
            action = np.asarray(states[state]["strategy"], dtype)
            state, _, _, _, info = environment.step(action)
            assert info["regret"] == pytest.approx(0, abs=1e-6)


def test_action_array_may_be_reused_and_is_validated_at_every_step():
    environment = LeaderEnv(dsg.from_matrices([[2, 4], [1, 3]], [[1, 0], [0, 1]]))
    action = np.array([1.0, 0.0])
    for expected_action in (0, 1, 0):
        environment.reset()
        assert environment.step(action)[4]["leader_action"] == expected_action
        action[:] = action[::-1]
    environment.reset()
    for invalid_action in ([np.nan, 1], [1, 0, 0], [[1, 0]], 1.0):
        with pytest.raises(dsg.InputError, match="2 finite weights"):
            environment.step(invalid_action)


def test_weights_on_unavailable_actions_are_ignored():
    environment = LeaderEnv("poaching:budget=0")
    assert environment.reset(seed=0)[1]["available"].tolist() == [0, 0, 0, 0, 1]
    assert environment.step([1, 1, 0, 0, 0])[4]["leader_action"] == 4


def test_coverage_is_scaled_to_team_count_and_budget():
    environment = LeaderEnv(dsg.from_coverage(2, [[0] * 4] * 2, [[0] * 4] * 2, [1], periods="abc", budget=3))
    assert environment.reset(seed=0)[1]["left"] == 3
    infos = [environment.step([1, 1, 1, 1])[4] for _ in range(3)]
    assert [len(info["patrol"]) for info in infos] == [2, 1, 0] and infos[0]["left"] == 1


def test_gymnasium_environment_renders_as_text(capsys):
    for mode in ("ansi", "human", "rgb_array"):
        environment = gymnasium.make("dsg/Leader-v0", render_mode=mode)
        environment.reset(seed=0)
        environment.step([1, 0, 0, 0, 0])
        rendered = (environment.unwrapped.render() or "") + capsys.readouterr().out
        assert ("River 100%" in rendered) == (mode != "rgb_array")


def test_pettingzoo_environment_renders_as_text(pettingzoo_env):
    environment = pettingzoo_env(render_mode="ansi")
    environment.reset(seed=0)
    environment.step([0, 1, 0, 0, 0])
    environment.step(0)
    assert "Savanna 100% → River" in environment.render()
