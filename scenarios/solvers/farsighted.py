"""The feedback Stackelberg equilibrium against a follower who maximizes its own discounted utility.

Each state's commitment is the strong Stackelberg equilibrium of both players' action values. In a layered game,
backward induction is exact. Otherwise the equilibrium is a fixed point, which need not exist (Bucarey, Della Vecchia,
Jean-Marie and Ordóñez, 2022).
"""

from dataclasses import replace

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.model.game import GameState, StackelbergGame, compute_start_value
from scenarios.model.payoffs import ARITHMETIC_RELATIVE_ERROR
from scenarios.model.tabular import Game
from scenarios.solvers.dynamic_programming import Policy, run_dynamic_programming

TIE_TOLERANCE = 1e-9
FIXED_POINT_TOLERANCE = 1e-12
"""Fractions of the largest magnitude of a player's values."""

SWEEPS_PER_EFFECTIVE_HORIZON = 50
"""Value iteration runs for this multiple of 1 / (1 − discount), which suffices if it contracts."""
ACCELERATED_SWEEP_COUNT = 50
MAX_SWEEP_COUNT = 5000
MAX_LOCAL_SEARCH_STEPS = 1000
WORK_BUDGET = 1e8
"""The number of action values that value iteration may compute. The local search gets a tenth."""


def build_follower_game(game: StackelbergGame, theta: Floats, discount: float | None = None) -> StackelbergGame:
    """Return `game` with the follower's utilities under `theta` (p,) as its rewards, and with its `discount`."""
    follower_game = replace(game, rewards=np.broadcast_to(game.features @ theta, game.rewards.shape).copy())
    # In a coverage game no response affects a later period, so the discount is irrelevant.
    return (
        replace(follower_game, discount=discount) if discount is not None and isinstance(game, Game) else follower_game
    )


def do_responses_affect_transitions(game: StackelbergGame) -> bool:
    """Return whether two available responses differ in their transitions. If not, a farsighted follower is myopic."""
    if not isinstance(game, Game):
        return False
    from scipy.sparse import csr_array  # Deferred, because it is slow to import.

    row_offsets, next_states, probabilities = game.transitions
    matrix = csr_array((probabilities, next_states, row_offsets), (game.rewards.size, len(game.states)))
    states, actions, responses = np.nonzero(game.available[:, :, None] & game.available_responses[:, None])
    base_rows = np.ravel_multi_index((states, actions, 0), game.rewards.shape)
    first_responses = game.available_responses.argmax(axis=1)[states]
    return bool((matrix[base_rows + responses] != matrix[base_rows + first_responses]).nnz)


def optimize_responses(game: StackelbergGame, strategies: Floats, is_allowed: Bools) -> Policy:
    """Maximize the rewards of `game` over the responses in `is_allowed` (S, m), against fixed `strategies` (S, n)."""

    def update_states(policy: Policy, states: range, _: Floats) -> None:
        block = slice(states.start, states.stop)
        response_values = _compute_response_values(game, policy, is_allowed, block)
        policy.values[block] = response_values.max(axis=1)
        policy.responses[block] = response_values.argmax(axis=1)

    return run_dynamic_programming(game, update_states, Policy.from_strategies(game, strategies))


def evaluate_responses(game: StackelbergGame, policy: Policy) -> Floats:
    """Return the values (S,) of the strategies and responses of `policy` under the rewards of `game`."""
    return optimize_responses(game, policy.strategies, policy.responses[:, None] == np.arange(game.shape[1])).values


def find_farsighted_responses(follower_game: StackelbergGame, strategies: Floats) -> tuple[Bools, Floats]:
    """Return the mask (S, m) of the follower's optimal responses to `strategies` (S, n), and its values (S,)."""
    policy = optimize_responses(follower_game, strategies, follower_game.available_responses)
    response_values = _compute_response_values(follower_game, policy, follower_game.available_responses, slice(None))
    probabilities = follower_game.payoff_type.compute_row_probabilities(strategies)
    # An outlying penalty that the strategy avoids must not widen the ties.
    magnitudes = (probabilities * np.abs(policy.action_values)).sum(axis=1)
    best_magnitudes = np.take_along_axis(magnitudes, policy.responses[:, None], axis=1)
    gaps = response_values.max(axis=1, keepdims=True) - response_values
    return gaps <= TIE_TOLERANCE * (magnitudes + best_magnitudes), policy.values


