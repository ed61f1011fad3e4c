"""Policies, and the dynamic-programming driver that every planner and evaluator shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.model.game import StackelbergGame, compute_start_value
from scenarios.model.tabular import Game

MAX_STALLED_ITERATIONS = 5
"""Policy iteration stops after this many sweeps in which the sum of the values reaches no new extreme."""
RESIDUAL_TOLERANCE = 1e-13
"""A Bellman residual is rounding error if it is at most this fraction of the values."""
MAX_DENSE_STATES = 400
MAX_KRYLOV_ITERATIONS = 200
"""A Krylov method evaluates a larger policy if its states mix fast, and else a sparse factorization has little fill."""


@dataclass(eq=False)
class Policy:
    """Each state's strategy, most probable response and value, in the units of the rewards."""

    values: Floats  # (S,)
    strategies: Floats  # (S, n)
    responses: Ints  # (S,)
    action_values: Floats  # (S, rows, m): the reward plus the expected value of the next state
    gap: float = 0.0  # an upper bound on the optimal value minus this policy's value
    response_probabilities: Floats | None = None  # (S, m), or None if each of `responses` is certain

    @classmethod
    def from_game(cls, game: StackelbergGame) -> Self:
        """Create an all-zero policy with the shapes of `game`."""
        state_count = len(game.states)
        n = game.shape[0]
        return cls(
            np.zeros(state_count),
            np.zeros((state_count, n)),
            np.zeros(state_count, np.int64),
            np.zeros(game.rewards.shape),
        )

    @classmethod
    def from_strategies(cls, game: StackelbergGame, strategies: Floats) -> Self:
        """Create a policy with zero values from `strategies`, of shape (S, n), or (n,) for every state."""
        policy = cls.from_game(game)
        policy.strategies[:] = strategies
        return policy

    def get_response_probabilities(self) -> Floats:
        """Return the distribution of each state's response, shape (S, m)."""
        if self.response_probabilities is None:
            return np.equal.outer(self.responses, range(self.action_values.shape[2])).astype(float)
        return self.response_probabilities

    def update_action_values(self, game: StackelbergGame, states: range) -> Floats:
        """Recompute the action values of `states` from `values`, and return a view of them."""
        action_values = self.action_values[states.start : states.stop]
        game.compute_action_values(self.values, states, action_values)
        return action_values


type StateUpdate = Callable[[Policy, range, Floats], None]


def run_dynamic_programming(
    game: StackelbergGame,
    update_states: StateUpdate,
    policy: Policy | None = None,
    states: range | None = None,
    evaluate_states: StateUpdate | None = None,
    max_iteration_count: int = 1_000,
) -> Policy:
    """Solve Bellman's equation, with `update_states` as the operator within a state.

    The driver alone decides in which order, and how often, states are updated: once each by backward induction in a
    layered game, and otherwise by policy iteration.

    Args:
        game: The game, which supplies the backup.
        update_states: Takes the policy, a block of states, and their current action values, shape
            (len(block), rows, m). It writes the block's `values`, `strategies`, and `responses` or
            `response_probabilities`. If it is inexact, it adds the block's maximum shortfall to `gap`.
        policy: Is updated in place. By default it starts at zero.
        states: The layers to update, all by default. The others keep their values.
        evaluate_states: Like `update_states`, but keeps the strategies. Policy iteration needs it to converge against
            a follower who minimizes the leader's value (Hoffman and Karp, 1966).
        max_iteration_count: The maximum number of rounds of policy improvement and evaluation.

    Returns:
        The policy.
    """
    policy = policy or Policy.from_game(game)
    if not game.is_layered:
        assert isinstance(game, Game)
        _run_policy_iteration(game, update_states, policy, evaluate_states, max_iteration_count)
        return policy
    for layer in reversed(game.layers):
        if states is None or layer.start in states:
            update_states(policy, layer, policy.update_action_values(game, layer))
    return policy


