"""How omnigym compiles its kernels.

Kernels are serial. A fork after numba's ``parallel=True`` kills the child under GNU OpenMP, and
``AsyncVectorEnv`` forks. Indexing is unchecked, so callers validate what they pass in.

numba checks a cache against the caller's own file only. A cached kernel therefore calls only
kernels of its own file; one that calls into another file is declared with ``uncached_kernel``.
"""

from collections.abc import Callable
from typing import Any

import numba

Kernel = Callable[..., Any]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _cached(function: Kernel, **options: Any) -> Kernel:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Kernel) -> Kernel:
    """Compile on first call, and keep the result on disk where that is possible."""
    return _cached(function)


def lean_kernel(function: Kernel) -> Kernel:
    """A ``kernel`` that allocates nothing, and so is spared reference counting on its arrays."""
    return _cached(function, _nrt=False)


def inline_kernel(function: Kernel) -> Kernel:
    """A few lines that are compiled into each caller."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def uncached_kernel(function: Kernel) -> Kernel:
    """Compile on first call in each process."""
    return numba.njit(**_OPTIONS)(function)
