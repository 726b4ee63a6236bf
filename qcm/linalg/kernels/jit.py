"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from qcm.linalg.kernels import sources
from qcm.linalg.kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds, but no reassociation: the order of operations is the one written.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    if sources.EDITION:  # Without its sources, as in a zip file, nothing could tell it stale.
        compiled._cache = KernelCache(compiled)
    return cast(F, compiled)


def routine(function: F) -> F:
    """Compile a part of a kernel into its callers. It must not allocate, or return, an array."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(function, **options, **_OPTIONS))
