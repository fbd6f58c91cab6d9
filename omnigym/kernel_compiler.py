"""numba's compiler, less the work that our kernels have no use for.

Left alone, numba makes every function that a kernel calls into optimised machine code with a
wrapper for Python, and then does most of that again inside the caller. Here a callee only gets as
far as LLVM's intermediate form. That about halves the wait on first use.

Each override only skips work, so a numba that no longer calls it is slower, but still right.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from numba.core import codegen, compiler, registry, types

from omnigym.kernel_cache import KernelCache


def _set_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name in ("external", "linkonce_odr"):
            function.linkage = linkage
    return module


class _CalleeLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Callers link in the shared module. LLVM emits no code that is "available externally"."""
        self._shared_module = _set_linkage(self._final_module.clone(), "linkonce_odr")
        _set_linkage(self._final_module, "available_externally")


class _Pipeline(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        if state.flags.no_cpython_wrapper:
            state.library = _CalleeLibrary(state.targetctx.codegen(), function.__qualname__)
            state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, and few of them are garbage yet
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class CompiledKernel(registry.CPUDispatcher):
    """What ``numba.njit`` returns, with a cache on disk and a twin for other kernels to call."""

    def __init__(
        self, function: Callable[..., Any], local_types: dict[str, Any], options: dict[str, Any]
    ) -> None:
        super().__init__(function, local_types, options, _Pipeline)
        with suppress(RuntimeError):  # no cache folder is writable
            self._cache = KernelCache(self)

    @cached_property
    def _callee(self) -> "CompiledKernel":
        options = {**self.targetoptions, "no_cpython_wrapper": True, "forceinline": True}
        return CompiledKernel(self.py_func, self.locals, options)

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this where a kernel names another."""
        is_callee = self.targetoptions.get("no_cpython_wrapper")
        return types.Dispatcher(self if is_callee else self._callee)
