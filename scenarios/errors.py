"""Errors, warnings and log messages about input, and the progress status of long computations."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_message_prefix = ContextVar("message_prefix", default="")

INPUT_LOGGER = logging.getLogger("dsg.input")
"""The logger that reports how valid input was interpreted. The CLI prints its records, and the API does not warn."""


class InputError(ValueError):
    """An invalid file, name or option. The message names the cause."""


class RunError(RuntimeError):
    """A failure at run time, after the input passed validation."""


class InputNote(UserWarning):
    """A warning that a value was assumed, corrected or omitted while reading input."""


def warn_input(message: str) -> None:
    """Issue an InputNote with the current location prefix."""
    warnings.warn(_message_prefix.get() + message, InputNote, stacklevel=2)


def log_input_info(message: str) -> None:
    """Log `message` to INPUT_LOGGER with the current location prefix."""
    INPUT_LOGGER.info("%s%s", _message_prefix.get(), message)


def truncate_repr(value: object) -> str:
    """Return repr(value), truncated to 60 characters."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def format_list(values: Iterable[object], max_count: int = 12) -> str:
    """Join the first `max_count` values with commas, followed by the count of omitted values."""
    items = [str(name) for name in values]
    return ", ".join(items[:max_count]) + (f" and {len(items) - max_count:,} more" if len(items) > max_count else "")


def format_row_numbers(numbers: Iterable[object], max_count: int = 12) -> str:
    """Format row numbers as `row 3` or `rows 3, 7`."""
    items = list(numbers)
    return f"{'rows' if len(items) > 1 else 'row'} {format_list(items, max_count)}"


def make_unknown_name_error(description: str, name: str, known_names: Iterable[str]) -> InputError:
    """Create an error for `name` that suggests the closest of `known_names`, or else lists them."""
    choices = list(known_names)
    if close_matches := difflib.get_close_matches(name[:100], choices[:1000], 1, 0.75):
        return InputError(f"unknown {description} {truncate_repr(name)}; did you mean {close_matches[0]!r}?")
    return InputError(f"unknown {description} {truncate_repr(name)}; choose from: {format_list(choices, 16) or 'none'}")


@contextmanager
def prefix_messages(location: object) -> Iterator[None]:
    """Prefix `location` to every InputError, InputNote and input log message within the context."""
    token = _message_prefix.set(f"{_message_prefix.get()}{location}: ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{location}: {error}") from None
    finally:
        _message_prefix.reset(token)


@dataclass
class ProgressStatus:
    """The latest progress message, which a computation writes and the CLI may display."""

    text: str = ""

    def set_progress(self, activity: str, done: int | None = None, total: int | None = None) -> None:
        """Set the message to `activity`, followed by the counts that are given."""
        self.text = activity + ("" if done is None else f": {done:,}") + ("" if total is None else f" of {total:,}")


progress_status = ProgressStatus()
