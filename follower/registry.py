"""The registry of built-in followers, the factory that builds one from a spec, and the calls into a follower."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from inspect import Signature
from numbers import Integral
from time import sleep
from types import SimpleNamespace
from typing import Any, ClassVar, cast

import numpy as np

from follower.base import (
    PENDING,
    SKIP,
    Follower,
    FollowerResponse,
    InteractiveFollower,
    ModelBasedFollower,
    count_features,
    extract_features,
)
from protocol.messages import NO_RESPONSE, Commit, Outcome, Welcome
from scenarios.arrays import Floats
from scenarios.errors import InputError, RunError, truncate_repr
from scenarios.model.game import FollowerTypes, StackelbergGame, validate_theta
from scenarios.specs import Spec, get_parameters

AUTOMATED_FOLLOWERS = {
    "myopic": "follower.behaviors.stationary:MyopicFollower",
    "adversarial": "follower.behaviors.stationary:AdversarialFollower",
    "crowd": "follower.behaviors.stationary:TypeMixtureFollower",
    "random": "follower.behaviors.stationary:UniformFollower",
    "noisy": "follower.behaviors.stationary:NoisyFollower",
    "quantal": "follower.behaviors.stationary:QuantalFollower",
    "prospect": "follower.behaviors.stationary:ProspectFollower",
    "suqr": "follower.behaviors.stationary:SuqrFollower",
    "s-shaped": "follower.behaviors.stationary:SShapedFollower",
    "mwu": "follower.behaviors.nonstationary:MultiplicativeWeights",
    "ftl": "follower.behaviors.nonstationary:FollowTheLeader",
    "switching": "follower.behaviors.nonstationary:SwitchingFollower",
    "drifting": "follower.behaviors.nonstationary:DriftingFollower",
    "deceptive": "follower.behaviors.strategic:DeceptiveFollower",
    "farsighted": "follower.behaviors.strategic:FarsightedFollower",
    "consistent": "follower.behaviors.strategic:ConsistentFollower",
    "replay": "follower.behaviors.scripted:ReplayFollower",
}
"""Maps each spec name to a `module:Class` path, which is imported on first use."""
INTERACTIVE_FOLLOWERS = {"human": "follower.terminal:TerminalFollower", "web": "follower.web.server:WebFollower"}

CONTEXT_PARAMETERS = ("welcome", "features", "theta", "game", "rng", "seed")
"""The constructor parameters that the factory supplies by name. All others are spec options."""
PENDING_POLL_INTERVAL = 0.005  # seconds


class TypedFollower:
    """Routes each step of a game with types to a separate follower for its type, given by name in `followers`."""

    def __init__(self, followers: dict[str, Follower]) -> None:
        self._followers = followers
        self._current_follower: Follower | None = None

    def respond(self, commit: Commit) -> FollowerResponse:
        return self._select_follower(commit).respond(commit)

    def observe(self, outcome: Outcome) -> None:
        notify_outcome(self._current_follower, outcome)

    def restore_step(self, commit: Commit, outcome: Outcome) -> None:
        replay_history(self._select_follower(commit), [(commit, outcome)])

    def _select_follower(self, commit: Commit) -> Follower:
        if commit.follower_type not in self._followers:
            raise InputError(f"the leader's follower type {commit.follower_type!r} is not a type of this game")
        self._current_follower = self._followers[commit.follower_type]
        return self._current_follower


@dataclass(frozen=True)
class FollowerFactory:
    """A follower's spec and context. Construction is deferred until the leader's `Welcome` arrives.

    Attributes:
        followers: The registry in which `spec` is resolved. A subclass may extend it.
        spec: The follower's name and options, such as `noisy:rate=0.2`.
        theta: The follower's weights, shape (p,), if known. In a game with types, each type's by default.
        game: The full game with the leader's rewards, if known.
        seed: The seed of the follower's random draws.
        factory: A class or function to use instead of resolving `spec`.
    """

    followers: ClassVar = AUTOMATED_FOLLOWERS | INTERACTIVE_FOLLOWERS

    spec: str
    theta: Floats | None = None
    game: StackelbergGame | None = None
    seed: int = 0
    factory: Callable[..., Any] | None = None

    @property
    def is_interactive(self) -> bool:
        return self.factory is None and Spec.parse(self.spec).name in INTERACTIVE_FOLLOWERS

    @property
    def _types(self) -> FollowerTypes | None:
        return self.game.types if self.game is not None and self.theta is None else None

    def resolve_spec(self) -> tuple[Spec, Callable[..., Any]]:
        """Return the parsed spec and its constructor, after every check that needs no `Welcome`."""
        spec = Spec(self.spec) if self.factory else Spec.parse(self.spec)
        factory = _wrap_respond_function(self.factory or spec.resolve_factory("follower", self.followers), spec)
        spec.bind_arguments(factory, dict.fromkeys(CONTEXT_PARAMETERS))
        required_parameters = get_required_parameters(factory)
        if "theta" in required_parameters and self.theta is None and self._types is None:
            raise InputError(f"{spec.name} needs the follower's theta; give a game that has one, or --theta")
        if "game" in required_parameters and self.game is None:
            raise InputError(f"{spec.name} needs to know the leader's rewards; give --game")
        return spec, factory

    def build_follower(self, welcome: Welcome) -> Follower:
        """Construct the follower for the game in `welcome`, or raise `InputError` if they are incompatible."""
        spec, factory = self.resolve_spec()
        if self._types is not None and "theta" in get_parameters(factory) and not self.is_interactive:
            followers = [replace(self, theta=theta).build_follower(welcome) for theta in self._types.thetas]
            return TypedFollower(dict(zip(self._types.names, followers, strict=True)))
        features = None if welcome.features is None else extract_features(welcome).table
        if self.game is not None and not _matches_game(self.game, welcome, features):
            raise InputError(f"the leader is playing another game than {self.game.name!r}: the features differ")
        table = features if welcome.teams is None else None
        if table is None and "features" in get_required_parameters(factory):
            raise InputError(
                f"{spec.name} takes the parameter features, which here vary by state; use each commit's features"
                if features is None
                else f"{spec.name} takes the parameter features, which only a tabular game has; "
                "in a coverage game, take welcome, and use its uncovered and covered"
            )
        theta = None if self.theta is None else validate_theta(self.theta, count_features(welcome))
        context_values = (welcome, table, theta, self.game, np.random.default_rng([2, self.seed]), self.seed)
        follower: Follower = spec.instantiate(factory, dict(zip(CONTEXT_PARAMETERS, context_values, strict=True)))
        if not callable(getattr(follower, "respond", None)):
            raise InputError(f"{spec.name} is not a follower: it has no method respond(commit)")
        if self.game is not None and isinstance(follower, ModelBasedFollower):
            follower.game = self.game
        return follower

    def validate_options(self, welcome: Welcome) -> None:
        """Validate option values by building the follower, unless it is interactive or a user's plugin."""
        if self.resolve_spec()[0].name in self.followers and not self.is_interactive:
            self.build_follower(welcome)

    def build_model_based_follower(self, welcome: Welcome) -> ModelBasedFollower | None:
        """Build the follower if it has a response model. In a game with types, `theta` must select one type.

        Other followers are not built, because their constructors may have side effects.
        """
        _, factory = self.resolve_spec()
        has_model = isinstance(factory, type) and issubclass(factory, ModelBasedFollower)
        return cast(ModelBasedFollower, self.build_follower(welcome)) if has_model and self._types is None else None


