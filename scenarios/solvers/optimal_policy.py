"""The optimal policy against a known response model, and the evaluation of a fixed policy.

This module selects the solver for each combination of game type and response model.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, progress_status
from scenarios.model.behavioral_models import ProbabilityWeightedResponse
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import GameState, Scenario, StackelbergGame, compute_type_action_values
from scenarios.model.payoffs import PayoffTable
from scenarios.model.response_models import (
    AdversarialResponse,
    BestResponse,
    NoisyBestResponse,
    QuantalResponse,
    ResponseModel,
    RestrictedResponse,
    TypedResponse,
    TypeMixtureResponse,
    UniformResponse,
    build_myopic_model,
)
from scenarios.model.tabular import Game
from scenarios.solvers.coverage.allocation import (
    Allocation,
    AllocationProblem,
    make_coverages_feasible,
    solve_by_period,
)
from scenarios.solvers.coverage.gradient_ascent import LogitAttackers, LogitModel, find_local_optimum
from scenarios.solvers.coverage.maximin import solve_bounded_adversary_allocation, solve_maximin_allocation
from scenarios.solvers.coverage.origami import solve_best_response_allocation
from scenarios.solvers.coverage.quantal_response import solve_quantal_allocation
from scenarios.solvers.coverage.type_mixture import solve_type_mixture_allocation, solve_uniform_allocation
from scenarios.solvers.dynamic_programming import Policy, run_dynamic_programming
from scenarios.solvers.maximin import create_bounded_adversary_solver, solve_maximin, solve_typed_maximin
from scenarios.solvers.multiple_lps import compute_best_response_regions, solve_strong_stackelberg
from scenarios.solvers.quantal_response import solve_quantal_state, solve_weighted_state
from scenarios.solvers.simplex import VALUE_TOLERANCE, select_best_action
from scenarios.solvers.type_mixture import create_type_mixture_solver

COVERAGE_WORK_BUDGET = 2e9
"""The work budget per coverage game, in nanoseconds that are estimated, not timed, so that results are reproducible."""

MAX_OPERATIONS_PER_GAME = 2e9
MAX_OPERATIONS_PER_STATE = 2e8
"""The work budgets for tabular games, in multiplications. A game's budget takes a few seconds."""

TYPICAL_SWEEP_COUNT = 5
"""The number of sweeps of policy iteration among which a game's work budget is divided."""

type StateSolver = Callable[[Floats], tuple[Floats, float]]
"""A solver from a state's action values (n, m) to the best strategy found and an upper bound on the value.

The action values are normalized by a typical difference. Work is counted in multiplications, so that a search stops
at the same point on every machine. Against a game's own types, the action values have shape (types, n, m).
"""


def solve_coverage_policy(game: CoverageGame, model: ResponseModel, start: GameState | None = None) -> Policy:
    """Compute the best coverages from `start`, by default the initial state, and their values against `model`."""
    start = start or game.initial_state
    problem = AllocationProblem.from_game(game, start)
    policy = Policy.from_game(game)
    offset = problem.reward_offset
    problem = problem._replace(rewards=problem.rewards - offset)
    if isinstance(model, TypedResponse):
        assert game.types is not None
        rewards = game.types.rewards[:, start.state :] - offset
        problem = problem._replace(rewards=np.tensordot(model.shares, rewards, 1), type_rewards=rewards.swapaxes(0, 1))
    plan = _solve_allocation(problem, model)
    policy.strategies = make_coverages_feasible(game, start, plan.coverages)
    periods = slice(start.state, None)
    values, policy.responses[periods] = problem.evaluate_coverages(policy.strategies[periods], model)
    policy.values[periods] = np.cumsum(values[::-1] + offset)[::-1]
    policy.update_action_values(game, range(start.state, game.horizon))
    if (gap := float(plan.upper_bound - values.sum())) > 0 and gap > problem.value_tolerance:
        policy.gap = gap
    return policy


def solve_hindsight_policy(game: StackelbergGame, theta: Floats) -> Policy:
    """Compute the leader's optimal policy against a follower who best-responds under `theta`."""
    return solve_optimal_policy(game, BestResponse(game.payoff_type(game.features).compute_utilities(theta)))


def solve_myopic_policy(scenario: Scenario) -> Policy:
    """Compute the optimal policy against the best response under the θ of `scenario`, or under its types."""
    if scenario.shares is None:
        return solve_hindsight_policy(scenario.game, scenario.require_theta("the optimal policy"))
    return solve_optimal_policy(scenario.game, build_myopic_model(scenario))


