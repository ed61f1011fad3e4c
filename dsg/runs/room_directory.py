"""The on-disk state of a room. docs/formats.md is the specification.

room.json        the URLs, the study configuration, and whether players can join
seats/007.json   a player's identity and treatment; only these files contain names
runs/007.jsonl   that player's journal
runs/game.json   the game
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import msgspec
from msgspec import Struct

from dsg.io.geo.site_geometry import load_game_document
from dsg.output import write_state_file
from dsg.runs.defaults import get_numbered_journal_path
from protocol import journal
from scenarios.errors import InputError, RunError, prefix_messages, warn_input
from scenarios.game_files import format_game_file
from scenarios.model.game import Scenario

ROOM_FORMAT = "dsg-room/1"


class StudyConfig(Struct, frozen=True):
    """The study's parameters, which are immutable once the room has opened."""

    treatments: list[str] = msgspec.field(default_factory=lambda: ["posterior"])  # the learners' specs
    episodes: int = 5
    hide_expected: bool = False
    deadline: float | None = None  # the response timeout in seconds
    consent: str | None = None
    completion: str | None = None  # a completion code or URL
    hide_payoffs: bool = False  # whether the learners lack a payoff sheet's follower payoffs


class RoomConfig(Struct, kw_only=True):
    """The contents of room.json."""

    format: str = ROOM_FORMAT
    join: str
    monitor: str
    bind: str
    public_url: str | None = None
    terms: StudyConfig
    doors_open: bool = True
    ended: bool = False


class PlayerRecord(Struct, kw_only=True):
    """The contents of a player's file in seats/."""

    number: int
    name: str
    label: str
    treatment: str
    seed: int
    joined: str
    key: str  # the SHA-256 of the player's secret token
    bot: str | None = None  # the follower spec of a simulated player
    removed: bool = False


class _FormatHeader(Struct):
    format: str


class RoomDirectory:
    """Reads, writes and locks the files of the room at `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._config_path = path / "room.json"
        self._seats_directory = path / "seats"
        self._runs_directory = path / "runs"
        self._game_path = self._runs_directory / "game.json"

    @property
    def has_room(self) -> bool:
        return self._config_path.is_file()

    def owns_file(self, file: Path) -> bool:
        """Return whether `file` is room.json, or is in seats/ or runs/."""
        file = file.resolve()
        return file == self._config_path.resolve() or file.parent in (
            self._seats_directory.resolve(),
            self._runs_directory.resolve(),
        )

    @contextlib.contextmanager
    def acquire_lock(self) -> Iterator[None]:
        """Create the directory and lock it exclusively. If no room.json is written, remove what was created."""
        if not self.has_room and (any(self._seats_directory.glob("*")) or any(self._runs_directory.glob("*.jsonl"))):
            raise InputError(f"{self.path} has seats or runs, but no room.json; name another directory")
        created_directories = [
            directory
            for directory in (self.path, self._seats_directory, self._runs_directory)
            if not directory.exists()
        ]
        for directory in created_directories:
            directory.mkdir(0o700, parents=True)  # It contains secret tokens, seeds and names.
        lock_path = self._runs_directory / "lock"
        with open(lock_path, "ab", opener=journal.open_private) as file, contextlib.ExitStack() as stack:
            try:
                stack.enter_context(journal.lock_file(lock_path, file.fileno()))
            except BlockingIOError:
                raise InputError(f"{self.path} is in use: its room is still running") from None
            stack.callback(self._remove_unused_files, lock_path, created_directories)
            self._restrict_permissions()
            yield

    def get_journal_path(self, number: int) -> Path:
        return get_numbered_journal_path(self._runs_directory, number)

    def read_config(self) -> RoomConfig:
        """Read room.json, or raise InputError if it is corrupt or has an unsupported format."""
        if (file_format := _read_json(self._config_path, _FormatHeader).format) != ROOM_FORMAT:
            raise InputError(f"{self._config_path} has format {file_format[:40]!r}, which this release does not read")
        return _read_json(self._config_path, RoomConfig)

    def read_player(self, number: int) -> PlayerRecord:
        return _read_json(self._get_player_path(number), PlayerRecord)

    def read_players(self) -> list[PlayerRecord]:
        """Read the seat files in order of their numbers. A damaged file is skipped with a warning."""
        players = []
        for path in sorted(self._seats_directory.glob("*.json")):
            if not path.stem.isdecimal():  # For example, a file manager's copy of a seat file.
                continue
            try:
                players.append(_read_json(path, PlayerRecord))
            except InputError as error:  # It may have marked the player as removed, so the journal is not used.
                warn_input(
                    f"{error}. That player is left out; any moves are still in {self.get_journal_path(int(path.stem))}"
                )
        return sorted(players, key=lambda player: player.number)

    def find_next_player_id(self) -> int:
        """Return a number above those of all player files and journals, since a player file may have been deleted."""
        stems = [path.stem for path in (*self._seats_directory.iterdir(), *self._runs_directory.iterdir())]
        return 1 + max((int(stem) for stem in stems if stem.isdecimal()), default=0)

    def read_scenario(self) -> Scenario:
        with prefix_messages(self._game_path):
            return load_game_document(_read_json(self._game_path, dict))

    def write_record(self, record: RoomConfig | PlayerRecord | Scenario) -> None:
        """Write the record's file atomically with mode 0600, and sync it to disk."""
        if isinstance(record, Scenario):
            path = self._game_path
            text = format_game_file(record)
        else:
            path = self._config_path if isinstance(record, RoomConfig) else self._get_player_path(record.number)
            text = msgspec.json.format(msgspec.json.encode(record)).decode() + "\n"
        try:
            write_state_file(path, text)
        except OSError as error:
            raise RunError(journal.describe_write_error(path, error)) from None

    def _get_player_path(self, number: int) -> Path:
        return self._seats_directory / f"{number:03}.json"

    def _restrict_permissions(self) -> None:
        """Set the room's directories to mode 0700 and its files to 0600.

        The top directory keeps its mode if it has visible files of the user's, as `--out .` may.
        """
        paths = [
            self._config_path,
            self._seats_directory,
            self._runs_directory,
            *self._seats_directory.iterdir(),
            *self._runs_directory.iterdir(),
        ]
        if set(self.path.glob("[!.]*")) <= set(paths):
            paths.append(self.path)
        for path in paths:
            with contextlib.suppress(OSError):  # FAT has no permissions, and only the owner can change them.
                path.chmod(0o700 if path.is_dir() else journal.PRIVATE_MODE)

    def _remove_unused_files(self, lock_path: Path, created_directories: list[Path]) -> None:
        if not self.has_room:
            with contextlib.suppress(OSError):
                self._game_path.unlink(missing_ok=True)
                lock_path.unlink()
                for directory in reversed(created_directories):
                    directory.rmdir()


def _read_json[Stored](path: Path, record_type: type[Stored]) -> Stored:
    try:
        return msgspec.json.decode(path.read_bytes().removeprefix(b"\xef\xbb\xbf"), type=record_type)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
