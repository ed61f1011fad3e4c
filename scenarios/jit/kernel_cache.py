"""A disk cache of the kernels' machine code, keyed by a fingerprint of everything that they compile in.

It uses private parts of numba, whose public cache loads more slowly (see "Compilation" in docs/results.md) and detects
a change only in a kernel's own file. If the cache fails, the cost is a warning and compilation time.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import ref

import numba
import numpy as np
from llvmlite.binding import address_of_symbol
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from platformdirs import user_cache_path

_VERSIONED_PACKAGES = {"numba", "numpy", *sys.stdlib_module_names}
"""Packages whose code changes only with a version that is part of the cache key."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_CACHE_FILE_FORMAT = "checksum, symbols, code"

issued_warnings: set[str] = set()
"""The warnings that this process has already printed."""
cache_errors: list[str] = []
"""The causes of failed cache reads and writes in this process."""


@cache
def get_cache_directory() -> Path:
    """Return the first candidate directory that only the current user can write, since the cache holds code.

    Raises:
        PermissionError: Neither the default directory nor the one under the temporary directory is private.
    """
    default = _get_default_cache_directory()
    fallback = Path(tempfile.gettempdir(), f"dsg-{os.getuid() if hasattr(os, 'getuid') else 0}")
    for directory, follow_symlinks in ((default, True), (fallback, False)):
        with contextlib.suppress(OSError):
            directory.mkdir(0o700, parents=True, exist_ok=True)
            if os.access(directory, os.W_OK) and _is_private(os.stat(directory, follow_symlinks=follow_symlinks)):
                return directory
    raise PermissionError(f"neither {default} nor {fallback} is writable by the current user only; set NUMBA_CACHE_DIR")


class KernelCache(NullCache):  # type: ignore[misc]
    """Replaces a dispatcher's cache. Each signature has one file, named by its fingerprint and checksummed."""

    def __init__(self, function: Callable[..., Any], options: object) -> None:
        self._function = function
        self._options = options

    def load_overload(self, signature: Any, context: Any) -> Any:
        with report_cache_errors(), contextlib.suppress(FileNotFoundError):
            with self.get_path(signature, context.codegen()).open("rb") as file:
                data = file.read() if _is_private(os.fstat(file.fileno())) else b""
            payload = data[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == data[:_CHECKSUM_BYTES]:
                symbols, reduced_result = pickle.loads(payload)
                rtsys.initialize(context)
                if not all(map(address_of_symbol, symbols)):
                    context.refresh()  # This loads numba's whole compiler, which takes half a second.
                return CompileResult._rebuild(context, *reduced_result)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with report_cache_errors():
            if result.library.has_dynamic_globals:  # These are addresses that only this process can use.
                return
            path = self.get_path(signature, result.codegen)
            payload = dumps((_list_undefined_symbols(result), result._reduce()))
            temporary_path = path.with_suffix(f".{secrets.token_hex(8)}")
            try:
                temporary_path.touch(0o644)
                temporary_path.write_bytes(hashlib.sha256(payload).digest() + payload)
                temporary_path.replace(path)
            finally:
                temporary_path.unlink(missing_ok=True)
            if path.parent != (default := _get_default_cache_directory()):
                warn_once(f"{default} is not writable by the current user only; caching kernels in {path.parent}")

    def get_path(self, signature: Any, codegen: Any) -> Path:
        settings = sorted(
            item for item in os.environ.items() if item[0].startswith("NUMBA_") and "CACHE" not in item[0]
        )
        toolchain = (sys.version, numba.__version__, np.__version__, codegen.magic_tuple(), settings)
        tokens = tokenize_value((self._function, signature, self._options, toolchain, _CACHE_FILE_FORMAT), {})
        fingerprint = hashlib.sha256("\0".join(tokens).encode()).hexdigest()[:32]
        return get_cache_directory() / f"{self._function.__name__}-{fingerprint}.nbc"


def _list_undefined_symbols(result: Any) -> list[str]:
    module = result.library._final_module
    names = (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration)
    return [name for name in names if not name.startswith("llvm.")]


def _get_default_cache_directory() -> Path:
    configured = numba.config.CACHE_DIR
    return Path(configured, "dsg") if configured else user_cache_path("dsg", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    """Return whether only the current user can write the file. Windows has per-user directories instead of modes."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@contextlib.contextmanager
def report_cache_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, OSError) else f"numba {numba.__version__} raised {error!r}"
        cache_errors.append(cause)
        warn_once(f"the kernel cache does not work, so every command compiles again: {cache_errors[0]}")


def warn_once(message: str) -> None:
    if message not in issued_warnings:
        import structlog

        issued_warnings.add(message)
        if structlog.is_configured():
            structlog.get_logger().warning(message)
        else:
            print(f"dsg: {message}", file=sys.stderr)


def tokenize_value(value: Any, visited: dict[FunctionType, int]) -> Iterator[str]:
    """Serialize everything that numba compiles into `value`, for its fingerprint.

    numba freezes the functions and constants that a function references, in any module, so these are followed. Paths,
    line numbers and comments are left out, so that unrelated edits cause no compilation.
    """
    yield type(value).__name__
    for component in _list_components(value, visited):
        if isinstance(component, str):
            yield component
        else:
            yield from tokenize_value(component, visited)
    yield ";"


def _list_components(value: Any, visited: dict[FunctionType, int]) -> list[Any]:
    """Return the strings and nested values that identify `value`."""
    match value:
        case FunctionType() if value in visited:
            return [visited[value]]
        case FunctionType() if not _is_versioned_module(value.__module__):
            visited[value] = len(visited)
            defaults = (value.__defaults__, value.__kwdefaults__)
            return [value.__module__, value.__qualname__, value.__code__, defaults, *_list_referenced_values(value)]
        case FunctionType():
            return [value.__module__, value.__qualname__]
        case CodeType():
            arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames)
            return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, arguments]
        case ModuleType():
            return [value.__name__]
        case EnumType():
            return [repr(value), repr(value.__members__)]
        case type():  # The fields of a named tuple are compiled to indices.
            return [repr(value), *getattr(value, "_fields", ()), *getattr(value, "_field_defaults", {}).items()]
        case tuple() | list():
            return [type(value), *value]
        case dict():
            return list(value.items())
        case frozenset():
            return sorted(map(repr, value))
        case np.ndarray():
            return [repr(value.dtype), value.shape, value.strides, value.tobytes().hex()]
        case numba.types.Type():
            return [value.key]
        case ref():
            return [value()]
        case _ if isinstance(wrapped := getattr(value, "__wrapped__", None), FunctionType):
            return [wrapped]  # another kernel
    return [repr(value)]


def _list_referenced_values(function: FunctionType) -> list[Any]:
    """Return the values of the globals and closure cells of `function`, and of `module.name` in either."""
    names = list(dict.fromkeys(_iter_global_names(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    expanded_modules: set[ModuleType] = set()
    for value in values:  # The list grows during iteration, which reaches `package.module.name` too.
        if isinstance(value, ModuleType) and value not in expanded_modules and not _is_versioned_module(value.__name__):
            expanded_modules.add(value)
            values += [vars(value)[name] for name in names if name in vars(value)]
    return values


def _iter_global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iter_global_names(constant)


def _is_versioned_module(module: str) -> bool:
    return module.partition(".")[0] in _VERSIONED_PACKAGES
