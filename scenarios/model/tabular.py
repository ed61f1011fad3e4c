"""Tabular games, which enumerate the leader's actions, and the validation that every source of one shares.

Shapes: S states, n leader actions, m follower actions, p features.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from scenarios import limits
from scenarios.arrays import Bools, Floats, Ints, compute_rounding_tolerance, normalize_distribution, validate_numbers
from scenarios.errors import InputError, prefix_messages, truncate_repr, warn_input
from scenarios.model.game import FollowerTypes, GameState, validate_signs, validate_theta
from scenarios.model.payoffs import DrawnAction, PayoffTable, Strategy
from scenarios.model.sampling import sample_categorical
from scenarios.names import validate_names


class SparseTransitions(NamedTuple):
    """Transition probabilities in CSR form, with row (s·n + a)·m + b for state s, action a and response b."""

    row_offsets: Ints
    next_states: Ints
    probabilities: Floats


class Dynamics(NamedTuple):
    """How episodes start and end in a game whose transitions may lead to any state."""

    discount: float | None = None
    horizon: int | None = None
    start: ArrayLike | None = None  # (S,): the first state's distribution, by default all on state 0


@dataclass(frozen=True, eq=False, repr=False)
class Game:
    """A tabular `StackelbergGame`. The paper's game is the case that is layered and has fixed features."""

    name: str
    leader_actions: tuple[str, ...]
    follower_actions: tuple[str, ...]
    feature_names: tuple[str, ...]
    states: tuple[str, ...]
    layers: tuple[range, ...]
    features: Floats  # (n, m, p), or (S, n, m, p)
    rewards: Floats  # (S, n, m), zero where the action or the response is not available
    available: Bools  # (S, n)
    transitions: SparseTransitions
    available_responses: Bools  # (S, m)
    start_probabilities: Floats  # (S,)
    signs: Ints  # (p,)
    horizon: int
    base_state_count: int  # the number of states before `_unroll_game`, which gives state s the copies s + k·count
    discount: float = 1.0
    is_layered: bool = True
    is_continuing: bool = False
    types: FollowerTypes | None = None

    payoff_type: ClassVar = PayoffTable
    drawn_action_key: ClassVar = "leader_action"
    tracks_budget: ClassVar = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """The dimensions (n, m, p)."""
        n, m, p = self.features.shape[-3:]
        return n, m, p

    @property
    def effective_horizon(self) -> float:
        if self.discount == 1:
            return self.horizon
        return (1 - (self.discount**self.horizon if self.is_layered else 0)) / (1 - self.discount)

    @property
    def has_state_features(self) -> bool:
        return self.features.ndim == 4

    @cached_property
    def has_state_responses(self) -> bool:
        return not self.available_responses.all()

    @cached_property
    def initial_state(self) -> GameState:
        return GameState(int(self.start_probabilities.argmax()))

    @cached_property
    def state_offsets(self) -> Ints:
        """The index of each state's first transition entry, followed by the entry count, shape (S + 1,)."""
        return self.transitions.row_offsets[:: self.rewards[0].size]

    @cached_property
    def is_terminal(self) -> Bools:
        has_no_entries: Bools = np.diff(self.state_offsets) == 0
        return has_no_entries

    @cached_property
    def state_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.states)}

    @cached_property
    def availability_masks(self) -> tuple[Bools, Ints]:
        """The distinct rows of `available`, shape (k, n), and each state's index into them, shape (S,)."""
        packed = np.packbits(self.available, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, mask_indices = np.unique(keys, return_index=True, return_inverse=True)
        return self.available[first], mask_indices

    @property
    def reward_range(self) -> tuple[float, float]:
        is_playable = self.available[:, :, None] & self.available_responses[:, None]
        rewards = self.rewards[is_playable] if self.types is None else self.types.rewards[:, is_playable]
        return float(rewards.min()), float(rewards.max())

    @property
    def size_counts(self) -> dict[str, int]:
        return {"state": len(self.states)}

    def get_features(self, state: int) -> Floats:
        return self.features[state] if self.has_state_features else self.features

    def get_public_fields(self) -> dict[str, Any]:
        features = None if self.has_state_features else self.features.tolist()
        return {"leader_actions": list(self.leader_actions), "features": features}

    def successors(self, state: int, action: int, response: int) -> tuple[list[int], list[float]]:
        """Return the next states with positive probability, in ascending order, and their probabilities."""
        _, n, m = self.rewards.shape
        row_offsets, next_states, probabilities = self.transitions
        row = (state * n + action) * m + response
        entries = slice(row_offsets.item(row), row_offsets.item(row + 1))
        return next_states[entries].tolist(), probabilities[entries].tolist()

    def compute_action_values(self, values: Floats, states: range, out: Floats) -> None:
        from scenarios.model.bellman import compute_bellman_backup

        next_values = values if self.discount == 1 else self.discount * values
        compute_bellman_backup(self.rewards, *self.transitions, next_values, states.start, out)

    def iter_planning_states(self, start: GameState, strategies: Floats) -> Iterator[GameState]:
        return map(GameState, range(len(self.states)))

    def get_validation_error(self, game_state: GameState, strategy: Sequence[float]) -> str | None:
        n = len(self.leader_actions)
        state = game_state.state
        if len(strategy) != n or not abs(sum(strategy) - 1) <= 1e-6 or min(strategy) < 0:
            return f"strategy {truncate_repr(strategy)} is not {n} probabilities that sum to 1"
        for a, allowed in enumerate(self.available[state].tolist()):
            if strategy[a] and not allowed:
                return f"action {self.leader_actions[a]!r} is not available in state {self.states[state]!r}"
        return None

    def make_feasible(self, game_state: GameState, weights: Floats) -> Floats:
        """Normalize `weights` (n,) over the available actions, or return the uniform strategy if all are 0."""
        masked: Floats = np.maximum(weights, 0.0) * self.available[game_state.state]
        if not (total := float(np.add.reduce(masked))):
            masked = self.available[game_state.state] * 1.0
            total = masked.sum()
        return masked / total

    def normalize_weights(self, game_state: GameState, weights: Floats) -> Floats:
        return self.make_feasible(game_state, weights)

    def sample_action(self, strategy: Sequence[float], uniform: float) -> DrawnAction:
        return sample_categorical(strategy, uniform)

    def sample_next_state(
        self, game_state: GameState, strategy: Strategy, drawn_action: DrawnAction, response: int, uniform: float
    ) -> GameState:
        next_states, probabilities = self.successors(game_state.state, cast(int, drawn_action), response)
        return GameState(next_states[sample_categorical(probabilities, uniform)])

    def __repr__(self) -> str:
        n, m, p = self.shape
        structure = f" in {self.horizon} layers" if self.is_layered else f", discount={self.discount:g}"
        return f"<Game {self.name!r}: {len(self.states)} states{structure}, {n=}, {m=}, {p=}>"


def build_tabular_game(
    *,
    name: str,
    leader_actions: Sequence[str],
    follower_actions: Sequence[str],
    layers: Sequence[Sequence[str]],
    rewards: ArrayLike,
    available: Bools,
    transitions: SparseTransitions,
    features: ArrayLike | None,
    feature_names: Sequence[str] | None = None,
    dynamics: Dynamics | None = None,
    available_responses: Bools | None = None,
    signs: ArrayLike | None = None,
    type_thetas: Mapping[str, ArrayLike] | None = None,
) -> Game:
    """Validate the components of a tabular game and construct it.

    Args:
        name: The display name.
        leader_actions: The n action names.
        follower_actions: The m response names.
        layers: The state names of each step, with exactly one in the first. With `dynamics`, one list of all states.
        rewards: The leader's rewards, shape (S, n, m), or (K, S, n, m) for each of K types.
        available: The mask of available actions, shape (S, n).
        transitions: S·n·m rows. Those of unavailable actions and of the last layer are ignored.
        features: Shape (n, m, p) or (S, n, m, p), or None for one indicator feature per action pair.
        feature_names: The p feature names, generated by default.
        dynamics: If given, transitions may lead to any state, and a state that has none is terminal.
        available_responses: The mask of available responses, shape (S, m), by default all true.
        signs: The known signs of θ, shape (p,). By default only a single feature named `payoff` has one.
        type_thetas: The θ of each follower type, by name.

    Raises:
        InputError: If a component is invalid or exceeds a limit.
    """
    leader = validate_names(leader_actions, "leader action")
    follower = validate_names(follower_actions, "follower action")
    states = validate_names([state for layer in layers for state in layer], "state")
    n = len(leader)
    m = len(follower)
    if dynamics is None and len(layers[0]) != 1:
        raise InputError(f"the first layer has {len(layers[0])} states; it must have exactly one")
    if available_responses is None:
        available_responses = np.ones((len(states), m), bool)
    for mask, description in ((available, "action"), (available_responses, "response")):
        if not mask.any(axis=1).all():
            raise InputError(f"state {states[mask.any(axis=1).argmin()]!r} has no available {description}")

    if features is None:
        limits.check_limit(n * m, limits.MAX_FEATURES, "payoffs to learn", "; give the game features")
        features = np.eye(n * m).reshape(n, m, n * m)
        if feature_names is None:
            feature_names = make_unique_names([f"{b} against {a}" for a in leader for b in follower])
    table = validate_numbers(features, "features")
    if table.shape[:-1] not in ((n, m), (len(states), n, m)) or not table.size:
        raise InputError(f"features have shape {table.shape}, but must have shape ({n}, {m}, p)")
    if table.ndim == 4 and (table == table[0]).all():
        table = table[0].copy()
    p = table.shape[-1]
    limits.check_game_size(len(states), n, m, p)
    names = resolve_names(feature_names, "feature", p)

    def format_row(row: int) -> str:
        s, a, b = np.unravel_index(row, (len(states), n, m))
        return format_joint_action(states[s], leader[a], follower[b])

    is_playable = available[:, :, None] & available_responses[:, None]
    is_required = is_playable.copy()
    if dynamics is None:
        is_required[len(states) - len(layers[-1]) :] = False
    else:
        is_required[np.diff(transitions.row_offsets[:: n * m]) == 0] = False
    reward_table = validate_numbers(np.where(is_playable, rewards, 0.0), "rewards")
    types = None if type_thetas is None else build_follower_types(type_thetas, reward_table, (n, m, p))
    game = Game(
        name=validate_names([name], "game")[0],
        leader_actions=leader,
        follower_actions=follower,
        feature_names=names,
        states=states,
        layers=_to_layer_ranges(map(len, layers)),
        features=table,
        rewards=reward_table if types is None else types.rewards.mean(axis=0),
        available=np.ascontiguousarray(available),
        transitions=_normalize_transitions(transitions, is_required.ravel(), format_row),
        available_responses=np.ascontiguousarray(available_responses),
        start_probabilities=np.eye(1, len(states)).ravel(),
        signs=get_default_signs(names) if signs is None else validate_signs(signs, p),
        horizon=len(layers),
        base_state_count=len(states),
        types=types,
    )
    return game if dynamics is None else _apply_dynamics(game, dynamics)


def resolve_names(names_or_none: Sequence[str] | None, description: str, count: int) -> tuple[str, ...]:
    """Validate `count` names, which by default are `description` and a 1-based number."""
    names = validate_names(
        [f"{description} {k + 1}" for k in range(count)] if names_or_none is None else list(names_or_none), description
    )
    if len(names) != count:
        raise InputError(f"there are {len(names):,} {description} names, but {count:,} {description}s")
    return names


def get_default_signs(feature_names: tuple[str, ...]) -> Ints:
    """Return the signs of θ, shape (p,): 1 if the only feature is the follower's payoff, and otherwise 0."""
    return np.full(len(feature_names), int(feature_names == ("payoff",)))


def _to_layer_ranges(sizes: Iterable[int]) -> tuple[range, ...]:
    return tuple(range(*ends) for ends in pairwise(accumulate(sizes, initial=0)))


def validate_weights(theta: ArrayLike, game_shape: tuple[int, int, int]) -> Floats:
    """Return `theta` with shape (p,). It may be the follower's payoff matrix (n, m), but not its transpose."""
    n, m, p = game_shape
    weights = validate_theta(theta, p)
    if np.shape(theta) == (m, n) != (n, m):
        raise InputError(f"theta has shape {(m, n)}; transpose it, so that it has a row for each leader action")
    return weights


def build_follower_types(
    type_thetas: Mapping[str, ArrayLike], rewards: Floats, game_shape: tuple[int, int, int]
) -> FollowerTypes:
    """Validate the types' names and weights, and broadcast `rewards` (S, n, m) or (K, S, n, m) to each type."""
    names = validate_names(list(type_thetas), "type")
    shape = (len(names), *rewards.shape[-3:])
    limits.check_limit(len(names), limits.MAX_TYPES, "types")
    limits.check_limit(prod(shape), limits.MAX_REWARD_ENTRIES, "rewards (types × states × pairs of actions)")
    thetas = []
    for name, theta in type_thetas.items():
        with prefix_messages(f"type {name!r}"):
            thetas.append(validate_weights(theta, game_shape))
    return FollowerTypes(names, np.array(thetas), np.broadcast_to(rewards, shape).copy())


def _apply_dynamics(game: Game, dynamics: Dynamics) -> Game:
    """Set the start, discount and horizon of `game`, and find its layers if it has any."""
    discount, horizon, start = dynamics
    discount = 1.0 if discount is None else discount
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 <= float(discount) <= 1:
        raise InputError(f"discount must be a number from 0 to 1, not {truncate_repr(discount)}")
    if horizon is not None:
        horizon = validate_horizon(horizon)
    if start is not None:
        game = replace(game, start_probabilities=normalize_distribution(start, "start"))
    game = replace(game, discount=float(discount))

    depths = _compute_state_depths(game)
    if depths is None and horizon is None and discount == 1:
        raise InputError("states can recur, so an episode may never end; give a horizon, or a discount below 1")
    if depths is not None and (horizon is None or horizon > depths.max()):
        game = replace(game, horizon=int(depths.max()) + 1)
        source_depths = np.repeat(depths, np.diff(game.state_offsets))
        is_layered = (
            (np.diff(depths) >= 0).all()
            and (depths[game.transitions.next_states] == source_depths + 1).all()
            and not depths[game.start_probabilities > 0].any()
        )
        if is_layered:
            return replace(game, layers=_to_layer_ranges(np.bincount(depths).tolist()))
        return replace(game, is_layered=False)
    if horizon is not None and discount == 1:
        return _unroll_game(game, horizon)
    return replace(game, is_layered=False, horizon=horizon or 1, is_continuing=horizon is None)


def validate_horizon(horizon: object) -> int:
    """Return `horizon` as a positive int, or raise InputError."""
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 1:
        raise InputError(f"horizon must be at least 1, and a whole number, not {truncate_repr(horizon)}")
    return int(horizon)


def _compute_state_depths(game: Game) -> Ints | None:
    """Return the length of the longest path to each state (Kahn, 1962), or None if the game has a cycle."""
    next_states = game.transitions.next_states
    offsets = game.state_offsets.tolist()
    in_degrees = np.bincount(next_states, minlength=len(game.states))
    depths = np.zeros(len(game.states), np.int64)
    frontier = np.flatnonzero(in_degrees == 0)
    depth = 0
    while len(frontier):
        depths[frontier] = depth
        targets = np.concatenate([next_states[offsets[s] : offsets[s + 1]] for s in frontier.tolist()])
        np.subtract.at(in_degrees, targets, 1)
        frontier = np.unique(targets[in_degrees[targets] == 0])
        depth += 1
    return None if in_degrees.any() else depths


def _unroll_game(game: Game, horizon: int) -> Game:
    """Copy the states into `horizon` layers, because an undiscounted policy depends on the remaining steps."""
    state_count = len(game.states)
    row_offsets, next_states, probabilities = game.transitions
    type_count = 1 if game.types is None else len(game.types.names)
    with prefix_messages(f"with each state repeated for {horizon:,} steps"):
        hint = "; give a discount below 1, for a stationary policy"
        limits.check_limit(horizon * state_count, limits.MAX_STATES, "states", hint)
        limits.check_limit(horizon * type_count * game.rewards.size, limits.MAX_REWARD_ENTRIES, "rewards", hint)
        limits.check_limit(horizon * len(next_states), limits.MAX_TRANSITION_ENTRIES, "transition entries", hint)
        if game.has_state_features:
            limits.check_limit(horizon * game.features.size, limits.MAX_STATE_FEATURE_ENTRIES, "feature entries", hint)
    base_states = np.tile(np.arange(state_count), horizon)
    row_lengths = np.tile(np.diff(row_offsets), horizon)
    row_lengths[-game.rewards.size :] = 0
    layer_starts = state_count * np.arange(1, horizon)
    later_names = [f"{state} (step {step})" for step in range(2, horizon + 1) for state in game.states]
    return replace(
        game,
        states=tuple(make_unique_names([*game.states, *later_names])),
        layers=_to_layer_ranges([state_count] * horizon),
        features=game.features[base_states] if game.has_state_features else game.features,
        rewards=game.rewards[base_states],
        available=game.available[base_states],
        transitions=SparseTransitions(
            np.append(0, row_lengths.cumsum()),
            np.add.outer(layer_starts, next_states).ravel(),
            np.tile(probabilities, horizon - 1),
        ),
        available_responses=game.available_responses[base_states],
        start_probabilities=np.pad(game.start_probabilities, (0, len(later_names))),
        horizon=horizon,
        types=game.types and game.types._replace(rewards=game.types.rewards[:, base_states]),
    )


def format_joint_action(state: str, action: str, response: str) -> str:
    return f"state {state!r}, action {action!r} against {response!r}"


def make_unique_names(labels: Sequence[str]) -> list[str]:
    """Return unique names: an empty label becomes its 1-based position, and a duplicate gets a numeric suffix."""
    names: dict[str, None] = {}
    repeat_counts: dict[str, int] = {}
    for position, label in enumerate(labels, 1):
        name = stem = label.strip() or str(position)
        while name in names:
            repeat_counts[stem] = repeat_counts.get(stem, 1) + 1
            name = f"{stem} ({repeat_counts[stem]})"
        names[name] = None
    return list(names)


def _normalize_transitions(
    transitions: SparseTransitions, is_required: Bools, format_row: Callable[[int], str]
) -> SparseTransitions:
    """Validate and normalize the required rows, drop zeros, and sort by next state, the order that sampling uses."""
    row_offsets, next_states, probabilities = transitions
    rows = np.repeat(np.arange(len(is_required)), np.diff(row_offsets))
    keep = is_required[rows] & (probabilities != 0)
    rows = rows[keep]
    next_states = next_states[keep]
    probabilities = probabilities[keep]
    if not (is_positive := probabilities > 0).all():
        entry = is_positive.argmin()
        raise InputError(f"{format_row(rows[entry])}: {probabilities[entry]:g} is not a probability")
    counts = np.bincount(rows, minlength=len(is_required))
    sums = np.bincount(rows, probabilities, minlength=len(is_required))
    error = np.abs(sums - 1) * is_required
    if (is_invalid := error > compute_rounding_tolerance(counts)).any():
        row = int(is_invalid.argmax())
        raise InputError(f"{format_row(row)}: probabilities sum to {sums[row]:.6g}; make them sum to 1")
    if (rounded := np.flatnonzero(error > 1e-5)).size:
        others = f", like {len(rounded) - 1:,} more rows" if len(rounded) > 1 else ""
        row = rounded[0]
        warn_input(f"{format_row(row)}: probabilities sum to {sums[row]:.6g} and were normalized{others}")
    # Rows that already sum to 1 are not rescaled, so that a saved game reads back bit-identically.
    probabilities = probabilities / np.where(error > 1e-12, sums, 1.0)[rows]
    order = np.argsort(rows * (limits.MAX_STATES + 1) + next_states, kind="stable")
    return SparseTransitions(np.append(0, counts.cumsum()), next_states[order].astype(np.int64), probabilities[order])
