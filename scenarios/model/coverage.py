"""Coverage games: security games in compact form (Kiekintveld et al., 2009), with several periods and a budget.

Shapes: m sites, p features.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from scenarios.errors import truncate_repr
from scenarios.model.game import FollowerTypes, GameState
from scenarios.model.payoffs import CoveragePayoffTable, DrawnAction, Strategy
from scenarios.model.sampling import sample_covered_sites

FEASIBILITY_TOLERANCE = 1e-9
"""The relative amount by which a commitment may exceed the team count or the budget."""


@dataclass(frozen=True, eq=False, repr=False)
class CoverageGame:
    """A `StackelbergGame` whose strategy is a coverage vector: each site's marginal probability of a patrol."""

    name: str
    sites: tuple[str, ...]
    teams: int
    feature_names: tuple[str, ...]
    states: tuple[str, ...]  # the periods
    features: Floats  # (2, m, p): of an attack on a site that is uncovered, and on one that is covered
    rewards: Floats  # (periods, 2, m): the leader's reward, with the same rows; with types, their unweighted mean
    signs: Ints  # (p,): 1 or −1 for a weight whose sign is known, and otherwise 0
    costs: Floats  # (m,): of covering a site in full for a period
    budget: float  # for an episode; infinite if there is none
    positions: Floats | None  # (m, 2): east and north
    degrees: bool  # whether the positions are longitude and latitude
    types: FollowerTypes | None = None

    # Metadata for reading logs and describing plans. It does not affect play, so journal comparisons ignore it.
    crs: str | None = field(default=None, compare=False)  # of the coordinates in the user's spreadsheets
    outlines: tuple[str | None, ...] | None = field(default=None, compare=False)  # as WKT
    cell_size: float | None = field(default=None, compare=False)  # in meters, if the sites are grid cells
    keys: dict[str, tuple[str, ...]] | None = field(default=None, compare=False)  # other names of the sites, by column
    harms: dict[str, float] | None = field(default=None, compare=False)  # each attribute's weight in the rewards
    catch: float | None = field(default=None, compare=False)  # the reward for a capture

    payoff_type: ClassVar = CoveragePayoffTable
    drawn_action_key: ClassVar = "patrol"
    tracks_budget: ClassVar = True
    discount: ClassVar = 1.0
    is_layered: ClassVar = True
    is_continuing: ClassVar = False
    has_state_features: ClassVar = False
    has_state_responses: ClassVar = False

    @property
    def leader_actions(self) -> tuple[str, ...]:
        """The names of a commitment's entries."""
        return self.sites

    @property
    def follower_actions(self) -> tuple[str, ...]:
        return self.sites

    @property
    def shape(self) -> tuple[int, int, int]:
        """The dimensions (m, m, p), since a strategy has one entry per site."""
        _, m, p = self.features.shape
        return m, m, p

    @property
    def horizon(self) -> int:
        return len(self.states)

    @property
    def effective_horizon(self) -> float:
        return self.horizon

    @cached_property
    def is_terminal(self) -> Bools:
        is_last: Bools = np.arange(self.horizon) == self.horizon - 1
        return is_last

    @cached_property
    def start_probabilities(self) -> Floats:
        return np.eye(1, self.horizon).ravel()

    @property
    def available_responses(self) -> Bools:
        return self.available

    @cached_property
    def layers(self) -> tuple[range, ...]:
        return tuple(range(period, period + 1) for period in range(self.horizon))

    @cached_property
    def state_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.states)}

    @property
    def initial_state(self) -> GameState:
        return GameState(0, self.budget)

    @property
    def available(self) -> Bools:
        """An all-true mask, shape (periods, m): every site can be covered in every period."""
        return np.broadcast_to(True, (self.horizon, len(self.sites)))

    @property
    def reward_range(self) -> tuple[float, float]:
        rewards = self.rewards if self.types is None else self.types.rewards
        return float(rewards.min()), float(rewards.max())

    @property
    def size_counts(self) -> dict[str, int]:
        return {"site": len(self.sites), "team": self.teams, "period": self.horizon}

    def get_features(self, state: int) -> Floats:
        return self.features

    def get_public_fields(self) -> dict[str, Any]:
        uncovered, covered = self.features.tolist()
        return {
            "teams": self.teams,
            "uncovered": uncovered,
            "covered": covered,
            "positions": None if self.positions is None else self.positions.tolist(),
            "degrees": self.degrees,
        }

    def compute_action_values(self, values: Floats, states: range, out: Floats) -> None:
        """Add the next period's value, which is independent of the response, to the rewards of `states`."""
        next_values = np.append(values, 0.0)[states.start + 1 : states.stop + 1]
        np.add(self.rewards[states.start : states.stop], next_values[:, None, None], out=out)

    def iter_planning_states(self, start: GameState, strategies: Floats) -> Iterator[GameState]:
        """Yield the periods from `start`, deducting the cost of each row of `strategies` that the caller fills in."""
        game_state = start
        while game_state.state < self.horizon:
            yield game_state
            game_state = self.sample_next_state(game_state, strategies[game_state.state], (), 0, 0.0)

    def prorate_budget(self, game_state: GameState) -> GameState:
        """Return `game_state` with its budget divided by the number of remaining periods."""
        return GameState(game_state.state, game_state.remaining_budget / (self.horizon - game_state.state))

    def get_validation_error(self, game_state: GameState, strategy: Sequence[float]) -> str | None:
        coverage = np.array(strategy)
        if len(coverage) != len(self.sites) or not ((coverage >= 0) & (coverage <= 1 + FEASIBILITY_TOLERANCE)).all():
            return f"coverage {truncate_repr(strategy)} is not {len(self.sites)} numbers from 0 to 1"
        if coverage.sum() > self.teams * (1 + FEASIBILITY_TOLERANCE):
            return f"the coverage sums to {coverage.sum():.10g}, which is more than the {self.teams} teams"
        if (cost := self.costs @ coverage) > game_state.remaining_budget + FEASIBILITY_TOLERANCE * self.budget:
            return f"the coverage costs {cost:.10g}, but the remaining budget is {game_state.remaining_budget:.10g}"
        return None

    def make_feasible(self, game_state: GameState, weights: Floats) -> Floats:
        """Clip `weights` (m,) to [0, 1] and scale them down to satisfy the team and budget constraints."""
        coverage = np.clip(weights, 0.0, 1.0)
        if (total := coverage.sum()) > self.teams:
            coverage *= self.teams / total
        if (cost := self.costs @ coverage) > game_state.remaining_budget:
            coverage[self.costs > 0] *= game_state.remaining_budget / cost
        return coverage

    def normalize_weights(self, game_state: GameState, weights: Floats) -> Floats:
        return self.make_feasible(self.prorate_budget(game_state), weights * (self.teams / weights.sum()))

    def sample_action(self, strategy: Strategy, uniform: float) -> DrawnAction:
        return sample_covered_sites(strategy, min(self.teams, len(self.sites)), uniform)

    def sample_next_state(
        self, game_state: GameState, strategy: Strategy, drawn_action: DrawnAction, response: int, uniform: float
    ) -> GameState:
        """Advance one period and deduct the expected cost of `strategy`, regardless of `drawn_action`."""
        return GameState(game_state.state + 1, max(game_state.remaining_budget - float(self.costs @ strategy), 0.0))

    def __repr__(self) -> str:
        m, _, p = self.shape
        return f"<CoverageGame {self.name!r}: {m} sites, {self.teams} teams, {self.horizon} periods, {p=}>"
