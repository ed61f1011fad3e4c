"""The paper's randomly generated games, and their variant with recurring states."""

from itertools import pairwise

import numpy as np

from scenarios import limits
from scenarios.errors import InputError
from scenarios.games.builders import from_arrays
from scenarios.model.game import Scenario
from scenarios.model.tabular import Game, SparseTransitions

DEFAULT_SUCCESSOR_COUNT = 3


def build_random_game(
    layers: tuple[int, ...] = (1, 2, 4, 8, 16),
    n: int = 4,
    m: int = 4,
    p: int = 4,
    seed: int = 0,
    successors: int | None = None,
    discount: float | None = None,
) -> Scenario[Game]:
    """Sample a game with uniform rewards on [0, 1], features on [−1, 1], θ on the sphere, and transition weights.

    Args:
        layers: The number of states in each layer.
        n: The number of leader actions.
        m: The number of responses.
        p: The number of features.
        seed: The random seed.
        successors: If given, each transition row has only this many consecutive next states, at a random offset.
        discount: If given, the layers are pooled, and a row leads to `successors` (default: 3) random states.
    """
    if min(*layers, n, m, p, 1 if successors is None else successors) < 1 or seed < 0:
        raise InputError("layers, n, m, p and successors must be at least 1, and seed at least 0")
    state_count = sum(layers)
    limits.check_game_size(state_count, n, m, p)
    widths = [min(size, successors or size) for size in layers[1:]]
    entry_count = n * m * sum(size * width for size, width in zip(layers, widths, strict=False))
    recurrent_width = successors or DEFAULT_SUCCESSOR_COUNT
    if discount is not None:
        entry_count = state_count * n * m * recurrent_width
    limits.check_limit(entry_count, limits.MAX_TRANSITION_ENTRIES, "transition entries", "; add successors=3")

    rng = np.random.default_rng(seed)
    # The follower is sampled first, so that it depends on the seed and not on `layers`.
    features = rng.uniform(-1, 1, (n, m, p))
    theta = rng.normal(size=p)
    theta /= np.linalg.norm(theta)
    rewards = rng.random((state_count, n, m))
    if discount is not None:
        transitions = _sample_recurrent_transitions(rng, rewards.size, state_count, recurrent_width)
        return from_arrays(rewards, transitions, features, theta, discount=discount, name=f"random-{seed}")
    next_states = [np.zeros(0, int)]
    probabilities = [np.zeros(0)]
    layer_start = 0
    for (size, next_size), width in zip(pairwise(layers), widths, strict=True):
        layer_start += size
        weights = rng.random((size * n * m, width))
        offsets = rng.integers(next_size, size=(len(weights), 1))
        next_states.append((layer_start + (offsets + np.arange(width)) % next_size).ravel())
        probabilities.append((weights / weights.sum(axis=1, keepdims=True)).ravel())
    counts = np.repeat([*widths, 0], np.array(layers) * n * m)
    transitions = SparseTransitions(np.append(0, counts.cumsum()), np.hstack(next_states), np.hstack(probabilities))
    return from_arrays(np.split(rewards, np.cumsum(layers)[:-1]), transitions, features, theta, name=f"random-{seed}")


def _sample_recurrent_transitions(rng: np.random.Generator, row_count: int, state_count: int, width: int) -> object:
    """Sample a sparse matrix (row_count, state_count) with `width` draws of a next state in each row."""
    from scipy import sparse

    weights = rng.dirichlet(np.ones(width), row_count).ravel()
    rows = np.repeat(np.arange(row_count), width)
    return sparse.csr_array((weights, (rows, rng.integers(state_count, size=len(rows)))), (row_count, state_count))
