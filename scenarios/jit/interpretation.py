"""Runs kernels as Python while the cache is empty, so that a small first run does not wait for the compiler."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from time import thread_time
from types import FunctionType
from typing import Any

import numba
import numpy as np

from scenarios.jit.kernel_cache import get_cache_directory, report_cache_errors, warn_once

INTERPRETATION_NOTICE = "the kernels are not compiled yet, so this run interprets them; `dsg compile` makes it faster"
INTERPRETER_BUDGET_SECONDS = 5.0
"""The CPU time that all processes together may spend on interpreting: under half of the time to compile."""
MAX_INTERPRETED_ELEMENTS = 50_000
"""A call whose arrays have more elements than this in total is compiled at once."""
_TICKS_PER_SECOND = 100


class NotInterpretedError(Exception):
    """The interpreter declined or aborted a call, and its arguments are unchanged."""


class KernelInterpreter:
    """Runs exact kernels as Python until their compilation is worth its time.

    A file in the cache directory accumulates the CPU time of all processes, as one byte per tick, so that repeated
    small runs end with a warm cache. A CPU timer aborts the call that exceeds `INTERPRETER_BUDGET_SECONDS`.
    """

    def __init__(self) -> None:
        self.is_enabled = False
        self._is_running = False
        self._unrecorded_ticks = 0.0
        self._uncached_dispatchers: set[Any] = set()

    def enable(self) -> None:
        """Start interpreting, in a program that calls kernels from its main thread only. Windows has no CPU timer."""
        if hasattr(signal, "setitimer") and not numba.config.DISABLE_JIT:
            signal.signal(signal.SIGVTALRM, self._handle_timeout)
            self.is_enabled = True

    def reset_budget(self) -> None:
        """Stop interpreting because compilation has begun, and restore the budget for a later release."""
        if self.is_enabled:
            self.is_enabled = False
            with contextlib.suppress(OSError):
                _get_usage_path().unlink()

    def run_kernel(self, kernel: Any, *arguments: Any) -> Any:
        """Return `kernel(*arguments)`, with Python lists in place of typed lists, or raise `NotInterpretedError`."""
        buffers = list(_iter_buffers(arguments))
        element_count = sum(len(buffer) if isinstance(buffer, list) else buffer.size for buffer in buffers)
        if not self.is_enabled or element_count > MAX_INTERPRETED_ELEMENTS:
            raise NotInterpretedError
        backups = [(buffer, buffer.copy()) for buffer in buffers if isinstance(buffer, list) or buffer.flags.writeable]
        try:
            with self._charge_budget(), np.errstate(all="ignore"):
                result = _get_python_function(kernel)(*arguments)
        except Exception as error:  # Besides the timeout, Python raises on a division by zero, unlike compiled code.
            for buffer, backup in backups:
                buffer[:] = backup
            raise NotInterpretedError from error
        return result.item() if isinstance(result, np.generic) else result

    def select_implementation(self, dispatcher: Any, is_exact: bool, *arguments: Any, **keywords: Any) -> Any:
        """Replace `Dispatcher._compile_for_args`, which returns the callable for arguments of a new signature."""
        if self._is_running:
            return _get_python_function(dispatcher)
        if self.is_enabled and is_exact and self._is_uncached(dispatcher, arguments):
            with contextlib.suppress(NotInterpretedError):
                result = self.run_kernel(dispatcher, *arguments)
                return lambda *_: result
        return type(dispatcher)._compile_for_args(dispatcher, *arguments, **keywords)

    def _is_uncached(self, dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
        if dispatcher not in self._uncached_dispatchers:
            with report_cache_errors():
                signature = tuple(map(numba.typeof, arguments))
                if not dispatcher._cache.get_path(signature, dispatcher.targetctx.codegen()).exists():
                    self._uncached_dispatchers.add(dispatcher)
                    warn_once(INTERPRETATION_NOTICE)
        return dispatcher in self._uncached_dispatchers

    @contextlib.contextmanager
    def _charge_budget(self) -> Iterator[None]:
        """Record the CPU time of the block, and raise TimeoutError in it when the budget runs out."""
        with _get_usage_path().open("ab", buffering=0) as usage_file:
            timeout = INTERPRETER_BUDGET_SECONDS - usage_file.tell() / _TICKS_PER_SECOND
            if timeout <= 0:
                raise TimeoutError
            start_time = thread_time()
            try:
                self._is_running = True
                # The timer repeats, since a finalizer may discard the error.
                signal.setitimer(signal.ITIMER_VIRTUAL, timeout, 0.1)
                yield
            finally:
                self._is_running = False
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
                ticks = self._unrecorded_ticks + _TICKS_PER_SECOND * (thread_time() - start_time)
                self._unrecorded_ticks = ticks - usage_file.write(bytes(int(ticks)))

    def _handle_timeout(self, *_: object) -> None:
        if self._is_running:
            raise TimeoutError


interpreter = KernelInterpreter()


def _get_usage_path() -> Path:
    return get_cache_directory() / "interpreter-usage"


@cache
def _get_python_function(dispatcher: Any) -> Callable[..., Any]:
    """Return the source function with `List` bound to `list`, since a typed list's methods would be compiled."""
    function = dispatcher.py_func
    return FunctionType(function.__code__, function.__globals__ | {"List": list}, argdefs=function.__defaults__)


def _iter_buffers(arguments: tuple[Any, ...]) -> Iterator[Any]:
    """Yield the arrays and lists among nested `arguments`. A kernel may replace a list's items, but not modify them."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from _iter_buffers(argument)
        elif isinstance(argument, np.ndarray | list):
            yield argument
