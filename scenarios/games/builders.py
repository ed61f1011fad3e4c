"""Validated construction of games from arrays, payoff matrices and Python functions.

Every source of a coverage game passes through `build_coverage_game`.
"""

from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise, product
from math import inf
from numbers import Integral
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from scenarios import limits
from scenarios.arrays import Bools, Floats, validate_numbers
from scenarios.errors import InputError, make_unknown_name_error, truncate_repr, warn_input
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario, StackelbergGame, validate_signs
from scenarios.model.tabular import (
    Dynamics,
    Game,
    SparseTransitions,
    build_follower_types,
    build_tabular_game,
    format_joint_action,
    make_unique_names,
    resolve_names,
    validate_horizon,
    validate_weights,
)
from scenarios.names import get_axis_labels, validate_names


def make_numbered_names(prefix: str, count: int) -> list[str]:
    """Return `prefix` followed by each index below `count`."""
    return [f"{prefix}{k}" for k in range(count)]


type TypeDefinitions = Mapping[str, tuple[float, ArrayLike]]
"""Each follower type's share and θ, by name."""


def from_arrays(
    rewards: ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike],
    transitions: Any = None,
    features: ArrayLike | None = None,
    theta: ArrayLike | None = None,
    *,
    available: Any = None,
    responses: Any = None,
    discount: float | None = None,
    horizon: int | None = None,
    start: ArrayLike | None = None,
    signs: ArrayLike | None = None,
    types: TypeDefinitions | None = None,
    states: Sequence[str] | None = None,
    leader_actions: Sequence[str] | None = None,
    follower_actions: Sequence[str] | None = None,
    feature_names: Sequence[str] | None = None,
    name: str = "game",
) -> Scenario[Game]:
    """Build a tabular game from arrays over all S states, or from lists with one array per layer.

    Args:
        rewards: The leader's rewards, shape (S, n, m), or a dict of them by type, or a list of them by layer.
        transitions: Probabilities, shape (S, n, m, S), or a SciPy sparse matrix (S·n·m, S). A state whose entries are
            all 0 ends the episode. By layer, the shape is (states, n, m, next states), for each layer but the last.
        features: The follower's features, shape (n, m, p) or (S, n, m, p), by default one indicator per action pair.
        theta: The follower's true weights, shape (p,), if known.
        available: The mask of available actions, shape (S, n) or a list by layer, by default all true.
        responses: The mask of available responses, shape (S, m) or a list by layer, by default all true.
        discount: The discount factor per step. Below 1, the policy is stationary.
        horizon: The maximum number of steps in an episode.
        start: The index of the first state, or its distribution, shape (S,). The default is 0.
        signs: The known sign of each weight (1, −1, or 0 if unknown), shape (p,).
        types: Each follower type's share and θ, by name.
        states: The S state names.
        leader_actions: The n action names.
        follower_actions: The m response names.
        feature_names: The p feature names.
        name: The display name.
    """
    if isinstance(rewards, Mapping):
        reward_table = validate_numbers(cast(ArrayLike, _list_by_type(rewards, types)), "rewards")
        blocks = [reward_table[0]]
        is_flat = True
    else:
        blocks = [validate_numbers(block, f"rewards[{h}]") for h, block in enumerate(cast(Sequence[Any], rewards))]
        if is_flat := bool(blocks) and blocks[0].ndim == 2:
            blocks = [validate_numbers(blocks, "rewards")]
    if not blocks or any(x.ndim != 3 or not x.size or x.shape[1:] != blocks[0].shape[1:] for x in blocks):
        raise InputError("rewards must be an array of shape (states, n, m), or a list with one for each layer")
    sizes = [len(block) for block in blocks]
    state_count = sum(sizes)
    _, n, m = blocks[0].shape
    default_states = (
        make_numbered_names("s", state_count)
        if is_flat
        else [f"s{depth}_{k}" for depth, size in enumerate(sizes) for k in range(size)]
    )
    states, leader_actions, follower_actions = (
        resolve_names(defaults if names is None else names, description, len(defaults))
        for names, defaults, description in (
            (states, default_states, "state"),
            (leader_actions, make_numbered_names("a", n), "leader action"),
            (follower_actions, make_numbered_names("b", m), "follower action"),
        )
    )

    def join_masks(masks: Any, description: str, width: int) -> Bools:
        if masks is None:
            return np.ones((state_count, width), bool)
        arrays = _validate_layer_arrays([masks] if is_flat else masks, description, [(k, width) for k in sizes])
        return np.concatenate(arrays).astype(bool)

    if isinstance(start, Integral):
        if not 0 <= int(start) < state_count:
            raise InputError(f"start must be a state's index from 0 to {state_count - 1}, not {start}")
        start = np.eye(1, state_count, int(start)).ravel()
    dynamics = Dynamics(discount, horizon, None if start is None else _validate_shape(start, "start", (state_count,)))
    has_dynamics = is_flat or any(value is not None for value in dynamics)
    game = build_tabular_game(
        name=name,
        leader_actions=leader_actions,
        follower_actions=follower_actions,
        layers=[states] if has_dynamics else [states[a:b] for a, b in pairwise(accumulate(sizes, initial=0))],
        rewards=reward_table if isinstance(rewards, Mapping) else np.concatenate(blocks),
        available=join_masks(available, "available", n),
        transitions=_convert_transitions(transitions, sizes, n, m, is_flat),
        features=features,
        feature_names=feature_names,
        dynamics=dynamics if has_dynamics else None,
        available_responses=join_masks(responses, "responses", m),
        signs=signs,
        type_thetas=_get_type_thetas(types),
    )
    return _create_scenario(game, theta, types)


