"""The leader's best policy against a known follower, or its best schedule against one who learns."""

from dataclasses import replace
from time import perf_counter
from typing import Any

from dsg.io.games import GameLike, load
from dsg.plans.results import policy_to_json, resolve_start_state, select_shown_states
from dsg.runs.defaults import FOLLOWERS, FollowerFactory, validate_integer
from follower.base import Follower, ModelBasedFollower
from follower.behaviors.nonstationary import MultiplicativeWeights
from follower.behaviors.strategic import FarsightedFollower
from follower.registry import get_required_parameters
from leader.welcome import create_welcome
from scenarios import limits
from scenarios.errors import InputError
from scenarios.model.game import Scenario
from scenarios.model.response_models import ResponseModel, TypedResponse
from scenarios.model.tabular import Game
from scenarios.solvers.farsighted import do_responses_affect_transitions, solve_feedback_equilibrium
from scenarios.solvers.optimal_policy import solve_hindsight_policy, solve_optimal_policy
from scenarios.specs import Spec

LEARNING_FOLLOWERS = ("ftl", "mwu")
MAX_SCHEDULE_EPISODES = 10_000
MAX_SCHEDULE_ACTIONS = 100


def solve(
    game: GameLike,
    against: str = "myopic",
    *,
    state: str | None = None,
    left: float | str | None = None,
    seed: int = 0,
    episodes: int | None = None,
) -> dict[str, Any]:
    """Compute the optimal policy against a known follower.

    Args:
        game: A game, a scenario, a file path or the spec of a built-in game.
        against: The spec of a follower with a stationary response model, such as `quantal:rationality=5`, or of
            `farsighted`, `ftl` or `mwu`.
        state: The name of the state to show or, in a coverage game, of the period to start from.
        left: The remaining budget at `state` in a coverage game.
        seed: The seed that samples the types of a `crowd` follower without explicit types.
        episodes: The length of the schedule against `ftl` or `mwu`.

    Returns:
        The object that `dsg solve --json` prints.
    """
    scenario = load(game)
    loaded_game = scenario.game
    name = Spec.parse(against).name
    start = resolve_start_state(loaded_game, state, left)
    if (name in LEARNING_FOLLOWERS) != (episodes is not None):
        raise InputError(
            "--episodes T and --against ftl or mwu need each other, because a schedule depends on its length"
        )
    if episodes is not None:
        return _solve_schedule(scenario, against, validate_integer(episodes, "episodes", 1))
    follower = _build_farsighted_follower(scenario, against) if name == "farsighted" else None
    model = resolve_response_model(scenario, "myopic" if follower else against, validate_integer(seed, "seed", 0))
    # Load the kernels first, so that the reported time excludes start-up.
    warmup_scenario = load("random:layers=1,n=2,m=2" if isinstance(loaded_game, Game) else "park:sites=2,teams=1")
    solve_optimal_policy(warmup_scenario.game, resolve_response_model(warmup_scenario, "myopic", 0))
    start_time = perf_counter()
    # In a coverage game, and here in a game with types, no response affects the state, so `farsighted` is myopic.
    is_equilibrium = True
    if isinstance(follower, FarsightedFollower) and isinstance(loaded_game, Game) and not loaded_game.types:
        policy, is_equilibrium = solve_feedback_equilibrium(loaded_game, follower.follower_game)
    else:
        policy = solve_optimal_policy(loaded_game, model, start)
    shown_states = select_shown_states(loaded_game, start, state is not None)
    result = policy_to_json(loaded_game, policy, perf_counter() - start_time, shown_states)
    if follower:
        result["converged"] = is_equilibrium
    return result | {"against": against, "gap": policy.gap if is_equilibrium else None}


def resolve_response_model(scenario: Scenario, spec: str, seed: int) -> ResponseModel:
    """Return the response model of the follower `spec`, or raise InputError if it has no stationary one."""
    name = Spec.parse(spec).name
    if name not in FOLLOWERS or not _is_stationary(name):
        names = (*filter(_is_stationary, FOLLOWERS), "farsighted", *LEARNING_FOLLOWERS)
        raise InputError(f"cannot solve against {name!r}; choose from: {', '.join(names)}")
    if (types := scenario.game.types) is not None:
        if scenario.shares is None:
            raise InputError("solving a game with types needs each type's share")
        untyped_game = replace(scenario.game, types=None)
        models = tuple(resolve_response_model(Scenario(untyped_game, theta), spec, seed) for theta in types.thetas)
        return TypedResponse(models, tuple(scenario.shares.tolist()))
    follower_factory = FollowerFactory(spec, scenario.theta, scenario.game, seed)
    if "theta" in get_required_parameters(Spec(name).resolve_factory("follower", FOLLOWERS)):
        scenario.require_theta(f"solving against {name}")
    follower = follower_factory.build_model_based_follower(create_welcome(scenario.game, "", None))
    assert follower is not None
    return follower.model


def _solve_schedule(scenario: Scenario, spec: str, episode_count: int) -> dict[str, Any]:
    """Search for the best schedule against the learning follower `spec` in a repeated matrix game."""
    from scenarios.solvers.steering import solve_schedule  # Deferred, because SciPy's optimizers are slow to import.

    game = scenario.game
    follower = _build_follower(scenario, spec)
    if not isinstance(game, Game) or len(game.states) > 1 or game.horizon > 1:
        raise InputError(f"a schedule against {spec} needs a tabular game with one state and one step in an episode")
    limits.check_limit(episode_count, MAX_SCHEDULE_EPISODES, "episodes in a schedule")
    limits.check_limit(max(game.shape[:2]), MAX_SCHEDULE_ACTIONS, "actions for one player in a schedule")
    start_time = perf_counter()
    theta = scenario.require_theta(f"solving against {spec}")
    rate = follower.rate if isinstance(follower, MultiplicativeWeights) else None
    schedule = solve_schedule(game, theta, episode_count, rate)
    stackelberg_value = solve_hindsight_policy(game, theta).values.item(0) / game.effective_horizon
    return {
        "value": float(schedule.rewards.mean()),
        "stackelberg_value": stackelberg_value,
        "seconds": perf_counter() - start_time,
        "leader_actions": list(game.leader_actions),
        "follower_actions": list(game.follower_actions),
        "against": spec,
        "episodes": episode_count,
        "schedule": schedule.strategies.tolist(),
        "responses": schedule.responses.tolist(),
        "rewards": schedule.rewards.tolist(),
    }


def _build_farsighted_follower(scenario: Scenario, spec: str) -> Follower:
    """Build the follower `spec` or, if the game has types, that of the first type, which validates the options."""
    game = scenario.game
    if game.types is None:
        return _build_follower(scenario, spec)
    if do_responses_affect_transitions(game):
        raise InputError(f"cannot solve against {spec} in a game with types whose responses affect the next state")
    return _build_follower(Scenario(replace(game, types=None), game.types.thetas[0]), spec)


def _build_follower(scenario: Scenario, spec: str) -> Follower:
    """Build a follower that has no response model, for the solver to read its validated options."""
    if scenario.game.types is not None:
        raise InputError(f"cannot solve against {spec} in a game with types")
    theta = scenario.require_theta(f"solving against {spec}")
    return FollowerFactory(spec, theta, scenario.game).build_follower(create_welcome(scenario.game, "", None))


def _is_stationary(name: str) -> bool:
    """Return whether the built-in follower `name` uses the same response model in every episode."""
    return getattr(Spec(name).resolve_factory("follower", FOLLOWERS), "get_model", None) is ModelBasedFollower.get_model