def solve_feedback_equilibrium(game: Game, follower_game: StackelbergGame) -> tuple[Policy, bool]:
    """Compute the leader's policy against a farsighted follower.

    Args:
        game: The game.
        follower_game: The result of `build_follower_game`.

    Returns:
        The policy, and whether it is an equilibrium. If not, it is the stationary policy with the best value at the
        start that was found, and its values are those against the follower's optimal reply.
    """
    policy = Policy.from_game(game)
    follower_policy = Policy.from_game(game)
    effective_horizon = max(game.effective_horizon, follower_game.effective_horizon)
    newton_start = int(
        min(SWEEPS_PER_EFFECTIVE_HORIZON * effective_horizon, MAX_SWEEP_COUNT, WORK_BUDGET / game.rewards.size)
    )
    hoffman_karp_start = newton_start + ACCELERATED_SWEEP_COUNT
    iterates = []
    for sweep in range(hoffman_karp_start + ACCELERATED_SWEEP_COUNT):
        previous_values = np.array([policy.values, follower_policy.values])
        _solve_stage_games(game, follower_game, policy, follower_policy)
        values = np.array([policy.values, follower_policy.values])
        tolerances = FIXED_POINT_TOLERANCE * np.abs(values).max(axis=1, keepdims=True)
        if game.is_layered or (np.abs(values - previous_values) <= tolerances).all():
            return policy, True
        if sweep >= newton_start - ACCELERATED_SWEEP_COUNT:
            iterates.append(policy.strategies.copy())
        if sweep >= hoffman_karp_start:  # Evaluating the follower's best reply converges in every zero-sum game.
            is_optimal, follower_policy.values = find_farsighted_responses(follower_game, policy.strategies)
            policy.values = optimize_responses(game, policy.strategies, is_optimal).values
        elif sweep >= newton_start:
            policy.values = evaluate_responses(game, policy)
            follower_policy.values = evaluate_responses(follower_game, policy)
    return _search_stationary_policy(game, follower_game, iterates), False


def _search_stationary_policy(game: Game, follower_game: StackelbergGame, starts: list[Floats]) -> Policy:
    """Improve the best of the strategies in `starts`, each (S, n), by a seeded random local search."""

    def evaluate_strategies(strategies: Floats) -> Policy:
        return optimize_responses(game, strategies, find_farsighted_responses(follower_game, strategies)[0])

    def compute_value(policy: Policy) -> float:
        return compute_start_value(game, policy.values)

    rng = np.random.default_rng(0)
    best_policy = max(map(evaluate_strategies, starts), key=compute_value)
    for _ in range(int(min(MAX_LOCAL_SEARCH_STEPS, WORK_BUDGET / 10 / game.rewards.size))):
        strategies = best_policy.strategies.copy()
        state = int(rng.integers(len(strategies)))
        perturbation = rng.normal(scale=10 ** rng.uniform(-3, 0), size=game.shape[0])
        strategies[state] = game.make_feasible(GameState(state), strategies[state] + perturbation)
        best_policy = max(best_policy, evaluate_strategies(strategies), key=compute_value)
    return replace(best_policy, gap=0.0)


def _solve_stage_games(game: Game, follower_game: StackelbergGame, policy: Policy, follower_policy: Policy) -> None:
    """Update both policies in place by one sweep over the states, from the last layer to the first."""
    from scenarios.solvers.multiple_lps import solve_stackelberg_states  # Deferred, because it loads numba.

    for layer in reversed(game.layers):
        block = slice(layer.start, layer.stop)
        q = policy.update_action_values(game, layer)
        utilities = follower_policy.update_action_values(follower_game, layer)
        solve_stackelberg_states(
            q,
            game.available[block],
            game.available_responses[block],
            utilities,
            ARITHMETIC_RELATIVE_ERROR * np.abs(utilities),
            policy.values[block],
            policy.strategies[block],
            policy.responses[block],
        )
        chosen_utilities = utilities[np.arange(len(layer)), :, policy.responses[block]]
        follower_policy.values[block] = (policy.strategies[block] * chosen_utilities).sum(axis=1)


def _compute_response_values(game: StackelbergGame, policy: Policy, is_allowed: Bools, block: slice) -> Floats:
    """Return each response's value in the states of `block`, or −∞ if it is not allowed, shape (states, m)."""
    probabilities = game.payoff_type.compute_row_probabilities(policy.strategies[block])
    return np.where(is_allowed[block], (probabilities * policy.action_values[block]).sum(axis=1), -np.inf)