def get_required_parameters(factory: Callable[..., Any]) -> set[str]:
    """Return the names of the parameters of `factory` that have no default."""
    return {name for name, parameter in get_parameters(factory).items() if parameter.default is parameter.empty}


def needs_history(follower: Follower) -> bool:
    """Return whether the follower's state may depend on past steps. A person is never asked to repeat a response."""
    return hasattr(follower, "restore_step") or not isinstance(follower, ModelBasedFollower | InteractiveFollower)


def replay_history(follower: Follower, steps: Iterable[tuple[Commit, Outcome]]) -> None:
    """Rebuild a follower's state from past steps, in order of play.

    Each step goes to `restore_step` if the follower has it, and otherwise to `respond` and `observe`.
    """
    if not needs_history(follower):
        return
    for commit, outcome in steps:
        if restore_step := getattr(follower, "restore_step", None):
            restore_step(commit, outcome)
        else:
            follower.respond(commit)
            notify_outcome(follower, outcome)


def notify_outcome(follower: Follower | None, outcome: Outcome) -> None:
    """Call the follower's optional `observe` method."""
    if observe := getattr(follower, "observe", None):
        observe(outcome)


def wait_for_action(follower: Follower, commit: Commit, welcome: Welcome) -> int | None:
    """Block until the follower responds. Returns the action's index, or None if the follower skips the step."""
    while (action := poll_action(follower, commit, welcome)) is None:
        sleep(PENDING_POLL_INTERVAL)
    return None if action == NO_RESPONSE else action


def poll_action(follower: Follower, commit: Commit, welcome: Welcome) -> int | None:
    """Return the validated action index, `NO_RESPONSE` for a skipped step, or None while the response is pending."""
    response: object = follower.respond(commit)
    if type(response) is int and response in commit.prefer:
        return response
    if response is PENDING:
        return None
    if response is SKIP:
        return NO_RESPONSE
    if isinstance(response, str) and response in welcome.follower_actions:
        response = welcome.follower_actions.index(response)
    is_integer = isinstance(response, Integral) and not isinstance(response, bool)
    if not is_integer or (action := int(cast(Integral, response))) not in range(len(welcome.follower_actions)):
        raise RunError(
            f"the follower responded with {truncate_repr(response)}, which is neither an action's name nor its index"
        )
    if action not in commit.prefer:
        name = welcome.follower_actions[action]
        raise RunError(f"the follower responded with {name!r}, which is not available in state {commit.state!r}")
    return action


def _matches_game(game: StackelbergGame, welcome: Welcome, features: Floats | None) -> bool:
    """Compare `game` with `features`, or with the dimensions in `welcome` if the features vary by state."""
    if features is not None:
        return np.array_equal(game.features, features)
    dimensions = len(welcome.leader_actions), len(welcome.follower_actions), len(welcome.feature_names)
    return game.features.shape[1:] == dimensions


def _wrap_respond_function(target: Callable[..., Any], spec: Spec) -> Callable[..., Any]:
    """Wrap a plain `respond` function in a constructor, and return any other callable unchanged.

    A `respond` function is recognized by a first parameter that neither the context nor an option can bind.
    """
    if isinstance(target, type) or not (parameters := get_parameters(target)):
        return target
    first_parameter, *other_parameters = parameters.values()
    is_bindable = (
        first_parameter.default is not first_parameter.empty
        or first_parameter.name in CONTEXT_PARAMETERS
        or spec.options.keys() & {first_parameter.name, ""}
    )
    if is_bindable and first_parameter.name != "commit":
        return target

    def create_follower(**arguments: Any) -> Any:
        return SimpleNamespace(respond=partial(target, **arguments))

    vars(create_follower)["__signature__"] = Signature(other_parameters)
    return create_follower
