"""Warnings about games that are valid but probably not what their author intended."""

from collections.abc import Iterator, Sequence
from itertools import compress
from math import isfinite, isinf

import numpy as np

from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import format_list
from scenarios.model.coverage import CoverageGame
from scenarios.model.game import Scenario
from scenarios.model.payoffs import PayoffTable
from scenarios.model.tabular import Game
from scenarios.solvers.multiple_lps import compute_best_response_regions
from scenarios.solvers.simplex import solve_linear_program


def find_game_warnings(scenario: Scenario) -> list[str]:
    """Return one message for each suspicious property of the game and, if it is known, of θ."""
    game = scenario.game
    thetas = np.empty((0, game.shape[2])) if scenario.theta is None else scenario.theta[None]
    if game.types is not None:
        thetas = game.types.thetas
    if isinstance(game, CoverageGame):
        messages = _iter_coverage_warnings(game, thetas)
    else:
        assert isinstance(game, Game)
        messages = _iter_tabular_warnings(game, scenario.theta)
    sign_message = "theta contradicts the declared signs, so a learner cannot find it: {}"
    return [*messages, *_describe_names(sign_message, game.feature_names, (game.signs * thetas < 0).any(axis=0))]


def find_reachable_states(game: Game) -> Bools:
    """Return the mask (S,) of the states that are reachable from a start state with positive probability."""
    offsets = game.state_offsets.tolist()
    reached: Bools = game.start_probabilities > 0
    frontier = np.flatnonzero(reached)
    while len(frontier):
        targets = np.concatenate([game.transitions.next_states[offsets[s] : offsets[s + 1]] for s in frontier.tolist()])
        frontier = np.unique(targets[~reached[targets]])
        reached[frontier] = True
    return reached


def _describe_names(message: str, names: Sequence[str], mask: Bools) -> Iterator[str]:
    """Yield `message` with the `names` that `mask` selects in its field, if there are any."""
    if mask.any():
        yield message.format(format_list(map(repr, compress(names, mask))))


def _iter_coverage_warnings(game: CoverageGame, thetas: Floats) -> Iterator[str]:
    """`thetas` (K, p) holds each known θ: none, the follower's, or each type's."""
    if game.teams >= len(game.sites) and isinf(game.budget):
        yield f"there are {game.teams:,} teams for {len(game.sites):,} sites, so all can be covered at once"
    if isfinite(game.budget) and game.budget >= game.horizon * np.sort(game.costs)[-game.teams :].sum():
        yield "the budget pays for every team at the most expensive sites in every period, so it never matters"
    is_harmful = (game.rewards[:, 1] < game.rewards[:, 0]).any(axis=0)
    yield from _describe_names(
        "sites where an attack is worse for the leader if they are covered: {}", game.sites, is_harmful
    )
    is_constant = np.ptp(game.features, axis=(0, 1)) == 0
    yield from _describe_names(
        "constant features, whose weights cannot be learned: {}", game.feature_names, is_constant
    )
    uncovered, covered = game.features @ thetas.T
    yield from _describe_names(
        "sites where coverage attracts the follower under this theta: {}", game.sites, (covered > uncovered).any(axis=1)
    )


def _iter_tabular_warnings(game: Game, theta: Floats | None) -> Iterator[str]:
    is_reachable = find_reachable_states(game).reshape(-1, game.base_state_count).any(axis=0)
    yield from _describe_names(
        "unreachable states: {}; add a transition to each, or remove it", game.states, ~is_reachable
    )
    is_used = np.logical_or.reduce(game.available)
    yield from _describe_names("leader actions that are available in no state: {}", game.leader_actions, ~is_used)
    is_response_used = np.logical_or.reduce(game.available_responses)
    yield from _describe_names("responses that are available in no state: {}", game.follower_actions, ~is_response_used)
    # The remaining tests compare all pairs of responses, in one table of features.
    n, m, _ = game.shape
    is_large = m > limits.MAX_LEARNED_RESPONSES or n * m * m > limits.MAX_REGION_ENTRIES
    if not (game.has_state_features or game.has_state_responses or is_large):
        yield from _find_equivalence_warnings(game, is_used)
        yield from _find_dominance_warnings(game, theta, is_used)


def _find_equivalent_responses(game: Game, available: Bools) -> Bools:
    return PayoffTable(game.features).select_actions(np.flatnonzero(available)).find_equivalent_responses()


def _find_equivalence_warnings(game: Game, is_used: Bools) -> list[str]:
    masks, mask_indices = game.availability_masks
    first_states = np.unique(mask_indices, return_index=True)[1]
    location_by_pair: dict[tuple[int, int], str] = {}
    state_suffixes = (f" in state {game.states[s]!r}" for s in first_states)
    for available, location in [(is_used, ""), *zip(masks, state_suffixes, strict=True)]:
        for b, c in np.argwhere(np.triu(_find_equivalent_responses(game, available), 1)).tolist():
            location_by_pair.setdefault((b, c), location)
    names = game.follower_actions
    pairs = [f"{names[b]!r} and {names[c]!r}{location}" for (b, c), location in location_by_pair.items()]
    if not pairs:
        return []
    return [f"equivalent responses, which have the same features and differ only by tie-breaking: {format_list(pairs)}"]


def _find_dominance_warnings(game: Game, theta: Floats | None, is_used: Bools) -> list[str]:
    """Report responses that are never best: by linear programming if `theta` is known, else by a sufficient test."""
    if theta is None:
        reason = "under any theta, except in a tie, as their features are a convex combination of the others'"
        dominated = _find_mixture_responses(game, is_used)
    else:
        reason = "under this theta"
        regions = compute_best_response_regions(PayoffTable(game.features).compute_utilities(theta))
        dominated = [b for b, region in enumerate(regions) if not _is_feasible(region[:, is_used])]
    names = [repr(game.follower_actions[b]) for b in dominated]
    return [f"responses that can never be best {reason}: {format_list(names)}"] if names else []


def _find_mixture_responses(game: Game, is_used: Bools) -> list[int]:
    """Return the responses whose features are one convex combination of other responses' features in every row."""
    m = game.shape[1]
    flat = game.features[is_used].transpose(1, 0, 2).reshape(m, -1)
    centered = flat - flat.mean(axis=0)
    left_vectors, singular_values, _ = np.linalg.svd(centered, full_matrices=False)
    points = left_vectors[:, singular_values > 1e-10 * singular_values[0]]
    different = ~_find_equivalent_responses(game, is_used)
    mixtures = []
    if points.shape[1] == m - 1:  # The points are affinely independent.
        return []
    for b in np.flatnonzero(different.any(axis=1)).tolist():
        offsets = (points[different[b]] - points[b]).T
        if _is_feasible(np.vstack([offsets, -offsets])):
            mixtures.append(b)
    return mixtures


def _is_feasible(rows: Floats) -> bool:
    """Return whether some probability vector x has rows @ x ≥ 0."""
    n = rows.shape[1]
    return solve_linear_program(np.zeros(n), rows.copy(), -np.inf, np.empty(n)) == 0
