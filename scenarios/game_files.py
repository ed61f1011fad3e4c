"""Conversion between games and documents in the formats dsg-game/1, dsg-game/2, dsg-coverage/1 and /2.

A document is the parsed content of a JSON or YAML file. docs/games.md specifies the formats.
"""

import difflib
import json
import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import chain, compress
from math import isfinite, prod
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, prefix_messages, truncate_repr, warn_input
from scenarios.games.builders import build_coverage_game
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import FollowerTypes, PayoffScenario, Scenario
from scenarios.model.tabular import Dynamics, Game, SparseTransitions, build_tabular_game, get_default_signs
from scenarios.names import NameIndex, validate_names

_ANNOTATION_KEYS = ("$schema", "description", "comment", "notes")

LAYERED_GAME_FORMAT = "dsg-game/1"
GENERAL_GAME_FORMAT = "dsg-game/2"
_TABULAR_GAME_KEYS = ("format", "name", "leader_actions", "follower_actions", "feature_names", "features", "theta")
_GENERAL_GAME_KEYS = ("states", "start", "discount", "horizon", "signs", "types")
_STATE_KEYS = ("name", "actions", "rewards", "transitions")
_GENERAL_STATE_KEYS = ("features", "responses")
_TYPE_KEYS = ("name", "share", "theta")

COVERAGE_GAME_FORMAT = "dsg-coverage/1"
TYPED_COVERAGE_GAME_FORMAT = "dsg-coverage/2"
_COVERAGE_GAME_KEYS = (
    *("format", "name", "sites", "teams", "feature_names", "features", "signs", "theta", "types"),
    *("costs", "budget", "positions", "degrees", "crs", "outlines", "cell_size", "keys", "harms", "catch", "periods"),
)
_PERIOD_KEYS = ("name", "rewards")
_PAYOFF_ROW_KEYS = ("uncovered", "covered")

_SUPPORTED_FORMATS = (
    f'"{LAYERED_GAME_FORMAT}", "{GENERAL_GAME_FORMAT}", "{COVERAGE_GAME_FORMAT}" or "{TYPED_COVERAGE_GAME_FORMAT}"'
)
_encode_json = json.JSONEncoder(ensure_ascii=False).encode


class _Axis(NamedTuple):
    """A dimension of nested lists: the noun for one entry, and each entry's name in error messages."""

    noun: str
    names: Sequence[object]


def _parse_list(value: Any, description: str = "the value", axis: _Axis | None = None) -> list[Any]:
    """Return `value` if it is a nonempty list, with an entry for each name of `axis`, or raise InputError."""
    if not isinstance(value, list) or not value:
        found = "missing" if value is None else "empty" if value == [] else truncate_repr(value)
        raise InputError(f"{description} must be a list with at least one entry, but is {found}")
    if axis and len(value) != len(axis.names):
        raise InputError(f"{description} has {len(value)} entries; give {len(axis.names)}, one for each {axis.noun}")
    return value


def _parse_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{truncate_repr(value)} is not a name; put it in quotes")
    return str(value).strip()


def _parse_names(value: Any, description: str) -> list[str]:
    return list(map(_parse_name, _parse_list(value, description)))


def _parse_number(value: Any) -> float:
    """Parse a finite number, or a string that holds a number, a fraction or a percentage."""
    if type(value) is float and abs(value) <= limits.MAX_MAGNITUDE:  # Nearly every number of a large file.
        return value
    try:
        if isinstance(value, str):
            numerator, slash, denominator = value.strip().replace("−", "-").partition("/")
            number = float(numerator[:-1]) / 100 if numerator.endswith("%") else float(numerator)
            value = number / float(denominator) if slash else number
        if (isinstance(value, float) or type(value) is int) and abs(value) <= limits.MAX_MAGNITUDE:
            return float(value)
    except ValueError, ZeroDivisionError:
        pass
    raise InputError(f"{truncate_repr(value)} is not a finite number (of magnitude {limits.MAX_MAGNITUDE:g} at most)")


