"""A PettingZoo environment in which one agent commits and another responds."""

import secrets
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from dsg.adapters.gymnasium_env import RENDER_MODES, ExternalSession, build_state_space, build_strategy_space
from dsg.io.games import GameLike, load
from dsg.runs.scoring import RunMetrics


class StackelbergEnv(AECEnv):  # type: ignore[misc]
    """`leader` observes the state index and submits weights. `follower` observes the strategy and picks an action.

    Both are rewarded after the follower's move. The follower's reward is its utility under the game's θ.
    On its turn, its `info` has the `state`, the `action_mask` of its available responses, and its `type`.
    """

    metadata = {"name": "dsg_stackelberg_v0", "render_modes": RENDER_MODES, "is_parallelizable": False}  # noqa: RUF012

    def __init__(self, game: GameLike = "poaching", render_mode: str | None = None) -> None:
        super().__init__()
        scenario = load(game)
        self.game = scenario.game
        self.render_mode = render_mode
        if self.game.types is None:
            scenario.require_theta("paying the follower")
        self._metrics = RunMetrics(scenario)
        self.possible_agents = ["leader", "follower"]
        self.observation_spaces = {"leader": build_state_space(self.game), "follower": build_strategy_space(self.game)}
        self.action_spaces = {
            "leader": build_strategy_space(self.game),
            "follower": spaces.Discrete(self.game.shape[1]),
        }
        self._session = ExternalSession(scenario, secrets.randbits(62))

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        if seed is not None:
            self._session = ExternalSession(self._metrics.scenario, seed)
        self._session.reset_episode()
        self.agents = list(self.possible_agents)
        self.agent_selection = "leader"
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos: dict[str, dict[str, Any]] = {agent: {} for agent in self.agents}
        self._state = self._session.simulator.state
        self._strategy = np.zeros(self.game.shape[0])

    def observe(self, agent: str) -> Any:
        return np.int64(self._state) if agent == "leader" else self._strategy.copy()

    def step(self, action: Any) -> None:
        agent = self.agent_selection
        if self.terminations[agent]:
            self._was_dead_step(action)
            return
        if agent == "leader":
            commit = self._session.submit_weights(action)
            self._strategy = np.array(commit.strategy)
            action_mask = self.game.available_responses[self._state].astype(np.int8)
            self.infos["follower"] = {"state": self._state, "action_mask": action_mask, "type": commit.follower_type}
            self._clear_rewards()
        else:
            step = self._session.resolve_step(int(action), agent)
            self.rewards = {
                "leader": step.reward,
                "follower": self._metrics.compute_follower_payoff(step),
            }
            self.terminations = dict.fromkeys(self.agents, step.next_state is None)
            self._state = len(self.game.states) if step.next_state is None else self._session.simulator.state
            if self.render_mode == "human":
                self.render()
        self._cumulative_rewards[agent] = 0.0
        self._accumulate_rewards()
        self.agent_selection = "follower" if agent == "leader" else "leader"

    def render(self) -> str | None:
        return self._session.render(self.render_mode)

    def close(self) -> None:
        pass
