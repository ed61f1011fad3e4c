"""The optimistic learner of Lauffer et al. (Fig. 2 and Algorithm 1), and its anytime variant (Algorithm 2)."""

from dataclasses import replace
from functools import cached_property
from math import ceil, inf
from typing import Any, ClassVar

import numpy as np

from leader.learner import AttributeState, Belief, Commitment, State, make_commitment
from leader.optimistic.branch_and_cut import BranchAndCutSolver
from leader.optimistic.features import EpsilonSetting, FeatureSpace, compute_epsilon, get_feature_space, normalize_rows
from leader.optimistic.planner import OptimisticPlanner, OptimisticPolicy, compute_value_upper_bounds
from leader.optimistic.program import MIN_MARGIN, OPTIMALITY_GAP_TOLERANCE, make_solver
from leader.optimistic.version_space import VersionSpace, compute_ray_half_spaces
from leader.planning import Plan, build_point_estimate_plan
from scenarios.arrays import Floats
from scenarios.errors import InputError, warn_input
from scenarios.model.game import GameState, compute_start_value
from scenarios.model.payoffs import PayoffTable
from scenarios.model.simulator import History, Step
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy
from scenarios.solvers.multiple_lps import solve_strong_stackelberg

MAX_FEATURE_SCALE_RATIO = 100
"""A fixed margin masks a feature whose range is smaller than another's by this factor."""

PRICE_MARGIN_RATIO = 16
"""The price of ε is the value that a plan gains from a margin this many times smaller."""
PRICE_MAX_STATE_WORK = 64
PRICE_BUDGET_SHARE = 0.25
"""Limits on the plans that price the margin. A suboptimal plan only underestimates the price."""
MIN_ACCUMULATED_PRICE = 0.5
MIN_PROJECTED_PRICE = 2.0
"""The margin is halved when its price so far, and over the remaining episodes, exceed these numbers of mistakes."""
MIN_TUNING_STEP_COUNT = 8
"""Where states recur, an episode can be one step. The margin is then tuned on periods of at least this many steps."""
MIN_EXPLORATION_MARGIN = 1e-4
"""A mistake at a smaller margin removes too little of Θ, so a smaller margin is used only until the next mistake."""

BEST_CASE_WARNING = (
    "The best case assumes the most favourable theta that is consistent with the history. "
    "--learner posterior gives an expected value with a credible interval."
)
SINGLE_COMMITMENT_WARNING = (
    "The history has only one commitment, so it cannot identify how the follower reacts to a change. "
    "No gain is promised."
)


