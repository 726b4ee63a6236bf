"""How kernels are compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba

from qcm.linalg.kernels import sources
from qcm.linalg.kernels.cache import KernelCache
from qcm.linalg.kernels.compiler import KernelCompiler, Routine

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds, but no reassociation: the order of operations is the one written.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    compiled = numba.njit(function, nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)
    if sources.EDITION:  # Without its sources, as in a zip file, nothing could tell it stale.
        compiled._cache = KernelCache(compiled)
    return cast(F, compiled)


def _uncompiled(function: F) -> F:
    """Many kernels also run as plain Python, but those that use vector instructions cannot."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except (TypeError, AttributeError, NotImplementedError) as error:
            raise RuntimeError(
                "this run needs a kernel that works only when it is compiled, and the environment "
                "variable NUMBA_DISABLE_JIT forbids compiling; unset it, or set it to 0"
            ) from error

    return cast(F, run)


def routine(function: F) -> F:
    """Compile a part of a kernel into its callers. It must not allocate, or return, an array."""
    if numba.config.DISABLE_JIT:
        return function
    options = {"nopython": True, "forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(F, Routine(function, options | _OPTIONS))
