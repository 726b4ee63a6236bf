"""Sharing the columns of a state among threads."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.linalg.lanes import LANES

LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_WORTHWHILE = 1e6  # nanoseconds of work that pay for starting threads


# False while the cores are taken by other work, such as the other points of a sweep.
alone: ContextVar[bool] = ContextVar("alone", default=True)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [library["num_threads"] for library in _blas().info()]


class _Reservation:
    """Keeps BLAS to one thread while entered: its idle threads would spin on the cores of ours."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def blas_threads(self) -> list[int]:
        """Those of each library, as they are outside the reservation."""
        with self._lock:
            return self._outside if self._holders else _blas_threads()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._outside, self._limiter = _blas_threads(), _blas().limit(limits=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limiter.restore_original_limits()


_reservation = _Reservation()


def reserving_cores(x: Array) -> AbstractContextManager[None]:
    """For work that shares out the columns of x, between products large enough for BLAS to share."""
    return _reservation if len(x) > 1 and x.size > 4096 else nullcontext()


def available_threads() -> int:
    """The cores this process may use, under the usual variables and threadpoolctl's limits."""
    if not alone.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = (os.environ.get(name, "").split(",")[0] for name in LIMITS)
    limits = [int(setting) for setting in settings if setting.isdecimal()]
    limits += _reservation.blas_threads()
    return min(limit for limit in (cores or 1, *limits) if limit > 0)


def over_columns(run: Callable[[Array], Array], x: Array, nanoseconds: float) -> Array:
    """`run(x)`, in shares. No column's arithmetic depends on the share that it falls in."""
    threads = min(len(x), available_threads()) if len(x) > 1 and nanoseconds > _WORTHWHILE else 1
    if threads == 1:
        return run(x)
    share = -(-len(x) // threads)
    if share > LANES:
        share += -share % LANES
    shares = [x[start : start + share] for start in range(0, len(x), share)]
    with ThreadPoolExecutor(len(shares)) as pool:
        return np.concatenate(list(pool.map(run, shares)), axis=1)