class OptimisticLearner(AttributeState):
    """The paper's learner: each episode, the best ε-conservative policy under the most favorable θ in Θ.

    With `epsilon=None` the features are whitened and the margin tunes itself (docs/methods.md, "The default margin").
    """

    _state_attributes: ClassVar[tuple[str, ...]] = (
        "version_space",
        "epsilon",
        "_checked_epsilon",
        "_accumulated_price",
        "_episode",
        "_visited_states",
        "_had_mistake",
        "_warnings",
    )

    def __init__(
        self,
        game: Game,
        episodes: int | None,
        epsilon: EpsilonSetting = None,
        solver: str = "auto",
        plan_budget: float | None = None,
    ) -> None:
        if episodes is None and not isinstance(epsilon, float):
            raise InputError("optimistic computes its margin from the episode count; give --epsilon, or use anytime")
        self._feature_space = get_feature_space(game, whiten=epsilon is None)
        self.version_space = VersionSpace(self._feature_space)
        self.epsilon = compute_epsilon(self._feature_space, episodes or 1, epsilon)
        self._solver_name = solver
        self._time_limit = plan_budget or inf
        self._epsilon_setting = epsilon
        self._episode_count = episodes or 1
        self._episode = 0
        self._period_length = 1 if game.is_layered else ceil(MIN_TUNING_STEP_COUNT / game.horizon)  # in episodes
        self._visited_states: list[int] = []  # in this period
        self._had_mistake = False
        self._checked_epsilon: float | None = None  # the latest ε checked for near duplicates since a mistake
        self._accumulated_price = 0.0
        self._commitments: dict[int, Commitment] = {}
        self._warnings = [BEST_CASE_WARNING]

    @cached_property
    def _planner(self) -> OptimisticPlanner:
        if self._epsilon_setting is not None:
            _warn_about_feature_scales(self._feature_space)
        time_fraction = 1 - PRICE_BUDGET_SHARE if self._epsilon_setting is None else 1.0
        return OptimisticPlanner(self._feature_space, make_solver(self._solver_name), time_fraction * self._time_limit)

    def prepare_learner(self) -> None:
        """Construct the planner and its solver, which a replay never needs."""
        _ = self._planner

    @cached_property
    def _price_planner(self) -> OptimisticPlanner:
        solver = BranchAndCutSolver(PRICE_MAX_STATE_WORK)
        return OptimisticPlanner(self._feature_space, solver, PRICE_BUDGET_SHARE * self._time_limit)

    def compute_policy(self) -> OptimisticPolicy:
        """Return the optimistic policy for the current Θ and ε."""
        plan = self._run_planner(self._planner, self.epsilon)
        if plan.has_changed:
            vars(self).pop("_policy_scales", None)
        return plan

    def _run_planner(self, planner: OptimisticPlanner, epsilon: float) -> OptimisticPolicy:
        space = self.version_space
        return planner.compute_policy(space.normals, space.center, epsilon, space.revision, space.rebuild_revision)

    def _count_remaining_episodes(self, episode: int) -> int:
        return self._episode_count - episode + 1

    def _tune_margin(self, states: list[int], remaining_episode_count: int) -> None:
        """Reduce ε and plan again, if the value that ε forgoes outweighs the cost of a mistake in one of `states`."""
        if self._epsilon_setting is not None:
            return
        policy = self.current_policy.policy
        game = self._feature_space.game
        mistake_costs, tolerance = self._policy_scales
        mistake_cost = max(map(mistake_costs.item, states))

        def compute_period_value(policy: Policy) -> float:
            if game.is_layered:
                return float(game.start_probabilities.dot(policy.values))
            return float(policy.values[states].mean()) * self._period_length * game.horizon / game.effective_horizon

        value = compute_period_value(policy)
        relaxed_margin = max(self.epsilon / PRICE_MARGIN_RATIO, MIN_MARGIN)
        price = compute_period_value(self._run_planner(self._price_planner, relaxed_margin).policy) - value
        self._accumulated_price += price
        if (
            price > tolerance
            and self._accumulated_price > MIN_ACCUMULATED_PRICE * mistake_cost
            and price * remaining_episode_count / self._period_length > MIN_PROJECTED_PRICE * mistake_cost
            and self.epsilon >= 2 * MIN_EXPLORATION_MARGIN
        ):
            self._halve_margin()
        elif self.current_policy.is_exact and self.epsilon != self._checked_epsilon:
            # Near duplicates can put a response beyond even the relaxed margin. The plan then falls short of the
            # best one for the center of Θ, although it is optimistic.
            min_shortfall = max(MIN_ACCUMULATED_PRICE * mistake_cost, 2 * price, tolerance)
            center = self.version_space.center
            theta = self._feature_space.to_user_thetas(center)
            # The optimum with no margin is a cheap upper bound, which usually makes that plan unnecessary.
            upper_policy = solve_strong_stackelberg(game, PayoffTable(game.features).compute_utilities(theta))
            if compute_period_value(upper_policy) - value > min_shortfall:
                center_plan = self._price_planner.compute_policy(compute_ray_half_spaces(center), center, MIN_MARGIN)
                shortfall = compute_period_value(center_plan.policy) - value
                while (
                    shortfall > min_shortfall
                    and compute_period_value(self.current_policy.policy) < value + shortfall / 2
                    and self.epsilon >= 2 * MIN_MARGIN
                ):
                    self._halve_margin()
            self._checked_epsilon = self.epsilon

    @cached_property
    def _policy_scales(self) -> tuple[Floats, float]:
        """The current policy's loss from the worst response in each state, shape (S,), and its value tolerance."""
        policy = self.current_policy.policy
        response_values = np.einsum("sa,sab->sb", policy.strategies, policy.action_values)
        is_available = self._feature_space.game.available_responses
        worst_values = response_values.min(axis=1, where=is_available, initial=inf)
        return policy.values - worst_values, OPTIMALITY_GAP_TOLERANCE * float(np.ptp(policy.action_values[0]))

    def _halve_margin(self) -> None:
        self.epsilon /= 2
        self._accumulated_price = 0.0
        self.current_policy = self.compute_policy()

    def commit(self, state: int, episode: int) -> Commitment:
        if episode != self._episode:
            if self._had_mistake and self._epsilon_setting is None:
                self.epsilon = max(self.epsilon, MIN_EXPLORATION_MARGIN)
                self._checked_epsilon = None
            self._episode = episode
            self.current_policy = self.compute_policy()
            if (episode - 1) % self._period_length == 0:
                if self._visited_states and not self._had_mistake:
                    self._tune_margin(self._visited_states, self._count_remaining_episodes(episode))
                self._visited_states = []
                self._had_mistake = False
            if self.current_policy.has_changed:
                self._commitments.clear()
        if state not in self._commitments:
            self._commitments[state] = self._create_commitment(state)
        return self._commitments[state]

    def _create_commitment(self, state: int) -> Commitment:
        plan = self.current_policy
        margin = plan.margins.item(state)
        commitment = make_commitment(self._feature_space.game, plan.policy, state)
        epsilon = None if margin == self.epsilon else self.epsilon
        return commitment._replace(margin=margin, gap=plan.gaps.item(state), epsilon=epsilon)

    def observe(self, step: Step) -> bool:
        if commitment := self._commitments.get(step.state):
            self._visited_states.append(step.state)
            self._had_mistake |= step.response != commitment.expected
        return self.update(step)

    def update(self, step: Step) -> bool:
        """Intersect Θ with the half-spaces that `step` implies, and return whether it is a contradiction."""
        return self.version_space.update(step.seq, step.strategy, step.prefer, step.response, step.state)

    def get_state(self) -> State:
        # Planners are constructed on first use, and saving the state must not start a solver.
        planners = {name: item.get_state() for name, item in vars(self).items() if isinstance(item, OptimisticPlanner)}
        return super().get_state() | {"planners": planners, "committed_states": list(self._commitments)}

    def set_state(self, state: State) -> None:
        super().set_state(state)
        for name, planner_state in state["planners"].items():
            getattr(self, name).set_state(planner_state)
        if state["planners"] and self._planner.policy:
            self.current_policy = self._planner.policy
        self._commitments = {index: self._create_commitment(index) for index in state["committed_states"]}

    def belief(self) -> Belief:
        return self.version_space.belief()

    def get_plot_data(self) -> dict[str, Floats]:
        return {"normals": normalize_rows(self.version_space.normals @ self._feature_space.basis)}

    def get_planning_diagnostics(self) -> dict[str, Any] | None:
        plan = self.current_policy
        may_be_inexact = self._time_limit < inf or not plan.is_exact
        return {"exact": plan.is_exact, "gap": float(plan.gaps.max())} if plan.has_changed and may_be_inexact else None

    def read_history(self, history: History) -> list[int]:
        is_accepted = self.version_space.read_history(
            history.strategies, history.responses, history.tie_break_losers, history.states
        )
        rejected_labels = [label for label, kept in zip(history.labels, is_accepted, strict=True) if not kept]
        if self.version_space.misfit_reason:
            self._warnings.append(
                f"{len(rejected_labels):,} of the {len(is_accepted):,} rows were rejected, so no exact best response "
                "fits this history. No gain is promised."
            )
        if history.labels and not history.has_varied_commitments:
            self._warnings.append(SINGLE_COMMITMENT_WARNING)
        return rejected_labels

    def compute_plan(self, start: GameState) -> Plan:
        """Return the optimistic policy, with a best case that bounds the game's value under every θ in Θ.

        With a fixed margin the policy keeps its own values, and only the upper end of the range is that bound.
        """
        space = self.version_space
        game = self._feature_space.game
        self.current_policy = self.compute_policy()
        previous_epsilon = inf
        while self.epsilon < previous_epsilon:
            previous_epsilon = self.epsilon
            self._tune_margin(list(range(len(game.states))), self._count_remaining_episodes(1))
        plan = self.current_policy
        bounds = compute_value_upper_bounds(self._feature_space, space.normals, space.center, self._time_limit)
        policy = replace(plan.policy, values=bounds) if self._epsilon_setting is None else plan.policy
        thetas = self._feature_space.to_user_thetas(plan.thetas)
        state_diagnostics = {"margin": plan.margins.tolist(), "theta": thetas.tolist(), "gap": plan.gaps.tolist()}
        diagnostics = {"epsilon": self.epsilon, "exact": plan.is_exact, "best_case": True}
        result = build_point_estimate_plan(
            game,
            policy,
            start,
            warnings=list(self._warnings),
            diagnostics=diagnostics,
            state_diagnostics=state_diagnostics,
        )
        return replace(
            result,
            expected_value=result.expected_value._replace(
                high=max(result.expected_value.high, compute_start_value(game, bounds))
            ),
        )