def _convert_transitions(transitions: Any, sizes: list[int], n: int, m: int, is_flat: bool) -> SparseTransitions:
    """Convert the `transitions` of `from_arrays` to CSR form. `sizes` holds the number of states in each layer."""
    if isinstance(transitions, SparseTransitions):
        return transitions
    state_count = sum(sizes)
    row_count = state_count * n * m
    if hasattr(transitions, "tocsr"):
        if transitions.shape != (row_count, state_count):
            raise InputError(f"sparse transitions must have shape {(row_count, state_count)}, not {transitions.shape}")
        matrix = transitions.tocsr(copy=True)
        matrix.eliminate_zeros()
        probabilities = validate_numbers(matrix.data, "transitions")
        return SparseTransitions(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), probabilities)
    layers = [] if transitions is None else transitions
    if is_flat and len(layers):
        layers = [_validate_shape(layers, "transitions", (state_count, n, m, state_count))]
    else:
        shapes = [(size, n, m, next_size) for size, next_size in pairwise(sizes)]
        layers = _validate_layer_arrays(layers, "transitions", shapes)
    counts = np.concatenate([[0], *(np.count_nonzero(layer, axis=3).ravel() for layer in layers)])
    first_states = [0] if is_flat else accumulate(sizes)
    next_states = [layer.nonzero()[3] + first for layer, first in zip(layers, first_states, strict=False)]
    return SparseTransitions(
        np.pad(counts, (0, row_count + 1 - len(counts))).cumsum(),
        np.concatenate([np.zeros(0, int), *next_states]),
        np.concatenate([np.zeros(0), *(layer[layer != 0] for layer in layers)]),
    )


def _list_by_type[Value](rewards: Mapping[str, Value], types: TypeDefinitions | None) -> list[Value]:
    if not types or rewards.keys() != types.keys():
        raise InputError(f"rewards are given for {truncate_repr(list(rewards))}, which must be the names in types")
    return [rewards[name] for name in types]


def _get_type_thetas(types: TypeDefinitions | None) -> dict[str, ArrayLike] | None:
    if not types:
        return None
    if not isinstance(types, Mapping) or not all(isinstance(x, Sequence) and len(x) == 2 for x in types.values()):
        raise InputError(f"types must map each name to a pair (share, theta), but is {truncate_repr(types)}")
    return {name: theta for name, (_, theta) in types.items()}


