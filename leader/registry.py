"""The built-in learners by name, and the construction of a learner from a run's settings."""

from collections.abc import Callable
from typing import Any

import numpy as np

from leader.learner import Learner
from protocol.journal import RunSettings
from scenarios import limits
from scenarios.errors import InputError, warn_input
from scenarios.model.game import Scenario, StackelbergGame
from scenarios.model.tabular import Game
from scenarios.specs import Spec, get_parameters

LEARNERS = {
    "optimistic": "leader.optimistic.learner:OptimisticLearner",
    "anytime": "leader.optimistic.learner:AnytimeLearner",
    "posterior": "leader.bayesian.learner:BayesianLearner",
    "hindsight": "leader.baselines:HindsightLearner",
    "random": "leader.baselines:RandomLearner",
    "q-learning": "leader.baselines:QLearner",
}
TABLE_GAME_LEARNERS = ("optimistic", "anytime", "q-learning")
FOLLOWER_LEARNERS = ("optimistic", "anytime", "posterior")
TYPE_SHARE_LEARNER = "leader.bayesian.type_shares:TypeShareLearner"
"""Replaces each of `FOLLOWER_LEARNERS` in a game with types, where no θ is unknown."""
NON_PLANNING_LEARNERS = ("hindsight", "random", "q-learning")
PLANNER_SETTINGS = ("epsilon", "solver", "plan_budget")


def get_default_learner(game: StackelbergGame) -> str:
    return "optimistic" if isinstance(game, Game) else "posterior"


def make_learner(
    scenario: Scenario, settings: RunSettings, factory: Callable[..., Any] | None = None, planning: bool = False
) -> Learner:
    """Construct a learner. Only the built-in `hindsight` receives θ.

    Args:
        scenario: The game, and θ if it is known.
        settings: The learner's spec, the seed and the planner's settings.
        factory: A class or function to call instead of the one that the spec names.
        planning: Whether the learner must be able to plan from a history.
    """
    spec, factory, context = _resolve_learner(scenario, settings, factory, planning)
    learner: Learner = spec.instantiate(factory, context)
    if not callable(getattr(learner, "commit", None)):
        raise InputError(f"{spec.name} is not a learner: it has no method commit(state, episode)")
    return learner


def validate_learner(scenario: Scenario, settings: RunSettings, factory: Callable[..., Any] | None = None) -> None:
    """Raise `InputError` for invalid settings. A user's class is not instantiated, which could have side effects."""
    spec, factory, context = _resolve_learner(scenario, settings, factory, planning=False)
    (spec.instantiate if spec.name in LEARNERS else spec.bind_arguments)(factory, context)


def _resolve_learner(
    scenario: Scenario, settings: RunSettings, factory: Callable[..., Any] | None, planning: bool
) -> tuple[Spec, Callable[..., Any], dict[str, Any]]:
    """Return the learner's spec, its factory, and the keyword arguments that the factory may request."""
    spec = Spec(settings.learner) if factory else Spec.parse(settings.learner)
    if spec.name in TABLE_GAME_LEARNERS and not isinstance(scenario.game, Game):
        raise InputError(f"{spec.name} needs a tabular game, and this is a coverage game; use --learner posterior")
    if planning and spec.name in NON_PLANNING_LEARNERS:
        raise InputError(f"{spec.name} cannot plan from a history; use optimistic, posterior or a class of your own")
    context: dict[str, Any] = {
        "game": scenario.game,
        "rng": np.random.default_rng([1, settings.seed]),
        "episodes": settings.episodes,
        "epsilon": settings.epsilon,
        "solver": settings.solver,
        "plan_budget": settings.plan_budget,
        "hidden_dynamics": None,
    }
    if factory is None and spec.name == "hindsight":
        context["theta"] = scenario.require_theta("the hindsight learner") if scenario.shares is None else None
        context["shares"] = scenario.shares
    learners = LEARNERS
    if factory is None and spec.name in FOLLOWER_LEARNERS:
        if scenario.game.types:
            learners = {spec.name: TYPE_SHARE_LEARNER}
        elif isinstance(scenario.game, Game):
            advice = f" for the learner {spec.name}; dsg solve takes more"
            limits.check_limit(scenario.game.shape[1], limits.MAX_LEARNED_RESPONSES, "responses", advice)
    is_built_in = factory is None and spec.name in LEARNERS
    factory = factory or spec.resolve_factory("learner", learners)
    if settings.unknown:
        if not isinstance(scenario.game, Game):
            raise InputError("--unknown needs a tabular game, and this is a coverage game")
        if (is_built_in and spec.name != "posterior") or "hidden_dynamics" not in get_parameters(factory):
            raise InputError(f"{spec.name} cannot learn the {settings.unknown}; use --learner posterior with --unknown")
        from leader.bayesian.dynamics import hide_dynamics  # It imports SciPy, which is slow.

        context["game"], context["hidden_dynamics"] = hide_dynamics(scenario.game, "rewards" in settings.unknown)
    for name in PLANNER_SETTINGS:
        if getattr(settings, name) != getattr(RunSettings(), name) and name not in get_parameters(factory):
            warn_input(f"--{name.replace('_', '-')} has no effect, since the learner {spec.name} does not use it")
    return spec, factory, context
