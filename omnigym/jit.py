"""How omnigym compiles its kernels.

Kernels are serial, and release the interpreter's lock so that ``omnigym.threads`` can share work
among cores. A fork after numba's own ``parallel=True`` kills the child under GNU OpenMP, and
``AsyncVectorEnv`` forks. Indexing is unchecked, so callers validate what they pass in.

A kernel may call kernels and read constants of any file: see ``omnigym.kernel_cache``. A callee
is compiled into its caller, and keeps its own options there.
"""

from collections.abc import Callable
from typing import Any

import numba

from omnigym.kernel_compiler import CompiledKernel, RolledPipeline

Kernel = Callable[..., Any]
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compile(function: Kernel, pipeline: Any = None, **options: Any) -> Kernel:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return CompiledKernel(function, {}, _OPTIONS | options, pipeline)


def kernel(function: Kernel) -> Kernel:
    """Compile on first call, and keep the result on disk where that is possible."""
    return _compile(function)


def lean_kernel(function: Kernel) -> Kernel:
    """A ``kernel`` that allocates nothing, and so is spared reference counting on its arrays."""
    return _compile(function, _nrt=False)


def rolled_kernel(function: Kernel) -> Kernel:
    """A large ``lean_kernel`` whose loops are not unrolled, which is quicker to compile.

    Time a kernel before you make it one: those of the bounds would run three times as long.
    """
    return _compile(function, RolledPipeline, _nrt=False)


def simd_kernel(function: Kernel) -> Kernel:
    """A ``lean_kernel`` that may reorder sums, so that they fill vector registers."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


def entry_point(compiled: Any, *arguments: Any) -> Kernel:
    """A kernel for exactly the types of these arguments, which it then no longer checks.

    The check of some twenty arrays would take longer than a step of one environment.
    """
    if not hasattr(compiled, "compile"):  # NUMBA_DISABLE_JIT is set
        return compiled
    return compiled.compile(tuple(map(numba.typeof, arguments)))
