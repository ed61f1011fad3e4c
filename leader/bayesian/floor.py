"""A model-free guard that keeps the leader's cumulative reward near or above the maximin value.

As in safe opponent exploitation (Ganzfried and Sandholm, 2015), a step's advantage is its action value under the
maximin policy, given the response, minus the state's value. Advantages sum to the return minus the maximin value, and
the maximin commitment has no negative one against any response.
"""

from functools import cached_property
from math import sqrt

from leader.learner import AttributeState
from scenarios.arrays import Floats
from scenarios.model.game import GameState, StackelbergGame
from scenarios.model.response_models import AdversarialResponse
from scenarios.model.simulator import Step
from scenarios.solvers.dynamic_programming import Policy
from scenarios.solvers.optimal_policy import solve_optimal_policy

BASE_ALLOWANCE = 1.0
ALLOWANCE_GROWTH = 0.25
"""After t steps, the shortfall may reach BASE_ALLOWANCE + ALLOWANCE_GROWTH·√t reward ranges."""
MIN_UNGUARDED_STEPS = 16
"""The guard starts after this many steps, or one per state, which amortizes solving for the maximin policy."""


class MaximinFloor(AttributeState):
    """Tracks the drawdown of the cumulative advantage, and binds while that exceeds a sublinear allowance."""

    _state_attributes = ("_shortfall", "is_binding")

    def __init__(self, game: StackelbergGame) -> None:
        self._game = game
        low, high = game.reward_range
        self._reward_span = high - low
        self._shortfall = 0.0
        self.is_binding = False

    def update_shortfall(self, step: Step) -> None:
        """Account for `step`. Under a budget, `is_binding` changes only between episodes."""
        game = self._game
        if step.seq <= max(MIN_UNGUARDED_STEPS, len(game.states)):
            return
        action_values = game.payoff_type(self._policy.action_values[step.state]).compute_expectation(step.strategy)
        self.add_shortfall(step, self._policy.values.item(step.state) - action_values.item(step.response))

    def add_shortfall(self, step: Step, shortfall: float) -> None:
        """Account for `step`, whose advantage is −`shortfall`."""
        self._shortfall += shortfall
        if step.next_state is None or not self._game.tracks_budget:
            self._shortfall = max(self._shortfall, 0.0)
            self.is_binding = self._shortfall > self._reward_span * (BASE_ALLOWANCE + ALLOWANCE_GROWTH * sqrt(step.seq))

    def get_commitment(self, game_state: GameState) -> tuple[Floats, int]:
        """Return the maximin strategy in `game_state`, and an adversary's response to it."""
        state = game_state.state
        return self._game.make_feasible(game_state, self._policy.strategies[state]), self._policy.responses.item(state)

    @cached_property
    def _policy(self) -> Policy:
        return solve_optimal_policy(self._game, AdversarialResponse())
