"""The learner for games with follower types, whose θ are known and whose shares are not.

The type is revealed after each step whatever the leader commits to, so exploration has no value. The learner plays the
optimal policy for the mean of the shares' Dirichlet posterior. If the types do not best respond, a maximin floor
bounds the loss. Shapes: K types, T observations.
"""

from dataclasses import asdict, replace
from typing import cast

import numpy as np

from leader.bayesian.dynamics import DynamicsPosterior, HiddenDynamics
from leader.bayesian.floor import MaximinFloor
from leader.learner import (
    MAX_REJECTED_STEP_COUNT,
    MISFIT_MESSAGE_PREFIX,
    AttributeState,
    Belief,
    Commitment,
    State,
    find_type_best_responses,
    from_learner_state,
    get_history_states,
    make_commitment,
)
from leader.planning import (
    IntervalEstimate,
    Plan,
    adapt_policy_to_budget,
    build_adversary,
    build_point_estimate_plan,
    get_start_value,
)
from scenarios.arrays import Bools, Floats
from scenarios.model.game import FollowerTypes, GameState, Scenario, StackelbergGame, compute_type_action_values
from scenarios.model.response_models import ResponseModel, build_myopic_model
from scenarios.model.simulator import History, Step
from scenarios.solvers.dynamic_programming import Policy
from scenarios.solvers.optimal_policy import evaluate_policy, solve_optimal_policy

REPLAN_GROWTH_FACTOR = 1.2
"""The game is solved again whenever the number of observations has grown by this factor."""
SHARE_SAMPLE_COUNT = 64
GIBBS_THINNING_INTERVAL = 32
MAX_CONTRADICTION_RATE = 0.05
"""If more responses than this are not the best response of their type, the model does not fit."""


