"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds, but no reassociation: the order of operations is the one written.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    try:
        return cast(F, numba.njit(function, nogil=True, cache=True, **_OPTIONS))
    except RuntimeError:  # No writable folder for a cache: compile in each process.
        return cast(F, numba.njit(function, nogil=True, **_OPTIONS))


def routine(function: F) -> F:
    """Compile a part of a kernel into its callers. It must not allocate, or return, an array."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(function, **options, **_OPTIONS))
