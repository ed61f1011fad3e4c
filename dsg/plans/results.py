"""Plan results: the start state, JSON serialization, and schedules sampled from a policy."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from dsg.io.tables.cells import parse_amount
from dsg.plans.request import PlanRequest
from leader.planning import Plan, get_start_value
from scenarios.errors import InputError, prefix_messages, warn_input
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState, StackelbergGame, format_drawn_action
from scenarios.model.simulator import GameSimulator
from scenarios.model.tabular import Game
from scenarios.names import NameIndex
from scenarios.solvers.dynamic_programming import Policy

CONTINUING_SCHEDULE_LENGTH = 20
"""The number of steps in the schedule of a game whose state is never reset."""


def resolve_start_state(game: StackelbergGame, state: str | None, remaining_budget: float | str | None) -> GameState:
    """Resolve the name `state` (default: the initial state) and `remaining_budget` to a game state."""
    state_index = game.initial_state.state if state is None else NameIndex(game.states).get_index(state, "state")
    if isinstance(game, CoverageGame):
        return resolve_start_period(game, state_index, remaining_budget)
    if remaining_budget is not None:
        raise InputError("--left is for coverage games; in a tabular game, --state selects the remaining budget")
    return GameState(state_index)


def resolve_start_period(game: CoverageGame, state_index: int, remaining_budget: float | str | None) -> GameState:
    """Return the state of period `state_index`. `remaining_budget` defaults to a pro rata share of the budget."""
    if isinstance(remaining_budget, str):
        with prefix_messages("--left"):
            remaining_budget = parse_amount(remaining_budget)
    if remaining_budget is None:
        remaining_budget = game.budget * ((game.horizon - state_index) / game.horizon)
        if state_index and remaining_budget < inf:
            warn_input(
                f"assuming a remaining budget of {remaining_budget:,.10g}, pro rata; give the true amount with --left"
            )
    elif game.budget == inf:
        raise InputError("--left needs a game with a budget, and this one has none")
    elif not isfinite(remaining_budget) or remaining_budget < 0:
        raise InputError(f"--left must be an amount of 0 or more, not {remaining_budget:g}")
    return GameState(state_index, remaining_budget)


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanResult(ABC):
    """A plan with its request and the belief behind it. Each model's subclass adds fields."""

    request: PlanRequest
    plan: Plan
    seconds: float
    learner: str
    observations: int
    contradictions: int
    learned: dict[str, Any] | None  # a `Belief` as plain data, with the names of the features
    seed: int | None  # the seed of the sampled schedule, roster or routes

    def to_json(self) -> dict[str, Any]:
        """Return the object that `dsg plan --json` prints."""
        plan = self.plan
        return policy_to_json(plan.game, plan.policy, self.seconds, self.shown_states, plan.state_diagnostics) | {
            "value_range": [plan.expected_value.low, plan.expected_value.high],
            "worst_case": plan.worst_case_value,
            "warnings": list(plan.warnings),
            **plan.diagnostics,
            "model": self.request.model,
            "learner": self.learner,
            "observations": self.observations,
            "contradictions": self.contradictions,
            "learned": self.learned,
            **({} if self.seed is None else {"seed": self.seed}),
            **self._get_extra_json_fields(),
        }

    @property
    def shown_states(self) -> range:
        return select_shown_states(self.plan.game, self.plan.start, self.request.state is not None)

    @abstractmethod
    def _get_extra_json_fields(self) -> dict[str, Any]:
        """Return the JSON fields that are specific to the subclass."""


def select_shown_states(game: StackelbergGame, start: GameState, is_state_requested: bool) -> range:
    """Return the state indices to display: all planned states, or only the requested one in a tabular game."""
    if not isinstance(game, Game):
        return range(start.state, len(game.states))
    return range(start.state, start.state + 1) if is_state_requested else range(len(game.states))


def policy_to_json(
    game: StackelbergGame,
    policy: Policy,
    seconds: float,
    states: range,
    state_diagnostics: Mapping[str, Sequence[Any]] = {},
) -> dict[str, Any]:
    """Serialize `policy` for the indices in `states`.

    The value is that of the start distribution or, in a coverage game, of the first of `states`.
    `seconds` is the planning time, and `state_diagnostics` holds extra columns with one value per state.
    """
    columns = {
        "value": policy.values.tolist(),
        "strategy": policy.strategies.tolist(),
        "response": policy.responses.tolist(),
        **state_diagnostics,
    }
    return {
        "value": get_start_value(game, policy.values, GameState(states[0])),
        "seconds": seconds,
        "leader_actions": list(game.leader_actions),
        "follower_actions": list(game.follower_actions),
        "states": {game.states[state]: {key: column[state] for key, column in columns.items()} for state in states},
    }


class ScheduleEntry(NamedTuple):
    """One step of a sampled schedule, with the state and actions given by name."""

    state: str
    action: str
    expected_response: str


def resolve_secret_seed(seed: int | None) -> int:
    """Return `seed`, or an unpredictable seed if it is None, since a fixed default would reveal the patrols."""
    return secrets.randbelow(10**15) if seed is None else seed


def draw_schedule(game: StackelbergGame, policy: Policy, seed: int, start: GameState) -> list[ScheduleEntry]:
    """Sample the leader's actions from `start` to the end of the episode, assuming the expected responses."""
    # The types affect only the rewards here, so any shares give the same schedule.
    shares = None if game.types is None else np.eye(1, len(game.types.names)).ravel()
    simulator = GameSimulator(game, seed, CONTINUING_SCHEDULE_LENGTH if game.is_continuing else 1, shares)
    simulator.game_state = start
    simulator.step = next(step_number for step_number, layer in enumerate(game.layers, 1) if start.state in layer)
    schedule = []
    while not simulator.is_finished:
        step = simulator.play_step(
            tuple(policy.strategies[simulator.state].tolist()), (), policy.responses.item(simulator.state)
        )
        action = format_drawn_action(game, step.leader_action)
        response = game.follower_actions[step.response]
        schedule.append(ScheduleEntry(game.states[step.state], action, response))
    return schedule
