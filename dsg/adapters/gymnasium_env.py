"""The Gymnasium environment, in which the agent is the leader, and the parts that PettingZoo's shares with it."""

from dataclasses import replace
from math import isfinite
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from dsg.io.games import GameLike, load
from dsg.runs.defaults import FollowerFactory, derive_follower_seed
from dsg.runs.formatting import format_step
from dsg.runs.scoring import RunMetrics
from follower.registry import notify_outcome, wait_for_action
from leader.learner import Commitment
from leader.session import Session, create_outcome, rank_by_reward
from protocol.journal import RunSettings, StepRecord
from protocol.messages import Commit
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.model.game import GameState, Scenario, StackelbergGame

RENDER_MODES = ["ansi", "human"]


class ExternalSession(Session):
    """A session with no learner, whose commitments an external agent submits."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        no_learner: Any = None
        super().__init__(scenario.game, no_learner, RunSettings(episodes=None, seed=seed), shares=scenario.shares)
        self.last_step: StepRecord | None = None
        self._cache_by_state: dict[int, tuple[object, Commitment]] = {}  # the latest weights, and their commitment

    def submit_weights(self, weights: Any, optimum: Floats | None = None) -> Commit:
        """Normalize `weights`, shape (n,), to a feasible strategy, and return the commit message.

        If `weights` are the float32 rounding of `optimum`, that is used instead. An optimal strategy lies on the
        boundary of a best-response region, and rounding can move it outside.
        """
        game = self.game
        game_state = self.simulator.game_state
        follower_type = self.simulator.follower_type
        weight_array = np.asarray(weights, float)
        values = weight_array.tolist()
        if weight_array.shape != (len(game.leader_actions),) or not isfinite(sum(map(abs, values))):
            raise InputError(f"an action is {game.shape[0]} finite weights, one for each leader action or site")
        # Comparing the first entries usually makes the slower conversion unnecessary.
        if (
            optimum is not None
            and abs(values[0] - optimum.item(0)) < 1e-7
            and values == optimum.astype(np.float32).tolist()
        ):
            weight_array = optimum
            values = optimum.tolist()
        key = game_state, follower_type, values
        if (cached := self._cache_by_state.get(game_state.state)) is None or cached[0] != key:
            strategy = game.make_feasible(game_state, weight_array)
            prefer = rank_by_reward(game, game_state.state, follower_type, strategy)
            cached = key, Commitment(tuple(strategy.tolist()), prefer)
            self._cache_by_state[game_state.state] = cached
        self.submit_commitment(cached[1])
        return self.create_commit()

    def resolve_step(self, response: int | None, follower: str) -> StepRecord:
        """Apply the `response` of the follower named `follower`, and return the step record."""
        self.last_step = self.apply_response(response, follower, 0.0)
        return self.last_step

    def render(self, mode: str | None) -> str | None:
        """Format the last step as a line of text, which mode `ansi` returns and mode `human` prints."""
        if mode not in RENDER_MODES:
            return None
        line = "" if self.last_step is None else format_step(self.game, self.last_step)
        if mode == "ansi":
            return line
        print(line)
        return None


def build_strategy_space(game: StackelbergGame) -> spaces.Box:
    """Build the space of strategies. It is float64, since an optimal commitment usually lies exactly on a tie."""
    return spaces.Box(0.0, 1.0, (game.shape[0],), np.float64)


def build_state_space(game: StackelbergGame) -> spaces.Discrete[np.int64]:
    """Build the space of state indices, with one extra index for the terminal state."""
    return spaces.Discrete(len(game.states) + 1)


class LeaderEnv(gymnasium.Env[Any, Any]):
    """The observation is the state index, and the action a weight for each leader action.

    `reset(seed=…)` starts a new run. `reset()` starts its next episode, and keeps the follower's state.
    `info["regret"]` is the informed regret, and is present only if the follower has a response model.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(self, game: GameLike = "poaching", follower: str = "myopic", render_mode: str | None = None) -> None:
        self.render_mode = render_mode
        scenario = load(game)
        self.game = scenario.game
        self.observation_space = build_state_space(self.game)
        self.action_space = build_strategy_space(self.game)
        self._metrics = RunMetrics(scenario)
        self._session: ExternalSession | None = None
        self._is_terminated = True
        self._action_masks = self.game.available.astype(np.int8)
        self._follower_factory = FollowerFactory(follower, scenario.theta, self.game)
        self._follower_factory.resolve_spec()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None or self._session is None:
            seed = int(self.np_random.integers(2**62)) if seed is None else seed
            self._session = ExternalSession(self._metrics.scenario, seed)
            self._welcome = self._session.create_welcome("gymnasium")
            follower_seed = derive_follower_seed(seed)
            self._follower = replace(self._follower_factory, seed=follower_seed).build_follower(self._welcome)
            self._metrics.set_expected_follower(self._follower_factory.spec, follower_seed)
        self._session.reset_episode()
        self._is_terminated = False
        game_state = self._session.simulator.game_state
        return game_state.state, self._build_info(game_state)

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self._session is None or self._is_terminated:
            raise gymnasium.error.ResetNeeded("call reset() to start an episode")
        simulator = self._session.simulator
        baseline = self._metrics.informed_baseline
        policy = baseline.get_policy(simulator.episode) if baseline else self._metrics.hindsight_policy
        commit = self._session.submit_weights(action, policy.strategies[simulator.state] if policy else None)
        response = wait_for_action(self._follower, commit, self._welcome)
        step = self._session.resolve_step(response, self._follower_factory.spec)
        if hasattr(self._follower, "observe"):
            notify_outcome(self._follower, create_outcome(step))
        self._is_terminated = step.next_state is None
        game_state = None if self._is_terminated else simulator.game_state
        info = self._build_info(game_state)
        info["response"] = step.response
        info[self.game.drawn_action_key] = step.drawn
        if step.follower_type is not None:
            info["follower_type"] = step.follower_type
        if baseline:
            # Both regrets are the same against the paper's follower, and the hindsight one needs no best response.
            is_myopic = baseline.spec == "myopic" and step.follower_type is None
            info["regret"] = self._metrics.compute_regret(step) if is_myopic else baseline.evaluate_step(step)[0]
        if self.render_mode == "human":
            self.render()
        observation = len(self.game.states) if game_state is None else game_state.state
        return observation, step.reward, self._is_terminated, False, info

    def render(self) -> Any:
        return self._session and self._session.render(self.render_mode)

    def _build_info(self, game_state: GameState | None) -> dict[str, Any]:
        if game_state is None:
            return {"available": np.zeros(self.game.shape[0], np.int8)}
        info: dict[str, Any] = {"available": self._action_masks[game_state.state].copy()}
        if self.game.tracks_budget:
            info["left"] = game_state.remaining_budget
        return info


gymnasium.register("dsg/Leader-v0", "dsg.adapters:LeaderEnv")