def solve_optimal_policy(game: StackelbergGame, model: ResponseModel, start: GameState | None = None) -> Policy:
    """Compute the leader's best policy against `model`.

    Args:
        game: A tabular or coverage game.
        model: The follower's response model.
        start: The first period and remaining budget of a coverage game's plan, by default the initial state.

    Returns:
        A policy with its exact values against `model`. No policy's value exceeds them by more than its `gap`.
    """
    if isinstance(game, CoverageGame):
        return solve_coverage_policy(game, model, start)
    assert isinstance(game, Game)
    base_model = _get_unrestricted_model(model, 0)
    if isinstance(base_model, BestResponse | NoisyBestResponse):
        return solve_strong_stackelberg(game, _collect_utilities(game, model), base_model.rate)
    return _solve_tabular_policy(game, model)


def evaluate_policy(game: StackelbergGame, strategies: Floats, model: ResponseModel) -> Policy:
    """Compute the values of fixed `strategies` (S, n) against `model`, with a truthful tie-breaking order."""
    evaluate_states = partial(_evaluate_states, game, model)
    return run_dynamic_programming(game, evaluate_states, Policy.from_strategies(game, strategies))


def _solve_allocation(problem: AllocationProblem, model: ResponseModel) -> Allocation:
    """Solve `problem` with the solver for the type of `model`."""
    match model:
        case BestResponse(utilities):
            return solve_best_response_allocation(problem, utilities)
        case AdversarialResponse(None):
            return solve_maximin_allocation(problem)
        case UniformResponse() | TypedResponse([UniformResponse(), *_]):
            return solve_uniform_allocation(problem)
        case AdversarialResponse(PayoffTable() as utilities, slack):
            solver = partial(solve_bounded_adversary_allocation, utilities, slack)
        case QuantalResponse() | ProbabilityWeightedResponse():
            solver = partial(solve_quantal_allocation, LogitAttackers.from_model(model))
        case TypeMixtureResponse() | NoisyBestResponse() | TypedResponse([BestResponse() | NoisyBestResponse(), *_]):
            solver = partial(solve_type_mixture_allocation, model)
        case TypedResponse():
            return _search_typed_allocation(problem, model)
        case _:
            raise InputError(f"there is no solver for the response model {type(model).__name__}")
    return solve_by_period(problem, solver, COVERAGE_WORK_BUDGET)


def _search_typed_allocation(problem: AllocationProblem, model: TypedResponse) -> Allocation:
    """Return the best of the types' own optima, their mean and a local optimum. The mean of their bounds is a bound."""
    plans = [_solve_allocation(problem.select_type(k), each) for k, each in enumerate(model.models)]
    optima, bounds = zip(*plans, strict=True)
    candidates = [*optima, np.tensordot(model.shares, optima, 1), solve_maximin_allocation(problem).coverages]
    if logit_models := [each for each in model.models if isinstance(each, LogitModel)]:
        attackers = LogitAttackers.from_parts(list(map(LogitAttackers.from_model, logit_models)))
        candidates.append(find_local_optimum(problem, attackers._replace(weights=np.array(model.shares))).coverages)
    return Allocation(problem.select_best_coverages(candidates, model), np.dot(model.shares, bounds))


def _get_unrestricted_model(model: ResponseModel, state: int) -> ResponseModel:
    """Return the model of `state` that is indexed by the available responses alone."""
    if isinstance(model, TypedResponse):
        return TypedResponse(tuple(_get_unrestricted_model(each, state) for each in model.models), model.shares)
    state_model = model.get_state_model(state)
    return state_model.model if isinstance(state_model, RestrictedResponse) else state_model


def _collect_utilities(game: Game, model: ResponseModel) -> PayoffTable:
    """Return the utilities of a (noisy) best response, shape (n, m), or (S, n, m) if they vary by state."""
    if isinstance(model, BestResponse | NoisyBestResponse):
        return model.utilities
    tables = np.zeros((2, *game.rewards.shape))
    for state, is_available in enumerate(game.available_responses):
        utilities = _collect_utilities(game, _get_unrestricted_model(model, state))
        tables[:, state][:, :, is_available] = utilities.table, utilities.rounding_error
    return PayoffTable(*tables)


def _evaluate_states(
    game: StackelbergGame, model: ResponseModel, policy: Policy, states: Sequence[int], _: object
) -> None:
    """Set the values and the responses of `states` in `policy`, from its strategies and action values."""
    if policy.response_probabilities is None:
        policy.response_probabilities = np.zeros(game.available_responses.shape)
    for state in states:
        strategy = policy.strategies[state]
        probabilities = policy.response_probabilities[state]
        responses = game.available_responses[state] if game.has_state_responses else slice(None)
        state_model = _get_unrestricted_model(model, state)
        q = policy.action_values[state]
        if isinstance(state_model, TypedResponse):
            q = compute_type_action_values(game, state, q).transpose(1, 2, 0)
        response_values = game.payoff_type(q).compute_expectation(strategy)[responses].T
        policy.values[state], probabilities[responses] = state_model.evaluate_strategy(strategy, response_values)
        policy.responses[state] = probabilities.argmax()