def compute_policy_values(game: Game, strategies: Floats, response_probabilities: Floats, rewards: Floats) -> Floats:
    """Solve (I − discount·P)·values = rewards, where P is the transition matrix of a stationary policy.

    Args:
        game: The game, which supplies the transitions and the discount.
        strategies: The leader's strategies, shape (S, n).
        response_probabilities: The follower's response distributions, shape (S, m).
        rewards: The expected reward of a step in each state, shape (S,).

    Returns:
        The values, shape (S,), in the units of `rewards`.
    """
    from scipy import sparse
    from scipy.sparse.linalg import bicgstab, spsolve

    state_count = len(game.states)
    row_offsets, next_states, probabilities = game.transitions
    pair_probabilities = (strategies[:, :, None] * response_probabilities[:, None]).ravel()
    weights = game.discount * probabilities * np.repeat(pair_probabilities, np.diff(row_offsets))
    matrix = sparse.csr_array((weights, next_states, game.state_offsets), (state_count, state_count), copy=True)
    if state_count <= MAX_DENSE_STATES:
        return np.linalg.solve(np.eye(state_count) - matrix.toarray(), rewards).astype(float)
    matrix.eliminate_zeros()
    system = sparse.eye_array(state_count, format="csr") - matrix
    scale = np.abs(rewards).max() or 1.0
    with np.errstate(all="ignore"):
        values, status = bicgstab(system, rewards / scale, rtol=1e-12, maxiter=MAX_KRYLOV_ITERATIONS)
    return np.asarray(scale * values if status == 0 else spsolve(system, rewards), float)


def compute_step_reward(game: StackelbergGame, policy: Policy) -> float:
    """Return the start value of `policy`, divided by its expected discounted number of steps."""
    step_count = game.effective_horizon
    if isinstance(game, Game) and game.is_terminal[: game.layers[-1].start if game.is_layered else None].any():
        ones = np.ones(len(game.states))
        step_counts = compute_policy_values(game, policy.strategies, policy.get_response_probabilities(), ones)
        step_count = compute_start_value(game, step_counts)
    return compute_start_value(game, policy.values) / step_count


def _run_policy_iteration(
    game: Game,
    update_states: StateUpdate,
    policy: Policy,
    evaluate_states: StateUpdate | None,
    max_iteration_count: int,
) -> None:
    """Run policy iteration (Howard, 1960) as Newton's method on the Bellman residual r = T·V − V.

    The optimal values are at most V + max(r, 0)·h and the greedy policy's at least V + min(r, 0)·h, where h is the
    effective horizon. The difference of these bounds is the policy's `gap`.
    """
    states = game.layers[0]
    min_total = np.inf
    max_total = -np.inf
    stalled_count = 0
    for _ in range(max_iteration_count):
        previous_values = policy.values.copy()
        policy.gap = 0.0
        update_states(policy, states, policy.update_action_values(game, states))
        residuals = policy.values - previous_values
        magnitudes = np.abs(policy.values)
        residuals[np.abs(residuals) <= RESIDUAL_TOLERANCE * (magnitudes + np.median(magnitudes))] = 0.0
        if not residuals.any() or stalled_count == MAX_STALLED_ITERATIONS:
            break
        if evaluate_states is None:
            probabilities = policy.get_response_probabilities()
            corrections = compute_policy_values(game, policy.strategies, probabilities, policy.values - previous_values)
            policy.values[:] = previous_values + corrections
        else:
            _run_policy_iteration(game, evaluate_states, policy, None, max_iteration_count)
        # Values rise when the leader improves, and fall when a minimizing follower does.
        total = float(policy.values.sum())
        stalled_count += min_total <= total <= max_total
        min_total = min(min_total, total)
        max_total = max(max_total, total)
    gap = (policy.gap + float(np.ptp(np.append(residuals, 0.0)))) * game.effective_horizon
    if evaluate_states is not None and residuals.any():
        _run_policy_iteration(game, evaluate_states, policy, None, max_iteration_count)
    policy.gap = gap
