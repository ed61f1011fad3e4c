"""Atomic output files that destroy no data: protected files are refused, and any other file is kept as a backup."""

import contextlib
import csv
import filecmp
import functools
import hashlib
import io
import json
import os
import re
import secrets
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from protocol import journal
from protocol.journal import is_journal
from protocol.messages import sanitize_text
from scenarios.errors import InputError, warn_input

# Where the comma is the decimal mark, a spreadsheet starts a new cell after each semicolon.
_FORMULA_START_PATTERN = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠'])""")
_KEY_FILE_PATTERN = re.compile(rb'(?m)^\s*(public|secret)-key\s*=\s*"[^"]{40}"')
_MANIFEST_NAME = ".dsg-manifest.json"
_MANIFEST_FORMAT = "dsg-manifest/1"


def check_outputs(outputs: Iterable[Path | None], /, **inputs: object) -> None:
    """Validate output paths before any work is done.

    Args:
        outputs: The paths to write. None, `-`, pipes and devices are skipped.
        **inputs: Paths, specs or lists of them, by option name. Values of other types are ignored.

    Raises:
        InputError: An output is not writable, or would replace another output, an input, a journal, a key or a plug-in.
    """
    seen_identities = set()
    for path in outputs:
        if path is None or str(path) == "-" or _is_stream(path):
            continue
        if not path.absolute().parent.is_dir():
            raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a directory")
        if (identity := _get_file_identity(path)) in seen_identities:
            raise InputError(f"{path} is named for two outputs; use a separate path for each")
        seen_identities.add(identity)
        if path.exists():
            _check_replaceable(path, inputs)


def _is_identical(old_path: Path, new_path: Path) -> bool:
    filecmp.clear_cache()
    return filecmp.cmp(old_path, new_path, shallow=False)


