"""Running the ordinary calls in worker processes, which leave their kernels in the cache."""

from collections.abc import Callable, Sequence
from concurrent.futures import as_completed

import loky
from numba.core import event

from qcm.engine.progress import Progress
from qcm.linalg.kernels.cache import KernelCache
from qcm.linalg.kernels.environment import LIMITS
from qcm.linalg.kernels.variants import Variants
from qcm.precompile.calls import CALLS

Call = Callable[[int], None]


def compiled_by(call: Call, more: int) -> set[str]:
    """Make a call, and name the kernels that it had to compile, with their argument types."""
    with event.install_recorder("numba:compile") as recorder:
        call(more)
    names = set()
    for _, compiling in recorder.buffer:
        kernel, types = compiling.data["dispatcher"], compiling.data["args"]
        if isinstance(kernel._cache, KernelCache):
            if not kernel._cache.holds(types):
                raise OSError(
                    "the compiled kernels could not be kept; set NUMBA_CACHE_DIR to a folder that "
                    "you can write to, and that has room"
                )
            names.add(f"{kernel.__module__}.{kernel.__name__}{types}")
    return names


def _in_worker(call: Call) -> set[str]:
    Variants.compiles_both = True
    return compiled_by(call, 0)


def compile_ahead(
    calls: Sequence[Call] = CALLS, progress: bool = False, seconds: float | None = None
) -> set[str]:
    """Fill the cache on all cores, and name the kernels that were not in it.

    After `seconds`, it raises `TimeoutError`. Kernels that were finished are kept even then, or
    after an interruption, or if one of the calls fails.
    """
    names: set[str] = set()
    workers = min(loky.cpu_count(), len(calls))
    pool = loky.ProcessPoolExecutor(workers, env=dict.fromkeys(LIMITS, "1"))
    try:
        with Progress(progress, "compile") as bar:
            bar.show(0)
            futures = [pool.submit(_in_worker, call) for call in calls]
            for done, future in enumerate(as_completed(futures, seconds), 1):
                if not future.exception():
                    names |= future.result()
                bar.show(done / len(calls), f"{len(names)} kernels")
    finally:
        pool.shutdown(kill_workers=True)
    for future in futures:
        future.result()  # This raises the error of the first call that failed.
    return names