def _parse_scalar(value: Any, description: str) -> float:
    with prefix_messages(description):
        return _parse_number(value)


def _parse_vector(value: Any, description: str) -> Floats:
    return np.array([_parse_scalar(entry, description) for entry in _parse_list(value, description)])


def _parse_integer(value: Any, description: str) -> int:
    if not (number := _parse_scalar(value, description)).is_integer():
        raise InputError(f"{description} must be a whole number, not {truncate_repr(value)}")
    return int(number)


def _parse_boolean(value: Any, description: str) -> bool:
    """Parse a boolean, or its text form, which is how YAML scalars arrive."""
    if (text := str(value).lower()) not in ("true", "false"):
        raise InputError(f"{description} must be true or false, not {truncate_repr(value)}")
    return text == "true"


def _parse_mapping(value: Any, description: str, parse: Callable[[Any, str], Any]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{description} must be an object with an entry for each column, not {truncate_repr(value)}")
    return {_parse_name(column_name): parse(entry, description) for column_name, entry in value.items()}


def _parse_entries[Entry](
    value: Any, description: str, axes: Sequence[_Axis], parse: Callable[[Any], Entry], mask: ArrayLike = True
) -> list[Entry]:
    """Parse the entries of nested lists in row-major order. An error names the entry on each axis.

    Args:
        value: Lists that are nested to one level for each of `axes`.
        description: The key of `value`, for error messages.
        axes: The dimensions, outermost first.
        parse: The parser of one entry.
        mask: The entries to parse, broadcast to the shape of `axes`. A list with none of them may have any value.
    """
    mask = np.broadcast_to(mask, [len(axis.names) for axis in axes])
    *outer_axes, last_axis = axes
    row_mask = mask.any(axis=-1)
    if outer_axes:
        rows = _parse_entries(value, description, outer_axes, partial(_parse_list, axis=last_axis), row_mask)
    else:
        rows = [_parse_list(value, description, last_axis)]
    entries = []
    try:
        for entry in compress(chain.from_iterable(rows), mask[row_mask].tobytes()):
            entries.append(parse(entry))
    except InputError as error:
        indices = np.argwhere(mask)[len(entries)]
        location = ", ".join(f"{noun} {names[index]!r}" for (noun, names), index in zip(axes, indices, strict=True))
        raise InputError(f"{description}, {location}: {error}") from None
    return entries


def _parse_array(value: Any, description: str, axes: Sequence[_Axis], mask: ArrayLike = True) -> Floats:
    """Parse nested lists of numbers as `_parse_entries` does. The array is 0 outside `mask`."""
    entries = _parse_entries(value, description, axes, _parse_number, mask)
    numbers = np.zeros([len(axis.names) for axis in axes])
    np.place(numbers, np.broadcast_to(mask, numbers.shape), entries)
    return numbers


def _parse_features(value: Any, axes: Sequence[_Axis], max_entries: int, mask: ArrayLike = True) -> Floats:
    """Parse features, whose last axis follows `axes` and has the length p of the first entry."""
    vectors = _parse_entries(value, "features", axes, _parse_list, mask)
    p = len(vectors[0])
    limits.check_limit(p, limits.MAX_FEATURES, "features")
    limits.check_limit(p * prod(len(axis.names) for axis in axes), max_entries, "feature entries")
    return _parse_array(value, "features", [*axes, _Axis("feature", range(1, p + 1))], np.expand_dims(mask, -1))


def _parse_named_objects(value: Any, description: str, noun: str) -> list[dict[str, Any]]:
    entries = _parse_list(value, description)
    if not all(isinstance(entry, dict) and "name" in entry for entry in entries):
        raise InputError(f'{description}: each {noun} must be an object with a "name"')
    return entries


def _validate_keys(objects: list[dict[str, Any]], known_keys: tuple[str, ...]) -> None:
    """Reject probable misspellings of `known_keys`, which would silently change the game, and warn of other keys."""
    for key in sorted({key for item in objects for key in item}.difference(known_keys, _ANNOTATION_KEYS)):
        close_matches = difflib.get_close_matches(key.strip().lower()[:40], known_keys, 1, 0.8)
        if close_matches and any(key in item and close_matches[0] not in item for item in objects):
            raise InputError(f"unknown key {truncate_repr(key)}; did you mean {close_matches[0]!r}?")
        if not re.match("[_.]|x-", key):
            warn_input(f"the key {truncate_repr(key)} is not defined in a game file, and was ignored")


def _parse_types(
    document: dict[str, Any], parse_theta: Callable[[Any, str], Floats]
) -> tuple[dict[str, Floats], Floats | None]:
    """Return each type's θ by name, and the shares (K,) if `document` has them."""
    if document.get("types") is None:
        return {}, None
    if document.get("theta") is not None:
        raise InputError("each of the types has its own theta; remove the game's theta")
    entries = _parse_named_objects(document["types"], "types", "type")
    _validate_keys(entries, _TYPE_KEYS)
    names = validate_names([_parse_name(entry["name"]) for entry in entries], "type")
    thetas = {
        name: parse_theta(entry.get("theta"), f"theta of type {name!r}")
        for name, entry in zip(names, entries, strict=True)
    }
    if not any("share" in entry for entry in entries):
        return thetas, None
    return thetas, _parse_array([entry.get("share") for entry in entries], "share", [_Axis("type", names)])


def _parse_tabular_document(document: dict[str, Any], name: str) -> Scenario:
    is_layered = document["format"] == LAYERED_GAME_FORMAT
    layers = _parse_layers(document) if is_layered else [_parse_flat_states(document)]
    states = list(chain.from_iterable(layers))
    layer_names = [[_parse_name(state["name"]) for state in layer] for layer in layers]
    leader = _parse_names(document.get("leader_actions"), "leader_actions")
    follower = _parse_names(document.get("follower_actions"), "follower_actions")
    limits.check_game_size(len(states), len(leader), len(follower), 1)
    axes = [
        _Axis(noun, validate_names(names, noun))
        for noun, names in {
            "state": list(chain.from_iterable(layer_names)),
            "leader action": leader,
            "follower action": follower,
        }.items()
    ]
    features = _parse_tabular_features(document.get("features"), states, axes)

    def parse_theta(value: Any, description: str) -> Floats:
        """Parse a vector, or the payoff matrix (n, m) of a game without features."""
        if features is None and isinstance(_parse_list(value, description)[0], list):
            return _parse_array(value, description, axes[1:]).ravel()
        return _parse_vector(value, description)

    type_thetas, shares = _parse_types(document, parse_theta)
    available = _parse_masks(states, "actions", axes[0], axes[1])
    available_responses = _parse_masks(states, "responses", axes[0], axes[2])
    is_playable = available[:, :, None] & available_responses[:, None]
    limits.check_limit(len(type_thetas) * is_playable.size, limits.MAX_REWARD_ENTRIES, "rewards")
    tables = _split_rewards_by_type(states, axes[0], list(type_thetas), lambda _: False)
    rewards = [_parse_array(table, description, axes, is_playable) for description, table in tables.items()]
    transitions = _parse_transitions(states, layer_names, is_layered, axes, is_playable)
    options = _parse_options(
        document,
        theta=parse_theta,
        signs=_parse_vector,
        discount=_parse_scalar,
        horizon=_parse_integer,
    )
    theta = options.get("theta")
    signs = options.get("signs")
    feature_names = document.get("feature_names")
    scenario_type: type[Scenario] = Scenario
    if features is None and theta is not None and len(theta) == is_playable[0].size > limits.MAX_FEATURES:
        # There are too many payoffs for one indicator feature each, but the game can still be solved.
        scenario_type = PayoffScenario
        features = theta.reshape(len(leader), -1, 1)
        feature_names = ["payoff"]
        signs = None
        theta = np.ones(1)
    dynamics = None
    if not is_layered:
        start = _parse_start(document.get("start"), layer_names[0])
        dynamics = Dynamics(options.get("discount"), options.get("horizon"), start)
    game = build_tabular_game(
        name=name,
        leader_actions=leader,
        follower_actions=follower,
        layers=layer_names,
        rewards=rewards if type_thetas else rewards[0],
        available=available,
        transitions=transitions,
        features=features,
        feature_names=_parse_names(feature_names, "feature_names") if feature_names else None,
        dynamics=dynamics,
        available_responses=available_responses,
        signs=signs,
        type_thetas=type_thetas or None,
    )
    return scenario_type(game, theta, shares)


def _parse_options(document: dict[str, Any], **parsers: Callable[[Any, str], Any]) -> dict[str, Any]:
    """Apply each of `parsers` to the value and the name of its key, omitting the keys that are absent or null."""
    return {key: parse(document[key], key) for key, parse in parsers.items() if document.get(key) is not None}


def _parse_layers(document: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """Validate the keys of a dsg-game/1 `document`, and return its layers of states."""
    _reject_general_keys([document], _GENERAL_GAME_KEYS, "the key")
    _validate_keys([document], (*_TABULAR_GAME_KEYS, "layers"))
    layers = [
        _parse_named_objects(layer, f"layer {h}", "state")
        for h, layer in enumerate(_parse_list(document.get("layers"), "layers"), 1)
    ]
    states = list(chain.from_iterable(layers))
    _reject_general_keys(states, _GENERAL_STATE_KEYS, "a state's key")
    _validate_keys(states, _STATE_KEYS)
    return layers


def _reject_general_keys(objects: list[dict[str, Any]], keys: tuple[str, ...], description: str) -> None:
    """Raise InputError if one of `objects` has one of `keys`, which only dsg-game/2 defines."""
    for key in sorted({key for item in objects for key, value in item.items() if value is not None}):
        if key.strip().lower() in keys:
            raise InputError(
                f'{description} {key!r} needs "format": "{GENERAL_GAME_FORMAT}", in which one list of "states" '
                f'replaces "layers"; {LAYERED_GAME_FORMAT} does not define it'
            )


def _parse_flat_states(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Validate the keys of a dsg-game/2 `document`, and return its states."""
    if "layers" in document:
        raise InputError(f'{GENERAL_GAME_FORMAT} has one list of "states", and no "layers"; join the layers in order')
    _validate_keys([document], _TABULAR_GAME_KEYS + _GENERAL_GAME_KEYS)
    states = _parse_named_objects(document.get("states"), "states", "state")
    if misplaced := {"theta", *_GENERAL_GAME_KEYS}.intersection(chain.from_iterable(states)):
        raise InputError(f"{min(misplaced)!r} is a key of the game, which all states share, and not of a state")
    _validate_keys(states, _STATE_KEYS + _GENERAL_STATE_KEYS)
    return states


def _parse_start(start: Any, state_names: list[str]) -> Floats:
    probabilities = np.zeros(len(state_names))
    state_index = NameIndex(state_names)
    with prefix_messages("start"):
        if not isinstance(start, dict):
            start = {state_names[0] if start is None else _parse_name(start): 1}
        for name, probability in start.items():
            probabilities[state_index.get_index(name, "state")] += _parse_number(probability)
    return probabilities


def _parse_tabular_features(table: Any, states: list[dict[str, Any]], axes: list[_Axis]) -> Floats | None:
    """Return the game's features `table` (n, m, p), or (S, n, m, p) if a state has its own, or None without any."""
    shared = None if table is None else _parse_features(table, axes[1:], limits.MAX_FEATURE_ENTRIES)
    tables = [state.get("features") for state in states]
    has_own = np.array([table is not None for table in tables])
    if not has_own.any():
        return shared
    if shared is None and not has_own.all():
        raise InputError(
            f"state {axes[0].names[int(has_own.argmin())]!r}: features are missing; "
            "give them in every state, or give the game's features"
        )
    features = _parse_features(tables, axes, limits.MAX_STATE_FEATURE_ENTRIES, has_own[:, None, None])
    if shared is not None:
        if shared.shape != features.shape[1:]:
            raise InputError(
                f"state {axes[0].names[int(has_own.argmax())]!r} has {features.shape[3]} features, "
                f"and the game has {shared.shape[2]}; states share theta"
            )
        features[~has_own] = shared
    return features


def _parse_masks(states: list[dict[str, Any]], key: str, state_axis: _Axis, axis: _Axis) -> Bools:
    """Return whether each state lists each name of `axis` under `key`. A state without the key lists all."""
    masks = np.ones((len(states), len(axis.names)), bool)
    name_index = NameIndex(list(map(str, axis.names)))
    for name, state, mask in zip(state_axis.names, states, masks, strict=True):
        if state.get(key) is not None:
            mask[:] = False
            with prefix_messages(f"state {name!r}"):
                mask[[name_index.get_index(listed, axis.noun) for listed in _parse_names(state[key], key)]] = True
    return masks


def _split_rewards_by_type(
    entries: list[dict[str, Any]], axis: _Axis, type_names: list[str], is_shared: Callable[[Any], bool]
) -> dict[str, list[Any]]:
    """Return the unparsed rewards of each state or period in `entries`, keyed by a description of each type's rewards.

    An object maps type names to rewards, unless it satisfies `is_shared`. Any other value applies to every type.
    """
    descriptions = [f"rewards of type {name!r}" for name in type_names] or ["rewards"]
    type_index = NameIndex(type_names)

    def split_entry(entry: dict[str, Any]) -> list[Any]:
        if not isinstance(rewards := entry.get("rewards"), dict) or is_shared(rewards):
            return [rewards] * len(descriptions)
        if not type_names:
            raise InputError(f'rewards by type need the key "types", in "format": "{GENERAL_GAME_FORMAT}"')
        names = [name for name in rewards if name in type_names or name not in _ANNOTATION_KEYS]
        tables = {type_index.get_index(name, "type"): rewards[name] for name in names}
        return list(map(tables.get, range(len(type_names))))

    tables_by_entry = _parse_entries(entries, "rewards", [axis], split_entry)
    return {description: [tables[k] for tables in tables_by_entry] for k, description in enumerate(descriptions)}


def _parse_transitions(
    states: list[dict[str, Any]], layers: list[list[str]], is_layered: bool, axes: list[_Axis], is_playable: Bools
) -> SparseTransitions:
    """Parse the transitions, which lead to the next of `layers` if `is_layered`, and otherwise within the only one."""
    tables = [state.get("transitions") for state in states]
    has_transitions = np.array([table not in (None, [], {}) for table in tables])
    sizes = list(map(len, layers))
    if is_layered:
        has_transitions[: -sizes[-1]] = True
        if has_transitions[-sizes[-1] :].any():
            name = layers[-1][has_transitions[-sizes[-1] :].argmax()]
            raise InputError(f"state {name!r}: the last layer has no transitions; remove them, or add a layer")
    noun = "state of the next layer" if is_layered else "state"
    successors = [
        (_Axis(noun, names), cache(partial(NameIndex(names).get_index, description=noun)))
        for names in layers[is_layered:]
    ]
    mask = is_playable & has_transitions[:, None, None]
    row_layers = np.repeat(range(len(layers)), sizes)[mask.nonzero()[0]]
    row_successors = map(successors.__getitem__, row_layers.tolist())
    next_states = array("q")
    probabilities = array("d")

    def read_row(row: Any) -> int:
        """Append the entries of one distribution, and return their count."""
        axis, get_index = next(row_successors)
        if not isinstance(row, dict):
            probabilities.extend(map(_parse_number, _parse_list(row, "probabilities", axis)))
            next_states.extend(range(len(row)))
        elif row:
            next_states.extend(map(get_index, row))
            probabilities.extend(map(_parse_number, row.values()))
        else:
            raise InputError("probabilities sum to 0; a state ends the episode only if it has no transitions at all")
        limits.check_limit(len(next_states), limits.MAX_TRANSITION_ENTRIES, "transition entries")
        return len(row)

    counts = np.zeros(mask.shape, int)
    counts[mask] = _parse_entries(tables, "transitions", axes, read_row, mask)
    first_states = np.repeat(np.cumsum(sizes)[row_layers], counts[mask]) if is_layered else 0
    return SparseTransitions(
        np.append(0, counts.cumsum()), np.array(next_states) + first_states, np.array(probabilities)
    )


def _parse_coverage_document(document: dict[str, Any], name: str) -> Scenario:
    if document["format"] == COVERAGE_GAME_FORMAT and document.get("types") is not None:
        raise InputError(f'the key \'types\' needs "format": "{TYPED_COVERAGE_GAME_FORMAT}"')
    _validate_keys([document], _COVERAGE_GAME_KEYS)
    sites = _parse_names(document.get("sites"), "sites")
    periods = _parse_list(document.get("periods"), "periods")
    limits.check_coverage_size(len(periods), len(sites), 1)
    if not all(isinstance(period, dict) for period in periods):
        raise InputError("each period must be an object with a name and rewards")
    _validate_keys(periods, _PERIOD_KEYS)
    if document.get("teams") is None:
        raise InputError("teams is missing; give the number of sites that can be covered at once")
    period_names = [_parse_name(period.get("name", f"period {k}")) for k, period in enumerate(periods, 1)]
    site_axis = _Axis("site", sites)
    axes = [_Axis("period", period_names), _Axis("key", _PAYOFF_ROW_KEYS), site_axis]

    # With one feature, a site's entry may be a scalar.
    feature_rows = [
        [entry if isinstance(entry, list) else [entry] for entry in _parse_list(row, "a row of features")]
        for row in _split_payoff_rows(document.get("features"), "features")
    ]
    features = _parse_features(feature_rows, axes[1:], limits.MAX_FEATURE_ENTRIES)
    parse_weights = partial(_parse_array, axes=[_Axis("feature", range(1, features.shape[2] + 1))])
    type_thetas, shares = _parse_types(document, parse_weights)
    limits.check_limit(len(type_thetas) * len(periods) * len(sites), limits.MAX_REWARD_ENTRIES, "rewards")
    tables = _split_rewards_by_type(
        periods, axes[0], list(type_thetas), lambda value: not type_thetas or isinstance(value.get("uncovered"), list)
    )
    rewards = [
        _parse_array(_parse_entries(table, description, axes[:1], _split_payoff_rows), description, axes)
        for description, table in tables.items()
    ]
    options = _parse_options(
        document,
        teams=_parse_integer,
        feature_names=_parse_names,
        signs=parse_weights,
        theta=parse_weights,
        costs=partial(_parse_array, axes=[site_axis]),
        budget=_parse_scalar,
        positions=partial(_parse_array, axes=[site_axis, _Axis("coordinate", ("east", "north"))]),
        degrees=_parse_boolean,
        crs=lambda value, _: _parse_name(value),
        outlines=partial(
            _parse_entries, axes=[site_axis], parse=lambda text: None if text is None else _parse_name(text)
        ),
        cell_size=_parse_scalar,
        keys=partial(_parse_mapping, parse=_parse_names),
        harms=partial(_parse_mapping, parse=_parse_scalar),
        catch=_parse_scalar,
    )
    scenario = build_coverage_game(
        rewards=dict(zip(type_thetas, rewards, strict=True)) if type_thetas else rewards[0],
        features=features,
        types={type_name: (1 / len(type_thetas), theta) for type_name, theta in type_thetas.items()},
        sites=sites,
        periods=period_names,
        name=name,
        **options,
    )
    return Scenario(scenario.game, scenario.theta, shares)


def _split_payoff_rows(value: Any, description: str = "the value") -> list[Any]:
    """Return the uncovered and the covered row of `value`."""
    if not isinstance(value, dict) or not all(key in value for key in _PAYOFF_ROW_KEYS):
        raise InputError(f'{description} must be an object with the keys "uncovered" and "covered"')
    _validate_keys([value], _PAYOFF_ROW_KEYS)
    return [value[key] for key in _PAYOFF_ROW_KEYS]


def parse_game_document(document: Any, default_name: str = "game") -> Scenario:
    """Build a game from a `document` of any format, named `default_name` if it has no name, or raise InputError."""
    if not isinstance(document, dict):
        raise InputError(f'a game file is one object with "format": {_SUPPORTED_FORMATS}')
    if document.get("format") in (LAYERED_GAME_FORMAT, GENERAL_GAME_FORMAT):
        parse_document = _parse_tabular_document
    elif document.get("format") in (COVERAGE_GAME_FORMAT, TYPED_COVERAGE_GAME_FORMAT):
        parse_document = _parse_coverage_document
    else:
        raise InputError(
            f'"format" is {truncate_repr(document.get("format"))}, and this release reads {_SUPPORTED_FORMATS}'
        )
    return parse_document(document, _parse_name(document.get("name") or default_name))


def _to_type_entries(types: FollowerTypes, shares: Floats | None) -> list[dict[str, Any]]:
    """Convert `types` and their optional `shares` (K,) to the value of the key `types`."""
    return [
        {"name": name, **({} if shares is None else {"share": shares.item(k)}), "theta": types.thetas[k].tolist()}
        for k, name in enumerate(types.names)
    ]


def _to_tabular_document(scenario: Scenario[Game]) -> dict[str, Any]:
    """Convert `scenario` to a dsg-game/1 document if that format can express it, and otherwise to dsg-game/2."""
    game = scenario.game
    n, m, _ = game.shape
    state_count = game.base_state_count
    row_offsets = game.transitions.row_offsets[: state_count * n * m + 1].tolist()
    next_states, probabilities = (part[: row_offsets[-1]].tolist() for part in game.transitions[1:])
    names = [game.states[target % state_count] for target in next_states]

    def to_transition_row(index: int) -> dict[str, float] | None:
        entries = slice(row_offsets[index], row_offsets[index + 1])
        return dict(zip(names[entries], probabilities[entries], strict=True)) or None

    def to_state_entry(s: int) -> dict[str, Any]:
        allowed = game.available[s].tolist()

        def to_rows(table: Iterable[Any]) -> list[Any]:
            return [row if is_available else None for row, is_available in zip(table, allowed, strict=True)]

        entry: dict[str, Any] = {"name": game.states[s]}
        if not all(allowed):
            entry["actions"] = list(compress(game.leader_actions, allowed))
        if not game.available_responses[s].all():
            entry["responses"] = list(compress(game.follower_actions, game.available_responses[s]))
        if game.has_state_features:
            entry["features"] = game.features[s].tolist()
        if game.types is None:
            entry["rewards"] = to_rows(game.rewards[s].tolist())
        else:
            entry["rewards"] = dict(zip(game.types.names, map(to_rows, game.types.rewards[:, s].tolist()), strict=True))
        if not game.is_terminal[s]:
            entry["transitions"] = to_rows([to_transition_row((s * n + a) * m + b) for b in range(m)] for a in range(n))
        return entry

    start = {game.states[s]: game.start_probabilities.item(s) for s in np.flatnonzero(game.start_probabilities)}
    has_horizon = state_count < len(game.states) or not (game.is_layered or game.is_continuing)
    has_default_signs = np.array_equal(game.signs, get_default_signs(game.feature_names))
    general_fields = {
        "signs": None if has_default_signs else game.signs.tolist(),
        "types": game.types and _to_type_entries(game.types, scenario.shares),
        "discount": None if game.discount == 1 else game.discount,
        "horizon": game.horizon if has_horizon else None,
        "start": None if start == {game.states[0]: 1} else start,
    }
    fits_layered_format = (
        all(value is None for value in general_fields.values())
        and game.is_layered
        and len(game.layers[0]) == 1
        and not (game.has_state_features or game.has_state_responses or game.is_terminal[: game.layers[-1].start].any())
    )
    document = {
        "format": LAYERED_GAME_FORMAT if fits_layered_format else GENERAL_GAME_FORMAT,
        "name": game.name,
        "leader_actions": list(game.leader_actions),
        "follower_actions": list(game.follower_actions),
        "feature_names": list(game.feature_names),
        "features": None if game.has_state_features else game.features.tolist(),
        "theta": None if scenario.theta is None else scenario.theta.tolist(),
        **general_fields,
        "layers": [list(map(to_state_entry, layer)) for layer in game.layers] if fits_layered_format else None,
        "states": None if fits_layered_format else list(map(to_state_entry, range(state_count))),
    }
    return {key: value for key, value in document.items() if value is not None}


def _to_coverage_document(scenario: Scenario[CoverageGame]) -> dict[str, Any]:
    """Convert `scenario` to a dsg-coverage/1 document, or to dsg-coverage/2 if it has types."""
    game = scenario.game
    theta = scenario.theta

    def label_rows(pair: Floats) -> dict[str, Any]:
        return dict(zip(_PAYOFF_ROW_KEYS, pair.tolist(), strict=True))

    def to_period_rewards(period: int) -> dict[str, Any]:
        if game.types is None:
            return label_rows(game.rewards[period])
        return dict(zip(game.types.names, map(label_rows, game.types.rewards[:, period]), strict=True))

    has_budget = isfinite(game.budget)
    document = {
        "format": COVERAGE_GAME_FORMAT if game.types is None else TYPED_COVERAGE_GAME_FORMAT,
        "name": game.name,
        "sites": list(game.sites),
        "teams": game.teams,
        "feature_names": list(game.feature_names),
        "features": label_rows(game.features),
        "signs": game.signs.tolist(),
        "theta": None if theta is None else theta.tolist(),
        "types": game.types and _to_type_entries(game.types, scenario.shares),
        "costs": game.costs.tolist() if has_budget or (game.costs != 1).any() else None,
        "budget": game.budget if has_budget else None,
        "positions": None if game.positions is None else game.positions.tolist(),
        "degrees": None if game.positions is None else game.degrees,
        "crs": game.crs,
        "outlines": None if game.positions is None or game.outlines is None else list(game.outlines),
        "cell_size": None if game.positions is None else game.cell_size,
        "keys": None if game.keys is None else {column_name: list(keys) for column_name, keys in game.keys.items()},
        "harms": game.harms,
        "catch": game.catch,
        "periods": [{"name": name, "rewards": to_period_rewards(period)} for period, name in enumerate(game.states)],
    }
    return {key: value for key, value in document.items() if value is not None}


def to_game_document(scenario: Scenario) -> dict[str, Any]:
    """Convert `scenario` to lists and dicts from which `parse_game_document` rebuilds it bit-identically."""
    if isinstance(scenario.game, CoverageGame):
        return _to_coverage_document(cast(Scenario[CoverageGame], scenario))
    return _to_tabular_document(cast(Scenario[Game], scenario))


def format_game_file(scenario: Scenario) -> str:
    """Format `scenario` as JSON, which is also valid YAML, with one line per key and state for editing and diffs."""
    document = to_game_document(scenario)
    key, states = document.popitem()  # Every format ends with its states.
    lines = [f"  {_encode_json(name)}: {_encode_json(value)},\n" for name, value in document.items()]
    return "{\n" + "".join(lines) + f"  {_encode_json(key)}: {_format_state_lines(states, '  ')}\n}}\n"


def _format_state_lines(states: list[Any] | dict[str, Any], indent: str) -> str:
    if isinstance(states, dict):
        return _encode_json(states)
    inner_indent = indent + "  "
    return (
        "[\n" + ",\n".join(inner_indent + _format_state_lines(entry, inner_indent) for entry in states) + f"\n{indent}]"
    )
