"""The journal: an append-only file of JSON lines with chained CRC-32 checksums, as specified in docs/formats.md.

Each checksum covers its own line and all earlier lines. This module has the record types, the reader, the writer,
and the file locking and syncing that differ among Linux, macOS and Windows.
"""

import contextlib
import errno
import os
import re
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count, islice
from pathlib import Path
from typing import Annotated, Any, Self
from weakref import WeakValueDictionary
from zlib import crc32

import msgspec
from msgspec import Meta, Struct

JOURNAL_FORMAT = "dsg-journal/1"
COVERAGE_JOURNAL_FORMAT = "dsg-coverage-journal/1"

NonNegativeInt = Annotated[int, Meta(ge=0)]

BINARY_FLAG = getattr(os, "O_BINARY", 0)
"""Without this flag, Windows rewrites line endings."""
PRIVATE_MODE = 0o600
_MANDATORY_LOCKS = sys.platform == "win32"

_PREFIX = b'{"crc":"%08x",'
_PREFIX_LENGTH = len(_PREFIX % 0)
_HEADER_PATTERN = re.compile(rb'(\xef\xbb\xbf)?\{"crc":"[0-9a-f]{8}","type":"header"')
_CHECKSUM_PATTERN = re.compile(rb'\{"crc":"([0-9a-f]{8})","type":"step"')
_HEADER_TEMPLATE = _PREFIX % 0 + b'"type":"header"'
_MAX_LINE_BYTES = 2**31
_TAIL_BYTES = 2**22
_CHUNK_BYTES = 2**18
_WATCHDOG_INTERVAL = 0.2  # seconds
_LOCK_TIMEOUT = 0.25
"""Seconds for which a writer retries the lock, since `has_writer` holds it briefly."""
_encode_record = msgspec.json.Encoder().encode


class RunSettings(Struct, frozen=True):
    """The settings that, together with the game, determine the leader's play."""

    learner: str = "optimistic"
    episodes: NonNegativeInt | None = 20
    seed: NonNegativeInt = 0
    epsilon: float | str | None = None
    solver: str = "auto"
    plan_budget: float | None = None
    hide_payoffs: bool = False  # whether the learner sees indicator features in place of the follower's payoffs
    unknown: str | None = None  # what the learner is not told: `transitions` or `transitions,rewards`


class ParentRun(Struct, frozen=True, omit_defaults=True):
    """The run whose first `steps` steps a fork begins with."""

    run: str
    steps: NonNegativeInt
    path: str
    # Pairs of a step count and the `episodes` setting under which the learner planned up to that step.
    earlier_episodes: tuple[tuple[NonNegativeInt, NonNegativeInt | None], ...] = ()
    followers: tuple[str, ...] = ()  # the specs of the known followers that played those steps


class JournalRecord(Struct, frozen=True, tag_field="type", omit_defaults=True):
    """The base class of journal lines, tagged by the `type` key."""


class HeaderRecord(JournalRecord, frozen=True, tag="header"):
    """The first record, with the game and settings needed to resume the run."""

    format: str
    run: str
    started: str
    version: str
    settings: RunSettings
    game: dict[str, Any]
    against: str | None = None  # `follower`, if it has a response model
    follower: str | None = None  # the spec of the follower, if it was started with the leader
    follower_seed: int | None = None  # if absent, the follower used the run's seed
    parent: ParentRun | None = None

    @property
    def follower_spec(self) -> str | None:
        return self.follower or self.against

    @property
    def known_followers(self) -> list[str]:
        """The specs of the followers that were started with this run's leader, or with that of a parent."""
        return list(filter(None, [self.follower_spec, *(self.parent.followers if self.parent else ())]))