def _create_scenario[GameType: StackelbergGame](
    game: GameType, theta: ArrayLike | None, types: TypeDefinitions | None
) -> Scenario[GameType]:
    if not types:
        return Scenario(game, None if theta is None else validate_weights(theta, game.shape))
    if theta is not None:
        raise InputError("each of the types has its own theta; remove the game's theta")
    return Scenario(game, shares=validate_numbers([share for share, _ in types.values()], "the types' shares"))


def from_matrices(
    leader: ArrayLike,
    follower: ArrayLike,
    *,
    leader_actions: Sequence[str] | None = None,
    follower_actions: Sequence[str] | None = None,
    name: str = "game",
) -> Scenario[Game]:
    """Build a single-state game from the payoff matrices `leader` and `follower`, both of shape (n, m).

    The leader chooses a row, and the follower's payoff is the only feature. The labels of data frames become the
    default action names, and two data frames are aligned by their labels.
    """
    # Labels 0, 1, … give no names below, but they still identify the rows of a data frame that has been reordered.
    frame_axes = zip(getattr(leader, "axes", ()), getattr(follower, "axes", ()), strict=False)
    for axis, (leader_index, follower_index) in enumerate(frame_axes):
        if leader_index.is_unique and follower_index.is_unique and set(leader_index) == set(follower_index):
            follower = cast(Any, follower).reindex(leader_index, axis=axis)
    rewards = validate_numbers(leader, "leader")
    payoffs = validate_numbers(follower, "follower")
    rows, columns = _get_frame_labels(leader)
    follower_labels = _get_frame_labels(follower)
    leader_label_sets, follower_label_sets = (
        [set(labels or ()) for labels in pair] for pair in ((rows, columns), follower_labels)
    )
    if leader_label_sets != follower_label_sets == leader_label_sets[::-1]:
        payoffs = payoffs.T
        follower_labels = follower_labels[::-1]
    if rewards.ndim != 2 or rewards.shape != payoffs.shape:
        raise InputError(f"the payoffs must be matrices of one shape, not {rewards.shape} and {payoffs.shape}")
    payoffs = payoffs[_align_labels(rows, follower_labels[0], "rows")][
        :, _align_labels(columns, follower_labels[1], "columns")
    ]
    return from_arrays(
        [rewards[None]],
        features=payoffs[:, :, None],
        theta=[1.0],
        leader_actions=rows or follower_labels[0] if leader_actions is None else leader_actions,
        follower_actions=columns or follower_labels[1] if follower_actions is None else follower_actions,
        feature_names=["payoff"],
        name=name,
    )