class TypeShareLearner(AttributeState):
    """Learns the shares of known best-responding types, and with `hidden_dynamics` the transitions and rewards."""

    _state_attributes = (
        "_dynamics",
        "_floor",
        "_counts",
        "_observation_count",
        "_contradiction_count",
        "_rejected_labels",
        "_replan_count",
        "_episode",
    )

    def __init__(
        self, game: StackelbergGame, rng: np.random.Generator, hidden_dynamics: HiddenDynamics | None = None
    ) -> None:
        self._game = game
        self._types = cast(FollowerTypes, game.types)
        self._rng = rng
        self._dynamics = DynamicsPosterior(game, hidden_dynamics)
        self._counts = np.zeros(len(self._types.names))
        self._share_samples: Floats | None = None  # (samples, K), from a history
        self._observation_count = 0
        self._contradiction_count = 0
        self._rejected_labels: list[int] = []
        self._policy: Policy | None = None
        self._floor = MaximinFloor(game)
        self._knows_dynamics = hidden_dynamics is None
        self._maximin_policy: Policy | None = None  # solved only while the model does not fit
        self._replan_count = 0.0  # the observation count at which `_policy` is stale
        self._episode = 0

    @property
    def shares(self) -> Floats:
        """The posterior mean under a uniform prior, shape (K,)."""
        shares: Floats = (self._counts + 1) / (self._counts + 1).sum()
        return shares

    def commit(self, state: int, episode: int) -> Commitment:
        # A coverage policy divides one budget among the periods, so a policy is kept for a whole episode.
        if self._policy is None or (episode != self._episode and self._observation_count >= self._replan_count):
            self._policy = solve_optimal_policy(self._dynamics.game, self._build_model(self.shares))
            self._maximin_policy = None
            if self._misfit_message and self._knows_dynamics:
                self._maximin_policy = solve_optimal_policy(self._game, build_adversary(self._game, self.shares))
            self._replan_count = REPLAN_GROWTH_FACTOR * self._observation_count
        self._episode = episode
        fallback_policy = self._maximin_policy if self._floor.is_binding else None
        game = self._dynamics.game
        game_state = from_learner_state(game, state)
        policy = adapt_policy_to_budget(game, fallback_policy or self._policy, game_state, None, self.shares)
        return make_commitment(game, policy, state)

    def observe(self, step: Step) -> bool:
        follower_type = cast(int, step.follower_type)
        self._counts[follower_type] += 1
        self._observation_count += 1
        if self._dynamics.update_posterior(step):
            self._replan_count = 0.0
        if self._maximin_policy is not None:
            self._floor.add_shortfall(step, self._compute_shortfall(step, self._maximin_policy))
        is_best = find_type_best_responses(self._game, step.state, np.array(step.strategy))
        is_explained = is_best[follower_type, step.response]
        if not is_explained:
            self._reject_steps([step.seq])
        return not is_explained

    def read_history(self, history: History) -> list[int]:
        """Infer the shares from `history`, and return the labels of the rows that no possible type explains."""
        type_count = len(self._counts)
        rows = zip(get_history_states(history).tolist(), history.strategies, history.responses.tolist(), strict=True)
        masks = [find_type_best_responses(self._game, state, x)[:, response] for state, x, response in rows]
        is_possible = np.array(masks, bool).reshape(-1, type_count)
        is_explained = is_possible.any(axis=1)
        if history.follower_types is not None:
            is_known = history.follower_types >= 0
            is_observed = history.follower_types[is_known, None] == np.arange(type_count)
            is_explained[is_known] = is_possible[is_known][is_observed]
            is_possible[is_known] = is_observed
        self._counts, self._share_samples = sample_shares(is_possible[is_possible.any(axis=1)], self._rng)
        self._observation_count = len(history.labels)
        rejected_labels = [history.labels[row] for row in np.flatnonzero(~is_explained)]
        self._reject_steps(rejected_labels)
        return rejected_labels

    def compute_plan(self, start: GameState) -> Plan:
        """Return the optimal policy for the mean shares, with the credible interval of its value."""
        game = self._game
        policy = solve_optimal_policy(game, self._build_model(self.shares), start)
        plan = build_point_estimate_plan(game, policy, start, self.shares)
        if self._misfit_message:
            return replace(plan, warnings=[f"{self._misfit_message} No gain is promised."])
        samples = self._share_samples
        samples = self._rng.dirichlet(self._counts + 1, SHARE_SAMPLE_COUNT) if samples is None else samples
        values = [
            get_start_value(game, evaluate_policy(game, policy.strategies, self._build_model(shares)).values, start)
            for shares in samples
        ]
        return replace(plan, expected_value=IntervalEstimate.from_samples(plan.expected_value.value, values))

    def belief(self) -> Belief:
        """Report the shares, with the direction of the most common type's θ as `theta`."""
        shares = self.shares
        thetas = self._types.thetas / (np.linalg.norm(self._types.thetas, axis=1, keepdims=True) + 1e-300)
        theta = thetas[shares.argmax()].tolist()
        largest = np.argsort(-shares, kind="stable")[:5]
        listed_shares = ", ".join(f"{self._types.names[k]} {shares[k]:.0%}" for k in largest)
        common_type = self._types.names[largest[0]]
        behavior = f"is one of {len(shares)} known types, in shares of about: {listed_shares}"
        return Belief(
            theta=theta,
            low=theta,
            high=theta,
            spread_degrees=0.0,
            disbelieved=list(self._rejected_labels),
            models={"crowd": {"probability": 1.0, "shares": shares.tolist(), "thetas": thetas.tolist()}},
            conclusion=self._misfit_message or f"The follower {behavior}. Theta is that of {common_type}.",
            fits=not self._misfit_message,
            behaviours={"crowd": behavior},
        )

    def get_state(self) -> State:
        policies = [policy and asdict(policy) for policy in (self._policy, self._maximin_policy)]
        return super().get_state() | {"policies": policies}

    def set_state(self, state: State) -> None:
        super().set_state(state)
        self._policy, self._maximin_policy = (fields and Policy(**fields) for fields in state["policies"])

    @property
    def _misfit_message(self) -> str | None:
        if self._contradiction_count <= max(MAX_CONTRADICTION_RATE * self._observation_count, 2):
            return None
        return (
            f"{MISFIT_MESSAGE_PREFIX}: {self._contradiction_count:,} of {self._observation_count:,} responses "
            "are not the best response of their type."
        )

    def _compute_shortfall(self, step: Step, maximin_policy: Policy) -> float:
        """Return what `maximin_policy` guarantees against the step's type, minus the step's action value."""
        game = self._game
        action_values = compute_type_action_values(game, step.state, maximin_policy.action_values[step.state])
        table = game.payoff_type(action_values[cast(int, step.follower_type)])
        guaranteed_values = table.compute_expectation(maximin_policy.strategies[step.state])
        guaranteed_value = guaranteed_values[game.available_responses[step.state]].min()
        return float(guaranteed_value - table.compute_expectation(step.strategy)[step.response])

    def _build_model(self, shares: Floats) -> ResponseModel:
        return build_myopic_model(Scenario(self._game, shares=shares))

    def _reject_steps(self, labels: list[int]) -> None:
        self._contradiction_count += len(labels)
        self._rejected_labels = (self._rejected_labels + labels)[-MAX_REJECTED_STEP_COUNT:]


def sample_shares(is_possible: Bools, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Run a Gibbs sampler that alternates between the shares and the unobserved type of each row.

    Args:
        is_possible: The types that may have produced each row, shape (T, K).
        rng: The source of randomness.

    Returns:
        The posterior mean count of each type, shape (K,), and samples of the shares, shape (samples, K).
    """
    patterns, row_counts = np.unique(is_possible, axis=0, return_counts=True)
    shares = np.ones(is_possible.shape[1])
    chain = []
    for _ in range((SHARE_SAMPLE_COUNT + 1) * GIBBS_THINNING_INTERVAL):
        weights = patterns * shares
        counts = rng.multinomial(row_counts, weights / weights.sum(axis=1, keepdims=True)).sum(axis=0)
        shares = rng.dirichlet(counts + 1)
        chain.append((counts, shares))
    count_chain, share_chain = np.array(chain[GIBBS_THINNING_INTERVAL:]).swapaxes(0, 1)
    return count_chain.mean(axis=0), share_chain[::GIBBS_THINNING_INTERVAL]