class AnytimeLearner(OptimisticLearner):
    """The doubling trick: segments of `first`, 2·`first`, 4·`first`… episodes, each with its own ε.

    Θ is reset at the start of each segment if `carry` is false.
    """

    _state_attributes = (*OptimisticLearner._state_attributes, "_segment_length", "_last_episode")

    def __init__(
        self,
        game: Game,
        epsilon: EpsilonSetting = None,
        solver: str = "auto",
        plan_budget: float | None = None,
        first: int = 4,
        carry: bool = True,
    ) -> None:
        if first < 1:
            raise InputError(f"first must be at least 1, not {first}")
        super().__init__(game, first, epsilon, solver, plan_budget)
        self._keeps_version_space = carry
        self._segment_length = first
        self._last_episode = first

    def commit(self, state: int, episode: int) -> Commitment:
        self._advance_segment(episode)
        return super().commit(state, episode)

    def observe(self, step: Step) -> bool:
        self._advance_segment(step.episode)  # Replay observes without committing.
        return super().observe(step)

    def _count_remaining_episodes(self, episode: int) -> int:
        """The horizon is unknown, so assume that the run lasts as long again as its segments so far."""
        return self._last_episode

    def _advance_segment(self, episode: int) -> None:
        while episode > self._last_episode:
            self._segment_length *= 2
            self._last_episode += self._segment_length
            self.epsilon = min(
                self.epsilon,
                compute_epsilon(self._feature_space, self._segment_length, self._epsilon_setting),
            )
            if not self._keeps_version_space:
                self.version_space = VersionSpace(self._feature_space, self.version_space.revision + 1)


def _warn_about_feature_scales(space: FeatureSpace) -> None:
    game = space.game
    # Only differences between responses matter.
    feature_ranges = np.ptp(space.tables.stacked_features, axis=1).max(axis=0)
    largest = feature_ranges.argmax()
    smallest = np.where(feature_ranges > 0, feature_ranges, inf).argmin()
    if feature_ranges[largest] > MAX_FEATURE_SCALE_RATIO * feature_ranges[smallest]:
        warn_input(
            f"the feature {game.feature_names[largest]!r} has "
            f"{feature_ranges[largest] / feature_ranges[smallest]:.3g} times the range "
            f"of {game.feature_names[smallest]!r}, and a fixed margin depends on their units; rescale the "
            "features, or omit --epsilon"
        )