def from_functions[State: Hashable](
    *,
    start: Mapping[State, float] | State,
    leader_actions: Sequence[str],
    follower_actions: Sequence[str],
    reward: Callable[[State, str, str], Mapping[str, float] | float],
    transition: Callable[[State, str, str], Mapping[State, float] | State],
    horizon: int | None = None,
    discount: float | None = None,
    available: Callable[[State], Iterable[str]] | None = None,
    responses: Callable[[State], Iterable[str]] | None = None,
    features: Callable[[State], ArrayLike] | ArrayLike | None = None,
    theta: ArrayLike | None = None,
    feature_names: Sequence[str] | None = None,
    signs: ArrayLike | None = None,
    types: TypeDefinitions | None = None,
    state_name: Callable[[int, State], str] | None = None,
    name: str = "game",
) -> Scenario[Game]:
    """Build a tabular game over the states that are reachable from `start`.

    With a `horizon` and no `discount`, each step has its own copy of a state. Otherwise states can recur.

    Args:
        start: The initial state, or a dict from states to probabilities. A state is any hashable value.
        leader_actions: The n action names.
        follower_actions: The m response names.
        reward: Maps a state, an action name and a response name to the leader's reward, or to a dict of them by type.
        transition: Maps the same arguments to the next state, or to a dict from next states to probabilities. A state
            for which it always returns an empty dict ends the episode.
        horizon: The maximum number of steps in an episode.
        discount: The discount factor per step.
        available: Maps a state to the names of its available actions, by default all.
        responses: Maps a state to the names of its available responses, by default all.
        features: The follower's features, shape (n, m, p), or a function from a state to them. By default there is one
            indicator per action pair.
        theta: The follower's true weights, shape (p,), if known.
        feature_names: The p feature names.
        signs: The known sign of each weight (1, −1, or 0 if unknown), shape (p,).
        types: Each follower type's share and θ, by name.
        state_name: Maps the first 1-based step at which a state is reached, and the state, to a display name.
        name: The game's display name.
    """
    horizon = None if horizon is None else validate_horizon(horizon)
    if not isinstance(start, Hashable | Mapping):
        raise InputError(f"a state must be hashable, as a tuple is, but start is {truncate_repr(start)}")
    is_unrolled = horizon is not None and discount in (None, 1)
    state_name = state_name or (lambda step, state: f"{step}: {state}" if is_unrolled else str(state))
    type_thetas = _get_type_thetas(types)
    type_count = len(type_thetas or [None])
    n = len(leader_actions)
    m = len(follower_actions)
    limits.check_game_size(horizon if horizon and is_unrolled else 1, n, m, 1)
    queue: list[tuple[int, State]] = []
    state_indices: dict[tuple[int, State], int] = {}

    def index_outcomes(step: int, outcome: Any) -> Iterator[tuple[int, float]]:
        """Yield the index and probability of each state in `outcome`, and add any new state to the queue."""
        for state, probability in outcome.items() if isinstance(outcome, Mapping) else [(outcome, 1)]:
            if probability != 0:
                index = state_indices.setdefault((step if is_unrolled else 0, state), len(queue))
                if index == len(queue):
                    queue.append((step, state))
                yield index, probability

    start_probabilities = [probability for _, probability in index_outcomes(1, start)]
    if not queue:
        raise InputError("start gives no state a positive probability")
    rewards = array("d")
    probabilities = array("d")
    row_offsets = array("q", [0])
    next_states = array("q")
    labels = []
    action_masks = []
    response_masks = []
    for step, state in queue:
        labels.append(state_name(step, state))
        action_masks.append(_build_mask(available, state, leader_actions, f"action in state {labels[-1]!r}:"))
        response_masks.append(_build_mask(responses, state, follower_actions, f"response in state {labels[-1]!r}:"))
        for (a, b), is_available in zip(
            product(leader_actions, follower_actions), product(action_masks[-1], response_masks[-1]), strict=True
        ):
            is_playable = all(is_available)
            outcome = transition(state, a, b) if is_playable and not (is_unrolled and step == horizon) else {}
            step_reward = reward(state, a, b) if is_playable else 0.0
            try:
                if isinstance(step_reward, Mapping):
                    rewards.extend(_list_by_type(step_reward, types))
                else:
                    rewards.extend([step_reward] * type_count)
                for index, probability in index_outcomes(step + 1, outcome):
                    next_states.append(index)
                    probabilities.append(probability)
            except TypeError as error:
                raise InputError(f"{format_joint_action(labels[-1], a, b)}: {error}") from None
            row_offsets.append(len(next_states))
        limits.check_game_size(len(queue), n, m, 1)
        limits.check_limit(len(next_states), limits.MAX_TRANSITION_ENTRIES, "transition entries")
    reward_table = np.moveaxis(np.array(rewards).reshape(len(queue), n, m, type_count), -1, 0)
    game = build_tabular_game(
        name=name,
        leader_actions=leader_actions,
        follower_actions=follower_actions,
        layers=[make_unique_names(labels)],
        rewards=reward_table if types else reward_table[0],
        available=np.array(action_masks, bool),
        transitions=SparseTransitions(np.array(row_offsets), np.array(next_states), np.array(probabilities)),
        features=cast(ArrayLike, [features(state) for _, state in queue]) if callable(features) else features,
        feature_names=feature_names,
        dynamics=Dynamics(discount, horizon, start_probabilities + [0.0] * (len(queue) - len(start_probabilities))),
        available_responses=np.array(response_masks, bool),
        signs=signs,
        type_thetas=type_thetas,
    )
    return _create_scenario(game, theta, types)


