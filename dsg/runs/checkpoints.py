"""Checkpoints: a cache of a run's state beside its journal, as specified in docs/formats.md.

The file is a sequence of records: the milestones, whose steps form a geometric series, and then the recent checkpoints.
A write appends one record, after truncating the recent ones if it is a milestone or if they have reached their limit.
A record that is torn, altered, from another run or from other code is ignored, and the journal is replayed instead.
"""

import contextlib
import inspect
import json
import os
import struct
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import blake2b
from itertools import takewhile
from math import inf, prod
from pathlib import Path
from time import perf_counter, thread_time
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from dsg.startup import CORE_PACKAGES
from leader.learner import Learner, State, SupportsState
from protocol.journal import open_private, read_checksums
from scenarios.errors import warn_input
from scenarios.specs import format_error

CHECKPOINT_FORMAT = b"dsg-checkpoint/1"
CHECKPOINT_SUFFIX = ".checkpoints"

FIRST_MILESTONE = 128
MAX_RECENT_COUNT = 16
MAX_RETAINED_BYTES = 2**26
"""The file exceeds this size by at most its last record."""
MILESTONE_TIME_SHARE = 0.025
PERIODIC_TIME_SHARE = 0.01
"""The fractions of the learner's time that the milestones, and the checkpoints between them, may take."""
MIN_RUN_SECONDS = 0.2
"""A run that replays faster than this has no checkpoint."""
MIN_INTERVAL_SECONDS = 0.5

_RECORD_HEADER = struct.Struct("<16s16sQIIQ")
"""The format, the code fingerprint, the step's seq and checksum, and the payload's checksum and length."""
_ARRAY_KINDS = "biufcSU"


class CheckpointEntry(NamedTuple):
    """A record's header, and the offset at which its payload ends."""

    fingerprint: bytes
    seq: int
    step_checksum: int
    payload_checksum: int
    payload_length: int
    end_offset: int


def get_checkpoint_path(journal_path: Path) -> Path:
    return Path(f"{journal_path}{CHECKPOINT_SUFFIX}")