def write_text(
    path: Path | None,
    chunks: Iterable[str],
    encoding: str = "utf-8",
    *,
    private: bool = False,
    is_replaceable: Callable[[Path, Path], bool] = _is_identical,
) -> None:
    """Write text atomically. An existing file is kept as `NAME.replaced-N.EXT`, unless it is empty or replaceable.

    Args:
        path: The output file. None or `-` means standard output.
        chunks: The text.
        encoding: The file's encoding. Standard output is always UTF-8.
        private: Whether only the owner may read the file.
        is_replaceable: Given the paths of the old and the new contents, whether the old ones need no backup.
    """
    if path is None or str(path) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper):  # File content is UTF-8 in every locale.
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.writelines(chunks)
        return
    check_outputs([path])
    with (
        _stage_file(path, private, is_replaceable) as staged_path,
        staged_path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        file.writelines(chunks)


def write_bytes(
    path: Path, content: bytes, *, private: bool = False, is_replaceable: Callable[[Path, Path], bool] = _is_identical
) -> None:
    """Write a binary file, with the guarantees and arguments of `write_text`."""
    check_outputs([path])
    with _stage_file(path, private, is_replaceable) as staged_path:
        staged_path.write_bytes(content)


def write_csv(path: Path | None, rows: Iterable[Sequence[object]], *, private: bool = False) -> None:
    """Write `rows` as CSV. A file starts with a byte-order mark, which Excel needs to detect UTF-8."""
    write_text(path, _iter_csv_lines(rows), "utf-8-sig", private=private)


def write_export(path: Path | None, rows: Iterable[Sequence[object]]) -> None:
    """Write steps as CSV. An earlier export is replaced if the new one contains all of its rows."""

    def is_subsequence(old_path: Path, new_path: Path) -> bool:
        with old_path.open("rb") as old_lines, new_path.open("rb") as new_lines:
            return all(line in new_lines for line in old_lines)

    write_text(path, _iter_csv_lines(rows), "utf-8-sig", is_replaceable=is_subsequence)


def write_report(path: Path | None, html: str, command: str = "report", *, private: bool = False) -> None:
    """Write an HTML page that ends in its checksum. An unedited page from the same `command` is replaced."""

    def format_trailer(body: bytes) -> bytes:
        return f"<!-- dsg {command} sha256:{hashlib.sha256(body).hexdigest()} -->\n".encode()

    def is_unedited(old_path: Path, _: Path) -> bool:
        content = old_path.read_bytes()
        return content.endswith(format_trailer(content[: -len(trailer)]))

    trailer = format_trailer(html.encode(errors="backslashreplace"))
    write_text(path, [html, trailer.decode()], private=private, is_replaceable=is_unedited)


def write_directory(directory: Path, files: Mapping[str, bytes]) -> None:
    """Write `files` by name, with a manifest of their checksums. Of an earlier call, only edited files are kept."""
    manifest_path = directory / _MANIFEST_NAME
    try:
        checksums = dict(json.loads(manifest_path.read_bytes())["sha256"])
    except OSError, ValueError, KeyError, TypeError:
        checksums = {}

    def is_unedited(path: Path) -> bool:
        return hashlib.sha256(path.read_bytes()).hexdigest() == checksums.get(path.name)

    directory.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_bytes(
            directory / name, content, is_replaceable=lambda old, new: is_unedited(old) or _is_identical(old, new)
        )
        checksums[name] = hashlib.sha256(content).hexdigest()
    for path in list(directory.iterdir()):
        if path.name in checksums.keys() - files.keys() and path.is_file() and is_unedited(path):
            path.unlink()
    write_state_file(manifest_path, json.dumps({"format": _MANIFEST_FORMAT, "sha256": checksums}), private=False)


def write_state_file(path: Path, text: str, *, private: bool = True) -> None:
    """Replace a file that dsg itself names, such as a seat or a cached result: atomically, and with no backup."""
    with _stage_file(path, private, lambda *_: True) as staged_path:
        staged_path.write_bytes(text.encode(errors="backslashreplace"))


def encode_csv(rows: Iterable[Sequence[object]]) -> bytes:
    """Return the contents that `write_csv` would write."""
    return "".join(_iter_csv_lines(rows)).encode("utf-8-sig", "backslashreplace")


def rows_to_columns(rows: Iterable[Sequence[object]]) -> dict[str, list[Any]]:
    """Convert a header row and data rows to a dict of columns, which `pandas.DataFrame` accepts."""
    return {str(column_name): cells for column_name, *cells in zip(*rows, strict=True)}


def sanitize_xml_text(name: str) -> str:
    """Replace the characters that XML forbids: control characters, U+FFFE and U+FFFF."""
    return re.sub("[\ufffe\uffff]", "\ufffd", sanitize_text(name))


def _check_replaceable(path: Path, inputs: dict[str, object]) -> None:
    if is_journal(path):
        raise InputError(f"{path} is a journal, and a journal is never overwritten")
    with path.open("rb") as file:
        if _KEY_FILE_PATTERN.search(file.read(4096)):
            raise InputError(f"{path} is a key, and keys are never overwritten")
    for name, value in inputs.items():
        input_paths = () if name == "game" and _is_built_in_game(value) else _iter_referenced_files(value)
        if _get_file_identity(path) in map(_get_file_identity, input_paths):
            flag = name.replace("_", "-")
            raise InputError(f"{path} is also an input ({flag}), and is never overwritten; name another file")
    if path.resolve().suffix == ".py":  # A plug-in may import it, and no output is Python source.
        raise InputError(f"{path} is a Python file, and is never overwritten; name another file")


def _is_built_in_game(game: object) -> bool:
    from dsg.io.games import BUILT_IN_GAMES

    return isinstance(game, str) and game.partition(":")[0] in (*BUILT_IN_GAMES, "security")


def _iter_referenced_files(value: object) -> Iterator[Path]:
    """Yield the existing files named by `value` or a part of it: `park.xlsx#sites`, `mine.py:Mine:file=past.csv`."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _iter_referenced_files(item)
    elif isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        starts = [0, *(match.end() for match in re.finditer(r"[:,=]\s*", text))]
        ends = [*(match.start() for match in re.finditer(r"\s*[:,#]", text)), len(text)]
        parts = (text[start:end] for start in starts for end in ends if start < end <= start + 4096)
        yield from (Path(name) for part in parts for name in {part, os.path.expanduser(part)} if os.path.isfile(name))


def _get_file_identity(path: Path) -> object:
    """Return a key that is equal for all paths to one file, including hard and symbolic links."""
    with contextlib.suppress(OSError):
        if (file_status := path.stat()).st_ino:  # Some network file systems report no inode numbers.
            return file_status.st_dev, file_status.st_ino
    name = os.path.realpath(path)
    return name.casefold() if sys.platform in ("win32", "darwin") else name


def _is_stream(path: Path) -> bool:
    """Return whether `path` is a pipe or a device, such as /dev/null."""
    return path.exists() and not path.is_file() and not path.is_dir()


@contextlib.contextmanager
def _stage_file(path: Path, private: bool, is_replaceable: Callable[[Path, Path], bool]) -> Iterator[Path]:
    """Yield a temporary path. On success its contents are synced to disk and renamed to `path`."""
    if _is_stream(path):
        yield path
        return
    target = path.resolve()
    staged_path = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}")
    try:
        staged_path.touch(journal.PRIVATE_MODE if private else 0o666, exist_ok=False)
        if not private:
            with contextlib.suppress(OSError):  # An existing file's permissions carry over.
                staged_path.chmod(target.stat().st_mode | stat.S_IWUSR)
        yield staged_path
        with staged_path.open("ab") as file:
            journal.sync_file(file.fileno())
        needs_backup = target.exists() and target.stat().st_size and not is_replaceable(target, staged_path)
        backup_path = target.rename(journal.find_backup_path(target)) if needs_backup else None
        staged_path.replace(target)
        if backup_path:
            shown_path = backup_path if path.is_symlink() else path.with_name(backup_path.name)
            warn_input(f"{path} already existed; the old file is kept as {shown_path}")
        journal.sync_parent_directory(target)
    except OSError as error:
        if error.filename in (None, str(staged_path)):  # Report the path that the user named.
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            staged_path.unlink()


def _iter_csv_lines(rows: Iterable[Sequence[object]]) -> Iterator[str]:
    writer = csv.writer(SimpleNamespace(write=str), lineterminator="\n")  # `writerow` returns what `write` returns.
    for row in rows:
        yield writer.writerow(map(_format_cell, row))


@functools.lru_cache(maxsize=4096, typed=True)  # A run's rows repeat their names and strategies.
def _format_cell(cell: object) -> str:
    """Convert `cell` to text. Text that a spreadsheet would evaluate gets a quote, which the table reader removes."""
    if isinstance(cell, str):
        return _FORMULA_START_PATTERN.sub("'", sanitize_text(cell))
    return "" if cell is None else str(cell + 0.0 if isinstance(cell, float) else cell)  # −0.0 and 0.0 share an entry.
