"""The compiled Bellman backup of a tabular game, apart from the game so that loading one does not import numba."""

from scenarios.arrays import Floats, Ints
from scenarios.jit import jit_exact_kernel


@jit_exact_kernel
def compute_bellman_backup(
    rewards: Floats,
    row_offsets: Ints,
    next_states: Ints,
    probabilities: Floats,
    values: Floats,
    first_state: int,
    out: Floats,
) -> None:
    """Set out[s − first_state, a, b] = rewards[s, a, b] + Σ P(s′ | s, a, b)·values[s′], for sparse transition rows."""
    state_count, n, m = out.shape
    for index in range(state_count):
        state = first_state + index
        for a in range(n):
            for b in range(m):
                row = (state * n + a) * m + b
                total = rewards[state, a, b]
                for entry in range(row_offsets[row], row_offsets[row + 1]):
                    total += probabilities[entry] * values[next_states[entry]]
                out[index, a, b] = total
