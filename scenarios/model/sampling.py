"""Random sampling that depends only on the seed and the step number, as specified in docs/formats.md."""

import struct
from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from scenarios.arrays import Floats

_unpack_uint64_pair = struct.Struct("<QQ").unpack


def derive_step_uniforms(seed: int, seq: int) -> tuple[float, float]:
    """Derive two uniforms in [0, 1) for step `seq`. A hash, unlike a library's generator, is stable across releases."""
    return _hash_to_uniforms(b"%d:%d" % (seed, seq))


def derive_setup_uniforms(seed: int, seq: int) -> tuple[float, float]:
    """Derive the uniforms in [0, 1) that select the start state and the follower type before step `seq`."""
    return _hash_to_uniforms(b"%d:%d:setup" % (seed, seq))


def _hash_to_uniforms(key: bytes) -> tuple[float, float]:
    first, second = _unpack_uint64_pair(blake2b(key, digest_size=16).digest())
    return (first >> 11) * 2.0**-53, (second >> 11) * 2.0**-53


def sample_categorical(probabilities: Sequence[float], uniform: float) -> int:
    """Return the first index whose cumulative probability exceeds `uniform`, skipping zero probabilities."""
    total = 0.0
    chosen = 0
    for index, probability in enumerate(probabilities):
        if probability > 0:
            total += probability
            chosen = index
            if uniform < total:
                break
    return chosen


def sample_covered_sites(coverage: Sequence[float] | Floats, teams: int, uniform: float) -> tuple[int, ...]:
    """Sample at most `teams` sites by systematic sampling (Madow, 1949), with marginals exactly `coverage` (m,).

    The sites are those whose intervals of cumulative coverage contain uniform, uniform + 1, ….
    """
    cumulative = np.cumsum(coverage)
    sites = np.searchsorted(cumulative, uniform + np.arange(teams), side="right")
    return tuple(np.unique(sites[sites < len(cumulative)]).tolist())
