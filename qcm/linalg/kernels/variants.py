"""The choice between a general kernel and a variant that is compiled for one shape of problem.

A variant with the width of a band as a constant is faster, but compiling it would cost a short run
far more than it saves. So the general kernel runs until the time that it has lost in this process
equals the time to compile. Whatever the length of the work, that loses at most twice as much as the
best choice would have. A variant that is on disk already is used from the start.

The choice depends on the cache and on earlier runs, so it must never change a result. Such kernels
therefore multiply and add with `product`, `plus_product` and `less_product` of `lanes`, which fix
where each rounding falls. In plain `a * b + c * d`, LLVM may fuse either product with the sum.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numba

from qcm.linalg.kernels.cache import KernelCache

_COMPILING = 1e9  # nanoseconds: about the time to compile one variant


class Variants:
    """Calls a kernel whose first argument comes in a general form and in a special one."""

    # A process that compiles ahead sets this, and then each call compiles both forms.
    compiles_both = False

    def __init__(self, kernel: Callable[..., Any]) -> None:
        self._kernel: Any = kernel
        self._lost: dict[Hashable, float] = {}

    def run(self, shape: Hashable, saving: float, general: Any, special: Any, *rest: Any) -> Any:
        """Call the kernel. `shape` identifies the variant, which would save `saving` ns here."""
        if shape not in self._lost:
            self._lost[shape] = math.inf if self._is_ready(general, special, rest) else 0.0
        self._lost[shape] += saving
        return self._kernel(special if self._lost[shape] > _COMPILING else general, *rest)

    def _is_ready(self, general: Any, special: Any, rest: tuple[Any, ...]) -> bool:
        if self.compiles_both:
            self._kernel.compile(_types(general, *rest))
            return True
        cache = getattr(self._kernel, "_cache", None)
        return isinstance(cache, KernelCache) and cache.holds(_types(special, *rest))


def _types(*arguments: Any) -> tuple[numba.types.Type, ...]:
    return tuple(map(numba.typeof, arguments))