class StepRecord(JournalRecord, frozen=True, tag="step", kw_only=True, gc=False):
    """One completed step: the commitment, the response, the outcome and the planner's diagnostics."""

    seq: int
    episode: int
    step: int
    state: str
    strategy: tuple[float, ...]
    prefer: tuple[int, ...]
    response: int
    leader_action: int | None = None  # in a tabular game
    patrol: tuple[int, ...] | None = None  # in a coverage game
    reward: float
    next_state: str | None
    follower: str
    response_seconds: float
    planning_seconds: float
    expected: int | None = None
    margin: float | None = None
    gap: float | None = None
    epsilon: float | None = None  # only where it differs from `margin`
    contradiction: bool = False
    missed: bool = False
    follower_type: str | None = None  # in a game with types

    @property
    def drawn(self) -> int | tuple[int, ...]:
        return self.patrol or () if self.leader_action is None else self.leader_action

    @property
    def mistake(self) -> bool:
        return not self.missed and self.expected is not None and self.expected != self.response


class EndRecord(JournalRecord, frozen=True, tag="end"):
    """The last record of a completed run."""

    steps: int
    learned: dict[str, Any] | None = None


def find_backup_path(path: Path) -> Path:
    """Return the first unused path of the form `NAME.replaced-N.EXT` in the directory of `path`."""
    candidates = (path.with_stem(f"{path.stem}.replaced-{number}") for number in count(1))
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))


def open_private(path: str | Path, flags: int) -> int:
    """Open a file descriptor, creating the file with `PRIVATE_MODE`. Usable as the `opener` of `open`."""
    return os.open(path, flags | BINARY_FLAG, PRIVATE_MODE)


@contextlib.contextmanager
def lock_file(path: Path, descriptor: int) -> Iterator[None]:
    """Lock the open file `descriptor` against other writers until it is closed, or raise `BlockingIOError`."""
    if not _MANDATORY_LOCKS:
        _acquire_lock(descriptor)
        yield
        return
    # A mandatory lock on the journal would also block readers, so a sidecar file is locked instead.
    lock_path = _get_sidecar_path(path)
    try:
        with lock_path.open("ab") as sidecar_file:
            _acquire_lock(sidecar_file.fileno())
            yield
    finally:
        with contextlib.suppress(OSError):  # Windows cannot delete a file that another process has open.
            if not lock_path.stat().st_size:
                lock_path.unlink()


def has_writer(path: Path) -> bool:
    """Return whether a leader holds the lock on the journal at `path`."""
    import portalocker

    try:
        with (_get_sidecar_path(path) if _MANDATORY_LOCKS else path).open("rb") as file:
            portalocker.lock(file, portalocker.LOCK_SH | portalocker.LOCK_NB)
    except (OSError, portalocker.LockException) as error:
        return isinstance(error, portalocker.AlreadyLocked)
    return False


def _get_sidecar_path(path: Path) -> Path:
    return Path(f"{path.resolve()}.lock")


def sync_file(descriptor: int) -> None:
    """Flush the file `descriptor` to stable storage, so that its data survives a power failure."""
    if sys.platform == "darwin":
        import fcntl

        # On macOS, fsync does not flush the drive's cache. Some file systems do not support F_FULLFSYNC.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_parent_directory(path: Path) -> None:
    """Flush the directory entry of `path`, on platforms that can open and sync a directory."""
    with contextlib.suppress(OSError):
        directory_descriptor = os.open(path.absolute().parent, os.O_RDONLY)
        try:
            sync_file(directory_descriptor)
        finally:
            os.close(directory_descriptor)


_decode_record = msgspec.json.Decoder(HeaderRecord | StepRecord | EndRecord).decode


class JournalError(ValueError):
    """A journal is unreadable, or writing to it is not allowed."""


class JournalWriteError(RuntimeError):
    """An operating system error interrupted a write to the journal."""


def describe_write_error(target: object, error: OSError) -> str:
    """Return the message for a failed write to `target`, a file of a run that can be resumed."""
    cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror
    return f"cannot write {target}: {cause}. No step is lost; free some space and use --resume"