def _build_mask[State](
    list_available: Callable[[State], Iterable[str]] | None, state: State, names: Sequence[str], description: str
) -> list[bool]:
    """Return whether `list_available(state)` has each of `names`. All are available if the function is None."""
    allowed = set(names if list_available is None else list_available(state))
    for unknown_name in allowed.difference(names):
        raise make_unknown_name_error(description, str(unknown_name), names)
    return [name in allowed for name in names]


def build_coverage_game(
    teams: int,
    rewards: ArrayLike | Mapping[str, ArrayLike],
    features: ArrayLike,
    theta: ArrayLike | None = None,
    *,
    sites: Sequence[str] | None = None,
    periods: Sequence[str] | None = None,
    feature_names: Sequence[str] | None = None,
    signs: ArrayLike | None = None,
    types: TypeDefinitions | None = None,
    costs: ArrayLike | None = None,
    budget: float | None = None,
    positions: ArrayLike | None = None,
    degrees: bool | None = None,
    name: str = "game",
    crs: str | None = None,
    outlines: Sequence[str | None] | None = None,
    cell_size: float | None = None,
    keys: Mapping[str, Sequence[str]] | None = None,
    harms: Mapping[str, float] | None = None,
    catch: float | None = None,
) -> Scenario[CoverageGame]:
    """Validate the components of a coverage game with m sites and p features, and construct it.

    Args:
        teams: The number of sites that can be covered at once.
        rewards: The leader's rewards (uncovered, covered), shape (2, m) or (periods, 2, m), or a dict of them by type.
        features: The follower's features (uncovered, covered), shape (2, m, p), or (2, m) for one feature.
        theta: The follower's true weights, shape (p,), if known.
        sites: The site names.
        periods: The period names.
        feature_names: The feature names.
        signs: The known sign of each weight (1, −1, or 0 if unknown), shape (p,).
        types: Each follower type's share and θ, by name.
        costs: The cost of fully covering each site for one period, shape (m,), by default 1.
        budget: The budget of an episode, by default unlimited.
        positions: The sites' (east, north) coordinates, shape (m, 2).
        degrees: Whether `positions` are longitude and latitude, by default true if they are within those ranges.
        name: The display name.
        crs: The coordinate reference system of `positions` that are not in degrees.
        outlines: Each site's outline as WKT, or None.
        cell_size: The side of a grid cell in meters.
        keys: Alternative site names, by column name.
        harms: Each attribute's weight in the rewards.
        catch: The reward for a capture.
    """
    tables: list[Any] = _list_by_type(rewards, types) if isinstance(rewards, Mapping) else [rewards]
    type_rewards = validate_numbers(tables, "rewards")
    reward_table = type_rewards[0]
    feature_table = validate_numbers(features, "features")
    feature_table = feature_table[:, :, None] if feature_table.ndim == 2 else feature_table
    if feature_table.ndim != 3 or len(feature_table) != 2 or not feature_table.size:
        raise InputError(f"features have shape {feature_table.shape}, but must have shape (2, sites, p)")
    _, m, p = feature_table.shape
    if reward_table.ndim not in (2, 3) or reward_table.shape[-2:] != (2, m) or not reward_table.size:
        raise InputError(f"rewards have shape {reward_table.shape}, but must have shape (2, {m}) or (periods, 2, {m})")
    horizon = len(reward_table) if reward_table.ndim == 3 else 1 if periods is None else len(periods)
    limits.check_coverage_size(horizon, m, p)
    if isinstance(teams, bool) or not isinstance(teams, Integral) or not 1 <= teams <= limits.MAX_SITES:
        raise InputError(f"teams must be a whole number from 1 to {limits.MAX_SITES:,}, not {truncate_repr(teams)}")
    sign_array = validate_signs(np.zeros(p) if signs is None else signs, p)
    cost_array = _validate_shape(np.ones(m) if costs is None else costs, "costs", (m,))
    budget_limit = (
        inf if budget is None or np.array_equal(budget, inf) else float(_validate_shape(budget, "the budget", ()))
    )
    if cost_array.min() < 0 or budget_limit < 0:
        raise InputError("the budget and costs cannot be negative")
    if positions is None and (degrees or outlines is not None or cell_size is not None):
        raise InputError("degrees, outlines and cell_size describe positions, and there are none")
    if positions is not None:
        positions = _validate_shape(positions, "positions", (m, 2))
        is_lonlat = bool((np.abs(positions) <= (180, 90)).all())
        if degrees and not is_lonlat:
            raise InputError("positions in degrees must be longitudes within ±180, then latitudes within ±90")
        degrees = is_lonlat if degrees is None else degrees
    if cell_size is not None and (cell_size := float(_validate_shape(cell_size, "cell_size", ()))) < 1:
        raise InputError("cell_size must be a metre or more")
    outlines = tuple(outlines) if outlines is not None and any(outlines) else None
    if outlines and len(outlines) != m:
        raise InputError(f"there are {len(outlines):,} outlines, but {m:,} sites")
    type_rewards = np.broadcast_to(
        type_rewards.reshape(len(type_rewards), -1, 2, m), (len(type_rewards), horizon, 2, m)
    )
    type_thetas = _get_type_thetas(types)
    follower_types = None if type_thetas is None else build_follower_types(type_thetas, type_rewards, (m, m, p))
    game = CoverageGame(
        name=validate_names([name], "game")[0],
        sites=resolve_names(sites, "site", m),
        teams=int(teams),
        feature_names=resolve_names(feature_names, "feature", p),
        states=resolve_names(periods, "period", horizon),
        features=feature_table,
        rewards=type_rewards[0].copy() if follower_types is None else follower_types.rewards.mean(axis=0),
        signs=sign_array,
        costs=cost_array,
        budget=budget_limit,
        positions=positions,
        degrees=bool(degrees),
        types=follower_types,
        crs=crs,
        outlines=outlines,
        cell_size=cell_size,
        keys=None if keys is None else {column: _validate_site_keys(keys[column], column, m) for column in keys},
        harms=None if harms is None else {key: float(_validate_shape(harms[key], "a harm", ())) for key in harms},
        catch=None if catch is None else float(_validate_shape(catch, "the catch", ())),
    )
    return _create_scenario(game, theta, types)