def get_next_milestone(seq: int) -> int:
    """Return the first milestone after `seq`. There are four per doubling: 128, 160, 192, 224, 256, 320…"""
    stride = 1 << max(0, seq.bit_length() - 3)
    return max(FIRST_MILESTONE, (seq // stride + 1) * stride)


def is_milestone(seq: int) -> bool:
    return get_next_milestone(seq - 1) == seq


def compute_fingerprint(learner: Learner) -> bytes | None:
    """Hash the code that determines the state of `learner`, or return None if it cannot be checkpointed.

    A user's class must define `get_state` itself, since an inherited method would omit its own attributes, and its
    source must be in files.
    """
    learner_type = type(learner)
    is_built_in = learner_type.__module__.startswith("leader.")
    if not isinstance(learner, SupportsState) or not (is_built_in or "get_state" in vars(learner_type)):
        return None
    digest = blake2b(_hash_package_sources() + learner_type.__qualname__.encode(), digest_size=16)
    try:
        for base in learner_type.__mro__:
            for name, method in vars(base).items():
                if inspect.isfunction(method) and not name.startswith("__"):  # A dataclass generates special methods.
                    digest.update(_hash_source_file(method))
    except OSError:
        return None
    return digest.digest()


@cache
def _hash_source_file(function: Callable[..., Any]) -> bytes:
    """Hash the file that defines `function`. The cache keeps the version that was loaded."""
    return blake2b(Path(inspect.getfile(function)).read_bytes()).digest()


@cache
def _hash_package_sources() -> bytes:
    root = Path(__file__).parents[2]
    digest = blake2b(np.__version__.encode())
    for package in (*CORE_PACKAGES, "dsg/runs"):
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def encode_state(state: State) -> bytes:
    """Serialize `state` as a line of JSON, followed by the bytes of its arrays.

    Raises:
        TypeError: A value would not be restored with the same type.
    """
    buffers = bytearray()

    def encode(value: Any) -> Any:
        value_type = type(value)
        if value is None or value_type in (bool, int, float, str):
            return value
        if value_type is list:
            return [encode(item) for item in value]
        if value_type is tuple:
            return {"tuple": encode(list(value))}
        if value_type is dict:
            return {"keys": encode(list(value)), "values": encode(list(value.values()))}
        if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in _ARRAY_KINDS:
            raise TypeError(f"a state holds arrays, numbers, strings, lists, tuples and dicts, not {value_type}")
        order: Any = "F" if value.flags.fnc else "C"
        offset = len(buffers)
        buffers.extend(value.tobytes(order))
        return {"array" if value_type is np.ndarray else "scalar": [value.dtype.str, value.shape, order, offset]}

    return json.dumps(encode(state), separators=(",", ":")).encode() + b"\n" + buffers


def decode_state(payload: bytes) -> State:
    """Invert `encode_state`. NumPy refuses to create Python objects from a buffer, so no code can run."""
    text, _, buffers = payload.partition(b"\n")

    def decode(node: dict[str, Any]) -> Any:
        if "tuple" in node:
            return tuple(node["tuple"])
        if "keys" in node:
            return dict(zip(node["keys"], node["values"], strict=True))
        dtype, shape, order, offset = node.get("array") or node["scalar"]
        array = np.frombuffer(buffers, dtype, prod(shape), offset).reshape(shape, order=order).copy(order)
        return array if "array" in node else array[()]

    state: State = json.loads(text, object_hook=decode)
    return state


class CheckpointFile:
    """The checkpoints of the journal at `journal_path`. An I/O error has the same effect as a missing file."""

    def __init__(self, journal_path: Path) -> None:
        self._journal_path = journal_path
        self._path = get_checkpoint_path(journal_path)
        self._milestone_byte_count: int | None = None
        self._recent_sizes: list[int] = []

    def list_entries(self, after: int = -1, until: float = inf) -> list[CheckpointEntry]:
        """Return the leading records with `after` < seq ≤ `until` that belong to steps of the journal, by seq."""
        entries = []
        with contextlib.suppress(OSError), open(self._path, "rb", opener=_open_regular_file) as file:
            file_size = os.fstat(file.fileno()).st_size
            while len(header := file.read(_RECORD_HEADER.size)) == _RECORD_HEADER.size:
                record_format, *fields = _RECORD_HEADER.unpack(header)
                entry = CheckpointEntry._make([*fields, file.tell() + fields[-1]])
                if record_format != CHECKPOINT_FORMAT or entry.end_offset > file_size or entry.seq >= 2**62:
                    break
                if after < entry.seq <= until:
                    entries.append(entry)
                file.seek(entry.end_offset)
        checksums = read_checksums(self._journal_path, (entry.seq for entry in entries))
        return list(takewhile(lambda entry: checksums.get(entry.seq) == entry.step_checksum, entries))

    def read_payload(self, entry: CheckpointEntry) -> bytes | None:
        """Return the payload of `entry`, or None if it is damaged or has been overwritten."""
        with contextlib.suppress(OSError), open(self._path, "rb", opener=_open_regular_file) as file:
            file.seek(entry.end_offset - entry.payload_length)
            payload = file.read(entry.payload_length)
            if crc32(payload, entry.step_checksum) == entry.payload_checksum:
                return payload
        return None

    def iter_states(self, fingerprint: bytes | None, after: int, until: float) -> Iterator[State]:
        """Yield the state of each valid checkpoint with `after` < seq ≤ `until`, the latest first."""
        for entry in reversed(self.list_entries(after, until)):
            if entry.fingerprint == fingerprint and (payload := self.read_payload(entry)):
                yield decode_state(payload)

    def write_record(self, fingerprint: bytes, seq: int, step_checksum: int, payload: bytes) -> None:
        """Add the checkpoint of step `seq`, which must be later than that of the previous call."""
        if self._milestone_byte_count is None:
            milestones = takewhile(
                lambda entry: entry.fingerprint == fingerprint and entry.seq < seq and is_milestone(entry.seq),
                self.list_entries(),
            )
            self._milestone_byte_count = max((entry.end_offset for entry in milestones), default=0)
        payload_checksum = crc32(payload, step_checksum)
        header = _RECORD_HEADER.pack(CHECKPOINT_FORMAT, fingerprint, seq, step_checksum, payload_checksum, len(payload))
        is_full = self._milestone_byte_count + sum(self._recent_sizes) > MAX_RETAINED_BYTES
        if is_milestone(seq) or is_full or len(self._recent_sizes) == MAX_RECENT_COUNT:
            self._recent_sizes.clear()
        offset = self._milestone_byte_count + sum(self._recent_sizes)
        if not offset:
            self._delete_file()  # A new file has private permissions.
        try:
            with open(self._path, "ab", opener=_open_regular_file) as file:
                if file.tell() < offset:
                    raise OSError("another program has deleted or truncated the file")
                file.truncate(offset)
                file.write(header + payload)
        except OSError:
            self._delete_file()  # The next write starts afresh. If the disk is full, the journal needs the space.
            return
        record_size = len(header) + len(payload)
        if is_milestone(seq) and offset + record_size <= MAX_RETAINED_BYTES:
            self._milestone_byte_count += record_size
        else:
            self._recent_sizes.append(record_size)

    def _delete_file(self) -> None:
        self._milestone_byte_count = 0
        self._recent_sizes.clear()
        with contextlib.suppress(OSError):
            self._path.unlink()


def _open_regular_file(path: str, flags: int) -> int:
    """An `opener` that neither follows a symbolic link nor blocks on a named pipe."""
    return open_private(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0))


class CheckpointScheduler:
    """Writes a run's checkpoints as often as their shares of its time allow.

    Args:
        journal_path: The journal path.
        learner: The run's learner. Nothing is written if it cannot be checkpointed.
        get_state: Returns the state to save.
    """

    def __init__(self, journal_path: Path, learner: Learner, get_state: Callable[[], State]) -> None:
        self.file = CheckpointFile(journal_path)
        self.fingerprint = compute_fingerprint(learner)
        self.saved_run_seconds = 0.0  # `run_seconds` at the latest checkpoint
        self.cpu_seconds = 0.0  # of all writes
        self._get_state = get_state
        self._write_seconds = 0.0  # of the latest write, in wall time like `run_seconds`
        self._milestone_seconds = 0.0

    def write_if_due(self, seq: int, step_checksum: int, run_seconds: float, is_last_step: bool) -> None:
        """Consider a checkpoint after step `seq`. `run_seconds` estimates the time to replay the run so far."""
        if self.fingerprint is None or run_seconds < MIN_RUN_SECONDS:
            return
        is_affordable = self._milestone_seconds + self._write_seconds <= MILESTONE_TIME_SHARE * run_seconds
        is_milestone_due = is_affordable and (is_last_step or is_milestone(seq))
        interval = max(MIN_INTERVAL_SECONDS, self._write_seconds / PERIODIC_TIME_SHARE)
        if not is_milestone_due and run_seconds - self.saved_run_seconds < interval:
            return
        start_time = perf_counter()
        start_cpu_time = thread_time()
        try:
            payload = encode_state(self._get_state())
        except Exception as error:  # A user's method can raise anything, and the run does not depend on it.
            warn_input(f"the run continues without checkpoints, since get_state failed: {format_error(error)}")
            self.fingerprint = None
            return
        self.file.write_record(self.fingerprint, seq, step_checksum, payload)
        self.saved_run_seconds = run_seconds
        self._write_seconds = perf_counter() - start_time
        self.cpu_seconds += thread_time() - start_cpu_time
        if is_milestone_due:
            self._milestone_seconds += self._write_seconds
