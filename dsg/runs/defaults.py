"""Safe run defaults: a secret seed, a hashed follower seed, a journal path, and the follower to resume with."""

import os
import re
import secrets
import shlex
import time
from collections.abc import Iterator
from hashlib import blake2b
from itertools import count
from math import inf
from numbers import Integral
from pathlib import Path
from typing import Any

from follower import registry
from protocol.journal import HeaderRecord, JournalReader, StepRecord
from protocol.messages import MAX_NAME_LENGTH, sanitize_text
from scenarios.errors import InputError, prefix_messages, truncate_repr
from scenarios.specs import Spec, parse_duration

DEFAULT_FOLLOWER = "myopic"

FOLLOWERS = (
    registry.AUTOMATED_FOLLOWERS
    | {"scripted": "dsg.io.follower_scripts:ScriptedFollower"}
    | registry.INTERACTIVE_FOLLOWERS
)
"""Every follower that a spec can name. `scripted` is added here because it needs the file readers."""


class FollowerFactory(registry.FollowerFactory):
    """A follower factory that resolves specs in `FOLLOWERS`."""

    followers = FOLLOWERS


def generate_secret_seed() -> int:
    """Return an unpredictable 63-bit seed."""
    return secrets.randbits(63)


def derive_follower_seed(run_seed: int) -> int:
    """Hash the run's seed, so that a follower cannot compute the leader's draws from its own seed."""
    return int.from_bytes(blake2b(b"follower:%d" % run_seed, digest_size=8).digest(), "little") >> 1


def get_follower_seed(header: HeaderRecord, follower_spec: str) -> int:
    """Return the seed of this follower in a recorded run.

    If the header names no follower, one was started separately, and is assumed to have the default seed of 0.
    If the header has no `follower_seed`, the follower used the run's seed. Only built-in code gets that again.
    """
    if header.follower_seed is not None:
        return header.follower_seed if header.known_followers else 0
    return derive_follower_seed(header.settings.seed) if _may_run_user_code(follower_spec) else header.settings.seed


def create_journal_path() -> Path:
    """Return an unused journal name in the working directory."""
    paths = (Path(f"dsg-{time.strftime('%Y%m%d-%H%M%S')}-{suffix}.jsonl") for suffix in count(os.getpid()))
    return next(path for path in paths if not os.path.lexists(path))


def get_numbered_journal_path(directory: Path, number: int) -> Path:
    """Return the journal of run `number`, counted from 1, in a directory of runs."""
    return directory / f"{number:03}.jsonl"


def validate_integer(value: Any, name: str, minimum: int, maximum: int = 2**63 - 1) -> int:
    """Return `value` as an int in [`minimum`, `maximum`], or raise an InputError that mentions `name`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not minimum <= int(value) <= maximum:
        limit = maximum if maximum < 2**62 else "2^63 − 1"
        raise InputError(f"{name} must be an integer from {minimum} to {limit}, not {truncate_repr(value)}")
    return int(value)


def parse_positive_duration(value: float | str, name: str) -> float:
    """Parse a nonzero duration in seconds. Errors are prefixed with `name`."""
    with prefix_messages(name):
        if not (seconds := parse_duration(value)):
            raise InputError(f"the duration must be longer than 0, not {value}")
    return seconds


def read_header(path: Path | None) -> HeaderRecord | None:
    """Return a journal's header, or None if the file is missing or its header is incomplete."""
    header = next(iter(JournalReader(path)), None) if path is not None and path.is_file() else None
    return header if isinstance(header, HeaderRecord) else None


def read_steps(path: Path) -> Iterator[StepRecord]:
    """Iterate over a journal's step records without verifying them."""
    return (record for record in JournalReader(path) if isinstance(record, StepRecord))


def find_recorded_follower(path: Path | None, until: int | None = None) -> str:
    """Return the spec of the last follower in a journal, up to step `until`, or the default if there is none.

    Raises:
        InputError: The journal does not identify a built-in follower.
    """
    if path is None or (header := read_header(path)) is None:
        return DEFAULT_FOLLOWER
    spec = header.follower_spec or DEFAULT_FOLLOWER
    name = initial_name = sanitize_text(spec, MAX_NAME_LENGTH)
    inherited_count = header.parent.steps if header.parent and header.follower_spec else 0
    last_seq = inf if until is None else until
    for step in read_steps(path):
        if step.seq <= last_seq and (step.seq > inherited_count or last_seq < inherited_count):
            name = step.follower
    if name != initial_name:
        spec = name
    if _may_run_user_code(spec) or spec.endswith("…"):
        raise InputError(
            f"to resume {path}, give --follower: it was played against {shlex.quote(spec)}, "
            "and a journal never runs code"
        )
    return spec


def _may_run_user_code(follower_spec: str) -> bool:
    """Return whether the follower is a plug-in, or a phase script, which can reference Python files."""
    name = Spec.parse(follower_spec).name
    return name not in FOLLOWERS or (name == "scripted" and bool(re.search(r"(?i)\.(toml|json)\b", follower_spec)))
