"""The entry point: parses the command line, runs one command, and maps each error to a message and an exit status."""

import argparse
import difflib
import errno
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import dsg
from dsg.cli.options import COMMANDS_BY_TASK, EXIT_INTERRUPTED, Command
from dsg.processes import SINGLE_THREAD_ENVIRONMENT
from dsg.startup import tune_garbage_collector

_INVALID_PATH_ERRNOS = (
    errno.ENOENT,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.EACCES,
    errno.EEXIST,
    errno.ENAMETOOLONG,
    errno.EROFS,
)


class UsageError(Exception):
    """The command line cannot be parsed."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv` (default: the process's arguments), and return its exit status."""
    for variable, value in SINGLE_THREAD_ENVIRONMENT.items():
        os.environ.setdefault(variable, value)
    if argv is None:  # A caller that passes argv keeps its own collector settings.
        tune_garbage_collector()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = Namespace(traceback=False)
    try:
        arguments = build_parser().parse_args(argv)
        _check_output_argument(**vars(arguments))
        with warnings.catch_warnings():
            _redirect_input_notes()
            module = import_module(f"dsg.cli.{arguments.module}")
            status = getattr(module, f"handle_{arguments.command}")(arguments)
        sys.stdout.flush()
        return int(status or 0)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        status, message = _classify_error(error, arguments.traceback)
        if arguments.traceback:
            _print_traceback(error)
        _print_diagnostic(f"error: {message}")
        return status


def build_parser() -> argparse.ArgumentParser:
    """Build a parser for one command line. Its help lists the commands by task."""
    parser = _ArgumentParser(
        prog="dsg",
        description="Learning in dynamic Stackelberg games.",
        epilog="Start with `dsg run poaching`. `dsg COMMAND --help` lists a command's options.\n"
        "Exit status: 0 success, 1 runtime error, 2 invalid input.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        suggest_on_error=True,
    )
    parser.add_argument("--version", action="version", version=f"dsg {dsg.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, help="one of those below")
    for task, commands in COMMANDS_BY_TASK.items():
        parser.add_argument_group(task, "\n".join(f"{command.name:12}{command.summary}" for command in commands))
        for command in commands:
            description = f"{command.summary[0].upper()}{command.summary[1:]}."
            subparser = subparsers.add_parser(command.name, description=description, suggest_on_error=True)
            subparser.command = command
    return parser


class _ArgumentParser(argparse.ArgumentParser):
    """Raises UsageError, and suggests a flag for a misspelled one. argparse only suggests commands and choices."""

    command: Command | None = None

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Add the invoked command's options, and reject unrecognized arguments here, where those are known."""
        if self.command:
            self.set_defaults(module=self.command.module)
            self.command.add_options(self.add_argument)
            self.add_argument("--traceback", action="store_true", help="print the traceback of an error")
        arguments, unrecognized = super().parse_known_args(*args, **kwargs)
        if unrecognized:
            self.error(f"unrecognized arguments: {' '.join(unrecognized)}{self._suggest_flag(unrecognized)}")
        return arguments, unrecognized

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    def _suggest_flag(self, unrecognized: list[str]) -> str:
        visible_actions = [action for action in self._actions if action.help != argparse.SUPPRESS]
        flags_by_name = {flag.lstrip("-"): flag for action in visible_actions for flag in action.option_strings}
        for argument in unrecognized:
            name = argument.partition("=")[0].lstrip("-").lower()
            if argument.startswith("-") and (matches := difflib.get_close_matches(name, flags_by_name, 1, 0.65)):
                return f", maybe you meant {flags_by_name[matches[0]]!r}?"
        return ""


def _check_output_argument(command: str, module: str, output: Path | None = None, **inputs: object) -> None:
    """Validate `--output` against the other arguments before the command runs, so that a bad path wastes no work."""
    if output:
        from dsg.output import check_outputs

        check_outputs([output], **inputs)


def _classify_error(error: Exception, shows_traceback: bool) -> tuple[int, str]:
    """Return the exit status and message for `error`. An internal error is re-raised, to show its traceback."""
    from protocol.authentication import KeyFileError
    from protocol.control import ControlError
    from protocol.journal import JournalError, JournalWriteError
    from protocol.transport import EndpointError, TransportError
    from scenarios.errors import InputError, RunError
    from scenarios.specs import find_user_source_line, format_error

    if isinstance(error, UsageError | InputError | JournalError | KeyFileError | EndpointError | ControlError):
        return 2, str(error)
    if isinstance(error, RunError | TransportError | JournalWriteError):
        return 1, str(error)
    if find_user_source_line(error):
        return 1, format_error(error) + ("" if shows_traceback else " (--traceback shows more)")
    if isinstance(error, OSError) and error.strerror:
        prefix = f"{error.filename}: " if error.filename else ""
        status = 2 if error.errno in _INVALID_PATH_ERRNOS else 1
        return status, prefix + error.strerror.lower()
    if isinstance(error, MemoryError):
        return 1, "out of memory"
    raise error


def _redirect_input_notes() -> None:
    """Print `InputNote` warnings and the input logger's records as one-line diagnostics."""
    import logging

    from scenarios.errors import INPUT_LOGGER, InputNote

    class DiagnosticHandler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            _print_diagnostic(record.getMessage())

    INPUT_LOGGER.setLevel(logging.INFO)
    INPUT_LOGGER.handlers = [DiagnosticHandler()]
    INPUT_LOGGER.propagate = False
    show_warning = warnings.showwarning
    warnings.simplefilter("always", InputNote)
    warnings.showwarning = lambda message, category, *args, **kwargs: (
        _print_diagnostic(f"note: {message}")
        if category is InputNote
        else show_warning(message, category, *args, **kwargs)
    )


def _print_traceback(error: Exception) -> None:
    from protocol.messages import sanitize_text
    from scenarios.specs import format_full_traceback

    print(*map(sanitize_text, format_full_traceback(error).splitlines()), sep="\n", file=sys.stderr)


def _print_diagnostic(text: str) -> None:
    from protocol.messages import sanitize_text

    print(f"dsg: {sanitize_text(text, 2000)}", file=sys.stderr, flush=True)