def _validate_layer_arrays(
    arrays: Sequence[ArrayLike], description: str, shapes: Sequence[tuple[int, ...]]
) -> list[Floats]:
    layers = [validate_numbers(layer, f"{description}[{h}]") for h, layer in enumerate(arrays)]
    if (actual_shapes := [layer.shape for layer in layers]) != list(shapes):
        raise InputError(
            f"{description} have shapes {truncate_repr(actual_shapes)}, but the rewards require {truncate_repr(shapes)}"
        )
    return layers


def _get_frame_labels(frame: object) -> tuple[list[str] | None, list[str] | None]:
    rows = get_axis_labels(frame, "index")
    columns = get_axis_labels(frame, "columns")
    return rows and make_unique_names(rows), columns and make_unique_names(columns)


def _align_labels(leader_labels: list[str] | None, follower_labels: list[str] | None, axis: str) -> list[int] | slice:
    """Return the index of each of `leader_labels` in `follower_labels`, or a full slice if they do not match."""
    if leader_labels and follower_labels and set(leader_labels) == set(follower_labels):
        return [follower_labels.index(label) for label in leader_labels]
    if leader_labels and follower_labels:
        warn_input(f"the two frames' {axis} have different labels, so they are matched by position")
    return slice(None)


def _validate_site_keys(texts: Sequence[str], column_name: str, count: int) -> tuple[str, ...]:
    if len(texts) != count:
        raise InputError(f"there are {len(texts):,} keys under {truncate_repr(column_name)}, but {count:,} sites")
    return tuple(map(str, texts))


def _validate_shape(values: ArrayLike, description: str, shape: tuple[int, ...]) -> Floats:
    numbers = validate_numbers(values, description)
    if numbers.shape != shape:
        raise InputError(f"{description} must have shape {shape}, not {numbers.shape}")
    return numbers
