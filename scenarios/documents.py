"""Reading and decoding text files, and parsing JSON, YAML and TOML into lists and dicts within the size limits."""

import codecs
import json
import re
import tomllib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from scenarios import limits
from scenarios.errors import InputError, truncate_repr, warn_input

_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1254", "cp1257", "cp1258", "mac_roman", "cp850"),
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"),
)
"""The code pages in which spreadsheet programs save text."""

_NESTING_ERROR_MESSAGE = f"values are nested too deeply; the limit is {limits.MAX_NESTING_DEPTH} levels"
_YAML_MERGE_KEY = "<<"


def read_bytes(path: Path, max_bytes: int = limits.MAX_FILE_BYTES) -> bytes:
    """Read `path`, or raise InputError if it is unreadable, blank or larger than `max_bytes`."""
    try:
        limits.check_limit(path.stat().st_size, max_bytes, "bytes in the file")
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(max_bytes + 1)  # A pipe reports no size.
    except OSError as error:
        raise InputError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    limits.check_limit(len(data), max_bytes, "bytes in the file")
    if not data.strip():
        raise InputError("the file is empty")
    return data


def detect_unicode_encoding(data: bytes) -> str | None:
    """Detect a Unicode encoding from the byte order mark or the content, or return None for a legacy code page."""
    for mark, encoding in _ENCODING_BY_BOM.items():
        if data.startswith(mark):
            return encoding
    prefix = data[:2000]
    if prefix.count(0) > max(1, len(prefix) // 20):
        return "utf-16-le" if prefix[1::2].count(0) >= prefix[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if is_mostly_utf8(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} has a character that is not UTF-8, unlike the rest; type it again") from None
        return None
    return "utf-8"


def is_mostly_utf8(data: bytes) -> bool:
    """Return whether valid non-ASCII UTF-8 characters outnumber invalid sequences by more than two to one."""
    text = data.decode(errors="replace")
    invalid_count = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid_count > 2 * invalid_count


def guess_code_page(data: bytes, names: Sequence[str] = ()) -> str:
    """Guess the code page of text that is not Unicode, and report the guess in a note.

    Of the code pages that charset-normalizer accepts, the one that yields most of the expected `names` is taken.
    Among equally plausible ones Western and then Central European win, as few words show no language.
    """
    from charset_normalizer import from_bytes

    expected = [name.casefold() for name in names if not name.isascii()][:300]
    matches = from_bytes(data, cp_isolation=list(_CODE_PAGES), threshold=1.0, enable_fallback=False)
    priorities = {"cp1252": -2, "cp1250": -1}
    ranking = [
        (-sum(map(str(match).casefold().__contains__, expected)), match.chaos, priorities.get(page, rank), page)
        for rank, match in enumerate(matches)
        for page in match.could_be_from_charset
        if page in _CODE_PAGES
    ]
    if not ranking:
        raise InputError("the file is not text in Unicode or a common code page; give --encoding or save it as UTF-8")
    code_page = min(ranking)[-1]
    words = re.findall(r"\w*[^\x00-\x7f]\w*", data[:100_000].decode(code_page, "replace"))
    warn_input(
        f"the file is not Unicode and was read as {code_page}, which gives {max(words, key=len, default='')[:40]!r}; "
        "if that is wrong, give --encoding or save it as UTF-8"
    )
    return code_page


def decode_text(data: bytes, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """Decode `data` and normalize its line endings to LF.

    Args:
        data: The file's content.
        encoding: The encoding, which is detected by default.
        names: Strings that are expected in the text, used to rank candidate code pages.
    """
    encoding = encoding or detect_unicode_encoding(data) or guess_code_page(data, names)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"this is not text in {encoding} ({error}); save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"line {line} holds a NUL character, so this is not plain text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path) -> Any:
    """Parse `path` as YAML or TOML according to its suffix, and otherwise as JSON."""
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml"):
        return parse_yaml(decode_text(read_bytes(path, limits.MAX_YAML_BYTES)))
    text = decode_text(read_bytes(path))
    return parse_toml(text) if suffix == ".toml" else parse_json(text)


def parse_json(text: str) -> Any:
    """Parse JSON, accepting comments and trailing commas and rejecting duplicate keys."""
    # Brackets in comments do not count, but stripping the comments is slow.
    if _is_json_too_deep(text) and _is_json_too_deep(_strip_json_extensions(text)):
        raise InputError(_NESTING_ERROR_MESSAGE)
    with suppress(ValueError, RecursionError):
        document = msgspec.json.decode(text)
        # msgspec drops a duplicate key silently, and with it a colon. An escaped colon could hide that.
        if msgspec.json.encode(document).count(b":") == text.count(":") and "\\u003" not in text:
            return document
    try:
        return json.loads(_strip_json_extensions(text), object_pairs_hook=_build_unique_mapping, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg.lower()}") from None
    except InputError:
        raise
    except RecursionError:
        raise InputError(_NESTING_ERROR_MESSAGE) from None
    except ValueError:
        raise InputError("a number has too many digits") from None


def parse_toml(text: str) -> Any:
    """Parse TOML, raising InputError if it is invalid."""
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(_NESTING_ERROR_MESSAGE) from None


def parse_yaml(text: str) -> Any:
    """Parse one YAML document, keeping scalars as strings, since YAML would convert `no` to false and `010` to 8.

    The document is built from parser events, so that the depth and alias limits apply before any expansion.
    """
    import yaml

    stack: list[tuple[list[Any], str | None, int]] = [([], None, 0)]  # items, anchor, value count at the start
    anchors: dict[str | None, tuple[Any, int]] = {}
    value_count = 0
    aliased_count = 0
    value: Any
    try:
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            if isinstance(event, yaml.CollectionStartEvent):
                stack.append(([], event.anchor, value_count))
                value_count += 1
                if len(stack) > limits.MAX_NESTING_DEPTH + 1:
                    raise InputError(_NESTING_ERROR_MESSAGE)
                continue
            if isinstance(event, yaml.ScalarEvent):
                is_null = not event.style and event.value in ("", "~", "null", "Null", "NULL")
                value = None if is_null else event.value
                anchor = event.anchor
                size = 1
                value_count += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                items, anchor, start_count = stack.pop()
                value = _build_yaml_mapping(items) if isinstance(event, yaml.MappingEndEvent) else items
                size = value_count - start_count
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise InputError(f"the alias *{event.anchor} refers to nothing that is complete before it")
                value, size = anchors[event.anchor]
                anchor = None
                value_count += size
                aliased_count += size
                limits.check_limit(aliased_count, limits.MAX_YAML_ALIASED_VALUES, "values repeated through aliases")
            else:
                continue
            anchors[anchor] = (value, size)
            stack[-1][0].append(value)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        location = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        raise InputError(f"{location}not valid YAML: {getattr(error, 'problem', error)}") from None
    documents = [document for document in stack[0][0] if document is not None]
    if len(documents) != 1:
        raise InputError(f"the file holds {len(documents)} YAML documents, and must hold one")
    return documents[0]


def _build_yaml_mapping(items: list[Any]) -> dict[str, Any]:
    """Build a mapping from alternating keys and values, resolving the merge key."""
    if not all(isinstance(key, str) for key in items[::2]):
        raise InputError("every key must be a name; put quotes around one such as null")
    mapping = _build_unique_mapping(list(zip(items[::2], items[1::2], strict=True)))
    bases = mapping.pop(_YAML_MERGE_KEY, [])
    for base in bases if isinstance(bases, list) else [bases]:
        if not isinstance(base, dict):
            raise InputError(f"{_YAML_MERGE_KEY} must refer to a mapping")
        mapping = base | mapping
    return mapping


def _build_unique_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {truncate_repr(repeated)} appears twice in one mapping; remove one")
    return mapping


def _strip_json_extensions(text: str) -> str:
    """Replace comments and trailing commas with spaces, preserving line and column numbers."""
    for ignored_pattern in (r"(?://|#)[^\n]*|/\*.*?(?:\*/|\Z)", r",(?=\s*[\]}])"):
        pattern = re.compile(rf'("(?:[^"\\]|\\.)*+"?)|{ignored_pattern}', re.DOTALL)
        text = pattern.sub(lambda match: match[1] or re.sub(".", " ", match[0]), text)
    return text


def _is_json_too_deep(text: str) -> bool:
    """Return whether the brackets outside strings are nested deeper than the limit."""
    unescaped = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    delimiters = np.frombuffer(unescaped.translate(None, bytes(set(range(256)) - set(b'[]{}"'))), np.uint8)
    delimiters = delimiters[~np.logical_xor.accumulate(delimiters == ord('"')) & (delimiters != ord('"'))]
    steps = np.where((delimiters == ord("[")) | (delimiters == ord("{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0)) > limits.MAX_NESTING_DEPTH