def _solve_tabular_policy(game: Game, model: ResponseModel) -> Policy:
    """Apply a `StateSolver` by dynamic programming. The policy's gap accumulates each block's maximum gap."""
    state_count = len(game.states)
    masks, mask_indices = game.availability_masks
    sweep_count = 1 if game.is_layered else TYPICAL_SWEEP_COUNT
    work_budget = min(MAX_OPERATIONS_PER_GAME / (sweep_count * state_count), MAX_OPERATIONS_PER_STATE)
    get_solver = lru_cache(maxsize=16)(lambda model, mask: _create_state_solver(model, masks[mask], work_budget))
    evaluate_states = partial(_evaluate_states, game, model)

    def solve_states(policy: Policy, layer: range, _: Floats) -> None:
        layer_gap = 0.0
        for solved_count, state in enumerate(sorted(layer, key=mask_indices.item), state_count - layer.stop):
            progress_status.set_progress("solving states", solved_count, state_count)
            state_model = _get_unrestricted_model(model, state)
            available = game.available[state]
            q = policy.action_values[state]
            if isinstance(state_model, TypedResponse):
                q = compute_type_action_values(game, state, q)
            q = q.compress(available, axis=-2).compress(game.available_responses[state], axis=-1)
            center, scale = _compute_center_and_scale(q)
            solver = get_solver(state_model, mask_indices.item(state))
            policy.strategies[state, available], bound = solver((q - center) / scale)
            evaluate_states(policy, [state], None)
            if (state_gap := bound - (policy.values.item(state) - center) / scale) > 10 * VALUE_TOLERANCE:
                layer_gap = max(layer_gap, scale * state_gap)
        policy.gap += layer_gap

    return run_dynamic_programming(game, solve_states, evaluate_states=evaluate_states)


def _compute_center_and_scale(q: Floats) -> tuple[float, float]:
    """Return a robust center and scale of `q`, so that no tolerance depends on the units or on one outlier."""
    distinct = np.unique(q)
    center = distinct.item(3 * len(distinct) // 4)
    distances = np.sort(np.abs(distinct - center))
    distances = distances[distances > 1e-14 * abs(center)]
    return center, distances.item(len(distances) // 3) if len(distances) else 1.0


def _create_state_solver(model: ResponseModel, available: Bools, work_budget: float) -> StateSolver:
    """Create the solver for the states whose action mask is `available` (n,)."""
    select_actions = partial(PayoffTable.select_actions, actions=np.flatnonzero(available))
    match model:
        case UniformResponse():
            return _solve_uniform_state
        case AdversarialResponse(None):
            return solve_maximin
        case AdversarialResponse(PayoffTable() as utilities, slack):
            return create_bounded_adversary_solver(select_actions(utilities), slack, work_budget)
        case QuantalResponse(utilities, rationality):
            utilities = select_actions(utilities)
            scores = rationality * (utilities.table - utilities.table.max(axis=1, keepdims=True))
            return partial(solve_quantal_state, scores, compute_best_response_regions(utilities), work_budget)
        case ProbabilityWeightedResponse():
            return partial(solve_weighted_state, model, available, work_budget)
        case TypeMixtureResponse() | TypedResponse([BestResponse() | NoisyBestResponse(), *_]):
            return create_type_mixture_solver(model, select_actions, work_budget)
        case TypedResponse([UniformResponse(), *_], shares):
            return lambda q: _solve_uniform_state(np.tensordot(shares, q, 1))
        case TypedResponse([AdversarialResponse(None), *_], shares):
            return partial(solve_typed_maximin, np.array(shares))
        case TypedResponse(models):
            solvers = [_create_state_solver(each, available, work_budget / len(models)) for each in models]
            return partial(_search_typed_state, model, solvers, available)
    raise InputError(f"there is no solver for the response model {type(model).__name__}")


def _search_typed_state(
    model: TypedResponse, solvers: list[StateSolver], available: Bools, q: Floats
) -> tuple[Floats, float]:
    """Improve the best of the types' own optima by pattern search. The mean of their bounds is an upper bound."""
    optima, bounds = zip(*(solver(type_q) for solver, type_q in zip(solvers, q, strict=True)), strict=True)
    identity = np.eye(len(available))[available]

    def compute_value(strategy: Floats) -> float:
        return model.evaluate_strategy(strategy @ identity, strategy @ q)[0]

    best = max([*optima, np.dot(model.shares, optima)], key=compute_value)
    pure = np.eye(len(best))
    for step_size in np.repeat(0.5 ** np.arange(14), 2):
        # Each move transfers probability from an action that has some to another action.
        moves = [best + min(step_size, best[a]) * (target - pure[a]) for a in best.nonzero()[0] for target in pure]
        best = max([best, *moves], key=compute_value)
    return best, float(np.dot(model.shares, bounds))


def _solve_uniform_state(q: Floats) -> tuple[Floats, float]:
    """Return the first pure strategy that maximizes the mean of `q` over the responses, and that mean."""
    means = q.mean(axis=1)
    return select_best_action(means), means.max()
