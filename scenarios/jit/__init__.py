"""Just-in-time compilation of numeric kernels with numba.

The compiler pipelines use private parts of numba to shorten compilation (see "Compilation" in docs/results.md).
`kernel_cache` keeps the machine code for later processes, and `interpretation` avoids compiling for a small first run.
"""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numba
import numpy as np
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from scenarios.jit.interpretation import interpreter
from scenarios.jit.kernel_cache import KernelCache, cache_errors, get_cache_directory, issued_warnings, warn_once

__all__ = ["cache_errors", "get_cache_directory", "interpreter", "issued_warnings"]

COMPILATION_NOTICE = (
    "compiling the kernels that this command needs, which are then cached on this machine; "
    "`dsg compile` compiles all of them"
)
_JIT_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_dispatchers: list[Any] = []


def jit_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` on first use, and cache its machine code for later processes."""
    return _create_dispatcher(function, is_vectorized=False)


def jit_exact_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `jit_kernel`, but `interpreter` may run `function` while it is not cached.

    Python must give the same bits as compiled code. So `function` and its callees may use only scalar float64
    operations that IEEE 754 defines exactly: no exp, log, power, matrix product or array reduction.
    """
    return _create_dispatcher(function, is_vectorized=False, is_exact=True)


def jit_vectorized_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `jit_kernel`, with full optimization and loop vectorization, for kernels with long inner loops."""
    return _create_dispatcher(function, is_vectorized=True)


def jit_fast_math_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `jit_vectorized_kernel`, but sums may be reordered and fused with products, which changes their rounding.

    In an inner loop, write `x[k] = np.fmax(x[k], y)` or multiply by a condition. `max` and conditional assignments
    compile to masked stores, which are three times as slow on AMD processors.
    """
    return _create_dispatcher(function, is_vectorized=True, fastmath={"contract", "reassoc"})


def jit_subroutine[Function: Callable[..., Any]](function: Function) -> Function:
    """Let kernels call `function`, which compiles faster than a kernel. Calls from Python stay interpreted."""
    register = register_jitable(pipeline_class=_SubroutineCompiler, no_cpython_wrapper=True, **_JIT_OPTIONS)
    return cast(Function, register(function))


def get_used_kernels() -> dict[str, bool]:
    """Map the qualified name of each kernel that this process has called to whether it missed the cache."""
    return {
        f"{dispatcher.__module__}.{dispatcher.__name__}": bool(dispatcher.stats.cache_misses)
        for dispatcher in _dispatchers
        if dispatcher.signatures
    }


def _create_dispatcher[Function: Callable[..., Any]](
    function: Function, is_vectorized: bool, is_exact: bool = False, **options: Any
) -> Function:
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # Compiled code also returns inf and nan without a warning.
    compiler = _KernelCompiler if is_vectorized else _QuickKernelCompiler
    dispatcher = numba.njit(function, nogil=True, pipeline_class=compiler, **_JIT_OPTIONS, **options)
    dispatcher._cache = KernelCache(function, (_JIT_OPTIONS, is_vectorized, list(options)))
    dispatcher._compile_for_args = partial(interpreter.select_implementation, dispatcher, is_exact)
    # Without this, numba specializes a kernel for each literal that another kernel passes to it.
    get_template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, kws: get_template(tuple(map(numba.types.unliteral, types)), kws)
    _dispatchers.append(dispatcher)
    return cast(Function, dispatcher)


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A code library that is optimized once, after linking. numba would optimize each subroutine for each caller."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _SubroutineLibrary(_KernelLibrary):
    """A code library that is only linked into others, and so is neither optimized nor assembled."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Callers link a copy. The original is then marked as defined externally, so that LLVM emits no code for it.
        self._finalized = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _KernelCompiler(Compiler):  # type: ignore[misc]
    """Announces a cache miss, and compiles without the garbage collector, whose scans would take seconds."""

    library_type = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        warn_once(COMPILATION_NOTICE)
        interpreter.reset_budget()
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_gc_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_gc_enabled:
                gc.enable()


class _QuickKernelCompiler(_KernelCompiler):
    """Lowers numba's global optimization level while it compiles, since short loops gain nothing from a high one."""

    def compile_extra(self, function: Any) -> Any:
        config = numba.config
        saved_settings = config.OPT, config.LOOP_VECTORIZE
        config.OPT = type(config.OPT)(1)
        config.LOOP_VECTORIZE = 0
        try:
            return super().compile_extra(function)
        finally:
            config.OPT, config.LOOP_VECTORIZE = saved_settings


class _SubroutineCompiler(_KernelCompiler):
    library_type = _SubroutineLibrary