def is_journal(path: Path) -> bool:
    """Return whether `path` is a file that starts with a journal header."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _HEADER_PATTERN.match(file.read(64)) is not None


def is_journal_finished(path: Path) -> bool:
    """Return whether the last line of the journal is an end record, without verifying checksums."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        last_line = file.read().rstrip().rpartition(b"\n")[2]
    return last_line.startswith(b'"type":"end"', _PREFIX_LENGTH)


def read_checksums(path: Path, seqs: Iterable[int]) -> dict[int, int]:
    """Return the checksum written on each of the steps `seqs` that the journal has, without verifying it."""
    checksums = {}
    line_count = 0
    with path.open("rb") as file:
        for seq in sorted(set(seqs)):
            if match := _CHECKSUM_PATTERN.match(next(islice(file, seq - line_count, None), b"")):
                checksums[seq] = int(match[1], 16)
            line_count = seq + 1
    return checksums


class JournalReader:
    """A read-only, single-pass iterator over a journal's records that verifies each checksum.

    Attributes:
        valid_byte_count: The length of the verified prefix read so far.
        checksum: The chained checksum of that prefix.
        torn_byte_count: The length of an incomplete last line, set when iteration ends.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.valid_byte_count = 0
        self.checksum = 0
        self.torn_byte_count = 0
        self._line_count = 0

    def __iter__(self) -> Iterator[JournalRecord]:
        return self.iter_appended()

    def iter_appended(self) -> Iterator[JournalRecord]:
        """Yield the complete records that follow the prefix read so far."""
        self.torn_byte_count = 0
        with self.path.open("rb") as file:
            file.seek(self.valid_byte_count)
            start = file.peek(64)[:64]
            # Accept a truncated header, but never treat another file's contents as a torn record.
            if not self.valid_byte_count and not _HEADER_PATTERN.match(start + _HEADER_TEMPLATE[len(start) :]):
                raise JournalError(f"{self.path} is not a dsg journal, or its first line is damaged")
            while line := file.readline(_MAX_LINE_BYTES):
                number = self._line_count + 1
                record = None
                text = line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
                checksum = crc32(text[_PREFIX_LENGTH:], self.checksum)
                if text[:_PREFIX_LENGTH] == _PREFIX % checksum:
                    record = self._parse_record(text, number)
                    self.checksum = checksum
                elif not line.endswith(b"\n") and b'{"crc":"' not in text[_PREFIX_LENGTH:]:
                    self.torn_byte_count = len(line)
                    return
                elif text:
                    raise JournalError(f"{self._format_location(number)} is damaged: its checksum does not match")
                self.valid_byte_count += len(line)
                self._line_count = number
                if record is not None:
                    yield record

    def _parse_record(self, text: bytes, number: int) -> JournalRecord:
        format_match = re.search(rb'"format":"([^"]{0,40})"', text[:200]) if number == 1 else None
        version = format_match[1].decode(errors="replace") if format_match else JOURNAL_FORMAT
        if version not in (JOURNAL_FORMAT, COVERAGE_JOURNAL_FORMAT):
            raise JournalError(f"{self.path} has format {version!r}, which this release does not read; upgrade dsg")
        try:
            record: JournalRecord = _decode_record(text)
        except (ValueError, msgspec.MsgspecError, RecursionError) as error:
            raise JournalError(f"{self._format_location(number)} is not a valid record: {error}") from None
        if isinstance(record, HeaderRecord) != (number == 1):
            raise JournalError(f"{self._format_location(number)} is a second header")
        return record

    def _format_location(self, number: int) -> str:
        return f"{self.path}: line {number} (byte {self.valid_byte_count})"


class JournalWriter:
    """Appends to a journal under an exclusive lock. Once `append` returns, the record is in the file at `path`.

    The lock is advisory, so an editor can still replace, truncate or delete the file. The writer therefore keeps an
    anonymous replica, and restores the file from it: on `append`, on exit, and from a watchdog thread while idle.
    """

    def __init__(self, path: Path, *, resume: bool = False, fsync: bool = False) -> None:
        if path.exists() and not path.is_file():
            raise JournalError(f"cannot write the journal {path}: it is not a regular file")
        self.path = path
        self._fsync = fsync
        self._byte_count = 0
        self.checksum = 0
        self._real_path = path.resolve()
        self._mutex = threading.Lock()
        self._resources = contextlib.ExitStack()
        self._replica = tempfile.SpooledTemporaryFile(_CHUNK_BYTES, dir=str(self._real_path.parent))  # noqa: SIM115
        try:
            self._open_file(path, 0 if resume else os.O_EXCL)
        except FileExistsError:
            raise _create_exists_error(path) from None
        except BlockingIOError:
            raise JournalError(f"{path} is in use: another leader is writing it") from None

    @staticmethod
    def check_path_available(path: Path) -> None:
        """Raise `JournalError` if `path` exists."""
        if os.path.lexists(path):
            raise _create_exists_error(path)

    def resume_from(self, reader: JournalReader) -> None:
        """Truncate the torn tail that the exhausted `reader` found, and continue its checksum chain."""
        self._byte_count = reader.valid_byte_count
        self.checksum = reader.checksum
        if reader.torn_byte_count:
            os.ftruncate(self._descriptor, self._byte_count)
        self._restrict_permissions()
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        last_byte = b"\n"
        while chunk := os.read(self._descriptor, _CHUNK_BYTES):
            self._replica.write(chunk)
            last_byte = chunk[-1:]
        if self._replica.tell() != self._byte_count:
            raise JournalError(f"{self.path} changed while it was being read; resume again")
        self._file_status = os.fstat(self._descriptor)
        self._append_bytes(b"" if last_byte == b"\n" else b"\n")

    def append(self, *records: JournalRecord) -> None:
        """Write each of `records` as one checksummed line, or raise `JournalWriteError`."""
        checksum = self.checksum
        lines = []
        for record in records:
            body = _encode_record(record)[1:]
            checksum = crc32(body, checksum)
            lines.append(_PREFIX % checksum + body + b"\n")
        self._append_bytes(b"".join(lines))
        self.checksum = checksum

    def repair_file(self) -> None:
        """Restore the file if another program has changed it since the last write."""
        with self._mutex:
            if id(self) in _live_writers and not self._is_intact():
                self._restore_file()

    def _append_bytes(self, data: bytes) -> None:
        with self._mutex:
            try:
                if not self._is_intact():
                    self._restore_file()
                self._write_to_file(data)
                self._replica.write(data)
                self._file_status = os.fstat(self._descriptor)
                if self._file_status.st_size != self._byte_count + len(data) or not self._file_status.st_nlink:
                    self._restore_file()
            except OSError as error:
                _live_writers.pop(id(self), None)
                with contextlib.suppress(OSError):
                    os.ftruncate(self._descriptor, min(self._byte_count, os.fstat(self._descriptor).st_size))
                raise JournalWriteError(describe_write_error(f"the journal {self.path}", error)) from None
            self._byte_count += len(data)
            if id(self) not in _live_writers:
                _live_writers[id(self)] = self
                _start_watchdog()

    def _write_to_file(self, data: bytes) -> None:
        while data:  # A write may be partial.
            data = data[os.write(self._descriptor, data) :]
        if self._fsync:
            sync_file(self._descriptor)

    def _open_file(self, path: Path, flags: int = 0) -> None:
        """Open and lock `path`, and then close the previous file. Raises BlockingIOError if `path` is locked."""
        with contextlib.ExitStack() as stack:
            descriptor = open_private(path, os.O_RDWR | os.O_APPEND | os.O_CREAT | flags)
            stack.callback(os.close, descriptor)
            stack.enter_context(lock_file(path, descriptor))
            if self._fsync:
                sync_parent_directory(path)
            self._resources.close()
            self._resources = stack.pop_all()
        self._descriptor = descriptor
        self._file_status = os.fstat(descriptor)

    def _restrict_permissions(self) -> None:
        with contextlib.suppress(OSError):  # FAT has no permissions, and only the owner can change them.
            os.fchmod(self._descriptor, PRIVATE_MODE)

    def _is_intact(self) -> bool:
        """Return whether the path names the open file, with the size and modification time of the last write."""
        try:
            actual = os.stat(self._real_path)
        except OSError:
            return False
        expected = self._file_status
        is_unmodified = actual.st_size == expected.st_size and actual.st_mtime_ns == expected.st_mtime_ns
        return is_unmodified and os.path.samestat(actual, expected)

    def _restore_file(self) -> None:
        """Make the file equal to the replica. Contents that are not a prefix of the replica go to a backup file."""
        import structlog

        log = structlog.get_logger()
        self._real_path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not self._real_path.exists() or not os.path.samestat(self._real_path.stat(), self._file_status):
            try:
                self._open_file(self._real_path)
            except OSError:  # The path belongs to another writer, or is not a writable file.
                self.path = self._real_path = find_backup_path(self._real_path)
                self._open_file(self._real_path, os.O_EXCL)
        self._restrict_permissions()
        self._replica.seek(0)
        try:
            with open(self._descriptor, "rb", closefd=False) as file:
                file.seek(0)
                chunks = iter(lambda: file.read(_CHUNK_BYTES), b"")
                if any(chunk != self._replica.read(len(chunk)) for chunk in chunks):
                    backup_path = find_backup_path(self._real_path)
                    file.seek(0)
                    with open(backup_path, "xb", opener=open_private) as backup:
                        shutil.copyfileobj(file, backup)
                    log.warning("edited journal saved", path=str(backup_path))
                    os.ftruncate(self._descriptor, 0)
                    self._replica.seek(0)
            while chunk := self._replica.read(_CHUNK_BYTES):
                self._write_to_file(chunk)
        finally:
            replica_length = self._replica.seek(0, os.SEEK_END)
        status = os.fstat(self._descriptor)
        if status.st_size != replica_length:  # The other program was still writing.
            self._restore_file()
            return
        self._file_status = status
        log.warning("journal restored after a change by another program", path=str(self.path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.repair_file()
        except OSError as error:
            raise JournalWriteError(describe_write_error(f"the journal {self.path}", error)) from None
        finally:
            with self._mutex, self._resources, contextlib.suppress(OSError):
                _live_writers.pop(id(self), None)
                self._replica.close()


_live_writers: WeakValueDictionary[int, JournalWriter] = WeakValueDictionary()
"""The open writers whose replica is complete, by `id`."""


def _acquire_lock(descriptor: int) -> None:
    import portalocker

    deadline = time.monotonic() + _LOCK_TIMEOUT
    while True:
        try:
            # On Linux and macOS this calls flock.
            portalocker.lock(descriptor, portalocker.LOCK_EX | portalocker.LOCK_NB)
            return
        except portalocker.AlreadyLocked:
            if time.monotonic() > deadline:
                raise BlockingIOError from None
            time.sleep(0.01)
        except portalocker.LockException:
            raise OSError(errno.ENOLCK, "this file system cannot lock a journal") from None


@cache
def _start_watchdog() -> None:
    """Start the one thread per process that repairs idle journals, so that a later kill loses no step."""

    def poll_writers() -> None:
        while True:
            time.sleep(_WATCHDOG_INTERVAL)
            for reference in _live_writers.valuerefs():
                with contextlib.suppress(OSError):  # The next `append` reports it.
                    if writer := reference():
                        writer.repair_file()

    threading.Thread(target=poll_writers, name="journal-watchdog", daemon=True).start()


def _create_exists_error(path: Path) -> JournalError:
    return JournalError(f"{path} exists, and a journal is never overwritten; add --resume, or name another file")
